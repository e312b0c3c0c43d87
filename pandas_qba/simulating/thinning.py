"""A few thousand of a large study's people, who stand for all of them in its draws.

A *unit* is a pattern, or else a whole cluster or matched set. Units are kept with a chance that
grows with how unusual they are. Each then counts for so many *copies* of itself that the study's
totals are met (Deville and Särndal 1992, Journal of the American Statistical Association 87:376).

Deville and Särndal 1992: https://doi.org/10.1080/01621459.1992.10475217
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.base.arrays import Floats, Integers, divide, evenly_spaced
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.threads import in_threads
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.measurement_error.statements import MeasurementError
from pandas_qba.corrections.misclassification.validated import InternalValidation
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.blocks import MANY_LEVELS
from pandas_qba.solvers.families import Poisson
from pandas_qba.solvers.newton import newton
from pandas_qba.working_models.method import margin_in_subgroups

FEWEST_PATTERNS = 3000
_CHEAP_ROWS = 24_000
"""The first try keeps more patterns than that, if they make no more corrected rows than this."""
WORTHWHILE = 1 / 3
"""The largest share of a study that it pays to keep."""
_FEWEST_IN_A_CELL = 500
_PATTERNS_PER_COEFFICIENT = 30
"""A model that is fitted to fewer would add noise of its own to the random error."""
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
    """The units of one study, as several analyses see them.

    `influences` says how the estimate of each analysis moves with each of its `Fit.unit_totals`.
    """

    def __init__(self, analyses: Sequence[Analysis], influences: Sequence[Floats]) -> None:
        self._data = data = analyses[0].chain.data
        chains = {each.pipeline.patterns: each.chain for each in analyses}
        self._finest = finest = data.patterns_within(list(chains))
        records = finest.records[Grouping(finest.of_record, len(finest.counts)).members]
        self._own = {patterns: patterns.by_record(len(data.frame))[records] for patterns in chains}
        """Each analysis's pattern for each of the finest, or -1."""
        keys = (key for each in chains.items() for key in self._kinds_in(*each))
        self._kinds = Grouping.of(keys, len(records))
        self._scales = {
            name: (numbers.mean(), numbers.std() or 1)
            for patterns in chains
            for name, variable in patterns.rows.variables.items()
            if (numbers := _measurements(variable)) is not None
        }
        self._coefficients = max(max(a.pipeline.coefficients, a.fit.coefficients) for a in analyses)
        self._with_error = {
            c
            for chain in chains.values()
            for step in chain.having(MeasurementError)
            for c in step.columns
        }
        self._rows = np.sum(
            list(map(self._rows_made, dict.fromkeys(a.pipeline for a in analyses))), axis=0
        )
        """How many corrected rows each of the finest patterns makes."""
        self._counts = finest.counts if finest.clusters is None else finest.cluster_copies
        self._influences = np.column_stack(list(map(self._of_units, analyses, influences)))
        cells = self._kinds.parts() if finest.clusters is None else finest.arms()
        self._cells = list(map(self._cell, cells))

    def _kinds_in(self, patterns: Patterns, chain: Chain) -> Iterator[tuple[Integers, int]]:
        """Yield the codes of exposure, outcome, subgroup, and of being validated or incomplete."""
        rows, own = patterns.rows, self._own[patterns]
        levels = {*margin_in_subgroups(Stage.of(patterns), [])}
        levels |= {c for step in chain.having(InternalValidation) for c in step.further_columns}
        yield 1 * (own < 0), 2
        for name, variable in rows.variables.items():
            if name in levels:
                yield rows.codes[name][own], variable.size
            elif variable.complete is not None:
                yield 1 * rows.lacking([name])[own], 2

    def _rows_made(self, pipeline: Pipeline) -> Integers:
        patterns, rows = pipeline.patterns, pipeline.stages[-1].rows
        return np.bincount(rows.pattern, minlength=len(patterns.counts) + 1)[self._own[patterns]]

    def _of_units(self, analysis: Analysis, influence: Floats) -> Floats:
        """Give each unit an analysis's influence, as a multiple of its usual size."""
        patterns, finest = analysis.pipeline.patterns, self._finest
        if finest.clusters is None:
            found = np.append(influence, 0)[self._own[patterns]]
        else:
            found = np.zeros(len(self._counts))
            found[np.isin(finest.cluster_codes, patterns.cluster_codes)] = influence
        return divide(found, np.sqrt(np.average(found**2, weights=self._counts)))

    def _as_numbers(self, variable: Variable, codes: Integers) -> list[Floats]:
        """Return a measurement and its square, or the indicators of a few levels."""
        if (numbers := _measurements(variable)) is not None:
            centre, spread = self._scales[variable.name]
            # Those who lack it are a kind of their own, and any one value serves for them.
            values = (numbers.take(codes, mode="clip") - centre) / spread
            return [values, values**2]
        return [
            1.0 * (codes == code)
            for code in range(1, variable.size * (variable.size <= MANY_LEVELS))
        ]

    def _of_patterns(self, some: Integers) -> Floats:
        """Return the (patterns x traits) weight of a person, and its product with each column."""
        columns: dict[Hashable, list[Floats]] = {}
        for patterns, own in self._own.items():
            rows = patterns.rows.take(
                own[some], [c for c in patterns.rows.codes if c not in columns]
            )
            columns |= {c: self._as_numbers(rows.variables[c], rows.codes[c]) for c in rows.codes}
        # A correction for error in a column rests on its covariances with the others.
        slopes = [each[0] for each in columns.values() if each]
        with_error = (each[0] for name, each in columns.items() if name in self._with_error)
        products = (own * other for own in with_error for other in slopes)
        traits = np.array([np.ones(len(some)), *itertools.chain(*columns.values(), products)])
        weights = self._finest.weights
        return (traits if weights is None else traits * weights[some]).T

    def _traits(self, units: Integers) -> Floats:
        """Return the (units x traits) values whose totals must be kept. The first is 1."""
        if self._finest.clusters is None:
            traits = self._of_patterns(units)
        else:
            people = self._finest.clusters[units]
            held = np.unique(people.indices)
            of_kinds = Grouping(self._kinds.index[held], self._kinds.size).parts()
            traits = np.hstack([people[:, held[k]] @ self._of_patterns(held[k]) for k in of_kinds])
        influences = self._influences[units]
        return np.vstack([np.ones(len(units)), traits.T, influences.T, influences.T**2]).T

    def _cell(self, units: Integers) -> _Cell:
        """Size each unit by its influence, and by its Mahalanobis distance from the others."""
        some = units[evenly_spaced(len(units), _AT_ONCE)]
        rooted = self._traits(some).T * np.sqrt(self._counts[some] / self._counts[some].sum())
        # The ridge makes a trait that these few lack as unusual as one that a single one has.
        gram = rooted @ rooted.T
        scales = np.where(gram.diagonal() > 0, gram.diagonal(), 1)
        whitening = np.linalg.inv(np.linalg.cholesky(gram + np.diag(scales / len(some))))

        def summed_up(part: Integers) -> tuple[Floats, Floats]:
            traits = self._traits(part).T
            return traits @ self._counts[part], np.square(whitening @ traits).sum(axis=0)

        parts = np.array_split(units, 1 + len(units) // _AT_ONCE)
        totals, distances = zip(*in_threads(summed_up, parts), strict=True)
        counts, influences = self._counts[units], np.square(self._influences[units]).sum(axis=1)
        squares = (divide(each, counts @ each) for each in (np.hstack(distances), influences))
        return _Cell(units, np.sum(totals, axis=0), counts * np.sqrt(sum(squares)))

    def _first_try(self) -> Floats:
        """Return how many units each cell should keep at first."""
        cells, patterns = self._cells, len(self._finest.counts)
        affordable = min(_CHEAP_ROWS / self._rows.mean(), WORTHWHILE * patterns)
        wanted = max(FEWEST_PATTERNS, _PATTERNS_PER_COEFFICIENT * self._coefficients, affordable)
        units = wanted * min(len(self._counts) / patterns, 1)
        each = np.full(len(cells), max(units // len(cells), _FEWEST_IN_A_CELL), float)
        if self._finest.clusters is None:
            # People whom corrections split over many rows cost more, so fewer of them are kept.
            costs = np.array([self._rows[cell.units].mean() for cell in cells])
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

        wanted, sizes = self._first_try(), np.array([len(cell.units) for cell in self._cells])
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
        basis = Basis(self._traits(cell.units[kept]), stood_for)
        # Raking is a Poisson regression whose sufficient statistic is the totals.
        family = Poisson((cell.totals @ basis.transform)[None], stood_for[None])
        fit = newton(basis, family, np.zeros((1, 1, basis.size)), _SLACK * cell.totals[0])
        factors = np.exp(basis.predict(fit.coefficients)[0, 0])
        if not (fit.converged[0] and np.average(factors**2, weights=stood_for) < _MOST_UNEVEN):
            return self._copies(cell, 2 * wanted, generator)
        copies = np.zeros(len(cell.units))
        copies[kept] = factors / chances[kept]
        return copies


def _measurements(variable: Variable) -> Floats | None:
    """Return the value of each level, unless the levels are better taken one by one."""
    variable = variable.without_missing()
    return None if variable.factor or variable.size <= 2 else variable.numbers


def _chances(sizes: Floats, wanted: float) -> Floats:
    """Return chances in proportion to the sizes, of at most 1, that add up to about `wanted`."""
    chances = sizes * wanted / sizes.sum()
    while (is_certain := chances >= 1).any() and np.minimum(chances, 1).sum() < wanted - 1:
        chances = chances * (wanted - is_certain.sum()) / chances[~is_certain].sum()
    return np.asarray(np.minimum(chances, 1))
