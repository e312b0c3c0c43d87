"""Reading a pandas column of any dtype as levels and codes."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base import large
from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import no_such_column
from pandas_qba.columns.foreign import require_converted, with_true_zeros
from pandas_qba.columns.labels import EXACT_INTEGERS, key_of, require_label
from pandas_qba.columns.missing import code_in_binary
from pandas_qba.columns.text import read_labels
from pandas_qba.columns.variable import Variable, objects
from pandas_qba.errors import DataError

_FIRST_ROWS = 1000
_OPPOSITE = {"no": "yes", "n": "y", "false": "true", "yes": "no", "y": "n", "true": "false"}


def locate(columns: pd.Index[Any], label: Any) -> int:
    """Return the position of the one column with a label."""
    require_label(label)
    found = [
        at for at, column in enumerate(columns.tolist()) if column is not pd.NA and column == label
    ]
    if not found:
        error = no_such_column(label, columns)
        integer_labels = [str(column) for column in columns if pd.api.types.is_integer(column)]
        if isinstance(label, str) and label in integer_labels:
            error = DataError(f"{error} In terms, write that label as Q({label}).")
        raise error
    if len(found) > 1:
        raise DataError(f"{len(found)} columns are labelled {label!r}. Rename or drop all but one.")
    return found[0]


def column_of(frame: pd.DataFrame, label: Any) -> pd.Series[Any]:
    """Return the one column with a label."""
    return frame.iloc[:, locate(frame.columns, label)]


def distinct_values(series: pd.Series[Any]) -> tuple[Integers, pd.Index[Any]]:
    """Return each record's position (-1: missing) among the values just as they are held."""
    require_converted(series)
    if isinstance(series.dtype, pd.SparseDtype):
        series = pd.Series(np.asarray(series), name=series.name)
    if series.dtype == np.float16:
        series = series.astype(float)
    try:
        return pd.factorize(with_true_zeros(series))
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{series.name!r} holds values that cannot be compared, such as lists or Stata's "
            "missing-value objects. Keep one number or label in each cell, and NaN for missing."
        ) from error


def recode(codes: Integers, mapping: Integers) -> Integers:
    """Translate codes, keeping -1 for missing."""
    if np.array_equal(mapping, np.arange(len(mapping))):
        return codes
    return np.append(mapping, -1)[codes]


def is_declared(series: pd.Series[Any]) -> bool:
    """Tell whether a column's dtype says that its values are categories."""
    return isinstance(series.dtype, pd.CategoricalDtype) or "dictionary" in str(series.dtype)


def read_column(series: pd.Series[Any]) -> tuple[Variable, Integers]:
    """Return a column's levels, in an order that no row order affects, and codes (-1: missing)."""
    name = series.name
    codes, distinct = _without_hashing(series) or distinct_values(series)
    declared = is_declared(series)
    numbers = None if declared else _numbers(name, distinct)
    if numbers is None:
        variable, mapping = read_labels(name, distinct.tolist(), declared)
    else:
        variable, mapping = _read_numbers(name, distinct, numbers)
    if variable.numbers is not None and np.isinf(variable.numbers).any():
        raise DataError(
            f"{name!r} holds infinite values (inf). Correct them, or make them missing with "
            ".replace([np.inf, -np.inf], np.nan)."
        )
    if not declared and variable.doubt is None:
        variable = replace(variable, doubt=code_in_binary(variable) or _beyond_squaring(variable))
    variable, codes = _as_yes_no(variable, recode(codes, mapping).astype(np.intp, copy=False))
    if isinstance(series.dtype, pd.CategoricalDtype):
        place = {variable.find(label): at for at, label in enumerate(series.dtype.categories)}
        ranks = [place.get(code, len(place) + code) for code in range(variable.size)]
        variable = replace(variable, ranks=np.array(ranks, dtype=np.intp))
    return variable, codes


def _read_numbers(
    name: Hashable, distinct: pd.Index[Any], numbers: Floats
) -> tuple[Variable, Integers]:
    """Sort distinct values by their numbers, and return each one's code (-1 for missing)."""
    # As floats, neighbouring huge integers would be one level.
    huge = distinct.dtype.kind in "iu" and np.abs(numbers).max(initial=0) >= EXACT_INTEGERS
    exact = np.array(distinct.tolist(), dtype=distinct.dtype.kind + "8") if huge else numbers
    levels, codes = np.unique(exact, return_inverse=True)
    labels = levels
    if distinct.dtype.kind not in "iuf":
        labels = objects(distinct[Grouping(codes, len(levels)).members].tolist())
    if len(levels) and not huge and np.isnan(levels[-1]):  # Arrow keeps NaN apart from null.
        levels, labels = levels[:-1], labels[:-1]
        codes[np.isnan(numbers)] = -1
    return Variable(name, labels, np.asarray(levels, dtype=float), factor=False), codes


def _without_hashing(series: pd.Series[Any]) -> tuple[Integers, pd.Index[Any]] | None:
    """Code a long column more quickly, if it holds only 0 and 1, or seldom repeats a value."""
    dtype = series.dtype
    if len(series) < large.ROWS or not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        return None
    values = series.to_numpy()
    first_values = np.unique(values[:_FIRST_ROWS])
    if dtype in (np.float32, np.float64) and len(first_values) > 0.99 * _FIRST_ROWS:
        # Sorting will merge the equal values.
        return np.arange(len(series)), pd.Index(with_true_zeros(series), copy=False)
    if first_values.tolist() == [0, 1] and dtype != np.float16:
        is_one = values == 1
        if (is_one | (values == 0)).all():
            return is_one.view(np.int8), pd.Index(first_values)
    return None


def is_date(values: pd.Series[Any] | pd.Index[Any]) -> bool:
    """Tell whether values are points in time."""
    dates = ("date", "datetime", "datetime64", "period")
    return values.dtype.kind == "M" or pd.api.types.infer_dtype(values) in dates


def is_duration(column: pd.Series[Any] | pd.Index[Any]) -> bool:
    """Tell whether a column holds durations, and not numbers in a unit of the user's own."""
    values = column.dtype.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return values.dtype.kind == "m" or pd.api.types.infer_dtype(values) == "timedelta"


def _numbers(name: Hashable, distinct: pd.Index[Any]) -> Floats | None:
    """Return values as numbers if their type says they are: dates and durations count in days."""
    if distinct.dtype.kind in "biuf":
        return distinct.to_numpy(dtype=float)
    if distinct.dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Keep the real part.")
    day = pd.Timedelta(days=1)
    if isinstance(distinct, pd.PeriodIndex):
        distinct = distinct.to_timestamp()
    if is_date(distinct):
        dates = pd.to_datetime(distinct.tolist(), utc=True, errors="coerce")
        odd = distinct[~((dates.year > 1677) & (dates.year < 2262))]
        if len(odd):
            raise DataError(
                f"{name!r} holds the date {odd[0]}. If it stands for missing, replace it by NaT."
            )
        return np.asarray((dates - pd.Timestamp(0, tz="UTC")) / day, dtype=float)
    if is_duration(distinct):
        durations: list[Any] = distinct.tolist()
        return np.asarray(pd.to_timedelta(durations) / day, dtype=float)
    return None


def _beyond_squaring(variable: Variable) -> str | None:
    """Spot numbers whose variance a float cannot hold."""
    largest = 0 if variable.numbers is None else np.abs(variable.numbers).max(initial=0)
    if largest == 0 or 1e-140 < largest < 1e140:
        return None
    return (
        f"The largest value of {variable.name!r} is {largest:.3g}, too extreme to compute with. "
        "Rescale the column, or replace that value by NaN if it stands for missing."
    )


def _as_yes_no(variable: Variable, codes: Integers) -> tuple[Variable, Integers]:
    """Give a 0/1 or yes/no column both of its levels, even if it shows only one."""
    numbers = variable.numbers
    if numbers is None or not 1 <= len(numbers) <= 2 or not set(numbers.tolist()) <= {0, 1}:
        return variable, codes
    labels = variable.labels
    if len(numbers) == 1:
        seen, value = variable.label(0), int(numbers[0])
        other = _opposite(seen, value)
        labels = objects([other, seen] if value else [seen, other])
        codes = np.where(codes < 0, -1, value)
    both = np.array([0.0, 1.0])
    return replace(variable, labels=labels, numbers=both, yes_no=True, positive=1), codes


def _opposite(label: Any, value: int) -> Any:
    """Spell the other level of a yes/no column in the style of the label that means `value`."""
    if isinstance(label, bool):
        return not label
    if not isinstance(label, str):
        return 1 - value
    word = _OPPOSITE.get(str(key_of(label)), str(1 - value))
    if label.isupper():
        return word.upper()
    return word.title() if label.istitle() else word
