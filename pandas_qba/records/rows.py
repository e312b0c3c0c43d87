"""A table of coded rows: the part of an analysis that is the same in every draw."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.variable import Variable


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row's code in each column, and the pattern of people that it comes from."""

    variables: dict[Hashable, Variable]
    codes: dict[Hashable, Integers]
    pattern: Integers

    def __len__(self) -> int:
        return len(self.pattern)

    def take(self, index: Integers, columns: Iterable[Hashable] | None = None) -> Rows:
        """Select or repeat rows."""
        kept = list(self.variables if columns is None else columns)
        return Rows(
            {column: self.variables[column] for column in kept},
            {column: self.codes[column][index] for column in kept},
            self.pattern[index],
        )

    def assign(self, column: Hashable, variable: Variable, codes: Integers | int) -> Rows:
        """Add or replace a column."""
        filled = np.full(len(self), codes) if isinstance(codes, int) else codes
        return Rows(
            self.variables | {column: variable}, self.codes | {column: filled}, self.pattern
        )

    def as_factor(self, column: Hashable) -> Rows:
        """Have models take a column's numbers as levels, and not as a slope."""
        return self.assign(column, replace(self.variables[column], factor=True), self.codes[column])

    def group(self, columns: Iterable[Hashable]) -> Grouping:
        """Group rows by their values, numbering the groups in the order of those values."""
        coded = [(self.codes[name], self.variables[name].size) for name in dict.fromkeys(columns)]
        return Grouping.of(coded, len(self))

    def follows(self, column: Hashable, others: Sequence[Hashable]) -> bool:
        """Tell whether other columns settle a column's value."""
        return self.group([*others, column]).size == self.group(others).size

    def distinct(self, columns: Sequence[Hashable]) -> tuple[Rows, Grouping]:
        """Return one row for each combination of values, and the rows that each stands for."""
        grouping = self.group(columns)
        if grouping.size == len(self):
            # Nothing merges, so keep the order and spare every draw a permutation.
            grouping = Grouping(np.arange(len(self)), len(self))
        return self.take(grouping.members, columns), grouping

    def numbers(self, column: Hashable, purpose: str = "This") -> Floats:
        """Return a numeric column's values."""
        return self.variables[column].require_numbers(purpose)[self.codes[column]]

    def lacking(self, columns: Iterable[Hashable]) -> Mask:
        """Mark the rows in which any of the columns is missing."""
        lacking = np.zeros(len(self), dtype=bool)
        for column in columns:
            if (complete := self.variables[column].complete) is not None:
                lacking |= self.codes[column] == complete.size
        return lacking

    def numbers_or(self, column: Hashable, missing: float) -> Floats:
        """Return a numeric column's values, with a placeholder for any that are missing."""
        numbers = self.variables[column].without_missing().require_numbers("This")
        return np.append(numbers, missing)[self.codes[column]]

    def describe(self, row: int, columns: Iterable[Hashable]) -> str:
        """Name a stratum, as in "sex='F', treated=1"."""
        labels = {name: self.variables[name].label(self.codes[name][row]) for name in columns}
        return ", ".join(
            f"{name} missing" if label is None else f"{name}={label!r}"
            for name, label in labels.items()
        )

    def whose(self, row: int, columns: Iterable[Hashable]) -> str:
        """Name a stratum to follow "the people", or nothing if there is just one."""
        stratum = self.describe(row, columns)
        return f" with {stratum}" if stratum else ""
