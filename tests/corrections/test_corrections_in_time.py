"""Each correction gives what the same analysis of the true times to event gives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import pandas_qba as qba
from tests.corrections.followed_cohorts import (
    CONFOUNDER,
    SENSITIVITY,
    SMALL,
    TIED,
    cohort,
    ended,
    estimates,
    study,
    with_dropouts,
    with_errors_in,
    with_missed_events,
    yearly,
)

HAZARDS = {"falling": {"scale": 0.3, "shape": 0.5}, "rising": {"scale": 0.05, "shape": 2}}
hazards = pytest.mark.parametrize("hazard", HAZARDS.values(), ids=HAZARDS)
DROPOUTS = with_dropouts(SMALL)[0]
WORSE = qba.By("a", {1: 3, 0: 1})


@hazards
@pytest.mark.parametrize(("column", "method"), [("a", "auto"), ("c", "auto"), ("a", "strata")])
def test_a_misclassified_exposure_or_covariate(hazard, column, method):
    truth, covariates = cohort(6000, **hazard), ["c"] if method == "strata" else ["x", "c"]
    corrected = study(with_errors_in(truth, column), covariates, count="n").misclassification(
        column, sensitivity=0.75, specificity=0.9, method=method
    )
    assert estimates(corrected) == pytest.approx(estimates(study(truth, covariates)), rel=0.02)


@hazards
@pytest.mark.parametrize("late", [False, True])
def test_missed_events_of_a_common_outcome(hazard, late):
    truth = cohort(40_000, **hazard).eval(f"entry = luck * (other_luck < 0.5) * {1 * late}")
    truth = truth.query("entry < t")
    people = with_missed_events(truth).assign(person=lambda rows: range(len(rows)))
    recorded = study(people, count="n", entry="entry", id="person")
    corrected = recorded.misclassification("y", sensitivity=SENSITIVITY, specificity=1)
    true = study(truth, entry="entry")
    assert recorded.cox().value > 1.4 * true.cox().value
    assert estimates(corrected) == pytest.approx(estimates(true), rel=0.015)
    assert corrected.poisson().value == pytest.approx(true.poisson().value, rel=0.015)


def missed_in_years(found, specificity=1.0):
    truth = yearly()
    chance = np.where(truth.y, found(truth), specificity)
    wrong = ended(truth, np.where(truth.y, np.inf, 1))
    seen = pd.concat([truth.assign(n=truth.n * chance), wrong.assign(n=truth.n * (1 - chance))])
    return study(truth, [], count="n"), study(seen, [], count="n")


def by_time(records):
    return records.groupby(["a", "y", "t"]).qba_weight.sum()


@given(st.floats(0.3, 1), st.floats(0.3, 1))
def test_the_weighted_records_are_exactly_the_true_data(exposed, unexposed):
    true, seen = missed_in_years(lambda f: np.where(f.a, exposed, unexposed))
    sensitivity = qba.By("a", {1: exposed, 0: unexposed})
    for others in ({"specificity": 1}, {"ppv": 1}, {"false_positive_rate": 0}):
        records = seen.misclassification("y", sensitivity=sensitivity, **others).records()
        found, expected = by_time(records.query("qba_weight > 1e-3")), by_time(true.records())
        pd.testing.assert_series_equal(found, expected, rtol=1e-6)


def test_a_sensitivity_may_vary_by_the_time_of_the_event():
    true, seen = missed_in_years(lambda f: np.where(f.t <= 2, 0.9, 0.5))
    sensitivity = qba.By("t", {t: 0.9 if t <= 2 else 0.5 for t in (1, 2, 2.5, 3, 4, 4.5)})
    records = seen.misclassification("y", sensitivity=sensitivity, specificity=1).records()
    pd.testing.assert_series_equal(by_time(records), by_time(true.records()), rtol=1e-6)


def test_a_matrix_is_a_sensitivity_and_a_specificity():
    matrix = pd.DataFrame([[0.97, 0.03], [0.2, 0.8]])
    plain = study(SMALL.assign(a=1 * (SMALL.luck < 0.5)))
    expected = plain.misclassification("y", sensitivity=0.8, specificity=0.97).cox().value
    assert plain.misclassification("y", matrix=matrix).cox().value == pytest.approx(expected)


@pytest.mark.parametrize("form", ["npv", "accuracy"])
def test_predictive_values_put_missed_events_at_their_own_times(form):
    truth = yearly()
    missed = truth.y * np.where(truth.a, 0.1, 0.4) * truth.n
    seen = pd.concat([truth.assign(n=truth.n - missed), ended(truth, np.inf).assign(n=missed)])
    free = seen.query("y == 0").groupby("a").n.sum()
    npv = truth.query("y == 0").groupby("a").n.sum() / free
    constant = "accuracy" if form == "accuracy" else "predictive_values"
    corrected = study(seen, [], count="n").misclassification("y", ppv=1, npv=npv, constant=constant)
    found = by_time(corrected.records().query("qba_weight > 1e-3"))
    pd.testing.assert_series_equal(found, by_time(study(truth, [], count="n").records()), rtol=1e-6)


def with_false_events(truth, rate):
    """Cross each person with being found or missed, and with a spread of times of false events."""
    seen, censored, strides = [], [], 6
    for stride in range(strides):
        false = -np.log1p(-(stride + truth.luck) / strides) / rate
        censored.append(ended(truth, truth.onset, np.minimum(false, truth.end)))
        both = with_missed_events(truth.assign(false=false))
        seen.append(
            both.assign(y=both.y | (both.false < both.t), t=both[["t", "false"]].min(axis=1))
        )
    return pd.concat(seen).eval(f"n = n / {strides}").astype({"y": int}), pd.concat(censored)


@pytest.mark.parametrize("hazard", [*HAZARDS.values(), {"scale": 0.5, "shape": 1.5}])
def test_false_events_that_accrue_with_time(hazard):
    seen, truth = with_false_events(cohort(5000, **hazard), 0.05)
    recorded = study(seen, count="n")
    corrected = recorded.misclassification("y", sensitivity=SENSITIVITY, false_positive_rate=0.05)
    assert estimates(corrected) == pytest.approx(estimates(study(truth)), rel=0.025)


@given(st.floats(0, 0.04), st.floats(0.8, 1))
def test_a_rate_takes_the_same_cases_from_records_as_from_their_totals(rate, sensitivity):
    errors = {"sensitivity": sensitivity, "false_positive_rate": rate}
    table = study(SMALL, []).table()
    expected = (table.iloc[0, :2] - rate * table.iloc[0, 2:].to_numpy()) / sensitivity
    records = study(SMALL).misclassification("y", **errors).table(by=[])
    totals = qba.from_counts(**table).misclassification("outcome", **errors).table()
    for found in (records, totals):
        assert found.iloc[0, :2].tolist() == pytest.approx(expected.tolist(), rel=1e-8)


def test_imputed_people_are_the_true_data_without_weights():
    truth = cohort(30_000, scale=0.2)
    seen = ended(truth, truth.onset.where(truth.luck < np.where(truth.a, 0.9, 0.6), np.inf))
    corrected = study(seen).misclassification("y", sensitivity=SENSITIVITY, specificity=1)
    people = corrected.impute(seed=2)
    assert people.index.equals(seen.index)
    assert (people.qba_weight == 1).all()
    assert ((people.t < people.t_measured) == (people.y > people.y_measured)).all()
    assert estimates(study(people)) == pytest.approx(estimates(study(truth)), rel=0.03)
    assert people.t.sum() == pytest.approx(truth.t.sum(), rel=0.01)


@hazards
def test_a_confounder_at_baseline(hazard):
    # Each person is held with and without it, by its prevalence, so that it adds no noise.
    people = cohort(8000, **hazard)
    faster = ended(people, people.onset / 4 ** (1 / hazard["shape"]))
    prevalence = np.where(people.a, 0.6, 0.2)
    truth = pd.concat([people.assign(u=0, n=1 - prevalence), faster.assign(u=1, n=prevalence)])
    corrected = study(truth, count="n").confounding(**CONFOUNDER)
    expected = estimates(study(truth, ["x", "c", "u"], count="n"))
    assert estimates(corrected) == pytest.approx(expected, rel=0.02)
    by_formula = study(truth, count="n").cox().confounding(**CONFOUNDER, rare=True).value
    assert abs(by_formula / expected[0] - 1) > 0.04


def test_the_confounders_chances_are_those_of_the_marginal_survival():
    """Without covariates, p exp(-k H) + (1 - p) exp(-H) is the survival, which gives H."""
    frame = cohort(4000, hidden=4).assign(y=1, t=lambda f: f.onset)
    records = study(frame, []).confounding(**CONFOUNDER).records().query("a == 1 and U == 1")
    for share in (0.9, 0.5, 0.2):
        hazard = brentq(lambda h, s=share: 0.6 * np.exp(-4 * h) + 0.4 * np.exp(-h) - s, 0, 9)
        odds = 0.6 * 4 * np.exp(-4 * hazard) / (0.4 * np.exp(-hazard))
        chance = records.sort_values("t").qba_weight.iloc[int((1 - share) * len(records))]
        assert chance == pytest.approx(odds / (1 + odds), rel=0.01)


@hazards
def test_informative_censoring(hazard):
    # Each person comes with an even spread of onsets, so that the truth has little noise.
    truth = cohort(600).merge(pd.DataFrame({"stride": range(60)}), how="cross")
    rate = hazard["scale"] * 2.0**truth.a * np.exp(0.5 * truth.x + 0.4 * truth.c)
    truth = truth.assign(onset=-np.log((truth.stride + truth.luck) / 60) / rate)
    truth = ended(truth, truth.onset)
    # Under any shape, a hazard is multiplied on the scale of the cumulative one.
    seen, truth = (
        f.assign(t=f.t ** (1 / hazard["shape"]), end=f.end ** (1 / hazard["shape"]))
        for f in with_dropouts(truth)
    )
    corrected = study(seen).loss_to_follow_up(hazard_ratio=WORSE, until="end")
    assert estimates(corrected) == pytest.approx(estimates(study(truth)), rel=0.025)
    assert study(seen.fillna({"y": 0})).cox().value < 0.85 * corrected.cox().value


@given(st.floats(0.5, 5))
def test_a_hazard_ratio_of_one_is_ordinary_censoring(horizon):
    carried_on = study(DROPOUTS, []).loss_to_follow_up(hazard_ratio=1, until=6)
    censored = study(DROPOUTS.fillna({"y": 0}), []).standardize("RD", at=horizon)
    assert carried_on.standardize("RD", at=horizon).value == pytest.approx(
        censored.value, abs=0.003
    )


def test_a_hazard_ratio_of_zero_leaves_the_lost_free_of_events():
    spared = study(DROPOUTS).loss_to_follow_up(hazard_ratio=0, until="end")
    expected = DROPOUTS.assign(t=DROPOUTS.t.mask(DROPOUTS.y.isna(), DROPOUTS.end)).fillna({"y": 0})
    assert estimates(spared) == pytest.approx(estimates(study(expected)), rel=1e-7)


@pytest.mark.parametrize("dtype", ["int", "float", "duration"])
def test_the_lost_get_later_times_in_the_callers_dtype(dtype):
    days = np.ceil(DROPOUTS.t * 100)
    spelt = pd.to_timedelta(days, unit="D") if dtype == "duration" else days.astype(dtype)
    until = days[DROPOUTS.y.isna()].max()
    corrected = study(DROPOUTS.assign(t=spelt)).loss_to_follow_up(hazard_ratio=1.1, until=until)
    records = corrected.records()
    assert records.t.dtype.kind == spelt.dtype.kind
    np.testing.assert_allclose(records.groupby(level=0).qba_weight.sum(), 1)
    lost = records[records.y_measured.isna()]
    assert (lost.t >= lost.t_measured).all()
    assert (lost.t > lost.t_measured)[lost.y == 1].all()
    again = study(records, count="qba_weight").cox().value
    assert again == pytest.approx(corrected.cox().value, rel=1e-7)
    assert corrected.impute(seed=1).y.notna().sum() == len(DROPOUTS)


def test_a_tipping_point_says_how_much_worse_the_dropouts_must_be():
    def analysis(ratio):
        ratios = qba.By("a", {1: 1, 0: ratio})
        return study(DROPOUTS).loss_to_follow_up(hazard_ratio=ratios, until="end").cox()

    tipping = qba.tipping_point(analysis, 1, 50)
    assert analysis(1).value > 1.3
    assert analysis(tipping).value == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    "harmless",
    [
        lambda s: s.misclassification("a", sensitivity=1, specificity=1),
        lambda s: s.misclassification("y", sensitivity=1, specificity=1),
        lambda s: s.misclassification("y", sensitivity=1, false_positive_rate=0),
        lambda s: s.misclassification("y", ppv=1, npv=qba.By("a", {0: 1, 1: 1})),
        lambda s: s.confounding(hazard_ratio=1, prevalence_exposed=0.4, prevalence_unexposed=0.4),
        lambda s: s.confounding(hazard_ratio=3, prevalence_exposed=1, prevalence_unexposed=1),
    ],
)
@given(seed=st.integers(0, 3))
def test_no_bias_changes_nothing(harmless, seed):
    frame = TIED.sample(300, random_state=seed).assign(everyone=1, person=range(300))
    plain = study(frame, entry="entry", id="person", weight="w", sampling_strata="everyone")
    assert estimates(harmless(plain)) == pytest.approx(estimates(plain), rel=1e-6)


STEPS = {
    "exposure": lambda s, p: s.misclassification("a", sensitivity=p, specificity=0.95),
    "missed": lambda s, p: s.misclassification("y", sensitivity=p, specificity=1),
    "false": lambda s, p: s.misclassification("y", sensitivity=0.9, false_positive_rate=p / 50),
    "confounder": lambda s, p: s.confounding(**CONFOUNDER | {"hazard_ratio": 4 * p}),
    "loss": lambda s, p: s.loss_to_follow_up(hazard_ratio=3 * p, until="end"),
    "selection": lambda s, p: s.selection(probability=qba.By("y", {0: p / 2, 1: 1})),
}
CHAINS = [
    *([name] for name in STEPS),
    ["missed", "exposure", "confounder"],
    ["exposure", "false", "loss", "selection", "confounder"],
]


@pytest.mark.parametrize("names", CHAINS, ids="-".join)
@pytest.mark.parametrize("estimator", [qba.Study.cox, lambda s: s.standardize("RR", at=2)])
def test_draws_are_the_point_estimates_at_their_parameters(names, estimator):
    def estimate(parameter):
        chain = study(DROPOUTS if "loss" in names else SMALL)
        for name in names:
            chain = STEPS[name](chain, parameter)
        return estimator(chain)

    result = estimate(qba.Uniform(0.8, 1, name="p")).simulate(8, seed=1)
    assert result.discarded == 0
    for draw in result.draws.head(2).itertuples():
        assert draw.systematic == pytest.approx(estimate(draw.p).value, rel=1e-6)


def test_imputation_may_replace_the_weights_in_a_simulation():
    estimate = STEPS["false"](study(SMALL), 0.9).cox()
    weighted, imputed = (estimate.simulate(100, seed=1, impute=each) for each in (False, True))
    assert imputed.value == pytest.approx(weighted.value, rel=0.08)
    assert "Recorded events were weighted" in weighted.report()
    assert "imputed at random" in imputed.report()


def test_the_wilms_tumour_study_is_corrected_to_the_central_reading(shared):
    wilms = pd.read_csv(shared / "data" / "nwtco.csv")
    local, central = (
        wilms.qba.study(reading, "relapse", ["stage", "age"], time="days")
        for reading in ("local", "central")
    )
    assert [local.cox().value, central.cox().value] == pytest.approx([3.7813, 4.8739], abs=1e-4)
    positive = wilms.groupby(["central", "relapse"]).local.mean()
    errors = {"sensitivity": positive[1], "specificity": 1 - positive[0]}
    # Which children were misread is itself a matter of chance, worth some 6% of the ratio.
    assert local.misclassification("local", **errors).cox().value == pytest.approx(4.8739, rel=0.06)
    chance = wilms.groupby(["central", "relapse"]).local.transform("mean")
    expected = pd.concat([wilms.assign(local=1, n=chance), wilms.assign(local=0, n=1 - chance)])
    evenly = expected.qba.study("local", "relapse", ["stage", "age"], time="days", count="n")
    assert evenly.misclassification("local", **errors).cox().value == pytest.approx(
        4.8739, rel=0.01
    )


def test_hiding_the_nodes_of_the_rotterdam_cohort_is_undone(shared):
    rotterdam = pd.read_csv(shared / "data" / "rotterdam.csv").eval("many = nodes >= 4")
    known = rotterdam.qba.study("many", "death", "hormon", time="dtime").cox().value
    unexposed, exposed = rotterdam.groupby("hormon").many.mean()
    estimate = (
        rotterdam.qba.study("hormon", "death", time="dtime")
        .confounding(hazard_ratio=known, prevalence_exposed=exposed, prevalence_unexposed=unexposed)
        .cox()
    )
    assert [estimate.observed.value, estimate.value] == pytest.approx([1.51, 0.9813], rel=0.02)


def test_workers_give_the_same_draws():
    chain = STEPS["confounder"](STEPS["loss"](STEPS["false"](study(DROPOUTS), 0.9), 0.9), 0.9).cox()
    alone, together = (chain.simulate(8, seed=1, n_jobs=jobs).draws for jobs in (1, 2))
    pd.testing.assert_frame_equal(alone, together)


@pytest.mark.parametrize("columns", ["y", "ay"])
def test_rates_in_strata_too_sparse_for_a_model(columns):
    truth = (
        cohort(12_000, scale=0.01 if columns == "y" else 0.008)
        .sort_values("x")
        .assign(set=np.arange(12_000) // 10)
    )
    truth = truth.astype({"set": "category"})
    seen = pd.concat([truth.assign(m=0.7), ended(truth, np.inf).assign(m=0.3)])
    seen = with_errors_in(seen, "a").eval("m = m * n") if "a" in columns else seen
    errors = {"y": (0.7, 1), "a": (0.75, 0.9)}
    corrected = study(seen, ["set"], count="m")
    for column in columns:
        sensitivity, specificity = errors[column]
        corrected = corrected.misclassification(
            column, sensitivity=sensitivity, specificity=specificity
        )
    # The same people, as totals that no event shortens.
    expected = study(truth, ["set"], totals=True).mantel_haenszel("IRR").value
    assert corrected.mantel_haenszel("IRR").value == pytest.approx(expected, rel=0.05)


def test_many_missed_events_in_such_strata_are_refused():
    truth = cohort(12_000, scale=0.1).assign(set=pd.Categorical(np.arange(12_000) // 24))
    corrected = study(truth, ["set"]).misclassification("y", sensitivity=0.9, specificity=0.97)
    with pytest.raises(qba.EstimationError, match=r"missed 'y'.*Merge strata"):
        corrected.mantel_haenszel("IRR")


def test_a_column_that_comes_about_in_follow_up_is_kept_out_of_the_hazard():
    frame = DROPOUTS.assign(
        source=np.where(DROPOUTS.y == 1, "hospital", "none"), early=DROPOUTS.t <= 1
    )

    def chain(ppv, ratio):
        corrected = study(frame).misclassification(
            "y", ppv=ppv, sensitivity=0.9, constant="predictive_values"
        )
        return corrected.loss_to_follow_up(hazard_ratio=ratio, until="end").confounding(
            **CONFOUNDER
        )

    keyed = chain(
        qba.By(["source", "a"], {(s, a): 0.9 for s in ("hospital", "none") for a in (0, 1)}),
        qba.By("early", {True: 2, False: 2}),
    )
    plain = chain(qba.By("a", {0: 0.9, 1: 0.9}), 2)
    assert estimates(keyed) == pytest.approx(estimates(plain), rel=1e-6)


def test_a_sensitivity_may_vary_by_a_column_made_from_the_time():
    true, seen = missed_in_years(lambda f: np.where(f.t <= 2, 0.9, 0.5))
    frame = seen.records().eval("early = t <= 2").drop(columns="qba_weight")
    sensitivity = qba.By("early", {True: 0.9, False: 0.5})
    corrected = study(frame, [], count="n").misclassification(
        "y", sensitivity=sensitivity, specificity=1
    )
    pd.testing.assert_series_equal(by_time(corrected.records()), by_time(true.records()), rtol=1e-6)


def test_rates_after_loss_allow_for_an_effect_that_differs_by_stratum():
    people = cohort(30_000).eval("onset = onset / (1 + 3 * a * c)")
    seen, truth = with_dropouts(ended(people, people.onset))
    corrected = study(seen, ["c"]).loss_to_follow_up(hazard_ratio=WORSE, until="end")
    for measure in ("IRR", "IRD"):
        expected = study(truth, ["c"]).mantel_haenszel(measure).value
        assert corrected.mantel_haenszel(measure).value == pytest.approx(expected, rel=0.025)


def test_one_specificity_draws_no_warning_where_follow_up_was_planned_alike():
    frame = ended(cohort(3000), cohort(3000).onset, 5)
    corrected = study(frame).misclassification("y", sensitivity=1, specificity=0.9)
    assert corrected.cox().value > study(frame).cox().value


def test_a_column_of_sensitivities_is_the_same_as_its_groups():
    frame = SMALL.assign(found=np.where(SMALL.a, 0.9, 0.6))
    by_column, by_group = (
        study(frame).misclassification("y", sensitivity=each, specificity=1)
        for each in ("found", SENSITIVITY)
    )
    assert estimates(by_column) == pytest.approx(estimates(by_group), rel=1e-7)


def test_a_sensitivity_may_vary_by_a_cause_that_is_not_adjusted_for():
    truth = cohort(80_000, scale=0.15, hidden=3)
    found = np.where(truth.u, 0.9, 0.6)
    seen = pd.concat([truth.assign(n=found), ended(truth, np.inf).assign(n=1 - found)])
    sensitivity = qba.By("u", {1: 0.9, 0: 0.6})
    corrected = study(seen, count="n").misclassification(
        "y", sensitivity=sensitivity, specificity=1
    )
    assert estimates(corrected) == pytest.approx(estimates(study(truth)), rel=0.02)


def test_a_later_step_can_tell_missed_events_from_recorded_ones():
    true, seen = missed_in_years(lambda f: 0.6)
    was_missed = qba.By(["y", "y_measured"], {(1, 0): 1, (1, 1): 0, (0, 0): 0, (0, 1): 0})
    found = seen.misclassification("y", sensitivity=0.6, specificity=1)
    missed = found.confounding(probability=was_missed).records().query("U == 1").qba_weight.sum()
    assert missed == pytest.approx(0.4 * true.table().iloc[0, :2].sum(), rel=1e-6)


def test_a_sensitivity_that_falls_with_time_under_the_model():
    truth = cohort(20_000, scale=0.2)
    found = np.where(truth.onset <= 1, 0.95, 0.55)
    seen = pd.concat([truth.assign(n=found), ended(truth, np.inf).assign(n=1 - found)])
    sensitivity = qba.By("early", {True: 0.95, False: 0.55})
    corrected = study(seen.eval("early = t <= 1"), count="n").misclassification(
        "y", sensitivity=sensitivity, specificity=1
    )
    assert estimates(corrected) == pytest.approx(estimates(study(truth)), rel=0.02)


def test_a_later_step_may_vary_by_a_cause_that_is_not_adjusted_for():
    truth = cohort(60_000, scale=0.1, hidden=4)
    selected = with_missed_events(truth).eval("n = n * (0.2 + 0.8 * u)")
    corrected = study(selected, count="n").misclassification(
        "y", sensitivity=SENSITIVITY, specificity=1
    )
    corrected = corrected.selection(probability=qba.By("u", {1: 1, 0: 0.2}))
    assert estimates(corrected) == pytest.approx(estimates(study(truth)), rel=0.02)


@pytest.mark.parametrize(
    "analysis",
    [
        qba.Study.cox,
        lambda s: s.standardize("RR", at=1),
        lambda s: s.confounding(**CONFOUNDER).poisson(),
        lambda s: s.loss_to_follow_up(hazard_ratio=2, until="end").cox(),
        lambda s: s.misclassification("a", sensitivity=0.9, specificity=0.95).poisson(),
        lambda s: s.misclassification("y", sensitivity=0.9, specificity=1).poisson(),
        lambda s: s.misclassification("y", sensitivity=0.9, false_positive_rate=0).cox(),
    ],
)
def test_a_study_without_events_has_no_ratio(analysis):
    with pytest.raises(qba.EstimationError):
        analysis(study(DROPOUTS.assign(y=0 * DROPOUTS.y), missing="drop"))
