"""Risks by a horizon, their plot, and the rate difference."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.corrections.followed_cohorts import CONFOUNDER, SMALL, TIED, cohort, figures, study
from tests.corrections.known_truth import chance, grid
from tests.errors.advice import refused

Z = 1.959963984540054


@pytest.mark.parametrize(
    ("options", "difference", "error"),
    [({}, 0.3067838581, 0.05652253484), ({"entry": "entry"}, 0.2146611826, 0.06045338036)],
)
def test_kaplan_meier_risks_and_limits_are_those_of_r(options, difference, error):
    """Its robust variance, which is Greenwood's unless people enter late."""
    found = study(TIED, [], **options).standardize("RD", at=3)
    assert figures(found) == pytest.approx(difference + np.array([0, -Z, Z]) * error, rel=1e-7)


def test_standardized_risks_are_those_of_r():
    found = [study(TIED).standardize(measure, at=3).value for measure in ("RR", "RD")]
    assert found == pytest.approx([1.483911449, 0.1598879174], rel=1e-7)


@pytest.mark.parametrize("options", [{}, {"to": "exposed", "terms": "a * x + c"}])
def test_the_limits_are_those_of_the_infinitesimal_jackknife(options):
    frame = SMALL.head(60).assign(entry=SMALL.t * SMALL.luck / 4 * (SMALL.other_luck < 0.3))

    def estimate(weights):
        weighted = study(frame.assign(w=weights), weight="w", entry="entry")
        return weighted.standardize("RR", at=2, **options)

    found = estimate(frame.w)
    slopes = [np.log(estimate(frame.w * (1 + 1e-5 * e)).value / found.value) for e in np.eye(60)]
    error = np.log(found.upper / found.value) / Z
    assert error == pytest.approx(np.linalg.norm(slopes) / 1e-5, rel=1e-3)


@pytest.mark.parametrize("to", ["all", "exposed"])
def test_true_risks_are_recovered_under_unequal_censoring(to):
    frame = cohort(40_000, shape=1.5)
    target = frame if to == "all" else frame.query("a == 1")
    hazard = 0.1 * 3**1.5 * np.exp(0.5 * target.x + 0.4 * target.c)
    truth = (np.exp(-hazard) - np.exp(-2 * hazard)).mean()
    found = study(frame).standardize("RD", at=3, to=to, level=0.99)
    assert found.lower < truth < found.upper < found.lower + 0.04


@given(st.floats(0.5, 5), st.sampled_from(["RR", "RD", "OR"]))
def test_without_censoring_the_risks_are_proportions(horizon, measure):
    complete = SMALL.assign(y=1, t=SMALL.onset)
    by_then = SMALL.assign(y=SMALL.onset <= horizon).qba.study("a", "y", "c")
    found = study(complete, ["c"]).standardize(measure, at=horizon, method="strata")
    assert figures(found) == pytest.approx(figures(by_then.standardize(measure, method="strata")))


def test_durations_count_in_days():
    frame = TIED.assign(t=pd.to_timedelta(TIED.t, unit="D"))
    found = study(frame).standardize("RR", at=pd.Timedelta(hours=72))
    assert found.value == pytest.approx(1.483911449)


def test_the_plot_shows_the_risks_that_are_compared():
    corrected = study(TIED).confounding(**CONFOUNDER)
    ax = corrected.plot_risk()
    at_three = {
        line.get_label(): line.get_ydata()[line.get_xdata() <= 3][-1] for line in ax.get_lines()
    }
    estimate = corrected.standardize("RR", at=3)
    for kind, expected in (("observed", estimate.observed), ("bias-adjusted", estimate)):
        ratio = at_three[f"a = 1, {kind}"] / at_three[f"a = 0, {kind}"]
        assert ratio == pytest.approx(expected.value, rel=1e-9)
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["a = 0", "a = 1", "observed", "bias-adjusted"]


def test_the_plot_has_a_curve_for_each_level_up_to_its_own_end():
    frame = SMALL.assign(level=TIED.level).query("level < 2 or t < 4")
    ax = frame.qba.study("level", "y", time="t", exposed=2, reference=0).plot_risk()
    ends = {line.get_label(): line.get_xdata()[-1] for line in ax.get_lines()}
    assert ends == {f"level = {level}": t for level, t in frame.groupby("level").t.max().items()}


def test_the_rate_difference_has_the_limits_of_greenland_and_robins():
    a, b, exposed, unexposed = np.array([[32, 104], [2, 12], [52_407, 43_248], [18_790, 10_673]])
    table = qba.from_counts(
        exposed_cases=a, unexposed_cases=b, exposed_time=exposed, unexposed_time=unexposed
    )
    weights = 1 / (1 / exposed + 1 / unexposed)
    weights /= weights.sum()
    error = np.sqrt(weights**2 @ (a / exposed**2 + b / unexposed**2))
    expected = weights @ (a / exposed - b / unexposed) + np.array([0, -Z, Z]) * error
    assert figures(table.mantel_haenszel("IRD")) == pytest.approx(expected, rel=1e-9)


@given(st.floats(1e-3, 1e12), st.sampled_from([None, "w"]))
def test_the_rate_difference_is_per_unit_of_time(unit, weight):
    plain, scaled = (
        study(frame, ["c"], weight=weight).mantel_haenszel("IRD")
        for frame in (SMALL, SMALL.assign(t=SMALL.t * unit))
    )
    assert np.array(figures(scaled)) * unit == pytest.approx(figures(plain))


def test_a_true_rate_difference_is_recovered_from_small_selected_strata():
    rng, site = np.random.default_rng(1), np.arange(60_000) % 6000
    a = rng.random(len(site)) < 0.2 + 0.6 * site / 6000
    onset = rng.exponential(1 / (0.05 + 0.1 * site / 6000 + 0.1 * a))
    frame = pd.DataFrame({"a": a, "y": onset < 1, "t": np.minimum(onset, 1), "site": site})
    frame = frame[rng.random(len(frame)) < np.where(frame.y, 1, 0.5)].astype({"site": "category"})
    corrected = study(frame, ["site"]).selection(probability=qba.By("y", {1: 1, 0: 0.5}))
    assert corrected.mantel_haenszel("IRD").value == pytest.approx(0.1, abs=0.01)


def test_times_too_coarse_for_a_model_of_the_hazard_are_refused():
    def cut_every(step):
        ends = np.append(np.arange(0, 3 + step / 2, step), np.inf)
        f = grid(z=[0.0, 1.0, 2.0], x=[0, 1], at=range(len(ends) - 1))
        rate, last = 0.15 * 2**f.x * 3**f.z, len(ends) - 2
        shares = np.exp(-rate * ends[f["at"]]) - np.exp(-rate * ends[f["at"] + 1])
        f["n"] = 1e6 * chance(f.x, 1 / (1 + np.exp(1 - f.z))) * shares
        f = f.assign(y=f["at"] < last, t=ends[np.minimum(f["at"] + 1, last)].round(6))
        return f.qba.study("x", "y", "z", time="t", count="n")

    unexposed = 2 * 0.15 * 3.0 ** np.arange(3)
    truth = np.mean(np.exp(-unexposed) - np.exp(-2 * unexposed))
    yearly = cut_every(1)
    for mistake in (lambda: yearly.standardize("RD", at=2), yearly.plot_risk):
        refused(mistake, "'t'", "finer times", "propensity_weights()", "method='strata'")
    cures = [
        cut_every(0.05).standardize("RD", at=2),
        yearly.propensity_weights().standardize("RD", at=2),
        yearly.standardize("RD", at=2, method="strata"),
    ]
    assert [each.value for each in cures] == pytest.approx([truth] * 3, abs=0.001)
