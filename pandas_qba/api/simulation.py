"""Draws of an estimate under random error and uncertain parameters."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pandas_qba.analysis.history import History
from pandas_qba.api.result import Result
from pandas_qba.base.arrays import Floats, quantiles
from pandas_qba.base.measures import PREVALENCE, RATIOS, Interval
from pandas_qba.base.wording import choose
from pandas_qba.display import describe, methods, report
from pandas_qba.display.document import Block, as_markdown
from pandas_qba.errors import ParameterError, warn
from pandas_qba.parameters.assumptions import Assumptions
from pandas_qba.records.patterns import Patterns
from pandas_qba.simulating.bootstrap import UNDEFINED
from pandas_qba.simulating.importance import importance
from pandas_qba.simulating.percentiles import expanded_tail, random_share
from pandas_qba.simulating.simulate import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Simulation(Result):
    """The draws from ``Estimate.simulate``. Its value is their median, its limits percentiles.

    With ``cluster=`` or ``matched=`` the percentiles lie further out, as those of a t interval do;
    the printout and `report` say which they are.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> estimate = qba.Estimate(1.8, 1.2, 2.7, measure="RR").bias_factor(qba.Uniform(1, 1.4))
    >>> result = estimate.simulate(1000, seed=1)
    >>> result.draws.columns.tolist()
    ['bias_factor', 'systematic', 'total', 'discarded']
    """

    def __init__(self, history: History, draws: pd.DataFrame, settings: Settings) -> None:
        self._history, self._draws, self._settings = history, draws, settings
        self._kept = ~np.isnan(draws["total"].to_numpy())
        self._tail = (1 - self.level) / 2
        if (patterns := self._clustered) is not None:
            systematic, total = self._column("systematic"), self._column("total")
            share = random_share(systematic, total, self.measure in RATIOS)
            of_survey = None if patterns.survey is None else patterns.survey.degrees_of_freedom
            self._tail = expanded_tail(self._tail, patterns.clusters.shape[0], share, of_survey)
        self._total = self._percentiles("total", self._tail)
        cautions = self._unbounded()
        if self.discarded:
            # Undefined draws come from sparse data, which no distribution will cure.
            sparse = set(self._reasons) == {UNDEFINED}
            cure = "" if sparse else ", and narrow the distributions if they are many"
            cautions.insert(
                0,
                f"{report.discards(self._reasons, len(draws))} The result describes the other "
                f"draws: see .draws['discarded']{cure}.",
            )
        if cautions:
            warn(" ".join(cautions))

    def _column(self, name: str) -> Floats:
        return self._draws[name].to_numpy(dtype=float)[self._kept]

    def _percentiles(self, name: str, tail: float) -> Interval:
        return Interval(*quantiles(self._column(name), [0.5, tail, 1 - tail]))

    @property
    def _clustered(self) -> Patterns | None:
        """The patterns, if they were resampled in clusters or matched sets."""
        analysis = self._history.analysis
        if analysis is None or not self._settings.random_error:
            return None
        patterns = analysis.pipeline.patterns
        return None if patterns.clusters is None else patterns

    def _held(self) -> list[str]:
        """Say how many draws of a prevalence overshot."""
        total = self._column("total")
        return [
            f"In {(total == end).mean():.1%} of the draws the {errors} alone explain the data. "
            f"Those draws are kept, at a prevalence of {end}."
            for end, errors in ((0, "false positives"), (1, "false negatives"))
            if self.measure == PREVALENCE and self._history.steps and (total == end).mean() >= 5e-4
        ]

    def _unbounded(self) -> list[str]:
        """Caution against a limit of 0 or infinity, whose coverage is only approximate."""
        _, lower, upper = self._total
        if self.measure not in RATIOS or (lower > 0 and upper < np.inf):
            return []
        share = np.isin(self._column("total"), [0, np.inf]).mean()
        chain = self._history.records.chain if self._history.records else None
        # Rates, case-control samples and formulas for a ratio allow no risk difference.
        risks = chain is not None and chain.gives_risks and not chain.outcome_kind.has_rates
        cure = "Use more data" + ", or estimate a risk difference" * risks
        return [
            f"The interval is unbounded: {share:.1%} of the draws are 0 or infinite, because a "
            "cell is within chance of being empty once corrected. Its level is only approximate, "
            f"and the median is unstable. {cure}."
        ]

    def _expansion(self) -> list[str]:
        patterns, plain = self._clustered, (1 - self.level) / 2
        if patterns is None or f"{self._tail:.2%}" == f"{plain:.2%}":
            return []
        few = f"there being {patterns.clusters.shape[0]:,} {patterns.roles.unit}s"
        if patterns.survey is not None:
            few = f"the design's {patterns.survey.degrees_of_freedom:,.0f} degrees of freedom"
        return [
            f"To allow for {few}, the total-error limits are the {self._tail:.2%} and "
            f"{1 - self._tail:.2%} points of the draws (an expanded percentile interval)."
        ]

    def _no_center(self) -> list[str]:
        if self._history.problem is None:
            return []
        return ['There is no "adjusted" estimate, because the central parameters give none.']

    @property
    def _reasons(self) -> dict[str, int]:
        return dict(Counter(self._draws["discarded"].dropna().tolist()).most_common())

    @property
    def _interval(self) -> Interval:
        return self._total

    @property
    def _interval_name(self) -> str:
        return super()._interval_name + " of systematic error" * (not self._settings.random_error)

    @property
    def level(self) -> float:
        """The share of draws inside the interval."""
        return self._settings.level

    @property
    def seed(self) -> int:
        """The seed that repeats these draws, also when none was given."""
        return self._settings.seed

    @property
    def discarded(self) -> int:
        """How many draws had impossible parameters, or no defined estimate."""
        return int((~self._kept).sum())

    @property
    def draws(self) -> pd.DataFrame:
        """Each draw's parameters, ``systematic``, ``total`` and ``discarded`` (why, or NA)."""
        return self._draws.copy()

    def _rows(self) -> dict[str, Interval]:
        # Limits at another level would be misread beside those of the draws.
        return {
            "observed": self._history.observed.at_level(self.level),
            "adjusted": self._history.at_level(self.level),
            "systematic error": self._percentiles("systematic", (1 - self.level) / 2),
            "total error": self._total,
        }

    def importance(self) -> pd.DataFrame:
        """Rank the uncertain parameters by their part in the systematic error.

        Returns
        -------
        pandas.DataFrame
            A row for each unknown, the most important first. ``share`` is the first-order index
            Var(E[result | parameter]) / Var(result) on ranks, and ``correlation`` is Spearman's.
            ``low`` and ``high`` are the median result in the parameter's lowest and highest
            tenth. Correlated parameters are credited with each other's effects.

        References
        ----------
        Saltelli and others (2008), Global Sensitivity Analysis: The Primer.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> estimate = qba.Estimate(1.8, measure="RR").confounding(
        ...     risk_ratio=qba.Uniform(1.9, 2.1),
        ...     prevalence_exposed=qba.Uniform(0.2, 0.6),
        ...     prevalence_unexposed=0.2,
        ... )
        >>> estimate.simulate(seed=1, random_error=False).importance().index[0]
        'prevalence_exposed'
        """
        assumptions = Assumptions(self._history.steps)
        kept = self._draws[self._kept]
        names = [assumptions.names[unknown] for unknown in assumptions.unknowns]
        return importance(kept[names], kept["systematic"])

    def report(self) -> str:
        """Write a methods paragraph, and tables of all assumptions and results, in Markdown.

        Returns
        -------
        str

        References
        ----------
        Lash and others (2014), International Journal of Epidemiology 43:1969.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> estimate = qba.Estimate(1.8, 1.2, 2.7, measure="RR").bias_factor(qba.Uniform(1, 1.4))
        >>> "(seed 1)" in estimate.simulate(seed=1).report()
        True
        """
        blocks = report.report(
            self._history,
            self._settings,
            self._rows(),
            self._reasons,
            [*self._expansion(), *self._held()],
        )
        return as_markdown([*blocks, *self._no_center(), *self._unbounded()])

    def plot(self, kind: str = "draws", *, ax: Axes | None = None) -> Axes:
        """Draw systematic and total error beside the observed interval, or a tornado plot.

        Parameters
        ----------
        kind : {"draws", "tornado"}
            Without random error there is no row for total error. The tornado shows ``low``
            and ``high`` of `importance`.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure. Make yours with ``layout="constrained"``.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import pandas_qba as qba
        >>> estimate = qba.Estimate(1.8, 1.2, 2.7, measure="RR").bias_factor(qba.Uniform(1, 1.4))
        >>> estimate.simulate(seed=1).plot("tornado").get_xlabel()
        'Risk ratio'
        """
        from pandas_qba.display import plots

        rows = self._rows()
        if choose("kind", kind, ["draws", "tornado", "importance"]) == "draws":
            del rows["adjusted"]
            if not self._settings.random_error:
                # A figure travels without its printout, and this row would claim too much.
                del rows["total error"]
            draws = {f"{name} error": self._column(name) for name in ("systematic", "total")}
            return plots.forest(rows, self.measure, ax, draws, level=self.level)
        table = self.importance()
        if table.empty:
            raise ParameterError(
                "A tornado plot needs an uncertain parameter. Give a distribution."
            )
        return plots.tornado(table, rows["systematic error"].value, self.measure, ax)

    def _blocks(self) -> list[Block]:
        settings, analysis = self._settings, self._history.analysis
        manner = ", without random error" * (not settings.random_error)
        manner += ", with imputation (a little conservative)" * methods.imputed(analysis, settings)
        return [
            *describe.heading(self._history),
            describe.results(self._rows(), self.measure, self.level),
            f"{settings.draws:,} draws{manner}, seed {settings.seed}. "
            + report.discards(self._reasons, settings.draws),
            *self._expansion(),
            *self._held(),
            *self._no_center(),
            *self._unbounded(),
            *describe.warnings(analysis.notes if analysis else []),
        ]
