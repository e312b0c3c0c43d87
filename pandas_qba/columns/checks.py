"""Whether a column can be adjusted for, or can count, weigh or time people."""

from __future__ import annotations

import re
from numbers import Real
from typing import Any

import pandas as pd

from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.wording import amount, listing
from pandas_qba.columns.reading import (
    distinct_values,
    is_date,
    is_declared,
    is_duration,
    read_column,
)
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import DataError

_PROBE = 1000
_NUMERIC = re.compile(r"[+-]?[\d., ]+([eE][+-]?\d+)?")


def check_factor(variable: Variable, people: float) -> None:
    """Refuse a column that cannot be adjusted for as it stands."""
    if variable.doubt:
        raise DataError(variable.doubt)
    if variable.factor:
        _check_levels(variable, variable.size, people)


def refuse_identifier(series: pd.Series[Any], people: float) -> None:
    """Refuse a long column of unique text from a sample of it, since reading all is slow."""
    declared = is_declared(series)
    if len(series) <= 10 * _PROBE or not (declared or pd.api.types.is_string_dtype(series.dtype)):
        return
    try:
        sample, _ = read_column(series.iloc[:: len(series) // _PROBE])
    except DataError:
        return  # The other records may settle it.
    texts = [label for label in sample.labels if isinstance(label, str)]
    if not sample.factor or (sample.size if declared else len(texts)) <= _PROBE / 2:
        return
    numeric = not declared and sum(bool(_NUMERIC.fullmatch(t)) for t in texts) > len(texts) / 2
    if numeric and _has_fraction(" ".join(map(str, series.tolist()))):
        return  # One fraction makes them quantities.
    if sample.doubt:
        doubt = re.sub(r" and [\d,]+ more", " and more", sample.doubt)
        raise DataError(f"{doubt} If it is an identifier, leave it out or pass it as cluster=.")
    _check_levels(sample, len(distinct_values(series)[1]), people)


def _has_fraction(text: str) -> bool:
    # Separate searches for a plain prefix are much faster than one for any of them.
    return any(re.search(form, text) for form in (r"\.0*[1-9]", ",0*[1-9]", "e-", "E-"))


def _check_levels(variable: Variable, levels: int, people: float) -> None:
    """Refuse a factor that looks like an identifier, whose levels would absorb the effect."""
    # Matched pairs have a level for every two people, and a few more where one is incomplete.
    if levels > max(30, people * 2 / 3):
        examples = listing(variable.label(code) for code in range(3))
        numbers = [label for label in variable.labels if isinstance(label, Real)]
        mostly_numbers = len(numbers) > variable.size / 2
        hint = " If it is a quantity, give it a numeric dtype." if mostly_numbers else ""
        raise DataError(
            f"{variable.name!r} has {levels:,} levels (such as {examples}) for {people:,.0f} "
            "people, like an identifier. The limit is two levels for three people. "
            f"Leave it out, group its levels, or pass it as cluster=.{hint}"
        )


def check_quantity(
    variable: Variable, codes: Integers, role: str, repeats: Floats | None = None
) -> None:
    """Refuse counts, weights or times below zero."""
    numbers = variable.require_numbers(f"{role}=")
    wrong = (numbers < 0)[codes]
    if wrong.any():
        raise DataError(
            f"{role}={variable.name!r} must be zero or more, but {tally(wrong, repeats)} records "
            f"are negative (the lowest is {numbers[codes].min():g}). Correct those records or "
            "leave them out."
        )


def tally(marked: Mask, repeats: Floats | None) -> str:
    """Write how many records are marked, where identical ones may have been merged."""
    return amount(marked.sum() if repeats is None else repeats[marked].sum())


def require_scale_of(time: pd.Series[Any], series: pd.Series[Any], role: str) -> None:
    """Refuse a column of times, such as entry=, that cannot be on the scale of time=."""
    if is_date(series):
        raise DataError(
            f"{role}={series.name!r} holds dates, but must be on the scale of {time.name!r}. "
            "Subtract the date from which that is counted."
        )
    if is_duration(series) != is_duration(time):
        raise DataError(
            f"Of {role}={series.name!r} and time={time.name!r}, one holds durations and the other "
            "plain numbers, whose unit is not known. Divide the durations by that unit, such as "
            "pd.Timedelta(days=365.25)."
        )
