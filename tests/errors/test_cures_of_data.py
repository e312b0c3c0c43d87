"""Advice about columns, roles and formulas leads back to the answer of the clean frame."""

import datetime
import io
import re
import sys

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.errors.advice import offered, refused, warned
from tests.records.clean_frame import clean, odds_ratio, with_value, without_those

FRAME = clean()
KEPT = without_those(FRAME)
AGE, SEX, DAYS = FRAME["age"], FRAME["sex"], FRAME["days"]
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta((AGE * 10).round(), unit="D")


def ratio(frame=FRAME, covariates=(), **options):
    return qba.Study(frame, "a", "y", covariates, **options).logistic().value


def adjusted(values):
    return ratio(FRAME.assign(x=values), "x", missing="drop")


def limits(estimate):
    return [estimate.value, estimate.lower, estimate.upper]


def as_factor(values):
    return odds_ratio(FRAME, pd.get_dummies(values.astype(str), drop_first=True))


def numeric(values):
    return pd.to_numeric(values, errors="coerce")


def blank(code):
    return lambda values: values.mask(values == code)


def with_number(values, number):
    return with_value(values, number).astype(float)


BY_AGE, BY_KNOWN_AGE = odds_ratio(FRAME, AGE), odds_ratio(KEPT, KEPT["age"])
BY_SEX, BY_KNOWN_SEX = odds_ratio(FRAME, SEX), odds_ratio(KEPT, KEPT["sex"])
WORDS = SEX.map({0: "male", 1: "female"})

# Each is a covariate, words of its error, what a reader then does, and the right answer.
COVARIATES = {
    "nine": (with_number(SEX, 9), "by NaN", blank(9), BY_KNOWN_SEX),
    "infinite": (
        with_number(AGE, np.inf),
        ".replace([np.inf, -np.inf], np.nan)",
        lambda x: x.replace([np.inf, -np.inf], np.nan),
        BY_KNOWN_AGE,
    ),
    "extreme": (AGE * 1e200, "Rescale", lambda x: x / 1e200, BY_AGE),
    "complex": (AGE + 0j, "real part", lambda x: x.to_numpy().real, BY_AGE),
    "lists": (AGE.map(lambda age: [age]), "one number", lambda x: x.str[0], BY_AGE),
    "a word": (with_value(AGE, "refused"), "pd.to_numeric", numeric, BY_KNOWN_AGE),
    "a mark": (with_value(WORDS, "?"), "by NaN", blank("?"), BY_KNOWN_SEX),
    "text": ((AGE * 10).round().astype(int).astype(str), "pd.to_numeric", numeric, BY_AGE),
    "decimals": (
        (DAYS % 4 / 2).astype(str),
        "pd.to_numeric",
        numeric,
        odds_ratio(FRAME, DAYS % 4),
    ),
    "units": (AGE.astype(str) + " y", "Remove the units", lambda x: numeric(x.str[:-2]), BY_AGE),
    "commas": (
        with_value(AGE.astype(str).str.replace(".", ","), "refused"),
        "by numbers or NaN",
        blank("refused"),
        BY_KNOWN_AGE,
    ),
    "slip": (
        WORDS.where(DAYS > 2, WORDS + "."),
        "spell them alike",
        lambda x: x.str.rstrip("."),
        BY_SEX,
    ),
    "genotypes": (
        SEX.map({0: "AA", 1: "Aa"}),
        "rename them",
        lambda x: x.replace("Aa", "carrier"),
        BY_SEX,
    ),
    "dates as text": (
        DATES.dt.strftime("%d/%m/%Y"),
        "format=",
        lambda x: pd.to_datetime(x, format="%d/%m/%Y"),
        BY_AGE,
    ),
    "dates and a word": (
        with_value(DATES, "-"),
        "errors='coerce'",
        lambda x: pd.to_datetime(x, errors="coerce", format="ISO8601"),
        BY_KNOWN_AGE,
    ),
    "the last day": (
        with_value(DATES.dt.date, datetime.date.max),
        "NaT",
        lambda x: x.mask(x == datetime.date.max, pd.NaT),
        BY_KNOWN_AGE,
    ),
    "categorical": (
        (AGE + FRAME.index / 1e12).astype("category"),
        "numeric dtype",
        lambda x: x.astype(float),
        BY_AGE,
    ),
}


@pytest.mark.parametrize("name", COVARIATES)
def test_mending_a_covariate(name):
    values, cure, follow, expected = COVARIATES[name]
    refused(lambda: adjusted(values), cure)
    assert adjusted(follow(values)) == expected


@pytest.mark.parametrize("name", ["nine", "a mark", "decimals", "slip"])
def test_declaring_categories(name):
    values = COVARIATES[name][0]
    refused(lambda: adjusted(values), ".astype('category')")
    assert adjusted(values.astype("category")) == as_factor(values)


def test_categories_are_not_offered_where_numbers_are_needed():
    frame = FRAME.assign(x=with_number(SEX, 9))
    for mistake in (
        lambda: frame.qba.study("a", "x"),
        lambda: frame.qba.study("x", "y", per=1),
        lambda: frame.qba.study("a", "y").selection(probability=qba.Logit(0, {"x": 1})),
    ):
        assert "category" not in refused(mistake, "by NaN")


def test_a_code_among_quantities():
    values = with_number(AGE, 999)
    warned(lambda: adjusted(values), "replace it by NaN")
    assert adjusted(blank(999)(values)) == BY_KNOWN_AGE


@pytest.mark.parametrize("keyword", ["decimal", "thousands"])
def test_reading_a_file_again_with_its_separator(keyword):
    text = FRAME.assign(x=AGE.map("{:.3f}".format).str.replace(".", ",")).to_csv(sep=";")
    message = refused(lambda: ratio(pd.read_csv(io.StringIO(text), sep=";"), "x"))
    options = {keyword: offered(message, keyword)[0]}
    assert ratio(pd.read_csv(io.StringIO(text), sep=";", **options), "x") == BY_AGE


@pytest.mark.parametrize("people", [600, 12_000])
def test_an_identifier_is_left_out_or_becomes_the_cluster(people):
    frame = clean(people).assign(x=[f"p{person}" for person in range(people)])
    refused(lambda: ratio(frame, "x"), "cluster=")
    assert ratio(frame, cluster="x") == ratio(frame) == odds_ratio(frame)


CLINIC = pd.Series(np.arange(600) // 10)
CLUSTERS = {
    "floats": (CLINIC + 2.0**60, "Int64", lambda f: (CLINIC + 2**60).astype("Int64")),
    "zeros": (
        CLINIC.map(lambda clinic: "0" * (clinic % 2) + str(clinic // 2)),
        ".groupby('x').ngroup()",
        lambda f: f.groupby("x").ngroup(),
    ),
    "a name": (
        CLINIC.map(lambda clinic: f"c{clinic}" if clinic else "None"),
        ".astype('category')",
        lambda f: f["x"].astype("category"),
    ),
}


@pytest.mark.parametrize("name", CLUSTERS)
def test_mending_clusters(name):
    values, cure, follow = CLUSTERS[name]
    frame = FRAME.assign(x=values)
    refused(lambda: ratio(frame, cluster="x"), cure)
    found, expected = (
        frame.assign(x=each).qba.study("a", "y", cluster="x").logistic()
        for each in (follow, CLINIC)
    )
    assert limits(found) == pytest.approx(limits(expected))


THREE = FRAME.assign(a=with_number(FRAME["a"], 9))
GAPS = FRAME.assign(age=with_number(AGE, np.nan))
TWICE = pd.concat([FRAME, AGE], axis=1)
REPEATED = FRAME.loc[FRAME.index.repeat(DAYS)]
CRUDE = odds_ratio(FRAME)

# Each is a mistake, words of its error, the call that follows them, and the right answer.
CALLS = {
    "no frame": (
        lambda: ratio(FRAME.to_dict()),
        "pd.DataFrame(",
        lambda: ratio(pd.DataFrame(FRAME.to_dict())),
        CRUDE,
    ),
    "values": (lambda: ratio(FRAME, AGE), ".assign()", lambda: adjusted(AGE), BY_AGE),
    "misspelt": (lambda: ratio(FRAME, "Age"), "'age'", lambda: ratio(FRAME, "age"), BY_AGE),
    "index": (
        lambda: ratio(FRAME.set_index("age"), "age"),
        ".reset_index()",
        lambda: ratio(FRAME.set_index("age").reset_index(), "age"),
        BY_AGE,
    ),
    "two columns": (
        lambda: ratio(TWICE, "age"),
        "drop all but one",
        lambda: ratio(TWICE.iloc[:, :-1], "age"),
        BY_AGE,
    ),
    "two roles": (lambda: ratio(FRAME, "a"), "one role", ratio, CRUDE),
    "per and level": (lambda: ratio(per=1, exposed=1), "Leave out", lambda: ratio(per=1), CRUDE),
    "one level twice": (
        lambda: ratio(exposed=1, reference=1),
        "two levels",
        lambda: ratio(exposed=1, reference=0),
        CRUDE,
    ),
    "no such level": (lambda: ratio(exposed=2), "0, 1", lambda: ratio(exposed=1), CRUDE),
    "third level named": (
        lambda: ratio(THREE),
        "exposed= and reference=",
        lambda: ratio(THREE, exposed=1, reference=0),
        odds_ratio(KEPT),
    ),
    "third level missing": (
        lambda: ratio(THREE),
        "by NaN",
        lambda: ratio(THREE.replace({"a": {9: np.nan}}), missing="drop"),
        odds_ratio(KEPT),
    ),
    "a dose": (
        lambda: ratio(FRAME.assign(a=AGE)),
        "per=",
        lambda: ratio(FRAME.assign(a=AGE), per=1),
        odds_ratio(FRAME.assign(a=AGE)),
    ),
    "third outcome": (
        lambda: ratio(FRAME.assign(y=with_value(FRAME["y"].map({1: "ill", 0: "well"}), "lost"))),
        "Recode it to two",
        lambda: ratio(FRAME.assign(y=with_number(FRAME["y"], np.nan)), missing="drop"),
        odds_ratio(KEPT),
    ),
    "incomplete": (
        lambda: ratio(GAPS, "age", missing="raise"),
        "missing='drop'",
        lambda: ratio(GAPS, "age", missing="drop"),
        BY_KNOWN_AGE,
    ),
    "negative": (
        lambda: ratio(FRAME.assign(n=with_number(SEX * 0 + 1, -9)), count="n"),
        "leave them out",
        lambda: ratio(KEPT.assign(n=1), count="n"),
        odds_ratio(KEPT),
    ),
    "weights as counts": (
        lambda: ratio(FRAME.assign(n=DAYS * 1e15), count="n"),
        "weight=",
        lambda: ratio(FRAME.assign(n=DAYS * 1e15), weight="n"),
        odds_ratio(REPEATED),
    ),
    "counts as text": (
        lambda: ratio(FRAME.assign(n=DAYS.astype(object).replace(1, "one")), count="n"),
        "Recode the column as numbers",
        lambda: ratio(count="days"),
        odds_ratio(REPEATED),
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_mending_a_call(name):
    mistake, cure, follow, expected = CALLS[name]
    refused(mistake, cure)
    assert follow() == expected


def test_labels_are_not_offered_a_slope():
    assert "per=" not in refused(lambda: FRAME.qba.study("site", "y"), "exposed=")


def test_leaving_records_out_quietly():
    warned(lambda: ratio(GAPS, "age"), "missing='drop'")
    assert ratio(GAPS, "age", missing="drop") == BY_KNOWN_AGE


def test_a_gap_in_a_column_of_parameters():
    def selected(frame):
        return frame.qba.study("a", "y").selection(probability="p").logistic().value

    refused(lambda: selected(FRAME.assign(p=with_number(1 / DAYS, np.nan))), "Fill it in")
    assert selected(FRAME.assign(p=1 / DAYS)) == odds_ratio(REPEATED)


def test_dates_become_a_length_of_follow_up():
    frame = FRAME.assign(entry=DATES, end=DATES + pd.to_timedelta(DAYS, unit="D"))
    refused(lambda: frame.qba.study("a", "y", time="end"), "Subtract the date of entry")
    refused(lambda: frame.qba.study("a", "y").mantel_haenszel("IRR"), "time=")
    study = frame.assign(time=frame["end"] - frame["entry"]).qba.study("a", "y", time="time")
    sums = FRAME.groupby("a")[["y", "days"]].sum()
    rates = sums["y"] / sums["days"]
    assert study.mantel_haenszel("IRR").value == pytest.approx(rates[1] / rates[0])


def test_a_measurement_is_given_to_linear():
    study = FRAME.qba.study("a", "age")
    refused(study.logistic, "linear()")
    assert study.linear().value == pytest.approx(AGE.groupby(FRAME["a"]).mean().diff()[1])


def test_many_codes_make_strata_once_declared():
    codes = pd.Series(np.arange(600) % 30 + 18.0)
    study = FRAME.assign(x=codes).qba.study("a", "y", "x")
    refused(study.mantel_haenszel, "pd.cut", "logistic()", ".astype('string').astype('category')")
    cells = FRAME.groupby([codes, "a", "y"]).size().unstack(["a", "y"], fill_value=0)
    expected = (cells[1, 1] @ cells[0, 0]) / (cells[1, 0] @ cells[0, 1])
    for strata in (codes.astype("string").astype("category"), pd.cut(codes, 30)):
        found = FRAME.assign(x=strata).qba.study("a", "y", "x").mantel_haenszel()
        assert found.value == pytest.approx(expected)


def test_records_of_records_are_one_chain():
    errors = {"sensitivity": 0.9, "specificity": 1}
    first = FRAME.qba.study("a", "y").misclassification("y", **errors)
    refused(first.records().qba.study("a", "y").records, "chain all the steps")
    records = first.selection(probability=0.5).records()
    assert records["qba_weight"] @ records["y"] == pytest.approx(FRAME["y"].sum() / 0.9 / 0.5)


def test_too_many_people_to_impute():
    study = FRAME.assign(n=10**6).qba.study("a", "y", count="n")
    study = study.misclassification("y", sensitivity=0.9, specificity=1)
    refused(study.impute, "records()", "simulate(impute=True)")
    assert study.records()["qba_weight"].sum() == pytest.approx(6e8)
    estimate = study.logistic()
    assert estimate.simulate(20, seed=1, impute=True).value == pytest.approx(estimate.value, 1e-3)


def test_an_equation_in_the_outcome_reads_it_once_the_lost_are_filled_in():
    study = FRAME.assign(y=with_number(FRAME["y"], np.nan)).qba.study("a", "y")
    found = study.selection(probability=qba.Logit(0, {"y": 1})).loss_to_follow_up(risk_ratio=1)
    assert found.logistic().value == odds_ratio(KEPT)


def test_a_dask_frame_that_changes_is_persisted():
    dask = pytest.importorskip("dask.dataframe")
    readings = iter(range(1000))
    frame = dask.from_pandas(FRAME.assign(p=0.5), npartitions=1)
    frame = frame.map_partitions(lambda part: part.iloc[next(readings) :], meta=frame._meta)

    def selected(data):
        return qba.Study(data, "a", "y").selection(probability="p").logistic().value

    refused(lambda: selected(frame), ".persist()")
    kept = frame.persist()
    assert selected(kept) == odds_ratio(kept.compute())


def test_an_arrow_stream_asks_for_pyarrow(monkeypatch):
    table = pytest.importorskip("pyarrow").Table.from_pandas(FRAME)
    with monkeypatch.context() as patched:
        patched.setitem(sys.modules, "pyarrow", None)
        refused(lambda: ratio(table), "needs pyarrow")
    assert ratio(table) == CRUDE


ODD = FRAME.assign(**{"age (y)": AGE, "age [y]": DAYS}).rename(columns={"days": 1})
FORMULAS = {
    "y ~ age": ("without '~'", "age", BY_AGE),
    "age (y)": ("`backticks`", "`age (y)`", BY_AGE),
    "age + 1": ("Q(1)", "age + Q(1)", odds_ratio(FRAME, AGE, DAYS)),
    "I(age ^ 2)": ("I(age ** 2)", "I(age ** 2)", odds_ratio(FRAME, AGE**2)),
    "I((age - age.mean()) ** 2)": (
        "center()",
        "I(center(age) ** 2)",
        odds_ratio(FRAME, (AGE - AGE.mean()) ** 2),
    ),
    "I(site == 'West')": (
        "'west'",
        "I(site == 'west')",
        odds_ratio(FRAME, FRAME["site"] == "west"),
    ),
    "I(sex == 'F')": ("as a column", "sex", BY_SEX),
    "np.log(sex)": ("Change the term", "np.log(sex + 1)", BY_SEX),
    "scale(`age (y)`) + scale(`age [y]`)": (
        "Rename one",
        "scale(`age (y)`) + scale(Q(1))",
        odds_ratio(FRAME, AGE, DAYS),
    ),
}


@pytest.mark.parametrize("terms", FORMULAS)
def test_mending_terms(terms):
    cure, mended, expected = FORMULAS[terms]
    refused(lambda: ratio(ODD, terms=terms), cure)
    assert ratio(ODD, terms=mended) == expected


@pytest.mark.parametrize("terms", ["age**2", "(age - 50)**2", "age/10", "age*age", "age/days"])
def test_pasting_the_arithmetic_that_is_offered(terms):
    (pasted,) = re.findall(r"write (I\(.*?\))\.", refused(lambda: ratio(terms=terms)))
    assert ratio(terms=pasted) == odds_ratio(FRAME, FRAME.eval(terms))


def test_a_table_whose_strata_do_not_line_up():
    parts = {
        name: FRAME.query(f"a == {a} and y == {y}")["age"].round().value_counts()
        for name, a, y in zip(FRAME.qba.table("a", "y"), (1, 0, 1, 0), (1, 1, 0, 0), strict=True)
    }
    refused(lambda: qba.from_counts(**parts), "pd.concat(..., axis=1).fillna(0)")
    shuffled = {name: part.iloc[:40] for name, part in parts.items()}
    refused(lambda: qba.from_counts(**shuffled), "pd.concat(..., axis=1).fillna(0)")
    study = qba.from_counts(**pd.concat(parts, axis=1).fillna(0))
    expected = FRAME.assign(x=AGE.round().astype(int).astype("category")).qba.study("a", "y", "x")
    assert study.mantel_haenszel().value == pytest.approx(expected.mantel_haenszel().value)


def test_totals_of_durations_from_a_cohort():
    cases = {"exposed_cases": 30, "unexposed_cases": 20}
    times = pd.DataFrame({"exposed_time": [100], "unexposed_time": [200]}) * pd.Timedelta(days=1)
    cells = {name: [count] for name, count in cases.items()}
    refused(lambda: qba.from_counts(**cells, **times), "pd.Timedelta(days=1)")
    days = times / pd.Timedelta(days=1)
    refused(lambda: qba.from_counts(**cells, **days, design="case-control"), "Leave out design=")
    study = qba.from_counts(**cells, **days)
    refused(study.logistic, "mantel_haenszel('IRR')", "poisson()")
    assert study.poisson().value == pytest.approx(study.mantel_haenszel("IRR").value)

    sensitivity = qba.By("exposure", {1: 0.9, 0: 0.6})
    refused(
        lambda: study.misclassification("outcome", sensitivity=sensitivity, specificity=0.99),
        "ppv= with sensitivity=",
        "specificity=1",
    )
    ppv = qba.By("exposure", {1: 0.8, 0: 0.5})
    for other, expected in (({"specificity": 1}, 2), ({"ppv": ppv}, 3.2)):
        found = study.misclassification("outcome", sensitivity=sensitivity, **other).poisson()
        assert found.value == pytest.approx(expected)

    prevalences = {"prevalence_exposed": 0.5, "prevalence_unexposed": 0}
    refused(lambda: study.confounding(risk_difference=0.1, **prevalences), "risk_ratio=")
    assert study.confounding(risk_ratio=2, **prevalences).poisson().value == pytest.approx(2)
