"""The columns of a design, described so that they need not all be in memory at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.memory import require_room_for_matrix


@dataclass(frozen=True, eq=False)
class Lookup:
    """Each row's entry in a table. The columns of one factor share their `codes`."""

    table: Floats
    codes: Callable[[], Integers]

    def __call__(self) -> Floats:
        return self.table.take(self.codes())


def fetcher(codes: Integers) -> Callable[[], Integers]:
    """Wrap codes that are already in memory as the function that a `Lookup` takes."""
    return codes.view  # Unlike a lambda, this can be pickled for a worker.


@dataclass(frozen=True, eq=False)
class Column:
    """(source - origin) x scale, times any other column. Columns may share a source."""

    source: Floats | Callable[[], Floats]
    origin: float = 0.0
    scale: float = 1.0
    by: Column | None = None

    def raw(self) -> Floats:
        """Return the values of the source."""
        return self.source() if callable(self.source) else self.source

    def values(self) -> Floats:
        """Return each row's value."""
        values = self.raw()
        if self.origin or self.scale != 1:
            values = (values - self.origin) * self.scale
        return values if self.by is None else values * self.by.values()

    def centred(self, people: Floats | None = None) -> Column:
        """Subtract the mean."""
        plain = self if self.by is None else Column(self.values)
        raw = plain.raw()
        mean = raw.mean() if people is None else people @ raw / people.sum()
        return replace(plain, origin=float(mean))

    def scaled(self, factor: float) -> Column:
        """Multiply by a number."""
        return replace(self, scale=self.scale * factor)

    def times(self, other: Column) -> Column:
        """Multiply by a column, which costs no memory if that is constant over long stretches."""
        return replace(self, by=other if self.by is None else self.by.times(other))

    def within(self, strata: Grouping) -> Column:
        """Take away what the strata's own baselines absorb."""
        return Column(partial(self._values_within, strata))

    def _values_within(self, strata: Grouping) -> Floats:
        values = self.values()
        # A member's value, unlike a mean, leaves a column that is constant in strata at exactly 0.
        return values - values[strata.members][strata.index]

    def take(self, rows: Integers) -> Column:
        """Select or repeat rows."""
        return Column(partial(self._values_at, rows))

    def _values_at(self, rows: Integers) -> Floats:
        return self.values()[rows]


def joined(columns: Sequence[Column], rows: int) -> Floats:
    """Return the columns as a plain (rows x columns) matrix."""
    require_room_for_matrix(rows, len(columns))
    matrix = np.empty((len(columns), rows))
    for place, column in zip(matrix, columns, strict=True):
        place[:] = column.values()
    return matrix.T
