"""accuracy() and attenuation()."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pandas_qba as qba

CELLS = pd.DataFrame({"code": [1, 0, 1, 0], "chart": [1, 1, 0, 0], "n": [45, 5, 2, 98]})
EXPECTED = {
    "sensitivity": "Beta(45.5, 5.5)",
    "specificity": "Beta(98.5, 2.5)",
    "ppv": "Beta(45.5, 2.5)",
    "npv": "Beta(98.5, 5.5)",
}


@pytest.mark.parametrize(
    ("sampled_on", "biased"),
    [(None, []), ("measured", ["sensitivity", "specificity"]), ("truth", ["ppv", "npv"])],
)
def test_each_proportion_that_the_sampling_allows(sampled_on, biased):
    accuracy = CELLS.qba.accuracy("code", "chart", count="n", sampled_on=sampled_on)
    for name, expected in EXPECTED.items():
        if name in biased:
            with pytest.raises(qba.ParameterError, match=f"biased {name}"):
                getattr(accuracy, name)
        else:
            assert repr(getattr(accuracy, name)) == expected
            assert getattr(accuracy, name) is getattr(accuracy, name)


def test_labels_and_incomplete_records():
    rows = CELLS.loc[CELLS.index.repeat(CELLS["n"]), ["code", "chart"]]
    labelled = rows.apply(lambda column: column.map({1: "ill", 0: "well"}))
    with pytest.raises(qba.DataError, match="positive="):
        labelled.qba.accuracy("code", "chart")
    unread = pd.concat([labelled, pd.DataFrame({"code": ["ill"] * 7})])
    with pytest.warns(qba.QBAWarning, match="7 incomplete"):
        accuracy = unread.qba.accuracy("code", "chart", positive="ill")
    assert {name: repr(getattr(accuracy, name)) for name in EXPECTED} == EXPECTED


def test_a_review_of_positives_gives_only_the_ppv():
    accuracy = CELLS.query("code == 1").qba.accuracy("code", "chart", count="n")
    assert repr(accuracy.ppv) == EXPECTED["ppv"]
    with pytest.raises(qba.DataError, match="measured negative"):
        _ = accuracy.npv
    for name in ("sensitivity", "specificity"):
        with pytest.raises(qba.DataError, match="'code' is the same in every"):
            getattr(accuracy, name)


def test_a_sample_of_true_cases_gives_only_the_sensitivity():
    accuracy = CELLS.query("chart == 1").qba.accuracy("code", "chart", count="n")
    assert repr(accuracy.sensitivity) == EXPECTED["sensitivity"]
    with pytest.raises(qba.DataError, match="'chart' is the same in every"):
        _ = accuracy.ppv


@pytest.mark.parametrize(
    ("sampled_on", "used"),
    [("measured", ["ppv", "npv"]), ("truth", ["sensitivity", "specificity"])],
)
def test_a_stratified_validation_sample_recovers_the_truth(sampled_on, used):
    rng, n = np.random.default_rng(1), 100_000
    a = rng.binomial(1, 0.5, n)
    y = rng.binomial(1, 0.15 * 2**a)
    measured = rng.binomial(1, np.where(y == 1, 0.9 - 0.3 * a, 0.05))
    frame = pd.DataFrame({"a": a, "truth": y, "measured": measured})
    validation = frame[rng.random(n) < 0.1 + 0.4 * frame[sampled_on]]
    accuracy = validation.qba.accuracy("measured", "truth", by="a", sampled_on=sampled_on)
    parameters = {name: getattr(accuracy, name) for name in used}
    study = frame.qba.study("a", "measured").misclassification("measured", **parameters)
    result = study.mantel_haenszel("RR").simulate(500, seed=1, level=0.99)
    assert result.summary().loc["observed", "upper"] < 1.3
    assert 1.7 < result.lower < 2 < result.upper < 2.3


def diet(n, seed):
    rng = np.random.default_rng(seed)
    age, sex = rng.normal(size=n), rng.choice(["F", "M"], n)
    true = age + (sex == "M") + rng.normal(size=n)
    columns = {"age": age, "sex": sex, "true": true, "recall": true + rng.normal(size=n)}
    return pd.DataFrame(columns | {"y": 2 * true + age + rng.normal(size=n)})


def test_the_calibration_slope_is_that_of_least_squares(drawn):
    validation = diet(200, 1)
    fit = smf.ols("true ~ recall + age + sex", validation).fit()
    slope = validation.qba.attenuation("recall", "true", covariates=["age", "sex"])
    expected = qba.Normal(fit.params["recall"], fit.bse["recall"])
    assert drawn(slope, 20) == pytest.approx(drawn(expected, 20))


def test_regression_calibration_recovers_the_slope():
    slope = diet(3000, 2).qba.attenuation("recall", "true", covariates=["age", "sex"])
    estimate = diet(5000, 3).qba.study("recall", "y", ["age", "sex"], per=1).linear()
    assert estimate.value == pytest.approx(1, abs=0.05)
    assert estimate.attenuation(slope).value == pytest.approx(2, abs=0.1)


def test_nonsense():
    validation = diet(20, 1).assign(twin=lambda frame: frame["recall"])
    with pytest.raises(TypeError, match="covariates"):
        validation.qba.attenuation("recall", "true")
    with pytest.raises(qba.EstimationError, match="does not vary"):
        validation.qba.attenuation("recall", "true", covariates="twin")
    with pytest.raises(qba.ParameterError, match="different columns"):
        CELLS.qba.accuracy("code", "code")
    with pytest.raises(qba.ParameterError, match="sampled_on='code'"):
        CELLS.qba.accuracy("code", "chart", sampled_on="code")


def test_a_review_of_positives_that_are_all_confirmed():
    reviewed = CELLS[:1].qba.accuracy("code", "chart", count="n", sampled_on="measured")
    assert repr(reviewed.ppv) == "Beta(45.5, 0.5)"


def test_weights_are_not_counts():
    weighted = CELLS.assign(n=CELLS["n"] * 12.5)
    with pytest.raises(qba.DataError, match="holds fractions"):
        weighted.qba.accuracy("code", "chart", count="n")
    with pytest.raises(qba.DataError, match="holds fractions"):
        qba.Logit.fit("chart ~ code", weighted, count="n")
