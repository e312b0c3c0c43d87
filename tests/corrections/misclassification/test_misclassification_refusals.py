"""Steps of misclassification that have no valid answer."""

import pytest

import pandas_qba as qba
from tests.corrections.known_truth import grid, population, study_of

ERRORS = {"sensitivity": 0.9, "specificity": 0.95}
JOINT = {"sensitivity": {"a": 0.9, "y": 0.9}, "specificity": {"a": 1, "y": 1}}


@pytest.mark.parametrize(
    ("column", "arguments", "message"),
    [
        ("a", {"sensitivity": 0.9}, "It was given sensitivity"),
        ("a", {**ERRORS, "ppv": 0.9}, "It was given sensitivity, specificity, ppv"),
        ("a", {"sensitivity": 0.2, "specificity": 0.1}, "no better than chance"),
        ("a", {"sensitivity": 90, "specificity": 0.9}, "write 0.9"),
        ("a", {**ERRORS, "counts": True}, "describes matrix="),
        ("a", {**ERRORS, "method": "magic"}, "Use one of"),
        ("a", {**ERRORS, "method": "strata", "terms": "y"}, "leave out method='strata'"),
        ("a", {**ERRORS, "terms": "a + y"}, "what this model predicts"),
        ("a", {**ERRORS, "sensitivity": qba.By("a", {1: 0.9, 0: 0.8})}, "cannot vary by 'a'"),
        ("a", {**ERRORS, "sensitivity": qba.By("y", {1: 0.9})}, "no entry for y=0"),
        ("n", ERRORS, "not the exposure, the outcome or a covariate"),
        (["a", "a"], ERRORS, "distinct"),
        (["a", "y"], ERRORS, "a dict with an entry for each"),
        (["a", "y"], {"ppv": 0.9, "npv": 0.9}, "one step for each column"),
        (["a", "y"], {**JOINT, "positive": 0}, "must be a covariate's label"),
        ("c", {**ERRORS, "positive": {"C": 0}}, "keys are among 'c'"),
    ],
)
def test_bad_arguments(column, arguments, message):
    with pytest.raises(qba.ParameterError, match=message):
        study_of(population(), "c").misclassification(column, **arguments)


def test_chance_accuracy_in_one_group():
    study = study_of(population()).misclassification(
        "a", sensitivity=qba.By("y", {1: 0.9, 0: 0.05}), specificity=0.9
    )
    with pytest.raises(qba.ImpossibleCorrectionError, match=r"add up to 0\.95"):
        study.table()


@pytest.mark.parametrize(
    ("levels", "message"), [(["F", "M"], "positive="), (["x", "y", "z"], "matrix=")]
)
def test_a_covariate_must_be_binary_with_a_known_positive(levels, message):
    study = study_of(grid(c=levels, a=[0, 1], y=[0, 1]).assign(n=50), "c")
    with pytest.raises(qba.DataError, match=message):
        study.misclassification("c", **ERRORS)


def test_continuous_columns():
    frame = grid(a=[0, 1, 2.5], y=[0, 1, 2.5]).assign(n=50)
    with pytest.raises(qba.ParameterError, match="measurement_error"):
        study_of(frame, per=1).misclassification("a", **ERRORS)
    with pytest.raises(qba.DataError, match="needs a binary outcome"):
        study_of(frame, per=1).misclassification("y", **ERRORS)
