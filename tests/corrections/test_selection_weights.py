"""Selection, and what it allows in a case-control study."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import (
    CELLS,
    assert_recovers,
    four_cells,
    grid,
    mismeasure,
    population,
    share,
    study_of,
    table,
    two_by_two,
)

PREVALENCES = {"prevalence_exposed": 0.5, "prevalence_unexposed": 0.2}


def test_matches_episensr():
    # Stang et al. 2006; figures from episensr 2.0.0.
    study = table(136, 107, 297, 165).selection(
        exposed_cases=0.94, unexposed_cases=0.85, exposed_noncases=0.64, unexposed_noncases=0.25
    )
    found = [study.mantel_haenszel(measure).value for measure in ("RR", "OR")]
    assert found == pytest.approx([1.4837799862, 1.6346081616])


@pytest.mark.parametrize("form", ["cells", "Series", "column", "Logit"])
def test_recovers_the_truth(form):
    truth = population()
    truth["p"] = expit(-1 + truth.a + 2 * truth.y - truth.c)
    p = truth.set_index(["y", "a", "c"]).p.sort_index()
    arguments = {
        "cells": dict(zip(CELLS, [p[1, 1], p[1, 0], p[0, 1], p[0, 0]], strict=True)),
        "Series": {"probability": p},
        "column": {"probability": "p"},
        "Logit": {"probability": qba.Logit(-1, {"a": 1, "y": 2, "c": -1})},
    }[form]
    assert_recovers(study_of(truth.eval("n = n * p"), "c").selection(**arguments), truth, "cay")


@given(four_cells, share, share, share, share)
def test_undoes_any_four_probabilities(cells, p1, p2, p3, p4):
    truth, chances = two_by_two(cells), [p1, p2, p3, p4]
    study = study_of(truth.assign(n=truth.n * chances))
    assert_recovers(study.selection(**dict(zip(CELLS, chances, strict=True))), truth, "ay")


def test_weights_add_no_people_to_the_bootstrap():
    study = table(136, 107, 297, 165)
    plain = study.logistic().simulate(300, seed=1)
    weighted = study.selection(probability=0.01).logistic().simulate(300, seed=1)
    np.testing.assert_allclose(weighted.draws.total, plain.draws.total, rtol=1e-6)


def test_four_probabilities_need_a_binary_exposure():
    study = study_of(grid(a=[0, 1, 2], y=[0, 1]).assign(n=50), exposed=1, reference=0)
    with pytest.raises(qba.ParameterError, match="binary exposure"):
        study.selection(**dict.fromkeys(CELLS, 0.5))


@pytest.mark.parametrize("probability", [0, 1.2, qba.By("outcome", {1: 1, 0: 0})])
def test_a_probability_is_above_zero_and_at_most_one(probability):
    with pytest.raises(qba.ParameterError, match="above 0 and at most 1"):
        table(5, 6, 7, 8).selection(probability=probability)


NEED_RISKS = {
    "RR": lambda s: s.mantel_haenszel("RR"),
    "RD": lambda s: s.standardize("RD"),
    "risk_ratio": lambda s: s.confounding(risk_ratio=1.2, **PREVALENCES),
    "risk_difference": lambda s: s.confounding(risk_difference=0.01, **PREVALENCES),
    "specificity": lambda s: s.misclassification("y", sensitivity=0.9, specificity=0.99),
    "ppv": lambda s: s.misclassification("y", sensitivity=0.9, ppv=1),
    "matrix": lambda s: s.misclassification("y", matrix=pd.DataFrame([[1, 0], [0.1, 0.9]])),
    "joint": lambda s: s.misclassification(
        ["a", "y"], sensitivity={"a": 0.9, "y": 0.9}, specificity={"a": 1, "y": 1}
    ),
}


def case_control(cohort):
    sample = cohort.assign(n=cohort.n * np.where(cohort.y == 1, 0.9, 0.1))
    return study_of(sample, "c", design="case-control")


@pytest.mark.parametrize("name", NEED_RISKS)
def test_a_case_control_study_needs_its_sampling_fractions_for_risks(name):
    step, study = NEED_RISKS[name], case_control(population())
    by_outcome = qba.By("y", {1: 0.9, 0: 0.1})
    selected = [study.selection(probability=by_outcome, recorded=flag) for flag in (False, True)]
    for unsampled in (study, *selected):
        with pytest.raises(qba.ParameterError, match=r"needs risks.*sampling_fractions\("):
            step(unsampled).logistic()
    found = step(study.sampling_fractions(cases=0.9, controls=0.1))
    expected = step(study_of(population(), "c"))
    if isinstance(found, qba.Study):
        found, expected = found.mantel_haenszel("RR"), expected.mantel_haenszel("RR")
    assert found.value == pytest.approx(expected.value)


def test_exposure_error_needs_no_sampling_fractions():
    study = case_control(mismeasure(population(), "a", 0.8, 0.9))
    corrected = study.misclassification("a", sensitivity=0.8, specificity=0.9)
    assert corrected.logistic().value == pytest.approx(2)


def test_a_confounders_odds_ratio_needs_no_sampling_fractions():
    sampled, whole = (
        study.confounding(odds_ratio=3, **PREVALENCES).logistic().value
        for study in (case_control(population()), study_of(population(), "c"))
    )
    assert [sampled, whole] == pytest.approx([2 * 1.4 / 2] * 2)
