import numpy as np
import pandas as pd
import pytest
from scipy.special import expit


@pytest.fixture(scope="session")
def people():
    """A confounded cohort with a column for every role."""
    rng, n = np.random.default_rng(1), 900
    age, site = rng.normal(size=n), rng.integers(3, size=n)
    family = rng.integers(60, size=n)
    a = rng.binomial(1, expit(0.7 * age + 0.4 * site - 0.6))
    frailty = rng.normal(0, 0.7, 60)[family]
    return pd.DataFrame(
        {
            "a": a,
            "y": rng.binomial(1, expit(-1.2 + 0.7 * a + 0.6 * age + 0.3 * site + frailty)),
            "score": (50 + 3 * a + 2 * age + frailty + rng.normal(0, 2 + a)).round(),
            "dose": np.where(a == 1, rng.choice([1, 2], n), 0),
            "level": 30 + 8 * a + rng.normal(0, 5, n),
            "age": 50 + 10 * age,
            "site": np.array(["north", "south", "west"])[site],
            "n": rng.integers(1, 4, n),
            "w": rng.choice([0.5, 1.0, 3.0], n),
            "family": family,
            "years": rng.choice([0.5, 1.0, 2.5, 4.0], n),
        }
    )


@pytest.fixture(scope="session")
def sandwich():
    """The standard error of any statistic of weighted records, by numerical derivatives."""

    def error(statistic, weights, counts=1, clusters=None):
        mass, step = np.asarray(weights * counts, dtype=float), 1e-4
        slopes = np.array(
            [statistic(mass + move) - statistic(mass - move) for move in step * np.eye(len(mass))]
        )
        influence = np.asarray(weights) * slopes / (2 * step)
        if clusters is None:
            return np.sqrt(np.sum(counts * influence**2))
        totals = pd.Series(np.asarray(counts * influence)).groupby(np.asarray(clusters)).sum()
        return np.sqrt((totals**2).sum() * len(totals) / (len(totals) - 1))

    return error
