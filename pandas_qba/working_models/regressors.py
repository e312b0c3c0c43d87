"""The terms of a working model, each scaled so that its prior is standard normal.

Main effects, and whatever the analysis estimates, have a Normal(0, 2.5) prior. Products with
exposure or outcome, and the curvature of numeric covariates, have Normal(0, 1). Any other crossing
of discrete covariates has Normal(0, 0.5). Binary columns are centred, and continuous ones scaled by
two standard deviations.

Given a measurement of the modelled column, which may be all but perfect, its effect is nearly free,
and so are those of exposure and outcome at each of its levels.

Given a time to an event, the log odds move with the hazard ratio times the cumulative hazard, and
with any difference in censoring. Those terms have no usual size, and so are nearly free.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.records import design
from pandas_qba.records.size import MOST_COEFFICIENTS, check_size
from pandas_qba.records.stage import Stage
from pandas_qba.records.terms import Terms
from pandas_qba.solvers.basis import PenalisedBasis, independent_columns, standardize
from pandas_qba.solvers.cox import CoxModel, Sample
from pandas_qba.working_models.method import LAST_RESORT, Method, discrete

_FREE, _WIDE, _NARROW, _SLIGHT, _FAINT = 25.0, 2.5, 1.0, 0.5, 0.1
"""The standard deviations of the priors."""
_FEW_GROUPS = 32
_LONGEST = 8.0
"""The largest cumulative hazard that a model tells from a larger one."""
_MOST_ENTRIES = 150_000_000
"""The size of design beyond which products and curvature are left out, to spare memory."""


class _Product(NamedTuple):
    """Every column of one block times every column of another, not yet multiplied out."""

    left: Floats
    right: Floats
    prior: float

    @property
    def width(self) -> int:
        return int(self.left.shape[1] * self.right.shape[1])

    def columns(self) -> Floats:
        pairs = (self.prior * self.left)[:, :, None] * self.right[:, None, :]
        return pairs.reshape(len(pairs), -1)


class Regressors:
    """The model of the `modelled` columns given `columns`, with a row for each of `cells`.

    A *block* is the (cells x columns) array of one term. `proxies` are those of the columns that
    measure a modelled one, and `informing` is the share of people whom the model is fitted to.
    """

    def __init__(
        self,
        stage: Stage,
        cells: Grouping,
        columns: Sequence[Hashable],
        modelled: Sequence[Hashable],
        proxies: Sequence[Hashable] = (),
        informing: float = 1.0,
    ) -> None:
        self._stage, self._columns, self._modelled = stage, columns, modelled
        self._informing = informing
        self._cells, self._rows = cells, stage.rows.take(cells.members)
        # Any cell may be the one that shows how a column varies.
        self._people = cells.sum(stage.people_as_measured) + 1e-9
        roles = stage.roles
        leading = [column for column in (roles.exposure, roles.outcome) if column in columns]
        self._leading = {column: self._effect(column) for column in leading}
        others = [
            c for c in columns if c not in (*self._leading, roles.time, *proxies, *stage.readings)
        ]
        effects = _without_repeats({column: self._effect(column) for column in others})
        self._others, self._covariates = list(effects), list(effects.values())
        if roles.outcome in leading and not stage.outcome_kind.has_cases:
            self._leading[roles.outcome] = self._residual_outcome()
        given_both = roles.outcome in columns and roles.time in columns
        self._timed = stage.outcome_kind.ends_follow_up and given_both
        self._slopes_of_time = self._follow_up()
        # Errors in two measurements may go together, so each combination has its own term.
        self._proxies = self._indicators(self._rows.group(proxies).index)
        main = self._join(
            [*self._leading.values(), *self._covariates, self._slopes_of_time, self._proxies]
        )
        check_size(cells.size, 1 + main.shape[1], "The covariates")
        self.main_effects = np.column_stack([np.ones(cells.size), main])

    def analysed(self) -> Floats:
        """Return an intercept and the terms with the wide prior, for a fit without a penalty."""
        blocks = [term.columns() for term in self._affordable() if term.prior >= _WIDE]
        return self._join([np.ones((self._cells.size, 1)), *blocks])

    def scaled(self, tightened: float = 1.0) -> Floats:
        """Return all terms, times the standard deviation of their prior.

        That of any term beyond the analysis is multiplied by `tightened`.
        """
        terms = self._affordable()
        return self._join([t.columns() * (1 if t.prior >= _WIDE else tightened) for t in terms])

    def _affordable(self) -> Iterator[_Product]:
        """Yield the main effects, and then each further set of terms that the size allows."""
        room = min(MOST_COEFFICIENTS, _MOST_ENTRIES // self._cells.size)
        room -= self.main_effects.shape[1]
        # Given a continuous outcome, the coefficients grow without limit with the effect on it.
        prior = _WIDE if self._stage.outcome_kind.has_cases else _FREE
        yield self._alone(self.main_effects[:, 1:], prior)
        if self._proxies.size:
            # Only the few whose measurement is wrong tell of the effect, which must not shrink.
            leading = self._join(list(self._leading.values()))
            yield self._alone(self._join([self._proxies, leading]), _FREE)
            yield _Product(self._proxies, leading, _FREE)
        for column in (c for c in self._stage.readings if c in self._columns):
            yield self._alone(self._residual(column, self.main_effects), _WIDE)
        if self._timed:
            event = self._leading[self._stage.roles.outcome]
            yield self._alone(self._join([event, self._slopes_of_time]), _FREE)
        for terms in self._further():
            if (width := sum(term.width for term in terms)) <= room:
                room -= width
                yield from terms

    def _further(self) -> Iterator[list[_Product]]:
        """Yield the terms beyond main effects, the most needed first."""
        stage, stated = self._stage, self._stated()
        yield [self._alone(stated, _WIDE)]
        strata = [block for block in map(self._strata, self._crossings()) if block.shape[1]]
        # So few people to a stratum would let a wide prior fit chance.
        factors = discrete(stage, stage.roles.covariates)
        capacity = LAST_RESORT.among(self._informing)
        too_fine = stage.analysis.strata and not capacity.holds(stage.patterns, factors)
        for block in strata:
            yield [self._alone(block, _SLIGHT if too_fine else _WIDE)]
        for column in (stage.roles.time, stage.roles.outcome):
            if column in self._columns and self._is_slope(column):
                # Only a normal outcome, or constant rates, would make the log odds linear.
                curve = design.curve(stage, self._rows, column)[1:]
                curve_block = self._beyond(self._effect(column), curve)
                yield [self._alone(curve_block, _FREE if self._timed else _WIDE)]
                shape = self._join([self._effect(column), curve_block])
                if stage.roles.outcome in self._modelled:
                    # Time ends at a recorded event, and leaves room for a missed one otherwise.
                    yield [_Product(self._proxies, shape, _WIDE)]
                if self._timed:
                    # Hazards need not be proportional, nor censoring alike.
                    yield [_Product(self._join(list(self._leading.values())), shape, _FREE)]
        if (
            self._informing < 1
            and not stage.outcome_kind.has_cases
            and stage.roles.outcome in self._leading
        ):
            # Where the levels differ in the outcome's spread, the log odds bend with its residual.
            residual = self._leading[stage.roles.outcome][:, 0]
            bends = [("", residual**2), ("", np.abs(residual))]
            yield [self._alone(self._beyond(self.main_effects[:, 1:], bends), _WIDE)]
        yield list(self._modified_effects())
        yield from self._products([*self._covariates, stated, *([] if too_fine else strata)])
        if self._proxies.size:
            yield [_Product(self._proxies, self._join(self._covariates), _NARROW)]
            factors = discrete(stage, self._others)
            if factors and (groups := self._rows.group(factors)).size <= _FEW_GROUPS:
                leading = self._join(list(self._leading.values()))
                crossed = _Product(self._proxies, leading, 1).columns()
                errors = self._join([self._proxies, leading, crossed])
                yield [_Product(errors, self._indicators(groups.index), _WIDE)]

    def _products(self, covariates: list[Floats]) -> Iterator[list[_Product]]:
        """Yield the products of exposure, outcome and time, and the curvature of slopes."""
        stage, analysis = self._stage, self._stage.analysis
        # A modelled covariate is part of the strata, each of which has its own exposure and risk.
        in_strata = analysis.strata and any(c in stage.covariates for c in self._modelled)
        prior = _WIDE if analysis.products or in_strata else _NARROW
        leading = self._join(list(self._leading.values()))
        if len(self._leading) == 2:
            exposure, outcome = self._leading.values()
            yield [_Product(exposure, outcome, prior)]
            if in_strata:
                leading = self._join([leading, _Product(exposure, outcome, 1).columns()])
        # Like covariates are treated alike, whatever their order.
        for width in sorted({block.shape[1] for block in covariates}):
            alike = [block for block in covariates if block.shape[1] == width]
            yield [_Product(leading, block, self._modifying(block, prior)) for block in alike]
        slopes = [c for c in (stage.roles.exposure, *self._others) if c in self._columns]
        yield [self._alone(self._curvature(c), _NARROW) for c in slopes if self._is_slope(c)]
        time = self._slopes_of_time[:, :1]
        blocks = [leading, *self._covariates]
        yield [_Product(time, block, self._modifying(block, _NARROW)) for block in blocks]

        # Where cells are few, the model can tend to the strata that "auto" takes once they fill.
        factors = discrete(stage, self._others)
        if len(factors) > 1 and (groups := self._rows.group(factors)).size <= _FEW_GROUPS:
            crossed = self._indicators(groups.index)
            yield [self._alone(crossed, _SLIGHT), _Product(leading, crossed, _SLIGHT)]

    def _modifying(self, block: Floats, prior: float) -> float:
        """Return the prior for a covariate's products with the event and the cumulative hazard.

        Cox regression has one hazard ratio all along a measurement. There these products mostly
        fit the few people in its tails, which costs more precision than their absence costs bias.
        """
        analysis, variables = self._stage.analysis, self._rows.variables
        of_cox = self._timed and analysis.baselines is not None and analysis.horizon is None
        measurements = zip(self._others, self._covariates, strict=True)
        is_measurement = any(b is block and variables[c].continuous for c, b in measurements)
        return _FAINT if of_cox and is_measurement else prior

    def _alone(self, block: Floats, prior: float) -> _Product:
        return _Product(np.ones((self._cells.size, 1)), block, prior)

    def _join(self, blocks: Sequence[Floats]) -> Floats:
        return np.hstack([np.empty((self._cells.size, 0)), *blocks])

    def _is_slope(self, column: Hashable) -> bool:
        variable = self._rows.variables[column]
        if column == self._stage.roles.outcome:
            variable = variable.without_missing()
        # A column that only defines a parameter's groups has no order to rely on.
        ordered = column in self._stage.roles.variables
        return variable.continuous or (variable.size > 2 and not variable.factor and ordered)

    def _effect(self, column: Hashable) -> Floats:
        """Return a column's main effect."""
        variable = self._rows.variables[column]
        if self._is_slope(column) and variable.complete is not None:
            return self._join([self._residual(column, self._join([])), self._gap(column)])
        if self._is_slope(column):
            return self._standardized(self._rows.numbers(column)[:, None])
        check_size(self._cells.size, variable.size, f"{column!r}, with {variable.size:,} levels,")
        return self._indicators(self._rows.codes[column])

    def _residual_outcome(self) -> Floats:
        """Return what the covariates leave of a continuous outcome.

        The log odds follow that residual, and would need large coefficients that cancel to reach
        it from the outcome itself.
        """
        outcome = self._stage.roles.outcome
        if self._rows.variables[outcome].complete is not None:
            residual = self._residual(outcome, self._join(self._covariates))
            return self._join([residual, self._gap(outcome)])
        residual = self._beyond(self._join(self._covariates), [("", self._rows.numbers(outcome))])
        return residual if residual.size else self._effect(outcome)

    def _residual(self, column: Hashable, explaining: Floats) -> Floats:
        return design.residual(self._rows, column, explaining, self._people)[:, None]

    def _gap(self, column: Hashable) -> Floats:
        return self._indicators(1 * self._rows.lacking([column]))

    def _curvature(self, column: Hashable) -> Floats:
        if self._rows.variables[column].continuous:
            return self._beyond(
                self._effect(column), design.spline(self._stage, self._rows, column)
            )
        return self._indicators(self._rows.codes[column])

    def _indicators(self, codes: Integers) -> Floats:
        """Code levels so that none is the reference, and any two differ as a binary's two do."""
        levels = np.unique(codes)
        if len(levels) <= 2:
            return self._centred(1.0 * (codes[:, None] == levels[1:]))
        return self._centred((codes[:, None] == levels) / math.sqrt(2))

    def _centred(self, block: Floats) -> Floats:
        return np.asarray(block - self._people @ block / self._people.sum())

    def _standardized(self, block: Floats) -> Floats:
        centred = self._centred(block)
        spreads = np.sqrt(self._people @ centred**2 / self._people.sum())
        return divide(centred, 2 * spreads)

    def _beyond(self, known: Floats, new: design.Design) -> Floats:
        """Return what new columns add to known ones, so that no prior depends on an origin."""
        if not new:
            return self._join([])
        matrix = np.column_stack([np.ones(len(known)), known, *(values for _, values in new)])
        scaled = standardize(matrix)[0]
        kept = independent_columns(scaled)
        added = kept > known.shape[1]
        root = np.sqrt(self._people)[:, None]
        residuals = np.linalg.qr(scaled[:, kept] * root)[0][:, added] / root
        block = self._standardized(residuals)
        for position, column in enumerate(matrix.T[kept[added]]):
            if len(np.unique(column)) == 2:
                block[:, position] = self._centred(1.0 * (column == column.max()))
        return block

    def _crossings(self) -> list[list[Hashable]]:
        """List the sets of covariates that the analysis or a parameter crosses."""
        stage = self._stage
        sets = [stage.covariates] * stage.analysis.strata + [*map(list, stage.crossed)]
        known = [[c for c in discrete(stage, self._others) if c in columns] for columns in sets]
        return [list(columns) for columns in dict.fromkeys(map(tuple, known)) if columns]

    def _strata(self, columns: Sequence[Hashable]) -> Floats:
        strata = self._rows.group(columns)
        in_main_effects = len(columns) == 1 and not self._is_slope(columns[0])
        if in_main_effects or strata.size > MOST_COEFFICIENTS:
            return self._join([])
        return self._indicators(strata.index)

    def _all_terms(self) -> list[Terms]:
        """List the analysis's formulas, less any term in a column that this model lacks."""
        found = (self._stage.roles.terms, self._stage.analysis.terms)
        whole = [c for c in self._columns if self._rows.variables[c].complete is None]
        known = [*whole, *self._modelled]
        return [t.without([c for c in t.columns() if c not in known]) for t in found if t]

    def _stated(self) -> Floats:
        """Return the terms of the analysis's formulas that main effects do not span."""
        formulas = [terms.without(self._modelled) for terms in self._all_terms()]
        new = [design.from_terms(self._stage, self._rows, t) for t in formulas if t.columns()]
        return self._beyond(self.main_effects[:, 1:], list(itertools.chain(*new)))

    def _modified_effects(self) -> Iterator[_Product]:
        """Yield what a formula's products with a modelled column ask of its model.

        If the outcome's model holds x * m, then the log odds of x hold m, and the outcome times m.
        """
        stage, outcome = self._stage, self._leading.get(self._stage.roles.outcome)
        for terms, column in itertools.product(self._all_terms(), self._modelled):
            if outcome is None or column not in terms.columns():
                continue
            variable, others = (
                self._rows.variables[column].without_missing(),
                [c for c in self._modelled if c != column],
            )
            at_levels = [
                design.from_terms(stage, self._rows.assign(column, variable, code), terms, others)
                for code in range(variable.size)
            ]
            contrasts: design.Design = [
                (name, values - reference)
                for level in at_levels[1:]
                for (name, values), (_, reference) in zip(level, at_levels[0], strict=True)
                if np.ptp(values - reference) > 1e-9 * np.abs(values).max()
            ]
            modifiers = self._beyond(self._join([]), contrasts)
            yield _Product(outcome, modifiers, _WIDE)
            yield self._alone(self._beyond(self.main_effects[:, 1:], contrasts), _WIDE)

    def _follow_up(self) -> Floats:
        """Return the main effects of time: any cumulative hazard, and time itself."""
        stage, time = self._stage, self._stage.roles.time
        if time not in self._columns:
            return self._join([])
        blocks = [self._effect(time)]
        if self._timed:
            exposure = [self._leading[c] for c in [stage.roles.exposure] if c in self._leading]
            covariates = self._join([*exposure, *self._covariates])
            expected = _measured_hazard(stage, self._cells, covariates, self._modelled)
            blocks.insert(0, self._standardized(expected[:, None]))
        return self._join(blocks)


def _without_repeats(effects: dict[Hashable, Floats]) -> dict[Hashable, Floats]:
    """Drop a column that is an earlier one in other units, which would widen their prior."""
    single = [column for column, block in effects.items() if block.shape[1] == 1]
    if len(single) < 2:
        return effects
    correlations = np.corrcoef([effects[column][:, 0] for column in single])
    repeats = np.tril(np.abs(correlations) > 1 - 1e-12, -1).any(axis=1)
    dropped = [single[position] for position in np.flatnonzero(repeats)]
    return {column: block for column, block in effects.items() if column not in dropped}


def _measured_hazard(
    stage: Stage, cells: Grouping, covariates: Floats, modelled: Sequence[Hashable]
) -> Floats:
    """Return the hazard that each cell gathers over its follow-up, by a Cox model as measured.

    Time without an event tells of a true value in proportion to the hazard, so the log odds are
    linear in the event and in this (White and Royston 2009, Statistics in Medicine 28:1982).
    """
    rows, people, size = stage.rows, stage.people_as_measured + 1e-9, len(stage.rows)
    # Without the modelled columns, the baseline would flatten as their risky levels thin out.
    measured = [values for column in modelled for _, values in design.main_effect(rows, column)]
    actual = np.column_stack([covariates[cells.index], *measured])
    typical = np.column_stack(
        [covariates, *(np.full(cells.size, np.average(each, weights=people)) for each in measured)]
    )
    weights = np.append(people, np.zeros(cells.size))
    basis = PenalisedBasis(_WIDE * np.vstack([actual, typical]), weights, [np.arange(2)])
    sets, sample = stage.risk_sets([]), Sample(people[None], people[None])
    relative, baseline = CoxModel(sets, basis, np.arange(size), sample).central
    hazard = relative[0, size:] * sets.over_follow_up(baseline)[0, cells.members]
    return np.asarray(np.minimum(hazard, _LONGEST))


def plain_design(stage: Stage, columns: Sequence[Hashable], method: Method, batch: Batch) -> Floats:
    """Return a design with a row for each of the stage's, for a model of the outcome over time."""
    if method.terms is not None:
        stated = design.stated(stage, stage.rows, method.terms, columns, batch)
        return design.as_matrix(stated, len(stage.rows))
    cells = stage.rows.group(columns)
    return Regressors(stage, cells, columns, [stage.roles.outcome]).analysed()[cells.index]
