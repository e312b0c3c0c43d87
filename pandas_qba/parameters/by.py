"""Parameters that differ by group or by record."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Values
from pandas_qba.base.ranges import Range, number
from pandas_qba.base.wording import listing
from pandas_qba.columns.labels import labels_among, shown
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Argument, Lookup, Parameter, read_source
from pandas_qba.parameters.sampling import CORRELATION, check_range, coupling_of
from pandas_qba.parameters.scalars import Coupling, Distribution, Fixed, Scalar, as_scalar
from pandas_qba.records.rows import Rows


class By(Parameter):
    """A parameter that differs between groups.

    One distribution object has one value in a draw, so groups that share it never differ. Separate
    objects are independent, even if they look the same. A Series whose index is named after the
    columns, as ``groupby`` returns it, can be given in place of a ``By``.

    With a correlation r, the groups' distributions are joined by a Gaussian copula: each draw is
    F^-1(Phi(Z)), where every pair of the standard normal Z has the correlation r.

    Parameters
    ----------
    columns : label or list of labels
        What defines the groups. A column means its true value, and ``<column>_measured`` what was
        recorded.
    entries : dict
        A parameter for each level, or for each tuple of levels, under your own labels. The key
        None is a missing value. A level without an entry is an error.
    correlation : float
        How strongly the groups' draws move together.
    source : str, optional
        Where the entries come from, for the table of assumptions. An entry's own source wins.

    References
    ----------
    Fox, Lash and Greenland (2005), International Journal of Epidemiology 34:1370.
    https://doi.org/10.1093/ije/dyi184

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.By("treated", {1: qba.Beta(80, 20), 0: qba.Beta(90, 10)}, correlation=0.8)
    By('treated', {1: Beta(80, 20), 0: Beta(90, 10)}, correlation=0.8)
    """

    def __init__(
        self,
        columns: Any,
        entries: Mapping[Any, Any] | pd.Series[Any],
        correlation: float = 0,
        *,
        source: str | None = None,
    ) -> None:
        self._columns, self._source = labels_among(columns, ()), read_source(source)
        if not self._columns:
            raise ParameterError("By needs the label of a column, or a list of labels.")
        if not isinstance(entries, Mapping | pd.Series) or not len(entries):
            raise ParameterError(
                f"By({columns!r}, ...) needs a dict with a parameter for each level, "
                "such as {1: 0.8, 0: 0.9}."
            )
        if isinstance(columns, tuple) and not any(isinstance(k, tuple) for k, _ in entries.items()):
            # With one level in each key, a tuple of several can only be one column's label.
            self._columns = (columns,) if len(columns) > 1 else columns
        self._entries: dict[tuple[Any, ...], Parameter] = {}
        for key, entry in entries.items():
            levels = tuple(map(shown, key if isinstance(key, tuple) else (key,)))
            if len(levels) != len(self._columns) or levels in self._entries:
                raise ParameterError(
                    f"By needs each key once, with a level for each of {listing(self._columns)}, "
                    f"but has the key {key!r}."
                )
            self._entries[levels] = (
                MatrixEntry(entry)
                if isinstance(entry, pd.DataFrame)
                else _as_parameter(f"The entry {key!r} of By", entry)
            )
        self._correlation = number("correlation", correlation, CORRELATION)
        self._coupling = self._couple() if self._correlation else None

    def _couple(self) -> Coupling | None:
        uncertain = [entry for entry in self._entries.values() if not isinstance(entry, Fixed)]
        members = tuple(dict.fromkeys(e for e in uncertain if isinstance(e, Distribution)))
        if not all(isinstance(entry, Distribution) for entry in uncertain):
            raise ParameterError(
                "correlation= couples plain distributions, but an entry of this By is something "
                "else. Draws and derived values carry their own dependence: leave correlation out."
            )
        if len(members) == 1 and len(uncertain) > 1 and self._correlation != 1:
            raise ParameterError(
                f"The groups share the object {members[0]!r}, which is one unknown, so their "
                "correlation is 1. Create a separate distribution for each group."
            )
        return coupling_of(members, self._correlation, "groups") if members else None

    def _varies_by(self) -> tuple[Hashable, ...]:
        return self._columns

    def _levels_of(self, column: Hashable) -> set[Any]:
        """Return the levels of one column that have an entry."""
        pairs = (zip(self._columns, key, strict=True) for key in self._entries)
        return {level for pair in pairs for name, level in pair if name == column}

    def _allows_missing(self, column: Hashable) -> bool:
        return None in self._levels_of(column)

    def _group(self, key: tuple[Any, ...]) -> str:
        return ", ".join(f"{c}={level}" for c, level in zip(self._columns, key, strict=True))

    def _parts(self, name: str, allowed: Range) -> list[Argument]:
        return [
            Argument(f"{name}[{self._group(key)}]", entry, allowed)
            for key, entry in self._entries.items()
        ]

    def _by_codes(self, variables: list[Variable]) -> dict[tuple[int | None, ...], Parameter]:
        """Key the entries by codes. Entries for levels that the data lack do no harm."""
        found: dict[tuple[int | None, ...], Parameter] = {}
        for key, entry in self._entries.items():
            codes = tuple(v.find(level) for v, level in zip(variables, key, strict=True))
            if None not in codes and not _same(found.get(codes, entry), entry):
                raise ParameterError(f"By has two entries for {self._group(key)}. Keep one.")
            found[codes] = entry
        return found

    def _no_entry(self, group: str, missing: bool = False) -> ParameterError:
        keys = listing(key if len(key) > 1 else key[0] for key in self._entries)
        cure = "Add one"
        if missing:
            where = "under the key None" if len(self._columns) == 1 else "with None in its key"
            cure += f" {where}"
        return ParameterError(f"By has no entry for {group}: its keys are {keys}. {cure}.")

    def _check(self, name: str, allowed: Range, lookup: Lookup) -> None:
        self._by_codes([lookup(column) for column in self._columns])

    def _require_levels(self, variable: Variable, codes: Iterable[int]) -> None:
        """Refuse a level of the one column that has no entry."""
        entries = self._by_codes([variable])
        for code in codes:
            if (code,) not in entries:
                raise self._no_entry(f"{variable.name}={variable.label(code)!r}")

    def _evaluate(self, rows: Rows, values: Values) -> Floats:
        entries = self._by_codes([rows.variables[column] for column in self._columns])
        groups = rows.group(self._columns)
        parts = []
        for group, member in enumerate(groups.members):
            entry = entries.get(tuple(int(rows.codes[c][member]) for c in self._columns))
            if entry is None:
                labels = [rows.variables[c].label(rows.codes[c][member]) for c in self._columns]
                missing = any(label is None for label in labels)
                raise self._no_entry(rows.describe(member, self._columns), missing)
            is_shared = isinstance(entry, Scalar)
            own = rows if is_shared else rows.take(np.flatnonzero(groups.index == group))
            parts.append(entry._evaluate(own, values))
        if all(part.shape[1] == 1 for part in parts):
            return groups.spread(np.hstack(np.broadcast_arrays(*parts)))
        result = np.empty((max(map(len, parts)), len(rows)))
        for group, part in enumerate(parts):
            result[:, groups.index == group] = part
        return result

    def __repr__(self) -> str:
        single = len(self._columns) == 1
        entries = {key[0] if single else key: entry for key, entry in self._entries.items()}
        correlation = f", correlation={self._correlation:g}" if self._correlation else ""
        columns = self._columns[0] if single else list(self._columns)
        return f"By({columns!r}, {entries}{correlation})"


class ColumnOfValues(Parameter):
    """A column that holds each record's own value."""

    def __init__(self, label: Hashable) -> None:
        self._label = label

    def _reads(self) -> tuple[Hashable, ...]:
        return (self._label,)

    def _check(self, name: str, allowed: Range, lookup: Lookup) -> None:
        numbers = lookup(self._label).require_numbers(name)
        allowed.require(f"{name} (the column {self._label!r})", numbers)

    def _evaluate(self, rows: Rows, values: Values) -> Floats:
        return rows.numbers(self._label)[None]

    def __repr__(self) -> str:
        return f"the column {self._label!r}"


class MatrixEntry(Parameter):
    """A classification matrix inside a By, until `matrix=` takes it apart."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.origin = frame.copy(), id(frame)

    def _check(self, name: str, allowed: Range, lookup: Lookup) -> None:
        raise ParameterError(f"{name} cannot be a DataFrame. Only matrix= takes one.")

    def _evaluate(self, rows: Rows, values: Values) -> Floats:
        raise TypeError("A matrix has no single value.")

    def __repr__(self) -> str:
        return "<matrix>"


def _as_parameter(name: str, value: Any) -> Parameter:
    """Read any form in which a user may give a bias parameter."""
    if isinstance(value, Parameter):
        return value
    if isinstance(value, str) or (
        isinstance(value, tuple) and any(isinstance(each, str) for each in value)
    ):
        return ColumnOfValues(value)
    if isinstance(value, pd.Series):
        if any(level is None for level in value.index.names):
            raise ParameterError(
                f"{name} is a Series, so its index must be named after the columns that it varies "
                "by: use .rename_axis(). For a value per record, pass the label of a column."
            )
        return By(list(value.index.names), value)
    scalar = as_scalar(value)
    if scalar is None:
        cure = "For values by group, use qba.By(column, {level: value})."
        if isinstance(value, np.ndarray | list | tuple):
            cure += " For your own draws, use qba.Draws. For a range, use qba.Uniform or qba.sweep."
        raise ParameterError(
            f"{name} must be a number, a distribution, By, Logit or the label of a column, "
            f"but is of type {type(value).__name__}. {cure}"
        )
    return scalar


def _same(first: Parameter, second: Parameter) -> bool:
    """Tell whether two entries agree, as they do for one label that was spelt in two ways."""
    if isinstance(first, Fixed) and isinstance(second, Fixed):
        return first.value == second.value
    return first is second


def read_argument(name: str, value: Any, allowed: Range) -> Argument:
    """Read a keyword's value as a parameter, and check the range of each number in it."""
    argument = Argument(name, _as_parameter(name, value), allowed)
    for part in argument.walk():
        if isinstance(part.parameter, Scalar):
            check_range(part.parameter, part.name, part.allowed)
    return argument


def crossed(argument: Argument) -> list[tuple[Hashable, ...]]:
    """List the columns of each By in an argument."""
    groups = [part.parameter for part in argument.walk() if isinstance(part.parameter, By)]
    return [tuple(dict.fromkeys(argument.held_as(by._columns))) for by in groups]


def fixed_value(argument: Argument) -> float | None:
    """Return an argument's number, unless it is uncertain or differs between people."""
    return argument.parameter.value if isinstance(argument.parameter, Fixed) else None
