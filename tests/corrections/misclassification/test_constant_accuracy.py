"""Predictive values that are a group's average, or that go by another mismeasured column."""

import numpy as np
import pytest
from hypothesis import given

import pandas_qba as qba
from tests.corrections.known_truth import (
    accuracy,
    assert_recovers,
    chance,
    four_cells,
    grid,
    mismeasure,
    population,
    study_of,
    table,
    two_by_two,
)


def predictive(observed, column, by):
    """Count the ppv and the npv of each group."""
    right = observed.n.where(observed[column] == observed[f"true_{column}"], 0)
    keys = [observed[name] for name in (column, by)]
    shares = right.groupby(keys).sum() / observed.n.groupby(keys).sum()
    return {"ppv": shares[1], "npv": shares[0]}


@pytest.mark.parametrize("method", ["strata", "model"])
@pytest.mark.parametrize("form", ["npv", "sensitivity"])
@pytest.mark.parametrize(("column", "by"), ["ya", "ay"])
def test_constant_accuracy_recovers_the_truth(column, by, form, method):
    observed = mismeasure(population(), column, 0.75, 0.9)
    values = predictive(observed, column, by) | {"sensitivity": 0.75}
    study = study_of(observed, "c").misclassification(
        column, ppv=values["ppv"], **{form: values[form]}, method=method
    )
    assert_recovers(study, population(), "cay", rtol=1e-6)


def test_the_sensitivity_may_vary_within_the_group_that_shares_a_ppv():
    observed = mismeasure(population(), "y", 0.6 + 0.3 * population().c, 0.9)
    study = study_of(observed, "c").misclassification(
        "y",
        ppv=predictive(observed, "y", "a")["ppv"],
        sensitivity=qba.By("c", {0: 0.6, 1: 0.9}),
    )
    assert_recovers(study, population(), "cay")


def test_false_cases_over_totals_accrue_at_one_rate():
    # True cases of 20 and 80, and 10 and 40, with one false case in 100 units of time.
    study = qba.from_counts(
        exposed_cases=[30, 90],
        unexposed_cases=[20, 50],
        exposed_time=[1000] * 2,
        unexposed_time=[1000] * 2,
    ).misclassification(
        "outcome",
        ppv=qba.By("exposure", {1: 100 / 120, 0: 50 / 70}),
        sensitivity=1,
    )
    assert study.table().iloc[:, :2].to_numpy().ravel() == pytest.approx([20, 10, 80, 40])


@given(four_cells, accuracy, accuracy)
def test_without_covariates_both_readings_give_the_same_draws(cells, sensitivity, specificity):
    observed = mismeasure(two_by_two(cells), "a", sensitivity, specificity)
    values = {name: np.minimum(v, 1) for name, v in predictive(observed, "a", "y").items()}
    study = study_of(observed.assign(n=(observed.n * 50).round()))
    first, second = (
        study.misclassification("a", **values, constant=constant).logistic().simulate(20, seed=1)
        for constant in ("accuracy", "predictive_values")
    )
    np.testing.assert_allclose(first.draws.total, second.draws.total, rtol=1e-6)


@pytest.mark.parametrize("ppv_by", [None, "other", "c"])
@pytest.mark.parametrize("npv_by", [None, "other", "c", "sensitivity"])
@pytest.mark.parametrize(("column", "other"), ["ya", "ay"])
def test_a_value_for_everyone_or_for_any_groups_is_an_average(column, other, ppv_by, npv_by):
    observed = mismeasure(population(), column, 0.75, 0.9).assign(everyone=1)

    def stated(name, by):
        values = predictive(observed, column, {None: "everyone", "other": other}.get(by, by))[name]
        return {name: values.iloc[0] if by is None else values}

    second = {"sensitivity": 0.75} if npv_by == "sensitivity" else stated("npv", npv_by)
    study = study_of(observed, "c").misclassification(column, **stated("ppv", ppv_by), **second)
    assert_recovers(study, population(), "cay", rtol=1e-6)


def test_the_groups_of_a_by_may_be_labelled_by_many_numbers():
    truth = population().merge(grid(site=range(30)), how="cross")
    observed = mismeasure(truth, "y", 0.75, 0.9)
    study = study_of(observed, "c").misclassification("y", **predictive(observed, "y", "site"))
    assert study.logistic().value == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sensitivity": 0.9, "specificity": 0.9, "constant": "accuracy"}, "how to read ppv"),
        ({"sensitivity": 0.9, "ppv": 0.9, "constant": "ppv"}, "'predictive_values', 'accuracy'"),
        ({"sensitivity": 0.9, "ppv": "p", "constant": "accuracy"}, "whole groups"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(qba.ParameterError, match=message):
        study_of(population().assign(p=0.9)).misclassification("y", **keywords)


def test_predictive_values_no_better_than_chance_are_refused():
    study = table(100, 100, 900, 900).misclassification("outcome", ppv=0.3, npv=0.6)
    with pytest.raises(qba.ImpossibleCorrectionError, match="no better than chance"):
        study.logistic()


def twice_mismeasured():
    """Whole counts with a risk ratio of 3, in which both exposure and outcome have errors."""
    f = grid(a=[0, 1], y=[0, 1])
    f["n"] = 1e8 * chance(f.a, 0.25) * chance(f.y, 0.05 * 3**f.a)
    frame = mismeasure(mismeasure(f, "a", 0.7, 0.9), "y", 0.75, 0.99)
    return frame.assign(n=frame.n.round())


def exposure(study):
    return study.misclassification("a", sensitivity=0.7, specificity=0.9)


@pytest.mark.parametrize("other", ["npv", "sensitivity"])
def test_predictive_values_may_go_by_a_measured_column(other):
    frame = twice_mismeasured()
    values = {k: v.rename_axis("a_measured") for k, v in predictive(frame, "y", "a").items()}
    study = exposure(study_of(frame)).misclassification(
        "y", ppv=values["ppv"], **{other: values.get(other, 0.75)}
    )
    assert study.poisson().value == pytest.approx(3)


def test_validation_data_say_whether_they_hold_a_measured_column_or_the_true_one():
    frame = twice_mismeasured()

    def corrected(by, validation):
        fitted = qba.Logit.fit(f"true_y ~ y * {by}", validation, count="n")
        return exposure(study_of(frame)).misclassification("y", probability=fitted)

    with pytest.warns(qba.QBAWarning, match="'a_measured'"):
        corrected("a", frame)
    renamed = frame.rename(columns={"a": "a_measured", "true_a": "a"})
    values = [corrected(by, renamed).poisson().value for by in ("a_measured", "a")]
    assert values == pytest.approx([3, 3])


def test_validation_data_that_another_step_took_as_measured_are_refused():
    frame = twice_mismeasured()
    validation = frame.assign(y_measured=frame.y)
    first = qba.Logit.fit("true_a ~ a * y_measured", validation, count="n")
    study = study_of(frame).misclassification("a", probability=first)
    found = validation.qba.accuracy("y", "true_y", by="a", count="n")
    with pytest.raises(qba.ParameterError, match="hold the recorded one"):
        study.misclassification("y", ppv=found.ppv, npv=found.npv)


def test_predictive_values_of_people_are_not_taken_for_those_of_person_time():
    study = qba.from_counts(
        exposed_cases=90, unexposed_cases=120, exposed_time=15_000, unexposed_time=40_000
    )
    with pytest.raises(qba.ParameterError, match=r"person-time.*specificity=.*'accuracy'"):
        study.misclassification("exposure", ppv=0.9, npv=0.95)
    stated = study.misclassification("exposure", ppv=0.9, npv=0.95, constant="accuracy")
    assert stated.poisson().value > 2
