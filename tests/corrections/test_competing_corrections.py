"""Each correction under competing events gives what the true data give."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.corrections.event_cohorts import (
    PREVALENCES,
    competing,
    ended,
    followed,
    in_versions,
    people,
    with_dropouts,
    with_errors_in,
)
from tests.errors.advice import refused

TRUTH = people(12_000, rates=(0.06, 0.08))
SMALL = people(600)
FOUND, SENSITIVITY = np.where(TRUTH.a, 0.9, 0.6), qba.By("a", {1: 0.9, 0: 0.6})
AFTER_LEAVING = {
    "hazard_ratio": qba.By("a", {1: 3, 0: 1}),
    "competing_hazard_ratio": qba.By("a", {1: 1, 0: 2}),
    "until": "end",
}


def estimates(study):
    weighted = study.propensity_weights().standardize("RR", at=6)
    found = (study.cox(), study.standardize("RR", at=6), study.fine_gray(), weighted)
    return [each.value for each in found]


def recovers(corrected, truth, tolerance, biased_by=0.1):
    true = estimates(truth)
    assert abs(corrected.cox().observed.value / true[0] - 1) > biased_by
    assert estimates(corrected) == pytest.approx(true, rel=tolerance)


def with_wrong_causes(frame, found=FOUND):
    as_case = np.select([frame.status == 1, frame.status == 2], [found, 0.15], 0)
    frame = frame.assign(truth=frame.status)
    others = frame.assign(status=2 * (frame.status > 0), n=1 - as_case)
    return in_versions(frame.assign(status=1, n=as_case), others)


def with_missed_events(frame):
    frame = frame.assign(truth=frame.status)
    return in_versions(frame.assign(n=FOUND), ended(frame, onset=np.inf).assign(n=1 - FOUND))


def partly_validated(frame):
    """Hold each person as validated and as not, more often the first among recorded cases."""
    share = np.where(frame.status == 1, 0.5, 0.2)
    return in_versions(
        frame.assign(n=frame.n * share), frame.assign(n=frame.n * (1 - share), truth=np.nan)
    )


@pytest.mark.parametrize(("column", "biased_by"), [("a", 0.1), ("c", 0.02)])
def test_a_misclassified_regressor(column, biased_by):
    study = competing(with_errors_in(TRUTH, column), count="n")
    corrected = study.misclassification(column, sensitivity=0.8, specificity=0.9)
    recovers(corrected, competing(TRUTH), 0.01, biased_by)


def test_an_exposure_whose_errors_differ_for_those_who_died():
    frame = with_errors_in(TRUTH, "a", np.where(TRUTH.status == 2, 0.5, 0.8))
    stated = qba.By("status", {0: 0.8, 1: 0.8, 2: 0.5})
    study = competing(frame, count="n")
    corrected = study.misclassification("a", sensitivity=stated, specificity=0.9)
    recovers(corrected, competing(TRUTH), 0.01, 0.04)
    validated = competing(partly_validated(frame), count="n")
    recovers(validated.misclassification("a", validated="truth"), competing(TRUTH), 0.01, 0.04)


def test_missed_events():
    frame = with_missed_events(TRUTH)
    stated = {"sensitivity": SENSITIVITY, "specificity": 1}
    corrected = competing(frame, count="n").misclassification("status", **stated)
    recovers(corrected, competing(TRUTH), 0.01)
    validated = competing(partly_validated(frame), count="n")
    recovers(validated.misclassification("status", validated="truth"), competing(TRUTH), 0.015)


def test_false_events():
    truth = people(60_000)
    missed = truth.onset.where(truth.luck < np.where(truth.a, 0.9, 0.6), np.inf)
    frame = ended(truth, onset=np.minimum(missed, -np.log(truth.other_luck) / 0.02))
    ppv = (frame.onset == missed)[frame.status == 1].groupby(frame.a).mean().to_dict()
    for false in ({"false_positive_rate": 0.02}, {"ppv": qba.By("a", ppv)}):
        corrected = competing(frame).misclassification("status", sensitivity=SENSITIVITY, **false)
        recovers(corrected, competing(truth), 0.03, 0.05)


def test_the_wrong_cause():
    frame = with_wrong_causes(TRUTH)
    study, truth = competing(frame, count="n"), competing(TRUTH)
    recovers(study.misclassified_cause(sensitivity=SENSITIVITY, specificity=0.85), truth, 0.01)
    right = frame.n.where(frame.status == frame.truth, 0).groupby([frame.status, frame.a]).sum()
    shares = right / frame.groupby(["status", "a"]).n.sum()
    ppv, npv = (qba.By("a", shares[code].to_dict()) for code in (1, 2))
    recovers(study.misclassified_cause(ppv=ppv, npv=npv), truth, 0.01)
    validated = competing(partly_validated(frame), count="n")
    recovers(validated.misclassified_cause(validated="truth"), truth, 0.01)


def test_the_wrong_cause_in_subgroups_beside_a_misclassified_exposure():
    frame = with_wrong_causes(TRUTH)
    frame = with_errors_in(frame.rename(columns={"n": "m"}), "a").eval("n = n * m")
    corrected = (
        competing(frame, ["x"], count="n")
        .misclassified_cause(sensitivity=SENSITIVITY, specificity=0.85)
        .misclassification("a", sensitivity=0.8, specificity=0.9)
    )
    found, true = (s.fine_gray(by="c").summary().value for s in (corrected, competing(TRUTH, "x")))
    assert list(found) == pytest.approx(list(true), rel=0.015)


def test_the_wrong_cause_where_only_the_exposed_die_at_first():
    frame = people(12_000)
    operated = frame.third_luck.where((frame.a == 1) & (frame.third_luck < 0.2), np.inf) / 2
    truth = ended(frame, death=np.minimum(frame.death, operated))
    study = competing(with_wrong_causes(truth, 0.8), [], count="n")
    corrected = study.misclassified_cause(sensitivity=0.8, specificity=0.85)
    for at in (0.5, 2):
        true = competing(truth, []).standardize("RR", at=at).value
        assert corrected.standardize("RR", at=at).value == pytest.approx(true, rel=0.03)


def test_one_set_of_error_rates_for_the_cause_needs_no_exposed_person_validated():
    frame = partly_validated(with_wrong_causes(TRUTH, 0.7))
    study = competing(frame.assign(truth=frame.truth.where(frame.a == 0)), count="n")
    refused(study.misclassified_cause(validated="truth").cox, "differential=False")
    corrected = study.misclassified_cause(validated="truth", differential=False)
    recovers(corrected, competing(TRUTH), 0.015, 0.03)
    stated = {"sensitivity": 0.7, "specificity": 0.85}
    refused(lambda: study.misclassified_cause(**stated, differential=False), "validated=")


def test_the_wrong_cause_among_the_events_that_were_not_missed():
    frame = with_wrong_causes(with_missed_events(TRUTH).rename(columns={"n": "m"}), 0.8)
    study = competing(frame.eval("n = n * m"), count="n")
    missed = study.misclassification("status", sensitivity=SENSITIVITY, specificity=1)
    both = missed.misclassified_cause(sensitivity=0.8, specificity=0.85)
    recovers(both, competing(TRUTH), 0.015, 0.05)
    reviewed = competing(SMALL.assign(v=SMALL.status.where(SMALL.luck < 0.5)))
    validated = reviewed.misclassification("status", validated="v")
    refused(lambda: validated.misclassified_cause(sensitivity=0.8, specificity=1), "validated=")


@pytest.mark.parametrize("form", ["validated", "npv"])
def test_missed_events_are_timed_by_the_true_hazard_where_it_is_high(form):
    frame = people(12_000).assign(end=5.0, death=np.inf)
    truth = ended(frame, onset=frame.dose / (0.15 * np.exp(frame.x)))
    truth["truth"] = truth.status
    seen = in_versions(truth.assign(n=0.65), ended(truth, onset=np.inf).assign(n=0.35))
    free = seen[seen.status == 0]
    npv = (free.n * (1 - free.truth)).groupby(free.x).sum() / free.n.groupby(free.x).sum()
    stated = {"ppv": 1, "npv": qba.By("x", npv.to_dict()), "constant": "predictive_values"}
    study = partly_validated(seen).qba.study("x", "status", time="t", per=1, count="n")
    corrected = study.misclassification("status", **stated if form == "npv" else {form: "truth"})
    true = truth.qba.study("x", "status", time="t", per=1).cox().value
    assert corrected.cox().value == pytest.approx(true, rel=0.015)


def test_missed_events_crowd_at_the_start_for_those_at_high_risk():
    frame = people(12_000).assign(end=6.0, death=np.inf)
    truth = ended(frame, onset=frame.dose / (0.3 * 2.0**frame.a * np.exp(2 * frame.x)))
    seen = partly_validated(with_missed_events(truth))
    study = seen.qba.study("a", "status", "x", time="t", count="n")
    found = study.misclassification("status", validated="truth").cox().value
    true = truth.qba.study("a", "status", "x", time="t").cox().value
    assert found == pytest.approx(true, rel=0.015)


def test_a_few_validated_people_give_late_entrants_no_more_than_their_share_of_missed_events():
    def error(seed):
        frame = people(500, seed, rates=(0.1, 0.1)).assign(death=np.inf, end=6.0)
        frame["entry"] = (3.75 * frame.third_luck - 0.75).clip(lower=0).round(2)
        truth = ended(frame, onset=frame.entry + 0.01 + frame.onset)
        seen = ended(truth, onset=truth.onset.where(truth.luck < 0.55 + 0.3 * truth.a, np.inf))
        seen["truth"] = truth.status.where(truth.other_luck < 0.2)
        true, recorded = (followed(each.assign(start=each.entry)) for each in (truth, seen))
        corrected = recorded.misclassification("status", validated="truth")
        return np.subtract(*(each.standardize("RD", at=4).value for each in (corrected, true)))

    # Chance is worth 0.003 in this mean, and the true difference is about 0.2.
    assert np.mean([error(seed) for seed in range(150)]) == pytest.approx(0, abs=0.008)


def in_years(frame):
    return frame.assign(t=np.ceil(frame.t))


def test_a_confounder_of_both_causes_with_times_in_whole_years():
    frame = in_years(ended(people(60_000, hidden=(3, 4), rates=(0.05, 0.15)), end=6.0))
    corrected = competing(frame).confounding(
        hazard_ratio=3, competing_hazard_ratio=4, **PREVALENCES
    )
    recovers(corrected, competing(frame, ["x", "c", "u"]), 0.015)


def test_the_people_lost_with_times_in_whole_years():
    frame = people(200_000).assign(end=5.0)
    onset, death = frame.dose / (0.1 * 1.5**frame.a), -np.log(frame.luck) / 0.2
    frame = ended(frame, onset=onset, death=death)
    lost = (frame.other_luck < 0.6) & (frame.t > 1)
    sooner = lost & (frame.a == 1)
    truth = in_years(ended(frame, death=death.mask(sooner, 1 + (death - 1) / 4)))
    seen = in_years(frame.assign(status=frame.status.mask(lost), t=frame.t.mask(lost, 1)))
    corrected = competing(seen, []).loss_to_follow_up(
        hazard_ratio=1, competing_hazard_ratio=qba.By("a", {1: 4, 0: 1}), until=5
    )
    assert corrected.fine_gray().value == pytest.approx(
        competing(truth, []).fine_gray().value, rel=0.015
    )


def test_a_confounder_of_both_causes():
    frame = people(60_000, hidden=(3, 4))
    truth, study = competing(frame, ["x", "c", "u"]), competing(frame)
    corrected = study.confounding(hazard_ratio=3, competing_hazard_ratio=4, **PREVALENCES)
    recovers(corrected, truth, 0.015)
    harmless = study.confounding(hazard_ratio=3, competing_hazard_ratio=1, **PREVALENCES)
    assert harmless.standardize("RR", at=6).value < 0.9 * truth.standardize("RR", at=6).value


def test_the_people_lost_go_on_to_either_event():
    def errors(seed):
        # Each person stays, leaves after a year, and leaves after three.
        frame = people(12_000, seed, rates=(0.06, 0.08))
        versions = (frame.assign(other_luck=np.exp(-left / 6), n=1) for left in (99, 1, 3))
        seen, truth = with_dropouts(in_versions(*versions))
        studies = competing(seen).loss_to_follow_up(**AFTER_LEAVING), competing(truth)
        return np.divide(*([s.cox().value, s.standardize("RR", at=6).value] for s in studies))

    # What befalls the lost is chance, worth 1.5% in one such study.
    assert np.mean([errors(seed) for seed in range(6)], axis=0) == pytest.approx(1, abs=0.015)


@given(st.integers(0, 20))
def test_loss_at_random_is_near_to_censoring_and_keeps_everyone(seed):
    seen, _ = with_dropouts(people(1500, seed).assign(end=8.0).pipe(ended))
    corrected = competing(seen, []).loss_to_follow_up(hazard_ratio=1, until=8)
    difference = corrected.standardize("RD", at=6)
    assert difference.value == pytest.approx(difference.observed.value, abs=0.002)
    records = corrected.records()
    assert list(records.groupby("person").qba_weight.sum()) == pytest.approx([1] * len(seen))
    assert set(records.status[records.status_measured.isna()]) == {0, 1, 2}


STEPS = {
    "cause": lambda s, p: s.misclassified_cause(sensitivity=p, specificity=0.95),
    "missed": lambda s, p: s.misclassification("status", sensitivity=p, specificity=1),
    "confounder": lambda s, p: s.confounding(
        hazard_ratio=2, competing_hazard_ratio=p, **PREVALENCES
    ),
    "loss": lambda s, p: s.loss_to_follow_up(hazard_ratio=2, competing_hazard_ratio=p, until="end"),
}


@pytest.mark.parametrize("step", STEPS)
def test_draws_are_the_point_estimates_at_their_parameters(step):
    study = competing(with_dropouts(SMALL)[0] if step == "loss" else SMALL)

    def ratio(parameter):
        return STEPS[step](study, parameter).standardize("RR", at=5)

    parameter = qba.Uniform(0.8, 0.9)
    draws = ratio(parameter).simulate(3, seed=1, random_error=False).draws
    values = draws.iloc[:, 0]
    assert list(draws.systematic) == pytest.approx([ratio(p).value for p in values], rel=1e-4)


@pytest.mark.parametrize("step", ["cause", "missed"])
def test_imputed_people_are_like_the_weighted_ones(step):
    corrected = STEPS[step](competing(TRUTH), 0.8)
    imputed, records = corrected.impute(seed=1), corrected.records()
    shares = records.groupby("status").qba_weight.sum() / records.qba_weight.sum()
    assert len(imputed) == len(TRUTH)
    assert list(imputed.status.value_counts(normalize=True).sort_index()) == pytest.approx(
        list(shares), abs=0.01
    )


def test_a_false_case_is_censored_and_a_competing_event_stays():
    frame = SMALL.assign(chance=SMALL.status.map({0: 0, 1: 0.75, 2: 0.1}))
    records = competing(frame).misclassification("status", probability="chance").records()
    shares = pd.crosstab(
        records.status_measured, records.status, records.qba_weight, aggfunc="mean"
    )
    assert shares.fillna(0).to_numpy().ravel() == pytest.approx(
        [1, 0, 0, 0.25, 0.75, 0, 0, 0.1, 0.9]
    )


def test_what_leaves_a_cause_open_is_refused():
    study = competing(SMALL.assign(v=SMALL.status.where(SMALL.luck < 0.5)))
    refused(lambda: study.confounding(hazard_ratio=2, **PREVALENCES), "competing_hazard_ratio=")
    refused(lambda: study.loss_to_follow_up(risk_ratio=2), "hazard_ratio=", "until=")
    matrix = pd.DataFrame(np.eye(3))
    refused(lambda: study.misclassification("status", matrix=matrix), "misclassified_cause()")
    binary = SMALL.assign(status=SMALL.status == 1).qba.study("a", "status", time="t")
    refused(lambda: binary.misclassified_cause(sensitivity=0.9, specificity=0.9), "competing=")
    both = {"hazard_ratio": 2, "competing_hazard_ratio": 2}
    refused(lambda: binary.confounding(**both, **PREVALENCES), "competing=")
    refused(lambda: binary.loss_to_follow_up(**both, until=8), "competing=")
    refused(study.misclassified_cause(sensitivity=0.9, specificity=0.3).cox, "specificity")


def test_validation_data_of_the_other_kind_of_error_are_refused():
    swapped = competing(SMALL.assign(v=SMALL.status.mask(SMALL.luck < 0.1, 2)))
    refused(lambda: swapped.misclassification("status", validated="v"), "misclassified_cause(")
    refused(lambda: swapped.misclassified_cause(validated="v"), "misclassification()")
