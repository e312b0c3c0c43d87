"""SciPy's distributions as parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from pandas_qba.arrays import Floats
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.distributions import Distribution
from pandas_qba.parameters.scalars import Derived, Scalar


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


def from_scipy(value: Any) -> Scalar | None:
    """Wrap a frozen distribution or one of SciPy's newer classes."""
    if not any(callable(getattr(type(value), name, None)) for name in ("ppf", "icdf")):
        return None
    whole, kind = Foreign(value), type(value).__name__
    # SciPy's own arithmetic makes a new object, which must stay tied to the one it came from.
    origin = from_scipy(getattr(value, "_dist", None))
    if origin is not None and kind == "ShiftedScaledDistribution":
        return origin * float(value.scale) + float(value.loc)
    if origin is not None and kind == "MonotonicTransformedDistribution" and hasattr(value, "_g"):
        return Derived(value._g, [origin], repr(whole))
    return whole
