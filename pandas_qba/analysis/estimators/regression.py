"""Logistic, Poisson and linear regression for many draws at once."""

from __future__ import annotations

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.estimators.coefficient import Coefficient
from pandas_qba.analysis.fit import Deferred, Fit, Point
from pandas_qba.analysis.matched.comparisons import by_set
from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.analysis.matched.regression import ConditionalRegression
from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.memory import require_room_for_matrix
from pandas_qba.base.wording import unique
from pandas_qba.base.work import working
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.measurement_error.calibration import MeasurementErrors
from pandas_qba.errors import EstimationError
from pandas_qba.records import sandwich
from pandas_qba.records.data import StudyData
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import TwoByTwo
from pandas_qba.solvers.design_matrix import DesignMatrix
from pandas_qba.solvers.families import Binomial, Family, Gaussian, Poisson
from pandas_qba.solvers.model import Model

_FAMILIES: dict[str, type[Family]] = {"OR": Binomial, "RR": Poisson, "IRR": Poisson, "MD": Gaussian}
_GLANCE = 1000
_INSTANT = 1e-10
_STATSMODELS_COPIES = 12
_NO_CASES = 1e-22
_LEAST_LEFT = 0.01


class Regression(Estimator):
    """The exposure's coefficient in a model with the covariates. The measure sets the model."""

    calibrates = True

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
        self._margins: list[tuple[TwoByTwo, Integers | slice]] = []
        if stage.roles.per is None:
            if (stride := len(stage.rows) // _GLANCE) > 1 and stage.outcome_kind.holds_people:
                # A cell occupied in a few of the rows is occupied, which spares reading them all.
                few = np.arange(0, len(stage.rows), stride)
                self._margins.append((TwoByTwo(stage.take(few), [], measure == "IRR"), few))
            self._margins.append((TwoByTwo(stage, [], measure == "IRR"), slice(None)))
        self._model = Model(self._basis, self._contrast, self._scale)
        self._model.anchor(self._family(stage.mass[None]), float(stage.mass_per_person.mean()))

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
            statistic = statistic + self._model.basis.project(moved)
        return _FAMILIES[self.measure](statistic, total)

    def _crude(self, mass: Floats) -> Floats:
        """Return a log ratio that is not finite exactly where an empty cell settles the answer."""
        crude: Floats = np.zeros(len(mass))
        for tables, rows in self._margins:
            a, b, c, d = np.maximum(tables.cells(mass[:, rows])[..., 0], 0)
            if self.measure == "MD":
                crude = np.where((a + c > 0) & (b + d > 0), 0, np.nan)
            else:
                crude = np.log(a / (a + c) * (b + d) / b if self.measure == "RR" else a / c * d / b)
            if np.isfinite(crude).all():
                break
        return crude

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        crude, family = self._crude(mass), self._family(mass, self.stage.outcome_shifts(batch))
        coefficients = self._model.fit(family, batch, np.isfinite(crude))[:, 0]
        effects = np.where(np.isfinite(crude), self._effects(coefficients, mass, batch), crude)
        return effects if self.measure == "MD" else np.exp(effects)

    def point(self, value: float, wald: bool) -> Point:
        # An ill-conditioned design is never in blocks, and so is always checked.
        if not self._basis.blocked:
            return self._checked(value, wald)
        # At this size statsmodels would take several times the time and memory of all the rest.
        point = Point(value, model=Deferred(partial(self._model_by_statsmodels, value, wald)))
        return self._with_error(point) if wald else point

    @property
    def _adjusts_residuals(self) -> bool:
        """Whether a sandwich needs HC2 residuals, since tiny levels have shrunk the plain ones."""
        return self._has_tiny_levels and self.stage.roles.cluster is None

    def _model_by_statsmodels(self, value: float, wald: bool) -> Any:
        with working("Fitting .model with statsmodels"):
            return self._checked(value, wald).model

    def _with_error(self, point: Point) -> Point:
        """Add the standard error that statsmodels would give, from the solver's own fit."""
        stage, model, cells = self.stage, self._model, self._cells
        means = self._family(stage.mass[None]).per_unit().fitted
        fitted = means(model.basis.predict(model.central), slice(None))[0, 0, cells.index]
        residuals = self._standardized - fitted * (1 if self._offset is None else self._offset)
        direction = model.inverse_information(self._contrast)
        if needs_sandwich(stage, self.measure):
            if self._adjusts_residuals:
                inverse = np.linalg.pinv(model.information, 1e-13, hermitian=True)
                own = model.basis.quadratic(inverse)[cells.index]
                residuals = hc2_residuals(stage, self.measure, self._standardized, residuals, own)
            influence = model.basis.predict(direction)[cells.index] * residuals
            error = sandwich.standard_error(stage, influence)
            return point._replace(standard_error=error * self._scale)
        error = math.sqrt(self._contrast @ direction) * self._scale
        if self.measure != "MD":
            return point._replace(standard_error=error)
        freedom = float(stage.people.sum() - model.basis.size)
        variance = float(stage.mass @ residuals**2) / freedom if freedom > 0 else math.nan
        return point._replace(
            standard_error=error * math.sqrt(variance),
            degrees_of_freedom=freedom,
            residual_variance=variance * self._spread**2,
        )

    def _checked(self, value: float, wald: bool) -> Point:
        """Fit again with statsmodels, which must agree."""
        require_room_for_matrix(len(self.stage.rows), self._model.basis.size, _STATSMODELS_COPIES)
        basis, per = self._model.basis, self.stage.roles.per or 1
        predictor = basis.predict(self._model.central)[0, 0]
        if self._time is not None and self._offset is not None:
            predictor = predictor + math.log(self._offset.sum() / self._time.sum())
        if self._calibration is None:
            matrix = DesignMatrix(self._columns, self._cells.size).plain()
        else:
            matrix = self._calibration.design()
        coefficient, error, model, freedom = fit_with_statsmodels(
            self.stage,
            self.measure,
            self._cells,
            matrix[:, basis.kept],
            [self._names[position] for position in basis.kept],
            self._response,
            self._time,
            predictor,
            wald,
            self._adjusts_residuals,
        )
        expected = value if self.measure == "MD" else math.log(value)
        tolerance = 1e-4 * max(abs(expected), self._scale)
        if self.measure != "MD":
            tolerance += 1e-15  # The rounding of exp and log.
        if not abs(coefficient * per - expected) < tolerance:
            raise EstimationError(
                "The regression is too ill-conditioned to trust: two solvers disagree "
                f"({coefficient * per:.6g} and {expected:.6g}). Drop nearly collinear covariates."
            )
        value = coefficient * per if self.measure == "MD" else math.exp(coefficient * per)
        return Point(value, error * per, model, freedom, float(model.scale))


def needs_sandwich(stage: Stage, measure: str) -> bool:
    """Tell whether a regression's own variance would be wrong."""
    return measure == "RR" or sandwich.is_complex(stage)


def hc2_residuals(
    stage: Stage, measure: str, response: Floats, residuals: Floats, own: Floats
) -> Floats:
    """Divide each residual by the root of 1 - its leverage.

    `own` is each row's x' inverse(information) x.
    """
    variance = 1 if measure == "MD" else response - residuals
    left = 1 - own * stage.mass_per_person * variance
    return np.asarray(residuals / np.sqrt(np.clip(left, _LEAST_LEFT, 1)))


def _readable(design: Floats, names: list[str]) -> tuple[Floats, list[str], float]:
    """Standardize just the columns whose scale or origin would defeat statsmodels."""
    means, spreads = design.mean(axis=0), design.std(axis=0)
    awkward = (spreads < 1e-4) | (spreads > 1e4) | (np.abs(means) > 1e3 * spreads)
    awkward[0] = False
    scales = np.where(awkward, spreads, 1)
    names = [f"{n} (standardized)" if odd else n for n, odd in zip(names, awkward, strict=True)]
    # Repeats are numbered from the end, so that the exposure keeps its own name.
    names = unique(names[::-1])[::-1]
    return (design - means * awkward) / scales, names, float(scales[-1])


def _with_sandwich(results: Any, stage: Stage, influence: Floats) -> Any:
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
    fit.cov_params_default = sandwich.covariance(stage, influence)
    fit.cov_type, fit.use_t = "sandwich", False
    fit.cov_kwds = {"description": "Standard errors are sandwich estimates."}
    if (survey := stage.patterns.survey) is not None:
        fit.use_t, fit.df_resid_inference = True, survey.degrees_of_freedom
    return type(results)(fit)


def fit_with_statsmodels(
    stage: Stage,
    measure: str,
    cells: Grouping,
    design: Floats,
    names: list[str],
    response: Floats,
    time: Floats | None,
    predictor: Floats,
    wald: bool,
    hc2: bool,
) -> tuple[float, float, Any, float | None]:
    """Return the last coefficient, its standard error, the results, and any degrees of freedom.

    `design` and `predictor`, the batched solver's answer and the start, have a row for each cell.
    """
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import WLS

    design, names, scale = _readable(design, names)
    if time is not None:
        # A cell without person-time has only its cases' moments, and those cases may be negative.
        groups, weights = cells, np.abs(cells.sum(stage.mass * time))
        outcomes = cells.sum(stage.mass * response)
    else:
        groups = stage.rows.group([stage.roles.outcome])
        groups = Grouping.of(
            [(cells.index, cells.size), (groups.index, groups.size)], len(response)
        )
        weights, outcomes = groups.sum(stage.mass), response[groups.members]
    used = weights > 0
    if measure in ("RR", "IRR"):
        # A row that expects no cases tells nothing, but statsmodels weights it by eps^2 / mean.
        means = np.exp(predictor[cells.index[groups.members]]) * (1 if time is None else weights)
        used &= means > _NO_CASES * np.minimum(means.max(), 1)
    endog = pd.Series(outcomes[used], name=str(stage.roles.outcome))
    exog = pd.DataFrame(design[cells.index[groups.members[used]]], columns=names)

    freedom = None
    with warnings.catch_warnings():
        # Separation has been ruled out for the exposure, and in a covariate it does no harm.
        warnings.simplefilter("ignore")
        if measure == "MD":
            model = WLS(endog, exog, weights=weights[used], hasconst=True)
            model.df_resid = freedom = float(stage.people.sum() - len(names))
            results = model.fit()
        else:
            family = families.Binomial() if measure == "OR" else families.Poisson()
            size = {"freq_weights" if time is None else "exposure": weights[used]}
            start = np.linalg.lstsq(design, predictor, rcond=None)[0]
            model = GLM(endog, exog, family=family, hasconst=True, **size)
            results = model.fit(start_params=start, tol=1e-9, rtol=1e-11, maxiter=25)
        coefficients = results.params.to_numpy()
        if wald and needs_sandwich(stage, measure):
            fitted = model.predict(coefficients, design)
            residuals = response - fitted[cells.index] * (1 if time is None else time)
            leverage = design @ np.asarray(results.normalized_cov_params)
            if hc2:
                own = (leverage * design).sum(axis=1)[cells.index]
                residuals = hc2_residuals(stage, measure, response, residuals, own)
            results = _with_sandwich(results, stage, leverage[cells.index] * residuals[:, None])
            freedom = None
        error = float(results.bse.iloc[-1]) if wald else math.nan
    return float(coefficients[-1]) / scale, error / scale, results, freedom
