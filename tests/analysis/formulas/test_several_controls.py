"""Empirical calibration by several negative controls."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import pandas_qba as qba
from tests.api.adjusted_people import figures, text_of

RNG = np.random.default_rng(1)
ERRORS = RNG.uniform(0.05, 0.4, 12)
EFFECTS = RNG.normal(RNG.normal(0.3, 0.25, 12), ERRORS)
MAIN = qba.Estimate(2.5, se=0.1, measure="HR")


def controls(effects=EFFECTS, errors=ERRORS, measure="HR"):
    values = effects if measure == "MD" else np.exp(effects)
    return [qba.Estimate(v, se=se, measure=measure) for v, se in zip(values, errors, strict=True)]


def test_sertraline_and_its_45_controls(shared):
    """The likelihood of Schuemie and others (2014), fitted in R."""
    table = pd.read_csv(shared / "data" / "sccs.csv").query("control == 1")
    estimate = qba.Estimate(np.exp(0.732624), se=0.0737171, measure="IRR")
    calibrated = estimate.negative_control(controls(table.log_ratio, table.se, "IRR"))
    assert calibrated.value == pytest.approx(0.942242, rel=1e-5)


def test_the_value_takes_the_likeliest_mean():
    def deviance(theta):
        return -stats.norm.logpdf(EFFECTS, theta[0], np.hypot(theta[1], ERRORS)).sum()

    mean, _ = optimize.minimize(deviance, [0, 0.3], tol=1e-10).x
    assert MAIN.negative_control(controls()).value == pytest.approx(2.5 / np.exp(mean), rel=1e-6)


@pytest.mark.parametrize("number", [5, 12])
def test_controls_without_error_give_the_prediction_interval_of_t(number):
    effects = EFFECTS[:number]
    estimate = qba.Estimate(0, measure="MD").negative_control(
        controls(effects, [1e-6] * number, "MD")
    )
    result = estimate.simulate(200_000, seed=1, random_error=False)
    reach = stats.t.ppf(0.975, number - 1) * effects.std(ddof=1) * np.sqrt(1 + 1 / number)
    assert figures(result) == pytest.approx(
        -effects.mean() + np.array([0, -reach, reach]), abs=0.015 * reach
    )


def test_it_recovers_the_bias_and_its_spread():
    rng = np.random.default_rng(2)
    errors = rng.uniform(0.05, 0.3, 2000)
    effects = rng.normal(rng.normal(0.4, 0.2, 2000), errors)
    result = MAIN.negative_control(controls(effects, errors)).simulate(40_000, seed=1)
    expected = 2.5 * np.exp(-0.4 + 1.96 * np.hypot(0.2, 0.1) * np.array([0, -1, 1]))
    assert figures(result) == pytest.approx(expected, rel=0.03)


@given(shift=st.floats(-2, 2))
def test_a_bias_that_all_share_cancels(shift):
    moved = qba.Estimate(2.5 * np.exp(shift), se=0.1, measure="HR").negative_control(
        controls(EFFECTS + shift)[::-1]
    )
    expected = MAIN.negative_control(controls()).simulate(200, seed=1)
    assert figures(moved.simulate(200, seed=1)) == pytest.approx(figures(expected), rel=1e-5)


def test_controls_that_agree_still_leave_the_error_of_their_mean():
    calibrated = MAIN.negative_control(controls([0.2] * 8, [0.3] * 8))
    assert calibrated.value == pytest.approx(2.5 / np.exp(0.2))
    result = calibrated.simulate(seed=1, random_error=False)
    assert np.log(result.upper / result.lower) > 2 * 1.96 * 0.3 / np.sqrt(8)


def test_a_dict_a_series_and_simulations_serve():
    expected = MAIN.negative_control(controls()).value
    named = dict(enumerate(controls()))
    assert (
        MAIN.negative_control(named).value
        == MAIN.negative_control(pd.Series(named)).value
        == expected
    )
    assert MAIN.negative_control(named.values()).value == expected
    simulated = [control.simulate(20_000, seed=seed) for seed, control in named.items()]
    assert MAIN.negative_control(simulated).value == pytest.approx(expected, rel=0.01)


def test_a_second_call_warns_that_it_removes_both():
    first, second = controls()[:2]
    with pytest.warns(qba.QBAWarning, match="pass them all in one list"):
        chained = MAIN.negative_control(first).negative_control(second)
    assert chained.value == pytest.approx(2.5 / first.value / second.value)


SHARED = qba.Uniform(1, 1.2)


@pytest.mark.parametrize(
    ("mistaken", "words"),
    [
        (lambda: controls()[:4], "Fewer than five controls cannot show"),
        (lambda: [*controls(), 1.2], "one is a float"),
        (lambda: [*controls(), qba.Estimate(1.2, measure="HR")], "Control 13 has no random error"),
        (lambda: [*controls(), MAIN.simulate(9, random_error=False)], "no random error"),
        (lambda: [*controls(), MAIN.bias_factor(SHARED)], "until it is simulated"),
        (lambda: [*controls(), *controls(measure="OR")], "rare=True"),
        (lambda: [*controls(), *controls(measure="MD")], "mix ratios and differences"),
        (lambda: [c.bias_factor(SHARED).simulate(99) for c in controls()], "not independent"),
    ],
)
def test_refusals(mistaken, words):
    with pytest.raises(qba.ParameterError, match=words):
        MAIN.negative_control(mistaken())


def test_the_printout_and_the_plot_show_the_controls():
    calibrated = MAIN.bias_factor(1.25).negative_control(controls())
    assert "12 controls, whose bias has the mean" in text_of(calibrated)
    *_, dots, mark, _ = qba.plot.negative_controls(calibrated.simulate(9, seed=1)).lines
    assert dots.get_xydata() == pytest.approx(np.column_stack([np.exp(EFFECTS), ERRORS]))
    assert mark.get_xydata()[0] == pytest.approx([2, 0.1])
    with pytest.raises(qba.ParameterError, match="a list of controls"):
        qba.plot.negative_controls(MAIN.negative_control(1.2))
