"""The plot of cumulative risks. Importing this module imports matplotlib."""

from __future__ import annotations

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from pandas_qba.analysis.risk_curves import RiskCurves
from pandas_qba.display import axes
from pandas_qba.records.roles import Roles


def risk_plot(curves: RiskCurves, roles: Roles, ax: Axes | None) -> Axes:
    """Give each level of exposure a colour, and dash the observed curves beside corrected ones."""
    ax = axes.prepare(ax)
    styles = [("", curves.observed, "-")]
    if curves.corrected is not None:
        styles = [(", observed", curves.observed, "--"), (", corrected", curves.corrected, "-")]
    entries: list[tuple[Artist, str]] = []
    for level in range(curves.exposure.size):
        for kind, by_level, dashes in styles:
            if level in by_level:
                label = f"{roles.exposure} = {curves.exposure.label(level)}{kind}"
                (line,) = ax.step(
                    *by_level[level], dashes, where="post", color=axes.COLOURS[level], label=label
                )
                entries.append((line, label))
    kind = "Standardized cumulative" if curves.standardized else "Cumulative"
    axes.name_axis(ax.xaxis, roles.time)
    axes.name_axis(ax.yaxis, f"{kind} risk of {roles.outcome}")
    ax.set_ylim(bottom=0)
    axes.legend(ax, entries, loc="best")
    return ax
