"""A quick slice of the calibration study."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pandas_qba as qba
from tests.benchmarks import calibration
from tests.benchmarks.calibration import Outcome, run_scenario, summarize
from tests.benchmarks.calibration_figure import HIGHEST, LOWEST
from tests.benchmarks.calibration_scenarios import FEW_DRAWS, SCENARIOS, TOPICS, Scenario


@pytest.mark.parametrize(("name", "studies"), [("case-control", 120), ("chain-prior", 40)])
def test_errors_are_as_large_as_the_intervals_say(name, studies, monkeypatch):
    # Standardised errors tell more than a count of misses does in so few studies.
    monkeypatch.setitem(SCENARIOS, name, replace(SCENARIOS[name], draws=300))
    monkeypatch.setattr(calibration, "UNCORRECTED", 0)
    value, lower, upper = np.log([outcome[1:4] for outcome in run_scenario(name, studies)]).T
    error = value - math.log(SCENARIOS[name].truth)
    z = 1.96 * error / np.where(error > 0, value - lower, upper - value)
    assert abs(z.mean()) < 3 / math.sqrt(studies)
    assert abs(z.std() - 1) < 3 / math.sqrt(2 * studies)


# Any value would pass where an interval is unbounded.
UNBOUNDED = ["few-cases", "false-positives", "false-positives-prior"]


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name not in UNBOUNDED])
def test_each_scenario_lands_near_its_truth(name, monkeypatch):
    monkeypatch.setitem(SCENARIOS, name, replace(SCENARIOS[name], draws=40))
    monkeypatch.setattr(calibration, "UNCORRECTED", 0)
    (found,) = run_scenario(name, 1)
    assert found.refusal is None
    # A whole interval's width is about four standard errors.
    assert abs(found.value - SCENARIOS[name].truth) < found.upper - found.lower < math.inf


def test_the_limits_of_few_draws_hold_95_percent_of_the_gaps_between_draws():
    table = qba.from_counts(
        exposed_cases=90, unexposed_cases=50, exposed_noncases=410, unexposed_noncases=450
    )
    result = table.logistic().simulate(**FEW_DRAWS, seed=1)
    draws = np.sort(result.draws["total"])
    assert (result.lower, result.upper) == pytest.approx((draws[2], draws[-3]))
    assert 2 * 3 / (len(draws) + 1) == 0.05


def test_misses_are_counted_by_side_and_refusals_apart():
    limits = [(1, 3), (1, 1.5), (1, 1.9), (2.5, 4)]
    outcomes = [Outcome(1, 2.2, lower, upper) for lower, upper in limits]
    outcomes[0] = outcomes[0]._replace(warnings=("careful",))
    found = summarize([*outcomes, Outcome(refusal="no")], truth=2)
    assert found == pytest.approx((5, 1, 0.25, -0.5, 0.1, math.nan, 0.5, 0.25, 0.25), nan_ok=True)


def test_bias_is_given_in_standard_errors():
    values = stats.norm.ppf(np.linspace(0, 1, 2001)[1:-1], 2.1, 0.4)
    assert calibration.in_standard_errors(values, 2) == pytest.approx(0.25, abs=0.005)


def test_the_command_replaces_its_own_rows_and_reports_refusals(monkeypatch, capsys, tmp_path):
    empty = qba.from_counts(
        exposed_cases=0, unexposed_cases=9, exposed_noncases=50, unexposed_noncases=41
    )
    scenario = Scenario("an empty cell", lambda rng: empty.logistic)
    monkeypatch.setitem(SCENARIOS, "empty", scenario)
    monkeypatch.setitem(TOPICS, "Refusals", {"empty": scenario})
    results = ["--results", str(tmp_path / "results.csv")]
    calibration.main(["empty", "uncorrected", "--studies", "2", *results])
    calibration.main(["empty", "--studies", "3", *results])
    assert "3 like EstimationError" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "results.csv", index_col="scenario")
    assert written[["topic", "studies", "refused"]].T.to_dict("list") == {
        "uncorrected": ["Misclassification", 2, 0],
        "empty": ["Refusals", 3, 3],
    }


def test_the_manual_quotes_a_whole_run_of_the_scenarios():
    rows = pd.read_csv(calibration.RESULTS, index_col="scenario")
    assert rows[["studies", "draws"]].T.to_dict("list") == {
        name: [scenario.studies, scenario.draws] for name, scenario in SCENARIOS.items()
    }
    count = f"{rows['coverage'].between(LOWEST, HIGHEST).sum()} of {len(rows)} scenarios"
    for page in ("validation.md", "../README.md"):
        assert count in (calibration.RESULTS.parent / page).read_text(encoding="utf-8")


def swamped(exposed_cases, unexposed_cases):
    """Each arm of 1,000 has 20 false positives."""
    return qba.from_counts(
        exposed_cases=exposed_cases,
        unexposed_cases=unexposed_cases,
        exposed_noncases=1000 - exposed_cases,
        unexposed_noncases=1000 - unexposed_cases,
    ).misclassification("outcome", sensitivity=0.8, specificity=0.98)


@pytest.mark.parametrize("cases", [(25, 60), (60, 25)])
def test_cases_lost_among_false_positives_draw_a_warning(cases):
    with pytest.warns(qba.QBAWarning, match=r"unbounded: 1\d\.\d% of the draws"):
        result = swamped(*cases).mantel_haenszel("RR").simulate(seed=1)
    assert "unbounded" in repr(result)
    assert "unbounded" in result.report()


def test_bounded_intervals_draw_no_warning():
    ratio = swamped(60, 36).mantel_haenszel("RR").simulate(4000, seed=1)
    assert np.isinf(ratio.draws["total"]).any()
    difference = swamped(25, 60).mantel_haenszel("RD").simulate(seed=1)
    assert difference.lower < 0
    assert "unbounded" not in repr(ratio) + repr(difference)


def test_sparse_data_are_not_blamed_on_distributions():
    with pytest.warns(qba.QBAWarning, match=r"undefined.*\['discarded'\]\. The interval"):
        swamped(22, 22).mantel_haenszel("RR").simulate(seed=1)
