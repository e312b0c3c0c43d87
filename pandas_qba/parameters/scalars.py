"""Parameters with one value per draw, and arithmetic on them."""

from __future__ import annotations

import copy
import operator
import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import singledispatch
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Values
from pandas_qba.base.ranges import is_number
from pandas_qba.base.wording import as_stated
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import VALIDATION_DATA, Parameter, read_source
from pandas_qba.records.rows import Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}
_PRINTED = {"*": "\N{MULTIPLICATION SIGN}", "**": "^"}


class Scalar(Parameter):
    """A parameter that all records share."""

    __array_ufunc__ = None  # So that a NumPy number on the left defers to our arithmetic.

    @abstractmethod
    def _draw(self, values: Values) -> Floats:
        """Return the value in each draw, or one value for all."""

    @abstractmethod
    def _unknowns(self) -> list[Unknown]:
        """List the unknowns that this depends on."""

    def _in_words(self) -> str:
        """Write it as a paper would."""
        return repr(self)

    def _evaluate(self, rows: Rows, values: Values) -> Floats:
        return self._draw(values)[:, None]

    def _combine(self, symbol: str, left: Any, right: Any) -> Derived:
        first, second = as_scalar(left), as_scalar(right)
        if first is None or second is None:
            raise ParameterError(
                f"{left!r} {symbol} {right!r} is not defined: arithmetic works on numbers and "
                "distributions. For a parameter that differs by group, do it inside By."
            )
        code, words = (f"({{}} {sign} {{}})" for sign in (symbol, _PRINTED.get(symbol, symbol)))
        return Derived(_OPERATORS[symbol], [first, second], code, words)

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

    def _in_words(self) -> str:
        return as_stated(self.value)

    def __repr__(self) -> str:
        return f"{self.value:g}"


class Unknown(Scalar):
    """One uncertain quantity. Wherever the object is used, it has one value in a draw."""

    def __init__(self, name: str | None = None, source: str | None = None) -> None:
        if name is not None and not isinstance(name, str):
            raise ParameterError(f"name={name!r} must be text.")
        self.name, self._source = name, read_source(source)

    @property
    def _keywords(self) -> list[str]:
        """Any name and source, as they would be typed."""
        source = None if self._source == VALIDATION_DATA else self._source
        given = {"name": self.name, "source": source}
        return [f"{keyword}={text!r}" for keyword, text in given.items() if text]

    @abstractmethod
    def _quantile(self, probabilities: Floats) -> Floats:
        """Invert the distribution function."""

    @abstractmethod
    def _center(self) -> float:
        """Return the value that point estimates use."""

    @abstractmethod
    def _typical(self) -> Floats:
        """Return values that span the distribution, the same each time."""

    def _draw(self, values: Values) -> Floats:
        return values[self]

    def _unknowns(self) -> list[Unknown]:
        return [self]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the density.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Beta(80, 20).plot().get_ylabel()
        'Density'
        """
        return draw_density(self, ax)


class Derived(Scalar):
    """A function of other scalars. `code` and `words` write it, with {} for each operand.

    Point estimates use the function of its unknowns' centres, which need not be its own median.
    """

    def __init__(
        self, function: Callable[..., Floats], operands: Sequence[Scalar], code: str, words: str
    ) -> None:
        self._function, self._operands, self._code, self._words = function, operands, code, words

    def _draw(self, values: Values) -> Floats:
        with np.errstate(all="ignore"):
            return self._function(*(operand._draw(values) for operand in self._operands))

    def _unknowns(self) -> list[Unknown]:
        return list(dict.fromkeys(u for operand in self._operands for u in operand._unknowns()))

    def _in_words(self) -> str:
        return self._words.format(*(operand._in_words() for operand in self._operands))

    def __repr__(self) -> str:
        return self._code.format(*map(repr, self._operands))


@singledispatch
def draw_density(unknown: Unknown, ax: Axes | None) -> Axes:
    """Plot an unknown. Figures belong to a higher layer, so `pandas_qba.plot` registers how."""
    raise NotImplementedError(f"There is no plot of a {type(unknown).__name__}.")


class Coupling(NamedTuple):
    """Distributions whose normal scores share one correlation."""

    members: tuple[Distribution, ...]
    correlation: float


class Distribution(Unknown):
    """An unknown that is drawn through its quantile function."""

    _coupling: Coupling | None = None
    _original: Distribution | None = None
    """For a result of ``correlate``, the distribution that it was made from."""

    def _twin(self) -> Distribution:
        """Return the same distribution as another unknown."""
        return copy.copy(self)

    def _center(self) -> float:
        return float(self._quantile(np.array([0.5]))[0])

    def _typical(self) -> Floats:
        return self._quantile((np.arange(500) + 0.5) / 500)


class Foreign(Distribution):
    """A SciPy distribution. Two wrappers of one object are one unknown."""

    def __init__(self, distribution: Any) -> None:
        super().__init__()
        self._distribution = distribution
        try:
            median = self._quantile(np.array([0.5]))
        except TypeError as error:
            raise ParameterError(
                f"{self!r} needs its own parameters, as in scipy.stats.beta(80, 20)."
            ) from error
        if median.shape != (1,) or not np.isfinite(median[0]):
            raise ParameterError(f"{self!r} must be one distribution with valid parameters.")

    def _quantile(self, probabilities: Floats) -> Floats:
        inverse = getattr(self._distribution, "ppf", None) or self._distribution.icdf
        return np.asarray(inverse(probabilities), dtype=float)

    def _twin(self) -> Distribution:
        return Foreign(copy.copy(self._distribution))

    def _in_words(self) -> str:
        frozen = self._distribution
        if not hasattr(frozen, "dist") or any(map(np.ndim, [*frozen.args, *frozen.kwds.values()])):
            return f"SciPy's {repr(self).removeprefix('scipy.stats.').replace('=', ' ')}"
        # Bare numbers would mislead: the second of a uniform is its width.
        names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
        words = {"loc": "location", "scale": "scale"}
        parts = [f"{words.get(n, f'shape {n}')} {as_stated(float(x))}" for n, x in given.items()]
        details = f" ({', '.join(parts)})" if parts else ""
        return f"SciPy's {frozen.dist.name} distribution{details}"

    def __hash__(self) -> int:
        return id(self._distribution)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Foreign) and other._distribution is self._distribution

    def __repr__(self) -> str:
        frozen = self._distribution
        if hasattr(frozen, "freeze"):
            return f"scipy.stats.{type(frozen).__name__.removesuffix('_gen')}"
        if not hasattr(frozen, "dist"):
            return f"scipy.stats.{frozen}"
        arguments = [*map(str, frozen.args), *(f"{k}={v}" for k, v in frozen.kwds.items())]
        return f"scipy.stats.{frozen.dist.name}({', '.join(arguments)})"


def refuse_scipy_arithmetic(unknowns: Iterable[Unknown]) -> None:
    """Refuse two SciPy distributions of which one may have been calculated from the other.

    SciPy's arithmetic makes a new object, and only its text shows what it was made from.
    """
    texts = [
        repr(each).removeprefix("scipy.stats.") for each in unknowns if isinstance(each, Foreign)
    ]
    for first, second in combinations(texts, 2):
        origins = [set(re.findall(r"\b[A-Z]\w*\([^()]*\)", text)) for text in (first, second)]
        if (shared := origins[0] & origins[1]) and not {first, second} <= shared:
            raise ParameterError(
                f"SciPy's {first} and {second} may be one unknown or two. Calculate with this "
                "package's own distributions, as in 1 - qba.Beta(8, 2), which stay tied to their "
                "origin; or give independent ones as scipy.stats.norm(...) and its kin."
            )


def as_scalar(value: Any) -> Scalar | None:
    """Read a number or any kind of distribution; return None for anything else."""
    if isinstance(value, Scalar):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if is_number(value):
        return Fixed(value)
    # SciPy's frozen distributions have the first, and its newer classes the second.
    has_quantiles = any(callable(getattr(type(value), name, None)) for name in ("ppf", "icdf"))
    return Foreign(value) if has_quantiles else None
