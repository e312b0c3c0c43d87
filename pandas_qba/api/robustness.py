"""The robustness values of a least-squares estimate."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pandas_qba.analysis.history import History
from pandas_qba.analysis.partial_r2.confounder import Benchmark, adjusted, robustness_values
from pandas_qba.analysis.partial_r2.least_squares import least_squares
from pandas_qba.base import citations
from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import NAMES
from pandas_qba.base.ranges import POSITIVE, number
from pandas_qba.base.wording import choose, percent
from pandas_qba.columns.labels import as_labels, labels_among
from pandas_qba.corrections.limits import at_most
from pandas_qba.display import describe, numbers
from pandas_qba.display.document import Block, Heading, References, Report, Shown
from pandas_qba.errors import ImpossibleCorrectionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MULTIPLES = (1, 2, 3)


class Robustness(Shown):
    """How much a confounder would have to explain. See ``Estimate.robustness``."""

    def __init__(self, history: History) -> None:
        self._fit, self._history = least_squares(history, "robustness()"), history
        self._point, self._limit, self._partial_r2 = robustness_values(self._fit, history.level)

    @property
    def point(self) -> float:
        """The partial R2 with both exposure and outcome that would bring the estimate to 0."""
        return self._point

    @property
    def limit(self) -> float:
        """The same for the limit nearer 0. It is 0 if the interval already holds that."""
        return self._limit

    @property
    def partial_r2(self) -> float:
        """The exposure's partial R2 with the outcome."""
        return self._partial_r2

    def plot(
        self, ax: Axes | None = None, *, like: Any = None, times: Any = None, on: str = "value"
    ) -> Axes:
        """Draw contours of the adjusted estimate over a confounder's two partial R2.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        like : label or list of labels, optional
            The covariate, or group, whose multiples are marked. By default the strongest that a
            confounder could match; ``[]`` marks none.
        times : float or list of floats, optional
            The multiples; by default those of 1, 2 and 3 that are possible.
        on : {"value", "limit"}
            Whether the contours show the estimate or its limit nearer 0.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(5000, seed=1).qba.study("treated", "event", "smoker")
        >>> study.linear().robustness().plot(like="smoker").get_xlabel()
        'Partial R² of the confounder with the exposure'
        """
        from pandas_qba.display.strength_plots import robustness_contours

        value, lower, upper = self._history.interval
        start, name, needed = value, NAMES[self._history.measure], self._point
        if choose("on", on, ["value", "limit"]) == "limit":
            start, needed = lower if value >= 0 else upper, self._limit
            name = f"{'lower' if value >= 0 else 'upper'} {percent(self._history.level)} limit"

        def result(exposure_r2: Floats, outcome_r2: Floats) -> Floats:
            return adjusted(self._fit, np.array(start), exposure_r2, outcome_r2)

        return robustness_contours(result, name, needed, self._marks(like, times), ax)

    def _marks(self, like: Any, times: Any) -> dict[str, tuple[float, float]]:
        """Return the two partial R2 of each multiple, under its label."""
        covariates = self._strongest() if like is None else labels_among(like, self._fit.covariates)
        if not covariates:
            return {}
        benchmark = Benchmark(self._fit, covariates)
        name = " + ".join(map(self._history.labels, covariates))
        multiples = [number("times", each, POSITIVE) for each in as_labels(times)]
        multiples = multiples or [each for each in _MULTIPLES if each <= benchmark.largest] or [1]
        if max(multiples) > benchmark.largest:
            raise ImpossibleCorrectionError(
                f"No confounder can be {max(multiples):g} times as strong as {name}. times must be "
                f"{at_most(benchmark.largest)}."
            )
        pairs = zip(multiples, *benchmark.strength(np.array(multiples, dtype=float)), strict=True)
        return {f"{each:g}× {name}": (float(x), float(y)) for each, x, y in pairs}  # noqa: RUF001

    def _strongest(self) -> tuple[Any, ...]:
        benchmarks = {name: Benchmark(self._fit, [name]) for name in self._fit.covariates}
        products = {
            name: math.prod(map(float, benchmark.strength(np.array(1.0))))
            for name, benchmark in benchmarks.items()
            if benchmark.largest >= 1
        }
        return (max(products, key=products.__getitem__),) if products else ()

    def report(self) -> str:
        """Write the robustness values as a paragraph for a manuscript, in Markdown.

        Returns
        -------
        str
            A notebook shows it formatted.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> study = qba.datasets.cohort(5000, seed=1).qba.study("treated", "event", "smoker")
        >>> "(Cinelli and Hazlett 2020)" in study.linear().robustness().report()
        True
        """
        cite = References()
        found = f"The robustness value{cite(citations.PARTIAL_R2)} was {self.point:.1%}."
        paragraph = " ".join([found, *self._sentences()])
        return Report.of([Heading("Robustness value"), paragraph, *cite.blocks()])

    def _blocks(self) -> list[Block]:
        title = f"Robustness value {self.point:.1%} (for the limit: {self.limit:.1%})"
        return [Heading(title), *self._sentences()]

    def _sentences(self) -> list[str]:
        history = self._history
        value = numbers.writer([history.interval], history.measure)(history.interval.value)
        interval = f"{percent(history.level)} confidence interval"
        of_limit = f"To make the {interval} include 0, {self.limit:.1%} would be enough."
        result, both = describe.with_value(history, value), describe.both(history)
        return [
            f"To bring the {result} to 0, unmeasured confounders would have to explain "
            f"{self.point:.1%} of the residual variance of {both}. "
            "Confounders that explain less of both could not.",
            of_limit if self.limit else f"The {interval} already includes 0.",
            "Even confounders that explained all the residual variance of the outcome would have "
            f"to explain {self.partial_r2:.1%} of that of the exposure.",
        ]
