"""Error in regressors: against mecor and substitution by hand, the truth, and its properties."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.partly_known import (
    blurred,
    cohort,
    happens,
    misread,
    only_some,
    refused,
    text_of,
)


def measured(size, seed=1):
    """The exposure a and its confounder z are read as w and v, and again as w2 and v2."""
    frame, rng = cohort(size, seed), np.random.default_rng(seed + 50)
    frame["a"] = 0.6 * frame.z + 0.5 * frame.c + rng.normal(0, 0.8, size)
    frame["score"] += frame.a
    predictor = 0.4 * frame.a + 0.3 * frame.z + 0.4 * frame.c
    event = rng.exponential(size=size) / (0.12 * np.exp(predictor))
    frame = frame.assign(y=1 * (event < 1), t=np.minimum(event, 1).round(2) + 0.01)
    for name, true in (("w", frame.a), ("w2", frame.a), ("v", frame.z), ("v2", frame.z)):
        frame[name] = true + rng.normal(0, 0.5, size)
    return frame.assign(true_a=only_some(frame.a, 0.3), true_z=only_some(frame.z, 0.3))


SMALL, LARGE = measured(700), measured(40_000)
MODELS = ["linear", "logistic", "poisson", "cox"]
FORMS = {
    "error_sd": 0.5,
    "reliability": {"w": 1 - 0.25 / LARGE.w.var(), "v": 1 - 0.25 / LARGE.v.var()},
    "replicates": {"w": "w2", "v": ["v2"]},
    "validated": ["true_a", "true_z"],
}


def study_of(frame, model="linear", exposure="w", covariates=("v", "c"), **options):
    outcome, time = "score" if model == "linear" else "y", "t" if model == "cox" else None
    return frame.qba.study(exposure, outcome, covariates, **{"per": 1, "time": time, **options})


def fitted(study, model):
    return getattr(study, model)()


@pytest.mark.parametrize(
    ("name", "roles", "step", "expected", "tolerance"),
    [
        (
            "vat",
            ("wc", "ir_ln", ["sex", "age", "tbf"]),
            ("wc", "validated", "vat"),
            0.20759809,
            1e-6,
        ),
        (
            "bloodpressure",
            ("age", "creatinine", "sbp30"),
            ("sbp30", "error_sd", 5),
            0.16102378,
            1e-6,
        ),
    ],
)
def test_it_agrees_with_mecor(shared, name, roles, step, expected, tolerance):
    study = pd.read_csv(shared / "data" / f"{name}.csv").qba.study(*roles, per=1)
    found = study.measurement_error(step[0], **{step[1]: step[2]}).linear().value
    assert found == pytest.approx(expected, rel=tolerance)


def test_stated_errors_by_the_formula():
    regressors = SMALL[["w", "v", "c"]]
    covariance = regressors.cov().to_numpy()
    slopes = np.linalg.solve(covariance, covariance - np.diag([0.25, 0.09, 0]))
    by_hand = SMALL.copy()
    by_hand[["w", "v"]] = (regressors.to_numpy() @ slopes)[:, :2]
    study = study_of(SMALL, per=2).measurement_error(["w", "v"], error_sd={"w": 0.5, "v": 0.3})
    estimate = study.linear()
    assert estimate.value == pytest.approx(study_of(by_hand, per=2).linear().value, rel=1e-6)
    assert 2 * estimate.model.params["w"] == pytest.approx(estimate.value)


def test_true_values_by_substitution():
    predicted = smf.ols("true_z ~ x + v + c", SMALL).fit().predict(SMALL)
    study = study_of(SMALL, exposure="x", per=None).measurement_error("v", validated="true_z")
    expected = study_of(SMALL.assign(v=predicted), exposure="x", per=None).linear().value
    assert study.linear().value == pytest.approx(expected, rel=1e-6)


def test_cox_strata_join_the_calibration():
    frame = LARGE[:15_000].assign(site=lambda f: (f.z.clip(-1.5, 1.5) // 0.5).astype(str))
    options = {"model": "cox", "covariates": ["c", "site"]}
    # Each site's instrument has its own zero.
    frame["w"] += 3 * (frame.z.clip(-1.5, 1.5) // 0.5)
    truth = study_of(frame, exposure="a", **options).cox(strata="site").value
    for step in ({"validated": "true_a"}, {"error_sd": 0.5}):
        study = study_of(frame, **options).measurement_error("w", **step)
        assert study.cox(strata="site").value == pytest.approx(truth, rel=0.04)


def test_replicates_by_the_method_of_moments():
    mean, variance = (SMALL.w + SMALL.w2) / 2, (SMALL.w - SMALL.w2).var() / 4
    expected = study_of(SMALL.assign(w=mean)).measurement_error("w", error_sd=variance**0.5)
    found = study_of(SMALL.assign(w2=SMALL.w2 + 7)).measurement_error("w", replicates="w2")
    assert found.linear().value == pytest.approx(expected.linear().value)
    assert found.linear().observed.value == study_of(SMALL).linear().value


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("model", MODELS)
def test_it_recovers_the_truth(model, form):
    frame = LARGE.assign(w2=only_some(LARGE.w2, 0.4), v2=only_some(LARGE.v2, 0.4))
    truth = fitted(study_of(frame, model, "a", ["z", "c"]), model).value
    estimate = fitted(
        study_of(frame, model).measurement_error(["w", "v"], **{form: FORMS[form]}), model
    )
    assert estimate.value == pytest.approx(truth, rel=0.035)
    assert estimate.observed.value != pytest.approx(truth, rel=0.04)


def test_errors_of_one_occasion_may_be_correlated():
    frame, rng = LARGE.copy(), np.random.default_rng(7)
    for pair in (["w", "v"], ["w2", "v2"]):
        frame[pair] += rng.normal(0, 0.6, (len(frame), 1))
    found = study_of(frame).measurement_error(["w", "v"], replicates=FORMS["replicates"]).linear()
    assert found.value == pytest.approx(
        study_of(frame, "linear", "a", ["z", "c"]).linear().value, 0.03
    )


@pytest.mark.parametrize("form", ["error_sd", "reliability"])
def test_errors_that_differ_by_group(form):
    sd = 0.2 + 0.7 * LARGE.c
    frame = LARGE.assign(w=blurred(LARGE.a, sd))
    stated = sd if form == "error_sd" else 1 - sd**2 / frame.groupby("c").w.transform("var")
    study = study_of(frame, covariates=["z", "c"])
    found = study.measurement_error("w", **{form: stated.groupby(frame.c).mean()}).linear()
    assert found.value == pytest.approx(
        study_of(frame, "linear", "a", ["z", "c"]).linear().value, 0.03
    )


def test_true_values_of_people_picked_by_their_outcome():
    frame = LARGE.assign(true_a=LARGE.a.where((LARGE.score - LARGE.score.mean()).abs() > 5))
    frame["w"] = blurred(frame.a, 1)
    estimate = (
        study_of(frame, covariates=["z", "c"]).measurement_error("w", validated="true_a").linear()
    )
    truth = study_of(frame, "linear", "a", ["z", "c"]).linear().value
    assert estimate.value == pytest.approx(truth, rel=0.04)
    assert "Whether true_a was measured depended on the outcome" in text_of(estimate)


def test_a_case_control_sample():
    rng, y = np.random.default_rng(1), np.repeat([0, 1], 50_000)
    frame = pd.DataFrame({"y": y, "w": (rng.normal(y, 1) + rng.normal(0, 1, len(y))).round(1)})
    study = frame.qba.study("w", "y", per=1, design="case-control")
    assert study.measurement_error("w", error_sd=1).logistic().value == pytest.approx(np.e, 0.03)


@pytest.mark.parametrize("form", ["error_sd", "replicates", "validated"])
def test_with_a_misclassified_exposure(form):
    frame = LARGE.assign(x=misread(LARGE.x, 0.8, 0.9), score=LARGE.score + 3 * LARGE.z)
    value = {"error_sd": 0.5, "replicates": "v2", "validated": "true_z"}[form]
    study = study_of(frame, "linear", "x", per=None).measurement_error("v", **{form: value})
    study = study.misclassification("x", sensitivity=0.8, specificity=0.9)
    truth = study_of(frame.assign(x=LARGE.x), "linear", "x", ["z", "c"], per=None).linear().value
    assert study.linear().value == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("form", ["replicates", "validated"])
def test_a_steps_own_terms_still_get_the_further_readings(form):
    true = LARGE.assign(score=LARGE.score + 3 * LARGE.z)
    study = study_of(
        true.assign(x=only_some(true.x, 0.4, 9)), "linear", "x", per=None, missing="keep"
    )
    filled = study.missing_values("x", terms="score + v + c")
    found = filled.measurement_error("v", **{form: "v2" if form == "replicates" else "true_z"})
    truth = study_of(true, "linear", "x", ["z", "c"], per=None).linear().value
    assert found.linear().value == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("model", ["linear", "logistic", "cox"])
def test_replicates_after_a_step_that_fills_in_the_outcome(model):
    outcome = "score" if model == "linear" else "y"
    frame = LARGE[:20_000].assign(w=lambda f: blurred(f.a, 1), w2=lambda f: blurred(f.a, 1, 5))
    is_lost = happens(0.5, len(frame), 9)
    if model == "cox":
        is_lost &= frame.t > 0.2
        frame["t"] = frame.t.mask(is_lost, 0.2)
    frame[outcome] = frame[outcome].mask(is_lost)
    loss = {
        "linear": {"mean_difference": 0},
        "logistic": {"odds_ratio": 1},
        "cox": {"hazard_ratio": 1, "until": 1.01},
    }[model]
    study = study_of(frame, model, covariates=["z", "c"])
    filled = study.loss_to_follow_up(**loss).measurement_error("w", replicates="w2")
    # They were lost at random, so they may as well be censored or left out.
    known = frame.fillna({"y": 0}) if model == "cox" else frame[~is_lost]
    plain = study_of(known, model, covariates=["z", "c"]).measurement_error("w", replicates="w2")
    assert fitted(filled, model).value == pytest.approx(fitted(plain, model).value, rel=0.015)


@pytest.mark.parametrize("covariates", [["v", "c"], ["c", "v"]])
def test_true_values_of_the_cases_alone(covariates):
    frame = LARGE.assign(true_a=LARGE.a.where(LARGE.y == 1))
    study = study_of(frame, "logistic", covariates=covariates)
    found = study.measurement_error("w", validated="true_a").logistic().value
    assert found == pytest.approx(study_of(frame, "logistic", "a").logistic().value, rel=0.02)


def test_true_values_of_people_picked_by_a_misclassified_outcome():
    frame = LARGE.assign(y=misread(LARGE.y, 0.7, 0.92), w=blurred(LARGE.a, 0.8))
    frame["true_a"] = only_some(frame.a, 0.1 + 0.7 * frame.y)
    study = study_of(frame, "logistic", covariates=["z", "c"]).measurement_error(
        "w", validated="true_a"
    )
    found = study.misclassification("y", sensitivity=0.7, specificity=0.92).logistic().value
    truth = study_of(LARGE, "logistic", "a", ["z", "c"]).logistic().value
    assert found == pytest.approx(truth, rel=0.05)


def test_replicates_of_people_picked_by_a_misclassified_outcome():
    frame = LARGE.assign(y=misread(LARGE.y, 0.7, 0.92))
    frame["w2"] = only_some(frame.w2, 0.1 + 0.9 * frame.y)
    study = study_of(frame, "logistic", covariates=["z", "c"]).measurement_error(
        "w", replicates="w2"
    )
    found = study.misclassification("y", sensitivity=0.7, specificity=0.92).logistic()
    truth = study_of(LARGE, "logistic", "a", ["z", "c"]).logistic().value
    assert found.value == pytest.approx(truth, rel=0.05)
    assert "averaged, and not w2" in text_of(found)


@pytest.mark.parametrize("form", ["replicates", "validated"])
def test_further_readings_of_only_those_who_stayed(form):
    stayed = happens(0.5, len(LARGE), 9)
    frame = LARGE.assign(**{c: LARGE[c].where(stayed) for c in ("score", "true_a", "w2")})
    step = {form: "w2" if form == "replicates" else "true_a"}
    found = (
        study_of(frame).loss_to_follow_up(mean_difference=0).measurement_error("w", **step).linear()
    )
    complete = study_of(frame[stayed]).measurement_error("w", **step).linear()
    assert found.value == pytest.approx(complete.value, rel=0.02)
    assert "depends on score" not in text_of(found)


def test_with_selection_and_loss():
    chance = expit(0.5 + 0.8 * LARGE.w * (LARGE.score > 2))
    frame = LARGE.assign(p=chance)[happens(chance, len(LARGE), 8)]
    study = study_of(frame).selection(probability="p").measurement_error(["w", "v"], error_sd=0.5)
    truth = study_of(LARGE, "linear", "a", ["z", "c"]).linear().value
    assert study.linear().value == pytest.approx(truth, rel=0.05)
    lost = study_of(LARGE.assign(score=only_some(LARGE.score, expit(1 + LARGE.w), 9)))
    filled = lost.measurement_error(["w", "v"], error_sd=0.5).loss_to_follow_up(mean_difference=0)
    assert filled.linear().value == pytest.approx(truth, rel=0.05)


@given(seed=st.integers(0, 99), model=st.sampled_from(MODELS))
def test_no_error_changes_nothing(seed, model):
    frame = measured(300, seed).assign(same=lambda f: only_some(f.w, 0.5))
    study = study_of(frame, model)
    for form in (
        {"error_sd": 0},
        {"reliability": 1},
        {"replicates": "same"},
        {"validated": "same"},
    ):
        found = fitted(study.measurement_error("w", **form), model).value
        assert found == pytest.approx(fitted(study, model).value, rel=1e-6)


@given(unit=st.floats(1e-4, 1e4), origin=st.floats(-1e4, 1e4))
def test_a_confounders_units_do_not_matter(unit, origin):
    def value(frame, sd):
        return study_of(frame).measurement_error("v", error_sd=sd).linear().value

    rescaled = SMALL.assign(v=unit * (SMALL.v + origin))
    assert value(rescaled, 0.5 * unit) == pytest.approx(value(SMALL, 0.5), rel=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_counts_are_repeated_records_and_steps_add_up(form):
    counted = SMALL.assign(n=1 + np.arange(len(SMALL)) % 3)
    step = {form: FORMS[form]}
    found = study_of(counted, count="n").measurement_error(["w", "v"], **step).linear().value
    repeated = study_of(counted.loc[counted.index.repeat(counted.n)])
    assert repeated.measurement_error(["w", "v"], **step).linear().value == pytest.approx(found)
    in_turn = repeated.measurement_error("v", error_sd=0.5).measurement_error("w", error_sd=0.5)
    at_once = repeated.measurement_error(["w", "v"], error_sd=0.5)
    assert in_turn.linear().value == pytest.approx(at_once.linear().value)


@pytest.mark.parametrize("model", MODELS)
def test_each_draw_is_the_point_estimate_at_its_error(model):
    def estimate(sd):
        return fitted(study_of(SMALL, model).measurement_error("w", error_sd=sd), model)

    draws = estimate(qba.Uniform(0.1, 0.7, name="sd")).simulate(3, seed=1).draws
    expected = [estimate(sd).value for sd in draws["sd"]]
    assert draws["systematic"].tolist() == pytest.approx(expected, rel=1e-5)


def test_the_error_of_the_calibration_enters_each_draw():
    frame = LARGE[:4000].assign(true_a=lambda f: f.a[:40], score=lambda f: f.score + 5 * f.a)

    def width(**step):
        result = study_of(frame).measurement_error("w", **step).linear().simulate(300, seed=1)
        return result.upper - result.lower

    assert width(validated="true_a") > 3 * width(error_sd=0.5)


@pytest.mark.parametrize(("form", "too_much"), [("error_sd", 2), ("reliability", 0.1)])
def test_an_impossible_error_gets_its_limit(form, too_much):
    def estimate(value):
        return study_of(SMALL).measurement_error("w", **{form: value}).linear()

    with pytest.raises(qba.ImpossibleCorrectionError) as caught:
        estimate(too_much)
    limit = float(re.search(r"must be at \w+ (\d\.\d+)", str(caught.value))[1])
    assert estimate(limit).value > 100
    refused(lambda: estimate(limit + np.sign(too_much - limit) * 0.002), form)
    with pytest.warns(qba.QBAWarning, match="unbounded.*all error"):
        assert estimate(limit).simulate(100, seed=1).upper == np.inf


def test_impossible_draws_are_discarded():
    estimate = study_of(SMALL).measurement_error("w", error_sd=qba.Uniform(0, 3)).linear()
    refused(lambda: estimate.value, "at its median", "simulate() can still")
    with pytest.warns(qba.QBAWarning):
        draws = estimate.simulate(200, seed=1).draws
    limit = smf.ols("w ~ v + c", SMALL).fit().resid.std()
    assert draws["discarded"].notna().tolist() == (draws["error_sd"] > limit).tolist()


@pytest.mark.parametrize("repeated", ["w > 0", "abs(w - 0.2) > 1.2"])
def test_replicates_of_extreme_readings_are_sent_to_validated(repeated):
    frame = LARGE.assign(w2=LARGE.w2.where(LARGE.eval(repeated)))
    study = study_of(frame, covariates=["z", "c"])
    refused(study.measurement_error("w", replicates="w2").linear, "validated= instead")
    truth = study_of(LARGE, "linear", "a", ["z", "c"]).linear().value
    assert study.measurement_error("w", validated="w2").linear().value == pytest.approx(truth, 0.04)


def test_whatever_needs_true_values_is_refused():
    study = study_of(SMALL, "cox", "x", per=None).measurement_error("v", error_sd=0.5)
    for mistake in (
        lambda: study.standardize("RD"),
        lambda: study.fit(lambda records, weights: 1.0, measure="RR"),
        study.mantel_haenszel,
        study.prevalence,
        lambda: study.propensity_weights().logistic(),
        study.records,
        study.impute,
        study.table,
        study.plot_risk,
    ):
        refused(mistake, "gives nobody's true value")
    refused(lambda: study.selection(probability=qba.Logit(0, {"v": 1})), "'v_measured'")
    assert "measurement error in v" in text_of(study)


@pytest.mark.parametrize("terms", ["c * v", "bs(v, df=4)", "v + I(v ** 2)"])
def test_a_curve_or_a_product_is_refused(terms):
    study = study_of(SMALL, terms=terms)
    refused(lambda: study.measurement_error("v", error_sd=0.5), "plain slope")
    assert study.measurement_error("w", error_sd=0.5).linear().value > study.linear().value


def test_bad_arguments():
    study = study_of(SMALL.assign(twice=2 * SMALL.v, empty=np.nan))
    refused(lambda: study.measurement_error("score", error_sd=1), "purely random", "validated=")
    refused(lambda: study.measurement_error("c", error_sd=1), "misclassification()")
    refused(lambda: study.measurement_error("a", error_sd=1), "is neither")
    refused(lambda: study.measurement_error("w", validated="x"), "only yes or no")
    refused(lambda: study.measurement_error("w"), "none of them")
    refused(lambda: study.measurement_error("w", reliability=80), "write 0.8")
    refused(lambda: study.measurement_error("w", replicates="v"), "already uses")
    refused(lambda: study.measurement_error("w", validated="empty"), "missing in every record")
    refused(lambda: study.measurement_error(["w", "v"], validated="true_a"), "column of its own")
    corrected = study.measurement_error("w", error_sd=0.5)
    refused(lambda: corrected.measurement_error("w", error_sd=0.5), "Keep one")
    refused(lambda: corrected.linear().attenuation(0.8), "already corrected")
    repeated = study_of(SMALL.assign(twice=2 * SMALL.v), covariates=["v", "twice"])
    refused(repeated.measurement_error("v", error_sd=0.5).linear, "computed from it")


def test_attenuation_says_what_it_is_for():
    with pytest.warns(qba.QBAWarning, match="Random error in the outcome does not bias"):
        SMALL.qba.study("x", "score").linear().attenuation(0.8)
    with pytest.warns(qba.QBAWarning, match="corrects it again"):
        qba.Estimate(2, measure="MD").attenuation(0.8).attenuation(0.8)
    refused(lambda: qba.Estimate(2, measure="MD").attenuation(0), "continuous exposure")
    assert "not in the outcome" in text_of(qba.Estimate(2, measure="MD").attenuation(0.5))
