"""Quitting smoking and death in NHEFS, with its dtypes and missing values as they come."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Binomial

import pandas_qba as qba

USUAL = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs"]
USUAL += ["exercise", "active", "wt71"]
SQUARES = " + ".join(f"I({c}**2)" for c in ("age", "smokeintensity", "smokeyrs", "wt71"))
TERMS = f"{' + '.join(USUAL)} + {SQUARES}"


@pytest.fixture(scope="module")
def nhefs():
    return pytest.importorskip("causaldata.nhefs").load_pandas().data


def test_incomplete_records_are_left_out_as_statsmodels_does(nhefs):
    covariates = [*USUAL, "income", "cholesterol"]
    with pytest.warns(qba.QBAWarning, match="'income' in 62, 'cholesterol' in 16"):
        estimate = nhefs.qba.study("qsmk", "death", covariates).logistic()
    fit = smf.logit(f"death ~ qsmk + {' + '.join(covariates)}", nhefs).fit(disp=0)
    expected = np.exp([fit.params["qsmk"], *fit.conf_int().loc["qsmk"]])
    assert [estimate.value, estimate.lower, estimate.upper] == pytest.approx(expected, rel=1e-6)


def test_weight_gain_matches_the_book(nhefs):
    """Hernán and Robins (2020), Causal Inference: What If, program 15.1 without the product."""
    with pytest.warns(qba.QBAWarning, match="63 of 1,629"):
        estimate = nhefs.qba.study("qsmk", "wt82_71", terms=TERMS).linear()
    assert [estimate.value, estimate.lower, estimate.upper] == pytest.approx(
        [3.5, 2.6, 4.3], abs=0.05
    )


def chain(nhefs, sensitivity):
    return (
        nhefs.qba.study("qsmk", "death", USUAL)
        .misclassification("qsmk", sensitivity=sensitivity, specificity=0.97)
        .selection(probability=qba.By("sex", {0: 0.7, 1: 0.9}))
        .confounding(odds_ratio=2, prevalence_exposed=0.35, prevalence_unexposed=0.2)
    )


def test_the_whole_chain_is_a_weighted_fit_of_its_records(nhefs):
    study = chain(nhefs, 0.95)
    records = study.records()
    assert records["qba_weight"].sum() == pytest.approx(
        (1 / np.where(nhefs.sex == "0", 0.7, 0.9)).sum()
    )
    assert records.dtypes[nhefs.columns].equals(nhefs.dtypes)
    formula = f"death ~ qsmk + U + {' + '.join(USUAL)}"
    fit = smf.glm(formula, records, family=Binomial(), freq_weights=records["qba_weight"]).fit()
    estimate = study.logistic()
    assert estimate.value == pytest.approx(np.exp(fit.params["qsmk"]), rel=1e-6)
    before, after = estimate.summary()["value"][-2:]
    assert before / after == pytest.approx(1.35 / 1.2, rel=1e-3)


@pytest.mark.parametrize("estimator", [qba.Study.logistic, lambda study: study.standardize("RR")])
def test_the_whole_chain_simulates(nhefs, estimator):
    estimate = estimator(chain(nhefs, qba.Beta(95, 5)))
    result, observed = estimate.simulate(60, seed=1), estimate.observed
    assert result.discarded == 0
    assert result.value == pytest.approx(estimate.value, rel=0.1)
    spread = np.log(result.draws["total"]).std() * 3.92
    assert 0.85 < spread / np.log(observed.upper / observed.lower) < 1.6
