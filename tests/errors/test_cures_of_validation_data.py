"""Advice about validation data leads to the parameters that a count by hand gives."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.errors.advice import offered, refused

CELLS = pd.DataFrame(
    {
        "a": [1] * 4 + [0] * 4,
        "seen": [1, 0] * 4,
        "true": [1, 1, 0, 0] * 2,
        "n": [45, 5, 10, 90, 18, 2, 20, 180],
    }
)
PEOPLE = CELLS.loc[CELLS.index.repeat(CELLS["n"])].reset_index(drop=True).drop(columns="n")
SENSITIVITY, PPV = "Beta(63.5, 7.5)", "Beta(63.5, 30.5)"


def accuracy(frame=PEOPLE, **options):
    return frame.qba.accuracy("seen", "true", **options)


def true_cases(probability):
    """Return the true cases that a parameter finds among the validated people themselves."""
    study = PEOPLE.qba.study("a", "seen").misclassification("seen", probability=probability)
    return study.table()[["exposed_cases", "unexposed_cases"]].to_numpy().ravel()


def test_both_labels_are_offered():
    words = PEOPLE.replace({column: {1: "Ill", 0: "Well"} for column in ("seen", "true")})
    assert offered(refused(lambda: accuracy(words)), "positive") == ["Ill", "Well"]
    assert repr(accuracy(words, positive="Ill").sensitivity) == SENSITIVITY


@pytest.mark.parametrize(("code", "cure"), [(9, "by NaN"), (2, "with NaN for missing")])
def test_a_third_value_is_made_missing(code, cure):
    frame = pd.concat([PEOPLE, PEOPLE[:5].assign(true=code)])
    refused(lambda: accuracy(frame), cure)
    with pytest.warns(qba.QBAWarning, match="5 incomplete"):
        assert repr(accuracy(frame.replace({"true": {code: np.nan}})).sensitivity) == SENSITIVITY


def test_a_review_of_positives_alone():
    positives = PEOPLE.query("seen == 1")
    refused(lambda: accuracy(positives.assign(seen="Ill")), "Recode it as 1")
    refused(lambda: accuracy(positives).sensitivity, "State that parameter yourself")
    refused(lambda: accuracy(sampled_on="measured").sensitivity, "ppv and npv")
    assert repr(accuracy(positives, sampled_on="measured").ppv) == PPV


def test_a_review_of_true_cases_alone():
    cases = PEOPLE.query("true == 1 and seen == 1")
    refused(lambda: accuracy(cases).sensitivity, "sampled_on=")
    assert repr(accuracy(cases, sampled_on="truth").sensitivity) == "Beta(63.5, 0.5)"


def test_a_group_without_cases_is_merged():
    frame = PEOPLE.assign(site=np.where((PEOPLE["true"] == 0) & (PEOPLE["a"] == 0), "b", "a"))
    refused(lambda: accuracy(frame, by="site").sensitivity, "Merge groups")
    assert repr(accuracy(frame).sensitivity) == SENSITIVITY


def test_weights_give_way_to_what_the_sample_was_drawn_by():
    weighted = PEOPLE.assign(w=np.where(PEOPLE["a"], 1.5, 7.5))
    refused(lambda: accuracy(weighted, count="w"), "condition on what")
    assert true_cases(qba.Logit.fit("true ~ seen * a", weighted)) == pytest.approx([50, 20])


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("seen * a", "whole equation"),
        ("true ~ 0 + seen * a", "Leave out the '0 +'"),
        ("true ~ true + seen * a", "Keep the left one"),
    ],
)
def test_mending_the_formula(formula, cure):
    refused(lambda: qba.Logit.fit(formula, PEOPLE), cure)
    assert true_cases(qba.Logit.fit("true ~ seen * a", PEOPLE)) == pytest.approx([50, 20])


@pytest.mark.filterwarnings("ignore:The predictive values")
def test_a_term_that_matters_is_not_simply_left_out():
    exposed = PEOPLE.query("a == 1")
    refused(lambda: qba.Logit.fit("true ~ seen + a", exposed), "only if", "validate people")
    assert true_cases(qba.Logit.fit("true ~ seen", exposed))[1] > 40
    assert true_cases(qba.Logit.fit("true ~ seen + a", PEOPLE)) == pytest.approx([50, 20])


@pytest.mark.filterwarnings("ignore:The predictive values")
def test_a_column_is_coded_alike_in_both():
    validation = PEOPLE.assign(group=PEOPLE["a"] + 2)
    logit = qba.Logit.fit("true ~ seen + group", validation)

    def corrected(frame):
        return frame.qba.study("a", "seen").misclassification("seen", probability=logit).table()

    refused(
        lambda: corrected(PEOPLE.assign(group=np.where(PEOPLE["a"], "x", "y"))), "Code it alike"
    )
    assert corrected(validation)["unexposed_cases"].item() == pytest.approx(20)


def test_a_stated_equation_is_mended():
    refused(lambda: qba.Logit(0, [np.log(3)]), "{column: coefficient}")
    refused(lambda: qba.Logit(0, {"a": "a"}), "a number or a distribution")
    assert true_cases(qba.Logit(0, {"a": np.log(3), "seen": 0})) == pytest.approx([112.5, 110])


def test_a_ratio_that_varies_is_given_with_by():
    def corrected(ratio):
        study = PEOPLE.qba.study("a", "true")
        return study.confounding(risk_ratio=ratio, prevalence_exposed=1, prevalence_unexposed=0.5)

    refused(lambda: corrected(qba.Logit(0, {"a": 1})), "Use By")
    table = corrected(qba.By("a", {1: 2, 0: 3})).table()
    assert table["unexposed_cases"].tolist() == pytest.approx([5, 15])


def test_a_covariate_that_repeats_the_measurement_is_dropped():
    diet = pd.DataFrame({"recall": [1, 2, 3, 4], "diary": [2.0, 2.4, 3.1, 3.5]})
    diet["twice"] = 2 * diet["recall"]
    refused(lambda: diet.qba.attenuation("recall", "diary", covariates="twice"), "fewer covariates")
    assert repr(diet.qba.attenuation("recall", "diary", covariates=[])) == "Normal(0.52, 0.04243)"


def test_validation_data_and_step_call_the_same_word_positive():
    words = PEOPLE.replace({c: {1: "Positive", 0: "Negative"} for c in ("seen", "true")})
    study = words.qba.study("a", "seen", case="Negative")

    def corrected(found):
        errors = {"sensitivity": found.sensitivity, "specificity": found.specificity}
        return study.misclassification("seen", **errors).table()

    refused(lambda: corrected(accuracy(words)), "same positive=")
    table = corrected(accuracy(words, positive="Negative"))
    assert table["exposed_noncases"].item() == pytest.approx(50, rel=0.01)


@pytest.mark.parametrize("column", ["treated", "event", "level"])
def test_a_fitted_equation_needs_the_same_codes_in_the_study(column):
    people = qba.datasets.cohort(4000, seed=1).assign(level=np.arange(4000) % 3)
    study = people.qba.study("treated", "event", "level")

    def corrected(validation):
        model = qba.Logit.fit("smoker ~ treated * event + level", data=validation)
        return study.confounding(probability=model).logistic()

    with pytest.raises(qba.DataError, match=f"'{column}' holds 1, 2.*0, 1"):
        corrected(people.assign(**{column: people[column] + 1}))
    truth = people.qba.study("treated", "event", ["level", "smoker"]).logistic()
    assert corrected(people).value == pytest.approx(truth.value, 0.01)


def test_a_code_for_missing_is_noticed_in_validation_data():
    rng = np.random.default_rng(1)
    true = rng.normal(50, 10, 500)
    data = pd.DataFrame({"true": true, "read": rng.normal(true, 10)})
    data.loc[:4, "read"] = 999
    with pytest.warns(qba.QBAWarning, match="validation data, 'read' holds 999"):
        data.qba.attenuation("read", "true", covariates=[])
    with pytest.warns(qba.QBAWarning, match="validation data, 'read' holds 999"):
        qba.Logit.fit("high ~ read", data=data.assign(high=true > 50))


@pytest.mark.parametrize("codes", [(2, 1, 3), (0, 2, 0), (-1, 1, 1), (0, 1, 2)])
def test_a_binary_column_needs_the_same_two_codes_in_the_validation_data(codes):
    people = qba.datasets.cohort(4000, seed=1)
    kind = people["event"].mask(people.index % 50 == 0, 2)
    model = qba.Logit.fit("smoker ~ treated + event", people.assign(event=np.take(codes, kind)))
    with pytest.raises(qba.DataError, match="'event' holds"):
        people.qba.study("treated", "event").confounding(probability=model).logistic()


@pytest.mark.parametrize("codes", [(10, 20, 30), (1, 3, 5), (0, 1, 2), (2, 3, 4), (0, 1, 2, 3)])
def test_a_column_of_three_codes_needs_them_in_the_study_too(codes):
    people = qba.datasets.cohort(4000, seed=1)
    model = qba.Logit.fit(
        "smoker ~ treated + event + grade", people.assign(grade=people.index % 3 + 1)
    )
    study = people.assign(grade=np.resize(codes, 4000)).qba.study("treated", "event", "grade")
    with pytest.raises(qba.DataError, match="'grade' holds 1, 2, 3"):
        study.confounding(probability=model).logistic()


def test_counts_with_another_maximum_and_single_precision_are_the_same_codes():
    people = qba.datasets.cohort(4000, seed=1)
    people = people.assign(
        visits=np.where(people.index % 99, people.index % 5, 6),
        dose=np.where(people.index % 2, 0.1, 0.8),
    )
    model = qba.Logit.fit("smoker ~ treated + event + visits + dose", people)
    own = people.astype({"dose": "float32"}).replace({"visits": {6: 8}})
    values = [
        each.qba.study("treated", "event", ["visits", "dose"])
        .confounding(probability=model)
        .logistic()
        .value
        for each in (people, own)
    ]
    assert values[1] == pytest.approx(values[0], 0.01)


@pytest.mark.parametrize("is_missing", [False, True])
def test_known_values_must_span_the_follow_up(is_missing):
    rng, size = np.random.default_rng(1), 5000
    x = rng.binomial(1, 0.4, size)
    onset, end = rng.exponential(2.5 / 2**x), rng.uniform(0, 4, size)
    people = pd.DataFrame({"x": x, "t": np.minimum(onset, end), "y": onset < end})
    said, is_known = np.where(rng.random(size) < 0.2, 1 - x, x), rng.random(size) < 0.5

    def corrected(known):
        true = people["x"].where(known)
        if is_missing:
            study = people.assign(x=true).qba.study("x", "y", time="t", missing="keep")
            return study.missing_values("x").cox()
        study = people.assign(x=said, true=true).qba.study("x", "y", time="t")
        return study.misclassification("x", validated="true").cox()

    time, case = people["t"], people["y"]
    with pytest.raises(qba.EstimationError, match=r"t outside .* to 0\.99.*terms="):
        corrected(is_known & (time < 1))
    strays = people.index.isin(time[is_known & ~case].nlargest(3).index)
    for early in (time < 2.2, case | (time < 1), strays | (time < 1)):
        with pytest.raises(qba.EstimationError, match=r"t over .*terms="):
            corrected(is_known & early)
    # Controls drawn from risk sets seldom have a short follow-up, which does no harm.
    nested = case | (rng.random(size) < 0.25 * time) & (time > 0.3)
    true = people.qba.study("x", "y", time="t").cox().value
    assert [corrected(each).value for each in (is_known, nested)] == pytest.approx([true] * 2, 0.06)
