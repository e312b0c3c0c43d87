"""Quantities that a value label made categorical.

``read_spss`` and ``read_stata`` return a column as categories if even one of its values has a
label, such as 99 = Refused. That must be told from codes that were made categorical on purpose.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import pandas as pd

from pandas_qba.base.wording import listing
from pandas_qba.columns.labels import shown
from pandas_qba.columns.text import FEW_CODES, MOST_CODES

AS_CATEGORIES = ".astype('string').astype('category')"
"""Makes categories that are never taken for quantities."""

_NO_ANSWER = re.compile(r"refus|declin|know|missing|applicable|answer", re.IGNORECASE)


def labelled_quantities(modelled: Iterable[pd.Series[Any]]) -> list[str]:
    """Say which columns of a model seem to be such quantities."""
    found = map(_labelled_quantity, modelled)
    return [message for message in found if message]


def _labelled_quantity(series: pd.Series[Any]) -> str | None:
    """Say so if a categorical column seems to be a quantity that a file's labels made one."""
    dtype = series.dtype
    if not isinstance(dtype, pd.CategoricalDtype):
        return None
    labels = dtype.categories.tolist()
    numbers = [label for label in labels if isinstance(label, Real) and not isinstance(label, bool)]
    words = [label for label in labels if isinstance(label, str)]
    if len(numbers) < 3:
        return None
    suspect = _recorded_as_labelled(series)
    if suspect is None:
        suspect = _looks_labelled(dtype, numbers, words)
    if not suspect:
        return None
    beside = f" beside {listing(words, 3)}" if words else ""
    return (
        f"{series.name!r} is categorical, so each of its numbers ({shown(min(numbers))} to "
        f"{shown(max(numbers))}{beside}) is a group of its own. A value label in an SPSS or Stata "
        "file does that. If it is a quantity, the result is wrong: read the file with "
        "convert_categoricals=False, and replace any code for missing by NaN. If the numbers are "
        f"codes, say so with {AS_CATEGORIES}."
    )


def _recorded_as_labelled(series: pd.Series[Any]) -> bool | None:
    """Ask what ``read_spss`` noted of the file, if that is still attached."""
    labelled = series.attrs.get("variable_value_labels")
    if isinstance(labelled, dict) and series.name in series.attrs.get("column_names", ()):
        return series.name in labelled
    return None


def _looks_labelled(dtype: pd.CategoricalDtype, numbers: list[Any], words: list[str]) -> bool:
    """Go by the readers' marks: Stata's categories are ordered, and SPSS has only floats.

    A short scale whose label was removed cannot be told from codes, and is missed.
    """
    floats = all(isinstance(number, float) for number in numbers)
    if words:
        return bool(dtype.ordered) or floats or any(map(_NO_ANSWER.search, words))
    if len(numbers) <= FEW_CODES:
        return False
    had_words = dtype.categories.dtype == object
    if had_words or any(number % 1 for number in numbers):
        return True
    if dtype.ordered and len(numbers) > MOST_CODES:
        return True
    # Sites are numbered from 0, 1 or 101, and nobody starts at 18.
    return (floats or bool(dtype.ordered)) and 1 < min(numbers) < 100
