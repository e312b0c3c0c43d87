"""Whether a fit's limits take survey weights for more people than were sampled.

A GLM reads ``freq_weights`` as people under every covariance but the clustered: its other
sandwiches divide each score by the root of the weight. ``var_weights`` enter all sandwiches
squared, as sampling weights must. Under the usual covariance, the weights of WLS or of a GLM with
an estimated scale are inverse variances.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pandas_qba.analysis.formulas.fitted.coding import BY_HAND, kinds_of
from pandas_qba.base.arrays import Floats
from pandas_qba.base.chance import BEYOND_CHANCE
from pandas_qba.errors import ParameterError, warn

_MANY_ROWS = 100
"""Fewer rows with whole weights are always taken for a table of counts."""
_SMALL_CELL = 5
"""Whole survey weights below this cannot be told from counts."""
_CURE = (
    "fit a GLM to one row for each person with var_weights= and .fit(cov_type='HC0'), or make a "
    "study with weight=."
)
_NO_GLM = {"PHReg", "MixedLM", "ConditionalLogit", "ConditionalPoisson", "OrderedModel"}
"""Models whose times, groups or ordered outcomes a GLM would lose."""


def check_weights(fit: Any, position: int) -> None:
    """Refuse weights that the fit has misread, and warn where it probably has."""
    model, kinds = fit.model, kinds_of(fit.model)
    covariance = str(getattr(fit, "cov_type", "nonrobust")).casefold()
    _require_used(model)
    if "WLS" in kinds and covariance == "nonrobust":
        _warn_unless_precisions(fit, position, model.weights, model.wexog, fit.wresid)
    # "sandwich" marks the model of a study.
    if "GLM" not in kinds or "GEE" in kinds or covariance.startswith(("cluster", "sandwich")):
        return
    _require_counts(model, "freq_weights")
    if covariance != "nonrobust" or (model.var_weights == 1).all():
        return
    if fit.scale != 1:
        working = model.iweights * model.family.weights(fit.mu)
        design = model.exog * np.sqrt(working)[:, None]
        _warn_unless_precisions(fit, position, model.var_weights, design, fit.resid_pearson)
    elif _whole(model.endog):
        # Proportions and rates have their denominators here, but single outcomes have none.
        _require_counts(model, "var_weights")


def _whole(values: Floats) -> bool:
    return bool(np.allclose(values, np.round(values), rtol=0, atol=1e-6))


def _require_used(model: Any) -> None:
    """Refuse weights that a model accepted as a keyword and then ignored."""
    kinds = kinds_of(model)
    ignored = ["weights", "freq_weights", "var_weights"]
    if kinds & {"GEE", "WLS"} and "OLS" not in kinds:
        ignored.remove("weights")
    elif "GLM" in kinds:
        # Fitting overwrites .weights, so only this private list shows that any were given.
        ignored = ["weights"] if "weights" in model._init_keys else []
    for keyword in ignored:
        given = getattr(model, keyword, None)
        if given is not None and len(np.unique(given)) > 1:
            raise ParameterError(
                f"statsmodels' {type(model).__name__} ignores {keyword}=, so this fit is "
                f"unweighted. {_how_to_weight(kinds)}"
            )


def _how_to_weight(kinds: set[str]) -> str:
    if "GEE" in kinds:
        return "For survey weights, pass them as weights=. For counts, repeat the rows."
    if kinds & _NO_GLM:
        return (
            "For counts of people, repeat the rows. For survey weights, fit this model with a "
            f"program that takes them, and use {BY_HAND}."
        )
    return f"For counts of people, fit a GLM with freq_weights=. For survey weights, {_CURE}"


def _require_counts(model: Any, keyword: str) -> None:
    weights = np.asarray(getattr(model, keyword), dtype=float)
    if not _whole(weights):
        raise ParameterError(
            f"The fit's {keyword} are fractional, so they are no counts, but its limits take them "
            f"for {weights.sum():,.0f} people. For survey or treatment weights, {_CURE} For "
            "corrected records, take the limits from the study's simulate()."
        )
    if _like_a_survey(model, weights):
        warn(
            f"The fit's limits take its {len(weights):,} rows for {weights.sum():,.0f} people, but "
            f"the {keyword} look like survey weights. If they count people who were observed, "
            f"the limits are right. If not, they are too narrow: {_CURE}"
        )


def _like_a_survey(model: Any, weights: Floats) -> bool:
    """Say whether whole numbers are unlike the cells of any table of counts."""
    if len(weights) < _MANY_ROWS or weights.max() <= 1:
        return False
    # Counts that keep repeating are small and fill their range. Sampling fractions do not.
    distinct = np.unique(weights[weights > 0])
    if len(distinct) <= len(weights) / 20 and np.mean(weights > 2 * len(distinct)) > 0.1:
        return True
    if np.quantile(weights, 0.05) < _SMALL_CELL:
        return False
    # In a table the counts show how common an outcome is. In a survey the rows do.
    higher = model.endog > model.endog.mean()
    if not higher.any() or not 1 / 3 < np.median(weights[higher]) / np.median(weights[~higher]) < 3:
        return False
    # A table without small cells has no empty ones, so each outcome has as many rows.
    _, pattern = np.unique(model.exog, axis=0, return_inverse=True)
    outcomes, outcome = np.unique(model.endog, return_inverse=True)
    if (pattern.max() + 1) * len(outcomes) > 10 * len(weights):
        return True
    rows = np.zeros((pattern.max() + 1, len(outcomes)))
    np.add.at(rows, (pattern.ravel(), outcome), 1)
    return bool(rows.min(axis=1).sum() * len(outcomes) < 0.9 * len(weights))


def _warn_unless_precisions(
    fit: Any, position: int, weights: Floats, design: Floats, residuals: Floats
) -> None:
    """Warn if heavy rows are no more precise than light ones. The arrays are already weighted."""
    squares = np.asarray(residuals) ** 2
    # More degrees of freedom than rows means that the weights were declared to be counts.
    if np.ptp(weights) == 0 or np.ptp(squares) == 0 or fit.df_resid > len(squares):
        return
    trend = np.corrcoef(weights, squares)[0, 1] * np.sqrt(len(squares))
    influence = np.linalg.pinv(design)[position]
    robust = np.sqrt(influence**2 @ squares)
    error = np.asarray(fit.bse)[position]
    if trend > BEYOND_CHANCE and robust > 1.05 * error:
        warn(
            "The fit's limits take its weights for inverse variances, but the residuals of heavy "
            f"rows are too large for that, so the limits are about {1 - error / robust:.0%} too "
            "narrow. For survey or treatment weights, call .fit(cov_type='HC0'). For counts of "
            "people, fit a GLM with freq_weights=."
        )
