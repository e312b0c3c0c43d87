"""What the true values of some people say of everyone's."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import BEYOND_CHANCE
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.measurement_error.known_errors import TrueValues
from pandas_qba.corrections.measurement_error.moments import CalibrationDesign, Moments, slopes
from pandas_qba.corrections.measurement_error.scores import Score
from pandas_qba.corrections.measurement_error.sources import Source
from pandas_qba.errors import EstimationError
from pandas_qba.records import design
from pandas_qba.solvers.columns import Column
from pandas_qba.solvers.design_matrix import DesignMatrix

_MOST_BEYOND = 0.25
"""The share of people outside the validated range of a measurement, past which it has no curve."""
_PRIOR_PEOPLE = 2
"""Terms beyond plain slopes are shrunk toward 0, by a prior that is worth so many people."""
_PRIOR_PEOPLE_OF_VARIANCE = 50
"""The same for all slopes of a variance, which are noisier and matter less."""


class _TrueValueModel:
    """The regression of a true value on the regressors and more, among the people who have it.

    The `further` columns come last. Those marked `is_shrunk` have a variance of 1.
    """

    def __init__(
        self,
        regressors: CalibrationDesign,
        label: Hashable,
        true: Floats,
        further: Sequence[Floats],
        is_shrunk: Sequence[bool],
        batch: Batch,
        measured: Sequence[int] = (),
    ) -> None:
        stage, known = regressors.stage, ~np.isnan(true)
        self._regressors, self._rows = regressors, np.flatnonzero(known)
        self._true, self._weights = true[known], regressors.representing(known, measured)[known]
        self.plain = regressors.matrix.shape[1]
        self.matrix = np.column_stack([regressors.matrix, *further])
        groups = Grouping(regressors.groups.index[known], regressors.groups.size)
        self._among = Moments(regressors.basis, regressors.as_known(self.matrix)[known], groups)
        people = float(stage.people @ (known & (stage.mass > 0)))
        self._is_shrunk, self._people = np.array([False] * self.plain + [*is_shrunk]), people or 1
        if batch.alive.all():
            self._require_known(label, known, people)

    def _require_known(self, label: Hashable, known: Mask, people: float) -> None:
        regressors, needed = self._regressors, self._regressors.stage.mass > 0
        coefficients = 1 + (~self._is_shrunk).sum()
        plain = DesignMatrix(list(map(Column, regressors.matrix.T)), len(known))
        plain = plain.within(regressors.groups)
        if people <= coefficients or not plain.spans_all_rows(known & needed, needed):
            raise EstimationError(
                f"The {people:,.0f} people who have {label!r} are too few, or lack some level of a "
                "covariate, so its regression on the others is unknown. Merge levels or drop a "
                "covariate; or, for an error in a regressor, give error_sd= or reliability=."
            )

    def fit(self, mass: Floats, about: Floats | None = None) -> Floats:
        """Return the (draws x columns) slopes of the true value.

        Given the slopes of a mean `about` which it varies, return those of its squared deviation.
        """
        among, response = self._among, self._true[None]
        weights = np.take(mass, self._rows, axis=1) * self._weights
        prior = _PRIOR_PEOPLE * self._is_shrunk
        if about is not None:
            prior = np.full(len(prior), _PRIOR_PEOPLE_OF_VARIANCE)
            predicted = about @ among.basis.transposed[: about.shape[1]]
            response = among.centred(weights, response - predicted) ** 2
        covariance = among(weights) + np.diag(prior / self._people)
        return slopes(covariance, among.against(weights, response))

    def on_regressors(
        self, mean: Floats, mass: Floats, covariance: Floats, moved: Floats | float = 0.0
    ) -> Floats:
        """Regress everyone's prediction, plus any (draws x rows) `moved`, on the regressors."""
        rest = mean[:, self.plain :] @ self.matrix[:, self.plain :].T + moved
        averaged = slopes(covariance, self._regressors.moments.against(mass, rest))
        return np.asarray(mean[:, : self.plain] + averaged)


def _curve(
    regressors: CalibrationDesign, column: Hashable, true: Floats, given: Floats
) -> list[Floats]:
    """Return what lets a measurement's slope bend, and differ by exposure."""
    stage, validated = regressors.stage, copy.copy(regressors.stage.patterns)
    # The knots lie among the people with true values.
    validated.counts = stage.owners.sum(np.abs(stage.people) * ~np.isnan(true))
    if not validated.counts.any():
        return []
    values, columns = stage.rows.numbers(column), []
    spanned = values[~np.isnan(true)]
    is_beyond = (values < spanned.min()) | (values > spanned.max())
    # A curve's last slope is too uncertain to carry far, and may even have the wrong sign.
    if np.average(is_beyond, weights=np.abs(stage.people)) < _MOST_BEYOND:
        bends = design.spline(replace(stage, patterns=validated), stage.rows, column)
        columns = [bend.values() for bend in bends]
    if column != stage.roles.exposure:
        columns.append(_product(values, regressors.exposure))
    return regressors.beyond(columns, given)


def _beside_outcome(regressors: CalibrationDesign, score: Score, measured: Floats) -> list[Floats]:
    """Return what else follows the true value.

    Those are a case's own slope, the length of survival, and what an outcome was filled in by.
    """
    outcome = regressors.stage.outcome_kind.response(regressors.stage.rows)
    columns = [_product(outcome, measured)]
    if (expected := score.expected()) is not None:
        root = np.sqrt(np.abs(expected))
        columns += [root, expected, _product(root, outcome), _product(root, measured)]
    for values in (each.values() for each in regressors.beside_filled_outcome()):
        columns += [values, _product(values, outcome), _product(values, measured)]
    return regressors.beyond(columns, np.column_stack([regressors.matrix, outcome]))


def _product(first: Floats, second: Floats) -> Floats:
    return np.asarray((first - first.mean()) * (second - second.mean()))


def _is_picked_by(regressors: CalibrationDesign, true: Floats, values: Floats) -> bool:
    """Tell whether having a true value goes with some values, or with their extremes."""
    known = 1.0 * ~np.isnan(true)
    return regressors.relation_to_tails(known, values, regressors.matrix[:, :0]) > BEYOND_CHANCE


class Calibrated(NamedTuple):
    """A true value, given the regressors, among the people whom cases are compared with."""

    changes: Floats
    """The (draws x regressors) slopes of its mean, less the measured value."""
    bend: Floats
    """The (draws x rows) rest of its mean."""
    variance: Floats
    """Its (draws x rows) variance, but for a constant."""


class ValidatedRegressor(Source):
    """One column, whose true value is regressed on the regressors among the people who have it.

    Least squares needs only that straight line, if those people are a random sample. Otherwise,
    and for any model with a `score`, the regression also holds a curve and the outcome. Its
    predictions for everyone are then averaged over the outcome.

    Only predictions are analysed, so a reference with random error of its own serves too.
    """

    def __init__(
        self,
        regressors: CalibrationDesign,
        errors: TrueValues,
        score: Score | None,
        batch: Batch,
    ) -> None:
        super().__init__(regressors, errors)
        (column,), (label,), stage = errors.columns, errors.labels, regressors.stage
        true, measured = errors.values[0][stage.rows.pattern], stage.rows.numbers(column)
        outcome, name = stage.outcome_kind.response(stage.rows), stage.roles.labels(label)
        self._own = regressors.combination_for(self.positions)[:, 0]
        by_values = by_outcome = score is not None
        if score is None:
            by_values = any(
                _is_picked_by(regressors, true, each) for each in (measured, regressors.exposure)
            )
            known, recorded = 1.0 * ~np.isnan(true), regressors.recorded_outcome()
            relation = regressors.relation_to_tails(known, recorded, regressors.matrix)
            by_outcome = relation > BEYOND_CHANCE
            if by_outcome:
                self.remarks += (
                    f"Whether {name} was measured depended on the outcome, so the calibration was "
                    "fitted given the outcome, and then averaged over it.",
                )
            if by_values:
                self.remarks += (_on_a_curve(name),)
        curve = _curve(regressors, column, true, regressors.matrix) if by_values else []
        free = [(outcome - outcome.mean()) / (outcome.std() or 1)] if by_outcome else []
        shrunk = [] if score is None else _beside_outcome(regressors, score, measured)
        is_shrunk = [True] * len(curve) + [False] * len(free) + [True] * len(shrunk)
        self._model = model = _TrueValueModel(
            regressors,
            label,
            true,
            [*curve, *free, *shrunk],
            is_shrunk,
            batch,
            list(self.positions),
        )
        self._without_outcome = model.plain + len(curve)
        self._everyone = Moments(regressors.basis, model.matrix, regressors.groups)

    def changes(self, mass: Floats, covariance: Floats, batch: Batch) -> Floats:
        mean = self._model.fit(mass)
        return np.asarray(self._model.on_regressors(mean, mass, covariance) - self._own)[..., None]

    def calibrated(self, score: Score, mass: Floats, errors: Floats) -> Calibrated:
        """Average out the outcome. `errors` is the covariance of other errors in the regressors."""
        plain, size, columns = self._model.plain, self._without_outcome, self._everyone.basis
        errors = np.pad(errors, [(0, 0), (0, size - plain), (0, size - plain)])
        given_outcome = self._model.fit(mass)
        means, variances = [], []
        for group in score.compared(self._everyone, mass):
            covariance = group.covariance[:, :size]
            regressors = covariance[..., :size] - errors
            mean = slopes(regressors, (covariance @ given_outcome[..., None])[..., 0])
            spread = self._model.fit(mass, about=mean)
            variance = slopes(regressors, (covariance @ spread[..., None])[..., 0])
            means.append(group.share * mean)
            variances.append(group.sign * group.share * variance)
        mean, variance = np.sum(means, axis=0), np.sum(variances, axis=0)
        return Calibrated(
            mean[:, :plain] - self._own,
            mean[:, plain:] @ columns.transposed[plain:size],
            variance @ columns.transposed[:size],
        )


def _on_a_curve(name: str) -> str:
    return f"The people who had {name} were not a random sample, so it was predicted by a curve."


class ValidatedOutcome:
    """A continuous outcome, which is predicted from the recorded one and the regressors."""

    def __init__(self, regressors: CalibrationDesign, errors: TrueValues, batch: Batch) -> None:
        stage, (column,), (label,) = regressors.stage, errors.columns, errors.labels
        self._stage, self._is_lost = stage, ~regressors.is_recorded
        true = np.where(self._is_lost, np.nan, errors.values[0][stage.rows.pattern])
        recorded = stage.rows.numbers(column)
        self._spread = float(recorded.std()) or 1.0
        further = [(recorded - recorded.mean()) / self._spread]
        self.remarks: tuple[str, ...] = ()
        if any(_is_picked_by(regressors, true, each) for each in (recorded, regressors.exposure)):
            # The people lost have only a mean, about which the curve averages 0.
            given = np.column_stack([regressors.matrix, *further])
            curve = _curve(regressors, column, true, given)
            # Where the record says less, the covariates say more.
            expected = recorded - regressors.residual(recorded, regressors.matrix)
            product = [_product(expected, regressors.exposure)]
            further += [each * ~self._is_lost for each in curve]
            further += regressors.beyond(product, given)
            self.remarks = (_on_a_curve(stage.roles.labels(label)),)
        is_shrunk = [False] + [True] * (len(further) - 1)
        self._model = _TrueValueModel(regressors, label, true, further, is_shrunk, batch)
        mass, known = np.abs(stage.mass) * ~self._is_lost, ~np.isnan(true)
        predicted = self._model.matrix @ np.nan_to_num(self._model.fit(stage.mass[None])[0])
        parts = ((predicted, mass), ((true - predicted)[known], mass[known]))
        self.true_spread = math.sqrt(
            sum(np.cov(v, aweights=m, ddof=0) for v, m in parts if m.any())
        )
        """The standard deviation of the true outcome."""
        lost = stage.rows.take(np.flatnonzero(self._is_lost))
        self._differences = [each.over(lost) for each in errors.of_the_lost if len(lost)]

    def slopes(self, mass: Floats, covariance: Floats, batch: Batch) -> Floats:
        """Return the true outcome's (draws x regressors) slopes, per SD of the recorded one."""
        mean = self._model.fit(mass)
        moved: Floats | float = 0.0
        if (shifts := self._stage.outcome_shifts(batch)) is not None:
            slope = mean[:, self._model.plain, None] / self._spread
            moved = slope * shifts
            # A stated difference is one of true outcomes, which the slope must not rescale.
            for difference in self._differences:
                moved[:, self._is_lost] += (1 - slope) * difference(batch)
        return self._model.on_regressors(mean, mass, covariance, moved) / self._spread
