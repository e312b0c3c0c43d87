"""Following the advice of selection() and loss_to_follow_up()."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import (
    CELLS,
    chance,
    flip,
    grid,
    lose,
    mismeasure,
    population,
    study_of,
)
from tests.errors.advice import offered, refused, warned
from tests.errors.known_cohorts import (
    ERRORS,
    ages,
    doses,
    exactly,
    fitted,
    limit,
    mean,
    scores,
    small_sets,
)

TRUTH = population()
FOUR = dict(zip(CELLS, [0.9, 0.6, 0.5, 0.5], strict=True))


def selected(frame, probability):
    return frame.assign(p=probability, n=frame.n * probability)


def by_odds(frame, ratio):
    """Lose people so that the lost have this odds ratio against the retained."""
    return lose(frame, expit(-1 + frame.a + np.log(ratio) * frame.y))


def test_more_levels_of_exposure_take_a_probability_by_exposure_and_outcome():
    truth = doses().astype({"a": int})
    sample = selected(truth, 0.3 + 0.2 * truth.a * truth.y)
    study = study_of(sample, exposed=2, reference=0)
    refused(lambda: study.selection(**FOUR), "selection(probability=...) with By([exposure, outc")
    cured = study.selection(probability=qba.By(["a", "y"], mean(sample, "p", ["a", "y"])))
    assert cured.logistic().value == exactly(4)


@pytest.mark.parametrize(
    ("truth", "options", "estimator"),
    [(doses(30), {"per": 1}, "logistic"), (scores(), {"covariates": "c"}, "linear")],
)
def test_a_continuous_column_takes_each_records_probability(truth, options, estimator):
    study = study_of(selected(truth, expit(0.5 * truth.a * truth.y)), **options)
    refused(lambda: study.selection(**FOUR), "selection(probability=...)")
    assert getattr(study.selection(probability="p"), estimator)().value == exactly(2)


def test_selection_by_outcome_follows_the_loss():
    sample = selected(TRUTH, np.where(TRUTH.y, 0.6 + 0.3 * TRUTH.a, 0.5))
    study = study_of(by_odds(sample, 3), "c")
    assert study.selection(**FOUR).loss_to_follow_up(odds_ratio=3).logistic().value == exactly(2)


def test_probabilities_that_tell_of_the_true_value_are_said_to_be_recorded():
    f = ages()
    truth = f.assign(n=1e6 * chance(f.a, 0.4) * chance(f.y, 0.2 + 0.2 * f.a))
    seen = mismeasure(truth, "a", **ERRORS).merge(grid(part=range(5)), how="cross")
    sample = selected(seen, expit(seen.x + seen.part / 7 - 2 * seen.true_a * seen.y))
    study = study_of(sample)
    wrong = study.misclassification("a", **ERRORS, terms="y").selection(probability="p")
    warned(wrong.poisson, "recorded=True")
    cured = study.selection(probability="p", recorded=True).misclassification(
        "a", **ERRORS, terms="y"
    )
    assert cured.poisson().value == exactly(2)


@pytest.mark.parametrize(("missing", "provoke"), [("warn", warned), ("raise", refused)])
def test_missing_outcomes_are_accounted_for_or_dropped(missing, provoke):
    frame = by_odds(TRUTH, 3)
    study = study_of(frame, "c", missing=missing)
    (option,) = offered(provoke(study.poisson, "with loss_to_follow_up()"), "missing")
    cured = study.loss_to_follow_up(odds_ratio=3)
    assert cured.poisson().value == exactly(fitted(TRUTH, "y ~ a + c", "Poisson"))
    dropped = study_of(frame, "c", missing=option)
    assert dropped.poisson().value == exactly(fitted(frame.dropna(), "y ~ a + c", "Poisson"))


def test_the_lost_are_kept_in_the_frame():
    frame = by_odds(TRUTH, 3)
    wrong = study_of(frame.dropna()).loss_to_follow_up(odds_ratio=3)
    warned(wrong.poisson, "with NaN as their outcome")
    cured = study_of(frame).loss_to_follow_up(odds_ratio=3)
    assert cured.poisson().value == exactly(fitted(TRUTH, family="Poisson"))


def test_two_steps_become_one_with_by():
    first = study_of(by_odds(TRUTH, 1 + 2 * TRUTH.a), "c")
    wrong = first.loss_to_follow_up(odds_ratio=3)
    refused(lambda: wrong.loss_to_follow_up(odds_ratio=1), "use one step with By")
    cured = first.loss_to_follow_up(odds_ratio=qba.By("a", {1: 3, 0: 1}))
    assert cured.logistic().value == exactly(2)


def test_a_case_control_study_takes_an_odds_ratio():
    sample = selected(TRUTH, np.where(TRUTH.y, 1, 0.1))
    study = study_of(by_odds(sample, 3), "c", design="case-control")
    message = refused(lambda: study.loss_to_follow_up(risk_ratio=3), "Use odds_ratio=")
    assert study.loss_to_follow_up(odds_ratio=3).logistic().value == exactly(2)
    # The lost have no outcome to give them a sampling fraction by.
    assert "sampling_fractions" not in message
    sampled = study.sampling_fractions(cases=1, controls=0.1)
    refused(lambda: sampled.loss_to_follow_up(risk_ratio=3).logistic(), "odds_ratio=")
    cured = sampled.loss_to_follow_up(odds_ratio=3)
    assert cured.poisson().value == exactly(fitted(TRUTH, "y ~ a + c", "Poisson"))


def test_a_continuous_outcome_is_recoded_or_shifted():
    truth = scores()
    frame = lose(truth, 0.1 + 0.5 * truth.a * truth.c)
    study = study_of(frame, "c", missing="drop")
    refused(lambda: study.loss_to_follow_up(risk_ratio=1), "Recode it to two", "mean_difference=")
    assert study.loss_to_follow_up(mean_difference=0).linear().value == exactly(2)
    binary = frame.assign(y=(1 * (frame.y > 3)).where(frame.y.notna()))
    cured = study_of(binary, "c").loss_to_follow_up(risk_ratio=1)
    assert cured.logistic().value == exactly(fitted(truth.eval("y = 1 * (y > 3)"), "y ~ a + c"))


@pytest.mark.parametrize("varies", [False, True])
def test_the_quoted_limit_of_the_risk_ratio_is_possible(varies):
    frame = lose(TRUTH, 0.3)
    study = study_of(frame, "c")

    def corrected(ratio):
        return study.loss_to_follow_up(
            risk_ratio=qba.By("a", {1: ratio, 0: 1}) if varies else ratio
        )

    most = limit(refused(corrected(9).poisson, "or use odds_ratio="))
    refused(corrected(most + 0.001).poisson)
    risks = mean(TRUTH, "y", "a")
    wanted = risks[1] * (0.7 + 0.3 * most) - risks[0] * (1 if varies else 0.7 + 0.3 * most)
    records = corrected(most).records().assign(n=lambda f: f.qba_weight)
    found = mean(records, "y", "a")
    assert found[1] - found[0] == exactly(wanted)


@pytest.mark.parametrize(("people", "provoke"), [(1, refused), (1e-8, warned)])
def test_a_risk_above_one_gives_way_to_an_odds_ratio(people, provoke):
    truth = ages().assign(n=lambda f: f.n * people)
    frame = lose(truth, expit(-1 + np.log(3) * truth.y))
    study = study_of(frame, "x")
    provoke(study.loss_to_follow_up(risk_ratio=3, terms="a + x").logistic, "or use odds_ratio=")
    assert study.loss_to_follow_up(odds_ratio=3, terms="a + x").logistic().value == exactly(2)


def three_sites():
    """The sites 1 and 2 are alike."""
    return pd.concat([TRUTH, TRUTH.query("c == 1").assign(c=2)], ignore_index=True)


def test_a_stratum_that_lost_everyone_is_merged_or_modelled():
    truth = three_sites()
    frame = lose(truth, np.where((truth.c == 2) & (truth.a == 1), 1, 0.2)).query("n > 0")

    def estimate(frame, method, terms=None):
        study = study_of(frame.astype({"c": "category"}), "c")
        return study.loss_to_follow_up(risk_ratio=1, method=method, terms=terms).logistic()

    refused(lambda: estimate(frame, "strata"), "Merge strata, or use method='model', with terms=")
    assert estimate(frame.assign(c=frame.c.clip(0, 1)), "strata").value == exactly(2)
    assert estimate(frame, "model", "a + c").value == exactly(2)


def test_a_level_that_lost_everyone_is_merged_or_its_covariate_dropped():
    truth = three_sites().assign(site=lambda f: f.c.astype(str), c=lambda f: f.c.clip(0, 1))
    frame = lose(truth, np.where(truth.site == "2", 1, 0.2)).query("n > 0")

    def corrected(frame, covariates):
        return study_of(frame, covariates).loss_to_follow_up(risk_ratio=1)

    refused(corrected(frame, ["c", "site"]).logistic, "Merge levels or drop a covariate")
    assert corrected(frame.replace({"site": {"2": "1"}}), "site").logistic().value == exactly(2)
    assert corrected(frame, "c").logistic().value == exactly(2)


def test_a_risk_that_is_held_at_one_takes_a_milder_ratio():
    truth = ages().assign(n=lambda f: f.n * 1e-8)
    study = study_of(lose(truth, 0.3), "x")
    warned(study.loss_to_follow_up(risk_ratio=3, terms="a + x").logistic, "use milder parameters")
    cured = study.loss_to_follow_up(risk_ratio=1.2, terms="a + x")
    assert cured.poisson().value == exactly(fitted(truth, "y ~ a + x", "Poisson"))


def test_matched_sets_give_way_to_their_factors_or_to_no_step():
    truth = small_sets()
    rng = np.random.default_rng(1)
    frame = truth.assign(y=truth.y.mask(rng.random(len(truth)) < 0.2))
    wanted = pytest.approx(fitted(truth, "y ~ a + c", "Poisson"), rel=0.05)

    def corrected(frame, covariates):
        return study_of(frame, covariates).loss_to_follow_up(risk_ratio=1)

    for estimator in (corrected(frame, "set").mantel_haenszel, corrected(frame, "set").poisson):
        message = refused(estimator, "naming the matching factors", "or leave this step out")
        assert "mantel_haenszel" not in message
    assert corrected(frame, "c").poisson().value == wanted
    assert corrected(frame, "c").mantel_haenszel("RR").value == wanted
    assert study_of(frame, "set", missing="drop").mantel_haenszel("RR").value == wanted

    def both(covariates):
        study = study_of(frame.assign(a=flip(rng, frame.a, 0.9, 0.95)), covariates)
        study = study.misclassification("a", sensitivity=0.9, specificity=0.95)
        return study.loss_to_follow_up(risk_ratio=1)

    refused(both("set").mantel_haenszel, "cannot follow", "name the matching factors")
    assert both("c").mantel_haenszel("RR").value == wanted


def followed():
    """Four years, with yearly risks of 0.1 and 0.2. The exposed often leave after the second."""
    f = grid(a=[0, 1], event=[1, 2, 3, 4, 5], leaves=[0, 1])
    risk = 0.1 * 2.0**f.a
    n = 1e6 * (1 - risk) ** (f.event - 1) * np.where(f.event < 5, risk, 1)
    f = f.assign(n=n * chance(f.leaves, 0.2 + 0.4 * f.a), y=1 * (f.event < 5))
    return f.assign(t=f.event.clip(0, 4), lost=(f.leaves == 1) & (f.event > 2))


def test_people_whose_time_ends_at_the_loss_take_a_hazard_ratio_or_no_time():
    truth = followed()
    frame = truth.assign(y=truth.y.mask(truth.lost), t=truth.t.mask(truth.lost, 2))
    study = study_of(frame, time="t")
    refused(
        lambda: study.loss_to_follow_up(risk_ratio=1),
        "Give hazard_ratio= and until=",
        "leave out time=",
    )
    carried_on = study.loss_to_follow_up(hazard_ratio=1, until=4, method="strata")
    np.testing.assert_allclose(carried_on.table(), study_of(truth, time="t").table(), rtol=1e-9)
    warned(study.poisson, "give them an outcome of no event")
    assert study_of(frame.fillna({"y": 0}), time="t").poisson().value == exactly(2)
    untimed, wanted = study_of(frame), fitted(truth, family="Poisson")
    lost, kept = (mean(truth[truth.lost == side], "y", "a") for side in (True, False))
    ratio = qba.By("a", {a: lost[a] / kept[a] for a in (0, 1)})
    assert untimed.loss_to_follow_up(risk_ratio=ratio).poisson().value == exactly(wanted)


def test_people_whose_time_runs_to_the_end_are_analysed_without_it():
    truth = followed()
    frame = truth.assign(y=truth.y.mask(truth.leaves == 1), t=truth.t.mask(truth.leaves == 1, 4))
    refused(lambda: study_of(frame, time="t").loss_to_follow_up(risk_ratio=1), "leave out time=")
    cured = study_of(frame).loss_to_follow_up(risk_ratio=1)
    assert cured.poisson().value == exactly(fitted(truth, family="Poisson"))
