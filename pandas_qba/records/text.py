"""Reading labels held as text: missing codes, numbers, and spellings of one label."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pandas_qba.arrays import Integers
from pandas_qba.errors import DataError, listing
from pandas_qba.records.labels import TRUTH, key_of, shown, sort_key
from pandas_qba.records.variable import Variable, objects

MOST_CODES = 20
"""Whole numbers held as text are a factor up to this many levels, and ambiguous beyond."""

BLANK = {None, "", "."}
MISSING_WORDS = {"na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "nat", "\\n"}
MISSING_CODES = {7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 999, 9999, -7, -8, -9, -99, -999, -9999}
_MARKS = {"?", "-", "--", "..", "...", "*", "\N{EN DASH}", "\N{EM DASH}"}
_SLIPS = ".,;'\" "
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|\d{{1,2}}[-. ]*{_MONTH}[- ]?\d{{2,4}}"
    rf"|{_MONTH} \d{{1,2}},? \d{{4}})([ t:].*)?"
)
_QUANTITY = re.compile(r"\W{0,3}\d.*")
_BAND = re.compile(r"\d( ?[-\N{EN DASH}] ?| to |, )-?\d")
_HETEROZYGOTE = re.compile(r"([A-Z])(?=[a-z])(?i:\1)")
_DECIMAL_POINT = re.compile(r"[+-]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d+)?")
_DECIMAL_COMMA = re.compile(r"[+-]?([1-9]\d{0,2}([. ]\d{3})+|\d*)(,\d+)?")


def read_labels(name: Hashable, labels: Sequence[Any], declared: bool) -> tuple[Variable, Integers]:
    """Find the levels among distinct labels, and each label's code (-1 for missing).

    `declared` says that the column is categorical, which settles that it is a factor.
    """
    keys = [key_of(label) for label in labels]
    if not declared:
        keys = _with_commas(name, labels, keys)
    rest = [key for key in keys if key not in BLANK and key not in MISSING_WORDS]
    numeric = all(isinstance(key, int | float) for key in rest)
    yes_no = all(key in TRUTH for key in rest)
    # "NA" may be North America, so it is missing only where nothing else is a name.
    absent = BLANK | MISSING_WORDS if numeric or yes_no else BLANK
    keys = [None if key in absent else TRUTH[key] if yes_no else key for key in keys]

    spellings: dict[Any, set[Any]] = {}
    for key, label in zip(keys, labels, strict=True):
        if key is not None:
            spellings.setdefault(key, set()).add(shown(label))
    levels = sorted(spellings, key=sort_key)
    position = {key: code for code, key in enumerate(levels)}
    codes = np.array([position.get(key, -1) for key in keys], dtype=np.intp)
    merged = {key: sorted(spellings[key], key=repr) for key in levels if len(spellings[key]) > 1}
    if not yes_no:
        _check_merged(name, merged, len(levels), declared)

    text = any(isinstance(label, str) for found in spellings.values() for label in found)
    whole = numeric and all(level % 1 == 0 for level in levels)
    factor = declared or not numeric or (text and whole)
    stray = sorted((shown(labels[at]) for at in np.flatnonzero(codes < 0).tolist()), key=str)
    note = None
    if text and numeric and not declared and len(levels) > 2:
        note = f"{name!r} holds numbers as text, read as {'categories' if factor else 'numbers'}."
    elif merged:
        note = f"In {name!r}, {listing(next(iter(merged.values())))} count as one label."
    spelt = {key: min(spellings[key], key=repr) if factor else key for key in levels}
    variable = Variable(
        name,
        objects(list(spelt.values())),
        np.array(levels, dtype=float) if numeric or yes_no else None,
        factor,
        doubt=None if declared or not factor else _doubt(name, spelt, stray),
        note=note,
    )
    return variable, codes


def _check_merged(
    name: Hashable, merged: dict[Any, list[Any]], levels: int, declared: bool
) -> None:
    """Refuse spellings that may well be different things: genotypes, and codes such as 250.10."""
    for key, found in merged.items():
        texts = [label for label in found if isinstance(label, str)]
        if isinstance(key, str):
            unsure = levels == 1 or any(_HETEROZYGOTE.fullmatch(text) for text in texts)
        else:
            unsure = declared and len(texts) > 1
        if unsure:
            raise DataError(
                f"The values {listing(found)} of {name!r} differ only in "
                f"{'case' if isinstance(key, str) else 'how a number is written'}. "
                "Spell them alike if they are one level, or rename them if they are not."
            )


def _with_commas(name: Hashable, labels: Sequence[Any], keys: list[Hashable]) -> list[Hashable]:
    """Read numbers written with decimal commas or thousands separators."""
    if not any(isinstance(key, str) and "," in key for key in keys):
        return keys
    # By position, since "1.000" and "1" share a key; and only text, since 1.234 is not 1234.
    texts = {
        at: shown(label)
        for at, (label, key) in enumerate(zip(labels, keys, strict=True))
        if isinstance(label, str | bytes) and key not in BLANK and key not in MISSING_WORDS
    }
    point = all(_DECIMAL_POINT.fullmatch(text) for text in texts.values())
    comma = all(_DECIMAL_COMMA.fullmatch(text) for text in texts.values())
    if point and comma:
        raise DataError(
            f"In {name!r}, the comma of {listing(sorted(t for t in texts.values() if ',' in t))} "
            "may mark decimals or thousands. Read the file with decimal=',' or thousands=','."
        )
    if not (point or comma):
        return keys
    plain = str.maketrans("", "", ",") if point else str.maketrans(",", ".", ". ")
    return [
        float(texts[at].translate(plain)) if at in texts else key for at, key in enumerate(keys)
    ]


def _doubt(name: Hashable, levels: dict[Any, Any], stray: list[Any]) -> str | None:
    """Say why labels might not be meant as a factor. `levels` has the spelling of each key."""

    def quote(keys: list[Any], most: int = 6) -> str:
        return listing((levels[key] for key in keys), most)

    words = [level for level in levels if isinstance(level, str)]
    numbers = [shown(x) for x in levels if isinstance(x, int | float) and math.isfinite(x)]
    times = [
        str(x) for x in levels if isinstance(x, datetime.date | datetime.time | datetime.timedelta)
    ]
    dates = [word for word in words if _DATE.fullmatch(word)]
    quantities = [word for word in words if _QUANTITY.fullmatch(word)]
    # A dash is a result where there is also a plus.
    codes = [w for w in words if w in MISSING_WORDS or (w in _MARKS and "+" not in words)]
    if len(words) == 2 and not quantities and set(numbers) <= MISSING_CODES:
        codes += numbers
    many = len(numbers) > 10 or any(number % 1 for number in numbers)
    # Beside two numbers, "2+" is a third category, but a word is likely to mean missing.
    binary = len(numbers) == 2 and len(words) == 1 and not quantities
    slips = [(bare, w) for w in words if (bare := w.strip(_SLIPS)) != w and bare in levels]
    to_numeric = "pd.to_numeric(..., errors='coerce')"
    if times:
        found = (
            f"holds dates or times ({listing(times, 3)}) as plain objects"
            f"{f', beside {quote(words + numbers)}' if words or numbers else ''}. "
            "Use pd.to_datetime or pd.to_timedelta, with errors='coerce'."
        )
    elif len(dates) > max(2, len(levels) / 2):
        found = f"holds dates as text ({quote(dates, 3)}). Use pd.to_datetime."
    elif words and (many or binary):
        found = (
            f"holds numbers ({listing(numbers, 3)}) and text ({quote(words)}). "
            f"Replace the text by numbers or NaN, as {to_numeric} does."
        )
    elif codes:
        found = f"holds {quote(codes)}. If that means missing, replace it by NaN."
    elif slips:
        found = f"holds both {quote(list(slips[0]))}. If they are one level, spell them alike."
    elif sum(not _BAND.search(word) for word in quantities) > max(MOST_CODES, len(words) / 2):
        found = (
            f"seems to hold numbers as text ({quote(quantities, 3)}). "
            "Remove the units or separators and use pd.to_numeric."
        )
    elif not words and len(numbers) > (2 if stray else MOST_CODES):
        among = f", among them {listing(stray)}" if stray else ""
        found = (
            f"holds whole numbers as text ({listing(numbers, 3)}){among}. "
            f"If they are quantities, use {to_numeric}."
        )
    else:
        return None
    return f"{name!r} {found} If they are categories, say so with .astype('category')."
