"""The cures that messages about a time to an event name."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pandas_qba as qba
from tests.errors.advice import refused, warned

PREVALENCES = {"prevalence_exposed": 0.6, "prevalence_unexposed": 0.2}


def people(size=20_000, rate=0.05, seed=1):
    """A rate ratio of 2. The exposed are followed for two years, and the others for six."""
    rng = np.random.default_rng(seed)
    a, c = rng.integers(2, size=(2, size))
    frame = pd.DataFrame({"a": a, "c": c, "end": np.where(a, 2.0, 6.0), "luck": rng.random(size)})
    frame["onset"] = rng.exponential(1 / (rate * 2.0**a))
    return ended(frame, frame.onset)


def ended(frame, onset):
    return frame.assign(y=1 * (onset < frame.end), t=np.minimum(onset, frame.end))


def study(frame, covariates=(), **options):
    return frame.qba.study("a", "y", covariates, **{"time": "t"} | options)


FRAME = people()
HR = study(FRAME).cox().value
LOST = FRAME.assign(y=FRAME.y.mask((FRAME.luck < 0.2) & (FRAME.t > 1)))
LOST["t"] = LOST.t.mask(LOST.y.isna(), 1)


def near(value, rel=0.03):
    return pytest.approx(value, rel=rel)


def limit(message):
    return float(re.search(r"must be at (?:most|least) ([\d.]*\d)", message)[1])


@pytest.mark.parametrize(
    "needs_time",
    [
        qba.Study.cox,
        lambda s: s.standardize("RR", at=1),
        lambda s: s.mantel_haenszel("IRD"),
        lambda s: s.confounding(hazard_ratio=1, **PREVALENCES).cox(),
        lambda s: s.misclassification("y", sensitivity=1, false_positive_rate=0).cox(),
    ],
)
def test_what_needs_time_is_given_its_column(needs_time):
    refused(lambda: needs_time(study(FRAME, time=None)), "its column with time=")
    estimate = needs_time(study(FRAME))
    assert estimate.value == near({"IRD": 0.05}.get(estimate.measure, 2), 0.1)


def test_totals_take_a_row_for_each_person_or_rates():
    totals = qba.from_counts(**study(FRAME).table())
    refused(totals.cox, "Give a row for each person, or use poisson()")
    refused(lambda: totals.confounding(hazard_ratio=3, **PREVALENCES), "use risk_ratio=")
    assert totals.confounding(risk_ratio=3, **PREVALENCES).poisson().value == near(HR * 1.4 / 2.2)


def test_time_is_left_out_of_the_covariates_and_strata_are_put_in():
    refused(study(FRAME, ["t"]).cox, "Leave it out of covariates")
    refused(lambda: study(FRAME).cox(strata="c"), "add to them")
    refused(lambda: study(FRAME, ["luck"]).cox(strata="luck"), "use it only as a covariate")
    assert study(FRAME, ["c", "luck"]).cox(strata="c").value == near(HR, 0.002)


def test_an_entry_is_on_the_scale_of_time():
    frame = FRAME.assign(age=40 + 3 * FRAME.luck, born=pd.Timestamp("1970"))
    refused(lambda: study(frame, time=None, entry="age"), "Name its end with time=")
    refused(lambda: study(frame, entry="born"), "Subtract the date")
    refused(lambda: study(frame, entry="age"), "add the entry to a length")
    cured = study(frame.assign(t=frame.t + frame.age), entry="age")
    assert cured.poisson().value == near(study(FRAME).poisson().value, 1e-9)
    refused(lambda: cured.standardize("RR", at=2), "Give a time on the scale of 't'")
    assert cured.standardize("RD", at=44).value == near(np.exp(-0.2) - np.exp(-0.4), 0.15)


def test_groups_that_enter_at_other_times_start_later():
    frame = FRAME.assign(entry=FRAME.a * 0.5).query("t > entry")
    refused(
        lambda: study(frame, entry="entry").standardize("RD", at=2), "raise every earlier entry"
    )
    cured = study(frame.query("t > 0.5").assign(entry=0.5), entry="entry").standardize("RD", at=2)
    assert cured.value == near(np.exp(-0.075) - np.exp(-0.15), 0.15)


def test_a_horizon_is_brought_within_the_follow_up():
    message = refused(lambda: study(FRAME).standardize("RR", at=5), "people with a=1")
    risks = (FRAME.onset < 2).groupby(FRAME.a).mean()
    assert study(FRAME).standardize("RR", at=limit(message)).value == near(
        risks[1] / risks[0], 1e-9
    )
    refused(lambda: study(FRAME).standardize("RR", at=1e-9), "Estimate a risk difference")
    with pytest.warns(qba.QBAWarning, match="does not vary"):
        assert study(FRAME).standardize("RD", at=1e-9).value == 0


def test_a_monotone_likelihood_leaves_the_risks_to_compare():
    frame = FRAME.assign(t=FRAME.t + 3 * (1 - FRAME.a))
    refused(study(frame).cox, "compare risks with standardize('RD', at=...)")
    assert study(frame).standardize("RD", at=2).value == near(FRAME.query("a == 1").y.mean(), 1e-9)


def test_matched_sets_are_strata_and_give_way_to_their_factors_in_a_correction():
    frame = people(600, rate=0.5).sort_values("c").assign(set=pd.Categorical(np.arange(600) // 4))
    refused(study(frame, ["set"]).cox, "name them in cox(strata=)")
    stratified = study(frame, ["set"]).cox(strata="set")
    assert stratified.lower < 2 < stratified.upper
    refused(
        lambda: study(frame, ["set"]).selection(probability=0.5).cox(strata="set"),
        "name the matching factors as covariates",
    )
    cured = study(frame, ["c"]).selection(probability=0.5).cox()
    assert cured.value == near(cured.observed.value, 1e-7)


@pytest.mark.parametrize("effect", ["risk_ratio", "odds_ratio"])
def test_a_confounder_of_hazards_takes_a_hazard_ratio(effect):
    hidden = FRAME.luck < np.where(FRAME.a, 0.6, 0.2)
    frame = ended(FRAME, FRAME.onset / 3.0**hidden)
    stated = study(frame).confounding(**{effect: 3}, **PREVALENCES)
    for analysis in (stated.cox, stated.plot_risk, lambda: stated.standardize("RD", at=1)):
        refused(analysis, "Give hazard_ratio=, with the prevalences at baseline")
    expected = study(frame.assign(u=hidden), ["u"]).cox().value
    assert study(frame).confounding(hazard_ratio=3, **PREVALENCES).cox().value == near(expected)


def test_formulas_for_rates_take_a_hazard_ratio_or_the_study():
    published = qba.Estimate(2.2, measure="HR")
    refused(lambda: published.confounding(risk_ratio=3, **PREVALENCES), "Use hazard_ratio=")
    assert published.confounding(hazard_ratio=3, **PREVALENCES, rare=True).value == near(1.4, 1e-9)
    totals = qba.from_counts(exposed_cases=44, unexposed_cases=14, exposed_time=1, unexposed_time=1)
    difference = totals.mantel_haenszel("IRD")
    refused(lambda: difference.confounding(risk_ratio=3, **PREVALENCES), "before the estimator")
    same = {"risk_ratio": 3, "prevalence_exposed": 0.5, "prevalence_unexposed": 0.5}
    assert totals.confounding(**same).mantel_haenszel("IRD").value == near(30, 1e-9)
    refused(difference.evalue, "Use that of the IRR")
    assert totals.poisson().evalue().point == near(22 / 7 + np.sqrt(22 * 15) / 7, 1e-6)


def test_a_specificity_under_unequal_follow_up_gives_way_to_the_rate():
    frame = people(200_000, rate=0.01)
    frame = ended(frame, np.minimum(frame.onset, -np.log(frame.luck) / 0.005))
    per_person = study(frame).misclassification("y", sensitivity=1, specificity=0.98)
    warned(per_person.poisson, "Give false_positive_rate=", "specificity By('a', ...)")
    too_low = study(frame).misclassification("y", sensitivity=1, specificity=0.9)
    refused(too_low.poisson, "give false_positive_rate=")
    by_group = qba.By("a", {1: np.exp(-0.005 * 2), 0: np.exp(-0.005 * 6)})
    for errors in ({"false_positive_rate": 0.005}, {"specificity": by_group}):
        assert study(frame).misclassification("y", sensitivity=1, **errors).cox().value == near(
            2, 0.05
        )


def test_a_rate_is_lowered_and_is_for_the_outcome_alone():
    def corrected(rate, column="y"):
        return study(FRAME).misclassification(column, sensitivity=1, false_positive_rate=rate)

    refused(lambda: corrected(0.01, "a"), "give specificity=")
    rate = limit(refused(corrected(0.08).table, "per unit of 't'"))
    table = study(FRAME).table().iloc[0]
    left = corrected(rate).table().unexposed_cases[0]
    assert left == near(table.unexposed_cases - rate * table.unexposed_time, 1e-6)


def test_a_sensitivity_below_the_recorded_risk_is_raised_or_put_to_the_causes():
    frame = people(rate=0.3).assign(end=lambda f: -3 * np.log(f.luck))
    frame = ended(frame, frame.onset)
    is_found = np.random.default_rng(2).random(len(frame)) < np.where(frame.a, 0.7, 1)
    frame["status"] = frame.y * np.where(is_found, 1, 2)
    frame["y"] *= is_found

    def errors(sensitivity):
        return {"sensitivity": qba.By("a", {1: sensitivity, 0: 1}), "specificity": 1}

    def corrected(sensitivity):
        return study(frame).misclassification("y", **errors(sensitivity))

    message = refused(corrected(0.7).cox, "competing=", "misclassified_cause()")
    assert corrected(limit(message)).cox().value > study(frame).cox().value
    others = ended(frame, np.inf).assign(status=2 * (frame.c == 1)).query("t < onset")
    frame.loc[others.index, "status"] = others.status
    causes = frame.qba.study("a", "status", time="t", competing=2)
    assert causes.misclassified_cause(**errors(0.7)).cox().value == near(2)


def test_one_planned_end_does_not_suit_people_who_were_recruited_in_turn():
    frame = people(100_000)
    frame = ended(frame.assign(end=(1 + 4 * frame.luck).round(1)), frame.onset)
    lost = (frame.c == 1) & (frame.t > 0.5)
    sooner = frame.onset.mask(lost & (frame.a == 1), 0.5 + (frame.onset - 0.5) / 3)
    seen = study(frame.assign(y=frame.y.mask(lost), t=frame.t.mask(lost, 0.5)))

    def carried_on(ratio, until):
        ratios = qba.By("a", {1: ratio, 0: 1})
        return seen.loss_to_follow_up(hazard_ratio=ratios, until=until).cox()

    for ratio in (3, 0.3, 0):
        refused(lambda ratio=ratio: carried_on(ratio, 5), "until=", "a=1", "column")
    assert carried_on(3, "end").value == near(study(ended(frame, sooner)).cox().value)
    assert carried_on(1, 5).value == near(carried_on(1, "end").value, 0.01)


def test_the_outcome_takes_a_step_of_its_own():
    chance = np.where(FRAME.a, 0.9, 0.6)
    seen = pd.concat([FRAME.assign(n=chance), ended(FRAME, np.inf).assign(n=1 - chance)])
    seen = pd.concat([seen.assign(n=0.95 * seen.n), seen.assign(n=0.05 * seen.n, a=1 - seen.a)])
    found = qba.By("a", {1: 0.9, 0: 0.6})
    both = {"sensitivity": {"a": 0.95, "y": found}, "specificity": {"a": 0.95, "y": 1}}
    refused(
        lambda: study(seen, count="n").misclassification(["a", "y"], **both), "a step of its own"
    )
    exposure = study(seen, count="n").misclassification("a", sensitivity=0.95, specificity=0.95)
    idle = {"hazard_ratio": 1, **PREVALENCES}
    cured = exposure.misclassification("y", sensitivity=found, ppv=1).confounding(**idle)
    assert cured.cox().value == near(HR, 0.02)


def test_until_is_a_later_time_on_the_same_scale():
    frame = LOST.assign(date=pd.Timestamp("2020"))
    refused(lambda: study(frame).loss_to_follow_up(hazard_ratio=1), "hazard_ratio, until")
    refused(
        lambda: study(frame).loss_to_follow_up(hazard_ratio=1, until="date"), "Subtract the date"
    )
    refused(
        lambda: study(frame).loss_to_follow_up(hazard_ratio=1, until=1),
        "the time at which their follow-up would have ended",
    )
    assert study(frame).loss_to_follow_up(hazard_ratio=1, until="end").cox().value == near(HR)


def test_a_ratio_of_risks_fills_in_the_lost_for_a_confounder_of_hazards():
    frame = FRAME.assign(y=FRAME.y.mask(FRAME.luck < 0.2))
    stated = {"hazard_ratio": 3, **PREVALENCES}
    filled = study(frame).confounding(**stated).loss_to_follow_up(risk_ratio=1)
    assert filled.cox().value == near(study(FRAME).confounding(**stated).cox().value)


def test_the_evalue_of_risks_by_a_horizon_is_that_of_their_ratio():
    ratio = study(FRAME).standardize("RR", at=2)
    assert study(FRAME).standardize("RD", at=2).evalue().point == near(
        ratio.value + np.sqrt(ratio.value * (ratio.value - 1)), 1e-9
    )


def test_the_outcome_is_corrected_before_the_lost_are_carried_on():
    carried_on = {"hazard_ratio": 1, "until": "end"}
    errors = {"sensitivity": 0.8, "specificity": 1}
    both = study(LOST).loss_to_follow_up(**carried_on).misclassification("y", **errors)
    assert both.cox().value == near(study(FRAME).misclassification("y", **errors).cox().value)


def test_risks_after_false_events_are_compared_by_a_horizon():
    frame = FRAME.assign(end=2)
    frame = ended(frame, np.minimum(frame.onset, -np.log(frame.luck) / 0.02))
    corrected = study(frame).misclassification("y", sensitivity=1, false_positive_rate=0.02)
    refused(corrected.logistic, "standardize(..., at=)")
    risks = (FRAME.onset < 2).groupby(FRAME.a).mean()
    assert corrected.standardize("RR", at=2).value == near(risks[1] / risks[0], 0.04)


def test_times_that_were_rounded_down_get_half_a_unit():
    def cases(frame):
        corrected = study(frame).misclassification("y", sensitivity=1, false_positive_rate=0.02)
        return corrected.table().iloc[0, :2].tolist()

    whole = FRAME.assign(t=np.ceil(FRAME.t) - 1)
    warned(lambda: cases(whole), "add half a unit")
    assert cases(whole.assign(t=whole.t + 0.5 + 0.5 * (whole.y == 0))) == near(cases(FRAME), 0.005)


def test_durations_and_plain_numbers_are_put_in_one_unit():
    year = pd.Timedelta(days=365.25)
    frame = LOST.assign(planned=LOST.end * year)
    refused(lambda: study(FRAME).standardize("RR", at=2 * year), "Give a number in that unit")
    refused(
        lambda: study(frame).loss_to_follow_up(hazard_ratio=1, until="planned"),
        "Divide the durations",
    )
    cured = study(frame.assign(planned=frame.planned / year))
    assert cured.loss_to_follow_up(hazard_ratio=1, until="planned").cox().value == near(HR)


def test_an_exposure_that_censoring_differs_by_is_corrected_first():
    frame = people(rate=0.15).assign(n=50.0)
    frame["t"] = np.ceil(frame.t)
    seen = pd.concat([frame.eval("n = n * 0.6"), ended(frame, np.inf).eval("n = n * 0.4")])
    seen = pd.concat([seen.eval("n = n * 0.9"), seen.eval("n = n * 0.1").assign(a=1 - seen.a)])
    outcome = study(seen, count="n").misclassification("y", sensitivity=0.6, specificity=1)
    both = outcome.misclassification("a", sensitivity=0.9, specificity=0.9)
    assert both.cox().value == near(study(frame).cox().value)


def test_errors_that_depend_on_each_other_are_corrected_without_time():
    by_outcome, by_exposure = (qba.By(column, {0: 1, 1: 1}) for column in "ya")
    exposure = study(FRAME).misclassification("a", sensitivity=by_outcome, specificity=1)
    refused(
        lambda: exposure.misclassification("y", sensitivity=by_exposure, specificity=1),
        "leave out time=",
    )
    untimed = study(FRAME, time=None).misclassification("a", sensitivity=by_outcome, specificity=1)
    cured = untimed.misclassification("y", sensitivity=by_exposure, specificity=1).logistic()
    assert cured.value == near(cured.observed.value, 1e-7)


def test_predictive_values_of_a_time_to_an_event_are_stated_for_the_event():
    ppv = qba.By("a", {0: 0.9, 1: 0.8})
    stated = {"ppv": ppv, "sensitivity": 1, "constant": "predictive_values"}
    refused(
        lambda: study(FRAME).misclassification("y", positive=0, **stated), "leave out positive="
    )
    assert study(FRAME).misclassification("y", **stated).cox().value == near(HR * 8 / 9, 0.001)


def test_a_selection_by_each_records_probability_is_said_to_be_recorded():
    frame, errors = FRAME.assign(p=0.5 + FRAME.luck / 2), {"sensitivity": 0.8, "specificity": 1}
    late = study(frame).misclassification("y", **errors).selection(probability="p")
    refused(late.cox, "recorded=True")
    cured = study(frame).selection(probability="p", recorded=True).misclassification("y", **errors)
    assert cured.cox().value == near(study(frame).misclassification("y", **errors).cox().value)


def test_a_selection_by_the_recorded_event_is_said_to_be_recorded():
    errors = {"sensitivity": 0.8, "specificity": 1}
    expected = near(study(FRAME).misclassification("y", **errors).cox().value)

    def sample(p):
        return study(FRAME.assign(p=p, n=10 * p).round({"n": 0}), count="n")

    by_event = sample(0.3 + 0.6 * FRAME.y)
    late = by_event.misclassification("y", **errors).selection(probability="p")
    refused(late.cox, "recorded=True")
    cured = by_event.selection(probability="p", recorded=True).misclassification("y", **errors)
    assert cured.cox().value == expected
    by_exposure = sample(0.3 + 0.6 * FRAME.a).misclassification("y", **errors)
    assert by_exposure.selection(probability="p").cox().value == expected


def test_an_until_past_the_follow_up_is_brought_forward():
    too_late = study(LOST).loss_to_follow_up(hazard_ratio=1, until=6)
    refused(too_late.poisson, "Give an earlier until=, and censor everyone there")
    cut = LOST.assign(y=LOST.y.mask(LOST.t > 2, 0), t=LOST.t.clip(upper=2))
    cured = study(cut).loss_to_follow_up(hazard_ratio=1, until=2)
    assert cured.poisson().value == near(
        study(ended(FRAME.assign(end=2), FRAME.onset)).poisson().value
    )


def test_errors_in_a_time_to_an_event_or_in_totals_are_stated_for_the_event():
    totals = qba.from_counts(exposed_cases=40, unexposed_cases=60, exposed_time=2, unexposed_time=9)
    stated = {"sensitivity": 0.99, "specificity": 1, "positive": 0}
    refused(lambda: study(FRAME).misclassification("y", **stated), "leave out positive=")
    refused(lambda: totals.misclassification("outcome", **stated), "leave out positive=")


def test_a_correction_does_not_extend_a_groups_follow_up():
    rng, size = np.random.default_rng(1), 400
    a, onset = np.arange(size) % 2, rng.exponential(10, size)
    end = rng.uniform(0, np.where(a, 12, 16))
    people = pd.DataFrame({"a": a, "t": np.minimum(onset, end), "y": onset < end})
    last = people.groupby("a")["t"].max()
    corrected = people.qba.study("a", "y", time="t").misclassification(
        "a", sensitivity=0.999, specificity=1
    )
    refused(lambda: corrected.standardize("RD", at=last.mean()), "past the follow-up", "a=1")
    assert np.isfinite(corrected.standardize("RD", at=last[1]).value)
    ends = [line.get_xdata()[-1] for line in corrected.plot_risk(Figure().subplots()).lines]
    assert ends == [last[0], last[0], last[1], last[1]]


def followed_unequally():
    """The last of the exposed leaves at 4, and the one before at 3. The others stay up to 10."""
    times = [*np.linspace(0.1, 3, 99), 4, *np.linspace(0.1, 10, 100)]
    return pd.DataFrame({"a": np.repeat([1.0, 0], 100), "t": times, "y": np.resize([1.0, 0], 200)})


def test_people_of_unknown_exposure_do_not_extend_a_groups_follow_up():
    people = followed_unequally()
    people.loc[1::5, "a"] = np.nan
    filled = people.qba.study("a", "y", time="t", missing="keep").missing_values("a")
    refused(lambda: filled.standardize("RD", at=4.1), "past the follow-up", "a=1")
    assert np.isfinite(filled.standardize("RD", at=4).value)


def test_the_lost_count_as_followed_until_they_left():
    people = followed_unequally()
    people.loc[[51, 99, 151], "y"] = np.nan
    carried = people.qba.study("a", "y", time="t").loss_to_follow_up(hazard_ratio=1, until=10)
    refused(lambda: carried.standardize("RD", at=4.1), "past the follow-up", "a=1")
    assert np.isfinite(carried.standardize("RD", at=4).value)


def test_people_who_lack_both_a_covariate_and_the_outcome():
    people = qba.datasets.cohort(2000, seed=1).astype(float)
    people.loc[:199, "smoker"], people.loc[:19, "event"] = np.nan, np.nan

    def corrected(frame):
        study = frame.qba.study("treated", "event", "smoker", missing="keep")
        return study.missing_values("smoker").loss_to_follow_up(odds_ratio=1).logistic()

    refused(lambda: corrected(people), "Leave out the people who lack both", "terms=")
