"""Missed and false events, in records whose follow-up ends at the event that was recorded.

A false event is censored where it was recorded. Like any censoring, that moves a hazard ratio which
changes with time. A missed event does not end follow-up, so it hides in an event-free record, at a
time that nobody knows.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, divide, of_rows
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import BEYOND_CHANCE, MATERIAL
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.limits import at_least
from pandas_qba.corrections.misclassification.error_rates import RatesByRow
from pandas_qba.corrections.misclassification.event_errors import (
    AsStated,
    ByPredictiveValue,
    ByRate,
    BySpecificity,
    EventErrors,
)
from pandas_qba.corrections.misclassification.inversion import Inversion, Signed
from pandas_qba.corrections.misclassification.kept_people import KeptPeople
from pandas_qba.corrections.misclassification.placed_events import HiddenTimes
from pandas_qba.corrections.misclassification.predictive import (
    NO_SENSITIVITY,
    Predictive,
    PredictiveWithSensitivity,
)
from pandas_qba.corrections.misclassification.recurrent import RecurrentEvents
from pandas_qba.corrections.operations import Operation
from pandas_qba.corrections.retiming import Copies, Retiming, side_by_side
from pandas_qba.errors import EstimationError, ParameterError
from pandas_qba.parameters.base import Argument, reads
from pandas_qba.records.outcomes import EVENT, NO_EVENT
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.cox import Sample
from pandas_qba.solvers.fixed_point import fixed_point
from pandas_qba.solvers.risk_sets import RiskSets
from pandas_qba.working_models.hazard import (
    WorkingHazard,
    at_baseline,
    hazard_columns,
    without_time,
)
from pandas_qba.working_models.method import Method, discrete, margin

_FEWEST_TO_IMPUTE = 12
"""The times over which a missed event is split, at least, where it needs a row of its own."""
_OF_FALSE_EVENTS = ("ppv", "specificity", "false_positive_rate")

Untimed: TypeAlias = Callable[[Stage, Integers, Method, Batch], Inversion | Predictive]
"""Makes the correction of the number of cases alone, for some rows."""


class _Known(NamedTuple):
    """What does not change while the weights are found. `ErrorsByRow` explains most of it."""

    recorded: Floats
    chances: Floats
    mass: Floats
    people: Floats | None
    sensitivity: Floats
    at_event: Floats
    """The sensitivity at the end of each copy's follow-up."""
    specificity: Floats
    expected: Floats | None


class _Solution(NamedTuple):
    chances: Floats
    """Each copy's share of its record."""
    weights: Floats
    hidden: Floats
    """Each copy's chance of hiding an event."""
    sensitivity: Floats
    """By spell."""


class WeightedEvents(Retiming):
    """Weights that give the records the distribution of the true data, with no new time.

    A true recorded event stands for 1 / Se events. An event-free record stands for its chance of
    being truly so, (1 - F) / (1 - Se F), where the risk F over its follow-up comes from the
    weighted records in turn. Under a specificity Sp, the event-free also stand for the people with
    a false event, which makes it (1 - F) / (Sp (1 - F) + (1 - Se) F).

    One weight serves all of a person's spells. The hazard and the errors are those of each spell.
    """

    splits, tolerance = False, 1e-3

    def __init__(
        self,
        stage: Stage,
        errors: EventErrors,
        varies_by: Sequence[Hashable],
        method: Method,
        batch: Batch,
    ) -> None:
        self.cases, self._errors = np.flatnonzero(stage.cases), errors
        self.others = np.flatnonzero(~stage.cases)
        false = self.cases if errors.has_false else self.cases[:0]
        outcomes = stage.rows.codes[stage.roles.outcome][self.others]
        self.blocks = [
            Copies(self.cases, EVENT),
            Copies(self.others, outcomes),
            Copies(false, NO_EVENT),
        ]
        super().__init__(stage, self.blocks)
        self._recorded = stage.spells[1]
        self.stage = stage = self.advance(stage, np.ones((1, 1)))
        """The copies, before they are weighted."""
        spells, self.owners = stage.spells
        self._origin = self._recorded.first[self.source[self.owners.index]] + self.owners.places
        """For each spell of a copy, the recorded spell that it comes from."""
        self.hazard = WorkingHazard(spells, method, batch, rough=True)
        self.way = self.hazard.way
        strata = discrete(spells, self.hazard.columns)
        held = [c for c in varies_by if c in self.hazard.columns or spells.rows.follows(c, strata)]
        self._may_change = len(held) < len(varies_by)
        """Whether the sensitivity follows something that may change within a spell."""
        self._ceiling = _Ceiling(stage, discrete(stage, held))
        self._is_false = np.arange(len(self.source)) >= len(self.cases) + len(self.others)
        self._ignored = self._is_false & errors.per_person
        self._kept = KeptPeople(stage, self.hazard.columns, stage.mass * ~self._is_false)

    def _chances(self, false: Floats) -> Floats:
        """Return each copy's share of its record."""
        false = false * np.ones(len(self.cases))
        free = np.ones((1, len(self.others)))
        return side_by_side(1 - false, free, false[:, : self._is_false.sum()])

    def _with_events(self, weights: Floats, known: _Known) -> Floats:
        return np.where(self.stage.cases, 1 / known.at_event, weights * ~self._ignored)

    def _update(self, weights: Floats, known: _Known, batch: Batch) -> tuple[Floats, Floats]:
        """Fit the hazard to the weighted copies, and return their weights and shares anew."""
        chances, sample, owners = known.chances, Sample(known.mass, known.people), self.owners
        if known.expected is not None:
            # Whoever has had a missed event can only have a false one.
            at_risk = weights[:, self._is_false]
            false = self._errors.false_events.chances(
                self._recorded.spread_rows(known.recorded), known.expected, at_risk, batch
            )
            chances = self._chances(false)
            copies = self.carry(known.recorded, chances)
            sample = self.hazard.sample(owners.spread_rows(copies), batch)
        true = sample.mass * owners.spread_rows(self._with_events(weights, known))
        gathered = self.hazard.gathered(self.hazard.fit(sample._replace(mass=true), batch))
        risks = np.exp(-owners.earlier(gathered)) * -np.expm1(-gathered)
        free, missed = np.exp(-owners.sum(gathered)), owners.sum((1 - known.sensitivity) * risks)
        weights = divide(free, known.specificity * free + missed, 1 / known.specificity)
        return np.where(self.stage.cases, 1, weights), chances

    def solve(self, mass: Floats, batch: Batch) -> _Solution:
        """Find the weights that agree with the hazard of the weighted copies."""
        errors, owners = self._errors.at(self._recorded.spread_rows(mass), batch), self.owners
        sensitivity = of_rows(errors.sensitivity, self._origin)
        at_event = owners.at_last(sensitivity)
        specificity = owners.at_last(of_rows(errors.specificity, self._origin))
        batch.fail(sensitivity == 0, NO_SENSITIVITY)
        chances, events = self._chances(errors.false), self.stage.cases
        copies = self.carry(mass, chances)
        if not batch.resampled:
            self._ceiling.judge(copies, sensitivity, batch)
        sample = self.hazard.sample(owners.spread_rows(copies), batch)
        if self._may_change:
            sensitivity = self.hazard.mean_share(sample, sensitivity, batch)
        known = _Known(
            mass, chances, *sample[:2], sensitivity, at_event, specificity, errors.expected
        )
        start = np.ones_like(owners.at_last(sensitivity) * copies)
        weights, chances = fixed_point(self._update, start, known, copies * ~events, batch)
        hidden = np.clip(1 - specificity * weights, 0, 1) * ~(events | self._ignored)
        weights = self._with_events(weights, known)
        if not batch.resampled:
            self._kept.judge(copies, weights, batch)
        return _Solution(chances, weights, hidden, sensitivity)

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        chances, weights, *_ = self.solve(mass, batch)
        return chances * weights


class _Ceiling:
    """The recorded risk, which cannot pass the sensitivity however long people are followed."""

    def __init__(self, stage: Stage, varies_by: Sequence[Hashable]) -> None:
        columns = [*margin(stage, [stage.roles.outcome]), *varies_by]
        self._columns = [column for column in columns if column not in stage.changing]
        self._stage, self._groups = stage, stage.rows.group(self._columns)
        of_spells = self._groups.index[stage.spells[1].index]
        self._spells = Grouping(of_spells, self._groups.size).parts()
        self._sets = RiskSets(np.zeros(len(stage.rows)), stage.duration, stage.cases, self._groups)

    def judge(self, mass: Floats, sensitivity: Floats, batch: Batch) -> None:
        """Reject the draws in which a group's Kaplan-Meier curve passes it beyond chance."""
        sets, stage = self._sets, self._stage
        at_risk, events = sets.at_risk(mass), sets.of_events(mass)
        squares = sets.of_events(mass * stage.weight_per_person(mass, batch))
        survivors = np.where(at_risk - events > ROUNDING * at_risk, at_risk - events, np.nan)
        hazard = sets.cumulative(np.nan_to_num(np.log(at_risk / survivors)))
        variance = sets.cumulative(np.nan_to_num(squares / (at_risk * survivors)))
        least = -np.expm1(BEYOND_CHANCE * np.sqrt(variance) - hazard)[:, sets.last]
        in_groups = [of_rows(sensitivity, spells).max(axis=1) for spells in self._spells]
        highest = np.column_stack(in_groups)[:, self._groups.index]

        def explain() -> str:
            row = int((least - highest)[0].argmax())
            risk = -np.expm1(-hazard[0, sets.last[row]])
            return (
                f"Allowing for censoring, {risk:.1%} of the people"
                f"{stage.rows.whose(row, self._columns)} have a recorded event, but with "
                f"sensitivity={highest[0, row]:.4g} fewer would even if all had a true one. "
                f"Sensitivity must be {at_least(risk)} there. If a missed event still ends "
                "follow-up, as a death given the wrong cause does, name the other causes as "
                "competing=, and use misclassified_cause()."
            )

        reason = f"sensitivity of {stage.roles.outcome} is too low for the observed data"
        batch.reject(least > highest, reason, explain)


class ImputedEvents(Retiming):
    """The same correction as chances for each person, whose missed event then needs a time."""

    def __init__(self, stage: Stage, weighted: WeightedEvents) -> None:
        self._weighted, self.way = weighted, weighted.way
        self._placed = placed = HiddenTimes(weighted.stage, weighted.hazard, _FEWEST_TO_IMPUTE)
        super().__init__(
            stage, [*weighted.blocks, Copies(weighted.source[placed.source], EVENT, placed.times)]
        )

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        chances, weights, hidden, sensitivity = self._weighted.solve(mass, batch)
        hazard, true = self._weighted.hazard, self._weighted.carry(mass, chances * weights)
        hazards = hazard.fit(hazard.sample(self._weighted.owners.spread_rows(true), batch), batch)
        shares = self._placed.shares(hazards, 1 - sensitivity)
        missed = (chances * hidden)[:, self._placed.source] * shares
        return side_by_side(chances * (1 - hidden), missed)


def _refuse_later_selection_by_event(stage: Stage, method: Method) -> None:
    """Refuse a later selection whose column of probabilities shows how follow-up ended.

    The hazard leaves such a column out. It refuses a continuous one, which cannot be judged.
    """
    strata = discrete(stage, hazard_columns(stage, method))
    for column in discrete(stage, stage.later_selection):
        if not stage.rows.follows(column, strata):
            raise ParameterError(
                f"The probabilities of selection in {column!r} depend on the recorded "
                f"{stage.roles.outcome!r} or {stage.roles.time!r}, so the error rates do not hold "
                "for the people selected. Pass recorded=True to selection()."
            )


def has_a_hazard(stage: Stage) -> bool:
    """Tell whether one can be fitted. Sparse strata are right only with negative cells."""
    return not stage.signed and bool(stage.cases.any())


def _followed(stage: Stage) -> Stage:
    """Return the spells in which events could be recorded, with a binary outcome."""
    return at_baseline(stage.censored().in_spells().without_competing())


def _require_events(stage: Stage) -> None:
    if not stage.cases.any():
        raise EstimationError(
            f"Nobody has a recorded {stage.roles.outcome!r}, so there is no event to correct."
        )


def events_at_a_rate(
    stage: Stage, arguments: Sequence[Argument], method: Method, batch: Batch
) -> Operation:
    """Correct events whose false ones come at a rate, which is stated or implied."""
    _require_events(stage)
    method = without_time(stage, method)
    errors = ByRate(_followed(stage), arguments, method, batch)
    return _weighted(stage, errors, arguments, method, batch)


def events_as_stated(
    stage: Stage, arguments: Sequence[Argument], method: Method, batch: Batch
) -> Operation:
    """Correct the events of people with several spells, which no count of people describes."""
    _require_events(stage)
    errors = AsStated(_followed(stage), arguments)
    return _weighted(stage, errors, arguments, without_time(stage, method), batch)


def events_by_count(
    stage: Stage,
    arguments: Sequence[Argument],
    method: Method,
    untimed: Untimed,
    has_false: bool,
    batch: Batch,
) -> Operation:
    """Correct events whose false ones are a share of the people, or of the recorded events."""
    method = without_time(stage, method)
    if has_a_hazard(stage):
        followed = _followed(stage)
        counts = untimed(followed, np.arange(len(stage.rows)), method, batch)
        errors: EventErrors | None = None
        if isinstance(counts, PredictiveWithSensitivity):
            errors = ByPredictiveValue(counts, followed, arguments)
        elif isinstance(counts, Inversion) and not (isinstance(counts, Signed) and has_false):
            errors = BySpecificity(counts, followed, has_false, method, batch)
        if errors is not None:
            return _weighted(stage, errors, arguments, method, batch)
    counts = untimed(stage.without_competing(), np.flatnonzero(~stage.lost), method, batch)
    if isinstance(counts, Inversion) and batch.alive.all():
        _require_few_missed(stage.retained(), counts.rates, batch)
    return counts


def _require_few_missed(stage: Stage, rates: RatesByRow, batch: Batch) -> None:
    """Refuse to leave the time after missed events in the person-time, unless they are few."""
    sensitivity = rates.accuracy(stage.roles.outcome, batch)[0][0]
    missed = stage.cases * (1 / sensitivity - 1)
    groups = stage.rows.group(margin(stage, [stage.roles.outcome]))
    share = divide(groups.sum(stage.mass * missed), groups.sum(stage.mass)).max()
    if share > MATERIAL:
        raise EstimationError(
            f"Up to {share:.0%} of a group had a missed {stage.roles.outcome!r}, and strata this "
            "sparse cannot show how much of their follow-up came after it. Merge strata, or name "
            "the matching factors in place of the sets."
        )


def _weighted(
    stage: Stage, errors: EventErrors, arguments: Sequence[Argument], method: Method, batch: Batch
) -> Operation:
    if stage.outcome_kind.recurs:
        return RecurrentEvents(stage, errors)
    _refuse_later_selection_by_event(stage, method)
    of_missed = [each for each in arguments if each.name not in _OF_FALSE_EVENTS]
    weighted = WeightedEvents(stage, errors, reads(of_missed), method, batch)
    # Weights leave no row whose event is true but was not recorded.
    needs_rows = stage.analysis.imputed or measured_name(stage.roles.outcome) in stage.varying
    return ImputedEvents(stage, weighted) if needs_rows else weighted
