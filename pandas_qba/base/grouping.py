"""Groups of rows, and sums within them for many draws at once."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats, Integers

_LONG_RUN = 8
_LONG_ROW = 2**16
"""From so many rows on, summing one draw at a time is quicker than transposing them all."""


def compact(keys: Integers, bound: int) -> tuple[Integers, Integers]:
    """Return the distinct keys, all below `bound`, in order, and each key's rank among them."""
    if bound > max(4 * len(keys), 4096):
        distinct, ranks = np.unique(keys, return_inverse=True)
        return distinct, ranks
    present = np.zeros(bound, dtype=bool)
    present[keys] = True
    distinct = np.flatnonzero(present)
    return distinct, keys if len(distinct) == bound else (np.cumsum(present) - 1)[keys]


class Grouping:
    """An assignment of each row to one of `size` groups."""

    def __init__(self, index: Integers, size: int) -> None:
        self.index = index
        self.size = size

    @classmethod
    def of(cls, columns: Iterable[tuple[Integers, int]], rows: int) -> Grouping:
        """Group rows that share their codes, numbering the groups in the order of the codes."""
        keys: Integers = np.zeros(rows, dtype=np.intp)
        bound = 1
        for codes, levels in columns:
            if bound * levels >= 2**62:
                distinct, keys = compact(keys, bound)
                bound = len(distinct)
                if bound == rows:
                    break
            keys *= levels
            keys += codes
            bound *= levels
        distinct, keys = compact(keys, bound)
        return cls(keys, len(distinct))

    def crossed(self, other: Grouping) -> Grouping:
        """Group the rows that share a group in both."""
        return Grouping.of([(self.index, self.size), (other.index, other.size)], len(self.index))

    @cached_property
    def members(self) -> Integers:
        """One row of each group."""
        members = np.zeros(self.size, dtype=np.intp)
        members[self.index] = np.arange(len(self.index))
        return members

    def parts(self) -> list[Integers]:
        """List each group's rows."""
        ends = np.cumsum(np.bincount(self.index, minlength=self.size))
        return np.split(np.argsort(self.index, kind="stable"), ends[:-1])

    def in_order_of_rows(self) -> Grouping:
        """Renumber the groups 0, 1, 2, ... if the rows cycle through them in one fixed order.

        `sum` and `spread` then need not reorder the rows in every draw.
        """
        if not self._repeats(self.index[: self.size]):
            return self
        return Grouping(np.tile(np.arange(self.size), len(self.index) // self.size), self.size)

    def _repeats(self, cycle: Integers) -> bool:
        whole = 0 < self.size <= len(self.index) and len(self.index) % self.size == 0
        return whole and bool((self.index.reshape(-1, self.size) == cycle).all())

    @cached_property
    def _cycles(self) -> int:
        """How often the rows go through the groups in order; 0 if they do not."""
        return len(self.index) // self.size if self._repeats(np.arange(self.size)) else 0

    @cached_property
    def _runs(self) -> tuple[Integers, Integers, Grouping] | None:
        """The start, length and group of each run of rows in one group; None if runs are short."""
        starts = np.flatnonzero(np.diff(self.index, prepend=-1))
        if len(self.index) <= _LONG_RUN * len(starts):
            return None
        lengths = np.diff(starts, append=len(self.index))
        return starts, lengths, Grouping(self.index[starts], self.size)

    @cached_property
    def _indicator(self) -> Any:
        rows = len(self.index)
        if self.size <= 32 and rows * self.size <= 2**21:
            return (self.index[:, None] == np.arange(self.size)).astype(float)
        entries = (np.ones(rows), self.index, np.arange(rows + 1))
        return scipy.sparse.csr_array(entries, shape=(rows, self.size))

    def sum(self, array: Floats) -> Floats:
        """Add up the last axis within groups."""
        if self._cycles == 1:
            return array
        flat = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
        if self._cycles and self.size > _LONG_RUN:
            sums: Floats = flat.reshape(len(flat), self._cycles, -1).sum(axis=1, dtype=float)
        elif self._runs is not None:
            starts, _, groups = self._runs
            sums = groups.sum(np.add.reduceat(flat, starts, axis=1, dtype=float))
        elif len(flat) == 1 or len(self.index) >= _LONG_ROW:
            sums = np.empty((len(flat), self.size))
            for found, values in zip(sums, flat, strict=True):
                found[:] = np.bincount(self.index, values, self.size)
        else:
            sums = np.ascontiguousarray(flat @ self._indicator)
        return sums.reshape(*array.shape[:-1], self.size).astype(float, copy=False)

    def spread(self, array: Floats) -> Floats:
        """Give each row its group's value; a last axis of length 1 is left to broadcast."""
        if self._cycles == 1 or array.shape[-1] == 1:
            return array
        if self._runs is not None:
            _, lengths, groups = self._runs
            return np.repeat(np.take(array, groups.index, axis=-1), lengths, axis=-1)
        return np.take(array, self.index, axis=-1)
