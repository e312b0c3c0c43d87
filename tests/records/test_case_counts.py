"""Rows of cases and person-years, as registries publish them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from tests.errors.advice import refused, warned

# Coronary deaths among British doctors: Breslow and Day (1987).
DOCTORS = pd.DataFrame(
    {
        "age": ["35-44", "45-54", "55-64", "65-74", "75-84"] * 2,
        "smoker": [1] * 5 + [0] * 5,
        "deaths": [32, 104, 206, 186, 102, 2, 12, 28, 28, 31],
        "years": [52407, 43248, 28612, 12663, 5317, 18790, 10673, 5710, 2585, 1462],
    }
)
ERRORS = np.array([[0.8, 0.2], [0.05, 0.95]])


def doctors(frame=DOCTORS, covariates="age", **options):
    options = {"time": "years", "totals": True} | options
    return frame.qba.study("smoker", "deaths", covariates, **options)


def limits(estimate):
    return [estimate.value, estimate.lower, estimate.upper]


def by_statsmodels(frame, right="age", **options):
    model = smf.glm(
        f"deaths ~ smoker + {right}", frame, family=sm.families.Poisson(), exposure=frame["years"]
    )
    with warnings.catch_warnings(action="ignore"):  # It warns of a table that it fits exactly.
        fit = model.fit(tol=1e-12, **options)
    return pytest.approx(np.exp([fit.params["smoker"], *fit.conf_int().loc["smoker"]]), rel=1e-6)


def registry(seed, bands=60, years=600):
    """Return a sparse table with a rate ratio of 2, whose exposure was recorded with error."""
    band = np.arange(bands)
    share = 0.2 + 0.4 * band / bands
    time = years * np.column_stack([share, 1 - share])
    expected = time * 0.002 * np.exp(2.4 * band / bands)[:, None] * [2, 1]
    return pd.DataFrame(
        {
            "age": np.repeat(band, 2),
            "smoker": np.tile([1, 0], bands),
            "deaths": np.random.default_rng(seed).poisson(expected @ ERRORS).ravel(),
            "years": (time @ ERRORS).ravel(),
        }
    )


def patients(size=1500, frailty=0.0):
    """Return people with a number of events each."""
    generator = np.random.default_rng(3)
    smoker, years = generator.integers(2, size=size), generator.uniform(0.2, 5, size)
    rate = 0.25 * 2.0**smoker * np.exp(frailty * generator.normal(size=size))
    columns = {"smoker": smoker, "years": years, "deaths": generator.poisson(rate * years)}
    return pd.DataFrame(columns).assign(person=range(size))


def test_the_published_rate_ratios():
    assert limits(doctors().poisson()) == by_statsmodels(DOCTORS)
    assert doctors().poisson().value == pytest.approx(1.4255, abs=1e-4)
    assert limits(doctors().mantel_haenszel("IRR")) == pytest.approx(
        [1.425, 1.155, 1.758], abs=1e-3
    )
    assert doctors(covariates=[]).poisson().value == pytest.approx(1.72, abs=0.005)


@pytest.mark.parametrize(
    "step",
    [
        lambda s, x, y: s,
        lambda s, x, y: s.misclassification(x, sensitivity=0.95, specificity=0.99),
        lambda s, x, y: s.misclassification(y, sensitivity=qba.By(x, {1: 0.9, 0: 0.7}), ppv=0.99),
        lambda s, x, y: s.selection(probability=qba.By(y, {1: 0.5, 0: 0.8})),
        lambda s, x, y: s.confounding(
            risk_ratio=2, prevalence_exposed=0.4, prevalence_unexposed=0.2
        ),
    ],
)
def test_rows_are_the_same_study_as_their_table(step):
    rows = step(doctors(), "smoker", "deaths")
    table = step(qba.from_counts(**doctors().table()), "exposure", "outcome")
    assert rows.table().to_numpy() == pytest.approx(table.table().to_numpy())
    for estimator in (qba.Study.poisson, lambda study: study.mantel_haenszel("IRR")):
        ours, theirs = (estimator(each).simulate(50, seed=1) for each in (rows, table))
        assert limits(ours) == pytest.approx(limits(theirs))


@given(pieces=st.integers(1, 4), unit=st.sampled_from([1e-5, 1, 365.25]), seed=st.integers(0, 99))
def test_neither_splitting_rows_nor_the_unit_of_time_matters(pieces, unit, seed):
    generator = np.random.default_rng(seed)
    split = DOCTORS.loc[DOCTORS.index.repeat(pieces)].assign(
        deaths=generator.multinomial(DOCTORS["deaths"], [1 / pieces] * pieces).ravel(),
        years=lambda frame: frame["years"] * unit / pieces,
    )
    values = [
        doctors(frame)
        .misclassification("smoker", sensitivity=0.94, specificity=0.9)
        .poisson()
        .value
        for frame in (split.sample(frac=1, random_state=seed), DOCTORS)
    ]
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize("deaths", [(12, 5), (7, 7), (9, 1), (1, 1), (2, 0, 0, 2), (0, 1, 9, 1)])
def test_a_short_table_may_look_like_codes(deaths):
    frame = pd.DataFrame({"deaths": deaths}).assign(
        smoker=lambda f: f.index % 2, age=lambda f: f.index // 2, years=lambda f: 100 + 10 * f.index
    )
    assert limits(doctors(frame).poisson()) == by_statsmodels(frame, "age" * (len(frame) > 2) or 1)


def test_numeric_covariates_terms_and_a_dose():
    frame = registry(1)
    assert limits(doctors(frame).poisson()) == by_statsmodels(frame)
    curved = doctors(frame, terms="age + I(age ** 2)").poisson()
    assert limits(curved) == by_statsmodels(frame, "age + I(age ** 2)")
    dose = frame.assign(smoker=frame["age"], age=frame["smoker"])
    assert limits(doctors(dose, per=1).poisson()) == by_statsmodels(dose)


@pytest.mark.parametrize("estimator", [qba.Study.poisson, lambda s: s.mantel_haenszel("IRR")])
def test_sparse_tables_recover_the_true_ratio(estimator):
    logs = []
    for seed in range(40):
        study = doctors(registry(seed).astype({"age": "category"}))
        corrected = study.misclassification("smoker", sensitivity=0.8, specificity=0.95)
        logs.append(np.log([estimator(study).value, estimator(corrected).value]))
    observed, corrected = np.exp(np.mean(logs, axis=0))
    assert observed < 1.75
    assert corrected == pytest.approx(2, rel=0.05)


def test_sparse_tables_equal_the_matrix_method_on_their_sums():
    frame = registry(1)
    study = doctors(frame).misclassification("smoker", sensitivity=0.8, specificity=0.95)
    sums = frame.groupby("smoker")[["deaths", "years"]].sum().loc[[1, 0]].T @ np.linalg.inv(ERRORS)
    assert study.table(by=[]).to_numpy().ravel() == pytest.approx(sums.to_numpy().ravel())


def test_a_stratum_that_refutes_the_specificity_is_refused():
    frame = DOCTORS.assign(deaths=[2, 104, 206, 186, 102, 300, 12, 28, 28, 1])
    study = doctors(frame).misclassification("smoker", sensitivity=0.99, specificity=0.9)
    refused(study.poisson, "age='35-44'", "Specificity must be at least 0.9934")


def test_clusters_have_a_sandwich_and_are_resampled_whole():
    frame = patients(frailty=1)
    estimate = doctors(frame, [], cluster="person").poisson()
    options = {"groups": frame["person"], "use_correction": False}
    robust = by_statsmodels(frame, "1", cov_type="cluster", cov_kwds=options)
    assert limits(estimate) == pytest.approx(robust.expected, rel=1e-4)
    assert limits(estimate.simulate(2000, seed=1)) == pytest.approx(limits(estimate), rel=0.02)


def test_weights_and_counts_of_rows():
    tripled = DOCTORS.assign(deaths=3 * DOCTORS["deaths"], years=3 * DOCTORS["years"])
    assert limits(doctors(DOCTORS.assign(n=3), count="n").poisson()) == by_statsmodels(tripled)
    weighted = doctors(DOCTORS.assign(w=3), [], weight="w")
    assert limits(weighted.poisson()) == by_statsmodels(DOCTORS, "1")
    assert limits(weighted.mantel_haenszel("IRR")) == by_statsmodels(DOCTORS, "1")


@pytest.mark.parametrize(
    "recode",
    [
        lambda n: n,
        lambda n: n.clip(upper=3),
        lambda n: 1 * (n > 0),
        lambda n: 2 * (n > 0),
        lambda n: 1 + (n > 0),
    ],
    ids=["any", "0 to 3", "0 or 1", "0 or 2", "1 or 2"],
)
def test_counts_are_counts_whatever_they_look_like(recode):
    frame = patients().assign(deaths=lambda f: recode(f["deaths"]))
    study = doctors(frame, [])
    assert limits(study.poisson()) == by_statsmodels(frame, "1")
    sums = frame.groupby("smoker")[["deaths", "years"]].sum().loc[[1, 0]].T
    assert study.table().to_numpy().ravel() == pytest.approx(sums.to_numpy().ravel())
    refused(study.cox, "poisson()")


def with_status(codes=(0, 1, 2)):
    frame = patients()
    return frame.assign(deaths=np.array(codes)[frame["deaths"].clip(upper=2)])


@pytest.mark.parametrize("codes", [(0, 1, 2), ("0", "1", "2"), ("alive", "stroke", "died")])
@pytest.mark.parametrize(
    "estimator",
    [
        qba.Study.poisson,
        qba.Study.cox,
        qba.Study.table,
        lambda s: s.fit(lambda r, w: 1.0, measure="IRR"),
    ],
    ids=["poisson", "cox", "table", "fit"],
)
def test_a_status_is_not_silently_counted(codes, estimator):
    frame = with_status(codes)
    refused(lambda: estimator(doctors(frame, [], totals=False)), "totals=True", "competing event")


def test_without_totals_linear_takes_a_numeric_status_as_a_measurement():
    expected = smf.ols("deaths ~ smoker", with_status()).fit().params["smoker"]
    assert doctors(with_status(), [], totals=False).linear().value == pytest.approx(expected)
    refused(lambda: doctors(with_status(("0", "1", "2")), [], totals=False).linear(), "numeric")


@pytest.mark.parametrize("change", [-3, 0.5])
def test_counts_are_whole_and_not_negative(change):
    frame = DOCTORS.assign(deaths=DOCTORS["deaths"] + change)
    refused(lambda: doctors(frame), "totals=True", "'deaths'", "whole")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"time": None}, "time="),
        ({"covariates": "years"}, "time="),
        ({"entry": "start"}, "entry="),
        ({"case": 2}, "case="),
        ({"design": "case-control"}, "design="),
        ({"totals": "yes"}, "True or False"),
        ({"totals": "years"}, "True or False"),
        ({"totals": None}, "True or False"),
    ],
)
def test_arguments_that_do_not_suit_totals(options, named):
    refused(lambda: doctors(DOCTORS.assign(start=0), **options), "totals", named)


def test_rows_that_no_column_of_the_study_tells_apart_stay_apart():
    frame = registry(1, years=6000)
    assert limits(doctors(frame, []).poisson()) == by_statsmodels(frame, "1")
    records = doctors(frame, []).selection(probability=0.5).records()
    assert records["deaths"].tolist() == pytest.approx(2 * frame["deaths"])


def test_a_parameter_reads_a_persons_count_from_a_copy():
    frame = patients().assign(copy=lambda f: f["deaths"])
    study = doctors(frame, [])
    refused(lambda: study.selection(probability=qba.Logit(0, {"deaths": 0.7})).poisson(), "a copy")
    weights = 1 + np.exp(-0.7 * frame["deaths"])
    expected = by_statsmodels(
        frame[["deaths", "years"]].mul(weights, axis=0).join(frame["smoker"]), "1"
    )
    found = study.selection(probability=qba.Logit(0, {"copy": 0.7})).poisson()
    assert found.value == pytest.approx(expected.expected[0])


def test_a_small_stratums_person_time_may_overshoot_a_little():
    errors = {"sensitivity": 0.8, "specificity": 0.95}
    frame = registry(1, bands=5, years=9000)
    small = pd.DataFrame({"age": [2.5], "smoker": [0], "deaths": [0], "years": [50]})
    both = pd.concat([frame, small])
    found, expected = (
        doctors(each).misclassification("smoker", **errors) for each in (both, frame)
    )
    assert found.poisson().value == pytest.approx(expected.poisson().value, rel=0.005)
    people = patients().assign(age=lambda f: f["person"] / 20)
    refused(doctors(people).misclassification("smoker", **errors).poisson, "group continuous")
    grouped = doctors(people.assign(age=pd.cut(people["age"], 3)))
    sums = people.groupby("smoker")[["deaths", "years"]].sum().loc[[1, 0]].T @ np.linalg.inv(ERRORS)
    rates = sums.loc["deaths"] / sums.loc["years"]
    value = grouped.misclassification("smoker", **errors).poisson().value
    assert value == pytest.approx(rates[0] / rates[1], rel=0.01)


def test_without_totals_two_codes_are_not_counts():
    frame = patients().assign(deaths=lambda f: 2 * (f["deaths"] > 0))
    refused(lambda: doctors(frame, [], totals=False), "case=0 or case=2", "totals=True")


def test_a_blank_count_takes_its_person_time_with_it():
    frame = registry(1).assign(deaths=lambda f: f["deaths"].where(f["deaths"] > 0))
    warned(doctors(frame).poisson, ".fillna(0)")
    refused(lambda: doctors(frame, missing="raise"), ".fillna(0)")
    assert limits(doctors(frame, missing="drop").poisson()) == by_statsmodels(frame.dropna())
    assert limits(doctors(frame.fillna(0)).poisson()) == by_statsmodels(registry(1))


def test_records_hold_the_corrected_amounts():
    study = doctors().misclassification("smoker", sensitivity=0.95, specificity=0.99)
    study = study.misclassification("deaths", sensitivity=0.8, specificity=1)
    study = study.confounding(risk_ratio=2, prevalence_exposed=0.4, prevalence_unexposed=0.2)
    records = study.records()
    assert records[["deaths", "years"]].sum().tolist() == pytest.approx([731 / 0.8, 181467])
    assert study.poisson().value == pytest.approx(by_statsmodels(records, "age + U").expected[0])


def test_an_own_function_sees_those_records():
    def crude(records, weights):
        sums = records.groupby("smoker")[["deaths", "years"]].sum()
        rates = sums["deaths"] / sums["years"]
        return rates[1] / rates[0]

    study = doctors(DOCTORS.groupby("smoker", as_index=False)[["deaths", "years"]].sum(), [])
    study = study.misclassification("smoker", sensitivity=0.95, specificity=0.99)
    own, ours = study.fit(crude, measure="IRR"), study.poisson()
    assert own.value == study.fit(crude, measure="RR").value == pytest.approx(ours.value)
    assert limits(own.simulate(400, seed=1)) == pytest.approx(limits(ours.simulate(seed=1)), 0.06)


def test_linear_still_takes_whole_numbers_as_a_measurement():
    frame = patients()
    options = {"sensitivity": 0.9, "specificity": 0.95, "method": "model"}
    study = doctors(frame, [], totals=False).misclassification("smoker", **options)
    shifted = doctors(frame.assign(deaths=frame["deaths"] + 0.5), [], totals=False)
    expected = shifted.misclassification("smoker", **options).linear().value
    assert pickle.loads(pickle.dumps(study)).linear().value == pytest.approx(expected, rel=0.01)
    refused(study.poisson, "totals=True")
    refused(
        lambda: doctors(frame, []).misclassification("smoker", **options).poisson(),
        "method='strata'",
    )


def test_a_dask_frame_gives_the_same():
    dask = pytest.importorskip("dask.dataframe")
    frame = pd.concat([DOCTORS, DOCTORS], ignore_index=True).assign(found=[0.8, 0.9] * 10)
    values = [
        qba.Study(each, "smoker", "deaths", "age", time="years", totals=True)
        .misclassification("deaths", sensitivity="found", specificity=1)
        .poisson()
        for each in (dask.from_pandas(frame, npartitions=3), frame)
    ]
    assert limits(values[0].observed) == by_statsmodels(frame)
    assert values[0].value == pytest.approx(values[1].value)


def test_the_printout_says_what_the_rows_are():
    for text in map(str, (doctors(), doctors().poisson())):
        assert "totals of person-time" in text
    assert "numbers of cases" in str(doctors())


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda s: s.logistic(), "poisson()"),
        (lambda s: s.standardize("RD"), "mantel_haenszel('IRR')"),
        (lambda s: s.impute(), "table()"),
        (lambda s: s.poisson().simulate(impute=True), "Omit impute="),
        (lambda s: s.misclassification("deaths", sensitivity=0.9, specificity=0.99), "ppv="),
        (lambda s: s.selection(probability=qba.Logit(0, {"years": 0})).poisson(), "Add a column"),
        (lambda s: s.table(by="years"), "Leave it out"),
        (lambda s: doctors(DOCTORS.assign(years=0)).poisson(), "zero throughout"),
    ],
)
def test_what_totals_cannot_do(mistake, cure):
    refused(lambda: mistake(doctors()), cure)


def test_a_cohort_added_up_in_small_bands_recovers_the_true_ratio():
    logs = []
    for seed in range(30):
        generator = np.random.default_rng(seed)
        true, years = generator.random(5000) < 0.2, generator.uniform(1, 10, 5000)
        people = {
            "age": pd.Categorical(generator.integers(100, size=5000)),
            "smoker": generator.random(5000) < np.where(true, 0.8, 0.05),
            "deaths": generator.poisson(0.02 * years * 2.0**true),
            "years": years,
        }
        rows = pd.DataFrame(people).groupby(["age", "smoker"], observed=True).sum().reset_index()
        study = doctors(rows).misclassification("smoker", sensitivity=0.8, specificity=0.95)
        logs.append(np.log(study.poisson().value))
    assert np.exp(np.mean(logs)) == pytest.approx(2, rel=0.04)
