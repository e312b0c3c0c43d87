"""Estimators that ignore time, and rates in strata whose person-time an event shortens."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.errors.advice import refused

UNTIMED = [
    qba.Study.logistic,
    qba.Study.linear,
    qba.Study.prevalence,
    *(lambda s, m=m: s.standardize(m) for m in ("RR", "RD", "OR", "MD")),
    *(lambda s, m=m: s.mantel_haenszel(m) for m in ("RR", "RD", "OR")),
    lambda s: s.propensity_weights().logistic(),
]


def cohort(people=2000, size=2, ends=(2, 2), rate=0.3):
    """A rate ratio of 2, in sets of some size. `ends` are those of the unexposed and exposed."""
    a = np.arange(people) % 2
    onset = np.random.default_rng(1).exponential(1 / (rate * 2**a))
    end = np.take(ends, a)
    sets = np.arange(people) // size
    columns = {"a": a, "y": 1.0 * (onset < end), "t": np.minimum(onset, end), "c": sets % 2}
    return pd.DataFrame(columns | {"set": pd.Categorical(sets)})


def study(frame, covariates="c", **options):
    return frame.qba.study("a", "y", covariates, **{"time": "t"} | options)


@pytest.mark.parametrize("estimator", UNTIMED)
def test_time_may_be_ignored_only_if_follow_up_is_equal(estimator):
    cures = ["cox()", "at=", "rate", "without time="]
    refused(lambda: estimator(study(cohort(ends=(2, 1)))), "'t'", *cures)
    equal = cohort()
    assert estimator(study(equal)).value == pytest.approx(estimator(study(equal, time=None)).value)
    late = equal.assign(start=equal.a * equal.y * equal.t / 2)
    refused(lambda: estimator(study(late, entry="start")), "'start'", *cures)


def test_a_leap_day_leaves_follow_up_equal():
    frame = cohort(400)
    longer = frame.assign(t=frame.t * (1 + frame.index % 2 / 1826))
    assert study(longer).logistic().value == pytest.approx(study(frame).logistic().value)


@given(st.integers(0, 99), st.sampled_from([0.5, 0.98, 1.02]))
def test_one_person_makes_follow_up_unequal(position, factor):
    frame = cohort(400)
    frame.loc[frame.index[frame.y == 0][position], "t"] *= factor
    refused(study(frame).logistic, "cox()")


def test_a_case_after_everyone_else_has_left_makes_it_unequal():
    frame = cohort()
    refused(study(frame.assign(t=frame.t.where(frame.y == 1, 1))).logistic, "cox()")


def test_what_allows_for_time_or_has_no_events_is_not_checked():
    frame = cohort(ends=(2, 1)).eval("score = t + a")
    assert frame.qba.study("a", "score", time="t").linear().value == pytest.approx(
        frame.groupby("a").score.mean().diff()[1]
    )
    seen = frame.assign(t=1 + frame.index % 3)
    assert study(seen, "t").logistic().value == study(seen, "t", time=None).logistic().value
    total = study(frame).fit(lambda r, w: np.average(r.y, weights=w), measure="prevalence")
    assert total.value == pytest.approx(frame.y.mean())
    aged = cohort().eval("age = 50 + 10 * c").eval("t = t + age")
    expected = study(aged, "age", time=None).logistic().value
    assert study(aged, "age", entry="age").logistic().value == pytest.approx(expected)


def test_the_lost_are_followed_equally_once_carried_to_a_common_end():
    frame = cohort(20_000)
    left = (frame.t > 0.5) & (frame.a == 1) & (frame.c == 1)
    lost = study(frame.assign(y=frame.y.mask(left), t=frame.t.mask(left, 0.5)), ())
    refused(lost.logistic, "cox()")
    refused(lost.loss_to_follow_up(hazard_ratio=1, until=1.5).logistic, "cox()")
    carried_on = lost.loss_to_follow_up(hazard_ratio=1, until=2).standardize("RR")
    assert carried_on.value == pytest.approx(np.expm1(-1.2) / np.expm1(-0.6), rel=0.03)
    assert np.isnan(carried_on.summary().loc["observed", "value"])


def test_controls_must_be_at_risk_with_their_case():
    frame = cohort(400).assign(y=lambda f: f.index % 2, t=lambda f: 1 + f.index // 2)
    frame = frame.assign(a=cohort(400).y, t=frame.t + (1 - frame.y) * (frame.index % 7))
    design = {"design": "case-control"}
    refused(study(frame, **design).logistic, "matched=", "sampling_fractions()", "without time=")
    nested = study(frame, matched="set", **design).logistic()
    assert nested.value == study(frame, matched="set", time=None, **design).logistic().value
    refused(lambda: study(frame, matched="set").mantel_haenszel("RD"), "cox()")
    refused(study(cohort(ends=(2, 1)), matched="set").logistic, "cox()")


@pytest.mark.parametrize("size", [2, 4, 10])
@pytest.mark.parametrize("rate", [0.2, 1.2])
def test_rates_in_small_sets_point_to_cox(size, rate):
    frame = cohort(400 * size, size, rate=rate)
    for sets in (study(frame, (), matched="set"), study(frame, "set")):
        for measure in ("IRR", "IRD"):
            refused(lambda: sets.mantel_haenszel(measure), "cox()")  # noqa: B023
    refused(study(frame, "set").poisson, "cox()", "matched=")
    cox = study(frame, (), matched="set").cox()
    assert cox.lower < 2 < cox.upper


def test_rates_in_large_strata_and_of_totals_are_kept():
    frame = cohort(20_000, 100)
    summary = study(frame, "set").mantel_haenszel("IRR").value
    assert summary == pytest.approx(2, rel=0.04)
    assert study(frame, "set").poisson().value == pytest.approx(2, rel=0.04)
    assert study(frame, (), matched="set").mantel_haenszel("IRR").value == pytest.approx(summary)
    pairs = cohort(400)
    cases, time = (pairs[name].to_numpy().reshape(-1, 2) for name in "yt")
    unexposed, exposed = (cases * time[:, ::-1] / time.sum(axis=1, keepdims=True)).sum(axis=0)
    totals = study(pairs, "set", totals=True).mantel_haenszel("IRR")
    assert totals.value == pytest.approx(exposed / unexposed)
