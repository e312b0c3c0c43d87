"""Cohorts whose truth is known, and their effects as statsmodels finds them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import chance, grid, toss

ERRORS = {"sensitivity": 0.8, "specificity": 0.9}


def exactly(value):
    return pytest.approx(value, rel=1e-6)


def fitted(frame, formula="y ~ a", family="Binomial", time=None):
    """Return the effect of a in a frame with the counts n."""
    model = smf.glm(
        formula,
        frame,
        family=getattr(sm.families, family)(),
        var_weights=frame.n / frame.n.mean(),
        exposure=None if time is None else frame[time],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Expected counts fit perfectly.
        coefficient = model.fit(tol=1e-12).params["a"]
    return coefficient if family == "Gaussian" else np.exp(coefficient)


def mean(frame, column, by):
    """Return a column's mean in each group, by the counts n."""
    sums = frame.assign(total=frame[column] * frame.n).groupby(by)[["total", "n"]].sum()
    return (sums.total / sums.n).to_dict()


def standardized(frame):
    """Return the risks with everyone exposed and with nobody, given c."""
    risks, share = mean(frame, "y", ["a", "c"]), frame.groupby("c").n.sum() / frame.n.sum()
    return [sum(risks[a, c] * share[c] for c in share.index) for a in (1, 0)]


def predictive(frame, column, by):
    """Return the predictive values of a mismeasured column in each group."""
    true = f"true_{column}"
    negatives = mean(frame[frame[column] == 0], true, by)
    return {
        "ppv": qba.By(by, mean(frame[frame[column] == 1], true, by)),
        "npv": qba.By(by, {key: 1 - share for key, share in negatives.items()}),
    }


def limit(message):
    """Return the last limit that a message quotes, which is the tightest."""
    return float(re.findall(r"at (?:least|most) (-?\d+(?:\.\d+)?)", message)[-1])


def doses(levels=3):
    """An exposure with an odds ratio of 2 for each unit."""
    f = grid(a=np.linspace(0, 2, levels), y=[0, 1])
    return f.assign(n=1e9 * chance(f.y, expit(-2 + np.log(2) * f.a)))


def ages():
    """A continuous confounder x, and an odds ratio of 2."""
    f = grid(x=np.linspace(-2, 2, 30), a=[0, 1], y=[0, 1])
    risk = expit(-1.5 + np.log(2) * f.a + 0.8 * f.x)
    return f.assign(n=1e9 * chance(f.a, expit(0.5 * f.x)) * chance(f.y, risk))


def scores():
    """A continuous outcome, which exposure raises by 2 and the confounder c by 3."""
    f = grid(c=[0, 1], a=[0, 1], noise=np.arange(-8, 8.5, 0.5))
    n = 1e9 * chance(f.a, 0.25 + 0.4 * f.c) * np.exp(-(f.noise**2) / 8)
    return f.assign(y=2 * f.a + 3 * f.c + f.noise, n=n)


def small_sets(sets=5000, size=4):
    """People in sets that share the factor c, with a risk ratio of 2."""
    rng = np.random.default_rng(0)
    number = np.arange(sets * size) // size
    c = number % 2
    a = toss(rng, 0.3 + 0.4 * c)
    y = toss(rng, 0.15 * 2.0 ** (a + c))
    return pd.DataFrame({"set": pd.Categorical(number), "c": c, "a": a, "y": y, "n": 1.0})
