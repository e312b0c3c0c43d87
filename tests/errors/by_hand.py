"""One small cohort, and answers for it that owe nothing to the package."""

import re

import numpy as np
import pandas as pd

import pandas_qba as qba

Z = 1.959963984540054
CELLS = np.array([60, 30, 140, 270])
"""Exposed cases, unexposed cases, exposed non-cases and unexposed non-cases."""
OR, RR, RD = 60 * 270 / (30 * 140), 0.3 / 0.1, 0.3 - 0.1


def table(cells=CELLS):
    return pd.DataFrame({"x": [1, 0, 1, 0], "y": [1, 1, 0, 0], "n": cells})


def people():
    return table().loc[lambda rows: rows.index.repeat(rows["n"]), ["x", "y"]].reset_index(drop=True)


def study(cells=CELLS, **options):
    return table(cells).qba.study("x", "y", count="n", **options)


def published(measure="RR"):
    limits = {"RD": (0.2, 0.1, 0.3), "MD": (2, 1, 3)}.get(measure, (2, 1, 4))
    return qba.Estimate(*limits, measure=measure)


def figures(result):
    return [result.value, result.lower, result.upper]


def wald(ratio, error):
    return ratio * np.exp(np.array([0, -Z, Z]) * error)


def woolf(a, b, c, d):
    return wald(a * d / (b * c), np.sqrt(1 / a + 1 / b + 1 / c + 1 / d))


def evalue(ratio):
    return ratio + np.sqrt(ratio * (ratio - 1))


def pasted(pattern, message, **names):
    """Run the code that a pattern's group finds in a message."""
    return eval(re.search(pattern, message)[1], names)
