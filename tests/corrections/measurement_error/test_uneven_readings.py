"""Further readings of people who are no random sample, or that were filled in."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba as qba


def two_sites(size=40_000):
    """The second site measures worse, and checks fewer people."""
    rng = np.random.default_rng(1)
    x, site = rng.normal(size=size), rng.integers(0, 2, size)
    first, again = x + np.where(site, 1.1, 0.5) * rng.normal(size=(2, size))
    checked = rng.random(size) < np.where(site, 0.1, 0.5)
    further = {"validated": x, "replicates": again}
    return pd.DataFrame(
        {"x": x, "site": site, "first": first, "y": rng.normal(0.7 * x + site)}
        | {name: np.where(checked, values, np.nan) for name, values in further.items()}
    )


@pytest.mark.parametrize("form", ["validated", "replicates"])
@pytest.mark.parametrize("site", [{"covariates": "site"}, {"sampling_strata": "site"}])
def test_sites_count_by_their_people_and_not_by_their_further_readings(form, site):
    study = two_sites().qba.study("first", "y", per=1, **site)
    found = study.measurement_error("first", **{form: form}).linear()
    assert found.value == pytest.approx(0.7, rel=0.05)


def test_checking_only_high_readings_never_reverses_the_effect():
    found = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=2000)
        first, again = x + rng.normal(0, 0.8, (2, 2000))
        frame = pd.DataFrame({"first": first, "y": rng.random(2000) < expit(-2 + np.log(2) * x)})
        frame["again"] = np.where(first > np.quantile(first, 0.8), again, np.nan)
        study = frame.qba.study("first", "y", per=1)
        found.append(study.measurement_error("first", validated="again").logistic().value)
    assert min(found) > 1.3
    assert np.median(found) == pytest.approx(2, rel=0.1)


def test_a_long_tail_does_not_take_over_the_calibration():
    rng, size = np.random.default_rng(2), 30_000
    x = rng.lognormal(0, 0.8, size)
    onset = rng.exponential(size=size) / (0.06 * np.exp(0.4 * x))
    frame = pd.DataFrame({"x": x, "t": np.minimum(onset, 3), "y": onset < 3})
    frame = frame.assign(first=x * rng.lognormal(0, 0.5, size), true=frame.x[: size // 5])
    study = frame.qba.study("first", "y", time="t", per=1)
    found = study.measurement_error("first", validated="true").cox()
    assert found.value == pytest.approx(np.exp(0.4), rel=0.05)


@pytest.mark.parametrize("form", ["validated", "replicates"])
@pytest.mark.parametrize("filler", ["mean", "first", 99.5])
def test_gaps_that_were_filled_are_refused(form, filler):
    frame = two_sites(3000)
    fillers = {"mean": frame[form].mean(), "first": frame["first"]}
    frame[form] = frame[form].fillna(fillers.get(filler, filler))
    with pytest.raises(qba.DataError, match=f"'{form}'.*NaN"):
        frame.qba.study("first", "y", per=1).measurement_error("first", **{form: form}).linear()


@pytest.mark.parametrize("checked", [0.5, 1])
def test_zeros_for_not_measured_are_told_from_those_of_non_drinkers(checked):
    rng, size = np.random.default_rng(1), 5000
    drinks = rng.gamma(2, 5, size) * (rng.random(size) < 0.6)
    frame = pd.DataFrame({"first": (drinks * rng.lognormal(0, 0.4, size)).round()})
    frame = frame.assign(y=rng.normal(drinks), true=drinks * (rng.random(size) < checked))
    study = frame.qba.study("first", "y", per=1).measurement_error("first", validated="true")
    if checked == 1:
        assert study.linear().value == pytest.approx(1, rel=0.02)
    else:
        with pytest.raises(qba.DataError, match="'true' is 0"):
            study.linear()


@pytest.mark.parametrize("model", ["poisson", "cox"])
def test_replicates_give_each_site_its_own_error(model):
    rng, size = np.random.default_rng(3), 60_000
    site = np.arange(size) % 2
    x = 0.4 * site + rng.normal(size=size)
    time = rng.exponential(size=size) / (0.02 * np.exp(0.6 * x + 1.5 * site))
    first, again = x + np.where(site, 1.3, 0.3) * rng.normal(size=(2, size))
    frame = pd.DataFrame({"site": site, "y": time < 5, "t": time.clip(max=5), "again": again})
    true, read = (
        frame.assign(x=v).qba.study("x", "y", "site", per=1, time="t") for v in (x, first)
    )
    corrected = getattr(read.measurement_error("x", replicates="again"), model)()
    assert np.log(corrected.value) == pytest.approx(np.log(getattr(true, model)().value), rel=0.03)
