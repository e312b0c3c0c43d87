"""How far each measured covariate moves an estimate, on the scale of an E-value."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.regression import Coefficient
from pandas_qba.analysis.fit import Fit
from pandas_qba.analysis.formulas import evalue
from pandas_qba.analysis.history import History
from pandas_qba.analysis.partial_r2.confounder import PartialR2
from pandas_qba.analysis.partial_r2.least_squares import least_squares, why_not_least_squares
from pandas_qba.analysis.plan import Plan
from pandas_qba.base.measures import Interval, check_rare, null_of
from pandas_qba.base.progress import progress_bar
from pandas_qba.base.ranges import POSITIVE, number
from pandas_qba.base.wording import attach_phrases
from pandas_qba.columns.labels import as_labels, labels_among, require_label
from pandas_qba.errors import EstimationError, ParameterError, warn
from pandas_qba.records.stage import PREDICTED

_RATIO_OF = {"RD": "RR", "IRD": "IRR"}


def benchmarks(history: History, groups: Any, rare: bool | None, sd: Any) -> pd.DataFrame:
    """Return a row for each covariate or group."""
    analysis = _require_covariates(history)
    check_rare(rare)
    named = _groups(groups, analysis.adjusted_for)
    scale = _EValueScale(history, analysis, rare, sd)
    fit = None if why_not_least_squares(history) else least_squares(history, "benchmarks()")
    rows, partial_r2 = {}, []
    with progress_bar(len(named), "covariates", None) as advance:
        for name, columns in named.items():
            try:
                rows[name] = [*history.omitting(columns).interval, scale.of_omitting(columns)]
            except EstimationError as error:
                warn(f"Without {name!r} there is no estimate, so its row is NaN. {error}")
                rows[name] = [math.nan] * 4
            if fit is not None:
                partial_r2.append(fit.partial_r2(columns))
            advance(1)
    index = pd.Index(list(rows), name="covariate", tupleize_cols=False)
    table = pd.DataFrame(list(rows.values()), index, [*Interval._fields, "evalue"])
    table["needed"] = scale.needed
    if not isinstance(groups, Mapping):
        words = (" + ".join(map(history.labels, columns)) for columns in named.values())
        attach_phrases(table, words)
    if fit is not None:
        table[["exposure_r2", "outcome_r2"]] = partial_r2
    return table


def _require_covariates(history: History) -> Analysis:
    analysis = history.analysis
    if analysis is None:
        raise ParameterError(
            "benchmarks() leaves out each covariate in turn, and so needs the records. Make the "
            "estimate with df.qba.study(...)."
        )
    if analysis.estimator.individual:
        raise ParameterError(
            "benchmarks() cannot make fit()'s function leave out a covariate. Use a built-in "
            "estimator, or compare your own fits with qba.compare()."
        )
    if not (analysis.estimator.compares and analysis.adjusted_for):
        raise ParameterError(
            "benchmarks() needs an effect that is adjusted for covariates. Name some in the study."
        )
    if any(isinstance(formula, PartialR2) for formula in history.formulas):
        raise ParameterError(
            "A confounder's partial R2 hold only given all the covariates. Call benchmarks() "
            "before confounding()."
        )
    if history.measure in _RATIO_OF and history.formulas:
        raise ParameterError(
            f"An {history.measure} has its E-values from the {_RATIO_OF[history.measure]} of the "
            "same analysis, which a formula for a difference cannot correct. Call benchmarks() "
            "before the formula."
        )
    return analysis


def _groups(groups: Any, covariates: Sequence[Hashable]) -> dict[Hashable, tuple[Hashable, ...]]:
    """Read a dict of named groups, or a list of covariates and of lists of them."""
    if not isinstance(groups, Mapping):
        listed = covariates if groups is None else groups
        if not isinstance(listed, list | tuple) or any(listed == each for each in covariates):
            listed = labels_among(listed, covariates)
        groups = {_name_of(each): each for each in listed}
    named = {name: labels_among(members, covariates) for name, members in groups.items()}
    if not named or not all(map(as_labels, named.values())):
        raise ParameterError("groups= needs covariates, such as {'habits': ['smoker', 'drinker']}.")
    return named


def _name_of(group: Any) -> Any:
    if isinstance(group, list | set):
        return " + ".join(map(str, group))
    require_label(group)
    return group


class _EValueScale:
    """The limit nearer the null, or without limits the value, as a risk ratio.

    A difference of risks or of rates is judged by the ratio from the same analysis.
    """

    def __init__(self, history: History, analysis: Analysis, rare: bool | None, sd: Any) -> None:
        if history.measure in _RATIO_OF:
            estimator = copy.copy(analysis.estimator)
            estimator.measure = _RATIO_OF[history.measure]
            estimand = analysis.estimand._replace(estimator=estimator)
            history = History.of(
                analysis.redone(
                    lambda part: Analysis(Plan(part.chain, [estimand], part.level), estimand)
                )
            )
        history.ask_if_rare(rare)
        if sd is None and history.measure == "MD":
            sd = np.mean([_spread_of_outcome(part.fit) for part in analysis.parts])
        self._history, self._rare = history, rare
        self._sd = None if sd is None else number("sd", sd, POSITIVE)
        value, lower, upper = history.interval
        is_above = value >= (null_of(history.measure) or 0)
        self._field = "value" if math.isnan(lower + upper) else "lower" if is_above else "upper"
        self._full = self._risk_ratio(history)
        self.needed = evalue.strength(
            self._full if is_above else _ratio(1, self._full), ["confounding"]
        )
        """The E-value of the estimate's own limit or value."""

    def _risk_ratio(self, history: History) -> float:
        figure = getattr(history.interval, self._field)
        return evalue.as_risk_ratio(figure, history.measure, self._rare, self._sd)

    def of_omitting(self, columns: Sequence[Hashable]) -> float:
        """Return the E-value of the move that leaving out some covariates makes."""
        low, high = sorted([self._full, self._risk_ratio(self._history.omitting(columns))])
        return evalue.strength(_ratio(high, low), ["confounding"])


def _spread_of_outcome(fit: Fit) -> float:
    """Return the outcome's standard deviation. People who were given only a mean do not show it."""
    if isinstance(fit, Coefficient) and fit.true_spread:
        return fit.true_spread
    stage = fit.stage
    mass = stage.mass * (stage.rows.codes.get(PREDICTED, 0) == 0)
    outcome = stage.outcome_kind.response(stage.rows)
    deviations = outcome - np.average(outcome, weights=mass)
    return float(np.sqrt(np.average(deviations**2, weights=mass)))


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.inf
