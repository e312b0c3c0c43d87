"""Impossible parameters: the message names the stratum, and its limit is the true one."""

import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.corrections.known_truth import chance, grid, lose, study_of, table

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


@given(st.integers(1, 150), st.integers(1, 150))
def test_limits_of_specificity_and_sensitivity(few, others):
    def specificity(value):
        return table(few, 700, others, 700).misclassification(
            "exposure", sensitivity=0.9, specificity=value
        )

    def sensitivity(value):
        return table(700, few, 700, others).misclassification(
            "exposure", sensitivity=value, specificity=0.9
        )

    assert_limit_is_exact(specificity, 0.7)
    assert_limit_is_exact(sensitivity, 0.7)


def test_the_limit_for_a_rare_outcome_is_not_rounded_to_one():
    study = table(37, 50, 999_963, 999_950).misclassification(
        "outcome", sensitivity=0.9, specificity=0.999
    )
    with pytest.raises(Impossible, match=r"at least 0\.999963 there"):
        study.table()


@given(st.integers(520, 990), st.sampled_from(["accuracy", "predictive_values"]))
def test_limit_of_sensitivity_with_ppv(cases, constant):
    study, ppv = table(cases, 100, 1000 - cases, 900), qba.By("exposure", {1: 0.9, 0: 0.8})
    assert_limit_is_exact(
        lambda v: study.misclassification("outcome", ppv=ppv, sensitivity=v, constant=constant), 0.4
    )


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


def test_the_model_allows_a_cell_that_is_negative_within_chance():
    study = table([5, 200], [95, 200], [50, 200], [50, 200])
    errors = {"sensitivity": 0.9, "specificity": 0.9}
    with pytest.raises(Impossible, match=r"outcome=1, stratum=0.*method='model'"):
        study.misclassification("exposure", **errors, method="strata").table()
    corrected = study.misclassification("exposure", **errors, method="model").table()
    assert corrected.exposed_cases.tolist() == pytest.approx([0, 200], abs=7)


@pytest.mark.parametrize(("seen", "refused"), [(68, True), (69, False)])
def test_beyond_chance_is_by_the_variance_of_the_false_positives(seen, refused):
    assert (seen < 100 - 3.3 * np.sqrt(1000 * 0.1 * 0.9)) == refused
    study = table(seen, 1000 - seen, 500, 500).misclassification(
        "exposure", sensitivity=0.9, specificity=0.9, method="model"
    )
    with pytest.raises(Impossible, match=r"at least 0\.932") if refused else nullcontext():
        assert study.table().exposed_cases.item() == 0


@pytest.mark.parametrize("options", [{"method": "model"}, {"terms": "exposure"}])
def test_no_estimate_is_made_up_from_a_fit_at_its_boundary(options):
    study = table(90, 95, 910, 905).misclassification(
        "outcome", sensitivity=0.9, specificity=0.9, **options
    )
    with pytest.raises(qba.EstimationError, match="no exposed cases and no unexposed cases"):
        study.logistic()


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"sensitivity": 0.9, "specificity": 0.9}, "specificity=0.9 .* least likely to have y=1"),
        ({"sensitivity": 0.6, "specificity": 1}, "sensitivity=0.6 .* least likely to have y=0"),
        ({"sensitivity": 0.6, "ppv": 1}, "sensitivity=0.6 .* least likely to have y=0"),
        (
            {"sensitivity": 0.6, "ppv": 1, "constant": "predictive_values"},
            "sensitivity=0.6 .* most likely to have 'y'",
        ),
    ],
)
def test_the_ends_of_a_covariate_can_refute_what_the_margin_allows(errors, message):
    f = grid(x=range(40), a=[0, 1], y=[0, 1])
    study = study_of(f.assign(n=200 * chance(f.y, 0.02 + 0.8 * (f.x / 39) ** 2)), "x")
    with pytest.raises(Impossible, match=message):
        study.misclassification("y", **errors).logistic()


def test_the_people_most_at_risk_can_refute_the_risk_ratio_of_the_lost():
    f = grid(x=range(40), a=[0, 1], y=[0, 1])
    study = study_of(lose(f.assign(n=200 * chance(f.y, 0.02 + 0.8 * (f.x / 39) ** 2)), 0.2), "x")
    with pytest.raises(Impossible, match="people lost most likely to have 'y'"):
        study.loss_to_follow_up(risk_ratio=2).logistic()


def test_the_prior_does_not_fill_a_cell_that_overshoots():
    def study(seen):
        a = np.r_[np.arange(200) < seen, np.arange(400) < 160]
        frame = pd.DataFrame({"a": a, "y": np.arange(600) < 200, "x": np.cos(np.arange(600))})
        return frame.qba.study("a", "y", "x").misclassification(
            "a", sensitivity=0.8, specificity=0.9
        )

    with pytest.raises(qba.EstimationError, match="The OR is 0"):
        study(18).logistic()
    with pytest.warns(qba.QBAWarning, match="unbounded"):
        assert study(24).logistic().simulate(200, seed=1).lower == 0


def test_chance_does_not_pick_the_sites_without_cases():
    """Nearly all positives are false, and a third of the sites have none."""
    for seed in range(25):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"a": rng.integers(2, size=3000), "y": rng.random(3000) < 0.022})
        study = frame.assign(site=pd.Categorical(frame.index % 60)).qba.study("a", "y", "site")
        records = study.misclassification("y", sensitivity=0.8, specificity=0.98).records()
        assert records.qba_weight.sum() == pytest.approx(3000)


def test_no_single_limit_is_quoted_for_several_values():
    study = table([5, 5], [95, 95], [5, 5], [95, 95]).misclassification(
        "exposure",
        sensitivity=0.9,
        specificity=qba.By("stratum", {0: 0.7, 1: 0.71}),
        method="model",
    )
    # (5 - 30) / 0.6 + (5 - 29) / 0.61
    with pytest.raises(Impossible, match=r"-81 truly have exposure=1.*raise the specificity"):
        study.table()


def test_a_matrix_names_the_level_that_turns_negative():
    frame = grid(a=[0, 1, 2], y=[0, 1]).assign(n=[500, 100, 500, 100, 500, 2])
    matrix = pd.DataFrame([[0.9, 0, 0.1], [0, 1, 0], [0, 0, 1]])
    study = study_of(frame, exposed=1, reference=0).misclassification(
        "a", matrix=matrix, method="strata"
    )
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
