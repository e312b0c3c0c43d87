"""Populations whose truth is known, and biases applied to them without the package."""

import itertools
import re

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba

CELLS = ["exposed_cases", "unexposed_cases", "exposed_noncases", "unexposed_noncases"]

four_cells = st.tuples(*[st.integers(20, 5000)] * 4)
accuracy = st.floats(0.6, 1)
share = st.floats(0.05, 0.95)


def table(*cells, **options):
    return qba.from_counts(**dict(zip(CELLS, cells, strict=True)), **options)


def two_by_two(cells):
    return pd.DataFrame({"a": [1, 0, 1, 0], "y": [1, 1, 0, 0], "n": np.array(cells, dtype=float)})


def grid(**levels):
    return pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))


def chance(value, probability):
    return np.where(value == 1, probability, 1 - probability)


def population(people=1e10):
    """Expected counts of a confounder c, an exposure a and an outcome y, too many to shrink."""
    f = grid(c=[0, 1], a=[0, 1], y=[0, 1])
    risk = expit(-2 + np.log(2) * f.a + 1.5 * f.c)
    return f.assign(n=people * chance(f.c, 0.4) * chance(f.a, 0.25 + 0.4 * f.c) * chance(f.y, risk))


def mismeasure(frame, column, sensitivity, specificity):
    """Spread expected counts over measured values. The truth moves to true_<column>."""
    positive = np.where(frame[column] == 1, sensitivity, 1 - specificity)
    kept = frame.assign(**{f"true_{column}": frame[column]})
    parts = [kept.assign(**{column: v, "n": frame.n * chance(v, positive)}) for v in (0, 1)]
    return pd.concat(parts, ignore_index=True)


def confuse(frame, column, matrix):
    """The same for any number of levels."""
    parts = [
        frame.assign(**{column: seen, "n": frame.n * frame[column].map(matrix[seen])})
        for seen in matrix.columns
    ]
    return pd.concat(parts, ignore_index=True)


def lose(frame, probability):
    """Take the outcome from some of each expected count."""
    lost = frame.assign(true_y=frame.y, y=np.nan, n=frame.n * probability)
    kept = frame.assign(true_y=frame.y, n=frame.n * (1 - probability))
    return pd.concat([kept, lost], ignore_index=True)


def study_of(frame, covariates=(), **options):
    return frame.qba.study("a", "y", covariates, count="n", **options)


def assert_recovers(study, truth, columns, rtol=1e-9):
    """Check every cell of the corrected records against the true counts."""
    columns = list(columns)
    found = study.records().groupby(columns, observed=True).qba_weight.sum()
    wanted = truth.groupby(columns, observed=True).n.sum()
    assert found.index.tolist() == wanted.index.tolist()
    np.testing.assert_allclose(found, wanted, rtol=rtol)


def methods(study):
    """Read what each step took from the printed study."""
    return re.findall(r"method +(strata|model)", str(study))


def flip(generator, truth, sensitivity, specificity):
    """Measure a simulated binary value."""
    return toss(generator, np.where(truth == 1, sensitivity, 1 - specificity))


def toss(generator, probability):
    return (generator.random(len(probability)) < np.asarray(probability)).astype(int)
