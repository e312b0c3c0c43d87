"""What a correction must condition on, and what it says where it cannot."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import (
    chance,
    flip,
    grid,
    lose,
    methods,
    mismeasure,
    study_of,
    toss,
)

ERRORS = {"sensitivity": 0.8, "specificity": 0.9}


def confounded():
    """Expected counts with a risk ratio of 2 at each level of z."""
    f = grid(z=[0, 1], a=[0, 1], y=[0, 1])
    risk = 0.05 * 2**f.a * 4**f.z
    return f.assign(n=1e6 * chance(f.z, 0.4) * chance(f.a, 0.1 + 0.4 * f.z) * chance(f.y, risk))


def test_the_terms_of_standardize_are_conditioned_on():
    study = study_of(mismeasure(confounded(), "a", 0.8, 0.9)).misclassification("a", **ERRORS)
    assert study.standardize("RR", terms="a * z").value == pytest.approx(2)


def test_the_terms_of_a_later_step_are_conditioned_on():
    truth = confounded()
    study = study_of(mismeasure(mismeasure(truth, "a", 0.8, 0.9), "y", 0.7, 1))
    study = study.misclassification("a", **ERRORS)
    study = study.misclassification("y", sensitivity=0.7, specificity=1, terms="a * z")
    found = study.records().groupby(["z", "a", "y"]).qba_weight.sum()
    assert found.tolist() == pytest.approx(truth.n.tolist(), rel=1e-6)


@pytest.mark.parametrize("sites", [20, 21, 60])
def test_numbers_that_key_a_by_are_groups_and_no_slope(sites):
    f = grid(site=range(sites), a=[0, 1], y=[0, 1])
    exposed = np.random.default_rng(1).uniform(0.1, 0.7, sites)
    risk = 0.05 * 2**f.a * (1 + 4 * exposed[f.site])
    truth = f.assign(n=1e5 * chance(f.a, exposed[f.site]) * chance(f.y, risk))
    sensitivity = 1.03 - 0.8 * exposed
    study = study_of(mismeasure(truth, "a", sensitivity[f.site], 0.95)).misclassification(
        "a", sensitivity=qba.By("site", dict(enumerate(sensitivity))), specificity=0.95
    )
    assert study.poisson().value == pytest.approx(study_of(truth).poisson().value)


@pytest.mark.parametrize(
    "outcome",
    [
        lambda rng, a: a + (1 + a) * rng.normal(size=len(a)),
        lambda rng, a: np.exp(0.7 * a + rng.normal(size=len(a))),
        lambda rng, a: toss(rng, 0.4 + 0.3 * a) * rng.exponential(1000, len(a)),
        lambda rng, a: rng.negative_binomial(1, 1 / (3 + 3 * a)),
    ],
    ids=["unequal variances", "lognormal", "costs", "counts"],
)
def test_a_continuous_outcome_need_not_be_normal(outcome):
    rng = np.random.default_rng(1)
    a = toss(rng, np.full(20_000, 0.35))
    truth = pd.DataFrame({"a": a, "y": outcome(rng, a), "n": 1.0})
    study = study_of(mismeasure(truth, "a", 0.8, 0.9)).misclassification("a", **ERRORS)
    assert study.linear().value == pytest.approx(study_of(truth).linear().value, rel=0.015)


def test_a_model_that_misses_the_totals_says_so():
    rng = np.random.default_rng(1)
    a = toss(rng, np.full(50_000, 0.35))
    frame = pd.DataFrame({"a": flip(rng, a, 0.8, 0.9), "y": np.exp(a + rng.normal(size=len(a)))})
    study = frame.qba.study("a", "y").misclassification("a", **ERRORS, terms="y")
    with pytest.warns(qba.QBAWarning) as caught:
        study.linear()
    assert any("fits badly" in str(warning.message) for warning in caught)


def test_a_later_column_of_selection_that_tells_of_the_true_value_is_conditioned_on():
    f = grid(s=[0, 1], a=[0, 1], y=[0, 1])
    f["p"] = np.where(f.s == 1, 0.9, np.where(f.y == 1, 0.6, 0.1))
    f["n"] = 1e6 * f.p * chance(f.a, 0.15 + 0.45 * f.s) * chance(f.y, 0.1 * 2**f.a)
    observed = mismeasure(f, "a", 0.8, 0.9)
    studies = [
        study_of(observed).misclassification("a", **ERRORS).selection(probability="p"),
        study_of(observed)
        .misclassification("a", **ERRORS)
        .selection(probability="p", recorded=True),
        study_of(observed, "s").misclassification("a", **ERRORS).selection(probability="p"),
    ]
    assert [study.poisson().value for study in studies] == pytest.approx([2, 2, 2])


def test_errors_may_follow_a_measured_value():
    measured = mismeasure(confounded(), "a", 0.8, 0.9)
    study = study_of(mismeasure(measured, "y", np.where(measured.a, 0.9, 0.7), 0.98), "z")
    study = study.misclassification("a", **ERRORS).misclassification(
        "y", sensitivity=qba.By("a_measured", {1: 0.9, 0: 0.7}), specificity=0.98
    )
    assert study.poisson().value == pytest.approx(2)


@pytest.mark.parametrize("time", ["planned", "known"])
def test_the_time_of_the_lost_is_compared_with_that_of_people_like_them(time):
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=20_000)
    event = rng.exponential(10 / 3.0**a)
    lost = rng.random(len(a)) < 0.1 + 0.5 * a
    truth = pd.DataFrame({"a": a, "y": 1.0 * (event < 5), "t": np.minimum(event, 5)})
    frame = truth.assign(y=truth.y.mask(lost), t=truth.t.mask(lost & (time == "planned"), 5))
    study = frame.qba.study("a", "y", time="t")
    if time == "planned":
        with pytest.raises(qba.ParameterError, match="runs to the end of the study"):
            study.loss_to_follow_up(risk_ratio=1)
    else:
        expected = truth.qba.study("a", "y", time="t").poisson().value
        corrected = study.loss_to_follow_up(risk_ratio=1)
        assert corrected.poisson().value == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("step", ["exposure", "outcome", "ppv", "loss"])
def test_codes_that_the_estimator_stratifies_by_are_no_slope(step):
    level = np.random.default_rng(3).permutation(np.linspace(-1.5, 1.5, 15))
    f = grid(site=range(15), a=[0, 1], y=[0, 1])
    risk = expit(-2.5 + np.log(2) * f.a + level[f.site])
    truth = f.assign(n=1000 * chance(f.a, expit(level[f.site] - 1)) * chance(f.y, risk))
    if step == "loss":
        study = study_of(lose(truth, 0.15 + 0.3 * truth.a), "site").loss_to_follow_up(odds_ratio=1)
    elif step == "ppv":
        study = study_of(mismeasure(truth, "y", 0.8, 1), "site")
        study = study.misclassification("y", ppv=1, sensitivity=0.8)
    else:
        column = "a" if step == "exposure" else "y"
        study = study_of(mismeasure(truth, column, 0.8, 0.9), "site")
        study = study.misclassification(column, **ERRORS)
    assert methods(study) == ["model"]
    assert study.mantel_haenszel().value == pytest.approx(2, rel=0.005)


def test_exposure_may_peak_in_middle_age_while_risk_is_linear_in_it():
    f = grid(age=range(20, 81), a=[0, 1], y=[0, 1])
    z = (f.age - 50) / 17
    risk = expit(-2.5 + np.log(2) * f.a + z)
    truth = f.assign(n=80 * chance(f.a, expit(1 - 2 * z**2)) * chance(f.y, risk))
    study = study_of(mismeasure(truth, "a", 0.8, 0.9), "age")
    assert study.misclassification("a", **ERRORS).logistic().value == pytest.approx(2, rel=0.02)


def test_standardize_keeps_the_slope_that_the_user_chose():
    f = grid(age=range(20, 81), a=[0, 1], y=[0, 1])
    hump = expit(-(((f.age - 50) / 17) ** 2))
    study = study_of(f.assign(n=80 * chance(f.a, hump) * chance(f.y, hump)), "age")
    linear = study.standardize("RD", terms="a * age").value
    assert study.standardize("RD").value == pytest.approx(linear)


def test_a_spline_does_not_separate_people():
    """With a handful of non-cases, a spline without a penalty would run off without limit."""
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, cost = rng.normal(size=2500), rng.exponential(size=2500) * (rng.random(2500) < 0.2)
        y = np.where(rng.random(2500) < 0.2, np.nan, toss(rng, 1 - np.exp(-12 * np.exp(x / 2))))
        frame = pd.DataFrame({"a": rng.integers(2, size=2500), "x": x, "cost": cost, "y": y})
        study = frame.qba.study("a", "y", ["x", "cost"]).loss_to_follow_up(odds_ratio=1)
        assert study.poisson().value == pytest.approx(1, abs=0.02)
