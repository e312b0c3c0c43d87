"""Our distributions, and SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

import pandas_qba as qba

GRID = np.array([1e-9, *np.linspace(0.01, 0.99, 99), 1 - 1e-9])
TWINS = [
    (qba.Uniform(0.2, 0.7), stats.uniform(0.2, 0.5)),
    (qba.Triangular(0.2, 0.3, 0.7), stats.triang(0.2, 0.2, 0.5)),
    (qba.Triangular(0.2, 0.2, 0.7), stats.triang(0, 0.2, 0.5)),
    (qba.Triangular(0.2, 0.7, 0.7), stats.triang(1, 0.2, 0.5)),
    (qba.Trapezoidal(0.2, 0.3, 0.5, 0.7), stats.trapezoid(0.2, 0.6, 0.2, 0.5)),
    (qba.Beta(3, 0.7), stats.beta(3, 0.7)),
    (qba.Beta.from_counts(50, 50), stats.beta(50.5, 0.5)),
    (qba.Normal(-1, 2), stats.norm(-1, 2)),
    (qba.Normal(0.9, 0.1, low=0.7, high=1), stats.truncnorm(-2, 1, 0.9, 0.1)),
    (qba.Normal(0, 1, low=5.9), stats.truncnorm(5.9, np.inf)),
    (qba.LogNormal(2, 0.3), stats.lognorm(0.3, scale=2)),
    (qba.LogitNormal(0.9, 0.4, 0.5, 1), stats.johnsonsb(-logit(0.8) / 0.4, 1 / 0.4, 0.5, 0.5)),
]


def center(parameter):
    return -qba.Estimate(0, measure="MD").negative_control(parameter).value


@pytest.mark.parametrize(("ours", "theirs"), TWINS, ids=[repr(ours) for ours, _ in TWINS])
def test_against_scipy(drawn, ours, theirs):
    assert ours._quantile(GRID) == pytest.approx(theirs.ppf(GRID), rel=1e-7)
    assert [center(ours), center(theirs)] == pytest.approx([theirs.median()] * 2)
    assert stats.kstest(drawn(ours, 5000), theirs.cdf).pvalue > 0.001
    assert drawn(theirs, 50) == pytest.approx(drawn(ours, 50))


def test_beta_quantiles_hold_in_far_tails_and_for_huge_counts():
    # Beta(a, 1) has the distribution function x ** a.
    assert qba.Beta(1e5, 1)._quantile(GRID) == pytest.approx(GRID**1e-5, rel=1e-9)
    # The median tends to (a - 1/3) / (a + b - 2/3).
    assert center(qba.Beta(8e8, 2e8)) == pytest.approx((8e8 - 1 / 3) / (1e9 - 2 / 3), rel=1e-9)


@given(st.lists(st.integers(-20, 20), min_size=4, max_size=4))
def test_a_trapezoid_stays_in_order_also_where_corners_meet(corners):
    corners = np.sort(corners) / 10
    values = qba.Trapezoidal(*corners)._quantile(GRID)
    assert (np.diff([corners[0], *values, corners[-1]]) >= -1e-12).all()


@pytest.mark.parametrize("kind", [qba.Beta, qba.Normal, qba.LogNormal, qba.LogitNormal])
@given(st.floats(-9, 6), st.floats(0.01, 6), st.floats(0.5, 0.999))
def test_from_interval_has_that_interval(kind, start, width, level):
    limits = expit([start, start + width])
    tails = np.array([1 - level, 1 + level]) / 2
    assert kind.from_interval(*limits, level)._quantile(tails) == pytest.approx(limits, rel=1e-6)


def test_from_interval_within_bounds():
    bounded = qba.LogitNormal.from_interval(0.6, 0.85, low=0.5, high=0.9)
    assert bounded._quantile(np.array([0.025, 0.975])) == pytest.approx([0.6, 0.85])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qba.Triangular(0.7, 0.9, 0.8), "low <= mode <= high"),
        (lambda: qba.Uniform(0, np.inf), "finite"),
        (lambda: qba.Uniform("0", 1), "must be a number"),
        (lambda: qba.Uniform(0, 1, name=3), "must be text"),
        (lambda: qba.Beta(0, 1), "above 0"),
        (lambda: qba.Beta.from_counts(50, 45), "exceeds total"),
        (lambda: qba.Beta.from_interval(0.9, 1), r"but is 1\.$"),
        (lambda: qba.Beta.from_counts(0.8, 50), "must be a count: 40 of 50"),
        (lambda: qba.Beta.from_interval(70, 90), "For 70%, write 0.7"),
        (lambda: qba.Beta.from_interval(0.7, 1), "strictly between"),
        (lambda: qba.Normal.from_interval(2, 1), "Swap"),
        (lambda: qba.Normal.from_interval(1, 2, 95), "0.95 for 95%"),
        (lambda: qba.Normal(0, -1), "above 0"),
        (lambda: qba.Normal(80, 5, low=0, high=1), "almost nothing"),
        (lambda: qba.LogNormal(-0.2, 0.1), "above 0"),
        (lambda: qba.LogitNormal(0.4, 1, low=0.5), "strictly between 0.5 and 1"),
        (lambda: center(stats.beta), "scipy.stats.beta needs its own parameters"),
        (lambda: center(stats.beta(-1, 2)), "valid parameters"),
        (lambda: center(stats.norm([0, 1])), "one distribution"),
    ],
)
def test_nonsense(make, message):
    with pytest.raises(qba.ParameterError, match=message):
        make()


def test_a_discrete_scipy_distribution(drawn):
    values = drawn(stats.rv_discrete(values=([1, 5], [0.3, 0.7])))
    assert set(values) == {1, 5}
    assert (values == 5).mean() == pytest.approx(0.7, abs=0.01)


def test_one_frozen_distribution_is_one_unknown():
    def spread(first, second):
        estimate = qba.Estimate(0, measure="MD").negative_control(first)
        estimate = estimate.confounding(mean_difference=second, confounder_difference=1)
        return estimate.simulate(5000, seed=1, random_error=False).draws["total"].std()

    shared = stats.norm()
    assert spread(shared, shared) == pytest.approx(2, rel=0.05)
    assert spread(shared, stats.norm()) == pytest.approx(np.sqrt(2), rel=0.05)


def test_the_last_possible_draw_of_a_half_normal_is_finite():
    assert qba.Normal(0, 1, low=0)._quantile(np.array([1 - 2.0**-53])) == pytest.approx(
        stats.norm.isf(2.0**-54)
    )


def test_scipys_newer_classes(drawn):
    assert drawn(stats.Normal(mu=2, sigma=3), 50) == pytest.approx(drawn(qba.Normal(2, 3), 50))
    assert drawn(stats.exp(0.3 * stats.Normal()), 50) == pytest.approx(
        drawn(qba.LogNormal(1, 0.3), 50)
    )
    truncated = stats.truncate(0.1 * stats.Normal() + 0.9, ub=1)
    assert drawn(truncated, 50) == pytest.approx(drawn(qba.Normal(0.9, 0.1, high=1), 50))
    with pytest.raises(qba.ParameterError, match="one distribution"):
        center(stats.Normal() * [1, 2])


def test_scipys_own_arithmetic_is_not_taken_for_a_second_unknown():
    estimate, unknown = qba.Estimate(12, measure="RR"), stats.Uniform(a=1, b=2)
    for other in (unknown, 3 / unknown, stats.truncate(unknown, ub=1.5)):
        with pytest.raises(qba.ParameterError, match="one unknown or two"):
            estimate.bias_factor(2 * unknown, other)
    ours = qba.Uniform(1, 2)
    tied = estimate.bias_factor(2 * ours, 3 / ours).simulate(20, random_error=False)
    assert tied.draws["total"].tolist() == pytest.approx([2] * 20)
    assert estimate.bias_factor(unknown, stats.Uniform(a=1, b=2)).value == pytest.approx(12 / 2.25)
