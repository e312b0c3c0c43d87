"""Cox regression."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.duration.hazard_regression import PHReg

import pandas_qba as qba
from pandas_qba.base.batch import Batch
from tests.corrections.followed_cohorts import SMALL, TIED, cohort, figures, study

Z = 1.959963984540054
# From coxph of R's survival 3.8. Variances by cluster have been multiplied by G / (G - 1).
FROM_R = {
    "efron": ({}, {}, 1.608279494, 0.1632100842),
    "breslow": ({}, {"ties": "breslow"}, 1.576980117, 0.1633622772),
    "strata": ({}, {"strata": "c"}, 1.594898426, 0.1631439288),
    "entry": ({"entry": "entry"}, {}, 1.350036145, 0.1643966037),
    "weights": ({"weight": "w"}, {}, 1.532243038, 0.1834779093),
    "clusters": ({"cluster": "site"}, {}, 1.608279494, 0.1812606701),
    "counts": ({"count": "w"}, {}, 1.533182281, 0.1152566081),
    "terms": ({"terms": "x + I(x**2) + x:c"}, {"strata": "c"}, 1.614720101, 0.1650928448),
    "together": (
        {"entry": "entry", "weight": "w", "cluster": "site"},
        {"strata": ["c"]},
        1.302391801,
        0.1618923841,
    ),
}


def wald(ratio, error):
    return pytest.approx(ratio * np.exp(np.array([0, -Z, Z]) * error), rel=1e-7)


@pytest.mark.parametrize("name", FROM_R)
@pytest.mark.usefixtures("as_many_clusters")
def test_estimates_and_limits_are_those_of_r(name):
    design, options, *expected = FROM_R[name]
    assert figures(study(TIED, **design).cox(**options)) == wald(*expected)


def test_other_exposures_and_many_strata_agree_with_r():
    dose = TIED.qba.study("dose", "y", ["x", "c"], time="t", per=0.5)
    assert figures(dose.cox()) == wald(1.206872828, 0.07162731316)
    level = TIED.qba.study("level", "y", ["x", "c"], time="t", exposed=2, reference=0)
    assert figures(level.cox()) == wald(1.865009088, 0.2016887383)
    sites = study(TIED.astype({"site": "category"}), ["x", "site"]).cox(strata="site")
    assert figures(sites) == wald(1.819295323, 0.1914208491)


@pytest.mark.parametrize("shape", [0.5, 2])
def test_a_true_hazard_ratio_is_recovered(shape):
    estimate = study(cohort(30_000, shape=shape)).cox(level=0.99)
    assert estimate.lower < 2 < estimate.upper < 1.2 * estimate.lower


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("frame", [SMALL, TIED], ids=["untied", "tied"])
def test_batched_draws_are_single_refits(ties, frame):
    analysis = study(frame).cox(ties=ties)._history.analysis
    stage = analysis.fit.stage
    counts = np.random.default_rng(1).poisson(stage.mass, (12, len(stage.mass))).astype(float)
    with np.errstate(all="ignore"):
        batched = analysis.fit.draws(counts, Batch({}, 12))
    columns = np.column_stack([stage.rows.numbers(name) for name in "axc"])
    for found, row in zip(batched, counts, strict=True):
        people = np.repeat(np.arange(len(row)), row.astype(int))
        fit = PHReg(stage.exit[people], columns[people], stage.cases[people], ties=ties).fit()
        assert found == pytest.approx(np.exp(fit.params[0]), rel=1e-6)


@given(st.floats(0.05, 0.95), st.sampled_from(["efron", "breslow"]))
def test_splitting_records_changes_nothing(share, ties):
    parts = pd.concat([TIED.assign(n=share), TIED.assign(n=1 - share)])
    whole = study(TIED).cox(ties=ties).value
    assert study(parts, count="n").cox(ties=ties).value == pytest.approx(whole, rel=1e-9)
    idle = study(TIED, weight="w").confounding(probability=share).cox(ties=ties)
    assert idle.value == pytest.approx(idle.observed.value, rel=1e-7)


@given(st.floats(0.2, 3), st.floats(1e-6, 1e6))
def test_only_the_order_of_times_and_the_ratio_of_weights_matter(power, scale):
    frame = TIED.assign(t=scale * TIED.t**power, entry=scale * TIED.entry**power, w=scale * TIED.w)
    found, expected = (study(f, entry="entry", weight="w").cox() for f in (frame, TIED))
    assert figures(found) == pytest.approx(figures(expected), rel=1e-7)


def test_follow_up_in_pieces_is_the_same_follow_up():
    first = TIED.assign(entry=0, t=TIED.t.clip(upper=2), y=TIED.y * (TIED.t <= 2))
    pieces = study(pd.concat([first, TIED.query("t > 2").assign(entry=2)]), entry="entry")
    for estimator in (qba.Study.cox, qba.Study.poisson):
        assert figures(estimator(pieces)) == pytest.approx(figures(estimator(study(TIED))))
    pd.testing.assert_frame_equal(pieces.table(by="c"), study(TIED).table(by="c"))


def test_a_time_of_zero_is_ordinary_with_or_without_an_entry():
    frame = TIED.assign(t=TIED.t - 0.5, entry=0)
    assert frame.query("t == 0").y.nunique() == 2
    for options in ({}, {"entry": "entry"}):
        assert figures(study(frame, **options).cox()) == wald(*FROM_R["efron"][2:])


def test_times_that_differ_only_by_rounding_are_tied():
    frame = TIED.assign(t=(TIED.t + TIED.x + 7) - (TIED.x + 7))
    assert frame.t.nunique() > TIED.t.nunique()
    assert figures(study(frame).cox()) == wald(*FROM_R["efron"][2:])


def test_a_covariate_that_orders_its_events_does_not_spoil_the_exposure():
    early = SMALL.head(5).assign(y=1, t=np.arange(1, 6) * 1e-6, first=1)
    frame = pd.concat([SMALL.assign(first=0), early])
    adjusted = study(frame, ["x", "c", "first"])
    assert adjusted.cox().value == pytest.approx(adjusted.cox(strata="first").value, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "state"),
    [
        (lambda f: f.assign(y=f.y * (1 - f.a)), "0"),
        (lambda f: f.assign(y=f.y * f.a), "infinite"),
        (lambda f: f.assign(t=f.t + 10 * (1 - f.a)), "infinite"),
        (lambda f: f.assign(t=f.t + 10 * f.a, entry=10 * f.a), "undefined"),
    ],
)
@pytest.mark.parametrize("covariates", [[], ["x", "c"]])
def test_a_monotone_or_flat_likelihood_is_an_error(change, state, covariates):
    frame = change(SMALL.assign(entry=0))
    with pytest.raises(qba.EstimationError, match=f"HR is {state}: the likelihood is monotone"):
        study(frame, covariates, entry="entry").cox()


def test_resamples_without_an_exposed_event_are_zero():
    frame = SMALL.assign(y=SMALL.y * ((SMALL.a == 0) | ((SMALL.a * SMALL.y).cumsum() <= 2)))
    with pytest.warns(qba.QBAWarning, match="unbounded"):
        result = study(frame).cox().simulate(300, seed=1)
    assert (result.draws.total == 0).mean() == pytest.approx(np.exp(-2), abs=0.05)


def test_the_report_says_how_the_model_was_fitted():
    estimate = study(TIED, entry="entry").cox(ties="breslow", strata="c")
    report = estimate.simulate(20, seed=1).report()
    assert "with Breslow's rule for ties, stratified by c, adjusted for x" in report
    assert "time variable was t, with delayed entry at entry" in report
