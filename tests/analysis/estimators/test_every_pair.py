"""Every correction with every estimator.

The data are the expected counts of a known population under each bias. With the true parameters a
correction must therefore give just what the estimator gives in that population.
"""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba

PEOPLE = 10**9


def population(confounder=None):
    """Cells of x, a, U and y. Without a confounder, U has no effect."""
    cells = itertools.product([0, 1], repeat=4)
    frame = pd.DataFrame(cells, columns=["x", "a", "U", "y"])
    x, a, u, y = frame.to_numpy().T
    risk, prevalence = 0.1 * 1.8**a * 1.5**x, np.where(a == 1, 0.5, 0.2)
    if confounder == "odds_ratio":
        # The prevalences are among non-cases, which a table of odds states directly.
        cell = chance(u, prevalence) * (risk * 2**u) ** y / 2
    else:
        risk = {"risk_ratio": risk * 2**u, "risk_difference": risk + 0.1 * u}.get(confounder, risk)
        cell = chance(u, prevalence) * chance(y, risk)
    return frame.assign(n=PEOPLE * chance(x, 0.4) * chance(a, 0.3 + 0.3 * x) * cell)


def chance(value, probability):
    return np.where(value == 1, probability, 1 - probability)


def mismeasured(frame, column, sensitivity=0.85, specificity=0.95):
    right = np.where(frame[column] == 1, sensitivity, specificity)
    wrong = frame.assign(n=frame["n"] * (1 - right), **{column: 1 - frame[column]})
    return pd.concat([frame.assign(n=frame["n"] * right), wrong], ignore_index=True)


def share(frame, event, given):
    """P(event | given) as a Series, which is a parameter."""
    keys = [frame[column] for column in given]
    return (frame["n"] * event).groupby(keys).sum() / frame["n"].groupby(keys).sum()


@cache
def scenario(name):
    """Return the true cells, the observed cells, and the correction between them."""
    truth, accuracy = population(), {"sensitivity": 0.85, "specificity": 0.95}
    if name in ("a", "y", "x"):
        return truth, mismeasured(truth, name), lambda s: s.misclassification(name, **accuracy)
    if name == "joint":
        both = {key: dict.fromkeys("ay", value) for key, value in accuracy.items()}
        seen = mismeasured(mismeasured(truth, "a"), "y")
        return truth, seen, lambda s: s.misclassification(["a", "y"], **both)
    if name == "matrix":
        matrix = pd.DataFrame([[0.95, 0.05], [0.15, 0.85]])
        return truth, mismeasured(truth, "a"), lambda s: s.misclassification("a", matrix=matrix)
    if name in ("predictive", "claims", "probability"):
        seen = mismeasured(truth.assign(true=truth["y"]), "y")
        positive = share(seen, seen["true"], ["y", "a", "x"])
        arguments = {
            "predictive": {"ppv": positive[1], "npv": 1 - positive[0]},
            "claims": {"ppv": positive[1], "sensitivity": 0.85},
            "probability": {"probability": positive},
        }[name]
        return truth, seen, lambda s: s.misclassification("y", **arguments)
    if name == "selection":
        seen = truth.assign(n=truth["n"] * np.array([[0.4, 0.7], [0.5, 0.9]])[truth.a, truth.y])
        cases = {"exposed_cases": 0.9, "unexposed_cases": 0.7}
        return (
            truth,
            seen,
            lambda s: s.selection(**cases, exposed_noncases=0.5, unexposed_noncases=0.4),
        )
    if name == "selection by record":
        seen = truth.assign(n=truth["n"] / (1 + np.exp(-truth.a - truth.y + truth.x)))
        logit = qba.Logit(0, {"a": 1, "y": 1, "x": -1})
        return truth, seen, lambda s: s.selection(probability=logit)
    if name == "loss":
        # Losing 40% of cases and 25% of others doubles the odds among the lost.
        lost = truth["n"] * np.where(truth["y"] * truth["a"] == 1, 0.4, 0.25)
        seen = pd.concat([truth.assign(n=truth["n"] - lost), truth.assign(n=lost, y=np.nan)])
        return truth, seen, lambda s: s.loss_to_follow_up(odds_ratio=qba.By("a", {1: 2, 0: 1}))
    if name == "confounder by record":
        truth = population("risk_ratio")
        probability = share(truth, truth["U"], ["y", "a", "x"])
        return truth, truth, lambda s: s.confounding(probability=probability)
    arguments = {name: 0.1 if name == "risk_difference" else 2}
    arguments |= {"prevalence_exposed": 0.5, "prevalence_unexposed": 0.2}
    return population(name), population(name), lambda s: s.confounding(**arguments)


def study_of(cells, covariates, **options):
    columns = ["a", "y", *covariates]
    frame = cells.groupby(columns, dropna=False)["n"].sum().round().reset_index()
    return frame.assign(years=2.0).qba.study("a", "y", covariates, count="n", **options)


def stratified_ratio(records, weights):
    strata = [column for column in ("x", "U") if column in records]
    sums = records.assign(cases=weights * records["y"]).groupby(["a", *strata])
    risks = sums["cases"].sum() / sums["qba_weight"].sum()
    return risks[1].sum() / risks[0].sum()


ESTIMATORS = {
    "logistic": lambda s: s.logistic(),
    "poisson": lambda s: s.poisson(),
    "linear": lambda s: s.linear(),
    "MH OR": lambda s: s.mantel_haenszel("OR"),
    "MH RR": lambda s: s.mantel_haenszel("RR"),
    "MH RD": lambda s: s.mantel_haenszel("RD"),
    "MH IRR": lambda s: s.mantel_haenszel("IRR"),
    "standardize strata": lambda s: s.standardize("RR", to="exposed", method="strata"),
    "standardize model": lambda s: s.standardize("RD", method="model"),
    "fit": lambda s: s.fit(stratified_ratio, measure="RR"),
}
MEASUREMENT = ["a", "y", "x", "joint", "matrix", "predictive", "claims", "probability"]
CONFOUNDERS = ["risk_ratio", "odds_ratio", "risk_difference", "confounder by record"]
CORRECTIONS = [*MEASUREMENT, "selection", "selection by record", "loss", *CONFOUNDERS]


def refusal(correction, estimator, design):
    """Say which words a pair without a valid answer must be refused with."""
    if design in ("cohort", "sampled"):
        return "needs person-time" if estimator == "MH IRR" else None
    if design == "person-time":
        return "rates, not risks" if correction == "risk_difference" else None
    needs_risks = correction in ("y", "joint", "claims", "risk_ratio", "risk_difference")
    answered = not needs_risks and estimator in ("logistic", "MH OR")
    return None if answered else "case-control"


# Unless it is "sampled", a population is whole, so cases and controls have one sampling fraction.
@pytest.mark.filterwarnings("ignore:Correcting 'y' moves people between cases and controls")
@pytest.mark.parametrize("design", ["cohort", "case-control", "sampled", "person-time"])
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_each_pair_recovers_the_truth_or_says_why_not(correction, design):
    truth, seen, correct = scenario(correction)
    timed = {"time": "years"} if design == "person-time" else {}
    options = {"design": "case-control"} if design in ("case-control", "sampled") else timed
    unbiased = study_of(truth, ["x", "U"] if correction in CONFOUNDERS else ["x"], **timed)
    # The lost have no recorded outcome to be sampled by.
    controls = 0.5 if design == "sampled" and correction != "loss" else 1
    seen = seen.assign(n=seen["n"] * np.where(seen["y"] == 0, controls, 1))
    biased = study_of(seen, ["x"], missing="drop", **options)
    if design == "sampled":
        biased = biased.sampling_fractions(cases=1, controls=controls)
    for name in ["poisson", "MH IRR"] if timed else ESTIMATORS:
        estimator = ESTIMATORS[name]
        if words := refusal(correction, name, design):
            with pytest.raises(qba.QBAError, match=words):
                estimator(correct(biased))
            continue
        estimate, expected = estimator(correct(biased)), estimator(unbiased).value
        assert estimate.value == pytest.approx(expected, rel=1e-6), name
        assert estimate.observed.value != pytest.approx(expected, rel=2e-3), name
        # A billion people leave little random error, but some.
        result = estimate.simulate(4, seed=1, impute=name == "logistic")
        assert result.draws["total"].tolist() == pytest.approx([expected] * 4, rel=2e-3), name
        assert result.lower < result.upper, name


def test_a_continuous_outcome_takes_each_correction_that_applies():
    rng, n = np.random.default_rng(1), 20_000
    u = rng.binomial(1, 0.4, n)
    a = rng.binomial(1, 0.25 + 0.4 * u)
    y = (2 * a + 2 * u + rng.normal(0, 2, n)).round(1)
    frame = pd.DataFrame({"a": a, "u": u, "y": y, "chance": np.where(a * y > 3, 0.9, 0.4)})
    frame["a*"], frame["u*"] = (rng.binomial(1, 0.1 + 0.7 * true) for true in (a, u))
    accuracy = {"sensitivity": 0.8, "specificity": 0.9}
    selected = frame[rng.random(n) < frame["chance"]]
    for study in (
        frame.qba.study("a*", "y", "u").misclassification("a*", **accuracy),
        frame.qba.study("a", "y", "u*").misclassification("u*", **accuracy),
        selected.qba.study("a", "y", "u").selection(probability="chance"),
        frame.qba.study("a", "y").confounding(probability=qba.Logit.fit("u ~ a + y", frame)),
    ):
        estimate = study.linear()
        assert abs(estimate.observed.value - 2) > 0.35
        assert [estimate.value, estimate.simulate(10, seed=1).value] == pytest.approx([2, 2], 0.06)


@pytest.mark.parametrize(
    "correct",
    [
        lambda s: s.misclassification("score", sensitivity=0.9, specificity=0.9),
        lambda s: s.loss_to_follow_up(risk_ratio=2),
        lambda s: s.confounding(risk_ratio=2, prevalence_exposed=0.5, prevalence_unexposed=0.2),
    ],
)
def test_a_continuous_outcome_refuses_what_needs_cases(people, correct):
    with pytest.raises(qba.QBAError, match=r"binary|continuous"):
        correct(people.qba.study("a", "score")).linear()
