"""A study's private copy of its records, coded on demand and collapsed once."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.arrays import Floats, Integers, Mask
from pandas_qba.errors import DataError, amount
from pandas_qba.records import roles as checks
from pandas_qba.records.grouping import Grouping, compact
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.reading import column_of, is_date, read_column, read_identifiers
from pandas_qba.records.roles import Roles
from pandas_qba.records.rows import Rows
from pandas_qba.records.variable import LOST, Variable


@dataclass(frozen=True, eq=False)
class Coded:
    """One column of the records."""

    variable: Variable
    codes: Integers

    def take(self, kept: Mask) -> Coded:
        """Keep some records, and only the levels that those show."""
        codes = self.codes[kept]
        if self.variable.yes_no:
            return Coded(self.variable, codes)
        # Code 0 is made to stand for missing, whether or not any record is.
        used, ranks = compact(np.append(codes + 1, 0), self.variable.size + 1)
        return Coded(self.variable.take(used[1:] - 1), ranks[:-1] - 1)

    def arranged(self, variable: Variable, order: Integers) -> Coded:
        """Renumber the codes for levels in a new order."""
        if (order == np.arange(len(order))).all():
            return Coded(variable, self.codes)
        return Coded(variable, np.append(np.argsort(order), -1)[self.codes])

    @property
    def numbers(self) -> Floats:
        """Each record's numeric value."""
        return self.variable.require_numbers("This")[self.codes]


class Source:
    """The complete records of a study. All studies derived from one share its source."""

    def __init__(self, frame: pd.DataFrame, roles: Roles, repeats: Floats | None = None) -> None:
        self.roles = roles
        series = {name: column_of(frame, name) for name in roles.columns}
        if frame.empty:
            raise DataError("The frame has no rows. Check the filter or the file it came from.")
        if roles.time is not None and is_date(series[roles.time]):
            raise DataError(
                f"time={roles.time!r} holds dates, but must be each person's length of follow-up. "
                "Subtract the date of entry."
            )
        quantities = [name for name in (roles.count, roles.weight) if name is not None]
        self._columns = {
            name: Coded(*read_column(series[name])) for name in [*roles.variables, *quantities]
        }
        self._clusters = None if roles.cluster is None else read_identifiers(series[roles.cluster])
        self._patterns: dict[tuple[tuple[Hashable, ...], bool, bool], Patterns] = {}

        kept = self._complete(repeats)
        self.frame = frame.copy() if kept is None else frame.take(np.flatnonzero(kept))
        if kept is not None:
            self._columns = {name: coded.take(kept) for name, coded in self._columns.items()}
            self._clusters = None if self._clusters is None else self._clusters[kept]
            repeats = None if repeats is None else repeats[kept]
        self.counts = self._counts(repeats)
        """People per record, or None for one each."""
        self._check_roles()

    @property
    def labels(self) -> pd.Index[Any]:
        """The columns that a step may name."""
        return self.frame.columns

    def including(self, column: Hashable) -> Source:
        """Return a source that holds one more of `labels`."""
        return self

    def tolerant(self) -> Source:
        """Return the same records, allowing people without an outcome to be left out."""
        source = copy.copy(self)
        source.roles = replace(self.roles, missing="drop")
        return source

    def _complete(self, repeats: Floats | None) -> Mask | None:
        """Find the records that lack nothing, or only the outcome."""
        absent = {name: coded.codes < 0 for name, coded in self._columns.items()}
        if self._clusters is not None:
            absent[self.roles.cluster] = absent.get(self.roles.cluster, False) | (
                self._clusters < 0
            )
        self.left_out: str | None = None
        """Which records are incomplete, as a phrase."""
        others = [mask for name, mask in absent.items() if name != self.roles.outcome]
        incomplete = np.logical_or.reduce(others)
        if not incomplete.any():
            return None

        def records(mask: Mask) -> str:
            return amount(mask.sum() if repeats is None else repeats[mask].sum())

        lacking = {name: mask & incomplete for name, mask in absent.items()}
        reasons = [f"{name!r} in {records(mask)}" for name, mask in lacking.items() if mask.any()]
        self.left_out = (
            f"{records(incomplete)} of {records(np.ones_like(incomplete))} records are incomplete "
            f"(missing: {', '.join(reasons)})"
        )
        if self.roles.missing == "raise" or incomplete.all():
            cure = "" if incomplete.all() else ", or leave the records out with missing='drop'"
            raise DataError(f"{self.left_out}. Fill in the values{cure}.")
        kept: Mask = ~incomplete
        return kept

    def _counts(self, repeats: Floats | None) -> Floats | None:
        roles = self.roles
        for role, name in (("count", roles.count), ("weight", roles.weight), ("time", roles.time)):
            if name is not None:
                coded = self._columns[name]
                zero = role == "count" or roles.totals
                checks.check_quantity(coded.variable, coded.codes, role, zero)
        if roles.count is None:
            return repeats
        counts = self._columns[roles.count].numbers
        return counts if repeats is None else counts * repeats

    def _check_roles(self) -> None:
        roles = self.roles
        exposure, outcome = self._columns[roles.exposure], self._columns[roles.outcome]
        self.people = self._people(None)
        self.lost = self._people(outcome.codes < 0)
        """The people who lack only the outcome."""
        if self.people == 0:
            raise DataError(f"count={roles.count!r} is zero throughout: nobody is in the study.")
        if self.lost == self.people:
            raise DataError(f"The outcome {roles.outcome!r} is missing in every record.")
        seen = np.flatnonzero(np.bincount(exposure.codes, self.counts))
        if len(seen) < 2:
            raise DataError(
                f"The exposure {roles.exposure!r} is {exposure.variable.label(seen[0])!r} for "
                "everyone. A comparison needs people at two levels: check the filter."
            )
        self._columns[roles.exposure] = exposure.arranged(
            *checks.arrange_exposure(exposure.variable, roles)
        )
        self._columns[roles.outcome] = outcome.arranged(
            *checks.arrange_outcome(outcome.variable, roles)
        )
        if self._clusters is not None and (self._clusters == self._clusters[0]).all():
            raise DataError(f"cluster={roles.cluster!r} has one value. Resampling needs many.")
        for name in roles.covariates:
            checks.check_factor(self._columns[name].variable, self.people)

    def _people(self, among: Mask | None) -> float:
        if self.counts is None:
            return float(len(self.frame) if among is None else np.count_nonzero(among))
        return float(self.counts.sum() if among is None else self.counts[among].sum())

    def column(self, name: Hashable) -> Coded:
        """Code any column, such as one that a parameter names."""
        if name not in self._columns:
            self._columns[name] = Coded(*read_column(column_of(self.frame, name)))
        return self._columns[name]

    @property
    def notes(self) -> list[str]:
        """How labels were read, where that is worth saying."""
        found = (self._columns[name].variable.note for name in self.roles.variables)
        return [note for note in found if note]

    def patterns(self, extra: Sequence[Hashable], lost: bool, individual: bool) -> Patterns:
        """Collapse people who share their values in the study's columns and in `extra`.

        `lost` keeps people without an outcome, and `individual` keeps records apart.
        """
        roles = self.roles
        weight = [] if roles.weight is None else [roles.weight]
        columns = tuple(dict.fromkeys([*roles.variables, *weight, *extra]))
        key = (columns, lost and self.lost > 0, individual)
        if key not in self._patterns:
            self._patterns[key] = self._collapse(*key)
        return self._patterns[key]

    def _collapse(self, columns: tuple[Hashable, ...], lost: bool, individual: bool) -> Patterns:
        coded = {name: self.column(name) for name in columns}
        outcome = coded[self.roles.outcome]
        used = np.ones(len(self.frame), dtype=bool) if lost else outcome.codes >= 0
        if self.counts is not None:
            used &= self.counts > 0
        if lost:
            filled = np.where(outcome.codes < 0, LOST, outcome.codes)
            coded[self.roles.outcome] = Coded(outcome.variable.with_lost(), filled)
        records = np.flatnonzero(used)
        rows = Rows(
            {name: column.variable for name, column in coded.items()},
            {name: column.codes for name, column in coded.items()},
            records,
        )
        if len(records) < len(used):
            rows = Rows(rows.variables, {n: c[records] for n, c in rows.codes.items()}, records)
        for name, codes in rows.codes.items():
            if codes.min() < 0:
                raise DataError(
                    f"{name!r}, which a step names, is missing in {(codes < 0).sum():,} records. "
                    "Fill it in, or leave those records out before making the study."
                )
        size = len(records)
        grouping = Grouping(np.arange(size), size) if individual else rows.group(columns)
        return Patterns(
            rows,
            grouping,
            None if self.counts is None else self.counts[records],
            None if self._clusters is None else self._clusters[records],
            self.roles,
        )
