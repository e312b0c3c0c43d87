"""method="model", held to a likelihood written out and maximised by SciPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from known_truth import accuracy, assert_recovers, flip, mismeasure, population, study_of, toss
from scipy.optimize import minimize
from scipy.special import expit, softmax

import pandas_qba as qba


def cohort(people, seed=1):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=people)
    a = toss(generator, expit(0.8 * x))
    y = toss(generator, expit(-0.5 + 0.7 * a + 0.6 * x))
    return pd.DataFrame({"x": x, "a": flip(generator, a, 0.85, 0.9), "y": y})


def posterior(columns, likelihood, weights=1):
    """Maximise sum(log(prevalence . likelihood)), and apply Bayes' rule to each person."""
    design = np.column_stack([np.ones(len(likelihood)), *columns])

    def joint(flat):
        predictors = design @ flat.reshape(design.shape[1], -1)
        return softmax(np.column_stack([np.zeros(len(design)), predictors]), axis=1) * likelihood

    start = np.zeros(design.shape[1] * (likelihood.shape[1] - 1))
    fit = minimize(
        lambda flat: -np.mean(weights * np.log(joint(flat).sum(axis=1))),
        start,
        jac="3-point",
        options={"gtol": 1e-9},
    )
    return joint(fit.x) / joint(fit.x).sum(axis=1, keepdims=True)


def binary(measured, sensitivity=0.85, specificity=0.9):
    positive = np.column_stack(np.broadcast_arrays(1 - specificity, sensitivity, measured)[:2])
    return np.where(measured.to_numpy()[:, None] == 1, positive, 1 - positive)


def predictive_values(study, column):
    weights = study.records().set_index(column, append=True).qba_weight.unstack(fill_value=0)
    return weights.div(weights.sum(axis=1), axis=0).to_numpy()


def corrected(study, **options):
    return study.misclassification("a", **{"sensitivity": 0.85, "specificity": 0.9} | options)


def test_a_small_study_has_main_effects():
    f = cohort(380)
    found = predictive_values(corrected(f.qba.study("a", "y", "x")), "a")
    np.testing.assert_allclose(found, posterior([f.y, f.x], binary(f.a)), atol=1e-5)


def test_fifty_people_a_coefficient_add_products():
    f = cohort(460)
    assert f.a.value_counts().min() >= 4 * 50
    found = predictive_values(corrected(f.qba.study("a", "y", "x")), "a")
    np.testing.assert_allclose(found, posterior([f.y, f.x, f.y * f.x], binary(f.a)), atol=1e-5)


def test_terms_of_a_step_replace_the_right_hand_side():
    f = cohort(1000)
    study = corrected(f.qba.study("a", "y", "x"), terms="y + x + I(x**2)")
    expected = posterior([f.y, f.x, f.x**2], binary(f.a))
    np.testing.assert_allclose(predictive_values(study, "a"), expected, atol=1e-5)


def test_terms_of_the_study_replace_the_linear_covariates():
    f = cohort(380)
    study = corrected(f.qba.study("a", "y", terms="x + I(x**2)"))
    expected = posterior([f.y, f.x, f.x**2], binary(f.a))
    np.testing.assert_allclose(predictive_values(study, "a"), expected, atol=1e-5)


def test_terms_that_leave_out_a_variable_warn():
    with pytest.warns(qba.QBAWarning, match=r"leaves out \['y'\]"):
        corrected(cohort(500).qba.study("a", "y", "x"), terms="x").logistic()


def test_weights_and_a_sensitivity_for_each_record():
    generator = np.random.default_rng(2)
    f = cohort(380).assign(w=generator.uniform(1, 4, 380), se=generator.uniform(0.8, 0.95, 380))
    study = corrected(f.qba.study("a", "y", "x", weight="w"), sensitivity="se")
    expected = posterior([f.y, f.x], binary(f.a, f.se), f.w)
    np.testing.assert_allclose(predictive_values(study, "a"), expected, atol=1e-5)


def test_three_levels_are_multinomial():
    f, generator = cohort(450), np.random.default_rng(3)
    f["a"] = np.digitize(f.x + f.y + 2 * generator.logistic(size=len(f)), [-1, 2])
    matrix = pd.DataFrame([[0.9, 0.08, 0.02], [0.1, 0.85, 0.05], [0, 0.1, 0.9]])
    study = f.qba.study("a", "y", "x", exposed=2, reference=0).misclassification("a", matrix=matrix)
    expected = posterior([f.y, f.x], matrix.to_numpy().T[f.a])
    np.testing.assert_allclose(predictive_values(study, "a"), expected, atol=1e-5)


@pytest.mark.parametrize(("scale", "origin"), [(1e-8, 0), (1e9, 0), (1, 1e7)])
def test_the_units_of_a_covariate_do_not_matter(scale, origin):
    f = cohort(600)
    moved = f.assign(x=origin + scale * f.x)
    values = [predictive_values(corrected(g.qba.study("a", "y", "x")), "a") for g in (f, moved)]
    np.testing.assert_allclose(*values, atol=1e-6)


def test_a_level_at_the_boundary_is_kept_with_a_warning():
    f = cohort(600).assign(site="large")
    f.loc[f.index[f.a == 0][:12], "site"] = "small"
    with pytest.warns(qba.QBAWarning, match="boundary.*site='small'"):
        records = corrected(f.qba.study("a", "y", ["x", "site"])).records()
    small = records[records.site == "small"]
    assert small.qba_weight[small.a == 0].sum() == pytest.approx(12)


@given(accuracy, accuracy)
def test_a_saturated_model_is_the_matrix_method(sensitivity, specificity):
    truth = population()
    study = study_of(mismeasure(truth, "y", sensitivity, specificity), "c").misclassification(
        "y", sensitivity=sensitivity, specificity=specificity, terms="a * c"
    )
    assert_recovers(study, truth, "cay", rtol=1e-6)
