"""Tables of studies with continuous covariates, and with more sites than a model can hold."""

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.errors.advice import refused, warned
from tests.records.clean_frame import clean, corrected

CONFOUNDER = {"risk_ratio": 2, "prevalence_exposed": 0.6, "prevalence_unexposed": 0.2}


def sites(size=30_000, timed=False):
    """Return a cohort in 600 sites, with a risk or rate ratio of 2 beside that confounder."""
    generator = np.random.default_rng(1)
    site, level = generator.integers(600, size=size), generator.normal(0, 0.5, 600)
    a = 1 * (generator.random(size) < 1 / (1 + np.exp(-level[site])))
    u = 1 * (generator.random(size) < np.where(a, 0.6, 0.2))
    event = generator.exponential(1 / (0.02 * 2.0 ** (a + u) * np.exp(level[site])))
    end = generator.uniform(1, 5, size)
    columns = {"a": a, "u": u, "y": 1 * (event < end), "t": np.minimum(event, end).round(1)}
    if not timed:
        risk = 0.05 * 2.0 ** (a + u) * np.exp(level[site].clip(-1, 1))
        columns["y"] = 1 * (generator.random(size) < risk)
    return pd.DataFrame(columns).assign(site=pd.Categorical(site))


def test_continuous_covariates_are_summed_over_and_that_is_said():
    frame = clean()
    study = frame.qba.study("a", "y", ["sex", "age"])
    warned(study.table, "continuous 'age'", "by=['sex']")
    with pytest.warns(qba.QBAWarning):
        pd.testing.assert_frame_equal(study.table(), frame.qba.table("a", "y", "sex"))
    pd.testing.assert_frame_equal(study.table(by=["sex"]), frame.qba.table("a", "y", "sex"))
    pd.testing.assert_frame_equal(study.table(by=[]), frame.qba.table("a", "y"))
    pd.testing.assert_frame_equal(study.table(by="site"), frame.qba.table("a", "y", "site"))


@given(by=st.lists(st.sampled_from(["sex", "site", "U"]), unique=True))
def test_coarser_tables_are_sums_of_finer_ones(by):
    study = corrected(clean().qba.study("a", "y", ["sex", "site", "age"]))
    study = study.confounding(odds_ratio=2, prevalence_exposed=0.6, prevalence_unexposed=0.2)
    finest = study.table(by=["sex", "site", "U"])
    sums = finest.groupby(by).sum() if by else finest.sum().to_frame().T
    pd.testing.assert_frame_equal(study.table(by=by), sums)


def test_a_correction_allows_for_a_column_that_only_the_table_names():
    frame = clean(200_000)
    generator = np.random.default_rng(1)
    seen = frame.assign(a=1 * (generator.random(len(frame)) < np.where(frame["a"], 0.7, 0.1)))
    study = seen.qba.study("a", "y", "age").misclassification("a", sensitivity=0.7, specificity=0.9)
    true = frame.qba.table("a", "y", "sex").to_numpy()
    assert study.table(by="sex").to_numpy() == pytest.approx(true, rel=0.04)


@pytest.mark.parametrize(
    ("by", "cure"), [("a", "Leave it out"), ("sx", "'sex'"), ("age", "pd.cut")]
)
def test_what_makes_no_strata(by, cure):
    refused(lambda: clean().qba.study("a", "y", "age").table(by=by), cure)


@pytest.mark.parametrize("measure", ["OR", "RR", "RD", "IRR"])
def test_a_confounder_among_600_sites(measure):
    frame, options = sites(timed=measure == "IRR"), {"time": "t"} if measure == "IRR" else {}
    true = frame.qba.study("a", "y", ["site", "u"], **options).mantel_haenszel(measure)
    study = frame.qba.study("a", "y", "site", **options).confounding(**CONFOUNDER)
    estimate = study.mantel_haenszel(measure)
    assert estimate.observed.value > 1.2 * true.value
    assert estimate.value == pytest.approx(true.value, rel=0.04)
    simulation = estimate.simulate(40, seed=1)
    assert simulation.lower < true.value < simulation.upper
    assert len(study.table()) == 1200


def test_cells_that_are_negative_by_chance_add_up():
    frame = sites(12_000)
    errors = {"sensitivity": 0.8, "specificity": 0.9}
    study = frame.qba.study("a", "y", "site").misclassification("a", **errors)
    warned(study.table, "negative by chance", "by=")
    crude = frame.qba.study("a", "y").misclassification("a", **errors).table()
    pd.testing.assert_frame_equal(study.table(by=[]), crude)
    with pytest.warns(qba.QBAWarning, match="negative by chance"):
        by_site = frame.qba.study("a", "y").misclassification("a", **errors).table(by="site")
    assert by_site.sum().tolist() == pytest.approx(crude.iloc[0].tolist())


def test_a_model_of_600_sites_names_the_estimator_that_runs():
    study = sites().qba.study("a", "y", "site").confounding(**CONFOUNDER)
    refused(study.logistic, "mantel_haenszel()")
    assert np.isfinite(study.mantel_haenszel().value)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_processes_and_threads_give_the_same_draws(backend):
    estimate = corrected(clean().qba.study("a", "y", "age")).logistic()
    with joblib.parallel_config(backend=backend):
        parallel = estimate.simulate(300, seed=1, n_jobs=2)
    pd.testing.assert_frame_equal(parallel.draws, estimate.simulate(300, seed=1).draws)
