"""Reading labels held as text: missing codes, numbers, and spellings of one label."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pandas_qba.base.arrays import Integers
from pandas_qba.base.wording import listing
from pandas_qba.columns.labels import TRUTH, key_of, shown, sort_key
from pandas_qba.columns.missing import (
    BLANK,
    MISSING_CODES,
    MISSING_WORDS,
    absent_keys,
    suspect_words,
)
from pandas_qba.columns.variable import IF_CATEGORIES, Variable, objects
from pandas_qba.errors import DataError

MOST_CODES = 20
"""Whole numbers held as text are a factor up to this many levels, and ambiguous beyond."""
FEW_CODES = 10
"""Up to this many numbers may well be codes, even as decimals in text or beside a word."""

_OPPOSITES = [
    ({"case", "cases"}, {"control", "controls", "noncase", "noncases"}),
    ({"exposed"}, {"unexposed", "nonexposed", "notexposed"}),
    ({"checked"}, {"unchecked"}),
    ({"positive", "pos"}, {"negative", "neg"}),
]
_PADDED = re.compile(r"0\d")
_WITH_COMMA = re.compile(r"[+-]?[\d.]+,\d+")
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
    written = {} if declared else _with_separators(name, labels, keys)
    if written:
        keys = [written.get(shown(label), key) for label, key in zip(labels, keys, strict=True)]
    absent = absent_keys(keys)
    rest = {key for key in keys if key not in absent}
    numeric = all(isinstance(key, int | float) for key in rest)
    # Beside 0 and 1, a lone N may be "not done".
    yes_no = all(key in TRUTH for key in rest) and rest != {0, 1, "n"}
    keys = [None if key in absent else key for key in keys]
    if yes_no:
        keys = [TRUTH.get(key) for key in keys]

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
    doubt = None
    if factor and not declared:
        doubt = _doubt(name, spelt, stray)
    elif not factor and text and not written:
        doubt = _decimal_codes(name, spellings)
    variable = Variable(
        name,
        objects(list(spelt.values())),
        np.array(levels, dtype=float) if numeric or yes_no else None,
        factor,
        positive=_positive(levels),
        doubt=doubt,
        note=note,
        written=written,
    )
    return variable, codes


def _positive(levels: list[Any]) -> int | None:
    """Return the code of the positive level, if two words leave no doubt which that is."""
    words = [re.sub(r"[ _-]", "", level) for level in levels if isinstance(level, str)]
    if not len(words) == len(levels) == 2:
        return None
    for positives, negatives in _OPPOSITES:
        for code, word in enumerate(words):
            if word in positives and words[1 - code] in negatives:
                return code
    return None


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


def _with_separators(
    name: Hashable, labels: Sequence[Any], keys: list[Hashable]
) -> dict[str, float]:
    """Return the number that each text is, if they have decimal commas or mark thousands."""
    texts = [
        shown(label)
        for label, key in zip(labels, keys, strict=True)
        if isinstance(label, str | bytes) and key not in BLANK and key not in MISSING_WORDS
    ]
    commas = [text for text in texts if "," in text]
    # Decimals written to three places would not stand beside a bare 950.
    if not commas and not any(text.isdecimal() and text.strip("0") for text in texts):
        return {}
    marked = commas or [text for text in texts if "." in text]
    point = bool(marked) and all(_DECIMAL_POINT.fullmatch(text) for text in texts)
    comma = bool(marked) and all(_DECIMAL_COMMA.fullmatch(text) for text in texts)
    if point and comma:
        mark, word = (",", "comma") if commas else (".", "point")
        raise DataError(
            f"In {name!r}, the {word} of {listing(sorted(marked))} may mark decimals or thousands. "
            f"Read the file with decimal={mark!r} or thousands={mark!r}."
        )
    if not commas or not (point or comma):
        return {}
    plain = str.maketrans("", "", ",") if point else str.maketrans(",", ".", ". ")
    return {text: float(text.translate(plain)) for text in texts}


def _decimal_codes(name: Hashable, spellings: dict[Any, set[Any]]) -> str | None:
    """Spot decimals held as text that may be codes, as the diagnoses 250.00 and 042.0 are."""
    texts = [label for found in spellings.values() for label in found if isinstance(label, str)]
    padded = [text for text in texts if _PADDED.match(text)]
    few = len(spellings) <= FEW_CODES and any("." in text for text in texts)
    if len(spellings) < 3 or not (padded or few):
        return None
    return (
        f"{name!r} holds text ({listing(sorted(padded or texts), 3)}) that may be quantities or "
        f"codes. If they are quantities, use pd.to_numeric(..., errors='coerce').{IF_CATEGORIES}"
    )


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
    commas = [word for word in words if _WITH_COMMA.fullmatch(word)]
    codes: list[Any] = suspect_words(words)
    if len(words) == 2 and not quantities and set(numbers) <= MISSING_CODES:
        codes += numbers
    many = len(numbers) > FEW_CODES or any(number % 1 for number in numbers)
    # Beside two numbers, "2+" is a third category, but a word is likely to mean missing.
    binary = len(numbers) == 2 and len(words) == 1 and not quantities
    slips = [(bare, w) for w in words if (bare := w.strip(_SLIPS)) != w and bare in levels]
    to_numeric = "pd.to_numeric(..., errors='coerce')"
    if times:
        beside = f", beside {quote(words + numbers)}" if words or numbers else ""
        found = (
            f"holds dates or times ({listing(times, 3)}) as plain objects{beside}. "
            "Use pd.to_datetime or pd.to_timedelta, with errors='coerce'."
        )
    elif len(dates) > max(2, len(levels) / 2):
        found = f"holds dates as text ({quote(dates, 3)}). Use pd.to_datetime, with their format=."
    elif words and (many or binary):
        found = (
            f"holds numbers ({listing(numbers, 3)}) and text ({quote(words)}). "
            f"Replace the text by numbers or NaN, as {to_numeric} does."
        )
    elif len(commas) > 2 and len(commas) < len(words):
        found = (
            f"holds numbers with commas ({quote(commas, 3)}) and text "
            f"({quote([w for w in words if not _WITH_COMMA.fullmatch(w)])}). "
            "Replace the text by numbers or NaN."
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
    return f"{name!r} {found}{IF_CATEGORIES}"
