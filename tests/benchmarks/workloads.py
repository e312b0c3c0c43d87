"""The benchmark's workloads: each as pandas-qba runs it, and as one draw of a plain loop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import pandas_qba as qba

SELECTION = {
    "exposed_cases": 0.7,
    "unexposed_cases": 1,
    "exposed_noncases": 0.9,
    "unexposed_noncases": 1,
}
CONTINUOUS = [f"x{number}" for number in range(8)]
FACTORS = ["age", "parity", "smoker", "married"]
# Invented validation counts: true class of body mass in rows, reported class in columns.
VALIDATION = pd.DataFrame([[85, 15, 0, 0], [9, 570, 18, 3], [0, 60, 225, 15], [0, 6, 54, 240]])


class Workload(NamedTuple):
    name: str
    records: int
    draws: int
    at_least: int
    aim: int
    data: Callable
    ours: Callable
    one_draw: Callable


def binary_data(n):
    return qba.datasets.cohort(n).rename(columns={"treated": "a", "event": "y"})


def continuous_data(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 8))
    a = rng.random(n) < expit(-0.8 + 0.2 * x.sum(axis=1))
    y = rng.random(n) < expit(-2.2 + np.log(2) * a + 0.15 * x.sum(axis=1))
    measured = rng.random(n) < np.where(a, 0.85, 0.05)
    return pd.DataFrame(x, columns=CONTINUOUS).assign(a=1 * measured, y=1 * y)


def births_data(n):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": pd.Categorical(rng.choice(4, n, p=[0.15, 0.35, 0.35, 0.15])),
            "parity": pd.Categorical(rng.choice(4, n, p=[0.4, 0.3, 0.2, 0.1])),
            "smoker": 1 * (rng.random(n) < 0.2),
            "married": 1 * (rng.random(n) < 0.6),
        }
    )
    tilt = 0.15 * frame["age"].cat.codes.to_numpy() + 0.2 * frame["smoker"].to_numpy()
    true = choose(np.array([0.08, 0.55, 0.2, 0.12]) * np.exp(np.outer(tilt, range(4)) / 2), rng)
    frame["y"] = 1 * (rng.random(n) < expit(-3.6 + np.array([0.3, 0, 0.2, 0.5])[true] + tilt))
    frame["a"] = choose(VALIDATION.to_numpy()[true], rng)
    return frame


def choose(odds, rng):
    cumulative = odds.cumsum(axis=1)
    return (cumulative < rng.random((len(odds), 1)) * cumulative[:, -1:]).sum(axis=1)


def selection_only(covariates):
    def ours(frame, draws):
        study = frame.qba.study("a", "y", covariates).selection(**SELECTION)
        return study.logistic().simulate(draws, seed=1)

    def one_draw(frame, rng):
        sample = frame.sample(frac=1, replace=True, random_state=rng)
        return logistic(sample, ["a", *covariates], selection_weights(sample))

    return ours, one_draw


def selection_weights(frame):
    return 1 / np.where(frame["a"], np.where(frame["y"], 0.7, 0.9), 1)


def logistic(frame, columns, weights=None):
    design = sm.add_constant(frame[columns].astype(float))
    fit = sm.GLM(frame["y"], design, sm.families.Binomial(), freq_weights=weights).fit()
    return np.exp(fit.params[columns[0]])


def misclassified(frame, draws, terms=None):
    return (
        frame.qba.study("a", "y", CONTINUOUS)
        .misclassification(
            "a",
            sensitivity=qba.Triangular(0.8, 0.85, 0.9),
            specificity=qba.Triangular(0.93, 0.95, 0.97),
            method="model",
            terms=terms,
        )
        .selection(**SELECTION)
        .logistic()
        .simulate(draws, seed=1)
    )


class Imperfect(sm.families.links.Logit):
    """The link of P(measured positive) = (1 - specificity) + (se + sp - 1) x prevalence."""

    def __init__(self, sensitivity, specificity):
        self.floor, self.span = 1 - specificity, sensitivity + specificity - 1

    def __call__(self, p):
        return super().__call__((p - self.floor) / self.span)

    def inverse(self, z):
        return self.floor + self.span * expit(z)

    def deriv(self, p):
        return super().deriv((p - self.floor) / self.span) / self.span


def corrected_by_model(frame, sensitivity, specificity):
    frame = frame.reset_index(drop=True)
    x, y = frame[CONTINUOUS].to_numpy(), frame[["y"]].to_numpy()
    design = np.column_stack([np.ones(len(frame)), y, x, y * x])
    family = sm.families.Binomial(Imperfect(sensitivity, specificity), check_link=False)
    fit = sm.GLM(frame["a"], design, family).fit(start_params=np.zeros(design.shape[1]))
    prevalence = expit(design @ fit.params.to_numpy())
    if_exposed = prevalence * np.where(frame["a"], sensitivity, 1 - sensitivity)
    if_not = (1 - prevalence) * np.where(frame["a"], 1 - specificity, specificity)
    exposed = if_exposed / (if_exposed + if_not)
    both = pd.concat([frame.assign(a=1), frame.assign(a=0)], ignore_index=True)
    weights = np.concatenate([exposed, 1 - exposed]) * selection_weights(both)
    return logistic(both, ["a", *CONTINUOUS], weights)


def misclassified_draw(frame, rng):
    accuracy = rng.triangular(0.8, 0.85, 0.9), rng.triangular(0.93, 0.95, 0.97)
    corrected_by_model(frame, *accuracy)  # systematic error
    return corrected_by_model(frame.sample(frac=1, replace=True, random_state=rng), *accuracy)


def births(frame, draws):
    study = frame.qba.study("a", "y", FACTORS, exposed=3, reference=1)
    corrected = study.misclassification("a", matrix=VALIDATION, counts=True)
    return corrected.logistic().simulate(draws, seed=1)


def imputed_by_strata(frame, matrix, rng):
    """Impute one class a record, which costs a loop a quarter of what weighting four does."""
    stratum = frame.groupby(["y", *FACTORS], observed=True).ngroup().to_numpy()
    measured = frame["a"].to_numpy()
    counts = np.bincount(4 * stratum + measured, minlength=4 * stratum.max() + 4).reshape(-1, 4)
    true = np.maximum(counts @ np.linalg.inv(matrix), 0)
    drawn = choose(true[stratum] * matrix.T[measured], rng)
    records = pd.get_dummies(frame[["y", *FACTORS]], drop_first=True)
    records = records.assign(obese=drawn == 3, over=drawn == 2, under=drawn == 0)
    return logistic(records, ["obese", *records.columns.drop(["y", "obese"])])


def births_draw(frame, rng):
    gammas = rng.standard_gamma(VALIDATION.to_numpy())
    matrix = gammas / gammas.sum(axis=1, keepdims=True)
    imputed_by_strata(frame, matrix, rng)  # systematic error
    return imputed_by_strata(frame.sample(frac=1, replace=True, random_state=rng), matrix, rng)


WORKLOADS = [
    Workload("binary", 100_000, 1000, 4000, 10_000, binary_data, *selection_only(["smoker"])),
    Workload("continuous", 100_000, 1000, 120, 200, continuous_data, *selection_only(CONTINUOUS)),
    Workload("model", 100_000, 1000, 50, 100, continuous_data, misclassified, misclassified_draw),
    Workload("births", 773_625, 100_000, 15_000, 30_000, births_data, births, births_draw),
]
