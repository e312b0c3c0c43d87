"""Shared and derived unknowns, Draws, ranges, and the names in .draws."""

import numpy as np
import pytest
from scipy import stats

import pandas_qba as qba

RR = qba.Estimate(2, measure="RR")
STUDY = qba.from_counts(
    exposed_cases=200, unexposed_cases=100, exposed_noncases=800, unexposed_noncases=900
)


def draws(estimate, size=200):
    return estimate.simulate(size, seed=1, random_error=False).draws


def names(estimate):
    return draws(estimate, 2).columns[:-3].tolist()


@pytest.mark.parametrize(
    "expression",
    [
        lambda x, y: (x + 1) * (2 + y) - (3 - x) / (y - 9),
        lambda x, y: 4 / x + -y * 2 + 0.5 * x / 3,
        lambda x, y: x**2 + np.e**x - y**x,
        lambda x, y: np.float64(2) * x - np.int64(1) / y,
    ],
)
def test_arithmetic(expression):
    derived = expression(qba.Uniform(1, 2, name="x"), qba.Uniform(3, 5, name="y"))
    estimate = qba.Estimate(0, measure="MD").negative_control(derived)
    table = draws(estimate)
    assert estimate.value == pytest.approx(-expression(1.5, 4))
    assert table["negative_control"].tolist() == pytest.approx(
        expression(table.x, table.y).tolist()
    )
    assert table["total"].equals(-table["negative_control"])


def test_equal_distributions_are_different_unknowns(drawn):
    shared = qba.Normal(0, 1)
    assert not drawn(shared - shared).any()
    assert drawn(shared - qba.Normal(0, 1)).std() == pytest.approx(np.sqrt(2), rel=0.02)


def test_an_unknown_is_shared_between_records_and_formulas():
    chance = qba.Uniform(0.3, 0.9)
    rest = {"unexposed_cases": 1, "exposed_noncases": 1, "unexposed_noncases": 1}
    estimate = STUDY.selection(exposed_cases=chance, **rest).logistic().bias_factor(1 / chance)
    assert draws(estimate)["total"].tolist() == pytest.approx([2.25] * 200)


def test_arithmetic_on_groups_is_refused():
    with pytest.raises(qba.ParameterError, match="do it inside By"):
        qba.Uniform(0, 1) * qba.By("a", {0: 1, 1: 1})


def test_draws_keep_their_order_and_their_pairs():
    values = np.arange(1.0, 51)
    estimate = RR.bias_factor(qba.Draws(values, name="x"), qba.Draws(1 / values))
    assert draws(estimate, 50)["x"].tolist() == values.tolist()
    resampled = draws(estimate, 2000)
    assert set(resampled["x"]) == set(values)
    assert resampled["total"].tolist() == pytest.approx([2] * 2000)


def test_draws_are_copied_and_centred_on_their_median():
    values = np.array([1.0, 2, 30])
    parameter = qba.Draws(values)
    values[:] = 1
    assert RR.bias_factor(parameter).value == 1


def test_draws_need_one_length():
    with pytest.raises(qba.ParameterError, match=r"lengths \[2, 3\]"):
        RR.bias_factor(qba.Draws([1, 2])).bias_factor(qba.Draws([1, 2, 3]))


@pytest.mark.parametrize("values", [[], [[1, 2], [3, 4]], [1, np.nan], ["a"], 0.8])
def test_draws_need_flat_finite_numbers(values):
    with pytest.raises(qba.ParameterError, match="Draws needs"):
        qba.Draws(values)


@pytest.mark.parametrize(
    "parameter",
    [
        qba.Normal(0.9, 0.1),
        qba.Uniform(70, 90),
        stats.norm(0.9, 0.1),
        qba.Beta(9, 1) + 0.05,
        qba.Draws([0.8, 1.2]),
        qba.By("exposure", {0: 1, 1: qba.Normal(0.9, 0.1)}),
    ],
)
def test_a_distribution_out_of_range_is_caught_when_the_step_is_written(parameter):
    with pytest.raises(qba.ParameterError, match=r"sensitivity.*Beta or LogitNormal.*high=1"):
        STUDY.misclassification("outcome", sensitivity=parameter, specificity=1)


def test_a_negligible_tail_is_discarded_and_counted():
    study = STUDY.misclassification("outcome", sensitivity=qba.Normal(0.9, 0.04), specificity=1)
    with pytest.warns(qba.QBAWarning, match="sensitivity is not"):
        result = study.mantel_haenszel().simulate(10_000, seed=1)
    table = result.draws
    assert table["discarded"].notna().tolist() == (table["sensitivity"] > 1).tolist()
    assert table["total"].isna().sum() == result.discarded == pytest.approx(62, abs=25)


@pytest.mark.parametrize("value", [True, [0.8, 0.9], {1: 0.8}, None, 1j])
def test_other_objects_are_not_parameters(value):
    with pytest.raises(qba.ParameterError, match="must be a number, a distribution"):
        qba.By("x", {1: value})
    with pytest.raises(qba.ParameterError, match="must be a number or a distribution"):
        RR.attenuation(value)


def test_names_say_where_a_parameter_stands():
    study = STUDY.misclassification(
        "outcome",
        sensitivity=qba.By("exposure", {1: qba.Beta(90, 10), 0: qba.Beta(90, 10, name="mine")}),
        specificity=0.99,
    ).selection(probability=qba.Logit(0, {"outcome": qba.Normal(0, 1)}))
    estimate = study.mantel_haenszel().bias_factor(qba.Uniform(1, 2) * 2)
    assert set(names(estimate)) == {
        "mine",
        "sensitivity[exposure=1]",
        "probability[outcome]",
        "bias_factor",
        "bias_factor, input 1",
    }


def test_repeated_arguments_are_told_apart_by_their_step():
    estimate = RR.bias_factor(qba.Uniform(1, 2)).bias_factor(qba.Uniform(3, 4))
    assert names(estimate) == ["bias factor: bias_factor", "bias factor (2): bias_factor"]


@pytest.mark.parametrize("second", ["x", "total"])
def test_a_name_is_taken_once(second):
    with pytest.raises(qba.ParameterError, match=f"'{second}' is taken"):
        RR.bias_factor(qba.Uniform(1, 2, name="x"), qba.Uniform(1, 2, name=second))


def test_masked_draws_are_missing():
    with pytest.raises(qba.ParameterError, match="remove missing draws"):
        qba.Draws(np.ma.masked_equal([1, 2, 99], 99))


def test_draws_from_the_same_seed_are_independent_of_the_random_error():
    estimate, variance = qba.Estimate(1, se=0.1, measure="MD"), 0.01
    result = estimate.simulate(4000, seed=1)
    # Each round's Draws come from a simulation that had Draws itself.
    for _ in range(2):
        control = qba.Draws(result.draws["total"])
        result, variance = (
            estimate.negative_control(control).simulate(4000, seed=1),
            variance + 0.01,
        )
        assert result.draws["total"].var() == pytest.approx(variance, rel=0.08)


def test_draws_from_the_same_seed_are_independent_of_the_parameters():
    earlier = draws(RR.bias_factor(qba.Uniform(1, 2, name="x")), 4000)["x"]
    found = draws(RR.bias_factor(qba.Uniform(1, 2, name="x"), qba.Draws(earlier)), 4000)
    assert abs(found["x"].corr(earlier)) < 0.05


def test_draws_from_the_same_seed_are_independent_of_the_resamples():
    estimate = STUDY.mantel_haenszel("RD")
    control = qba.Draws(estimate.simulate(4000, seed=1).draws["total"])
    total = estimate.negative_control(control).simulate(4000, seed=1).draws["total"]
    assert total.var() == pytest.approx(2 * (0.2 * 0.8 + 0.1 * 0.9) / 1000, rel=0.08)


def test_a_seed_pairs_runs_whose_draws_are_rescaled():
    values, estimate = np.linspace(1, 2, 50), qba.Estimate(2, 1.5, 2.67, measure="RR")
    once, twice = (estimate.bias_factor(qba.Draws(k * values)).simulate(50, seed=1) for k in (1, 2))
    assert (once.draws["total"] / twice.draws["total"]).tolist() == pytest.approx([2] * 50)
    assert once.seed == 1
