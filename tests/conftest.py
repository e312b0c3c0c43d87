import os
import sys
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    max_examples=15,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    parser.addoption(
        "--as-large", action="store_true", help="hold and fit every study as a large one is"
    )


@pytest.fixture
def as_large(monkeypatch):
    """Have studies of any size take the ways of large ones."""
    monkeypatch.setattr("pandas_qba.base.large.ROWS", 1)
    monkeypatch.setattr("pandas_qba.base.large.ENTRIES", 1)
    monkeypatch.setattr("pandas_qba.solvers.blocks.MANY_LEVELS", 3)


@pytest.fixture
def as_many_clusters(monkeypatch):
    """Give any number of clusters the usual sandwich and normal limits, as other software does."""
    monkeypatch.setattr("pandas_qba.records.leverage.NEARLY_NORMAL", 0)


@pytest.fixture(autouse=True)
def _as_large_if_asked(request):
    if request.config.getoption("--as-large"):
        request.getfixturevalue("as_large")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        # CI sets the variable, so that these tests cannot be skipped there unnoticed.
        stop = pytest.fail if os.environ.get("QBA_REQUIRE_SHARED") else pytest.skip
        stop("the reference data in ../shared/data are absent")
    return SHARED


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
