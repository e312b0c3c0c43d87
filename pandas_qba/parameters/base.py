"""What every bias parameter can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from pandas_qba.arrays import Floats
from pandas_qba.parameters.ranges import Range
from pandas_qba.records.rows import Rows
from pandas_qba.records.variable import Variable

if TYPE_CHECKING:
    from pandas_qba.parameters.scalars import Unknown

Values: TypeAlias = Mapping["Unknown", Floats]
"""Each unknown's value in each draw."""
Lookup: TypeAlias = Callable[[Hashable], Variable]


class Parameter(ABC):
    """A value for each draw and row."""

    @abstractmethod
    def _evaluate(self, rows: Rows, values: Values) -> Floats:
        """Return a (draws x rows) array, where an axis that does not vary has length 1."""

    def _parts(self, name: str, allowed: Range) -> list[Slot]:
        """List the parameters directly inside this one."""
        return []

    def _varies_by(self) -> tuple[Hashable, ...]:
        """List the columns that this one reads as variables of the study."""
        return ()

    def _reads(self) -> tuple[Hashable, ...]:
        """List the columns that this one reads, also as bare values."""
        return self._varies_by()

    @abstractmethod
    def _check(self, name: str, allowed: Range, lookup: Lookup) -> None:
        """Refuse what can be seen to be wrong before any draw."""


class Slot(NamedTuple):
    """A parameter in its place in a step: its name there, and the range it must keep to."""

    name: str
    parameter: Parameter
    allowed: Range

    def walk(self) -> Iterator[Slot]:
        """Yield this slot and all nested in it."""
        yield self
        for part in self.parameter._parts(self.name, self.allowed):
            yield from part.walk()

    def check(self, lookup: Lookup) -> None:
        """Check the parameter and all nested in it."""
        for name, parameter, allowed in self.walk():
            parameter._check(name, allowed, lookup)

    def evaluate(self, rows: Rows, values: Values) -> Floats:
        """Return a (draws x rows) array, where an axis that does not vary has length 1."""
        return self.parameter._evaluate(rows, values)

    @property
    def varies_by(self) -> list[Hashable]:
        """The columns of any By or Logit."""
        return [column for slot in self.walk() for column in slot.parameter._varies_by()]

    @property
    def reads(self) -> list[Hashable]:
        """Every column needed."""
        return [column for slot in self.walk() for column in slot.parameter._reads()]

    @property
    def per_record(self) -> bool:
        """Whether a column supplies values, which may then differ by anything."""
        return len(self.reads) > len(self.varies_by)
