"""Corrections of people whose values change, or whose events recur, give what the true data do."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.corrections.event_cohorts import (
    PREVALENCES,
    between_events,
    doubled_from_a_start,
    ended,
    followed,
    in_rows,
    in_versions,
    people,
    recorded,
    recurrences,
    started,
    with_dropouts,
    with_errors_in,
)
from tests.errors.advice import refused

SENSITIVITY = qba.By("a", {1: 0.9, 0: 0.6})
CONFOUNDER = {"hazard_ratio": 3, "competing_hazard_ratio": 2, **PREVALENCES}
ACCURACY = {"sensitivity": 0.8, "specificity": 0.9}


def starting_later(size):
    frame = people(size, rates=(0.06, 0.04))
    return ended(frame, onset=doubled_from_a_start(frame))


def with_a_changing_covariate(size, hidden=(1, 1)):
    """The covariate z doubles the hazard, and starts sooner in the exposed."""
    frame = people(size, hidden=hidden).eval("begins = begins // (1 + a)")
    return ended(frame, onset=doubled_from_a_start(frame, frame.rate * 2.0**frame.a))


LATER, SMALL = starting_later(10_000), started(starting_later(500))
FOLLOWED, EVENTS = recurrences(people(4000, hidden=(3, 2)))
RECURRENT = between_events(FOLLOWED, EVENTS)


def estimates(study):
    return [study.cox().value, study.poisson().value]


def recovers(corrected, truth, tolerance, biased_by=0.1):
    assert abs(corrected.cox().observed.value / truth.cox().value - 1) > biased_by
    assert estimates(corrected) == pytest.approx(estimates(truth), rel=tolerance)


def test_an_exposure_that_changes_is_misclassified_in_each_row():
    rows = with_errors_in(started(LATER), "a")
    corrected = followed(rows.assign(person=rows.index), count="n")
    truth = followed(started(LATER))
    # Those rows are separate people, for whom the correction is the usual one.
    recovers(corrected.misclassification("a", **ACCURACY), truth, 0.015)
    rows = started(starting_later(40_000))
    luck = np.random.default_rng(1).random(len(rows))
    seen = rows.assign(a=recorded(rows.a, luck, 0.8, 0.9))
    by_person, by_row = followed(seen), followed(seen.assign(person=seen.index))
    found = by_person.misclassification("a", **ACCURACY)
    recovers(found, followed(rows), 0.03)
    assert estimates(found) == pytest.approx(
        estimates(by_row.misclassification("a", **ACCURACY)), rel=1e-3
    )


def test_a_fixed_covariate_is_misclassified_once_beside_an_exposure_that_changes():
    rows = started(with_errors_in(LATER, "c", 0.7, 0.8))
    corrected = followed(rows, count="n").misclassification("c", sensitivity=0.7, specificity=0.8)
    recovers(corrected, followed(started(LATER)), 0.005, 0.03)
    records = corrected.records()
    assert (records.groupby(["person", "c"]).qba_weight.nunique() == 1).all()


def test_a_fixed_exposure_is_misclassified_once_beside_a_covariate_that_changes():
    frame, covariates = with_a_changing_covariate(10_000), ["x", "c", "z"]
    study = followed(started(with_errors_in(frame, "a"), "z"), covariates, count="n")
    truth = followed(started(frame, "z"), covariates)
    recovers(study.misclassification("a", **ACCURACY), truth, 0.015)


def test_a_fixed_exposure_is_misclassified_once_although_events_recur():
    study = followed(with_errors_in(RECURRENT, "a"), count="n")
    recovers(study.misclassification("a", **ACCURACY), followed(RECURRENT), 0.015)


@pytest.mark.parametrize("impute", [False, True])
def test_missed_events_whose_sensitivity_changes_with_the_exposure(impute):
    found = np.where(LATER.onset >= LATER.begins, 0.9, 0.6)
    frame = in_versions(LATER.assign(n=found), ended(LATER, onset=np.inf).assign(n=1 - found))
    frame = frame.assign(n=(10 * frame.n).round())
    study = followed(started(frame), count="n")
    corrected = study.misclassification("status", sensitivity=SENSITIVITY, specificity=1)
    truth = followed(started(LATER))
    if not impute:
        recovers(corrected, truth, 0.01)
        return
    drawn = corrected.cox().simulate(5, seed=1, random_error=False, impute=True)
    assert drawn.value == pytest.approx(truth.cox().value, rel=0.015)


def test_false_events_under_an_exposure_that_changes():
    truth = starting_later(40_000)
    frame = ended(truth, onset=np.minimum(truth.onset, -np.log(truth.luck) / 0.04))
    corrected = followed(started(frame)).misclassification(
        "status", sensitivity=1, false_positive_rate=0.04
    )
    recovers(corrected, followed(started(truth)), 0.025)


def test_a_confounder_beside_a_covariate_that_changes():
    rows = started(with_a_changing_covariate(40_000, hidden=(3, 2)), "z")
    corrected = followed(rows, ["x", "c", "z"]).confounding(**CONFOUNDER)
    recovers(corrected, followed(rows, ["x", "c", "z", "u"]), 0.02)


def test_the_people_lost_keep_their_last_values():
    seen, _ = with_dropouts(LATER)
    corrected = followed(started(seen)).loss_to_follow_up(hazard_ratio=1, until="end")
    assert corrected.cox().value == pytest.approx(corrected.cox().observed.value, rel=0.01)
    records = corrected.records().dropna(subset="t_measured")
    last = records[records.status_measured.isna()]
    assert last.qba_weight.sum() == pytest.approx(seen.status.isna().sum())
    assert (last.t >= last.t_measured).all()


def test_selection_by_the_outcome_weighs_all_of_a_persons_rows():
    share = np.where(LATER.status == 1, 1, np.where(LATER.c, 0.25, 0.5))
    stated = {(s, c): 1 if s == 1 else [0.5, 0.25][c] for s in (0, 1, 2) for c in (0, 1)}
    study = followed(started(LATER.assign(n=share)), count="n")
    corrected = study.selection(probability=qba.By(["status", "c"], stated))
    true = followed(started(LATER))
    assert corrected.cox(ties="breslow").value == pytest.approx(true.cox(ties="breslow").value)


@pytest.mark.parametrize("unit", [1e-6, 0.5])
def test_missed_recurrences_only_weigh_the_events(unit):
    events = EVENTS.assign(t=np.ceil(EVENTS.t / unit) * unit).drop_duplicates(["person", "t"])
    events = events[events.t < FOLLOWED.t[events.person].to_numpy()]
    rows = between_events(FOLLOWED, events)
    corrected = followed(rows, []).misclassification(
        "status", sensitivity=SENSITIVITY, specificity=1
    )
    observed = followed(rows, [])
    assert corrected.poisson().value == pytest.approx(observed.poisson().value * 0.6 / 0.9)
    assert list(corrected.table().iloc[0]) == pytest.approx(
        list(observed.table().iloc[0] / [0.9, 0.6, 1, 1]), rel=1e-5
    )
    ratio = corrected.cox(ties="breslow").value / observed.cox(ties="breslow").value
    assert ratio == pytest.approx(0.6 / 0.9, rel=0.005)
    records = corrected.records()
    again = records.qba.study(
        "a", "status", time="t", entry="start", count="qba_weight", competing=2
    )
    assert again.poisson().value == pytest.approx(corrected.poisson().value)


def test_missed_recurrences_are_tied_with_the_others():
    luck = np.random.default_rng(1).random((3, 100_000))
    rows = pd.DataFrame({"person": np.arange(100_000) // 5, "start": np.arange(100_000) % 5})
    rows = rows.eval("t = start + 1").eval("a = person % 2")
    true = luck[0] < np.where(rows.a, 0.37, 0.15)
    found = true & (luck[1] < np.where(rows.a, 0.9, 0.6))
    corrected = followed(rows.assign(status=found), []).misclassification(
        "status", sensitivity=SENSITIVITY, specificity=1
    )
    expected = followed(rows.assign(status=true), []).cox().value
    assert corrected.cox().value == pytest.approx(expected, rel=0.02)


def test_missed_and_false_recurrences_beside_a_confounder():
    followed_up, events = recurrences(people(15_000, hidden=(3, 2)))
    found = events[events.luck < np.where(events.a, 0.9, 0.6)]
    truth = between_events(followed_up, events)
    missed = followed(between_events(followed_up, found)).misclassification(
        "status", sensitivity=SENSITIVITY, specificity=1
    )
    recovers(missed.confounding(**CONFOUNDER), followed(truth, ["x", "c", "u"]), 0.02)
    _, false = recurrences(followed_up.assign(rate=0.02 / 2.0**followed_up.a), seed=3)
    both = followed(between_events(followed_up, pd.concat([found, false]))).misclassification(
        "status", sensitivity=SENSITIVITY, false_positive_rate=0.08
    )
    recovers(both, followed(truth), 0.02)
    refused(lambda: both.confounding(**CONFOUNDER), "risk_ratio=", "poisson()")


@pytest.mark.parametrize("shape", ["skewed", "two kinds", "in the unexposed"])
def test_a_confounder_takes_no_credit_for_other_frailty(shape):
    def error(seed):
        frame = people(8000, seed, hidden=(3, 1))
        frailty = {
            "skewed": -np.log(frame.luck),
            "two kinds": np.where(frame.luck < 0.15, 4, 0.5),
            "in the unexposed": np.where(frame.a, 1, np.log(frame.luck) ** 2 / 2),
        }[shape]
        rows = between_events(*recurrences(frame.assign(rate=frame.rate * frailty), seed + 50))
        corrected = followed(rows).confounding(**CONFOUNDER | {"competing_hazard_ratio": 1})
        return corrected.cox().value / followed(rows, ["x", "c", "u"]).cox().value

    # Who has the confounder is chance, worth 2% in one such study.
    assert np.mean([error(seed) for seed in range(8)]) == pytest.approx(1, abs=0.02)


def test_equal_follow_up_shows_the_model_nothing_of_the_measurement():
    for seed in range(4):
        rows = between_events(*recurrences(people(1000, seed).assign(end=4.0, death=np.inf)))
        study = followed(with_errors_in(rows, "a"), [], count="n")
        recovers(study.misclassification("a", **ACCURACY), followed(rows, []), 0.02)


def test_the_rows_that_were_validated_may_be_chosen_by_a_later_event():
    share = np.where(LATER.status == 1, 0.9, 0.2)
    versions = [
        LATER.assign(
            luck=luck, is_checked=is_checked, n=chance * (share if is_checked else 1 - share)
        )
        for luck, chance in ((0.1, 0.15), (0.5, 0.55), (0.9, 0.3))
        for is_checked in (True, False)
    ]
    rows = started(in_versions(*versions))
    seen = rows.assign(
        a=recorded(rows.a, rows.luck, 0.7, 0.85), truth=rows.a.where(rows.is_checked)
    )
    corrected = followed(seen, count="n").misclassification("a", validated="truth")
    recovers(corrected, followed(started(LATER)), 0.02)


def test_a_slip_in_one_row_does_not_change_what_the_errors_mean():
    rows = in_rows(people(500))
    second = rows.index[rows.start == 1][0]
    recalled = {"sensitivity": qba.By("status", {0: 0.7, 1: 0.95, 2: 0.7}), "specificity": 1}
    slipped = followed(rows.assign(a=rows.a.mask(rows.index == second, 1 - rows.a)))
    who = f"({rows.person[second]})"
    refused(lambda: slipped.misclassification("a", **recalled), who, "one value")
    gap = followed(rows.assign(a=rows.a.mask(rows.index == second)), missing="keep")
    refused(lambda: gap.missing_values("a"), who, "transform('first')")


def test_one_row_after_an_event_does_not_make_events_recurrent():
    case = SMALL[SMALL.status == 1].iloc[[0]]
    study = followed(pd.concat([SMALL, case.assign(start=case.t, t=case.t + 1, status=0)]))
    missed = {"sensitivity": 0.8, "specificity": 1}
    refused(lambda: study.misclassification("status", **missed), f"({case.person.item()})")


def test_each_period_keeps_its_own_effect_of_a_misclassified_exposure():
    has_waned = (EVENTS.t > 2) & (EVENTS.a == 1) & (EVENTS.luck < 0.5)
    cuts = FOLLOWED[FOLLOWED.t > 2].assign(t=2.0, status=0)
    rows = between_events(FOLLOWED, pd.concat([EVENTS[~has_waned], cuts])).eval("late = t > 2")
    corrected = followed(with_errors_in(rows, "a"), count="n").misclassification("a", **ACCURACY)
    found, true = (study.cox(by="late").summary().value for study in (corrected, followed(rows)))
    assert true[False] > 1.7 * true[True]
    assert list(found) == pytest.approx(list(true), rel=0.02)


def test_a_confounder_of_an_exposure_that_changes_goes_by_person_time():
    frame = people(30_000, hidden=(3, 1)).eval("begins = begins // (1 + 2 * u)")
    rows = started(ended(frame, onset=doubled_from_a_start(frame)))
    study = followed(rows, [])
    refused(lambda: study.confounding(**CONFOUNDER), "'a'", "risk_ratio=", "poisson()", "landmark")
    time = rows.t - rows.start
    shares = (time * rows.u).groupby(rows.a).sum() / time.groupby(rows.a).sum()
    by_time = {"prevalence_exposed": shares[1], "prevalence_unexposed": shares[0]}
    effect = rows.qba.study("u", "status", "a", time="t", entry="start", competing=2).poisson()
    corrected = study.confounding(risk_ratio=effect.value, **by_time).poisson()
    assert corrected.value == pytest.approx(followed(rows, ["u"]).poisson().value, rel=0.015)
    assert corrected.observed.value > 1.1 * corrected.value


def test_the_propensity_score_counts_each_person_once():
    study = followed(RECURRENT).propensity_weights()
    alone = FOLLOWED.qba.study("a", "status", ["x", "c"], time="t", case=2).propensity_weights()
    weights = study.records().groupby("person").qba_weight
    assert list(weights.min()) == pytest.approx(list(alone.records().qba_weight))
    assert list(weights.max()) == pytest.approx(list(weights.min()))
    assert study.balance().to_numpy() == pytest.approx(alone.balance().to_numpy())


def test_all_the_rows_of_an_imputed_person_share_one_draw():
    corrected = (
        followed(SMALL)
        .misclassification("c", **ACCURACY)
        .misclassification("status", sensitivity=0.8, specificity=1)
    )
    imputed = corrected.impute(seed=1)
    assert imputed.person.nunique() == 500
    assert (imputed.groupby("person").c.nunique() == 1).all()
    assert (imputed.status == 1).sum() > (SMALL.status == 1).sum()
    assert len(imputed) < len(SMALL)
    assert (imputed.status[imputed.duplicated("person", keep="last")] == 0).all()


def test_rows_that_were_cut_at_a_recorded_change_are_not_misclassified_one_by_one():
    def spells(rows):
        by_spell = {"start": "min", "t": "max", "status": "last", "x": "first", "c": "first"}
        return rows.groupby(["person", "a", "year"], as_index=False).agg(by_spell)

    exact = in_rows(starting_later(500), 0.01).eval("a = 1 * (start > 4 * luck)")
    for year in (0, exact.start // 1):
        study = followed(spells(exact.assign(year=year)))
        refused(lambda s=study: s.misclassification("a", **ACCURACY), "'a'", "set times")
    assert followed(SMALL).misclassification("a", sensitivity=0.9, specificity=1).cox().value > 1


def test_what_has_no_answer_over_spells_is_refused():
    study, recurrent = followed(SMALL.assign(v=SMALL.status, r=SMALL.x)), followed(RECURRENT)
    by_row = study.misclassification("a", sensitivity=0.9, specificity=1)
    for mistake, *cures in [
        (lambda: study.misclassification("status", **ACCURACY), "false_positive_rate="),
        (lambda: study.misclassification("status", validated="v"), "accuracy()"),
        (lambda: study.misclassification("c", **ACCURACY, terms="x"), "terms="),
        (lambda: study.selection(probability=qba.By("a", {0: 1, 1: 0.5})), "'a'", "at entry"),
        (lambda: study.measurement_error("x", reliability=0.8), "error_sd="),
        (lambda: study.measurement_error("x", replicates="r"), "error_sd="),
        (lambda: by_row.misclassification("status", sensitivity=0.9, ppv=1), "landmark"),
        (lambda: by_row.loss_to_follow_up(hazard_ratio=2, until=8), "landmark"),
        (by_row.impute, "records()"),
        (lambda: by_row.cox().simulate(5, impute=True), "impute=True"),
        (study.propensity_weights().cox, "'a'", "cox()"),
        (lambda: study.standardize("RD", at=3), "'a'", "landmark"),
        (study.plot_risk, "'a'", "landmark"),
        (study.fine_gray, "'a'", "cox()"),
        (study.logistic, "cox()", "poisson()"),
        (lambda: recurrent.standardize("RD", at=3), "first event"),
        (recurrent.fine_gray, "first event"),
        (lambda: recurrent.misclassified_cause(**ACCURACY), "first event"),
        (lambda: recurrent.cox().as_risk_ratio(baseline_risk=0.1), "first event"),
    ]:
        refused(mistake, *cures)
