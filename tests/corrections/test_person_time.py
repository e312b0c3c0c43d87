"""Corrections of totals of person-time, and of records with their own follow-up."""

import numpy as np
import pytest
from hypothesis import given

import pandas_qba as qba
from tests.corrections.known_truth import (
    accuracy,
    chance,
    grid,
    methods,
    mismeasure,
    share,
    study_of,
)


def totals(*cells):
    names = ["exposed_cases", "unexposed_cases", "exposed_time", "unexposed_time"]
    return qba.from_counts(**dict(zip(names, cells, strict=True)))


def follow_up(rate, confounder_ratio=1.0):
    """Expected counts under constant rates with a ratio of 2. The exposed leave much sooner."""
    step = 0.1
    f = grid(c=[0, 1], a=[0, 1], u=[0, 1], y=[0, 1], t=np.arange(1, 41) * step)
    event = step * rate * 2.0**f.a * 1.5**f.c * confounder_ratio**f.u
    leave = np.where(f.t == f.t.max(), 1, np.where(f.a == 1, 0.1, 0.02))
    stay = ((1 - event) * np.where(f.a == 1, 0.9, 0.98)) ** (np.round(f.t / step) - 1)
    start = 1e6 * chance(f.a, 0.3 + 0.3 * f.c) * chance(f.u, 0.2 + 0.3 * f.a)
    return f.assign(n=start * stay * np.where(f.y == 1, event, (1 - event) * leave))


def test_exposure_error_inverts_person_time_like_counts():
    study = totals(40, 60, 20_000, 80_000).misclassification(
        "exposure", sensitivity=0.8, specificity=0.95
    )
    assert study.table().iloc[0].tolist() == pytest.approx([140 / 3, 160 / 3, 20_000, 80_000])
    assert study.mantel_haenszel("IRR").value == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("arguments", "cases"),
    [({"specificity": 1}, [50, 120]), ({"ppv": qba.By("exposure", {1: 0.9, 0: 0.5})}, [45, 60])],
)
def test_outcome_error_changes_cases_and_not_time(arguments, cases):
    study = totals(40, 60, 20_000, 80_000).misclassification(
        "outcome", sensitivity=qba.By("exposure", {1: 0.8, 0: 0.5}), **arguments
    )
    assert study.table().iloc[0].tolist() == pytest.approx([*cases, 20_000, 80_000])


def test_totals_refuse_a_sensitivity_of_zero():
    study = totals(40, 60, 20_000, 80_000).misclassification(
        "outcome", sensitivity=qba.By("exposure", {1: 0.8, 0: 0}), specificity=1
    )
    with pytest.raises(qba.ImpossibleCorrectionError, match="no case could be found"):
        study.table()


@pytest.mark.parametrize(
    ("column", "arguments", "message"),
    [
        ("outcome", {"sensitivity": 0.8, "specificity": 0.99}, "no non-cases"),
        ("outcome", {"ppv": 1, "npv": 1}, "no non-cases"),
        ("exposure", {"sensitivity": 0.8, "specificity": 0.99, "method": "model"}, "no people"),
    ],
)
def test_totals_refuse_what_needs_people(column, arguments, message):
    with pytest.raises(qba.ParameterError, match=message):
        totals(40, 60, 20_000, 80_000).misclassification(column, **arguments)


def test_too_little_person_time_is_named_as_such():
    study = totals(40, 60, 3_000, 97_000).misclassification(
        "exposure", sensitivity=0.8, specificity=0.95
    )
    with pytest.raises(qba.ImpossibleCorrectionError, match=r"units of person-time.*least 0.97 "):
        study.table()


@given(share, share)
def test_confounding_of_totals_divides_by_the_bias_factor(p1, p0):
    study = totals(400, 60, 200, 800).confounding(
        risk_ratio=3, prevalence_exposed=p1, prevalence_unexposed=p0
    )
    expected = (400 / 200) / (60 / 800) * (1 + 2 * p0) / (1 + 2 * p1)
    assert study.mantel_haenszel("IRR").value == pytest.approx(expected)


@pytest.mark.parametrize("column", "ac")
@pytest.mark.parametrize(("method", "tolerance"), [("strata", 1e-6), ("model", 0.01)])
@pytest.mark.parametrize("rate", [0.03, 0.3])
def test_misclassified_records_recover_cases_and_time(column, method, tolerance, rate):
    truth = follow_up(rate)
    study = study_of(mismeasure(truth, column, 0.8, 0.95), "c", time="t").misclassification(
        column, sensitivity=0.8, specificity=0.95, method=method
    )
    assert methods(study) == [method]
    assert study.poisson().value == pytest.approx(2, rel=tolerance)
    expected = study_of(truth, "c", time="t").table()
    np.testing.assert_allclose(study.table(), expected, rtol=tolerance)


@pytest.mark.parametrize("column", "ac")
@given(sensitivity=accuracy, specificity=accuracy)
def test_sparse_times_are_inverted_as_totals(column, sensitivity, specificity):
    truth = follow_up(0.1).eval("n = n / 2000")
    study = study_of(mismeasure(truth, column, sensitivity, specificity), "c", time="t")
    corrected = study.misclassification(
        column, sensitivity=sensitivity, specificity=specificity, method="strata"
    )
    np.testing.assert_allclose(corrected.table(), study_of(truth, "c", time="t").table(), rtol=1e-6)


def test_records_under_strata_agree_with_their_totals():
    observed = mismeasure(follow_up(0.1), "a", 0.8, 0.95).eval("n = n / 1000").round({"n": 0})
    study, errors = study_of(observed, "c", time="t"), {"sensitivity": 0.85, "specificity": 0.95}
    records = study.misclassification("a", **errors, method="strata")
    summed = qba.from_counts(**study.table()).misclassification("exposure", **errors)
    np.testing.assert_allclose(records.table(), summed.table(), rtol=1e-6)
    result = records.poisson().simulate(200, seed=1)
    assert result.discarded == 0
    assert result.value == pytest.approx(summed.poisson().value, rel=0.03)


@pytest.mark.parametrize("method", ["strata", "model"])
@pytest.mark.parametrize("rate", [0.02, 0.1, 0.8])
def test_a_confounder_of_rates_is_recovered(method, rate):
    truth = follow_up(rate, confounder_ratio=2.5).eval("time = n * t").eval("with_u = time * u")
    sums = truth.groupby(["a", "c"])[["with_u", "time"]].sum()
    prevalence = sums.with_u / sums.time
    study = study_of(truth, "c", time="t").confounding(
        risk_ratio=2.5,
        prevalence_exposed=prevalence,
        prevalence_unexposed=prevalence,
        method=method,
    )
    assert study.poisson().value == pytest.approx(2, rel=1e-6)
    np.testing.assert_allclose(study.table(), study_of(truth, ["c", "u"], time="t").table(), 1e-6)


def test_strata_of_each_time_are_refused_where_totals_cannot_stand_in():
    study = study_of(follow_up(0.05), time="t")
    with pytest.raises(qba.DataError, match="'t' is continuous"):
        study.misclassification(
            "a", ppv=1, sensitivity=0.9, method="strata", constant="predictive_values"
        ).table()


def test_a_confounder_of_rates_takes_no_risk_difference():
    with pytest.raises(qba.ParameterError, match="rates, not risks"):
        totals(40, 60, 20_000, 80_000).confounding(
            risk_difference=0.1, prevalence_exposed=0.5, prevalence_unexposed=0.2
        )
