"""Impossible parameters: the message names the stratum, and its limit is the true one."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_truth import grid, study_of, table

import pandas_qba as qba

Impossible = qba.ImpossibleCorrectionError


def assert_limit_is_exact(correct, impossible):
    """The quoted limit is possible, and one unit further in its last decimal is not."""
    with pytest.raises(Impossible) as error:
        correct(impossible).table()
    side, text = re.search(r"be at (least|most) (\S+) there", str(error.value)).groups()
    assert (correct(float(text)).table() >= 0).all(axis=None)
    with pytest.raises(Impossible):
        correct(float(text) + (-0.001 if side == "least" else 0.001)).table()


def test_the_message_names_the_stratum_and_the_counts():
    frame = grid(sex=["F", "M"], treated=[0, 1], event=[0, 1])
    frame["n"] = [400, 100, 469, 31, 400, 100, 400, 100]
    study = frame.qba.study("treated", "event", "sex", count="n").misclassification(
        "event", sensitivity=0.9, specificity=0.9, method="strata"
    )
    message = (
        "specificity=0.9 implies 50 false positives among the 500 people with treated=1, sex='F', "
        "but only 31 were observed. Specificity must be at least 0.938 there."
    )
    with pytest.raises(Impossible, match=re.escape(message)):
        study.logistic()


@given(st.integers(1, 150), st.integers(1, 150), st.sampled_from(["strata", "model"]))
@pytest.mark.filterwarnings("ignore:The model for .* fits at the boundary")
def test_limits_of_specificity_and_sensitivity(few, others, method):
    def specificity(value):
        return table(few, 700, others, 700).misclassification(
            "exposure", sensitivity=0.9, specificity=value, method=method
        )

    def sensitivity(value):
        return table(700, few, 700, others).misclassification(
            "exposure", sensitivity=value, specificity=0.9, method=method
        )

    assert_limit_is_exact(specificity, 0.7)
    assert_limit_is_exact(sensitivity, 0.7)


def test_the_limit_for_a_rare_outcome_is_not_rounded_to_one():
    study = table(37, 50, 999_963, 999_950).misclassification(
        "outcome", sensitivity=0.9, specificity=0.999
    )
    with pytest.raises(Impossible, match=r"at least 0\.999963 there"):
        study.table()


@given(st.integers(520, 990))
def test_limit_of_sensitivity_with_ppv(cases):
    study, ppv = table(cases, 100, 1000 - cases, 900), qba.By("exposure", {1: 0.9, 0: 0.8})
    assert_limit_is_exact(lambda v: study.misclassification("outcome", ppv=ppv, sensitivity=v), 0.4)


@given(st.integers(250, 900))
def test_limit_of_the_risk_ratio_of_people_lost(cases):
    frame = grid(a=[1, 0], y=[1, 0, np.nan]).assign(n=[cases, 1000 - cases, 50, 100, 900, 50])
    assert_limit_is_exact(lambda v: study_of(frame).loss_to_follow_up(risk_ratio=v), 5)


@pytest.mark.parametrize(
    ("form", "cases", "prevalence", "impossible"),
    [
        ("risk_ratio", 430, 0.1, 9),
        ("risk_ratio", 430, 0.9, 0.1),
        ("risk_difference", 130, 0.7, 0.9),
        ("risk_difference", 830, 0.3, 0.9),
        ("risk_difference", 130, 0.3, -0.9),
        ("risk_difference", 830, 0.7, -0.9),
    ],
)
def test_limits_of_a_confounder(form, cases, prevalence, impossible):
    def correct(value):
        return table(cases, 100, 1000 - cases, 900).confounding(
            **{form: value}, prevalence_exposed=prevalence, prevalence_unexposed=0
        )

    assert_limit_is_exact(correct, impossible)


def test_the_model_judges_the_margin_and_not_each_stratum():
    study = table([5, 200], [95, 200], [50, 200], [50, 200])
    errors = {"sensitivity": 0.9, "specificity": 0.9}
    with pytest.raises(Impossible, match=r"outcome=1, stratum=0.*method='model'"):
        study.misclassification("exposure", **errors, method="strata").table()
    with pytest.warns(qba.QBAWarning, match="boundary"):
        corrected = study.misclassification("exposure", **errors, method="model").table()
    assert corrected.exposed_cases.tolist() == pytest.approx([0, 200], abs=1e-3)
    with pytest.raises(Impossible, match=r"500 people with outcome=1, but only 205 .* 0\.59 there"):
        study.misclassification("exposure", sensitivity=1, specificity=0.55, method="model").table()


def test_no_single_limit_is_quoted_for_several_values():
    study = table([5, 20], [95, 80], [50, 50], [50, 50]).misclassification(
        "exposure",
        sensitivity=0.9,
        specificity=qba.By("stratum", {0: 0.6, 1: 0.95}),
        method="model",
    )
    # (5 - 40) / 0.5 + (20 - 5) / 0.85
    with pytest.raises(Impossible, match=r"-52\.4 truly have exposure=1.*raise the specificity"):
        study.table()


def test_a_matrix_names_the_level_that_turns_negative():
    frame = grid(a=[0, 1, 2], y=[0, 1]).assign(n=[500, 100, 500, 100, 500, 2])
    matrix = pd.DataFrame([[0.9, 0, 0.1], [0, 1, 0], [0, 0, 1]])
    study = study_of(frame, exposed=1, reference=0).misclassification("a", matrix=matrix)
    with pytest.raises(Impossible, match=r"-9\.11 truly have a=2 among the 202 people with y=1"):
        study.table()


def test_exactly_the_impossible_draws_are_discarded():
    study = table(31, 469, 200, 800).misclassification(
        "exposure", sensitivity=0.9, specificity=qba.Uniform(0.92, 1)
    )
    with pytest.warns(qba.QBAWarning, match="discarded"):
        draws = study.mantel_haenszel().simulate(500, seed=1).draws
    assert draws.discarded.notna().tolist() == (draws.specificity < 0.938).tolist()
    assert draws.discarded.dropna().str.contains("specificity of exposure is too low").all()
