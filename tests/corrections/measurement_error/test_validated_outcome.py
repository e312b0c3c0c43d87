"""A continuous outcome whose true value is known for some people."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.partly_known import blurred, misread, only_some, refused


def trial(size=20_000):
    """Recall understates intake, and more so on the diet."""
    rng = np.random.default_rng(1)
    z = rng.normal(size=size)
    diet = rng.binomial(1, expit(z))
    intake = rng.normal(4.5 - 0.5 * diet + 0.3 * z, 0.5)
    recall = rng.normal(2 + (0.6 - 0.25 * diet) * intake + 0.9 * diet, 0.2)
    frame = pd.DataFrame({"z": z, "diet": diet, "intake": intake, "recall": recall})
    return frame.assign(urine=only_some(frame.intake, 0.3))


TRIAL = trial()
TRUTH = smf.ols("intake ~ diet + z", TRIAL).fit().params["diet"]


def corrected(frame=TRIAL, **options):
    study = frame.qba.study("diet", "recall", "z", **options)
    return study.measurement_error("recall", validated="urine")


def test_it_analyses_the_prediction():
    predicted = smf.ols("urine ~ recall + diet + z", TRIAL).fit().predict(TRIAL)
    expected = smf.ols("p ~ diet + z", TRIAL.assign(p=predicted)).fit().params["diet"]
    estimate = corrected().linear()
    assert estimate.value == pytest.approx(expected) == pytest.approx(TRUTH, rel=0.04)
    assert estimate.model is None
    crude = TRIAL.qba.study("diet", "intake").linear().value
    assert estimate.benchmarks().loc["z", "value"] == pytest.approx(crude, abs=0.02)


def test_people_picked_by_what_they_recalled():
    frame = trial(100_000)
    frame["urine"] = only_some(frame.intake, np.where(frame.recall > 4.7, 0.8, 0.1))
    truth = frame.qba.study("diet", "intake", "z").linear().value
    assert corrected(frame).linear().value == pytest.approx(truth, rel=0.03)


def test_beside_errors_in_the_regressors():
    frame = TRIAL.assign(z=blurred(TRIAL.z, 0.6), diet=misread(TRIAL.diet, 0.9, 0.9))
    study = corrected(frame).misclassification("diet", sensitivity=0.9, specificity=0.9)
    found = study.measurement_error("z", error_sd=0.6).linear()
    assert found.value == pytest.approx(TRUTH, rel=0.06)


def test_the_people_lost_differ_in_true_units():
    frame = TRIAL.assign(recall=only_some(TRIAL.recall, 0.6, 9))

    def estimate(difference):
        by_diet = qba.By("diet", {1: difference, 0: 0})
        return corrected(frame).loss_to_follow_up(mean_difference=by_diet).linear()

    at_random = estimate(0).value
    assert at_random == pytest.approx(TRUTH, rel=0.05)
    draws = estimate(qba.Uniform(0, 2, name="more")).simulate(3, seed=1).draws
    assert (draws["systematic"] - at_random).tolist() == pytest.approx(0.4 * draws["more"], 0.03)


def test_the_interval_is_that_of_two_phase_sampling():
    frame = TRIAL[:2000].assign(urine=TRIAL.intake[:200])
    whole, left = (smf.ols(f"intake ~ diet + z {more}", frame).fit() for more in ("", "+ recall"))
    error = whole.bse["diet"] * np.sqrt(1 + 9 * left.scale / whole.scale)
    draws = corrected(frame).linear().simulate(400, seed=1).draws["total"]
    assert draws.std() == pytest.approx(error, rel=0.15)


def test_what_it_cannot_do():
    shares = {"prevalence_exposed": 0.5, "prevalence_unexposed": 0.2}
    refused(lambda: corrected().confounding(probability=0.3), "on the estimate")
    estimate = corrected().linear()
    cured = estimate.confounding(mean_difference=1, **shares)
    assert cured.value == pytest.approx(estimate.value - 0.3)
    binary = TRIAL.qba.study("z", "diet", per=1)
    refused(lambda: binary.measurement_error("diet", validated="urine"), "misclassification()")
