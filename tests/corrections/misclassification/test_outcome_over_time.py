"""A misclassified outcome in records with follow-up time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import accuracy, flip, toss

SENSITIVITY = qba.By("a", {1: 0.9, 0: 0.6})
ENDS = {
    "fixed": lambda rng, a: np.full(len(a), 5.0),
    "staggered": lambda rng, a: rng.uniform(4, 6, len(a)),
    "by exposure": lambda rng, a: np.minimum(rng.exponential(np.where(a, 2, 8)), 5),
}


def cohort(end, people=60_000, rate=0.015, specificity=1.0):
    """Return true and recorded data, in which follow-up stops at the recorded event."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=people).round(1)
    a = toss(rng, expit(x))
    event, last = rng.exponential(1 / (rate * 2.0**a * np.exp(0.5 * x))), ENDS[end](rng, a)
    truth = pd.DataFrame({"a": a, "x": x, "y": (event < last) * 1, "t": np.minimum(event, last)})
    truth["end"] = last
    seen = flip(rng, truth.y, np.where(a, 0.9, 0.6), specificity)
    time = np.where(seen, np.where(truth.y, event, rng.random(people) * last), last)
    return truth, truth.assign(y=seen, t=time)


def study(frame, covariates="x"):
    return frame.qba.study("a", "y", covariates, time="t")


SMALL = cohort("staggered", 3000)[1]


@pytest.mark.parametrize("end", ENDS)
@pytest.mark.parametrize("form", ["specificity", "ppv"])
def test_missed_cases_are_found_among_those_followed_to_the_end(end, form):
    truth, _ = cohort(end, 20_000)
    # Each case appears as found and as missed, by its chance, so the errors add no noise.
    found = np.where(truth.y, np.where(truth.a, 0.9, 0.6), 1)
    missed = truth.assign(y=0, t=truth.end, n=1 - found)
    recorded = pd.concat([truth.assign(n=found), missed]).qba.study(
        "a", "y", "x", time="t", count="n"
    )
    estimate = recorded.misclassification("y", sensitivity=SENSITIVITY, **{form: 1}).poisson()
    assert estimate.observed.value > 2.8
    assert estimate.value == pytest.approx(study(truth).poisson().value, rel=0.015)


@given(accuracy, accuracy)
def test_records_have_the_cases_of_their_totals(exposed, unexposed):
    sensitivity = {1: exposed, 0: unexposed}
    records = study(SMALL, []).misclassification(
        "y", sensitivity=qba.By("a", sensitivity), specificity=1
    )
    totals = qba.from_counts(**study(SMALL, []).table()).misclassification(
        "outcome", sensitivity=qba.By("exposure", sensitivity), specificity=1
    )
    np.testing.assert_allclose(records.table().iloc[:, :2], totals.table().iloc[:, :2], rtol=1e-9)
    # Totals cannot take away the time that missed cases spent after their event.
    assert (records.table().iloc[:, 2:] <= totals.table().iloc[:, 2:] * (1 + 1e-9)).all(axis=None)


@pytest.mark.parametrize("options", [{}, {"terms": "a + x + t"}])
def test_time_does_not_change_how_many_are_cases(options):
    errors = {"sensitivity": SENSITIVITY, "specificity": qba.By("a", {1: 0.995, 0: 0.99})}
    timed = study(SMALL).misclassification("y", **errors, **options).records()
    untimed = SMALL.qba.study("a", "y").misclassification("y", **errors).records()
    cases = [(r.qba_weight * r.y).groupby(r.a).sum().tolist() for r in (timed, untimed)]
    assert cases[0] == pytest.approx(cases[1], rel=1e-6)


def test_draws_agree_with_the_point_estimate_at_their_parameters():
    uncertain = qba.Uniform(0.5, 1, name="se")

    def estimate(sensitivity):
        by = qba.By("a", {1: 0.9, 0: sensitivity})
        return study(SMALL).misclassification("y", sensitivity=by, specificity=1).poisson()

    result = estimate(uncertain).simulate(40, seed=1)
    assert result.discarded == 0
    for draw in result.draws.head(4).itertuples():
        assert draw.systematic == pytest.approx(estimate(draw.se).value, rel=1e-5)


def test_cases_go_to_their_own_times_where_time_tells():
    truth, recorded = cohort("by exposure", rate=0.05, specificity=0.97)
    specificity = qba.By("a", {1: 0.97, 0: 0.97})
    corrected = study(recorded).misclassification(
        "y", sensitivity=SENSITIVITY, specificity=specificity
    )
    records = corrected.records()
    found = (
        (records.qba_weight * records.y)
        .groupby(pd.cut(records.t, [0, 1, 3, 5]), observed=True)
        .sum()
    )
    expected = truth.y.groupby(pd.cut(truth.t, [0, 1, 3, 5]), observed=True).sum()
    assert found.tolist() == pytest.approx(expected.tolist(), rel=0.05)


def test_exposure_is_corrected_too():
    truth, _ = cohort("staggered")
    rng = np.random.default_rng(2)
    seen = flip(rng, truth.y, 0.7, 1)
    recorded = truth.assign(
        a=flip(rng, truth.a, 0.85, 0.9),
        y=seen,
        t=np.where(seen == truth.y, truth.t, truth.end),
    )
    errors = {"y": (0.7, 1), "a": (0.85, 0.9)}
    chain = study(recorded)
    for column, (sensitivity, specificity) in errors.items():
        chain = chain.misclassification(column, sensitivity=sensitivity, specificity=specificity)
    assert chain.poisson().value == pytest.approx(study(truth).poisson().value, rel=0.05)


def test_a_joint_correction_is_refused_unless_time_is_the_same_for_all():
    errors = {"sensitivity": {"a": 0.95, "y": SENSITIVITY}, "specificity": {"a": 0.95, "y": 1}}
    with pytest.raises(qba.ParameterError, match="a step of its own"):
        study(SMALL, []).misclassification(["a", "y"], **errors)
    fixed = study(SMALL.assign(t=5), []).misclassification(["a", "y"], **errors)
    untimed = SMALL.qba.study("a", "y").misclassification(["a", "y"], **errors)
    assert fixed.poisson().value == pytest.approx(untimed.poisson().value, rel=1e-7)
