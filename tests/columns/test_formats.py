"""Real SPSS, Stata and SAS files, REDCap's labels, and frames from other libraries."""

from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest

import pandas_qba as qba
from pandas_qba.columns.value_labels import AS_CATEGORIES
from tests.errors.advice import offered, refused, warned
from tests.records.clean_frame import clean, corrected, numbers, odds_ratio, same

SAS_ZERO = 5.397605346934028e-79


def survey():
    frame = clean().drop(columns="site")
    return frame.assign(age=frame["age"].round().astype(int), site=np.arange(600) % 12 + 1)


def through_spss(frame, labels, folder, **options):
    pyreadstat.write_sav(frame, str(folder / "study.sav"), variable_value_labels=labels)
    return pd.read_spss(folder / "study.sav", **options)


def through_stata(frame, labels, folder, **options):
    frame.to_stata(folder / "study.dta", value_labels=labels, write_index=False)
    return pd.read_stata(folder / "study.dta", **options)


def through_sas(frame, folder):
    pyreadstat.write_xport(frame, str(folder / "study.xpt"), file_format_version=5)
    with pd.read_sas(folder / "study.xpt", encoding="utf-8", iterator=True) as reader:
        return reader.read()


READERS = pytest.mark.parametrize("through", [through_spss, through_stata])


@READERS
@pytest.mark.parametrize("refusals", [0, 20])
@pytest.mark.parametrize(
    "tidy",
    [
        lambda age: age,
        lambda age: age.where(age != "Refused"),
        lambda age: age.where(age != "Refused").cat.remove_unused_categories(),
    ],
    ids=["as read", "made missing", "label removed"],
)
@pytest.mark.parametrize("noted", [True, False])
def test_a_value_label_does_not_silently_make_age_a_factor(
    through, refusals, tidy, noted, tmp_path
):
    frame, labels = survey(), {"age": {99: "Refused"}}
    frame.loc[: refusals - 1, "age"] = 99
    read = through(frame, labels, tmp_path).assign(age=lambda f: tidy(f["age"]))
    if not noted:
        read.attrs = {}
    cures = "convert_categoricals=False", "by NaN", AS_CATEGORIES
    warned(lambda: read.qba.study("a", "y", "age", missing="drop"), *cures)

    again = through(frame, labels, tmp_path, convert_categoricals=False).replace(
        {"age": {99: np.nan}}
    )
    known = frame[refusals:]
    study = again.qba.study("a", "y", "age", missing="drop")
    assert study.logistic().value == odds_ratio(known, known["age"])


@READERS
def test_labelled_codes_are_a_factor_once_that_is_said(through, tmp_path):
    frame = survey()
    read = through(frame, {"site": {12: "Other"}}, tmp_path)
    warned(lambda: read.qba.study("a", "y", "site"), AS_CATEGORIES)
    expected = odds_ratio(frame, pd.get_dummies(frame["site"], drop_first=True))
    said = read.assign(site=read["site"].astype("string").astype("category"))
    assert said.qba.study("a", "y", "site").logistic().value == expected
    assert read.qba.study("a", "y", terms="C(site)").logistic().value == expected


@READERS
@pytest.mark.parametrize("codes", [range(1, 5), range(1, 31), range(101, 131), range(0, 900, 30)])
def test_codes_made_categorical_on_purpose_pass_quietly(through, codes, tmp_path):
    frame = survey().assign(site=np.resize(codes, 600))
    expected = odds_ratio(frame, pd.get_dummies(frame["site"], drop_first=True))
    for each in (frame, through(frame, {"sex": {0: "Male", 1: "Female"}}, tmp_path)):
        study = each.assign(site=each["site"].astype("category")).qba.study("a", "y", "site")
        assert study.logistic().value == expected


@READERS
def test_every_model_catches_a_labelled_quantity(through, tmp_path):
    read = through(survey(), {"age": {99: "Refused"}}, tmp_path)
    errors = {"sensitivity": 0.9, "specificity": 0.99}
    for mistake in (
        lambda: read.qba.study("a", "y", terms="age + sex"),
        lambda: read.qba.study("a", "y").misclassification("a", terms="y + age", **errors),
        lambda: qba.Logit.fit("y ~ a + age", read),
        lambda: read.qba.attenuation("days", "site", covariates="age"),
    ):
        warned(mistake, "convert_categoricals=False")


@READERS
def test_fully_labelled_columns_are_read_by_their_words(through, tmp_path):
    frame = survey()
    labels = {"y": {1: "Case", 2: "Control"}, "a": {1: "Exposed", 2: "Unexposed"}}
    read = through(frame.assign(y=2 - frame["y"], a=2 - frame["a"]), labels, tmp_path)
    assert read.qba.study("a", "y", "age").logistic().value == odds_ratio(frame, frame["age"])


@pytest.mark.parametrize(
    ("yes", "no"),
    [
        ("Case", "Control"),
        ("case", "Non-case"),
        ("Exposed", "Unexposed"),
        ("EXPOSED", "not exposed"),
        ("Checked", "Unchecked"),
        ("Positive", "Negative"),
    ],
)
def test_opposites_need_no_argument(yes, no):
    frame = clean()
    words = frame.replace({column: {1: yes, 0: no} for column in ("a", "y", "sex")}).infer_objects()
    results = [
        corrected(each.qba.study("a", "y", "sex"), levels=levels)
        .misclassification("sex", sensitivity=0.9, specificity=0.97)
        .logistic()
        for each, levels in ((words, (yes, no)), (frame, (1, 0)))
    ]
    assert results[0].value == pytest.approx(results[1].value)
    assert str(words.qba.accuracy("a", "y").sensitivity) == str(
        frame.qba.accuracy("a", "y").sensitivity
    )


@pytest.mark.parametrize(("yes", "no"), [("Drug", "Placebo"), ("Current", "Never"), (1, 2), (2, 1)])
@pytest.mark.parametrize(
    ("column", "keyword", "call"),
    [
        ("a", "exposed", lambda f, **k: f.qba.study("a", "y", **k).logistic().value),
        ("y", "case", lambda f, **k: f.qba.study("a", "y", **k).logistic().value),
        (
            "sex",
            "positive",
            lambda f, **k: (
                f.qba.study("a", "y", "sex")
                .misclassification("sex", sensitivity=0.8, specificity=0.97, **k)
                .logistic()
                .value
            ),
        ),
        (
            "sex",
            "positive",
            lambda f, **k: (
                f.qba.study("a", "y")
                .selection(probability=qba.Logit.fit("sex ~ a + y", f, **k))
                .poisson()
                .value
            ),
        ),
    ],
)
def test_an_error_offers_both_labels(yes, no, column, keyword, call):
    frame = clean()
    words = frame.assign(**{column: np.where(frame[column], yes, no)})
    assert set(offered(refused(lambda: call(words)), keyword)) == {yes, no}
    assert call(words, **{keyword: yes}) == pytest.approx(call(frame))


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["sex", "age"]},
        {"covariates": "sex", "count": "days"},
        {"covariates": "sex", "weight": "days", "missing": "drop"},
        {"covariates": "sex", "time": "days"},
        {"covariates": "sex", "cluster": "site"},
        {"terms": "I(days == 0) + C(sex)"},
    ],
)
def test_a_transport_files_zero_is_zero(options, tmp_path):
    frame = survey().assign(days=lambda f: f["days"] - 1, site=np.arange(600) % 50)
    read = through_sas(frame, tmp_path)
    # Should pandas come to read the zero as zero, files converted before then will still hold it.
    read = read.replace(0.0, SAS_ZERO)
    found, expected = (corrected(each.qba.study("a", "y", **options)) for each in (read, frame))
    assert numbers(found.poisson()) == same(expected.poisson())
    assert set(found.records()["sex"]) == set(found.records()["y"]) == {0, 1}
    assert (read["sex"] > 0).all()


def test_the_guards_see_that_zero_too(tmp_path):
    frame = through_sas(
        survey().assign(p=lambda f: f["sex"] / 2, nine=np.resize([0, 1, 9], 600)), tmp_path
    )
    study = frame.qba.study("a", "y")
    refused(lambda: frame.qba.study("a", "y", "nine"), "code for missing")
    refused(lambda: study.selection(probability="p").logistic(), "'p'")
    refused(lambda: frame.qba.study("a", "y", terms="np.log(p)").logistic(), "log of zero")
    cells = {"unexposed_cases": 9, "exposed_noncases": 50, "unexposed_noncases": 41}
    refused(qba.from_counts(exposed_cases=SAS_ZERO, **cells).logistic, "no exposed cases")
    assert str(frame.qba.accuracy("a", "y").ppv) == str(survey().qba.accuracy("a", "y").ppv)


def as_polars(frame):
    return polars.DataFrame({name: column.tolist() for name, column in frame.items()})


FRAMES = {
    "polars": as_polars,
    "lazy": lambda frame: as_polars(frame).lazy(),
    "enum": lambda frame: as_polars(frame).cast({"site": polars.Enum(["west", "east", "north"])}),
    "categorical": lambda f: as_polars(f).cast({"site": polars.Categorical, "y": polars.Boolean}),
    "arrow": pyarrow.Table.from_pandas,
    "batch": pyarrow.RecordBatch.from_pandas,
    "big-endian": lambda frame: frame.astype({"a": ">i4", "y": ">i2", "age": ">f8", "days": ">u2"}),
}


@pytest.mark.parametrize("form", FRAMES)
def test_other_frames_just_work(form):
    frame = clean()
    found, expected = (
        corrected(qba.Study(each, "a", "y", ["site", "age"], count="days"))
        for each in (FRAMES[form](frame), frame)
    )
    assert numbers(found.logistic()) == same(expected.logistic())
    assert found.records()["qba_weight"].tolist() == pytest.approx(expected.records()["qba_weight"])
    assert len(found.impute(seed=1)) == frame["days"].sum()
    assert "600 people" in repr(qba.Logit.fit("y ~ a + age", FRAMES[form](frame)))


ODD_IN_POLARS = {
    "UInt128": polars.Series([2**127, None], dtype=polars.UInt128),
    "Int128": polars.Series([-(2**100), None], dtype=polars.Int128),
    "Decimal": polars.Series([Decimal("1.5"), None]),
    "Binary": polars.Series([b"\xff", None]),
    "Object": polars.Series([print, None], dtype=polars.Object),
    "List": polars.Series([[1], None], dtype=polars.List(polars.UInt128)),
    "Struct": polars.Series([{"n": 1}, None]),
}


@pytest.mark.parametrize("kind", ODD_IN_POLARS)
def test_an_odd_column_of_polars_comes_back_as_it_was(kind):
    odd = ODD_IN_POLARS[kind].gather([0, 1] * 300)
    study = qba.Study(as_polars(clean()).with_columns(odd=odd), "a", "y")
    assert study.logistic().value == odds_ratio(clean())
    assert study.records()["odd"].tolist() == odd.to_list()


@pytest.mark.parametrize("dtype", [polars.UInt128, polars.Int128, polars.Decimal(10, 2)], ids=str)
def test_wide_numbers_of_polars_are_numbers(dtype):
    frame = survey()
    wide = as_polars(frame).cast(dict.fromkeys(["a", "y", "age", "days"], dtype))
    found, expected = (qba.Study(f, "a", "y", "age", count="days") for f in (wide, frame))
    assert numbers(found.logistic()) == same(expected.logistic())


def beyond_pandas(kind):
    if kind == "polars":
        ages = polars.Series([[2**62]] * 600).cast(polars.List(polars.Duration("ms")))
        return as_polars(clean()).with_columns(odd=ages)
    dates = pyarrow.array([2**31 - 1] * 600, pyarrow.date32())
    union = pyarrow.UnionArray.from_sparse(pyarrow.array([0] * 600, pyarrow.int8()), [dates])
    table = pyarrow.Table.from_pandas(clean())
    return table.add_column(1, "odd", {"date": dates, "union": union}[kind])


@pytest.mark.parametrize("kind", ["polars", "date", "union"])
def test_a_column_that_pandas_cannot_hold_matters_only_if_it_is_used(kind):
    frame = beyond_pandas(kind)
    study = qba.Study(frame, "a", "y")
    assert study.logistic().value == odds_ratio(clean())
    assert list(study.records())[:-1] == getattr(frame, "column_names", frame.columns)
    for role in ("covariates", "cluster", "weight", "time", "matched", "terms"):
        refused(partial(qba.Study, frame, "a", "y", **{role: "odd"}), "'odd'", "Cast")
    refused(lambda: study.selection(probability=qba.By("odd", {1: 0.5})), "'odd'", "Cast")


def test_an_arrow_table_keeps_its_index_from_pandas():
    frame = clean().set_axis(pd.Index(np.arange(600) ** 2, name="id"))
    records = qba.Study(pyarrow.Table.from_pandas(frame), "a", "y").records()
    assert records.index.tolist() == frame.index.tolist()


def test_nulls_of_polars_are_missing():
    frame = clean()
    blanked = as_polars(frame).with_columns(
        polars.when(polars.col("days") > 1).then(polars.col(name)) for name in ("sex", "site")
    )
    kept = frame[frame["days"] > 1]
    study = qba.Study(blanked, "a", "y", ["sex", "site"], missing="drop")
    sites = pd.get_dummies(kept["site"], drop_first=True)
    assert study.logistic().value == odds_ratio(kept, kept["sex"], sites)


@pytest.mark.parametrize("origin", [4 * 10**15, 2**53, 2**62, -(2**62), 2**63 + 5])
def test_huge_integers_keep_their_differences(origin):
    frame = survey()
    huge = frame.assign(age=[origin + age for age in frame["age"].tolist()])
    found, expected = (corrected(each.qba.study("a", "y", "age")) for each in (huge, frame))
    assert numbers(found.logistic()) == same(expected.logistic())
    assert set(found.records()["age"]) == set(huge["age"])


def test_terms_ask_for_huge_integers_to_be_shifted():
    frame = survey()
    huge = frame.assign(age=frame["age"] + 2**62)
    lowest = int(huge["age"].min())
    refused(huge.qba.study("a", "y", terms="I(age ** 2) + age").logistic, f"Subtract {lowest}")
    shifted = huge.assign(age=huge["age"] - lowest).qba.study("a", "y", terms="I(age ** 2) + age")
    assert shifted.logistic().value == odds_ratio(frame, frame["age"], frame["age"] ** 2)
