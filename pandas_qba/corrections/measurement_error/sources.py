"""How the expected true value differs from the measured one, by each source of knowledge."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pandas_qba.base.arrays import Floats, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import BEYOND_CHANCE
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import listing
from pandas_qba.corrections.limits import at_least, at_most
from pandas_qba.corrections.measurement_error.known_errors import (
    KnownErrors,
    Replicates,
    StatedErrors,
    TrueValues,
)
from pandas_qba.corrections.measurement_error.moments import CalibrationDesign, Moments, slopes
from pandas_qba.errors import EstimationError
from pandas_qba.records.roles import measured_name
from pandas_qba.solvers.columns import Column
from pandas_qba.solvers.design_matrix import DesignMatrix


def _recorded_outcome(regressors: CalibrationDesign) -> Floats:
    """Return the outcome that people could be picked by: as recorded, or else as filled in."""
    stage = regressors.stage
    outcome = stage.outcome_kind.response(stage.rows)
    if not stage.outcome_kind.has_cases:
        return outcome
    recorded = stage.outcome_kind.response(stage.patterns.rows)[stage.rows.pattern]
    return np.where(regressors.is_recorded, recorded, outcome)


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
        """Return E, as (draws x columns x columns)."""

    @abstractmethod
    def cure(self, column: int, excess: float, batch: Batch) -> str:
        """Say what to do about a variance that is `excess` times the largest possible."""

    def changes(self, mass: Floats, covariance: Floats, batch: Batch) -> Floats:
        regressors = self.regressors
        errors = self.error_covariance(mass, batch)
        errors = errors * regressors.freedom(regressors.groups, batch)[:, None, None]
        along = [slopes(covariance, row[None]) for row in regressors.coefficient_of(self.positions)]
        return np.asarray(-np.stack(along, axis=2) @ errors)


class _Stated(OfVariance):
    def __init__(self, regressors: CalibrationDesign, errors: StatedErrors) -> None:
        super().__init__(regressors, errors)
        self._errors, rows = errors, regressors.stage.rows
        names = [errors.group_column(column) for column in self.columns]
        self._groups = [Grouping(rows.codes[name], rows.variables[name].size) for name in names]
        self._within = [rows.group([name, *regressors.arms]) for name in names]
        values = [rows.numbers(column) for column in self.columns]
        self._values = [each - each.mean() for each in values]

    def _variance(self, position: int, mass: Floats, batch: Batch) -> Floats:
        stated, groups = self._errors.values(position, batch), self._groups[position]
        if self._errors.form == "error_sd":
            return np.asarray((groups.sum(mass) * stated**2).sum(axis=1) / mass.sum(axis=1))
        within, values = self._within[position], self._values[position]
        means = within.spread(divide(within.sum(mass * values), within.sum(mass)))
        squares = (groups.sum(mass * (values - means) ** 2) * (1 - stated)).sum(axis=1)
        return np.asarray(squares / mass.sum(axis=1) / self.regressors.freedom(within, batch))

    def error_covariance(self, mass: Floats, batch: Batch) -> Floats:
        each = [self._variance(position, mass, batch) for position in range(len(self.columns))]
        return np.asarray(np.stack(np.broadcast_arrays(*each), axis=1)[:, None] * np.eye(len(each)))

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


class _Replicated(OfVariance):
    def __init__(self, regressors: CalibrationDesign, errors: Replicates, batch: Batch) -> None:
        super().__init__(regressors, errors)
        self._errors, stage = errors, regressors.stage
        for column, position, counts in zip(
            self.columns, self.positions, errors.counts, strict=True
        ):
            others = regressors.combination_for(np.setdiff1d(regressors.basis.kept[1:], position))
            given = np.column_stack([regressors.matrix @ others, _recorded_outcome(regressors)])
            repeated = 1.0 * counts[stage.rows.pattern]
            first = stage.rows.numbers(measured_name(column))
            if regressors.relation_to_tails(repeated, first, given) > BEYOND_CHANCE:
                batch.note(
                    f"Who has further readings of {column!r} depends on the first one. Their "
                    "differences then hold regression to the mean, and this result is biased. "
                    "Name one of those readings as validated= instead, which allows for that.",
                    "Whether a measurement was repeated depended on its first value, so regression "
                    "to the mean biases the correction.",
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
            total(weights, errors.products), total(weights, errors.freedom) * left, unknown
        )
        return np.asarray(
            of_one * total(weights, errors.in_mean) / weights.sum(axis=1)[:, None, None]
        )

    def cure(self, column: int, excess: float, batch: Batch) -> str:
        return f"Check that {listing(self._errors.labels)} are readings of the same thing"


class _Validated(Source):
    """The true value is regressed on the regressors among the people who have it.

    If who has it depends on the outcome, that slope is not everyone's. The outcome then joins the
    regression, and its predictions for everyone are regressed on the regressors alone.
    """

    def __init__(self, regressors: CalibrationDesign, errors: TrueValues, batch: Batch) -> None:
        super().__init__(regressors, errors)
        stage = regressors.stage
        self._own = regressors.combination_for(self.positions)
        outcome = _recorded_outcome(regressors)
        self._outcome = outcome = (outcome - outcome.mean()) / (outcome.std() or 1)
        self._with_outcome = Moments(
            regressors.basis, np.column_stack([regressors.matrix, outcome]), regressors.groups
        )
        self._fits = []
        for label, values in zip(errors.labels, errors.values, strict=True):
            true = values[stage.rows.pattern]
            known = ~np.isnan(true)
            if batch.alive.all():
                self._require_known(label, known)
            outcome_varies = bool(known.any() and np.ptp(outcome[known]) > 0)
            by_outcome = outcome_varies and self._follows_outcome(1.0 * known)
            if by_outcome:
                self.remarks += (
                    f"Whether {stage.roles.labels(label)} was measured depended on the outcome, so "
                    "the calibration was fitted given the outcome, and then averaged over it.",
                )
            rows = np.flatnonzero(known)
            columns = [regressors.matrix[rows]]
            if by_outcome:
                columns.append(outcome[rows])
            matrix = np.column_stack([*columns, true[rows] - true[rows].mean()])
            groups = Grouping(regressors.groups.index[rows], regressors.groups.size)
            self._fits.append((rows, Moments(regressors.basis, matrix, groups), by_outcome))

    def _require_known(self, label: object, known: Mask) -> None:
        regressors, mass = self.regressors, self.regressors.stage.mass
        informed = known & (mass > 0)
        people = regressors.stage.people @ informed
        design = DesignMatrix(list(map(Column, regressors.matrix.T)), len(known))
        design = design.within(regressors.groups)
        if people <= design.size or not design.spans_all_rows(informed, mass > 0):
            raise EstimationError(
                f"The {people:,.0f} people who have {label!r} are too few, or lack some level of a "
                "covariate, so its regression on the others is unknown. Merge levels or drop a "
                "covariate; or give error_sd= or reliability=."
            )

    def _follows_outcome(self, known: Floats) -> bool:
        regressors, outcome = self.regressors, self._outcome
        if regressors.arms:
            return False  # Moments within cases and within controls allow for it already.
        has_cases = regressors.stage.outcome_kind.has_cases
        relation = regressors.relation if has_cases else regressors.relation_to_tails
        return relation(known, outcome, regressors.matrix) > BEYOND_CHANCE

    def changes(self, mass: Floats, covariance: Floats, batch: Batch) -> Floats:
        expected = []
        for rows, moments, by_outcome in self._fits:
            among = moments(np.take(mass, rows, axis=1))
            found = slopes(among[:, :-1, :-1], np.nan_to_num(among[:, :-1, -1]))
            if by_outcome:
                of_outcome = slopes(covariance, self._with_outcome(mass)[:, :-1, -1])
                found = found[:, :-1] + found[:, -1:] * of_outcome
            expected.append(found)
        return np.asarray(np.stack(expected, axis=2) - self._own)


def source_of(regressors: CalibrationDesign, errors: KnownErrors, batch: Batch) -> Source:
    """Lay what one step knows over a regression."""
    if isinstance(errors, StatedErrors):
        return _Stated(regressors, errors)
    if isinstance(errors, Replicates):
        return _Replicated(regressors, errors, batch)
    assert isinstance(errors, TrueValues)
    return _Validated(regressors, errors, batch)
