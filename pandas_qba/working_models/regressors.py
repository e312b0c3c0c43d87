"""The terms of a working model, each scaled so that its prior is standard normal.

Whatever the analysis estimates has a Normal(0, 10) prior, so that a strong effect is not shrunk,
and any other main effect has Normal(0, 2.5). Products with exposure or outcome, and the curvature
of numeric covariates, have Normal(0, 1). Any other crossing of discrete covariates has
Normal(0, 0.5). Binary columns are centred, and continuous ones scaled by two standard deviations,
so that neither the units nor the reference level matter. No term is switched on or off by a test
of significance, which would make results jump with the size of the study.

Given a measurement of the modelled column, which may be all but perfect, its effect is nearly free,
and so are those of exposure and outcome at each of its levels. The covariates' effects are shrunk
toward a multiple of their effects on the measurement, which everyone has.

Given a time to an event, the log odds move with the hazard ratio times the cumulative hazard, and
with any difference in censoring. Those terms have no usual size, and so are nearly free.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from pandas_qba.base import large
from pandas_qba.base.arrays import ROUNDING, Floats, Integers, evenly_spaced
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.threads import in_threads, on_one_core
from pandas_qba.errors import EstimationError
from pandas_qba.records import design
from pandas_qba.records.size import MOST_COEFFICIENTS, check_levels, check_size
from pandas_qba.records.stage import Stage
from pandas_qba.records.terms import Terms
from pandas_qba.solvers.columns import Column, fetcher, joined
from pandas_qba.solvers.design_matrix import DesignMatrix
from pandas_qba.solvers.families import Binomial
from pandas_qba.solvers.model import Model
from pandas_qba.working_models.follow_up import FollowUpAsMeasured
from pandas_qba.working_models.method import LAST_RESORT, discrete, margin

_FREE, _ANALYSED, _WIDE, _NARROW, _SLIGHT, _FAINT = 25.0, 10.0, 2.5, 1.0, 0.5, 0.1
"""The standard deviations of the priors."""
_FEW_GROUPS = 32
"""Up to so many strata get terms and products of their own, even if the analysis has none."""
_MOST_BANDS = 24
"""The bands of time between which the mix of causes may jump."""
_KNOTS = np.array([0.25, 0.5, 0.75])

Block: TypeAlias = list[Column]
"""The columns of one term."""


def _cross(left: Block, right: Block) -> Block:
    return [second.times(first) for first in left for second in right]


def _product(left: Block, right: Block, prior: float) -> _Term:
    return _Term(_cross(left, right), prior)


def _join(blocks: Iterable[Block]) -> Block:
    return [column for block in blocks for column in block]


def _unnamed(named: design.Design) -> Block:
    return [column for _, column in named]


class _Term(NamedTuple):
    """Some columns, and the standard deviation of their coefficients' prior."""

    columns: Block
    prior: float


class Regressors:
    """The model of the `modelled` columns given `columns`, with a row for each of `cells`.

    `proxies` are those of the columns that measure a modelled one, and `informing` is the share of
    people whom the model is fitted to.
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
        self._informing, self._proxy_columns = informing, proxies
        self._cells, self._rows = cells, stage.rows.take(cells.members)
        # Any cell may be the one that shows how a column varies.
        self._people = cells.sum(stage.people_as_measured) + 1e-9
        self._shares = self._people / self._people.sum()
        roles = stage.roles
        leading = [column for column in (roles.exposure, roles.outcome) if column in columns]
        self._leading = {column: self._effect(column) for column in leading}
        """The main effects of whichever of exposure and outcome the model is given."""
        by = roles.subgroups_among(columns)
        self._subgroups = self._groups(self._rows.group(by)) if by else []
        apart = (*self._leading, roles.time, *proxies, *stage.readings, *stage.sampled_in, *by)
        others = [column for column in columns if column not in apart]
        effects = dict(zip(others, self._for_each(self._effect, others), strict=True))
        effects = self._without_repeats(effects)
        self._others, self._covariates = list(effects), list(effects.values())
        if roles.outcome in leading and not stage.outcome_kind.has_cases:
            self._leading[roles.outcome] = self._residual_outcome()
        self._of_leading = _join(self._leading.values())
        given_both = roles.outcome in columns and roles.time in columns
        self._timed = stage.outcome_kind.ends_follow_up and given_both
        self._hazards, events, self._of_spells = self._follow_up(effects)
        time = self._effect(roles.time) if roles.time in columns else []
        self._slopes_of_time = self._hazards + events + time
        # Errors in two measurements may go together, so each combination has its own term.
        self._proxies = self._groups(self._rows.group(proxies))
        self.main_effects = _join(
            [self._of_leading, *self._covariates, self._slopes_of_time, self._proxies]
        )
        self._room = MOST_COEFFICIENTS - (1 + len(self.main_effects)) * (1 + len(self._subgroups))
        """The coefficients that are left, once each subgroup has an intercept and main effects."""
        if self._subgroups and self._room < 0:
            raise EstimationError(
                f"by={roles.subgroups!r} makes too many subgroups for a correction's model to hold "
                "all the effects in each. Merge some, or make a study of each."
            )
        self.main_effects = self.main_effects + self._subgroups
        check_size(1 + len(self.main_effects), "The covariates")

    def _in_each(self, block: Block) -> Block:
        """Add what gives any subgroups their own intercept, and their own slopes in a block."""
        return block + self._subgroups + _cross(self._subgroups, block)

    def _matrix(self, columns: Block) -> DesignMatrix:
        return DesignMatrix(columns, self._cells.size, self._rows.copies)

    def analysed(self) -> DesignMatrix:
        """Return the terms whose prior is at least wide, for a fit without a penalty."""
        return self._matrix(_join(t.columns for t in self._affordable() if t.prior >= _WIDE))

    def scaled(self, tightened: float = 1.0) -> DesignMatrix:
        """Return all terms, times the standard deviation of their prior.

        For terms that the analysis lacks, that standard deviation is multiplied by `tightened`.
        """
        return self._matrix(
            [
                column.scaled(prior if prior >= _WIDE else prior * tightened)
                for columns, prior in self._affordable()
                for column in columns
            ]
        )

    def _affordable(self) -> Iterator[_Term]:
        """Yield the needed terms, and then each further set of terms that the width allows.

        Each subgroup gets its own copy of a term, with the same prior, as if it were a study.
        """
        room = self._room
        yield _Term(self._subgroups, _FREE)
        for term in self._needed():
            yield from (term, _product(self._subgroups, term.columns, term.prior))
        for terms in self._further():
            crossed = [_product(self._subgroups, term.columns, term.prior) for term in terms]
            for each in (terms, crossed):
                if (width := sum(len(term.columns) for term in each)) > room:
                    break
                room -= width
                yield from each

    def _needed(self) -> Iterator[_Term]:
        yield from self._main_terms()
        if self._proxies:
            # Only the few whose measurement is wrong tell of the effect, which must not shrink.
            yield _Term(self._proxies + self._of_leading, _FREE)
            yield _product(self._proxies, self._of_leading, _FREE)
        for column in (c for c in self._stage.readings if c in self._columns):
            yield _Term(self._residual(column, self.main_effects), _WIDE)
        if self._timed:
            event = self._leading[self._stage.roles.outcome]
            yield _Term(event + self._slopes_of_time, _FREE)
            yield _Term(self._beyond(self.main_effects, self._of_spells), _WIDE)

    def _main_terms(self) -> Iterator[_Term]:
        stage, covariates = self._stage, _join(self._covariates)
        if not stage.outcome_kind.has_cases:
            # Given a continuous outcome, the coefficients grow without limit with the effect on it.
            yield _Term(self.main_effects, _FREE)
            return
        yield _Term(self._of_leading + self._slopes_of_time, _ANALYSED)
        if self._proxies and len(covariates) > 1:
            # A few validated people can neither fit many covariates freely nor spare their effects.
            yield _Term(self._scores(), _ANALYSED)
            yield _Term(covariates, _NARROW)
        else:
            yield _Term(covariates, _WIDE if stage.roles.outcome in self._leading else _ANALYSED)

    def _scores(self) -> Block:
        """Return the log odds of each measured level, from a model of everyone.

        Under equal error rates, the covariates move the true log odds in much the same way.
        """
        columns = _join([self._of_leading, *self._covariates, self._slopes_of_time])
        matrix = self._matrix([column.scaled(_WIDE) for column in self._in_each(columns)])
        basis, people = matrix.penalised_basis(self._people), self._people[None]
        scores = []
        for level in self._proxies:
            family = Binomial(basis.project(people * (level.values() > 0)), people)
            score = basis.predict(Model(basis).anchor(family))[0, 0]
            scores += self._beyond([], [Column(score)])
        return scores

    def _further(self) -> Iterator[list[_Term]]:
        """Yield the terms beyond main effects, the most needed first."""
        stage, stated = self._stage, self._stated()
        yield [_Term(stated, _ANALYSED)]
        strata = [block for block in map(self._strata, self._crossings()) if block]
        # So few people to a stratum would let a wide prior fit chance.
        factors = discrete(stage, stage.roles.covariates)
        capacity = LAST_RESORT.among(self._informing)
        too_fine = stage.analysis.strata and not capacity.holds(stage.patterns, factors)
        for block in strata:
            yield [_Term(block, _SLIGHT if too_fine else _ANALYSED)]
        yield self._effects_in_tables()
        yield from self._curves()
        yield list(self._modified_effects())
        blocks = [*self._covariates, stated]
        yield from self._products(blocks if too_fine else blocks + strata)
        yield from self._sampling_strata()
        if self._proxies:
            yield [_product(self._proxies, _join(self._covariates), _NARROW)]
            if factors_crossed := self._few_strata():
                errors = self._proxies + self._of_leading + _cross(self._proxies, self._of_leading)
                yield [_product(errors, factors_crossed, _WIDE)]

    def _effects_in_tables(self) -> list[_Term]:
        """Return what leaves the two-by-two table of each stratum its own association."""
        stage = self._stage
        shown = [c for c in discrete(stage, self._others) if c in stage.analysis.tabulated]
        strata = self._rows.group(shown)
        if strata.size == 1 or strata.size > MOST_COEFFICIENTS:
            return []
        groups, leading = self._groups(strata), self._of_leading + self._exposure_by_outcome()
        return [_Term(groups, _ANALYSED), _product(groups, leading, _ANALYSED)]

    def _exposure_by_outcome(self) -> Block:
        """Return their product, if the model is given both."""
        return _cross(*self._leading.values()) if len(self._leading) == 2 else []

    def _sampling_strata(self) -> Iterator[list[_Term]]:
        """Yield a survey's strata, which are shrunk, since some may have nobody to fit to.

        What may have decided who has a value is shrunk only as far as the strata differ by chance:
        a stratum's share of people who lack it, and its mix of the other columns.
        """
        stage, leading = self._stage, self._proxies + self._of_leading
        for column in (c for c in stage.sampled_in if c in self._columns):
            strata = self._rows.group([column])
            lacking = self._cells.sum(stage.people_as_measured * stage.rows.lacking(self._modelled))
            share = self._stratum_means(strata, lacking / self._people, of_shares=True)
            means = [self._stratum_means(strata, each.values()) for each in leading]
            summaries = share + _join(means)
            yield [_Term(summaries, _ANALYSED), _product(leading, summaries, _WIDE)]
            if strata.size < MOST_COEFFICIENTS:
                yield [_Term(self._groups(strata), _NARROW)]
            if strata.size <= _FEW_GROUPS:
                yield [_product(leading, self._groups(strata), _NARROW)]

    def _stratum_means(self, strata: Grouping, values: Floats, of_shares: bool = False) -> Block:
        """Return each stratum's mean, scaled down by the part of their variance that is chance."""
        people, overall = self._people, float(self._shares @ values)
        means = (strata.sum(people * values) / strata.sum(people))[strata.index]
        between = float(self._shares @ (means - overall) ** 2)
        total = overall * (1 - overall) if of_shares else self._shares @ (values - overall) ** 2
        real = between - (total - between) * (strata.size - 1) / people.sum()
        if real <= ROUNDING:
            return []
        return [self._standardized(Column(means)).scaled(real / between)]

    def _curves(self) -> Iterator[list[_Term]]:
        """Yield curves in follow-up time and in a continuous outcome."""
        stage, outcome = self._stage, self._stage.roles.outcome
        for column in (stage.roles.time, outcome):
            if column not in self._columns or not self._is_slope(column):
                continue
            # Only a normal outcome, or constant rates, would make the log odds linear.
            line = self._effect(column)
            curve = self._beyond(line, design.curve(stage, self._rows, column))
            yield [_Term(curve, _FREE if self._timed else _WIDE)]
            if outcome in self._modelled:
                # Time ends at a recorded event, and leaves room for a missed one otherwise.
                yield [_product(self._proxies, line + curve, _WIDE)]
                if self._proxies and stage.outcome_kind.ends_follow_up and not stage.of_causes:
                    yield [_Term(self._room_for_a_missed_event(), _WIDE)]
            if self._timed:
                # Hazards need not be proportional, nor censoring alike.
                yield [_product(self._of_leading, line + curve, _FREE)]
            if stage.of_causes:
                yield from self._mix_of_causes(line + curve)
        if self._timed and stage.roles.entry in self._columns:
            # Censoring may go by the time since entry, as when people stop a treatment.
            lengths = stage.duration[self._cells.members]
            knots = np.unique(design.weighted_quantiles(lengths, self._people, _KNOTS))
            bends = [Column(np.maximum(lengths - knot, 0)) for knot in knots]
            curve = self._beyond([Column(lengths)], bends)
            yield [_Term(self._beyond([], [Column(lengths)]) + curve, _FREE)]
        if stage.outcome_kind.has_cases or outcome not in self._leading:
            return
        if self._informing < 1:
            # Where the levels differ in the outcome's spread, the log odds bend with its residual.
            residual = self._leading[outcome][0].values()
            bends = [Column(residual**2), Column(np.abs(residual))]
            yield [_Term(self._beyond(self.main_effects, bends), _WIDE)]
        if any(outcome in columns for columns in stage.crossed):
            yield [self._strata_of_outcome()]

    def _room_for_a_missed_event(self) -> Block:
        """Return, for the event-free, the log odds of a recorded event over their follow-up.

        The chance of a missed one is in proportion to those odds. A few validated people can fit
        this one term, but not the entry, the time and the covariates that it sums up.
        """
        stage, roles, (measured,) = self._stage, self._stage.roles, self._proxy_columns
        rows = stage.rows
        recorded = stage.with_rows(
            rows.assign(roles.outcome, rows.variables[measured], rows.codes[measured])
        )
        effects = zip(self._others, self._covariates, strict=True)
        columns = self._of_leading + _join(block for c, block in effects if c != roles.entry)
        covariates = [column.scaled(_WIDE) for column in columns]
        hazard = FollowUpAsMeasured(recorded, self._cells, covariates, [], []).hazards[0]
        log_odds = np.log(np.expm1(hazard) + hazard.mean() / 100 + ROUNDING)
        is_free = ~recorded.cases[self._cells.members]
        if not is_free.any():
            return []
        return [Column(is_free * (log_odds - np.average(log_odds, weights=self._people * is_free)))]

    def _mix_of_causes(self, curve: Block) -> Iterator[list[_Term]]:
        """Let the mix of causes follow time in its own way at each exposure, and even jump.

        Deaths from an operation, say, come only among the exposed, and only at first.
        """
        stage = self._stage
        levels = self._rows.group(margin(stage, self._modelled))
        weights = self._people / levels.spread(levels.sum(self._people))
        times = self._rows.numbers(stage.roles.time)
        bands = int(np.clip(math.sqrt(self._people.sum()) / 2, 1, _MOST_BANDS))
        cuts = np.unique(design.weighted_quantiles(times, weights, np.arange(1, bands) / bands))
        steps = [Column(1.0 * (times > cut)).centred(self._people) for cut in cuts]
        # The steps make a random walk, whose whole spread does not depend on their number.
        prior = _WIDE / math.sqrt(bands)
        yield [_product(self._of_leading, curve, _WIDE)]
        yield [_Term(steps, prior), _product(self._of_leading, steps, prior)]
        yield [_product(_join(self._covariates), curve, _SLIGHT)]

    def _strata_of_outcome(self) -> _Term:
        """Return the strata at each value of a numeric outcome, for when a By groups by it.

        Errors or selection may then jump from one value to the next, and so may what a recorded
        covariate says of the modelled column. No curve can follow that. A model that is fitted
        through the errors can afford only a few of these terms: more would flatten the effect.
        """
        stage = self._stage
        columns = [stage.roles.outcome, *discrete(stage, self._others)]
        if self._informing == 1:
            are_few = self._rows.group(columns).size <= _FEW_GROUPS
            return _Term(self._strata(columns) if are_few else [], _SLIGHT)
        observed = [column for column in columns if column in stage.patterns.rows.variables]
        is_held = LAST_RESORT.among(self._informing).holds(stage.patterns, observed)
        return _Term(self._strata(columns), _WIDE if is_held else _SLIGHT)

    def _few_strata(self) -> Block:
        """Return indicators of the strata of all discrete covariates, unless those are many."""
        strata = self._rows.group(discrete(self._stage, self._others))
        return self._groups(strata) if strata.size <= _FEW_GROUPS else []

    def _main_effects_span(self, columns: Sequence[Hashable]) -> bool:
        """Tell whether the strata of some columns already have a term each."""
        return len(columns) == 1 and not self._is_slope(columns[0])

    def _products(self, covariates: list[Block]) -> Iterator[list[_Term]]:
        """Yield the products of exposure, outcome and time, and the curvature of slopes."""
        stage, analysis = self._stage, self._stage.analysis
        # A modelled covariate is part of the strata, each of which has its own exposure and risk.
        in_strata = analysis.strata and any(c in stage.covariates for c in self._modelled)
        # So is a modelled column of subgroups, in which every association may differ.
        in_strata |= any(c in self._modelled for c in (stage.roles.subgroups, *analysis.tabulated))
        prior = _ANALYSED if analysis.products or in_strata else _NARROW
        both = self._exposure_by_outcome()
        yield [_Term(both, prior)]
        leading = self._of_leading + both if in_strata else self._of_leading
        # Covariates of one width get their products together or not at all, whatever their order.
        for width in sorted({len(block) for block in covariates}):
            alike = [block for block in covariates if len(block) == width]
            yield [_product(leading, block, self._modifying(block, prior)) for block in alike]
        slopes = [c for c in (stage.roles.exposure, *self._others) if c in self._columns]
        curvatures = self._for_each(self._curvature, list(filter(self._is_slope, slopes)))
        yield [_Term(curvature, _NARROW) for curvature in curvatures]
        if stage.roles.subgroups in self._modelled:
            yield [_product(leading, curvature, _NARROW) for curvature in curvatures]
        time = self._hazards or self._slopes_of_time[:1]
        blocks = [leading, *self._covariates]
        yield [_product(time, block, self._modifying(block, _NARROW)) for block in blocks]

        # Where cells are few, the model can tend to the strata that "auto" takes once they fill.
        is_spanned = self._main_effects_span(discrete(stage, self._others))
        if not is_spanned and (crossed := self._few_strata()):
            yield [_Term(crossed, _SLIGHT), _product(leading, crossed, _SLIGHT)]

    def _modifying(self, block: Block, prior: float) -> float:
        """Return the prior for a covariate's products with the event and the cumulative hazard.

        Cox regression has one hazard ratio all along a measurement. There these products mostly
        fit the few people in its tails, which costs more precision than their absence costs bias.
        That bias is about 3% if the hazard ratio doubles with each standard deviation.
        """
        analysis, variables = self._stage.analysis, self._rows.variables
        of_cox = self._timed and analysis.baselines is not None and not analysis.horizons
        # Each level of a modelled column of subgroups has its own hazard ratios.
        of_cox &= self._stage.roles.subgroups not in self._modelled
        measurements = zip(self._others, self._covariates, strict=True)
        is_measurement = any(b is block and variables[c].continuous for c, b in measurements)
        return _FAINT if of_cox and is_measurement else prior

    def _for_each(self, make: Callable[[Hashable], Block], columns: list[Hashable]) -> list[Block]:
        with on_one_core(self._cells.size < large.ROWS):
            return list(in_threads(make, columns))

    def _is_slope(self, column: Hashable) -> bool:
        variable = self._rows.variables[column]
        if column == self._stage.roles.outcome:
            variable = variable.without_missing()
        # A column that only defines a parameter's groups has no order to rely on.
        ordered = column in self._stage.roles.variables
        return variable.continuous or (variable.size > 2 and not variable.factor and ordered)

    def _effect(self, column: Hashable) -> Block:
        """Return a column's main effect."""
        variable, stage = self._rows.variables[column], self._stage
        if column == stage.roles.outcome and stage.roles.competing and column not in stage.varying:
            return self._groups(stage.outcome_kind.endings(self._rows))
        if self._is_slope(column) and variable.complete is not None:
            return self._residual(column, []) + self._gap(column)
        if self._is_slope(column):
            return [self._standardized(design.slope(self._rows, column))]
        check_levels(column, variable.size)
        return self._indicators(design.codes_of(self._rows, column))

    def _without_repeats(self, effects: dict[Hashable, Block]) -> dict[Hashable, Block]:
        """Drop a column that is an earlier one in other units, which would widen their prior."""
        single = [column for column, block in effects.items() if len(block) == 1]
        if len(single) < 2:
            return effects
        # A few rows rule out nearly every pair. Those that do not vary there stay in doubt.
        few = self._rows.take(evenly_spaced(len(self._rows), 4096))
        sample = [few.numbers_or(c, 0) if self._is_slope(c) else few.codes[c] for c in single]
        likeness, flat = np.abs(np.corrcoef(sample)), np.ptp(sample, axis=1) == 0
        dropped = set()
        for pair in np.argwhere(np.tril((likeness > 0.999) | np.outer(flat, flat), -1)):
            later, earlier = (effects[single[position]][0].values() for position in pair)
            if abs(np.corrcoef(later, earlier)[0, 1]) > 1 - 1e-12:
                dropped.add(single[pair[0]])
        return {column: block for column, block in effects.items() if column not in dropped}

    def _residual_outcome(self) -> Block:
        """Return the residual of a continuous outcome, given the covariates.

        The log odds follow that residual, and would need large coefficients that cancel to reach
        it from the outcome itself.
        """
        outcome, covariates = self._stage.roles.outcome, self._in_each(_join(self._covariates))
        if self._rows.variables[outcome].complete is not None:
            return self._residual(outcome, covariates) + self._gap(outcome)
        residual = self._beyond(covariates, [design.slope(self._rows, outcome)])
        return residual or self._effect(outcome)

    def _residual(self, column: Hashable, explaining: Block) -> Block:
        matrix = joined(explaining, len(self._rows))
        return [Column(design.residual(self._rows, column, matrix, self._people))]

    def _gap(self, column: Hashable) -> Block:
        return self._groups(Grouping(1 * self._rows.lacking([column]), 2))

    def _curvature(self, column: Hashable) -> Block:
        if self._rows.variables[column].continuous:
            spline = design.spline(self._stage, self._rows, column)
            is_whole = self._rows.variables[column].complete is None
            line = [design.slope(self._rows, column)] if is_whole else self._effect(column)
            bends = self._beyond(line, spline)
            if self._matrix(self.main_effects).is_large:
                # They will be stored in single precision, and until then all are held at once.
                return [Column(bend.values().astype(np.float32)) for bend in bends]
            return bends
        return self._indicators(design.codes_of(self._rows, column))

    def _groups(self, groups: Grouping) -> Block:
        return self._indicators(fetcher(groups.index))

    def _indicators(self, codes: Callable[[], Integers]) -> Block:
        """Code levels so that none is the reference, and any two differ as a binary's two do."""
        people = np.bincount(codes(), self._people)
        levels, scale = np.flatnonzero(people), 1 / math.sqrt(2)
        if len(levels) <= 2:
            levels, scale = levels[1:], 1
        columns = design.indicators(codes, len(people), levels.tolist())
        return [
            replace(column, origin=share, scale=scale)
            for column, share in zip(columns, people[levels] / people.sum(), strict=True)
        ]

    def _standardized(self, column: Column) -> Column:
        values, shares = column.raw(), self._shares
        mean = float(shares @ values)
        spread = math.sqrt(shares @ np.square(values - mean))
        return Column(column.source, mean, 1 / (2 * spread) if spread else 0)

    def _beyond(self, known: Block, new: Block) -> Block:
        """Orthogonalise new columns on known ones, so that no prior depends on an origin.

        Aliased columns are dropped, and those with two values are only centred.
        """
        if not new:
            return []
        basis = self._matrix(known + new).basis(self._people, precise=True)
        block = []
        for place in np.flatnonzero(basis.kept > len(known)):
            values = new[basis.kept[place] - len(known) - 1].values()
            at_top = values == values.max()
            if (at_top | (values == values.min())).all():
                block.append(Column(1.0 * at_top).centred(self._people))
            else:
                block.append(self._standardized(Column(basis.predict(np.eye(basis.size)[place]))))
        return block

    def _crossings(self) -> list[list[Hashable]]:
        """List the sets of covariates that the analysis or a parameter crosses."""
        stage = self._stage
        sets = [stage.covariates, *stage.crossed] if stage.analysis.strata else stage.crossed
        known = [[c for c in discrete(stage, self._others) if c in columns] for columns in sets]
        return [list(columns) for columns in dict.fromkeys(map(tuple, known)) if columns]

    def _strata(self, columns: Sequence[Hashable]) -> Block:
        strata = self._rows.group(columns)
        if self._main_effects_span(columns) or strata.size > MOST_COEFFICIENTS:
            return []
        return self._groups(strata)

    def _all_terms(self) -> list[Terms]:
        """List the analysis's terms, less any in a column that this model lacks."""
        found = (self._stage.roles.terms, self._stage.analysis.terms)
        whole = [c for c in self._columns if self._rows.variables[c].complete is None]
        known = [*whole, *self._modelled]
        return [terms.within(known) for terms in found if terms]

    def _stated(self) -> Block:
        """Return those terms of the analysis that main effects do not span."""
        stated = [terms.without(self._modelled) for terms in self._all_terms()]
        new = [design.from_terms(self._stage, self._rows, t) for t in stated if t.columns()]
        return self._beyond(self.main_effects, _join(map(_unnamed, new)))

    def _modified_effects(self) -> Iterator[_Term]:
        """Yield what the analysis's products with a modelled column ask of its model.

        If the outcome's model holds x * m, then the log odds of x hold m, and the outcome times m.
        """
        stage, outcome = self._stage, self._leading.get(self._stage.roles.outcome)
        for terms, column in itertools.product(self._all_terms(), self._modelled):
            if outcome is None or column not in terms.columns():
                continue
            variable = self._rows.variables[column].without_missing()
            own = terms.without([c for c in self._modelled if c != column])
            at_levels = [
                design.from_terms(stage, self._rows.assign(column, variable, code), own)
                for code in range(variable.size)
            ]
            first, *further = ([each.values() for _, each in level] for level in at_levels)
            contrasts = [
                Column(values - reference)
                for level in further
                for values, reference in zip(level, first, strict=True)
                if np.ptp(values - reference) > 1e-9 * np.abs(values).max()
            ]
            modifiers = self._beyond([], contrasts)
            yield _product(outcome, modifiers, _ANALYSED)
            yield _Term(self._beyond(self.main_effects, contrasts), _ANALYSED)

    def _follow_up(self, effects: Mapping[Hashable, Block]) -> tuple[Block, Block, Block]:
        """Return the cumulative hazards, any numbers of events, and what else spells show."""
        if not self._timed:
            return [], [], []
        stage, cells = self._stage, self._cells
        exposure = {c: block for c, block in self._leading.items() if c == stage.roles.exposure}
        blocks = [block for c, block in {**exposure, **effects}.items() if c not in stage.changing]
        by = stage.roles.subgroups
        fixed = _join(blocks) if by in stage.changing else self._in_each(_join(blocks))
        covariates = [column.scaled(_WIDE) for column in fixed]
        changing = [c for c in stage.changing if c in (*exposure, *effects, by)]
        changing = [column for column in changing if column not in self._modelled]
        found = FollowUpAsMeasured(stage, cells, covariates, changing, self._modelled)
        hazards, events = (
            [self._standardized(Column(values)) for values in each]
            for each in (found.hazards, found.events)
        )
        return hazards, events, list(map(Column, found.others))
