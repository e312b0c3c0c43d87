"""Cumulative incidences and subdistribution hazard ratios, without corrections."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import pandas_qba as qba
from tests.corrections.event_cohorts import PREVALENCES, competing, ended, people
from tests.errors.advice import refused

SMALL = people(400)
YEARLY = SMALL.assign(t=np.ceil(SMALL.t))
CONFOUNDER = {"hazard_ratio": 3, "competing_hazard_ratio": 2, **PREVALENCES}
Z = 1.959963984540054


def figures(estimate):
    return [estimate.value, estimate.lower, estimate.upper]


@pytest.fixture(scope="module")
def mgus(shared):
    frame = pd.read_csv(shared / "data" / "mgus2.csv")
    return lambda *covariates: frame.qba.study(
        "male", "event", covariates, time="months", case=1, competing=2
    )


def test_the_figures_of_r(mgus):
    """From R's survival 3.5.3: survfit, coxph, and finegray with coxph."""
    ratios = mgus().standardize("RR", at=[120, 240]).summary().value
    assert list(ratios) == pytest.approx([0.74859233, 0.91147460], rel=1e-7)
    assert figures(mgus("age").cox()) == pytest.approx([0.97517553, 0.67401395, 1.4109015])
    assert figures(mgus("age").fine_gray()) == pytest.approx([0.77123914, 0.53601448, 1.1096898])
    difference = mgus("age").standardize("RD", at=120)
    assert difference.value == pytest.approx(-0.019201833, rel=0.002)
    assert difference.lower == pytest.approx(-0.046539128, rel=0.01)  # riskRegression


def aalen_johansen(frame, horizon):
    survival, risk = 1.0, 0.0
    for time in np.unique(frame.t[frame.t <= horizon]):
        at_risk = ((frame.entry < time) & (frame.t >= time)).sum()
        ending = frame.status[frame.t == time]
        risk += survival * (ending == 1).sum() / at_risk
        survival *= 1 - (ending > 0).sum() / at_risk
    return risk


@given(st.integers(0, 50), st.sampled_from([0.01, 1.0, 3.0]), st.booleans())
def test_the_risks_are_aalen_and_johansens_however_times_are_tied(seed, unit, late):
    frame = people(300, seed, rates=(0.1, 0.15))
    frame = frame.assign(t=np.ceil(frame.t / unit) * unit, entry=late * 2 * (frame.luck < 0.3))
    frame = frame.query("entry < t")
    risks = [aalen_johansen(frame[frame.a == level], 3) for level in (1, 0)]
    found = competing(frame, [], entry="entry").standardize("RD", at=3)
    assert found.value == pytest.approx(risks[0] - risks[1], abs=1e-9)


def test_the_incidences_of_both_causes_add_up_to_the_risk_of_either():
    def difference(**labels):
        return YEARLY.qba.study("a", "status", time="t", **labels).standardize("RD", at=5).value

    either = YEARLY.assign(status=YEARLY.status > 0).qba.study("a", "status", time="t")
    both = difference(case=1, competing=2) + difference(case=2, competing=1)
    assert both == pytest.approx(either.standardize("RD", at=5).value)


def test_a_model_recovers_the_true_incidences():
    frame = people(60_000, rates=(0.1, 0.15))
    waiting = {a: frame.dose / (frame.rate * 2.0**a) for a in (0, 1)}
    dying = {a: frame.death * (1.5 ** (frame.a - a)) ** (1 / 1.2) for a in (0, 1)}
    true = [((waiting[a] <= 6) & (waiting[a] < dying[a])).mean() for a in (1, 0)]
    found = competing(frame).standardize("RD", at=6)
    assert abs(found.value - (true[0] - true[1])) < found.upper - found.value < 0.01


def test_merging_times_into_bands_changes_next_to_nothing(monkeypatch):
    frame = people(3000, rates=(0.2, 0.3)).eval("x = 3 * x + luck")
    found = []
    for entries in (1, 2**40):
        monkeypatch.setattr("pandas_qba.analysis.estimators.incidence._ENTRIES", entries * 2**14)
        table = competing(frame).standardize("RR", at=[0.2, 1, 4]).summary()
        found.append(table[["value", "lower", "upper"]].to_numpy())
    assert not np.array_equal(*found)
    assert found[0] == pytest.approx(found[1], rel=1e-3)


@pytest.mark.parametrize("covariates", [[], ["x", "c"]])
@pytest.mark.parametrize("frame", [SMALL, YEARLY], ids=["fine", "tied"])
def test_the_limits_of_an_incidence_follow_from_its_slope_in_each_weight(frame, covariates):
    frame = frame.head(70).assign(w=1.0)

    def difference(weights):
        study = competing(frame.assign(w=weights), covariates, weight="w")
        return study.standardize("RD", at=4)

    found, step = difference(1.0), 1e-5
    slopes = [(difference(1 + step * row).value - found.value) / step for row in np.eye(70)]
    assert found.upper - found.value == pytest.approx(Z * np.linalg.norm(slopes), rel=0.02)


def subdistribution_ratio(frame, groups):
    """Solve Fine and Gray's equation for the exposure alone, with no tied events."""
    t, status, a = (frame[name].to_numpy() for name in ("t", "status", "a"))

    def uncensored(person, time):
        own = groups == groups[person]
        times = t[own & (status == 0) & (t < time)]
        return np.prod([1 - 1 / (own & (t >= each)).sum() for each in times])

    events = np.flatnonzero(status == 1)
    weights = 1.0 * (t[:, None] >= t[events])
    for person in np.flatnonzero(status == 2):
        for at in np.flatnonzero(t[events] > t[person]):
            weights[person, at] = uncensored(person, t[events[at]]) / uncensored(person, t[person])

    def score(slope):
        risks = weights * np.exp(slope * a)[:, None]
        return (a[events] - a @ risks / risks.sum(axis=0)).sum()

    return np.exp(brentq(score, -3, 3))


@pytest.mark.parametrize("differs", [False, True])
def test_fine_and_grays_equation_is_solved_with_the_censoring_that_the_data_show(differs):
    frame = ended(SMALL.head(200), end=lambda f: 20 * f.luck / np.where(f.a, 1 + 3 * differs, 1))
    frame["t"] = frame[["onset", "death", "end"]].min(axis=1)
    found = competing(frame, []).fine_gray()
    assert found.value == pytest.approx(subdistribution_ratio(frame, frame.a.to_numpy() * differs))
    assert ("each level of exposure" in found.report()) == differs


@pytest.mark.parametrize("by", ["a", "x"])
def test_unequal_censoring_does_not_bias_the_subdistribution_ratio(by):
    frame, p = people(60_000), 0.4
    ratio = 2.0**frame.a * np.exp(0.8 * frame.x)
    highest = 1 - (1 - p) ** ratio
    share = (1 - (1 - np.minimum(frame.luck, highest * (1 - 1e-12))) ** (1 / ratio)) / p
    is_case = frame.luck < highest
    frame = ended(
        frame,
        onset=np.where(is_case, -4 * np.log1p(-share), np.inf),
        death=np.where(is_case, np.inf, frame.dose),
        end=-6 * np.log(frame.other_luck) * np.exp(-1.2 * frame[by]),
    )
    assert competing(frame, ["x"]).fine_gray().value == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize(
    "estimator",
    [
        lambda s: s.fine_gray(),
        lambda s: s.propensity_weights().fine_gray(),
        lambda s: s.standardize("RR", at=5),
    ],
)
def test_simulated_limits_are_near_the_robust_ones(estimator):
    estimate = estimator(competing(people(2000)))
    assert figures(estimate.simulate(600, seed=1)) == pytest.approx(figures(estimate), rel=0.04)


def test_each_draw_has_its_own_curve_of_censoring():
    def ratio(share):
        study = competing(SMALL).selection(probability=qba.By("status", {0: share, 1: 1, 2: 1}))
        return study.fine_gray()

    draws = ratio(qba.Uniform(0.4, 0.6)).simulate(5, seed=1, random_error=False).draws
    expected = [ratio(share).value for share in draws.iloc[:, 0]]
    assert list(draws.systematic) == pytest.approx(expected, rel=1e-6)


def test_subgroups_and_levels_are_as_studies_of_their_own():
    frame = people(1500).assign(level=lambda f: f.a * (1 + (f.luck < 0.5)))
    for subgroup, row in competing(frame, ["x"]).fine_gray(by="c").items():
        alone = competing(frame[frame.c == subgroup], ["x"]).fine_gray()
        assert figures(row) == pytest.approx(figures(alone))
    options = {"time": "t", "competing": 2, "reference": 0}
    table = frame.qba.study("level", "status", "x", **options).fine_gray().simulate(20, seed=1)
    for level, row in table.items():
        alone = frame.qba.study("level", "status", "x", exposed=level, **options).fine_gray()
        assert figures(row) == pytest.approx(figures(alone.simulate(20, seed=1)), rel=1e-5)


def test_equal_follow_up_gives_plain_proportions():
    frame = ended(SMALL, end=5.0)
    plain = frame.assign(y=frame.status == 1).qba.study("a", "y", ["x", "c"])
    assert figures(competing(frame).logistic()) == pytest.approx(figures(plain.logistic()))
    assert figures(competing(frame).prevalence()) == pytest.approx(figures(plain.prevalence()))
    refused(competing(SMALL).logistic, "standardize(..., at=)")


WORDS = {0: "alive", 1: "relapse", 2: "died"}


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_any_labels_will_do(dtype):
    status = SMALL.status.map(WORDS).mask((SMALL.status == 2) & (SMALL.luck < 0.3), "transplant")
    frame = SMALL.assign(status=status.astype(dtype))
    study = frame.qba.study(
        "a", "status", ["x", "c"], time="t", case="relapse", competing=["died", "transplant"]
    )

    def corrected(study):
        return study.misclassification("a", sensitivity=0.9, specificity=0.95).confounding(
            **CONFOUNDER
        )

    assert corrected(study).fine_gray().value == pytest.approx(
        corrected(competing(SMALL)).fine_gray().value
    )
    records = study.misclassified_cause(sensitivity=0.9, specificity=0.95).records()
    assert records.status.dtype == frame.status.dtype
    assert set(records.status[records.status_measured == "relapse"]) == {"relapse", "died"}
    assert set(records.status[records.status_measured == "transplant"]) == {"relapse", "transplant"}


@pytest.mark.parametrize(("labels", "censored"), [((1, 2), 0), ((1, 0), 2), ((True, False), 2)])
def test_a_correction_may_censor_where_nobody_was(labels, censored):
    frame = ended(SMALL, end=np.inf)
    frame["status"] = np.where(frame.status == 1, *labels)
    study = frame.qba.study("a", "status", time="t", case=labels[0], competing=labels[1])
    records = study.misclassification("status", sensitivity=1, false_positive_rate=0.005).records()
    assert set(records.status) == {*labels, censored}


def test_what_the_outcome_cannot_mean_is_refused():
    four = SMALL.assign(status=SMALL.status.mask(SMALL.luck < 0.05, 9))
    refused(lambda: competing(four, case=1), "0, 9", "competing=", "NaN")
    refused(lambda: SMALL.qba.study("a", "status", competing=2), "2", "'status'", "time=")
    refused(lambda: competing(SMALL, ["t"]), "time=", "covariate")
    refused(lambda: competing(SMALL, case=2), "case=", "competing=")
    refused(lambda: competing(SMALL.query("status < 2")), "competing=2", "0, 1")
    refused(lambda: competing(SMALL, totals=True), "competing=", "totals=True")
    words = SMALL.assign(status=SMALL.status.map(WORDS))
    refused(lambda: words.qba.study("a", "status", time="t", competing="died"), "case=")
    refused(lambda: SMALL.qba.study("a", "status", time="t").cox(), "competing=")
    by_status = qba.Logit(0, {"status": 1})
    refused(lambda: competing(SMALL).selection(probability=by_status).cox(), "'status'", "By")


def test_what_fine_and_grays_model_cannot_do_is_refused():
    binary = SMALL.assign(status=SMALL.status == 1).qba.study("a", "status", time="t")
    refused(binary.fine_gray, "competing=")
    late = competing(SMALL.assign(entry=SMALL.t * SMALL.luck * SMALL.c), entry="entry")
    refused(late.fine_gray, "entry=", "cox()", "standardize(at=)")
    refused(competing(SMALL).measurement_error("x", error_sd=0.2).fine_gray, "cox()")


def test_formulas_that_ignore_the_competing_events_are_refused():
    specific, subdistribution = competing(SMALL).cox(), competing(SMALL).fine_gray()
    refused(lambda: specific.as_risk_ratio(baseline_risk=0.2), "standardize('RR', at=)")
    refused(lambda: specific.evalue(rare=False), "standardize('RR', at=)")
    refused(lambda: specific.benchmarks(rare=False), "standardize('RR', at=)")
    assert subdistribution.evalue(rare=False).point < subdistribution.evalue(rare=True).point
    formula = {"hazard_ratio": 2, "rare": True, **PREVALENCES}
    refused(lambda: specific.confounding(**formula), "competing_hazard_ratio=")
    assert subdistribution.as_risk_ratio(baseline_risk=0.2).value == pytest.approx(
        (1 - 0.8**subdistribution.value) / 0.2
    )
    other = competing(people(400, seed=2)).cox()
    mixed = qba.Estimates({"one": subdistribution, "other": other})
    refused(mixed.pool, "subdistribution", "cause-specific")
    published = qba.Estimate(1.5, 1.1, 2.0, measure="HR")
    assert qba.Estimates({"ours": other, "theirs": published}).pool("common").measure == "HR"


def test_the_words_say_which_kind_of_result_it_is():
    study = competing(SMALL)
    assert "cause-specific hazard ratio" in study.cox().report()
    assert "subdistribution hazard ratio" in study.fine_gray().simulate(20, seed=1).report()
    assert "Aalen-Johansen" in competing(SMALL, []).standardize("RD", at=5).report()
    counts = pd.crosstab(SMALL.status, SMALL.a)
    assert list(study.crosstab()["observed"].loc["competing events"]) == list(counts.loc[2])


@pytest.mark.parametrize("weighted", [False, True])
def test_the_bands_of_the_plot_are_simulated_around_its_curves(weighted):
    study = competing(people(500)).confounding(**CONFOUNDER)
    study = study.propensity_weights() if weighted else study
    ax = study.plot_risk(draws=400, seed=1)
    assert "incidence" in ax.get_ylabel()
    curves = {line.get_label(): line.get_data() for line in ax.get_lines()}
    at_four, widths = [], []
    for level, band in enumerate(ax.collections):
        times, risks = curves[f"a = {level}, bias-adjusted"]
        at_four.append(risks[times <= 4][-1])
        edge = band.get_paths()[0].vertices
        lower, upper = np.sort(edge[np.isclose(edge[:, 0], 4), 1])
        assert lower < at_four[-1] < upper
        widths.append(upper - lower)
    difference = study.standardize("RD", at=4).simulate(400, seed=1)
    assert at_four[1] - at_four[0] == pytest.approx(study.standardize("RD", at=4).value)
    assert np.hypot(*widths) == pytest.approx(difference.upper - difference.lower, rel=0.15)


def test_the_legend_leaves_the_curves_their_room():
    def size(levels):
        names = "a rather long name for the level numbered " + (SMALL.person % levels).astype(str)
        study = SMALL.assign(level=names).qba.study(
            "level", "status", time="t", competing=2, reference=names[0]
        )
        ax = study.misclassified_cause(sensitivity=0.95, specificity=0.98).plot_risk()
        ax.figure.canvas.draw()
        assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
        return ax.get_window_extent().size / ax.figure.dpi

    assert (size(6) > [4.5, 3.3]).all()


def test_fine_and_gray_count_events_at_time_zero():
    from_zero = YEARLY.assign(t=YEARLY.t - 1)
    assert figures(competing(from_zero).fine_gray()) == pytest.approx(
        figures(competing(YEARLY).fine_gray())
    )
