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
from pandas_qba.analysis.imputed import pooled_risks
from pandas_qba.base import citations
from pandas_qba.base.measures import NAMES, OF_PROPORTIONS, Interval, check_rare, null_of
from pandas_qba.base.ranges import POSITIVE, number, range_of
from pandas_qba.base.wording import as_stated, choose, series
from pandas_qba.columns.labels import as_labels
from pandas_qba.display import describe, numbers
from pandas_qba.display.document import Block, Heading, References, Report, Shown, figure
from pandas_qba.errors import ParameterError
from pandas_qba.records.sandwich import is_complex
from pandas_qba.records.tables import TwoByTwo

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXPOSURE, _OUTCOME = "exposure_misclassification", "outcome_misclassification"
_BIASES = {
    "confounding": "confounding",
    "selection": "selection",
    "selected_population": "selection in the selected population",
    "outcome_misclassification": "outcome misclassification",
    "exposure_misclassification": "exposure misclassification",
}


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
        analysis.steps
        or estimator.individual
        or stage.analysis.horizons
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
    to = estimator.target if isinstance(estimator, Standardization) else "all"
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
        if history.failure is not None:
            raise ParameterError(f"This row is empty, and has no E-value. {history.failure}")
        if measure == "IRD":
            raise ParameterError("An IRD has no E-value. Use that of the IRR from the same data.")
        if _EXPOSURE in self._biases:
            _check_exposure_misclassification(self._biases, measure, rare)
        history.ask_if_rare(rare)
        self._history, self._interval, self._interval_name = history, interval, interval_name
        self._true = null if true is None else number("true", true, range_of(measure))
        self._rare = rare
        self._sd = None if sd is None or measure == "RD" else number("sd", sd, POSITIVE)
        self._side = "lower" if interval.value >= self._true else "upper"
        """The limit nearer the true value, which is the one with an E-value."""
        self._point, self._limit = (evalue.strength(bias, self._biases) for bias in self._factors())

    def _factors(self) -> list[float]:
        """Return the bias that would move the estimate, and its nearer limit, to the true value."""
        (value, lower, upper), true, measure = self._interval, self._true, self._history.measure
        if lower == upper:
            # Draws without any error have limits in name only.
            lower = upper = math.nan
        above = value >= true
        nearer = lower if above else upper
        if measure == "RD":
            factors = evalue.bias_of_difference(self._two_risks(), true, nearer)
        else:
            target, *ratios = (
                evalue.as_risk_ratio(x, measure, self._rare, self._sd)
                for x in (true, value, nearer)
            )
            factors = [r / target if above else target / r if r else math.inf for r in ratios]
        if self._history.is_contrast:
            # Each of the two rows may be biased, in opposite directions.
            factors = [math.sqrt(factor) for factor in factors]
        return [factors[0], 1] if lower <= true <= upper else factors

    def _two_risks(self) -> TwoRisks:
        analysis = self._history.records
        if analysis is not None and analysis.problem is None and self._biases == ["confounding"]:
            if _is_crude(analysis):
                return pooled_risks([_crude_risks(part) for part in analysis.parts])
            with np.errstate(all="ignore"):
                found = [risks for part in analysis.parts if (risks := part.fit.two_risks())]
            if found:
                standardized = pooled_risks(found)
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
        if self._biases in ([_EXPOSURE], [_OUTCOME]):
            raise ParameterError(
                f"{_BIASES[self._biases[0]].capitalize()} alone has one parameter, so there is no "
                "curve of pairs. Read .point and .limit."
            )
        exposure, outcome = "exposure", "outcome"
        if (chain := self._history.chain) is not None:
            roles, labels = chain.roles, chain.roles.labels
            exposure = labels(roles.exposure) if roles.exposure in labels else exposure
            outcome = labels(roles.outcome) if roles.outcome in labels else outcome
        return evalue_curves(sizes, evalue.distinct(self._biases), ax, exposure, outcome)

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
        cite, works = References(), [citations.EVALUE]
        if len(self._biases) > 1 or any("misclassification" in name for name in self._biases):
            works.append(citations.MULTIPLE_BIAS_EVALUE)
        elif self._biases != ["confounding"]:
            works.append(citations.SELECTION_EVALUE)
        found, of_limit = f"The E-value{cite(*works)} was {figure(self.point)} for the estimate", []
        if not math.isnan(self.limit):
            found += f" and {figure(self.limit)} for its {self._interval_name}"
            of_limit = [self._of_limit()]
        paragraph = " ".join([f"{found}.", self._meaning(), *of_limit, *self._approximations()])
        return Report.of([Heading("E-value"), paragraph, *cite.blocks()])

    def _blocks(self) -> list[Block]:
        title = f"E-value {figure(self.point)}"
        if not math.isnan(self.limit):
            title, of_limit = f"{title} (for the limit: {figure(self.limit)})", self._of_limit()
            if self.limit != 1:
                of_limit += f" Only one limit has an E-value: the one nearer to {self._true:g}."
        elif self._history.without_limits:
            of_limit = self._history.without_limits
        elif sum(map(math.isnan, self._interval)) == 1:
            of_limit = (
                f"Only the {self._side} limit, which is nearer to {self._true:g}, has an E-value, "
                f"and the estimate lacks it. Give {self._side}=."
            )
        else:
            of_limit = (
                "The estimate has no confidence limits, so no limit has an E-value. Give lower "
                "and upper, or call simulate() after a correction."
            )
        return [Heading(title), self._meaning(), of_limit, *self._approximations()]

    def _write(self, number: float) -> str:
        return numbers.writer([self._interval], self._history.measure)(number)

    def _meaning(self) -> str:
        size, both = figure(self.point), describe.both(self._history)
        if self._biases == ["confounding"]:
            cause = (
                f"an unmeasured confounder would have to be associated with {both}, beyond the "
                f"measured covariates, by risk ratios of {size} each"
            )
        elif set(self._biases) <= {"confounding", "selected_population"}:
            cause = (
                "among the people selected, the hidden causes of the outcome would have to be "
                f"associated with {both} by risk ratios of {size} each"
            )
        else:
            names = series([_BIASES[name] for name in self._biases])
            cause = f"the risk ratios that describe {names} would have to be {size} each"
        result = describe.with_value(self._history, self._write(self._interval.value))
        return (
            f"To move the {result} to {self._true:g}, {cause}. Bias that is weaker in every "
            "respect could not do so."
        )

    def _approximations(self) -> list[str]:
        measure, sentences = self._history.measure, []
        name, as_it_is = NAMES[measure], measure in (*OF_PROPORTIONS, "RD")
        if (fitted := self._history.start.measure) != measure:
            sentences.append(f"The {name} was converted from the {NAMES[fitted]}.")
        if measure == "MD":
            sentences.append(
                f"The {name} was converted to an approximate risk ratio, with a standard deviation "
                f"of {as_stated(self._sd or math.nan)} for the outcome."
            )
        elif self._rare is not None and not self._rare and not as_it_is:
            sentences.append(f"The {name} was converted to an approximate risk ratio.")
        elif self._rare is None and measure == "IRR":
            sentences.append(f"The {name} was taken as a risk ratio.")
        elif not as_it_is:
            sentences.append(f"The {name} was taken as a risk ratio, as for a rare outcome.")
        if self._history.is_contrast:
            sentences.append(
                "That bias would have to act on both estimates, in opposite directions."
            )
        if _EXPOSURE in self._biases:
            sentences.append(
                "Exposure misclassification is described by an odds ratio, taken as the square "
                "of its risk ratio."
            )
        return sentences

    def _of_limit(self) -> str:
        if self.limit == 1:
            return (
                f"The {self._interval_name} already includes {self._true:g}, so its E-value is 1."
            )
        nearer = self._write(getattr(self._interval, self._side))
        return (
            f"To make the {self._interval_name} include {self._true:g}, by moving the {self._side} "
            f"limit ({nearer}), risk ratios of {figure(self.limit)} would be enough."
        )
