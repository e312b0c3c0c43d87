"""The user's own labels, as keys of parameters and in formulas."""

import datetime

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.records.clean_frame import clean, numbers, odds_ratio, same

FRAME = clean()
DAYS = pd.date_range("2020-01-01", periods=2, unit="ns")
WAITS = pd.to_timedelta([1, 2], unit="D").as_unit("ns")


@pytest.mark.parametrize(
    ("held", "keys"),
    [
        (DAYS, DAYS.to_numpy()),
        (DAYS, ["2020-01-01", "2020-01-02"]),
        (DAYS, [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)]),
        (DAYS.date, DAYS),
        (WAITS, WAITS.to_numpy()),
        (np.float32([0.1, 0.8]), [0.1, 0.8]),
        (["0,1", "0,8"], ["0,1", "0,8"]),
        (["0,1", "0,8"], [0.1, 0.8]),
        (["2,0", "3,0"], ["2,0", 3]),
        (["1,5", "1.000"], [1.5, "1.000"]),
    ],
)
def test_by_finds_a_level_as_the_user_writes_it(held, keys):
    frame = FRAME.assign(group=pd.Series(held).take(FRAME["sex"]).reset_index(drop=True))
    by = qba.By("group", dict(zip(keys, [0.5, 0.25], strict=True)))
    records = frame.qba.study("a", "y").selection(probability=by).records()
    assert records["qba_weight"].tolist() == pytest.approx((2 + 2 * FRAME["sex"]).tolist())


@pytest.mark.parametrize(
    "terms",
    ["{sex} + bs({age}, df=4) + center({days})", "C({sex}) * {age} + I({site} == 'east') + {site}"],
)
@pytest.mark.parametrize("labels", [[4, 5, 0, 1, -1, 2], ["a", "y", "s x", "1", "d", "Q(2)"]])
def test_q_names_any_label_in_terms(terms, labels):
    def analyse(frame, spell):
        a, y = frame.columns[:2]
        text = terms.format(**dict(zip(FRAME, map(spell, frame), strict=True)))
        study = frame.qba.study(a, y, terms=text)
        options = {"sensitivity": 0.9, "specificity": 0.99, "terms": f"{spell(a)} + {text}"}
        return study.misclassification(y, **options).logistic()

    found = analyse(FRAME.set_axis(labels, axis=1), lambda label: f"Q({label!r})")
    assert numbers(found) == same(analyse(FRAME, str))


@pytest.mark.parametrize("terms", ["`1`", "1", "0 + 1", "Q(0) + 1", "1:Q(0)"])
def test_a_number_is_not_taken_for_an_integer_label(terms):
    frame = FRAME.rename(columns={"sex": 0, "age": 1})
    with pytest.raises(qba.QBAError, match=r"Q\([01]\)( for the column|\.)"):
        frame.qba.study("a", "y", terms=terms)


@pytest.mark.parametrize(
    ("label", "terms"), [("1", "`1`"), ("0", "`0`"), ("Intercept", "Intercept"), ("2", "`2` + 1")]
)
def test_a_column_named_like_the_intercept_is_still_adjusted_for(label, terms):
    study = FRAME.rename(columns={"age": label}).qba.study("a", "y", terms=terms)
    assert study.logistic().value == odds_ratio(FRAME, FRAME["age"])


def test_from_counts_does_not_pair_different_strata():
    def table(index):
        cell = pd.Series([5, 6], index=["east", "north"])
        return qba.from_counts(
            exposed_cases=cell,
            unexposed_cases=pd.Series([1, 2], index=index),
            exposed_noncases=cell,
            unexposed_noncases=cell,
        ).table()

    with pytest.raises(qba.DataError, match=r"'east', 'north' and another 'north', 'west'"):
        table(["north", "west"])
    assert table([0, 1])["unexposed_cases"].tolist() == [1, 2]
