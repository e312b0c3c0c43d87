"""Misclassification by sensitivity and specificity, in strata."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import (
    CELLS,
    accuracy,
    assert_recovers,
    four_cells,
    grid,
    methods,
    mismeasure,
    population,
    study_of,
    table,
    two_by_two,
)

FINK = (215, 1449, 668, 4296)  # Fink and Lash 2003


def by(column, yes, no):
    return qba.By(column, {1: yes, 0: no})


@pytest.mark.parametrize(
    ("cells", "column", "sensitivity", "specificity", "expected"),
    [
        (FINK, "exposure", 0.78, 0.99, [0.9614391631, 0.94906946323]),
        (
            FINK,
            "exposure",
            by("outcome", 0.78, 0.7),
            by("outcome", 0.99, 0.97),
            [0.99283707695, 0.99045533796],
        ),
        (
            (4558, 3428, 46305, 46085),
            "outcome",
            by("exposure", 0.53, 0.6),
            by("exposure", 0.99, 0.98),
            [1.8036073496, 1.9488837831],
        ),
    ],
)
def test_matches_episensr(cells, column, sensitivity, specificity, expected):
    # Figures from episensr 2.0.0.
    study = table(*cells).misclassification(
        column, sensitivity=sensitivity, specificity=specificity
    )
    assert [study.mantel_haenszel(m).value for m in ("RR", "OR")] == pytest.approx(expected)


def test_bootstrap_matches_the_delta_method_of_episensr():
    study = table(*FINK).misclassification("exposure", sensitivity=0.78, specificity=0.99)
    result = study.logistic().simulate(20_000, seed=1)
    assert [result.lower, result.upper] == pytest.approx([0.78956874, 1.14079091], rel=0.015)


@pytest.mark.parametrize(("column", "other"), [("a", "y"), ("y", "a"), ("c", "y"), ("a", "c")])
@pytest.mark.parametrize("form", ["By", "Series", "column", "Logit"])
def test_each_form_of_parameter_recovers_the_truth(column, other, form):
    truth = population()
    truth["se"] = expit(1 + truth[other])
    sensitivity = {
        "By": by(other, expit(2), expit(1)),
        "Series": truth.groupby(other).se.first(),
        "column": "se",
        "Logit": qba.Logit(1, {other: 1}),
    }[form]
    study = study_of(mismeasure(truth, column, truth.se, 0.93), "c")
    corrected = study.misclassification(column, sensitivity=sensitivity, specificity=0.93)
    assert_recovers(corrected, truth, "cay")


def test_conditions_on_the_groups_of_a_by_that_is_no_covariate():
    truth = population()
    observed = mismeasure(truth, "a", np.where(truth.c == 1, 0.7, 0.95), 0.9)
    study = study_of(observed).misclassification(
        "a", sensitivity=by("c", 0.7, 0.95), specificity=0.9
    )
    assert_recovers(study, truth, "cay")


def test_conditions_on_the_groups_of_a_later_step():
    truth = population()
    selected = truth.assign(n=truth.n * np.where(truth.c == 1, 0.2, 0.9))
    study = (
        study_of(mismeasure(selected, "a", 0.8, 0.9))
        .misclassification("a", sensitivity=0.8, specificity=0.9)
        .selection(probability=by("c", 0.2, 0.9))
    )
    assert_recovers(study, truth, "cay")


def test_uses_weights_but_does_not_condition_on_them():
    # Those measured exposed were sampled at a quarter: given the weight, nobody is misclassified.
    truth = population()
    observed = mismeasure(truth, "a", 0.8, 0.9)
    observed["w"] = np.where(observed.a == 1, 4, 1)
    study = study_of(observed.assign(n=observed.n / observed.w), "c", weight="w")
    assert_recovers(study.misclassification("a", sensitivity=0.8, specificity=0.9), truth, "cay")


@pytest.mark.parametrize(
    ("positive", "sensitivity", "specificity"), [("smoker", 0.7, 0.95), ("never", 0.95, 0.7)]
)
def test_positive_names_the_label_of_a_covariate(positive, sensitivity, specificity):
    def labelled(frame):
        return frame.assign(c=frame.c.map({1: "smoker", 0: "never"}))

    truth = population()
    study = study_of(labelled(mismeasure(truth, "c", 0.7, 0.95)), "c").misclassification(
        "c", sensitivity=sensitivity, specificity=specificity, positive=positive
    )
    assert_recovers(study, labelled(truth), "cay")


def test_sensitivity_is_about_the_exposed_label():
    def reversed_(frame):
        return frame.assign(a=1 - frame.a)

    truth = population()
    study = study_of(reversed_(mismeasure(truth, "a", 0.7, 0.95)), "c", exposed=0)
    corrected = study.misclassification("a", sensitivity=0.7, specificity=0.95)
    assert_recovers(corrected, reversed_(truth), "cay")


def test_outcome_error_beside_an_exposure_of_three_levels():
    truth = grid(a=[0, 1, 2], y=[0, 1]).assign(n=[9000, 1000, 4000, 1000, 2000, 1500])
    observed = mismeasure(truth, "y", 0.7 + 0.1 * truth.a, 0.95)
    study = study_of(observed, exposed=2, reference=1).misclassification(
        "y", sensitivity=qba.By("a", {0: 0.7, 1: 0.8, 2: 0.9}), specificity=0.95
    )
    assert_recovers(study, truth, "ay")
    assert study.logistic().value == pytest.approx(3)


def test_exposure_error_beside_a_continuous_outcome():
    generator = np.random.default_rng(1)
    a = generator.integers(0, 2, 20_000)
    seen = generator.random(len(a)) < np.where(a == 1, 0.8, 0.1)
    frame = pd.DataFrame({"a": seen, "y": a + generator.normal(size=len(a))})
    study = frame.qba.study("a", "y").misclassification("a", sensitivity=0.8, specificity=0.9)
    assert methods(study) == ["model"]
    assert study.linear().value == pytest.approx(1, abs=0.05)


def test_an_empty_cell_stays_empty_with_perfect_specificity():
    study = table(0, 30, 80, 920).misclassification("exposure", sensitivity=0.8, specificity=1)
    assert study.table()[CELLS].iloc[0].tolist() == pytest.approx([0, 30, 100, 900])


def test_an_unlucky_resample_stays_in_the_tail():
    # 53 measured exposed against 50 false positives: about a third of resamples overshoot.
    study = table(53, 447, 300, 700).misclassification("exposure", sensitivity=0.9, specificity=0.9)
    with pytest.warns(qba.QBAWarning, match="unbounded"):
        result = study.mantel_haenszel().simulate(1000, seed=1)
    assert result.discarded == 0
    assert 0.25 < (result.draws.total == 0).mean() < 0.45


@given(four_cells, accuracy, accuracy, accuracy, accuracy)
def test_undoes_any_differential_error(cells, se1, se0, sp1, sp0):
    truth = two_by_two(cells)
    observed = mismeasure(truth, "a", np.where(truth.y, se1, se0), np.where(truth.y, sp1, sp0))
    study = study_of(observed).misclassification(
        "a", sensitivity=by("y", se1, se0), specificity=by("y", sp1, sp0)
    )
    assert_recovers(study, truth, "ay")


@given(accuracy, accuracy)
def test_independent_errors_in_three_columns_are_undone(sensitivity, specificity):
    observed = truth = population()
    for column in "cay":
        observed = mismeasure(observed, column, sensitivity, specificity)
    study = study_of(observed, "c")
    for column in "cay":
        study = study.misclassification(
            column, sensitivity=sensitivity, specificity=specificity, method="strata"
        )
    assert_recovers(study, truth, "cay")
