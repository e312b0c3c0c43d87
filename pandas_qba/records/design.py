"""Design matrices."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from pandas_qba.base import large
from pandas_qba.base.arrays import Floats, Integers, narrow
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.reuse import reused
from pandas_qba.errors import Caution, EstimationError
from pandas_qba.records.rows import Rows
from pandas_qba.records.size import check_levels, check_size
from pandas_qba.records.stage import Stage
from pandas_qba.records.terms import FixedTerms, Terms, learn, main_effects_beside
from pandas_qba.solvers.basis import standardize
from pandas_qba.solvers.columns import Column, Lookup, fetcher
from pandas_qba.solvers.design_matrix import DesignMatrix

_AT_ONCE = 2**14

Design: TypeAlias = list[tuple[str, Column]]
"""Named columns. Names are for display, and need not be unique."""
Made = TypeVar("Made")


def codes_of(rows: Rows, column: Hashable) -> Callable[[], Integers]:
    """Return what fetches a column's codes when they are needed."""
    return partial(rows.codes.__getitem__, column)


def slope(rows: Rows, column: Hashable) -> Column:
    """Return a numeric column's values."""
    return Column(Lookup(rows.variables[column].require_numbers(), codes_of(rows, column)))


def indicators(codes: Callable[[], Integers], levels: int, wanted: Iterable[int]) -> list[Column]:
    """Return a column of 0 and 1 for each of some levels."""
    return [Column(Lookup(1.0 * (np.arange(levels) == level), codes)) for level in wanted]


def main_effect(rows: Rows, column: Hashable) -> Design:
    """Return a slope for a number, or an indicator for each level of a factor but the first."""
    variable = rows.variables[column]
    if not variable.factor:
        return [(str(column), slope(rows, column))]
    check_levels(column, variable.size)
    levels = range(1, variable.size)
    names = [f"{column}[{variable.label(code)}]" for code in levels]
    return list(zip(names, indicators(codes_of(rows, column), variable.size, levels), strict=True))


def named(columns: Mapping[str, Floats]) -> Design:
    """Turn arrays into columns."""
    return [(name, Column(values)) for name, values in columns.items()]


def from_terms(stage: Stage, rows: Rows, terms: Terms) -> Design:
    """Evaluate terms on rows, with knots and centres from the study's people.

    Knots from patterns would change whenever records merged. Subgroups share those of the whole.
    """
    sample = stage.patterns.spells
    for column in terms.columns():
        variable = rows.variables[column]
        if sample.variables.get(column) is not variable:
            # A latent or newly filled column: any values will do that show each level.
            sample = sample.assign(column, variable, np.arange(len(sample)) % variable.size)
    counts = stage.patterns.counts[sample.pattern]
    people = counts if stage.outcome_kind.holds_people else np.ones_like(counts)
    fixed = learn(terms, sample, people)
    if len(rows) < large.ROWS:
        return named(fixed.evaluate(rows))
    return [column for term in fixed.by_term() for column in _looked_up(term, rows)]


def _looked_up(term: FixedTerms, rows: Rows) -> Design:
    """Evaluate a term only once for each combination of its columns' values."""
    groups = rows.group(term.columns)
    tables, codes = term.evaluate(rows.take(groups.members)), fetcher(narrow(groups.index))
    return [(name, Column(Lookup(table, codes))) for name, table in tables.items()]


def adjustment(stage: Stage, rows: Rows, columns: Sequence[Hashable]) -> Design:
    """Return the study's terms in these columns, and the main effects that those do not span."""
    design: Design = []
    if (terms := stage.roles.terms) is not None:
        if (kept := terms.within(columns)).columns():
            design = from_terms(stage, rows, kept)
        columns = main_effects_beside(terms, columns, stage.patterns.rows.variables.__getitem__)
    return design + [effect for column in columns for effect in main_effect(rows, column)]


def exposure_last(stage: Stage, rows: Rows, covariates: Sequence[Hashable]) -> Design:
    """Return a regression's columns, ending with the one whose coefficient is the estimate."""
    roles = stage.roles
    if rows.variables[roles.exposure].size == 2 and roles.per is None:
        exposure = [(str(roles.exposure), Column(rows.codes[roles.exposure].astype(float)))]
    else:
        exposure = main_effect(rows, roles.exposure)
    # Coming last, it is the column found to be aliased if any overlap is.
    return adjustment(stage, rows, covariates) + exposure[::-1]


def require_both_levels(stage: Stage, rows: Rows) -> None:
    """Refuse rows that lack one of the two levels of exposure that are compared."""
    roles = stage.roles
    if roles.per is None and not np.isin([0, 1], rows.codes[roles.exposure]).all():
        raise EstimationError(
            f"At one of the two levels of {roles.exposure!r} that are compared, nobody has "
            "a known outcome. Compare other levels."
        )


def stated(
    stage: Stage, rows: Rows, terms: Terms, columns: Sequence[Hashable], batch: Batch
) -> Design:
    """Evaluate the user's own right-hand side, with a warning of any column that it omits.

    Any subgroups each get their own coefficients. Any further readings of a continuous variable
    are added, since terms cannot hold their gaps.
    """
    readings = [column for column in columns if column in stage.readings]
    held = (*terms.columns(), *readings, stage.roles.subgroups)
    if omitted := [column for column in columns if column not in held]:
        batch.note(
            f"terms={terms.text!r} replaces the whole right-hand side and leaves out "
            f"{omitted}. That biases the result unless they are unrelated to what is modelled: "
            "add them to the terms.",
            f"One model left out {stage.roles.labels.series(omitted)}, which biases the result "
            "unless that is unrelated to what was modelled.",
        )
    design = from_terms(stage, rows, terms)
    if (subgroups := stage.roles.subgroups) in rows.variables:
        groups = main_effect(rows.as_factor(subgroups), subgroups)
        design = design + groups + products(groups, design)
    for column in readings:
        explaining = as_matrix(design, len(rows))
        design += named({str(column): residual(rows, column, explaining, np.ones(len(rows)))})
    return design


def residual(rows: Rows, column: Hashable, explaining: Floats, people: Floats) -> Floats:
    """Return a measurement's residual on some columns, divided by twice its standard deviation.

    It is 0 where the measurement is missing, so the other terms mean the same for everyone.
    """
    known, left = ~rows.lacking([column]), np.zeros(len(rows))
    if not known.any():
        return left
    values, root = rows.numbers_or(column, 0)[known], np.sqrt(people[known])
    matrix = standardize(np.column_stack([np.ones(len(values)), explaining[known]]))[0]
    left[known] = (
        values - matrix @ np.linalg.lstsq(matrix * root[:, None], values * root, rcond=None)[0]
    )
    spread = np.sqrt(np.average(left[known] ** 2, weights=people[known]))
    return np.asarray(left / (2 * spread) if spread > 1e-12 * np.abs(values).max() else 0 * left)


def products(left: Design, right: Design) -> Design:
    """Multiply every pair of columns, centred so that a far origin costs no precision."""
    left, right = ([(name, column.centred()) for name, column in side] for side in (left, right))
    return [(f"{first}:{second}", y.times(x)) for first, x in left for second, y in right]


def matrix_of(design: Design, rows: Rows) -> DesignMatrix:
    """Put the columns after an intercept."""
    check_size(1 + len(design), "The covariates")
    return DesignMatrix([column for _, column in design], len(rows), rows.copies)


def as_matrix(design: Design, rows: int) -> Floats:
    """Put the columns after an intercept, in a plain array."""
    check_size(1 + len(design), "The covariates")
    return DesignMatrix([column for _, column in design], rows).plain()


def once(stage: Stage, recipe: object, make: Callable[[Batch], Made], batch: Batch) -> Made:
    """Make a design that no mass affects, unless a sweep has already, and repeat its warnings."""

    def with_notes() -> tuple[Made, list[Caution]]:
        own = Batch({}, 1)
        own.notes = notes = list[Caution]()
        return make(own), notes

    made, notes = reused(stage.patterns, (recipe, stage.layout), with_notes)
    for note in notes:
        batch.note(*note)
    return made


def cells_of(stage: Stage, columns: Sequence[Hashable]) -> tuple[Rows, Grouping]:
    """Return the distinct rows in some columns, laid out so that a split repeats the others."""
    split = [column for column in columns if column in (*stage.latent, *stage.corrected)]
    return stage.rows.distinct([*split, *columns] if len(stage.rows) >= large.ROWS else columns)


def weighted_quantiles(values: Floats, weights: Floats, probabilities: Floats) -> Floats:
    """Return the values at which the cumulative weight reaches each probability."""
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    # The nudge keeps rounding from deciding a tie between two neighbours.
    targets = probabilities * cumulative[-1] * (1 - 1e-9)
    return np.asarray(values[order][np.searchsorted(cumulative, targets)])


def _measurements(stage: Stage, rows: Rows, column: Hashable) -> tuple[Floats, Floats, Floats]:
    """Return each level's value, with the largest for missing; the study's values; their people."""
    sample = stage.recorded
    numbers = sample.variables[column].without_missing().require_numbers()
    counts = stage.patterns.counts[sample.pattern]
    by_level = Grouping(sample.codes[column], len(numbers) + 1).sum(counts)[:-1]
    everyone, people = numbers[by_level > 0], by_level[by_level > 0]
    levels = rows.variables[column].without_missing().require_numbers()
    return np.append(levels, everyone.max()), everyone, people


def spline(stage: Stage, rows: Rows, column: Hashable) -> list[Column]:
    """Return the two columns that bend a slope into a restricted cubic spline with four knots.

    Harrell (2015), Regression Modeling Strategies, section 2.4.5.
    https://doi.org/10.1007/978-3-319-19425-7
    """
    values, everyone, people = _measurements(stage, rows, column)
    points = np.array([0.05, 0.35, 0.65, 0.95])
    knots = np.unique(weighted_quantiles(everyone, people, points))
    if len(knots) < 3:
        # Most people share one value, such as no cigarettes, so the knots go among the rest.
        knots = np.unique(np.quantile(np.unique(everyone), points))

    if len(rows) < large.ROWS:
        return [Column(bend) for bend in _bends(values[rows.codes[column]], knots)]
    # In parts, so that the many intermediate arrays stay in the processor's cache.
    parts = np.array_split(values, 1 + len(values) // _AT_ONCE)
    bends, codes = np.hstack([_bends(part, knots) for part in parts]), codes_of(rows, column)
    return [Column(Lookup(bend, codes)) for bend in bends]


def _bends(values: Floats, knots: Floats) -> Floats:
    """Return a row of the restricted cubic spline for each knot but the last two."""
    if len(knots) < 3:
        return np.zeros((0, len(values)))
    early, (before, last) = knots[:-2, None], knots[-2:]
    beyond = np.maximum(values - knots[:, None], 0) / (last - knots[0])
    cubes = beyond * beyond * beyond
    tail = (cubes[-2] * (last - early) - cubes[-1] * (before - early)) / (last - before)
    # Past the last knot the cubes cancel to a line, and far out they would leave only rounding.
    slope = (before - early) * (last - early) / (last - knots[0]) ** 3
    line = slope * (3 * values - early - before - last)
    return np.asarray(np.where(values > last, line, cubes[:-2] - tail))


def curve(stage: Stage, rows: Rows, column: Hashable) -> list[Column]:
    """Return what turns a slope in follow-up time, or another measurement, into a flexible curve.

    The log odds of exposure follow the slope itself under constant rates or normal errors. This
    adds its log, in which those of a rare outcome or a lognormal one are linear; a spline; and a
    jump at a common extreme, such as the end of follow-up or a cost of zero.
    """
    levels, everyone, people = _measurements(stage, rows, column)
    values, lowest, highest = levels[rows.codes[column]], everyone.min(), everyone.max()
    columns = [Column(np.log(np.where(values > 0, values, highest)))] if lowest >= 0 else []
    columns += spline(stage, rows, column)
    for end in (lowest, highest):
        # A zero has no log, so it needs a term of its own however rare it is.
        if people[everyone == end].sum() >= 0.05 * people.sum() or end == lowest == 0:
            columns.append(Column((values == end).astype(float)))
    return columns
