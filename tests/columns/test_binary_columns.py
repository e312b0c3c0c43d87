import numpy as np
import pandas as pd
import pyarrow as pa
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

BINARY = ["a", "y", "sex"]
DTYPES = [
    *["bool", "boolean", "bool[pyarrow]", "int8", "uint8", "Int64", "int8[pyarrow]", "float16"],
    *["float32", "Float64", "double[pyarrow]", "object", "str", "string", "string[pyarrow]"],
    *["category", "Sparse[int64]"],
]


def words(series):
    return spelt(series, ["No"], ["Yes"])


FORMS = {
    **{dtype: lambda s, dtype=dtype: s.astype(dtype) for dtype in DTYPES},
    "bool objects": lambda s: s.astype(bool).astype(object),
    "words": words,
    "messy words": lambda s: spelt(s, ["no", " NO", "N", "false"], ["Yes ", "y", "\ufeffTRUE"]),
    "mixed types": lambda s: spelt(s, [0, "0", "0.0"], [1.0, " 1", "yes"]),
    "decimal comma": lambda s: spelt(s, ["0,0"], ["1,0"]),
    "bytes": lambda s: spelt(s, [b"N"], [b"Y"]),
    "reversed categories": lambda s: words(s).astype(pd.CategoricalDtype(["Yes", "?", "No"], True)),
    "arrow string": lambda s: words(s).astype(pd.ArrowDtype(pa.string())),
    "arrow dictionary": lambda s: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(words(s).tolist()).dictionary_encode())
    ),
}


@pytest.fixture(scope="module")
def expected():
    return same(corrected(clean().qba.study("a", "y", "sex")).logistic())


def test_the_clean_frame_agrees_with_statsmodels():
    frame = clean()
    assert frame.qba.study("a", "y", "sex").logistic().value == odds_ratio(frame, frame["sex"])


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_same_numbers_and_comes_back_in_its_dtype(form, expected):
    frame = clean()
    frame = frame.assign(**{column: FORMS[form](frame[column]) for column in BINARY})
    study = corrected(frame.qba.study("a", "y", "sex"))
    assert numbers(study.logistic()) == expected
    records = study.records()
    for back in (records, study.impute(seed=1)):
        assert back.dtypes[frame.columns].tolist() == frame.dtypes.tolist()
        assert back["y_measured"].dtype == frame["y"].dtype
        assert set(back["y"].tolist()) <= set(frame["y"].tolist())
    again = records.qba.table("a", "y", "sex", weight="qba_weight")
    assert again.to_numpy() == pytest.approx(study.table().to_numpy())


def test_one_two_coding_needs_to_be_told_which_is_which(expected):
    frame = clean().eval("a = a + 1\ny = y + 1\nsex = sex + 1")
    with pytest.raises(qba.DataError, match=r"'a' holds 1, 2.*exposed=2"):
        frame.qba.study("a", "y")
    with pytest.raises(qba.DataError, match=r"'y' holds 1, 2.*case=2"):
        frame.qba.study("a", "y", exposed=2)
    study = frame.qba.study("a", "y", "sex", exposed=2, case=2)
    assert numbers(corrected(study, levels=(2, 1)).logistic()) == expected


def test_naming_the_other_level_inverts_the_ratio():
    frame = clean()
    for options in ({"exposed": 0}, {"reference": "yes"}, {"case": False}):
        assert 1 / frame.qba.study("a", "y", **options).logistic().value == odds_ratio(frame)


def test_labels_match_in_any_case(expected):
    frame = clean()
    frame["a"] = spelt(frame["a"], ["Placebo", "placebo "], ["DRUG", "drug", "Drug\xa0"])
    frame["sex"] = spelt(frame["sex"], ["F", "f"], [" M", "m"]).astype("category")
    study = frame.qba.study("a", "y", "sex", exposed="Drug")
    assert numbers(corrected(study, levels=("drug", "PLACEBO")).logistic()) == expected
    with pytest.raises(qba.DataError, match=r"exposed='drugs'.*'a'.*'DRUG', 'Placebo'"):
        frame.qba.study("a", "y", exposed="drugs")


@pytest.mark.parametrize("column", BINARY)
@pytest.mark.parametrize("code", [".", "", " ", "NA", "n/a", None, pd.NA, np.nan])
def test_codes_that_can_only_mean_missing(column, code):
    frame, kept = clean(), without_those(clean())
    frame[column] = with_value(frame[column], code)
    with pytest.warns(qba.QBAWarning, match=f"24 of 600.*'{column}'"):
        estimate = frame.qba.study("a", "y", "sex").logistic()
    assert estimate.value == odds_ratio(kept, kept["sex"])


@pytest.mark.parametrize("column", BINARY)
@pytest.mark.parametrize("code", [9, -99, "?", "-"])
@pytest.mark.parametrize("form", [lambda s: s, words])
def test_codes_that_may_mean_missing_are_refused(column, code, form):
    frame = clean()
    frame[column] = with_value(form(frame[column]), code).infer_objects()
    with pytest.raises(qba.DataError, match="NaN") as error:
        frame.qba.study("a", "y", "sex").logistic()
    assert repr(column) in str(error.value)
    assert repr(code) in str(error.value)


def test_na_is_not_taken_for_the_non_cases():
    frame = clean().assign(y=lambda f: spelt(f["y"], ["NA"], ["dead"]))
    with pytest.raises(qba.DataError, match=r"'y' holds 'NA'.*NaN"):
        frame.qba.study("a", "y", case="dead")


def test_a_code_found_only_in_incomplete_records_is_no_level():
    frame, kept = clean(), without_those(clean())
    frame["a"] = with_value(frame["a"], 9).astype(int)
    frame["age"] = with_value(frame["age"], None)
    study = frame.qba.study("a", "y", "age", missing="drop")
    assert study.logistic().value == odds_ratio(kept, kept["age"])


def test_arrow_nan_is_missing_like_null():
    frame = clean()
    values = pa.array(with_value(frame["a"], np.nan).to_numpy(float), from_pandas=False)
    frame["a"] = pd.arrays.ArrowExtensionArray(values)
    study = frame.qba.study("a", "y", missing="drop")
    assert study.logistic().value == odds_ratio(without_those(clean()))


def test_a_third_level_of_exposure_stays_in_the_model():
    frame = clean()
    study = frame.qba.study("site", "y", "age", exposed="north", reference="west")
    east = frame["site"] == "east"
    assert study.logistic().value == odds_ratio(
        frame.assign(a=frame["site"] == "north"), east, frame["age"]
    )
