"""Reading an estimate that was made elsewhere: a published figure, or a statsmodels fit."""

from __future__ import annotations

import math
import warnings
from numbers import Integral
from typing import Any

import numpy as np

from pandas_qba import measures
from pandas_qba.errors import EstimationError, ParameterError, choose, listing, no_such_column, warn
from pandas_qba.measures import RATIOS, Interval
from pandas_qba.parameters.ranges import FINITE, POSITIVE, RISK_DIFFERENCE, is_number, number

_LOPSIDED = 1.5
_HUGE_ERROR, _HUGE_LOG_RATIO = 100, 15


def _absent(value: Any) -> bool:
    return value is None or (is_number(value) and math.isnan(value))


def read_figure(
    value: Any, lower: Any, upper: Any, se: Any, measure: str, level: float
) -> tuple[Interval, float]:
    """Check a figure; return it with its limits, and its standard error."""
    allowed = POSITIVE if measure in RATIOS else RISK_DIFFERENCE if measure == "RD" else FINITE
    value = number(f"The {measure}", value, allowed)
    if _absent(lower) != _absent(upper) or not (_absent(se) or _absent(lower)):
        raise ParameterError("Give both lower and upper, or se, or neither.")
    if not _absent(se):
        se = number("se", se, POSITIVE)
        return measures.around(value, se * measures.critical_value(level), measure), se
    if _absent(lower):
        return Interval(value), math.nan
    lower, upper = number("lower", lower), number("upper", upper)
    # Wald limits of a risk difference may pass 1 by a little, though not by percentage points.
    allowed = FINITE if measure == "RD" and max(abs(lower), abs(upper)) < 2 else allowed
    interval = Interval(value, number("lower", lower, allowed), number("upper", upper, allowed))
    if lower > upper:
        raise ParameterError(f"lower={lower:g} is above upper={upper:g}. Swap the limits.")
    if not lower <= value <= upper:
        raise ParameterError(
            f"The value {value:g} lies outside its limits, {lower:g} to {upper:g}. "
            "The order of the arguments is value, lower, upper."
        )
    return interval, measures.standard_error(interval, measure, level)


def warn_if_lopsided(interval: Interval, measure: str) -> None:
    """Warn where normal error cannot reproduce the limits."""
    value, lower, upper = np.log(interval) if measure in RATIOS else interval
    if max(value - lower, upper - value) > _LOPSIDED * min(value - lower, upper - value):
        warn(
            f"The limits {interval.lower:g} to {interval.upper:g} are lopsided around "
            f"{interval.value:g}, but random error is drawn as normal with their width. "
            "Check the figures, or give se=."
        )


def _possible_measures(model: Any) -> list[str]:
    """List the measures that a model's coefficients can be."""
    kinds = {kind.__name__ for kind in type(model).__mro__}
    family = getattr(model, "family", None)
    if kinds & {"Logit", "ConditionalLogit"}:
        return ["OR"]
    if "PHReg" in kinds:
        return ["HR"]
    if kinds & {"RegressionModel", "MixedLM"}:
        return ["MD", "RD"]
    if kinds & {"Poisson", "NegativeBinomial", "NegativeBinomialP"}:
        return ["RR", "IRR"]
    link = type(getattr(family, "link", None)).__name__.casefold()
    binomial = type(family).__name__ == "Binomial"
    return {
        "logit": ["OR"],
        "cloglog": ["HR"],
        "log": ["RR"] if binomial else ["RR", "IRR"],
        "identity": ["RD"] if binomial else ["MD", "RD"],
    }.get(link, [])


def read_model(
    results: Any, term: Any, measure: str | None, level: float
) -> tuple[Interval, float, str]:
    """Return a coefficient as an effect with the model's own limits, its error and its measure."""
    model = getattr(results, "model", None)
    if model is None or not hasattr(results, "conf_int") or np.ndim(results.params) != 1:
        raise ParameterError(
            f"from_model needs the results of a statsmodels fit, not a {type(results).__name__}. "
            "Call .fit() first, or use qba.Estimate(value, lower, upper, measure=...)."
        )
    possible = _possible_measures(model)
    if not possible:
        raise ParameterError(
            f"from_model cannot read the coefficients of this {type(model).__name__} as log ratios "
            "or differences. Fit a model with a logit, log or identity link, or use "
            "qba.Estimate(value, lower, upper, measure=...)."
        )
    if measure is None and "IRR" in possible and getattr(model, "exposure", None) is not None:
        measure = "IRR"
    if measure is None and "IRR" in possible:
        raise ParameterError(
            "A log-linear model gives a risk ratio or a rate ratio. Say which, with measure='RR' "
            "or measure='IRR'."
        )
    measure = possible[0] if measure is None else choose("measure", measure, possible)
    position = _position(results, term)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        error = float(np.asarray(results.bse)[position])
        limits = np.asarray(results.conf_int(alpha=1 - level))[position]
        figures = np.array([np.asarray(results.params)[position], *limits])
    # A robust standard error stays small under separation, so the coefficient is judged too.
    values = np.unique(model.exog[:, position])
    step = values[1] - values[0] if len(values) == 2 else 0
    huge = error > _HUGE_ERROR or abs(figures[0]) * step > _HUGE_LOG_RATIO
    if not math.isfinite(error) or (measure in RATIOS and huge):
        raise EstimationError(
            f"The model's coefficient for {term!r} is {figures[0]:.3g}, with the standard error "
            f"{error:.3g}: a sign of separation or of a fit that did not converge. Mend the model "
            "first."
        )
    with np.errstate(over="ignore"):
        figures = np.exp(figures) if measure in RATIOS else figures
    return Interval(*map(float, figures)), error, measure


def _position(results: Any, term: Any) -> int:
    """Find a coefficient that is an effect, by name or by position."""
    design = results.model.exog
    names = list(getattr(results.params, "index", results.model.exog_names))
    if term not in names and isinstance(term, Integral) and 0 <= int(term) < len(names):
        term = names[int(term)]
    if term not in names:
        raise ParameterError(str(no_such_column(term, names)).replace("column", "term"))
    position = names.index(term)
    if position >= design.shape[1] or np.ptp(design[:, position]) == 0:
        raise ParameterError(
            f"{term!r} is an intercept, a dispersion or a column that does not vary, so it is no "
            f"effect. The terms are {listing(names, 12)}."
        )
    return position
