"""Validated true values in logistic(), where the outcome is filled in or the link is another."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba as qba

SIZE = 150_000


def people(risk):
    rng = np.random.default_rng(1)
    x = rng.normal(size=SIZE)
    frame = pd.DataFrame({"x": x, "w": rng.normal(x, 0.8), "y": 1 * (rng.random(SIZE) < risk(x))})
    return frame.assign(true=frame.x.where(rng.random(SIZE) < 0.4), u=rng.random(SIZE))


def log_odds_ratio(study):
    return np.log(study.measurement_error("w", validated="true").logistic().value)


def truth(frame):
    return pytest.approx(np.log(frame.qba.study("x", "y", per=1).logistic().value), rel=0.03)


def test_outcomes_that_were_filled_in_do_not_flatten_the_calibration():
    frame = people(lambda x: expit(1.3 * x))
    lost = frame.assign(y=frame.y.where(frame.u < 0.4)).qba.study("w", "y", per=1)
    assert log_odds_ratio(lost.loss_to_follow_up(odds_ratio=1)) == truth(frame)
    misread = frame.assign(y=frame.u < np.where(frame.y, 0.75, 0.15)).qba.study("w", "y", per=1)
    corrected = misread.misclassification("y", sensitivity=0.75, specificity=0.85)
    assert log_odds_ratio(corrected) == truth(frame)


def test_loss_by_a_column_that_follows_the_true_value():
    frame, rng = people(lambda x: expit(x)), np.random.default_rng(2)
    frame["ill"] = 1 * (rng.normal(frame.x) > 0)
    stays = frame.u < np.where(frame.ill, 0.3, 0.9)
    study = frame.assign(y=frame.y.where(stays), true=frame.true.where(stays))
    study = study.qba.study("w", "y", per=1)
    ratio = qba.By("ill", {0: 1, 1: 1})
    assert log_odds_ratio(study.loss_to_follow_up(odds_ratio=ratio)) == truth(frame)


def test_a_common_outcome_of_proportional_hazards_whichever_label_is_the_case():
    frame = people(lambda x: 1 - np.exp(-np.exp(1.1 * x)))
    assert log_odds_ratio(frame.qba.study("w", "y", per=1)) == truth(frame)
    assert -log_odds_ratio(frame.assign(y=1 - frame.y).qba.study("w", "y", per=1)) == truth(frame)
