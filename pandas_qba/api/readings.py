"""The two things that whole numbers beside a follow-up time may be.

``linear()`` takes them as a measurement of each person, and ``poisson()`` as each row's number of
cases. The estimator comes last, so a study takes every step under both readings.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import pandas as pd

from pandas_qba.base.memory import within_memory
from pandas_qba.base.progress import long_work
from pandas_qba.corrections.chain import Chain
from pandas_qba.errors import QBAError, QBAWarning, warn
from pandas_qba.records.case_counts import NotCountsError, may_count_cases
from pandas_qba.records.data import StudyData
from pandas_qba.records.distributed import DistributedData
from pandas_qba.records.roles import Roles

Reading: TypeAlias = Chain | QBAError
"""A chain, or the error that ended it."""


@dataclass(frozen=True)
class Readings:
    """A study's rows as people and, if they may be, as totals of cases and person-time."""

    people: Reading
    totals: Reading | None = None
    table: bool = False
    """Whether the rows are strata, which people would not be."""

    def __post_init__(self) -> None:
        if not isinstance(self.people, Chain) and not isinstance(self.totals, Chain):
            _alive(self.totals or self.people)

    @classmethod
    def of(cls, frame: Any, roles: Roles) -> Readings:
        """Read a pandas or Dask frame."""
        people = _attempt(partial(_read, frame, roles))
        has_cases = isinstance(people, Chain) and people.outcome_kind.has_cases
        if has_cases or not may_count_cases(roles):
            return cls(people)
        counted = replace(roles, totals=True, case_counts=True)
        totals = _attempt(partial(_read, frame, counted), quietly=isinstance(people, Chain))
        if isinstance(totals, NotCountsError):
            return cls(people)
        return cls(people, totals, isinstance(totals, Chain) and totals.data.forms_a_table)

    def then(self, change: Callable[..., Chain], *arguments: Any) -> Readings:
        """Call ``change(chain, *arguments)`` under each reading that allows it."""

        def step(reading: Reading, quietly: bool) -> Reading:
            if isinstance(reading, QBAError):
                return reading
            return _attempt(partial(change, reading, *arguments), quietly)

        if self.totals is None:
            return Readings(step(self.people, False))
        totals = step(self.totals, False)
        people = step(self.people, isinstance(totals, Chain))
        if isinstance(self.totals, QBAError):
            _alive(people)  # This step's own error, and not that of an earlier one.
        return Readings(people, totals, self.table)

    @property
    def for_cases(self) -> Chain:
        """The chain for whatever needs cases."""
        return _alive(self.totals or self.people)

    @property
    def for_measurements(self) -> Chain:
        """The chain for a mean difference."""
        return _alive(self.people)

    @property
    def likeliest(self) -> Chain:
        """The chain to describe."""
        if isinstance(self.totals, Chain) and self.table:
            return self.totals
        return self.people if isinstance(self.people, Chain) else self.for_cases

    def for_records(self) -> Chain:
        """Return the chain whose rows the user's code should see, and say if that is a guess."""
        chain = self.people
        if self.table or isinstance(chain, QBAError):
            return self.for_cases
        if chain.steps and isinstance(self.totals, Chain):
            warn(
                f"Each row is taken as a person, and {chain.roles.outcome!r} as a measurement. If "
                "the rows are totals of cases, add up those of each stratum, or use table()."
            )
        return chain


def _read(frame: Any, roles: Roles) -> Chain:
    with long_work("Reading the records"), within_memory("This study"):
        data = (StudyData if isinstance(frame, pd.DataFrame) else DistributedData)(frame, roles)
    if data.left_out and roles.missing == "warn":
        warn(f"{data.left_out} and are left out. Pass missing='drop' to do so quietly.")
    return Chain(data)


def _attempt(make: Callable[[], Chain], quietly: bool = False) -> Reading:
    try:
        if not quietly:
            return make()
        with warnings.catch_warnings(action="ignore", category=QBAWarning):
            return make()
    except QBAError as error:
        return error


def _alive(reading: Reading) -> Chain:
    if isinstance(reading, QBAError):
        raise reading.with_traceback(None)
    return reading
