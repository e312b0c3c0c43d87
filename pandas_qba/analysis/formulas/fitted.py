"""Reading an effect from a statsmodels fit."""

from __future__ import annotations

import math
import re
import warnings
from numbers import Integral
from typing import Any

import numpy as np

from pandas_qba.base import measures
from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import RATIOS, Interval
from pandas_qba.base.ranges import range_of
from pandas_qba.base.wording import choose, listing, no_such_column
from pandas_qba.columns.labels import TRUTH, key_of
from pandas_qba.errors import EstimationError, ParameterError, warn
from pandas_qba.solvers.basis import independent_columns

_HUGE_ERROR, _HUGE_LOG_RATIO = 100, 15
_BY_HAND = "qba.Estimate(value, lower, upper, measure=...)"
_COUNTS = {
    "Poisson",
    "ConditionalPoisson",
    "GeneralizedPoisson",
    "NegativeBinomial",
    "NegativeBinomialP",
}
_OWN_BASELINE = {"PHReg", "ConditionalLogit", "ConditionalPoisson", "OrderedModel"}
"""Models that need no intercept column."""


def _kinds(thing: Any) -> set[str]:
    return {kind.__name__ for kind in type(thing).__mro__}


def read_model(
    results: Any, term: Any, measure: str | None, level: float
) -> tuple[Interval, float, str]:
    """Return a coefficient as an effect with the model's own limits, its error and its measure."""
    fits = _fits(results)
    model = fits[0].model
    measure = _measure(model, measure)
    names = list(getattr(results.params, "index", model.exog_names))
    position = _position(model, names, term)
    term = names[position]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        error = float(np.asarray(results.bse)[position])
        limits = np.asarray(results.conf_int(alpha=1 - level))[position]
        figures = np.array([np.asarray(results.params)[position], *limits])
    # A robust standard error stays small under separation, so the coefficient is judged too.
    values = np.unique(model.exog[:, position])
    step = values[1] - values[0] if len(values) == 2 else 0
    huge = error > _HUGE_ERROR or abs(figures[0]) * step > _HUGE_LOG_RATIO
    with np.errstate(over="ignore"):
        interval = Interval(*map(float, np.exp(figures) if measure in RATIOS else figures))
    beyond = min(interval) == 0 or max(interval) == math.inf
    if not 0 < error < math.inf or (measure in RATIOS and (huge or beyond)):
        raise EstimationError(
            f"The model's coefficient for {term!r} is {figures[0]:.3g}, with the standard error "
            f"{error:.3g}: a sign of separation, of a failed or constrained fit, or of a column "
            "with tiny values. Mend the model, or rescale the column."
        )
    if not all(map(_converged, fits)):
        raise EstimationError(
            "The model did not converge, so its coefficients are not estimates. Fit it again "
            "with a larger maxiter=, another method=, or fewer terms."
        )
    range_of(measure).require(f"The {measure}", np.array(interval.value))
    _check_event(model)
    _warn_of_products(names, term)
    # Not the model's own error, with which normal draws would fall short of t limits.
    return interval, measures.standard_error(interval, measure, level), measure


def _fits(results: Any) -> list[Any]:
    """List the fits behind some results: several after multiple imputation."""
    model = getattr(results, "model", None)
    if model is None or not hasattr(results, "conf_int") or np.ndim(results.params) != 1:
        cure = "Call .fit() first, or use" if "Model" in _kinds(results) else "Use"
        raise ParameterError(
            "from_model needs the results of a statsmodels fit with one coefficient and interval "
            f"for each term, not a {type(results).__name__}. {cure} {_BY_HAND}."
        )
    return list(model.results_list) if "MICE" in _kinds(model) else [results]


def _converged(fit: Any) -> bool:
    optimizer = getattr(fit, "mle_retvals", None) or {}
    return bool(getattr(fit, "converged", optimizer.get("converged", True)))


def _possible_measures(model: Any) -> list[str]:
    """List the measures that a model's coefficients can be."""
    kinds, family = _kinds(model), getattr(model, "family", None)
    if kinds & {"Logit", "ConditionalLogit"}:
        return ["OR"]
    if "OrderedModel" in kinds:
        return ["OR"] if getattr(model.distr, "name", None) == "logistic" else []
    if "PHReg" in kinds:
        return ["HR"]
    if kinds & {"RegressionModel", "MixedLM"}:
        return [] if "QuantReg" in kinds else ["MD", "RD"]
    if kinds & _COUNTS:
        return ["RR", "IRR"]
    link = type(getattr(family, "link", None)).__name__.casefold()
    binomial = "Binomial" in _kinds(family)
    # An outcome that is never zero gives a ratio of means, not of risks or rates.
    amounts = _kinds(family) & {"Gamma", "InverseGaussian"}
    return {
        "logit": ["OR"],
        "cloglog": ["HR"],
        "log": ["RR"] if binomial else [] if amounts else ["RR", "IRR"],
        "identity": ["RD"] if binomial else ["MD", "RD"],
    }.get(link, [])


def _measure(model: Any, measure: str | None) -> str:
    possible = _possible_measures(model)
    if not possible:
        raise ParameterError(
            f"from_model cannot read the coefficients of this {type(model).__name__} as any of "
            f"{listing(measures.MEASURES)}. Fit a logistic, log-binomial, Poisson, Cox or linear "
            f"model, or use {_BY_HAND}."
        )
    if measure is not None:
        return choose("measure", measure, possible)
    if "IRR" not in possible:
        return possible[0]
    if getattr(model, "exposure", None) is None:
        raise ParameterError(
            "A log-linear model gives a risk ratio or a rate ratio. Say which, with measure='RR' "
            "or measure='IRR'."
        )
    return "IRR"


def _position(model: Any, names: list[Any], term: Any) -> int:
    """Find a coefficient that is an effect, by name or by position."""
    if model.exog is None:
        raise ParameterError(
            "The fit has lost its data to remove_data(), so the term cannot be checked. "
            f"Fit it again, or use {_BY_HAND}."
        )
    design = np.asarray(model.exog, dtype=float)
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
    column, others, ones = design[:, position], np.delete(design, position, 1), np.ones(len(design))
    if _kinds(model) & _OWN_BASELINE:
        others = np.column_stack([ones, others])
    if _spans(others, column):
        raise EstimationError(
            f"{term!r} repeats other terms of the model, so the data do not decide its "
            "coefficient. Leave out the terms that repeat it."
        )
    if not _spans(others, ones):
        cure = "Fit it with an intercept: add_constant(), or a formula without '0 +' or '- 1'."
        if _spans(design, ones):
            raise ParameterError(
                f"The model has no intercept, so {term!r} is the level of one group, and no "
                f"contrast with another. {cure}"
            )
        warn(f"The model has no intercept, which usually distorts the effect of {term!r}. {cure}")
    return position


def _spans(columns: Floats, column: Floats) -> bool:
    """Say whether a column is a combination of others."""
    return columns.shape[1] not in independent_columns(np.column_stack([columns, column]))


def _check_event(model: Any) -> None:
    """Catch a bool or text outcome, whose first level a binomial formula takes as the event."""
    outcomes = model.endog_names
    if "Binomial" not in _kinds(getattr(model, "family", None)) or isinstance(outcomes, str):
        return
    first, second = (re.fullmatch(r"(.+)\[(.*)\]", str(name)) for name in outcomes[:2])
    if first is None or second is None or first[1] != second[1]:
        return
    found = (
        f"statsmodels took {first[2]!r}, the first level of {first[1]!r}, as the event, and "
        f"{second[2]!r} as its absence."
    )
    cure = "Code the event as the number 1, its absence as 0, and fit again."
    if TRUTH.get(key_of(first[2])) == 0:
        raise ParameterError(f"{found} That reverses the effect. {cure}")
    warn(f"{found} If that is not what you mean, the effect is reversed. {cure}")


def _warn_of_products(names: list[Any], term: Any) -> None:
    for name in names:
        parts = str(name).split(":")
        if len(parts) < 2:
            continue
        if name == term and set(parts) & set(names):
            warn(f"{term!r} is an interaction: it compares two effects, and is not itself one.")
            return
        if name != term and term in parts:
            warn(
                f"The model also holds {name!r}, so this is the effect of {term!r} only where "
                "the rest of that product is zero, or at its reference level."
            )
            return
