"""Rows together: what they share in a simulation, their contrasts, and their pools."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import pandas_qba as qba
from tests.api.people_in_subgroups import figures, people
from tests.errors.advice import refused

PEOPLE = people()
ERRORS = {"sensitivity": 0.85, "specificity": 0.97}


def published(logs, errors, measure="RR"):
    rows = enumerate(zip(logs, errors, strict=True))
    return {n: qba.Estimate(np.exp(y), se=error, measure=measure) for n, (y, error) in rows}


def test_the_example_of_altman_and_bland():
    # BMJ 2003;326:219. Hormone therapy and fractures, below and from 60 years of age.
    young, old = (
        qba.Estimate(0.67, 0.46, 0.98, measure="RR"),
        qba.Estimate(0.88, 0.71, 1.08, measure="RR"),
    )
    ratio = qba.Estimates({"young": young, "old": old}).contrast("young", "old")
    assert np.round(figures(ratio), 2).tolist() == [0.76, 0.49, 1.17]
    assert "p = 0.22" in repr(ratio)
    assert "ratio of risk ratios was 0.76" in ratio.report()


def test_two_levels_are_compared_as_their_model_compares_them():
    table = PEOPLE.qba.study("dose", "score", "age", reference="none").linear()
    test = smf.ols("score ~ dose + age", PEOPLE).fit().t_test("dose[T.high] - dose[T.low]")
    expected = [test.effect.item(), *test.conf_int().ravel()]
    assert figures(table.contrast("high", "low")) == pytest.approx(expected)


def test_subgroups_that_share_clusters_have_the_covariance_of_one_model(as_many_clusters):
    table = PEOPLE.qba.study("x", "y", cluster="clinic").logistic(by="male")
    options = {"groups": PEOPLE.clinic, "use_correction": False}
    fit = smf.logit("y ~ x * male", PEOPLE).fit(disp=0, cov_type="cluster", cov_kwds=options)
    margin = 1.959964 * fit.bse["x:male"] * np.sqrt(60 / 59)
    expected = np.exp(fit.params["x:male"] + np.array([0, -margin, margin]))
    assert figures(table.contrast(1, 0)) == pytest.approx(expected, 1e-5)


LEVELS = PEOPLE.qba.study("dose", "y", "old", reference="none")
OVER_TIME = PEOPLE.qba.study("x", "event", "age", time="time")
CONTRASTS = {
    "levels of a summary": lambda: LEVELS.mantel_haenszel("RR").contrast("high", "low"),
    "standardized levels": lambda: LEVELS.standardize("RD").contrast("high", "low"),
    "weighted levels": lambda: (
        LEVELS.propensity_weights(to="unexposed").poisson().contrast("high", "low")
    ),
    "horizons": lambda: OVER_TIME.standardize("RD", at=[0.5, 1]).contrast(1, 0.5),
    "prevalences": lambda: LEVELS.prevalence(by="sex").contrast("men", "women"),
    "after a formula": lambda: qba.Estimates(
        {n: row.attenuation(0.5) if n == "low" else row for n, row in BY_LEVEL.items()}
    ).contrast("high", "low"),
}
BY_LEVEL = PEOPLE.assign(d=PEOPLE.dose).qba.study("d", "y", reference="none").poisson()


@pytest.mark.filterwarnings("ignore:attenuation")
@pytest.mark.parametrize("name", CONTRASTS)
def test_the_limits_of_a_contrast_are_those_of_its_draws(name):
    contrast = CONTRASTS[name]()
    scale = np.log if contrast.measure == "RR" else np.asarray
    wald, drawn = (scale(figures(each)) for each in (contrast, contrast.simulate(1500, seed=1)))
    assert drawn == pytest.approx(wald, abs=0.06 * (wald[2] - wald[1]))


def test_either_order_of_simulating_and_contrasting_gives_one_result():
    study = PEOPLE.qba.study("x", "y", "age")
    table = study.misclassification("y", sensitivity=qba.Uniform(0.7, 0.9), specificity=1).logistic(
        by="sex"
    )
    assert np.isnan(table.contrast("men", "women").lower)
    drawn = table.simulate(100, seed=1)
    first, second = (
        drawn.contrast("men", "women"),
        table.contrast("men", "women").simulate(100, seed=1),
    )
    assert figures(first) == pytest.approx(figures(second), 1e-5)
    ratios = drawn["men"].draws["total"] / drawn["women"].draws["total"]
    assert first.draws["total"].tolist() == pytest.approx(ratios.tolist())
    assert figures(first.observed) == pytest.approx(
        figures(study.logistic(by="sex").contrast("men", "women"))
    )


DESIGNS = {
    "cohort": {},
    "case-control": {"design": "case-control"},
    "clusters": {"cluster": "clinic"},
    "survey": {"sampling_strata": "old", "weight": "w"},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_chains_of_one_study_share_each_resample(design):
    frame = PEOPLE.assign(w=1.0 + PEOPLE.old, y=PEOPLE.y.mask(PEOPLE.clinic == 0))
    study = frame.qba.study("x", "y", missing="drop", **DESIGNS[design])
    rows = {
        "plain": study.logistic(),
        "finer": study.selection(
            probability=qba.By("grade", dict.fromkeys(range(4), 0.5))
        ).logistic(),
        "more people": study.loss_to_follow_up(odds_ratio=1).logistic(),
    }
    table = qba.Estimates(rows).simulate(400, seed=1)
    assert figures(table.contrast("plain", "finer")) == pytest.approx([1, 1, 1], 1e-5)
    assert figures(table.contrast("plain", "more people")) == pytest.approx([1, 1, 1], 1e-5)
    assert figures(table["finer"]) == pytest.approx(figures(rows["plain"]), 0.05)


def test_different_studies_have_independent_errors_and_share_their_parameters():
    sensitivity = qba.Uniform(0.7, 0.9)
    rows = {
        seed: people(1000, seed)
        .qba.study("x", "y")
        .misclassification("y", sensitivity=sensitivity, specificity=1)
        .logistic()
        for seed in (1, 2)
    }
    first, second = (row.draws for row in qba.Estimates(rows).simulate(seed=1).values())
    assert first["sensitivity"].equals(second["sensitivity"])
    assert abs((first.total / first.systematic).corr(second.total / second.systematic)) < 0.06
    assert first.equals(rows[1].simulate(seed=1).draws)


def test_scenarios_of_one_figure_share_its_error():
    figure = qba.Estimate(2, se=0.3, measure="RR")
    table = qba.Estimates({bias: figure.bias_factor(bias) for bias in (1, 2)})
    for each in (table, table.simulate(seed=1)):
        assert figures(each.contrast(1, 2)) == pytest.approx([2, 2, 2])


def test_hackshaws_studies_against_metafor(shared):
    studies = pd.read_csv(shared / "data" / "hackshaw.csv")
    table = qba.Estimates(published(studies.log_ratio, np.sqrt(studies.variance), "OR"))
    assert figures(table.pool()) == pytest.approx([1.244693, 1.133437, 1.366870], 1e-5)
    assert figures(table.pool("common")) == pytest.approx([1.204133, 1.119237, 1.295470], 1e-5)
    for method in ("random", "common"):
        drawn = table.simulate(20_000, seed=1).pool(method)
        assert figures(drawn) == pytest.approx(figures(table.pool(method)), 3e-3)


@given(st.integers(0, 10**6), st.integers(2, 15), st.sampled_from([0, 0.1, 1]))
def test_a_pool_maximises_the_restricted_likelihood(seed, studies, spread):
    rng = np.random.default_rng(seed)
    errors = np.exp(rng.uniform(-4, 0, studies))
    logs = rng.normal(0.3, np.hypot(errors, spread))

    def fitted(between):
        weights = 1 / (errors**2 + between)
        mean = np.average(logs, weights=weights)
        return weights, mean, weights @ (logs - mean) ** 2

    def deviance(between):
        weights, _, squares = fitted(between)
        return squares - np.log(weights).sum() + np.log(weights.sum())

    grid = np.append(0, np.geomspace(1e-9, 1e3, 2000))
    best = int(np.argmin([deviance(each) for each in grid]))
    bounds = grid[max(best - 1, 0)], grid[best + 1]
    between = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-14}).x
    weights, mean, squares = fitted(between)
    error = np.sqrt(squares / (studies - 1) / weights.sum())
    pooled = qba.Estimates(published(logs, errors)).pool()
    expected = [mean, *stats.t.interval(0.95, studies - 1, mean, error)]
    assert np.log(figures(pooled)) == pytest.approx(expected, abs=1e-5)


def test_a_pool_allows_for_variances_that_rest_on_few_people():
    rng, covered = np.random.default_rng(1), {"common": 0, "random": 0}
    x = np.arange(6) % 2
    for _ in range(200):
        frames = [pd.DataFrame({"x": x, "y": x + rng.normal(size=6)}) for _ in range(6)]
        rows = {n: frame.qba.study("x", "y").linear() for n, frame in enumerate(frames)}
        for method in covered:
            pooled = qba.Estimates(rows).pool(method)
            covered[method] += pooled.lower < 1 < pooled.upper
    assert min(covered.values()) >= 184  # Normal limits hold the truth in about 160.
    pooled = qba.Estimates(rows).pool("common")
    tiny = frames[0][:4].assign(y=[0, 2, 1, 1.5]).qba.study("x", "y").linear()
    refused(qba.Estimates(rows | {"tiny": tiny}).pool, "'tiny'", "degrees of freedom")
    many = qba.Estimates(
        {
            n: pd.DataFrame({"x": x, "y": rng.normal(size=6)}).qba.study("x", "y").linear()
            for n in range(30)
        }
    )
    refused(lambda: many.pool("common"), "30 rows", "method='random'")
    assert many.pool().lower < many.pool().upper
    # Each of the six variances has four degrees of freedom, of which a third are kept.
    errors = np.array([(row.upper - row.value) / stats.t.ppf(0.975, 4) for row in rows.values()])
    shares = errors**-2 / (errors**-2).sum()
    variance = (1 + 3 * (shares * (1 - shares)).sum()) / (errors**-2).sum()
    reach = stats.t.ppf(0.975, 4 / (shares**2).sum()) * np.sqrt(variance)
    assert pooled.upper - pooled.value == pytest.approx(reach)


def test_a_pool_prints_its_heterogeneity_and_prediction_interval():
    # With equal errors, tau squared is the variance of the estimates less that of chance.
    table = qba.Estimates(published([0, 0.3, 0.6, 0.9], [0.1] * 4))
    reach = stats.t.ppf(0.975, 3) * np.sqrt(0.14 + 0.15 / 4)
    for pooled in (table.pool(), table.pool().bias_factor(1)):
        for text in (" ".join(repr(pooled).split()), pooled.report()):
            assert "= 0.14 on the log scale" in text
            assert "= 93% and Q = 45.0 on 3" in text
            assert f"{np.exp(0.45 - reach):.2f} to {np.exp(0.45 + reach):.2f}" in text
    assert "prediction" not in repr(table.pool("common"))
    ratio = np.exp(0.45)
    assert table.pool().evalue().point == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))


def test_a_shared_bias_stays_in_a_pool_and_separate_ones_average_away():
    rows = published(np.zeros(25), [0.1] * 25)

    def width(bias):
        table = qba.Estimates({n: row.bias_factor(bias()) for n, row in rows.items()})
        pooled = table.simulate(10_000, seed=1).pool("common")
        return np.log(pooled.upper / pooled.lower) / (2 * 1.96)

    shared = qba.LogNormal(1, 0.2)
    assert width(lambda: shared) == pytest.approx(np.hypot(0.02, 0.2), 0.04)
    assert width(lambda: qba.LogNormal(1, 0.2)) == pytest.approx(np.hypot(0.02, 0.04), 0.04)


def test_a_formula_that_rescales_a_row_rescales_its_weight():
    rows = published([0.1, 0.4], [0.1, 0.2])
    table = qba.Estimates({0: rows[0].attenuation(0.5), 1: rows[1]})
    for pooled in (table.pool("common"), table.simulate(seed=1, random_error=False).pool("common")):
        assert pooled.value == pytest.approx(np.exp(0.3))


def test_corrected_records_are_pooled_by_the_variance_of_their_draws():
    studies = {size: people(size, size).qba.study("x", "y") for size in (500, 1500, 4000)}
    table = qba.Estimates(
        {n: s.misclassification("x", **ERRORS).logistic() for n, s in studies.items()}
    )
    refused(table.pool, "simulate().pool()")
    refused(table.simulate(5, seed=1, random_error=False).pool, "random_error=True")
    drawn = table.simulate(4000, seed=1)
    again = {
        n: qba.Estimate(table[n].value, row.lower, row.upper, measure="OR")
        for n, row in drawn.items()
    }
    expected = qba.Estimates(again).pool("common")
    assert figures(drawn.pool("common")) == pytest.approx(figures(expected), 0.01)
    assert "Knapp" in drawn.pool().report()


def test_rows_of_the_same_people_are_not_pooled():
    study, figure = PEOPLE.qba.study("x", "y"), qba.Estimate(2, se=0.1, measure="OR")
    fit = smf.logit("y ~ x + old", PEOPLE).fit(disp=0)
    counts = PEOPLE.value_counts(["x", "y", "event", "old"]).reset_index()
    set_up_apart = [
        [counts.qba.study("x", outcome, count="count").logistic() for outcome in ("y", "event")],
        [study.logistic(), PEOPLE.qba.study("x", "event").logistic()],
        [study.logistic(), PEOPLE[PEOPLE.old == 1].qba.study("x", "y").logistic()],
        [qba.Estimate.from_model(fit, term) for term in ("x", "old")],
    ]
    of_one_study = [
        LEVELS.logistic().values(),
        [study.logistic(), study.logistic(by="sex")["men"]],
        [study.logistic(by="old")[1], study.logistic(by="sex")["men"]],
        PEOPLE.qba.study("x", "y", cluster="clinic").logistic(by="sex").values(),
        [figure, figure.bias_factor(2)],
    ]
    for rows in set_up_apart + of_one_study:
        table = qba.Estimates(dict(enumerate(rows)))
        refused(table.pool, "same people")
        refused(table.simulate(20, seed=1).pool, "same people")
    for rows in set_up_apart:
        refused(lambda r=rows: qba.Estimates(dict(enumerate(r))).contrast(0, 1), "fit()")


def test_subgroups_are_separate_people():
    table = PEOPLE.qba.study("x", "y").logistic(by="sex")
    apart = {n: part.qba.study("x", "y").logistic() for n, part in PEOPLE.groupby("male")}
    assert figures(table.pool()) == pytest.approx(figures(qba.Estimates(apart).pool()))


def test_pools_can_be_contrasted_and_contrasts_pooled():
    first, second = (
        qba.Estimates(published(logs, [0.2] * 4)) for logs in ([1, 1.1, 0.8, 0.7], [0.2] * 4)
    )
    pools = qba.Estimates({"a": first.pool("common"), "b": second.pool("common")})
    pairs = qba.Estimates(
        {n: qba.Estimates({"a": first[n], "b": second[n]}).contrast("a", "b") for n in first}
    )
    expected = np.exp(0.7 + 1.959964 * np.sqrt(0.02) * np.array([0, -1, 1]))
    assert figures(pools.contrast("a", "b")) == pytest.approx(expected)
    assert figures(pairs.pool("common")) == pytest.approx(expected)
    assert figures(pools.simulate(20_000, seed=1).contrast("a", "b")) == pytest.approx(
        expected, 0.01
    )
    assert "pooled ratio of risk ratios" in pairs.pool().report()


def test_the_evalue_of_a_contrast_lets_both_rows_be_biased():
    contrast = qba.Estimates(published(np.log([4, 1]), [0.1, 0.1])).contrast(0, 1)
    assert contrast.evalue().point == pytest.approx(qba.Estimate(2, measure="RR").evalue().point)
    refused(lambda: contrast.bound(2), "each row")


def test_what_cannot_be_put_together():
    ratio, odds = qba.Estimate(2, se=0.1, measure="RR"), qba.Estimate(2, se=0.1, measure="OR")
    mixed = qba.Estimates({"a": ratio, "b": odds})
    refused(mixed.pool, "risk ratio", "odds ratio")
    refused(lambda: mixed.contrast("a", "b"), "risk ratio", "odds ratio")
    refused(lambda: mixed.contrast("a", "c"), "'c'", "'b'")
    refused(lambda: mixed.contrast("a", "a"), "twice")
    refused(lambda: mixed.pool("fixed"), "'common'")
    refused(qba.Estimates({"a": ratio}).pool, "two or more")
    bare = qba.Estimates({"a": ratio, "bare": qba.Estimate(2, measure="RR")})
    refused(bare.pool, "'bare'", "se=")
    refused(bare.simulate, "bare", "random_error=False")
    refused(LEVELS.prevalence(by="sex").pool, "prevalence")
    refused(lambda: qba.Estimates({"a": ratio.simulate(seed=1)}), "'a'", "qba.compare()")
    refused(lambda: qba.Estimates([ratio]), "dict")
    refused(lambda: qba.Estimates({"a": LEVELS}), "estimator")
    refused(lambda: qba.sweep(lambda bias: mixed, bias=[1]), "one row")


def test_a_table_has_one_level_and_never_changes():
    rows = {
        "a": qba.Estimate(2, se=0.1, measure="RR", level=0.9),
        "b": qba.Estimate(2, se=0.1, measure="RR"),
    }
    table = qba.Estimates(rows)
    rows.clear()
    assert table.summary()["upper"].tolist() == pytest.approx([table["b"].upper] * 2)
    assert qba.compare(table)["level"].tolist() == [0.9, 0.95]
    with pytest.raises(TypeError):
        table["c"] = table["a"]
