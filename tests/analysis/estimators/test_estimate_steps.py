"""What an Estimate from records says about the steps that led to it."""

import pickle

import numpy as np
import pytest

import pandas_qba as qba

SELECTION = {
    "exposed_cases": 0.9,
    "unexposed_cases": 0.6,
    "exposed_noncases": 0.5,
    "unexposed_noncases": 0.5,
}


def figures(estimate):
    return [estimate.value, estimate.lower, estimate.upper]


def test_the_summary_has_each_partial_chain(people):
    study = people.qba.study("a", "y", "site")
    first = study.misclassification("a", sensitivity=0.9, specificity=0.97)
    second = first.misclassification("y", sensitivity=0.9, specificity=0.97)
    third = second.selection(**SELECTION)
    estimate = third.logistic().bias_factor(2)
    summary = estimate.summary()
    steps = ["misclassification of a", "misclassification of y", "selection", "bias factor"]
    assert summary.index.tolist() == ["observed", *steps]
    values = [chain.logistic().value for chain in (study, first, second, third)]
    assert summary["value"].tolist() == pytest.approx([*values, values[-1] / 2], rel=1e-6)
    assert summary.loc["observed"].tolist() == figures(study.logistic())
    assert figures(estimate.observed) == figures(study.logistic())
    assert summary[["lower", "upper"]][1:].isna().all(axis=None)
    assert "no limits until you call .simulate()" in repr(estimate)


def test_each_model_belongs_to_its_own_estimate(people):
    estimate = people.qba.study("a", "y", "age").selection(**SELECTION).logistic()
    assert np.exp(estimate.model.params["a"]) == pytest.approx(estimate.value)
    assert np.exp(estimate.observed.model.params["a"]) == pytest.approx(estimate.observed.value)
    assert estimate.observed.value > 1.4 * estimate.value
    assert "age" in str(estimate.model.summary())


def test_a_formula_moves_wald_limits(people):
    observed = people.qba.study("a", "y", "age").logistic()
    estimate = observed.selection(**SELECTION)
    assert figures(estimate) == pytest.approx(np.array(figures(observed)) / 1.5)
    assert figures(estimate.observed) == figures(observed)


def test_a_case_control_study_has_no_observed_risk_ratio(people):
    study = people.qba.study("a", "y", design="case-control").sampling_fractions(
        cases=1, controls=0.5
    )
    estimate = study.poisson()
    assert estimate.value == pytest.approx(study.mantel_haenszel("RR").value)
    assert np.isnan(figures(estimate.observed)).all()
    assert estimate.observed.model is None


def test_impossible_medians_still_simulate():
    study = qba.from_counts(
        exposed_cases=31, unexposed_cases=469, exposed_noncases=200, unexposed_noncases=800
    ).misclassification("exposure", sensitivity=0.8, specificity=qba.Draws([0.9, 0.9, 0.99]))
    estimate = study.logistic().bias_factor(2)
    with pytest.raises(qba.ImpossibleCorrectionError, match="median"):
        _ = estimate.value
    with pytest.warns(qba.QBAWarning, match="discarded"):
        result = estimate.simulate(3, random_error=False)
    assert result.value == pytest.approx((26 / 369) / (190 / 600) / 2)


def test_an_estimate_survives_pickling(people):
    study = people.qba.study("a", "y", "site").selection(probability=qba.Uniform(0.5, 1))
    estimate = study.logistic().bias_factor(qba.Uniform(1, 2))
    copy = pickle.loads(pickle.dumps(estimate))
    assert copy.simulate(20, seed=1).draws.equals(estimate.simulate(20, seed=1).draws)
