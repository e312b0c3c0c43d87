"""Advice about distributions, draws, and parameters that differ by group."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import pandas_qba as qba
from tests.errors.advice import refused
from tests.errors.by_hand import figures, pasted, people, published, study, table, wald

BY_EXPOSURE = {1: 0.6, 0: 0.8}
CORRECTED = (0.3 / 0.6) / (0.1 / 0.8)
"""The risk ratio, if those are the sensitivities of the outcome."""


def corrected(sensitivity, cohort=None):
    cohort = cohort or study()
    step = cohort.misclassification("y", sensitivity=sensitivity, specificity=1)
    return step.mantel_haenszel("RR")


def systematic(estimate, draws=20_000):
    return estimate.simulate(draws, seed=1, random_error=False)


def test_a_percentage_becomes_a_proportion():
    proportion = pasted(
        r"write ([\d.]+)\.", refused(lambda: corrected(qba.By("x", {1: 60, 0: 0.8})))
    )
    assert corrected(qba.By("x", {1: proportion, 0: 0.8})).value == pytest.approx(CORRECTED)
    refused(lambda: corrected(qba.By("x", {1: qba.Uniform(50, 70), 0: 0.8})), "as proportions")
    assert corrected(qba.By("x", {1: qba.Uniform(0.5, 0.7), 0: 0.8})).value == pytest.approx(
        CORRECTED
    )


def difference(effect):
    return published("RD").confounding(
        risk_difference=effect, prevalence_exposed=0.5, prevalence_unexposed=0.25
    )


@pytest.mark.parametrize(
    ("correct", "mean", "kind", "arguments", "undo"),
    [
        (published().bias_factor, 0.5, "LogNormal", (0.5, 0.5), lambda value: 2 / value),
        (published().bound, 1.2, "Triangular", (1, 1.2, 1.4), lambda value: 2 / value),
        (published("MD").attenuation, 4.5, "Triangular", (4, 4.5, 5), lambda value: 2 / value),
        (difference, -0.6, "Triangular", (-1, -0.6, -0.2), lambda value: (0.2 - value) / 0.25),
        (
            lambda p: published().confounding(
                risk_ratio=2, prevalence_exposed=p, prevalence_unexposed=0
            ),
            0.5,
            "Beta",
            (2, 2),
            lambda value: 2 / value - 1,
        ),
    ],
)
def test_a_distribution_is_kept_in_range(correct, mean, kind, arguments, undo):
    message = refused(lambda: correct(qba.Normal(mean, 0.5)), f"such as {kind}")
    assert undo(correct(getattr(qba, kind)(*arguments)).value) == pytest.approx(mean)
    truncated = pasted(r"as in (.*?\))", message, Normal=qba.Normal, mean=mean, sd=0.5)
    limits = pasted(r"as in (.*?\))", message, Normal=lambda *_, **limits: limits, mean=0, sd=0)
    low, high = ((limits.get(side, np.inf) - mean) / 0.5 for side in ("low", "high"))
    assert undo(correct(truncated).value) == pytest.approx(
        scipy.stats.truncnorm.median(low, high, mean, 0.5)
    )
    assert systematic(correct(truncated), 500).discarded == 0


@pytest.mark.parametrize("kind", [qba.Beta, qba.Normal, qba.LogNormal, qba.LogitNormal])
def test_limits_are_swapped_unless_they_are_equal(kind):
    refused(lambda: kind.from_interval(0.8, 0.5), "Swap them")
    result = systematic(published().bias_factor(kind.from_interval(0.5, 0.8)))
    assert figures(result)[1:] == pytest.approx([2 / 0.8, 2 / 0.5], rel=0.01)
    refused(lambda: kind.from_interval(0.8, 0.8), "give the number itself")
    assert published().bias_factor(0.8).value == pytest.approx(2.5)


def test_a_mean_beyond_its_limits_is_checked():
    refused(lambda: qba.Normal(80, 0.05, high=1), "Check the mean")
    cured = published().bias_factor(qba.Normal(0.8, 0.05, high=1))
    assert cured.value == pytest.approx(2 / scipy.stats.truncnorm.median(-np.inf, 4, 0.8, 0.05))


def test_a_beta_is_given_counts():
    message = refused(lambda: qba.Beta.from_counts(0.9, 50))
    counts = pasted(r"a count: (.*)\.$", message.replace(" of ", ", "))
    refused(lambda: qba.Beta.from_counts(45, 5), "successes and the failures together")
    assert counts == (45, 45 + 5)
    cured = published().bias_factor(qba.Beta.from_counts(*counts))
    assert cured.value == pytest.approx(2 / scipy.stats.beta.median(45.5, 5.5))


def test_a_scipy_distribution_is_given_its_parameters():
    message = refused(lambda: published().bias_factor(scipy.stats.beta))
    cured = published().bias_factor(pasted(r"as in (.*)\.$", message, scipy=scipy))
    assert cured.value == pytest.approx(2 / scipy.stats.beta.median(80, 20))


def test_a_name_is_one_unknown():
    def bias(name):
        return qba.LogNormal(1, 0.1, name=name)

    correct, shared = published().bias_factor, bias("b")
    refused(lambda: correct(bias("b"), bias("b")), "Reuse one object", "differently")
    assert figures(systematic(correct(shared, shared))) == pytest.approx(wald(2, 0.2), rel=0.01)
    apart = systematic(correct(bias("b"), bias("c")))
    assert figures(apart) == pytest.approx(wald(2, 0.1 * np.sqrt(2)), rel=0.01)


@pytest.mark.parametrize(
    ("wrong", "cure"),
    [
        (BY_EXPOSURE, "qba.By(column, {level: value})"),
        (lambda: qba.By("x", [0.6, 0.8]), "a dict with a parameter for each level"),
        (lambda: qba.By("x", {1: 0.6}), "Add one"),
        (lambda: qba.By([], BY_EXPOSURE), "the label of a column"),
        (lambda: qba.By("x", {(1, 1): 0.6, (0, 1): 0.8}), "a level for each of 'x'"),
        (lambda: qba.By("x", {1: 0.6, "1": 0.7, 0: 0.8}), "Keep one"),
    ],
)
def test_values_by_group(wrong, cure):
    refused(lambda: corrected(wrong() if callable(wrong) else wrong), cure)
    assert corrected(qba.By("x", BY_EXPOSURE)).value == pytest.approx(CORRECTED)


def test_arithmetic_goes_inside_by():
    common = qba.Uniform(0.7, 0.9)
    refused(lambda: common * qba.By("x", {1: 0.75, 0: 1}), "do it inside By")
    draws = systematic(corrected(qba.By("x", {1: common * 0.75, 0: common})), 50).draws
    assert draws["total"].tolist() == pytest.approx([CORRECTED] * 50)


def test_a_series_is_named_or_becomes_a_column():
    values = pd.Series(BY_EXPOSURE)
    refused(lambda: corrected(values), ".rename_axis()", "the label of a column")
    assert corrected(values.rename_axis("x")).value == pytest.approx(CORRECTED)
    cohort = people().assign(own=lambda rows: rows["x"].map(values)).qba.study("x", "y")
    assert corrected("own", cohort).value == pytest.approx(CORRECTED)


def test_a_list_becomes_draws_a_range_or_a_sweep():
    def exposed(sensitivity):
        return corrected(qba.By("x", {1: sensitivity, 0: 0.8}))

    values, expected = [0.5, 0.7], [2.4 / 0.5, 2.4 / 0.7]
    refused(lambda: exposed(values), "qba.Draws", "qba.Uniform or qba.sweep")
    assert systematic(exposed(qba.Draws(values)), 2).draws["total"].tolist() == pytest.approx(
        expected
    )
    assert qba.sweep(exposed, sensitivity=values)["value"].tolist() == pytest.approx(expected)
    assert exposed(qba.Uniform(*values)).value == pytest.approx(CORRECTED)


def test_a_table_goes_to_matrix():
    tables = {
        x: pd.DataFrame({1: {1: found, 0: 0}, 0: {1: 1 - found, 0: 1}})
        for x, found in BY_EXPOSURE.items()
    }
    refused(lambda: corrected(qba.By("x", tables)), "Only matrix= takes one")
    cured = study().misclassification("y", matrix=qba.By("x", tables))
    assert cured.mantel_haenszel("RR").value == pytest.approx(CORRECTED)


@pytest.mark.parametrize("columns", [["y"], ["z", "y"]])
def test_an_entry_for_a_missing_outcome(columns):
    # Half are lost at random. Exposure is found in 90% of cases and 80% of others: 83% in all.
    lost = pd.DataFrame({"x": [1, 0], "y": np.nan, "n": [166, 334]})
    frame = pd.concat([table((54, 36, 112, 298)), lost]).assign(z=0)
    cohort, known = frame.qba.study("x", "y", count="n"), {1: 0.9, 0: 0.8}

    def correct(cohort, chances):
        by = qba.By(columns, {(0, y)[-len(columns) :]: p for y, p in chances.items()})
        return cohort.misclassification("x", sensitivity=by, specificity=1)

    def followed(chances, ratio=1):
        return correct(cohort, chances).loss_to_follow_up(risk_ratio=ratio).mantel_haenszel("RR")

    refused(lambda: followed(known), "the key None", "'x_measured'")
    assert followed(known, qba.By("x_measured", {0: 1, 1: 1})).value == pytest.approx(3)
    assert followed(known | {None: 0.83}).value == pytest.approx(3)


def test_a_level_that_is_only_called_missing_needs_an_ordinary_entry():
    cohort = people().assign(source="chart missing").qba.study("x", "y", ["source"])
    assert "None" not in refused(
        lambda: corrected(qba.By("source", {"chart": 1}), cohort), "Add one"
    )
    assert corrected(qba.By("source", {"chart missing": 0.5}), cohort).value == pytest.approx(3)


def correlations(estimate):
    draws = systematic(estimate, 4000).draws.filter(like="sensitivity")
    # That of the normal scores, from that of the ranks.
    return 2 * np.sin(np.pi / 6 * draws.rank().corr().to_numpy())


def sensitivity():
    return qba.Uniform(0.7, 0.9)


def test_correlated_groups_each_have_a_distribution():
    refused(
        lambda: qba.By("x", dict.fromkeys([1, 0], sensitivity()), 0.5),
        "a separate distribution for each group",
    )
    cured = qba.By("x", {1: sensitivity(), 0: sensitivity()}, 0.5)
    assert correlations(corrected(cured))[0, 1] == pytest.approx(0.5, abs=0.04)


def test_draws_keep_their_own_dependence():
    entries = {1: qba.Draws([0.6, 0.75]), 0: qba.Draws([0.8, 1])}
    refused(lambda: qba.By("x", entries, 0.5), "leave correlation out")
    draws = systematic(corrected(qba.By("x", entries)), 20).draws
    assert draws["total"].tolist() == pytest.approx([CORRECTED] * 20)


@pytest.mark.parametrize("groups", [3, 4, 7, 8])
def test_the_least_correlation_as_printed(groups):
    by = partial(qba.By, "site", {site: sensitivity() for site in range(groups)})
    least = pasted(r"at least (.*)\.$", refused(lambda: by(-0.9)))
    sites = pd.concat([table().assign(site=site) for site in range(groups)])
    found = correlations(corrected(by(least), sites.qba.study("x", "y", ["site"], count="n")))
    assert found[np.triu_indices(groups, 1)].mean() == pytest.approx(-1 / (groups - 1), abs=0.005)


def test_two_correlations_need_two_sets_of_distributions():
    def estimate(first, second):
        step = study().misclassification("y", sensitivity=qba.By("x", first, 0.8), specificity=1)
        return step.selection(probability=qba.By("x", second, 0.2)).mantel_haenszel("RR")

    first, second = ({1: sensitivity(), 0: sensitivity()} for _ in range(2))
    refused(lambda: estimate(first, first), "a separate distribution for each")
    assert correlations(estimate(first, second))[0, 1] == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(
    ("exposed", "unexposed", "cure"),
    [
        ([0.51, 0.3, 0.2], [0.7, 0.2, 0.1], "only the confounder's non-reference levels"),
        ([0.3, 0.2], 0.2, "one entry for each non-reference level"),
    ],
)
def test_a_confounder_with_levels(exposed, unexposed, cure):
    correct = partial(published().confounding, risk_ratio=[2, 4])
    refused(lambda: correct(prevalence_exposed=exposed, prevalence_unexposed=unexposed), cure)
    cured = correct(prevalence_exposed=[0.3, 0.2], prevalence_unexposed=[0.2, 0.1])
    assert cured.value == pytest.approx(2 / ((0.5 + 0.6 + 0.8) / (0.7 + 0.4 + 0.4)))


def test_a_posterior_sample_is_split_flattened_and_cleaned():
    # Two chains of two draws for each parameter. In every draw, their product is 1.6.
    first = pd.DataFrame([[1, 2], [np.nan, 4]])
    second = (1.6 / first).fillna(9)
    refused(lambda: qba.Draws([first, second]), "its own Draws", "np.ravel()", "parameters alike")
    first, second = np.ravel(first), np.ravel(second)
    correct, kept = published().bias_factor, ~np.isnan(first)
    refused(lambda: correct(qba.Draws(first[kept]), qba.Draws(second)), "keep the same rows")
    draws = systematic(correct(qba.Draws(first[kept]), qba.Draws(second[kept])), 20).draws
    assert draws["total"].tolist() == pytest.approx([2 / 1.6] * 20)


def test_draws_from_separate_sources_are_resampled():
    # Both are sorted, so cutting the longer one would drop its largest values.
    short, long = (scipy.stats.lognorm.ppf((np.arange(n) + 0.5) / n, 0.1) for n in (10_000, 20_000))
    correct = partial(published().bias_factor, qba.Draws(short))
    refused(lambda: correct(qba.Draws(long)), "resample at random to the same length")
    cured = correct(qba.Draws(np.random.default_rng(1).choice(long, len(short))))
    assert figures(systematic(cured)) == pytest.approx(wald(2, 0.1 * np.sqrt(2)), rel=0.01)


def test_a_bias_that_the_control_shares():
    estimate, control = qba.Estimate(2, measure="RR"), qba.Estimate(1.25, measure="RR")
    bias = qba.LogNormal(1.1, 0.1)
    simulated = systematic(control.bias_factor(bias))
    refused(
        lambda: estimate.bias_factor(bias).negative_control(simulated), "out of both", "separate"
    )
    assert estimate.negative_control(control).value == pytest.approx(1.6)
    apart = estimate.bias_factor(qba.LogNormal(1.1, 0.1)).negative_control(simulated)
    assert figures(systematic(apart)) == pytest.approx(wald(1.6, 0.1 * np.sqrt(2)), rel=0.01)
