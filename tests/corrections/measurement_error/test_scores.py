"""Logistic, Poisson and Cox fits: against their equations written out, and against the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.partly_known import misread, refused, text_of

MODELS = ["logistic", "poisson", "cox"]


def people(size, ratio=2.0, sd=0.7, skewed=False, rate=0.3, seed=1):
    """The exposure x is read as w and again. It has the ratio both on y and on the event."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=size)
    x = 0.3 * z + 0.95 * rng.normal(size=size)
    if skewed:
        x = (np.exp(0.6 * x) - 1.2) / 0.79
    predictor = np.log(rate) + np.log(ratio) * x + 0.3 * z
    time = rng.exponential(size=size) / np.exp(predictor)
    w, again = x + rng.normal(0, sd, (2, size))
    frame = pd.DataFrame({"x": x, "z": z, "w": w, "again": again, "u": rng.random(size)})
    return frame.assign(
        y=1 * (rng.random(size) < expit(predictor)), event=1 * (time < 1), t=np.minimum(time, 1)
    )


def study_of(frame, model, exposure="w", covariates="z", **options):
    timed = {} if model == "logistic" else {"time": "t"}
    outcome = "event" if timed else "y"
    return frame.qba.study(exposure, outcome, covariates, **{"per": 1, **timed, **options})


def value(study, model, **options):
    return getattr(study, model)(**options).value


def corrected(frame, model, **step):
    return value(study_of(frame, model).measurement_error("w", **step), model)


def truth(frame, model):
    return value(study_of(frame, model, "x"), model)


SMALL = people(400)
BOTH = {"w": 0.6, "z": 0.3}
ERRORS = np.diag([0, 0.36, 0.09])
DESIGN = SMALL.assign(one=1.0)[["one", "w", "z"]].to_numpy()


def test_the_conditional_score_of_stefanski_and_carroll():
    y = SMALL.y.to_numpy()

    def equations(b):
        sufficient = DESIGN + np.outer(y - 0.5, ERRORS @ b)
        p = expit(sufficient @ b)
        return (y - p) @ (sufficient - np.outer(p - 0.5, ERRORS @ b))

    estimate = study_of(SMALL, "logistic").measurement_error(["w", "z"], error_sd=BOTH).logistic()
    assert np.log(estimate.value) == pytest.approx(fsolve(equations, np.zeros(3))[1], rel=1e-6)
    assert estimate.model is None
    assert "conditional score" in text_of(estimate)


@pytest.mark.parametrize("time", [None, "t"])
def test_the_corrected_score_of_nakamura(time):
    y, length = SMALL.event.to_numpy(), SMALL.t.to_numpy() if time else 1

    def equations(b):
        return y @ DESIGN - length * np.exp(DESIGN @ b - b @ ERRORS @ b / 2) @ (DESIGN - ERRORS @ b)

    study = study_of(SMALL, "poisson", time=time).measurement_error(["w", "z"], error_sd=BOTH)
    expected = fsolve(equations, [-1.0, 0, 0])[1]
    assert np.log(study.poisson().value) == pytest.approx(expected, rel=1e-6)


def test_the_conditional_score_of_tsiatis_and_davidian():
    frame = SMALL.assign(start=SMALL.t * SMALL.u / 2, site=np.arange(len(SMALL)) % 2)
    t, start, site = frame[["t", "start", "site"]].to_numpy().T

    def equations(b):
        total, noise = 0, b @ ERRORS[1:, 1:] @ b
        relative = pd.Series(np.exp(DESIGN[:, 1:] @ b))
        baseline = frame.event.groupby(site).sum() / relative.groupby(site).sum()
        for case in np.flatnonzero(frame.event):
            values = DESIGN[:, 1:] + np.outer(frame.index == case, ERRORS[1:, 1:] @ b)
            risk = np.exp(values @ b) * (t >= t[case]) * (start < t[case]) * (site == site[case])
            weights = 1 / (1 + np.expm1(noise) / 4 * baseline[site[case]] * risk)
            total += weights[case] * (values[case] - np.average(values, 0, weights * risk))
        return total

    study = study_of(frame, "cox", covariates=["z", "site"], entry="start")
    found = study.measurement_error(["w", "z"], error_sd=BOTH).cox(strata="site").value
    assert np.log(found) == pytest.approx(fsolve(equations, np.zeros(2))[0], rel=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_heavy_ties(ties):
    frame = people(30_000, 2.5, rate=1).assign(t=lambda f: np.ceil(3 * f.t))
    study = study_of(frame, "cox")
    without_error = study.measurement_error("w", error_sd=0).cox(ties=ties).value
    assert without_error == pytest.approx(study.cox(ties=ties).value, rel=1e-7)
    found = study.measurement_error("w", error_sd=0.7).cox(ties=ties).value
    assert found == pytest.approx(study_of(frame, "cox", "x").cox(ties=ties).value, rel=0.03)


@pytest.mark.parametrize("model", MODELS)
def test_a_skewed_exposure(model):
    frame = people(30_000, sd=0.8, skewed=True, rate=0.1)
    frame["true"] = frame.x.where(frame.u < 0.3)
    for step in ({"error_sd": 0.8}, {"validated": "true"}):
        assert corrected(frame, model, **step) == pytest.approx(truth(frame, model), rel=0.035)


@pytest.mark.parametrize("model", ["poisson", "cox"])
def test_true_values_under_a_strong_effect(model):
    frame = people(20_000, 3, sd=1, rate=1)
    # Mostly of the cases, and on a scale that falls as the measurement rises.
    frame["true"] = 5 - frame.x.where(frame.u < 0.2 + 0.6 * frame.event) / 18
    found = corrected(frame, model, validated="true") ** (-1 / 18)
    assert found == pytest.approx(truth(frame, model), rel=0.05)


@pytest.mark.parametrize("model", MODELS)
def test_cases_that_were_measured_more_often(model):
    frame = people(60_000, sd=0.9, rate=0.5)
    frame["again"] = frame.again.where(frame["y" if model == "logistic" else "event"] == 1)
    found = corrected(frame, model, replicates="again")
    assert found == pytest.approx(truth(frame, model), rel=0.03)


@pytest.mark.parametrize("model", MODELS)
def test_each_persons_own_error(model):
    frame = people(30_000, sd=1).assign(sd=lambda f: 0.2 + expit(2 * f.z))
    frame["w"] = frame.x + (frame.w - frame.x) * frame.sd
    assert corrected(frame, model, error_sd="sd") == pytest.approx(truth(frame, model), rel=0.03)


def test_a_case_control_study_takes_the_reliability_of_the_controls():
    frame = people(150_000, sd=0.8, skewed=True, rate=0.05).query("y == 1 or u < 0.1")
    reliability = 1 - 0.64 / frame.w[frame.y == 0].var()
    study = study_of(frame, "logistic", design="case-control")
    found = study.measurement_error("w", reliability=reliability).logistic().value
    assert found == pytest.approx(truth(frame, "logistic"), rel=0.03)


@pytest.mark.parametrize("model", MODELS)
def test_a_stated_error_beside_a_validated_column(model):
    frame = people(30_000, 2.5).assign(true=lambda f: f.x.where(f.u < 0.3))
    noisy = frame.assign(z=frame.z + np.random.default_rng(2).normal(0, 0.7, len(frame)))
    study = study_of(noisy, model, "z", "w").measurement_error("w", validated="true")
    found = value(study.measurement_error("z", error_sd=0.7), model)
    assert found == pytest.approx(value(study_of(frame, model, "z", "x"), model), rel=0.03)


@pytest.mark.parametrize("model", MODELS)
def test_beside_a_misclassified_outcome(model):
    frame, outcome = people(15_000), "y" if model == "logistic" else "event"
    found = misread(frame[outcome], 0.8, 1)
    # Follow-up goes on after an event that is missed.
    study = study_of(frame.assign(**{outcome: found}, t=frame.t.where(found == 1, 1)), model)
    study = study.misclassification(outcome, sensitivity=0.8, specificity=1)
    assert value(study.measurement_error("w", error_sd=0.7), model) == pytest.approx(
        truth(frame, model), rel=0.05
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("step", [{"error_sd": 0.7}, {"validated": "true"}])
def test_counts_are_repeats_and_the_scale_of_weights_is_nothing(model, step):
    frame = SMALL.assign(n=1 + SMALL.index % 3, true=SMALL.x.where(SMALL.u < 0.4), heavy=50.0)
    counted = study_of(frame, model, count="n").measurement_error("w", **step)
    repeated = study_of(frame.loc[frame.index.repeat(frame.n)], model, weight="heavy")
    assert value(counted, model) == pytest.approx(
        value(repeated.measurement_error("w", **step), model), rel=1e-6
    )


@pytest.mark.parametrize("model", MODELS)
def test_a_level_without_cases_changes_nothing(model):
    empty = (SMALL.y + SMALL.event == 0) & (SMALL.u < 0.1)
    study = study_of(SMALL.assign(empty=empty), model, covariates=["z", "empty"])
    found = value(study.measurement_error("w", error_sd=0.7), model)
    assert found == pytest.approx(corrected(SMALL[~empty], model, error_sd=0.7), rel=1e-5)


def test_large_errors_do_not_dominate_a_cox_model():
    logs = [
        np.log(corrected(people(1000, 3, 1, rate=1, seed=seed), "cox", error_sd=1) / 3)
        for seed in range(25)
    ]
    # Without weights, the standard deviation is twice this.
    assert abs(np.mean(logs)) < 0.08
    assert np.std(logs) < 0.18


@pytest.mark.parametrize("sign", [1, -1])
def test_draws_without_a_root_stay_in_their_tail(sign):
    study = study_of(people(500, 3, rate=1).assign(w=lambda f: sign * f.w), "cox")
    refused(study.measurement_error("w", error_sd=1.1).cox, "no stable root", "more readings")
    estimate = study.measurement_error("w", error_sd=qba.Uniform(0.5, 1.1)).cox()
    with pytest.warns(qba.QBAWarning, match="unbounded"):
        result = estimate.simulate(60, seed=1)
    assert result.discarded == 0
    ordered = result.draws.sort_values("error_sd")["systematic"] ** sign
    assert ordered.is_monotonic_increasing
    assert ordered.iloc[-1] == np.inf > ordered.iloc[20]
