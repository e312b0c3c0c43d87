"""The methods paragraph says what was done, and nothing else."""

import numpy as np
import pytest

import pandas_qba as qba
from pandas_qba.display.draws import discards

ACCURACY = {"sensitivity": 0.8, "specificity": 1}


@pytest.fixture(scope="module")
def cohort():
    frame, generator = qba.datasets.cohort(2000), np.random.default_rng(1)
    return frame.assign(
        age=generator.integers(30, 70, 2000),
        years=generator.integers(1, 4, 2000),
        home=frame.index // 20,
        followed=frame["event"].mask(frame.index < 100),
    )


def report(estimate, **options):
    return estimate.simulate(20, seed=7, **options).report()


def paragraph(estimate, **options):
    return report(estimate, **options).split("\n\n")[1]


def test_only_a_table_goes_without_names(cohort):
    table = qba.from_counts(**cohort.qba.table("treated", "event", "smoker"))
    text = paragraph(table.mantel_haenszel())
    assert "a table of counts from a cohort of 2,000 people. We estimated" in text
    assert "stratified by the table's 2 strata." in text
    records = cohort.rename(columns={"treated": "exposure", "event": "outcome"})
    text = paragraph(records.qba.study("exposure", "outcome").logistic())
    assert "table" not in text
    assert "by logistic regression, without covariates." in text
    counted = records.assign(count=1).qba.study("exposure", "outcome", count="count", exposed=0)
    assert "exposure (0 versus 1)" in paragraph(counted.logistic())


def test_the_covariates_are_those_of_the_estimator(cohort):
    study = cohort.qba.study("treated", "event", ["smoker", "age"])
    confounded = study.confounding(odds_ratio=2, prevalence_exposed=0.3, prevalence_unexposed=0.1)
    assert "adjusted for smoker, age (linear) and the unmeasured confounder U." in paragraph(
        confounded.logistic()
    )
    with pytest.warns(qba.QBAWarning, match="leaves out"):
        text = paragraph(study.standardize("RR", terms="treated * smoker + years"))
    assert "terms for treated, smoker, years (linear) and treated \N{MULTIPLICATION SIGN} s" in text
    assert "One model left out age, which biases" in text


def test_nothing_is_claimed_for_the_users_own_function(cohort):
    study = cohort.qba.study("treated", "event", terms="smoker")
    text = paragraph(study.fit(lambda records, weights: 2, measure="HR"))
    assert "by our own estimator, from records that held smoker." in text
    assert not any(word in text for word in ("adjusted", "lambda", "terms"))


def test_terms_are_given_only_for_the_models_that_took_them(cohort):
    study = cohort.qba.study("treated", "event", terms="C(smoker)")
    assert "adjusted for smoker (categorical)." in paragraph(study.logistic())
    assert "categorical" not in paragraph(study.mantel_haenszel())
    assert "categorical" not in paragraph(study.standardize("RR", method="strata"))
    modelled = study.misclassification("treated", **ACCURACY, method="model")
    assert "corrections included smoker (categorical)" in paragraph(modelled.mantel_haenszel())
    own = study.misclassification("treated", **ACCURACY, terms="event + smoker")
    text = report(own.mantel_haenszel())
    assert "categorical" not in text
    assert "priors" not in text
    assert "by a regression model with terms for event and smoker" in text
    both = cohort.qba.study("treated", "event", "age", terms="C(smoker)")
    assert "for smoker (categorical) and age (linear)." in paragraph(both.logistic())


def test_follow_up_time_is_not_claimed_for_an_estimator_that_ignores_it(cohort):
    study = cohort.qba.study("treated", "event", time="years")
    assert "The time variable was years" in paragraph(study.poisson())
    equal = cohort.assign(years=5).qba.study("treated", "event", time="years")
    assert "did not use follow-up time (years)" in paragraph(equal.logistic())


def test_the_lost_are_said_to_be_censored(cohort):
    lost = cohort.assign(event=cohort.event.astype(float).mask(cohort.index % 9 == 0))
    study = lost.qba.study("treated", "event", time="years")
    with pytest.warns(qba.QBAWarning, match="censored"):
        assert "who were censored" in paragraph(study.cox())
    carried_on = study.loss_to_follow_up(hazard_ratio=2, until=cohort.years.max())
    assert "with the people lost censored" in str(carried_on.cox().report())


def test_true_values_are_mentioned_only_where_there_were_any(cohort):
    rates = qba.from_counts(exposed_cases=40, unexposed_cases=60, exposed_time=9, unexposed_time=30)
    assert "true value" not in paragraph(rates.misclassification("outcome", **ACCURACY).poisson())
    selected = cohort.qba.study("treated", "event").selection(probability=0.5).logistic()
    assert "imput" not in repr(selected.simulate(20, seed=1, impute=True))


def test_the_results_say_which_row_holds_the_imputation(cohort):
    study = cohort.qba.study("treated", "event")
    estimate = study.misclassification("treated", **ACCURACY).logistic()
    for random_error, key in [
        (False, "| Bias-adjusted, with imputation |"),
        (True, "| Bias-adjusted, with imputation and random error |"),
    ]:
        result = estimate.simulate(20, seed=1, impute=True, random_error=random_error)
        assert (result.draws["systematic"].nunique() == 1) == random_error
        assert key in result.report()


def test_the_groups_of_a_case_control_resample_are_named(cohort):
    def study(frame, outcome="event", **options):
        return frame.qba.study("treated", outcome, design="case-control", **options)

    text = paragraph(study(cohort, cluster="home").logistic())
    assert "resampled whole clusters by the bootstrap" in text
    apart = cohort.assign(home=2 * cohort["home"] + cohort["event"])
    text = paragraph(study(apart, cluster="home").logistic())
    assert "whole clusters of cases and of controls separately" in text
    text = paragraph(study(cohort, "followed").loss_to_follow_up(odds_ratio=2).logistic())
    assert "cases, controls and people without an outcome separately" in text
    assert "observed odds ratio among people with an outcome" in text


def test_a_bound_and_converted_limits_are_called_what_they_are():
    published = qba.Estimate(1.8, 1.2, 2.7, measure="RR", level=0.9)
    text = paragraph(published.bound(1.2))
    assert "worst case" in text
    assert "1.11 to 2.92, converted from 90%)" in text
    text = paragraph(published.bias_factor(1.2), level=0.9)
    assert "worst case" not in text
    assert "converted" not in text


def test_t_limits_stay_t_limits_at_another_level(cohort):
    study = cohort.head(8).assign(treated=[0, 1] * 4).qba.study("treated", "age")
    shift = {"mean_difference": 2, "confounder_difference": 1}
    result = study.linear().confounding(**shift).simulate(5, level=0.8, random_error=False)
    expected = study.linear(level=0.8).confounding(**shift).summary()
    np.testing.assert_allclose(result.summary().iloc[:2], expected)


def test_a_missing_adjusted_estimate_is_explained(cohort):
    study = cohort.qba.study("treated", "event")
    estimate = study.misclassification(
        "event", sensitivity=1, specificity=qba.Uniform(0.8, 1)
    ).logistic()
    with pytest.warns(qba.QBAWarning, match="discarded"):
        result = estimate.simulate(100, seed=1)
    assert all(
        "parameters gave no estimate" in " ".join(text.split())
        for text in (repr(result), result.report())
    )


def test_a_rare_discard_is_not_rounded_to_none():
    assert "1 of 10,000 draws (under 0.1%) was discarded" in discards({"why": 1}, 10_000)
    assert "10 of 10,000 draws (0.1%) were discarded" in discards({"why": 10}, 10_000)


def test_a_function_without_a_name_is_not_called_lambda(cohort):
    estimate = cohort.qba.study("treated", "event").fit(lambda records, weights: 2, measure="HR")
    assert "a custom function" in str(estimate)
