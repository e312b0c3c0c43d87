"""A few values far beyond all others must not undo the adjustment for their column."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba as qba
from tests.errors.advice import refused

ANALYSES = {
    "logistic": lambda study: study.logistic(),
    "poisson": lambda study: study.poisson(),
    "standardize": lambda study: study.standardize("RR"),
    "propensity": lambda study: study.propensity_weights(to="overlap").logistic(),
}


@pytest.fixture(params=["small", "large"])
def study_with(request):
    """Make a study in which five people of the lowest risk have a remote value."""
    if request.param == "large":
        request.getfixturevalue("as_large")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=3000)})
    frame["a"] = 1 * (rng.random(3000) < expit(frame["x"]))
    frame["y"] = 1 * (rng.random(3000) < expit(-2 + 0.5 * frame["a"] + frame["x"]))
    remote = frame.index.isin(frame.query("y == 0 and a == 0").index[:5])
    return lambda value: frame.assign(x=frame["x"].mask(remote, value)).qba.study(
        "a", "y", ["x"], missing="drop"
    )


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize("value", [-1e4, -1e7])
def test_people_whom_the_model_rules_out_count_alike_however_remote(study_with, name, value):
    found, expected = (ANALYSES[name](study_with(each)).summary() for each in (value, -100))
    np.testing.assert_allclose(found, expected, rtol=2e-5)


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize("value", [-1e9, -1e12, -1e20])
def test_values_beyond_the_reach_of_rounding_are_refused(study_with, name, value):
    refused(lambda: ANALYSES[name](study_with(value)), f"reaches {value:g}", "replace it by NaN")


def test_the_cure_gives_the_fit_without_them(study_with):
    assert study_with(np.nan).logistic().value == pytest.approx(study_with(-100).logistic().value)


def test_a_long_run_of_nines_is_suspected_as_a_code(study_with):
    with pytest.warns(qba.QBAWarning, match="code for missing"):
        study_with(-999_999_999)


def test_a_heavy_tail_gives_the_same_correction_in_any_unit():
    rng = np.random.default_rng(3)
    true = rng.random(5000) < 0.4
    measured = 1 * (rng.random(5000) < np.where(true, 0.9, 0.03))
    cost = np.exp(4 * rng.normal(size=5000) + true)
    frame = pd.DataFrame({"a": measured, "x": rng.normal(size=5000)})

    def difference(unit):
        study = frame.assign(cost=cost * unit).qba.study("a", "cost", ["x"])
        return study.misclassification("a", sensitivity=0.9, specificity=0.97).linear().value / unit

    assert [difference(1.1), difference(0.01)] == pytest.approx([difference(1)] * 2, rel=1e-6)
