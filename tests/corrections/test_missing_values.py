"""missing="keep" and missing_values(): by hand, against the truth, and their properties."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.partly_known import (
    cohort,
    ended,
    followed,
    misread,
    only_some,
    refused,
    text_of,
)

TABLE = pd.DataFrame(
    {"y": [1] * 3 + [0] * 3, "x": [1, 0, None] * 2, "n": [60, 140, 50, 150, 650, 100]}
)
LARGE = cohort(60_000)


def kept(frame, covariates=("c", "z"), outcome="y", **options):
    return frame.qba.study("x", outcome, covariates, missing="keep", **options)


@given(ratio=st.floats(0.05, 20))
def test_a_shift_among_cases_by_hand(ratio):
    share = 60 * ratio / (60 * ratio + 140)
    expected = (60 + 50 * share) / (140 + 50 * (1 - share)) * 650 / 150
    study = kept(TABLE, (), count="n").missing_values("x", odds_ratio=qba.By("y", {1: ratio, 0: 1}))
    assert study.logistic().value == pytest.approx(expected)
    assert study.logistic().observed.value == pytest.approx(60 * 650 / (140 * 150))


def test_two_columns_are_those_of_the_em_algorithm():
    frame = cohort(4000)
    frame = frame.assign(x=only_some(frame.x, 0.8 - 0.3 * frame.y), c=only_some(frame.c, 0.6, 5))
    states = np.array(list(itertools.product((0, 1), repeat=2)))
    table = kept(frame, "c").missing_values(["x", "c"], method="strata").table()
    for y, people in frame.groupby("y"):
        values = people[["x", "c"]].to_numpy()[:, None]
        possible, counts = ((values == states) | np.isnan(values)).all(axis=2), np.ones(4)
        for _ in range(300):
            counts = (possible * counts / (possible @ counts)[:, None]).sum(axis=0)
        cells = (
            ["unexposed_cases", "exposed_cases"]
            if y
            else ["unexposed_noncases", "exposed_noncases"]
        )
        assert table[cells].to_numpy().T.ravel() == pytest.approx(counts)


@pytest.mark.parametrize("ratio", [1, 4])
@pytest.mark.parametrize("columns", [["x"], ["c"], ["x", "c"]])
@pytest.mark.parametrize("estimator", ["logistic", "linear"])
def test_it_recovers_the_truth(estimator, columns, ratio):
    outcome = "y" if estimator == "logistic" else "score"
    high, frame = LARGE[outcome] > LARGE[outcome].mean(), LARGE.copy()
    for seed, column in enumerate(columns):
        odds = np.exp(-1.5 + 1.5 * high + 0.5 * LARGE.z) * ratio ** (LARGE[column] * high)
        frame[column] = only_some(LARGE[column], 1 / (1 + odds), seed + 10)
    study = kept(frame.assign(high=high), outcome=outcome)
    filled = study.missing_values(columns, odds_ratio=qba.By("high", {True: ratio, False: 1}))
    truth = getattr(kept(LARGE, outcome=outcome), estimator)().value
    assert getattr(filled, estimator)().value == pytest.approx(truth, rel=0.04)


def test_a_confounder_from_a_substudy_in_a_cox_model():
    people = followed(90_000)
    true = ended(people, people.event)
    study = kept(true.assign(c=only_some(true.c, 0.1 + 0.5 * true.y * true.x)), time="t")
    estimate = study.missing_values("c").cox()
    assert estimate.value == pytest.approx(kept(true, time="t").cox().value, rel=0.03)
    assert estimate.observed.value > 2 * estimate.value


def test_each_level_may_have_its_own_multiplier():
    ratios = {"never": 1, "former": 0.5, "current": 6}
    rows = pd.DataFrame(itertools.product(ratios, (0, 1), (0, 1)), columns=["smoking", "x", "y"])
    true = rows.assign(n=1e6 * np.random.default_rng(1).uniform(1, 4, len(rows)))
    lacking = expit(-1 + true.x * true.y + np.log(true.smoking.map(ratios)))
    frame = pd.concat(
        [true.assign(n=true.n * (1 - lacking)), true.assign(n=true.n * lacking, smoking=None)]
    )
    study = kept(frame, "smoking", count="n")
    filled = study.missing_values("smoking", odds_ratio=qba.By("smoking", ratios))
    assert filled.logistic().value == pytest.approx(
        kept(true, "smoking", count="n").logistic().value
    )
    assert "each level against current" in text_of(study.missing_values("smoking", odds_ratio=2))
    ordered = kept(
        frame.astype({"smoking": pd.CategoricalDtype(list(ratios))}), "smoking", count="n"
    )
    against_never = qba.By("smoking", {"never": 1, "former": 2, "current": 2})
    assert ordered.missing_values("smoking", odds_ratio=2).logistic().value == pytest.approx(
        study.missing_values("smoking", odds_ratio=against_never).logistic().value
    )


@pytest.mark.parametrize("column", ["x", "y", "c"])
def test_with_misclassification(column):
    frame = LARGE.assign(**{column: misread(LARGE[column], 0.8, 0.95)})
    study = kept(frame.assign(x=only_some(frame.x, expit(1 + frame.z))), terms="c * z")
    study = study.missing_values("x").misclassification(column, sensitivity=0.8, specificity=0.95)
    truth = kept(LARGE, terms="c * z").logistic().value
    assert study.logistic().value == pytest.approx(truth, rel=0.05)
    assert study.logistic().summary()["value"].notna().all()


@given(seed=st.integers(0, 99), ratio=st.floats(0.2, 5))
def test_nobody_is_lost_and_known_values_stay(seed, ratio):
    frame = cohort(300, seed).assign(
        x=lambda f: only_some(f.x, 0.7), c=lambda f: only_some(f.c, 0.8, 5)
    )
    before = frame.copy()
    study = kept(frame).missing_values(["x", "c"], odds_ratio={"x": ratio, "c": 1})
    records = study.records()
    assert records.groupby(level=0).qba_weight.sum().to_numpy() == pytest.approx(np.ones(300))
    for column in "xc":
        measured = records[f"{column}_measured"]
        assert ((records[column] == measured) | measured.isna()).all()
    assert study.impute(seed=1)[["x", "c"]].notna().all(axis=None)
    pd.testing.assert_frame_equal(frame, before)


@given(seed=st.integers(0, 99))
def test_what_is_still_missing_is_left_out_with_a_warning(seed):
    frame = cohort(400, seed).assign(
        x=lambda f: only_some(f.x, 0.8), z=lambda f: only_some(f.z, 0.8, 5)
    )
    study = kept(frame)
    with pytest.warns(qba.QBAWarning, match="incomplete"):
        assert study.logistic().value == pytest.approx(kept(frame.dropna()).logistic().value)
    with pytest.warns(qba.QBAWarning, match=rf"{frame.z.isna().sum()} of 400 .*\(missing: 'z'"):
        found = study.missing_values("x").logistic()
    complete = kept(frame.dropna(subset="z")).missing_values("x").logistic()
    assert found.value == pytest.approx(complete.value)
    assert f"cohort of {frame.z.count()} people" in text_of(found)


def test_an_uncertain_ratio_gives_each_draw_its_point_estimate():
    frame = cohort(500).assign(x=lambda f: only_some(f.x, 0.7), c=lambda f: only_some(f.c, 0.8, 5))

    def estimate(ratio):
        return kept(frame).missing_values(["x", "c"], odds_ratio=ratio).logistic()

    draws = estimate(qba.Uniform(0.3, 4, name="ratio")).simulate(3, seed=1).draws
    expected = [estimate(ratio).value for ratio in draws["ratio"]]
    assert draws["systematic"].tolist() == pytest.approx(expected, rel=1e-5)


def test_dask_frames_keep_their_incomplete_records():
    dataframe = pytest.importorskip("dask.dataframe")
    frame = cohort(600).assign(x=lambda f: only_some(f.x, 0.7), site=np.arange(600) % 2)
    ratio = qba.By("site", {0: 1, 1: 3})
    remote = qba.Study(dataframe.from_pandas(frame, npartitions=2), "x", "y", "c", missing="keep")
    assert remote.missing_values("x", odds_ratio=ratio).logistic().value == pytest.approx(
        kept(frame, "c").missing_values("x", odds_ratio=ratio).logistic().value
    )


def test_steps_in_a_row_are_one_joint_step():
    x = only_some(LARGE.x, 0.6)
    frame = LARGE.assign(x=x, c=only_some(LARGE.c, x.notna() * (0.9 - 0.6 * LARGE.x * LARGE.y), 5))
    in_turn = kept(frame).missing_values("x").missing_values("c").logistic()
    assert in_turn.value == kept(frame).missing_values(["x", "c"]).logistic().value
    assert in_turn.value == pytest.approx(kept(LARGE).logistic().value, rel=0.05)
    apart = kept(frame).missing_values("x", method="model").missing_values("c")
    assert "alike in whether they lack c" in text_of(apart)


def test_columns_that_are_missing_together_need_one_step():
    frame = LARGE.assign(x=only_some(LARGE.x, 0.5), c=only_some(LARGE.c, 0.5))
    apart = kept(frame).missing_values("x", method="model").missing_values("c")
    refused(apart.logistic, "c missing", "a list")
    cured = kept(frame).missing_values(["x", "c"]).logistic()
    assert cured.value == pytest.approx(kept(LARGE).logistic().value, rel=0.05)


def test_an_outcome_whose_spread_differs_by_exposure():
    noise = LARGE.score - 2 * LARGE.x - LARGE.c - 1.5 * LARGE.z
    true = LARGE.assign(score=LARGE.score + 2 * LARGE.x * noise)
    frame = true.assign(x=only_some(true.x, expit(1 - 0.4 * true.score).clip(0.1)))
    found = kept(frame, outcome="score").missing_values("x").linear().value
    assert found == pytest.approx(kept(true, outcome="score").linear().value, rel=0.03)


def test_the_ratio_may_differ_by_the_reason_for_a_gap():
    frame = TABLE.assign(why=["known", "known", "refused", "known", "known", "lost"])
    study = kept(frame, (), count="n")
    by_reason = study.missing_values("x", odds_ratio=qba.By("why", {"refused": 3, "lost": 1}))
    assert by_reason.logistic().value == pytest.approx(2.3590734)


def test_refusals_name_their_cure():
    frame = cohort(500).assign(x=lambda f: only_some(f.x, 0.7), z=lambda f: only_some(f.z, 0.9, 5))
    study = kept(frame)
    refused(lambda: study.missing_values("z"), "continuous", "pd.cut", "impute")
    refused(lambda: study.missing_values("y"), "loss_to_follow_up()")
    refused(lambda: study.missing_values("score"), "is neither")
    refused(lambda: study.missing_values("x").missing_values("x"), "one step with By")
    refused(lambda: study.missing_values(["x", "c"], odds_ratio={"x": 2}), "an entry for each")
    refused(lambda: frame.qba.study("x", "y", missing="drop").missing_values("x"), "missing='keep'")
    no_case_known = kept(frame.assign(x=frame.x.where(frame.y == 0)), "c")
    refused(no_case_known.missing_values("x").logistic, "No one with y=1")


def test_a_column_without_missing_values_changes_nothing():
    study = kept(cohort(300))
    with pytest.warns(qba.QBAWarning, match="changes nothing"):
        assert study.missing_values("c").logistic().value == study.logistic().value


def test_the_report_says_whose_the_observed_estimate_is():
    result = kept(TABLE, (), count="n").missing_values("x").logistic().simulate(50, seed=1)
    assert "cohort of 1,150 people" in text_of(result.report())
    assert "among complete records was 1.86" in text_of(result.report())
