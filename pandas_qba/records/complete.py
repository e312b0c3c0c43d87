"""Which records take part in a study: those that stand for somebody, and lack nothing."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.columns.checks import tally
from pandas_qba.columns.variable import Coded
from pandas_qba.errors import DataError
from pandas_qba.records.roles import Roles
from pandas_qba.records.units import Units


def _amounts(coded: Coded, role: str) -> Floats:
    return np.append(coded.variable.require_numbers(f"{role}="), np.nan)[coded.codes]


class Incomplete(NamedTuple):
    """How many records lack a value, how many lack each column, and any people that they count."""

    records: str
    by_column: Mapping[Hashable, str]
    people: str | None

    def details(self, name: Callable[[Hashable], str]) -> str:
        """Say which values are missing, with each column under some name."""
        details = ", ".join(f"{name(column)} in {n}" for column, n in self.by_column.items())
        counted = "" if self.people is None else f"; they count {self.people} people"
        return f"missing: {details}{counted}"

    def __str__(self) -> str:
        return f"{self.records} are incomplete ({self.details(repr)})"


class CompleteRecords:
    """The records of people who lack nothing, or only what a step may fill in.

    Those who lack only the outcome are always kept, since ``loss_to_follow_up()`` may use them.
    """

    def __init__(
        self,
        roles: Roles,
        columns: Mapping[Hashable, Coded],
        units: Units,
        repeats: Floats | None,
    ) -> None:
        self._roles, self._repeats = roles, repeats
        self.warnings: list[str] = []
        absent = {name: coded.stored < 0 for name, coded in columns.items()}
        for name, codes in units.by_column(roles):
            absent[name] = absent.get(name, False) | (codes < 0)
        self._anybody = self._present(columns)
        self.absent = {name: mask for name, mask in absent.items() if (mask & self._anybody).any()}
        """The records without a value, in each column that has any."""
        self.people: Floats = np.ones(len(self._anybody)) if repeats is None else repeats
        """The people in each record, kept or not."""
        if roles.count is not None:
            self.people = self.people * np.nan_to_num(_amounts(columns[roles.count], "count"))
        any_complete = (self._anybody & ~self._incomplete(())).any()
        if (left_out := self.left_out(())) and (roles.missing == "raise" or not any_complete):
            cure = ", or leave the records out with missing='drop'" if any_complete else ""
            raise DataError(f"{left_out}. Fill in the values{cure}.")
        may_wait = roles.missing == "keep" and not roles.totals
        self.waiting = [name for name in roles.regressors if may_wait and name in self.absent]
        """The columns whose missing values are kept, for a step to fill in."""
        self.kept: Mask = self._anybody & ~self._incomplete(self.waiting)

    def _incomplete(self, filled: Collection[Hashable]) -> Mask:
        allowed = (self._roles.outcome, *filled)
        incomplete = np.zeros_like(self._anybody)
        for name, mask in self.absent.items():
            if name not in allowed:
                incomplete |= mask
        return incomplete & self._anybody

    def _present(self, columns: Mapping[Hashable, Coded]) -> Mask:
        """Mark the records whose count and weight are not zero. The others add no levels."""
        roles = self._roles
        present = np.ones(len(columns[roles.outcome].codes), dtype=bool)
        for role, name in (("count", roles.count), ("weight", roles.weight)):
            if name is None:
                continue
            nobody = present & (_amounts(columns[name], role) == 0)
            present = present & ~nobody
            if not present.any():
                raise DataError(f"{role}={name!r} is zero throughout: nobody is in the study.")
            if role == "weight" and nobody.any() and roles.missing != "drop":
                self.warnings.append(
                    f"{tally(nobody, self._repeats)} records have a weight of zero, and are left "
                    "out. Pass missing='drop' to do so quietly."
                )
        return present

    def left_out(self, filled: Collection[Hashable]) -> Incomplete | None:
        """Count the records that are incomplete, if any, once some columns are filled in."""
        incomplete, repeats = self._incomplete(filled), self._repeats
        if not incomplete.any():
            return None
        lacking = {n: mask & incomplete for n, mask in self.absent.items() if n not in filled}
        return Incomplete(
            f"{tally(incomplete, repeats)} of {tally(self._anybody, repeats)} records",
            {name: tally(mask, repeats) for name, mask in lacking.items() if mask.any()},
            None if self._roles.count is None else tally(incomplete, self.people),
        )
