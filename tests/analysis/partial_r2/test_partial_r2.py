"""robustness() and confounding by partial R2: against sensemakr, and against the omitted column."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.api.adjusted_people import COVARIATES, figures, people, text_of

PEOPLE = people()
TERMS = " + ".join(COVARIATES)
ESTIMATE = PEOPLE.qba.study("x", "score", COVARIATES).linear()


def explained(response, extra, given, frame=PEOPLE):
    full, reduced = (
        smf.ols(f"{response} ~ {t}", frame).fit().ssr for t in (f"{given} + {extra}", given)
    )
    return 1 - full / reduced


def test_darfur(shared):
    """sensemakr 0.1.6."""
    covariates = [
        "age",
        "farmer_dar",
        "herder_dar",
        "pastvoted",
        "hhsize_darfur",
        "female",
        "village",
    ]
    refugees = pd.read_csv(shared / "data" / "darfur.csv")
    estimate = refugees.qba.study("directlyharmed", "peacefactor", covariates).linear()
    found = estimate.robustness()
    assert [found.point, found.limit, found.partial_r2] == pytest.approx(
        [0.13877635, 0.076257966, 0.021873093]
    )
    assert figures(estimate.confounding(like="female", times=2)) == pytest.approx(
        [0.052915172, 0.012968035, 0.09286231], rel=1e-5
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_true_partial_r2_give_the_fit_that_holds_the_confounder(sign):
    frame = PEOPLE.assign(score=sign * PEOPLE.score)
    adjusted = (
        frame.qba.study("x", "score", COVARIATES)
        .linear()
        .confounding(
            exposure_r2=explained("x", "hidden", TERMS),
            outcome_r2=explained("score", "hidden", f"x + {TERMS}"),
        )
    )
    full = frame.qba.study("x", "score", [*COVARIATES, "hidden"]).linear()
    assert figures(adjusted) == pytest.approx(figures(full), rel=1e-6)


@given(seed=st.integers(0, 99), level=st.sampled_from([0.8, 0.95]))
def test_the_robustness_values_bring_the_estimate_and_its_limit_to_zero(seed, level):
    estimate = people(1000, seed).qba.study("x", "score", COVARIATES).linear(level=level)
    found = estimate.robustness()
    at_point, at_limit = (
        estimate.confounding(exposure_r2=r2, outcome_r2=r2) for r2 in (found.point, found.limit)
    )
    assert at_point.value == pytest.approx(0, abs=1e-9)
    assert at_limit.lower == pytest.approx(0, abs=1e-5)
    extreme = estimate.confounding(exposure_r2=found.partial_r2, outcome_r2=1)
    assert extreme.value == pytest.approx(0, abs=1e-9)


def test_in_a_tiny_study_the_worst_confounder_explains_less_of_the_outcome():
    frame = PEOPLE[:12].assign(score=lambda f: f.score + 25 * f.x)
    estimate = frame.qba.study("x", "score").linear()
    limit = estimate.robustness().limit
    lowest = [
        min(
            estimate.confounding(exposure_r2=r2, outcome_r2=y).lower
            for y in np.linspace(0, r2, 200)
        )
        for r2 in (0.99 * limit, 1.01 * limit)
    ]
    assert lowest[1] < 0 < lowest[0]


def test_an_interval_that_holds_zero_needs_no_confounder():
    found = PEOPLE.qba.study("noise", "score").linear().robustness()
    assert found.limit == 0
    assert "already includes 0" in text_of(found)


def test_benchmarks_give_each_covariates_partial_r2():
    table = ESTIMATE.benchmarks({"region": "region", "person": ["age", "smoker"]})
    for name, extra, given_ in (
        ("region", "region", "age + smoker"),
        ("person", "age + smoker", "region"),
    ):
        expected = [
            explained("x", extra, f"{given_} + noise"),
            explained("score", extra, f"x + {given_} + noise"),
        ]
        assert table.loc[name, ["exposure_r2", "outcome_r2"]].tolist() == pytest.approx(expected)


def test_a_confounder_as_strong_as_its_twin_is_bounded():
    frame = people(40_000)
    rng = np.random.default_rng(2)
    frame["x"] = 0.4 * (frame.age + frame.hidden) + rng.normal(size=len(frame))
    frame["score"] = frame.x + frame.age + frame.hidden + rng.normal(0, 2, len(frame))
    estimate = frame.qba.study("x", "score", "age", per=1).linear()
    assert estimate.value > 1.3
    assert estimate.confounding(like="age").value == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("like", ["age", "region", ["smoker", "region"]])
def test_a_fitted_model_gives_the_same(like):
    terms = "bs(age, df=4) + smoker * C(region) + noise"
    study = PEOPLE.qba.study("x", "score", terms=terms).linear()
    model = qba.Estimate.from_model(smf.ols(f"score ~ x + {terms}", PEOPLE).fit(), "x")
    assert model.robustness().limit == pytest.approx(study.robustness().limit)
    assert figures(model.confounding(like=like)) == pytest.approx(
        figures(study.confounding(like=like))
    )


def test_a_name_within_another_is_not_taken_for_it():
    frame = PEOPLE.assign(
        **{
            "age at entry [years]": PEOPLE.hidden,
            "s": PEOPLE.smoker,
            "band": pd.cut(PEOPLE.t, [0, 4, 9]),
        }
    ).assign(site=PEOPLE.region.replace("east", "s"))
    covariates = ["age", "age at entry [years]", "s", "site", "band"]
    study = frame.qba.study("x", "score", covariates).linear()
    formula = 'score ~ x + age + Q("age at entry [years]") + s + C(site, Treatment("s")) + band'
    design = sm.add_constant(
        pd.get_dummies(frame[["x", *covariates]], drop_first=True, dtype=float)
    )
    for fit, names in (
        (smf.ols(formula, frame), covariates),
        (sm.OLS(frame.score, design), covariates[:3]),
    ):
        for name in names:
            found = qba.Estimate.from_model(fit.fit(), "x").confounding(like=name)
            assert found.value == pytest.approx(study.confounding(like=name).value)


def test_arrays_counts_and_units_of_exposure():
    fit = sm.OLS(PEOPLE.score, sm.add_constant(PEOPLE[["x", "age", "smoker"]])).fit()
    expected = figures(qba.Estimate.from_model(fit, "x").confounding(like="age", times=2))
    counted = PEOPLE.assign(n=1).qba.study("x", "score", ["age", "smoker"], count="n", per=3)
    found = counted.linear().confounding(like="age", times=2)
    assert figures(found) == pytest.approx([3 * figure for figure in expected])


@pytest.mark.filterwarnings("ignore:The model has no intercept", "ignore:The design matrix is rank")
def test_a_column_of_zeros_is_no_intercept():
    def adjusted(columns):
        fit = sm.OLS(PEOPLE.score + 5, PEOPLE.assign(empty=0.0)[columns]).fit()
        return qba.Estimate.from_model(fit, "x").confounding(like="smoker", times=0.1).value

    columns = ["x", "age", "smoker"]
    assert adjusted([*columns, "empty"]) == pytest.approx(adjusted(columns))


def test_an_impossible_multiple_gets_the_largest_possible_one():
    with pytest.raises(qba.ImpossibleCorrectionError) as caught:
        ESTIMATE.confounding(like="age", times=50)
    largest = float(re.search(r"at most (\d+\.\d+)", str(caught.value))[1])
    at_limit = ESTIMATE.confounding(like="age", times=largest)
    assert at_limit.upper - at_limit.lower < 0.02 * (ESTIMATE.upper - ESTIMATE.lower)
    with pytest.raises(qba.ImpossibleCorrectionError):
        ESTIMATE.confounding(like="age", times=largest + 0.002)


def test_a_simulation_has_the_adjusted_limits_and_draws_the_strength():
    adjusted = ESTIMATE.confounding(exposure_r2=0.02, outcome_r2=0.6)
    result = adjusted.simulate(4000, seed=1)
    assert result.upper - result.lower == pytest.approx(adjusted.upper - adjusted.lower, rel=0.06)
    draws = ESTIMATE.confounding(like="smoker", times=qba.Uniform(0, 3)).simulate(3, seed=1).draws
    expected = [ESTIMATE.confounding(like="smoker", times=times).value for times in draws["times"]]
    assert draws["systematic"].tolist() == pytest.approx(expected)


STUDY = PEOPLE.qba.study("x", "score", COVARIATES)
OLS = smf.ols(f"score ~ x + {TERMS}", PEOPLE)
UNSUITED = {
    "logistic regression": lambda: PEOPLE.qba.study("x", "y", "age").logistic(),
    "standardization": lambda: STUDY.standardize("MD"),
    "weights": lambda: PEOPLE.qba.study("x", "score", "age", weight="w").linear(),
    "clusters": lambda: (
        PEOPLE.assign(c=PEOPLE.index // 5).qba.study("x", "score", cluster="c").linear()
    ),
    "propensity weights": lambda: STUDY.propensity_weights().linear(),
    "been corrected": lambda: STUDY.measurement_error("age", error_sd=0.2).linear(),
    "its .observed": lambda: ESTIMATE.confounding(like="age"),
    "only a figure": lambda: qba.Estimate(1, se=0.2, measure="MD"),
    "HC1": lambda: qba.Estimate.from_model(OLS.fit(cov_type="HC1"), "x"),
    "GLM": lambda: qba.Estimate.from_model(smf.glm("score ~ x + age", PEOPLE).fit(), "x"),
}


@pytest.mark.parametrize("words", UNSUITED)
def test_fits_for_which_the_formulas_do_not_hold(words):
    estimate = UNSUITED[words]()
    for mistake in (
        estimate.robustness,
        lambda: estimate.confounding(exposure_r2=0.1, outcome_r2=0.1),
    ):
        with pytest.raises(qba.ParameterError, match=words):
            mistake()


@pytest.mark.parametrize("estimate", [ESTIMATE, qba.Estimate.from_model(OLS.fit(), "x")])
@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"like": "smokr"}, "Did you mean 'smoker'"),
        ({"like": "x"}, "not a covariate"),
        ({"like": []}, "needs a covariate"),
        ({"exposure_r2": 0.1}, "It was given exposure_r2"),
        ({"exposure_r2": 1, "outcome_r2": 0.1}, "below 1"),
        ({"exposure_r2": 0.1, "outcome_r2": 0.1, "times": 2}, "Name it with like="),
    ],
)
def test_bad_arguments(estimate, keywords, words):
    with pytest.raises(qba.ParameterError, match=words):
        estimate.confounding(**keywords)


@pytest.mark.parametrize(("on", "field"), [("value", "value"), ("limit", "lower")])
def test_the_plot_marks_each_multiple_with_its_result(on, field):
    ax = ESTIMATE.robustness().plot(like="smoker", times=[1, 2], on=on)
    expected = getattr(ESTIMATE.confounding(like="smoker", times=2), field)
    keys = ax.get_legend().get_texts()
    assert any(text.get_text().endswith(f"smoker ({expected:.3g})") for text in keys)
    keys = ESTIMATE.robustness().plot().get_legend().get_texts()
    assert any("age" in text.get_text() for text in keys)
    with pytest.raises(qba.ImpossibleCorrectionError, match="at most"):
        ESTIMATE.robustness().plot(like="age", times=50)
