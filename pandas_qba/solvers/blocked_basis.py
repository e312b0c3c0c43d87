"""A well-conditioned basis for a design that is held in blocks. Its matrix is never formed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pandas_qba.base import large
from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.grouping import Grouping
from pandas_qba.solvers.basis import ALIASED, Basis, precision_among, shares_of, shrunk_axes
from pandas_qba.solvers.blocks import BlockedDesign

_SUSPECT = 1e-9
"""Cross products cannot resolve a residual below this share of a column's squared length."""
_AT_ONCE, _MOST_ENTRIES = 8, 2**22
SINGLE_HOLDS = 1e2
"""How much the rounding of single precision may be magnified."""


class Whitening(NamedTuple):
    """What makes a design's columns orthonormal among some people."""

    kept: Integers
    centring: Floats
    """From coefficients of the centred columns to those of the design."""
    matrix: Floats
    """From coefficients of the orthonormal columns to those of the centred ones."""
    magnifies: float
    """How much it, or any remote values, may magnify errors in the stored columns."""


def _centred(design: BlockedDesign, grams: Floats) -> tuple[BlockedDesign, Floats]:
    """Subtract each column's mean; also return the map back to the design's coefficients."""
    means = (grams[:, :1] @ design.maps).sum(axis=0)[0] / grams[:, 0, 0].sum()
    centring = np.eye(design.size)
    centring[0, 1:] = -means[1:]
    return design.with_maps(design.maps @ centring), centring


def whiten(design: BlockedDesign, weights: Floats) -> Whitening | None:
    """Work from the cross products. Return None if some columns are too nearly collinear for that.

    A column that seems to follow from earlier ones is dropped only if it does so in every row.
    """
    grams = design.stored_grams(weights)
    design, centring = _centred(design, grams)
    gram, stored_lengths = design.gram(grams), np.sqrt(np.einsum("rii->ri", grams))
    # The length that a column would have if nothing cancelled, which sets its rounding error.
    lengths = np.linalg.norm(np.einsum("ri,rij->rj", stored_lengths, np.abs(design.maps)), axis=0)
    # A Cholesky decomposition that skips the columns which seem aliased.
    triangle, independent = np.zeros_like(gram), np.zeros(design.size, dtype=bool)
    for at in range(design.size):
        rest = gram[at, at:] - triangle[:at, at] @ triangle[:at, at:]
        if rest[0] > _SUSPECT * lengths[at] ** 2:
            triangle[at, at:], independent[at] = rest / np.sqrt(rest[0]), True
    kept, suspects = np.flatnonzero(independent), np.flatnonzero(~independent)
    matrix = np.zeros((design.size, len(kept)))
    matrix[kept] = scipy.linalg.solve_triangular(triangle[np.ix_(kept, kept)], np.eye(len(kept)))

    # Regress each skipped column on the earlier ones, refine once, and check every residual.
    for first in range(0, len(suspects), _AT_ONCE):
        some = suspects[first : first + _AT_ONCE]
        earlier = kept < some[:, None]
        combinations = np.eye(design.size)[some] - triangle[kept][:, some].T @ matrix.T
        left = design.project(design.predict(combinations) * weights)
        combinations -= (left @ matrix * earlier) @ matrix.T
        largest = np.abs(design.predict(combinations) * (weights > 0)).max(axis=1)
        if (largest > ALIASED * np.abs(design.maps[..., some]).sum(axis=1).max(axis=0)).any():
            return None
    magnifies = float(np.linalg.norm(lengths[:, None] * matrix, 2))
    return Whitening(kept, centring, matrix, max(magnifies, design.remoteness))


class BlockedBasis(Basis):
    """A `Basis` whose whitening is part of the design's maps."""

    blocked = True

    def __init__(self, design: BlockedDesign, whitening: Whitening) -> None:
        self._plain, self._whitening = design, whitening.matrix
        self._design = design.with_maps(design.maps @ whitening.centring @ whitening.matrix)
        self.kept, self.transform = whitening.kept, whitening.centring @ whitening.matrix
        self.rows, self.size = design.rows, self._design.size
        self.bears_rounding = whitening.magnifies <= SINGLE_HOLDS
        self._taken: Grouping | None = None
        """The design's row for each of this one's, unless they are the same."""

    @classmethod
    def penalised(
        cls, design: BlockedDesign, people: Floats, states: Sequence[Integers]
    ) -> BlockedBasis:
        """Return the blocked counterpart of a `PenalisedBasis`."""
        grams = design.stored_grams(shares_of(people))
        centred, centring = _centred(design, grams)
        axes, penalty = shrunk_axes(centred.gram(grams)[1:, 1:], people)
        matrix = scipy.linalg.block_diag(1.0, axes)
        basis = cls(design, Whitening(np.arange(design.size), centring, matrix, 1.0))
        basis.penalty, basis.among_equations = penalty, precision_among(states)
        return basis

    @property
    def matrix(self) -> Floats:  # type: ignore[override]
        """The plain matrix, for the few methods that cannot do without it."""
        return self._design.take(self._index)

    @property
    def _index(self) -> Integers:
        return np.arange(self.rows) if self._taken is None else self._taken.index

    @cached_property
    def _single(self) -> BlockedDesign:
        return self._design.in_single_precision()

    def _in(self, array: Floats) -> BlockedDesign:
        return self._single if array.dtype == np.float32 else self._design

    def _copy(self) -> BlockedBasis:
        basis = copy.copy(self)
        for derived in ("transposed", "_single"):
            vars(basis).pop(derived, None)
        return basis

    def _with_columns(self, combinations: Floats) -> BlockedBasis:
        basis = self._copy()
        basis._design = self._design.with_maps(self._design.maps @ combinations)
        basis._whitening, basis.size = self._whitening @ combinations, combinations.shape[1]
        return basis

    def _without_last_column(self) -> Basis:
        return self._with_columns(np.eye(self.size)[:, :-1])

    def among(self, people: Floats) -> Basis:
        triangle = np.linalg.cholesky(self.gram(shares_of(people)[None])[0]).T
        return self._with_columns(np.linalg.inv(triangle))

    def take(self, rows: Integers) -> Basis:
        index = self._index[rows]
        entries = len(index) * self.size
        if entries < large.ENTRIES or 8 * entries <= self._design.bytes / 3:
            return self.with_matrix(self._design.take(index))
        basis = self._copy()
        basis.rows, basis._taken = len(index), Grouping(index, self._design.rows)
        if np.array_equal(index, np.arange(self._design.rows)):
            basis._taken = None
        return basis

    def _own(self, values: Floats) -> Floats:
        return values if self._taken is None else self._taken.spread(values)

    def _stored(self, values: Floats) -> Floats:
        return values if self._taken is None else self._taken.sum(values)

    def _predict(self, flat: Floats) -> Floats:
        return self._own(self._in(flat).predict(flat))

    def _project(self, flat: Floats) -> Floats:
        flat = self._stored(flat)
        return self._in(flat).project(flat)

    def through(self, flat: Floats, function: Callable[[Floats, slice], Floats]) -> Floats:
        if self._taken is not None:
            return self._project(function(self._predict(flat), slice(None)))
        return self._in(flat).through(flat, function)

    def few_columns(self) -> Iterator[Floats]:
        at_once = min(max(_MOST_ENTRIES // self.rows, 1), _AT_ONCE)
        for first in range(0, self.size, at_once):
            yield self.predict(np.eye(self.size)[first : first + at_once])

    def gram(self, weights: Floats) -> Floats:
        design = self._design
        return np.array([design.gram(design.stored_grams(row)) for row in self._stored(weights)])

    def quadratic(self, matrix: Floats) -> Floats:
        return self._own(self._design.quadratic(matrix))

    def remember(self, coefficients: Floats) -> None:
        self._plain.last_fit = coefficients @ self._whitening.T

    def recalled(self, equations: int) -> Floats | None:
        centred = self._plain.last_fit
        if centred is None or centred.shape[1] != equations:
            return None
        return np.asarray(np.linalg.lstsq(self._whitening, centred[0].T, rcond=None)[0].T[None])
