import io

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.records.clean_frame import (
    clean,
    corrected,
    numbers,
    odds_ratio,
    same,
    spelt,
    with_value,
    without_those,
)

COVARIATES = ["site", "age"]


@pytest.fixture(scope="module")
def expected():
    return same(corrected(clean().qba.study("a", "y", COVARIATES)).logistic())


@pytest.mark.parametrize(
    "labels",
    [
        ["on drug", "décès (30 d)", "class", "年齢"],
        [0, 1, 2, 3],
        ["outcome", "exposure", "count", "Intercept"],
        ["weight", "U", "total", "a.b`c"],
        [("x", 1), ("x", 2), ("z", 1), ("z", 2)],
    ],
)
def test_column_labels_are_taken_literally(labels, expected):
    frame = clean()[["a", "y", *COVARIATES]].set_axis(pd.Index(labels), axis=1)
    a, y, *covariates = labels
    by = qba.By([a], {1: 0.85, 0: 0.95})
    study = frame.qba.study(a, y, covariates).misclassification(y, sensitivity=by, specificity=0.99)
    assert numbers(study.logistic()) == expected
    assert study.records().columns[:4].tolist() == labels
    assert frame.qba.table(a, y, covariates[0]).index.name == covariates[0]


@pytest.mark.parametrize("label", ["qba_weight", "y_measured", "U"])
def test_a_column_of_the_caller_is_never_overwritten(label):
    study = corrected(clean().assign(**{label: 1}).qba.study("a", "y"))
    prevalences = {"prevalence_exposed": 0.3, "prevalence_unexposed": 0.1}
    with pytest.raises(qba.QBAError, match=f"'{label}'"):
        study.confounding(risk_ratio=1.2, **prevalences).records()


def test_duplicate_labels_matter_only_where_they_are_used():
    frame = clean().rename(columns={"days": "age"})
    assert corrected(frame.qba.study("a", "y")).records().columns.tolist().count("age") == 2
    with pytest.raises(qba.DataError, match="2 columns are labelled 'age'"):
        frame.qba.study("a", "y", "age")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["Age "]}, "Did you mean 'age'"),
        ({"terms": "bs(agee, df=4)"}, "Did you mean 'age'"),
        ({"time": "day"}, "Did you mean 'days'"),
        ({"covariates": clean()["age"]}, "not given as a Series"),
        ({"covariates": ["a"]}, "'a' is given as both exposure and a covariate"),
        ({"count": "days", "weight": "days"}, "both weight and count"),
        ({"per": 0}, "per"),
        ({"per": 1, "exposed": 1}, "continuous"),
        ({"exposed": 1, "reference": True}, "same level"),
        ({"missing": "ignore"}, "'warn', 'drop', 'raise'"),
        ({"design": "trial"}, "'cohort', 'case-control'"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(qba.QBAError, match=message):
        clean().qba.study("a", "y", **options)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda f: f.set_axis([0] * len(f)),
        lambda f: f.sample(frac=1, random_state=1),
        lambda f: f.sort_values("age", ascending=False, ignore_index=True),
        lambda f: f.set_index(["site", "a"], drop=False),
        lambda f: f.set_flags(allows_duplicate_labels=False),
    ],
)
def test_neither_index_nor_row_order_matters(arrange, expected):
    frame = arrange(clean().assign(row=range(600)))
    study = corrected(frame.qba.study("a", "y", COVARIATES))
    assert numbers(study.logistic()) == expected
    assert study.records().drop_duplicates("row").index.equals(frame.index)
    pd.testing.assert_index_equal(study.impute(seed=1).index, frame.index, exact=False)


def test_row_order_does_not_change_a_draw_with_weights_and_clusters():
    frame = clean().assign(home=lambda f: [f"h{at % 50}" for at in f.index])
    first, second = (
        corrected(f.qba.study("a", "y", "site", weight="days", cluster="home")).logistic()
        for f in (frame, frame.sample(frac=1, random_state=2))
    )
    assert numbers(first) == numbers(second)


def test_inside_groupby_and_pipe():
    frame = clean().astype({"site": "category"})
    found = frame.groupby("site", observed=True)[["a", "y"]].apply(
        lambda group: group.pipe(qba.Study, "a", "y").logistic().value
    )
    assert found.to_dict() == {s: odds_ratio(g) for s, g in frame.groupby("site", observed=True)}


def test_the_study_and_the_frame_never_change_each_other(expected):
    frame = clean()
    study = frame.qba.study("a", "y", COVARIATES)
    records = corrected(study).records()
    spoilt = study.records()
    pd.testing.assert_frame_equal(frame, clean())
    for changed in (frame, spoilt):
        changed.loc[:, ["a", "y", "days"]] = 1
        changed.index.name = "renamed"
    assert numbers(corrected(study).logistic()) == expected
    pd.testing.assert_frame_equal(corrected(study).records(), records)
    late = study.selection(probability=qba.By("days", {k: 1 / k for k in range(1, 16)}))
    assert late.records()["qba_weight"].tolist() == pytest.approx(clean()["days"].tolist())
    with pytest.raises(qba.DataError, match="for everyone"):
        frame.qba.study("a", "y")


def test_the_three_rules_for_missing_values():
    frame, kept = clean(), without_those(clean())
    frame["age"] = with_value(frame["age"], None).astype(float)
    frame.loc[0, "a"] = np.nan
    found = r"24 of 600 records are incomplete \(missing: 'a' in 1, 'age' in 24\)"
    with pytest.warns(qba.QBAWarning, match=found) as caught:
        frame.qba.study("a", "y", "age")
    assert caught[0].filename == __file__
    with pytest.raises(qba.DataError, match=found):
        frame.qba.study("a", "y", "age", missing="raise")
    study = frame.qba.study("a", "y", "age", missing="drop")
    assert study.logistic().value == odds_ratio(kept, kept["age"])
    assert study.records().index.equals(kept.index)


def test_a_missing_outcome_waits_for_the_estimator():
    frame = clean().assign(y=lambda f: with_value(f["y"], None))
    study = frame.qba.study("a", "y", missing="raise")
    assert study.loss_to_follow_up(risk_ratio=1).table().to_numpy().sum() == pytest.approx(600)
    with pytest.raises(qba.DataError, match="24 of 600 people lack 'y'"):
        study.logistic()


def through(kind, frame, **options):
    buffer = io.BytesIO()
    getattr(frame, f"to_{kind}")(buffer, **{"write_index" if kind == "stata" else "index": False})
    buffer.seek(0)
    return getattr(pd, f"read_{kind}")(buffer, **options)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("csv", {}),
        ("csv", {"dtype": str, "keep_default_na": False}),
        ("csv", {"dtype_backend": "pyarrow"}),
        ("csv", {"dtype_backend": "numpy_nullable"}),
        ("excel", {}),
        ("stata", {}),
        ("stata", {"convert_categoricals": False}),
        ("parquet", {}),
        ("parquet", {"dtype_backend": "pyarrow"}),
    ],
)
def test_frames_from_files_with_empty_rows(kind, options, expected):
    frame = clean().assign(a=lambda f: spelt(f["a"], ["no"], ["yes"]))
    frame = frame.astype({"a": "category", "site": "category"})
    frame = through(kind, frame.reindex([*range(300), -1, -2, *range(300, 600)]), **options)
    if options.get("convert_categoricals") is False:
        frame = frame.astype({"site": "category"})
    with pytest.warns(qba.QBAWarning, match="2 of 602"):
        study = corrected(frame.qba.study("a", "y", COVARIATES))
    assert numbers(study.logistic()) == expected
    assert study.records()["y"].dtype == frame["y"].dtype


@pytest.mark.parametrize(
    ("text", "cure"), [("a;y\n1;0\n", "sep="), ("Title,,\na,y,x\n1,0,1\n", "skiprows=")]
)
def test_a_misread_file_gets_a_hint(text, cure):
    with pytest.raises(qba.DataError, match=cure):
        pd.read_csv(io.StringIO(text)).qba.study("a", "y")


def test_renaming_a_column_in_place_does_not_reach_the_study():
    labels = np.array(list(clean()), dtype=object)
    frame = clean().set_axis(pd.Index(labels, dtype=object, copy=False), axis=1)
    study = frame.qba.study("a", "y")
    labels[2] = "gender"
    assert "gender" in list(frame)
    assert list(study.records())[2] == "sex"


def test_a_column_that_is_in_the_index_is_said_to_be():
    with pytest.raises(qba.DataError, match=r"'smoker' is in the index.*reset_index"):
        qba.datasets.cohort(200).set_index("smoker").qba.study("treated", "event", "smoker")


def test_standardize_takes_terms_where_the_exposure_has_an_integer_label():
    named = qba.datasets.cohort(2000)[["treated", "event", "smoker"]]
    expected = named.qba.study("treated", "event").standardize("RD", terms="smoker").value
    numbered = named.set_axis(range(3), axis=1).qba.study(0, 1)
    assert numbered.standardize("RD", terms="Q(2)").value == pytest.approx(expected)


def test_two_spellings_of_a_key_may_agree_but_not_differ():
    frame = qba.datasets.cohort(2000).assign(site=["east", "EAST", "west", "west"] * 500)
    study = frame.qba.study("treated", "event")

    def value(**entries):
        return study.selection(probability=qba.By("site", {"west": 1, **entries})).logistic().value

    assert value(east=0.5, EAST=0.5) == value(east=0.5)
    with pytest.raises(qba.ParameterError, match="two entries"):
        value(east=0.5, EAST=0.6)
