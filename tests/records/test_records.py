import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.records.clean_frame import clean, corrected, spelt, with_value

LABELS = {"boolean": [False, True], "bool[pyarrow]": [False, True], "Int8": [0, 1]}
LABELS |= {"float32": [0, 1], "int64[pyarrow]": [0, 1], "bool": [False, True]}
LABELS |= {dtype: ["No", "Yes"] for dtype in ("object", "string", "string[pyarrow]", "category")}


def held_as(series, dtype):
    return spelt(series, *([label] for label in LABELS[dtype]))


def by_cell(case, noncase):
    return qba.By(["a", "y"], {(a, y): case if y else noncase for a in (0, 1) for y in (0, 1)})


def test_table_counts_people_by_stratum_in_the_declared_order():
    frame = clean().astype({"site": pd.CategoricalDtype(["west", "unused", "east", "north"])})
    table = frame.qba.table("a", "y", ["site", "sex"])
    counts = frame.groupby(["site", "sex", "a", "y"], observed=True).size().unstack(["a", "y"])
    wanted = counts[[(1, 1), (0, 1), (1, 0), (0, 0)]].sort_index()
    assert table.index.tolist() == wanted.index.tolist()
    assert table.to_numpy().tolist() == wanted.to_numpy().tolist()
    assert table.index.names == ["site", "sex"]
    assert table.index.dtypes.tolist() == [frame["site"].dtype, frame["sex"].dtype]


def test_a_measurement_makes_no_strata():
    with pytest.raises(qba.DataError, match=r"'age' is continuous.*pd\.cut"):
        clean().qba.study("a", "y", "age").table(by="age")
    frame = clean().assign(age=lambda f: pd.cut(f["age"], [5, 30, 100, 200]))
    assert frame.qba.table("a", "y", "age").index.tolist() == [*frame["age"].cat.categories[:2]]


def test_the_weight_is_count_times_weight_times_probability_over_selection():
    frame = pd.DataFrame(
        {"a": [1, 1, 0, 0], "y": [1, 0, 1, 0], "n": [2, 3, 4, 5], "w": [1.5, 2, 1, 3]},
        index=list("pqrs"),
    ).astype({"n": "Int8"})
    study = frame.qba.study("a", "y", count="n", weight="w")
    chance = by_cell(1, 0.25)
    study = study.misclassification("y", probability=chance).selection(probability=0.5)
    records = study.records()
    assert records.index.tolist() == list("pqqrss")
    assert records["y"].tolist() == [1, 0, 1, 1, 0, 1]
    assert records["y_measured"].tolist() == [1, 0, 0, 1, 0, 0]
    assert records["qba_weight"].tolist() == pytest.approx([6, 9, 3, 8, 22.5, 7.5])
    people = study.impute(seed=1)
    assert people.index.tolist() == list("ppqqqrrrrsssss")
    assert people["qba_weight"].tolist() == (2 * people["w"]).tolist()
    assert people["n"].tolist() == [1] * 14
    assert people["n"].dtype == "Int8"


def test_imputed_values_follow_the_predictive_values():
    frame = pd.DataFrame({"a": [1, 1, 0, 0], "y": [1, 0, 1, 0], "n": 20_000})
    study = frame.qba.study("a", "y", count="n")
    study = study.misclassification("y", probability=by_cell(0.9, 0.2))
    people = study.impute(seed=1)
    assert people.groupby("y_measured")["y"].mean().tolist() == pytest.approx([0.2, 0.9], abs=0.006)
    assert people.equals(study.impute(seed=1))
    assert not people.equals(study.impute(seed=2))


@pytest.mark.parametrize("dtype", [dtype for dtype in LABELS if dtype != "bool"])
def test_missing_outcomes_stay_missing_until_a_step_fills_them(dtype):
    frame = clean()
    frame["y"] = with_value(held_as(frame["y"], dtype), None).astype(dtype)
    study = corrected(frame.qba.study("a", "y"))
    for back in (study.records(), study.impute(seed=1)):
        assert back["y"].dtype == back["y_measured"].dtype == frame["y"].dtype
        assert back.index[back["y"].isna()].tolist() == list(range(0, 600, 25))
        assert back.index.is_monotonic_increasing
        assert back["qba_weight"].sum() == pytest.approx(600)
    filled = study.loss_to_follow_up(risk_ratio=1.2)
    for back in (filled.records(), filled.impute(seed=1)):
        assert back["y"].dtype == frame["y"].dtype
        assert sorted(set(back["y"])) == LABELS[dtype]
        assert back.loc[0:0, "y_measured"].isna().all()


@pytest.mark.parametrize("dtype", LABELS)
def test_a_level_that_nobody_was_measured_at_is_spelt_like_the_other(dtype):
    frame = clean().assign(x=lambda f: held_as(f["sex"] * 0, dtype).astype(dtype))
    study = frame.qba.study("a", "y", "x").misclassification("x", probability=by_cell(0.25, 0.25))
    records = study.records()
    assert records.loc[0, "x"].tolist() == LABELS[dtype]
    assert records.loc[0, "qba_weight"].tolist() == [0.75, 0.25]
    assert records["x"].dtype == dtype


def test_true_values_are_spelt_one_way_whatever_the_row_order():
    frame = clean().assign(y=lambda f: spelt(f["y"], ["No ", "No"], [" Yes", "Yes", "yes"]))
    for ordered in (frame, frame[::-1]):
        assert set(corrected(ordered.qba.study("a", "y")).records()["y"]) == {"No", "Yes"}


def test_a_corrected_exposure_keeps_its_labels_when_the_first_is_exposed():
    frame = clean().assign(a=lambda f: spelt(f["a"], ["placebo"], ["drug"]))
    study = frame.qba.study("a", "y", exposed="drug")
    records = study.misclassification("a", sensitivity=0.9, specificity=1).records()
    exposed = records.loc[records["a"] == "drug", "qba_weight"].sum()
    assert exposed == pytest.approx(clean()["a"].sum() / 0.9)


def test_records_can_be_studied_again():
    records = corrected(clean().qba.study("a", "y")).records().drop(columns="y_measured")
    again = records.qba.study("a", "y", weight="qba_weight").selection(probability=0.5).records()
    assert again["qba_weight"].tolist() == pytest.approx((2 * records["qba_weight"]).tolist())


def test_a_wide_frame_built_column_by_column_gives_no_warning():
    extra = [pd.Series(np.arange(600), name=f"x{k}") for k in range(150)]
    frame = pd.concat([clean(), *extra], axis=1)
    frame.loc[0, "a"] = np.nan
    assert corrected(frame.qba.study("a", "y", missing="drop")).records().shape[1] == 158


def test_billions_of_people_are_not_given_a_row_each():
    frame = pd.DataFrame({"a": [1, 1, 0, 0], "y": [1, 0, 1, 0], "n": 10**9})
    with pytest.raises(qba.DataError, match=r"4,000,000,000 people.*records\(\)"):
        frame.qba.study("a", "y", count="n").impute()
