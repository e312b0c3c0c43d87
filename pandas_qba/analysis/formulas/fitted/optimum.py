"""Whether a fit's coefficients are where its likelihood peaks.

Some models drop their optimiser's flag, and a penalised fit converges to another place. So the
judge is the Newton step that remains, in standard errors, which no choice of units changes.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy

from pandas_qba.analysis.formulas.fitted.coding import kinds_of
from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.errors import EstimationError

_SETTLED = 0.02
"""A step, in standard errors, that is too small to matter."""
_SETTLED_IF_PRECISE, _SMALL_LOG_RATIO = 0.1, 0.005
"""Optimisers stop at a fixed precision, which in a large study is more standard errors."""
_NEAR = 0.3
"""Within this distance of the peak, in standard errors, the Newton step can be believed."""
_SMOOTHING = 0.25
"""How many standard errors a penalty on other terms alone may move the coefficient."""
_RUNNING_AWAY = 0.5
"""Under separation every step adds about 1 to the log ratio, however small the score."""
_NO_DISPERSION = 1e-3
_FLAT = 1e-12

PENALISED = (
    "The fit is penalised, which shrinks the coefficient or its adjustment for other terms, so "
    "its limits are no confidence limits for the effect. Fit the model with .fit() and no "
    "penalty, with fewer terms or a plain spline such as bs(age, df=4) if need be."
)


class _Step(NamedTuple):
    """What one more Newton iteration would do."""

    change: float
    """To the one coefficient."""
    error: float
    distance: float
    """For all coefficients together, in standard errors: the Newton decrement."""

    def settled(self, span: float) -> bool:
        precise = abs(self.change) * span <= _SMALL_LOG_RATIO and span > 0
        allowed = _SETTLED_IF_PRECISE if precise else _SETTLED
        return abs(self.change) <= allowed * self.error and self.distance <= _NEAR


def fixed_coefficients(fit: Any) -> Mask:
    """Mark the coefficients to which ``fit_constrained`` left no freedom."""
    free = _free_directions(fit, np.ones(len(fit.params)))
    fixed: Mask = np.linalg.norm(free, axis=1) < 1e-9
    return fixed


def require_no_penalty(fit: Any, position: int, ratio: bool) -> None:
    """Refuse a fit whose penalty matters."""
    if not _penalised(fit):
        return
    step = _remaining_step(fit, position)
    # The limits of a lasso's survivors take no account of the terms that it dropped.
    if step is None or not np.all(fit.params):
        raise EstimationError(PENALISED)
    if _spares(fit, position):
        harmless = abs(step.change) <= _SMOOTHING * step.error
    else:
        harmless = step.settled(_span(fit, position, ratio))
    if not harmless:
        raise EstimationError(PENALISED)


def require_convergence(fit: Any, position: int, ratio: bool) -> None:
    """Refuse a fit that stopped short of its optimum."""
    step, span = _remaining_step(fit, position, penalty=True), _span(fit, position, ratio)
    if step is not None and step.distance <= _NEAR and abs(step.change) * span > _RUNNING_AWAY:
        raise EstimationError(
            "The coefficient would grow with every further iteration: the term separates cases "
            "from non-cases (separation). Merge sparse levels, or use fewer terms."
        )
    # The step of a mixed model leaves out its variances, for which the flag must speak.
    flag_decides = step is None or "MixedLM" in kinds_of(fit.model)
    if (flag_decides and not _flag(fit)) or (step is not None and not step.settled(span)):
        raise EstimationError(
            "The model did not converge, or was penalised, so its coefficients are not estimates. "
            "Centre and rescale columns with large values, and call .fit() again with a larger "
            "maxiter=, another method= such as 'newton', or fewer terms."
        )


def _span(fit: Any, position: int, ratio: bool) -> float:
    """Return what turns the coefficient into a typical log ratio; 0 for a difference."""
    if not ratio:
        return 0.0
    column = fit.model.exog[:, position]
    return float(np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std())


def _flag(fit: Any) -> bool:
    fit = getattr(fit, "results_constrained", fit)
    optimizer = getattr(fit, "mle_retvals", None) or {}
    return bool(getattr(fit, "converged", optimizer.get("converged", True)))


def _penalised(fit: Any) -> bool:
    kinds = kinds_of(fit.model)
    return bool(
        kinds & {"PenalizedMixin", "TheilGLS"}
        or getattr(fit, "regularized", False)
        or hasattr(fit, "trimmed")
        # These two leave no mark of fit_regularized, but lack what fit() records.
        or ("GEE" in kinds and not hasattr(fit, "score_norm"))
        or ("MixedLM" in kinds and not hasattr(fit, "reml"))
    )


def _spares(fit: Any, position: int) -> bool:
    """Say whether the penalty is on other terms only, as that of a GAM is on its splines."""
    if "PenalizedMixin" not in kinds_of(fit.model):
        return False
    # Not at the estimate, since some penalties are flat far from zero.
    small = np.full(len(fit.params), 1e-3)
    return bool(np.broadcast_to(fit.model.penal.deriv(small), small.shape)[position] == 0)


def _remaining_step(fit: Any, position: int, penalty: bool = False) -> _Step | None:
    """Return the Newton step from the fit's coefficients, if the model can give its score."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            score, information = _derivatives(fit, penalty)
        except (AttributeError, NotImplementedError, TypeError, ValueError):
            return None
    if not (np.isfinite(score).all() and np.isfinite(information).all()):
        return None
    units = np.sqrt(np.abs(np.diag(information)))
    units[units == 0] = 1
    free = _free_directions(fit, units) / units[:, None]
    curvatures, axes = np.linalg.eigh(free.T @ (information + information.T) @ free / 2)
    # Terms that repeat each other give flat directions, which do no harm.
    curved = np.abs(curvatures) > _FLAT * np.abs(curvatures).max()
    root = free @ axes[:, curved] / np.sqrt(np.abs(curvatures[curved]))
    pull = root.T @ score
    error, distance = np.linalg.norm(root[position]), np.linalg.norm(pull)
    return _Step(float(root[position] @ pull), float(error), float(distance))


def _free_directions(fit: Any, units: Floats) -> Floats:
    """Return a basis of the moves that the constraints allow to coefficients times `units`."""
    constraints = getattr(fit, "constraints", None)
    if constraints is None:
        return np.eye(len(units))
    rows = np.atleast_2d(constraints.coefs) / units
    basis: Floats = scipy.linalg.null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    return basis


def _derivatives(fit: Any, penalty: bool) -> tuple[Floats, Floats]:
    """Return the score and the information at the fit's coefficients."""
    model, coefficients = fit.model, np.array(fit.params, dtype=float)
    kinds, terms = kinds_of(model), model.exog.shape[1]
    if "RegressionModel" in kinds:
        design, residuals = model.wexog, model.wendog - model.wexog @ coefficients
        # The residuals of a perfect fit are rounding, which is no yardstick.
        variance = max(fit.scale, 1e-16 * np.mean(model.wendog**2))
        return design.T @ residuals / variance, design.T @ design / variance
    if "GEE" in kinds:
        if model.constraint is not None:
            raise NotImplementedError
        score = fit.fit_history["score"][-1:] or [np.full(terms, np.nan)]
        return score[0] / fit.scale, np.linalg.inv(fit.cov_naive)
    if "MixedLM" in kinds:
        best, _ = model.get_fe_params(np.asarray(fit.cov_re_unscaled), fit.vcomp / fit.scale)
        information = np.linalg.inv(np.asarray(fit.cov_params())[:terms, :terms])
        return information @ (best - coefficients[:terms]), information
    options = {"pen_weight": 0} if "PenalizedMixin" in kinds and not penalty else {}
    score = np.atleast_1d(model.score(coefficients, **options))
    information = -np.atleast_2d(model.hessian(coefficients, **options))
    dispersion = np.abs(coefficients[terms:])
    if "CountModel" in kinds and (dispersion < _NO_DISPERSION).any():
        # At its boundary of zero, a dispersion has a score that need not vanish.
        return score[:terms], information[:terms, :terms]
    return score, information
