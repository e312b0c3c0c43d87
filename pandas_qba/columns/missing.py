"""What stands for a missing value: certainly, or perhaps."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.wording import listing
from pandas_qba.columns.labels import TRUTH, shown
from pandas_qba.columns.variable import IF_CATEGORIES, Variable

BLANK = {None, "", "."}
MISSING_WORDS = {"na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "nat", "\\n"}
_LONG_CODES = {
    777,
    888,
    997,
    998,
    999,
    999.9,
    7777,
    8888,
    9998,
    9999,
    *(10**digits - 1 for digits in range(5, 13)),
}
_SHORT_CODES = {77, 88, 97, 98, 99, 99.9}
_NEGATIVE_CODES = {-7, -8, -9} | {-code for code in _SHORT_CODES | _LONG_CODES}
MISSING_CODES = {-1, -3, 7, 8, 9} | _SHORT_CODES | _LONG_CODES | _NEGATIVE_CODES
# Punctuation, a spreadsheet's errors, and the special missing values of Stata and SAS.
_MARK = re.compile(r"[?*\N{EN DASH}\N{EM DASH}]|--?|\.{2,3}|#[a-z/0]+[!?]|\.[a-z]")


def absent_keys(keys: Iterable[Hashable]) -> set[str | None]:
    """Return the keys that are missing in a column which holds these."""
    either = BLANK | MISSING_WORDS
    rest = [key for key in keys if key not in either]
    # "NA" may be North America, so it is missing only where nothing else is a name.
    nameless = all(isinstance(key, int | float) for key in rest) or all(k in TRUTH for k in rest)
    return either if nameless else BLANK


def suspect_words(words: Collection[str]) -> list[str]:
    """Pick out the names that may mean missing."""
    # A dash is a result where there is also a plus.
    marks = "+" not in words
    return [word for word in words if word in MISSING_WORDS or (marks and _MARK.fullmatch(word))]


def code_in_binary(variable: Variable) -> str | None:
    """Spot a binary column that also holds a code such as 9, and would be fitted as a slope."""
    if variable.numbers is None or not 3 <= variable.size <= 5:
        return None
    values = [shown(number) for number in variable.numbers]
    codes = [value for value in values if value in MISSING_CODES]
    if [value for value in values if value not in codes] not in ([0, 1], [1, 2]):
        return None
    return (
        f"{variable.name!r} holds {listing(values)}, and {listing(codes)} looks like a code for "
        f"missing. If it is, replace it by NaN.{IF_CATEGORIES}"
    )


def code_in_quantity(variable: Variable, codes: Integers, people: Floats | None) -> str | None:
    """Spot a code such as 999 or -9 that lies far outside all the other values.

    It must be over three times their size, unless the only negative values are codes. Anything
    nearer may be real, so an age of 99 or -1, and a 999 among values that reach 400, go unnoticed.
    """
    numbers = variable.numbers
    if variable.factor or numbers is None or len(numbers) < 3:
        return None
    # Levels are sorted, so the ordinary values are numbers[low:high], between any codes.
    low, high = 0, len(numbers)
    while low < high and float(numbers[low]) in _NEGATIVE_CODES:
        low += 1
    # Ages may reach 99 by degrees, below a code of 999.
    top = high
    while top > low + 2 and float(numbers[top - 1]) in _SHORT_CODES | _LONG_CODES:
        top -= 1
        if numbers[top] > 3 * abs(numbers[top - 1]):
            high = top
    if high - low < 2:
        return None
    reach = 3 * max(abs(numbers[low]), abs(numbers[high - 1]))
    # Not -7 or -8 alone, which may be the day of a visit.
    only_negatives = numbers[low] >= 0 and numbers[0] <= -9
    below = [at for at in range(low) if only_negatives or numbers[at] < -reach]
    above = [at for at in range(high, len(numbers)) if numbers[at] > reach]

    def held(level: int) -> float:
        return float((codes == level).sum() if people is None else people[codes == level].sum())

    # A long tail may hit a short code by chance, but hardly twice.
    found = [at for at in below + above if abs(numbers[at]) > 100 or held(at) > 1]
    if not found:
        return None
    rest = [at for at in {*range(low + 1), *range(high - 1, len(numbers))} if at not in found]
    return (
        f"{variable.name!r} holds {listing(shown(numbers[at]) for at in found)}, far from its "
        f"other values ({numbers[min(rest)]:g} to {numbers[max(rest)]:g}). If that is a code for "
        "missing, replace it by NaN, or it will count as a measurement."
    )
