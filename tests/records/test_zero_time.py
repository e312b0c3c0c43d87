"""An event or a loss on the first day."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.errors.advice import refused, warned
from tests.records.clean_frame import clean


def first_day(zero):
    frame = clean(2000)
    return frame.assign(days=np.where(frame["days"] <= 2, zero, frame["days"]))


def test_a_case_at_time_zero_counts():
    frame = pd.DataFrame({"a": [1, 1, 1, 0, 0], "y": [1, 1, 0, 1, 0], "t": [0, 2, 3, 4, 6]})
    study = frame.qba.study("a", "y", time="t")
    for estimate in (study.poisson(), study.mantel_haenszel("IRR")):
        assert estimate.value == pytest.approx((2 / 5) / (1 / 10))
        assert estimate.upper == pytest.approx(4 * np.exp(1.959964 * np.sqrt(1 / 2 + 1)))


@pytest.mark.parametrize("covariates", [[], ["sex", "site"], ["sex", "age"]])
@pytest.mark.parametrize("options", [{}, {"cluster": "age"}])
def test_it_is_the_limit_of_short_times(covariates, options):
    found = [
        first_day(zero).qba.study("a", "y", covariates, time="days", **options).poisson()
        for zero in (0, 1e-9)
    ]
    assert [found[0].value, found[0].lower] == pytest.approx([found[1].value, found[1].lower])


@pytest.mark.parametrize("covariates", [[], ["sex", "age"]])
@pytest.mark.parametrize(
    "step",
    [
        lambda s: s.misclassification("a", sensitivity=0.9, specificity=0.95),
        lambda s: s.misclassification("y", sensitivity=0.9, specificity=0.98),
        lambda s: s.confounding(risk_ratio=1.3, prevalence_exposed=0.5, prevalence_unexposed=0.2),
    ],
)
def test_corrections_take_it(covariates, step):
    found = [
        step(first_day(zero).qba.study("a", "y", covariates, time="days")).poisson()
        for zero in (0, 1e-3)
    ]
    assert found[0].value == pytest.approx(found[1].value, rel=2e-3)
    assert np.isfinite(found[0].simulate(20, seed=1).draws["total"]).all()


def test_a_level_with_cases_and_no_time_says_nothing_of_the_ratio():
    frame = first_day(0)
    odd = pd.DataFrame({"a": [1], "y": [1], "days": [0], "site": ["south"]})
    both = pd.concat([frame, odd]).qba.study("a", "y", "site", time="days")
    alone = frame.qba.study("a", "y", "site", time="days")
    assert both.mantel_haenszel("IRR").value == alone.mantel_haenszel("IRR").value
    assert both.poisson().value == pytest.approx(alone.poisson().value)


def test_a_group_without_any_time_is_refused():
    frame = first_day(0).assign(days=lambda f: f["days"] * f["a"])
    study = frame.qba.study("a", "y", time="days")
    refused(study.poisson, "no unexposed time")
    refused(lambda: study.mantel_haenszel("IRR"), "no unexposed time")


def test_a_weight_of_zero_stands_for_nobody():
    frame = first_day(0)
    warned(lambda: frame.qba.study("a", "y", weight="days"), "missing='drop'")
    found, kept = (
        each.qba.study("a", "y", "site", weight="days", missing="drop").logistic()
        for each in (frame, frame[frame["days"] > 0])
    )
    assert (found.value, found.lower) == (kept.value, kept.lower)
    refused(lambda: qba.Study(frame.assign(days=0), "a", "y", weight="days"), "zero throughout")
