"""How far covariates differ by exposure, before and after some weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import ROUNDING, Floats, divide
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import attach_phrases, unique
from pandas_qba.records.stage import Stage


def standardized_differences(
    stage: Stage, weights: Floats | float, columns: Sequence[Hashable]
) -> pd.DataFrame:
    """Tabulate (mean1 - mean0) / sqrt((variance1 + variance0) / 2) for each column, or level.

    The variances are those before weighting, so that only the means move the difference (Stuart
    2010, Statistical Science 25:1). Along a continuous exposure, the difference is the slope over
    `per` units, and the variance is that about the line.

    Stuart 2010: https://doi.org/10.1214/09-STS313
    """
    masses = np.array([stage.mass, stage.mass * weights])
    found = [(c, *row) for c in columns for row in _differences(stage, masses, c)]
    index = pd.Index(unique(f"{column}{level}" for column, level, _ in found), name="covariate")
    table = pd.DataFrame([each for *_, each in found], index, ["before", "after"], float)
    # The words for a yes/no column already name its "yes", even if it is categorical.
    words, variables = stage.roles.labels, stage.rows.variables
    phrases = (words(c) + ("" if variables[c].yes_no else level) for c, level, _ in found)
    attach_phrases(table, phrases)
    return table


def _differences(stage: Stage, masses: Floats, column: Hashable) -> Iterator[tuple[str, Floats]]:
    """Yield what follows the column's name in each of its rows, and that row's two differences."""
    rows, roles = stage.rows, stage.roles
    variable, exposure = rows.variables[column], rows.codes[roles.exposure]
    levels = Grouping(rows.codes[column], variable.size)
    arms = np.array([exposure == 1, exposure == 0] if roles.per is None else [exposure >= 0])
    # Each row's share of each arm, as (arms x before or after x rows).
    shares = arms[:, None] * masses
    shares /= shares.sum(axis=2, keepdims=True)
    if roles.per is None:
        contrast, spread = shares[0] - shares[1], 0.0
    else:
        steps = rows.numbers(roles.exposure) / roles.per
        steps = steps - shares[0, 0] @ steps
        spread = shares[0, 0] @ steps**2
        contrast = shares[0] * steps / spread
    gaps, held = levels.sum(contrast), levels.sum(shares[:, 0])
    if variable.factor or variable.size == 2:
        variances = held * (1 - held)
        names = {n: f": {variable.label(n)}" for n in variable.in_order}
        if variable.size == 2:
            names = {1: names[1] if variable.factor else ""}
    else:
        numbers = variable.require_numbers()
        people = np.maximum(arms @ stage.people, 2)[:, None]
        unbiased = people / (people - 1) if stage.outcome_kind.holds_people else 1
        squares = (held * (numbers - held @ numbers[:, None]) ** 2).sum(axis=1, keepdims=True)
        gaps, variances, names = gaps @ numbers[:, None], squares * unbiased, {0: ""}
    variance = variances.mean(axis=0) - gaps[0] ** 2 * spread
    # Without any variance, the groups are either alike or wholly apart.
    apart = np.where(np.abs(gaps) > ROUNDING, np.copysign(np.inf, gaps), 0)
    differences = divide(gaps, np.sqrt(np.maximum(variance, 0)), apart)
    for position, name in names.items():
        yield name, differences[:, position]


def within_sets(stage: Stage) -> Floats:
    """Return the weights that make each matched set's unexposed count as its exposed do."""
    patterns, matched = stage.patterns, stage.patterns.sets
    assert matched is not None
    pattern, sets, (first, _) = matched.pattern, matched.sets, stage.compared
    exposure = patterns.rows.codes[stage.roles.exposure][pattern]
    each = divide(stage.owners.sum(stage.mass), patterns.counts)[pattern]
    exposed, unexposed = (sets.sum(each * (exposure == c))[sets.index] for c in stage.compared)
    weights = np.where(exposure == first, unexposed > 0, divide(exposed, unexposed))
    totals = Grouping(pattern, len(patterns.counts)).sum(weights)
    return divide(totals, patterns.counts)[stage.rows.pattern]
