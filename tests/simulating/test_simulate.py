import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from pandas_qba.base import progress
from tests.benchmarks import workloads


def table(exposed_cases=60):
    return qba.from_counts(
        exposed_cases=exposed_cases,
        unexposed_cases=500 - exposed_cases,
        exposed_noncases=200,
        unexposed_noncases=800,
    )


def by_model(frame):
    return (
        frame.qba.study("a", "y", ["x0", "x1"])
        .misclassification("a", sensitivity=qba.Beta(170, 30), specificity=0.95)
        .logistic()
    )


def test_a_seed_gives_the_same_draws_whatever_the_workers_and_the_row_order():
    frame = workloads.continuous_data(5000)
    expected = by_model(frame).simulate(120, seed=3).draws
    for draws in (
        by_model(frame).simulate(120, seed=3, n_jobs=2).draws,
        by_model(frame.sample(frac=1, random_state=0)).simulate(120, seed=3).draws,
    ):
        pd.testing.assert_frame_equal(draws, expected, check_exact=True)
    assert not by_model(frame).simulate(120, seed=4).draws.equals(expected)


def test_an_unseeded_simulation_can_be_repeated():
    first = table().logistic().simulate(50)
    assert table().logistic().simulate(50, seed=first.seed).draws.equals(first.draws)
    assert table().logistic().simulate(50).seed != first.seed


def test_impossible_parameters_are_discarded_with_their_reason():
    study = table().misclassification("exposure", sensitivity=0.9, specificity=qba.Uniform(0.85, 1))
    with pytest.warns(qba.QBAWarning, match="specificity of exposure is too low"):
        result = study.logistic().simulate(1000, seed=1)
    draws = result.draws
    impossible = draws["specificity"] < 1 - 60 / 500
    assert (draws["discarded"].notna() == impossible).all()
    assert (draws["total"].isna() == impossible).all()
    assert result.discarded == impossible.sum() > 100


def test_unlucky_resamples_stay_at_the_boundary():
    study = table(55).misclassification("exposure", sensitivity=0.9, specificity=0.9)
    with pytest.warns(qba.QBAWarning, match="unbounded"):
        result = study.logistic().simulate(4000, seed=1)
    assert result.discarded == 0
    # The chance that 1,500 resampled people hold no more than 10% exposed among the cases.
    assert (result.draws["total"] == 0).mean() == pytest.approx(0.24, abs=0.03)
    assert result.lower == 0


def test_impossible_medians_give_no_value_but_may_be_simulated():
    study = table().misclassification("exposure", sensitivity=0.9, specificity=qba.Uniform(0.7, 1))
    estimate = study.logistic()
    with pytest.raises(qba.ImpossibleCorrectionError, match=r"median.*at least 0\.88"):
        _ = estimate.value
    with pytest.warns(qba.QBAWarning, match="discarded"):
        draws = estimate.simulate(300, seed=1).draws.dropna(subset="total")
    false = 1 - draws["specificity"]
    cases, controls = (60 / 500 - false) / (0.9 - 60 / 500), (0.2 - false) / (0.9 - 0.2)
    np.testing.assert_allclose(draws["systematic"], cases / controls, rtol=1e-6)


def test_when_every_draw_is_impossible_the_error_names_the_parameter_and_its_limit():
    study = table().misclassification(
        "exposure", sensitivity=0.9, specificity=qba.Uniform(0.7, 0.8)
    )
    with pytest.raises(qba.ImpossibleCorrectionError, match=r"All 50 .*Specificity .* least 0\.88"):
        study.logistic().simulate(50, seed=1)


def test_without_random_error_total_is_systematic():
    study = table().misclassification("exposure", sensitivity=qba.Beta(90, 10), specificity=0.97)
    draws = study.logistic().simulate(100, seed=1, random_error=False).draws
    assert draws["total"].equals(draws["systematic"].rename("total"))
    assert draws["total"].nunique() == 100


@pytest.mark.parametrize(
    "arguments", [{"draws": 0}, {"draws": 2.5}, {"seed": -1}, {"level": 95}, {"n_jobs": 0}]
)
def test_bad_settings_are_named(arguments):
    with pytest.raises(qba.ParameterError, match=next(iter(arguments))):
        table().logistic().simulate(**arguments)


def test_memory_grows_with_draws_only_by_the_table_of_results():
    estimate = workloads.continuous_data(4000).qba.study("a", "y", ["x0"]).logistic()
    peaks = []
    for draws in (130, 1300):
        tracemalloc.start()
        estimate.simulate(draws, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 1300 * 4000 * 8 / 20


@pytest.mark.parametrize(
    ("show", "patience", "terminal", "expected"),
    [
        (None, -1, True, True),
        (None, 1e9, True, False),
        (None, -1, False, False),
        (True, 1e9, False, True),
        (False, -1, True, False),
    ],
)
def test_progress_appears_on_slow_work_that_someone_watches(
    monkeypatch, capsys, show, patience, terminal, expected
):
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    table().logistic().simulate(10, seed=1, progress=show)
    assert ("draws" in capsys.readouterr().err) == expected


def test_an_interrupt_is_not_taken_for_a_failed_draw():
    calls = []

    def interrupted(records, weights):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return 1.0

    with pytest.raises(KeyboardInterrupt):
        table().fit(interrupted, measure="RR").simulate(100, seed=1)
    assert len(calls) == 3


def test_importing_loads_no_heavy_library():
    heavy = [
        "statsmodels",
        "scipy.stats",
        "scipy.special",
        "matplotlib",
        "formulaic",
        "joblib",
        "dask",
    ]
    code = f"import sys, pandas_qba; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_small_analysis_leaves_the_user_to_choose_how_processes_start():
    code = (
        "import multiprocessing, pandas_qba as qba;"
        "qba.from_counts(cases=10, noncases=90).prevalence().simulate(100);"
        "print(multiprocessing.get_start_method(allow_none=True))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "None"
