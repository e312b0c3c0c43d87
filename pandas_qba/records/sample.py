"""Validation records, which have columns but no exposure or outcome."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Mask
from pandas_qba.columns.checks import check_quantity
from pandas_qba.columns.coded import Coded
from pandas_qba.columns.reading import column_of, read_column
from pandas_qba.errors import DataError, warn
from pandas_qba.records.rows import Rows


class Sample:
    """The complete records of some columns."""

    def __init__(self, frame: pd.DataFrame, columns: Sequence[Hashable], count: Any) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"Validation data must be a DataFrame, not a {type(frame).__name__}.")
        needed = [*columns, *([] if count is None else [count])]
        series = [column_of(frame, name) for name in needed]
        coded = {n: Coded(*read_column(s)) for n, s in zip(needed, series, strict=True)}
        kept = np.logical_and.reduce([column.codes >= 0 for column in coded.values()])
        lacking = {n: int((c.codes < 0).sum()) for n, c in coded.items() if (c.codes < 0).any()}
        if not kept.any():
            raise DataError(f"No validation record has all of {needed}. Check the columns.")
        if lacking:
            warn(f"{(~kept).sum():,} incomplete validation records are left out: {lacking}.")
        coded = {name: column.take(kept) for name, column in coded.items()}
        for name in columns:
            if doubt := coded[name].variable.doubt:
                raise DataError(doubt)
        self.counts = np.ones(kept.sum())
        if count is not None:
            check_quantity(coded[count].variable, coded[count].codes, "count", zero=True)
            self.counts = coded[count].numbers.astype(float)
        self.rows = Rows(
            {name: column.variable for name, column in coded.items()},
            {name: column.codes for name, column in coded.items()},
            np.flatnonzero(kept),
        )

    def positive(self, column: Hashable, label: Any) -> Mask:
        """Mark the records in which a binary column is positive."""
        variable = self.rows.variables[column]
        code = variable.positive if label is None else variable.code(label, "positive")
        if variable.size > 2 or code is None:
            raise DataError(
                f"{column!r} holds {variable.listing()}, but must be binary with a known positive "
                "level. Recode it as 0 and 1, or name that level with positive= where it is taken."
            )
        mask: Mask = self.rows.codes[column] == code
        return mask
