"""Simulation.importance()."""

import numpy as np
import pytest
from scipy import stats

import pandas_qba as qba


def simulated(bias, size=20_000):
    return qba.Estimate(0, se=5, measure="MD").negative_control(bias).simulate(size, seed=1)


def test_a_sum_of_normals():
    result = simulated(qba.Normal(0, 1, name="small") - qba.Normal(0, 2, name="large"))
    table, draws = result.importance(), result.draws
    assert table.index.tolist() == ["large", "small"]
    # For normal variables with correlation r, the first-order index on ranks has a closed form.
    assert table["share"].tolist() == pytest.approx(
        6 / np.pi * np.arcsin([0.8 / 2, 0.2 / 2]), abs=0.015
    )
    for name, row in table.iterrows():
        assert row["correlation"] == pytest.approx(
            stats.spearmanr(draws[name], draws["systematic"])[0]
        )
        assert row["low"] == pytest.approx(draws.nsmallest(2000, name)["systematic"].median())
        assert row["high"] == pytest.approx(draws.nlargest(2000, name)["systematic"].median())


def test_the_share_sees_what_correlation_misses():
    curved = qba.Uniform(-1, 1, name="curved")
    table = simulated(curved * curved + 0 * qba.Normal(0, 1, name="idle")).importance()
    assert table["share"].to_dict() == pytest.approx({"curved": 1, "idle": 0}, abs=0.02)
    assert table["correlation"].abs().max() < 0.03


def test_rounding_is_not_importance():
    chance = qba.Uniform(0.5, 0.9)
    estimate = qba.Estimate(1.65, measure="OR").selection(
        exposed_cases=chance * 0.8, unexposed_cases=chance, exposed_noncases=1, unexposed_noncases=1
    )
    table = estimate.simulate(500, seed=1, random_error=False).importance()
    assert table[["share", "correlation"]].to_numpy().tolist() == [[0, 0]]


def test_discarded_draws_are_left_out():
    estimate = qba.Estimate(0.6, measure="RD").attenuation(qba.Uniform(0.5, 1))
    with pytest.warns(qba.QBAWarning, match="discarded"):
        table = estimate.simulate(seed=1, random_error=False).importance()
    assert table.loc["attenuation", "correlation"] == pytest.approx(-1)


def test_fixed_parameters_have_no_rows():
    assert simulated(1, 10).importance().empty
