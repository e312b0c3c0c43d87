"""The marginal sensitivity model: against bootsens, a linear programme and a known confounder."""

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.corrections.known_truth import chance, grid, mismeasure, population
from tests.errors.advice import refused
from tests.records.sampled_people import figures, treated

PEOPLE = treated(400)


def weighted(outcome="y", frame=PEOPLE, options=None, **keywords):
    study = frame.qba.study("x", outcome, ["age", "site"], **(options or {}))
    return study.propensity_weights(**keywords)


def bounds(estimate, odds_ratio):
    return estimate.propensity_bounds(odds_ratio=odds_ratio).summary()["value"].tolist()


def highest_mean(outcomes, least, most):
    """Solve for weights that add up to 1, and the factor that scales them (Charnes and Cooper)."""
    each = np.eye(len(outcomes))
    within = np.block([[each, -most[:, None]], [-each, least[:, None]]])
    total = [[*np.ones(len(outcomes)), 0]]
    return -scipy.optimize.linprog([*-outcomes, 0], within, np.zeros(len(within)), total, [1]).fun


def test_it_agrees_with_bootsens(shared):
    terms = "sex + race + age + smokeintensity + smokeyrs + wt71"
    terms += " + C(education) + C(exercise) + C(active)"
    study = pd.read_csv(shared / "data" / "nhefs.csv").qba.study("qsmk", "death", terms=terms)
    found = bounds(study.propensity_weights().standardize("RD"), 1.5)
    assert found == pytest.approx([-0.10755769, 0.15429014], rel=1e-5)


@pytest.mark.parametrize("to", ["all", "exposed", "unexposed"])
@pytest.mark.parametrize("outcome", ["y", "score"])
def test_it_agrees_with_a_linear_programme(to, outcome):
    e = smf.logit("x ~ age + site", PEOPLE).fit(disp=0, tol=1e-12).predict()
    means = {}
    for level, name in enumerate(["unexposed", "exposed"]):
        arm = (PEOPLE.x == level).to_numpy()
        others = ((1 - e) / e if level else e / (1 - e))[arm] * (to != name)
        own, values = 1.0 * (to in ("all", name)), PEOPLE[outcome].to_numpy()[arm]
        limits = (own + others / 1.7, own + others * 1.7)
        means[name] = np.array([sign * highest_mean(sign * values, *limits) for sign in (-1, 1)])
    study, first, second = weighted(outcome, to=to), means["exposed"], means["unexposed"][::-1]
    assert bounds(study.linear(), 1.7) == pytest.approx(first - second)
    if outcome == "y":
        odds = first / (1 - first) / (second / (1 - second))
        for estimate in (study.poisson(), study.standardize("RR"), study.mantel_haenszel("RR")):
            assert bounds(estimate, 1.7) == pytest.approx(first / second)
        assert bounds(study.logistic(), 1.7) == pytest.approx(odds)
        for name, expected in means.items():
            assert bounds(study.prevalence(of=name), 1.7) == pytest.approx(expected)


@given(st.floats(0.05, 0.5), st.floats(0.5, 0.95), st.floats(0.2, 4))
def test_the_true_effect_is_within_the_bounds(low, high, effect):
    f = grid(u=[0, 1], x=[0, 1], y=[0, 1])
    f["n"] = 1e6 * chance(f.x, np.where(f.u, high, low)) * chance(f.y, 0.1 * 2**f.x * effect**f.u)
    odds = np.array([low, (low + high) / 2, high]) / (1 - np.array([low, (low + high) / 2, high]))
    estimate = f.qba.study("x", "y", count="n").propensity_weights().poisson()
    lowest, highest = bounds(estimate, max(1, *(odds[1:] / odds[:-1])))
    assert lowest - 1e-9 <= 2 <= highest + 1e-9


@pytest.mark.parametrize("column", ["a", "y"])
def test_after_a_correction_they_are_those_of_the_true_data(column):
    def estimate(frame, step=lambda study: study):
        return step(frame.qba.study("a", "y", "c", count="n")).propensity_weights().poisson()

    corrected = estimate(
        mismeasure(population(), column, 0.8, 0.95),
        lambda study: study.misclassification(column, sensitivity=0.8, specificity=0.95),
    )
    assert bounds(corrected, 1.3) == pytest.approx(bounds(estimate(population()), 1.3))
    alone = corrected.propensity_bounds(odds_ratio=1.3)["lowest"].each_bias().summary()["value"]
    expected = [corrected.value, bounds(corrected.observed, 1.3)[0], bounds(corrected, 1.3)[0]]
    assert alone.tolist() == pytest.approx(expected)


def test_without_error_both_are_the_estimate_in_every_draw():
    estimate = weighted("score").linear()
    table = estimate.propensity_bounds(odds_ratio=1).simulate(50, seed=1)
    for row in table.values():
        assert figures(row) == pytest.approx(figures(estimate.simulate(50, seed=1)))


def test_the_table_gives_the_outer_limits_and_a_tipping_point():
    estimate = weighted().standardize("RD")
    table = estimate.propensity_bounds(odds_ratio=1.2)
    assert np.isnan(table["lowest"].lower)
    assert figures(table["lowest"].observed) == pytest.approx(figures(estimate))
    simulated = table.simulate(200, seed=1)
    limits = f"{simulated['lowest'].lower:.3f} to {simulated['highest'].upper:.3f}"
    assert limits in simulated.report()
    assert "lowest possible" in table["lowest"].report()
    assert "Zhao" in simulated.report()
    assert simulated.plot().get_xlabel() == "Risk difference"
    tips = qba.tipping_point(lambda k: estimate.propensity_bounds(odds_ratio=k)["lowest"], 1, 5)
    assert bounds(estimate, tips)[0] == pytest.approx(0, abs=1e-9)


TIMED, LOST = {"time": "t"}, PEOPLE.assign(score=PEOPLE.score.mask(PEOPLE.index < 40))


@pytest.mark.parametrize(
    ("estimate", "named"),
    [
        (lambda: PEOPLE.qba.study("x", "y").poisson(), "propensity_weights()"),
        (lambda: qba.Estimate(2, measure="RR"), "propensity_weights()"),
        (lambda: weighted().poisson().bias_factor(2), "straight after"),
        (lambda: weighted().poisson().propensity_bounds(odds_ratio=2)["lowest"], "once"),
        (lambda: weighted(to="overlap").poisson(), "to='all'"),
        (lambda: weighted(to="matched").poisson(), "to='all'"),
        (lambda: weighted(strata=5).poisson(), "strata="),
        (lambda: weighted(trim=0.99).poisson(), "trim="),
        (lambda: weighted("event", options=TIMED).cox(), "hazard ratio"),
        (lambda: weighted("event", options=TIMED).standardize("RR", at=2), "at="),
        (lambda: weighted("score", LOST).loss_to_follow_up(mean_difference=1).linear(), "mean"),
    ],
)
def test_where_they_do_not_hold_they_are_refused(estimate, named):
    made = estimate()
    refused(lambda: made.propensity_bounds(odds_ratio=2), named)


@pytest.mark.parametrize("odds_ratio", [0.5, [1, 2], qba.Uniform(1, 2)])
def test_the_factor_is_one_number_of_one_or_more(odds_ratio):
    refused(lambda: weighted().poisson().propensity_bounds(odds_ratio=odds_ratio), "odds_ratio")
