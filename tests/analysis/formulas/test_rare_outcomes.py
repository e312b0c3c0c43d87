"""Formulas that hold only for a rare outcome ask whether it is one."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.api.adjusted_people import text_of
from tests.errors.advice import refused

SHARES = {"prevalence_exposed": 0.4, "prevalence_unexposed": 0.2}
FORMULAS = {
    "bound": (lambda e, **rare: e.bound(1.8, **rare), 1.8),
    "binary": (lambda e, **rare: e.confounding(hazard_ratio=2, **SHARES, **rare), 1.4 / 1.2),
    "normal": (
        lambda e, **rare: e.confounding(hazard_ratio=4, confounder_difference=0.5, **rare),
        2,
    ),
}


def rate_ratio_of_people():
    generator, x = np.random.default_rng(1), np.arange(300) % 2
    time = generator.exponential(1 / (1 + 2 * x))
    frame = pd.DataFrame({"x": x, "z": np.arange(300) % 3, "t": time.clip(max=1), "y": time < 1})
    return frame.qba.study("x", "y", "z", time="t").poisson()


@pytest.mark.parametrize("name", FORMULAS)
def test_hazards_and_the_rates_of_people_need_a_rare_outcome(name):
    formula, bias = FORMULAS[name]
    for estimate in (qba.Estimate(3, measure="HR"), rate_ratio_of_people()):
        refused(lambda e=estimate: formula(e), "rare=True", "as_risk_ratio()", "records")
        refused(lambda e=estimate: formula(e, rare=False), "as_risk_ratio()")
        corrected = formula(estimate, rare=True)
        assert corrected.value == pytest.approx(estimate.value / bias)
        assert text_of(corrected).count("is rare") == corrected.report().count("is rare") == 1


def test_a_bound_on_an_odds_ratio_agrees_with_its_evalue_by_either_route():
    estimate = qba.Estimate(3, 2, 4.5, measure="OR")
    refused(lambda: estimate.bound(1.8), "rare=True", "as_risk_ratio()", "bias_factor()")
    for rare, start in ((True, estimate), (False, estimate.as_risk_ratio())):
        size = estimate.evalue(rare=rare).point
        factor = qba.factors.confounding_bound(exposure_risk_ratio=size, outcome_risk_ratio=size)
        assert start.bound(factor, rare=rare).value == pytest.approx(1)


def test_the_evalues_of_peoples_rates_ask_too():
    estimate = rate_ratio_of_people()
    refused(estimate.evalue, "rare=False")
    refused(estimate.benchmarks, "rare=False")
    as_hazards = qba.Estimate(estimate.value, measure="HR").evalue(rare=False)
    assert estimate.evalue(rare=False).point == as_hazards.point


def test_totals_of_person_time_need_no_rare_outcome():
    # Rates of 1 and 2 without and with the confounder, tripled by exposure.
    estimate = qba.from_counts(
        exposed_cases=420, unexposed_cases=120, exposed_time=100, unexposed_time=100
    ).poisson()
    corrected = estimate.confounding(hazard_ratio=2, **SHARES)
    assert corrected.value == pytest.approx(3)
    assert "over person-time" in text_of(corrected)
    assert estimate.bound(2).value == pytest.approx(1.75)
    refused(lambda: estimate.bound(2, rare=False), "as_risk_ratio()")


def test_regression_dilution_of_odds_or_hazards_needs_a_rare_outcome():
    # With a factor of 0.5 and a risk of 30%, a true odds ratio of 3 would come out as 2.64.
    for measure in ("OR", "HR"):
        estimate = qba.Estimate(1.5, measure=measure)
        refused(lambda e=estimate: e.attenuation(0.5), "rare=True", "measurement_error()")
        refused(lambda e=estimate: e.attenuation(0.5, rare=False), "measurement_error()")
        assert estimate.attenuation(0.5, rare=True).value == pytest.approx(2.25)
