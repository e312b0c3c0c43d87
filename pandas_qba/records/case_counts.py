"""Telling counts of cases from the other whole numbers that an outcome beside a time may hold."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import numpy as np

from pandas_qba.base.arrays import Floats, Mask, divide
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.coded import Coded
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import DataError
from pandas_qba.records.roles import Roles

_FEW_ROWS = 20
_BEYOND_CHANCE = 3.3


class NotCountsError(DataError):
    """The outcome does not count cases, so the study has no reading as totals."""


def may_count_cases(roles: Roles) -> bool:
    """Tell whether a study's arguments leave room for rows of cases and person-time."""
    timed = roles.time is not None and roles.time not in roles.covariates
    return timed and roles.case is None and roles.design == "cohort"


def require_counts(outcome: Variable, rows: float) -> None:
    """Refuse an outcome that is not whole numbers, or is more likely to be two codes."""
    numbers = outcome.numbers
    if numbers is None or outcome.factor or outcome.yes_no or not len(numbers):
        raise NotCountsError
    if numbers[0] < 0 or (numbers % 1).any():
        raise NotCountsError
    # A short table may happen to hold just two numbers, or 0, 1 and 9.
    like_codes = outcome.size <= 2 or outcome.doubt is not None
    if like_codes and (rows > _FEW_ROWS or numbers.tolist() == [1, 2]):
        raise NotCountsError


class CaseCounts:
    """Rows of cases and person-time, each of which stands for `repeats` rows."""

    def __init__(self, roles: Roles, columns: Mapping[Hashable, Coded], repeats: Floats) -> None:
        self._roles, self._repeats = roles, repeats
        self.cases, self.time = columns[roles.outcome].numbers, columns[roles.time].numbers
        keys = [columns[name] for name in (roles.exposure, *roles.covariates)]
        discrete = [key for key in keys if not key.variable.continuous]
        cells, self._strata = (
            Grouping.of([(key.codes, key.variable.size) for key in each], len(repeats))
            for each in (keys, discrete)
        )
        grid = math.prod(key.variable.size for key in keys)
        self.form_a_table = cells.size == repeats.sum() and 4 * cells.size >= grid
        """Whether each row is a stratum, and most strata have one. People do not fall that way."""

    def cautions(self) -> list[str]:
        """Say why rows that look like people may not hold Poisson counts."""
        roles = self._roles
        small = self.cases.max() <= 9 or self._mean(self.cases <= 3) >= 0.5
        if self.form_a_table or not small:
            return []
        if not self._accrue():
            return [
                f"{roles.outcome!r} is read as each row's number of cases, but does not rise with "
                f"{roles.time!r} as counts do. If it holds codes, such as 2 for a competing event, "
                "the result is wrong: recode it to 0 and 1."
            ]
        if roles.cluster is None and self._overdispersed():
            return [
                f"{roles.outcome!r} varies between like rows by more than Poisson counts do, as "
                "repeated events in one person will, so the interval is too narrow. Name the "
                "column that tells people apart as cluster=."
            ]
        return []

    def _mean(self, values: Floats | Mask) -> float:
        return float(np.average(values, weights=self._repeats))

    def _expected(self, amounts: Floats) -> Floats:
        """Share each stratum's cases among its rows, in proportion to some amounts."""
        strata, repeats = self._strata, self._repeats
        totals = [strata.sum(repeats * each) for each in (self.cases, amounts)]
        return np.asarray(amounts * strata.spread(divide(*totals)))

    def _accrue(self) -> bool:
        """Tell whether the counts taper off, and are not shown to be unrelated to time."""
        if self._mean(self.cases == self.cases.max()) > 0.1 and self._repeats.sum() > _FEW_ROWS:
            return False
        if np.ptp(self.time) == 0:
            return True
        ones = np.ones(len(self.time))
        by_time, by_row = self._expected(self.time), self._expected(ones)
        # The slope of cases on what time predicts is 1 for counts, and 0 or less for codes.
        return self._mean((self.cases - by_row) * (by_time - by_row)) >= 0.3 * self._mean(
            (by_time - by_row) ** 2
        )

    def _overdispersed(self) -> bool:
        """Apply the score test of Dean and Lawless (1989), and ask that the excess matter."""
        expected, repeats = self._expected(self.time), self._repeats
        excess = repeats @ ((self.cases - expected) ** 2 - self.cases)
        error = math.sqrt(2 * repeats @ expected**2)
        return bool(excess > max(_BEYOND_CHANCE * error, 0.3 * float(repeats @ expected)))
