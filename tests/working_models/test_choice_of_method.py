"""What method="auto" takes, and why."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.corrections.known_truth import grid, methods, mismeasure, population, study_of, table

ERRORS = {"sensitivity": 0.9, "specificity": 0.9}


def two_strata(exposed_cases):
    """Strata of 400 cases and 400 non-cases, of which only one cell can be near its limit."""
    return table([exposed_cases, 200], [400 - exposed_cases, 200], [200, 200], [200, 200])


def test_a_plain_table_takes_strata_however_small():
    assert methods(table(3, 4, 2, 9).misclassification("exposure", **ERRORS)) == ["strata"]


@pytest.mark.parametrize(("measured", "method"), [(61, "model"), (62, "strata")])
def test_a_corrected_cell_must_stand_three_standard_errors_above_zero(measured, method):
    distance = (measured - 40) / np.sqrt(measured * (400 - measured) / 400)
    assert (distance > 3) == (method == "strata")
    assert methods(two_strata(measured).misclassification("exposure", **ERRORS)) == [method]


def test_a_cell_that_is_zero_by_construction_allows_strata():
    study = two_strata(0).misclassification("exposure", sensitivity=0.9, specificity=1)
    assert methods(study) == ["strata"]


def test_weights_do_not_make_a_stratum_dense():
    frame = mismeasure(population(150), "a", 0.9, 0.9).assign(w=1000)
    assert methods(study_of(frame, "c", weight="w").misclassification("a", **ERRORS)) == ["model"]
    many = frame.assign(n=frame.n * 1000)
    assert methods(study_of(many, "c").misclassification("a", **ERRORS)) == ["strata"]


def test_a_continuous_covariate_takes_the_model_and_refuses_strata():
    study = study_of(grid(x=np.linspace(0, 1, 30), a=[0, 1], y=[0, 1]).assign(n=1e4), "x")
    assert methods(study.misclassification("a", **ERRORS)) == ["model"]
    with pytest.raises(qba.DataError, match=r"'x' is continuous.*method='model'"):
        study.misclassification("a", **ERRORS, method="strata").logistic()


def test_it_decides_at_the_central_parameters_for_all_draws():
    def draws(method):
        study = two_strata(75).misclassification(
            "exposure", sensitivity=0.9, specificity=qba.Uniform(0.8, 1), method=method
        )
        with pytest.warns(qba.QBAWarning):
            return study.mantel_haenszel().simulate(200, seed=1).draws

    pd.testing.assert_frame_equal(draws("auto"), draws("strata"))


def risks(cases):
    """Two strata of 200 a group, with `cases` among the unexposed of the first."""
    return table([100, 100], [cases, 100], [100, 100], [200 - cases, 100])


@pytest.mark.parametrize(
    ("effect", "near", "far"),
    [
        ({"risk_ratio": 3}, 125, 105),  # The risk with U reaches 1 at an average of 2/3.
        ({"risk_difference": 0.4}, 45, 70),  # The risk without U reaches 0 at 0.2.
    ],
)
def test_confounding_is_judged_by_its_corrected_cells(effect, near, far):
    prevalences = {"prevalence_exposed": 0.5, "prevalence_unexposed": 0.5}
    assert methods(risks(near).confounding(**effect, **prevalences)) == ["model"]
    assert methods(risks(far).confounding(**effect, **prevalences)) == ["strata"]


@pytest.mark.parametrize(("cases", "method"), [(125, "model"), (105, "strata")])
def test_ppv_with_sensitivity_is_judged_by_its_corrected_cells(cases, method):
    study = risks(cases).misclassification("outcome", ppv=1, sensitivity=2 / 3)
    assert methods(study) == [method]


@pytest.mark.parametrize(("ratio", "method"), [(1.9, "model"), (1.5, "strata")])
def test_loss_to_follow_up_is_judged_by_its_corrected_cells(ratio, method):
    frame = grid(c=[0, 1], a=[0, 1], y=[0, 1, np.nan]).assign(n=100)
    assert methods(study_of(frame, "c").loss_to_follow_up(risk_ratio=ratio)) == [method]
