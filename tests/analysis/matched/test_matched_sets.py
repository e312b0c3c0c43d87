"""Matched sets: against statsmodels and R, against sums written out in full, and the truth."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import logsumexp
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.stats.contingency_tables import StratifiedTable

import pandas_qba as qba
from pandas_qba.simulating.bootstrap import generator_for
from pandas_qba.simulating.resampling import Resampler
from tests.records.sampled_people import cases_with_controls, families, figures, flip, pairs

FAMILIES = families()
ERRORS = {"sensitivity": 0.85, "specificity": 0.95}
RECALL = {"sensitivity": qba.By("y", {1: 0.92, 0: 0.8}), "specificity": 0.95}
CELLS = ["exposed_cases", "unexposed_cases", "exposed_noncases", "unexposed_noncases"]
CHANCES = dict(zip(CELLS, [0.9, 0.6, 0.5, 0.7], strict=True))
HIDDEN = {"odds_ratio": 3, "prevalence_exposed": 0.5, "prevalence_unexposed": 0.2}


def study(frame=FAMILIES, covariates=(), exposure="x", **options):
    return frame.qba.study(exposure, "y", covariates, matched="set", **options)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("exposure", ["x", "z"])
def test_logistic_is_statsmodels_conditional_logit(exposure):
    columns = FAMILIES[["x", "z", "g"]]
    fit = ConditionalLogit(FAMILIES.y, columns, groups=FAMILIES.set).fit(method="newton", disp=0)
    others = [name for name in columns if name != exposure]
    per = {"per": 1} if exposure == "z" else {}
    # A matching factor among the covariates drops out.
    found = study(covariates=[*others, "w"], exposure=exposure, **per).logistic()
    expected = np.exp([fit.params[exposure], *fit.conf_int().loc[exposure]])
    assert figures(found) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("estimate", "expected"),
    [
        (lambda: study(covariates="z").logistic(), [2.00387433, 1.26405098, 3.17670125]),
        (
            lambda: study(FAMILIES, "z", "dose", exposed=2, reference=0).logistic(),
            [1.17655215, 0.711664874, 1.94512194],
        ),
        (lambda: study(covariates="z", time="t").cox(), [1.56838469, 1.06587068, 2.3078133]),
        (
            lambda: study(covariates="z", time="t", entry="entry").cox(ties="breslow"),
            [1.52489264, 1.03529212, 2.24603041],
        ),
        (
            lambda: study(covariates=["z", "g"], time="t").cox(strata="g"),
            [1.48738325, 0.931294149, 2.37552112],
        ),
    ],
)
def test_fits_agree_with_r(estimate, expected):
    """The figures are from clogit and coxph of survival, under R 4.5.3."""
    assert figures(estimate()) == pytest.approx(expected, rel=1e-7)


def ratio(study, measure, **strata):
    return study.cox(**strata) if measure == "HR" else study.mantel_haenszel(measure)


@pytest.mark.parametrize("options", [{}, {"cluster": "clinic"}])
@pytest.mark.parametrize("measure", ["OR", "RR", "RD", "HR"])
@pytest.mark.usefixtures("as_many_clusters")
def test_the_sets_are_strata_like_any_other(measure, options):
    frame = FAMILIES.assign(name=FAMILIES.set.astype("category"), x=FAMILIES.dose)
    options = options | {"time": "t" if measure == "HR" else None, "exposed": 1, "reference": 0}
    expected = ratio(frame.qba.study("x", "y", ["g", "name"], **options), measure, strata="name")
    found = ratio(study(frame, "g", **options), measure)
    assert figures(found) == pytest.approx(figures(expected), rel=1e-7)


@pytest.mark.parametrize(("measure", "time"), [("OR", None), ("RD", None), ("HR", "t")])
@pytest.mark.usefixtures("as_many_clusters")
def test_a_weight_counts_as_so_many_sets_in_one_cluster(measure, time):
    copies = FAMILIES.loc[FAMILIES.index.repeat(FAMILIES.w)]
    copies = copies.assign(own=copies.set, set=10 * copies.set + copies.groupby(level=0).cumcount())
    expected = ratio(study(copies, time=time, cluster="own"), measure)
    assert figures(ratio(study(time=time, weight="w"), measure)) == pytest.approx(figures(expected))


def test_the_model_of_mantel_haenszel_has_a_table_for_each_set():
    estimate = study(pairs(9, 16, 7, 28)).mantel_haenszel()
    assert isinstance(estimate.model, StratifiedTable)
    assert figures(estimate) == pytest.approx([16 / 7, *estimate.model.oddsratio_pooled_confint()])


@given(
    counts=st.tuples(*[st.integers(80, 300)] * 4),
    method=st.sampled_from(["logistic", "mantel_haenszel"]),
)
def test_pairs_give_the_inverted_table_of_pairs(counts, method):
    cases, controls = (np.array([[se, 0.05], [1 - se, 0.95]]) for se in (0.92, 0.8))
    true = np.linalg.solve(np.kron(cases, controls), counts)
    corrected = study(pairs(*counts), design="case-control").misclassification("x", **RECALL)
    if true[1:3].min() > 1:
        assert getattr(corrected, method)().value == pytest.approx(true[1] / true[2], rel=1e-7)


def corrected_likelihood(coefficients, comparisons):
    """Sum over every combination of true exposures, and over every choice of the cases."""
    inverse, total = np.linalg.inv([[0.95, 0.05], [0.15, 0.85]]), 0
    for members, is_case in comparisons:
        true = np.array(list(itertools.product([0, 1], repeat=len(members))))
        weights = inverse[members.x.to_numpy(), true].prod(axis=1)
        predictor = coefficients[0] * true + coefficients[1] * members.z.to_numpy()
        choices = list(itertools.combinations(range(len(members)), is_case.sum()))
        others = logsumexp(predictor[:, choices].sum(axis=2), axis=1)
        total += weights @ (predictor[:, is_case].sum(axis=1) - others)
    return total


@pytest.mark.parametrize("timed", [False, True])
def test_the_corrected_score_is_the_sum_over_all_true_exposures(timed):
    frame = FAMILIES.query("set < 40")
    comparisons = [(m, m.y.to_numpy() == 1) for _, m in frame.groupby("set") if m.y.any()]
    if timed:
        at_risk = {
            n: frame.query(f"set == {e.set} and t >= {e.t}")
            for n, e in frame.query("y == 1").iterrows()
        }
        comparisons = [(members, members.index == n) for n, members in at_risk.items()]
    best = optimize.minimize(lambda b: -corrected_likelihood(b, comparisons), [0, 0], tol=1e-7)
    corrected = study(frame, "z", time="t" if timed else None).misclassification("x", **ERRORS)
    found = corrected.cox(ties="breslow") if timed else corrected.logistic()
    assert found.value == pytest.approx(np.exp(best.x[0]), rel=1e-5)


@pytest.mark.parametrize(("sets", "controls"), [(40_000, 1), (15_000, 3), (3000, 10)])
def test_recall_bias_is_undone(sets, controls):
    truth = cases_with_controls(sets, controls)
    sensitivity = np.where(truth.y, 0.98, 0.7)
    seen = truth.assign(x=flip(np.random.default_rng(1), truth.x, sensitivity, 0.95))
    errors = {"sensitivity": qba.By("y", {1: 0.98, 0: 0.7}), "specificity": 0.95}
    estimate = study(seen, "z").misclassification("x", **errors).logistic()
    true = study(truth, "z").logistic()
    assert true.lower < estimate.value < true.upper < estimate.observed.lower


def test_selection_and_a_confounder_are_offsets():
    plain = study(covariates="z")
    corrected = plain.selection(**CHANCES).confounding(**HIDDEN).logistic()
    by_formula = plain.logistic().selection(**CHANCES).confounding(**HIDDEN)
    pd.testing.assert_series_equal(
        corrected.summary()["value"].set_axis(range(3)),
        by_formula.summary()["value"].set_axis(range(3)),
    )


def test_an_offset_may_differ_by_a_covariate():
    frame = cases_with_controls(20_000, 1)
    # Where g is 1, nothing but selection makes the exposed twice as likely to be the case.
    frame = pd.concat([frame.assign(g=0), cases_with_controls(20_000, 1, 6, 1).assign(g=1)])
    frame["set"] += 20_000 * frame.g
    chances = dict.fromkeys(CELLS, 0.4) | {"exposed_cases": qba.By("g", {0: 0.4, 1: 0.8})}
    assert study(frame, "z").selection(**chances).logistic().value == pytest.approx(3, rel=0.04)


@pytest.mark.parametrize(
    ("estimator", "time"),
    [(qba.Study.logistic, None), (qba.Study.cox, "t"), (lambda s: s.mantel_haenszel("RR"), None)],
)
@given(seed=st.integers(0, 3), levels=st.sampled_from([2, 3]))
def test_perfect_accuracy_changes_nothing(estimator, time, seed, levels):
    frame = families(seed).query("set < 50").assign(x=lambda f: f.dose % levels)
    plain = study(frame, time=time, exposed=1, reference=0)
    perfect = plain.misclassification("x", matrix=pd.DataFrame(np.eye(levels)))
    assert estimator(perfect).value == pytest.approx(estimator(plain).value, rel=1e-7)


def test_labels_counts_and_the_order_of_rows_change_nothing():
    frame = cases_with_controls(150, 4)

    def draws(frame, positive=None, **options):
        errors = {"sensitivity": 0.95, "specificity": 0.85} if positive else ERRORS
        corrected = study(frame, **options).misclassification("x", **errors, positive=positive)
        return corrected.logistic().simulate(30, seed=1).draws["total"].to_numpy()

    expected = pytest.approx(draws(frame), rel=1e-6)
    assert draws(frame.sample(frac=1, random_state=1)) == expected
    assert draws(frame.groupby(["set", "x", "y"], as_index=False).size(), count="size") == expected
    assert draws(frame.assign(x=frame.x.map({0: "b", 1: "a"})), "b", exposed="a") == expected


@pytest.mark.parametrize("method", ["logistic", "mantel_haenszel", "cox"])
def test_each_draw_is_the_estimate_of_its_resampled_sets(method):
    def estimate(frame, sensitivity):
        plain = study(frame, "g", time="t" if method == "cox" else None)
        return getattr(
            plain.misclassification("x", sensitivity=sensitivity, specificity=1), method
        )()

    uncertain = estimate(FAMILIES, qba.Uniform(0.9, 1))
    draws = pickle.loads(pickle.dumps(uncertain)).simulate(3, seed=2).draws
    patterns = uncertain._history.analysis.pipeline.patterns
    for times, (_, draw) in zip(
        Resampler(patterns).draw(generator_for(2, 1, 0), 3).clusters, draws.iterrows(), strict=True
    ):
        drawn = enumerate(np.repeat(range(120), times.astype(int)))
        frame = pd.concat([FAMILIES[FAMILIES.set == old].assign(set=new) for new, old in drawn])
        assert draw["total"] == pytest.approx(estimate(frame, draw["sensitivity"]).value, rel=1e-6)


@pytest.mark.parametrize("method", ["logistic", "mantel_haenszel"])
def test_a_negative_kind_of_pair_is_refused_but_such_a_resample_stays(method):
    def estimate(control_only):
        corrected = study(pairs(60, 60, control_only, 100)).misclassification("x", **ERRORS)
        return getattr(corrected, method)()

    with pytest.raises(qba.EstimationError, match="OR is infinite: once corrected"):
        estimate(8)
    with pytest.warns(qba.QBAWarning, match="unbounded"):
        result = estimate(19).simulate(300, seed=1)
    assert (result.discarded, result.upper) == (0, np.inf)


@pytest.mark.parametrize("method", ["logistic", "mantel_haenszel"])
def test_too_few_discordant_pairs_beyond_chance_rule_the_error_rates_out(method):
    def estimate(specificity):
        plain = study(pairs(400, 60, 30, 510))
        return getattr(
            plain.misclassification("x", sensitivity=0.99, specificity=specificity), method
        )()

    with pytest.raises(qba.ImpossibleCorrectionError, match="negative number of discordant pairs"):
        estimate(0.85)
    with pytest.warns(qba.QBAWarning, match="discarded: the errors of x imply a negative number"):
        draws = estimate(qba.Uniform(0.85, 1)).simulate(200, seed=1).draws
    assert 0.85 < draws.dropna(subset="discarded").specificity.max() < 0.95


def test_a_corrected_risk_difference_stays_within_its_range():
    def estimate(accuracy):
        corrected = study(pairs(400, 120, 60, 420)).misclassification(
            "x", sensitivity=accuracy, specificity=accuracy
        )
        return corrected.mantel_haenszel("RD")

    with pytest.raises(qba.EstimationError, match="outside -1 to 1"):
        estimate(0.925)
    with pytest.warns(qba.QBAWarning, match=r"unbounded: \d+\.\d% of the draws are -1 or 1"):
        result = estimate(0.94).simulate(300, seed=1)
    assert result.draws["total"].max() == result.upper == 1


@pytest.mark.parametrize("kept", [1, 0.85, 0.7])
def test_a_cohort_matched_on_measured_exposure_is_seen_through_missing_values(kept):
    frame = cases_with_controls(300, 4).rename(columns={"x": "y", "y": "x"})
    frame = frame.sample(frac=kept, random_state=1)
    with pytest.raises(qba.ParameterError, match="matched on the measured 'x'"):
        study(frame).misclassification("x", **ERRORS)
    if kept > 0.8:
        with pytest.warns(qba.QBAWarning, match="matched on the measured 'x'"):
            frame.qba.study("x", "y", cluster="set").misclassification("x", **ERRORS).poisson()


@given(seed=st.integers(0, 200), controls=st.sampled_from([1, 3]), ratio=st.sampled_from([1, 30]))
def test_ordinary_sets_are_not_taken_for_such(seed, controls, ratio):
    frame = cases_with_controls(100, controls, ratio, seed)
    assert "inverse matrix" in repr(
        study(frame).misclassification("x", sensitivity=0.99, specificity=1)
    )


def test_draws_are_right_although_the_central_estimate_is_infinite():
    def drawn(method):
        errors = {"sensitivity": qba.Uniform(0.6, 1), "specificity": 1}
        corrected = study(pairs(60, 60, 10, 100)).misclassification("x", **errors)
        with pytest.warns(qba.QBAWarning, match="unbounded"):
            return getattr(corrected, method)().simulate(100, seed=1).draws["total"].to_numpy()

    assert 10 < np.isfinite(drawn("logistic")).sum() < 50
    assert drawn("logistic") == pytest.approx(drawn("mantel_haenszel"), rel=1e-5, nan_ok=True)


def test_the_report_says_what_was_done():
    corrected = study(covariates="z").misclassification("x", **ERRORS).selection(**CHANCES)
    report = corrected.logistic().simulate(20, seed=1).report()
    for words in ("conditional logistic", "corrected score", "offset", "whole matched sets"):
        assert words in report
    assert "inverse probability" not in report
    assert "stratified by matched set" in study(time="t").cox().simulate(9, seed=1).report()


@pytest.mark.parametrize("design", ["cohort", "case-control"])
@pytest.mark.parametrize(("controls", "kept"), [(1, 1), (4, 1), (3, 0.8)])
def test_clusters_that_are_matched_sets_point_to_matched(design, controls, kept):
    frame = cases_with_controls(60, controls).sample(frac=kept, random_state=1)
    with pytest.warns(qba.QBAWarning, match="Write matched='set'"):
        frame.qba.study("x", "y", "z", cluster="set", design=design).logistic()
    # Neither sets that are conditioned on, nor ordinary clusters, draw the warning.
    by_set = frame.astype({"set": "category"}).qba.study("x", "y", "set", cluster="set")
    assert by_set.mantel_haenszel().value == pytest.approx(study(frame).mantel_haenszel().value)
    assert FAMILIES.qba.study("x", "y", cluster="set").logistic().value > 1


SETS = "name the sets as cluster="
BY_G = qba.By("g", {0: 0.5, 1: 0.7})


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda: study().misclassification("y", **ERRORS), SETS),
        (lambda: study(covariates="g").misclassification("g", **ERRORS), SETS),
        (lambda: study().misclassification("x", ppv=0.9, npv=0.9), SETS),
        (lambda: study().misclassification("x", **ERRORS, method="model"), "leave out method="),
        (lambda: study().selection(probability=0.5), SETS),
        (lambda: study().loss_to_follow_up(odds_ratio=2), SETS),
        (lambda: study().confounding(probability=0.5), SETS),
        (
            lambda: study().confounding(**HIDDEN | {"odds_ratio": qba.By("x", {0: 2, 1: 3})}),
            "one odds_ratio",
        ),
        (lambda: study(FAMILIES.assign(p=0.5)).selection(**dict.fromkeys(CELLS, "p")), "with By"),
        (
            lambda: (
                study()
                .confounding(**HIDDEN)
                .selection(**CHANCES | {"exposed_cases": qba.By("U", {0: 1, 1: 0.5})})
            ),
            "columns of the data",
        ),
        (lambda: study().selection(**CHANCES | {"exposed_cases": BY_G}), "as a covariate"),
        (lambda: study().confounding(**HIDDEN | {"prevalence_exposed": BY_G}), "as a covariate"),
        (lambda: study().selection(**CHANCES).mantel_haenszel("RR"), "estimate an odds ratio"),
        (lambda: study(time="t").selection(**CHANCES).cox(), "estimate an odds ratio"),
        (lambda: study().poisson(), "Use mantel_haenszel"),
        (lambda: study().linear(), SETS),
        (lambda: study().standardize("RD"), SETS),
        (lambda: study().prevalence(), SETS),
        (lambda: study().propensity_weights(), SETS),
        (lambda: study(time="t").plot_risk(), SETS),
        (lambda: study().selection(**CHANCES).records(), "Use logistic"),
        (lambda: study().selection(**CHANCES).impute(), "Use logistic"),
        (lambda: study().selection(**CHANCES).fit(max, measure="OR"), "Use logistic"),
        (
            lambda: study().misclassification("x", **ERRORS).logistic().simulate(impute=True),
            "whole sets",
        ),
        (lambda: study(weight="t"), "weigh whole sets"),
        (lambda: study(count="w"), "Write each set out"),
        (lambda: study(cluster="g"), "span more than one value of cluster="),
        (lambda: study(sampling_strata="g"), "span more than one value of sampling_strata="),
        (lambda: study(covariates="set"), "one role"),
        (lambda: study(FAMILIES.assign(set=1)), "has one value"),
        (lambda: study(FAMILIES.assign(set=FAMILIES.index)).logistic(), "and not the person"),
        (lambda: study(FAMILIES.assign(x=FAMILIES.set % 2)).logistic(), "matching factor"),
        (lambda: study(pairs(9, 9, 0, 9)).logistic(), "OR is infinite"),
        (lambda: study(pairs(0, 30, 20, 0)).misclassification("x", **ERRORS), "put them back"),
        (
            lambda: study(cases_with_controls(30, 19)).misclassification("x", **ERRORS).logistic(),
            "use mantel_haenszel",
        ),
    ],
)
def test_the_rest_is_refused(mistake, cure):
    with pytest.raises(qba.QBAError, match=cure):
        mistake()


def test_sets_too_large_for_the_corrected_score_have_mantel_haenszel():
    truth = cases_with_controls(3000, 19)
    seen = truth.assign(x=flip(np.random.default_rng(1), truth.x, **ERRORS))
    found = study(seen).misclassification("x", **ERRORS).mantel_haenszel()
    assert found.value == pytest.approx(study(truth).mantel_haenszel().value, rel=0.06)


def test_a_rare_level_that_leaves_no_fit_is_blamed_and_can_be_left_aside():
    rare = pd.DataFrame({"x": [2, 0] * 12 + [2, 1] * 8, "y": [1, 0] * 20})
    frame = pd.concat([pairs(20, 40, 25, 60), rare.assign(set=1000 + rare.index // 2)])
    study = frame.qba.study("x", "y", matched="set", design="case-control", exposed=1, reference=0)
    study = study.misclassification("x", matrix=pd.DataFrame(0.02 + 0.94 * np.eye(3)))
    with pytest.raises(qba.EstimationError, match=r"Merge a rare level.*mantel_haenszel"):
        study.logistic()
    assert study.mantel_haenszel().value == pytest.approx(40 / 25, rel=0.1)
