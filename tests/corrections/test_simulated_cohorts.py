"""Corrected estimates against the fit to the unbiased data, with a strong continuous confounder.

Cohorts are expected counts over a fine grid of the confounder, so a tolerance is the bias allowed
to the method, with no Monte Carlo error to hide in.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import pandas_qba as qba
from tests.corrections.known_truth import (
    chance,
    confuse,
    flip,
    grid,
    lose,
    methods,
    mismeasure,
    study_of,
    toss,
)

BIAS = 0.01


def cohort(modification=0.0):
    f = grid(x=np.linspace(-3, 3, 41), c=[0, 1], a=[0, 1], y=[0, 1])
    risk = expit(-2 + (np.log(2) + modification * f.x) * f.a + f.x + f.c)
    exposure = expit(-1 + 1.2 * f.x + f.c)
    return f.assign(n=1e5 * norm.pdf(f.x) * chance(f.a, exposure) * chance(f.y, risk))


def adjusted(frame):
    return study_of(frame, ["x", "c"])


def exposure_error(f):
    study = adjusted(mismeasure(f, "a", 0.7 + 0.1 * f.y, 0.9))
    return study.misclassification("a", sensitivity=qba.By("y", {1: 0.8, 0: 0.7}), specificity=0.9)


def outcome_error(f):
    study = adjusted(mismeasure(f, "y", 0.7, 0.9))
    return study.misclassification("y", sensitivity=0.7, specificity=0.9)


def covariate_error(f):
    matrix = pd.DataFrame([[0.85, 0.15], [0.3, 0.7]])
    return adjusted(confuse(f, "c", matrix)).misclassification("c", matrix=matrix)


def missed_cases(f):
    study = adjusted(mismeasure(f, "y", 0.95 - 0.1 * f.a, 1))
    return study.misclassification("y", ppv=1, sensitivity=qba.By("a", {1: 0.85, 0: 0.95}))


def losses(f):
    study = adjusted(lose(f, expit(-1.5 + f.x / 2 + np.log(3) * f.a * f.y)))
    return study.loss_to_follow_up(odds_ratio=qba.By("a", {1: 3, 0: 1}))


def hidden_confounder(f):
    counts = f.groupby(["y", "x", "a", "c"]).n.sum().loc[0].unstack()
    f = f.join((counts[1] / counts.sum(axis=1)).rename("p"), on=["x", "a"])
    return study_of(f, "x").confounding(
        odds_ratio=np.e, prevalence_exposed="p", prevalence_unexposed="p"
    )


def both_after_selection(f, joint=False):
    f = f.assign(n=f.n * np.where(f.a * f.y, 0.9, 0.4 + 0.2 * f.y))
    study = adjusted(mismeasure(mismeasure(f, "a", 0.8, 0.9), "y", 0.85, 0.95))
    sensitivity, specificity = {"y": 0.85, "a": 0.8}, {"y": 0.95, "a": 0.9}
    if joint:
        study = study.misclassification(
            ["y", "a"], sensitivity=sensitivity, specificity=specificity
        )
    for column in "" if joint else "ya":
        study = study.misclassification(
            column, sensitivity=sensitivity[column], specificity=specificity[column]
        )
    return study.selection(
        exposed_cases=0.9, unexposed_cases=0.6, exposed_noncases=0.4, unexposed_noncases=0.4
    )


def both_jointly_after_selection(f):
    return both_after_selection(f, joint=True)


SCENARIOS = [
    exposure_error,
    outcome_error,
    covariate_error,
    missed_cases,
    losses,
    hidden_confounder,
    both_after_selection,
    both_jointly_after_selection,
]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_strong_continuous_confounder(scenario):
    estimate = scenario(cohort()).logistic()
    assert abs(estimate.observed.value / 2 - 1) > 4 * BIAS
    assert estimate.value == pytest.approx(2, rel=BIAS)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_effect_modification_is_not_flattened(scenario):
    def odds_ratios(frame, weight):
        halves = frame.groupby(frame.x > 0)
        return [h.qba.study("a", "y", "x", weight=weight).logistic().value for _, h in halves]

    truth = cohort(modification=-0.5)
    expected = odds_ratios(truth, "n")
    assert expected[0] > 1.5 * expected[1]
    found = odds_ratios(scenario(truth).records(), "qba_weight")
    assert found == pytest.approx(expected, rel=3 * BIAS)


@pytest.mark.parametrize("columns", ["a", "y", "ya"])
def test_unequal_follow_up_of_simulated_people(columns):
    generator, people = np.random.default_rng(1), 60_000
    x = generator.normal(size=people).round(1)
    a = toss(generator, expit(x))
    event = generator.exponential(1 / (0.1 * 2**a * np.exp(0.7 * x)))
    leaving = np.minimum(generator.exponential(np.where(a == 1, 1.5, 6)), 5)
    time = np.ceil(20 * np.minimum(event, leaving)) / 20
    truth = pd.DataFrame({"x": x, "a": a, "y": (event < leaving).astype(int), "t": time})
    observed = truth.assign(**{c: flip(generator, truth[c], 0.85, 0.9) for c in columns})
    if "y" in columns:
        # A missed event leaves follow-up running, and a false one cuts it short.
        false = np.ceil(20 * generator.random(people) * leaving) / 20
        changed = np.where(observed.y, false, np.ceil(20 * leaving) / 20)
        observed["t"] = np.where(observed.y == truth.y, time, changed)
    study = observed.qba.study("a", "y", "x", time="t")
    for column in columns:
        specificity = qba.By("a", {0: 0.9, 1: 0.9}) if column == "y" else 0.9
        study = study.misclassification(column, sensitivity=0.85, specificity=specificity)
    estimate, expected = study.poisson(), truth.qba.study("a", "y", "x", time="t").poisson().value
    assert abs(estimate.observed.value / expected - 1) > 0.05
    assert estimate.value == pytest.approx(expected, rel=0.04)


def twenty_sites(seed):
    generator = np.random.default_rng(seed)
    site = generator.choice(20, 1000, p=generator.dirichlet(np.full(20, 5)))
    effects = generator.normal(0, 0.5, (2, 20))[:, site]
    a = toss(generator, expit(-0.7 + effects[0]))
    u = toss(generator, 0.2 + 0.3 * a)
    y = toss(generator, expit(-2.3 + effects[1]) * 1.5**a * 2**u)
    f = pd.DataFrame({"site": pd.Categorical(site), "a": a, "y": y, "u": u})
    return f.assign(
        seen_a=flip(generator, a, 0.8, 0.9),
        seen_y=flip(generator, y, 0.8, 0.97),
        kept_y=f.y.mask(toss(generator, 0.2 + 0.2 * y) == 1),
    )


def in_sites(f, bias):
    if bias == "confounding":
        return f.qba.study("a", "y", "site").confounding(
            risk_ratio=2, prevalence_exposed=0.5, prevalence_unexposed=0.2
        )
    if bias == "loss":
        return f.qba.study("a", "kept_y", "site").loss_to_follow_up(odds_ratio=8 / 3)
    columns = ["seen_a" if "a" in bias else "a", "seen_y" if "y" in bias else "y"]
    study = f.qba.study(*columns, "site")
    for column, specificity in {"seen_y": 0.97, "seen_a": 0.9}.items():
        if column in columns:
            study = study.misclassification(column, sensitivity=0.8, specificity=specificity)
    return study


@pytest.mark.filterwarnings("ignore:The parameters of the confounder")
@pytest.mark.parametrize("bias", ["a", "y", "ay", "loss", "confounding"])
def test_a_thousand_people_in_twenty_sites_are_not_refused(bias):
    errors = []
    for seed in range(20):
        f = twenty_sites(seed)
        study = in_sites(f, bias)
        estimate = study.mantel_haenszel()
        covariates = ["site", "u"] if bias == "confounding" else "site"
        truth = f.qba.study("a", "y", covariates).mantel_haenszel()
        errors.append(np.log(estimate.value / truth.value))
        if seed < 2:
            assert set(methods(study)) == {"model"}
            result = estimate.simulate(60, seed=seed)
            assert result.discarded == 0
            assert result.lower < estimate.value < result.upper
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(len(errors))
