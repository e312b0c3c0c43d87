"""Weights, matching and sampling that change what error rates mean."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import chance, flip, grid, mismeasure, study_of, toss

ERRORS = {"sensitivity": 0.9, "specificity": 0.98}


def weighted(kind, size=300):
    rng = np.random.default_rng(1)
    x, old = rng.normal(size=size), toss(rng, np.full(size, 0.5))
    score = expit(x)
    a = toss(rng, score)
    y = toss(rng, expit(x + a - 1))
    weights = {
        "everyone": 1 / chance(a, score),
        "stabilized": chance(a, a.mean()) / chance(a, score),
        "the exposed": score / chance(a, score),
        "overlap": 1 - chance(a, score),
        "by a covariate and the outcome": 1.5 + old + 2 * y,
        "by the four cells": 1.5 + a + 2 * y,
    }
    return pd.DataFrame({"a": a, "y": y, "old": old, "w": weights[kind], "everyone": 1})


@pytest.mark.parametrize("kind", ["everyone", "stabilized", "the exposed", "overlap"])
def test_weights_that_may_be_for_treatment_point_to_propensity_weights(kind):
    def corrected(**options):
        study = weighted(kind).qba.study("a", "y", "old", weight="w", **options)
        return study.misclassification("a", **ERRORS).logistic().value

    with pytest.warns(qba.QBAWarning, match=r"weight for treatment.*propensity_weights\(\)"):
        value = corrected()
    assert corrected(sampling_strata="everyone") == value


@pytest.mark.parametrize("kind", ["by a covariate and the outcome", "by the four cells"])
def test_weights_that_cannot_be_for_treatment_draw_no_warning(kind):
    study = weighted(kind).qba.study("a", "y", "old", weight="w")
    assert study.misclassification("a", **ERRORS).logistic().value > study.logistic().value


def pairs(sets=400):
    rng = np.random.default_rng(1)
    first = np.tile([1, 0], sets)
    other = toss(rng, 0.3 + 0.2 * first)
    return pd.DataFrame({"set": np.arange(2 * sets) // 2, "first": first, "other": other})


def test_a_cohort_matched_on_measured_exposure_needs_its_sampling_fractions():
    study = pairs().qba.study("first", "other", cluster="set")
    with pytest.warns(qba.QBAWarning, match="matched on the measured 'first'"):
        study.misclassification("first", **ERRORS).poisson()
    sampled = study.selection(probability=qba.By("first", {1: 1, 0: 0.2}), recorded=True)
    assert sampled.misclassification("first", **ERRORS).poisson().value > study.poisson().value


def test_matched_case_control_sets_are_not_conditioned_on():
    study = pairs().qba.study("other", "first", cluster="set", design="case-control")
    with pytest.warns(qba.QBAWarning, match="Write matched='set' in place of cluster="):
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
    with pytest.warns(qba.QBAWarning, match="sampling_fractions"):
        study.misclassification("y", **values).logistic()
    whole = study.sampling_fractions(cases=1, controls=0.02)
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
    study = study.misclassification("treated", ppv=ppv, npv=0.95, constant="predictive_values")
    printed = " ".join(str(study).split())
    assert "predictive values are taken not to differ by smoker" in printed
