"""Plots of tables of results, and of parameters. Matplotlib is imported for the first one."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from pandas_qba.analysis.formulas.steps import NegativeControl
from pandas_qba.api.explore import compare
from pandas_qba.api.result import Result
from pandas_qba.api.simulation import Simulation
from pandas_qba.api.study import Study
from pandas_qba.api.tables import Estimates, Simulations
from pandas_qba.base.measures import NAMES, RATIOS, Interval, on_the_scale, standard_error
from pandas_qba.base.wording import choose, listing, percent, unique
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.joint import Draws
from pandas_qba.parameters.scalars import Distribution, draw_density

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["balance", "benchmarks", "forest", "negative_controls", "sweep", "tornado"]


def _check_table(table: object, source: str) -> None:
    if not isinstance(table, pd.DataFrame) or not set(Interval._fields) <= set(table.columns):
        raise ParameterError(
            f"This plot needs the table from {source}, with the columns value, lower and upper. "
            "A single result has its own .plot()."
        )
    if table.empty:
        raise ParameterError("The table has no rows, so there is nothing to plot.")


def forest(
    results: pd.DataFrame | Mapping[Any, Any], *, measure: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw several results one above the other, with their limits.

    A result without limits is a hollow square, and a limit of 0 or infinity an arrowhead.

    Parameters
    ----------
    results : pandas.DataFrame or dict
        The table from ``qba.compare``, or the dict that it takes. Different ratios may share a
        plot, and are then named in each row. ``Estimates`` and ``Simulations`` draw their own.
    measure : str, optional
        For a table without a ``measure`` column, such as a ``summary()``.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure. Make yours with ``layout="constrained"``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas_qba as qba
    >>> observed = qba.Estimate(3, 2, 4.5, measure="RR")
    >>> qba.plot.forest({"observed": observed, "worst case": observed.bound(2)}).get_xlabel()
    'Risk ratio'
    """
    from pandas_qba.display.forest import forest as draw

    if isinstance(results, Estimates | Simulations):
        return results.plot(ax)
    table = compare(results) if isinstance(results, Mapping) else results
    _check_table(table, "qba.compare")
    if "measure" not in table and measure is None:
        raise ParameterError(
            f"The table does not say what it measures. Pass measure=, one of {listing(NAMES, 12)}."
        )
    named = table["measure"] if "measure" in table else [measure] * len(table)
    measures = [choose("measure", name, list(NAMES)) for name in named]
    kinds = list(dict.fromkeys(measures))
    if measure is not None and kinds != [choose("measure", measure, list(NAMES))]:
        raise ParameterError(f"measure={measure!r}, but the table holds {listing(kinds)}. Omit it.")
    if len(kinds) > 1 and not set(kinds) <= set(RATIOS):
        raise ParameterError(f"{listing(kinds)} cannot share an axis. Plot each measure apart.")

    labels = [", ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in table.index]
    if len(kinds) > 1:
        labels = [f"{label} ({name})" for label, name in zip(labels, measures, strict=True)]
    levels = table["level"].tolist() if "level" in table else []
    if len(set(levels)) > 1:
        labels = [f"{label} ({percent(at)})" for label, at in zip(labels, levels, strict=True)]
    numbers = table[list(Interval._fields)].astype(float).to_numpy().tolist()
    rows = {label: Interval(*row) for label, row in zip(unique(labels), numbers, strict=True)}
    ax = draw(rows, kinds[0], ax, level=levels[0] if len(set(levels)) == 1 else None)
    if len(kinds) > 1:
        ax.set_xlabel("Ratio")
    return ax


def _one_value(table: pd.DataFrame, name: Hashable) -> str:
    """Write the code that selects the rows with an axis's first value."""
    value = table[name].tolist()[0]
    if type(value) in (str, int, bool) or (type(value) is float and math.isfinite(value)):
        return f"(table[{name!r}] == {value!r})"
    # A distribution or a missing value equals nothing that could be typed.
    return f"(table[{name!r}].map(str) == {str(value)!r})"


def _choose_axes(table: pd.DataFrame, x: Hashable, by: Hashable) -> tuple[Hashable, Hashable]:
    """Settle which axis goes where, so that each point of the plot has one result."""
    # Columns that the user added to the right of the results are not axes.
    names: list[Hashable] = list(table.columns[: list(table.columns).index("value")])
    for argument, name in {"x": x, "by": by}.items():
        if name is not None and name not in list(table.columns):
            raise ParameterError(f"{argument}={name!r} is not among the axes: {listing(names)}.")
    if x is not None and x == by:
        raise ParameterError(f"x= and by= are both {x!r}. Name two different axes.")
    text = table.astype(object).map(str)
    free = [name for name in names if name not in (x, by) and text[name].nunique() > 1]
    if x is None:
        x = free.pop(0) if free else next((name for name in names if name != by), None)
    if x is None:
        raise ParameterError("The table has no axis to plot against. Name a column with x=.")
    if by is None and free:
        by = free.pop(0)
    if free:
        example = " & ".join(_one_value(table, name) for name in free)
        raise ParameterError(
            f"A plot has room for {x!r} and {by!r}, but the table also varies by {listing(free)}. "
            f"Keep one value of each. For the first that you gave, that is table[{example}]."
        )
    if text.duplicated(used := [name for name in (x, by) if name is not None]).any():
        raise ParameterError(
            f"Several rows have the same {' and '.join(map(repr, used))}. Keep one of each."
        )
    return x, by


def sweep(
    table: pd.DataFrame,
    *,
    x: Hashable | None = None,
    by: Hashable | None = None,
    kind: str = "lines",
    on: str = "value",
    measure: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how a result changes over one or two bias parameters.

    Combinations that are impossible, or give 0 or infinity as a ratio, are left as gaps.

    Parameters
    ----------
    table : pandas.DataFrame
        From ``qba.sweep``. At most two axes may vary: select one value of any other.
    x, by : str, optional
        The horizontal axis, and the one that has a line for each value or is the vertical axis
        of contours. By default the axes that vary, in order.
    kind : {"lines", "contour"}
        Up to four lines have their limits as bands. Contours are interpolated, so they need a
        fine grid, and the null is a heavy line; ``qba.tipping_point`` finds it exactly.
    on : {"value", "lower", "upper"}
        What the contours show.
    measure : str, optional
        By default that of the sweep. If pandas has dropped it, as on saving to a file, the axis
        is linear and the null unmarked.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure. Make yours with ``layout="constrained"``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas_qba as qba
    >>> def adjusted(strength, prevalence):
    ...     return qba.Estimate(1.8, measure="RR").confounding(
    ...         risk_ratio=strength, prevalence_exposed=prevalence, prevalence_unexposed=0.1
    ...     )
    >>> table = qba.sweep(adjusted, strength=[1, 2, 3, 4], prevalence=[0.2, 0.4, 0.6])
    >>> qba.plot.sweep(table, x="strength", by="prevalence").get_ylabel()
    'Risk ratio'
    >>> qba.plot.sweep(table, kind="contour").get_ylabel()
    'prevalence'
    """
    from pandas_qba.display import grids

    _check_table(table, "qba.sweep")
    kind, on = choose("kind", kind, ["lines", "contour"]), choose("on", on, Interval._fields)
    measure = table.attrs.get("measure") if measure is None else measure
    measure = None if measure is None else choose("measure", measure, list(NAMES))
    if measure in RATIOS and (table["value"] < 0).any():
        raise ParameterError(f"The table has negative values, which no {measure} can be.")
    if table["value"].isna().all():
        raise ParameterError("No combination has a result. The column 'note' says why.")
    x, by = _choose_axes(table, x, by)
    if kind == "lines":
        if on != "value":
            raise ParameterError(f"on={on!r} is for kind='contour'. Lines show limits as bands.")
        return grids.lines(table, x, by, measure, ax)
    if by is None:
        raise ParameterError(
            f"Contours need two axes, but only {x!r} varies. {grids.use_lines(on)}"
        )
    return grids.contour(table, x, by, on, measure, ax)


def tornado(simulation: Simulation, *, ax: Axes | None = None) -> Axes:
    """Draw how far each uncertain parameter moves the result, the most important on top.

    Bars run from the median under systematic error to the median in the lowest and the highest
    tenth of the parameter's draws: ``low`` and ``high`` of ``Simulation.importance``. The
    coefficients of a ``Logit.fit`` share one bar: that of their sum which best predicts the result.

    Parameters
    ----------
    simulation : Simulation
        With at least one uncertain parameter. The first 15 are shown.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure. Make yours with ``layout="constrained"``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas_qba as qba
    >>> estimate = qba.Estimate(1.8, 1.2, 2.7, measure="RR").bias_factor(qba.Uniform(1, 1.4))
    >>> qba.plot.tornado(estimate.simulate(seed=1)).get_yticklabels()[0].get_text()
    'Bias factor'
    """
    if not isinstance(simulation, Simulation):
        raise ParameterError(
            f"A tornado plot needs a Simulation, not a {type(simulation).__name__}. "
            "Call .simulate() on an estimate."
        )
    return simulation.plot("tornado", ax=ax)


def balance(table: pd.DataFrame | Study, *, ax: Axes | None = None) -> Axes:
    """Draw each covariate's standardized difference before and after propensity weights.

    Parameters
    ----------
    table : pandas.DataFrame or Study
        The table from ``Study.balance``, or the study itself. The 40 rows with the largest
        differences are shown.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure. Make yours with ``layout="constrained"``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas_qba as qba
    >>> study = qba.datasets.cohort(seed=1).qba.study("treated", "event", "smoker")
    >>> qba.plot.balance(study.propensity_weights().balance()).get_yticklabels()[0].get_text()
    'smoker'
    """
    from pandas_qba.display.plots import balance_plot

    table = table.balance() if isinstance(table, Study) else table
    if not isinstance(table, pd.DataFrame) or not {"before", "after"} <= set(table.columns):
        raise ParameterError(
            "This plot needs the table from study.balance(), with the columns before and after."
        )
    if table.empty:
        raise ParameterError("The table has no rows. Name some covariates in the study.")
    return balance_plot(table, ax)


def benchmarks(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each covariate's strength as a confounder, beside what would explain the result.

    Parameters
    ----------
    table : pandas.DataFrame
        From ``Estimate.benchmarks``. The 30 strongest rows are shown.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure. Make yours with ``layout="constrained"``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas_qba as qba
    >>> study = qba.datasets.cohort(seed=1).qba.study("treated", "event", "smoker")
    >>> qba.plot.benchmarks(study.poisson().benchmarks()).get_yticklabels()[0].get_text()
    'smoker'
    """
    from pandas_qba.display.strength_plots import benchmark_plot

    if not isinstance(table, pd.DataFrame) or not {"evalue", "needed"} <= set(table.columns):
        raise ParameterError(
            "This plot needs the table from estimate.benchmarks(), with the columns evalue and "
            "needed."
        )
    if table.empty:
        raise ParameterError("The table has no rows, so there is nothing to plot.")
    return benchmark_plot(table, ax)


def negative_controls(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw several negative controls against their standard errors, with the bias fitted to them.

    An estimate outside the shaded region is more than bias and chance would give. The region takes
    the fitted mean and spread as known, so ``simulate()`` is a little more cautious.

    Parameters
    ----------
    result : Estimate or Simulation
        After ``negative_control`` with a list.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure. Make yours with ``layout="constrained"``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pandas_qba as qba
    >>> controls = [qba.Estimate(v, se=0.1, measure="HR") for v in (0.9, 1.1, 1.2, 1.3, 1.6)]
    >>> calibrated = qba.Estimate(2, se=0.1, measure="HR").negative_control(controls)
    >>> qba.plot.negative_controls(calibrated).get_xlabel()
    'Hazard ratio'
    """
    from pandas_qba.display.strength_plots import control_plot

    formulas = result._history.formulas if isinstance(result, Result) else ()
    for position, step in reversed(list(enumerate(formulas))):
        if isinstance(step, NegativeControl) and step.several is not None:
            before = result._history.intervals[position]
            error = math.nan
            if on_the_scale(before.lower, step.measure):
                error = standard_error(before, step.measure, result._history.level)
            return control_plot(step.several, (before.value, error), step.measure, result.level, ax)
    raise ParameterError(
        "This plot needs the result of estimate.negative_control([...]), with a list of controls."
    )


@draw_density.register(Distribution)
def _density(distribution: Distribution, ax: Axes | None) -> Axes:
    from pandas_qba.display import plots

    return plots.density(distribution._quantile, distribution.name or distribution._in_words(), ax)


@draw_density.register(Draws)
def _histogram(draws: Draws, ax: Axes | None) -> Axes:
    from pandas_qba.display import plots

    return plots.histogram(draws._array, draws.name or draws._in_words(), ax)
