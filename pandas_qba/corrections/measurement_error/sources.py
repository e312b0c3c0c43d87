"""Errors of a known covariance: as stated, or as replicates show it."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pandas_qba.base.arrays import Floats, divide, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import BEYOND_CHANCE
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import listing
from pandas_qba.corrections.limits import at_least, at_most
from pandas_qba.corrections.measurement_error.known_errors import (
    KnownErrors,
    Replicates,
    StatedErrors,
)
from pandas_qba.corrections.measurement_error.moments import CalibrationDesign, slopes
from pandas_qba.errors import DataError
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage


def averaged(values: Floats, mass: Floats) -> Floats:
    """Average (draws x columns x columns x rows) values over the rows."""
    if values.shape[-1] == 1:
        return values[..., 0]
    shares = divide(mass, mass.sum(axis=1, keepdims=True))
    return np.asarray((values @ shares[:, None, :, None])[..., 0])


class Source(ABC):
    """One step's knowledge, laid over a regression."""

    remarks: tuple[str, ...] = ()

    def __init__(self, regressors: CalibrationDesign, errors: KnownErrors) -> None:
        self.regressors, self.columns = regressors, errors.columns
        self.positions = np.array([regressors.position(column) for column in errors.columns])

    @abstractmethod
    def changes(self, mass: Floats, covariance: Floats, batch: Batch) -> Floats:
        """Return expected true less measured values, as (draws x regressors x columns) slopes."""


class OfVariance(Source):
    """Classical error with the covariance E: the change is -inverse(S) E."""

    @abstractmethod
    def error_covariance(self, mass: Floats, batch: Batch) -> Floats:
        """Return each row's E, as (draws x columns x columns x rows). An axis may be shared."""

    @abstractmethod
    def cure(self, column: int, excess: float, batch: Batch) -> str:
        """Say what to do about a variance that is `excess` times the largest possible."""

    def changes(self, mass: Floats, covariance: Floats, batch: Batch) -> Floats:
        regressors = self.regressors
        errors = averaged(self.error_covariance(mass, batch), mass)
        errors = errors * regressors.free_share(regressors.groups, batch)[:, None, None]
        along = [slopes(covariance, row[None]) for row in regressors.coefficient_of(self.positions)]
        return np.asarray(-np.stack(along, axis=2) @ errors)


class StatedVariance(OfVariance):
    """By a standard deviation, or a reliability, which is a share of `everyone`'s variance."""

    def __init__(
        self, regressors: CalibrationDesign, errors: StatedErrors, everyone: Stage
    ) -> None:
        super().__init__(regressors, errors)
        self._errors, self._mass, rows = errors, everyone.mass[None], everyone.rows
        names = [errors.group_column(column) for column in self.columns]
        self._groups = [Grouping(rows.codes[name], rows.variables[name].size) for name in names]
        self._fitted = [
            Grouping(regressors.stage.rows.codes[name], rows.variables[name].size) for name in names
        ]
        values = [rows.numbers(column) for column in self.columns]
        self._values = [each - each.mean() for each in values]
        # A reliability is that of the population, for which the controls stand if a group has any.
        controls = ~everyone.cases if regressors.arms else np.ones(len(rows), dtype=bool)
        self._stands = [controls | (g.sum(1.0 * controls) == 0)[g.index] for g in self._groups]

    def _variance(self, position: int, batch: Batch) -> Floats:
        """Return the error's (draws x groups) variance."""
        stated, groups = self._errors.values(position, batch), self._groups[position]
        if self._errors.form == "error_sd":
            return stated**2
        mass = self._mass if batch.everyone is None else batch.everyone
        mass, values = mass * self._stands[position], self._values[position]
        mean, square = (divide(groups.sum(mass * v), groups.sum(mass)) for v in (values, values**2))
        variance = (square - mean**2) / self.regressors.free_share(groups, batch)[:, None]
        return np.asarray(variance * (1 - stated))

    def error_covariance(self, mass: Floats, batch: Batch) -> Floats:
        each = [groups.spread(self._variance(at, batch)) for at, groups in enumerate(self._fitted)]
        return np.asarray(stack_levels(each)[:, None] * np.eye(len(each))[..., None])

    def cure(self, column: int, excess: float, batch: Batch) -> str:
        stated, name = self._errors.values(column, batch), self._errors.arguments[column].name
        is_sd = self._errors.form == "error_sd"
        if np.ptp(stated) > 0:
            return f"{'Lower' if is_sd else 'Raise'} {name}"
        value = float(stated.flat[0])
        # A hair inside the limit, at which the estimate would be infinite.
        share = (1 - 1e-6) / excess
        limit = at_most(value * share**0.5) if is_sd else at_least(1 - (1 - value) * share)
        return f"{name} must be {limit}"


def _for_pairs(values: list[Floats]) -> Floats:
    """Turn each column's values into (columns x columns x rows) geometric means."""
    roots = np.sqrt(values)
    return np.asarray(roots * roots[:, None])


class ReplicateVariance(OfVariance):
    """By the differences among a person's readings. Their mean has less error, the more it has."""

    def __init__(self, regressors: CalibrationDesign, errors: Replicates) -> None:
        super().__init__(regressors, errors)
        self._errors, stage, measured = errors, regressors.stage, list(self.positions)
        squares, freedom = (
            each.diagonal().T[:, stage.rows.pattern] for each in (errors.products, errors.freedom)
        )
        weights = _for_pairs([regressors.representing(each > 0, measured) for each in freedom])
        sizes = _for_pairs(
            [
                regressors.relative_variance(*each, measured)
                for each in zip(squares, freedom, strict=True)
            ]
        )
        in_mean = errors.in_mean[..., stage.rows.pattern] * sizes
        self._in_mean = in_mean if np.ptp(in_mean, axis=2).any() else in_mean[..., :1]

        def by_person(values: Floats) -> Floats:
            return divide(stage.owners.sum(stage.people * values), stage.owners.sum(stage.people))

        self._products = errors.products * by_person(weights)
        self._expected = errors.freedom * by_person(weights * sizes)
        """What the products would be, were the errors' covariance 1 at a relative size of 1."""
        for position, pairs in enumerate(errors.pairs):
            if any(each.are_unlike() for each in pairs):
                self._refuse_picking_by_first(position)
            for each in pairs:
                each.refuse_other_unit()

    def _refuse_picking_by_first(self, position: int) -> None:
        regressors, stage, column = self.regressors, self.regressors.stage, self.columns[position]
        given = [regressors.others([self.positions[position]]), regressors.recorded_outcome()]
        given += [] if stage.time is None else [stage.time]
        repeated = 1.0 * self._errors.counts[position, stage.rows.pattern]
        first = stage.rows.numbers(measured_name(column))
        if regressors.relation_to_tails(repeated, first, np.column_stack(given)) > BEYOND_CHANCE:
            raise DataError(
                f"Who has further readings of {column!r} depends on the first one, so their "
                "differences hold regression to the mean as well as error. Name one of those "
                "readings as validated= instead, which allows for that."
            )

    def error_covariance(self, mass: Floats, batch: Batch) -> Floats:
        errors, stage = self._errors, self.regressors.stage
        weights = stage.owners.sum(mass)
        counts = stage.patterns.counts[None] if batch.counts is None else batch.counts

        def total(of: Floats, values: Floats) -> Floats:
            return np.tensordot(of, values, (1, 2))

        freedom = total(counts, errors.freedom)
        left = divide(np.maximum(freedom - errors.drifts, 0), freedom)
        # Two columns that nobody has repeated together are taken to have unrelated errors.
        unknown = np.where(np.eye(len(self.columns)), np.nan, 0)
        of_one = divide(
            total(weights, self._products), total(weights, self._expected) * left, unknown
        )
        return np.asarray(of_one[..., None] * self._in_mean)

    def cure(self, column: int, excess: float, batch: Batch) -> str:
        return f"Check that {listing(self._errors.labels)} are readings of the same thing"
