"""One group's prevalence: against its formulas, against the truth, and near its bounds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from statsmodels.stats.proportion import proportion_confint

import pandas_qba as qba
from tests.records.sampled_people import figures, flip, treated

PEOPLE = treated()


def corrected(cases, noncases, sensitivity=0.85, specificity=0.99):
    counts = qba.from_counts(cases=cases, noncases=noncases)
    return counts.misclassification("outcome", sensitivity=sensitivity, specificity=specificity)


@given(cases=st.integers(0, 50), noncases=st.integers(1, 50), level=st.sampled_from([0.8, 0.95]))
def test_uncorrected_limits_are_wilsons(cases, noncases, level):
    for first, second in ((cases, noncases), (noncases, cases)):
        estimate = qba.from_counts(cases=first, noncases=second).prevalence(level=level)
        limits = proportion_confint(first, first + second, 1 - level, "wilson")
        assert figures(estimate) == pytest.approx([first / (first + second), *limits], abs=1e-12)


def test_a_simulation_restates_them_at_its_level():
    counts = qba.from_counts(cases=3, noncases=40)
    row = counts.prevalence().simulate(10, seed=1, level=0.8).summary().loc["observed"]
    assert row.tolist() == pytest.approx(figures(counts.prevalence(level=0.8)))


@given(cases=st.integers(200, 600), sensitivity=st.floats(0.7, 1), specificity=st.floats(0.85, 1))
def test_it_is_rogan_and_gladens(cases, sensitivity, specificity):
    expected = (cases / 1000 + specificity - 1) / (sensitivity + specificity - 1)
    study = corrected(cases, 1000 - cases, sensitivity, specificity)
    assert study.prevalence().value == pytest.approx(expected)
    assert qba.from_counts(**study.table()).prevalence().value == pytest.approx(expected)


@pytest.mark.parametrize("of", ["all", "exposed", "unexposed"])
def test_the_group_may_be_a_level_of_exposure(of):
    y = PEOPLE.y if of == "all" else PEOPLE.y[PEOPLE.x == (of == "exposed")]
    found = PEOPLE.qba.study("x", "y", "age").prevalence(of=of)
    assert figures(found) == pytest.approx(
        [y.mean(), *proportion_confint(y.sum(), len(y), method="wilson")]
    )
    assert (f"among the {of}" in repr(found)) == (of != "all")


def test_strata_that_overshoot_by_chance_do_not_raise_the_total():
    """Holding each of 40 sites at 0 would give 0.0046, and a shrunken model about the same."""
    cases = np.random.default_rng(0).binomial(100, 0.012, 40)
    study = corrected(cases, 100 - cases)
    assert study.prevalence().value == pytest.approx((cases.mean() / 100 - 0.01) / 0.84)


@pytest.mark.parametrize("positive", [0.01, 0.013])
def test_nor_do_they_where_each_person_needs_a_probability(positive):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"y": 1.0 * (np.arange(4000) < 4000 * positive - 0.5), "x": rng.integers(2, size=4000)}
    )
    frame["site"] = pd.Categorical(rng.integers(20, size=4000))
    expected, errors = (positive - 0.009) / 0.841, {"sensitivity": 0.85, "specificity": 0.991}
    study = frame.qba.study(None, "y", "site").misclassification("y", **errors)
    records = study.records()
    assert np.average(records.y, weights=records.qba_weight) == pytest.approx(expected)
    assert study.table(by=[])["cases"].item() == pytest.approx(4000 * expected)
    plain, imputed = (study.prevalence().simulate(300, seed=1, impute=i) for i in (False, True))
    assert imputed.value == pytest.approx(plain.value, abs=3e-4)
    one_lost = pd.concat([frame, frame.head(1).assign(y=np.nan)]).qba.study(None, "y", "site")
    filled = one_lost.misclassification("y", **errors).loss_to_follow_up(risk_ratio=1).prevalence()
    assert filled.value == pytest.approx(expected, rel=0.01)
    assert filled.simulate(300, seed=1).value == pytest.approx(plain.value, abs=5e-4)


def test_nor_do_levels_of_an_exposure_raise_that_of_everyone():
    positives = np.array([3, 9, 4, 10, 6, 7, 2, 8, 5, 9])
    counts = np.column_stack([positives, 190 - positives, np.full(10, 10)])
    frame = pd.DataFrame({"x": np.arange(30) // 3, "y": [1, 0, None] * 10, "n": counts.ravel()})
    study = frame.qba.study("x", "y", count="n", exposed=1, reference=0)
    study = study.misclassification("y", sensitivity=0.8, specificity=0.97)
    found = study.loss_to_follow_up(risk_ratio=1).prevalence()
    assert found.value == pytest.approx((63 / 1900 - 0.03) / 0.77, rel=0.01)


@pytest.mark.parametrize("later", ["loss", "selection"])
def test_the_total_that_is_kept_is_the_one_after_loss_or_selection(later):
    """Five sites overshoot by chance. The sixth, which has the cases, is mostly unseen."""
    positives, seen = np.array([34, 36, 35, 40, 33, 16]), np.array([750] * 5 + [125])
    counts = np.column_stack([positives, seen - positives, 800 - seen])
    frame = pd.DataFrame({"site": list("aaabbbcccdddeeefff"), "y": [1, 0, None] * 6})
    frame = frame.assign(n=counts.ravel())
    expected = np.mean((positives / seen - 0.05) / 0.75)
    errors = {"sensitivity": 0.8, "specificity": 0.95}
    if later == "loss":
        study = frame.qba.study(None, "y", "site", count="n").misclassification("y", **errors)
        study = study.loss_to_follow_up(risk_ratio=1, method="strata")
    else:
        study = frame.dropna().qba.study(None, "y", "site", count="n")
        sampled = qba.By("site", dict(zip("abcdef", seen / 800, strict=True)))
        study = study.misclassification("y", **errors).selection(probability=sampled)
    assert study.prevalence().value == pytest.approx(expected)
    records = study.records()
    assert np.average(records.y, weights=records.qba_weight) == pytest.approx(expected)
    imputed = study.prevalence().simulate(1000, seed=1, impute=True)
    assert imputed.value == pytest.approx(expected, rel=0.1)


def test_test_error_selection_and_loss_are_undone_together():
    rng, size = np.random.default_rng(1), 400_000
    age = rng.normal(size=size).round(1)
    true, old = rng.binomial(1, expit(-2.5 + age)), 1 * (age > 0)
    chances = {(0, 0): 0.2, (0, 1): 0.3, (1, 0): 0.4, (1, 1): 0.8}
    came = rng.random(size) < np.array([[0.2, 0.3], [0.4, 0.8]])[old, true]
    y = flip(rng, true, np.where(old, 0.9, 0.7), 0.98).astype(float)
    y[rng.random(size) < expit(age - 1.5)] = np.nan
    study = pd.DataFrame({"age": age, "old": old, "y": y})[came].qba.study(None, "y", "age")
    estimate = (
        study.loss_to_follow_up(odds_ratio=1)
        .misclassification("y", sensitivity=qba.By("old", {1: 0.9, 0: 0.7}), specificity=0.98)
        .selection(probability=qba.By(["old", "y"], chances))
        .prevalence()
    )
    assert estimate.value == pytest.approx(true.mean(), rel=0.02)
    assert estimate.observed.value > 1.4 * true.mean()


def test_draws_that_overshoot_stay_at_zero():
    estimate = corrected(15, 985, specificity=qba.Uniform(0.975, 1)).prevalence
    with pytest.warns(qba.QBAWarning, match="held at 0"):
        result = corrected(8, 992).prevalence()
    assert result.value == 0
    result = estimate().simulate(4000, seed=1)
    draws = result.draws
    expected = np.maximum((draws.specificity - 0.985) / (draws.specificity - 0.15), 0)
    assert draws.systematic.to_numpy() == pytest.approx(expected.to_numpy())
    assert (result.discarded, result.lower) == (0, 0)
    assert f"In {(draws.total == 0).mean():.1%} of the draws" in result.report()


def test_draws_that_overshoot_stay_at_one():
    result = corrected(88, 12, qba.Uniform(0.8, 1)).prevalence().simulate(500, seed=1)
    assert (result.discarded, result.upper) == (0, 1)
    by_ppv = qba.from_counts(cases=88, noncases=12).misclassification(
        "outcome", ppv=1, sensitivity=qba.Uniform(0.8, 1)
    )
    result = by_ppv.prevalence().simulate(500, seed=1)
    expected = np.minimum(0.88 / result.draws.sensitivity, 1)
    assert result.draws.systematic.to_numpy() == pytest.approx(expected.to_numpy())


def test_an_interval_without_width_is_warned_of():
    with pytest.warns(qba.QBAWarning, match="no width"):
        corrected(0, 300).prevalence().simulate(seed=1)
    assert (
        corrected(0, 300, specificity=qba.Uniform(0.99, 1)).prevalence().simulate(seed=1).upper > 0
    )


def test_error_rates_that_overshoot_beyond_chance_are_refused():
    with pytest.raises(qba.ImpossibleCorrectionError, match=r"at least 0\.99"):
        corrected(10, 990, specificity=0.9).prevalence()
    with pytest.raises(qba.ImpossibleCorrectionError, match="Change that parameter's distribution"):
        corrected(10, 990, qba.Beta(80, 20), 0.9).prevalence().simulate(seed=1)
    with pytest.warns(qba.QBAWarning, match="rule out many of these draws"):
        result = corrected(10, 990, 0.8, qba.Uniform(0.9, 1)).prevalence().simulate(seed=1)
    assert result.upper > result.value == 0


@pytest.mark.filterwarnings("ignore:The prevalence is held")
@pytest.mark.parametrize("low", [0.9, 0.97, 0.984])
def test_the_tipping_point_of_zero_is_where_the_prevalence_gets_there(low):
    found = qba.tipping_point(
        lambda sp: corrected(50, 3280, 0.85, sp).prevalence(), low, 1, target=0
    )
    assert found == pytest.approx(3280 / 3330)


@pytest.mark.parametrize("impute", [False, True])
@pytest.mark.parametrize("cases", [0, 3, 20])
def test_few_cases_or_none_get_about_jeffreyss_upper_limit(cases, impute):
    study = qba.from_counts(cases=cases, noncases=500 - cases)
    estimate = study.misclassification("outcome", sensitivity=1, specificity=1).prevalence()
    upper = estimate.simulate(20_000, seed=1, impute=impute).upper
    assert upper == pytest.approx(stats.beta.ppf(0.975, cases + 0.5, 500.5 - cases), rel=0.08)


@pytest.mark.parametrize("options", [{}, {"cluster": "home"}, {"sampling_strata": "site"}])
def test_a_group_without_cases_has_an_upper_limit_in_any_design(options):
    frame = PEOPLE.assign(y=PEOPLE.y * (1 - PEOPLE.x), home=PEOPLE.index // 3)
    estimate = frame.qba.study("x", "y", "age", **options).prevalence(of="exposed")
    assert (estimate.value, estimate.lower) == (0, 0)
    assert estimate.upper == pytest.approx(3.84 / (frame.x.sum() + 3.84), rel=0.01)
    result = estimate.simulate(4000, seed=1)
    assert (result.lower, result.upper) == (0, pytest.approx(2.5 / frame.x.sum(), rel=0.15))


def without_heavy_cases():
    """900 people of weight 1, four of them cases, and 100 who each stand for 20."""
    row = np.arange(1000)
    return pd.DataFrame({"y": 1.0 * (row < 4), "heavy": 1 * (row >= 900)}).eval(
        "w = 1 + 19 * heavy"
    )


UNSEEN = (900 + 100 * 20**2) / 2900


def test_wilsons_upper_limit_allows_for_heavy_cases_that_the_sample_lacks():
    found = without_heavy_cases().qba.study(None, "y", weight="w").prevalence()
    value, upper = 4 / 2900, found.upper
    variance = (4 * (1 - value) ** 2 + (896 + 100 * 20**2) * value**2) / 2900**2
    at_upper = variance / (1 - value) + (upper - value) * UNSEEN / 2900
    assert (upper - value) / np.sqrt(at_upper * (1 - upper)) == pytest.approx(1.959964)
    mirrored = without_heavy_cases().eval("y = 1 - y").qba.study(None, "y", weight="w").prevalence()
    assert [1 - mirrored.upper, 1 - mirrored.lower] == pytest.approx([found.lower, upper])


@pytest.mark.parametrize("source", ["sampling", "selection", "loss", "propensity"])
def test_so_does_a_simulation_whatever_makes_them_heavy(source):
    frame = without_heavy_cases()
    others = pd.concat([frame.tail(100)] * 19)
    if source == "sampling":
        estimate = frame.qba.study(None, "y", weight="w").prevalence()
    elif source == "selection":
        sampled = qba.By("heavy", {0: 1, 1: 0.05})
        estimate = frame.qba.study(None, "y").selection(probability=sampled).prevalence()
    elif source == "loss":
        study = pd.concat([frame, others.assign(y=np.nan)]).qba.study(None, "y", "heavy")
        estimate = study.loss_to_follow_up(risk_ratio=1, method="strata").prevalence()
    else:
        both = pd.concat([frame.assign(x=1), others.assign(x=0), frame[4:24].assign(x=0)])
        estimate = both.qba.study("x", "y", "heavy").propensity_weights().prevalence(of="exposed")
    rng = np.random.default_rng(0)
    cases = rng.poisson(4, 100_000) + UNSEEN * rng.gamma(0.5, size=100_000)
    expected = np.quantile(cases / (2900 + cases), 0.975)
    result = estimate.simulate(10_000, seed=1)
    assert result.upper == pytest.approx(expected, rel=0.08)
    assert "weighted like those unseen" in result.report() or source == "loss"


@pytest.mark.parametrize("census", [0, 1, 20])
@pytest.mark.parametrize("source", ["weight", "By", "column"])
def test_but_an_unseen_case_is_light_where_the_outcome_sets_the_weights(source, census):
    """Twenty cases, and one in 50 non-cases, but for a stratum in which all were taken."""
    row = np.arange(540)
    frame = pd.DataFrame({"y": 1 * (row < 20), "census": 1 * (row >= 540 - census)})
    frame["chance"] = np.where(frame.y | frame.census, 1, 0.02)
    if source == "weight":
        study = frame.eval("w = 1 / chance").qba.study(None, "y", weight="w")
    else:
        by = qba.By(["census", "y"], {(0, 0): 0.02, (0, 1): 1, (1, 0): 1, (1, 1): 1})
        by = by if census else qba.By("y", {1: 1, 0: 0.02})
        study = frame.qba.study(None, "y").selection(probability=by if source == "By" else "chance")
    estimate = study.prevalence()
    result = estimate.simulate(10_000, seed=1)
    assert result.value == pytest.approx(estimate.value, rel=0.03)
    assert result.upper / estimate.value == pytest.approx(
        stats.gamma.ppf(0.975, 20.5) / 20, rel=0.04
    )


@given(unit=st.floats(1e-3, 1e4))
def test_the_unit_of_the_weights_changes_no_limit(unit):
    plain, scaled = (
        without_heavy_cases().eval(f"w = w * {each}").qba.study(None, "y", weight="w").prevalence()
        for each in (1, unit)
    )
    assert figures(scaled) == pytest.approx(figures(plain))
    assert figures(scaled.simulate(50, seed=1)) == pytest.approx(
        figures(plain.simulate(50, seed=1))
    )


def test_records_and_functions_need_no_exposure():
    study = PEOPLE.qba.study(None, "y", "site").misclassification(
        "y", sensitivity=0.9, specificity=0.95
    )
    records = study.records()
    assert np.average(records.y, weights=records.qba_weight) == pytest.approx(
        study.prevalence().value
    )
    own = study.fit(lambda rows, weights: np.average(rows.y, weights=weights), measure="prevalence")
    assert own.value == pytest.approx(study.prevalence().value)
    assert study.table().columns.tolist() == ["cases", "noncases"]
    assert len(study.impute(seed=1)) == len(PEOPLE)


def test_nothing_shown_speaks_of_an_exposure_or_a_null():
    study = corrected(50, 950, qba.Beta(80, 20))
    result = study.prevalence().simulate(200, seed=1)
    for text in (repr(study), repr(study.prevalence()), repr(result), result.report()):
        assert not [word for word in ("expos", "None", "effect", "cohort") if word in text]
    table = qba.sweep(lambda se: corrected(50, 950, se).prevalence(), se=[0.7, 0.8, 0.9])
    plots = [result.plot(), result.plot("tornado"), study.prevalence().plot()]
    for ax in [*plots, qba.plot.forest({"one": result}), qba.plot.sweep(table)]:
        assert "Prevalence" in (ax.get_xlabel(), ax.get_ylabel())
        assert not [line for line in ax.get_lines() if line.get_linestyle() == "--"]
    found = qba.tipping_point(lambda se: corrected(50, 950, se).prevalence(), 0.5, 1, target=0.05)
    assert found == pytest.approx(0.81)


ONE = qba.from_counts(cases=30, noncases=70)
CELLS = ["exposed_cases", "unexposed_cases", "exposed_noncases", "unexposed_noncases"]


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        *(
            (getattr(ONE, name), "Use prevalence")
            for name in (
                "logistic",
                "poisson",
                "linear",
                "cox",
                "mantel_haenszel",
                "plot_risk",
                "propensity_weights",
            )
        ),
        (lambda: ONE.standardize("RR"), "Use prevalence"),
        (lambda: ONE.prevalence(of="exposed"), "Leave out of="),
        (lambda: ONE.confounding(probability=0.5), "Leave this step out"),
        (lambda: ONE.selection(**dict.fromkeys(CELLS, 0.5)), r"probability=By\('outcome'"),
        (lambda: ONE.prevalence().bias_factor(2), "before prevalence"),
        (lambda: ONE.prevalence().negative_control(0.1), "before prevalence"),
        (lambda: ONE.prevalence().attenuation(0.5), "before prevalence"),
        (lambda: ONE.prevalence().evalue(), "tipping_point"),
        (lambda: qba.tipping_point(lambda _: ONE.prevalence(), 0, 1), "give target="),
        (lambda: ONE.fit(lambda rows, weights: 30.5, measure="prevalence"), "not a percentage"),
        (lambda: qba.from_counts(cases=3), "cases, noncases"),
        (lambda: qba.from_counts(cases=[3, 4], noncases=5), "two sequences"),
        (
            lambda: qba.from_counts(cases=3, noncases=5, design="case-control").prevalence(),
            "sampling_fractions",
        ),
        (lambda: PEOPLE.qba.study(None, "y", time="t"), "Leave out time="),
        (lambda: PEOPLE.qba.study(None, "y", exposed=1), "Leave out exposed="),
        (lambda: PEOPLE.qba.study(None, "score").prevalence(), "binary outcome"),
    ],
)
def test_what_needs_an_exposure_or_an_effect_is_refused(mistake, cure):
    with pytest.raises(qba.QBAError, match=cure):
        mistake()
