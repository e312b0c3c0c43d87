"""Probability distributions for uncertain bias parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import check_level, critical_value
from pandas_qba.base.ranges import FINITE, NOT_NEGATIVE, POSITIVE, Range, number
from pandas_qba.base.wording import amount, as_stated, percent
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.scalars import Distribution


def _interval(lower: float, upper: float, allowed: Range = FINITE) -> tuple[float, float]:
    lower, upper = number("lower", lower, allowed), number("upper", upper, allowed)
    if lower >= upper:
        cure = "Swap them." if lower > upper else "For a known value, give the number itself."
        raise ParameterError(f"lower={lower:g} must be below upper={upper:g}. {cure}")
    return lower, upper


def _normal_through(lower: float, upper: float, level: float) -> tuple[float, float]:
    """Return the mean and standard deviation that give a central interval."""
    return (lower + upper) / 2, (upper - lower) / (2 * critical_value(level))


def _between(lower: float, upper: float, level: float) -> str:
    return f"{percent(level)} between {as_stated(lower)} and {as_stated(upper)}"


def _inside(low: float, high: float) -> Range:
    return Range(low, math.nextafter(high, low), f"strictly between {low:g} and {high:g}", True)


class _Family(Distribution):
    """One of this package's own kinds of distribution, written as it is typed."""

    _shape: list[float]
    _bounds: Mapping[str, float] = {}
    """Any ``low`` and ``high`` that are not the default."""
    _given: str | None = None

    def _given_as(self, words: str) -> Self:
        """Keep the figures that the user gave, where the distribution was derived from them."""
        self._given = words
        return self

    def _ordered(self, **arguments: float) -> list[float]:
        """Read arguments that must not decrease."""
        kind = type(self).__name__
        values = [number(f"{kind}'s {name}", value) for name, value in arguments.items()]
        if values != sorted(values):
            found = ", ".join(f"{name}={value:g}" for name, value in arguments.items())
            raise ParameterError(f"{kind} needs {' <= '.join(arguments)}, but has {found}.")
        return values

    def _in_words(self) -> str:
        words = f"{type(self).__name__}({', '.join(map(as_stated, self._shape))})"
        if self._bounds:
            words += f", {self._bounds_in_words()}"
        return f"{self._given}, as {words}" if self._given else words

    def _bounds_in_words(self) -> str:
        sides = {"low": "below at", "high": "above at"}
        bounds = [f"{sides[side]} {as_stated(bound)}" for side, bound in self._bounds.items()]
        return f"truncated {' and '.join(bounds)}"

    def __repr__(self) -> str:
        shape = [f"{value:.4g}" for value in self._shape]
        bounds = [f"{side}={bound:.4g}" for side, bound in self._bounds.items()]
        return f"{type(self).__name__}({', '.join([*shape, *bounds, *self._keywords])})"


class _Piecewise(_Family):
    """A density that rises, stays flat and falls. Its shape is its corners."""

    def _quantile(self, probabilities: Floats) -> Floats:
        low, *modes, high = self._shape
        if low == high:  # SciPy has no distribution of a single value.
            return np.full(np.shape(probabilities), low)
        modes, width = modes or [low, high], high - low
        flat = (modes[0] - low) / width, (modes[-1] - low) / width
        return np.asarray(scipy.stats.trapezoid.ppf(probabilities, *flat, low, width))


class Uniform(_Piecewise):
    """Every value between two limits is equally likely: f(x) = 1 / (high - low).

    Parameters
    ----------
    low, high : float
        The limits.
    name : str, optional
        The name of its column in ``Simulation.draws``.
    source : str, optional
        Where it comes from, for the table of assumptions.

    References
    ----------
    Fox, MacLehose and Lash (2021), Applying Quantitative Bias Analysis to Epidemiologic Data.
    https://doi.org/10.1007/978-3-030-82673-4

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.Uniform(0.7, 0.9) - 0.05
    (Uniform(0.7, 0.9) - 0.05)
    """

    def __init__(
        self, low: float, high: float, *, name: str | None = None, source: str | None = None
    ) -> None:
        super().__init__(name, source)
        self._shape = self._ordered(low=low, high=high)


class Triangular(_Piecewise):
    """A density that rises in a line to 2 / (high - low) at the mode, and falls again.

    Parameters
    ----------
    low, mode, high : float
        The least, the most likely and the greatest value. Point estimates use the median, and not
        the mode.
    name : str, optional
        The name of its column in ``Simulation.draws``.
    source : str, optional
        Where it comes from, for the table of assumptions.

    References
    ----------
    Fox, MacLehose and Lash (2021), Applying Quantitative Bias Analysis to Epidemiologic Data.
    https://doi.org/10.1007/978-3-030-82673-4

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.Triangular(0.75, 0.80, 0.85)
    Triangular(0.75, 0.8, 0.85)
    """

    def __init__(
        self,
        low: float,
        mode: float,
        high: float,
        *,
        name: str | None = None,
        source: str | None = None,
    ) -> None:
        super().__init__(name, source)
        self._shape = self._ordered(low=low, mode=mode, high=high)


class Trapezoidal(_Piecewise):
    """A density that is flat between two modes, at 2 / (high - low + mode_high - mode_low).

    Parameters
    ----------
    low, mode_low, mode_high, high : float
        The corners, in order.
    name : str, optional
        The name of its column in ``Simulation.draws``.
    source : str, optional
        Where it comes from, for the table of assumptions.

    References
    ----------
    Fox, Lash and Greenland (2005), International Journal of Epidemiology 34:1370.
    https://doi.org/10.1093/ije/dyi184

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.Trapezoidal(0.75, 0.85, 0.95, 1, name="sensitivity")
    Trapezoidal(0.75, 0.85, 0.95, 1, name='sensitivity')
    """

    def __init__(
        self,
        low: float,
        mode_low: float,
        mode_high: float,
        high: float,
        *,
        name: str | None = None,
        source: str | None = None,
    ) -> None:
        super().__init__(name, source)
        self._shape = self._ordered(low=low, mode_low=mode_low, mode_high=mode_high, high=high)


class Beta(_Family):
    """A probability with density proportional to x^(alpha - 1) (1 - x)^(beta - 1).

    Parameters
    ----------
    alpha, beta : float
        The shapes. The mean is alpha / (alpha + beta), but point estimates use the median.
    name : str, optional
        The name of its column in ``Simulation.draws``.
    source : str, optional
        Where it comes from, for the table of assumptions.

    References
    ----------
    Fox, MacLehose and Lash (2021), Applying Quantitative Bias Analysis to Epidemiologic Data.
    https://doi.org/10.1007/978-3-030-82673-4

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.Beta(80, 20, source="chart review")
    Beta(80, 20, source='chart review')
    """

    _validated: tuple[Any, ...] = ()
    """If from validation data, the label taken as positive there; None is 1, yes or true."""

    def __init__(
        self, alpha: float, beta: float, *, name: str | None = None, source: str | None = None
    ) -> None:
        super().__init__(name, source)
        self._shape = [
            number("Beta's alpha", alpha, POSITIVE),
            number("Beta's beta", beta, POSITIVE),
        ]

    @classmethod
    def from_counts(
        cls, successes: float, total: float, *, name: str | None = None, source: str | None = None
    ) -> Self:
        """Return Beta(successes + 1/2, total - successes + 1/2), the Jeffreys posterior.

        Parameters
        ----------
        successes, total : float
            Such as the true cases that were detected, and all true cases.
        name : str, optional
            The name of its column in ``Simulation.draws``.
        source : str, optional
            Where it comes from, for the table of assumptions.

        References
        ----------
        Brown, Cai and DasGupta (2001), Statistical Science 16:101.
        https://doi.org/10.1214/ss/1009213286

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Beta.from_counts(45, 50)
        Beta(45.5, 5.5)
        """
        total = number("total", total, POSITIVE)
        successes = number("successes", successes, NOT_NEGATIVE)
        if 0 < successes < 1:
            raise ParameterError(
                f"successes={successes:g} is a proportion, but must be a count: "
                f"{successes * total:g} of {total:g}."
            )
        if successes > total:
            raise ParameterError(
                f"successes={successes:g} exceeds total={total:g}. The total counts the successes "
                "and the failures together."
            )
        found = cls(successes + 0.5, total - successes + 0.5, name=name, source=source)
        return found._given_as(f"{amount(successes)} of {amount(total)}")

    @classmethod
    def from_interval(
        cls,
        lower: float,
        upper: float,
        level: float = 0.95,
        *,
        name: str | None = None,
        source: str | None = None,
    ) -> Self:
        """Solve F(lower) = (1 - level) / 2 and F(upper) = (1 + level) / 2 for the shapes.

        Parameters
        ----------
        lower, upper : float
            The central interval, strictly between 0 and 1.
        level : float
            The probability inside it.
        name : str, optional
            The name of its column in ``Simulation.draws``.
        source : str, optional
            Where it comes from, for the table of assumptions.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Beta.from_interval(0.7, 0.9)
        Beta(46.33, 10.85)
        """
        lower, upper = _interval(lower, upper, _inside(0, 1))
        tail = (1 - check_level(level)) / 2

        def alpha_for(beta: float) -> float:
            return float(scipy.special.btdtria(tail, beta, lower))

        def excess(log_beta: float) -> Any:
            beta = math.exp(log_beta)
            return scipy.special.betainc(alpha_for(beta), beta, upper) - (1 - tail)

        # Along the shapes that fit the lower limit, the upper tail shrinks as beta grows.
        low = high = 0.0
        while excess(low) > 0:
            low -= 1
        while excess(high) < 0:
            high += 1
        beta = math.exp(scipy.optimize.brentq(excess, low, high, xtol=1e-12))
        found = cls(alpha_for(beta), beta, name=name, source=source)
        return found._given_as(_between(lower, upper, level))

    def _quantile(self, probabilities: Floats) -> Floats:
        return np.asarray(scipy.stats.beta.ppf(probabilities, *self._shape))


class Normal(_Family):
    """A density proportional to exp(-(x - mean)^2 / (2 sd^2)), optionally truncated.

    Up to 1% of any distribution may lie outside its parameter's range, and those draws are
    discarded. More is refused, so truncate a normal that would stray further.

    Parameters
    ----------
    mean, sd : float
        The mean and standard deviation before truncation.
    low, high : float, optional
        No value is drawn beyond these. Point estimates use the median after truncation.
    name : str, optional
        The name of its column in ``Simulation.draws``.
    source : str, optional
        Where it comes from, for the table of assumptions.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.Normal(0.9, 0.05, high=1)
    Normal(0.9, 0.05, high=1)
    """

    def __init__(
        self,
        mean: float,
        sd: float,
        low: float | None = None,
        high: float | None = None,
        *,
        name: str | None = None,
        source: str | None = None,
    ) -> None:
        super().__init__(name, source)
        mean, sd = number("Normal's mean", mean), number("Normal's sd", sd, POSITIVE)
        self._shape = [mean, sd]
        self._low = -math.inf if low in (None, -math.inf) else number("Normal's low", low)
        self._high = math.inf if high in (None, math.inf) else number("Normal's high", high)
        bounds = {"low": self._low, "high": self._high}
        self._bounds = {side: bound for side, bound in bounds.items() if math.isfinite(bound)}
        if self._low >= self._high:
            raise ParameterError(f"Normal needs low < high, but has low={low}, high={high}.")
        if max(self._low - mean, mean - self._high) > 6 * sd:
            raise ParameterError(f"{self!r} has almost nothing between its limits. Check the mean.")

    @classmethod
    def from_interval(
        cls,
        lower: float,
        upper: float,
        level: float = 0.95,
        *,
        name: str | None = None,
        source: str | None = None,
    ) -> Self:
        """Return the normal with mean (lower + upper) / 2 and sd (upper - lower) / (2 z).

        Parameters
        ----------
        lower, upper : float
            The central interval.
        level : float
            The probability inside it, which sets z.
        name : str, optional
            The name of its column in ``Simulation.draws``.
        source : str, optional
            Where it comes from, for the table of assumptions.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Normal.from_interval(0.1, 0.3)
        Normal(0.2, 0.05102)
        """
        found = cls(*_normal_through(*_interval(lower, upper), level), name=name, source=source)
        return found._given_as(_between(lower, upper, level))

    def _quantile(self, probabilities: Floats) -> Floats:
        mean, sd = self._shape
        limits = (np.array([self._low, self._high]) - mean) / sd
        values = scipy.stats.truncnorm.ppf(probabilities, *limits, mean, sd)
        return np.asarray(np.clip(values, self._low, self._high))  # Rounding may pass a limit.


class LogNormal(_Family):
    """A ratio whose log is normal: x = median * exp(sigma * Z).

    Parameters
    ----------
    median : float
        The median, on the scale of the ratio.
    sigma : float
        The standard deviation of the log.
    name : str, optional
        The name of its column in ``Simulation.draws``.
    source : str, optional
        Where it comes from, for the table of assumptions.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.LogNormal(2, 0.2)
    LogNormal(2, 0.2)
    """

    def __init__(
        self, median: float, sigma: float, *, name: str | None = None, source: str | None = None
    ) -> None:
        super().__init__(name, source)
        median = number("LogNormal's median", median, POSITIVE)
        self._shape = [median, number("LogNormal's sigma", sigma, POSITIVE)]

    @classmethod
    def from_interval(
        cls,
        lower: float,
        upper: float,
        level: float = 0.95,
        *,
        name: str | None = None,
        source: str | None = None,
    ) -> Self:
        """Return the median sqrt(lower * upper) and sigma log(upper / lower) / (2 z).

        Parameters
        ----------
        lower, upper : float
            The central interval, such as a published ratio's confidence limits.
        level : float
            The probability inside it, which sets z.
        name : str, optional
            The name of its column in ``Simulation.draws``.
        source : str, optional
            Where it comes from, for the table of assumptions.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.LogNormal.from_interval(1, 4)
        LogNormal(2, 0.3537)
        """
        lower, upper = _interval(lower, upper, POSITIVE)
        mean, sigma = _normal_through(math.log(lower), math.log(upper), level)
        found = cls(math.exp(mean), sigma, name=name, source=source)
        return found._given_as(_between(lower, upper, level))

    def _quantile(self, probabilities: Floats) -> Floats:
        median, sigma = self._shape
        return np.asarray(scipy.stats.lognorm.ppf(probabilities, sigma, scale=median))


class LogitNormal(_Family):
    """A bounded value whose logit is normal: x = low + (high - low) * expit(m + sigma * Z).

    Parameters
    ----------
    median : float
        The median, on the scale of the value; it sets m.
    sigma : float
        The standard deviation of the logit.
    low, high : float
        The bounds.
    name : str, optional
        The name of its column in ``Simulation.draws``.
    source : str, optional
        Where it comes from, for the table of assumptions.

    References
    ----------
    Fox, MacLehose and Lash (2021), Applying Quantitative Bias Analysis to Epidemiologic Data.
    https://doi.org/10.1007/978-3-030-82673-4

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.LogitNormal(0.8, 0.3, low=0.5)
    LogitNormal(0.8, 0.3, low=0.5)
    """

    def __init__(
        self,
        median: float,
        sigma: float,
        low: float = 0,
        high: float = 1,
        *,
        name: str | None = None,
        source: str | None = None,
    ) -> None:
        super().__init__(name, source)
        self._low, self._high = low, high = self._ordered(low=low, high=high)
        median = number("LogitNormal's median", median, _inside(low, high))
        self._shape = [median, number("LogitNormal's sigma", sigma, POSITIVE)]
        self._bounds = {"low": low} if low != 0 else {}
        if high != 1:
            self._bounds["high"] = high

    @classmethod
    def from_interval(
        cls,
        lower: float,
        upper: float,
        level: float = 0.95,
        *,
        low: float = 0,
        high: float = 1,
        name: str | None = None,
        source: str | None = None,
    ) -> Self:
        """Return the distribution whose logit has the central interval of the limits' logits.

        Parameters
        ----------
        lower, upper : float
            The central interval, strictly between the bounds.
        level : float
            The probability inside it.
        low, high : float
            The bounds.
        name : str, optional
            The name of its column in ``Simulation.draws``.
        source : str, optional
            Where it comes from, for the table of assumptions.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.LogitNormal.from_interval(0.7, 0.9)
        LogitNormal(0.8209, 0.3444)
        """
        low, high = number("low", low), number("high", high)
        limits = _interval(lower, upper, _inside(low, high))
        lowest, highest = (math.log((limit - low) / (high - limit)) for limit in limits)
        mean, sigma = _normal_through(lowest, highest, level)
        median = low + (high - low) / (1 + math.exp(-mean))
        found = cls(median, sigma, low, high, name=name, source=source)
        return found._given_as(_between(lower, upper, level))

    def _bounds_in_words(self) -> str:
        return f"rescaled to lie between {as_stated(self._low)} and {as_stated(self._high)}"

    def _quantile(self, probabilities: Floats) -> Floats:
        (median, sigma), low, high = self._shape, self._low, self._high
        location = math.log((median - low) / (high - median))
        logits = location + sigma * scipy.special.ndtri(probabilities)
        return np.asarray(low + (high - low) * scipy.special.expit(logits))
