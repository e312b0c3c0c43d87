"""Corrections of an estimate by formula."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import NAMES, OF_PROPORTIONS, PREVALENCE, RATIOS, Interval, check_rare
from pandas_qba.base.ranges import (
    FINITE,
    ONE_OR_MORE,
    POSITIVE,
    POSITIVE_PROBABILITY,
    Range,
    range_of,
)
from pandas_qba.base.wording import one_form
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.measurement_error.statements import MeasurementError
from pandas_qba.corrections.selection import CELLS, WORDS
from pandas_qba.errors import ParameterError, warn
from pandas_qba.parameters import confounder
from pandas_qba.parameters.assumptions import Assumptions, Step
from pandas_qba.parameters.base import Argument, Parameter
from pandas_qba.parameters.control_bias import ControlBias
from pandas_qba.parameters.sampling import check_range
from pandas_qba.parameters.scalars import Scalar, as_scalar

_MEANT_FOR = {
    "risk_ratio": "RR",
    "odds_ratio": "OR",
    "hazard_ratio": "HR",
    "risk_difference": "RD",
    "mean_difference": "MD",
}
BY_PARTIAL_R2 = [["exposure_r2", "outcome_r2"], ["like"]]
_ON_STUDY = {*CELLS, *confounder.PREVALENCES, *_MEANT_FOR} - {"mean_difference"}
"""The arguments that a study's own corrections take too."""
_FOR_THE_EXPOSURE = (
    "attenuation() is for random error in a continuous exposure. Random error in the outcome "
    "does not bias an estimate, and error in a covariate needs measurement_error()."
)
_ATTENUATION = Range(
    0,
    5,
    "above 0, and as the slope of the true exposure on its measurement in the same units at most 5",
    open_below=True,
    cure=f" {_FOR_THE_EXPOSURE}",
)


def scalar_argument(name: str, value: Any, allowed: Range) -> Argument:
    """Read a parameter that has no records to vary over."""
    on_study = name.partition("[")[0] in _ON_STUDY
    if isinstance(value, str | Parameter) and not isinstance(value, Scalar):
        otherwise = ", or put the correction before the estimator" if on_study else ""
        raise ParameterError(
            f"{name}={value!r} names a column, which needs records. Give a number or a "
            f"distribution{otherwise}."
        )
    parameter = as_scalar(value)
    if parameter is None:
        cure = "For a figure with limits, use LogNormal.from_interval or Normal.from_interval."
        if pd.api.types.is_list_like(value):
            cure = "For several scenarios, use qba.sweep, and for your own draws, qba.Draws."
            if on_study:
                cure += " Values by group need records: put the correction before the estimator."
        raise ParameterError(
            f"{name} must be a number or a distribution, but is of type {type(value).__name__}. "
            f"{cure}"
        )
    check_range(parameter, name, allowed)
    return Argument(name, parameter, allowed)


def draw_each(arguments: Sequence[Argument], batch: Batch) -> list[Floats]:
    """Return each parameter's value in each draw."""
    return [s.parameter._draw(batch.values) for s in arguments if isinstance(s.parameter, Scalar)]


class Formula(Step):
    """A step that divides a ratio by its bias, or subtracts it from a difference."""

    manner = ", by formula"
    without_limits: str | None = None
    """Why its result has no random error, if it cannot carry the estimate's."""

    def __init__(self, measure: str) -> None:
        if measure == PREVALENCE:
            raise ParameterError(
                "A formula corrects an effect, and a prevalence is none. Correct the records "
                "instead, with misclassification() or selection() before prevalence()."
            )
        self.measure, self._remarks = measure, list[str]()
        self.becomes = measure
        """The measure of its result."""

    def require(
        self, what: str, meant_for: str, rare: bool, cure: str = "", offer_cure: bool = False
    ) -> None:
        """Refuse a formula for another measure, unless the rare-outcome approximation serves."""
        check_rare(rare)
        if meant_for == self.measure or {meant_for, self.measure} == set(OF_PROPORTIONS):
            return
        close = meant_for in RATIOS and self.measure in RATIOS
        if close and rare:
            self._remarks.append(
                f"the outcome is rare, so the {NAMES[self.measure]} is near the {NAMES[meant_for]}"
            )
            return
        if close:
            cure = f"{cure} Or pass" if offer_cure else "Pass"
            cure += " rare=True to accept the rare-outcome approximation."
        if meant_for == "RR" and self.measure in ("OR", "HR", "RD"):
            cure += " For a common outcome, as_risk_ratio() converts the estimate."
        raise ParameterError(
            f"{what} is for the {NAMES[meant_for]} ({meant_for}), but this estimate is the "
            f"{NAMES[self.measure]} ({self.measure}). {cure}"
        )

    def require_rare(self, what: str, rare: bool | None, otherwise: str) -> None:
        """Refuse a formula that holds only for a rare outcome, unless the user says that it is."""
        if not rare:
            raise ParameterError(
                f"{what} holds for this {NAMES[self.measure]} only if the outcome is rare. Pass "
                f"rare=True if its risk is below about 15%. For a common outcome, {otherwise}."
            )
        self._remarks.append(
            f"the outcome is rare, so the {NAMES[self.measure]} is near the risk ratio"
        )

    def require_ratio(self, what: str) -> None:
        """Refuse a difference."""
        if self.measure not in RATIOS:
            raise ParameterError(
                f"{what} is for ratios, but this estimate is the {NAMES[self.measure]} "
                f"({self.measure}). Use confounding() or negative_control(), which subtract."
            )

    def remarks(self) -> list[str]:
        return self._remarks

    def bias(self, batch: Batch) -> Floats:
        """Return the bias in each draw: by default, the one parameter."""
        return draw_each(self.arguments, batch)[0]

    def apply(self, estimates: Floats, batch: Batch) -> Floats:
        """Correct estimates, keeping their order."""
        bias = self.bias(batch)
        return estimates / bias if self.measure in RATIOS else estimates - bias

    def carry(self, errors: Floats, centers: Floats, batch: Batch) -> Floats:
        """Correct limits or draws, which differ from their `centers` by random error."""
        return self.apply(errors, batch)

    def moved(self, interval: Interval) -> Interval:
        """Apply it at the central parameters. If any is uncertain, that leaves no limits."""
        assumptions, center = Assumptions([self]), np.array(interval[:1])
        # Only the value is judged: a limit that overshoots is no fault of the parameters.
        judged, lenient = assumptions.central_batch(), assumptions.central_batch(resampled=True)
        with np.errstate(all="ignore"):
            value = self.apply(center, judged).item()
            limits = self.carry(np.array(interval[1:]), center, lenient).tolist()
        if not judged.alive.all():
            return Interval(math.nan)
        if assumptions.unknowns or self.without_limits:
            return Interval(value)
        return Interval(value, *limits)


class SelectionFormula(Formula):
    """The selection odds ratio."""

    title, words = "selection", WORDS

    def __init__(self, measure: str, keywords: dict[str, Any], rare: bool) -> None:
        super().__init__(measure)
        form = one_form("selection", keywords, [CELLS, ["odds_ratio"]])
        # A study's selection() takes no odds ratio, and a continuous outcome has no cases.
        given = "each record's probability=" if measure == "MD" else "the four probabilities"
        cure = f"Put selection() before the estimator, with {given}."
        self.require("The selection formula", "OR", rare, cure)
        allowed = POSITIVE_PROBABILITY if form == CELLS else POSITIVE
        self.arguments = [scalar_argument(name, keywords[name], allowed) for name in form]

    def bias(self, batch: Batch) -> Floats:
        if len(self.arguments) == 1:
            return super().bias(batch)
        exposed_cases, unexposed_cases, exposed_noncases, unexposed_noncases = draw_each(
            self.arguments, batch
        )
        return exposed_cases * unexposed_noncases / (unexposed_cases * exposed_noncases)


class ConfoundingFormula(Formula):
    """An unmeasured confounder with levels, or a continuous one."""

    title, words = "confounding", confounder.WORDS

    def __init__(
        self, measure: str, keywords: dict[str, Any], rare: bool, needs_rare: bool
    ) -> None:
        super().__init__(measure)
        spreads = (confounder.PREVALENCES, ["confounder_difference"])
        forms = [[effect, *spread] for spread in spreads for effect in _MEANT_FOR]
        form = one_form("confounding", keywords, [*forms, *BY_PARTIAL_R2])
        self._require_effect(form[0], rare, needs_rare)
        self._levels = None
        if "confounder_difference" in form:
            ranges = (confounder.RANGES[form[0]], FINITE)
            self.arguments = [
                scalar_argument(n, keywords[n], r) for n, r in zip(form, ranges, strict=True)
            ]
        else:
            self._levels = confounder.level_arguments(keywords, form, scalar_argument)
            self.arguments = [
                argument for arguments in self._levels.values() for argument in arguments
            ]

    def _require_effect(self, effect: str, rare: bool, needs_rare: bool) -> None:
        what, of_rates = f"confounding({effect}=)", self.measure in ("HR", "IRR")
        if effect == "hazard_ratio" and of_rates:
            if needs_rare:
                otherwise = (
                    "people with the confounder leave follow-up at another pace: put confounding() "
                    "before the estimator if you have the records, or else convert with "
                    "as_risk_ratio() and give the confounder's risk_ratio="
                )
                self.require_rare(what, rare, otherwise)
            else:
                self._remarks.append("the confounder's distribution is that over person-time")
            return
        if effect == "odds_ratio" and self.measure == "OR":
            self._remarks.append("the confounder's distribution is that among non-cases")
        keywords = {measure: name for name, measure in _MEANT_FOR.items()}
        keywords |= {"IRR": "hazard_ratio", "PR": "risk_ratio"}
        cure = "Put confounding() before the estimator."
        if self.measure in keywords:
            fitting = keywords[self.measure]
            cure = f"Use {fitting}=, with the confounder's effect restated in that measure."
        self.require(what, _MEANT_FOR[effect], rare, cure, offer_cure=of_rates)

    def bias(self, batch: Batch) -> Floats:
        ratio = self.measure in RATIOS
        if self._levels is None:
            effect, difference = draw_each(self.arguments, batch)
            return effect**difference if ratio else effect * difference
        effects, *groups = (draw_each(arguments, batch) for arguments in self._levels.values())
        for name, prevalences in zip(confounder.PREVALENCES, groups, strict=True):
            confounder.with_reference(prevalences, name, batch)
        mean = confounder.mean_ratio if ratio else confounder.mean_difference
        exposed, unexposed = (mean(effects, prevalences) for prevalences in groups)
        return exposed / unexposed if ratio else exposed - unexposed


class NegativeControl(Formula):
    """An association that can only be bias, or the distribution of several."""

    title = "negative control"

    def __init__(self, measure: str, control: Any, of: Sequence[str], rare: bool) -> None:
        super().__init__(measure)
        for each in of:
            self.require("This negative control", each, rare, "Estimate both with one measure.")
        self.several = control if isinstance(control, ControlBias) else None
        allowed = range_of(measure)
        if self.several is not None:
            self.title, allowed = "negative controls", allowed if measure in RATIOS else FINITE
            self._remarks.append(
                "the estimate's bias is one more draw from the normal distribution of the "
                "controls' biases, whose mean and spread are uncertain too"
            )
        self.words = {"negative_control": "bias" if self.several else "estimate for the control"}
        self.arguments = [scalar_argument("negative_control", control, allowed)]


class BiasFactor(Formula):
    """Factors that multiply."""

    title = "bias factor"

    def __init__(self, measure: str, factors: Sequence[Any]) -> None:
        super().__init__(measure)
        self.require_ratio("bias_factor()")
        if not factors:
            raise ParameterError("bias_factor() needs at least one factor.")
        names = [f"bias_factor[{n}]" for n in range(1, len(factors) + 1)]
        names = names if len(factors) > 1 else ["bias_factor"]
        self.arguments = [
            scalar_argument(n, f, POSITIVE) for n, f in zip(names, factors, strict=True)
        ]

    def words_for(self, argument: Argument) -> str:
        return argument.name.replace("_", " ").replace("[", " ").removesuffix("]")

    def bias(self, batch: Batch) -> Floats:
        return np.asarray(np.prod(np.broadcast_arrays(*draw_each(self.arguments, batch)), axis=0))


class WorstCase(Formula):
    """A bound. Its direction is the point estimate's, the same for both limits and every draw."""

    title = "bound"

    def __init__(
        self, measure: str, factor: Any, downward: bool, rare: bool | None, needs_rare: bool
    ) -> None:
        super().__init__(measure)
        self.require_ratio("bound()")
        check_rare(rare)
        if needs_rare or (measure == "IRR" and rare is not None):
            otherwise = (
                "convert it first with as_risk_ratio(), or estimate the RR from the records with "
                f"standardize('RR'). For a factor that is itself on the {measure} scale, use "
                "bias_factor()"
            )
            self.require_rare("bound() takes a factor for a risk ratio, which", rare, otherwise)
        self.arguments = [scalar_argument("bound", factor, ONE_OR_MORE)]
        self.words, self.downward = {"bound": "bounding factor"}, downward

    def bias(self, batch: Batch) -> Floats:
        return super().bias(batch) ** (1 if self.downward else -1)


class Attenuation(Formula):
    """Regression dilution."""

    title = "attenuation"

    def __init__(
        self, measure: str, factor: Any, chain: Chain | None, rare: bool | None, needs_rare: bool
    ) -> None:
        super().__init__(measure)
        check_rare(rare)
        if needs_rare:
            otherwise = (
                "it corrects too little: use measurement_error() on the records, or take a risk "
                "ratio from them with poisson()"
            )
            self.require_rare("attenuation()", rare, otherwise)
        self._remarks.append("the error is in the exposure, and not in the outcome or a covariate")
        self.arguments = [scalar_argument("attenuation", factor, _ATTENUATION)]
        self.words = {"attenuation": "attenuation factor"}
        if chain is None:
            return
        exposure = chain.roles.exposure
        if any(exposure in step.calibrates for step in chain.having(MeasurementError)):
            raise ParameterError(
                f"measurement_error() has already corrected {exposure!r}, and attenuation() would "
                "do so again. Keep one of them."
            )
        if chain.roles.per is None:
            warn(
                f"{_FOR_THE_EXPOSURE} Here {exposure!r} has levels: for its errors, use "
                "misclassification()."
            )

    def apply(self, estimates: Floats, batch: Batch) -> Floats:
        factor = self.bias(batch)
        return estimates ** (1 / factor) if self.measure in RATIOS else estimates / factor


def carry_all(formulas: Sequence[Formula], draws: Floats, centers: Floats, batch: Batch) -> Floats:
    """Apply formulas in order to draws with random error, given the same draws without it."""
    with np.errstate(all="ignore"):
        for formula in formulas:
            draws, centers = formula.carry(draws, centers, batch), formula.apply(centers, batch)
    return draws


def apply_all(formulas: Sequence[Formula], estimates: Floats, batch: Batch) -> Floats:
    """Apply formulas in order, rejecting parameters that give a risk difference beyond 1."""
    with np.errstate(all="ignore"):
        for formula in formulas:
            estimates = formula.apply(estimates, batch)
            if formula.becomes == "RD":
                reason = (
                    f"the parameters of the {formula.title} give a risk difference outside -1 to 1"
                    "; move them toward no effect"
                )
                batch.reject(np.abs(estimates) > 1, reason)
    return estimates
