"""A table of coded rows: the part of an analysis that is the same in every draw."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pandas_qba.base import large
from pandas_qba.base.arrays import Floats, Integers, Mask, narrow
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.variable import Coded, Variable


class _Held(NamedTuple):
    """The codes of some other table, and which of its rows these are."""

    stored: Integers
    rows: Integers | None = None

    def as_stored(self) -> Integers:
        return self.stored if self.rows is None else self.stored.take(self.rows)

    def codes(self) -> Integers:
        # Arithmetic on narrow integers would overflow in silence, so none is handed out.
        return self.as_stored().astype(np.intp, copy=False)


class _Joint(NamedTuple):
    """The rank of each row's combination of several columns, which stands for them in sorting."""

    columns: list[Hashable]
    ranks: _Held
    levels: int


class Codes(Mapping[Hashable, Integers]):
    """Each column's codes."""

    def __init__(self, held: dict[Hashable, _Held]) -> None:
        self.held = held

    def __getitem__(self, column: Hashable) -> Integers:
        return self.held[column].codes()

    def __contains__(self, column: object) -> bool:
        return column in self.held

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.held)

    def __len__(self) -> int:
        return len(self.held)

    def equals(self, other: Codes) -> bool:
        """Tell whether two tables hold the same codes."""
        compared: dict[tuple[int, int], bool] = {}

        def same(mine: _Held, theirs: _Held) -> bool:
            if mine.stored is not theirs.stored or mine.rows is None or theirs.rows is None:
                return np.array_equal(mine.codes(), theirs.codes())
            if (pair := (id(mine.rows), id(theirs.rows))) not in compared:
                compared[pair] = np.array_equal(mine.rows, theirs.rows)
            return compared[pair]

        return list(self) == list(other) and all(
            same(held, other.held[column]) for column, held in self.held.items()
        )


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row's code in each column, and the pattern of people that it comes from."""

    variables: dict[Hashable, Variable]
    codes: Codes
    pattern: Integers
    _joint: _Joint | None = None

    @classmethod
    def of(cls, columns: Mapping[Hashable, Coded], pattern: Integers) -> Rows:
        """Join columns into a table."""
        variables = {name: column.variable for name, column in columns.items()}
        codes = Codes({name: _Held(column.stored) for name, column in columns.items()})
        return cls(variables, codes, pattern)

    def __len__(self) -> int:
        return len(self.pattern)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Rows) or not self.codes.equals(other.codes):
            return False
        same = (variable.is_like(other.variables[n]) for n, variable in self.variables.items())
        return all(same) and np.array_equal(self.pattern, other.pattern)

    def take(self, index: Integers, columns: Iterable[Hashable] | None = None) -> Rows:
        """Select or repeat rows."""
        assert index.dtype.kind == "i"
        # Columns that refer to the same rows share one new index.
        composed: dict[int, Integers] = {}

        def taken(held: _Held) -> _Held:
            if id(held.rows) not in composed:
                composed[id(held.rows)] = index if held.rows is None else held.rows[index]
            found = _Held(held.stored, composed[id(held.rows)])
            return _Held(found.codes()) if len(index) < large.ROWS else found

        kept, joint = list(self.variables if columns is None else columns), None
        if self._joint is not None and set(self._joint.columns) <= set(kept):
            joint = self._joint._replace(ranks=taken(self._joint.ranks))
        variables = {column: self.variables[column] for column in kept}
        codes = Codes({column: taken(self.codes.held[column]) for column in kept})
        return Rows(variables, codes, self.pattern[index], joint)

    def assign(self, column: Hashable, variable: Variable, codes: Integers | int) -> Rows:
        """Add or replace a column."""
        filled = np.full(len(self), codes) if isinstance(codes, int) else codes
        stored = filled if len(self) < large.ROWS else narrow(filled)
        held = self.codes.held | {column: _Held(stored)}
        joint = None if self._joint is None or column in self._joint.columns else self._joint
        return Rows(self.variables | {column: variable}, Codes(held), self.pattern, joint)

    def as_factor(self, column: Hashable) -> Rows:
        """Have models take a column's numbers as levels, and not as a slope."""
        return self.assign(column, replace(self.variables[column], factor=True), self.codes[column])

    def group(self, columns: Iterable[Hashable]) -> Grouping:
        """Group rows by their values, numbering the groups in the order of those values."""
        names, joint = list(dict.fromkeys(columns)), self._joint
        keys = [(self.codes.held[name], self.variables[name].size) for name in names]
        if joint is not None and joint.columns[0] in names:
            first = names.index(joint.columns[0])
            together = slice(first, first + len(joint.columns))
            if names[together] == joint.columns:
                keys[together] = [(joint.ranks, joint.levels)]
        return Grouping.of(((held.as_stored(), size) for held, size in keys), len(self))

    def ranked_by(self, columns: Sequence[Hashable]) -> Rows:
        """Sort by some columns once, for every later grouping that names them in this order."""
        if len(columns) < 2 or len(self) < large.ROWS:
            return self
        groups = self.group(columns)
        return replace(self, _joint=_Joint(list(columns), _Held(narrow(groups.index)), groups.size))

    @property
    def copies(self) -> int:
        """How many times over the table lists the same people, as it does after a split."""
        first = np.flatnonzero(self.pattern == self.pattern[0])
        return len(first) if len(self) % len(first) == 0 else 1

    def follows(self, column: Hashable, others: Sequence[Hashable]) -> bool:
        """Tell whether other columns determine a column's value."""
        return self.group([*others, column]).size == self.group(others).size

    def distinct(self, columns: Sequence[Hashable]) -> tuple[Rows, Grouping]:
        """Return one row for each combination of values, and the rows that each stands for."""
        grouping = self.group(columns)
        if grouping.size == len(self) or len(self) >= large.ROWS:
            grouping = grouping.in_order_of_rows()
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
        numbers = self.variables[column].without_missing().require_numbers()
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
