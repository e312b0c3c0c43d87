"""Studies with several corrections each, written in the order in which they apply."""

from functools import cache
from operator import methodcaller as call
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import pandas_qba as qba


@cache
def people(size=1500):
    random = np.random.default_rng(11)

    def recorded(true, sensitivity, specificity):
        return 1 * (random.random(size) < np.where(true, sensitivity, 1 - specificity))

    def blanked(values, share):
        return np.where(random.random(size) < share, np.nan, values)

    age, z = random.normal(size=size), random.integers(0, 2, size)
    x = 1 * (random.random(size) < expit(-0.5 + 0.6 * z + 0.3 * age))
    event = random.exponential(12 / np.exp(0.6 * x + 0.3 * z + 0.2 * age))
    y, seen = 1 * (event < 4), recorded(x, 0.85, 0.95)
    left = np.where(random.random(size) < 0.2, random.uniform(0.2, 4, size), 4)
    score = x + age + random.normal(size=size)
    return pd.DataFrame(
        {
            "x": seen,
            "y": y,
            "z": z,
            "age": age,
            "again": age + random.normal(0, 0.3, size),
            "site": random.choice(list("abc"), size),
            "x_true": blanked(x, 0.6),
            "y_true": blanked(recorded(y, 0.95, 0.95), 0.6),
            "y_lost": blanked(y, 0.15),
            "z_gaps": blanked(z, 0.15),
            "score": blanked(score, 0.15),
            "years": np.minimum(event, 4),
            "until_left": np.minimum(event, left),
            "y_left": np.where((left < 4) & (left < event), np.nan, y),
            "taking_part": 0.4 + 0.3 * y + 0.2 * z,
            "w": random.uniform(1, 2, size),
            "clinic": random.integers(0, 60, size),
            "pair": np.where(y, np.cumsum(y), np.cumsum(1 - y)) % 400,
        }
    )


def study(outcome="y", covariates=("z",), **options):
    return people().qba.study("x", outcome, list(covariates), **options)


def errors(column, by=None, **options):
    sensitivity = qba.Beta(170, 30)
    if by is not None:
        sensitivity = qba.By(by, {1: qba.Beta(180, 20), 0: sensitivity})
    return call("misclassification", column, sensitivity=sensitivity, specificity=0.97, **options)


def confounder(effect="risk_ratio", **options):
    prevalences = {"prevalence_exposed": qba.Beta(40, 60), "prevalence_unexposed": 0.2}
    return call("confounding", **{effect: qba.Uniform(1.2, 1.5)}, **prevalences, **options)


def predictive(column, by, **options):
    ppv = qba.By(by, {1: qba.Beta(90, 10), 0: 0.88})
    return call("misclassification", column, ppv=ppv, **options)


CELLS = call(
    "selection",
    exposed_cases=qba.Beta(90, 10),
    unexposed_cases=0.8,
    exposed_noncases=0.6,
    unexposed_noncases=0.7,
)
TAKING_PART = call("selection", probability=qba.Logit(0, {"y": qba.Normal(0.5, 0.1), "z": 0.3}))
BY_SITE = call("selection", probability=qba.By("site", {"a": 0.5, "b": 0.7, "c": qba.Beta(9, 2)}))
BY_COLUMN = call("selection", probability="taking_part")
LOSS = call("loss_to_follow_up", odds_ratio=qba.By("x", {1: qba.Uniform(1, 2), 0: 1}))
CENSORING = call("loss_to_follow_up", hazard_ratio=qba.Uniform(1, 2), until=4)
GAPS = call("missing_values", "z_gaps", odds_ratio=qba.Uniform(1, 2))
X_VALIDATED = call("misclassification", "x", validated="x_true")
Y_VALIDATED = call("misclassification", "y", validated="y_true")
RELIABILITY = call("measurement_error", "age", reliability=qba.Uniform(0.7, 0.9))
REPLICATES = call("measurement_error", "age", replicates="again")
PER_RECORD = call("confounding", probability=qba.Logit(-1, {"x": qba.Normal(0.6, 0.1), "y": 0.7}))
MATRIX = call("misclassification", "x", matrix=pd.DataFrame([[95, 5], [15, 85]]), counts=True)
RATE = call("misclassification", "y", sensitivity=qba.Beta(90, 10), false_positive_rate=0.005)
JOINT = call(
    "misclassification",
    ["x", "y"],
    sensitivity={"x": qba.By("y", {1: qba.Beta(90, 10), 0: 0.8}), "y": qba.Beta(90, 10)},
    specificity={"x": 0.97, "y": qba.By("x", {1: 0.97, 0: 0.99})},
)

LOGISTIC, POISSON, COX, LINEAR = map(call, ["logistic", "poisson", "cox", "linear"])
RISK_RATIO, DIFFERENCE = call("mantel_haenszel", "RR"), call("standardize", "RD")
ADJUSTED, TIMED = {"covariates": ["z", "age"]}, {"time": "years"}
LOST, WITH_GAPS = {"outcome": "y_lost"}, {"covariates": ["z_gaps"], "missing": "keep"}


class Chain(NamedTuple):
    options: dict
    steps: list
    estimator: object = LOGISTIC

    def estimate(self, steps=None):
        corrected = study(**self.options)
        for step in self.steps if steps is None else steps:
            corrected = step(corrected)
        return self.estimator(corrected)


CHAINS = {
    "the textbook three": Chain({}, [errors("x", "y"), CELLS, confounder()], RISK_RATIO),
    "the same by models": Chain(ADJUSTED, [errors("x", "y"), CELLS, confounder()], DIFFERENCE),
    "three columns": Chain(ADJUSTED, [errors("x"), errors("z"), errors("y", "x")]),
    "recall by the true outcome": Chain({}, [errors("y"), errors("x", "y")]),
    "all five": Chain(
        LOST, [errors("x"), errors("y_lost", "x"), LOSS, CELLS, confounder()], POISSON
    ),
    "gaps, errors and loss": Chain(LOST | WITH_GAPS, [GAPS, errors("x"), LOSS]),
    "validation and gaps": Chain(WITH_GAPS, [X_VALIDATED, GAPS, confounder("odds_ratio")]),
    "validation and loss": Chain(LOST, [X_VALIDATED, LOSS, BY_SITE]),
    "two validations": Chain({}, [X_VALIDATED, Y_VALIDATED]),
    "validation and stated errors": Chain(ADJUSTED, [Y_VALIDATED, errors("x", "y"), CELLS]),
    "shared errors after gaps": Chain(
        WITH_GAPS, [GAPS, call("misclassification", "x", validated="x_true", differential=False)]
    ),
    "predictive values": Chain({}, [predictive("x", "y", npv=0.9), TAKING_PART, PER_RECORD]),
    "constant accuracy": Chain(
        ADJUSTED, [predictive("x", "y", npv=0.9, constant="accuracy"), confounder()]
    ),
    "a ppv with a sensitivity": Chain(
        ADJUSTED, [errors("x"), predictive("y", "x", sensitivity=0.9)], POISSON
    ),
    "a probability": Chain(
        {},
        [
            call("misclassification", "x", probability=qba.Logit(-2, {"x": 4, "y": 0.3})),
            PER_RECORD,
        ],
    ),
    "a matrix": Chain({}, [MATRIX, BY_COLUMN], RISK_RATIO),
    "joint errors": Chain({}, [JOINT, CELLS]),
    "two selections": Chain({}, [errors("x"), CELLS, BY_SITE]),
    "two confounders": Chain(
        {}, [confounder(name="diet"), confounder("odds_ratio", name="smoking")]
    ),
    "stated terms": Chain(ADJUSTED, [errors("x", terms="y + z + age"), confounder()]),
    "reliability": Chain(ADJUSTED, [errors("x"), CELLS, RELIABILITY]),
    "replicates": Chain(ADJUSTED, [errors("y"), REPLICATES]),
    "a lost score": Chain(
        ADJUSTED | {"outcome": "score"},
        [errors("x"), call("loss_to_follow_up", mean_difference=qba.Normal(1, 0.2)), BY_SITE],
        LINEAR,
    ),
    "events": Chain(TIMED, [errors("x"), errors("y"), confounder("hazard_ratio")], COX),
    "false events": Chain(TIMED | ADJUSTED, [RATE, BY_SITE], call("standardize", "RR", at=3)),
    "predicted events": Chain(TIMED, [predictive("y", "x", npv=0.97), BY_SITE], COX),
    "validated events": Chain(TIMED, [Y_VALIDATED, confounder("hazard_ratio")], COX),
    "rates": Chain(TIMED, [errors("x"), confounder()], POISSON),
    "censoring": Chain(
        {"outcome": "y_left", "time": "until_left"},
        [errors("x"), CENSORING, confounder("hazard_ratio")],
        COX,
    ),
    "propensity weights": Chain(
        ADJUSTED, [errors("x"), confounder(), call("propensity_weights")], POISSON
    ),
    "cases and controls": Chain(
        {"design": "case-control"}, [errors("x", "y"), CELLS, confounder("odds_ratio")]
    ),
    "matched sets": Chain({"matched": "pair"}, [errors("x", "y"), CELLS, confounder("odds_ratio")]),
    "a survey": Chain(
        {"weight": "w", "cluster": "clinic", "sampling_strata": "site"}, [errors("y"), CELLS]
    ),
    "a prevalence": Chain(LOST, [errors("y_lost"), LOSS, BY_SITE], call("prevalence")),
}
