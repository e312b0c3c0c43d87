"""Missed events of a common outcome, whose hazard has another shape in different people."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.errors.advice import refused


def studies(exponent, covariates, size=20_000, grouped=False, sensitivity=0.7):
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
    return true, recorded.misclassification("y", sensitivity=sensitivity, specificity=1)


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


@pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
def test_draws_are_discarded_at_the_sensitivities_that_would_be_refused():
    def corrected(sensitivity):
        return studies(lambda d: np.exp(np.tanh(d.age)), "age", 3000, False, sensitivity)[1]

    draws = corrected(qba.Uniform(0.82, 1, name="p")).cox().simulate(30, seed=1).draws
    is_lost = draws["discarded"].str.contains("loses people").fillna(False)
    refused(corrected(draws.p[is_lost].max()).cox, "loses people")
    lowest = draws.dropna(subset="total").nsmallest(1, "p").iloc[0]
    assert corrected(lowest.p).cox().value == pytest.approx(lowest.systematic, rel=1e-3)
