"""People lost at a known time: censored as observed, and carried on to a planned end."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.errors.advice import refused


def cohorts(people, early=1.0, late=1.0, seed=1, continuous=False):
    """Return five years in full, and as seen. The ratio changes at 1.5; leaving doubles hazards."""
    rng = np.random.default_rng(seed)
    c, left = rng.integers(2, size=people), rng.exponential(5, people)
    a = rng.normal(size=people).round(1) if continuous else rng.integers(2, size=people)
    first, second = early**a * 1.5**c, late**a * 1.5**c
    by_then = first * np.minimum(left, 1.5) + second * np.maximum(left - 1.5, 0)
    gathered = rng.exponential(10, people)
    lost = (gathered > by_then) & (left < 5)
    gathered = np.where(lost, (gathered + by_then) / 2, gathered)
    beyond = gathered - 1.5 * first
    onset = np.where(beyond < 0, gathered / first, 1.5 + beyond / second)
    times = np.ceil(np.minimum(onset, 5) * 20) / 20
    full = pd.DataFrame({"a": a, "c": c, "y": 1.0 * (onset <= 5), "t": times})
    return full, full.assign(y=full.y.mask(lost), t=full.t.mask(lost, (left * 20).round() / 20))


def study(frame, **options):
    return frame.qba.study("a", "y", "c", time="t", **options)


def carried_on(frame, until=5, **options):
    return study(frame, **options).loss_to_follow_up(hazard_ratio=2, until=until)


def crude_rates(records, weights):
    cases, time = (np.bincount(records.a, weights * records[name]) for name in "yt")
    return cases[1] / time[1] / (cases[0] / time[0])


SEEN = cohorts(1000, late=0.4)[1]
CENSORED = SEEN.fillna(0)
TIMED = [
    qba.Study.cox,
    qba.Study.poisson,
    lambda s: s.mantel_haenszel("IRD"),
    lambda s: s.standardize("RD", at=4),
    lambda s: s.propensity_weights().cox(),
    lambda s: s.fit(crude_rates, measure="IRR"),
]


@pytest.mark.parametrize("estimator", TIMED)
@pytest.mark.parametrize("missing", ["warn", "drop", "raise"])
def test_the_observed_estimate_censors_the_lost(estimator, missing):
    expected = estimator(study(CENSORED)).summary().loc["observed"].tolist()
    found = estimator(carried_on(SEEN, missing=missing)).summary().loc["observed"].tolist()
    assert found == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("missing", ["warn", "drop"])
@pytest.mark.parametrize(
    "result", [lambda s: s.cox().summary(), qba.Study.table, qba.Study.records]
)
def test_the_lost_are_censored_aloud_beside_other_steps(result, missing):
    errors = {"sensitivity": 0.9, "specificity": 0.95}
    with pytest.warns(qba.QBAWarning, match="censored at their 't'"):
        found = result(study(SEEN, missing=missing).misclassification("a", **errors))
    pd.testing.assert_frame_equal(found, result(study(CENSORED).misclassification("a", **errors)))


def test_the_observed_curves_and_table_censor_the_lost():
    def observed_time(study):
        return next(line for line in str(study).splitlines() if "exposed time" in line).split()[2]

    def curves(study):
        return {tuple(line.get_ydata().round(9)) for line in study.plot_risk().figure.axes[0].lines}

    assert observed_time(carried_on(SEEN)) == observed_time(study(CENSORED))
    assert curves(study(CENSORED)) < curves(carried_on(SEEN))


def test_the_full_length_of_follow_up_is_no_time_of_leaving():
    full = cohorts(1000)[0]
    unknown = full.index % 5 == 0
    frame = full.assign(y=full.y.mask(unknown), t=full.t.mask(unknown, 5))
    expected = study(full[~unknown]).prevalence().value
    assert study(frame, missing="drop").prevalence().value == pytest.approx(expected)


@pytest.mark.parametrize(("early", "late"), [(1, 0.4), (0.4, 1), (2, 0.5)])
@pytest.mark.parametrize("per", [None, 1])
def test_a_hazard_ratio_that_changes_with_time(early, late, per):
    full, seen = cohorts(40_000, early, late, continuous=bool(per))
    expected = study(full, per=per).cox().value
    assert carried_on(seen, per=per).cox().value == pytest.approx(expected, rel=0.03)


def test_crossing_hazards_in_small_studies():
    errors = []
    for seed in range(30):
        full, seen = cohorts(600, 2, 0.5, seed)
        errors.append(np.log(carried_on(seen).cox().value / study(full).cox().value))
    # The standard error of one study is 0.14, and proportional hazards would be 0.2 off.
    assert abs(np.mean(errors)) < 0.06


def test_records_and_draws_share_the_changing_ratio():
    corrected = carried_on(SEEN)
    again = study(corrected.records(), count="qba_weight").cox()
    assert again.value == pytest.approx(corrected.cox().value, rel=1e-6)

    def at(ratio):
        return study(SEEN).loss_to_follow_up(hazard_ratio=qba.By("a", {1: ratio, 0: 1}), until=5)

    draws = at(qba.Uniform(1, 3)).cox().simulate(3, seed=1).draws
    for _, draw in draws.iterrows():
        assert draw["systematic"] == pytest.approx(at(draw.iloc[0]).cox().value, rel=1e-5)


@pytest.mark.parametrize("of_stayers", [np.nan, -9, 0])
def test_only_the_lost_need_a_planned_end(of_stayers):
    frame = SEEN.assign(end=np.where(SEEN.y.isna(), 5, of_stayers))
    assert carried_on(frame, "end").cox().value == pytest.approx(carried_on(SEEN).cox().value)


@pytest.mark.parametrize("end", [-9, np.nan, 5 - SEEN.t])
def test_a_planned_end_cannot_be_unknown_or_before_leaving(end):
    frame = SEEN.assign(end=np.where(SEEN.index % 2, 5, end))
    refused(lambda: carried_on(frame, "end"), "'end'", "'t'")


def test_a_planned_end_in_another_unit_is_refused():
    refused(lambda: carried_on(SEEN.assign(t=SEEN.t * 12)), "until=", "'t'")
    refused(carried_on(SEEN, 60).cox, "until=")


def test_a_column_of_chances_that_may_follow_the_outcome_is_applied_first():
    full, seen = cohorts(30_000, 0.5, 0.5)
    luck, spread = np.random.default_rng(0).random((2, len(seen)))
    sample = seen.assign(p=np.where(seen.y == 1, 0.8, 0.25) + spread / 10).loc[lambda f: luck < f.p]
    refused(carried_on(sample).selection(probability="p").poisson, "'p'", "recorded=True")
    cured = carried_on(sample).selection(probability="p", recorded=True).standardize("RD", at=5)
    assert cured.value == pytest.approx(study(full).standardize("RD", at=5).value, rel=0.05)


@pytest.mark.parametrize(("levels", "share"), [(2, 0.5), (2, 0.8), (3, 0.5), (6, 0.5)])
def test_a_confounders_changing_effect_is_not_taken_for_the_exposures(levels, share):
    rng, size = np.random.default_rng(1), 60_000
    z = rng.binomial(1, share, size)
    x = 1 * (rng.random(size) < 0.25 + 0.5 * z)
    early, late = 0.1 * 2.0**x * np.exp(-z), 0.1 * 2.0**x * np.exp(1.5 * z)
    dose, left = rng.exponential(size=size), rng.exponential(np.where(x, 2.5, 10))
    onset = np.where(dose < 2 * early, dose / early, 2 + (dose - 2 * early) / late)
    if levels > 2:
        # Further levels, which the confounder does not predict.
        x = np.where(rng.random(size) < 0.3, rng.integers(2, levels, size), x)
    full = pd.DataFrame({"x": x, "z": z, "t": np.minimum(onset, 5), "y": 1.0 * (onset < 5)})
    seen = full.assign(t=np.minimum(full.t, left), y=full.y.mask(left < full.t))
    roles = {"time": "t", "exposed": 1, "reference": 0}
    truth, study = (f.round(1).qba.study("x", "y", "z", **roles) for f in (full, seen))
    corrected = study.loss_to_follow_up(hazard_ratio=1, until=5).cox()
    assert corrected.value == pytest.approx(truth.cox().value, rel=0.03)


def test_many_levels_of_exposure_need_strata():
    rng, size = np.random.default_rng(1), 7000
    x, z = rng.integers(0, 7, size), rng.integers(0, 2, size)
    onset, left = rng.exponential(4 / (1 + (x == 1) + z)), rng.exponential(8, size)
    full = pd.DataFrame({"x": x, "z": z, "t": np.minimum(onset, 2), "y": 1.0 * (onset < 2)})
    seen = full.assign(t=np.minimum(full.t, left), y=full.y.mask(left < full.t))
    truth, study = (
        f.qba.study("x", "y", "z", time="t", exposed=1, reference=0) for f in (full, seen)
    )
    with pytest.raises(qba.EstimationError, match="method='strata'"):
        study.loss_to_follow_up(hazard_ratio=1, until=2).cox()
    cured = study.loss_to_follow_up(hazard_ratio=1, until=2, method="strata").cox()
    assert cured.value == pytest.approx(truth.cox().value, rel=0.05)
