"""The E-value of a result."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.standardize import Standardization
from pandas_qba.analysis.fit import TwoRisks
from pandas_qba.analysis.formulas import evalue
from pandas_qba.base.measures import OF_PROPORTIONS, Interval, check_rare, null_of
from pandas_qba.base.ranges import POSITIVE, number, range_of
from pandas_qba.base.wording import choose
from pandas_qba.columns.labels import as_labels
from pandas_qba.display.describe import writer
from pandas_qba.display.document import Block, Heading, Shown, figure
from pandas_qba.errors import ParameterError
from pandas_qba.records.sandwich import is_complex
from pandas_qba.records.tables import Tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXPOSURE, _OUTCOME = "exposure_misclassification", "outcome_misclassification"
_AS_THEY_ARE = (*OF_PROPORTIONS, "RD")


def _check_exposure_misclassification(biases: list[str], measure: str, rare: bool | None) -> None:
    if _OUTCOME in biases:
        raise ParameterError(
            "No bound is known for misclassification of both exposure and outcome. Choose one."
        )
    if measure not in ("OR", *OF_PROPORTIONS) or not rare:
        raise ParameterError(
            "The bound for exposure misclassification holds for the OR or RR of a rare outcome. "
            "Pass rare=True if this is one; otherwise correct the study with misclassification()."
        )


def _is_crude(analysis: Analysis) -> bool:
    """Tell whether an estimate is that of the observed two-by-two table."""
    chain, estimator, stage = analysis.chain, analysis.estimator, analysis.fit.stage
    return not (
        chain.steps
        or estimator.individual
        or stage.analysis.horizon is not None
        or chain.roles.covariates
        or set(estimator.reads) - {chain.roles.exposure}
        or is_complex(stage)
        or chain.roles.matched is not None
    )


def _crude_risks(analysis: Analysis) -> TwoRisks:
    stage, estimator = analysis.fit.stage, analysis.estimator
    cells = Tables(stage, [], False).cells(stage.mass[None]).ravel()
    people = cells[:2] + cells[2:]
    risks = cells[:2] / people
    to = estimator._to if isinstance(estimator, Standardization) else "all"
    share = {"exposed": 1, "unexposed": 0}.get(to, people[0] / people.sum())
    return TwoRisks(risks, np.diag(risks * (1 - risks) / people), share, people.sum())


class EValue(Shown):
    """How strong unmeasured bias would have to be to explain a result. See ``Estimate.evalue``."""

    def __init__(
        self,
        interval: Interval,
        measure: str,
        interval_name: str,
        crude: Analysis | None,
        true: float | None,
        rare: bool | None,
        sd: float | None,
        biases: Any,
    ) -> None:
        self._biases = [choose("biases", name, list(evalue.BIASES)) for name in as_labels(biases)]
        if not self._biases or len(set(self._biases)) < len(self._biases):
            raise ParameterError(f"biases= needs one or more of {list(evalue.BIASES)}, each once.")
        if {"selection", "selected_population"} <= set(self._biases):
            raise ParameterError(
                "'selection' is about the effect in the whole population, and "
                "'selected_population' about that in the people selected. Choose one."
            )
        check_rare(rare)
        if (null := null_of(measure)) is None:
            raise ParameterError(
                "A prevalence has no E-value, which is about an effect. Use tipping_point() with "
                "target= to see how much bias would move it to some value."
            )
        if measure == "IRD":
            raise ParameterError("An IRD has no E-value. Use that of the IRR from the same data.")
        if _EXPOSURE in self._biases:
            _check_exposure_misclassification(self._biases, measure, rare)
        allowed = range_of(measure)
        self._true = true = null if true is None else number("true", true, allowed)
        self._interval, self._measure, self._rare = interval, measure, rare
        self._interval_name = interval_name
        value, lower, upper = interval
        if lower == upper:
            # Draws without any error have limits in name only.
            lower = upper = math.nan
        self._side, self._nearer = ("lower", lower) if value >= true else ("upper", upper)
        if measure == "RD":
            self._factors = evalue.bias_of_difference(self._two_risks(crude), true, self._nearer)
        else:
            sd = None if sd is None else number("sd", sd, POSITIVE)
            target, *ratios = (
                evalue.as_risk_ratio(x, measure, rare, sd) for x in (true, value, self._nearer)
            )
            above = value >= true
            self._factors = [r / target if above else target / r if r else math.inf for r in ratios]
        if lower <= true <= upper:
            self._factors[1] = 1
        self._point, self._limit = (evalue.strength(bias, self._biases) for bias in self._factors)

    def _two_risks(self, analysis: Analysis | None) -> TwoRisks:
        if analysis is not None and analysis.problem is None and self._biases == ["confounding"]:
            if _is_crude(analysis):
                return _crude_risks(analysis)
            with np.errstate(all="ignore"):
                standardized = analysis.fit.two_risks()
            if standardized is not None:
                # A simulation's median need not be the difference at the central parameters.
                unexposed = standardized.risks[1]
                exposed = np.clip(unexposed + self._interval.value, 0, 1)
                return standardized._replace(risks=np.array([exposed, unexposed]))
        raise ParameterError(
            "The E-value of an RD is for confounding, and needs its two risks, as from "
            "standardize('RD') or a study's crude table. Use the E-value of the RR from the same "
            "analysis. For a published RD, use as_risk_ratio(baseline_risk=...).evalue(); or, for "
            "a crude one whose four counts you know, "
            "qba.from_counts(...).mantel_haenszel('RD').evalue()."
        )

    @property
    def point(self) -> float:
        """The E-value of the estimate."""
        return self._point

    @property
    def limit(self) -> float:
        """The E-value of the limit nearer the true value: 1 if covered, NaN without limits."""
        return self._limit

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the pairs of risk ratios that would explain the estimate, and its limit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Estimate(3.9, 1.8, 8.7, measure="RR").evalue().plot().get_xscale()
        'log'
        """
        from pandas_qba.display.plots import evalue_curves

        sizes = {"Estimate": self._point, f"{self._side.capitalize()} limit": self._limit}
        if self._biases == [_EXPOSURE]:
            raise ParameterError(
                "Exposure misclassification alone has one parameter, so there is no curve of "
                "pairs. Read .point and .limit."
            )
        # The curves hold either kind of misclassification at the E-value.
        biases = [_OUTCOME if bias == _EXPOSURE else bias for bias in self._biases]
        if "selected_population" in biases:
            biases = [bias for bias in biases if bias != "confounding"]
        return evalue_curves(sizes, biases, ax)

    def _blocks(self) -> list[Block]:
        write = writer([self._interval], self._measure)
        true, value = f"{self._true:g}", f"{self._measure} of {write(self._interval.value)}"
        if self._biases == ["confounding"]:
            cause = (
                "an unmeasured confounder would have to be associated with both exposure and "
                "outcome, beyond the measured covariates, by risk ratios of {} each"
            )
        elif set(self._biases) <= {"confounding", "selected_population"}:
            cause = (
                "among the people selected, the hidden causes of the outcome would have to be "
                "associated with both exposure and outcome by risk ratios of {} each"
            )
        else:
            names = " and ".join(
                name.replace("selected_", "selection in the selected_").replace("_", " ")
                for name in self._biases
            )
            cause = f"the risk ratios that describe {names} would have to be {{}} each"
        blocks: list[Block] = [
            Heading(f"E-value {figure(self._point)} (for the limit: {figure(self._limit)})"),
            f"To move the {value} to {true}, {cause.format(figure(self._point))}. "
            "Bias that is weaker in every respect could not.",
        ]
        if math.isnan(self._limit) and sum(map(math.isnan, self._interval)) == 1:
            blocks.append(
                f"Only the {self._side} limit, which is nearer to {true}, has an E-value, and the "
                f"estimate lacks it. Give {self._side}=."
            )
        elif math.isnan(self._limit):
            blocks.append(
                "The estimate has no confidence limits, so no limit has an E-value. Give lower "
                "and upper, or call simulate() after a correction."
            )
        elif self._limit == 1:
            blocks.append(
                f"The {self._interval_name} already includes {true}, so its E-value is 1."
            )
        else:
            blocks.append(
                f"To make the {self._interval_name} include {true}, {figure(self._limit)} would "
                f"do. Only one limit has an E-value: the {self._side} limit "
                f"({write(self._nearer)}) is nearer to {true}, and once it gets there the other "
                "no longer matters."
            )
        if self._measure == "MD" or (self._rare == 0 and self._measure not in _AS_THEY_ARE):
            blocks.append(f"The {self._measure} was converted to an approximate risk ratio.")
        elif self._rare is None and self._measure == "IRR":
            blocks.append("The IRR was taken as a risk ratio.")
        elif self._measure not in _AS_THEY_ARE:
            blocks.append(f"The {self._measure} was taken as a risk ratio, as for a rare outcome.")
        if _EXPOSURE in self._biases:
            blocks.append(
                "Exposure misclassification is described by an odds ratio, taken as the square "
                "of its risk ratio."
            )
        return blocks
