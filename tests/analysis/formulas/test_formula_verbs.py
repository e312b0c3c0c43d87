"""Corrections of an estimate by formula."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba

RR = qba.Estimate(1.8, 1.2, 2.7, measure="RR")
OR = qba.Estimate(1.8, 1.2, 2.7, measure="OR")
RD = qba.Estimate(0.1, 0.05, 0.15, measure="RD")
MD = qba.Estimate(-6, -9, -3, measure="MD")
SPLIT = {"prevalence_exposed": 0.4, "prevalence_unexposed": 0.2}
CELLS = {"unexposed_cases": 0.6, "exposed_noncases": 0.5, "unexposed_noncases": 0.4}
LEVELS = {"prevalence_exposed": [0.3, 0.4], "prevalence_unexposed": [0.1, 0.2]}

# For each form: the estimate, the verb with one parameter p, and by hand what it does to x.
VERBS = {
    "selection": (
        OR,
        lambda e, p: e.selection(exposed_cases=p, **CELLS),
        lambda x, p: x * 0.75 / p,
    ),
    "selection odds": (OR, lambda e, p: e.selection(odds_ratio=p), lambda x, p: x / p),
    "risk ratio": (
        RR,
        lambda e, p: e.confounding(risk_ratio=p, **SPLIT),
        lambda x, p: x * (0.8 + 0.2 * p) / (0.6 + 0.4 * p),
    ),
    "odds ratio, levels": (
        OR,
        lambda e, p: e.confounding(odds_ratio=[p, 3], **LEVELS),
        lambda x, p: x * (0.7 + 0.1 * p + 0.6) / (0.3 + 0.3 * p + 1.2),
    ),
    "risk difference": (
        RD,
        lambda e, p: e.confounding(risk_difference=p, **SPLIT),
        lambda x, p: x - 0.2 * p,
    ),
    "mean difference, levels": (
        MD,
        lambda e, p: e.confounding(mean_difference=[p, -4], **LEVELS),
        lambda x, p: x - 0.2 * p + 0.8,
    ),
    "continuous, ratio": (
        RR,
        lambda e, p: e.confounding(risk_ratio=1.3, confounder_difference=p),
        lambda x, p: x / 1.3**p,
    ),
    "continuous, difference": (
        MD,
        lambda e, p: e.confounding(mean_difference=p, confounder_difference=-2),
        lambda x, p: x + 2 * p,
    ),
    "control, ratio": (RR, lambda e, p: e.negative_control(p), lambda x, p: x / p),
    "control, difference": (MD, lambda e, p: e.negative_control(p), lambda x, p: x - p),
    "attenuation, ratio": (RR, lambda e, p: e.attenuation(p), lambda x, p: x ** (1 / p)),
    "attenuation, difference": (MD, lambda e, p: e.attenuation(p), lambda x, p: x / p),
    "bias factors": (RR, lambda e, p: e.bias_factor(p, 3), lambda x, p: x / (3 * p)),
    "bound": (RR, lambda e, p: e.bound(1 + p), lambda x, p: x / (1 + p)),
}


def figures(result):
    return np.array([result.value, result.lower, result.upper])


@pytest.mark.parametrize("name", VERBS)
def test_fixed_parameters_move_the_limits(name):
    estimate, verb, by_hand = VERBS[name]
    before = figures(estimate)
    corrected = verb(estimate, 0.7)
    assert figures(corrected) == pytest.approx(by_hand(before, 0.7))
    assert figures(corrected.observed).tolist() == figures(estimate).tolist() == before.tolist()


@pytest.mark.parametrize("records", [False, True])
@pytest.mark.parametrize("name", VERBS)
def test_uncertain_parameters_correct_each_draw(name, records):
    estimate, verb, by_hand = VERBS[name]
    if records:
        study = qba.from_counts(
            exposed_cases=60, unexposed_cases=40, exposed_noncases=140, unexposed_noncases=160
        )
        measure = estimate.measure
        if name.startswith("attenuation"):
            study = study.records().qba.study("exposure", "outcome", count="count", per=1)
            estimate = study.linear() if measure == "MD" else study.poisson()
        else:
            estimate = study.linear() if measure == "MD" else study.mantel_haenszel(measure)
    corrected = verb(estimate, qba.Uniform(0.5, 0.9, name="p"))
    assert figures(corrected) == pytest.approx(
        [by_hand(estimate.value, 0.7), np.nan, np.nan], nan_ok=True
    )
    draws, plain = (e.simulate(30, seed=1).draws for e in (corrected, estimate))
    assert draws["p"].std() > 0.05
    for column in ("systematic", "total"):
        assert draws[column].to_numpy() == pytest.approx(
            by_hand(plain[column], draws["p"]).to_numpy()
        )


def test_matches_episensr():
    """episensr 2.0.0."""
    continuous = qba.Estimate(1.5, measure="RR").confounding(
        risk_ratio=1.3, confounder_difference=0.6
    )
    assert continuous.value == pytest.approx(1.2815195848)
    crude = qba.from_counts(
        exposed_cases=105, unexposed_cases=85, exposed_noncases=527, unexposed_noncases=93
    ).mantel_haenszel
    split = {"prevalence_exposed": 0.8, "prevalence_unexposed": 0.05}
    assert crude("RR").confounding(risk_ratio=0.63, **split).value == pytest.approx(0.48505495139)
    assert crude("OR").confounding(odds_ratio=0.63, **split).value == pytest.approx(0.30392074945)
    assert crude("RD").confounding(risk_difference=-0.37, **split).value == pytest.approx(
        -0.033888849381
    )
    levels = crude("RR").confounding(
        risk_ratio=[0.4, 0.8], prevalence_exposed=[0.6, 0.2], prevalence_unexposed=[0.05, 0.2]
    )
    assert levels.value == pytest.approx(0.53926842889)


def test_recovers_the_truth_in_simulated_cohorts():
    rng, n = np.random.default_rng(1), 200_000
    a = rng.binomial(1, 0.5, n)
    u, z = rng.binomial(1, 0.2 + 0.2 * a), rng.normal(0.6 * a)
    frame = pd.DataFrame({"a": a, "binary": rng.binomial(1, 0.1 * 1.5**a * 4**u)})
    frame["normal"] = rng.binomial(1, np.minimum(0.1 * 1.5**a * 1.4**z, 1))
    frame["control"] = rng.binomial(1, 0.15 * 4**u)
    frame["plain"] = rng.binomial(1, expit(np.log(1.5) * a - 1))
    selected = rng.random(n) < np.array([[0.4, 0.6], [0.5, 0.95]])[a, frame["plain"]]

    def crude(outcome):
        return frame.qba.study("a", outcome).mantel_haenszel("RR")

    for estimate in (
        crude("binary").confounding(risk_ratio=4, **SPLIT),
        crude("normal").confounding(risk_ratio=1.4, confounder_difference=0.6),
        crude("binary").negative_control(crude("control")),
        frame[selected].qba.study("a", "plain").logistic().selection(exposed_cases=0.95, **CELLS),
    ):
        assert estimate.observed.value > 1.75
        assert estimate.value == pytest.approx(1.5, rel=0.03)


@given(st.floats(0.05, 20), st.floats(0, 1), st.floats(0, 1))
def test_recoding_the_confounder_changes_nothing(ratio, exposed, unexposed):
    one = RR.confounding(
        risk_ratio=ratio, prevalence_exposed=exposed, prevalence_unexposed=unexposed
    )
    other = RR.confounding(
        risk_ratio=1 / ratio, prevalence_exposed=1 - exposed, prevalence_unexposed=1 - unexposed
    )
    assert figures(one) == pytest.approx(figures(other))


def test_formulas_apply_in_the_order_written():
    assert RR.bias_factor(1.2).attenuation(0.5).summary()["value"].tolist() == pytest.approx(
        [1.8, 1.5, 2.25]
    )
    assert RR.attenuation(0.5).bias_factor([1.2]).value == pytest.approx(2.7)


def test_a_bound_has_one_direction_for_all_limits_and_draws():
    protective = qba.Estimate(0.8, 0.5, 1.28, measure="RR")
    assert figures(protective.bound(2)) == pytest.approx([1.6, 1, 2.56])
    bounded, plain = (e.simulate(50, seed=1).draws for e in (protective.bound(2), protective))
    assert bounded["total"].equals(2 * plain["total"])


def test_a_second_bound_does_not_undo_the_first():
    assert RR.bound(2).bound(3).value == pytest.approx(0.3)
    assert qba.Estimate(0.8, measure="RR").bound(2).bound(3).value == pytest.approx(4.8)


@pytest.mark.parametrize("simulated", [False, True])
def test_a_controls_error_adds_to_the_estimates(simulated):
    control = qba.Estimate(-2, se=4, measure="MD", level=0.5)
    control = control.simulate(50_000, seed=1) if simulated else control
    result = qba.Estimate(6, se=3, measure="MD").negative_control(control).simulate(50_000, seed=1)
    assert result.draws["total"].mean() == pytest.approx(8, abs=0.1)
    assert result.draws[["systematic", "total"]].std().tolist() == pytest.approx([4, 5], rel=0.02)


def test_rare_accepts_another_ratio_and_says_so():
    corrected = OR.confounding(risk_ratio=2.5, rare=True, **SPLIT)
    assert corrected.value == pytest.approx(1.4625)
    assert "the outcome is rare" in repr(corrected)


def test_a_risk_difference_beyond_one_is_impossible():
    estimate = qba.Estimate(0.6, measure="RD")
    with pytest.raises(qba.ImpossibleCorrectionError, match="outside -1 to 1"):
        estimate.attenuation(0.5)
    with pytest.warns(qba.QBAWarning, match="outside -1 to 1"):
        result = estimate.attenuation(qba.Draws([0.4, 0.5, 0.8])).simulate(3, random_error=False)
    assert (result.discarded, result.value) == (2, pytest.approx(0.75))


def test_drawn_prevalences_that_exceed_one_are_discarded():
    levels = LEVELS | {"prevalence_exposed": [0.3, qba.Draws([0.4, 0.5, 0.8])]}
    with pytest.warns(qba.QBAWarning, match="adds up to more than 1"):
        result = RR.confounding(risk_ratio=[2, 3], **levels).simulate(3)
    assert result.draws["total"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RR.selection(odds_ratio=2), "rare=True"),
        (lambda: RR.selection(odds_ratio=2, rare="no"), "True or False"),
        (lambda: RD.selection(odds_ratio=2, rare=True), "before the estimator"),
        (lambda: OR.selection(exposed_cases=80, **CELLS), "For 80%, write 0.8"),
        (lambda: OR.selection(exposed_cases=0, **CELLS), "above 0"),
        (lambda: OR.selection(**CELLS), "exposed_cases"),
        (lambda: OR.confounding(risk_ratio=2, **SPLIT), "rare=True"),
        (lambda: MD.confounding(risk_ratio=2, rare=True, **SPLIT), "Use mean_difference="),
        (lambda: RR.confounding(risk_ratio=2, odds_ratio=2, **SPLIT), "takes"),
        (lambda: RR.confounding(risk_ratio=2, **LEVELS), "one entry for each"),
        (lambda: RR.confounding(risk_ratio="age", **SPLIT), "needs records"),
        (lambda: RR.negative_control(OR), "rare=True"),
        (lambda: RR.negative_control(RR.bias_factor(qba.Uniform(1, 2))), "until it is simulated"),
        (lambda: RR.attenuation(60), "For 60%, write 0.6"),
        (lambda: RR.attenuation(0), "above 0"),
        (lambda: RD.bias_factor(2), "for ratios"),
        (lambda: RR.bias_factor([]), "at least one"),
        (lambda: OR.confounding(risk_difference=0.1, **SPLIT), "Use odds_ratio="),
        (lambda: qba.Estimate(0.9, measure="RD").negative_control(1.5), "between -1 and 1"),
        (lambda: RR.bias_factor(np.array([2, 3])), "use qba.sweep"),
        (lambda: RR.bias_factor(pd.Series([2, 3])), "use qba.sweep"),
        (lambda: RR.confounding(risk_ratio=RR, **SPLIT), "LogNormal.from_interval"),
        (lambda: RR.bound(0.5), "1 or more"),
    ],
)
def test_nonsense(call, message):
    with pytest.raises(qba.ParameterError, match=message):
        call()


def test_a_simulated_control_cannot_share_an_unknown():
    shared = qba.Uniform(1, 2)
    control = RR.bias_factor(shared).simulate(20, seed=1)
    with pytest.raises(qba.ParameterError, match="one unknown"):
        RR.bias_factor(2 * shared).negative_control(control)
    with pytest.raises(qba.ParameterError, match="one unknown"):
        RR.negative_control(control).bias_factor(shared)
    separate = RR.bias_factor(qba.Uniform(1, 2)).negative_control(control)
    assert separate.value == pytest.approx(1.2 / control.value, rel=0.1)


def test_a_lopsided_control_is_warned_about():
    with pytest.warns(qba.QBAWarning, match="lopsided"):
        RR.negative_control(qba.Estimate(1.2, 1.1, 9, measure="RR"))
