"""A study's terms add to its covariates, less anything that they already span."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from formulaic import model_matrix
from statsmodels.duration.hazard_regression import PHReg

import pandas_qba as qba
from tests.records.clean_frame import clean, corrected, numbers, odds_ratio

LISTED = ["age", "sex", "site"]


def people():
    frame = clean()
    noise = np.random.default_rng(1).normal(size=len(frame))
    return frame.assign(bp=frame["a"] + frame["age"] / 10 + frame["sex"] + noise)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("terms", "whole"),
    [
        ("I(age**2)", "age + sex + site + I(age**2)"),
        ("np.log(age)", "age + sex + site + np.log(age)"),
        ("age:sex", "age * sex + site"),
        ("I(age > 50)", "age + sex + site + I(age > 50)"),
        ("age:site", "age * site + sex"),
        ("I(site == 'north')", "age + sex + site"),
        ("I(age + sex)", "age + sex + site"),
        ("np.minimum(age, 79)", "age + sex + site + np.minimum(age, 79)"),
        ("I(days**2)", "age + sex + site + I(days**2)"),
        ("np.log(age - 4 * days * (age > 60))", "age + sex + site + {}"),
    ],
)
def test_terms_add_to_the_covariates(terms, whole, large, request):
    if large:
        request.getfixturevalue("as_large")
    frame = clean()
    design = model_matrix(whole.format(terms), frame).drop(columns="Intercept")
    found = frame.qba.study("a", "y", LISTED, terms=terms).logistic()
    assert found.value == pytest.approx(odds_ratio(frame, design).expected, rel=1e-6)
    assert len(found.model.params) == design.shape[1] + 2


@pytest.mark.parametrize(
    ("listed", "terms"),
    [
        (["age"], "bs(age, df=4)"),
        (["age"], "cr(age, df=4)"),
        (["age"], "poly(age, 2)"),
        (["age"], "center(age)"),
        (["age"], "I(age / 10)"),
        (["age"], "age:site"),
        (["days"], "C(days)"),
        (["age", "sex"], "age * sex"),
        (["sex", "site"], "C(sex):site"),
        (["site"], "I(site == 'north') + I(site == 'west')"),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_listing_a_covariate_that_the_terms_span_changes_nothing(listed, terms, dtype):
    frame = clean().astype({"age": dtype})
    found, wanted = (frame.qba.study("a", "y", each, terms=terms) for each in (listed, []))
    assert repr(found) == repr(wanted)
    assert list(found.logistic().model.params.index) == list(wanted.logistic().model.params.index)
    assert numbers(corrected(found).logistic()) == numbers(corrected(wanted).logistic())


@pytest.mark.parametrize(
    "analysis",
    [
        lambda study: study("y").poisson(),
        lambda study: study("bp").linear(),
        lambda study: study("y").standardize("RD"),
        lambda study: study("y", time="days").cox(),
        lambda study: study("y", time="days").cox(strata="sex"),
        lambda study: study("y", matched="set").logistic(),
        lambda study: study("y").propensity_weights().logistic(),
        lambda study: corrected(study("y")).logistic(),
        lambda study: (
            study("y").misclassification("sex", sensitivity=0.9, specificity=0.95).logistic()
        ),
        lambda study: study("y").measurement_error("bp", reliability=0.9).logistic(),
    ],
)
def test_every_analysis_is_that_of_the_terms_written_out(analysis):
    frame = people().assign(set=np.arange(600) // 6)

    def with_terms(terms):
        def study(outcome, **options):
            listed = ["age", "sex", *({"bp"} - {outcome})]
            return frame.qba.study("a", outcome, listed, terms=terms, **options)

        return analysis(study)

    found, wanted = with_terms("I(age**2) + age:sex"), with_terms("I(age**2) + age * sex")
    assert found.value == pytest.approx(wanted.value, rel=1e-6)


def test_a_product_with_a_stratum_keeps_the_slope():
    frame = clean()
    design = np.column_stack([frame["a"], frame["age"], frame["age"] * frame["sex"]])
    fit = PHReg(frame["days"], design, frame["y"], strata=frame["sex"], ties="efron").fit()
    study = frame.qba.study("a", "y", ["age", "sex"], terms="age:sex", time="days")
    assert study.cox(strata="sex").value == pytest.approx(np.exp(fit.params[0]), rel=1e-6)


def test_what_is_spanned_does_not_depend_on_the_combinations_recorded():
    """Every smoker is recorded as a drinker, so the product is `smokes` until it is corrected."""
    frame = clean().assign(smokes=lambda f: f["sex"] * (f["age"] > 40), drinks=lambda f: f["sex"])
    study = frame.qba.study("a", "y", ["smokes", "drinks"], terms="smokes:drinks")
    written = frame.qba.study("a", "y", terms="smokes * drinks")
    chance = qba.Logit(-2, {"drinks": 3, "a": 1, "y": 1})
    found, wanted = (
        each.misclassification("drinks", probability=chance).logistic() for each in (study, written)
    )
    assert found.value == pytest.approx(wanted.value, rel=1e-7)


def test_one_outlier_does_not_make_a_square_span_its_column():
    frame = clean()
    frame.loc[0, "age"] = 1e9
    study = frame.qba.study("a", "y", "age", terms="I(age**2)")
    assert "age (linear)" in repr(study)


@pytest.mark.parametrize(
    ("listed", "terms", "full", "reduced"),
    [
        (["age", "sex"], "I(age**2) + age:sex", "age * sex + I(age**2)", "age + I(age**2)"),
        (["age"], "I(age**2) + age:C(sex)", "age + age:sex + I(age**2)", "age + I(age**2)"),
        ([], "age:C(sex)", "age + age:sex", "age"),
        ([], "age:sex", "age:sex", "1"),
    ],
)
def test_a_benchmark_drops_only_the_terms_that_hold_it(listed, terms, full, reduced):
    frame = people()
    residuals = [smf.ols(f"bp ~ a + {each}", frame).fit().ssr for each in (full, reduced)]
    estimate = frame.qba.study("a", "bp", listed, terms=terms).linear()
    found = estimate.benchmarks().loc["sex", "outcome_r2"]
    assert found == pytest.approx(1 - residuals[0] / residuals[1], rel=1e-7)


def test_printouts_name_what_was_fitted():
    frame = clean()
    added = frame.qba.study("a", "y", "age", terms="I(age**2)")
    alone = frame.qba.study("a", "y", terms="I(age**2)")
    assert {"age", "I(age ** 2)"} < set(added.logistic().model.params.index)
    for words in (
        repr,
        lambda study: study.logistic().report(),
        lambda study: study.standardize("RD").report(),
        lambda study: study.propensity_weights().logistic().report(),
    ):
        assert "age (linear)" in words(added)
        assert "age (linear)" not in words(alone)
