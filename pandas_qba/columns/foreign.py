"""Frames and numbers in the forms in which other programs hand them over."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.errors import DataError

# pandas reads a transport file's zero as 16^-65, the least number of IBM's format. The bounds
# allow for a text file to which that was written as 5.4e-79.
_SAS_ZERO = (5.39e-79, 5.41e-79)


def is_sas_zero(number: Any) -> Any:
    """Tell whether a number, or each of an array, is what ``read_sas`` makes of zero."""
    size = abs(number)
    return (size > _SAS_ZERO[0]) & (size < _SAS_ZERO[1])


def with_true_zeros(series: pd.Series[Any]) -> pd.Series[Any]:
    """Return a column in which SAS's zeros are zeros."""
    if series.dtype.kind != "f":
        return series
    zeros = is_sas_zero(series.to_numpy(dtype=float, na_value=np.nan))
    if not zeros.any():
        return series
    if isinstance(series.dtype, pd.SparseDtype):
        series = pd.Series(np.asarray(series), series.index, name=series.name)
    return series.mask(zeros, 0.0)


def all_with_true_zeros(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame in which SAS's zeros are zeros."""
    mended = frame.copy(deep=False)
    for position in np.flatnonzero([dtype.kind == "f" for dtype in frame.dtypes]).tolist():
        column = frame.iloc[:, position]
        zeroed: Any = with_true_zeros(column)
        if zeroed is not column:
            mended.isetitem(position, zeroed.array)
    return mended


@dataclass
class _Unconverted:
    """Fills a column that pandas cannot hold. That matters only if the column is used."""

    dtype: str


def require_converted(series: pd.Series[Any]) -> None:
    """Refuse a column whose values were left behind in a polars or Arrow frame."""
    if series.dtype == object and len(series) and isinstance(held := series.iloc[0], _Unconverted):
        raise DataError(
            f"pandas cannot hold the values of {series.name!r}, of the type {held.dtype}. Cast the "
            "column to numbers, text or ordinary dates first."
        )


def as_pandas(data: Any, user: str) -> pd.DataFrame:
    """Return a pandas, polars or Arrow frame as one that pandas can work with.

    Every column comes along, since a later step may name it and ``records()`` returns it.
    """
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        return in_native_order(data)
    if library == "polars" and hasattr(data, "lazy"):
        return pd.DataFrame({c.name: _from_polars(c) for c in data.lazy().collect().get_columns()})
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return _from_arrow(data, user)
    raise _no_frame(data, user)


def in_native_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Swap the bytes of big-endian numbers, of which pandas cannot even select rows."""
    swapped = [position for position, dtype in enumerate(frame.dtypes) if _is_swapped(dtype)]
    if not swapped and not _is_swapped(frame.index.dtype):
        return frame
    frame = frame.copy(deep=False)
    for position in swapped:
        frame.isetitem(position, _native(frame.iloc[:, position].to_numpy()))
    if _is_swapped(frame.index.dtype):
        frame.index = pd.Index(_native(frame.index.to_numpy()), name=frame.index.name)
    return frame


def _is_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _native(values: Any) -> Any:
    return values.astype(values.dtype.newbyteorder("="))


def _from_polars(column: Any) -> Any:
    """Convert one column. Polars' own conversion needs pyarrow, which its users may lack."""
    import polars as pl

    dtype = column.dtype
    try:
        if dtype in (pl.Categorical, pl.Enum):
            declared = dtype.categories.to_list() if dtype == pl.Enum else None
            return pd.Categorical(column.to_list(), declared)
        if dtype.is_float() or dtype.is_temporal() or dtype in (pl.Boolean, pl.String, pl.Null):
            return column.to_numpy()
        if dtype.is_integer() and "128" not in str(dtype):
            # As floats, long identifiers would lose their last digits.
            numbers, missing = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
            return pd.arrays.IntegerArray(numbers, missing) if missing.any() else numbers
        return pd.Series(column.to_list(), dtype=object)
    except (ArithmeticError, ValueError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return np.full(len(column), _Unconverted(str(dtype)))


def _from_arrow(data: Any, user: str) -> pd.DataFrame:
    try:
        import pyarrow
    except ImportError as error:
        raise DataError(f"Reading a {type(data).__name__} needs pyarrow. Install it.") from error
    try:
        table = pyarrow.table(data)
    except (TypeError, ValueError) as error:
        raise _no_frame(data, user) from error
    nullable = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    failures = (ArithmeticError, ValueError, pyarrow.ArrowException)
    # Only a table, and not its columns one by one, remembers the index that pandas gave it.
    with suppress(*failures):
        whole: pd.DataFrame = table.to_pandas(types_mapper=nullable.get)
        return whole
    refused = []
    for position, column in enumerate(table.columns):
        try:
            column.to_pandas()
        except failures:
            refused.append(position)
    others = table.select([at for at in range(table.num_columns) if at not in refused])
    frame: pd.DataFrame = others.to_pandas(types_mapper=nullable.get)
    for position in refused:
        field = table.field(position)
        filling = np.full(len(table), _Unconverted(str(field.type)))
        frame.insert(min(position, frame.shape[1]), field.name, filling, allow_duplicates=True)
    return frame


def _no_frame(data: Any, user: str) -> DataError:
    return DataError(
        f"{user} needs a pandas, polars or Arrow frame, not a {type(data).__name__}. Read the file "
        "first, or make a frame of the columns with pd.DataFrame(...)."
    )
