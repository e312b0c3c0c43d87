"""Long frames of imputed data sets: against mice, against Rubin's rules by hand, and as saved."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pandas_qba as qba
from tests.errors.advice import refused, warned
from tests.records.sampled_people import figures, treated

ERRORS = {"sensitivity": 0.85, "specificity": 0.97}
PEOPLE = treated(900).assign(dose=lambda f: np.arange(len(f)) % 3, clinic=lambda f: f.index // 15)
GAPS = np.arange(len(PEOPLE)) % 4 == 0


def completed(number):
    """Fill a quarter of several columns with other people's values."""
    rng, frame = np.random.default_rng(number), PEOPLE.copy()
    for column in ("age", "x", "site", "dose", "y", "t"):
        frame.loc[GAPS, column] = rng.choice(frame[column], GAPS.sum())
    return frame.assign(m=number)


PARTS = [completed(number) for number in range(1, 5)]
LONG = pd.concat(PARTS, ignore_index=True)
ORIGINAL = PEOPLE.assign(m=0, age=PEOPLE.age.mask(GAPS))


def study(frame=LONG, exposure="x", outcome="y", **options):
    imputation = {"imputation": "m"} if frame["m"].nunique() > 1 else {}
    return frame.qba.study(exposure, outcome, ["age", "site"], **imputation, **options)


def by_hand(results, freedom=np.inf):
    """Return Rubin's mean, standard error and degrees of freedom, from normal limits."""
    values = np.array([figures(each) for each in results])
    values = np.log(values) if results[0].measure in ("OR", "RR", "HR", "IRR") else values
    within = np.mean(((values[:, 2] - values[:, 1]) / (2 * stats.norm.ppf(0.975))) ** 2)
    between = (1 + 1 / len(values)) * values[:, 0].var(ddof=1)
    share = between / (within + between)
    of_observed = (freedom + 3) / ((freedom + 1) * freedom * (1 - share)) if freedom < np.inf else 0
    return values[:, 0].mean(), np.sqrt(within + between), 1 / (share**2 / 3 + of_observed)


def test_it_agrees_with_mice(shared):
    pima = pd.read_csv(shared / "data" / "pima_imputed.csv")
    found = pima.qba.study("high_glucose", "diabetes", ["age", "skin"], imputation=".imp")
    # pool() of mice 3.15.0.
    assert figures(found.logistic()) == pytest.approx([5.8266025, 3.2541100, 10.432744], rel=1e-6)


@pytest.mark.parametrize(
    "analysis",
    [
        lambda f: study(f).logistic(),
        lambda f: study(f).poisson(),
        lambda f: study(f, outcome="event", time="t").cox(),
        lambda f: study(f).propensity_weights().poisson(),
        lambda f: study(f).standardize("RR"),
        lambda f: study(f).logistic(by="site")["b"],
        lambda f: study(f).logistic(by="site").contrast("a", "b"),
        lambda f: study(f, "dose", reference=0).logistic()[2],
        lambda f: study(f, "dose", reference=0).logistic().contrast(2, 1),
    ],
)
def test_limits_follow_rubins_rules(analysis):
    mean, error, freedom = by_hand([analysis(part) for part in PARTS])
    value, lower, upper = np.log(figures(analysis(LONG)))
    assert value == pytest.approx(mean)
    # The people of the complete data widen that a little.
    assert 1 < (upper - lower) / (2 * error * stats.t.ppf(0.975, freedom)) < 1.01


@pytest.mark.parametrize(
    "analysis",
    [
        lambda s: s.misclassification("x", **ERRORS).logistic(),
        lambda s: s.misclassification("y", **ERRORS).propensity_weights(strata=10).poisson(),
        lambda s: s.selection(probability=qba.By("y", {1: 0.9, 0: 0.5})).standardize("RR"),
        lambda s: s.measurement_error("age", reliability=0.8).logistic(),
        lambda s: s.confounding(odds_ratio=2, confounder_difference=0.4).logistic(),
        lambda s: s.propensity_weights().poisson().propensity_bounds(odds_ratio=1.2)["lowest"],
        lambda s: s.fit(lambda r, w: np.average(r.age**2, weights=w * r.x), measure="RR"),
    ],
)
def test_every_row_of_a_summary_is_the_mean_of_the_data_sets(analysis):
    each = [analysis(study(part)).summary()["value"] for part in PARTS]
    found = analysis(study()).summary()["value"]
    assert found.to_numpy() == pytest.approx(np.exp(np.log(each).mean(axis=0)))


def test_each_bias_and_benchmarks_use_every_data_set():
    def estimate(frame):
        corrected = study(frame).misclassification("x", **ERRORS)
        return corrected.selection(probability=qba.By("y", {1: 0.9, 0: 0.5})).poisson()

    for table in (lambda e: e.each_bias().summary(), lambda e: e.benchmarks()):
        each = np.log([table(estimate(part))["value"] for part in PARTS])
        assert table(estimate(LONG))["value"].to_numpy() == pytest.approx(np.exp(each.mean(axis=0)))


def test_a_simulation_has_the_variance_within_and_between():
    def ratios(frame):
        return study(frame).logistic(by="site")

    table, simulated = ratios(LONG), ratios(LONG).simulate(6000, seed=1)
    for wald, drawn in [
        (table["a"], simulated["a"]),
        [t.contrast("a", "b") for t in (table, simulated)],
    ]:
        assert np.log(drawn.value / wald.value) == pytest.approx(0, abs=0.03)
        widths = [np.log(each.upper / each.lower) for each in (drawn, wald)]
        assert 1 < widths[0] / widths[1] < 1.2
    assert simulated["a"].draws["systematic"].to_numpy() == pytest.approx(table["a"].value)


def test_rows_share_the_error_between_data_sets():
    estimate = study().logistic()
    table = qba.Estimates({"once": estimate, "again": estimate.bias_factor(2)})
    assert figures(table.simulate(200, seed=1).contrast("once", "again")) == pytest.approx([2] * 3)


@given(st.integers(2, 5), st.sampled_from(["logistic", "poisson", "prevalence"]))
def test_copies_of_one_data_set_change_nothing(copies, estimator):
    long = pd.concat(PARTS[0].assign(m=number) for number in range(copies))
    once, again = (getattr(study(frame), estimator)() for frame in (PARTS[0], long))
    assert figures(again) == pytest.approx(figures(once))


def test_the_order_of_rows_and_the_workers_do_not_matter():
    def draws(frame, n_jobs):
        corrected = study(frame).misclassification("x", sensitivity=qba.Beta(85, 15), specificity=1)
        estimate = pickle.loads(pickle.dumps(corrected.logistic()))
        return estimate.simulate(30, seed=1, n_jobs=n_jobs).draws

    pd.testing.assert_frame_equal(draws(LONG, 1), draws(LONG.sample(frac=1, random_state=0), 2))


def test_a_prevalence_has_wider_limits_than_any_data_set():
    pooled, each = study().prevalence(), [study(part).prevalence() for part in PARTS]
    assert pooled.value == pytest.approx(np.mean([one.value for one in each]))
    assert pooled.upper - pooled.lower > max(one.upper - one.lower for one in each)


def test_tables_and_curves_are_averaged_and_records_stacked():
    def corrected(frame, **options):
        return study(frame, **options).misclassification("x", **ERRORS)

    for table in (lambda s: s.table(by="site"), lambda s: s.crosstab("site"), qba.Study.balance):
        mean = sum(table(corrected(part)) for part in PARTS) / len(PARTS)
        pd.testing.assert_frame_equal(table(corrected(LONG)), mean)
    records = corrected(LONG).records()
    assert records.groupby("m")["qba_weight"].sum().to_numpy() == pytest.approx(len(PEOPLE))
    assert corrected(LONG).impute(seed=1)["m"].tolist() == LONG["m"].tolist()

    def risks_by_3(frame):
        lines = corrected(frame, outcome="event", time="t").plot_risk().get_lines()
        return [line.get_ydata()[line.get_xdata() <= 3][-1] for line in lines]

    assert risks_by_3(LONG) == pytest.approx(np.mean([risks_by_3(p) for p in PARTS], axis=0))


def test_reports_count_each_person_once():
    estimate = study().misclassification("x", **ERRORS).propensity_weights().standardize("RD")
    report = estimate.simulate(50, seed=1).report()
    for words in ("900 people", "4 imputed data sets", "Rubin 1987", "3 degrees of freedom"):
        assert words in report
    assert "4 data sets" in repr(study())
    assert estimate.evalue().point > 1
    assert len(study().logistic().model) == len(PARTS)


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_"])
def test_a_column_of_imputations_must_be_named(name):
    saved = pd.concat([ORIGINAL, LONG]).rename(columns={"m": name}).to_csv(index=False)
    frame = pd.read_csv(io.StringIO(saved))
    refused(lambda: frame.qba.study("x", "y"), f"imputation={name!r}")
    refused(lambda: frame.set_index(name).qba.study("x", "y"), f"imputation={name!r}")
    found = frame.qba.study("x", "y", ["age", "site"], imputation=name).logistic()
    assert figures(found) == pytest.approx(figures(study().logistic()))
    refused(lambda: frame.qba.accuracy("x", "y"), name, "one data set")
    frame[frame[name] == 2].qba.study("x", "y")


def test_a_complete_data_set_numbered_0_counts():
    from_zero = study(LONG.assign(m=LONG.m - 1)).logistic()
    assert figures(from_zero) == pytest.approx(figures(study().logistic()))


def test_data_sets_that_are_not_whole_are_refused():
    refused(lambda: study(LONG[LONG.age > 0]), "same people", "by=")
    only_the_imputed = pd.concat([ORIGINAL, *(part[GAPS] for part in PARTS)])
    refused(lambda: study(only_the_imputed), "flong")
    refused(lambda: study(pd.concat([ORIGINAL, PARTS[0]])), "two or more")
    refused(lambda: study(LONG.assign(m=LONG.m.mask(LONG.index == 3))), "'m'", "missing")
    refused(lambda: study(cluster="m"), "another role")


def test_gaps_are_refused_unless_a_step_fills_them():
    in_third = (LONG.m == 3) & (LONG.index % 50 == 0)
    refused(lambda: study(LONG.assign(age=LONG.age.mask(in_third))), "data set 3", "'age'")
    lost = study(LONG.assign(y=LONG.y.mask(LONG.index % 10 == 0)))
    refused(lost.logistic, "loss_to_follow_up")
    assert lost.loss_to_follow_up(odds_ratio=1.5).logistic().value > 1


def test_levels_must_be_the_same_in_every_data_set():
    stray = LONG.assign(dose=LONG.dose.mask(LONG.index == len(LONG) - 1, 3))
    refused(lambda: study(stray, "dose", reference=0), "'dose'", "4")
    refused(lambda: study(stray).logistic(by="dose"), "'dose'", "4")


def test_a_warning_comes_once_and_an_error_names_its_data_set():
    assert warned(study().table, "age").count("sums over") == 1
    no_cases = LONG.assign(y=LONG.y.mask((LONG.m == 2) & (LONG.x == 1), 0))
    refused(study(no_cases).logistic, "data set 2", "exposed cases")


def test_what_needs_one_fit_or_separate_studies_is_refused():
    refused(study(outcome="score").linear().robustness, "imputed")
    refused(study().logistic(by="site").pool, "same people")


@pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
def test_the_complete_records_are_of_the_same_people():
    long = pd.concat([ORIGINAL, LONG], ignore_index=True).sample(frac=1, random_state=0)
    imputed = study(long).logistic()
    for frame in (ORIGINAL, ORIGINAL.dropna()):
        refused(qba.Estimates({1: imputed, 2: study(frame).logistic()}).pool, "same people")
    other = study(treated(300, seed=1).assign(m=0)).logistic()
    assert qba.Estimates({1: imputed, 2: other}).pool().value > 1


def test_an_original_is_never_taken_for_an_imputation():
    blanks = PEOPLE.assign(m=0, site=PEOPLE.site.mask(GAPS, ""))
    assert study(pd.concat([blanks, LONG])).logistic().value == pytest.approx(
        study().logistic().value
    )
    labelled = pd.concat([ORIGINAL.assign(m="Original data"), LONG.astype({"m": str})])
    refused(lambda: study(labelled, missing="drop"), "Original data", "number 0")


def test_totals_may_lack_a_row_in_some_data_sets():
    totals = LONG.assign(years=1.0).groupby(["m", "x", "age"], as_index=False)[["y", "years"]].sum()
    assert totals.groupby("m").size().nunique() > 1
    found = totals.qba.study("x", "y", "age", time="years", totals=True, imputation="m").poisson()
    assert found.value == pytest.approx(
        LONG.qba.study("x", "y", "age", imputation="m").poisson().value
    )
