"""Logistic, Poisson and linear regression, and what Cox's and Fine and Gray's share with them."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.fit import Deferred, Fit, Point
from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.analysis.matched.regression import ConditionalRegression, by_set
from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.memory import require_room_for_matrix
from pandas_qba.base.wording import unique
from pandas_qba.base.work import working
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.measurement_error.calibration import (
    Calibration,
    MeasurementErrors,
    ScoreCalibration,
)
from pandas_qba.corrections.measurement_error.moments import CalibrationDesign
from pandas_qba.corrections.measurement_error.scores import LogisticScore, PoissonScore, Score
from pandas_qba.errors import EstimationError
from pandas_qba.records import design, sandwich
from pandas_qba.records.data import StudyData
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import TwoByTwo
from pandas_qba.solvers.design_matrix import DesignMatrix
from pandas_qba.solvers.families import Binomial, Family, Gaussian, Poisson
from pandas_qba.solvers.model import Model
from pandas_qba.suspicions import tiny_levels

_FAMILIES: dict[str, type[Family]] = {"OR": Binomial, "RR": Poisson, "IRR": Poisson, "MD": Gaussian}
_INSTANT = 1e-10
_STATSMODELS_COPIES = 12
"""The copies of the design that its fit holds: about 100 bytes a row and coefficient."""
_NO_CASES = 1e-22
_LEAST_LEFT = 0.01
_RUNAWAY = 7.0
"""A coefficient past which a level may have been separated from the reference."""


class Coefficient(Fit):
    """The coefficient of the exposure, which is the last column of the design.

    Solvers work in `_basis`. Their coefficients times `_contrast`, times `_scale`, are the effect.
    `spread` is the unit in which a continuous outcome is given to them.
    """

    def __init__(
        self,
        stage: Stage,
        measure: str,
        covariates: Sequence[Hashable],
        strata: Sequence[Hashable],
        errors: MeasurementErrors | None,
        batch: Batch,
        spread: float = 1.0,
    ) -> None:
        super().__init__(stage, measure)
        roles = stage.roles

        def lay_out(_: Batch) -> tuple[Rows, Grouping, list[str], DesignMatrix, DesignMatrix]:
            rows, cells = design.cells_of(stage, [roles.exposure, *stage.covariates])
            named = design.exposure_last(stage, rows, covariates)
            names = ["Intercept", *(name for name, _ in named)]
            whole = design.matrix_of(named, rows)
            return rows, cells, names, whole, whole.within(rows.group(strata))

        recipe = ("regression", covariates, strata)
        rows, self._cells, self._names, whole, matrix = design.once(stage, recipe, lay_out, batch)
        self._columns = whole.columns
        precise = measure == "MD" or errors is not None
        self._basis = basis = matrix.basis(self._cells.sum(np.abs(stage.mass)), precise)
        if matrix.size - 1 not in basis.kept:
            design.require_both_levels(stage, rows)
            raise EstimationError(
                f"The exposure {roles.exposure!r} is determined by the covariates "
                f"{stage.covariates} (collinear), so its effect cannot be told from theirs. "
                "Drop the covariate that repeats it."
            )
        inflation = tiny_levels.inflation(stage, self._cells, basis)
        if inflation:
            tiny_levels.require_unbiased(stage, measure, inflation)
        self._has_tiny_levels = inflation > 0
        self._unit = 1.0 if roles.per is None else float(matrix.columns[-1].values().std())
        self._contrast = self._contrasts(1)
        self._scale = spread * (roles.per or 1) / self._unit
        self._strata = strata
        self._calibration: Calibration | None = None

    def _contrasts(self, codes: int | Integers) -> Floats:
        """Return what picks the slope of each level of exposure, or the slope per SD of it."""
        # The design ends with the levels of exposure, in reverse.
        return np.asarray(self._basis.transform[-codes] * self._unit)

    def _calibrate(self, errors: MeasurementErrors, score: Score | None, batch: Batch) -> None:
        """Have every draw corrected for measurement error. Least squares needs no score."""
        whole = DesignMatrix(self._columns, self._cells.size).plain()
        regressors = CalibrationDesign(
            self.stage, self._basis, whole, self._cells, self._strata, errors.by_outcome
        )
        if score is None:
            self._calibration = Calibration(errors, regressors, batch)
        else:
            self._calibration = ScoreCalibration(errors, regressors, batch, score)
        self.remarks, self.width = self._calibration.remarks, self._calibration.width

    @property
    def true_spread(self) -> float | None:
        """The standard deviation of a validated outcome, which the rows do not hold."""
        outcome = self._calibration.outcome if self._calibration else None
        return outcome.true_spread if outcome else None

    def _predictor(self) -> Floats:
        """Return each row's linear predictor in the central fit."""
        return np.asarray(self._basis.predict(self._regression.central)[0, 0, self._cells.index])

    def central(self, batch: Batch) -> float:
        if self._calibration is not None:
            self._calibration.require_possible(batch)
        return super().central(batch)

    @property
    @abstractmethod
    def _regression(self) -> Model: ...

    @abstractmethod
    def _fitted(self, mass: Floats, batch: Batch) -> tuple[Floats, Floats]:
        """Return each draw's coefficients, and its difference or log ratio."""

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        return self._as_measure(self._fitted(mass, batch)[1])

    def _as_measure(self, effects: Floats) -> Floats:
        return effects if self.measure == "MD" else np.exp(effects)

    def shares_model_with(self, other: Self) -> bool:
        # A solver watches only its last coefficient for being infinite or undetermined.
        return all(
            fit._calibration is None and fit._regression.is_well_determined for fit in (self, other)
        )

    def draws_of(self, fits: Sequence[Self], mass: Floats, batch: Batch) -> Floats:
        coefficients, effects = self._fitted(mass, batch)
        if len(fits) == 1:
            return self._as_measure(effects)[:, None]
        codes = self.stage.exposure_codes[[fit.stage.compared[0] for fit in fits]]
        slopes = coefficients @ self._contrasts(codes).T
        found = self._as_measure(slopes * self._scale)
        found[:, 0] = self._as_measure(effects)
        is_doubtful = ~(np.abs(slopes) < _RUNAWAY).all(axis=1)
        for column, fit in enumerate(fits[1:] if is_doubtful.any() else [], 1):
            own = batch.branch()
            if len(found) == batch.size:
                own.alive = batch.alive & is_doubtful
            found[is_doubtful, column] = fit.draws(mass, own)[is_doubtful]
        return found

    def _effects(self, coefficients: Floats, mass: Floats, batch: Batch) -> Floats:
        """Return each draw's difference or log ratio, corrected for any measurement error."""
        if self._calibration is None:
            return np.asarray(coefficients @ self._contrast * self._scale)
        return self._calibration.corrected(coefficients, self._contrast, mass, batch) * self._scale


class Regression(Estimator):
    """The exposure's coefficient in a model with the covariates. The measure sets the model."""

    calibrates = has_coefficients = True

    def __init__(self, measure: str) -> None:
        self.measure = measure
        self._name = {"OR": "logistic", "MD": "linear"}.get(measure, "Poisson")
        self.title, self.in_sets = f"{self._name} regression", measure == "OR"

    def check(self, chain: Chain) -> None:
        if self.measure != "MD":
            chain.outcome_kind.require_cases(f"{self._name.lower()}()", "use linear()")
        super().check(chain)

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        # Poisson regression sees the cases of totals only through their sums.
        return AnalysisTerms(signed=not chain.outcome_kind.holds_people)

    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        return _GeneralizedLinear(stage, self.measure, batch)

    def calibrated(self, stage: Stage, errors: MeasurementErrors, batch: Batch) -> Fit:
        return _GeneralizedLinear(stage, self.measure, batch, errors)

    def within_sets(self, stage: Stage, sets: SetCorrections, batch: Batch) -> Fit:
        return ConditionalRegression(stage, "OR", sets, by_set(sets), stage.roles.covariates, batch)


class _GeneralizedLinear(Coefficient):
    def __init__(
        self, stage: Stage, measure: str, batch: Batch, errors: MeasurementErrors | None = None
    ) -> None:
        self._response = response = stage.outcome_kind.response(stage.rows)
        self._spread = 1.0
        if measure == "MD":
            self._spread = float(response.std()) or 1.0
            response = (response - response.mean()) / self._spread
        self._standardized = response
        """The response as the solver sees it."""
        super().__init__(stage, measure, stage.covariates, (), errors, batch, self._spread)
        self._needs_sandwich = measure == "RR" or sandwich.is_complex(stage)
        """Whether the regression's own variance would be wrong, as Poisson's is for risks."""
        self._needs_hc2 = self._has_tiny_levels and stage.roles.cluster is None
        """Whether tiny levels have shrunk the plain residuals of a sandwich."""
        self._time = stage.time if measure == "IRR" else None
        self._offset = None
        if self._time is not None:
            rate = float(stage.mass @ response or 1) / float(stage.mass @ self._time or 1)
            self._time = self._with_instants(self._time, rate)
            # In these units the overall rate is near 1, where the solver starts.
            self._offset = self._time * rate
        # Non-cases add nothing to the sufficient statistic.
        self._counted = np.flatnonzero(response)
        self._of_counted = self._basis.take(self._cells.index[self._counted])
        self._margin = TwoByTwo(stage, [], measure == "IRR") if stage.roles.per is None else None
        self._model = Model(self._basis, self._contrast, self._scale)
        self._model.anchor(self._family(stage.mass[None]), float(stage.mass_per_person.mean()))
        if errors is not None:
            self._calibrate(errors, self._score(), batch)

    def _score(self) -> Score | None:
        if self.measure == "MD":
            return None
        uncorrected = self.stage, self._predictor(), self._model.information
        if self.measure == "OR":
            return LogisticScore(*uncorrected)
        return PoissonScore(*uncorrected, self._offset)

    def _with_instants(self, time: Floats, rate: float) -> Floats:
        """Give a case at time 0 a moment, since a cell with no time would have no finite rate."""
        cells, mass = self._cells, np.abs(self.stage.mass)
        per_case = divide(cells.sum(mass * time), cells.sum(mass * self._response))
        moment = _INSTANT * cells.spread(np.where(per_case > 0, per_case, 1 / rate))
        return np.where(time > 0, time, moment * self._response)

    def _family(self, mass: Floats, shifts: Floats | None = None) -> Family:
        total = self._cells.sum(mass if self._offset is None else mass * self._offset)
        sums = mass * self._standardized if self.measure == "MD" else mass
        statistic = self._of_counted.project(np.take(sums, self._counted, 1))
        if shifts is not None:
            moved = self._cells.sum(mass * shifts) / self._spread
            statistic = statistic + self._basis.project(moved)
        return _FAMILIES[self.measure](statistic, total)

    def _crude(self, mass: Floats) -> Floats:
        """Return a log ratio that is not finite exactly where an empty cell settles the answer."""
        if self._margin is None:
            return np.zeros(len(mass))
        a, b, c, d = np.maximum(self._margin.cells(mass)[..., 0], 0)
        if self.measure == "MD":
            return np.where((a + c > 0) & (b + d > 0), 0, np.nan)
        ratio = a / (a + c) * (b + d) / b if self.measure == "RR" else a / c * d / b
        return np.asarray(np.log(ratio))

    @property
    def _regression(self) -> Model:
        return self._model

    def _fitted(self, mass: Floats, batch: Batch) -> tuple[Floats, Floats]:
        crude, family = self._crude(mass), self._family(mass, self.stage.outcome_shifts(batch))
        coefficients = self._model.fit(family, batch, np.isfinite(crude))[:, 0]
        coefficients = np.where(np.isfinite(crude)[:, None], coefficients, np.nan)
        effects = self._effects(coefficients, mass, batch)
        return coefficients, np.where(np.isfinite(crude), effects, crude)

    def point(self, value: float, wald: bool) -> Point:
        if self._calibration is not None and not self._calibration.has_design:
            return Point(value)
        model = Deferred(partial(self._model_by_statsmodels, value, wald))
        if self._basis.blocked:
            # At this size statsmodels would take several times the time and memory of all the rest.
            return super().point(value, wald)._replace(model=model)
        # An ill-conditioned design is never in blocks, and so is always checked.
        if self._time is None:
            return self._checked(value, wald)
        return self._checked(value, wald, as_totals=True)._replace(model=model)

    def _model_by_statsmodels(self, value: float, wald: bool) -> Any:
        as_totals = self.stage.signed or not self.stage.outcome_kind.holds_people
        with working("Fitting .model with statsmodels"):
            return self._checked(value, wald, as_totals).model

    def _residuals(self) -> Floats:
        means = self._family(self.stage.mass[None]).per_unit().fitted
        predictor = self._basis.predict(self._model.central)
        fitted = means(predictor, slice(None))[0, 0, self._cells.index]
        return np.asarray(
            self._standardized - fitted * (1 if self._offset is None else self._offset)
        )

    def _influence(self, value: float) -> Floats:
        model, basis, residuals = self._model, self._basis, self._residuals()
        if self._needs_hc2:
            inverse = np.linalg.pinv(model.information, 1e-13, hermitian=True)
            residuals = self._hc2(residuals, basis.quadratic(inverse))
        direction = model.inverse_information(self._contrast)
        return np.asarray(basis.predict(direction)[self._cells.index] * residuals * self._scale)

    def _with_error(self, value: float) -> Point:
        """Add the standard error that statsmodels would give, from the solver's own fit."""
        if self._needs_sandwich:
            return Point(value, self._sandwich_error(value))
        stage, direction = self.stage, self._model.inverse_information(self._contrast)
        error = math.sqrt(self._contrast @ direction) * self._scale
        if self.measure != "MD":
            return Point(value, error)
        freedom = float(stage.people.sum() - self._basis.size)
        variance = float(stage.mass @ self._residuals() ** 2) / freedom if freedom > 0 else math.nan
        return Point(value, error * math.sqrt(variance), None, freedom, variance * self._spread**2)

    def _hc2(self, residuals: Floats, own: Floats) -> Floats:
        """Divide each residual by the root of 1 - its leverage.

        `own` is each cell's x' inverse(information) x.
        """
        variance = 1 if self.measure == "MD" else self._response - residuals
        left = 1 - own[self._cells.index] * self.stage.mass_per_person * variance
        return np.asarray(residuals / np.sqrt(np.clip(left, _LEAST_LEFT, 1)))

    def _checked(self, value: float, wald: bool, as_totals: bool = False) -> Point:
        """Fit again with statsmodels, which must agree. Rates are quicker to fit `as_totals`."""
        from pandas_qba.analysis.estimators.of_people import of_people

        kept, linear = self._basis.kept, self.measure == "MD"
        require_room_for_matrix(len(self.stage.rows), len(kept), _STATSMODELS_COPIES)
        if self._calibration is None:
            matrix = DesignMatrix(self._columns, self._cells.size).plain()
        else:
            matrix = self._calibration.design()
        matrix, names, scale = _readable(matrix[:, kept], [self._names[at] for at in kept])
        results = self._fit_by_statsmodels(matrix, names, as_totals)
        freedom = float(results.model.df_resid) if linear else None
        if wald and self._needs_sandwich:
            results = _with_sandwich(results, self, self._influence_on_all(results, matrix))
            freedom = None
        error = float(results.bse.iloc[-1]) if wald else math.nan
        per = self.stage.roles.per or 1
        effect = float(results.params.iloc[-1]) / scale * per
        expected = value if linear else math.log(value)
        tolerance = 1e-4 * max(abs(expected), self._scale)
        if not linear:
            tolerance += 1e-15  # The rounding of exp and log.
        if not abs(effect - expected) < tolerance:
            raise EstimationError(
                "The regression is too ill-conditioned to trust: two solvers disagree "
                f"({effect:.6g} and {expected:.6g}). Drop nearly collinear covariates."
            )
        value = effect if linear else math.exp(effect)
        if not as_totals:
            results = of_people(results, self.stage)
        return Point(value, error / scale * per, results, freedom, float(results.scale))

    def _fit_by_statsmodels(self, matrix: Floats, names: list[str], as_totals: bool) -> Any:
        """Fit a design with a row for each cell, starting from the batched solver's answer."""
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM
        from statsmodels.regression.linear_model import WLS

        stage, cells, time = self.stage, self._cells, self._time
        predictor = self._basis.predict(self._model.central)[0, 0]
        if time is not None and self._offset is not None:
            predictor = predictor + math.log(self._offset.sum() / time.sum())
        weights: Floats
        lengths: Floats
        if time is not None and as_totals:
            # A cell without person-time has only its cases' moments, which may be negative.
            groups, weights = cells, np.ones(cells.size)
            outcomes, lengths = cells.sum(stage.mass * self._response), cells.sum(stage.mass * time)
        else:
            times = [] if time is None else stage.roles.times
            groups = cells.crossed(stage.rows.group([stage.roles.outcome, *times]))
            weights, outcomes = groups.sum(stage.mass), self._response[groups.members]
            lengths = np.ones(groups.size) if time is None else time[groups.members]
        cell, used, lengths = cells.index[groups.members], weights > 0, np.abs(lengths)
        if self.measure in ("RR", "IRR"):
            # A row that expects no cases tells nothing, but statsmodels weights it by eps^2 / mean.
            means = np.exp(predictor[cell]) * lengths
            used &= means > _NO_CASES * np.minimum(means.max(), 1)
        endog = pd.Series(outcomes[used], name=str(stage.roles.outcome))
        exog = pd.DataFrame(matrix[cell[used]], columns=names)
        with warnings.catch_warnings():
            # Separation has been ruled out for the exposure, and in a covariate it does no harm.
            warnings.simplefilter("ignore")
            if self.measure == "MD":
                model = WLS(endog, exog, weights=weights[used], hasconst=True)
                model.df_resid = float(stage.people.sum() - len(names))
                return model.fit()
            family = families.Binomial() if self.measure == "OR" else families.Poisson()
            size = {"freq_weights": weights[used]}
            if time is not None:
                size["exposure"] = lengths[used]
            start = np.linalg.lstsq(matrix, predictor, rcond=None)[0]
            model = GLM(endog, exog, family=family, hasconst=True, **size)
            return model.fit(start_params=start, tol=1e-9, rtol=1e-11, maxiter=25)

    def _influence_on_all(self, results: Any, matrix: Floats) -> Floats:
        """Return how the coefficients of statsmodels' fit move with each row's mass."""
        cell = self._cells.index
        fitted = results.model.predict(results.params.to_numpy(), matrix)[cell]
        residuals = self._response - fitted * (1 if self._time is None else self._time)
        leverage = matrix @ np.asarray(results.normalized_cov_params)
        if self._needs_hc2:
            residuals = self._hc2(residuals, (leverage * matrix).sum(axis=1))
        return np.asarray(leverage[cell] * residuals[:, None])


def _readable(matrix: Floats, names: list[str]) -> tuple[Floats, list[str], float]:
    """Standardize just the columns whose scale or origin would defeat statsmodels."""
    means, spreads = matrix.mean(axis=0), matrix.std(axis=0)
    awkward = (spreads < 1e-4) | (spreads > 1e4) | (np.abs(means) > 1e3 * spreads)
    awkward[0] = False
    scales = np.where(awkward, spreads, 1)
    names = [f"{n} (standardized)" if odd else n for n, odd in zip(names, awkward, strict=True)]
    # Repeats are numbered from the end, so that the exposure keeps its own name.
    names = unique(names[::-1])[::-1]
    return (matrix - means * awkward) / scales, names, float(scales[-1])


def _with_sandwich(results: Any, ours: Fit, influence: Floats) -> Any:
    """Return a fit with our covariance, so that `.model` gives the limits that we report."""
    from statsmodels.genmod.generalized_linear_model import GLM, GLMResults
    from statsmodels.regression.linear_model import RegressionResults

    model, unscaled = results.model, np.asarray(results.normalized_cov_params)
    if isinstance(model, GLM):
        fit = GLMResults(model, results.params.to_numpy(), unscaled, results.scale)
        for name in ("method", "fit_history", "converged", "mle_settings"):
            setattr(fit, name, getattr(results, name))
    else:
        fit = RegressionResults(model, results.params.to_numpy(), unscaled)
    fit.cov_params_default = sandwich.covariance(ours.stage, influence, ours.leverage.factors)
    fit.cov_type, fit.use_t = "sandwich", False
    fit.cov_kwds = {"description": "Standard errors are sandwich estimates."}
    if (freedom := ours.leverage.degrees_of_freedom) is not None:
        fit.use_t, fit.df_resid_inference = True, freedom
    return type(results)(fit)
