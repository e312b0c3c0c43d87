"""Log-likelihoods for many draws at once.

Each has the form ``coefficients . statistic - sum(total * b(predictor))``. Predictors are
(draws x equations x rows); an array that is the same in every draw has a first axis of length 1.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask, divide, pick
from pandas_qba.solvers.basis import Basis

Curvature = Callable[[int, int], Floats]
"""The second derivative of ``total * b`` in two of the equations, as (draws x rows)."""


_LARGEST_EXPONENT, _LARGEST_SINGLE_EXPONENT = 300, 40
"""The product of two such exponentials still fits in a float."""


def bounded_exp(predictor: Floats) -> Floats:
    """Return exp(predictor), kept clear of 0 and of infinity."""
    largest = _LARGEST_EXPONENT if predictor.dtype == float else _LARGEST_SINGLE_EXPONENT
    return np.exp(np.clip(predictor, -largest, largest))


class Family(ABC):
    """The data of a model in each draw.

    Every array attribute must have the draws, or 1, as its first axis: `take` selects from all.
    """

    concave = True
    separable = True
    """Whether each row has its own term, so that rows can be taken a block at a time."""
    bears_rounding = True
    """Whether `fitted` is roughly right in single precision."""

    def __init__(self, statistic: Floats, total: Floats) -> None:
        self.statistic = statistic.reshape(len(statistic), -1, statistic.shape[-1])
        self.total = total[:, None]
        self.equations = self.statistic.shape[1]

    def _arrays(self) -> dict[str, Floats]:
        return {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}

    @property
    def draws(self) -> int:
        return max(map(len, self._arrays().values()))

    def _replace(self, **arrays: Any) -> Self:
        family = copy.copy(self)
        vars(family).update(arrays)
        return family

    def take(self, draws: Integers | Mask) -> Self:
        """Keep some draws."""
        return self._replace(**{key: pick(array, draws) for key, array in self._arrays().items()})

    def in_single_precision(self) -> Self:
        """Round the data, for steps that need only be roughly right."""
        arrays = self._arrays().items()
        return self._replace(**{key: a.astype(np.float32, copy=False) for key, a in arrays})

    def _shared_out(self, sums: Floats) -> Floats:
        """Return a ``b`` that gives each draw's sum, where rows have no term of their own."""
        return divide(sums[:, None], self.total.sum(axis=2))[..., None]

    def per_unit(self) -> Self:
        """Return the family with a total of 1 in every row."""
        return self._replace(total=np.ones_like(self.total[:1]))

    @abstractmethod
    def fitted(self, predictor: Floats, rows: slice) -> Floats:
        """Return ``total * b'`` for a block of rows. The predictor may be overwritten."""

    @abstractmethod
    def expand(self, predictor: Floats) -> tuple[Floats, Floats, Curvature]:
        """Return ``b``, ``total * b'`` and the curvature."""

    def coupling(self, basis: Basis, predictor: Floats) -> Floats | float:
        """Return the information about the basis's coefficients that the curvature leaves out."""
        return 0.0


class Binomial(Family):
    """Logistic regression."""

    def fitted(self, predictor: Floats, rows: slice) -> Floats:
        against = np.exp(np.negative(predictor, out=predictor), out=predictor)
        against += 1
        return np.divide(self.total[..., rows], against, out=predictor)

    def expand(self, predictor: Floats) -> tuple[Floats, Floats, Curvature]:
        odds = np.exp(-np.abs(predictor))
        likelier = 1 / (1 + odds)
        rarer = odds * likelier
        fitted = self.total * np.where(predictor > 0, likelier, rarer)
        variance = (self.total * rarer * likelier)[:, 0]
        return np.maximum(predictor, 0) + np.log1p(odds), fitted, lambda *_: variance


class Poisson(Family):
    """Log-linear regression, where the total is people or person-time."""

    def fitted(self, predictor: Floats, rows: slice) -> Floats:
        np.exp(predictor, out=predictor)
        predictor *= self.total[..., rows]
        return predictor

    def expand(self, predictor: Floats) -> tuple[Floats, Floats, Curvature]:
        rate = np.exp(np.minimum(predictor, _LARGEST_EXPONENT))
        fitted = self.total * rate
        return rate, fitted, lambda *_: fitted[:, 0]


class Gaussian(Family):
    """Least squares."""

    def fitted(self, predictor: Floats, rows: slice) -> Floats:
        predictor *= self.total[..., rows]
        return predictor

    def expand(self, predictor: Floats) -> tuple[Floats, Floats, Curvature]:
        weights = np.broadcast_to(self.total, predictor.shape)[:, 0]
        return predictor**2 / 2, self.total * predictor, lambda *_: weights


def odds_of(predictor: Floats) -> Floats:
    """Return numbers proportional to each level's probability, the first level's predictor 0."""
    odds = np.empty((len(predictor), predictor.shape[1] + 1, predictor.shape[2]))
    odds[:, 0] = 1
    others = np.clip(predictor, -_LARGEST_EXPONENT, _LARGEST_EXPONENT, out=odds[:, 1:])
    np.exp(others, out=others)
    return odds


def normalize(odds: Floats) -> tuple[Floats, Floats]:
    """Return probabilities over the middle axis, and the sum that they were divided by."""
    total = odds.sum(axis=1, keepdims=True)
    return odds / total, total


def posterior(predictor: Floats, likelihood: Floats) -> Floats:
    """Return each level's probability, by Bayes' rule."""
    joint = odds_of(predictor)
    joint *= likelihood
    joint /= joint.sum(axis=1, keepdims=True) + 1e-300
    return joint


def covariance_of(probabilities: Floats, first: int, second: int) -> Floats:
    """Return the covariance of one person's indicators of two levels."""
    covariance: Floats = probabilities[:, first] * ((first == second) - probabilities[:, second])
    return covariance


class Posterior(Family):
    """Multinomial regression whose odds are multiplied by the likelihood of what was measured."""

    def __init__(self, statistic: Floats, total: Floats, likelihood: Floats) -> None:
        super().__init__(statistic, total)
        self.likelihood = likelihood

    def fitted(self, predictor: Floats, rows: slice) -> Floats:
        return self.total[..., rows] * posterior(predictor, self.likelihood[..., rows])[:, 1:]

    def expand(self, predictor: Floats) -> tuple[Floats, Floats, Curvature]:
        posterior, evidence = normalize(odds_of(predictor) * self.likelihood)
        posterior = posterior[:, 1:]
        return (
            np.log(evidence),
            self.total * posterior,
            lambda first, second: self.total[:, 0] * covariance_of(posterior, first, second),
        )


class Misclassified(Family):
    """Multinomial regression of a true level that was measured with known error.

    A row's probability is the sum over true levels of prevalence times `likelihood`, which is
    P(what was measured | true level).
    """

    concave = False

    def __init__(self, total: Floats, likelihood: Floats, coefficients: int) -> None:
        super().__init__(np.zeros((1, likelihood.shape[1] - 1, coefficients)), total)
        self.likelihood = likelihood

    def fitted(self, predictor: Floats, rows: slice) -> Floats:
        likelihood, total = self.likelihood[..., rows], self.total[..., rows]
        odds = np.exp(predictor, out=predictor)
        joint = odds * likelihood[:, 1:]
        if self.equations == 1:
            # The difference of the two probabilities of the first level needs the fewest passes.
            joint += likelihood[:, :1]
            np.divide(likelihood[:, :1], joint, out=joint)
            odds += 1
            joint -= np.reciprocal(odds, out=odds)
            joint *= total
            return joint
        odds *= total / (1 + odds.sum(axis=1, keepdims=True))
        joint *= total / (likelihood[:, :1] + joint.sum(axis=1, keepdims=True))
        odds -= joint
        return odds

    def expand(self, predictor: Floats) -> tuple[Floats, Floats, Curvature]:
        odds = odds_of(predictor)
        prior, scale = normalize(odds)
        posterior, evidence = normalize(odds * self.likelihood)
        prior, posterior = prior[:, 1:], posterior[:, 1:]

        def curvature(first: int, second: int) -> Floats:
            known = covariance_of(prior, first, second) - covariance_of(posterior, first, second)
            return self.total[:, 0] * known

        return np.log(scale / evidence), self.total * (prior - posterior), curvature
