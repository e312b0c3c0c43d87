"""A study's own copy of the caller's frame."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_qba.base import large
from pandas_qba.base.arrays import Integers
from pandas_qba.base.memory import require_memory
from pandas_qba.columns.labels import EXACT_INTEGERS
from pandas_qba.columns.reading import locate
from pandas_qba.columns.variable import Coded

FEWER_COLUMNS = "Select the columns that it needs first, or pass a Dask frame to qba.Study."


class _Numbers(NamedTuple):
    """A column of plain numbers, which its codes give back exactly."""

    dtype: np.dtype[Any]
    coded: Coded

    @classmethod
    def of(cls, dtype: Any, coded: Coded) -> _Numbers | None:
        numbers = coded.variable.numbers
        if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf" or numbers is None:
            return None
        ends = np.abs([*numbers[:1], *numbers[-1:]])
        return cls(dtype, coded) if (ends < EXACT_INTEGERS).all() else None

    def values(self, records: Integers | None) -> Any:
        codes = self.coded.stored if records is None else self.coded.stored[records]
        numbers = np.append(self.coded.variable.require_numbers(), np.nan)
        return numbers[codes].astype(self.dtype, copy=False)


class PrivateFrame:
    """The caller's records, safe from later changes.

    Of a long frame, the numeric columns that are already `coded` are not held a second time.
    """

    def __init__(self, frame: pd.DataFrame, coded: Mapping[Hashable, Coded]) -> None:
        self.columns = frame.columns.copy(deep=True)  # People rename through .values.
        self._numbers: dict[int, _Numbers] = {}
        self._records: Integers | None = None
        if len(frame) >= large.ROWS and type(frame) is pd.DataFrame:
            dtypes = frame.dtypes.tolist()
            for name, column in coded.items():
                position = locate(frame.columns, name)
                if numbers := _Numbers.of(dtypes[position], column):
                    self._numbers[position] = numbers
        self._others = [at for at in range(len(self.columns)) if at not in self._numbers]
        needed = frame.memory_usage(index=False).to_numpy()[self._others].sum()
        require_memory(needed, f"A study of {len(frame):,} records", FEWER_COLUMNS)
        rest = frame.iloc[:, self._others] if self._numbers else frame
        # Copying also consolidates a wide frame, which taking rows would not. A record will
        # appear once for each true value, under its own label.
        self._rest = rest.copy().set_flags(allows_duplicate_labels=True)
        self._rest.columns = self.columns[self._others] if self._numbers else self.columns

    def __len__(self) -> int:
        return len(self._rest)

    def take(self, records: Integers) -> PrivateFrame:
        """Select or repeat records."""
        frame = copy.copy(self)
        frame._rest = self._rest.take(records)
        if self._numbers:
            frame._records = records if self._records is None else self._records[records]
        return frame

    def column(self, label: Any) -> pd.Series[Any]:
        """Return the one column with a label."""
        position = locate(self.columns, label)
        if position not in self._numbers:
            return self._rest.iloc[:, self._others.index(position)]
        values, name = self._numbers[position].values(self._records), self.columns[position]
        series: pd.Series[Any] = pd.Series(values, self._rest.index, name=name)
        return series

    def whole(self) -> pd.DataFrame:
        """Return all the columns, which must not be changed."""
        if not self._numbers:
            return self._rest
        numbers = pd.DataFrame(
            {at: each.values(self._records) for at, each in self._numbers.items()}
        )
        rest = self._rest.reset_index(drop=True).set_axis(self._others, axis="columns")
        frame = pd.concat([numbers, rest], axis="columns")[list(range(len(self.columns)))]
        frame.index, frame.columns, frame.attrs = self._rest.index, self.columns, self._rest.attrs
        return frame
