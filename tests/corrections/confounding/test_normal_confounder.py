"""A continuous unmeasured confounder: against closed forms, and against the true data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import chance, grid, mismeasure, table
from tests.errors.advice import refused
from tests.records.sampled_people import families

STEPS = np.arange(-5, 5.1, 1.0)
STATED = {"confounder_difference": 0.6}
SECOND = {"name": "V", "confounder_difference": -0.4}


def population(exposures=(0, 1), second=False, **more):
    """Expected counts, in which u has the mean 0.6 x, and any v the mean -0.4 x."""
    f = grid(c=[0, 1], x=exposures, u=STEPS, v=STEPS if second else [0], **more)
    of_exposure = np.exp(-np.abs(f.x - 0.3 - 0.6 * f.c))
    f["n"] = 1e9 * of_exposure * stats.norm.pdf(f.u) * stats.norm.pdf(f.v)
    f["u"], f["v"] = f.u + 0.6 * f.x, (f.v - 0.4 * f.x) * second
    return f.assign(relative=1.5**f.x * 1.6**f.c * 2.5**f.u * 2**f.v)


def with_odds(exposures=(0, 1), second=False):
    f = population(exposures, second, y=[0, 1])
    return f.assign(n=f.n * chance(f.y, expit(np.log(0.4 * f.relative))))


def with_times(exposures=(0, 1), second=False):
    """Half have the event. Times are finest at the start, where the frailest have theirs."""
    ends = np.linspace(0, 1, 61) ** 3
    f = population(exposures, second, step=range(len(ends)))
    survival = [
        np.exp(-0.4 * f.relative * t) for t in (ends[f.step], np.append(ends, np.inf)[f.step + 1])
    ]
    return f.assign(
        n=f.n * (survival[0] - survival[1]), y=f.step < 60, t=np.minimum(f.step + 1, 60)
    )


def study(frame, covariates=("c",), **options):
    return frame.qba.study("x", "y", list(covariates), count="n", **options)


@given(st.floats(0.3, 3), st.floats(-1.5, 1.5))
def test_among_controls_and_in_person_time_it_is_the_formula(ratio, difference):
    stated, bias = {"confounder_difference": difference}, ratio**difference
    sample = table(120, 80, 200, 400, design="case-control")
    found = sample.confounding(odds_ratio=ratio, **stated).logistic()
    assert found.value == pytest.approx(3 / bias, rel=1e-3)
    totals = qba.from_counts(exposed_cases=40, unexposed_cases=20, exposed_time=9, unexposed_time=9)
    found = totals.confounding(risk_ratio=ratio, **stated).poisson()
    assert found.value == pytest.approx(2 / bias, rel=1e-3)


def test_risk_ratios_and_differences_are_the_formulas():
    cohort = table(300, 200, 700, 800)
    ratio = cohort.confounding(risk_ratio=1.3, **STATED)
    for found in (ratio.poisson(), ratio.mantel_haenszel("RR"), ratio.standardize("RR")):
        assert found.value == pytest.approx(1.5 / 1.3**0.6, rel=1e-3)
    difference = cohort.confounding(risk_difference=0.05, **STATED).standardize("RD")
    assert difference.value == pytest.approx(0.1 - 0.03, rel=1e-3)
    refused(cohort.confounding(risk_ratio=2.5, **STATED).poisson, "risk_ratio", "odds_ratio=")


@pytest.mark.parametrize("second", [False, True])
@pytest.mark.parametrize("exposures", [(0, 1), (-2, -1, 0, 1, 2, 4, 9)])
def test_odds_of_a_common_outcome(exposures, second):
    options = {"per": 1} if len(exposures) > 2 else {}
    corrected = study(with_odds(exposures, second), **options).confounding(odds_ratio=2.5, **STATED)
    if second:
        corrected = corrected.confounding(odds_ratio=2, **SECOND)
    assert corrected.logistic().value == pytest.approx(1.5, rel=0.004)


@pytest.mark.parametrize(
    ("exposures", "second"), [((0, 1), False), ((0, 1), True), ((-1, 0, 1, 2), False)]
)
def test_hazards_of_a_common_event(exposures, second):
    options = {"per": 1} if len(exposures) > 2 else {}
    recorded = study(with_times(exposures, second), time="t", **options)
    corrected = recorded.confounding(hazard_ratio=2.5, **STATED)
    if second:
        corrected = corrected.confounding(hazard_ratio=2, **SECOND)
    assert corrected.cox().value == pytest.approx(1.5, rel=0.01)


def test_its_hazard_ratio_holds_given_a_binary_confounder():
    f = with_times()
    shares = f[f.c == 1].groupby("x").n.sum() / f.groupby("x").n.sum()
    binary = {"prevalence_exposed": shares[1], "prevalence_unexposed": shares[0]}
    corrected = study(f, [], time="t").confounding(name="A", hazard_ratio=1.6, **binary)
    found = corrected.confounding(hazard_ratio=2.5, **STATED).cox()
    assert found.value == pytest.approx(1.5, rel=0.004)


@pytest.mark.parametrize("to", ["all", "exposed", "matched"])
def test_under_propensity_weights(to):
    for frame, effect, options in [
        (with_odds(), "odds_ratio", {}),
        (with_times(), "hazard_ratio", {"time": "t"}),
    ]:
        true = study(frame, ["c", "u"], **options)
        corrected = study(frame, **options).confounding(**{effect: 2.5}, **STATED)
        values = [each.propensity_weights(to=to).poisson().value for each in (corrected, true)]
        assert values[0] == pytest.approx(values[1], rel=0.005)


def test_each_level_of_exposure_has_its_difference():
    levels = study(with_odds((0, 1, 2)), reference=0)
    refused(lambda: levels.confounding(odds_ratio=2.5, **STATED), "confounder_difference=qba.By")
    by_level = qba.By("x", {1: 0.6, 2: 1.2})
    found = levels.confounding(odds_ratio=2.5, confounder_difference=by_level).logistic()
    assert found.summary()["value"].tolist() == pytest.approx([1.5, 2.25], rel=0.004)


def test_beside_misclassification_and_selection_that_depends_on_it():
    f = with_odds()
    f = mismeasure(f.assign(n=f.n * expit(0.5 + 0.7 * f.u + f.y)), "x", 0.85, 0.95)
    corrected = study(f).misclassification("x", sensitivity=0.85, specificity=0.95)
    corrected = corrected.selection(probability=qba.Logit(0.5, {"U": 0.7, "y": 1}))
    found = corrected.confounding(odds_ratio=2.5, **STATED).logistic()
    assert found.value == pytest.approx(1.5, rel=0.005)


def test_sampling_fractions_make_it_that_of_everyone():
    f = with_odds()
    sample = study(f.assign(n=f.n * np.where(f.y, 1, 0.1)), design="case-control")
    found = sample.confounding(odds_ratio=2.5, **STATED).sampling_fractions(cases=1, controls=0.1)
    assert found.logistic().value == pytest.approx(1.5, rel=0.004)


def test_matched_cases_and_controls_take_an_offset():
    sets = families().qba.study("x", "y", matched="set", design="case-control")
    found = sets.confounding(odds_ratio=2, **STATED).logistic()
    assert found.value == pytest.approx(found.observed.value / 2**0.6, rel=1e-3)


def test_a_draw_is_the_estimate_at_its_parameters():
    cohort, stated = table(300, 200, 700, 800), {"confounder_difference": qba.Normal(0.5, 1)}
    estimate = cohort.confounding(odds_ratio=qba.Uniform(1, 3), **stated).logistic()
    for draw in estimate.simulate(10, seed=1).draws.itertuples():
        fixed = {name: getattr(draw, name) for name in ("odds_ratio", "confounder_difference")}
        assert draw.systematic == pytest.approx(
            cohort.confounding(**fixed).logistic().value, rel=0.003
        )


def test_records_hold_it_with_its_mean_and_spread():
    corrected = table(300, 200, 700, 800).confounding(odds_ratio=2, name="frailty", **STATED)
    for exposure, rows in corrected.records().groupby("exposure"):
        mean = np.average(rows.frailty, weights=rows.qba_weight)
        variance = np.average((rows.frailty - mean) ** 2, weights=rows.qba_weight)
        assert [mean, variance] == pytest.approx([0.6 * exposure, 1], abs=1e-3)
    assert "per SD" in corrected.logistic().report()


def test_what_has_no_answer_is_refused():
    people = families()
    along, cohort = people.qba.study("z", "y", per=1), people.qba.study("x", "y")
    normal = {"odds_ratio": 2, **STATED}
    refused(lambda: along.confounding(odds_ratio=2, confounder_difference=9).logistic(), "per=")
    refused(
        lambda: along.confounding(odds_ratio=2, prevalence_exposed=0.5, prevalence_unexposed=0.2),
        "confounder_difference=",
    )
    refused(lambda: along.measurement_error("z", error_sd=0.3).confounding(**normal), "estimate")
    refused(lambda: cohort.confounding(odds_ratio=[2, 3], confounder_difference=[1, 1]), "again")
    refused(
        lambda: cohort.confounding(**normal).selection(probability=qba.By("U", {0: 1, 1: 0.5})),
        "Logit",
    )
    refused(lambda: people.qba.study("x", "y", matched="set").confounding(**normal), "cluster=")
    timed = people.qba.study("x", "y", time="t")
    refused(lambda: timed.confounding(risk_ratio=2, **STATED), "hazard_ratio=")


@pytest.mark.parametrize("intervals", [1, 6])
@pytest.mark.parametrize("ratio", [2.5, 8])
def test_coarse_times_and_strong_effects_give_what_the_true_data_do(intervals, ratio):
    f = grid(c=[0, 1], x=[0, 1], u=np.arange(-5, 5.6, 0.25), step=range(intervals + 1))
    rate, ends = (
        1.5**f.x * 1.6**f.c * ratio**f.u,
        np.append(np.linspace(0, 1.5, intervals + 1), np.inf),
    )
    shares = np.exp(-rate * ends[f.step]) - np.exp(-rate * ends[f.step + 1])
    f["n"] = 1e9 * stats.norm.pdf(f.u - 0.6 * f.x) * shares
    f = f.assign(y=f.step < intervals, t=np.minimum(f.step + 1, intervals))
    found = study(f, time="t").confounding(hazard_ratio=ratio, **STATED).cox()
    assert found.value == pytest.approx(study(f, ["c", "u"], time="t").cox().value, rel=0.004)


@pytest.mark.parametrize("intervals", [1, 2, 5])
def test_coarse_times_that_competing_events_share(intervals):
    f = grid(x=[0, 1], u=np.arange(-4.5, 5.2, 0.5), step=range(intervals + 1), y=[1, 2])
    first, second = 0.15 * 1.5**f.x * 2**f.u, 0.4 * 0.4**f.u
    both, ends = first + second, np.append(np.linspace(0, 5, intervals + 1), np.inf)
    shares = np.exp(-both * ends[f.step]) - np.exp(-both * ends[f.step + 1])
    f["n"] = 1e9 * stats.norm.pdf(f.u - 0.6 * f.x) * shares * first.where(f.y == 1, second) / both
    f = f.assign(y=f.y * (f.step < intervals), t=np.minimum(f.step + 1, intervals))
    true, recorded = (study(f, c, time="t", case=1, competing=2) for c in (["u"], []))
    found = recorded.confounding(hazard_ratio=2, competing_hazard_ratio=0.4, **STATED).cox()
    assert found.value == pytest.approx(true.cox().value, rel=0.005)
