"""Mantel-Haenszel summaries and their variances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba

MEASURES = ["OR", "RR", "RD", "IRR"]
Z = 1.959963984540054


def summarise(measure, a, b, c, d, **options):
    rest = "time" if measure == "IRR" else "noncases"
    cells = {"exposed_cases": a, "unexposed_cases": b, f"exposed_{rest}": c, f"unexposed_{rest}": d}
    return qba.from_counts(**cells).mantel_haenszel(measure, **options)


def figures(estimate):
    return [estimate.value, estimate.lower, estimate.upper]


def value_and_error(estimate):
    value, lower, upper = (np.asarray if estimate.measure == "RD" else np.log)(figures(estimate))
    return value, (upper - lower) / (2 * Z)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("OR", [2.2904691012, 2.1526341899, 2.4371296937]),  # R, stats::mantelhaen.test
        ("RR", [2.2288163218, 2.0986075748, 2.3671039102]),  # epiR 2.0.57
        ("RD", [0.018003002303]),  # epiR 2.0.57
    ],
)
def test_matches_r(measure, expected):
    estimate = summarise(measure, [565, 754], [781, 4860], [3583, 34471], [21958, 383588])
    assert figures(estimate)[: len(expected)] == pytest.approx(expected, rel=1e-8)


def test_british_doctors():
    """Coronary deaths by smoking and age: Rothman, Greenland and Lash (2008), chapter 15."""
    estimate = summarise(
        "IRR",
        [32, 104, 206, 186, 102],
        [2, 12, 28, 28, 31],
        [52407, 43248, 28612, 12663, 5317],
        [18790, 10673, 5710, 2585, 1462],
    )
    assert figures(estimate) == pytest.approx([1.42, 1.15, 1.76], abs=0.005)


@given(*[st.integers(1, 10**6)] * 4)
def test_one_stratum_has_the_textbook_errors(a, b, c, d):
    r1, r0 = a / (a + c), b / (b + d)
    expected = {
        "OR": (np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d),
        "RR": (np.log(r1 / r0), (1 - r1) / a + (1 - r0) / b),
        "RD": (r1 - r0, r1 * (1 - r1) / (a + c) + r0 * (1 - r0) / (b + d)),
        "IRR": (np.log(a / c * d / b), 1 / a + 1 / b),
    }
    for measure, (value, variance) in expected.items():
        found = value_and_error(summarise(measure, a, b, c, d))
        assert found == pytest.approx((value, np.sqrt(variance)), rel=1e-6, abs=1e-10)


@pytest.mark.parametrize("measure", MEASURES)
def test_sparse_strata_recover_the_truth_and_its_spread(measure):
    rng, strata = np.random.default_rng(3), 300
    exposed, unexposed = rng.integers(1, 4, strata), rng.integers(2, 9, strata)
    r0 = rng.uniform(0.05, 0.3, strata)
    r1 = {"OR": 2 * r0 / (1 + r0), "RD": r0 + 0.3}.get(measure, 2 * r0)
    draw = (lambda n, r, size: rng.poisson(n * r, size)) if measure == "IRR" else rng.binomial
    a, b = draw(exposed, r1, (3000, strata)), draw(unexposed, r0, (3000, strata))
    c, d = (exposed + 0 * a, unexposed + 0 * b)
    c, d = (c, d) if measure == "IRR" else (c - a, d - b)
    top, bottom = (a * d, b * c) if measure == "OR" else (a * unexposed, b * exposed)
    top, bottom = ((part / (exposed + unexposed)).sum(axis=1) for part in (top, bottom))
    weight = (exposed * unexposed / (exposed + unexposed)).sum()
    values = (top - bottom) / weight if measure == "RD" else np.log(top / bottom)
    found = np.array(
        [value_and_error(summarise(measure, *t)) for t in np.stack([a, b, c, d], 1)[:8]]
    )
    assert found[:, 0] == pytest.approx(values[:8])
    assert found[:, 1].mean() == pytest.approx(values.std(), rel=0.05)
    assert found[:, 0].mean() == pytest.approx(
        0.3 if measure == "RD" else np.log(2), abs=values.std()
    )


@pytest.mark.parametrize("cluster", [None, "family"])
@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.usefixtures("as_many_clusters")
def test_weights_clusters_and_a_third_level(people, sandwich, measure, cluster):
    frame = people[:300]
    y, site = frame["y"].to_numpy(), pd.factorize(frame["site"])[0]
    size = frame["years"].to_numpy() if measure == "IRR" else 1
    groups = [(frame["dose"] == level).to_numpy() for level in (2, 0)]

    def statistic(mass):
        a, b, n1, n0 = (np.bincount(site, mass * g * v) for v in (y, size) for g in groups)
        if measure == "RD":
            return np.average(a / n1 - b / n0, weights=n1 * n0 / (n1 + n0))
        d, c = (n0 - b, n1 - a) if measure == "OR" else (n0, n1)
        return np.log((a * d / (n1 + n0)).sum() / (b * c / (n1 + n0)).sum())

    options = {"count": "n", "weight": "w", "cluster": cluster}
    options |= {"time": "years"} if measure == "IRR" else {}
    study = frame.qba.study("dose", "y", "site", exposed=2, reference=0, **options)
    error = sandwich(statistic, frame["w"], frame["n"], cluster and frame[cluster])
    expected = (statistic((frame["w"] * frame["n"]).to_numpy()), error)
    assert value_and_error(study.mantel_haenszel(measure)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("measure", MEASURES)
def test_strata_with_one_exposure_add_nothing(measure):
    padded = summarise(measure, [12, 7, 0], [8, 0, 4], [30, 5, 0], [55, 0, 9])
    assert figures(padded) == pytest.approx(figures(summarise(measure, 12, 8, 30, 55)))


@pytest.mark.parametrize("measure", MEASURES)
def test_no_overlap_is_refused(measure):
    with pytest.raises(qba.EstimationError, match="never share a stratum"):
        summarise(measure, [7, 0], [0, 4], [5, 0], [0, 9])


def test_an_empty_cell_leaves_only_the_difference():
    assert summarise("RD", 0, 10, 50, 40).value == pytest.approx(-0.2)
    for measure in ("OR", "RR", "IRR"):
        with pytest.raises(qba.EstimationError, match="no exposed cases"):
            summarise(measure, 0, 10, 50, 40)


def test_the_model_is_the_stratified_table():
    estimate = summarise("OR", [12, 7], [8, 0], [30, 5], [55, 6], level=0.8)
    assert estimate.model.table[:, :, 1].tolist() == [[7, 5], [0, 6]]
    assert estimate.model.oddsratio_pooled_confint(0.2) == pytest.approx(figures(estimate)[1:])


def test_refusals(people):
    with pytest.raises(qba.DataError, match="'age' is continuous"):
        people.qba.study("a", "y", "age").mantel_haenszel()
    with pytest.raises(qba.ParameterError, match="continuous"):
        people.qba.study("level", "y", per=1).mantel_haenszel()
    with pytest.raises(qba.ParameterError, match="time="):
        people.qba.study("a", "y").mantel_haenszel("IRR")
    with pytest.raises(qba.ParameterError, match="'HR' is not available"):
        people.qba.study("a", "y").mantel_haenszel("HR")
    with pytest.raises(qba.ParameterError, match="case-control"):
        people.qba.study("a", "y", design="case-control").mantel_haenszel("RR")


@pytest.mark.parametrize(("measure", "cells"), [("RD", (0, 0, 5, 5)), ("RR", (5, 5, 0, 0))])
def test_an_interval_of_no_width_is_withheld(measure, cells):
    with pytest.warns(qba.QBAWarning, match="does not vary"):
        estimate = summarise(measure, *cells)
    assert figures(estimate) == pytest.approx([float(measure == "RR"), np.nan, np.nan], nan_ok=True)
