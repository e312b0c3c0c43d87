"""Advice about published figures, formulas, bias factors, E-values and searches."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.errors.advice import offered, refused, warned
from tests.errors.by_hand import (
    OR,
    RD,
    RR,
    Z,
    evalue,
    figures,
    pasted,
    people,
    published,
    study,
    wald,
)

ratio = partial(qba.Estimate, measure="RR")
SPREAD = {"prevalence_exposed": 0.5, "prevalence_unexposed": 0.25}
SELECTED = {
    "exposed_cases": 0.8,
    "unexposed_cases": 0.4,
    "exposed_noncases": 0.5,
    "unexposed_noncases": 0.5,
}
LOG_SE = "se= (the standard error of the log ratio)"


@pytest.mark.parametrize(
    ("mistake", "cure", "cured", "expected"),
    [
        (lambda: ratio(2, 4, 1), "Swap the limits", lambda: ratio(2, 1, 4), [2, 1, 4]),
        (lambda: ratio(1, 2, 4), "value, lower, upper", lambda: ratio(2, 1, 4), [2, 1, 4]),
        (lambda: ratio(2, 0, 4), "only the other", lambda: ratio(2, upper=4), [2, np.nan, 4]),
        (lambda: ratio(2, 1, np.inf), "only the other", lambda: ratio(2, 1), [2, 1, np.nan]),
        (lambda: ratio(2, 1, 4, se=0.3), LOG_SE, lambda: ratio(2, se=0.3), wald(2, 0.3)),
        (lambda: ratio([2, 3]), "one at a time", lambda: ratio(2), [2, np.nan, np.nan]),
        (
            lambda: ratio(2, se=0.3, level=95),
            "0.95 for 95%",
            lambda: ratio(2, se=0.3, level=0.95),
            wald(2, 0.3),
        ),
    ],
)
def test_a_figure_typed_again(mistake, cure, cured, expected):
    refused(mistake, cure)
    assert figures(cured()) == pytest.approx(expected, nan_ok=True)


def test_a_percentage_is_rewritten_along_with_its_error():
    # An error of 0.8 percentage points would pass for a proportion, and be 100 times too large.
    message = refused(lambda: qba.Estimate(3, se=0.8, measure="RD"), "se as proportions too")
    cured = qba.Estimate(pasted(r"write ([\d.]+)\.", message), se=0.008, measure="RD")
    assert figures(cured) == pytest.approx([0.03, 0.03 - Z * 0.008, 0.03 + Z * 0.008])


def test_an_error_takes_the_place_of_lopsided_limits():
    warned(lambda: ratio(2, 1.8, 4).simulate(seed=1), f"{LOG_SE} in place of the limits")
    assert figures(ratio(2, se=0.3).simulate(50_000, seed=1)) == pytest.approx(
        wald(2, 0.3), rel=0.01
    )


@pytest.mark.parametrize(
    ("measure", "correct", "bias"),
    [
        ("RR", lambda e, **rare: e.selection(**SELECTED, **rare), 2),
        ("OR", lambda e, **rare: e.confounding(risk_ratio=3, **SPREAD, **rare), 2 / 1.5),
        ("HR", lambda e, **rare: e.negative_control(ratio(1.25), **rare), 1.25),
    ],
)
def test_the_rare_outcome_approximation(measure, correct, bias):
    (rare,) = offered(refused(lambda: correct(published(measure))), "rare")
    assert figures(correct(published(measure), rare=rare)) == pytest.approx(
        np.array([2, 1, 4]) / bias
    )


@pytest.mark.parametrize(
    ("measure", "wrong", "effect", "expected"),
    [
        ("RD", "risk_ratio", 0.2, 0.2 - 0.2 * 0.25),
        ("MD", "risk_difference", 4, 2 - 4 * 0.25),
        ("OR", "mean_difference", 3, 1.5),
        ("RR", "mean_difference", 3, 1.5),
        ("HR", "risk_difference", 3, 1.5),
        ("IRR", "risk_difference", 3, 1.5),
    ],
)
def test_a_confounders_effect_in_the_estimates_own_measure(measure, wrong, effect, expected):
    correct = partial(published(measure).confounding, **SPREAD)
    message = refused(lambda: correct(**{wrong: 0.5}), "restated in that measure")
    keyword = message.partition("Use ")[2].partition("=")[0]
    assert correct(**{keyword: effect}, rare=measure == "HR").value == pytest.approx(expected)


def test_selection_of_a_risk_difference_goes_before_the_estimator():
    sample = study((48, 12, 70, 135))
    mistake = partial(sample.mantel_haenszel("RD").selection, odds_ratio=2)
    refused(mistake, "before the estimator, with the four probabilities")
    assert sample.selection(**SELECTED).mantel_haenszel("RD").value == pytest.approx(RD)


def test_selection_of_a_mean_difference_goes_before_the_estimator():
    frame = pd.DataFrame({"x": [1, 1, 1, 0, 0], "m": [2, 3, 7, 1.5, 2.5], "p": [1, 1, 0.5, 1, 1]})
    sample = frame.qba.study("x", "m")
    refused(lambda: sample.linear().selection(**SELECTED), "with each record's probability=")
    assert sample.selection(probability="p").linear().value == pytest.approx(
        (2 + 3 + 7 + 7) / 4 - 2
    )


@pytest.mark.parametrize("verb", ["bias_factor", "bound"])
def test_a_difference_is_corrected_by_subtraction(verb):
    estimate = published("RD")
    refused(lambda: getattr(estimate, verb)(1.5), "confounding() or negative_control()")
    assert estimate.confounding(risk_difference=0.2, **SPREAD).value == pytest.approx(0.15)
    assert estimate.negative_control(0.05).value == pytest.approx(0.15)


@pytest.mark.parametrize("by_group", [qba.By("z", {0: 3, 1: 3}), pd.Series({0: 3, 1: 3}), "rr"])
def test_values_by_group_go_before_the_estimator(by_group):
    frame = pd.concat([people().assign(z=0), people().assign(z=1)]).assign(rr=3)
    cohort = frame.qba.study("x", "y", ["z"])
    if isinstance(by_group, pd.Series):
        by_group = by_group.rename_axis("z")
    given = {"risk_ratio": by_group, **SPREAD}
    refused(lambda: cohort.mantel_haenszel("RR").confounding(**given), "before the estimator")
    assert cohort.confounding(**given).mantel_haenszel("RR").value == pytest.approx(RR / (2 / 1.5))


@pytest.mark.parametrize("verb", ["attenuation", "bound", "negative_control"])
@pytest.mark.parametrize("value", ["column", [1.0, 2.0]])
def test_no_study_is_offered_for_a_correction_that_it_lacks(verb, value):
    assert not hasattr(study(), verb)
    assert "before the estimator" not in refused(lambda: getattr(published(), verb)(value))


def test_several_values_become_a_sweep_or_draws():
    estimate, factors = published(), [1, 1.25, 2]
    refused(lambda: estimate.bound(factors), "qba.sweep", "qba.Draws")
    swept = qba.sweep(lambda factor: estimate.bound(factor), factor=factors)
    drawn = estimate.bound(qba.Draws(factors)).simulate(3, random_error=False)
    assert swept["value"].tolist() == drawn.draws["total"].tolist() == [2, 1.6, 1]


@pytest.mark.parametrize(("kind", "median"), [("LogNormal", 1.2), ("Normal", 1.22)])
def test_a_figure_with_limits_becomes_a_distribution(kind, median):
    refused(lambda: published().bias_factor(ratio(1.2, 1, 1.44)), f" {kind}.from_interval")
    cured = published().bias_factor(getattr(qba, kind).from_interval(1, 1.44))
    result = cured.simulate(20_000, seed=1, random_error=False)
    assert figures(result) == pytest.approx([2 / median, 2 / 1.44, 2], rel=0.01)


def test_a_risk_difference_beyond_one_needs_milder_parameters():
    correct = partial(qba.Estimate(0.9, measure="RD").confounding, **SPREAD)
    refused(lambda: correct(risk_difference=-0.8), "move them toward no effect")
    assert correct(risk_difference=-0.2).value == pytest.approx(0.95)


def test_a_bound_needs_possible_medians():
    def corrected(low, high):
        specificity = qba.Uniform(low, high)
        return study().misclassification("y", sensitivity=1, specificity=specificity).logistic()

    refused(lambda: corrected(0.7, 1).bound(2), "so that their medians are possible")
    # A specificity of 0.95 turns risks of 0.3 and 0.1 into 5/19 and 1/19.
    assert corrected(0.92, 0.98).bound(2, rare=True).value == pytest.approx(5 / 14 * 18 / 2)


def test_a_control_in_the_same_measure():
    control, estimate = study((24, 30, 176, 270)), study().mantel_haenszel("RD")
    refused(lambda: estimate.negative_control(control.logistic()), "both with one measure")
    assert estimate.negative_control(control.mantel_haenszel("RD")).value == pytest.approx(
        RD - 0.02
    )


def test_a_corrected_control_is_simulated_or_taken_as_exact():
    estimate = ratio(2, se=0.3)
    control = ratio(1.5, se=0.2).bias_factor(qba.LogNormal(1.2, 0.1))
    refused(lambda: estimate.negative_control(control), "control.simulate(", "control.value")
    assert figures(estimate.negative_control(control.value)) == pytest.approx(wald(1.6, 0.3))
    # The same seed for both must not tie their errors together.
    result = estimate.negative_control(control.simulate(50_000, seed=1)).simulate(50_000, seed=1)
    assert figures(result) == pytest.approx(wald(1.6, np.sqrt(0.09 + 0.04 + 0.01)), rel=0.015)


@pytest.mark.parametrize("control", [ratio(*wald(1.25, 0.4)), ratio(1.25, se=0.4)])
def test_a_control_with_one_limit_gets_both_or_an_error(control):
    estimate = ratio(2, se=0.3)
    refused(lambda: estimate.negative_control(ratio(1.25, 0.57)), "Give it both", LOG_SE)
    result = estimate.negative_control(control).simulate(50_000, seed=1)
    assert figures(result) == pytest.approx(wald(1.6, 0.5), rel=0.015)


def test_a_bound_below_one_is_inverted():
    refused(lambda: ratio(0.5).bound(0.8), "give its inverse")
    assert ratio(0.5).bound(1 / 0.8).value == pytest.approx(0.5 / 0.8)


PROTECTIVE_BIAS = (0.4 * 0.25 + 0.6) / (0.8 * 0.25 + 0.2)
"""Of a confounder with the risk ratio 0.25, in 40% of the exposed and 80% of the unexposed."""


def test_the_bound_for_a_protective_confounder_holds():
    bound = qba.factors.confounding_bound
    message = refused(lambda: bound(exposure_risk_ratio=0.5, outcome_risk_ratio=4), "not the inv")
    largest = pasted(r"give ([\d. /]+) =", message)
    refused(lambda: bound(exposure_risk_ratio=largest, outcome_risk_ratio=0.25), "its inverse")
    inverted = bound(exposure_risk_ratio=2, outcome_risk_ratio=4)
    assert inverted < PROTECTIVE_BIAS < bound(exposure_risk_ratio=largest, outcome_risk_ratio=4)


@pytest.mark.parametrize("group", ["exposed", "unexposed"])
def test_the_selection_bound_asks_for_the_largest_ratio_too(group):
    groups = ("exposed", "unexposed")
    ratios = {f"{of}_risk_ratio_{g}": 1 for of in ("outcome", "selection") for g in groups}
    ratios[f"outcome_risk_ratio_{group}"] = 4

    def bound(value):
        return qba.factors.selection_bound(**ratios | {f"selection_risk_ratio_{group}": value})

    message = refused(lambda: bound(0.5), "largest ratio over all levels")
    assert bound(pasted(r"give ([\d. /]+) =", message)) == pytest.approx(3 * 4 / (3 + 4 - 1))


def test_the_limit_for_a_protective_confounder_holds():
    def limit(prevalence, risk_ratio):
        return qba.factors.confounding_limit(
            prevalence_unexposed=prevalence, outcome_risk_ratio=risk_ratio
        )

    refused(lambda: limit(0.8, 0.25), "give its inverse", "1 minus the prevalence")
    # At worst, none of the exposed are protected.
    assert limit(1 - 0.8, 4) == pytest.approx(1 / (0.8 * 0.25 + 0.2))
    assert limit(0.8, 4) < PROTECTIVE_BIAS


def test_series_are_aligned():
    def bound(first, second):
        return qba.factors.confounding_bound(exposure_risk_ratio=first, outcome_risk_ratio=second)

    first, second = pd.Series({"a": 3, "b": 4}), pd.Series({"b": 3, "a": 2})
    refused(lambda: bound(first, second), "Align them")
    assert bound(*first.align(second)).to_dict() == pytest.approx({"a": 1.5, "b": 2})


@pytest.mark.parametrize(
    ("measure", "cure", "options", "risk_ratio"),
    [
        ("MD", "sd=", {"sd": 4}, np.exp(0.91 * 2 / 4)),
        ("OR", "rare=True", {"rare": True}, 2),
        ("OR", "rare=False", {"rare": False}, np.sqrt(2)),
        ("HR", "rare=False", {"rare": False}, (1 - 0.5 ** (2**0.5)) / (1 - 0.5 ** (0.5**0.5))),
    ],
)
def test_an_evalue_gets_what_it_needs(measure, cure, options, risk_ratio):
    refused(published(measure).evalue, cure)
    assert published(measure).evalue(**options).point == pytest.approx(evalue(risk_ratio))


def test_an_evalue_of_misclassification():
    of, exposure, outcome = (
        ratio(4).evalue,
        "exposure_misclassification",
        "outcome_misclassification",
    )
    refused(lambda: of(biases=[exposure, outcome]), "Choose one")
    assert of(biases=[outcome]).point == pytest.approx(4)
    refused(lambda: of(biases=[exposure]), "rare=True", "misclassification()")
    assert of(biases=[exposure], rare=True).point == pytest.approx(2)
    corrected = study().misclassification("x", sensitivity=0.8, specificity=1).logistic()
    assert corrected.value == pytest.approx(75 * (410 - 175) / (15 * 175))


def test_the_evalue_of_an_adjusted_difference_comes_from_the_same_analysis():
    # Within each stratum the risk ratio is 3, but the crude table would say more.
    strata = {"exposed_cases": [3, 180], "exposed_noncases": [97, 120]}
    strata |= {"unexposed_cases": [3, 20], "unexposed_noncases": [297, 80]}
    estimator = qba.from_counts(**strata).mantel_haenszel
    refused(estimator("RD").evalue, "the RR from the same analysis", "standardize('RD')")
    assert qba.from_counts(**strata).standardize(
        "RD", method="strata"
    ).evalue().point == pytest.approx(evalue(3))
    assert estimator("RR").evalue().point == pytest.approx(evalue(3))


def test_the_evalue_of_a_crude_difference_comes_from_its_counts():
    published = qba.Estimate(RD, measure="RD")
    message = refused(published.evalue, "as_risk_ratio(baseline_risk=...).evalue()")
    assert published.as_risk_ratio(baseline_risk=0.1).evalue().point == pytest.approx(evalue(RR))
    counts = "exposed_cases=60, unexposed_cases=30, exposed_noncases=140, unexposed_noncases=270"
    cured = pasted(r"know, (qba.*)\.$", message.replace("...", counts), qba=qba)
    assert cured.point == pytest.approx(evalue(RR))


@pytest.mark.parametrize(
    ("without", "cure", "cured"),
    [
        (ratio(4, upper=8), "Give lower=", lambda: ratio(4, lower=2, upper=8)),
        (ratio(0.25, lower=0.1), "Give upper=", lambda: ratio(0.25, lower=0.1, upper=0.5)),
        (ratio(4), "Give lower and upper", lambda: ratio(4, 2, 8)),
    ],
)
def test_a_limit_gets_its_evalue(without, cure, cured):
    assert cure in " ".join(str(without.evalue()).split())
    assert cured().evalue().limit == pytest.approx(evalue(2))


def test_a_corrected_limit_gets_its_evalue_from_a_simulation():
    corrected = ratio(6, se=0.3).bias_factor(qba.LogNormal(1.5, 0.4))
    assert "call simulate()" in " ".join(str(corrected.evalue()).split())
    limit = corrected.simulate(100_000, seed=1).evalue().limit
    assert limit == pytest.approx(evalue(wald(4, 0.5)[1]), rel=0.02)


def biased(bias):
    return ratio(2, 1.25, 3.2).bias_factor(bias)


@pytest.mark.parametrize(
    ("mistake", "cure", "cured", "expected"),
    [
        (lambda bias: study(), ".logistic()", lambda bias: study().logistic(), OR),
        (lambda bias: None, "return statement", biased, 1.6),
        (
            lambda bias: biased(bias).evalue(),
            ".point",
            lambda bias: biased(bias).evalue().point,
            evalue(1.6),
        ),
    ],
)
def test_what_an_analysis_returns(mistake, cure, cured, expected):
    refused(lambda: qba.sweep(mistake, bias=[1.25]), cure)
    assert qba.sweep(cured, bias=[1.25])["value"].item() == pytest.approx(expected)


def test_the_function_and_the_axis_that_a_sweep_offers():
    message = refused(lambda: qba.sweep(published(), bias=[1.25]))
    analysis = pasted(r"such as: (.*)\.$", message, estimate=published())
    values = pasted(r"rr=(.*)\.$", refused(lambda: qba.sweep(analysis)))
    refused(lambda: qba.sweep(lambda value: analysis(value), value=values), "Rename it")
    assert qba.sweep(analysis, bias=values)["value"].tolist() == pytest.approx(
        [2 / v for v in values]
    )


def simulated(bias, **seed):
    return ratio(2, se=0.2).bias_factor(bias * qba.LogNormal(1, 0.15)).simulate(20_000, **seed)


@pytest.mark.parametrize(
    ("wrong", "cure", "change", "expected"),
    [
        ({"low": 5, "high": 1}, "Swap them", {"low": 1, "high": 5}, 2),
        ({"high": 1}, "Widen the range", {"high": 5}, 2),
        ({"high": 1.5}, "Widen the range", {"high": 5}, 2),
        ({"analysis": lambda bias: 2 / bias}, "give target=", {"target": 1}, 2),
        (
            {"analysis": lambda bias: ratio(2).bias_factor(bias), "on": "lower"},
            "Give the estimate its limits",
            {"analysis": biased},
            1.25,
        ),
    ],
)
def test_a_search_for_a_tipping_point(wrong, cure, change, expected):
    arguments = {"analysis": biased, "low": 1, "high": 5} | wrong
    refused(lambda: qba.tipping_point(**arguments), cure)
    assert qba.tipping_point(**arguments | change) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [(simulated, "Pass seed="), (lambda b: biased(b * qba.Uniform(1, 2)), ".simulate(seed=...)")],
)
def test_a_tipping_point_of_a_simulated_limit(mistake, cure):
    refused(lambda: qba.tipping_point(mistake, 1, 5, on="lower"), cure)
    found = qba.tipping_point(partial(simulated, seed=1), 1, 5, on="lower")
    assert found == pytest.approx(wald(2, 0.25)[1], rel=0.01)


@pytest.mark.parametrize(
    ("analysis", "cure"),
    [(lambda bias: biased(-bias), "must be above 0"), (lambda bias: np.nan, "Check it at one")],
)
def test_no_conclusion_is_offered_from_an_analysis_that_never_ran(analysis, cure):
    assert "conclude" not in refused(lambda: qba.tipping_point(analysis, 1, 5, target=1.25), cure)
    assert qba.tipping_point(biased, 1, 5, target=1.25) == pytest.approx(1.6)


@pytest.mark.parametrize(
    ("between", "cure", "middle"), [(1, "jumps across at 3:", 2), (-1, "is impossible:", np.nan)]
)
def test_a_sweep_shows_where_a_result_changes_sides(between, cure, middle):
    def analysis(at):
        return biased(1 if at < 2 else between if at < 3 else 4)

    refused(lambda: qba.tipping_point(analysis, 1, 5), cure, "with sweep()")
    swept = qba.sweep(analysis, at=[1.9, 2.9, 3.1])
    assert swept["value"].tolist() == pytest.approx([2, middle, 0.5], nan_ok=True)


@pytest.mark.parametrize(
    ("wrong", "cure"),
    [
        ([ratio(2)], "{label: estimate}"),
        (pd.Series([ratio(2), ratio(3)], ["a", "a"]), "Give each its own"),
        ({"a": 2}, "qba.Estimate(value, measure=...)"),
        ({"b": study()}, ".logistic()"),
    ],
)
def test_a_comparison(wrong, cure):
    refused(lambda: qba.compare(wrong), cure)
    table = qba.compare({"a": ratio(2), "b": study().logistic()})
    assert table["value"].to_dict() == pytest.approx({"a": 2, "b": OR})


def test_a_method_of_another_link_in_the_chain():
    estimate = study().logistic()
    with pytest.raises(AttributeError, match="call it on the study, before the estimator"):
        estimate.misclassification("y", sensitivity=0.6, specificity=1)
    corrected = study().misclassification("y", sensitivity=0.6, specificity=1).logistic()
    assert corrected.value == pytest.approx(100 * 250 / (50 * 100))
    with pytest.raises(AttributeError, match=r"Call \.simulate\(\) first"):
        _ = estimate.draws
    assert estimate.simulate(5, seed=1).draws["systematic"].tolist() == pytest.approx([OR] * 5)


def test_each_form_that_a_verb_lists_is_accepted():
    message = refused(lambda: published("OR").selection(exposed_cases=0.8))
    forms = message.partition("takes ")[2].partition(". It")[0].split("; or ")
    values = SELECTED | {"odds_ratio": 2}
    cured = [published("OR").selection(**{n: values[n] for n in f.split(", ")}) for f in forms]
    assert [estimate.value for estimate in cured] == pytest.approx([1, 1])


def test_a_misspelt_column_is_offered_with_all_that_are_as_like_it():
    frame = people().assign(event=lambda rows: rows["y"], event2=0, Event3=0)
    message = refused(lambda: frame.qba.study("x", "evnt"))
    assert frame.qba.study("x", pasted(r"mean (.*)\?", message)).logistic().value == pytest.approx(
        OR
    )
    frame = frame.rename(columns={"event": "event1"})
    refused(lambda: frame.qba.study("x", "event"), "one of 'event1', 'event2', 'Event3'?")


@pytest.mark.parametrize(
    ("title", "separator", "options"),
    [("", ";", {"sep": ";"}), ("Cohort,,\n", ",", {"skiprows": 1})],
)
def test_a_file_is_read_again(title, separator, options):
    text = title + people().to_csv(sep=separator)

    def estimate(**options):
        return pd.read_csv(io.StringIO(text), **options).qba.study("x", "y").logistic()

    refused(estimate, f"pass {next(iter(options))}=")
    assert estimate(**options).value == pytest.approx(OR)
