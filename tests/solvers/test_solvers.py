"""Draws solved in batches are the fits that statsmodels makes of the same resamples."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import pandas_qba as qba
from pandas_qba.simulating.bootstrap import generator_for
from pandas_qba.simulating.resampling import Resampler
from tests.benchmarks import workloads

DRAWS = 6


def cohort(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.integers(2, size=n)})
    frame["a"] = 1 * (rng.random(n) < expit(0.7 * frame["x"]))
    frame["y"] = 1 * (rng.random(n) < expit(-1.5 + 0.7 * frame["a"] + 0.6 * frame["x"]))
    frame["t"] = rng.uniform(1, 5, n)
    frame["level"] = 50 + 3 * frame["a"] + 5 * frame["x"] + rng.normal(size=n) * 8
    return frame


def resamples(estimate, seed, draws=DRAWS):
    """Rebuild the first resamples of a simulation, as frames with a count `n`."""
    patterns = estimate._history.analysis.pipeline.patterns
    counts = Resampler(patterns).draw(generator_for(seed, 1, 0), draws).counts
    rows = patterns.rows
    frame = pd.DataFrame({c: rows.variables[c].labels[rows.codes[c]] for c in rows.variables})
    return [frame.assign(n=n).query("n > 0").reset_index(drop=True) for n in counts]


def refit(frame, design, family, weights, outcome="y", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exog = sm.add_constant(design.astype(float), has_constant="add")
        model = sm.GLM(frame[outcome].astype(float), exog, family, freq_weights=weights, **options)
        return model.fit(tol=1e-11).params["a"]


@pytest.mark.parametrize(("n", "covariates"), [(5000, ["z"]), (150, ["x"]), (5000, ["x", "z"])])
@pytest.mark.parametrize("estimator", ["logistic", "poisson", "rates", "linear"])
def test_draws_match_statsmodels(n, covariates, estimator):
    outcome = "level" if estimator == "linear" else "y"
    time = "t" if estimator == "rates" else None
    study = cohort(n).qba.study("a", outcome, covariates, time=time)
    # So wide a prior moves many draws far from the point fit.
    study = study.selection(
        probability=qba.Logit(0, {"a": qba.Normal(0, 2), "z": qba.Normal(0, 3)})
    )
    estimate = getattr(study, "poisson" if time else estimator)()
    draws = estimate.simulate(DRAWS, seed=4).draws
    family = {"logistic": sm.families.Binomial(), "linear": sm.families.Gaussian()}
    for (_, draw), sample in zip(draws.iterrows(), resamples(estimate, 4), strict=True):
        selected = expit(
            draw["probability[a]"] * sample["a"] + draw["probability[z]"] * sample["z"]
        )
        expected = refit(
            sample,
            sample[["a", *covariates]],
            family.get(estimator, sm.families.Poisson()),
            sample["n"] / selected,
            outcome,
            **({"exposure": sample["t"].to_numpy()} if time else {}),
        )
        found = draw["total"] if estimator == "linear" else np.log(draw["total"])
        assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("heavy", [1, 10**6])
def test_early_steps_in_single_precision_leave_no_trace(heavy):
    frame = cohort(20_000).assign(w=1.0)
    frame.loc[:40, "w"] = heavy
    estimate = frame.qba.study("a", "y", ["x", "t"], weight="w").logistic()
    totals = estimate.simulate(DRAWS, seed=4).draws["total"]
    for total, sample in zip(totals, resamples(estimate, 4), strict=True):
        design, weights = sample[["a", "x", "t"]], sample["n"] * sample["w"].astype(float)
        expected = refit(sample, design, sm.families.Binomial(), weights)
        assert np.log(total) == pytest.approx(expected, abs=1e-7)


def test_draws_through_a_prevalence_model_match_a_statsmodels_loop():
    frame = workloads.continuous_data(12_000)
    result = workloads.misclassified(frame, 3, f"y * ({' + '.join(workloads.CONTINUOUS)})")
    samples = resamples(result, 1, 3)
    for (_, draw), sample in zip(result.draws.iterrows(), samples, strict=True):
        accuracy = draw["sensitivity"], draw["specificity"]
        people = sample.loc[sample.index.repeat(sample["n"])]
        for column, data in (("systematic", frame), ("total", people)):
            expected = workloads.corrected_by_model(data, *accuracy)
            assert draw[column] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("n", [400, 4000])
def test_levels_that_a_resample_lacks_or_that_have_no_cases_do_no_harm(n):
    frame = cohort(n).assign(site="large")
    frame.loc[:1, "site"] = "a pair"
    frame.loc[2:20, ["site", "y"]] = ["no cases", 0]
    estimate = frame.qba.study("a", "y", ["x", "site"]).logistic()
    result, samples = estimate.simulate(16, seed=2), resamples(estimate, 2, 16)
    assert any("a pair" not in set(sample["site"]) for sample in samples)
    for total, sample in zip(result.draws["total"], samples, strict=True):
        # A level with one outcome carries no information, so the limit is the fit without it.
        sample = sample[sample.groupby("site")["y"].transform("nunique") == 2]
        design = pd.get_dummies(sample[["a", "x", "site"]], drop_first=True)
        if design.shape[1] == 2:
            expected = refit(sample, design, sm.families.Binomial(), sample["n"])
            assert np.log(total) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("estimator", ["logistic", "poisson", "mantel_haenszel"])
def test_an_empty_cell_in_a_resample_stays_in_the_tail(estimator):
    study = qba.from_counts(
        exposed_cases=30, unexposed_cases=1, exposed_noncases=470, unexposed_noncases=499
    )
    with pytest.warns(qba.QBAWarning, match="unbounded"):
        result = getattr(study, estimator)().simulate(4000, seed=1)
    assert result.discarded == 0
    assert np.isinf(result.draws["total"]).mean() == pytest.approx(np.exp(-1), abs=0.025)
    assert result.upper == np.inf
    assert np.isfinite(result.value)


def test_separation_within_strata_is_infinite_though_the_margin_is_full():
    study = qba.from_counts(
        exposed_cases=[20, 25],
        unexposed_cases=[1, 20],
        exposed_noncases=[30, 0],
        unexposed_noncases=[50, 30],
    )
    with pytest.warns(qba.QBAWarning, match="unbounded"):
        by_model, by_strata = (
            e.simulate(500, seed=1).draws["total"]
            for e in (study.logistic(), study.mantel_haenszel())
        )
    assert np.isinf(by_strata).sum() > 100
    assert (np.isinf(by_model) == np.isinf(by_strata)).all()


def test_a_resample_without_overlap_is_undefined():
    study = qba.from_counts(
        exposed_cases=[20, 0, 1],
        unexposed_cases=[0, 20, 1],
        exposed_noncases=[30, 0, 1],
        unexposed_noncases=[0, 30, 1],
    )
    with pytest.warns(qba.QBAWarning, match="undefined"):
        by_model, by_strata = (
            estimate.simulate(500, seed=1).draws["total"].to_numpy()
            for estimate in (study.logistic(), study.mantel_haenszel())
        )
    # With one informative stratum, the two estimators agree, in the tails too.
    np.testing.assert_allclose(by_model, by_strata, rtol=1e-6)


def test_a_small_difference_in_a_widely_spread_outcome_is_as_exact():
    frame = cohort(20_000).assign(level=lambda f: f["level"] + 3000 * f["x"])
    estimate = frame.qba.study("a", "level", ["x", "t"]).linear()
    totals = estimate.simulate(DRAWS, seed=4).draws["total"]
    for total, sample in zip(totals, resamples(estimate, 4), strict=True):
        design = sm.add_constant(sample[["a", "x", "t"]].astype(float))
        expected = sm.WLS(sample["level"], design, weights=sample["n"]).fit().params["a"]
        assert total == pytest.approx(expected, abs=1e-6)
