"""A large study is held and fitted in other ways, which must give the same numbers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.genmod.generalized_linear_model import GLM

import pandas_qba as qba
from pandas_qba.solvers.blocks import BlockedDesign
from tests.benchmarks import databases
from tests.solvers.test_solvers import refit, resamples
from tests.true_table.biases import BIASES
from tests.true_table.cases import Case

COVARIATES = [f"x{number}" for number in range(14)]


@pytest.fixture(scope="module")
def people():
    """Enough people and covariates to be large by the package's own sizes."""
    frame, rng = databases.followed(36_000, 3, 11), np.random.default_rng(5)
    return frame.assign(
        level=50 + frame["a"] + 3000 * frame["x0"] + rng.normal(size=len(frame)),
        w=rng.uniform(1, 9, len(frame)),
        clinic=rng.integers(300, size=len(frame)),
        site=pd.Categorical(rng.integers(40, size=len(frame))),
    )


def counting(monkeypatch, owner, name):
    """Return a list that grows with each call of a method."""
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or method(*a, **k))
    return calls


@pytest.mark.parametrize(
    ("estimator", "design", "family", "options"),
    [
        ("logistic", {}, sm.families.Binomial(), lambda f: {}),
        ("poisson", {}, sm.families.Poisson(), lambda f: {"cov_type": "HC0"}),
        ("poisson", {"time": "t"}, sm.families.Poisson(), lambda f: {}),
        ("linear", {}, sm.families.Gaussian(), lambda f: {}),
        (
            "logistic",
            {"cluster": "clinic"},
            sm.families.Binomial(),
            lambda f: {
                "cov_type": "cluster",
                "cov_kwds": {"groups": f["clinic"], "use_correction": False},
            },
        ),
    ],
)
def test_estimates_and_limits_are_those_of_statsmodels(people, estimator, design, family, options):
    outcome = "level" if estimator == "linear" else "y"
    estimate = getattr(people.qba.study("a", outcome, COVARIATES, **design), estimator)()
    exposure = {"exposure": people["t"].to_numpy()} if "time" in design else {}
    model = sm.GLM(people[outcome], sm.add_constant(people[["a", *COVARIATES]]), family, **exposure)
    fit = model.fit(tol=1e-12, **options(people))
    error = fit.bse["a"] * (np.sqrt(300 / 299) if "cluster" in design else 1)
    found = estimate.value if estimator == "linear" else np.log(estimate.value)
    assert found == pytest.approx(fit.params["a"], abs=1e-8)
    assert estimate._history.standard_error == pytest.approx(error, rel=1e-6)


def test_statsmodels_is_fitted_only_when_the_model_is_asked_for(people, monkeypatch):
    fits = counting(monkeypatch, GLM, "fit")
    estimate = people.qba.study("a", "y", COVARIATES, weight="w").logistic()
    estimate.simulate(4, seed=1).report()
    estimate = pickle.loads(pickle.dumps(estimate))
    assert not fits
    limits = np.exp(estimate.model.conf_int().loc["a"]).tolist()
    assert limits == pytest.approx([estimate.lower, estimate.upper], rel=1e-7)
    assert estimate.model is estimate.model
    assert len(fits) == 1
    people.head(2000).qba.study("a", "y", COVARIATES).logistic()
    assert len(fits) == 2


def test_a_factor_of_many_levels_and_terms_give_the_fit_of_statsmodels(people):
    terms = "C(site) + x0 * x13 + I(x1 ** 2) + C(x2 > 3.5)"
    estimate = people.qba.study("a", "y", ["site", "x0", "x1", "x2", "x13"], terms=terms).logistic()
    fit = sm.GLM.from_formula(
        f"y ~ a + x1 + x2 + {terms}", people, family=sm.families.Binomial()
    ).fit()
    found = np.log([estimate.lower, estimate.upper])
    assert found == pytest.approx(fit.conf_int().loc["a"].to_numpy(), abs=1e-7)


def test_draws_through_a_misclassified_outcome_are_exact_refits():
    frame = databases.cohort(36_000, 3, 11)
    # With the analysis's own terms, the two models amount to one that is fitted through the errors.
    result = databases.claims(frame, " + ".join(["a", *COVARIATES])).simulate(2, seed=1)
    for (_, draw), sample in zip(result.draws.iterrows(), resamples(result, 1, 2), strict=True):
        accuracy = draw["sensitivity"], draw["specificity"]
        drawn = sample.loc[sample.index.repeat(sample["n"])]
        for column, data in (("systematic", frame), ("total", drawn)):
            expected = databases.corrected_outcome(data, *accuracy)
            assert draw[column] == pytest.approx(expected, rel=1e-6)


def test_draws_under_propensity_weights_are_exact_refits(people):
    estimate = people.qba.study("a", "y", COVARIATES).propensity_weights().logistic()
    totals = estimate.simulate(2, seed=1).draws["total"]
    for total, sample in zip(totals, resamples(estimate, 1, 2), strict=True):
        design = sm.add_constant(sample[COVARIATES].astype(float))
        score = sm.GLM(sample["a"], design, sm.families.Binomial(), freq_weights=sample["n"])
        chance = score.fit(tol=1e-11).fittedvalues
        weights = sample["n"] / np.where(sample["a"], chance, 1 - chance)
        expected = refit(sample, sample[["a"]], sm.families.Binomial(), weights)
        assert np.log(total) == pytest.approx(expected, abs=1e-6)


def test_cox_draws_are_exact_refits(as_large):
    estimate = databases.cox(databases.followed(5000, 2, 3))
    totals = estimate.simulate(2, seed=1).draws["total"]
    for total, sample in zip(totals, resamples(estimate, 1, 2), strict=True):
        drawn = sample.loc[sample.index.repeat(sample["n"])]
        assert total == pytest.approx(databases.hazard_ratio(drawn), rel=1e-6)


def test_a_correction_recovers_the_true_odds_ratio():
    frame = databases.cohort(150_000, 3, 11)
    estimate = databases.claims(frame)
    assert estimate.observed.upper < 2
    assert estimate.value == pytest.approx(2, rel=0.04)


@pytest.mark.parametrize("seed", range(2 * len(BIASES)))
def test_any_chain_gives_the_same_in_both_ways(seed, request):
    plain = Case(seed).run("small")
    request.getfixturevalue("as_large")
    in_blocks = Case(seed).run("small")
    assert str(in_blocks.error) == str(plain.error)
    assert in_blocks.gap == pytest.approx(plain.gap, abs=1e-6, nan_ok=True)


def test_records_come_back_as_they_were_given(people):
    frame = people.assign(
        x0=people["x0"].astype("float32"),
        x1=people["x1"].mask(people["x1"] > 3),
        x3=people["x3"].astype(bool),
        x4=people["x4"].astype("uint8"),
        x5=people["x5"].astype("Int64"),
    ).set_axis(people.index // 2)
    frame.attrs["source"] = "claims"
    study, expected = frame.qba.study("a", "y", COVARIATES, missing="drop"), frame.dropna()
    frame["x2"] = 0.0
    records = study.records()
    pd.testing.assert_frame_equal(records.drop(columns="qba_weight"), expected, check_exact=True)
    assert records.attrs == {"source": "claims"}


def test_a_sweep_builds_each_design_once_and_gives_what_single_runs_do(people, monkeypatch):
    study = people.qba.study("a", "y", COVARIATES)

    def analysis(sensitivity):
        corrected = study.misclassification("a", sensitivity=sensitivity, specificity=0.97)
        return corrected.confounding(
            odds_ratio=2 / sensitivity, prevalence_exposed=0.4, prevalence_unexposed=0.2
        ).logistic()

    built = counting(monkeypatch, BlockedDesign, "__init__")
    values = [0.8, 0.3, 0.9, 1.0]
    table = qba.sweep(analysis, sensitivity=values)
    in_sweep = len(built)
    alone = [analysis(value).value for value in values if value != 0.3]
    assert len(built) - in_sweep == 3 * in_sweep
    assert table["note"].notna().tolist() == [False, True, False, False]
    assert table["value"].dropna().tolist() == pytest.approx(alone, rel=1e-8)


def test_a_sweep_over_the_model_itself_reuses_nothing_wrongly():
    frame = databases.cohort(3000, 2, 2)
    study = frame.qba.study("a", "y", databases.covariates(frame))

    def analysis(column, terms):
        other = "y" if column == "a" else "a"
        terms = terms and f"{other} + x2 + x3 + {terms}"
        step = study.misclassification(column, sensitivity=0.9, specificity=0.99, terms=terms)
        return step.logistic()

    table = qba.sweep(analysis, column=["a", "y"], terms=["x0 + x1", "x0 * x1", None])
    terms = table["terms"].astype(object).where(table["terms"].notna(), None)
    alone = [analysis(*pair).value for pair in zip(table["column"], terms, strict=True)]
    assert table["value"].tolist() == alone
    assert len(set(alone)) == 6
