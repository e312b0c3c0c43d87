"""logistic(), poisson() and linear() against statsmodels on the raw records."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from statsmodels.genmod import families

import pandas_qba as qba

KINDS = ["OR", "RR", "IRR", "MD"]
Z = 1.959963984540054


def ours(kind, frame, exposure="a", covariates=("age", "site"), level=0.95, **options):
    options |= {"time": "years"} if kind == "IRR" else {}
    study = frame.qba.study(exposure, "score" if kind == "MD" else "y", list(covariates), **options)
    method = {"OR": study.logistic, "MD": study.linear}.get(kind, study.poisson)
    return method(level=level)


def theirs(kind, frame, right="a + age + site", weights=None, **options):
    if kind == "RR" and not options:
        options = {"cov_type": "HC0"}
    if kind == "MD":
        weights = 1 if weights is None else weights
        return smf.wls(f"score ~ {right}", frame, weights=weights).fit(**options)
    family = families.Binomial() if kind == "OR" else families.Poisson()
    exposure = frame["years"] if kind == "IRR" else None
    model = smf.glm(f"y ~ {right}", frame, family=family, exposure=exposure, freq_weights=weights)
    return model.fit(tol=1e-12, **options)


def linear_scale(estimate):
    figures = np.array([estimate.value, estimate.lower, estimate.upper])
    return figures if estimate.measure == "MD" else np.log(figures)


def coefficient(fit, term="a", alpha=0.05):
    return np.array([fit.params[term], *fit.conf_int(alpha).loc[term]])


def table(a, b, c, d):
    return qba.from_counts(
        exposed_cases=a, unexposed_cases=b, exposed_noncases=c, unexposed_noncases=d
    )


@pytest.mark.parametrize("kind", KINDS)
class TestAgainstStatsmodels:
    def test_value_limits_and_model(self, people, kind):
        estimate, expected = ours(kind, people, level=0.9), theirs(kind, people)
        assert estimate.measure == kind
        assert linear_scale(estimate) == pytest.approx(coefficient(expected, alpha=0.1), rel=1e-6)
        for term in ("a", "age"):
            assert coefficient(estimate.model, term) == pytest.approx(
                coefficient(expected, term), 1e-6
            )

    def test_a_count_is_repeated_rows(self, people, kind):
        expected = theirs(kind, people.loc[people.index.repeat(people["n"])], "a + site")
        estimate = ours(kind, people, covariates=["site"], count="n")
        assert linear_scale(estimate) == pytest.approx(coefficient(expected), rel=1e-6)

    @pytest.mark.parametrize("cluster", [None, "family"])
    @pytest.mark.parametrize("weight", [None, "w"])
    @pytest.mark.usefixtures("as_many_clusters")
    def test_sandwich(self, people, kind, weight, cluster):
        rows = people.loc[people.index.repeat(people["n"])].reset_index(drop=True)
        weights = rows["w"] if weight else pd.Series(1.0, rows.index)
        if not (weight or cluster):
            people = people.assign(one=1.0)
            weight = "one"
        fit = theirs(kind, rows, "a + site", weights, cov_type="nonrobust")
        design, fitted = fit.model.exog, np.asarray(fit.fittedvalues)
        variance = {"OR": fitted * (1 - fitted), "MD": 1}.get(kind, fitted)
        bread = np.linalg.inv(design.T * (weights.to_numpy() * variance) @ design)
        influence = weights * (fit.model.endog - fitted) * (design @ bread[:, -1])
        if cluster:
            influence = influence.groupby(rows[cluster]).sum() * np.sqrt(60 / 59)
        expected = fit.params["a"] + np.array([0, -Z, Z]) * np.linalg.norm(influence)
        estimate = ours(kind, people, "a", ["site"], count="n", weight=weight, cluster=cluster)
        assert linear_scale(estimate) == pytest.approx(expected, rel=1e-6)
        assert coefficient(estimate.model) == pytest.approx(expected, rel=1e-6)

    def test_per_scales_a_slope(self, people, kind):
        expected = 10 * coefficient(theirs(kind, people, "level + age + site"), "level")
        assert linear_scale(ours(kind, people, "level", per=10)) == pytest.approx(
            expected, rel=1e-6
        )

    def test_other_exposure_levels_stay_in_the_model(self, people, kind):
        fit = theirs(kind, people, "C(dose, Treatment(2)) + age + site")
        expected = coefficient(fit, "C(dose, Treatment(2))[T.0]")
        estimate = ours(kind, people, "dose", exposed=0, reference=2)
        assert linear_scale(estimate) == pytest.approx(expected, rel=1e-6)

    def test_terms(self, people, kind):
        terms = "site * age + I(age**2)"
        expected = coefficient(theirs(kind, people, f"a + {terms}"))
        assert linear_scale(ours(kind, people, terms=terms)) == pytest.approx(expected, rel=1e-6)

    def test_units_and_redundant_covariates_change_nothing(self, people, kind):
        odd = people.assign(
            age=1.7e9 + 3e7 * people["age"],
            twin=people["age"] * 1e-9,
            constant=1,
            years=people["years"] * 3e7,
        )
        estimate = ours(kind, odd, covariates=["age", "twin", "constant", "site"])
        assert linear_scale(estimate) == pytest.approx(coefficient(theirs(kind, people)), rel=1e-6)

    def test_missing_outcomes_are_left_out_or_censored_with_a_warning(self, people, kind):
        gaps = people.assign(**{c: people[c].where(people.index >= 50) for c in ("y", "score")})
        with pytest.warns(qba.QBAWarning, match="50 of 900"):
            estimate = ours(kind, gaps)
        used = gaps.fillna({"y": 0}) if kind == "IRR" else people[50:]
        assert linear_scale(estimate) == pytest.approx(coefficient(theirs(kind, used)), rel=1e-6)

    def test_each_draw_is_a_weighted_fit(self, people, kind):
        chances = [0.2, 0.5, 0.95]
        options = {"time": "years"} if kind == "IRR" else {}
        study = people.qba.study("level", "score" if kind == "MD" else "y", "age", per=5, **options)
        selected = qba.By("site", {"north": qba.Draws(chances), "south": 1, "west": 1})
        study = study.selection(probability=selected)
        estimate = {"OR": study.logistic, "MD": study.linear}.get(kind, study.poisson)()
        drawn = estimate.simulate(3, random_error=False).draws["total"]
        weights = [np.where(people["site"] == "north", 1 / chance, 1) for chance in chances]
        fits = [theirs(kind, people, "level + age", w, cov_type="nonrobust") for w in weights]
        expected = [5 * fit.params["level"] for fit in fits]
        assert list(drawn if kind == "MD" else np.log(drawn)) == pytest.approx(expected, rel=1e-6)

    def test_an_exposure_that_a_covariate_repeats_is_refused(self, people, kind):
        with pytest.raises(qba.EstimationError, match="collinear"):
            ours(kind, people.assign(twin=1 - people["a"]), covariates=["twin"])


def test_recovers_known_effects():
    rng, n = np.random.default_rng(2), 60_000
    x = rng.integers(5, size=n) - 2
    a, years = rng.binomial(1, expit(x)), rng.choice([0.5, 1.0], n)
    frame = pd.DataFrame({"a": a, "x": x, "years": years})
    frame["score"] = (0.5 * a + x + rng.normal(size=n)).round(1)
    log_linear = np.exp(-2.2 + 0.5 * a + 0.4 * x)
    risks = {"OR": expit(-1 + 0.5 * a + x), "RR": log_linear, "IRR": log_linear * years}
    for kind in KINDS:
        frame["y"] = rng.binomial(1, risks.get(kind, 0.5), n)
        _, lower, upper = linear_scale(ours(kind, frame, covariates=["x"], level=0.999))
        assert 0.3 < lower < 0.5 < upper < 0.7, kind


@given(*[st.integers(1, 10**9)] * 4)
def test_a_table_has_its_closed_forms(a, b, c, d):
    margin = np.array([0, -Z, Z])
    woolf = np.log(a * d / (b * c)) + margin * np.sqrt(1 / a + 1 / b + 1 / c + 1 / d)
    katz = np.log(a / (a + c) * (b + d) / b) + margin * np.sqrt(c / a / (a + c) + d / b / (b + d))
    rates = qba.from_counts(exposed_cases=a, unexposed_cases=b, exposed_time=c, unexposed_time=d)
    assert linear_scale(table(a, b, c, d).logistic()) == pytest.approx(woolf, abs=1e-5)
    assert linear_scale(table(a, b, c, d).poisson()) == pytest.approx(katz, abs=1e-5)
    expected = np.log(a * d / (b * c)) + margin * np.sqrt(1 / a + 1 / b)
    assert linear_scale(rates.poisson()) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ((0, 9, 50, 41), "is 0: there are no exposed cases"),
        ((9, 0, 41, 50), "is infinite: there are no unexposed cases"),
        ((9, 5, 0, 50), "is infinite: there are no exposed noncases"),
    ],
)
def test_nothing_is_added_to_an_empty_cell(cells, message):
    with pytest.raises(qba.EstimationError, match=message):
        table(*cells).logistic()


def test_a_risk_ratio_needs_no_noncases():
    assert table(9, 5, 0, 45).poisson().value == pytest.approx(10)


def test_separation_within_strata_is_refused():
    with pytest.raises(qba.EstimationError, match=r"infinite.*separation"):
        table([5, 10], [0, 5], [5, 0], [10, 5]).logistic()


def test_separation_by_a_continuous_exposure_is_refused():
    frame = pd.DataFrame({"x": np.arange(30.0), "y": np.arange(30) > 14})
    with pytest.raises(qba.EstimationError, match="separation"):
        frame.qba.study("x", "y", per=1).logistic()


@pytest.mark.parametrize("kind", ["OR", "RR", "IRR"])
def test_a_level_without_cases_does_no_harm(people, kind):
    frame = people.assign(y=people["y"].where(people["site"] != "north", 0))
    expected = coefficient(theirs(kind, frame.query("site != 'north'")))
    assert linear_scale(ours(kind, frame)) == pytest.approx(expected, rel=1e-5)


def test_fractional_counts_have_no_limits():
    estimate = table(10.5, 5, 20, 20).logistic()
    assert estimate.value == pytest.approx(2.1)
    assert np.isnan([estimate.lower, estimate.upper]).all()


def test_a_perfect_linear_fit_has_no_limits():
    frame = pd.DataFrame({"a": [0, 1, 1], "x": [0, 0, 1], "y": [1.0, 3.0, 7.0]})
    estimate = frame.qba.study("a", "y", "x").linear()
    assert estimate.value == pytest.approx(2)
    assert np.isnan([estimate.lower, estimate.upper]).all()


def test_few_clusters_are_warned_about(people):
    with pytest.warns(qba.QBAWarning, match="only 2 degrees of freedom"):
        ours("OR", people, covariates=["age"], cluster="site")


@pytest.mark.parametrize("method", ["logistic", "poisson"])
def test_a_continuous_outcome_points_to_linear(people, method):
    with pytest.raises(qba.DataError, match=r"use linear\(\)"):
        getattr(people.qba.study("a", "score"), method)()


def test_a_compared_level_without_outcomes_is_named(people):
    frame = people.assign(y=people["y"].where(people["dose"] != 2))
    with pytest.raises(qba.EstimationError, match="nobody has a known outcome"):
        ours("OR", frame, "dose", exposed=2, reference=0, missing="drop")


def test_an_exposure_in_tiny_units_is_not_taken_for_ill_conditioning(people):
    estimate = ours("OR", people.assign(level=people["level"] * 1e13), "level", per=1)
    expected = theirs("OR", people, "level + age + site").params["level"]
    assert np.log(estimate.value) * 1e13 == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("time", [None, "t"])
def test_people_whom_a_covariate_rules_out_as_cases_change_nothing(time):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"a": np.arange(400) % 2, "y": rng.random(400) < 0.3, "dose": 0.0})
    frame["t"] = rng.uniform(1, 5, 400)
    spared = frame.head(30).assign(y=False, dose=np.geomspace(1, 1e4, 30))
    found = pd.concat([frame, spared]).qba.study("a", "y", "dose", time=time).poisson()
    expected = frame.qba.study("a", "y", time=time).poisson()
    assert [found.value, found.lower] == pytest.approx([expected.value, expected.lower])
