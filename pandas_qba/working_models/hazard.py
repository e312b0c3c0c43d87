"""The cumulative hazard H(t | x) that corrections of a time to an event need."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask, divide, of_rows
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import ParameterError
from pandas_qba.records import design
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.columns import Column
from pandas_qba.solvers.cox import CoxModel, Hazards, Sample
from pandas_qba.solvers.design_matrix import DesignMatrix
from pandas_qba.suspicions.follow_up import shows_the_future
from pandas_qba.working_models.changing_ratio import ChangingRatio
from pandas_qba.working_models.method import COMFORTABLE, LAST_RESORT, Method, Way, discrete, given
from pandas_qba.working_models.model import refuse_matched_sets
from pandas_qba.working_models.regressors import Regressors
from pandas_qba.working_models.risk import Event, dense_strata, unknown_in_stratum, unknown_to_model

_NEAR_THE_ANALYSIS = 0.2
"""Tightens the prior on what a Cox analysis lacks, so that loss at random is near to censoring."""
_PEOPLE_PER_SQUARED_STRATUM = 25
"""Own baselines bias a ratio by about strata / people, which this keeps far below its error."""
_LARGEST_STEP = 3.0
"""Keeps an early risk set of one person from leaving no survival to weigh later times by."""


def at_baseline(stage: Stage) -> Stage:
    """Keep the columns that are adjusted for, and those of later steps that seem to be baseline.

    A hazard must be conditional on those, or a later step that varies by one would get the wrong
    mix of people at each of its levels. But a column may also arise during follow-up, like the
    source of a diagnosis, and a hazard must not be conditional on the future.
    """
    analysis, observed = stage.analysis, stage.patterns.rows.variables
    adjusted = (*(analysis.terms.columns() if analysis.terms else ()), *analysis.crossed)
    # A continuous column of values is often worked out from the outcome, and cannot show it.
    values = [c for c in stage.values if c in observed and not observed[c].continuous]
    strata = discrete(stage, [stage.roles.exposure, *stage.covariates])
    known = [
        column
        for column in dict.fromkeys([*stage.varying_ahead, *values])
        if column in observed
        and column not in stage.roles.variables
        and not stage.rows.follows(column, strata)
        and (column in stage.changing or not shows_the_future(stage, column))
    ]
    return replace(stage, varying=(*adjusted, *known), values=())


def hazard_columns(stage: Stage, method: Method) -> list[Hashable]:
    """List what a hazard is conditional on."""
    return given(at_baseline(stage), [stage.roles.outcome, *stage.roles.times], method)


def without_time(stage: Stage, method: Method) -> Method:
    """Drop any time from a step's terms: the baseline hazard takes its place."""
    return method.without([stage.roles.time])


def as_people(stage: Stage, mass: Floats, batch: Batch) -> Floats:
    """Rescale (draws x rows) mass so that the events add up to their effective sample size."""
    if not stage.weighted:
        return mass
    events = mass * stage.cases
    squares = events * stage.weight_per_person(mass, batch)
    return mass * divide(events.sum(axis=1), squares.sum(axis=1), 1)[:, None]


class WorkingHazard:
    """Kaplan-Meier in each stratum, or a penalised Cox model that contains the analysis.

    Each level of exposure has its own baseline. If the hazard is `extrapolated`, past the time to
    which some people were followed, and the analysis takes hazards as proportional, the levels
    share one instead, and differ by a `ChangingRatio`.

    A `rough` hazard leaves out any factor with a level for every few people, and gives each stratum
    of the other discrete columns its own baseline, if those are large. The stage must be in spells.
    """

    def __init__(
        self,
        stage: Stage,
        method: Method,
        batch: Batch,
        extrapolated: bool = False,
        rough: bool = False,
    ) -> None:
        self._stage, method = stage, without_time(stage, method)
        columns = hazard_columns(stage, method)
        if rough and method.name != "strata":
            columns = [column for column in columns if not _too_fine(stage, column)]
        for column in stage.later_selection:
            if column not in columns and stage.rows.variables[column].continuous:
                raise ParameterError(
                    f"Selection weighs by {column!r}, which the hazard of another step cannot "
                    "allow for, since it may depend on how follow-up ended. Pass recorded=True to "
                    "selection(), or give its probabilities by covariates, with By or Logit."
                )
        proportional = extrapolated and stage.analysis.proportional
        baselines = _baselines(stage, columns, proportional)

        def dense(columns: Sequence[Hashable]) -> bool:
            known = np.ones(len(stage.rows))
            event = Event(stage.roles.outcome, stage.cases, known, stage.mass > 0, "the hazard")
            return dense_strata(stage, stage.rows.group(columns), event, (0.0, 1.0))

        strata = list(dict.fromkeys([*baselines, *discrete(stage, columns)]))
        if rough and method.terms is None and _are_large(stage, strata) and dense(strata):
            # A common event's weights magnify any difference in the shapes of the hazards.
            baselines = strata
        self.way = Way.MODEL
        if method.name == "strata" or not proportional or set(columns) <= set(baselines):
            self.way = method.choose(stage, columns, partial(dense, columns))
        self.columns = columns
        if method.terms is not None:
            self.columns = [*method.columns_among(stage, columns), *stage.readings]
        if self.way is Way.STRATA:
            baselines = columns
        elif method.terms is None and not rough:
            refuse_matched_sets(stage, offer_tables=False)
        tightened = _NEAR_THE_ANALYSIS if proportional else 1.0

        def lay_out(batch: Batch) -> tuple[Grouping, list[Column], DesignMatrix]:
            rows, cells = design.cells_of(stage, [*self.columns, *baselines])
            if self.way is Way.STRATA:
                return cells, [], DesignMatrix([], len(rows))
            if method.terms is None:
                regressors = Regressors(stage, cells, columns, [stage.roles.outcome])
                main_effects, matrix = regressors.main_effects, regressors.scaled(tightened)
            else:
                expected = [column for column in columns if column not in baselines]
                stated = design.stated(stage, rows, method.terms, expected, batch)
                matrix = design.matrix_of(stated, rows)
                main_effects = matrix.columns
            return cells, main_effects, matrix.within(rows.group(baselines))

        recipe = ("hazard", columns, baselines, method, self.way, tightened)
        self._cells, self._main_effects, matrix = design.once(stage, recipe, lay_out, batch)
        people = self._cells.sum(stage.people)
        if self.way is Way.MODEL and method.terms is None:
            basis = matrix.penalised_basis(people)
        else:
            basis = matrix.basis(people)
        self.sets, self._baselines = stage.risk_sets(baselines), baselines
        central = self.sample(stage.mass[None], Batch({}, 1))
        self._model = CoxModel(self.sets, basis, self._cells.index, central, product_limit=rough)
        self._changing = None
        is_coefficient = stage.roles.exposure in set(self.columns) - set(baselines)
        if extrapolated and is_coefficient and stage.cases.any():
            fit = partial(self.fit, batch=Batch({}, 1))
            self._changing = ChangingRatio(stage, self.sets, fit, central)

    def require_known(self, needed: Mask, subject: str) -> None:
        """Refuse to give a hazard to rows that nobody with a known outcome resembles."""
        stage = self._stage
        known = stage.mass * ~stage.lost
        lacking = needed & (np.bincount(self.sets.stratum, known)[self.sets.stratum] == 0)
        if lacking.any():
            whose = stage.rows.whose(int(lacking.argmax()), self._baselines)
            raise unknown_in_stratum(whose, subject)
        informed, wanted = (self._cells.sum(each) > 0 for each in (known, 1.0 * needed))
        if not DesignMatrix(self._main_effects, self._cells.size).spans_all_rows(informed, wanted):
            raise unknown_to_model(self.columns, subject)

    def sample(self, mass: Floats, batch: Batch) -> Sample:
        """Say what each row counts, against the penalty and in ties."""
        people = None if self.way is Way.STRATA else self._stage.people_in(mass, batch)
        return Sample(as_people(self._stage, mass, batch), people)

    def fit(self, sample: Sample, batch: Batch) -> Hazards:
        """Fit the draws. The relative hazards are those of the rows."""
        relative, baseline = self._model.hazards(sample, batch)
        return Hazards(self._cells.spread(relative), baseline)

    @property
    def central(self) -> Hazards:
        """The fit at the central parameters."""
        relative, baseline = self._model.central
        return Hazards(self._cells.spread(relative), baseline)

    def extrapolate(self, mass: Floats, batch: Batch) -> Hazards:
        """Fit the draws for `between`. If the ratio may change, each group has its own steps."""
        sample = self.sample(mass, batch)
        first = self.fit(sample, batch)
        if self._changing is None:
            return first
        return Hazards(first.relative, self._changing.steps(sample, first, batch))

    def gathered(self, hazards: Hazards) -> Floats:
        """Return each row's cumulative hazard H over its own follow-up."""
        relative, baseline = hazards
        return np.asarray(relative * self.sets.over_follow_up(baseline, dtype=relative.dtype))

    def mean_share(self, sample: Sample, share: Floats, batch: Batch) -> Floats:
        """Return the share of all events that was recorded, averaged over each row's follow-up.

        `share` is each recorded event's chance of being recorded. The average is a ratio of two
        fits to the same risk sets, so that any misfit of the model cancels.
        """
        share = np.where(self.sets.events, share, 1)
        recorded = self.fit(sample, batch)
        every = self.fit(Sample(sample.mass / share, sample.people, share), batch)
        steps = np.minimum(recorded.baseline, _LARGEST_STEP)
        density = -np.expm1(-steps) * np.exp(steps - self.sets.cumulative(steps))
        found = recorded.relative * self.sets.over_follow_up(density)
        per_found = divide(every.baseline, recorded.baseline)
        all_events = every.relative * self.sets.over_follow_up(density * per_found)
        return np.clip(divide(found, all_events, 1), 0, 1)

    def between(self, hazards: Hazards, rows: Integers, first: Integers, last: Integers) -> Floats:
        """Return the hazard that some rows gather after one slot, up to and including another."""
        relative, steps = hazards
        cumulative = self.sets.cumulative(steps.reshape(-1, self.sets.size)).reshape(len(steps), -1)
        if self._changing is not None:
            first, last = (self._changing.group[rows] * self.sets.size + s for s in (first, last))
        return np.asarray(of_rows(relative, rows) * (cumulative[:, last] - cumulative[:, first]))


def _are_large(stage: Stage, columns: Sequence[Hashable]) -> bool:
    strata = stage.rows.group(columns).size
    return bool(stage.patterns.counts.sum() >= _PEOPLE_PER_SQUARED_STRATUM * strata**2)


def _too_fine(stage: Stage, column: Hashable) -> bool:
    if column not in stage.patterns.rows.variables or stage.rows.variables[column].continuous:
        return False
    return not LAST_RESORT.holds(stage.patterns, [column])


def _baselines(stage: Stage, columns: Sequence[Hashable], proportional: bool) -> list[Hashable]:
    """List the columns whose combinations each get a baseline hazard."""
    analysed = [column for column in stage.analysis.baselines or () if column in columns]
    measured = [column for column in analysed if column not in stage.latent]
    if not (proportional or COMFORTABLE.holds(stage.patterns, measured)):
        analysed = []
    if stage.roles.per is None and not proportional:
        analysed = [stage.roles.exposure, *analysed]
    return list(dict.fromkeys([*analysed, *stage.roles.subgroups_among(columns)]))
