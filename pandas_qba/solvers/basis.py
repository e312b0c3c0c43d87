"""A well-conditioned basis for a design matrix."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask

_ALIASED = 1e-9
_MOST_PRODUCTS = 2**22
TYPICAL_VARIANCE = 0.1
"""Roughly the variance of one person's yes or no, where only its order of size matters."""


def standardize(matrix: Floats, intercept: bool = True) -> tuple[Floats, Floats]:
    """Scale the columns, centred if the first is an intercept; also return the map applied."""
    means = matrix.mean(axis=0) * intercept
    means[0] = 0
    centred = matrix - means
    spreads = np.abs(centred).max(axis=0)
    # A column that varies only by rounding is constant.
    spreads[spreads <= 1e-14 * np.abs(means)] = np.inf
    transform = np.diag(1 / spreads)
    transform[0] -= means / spreads
    centred /= spreads
    return centred, transform


def independent_columns(standardized: Floats) -> Integers:
    """Find the columns that are not combinations of earlier ones."""
    triangle = np.asarray(np.linalg.qr(standardized, mode="r"))
    found = np.zeros((len(triangle), 0))
    kept = []
    for position, column in enumerate(triangle.T):
        rest = column - found @ (found.T @ column)
        rest -= found @ (found.T @ rest)
        length = np.sqrt(rest @ rest)
        if length > _ALIASED * np.sqrt(column @ column):
            kept.append(position)
            found = np.column_stack([found, rest / length])
    return np.array(kept, dtype=np.intp)


def spans_all_rows(design: Floats, informed: Mask, needed: Mask) -> bool:
    """Tell whether a fit to the informed rows settles the prediction for all that are needed."""
    if not (needed & ~informed).any():
        return True
    standardized = standardize(design)[0]
    known, everyone = standardized[informed], standardized[needed | informed]
    return len(independent_columns(known)) == len(independent_columns(everyone))


def _shares(weights: Floats) -> Floats:
    # Rows that are empty now may fill in other draws, so they keep a little weight.
    return np.asarray(weights / (weights.sum() or 1) + 1e-6 / len(weights))


class Basis:
    """Columns that span a design and are orthonormal among its people.

    Solvers work here, so the scale and collinearity of covariates cost them nothing.
    """

    penalty: Floats | None = None
    """The precision of a normal prior on each coefficient, if there is one."""
    among_equations: Floats

    def __init__(self, design: Floats, weights: Floats, intercept: bool = True) -> None:
        standardized, scaling = standardize(design, intercept)
        self.kept = independent_columns(standardized)
        columns = standardized[:, self.kept]
        weighted = columns * np.sqrt(_shares(weights))[:, None]
        whitening = np.linalg.inv(np.linalg.qr(weighted, mode="r"))
        self.matrix: Floats = np.ascontiguousarray(columns @ whitening)
        self.transform: Floats = scaling[:, self.kept] @ whitening
        """From coefficients here to coefficients of the design."""
        self.rows, self.size = self.matrix.shape

    @cached_property
    def transposed(self) -> Floats:
        return np.ascontiguousarray(self.matrix.T)

    @cached_property
    def single(self) -> Floats:
        """The transposed matrix in single precision."""
        return self.transposed.astype(np.float32)

    @cached_property
    def _products(self) -> tuple[Floats, Integers]:
        first, second = np.triu_indices(self.size)
        place = np.empty((self.size, self.size), dtype=np.intp)
        place[first, second] = place[second, first] = np.arange(len(first))
        return self.matrix[:, first] * self.matrix[:, second], place

    def without_last(self) -> Basis:
        """Return a basis for all columns of the design but the last."""
        # The whitening is triangular, so the last column is mixed into no other.
        basis = self.with_matrix(self.matrix[:, :-1].copy())
        basis.kept, basis.transform = self.kept[:-1], self.transform[:-1, :-1]
        basis.penalty = None if self.penalty is None else self.penalty[:-1]
        return basis

    def take(self, rows: Integers) -> Basis:
        """Select or repeat rows. The coefficients keep their meaning."""
        return self.with_matrix(self.matrix[rows])

    def beside(self, extra: int) -> Basis:
        """Add some rows after the last, each with a free coefficient that no other row has."""
        matrix = np.pad(self.matrix, (0, extra))
        matrix[self.rows :, self.size :] = np.eye(extra)
        basis = self.with_matrix(matrix)
        basis.penalty = None if self.penalty is None else np.pad(self.penalty, (0, extra))
        return basis

    def with_matrix(self, matrix: Floats) -> Basis:
        """Return a copy that holds other columns."""
        basis = copy.copy(self)
        for derived in ("transposed", "single", "_products"):
            vars(basis).pop(derived, None)
        basis.matrix, (basis.rows, basis.size) = matrix, matrix.shape
        return basis

    def pull(self, coefficients: Floats) -> Floats | float:
        """Return the gradient of the penalty at (draws x equations x size) coefficients."""
        if self.penalty is None:
            return 0.0
        return np.asarray(self.among_equations @ coefficients * self.penalty)

    def predict(self, coefficients: Floats) -> Floats:
        """Turn (draws x equations x size) coefficients into (draws x equations x rows)."""
        flat = coefficients.reshape(-1, self.size) @ self.transposed
        return flat.reshape(*coefficients.shape[:-1], self.rows)

    def project(self, values: Floats) -> Floats:
        """Turn (draws x equations x rows) into sums of each column times the values."""
        return (values.reshape(-1, self.rows) @ self.matrix).reshape(*values.shape[:-1], self.size)

    def gram(self, weights: Floats) -> Floats:
        """Return X' diag(w) X for each draw's weights."""
        if len(weights) > 1 and self.rows * self.size**2 <= 2 * _MOST_PRODUCTS:
            products, place = self._products
            return np.take(weights @ products, place, axis=1)
        return np.array([(self.transposed * row) @ self.matrix for row in weights])


class PenalisedBasis(Basis):
    """A free intercept, and columns whose coefficients each have a standard normal prior.

    The columns may repeat each other. `people` is what each row counts against the prior, and
    `states` as for `precision_among`.
    """

    def __init__(self, columns: Floats, people: Floats, states: Sequence[Integers]) -> None:
        self.among_equations = precision_among(states)
        shares = _shares(people)
        centred = columns - np.average(columns, axis=0, weights=shares)
        variances, axes = np.linalg.eigh((centred.T * shares) @ centred)
        varies = variances > 1e-13 * variances.max(initial=0)
        # Data and prior together then give every direction about the same information.
        lengths = np.sqrt(variances[varies] + 1 / (TYPICAL_VARIANCE * (people.sum() or 1)))
        self.matrix = np.column_stack([np.ones(len(people)), centred @ (axes[:, varies] / lengths)])
        self.penalty = np.append(0, 1 / lengths**2)
        self.rows, self.size = self.matrix.shape


def precision_among(states: Sequence[Integers]) -> Floats:
    """Return the prior precision among a multinomial's equations, for which no state is special.

    `states` has each variable's level in each state. Any two levels of a variable differ with the
    variance that a binary model's coefficient has, and so do any two combinations beyond that.
    """
    alike = [np.equal.outer(levels, levels) for levels in states]
    if len(states) > 1:
        alike.append(np.eye(len(states[0]), dtype=bool))
    covariance = np.sum(alike, axis=0) / 2
    against_first = covariance[1:, 1:] - covariance[1:, :1] - covariance[:1, 1:] + covariance[0, 0]
    return np.asarray(np.linalg.inv(against_first))
