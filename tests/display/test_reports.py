"""Reports, printouts and figures are in the user's words, and their numbers are the result's."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.text import Text
from scipy import stats

import pandas_qba as qba
from pandas_qba.base import citations
from pandas_qba.display.draws import discards_for_readers
from pandas_qba.simulating.importance import combined
from pandas_qba.simulating.refitting import UNDEFINED

TIMES = "\N{MULTIPLICATION SIGN}"
LABELS = {
    "v_drug": "statin use",
    "v_event": "stroke",
    "v_age": "age",
    "v_stage": "frailty class",
    "v_sex": "male sex",
    "v_time": "years of follow-up",
    "v_truth": "statin use in the chart",
    "v_gaps": "smoking",
    "v_lost": "stroke by the last visit",
    "v_score": "blood pressure",
    "v_again": "age at a second interview",
    "v_weight": "the sampling weight",
    "v_home": "household",
    "v_region": "region",
    "v_chance": "chance of taking part",
}
CODE = re.compile(r"v_[a-z]+|\w=|\*|\[T\.|\w\(\)|\w_\w|\b[IC]\(|\bnan\b|\bNaN\b|\bNone\b|\binf\b")
ADVICE = re.compile(r"(?:^|\. )(?:Use|Give|Pass|Call|Put|Add|Name|See|Merge|Narrow|Choose) |put th")
PUBLISHED = qba.Estimate(1.8, 1.2, 2.7, measure="RR")
CONFOUNDER = {"prevalence_exposed": qba.Uniform(0.3, 0.5), "prevalence_unexposed": 0.2}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def people():
    generator, size = np.random.default_rng(3), 1200
    age, drug = generator.normal(60, 8, size), generator.binomial(1, 0.4, size)
    event = generator.binomial(1, 0.15 + 0.15 * drug)

    def some(values, share):
        return np.where(generator.random(size) < share, values, np.nan)

    return pd.DataFrame(
        {
            "v_drug": drug,
            "v_event": event,
            "v_age": age,
            "v_stage": pd.Categorical(generator.integers(1, 4, size)),
            "v_sex": generator.binomial(1, 0.5, size),
            "v_time": generator.uniform(1, 5, size).round(1),
            "v_truth": some(drug ^ generator.binomial(1, 0.1, size), 0.4),
            "v_gaps": some(generator.binomial(1, 0.3, size), 0.8),
            "v_lost": some(event, 0.9),
            "v_score": generator.normal(130 + 3 * drug + 0.3 * age, 10),
            "v_again": age + generator.normal(0, 2, size),
            "v_weight": generator.integers(1, 4, size),
            "v_home": np.arange(size) // 4,
            "v_region": np.arange(size) // 300,
            "v_chance": generator.choice([0.5, 0.9], size),
        }
    )


def study(people, covariates=("v_sex",), outcome="v_event", **options):
    return people.qba.study("v_drug", outcome, list(covariates), labels=LABELS, **options)


def misread(found, **options):
    sensitivity = qba.By("v_event", {1: qba.Beta(90, 10, name="se_1"), 0: qba.Beta(80, 10)}, 0.5)
    return found.misclassification("v_drug", sensitivity=sensitivity, specificity=0.98, **options)


def fitted(people):
    validation = people.dropna(subset="v_truth")
    return qba.Logit.fit("v_truth ~ v_drug * v_event + v_stage + I(v_age ** 2)", validation)


ANALYSES = {
    "terms": lambda p: misread(study(p, terms="v_stage + bs(v_age, df=4)")).logistic(),
    "own terms": lambda p: misread(study(p), terms="v_event + C(v_stage)").poisson(),
    "fitted": lambda p: study(p).misclassification("v_drug", probability=fitted(p)).logistic(),
    "validated": lambda p: study(p).misclassification("v_drug", validated="v_truth").logistic(),
    "joint": lambda p: (
        study(p)
        .misclassification(
            ["v_drug", "v_sex"],
            sensitivity={"v_drug": qba.Uniform(0.9, 1), "v_sex": 0.9},
            specificity={"v_drug": 1, "v_sex": 1},
        )
        .mantel_haenszel("RD")
    ),
    "missing": lambda p: (
        study(p, ["v_gaps"], missing="keep").missing_values("v_gaps", odds_ratio=2).logistic()
    ),
    "incomplete": lambda p: study(p, ["v_gaps"], "v_lost").mantel_haenszel(),
    "lost": lambda p: study(p, outcome="v_lost").loss_to_follow_up(risk_ratio=1.2).poisson(),
    "selection": lambda p: study(p).selection(probability="v_chance").standardize("RR"),
    "equation": lambda p: (
        study(p, ["v_age"])
        .confounding(probability=qba.Logit(-1, {"v_drug": qba.Normal(1, 0.1), "v_event": 1}))
        .standardize("RD")
    ),
    "calibration": lambda p: (
        study(p, ["v_age"], "v_score").measurement_error("v_age", replicates="v_again").linear()
    ),
    "benchmark": lambda p: study(p, ["v_age"], "v_score").linear().confounding(like="v_age"),
    "weights": lambda p: (
        study(p, ["v_age", "v_stage"], time="v_time")
        .confounding(hazard_ratio=2, **CONFOUNDER)
        .propensity_weights(trim=0.99)
        .cox()
    ),
    "horizon": lambda p: study(p, ["v_age"], time="v_time").standardize("RR", at=3),
    "strata": lambda p: misread(study(p, ["v_stage"], time="v_time")).cox(strata="v_stage"),
    "survey": lambda p: study(
        p, weight="v_weight", cluster="v_home", sampling_strata="v_region"
    ).logistic(),
    "few clusters": lambda p: study(
        p.assign(v_region=np.arange(len(p)) % 3), cluster="v_region"
    ).logistic(),
    "matched": lambda p: misread(study(p, [], matched="v_home")).logistic(),
    "prevalence": lambda p: (
        p.qba.study(None, "v_event", labels=LABELS)
        .misclassification("v_event", sensitivity=qba.Normal(0.9, 0.02, high=1), specificity=1)
        .prevalence()
    ),
    "formulas": lambda p: (
        study(p)
        .logistic()
        .negative_control(qba.Estimate(1.1, 0.9, 1.35, measure="OR"))
        .as_risk_ratio(baseline_risk=qba.Beta.from_counts(15, 100))
        .confounding(risk_ratio=[2, 3], **dict.fromkeys(CONFOUNDER, (0.1, 0.2)))
        .bias_factor(1.1, qba.Draws([1, 1.1]))
        .bound(qba.factors.confounding_bound(exposure_risk_ratio=2, outcome_risk_ratio=2))
    ),
    "by measured": lambda p: misread(
        study(p).selection(probability=qba.By("v_drug", {1: 0.5, 0: 0.9}))
    ).logistic(),
    "after a hazard": lambda p: misread(
        study(p, outcome="v_lost", time="v_time").loss_to_follow_up(hazard_ratio=1.1, until=5)
    ).cox(),
    "predictive": lambda p: (
        study(p)
        .misclassification("v_event", ppv=qba.By("v_drug", {1: 0.9, 0: 0.8}), npv=1)
        .logistic()
    ),
    "discards": lambda p: (
        study(p)
        .misclassification("v_event", sensitivity=1, specificity=qba.Uniform(0.75, 1))
        .logistic()
    ),
}


def words_of(ax):
    return [text.get_text() for text in ax.figure.findobj(Text)]


@pytest.mark.parametrize("name", ANALYSES)
def test_no_code_no_column_name_and_no_advice(people, name):
    with warnings.catch_warnings(action="ignore", category=qba.QBAWarning):
        estimate = ANALYSES[name](people)
        result = estimate.simulate(40, seed=1)
    for text in (estimate.report(), result.report()):
        body, _, references = text.partition("### References")
        assert CODE.findall(body) == [], body
        assert ADVICE.findall(body) == []
        # Alone, the word is only ever about covariates.
        assert set(re.findall(r"(?<!ias-)[Aa]djust\w* \w+", body)) <= {"adjusted for"}
        assert "stroke" in body or "blood pressure" in body
        listed = re.findall(r"^(.*?) \((\d{4})\)\. ", references, re.MULTILINE)
        assert len(listed) == len(set(re.findall(r"[\w.]+ \d{4}(?=[;)])", body)))
        assert all(f"{authors} {year}" in body for authors, year in listed)
    assert "v_" not in repr(estimate).partition("Note:")[0]
    figures = [estimate.plot(), result.plot()]
    if not result.importance().empty:
        figures.append(result.plot("tornado"))
    assert [word for ax in figures for word in words_of(ax) if CODE.search(word)] == []


def test_the_other_figures_use_the_labels_and_their_tables_keep_the_columns(people):
    found = study(people, ["v_age", "v_stage"], time="v_time")
    linear = study(people, ["v_age", "v_sex"], "v_score").linear()
    balance, benchmarks = found.propensity_weights().balance(), linear.benchmarks()
    figures = {
        "frailty class: 2": qba.plot.balance(balance),
        "male sex": qba.plot.benchmarks(benchmarks),
        "with statin use": found.plot_risk(),
        "Hazard ratio\n(statin use and stroke)": found.cox().plot(),
        "Risk ratio of confounder and stroke": found.cox().evalue(rare=True).plot(),
        f"1{TIMES} age": linear.robustness().plot(like="v_age"),
    }
    for phrase, ax in figures.items():
        assert any(word.startswith(phrase) for word in words_of(ax))
        assert not any("v_" in word for word in words_of(ax))
    assert (balance.index[0], benchmarks.index[0]) == ("v_age", "v_age")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.text(min_size=1).filter(str.strip), st.text())
def test_words_change_no_number_and_no_name(people, phrase, source):
    def result(labels, source):
        found = people.qba.study("v_drug", "v_event", labels=labels)
        sensitivity = qba.Uniform(0.8, 0.9, source=source)
        return found.misclassification("v_drug", sensitivity=sensitivity, specificity=1).logistic()

    worded, plain = result({"v_drug": phrase}, source), result(None, None)
    pd.testing.assert_frame_equal(worded.summary(), plain.summary())
    pd.testing.assert_frame_equal(*(each.simulate(5, seed=1).draws for each in (worded, plain)))
    assert worded.report().count("\n") == plain.report().count("\n")


@pytest.mark.parametrize(
    ("labels", "error", "message"),
    [
        ({"v_drugs": "statins"}, qba.DataError, "Did you mean 'v_drug'"),
        ({"v_drug": {1: "statins"}}, qba.ParameterError, "recode the column"),
        ({"v_drug": " "}, qba.ParameterError, "needs a phrase"),
        (["statins"], qba.ParameterError, "needs a dict"),
    ],
)
def test_bad_labels_are_refused(people, labels, error, message):
    with pytest.raises(error, match=message):
        people.qba.study("v_drug", "v_event", labels=labels)


def test_a_source_must_be_text():
    with pytest.raises(qba.ParameterError, match="must be text"):
        qba.Beta(1, 1, source=2020)


@pytest.mark.parametrize(
    ("codes", "options", "said"),
    [
        ((0, 1), {}, "was statin use, and"),
        ((1, 2), {"exposed": 2}, "was statin use, and"),
        ((0, 1), {"exposed": 0}, "was statin use (0 versus 1), and"),
        ((1, 2), {"exposed": 1}, "was statin use, and"),
        (("never", "ever"), {"exposed": "ever"}, "was statin use (ever versus never), and"),
    ],
)
def test_codes_are_left_out_only_where_the_phrase_says_who_is_exposed(people, codes, options, said):
    recoded = people.assign(v_drug=people["v_drug"].map(dict(enumerate(codes))))
    assert said in study(recoded, **options).logistic().report()


def test_a_table_takes_labels():
    counts = {"exposed_cases": 30, "unexposed_cases": 10}
    counts |= {"exposed_noncases": 70, "unexposed_noncases": 90}
    table = qba.from_counts(**counts, labels={"exposure": "smoking", "outcome": "cough"})
    assert "The exposure was smoking, and the outcome was cough." in table.logistic().report()


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ("v_age + I(v_age ** 2)", "age (linear) and age squared"),
        ("np.log(v_age)", "the logarithm of age"),
        ("bs(v_age, df=4)", "a cubic B-spline of age (4 degrees of freedom)"),
        ("bs(v_age, knots=[55, 65], degree=2)", "a B-spline of age (knots at 55 and 65, degree 2)"),
        ("poly(v_age, 2)", "a polynomial of degree 2 in age"),
        ("v_sex * center(v_age)", f"male sex, centred age and male sex {TIMES} centred age"),
        ("I(v_age >= 60):v_sex", f"(age at least 60) {TIMES} male sex"),
        ("I(v_score / (v_age - 1) ** 2)", "blood pressure / (age - 1) squared"),
        ("np.maximum(v_age, v_again)", "a function of age and age at a second interview"),
    ],
)
def test_terms_in_words(people, terms, said):
    assert f"adjusted for {said}." in study(people, [], terms=terms).logistic().report()


def test_cox_keeps_the_terms_that_its_strata_do_not_absorb(people):
    found = study(people, [], terms="v_sex * v_age", time="v_time")
    said = f"stratified by male sex, adjusted for age (linear) and male sex {TIMES} age."
    assert said in found.cox(strata="v_sex").report()
    assert "exposure, and terms for male sex, age" in found.standardize("RD", at=3).report()


@pytest.mark.parametrize(
    ("codes", "exposed", "compared"),
    [
        ((0, 1), 1, ""),
        ((0, 1), 0, " (1 versus 0)"),
        ((1, 2), 2, ""),
        ((1, 2), 1, ""),
        (("new", "old"), "new", " (new versus old)"),
    ],
)
def test_a_coefficient_says_which_levels_it_compares(people, codes, exposed, compared):
    recoded = people.assign(v_drug=people["v_drug"].map(dict(enumerate(codes))))
    found = study(recoded, exposed=exposed).selection(probability=qba.Logit(0, {"v_drug": 1}))
    assert f"| Log odds ratio for statin use{compared} |" in found.logistic().report()
    # The level that is named first is the likelier to be selected, and so weighs less.
    lighter = found.records().groupby("v_drug")["qba_weight"].first().idxmin()
    assert compared.startswith(f" ({lighter} versus") if compared else lighter == exposed


def test_a_fitted_slope_says_which_way_it_runs(people):
    recoded = people.assign(v_drug=2 - people["v_drug"])
    equation = qba.Logit.fit("v_sex ~ v_drug", recoded)
    text = study(recoded, exposed=1).selection(probability=equation).logistic().report()
    assert "statin use (per unit, from code 1 to 2)" in text


def test_a_study_that_a_fitted_equation_does_not_suit_still_prints(people):
    equation = qba.Logit.fit("v_sex ~ v_drug", people.assign(v_drug=people["v_drug"] + 1))
    recoded = people.assign(v_drug=people["v_drug"].map({0: "old", 1: "new"}))
    printed = repr(study(recoded, exposed="new").selection(probability=equation))
    assert "is numeric in the validation data" in " ".join(printed.split())


def test_a_scipy_distribution_with_an_array_argument_prints():
    assert "SciPy's gamma([9.])" in PUBLISHED.bias_factor(stats.gamma(np.array([9.0]))).report()


def test_discards_for_readers():
    reasons = {"x[a=1] is not between 0 and 1; raise it": 3, UNDEFINED: 2}
    assert discards_for_readers(reasons, 100) == (
        "In all, 5 of 100 draws (5.0%) were discarded: 3 because the bias parameters were out of "
        "range or incompatible with the data, and 2 because no estimate could be computed."
    )
    assert discards_for_readers({UNDEFINED: 1}, 100).endswith("no estimate could be computed.")


def test_the_users_source_outranks_the_default_one(people):
    by = qba.By("v_sex", {1: fitted(people), 0: 0.5}, source="a census")
    text = (
        study(people, ["v_sex", "v_age", "v_stage"]).confounding(probability=by).logistic().report()
    )
    assert "validation data" not in text


def test_an_evalue_states_what_it_rests_on(people):
    slope = people.qba.study("v_age", "v_score", per=5, labels=LABELS).linear()
    text = slope.evalue(sd=12).report()
    assert "(per 5 units)" in text
    assert "standard deviation of 12" in text
    assert "both age and blood pressure" in text


def test_fitted_coefficients_in_words(people):
    text = ANALYSES["fitted"](people).report()
    for term in ("frailty class: 3", "age squared", f"statin use {TIMES} stroke"):
        assert f"| Log odds ratio for {term} |" in text


@pytest.mark.parametrize(
    ("prior", "stated", "known"),
    [
        (qba.Beta.from_counts(45, 50), "45 of 50, as Beta(45.5, 5.5)", stats.beta(45.5, 5.5)),
        (qba.Triangular(1, 2, 4, name="f"), "Triangular(1, 2, 4)", stats.triang(1 / 3, 1, 3)),
        (qba.Uniform(0.99995, 1), "Uniform(0.99995, 1)", stats.uniform(0.99995, 5e-5)),
        (
            qba.LogNormal.from_interval(1, 4, 0.9),
            "90% between 1 and 4, as LogNormal(2, 0.4214)",
            stats.lognorm(np.log(2) / stats.norm.ppf(0.95), scale=2),
        ),
        (qba.Normal(1, 0.5, low=1), "Normal(1, 0.5), truncated below at 1", stats.halfnorm(1, 0.5)),
        (3 - qba.Uniform(1, 2), "3 - Uniform(1, 2)", stats.uniform(1, 1)),
        (
            qba.Uniform(1, 2) + qba.Uniform(1, 2),
            "Uniform(1, 2) + Uniform(1, 2)",
            stats.triang(0.5, 2, 2),
        ),
        (qba.Draws(np.linspace(1, 2, 1001)), "1,001 supplied draws", stats.uniform(1, 1)),
        (
            stats.gamma(9, 1),
            "SciPy's gamma distribution (shape a 9, location 1)",
            stats.gamma(9, 1),
        ),
    ],
)
def test_a_prior_as_stated_with_its_median_and_central_range(prior, stated, known):
    text = PUBLISHED.bias_factor(prior).report()
    (printed,) = re.findall(rf"\| {re.escape(stated)} \| (\S+) \((\S+) to (\S+)\) \|", text)
    last_digit = 10.0 ** -len(printed[0].partition(".")[2])
    np.testing.assert_allclose(
        list(map(float, printed)), known.ppf([0.5, 0.025, 0.975]), atol=0.51 * last_digit, rtol=0
    )
    assert len(set(printed)) == 3


def test_sources_reach_the_table_and_the_printout(people):
    by = qba.By("v_event", {1: qba.Beta(9, 1, source="own"), 0: 0.9}, source="the group's")
    specificity, _ = qba.correlate(qba.Uniform(0.98, 1, source="coupled"), 1, correlation=0.5)
    estimate = study(people).misclassification("v_drug", sensitivity=by, specificity=specificity)
    estimate = estimate.logistic().bias_factor(2 * qba.Uniform(0.5, 1, source="halved"))
    rows = [row for row in estimate.report().splitlines() if row.count("|") == 6]
    sources = [row.split("|")[-2].strip() for row in rows[2:]]
    assert sources == ["own", "the group's", "coupled", "halved"]
    assert all(f"source: {source}" in " ".join(repr(estimate).split()) for source in sources)


def test_accuracy_shows_the_proportions():
    data = pd.DataFrame({"code": [1, 0, 1, 0], "chart": [1, 1, 0, 0], "n": [45, 5, 2, 98]})
    accuracy = data.qba.accuracy("code", "chart", count="n", labels={"chart": "chart review"})
    assert "Sensitivity 0.900 45 of 50 0.897 (0.795 to 0.961)" in " ".join(repr(accuracy).split())
    assert "code against chart review, in 150 people" in accuracy.report()
    assert "| validation data |" in PUBLISHED.bias_factor(accuracy.ppv).report()


@pytest.fixture(scope="module")
def unbounded():
    counts = {"exposed_cases": 10, "unexposed_cases": 2}
    table = qba.from_counts(**counts, exposed_noncases=20, unexposed_noncases=200)
    estimate = table.misclassification("exposure", sensitivity=0.9, specificity=0.99)
    with pytest.warns(qba.QBAWarning, match="unbounded"):
        return estimate.mantel_haenszel().simulate(500, seed=1)


def test_report_printout_and_figure_count_the_same_infinite_draws(unbounded):
    count = f"{unbounded.draws['total'].isin([0, np.inf]).sum()} of 500 draws"
    assert f"0 or infinite in {count}" in unbounded.report()
    assert count in " ".join(repr(unbounded).split())
    assert f"{count} are 0 or infinite" in words_of(unbounded.plot())
    assert "to infinity). The interval is unbounded" in unbounded.report()


def test_fixed_parameters_have_no_interval_of_systematic_error(unbounded):
    value = f"{unbounded.summary().loc['adjusted', 'value']:.2f}"
    for text in (repr(unbounded), unbounded.report(), *words_of(unbounded.plot())):
        assert f"{value} to {value}" not in text
    assert unbounded.summary().loc["systematic error"].nunique() == 1


def test_a_warning_becomes_a_limitation_within_the_paragraph(people):
    with pytest.warns(qba.QBAWarning, match="degrees of freedom"):
        paragraph = ANALYSES["few clusters"](people).report().split("\n\n")[1]
    assert "degrees of freedom" in paragraph.rsplit(". ", 1)[1]


def test_only_a_correction_makes_an_estimate_bias_adjusted():
    odds_ratio = qba.Estimate(2, 1.4, 2.9, measure="OR")
    for estimate in (odds_ratio, odds_ratio.as_risk_ratio(0.3)):
        for result in (estimate, estimate.simulate(20, seed=1), estimate.evalue(rare=True)):
            shown = [result.report(), repr(result), *words_of(result.plot())]
            assert "bias-adjusted" not in " ".join(shown).lower()
    assert "bias-adjusted risk ratio of 1.20" in PUBLISHED.bias_factor(1.5).evalue().report()


def test_the_report_of_an_evalue():
    # The figures are those of VanderWeele and Ding 2017.
    text = qba.Estimate(3.9, 1.8, 8.7, measure="RR").evalue().report()
    assert "was 7.26 for the estimate and 3.00 for its 95% confidence interval" in text
    assert citations.EVALUE.doi in text
    assert not ADVICE.search(qba.Estimate(3.9, measure="RR").evalue().report())


def test_a_report_is_text_that_a_notebook_can_format():
    text = pickle.loads(pickle.dumps(PUBLISHED.bias_factor(1.5).report()))
    assert isinstance(text, str)
    assert "<table" in text._repr_html_()


def test_a_correlation_across_steps_is_stated_once():
    first, second = qba.correlate(qba.Uniform(1, 2), qba.Uniform(1, 2), correlation=0.7)
    assert PUBLISHED.bias_factor(first).bound(second).report().count("is 0.7") == 1


def test_the_tornado_spends_its_width_on_the_bars():
    estimate = qba.Estimate(8, measure="RR").bias_factor(qba.Uniform(1, 1.2))
    low, high = estimate.simulate(seed=1, random_error=False).plot("tornado").get_xlim()
    assert 8 / 1.25 < low < high < 8.2


def test_a_fitted_equation_is_one_bar_with_all_of_its_effect(people):
    result = ANALYSES["fitted"](people).simulate(600, seed=1, random_error=False)
    ax = result.plot("tornado")
    assert len(ax.get_yticklabels()) == 1
    tips = sorted(bar.get_x() + bar.get_width() for bar in ax.patches)
    # It is the only uncertain parameter, so its tenths are those of the result.
    np.testing.assert_allclose(tips, result.draws["systematic"].quantile([0.05, 0.95]), rtol=0.02)
    assert len(result.importance()) == 7


def test_many_coefficients_do_not_explain_chance():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 61)))
    result = noise.pop(60)
    assert abs(np.corrcoef(combined(noise, result), result)[0, 1]) < 0.2


@pytest.mark.parametrize("estimator", ["poisson", "mantel_haenszel", "standardize"])
def test_a_cross_sectional_study_has_prevalences_and_no_risks(people, estimator):
    def estimate(design, measure):
        measures = [] if estimator == "poisson" else [measure]
        return getattr(misread(study(people, design=design)), estimator)(*measures)

    ratio = estimate("cross-sectional", "RR")
    assert (ratio.measure, ratio.value) == ("PR", estimate("cohort", "RR").value)
    result = ratio.simulate(40, seed=1)
    assert result.upper == estimate("cohort", "RR").simulate(40, seed=1).upper
    assert result.plot().get_xlabel().startswith("Prevalence ratio")
    assert "cross-sectional study" in result.report()
    for each in (result, ratio.each_bias(), estimate("cross-sectional", "RD").simulate(40, seed=1)):
        assert not re.findall("[Rr]isk|cohort", repr(each) + each.report().split("### Ref")[0])
    with pytest.raises(qba.ParameterError, match="time= or design="):
        study(people.assign(years=1), design="cross-sectional", time="years")


def test_a_report_says_each_thing_once_and_nothing_that_is_beside_the_point(people):
    clustered = people.assign(clinic=np.arange(len(people)) % 190)
    sample = study(clustered, design="case-control", terms="bs(v_age, df=4)", cluster="clinic")
    corrected = (
        misread(sample)
        .selection(exposed_cases=1, unexposed_cases=1, exposed_noncases=0.5, unexposed_noncases=1)
        .confounding(odds_ratio=2, **CONFOUNDER)
    )
    result = corrected.logistic().simulate(200, seed=1)
    text = result.report().split("### References")[0]
    assert text.count("Fox, MacLehose and Lash 2021") == text.count("B-spline") == 1
    assert text.count(f"simulation interval {result.lower:.2f}") == 1
    assert "risk" not in text
    assert not re.findall("widened by [0-2]%", text)


def test_the_balance_plot_shows_no_code_for_yes(people):
    coded = people.assign(v_sex=pd.Categorical(np.arange(len(people)) % 2))
    ax = qba.plot.balance(study(coded))
    assert [label.get_text() for label in ax.get_yticklabels()] == [LABELS["v_sex"]]


def test_the_rows_of_tables_use_the_labels(people):
    corrected = misread(study(people, ["v_age"])).confounding(odds_ratio=2, **CONFOUNDER)
    each = corrected.logistic().each_bias()
    assert "misclassification of v_drug" in each
    assert "v_" not in repr(each) + each.report() + " ".join(words_of(each.plot()))
    assert each.report().count(f"{each['all together'].observed.value:.2f} (") == 1
    coded = people.assign(v_sex=np.arange(len(people)) % 2)
    ax = study(coded).logistic(by="v_sex").plot()
    assert [label.get_text() for label in ax.get_yticklabels()][1:] == ["no", "yes"]
