"""The kinds of outcome. What differs between them is asked here, and decided nowhere else."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.measures import RATES
from pandas_qba.base.wording import listing
from pandas_qba.columns.variable import Coded, Variable, objects
from pandas_qba.errors import DataError, ParameterError
from pandas_qba.records.roles import Roles, other_outcomes
from pandas_qba.records.rows import Rows

NO_EVENT, EVENT, COMPETING = 0, 1, 2
"""The codes of an outcome with cases. Further competing events follow, and missing comes last."""
_SINGLE_PRECISION = 1e-6


def is_earlier(first: Floats | float, second: Floats | float) -> Mask:
    """Compare times, allowing for the rounding of a column that was stored in single precision."""
    return np.asarray(first < second * (1 - _SINGLE_PRECISION))


def with_competing_events(outcome: Coded, roles: Roles) -> Coded:
    """Give the labels of a status the codes of no event, the event and each competing one."""
    variable = outcome.variable
    competing = list(dict.fromkeys(variable.code(each, "competing") for each in roles.competing))
    others = [code for code in range(variable.size) if code not in competing]
    if roles.case is None and {variable.label(code) for code in others} not in ({0, 1}, {1}):
        raise DataError(
            f"{variable.name!r} holds {variable.listing()}. Beside competing=, say which is the "
            "event of interest with case=."
        )
    case = variable.code(1 if roles.case is None else roles.case, "case")
    if case in competing:
        raise ParameterError(
            f"case= and competing= both name {variable.label(case)!r}. Give it one role."
        )
    censored = [code for code in others if code != case]
    if len(censored) > 1:
        raise DataError(
            f"Beside the case and the competing events, {variable.name!r} holds "
            f"{listing(map(variable.label, censored))}, but only one label can mean censoring. Add "
            "any other event to a list for competing=, give all the censored one label, and use "
            "NaN for missing."
        )
    if not censored:
        # A correction may censor somebody, although nobody was recorded so.
        censored, variable = [variable.size], _with_label_for_censoring(variable)
    order = np.array([*censored, case, *competing])
    status = replace(
        variable.take(order), numbers=None, factor=True, yes_no=False, positive=EVENT, doubt=None
    )
    return outcome.arranged(status, order)


def _with_label_for_censoring(variable: Variable) -> Variable:
    label: int | str = "censored"
    if variable.numbers is not None:
        label = int(variable.numbers.max()) + 1 if 0 in variable.numbers else 0
    return replace(variable, labels=objects([*variable.labels, label]), numbers=None, ranks=None)


def without_competing(variable: Variable) -> Variable:
    """Keep of a status only no event, the event, and any level for missing."""
    binary = variable.without_missing().take(np.array([NO_EVENT, EVENT]))
    binary = replace(binary, numbers=np.array([0.0, 1.0]))
    return binary if variable.complete is None else binary.with_missing()


class OutcomeKind:
    """What a study's outcome allows. It is of one of four kinds.

    - Binary: each person is a case or not. Any time is a covariate, or the same for everyone.
    - An event with time: a row's follow-up ends at the event, if one was recorded, or at a
      competing event.
    - Continuous: each person has a measurement. Any time is one more variable, which no event ends.
    - Totals: cases over fixed person-time. Cases are held as people with a time of 0, and
      person-time as non-cases with a time of 1.
    """

    def __init__(self, roles: Roles, outcome: Coded, time: Coded | None, recurs: bool) -> None:
        self.column, self._outcome, self._roles = roles.outcome, outcome.variable, roles
        self.holds_people = not roles.totals
        """Whether every row counts people, who can be modelled, imputed and resampled."""
        self.has_cases = roles.totals or outcome.variable.positive is not None
        self.has_competing = bool(roles.competing)
        self.recurs = recurs
        """Whether somebody's follow-up goes on after an event."""
        self.has_rates = roles.time is not None
        """Whether there is person-time to divide cases by."""
        self.ends_follow_up = False
        """Whether a person's time depends on the outcome, so that errors in one are in both."""
        self.censors_lost = False
        """Whether people without an outcome left early, and so count as event-free until then."""
        is_timed = self.holds_people and self.has_cases and roles.time not in roles.covariates
        if is_timed and time is not None and (time.variable.size > 1 or self.has_competing):
            self.ends_follow_up = True
            if (lost := outcome.stored < 0).any():
                times = time.numbers
                self.censors_lost = bool(is_earlier(times[lost].min(), times.max()))
        self.follow_up = roles.time if self.holds_people else None
        """The column of each person's own time, if any."""
        self.bookkeeping = [] if self.holds_people else [roles.time]
        """The columns that only say how rows are held, on which nothing may be conditioned."""
        self.log_linear_measure = "IRR" if self.has_rates else "RR"
        """What Poisson regression estimates."""

    def response(self, rows: Rows) -> Floats:
        """Return what a regression explains."""
        if not self.has_cases:
            return rows.numbers(self.column)
        return self.cases(rows).astype(float)

    def cases(self, rows: Rows) -> Mask:
        """Mark the rows that have the event, or are cases."""
        return np.asarray(rows.codes[self.column] == EVENT)

    def competing(self, rows: Rows) -> Mask:
        """Mark the rows whose follow-up ends at a competing event."""
        if not self.has_competing:
            return np.zeros(len(rows), dtype=bool)
        return np.asarray(rows.codes[self.column] >= COMPETING) & ~self.lost(rows)

    def endings(self, rows: Rows) -> Grouping:
        """Group rows by their outcome, with all competing events as one."""
        codes = np.where(self.competing(rows), COMPETING, rows.codes[self.column])
        return Grouping(codes, rows.variables[self.column].size)

    def lost(self, rows: Rows) -> Mask:
        """Mark the rows without an outcome."""
        return rows.lacking([self.column])

    def counts_people(self, rows: Rows) -> Mask:
        """Mark the rows whose counts are people, and so would vary between samples."""
        if self.holds_people:
            return np.ones(len(rows), dtype=bool)
        return self.cases(rows)

    def unit(self, rows: Rows, row: int) -> str:
        """Name what a row counts."""
        return "people" if self.counts_people(rows)[row] else "units of person-time"

    def require_cases(self, what: str, cure: str) -> None:
        """Refuse what needs cases and non-cases."""
        if not self.has_cases:
            outcome = self._outcome
            raise DataError(
                f"{what} needs a binary outcome, but {outcome.name!r} has {outcome.size:,} values: "
                f"{outcome.listing()}. Recode it to two, with NaN for missing, or {cure}. "
                f"{other_outcomes(outcome, self._roles)}"
            )

    def require_competing(self, what: str) -> None:
        """Refuse what is about competing events, in a study that names none."""
        if not self.has_competing:
            raise ParameterError(
                f"{what} is about competing events, and this study has none. Name their label in "
                f"{self.column!r} as competing=, with time=."
            )

    def require_noncases(self) -> None:
        """Refuse a specificity or an npv of the outcome, if there is nobody to apply it to."""
        if not self.holds_people:
            raise ParameterError(
                "Totals of person-time have no non-cases, so the outcome has no specificity or "
                "npv. Use ppv= with sensitivity=, or, if no recorded case is false, specificity=1."
            )

    def require_people(self, action: str, cure: str) -> None:
        """Refuse what can only be done to people."""
        if not self.holds_people:
            raise ParameterError(f"Totals of person-time hold no people to {action}. {cure}.")

    def require_risk_difference(self) -> None:
        """Refuse a confounder's risk difference, where the study has rates."""
        if self.has_rates:
            raise ParameterError(
                "A study with person-time has rates, not risks. Give the confounder's rate ratio "
                "as risk_ratio=."
            )

    def require_measure(self, measure: str) -> None:
        """Refuse a measure that the outcome cannot give."""
        if not self.holds_people and measure not in RATES:
            raise ParameterError(
                f"The {measure} needs people, but this study has totals of person-time. "
                "Use mantel_haenszel('IRR') or poisson()."
            )
        if measure in ("IRR", "IRD") and not self.has_rates:
            raise ParameterError(f"The {measure} needs person-time. Name its column with time=.")

    def require_follow_up(self, what: str, cure: str) -> None:
        """Refuse what needs each person's time to an event."""
        if not self.holds_people:
            raise ParameterError(
                f"{what} needs each person's follow-up, but this study has totals of person-time. "
                f"Give a row for each person, or {cure}."
            )
        if self.follow_up is None:
            raise ParameterError(
                f"{what} needs each person's follow-up. Name its column with time=, or {cure}."
            )
        if self.follow_up in self._roles.covariates:
            raise ParameterError(
                f"{what} takes {self.follow_up!r} as the time to the event, so it cannot also be a "
                "covariate. Leave it out of covariates and terms."
            )
