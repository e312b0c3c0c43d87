"""Advice from ``simulate``."""

import joblib
import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.errors.advice import offered, refused, warned
from tests.errors.by_hand import CELLS, OR, figures, people, study, table, wald, woolf

FRACTIONAL = CELLS * 1.01


def test_a_figure_without_limits():
    def simulate(*limits, se=None, **options):
        estimate = qba.Estimate(3, *limits, se=se, measure="RR")
        return figures(
            estimate.bias_factor(qba.LogNormal(1.5, 0.15)).simulate(50_000, seed=1, **options)
        )

    refused(simulate, "lower and upper", "error of the log ratio", "random_error=False")
    assert simulate(*wald(3, 0.2)[1:]) == pytest.approx(wald(2, 0.25), rel=0.01)
    assert simulate(se=0.2) == pytest.approx(wald(2, 0.25), rel=0.01)
    assert simulate(random_error=False) == pytest.approx(wald(2, 0.15), rel=0.01)


def rates(cases=(600, 300)):
    return qba.from_counts(
        exposed_cases=cases[0], unexposed_cases=cases[1], exposed_time=2000, unexposed_time=3000
    )


@pytest.mark.parametrize(
    ("estimate", "cure"),
    [
        (lambda: qba.Estimate(3, se=np.sqrt(1 / 200), measure="IRR"), "Leave it out"),
        (lambda: rates().mantel_haenszel("IRR"), "Omit impute="),
    ],
)
def test_there_is_nobody_to_impute(estimate, cure):
    refused(lambda: estimate().simulate(impute=True), cure)
    expected = wald(3, np.sqrt(1 / 600 + 1 / 300))
    assert figures(estimate().simulate(10_000, seed=1)) == pytest.approx(expected, rel=0.01)


def test_all_cores():
    estimate = study(10 * CELLS).mantel_haenszel()
    refused(lambda: estimate.simulate(n_jobs=0), "-1 for all cores")
    with joblib.parallel_config("sequential"):
        result = estimate.simulate(10_000, seed=1, n_jobs=-1)
    assert figures(result) == pytest.approx(woolf(*10 * CELLS), rel=0.01)


@pytest.mark.parametrize("options", [{}, {"impute": True}, {"impute": True, "random_error": False}])
def test_fractional_counts_give_systematic_error_alone(options):
    estimate = study(FRACTIONAL).mantel_haenszel().bias_factor(qba.LogNormal(1, 0.1))
    message = refused(lambda: estimate.simulate(**options))
    cured = dict(options)
    if offered(message, "random_error") == [False]:
        cured["random_error"] = False
    if "leave out impute=True" in message:
        del cured["impute"]
    assert figures(estimate.simulate(10_000, seed=1, **cured)) == pytest.approx(
        wald(OR, 0.1), rel=0.01
    )


def test_fractional_counts_become_weights_of_people():
    refused(
        study(CELLS * [1.01, 1, 1.01, 1]).mantel_haenszel().simulate,
        "Use the observed counts",
        "weight= with a row for each person",
    )
    # Weights that differ only by exposure change neither the odds ratio nor its error.
    weighted = people().assign(w=lambda rows: 1 + 0.01 * rows["x"]).qba.study("x", "y", weight="w")
    for cured in (study(), weighted):
        result = cured.mantel_haenszel().simulate(10_000, seed=1)
        # The percentiles of 30 cases are a little more skewed than Woolf's limits.
        assert figures(result) == pytest.approx(woolf(*CELLS), rel=0.05)


def false_positives(specificity, cells=CELLS, **options):
    return study(cells, **options).misclassification("y", sensitivity=1, specificity=specificity)


@pytest.mark.parametrize(
    ("low", "high", "provoke", "cure"),
    [
        (0.8, 0.85, refused, "Change that parameter's distribution"),
        (0.88, 0.98, warned, "narrow the distributions"),
    ],
)
def test_impossible_draws(low, high, provoke, cure):
    def simulate(low, high):
        estimate = false_positives(qba.Uniform(low, high)).mantel_haenszel("RR")
        return estimate.simulate(4000, seed=1, random_error=False)

    provoke(lambda: simulate(low, high), cure)
    false = 1 - np.array([0.96, 0.979, 0.941])
    assert figures(simulate(0.94, 0.98)) == pytest.approx((0.3 - false) / (0.1 - false), rel=0.01)


def test_the_draws_say_which_were_discarded():
    estimate = false_positives(qba.Uniform(0.88, 0.98)).mantel_haenszel("RR")
    with pytest.warns(qba.QBAWarning, match=r"see \.draws\['discarded'\]"):
        draws = estimate.simulate(200, seed=1, random_error=False).draws
    assert draws["discarded"].notna().tolist() == (draws["specificity"] < 0.9).tolist()


def test_draws_that_are_all_undefined_need_milder_parameters():
    def simulate(specificity):
        step = false_positives(qba.Draws([specificity]), (20, 30, 180, 270))
        return step.mantel_haenszel("RR").simulate(5, seed=1, random_error=False)

    # All cases of both groups are then false.
    refused(lambda: simulate(0.9), "milder bias parameters")
    assert simulate(0.95).value == pytest.approx(1)


def test_a_function_that_fails_in_every_draw_is_mended():
    def odds_ratio(records, weights):
        cells = pd.Series(weights).groupby([records["x"].to_numpy(), records["y"].to_numpy()]).sum()
        return cells[1, 1] * cells[0, 0] / (cells[1, 0] * cells[0, 1])

    def brittle(records, weights):
        return odds_ratio(records.assign(id=range(500)), weights)

    def simulate(function):
        cohort = people().assign(age=range(500)).qba.study("x", "y", ["age"])
        return cohort.fit(function, measure="OR").simulate(100, seed=1)

    refused(lambda: simulate(brittle), "Mend the function", "fewer records")
    assert simulate(odds_ratio).value == pytest.approx(OR, rel=0.1)


def test_an_unbounded_interval_needs_more_data_or_a_difference():
    step = false_positives(0.92)
    warned(lambda: step.mantel_haenszel("RR").simulate(seed=1), "more data", "a risk difference")
    error = np.sqrt(0.3 * 0.7 / 200 + 0.1 * 0.9 / 300)
    difference = step.mantel_haenszel("RD").simulate(10_000, seed=1)
    assert figures(difference) == pytest.approx(
        (0.2 + np.array([0, -1.96, 1.96]) * error) / 0.92, abs=0.005
    )
    larger = false_positives(0.92, 1000 * CELLS).mantel_haenszel("RR").simulate(10_000, seed=1)
    error = np.sqrt(0.3 * 0.7 / 200_000 / 0.22**2 + 0.1 * 0.9 / 300_000 / 0.02**2)
    assert figures(larger) == pytest.approx(wald(0.22 / 0.02, error), rel=0.01)


@pytest.mark.parametrize(
    ("sparse", "measure"),
    [
        (
            lambda: table((20, 2, 50, 50)).qba.study("x", "y", count="n", design="case-control"),
            "OR",
        ),
        (lambda: rates((20, 2)), "IRR"),
    ],
)
def test_no_risk_difference_is_offered_where_there_are_no_risks(sparse, measure):
    refused(lambda: sparse().mantel_haenszel("RD"))
    estimate = sparse().mantel_haenszel(measure)
    assert "risk difference" not in warned(lambda: estimate.simulate(seed=1), "Use more data")
