"""E-values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba

HARMFUL, PROTECTIVE, NULL = (3.9, 1.8, 8.7), (0.524, 0.422, 0.649), (1.06, 0.93, 1.22)
BIASES = ["confounding", "selection", "outcome_misclassification"]


def both(evalue):
    return [evalue.point, evalue.limit]


def text(shown):
    return " ".join(repr(shown).split())


def difference(a, b, c, d):
    return qba.from_counts(
        exposed_cases=a, unexposed_cases=b, exposed_noncases=c, unexposed_noncases=d
    ).mantel_haenszel("RD")


@pytest.mark.parametrize(
    ("figures", "measure", "options", "expected"),
    [
        (HARMFUL, "RR", {}, [7.2630343442, 3]),
        (HARMFUL, "IRR", {}, [7.2630343442, 3]),
        (HARMFUL, "OR", {"rare": True}, [7.2630343442, 3]),
        (HARMFUL, "OR", {"rare": False}, [3.3623424808, 2.0186631004]),
        (HARMFUL, "HR", {"rare": False}, [4.4748152069, 2.3671432713]),
        (PROTECTIVE, "RR", {}, [3.2250525428, 2.4537018948]),
        (PROTECTIVE, "OR", {"rare": False}, [2.1073603087, 1.7885954336]),
        (PROTECTIVE, "HR", {"rare": False}, [2.49842933, 2.0341137333]),
        (NULL, "RR", {}, [1.3121904043, 1]),
        (HARMFUL, "RR", {"true": 1.1}, [6.5495839349, 2.6568156509]),
        (HARMFUL, "RR", {"biases": "selection"}, [3.3623424808, 2.0186631004]),
    ],
)
def test_matches_r(figures, measure, options, expected):
    """EValue 4.1.3."""
    assert both(qba.Estimate(*figures, measure=measure).evalue(**options)) == pytest.approx(
        expected
    )


def test_matches_r_where_it_searches_or_rounds():
    """EValue 4.1.3, which solves on a grid, and takes 1.78 for 0.91 x 1.96."""
    several = qba.Estimate(*HARMFUL, measure="RR").evalue(biases=BIASES)
    assert both(several) == pytest.approx([1.872132142, 1.3974985592], rel=1e-3)
    for sign in (1, -1):
        mean = qba.Estimate(0.9 * sign, se=0.2, measure="MD").evalue(sd=2.5)
        assert both(mean) == pytest.approx([2.1210462269, 1.6982870744], rel=2e-3)
    for cells in [(397, 51, 78557, 108778), (51, 397, 108778, 78557)]:
        assert both(difference(*cells).evalue()) == pytest.approx(
            [20.9473341845, 15.9570261255], 1e-3
        )


@given(st.floats(0.02, 50), st.lists(st.sampled_from(BIASES), min_size=1, unique=True))
def test_biases_of_that_size_just_reach_the_null(value, biases):
    estimate = qba.Estimate(value, measure="RR")
    size = estimate.evalue(biases=biases).point
    bound = qba.factors.confounding_bound(exposure_risk_ratio=size, outcome_risk_ratio=size)
    factors = dict(zip(BIASES, [bound, bound**2, size], strict=True))
    total = np.prod([factors[name] for name in biases])
    assert total == pytest.approx(max(value, 1 / value))


def test_the_strongest_confounder_has_its_own_strength_as_evalue():
    rng, n = np.random.default_rng(1), 200_000
    a = rng.binomial(1, 0.5, n)
    u = rng.binomial(1, np.where(a == 1, 1, 1 / 3))
    study = pd.DataFrame({"a": a, "y": rng.binomial(1, 0.2 * 3**u)}).qba.study("a", "y")
    for measure in ("RR", "RD"):
        assert study.mantel_haenszel(measure).evalue().point == pytest.approx(3, rel=0.02)


def test_a_target_beyond_the_estimate_uses_the_far_limit():
    evalue = qba.Estimate(2, 1.5, 3, measure="RR").evalue(true=4)
    assert both(evalue) == pytest.approx([2 + np.sqrt(2), 2])
    assert "the upper limit (3.00)" in text(evalue)


@pytest.mark.parametrize("true", [0.05, 0.35])
def test_a_risk_difference_reaches_its_target(true):
    size = difference(120, 100, 180, 400).evalue(true=true).point
    factor = (size**2 / (2 * size - 1)) ** (1 if true < 0.2 else -1)
    assert (0.4 - 0.2 * factor) * (3 / 8 + 5 / 8 / factor) == pytest.approx(true)


def test_a_simulation_uses_its_own_median_and_limits():
    estimate = qba.Estimate(*HARMFUL, measure="RR").bias_factor(qba.Uniform(1, 1.5))
    assert np.isnan(estimate.evalue().limit)
    assert "no confidence limits" in text(estimate.evalue())
    result = estimate.simulate(seed=1)
    expected = [ratio + np.sqrt(ratio * (ratio - 1)) for ratio in (result.value, result.lower)]
    assert both(result.evalue()) == pytest.approx(expected)


def test_the_printout_interprets():
    printed = text(qba.Estimate(*HARMFUL, measure="OR").evalue(rare=False))
    for words in ("risk ratios of 3.36 each", "Only one limit has an E-value", "approximate"):
        assert words in printed
    assert "already includes 1" in text(qba.Estimate(*NULL, measure="RR").evalue())


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        ("OR", {}, "rare=True"),
        ("HR", {}, "rare=True"),
        ("OR", {"rare": 0.4}, "True or False"),
        ("MD", {}, "needs sd="),
        ("MD", {"sd": 0}, "above 0"),
        ("RD", {}, "crude table"),
        ("RR", {"true": 0}, "above 0"),
        ("RR", {"biases": ["recall"]}, "'recall' is not available"),
        ("OR", {"rare": np.array([1, 0])}, "True or False"),
        ("RR", {"biases": "exposure_misclassification"}, "rare outcome"),
        ("OR", {"biases": "exposure_misclassification", "rare": False}, "rare outcome"),
        ("HR", {"biases": "exposure_misclassification", "rare": True}, "OR or RR"),
        ("OR", {"biases": [*BIASES, "exposure_misclassification"], "rare": True}, "Choose one"),
        ("RR", {"biases": []}, "one or more"),
    ],
)
def test_nonsense(measure, options, message):
    with pytest.raises(qba.ParameterError, match=message):
        qba.Estimate(0.5, measure=measure).evalue(**options)


def test_an_adjusted_risk_difference_is_not_taken_for_the_crude_one():
    cohort = qba.datasets.cohort(2000, seed=1)
    crude = cohort.qba.study("treated", "event")
    for estimate in (
        cohort.qba.study("treated", "event", "smoker").mantel_haenszel("RD"),
        crude.selection(probability=0.5).mantel_haenszel("RD"),
        crude.mantel_haenszel("RD").negative_control(0.01),
    ):
        with pytest.raises(qba.ParameterError, match="crude table"):
            estimate.evalue()


def test_the_published_examples_of_several_biases():
    """The EValue vignette on Smith, Mathur and VanderWeele (2021), whose root is good to 1e-4."""
    vitamins = qba.Estimate(0.51, 0.30, 0.89, measure="OR")
    evalue = vitamins.evalue(rare=True, biases=["confounding", "exposure_misclassification"])
    assert both(evalue) == pytest.approx([1.351985, 1.058404], abs=1e-4)
    assert len(evalue.plot().lines) == 4
    # Confounding with selection in one direction has two bounding factors, as "selection" has.
    wasting = qba.Estimate(6.75, 2.79, 16.31, measure="OR").evalue(rare=True, biases="selection")
    assert both(wasting) == pytest.approx([4.635703, 2.728474], abs=1e-4)


@pytest.mark.parametrize(
    ("to", "true", "factor"),
    [
        ("exposed", 0.1, 0.3 / 0.2),
        ("unexposed", 0.1, 0.4 / 0.3),
        ("exposed", 0.3, 0.2 / 0.1),
        ("unexposed", 0.3, 0.5 / 0.4),
    ],
)
def test_a_risk_difference_within_one_group(to, true, factor):
    """The risks are 0.4 and 0.2, and only the other group's is counterfactual."""
    study = qba.from_counts(
        exposed_cases=120, unexposed_cases=100, exposed_noncases=180, unexposed_noncases=400
    )
    evalue = study.standardize("RD", to=to).evalue(true=true)
    assert evalue.point == pytest.approx(factor + np.sqrt(factor * (factor - 1)))


def test_a_simulated_risk_difference_is_judged_by_its_own_limits():
    estimate = difference(12, 5, 28, 35)
    result = estimate.simulate(seed=1)
    between = (estimate.lower + result.lower) / 2
    inner, outer = sorted([estimate, result], key=lambda found: -found.lower)
    assert inner.evalue(true=between).limit > outer.evalue(true=between).limit == 1
    assert result.evalue(true=result.lower - 1e-9).limit == pytest.approx(1, abs=1e-3)


def test_draws_without_any_error_have_no_limit():
    for estimate in (qba.Estimate(*HARMFUL, measure="RR"), difference(120, 100, 180, 400)):
        assert np.isnan(estimate.simulate(5, random_error=False).evalue().limit)


@pytest.mark.parametrize("rare", [False, np.False_, 0])
def test_the_printout_says_what_was_assumed(rare):
    estimate = qba.Estimate(*HARMFUL, measure="OR", level=0.9)
    assert "converted to an approximate" in text(estimate.evalue(rare=rare))
    assert "as for a rare outcome" in text(estimate.evalue(rare=not rare))
    assert "the 90% confidence interval" in text(estimate.evalue(rare=rare))


def test_an_extreme_hazard_ratio():
    evalue = qba.Estimate(1e40, measure="HR").evalue(rare=False)
    assert evalue.point == pytest.approx(2e20 / np.log(2))


def test_the_printout_tells_a_narrow_limit_from_its_estimate():
    text = " ".join(str(qba.Estimate(1.012, 1.009, 1.015, measure="RR").evalue()).split())
    assert "risk ratio of 1.012" in text
    assert "limit (1.009" in text


def test_an_interval_without_random_error_is_named_as_such():
    estimate = qba.Estimate(3, 2, 4, measure="RR").bias_factor(qba.Uniform(1, 1.2))
    for random_error in (True, False):
        evalue = estimate.simulate(seed=1, random_error=random_error).evalue()
        assert ("of systematic error" in " ".join(str(evalue).split())) != random_error
