"""A draw of many is the point estimate at that draw's parameters."""

import numpy as np
import pytest

import pandas_qba as qba
from tests.corrections.known_truth import lose, mismeasure, population, study_of

VALUES = [0.75, 0.8, 0.95]
STEPS = {
    "accuracy": lambda s, v, m: s.misclassification("c", sensitivity=v, specificity=0.9, method=m),
    "ppv": lambda s, v, m: s.misclassification("y", ppv="ppv", sensitivity=v, method=m),
    "npv": lambda s, v, m: s.misclassification("a", ppv="ppv", npv=v),
    "selection": lambda s, v, m: s.selection(probability=qba.By("c", {1: v, 0: 0.5})),
} | {
    form: lambda s, v, m, form=form, scale=scale: s.confounding(
        **{form: v * scale}, prevalence_exposed=v, prevalence_unexposed=0.3, method=m
    )
    for form, scale in {"risk_ratio": 2, "odds_ratio": 3, "risk_difference": 0.1}.items()
}


@pytest.mark.parametrize("method", ["strata", "model"])
@pytest.mark.parametrize("name", STEPS)
def test_draws_are_point_estimates(name, method):
    frame = lose(mismeasure(population(), "c", 0.7, 0.85), 0.2).eval("ppv = 0.8 + a / 10")

    def estimate(value):
        study = STEPS[name](study_of(frame, "c"), value, method)
        ratio = qba.By("a", {1: value, 0: 1})
        return study.loss_to_follow_up(risk_ratio=ratio, method=method).mantel_haenszel()

    draws = estimate(qba.Draws(VALUES)).simulate(3, seed=1, random_error=False).draws
    np.testing.assert_allclose(draws.total, [estimate(v).value for v in VALUES], rtol=1e-6)
