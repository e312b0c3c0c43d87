"""Numbers that are codes, and text that may or may not be numbers."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.records.clean_frame import clean, odds_ratio, spelt, with_value

FRAME = clean()
AGE, DAYS = FRAME["age"], FRAME["days"]


def study(x, frame=FRAME):
    return frame.assign(x=x).qba.study("a", "y", "x", missing="drop")


def starting(series, *values):
    return pd.Series([*values, *series[len(values) :]])


@pytest.mark.parametrize(
    ("x", "quoted"),
    [
        (starting(AGE, 999), "999"),
        (starting(AGE, 97, 98, 99, 888, 999), "888, 999"),
        (starting(AGE, -9, -9, 9999), "-9, 9999"),
        (starting(AGE - 50, -999), "-999"),
        (starting(DAYS, 99, 99), "99"),
    ],
)
def test_a_far_code_is_pointed_out_and_still_used(x, quoted):
    with pytest.warns(qba.QBAWarning, match=f"'x' holds {quoted}, far from.*NaN") as caught:
        found = study(x)
    assert caught[0].filename == __file__
    assert found.logistic().value == odds_ratio(FRAME, x)


@pytest.mark.parametrize("options", [{"exposure": "x", "per": 1}, {"outcome": "x"}, {"time": "x"}])
def test_a_far_code_in_other_roles(options):
    with pytest.warns(
        qba.QBAWarning, match=r"'x' holds 999, far from its other values \(1 to 15\)"
    ):
        FRAME.assign(x=starting(DAYS, 999)).qba.study(**{"exposure": "a", "outcome": "y"} | options)


@pytest.mark.parametrize(
    "x",
    [
        starting(AGE, 99, 99),
        starting(AGE * 10, 999, 999),
        starting(DAYS, 99),
        starting(DAYS, 1000, 1000),
        DAYS - 10,
        (DAYS % 4 - 1) * 7,
    ],
)
def test_real_values_raise_no_alarm(x):
    assert study(x).logistic().value == odds_ratio(FRAME, x)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (with_value(FRAME["sex"], -1).astype(int), "-1 looks like a code"),
        (with_value(FRAME["sex"], "N"), r"numbers \(0, 1\) and text \('N'\)"),
        (spelt(DAYS % 3, ["250.00"], ["401.9"], ["428.0"]), "quantities or codes"),
        ((DAYS * 9.5).map("{:05.1f}".format), "'009.5'.*quantities or codes"),
        (with_value(DAYS.astype(str) + ",5", "n.d."), r"commas.*'n\.d\.'"),
        ((DAYS * 110).map("{:,}".format).str.replace(",", "."), r"point of '1\.100'.*thousands"),
    ],
)
def test_text_with_two_readings_is_refused(x, message):
    with pytest.raises(qba.DataError, match=message):
        study(x)


@pytest.mark.parametrize("labels", [["250.00", "401.9", "428.0"], ["0", "1", "N"]])
def test_declared_codes_are_each_a_level(labels):
    x = pd.Categorical.from_codes(DAYS % 3, labels)
    assert study(x).logistic().value == odds_ratio(FRAME, DAYS % 3 == 1, DAYS % 3 == 2)


LONG = pd.concat([FRAME] * 20, ignore_index=True)
SERIAL = pd.Series(np.arange(len(LONG)))


@pytest.mark.parametrize(
    "x",
    [
        SERIAL.astype(str),
        SERIAL.astype(str).str.zfill(9).astype("string[pyarrow]"),
        SERIAL.astype(float).astype(str),
        with_value(SERIAL.astype(str), "NA", every=7),
        SERIAL.astype("category"),
    ],
)
def test_long_numeric_identifiers_are_refused_without_reading_every_label(x, monkeypatch):
    monkeypatch.delattr("pandas_qba.records.data.read_column")
    with pytest.raises(qba.DataError, match=r"'x' .*identifier.*cluster="):
        study(x, LONG)


def test_a_sample_of_a_long_column_does_not_overrule_the_rest():
    cost = SERIAL.astype(str).mask(SERIAL == 7, "7.5")
    assert study(cost, LONG).logistic().value == odds_ratio(LONG, cost.astype(float))
    # Nearly every record is one label in two cases, which alone would be refused.
    rare = SERIAL % 60 == 7
    sex = spelt(rare.astype(int), ["F", "F", "F", "F", "f"], ["M"])
    assert study(sex, LONG).logistic().value == odds_ratio(LONG, rare)
