"""Long work uses threads, which change no result; and slow work shows that it is going on."""

import io
import itertools
import sys
import threading
from types import SimpleNamespace

import joblib
import pandas as pd
import pytest
import threadpoolctl

from pandas_qba.base import progress, threads
from pandas_qba.base.work import working
from pandas_qba.simulating import bootstrap
from pandas_qba.simulating.bootstrap import Bootstrap
from pandas_qba.solvers import blocks
from tests.benchmarks import databases


@pytest.fixture
def started(monkeypatch):
    """Pretend to three cores and to long work, and list the threads that are started."""
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    monkeypatch.setattr(bootstrap, "_WORTH_THREADS", 0)
    monkeypatch.setattr(blocks, "_WORTH_THREADS", 0)
    found, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: found.append(self) or start(self))
    return found


@pytest.fixture(scope="module")
def people():
    return databases.cohort(36_000, 3, 11)


def test_the_default_uses_threads_and_gives_the_very_draws_of_one_job(people, started):
    with joblib.parallel_config(n_jobs=1):
        estimate = databases.claims(people)
    alone = estimate.simulate(40, seed=1, n_jobs=1).draws
    assert not started
    by_default = databases.claims(people).simulate(40, seed=1).draws
    assert started
    pd.testing.assert_frame_equal(by_default, alone, check_exact=True)


def test_a_function_of_the_users_stays_in_the_callers_thread(people, started):
    callers = set()

    def difference(records, weights):
        callers.add(threading.current_thread())
        return float(weights @ (records["y"] * (2 * records["a"] - 1)) / weights.sum())

    people.head(300).qba.study("a", "y").fit(difference, measure="RD").simulate(40, seed=1)
    assert callers == {threading.current_thread()}


def test_an_error_in_one_thread_ends_the_others(people, started, monkeypatch):
    begun, call = [], Bootstrap.__call__

    def failing(self, chunk):
        begun.append(chunk.number)
        if chunk.number == 1:
            raise KeyboardInterrupt
        return call(self, chunk)

    monkeypatch.setattr(Bootstrap, "__call__", failing)
    with pytest.raises(KeyboardInterrupt):
        databases.uncorrected(people).simulate(16 * 500, seed=1)
    for thread in started:
        thread.join()  # Chunks that have begun are finished, but no others.
    assert len(begun) < 250


def test_threads_are_fewer_where_memory_is_short(monkeypatch):
    monkeypatch.setattr(threads, "free_memory", lambda: 1e9)
    assert [threads.affordable(16, each) for each in (1e6, 1e8, 1e10)] == [16, 4, 1]


def test_a_late_worker_does_not_leave_blas_on_one_thread():
    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        with threads.one_thread():
            worker = threads.one_thread()
        with worker:
            pass
        assert threadpoolctl.threadpool_info() == before


@pytest.fixture
def impatient(monkeypatch):
    """Make every bar due, by a clock that gains a minute at each reading."""
    monkeypatch.setattr("tqdm.std.time", itertools.count(0, 60).__next__)


@pytest.mark.parametrize(
    ("patience", "terminal", "expected"), [(2, True, True), (2, False, False), (1e9, True, False)]
)
def test_a_slow_estimate_shows_its_task(
    people, impatient, monkeypatch, capsys, patience, terminal, expected
):
    study = people.head(300).qba.study("a", "y")
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    study.logistic()
    assert ("Fitting logistic regression" in capsys.readouterr().err) == expected


def test_work_in_parts_shows_the_innermost_task(impatient, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with working("Outer"):
        with working("Inner"):
            assert "Inner" in capsys.readouterr().err
        list(threads.in_threads(abs, [1, 2]))
        assert "Outer" in capsys.readouterr().err


def test_a_notebook_shows_progress_in_its_output(impatient, monkeypatch):
    notebook = io.StringIO()
    monkeypatch.setitem(sys.modules, "ipykernel.iostream", SimpleNamespace(OutStream=io.StringIO))
    monkeypatch.setattr(sys, "stdout", notebook)
    with working("Fitting"):
        assert "Fitting" in notebook.getvalue()
