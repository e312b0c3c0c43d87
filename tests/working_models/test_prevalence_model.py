"""method="model", held to a likelihood written out and maximised by SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit, softmax

import pandas_qba as qba
from tests.corrections.known_truth import (
    accuracy,
    assert_recovers,
    chance,
    flip,
    grid,
    mismeasure,
    population,
    study_of,
    toss,
)


def cohort(people, seed=1):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=people)
    a = toss(generator, expit(0.8 * x))
    y = toss(generator, expit(-0.5 + 0.7 * a + 0.6 * x))
    return pd.DataFrame({"x": x, "a": flip(generator, a, 0.85, 0.9), "y": y})


def posterior(columns, likelihood, weights=1, priors=np.inf):
    """Maximise sum(log(prevalence . likelihood)) with its prior, and apply Bayes' rule."""
    design = np.column_stack([np.ones(len(likelihood)), *columns])
    priors = np.append(np.inf, np.broadcast_to(priors, len(columns)))

    def coefficients(flat):
        return np.column_stack([np.zeros(design.shape[1]), flat.reshape(design.shape[1], -1)])

    def joint(flat):
        return softmax(design @ coefficients(flat), axis=1) * likelihood

    def loss(flat):
        # Each level's coefficient lies around their mean with half the prior's variance.
        around = coefficients(flat) - coefficients(flat).mean(axis=1, keepdims=True)
        penalty = np.sum((around / priors[:, None]) ** 2)
        return (penalty - np.sum(weights * np.log(joint(flat).sum(axis=1)))) / len(design)

    start = np.zeros(design.shape[1] * (likelihood.shape[1] - 1))
    fit = minimize(loss, start, jac="3-point", options={"gtol": 1e-9})
    return joint(fit.x) / joint(fit.x).sum(axis=1, keepdims=True)


def default_terms(f, of_covariate=2.5):
    """Return the default model's columns for y and a continuous x, and their priors."""
    y, x = f.y - f.y.mean(), (f.x - f.x.mean()) / (2 * f.x.std(ddof=0))
    *inner, before, last = np.quantile(f.x, [0.05, 0.35, 0.65, 0.95], method="inverted_cdf")
    columns = [x]
    for knot in inner:
        cubes = [np.maximum(f.x - k, 0) ** 3 for k in (knot, before, last)]
        spline = cubes[0] - (cubes[1] * (last - knot) - cubes[2] * (before - knot)) / (
            last - before
        )
        rest = sm.OLS(spline, sm.add_constant(np.column_stack(columns))).fit().resid
        columns.append(rest / (2 * rest.std(ddof=0)))
    return {"columns": [y, *columns, y * x], "priors": [10, of_covariate, 1, 1, 1]}


def binary(measured, sensitivity=0.85, specificity=0.9):
    positive = np.column_stack(np.broadcast_arrays(1 - specificity, sensitivity, measured)[:2])
    return np.where(measured.to_numpy()[:, None] == 1, positive, 1 - positive)


def predictive_values(study, column):
    weights = study.records().set_index(column, append=True).qba_weight.unstack(fill_value=0)
    return weights.div(weights.sum(axis=1), axis=0).to_numpy()


def corrected(study, **options):
    return study.misclassification("a", **{"sensitivity": 0.85, "specificity": 0.9} | options)


@pytest.mark.parametrize("people", [60, 380, 2000])
def test_the_default_model_has_the_same_terms_and_priors_at_any_size(people):
    f = cohort(people)
    found = predictive_values(corrected(f.qba.study("a", "y", "x")), "a")
    expected = posterior(likelihood=binary(f.a), **default_terms(f))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_risk_of_the_retained_is_penalised_alike():
    f = cohort(300).rename(columns={"a": "y", "y": "a"})
    study = f.assign(y=f.y.mask(f.index < 60)).qba.study("a", "y", "x")
    found = predictive_values(study.loss_to_follow_up(odds_ratio=1), "y")
    # Someone who was lost has the same likelihood at either outcome.
    likelihood = np.where(f.index.to_numpy()[:, None] < 60, 1, binary(f.y, 1, 1))
    expected = posterior(likelihood=likelihood, **default_terms(f.assign(y=f.a), of_covariate=10))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_terms_of_a_step_replace_the_right_hand_side():
    f = cohort(1000)
    study = corrected(f.qba.study("a", "y", "x"), terms="y + x + I(x**2)")
    expected = posterior([f.y, f.x, f.x**2], binary(f.a))
    np.testing.assert_allclose(predictive_values(study, "a"), expected, atol=1e-5)


def test_terms_that_leave_out_a_variable_warn():
    with pytest.warns(qba.QBAWarning, match=r"leaves out \['y'\]"):
        corrected(cohort(500).qba.study("a", "y", "x"), terms="x").logistic()


def test_weights_and_a_sensitivity_for_each_record():
    generator = np.random.default_rng(2)
    f = cohort(380).assign(w=generator.uniform(1, 4, 380), se=generator.uniform(0.8, 0.95, 380))
    study = corrected(f.qba.study("a", "y", "x", weight="w"), sensitivity="se", terms="y + x + se")
    expected = posterior([f.y, f.x, f.se], binary(f.a, f.se), f.w)
    np.testing.assert_allclose(predictive_values(study, "a"), expected, atol=1e-5)


def test_three_levels_are_multinomial():
    f, generator = cohort(450), np.random.default_rng(3)
    f["a"] = np.digitize(f.x + f.y + 2 * generator.logistic(size=len(f)), [-1, 2])
    matrix = pd.DataFrame([[0.9, 0.08, 0.02], [0.1, 0.85, 0.05], [0, 0.1, 0.9]])
    study = f.qba.study("a", "y", "x", exposed=2, reference=0).misclassification("a", matrix=matrix)
    expected = posterior(likelihood=matrix.to_numpy().T[f.a], **default_terms(f))
    np.testing.assert_allclose(predictive_values(study, "a"), expected, atol=1e-5)


@pytest.mark.parametrize(("scale", "origin"), [(1e-8, 0), (1e9, 0), (1, 1e7)])
def test_the_units_of_a_covariate_do_not_matter(scale, origin):
    f = cohort(600)
    moved = f.assign(x=origin + scale * f.x)
    values = [predictive_values(corrected(g.qba.study("a", "y", "x")), "a") for g in (f, moved)]
    np.testing.assert_allclose(*values, atol=1e-6)


@pytest.mark.parametrize("weights", [(1000, 1000), (1, 500), (0.001, 0.02)])
def test_the_penalty_counts_against_people_whatever_their_weights(weights):
    f = cohort(300)
    weighted = f.assign(w=np.where(f.y, *weights)).qba.study("a", "y", "x", weight="w")
    values = [predictive_values(corrected(s), "a") for s in (f.qba.study("a", "y", "x"), weighted)]
    np.testing.assert_allclose(*values, atol=1e-6)


@given(st.permutations(["north", "south", "west"]))
def test_no_level_of_a_factor_is_special(names):
    f = cohort(200)
    sites = [np.array(labels)[np.digitize(f.x, [-1, 0.2])] for labels in (names, list("abc"))]
    studies = (f.assign(site=site).qba.study("a", "y", "site") for site in sites)
    values = [predictive_values(corrected(study, method="model"), "a") for study in studies]
    np.testing.assert_allclose(*values, atol=1e-6)


def test_each_draw_is_the_penalised_fit_at_its_parameters():
    def estimate(value):
        study = cohort(300).qba.study("a", "y", "x")
        study = study.selection(probability=qba.By("y", {1: value, 0: 0.1}))
        study = corrected(study, sensitivity=value)
        return study.misclassification("y", sensitivity=value, specificity=0.95).logistic()

    draws = estimate(qba.Draws([0.85, 0.9, 1])).simulate(3, random_error=False).draws
    expected = [estimate(value).value for value in (0.85, 0.9, 1)]
    np.testing.assert_allclose(draws.total, expected, rtol=1e-6)


@given(accuracy, accuracy)
def test_a_saturated_model_is_the_matrix_method(sensitivity, specificity):
    truth = population()
    study = study_of(mismeasure(truth, "y", sensitivity, specificity), "c").misclassification(
        "y", sensitivity=sensitivity, specificity=specificity, terms="a * c"
    )
    assert_recovers(study, truth, "cay", rtol=1e-6)


def test_an_effect_may_differ_at_each_value_of_a_numeric_covariate():
    f = grid(grade=[1, 2, 3, 4], a=[0, 1], y=[0, 1])
    effect = f.grade.map({1: 0.0, 2: 1.5, 3: -1.0, 4: 1.0})
    truth = f.assign(n=1e6 * chance(f.a, 0.3) * chance(f.y, expit(-1 + effect * f.a)))
    study = study_of(mismeasure(truth, "a", 0.8, 0.9), ["grade"])
    corrected = study.misclassification("a", sensitivity=0.8, specificity=0.9, method="model")
    assert_recovers(corrected, truth, ["grade", "a", "y"], rtol=1e-3)


def test_a_by_on_a_score_with_equal_entries_gives_what_the_number_does():
    generator, people = np.random.default_rng(1), 2500
    c, a = generator.integers(4, size=people), generator.integers(2, size=people)
    score = generator.binomial(19, expit(-0.7 + 0.4 * a + 0.2 * c))
    seen = 1 * (generator.random(people) < np.where(a, 0.75, 0.1))
    study = pd.DataFrame({"a": seen, "y": score, "c": c}).qba.study("a", "y", ["c"])
    by_number, by_group = (
        study.misclassification("a", sensitivity=each, specificity=0.9).linear().value
        for each in (0.75, qba.By("y", dict.fromkeys(range(20), 0.75)))
    )
    assert by_group == pytest.approx(by_number, rel=1e-6)
