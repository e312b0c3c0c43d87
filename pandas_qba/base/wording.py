"""The wording that messages share, checks of keywords, and the user's words for columns."""

from __future__ import annotations

import difflib
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.errors import DataError, ParameterError

_ALIKE = 0.6


def unique(names: Iterable[str]) -> list[str]:
    """Number the repeats of a name."""
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return result


def listing(values: Iterable[object], most: int = 6) -> str:
    """Quote the first few values."""
    found = list(values)
    shown = ", ".join(repr(value) for value in found[:most])
    return shown if len(found) <= most else f"{shown} and {len(found) - most:,} more"


def series(items: Sequence[str]) -> str:
    """Join words as a sentence does: "a, b and c"."""
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def quoted(names: Sequence[str]) -> str:
    """Join names as a sentence does, each in quotation marks."""
    return series([f"“{name}”" for name in names])


def for_rows(sentence: str, rows: Sequence[str], of: int) -> str:
    """Say which rows of a table a sentence is about, unless it is about all."""
    if len(rows) == of:
        return sentence
    is_plain = sentence.partition(" ")[0].istitle()
    start = sentence[0].lower() if is_plain else sentence[0]
    return f"For {quoted(rows)}, {start}{sentence[1:]}"


def capital(text: str) -> str:
    """Start with a capital letter, unless the first word has its own, as "eGFR" does."""
    first_word = text.partition(" ")[0]
    return text[:1].upper() + text[1:] if first_word.islower() else text


def percent(level: float) -> str:
    """Write a confidence level."""
    return f"{100 * level:g}%"


def as_stated(number: float) -> str:
    """Write a number with all the digits that someone may have typed, and otherwise with few."""
    if float(f"{number:.8g}") == float(f"{number:.14g}"):
        return f"{number:.8g}"
    # Rounding must not turn a nearly perfect specificity into a perfect one.
    texts = [f"{number:.{digits}g}" for digits in range(4, 15)]
    return next((text for text in texts if float(text) != 1 and "e+" not in text), texts[0])


def amount(number: float) -> str:
    """Write a number of people, which a correction may have made fractional."""
    whole = abs(number - round(number)) < 1e-6 or abs(number) >= 1000
    return f"{number:,.0f}" if whole else f"{number:,.1f}" if abs(number) >= 1 else f"{number:.2g}"


def did_you_mean(label: object, names: Sequence[object]) -> str:
    """Offer the name most like a label, or all that are equally like it; nothing if none is."""

    def likeness(name: object) -> float:
        first, second = (str(text).strip().casefold() for text in (name, label))
        return difflib.SequenceMatcher(None, first, second).ratio()

    scores = [likeness(name) for name in names]
    needed = max([_ALIKE, *scores])
    close = [name for name, score in zip(names, scores, strict=True) if score >= needed]
    if len(close) > 1:
        return f"Did you mean one of {listing(close)}?"
    return f"Did you mean {listing(close)}?" if close else ""


def no_such_column(label: object, available: Iterable[object]) -> DataError:
    """Build the error for a misspelt column."""
    columns = list(available)
    close = did_you_mean(label, columns)
    hint = close or f"The columns are {listing(columns, 12) or 'none'}."
    if len(columns) == 1 and any(mark in str(columns[0]) for mark in ";\t|,"):
        hint += " The file seems to have been read as one column: pass sep= to read_csv."
    elif not close and sum(str(column).startswith("Unnamed: ") for column in columns) > 1:
        hint += " The header seems to be on a later line: pass skiprows= when reading the file."
    elif any(isinstance(column, tuple) and label in column for column in columns):
        hint += " Give a tuple label whole, and inside a list where several may be given."
    return DataError(f"There is no column {label!r}. {hint}")


def choose(name: str, value: object, options: Sequence[str]) -> str:
    """Return the option that `value` spells, in any case."""
    for option in options:
        if isinstance(value, str) and value.casefold() == option.casefold():
            return option
    raise ParameterError(
        f"{name}={value!r} is not available here. Use one of {listing(options, 12)}."
    )


def flag(name: str, value: object) -> bool:
    """Return an argument that must be True or False, since any text would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ParameterError(f"{name}={value!r} must be True or False.")
    return bool(value)


def one_form(verb: str, keywords: Mapping[str, Any], forms: Sequence[Sequence[str]]) -> list[str]:
    """Return the one allowed combination of arguments that was given."""
    given = {name for name, value in keywords.items() if value is not None}
    for form in forms:
        if given == set(form):
            return list(form)
    options = "; or ".join(", ".join(form) for form in forms)
    found = ", ".join(name for name in keywords if name in given) or "none of them"
    raise ParameterError(f"{verb}() takes {options}. It was given {found}.")


def attach_phrases(table: pd.DataFrame, phrases: Iterable[str]) -> None:
    """Keep the words for a table's rows beside it, for a plot. Its index stays as it is."""
    pairs = zip(map(str, table.index), phrases, strict=True)
    if words := {row: phrase for row, phrase in pairs if row != phrase}:
        table.attrs["labels"] = words


def phrases_of(table: pd.DataFrame) -> list[str]:
    """Return those words, or else the rows' own names."""
    words = table.attrs.get("labels", {})
    return [words.get(row, row) for row in map(str, table.index)]


class Phrases:
    """Gives each column its phrase, or else its own name."""

    def __init__(self, phrases: Mapping[Hashable, str] | None = None) -> None:
        self._phrases = dict(phrases or {})

    def __contains__(self, column: Hashable) -> bool:
        return column in self._phrases

    def __call__(self, column: Hashable) -> str:
        return self._phrases.get(column, str(column))

    def series(self, columns: Iterable[Hashable]) -> str:
        """Name several columns as a sentence does."""
        return series([self(column) for column in columns])
