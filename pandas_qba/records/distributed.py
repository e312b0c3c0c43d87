"""Records in a Dask frame, collapsed where they are so that only patterns travel."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.arrays import Floats
from pandas_qba.records.grouping import Grouping
from pandas_qba.records.reading import locate
from pandas_qba.records.roles import Roles
from pandas_qba.records.source import Source

_MERGED_AT_ONCE = 8
Part = tuple[pd.DataFrame, Floats]


def is_dask_frame(frame: object) -> bool:
    """Recognise a Dask DataFrame without importing Dask."""
    return all(hasattr(frame, name) for name in ("to_delayed", "npartitions", "columns"))


class DistributedSource(Source):
    """A source that holds only the columns named so far, and returns to the cluster for more."""

    def __init__(self, frame: Any, roles: Roles, extra: Sequence[Hashable] = ()) -> None:
        import dask

        self._remote = frame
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

    @property
    def labels(self) -> pd.Index[Any]:
        columns: pd.Index[Any] = self._remote.columns
        return columns

    def including(self, column: Hashable) -> Source:
        if column in self.frame.columns:
            return self
        return DistributedSource(self._remote, self.roles, [*self._extra, column])


def _collapse(frame: pd.DataFrame, repeats: Floats | None = None) -> Part:
    """Merge identical records as they stand; labels are read once they are home."""
    coded = [pd.factorize(values) for _, values in frame.items()]
    grouping = Grouping.of([(codes + 1, len(found) + 1) for codes, found in coded], len(frame))
    counts = np.bincount(grouping.index, repeats, grouping.size).astype(float)
    return frame.take(grouping.members).reset_index(drop=True), counts


def _merge(parts: list[Part]) -> Part:
    parts = [part for part in parts if len(part[0])] or parts[:1]
    frame = pd.concat([patterns for patterns, _ in parts], ignore_index=True)
    # Partitions may know different categories, which concat would turn into plain values.
    factors = parts[0][0].select_dtypes("category").columns
    frame = frame.astype(dict.fromkeys(factors, "category"))
    return _collapse(frame, np.concatenate([repeats for _, repeats in parts]))
