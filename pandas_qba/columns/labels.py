"""When two labels are the same label."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Hashable, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.columns.foreign import is_sas_zero
from pandas_qba.errors import DataError

TRUTH: dict[Hashable, float] = {
    **dict.fromkeys([0.0, "no", "n", "false"], 0.0),
    **dict.fromkeys([1.0, "yes", "y", "true"], 1.0),
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
EXACT_INTEGERS = 2**53
_UNSEEN = str.maketrans("\N{MINUS SIGN}", "-", "\N{ZERO WIDTH SPACE}\N{WORD JOINER}\ufeff\0")
# Full-width forms alone: Unicode's wider folding would turn 10 squared into 102.
_UNSEEN |= {0xFEE0 + plain: plain for plain in range(0x21, 0x7F)}


def _tidy(text: str) -> str:
    """Remove stray white space, and spell accents, minus signs and full-width letters one way."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text).translate(_UNSEEN)
    return " ".join(text.split())


def key_of(label: Any) -> Hashable:
    """Return what a label is compared by: 1, 1.0, True and " 1" are one label, as are F and f."""
    if isinstance(label, str | bytes):
        text: str = shown(label).casefold()
        if not _NUMBER.fullmatch(text):
            return text
        label = int(text) if text.isdecimal() else float(text)
    elif pd.api.types.is_scalar(label) and pd.isna(label):
        return None
    elif isinstance(label, np.timedelta64):  # NumPy counts it among the integers.
        return pd.Timedelta(label)
    if isinstance(label, int | np.integer) and abs(int(label)) > EXACT_INTEGERS:
        return int(label)
    if isinstance(label, Real | Decimal | np.bool_):
        return 0.0 if is_sas_zero(float(label)) else float(label)
    key: Hashable = shown(label)
    if isinstance(key, datetime.datetime) and key.tzinfo is None and key.time() == datetime.time():
        return key.date()
    return key


def shown(label: Any) -> Any:
    """Return a label as messages and tables show it: plain Python, and 1 rather than 1.0."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        # Their .item() may be a bare number of nanoseconds.
        return pd.Timestamp(label) if isinstance(label, np.datetime64) else pd.Timedelta(label)
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if isinstance(label, str):
        return _tidy(label)
    if isinstance(label, float) and is_sas_zero(label):
        return 0
    if isinstance(label, float) and label.is_integer() and abs(label) < EXACT_INTEGERS:
        return int(label)
    return label


def sort_key(key: Any) -> tuple[int, float, str]:
    """Order labels of any mix of types, whatever the order of the rows or of the categories."""
    if isinstance(key, pd.Interval) and isinstance(key.left, Real):
        return 0, float(key.left), str(key)
    return (0, key, "") if isinstance(key, int | float) else (1, 0.0, str(key))


def as_labels(columns: Any) -> tuple[Hashable, ...]:
    """Read an argument that is one column label or several."""
    if columns is None:
        return ()
    if isinstance(columns, set | frozenset):
        return tuple(sorted(columns, key=str))
    if isinstance(columns, pd.Series | pd.DataFrame) or not pd.api.types.is_list_like(columns):
        return (columns,)
    return tuple(columns)


def require_label(label: Any) -> None:
    """Refuse a column's values in place of its label."""
    if not pd.api.types.is_hashable(label):
        raise DataError(
            f"A column is named by its label, not given as a {type(label).__name__}. "
            "Add the values to the frame with .assign(), and pass that label."
        )


def labels_among(value: Any, known: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Read one label or several. A tuple is one label if it is among those known."""
    labels = as_labels(value)
    for label in labels:
        require_label(label)
    # An array may list labels, but not the same ones again and again, nor fractions.
    if hasattr(value, "dtype") and (
        len(set(labels)) < len(labels) or pd.api.types.is_float_dtype(value.dtype)
    ):
        require_label(value)
    one_label = isinstance(value, tuple) and any(label == value for label in known)
    return (value,) if one_label else labels
