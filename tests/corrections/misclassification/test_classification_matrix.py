"""Misclassification of several levels, and of several columns together."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.corrections.known_truth import (
    CELLS,
    accuracy,
    assert_recovers,
    confuse,
    grid,
    mismeasure,
    population,
    study_of,
    table,
)

LEVELS = ["never", "former", "current"]
COUNTS = pd.DataFrame([[90, 8, 2], [30, 160, 10], [2, 8, 40]], LEVELS, LEVELS)
MATRIX = COUNTS.div(COUNTS.sum(axis=1), axis=0)
TRUTH = grid(a=LEVELS, y=[0, 1]).assign(n=[9000.0, 1000, 4000, 800, 3000, 1000])


def smoking(frame):
    return study_of(frame, exposed="current", reference="never")


@pytest.mark.parametrize("method", ["strata", "model"])
@pytest.mark.parametrize(
    "arguments",
    [
        {"matrix": MATRIX},
        {"matrix": MATRIX.iloc[[2, 0, 1], [1, 2, 0]]},
        {"matrix": COUNTS, "counts": True},
    ],
    ids=["probabilities", "shuffled", "counts"],
)
def test_three_levels_are_recovered(arguments, method):
    truth = TRUTH.assign(n=TRUTH.n * 1e5)
    study = smoking(confuse(truth, "a", MATRIX)).misclassification("a", **arguments, method=method)
    assert_recovers(study, truth, "ay", rtol=1e-6)
    assert study.logistic().value == pytest.approx(3)


def test_a_matrix_for_each_group():
    other = pd.DataFrame([[0.8, 0.1, 0.1], [0, 1, 0], [0.3, 0, 0.7]], LEVELS, LEVELS)
    observed = pd.concat(
        [confuse(TRUTH[TRUTH.y == 1], "a", other), confuse(TRUTH[TRUTH.y == 0], "a", MATRIX)]
    )
    study = smoking(observed).misclassification("a", matrix=qba.By("y", {1: other, 0: MATRIX}))
    assert_recovers(study, TRUTH, "ay")


def test_counts_are_drawn_as_dirichlet_rows():
    observed = confuse(TRUTH, "a", MATRIX)
    study = smoking(observed).misclassification("a", matrix=COUNTS * 2, counts=True)
    result = study.mantel_haenszel().simulate(4000, seed=1, random_error=False)

    generator = np.random.default_rng(2)
    matrices = np.stack([generator.dirichlet(row, 40_000) for row in 2 * COUNTS.to_numpy()], 1)
    seen = observed.groupby(["y", "a"]).n.sum().unstack()[LEVELS].to_numpy()
    true = seen @ np.linalg.inv(matrices)
    ratios = true[:, 1, 2] * true[:, 0, 0] / (true[:, 1, 0] * true[:, 0, 2])
    expected = np.quantile(ratios, [0.025, 0.5, 0.975])
    assert expected[2] / expected[0] > 1.1
    assert [result.lower, result.value, result.upper] == pytest.approx(expected, rel=0.01)


def test_one_table_of_counts_in_two_groups_is_one_unknown():
    study = smoking(confuse(TRUTH, "a", MATRIX))

    def draws(matrix):
        estimate = study.misclassification("a", matrix=matrix, counts=True).mantel_haenszel()
        return estimate.simulate(200, seed=1, random_error=False).draws.total

    counts = COUNTS * 10
    np.testing.assert_allclose(draws(qba.By("y", {1: counts, 0: counts})), draws(counts))
    assert draws(qba.By("y", {1: counts, 0: counts.copy()})).std() > 1.3 * draws(counts).std()


def test_a_binary_matrix_matches_episensr():
    matrix = pd.DataFrame([[0.78, 0.22], [0.01, 0.99]], [1, 0], [1, 0])
    study = table(215, 1449, 668, 4296).misclassification("exposure", matrix=matrix)
    expected = [257.6103896104, 1406.3896103896, 803.0649350649, 4160.9350649351]  # episensr 2.0.0
    assert study.table()[CELLS].iloc[0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["strata", "model"])
@pytest.mark.parametrize("columns", [["a", "y"], ["y", "a"]])
def test_errors_that_depend_on_each_others_true_value(columns, method):
    truth = population()
    observed = mismeasure(truth, "a", 0.7 + 0.2 * truth.y, 0.9)
    observed = mismeasure(observed, "y", 0.8 + 0.1 * observed.true_a, 0.95)
    study = study_of(observed, "c").misclassification(
        columns,
        sensitivity={"a": qba.By("y", {1: 0.9, 0: 0.7}), "y": qba.By("a", {1: 0.9, 0: 0.8})},
        specificity={"a": 0.9, "y": 0.95},
        method=method,
    )
    assert_recovers(study, truth, "cay", rtol=1e-6)


def test_positive_by_column_in_a_joint_correction():
    truth = population()
    observed = mismeasure(mismeasure(truth, "a", 0.8, 0.9), "c", 0.7, 0.95)
    study = study_of(observed, "c").misclassification(
        ["a", "c"],
        sensitivity={"a": 0.8, "c": 0.95},
        specificity={"a": 0.9, "c": 0.7},
        positive={"c": 0},
    )
    assert_recovers(study, truth, "cay")


@pytest.mark.parametrize("columns", [["a", "y"], ["y", "a"]])
def test_dependent_errors_by_a_matrix_over_combinations(columns):
    # One in ten says yes to everything, and one in twenty denies the exposure.
    states = pd.MultiIndex.from_product([[0, 1], [0, 1]], names=["a", "y"])
    rows = [[0.9, 0, 0, 0.1], [0, 0.9, 0, 0.1], [0.05, 0, 0.85, 0.1], [0, 0.05, 0, 0.95]]
    truth = grid(a=[0, 1], y=[0, 1]).assign(n=[5000.0, 500, 2000, 600])
    observed = truth.assign(n=truth.n.to_numpy() @ np.array(rows))
    study = study_of(observed).misclassification(columns, matrix=pd.DataFrame(rows, states, states))
    assert_recovers(study, truth, "ay")


@given(st.lists(st.floats(0, 0.2), min_size=9, max_size=9))
def test_undoes_any_matrix_of_a_covariate(errors):
    values = np.reshape(errors, (3, 3)) + np.eye(3)
    matrix = pd.DataFrame(values / values.sum(axis=1, keepdims=True), LEVELS, LEVELS)
    truth = grid(c=LEVELS, a=[0, 1], y=[0, 1]).assign(n=np.arange(12, 0, -1) ** 2 * 1e4)
    study = study_of(confuse(truth, "c", matrix), "c").misclassification("c", matrix=matrix)
    assert_recovers(study, truth, "cay")


@given(accuracy, accuracy, accuracy, accuracy)
def test_joint_independent_errors_are_undone(se_a, sp_a, se_y, sp_y):
    truth = population()
    observed = mismeasure(mismeasure(truth, "a", se_a, sp_a), "y", se_y, sp_y)
    study = study_of(observed, "c").misclassification(
        ["a", "y"],
        sensitivity={"a": se_a, "y": se_y},
        specificity={"a": sp_a, "y": sp_y},
        method="strata",
    )
    assert_recovers(study, truth, "cay")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": MATRIX.T}, "Transpose"),
        ({"matrix": COUNTS}, "counts=True"),
        ({"matrix": MATRIX, "counts": True}, "Leave out counts=True"),
        ({"matrix": MATRIX.to_numpy()}, "must be a DataFrame"),
        ({"matrix": MATRIX.iloc[:2]}, "rows of matrix= must be the levels"),
        ({"matrix": MATRIX.rename(columns={"never": "no"})}, "columns of matrix= must be"),
        ({"matrix": -MATRIX}, "0 or more"),
        ({"matrix": MATRIX.assign(never="most")}, "must hold numbers"),
        ({"matrix": qba.By("a", dict.fromkeys(LEVELS, MATRIX))}, "cannot vary by 'a'"),
    ],
)
def test_refuses_a_malformed_matrix(arguments, message):
    with pytest.raises(qba.ParameterError, match=message):
        smoking(TRUTH).misclassification("a", **arguments)


def test_refuses_a_matrix_that_cannot_be_inverted():
    study = smoking(TRUTH).misclassification("a", matrix=MATRIX * 0 + 1 / 3)
    with pytest.raises(qba.ImpossibleCorrectionError, match="cannot tell the true levels apart"):
        study.table()
