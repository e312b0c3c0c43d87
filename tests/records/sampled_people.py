"""People under each design, simulated without the package."""

import numpy as np
import pandas as pd
from scipy.special import expit


def figures(result):
    return [result.value, result.lower, result.upper]


def flip(rng, true, sensitivity, specificity):
    return rng.binomial(1, np.where(true == 1, sensitivity, 1 - specificity))


def treated(size=1500, seed=0):
    """A cohort in which age and site confound, and the effect of x grows with age."""
    rng = np.random.default_rng(seed)
    age, site = rng.normal(size=size).round(1), rng.choice(list("abc"), size)
    x = rng.binomial(1, expit(-0.6 + 0.7 * age + 0.6 * (site == "b")))
    predictor = 0.6 * age + 0.5 * (site == "b") + x * (0.7 + 0.3 * age)
    onset, end = rng.exponential(5 / np.exp(predictor)), rng.uniform(1, 6, size)
    columns = {"age": age, "site": site, "x": x, "y": rng.binomial(1, expit(predictor - 1.5))}
    columns |= {"score": predictor + rng.normal(size=size), "w": rng.integers(1, 4, size)}
    return pd.DataFrame(columns).assign(event=1 * (onset < end), t=np.minimum(onset, end).round(1))


def families(seed=3):
    """120 sets of two to seven people, with any number of cases, tied times and late entry."""
    rng = np.random.default_rng(seed)
    number = np.repeat(np.arange(120), rng.integers(2, 8, 120))
    size, shared = len(number), rng.normal(size=120)[number]
    z = rng.normal(size=size).round(2)
    x = rng.binomial(1, expit(shared + 0.5 * z))
    y = rng.binomial(1, expit(-0.7 + shared + 0.7 * x + 0.4 * z))
    return pd.DataFrame({"set": number, "z": z, "x": x, "y": y}).assign(
        t=rng.integers(2, 7, size),
        entry=rng.integers(0, 2, size),
        g=rng.integers(0, 2, size),
        dose=rng.integers(0, 3, size),
        w=rng.integers(1, 5, 120)[number],
        clinic=number // 3,
        stratum=number // 24,
    )


def cases_with_controls(sets, controls, odds_ratio=3, seed=0):
    """Sets that differ widely in exposure, each with one case drawn by its members' odds."""
    rng, shape = np.random.default_rng(seed), (sets, 1 + controls)
    z = rng.normal(size=shape).round(1)
    x = rng.binomial(1, expit(rng.normal(-0.5, 1.3, (sets, 1)) + 0.4 * z))
    case = (np.log(odds_ratio) * x + 0.5 * z + rng.gumbel(size=shape)).argmax(axis=1)
    y = 1 * (np.arange(shape[1]) == case[:, None])
    number = np.repeat(np.arange(sets), shape[1])
    return pd.DataFrame({"set": number, "z": z.ravel(), "x": x.ravel(), "y": y.ravel()})


def pairs(both, case_only, control_only, neither):
    counts = [both, case_only, control_only, neither]
    x = np.repeat([[1, 1], [1, 0], [0, 1], [0, 0]], counts, axis=0).ravel()
    return pd.DataFrame({"x": x, "y": 1 - np.arange(len(x)) % 2, "set": np.arange(len(x)) // 2})
