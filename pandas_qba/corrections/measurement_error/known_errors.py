"""What each form of step knows of the errors, carried to the regression that corrects them."""

from __future__ import annotations

import copy
import itertools
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Self

import numpy as np

from pandas_qba.base.arrays import Floats, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import listing
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.measurement_error.readings import Pairs
from pandas_qba.corrections.operations import Unchanged, with_true_values
from pandas_qba.errors import DataError, ParameterError
from pandas_qba.parameters.base import Argument
from pandas_qba.records.stage import Stage


class KnownErrors(Unchanged):
    """What a step knows of the errors in some `columns`, for a regression's calibration."""

    columns: Sequence[Hashable]

    def without(self, omitted: Sequence[Hashable]) -> Self:
        """Return what it knows of the other columns."""
        kept = [at for at, column in enumerate(self.columns) if column not in omitted]
        other = copy.copy(self)
        other.columns = [self.columns[at] for at in kept]
        other._keep(kept)
        return other

    @abstractmethod
    def _keep(self, positions: list[int]) -> None:
        """Narrow whatever else is held for each column."""


class StatedErrors(KnownErrors):
    """Errors of a stated size. The rows carry their group of the parameters to the estimator."""

    def __init__(
        self, stage: Stage, columns: Sequence[Hashable], arguments: Sequence[Argument], form: str
    ) -> None:
        self.columns, self.arguments, self.form = columns, arguments, form
        self._distinct = [stage.rows.distinct(argument.reads) for argument in arguments]

    @staticmethod
    def group_column(column: Hashable) -> Hashable:
        """Name the column that holds each row's group."""
        return ("group of errors", column)

    def advance(self, stage: Stage, factor: Floats) -> Stage:
        rows = stage.rows
        for column, (_, groups) in zip(self.columns, self._distinct, strict=True):
            name = self.group_column(column)
            rows = rows.assign(name, Variable.latent(name, groups.size), groups.index)
        return stage.with_rows(rows)

    def _keep(self, positions: list[int]) -> None:
        self.arguments = [self.arguments[at] for at in positions]
        self._distinct = [self._distinct[at] for at in positions]

    def values(self, position: int, batch: Batch) -> Floats:
        """Return one column's (draws x groups) parameter."""
        return self.arguments[position].evaluate(self._distinct[position][0], batch.values)


class TrueValues(KnownErrors):
    """Each pattern's true values, or NaN. `of_the_lost` is any difference in their outcomes."""

    def __init__(
        self, stage: Stage, truths: Mapping[Hashable, Hashable], of_the_lost: Sequence[Argument]
    ) -> None:
        self.of_the_lost = of_the_lost
        for column, label in truths.items():
            Pairs.of(stage.patterns, column, label).refuse_fillers()
        self.columns, self.labels = list(truths), list(truths.values())
        self.values = [stage.patterns.rows.numbers_or(label, np.nan) for label in self.labels]

    def _keep(self, positions: list[int]) -> None:
        self.labels = [self.labels[at] for at in positions]
        self.values = [self.values[at] for at in positions]


class Replicates(KnownErrors):
    """Replaces each column by the mean of its readings, and holds how those differ.

    Readings in the same position are taken to be of one occasion, so the errors of two columns
    may be correlated. The arrays are (columns x columns x patterns).
    """

    def __init__(self, stage: Stage, replicates: Mapping[Hashable, Sequence[Hashable]]) -> None:
        self.columns = list(replicates)
        self.labels = [label for labels in replicates.values() for label in labels]
        self.pairs = [
            [Pairs.of(stage.patterns, column, label) for label in labels]
            for column, labels in replicates.items()
        ]
        for pairs in itertools.chain(*self.pairs):
            pairs.refuse_fillers()
        occasions = 1 + max(map(len, replicates.values()))
        readings = np.full((len(replicates), occasions, len(stage.patterns.counts)), np.nan)
        is_averaged = np.ones((*readings.shape[:2], 1), dtype=bool)
        for position, (column, labels) in enumerate(replicates.items()):
            is_averaged[position, 1 : 1 + len(labels), 0] = [c in stage.readings for c in labels]
            readings[position, : 1 + len(labels)] = _readings(stage, column, labels)
        taken = ~np.isnan(readings)
        self.counts = taken.sum(axis=1)
        """The (columns x patterns) number of readings."""
        averaged = taken & is_averaged
        in_means = 1.0 * averaged.sum(axis=1)
        self._means = np.where(averaged, readings, 0).sum(axis=1) / in_means
        self.remarks = ("each person's readings are averaged",)
        if left_out := [label for label in self.labels if label not in stage.readings]:
            self.remarks = (
                "since misclassification is corrected too, only readings that everyone has are "
                f"averaged, and not {stage.roles.labels.series(left_out)}",
            )

        both = taken[:, None] & taken[None]
        shared = both.sum(axis=2)
        paired = np.where(both, readings[:, None], 0)
        deviations = both * (paired - divide(paired.sum(axis=2), shared)[:, :, None])
        self.products = (deviations * deviations.swapaxes(0, 1)).sum(axis=2)
        """The sums of squares and products within a person."""
        self.freedom = np.maximum(shared - 1.0, 0)
        """Their degrees of freedom."""
        further = np.array([len(labels) for labels in replicates.values()])
        self.drifts = np.minimum.outer(further, further)
        """The (columns x columns) degrees of freedom that taking out the drifts has cost."""
        self.in_mean = (averaged[:, None] & averaged[None]).sum(axis=2) / (
            in_means[:, None] * in_means[None]
        )
        """The share of one reading's error covariance that is left in the means."""

    def _keep(self, positions: list[int]) -> None:
        pairs = np.ix_(positions, positions)
        self.products, self.freedom = self.products[pairs], self.freedom[pairs]
        self.drifts, self.in_mean = self.drifts[pairs], self.in_mean[pairs]
        self.counts, self.pairs = self.counts[positions], [self.pairs[at] for at in positions]

    def advance(self, stage: Stage, factor: Floats) -> Stage:
        for column, means in zip(self.columns, self._means, strict=True):
            variable, codes = stage.rows.variables[column].extended(means[stage.rows.pattern])
            stage = with_true_values(stage, column, variable, codes)
        return stage


def _readings(stage: Stage, column: Hashable, labels: Sequence[Hashable]) -> Floats:
    """Return (readings x patterns) values. A drift from the first reading is no random error."""
    rows, people = stage.patterns.rows, stage.patterns.counts
    if rows.lacking([column]).any():
        raise ParameterError(
            f"replicates= needs everyone's first reading of {column!r}. Leave it out of "
            "missing_values(), and put any other reading in its place."
        )
    first = rows.numbers(column)
    readings = [first]
    for label in labels:
        values, taken = rows.numbers_or(label, np.nan), ~rows.lacking([label])
        drift = np.average((values - first)[taken], weights=people[taken]) if taken.any() else 0
        readings.append(values - drift)
    if np.isnan(readings[1:]).all():
        raise DataError(
            f"Nobody who is analysed has a second reading of {column!r} in {listing(labels)}. For "
            "an error known from elsewhere, give error_sd= or reliability=."
        )
    return np.array(readings)
