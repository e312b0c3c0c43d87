"""The levels of one column."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pandas_qba.base.arrays import Floats, Integers, Mask, narrow
from pandas_qba.base.grouping import compact
from pandas_qba.base.wording import listing
from pandas_qba.columns.labels import EXACT_INTEGERS, TRUTH, key_of, shown
from pandas_qba.errors import DataError

IF_CATEGORIES = " If they are categories, say so with .astype('category')."
"""The last sentence of any `doubt` that a categorical dtype would remove."""
_HUGE = 1e13


def objects(values: Sequence[Any]) -> NDArray[Any]:
    """Hold labels in an array without converting them."""
    return np.fromiter(values, dtype=object, count=len(values))


@dataclass(frozen=True, eq=False)
class Variable:
    """A column's distinct values. Records refer to them by position, their *code*."""

    name: Hashable
    labels: NDArray[Any]
    numbers: Floats | None = None
    """Each level's numeric value, where all have one."""
    factor: bool = True
    """Whether models take a coefficient per level rather than a slope."""
    yes_no: bool = False
    """Whether the labels mean 0 and 1 by themselves."""
    positive: int | None = None
    """The code of the positive level of a binary variable, where that is known."""
    doubt: str | None = None
    """Why the column cannot enter a model until the user says what it is."""
    note: str | None = None
    """How the column was read, where a reader might not expect it."""
    complete: Variable | None = None
    """For a column whose last level stands for missing, the same column without it."""
    written: Mapping[str, float] = field(default_factory=dict)
    """The number that each text stands for, where the column has commas."""
    origin: int | float = 0
    """What was subtracted to give `numbers`, where the values differ only in their last digits."""
    ranks: Integers | None = None
    """Each level's place in the column's own order, where the codes do not follow that."""

    @classmethod
    def latent(cls, name: Hashable, levels: int) -> Variable:
        """Describe a column that the package adds, such as a confounder, with levels 0, 1, ..."""
        binary = levels == 2
        numbers = np.arange(levels, dtype=float)
        positive = 1 if binary else None
        labels = np.arange(levels)
        return cls(name, labels, numbers, factor=not binary, yes_no=binary, positive=positive)

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.labels)

    @property
    def in_order(self) -> list[int]:
        """The codes in the column's own order: that of its categories, or else sorted."""
        order = [] if self.ranks is None else np.argsort(self.ranks).tolist()
        return [*order, *range(len(order), self.size)]

    @cached_property
    def continuous(self) -> bool:
        """Whether this is a measurement, too fine to stratify by.

        Whole numbers may be a score or codes, so twice as many of them still make strata.
        """
        if self.complete is not None:
            return self.complete.continuous
        if self.factor or self.numbers is None:
            return False
        return self.size > 20 or (self.size > 10 and bool((self.numbers % 1 != 0).any()))

    @cached_property
    def _codes(self) -> dict[Hashable, int]:
        codes = {self._key(label): code for code, label in enumerate(self.labels)}
        if self.yes_no and self.numbers is not None:
            truth = {number: code for code, number in enumerate(self.numbers.tolist())}
            codes |= {word: truth[value] for word, value in TRUTH.items()}
        if self.complete is not None:
            codes = self.complete._codes | codes
        as_text = {key_of(str(label)): code for code, label in enumerate(self.labels)}
        as_text |= {str(key): code for key, code in codes.items() if isinstance(key, datetime.date)}
        return as_text | codes

    def _key(self, label: Any) -> Hashable:
        return key_of(self.written.get(shown(label), label) if isinstance(label, str) else label)

    def is_like(self, other: Variable) -> bool:
        """Tell whether a model would treat both alike, as it does a confounder stated twice."""
        if self is other:
            return True
        alike = (self.name, self.factor, self.yes_no) == (other.name, other.factor, other.yes_no)
        mine, theirs = (() if each.numbers is None else each.numbers for each in (self, other))
        return alike and np.array_equal(mine, theirs) and np.array_equal(self.labels, other.labels)

    def find(self, label: Any) -> int | None:
        """Return a label's code, if it is a level."""
        key = self._key(label)
        if key not in self._codes and isinstance(key, float) and key % 1 and abs(key) < 1e30:
            key = float(np.float32(key))  # How a float32 column, as from Stata, holds 0.8.
        return self._codes.get(key)

    def code(self, label: Any, argument: str) -> int:
        """Return the code of a label that the user gave as `argument`."""
        code = self.find(label) if isinstance(label, Hashable) else None
        if code is None:
            raise DataError(
                f"{argument}={label!r} is not a value of {self.name!r}. "
                f"Use one of {self.listing()}."
            )
        return code

    def label(self, code: int) -> Any:
        """Return one level as the user knows it."""
        return shown(self.labels[code])

    def is_indicator(self, has_phrase: bool) -> bool:
        """Tell whether its name, or the user's phrase for it, says which level is positive."""
        if self.size != 2 or self.positive is None:
            return False
        if self.yes_no and self.numbers is not None:
            return bool(self.numbers[self.positive])
        return has_phrase and all(isinstance(self.label(code), int | float) for code in (0, 1))

    def listing(self) -> str:
        """Quote the first few levels."""
        text = listing([self.label(code) for code in self.in_order[:6]])
        return text if self.size <= 6 else f"{text} and {self.size - 6:,} more"

    def choices(self, argument: str) -> str:
        """Offer both levels of a binary variable, since users would paste a single example."""
        return " or ".join(f"{argument}={self.label(code)!r}" for code in range(self.size))

    def take(self, codes: Integers) -> Variable:
        """Keep some levels, in a new order."""
        numbers = None if self.numbers is None else self.numbers[codes]
        kept = codes.tolist()
        positive = kept.index(self.positive) if self.positive in kept else None
        ranks = codes if self.ranks is None else self.ranks[codes]
        return replace(
            self,
            labels=self.labels[codes],
            numbers=numbers,
            positive=positive,
            ranks=ranks if (np.diff(ranks) < 0).any() else None,
        )

    def extended(self, values: Floats) -> tuple[Variable, Integers]:
        """Code some numbers, with any that are new as further levels after the present ones."""
        known = self.require_numbers()
        numbers = np.append(known, np.setdiff1d(values, known))
        order = np.argsort(numbers)
        codes = order[np.searchsorted(numbers, values, sorter=order)]
        if len(numbers) == len(known):
            return self, codes
        labels = objects([*self.labels, *numbers[len(known) :].tolist()])
        return replace(self, labels=labels, numbers=numbers, yes_no=False), codes

    def near_zero(self) -> Variable:
        """Subtract the minimum from huge numbers, if floats would lose their differences.

        No slope depends on its column's origin.
        """
        if self.factor or self.numbers is None or self.size < 2:
            return self
        magnitude = np.abs(self.numbers).max()
        # Floats hold integers exactly up to a point, but the solvers take the last digits as noise.
        least_spread = 1e-9 if magnitude >= EXACT_INTEGERS else 2e-14
        if magnitude < _HUGE or np.ptp(self.numbers) > magnitude * least_spread:
            return self
        values = self.labels.tolist()
        origin = min(values)
        offsets = np.array([value - origin for value in values], dtype=float)
        return replace(self, numbers=offsets, origin=origin)

    def refuse_doubtful_numbers(self) -> None:
        """Raise any doubt about a column that must be numeric, without offering categories."""
        if self.doubt and not self.factor:
            raise DataError(self.doubt.removesuffix(IF_CATEGORIES))

    def require_true_origin(self, purpose: str) -> None:
        """Refuse what needs the values themselves, and not just their differences."""
        if self.origin:
            raise DataError(
                f"{purpose} cannot compute with {self.name!r}, whose values differ only in their "
                f"last digits. Subtract {shown(self.origin)} from the column."
            )

    def with_missing(self) -> Variable:
        """Add a last level, for missing."""
        labels = objects([*self.labels, None])
        return replace(self, labels=labels, numbers=None, factor=True, complete=self)

    def without_missing(self) -> Variable:
        """Remove any level for missing."""
        return self.complete or self

    def require_numbers(self, purpose: str = "This") -> Floats:
        """Return each level's numeric value."""
        if self.complete is not None:
            raise DataError(
                f"{purpose} needs {self.name!r}, which some people lack. Fill it in, with "
                "loss_to_follow_up() for an outcome or missing_values() for any other column, or "
                "use By, with the key None for them."
            )
        if self.numbers is None:
            text = [label for label in self.labels if not isinstance(key_of(label), int | float)]
            if not text:
                raise DataError(f"{purpose} needs numbers, but {self.name!r} holds kinds. Use By.")
            raise DataError(
                f"{purpose} needs numbers, but {self.name!r} holds {listing(text)}. "
                "Recode the column as numbers (0 and 1 for a binary one), with NaN for missing."
            )
        return self.numbers


class Coded:
    """One column of the records."""

    def __init__(self, variable: Variable, codes: Integers) -> None:
        self.variable = variable
        self.stored = narrow(codes)
        """The codes in as few bytes as hold them, on which arithmetic would overflow."""

    @property
    def codes(self) -> Integers:
        """Each record's level, or -1 if it is missing."""
        return self.stored.astype(np.intp)

    def take(self, kept: Mask) -> Coded:
        """Keep some records, and only the levels that those show."""
        codes = self.codes[kept]
        if self.variable.yes_no:
            return Coded(self.variable, codes)
        # Code 0 is made to stand for missing, whether or not any record is.
        used, ranks = compact(np.append(codes + 1, 0), self.variable.size + 1)
        return Coded(self.variable.take(used[1:] - 1), ranks[:-1] - 1)

    def arranged(self, variable: Variable, order: Integers) -> Coded:
        """Renumber the codes for levels in a new order."""
        if (order == np.arange(len(order))).all():
            return Coded(variable, self.stored)
        return Coded(variable, np.append(np.argsort(order), -1)[self.codes])

    def with_missing(self) -> Coded:
        """Give the records without a value a level of their own."""
        codes = np.where(self.codes < 0, self.variable.size, self.codes)
        return Coded(self.variable.with_missing(), codes)

    def near_zero(self) -> Coded:
        """Subtract the minimum from huge numbers, if floats would lose their differences."""
        return Coded(self.variable.near_zero(), self.stored)

    @property
    def numbers(self) -> Floats:
        """Each record's numeric value."""
        return self.variable.require_numbers()[self.codes]
