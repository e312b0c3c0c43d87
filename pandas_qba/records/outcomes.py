"""The kinds of outcome. What differs between them is asked here, and decided nowhere else."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.base.measures import RATES
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import DataError, ParameterError
from pandas_qba.records.roles import Roles, other_outcomes
from pandas_qba.records.rows import Rows


class OutcomeKind:
    """What a study's outcome allows. The defaults are those of people who are cases or not."""

    has_cases = True
    holds_people = True
    """Whether every row counts people, who can be modelled, imputed and resampled."""
    ends_follow_up = False
    """Whether a person's time depends on the outcome, so that errors in one are errors in both."""

    def __init__(self, roles: Roles, variable: Variable) -> None:
        self.column, self._variable, self._time = roles.outcome, variable, roles.time
        self._roles = roles

    @property
    def has_rates(self) -> bool:
        """Whether there is person-time to divide cases by."""
        return self._time is not None

    @property
    def log_linear_measure(self) -> str:
        """What Poisson regression estimates."""
        return "IRR" if self.has_rates else "RR"

    @property
    def follow_up(self) -> Hashable | None:
        """The column of each person's own time, if any."""
        return self._time

    @property
    def bookkeeping(self) -> list[Hashable]:
        """The columns that only say how rows are held, on which nothing may be conditioned."""
        return []

    def response(self, rows: Rows) -> Floats:
        """Return what a regression explains."""
        return np.asarray(rows.codes[self.column] == 1, dtype=float)

    def lost(self, rows: Rows) -> Mask:
        """Mark the rows without an outcome."""
        return rows.lacking([self.column])

    def counts_people(self, rows: Rows) -> Mask:
        """Mark the rows whose counts are people, and so would vary between samples."""
        return np.ones(len(rows), dtype=bool)

    def unit(self, rows: Rows, row: int) -> str:
        """Name what a row counts."""
        return "people"

    def people_for_knots(self, counts: Floats) -> Floats:
        """Return how often each pattern counts when a spline's knots are placed."""
        return counts

    def require_cases(self, what: str, cure: str) -> None:
        """Refuse what needs cases and non-cases."""

    def require_noncases(self) -> None:
        """Refuse a specificity or an npv of the outcome, if there is nobody to apply it to."""

    def require_people(self, action: str, cure: str) -> None:
        """Refuse what can only be done to people."""

    def require_risk_difference(self) -> None:
        """Refuse a confounder's risk difference, where the study has rates."""
        if self.has_rates:
            raise ParameterError(
                "A study with person-time has rates, not risks. Give the confounder's rate ratio "
                "as risk_ratio=."
            )

    def require_measure(self, measure: str) -> None:
        """Refuse a measure that the outcome cannot give."""
        if measure in ("IRR", "IRD") and not self.has_rates:
            raise ParameterError(f"The {measure} needs person-time. Name its column with time=.")

    def require_follow_up(self, what: str, cure: str) -> None:
        """Refuse what needs each person's time to an event."""
        if self._time is None:
            raise ParameterError(
                f"{what} needs each person's follow-up. Name its column with time=, or {cure}."
            )
        if self._time in self._roles.covariates:
            raise ParameterError(
                f"{what} takes {self._time!r} as the time to the event, so it cannot also be a "
                "covariate. Leave it out of covariates and terms."
            )


class Binary(OutcomeKind):
    """Each person is a case or not. Any time is a covariate, or the same for everyone."""


class EventWithTime(OutcomeKind):
    """Each person has a follow-up time, which ends at the event if one was recorded."""

    ends_follow_up = True


class Continuous(OutcomeKind):
    """Each person has a measurement. Any time is one more variable, which no event ends."""

    has_cases = False

    def response(self, rows: Rows) -> Floats:
        return rows.numbers(self.column)

    def require_cases(self, what: str, cure: str) -> None:
        outcome = self._variable
        raise DataError(
            f"{what} needs a binary outcome, but {outcome.name!r} has {outcome.size:,} values: "
            f"{outcome.listing()}. Recode it to two, with NaN for missing, or {cure}. "
            f"{other_outcomes(outcome, self._roles)}"
        )


class Totals(OutcomeKind):
    """Cases over fixed person-time.

    Cases are held as people with a time of 0, and person-time as non-cases with a time of 1.
    """

    holds_people = False

    @property
    def follow_up(self) -> None:
        return None

    @property
    def bookkeeping(self) -> list[Hashable]:
        return [self._time]

    def counts_people(self, rows: Rows) -> Mask:
        return np.asarray(rows.codes[self.column] == 1)

    def unit(self, rows: Rows, row: int) -> str:
        return "people" if self.counts_people(rows)[row] else "units of person-time"

    def people_for_knots(self, counts: Floats) -> Floats:
        return np.ones_like(counts)

    def require_noncases(self) -> None:
        raise ParameterError(
            "Totals of person-time have no non-cases, so the outcome has no specificity or "
            "npv. Use ppv= with sensitivity=, or, if no recorded case is false, specificity=1."
        )

    def require_people(self, action: str, cure: str) -> None:
        raise ParameterError(f"Totals of person-time hold no people to {action}. {cure}.")

    def require_follow_up(self, what: str, cure: str) -> None:
        raise ParameterError(
            f"{what} needs each person's follow-up, but this study has totals of person-time. "
            f"Give a row for each person, or {cure}."
        )

    def require_measure(self, measure: str) -> None:
        if measure not in RATES:
            raise ParameterError(
                f"The {measure} needs people, but this study has totals of person-time. "
                "Use mantel_haenszel('IRR') or poisson()."
            )


def kind_of(roles: Roles, outcome: Variable, time: Variable | None) -> OutcomeKind:
    """Tell a study's kind of outcome from its arguments and its columns' values."""
    if roles.totals:
        return Totals(roles, outcome)
    if outcome.positive is None:
        return Continuous(roles, outcome)
    if time is None or time.size <= 1 or roles.time in roles.covariates:
        return Binary(roles, outcome)
    return EventWithTime(roles, outcome)
