"""Words for how strong a bias would have to be: E-values and robustness values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from pandas_qba.analysis.history import History
from pandas_qba.base import citations
from pandas_qba.base.measures import NAMES, OF_PROPORTIONS, Interval
from pandas_qba.base.wording import as_stated, percent, series
from pandas_qba.display import numbers, report, variables
from pandas_qba.display.document import Block, Heading, References, Report, figure

_BIASES = {
    "confounding": "confounding",
    "selection": "selection",
    "selected_population": "selection in the selected population",
    "outcome_misclassification": "outcome misclassification",
    "exposure_misclassification": "exposure misclassification",
}


def _both(history: History) -> str:
    """Name the exposure and the outcome, by their phrases if they have any."""
    named = variables.association(history.chain) if history.chain else None
    return f"both {named or 'exposure and outcome'}"


def _result(history: History, value: str) -> str:
    """Name a result with its value, and the unit of any continuous exposure."""
    chain = history.chain
    per = f" ({variables.contrast(chain)})" if chain and chain.roles.per else ""
    return f"{report.subject(history)} of {value}{per}"


class EValueWords(NamedTuple):
    """An E-value, with what it is of and what it assumes."""

    history: History
    interval: Interval
    interval_name: str
    true: float
    biases: Sequence[str]
    rare: bool | None
    sd: float | None
    point: float
    limit: float

    @property
    def side(self) -> str:
        """The limit nearer the true value, which is the one with an E-value."""
        return "lower" if self.interval.value >= self.true else "upper"

    def _write(self, number: float) -> str:
        return numbers.writer([self.interval], self.history.measure)(number)

    def _meaning(self) -> str:
        size, both = figure(self.point), _both(self.history)
        if list(self.biases) == ["confounding"]:
            cause = (
                f"an unmeasured confounder would have to be associated with {both}, beyond the "
                f"measured covariates, by risk ratios of {size} each"
            )
        elif set(self.biases) <= {"confounding", "selected_population"}:
            cause = (
                "among the people selected, the hidden causes of the outcome would have to be "
                f"associated with {both} by risk ratios of {size} each"
            )
        else:
            names = series([_BIASES[name] for name in self.biases])
            cause = f"the risk ratios that describe {names} would have to be {size} each"
        result = _result(self.history, self._write(self.interval.value))
        return (
            f"To move the {result} to {self.true:g}, {cause}. Bias that is weaker in every "
            "respect could not do so."
        )

    def _approximations(self) -> list[str]:
        measure, sentences = self.history.measure, []
        name, as_it_is = NAMES[measure], measure in (*OF_PROPORTIONS, "RD")
        if (fitted := self.history.start.measure) != measure:
            sentences.append(f"The {name} was converted from the {NAMES[fitted]}.")
        if measure == "MD":
            sentences.append(
                f"The {name} was converted to an approximate risk ratio, with a standard deviation "
                f"of {as_stated(self.sd or math.nan)} for the outcome."
            )
        elif self.rare is not None and not self.rare and not as_it_is:
            sentences.append(f"The {name} was converted to an approximate risk ratio.")
        elif self.rare is None and measure == "IRR":
            sentences.append(f"The {name} was taken as a risk ratio.")
        elif not as_it_is:
            sentences.append(f"The {name} was taken as a risk ratio, as for a rare outcome.")
        if "exposure_misclassification" in self.biases:
            sentences.append(
                "Exposure misclassification is described by an odds ratio, taken as the square "
                "of its risk ratio."
            )
        return sentences

    def _of_limit(self) -> str:
        if self.limit == 1:
            return f"The {self.interval_name} already includes {self.true:g}, so its E-value is 1."
        nearer = self._write(getattr(self.interval, self.side))
        return (
            f"To make the {self.interval_name} include {self.true:g}, by moving the {self.side} "
            f"limit ({nearer}), risk ratios of {figure(self.limit)} would be enough."
        )

    def printout(self) -> list[Block]:
        """Explain it to the analyst."""
        title = f"E-value {figure(self.point)}"
        if not math.isnan(self.limit):
            title, of_limit = f"{title} (for the limit: {figure(self.limit)})", self._of_limit()
            if self.limit != 1:
                of_limit += f" Only one limit has an E-value: the one nearer to {self.true:g}."
        elif sum(map(math.isnan, self.interval)) == 1:
            of_limit = (
                f"Only the {self.side} limit, which is nearer to {self.true:g}, has an E-value, "
                f"and the estimate lacks it. Give {self.side}=."
            )
        else:
            of_limit = (
                "The estimate has no confidence limits, so no limit has an E-value. Give lower "
                "and upper, or call simulate() after a correction."
            )
        return [Heading(title), self._meaning(), of_limit, *self._approximations()]

    def report(self) -> Report:
        """Explain it to the reader of a paper."""
        cite, works = References(), [citations.EVALUE]
        if len(self.biases) > 1 or any("misclassification" in name for name in self.biases):
            works.append(citations.MULTIPLE_BIAS_EVALUE)
        elif list(self.biases) != ["confounding"]:
            works.append(citations.SELECTION_EVALUE)
        found = f"The E-value{cite(*works)} was {figure(self.point)} for the estimate"
        sentences = [f"{found}.", self._meaning()]
        if not math.isnan(self.limit):
            found += f" and {figure(self.limit)} for its {self.interval_name}"
            sentences = [f"{found}.", self._meaning(), self._of_limit()]
        paragraph = " ".join([*sentences, *self._approximations()])
        return Report.of([Heading("E-value"), paragraph, *cite.blocks()])


class RobustnessWords(NamedTuple):
    """The robustness values of a least-squares estimate."""

    history: History
    point: float
    limit: float
    partial_r2: float

    def _sentences(self) -> list[str]:
        history = self.history
        value = numbers.writer([history.interval], history.measure)(history.interval.value)
        interval = f"{percent(history.level)} confidence interval"
        of_limit = f"To make the {interval} include 0, {self.limit:.1%} would be enough."
        return [
            f"To bring the {_result(history, value)} to 0, unmeasured confounders would "
            f"have to explain {self.point:.1%} of the residual variance of {_both(history)}. "
            "Confounders that explain less of both could not.",
            of_limit if self.limit else f"The {interval} already includes 0.",
            "Even confounders that explained all the residual variance of the outcome would have "
            f"to explain {self.partial_r2:.1%} of that of the exposure.",
        ]

    def printout(self) -> list[Block]:
        """Explain them to the analyst."""
        title = f"Robustness value {self.point:.1%} (for the limit: {self.limit:.1%})"
        return [Heading(title), *self._sentences()]

    def report(self) -> Report:
        """Explain them to the reader of a paper."""
        cite = References()
        found = f"The robustness value{cite(citations.PARTIAL_R2)} was {self.point:.1%}."
        paragraph = " ".join([found, *self._sentences()])
        return Report.of([Heading("Robustness value"), paragraph, *cite.blocks()])
