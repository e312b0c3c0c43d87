"""What every bias parameter can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch, Values
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.ranges import Range
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import ParameterError
from pandas_qba.records.roles import measured_name
from pandas_qba.records.rows import Rows

Lookup: TypeAlias = Callable[[Hashable], Variable]

VALIDATION_DATA = "validation data"
"""The source of a parameter that the package estimated, unless the user names one."""


class ValidationData(NamedTuple):
    """The validation data that a parameter was estimated from."""

    columns: frozenset[Hashable]
    given: tuple[Hashable, ...]
    """The columns that the parameter varies by."""
    measured: tuple[Hashable, ...]
    """The columns that hold a measurement, if the parameter is used to correct one of them."""
    truth: Hashable | None = None
    """The column of true values, if the parameter is a measurement's accuracy."""


def read_source(source: object) -> str | None:
    """Check ``source=``."""
    if source is not None and not isinstance(source, str):
        raise ParameterError(f"source={source!r} must be text, such as a citation.")
    return " ".join((source or "").split()) or None


class Parameter(ABC):
    """A value for each draw and row."""

    _validation: ValidationData | None = None
    _source: str | None = None
    """Where the user says that it comes from."""

    @abstractmethod
    def _evaluate(self, rows: Rows, values: Values) -> Floats:
        """Return a (draws x rows) array, where an axis that does not vary has length 1."""

    def _parts(self, name: str, allowed: Range) -> list[Argument]:
        """List the parameters directly inside this one."""
        return []

    def _varies_by(self) -> tuple[Hashable, ...]:
        """List the columns that this one reads as variables of the study."""
        return ()

    def _reads(self) -> tuple[Hashable, ...]:
        """List the columns that this one reads, also as bare values."""
        return self._varies_by()

    def _allows_missing(self, column: Hashable) -> bool:
        """Tell whether it has a value for people who lack a column that it reads."""
        return False

    def _check(self, name: str, allowed: Range, lookup: Lookup) -> None:
        """Refuse what the study's columns show to be wrong, before any draw."""
        return


class Argument(NamedTuple):
    """A parameter as a step was given it: with its keyword, and the range it must keep to."""

    name: str
    parameter: Parameter
    allowed: Range
    uncorrected: tuple[Hashable, ...] = ()
    """The columns that it names as `<column>_measured`, and that still hold what was recorded."""

    def walk(self) -> Iterator[Argument]:
        """Yield this argument and all nested in it."""
        yield self
        for part in self.parameter._parts(self.name, self.allowed):
            yield from part.walk()

    def evaluate(self, rows: Rows, values: Values) -> Floats:
        """Return a (draws x rows) array, where an axis that does not vary has length 1."""
        for column in self.uncorrected:
            if column in rows.variables:
                rows = rows.assign(
                    measured_name(column), rows.variables[column], rows.codes[column]
                )
        return self.parameter._evaluate(rows, values)

    def check(self, lookup: Lookup) -> None:
        """Refuse what the study's columns show to be wrong with it, or with any part of it."""
        for part in self.walk():
            part.parameter._check(part.name, part.allowed, lookup)

    def allows_missing(self, column: Hashable) -> bool:
        """Tell whether every part that reads a column has a value for the people who lack it."""
        parts = [part.parameter for part in self.walk()]
        return all(each._allows_missing(column) for each in parts if column in each._reads())

    def held_as(self, columns: Iterable[Hashable]) -> list[Hashable]:
        """Turn the names that were written into those of the rows that it meets."""
        held = {measured_name(column): column for column in self.uncorrected}
        return [
            held.get(column, column) if isinstance(column, str) else column for column in columns
        ]

    def over(self, rows: Rows) -> Callable[[Batch], Floats]:
        """Return `evaluate` for fixed rows, done once for all that share the columns it reads."""
        return partial(self._spread, *rows.distinct(self.reads))

    def _spread(self, distinct: Rows, groups: Grouping, batch: Batch) -> Floats:
        return groups.spread(self.evaluate(distinct, batch.values))

    @property
    def varies_by(self) -> list[Hashable]:
        """The columns of any By or Logit."""
        return self.held_as(c for part in self.walk() for c in part.parameter._varies_by())

    @property
    def reads(self) -> list[Hashable]:
        """Every column needed."""
        return self.held_as(c for part in self.walk() for c in part.parameter._reads())

    @property
    def validation_data(self) -> list[ValidationData]:
        """Those from which any of its parts were estimated."""
        return [data for part in self.walk() if (data := part.parameter._validation)]

    @property
    def per_record(self) -> bool:
        """Whether a column supplies values, which may then differ by anything."""
        return len(self.reads) > len(self.varies_by)


def reads(arguments: Iterable[Argument]) -> list[Hashable]:
    """List the columns that some parameters need."""
    return [column for argument in arguments for column in argument.reads]
