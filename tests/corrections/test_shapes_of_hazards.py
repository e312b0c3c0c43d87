"""Missed events of a common outcome, whose hazard has another shape in different people."""

import numpy as np
import pandas as pd
import pytest

from tests.errors.advice import refused


def studies(exponent, covariates, size=20_000, grouped=False):
    """Return the true study and the corrected one. Times are raised to a power that varies."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({name: rng.integers(2, size=size) for name in ("x", "site")})
    frame["age"] = rng.normal(size=size)
    time = (rng.exponential(size=size) / (1 + frame.x)) ** exponent(frame)
    seen = (time < 1.2) & (rng.random(size) < 0.7)
    if grouped:
        frame["age"] = pd.qcut(frame.age, 5)
    true, recorded = (
        frame.assign(y=1 * event, t=np.where(event, time, 1.2)).qba.study(
            "x", "y", covariates, time="t"
        )
        for event in (time < 1.2, seen)
    )
    return true, recorded.misclassification("y", sensitivity=0.7, specificity=1)


@pytest.mark.parametrize("verb", ["cox", "poisson"])
def test_a_discrete_covariate_has_its_own_shapes_beside_a_measurement(verb):
    true, corrected = studies(lambda d: np.where(d.site, 2.5, 0.3), ["site", "age"])
    assert getattr(corrected, verb)().value == pytest.approx(getattr(true, verb)().value, 0.05)


def test_a_shape_that_follows_a_measurement_is_refused_until_that_is_grouped():
    def exponent(frame):
        return np.exp(np.tanh(frame.age))

    refused(studies(exponent, "age")[1].cox, "'age'", "pd.qcut")
    true, corrected = studies(exponent, "age", grouped=True)
    assert corrected.cox().value == pytest.approx(true.cox().value, 0.05)
