"""Unmeasured confounding of records."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import assert_recovers, chance, grid, share, study_of, table

TYNDALL = (105, 85, 527, 93)  # Tyndall et al. 1996
PREVALENCES = {"prevalence_exposed": 0.8, "prevalence_unexposed": 0.05}
THREE_LEVELS = {"prevalence_exposed": [0.6, 0.2], "prevalence_unexposed": [0.05, 0.2]}


@pytest.mark.parametrize(
    ("arguments", "measure", "expected"),
    [
        ({"risk_ratio": 0.63}, "RR", 0.48505495139),
        ({"odds_ratio": 0.63}, "OR", 0.30392074945),
        ({"risk_difference": -0.37}, "RD", -0.033888849381),
        ({"risk_ratio": qba.By("exposure", {1: 0.4, 0: 0.7})}, "RR", 0.63699107721),
        ({"risk_ratio": [0.4, 0.8], **THREE_LEVELS}, "RR", 0.53926842889),
    ],
)
def test_matches_episensr(arguments, measure, expected):
    # Figures from episensr 2.0.0.
    study = table(*TYNDALL).confounding(**PREVALENCES | arguments)
    assert study.mantel_haenszel(measure).value == pytest.approx(expected)


def confounded(form, effects, exposures=2):
    """Expected counts with a confounder U that has a level for each effect."""
    f = grid(c=[0, 1], a=range(exposures), U=range(len(effects)), y=[0, 1])
    effect, base = np.choose(f.U, [e(f) if callable(e) else e for e in effects]), 0.1 + 0.05 * f.a
    risk = {
        "risk_ratio": base * (1 + f.c / 2) * effect,
        "odds_ratio": expit(-2 + f.a + f.c + np.log(np.maximum(effect, 1e-9))),
        "risk_difference": base + f.c / 10 + effect,
    }[form]
    return f.assign(n=1e10 * np.exp(f.U * (f.a + f.c / 2 - 1)) * chance(f.y, risk))


def shares(frame, by):
    """Return the prevalence of each non-reference level of U."""
    counts = frame.groupby([*by, "U"]).n.sum().unstack()
    return [counts[level] / counts.sum(axis=1) for level in counts.columns[1:]]


def corrected(truth, form, effect, method="auto", **options):
    prevalence = shares(truth[truth.y == 0] if form == "odds_ratio" else truth, "ac")
    return study_of(truth.drop(columns="U"), "c", **options).confounding(
        **{form: effect},
        prevalence_exposed=prevalence,
        prevalence_unexposed=prevalence,
        method=method,
    )


EFFECTS = {
    "risk_ratio": [1, 2, 0.5],
    "odds_ratio": [1, 3, 0.5],
    "risk_difference": [0, 0.2, -0.05],
}


@pytest.mark.parametrize("method", ["strata", "model"])
@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("form", EFFECTS)
def test_recovers_the_truth(form, levels, method):
    effects = EFFECTS[form][:levels]
    truth = confounded(form, effects)
    assert_recovers(corrected(truth, form, effects[1:], method), truth, "caUy", rtol=1e-6)


@pytest.mark.parametrize("form", EFFECTS)
def test_effect_modification_over_three_exposures(form):
    null, effect, _ = EFFECTS[form]
    by_exposure = {0: effect, 1: effect / 2, 2: effect / 4}
    truth = confounded(form, [null, lambda f: f.a.map(by_exposure)], exposures=3)
    study = corrected(truth, form, qba.By("a", by_exposure), exposed=2, reference=1)
    assert_recovers(study, truth, "caUy")


@pytest.mark.parametrize("levels", [2, 3])
def test_probability_given_the_outcome(levels):
    truth = confounded("odds_ratio", EFFECTS["odds_ratio"][:levels])
    study = study_of(truth.drop(columns="U"), "c").confounding(probability=shares(truth, "acy"))
    assert_recovers(study, truth, "caUy")
    assert study.logistic().value == pytest.approx(np.e)


def test_a_second_confounder_is_conditional_on_the_first():
    f = grid(a=[0, 1], U=[0, 1], V=[0, 1], y=[0, 1])
    start = 1e6 * chance(f.U, 0.2 + 0.4 * f.a) * chance(f.V, 0.3 + 0.2 * f.a)
    truth = f.assign(n=start * chance(f.y, 0.05 * 1.5**f.a * 2**f.U * 3**f.V))
    study = (
        study_of(truth.drop(columns=["U", "V"]))
        .confounding(risk_ratio=2, prevalence_exposed=0.6, prevalence_unexposed=0.2)
        .confounding(risk_ratio=3, prevalence_exposed=0.5, prevalence_unexposed=0.3, name="V")
    )
    assert_recovers(study, truth, "aUVy")


@given(st.floats(0.3, 3), share, share)
def test_agrees_with_schlesselman_and_keeps_every_person(ratio, p1, p0):
    study = table(60, 40, 440, 760).confounding(
        risk_ratio=ratio, prevalence_exposed=p1, prevalence_unexposed=p0
    )
    factor = (1 + p1 * (ratio - 1)) / (1 + p0 * (ratio - 1))
    assert study.mantel_haenszel("RR").value == pytest.approx(2.4 / factor)
    assert study.table().sum().tolist() == pytest.approx([60, 40, 440, 760])


@given(st.floats(-0.05, 0.05), share, share)
def test_a_risk_difference_subtracts(difference, p1, p0):
    study = table(60, 40, 440, 760).confounding(
        risk_difference=difference, prevalence_exposed=p1, prevalence_unexposed=p0
    )
    assert study.mantel_haenszel("RD").value == pytest.approx(0.07 - difference * (p1 - p0))


def test_a_risk_above_one_for_those_most_at_risk_is_refused_once_it_is_beyond_chance():
    f = grid(x=np.linspace(-3, 3, 25), a=[0, 1], y=[0, 1])

    def corrected(people):
        study = study_of(f.assign(n=people * chance(f.y, expit(f.x - 1.5))), "x")
        return study.confounding(risk_ratio=3, prevalence_exposed=0.3, prevalence_unexposed=0.2)

    with pytest.raises(qba.ImpossibleCorrectionError, match=r"most likely to have 'y'.*odds_ratio"):
        corrected(100).poisson()
    with pytest.warns(qba.QBAWarning, match="held at the limit"):
        corrected(2).poisson()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"risk_ratio": 2, "odds_ratio": 2}, "It was given risk_ratio, odds_ratio"),
        ({"risk_ratio": [2, 3]}, "one entry for each non-reference level"),
        ({"risk_ratio": [2, 3], **THREE_LEVELS, "prevalence_exposed": [0.6, 0.6]}, "up to 1.2"),
        ({"risk_ratio": 0}, "above 0"),
        ({"risk_ratio": qba.By("outcome", {1: 2, 0: 3})}, "cannot vary by 'outcome'"),
        ({"risk_ratio": 2, "name": "exposure"}, "already uses it"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(qba.ParameterError, match=message):
        table(*TYNDALL).confounding(**PREVALENCES | arguments)


def test_prevalences_cannot_vary_by_the_measured_outcome_either():
    study = table(*TYNDALL).misclassification("outcome", sensitivity=0.9, specificity=1)
    prevalence = qba.By("outcome_measured", {1: 0.5, 0: 0.2})
    with pytest.raises(qba.ParameterError, match="cannot vary by 'outcome_measured'"):
        study.confounding(risk_ratio=2, prevalence_exposed=prevalence, prevalence_unexposed=0.1)


def test_each_level_of_exposure_needs_its_prevalence():
    study = study_of(grid(a=[0, 1, 2], y=[0, 1]).assign(n=50), exposed=1, reference=0)
    with pytest.raises(qba.ParameterError, match="prevalence_exposed"):
        study.confounding(odds_ratio=2, **PREVALENCES)
