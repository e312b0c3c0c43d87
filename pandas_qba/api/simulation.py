"""Draws of an estimate under random error and uncertain parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from pandas_qba.analysis.history import History
from pandas_qba.api.result import Result
from pandas_qba.base.measures import Interval
from pandas_qba.base.threads import on_one_core
from pandas_qba.base.wording import choose, flag, for_rows, percent
from pandas_qba.display import assumptions, combined, describe, numbers, report
from pandas_qba.display import draws as about_draws
from pandas_qba.display.document import Block
from pandas_qba.errors import ParameterError, warn
from pandas_qba.simulating.importance import combined as one_score
from pandas_qba.simulating.importance import importance
from pandas_qba.simulating.simulate import Run, Settings, require_drawable
from pandas_qba.simulating.summary import Simulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def run_simulation(
    rows: Mapping[str, History], settings: Settings, n_jobs: int | None, progress: bool | None
) -> Run:
    """Make the draws of one estimate, or of the rows of a table."""
    progress = None if progress is None else flag("progress", progress)
    for name, history in rows.items():
        try:
            require_drawable(history, settings)
        except ParameterError as error:
            raise ParameterError(for_rows(str(error), [name], len(rows))) from None
    with on_one_core(n_jobs == 1):
        return Run(list(rows.values()), settings, n_jobs, progress)


class Simulation(Result):
    """The draws from ``Estimate.simulate``. Its value is their median, its limits percentiles.

    With clusters, matched sets or sampling strata the limits lie further out, as those of a t
    interval do; the printout and `report` say where.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> estimate = qba.Estimate(1.8, 1.2, 2.7, measure="RR").bias_factor(qba.Uniform(1, 1.4))
    >>> result = estimate.simulate(1000, seed=1)
    >>> result.draws.columns.tolist()
    ['bias_factor', 'systematic', 'total', 'discarded']
    """

    _elsewhere: ClassVar = dict.fromkeys(
        ["benchmarks", "robustness", "as_risk_ratio", "each_bias", "propensity_bounds"],
        "Call it on the estimate, before .simulate().",
    )

    def __init__(self, estimate: Result, run: Run) -> None:
        self._estimate, self._history, self._settings = estimate, estimate._history, run.settings
        self._simulated = Simulated(self._history, run)

    @classmethod
    def _alone(cls, estimate: Result, run: Run) -> Simulation:
        """Draw a result that is no row of a table, and so must not be empty."""
        simulation = cls(estimate, run)
        if not len(simulation._simulated.total):
            raise estimate._history.failure or run.nothing_left(estimate._history)
        if warnings := about_draws.warnings(simulation._simulated):
            warn(" ".join(warnings))
        return simulation

    @property
    def _outcome(self) -> Simulated:
        return self._simulated

    @property
    def observed(self) -> Result:
        """The Estimate without any correction, with confidence limits at this level."""
        return self._estimate._with(self._history.observed.restated(self.level))

    @property
    def _interval(self) -> Interval:
        return self._simulated.interval

    @property
    def _interval_name(self) -> str:
        name = f"{percent(self.level)} simulation interval"
        return name if self._settings.random_error else f"{name} of systematic error"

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
        return self._settings.draws - len(self._simulated.total)

    @property
    def draws(self) -> pd.DataFrame:
        """Each draw's parameters, ``systematic``, ``total`` and ``discarded`` (why, or NA)."""
        return self._simulated.draws.copy()

    def _rows(self) -> dict[str, Interval]:
        return self._simulated.rows()

    def importance(self) -> pd.DataFrame:
        """Rank the uncertain parameters by their part in the systematic error.

        Returns
        -------
        pandas.DataFrame
            A row for each distribution, most important first. ``share`` is the first-order index
            Var(E[result | parameter]) / Var(result) on ranks, and ``correlation`` is Spearman's.
            ``low`` and ``high`` are the median result in the parameter's lowest and highest
            tenth. Correlated parameters are credited with each other's effects.

        References
        ----------
        Saltelli and others (2008), Global Sensitivity Analysis: The Primer.
        https://doi.org/10.1002/9780470725184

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
        kept, together = self._simulated.kept(), self._history.assumptions
        columns = [together.names[unknown] for unknown in together.unknowns]
        return importance(kept[columns], kept["systematic"])

    def _bars(self) -> pd.DataFrame:
        """Return `importance` in words, with one row for all coefficients of a fitted equation."""
        history, kept, together = self._history, self._simulated.kept(), self._history.assumptions
        described = assumptions.of_rows({"": history})
        words = assumptions.names_of_unknowns(described)
        columns = defaultdict(list)
        for unknown in together.unknowns:
            columns[words[unknown]].append(together.names[unknown])
        bars = {
            name: kept[each[0]] if len(each) == 1 else one_score(kept[each], kept["systematic"])
            for name, each in columns.items()
        }
        table = importance(pd.DataFrame(bars, kept.index), kept["systematic"])
        return table.assign(combined=[len(columns[name]) > 1 for name in table.index])

    def report(self) -> str:
        """Write a paragraph for a manuscript, with its tables and references, in Markdown.

        It takes its words from the study's ``labels=``, and each parameter's ``source=``.

        Returns
        -------
        str
            A notebook shows it formatted.

        References
        ----------
        Lash and others (2014), International Journal of Epidemiology 43:1969.
        https://doi.org/10.1093/ije/dyu149

        Examples
        --------
        >>> import pandas_qba as qba
        >>> estimate = qba.Estimate(1.8, 1.2, 2.7, measure="RR").bias_factor(qba.Uniform(1, 1.4))
        >>> "(seed 1)" in estimate.simulate(seed=1).report()
        True
        """
        return report.of_simulation(self._simulated)

    def plot(self, kind: str = "draws", *, ax: Axes | None = None) -> Axes:
        """Draw systematic and total error beside the observed interval, or a tornado plot.

        Parameters
        ----------
        kind : {"draws", "tornado"}
            Without random error there is no row for total error. The tornado shows ``low``
            and ``high`` of `importance`, with one bar for all coefficients of a ``Logit.fit``.
            A pool draws its studies in place of its draws.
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
        from pandas_qba.display import axes, forest, plots

        rows = self._rows()
        is_of_draws = choose("kind", kind, ["draws", "tornado"]) == "draws"
        if is_of_draws and self._history.is_pool:
            return forest.of_pool(self._simulated, ax)
        if is_of_draws:
            del rows["adjusted"]
            if not self._settings.random_error:
                # A figure travels without its printout, and this row would claim too much.
                del rows["total error"]
            elif not self._history.steps:
                del rows["systematic error"]
            draws = {
                "systematic error": self._simulated.systematic,
                "total error": self._simulated.total,
            }
            draws = {name: values for name, values in draws.items() if name in rows}
            ax = forest.forest(rows, self.measure, ax, draws, level=self.level)
            if self._history.is_bias_adjusted:
                forest.head_rows(ax, 1, "bias-adjusted")
        elif (table := self._bars()).empty:
            raise ParameterError(
                "A tornado plot needs an uncertain parameter. Give a distribution."
            )
        else:
            center = rows["systematic error"].value
            are_correlated = bool(self._history.assumptions.couplings)
            ax = plots.tornado(table, center, self.measure, are_correlated, ax)
        axes.name_axis(ax.xaxis, describe.axis_name(self._history))
        return ax

    def _blocks(self) -> list[Block]:
        history, simulated = self._history, self._simulated
        central = "bias-adjusted" if history.is_bias_adjusted else "converted"
        rows = {
            central if name == "adjusted" else name: numbers.without_empty_limits(row)
            for name, row in self._rows().items()
            if history.steps or name in ("observed", "total error")
        }
        return [
            *describe.heading({"": history}),
            numbers.results(rows, self.measure, self.level),
            " ".join([about_draws.made([simulated]), *about_draws.outcome(simulated)]),
            *about_draws.remarks(simulated),
            *combined.findings(simulated),
            *describe.warnings(history.notes),
        ]
