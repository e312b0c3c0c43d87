"""Rosenbaum's bounds: against R, against sums by hand, and under a known hidden bias."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pandas_qba as qba
from tests.errors.advice import refused, warned
from tests.records.sampled_people import families

SETS = families()


def bounds(frame=SETS, outcome="y", **options):
    return frame.qba.study("x", outcome, matched="set", **options).rosenbaum_bounds()


def pairs(exposed, unexposed):
    size = len(exposed)
    return pd.DataFrame(
        {"set": [*range(size)] * 2, "x": [1] * size + [0] * size, "y": [*exposed, *unexposed]}
    )


def test_they_agree_with_r(shared):
    women = pd.read_csv(shared / "data" / "infert.csv")
    found = bounds(women.assign(x=women.spontaneous > 0, set=women.stratum), "case")
    # sensitivity2x2xk 1.01.
    assert [found.gamma, found.p_value(2)] == pytest.approx([2.9217095, 0.0017850371], rel=1e-5)
    welders = pd.read_csv(shared / "data" / "erpcp.csv")
    found = bounds(welders.assign(x=welders.welder, set=welders.pair), "damage")
    # DOS2 0.5.2.
    assert [found.gamma, found.p_value(3)] == pytest.approx([3.8676068, 0.018094402], rel=1e-5)


@pytest.mark.parametrize("gamma", [1, 1.5, 4])
def test_sets_of_any_size_and_cases(gamma):
    chances = np.ones(1)
    for _, people in SETS.groupby("set"):
        margins = (len(people), people.x.sum(), people.y.sum())
        own = stats.nchypergeom_fisher.pmf(np.arange(len(people) + 1), *margins, gamma)
        chances = np.convolve(chances, own)
    assert bounds().p_value(gamma) == pytest.approx(chances[(SETS.x * SETS.y).sum() :].sum())


@given(st.integers(2, 3000), st.floats(0, 1), st.floats(1, 6))
def test_pairs_are_binomial_far_into_the_tail(more, share, gamma):
    fewer = int(more * share)
    frame = pairs([1] * more + [0] * fewer, [0] * more + [1] * fewer)
    expected = stats.binom.sf(more - 1, more + fewer, gamma / (1 + gamma))
    for each in (frame, frame.assign(x=1 - frame.x)):
        assert bounds(each).p_value(gamma) == pytest.approx(expected, rel=1e-7, abs=1e-250)


def test_signed_ranks_with_ties_and_zeros_in_any_unit():
    rng = np.random.default_rng(1)
    first, second = rng.integers(0, 8, 60) + 1, rng.integers(0, 8, 60)
    test = stats.wilcoxon(
        first - second, zero_method="pratt", alternative="greater", method="approx"
    )
    for unit in (1, 0.1, -0.7):
        assert bounds(pairs(first * unit, second * unit)).p_value(1) == pytest.approx(test.pvalue)


def test_the_worst_hidden_bias_rejects_a_true_null_one_time_in_twenty():
    rng, rejected = np.random.default_rng(2), 0
    for _ in range(300):
        signs = np.where(rng.random(100) < 2 / 3, 1, -1)
        rejected += bounds(pairs(signs * rng.exponential(size=100), np.zeros(100))).gamma > 2
    assert stats.binomtest(rejected, 300, 0.05).pvalue > 0.05


def test_gamma_is_the_tipping_point_and_is_shown():
    found = bounds(labels={"x": "smoking"})
    assert qba.tipping_point(found.p_value, 1, 9, target=0.05) == pytest.approx(found.gamma)
    for words in (f"{found.gamma:.2f}", "smoking", "more cases", "Rosenbaum 2002"):
        assert words in found.report()
    assert "fewer cases" in repr(bounds(SETS.assign(x=1 - SETS.x)))
    gammas, values = found.plot().get_lines()[0].get_data()
    assert np.interp(found.gamma, gammas, values) == pytest.approx(0.05, abs=0.001)
    assert bounds(pairs([1, 0, 1], [0, 1, 0])).gamma == 1


def test_people_outside_the_comparison_are_left_out():
    two = SETS[SETS.dose != 1]
    expected = bounds(two.assign(x=two.dose == 2)).p_value(1.1)
    assert bounds(SETS.assign(x=SETS.dose), exposed=2, reference=0).p_value(1.1) == pytest.approx(
        expected
    )
    warned(lambda: bounds(SETS.assign(y=SETS.y.mask(SETS.dose == 1))), "left out")


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda: SETS.qba.study("x", "y").rosenbaum_bounds(), "matched="),
        (lambda: bounds(covariates="z"), "'z'"),
        (lambda: bounds(weight="w"), "weight="),
        (lambda: bounds(cluster="clinic"), "cluster="),
        (lambda: bounds(time="t"), "'t'"),
        (lambda: bounds(outcome="z"), "pairs"),
        (lambda: bounds(SETS.assign(x=SETS.z), per=1), "continuous"),
        (lambda: bounds(SETS.assign(x=SETS.dose), reference=0), "exposed="),
        (lambda: bounds(pairs([1, 0], [1, 0])), "No set"),
        (lambda: bounds().p_value(0.5), "gamma"),
        (
            lambda: (
                SETS.qba.study("x", "y", matched="set")
                .misclassification("x", sensitivity=0.9, specificity=1)
                .rosenbaum_bounds()
            ),
            "misclassification",
        ),
    ],
)
def test_where_they_do_not_hold_they_are_refused(mistake, named):
    refused(mistake, named)


def test_a_few_pairs_are_no_more_significant_than_they_can_be():
    assert bounds(pairs([1.5, 2.5, 3.5, 4.5], [0] * 4)).p_value(1) == 1 / 16
