"""Mantel-Haenszel summaries of weighted people in small strata."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba

TRUTHS = {"OR": 2, "RR": 2, "RD": 0.2, "IRR": 2}
CELLS = ["exposed_cases", "unexposed_cases", "exposed_noncases", "unexposed_noncases"]
CHANCES = dict(zip(CELLS, [0.9, 0.9, 0.3, 0.6], strict=True))
Z = 1.959963984540054


def selected(seed, strata, sizes, measure="OR"):
    rng = np.random.default_rng(seed)
    stratum = np.repeat(np.arange(strata), rng.choice(sizes, strata))
    x = rng.binomial(1, rng.uniform(0.2, 0.7, strata)[stratum])
    base = rng.uniform(0.1, 0.3, strata)[stratum]
    risk = {"OR": base * 2**x / (1 + base * 2**x), "RD": base + 0.2 * x}.get(measure, base * 2**x)
    event = rng.exponential(1 / risk)
    y = (event < 3).astype(int) if measure == "IRR" else rng.binomial(1, risk)
    chance = np.array([[0.6, 0.9], [0.3, 0.9]])[x, y]
    frame = pd.DataFrame({"set": stratum, "x": x, "y": y, "t": event.clip(max=3), "w": 1 / chance})
    frame = frame[rng.random(len(x)) < chance]
    return frame[frame["set"].duplicated(keep=False)].astype({"set": "category"})


def study(frame, measure="OR", **options):
    return frame.qba.study("x", "y", "set", time="t" if measure == "IRR" else None, **options)


def pairs(exposed_case, exposed_control, neither):
    x = [1, 0] * exposed_case + [0, 1] * exposed_control + [0, 0] * neither
    sets = pd.Categorical(np.arange(len(x)) // 2)
    return pd.DataFrame({"set": sets, "x": x, "y": [1, 0] * (len(x) // 2)})


def of_table(table):
    a, b, c, d = table.to_numpy().T
    return (a * d / (a + b + c + d)).sum() / (b * c / (a + b + c + d)).sum()


@given(st.lists(st.floats(0.05, 1), min_size=4, max_size=4), st.integers(5, 40), st.integers(5, 40))
def test_pairs_give_their_ratio_over_the_selection_odds_ratio(chances, first, second):
    matched = study(pairs(first, second, 7), design="case-control")
    estimate = matched.selection(**dict(zip(CELLS, chances, strict=True))).mantel_haenszel()
    bias = chances[0] * chances[3] / (chances[1] * chances[2])
    assert estimate.value == pytest.approx(first / second / bias)


@pytest.mark.parametrize("cluster", [None, "set"])
@pytest.mark.usefixtures("as_many_clusters")
def test_weighted_pairs_have_the_variance_of_discordant_pairs(cluster):
    frame = pairs(60, 25, 15).assign(w=lambda f: np.where(f["x"] > f["y"], 3.0, 1.0))
    estimate = study(frame, weight="w", cluster=cluster).mantel_haenszel()
    variance = (1 / 60 + 1 / 25) * (100 / 99 if cluster else 1)
    assert estimate.value == pytest.approx(60 / 25 / 3)
    assert np.log(estimate.upper / estimate.value) == pytest.approx(Z * np.sqrt(variance))
    assert estimate.model is None


@pytest.mark.parametrize("cluster", [None, "home"])
@pytest.mark.usefixtures("as_many_clusters")
def test_small_and_large_strata_against_a_loop_over_people(cluster):
    frame = selected(1, 60, [3, 6, 9]).astype({"set": int})
    frame = pd.concat([frame, selected(2, 1, [300]).assign(set=-1)], ignore_index=True)
    frame["home"] = frame.index // 3 if cluster else frame.index
    terms, sums, influence = [], np.zeros(2), np.zeros(frame["home"].max() + 1)
    for label, group in frame.groupby("set"):
        n, total = len(group), group["w"].sum()
        for i, j in itertools.product(*(group[group["x"] == x].itertuples() for x in (1, 0))):
            added = 2 / (n - 1)
            rest = (total - i.w - j.w + added * frame["w"].mean()) * n / (n - 2 + added)
            parts = np.array([i.y, j.y]) * i.w * j.w / (total if label < 0 else rest)
            terms.append((label, i.home, j.home, parts))
            sums += parts
    value, between = sums[0] / sums[1], {}
    large = frame[frame["set"] < 0]
    for label, one, other, parts in terms:
        term = parts[0] - value * parts[1]
        if label < 0:
            np.add.at(influence, [one, other], term)
            np.add.at(influence, large["home"], -term * large["w"].to_numpy() / large["w"].sum())
            continue
        influence[list({one, other})] += term
        if one != other:
            key = frozenset([one, other])
            between[key] = between.get(key, 0) + term
    variance = influence @ influence - sum(term**2 for term in between.values())
    variance *= len(influence) / (len(influence) - 1) if cluster else 1
    found = study(frame.astype({"set": "category"}), weight="w", cluster=cluster)
    estimate = found.mantel_haenszel("RR")
    assert estimate.value == pytest.approx(value)
    assert np.log(estimate.upper / value) == pytest.approx(Z * np.sqrt(variance) / sums[0])


@pytest.mark.parametrize("measure", TRUTHS)
def test_unbalanced_sets_recover_the_truth(measure):
    frame = selected(3, 40_000, [2, 3, 5, 11], measure)
    weighted = study(frame, measure, weight="w").mantel_haenszel(measure).value
    assert weighted == pytest.approx(TRUTHS[measure], rel=0.04)
    corrected = study(frame, measure).selection(**CHANCES).mantel_haenszel(measure)
    assert corrected.value == pytest.approx(weighted)


def test_a_confounder_in_pairs_equals_the_formula():
    corrected = study(pairs(60, 20, 10), design="case-control").confounding(
        odds_ratio=6, prevalence_exposed=0.7, prevalence_unexposed=0.1
    )
    assert corrected.mantel_haenszel().value == pytest.approx(3 * (1 + 5 * 0.1) / (1 + 5 * 0.7))


def test_draws_are_right_when_the_medians_show_no_bias():
    chances = dict.fromkeys(CELLS, 0.5) | {"exposed_cases": qba.Uniform(0.1, 0.9)}
    estimate = study(pairs(60, 20, 10)).selection(**chances).mantel_haenszel()
    draws = estimate.simulate(20, seed=1).draws
    np.testing.assert_allclose(draws["systematic"], 3 * 0.5 / draws["exposed_cases"])


@pytest.mark.parametrize("impute", [False, True])
def test_a_set_that_is_drawn_twice_counts_twice(impute):
    matched = study(pairs(300, 200, 100), design="case-control", cluster="set")
    result = matched.selection(**CHANCES).mantel_haenszel().simulate(2000, seed=1, impute=impute)
    logs = np.log(result.draws["total"])
    assert logs.std() == pytest.approx(np.sqrt(1 / 300 + 1 / 200), rel=0.05)
    assert logs.mean() == pytest.approx(np.log(1.5 / 2), abs=0.01)


@pytest.mark.parametrize(("strata", "sizes"), [(30, [400]), (5, [20]), (12, [8, 3000])])
def test_filled_or_few_strata_are_summarised_as_their_table(strata, sizes):
    corrected = study(selected(4, strata, sizes)).selection(**CHANCES)
    assert corrected.mantel_haenszel().value == pytest.approx(of_table(corrected.table()), 1e-12)


def test_one_weight_for_each_set_is_summarised_as_its_table():
    frame = selected(5, 300, [3, 8]).assign(w=lambda f: 1.0 + f["set"].astype(int) % 7)
    weighted = study(frame, weight="w")
    assert weighted.mantel_haenszel().value == pytest.approx(of_table(weighted.table()), 1e-12)
