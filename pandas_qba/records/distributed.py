"""Records in a Dask frame, collapsed where they are so that only patterns travel."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.foreign import in_native_order
from pandas_qba.columns.reading import distinct_values, locate
from pandas_qba.errors import DataError
from pandas_qba.records.data import StudyData
from pandas_qba.records.roles import Roles

_MERGED_AT_ONCE = 8
Part = tuple[pd.DataFrame, Floats]


def is_dask_frame(frame: object) -> bool:
    """Recognise a Dask DataFrame without importing Dask."""
    return all(hasattr(frame, name) for name in ("to_delayed", "npartitions", "columns"))


class DistributedData(StudyData):
    """Data that hold only the columns named so far, and return to the cluster for more."""

    def __init__(self, frame: Any, roles: Roles, extra: Sequence[Hashable] = ()) -> None:
        import dask

        # Assigning a column changes a Dask frame in place.
        self._remote = frame.copy()
        self._extra = list(extra)
        columns = [*roles.columns, *extra]
        for column in columns:
            locate(frame.columns, column)
        parts = [dask.delayed(_collapse)(part) for part in frame[columns].to_delayed()]
        while len(parts) > 1:
            starts = range(0, len(parts), _MERGED_AT_ONCE)
            parts = [dask.delayed(_merge)(parts[at : at + _MERGED_AT_ONCE]) for at in starts]
        patterns, repeats = parts[0].compute()
        super().__init__(patterns, roles, repeats)

    def _warn(self) -> None:
        if not self._extra:  # A second reading has nothing new to say.
            super()._warn()

    @property
    def labels(self) -> pd.Index[Any]:
        columns: pd.Index[Any] = self._remote.columns
        return columns

    def including(self, columns: Sequence[Hashable]) -> StudyData:
        lacking = [
            c for c in dict.fromkeys(columns) if c in self.labels and c not in self.frame.columns
        ]
        if not lacking:
            return self
        data = DistributedData(self._remote, self.roles, [*self._extra, *lacking])
        if not _hold_the_same(self.with_gaps_in(()), data):
            raise DataError(
                f"The Dask frame gave other records when it was read again for {lacking[0]!r}. "
                "Call .persist() on it, or make the study again."
            )
        data.origin = self.origin
        return data.with_gaps_in(self._with_gaps)


def _hold_the_same(first: StudyData, second: StudyData) -> bool:
    mine, theirs = (s.patterns([], lost=True, individual=False) for s in (first, second))
    return (
        len(mine.counts) == len(theirs.counts)
        and np.allclose(mine.counts, theirs.counts, rtol=1e-12, atol=0)
        and all(np.array_equal(c, theirs.rows.codes[n]) for n, c in mine.rows.codes.items())
    )


def _collapse(frame: pd.DataFrame, repeats: Floats | None = None) -> Part:
    """Merge identical records. Their labels are interpreted later, on the client."""
    frame = in_native_order(frame)
    coded = [distinct_values(values) for _, values in frame.items()]
    grouping = Grouping.of([(codes + 1, len(found) + 1) for codes, found in coded], len(frame))
    counts = np.bincount(grouping.index, repeats, grouping.size).astype(float)
    return frame.take(grouping.members).reset_index(drop=True), counts


def _merge(parts: list[Part]) -> Part:
    parts = [part for part in parts if len(part[0])] or parts[:1]
    with warnings.catch_warnings():
        # pandas 2 warns of a change in the dtype of a column that one partition lacks entirely.
        warnings.simplefilter("ignore", FutureWarning)
        frame = pd.concat([patterns for patterns, _ in parts], ignore_index=True)
    # Partitions may know different categories, which concat would turn into plain values.
    factors = parts[0][0].select_dtypes("category").columns
    frame = frame.astype(dict.fromkeys(factors, "category"))
    return _collapse(frame, np.concatenate([repeats for _, repeats in parts]))
