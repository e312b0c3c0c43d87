"""People with several rows of follow-up are counted, corrected and resampled as people."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.corrections.event_cohorts import (
    PREVALENCES,
    between_events,
    competing,
    doubled_from_a_start,
    ended,
    followed,
    in_rows,
    people,
    recurrences,
    started,
    with_dropouts,
)
from tests.errors.advice import refused

PEOPLE = people(400).assign(site=lambda f: f.person % 30, w=lambda f: 1 + f.c)
ROWS = in_rows(PEOPLE)
CHANGING = started(ended(PEOPLE, onset=doubled_from_a_start(PEOPLE)))
RECURRENT = between_events(*recurrences(PEOPLE))
ACCURACY = {"sensitivity": 0.85, "specificity": 0.95}
STEPS = {
    "none": lambda s: s,
    "covariate": lambda s: s.misclassification("c", **ACCURACY),
    "missed": lambda s: s.misclassification("status", sensitivity=0.8, false_positive_rate=0.003),
    "selection": lambda s: s.selection(probability=qba.By("status", {0: 0.5, 1: 1, 2: 0.8})),
    "confounder": lambda s: s.confounding(hazard_ratio=3, competing_hazard_ratio=2, **PREVALENCES),
    "cause": lambda s: s.misclassified_cause(**ACCURACY),
    "exposure": lambda s: s.misclassification("a", **ACCURACY),
    "weights": lambda s: s.propensity_weights(),
    "error": lambda s: s.measurement_error("x", reliability=0.9),
}


def figures(estimate):
    return [estimate.value, estimate.lower, estimate.upper]


def cut_again(rows, seed):
    """Cut about half the rows in two, anywhere, and shuffle them all."""
    generator = np.random.default_rng(seed)
    rows = rows.assign(middle=generator.uniform(rows.start, rows.t))
    is_cut = generator.random(len(rows)) < 0.5
    early = rows[is_cut].assign(t=lambda f: f.middle, status=0)
    late = rows.assign(start=rows.middle.where(is_cut, rows.start))
    return pd.concat([early, late]).sample(frac=1, random_state=seed)


def results(study):
    simulated = study.cox().simulate(3, seed=1)
    return [*figures(study.cox()), *simulated.draws.total, *figures(study.poisson())]


@pytest.mark.parametrize("step", STEPS)
@given(seed=st.integers(0, 2), design=st.sampled_from([{}, {"cluster": "site", "weight": "w"}]))
def test_cutting_follow_up_changes_no_result(step, seed, design):
    whole = STEPS[step](competing(PEOPLE, **design))
    cut = STEPS[step](followed(cut_again(ROWS, seed), **design))
    assert results(cut) == pytest.approx(results(whole), rel=1e-5, nan_ok=True)


@pytest.mark.parametrize(
    ("rows", "steps"),
    [
        (CHANGING, ["none", "covariate", "missed", "selection", "cause"]),
        (RECURRENT, ["none", "exposure", "missed", "confounder", "weights"]),
        (ROWS[(ROWS.start != 1) | (ROWS.luck < 0.5)], ["exposure", "missed", "confounder"]),
    ],
    ids=["changes", "recurrences", "gaps"],
)
@given(seed=st.integers(0, 1))
def test_nor_does_cutting_spells(rows, steps, seed):
    for step in steps:
        whole, cut = (STEPS[step](followed(each)) for each in (rows, cut_again(rows, seed)))
        assert results(cut) == pytest.approx(results(whole), rel=1e-6, nan_ok=True)


def test_risks_and_the_people_lost_are_the_same_in_rows():
    seen, _ = with_dropouts(PEOPLE)
    rows = in_rows(seen)
    # Multiplying a status by 0 leaves it missing in all of a lost person's rows.
    rows["status"] += 0 * seen.status[rows.person].to_numpy()
    found = []
    for study in (followed(rows), competing(seen)):
        corrected = study.loss_to_follow_up(hazard_ratio=2, until="end")
        found.append([corrected.standardize("RD", at=5).value, corrected.fine_gray().value])
        assert f"{seen.status.isna().sum()} people" in str(study)
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def test_the_figures_of_r(shared):
    """From R's survival 3.5.3: coxph with cluster(id)."""
    heart = pd.read_csv(shared / "data" / "heart.csv")
    options = {"time": "stop", "entry": "start", "id": "id"}
    found = heart.qba.study("transplant", "event", ["age", "surgery"], **options).cox()
    assert figures(found) == pytest.approx([1.0162258, 0.55424954, 1.8632671])
    assert "103 people" in found.report()


def test_a_sensitivity_of_recurrent_infections(shared):
    cgd = pd.read_csv(shared / "data" / "cgd.csv")
    study = cgd.qba.study("treat", "status", time="tstop", entry="tstart", id="id")
    corrected = study.misclassification("status", sensitivity=0.3, specificity=1)
    assert corrected.poisson().value == pytest.approx(study.poisson().value)
    assert corrected.table().iloc[0, :2].sum() == pytest.approx(cgd.status.sum() / 0.3)


@pytest.mark.parametrize("rows", [CHANGING, RECURRENT], ids=["changes", "recurrences"])
@pytest.mark.parametrize(
    "estimator", [qba.Study.cox, qba.Study.poisson, lambda s: s.mantel_haenszel("IRR")]
)
def test_limits_are_robust_by_person(rows, estimator, as_many_clusters):
    by_cluster = rows.qba.study(
        "a", "status", "c", time="t", entry="start", cluster="person", competing=2
    )
    found = estimator(followed(rows, "c"))
    assert figures(found) == pytest.approx(figures(estimator(by_cluster)), rel=1e-3)
    assert figures(found.simulate(1000, seed=1)) == pytest.approx(figures(found), rel=0.06)


def test_terms_are_learnt_from_all_of_follow_up():
    rows = CHANGING.eval("age = 50 + 10 * x + start")
    named = followed(rows, [], terms="bs(age, df=4)")
    plain = rows.qba.study(
        "a", "status", terms="bs(age, df=4)", time="t", entry="start", competing=2
    )
    assert named.cox().value == pytest.approx(plain.cox().value)


def test_people_may_pass_from_one_subgroup_to_another():
    rows = RECURRENT.assign(late=RECURRENT.start >= 2)
    table = followed(rows).cox(by="late")
    for late, row in table.items():
        assert figures(row) == pytest.approx(figures(followed(rows[rows.late == late]).cox()))
    assert f"({rows[rows.late].person.nunique()} people)" in str(table)
    refused(table.pool, "pool()")


@pytest.mark.parametrize("step", ["missed", "covariate", "cause"])
def test_records_are_the_callers_own_rows(step):
    rows = cut_again(CHANGING, 1).reset_index(drop=True).assign(mine=lambda f: f.index)
    corrected = STEPS[step](followed(rows))
    records = corrected.records()
    assert list(records.mine) == list(records.index)
    assert set(records.mine) == set(rows.mine)
    again = records.qba.study(
        "a", "status", ["x", "c"], time="t", entry="start", weight="qba_weight", competing=2
    )
    # Records are corrected for any analysis, which takes a slightly other model than Cox's does.
    tolerance = 0.005 if step == "covariate" else 1e-6
    expected = corrected.cox(ties="breslow").value
    assert again.cox(ties="breslow").value == pytest.approx(expected, rel=tolerance)

    def rate(records, weights):
        return weights @ (records.status == 1) / (weights @ (records.t - records.start))

    cases, _, time = corrected.crosstab()["bias-adjusted"].sum(axis=1)
    assert corrected.fit(rate, measure="IRD").value == pytest.approx(cases / time, rel=0.01)


def test_ids_and_times_as_people_save_them():
    rows = CHANGING.assign(person="P" + CHANGING.person.astype(str))
    expected = figures(followed(CHANGING).cox())
    days = rows.assign(**{name: pd.to_timedelta(rows[name], "D") for name in ("start", "t")})
    single = rows.assign(start=(rows.start / 3).astype("float32"), t=rows.t / 3)
    assert figures(followed(days).cox()) == pytest.approx(expected)
    assert figures(followed(single).cox()) == pytest.approx(expected, rel=1e-3)


def test_a_dask_frame_gives_the_same():
    dask = pytest.importorskip("dask.dataframe")

    def study(rows):
        options = {"time": "t", "entry": "start", "id": "person", "competing": 2}
        return qba.Study(dask.from_pandas(rows, npartitions=3), "a", "status", "c", **options)

    assert results(study(CHANGING)) == pytest.approx(results(followed(CHANGING, "c")))
    refused(lambda: study(pd.concat([CHANGING, CHANGING.head(1)])), "overlap")


def test_rows_that_cannot_be_one_persons_are_named():
    second = ROWS.index[ROWS.start == 1][3]
    who, before = ROWS.person[second], second - 1

    def changed(row, **values):
        rows = ROWS.astype({"status": float, "person": float})
        rows.loc[row, list(values)] = list(values.values())
        return lambda **options: followed(rows, **options)

    refused(changed(second, start=0.5), f"({who}", "(0, 1]", "(0.5, ")
    refused(changed(second, person=np.nan), f"index {second}")
    refused(changed(before, status=2), f"({who}", "competing event")
    refused(changed(before, status=np.nan), f"({who}", "'status'")
    refused(lambda: changed(before, w=7)(weight="w"), f"({who}", "'w'")
    refused(lambda: changed(before, site=99)(cluster="site"), f"({who}", "'site'")
    refused(lambda: competing(ROWS, id="person"), "entry=", "cluster='person'")
    copied = ROWS.assign(status=(PEOPLE.status == 1)[ROWS.person].to_numpy())
    staying = copied.assign(status=copied.status & (copied.start > 0) & (copied.index != second))
    for rows in (copied, staying):
        refused(lambda rows=rows: followed(rows), "'status'", "only in the row")
    refused(lambda: ROWS.qba.study("a", "c", id="person"), "time=", "cluster='person'")
    refused(lambda: ROWS.qba.study("a", "x", time="t", entry="start", id="person"), "continuous")
    refused(lambda: followed(ROWS, ["start"]), "'start'", "covariate")
    refused(lambda: followed(CHANGING, matched="site").cox(), "cluster=")


@pytest.mark.parametrize("step", ["missed", "confounder"])
def test_rows_without_their_people_are_refused_what_needs_them(step):
    refused(lambda: STEPS[step](competing(ROWS, entry="start")), "id=")
    together = STEPS[step](competing(PEOPLE.assign(start=0), entry="start"))
    assert together.cox().value == pytest.approx(STEPS[step](competing(PEOPLE)).cox().value)


def test_a_sensitivity_below_the_recorded_risk_is_refused_in_rows_too():
    frame = ended(people(8000), onset=lambda f: 12 * f.dose / 2.0**f.a, death=np.inf, end=8.0)
    assert frame.status[frame.a == 1].mean() > 0.73
    study = followed(in_rows(frame), [])
    refused(study.misclassification("status", sensitivity=0.7, specificity=1).cox, "at least 0.7")


def test_a_true_outcome_belongs_in_the_last_row():
    last = ~ROWS.duplicated("person", keep="last")
    rows = ROWS.assign(v=ROWS.status.where(ROWS.luck < 0.5))
    whole = competing(PEOPLE.assign(v=PEOPLE.status.where(PEOPLE.luck < 0.5)))
    expected = whole.misclassification("status", validated="v").cox().value
    for kept in (rows, rows.assign(v=rows.v.where(last))):
        found = followed(kept).misclassification("status", validated="v").cox()
        assert found.value == pytest.approx(expected, rel=1e-5)
    first = followed(rows.assign(v=rows.v.where(rows.start == 0)))
    refused(lambda: first.misclassification("status", validated="v"), "'v'", "last row")
