"""Draw the results of the calibration study."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

LOWEST, HIGHEST = 0.935, 0.965
PANELS = 3


def draw(results: Path) -> None:
    """Save each scenario's coverage, with its Monte Carlo interval, beside the results file."""
    table = pd.read_csv(results)
    topics = [rows for _, rows in table.groupby("topic", sort=False)]
    sizes = np.array([len(rows) + 1 for rows in topics])
    panel_of = (PANELS * (sizes.cumsum() - sizes / 2) // sizes.sum()).astype(int)
    longest = np.bincount(panel_of, sizes).max()
    figure = Figure((11, 1 + 0.185 * longest), layout="constrained")
    for panel, ax in enumerate(figure.subplots(1, PANELS)):
        labels = []
        for rows in (rows for rows, at in zip(topics, panel_of, strict=True) if at == panel):
            places, coverage = len(labels) + 1 + np.arange(len(rows)), rows["coverage"]
            labels += [rows["topic"].iloc[0], *rows["scenario"]]
            margin = 1.96 * np.sqrt(coverage * (1 - coverage) / (rows["studies"] - rows["refused"]))
            colours = np.where(coverage.between(LOWEST, HIGHEST), "#0072B2", "#D55E00")
            ax.hlines(places, 100 * (coverage - margin), 100 * (coverage + margin), colours, lw=1)
            ax.scatter(100 * coverage, places, 14, colours, zorder=3)
        ax.axvspan(100 * LOWEST, 100 * HIGHEST, color="0.92", zorder=0)
        ax.axvline(95, color="0.5", linewidth=0.8, zorder=1)
        ax.set_yticks(range(len(labels)), labels, size=9)
        for label in ax.get_yticklabels():
            label.set_weight("bold" if label.get_text() in set(table["topic"]) else "normal")
        ax.set(xlim=(90, 100), ylim=(longest, -1), xticks=[90, 95, 100], xlabel="Coverage (%)")
        ax.tick_params(axis="y", length=0)
        ax.spines[["top", "right", "left"]].set_visible(False)
    figure.savefig(results.with_suffix(".png"), dpi=110)
