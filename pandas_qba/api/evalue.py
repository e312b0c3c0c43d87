"""The E-value of a result."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.standardize import Standardization
from pandas_qba.analysis.fit import TwoRisks
from pandas_qba.analysis.formulas import evalue
from pandas_qba.analysis.history import History
from pandas_qba.base.measures import OF_PROPORTIONS, Interval, check_rare, null_of
from pandas_qba.base.ranges import POSITIVE, number, range_of
from pandas_qba.base.wording import choose
from pandas_qba.columns.labels import as_labels
from pandas_qba.display.document import Block, Shown
from pandas_qba.display.strength import EValueWords
from pandas_qba.errors import ParameterError
from pandas_qba.records.sandwich import is_complex
from pandas_qba.records.tables import TwoByTwo

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXPOSURE, _OUTCOME = "exposure_misclassification", "outcome_misclassification"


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
    cells = TwoByTwo(stage, [], False).cells(stage.mass[None]).ravel()
    people = cells[:2] + cells[2:]
    risks = cells[:2] / people
    to = estimator._to if isinstance(estimator, Standardization) else "all"
    share = {"exposed": 1, "unexposed": 0}.get(to, people[0] / people.sum())
    return TwoRisks(risks, np.diag(risks * (1 - risks) / people), share, people.sum())


class EValue(Shown):
    """How strong unmeasured bias would have to be to explain a result. See ``Estimate.evalue``."""

    def __init__(
        self,
        history: History,
        interval: Interval,
        interval_name: str,
        true: float | None,
        rare: bool | None,
        sd: float | None,
        biases: Any,
    ) -> None:
        measure = history.measure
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
        true = null if true is None else number("true", true, allowed)
        self._interval = interval
        value, lower, upper = interval
        if lower == upper:
            # Draws without any error have limits in name only.
            lower = upper = math.nan
        nearer = lower if value >= true else upper
        if measure == "RD":
            self._factors = evalue.bias_of_difference(
                self._two_risks(history.records), true, nearer
            )
        else:
            sd = None if sd is None else number("sd", sd, POSITIVE)
            target, *ratios = (
                evalue.as_risk_ratio(x, measure, rare, sd) for x in (true, value, nearer)
            )
            above = value >= true
            self._factors = [r / target if above else target / r if r else math.inf for r in ratios]
        if lower <= true <= upper:
            self._factors[1] = 1
        self._point, self._limit = (evalue.strength(bias, self._biases) for bias in self._factors)
        self._words = EValueWords(
            history, interval, interval_name, true, self._biases, rare, sd, self._point, self._limit
        )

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

        sizes = {"Estimate": self._point, f"{self._words.side.capitalize()} limit": self._limit}
        if self._biases == [_EXPOSURE]:
            raise ParameterError(
                "Exposure misclassification alone has one parameter, so there is no curve of "
                "pairs. Read .point and .limit."
            )
        # The curves hold either kind of misclassification at the E-value.
        biases = [_OUTCOME if bias == _EXPOSURE else bias for bias in self._biases]
        if "selected_population" in biases:
            biases = [bias for bias in biases if bias != "confounding"]
        exposure, outcome = "exposure", "outcome"
        if (chain := self._words.history.chain) is not None:
            roles, labels = chain.roles, chain.roles.labels
            exposure = labels(roles.exposure) if roles.exposure in labels else exposure
            outcome = labels(roles.outcome) if roles.outcome in labels else outcome
        return evalue_curves(sizes, biases, ax, exposure, outcome)

    def report(self) -> str:
        """Write the E-value and its meaning as a paragraph for a manuscript, in Markdown.

        Returns
        -------
        str
            A notebook shows it formatted.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> "was 7.26 for the estimate" in qba.Estimate(3.9, measure="RR").evalue().report()
        True
        """
        return self._words.report()

    def _blocks(self) -> list[Block]:
        return self._words.printout()
