"""standardize("MD"), and the means of people lost to follow-up."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.partly_known import cohort, happens, misread, only_some, refused, text_of

PEOPLE = cohort(800).eval("score = score + 2 * x * z")
LOST = PEOPLE.assign(score=only_some(PEOPLE.score, 0.9 - 0.4 * PEOPLE.x))
TERMS = "x * z + c"


def study_of(frame, covariates=("c", "z"), **options):
    return frame.qba.study("x", "score", covariates, **options)


def difference_of_means(records, weights):
    means = [np.average(records.score, weights=weights * (records.x == x)) for x in (0, 1)]
    return means[1] - means[0]


ESTIMATORS = {
    "linear": lambda study: study.linear(),
    "standardize": lambda study: study.standardize("MD", terms=TERMS),
    "weights": lambda study: study.propensity_weights().standardize("MD"),
    "fit": lambda study: study.fit(difference_of_means, measure="MD"),
}


@pytest.mark.parametrize("to", ["all", "exposed", "unexposed"])
def test_standardized_means_are_those_of_least_squares(to):
    fit = smf.ols(f"score ~ {TERMS}", PEOPLE).fit()
    target = PEOPLE if to == "all" else PEOPLE[PEOPLE.x == (to == "exposed")]
    expected = (fit.predict(target.assign(x=1)) - fit.predict(target.assign(x=0))).mean()
    assert study_of(PEOPLE).standardize("MD", to=to, terms=TERMS).value == pytest.approx(expected)


def test_without_products_the_limits_are_the_robust_ones_of_least_squares():
    expected = smf.ols("score ~ x + c + z", PEOPLE).fit(cov_type="HC0").conf_int().loc["x"]
    estimate = study_of(PEOPLE).standardize("MD", terms="x + c + z")
    assert [estimate.lower, estimate.upper] == pytest.approx(expected.tolist())


@pytest.mark.parametrize("covariates", [["c"], ["c", "z"]])
def test_its_limits_agree_with_the_bootstrap(covariates):
    estimate = study_of(PEOPLE, covariates).standardize("MD")
    result = estimate.simulate(4000, seed=1)
    assert result.upper - result.lower == pytest.approx(estimate.upper - estimate.lower, rel=0.06)


def test_it_recovers_an_average_of_unlike_effects():
    people = cohort(60_000).eval("score = score + 3 * x * c")
    assert study_of(people).standardize("MD").value == pytest.approx(2 + 3 * 0.4, rel=0.02)


def test_for_a_binary_outcome_it_is_the_risk_difference():
    study = PEOPLE.qba.study("x", "y", "z")
    assert study.standardize("MD").value == study.standardize("RD").value


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_lost_get_their_shifted_predictions(name):
    predicted = smf.ols(f"score ~ {TERMS}", LOST).fit().predict(LOST) - 3 * LOST.x
    by_hand = LOST.assign(score=LOST.score.fillna(predicted))
    study = study_of(LOST).loss_to_follow_up(
        mean_difference=qba.By("x", {1: -3, 0: 0}), terms=TERMS
    )
    assert ESTIMATORS[name](study).value == pytest.approx(ESTIMATORS[name](study_of(by_hand)).value)
    assert study.records().score.to_numpy() == pytest.approx(by_hand.score.to_numpy())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_draw_is_the_point_estimate_at_its_difference(name):
    def estimate(difference):
        filled = study_of(LOST).loss_to_follow_up(mean_difference=difference)
        return ESTIMATORS[name](filled.selection(probability=qba.By("c", {0: 0.5, 1: 0.9})))

    draws = estimate(qba.Normal(0, 4, name="shift")).simulate(3, seed=1).draws
    expected = [estimate(shift).value for shift in draws["shift"]]
    assert draws["systematic"].tolist() == pytest.approx(expected, rel=1e-5)


def test_loss_at_random_is_no_more_precise_than_the_people_retained():
    filled = study_of(LOST).loss_to_follow_up(mean_difference=0, terms="x + c + z").linear()
    retained = study_of(LOST.dropna()).standardize("MD", terms="x + c + z")
    result = filled.simulate(4000, seed=1)
    assert filled.value == pytest.approx(retained.value)
    assert result.upper - result.lower == pytest.approx(retained.upper - retained.lower, rel=0.06)


def test_the_weight_gain_of_quitters(shared):
    """R's lm on shifted predictions."""
    study = pd.read_csv(shared / "data" / "nhefs.csv").qba.study(
        "qsmk", "wt82_71", ["sex", "age", "wt71"]
    )
    filled = study.loss_to_follow_up(
        mean_difference=qba.By("qsmk", {1: -5, 0: 0}), terms="qsmk + sex + age + wt71"
    )
    assert filled.linear().value == pytest.approx(2.9011976)


def test_it_recovers_the_truth_after_a_misclassified_exposure():
    people = cohort(40_000)
    chance = expit(-2 + 2 * people.x + 0.5 * people.z)
    is_lost = happens(chance, len(people), 9)
    true = people.assign(score=people.score - 3 * people.x * (is_lost - chance))
    seen = true.assign(score=true.score.mask(is_lost), x=misread(true.x, 0.85, 0.95))
    errors, shift = {"sensitivity": 0.85, "specificity": 0.95}, qba.By("x", {1: -3, 0: 0})
    filled = study_of(seen).loss_to_follow_up(mean_difference=shift)
    corrected = filled.misclassification("x", **errors)
    assert corrected.linear().value == pytest.approx(study_of(true).linear().value, rel=0.04)


@given(origin=st.floats(-1e6, 1e6), unit=st.floats(1e-3, 1e4))
def test_units_do_not_matter(origin, unit):
    def value(frame, shift):
        return study_of(frame).loss_to_follow_up(mean_difference=shift).standardize("MD").value

    rescaled = LOST.assign(score=origin + unit * LOST.score)
    assert value(rescaled, 2 * unit) == pytest.approx(unit * value(LOST, 2), rel=1e-5)


def test_the_difference_may_follow_the_reason_for_leaving():
    why = np.where(LOST.score.notna(), "stayed", np.where(LOST.x == 1, "side effect", "moved"))
    study = study_of(LOST.assign(why=why))
    by_reason, by_exposure = (
        study.loss_to_follow_up(mean_difference=difference).linear().value
        for difference in (
            qba.By("why", {"side effect": -3, "moved": 0}),
            qba.By("x", {1: -3, 0: 0}),
        )
    )
    assert by_reason == pytest.approx(by_exposure)


def test_whole_scores_in_a_nullable_column_get_fractional_means():
    frame = LOST.assign(score=LOST.score.round().astype("Int64"))
    records = study_of(frame).loss_to_follow_up(mean_difference=0.5).records()
    assert (records.score[records.score_measured.isna()] % 1 != 0).all()


def test_refusals_name_their_cure():
    study = study_of(LOST)
    refused(lambda: study.loss_to_follow_up(risk_ratio=1), "mean_difference=")
    refused(lambda: PEOPLE.qba.study("x", "y").loss_to_follow_up(mean_difference=1), "risk_ratio=")
    refused(lambda: study_of(PEOPLE).standardize("RD"), "standardize('MD')")
    filled = study.loss_to_follow_up(mean_difference=0)
    refused(lambda: filled.fit(difference_of_means, measure="RD"), "only a mean")
    by_score = qba.Logit(0, {"score": 0.1})
    refused(lambda: filled.selection(probability=by_score), "do not vary by 'score'")
    nobody = study_of(LOST.assign(score=LOST.score.where(LOST.c == 0)))
    refused(nobody.loss_to_follow_up(mean_difference=0).linear, "has a known outcome")


def test_the_report_says_what_was_done():
    estimate = study_of(LOST).loss_to_follow_up(mean_difference=1).standardize("MD")
    report = text_of(estimate.simulate(20, seed=1).report())
    assert "a linear model of the outcome" in report
    assert "given their predicted mean" in report


@pytest.mark.filterwarnings("ignore:No record lacks the outcome")
@pytest.mark.parametrize(
    "then",
    [
        lambda study: study.selection(probability=qba.Logit(0, {"score": 0.1})).linear(),
        lambda study: study.fit(lambda r, w: np.exp(difference_of_means(r, w)), measure="RR"),
    ],
)
def test_where_nobody_was_lost_anything_may_follow(then):
    study = study_of(PEOPLE)
    assert then(study.loss_to_follow_up(mean_difference=3)).value == pytest.approx(
        then(study).value
    )
