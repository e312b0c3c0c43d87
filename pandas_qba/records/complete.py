"""Which records take part in a study: those that stand for somebody, and lack nothing."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.columns.checks import tally
from pandas_qba.columns.coded import Coded
from pandas_qba.errors import DataError
from pandas_qba.records.roles import Roles
from pandas_qba.records.units import Units


class CompleteRecords:
    """The records of people who lack nothing, or only the outcome."""

    def __init__(
        self,
        roles: Roles,
        columns: Mapping[Hashable, Coded],
        units: Units,
        repeats: Floats | None,
    ) -> None:
        self._roles, self._columns, self._repeats = roles, columns, repeats
        self.warnings: list[str] = []
        absent = {name: coded.codes < 0 for name, coded in columns.items()}
        for name, codes in units.by_column(roles):
            absent[name] = absent.get(name, False) | (codes < 0)
        present = self._present()
        others = [mask for name, mask in absent.items() if name != roles.outcome]
        incomplete = np.logical_or.reduce([np.zeros_like(present), *others]) & present
        self.kept: Mask = present & ~incomplete
        self.left_out = self._describe(absent, incomplete, present) if incomplete.any() else None
        """Which records are incomplete, as a phrase."""
        if self.left_out and (roles.missing == "raise" or not self.kept.any()):
            cure = ", or leave the records out with missing='drop'" if self.kept.any() else ""
            raise DataError(f"{self.left_out}. Fill in the values{cure}.")

    @property
    def people(self) -> Floats:
        """The people in each record, kept or not."""
        people = np.ones(len(self.kept)) if self._repeats is None else self._repeats
        if self._roles.count is None:
            return people
        return people * np.nan_to_num(self._amounts(self._roles.count, "count"))

    def _present(self) -> Mask:
        """Leave out the rows for nobody that groupby and surveys make. They bring no level."""
        roles = self._roles
        present = np.ones(len(self._columns[roles.outcome].codes), dtype=bool)
        for role, name in (("count", roles.count), ("weight", roles.weight)):
            if name is None:
                continue
            nobody = present & (self._amounts(name, role) == 0)
            present = present & ~nobody
            if not present.any():
                raise DataError(f"{role}={name!r} is zero throughout: nobody is in the study.")
            if role == "weight" and nobody.any() and roles.missing != "drop":
                self.warnings.append(
                    f"{tally(nobody, self._repeats)} records have a weight of zero, and are left "
                    "out. Pass missing='drop' to do so quietly."
                )
        return present

    def _amounts(self, name: Hashable, role: str) -> Floats:
        coded = self._columns[name]
        return np.append(coded.variable.require_numbers(f"{role}="), np.nan)[coded.codes]

    def _describe(self, absent: Mapping[Hashable, Mask], incomplete: Mask, present: Mask) -> str:
        repeats = self._repeats
        lacking = {name: mask & incomplete for name, mask in absent.items()}
        details = ", ".join(
            f"{name!r} in {tally(mask, repeats)}" for name, mask in lacking.items() if mask.any()
        )
        if self._roles.count is not None:
            details += f"; they count {tally(incomplete, self.people)} people"
        return (
            f"{tally(incomplete, repeats)} of {tally(present, repeats)} records are incomplete "
            f"(missing: {details})"
        )
