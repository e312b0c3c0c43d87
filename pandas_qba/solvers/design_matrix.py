"""An intercept and some columns: as a plain matrix if they are few, and otherwise in blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pandas_qba.base import large
from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.grouping import Grouping
from pandas_qba.solvers.basis import (
    DOUBLE_HOLDS,
    Basis,
    PenalisedBasis,
    independent_columns,
    shares_of,
    standardize,
)
from pandas_qba.solvers.blocked_basis import (
    SINGLE_HOLDS,
    BlockedBasis,
    Whitening,
    whiten,
)
from pandas_qba.solvers.blocks import BlockedDesign
from pandas_qba.solvers.columns import Column, joined


class DesignMatrix:
    """The columns of a model, after its intercept. The rows may be `copies` of the same people."""

    def __init__(self, columns: Sequence[Column], rows: int, copies: int = 1) -> None:
        self.columns, self.rows, self._copies = list(columns), rows, copies
        self.size = 1 + len(self.columns)
        self.is_large = rows * self.size >= large.ENTRIES
        self._blocked: dict[type[Any], BlockedDesign] = {}

    def plain(self) -> Floats:
        """Return the (rows x size) matrix."""
        return joined([Column(np.ones(self.rows)), *self.columns], self.rows)

    def within(self, strata: Grouping) -> DesignMatrix:
        """Take from each column what the strata's own baselines absorb."""
        if strata.size == 1:
            return self
        return DesignMatrix([c.within(strata) for c in self.columns], self.rows, self._copies)

    def _in_blocks(self, dtype: type[Any]) -> BlockedDesign:
        if dtype not in self._blocked:
            self._blocked = {}  # The other precision did not serve.
            self._blocked[dtype] = BlockedDesign(self.columns, self.rows, self._copies, dtype)
        return self._blocked[dtype]

    def _whitened(self, weights: Floats, precise: bool) -> tuple[BlockedDesign, Whitening] | None:
        """Hold a large design in the least precision that its collinearity allows.

        Return None if not even double precision will do: that needs the plain matrix and its QR.
        """
        if not self.is_large:
            return None
        for dtype, holds in ((np.float32, SINGLE_HOLDS), (np.float64, DOUBLE_HOLDS)):
            if dtype is np.float32 and (precise or np.float64 in self._blocked):
                continue
            whitening = whiten(self._in_blocks(dtype), weights)
            if whitening is not None and whitening.magnifies <= holds:
                return self._in_blocks(dtype), whitening
        self._blocked = {}
        return None

    def basis(self, weights: Floats, precise: bool = False) -> Basis:
        """Return columns with the same span that are orthonormal under some weights.

        A large design is rounded to single precision, unless it must be `precise`. In least
        squares, the rounding of a huge effect could swamp the one of interest.
        """
        found = self._whitened(shares_of(weights), precise)
        return Basis(self.plain(), weights) if found is None else BlockedBasis(*found)

    def penalised_basis(self, people: Floats, states: Sequence[Integers] | None = None) -> Basis:
        """Return a basis in which each column's coefficient has a standard normal prior.

        `states` is as for `precision_among`. By default the model has one equation.
        """
        states = [np.arange(2)] if states is None else states
        if self.is_large:
            return BlockedBasis.penalised(self._in_blocks(np.float32), people, states)
        return PenalisedBasis(joined(self.columns, self.rows), people, states)

    def independent(self, among: Mask | None = None) -> Integers:
        """Find the columns that are not combinations of earlier ones, among some rows."""
        among = np.ones(self.rows, dtype=bool) if among is None else among
        if among.any() and (found := self._whitened(among / among.sum(), precise=False)):
            return found[1].kept
        return independent_columns(standardize(self.plain())[0][among])

    def spans_all_rows(self, informed: Mask, needed: Mask) -> bool:
        """Tell whether a fit to the informed rows settles the prediction for all that need one."""
        if not (needed & ~informed).any():
            return True
        known = len(self.independent(informed))
        return known == self.size or known == len(self.independent(needed | informed))
