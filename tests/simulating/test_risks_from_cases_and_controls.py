"""The number of cases varies in a resample once sampling fractions give risks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba


def table(a, b, c, d):
    cells = {"exposed_cases": a, "unexposed_cases": b, "exposed_noncases": c}
    return qba.from_counts(**cells, unexposed_noncases=d, design="case-control")


@given(*[st.integers(200, 2000)] * 4)
def test_a_risk_difference_has_the_variance_of_four_poisson_counts(a, b, c, d):
    study = table(a, b, c, d).sampling_fractions(cases=1, controls=0.02)
    result = study.mantel_haenszel("RD").simulate(4000, seed=1)
    risks = [
        (cases / (cases + 50 * rest), 1 / cases + 1 / rest) for cases, rest in [(a, c), (b, d)]
    ]
    variance = sum((risk * (1 - risk)) ** 2 * logit for risk, logit in risks)
    assert result.draws["total"].std() == pytest.approx(np.sqrt(variance), rel=0.05)
    assert "resampled cases and controls together" in result.report()


@pytest.mark.parametrize(("matched", "impute"), [(False, False), (True, False), (True, True)])
def test_clusters_show_the_spread_of_repeated_studies(matched, impute):
    rng, studies = np.random.default_rng(1), 20_000
    a, b = rng.poisson(300, studies), rng.poisson(70, studies)
    controls = 5 * (a + b) if matched else rng.poisson(1850, studies)
    fraction = controls / 100_000 if matched else 0.0185
    c = rng.binomial(controls, 0.3)
    spread = (a / (a + c / fraction) - b / (b + (controls - c) / fraction)).std()

    x = np.r_[np.arange(370) < 300, rng.permutation(1850) < 555].astype(int)
    sets = np.r_[np.arange(370), np.arange(1850) // 5 + (0 if matched else 370)]
    frame = pd.DataFrame({"x": x, "y": np.repeat([1, 0], [370, 1850]), "set": sets})
    if not matched:
        frame["set"] = frame.index
    study = frame.qba.study("x", "y", design="case-control", cluster="set")
    study = study.sampling_fractions(cases=1, controls=0.0185)
    result = study.mantel_haenszel("RD").simulate(3000, seed=1, impute=impute)
    assert result.draws["total"].std() == pytest.approx(spread, rel=0.07)
    assert ("Poisson error in the number of cases" in result.report()) == matched


@pytest.mark.parametrize("selected", [False, True])
def test_without_sampling_fractions_the_totals_stay(selected):
    study = table(30, 70, 20, 80)
    if selected:
        study = study.selection(probability=qba.By("outcome", {1: 1, 0: 0.02}))
    estimate = study.fit(lambda f, w: w @ f["outcome"].to_numpy(), measure="OR")
    result = estimate.simulate(20, seed=1)
    assert set(result.draws["total"]) == {100}
    assert "resampled cases and controls separately" in result.report()
