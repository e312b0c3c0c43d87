"""A large design, held as few columns from which all of its own follow.

The rows fall into a few *runs*, such as the exposed and the unexposed. Within a run, the design is
the *stored* columns times a small matrix, the run's *map*. So a product with a binary exposure is
never stored, since it is a multiple of its covariate in each run. Nor are the further copies of
split rows, which differ only in their maps. A factor with many levels is stored as its codes.
"""

from __future__ import annotations

import copy
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy

from pandas_qba.base.arrays import PARTS, Floats, Integers, inner
from pandas_qba.base.memory import require_room_for_matrix
from pandas_qba.base.threads import in_threads
from pandas_qba.solvers.basis import only_rounding, remoteness
from pandas_qba.solvers.columns import Column, Lookup

Result = TypeVar("Result")

_MOST_RUNS = 16
MANY_LEVELS = 32
_ENTRIES, _LONGEST = 2**19, 2**14
"""The most entries and rows of a block, which should stay in the processor's cache."""
_BLOCKS_PER_TASK = 8
_WORTH_THREADS = 8
"""Fewer tasks are done sooner in one thread, since each call of joblib costs about 10 ms."""


class _NotCopiesError(Exception):
    """A column differs between the copies of split rows, and also within them."""


class _Affine(NamedTuple):
    """Some values as `constant` for each run, plus `slopes` times a few stored columns."""

    constant: Floats
    places: Integers
    slopes: Floats
    remoteness: float = 1.0


class _Block(NamedTuple):
    """Some rows of one run, and where they are stored."""

    rows: slice
    stored: slice
    run: int
    indicators: Any
    """The levels of any factors, as a sparse (rows x levels) matrix."""


class BlockedDesign:
    """An intercept and some columns, whose rows may list the same people in several `copies`.

    Coefficients and sums are those of the columns that `maps` give, as (runs x stored x columns).
    """

    def __init__(self, columns: Sequence[Column], rows: int, copies: int, dtype: type[Any]) -> None:
        self.rows = rows
        self.last_fit: Floats | None = None
        """Where a fit to this design ended, for the next to start from."""
        try:
            self._store(columns, copies if copies <= _MOST_RUNS else 1, dtype)
        except _NotCopiesError:
            self._store(columns, 1, dtype)

    def _store(self, columns: Sequence[Column], copies: int, dtype: type[Any]) -> None:
        """Fill the stored columns and the maps."""
        self._length = self.rows // copies
        self._starts, multipliers = _runs(columns, self.rows, self._length)
        # A product that does not follow the runs must be multiplied out.
        columns = [c if c.by is None or c.by in multipliers else Column(c.values) for c in columns]
        sources = {id(column.source): column for column in columns}
        factors = self._factors([column.source for column in sources.values()])
        dense = [
            column
            for column in sources.values()
            if not (isinstance(column.source, Lookup) and column.source.codes in factors)
        ]
        self._dense = np.empty((len(dense) + 1, self._length), dtype)
        self._dense[0] = 1
        held = list(in_threads(lambda at: self._hold(dense[at], at + 1), range(len(dense))))
        parts = dict(zip((id(column.source) for column in dense), self._packed(held), strict=True))
        self.remoteness = max((part.remoteness for part in held), default=1.0)

        # The levels of the factors count as further stored columns, after the dense ones.
        width, first_level = len(self._dense), {}
        self._levels = np.empty((self._length, len(factors)), np.int32)
        for place, (codes, (found, levels)) in enumerate(factors.items()):
            self._levels[:, place] = found.astype(np.int32) + width - len(self._dense)
            first_level[codes], width = width, width + levels

        self.maps: Floats = np.zeros((len(self._starts), width, 1 + len(columns)))
        self.maps[:, 0, 0] = 1
        for position, column in enumerate(columns, 1):
            if isinstance(source := column.source, Lookup) and source.codes in factors:
                places = first_level[source.codes] + np.arange(len(source.table))
                part = _Affine(np.zeros(1), places, source.table)
            else:
                part = parts[id(source)]
            self.maps[:, 0, position] = part.constant - column.origin
            self.maps[:, part.places, position] = part.slopes
            by = np.ones(1) if column.by is None else multipliers[column.by][self._starts]
            self.maps[:, :, position] *= column.scale * by[:, None]
        self._blocks = list(self._cut(width))

    def _factors(self, sources: Sequence[Any]) -> dict[Any, tuple[Integers, int]]:
        """Find the factors with many columns, each with its codes and its number of levels."""
        lookups = [source for source in sources if isinstance(source, Lookup)]
        widths = Counter(lookup.codes for lookup in lookups)
        levels = {lookup.codes: len(lookup.table) for lookup in lookups}
        return {
            codes: (self._one_copy(codes()), levels[codes])
            for codes, width in widths.items()
            if width >= MANY_LEVELS and levels[codes] <= 2 * width
        }

    def _one_copy(self, values: Any) -> Any:
        copies = values.reshape(-1, self._length)
        if not (copies[1:] == copies[0]).all():
            raise _NotCopiesError
        return copies[0]

    def _hold(self, column: Column, place: int) -> _Affine:
        """Store a source centred and scaled, unless the maps alone can give it."""
        values, nothing = column.raw(), np.zeros(0, np.intp)
        at_starts, changes = values[self._starts], values[1:] != values[:-1]
        changes_between_runs = changes[self._starts[1:] - 1]
        if np.count_nonzero(changes) == np.count_nonzero(changes_between_runs):
            return _Affine(at_starts, nothing, np.zeros(0))
        values = self._one_copy(values)
        mean = values.mean()
        spread = max(values.max() - mean, mean - values.min())
        if only_rounding(spread, mean):
            return _Affine(np.array([mean]), nothing, np.zeros(0))
        np.multiply(values - mean, 1 / spread, out=self._dense[place], casting="same_kind")
        return _Affine(np.array([mean]), np.array([place]), np.array([spread]), remoteness(values))

    def _packed(self, parts: list[_Affine]) -> list[_Affine]:
        """Move the stored columns together, over the places of those that needed no storing."""
        used, packed = 1, []
        for part in parts:
            if len(part.places):
                if part.places[0] != used:
                    self._dense[used] = self._dense[part.places[0]]
                part, used = part._replace(places=np.array([used])), used + 1
            packed.append(part)
        self._dense = self._dense[:used]
        return packed

    def _cut(self, width: int) -> Iterator[_Block]:
        longest = min(max(_ENTRIES // len(self._dense), 2048), _LONGEST) // PARTS * PARTS
        for run, (start, end) in enumerate(itertools.pairwise([*self._starts.tolist(), self.rows])):
            for first in range(start, end, longest):
                size, offset = min(longest, end - first), first % self._length
                stored = slice(offset, offset + size)
                indicators = self._indicators(stored, width)
                yield _Block(slice(first, first + size), stored, run, indicators)

    def _indicators(self, stored: slice | Integers, width: int) -> Any:
        levels = self._levels[stored]
        if not levels.size:
            return None
        ends = np.arange(len(levels) + 1, dtype=np.int32) * levels.shape[1]
        entries = np.ones(levels.size, np.float32), levels.ravel(), ends
        return scipy.sparse.csr_array(entries, shape=(len(levels), width - len(self._dense)))

    @property
    def size(self) -> int:
        """The number of columns."""
        return int(self.maps.shape[2])

    @property
    def bytes(self) -> int:
        """The memory that the stored columns take."""
        return self._dense.nbytes + self._levels.nbytes

    def with_maps(self, maps: Floats) -> BlockedDesign:
        """Return other combinations of the same stored columns."""
        design = copy.copy(self)
        design.maps = maps
        return design

    def in_single_precision(self) -> BlockedDesign:
        """Round the stored columns, unless they are so already."""
        design = copy.copy(self)
        design._dense = self._dense.astype(np.float32, copy=False)
        return design

    def _each(self, work: Callable[[_Block, Floats], Result], dtype: Any) -> Iterator[Result]:
        """Apply a function to each block and its (stored x rows) columns, in some precision."""

        def task(blocks: list[_Block]) -> list[Result]:
            return [work(b, self._dense[:, b.stored].astype(dtype, copy=False)) for b in blocks]

        firsts = range(0, len(self._blocks), _BLOCKS_PER_TASK)
        tasks = [self._blocks[first : first + _BLOCKS_PER_TASK] for first in firsts]
        done = map(task, tasks) if len(tasks) < _WORTH_THREADS else in_threads(task, tasks)
        return itertools.chain.from_iterable(done)

    def _by_run(self, work: Callable[[_Block, Floats], Floats], dtype: Any) -> Floats:
        """Add up a function of the blocks within each run, always in the same order."""
        totals: list[Any] = [np.float64(0)] * len(self.maps)
        for block, part in zip(self._blocks, self._each(work, dtype), strict=True):
            totals[block.run] = totals[block.run] + part.astype(float, copy=False)
        return np.array(totals)

    def _local(self, coefficients: Floats) -> Floats:
        """Turn (draws x columns) coefficients into (runs x draws x stored) ones."""
        return (coefficients @ self.maps.swapaxes(1, 2)).astype(coefficients.dtype, copy=False)

    def predict(self, coefficients: Floats) -> Floats:
        """Turn (draws x columns) coefficients into (draws x rows), in their precision."""
        local = self._local(coefficients)
        found = np.empty((len(coefficients), self.rows), coefficients.dtype)

        def fill(block: _Block, dense: Floats) -> None:
            found[:, block.rows] = _times(local[block.run], dense, block.indicators)

        list(self._each(fill, found.dtype))
        return found

    def project(self, values: Floats) -> Floats:
        """Turn (draws x rows) into sums of each column times the values, in their precision."""
        sums = self._by_run(lambda b, d: _sums(values[:, b.rows], d, b.indicators), values.dtype)
        return np.asarray((sums @ self.maps).sum(axis=0))

    def through(self, coefficients: Floats, function: Callable[[Floats, slice], Floats]) -> Floats:
        """Project a function of the predictions, a block of rows at a time."""
        local = self._local(coefficients)

        def work(block: _Block, dense: Floats) -> Floats:
            predictor = _times(local[block.run], dense, block.indicators)
            return _sums(function(predictor, block.rows), dense, block.indicators)

        return np.asarray((self._by_run(work, local.dtype) @ self.maps).sum(axis=0))

    def stored_grams(self, weights: Floats) -> Floats:
        """Return each run's weighted cross products of the stored columns."""

        def work(block: _Block, dense: Floats) -> Floats:
            own, indicators = weights[block.rows], block.indicators
            if indicators is None and own.min() >= 0:
                rooted = dense * np.sqrt(own)
                return np.asarray(rooted @ rooted.T)  # BLAS then computes only one triangle.
            upper = _sums(dense * own, dense, indicators)
            if indicators is None:
                return upper
            among_levels = (indicators.T @ indicators.multiply(own[:, None])).toarray()
            return np.vstack([upper, np.hstack([upper[:, len(dense) :].T, among_levels])])

        return self._by_run(work, self._dense.dtype)

    def gram(self, stored_grams: Floats) -> Floats:
        """Turn the result of `stored_grams` into the cross products of the design's columns."""
        return np.asarray((self.maps.swapaxes(1, 2) @ stored_grams @ self.maps).sum(axis=0))

    def quadratic(self, matrix: Floats) -> Floats:
        """Return x' A x for each row x, where the matrix A is symmetric."""
        local = self.maps @ matrix @ self.maps.swapaxes(1, 2)

        def work(block: _Block, dense: Floats) -> Floats:
            own, size = local[block.run], len(dense)
            found = np.einsum("ij,ij->j", own[:size, :size] @ dense, dense)
            if block.indicators is not None:
                found += 2 * np.einsum("ji,ij->j", block.indicators @ own[size:, :size], dense)
                levels = size + self._levels[block.stored]
                found += own[levels[:, :, None], levels[:, None, :]].sum(axis=(1, 2))
            return np.asarray(found)

        return np.concatenate(list(self._each(work, float)))

    def take(self, rows: Integers) -> Floats:
        """Return some rows as a plain matrix."""
        require_room_for_matrix(len(rows), self.size)
        found = np.empty((len(rows), self.size))
        runs = np.searchsorted(self._starts, rows, side="right") - 1
        for run, map_ in enumerate(self.maps):
            own = np.flatnonzero(runs == run)
            for first in range(0, len(own), _LONGEST):
                some = own[first : first + _LONGEST]
                stored = rows[some] % self._length
                indicators = self._indicators(stored, len(map_))
                found[some] = _times(map_.T, self._dense[:, stored], indicators).T
        return found


def _runs(
    columns: Sequence[Column], rows: int, length: int
) -> tuple[Integers, dict[Column, Floats]]:
    """Return where each run starts, and the values of the multipliers that are constant in runs."""
    starts, multipliers = np.arange(0, rows, length), {}
    for by in dict.fromkeys(column.by for column in columns if column.by is not None):
        values = by.values()
        changes = 1 + np.flatnonzero(values[1:] != values[:-1])
        if len(changes) < _MOST_RUNS and len(more := np.union1d(starts, changes)) <= _MOST_RUNS:
            starts, multipliers[by] = more, values
    return starts, multipliers


def _times(coefficients: Floats, dense: Floats, indicators: Any) -> Floats:
    found = coefficients[:, : len(dense)] @ dense
    if indicators is not None:
        found += (indicators @ coefficients[:, len(dense) :].T).T
    return found


def _sums(values: Floats, dense: Floats, indicators: Any) -> Floats:
    found = inner(values, dense)
    return found if indicators is None else np.hstack([found, values @ indicators])
