"""Parameters with one value per draw, and arithmetic on them."""

from __future__ import annotations

import operator
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pandas_qba.arrays import Floats
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Lookup, Parameter, Values
from pandas_qba.parameters.ranges import Range, is_number
from pandas_qba.records.rows import Rows

NEGLIGIBLE = 0.01
"""The share of a distribution that may lie outside its parameter's range, to be discarded."""

_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


class Scalar(Parameter):
    """A parameter that all records share."""

    __array_ufunc__ = None  # So that a NumPy number on the left defers to our arithmetic.

    @abstractmethod
    def _draw(self, values: Values) -> Floats:
        """Return the value in each draw, or one value for all."""

    @abstractmethod
    def _unknowns(self) -> list[Unknown]:
        """List the unknowns that this depends on."""

    def _evaluate(self, rows: Rows, values: Values) -> Floats:
        return self._draw(values)[:, None]

    def _typical(self) -> Floats:
        """Return values that span the distribution, the same each time."""
        from pandas_qba.parameters.sampling import sample

        return self._draw(sample(self._unknowns(), [], 2000, np.random.default_rng(0)))

    def _check(self, name: str, allowed: Range, lookup: Lookup) -> None:
        self._check_range(name, allowed)

    def _check_range(self, name: str, allowed: Range) -> None:
        if not self._unknowns():
            allowed.require(name, self._draw({}))
            return
        outside = 1 - allowed.holds(self._typical()).mean()
        if outside > NEGLIGIBLE:
            kinds = "Beta or LogitNormal" if allowed.high == 1 and allowed.low == 0 else "LogNormal"
            limits = f"low={allowed.low:g}" + f", high={allowed.high:g}" * (allowed.high < np.inf)
            raise ParameterError(
                f"{name} must be {allowed.words}, but {outside:.0%} of {self!r} is not. Use a "
                f"distribution that stays inside, such as {kinds}, or truncate it, as in "
                f"Normal(mean, sd, {limits}). Write percentages as proportions."
            )

    def _combine(self, symbol: str, left: Any, right: Any) -> Derived:
        operands = [as_scalar(left), as_scalar(right)]
        if operands[0] is None or operands[1] is None:
            raise ParameterError(
                f"{left!r} {symbol} {right!r} is not defined: arithmetic works on numbers and "
                "distributions. For a parameter that differs by group, do it inside By."
            )
        return Derived(_OPERATORS[symbol], [operands[0], operands[1]], f"({{}} {symbol} {{}})")

    def __add__(self, other: Any) -> Derived:
        return self._combine("+", self, other)

    def __radd__(self, other: Any) -> Derived:
        return self._combine("+", other, self)

    def __sub__(self, other: Any) -> Derived:
        return self._combine("-", self, other)

    def __rsub__(self, other: Any) -> Derived:
        return self._combine("-", other, self)

    def __mul__(self, other: Any) -> Derived:
        return self._combine("*", self, other)

    def __rmul__(self, other: Any) -> Derived:
        return self._combine("*", other, self)

    def __truediv__(self, other: Any) -> Derived:
        return self._combine("/", self, other)

    def __rtruediv__(self, other: Any) -> Derived:
        return self._combine("/", other, self)

    def __pow__(self, other: Any) -> Derived:
        return self._combine("**", self, other)

    def __rpow__(self, other: Any) -> Derived:
        return self._combine("**", other, self)

    def __neg__(self) -> Derived:
        return self._combine("*", -1, self)


class Fixed(Scalar):
    """A known number."""

    def __init__(self, value: float) -> None:
        self.value = float(value)

    def _draw(self, values: Values) -> Floats:
        return np.array([self.value])

    def _unknowns(self) -> list[Unknown]:
        return []

    def __repr__(self) -> str:
        return f"{self.value:g}"


class Unknown(Scalar):
    """One uncertain quantity. Wherever the object is used, it has one value in a draw."""

    def __init__(self, name: str | None = None) -> None:
        if name is not None and not isinstance(name, str):
            raise ParameterError(f"name={name!r} must be text.")
        self.name = name

    @abstractmethod
    def _center(self) -> float:
        """Return the value that point estimates use."""

    def _draw(self, values: Values) -> Floats:
        return values[self]

    def _unknowns(self) -> list[Unknown]:
        return [self]


class Derived(Scalar):
    """A function of other scalars."""

    def __init__(
        self, function: Callable[..., Floats], operands: Sequence[Scalar], template: str
    ) -> None:
        self._function, self._operands, self._template = function, operands, template

    def _draw(self, values: Values) -> Floats:
        with np.errstate(all="ignore"):
            return self._function(*(operand._draw(values) for operand in self._operands))

    def _unknowns(self) -> list[Unknown]:
        return list(dict.fromkeys(u for operand in self._operands for u in operand._unknowns()))

    def __repr__(self) -> str:
        return self._template.format(*map(repr, self._operands))


def as_scalar(value: Any) -> Scalar | None:
    """Read a number or any kind of distribution; return None for anything else."""
    from pandas_qba.parameters.foreign import from_scipy

    if isinstance(value, Scalar):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return Fixed(value) if is_number(value) else from_scipy(value)
