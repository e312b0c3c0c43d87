"""qba.Estimate from a published figure."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba


def figures(result):
    return [result.value, result.lower, result.upper]


def test_a_standard_error_gives_limits_on_the_measures_scale():
    ratio = qba.Estimate(2, se=0.1, measure="hr", level=0.9)
    assert ratio.measure == "HR"
    assert figures(ratio) == pytest.approx(2 * np.exp([0, -0.16448536, 0.16448536]))
    assert figures(qba.Estimate(-3, se=1, measure="MD")) == pytest.approx(
        [-3, -4.959964, -1.040036]
    )


@pytest.mark.parametrize(("measure", "given"), [("OR", (2, 1, 4)), ("RD", (0.1, -0.1, 0.3))])
def test_simulation_reproduces_the_limits(measure, given):
    estimate = qba.Estimate(*given, measure=measure, level=0.8)
    result = estimate.simulate(100_000, seed=1, level=0.8)
    assert figures(result) == pytest.approx(given, rel=0.01, abs=0.003)
    wider = estimate.simulate(100_000, seed=1).summary()
    assert wider.loc["observed"].tolist() == pytest.approx(
        wider.loc["total error"].tolist(), rel=0.02
    )


def test_simulation_needs_limits_or_no_random_error():
    estimate = qba.Estimate(2, np.nan, np.nan, measure="RR")
    with pytest.raises(qba.ParameterError, match="random_error=False"):
        estimate.simulate()
    assert figures(estimate.simulate(5, random_error=False)) == [2, 2, 2]


def test_lopsided_limits_are_warned_about():
    with pytest.warns(qba.QBAWarning, match="lopsided"):
        qba.Estimate(2, 1.8, 9, measure="RR").simulate(5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((2, 3, 1), {}, "Swap the limits"),
        ((1, 2, 3), {}, "outside its limits"),
        ((0,), {}, "above 0"),
        ((0.4, -0.1, 0.9), {}, "lower must be above 0"),
        ((2, 3), {}, "outside its limits: lower=3"),
        ((2, None, 1), {}, "outside its limits: upper=1"),
        ((2, 1), {"se": 0.3}, "or se"),
        ((0.1, 0, 0.9), {}, "Give only the other one"),
        ((2, 1, np.inf), {}, "Give only the other one"),
        ((2, (1, 4)), {}, "one at a time"),
        ((pd.Series([2]),), {}, "one at a time"),
        ((0.1,), {"se": 3, "measure": "RD"}, "For 3%, write 0.03"),
        ((2, 1, 4), {"se": 0.3}, "or se"),
        ((2,), {"se": -1}, "se must be above 0"),
        (("2",), {}, "must be a number"),
        ((np.nan,), {}, "is nan"),
        ((2, 1, 4), {"level": 95}, "0.95 for 95%"),
        ((2,), {"measure": "SMR"}, "'SMR' is not available"),
        ((12,), {"measure": "RD"}, "For 12%, write 0.12"),
        ((0.5, -3, 4), {"measure": "RD"}, "between -1 and 1"),
        ((0.1, "0", "0.2"), {"measure": "RD"}, "must be a number"),
    ],
)
def test_nonsense(arguments, options, message):
    with pytest.raises(qba.ParameterError, match=message):
        qba.Estimate(*arguments, **{"measure": "RR"} | options)


def test_figures_straight_from_a_table():
    assert figures(qba.Estimate(np.array(2.0), np.int64(1), np.float32(4), measure="RR")) == [
        2,
        1,
        4,
    ]
    assert np.isnan(figures(qba.Estimate(2, pd.NA, pd.NA, se=pd.NA, measure="RR"))[1:]).all()


def test_one_limit_serves_formulas_and_its_evalue():
    estimate = qba.Estimate(0.25, upper=0.4, measure="RR").bound(1.25)
    assert figures(estimate) == pytest.approx([0.3125, np.nan, 0.5], nan_ok=True)
    assert "Only the upper limit is known: 0.50" in repr(estimate)
    assert estimate.evalue().limit == pytest.approx(2 + np.sqrt(2))
    far = estimate.evalue(true=0.1)
    assert np.isnan(far.limit)
    assert "Give lower=" in " ".join(repr(far).split())
    with pytest.raises(qba.ParameterError, match="Give lower and upper"):
        estimate.simulate()
    with pytest.raises(qba.ParameterError, match="only one limit"):
        qba.Estimate(2, measure="RR").negative_control(estimate)
