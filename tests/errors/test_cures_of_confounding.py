"""Following the advice of confounding()."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import chance, grid, population, study_of, table
from tests.errors.advice import refused, warned
from tests.errors.known_cohorts import doses, exactly, limit, mean, scores, standardized

TRUTH = population()
PREVALENCES = {"prevalence_exposed": 0.6, "prevalence_unexposed": 0.2}


def prevalences(frame):
    shares = mean(frame, "c", "a")
    return {"prevalence_exposed": shares[1], "prevalence_unexposed": shares[0]}


BY_ODDS = {"odds_ratio": np.exp(1.5), **prevalences(TRUTH.query("y == 0"))}


def by_risks(a=(0, 1)):
    """The exposure doubles the risk at each step, and c triples it."""
    f = grid(a=a, c=[0, 1], y=[0, 1])
    share = f.a.map({0: 0.2, 1: 0.6, 2: 0.7})
    return f.assign(n=1e9 * chance(f.c, share) * chance(f.y, 0.05 * 2.0**f.a * 3.0**f.c))


def with_chances(frame):
    """Add each record's chance of c, given exposure and outcome."""
    return frame.join(pd.Series(mean(frame, "c", ["a", "y"]), name="p"), on=["a", "y"])


def test_a_name_in_use_is_changed():
    study = study_of(TRUTH)
    refused(lambda: study.confounding(**BY_ODDS, name="a"), "Choose another with name=")
    assert study.confounding(**BY_ODDS, name="other").logistic().value == exactly(2)


def test_a_column_with_the_confounders_name_keeps_it():
    study = study_of(with_chances(TRUTH).rename(columns={"p": "U"}))
    refused(lambda: study.confounding(probability="U"), "Pass another name=")
    assert study.confounding(probability="U", name="other").logistic().value == exactly(2)


def test_a_prevalence_by_outcome_is_a_probability():
    shares = mean(TRUTH, "c", ["a", "y"])
    stated = BY_ODDS | {"prevalence_exposed": qba.By("y", {y: shares[1, y] for y in (0, 1)})}
    refused(lambda: study_of(TRUTH).confounding(**stated), "use confounding(probability=)")
    cured = study_of(TRUTH).confounding(probability=qba.By(["a", "y"], shares))
    assert cured.logistic().value == exactly(2)


def test_each_level_of_exposure_gets_a_prevalence():
    study = study_of(by_risks([0, 1, 2]), exposed=2, reference=0)
    refused(
        lambda: study.confounding(risk_ratio=3, **PREVALENCES),
        "prevalence_exposed=qba.By('a', ...) for all but the reference",
    )
    stated = PREVALENCES | {"prevalence_exposed": qba.By("a", {1: 0.6, 2: 0.7})}
    assert study.confounding(risk_ratio=3, **stated).poisson().value == exactly(4)


def test_a_continuous_outcome_takes_a_probability_or_the_formula():
    study = study_of(with_chances(scores()))
    refused(
        lambda: study.confounding(risk_difference=0.3, **PREVALENCES),
        "confounding(probability=...), or the formula after the estimator",
    )
    assert study.confounding(probability="p").linear().value == exactly(2)
    after = study.linear().confounding(mean_difference=3, **prevalences(scores()))
    assert after.value == exactly(2)


def test_a_continuous_exposure_takes_a_probability_or_the_formula():
    f = doses(30).merge(grid(c=[0, 1]), how="cross")
    # With this prevalence, the confounder multiplies the risk by 1.3 for each unit.
    share = (1.4 * 1.3**f.a - 1) / 2
    frame = f.assign(n=1e9 * chance(f.c, share) * chance(f.y, 0.05 * 2**f.a * 3.0**f.c))
    study = study_of(with_chances(frame), per=1)
    refused(
        lambda: study.confounding(risk_ratio=3, **PREVALENCES),
        "confounding(probability=...), or the formula after the estimator",
    )
    assert study.confounding(probability="p").poisson().value == exactly(2)
    one_unit_apart = {"prevalence_exposed": 0.41, "prevalence_unexposed": 0.2}
    assert study.poisson().confounding(risk_ratio=3, **one_unit_apart).value == exactly(2)


def test_a_case_control_study_takes_an_odds_ratio_or_its_sampling_fractions():
    def sampled(frame):
        return study_of(frame.assign(n=frame.n * np.where(frame.y, 1, 0.1)), design="case-control")

    study = sampled(by_risks())
    refused(
        study.confounding(risk_ratio=3, **PREVALENCES).logistic,
        "Use odds_ratio=, with the prevalences among controls",
        "sampling_fractions(cases=, controls=)",
    )
    cured = study.sampling_fractions(cases=1, controls=0.1)
    assert cured.confounding(risk_ratio=3, **PREVALENCES).poisson().value == exactly(2)
    assert sampled(TRUTH).confounding(**BY_ODDS).logistic().value == exactly(2)


def test_a_risk_above_one_gives_way_to_an_odds_ratio_and_other_prevalences():
    f = grid(a=[0, 1], c=[0, 1], y=[0, 1])
    risk = expit(np.log(2) * f.a + np.log(8) * f.c)
    truth = f.assign(n=1e9 * chance(f.c, 0.2 + 0.4 * f.a) * chance(f.y, risk))
    study = study_of(truth)
    refused(
        study.confounding(risk_ratio=8, **PREVALENCES).logistic,
        "use odds_ratio=, with the prevalences among non-cases",
    )
    assert study.confounding(odds_ratio=8, **PREVALENCES).logistic().value < 1.8
    cured = study.confounding(odds_ratio=8, **prevalences(truth.query("y == 0")))
    assert cured.logistic().value == exactly(2)


@pytest.mark.parametrize("cases", [(700, 450), (800, 550), (600, 950)])
@pytest.mark.parametrize(
    ("form", "effect"),
    [
        ("risk_ratio", 30),
        ("risk_ratio", 0.02),
        ("risk_difference", 0.95),
        ("risk_difference", -0.95),
    ],
)
def test_the_quoted_limit_is_possible_and_no_stronger_one(cases, form, effect):
    risks, shares = np.array(cases) / 1000, np.array([0.55, 0.1])

    def corrected(effect):
        study = table(*cases, *(1000 - np.array(cases)))
        return study.confounding(
            **{form: effect}, prevalence_exposed=shares[0], prevalence_unexposed=shares[1]
        )

    strongest = limit(refused(corrected(effect).table, f"{form} must be at"))
    refused(corrected(strongest + 0.001 * np.sign(effect - strongest)).table)
    if form == "risk_ratio":
        measure, wanted = "RR", np.divide(*risks / (1 + shares * (strongest - 1)))
    else:
        measure, wanted = "RD", np.subtract(*risks - shares * strongest)
    assert corrected(strongest).mantel_haenszel(measure).value == exactly(wanted)


def test_a_limit_that_suits_only_the_whole_table_says_so():
    study = study_of(TRUTH, "c")
    message = refused(
        study.confounding(risk_ratio=50, prevalence_exposed=0.1, prevalence_unexposed=0.1).poisson,
        "among those most likely to have 'y'",
    )
    stated = {"risk_ratio": limit(message), "prevalence_exposed": 0.1, "prevalence_unexposed": 0.1}
    cured = study.confounding(**stated).standardize("RR")
    assert cured.value == exactly(np.divide(*standardized(TRUTH)))


def test_the_effects_of_several_levels_move_toward_none():
    stated = {"prevalence_exposed": [0.3, 0.3], "prevalence_unexposed": [0.1, 0.1]}
    study = table(500, 300, 500, 700)
    refused(study.confounding(risk_ratio=[2, 9], **stated).poisson, "toward no effect")
    cured = study.confounding(risk_ratio=[2, 3], **stated)
    assert cured.poisson().value == exactly(5 / 3 * 1.3 / 1.9)


def test_cases_whose_times_are_too_alike_take_a_milder_ratio_or_a_hazard_ratio():
    frame = grid(a=[1, 0], y=[1, 0]).assign(n=[700, 300, 400, 600], t=1)
    study = study_of(frame, time="t")
    refused(
        study.confounding(risk_ratio=9, **PREVALENCES).poisson,
        "Move risk_ratio toward 1, or give hazard_ratio= with the prevalences at baseline",
    )
    assert study.confounding(risk_ratio=2, **PREVALENCES).poisson().value == exactly(
        1.75 * 1.2 / 1.6
    )
    table = study.confounding(hazard_ratio=9, **PREVALENCES).table()
    # The odds of the confounder among the event-free give exp(-H), which fixes those among cases.
    cases, free = table.exposed_cases, table.exposed_time - table.exposed_cases
    survival = (free[1] / free[0] / 1.5) ** (1 / 8)
    assert cases[1] / cases[0] == exactly(1.5 * (1 - survival**9) / (1 - survival))


def test_a_confounder_of_rates_takes_a_rate_ratio_or_a_study_without_time():
    frame = by_risks().merge(grid(t=[1, 2]), how="cross")
    timed = study_of(frame, time="t")
    refused(lambda: timed.confounding(risk_difference=0.1, **PREVALENCES), "as risk_ratio=")
    timed = timed.confounding(risk_ratio=3, **PREVALENCES)
    refused(lambda: timed.mantel_haenszel("RR"), "Estimate an IRR, or make the study without time=")
    assert timed.mantel_haenszel("IRR").value == exactly(2)
    untimed = study_of(frame).confounding(risk_ratio=3, **PREVALENCES)
    assert untimed.mantel_haenszel("RR").value == exactly(2)


@pytest.mark.parametrize("as_column", [False, True])
def test_a_column_that_the_parameters_follow_becomes_a_covariate(as_column):
    f = grid(sex=[0, 1], a=[0, 1], c=[0, 1], y=[0, 1])
    f["exposed"], f["unexposed"] = 0.4 + 0.5 * f.sex, 0.2
    share = np.where(f.a, f.exposed, f.unexposed)
    frame = f.assign(n=1e9 * chance(f.c, share) * chance(f.y, 0.05 * 2.0 ** (f.a + f.sex + f.c)))

    def corrected(covariates):
        return study_of(frame, covariates).confounding(
            risk_ratio=2,
            prevalence_exposed="exposed" if as_column else qba.By("sex", {0: 0.4, 1: 0.9}),
            prevalence_unexposed=0.2,
        )

    warned(
        corrected([]).poisson, f"{'what it was made from' if as_column else 'it'} as a covariate"
    )
    assert corrected("sex").poisson().value == exactly(2)
    warned(lambda: corrected([]).standardize("RR", terms="a * U"), "a covariate, and in terms=")
    assert corrected("sex").standardize("RR", terms="a * U * sex").value == exactly(2)


def test_a_risk_that_is_held_at_one_takes_an_odds_ratio():
    f = grid(x=np.linspace(-3, 3, 25), a=[0, 1], c=[0, 1], y=[0, 1])
    # The prevalences are the same among the non-cases at each x.
    odds = np.exp(f.x - 1.5) * 2.0**f.a * 3.0**f.c
    study = study_of(f.assign(n=chance(f.c, 0.2 + 0.4 * f.a) * odds**f.y / (1 + np.exp(f.x))), "x")
    warned(
        study.confounding(risk_ratio=3, **PREVALENCES).logistic,
        "held at the limit",
        "use odds_ratio=, with the prevalences among non-cases",
    )
    assert study.confounding(odds_ratio=3, **PREVALENCES).logistic().value == exactly(2)
