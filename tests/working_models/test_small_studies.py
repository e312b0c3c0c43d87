"""The default model neither shrinks an effect nor inflates it, where the data are thin."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

from tests.benchmarks.calibration_scenarios import as_treated, blanked, coin, measure
from tests.corrections.known_truth import grid


def split(frame, column, chance):
    chance = np.broadcast_to(chance, len(frame))
    parts = ((1, chance), (0, 1 - chance))
    return pd.concat(
        [frame.assign(**{column: v}, n=frame.n * p) for v, p in parts], ignore_index=True
    )


def normal(points):
    return norm.ppf((np.arange(points) + 0.5) / points)


def test_a_strong_effect_in_200_people_keeps_its_size():
    people = grid(x=1.15 * normal(25), z=2 * normal(8)).assign(n=1.0)
    people = split(people, "true", expit(-2 + 1.5 * people.x - 0.5 * people.z))
    people = split(people, "y", np.where(people.true, 0.7, 0.1))
    study = people.qba.study("x", "y", "z", per=1, count="n")
    found = study.misclassification("y", sensitivity=0.7, specificity=0.9).logistic()
    assert np.log(found.value) == pytest.approx(1.5, abs=0.07)


def test_a_small_validation_leaves_no_confounding():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(1500, 10))
    people = pd.DataFrame(z).add_prefix("z").assign(n=1.0)
    covariates = list(people)[:-1]
    people = split(people, "x", expit(-0.5 + 0.25 * people[covariates].sum(axis=1)))
    lean = 0.25 * people[covariates].sum(axis=1)
    people = split(people, "true", expit(-2 + np.log(2) * people.x + lean))
    people = split(people, "y", np.where(people.true, 0.75, 0.07))
    people = split(people, "checked", 100 / 1500)
    study = people.assign(v=people.true.where(people.checked == 1)).qba.study(
        "x", "y", covariates, count="n"
    )
    assert study.misclassification("y", validated="v").logistic().value == pytest.approx(
        2, rel=0.03
    )


def test_a_group_whose_follow_up_ends_early_is_not_diluted_by_false_positives():
    logs = [np.log(as_treated(np.random.default_rng([7, seed]))().value) for seed in range(100)]
    # The standard error of one study is 0.26.
    assert np.mean(logs) == pytest.approx(np.log(2), abs=0.05)


@pytest.mark.parametrize("step", ["validated", "alike", "missing"])
@pytest.mark.parametrize("strata", [2, 40])
def test_who_has_a_true_value_may_differ_by_sampling_stratum(strata, step):
    people = grid(z=normal(25), h=range(strata)).assign(n=4000 / strata).eval("high = h % 2")
    people = split(people, "x", expit(-1.5 + 0.5 * people.z + 1.5 * people.high))
    lean = people.high + people.x * (0.3 + 0.8 * people.high)
    people = split(people, "y", expit(-2 + 0.5 * people.z + lean))
    people = people.eval("w = 6 - 5 * high").eval("n = n / w")
    design = {"count": "n", "weight": "w", "sampling_strata": "h"}
    truth = people.qba.study("x", "y", "z", **design).logistic().value
    people = split(people, "checked", 0.1 + 0.4 * people.high)
    people["true"] = people.x.where(people.checked == 1)
    if step == "missing":
        study = people.qba.study("true", "y", "z", **design, missing="keep").missing_values("true")
    else:
        people = split(people, "x", np.where(people.x, 0.8, 0.08))
        study = people.qba.study("x", "y", "z", **design).misclassification(
            "x", validated="true", differential=step == "validated"
        )
    assert study.logistic().value == pytest.approx(truth, rel=0.015)


def test_a_sampling_stratum_in_which_nobody_was_validated_borrows_from_the_others():
    rng = np.random.default_rng(1)
    stratum, x = rng.integers(0, 60, 6000), coin(rng, 0.3, 6000)
    frame = pd.DataFrame({"h": stratum, "y": coin(rng, expit(-1 + np.log(2) * x))})
    frame = frame.assign(x=measure(rng, x, 0.8, 0.9), v=blanked(x, stratum % 3 > 0))
    plain, stratified = (
        frame.qba.study("x", "y", **design).misclassification("x", validated="v").logistic().value
        for design in ({}, {"sampling_strata": "h"})
    )
    assert stratified == pytest.approx(plain, rel=0.02)


@pytest.mark.parametrize("step", ["validated", "missing"])
def test_as_many_cases_as_others_may_be_checked_in_each_of_many_strata(step):
    people = grid(h=range(40)).assign(n=500.0).eval("lean = h / 20 - 1")
    people = split(people, "x", expit(-1 + people.lean))
    people = split(people, "y", expit(-1.5 + 0.7 * people.x + people.lean))
    design = {"count": "n", "sampling_strata": "h"}
    truth = people.qba.study("x", "y", **design).logistic().value
    people = split(people, "checked", 20 / people.groupby(["h", "y"]).n.transform("sum"))
    people["true"] = people.x.where(people.checked == 1)
    if step == "missing":
        study = people.qba.study("true", "y", **design, missing="keep").missing_values("true")
    else:
        people = split(people, "x", np.where(people.x, 0.8, 0.1))
        study = people.qba.study("x", "y", **design).misclassification("x", validated="true")
    assert study.logistic().value == pytest.approx(truth, rel=0.015)


def test_a_group_may_also_die_out_by_the_time_since_entry():
    rng, size = np.random.default_rng(1), 20_000
    x = coin(rng, 0.4, size)
    entry = rng.uniform(0, 6, size) + 2 * (1 - x)
    onset = (entry**1.5 + rng.exponential(size=size) / (0.03 * 2.0**x)) ** (1 / 1.5)
    end = entry + np.where(x, 2, 4)
    frame = pd.DataFrame({"x": x, "entry": entry, "t": np.minimum(onset, end), "y": onset < end})
    truth, study = (
        frame.assign(x=each).qba.study("x", "y", time="t", entry="entry")
        for each in (x, measure(rng, x, 0.85, 0.93))
    )
    corrected = study.misclassification("x", sensitivity=0.85, specificity=0.93)
    assert corrected.cox().value == pytest.approx(truth.cox().value, rel=0.06)
