"""A confounder whose parameters vary by a column that the estimator leaves out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba

OUTSIDE = "which the estimator does not adjust for"
BY_AGE = qba.By("old", {0: 0.2, 1: 0.6})


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(5), 300_000
    old = rng.binomial(1, 0.5, n)
    u = rng.binomial(1, np.where(old, 0.7, 0.15))
    x = rng.binomial(1, expit(-1.5 + old + 1.5 * u))
    y = rng.binomial(1, 0.03 * 1.5**x * 2**u * 4**old)
    frame = pd.DataFrame({"old": old, "x": x, "u": u, "y": y, "share": 0.2 + 0.4 * old})
    score, band = frame.groupby("old")["x"].transform("mean"), 2 * old + rng.integers(2, size=n)
    return frame.assign(w=x / score + (1 - x) / (1 - score), band=pd.Categorical(band))


def confounded(study, prevalence=BY_AGE):
    return study.confounding(risk_ratio=2, prevalence_exposed=prevalence, prevalence_unexposed=0.1)


def test_the_advice_leads_to_the_truth(frame):
    share = frame.groupby(["x", "old"])["u"].mean()
    parameters = {"risk_ratio": 2, "prevalence_exposed": share[1], "prevalence_unexposed": share[0]}
    with pytest.warns(qba.QBAWarning, match=f"'old', {OUTSIDE}.*Name it as a covariate"):
        wrong = frame.qba.study("x", "y", weight="w").confounding(**parameters).poisson()
    assert wrong.value != pytest.approx(1.5, rel=0.08)
    right = frame.qba.study("x", "y", "old", weight="w").confounding(**parameters).poisson()
    assert right.value == pytest.approx(1.5, rel=0.03)
    known = frame.qba.study("x", "y", ["old", "u"], weight="w").poisson()
    assert right.value == pytest.approx(known.value, rel=0.01)


@given(
    st.sampled_from([BY_AGE, qba.Logit(-1, {"old": 1}), "share"]),
    st.sampled_from(["logistic", "poisson", "mantel_haenszel", "standardize"]),
)
def test_every_form_warns_until_the_column_or_a_finer_one_is_a_covariate(frame, form, estimator):
    few, measure = frame[:3000], ["RR"] * (estimator == "standardize")
    with pytest.warns(qba.QBAWarning, match=OUTSIDE):
        getattr(confounded(few.qba.study("x", "y"), form), estimator)(*measure)
    for covariate in ("old", "band"):
        getattr(confounded(few.qba.study("x", "y", covariate), form), estimator)(*measure)


def test_the_terms_of_a_standardization_decide(frame):
    confounded(frame[:3000].qba.study("x", "y")).standardize("RR", terms="x + U + old")
    with pytest.warns(qba.QBAWarning, match="and in terms="):
        confounded(frame[:3000].qba.study("x", "y")).standardize("RR", terms="x + U")


def test_exposure_outcome_and_an_earlier_confounder_are_inside(frame):
    chance = qba.Logit(-1, {"x": 0.5, "y": 0.5, "U": 1})
    first = confounded(frame[:3000].qba.study("x", "y"), 0.3)
    first.confounding(probability=chance, name="V").logistic()
