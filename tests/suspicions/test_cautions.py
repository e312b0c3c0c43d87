"""Analyses that are valid as written, but easily meant otherwise."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba

CELLS = ["exposed_cases", "unexposed_cases", "exposed_noncases", "unexposed_noncases"]
TABLE = dict(zip(CELLS, [180, 320, 230, 770], strict=True))


def printed(thing):
    return " ".join(repr(thing).split())


def test_time_that_ends_at_the_loss_is_refused():
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=4000)
    event, loss = rng.exponential(20 / 2.0**a), rng.exponential(10, 4000)
    time = np.minimum(event, 5)
    lost = loss < time
    frame = pd.DataFrame({"a": a, "y": np.where(lost, np.nan, event < 5), "t": np.fmin(time, loss)})
    for people in (200, 4000):
        with pytest.raises(qba.ParameterError, match="hazard_ratio= and until="):
            frame[:people].qba.study("a", "y", time="t").loss_to_follow_up(risk_ratio=1)
    at_random = frame.assign(t=time, y=np.where(rng.random(4000) < 0.3, np.nan, event < 5))
    study = at_random.qba.study("a", "y", time="t").loss_to_follow_up(risk_ratio=1)
    assert "hazard_ratio" not in printed(study)


def test_times_that_cannot_show_when_the_lost_left_are_refused():
    """Under constant rates and no end of study, events and losses come at the same times."""
    rng = np.random.default_rng(0)
    kind = rng.choice([0, 1, np.nan], 3000)
    frame = pd.DataFrame(
        {"a": rng.integers(2, size=3000), "y": kind, "t": rng.exponential(size=3000)}
    )
    with pytest.raises(qba.ParameterError, match="hazard_ratio= and until="):
        frame.qba.study("a", "y", time="t").loss_to_follow_up(odds_ratio=1)


def test_the_lost_may_have_been_censored_if_events_are_too_rare_to_show_it():
    rng = np.random.default_rng(0)
    onset, end = rng.exponential(40, 5000), rng.uniform(0, 5, 5000)
    y = np.where((onset > end) & (rng.random(5000) < 0.25), np.nan, onset < end)
    frame = pd.DataFrame({"a": rng.integers(2, size=5000), "y": y, "t": np.minimum(onset, end)})
    with pytest.raises(qba.ParameterError, match="hazard_ratio= and until="):
        frame.qba.study("a", "y", time="t").loss_to_follow_up(risk_ratio=1)


@pytest.mark.parametrize(
    ("by", "said", "unsaid"),
    [("outcome", "true", "recorded"), ("outcome_measured", "recorded", "true")],
)
def test_the_printout_says_whether_a_step_varies_by_the_true_or_recorded_value(by, said, unsaid):
    study = qba.from_counts(**TABLE).misclassification(
        "exposure", sensitivity=qba.By(by, {1: 0.9, 0: 0.7}), specificity=0.95
    )
    text = printed(study.misclassification("outcome", sensitivity=0.8, specificity=0.98))
    assert f"{said} value" in text
    assert f"{unsaid} value" not in text


@pytest.mark.parametrize("column", ["exposure", "outcome"])
def test_the_printout_says_when_a_confounder_is_unrelated_to_the_outcome(column):
    study = qba.from_counts(**TABLE).confounding(probability=qba.Logit(-1, {column: 1}))
    assert ("confounds nothing" in printed(study)) == (column == "exposure")


def test_a_bound_needs_an_estimate_to_take_its_direction_from():
    study = qba.from_counts(**TABLE).misclassification(
        "exposure", sensitivity=0.9, specificity=qba.Uniform(0.6, 0.85)
    )
    with pytest.raises(qba.ImpossibleCorrectionError, match="direction"):
        study.logistic().bound(1.5)


def test_incomplete_counted_records_are_reported_in_people_too():
    frame = pd.DataFrame({"a": [1, 1, 0, 0, None], "y": [1, 0, 1, 0, 1], "n": [9, 9, 9, 9, 40]})
    with pytest.warns(qba.QBAWarning, match="1 of 5 records.*they count 40 people"):
        frame.qba.study("a", "y", count="n")


def test_constant_and_collinear_covariates_do_not_change_the_model():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1200)
    frame = pd.DataFrame({"x": x, "one": 1, "two": 2.5, "months": 12 * x + 3})
    frame["a"], frame["y"] = (rng.random(1200) < 1 / (1 + np.exp(1 - x)) for _ in range(2))
    plain, padded = (
        frame.qba.study("a", "y", covariates)
        .misclassification("a", sensitivity=0.9, specificity=0.95)
        .logistic()
        .value
        for covariates in (["x"], ["one", "x", "two", "months"])
    )
    assert padded == pytest.approx(plain, rel=1e-8)


def test_a_common_end_of_follow_up_is_no_cause_for_warning():
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=4000)
    event = rng.exponential(20 / 2.0**a)
    found = (event < 5) & (rng.random(4000) < 0.8)
    frame = pd.DataFrame({"a": a, "y": found, "t": np.minimum(event, 5)})
    study = frame.qba.study("a", "y", time="t").misclassification(
        "y", sensitivity=0.8, specificity=1
    )
    truth = frame.assign(y=event < 5).qba.study("a", "y", time="t").poisson().value
    assert study.poisson().value == pytest.approx(truth, rel=0.05)


def test_a_method_called_too_early_or_too_late_says_where_it_belongs():
    study = qba.from_counts(**TABLE)
    with pytest.raises(AttributeError, match="estimator first"):
        study.simulate()
    with pytest.raises(AttributeError, match="before the estimator"):
        study.logistic().misclassification("exposure", sensitivity=0.9, specificity=0.9)
