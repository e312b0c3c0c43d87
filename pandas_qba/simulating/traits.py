"""What thinning must keep of a study: its kinds of people, and the totals of their traits.

A *unit* is a pattern, or else a whole cluster or matched set. Its *traits* are its weighted
columns, and its influence on each estimate.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.measurement_error.statements import MeasurementError
from pandas_qba.corrections.misclassification.validated import InternalValidation
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.blocks import MANY_LEVELS
from pandas_qba.working_models.method import margin_in_subgroups

_NEIGHBOURS = 3
"""With how many of the following rows of a table each estimate keeps its covariance."""


class Traits:
    """The units of one study, as several analyses see them.

    `influences` holds the `Fit.unit_totals` of each analysis.
    """

    def __init__(self, analyses: Sequence[Analysis], influences: Sequence[Floats]) -> None:
        data = analyses[0].chain.data
        chains = {each.pipeline.patterns: each.chain for each in analyses}
        self.finest = finest = data.patterns_within(list(chains))
        """The patterns of people whom all the analyses take as alike."""
        records = finest.records[Grouping(finest.of_record, len(finest.counts)).members]
        self._own = {patterns: patterns.by_record(len(data.frame))[records] for patterns in chains}
        """Each analysis's pattern for each of those, or -1."""
        keys = (key for each in chains.items() for key in self._kinds_in(*each))
        self.kinds = Grouping.of(keys, len(records))
        self.counts = finest.counts if finest.clusters is None else finest.cluster_copies
        """How many there are of each unit."""
        self.influences = np.column_stack(list(map(self._of_units, analyses, influences)))
        self._scales = {
            name: (numbers.mean(), numbers.std() or 1)
            for patterns in chains
            for name, variable in patterns.rows.variables.items()
            if (numbers := _measurements(variable)) is not None
        }
        errors = [step for chain in chains.values() for step in chain.having(MeasurementError)]
        self._with_error = {column for step in errors for column in step.columns}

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

    def rows_made(self, pipeline: Pipeline) -> Integers:
        """Count the corrected rows that each of the finest patterns makes."""
        patterns, rows = pipeline.patterns, pipeline.stages[-1].rows
        return np.bincount(rows.pattern, minlength=len(patterns.counts) + 1)[self._own[patterns]]

    def _of_units(self, analysis: Analysis, influence: Floats) -> Floats:
        """Give each unit an analysis's influence, as a multiple of its usual size."""
        patterns, finest = analysis.pipeline.patterns, self.finest
        if finest.clusters is None:
            found = np.append(influence, 0)[self._own[patterns]]
        else:
            found = np.zeros(len(self.counts))
            found[np.isin(finest.cluster_codes, patterns.cluster_codes)] = influence
        return divide(found, np.sqrt(np.average(found**2, weights=self.counts)))

    def _as_numbers(self, variable: Variable, codes: Integers) -> list[Floats]:
        """Return a measurement and its square, or the indicators of a few levels."""
        if (numbers := _measurements(variable)) is not None:
            centre, spread = self._scales[variable.name]
            # Those who lack it are a kind of their own, and any one value serves for them.
            values = (numbers.take(codes, mode="clip") - centre) / spread
            return [values, values**2]
        if variable.size > MANY_LEVELS:
            return []
        return [1.0 * (codes == code) for code in range(1, variable.size)]

    def _of_patterns(self, some: Integers) -> Floats:
        """Return the (patterns x traits) weight of a person, and its product with each column."""
        columns: dict[Hashable, list[Floats]] = {}
        for patterns, own in self._own.items():
            new = [name for name in patterns.rows.codes if name not in columns]
            rows = patterns.rows.take(own[some], new)
            columns |= {c: self._as_numbers(rows.variables[c], rows.codes[c]) for c in new}
        # A correction for error in a column rests on its covariances with the others.
        slopes = [each[0] for each in columns.values() if each]
        with_error = (each[0] for name, each in columns.items() if name in self._with_error)
        products = (own * other for own in with_error for other in slopes)
        traits = np.array([np.ones(len(some)), *itertools.chain(*columns.values(), products)])
        weights = self.finest.weights
        return (traits if weights is None else traits * weights[some]).T

    def of(self, units: Integers) -> Floats:
        """Return the (units x traits) values whose totals must be kept. The first is 1."""
        if self.finest.clusters is None:
            traits = self._of_patterns(units)
        else:
            people = self.finest.clusters[units]
            held = np.unique(people.indices)
            of_kinds = Grouping(self.kinds.index[held], self.kinds.size).parts()
            traits = np.hstack([people[:, held[k]] @ self._of_patterns(held[k]) for k in of_kinds])
        # Products of influences keep each estimate's variance, and that of its nearest contrasts.
        influences = self.influences[units].T
        lags = range(min(len(influences), _NEIGHBOURS + 1))
        products = (influences[lag:] * influences[: len(influences) - lag] for lag in lags)
        return np.vstack([np.ones(len(units)), traits.T, influences, *products]).T


def _measurements(variable: Variable) -> Floats | None:
    """Return the value of each level, unless the levels are better taken one by one."""
    variable = variable.without_missing()
    return None if variable.factor or variable.size <= 2 else variable.numbers
