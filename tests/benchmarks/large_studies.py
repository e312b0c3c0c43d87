"""Analyses of large simulated studies, among them those that are hardest to thin."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pandas_qba as qba

X = [f"x{number}" for number in range(6)]
ACCURACY = {"sensitivity": qba.Beta(85, 15), "specificity": qba.Triangular(0.98, 0.99, 0.995)}


def people(n, exposed=-0.8, rarest=0.1, cluster_size=1):
    """Simulate three measurements, three diagnoses, and an exposure and outcome with error."""
    rng = np.random.default_rng(0)
    cluster = np.arange(n) // cluster_size
    shared = rng.normal(size=(2, cluster[-1] + 1))[:, cluster] * (cluster_size > 1)
    x = np.column_stack([rng.normal(size=(n, 3)), rng.random((n, 3)) < [rarest, 0.2, 0.4]])
    score = x @ [0.4, 0.3, -0.2, 1.0, 0.4, 0.3]
    true_a = rng.random(n) < expit(exposed + score + shared[0])
    risk = np.log(2) * true_a + x @ [0.3, -0.3, 0.4, 1.0, 0.3, 0.2] + 0.5 * shared[1]
    true_y = rng.random(n) < expit(-2 + risk)
    event, other = rng.exponential(6000 * np.exp(-risk)), rng.exponential(9000 * np.exp(-x[:, 0]))
    end, left = np.ceil(rng.uniform(730, 1826, n)), rng.exponential(9000, n)
    first = np.minimum.reduce([event, other, end, left])
    return pd.DataFrame(x, columns=X).assign(
        a=1 * (rng.random(n) < np.where(true_a, 0.85, 0.01)),
        y=1 * (rng.random(n) < np.where(true_y, 0.85, 0.01)),
        true_a=1.0 * true_a,
        cost=np.exp(risk + rng.normal(size=n)),
        dose=score + rng.normal(size=n),
        t=np.ceil(first),
        cause=np.select([first == event, first == other], [1, 2], 0),
        event=np.where(first == left, np.nan, first == event),
        end=end,
        cluster=cluster,
        chance=rng.random(n),
        region=rng.choice(4, n, p=[0.05, 0.15, 0.3, 0.5]),
        heavy=np.exp(1.2 * rng.normal(size=n) + 0.3 * x[:, 0]),
    )


def misclassified(frame, column="y", **design):
    return frame.qba.study("a", "y", X, **design).misclassification(column, **ACCURACY)


def confounded(study, **effect):
    prevalences = {"prevalence_exposed": qba.Beta(40, 60), "prevalence_unexposed": qba.Beta(20, 80)}
    return study.confounding(**effect, **prevalences)


def rare_exposure(n):
    return misclassified(people(n, exposed=-5).assign(a=lambda frame: frame["true_a"])).logistic()


def near_the_limit(n):
    study = people(n).qba.study("a", "y", X)
    return study.misclassification("y", sensitivity=0.85, specificity=qba.Beta(97, 3)).logistic()


def survey(n, **design):
    frame = people(n, cluster_size=4)
    frame["stratum"] = frame["cluster"] % 20
    frame["weight"] = 1 + frame["stratum"] % 5 * frame["chance"]
    return misclassified(frame, weight="weight", sampling_strata="stratum", **design).logistic()


def validation(n):
    frame = people(n)
    frame["true_a"] = frame["true_a"].where(frame["chance"] < 0.1)
    study = frame.qba.study("a", "y", X).misclassification("a", validated="true_a")
    return confounded(study, odds_ratio=qba.Triangular(1.5, 2, 2.5)).logistic()


def incomplete(n):
    frame = people(n)
    frame["x5"] = frame["x5"].where(frame["chance"] > 0.2 + 0.2 * frame["y"])
    study = frame.qba.study("a", "y", X, missing="keep")
    return study.missing_values("x5", odds_ratio=qba.Triangular(0.5, 1, 2)).logistic()


def measurement_error(n):
    study = people(n).qba.study("dose", "y", X, per=1)
    return study.measurement_error("dose", error_sd=qba.Uniform(0.3, 0.6)).logistic()


def costs(n):
    study = people(n).qba.study("a", "cost", X)
    return study.misclassification("a", **ACCURACY).linear()


def matched(n):
    """Pair each case with a control of the same region."""
    frame = people(4 * n)
    frame["set"] = 4 * frame.groupby(["region", "y"]).cumcount() + frame["region"]
    pairs = frame[frame.groupby("set")["y"].transform("size") == 2].nsmallest(n, "set")
    return misclassified(pairs, "a", matched="set", design="case-control").logistic()


def cox_chain(n):
    study = people(n).qba.study("a", "event", X, time="t").misclassification("a", **ACCURACY)
    study = study.loss_to_follow_up(hazard_ratio=qba.Triangular(1, 1.5, 2), until="end")
    return confounded(study, hazard_ratio=qba.Triangular(1.5, 2, 2.5)).cox()


def competing(n):
    study = people(n).qba.study("a", "cause", X, time="t", case=1, competing=2)
    return study.misclassification("a", **ACCURACY).standardize("RD", at=1000)


STUDIES = {
    "outcome": lambda n: misclassified(people(n)).logistic(),
    "rare exposure": rare_exposure,
    "rare exposure, half of it false": lambda n: misclassified(
        people(n, exposed=-5), "a"
    ).logistic(),
    "rare covariate": lambda n: misclassified(people(n, rarest=0.002)).logistic(),
    "specificity near its limit": near_the_limit,
    "heavy weights": lambda n: misclassified(people(n), weight="heavy").logistic(),
    "propensity weights": lambda n: misclassified(people(n), "a").propensity_weights().poisson(),
    "small clusters": lambda n: misclassified(
        people(n, cluster_size=4), cluster="cluster"
    ).logistic(),
    "large clusters": lambda n: misclassified(
        people(n, cluster_size=500), cluster="cluster"
    ).logistic(),
    "survey of people": survey,
    "survey of households": lambda n: survey(n, cluster="cluster"),
    "validation": validation,
    "missing values": incomplete,
    "subgroups": lambda n: misclassified(people(n)).logistic(by="region"),
    "measurement error": measurement_error,
    "skewed costs": costs,
    "matched pairs": matched,
    "competing events": competing,
    "Cox chain": cox_chain,
}
