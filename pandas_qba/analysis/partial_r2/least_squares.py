"""A least-squares fit, with and without some covariates: all that partial R2 needs of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.regression import Regression
from pandas_qba.analysis.formulas.fitted.coding import columns_behind, kinds_of
from pandas_qba.analysis.formulas.fitted.reading import spans
from pandas_qba.analysis.history import History
from pandas_qba.base.arrays import Floats
from pandas_qba.base.wording import did_you_mean, listing
from pandas_qba.errors import ParameterError
from pandas_qba.records.sandwich import is_complex
from pandas_qba.solvers.basis import Basis

_OTHERWISE = "Use evalue(), or confounding() with an effect and prevalences."


class Residuals(NamedTuple):
    """Residual sums of squares: of exposure given the covariates, and of outcome given both."""

    exposure: float
    outcome: float


class LeastSquares(ABC):
    """An ordinary fit, whose standard error is the classical one."""

    def __init__(self, value: float, error: float, freedom: float) -> None:
        self.value, self.error, self.freedom = value, error, freedom
        if not (freedom >= 2 and error > 0):
            raise ParameterError(
                "The fit leaves too little residual variation for a confounder to explain. Use "
                "more people or fewer covariates."
            )

    @property
    @abstractmethod
    def covariates(self) -> list[Hashable]:
        """Those that can be benchmarks."""

    @abstractmethod
    def _residuals(self, without: Sequence[Hashable]) -> Residuals:
        """Fit the model without some covariates."""

    def partial_r2(self, covariates: Sequence[Hashable]) -> tuple[float, float]:
        """Return the shares of the exposure's and the outcome's residuals that they explain."""
        if not covariates:
            raise ParameterError(f"like= needs a covariate: one of {listing(self.covariates, 12)}.")
        pairs = zip(self._residuals(()), self._residuals(covariates), strict=True)
        exposure, outcome = (max(1 - full / reduced, 0.0) for full, reduced in pairs)
        return exposure, outcome


class _OfStudy(LeastSquares):
    def __init__(self, analysis: Analysis) -> None:
        point = analysis.point
        super().__init__(point.value, point.standard_error, point.degrees_of_freedom or 0)
        self._analysis = analysis

    @property
    def covariates(self) -> list[Hashable]:
        return self._analysis.adjusted_for

    def _residuals(self, without: Sequence[Hashable]) -> Residuals:
        point = self._analysis.omitting(without).point
        variance, freedom = point.residual_variance, point.degrees_of_freedom or 0
        return Residuals(variance / point.standard_error**2, variance * freedom)


class _OfModel(LeastSquares):
    def __init__(self, results: Any, term: int) -> None:
        value, error = (float(np.asarray(each)[term]) for each in (results.params, results.bse))
        super().__init__(value, error, float(results.df_resid))
        self._design, self._term = np.asarray(results.model.exog, dtype=float), term
        self._response = np.asarray(results.model.endog, dtype=float)
        self._names = [str(name) for name in results.model.exog_names]
        self._columns = columns_behind(results.model)

    @property
    def covariates(self) -> list[Hashable]:
        varying = np.flatnonzero(np.ptp(self._design, axis=0) > 0)
        columns = (column for position in varying for column in self._columns[position])
        return [c for c in dict.fromkeys(columns) if c not in self._columns[self._term]]

    def _positions(self, covariate: Hashable) -> list[int]:
        """Find a column's own terms, curves and products; or one coefficient by its name."""
        found = [
            position
            for position, (name, columns) in enumerate(zip(self._names, self._columns, strict=True))
            if str(covariate) in (name, *columns) and np.ptp(self._design[:, position]) > 0
        ]
        if not found or self._term in found:
            hint = did_you_mean(covariate, self.covariates)
            raise ParameterError(
                f"{covariate!r} is not a covariate of this model. "
                + (hint or f"Name one of {listing(self.covariates, 12)}.")
            )
        return found

    def _residuals(self, without: Sequence[Hashable]) -> Residuals:
        dropped = [self._term, *(p for covariate in without for p in self._positions(covariate))]
        others = np.delete(self._design, dropped, axis=1)
        pair: Floats = np.column_stack([self._design[:, self._term], self._response])
        varying = others[:, np.ptp(others, axis=0) > 0]
        # The intercept may be only the sum of a factor's columns.
        has_intercept = spans(self._design, np.ones(len(pair)))
        if has_intercept:
            varying = np.column_stack([np.ones(len(pair)), varying])
        if varying.size:
            matrix = Basis(varying, np.ones(len(pair)), has_intercept).matrix
            pair = pair - matrix @ np.linalg.lstsq(matrix, pair, rcond=None)[0]
        (exposure, product), (_, outcome) = pair.T @ pair
        return Residuals(exposure, outcome - product**2 / exposure)


def why_not_least_squares(history: History) -> str | None:
    """Say why the formulas of partial R2 do not hold for an estimate, if they do not."""
    analysis, results = history.analysis, history.model
    if history.steps:
        return (
            "this estimate has been corrected, and has no such fit. Start from the uncorrected "
            "one, its .observed, and apply any formulas after"
        )
    if analysis is not None:
        if not isinstance(analysis.estimator, Regression) or history.measure != "MD":
            return f"this estimate is by {analysis.estimator.title}"
        if analysis.chain.weighting is not None:
            return "this study has propensity weights"
        if len(analysis.parts) > 1:
            return "this estimate combines imputed data sets"
        if is_complex(analysis.fit.stage):
            return "this study has weights, clusters or sampling strata"
        return None if analysis.pipeline.patterns.sampled else "this study has fractional counts"
    if results is None:
        return "this estimate is only a figure"
    if "OLS" not in kinds_of(results.model):
        return f"this fit is a {type(results.model).__name__}"
    if results.cov_type != "nonrobust":
        return f"this fit has the covariance {results.cov_type!r}"
    return None


def least_squares(history: History, what: str) -> LeastSquares:
    """Return the fit behind an estimate, or refuse one that is not ordinary least squares."""
    if reason := why_not_least_squares(history):
        raise ParameterError(
            f"{what} holds for least squares with its classical standard error, as from linear() "
            f"or statsmodels' OLS, but {reason}. {_OTHERWISE}"
        )
    if history.analysis is not None:
        return _OfStudy(history.analysis)
    assert history.term is not None
    return _OfModel(history.model, history.term)
