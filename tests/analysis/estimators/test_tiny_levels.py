"""Regressions with a coefficient for every few people."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba

TINY = "a coefficient for every"


def matched(sets, controls, seed=1):
    rng = np.random.default_rng(seed)
    number, y = np.repeat(np.arange(sets), controls + 1), np.tile([1] + [0] * controls, sets)
    age = rng.normal(size=sets)[number]
    x = rng.binomial(1, expit(-0.7 + 0.7 * age + np.log(2) * y))
    return pd.DataFrame(
        {"number": number, "set": pd.Categorical(number), "age": age, "x": x, "y": y}
    )


@given(st.sampled_from([1, 2, 4, 10]), st.integers(100, 130), st.integers(0, 1000))
def test_the_refusal_gives_the_bias_of_sets_of_that_size(controls, sets, seed):
    study = matched(sets, controls, seed).qba.study("x", "y", "set", design="case-control")
    with pytest.raises(qba.EstimationError, match=f"every {controls + 1} .* {100 // controls}%"):
        study.logistic()


def test_sets_are_found_however_they_are_written():
    frame = matched(40, 1)
    dummies = pd.get_dummies(frame["set"], prefix="set")
    for study in (
        frame.qba.study("x", "y", terms="C(number)"),
        frame.join(dummies).qba.study("x", "y", list(dummies)),
        frame.qba.study("x", "y", "set").selection(probability=qba.By("y", {1: 1, 0: 0.1})),
    ):
        with pytest.raises(qba.EstimationError, match=TINY):
            study.logistic()


def test_people_who_tell_nothing_do_not_hide_the_sets():
    spare = pd.DataFrame({"number": -1, "x": np.arange(5000) % 2, "y": 0})
    frame = pd.concat([matched(60, 1), spare], ignore_index=True).astype({"number": "category"})
    with pytest.raises(qba.EstimationError, match=TINY):
        frame.qba.study("x", "y", "number").logistic()


def test_both_cures_recover_the_truth():
    frame = matched(20_000, 1)
    assert frame.qba.study("x", "y", "set").mantel_haenszel().value == pytest.approx(2, rel=0.06)
    assert frame.qba.study("x", "y", "age").logistic().value == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize(
    ("people", "covariates", "sites", "intercept"),
    [(146, 18, 1, 0), (1000, 18, 1, -2.7), (400, 7, 50, -1), (4000, 1, 150, -3)],
)
def test_ordinary_studies_are_fitted(people, covariates, sites, intercept):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.normal(size=(people, covariates)))
    frame["x"], frame["site"] = rng.integers(2, size=people), rng.integers(sites, size=people)
    frame["y"] = rng.binomial(1, expit(intercept + 0.7 * frame["x"]))
    columns = [*range(covariates), *["site"] * (sites > 1)]
    estimate = frame.astype({"site": "category"}).qba.study("x", "y", columns).logistic()
    assert estimate.lower < np.exp(0.7) < estimate.upper


@pytest.fixture
def twins():
    rng, x = np.random.default_rng(3), np.tile([1, 0], 120)
    frame = pd.DataFrame({"set": pd.Categorical(np.arange(240) // 2), "x": x})
    return frame.assign(y=rng.binomial(1, 0.3 * 2**x), w=rng.uniform(1, 3, 240))


def test_poisson_in_pairs_has_the_variance_of_a_matched_cohort(twins):
    exposed, unexposed = twins["y"].to_numpy().reshape(-1, 2).T
    # Greenland and Robins' variance by pair, with each pair's leverage on the ratio given back.
    terms = exposed / exposed.sum() - unexposed / unexposed.sum()
    variance = (terms**2 / (1 - (exposed + unexposed) / twins["y"].sum())).sum()
    estimate = twins.qba.study("x", "y", "set").poisson()
    assert estimate.value == pytest.approx(exposed.sum() / unexposed.sum())
    error = np.log(estimate.upper / estimate.value) / 1.959964
    assert error == pytest.approx(np.sqrt(variance), rel=1e-4)
    assert estimate.model.bse.iloc[-1] == pytest.approx(error)


@pytest.mark.parametrize("estimator", ["poisson", "linear"])
def test_weights_within_tiny_levels_are_refused(twins, estimator):
    corrected = twins.qba.study("x", "y", "set").selection(probability=qba.By("y", {1: 1, 0: 0.3}))
    with pytest.raises(qba.EstimationError, match="absorbs part of the correction"):
        getattr(corrected, estimator)()
    with pytest.raises(qba.EstimationError, match="weight='w'"):
        getattr(twins.qba.study("x", "y", "set", weight="w"), estimator)()
