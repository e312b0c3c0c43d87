"""What is too large is refused before it is built, with what it would need."""

import re
import subprocess
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import pandas_qba as qba
from pandas_qba.base import memory
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.records.terms import FixedTerms
from pandas_qba.solvers.blocks import BlockedDesign
from tests.benchmarks import databases, draws
from tests.errors.advice import refused

UNDER_A_CAP = """
import re, resource, warnings
import pandas_qba as qba
from tests.benchmarks import databases

def allow(more):
    used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
    resource.setrlimit(resource.RLIMIT_AS, (used + more, resource.getrlimit(resource.RLIMIT_AS)[1]))

warnings.simplefilter("ignore")
frame = databases.cohort(100_000, 4, 56)
databases.claims(frame.head(20_000))
study = frame.qba.study("a", "y", databases.covariates(frame))
study = study.misclassification("y", sensitivity=0.8, specificity=0.99)
allow(150_000_000)
try:
    study.logistic()
except qba.DataError as error:
    print(error)
allow(450_000_000)
print(round(study.logistic().simulate(4, seed=1).value))
"""


def never(*arguments, **keywords):
    raise AssertionError("it was built")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what a cap leaves")
def test_under_a_cap_a_study_is_refused_or_runs():
    root = Path(__file__).parents[2]
    printed = subprocess.check_output([sys.executable, "-c", UNDER_A_CAP], text=True, cwd=root)
    refusal, value = printed.splitlines()
    assert re.match(r"This analysis of 100,000 distinct .* needs about 0.07\d* GB more", refusal)
    assert value == "2"


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_other_systems_are_not_asked_for_a_cap(monkeypatch, platform):
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform=platform))
    monkeypatch.delattr(psutil.Process, "rlimit", raising=False)
    assert 0 < memory.free_memory() < psutil.virtual_memory().total


def test_the_refusal_comes_first_and_rounding_is_a_cure(monkeypatch):
    frame = databases.cohort(100_000, 3, 0)
    exact = databases.claims(frame).value
    monkeypatch.setattr(memory, "free_memory", lambda: 2e7)
    with monkeypatch.context() as patched:
        patched.setattr(BlockedDesign, "__init__", never)
        refused(lambda: databases.claims(frame), "0.02 GB are free", "Round continuous covariates")
    assert databases.claims((4 * frame).round() / 4).value == pytest.approx(exact, rel=5e-3)


def test_the_rows_of_people_carried_on_are_counted_before_any_is_made(monkeypatch):
    frame = draws.followed(20_000)
    draws.cox_chain(frame.head(1000))  # Imports are no part of the peak.
    tracemalloc.start()
    draws.cox_chain(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(memory, "free_memory", lambda: 0.7 * peak)
    monkeypatch.setattr(Pipeline, "_lay", never)
    refused(lambda: draws.cox_chain(frame), "20,000 distinct records", "are free")
    monkeypatch.setattr(memory, "free_memory", lambda: 1.3 * peak)
    with pytest.raises(AssertionError, match="it was built"):
        draws.cox_chain(frame)


def test_want_of_memory_never_passes_for_an_estimate_that_does_not_exist(monkeypatch):
    estimate = databases.claims(databases.cohort(2000, 1, 1))
    with monkeypatch.context() as patched:
        patched.setattr(np.linalg, "qr", lambda *_, **__: np.empty(2**60, np.uint8))
        refused(estimate.summary, "more memory than is free")
    assert np.isfinite(estimate.summary().loc["observed", "value"])


@pytest.mark.parametrize(
    ("terms", "width"),
    [
        ("({}) ** 2", 821),
        ("({}) ** 3", "10,701"),
        ("bs(x0, df=30):bs(x1, df=30) + {}", 941),
        ("{} + C(np.floor(100 * x0)) + C(np.floor(100 * x1))", r"\d\d\d"),
    ],
)
def test_the_whole_width_of_the_terms_is_checked_first(monkeypatch, terms, width):
    frame = databases.cohort(3000, 2, 38)
    names = databases.covariates(frame)
    monkeypatch.setattr(FixedTerms, "__init__", never)
    with pytest.raises(qba.DataError, match=f"{width} coefficients. The limit is 500"):
        frame.qba.study("a", "y", names, terms=terms.format(" + ".join(names))).logistic()


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x0, df=100000)",
        "bs(x0, degree=10**5)",
        "bs(x0, knots=np.linspace(-1, 1, 1000))",
        "I(2 * cr(x0, 100000))",
        "cc(x0, df=100000)",
        "poly(x0, 100000)",
        "C(np.round(x0), levels=range(-9, 10**6))",
    ],
)
def test_a_huge_curve_is_refused_before_any_of_it_is_built(monkeypatch, terms):
    monkeypatch.setattr("pandas_qba.records.terms.fixed._specification", never)
    frame = databases.cohort(500, 1, 0)
    refused(lambda: frame.qba.study("a", "y", terms=terms).logistic(), "The limit is 500")


def test_huge_results_are_refused_before_they_are_begun(monkeypatch):
    cells = ["exposed_cases", "unexposed_cases", "exposed_noncases", "unexposed_noncases"]
    study = qba.from_counts(**dict.fromkeys(cells, 12_000_000))
    monkeypatch.setattr(memory, "free_memory", lambda: 3e9)
    monkeypatch.setattr("pandas_qba.api.frames.allocate", never)
    monkeypatch.setattr("pandas_qba.parameters.assumptions.Assumptions.sample", never)
    refused(study.impute, "3 GB are free", "records()")
    refused(lambda: study.logistic().simulate(10**10), "3 GB are free", "Make fewer")
    refused(lambda: qba.sweep(never, a=range(3000), b=range(2000)), "3 GB are free")
    refused(lambda: qba.datasets.cohort(10**15), "3 GB are free")


def test_the_records_of_a_wide_frame_are_refused(monkeypatch):
    frame = qba.datasets.cohort(20_000).reindex(columns=["treated", "event", *range(100)])
    study = frame.qba.study("treated", "event")
    study = study.misclassification("treated", sensitivity=0.9, specificity=0.9)
    monkeypatch.setattr(memory, "free_memory", lambda: 2e7)
    refused(study.records, "40,000 rows", "Select the columns")
