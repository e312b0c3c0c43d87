"""The ways to state the errors of a time to an event, each turned into the same `ErrorsByRow`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import MATERIAL
from pandas_qba.base.wording import amount
from pandas_qba.corrections.limits import at_most, common
from pandas_qba.corrections.misclassification.impossible import IF_ACCURACY_VARIES
from pandas_qba.corrections.misclassification.inversion import Inversion
from pandas_qba.corrections.misclassification.predictive import PredictiveWithSensitivity
from pandas_qba.parameters.base import Argument
from pandas_qba.records.design import weighted_quantiles
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.false_events import FalseEvents
from pandas_qba.working_models.hazard import hazard_columns
from pandas_qba.working_models.method import Method
from pandas_qba.working_models.risk import TOO_FEW, Event, working_risk
from pandas_qba.working_models.tally import Tally

_PERFECT = np.ones((1, 1))


class ErrorsByRow(NamedTuple):
    """The errors in each draw. An axis along which one does not vary has length 1."""

    sensitivity: Floats
    """By row."""
    false: Floats
    """By recorded event, its chance of being false."""
    specificity: Floats = _PERFECT
    """By row, if false events befall a share of people, and not their time."""
    expected: Floats | None = None
    """By row, one person's false events, if they come at a rate."""


class EventErrors(ABC):
    """The errors of the events of a stage in spells. People without an outcome are censored."""

    has_false = True
    per_person = False
    """Whether a false event befalls only people who have no true one in all their follow-up."""
    false_events: FalseEvents
    """Which events are false, where only their number is given."""

    @abstractmethod
    def at(self, mass: Floats, batch: Batch) -> ErrorsByRow:
        """Evaluate the errors, and reject the draws that the number of events refutes."""


class BySpecificity(EventErrors):
    """Sensitivity and specificity, or a matrix. `untimed` holds them, and judges the counts."""

    per_person = True

    def __init__(
        self, untimed: Inversion, stage: Stage, has_false: bool, method: Method, batch: Batch
    ) -> None:
        self._untimed, self._stage, self.has_false = untimed, stage, has_false
        self._rates = untimed.rates
        if has_false:
            expected = self._expected(*self._rates.accuracy(stage.roles.outcome, batch))
            self.false_events = FalseEvents(stage, method, expected, batch)
            self._note_unequal_follow_up(expected[0], batch)

    def _expected(self, sensitivity: Floats, specificity: Floats) -> Floats:
        """Return 1 - specificity times the true non-cases that the matrix method gives a person."""
        noncases = (sensitivity - self._stage.cases) / (sensitivity + specificity - 1)
        return np.asarray((1 - specificity) * noncases)

    def _note_unequal_follow_up(self, expected: Floats, batch: Batch) -> None:
        """Warn if the result would differ were the false events in proportion to follow-up."""
        stage, roles = self._stage, self._stage.roles
        mass, free = stage.mass, ~stage.cases
        alike = stage.rows.group(self._rates.stated.arguments[1].reads)
        total = alike.sum(mass * expected)
        by_person, by_time = (
            each * alike.spread(divide(total, alike.sum(mass * each)))
            for each in (1.0 * free, stage.duration * free)
        )
        exposure = stage.rows.codes[roles.exposure]
        if roles.per is not None:
            values = stage.rows.numbers(roles.exposure)
            exposure = 1 * (values > weighted_quantiles(values, stage.people, np.array([0.5])))
        ratios = []
        for false in (by_person, by_time):
            true = np.bincount(exposure, mass * (stage.cases - false), 2)
            ratios.append(true[1] / true[0])
        if batch.alive.all() and abs(ratios[1] / ratios[0] - 1) > MATERIAL:
            batch.note(
                f"The levels of {roles.exposure!r} were followed for unequal times, but the "
                f"specificity gives each person the same chance of a false {roles.outcome!r}. If "
                "false events accrue with time, as they usually do, this result is wrong. Give "
                f"false_positive_rate=, per unit of {roles.time!r}, in place of specificity=; or "
                f"give the specificity By({roles.exposure!r}, ...).",
                "The exposure groups were followed for unequal times, but were given the same "
                "chance of a false event. The result is biased if false events accrue with time.",
            )

    def at(self, mass: Floats, batch: Batch) -> ErrorsByRow:
        self._untimed.judge(mass, batch)
        sensitivity, specificity = self._rates.accuracy(self._stage.roles.outcome, batch)
        if not self.has_false:
            return ErrorsByRow(sensitivity, np.zeros((1, 1)))
        false = self.false_events.chances(
            mass, self._expected(sensitivity, specificity), _PERFECT, batch
        )
        return ErrorsByRow(sensitivity, false, specificity)


class AsStated(EventErrors):
    """Any sensitivity, and any `ppv` that holds for each recorded event."""

    def __init__(self, stage: Stage, arguments: Sequence[Argument]) -> None:
        rows = {"sensitivity": stage.rows, "ppv": stage.rows.take(np.flatnonzero(stage.cases))}
        self._stated = {a.name: a.over(rows[a.name]) for a in arguments if a.name in rows}
        self.has_false = "ppv" in self._stated

    def at(self, mass: Floats, batch: Batch) -> ErrorsByRow:
        stated = {name: parameter(batch) for name, parameter in self._stated.items()}
        return ErrorsByRow(stated.get("sensitivity", _PERFECT), 1 - stated.get("ppv", _PERFECT))


class ByPredictiveValue(AsStated):
    """A `ppv` with a sensitivity. `untimed` judges the counts."""

    def __init__(
        self, untimed: PredictiveWithSensitivity, stage: Stage, arguments: Sequence[Argument]
    ) -> None:
        super().__init__(stage, arguments)
        self._untimed = untimed

    def at(self, mass: Floats, batch: Batch) -> ErrorsByRow:
        self._untimed.judge(mass, batch)
        return super().at(mass, batch)


class ByRate(EventErrors):
    """False events at a rate: as stated, or the one that gives a group its `ppv`.

    It is per unit of recorded time, so times that were rounded up need a lower one.
    """

    def __init__(
        self, stage: Stage, arguments: Sequence[Argument], method: Method, batch: Batch
    ) -> None:
        self._stage, self._time = stage, stage.duration
        self._parameters = {argument.name: argument.over(stage.rows) for argument in arguments}
        self._pools = stage.rows.group(arguments[0].reads)
        self._of_npv = stage.rows.group(arguments[1].reads)
        expected = self._rate(stage.mass[None], batch) * self._time
        event = Event(
            stage.roles.outcome, stage.cases, np.ones(len(self._time)), stage.mass > 0, "the hazard"
        )
        columns = hazard_columns(stage, method)
        risk = working_risk(stage, event, columns, method, (expected[0], 1.0), batch, None)
        self.false_events = FalseEvents(stage, method, expected, batch)
        instant = stage.mass @ (stage.cases & (self._time == 0))
        if instant > MATERIAL * (stage.mass @ stage.cases) and expected.any():
            batch.note(
                f"Many events come after no follow-up at all, in which a rate gives no false ones. "
                f"If {stage.roles.time!r} was rounded down, this result is wrong: add half a unit.",
                "Many events had no follow-up time, and none of those was taken to be false. The "
                "result is biased if the times were rounded down.",
            )
        self._tallies = [Tally(stage.rows, self.false_events.columns), risk.tally([])]

    def _rate(self, mass: Floats, batch: Batch) -> Floats:
        if "false_positive_rate" in self._parameters:
            return self._parameters["false_positive_rate"](batch)
        pools, false = self._pools, self._stage.cases * (1 - self._parameters["ppv"](batch))
        return pools.spread(divide(pools.sum(mass * false), pools.sum(mass * self._time)))

    def _sensitivity(self, mass: Floats, rate: Floats, batch: Batch) -> Floats:
        if "sensitivity" in self._parameters:
            return self._parameters["sensitivity"](batch)
        groups, cases = self._of_npv, self._stage.cases
        found = groups.sum(mass * (cases - rate * self._time))
        missed = groups.sum(mass * ~cases * (1 - self._parameters["npv"](batch)))
        return groups.spread(np.where(found > 0, found / (found + missed), 1))

    def _judge(self, tally: Tally, mass: Floats, rate: Floats, batch: Batch) -> None:
        stage, merged = self._stage, tally.merge(mass)
        expected = tally.merge(mass * rate * self._time)
        false, events = tally.sum(expected), tally.sum(tally.merge(mass * stage.cases))
        left = divide(events - false, tally.sum(merged))
        allowance = tally.allowance(mass, divide(expected, merged), TOO_FEW)

        def explain() -> str:
            _, group = tally.lowest(left, allowance)
            implied, seen = false[0, 0, group], events[0, 0, group]
            stated, cure = common(rate[0], tally.holds(group)[tally.merged_row]), "Lower it"
            if "ppv" in self._parameters:
                cure = f"Raise the ppv, which sets that rate. {IF_ACCURACY_VARIES}"
            elif stated is not None:
                cure = f"It must be {at_most(stated * seen / implied)} there"
            return (
                f"The rate of false events implies {amount(implied)} of them among the people"
                f"{tally.whose(group)}, but only {amount(seen)} events were recorded. {cure}. "
                f"The rate is per unit of {stage.roles.time!r}."
            )

        reason = f"the rate of false {stage.roles.outcome} is too high for the observed data"
        batch.reject(left < -allowance - ROUNDING, reason, explain)

    def at(self, mass: Floats, batch: Batch) -> ErrorsByRow:
        rate = self._rate(mass, batch)
        if not batch.resampled:
            for tally in self._tallies:
                self._judge(tally, mass, rate, batch)
        false = self.false_events.chances(mass, rate * self._time, _PERFECT, batch)
        return ErrorsByRow(self._sensitivity(mass, rate, batch), false, expected=rate * self._time)
