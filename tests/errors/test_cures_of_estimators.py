"""Following the advice of the estimators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.stats.contingency_tables import StratifiedTable

import pandas_qba as qba
from pandas_qba.columns.value_labels import AS_CATEGORIES
from tests.corrections.known_truth import (
    flip,
    grid,
    lose,
    mismeasure,
    population,
    study_of,
    table,
    toss,
)
from tests.errors.advice import refused
from tests.errors.known_cohorts import (
    ERRORS,
    ages,
    doses,
    exactly,
    fitted,
    scores,
    small_sets,
    standardized,
)

TRUTH = population()


@pytest.mark.parametrize(
    "estimator",
    [
        qba.Study.logistic,
        qba.Study.poisson,
        qba.Study.mantel_haenszel,
        lambda s: s.standardize("RR"),
    ],
)
def test_a_continuous_outcome_is_recoded_or_takes_linear(estimator):
    study = study_of(scores(), "c")
    refused(lambda: estimator(study), "Recode it to two", "use linear()")
    assert study.linear().value == exactly(2)
    binary = scores().eval("y = 1 * (y > 3)")
    assert study_of(binary, "c").logistic().value == exactly(fitted(binary, "y ~ a + c"))


def test_a_continuous_exposure_takes_a_regression():
    study = study_of(doses(30), per=1)
    refused(study.mantel_haenszel, "Use logistic() or poisson()")
    refused(lambda: study.standardize("RR"), "Use a regression")
    assert study.logistic().value == exactly(2)
    assert study.poisson().value == exactly(fitted(doses(30), family="Poisson"))


def test_a_continuous_covariate_is_grouped_or_takes_a_regression():
    study = study_of(ages(), "x")
    refused(study.mantel_haenszel, "pd.cut", AS_CATEGORIES, "use logistic()")
    assert study.logistic().value == exactly(2)
    assert study_of(
        ages().astype({"x": "string"}).astype({"x": "category"}), "x"
    ).mantel_haenszel().value == exactly(2)
    cut = ages().assign(x=lambda f: pd.cut(f.x, 4))
    tables = cut.groupby(["a", "y", "x"], observed=True).n.sum().to_numpy().reshape(2, 2, -1)
    wanted = StratifiedTable(tables).oddsratio_pooled
    assert study_of(cut, "x").mantel_haenszel().value == exactly(wanted)


@pytest.mark.parametrize(
    ("estimator", "words", "wanted"),
    [
        (qba.Study.poisson, "Estimate an odds ratio", fitted(TRUTH, "y ~ a + c", "Poisson")),
        (qba.Study.linear, "Estimate an odds ratio", fitted(TRUTH, "y ~ a + c", "Gaussian")),
        (lambda s: s.standardize("RR"), "Use logistic()", np.divide(*standardized(TRUTH))),
    ],
)
def test_a_case_control_study_gives_an_odds_ratio_or_takes_its_fractions(estimator, words, wanted):
    sample = TRUTH.assign(n=TRUTH.n * np.where(TRUTH.y, 1, 0.1))
    study = study_of(sample, "c", design="case-control")
    refused(lambda: estimator(study), words, "sampling_fractions(cases=, controls=)")
    assert study.logistic().value == exactly(2)
    assert estimator(study.sampling_fractions(cases=1, controls=0.1)).value == exactly(wanted)


def test_a_risk_difference_with_a_continuous_covariate_is_standardized():
    study = study_of(ages(), "x")
    refused(lambda: study.mantel_haenszel("RD"), "use standardize('RD')")
    wanted = np.subtract(*standardized(ages().rename(columns={"x": "c"})))
    assert study.standardize("RD").value == exactly(wanted)


def test_a_case_control_study_is_not_offered_a_risk_difference():
    study = table(5, 0, 10, 10, design="case-control")
    assert "risk difference" not in refused(study.logistic, "Use more data")
    assert table(10, 1, 20, 20, design="case-control").logistic().value == exactly(10)


def test_an_empty_cell_leaves_a_risk_difference_or_milder_parameters():
    def corrected(specificity):
        study = table(300, 100, 700, 900)
        return study.misclassification("outcome", sensitivity=1, specificity=specificity)

    refused(corrected(0.9).poisson, "Estimate a risk difference", "milder bias parameters")
    assert corrected(0.9).mantel_haenszel("RD").value == exactly(0.2 / 0.9)
    assert corrected(0.95).poisson().value == exactly(0.25 / 0.05)


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        ("logistic", "Drop the covariate that repeats it"),
        ("mantel_haenszel", "Merge or drop covariates"),
    ],
)
def test_a_covariate_that_repeats_the_exposure_is_dropped(estimator, words):
    frame = TRUTH.assign(again=1 - TRUTH.a)
    refused(getattr(study_of(frame, ["c", "again"]), estimator), words)
    assert getattr(study_of(frame, "c"), estimator)().value == exactly(2)


def test_a_level_without_outcomes_gives_way_to_another():
    truth = doses().astype({"a": int})
    frame = lose(truth, 1.0 * (truth.a == 2)).query("n > 0")

    def estimate(exposed):
        return study_of(frame, exposed=exposed, reference=0, missing="drop").logistic()

    refused(lambda: estimate(2), "Compare other levels")
    assert estimate(1).value == exactly(2)


def test_an_exposure_that_terms_cannot_name_is_renamed():
    def estimate(name):
        study = TRUTH.rename(columns={"a": name}).qba.study(name, "y", "c", count="n")
        return study.standardize("RR", terms="c")

    refused(lambda: estimate(0.5), "Rename it with text")
    assert estimate("half a dose").value == exactly(np.divide(*standardized(TRUTH)))


def test_a_stratum_without_exposed_people_is_merged_or_modelled():
    frame = pd.concat([TRUTH, TRUTH.query("c == 1 and a == 0").assign(c=2)])
    merged = frame.assign(c=frame.c.clip(0, 1))
    study, wanted = study_of(frame.astype({"c": str}), "c"), np.divide(*standardized(merged))
    refused(lambda: study.standardize("RR", method="strata"), "Merge strata", "method='model'")
    assert study_of(merged, "c").standardize("RR", method="strata").value == exactly(wanted)
    assert study.standardize("RR", method="model", terms="a + c").value == exactly(wanted)


def test_a_covariate_that_leaves_nobody_comparable_is_merged_or_dropped():
    frame = TRUTH.assign(ward=(2 * TRUTH.c + TRUTH.a).astype(str))
    wanted = exactly(np.divide(*standardized(TRUTH)))
    study = study_of(frame, ["c", "ward"])
    refused(lambda: study.standardize("RR"), "Merge levels or drop a covariate")
    assert study_of(frame, "c").standardize("RR").value == wanted
    merged = frame.replace({"ward": {"1": "0", "3": "2"}})
    assert study_of(merged, ["c", "ward"]).standardize("RR").value == wanted


# Matched sets


def matched(size, sets):
    """Sets with one case that share the factor c, under an odds ratio of 3."""
    rng = np.random.default_rng(0)
    number = np.arange(sets * size) // size
    c, y = number % 2, 1 * (np.arange(sets * size) % size == 0)
    a = toss(rng, expit(-1 + c + np.log(3) * y))
    return pd.DataFrame({"set": pd.Categorical(number), "c": c, "a": a, "y": y, "n": 1.0})


def summary(frame, measure):
    tables = pd.crosstab([1 - frame.a, 1 - frame.y], frame["set"]).to_numpy().reshape(2, 2, -1)
    return getattr(StratifiedTable(tables), f"{measure}_pooled")


@pytest.mark.parametrize("size", [2, 11])
def test_logistic_regression_of_sets_takes_their_factors_or_mantel_haenszel(size):
    frame = matched(size, 150)
    refused(study_of(frame, "set").logistic, "Name the matching factors", "mantel_haenszel('OR')")
    assert study_of(frame, "c").logistic().value == exactly(fitted(frame, "y ~ a + c"))
    assert study_of(frame, "set").mantel_haenszel().value == exactly(summary(frame, "oddsratio"))


def test_mantel_haenszel_is_not_offered_with_a_continuous_covariate():
    frame = matched(4, 150).assign(x=np.random.default_rng(1).normal(size=600))
    study = study_of(frame, ["set", "x"])
    refused(study.mantel_haenszel, "is continuous")
    for each in (study, study.misclassification("a", **ERRORS)):
        assert "mantel_haenszel" not in refused(each.logistic, "Name the matching factors")
    assert study_of(frame, ["c", "x"]).logistic().value == exactly(fitted(frame, "y ~ a + c + x"))


def selected_sets():
    """Half of the exposed non-cases are left out."""
    rng = np.random.default_rng(1)
    frame = small_sets(6000)
    kept = np.where((frame.a == 1) & (frame.y == 0), 0.5, 1)
    return frame.assign(w=1 / kept)[rng.random(len(frame)) < kept]


@pytest.mark.parametrize("weighted", [False, True])
def test_weighted_sets_take_their_factors_or_mantel_haenszel(weighted):
    def study(frame, covariates):
        if weighted:
            return study_of(frame, covariates, weight="w")
        return study_of(frame, covariates).selection(
            exposed_cases=1, unexposed_cases=1, exposed_noncases=0.5, unexposed_noncases=1
        )

    frame = selected_sets()
    refused(
        study(frame.head(400), "set").poisson, "Name the matching factors", "mantel_haenszel('RR')"
    )
    by_weights = fitted(frame.assign(n=frame.w), "y ~ a + c", "Poisson")
    assert study(frame, "c").poisson().value == exactly(by_weights)
    assert study(frame, "set").mantel_haenszel("RR").value == pytest.approx(2, rel=0.06)


def test_too_many_pairs_take_merged_strata_or_rounded_weights(monkeypatch):
    f = grid(set=range(20), a=[0, 1], y=[0, 1], person=range(12))
    frame = f[f.person < np.where(f.y, 2 + 2 * f.a, 8 - f.a * 2)].astype({"set": "category"})
    frame = frame.assign(n=1, w=np.where(frame.y, 1, 3) + frame.person / 1e7)
    monkeypatch.setattr("pandas_qba.analysis.estimators.small_strata._MOST_PAIRS", 1000)
    refused(study_of(frame, "set", weight="w").mantel_haenszel, "Merge strata", "round the weights")
    wanted = 4 * 8 / (6 * 2)
    merged = frame.assign(set=frame["set"].astype(int) % 2)
    assert study_of(merged, "set", weight="w").mantel_haenszel().value == exactly(wanted)
    assert study_of(frame.round(2), "set", weight="w").mantel_haenszel().value == exactly(wanted)


def test_a_correction_in_sets_takes_their_factors_or_mantel_haenszel():
    truth = matched(4, 5000)
    frame = truth.assign(a=flip(np.random.default_rng(1), truth.a, 0.9, 0.95))
    wanted = pytest.approx(fitted(truth, "y ~ a + c"), rel=0.06)

    def corrected(covariates):
        study = study_of(frame, covariates, design="case-control")
        return study.misclassification("a", sensitivity=0.9, specificity=0.95)

    refused(corrected("set").logistic, "Name the matching factors", "use mantel_haenszel()")
    assert corrected("c").logistic().value == wanted
    estimate = corrected("set").mantel_haenszel()
    assert estimate.value == wanted
    refused(lambda: estimate.simulate(50, seed=0, impute=True), "Leave out impute=True")
    assert estimate.simulate(50, seed=0).value == wanted


def test_corrected_sets_without_pairs_of_one_kind_are_merged_or_corrected_less():
    kinds = [(1, 0)] * 150 + [(0, 1)] * 10 + [(1, 1)] * 100 + [(0, 0)] * 100
    frame = pd.DataFrame({"set": np.arange(720) // 2, "a": np.ravel(kinds), "y": [1, 0] * 360})
    frame = frame.astype({"set": "category"}).assign(n=1)

    def corrected(covariates, accuracy):
        study = study_of(frame, covariates)
        return study.misclassification("a", sensitivity=accuracy, specificity=accuracy)

    refused(corrected("set", 0.9).mantel_haenszel, "Merge strata", "milder bias parameters")
    cases, controls = (np.array([250, 110]) / 360 - 0.1) / 0.8
    wanted = cases / (1 - cases) * (1 - controls) / controls
    assert corrected([], 0.9).mantel_haenszel().value == exactly(wanted)
    inverse = np.linalg.inv([[0.99, 0.01], [0.01, 0.99]])
    pairs = inverse @ [[100, 10], [150, 100]] @ inverse
    assert corrected("set", 0.99).mantel_haenszel().value == exactly(pairs[1, 0] / pairs[0, 1])


# The user's own function


def risks(records, weights):
    return [np.average(records.y, weights=weights * (records.a == a)) for a in (1, 0)]


def ratio(records, weights):
    return np.divide(*risks(records, weights))


def by_glm(records, weights):
    model = smf.glm("y ~ a", records, family=sm.families.Poisson(), freq_weights=weights)
    return np.exp(model.fit().params["a"])


def difference(records, weights):
    return np.subtract(*risks(records, weights))


@pytest.mark.parametrize(
    ("mistake", "words", "cured"),
    [
        (2.0, "function(records, weights)", ratio),
        (risks, "must return one number", ratio),
        (lambda r, w: np.log(ratio(r, w)), "Return the ratio itself", ratio),
        (lambda r, w: ratio(r, 1), "np.average(..., weights=weights)", ratio),
        (lambda r, w: ratio(r, 1), "smf.glm(..., freq_weights=weights)", by_glm),
        (lambda r, w: ratio(r, 1), "column qba_weight", lambda r, w: ratio(r, r.qba_weight)),
        (lambda r, w: 100 * difference(r, w), "Return a proportion", difference),
    ],
)
def test_a_mended_function_gives_the_true_effect(mistake, words, cured):
    truth = grid(a=[1, 0], y=[1, 0]).assign(n=[1e5, 9e5, 2e5, 8e5])
    study = study_of(mismeasure(truth, "a", **ERRORS).round()).misclassification("a", **ERRORS)
    measure, wanted = ("RD", -0.1) if cured is difference else ("RR", 0.5)
    refused(lambda: study.fit(mistake, measure=measure), words)
    estimate = study.fit(cured, measure=measure)
    assert estimate.value == exactly(wanted)
    result = estimate.simulate(10, seed=0)
    assert result.lower < result.upper
    assert result.value == pytest.approx(wanted, rel=0.01)


def test_a_function_can_be_checked_on_the_records():
    given = []

    def broken(records, weights):
        given.append((records, weights))
        return np.nan

    study = study_of(mismeasure(TRUTH, "a", **ERRORS)).misclassification("a", **ERRORS)
    refused(lambda: study.fit(broken, measure="RR"), "study.records(), with the column qba_weight")
    records, weights = given[0]
    pd.testing.assert_frame_equal(study.records(), records)
    np.testing.assert_allclose(study.records().qba_weight, weights)
