"""Signs in the data that a correction's assumptions do not hold."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import listing
from pandas_qba.errors import ParameterError
from pandas_qba.records import sandwich
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import margin
from pandas_qba.working_models.prevalence import cure_for_misfit

_STANDARD_ERRORS = 4
"""How far beyond chance a sign must be: it is looked for in many analyses, and in many cells."""
_MATERIAL = 0.03
_FEWEST_SETS = 20
_UNLIKELY = 1e-3


def difference(values: Floats, people: Floats, first: Mask, second: Mask) -> tuple[float, float]:
    """Return the difference of two groups' means, and its standard error."""
    sizes = [people[group].sum() for group in (first, second)]
    if not all(sizes):
        return 0.0, np.inf
    means = [people[g] @ values[g] / size for g, size in zip((first, second), sizes, strict=True)]
    deviations = (values - np.where(first, *means))[first | second]
    spread = np.average(deviations**2, weights=people[first | second])
    error = np.sqrt(spread * (1 / sizes[0] + 1 / sizes[1]))
    return float(means[0] - means[1]), float(error)


def refuse_sets_chosen_by_exposure(observed: Stage) -> None:
    """Refuse matched sets of which far fewer agree in exposure than would among strangers."""
    patterns, roles = observed.patterns, observed.roles
    assert patterns.sets is not None
    sets, codes = patterns.sets.sets, patterns.rows.codes[roles.exposure][patterns.sets.pattern]
    by_level = sets.sum(1.0 * (codes == np.unique(codes)[:, None]))
    sizes, shares = by_level.sum(axis=0), by_level.sum(axis=1) / len(codes)
    agreeing = ((by_level == sizes).any(axis=0) & (sizes > 1)).sum()
    by_chance = (shares[:, None] ** sizes[sizes > 1]).sum()
    if scipy.stats.poisson.cdf(agreeing, by_chance) < _UNLIKELY and agreeing < by_chance / 4:
        raise ParameterError(
            f"In {agreeing:,} sets of matched={roles.matched!r} everyone has the same "
            f"{roles.exposure!r}, where chance alone would give {by_chance:,.0f}. If such sets "
            "were dropped, put them back: once corrected they do tell of the effect. If people "
            f"were matched on the measured {roles.exposure!r}, its error rates do not hold in the "
            "sets. Name those as cluster= instead, and use ppv= and npv=."
        )


def note_matching(stage: Stage, batch: Batch) -> None:
    """Warn if the clusters are sets that were matched on the measured exposure."""
    clusters, exposure = stage.patterns.clusters, stage.roles.exposure
    if clusters is None or clusters.shape[0] < _FEWEST_SETS:
        return
    exposed = clusters @ (stage.patterns.rows.codes[exposure] == 1).astype(float)
    unweighted = np.ptp(stage.mass_per_person) < 1e-9
    if (exposed == 1).all() and (clusters.sum(axis=1) > 1).all() and unweighted:
        batch.note(
            f"Each cluster has one exposed person, as when people are matched on the measured "
            f"{exposure!r}. Sampling on it changes its error rates, so those of the population "
            "give a wrong result. First give the sampling fractions, in selection(probability="
            f"By([{exposure!r}, ...], ...)), by the matching factors too, and name those as "
            "covariates. Or use ppv= and npv=."
        )


def note_misfit(
    stage: Stage, columns: Sequence[Hashable], chances: Floats, parts: Floats, batch: Batch
) -> None:
    """Warn if predictive values give other totals than the matrix method, which needs no model.

    `chances` and `parts`, the true people that each person stands for, are (levels x rows).
    """
    excess = chances - parts
    for amount, pooled, warning in _amounts(stage, columns):
        groups = stage.rows.group(margin(stage, [*columns, *pooled]))
        gap = np.abs(groups.sum(stage.mass * amount * excess))
        share = gap / groups.sum(stage.mass * np.abs(amount) * np.maximum(chances, 1e-6))
        for level, group in np.argwhere(share > _MATERIAL):
            influence = amount * excess[level] * (groups.index == group)
            if gap[level, group] > _STANDARD_ERRORS * sandwich.standard_error(stage, influence):
                batch.note(warning)
                return


def _amounts(
    stage: Stage, columns: Sequence[Hashable]
) -> Iterator[tuple[Floats | float, list[Hashable], str]]:
    """Yield each amount that the result rests on, what it is pooled over, and what a gap means."""
    roles, true = stage.roles, f"the true {listing(columns)}"
    misfit = (
        f"The model for {true} fits badly: it gives each level other {{}} than the error rates "
        "imply, so this result is biased. "
    )
    cure = cure_for_misfit(stage, columns)
    yield 1.0, [], misfit.format("numbers") + cure
    if stage.time is not None and roles.outcome not in columns:
        yield stage.time, [roles.outcome], misfit.format("person-time") + cure
    if not stage.outcome_kind.has_cases:
        outcome = stage.rows.numbers(roles.outcome)
        centred = outcome - np.average(outcome, weights=stage.mass)
        yield centred, [], misfit.format(f"means of {roles.outcome!r}") + cure
    for column in stage.later_selection:
        warning = (
            f"The probabilities of selection in {column!r} tell of {true} in a way that this "
            "correction misses, so this result is biased. Put selection() first."
        )
        yield 1 / stage.rows.numbers(column), [], warning
