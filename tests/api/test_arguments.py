"""Flags, labels and seeds mean the same in every call, and every result can be printed."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.errors.advice import refused, warned

ERRORS = {"sensitivity": 0.9, "specificity": 0.95}
RATIO = qba.Estimate(2, 1, 4, measure="OR")


def cohort(n=400):
    random = np.random.default_rng(3).random((9, n))
    true, dose = random[0] < 0.4, 4 * random[1]
    columns = {
        "x": true ^ (random[2] < 0.1),
        "y": random[3] < 0.25 + 0.2 * true,
        "z": random[4] < 0.5,
        "true": true,
        "checked": np.where(random[5] < 0.6, true, np.nan),
        "dose": dose + random[6],
        "again": np.where(random[5] < 0.6, dose + random[7], np.nan),
        "p": 0.5 + 0.4 * random[8],
        "t": 1 + random[8].round(1),
    }
    return pd.DataFrame(columns).astype(float)


FRAME = cohort()
STUDY = FRAME.qba.study("x", "y", "z")
FLAGS = [
    ("rare", lambda **flag: RATIO.bound(2, **flag)),
    ("rare", lambda **flag: RATIO.selection(odds_ratio=2, **flag)),
    ("rare", lambda **flag: RATIO.negative_control(1.2, **flag)),
    ("rare", lambda **flag: STUDY.linear().confounding(like="z", **flag)),
    ("rare", RATIO.evalue),
    ("rare", lambda **flag: STUDY.logistic().benchmarks(**flag)),
    ("random_error", RATIO.simulate),
    ("progress", RATIO.simulate),
    ("impute", lambda **flag: STUDY.logistic().simulate(**flag)),
    ("totals", lambda **flag: FRAME.qba.study("x", "y", time="t", **flag)),
    ("recorded", lambda **flag: STUDY.selection(probability="p", **flag)),
    ("differential", lambda **flag: STUDY.misclassification("x", **ERRORS, **flag)),
    ("counts", lambda **flag: STUDY.misclassification("x", validated="checked", **flag)),
]


@pytest.mark.parametrize(("name", "call"), FLAGS)
@pytest.mark.parametrize("text", ["False", "no", ""])
def test_text_is_no_flag(name, call, text):
    refused(lambda: call(**{name: text}), f"{name}=", "True or False")


def study(frame, name, *covariates, **options):
    return frame.qba.study(name("x"), name("y"), list(map(name, covariates)), **options)


def by_group(frame, name, label):
    sensitivity = qba.By(label, {1: 0.95, 0: 0.85})
    return study(frame, name).misclassification(name("x"), sensitivity=sensitivity, specificity=1)


def calibrated(keyword):
    return lambda f, n, label: study(f, n, "dose").measurement_error(n("dose"), **{keyword: label})


CALLS = {
    "covariates": ("z", lambda f, n, label: f.qba.study(n("x"), n("y"), label)),
    "weight": ("p", lambda f, n, label: study(f, n, weight=label)),
    "column": ("x", lambda f, n, label: study(f, n).misclassification(label, **ERRORS)),
    "By": ("y", by_group),
    "checked": ("checked", lambda f, n, c: study(f, n).misclassification(n("x"), validated=c)),
    "validated": ("again", calibrated("validated")),
    "replicates": ("again", calibrated("replicates")),
    "probability": ("p", lambda f, n, label: study(f, n).selection(probability=label)),
    "strata": ("z", lambda f, n, label: study(f, n, "z", time=n("t")).cox(strata=label).value),
    "table": ("z", lambda f, n, label: study(f, n).table(by=label).to_numpy().tolist()),
    "like": ("z", lambda f, n, label: study(f, n, "z").linear().confounding(like=label).value),
    "groups": ("z", lambda f, n, c: study(f, n, "z").poisson().benchmarks(c)["evalue"].tolist()),
    "accuracy": ("y", lambda f, n, c: len(f.qba.accuracy(n("x"), n("true"), c).ppv._entries)),
    "slope": ("z", lambda f, n, c: repr(f.qba.attenuation(n("dose"), n("p"), covariates=c))),
}


@pytest.mark.parametrize("argument", CALLS)
@pytest.mark.parametrize("form", [pd.Series, np.array])
def test_values_in_place_of_a_label_are_refused(argument, form):
    column, call = CALLS[argument]
    refused(lambda: call(FRAME, str, form(FRAME[column])), "label")


def test_values_for_the_end_of_follow_up_are_refused():
    followed = study(FRAME.assign(y=FRAME.y.where(FRAME.p < 0.85)), str, time="t")
    refused(lambda: followed.loss_to_follow_up(hazard_ratio=2, until=FRAME.t + 1), "label")


def test_an_array_may_list_labels():
    assert FRAME.qba.study("x", "y", np.array(["z"])).logistic().value == STUDY.logistic().value


@pytest.mark.parametrize("argument", CALLS)
@pytest.mark.parametrize("rename", [lambda c: ("visit", c), lambda c: c + " {ever} {0 $_^$ %d"])
def test_any_label_gives_the_same_result(argument, rename):
    def result(name):
        found = call(FRAME.set_axis(pd.Index(map(name, FRAME)), axis=1), name, name(column))
        return found.logistic().value if isinstance(found, qba.Study) else found

    column, call = CALLS[argument]
    assert result(rename) == result(str)


def test_braces_reach_the_check_of_a_working_model():
    def result(name):
        renamed = FRAME.rename(columns={"x": name}).qba.study(name, "y", "dose")
        return renamed.misclassification(name, **ERRORS, terms="y + dose").logistic().value

    assert result("smoker {ever}") == result("x")


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_results_print_on_any_terminal(encoding):
    terms = "I(dose >= 2):z + I(dose <= 1) + I(t != 1)"
    estimate = FRAME.qba.study("x", "y", ["z"], terms=terms).linear()
    adjusted = estimate.confounding(exposure_r2=0.1, outcome_r2=2 * qba.Uniform(0, 0.1))
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(stream):
        print(adjusted, adjusted.simulate(5, seed=1), estimate.robustness(), flush=True)
    assert b"dose at least 2" in stream.buffer.getvalue()
    assert b"dose" in adjusted.report().encode("cp1252")


@pytest.mark.parametrize("spawned", [False, True])
def test_imputation_does_not_repeat_the_numbers_that_made_the_data(spawned):
    generator, n = np.random.default_rng(5), 20_000
    generator = generator.spawn(1)[0] if spawned else generator
    x = generator.random(n) < 0.3
    frame = pd.DataFrame({"x": generator.random(n) < 0.15 + 0.55 * x, "y": np.arange(n) % 2})
    corrected = frame.qba.study("x", "y").misclassification("x", sensitivity=0.7, specificity=0.85)
    assert corrected.impute(seed=5).x.mean() == pytest.approx(0.3, abs=0.02)


def test_two_columns_imputed_with_one_seed_are_independent():
    frame = pd.DataFrame({"x": np.arange(4000) % 2, "y": np.arange(4000) // 2 % 2})
    plain, changed = frame.qba.study("x", "y"), []
    for column in ("x", "y"):
        imputed = plain.misclassification(column, sensitivity=0.8, specificity=0.8).impute(seed=1)
        changed.append(imputed[column] != frame[column])
    assert (changed[0] & changed[1]).mean() == pytest.approx(0.2**2, abs=0.012)


def test_discarded_draws_warn_only_if_they_could_move_a_limit():
    def simulate(lost, level):
        factors = qba.Draws(np.r_[np.full(lost, -1.0), np.linspace(1, 2, 1000 - lost)])
        return RATIO.bias_factor(factors).simulate(1000, seed=1, level=level)

    assert "5 of 1,000 draws" in repr(simulate(5, 0.95))
    warned(lambda: simulate(6, 0.95), "6 of 1,000")
    warned(lambda: simulate(5, 0.99), "5 of 1,000")
