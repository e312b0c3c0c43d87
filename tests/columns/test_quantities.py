import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.records.clean_frame import clean, corrected, numbers, odds_ratio, same, spelt, with_value

CELLS = ["exposed_cases", "unexposed_cases", "exposed_noncases", "unexposed_noncases"]


def counted(*cells):
    return qba.from_counts(**dict(zip(CELLS, cells, strict=True)))


@pytest.mark.parametrize(
    "form",
    [
        lambda s: pd.to_timedelta(s, unit="D"),
        lambda s: pd.to_timedelta(s, unit="D").astype("timedelta64[s]"),
        lambda s: pd.to_timedelta(s, unit="D").astype(object),
        lambda s: s.astype(str),
        lambda s: s.astype("category"),
    ],
)
def test_time_is_a_quantity_in_any_dtype(form):
    frame = clean().assign(days=lambda f: f["days"] * 2 + f["sex"])
    study = frame.assign(days=form(frame["days"])).qba.study("a", "y", time="days")
    assert study.table()["exposed_time"].item() == frame.query("a == 1")["days"].sum()
    wanted = corrected(frame.qba.study("a", "y", time="days")).poisson()
    assert numbers(corrected(study).poisson()) == same(wanted)


def test_dates_are_not_follow_up_time():
    frame = clean().assign(end=pd.Timestamp("2020-01-01"))
    with pytest.raises(qba.DataError, match=r"time='end' holds dates.*Subtract"):
        frame.qba.study("a", "y", time="end")


@pytest.mark.parametrize(
    ("role", "value", "message"),
    [
        ("count", -1, "24 records are negative"),
        ("count", 1e19, "too many"),
        ("count", "<5", "'<5'"),
        ("weight", -2, "lowest is -2"),
        ("weight", np.inf, "infinite"),
        ("time", -3, "lowest is -3"),
    ],
)
def test_impossible_quantities(role, value, message):
    frame = clean().assign(days=lambda f: with_value(f["days"], value))
    with pytest.raises(qba.DataError, match=f"'days'.*{message}"):
        frame.qba.study("a", "y", **{role: "days"})


def test_counts_are_people_and_unused_categories_are_nobody():
    frame = clean()
    levels = pd.CategoricalDtype([0, 1, 9])
    grouped = frame.astype({"a": levels, "y": levels}).groupby(["a", "y", "site"], observed=False)
    study = grouped.size().reset_index(name="n").qba.study("a", "y", "site", count="n")
    wanted = corrected(frame.qba.study("a", "y", "site")).logistic()
    assert numbers(corrected(study).logistic()) == same(wanted)


def test_fractional_counts_have_no_limits_and_no_resamples():
    estimate = counted(30.5, 10, 70, 90).logistic()
    assert estimate.value == pytest.approx(30.5 * 90 / 700)
    assert np.isnan([estimate.lower, estimate.upper]).all()
    with pytest.raises(qba.DataError, match="fractional"):
        estimate.simulate(10)


@pytest.mark.parametrize("estimator", ["logistic", "mantel_haenszel"])
def test_counts_in_the_billions(estimator):
    cells = np.array([3, 1, 7, 9], dtype="uint64") * 10**9
    estimate = getattr(counted(*cells), estimator)()
    error = np.sqrt((1 / cells).sum())
    assert estimate.value == pytest.approx(27 / 7, rel=1e-9)
    assert np.log(estimate.upper / estimate.value) == pytest.approx(1.959964 * error, rel=1e-5)
    spread = np.log(estimate.simulate(2000, seed=1).draws["total"]).std()
    assert spread == pytest.approx(error, rel=0.06)


def test_small_integers_do_not_overflow():
    frame = pd.DataFrame({"a": [1, 0, 1, 0], "y": [1, 1, 0, 0], "n": [120, 60, 100, 125]})
    study = frame.astype("int8").qba.study("a", "y", count="n")
    assert study.mantel_haenszel().value == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("query", "message"),
    [("age < 0", "no rows"), ("a == 1", "'a' is 1 for everyone"), ("y == 0", "no exposed cases")],
)
def test_nothing_to_compare(query, message):
    with pytest.raises(qba.QBAError, match=message):
        clean().query(query).qba.study("a", "y").logistic()


def test_an_empty_cell_gets_no_silent_half():
    assert counted(0, 9, 50, 41).table()["exposed_cases"].item() == 0
    with pytest.raises(qba.EstimationError, match="no exposed cases"):
        counted(0, 9, 50, 41).mantel_haenszel()
    assert counted(0, 9, 50, 41).mantel_haenszel("RD").value == pytest.approx(-9 / 50)


def test_separation():
    frame = clean().assign(y=lambda f: f["y"] * (f["site"] != "west"))
    kept = frame.query("site != 'west'")
    estimate = frame.qba.study("a", "y", "site").logistic()
    assert estimate.value == odds_ratio(kept, kept["site"] == "north")
    with pytest.raises(qba.EstimationError):
        frame.assign(y=frame["age"] + 20 * frame["a"] > 60).qba.study("a", "y", "age").logistic()


def test_clusters_are_the_same_however_their_identifiers_are_held():
    frame = clean().assign(home=lambda f: f.index // 10)
    wanted = same(frame.qba.study("a", "y", cluster="home").logistic())
    mixed = spelt(frame["home"], *([k, str(k), float(k)] for k in range(60)))
    for home in (frame["home"].astype(str), frame["home"].astype("category"), mixed):
        assert (
            numbers(frame.assign(home=home).qba.study("a", "y", cluster="home").logistic())
            == wanted
        )
    with pytest.warns(qba.QBAWarning, match="'home' in 24"):
        frame.assign(home=with_value(frame["home"], "NA")).qba.study("a", "y", cluster="home")


@pytest.mark.parametrize("options", [{}, {"time": "days"}])
@pytest.mark.parametrize("strata", [[], ["site", "sex"]])
def test_from_counts_reads_a_table_back(strata, options):
    study = clean().qba.study("a", "y", strata, **options)
    again = qba.from_counts(**study.table())
    assert again.table().to_numpy().tolist() == study.table().to_numpy().tolist()
    found, wanted = (s.mantel_haenszel("IRR" if options else "RR") for s in (again, study))
    assert (found.value, found.lower) == pytest.approx((wanted.value, wanted.lower))


def test_an_empty_stratum_does_not_shift_the_others():
    study = counted([0, 30], [0, 10], [0, 70], [0, 90])
    chance = qba.By("stratum", {0: 1, 1: 0.5})
    assert study.selection(probability=chance).table().loc[1].tolist() == [60, 20, 140, 180]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ((-1, 2, 3, 4), "exposed_cases must be zero or more"),
        ((1, np.nan, 3, 4), "unexposed_cases must be zero or more"),
        ((1, 2, "many", 4), "exposed_noncases must be a number"),
        (([1, 2], 2, 3, 4), "one length"),
        ((0, 0, 0, 0), "nobody"),
        ((pd.Series({"x": 1, "y": 2}),) * 3 + (pd.Series({"y": 2, "x": 1}),), "different orders"),
    ],
)
def test_from_counts_refuses(cells, message):
    with pytest.raises(qba.DataError, match=message):
        counted(*cells)
