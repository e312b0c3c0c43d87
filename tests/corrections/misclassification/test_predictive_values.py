"""Misclassification stated from the measured side."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import pandas_qba as qba
from tests.corrections.known_truth import (
    CELLS,
    accuracy,
    assert_recovers,
    four_cells,
    methods,
    mismeasure,
    population,
    study_of,
    table,
    two_by_two,
)


def truly_positive(observed, column, measured, by):
    """Return P(truly positive | measured value, groups), by counting."""
    rows = observed[observed[column] == measured]
    positives = rows.assign(n=rows.n * rows[f"true_{column}"])
    return positives.groupby(by).n.sum() / rows.groupby(by).n.sum()


def test_ppv_and_npv_match_episensr():
    # Figures from episensr 2.0.0.
    study = table(599, 4978, 31175, 391851).misclassification(
        "exposure",
        ppv=qba.By("outcome", {1: 0.65, 0: 0.74}),
        npv=qba.By("outcome", {1: 1, 0: 0.98}),
    )
    found = [study.mantel_haenszel(measure).value for measure in ("RR", "OR")]
    assert found == pytest.approx([0.95281556127, 0.9522211475])


def test_true_cases_are_observed_times_ppv_over_sensitivity():
    study = table(150, 100, 9850, 9900).misclassification(
        "outcome", ppv=qba.By("exposure", {1: 0.9, 0: 0.75}), sensitivity=0.8
    )
    assert study.table()[CELLS].iloc[0].tolist() == pytest.approx([168.75, 93.75, 9831.25, 9906.25])


@pytest.mark.parametrize("column", "cay")
@pytest.mark.parametrize("form", ["npv", "sensitivity", "probability"])
def test_recovers_the_truth(column, form):
    truth, others = population(), [name for name in "cay" if name != column]
    observed = mismeasure(truth, column, 0.75, 0.9)
    ppv, missed = (truly_positive(observed, column, seen, others) for seen in (1, 0))
    arguments = {
        "npv": {"ppv": ppv, "npv": 1 - missed},
        "sensitivity": {"ppv": ppv, "sensitivity": 0.75},
        "probability": {"probability": pd.concat({1: ppv, 0: missed}, names=[column])},
    }[form]
    assert_recovers(study_of(observed, "c").misclassification(column, **arguments), truth, "cay")


def test_positive_turns_predictive_values_around():
    study = study_of(population(), "c")
    high, low = qba.By("y", {1: 0.95, 0: 0.9}), qba.By("y", {1: 0.6, 0: 0.7})
    usual = study.misclassification("c", ppv=high, npv=low)
    turned = study.misclassification("c", ppv=low, npv=high, positive=0)
    pd.testing.assert_frame_equal(usual.table(), turned.table())


@pytest.mark.parametrize("method", ["strata", "model"])
@pytest.mark.parametrize("placeholder", [0, 0.3, 1])
def test_the_ppv_of_a_measured_negative_does_not_change_the_number_missed(method, placeholder):
    frame = pd.DataFrame(
        {
            "a": [1, 1, 1, 0, 0],
            "y": [1, 1, 0, 1, 0],
            "ppv": [0.9, 0.5, placeholder, 0.8, placeholder],
            "n": [100, 60, 840, 50, 950],
        }
    )
    study = study_of(frame).misclassification("y", ppv="ppv", sensitivity=0.8, method=method)
    assert study.table()[CELLS].iloc[0].tolist() == pytest.approx([150, 50, 850, 950])


def test_a_saturated_model_of_the_measured_value_recovers_the_truth():
    truth = population()
    observed = mismeasure(truth, "y", 0.75, 0.9)
    study = study_of(observed, "c").misclassification(
        "y", ppv=truly_positive(observed, "y", 1, ["a", "c"]), sensitivity=0.75, method="model"
    )
    assert methods(study) == ["model"]
    assert_recovers(study, truth, "cay", rtol=1e-6)


def test_one_ppv_may_go_by_a_measured_column_whose_own_goes_by_the_truth():
    truth = population()
    observed = mismeasure(mismeasure(truth, "a", 0.8, 0.9), "y", 0.7, 0.95)
    first = truly_positive(observed.assign(a_measured=observed.a), "y", 1, "a_measured")
    second = truly_positive(observed.assign(y=observed.true_y), "a", 1, "y")
    study = (
        study_of(observed)
        .misclassification("y", ppv=first, sensitivity=0.7)
        .misclassification("a", ppv=second, sensitivity=0.8)
    )
    assert_recovers(study, truth, "ay")


@pytest.mark.parametrize(
    "arguments",
    [{"ppv": 0.9, "npv": 0.95}, {"ppv": 0.9, "sensitivity": 0.8}, {"ppv": 1, "npv": 0.9}],
)
def test_warns_that_equal_predictive_values_are_not_nondifferential(arguments):
    with pytest.warns(qba.QBAWarning, match=r"not non-differential.*By\('exposure'"):
        table(150, 100, 850, 900).misclassification(
            "outcome", **arguments, constant="predictive_values"
        )


def test_a_perfect_ppv_with_one_sensitivity_is_nondifferential():
    study = table(150, 100, 850, 900).misclassification("outcome", ppv=1, sensitivity=0.5)
    assert study.mantel_haenszel("RR").value == pytest.approx(1.5)


@given(four_cells, accuracy, accuracy)
def test_agrees_with_sensitivity_and_specificity(cells, sensitivity, specificity):
    truth = two_by_two(cells)
    observed = mismeasure(truth, "a", sensitivity, specificity)
    ppv = np.minimum(truly_positive(observed, "a", 1, "y"), 1)
    study = study_of(observed).misclassification("a", ppv=ppv, sensitivity=sensitivity)
    assert_recovers(study, truth, "ay")
