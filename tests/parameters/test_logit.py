"""Logit, stated and fitted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit

import pandas_qba as qba


def cohort(n, seed):
    rng = np.random.default_rng(seed)
    a, age = rng.binomial(1, 0.5, n), rng.integers(30, 70, n)
    y = rng.binomial(1, expit(-3.5 + 0.7 * a + 0.05 * age))
    recorded = rng.binomial(1, np.where(y == 1, 0.7, 0.1))
    site = rng.choice(["north", "south", "west"], n)
    return pd.DataFrame({"a": a, "age": age, "site": site, "y": y, "recorded": recorded})


MAIN, VALIDATION = cohort(60, 1), cohort(500, 2)
STUDY = MAIN.qba.study("a", "recorded")


def test_a_stated_equation(evaluated):
    logit = qba.Logit(qba.Normal(-1, 1), {"a": 0.5, "age": qba.Uniform(0, 0.04)})
    expected = expit(-1 + 0.5 * MAIN["a"] + 0.02 * MAIN["age"]).to_numpy()
    assert evaluated(STUDY, logit) == pytest.approx(expected)
    labelled = MAIN.assign(a=np.where(MAIN["a"], "drug", "placebo"))
    assert evaluated(labelled.qba.study("a", "recorded", exposed="drug"), logit) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("right", ["recorded * a + age", "site + I(age**2) + recorded", "1"])
def test_a_fit_predicts_as_statsmodels_does(evaluated, right):
    # The study lacks the validation data's first site, so their codes differ.
    main = MAIN.query("site != 'north'")
    expected = smf.logit(f"y ~ {right}", VALIDATION).fit(disp=0).predict(main).to_numpy()
    logit = qba.Logit.fit(f"y ~ {right}", data=VALIDATION)
    assert evaluated(main.qba.study("a", "recorded"), logit) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("dtype", ["int64", "Int64", object])
@pytest.mark.parametrize("levels", [2, 3])
def test_a_fit_reads_numeric_exposure_codes_as_they_were_fitted(evaluated, dtype, levels):
    main, validation = (f.assign(a=f["age"] % levels + 1) for f in (MAIN, VALIDATION))
    expected = smf.logit("y ~ a", validation).fit(disp=0).predict(main).to_numpy()
    study = main.astype({"a": dtype}).qba.study("a", "recorded", exposed=1, reference=2)
    assert evaluated(study, qba.Logit.fit("y ~ a", validation)) == pytest.approx(expected, rel=1e-6)


def test_a_fit_matches_yes_and_no_to_one_and_zero(evaluated):
    logit = qba.Logit.fit("y ~ a", VALIDATION)
    worded = MAIN.assign(a=np.where(MAIN["a"], "yes", "no"))
    study = worded.qba.study("a", "recorded", exposed="no")
    assert evaluated(study, logit) == pytest.approx(evaluated(STUDY, logit))


def test_fitted_coefficients_are_drawn_from_their_sampling_distribution():
    counted = VALIDATION.groupby(["y", "a", "age"]).size().reset_index(name="n")
    logit = qba.Logit.fit("y ~ a + age", counted, count="n")
    estimate = STUDY.selection(probability=logit).mantel_haenszel()
    table = estimate.simulate(10_000, seed=1, random_error=False).draws.iloc[:, :3]
    fit = smf.logit("y ~ a + age", VALIDATION).fit(disp=0)
    assert table.columns.tolist() == [f"probability[{t}]" for t in ("intercept", "a", "age")]
    whitened = np.linalg.solve(np.linalg.cholesky(fit.cov_params()), (table - fit.params.array).T)
    assert whitened.mean(axis=1) == pytest.approx(0, abs=0.03)
    assert np.cov(whitened) == pytest.approx(np.eye(3), abs=0.04)


def test_validation_data_recover_the_odds_ratio():
    logit = qba.Logit.fit("y ~ recorded + a + age", cohort(30_000, 3))
    study = cohort(30_000, 4).qba.study("a", "recorded", "age")
    estimate = study.misclassification("recorded", probability=logit).logistic()
    assert estimate.observed.value < 1.6
    assert estimate.value == pytest.approx(np.exp(0.7), rel=0.06)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qba.Logit(0, [1, 2]), "as a dict"),
        (lambda: qba.Logit(0, {"a": "age"}), "number or a distribution"),
        (lambda: qba.Logit(0, {"site": 1}), "needs numbers"),
        (lambda: qba.Logit.fit("a + age", VALIDATION), "whole equation"),
        (lambda: qba.Logit.fit("age ~ a", VALIDATION), "must be binary"),
        (lambda: qba.Logit.fit("y ~ a + age", VALIDATION.query("a == 1")), "nothing about.*'a'"),
        (lambda: qba.Logit.fit("y ~ site", VALIDATION.assign(site=VALIDATION.age)), "Code it"),
        (lambda: qba.Logit.fit("y ~ site", VALIDATION.query("site != 'west'")), "'west'"),
    ],
)
def test_nonsense(evaluated, make, message):
    with pytest.raises(qba.QBAError, match=message):
        evaluated(STUDY, make())


def test_a_ratio_is_not_a_probability():
    with pytest.raises(qba.ParameterError, match="gives a probability"):
        STUDY.confounding(risk_ratio=qba.Logit(0), prevalence_exposed=0.5, prevalence_unexposed=0.2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a - 1", "has an intercept"),
        ("y ~ 0 + site", "has an intercept"),
        ("y ~ y + a", "both sides"),
    ],
)
def test_a_formula_is_never_fitted_as_another(formula, message):
    with pytest.raises(qba.ParameterError, match=message):
        qba.Logit.fit(formula, VALIDATION)


WITHOUT_FALSE_POSITIVES = pd.DataFrame({"recorded": [1, 0, 0], "y": [1, 1, 0], "n": [40, 10, 150]})


def test_a_group_without_a_false_positive_gets_a_half_of_each(evaluated):
    logit = qba.Logit.fit("y ~ recorded", WITHOUT_FALSE_POSITIVES, count="n")
    assert evaluated(STUDY, logit) == pytest.approx(np.where(MAIN["recorded"], 40.5 / 41, 10 / 160))
    assert "Firth" in repr(logit)
    estimate = STUDY.selection(probability=logit).mantel_haenszel()
    slopes = estimate.simulate(20_000, seed=1, random_error=False).draws["probability[recorded]"]
    assert slopes.var() == pytest.approx(sum(1 / np.array([40.5, 0.5, 10, 150])), rel=0.03)


@given(seed=st.integers(0, 1000), size=st.integers(30, 300))
def test_under_complete_separation_the_fit_is_firths(evaluated, seed, size):
    validation = cohort(size, seed)
    design, main = (
        np.column_stack([np.ones(len(frame)), frame[column], frame["age"] / 10 - 5])
        for frame, column in ((validation, "y"), (MAIN, "recorded"))
    )

    def loss(coefficients):
        risk = expit(design @ coefficients)
        likelihood = np.log(np.where(validation["y"], risk, 1 - risk)).sum()
        return -likelihood - np.linalg.slogdet(design.T * risk * (1 - risk) @ design)[1] / 2

    expected = expit(main @ minimize(loss, np.zeros(3)).x)
    logit = qba.Logit.fit("y ~ recorded + age", validation.assign(recorded=validation["y"]))
    assert evaluated(STUDY, logit) == pytest.approx(expected, abs=1e-4)


def test_the_penalty_invents_no_missed_cases():
    validation = cohort(400, 2).assign(recorded=lambda f: f["recorded"] * f["y"])
    logit = qba.Logit.fit("y ~ recorded + a + site + bs(age, df=4)", validation)
    study = validation.qba.study("a", "recorded").misclassification("recorded", probability=logit)
    missed = study.records().query("recorded == 1 and recorded_measured == 0")["qba_weight"].sum()
    assert missed == pytest.approx((validation["y"] - validation["recorded"]).sum(), abs=1e-3)


def test_a_penalty_on_many_empty_groups_is_refused():
    validation = cohort(300, 2).assign(recorded=lambda f: f["recorded"] * f["y"])
    with pytest.raises(qba.EstimationError, match="fewer terms"):
        qba.Logit.fit("y ~ recorded + a + C(age)", validation)
    assert "Firth" in repr(qba.Logit.fit("y ~ recorded + a + age", validation))


def test_validation_data_without_false_positives_recover_the_odds_ratio():
    main, validation = (
        cohort(size, seed).assign(recorded=lambda f: f["recorded"] * f["y"])
        for size, seed in ((30_000, 4), (20_000, 3))
    )
    logit = qba.Logit.fit("y ~ recorded + a + age", validation)
    study = main.qba.study("a", "recorded", "age").misclassification("recorded", probability=logit)
    assert study.logistic().value == pytest.approx(np.exp(0.7), rel=0.06)


def test_a_spline_goes_on_at_its_average_slope(evaluated):
    validation = VALIDATION.query("40 <= age <= 60")
    fit = smf.logit("y ~ bs(age, df=4) + a", validation).fit(disp=0)

    def log_odds(age):
        return fit.predict(MAIN.assign(age=age), which="linear").to_numpy()

    inside = MAIN["age"].clip(40, 60)
    beyond = (MAIN["age"] - inside).to_numpy() * (log_odds(60) - log_odds(40)) / 20
    logit = qba.Logit.fit("y ~ bs(age, df=4) + a", validation)
    assert evaluated(STUDY, logit) == pytest.approx(expit(log_odds(inside) + beyond), rel=1e-6)
    flat = qba.Logit.fit("y ~ bs(age, df=4, extrapolation='clip') + a", validation)
    assert evaluated(STUDY, flat) == pytest.approx(expit(log_odds(inside)), rel=1e-6)


@pytest.mark.parametrize(
    "spline", ["bs(age, df=5)", "bs(np.log(age), df=4) * a", "cr(age, df=3, constraints='center')"]
)
def test_a_narrow_validation_sample_recovers_the_odds_ratio(spline):
    validation = cohort(40_000, 3).query("35 <= age <= 64")
    logit = qba.Logit.fit(f"y ~ recorded + a + {spline}", validation)
    study = cohort(30_000, 4).qba.study("a", "recorded", "age")
    estimate = study.misclassification("recorded", probability=logit).logistic()
    assert estimate.value == pytest.approx(np.exp(0.7), rel=0.06)


def test_a_fit_to_the_other_level_is_refused():
    words = {1: "Relapse", 0: "Remission"}
    main, validation = (f.replace({"y": words, "recorded": words}) for f in (MAIN, VALIDATION))
    study = main.qba.study("a", "recorded", case="Relapse")

    def corrected(positive):
        logit = qba.Logit.fit("y ~ recorded + a", validation, positive=positive)
        return study.misclassification("recorded", probability=logit).logistic().value

    with pytest.raises(qba.ParameterError, match=r"same positive= to Logit\.fit"):
        corrected("Remission")
    logit = qba.Logit.fit("y ~ recorded + a", VALIDATION)
    expected = STUDY.misclassification("recorded", probability=logit).logistic().value
    assert corrected("Relapse") == pytest.approx(expected)
