"""Long work uses threads, which change no result; and slow work shows that it is going on."""

import sys
import threading
import time

import joblib
import pandas as pd
import pytest

from pandas_qba.base import progress, threads
from pandas_qba.simulating import workers
from pandas_qba.simulating.bootstrap import Bootstrap
from tests.benchmarks import databases


@pytest.fixture
def started(monkeypatch):
    """Pretend to three cores and to long work, and list the threads that are started."""
    monkeypatch.setattr(threads, "_machine_cores", lambda: 3)
    monkeypatch.setattr(workers, "_WORTH_THREADS", 0)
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
    assert len(begun) < 250
    assert not any(thread.is_alive() for thread in started)


def test_threads_are_fewer_where_memory_is_short(monkeypatch):
    monkeypatch.setattr(threads, "free_memory", lambda: 1e9)
    assert [threads.affordable(16, each) for each in (1e6, 1e8, 1e10)] == [16, 4, 1]


@pytest.mark.parametrize(
    ("patience", "terminal", "expected"), [(-1, True, True), (-1, False, False), (60, True, False)]
)
def test_a_slow_estimate_shows_its_task(people, monkeypatch, capsys, patience, terminal, expected):
    study = people.head(300).qba.study("a", "y")
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    study.logistic()
    assert ("Fitting logistic regression" in capsys.readouterr().err) == expected


def test_the_task_is_shown_while_one_long_call_holds_the_caller(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    shown, deadline = "", time.monotonic() + 30
    with progress.long_work("Outer"), progress.long_work("Inner"):
        while "Inner" not in shown and time.monotonic() < deadline:
            time.sleep(0.01)
            shown += capsys.readouterr().err
    assert "Inner (" in shown
