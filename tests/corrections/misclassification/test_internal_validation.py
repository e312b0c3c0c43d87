"""misclassification(validated=): against maximum likelihood, the truth, and its own properties."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit, softmax

import pandas_qba as qba
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.incomplete import PartlyKnown, WithErrorRates
from pandas_qba.solvers.newton import _evaluate
from tests.corrections.partly_known import (
    cohort,
    ended,
    followed,
    happens,
    misread,
    only_some,
    refused,
    text_of,
)

# Greenland (1988), Statistics in Medicine 7:745.
MOTHERS = pd.DataFrame(
    {
        "case": [1] * 6 + [0] * 6,
        "said": [1, 1, 1, 0, 0, 0] * 2,
        "record": [1, 0, None] * 4,
        "n": [29, 22, 122, 17, 143, 442, 21, 12, 101, 16, 168, 479],
    }
)


def mothers(frame=MOTHERS, **options):
    study = frame.qba.study("said", "case", count="n", design="case-control")
    return study.misclassification("said", validated="record", **options)


def checked(frame, column, chance=0.25, **errors):
    true = frame[column]
    return frame.assign(**{column: misread(true, **errors), "true": only_some(true, chance)})


def by_measured(ratio):
    """Compare the people who lack a value with those who have the same recorded x."""
    return qba.By("x_measured", {0: ratio, 1: ratio})


@pytest.mark.parametrize(("differential", "expected"), [(True, 1.2125759), (False, 1.4893506)])
def test_greenlands_antibiotics(differential, expected):
    assert mothers(differential=differential).logistic().value == pytest.approx(expected, rel=1e-6)


def test_its_interval_is_that_of_the_delta_method():
    result = mothers().logistic().simulate(20_000, seed=1)
    assert [result.lower, result.upper] == pytest.approx([0.79, 1.87], rel=0.025)


def test_one_set_of_error_rates_is_maximum_likelihood_with_covariates():
    frame = checked(cohort(1500), "x")
    design = np.column_stack([np.ones(len(frame)), frame[["y", "c", "z"]]])

    def joint(theta):
        p, (se, sp) = expit(design @ theta[:4]), expit(theta[4:])
        positive = p * np.where(frame.x, se, 1 - se) * (frame.true != 0)
        return positive, (1 - p) * np.where(frame.x, 1 - sp, sp) * (frame.true != 1)

    best = minimize(lambda t: -np.log(sum(joint(t))).sum(), [0, 0, 0, 0, 1, 1], tol=1e-9).x
    study = frame.qba.study("x", "y", ["c", "z"]).misclassification(
        "x", validated="true", differential=False, terms="y + c + z"
    )
    exposed = study.records().query("x == 1")["qba_weight"].reindex(frame.index, fill_value=0)
    assert exposed.to_numpy() == pytest.approx((joint(best)[0] / sum(joint(best))), abs=1e-5)


def test_its_own_terms_name_the_measured_value():
    frame = checked(cohort(), "x")
    study = frame.qba.study("x", "y", "c")
    saturated = study.misclassification("x", validated="true", terms="x * y * c")
    in_strata = study.misclassification("x", validated="true", method="strata")
    assert saturated.logistic().value == pytest.approx(in_strata.logistic().value, rel=1e-6)
    with pytest.warns(qba.QBAWarning, match=r"leaves out \['x'\]"):
        study.misclassification("x", validated="true", terms="y * c").logistic()


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("kind", ["partly known", "error rates"])
def test_the_likelihoods_have_the_derivatives_that_they_claim(kind, levels):
    rng, cells = np.random.default_rng(1), 7
    basis = Basis(np.column_stack([np.ones(cells), rng.normal(size=cells)]), np.ones(cells))
    if kind == "error rates":
        basis = basis.beside(levels)
        family = WithErrorRates(
            rng.normal(size=(1, levels - 1, basis.size)),
            rng.uniform(1, 5, (1, basis.rows)),
            rng.uniform(1, 9, (1, cells)),
            np.arange(cells) % levels,
            rng.normal(size=(levels - 1, levels)),
        )
    else:
        shape, total = (1, levels, cells), rng.uniform(3, 5, (1, cells))
        statistic, possible = rng.normal(size=(1, levels - 1, 2)), rng.uniform(0, 1, shape)
        family = PartlyKnown(statistic, total, total / 2, possible, rng.uniform(1, 3, shape))
    at = rng.normal(0, 0.5, (1, levels - 1, basis.size))
    here = _evaluate(basis, family, at, 0)
    assert family.fitted(basis.predict(at), slice(None)) == pytest.approx(
        family.expand(basis.predict(at))[1]
    )
    for position, step in enumerate(1e-5 * np.eye(at.size)):
        up, down = (_evaluate(basis, family, at + s * step.reshape(at.shape), 0) for s in (1, -1))
        slope = (up.log_likelihood - down.log_likelihood) / 2e-5
        assert slope == pytest.approx(here.score[:, position], abs=1e-6)
        assert (down.score - up.score) / 2e-5 == pytest.approx(
            here.information[:, position], abs=1e-6
        )


LARGE = cohort(60_000)


@pytest.mark.parametrize("differential", [True, False])
@pytest.mark.parametrize("column", ["x", "y", "c"])
def test_it_recovers_the_truth_when_sampled_by_what_was_recorded(column, differential):
    other = LARGE.x if column == "y" else LARGE.y
    seen = LARGE.assign(**{column: misread(LARGE[column], 0.65 + 0.25 * other * differential)})
    seen["true"] = only_some(LARGE[column], 0.1 + 0.3 * seen[column] + 0.3 * seen.y)
    study = seen.qba.study("x", "y", ["c", "z"])
    estimate = study.misclassification(column, validated="true", differential=differential)
    truth = LARGE.qba.study("x", "y", ["c", "z"]).logistic().value
    assert estimate.logistic().value == pytest.approx(truth, rel=0.05)
    assert study.logistic().value != pytest.approx(truth, rel=0.06)


@pytest.mark.parametrize("differential", [True, False])
def test_three_levels_with_labels(differential):
    rng, labels = np.random.default_rng(1), np.array(["never", "former", "current"])
    size = 60_000
    z = rng.normal(size=size).round(1)
    chances = softmax(np.outer(z, [0, 0.4, 0.8]), axis=1)
    true = (rng.random((size, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    y = rng.binomial(1, expit(-2 + 0.5 * true + 0.5 * z))
    said = np.where(rng.random(size) < 0.35, rng.integers(0, 3, size), true)
    frame = pd.DataFrame({"z": z, "y": y, "said": labels[said], "true": labels[true]})
    roles = {"exposed": "current", "reference": "never"}
    truth = frame.qba.study("true", "y", "z", **roles).logistic().value
    study = frame.assign(true=only_some(frame.true, 0.3)).qba.study("said", "y", "z", **roles)
    found = study.misclassification("said", validated="true", differential=differential)
    assert found.logistic().value == pytest.approx(truth, rel=0.05)


def test_two_columns_jointly_or_in_turn():
    seen = LARGE.assign(x=misread(LARGE.x, 0.6 + 0.3 * LARGE.y), y=misread(LARGE.y, seed=5))
    seen = seen.assign(tx=only_some(LARGE.x, 0.3), ty=only_some(LARGE.y, 0.3))
    study, truth = seen.qba.study("x", "y", "c"), LARGE.qba.study("x", "y", "c").logistic().value
    jointly = study.misclassification(["x", "y"], validated={"y": "ty", "x": "tx"}).logistic().value
    in_turn = study.misclassification("x", validated="tx").misclassification("y", validated="ty")
    assert jointly == pytest.approx(truth, rel=0.06)
    assert in_turn.logistic().value == pytest.approx(jointly)
    apart = seen.assign(ty=only_some(LARGE.y, 0.3, seed=9)).qba.study("x", "y", "c")
    in_turn = apart.misclassification("x", validated="tx").misclassification("y", validated="ty")
    assert in_turn.logistic().value == pytest.approx(truth, rel=0.08)
    together = apart.misclassification(["x", "y"], validated=["tx", "ty"])
    assert together.logistic().value == pytest.approx(truth, rel=0.08)


@pytest.mark.parametrize("differential", [True, False])
def test_an_exposure_in_a_cox_model(differential):
    people = followed(30_000)
    true = ended(people, people.event)
    study = checked(true, "x", 0.15 + 0.4 * true.y).qba.study("x", "y", ["c", "z"], time="t")
    found = study.misclassification("x", validated="true", differential=differential).cox().value
    assert found == pytest.approx(true.qba.study("x", "y", ["c", "z"], time="t").cox().value, 0.04)


def test_missed_and_false_events_in_a_cox_model():
    people, rng = followed(30_000), np.random.default_rng(5)
    found = np.where(happens(0.55 + 0.35 * people.x, len(people), 6), people.event, np.inf)
    recorded = np.minimum(found, rng.exponential(100, len(people)))
    seen = ended(people, recorded)
    true = 1 * (people.event <= np.minimum(recorded, people.end))
    study = seen.assign(true=only_some(true, 0.4)).qba.study("x", "y", ["c", "z"], time="t")
    truth = ended(people, people.event).qba.study("x", "y", ["c", "z"], time="t")
    corrected = study.misclassification("y", validated="true")
    assert corrected.cox().value == pytest.approx(truth.cox().value, rel=0.04)
    assert corrected.standardize("RD", at=36).value == pytest.approx(
        truth.standardize("RD", at=36).value, rel=0.08
    )
    refused(lambda: study.misclassification("y", validated="true", differential=False), "Leave out")


def test_the_wilms_tumour_subcohort(shared):
    children = pd.read_csv(shared / "data" / "nwtco.csv").astype({"stage": "category"})
    roles = ("relapse", ["stage", "age"])
    truth = children.qba.study("central", *roles, time="days").cox().value
    children["read"] = children.central.where((children.relapse == 1) | (children.subcohort == 1))
    study = children.qba.study("local", *roles, time="days")
    found = study.misclassification("local", validated="read").cox()
    assert found.value == pytest.approx(truth, rel=0.1)
    assert found.observed.value < 0.8 * truth


@given(seed=st.integers(0, 99), differential=st.booleans(), column=st.sampled_from("xyc"))
def test_validating_everyone_gives_the_true_analysis(seed, differential, column):
    true = cohort(400, seed)
    study = checked(true, column, 1).qba.study("x", "y", ["c", "z"])
    found = study.misclassification(column, validated="true", differential=differential)
    with pytest.warns(qba.QBAWarning, match="Nobody lacks 'true'"):
        value = found.logistic().value
    assert value == pytest.approx(true.qba.study("x", "y", ["c", "z"]).logistic().value)


@given(seed=st.integers(0, 99), differential=st.booleans())
def test_a_validation_without_errors_changes_nothing(seed, differential):
    study = checked(cohort(800, seed), "x", 0.5, sensitivity=1, specificity=1).qba.study("x", "y")
    found = study.misclassification("x", validated="true", differential=differential)
    assert found.logistic().value == pytest.approx(study.logistic().value, rel=1e-6)


@given(seed=st.integers(0, 99))
def test_validated_people_keep_their_true_value(seed):
    frame = checked(cohort(500, seed), "x", 0.4)
    records = frame.qba.study("x", "y", "z").misclassification("x", validated="true").records()
    known = records.dropna(subset="true")
    assert (known.x == known.true).all()
    assert (known.qba_weight == 1).all()
    assert records.groupby(level=0).qba_weight.sum().to_numpy() == pytest.approx(1)
    assert records.x_measured.equals(frame.x[records.index])


def test_an_error_that_was_not_seen_still_widens_the_interval():
    frame = MOTHERS.assign(n=[20, 0, 2000, 0, 20, 6000, 20, 0, 1500, 0, 20, 6500])
    plain = frame.qba.study("said", "case", count="n").logistic()
    result = mothers(frame).logistic().simulate(seed=1)
    assert result.upper - result.lower > 3 * (plain.upper - plain.lower)


@pytest.mark.parametrize("differential", [True, False])
def test_draws_depend_on_neither_rows_workers_nor_pickling(differential):
    def estimate(frame):
        study = frame.qba.study("x", "y", ["c", "z"])
        return study.misclassification("x", validated="true", differential=differential).logistic()

    frame = checked(cohort(600), "x")
    draws = estimate(frame).simulate(30, seed=1).draws["total"].to_numpy()
    copy = pickle.loads(pickle.dumps(estimate(frame[::-1])))
    assert copy.simulate(30, seed=1).draws["total"].to_numpy() == pytest.approx(draws)


def test_a_group_in_which_nobody_was_validated():
    frame = checked(LARGE, "x", 0.5 * LARGE.y)
    for covariates in ([], ["c", "z"]):
        study = frame.qba.study("x", "y", covariates)
        refused(
            study.misclassification("x", validated="true").logistic, "y=0", "differential=False"
        )
        cured = study.misclassification("x", validated="true", differential=False).logistic()
        truth = LARGE.qba.study("x", "y", covariates).logistic()
        assert cured.value == pytest.approx(truth.value, rel=0.08)
    study = checked(LARGE, "x", 0.5 * LARGE.c).qba.study("x", "y", ["c", "z"])
    refused(study.misclassification("x", validated="true").logistic, "No one with c=0")


def test_a_level_that_is_called_missing_is_not_taken_for_missing_values():
    frame = checked(LARGE, "x", 0.5 * LARGE.c).assign(c=LARGE.c.map({0: "chart missing", 1: "ok"}))
    study = frame.qba.study("x", "y", ["c", "z"])
    refused(study.misclassification("x", validated="true").logistic, "Merge groups")


@pytest.mark.parametrize("differential", [True, False])
@pytest.mark.parametrize("covariates", [[], ["z"]])
def test_a_review_of_positives_alone_is_sent_to_the_ppv(covariates, differential):
    frame = checked(cohort(), "y", 0.5)
    study = frame.assign(true=frame.true.where(frame.y == 1)).qba.study("x", "y", covariates)
    mistake = study.misclassification("y", validated="true", differential=differential).logistic
    refused(mistake, "measured y=0", "ppv=")


def test_steps_that_would_blur_the_validated_people_come_after():
    frame = checked(LARGE, "x").assign(y=misread(LARGE.y, seed=7))
    study, errors = frame.qba.study("x", "y", "c"), {"sensitivity": 0.75, "specificity": 0.92}
    both = study.misclassification("y", **errors).misclassification("x", validated="true")
    truth = LARGE.qba.study("x", "y", "c").logistic().value
    assert both.logistic().value == pytest.approx(truth, rel=0.06)


def test_with_time_the_exposure_is_validated_before_events_get_new_times():
    people = followed(20_000)
    found = np.where(happens(0.6 + 0.3 * people.x, len(people), 6), people.event, np.inf)
    seen = checked(ended(people, found), "x", 0.4)
    seen["true_y"] = only_some(1 * (seen.event < seen.end), 0.4)
    study = seen.qba.study("x", "y", "c", time="t")
    both = study.misclassification("y", validated="true_y").misclassification("x", validated="true")
    truth = ended(people, people.event).qba.study("x", "y", "c", time="t").cox().value
    assert both.cox().value == pytest.approx(truth, rel=0.05)


def test_filled_in_records_are_not_selected_before_they_are_validated():
    frame = checked(cohort(), "x").assign(y=lambda f: only_some(f.y, 0.8, 8))
    filled = frame.qba.study("x", "y").loss_to_follow_up(odds_ratio=by_measured(1))
    selected = filled.selection(probability=qba.By("y", {1: 0.9, 0: 0.5}), recorded=True)
    refused(lambda: selected.misclassification("x", validated="true"), "selection", "true values")


def test_a_reason_for_leaving_is_no_group_to_validate():
    frame = checked(cohort(), "x").assign(y=lambda f: only_some(f.y, 0.8, 8))
    study = frame.assign(why=np.where(frame.y.isna(), "ill", "stayed")).qba.study("x", "y")
    by_reason, for_all = (
        study.loss_to_follow_up(odds_ratio=ratio)
        .misclassification("x", validated="true")
        .logistic()
        for ratio in (qba.By(["why", "x_measured"], {("ill", 0): 2, ("ill", 1): 2}), by_measured(2))
    )
    assert by_reason.value == pytest.approx(for_all.value)
    assert "more lack another value" in text_of(by_reason)


def test_people_who_were_lost_and_never_validated_go_by_the_record_or_share_its_errors():
    is_retained = happens(0.7, len(LARGE), 8)
    frame = checked(LARGE, "x", 0.3 * is_retained).assign(y=LARGE.y.where(is_retained))
    study = frame.qba.study("x", "y", "c")
    late = study.misclassification("x", validated="true").loss_to_follow_up(odds_ratio=1)
    refused(late.logistic, "y missing", "By('x_measured', ...)", "differential=False")
    truth = LARGE.qba.study("x", "y", "c").logistic().value
    for ratio, differential in ((by_measured(1), True), (1, False)):
        filled = study.loss_to_follow_up(odds_ratio=ratio)
        cured = filled.misclassification("x", validated="true", differential=differential)
        assert cured.logistic().value == pytest.approx(truth, rel=0.06)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"validated": "true", "sensitivity": 0.8}, "It was given sensitivity, validated"),
        ({"sensitivity": 0.8, "specificity": 0.9, "differential": False}, "describes validated="),
        ({"validated": "true", "differential": "no"}, "True or False"),
        ({"validated": "c"}, "already uses"),
        ({"validated": "coded"}, "same labels"),
        ({"validated": "empty"}, "nobody was validated"),
        ({"validated": "ture"}, "Did you mean 'true'"),
    ],
)
def test_bad_arguments(keywords, words):
    frame = checked(cohort(200), "x").assign(empty=np.nan, coded=lambda f: f.true.fillna(9))
    refused(lambda: frame.qba.study("x", "y", "c").misclassification("x", **keywords), words)


def test_accuracy_of_the_studys_own_people_points_here():
    accuracy = MOTHERS.dropna().qba.accuracy("said", "record", by="case", count="n")
    errors = {"sensitivity": accuracy.sensitivity, "specificity": accuracy.specificity}
    with pytest.warns(qba.QBAWarning, match=r"misclassification\('said', validated='record'\)"):
        MOTHERS.qba.study("said", "case", count="n").misclassification("said", **errors)
    others = MOTHERS[MOTHERS.record.isna()].qba.study("said", "case", count="n")
    assert others.misclassification("said", **errors).logistic().value > 0


def test_the_report_says_what_was_done():
    report = text_of(mothers().logistic().simulate(50, seed=1).report())
    assert "true value (record) is known" in report
    assert "said was validated in 428 of 1,572 people, and was wrong in 67" in report
    assert "Jeffreys" in report


@pytest.mark.parametrize("differential", [True, False])
@pytest.mark.parametrize("column", ["y", "c"])
def test_validated_people_who_lack_another_value_keep_their_true_one(column, differential):
    frame = checked(LARGE, "x", 0.4)
    frame[column] = only_some(frame[column], 0.9 - 0.5 * frame.x, 8)
    study = frame.qba.study("x", "y", "c", missing="keep")
    if column == "c":
        filled = study.missing_values("c", odds_ratio=by_measured(1))
    else:
        filled = study.loss_to_follow_up(odds_ratio=by_measured(1))
    corrected = filled.misclassification("x", validated="true", differential=differential)
    truth = LARGE.qba.study("x", "y", "c").logistic().value
    assert corrected.logistic().value == pytest.approx(truth, rel=0.05)
    known = corrected.records().dropna(subset="true")
    assert (known.x == known.true).all()
    assert known.groupby(level=0).qba_weight.sum().to_numpy() == pytest.approx(1)


def test_people_lost_to_follow_up_may_have_had_a_missed_event():
    people = followed(20_000)
    found = np.where(happens(0.55 + 0.35 * people.x, len(people), 6), people.event, np.inf)
    seen = ended(people, found).assign(true=lambda f: only_some(1 * (f.event < f.end), 0.4))
    lost = seen.assign(y=seen.y.where((seen.y == 1) | (seen.end == 5)))

    def validated(frame):
        return frame.qba.study("x", "y", "c", time="t").misclassification("y", validated="true")

    carried_on = validated(lost).loss_to_follow_up(hazard_ratio=1, until=60)
    assert carried_on.cox().value == pytest.approx(validated(seen).cox().value, rel=0.02)
    unchecked = validated(lost.assign(true=lost.true.where(lost.y.notna())))
    refused(unchecked.loss_to_follow_up(hazard_ratio=1, until=60).cox, "No one who was lost")
