"""A well-conditioned basis for a design matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pandas_qba.base import large
from pandas_qba.base.arrays import PARTS, Floats, Integers, evenly_spaced, inner
from pandas_qba.base.memory import require_room_for_matrix

ALIASED = 1e-9
"""A column is aliased if its residual on the earlier ones is below this share of its length."""
_BLOCK = 2**19
"""Bytes handled at a time, so that each pass over them stays in the processor's cache."""
DOUBLE_HOLDS = 3e4
"""How much rounding may be magnified before cross products lose the digits that matter."""
_LEAST_EIGENVALUE = 1e-5
"""Below this, scaled cross products are too nearly singular to replace a QR decomposition."""
_COPIES = 5
"""How often a plain basis holds its design at one time: scaled, weighted, factored and so on."""
_MOST_PRODUCTS = 2**22
TYPICAL_VARIANCE = 0.1
"""Roughly the variance of one person's yes or no, where only its order of size matters."""


def only_rounding(spread: Any, mean: Any) -> Any:
    """Tell whether a column varies only by rounding, and so is constant."""
    return spread <= 1e-14 * np.abs(mean)


def remoteness(values: Floats) -> float:
    """Return a column's standard deviation over the shortest range that holds half its values.

    Outliers make this large. If a fit gives them no weight, the information falls by its square.
    """
    distinct = np.unique(values[evenly_spaced(len(values), 1000)])
    if not (half := len(distinct) // 2):
        return 1.0
    return float(values.std() / (distinct[half:] - distinct[:-half]).min())


class RemoteColumn(NamedTuple):
    """A column whose remote values dwarf the differences among all the others."""

    extreme: float
    remoteness: float
    slope: Floats
    """The contrast of the basis's coefficients that is its slope per standard deviation."""


def standardize(matrix: Floats, intercept: bool = True) -> tuple[Floats, Floats]:
    """Scale the columns, centred if the first is an intercept; also return the map applied."""
    means = matrix.mean(axis=0) if intercept else np.zeros(matrix.shape[1])
    means[0] = 0
    centred = matrix - means
    spreads = np.abs(centred).max(axis=0)
    spreads[only_rounding(spreads, means)] = np.inf
    transform = np.diag(1 / spreads)
    transform[0] -= means / spreads
    centred /= spreads
    return centred, transform


def triangle_of(matrix: Floats) -> Floats:
    """Return the R of a QR decomposition: from the cross products, if they keep enough digits."""
    if len(matrix) >= large.ROWS:
        gram = matrix.T @ matrix
        lengths = np.sqrt(gram.diagonal())
        if lengths.all():
            scaled = gram / lengths / lengths[:, None]
            if np.linalg.eigvalsh(scaled)[0] > _LEAST_EIGENVALUE:
                return np.linalg.cholesky(gram).T
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def independent_columns(standardized: Floats) -> Integers:
    """Find the columns that are not combinations of earlier ones."""
    triangle = triangle_of(standardized)
    found = np.zeros((len(triangle), 0))
    kept = []
    for position, column in enumerate(triangle.T):
        rest = column - found @ (found.T @ column)
        rest -= found @ (found.T @ rest)  # A second pass removes the rounding of the first.
        length = np.sqrt(rest @ rest)
        if length > ALIASED * np.sqrt(column @ column):
            kept.append(position)
            found = np.column_stack([found, rest / length])
    return np.array(kept, dtype=np.intp)


def shares_of(weights: Floats) -> Floats:
    """Scale weights to add up to 1. Empty rows may fill in other draws, so they keep a little."""
    return np.asarray(weights / (weights.sum() or 1) + 1e-6 / len(weights))


class Basis:
    """Columns that span a design and are orthonormal among its people.

    Solvers work here, so the scale and collinearity of covariates cost them nothing.
    """

    penalty: Floats | None = None
    """The precision of a normal prior on each coefficient, if there is one."""
    among_equations: Floats
    """With a penalty, the prior precision among a multinomial's equations."""
    remote: Sequence[RemoteColumn] = ()
    blocked = False
    """Whether it is large, so that `matrix` must be formed each time that it is asked for."""
    bears_rounding = True
    """Whether its predictions are roughly right in single precision."""

    def __init__(self, design: Floats, weights: Floats, intercept: bool = True) -> None:
        require_room_for_matrix(len(design), design.shape[1], _COPIES)
        standardized, scaling = standardize(design, intercept)
        self.kept = independent_columns(standardized)
        columns = standardized[:, self.kept]
        weighted = columns * np.sqrt(shares_of(weights))[:, None]
        whitening = np.linalg.inv(triangle_of(weighted))
        self.matrix: Floats = np.ascontiguousarray(columns @ whitening)
        self.transform: Floats = scaling[:, self.kept] @ whitening
        """From coefficients here to coefficients of the design."""
        self.remote = [
            RemoteColumn(values[np.abs(values).argmax()], far, slope * values.std())
            for values, slope in zip(design.T, self.transform, strict=True)
            if (far := remoteness(values)) > DOUBLE_HOLDS
        ]
        self.rows, self.size = self.matrix.shape

    @cached_property
    def transposed(self) -> Floats:
        return np.ascontiguousarray(self.matrix.T)

    @cached_property
    def _rounded(self) -> Floats:
        return self.transposed.astype(np.float32)

    def _columns_for(self, array: Floats) -> Floats:
        return self._rounded if array.dtype == np.float32 else self.transposed

    @cached_property
    def _products(self) -> tuple[Floats, Integers]:
        first, second = np.triu_indices(self.size)
        place = np.empty((self.size, self.size), dtype=np.intp)
        place[first, second] = place[second, first] = np.arange(len(first))
        return self.matrix[:, first] * self.matrix[:, second], place

    def _without_last_column(self) -> Basis:
        return self.with_matrix(self.matrix[:, :-1].copy())

    def without_last(self) -> Basis:
        """Return a basis for all columns of the design but the last."""
        # The whitening is triangular, so the last column is mixed into no other.
        basis = self._without_last_column()
        basis.kept, basis.transform = self.kept[:-1], self.transform[:-1, :-1]
        basis.penalty = None if self.penalty is None else self.penalty[:-1]
        return basis

    def among(self, people: Floats) -> Basis:
        """Make the columns orthonormal under other weights, each using only those before it."""
        return Basis(self.matrix, people)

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
        """Return a plain basis with another matrix, whose coefficients mean the same."""
        basis = object.__new__(Basis)
        meaning = {"kept", "transform", "penalty", "among_equations", "remote"}
        vars(basis).update({name: part for name, part in vars(self).items() if name in meaning})
        basis.matrix, (basis.rows, basis.size) = matrix, matrix.shape
        return basis

    def remember(self, coefficients: Floats) -> None:
        """Keep a solution as a start for the next fit to this design. Only large designs do.

        It lasts only as long as the design, so that no other result depends on what ran before.
        """

    def recalled(self, equations: int) -> Floats | None:
        """Return any solution that was kept, as coefficients of this basis."""
        return None

    def penalty_gradient(self, coefficients: Floats) -> Floats | float:
        """Return the gradient of the penalty at (draws x equations x size) coefficients."""
        if self.penalty is None:
            return 0.0
        return np.asarray(self.among_equations @ coefficients * self.penalty)

    def predict(self, coefficients: Floats) -> Floats:
        """Turn (draws x equations x size) coefficients into (draws x equations x rows)."""
        flat = self._predict(coefficients.reshape(-1, self.size))
        return flat.reshape(*coefficients.shape[:-1], self.rows)

    def project(self, values: Floats) -> Floats:
        """Turn (draws x equations x rows) into sums of each column times the values."""
        flat = values.reshape(math.prod(values.shape[:-1]), self.rows)
        return self._project(flat).reshape(*values.shape[:-1], self.size)

    def _predict(self, flat: Floats) -> Floats:
        return flat @ self._columns_for(flat)

    def _project(self, flat: Floats) -> Floats:
        # Unlike @, dot lets other threads run however small the product.
        return np.asarray(flat.dot(self._rounded.T if flat.dtype == np.float32 else self.matrix))

    def through(self, flat: Floats, function: Callable[[Floats, slice], Floats]) -> Floats:
        """Project a function of the predictions for (fits x size) coefficients, block by block.

        Like the two methods above, it computes in the precision of its argument.
        """
        columns, found = self._columns_for(flat), np.zeros(flat.shape)
        length = max(512, _BLOCK // (len(flat) * flat.itemsize) // PARTS * PARTS)
        for first in range(0, self.rows, length):
            rows = slice(first, first + length)
            found += inner(function(flat @ columns[:, rows], rows), columns[:, rows])
        return found

    def few_columns(self) -> Iterator[Floats]:
        """Yield the columns as (columns x rows), all at once if they are in memory anyway."""
        yield self.transposed

    def gram(self, weights: Floats) -> Floats:
        """Return X' diag(w) X for each draw's weights."""
        if len(weights) > 1 and self.rows * self.size**2 <= 2 * _MOST_PRODUCTS:
            products, place = self._products
            return np.take(weights @ products, place, axis=1)
        return np.array([(self.transposed * row) @ self.matrix for row in weights])

    def quadratic(self, matrix: Floats) -> Floats:
        """Return x' A x for each row x, where the matrix A is symmetric."""
        return np.asarray(np.einsum("ij,ij->i", self.matrix @ matrix, self.matrix))


def shrunk_axes(covariance: Floats, people: Floats) -> tuple[Floats, Floats]:
    """Return the scaled principal axes of centred columns, and the penalty on each.

    The penalty, which starts with a 0 for the intercept, is a standard normal prior on the columns.
    """
    variances, axes = np.linalg.eigh(covariance)
    varies = variances > 1e-13 * variances.max(initial=0)
    # Data and prior together then give every direction about the same information.
    lengths = np.sqrt(variances[varies] + 1 / (TYPICAL_VARIANCE * (people.sum() or 1)))
    return axes[:, varies] / lengths, np.append(0, 1 / lengths**2)


class PenalisedBasis(Basis):
    """A free intercept, and columns whose coefficients each have a standard normal prior.

    The columns may repeat each other. `people` is what each row counts against the prior, and
    `states` as for `precision_among`.
    """

    def __init__(self, columns: Floats, people: Floats, states: Sequence[Integers]) -> None:
        self.among_equations = precision_among(states)
        shares = shares_of(people)
        means = np.average(columns, axis=0, weights=shares)
        centred = columns - means
        axes, self.penalty = shrunk_axes((centred.T * shares) @ centred, people)
        self.matrix = np.column_stack([np.ones(len(people)), centred @ axes])
        self.transform = np.pad(axes, [(1, 0), (1, 0)])
        self.transform[0] = np.append(1, -means @ axes)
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
