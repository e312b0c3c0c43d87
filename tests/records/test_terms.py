import re

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import pandas_qba as qba
from tests.records.clean_frame import clean, odds_ratio, spelt


def skewed():
    """Most people share a few ages, so that quantiles of people and of patterns differ."""
    frame = clean()
    return frame.assign(age=frame["age"].where(frame.index % 3 == 0, 20 + frame["days"] // 4))


@pytest.mark.parametrize(
    "terms",
    [
        "site + bs(age, df=6)",
        "sex:bs(age, df=5, degree=1) + np.log(days)",
        "cr(age, df=4)",
        "(age + sex) ** 2",
        "poly(age, 2) + C(days)",
        "I(center(age) ** 2)",
        "C(site, contr.sum) * sex",
        "I(site == 'north') + I(age > 50)",
    ],
)
def test_terms_are_those_of_the_people(terms):
    frame = skewed()
    design = model_matrix(terms, frame).drop(columns="Intercept")
    wanted = odds_ratio(frame, design.iloc[:, 1:] if terms.startswith("cr") else design)
    assert frame.qba.study("a", "y", terms=terms).logistic().value == wanted
    counts = frame.value_counts().reset_index()
    assert counts.qba.study("a", "y", terms=terms, count="count").logistic().value == wanted


@pytest.mark.parametrize("scale", [1e9, 1 / 7000])
def test_knots_do_not_depend_on_the_scale_of_the_counts(scale):
    frame = skewed()
    counts = frame[["a", "y", "age"]].value_counts().mul(scale).reset_index()
    estimate = counts.qba.study("a", "y", terms="bs(age, df=4)", count="count").logistic()
    assert estimate.value == odds_ratio(frame, model_matrix("bs(age, df=4) - 1", frame))


def test_backticks_and_covariates_beside_terms():
    frame = clean().rename(columns={"age": "âge (y)", "sex": "is ~ male"})
    study = frame.qba.study("a", "y", "days", terms="`is ~ male` + bs(`âge (y)`, df=4)")
    spline = model_matrix("bs(age, df=4) - 1", clean())
    assert study.logistic().value == odds_ratio(frame, frame["is ~ male"], frame["days"], spline)


def test_terms_reach_the_models_of_corrections():
    """No curve in the week would follow the odd weeks, which drive both exposure and risk."""
    levels = pd.MultiIndex.from_product([range(40), [0, 1], [0, 1], [0, 1]])
    f = levels.to_frame(index=False, name=["week", "true", "a", "y"])
    odd = f.week % 2
    chances = {"true": 0.1 + 0.6 * odd, "a": 0.1 + 0.7 * f.true, "y": 0.05 * 2**f.true * 5**odd}
    f["n"] = 1e6 * np.prod([np.where(f[name], p, 1 - p) for name, p in chances.items()], axis=0)
    study = f.qba.study("a", "y", terms="I(week % 2)", count="n")
    found = study.misclassification("a", sensitivity=0.8, specificity=0.9).poisson()
    assert found.value == pytest.approx(2, rel=1e-6)


def test_a_level_that_only_a_correction_brings_has_a_coefficient():
    frame = clean().assign(x=0)
    chance = qba.Logit(-1, {"a": 1, "y": 1})
    found, wanted = (
        frame.qba.study("a", "y", terms=terms).misclassification("x", probability=chance).logistic()
        for terms in ("C(x)", "x")
    )
    assert found.value == pytest.approx(wanted.value)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("y ~ age", "right-hand side"),
        ("age + a:sex", "'a' is given as both"),
        ("bs(age", "cannot be evaluated"),
        ("age | sex", "cannot be evaluated"),
        ("spline(age)", r"spline\(age\) is unknown.*bs\(\)"),
        ("np.log(sex)", "infinite or undefined"),
        ("I(age > age.median())", r"median\(\).*other records"),
        ("age + age**2", r"I\(age \*\* 2\)"),
        ("np.log(age) ^ 2", r"I\(np.log\(age\) \*\* 2\)"),
        ("C(days, levels=[1, 2])", "cannot be evaluated.*categories"),
        ("center(`x (%)`):center(`x (#)`)", "differ only in punctuation"),
        ("I(site == 'north')", "'site' with 'north'.*'North'"),
        ("I(site.isin(['east', 'south']))", "'site' with 'south'"),
        ("np.isin(site, ['east', 'south'])", "'site' with 'south'"),
        ("I(site in ['east'])", r"\.isin"),
        ("I(sex == '1')", "'sex' with the text '1'"),
    ],
)
def test_terms_that_would_mislead_are_refused(terms, message):
    frame = clean()
    frame["site"] = spelt(frame["days"] % 2, ["east"], ["north", "North"])
    with pytest.raises(qba.ParameterError, match=message):
        frame.qba.study("a", "y", terms=terms).logistic()


@pytest.mark.parametrize(
    "term",
    [
        "I(age > age.iloc[0])",
        "I(age / age.max())",
        "I(age > age[40])",
        "I(age.index)",
        "I(age * age.size > 20000)",
        "I(age.cummax())",
        "I(age.ewm(span=3).corr(days).fillna(0))",
        "I(age / (age @ age))",
        "np.gradient(age)",
        "np.roll(age, 1)",
        "np.sort(age)",
        "np.maximum.accumulate(age)",
        "np.minimum(age, age.nlargest(5).iloc[-1])",
        "site:bs(np.flip(age.values), df=4)",
        "pd.qcut(age, 4)",
        "lag(age)",
        "I(days.isin(age))",
        "np.isin(days, test_elements=age)",
        "np.digitize(age, days)",
        "I(days.map(age))",
        "bs(age, knots=days)",
        "I(age * (1 in days))",
        "I(days.replace(1))",
        "I(age.where(sex == 1).fillna(method='ffill'))",
        "I(age * np.where(sex))",
        "I(age * np.select(sex == 1, age))",
        "I(site.str.cat())",
        "I([x for x in age])",
    ],
)
def test_a_term_that_reads_other_records_is_refused(term):
    with pytest.raises(qba.ParameterError, match=r"other records.*column"):
        clean().qba.study("a", "y", terms=f"sex + {term}").logistic()
    with pytest.raises(qba.ParameterError, match=r"other records.*column"):
        qba.Logit.fit(f"y ~ sex + {term}", data=clean())


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    "terms",
    [
        "I(age.astype('int'))",
        "I(age.astype(int)) + I(days.gt(7).astype(float))",
        "C(days.astype(str))",
        "I(abs(age - 50)) + log(days)",
        "np.maximum(age, 4 * days)",
        "np.where(sex == 1, age, days)",
        "I(age.clip(lower=days * 3, upper=70))",
        "I(age.between(40, 60))",
        "I(days.isin(range(3, 9)))",
        "C(site.str[0])",
        "C(days.replace({1: 2}))",
        "I(days.map({1: 2}).fillna(0))",
        "C(site, Treatment('west'))",
        "bs(age, knots=np.arange(30, 80, 20))",
        "np.sin(2 * np.pi * days / 7)",
        "I(site.isin(['east', 'west']))",
        "I(site.str.startswith('e'))",
        "I(days.replace([1, 2], 9))",
        "C(np.digitize(age, [30, 50, 70]))",
        "np.select([age < 30, age < 60], [1, 3], 4)",
        "site:np.interp(age, [20, 50, 80], [0, 1, 0])",
        "bs(age.astype('float'), df=5)",
        "poly(age.values, 2)",
        "I(center(age.values) ** 2)",
        "C(site, contr.sum):age",
    ],
)
def test_code_that_reads_only_a_persons_own_record_is_allowed(terms, large, request):
    if large:
        request.getfixturevalue("as_large")
    frame = skewed()
    wanted = odds_ratio(frame, model_matrix(terms, frame).drop(columns="Intercept"))
    found = frame.qba.study("a", "y", terms=terms).logistic().value
    assert found == pytest.approx(wanted.expected, rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"covariates": "zone"}, {"terms": "C(person)"}, {"terms": "C(u):C(v)"}]
)
def test_a_vast_model_is_refused_before_it_is_built(options):
    person = np.arange(100_000)
    frame = pd.DataFrame({"a": person % 2, "y": person % 3 == 0, "person": person})
    frame = frame.assign(zone=pd.Categorical(person // 5), u=person % 317, v=person // 317)
    with pytest.raises(qba.DataError, match=r"(zone|person|u).*coefficients.*limit"):
        frame.qba.study("a", "y", **options).logistic()


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        ("age + (age-50)**2", "I((age - 50) ** 2)"),
        ("(age - 50)^2", "I((age - 50) ** 2)"),
        ("(age/10)**2", "I((age / 10) ** 2)"),
        ("(age + 1)**2", "I((age + 1) ** 2)"),
        ("(np.log(age))**2", "I(np.log(age) ** 2)"),
        ("(age)**2", "I(age ** 2)"),
        ("(age * days)**2", "I((age * days) ** 2)"),
        ("(age-50)*(age-50)", "I((age - 50) * (age - 50))"),
        ("age:age", "I(age * age)"),
        ("sex + age - 50", "I(age - 50)"),
        ("sex * (age - 50)", "I(age - 50)"),
        ("sex + 100 - age", "I(100 - age)"),
        ("(1 - sex):age", "I(1 - sex)"),
        ("age - days", "I(age - days)"),
        ("-age", "I(-age)"),
        ("sex + age/10", "I(age / 10)"),
        ("2*age", "I(2 * age)"),
        ("1/age", "I(1 / age)"),
        ("age/days", "I(age / days)"),
        ("I(days^2)", "I(age ** 2)"),
    ],
)
def test_arithmetic_without_i_is_refused_with_its_cure(terms, cure):
    frame = clean()
    with pytest.raises(qba.ParameterError, match=re.escape(cure)):
        frame.qba.study("a", "y", terms=terms).logistic()
    with pytest.raises(qba.ParameterError, match=re.escape(cure)):
        qba.Logit.fit(f"y ~ {terms}", data=frame)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("I((age - 50) ** 2)", ["(age - 50) ** 2"]),
        ("(age + days)^2", ["age", "days", "age * days"]),
        ("age * days - days", ["age", "age * days"]),
        ("sex / age", ["sex", "sex * age"]),
        ("age / sex", ["age", "sex * age"]),
        ("(1 + sex):age", ["age", "sex * age"]),
        ("age - 1", ["age"]),
        ("I((age > 50) ^ (sex == 1))", ["(age > 50) != (sex == 1)"]),
    ],
)
def test_operators_on_terms_keep_their_meaning(terms, columns):
    frame = clean()
    wanted = odds_ratio(frame, *(frame.eval(column) for column in columns))
    assert frame.qba.study("a", "y", terms=terms).logistic().value == wanted
