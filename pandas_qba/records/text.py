"""Reading labels held as text: missing codes, numbers, and spellings of one label."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pandas_qba.arrays import Integers
from pandas_qba.errors import DataError, listing
from pandas_qba.records.labels import TRUTH, key_of, shown, sort_key
from pandas_qba.records.variable import Variable, objects

MOST_CODES = 30
"""Whole numbers held as text are a factor up to this many levels, and ambiguous beyond."""

_BLANK = {None, "", "."}
_MISSING_WORDS = {"na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "nat"}
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ t].*)?")
_DECIMAL_POINT = re.compile(r"[+-]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?([1-9]\d{0,2}([. ]\d{3})+|\d*)(,\d+)?")


def read_labels(name: Hashable, labels: Sequence[Any], declared: bool) -> tuple[Variable, Integers]:
    """Find the levels among distinct labels, and each label's code (-1 for missing).

    `declared` says that the column is categorical, which settles that it is a factor.
    """
    keys = [key_of(label) for label in labels]
    rest = [key for key in keys if key not in _BLANK and key not in _MISSING_WORDS]
    numbers = {} if declared else _with_commas(name, labels, rest)
    numeric = all(isinstance(numbers.get(key, key), int | float) for key in rest)
    yes_no = all(key in TRUTH for key in rest)
    # "NA" may be North America, so it is missing only where nothing else is a name.
    absent = _BLANK | _MISSING_WORDS if numeric or yes_no else _BLANK
    meaning = TRUTH if yes_no else numbers
    keys = [None if key in absent else meaning.get(key, key) for key in keys]

    spellings: dict[Any, list[Any]] = {}
    for key, label in zip(keys, labels, strict=True):
        if key is not None:
            spellings.setdefault(key, []).append(shown(label))
    levels = sorted(spellings, key=sort_key)
    position = {key: code for code, key in enumerate(levels)}
    codes = np.array([position.get(key, -1) for key in keys], dtype=np.intp)
    merged = [found for key in levels if len(found := sorted(set(spellings[key]), key=str)) > 1]
    if merged and len(levels) == 1 and not (numeric or yes_no or declared):
        raise DataError(
            f"The values {listing(merged[0])} of {name!r} differ only in case. "
            "Spell them alike if they are one level, or rename them if they are not."
        )

    text = any(isinstance(label, str | bytes) for label in labels)
    whole = numeric and all(level % 1 == 0 for level in levels)
    factor = declared or not numeric or (text and whole)
    stray = [label for label, key in zip(labels, keys, strict=True) if key is None]
    variable = Variable(
        name,
        objects([min(spellings[key], key=str) if factor else key for key in levels]),
        np.array(levels, dtype=float) if numeric or yes_no else None,
        factor,
        doubt=None if declared or not factor else _doubt(name, levels, stray),
        note=f"In {name!r}, {listing(merged[0])} count as one label." if merged else None,
    )
    return variable, codes


def _with_commas(name: Hashable, labels: Sequence[Any], keys: list[Any]) -> dict[Hashable, float]:
    """Read numbers written with decimal commas or thousands separators."""
    if not any(isinstance(key, str) and "," in key for key in keys):
        return {}
    present = set(keys)
    texts = {key: str(shown(label)) for label in labels if (key := key_of(label)) in present}
    point = all(_DECIMAL_POINT.fullmatch(text) for text in texts.values())
    comma = all(_DECIMAL_COMMA.fullmatch(text) for text in texts.values())
    if point and comma:
        raise DataError(
            f"In {name!r}, the comma of {listing(text for text in texts.values() if ',' in text)} "
            "may mark decimals or thousands. Read the file with decimal=',' or thousands=','."
        )
    if point:
        return {key: float(text.replace(",", "")) for key, text in texts.items()}
    if comma:
        return {key: float(re.sub("[. ]", "", t).replace(",", ".")) for key, t in texts.items()}
    return {}


def _doubt(name: Hashable, levels: list[Any], stray: list[Any]) -> str | None:
    """Say why text might not be meant as a factor."""
    words = [level for level in levels if isinstance(level, str)]
    numbers = [shown(level) for level in levels if isinstance(level, int | float)]
    cure = "If they are categories, say so with .astype('category')."
    if len(words) > 2 and all(_DATE.fullmatch(word) for word in words):
        return f"{name!r} holds dates as text ({listing(words, 3)}). Use pd.to_datetime. {cure}"
    if codes := [word.upper() for word in words if word in _MISSING_WORDS]:
        return f"{name!r} holds {listing(codes)}. If that means missing, replace it by NaN. {cure}"
    fractions = any(number % 1 for number in numbers)
    if words and len(numbers) > len(words) and (len(numbers) > 10 or len(numbers) < 3 or fractions):
        return (
            f"{name!r} holds numbers ({listing(numbers, 3)}) and text ({listing(words)}). Replace "
            f"the text by numbers or NaN, as pd.to_numeric(..., errors='coerce') does. {cure}"
        )
    if len(words) > MOST_CODES and sum(word[0].isdigit() for word in words) > len(words) / 2:
        return (
            f"{name!r} seems to hold numbers as text ({listing(words, 3)}). Remove the units or "
            f"separators and use pd.to_numeric. {cure}"
        )
    if not words and len(numbers) > (2 if stray else MOST_CODES):
        among = f", among them {listing(stray)}" if stray else ""
        return (
            f"{name!r} holds whole numbers as text ({listing(numbers, 3)}){among}. If they are "
            f"quantities, use pd.to_numeric(..., errors='coerce'). {cure}"
        )
    return None
