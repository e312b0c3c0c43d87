"""Weights, matching and sampling that change what error rates mean."""

import numpy as np
import pandas as pd
import pytest
from known_truth import chance, flip, grid, mismeasure, study_of, toss
from scipy.special import expit

import pandas_qba as qba

ERRORS = {"sensitivity": 0.9, "specificity": 0.98}
FOR_TREATMENT = ["everyone", "stabilized", "the exposed"]


@pytest.mark.parametrize("shift", [0, -1])
@pytest.mark.parametrize("kind", [*FOR_TREATMENT, "sampling", "survey", "noise"])
def test_weights_for_treatment_are_told_from_sampling_weights(kind, shift):
    rng = np.random.default_rng(1)
    x = rng.normal(size=20_000)
    score = expit(x + shift)
    a = toss(rng, score)
    survey = np.exp(0.05 * x + 0.5 * rng.normal(size=len(x)))
    weights = {
        "everyone": 1 / chance(a, score),
        "stabilized": chance(a, a.mean()) / chance(a, score),
        "the exposed": score / chance(a, score),
        "sampling": np.where(x > 0, 1.0, 4.0),
        "survey": survey / survey.mean(),
        "noise": rng.uniform(0.5, 1.5, len(x)),
    }
    frame = pd.DataFrame({"a": a, "y": toss(rng, expit(x + a - 1)), "w": weights[kind]})
    study = frame.qba.study("a", "y", weight="w").misclassification("a", **ERRORS)
    if kind in FOR_TREATMENT:
        with pytest.warns(qba.QBAWarning, match="weight for treatment"):
            study.logistic()
    else:
        assert study.logistic().value > study.logistic().observed.value


def pairs(sets=400):
    rng = np.random.default_rng(1)
    first = np.tile([1, 0], sets)
    other = toss(rng, 0.3 + 0.2 * first)
    return pd.DataFrame({"set": np.arange(2 * sets) // 2, "first": first, "other": other})


def test_a_cohort_matched_on_measured_exposure_needs_its_sampling_fractions():
    study = pairs().qba.study("first", "other", cluster="set")
    with pytest.warns(qba.QBAWarning, match="matched on the measured 'first'"):
        study.misclassification("first", **ERRORS).poisson()
    sampled = study.selection(probability=qba.By("first", {1: 1, 0: 0.2}))
    assert sampled.misclassification("first", **ERRORS).poisson().value > study.poisson().value


def test_matched_case_control_sets_are_not_conditioned_on():
    study = pairs().qba.study("other", "first", cluster="set", design="case-control")
    with pytest.warns(qba.QBAWarning, match="does not condition on the matched sets"):
        study.misclassification("other", **ERRORS).fit(lambda records, weights: 2, measure="OR")
    by_set = pairs(40).astype({"set": "category"}).qba.study("other", "first", "set")
    with pytest.raises(qba.EstimationError, match=r"as matched sets do.*mantel_haenszel"):
        by_set.misclassification("other", **ERRORS).records()


def test_predictive_values_of_a_sampled_outcome_need_the_sampling_fractions():
    f = grid(a=[0, 1], y=[0, 1])
    f["n"] = 1e6 * chance(f.y, expit(-4 + np.log(2) * f.a))
    f = mismeasure(f, "y", np.where(f.a, 0.9, 0.6), 0.99)
    right = f.n.where(f.y == f.true_y, 0).groupby([f.y, f.a]).sum() / f.groupby(["y", "a"]).n.sum()
    values = {"ppv": right[1], "npv": right[0]}
    study = study_of(f.assign(n=f.n * np.where(f.y, 1, 0.02)), design="case-control")
    with pytest.warns(qba.QBAWarning, match="sampled at different fractions"):
        study.misclassification("y", **values)
    whole = study.selection(probability=qba.By("y", {1: 1, 0: 0.02}))
    assert whole.misclassification("y", **values).logistic().value == pytest.approx(2)


def test_copies_of_a_person_are_no_evidence_that_a_model_fits_badly():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        a = toss(rng, np.full(200, 0.4))
        people = pd.DataFrame({"a": flip(rng, a, 0.8, 0.9), "y": a + rng.normal(size=200)})
        rows = people.reset_index().assign(n=30)
        study = rows.qba.study("a", "y", count="n", cluster="index")
        corrected = study.misclassification("a", sensitivity=0.8, specificity=0.9, terms="y")
        assert corrected.linear().value > study.linear().value


def test_the_printout_says_that_predictive_values_ignore_a_covariate():
    study = qba.datasets.cohort(2000).qba.study("treated", "event", "smoker")
    ppv = qba.By("event", {1: 0.9, 0: 0.8})
    printed = " ".join(str(study.misclassification("treated", ppv=ppv, npv=0.95)).split())
    assert "predictive values are taken not to differ by smoker" in printed
