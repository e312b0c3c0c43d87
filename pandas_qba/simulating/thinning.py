"""A few thousand of a large study's people, who stand for all of them in its draws.

Patterns, or whole clusters, are kept with a chance that grows with how unusual they are. Each then
counts for so many *copies* of itself that the study's totals are met (Deville and Särndal 1992,
Journal of the American Statistical Association 87:376).

Deville and Särndal 1992: https://doi.org/10.1080/01621459.1992.10475217
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.base.arrays import Floats, Integers, divide, evenly_spaced
from pandas_qba.base.threads import in_threads
from pandas_qba.simulating.traits import Traits
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.families import Poisson
from pandas_qba.solvers.newton import newton

FEWEST_PATTERNS = 3000
"""The fewest to keep. Draws need only show how the estimate moves, which a few thousand do."""
WORTHWHILE = 1 / 3
"""The largest share of a study that it pays to keep."""
_FEWEST_IN_A_CELL = 500
"""The units that a cell keeps however many cells there are, unless its people split more."""
_NEEDED, _AMPLE = 30, 120
"""Patterns for each coefficient. A model that is fitted to too few adds noise of its own."""
_CHEAP_ROWS = 24_000
"""The corrected rows up to which a try keeps more patterns than are needed."""
_UNITS_PER_TOTAL = 5
"""Raking fewer units than this to each total would leave their copies very uneven."""
_MOST_UNEVEN = 1.5
"""The mean square of the raking factors from which a cell needs more units."""
_AT_ONCE = 2**14
_SLACK = 1e-9
"""The penalty that keeps raking finite where the kept units cannot meet some total."""


class _Cell(NamedTuple):
    """Some units that are thinned together."""

    units: Integers
    totals: Floats
    """The sum of each trait."""
    sizes: Floats
    """What each unit's chance of being kept is in proportion to."""


class Thinning:
    """Chooses the units to keep for some analyses. The arguments are those of `Traits`."""

    def __init__(self, analyses: Sequence[Analysis], influences: Sequence[Floats]) -> None:
        self._data, self._traits = analyses[0].chain.data, Traits(analyses, influences)
        self._finest, self._counts = self._traits.finest, self._traits.counts
        cells = self._traits.kinds.parts() if self._finest.clusters is None else self._finest.arms()
        self._cells = list(map(self._cell, cells))
        self._wanted = self._first_try(analyses)

    def _cell(self, units: Integers) -> _Cell:
        """Size each unit by its influence, and by its Mahalanobis distance from the others."""
        some = units[evenly_spaced(len(units), _AT_ONCE)]
        rooted = self._traits.of(some).T * np.sqrt(self._counts[some] / self._counts[some].sum())
        # The ridge makes a trait that these few lack as unusual as one that a single one has.
        gram = rooted @ rooted.T
        scales = np.where(gram.diagonal() > 0, gram.diagonal(), 1)
        whitening = np.linalg.inv(np.linalg.cholesky(gram + np.diag(scales / len(some))))

        def summed_up(part: Integers) -> tuple[Floats, Floats]:
            traits = self._traits.of(part).T
            return traits @ self._counts[part], np.square(whitening @ traits).sum(axis=0)

        parts = np.array_split(units, 1 + len(units) // _AT_ONCE)
        totals, distances = zip(*in_threads(summed_up, parts), strict=True)
        counts = self._counts[units]
        influences = np.square(self._traits.influences[units]).sum(axis=1)
        squares = (divide(each, counts @ each) for each in (np.hstack(distances), influences))
        return _Cell(units, np.sum(totals, axis=0), counts * np.sqrt(sum(squares)))

    def _first_try(self, analyses: Sequence[Analysis]) -> Floats:
        """Return how many units each cell should keep at first."""
        cells, patterns = self._cells, len(self._finest.counts)
        rows = np.sum(list(map(self._traits.rows_made, {a.pipeline for a in analyses})), axis=0)
        coefficients = max(max(a.pipeline.coefficients, a.fit.coefficients) for a in analyses)
        ample = min(_AMPLE * coefficients, _CHEAP_ROWS / rows.mean(), WORTHWHILE * patterns)
        wanted = max(FEWEST_PATTERNS, _NEEDED * coefficients, ample)
        units = wanted * min(len(self._counts) / patterns, 1)
        each = np.full(len(cells), max(units // len(cells), _FEWEST_IN_A_CELL), float)
        if self._finest.clusters is None:
            # People whom corrections split over many rows cost more, so fewer of them are kept.
            costs = np.array([rows[cell.units].mean() for cell in cells])
            each *= np.sqrt(np.maximum(costs, 1).min() / np.maximum(costs, 1))
        return np.asarray(np.maximum(each, _UNITS_PER_TOTAL * len(cells[0].totals)))

    def tries(self, generator: np.random.Generator) -> Iterator[Iterator[Floats]]:
        """Keep more and more units, for as long as that pays.

        Each try yields any number of independent choices, as the copies of each record.
        """

        def choices(wanted: Floats) -> Iterator[Floats]:
            while True:
                copies = np.zeros(len(self._counts))
                for cell, number in zip(self._cells, wanted, strict=True):
                    copies[cell.units] = self._copies(cell, number, generator)
                yield self._data.copies_of_records(self._finest, copies)

        wanted, sizes = self._wanted, np.array([len(cell.units) for cell in self._cells])
        while np.minimum(sizes, wanted).sum() <= WORTHWHILE * sizes.sum():
            yield choices(wanted)
            wanted = 2 * wanted

    def _copies(self, cell: _Cell, wanted: float, generator: np.random.Generator) -> Floats:
        """Keep about so many units of a cell, and rake them to its totals. The others get 0."""
        if len(cell.units) <= wanted:
            return np.ones(len(cell.units))
        chances = _chances(cell.sizes, wanted)
        # Equal steps through the sorted patterns spread the kept ones evenly over them.
        passed = np.floor(np.cumsum(np.append(generator.random(), chances)))
        kept = np.flatnonzero(np.diff(passed))
        stood_for = self._counts[cell.units[kept]] / chances[kept]
        basis = Basis(self._traits.of(cell.units[kept]), stood_for)
        # Raking is a Poisson regression whose sufficient statistic is the totals.
        family = Poisson((cell.totals @ basis.transform)[None], stood_for[None])
        fit = newton(basis, family, np.zeros((1, 1, basis.size)), _SLACK * cell.totals[0])
        factors = np.exp(basis.predict(fit.coefficients)[0, 0])
        if not (fit.converged[0] and np.average(factors**2, weights=stood_for) < _MOST_UNEVEN):
            return self._copies(cell, 2 * wanted, generator)
        copies = np.zeros(len(cell.units))
        copies[kept] = factors / chances[kept]
        return copies


def _chances(sizes: Floats, wanted: float) -> Floats:
    """Return chances in proportion to the sizes, of at most 1, that add up to about `wanted`."""
    chances = sizes * wanted / sizes.sum()
    while (is_certain := chances >= 1).any() and np.minimum(chances, 1).sum() < wanted - 1:
        chances = chances * (wanted - is_certain.sum()) / chances[~is_certain].sum()
    return np.asarray(np.minimum(chances, 1))
