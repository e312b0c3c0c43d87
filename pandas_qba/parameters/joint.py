"""Unknowns that are drawn together."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pandas_qba.base.arrays import Floats
from pandas_qba.base.wording import amount
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.scalars import Unknown


class Draws(Unknown):
    """Your own draws of a parameter, such as a posterior sample.

    All ``Draws`` of an analysis have one length and are read at the same position, which keeps
    their dependence: in order if that length is the number of draws, and otherwise at random.
    They are independent of all else in the simulation, even if they were made with its seed.
    If two come from separate simulations, run those with different seeds, or they will be
    correlated by accident.

    Parameters
    ----------
    array : array-like
        One value for each draw. Point estimates use the median.
    name : str, optional
        The name of its column in ``Simulation.draws``.
    source : str, optional
        Where it comes from, for the table of assumptions.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> estimate = qba.Estimate(2.4, measure="RR").bias_factor(qba.Draws([1.0, 1.2, 2.0]))
    >>> estimate.simulate(3, random_error=False).draws["total"].tolist()
    [2.4, 2.0, 1.2]
    """

    def __init__(
        self, array: ArrayLike, *, name: str | None = None, source: str | None = None
    ) -> None:
        super().__init__(name, source)
        try:
            self._array: Floats = np.ma.array(array, dtype=float, copy=True).filled(np.nan)
        except (TypeError, ValueError) as error:
            raise ParameterError("Draws needs a sequence of numbers.") from error
        if self._array.ndim != 1 or not self._array.size or not np.isfinite(self._array).all():
            raise ParameterError(
                "Draws needs a flat, non-empty sequence of finite numbers. Give each parameter its "
                "own Draws, flatten its chains with np.ravel(), and remove missing draws from all "
                "parameters alike."
            )

    def _center(self) -> float:
        return float(np.median(self._array))

    def _typical(self) -> Floats:
        return self._array

    def _quantile(self, probabilities: Floats) -> Floats:
        return np.quantile(self._array, probabilities)

    def _in_words(self) -> str:
        return f"{len(self._array):,} supplied draws"

    def __repr__(self) -> str:
        parts = [f"{len(self._array):,} values", f"median {self._center():.4g}", *self._keywords]
        return f"Draws({', '.join(parts)})"


class Joint(ABC):
    """A distribution of several unknowns."""

    def __init__(self, center: Floats) -> None:
        self.center = center

    @abstractmethod
    def sample(self, generator: np.random.Generator, size: int) -> Floats:
        """Return a (size x unknowns) array."""

    @abstractmethod
    def quantile(self, position: int, probabilities: Floats) -> Floats:
        """Invert the distribution function of one unknown."""

    @abstractmethod
    def in_words(self, position: int) -> str:
        """Write one unknown, which must not look like a fixed number."""

    def components(self) -> list[Component]:
        """Create the unknowns."""
        return [Component(self, position) for position in range(len(self.center))]


class Component(Unknown):
    """One unknown of a joint distribution."""

    def __init__(self, joint: Joint, position: int) -> None:
        super().__init__()
        self.joint, self.position = joint, position

    def _center(self) -> float:
        return float(self.joint.center[self.position])

    def _typical(self) -> Floats:
        return np.array([self._center()])

    def _quantile(self, probabilities: Floats) -> Floats:
        return self.joint.quantile(self.position, probabilities)

    def _in_words(self) -> str:
        return self.joint.in_words(self.position)

    def __repr__(self) -> str:
        return f"{self._center():.4g}"


class MultivariateNormal(Joint):
    """The sampling distribution of fitted coefficients."""

    def __init__(self, mean: Floats, root: Floats) -> None:
        super().__init__(mean)
        self._root = root

    def sample(self, generator: np.random.Generator, size: int) -> Floats:
        return self.center + generator.standard_normal((size, self._root.shape[1])) @ self._root.T

    def quantile(self, position: int, probabilities: Floats) -> Floats:
        scores = scipy.special.ndtri(probabilities)
        return np.asarray(self.center[position] + self._standard_error(position) * scores)

    def in_words(self, position: int) -> str:
        return f"{self.center[position]:.4g} (standard error {self._standard_error(position):.3g})"

    def _standard_error(self, position: int) -> float:
        return float(np.linalg.norm(self._root[position]))


class Dirichlet(Joint):
    """Proportions behind a row of counts. A count of zero stays zero."""

    def __init__(self, counts: Floats) -> None:
        super().__init__(counts / counts.sum())
        self._counts = counts

    def sample(self, generator: np.random.Generator, size: int) -> Floats:
        gammas = generator.standard_gamma(self._counts, (size, len(self._counts)))
        proportions: Floats = gammas / gammas.sum(axis=1, keepdims=True)
        return proportions

    def quantile(self, position: int, probabilities: Floats) -> Floats:
        own, others = self._counts[position], np.delete(self._counts, position).sum()
        if own == 0 or others == 0:
            return np.full(len(probabilities), self.center[position])
        return np.asarray(scipy.stats.beta.ppf(probabilities, own, others))

    def in_words(self, position: int) -> str:
        own, total = self._counts[position], self._counts.sum()
        return f"{self.center[position]:.4g} ({amount(own)} of {amount(total)})"
