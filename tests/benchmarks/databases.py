"""Workloads of the size of a database study, each beside its plain statsmodels counterpart."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import pandas_qba as qba
from tests.benchmarks.workloads import Imperfect, logistic


def cohort(n, continuous, binary):
    """Simulate measurements and diagnoses, a treatment `a`, and an outcome recorded with error."""
    rng = np.random.default_rng(0)
    columns = {f"x{number}": rng.normal(size=n) for number in range(continuous)}
    for number, prevalence in enumerate(np.geomspace(0.02, 0.4, binary)):
        columns[f"x{continuous + number}"] = 1.0 * (rng.random(n) < prevalence)
    score = sum(columns.values())
    score = (score - score.mean()) / score.std()
    treated = rng.random(n) < expit(-0.8 + 0.6 * score)
    event = rng.random(n) < expit(-2.2 + np.log(2) * treated + 0.5 * score)
    recorded = rng.random(n) < np.where(event, 0.8, 0.01)
    return pd.DataFrame(columns | {"a": 1 * treated, "y": 1 * recorded})


def followed(n, continuous, binary):
    """Give the same people a time to an event, in days, over up to five years."""
    frame, rng = cohort(n, continuous, binary), np.random.default_rng(1)
    rate = np.exp(-8.7 + np.log(2) * frame["a"] + 0.1 * frame[covariates(frame)[:9]].sum(axis=1))
    event, end = rng.exponential(1 / rate), rng.uniform(0, 1826, n)
    return frame.assign(y=1 * (event < end), t=np.ceil(np.minimum(event, end)))


def covariates(frame):
    return [column for column in frame if column.startswith("x")]


def plain_fit(frame):
    return logistic(frame, ["a", *covariates(frame)])


def uncorrected(frame):
    return frame.qba.study("a", "y", covariates(frame)).logistic()


def claims(frame, terms=None):
    study = frame.qba.study("a", "y", covariates(frame))
    return study.misclassification(
        "y",
        sensitivity=qba.Triangular(0.75, 0.8, 0.85),
        specificity=qba.Triangular(0.985, 0.99, 0.995),
        terms=terms,
    ).logistic()


def corrected_outcome(frame, sensitivity, specificity):
    """Fit the outcome through its errors: a single model, where pandas-qba fits two."""
    design = sm.add_constant(frame[["a", *covariates(frame)]].astype(float))
    family = sm.families.Binomial(Imperfect(sensitivity, specificity), check_link=False)
    start = np.append(-2, np.zeros(design.shape[1] - 1))
    return np.exp(sm.GLM(frame["y"], design, family).fit(start_params=start).params["a"])


def cox(frame):
    return frame.qba.study("a", "y", covariates(frame), time="t").cox()


def hazard_ratio(frame):
    design = frame[["a", *covariates(frame)]].to_numpy(float)
    model = sm.PHReg(frame["t"].to_numpy(), design, frame["y"].to_numpy(), ties="efron")
    return np.exp(model.fit().params[0])


def claims_data(n):
    return cohort(n, 10, 30)


def wide_data(n):
    return cohort(n, 0, 300)
