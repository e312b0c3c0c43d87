import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pandas_qba as qba
from tests.records.clean_frame import clean, corrected, odds_ratio, spelt, with_value, without_those


def adjusted(frame, values, **options):
    return frame.assign(x=values).qba.study("a", "y", "x", **options).logistic().value


def text(series, form="{}", marks=",."):
    return series.map(form.format).str.translate(str.maketrans(",.", marks))


def durations(age):
    return pd.to_timedelta((age * 10).round(), unit="D")


def dates(age):
    return pd.Timestamp("2020-01-01") + durations(age)


QUANTITIES = {
    "objects": lambda s: s.astype(object),
    "text": lambda s: text(s, " {} "),
    "bytes": lambda s: text(s, marks=".,").map(str.encode),
    "decimal comma": lambda s: text(s, marks=".,"),
    "thousands": lambda s: text(s * 25, "{:,.1f}"),
    "thousands and decimal comma": lambda s: text(s * 25, "{:,.1f}", ".,"),
    "thousands apart": lambda s: text(s * 25, "{:,.1f}", "\N{NARROW NO-BREAK SPACE},"),
    "typeset minus": lambda s: text(-s).str.replace("-", "\N{MINUS SIGN}"),
    "decimals": lambda s: text(s).map(Decimal),
    "arrow decimals": lambda s: text(s).map(Decimal).astype(pd.ArrowDtype(pa.decimal128(5, 1))),
    "dates": dates,
    "dates in seconds": lambda s: dates(s).astype("datetime64[s]"),
    "dates with a zone": lambda s: dates(s).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "date objects": lambda s: dates(s).dt.date,
    "arrow dates": lambda s: dates(s).dt.date.astype("date32[pyarrow]"),
    "periods": lambda s: dates(s).dt.to_period("D"),
    "durations": durations,
    "arrow durations": lambda s: durations(s).astype("duration[s][pyarrow]"),
    "big-endian": lambda s: s.to_numpy().astype(">f8"),
    "huge": lambda s: s * 1e15,
    "tiny": lambda s: s * 1e-15,
    "vast": lambda s: s * 1e100,
    "far from zero": lambda s: (s * 10).round() + 1e12,
}


@pytest.mark.parametrize("form", QUANTITIES)
def test_a_quantity_enters_as_a_slope(form):
    frame = clean()
    assert adjusted(frame, QUANTITIES[form](frame["age"])) == odds_ratio(frame, frame["age"])


@pytest.mark.parametrize("form", ["dates", "huge", "tiny", "far from zero"])
def test_scale_does_not_affect_a_prevalence_model(form):
    frame = clean().assign(x=lambda f: QUANTITIES[form](f["age"]))
    found, wanted = (corrected(frame.qba.study("a", "y", c)).logistic() for c in ("x", "age"))
    assert found.value == pytest.approx(wanted.value, rel=1e-6)


@pytest.mark.parametrize("form", ["objects", "text", "decimal comma"])
@pytest.mark.parametrize("stray", ["NA", ".", ""])
def test_a_stray_code_among_numbers_is_missing(form, stray):
    frame, kept = clean(), without_those(clean())
    values = with_value(QUANTITIES[form](frame["age"]), stray)
    assert adjusted(frame, values, missing="drop") == odds_ratio(kept, kept["age"])


def test_true_integers_beside_a_stray_code_stay_numbers():
    frame, kept = clean(), without_those(clean())
    values = with_value(frame["days"], ".")
    assert adjusted(frame, values, missing="drop") == odds_ratio(kept, kept["days"])


@pytest.mark.parametrize(
    ("written", "meant"),
    [(["1", "1.000", "2,5"], [1, 1000, 2.5]), ([1.234, "2,5", 7], [1.234, 2.5, 7])],
)
def test_a_point_marks_thousands_only_where_it_was_typed(written, meant):
    frame = clean()
    code = frame["days"] % 3
    values = spelt(code, *([value] for value in written))
    assert adjusted(frame, values) == odds_ratio(frame, np.array(meant)[code])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: with_value(s, "Unknown"), "'Unknown'.*to_numeric"),
        (lambda s: with_value(text(s), "<20"), "'<20'.*to_numeric"),
        (lambda s: with_value(text(s), "20,5"), "'20,5'.*to_numeric"),
        (lambda s: text(s, "{:.0f}"), "whole numbers as text.*to_numeric.*category"),
        (lambda s: text(s, "{:.0f} kg"), "'20 kg'.*to_numeric"),
        (lambda s: text(s, "${:.0f}"), r"'\$20'.*to_numeric"),
        (lambda s: text(s, "{:.3f}", ".,"), "'20,.00'.*decimal=','"),
        (lambda s: text(dates(s // 1), "{:%Y-%m-%d}"), "dates as text.*to_datetime"),
        (lambda s: text(dates(s // 10), "{:%d%b%Y}"), "dates as text.*to_datetime"),
        (lambda s: text(dates(s // 1), "{:%b %d, %Y}"), "dates as text.*to_datetime"),
        (lambda s: with_value(dates(s // 1), "unknown"), "'unknown'.*to_datetime"),
        (lambda s: with_value(dates(s).dt.date, datetime.date.max), "9999-12-31.*NaT"),
        (lambda s: s.where(s > 21, np.inf), "infinite.*replace"),
        (lambda s: with_value(text(s), "-Inf"), "infinite.*replace"),
        (lambda s: s.map(lambda x: [x]), "lists"),
        (lambda s: with_value(s.map(lambda _: "West"), "West."), "'West', 'West.'"),
        (lambda s: s * 1e-200, "e-199.*Rescale"),
        (lambda s: s.where(s > 21, 8.988e307), "8.99e.307.*NaN"),
        (lambda s: s * 1j, "complex"),
        (lambda s: "id" + s.index.astype(str), "600 levels.*identifier.*cluster="),
        (lambda s: spelt(s.index.to_series() % 4, ["AA"], ["Aa"], ["aa"], ["other"]), "'Aa'.*case"),
        (lambda s: pd.Categorical(np.where(s > 50, "250.1", "250.10")), "'250.10'.*rename"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cure(change, message):
    frame = clean()
    with pytest.raises(qba.DataError, match=message) as error:
        adjusted(frame, change(frame["age"]))
    assert "'x'" in str(error.value)


@pytest.mark.parametrize(
    "labels",
    [
        [["east", "EAST ", "\uff45ast"], ["North", " north"], ["Gen\xe8ve", "gene\u0300ve"]],
        [["1"], ["2"], ["3"]],
        [["0"], ["1"], ["2+"]],
        [["+"], ["-"], ["unclear"]],
        [["inf"], ["sup"], ["lat"]],
        [["yes"], ["no"], ["unknown"]],
    ],
)
def test_text_enters_as_a_factor(labels):
    frame = clean()
    code = frame["site"].map({"east": 0, "north": 1, "west": 2})
    assert adjusted(frame, spelt(code, *labels)) == odds_ratio(frame, code == 1, code == 2)


@pytest.mark.parametrize("labels", [["NA", "EU", "AS"], [0, 1, 9], [0.5, 1.5, 7.0]])
def test_a_categorical_is_taken_at_its_word(labels):
    frame = clean()
    code = frame["days"] % 3
    values = pd.Categorical.from_codes(code, labels)
    assert adjusted(frame, values) == odds_ratio(frame, code == 1, code == 2)


@pytest.mark.parametrize("form", ["{0}-{1}", "({0}, {1}]"])
def test_many_bands_are_not_mistaken_for_numbers(form):
    frame = clean()
    band = (frame["age"] // 2 * 2).astype(int)
    bands = band.map(lambda low: form.format(low, low + 2))
    assert adjusted(frame, bands) == odds_ratio(frame, pd.get_dummies(band, drop_first=True))


def test_the_printed_study_says_how_text_was_read():
    frame = clean().assign(days=lambda f: text(f["days"]), age=lambda f: text(f["age"]))
    printed = " ".join(repr(frame.qba.study("a", "y", ["days", "age"])).split())
    assert "'days' holds numbers as text, read as categories" in printed
    assert "'age' holds numbers as text, read as numbers" in printed


def test_constant_and_collinear_covariates_change_nothing():
    frame = clean().assign(one=1, word="x", k=7.5, months=lambda f: 12 * f["age"] + 3)
    study = frame.qba.study("a", "y", ["one", "word", "k", "age", "months", "age"])
    assert study.logistic().value == odds_ratio(frame, frame["age"])


def test_a_covariate_that_repeats_the_exposure_is_refused():
    frame = clean()
    with pytest.raises(qba.EstimationError, match=r"'a'.*'x'"):
        adjusted(frame, 3 - frame["a"])


def test_a_long_text_identifier_is_refused_without_reading_every_label(monkeypatch):
    frame = pd.concat([clean()] * 20, ignore_index=True)
    monkeypatch.delattr("pandas_qba.records.data.read_column")
    with pytest.raises(qba.DataError, match=r"'x' has 12,000 levels.*cluster="):
        adjusted(frame, "id" + frame.index.astype(str))


def test_matched_pairs_are_no_identifier_even_if_some_are_incomplete():
    a = [1, 0] * 30 + [0, 1] * 10 + [1, None]
    frame = pd.DataFrame({"a": a, "y": [1, 0] * 41, "pair": [f"p{i // 2}" for i in range(82)]})
    study = frame.qba.study("a", "y", "pair", missing="drop")
    assert study.mantel_haenszel().value == pytest.approx(30 / 10)
