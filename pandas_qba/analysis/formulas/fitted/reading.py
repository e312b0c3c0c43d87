"""Reading an effect from a statsmodels fit."""

from __future__ import annotations

import math
import re
import warnings
from numbers import Integral
from typing import Any

import numpy as np

from pandas_qba.analysis.formulas.fitted import optimum
from pandas_qba.analysis.formulas.fitted.coding import BY_HAND, kinds_of, require_plain_coding
from pandas_qba.analysis.formulas.fitted.products import warn_of_products
from pandas_qba.analysis.formulas.fitted.weights import check_weights
from pandas_qba.base import measures
from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import RATIOS, Interval
from pandas_qba.base.ranges import range_of
from pandas_qba.base.wording import choose, did_you_mean, listing
from pandas_qba.columns.labels import TRUTH, key_of
from pandas_qba.errors import EstimationError, ParameterError, warn
from pandas_qba.solvers.basis import independent_columns

_HUGE_ERROR, _HUGE_LOG_RATIO = 100, 15
_COUNTS = {
    "Poisson",
    "ConditionalPoisson",
    "GeneralizedPoisson",
    "NegativeBinomial",
    "NegativeBinomialP",
}
_OWN_BASELINE = {"PHReg", "ConditionalLogit", "ConditionalPoisson", "OrderedModel"}
"""Models that need no intercept column."""


def read_model(
    results: Any, term: Any, measure: str | None, level: float
) -> tuple[Interval, float, str, int]:
    """Return an effect with the model's own limits, and its error, measure and position."""
    fits = _fits(results)
    model = fits[0].model
    measure = _measure(model, measure)
    names = list(getattr(results.params, "index", model.exog_names))
    position = _position(model, names, term)
    term = names[position]
    if optimum.fixed_coefficients(fits[0])[position]:
        raise EstimationError(
            f"The coefficient of {term!r} was constrained to a value, so it is no estimate. Fit "
            "the model without that constraint."
        )
    for fit in fits:
        optimum.require_no_penalty(fit, position, measure in RATIOS)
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
    for fit in fits:
        optimum.require_convergence(fit, position, measure in RATIOS)
    range_of(measure).require(f"The {measure}", np.array(interval.value))
    _check_event(model)
    _check_contrast(fits[0], names, position)
    check_weights(fits[0], position)
    # Not the model's own error, with which normal draws would fall short of t limits.
    return interval, measures.standard_error(interval, measure, level), measure, position


def _fits(results: Any) -> list[Any]:
    """List the fits behind some results: several after multiple imputation."""
    model = getattr(results, "model", None)
    if kinds_of(results) & {"RegularizedResults", "RegularizedResultsWrapper"}:
        raise ParameterError(optimum.PENALISED)
    if model is None or not hasattr(results, "conf_int") or np.ndim(results.params) != 1:
        cure = "Call .fit() first, or use" if "Model" in kinds_of(results) else "Use"
        raise ParameterError(
            "from_model needs the results of a statsmodels fit with one coefficient and interval "
            f"for each term, not a {type(results).__name__}. {cure} {BY_HAND}."
        )
    return list(model.results_list) if "MICE" in kinds_of(model) else [results]


def _possible_measures(model: Any) -> list[str]:
    """List the measures that a model's coefficients can be."""
    kinds, family = kinds_of(model), getattr(model, "family", None)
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
    binomial = "Binomial" in kinds_of(family)
    if link == "log" and kinds_of(family) & {"Gamma", "InverseGaussian"}:
        return []  # An outcome that is never zero gives a ratio of means, not of risks or rates.
    return {
        "logit": ["OR"],
        "cloglog": ["HR"],
        "log": ["RR"] if binomial else ["RR", "IRR"],
        "identity": ["RD"] if binomial else ["MD", "RD"],
    }.get(link, [])


def _measure(model: Any, measure: str | None) -> str:
    possible = _possible_measures(model)
    if not possible:
        raise ParameterError(
            f"from_model cannot read the coefficients of this {type(model).__name__} as any of "
            f"{listing(measures.MEASURES, 12)}. Fit a logistic, log-binomial, Poisson, Cox or "
            f"linear model. Only if you know that it gives one of those, use {BY_HAND}."
        )
    if measure is not None:
        return choose("measure", measure, [*possible, "PR"] if "RR" in possible else possible)
    if "IRR" not in possible:
        return possible[0]
    if getattr(model, "exposure", None) is None:
        raise ParameterError(
            "A log-linear model gives a risk ratio or a rate ratio. Say which, with measure='RR' "
            "or measure='IRR'. A risk ratio needs robust limits: .fit(cov_type='HC0')."
        )
    return "IRR"


def _position(model: Any, names: list[Any], term: Any) -> int:
    """Find a coefficient that is an effect, by name or by position."""
    if model.exog is None:
        raise ParameterError(
            "The fit has lost its data to remove_data(), so the term cannot be checked. "
            f"Fit it again, or use {BY_HAND}."
        )
    design = np.asarray(model.exog, dtype=float)
    if term not in names and isinstance(term, Integral) and 0 <= int(term) < len(names):
        term = names[int(term)]
    if term not in names:
        # The levels of a factor are all equally meant, however their labels are spelt.
        levels = [n for n in names if re.match(rf"(C\()?{re.escape(str(term))}[,)\[]", str(n))]
        hint = f"Its terms are {listing(levels, 12)}." if levels else did_you_mean(term, names)
        hint = hint or f"The terms are {listing(names, 12)}."
        raise ParameterError(f"There is no term {term!r}. {hint}")
    position = names.index(term)
    if position >= design.shape[1] or np.ptp(design[:, position]) == 0:
        raise ParameterError(
            f"{term!r} is an intercept, a dispersion or a column that does not vary, so it is no "
            f"effect. The terms are {listing(names, 12)}."
        )
    column, others, ones = design[:, position], np.delete(design, position, 1), np.ones(len(design))
    if kinds_of(model) & _OWN_BASELINE:
        others = np.column_stack([ones, others])
    if spans(others, column):
        raise EstimationError(
            f"{term!r} repeats other terms of the model, so the data do not decide its "
            "coefficient. Leave out the terms that repeat it; of a factor's dummies, leave out "
            "only the reference group's."
        )
    if not spans(others, ones):
        cure = "Fit it with an intercept: add_constant(), or a formula without '0 +' or '- 1'."
        if spans(design, ones):
            raise ParameterError(
                f"The model has no intercept, so {term!r} is the level of one group, and no "
                f"contrast with another. {cure} If you made the dummies, leave out the reference "
                "group's."
            )
        warn(f"The model has no intercept, which usually distorts the effect of {term!r}. {cure}")
    return position


def spans(columns: Floats, column: Floats) -> bool:
    """Say whether a column is a combination of others."""
    return columns.shape[1] not in independent_columns(np.column_stack([columns, column]))


def _check_contrast(fit: Any, names: list[Any], position: int) -> None:
    """Check that the coefficient is the whole effect of a step in its column."""
    design = np.asarray(fit.model.exog, dtype=float)
    # A product that is constrained to zero is not in the model.
    absent = optimum.fixed_coefficients(fit) & (np.abs(np.asarray(fit.params)) < 1e-12)
    kept = np.flatnonzero(~absent[: design.shape[1]]).tolist()
    design, names, position = design[:, kept], [names[i] for i in kept], kept.index(position)
    require_plain_coding(design, position, names[position])
    warn_of_products(design, names, position, formula=hasattr(fit.model, "formula"))


def _check_event(model: Any) -> None:
    """Catch a bool or text outcome, whose first level a binomial formula takes as the event."""
    outcomes = model.endog_names
    if "Binomial" not in kinds_of(getattr(model, "family", None)) or isinstance(outcomes, str):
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
