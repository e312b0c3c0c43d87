"""Sampling strata: against R's survey package, and the rescaled bootstrap against its formula."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.records.sampled_people import families, figures

PEOPLE = families()
DESIGN = {"weight": "w", "cluster": "set", "sampling_strata": "stratum"}


def survey(frame=PEOPLE, exposure="x", outcome="y", covariates=(), **changed):
    return frame.qba.study(exposure, outcome, covariates, **DESIGN | changed)


@pytest.mark.parametrize(
    ("estimate", "expected"),
    [
        (lambda: survey(covariates="z").logistic(), [3.10179919, 2.08714791, 4.60971556]),
        (lambda: survey(covariates="z", time="t").cox(), [2.13217216, 1.56095975, 2.91241214]),
        (
            lambda: survey(outcome="z", covariates="g").linear(),
            [0.305427244, 0.121795574, 0.489058914],
        ),
        (lambda: survey(exposure=None).prevalence(), [0.435858965, 0.379509201, 0.4939155]),
    ],
)
def test_limits_agree_with_r(estimate, expected):
    """The figures are from survey 4.5, with t on degf(design)."""
    assert figures(estimate()) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("subgroup", "changed", "expected"),
    [
        (
            False,
            {"covariates": ["agecat", "race"], "cluster": None},
            [1.23708833, 1.02290711, 1.49611584],
        ),
        (True, {}, [0.754487881, 0.312882615, 1.81937869]),
    ],
)
def test_nhanes_without_clusters_and_in_a_subgroup(shared, subgroup, changed, expected):
    """The subgroup lacks two clusters, which stay in the variance, as under R's subset()."""
    frame = pd.read_csv(shared / "data" / "nhanes.csv")
    frame["w"] = frame.WTMEC2YR * ((frame.race == "r4") | (not subgroup))
    design = {"cluster": "SDMVPSU", "sampling_strata": "SDMVSTRA", "exposed": 2, "missing": "drop"}
    found = survey(frame, "RIAGENDR", "HI_CHOL", **design | changed).logistic()
    assert figures(found) == pytest.approx(expected, rel=1e-6)


def test_the_model_and_other_levels_use_the_same_t():
    estimate = survey().logistic()
    assert np.exp(estimate.model.conf_int().loc["x"]).tolist() == pytest.approx(
        figures(estimate)[1:]
    )
    table = estimate.bias_factor(2).simulate(10, seed=1, level=0.8).summary()
    narrower = np.array(figures(survey().logistic(level=0.8)))
    assert table.loc["observed"].tolist() == pytest.approx(narrower)
    assert table.loc["adjusted"].tolist() == pytest.approx(narrower / 2)


@given(seed=st.integers(0, 20))
def test_the_labels_of_clusters_may_start_again_in_each_stratum(seed):
    frame = families(seed)
    again = survey(frame.assign(set=frame.set % 24).sample(frac=1, random_state=1)).poisson()
    assert figures(again) == pytest.approx(figures(survey(frame).poisson()))
    assert figures(again.simulate(20, seed=1)) == pytest.approx(
        figures(survey(frame).poisson().simulate(20, seed=1))
    )


@pytest.mark.parametrize("impute", [False, True])
@pytest.mark.parametrize("cluster", ["half", "set", None])
def test_the_bootstrap_has_the_variance_of_the_design(cluster, impute):
    # The strata explain much of the outcome, which resampling across them would take for error.
    frame = PEOPLE.assign(stratum=PEOPLE.set // 8, half=PEOPLE.set % 2)
    frame["z"] += 2 * frame.x * (frame.stratum - 7)
    estimate = survey(frame, outcome="z", cluster=cluster).linear()
    result = estimate.simulate(4000, seed=1, impute=impute)
    assert result.upper - result.lower == pytest.approx(estimate.upper - estimate.lower, rel=0.06)
    if cluster == "set":
        unstratified = survey(frame, outcome="z", sampling_strata=None).linear()
        assert unstratified.upper - unstratified.lower > 1.3 * (estimate.upper - estimate.lower)


@pytest.mark.parametrize("seed", range(4))
def test_eight_strata_of_two_clusters_get_the_width_of_t(seed):
    """Their 256 resamples have short tails: t's percentiles of them are a tenth too narrow."""
    frame = families(seed).assign(stratum=lambda f: f.set // 15, set=lambda f: f.set % 2)
    estimate = survey(frame, outcome="z").linear()
    result = estimate.simulate(4000, seed=1)
    assert result.upper - result.lower == pytest.approx(estimate.upper - estimate.lower, rel=0.04)
    for words in ("8 degrees of freedom", "Rao and Wu", "stratified by stratum"):
        assert words in result.report()


def test_systematic_error_is_not_stretched():
    frame = PEOPLE.assign(stratum=PEOPLE.set // 15, set=PEOPLE.set % 2)
    wide = {"mean_difference": qba.Uniform(-50, 50), "confounder_difference": 1}
    result = survey(frame, outcome="z").linear().confounding(**wide).simulate(seed=1)
    plain = result.draws["total"].quantile([0.025, 0.975]).tolist()
    assert [result.lower, result.upper] == pytest.approx(plain, rel=0.005)


@pytest.mark.parametrize("cluster", ["clinic", "half", None])
def test_small_strata_of_the_estimator_get_the_spread_of_the_bootstrap(cluster):
    frame = pd.concat(
        [families(seed).assign(stratum=lambda f, s=seed: f.set // 6 + 20 * s) for seed in range(6)],
        ignore_index=True,
    )
    frame = frame.assign(half=frame.index % 2, w=1 + 4 * frame.y * frame.g)
    frame["name"] = frame.stratum.astype("category")
    estimate = survey(frame, covariates="name", cluster=cluster).mantel_haenszel("RR")
    assert estimate.model is None
    assert estimate.upper / estimate.lower == pytest.approx(
        (result := estimate.simulate(1500, seed=1)).upper / result.lower, rel=0.06
    )


def test_a_stratum_with_one_cluster_is_refused_with_its_cures():
    frame = PEOPLE.assign(half=PEOPLE.set % 2, stratum=PEOPLE.set // 8)
    in_subgroup = (frame.stratum != 3) | (frame.half == 0)
    with pytest.raises(qba.DataError, match=r"3 has only one cluster.*weight of 0.*merge"):
        survey(frame[in_subgroup], cluster="half")
    kept = survey(frame.assign(w=frame.w * in_subgroup), cluster="half", missing="drop").logistic()
    nearly = survey(frame.assign(w=frame.w * np.where(in_subgroup, 1, 1e-12)), cluster="half")
    assert kept.model.bse["x"] == pytest.approx(nearly.logistic().model.bse["x"])
    merged = frame[in_subgroup].assign(
        half=lambda f: f.half + 2 * (f.stratum == 3), stratum=lambda f: f.stratum.replace(3, 4)
    )
    assert figures(survey(merged, cluster="half").logistic()) == pytest.approx(
        figures(kept), rel=0.05
    )


def test_few_degrees_of_freedom_are_warned_of():
    with pytest.warns(qba.QBAWarning, match="only 2 degrees of freedom"):
        survey(
            PEOPLE[PEOPLE.stratum < PEOPLE.stratum.min() + 2].assign(set=PEOPLE.set % 2)
        ).logistic()


def test_bad_strata_are_refused_or_left_out():
    with pytest.raises(qba.DataError, match="only one person"):
        survey(PEOPLE.assign(stratum=1 * (PEOPLE.index == 0)), cluster=None)
    with pytest.raises(qba.ParameterError, match="both cluster and sampling_strata"):
        survey(cluster="stratum")
    with pytest.raises(qba.DataError, match="sampling_strata='stratum' holds 'unknown'"):
        survey(PEOPLE.assign(stratum=np.where(PEOPLE.g, "north", "unknown")))
    with pytest.warns(qba.QBAWarning, match="'stratum' in 1"):
        survey(PEOPLE.assign(stratum=PEOPLE.stratum.mask(PEOPLE.index == 0)))
    rows = pd.DataFrame({"x": [0, 1] * 2, "h": [0, 0, 1, 1], "y": [3, 8, 9, 20], "t": 100})
    with pytest.raises(qba.DataError, match="as cluster="):
        rows.qba.study("x", "y", "h", time="t", totals=True, sampling_strata="h").poisson()
