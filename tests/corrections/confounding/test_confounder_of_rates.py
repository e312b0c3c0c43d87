"""A confounder of rates, in records with their own follow-up times."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import methods

CONFOUNDER = {"risk_ratio": 3, "prevalence_exposed": 0.5, "prevalence_unexposed": 0.2}
BIAS_FACTOR = (1 + 0.5 * 2) / (1 + 0.2 * 2)


def followed(rate, people=2000, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=people)
    a = (rng.random(people) < expit(x)).astype(int)
    u = (rng.random(people) < 0.2 + 0.4 * a).astype(int)
    event = rng.exponential(1 / (rate * 2.0**a * 3.0**u * np.exp(0.8 * x)))
    end = rng.uniform(1, 6, people)
    return pd.DataFrame({"a": a, "x": x, "u": u, "y": event < end, "t": np.minimum(event, end)})


COMMON = followed(0.3).qba.study("a", "y", time="t")
prevalence = st.sampled_from([0, 1]) | st.floats(0.01, 0.99)


@given(st.floats(0.4, 2.5), prevalence, prevalence)
def test_records_agree_with_the_formula_however_common_the_outcome(ratio, p1, p0):
    study = COMMON.confounding(risk_ratio=ratio, prevalence_exposed=p1, prevalence_unexposed=p0)
    table, whole = study.table().reindex([0, 1], fill_value=0), COMMON.table().iloc[0]
    assert table.loc[1, "exposed_time"] / whole.exposed_time == pytest.approx(p1, abs=1e-7)
    assert table.loc[1, "unexposed_cases"] / whole.unexposed_cases == pytest.approx(
        p0 * ratio / (1 + p0 * (ratio - 1)), abs=1e-7
    )


@pytest.mark.parametrize("rate", [0.02, 0.2, 1])
def test_the_fit_that_knew_the_confounder_is_recovered(rate):
    truth = followed(rate, 60_000)
    bands = [truth.a, pd.qcut(truth.x, 20, labels=False)]
    share = (truth.t * truth.u).groupby(bands).transform("sum")
    truth["p"] = share / truth.t.groupby(bands).transform("sum")
    study = truth.qba.study("a", "y", "x", time="t").confounding(
        risk_ratio=3, prevalence_exposed="p", prevalence_unexposed="p"
    )
    assert methods(study) == ["model"]
    expected = truth.qba.study("a", "y", ["x", "u"], time="t").poisson().value
    assert study.poisson().value == pytest.approx(expected, rel=0.02)


def test_every_resample_is_divided_by_the_bias_factor():
    observed = COMMON.poisson().simulate(100, seed=1).draws.total
    corrected = COMMON.confounding(**CONFOUNDER).poisson().simulate(100, seed=1)
    assert corrected.draws.total[:16].tolist() == pytest.approx(observed[:16] / BIAS_FACTOR)


def test_several_levels_with_an_empty_one():
    study = COMMON.confounding(
        risk_ratio=[1.5, 2], prevalence_exposed=[0.5, 0.5], prevalence_unexposed=[0.3, 0]
    )
    assert study.poisson().value == pytest.approx(COMMON.poisson().value / 1.75 * 1.15)


def test_small_cohorts_with_true_parameters_are_not_refused():
    ratios = []
    for seed in range(10):
        frame = followed(1, 300, seed).assign(site=np.arange(300) % 20).astype({"site": str})
        study = frame.qba.study("a", "y", ["x", "site"], time="t")
        ratios.append(study.poisson().value / study.confounding(**CONFOUNDER).poisson().value)
    assert np.mean(ratios) == pytest.approx(BIAS_FACTOR, rel=0.03)


def test_cases_with_equal_times_cannot_hold_a_strong_confounder():
    frame = pd.DataFrame({"a": [1, 1, 0, 0], "y": [1, 0, 1, 0], "t": 1, "n": [90, 10, 20, 80]})
    study = frame.qba.study("a", "y", time="t", count="n").confounding(**CONFOUNDER)
    with pytest.raises(qba.ImpossibleCorrectionError, match=r"people with a=1 .* toward 1"):
        study.poisson()
