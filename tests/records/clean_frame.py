"""A clean frame, and the numbers that every messy form of it must give."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

import pandas_qba as qba


def clean(n=600):
    generator = np.random.default_rng(7)
    sex, site = generator.integers(2, size=n), generator.integers(3, size=n)
    age = generator.integers(200, 800, size=n) / 10
    a = (generator.random(n) < 0.25 + 0.2 * sex + 0.1 * (site == 1) + age / 500).astype("int64")
    y = generator.random(n) < 0.05 + 0.2 * a + 0.15 * sex + 0.15 * (site == 1) + age / 400
    days = generator.integers(1, 16, size=n)
    columns = {"a": a, "y": y.astype("int64"), "sex": sex, "age": age, "days": days}
    return pd.DataFrame(columns).assign(site=np.array(["east", "north", "west"])[site])


def odds_ratio(frame, *covariates):
    """Fit statsmodels to the people themselves."""
    design = np.column_stack([frame["a"], np.ones(len(frame)), *covariates]).astype(float)
    fit = GLM(frame["y"].to_numpy(float), design, family=families.Binomial()).fit(tol=1e-12)
    return pytest.approx(np.exp(fit.params[0]), rel=1e-7)


def corrected(study, outcome="y", exposure="a", levels=(1, 0)):
    sensitivity = qba.By(exposure, dict(zip(levels, (0.85, 0.95), strict=True)))
    return study.misclassification(outcome, sensitivity=sensitivity, specificity=0.99)


def numbers(estimate):
    """The estimate, the observed one with its limits, and some seeded draws."""
    observed, draws = estimate.observed, estimate.simulate(8, seed=1).draws["total"]
    return [estimate.value, observed.value, observed.lower, observed.upper, *draws]


def same(estimate):
    return pytest.approx(numbers(estimate), rel=1e-6)


def spelt(series, *spellings):
    """Spell code k in turn as each entry of spellings[k], in a column of objects."""
    values = [spellings[code][at % len(spellings[code])] for at, code in enumerate(series)]
    return pd.Series(values, index=series.index, dtype=object)


def with_value(series, value, every=25):
    changed = series.astype(object)
    changed.iloc[::every] = value
    return changed


def without_those(frame, every=25):
    return frame[np.arange(len(frame)) % every != 0]
