"""The point fit of a regression, by statsmodels."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import unique
from pandas_qba.records import sandwich
from pandas_qba.records.stage import Stage

_NO_CASES = 1e-22
_LEAST_LEFT = 0.01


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
