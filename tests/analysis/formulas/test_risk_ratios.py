"""as_risk_ratio(), prevalence ratios, and the E-values that they and standardization open up."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.api.adjusted_people import COVARIATES, figures, people, text_of

PEOPLE = people()
STUDY = PEOPLE.qba.study("x", "y", COVARIATES)
CONFOUNDER = {"risk_ratio": 2, "prevalence_exposed": 0.5, "prevalence_unexposed": 0.2}
risks = st.floats(0.02, 0.95)


@given(exposed=risks, unexposed=risks)
def test_each_measure_gives_back_the_ratio_of_its_risks(exposed, unexposed):
    hazard_ratio = np.log1p(-exposed) / np.log1p(-unexposed)
    values = {
        "OR": exposed / (1 - exposed) * (1 - unexposed) / unexposed,
        "HR": hazard_ratio,
        "IRR": hazard_ratio,
        "RD": exposed - unexposed,
    }
    for measure, value in values.items():
        converted = qba.Estimate(value, measure=measure).as_risk_ratio(baseline_risk=unexposed)
        assert (converted.measure, converted.value) == ("RR", pytest.approx(exposed / unexposed))


def test_it_recovers_the_risk_ratio_of_a_cohort():
    frame = people(20_000)
    study, baseline = frame.qba.study("x", "y"), frame.y[frame.x == 0].mean()
    assert study.logistic().as_risk_ratio(baseline).value == pytest.approx(study.poisson().value)


@pytest.mark.parametrize("measure", ["OR", "HR", "IRR"])
def test_without_a_risk_it_is_the_approximation_of_the_evalue(measure):
    estimate = qba.Estimate(2.4, 1.5, 3.84, measure=measure)
    direct, converted = estimate.evalue(rare=False), estimate.as_risk_ratio().evalue()
    assert (converted.point, converted.limit) == pytest.approx((direct.point, direct.limit))


def test_formulas_come_on_either_side_and_every_row_is_a_risk_ratio():
    def by_hand(odds_ratios):
        exposed = 0.3 * odds_ratios[0] / (0.7 + 0.3 * odds_ratios[0])
        odds_of_unexposed = exposed / (1 - exposed) / np.array(odds_ratios)
        return exposed / (odds_of_unexposed / (1 + odds_of_unexposed))

    selected = qba.Estimate(2.2, 1.1, 4.4, measure="OR").selection(odds_ratio=1.1)
    estimate = selected.as_risk_ratio(0.3).confounding(**CONFOUNDER)
    after = by_hand([2, 1, 4])
    expected = np.array([by_hand([2.2, 1.1, 4.4]), after, after, after / 1.25])
    assert estimate.summary().to_numpy() == pytest.approx(expected)
    assert estimate.observed.measure == "RR"
    assert "the odds ratio was 2.00 (1.00 to 4.00)" in text_of(estimate)
    result = estimate.simulate(40_000, seed=1, level=0.8)
    assert figures(result) == pytest.approx(result.summary().loc["adjusted"].tolist(), rel=0.01)
    assert "an existing estimate of the odds ratio" in result.report()


def test_the_draws_of_a_corrected_study_are_converted():
    estimate = STUDY.misclassification("y", sensitivity=0.9, specificity=1).logistic()
    plain, converted = (e.simulate(20, seed=1) for e in (estimate, estimate.as_risk_ratio()))
    assert converted.draws["total"].to_numpy() == pytest.approx(np.sqrt(plain.draws["total"]))
    assert converted.summary().loc["observed"].tolist() == pytest.approx(
        np.sqrt(figures(STUDY.logistic()))
    )


@pytest.mark.parametrize("measure", ["OR", "HR"])
@pytest.mark.parametrize("true", [(0.6, 0.3), (0.3, 0.6), (0.8, 0.5)])
def test_limits_cover_when_the_baseline_risk_is_the_studys_own(measure, true):
    covered = 0
    for found in np.random.default_rng(1).binomial(200, true, (300, 2)) / 200:
        scale = found / (1 - found) if measure == "OR" else -np.log1p(-found)
        slope = 1 / (found * (1 - found)) if measure == "OR" else 1 / ((1 - found) * scale)
        error = np.sqrt((slope**2 * found * (1 - found) / 200).sum())
        ratio = qba.Estimate(scale[0] / scale[1], se=error, measure=measure).as_risk_ratio(found[1])
        covered += ratio.lower < true[0] / true[1] < ratio.upper
    assert covered >= 280


def test_the_limits_of_a_protective_ratio_are_zhang_and_yus():
    odds_ratios = np.array([0.5, 0.25, 1])
    converted = qba.Estimate(*odds_ratios, measure="OR").as_risk_ratio(0.3)
    assert figures(converted) == pytest.approx(odds_ratios / (0.7 + 0.3 * odds_ratios))


@pytest.mark.parametrize("has_records", [True, False])
def test_a_converted_difference_has_no_random_error_anywhere(has_records):
    difference, route = qba.Estimate(0.1, 0.05, 0.15, measure="RD"), "from_counts"
    if has_records:
        difference, route = STUDY.standardize("RD"), "standardize"
    ratio = difference.as_risk_ratio(0.2).bias_factor(1.1)
    assert ratio.value == pytest.approx((1 + difference.value / 0.2) / 1.1)
    assert ratio.summary()[["lower", "upper"]].isna().all(axis=None)
    assert np.isnan([ratio.observed.lower, ratio.evalue().limit]).all()
    assert route in repr(ratio)
    with pytest.raises(qba.ParameterError, match=f"{route}.*random_error=False"):
        ratio.simulate(10)
    with pytest.raises(qba.ParameterError, match=route):
        qba.Estimate(2, measure="RR").negative_control(ratio)
    rows = ratio.simulate(10, random_error=False, level=0.9).summary()
    assert rows.loc[["observed", "adjusted"], "lower"].isna().all()


@pytest.mark.parametrize("cases", [(40, 10), (990, 960)])
def test_the_approximation_is_refused_where_the_records_rule_it_out(cases):
    estimate = qba.from_counts(
        exposed_cases=cases[0],
        unexposed_cases=cases[1],
        exposed_noncases=1000 - cases[0],
        unexposed_noncases=1000 - cases[1],
    ).logistic()
    with pytest.raises(qba.ParameterError, match="baseline_risk="):
        estimate.as_risk_ratio()
    assert estimate.as_risk_ratio(cases[1] / 1000).value == pytest.approx(cases[0] / cases[1])


def test_a_risk_difference_keeps_to_possible_risks():
    estimate = qba.Estimate(-0.05, -0.12, 0.02, measure="RD")
    assert estimate.as_risk_ratio(0.1).value == pytest.approx(0.5)
    with pytest.raises(qba.ImpossibleCorrectionError, match="outside 0 to 1"):
        estimate.as_risk_ratio(0.04)
    bare = qba.Estimate(-0.05, measure="RD")
    corrected = qba.Estimate(-0.2, measure="RD").negative_control(-0.15).as_risk_ratio(0.1)
    assert np.isnan(corrected.observed.value)
    uncertain = bare.as_risk_ratio(qba.Uniform(0.2, 0.4))
    draws = uncertain.simulate(5, seed=1, random_error=False).draws
    assert draws["systematic"].tolist() == pytest.approx(
        (1 - 0.05 / draws["baseline_risk"]).tolist()
    )


@pytest.mark.parametrize(
    ("measure", "risk", "words"),
    [
        ("RD", None, "baseline_risk="),
        ("MD", 0.2, "implies no risks"),
        ("OR", 30, "write 0.3"),
        ("OR", 0, "above 0"),
    ],
)
def test_refusals(measure, risk, words):
    with pytest.raises(qba.ParameterError, match=words):
        qba.Estimate(0.5, measure=measure).as_risk_ratio(risk)


@pytest.mark.parametrize(
    "verb",
    [
        lambda e: e.confounding(**CONFOUNDER).lower,
        lambda e: e.bound(1.2).upper,
        lambda e: e.negative_control(qba.Estimate(1.2, measure="RR")).value,
        lambda e: e.selection(odds_ratio=1.1, rare=True).value,
        lambda e: e.as_risk_ratio().value,
        lambda e: e.evalue().limit,
        lambda e: e.evalue(biases="exposure_misclassification", rare=True).point,
        lambda e: e.simulate(50, seed=1).lower,
    ],
)
def test_a_prevalence_ratio_goes_wherever_a_risk_ratio_does(verb):
    assert verb(qba.Estimate(2, 1.25, 3.2, measure="PR")) == verb(
        qba.Estimate(2, 1.25, 3.2, measure="RR")
    )


def test_it_keeps_its_name():
    fit = smf.glm("y ~ x", PEOPLE, family=sm.families.Poisson()).fit(cov_type="HC0")
    estimate = qba.Estimate.from_model(fit, "x", measure="PR").bias_factor(1.1)
    assert estimate.plot().get_xlabel() == "Prevalence ratio"
    assert "converted" not in text_of(estimate.evalue(rare=False))


STANDARDIZED = {
    "covariates": lambda measure: STUDY.standardize(measure),
    "exposed": lambda measure: STUDY.standardize(measure, to="exposed"),
    "weights": lambda measure: STUDY.propensity_weights(to="overlap").standardize(measure),
    "horizon": lambda m: PEOPLE.qba.study("x", "y", "age", time="t", exposed=0).standardize(
        m, at=6
    ),
}


@pytest.mark.parametrize("name", STANDARDIZED)
def test_a_standardized_difference_has_the_evalue_of_its_own_risks(name):
    difference, ratio = (STANDARDIZED[name](measure).evalue() for measure in ("RD", "RR"))
    assert difference.point == pytest.approx(ratio.point)
    assert difference.limit == pytest.approx(ratio.limit, rel=0.01)
    assert difference.limit > 1


def test_a_covariate_that_matters_to_nothing_leaves_the_crude_evalue():
    cells = {
        "exposed_cases": 397,
        "unexposed_cases": 51,
        "exposed_noncases": 785,
        "unexposed_noncases": 1085,
    }
    crude = qba.from_counts(**{name: 2 * count for name, count in cells.items()})
    halves = qba.from_counts(**{name: [count] * 2 for name, count in cells.items()})
    for to in ("all", "exposed", "unexposed"):
        expected, found = (s.standardize("RD", to=to).evalue(true=0.1) for s in (crude, halves))
        assert (found.point, found.limit) == pytest.approx((expected.point, expected.limit))


def test_so_has_a_corrected_one():
    study = STUDY.misclassification("y", sensitivity=0.9, specificity=0.98)
    assert study.standardize("RD").evalue().point == pytest.approx(
        study.standardize("RR").evalue().point
    )
    difference, ratio = (study.standardize(m).simulate(1000, seed=1).evalue() for m in ("RD", "RR"))
    assert difference.limit == pytest.approx(ratio.limit, rel=0.03)


def test_the_selected_population_has_one_bounding_factor():
    """Smith and VanderWeele (2019): an OR of 1.5 has a selection E-value of 2.37."""
    estimate = qba.Estimate(1.5, 1.22, 1.86, measure="OR")
    for biases in ("selected_population", ["confounding", "selected_population"]):
        found = estimate.evalue(rare=True, biases=biases)
        assert (found.point, found.limit) == pytest.approx((2.37, 1.74), abs=0.005)
        assert "among the selected" in found.plot().get_xlabel()
    bound = qba.factors.selected_population_bound(
        exposure_risk_ratio=found.point, outcome_risk_ratio=found.point
    )
    assert estimate.bound(bound, rare=True).value == pytest.approx(1)
    with pytest.raises(qba.ParameterError, match="Choose one"):
        estimate.evalue(rare=True, biases=["selection", "selected_population"])
