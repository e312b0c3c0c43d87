"""Chains of corrections: every combination, the twelve of the R package multibias among them."""

import itertools

import numpy as np
import pytest
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import assert_recovers, chance, grid, mismeasure, study_of

BIASES = ["confounding", "selection", "exposure", "outcome"]
COMBINATIONS = [c for size in range(1, 5) for c in itertools.combinations(BIASES, size)]

_F = grid(c=[0, 1], U=[0, 1], a=[0, 1], y=[0, 1])
TRUTH = _F.assign(
    n=1e6
    * chance(_F.U, 0.4)
    * chance(_F.a, expit(-1.5 + _F.c + 1.5 * _F.U))
    * chance(_F.y, expit(-2 + np.log(2) * _F.a + 0.7 * _F.c + np.log(3) * _F.U))
)


def biased(biases):
    """Apply the biases in the order in which they arise."""
    f = TRUTH
    if "selection" in biases:
        f = f.assign(n=f.n * expit(-1 + 2 * f.a + 2 * f.y))
    if "exposure" in biases:
        f = mismeasure(f, "a", 0.8 - 0.1 * f.y, 0.9)
    if "outcome" in biases:
        f = mismeasure(f, "y", 0.8, 0.95)
    if "confounding" in biases:
        return study_of(f.drop(columns="U"), "c")
    return study_of(f, ["c", "U"])


def corrected(study, biases, method="auto"):
    if "outcome" in biases:
        study = study.misclassification("y", sensitivity=0.8, specificity=0.95, method=method)
    if "exposure" in biases:
        sensitivity = qba.By("y", {1: 0.7, 0: 0.8})
        study = study.misclassification(
            "a", sensitivity=sensitivity, specificity=0.9, method=method
        )
    if "selection" in biases:
        study = study.selection(probability=qba.Logit(-1, {"a": 2, "y": 2}))
    if "confounding" in biases:
        counts = TRUTH[TRUTH.y == 0].groupby(["a", "c", "U"]).n.sum().unstack()
        p = counts[1] / counts.sum(axis=1)
        study = study.confounding(odds_ratio=3, prevalence_exposed=p, prevalence_unexposed=p)
    return study


@pytest.mark.parametrize("biases", COMBINATIONS, ids="+".join)
def test_recovers_the_truth(biases):
    study = biased(biases)
    assert abs(study.logistic().value / 2 - 1) > 0.03
    assert_recovers(corrected(study, biases), TRUTH, "cUay")
    assert corrected(study, biases).logistic().value == pytest.approx(2)
    assert corrected(study, biases, "model").logistic().value == pytest.approx(2, rel=0.005)
