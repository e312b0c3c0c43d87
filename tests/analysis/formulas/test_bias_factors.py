"""qba.factors."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from pandas_qba import factors

shares, ratios = st.floats(0.01, 0.99), st.floats(1, 30)


def odds(p):
    return p / (1 - p)


def bias(ratio, exposed, unexposed):
    return (1 - exposed + exposed * ratio) / (1 - unexposed + unexposed * ratio)


def test_matches_episensr():
    """episensr 2.0.0."""
    assert factors.external_confounder(
        outcome_risk_ratio=2.5, exposure_odds_ratio=1.8, prevalence=0.1, exposure_prevalence=0.4
    ) == pytest.approx(1.0729135099)
    assert factors.confounding_limit(
        prevalence_unexposed=0.2, outcome_risk_ratio=3, exposure_odds_ratio=1.65
    ) == pytest.approx(1.4601769912)
    assert factors.m_bias(
        a_exposure_odds_ratio=2,
        a_collider_odds_ratio=5.4,
        b_collider_odds_ratio=2.5,
        b_outcome_odds_ratio=1.5,
    ) == pytest.approx(1.0062362465)


@given(st.floats(0.05, 20), shares, shares, shares)
def test_external_confounder_recovers_the_bias_from_the_margins(ratio, p1, p0, exposed):
    assert factors.external_confounder(
        outcome_risk_ratio=ratio,
        exposure_odds_ratio=odds(p1) / odds(p0),
        prevalence=exposed * p1 + (1 - exposed) * p0,
        exposure_prevalence=exposed,
    ) == pytest.approx(bias(ratio, p1, p0))


@given(ratios, shares, shares)
def test_no_confounder_exceeds_the_bounds(ratio, first, second):
    p0, p1 = sorted([first, second])
    bound = factors.confounding_bound(exposure_risk_ratio=p1 / p0, outcome_risk_ratio=ratio)
    limit = factors.confounding_limit(
        prevalence_unexposed=p0, outcome_risk_ratio=ratio, exposure_odds_ratio=odds(p1) / odds(p0)
    )
    assert bias(ratio, p1, p0) <= min(bound, limit) + 1e-12
    assert bound == pytest.approx(bias(ratio, 1, p0 / p1))


def test_the_limit_uses_what_is_given():
    assert factors.confounding_limit(prevalence_unexposed=0.25) == 4
    assert factors.confounding_limit(outcome_risk_ratio=3, exposure_odds_ratio=2) == 2
    assert factors.confounding_limit(prevalence_unexposed=0, outcome_risk_ratio=3) == 3


def test_the_selection_bound_pairs_ratios_within_exposure_groups():
    assert factors.selection_bound(
        outcome_risk_ratio_exposed=2,
        selection_risk_ratio_exposed=3,
        outcome_risk_ratio_unexposed=4,
        selection_risk_ratio_unexposed=5,
    ) == pytest.approx(6 / 4 * 20 / 8)


def test_arrays_broadcast_and_series_keep_their_index():
    grid = factors.confounding_bound(exposure_risk_ratio=[[1], [3]], outcome_risk_ratio=[2, 3])
    assert grid == pytest.approx(np.array([[1, 1], [1.5, 1.8]]))
    series = pd.Series({"mild": 2, "strong": 3})
    found = factors.confounding_bound(exposure_risk_ratio=3, outcome_risk_ratio=series)
    assert found.to_dict() == pytest.approx({"mild": 1.5, "strong": 1.8})
    with pytest.raises(qba.ParameterError, match="Align"):
        factors.confounding_bound(exposure_risk_ratio=series[::-1], outcome_risk_ratio=series)


def test_a_distribution_gives_an_uncertain_factor():
    ratio = qba.Uniform(2, 4, name="x")
    factor = factors.confounding_bound(exposure_risk_ratio=ratio, outcome_risk_ratio=ratio)
    draws = qba.Estimate(3, measure="RR").bound(factor).simulate(20, random_error=False).draws
    assert draws["total"].tolist() == pytest.approx(
        (3 * (2 * draws["x"] - 1) / draws["x"] ** 2).tolist()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "at least one"),
        ({"outcome_risk_ratio": 0.5}, "give its inverse"),
        ({"outcome_risk_ratio": True}, "must be a number"),
        ({"outcome_risk_ratio": [2, 0.5]}, "1 or more, but is 0.5"),
        ({"outcome_risk_ratio": qba.Uniform(0.5, 2)}, "1 or more"),
        ({"prevalence_unexposed": 20}, "For 20%, write 0.2"),
        ({"outcome_risk_ratio": [2, 3], "exposure_odds_ratio": [2, 3, 4]}, "matching shapes"),
    ],
)
def test_nonsense(arguments, message):
    with pytest.raises(qba.ParameterError, match=message):
        factors.confounding_limit(**arguments)


def test_no_association_gives_a_bound_of_exactly_one():
    others = np.linspace(1, 9, 999)
    assert set(factors.confounding_bound(exposure_risk_ratio=1, outcome_risk_ratio=others)) == {1}
    factor = factors.confounding_bound(exposure_risk_ratio=qba.Uniform(1, 2), outcome_risk_ratio=1)
    assert qba.Estimate(2, measure="RR").bound(factor).value == 2


def test_the_published_bounds_for_several_biases():
    """The EValue vignette on Smith, Mathur and VanderWeele (2021)."""
    selection = factors.selection_bound(
        outcome_risk_ratio_exposed=3,
        selection_risk_ratio_exposed=2,
        outcome_risk_ratio_unexposed=1,
        selection_risk_ratio_unexposed=1,
    )
    confounding = factors.confounding_bound(
        exposure_risk_ratio=[2.3, 2], outcome_risk_ratio=[2.5, 1.22]
    )
    assert confounding * [selection, 1.59] == pytest.approx([2.269737, 1.747568])


def test_a_series_that_is_broadcast_loses_its_index():
    found = factors.confounding_bound(exposure_risk_ratio=pd.Series([3]), outcome_risk_ratio=[2, 3])
    assert found.tolist() == pytest.approx([1.5, 1.8])
