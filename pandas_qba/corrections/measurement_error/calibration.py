"""From the coefficients of the measured columns to those of the true ones.

The regression is first fitted as measured. In least squares, putting each expected true value in
its measurement's place changes no prediction, so the coefficients are only mapped: under classical
error to inverse(S - E) S b. The other models go on from that fit to the root of their `Score`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, pick
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import listing
from pandas_qba.corrections.measurement_error.known_errors import (
    KnownErrors,
    Replicates,
    StatedErrors,
    TrueValues,
)
from pandas_qba.corrections.measurement_error.moments import CalibrationDesign
from pandas_qba.corrections.measurement_error.scores import Score
from pandas_qba.corrections.measurement_error.sources import (
    OfVariance,
    ReplicateVariance,
    Source,
    StatedVariance,
    averaged,
)
from pandas_qba.corrections.measurement_error.validated import (
    Calibrated,
    ValidatedOutcome,
    ValidatedRegressor,
)
from pandas_qba.errors import EstimationError, ImpossibleCorrectionError
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.roots import first_roots

_REASON = "the measurement error is larger than the variation that is left"


class MeasurementErrors(NamedTuple):
    """What a chain knows of its measurement errors."""

    known: Sequence[KnownErrors]
    by_outcome: bool
    """Whether the rows are cases and controls, sampled at unknown fractions."""
    everyone: Stage
    """The whole study, of which a fit may have one subgroup."""


class Calibration:
    """The errors of all steps together, since each column is regressed on all the others."""

    width = 0
    """The entries that it holds for each draw, if those are more than the rows."""

    def __init__(
        self,
        errors: MeasurementErrors,
        regressors: CalibrationDesign,
        batch: Batch,
        score: Score | None = None,
    ) -> None:
        self._regressors = regressors
        self._sources: list[Source] = []
        self.outcome: ValidatedOutcome | None = None
        for known in errors.known:
            self._add(known, errors.everyone, score, batch)
        self.has_design = score is None and self.outcome is None
        """Whether an ordinary fit to `design()` gives the corrected estimate."""
        self._positions = np.array([at for each in self._sources for at in each.positions], int)
        self._coefficient_of = regressors.coefficient_of(self._positions)
        self._owners = [
            (source, column) for source in self._sources for column in range(len(source.columns))
        ]
        self._columns = listing(column for source in self._sources for column in source.columns)
        self._is_classical = np.array([isinstance(s, OfVariance) for s, _ in self._owners], bool)
        self.remarks = tuple(
            remark for each in (*self._sources, self.outcome) if each for remark in each.remarks
        )
        if self._is_classical.any():
            method = "regression calibration" if score is None else f"the {score.name}"
            self.remarks += (f"Random measurement error was corrected by {method}.",)
        mass = regressors.stage.mass[None]
        self._central = self._changes(mass, regressors.moments(mass), batch)
        # A true value may be on any scale, and even fall as its measurement rises.
        slopes = np.nan_to_num(self._slopes(self._central)[0])
        validated = ~self._is_classical
        self._sign = np.sign(np.linalg.det(slopes[np.ix_(validated, validated)]))

    def _add(self, known: KnownErrors, everyone: Stage, score: Score | None, batch: Batch) -> None:
        regressors = self._regressors
        if isinstance(known, StatedErrors):
            self._sources.append(StatedVariance(regressors, known, everyone))
        elif isinstance(known, Replicates):
            self._sources.append(ReplicateVariance(regressors, known))
        else:
            assert isinstance(known, TrueValues)
            for column in known.columns:
                one = known.without([other for other in known.columns if other != column])
                if column == regressors.stage.roles.outcome:
                    self.outcome = ValidatedOutcome(regressors, one, batch)
                else:
                    self._sources.append(ValidatedRegressor(regressors, one, score, batch))

    def _changes(self, mass: Floats, covariance: Floats, batch: Batch) -> Floats:
        changes = [source.changes(mass, covariance, batch) for source in self._sources]
        changes.append(covariance[..., :0])  # There are no others if only the outcome has error.
        draws = max(map(len, changes))
        return np.concatenate([np.broadcast_to(c, (draws, *c.shape[1:])) for c in changes], axis=2)

    def _slopes(self, changes: Floats) -> Floats:
        """Return the slopes of the expected true values on the measured ones."""
        return np.asarray(np.eye(len(self._positions)) + self._coefficient_of @ changes)

    def _least_reliability(self, slopes: Floats) -> Floats:
        """Return a share that is above 0 just where S - E is positive definite."""
        stated = slopes[:, self._is_classical][:, :, self._is_classical]
        return np.asarray(np.linalg.eigvals(stated).real.min(axis=1, initial=1))

    def _overshoots(self, slopes: Floats) -> Mask:
        reversed_ = np.linalg.det(slopes) * self._sign <= 0
        return np.asarray(reversed_ | (self._least_reliability(slopes) <= ROUNDING))

    def require_possible(self, batch: Batch) -> None:
        """Refuse central errors that leave the true values no variance."""
        if not batch.alive.all():
            return
        slopes = self._slopes(self._central)
        if np.isnan(slopes).any():
            raise EstimationError(
                f"Too few people have further readings of {self._columns} to show its error. Give "
                "error_sd= or reliability=."
            )
        if self._overshoots(slopes).any():
            raise ImpossibleCorrectionError(self._explain(slopes, batch))

    def _explain(self, slopes: Floats, batch: Batch) -> str:
        classical = np.flatnonzero(self._is_classical)
        if self._least_reliability(slopes)[0] > ROUNDING:
            return (
                "Given the other regressors, the measurements say nothing of the true "
                f"{self._columns}. Check the columns named as validated=, or drop a covariate."
            )
        worst = classical[slopes[0].diagonal()[classical].argmin()]
        source, column = self._owners[worst]
        assert isinstance(source, OfVariance)
        excess = 1 - float(self._least_reliability(slopes)[0])
        others = ", with the other errors smaller in proportion" if len(classical) > 1 else ""
        return (
            f"The error in {source.columns[column]!r} has {excess:.3g} times the variance that the "
            "other regressors leave to its measurement, so the true value would have none. "
            f"{source.cure(column, excess, batch)}{others}."
        )

    def corrected(
        self, coefficients: Floats, contrast: Floats, mass: Floats, batch: Batch
    ) -> Floats:
        """Return a contrast of (draws x size) coefficients, as it would be on the true values."""
        covariance = self._regressors.moments(mass)
        if self.outcome is not None:
            coefficients = np.pad(self.outcome.slopes(mass, covariance, batch), [(0, 0), (1, 0)])
        changes = self._changes(mass, covariance, batch)
        to_true, overshoots = self._to_true(changes)
        batch.reject(overshoots, _REASON, lambda: self._explain(self._slopes(changes), batch))
        naive = coefficients @ contrast
        change = self._change(coefficients, contrast, changes, to_true)
        # Past the boundary the change has turned its sign, and at it the estimate is infinite.
        target = naive + np.where(overshoots, _infinite(-change), change)
        return np.where(np.isfinite(naive), target, naive)

    def _to_true(self, changes: Floats) -> tuple[Floats, Mask]:
        """Return what turns coefficients into the true columns' slopes, and who overshoots."""
        slopes, identity = self._slopes(changes), np.eye(len(self._positions))
        slopes = np.where(np.isnan(slopes.sum(axis=(1, 2)))[:, None, None], identity, slopes)
        singular = np.linalg.det(slopes) == 0
        inverse = np.linalg.inv(np.where(singular[:, None, None], identity, slopes))
        return inverse @ self._coefficient_of, self._overshoots(slopes)

    @staticmethod
    def _change(coefficients: Floats, contrast: Floats, changes: Floats, to_true: Floats) -> Floats:
        true = to_true @ coefficients[:, 1:, None]
        return np.asarray(-((contrast[1:] @ changes)[:, None] @ true)[:, 0, 0])

    def design(self) -> Floats:
        """Return the design with the expected true values in place of the measured ones."""
        design = self._regressors.design.copy()
        design[:, self._positions] += self._regressors.basis.matrix[:, 1:] @ self._central[0]
        return design


def _infinite(direction: Floats) -> Floats:
    return np.where(direction == 0, 0, np.sign(direction) * np.inf)


class ScoreCalibration(Calibration):
    """The root of a model's score, in which errors of known covariance are allowed for.

    A validated column enters by its expected true value. The variance v that is left about that
    adds b^2 v / 2 to the predictor, as it does to the log of the mean of exp(b x). That is exact
    if what is left is normal, and came within 2.5% in large studies of a lognormal exposure.

    The equations may have several roots, and the estimate is the first on the way from the
    uncorrected fit. They have none in about 5% of studies of 500 with a hazard ratio of 3 and a
    reliability of 0.5.
    """

    def __init__(
        self, errors: MeasurementErrors, regressors: CalibrationDesign, batch: Batch, score: Score
    ) -> None:
        super().__init__(errors, regressors, batch, score)
        self._score = score
        self._known = [each for each in self._sources if isinstance(each, OfVariance)]
        self._validated = [each for each in self._sources if isinstance(each, ValidatedRegressor)]
        widest = max(len(source.columns) for source in self._sources)
        self.width = len(regressors.matrix) * widest**2

    def corrected(
        self, coefficients: Floats, contrast: Floats, mass: Floats, batch: Batch
    ) -> Floats:
        by_moments = super().corrected(coefficients, contrast, mass, batch)
        start = np.broadcast_to(coefficients, (len(by_moments), len(contrast)))
        known = [_Known.of(source, mass, batch) for source in self._known]
        in_basis = sum(
            (each.to_slopes.T @ each.average @ each.to_slopes for each in known),
            np.zeros((1, len(contrast) - 1, len(contrast) - 1)),
        )
        calibrated = [each.calibrated(self._score, mass, in_basis) for each in self._validated]
        changes = np.zeros((len(start), *self._central.shape[1:]))
        positions = np.flatnonzero(~self._is_classical)
        for position, each in zip(positions, calibrated, strict=True):
            changes[..., position] = each.changes
        to_true, overshoots = self._to_true(changes)
        validated = [(each, to_true[:, at]) for each, at in zip(calibrated, positions, strict=True)]

        equations = partial(self._equations, known, validated, self._score.sample(mass, batch))
        is_finite = np.isfinite(by_moments)
        wanted = is_finite & ~overshoots & (batch.alive if len(start) == batch.size else True)
        with np.errstate(all="ignore"):
            found, has_root = first_roots(equations, start, self._score.information, wanted)
        noise = (found[:, None, 1:] @ in_basis @ found[:, 1:, None])[:, 0, 0]
        has_root &= noise < self._score.most_noise
        if batch.size == 1 and (is_finite & ~has_root).any():
            batch.explanation = batch.explanation or (
                f"these data cannot bound the effect, given so much error in {self._columns} (the "
                "corrected equations have no stable root). Check the size of the error, and mend "
                "any mistaken extreme readings. Otherwise it takes more people, or more readings "
                "of each."
            )
        # A root is lost by running off in the direction of the correction. Such draws all lie in
        # that tail, so they are kept there.
        beyond = np.where(is_finite, _infinite(by_moments - start @ contrast), by_moments)
        target = found @ contrast + self._change(found, contrast, changes, to_true)
        return np.where(has_root, target, beyond)

    def _equations(
        self,
        known: Sequence[_Known],
        validated: Sequence[tuple[Calibrated, Floats]],
        sample: Sequence[Floats],
        coefficients: Floats,
        draws: Integers,
    ) -> Floats:
        """Evaluate some draws. Each validated column comes with what gives its true slope."""
        basis, slopes = self._regressors.with_intercept, coefficients[:, 1:]
        predictor, noise, shifts = basis.predict(coefficients), np.zeros((1, 1)), []
        for true, to_slope in validated:
            slope = (to_slope[draws] * slopes).sum(axis=1, keepdims=True)
            predictor += slope * pick(true.bend, draws) + slope**2 / 2 * pick(true.variance, draws)
        for errors in known:
            own = slopes @ errors.to_slopes.T
            shifts.append(_times(own, pick(errors.by_row, draws)))
            noise = noise + _times(own, shifts[-1])

        by = self._score.multipliers(predictor, noise, [pick(each, draws) for each in sample])
        total = basis.project(by.regressors)
        total[:, 0] -= self._score.holds_intercept * coefficients[:, 0]
        for true, to_slope in validated:
            along = (by.regressors * pick(true.bend, draws)).sum(axis=1, keepdims=True)
            total[:, 1:] += along * to_slope[draws]
        for errors, shift in zip(known, shifts, strict=True):
            moved = _summed(shift, by.own_shift)
            if by.average_shift is not None:
                average = _times(slopes @ errors.to_slopes.T, pick(errors.average, draws))
                moved += _summed(average[..., None], by.average_shift)
            total[:, 1:] += moved @ errors.to_slopes
        return total


class _Known(NamedTuple):
    """One step's errors of known covariance, in some draws."""

    to_slopes: Floats
    """What turns coefficients into the slopes of its columns."""
    by_row: Floats
    average: Floats

    @classmethod
    def of(cls, source: OfVariance, mass: Floats, batch: Batch) -> _Known:
        """Work out each row's covariance, and their average."""
        by_row = source.error_covariance(mass, batch)
        to_slopes = source.regressors.coefficient_of(source.positions)
        return cls(to_slopes, by_row, averaged(by_row, mass))


def _times(slopes: Floats, values: Floats) -> Floats:
    """Multiply (draws x columns) slopes into the second axis of some values."""
    return np.asarray(np.einsum("dc,dc...->d...", slopes, values))


def _summed(shifts: Floats, multipliers: Floats) -> Floats:
    """Add up (draws x columns x rows) shifts, times (draws x rows) multipliers."""
    if shifts.shape[-1] == 1:
        multipliers = multipliers.sum(axis=1, keepdims=True)
    return np.asarray((shifts @ multipliers[..., None])[..., 0])
