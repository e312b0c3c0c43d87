"""Following the advice of misclassification()."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import (
    chance,
    confuse,
    flip,
    grid,
    lose,
    mismeasure,
    population,
    study_of,
    table,
    toss,
)
from tests.errors.advice import offered, refused, warned
from tests.errors.known_cohorts import (
    ERRORS,
    ages,
    doses,
    exactly,
    fitted,
    limit,
    mean,
    predictive,
    scores,
    small_sets,
    standardized,
)

TRUTH = population()
CRUDE = fitted(TRUTH)
"""The odds ratio without c. Given c, it is 2."""
SEEN = mismeasure(TRUTH, "a", **ERRORS)
BOTH = mismeasure(SEEN, "y", **ERRORS)
JOINT = {name: {"a": value, "y": value} for name, value in ERRORS.items()}
MATRIX = pd.DataFrame([[0.9, 0.1], [0.2, 0.8]])
THREE = pd.DataFrame([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.02, 0.08, 0.9]])
BETAS = {
    "sensitivity": qba.Beta.from_counts(8e7, 1e8),
    "specificity": qba.Beta.from_counts(9e7, 1e8),
}
BY_RECORD = qba.By(["a", "y", "c"], mean(SEEN, "true_a", ["a", "y", "c"]))
PREDICTIVE = predictive(SEEN, "a", ["y", "c"])


@pytest.mark.parametrize(
    ("mistake", "words", "cured"),
    [
        ({**ERRORS, "counts": True}, "Use Beta.from_counts", BETAS),
        ({**ERRORS, "constant": "accuracy"}, "Leave it out", ERRORS),
        ({"sensitivity": 0.2, "specificity": 0.1}, "shares classified correctly", ERRORS),
        ({**ERRORS, "positive": {"c": 1}}, "keys are among 'a'", {**ERRORS, "positive": {"a": 1}}),
        ({"matrix": MATRIX.T}, "Transpose the matrix", {"matrix": MATRIX}),
        ({"matrix": MATRIX * 50}, "pass counts=True", {"matrix": MATRIX * 50, "counts": True}),
        ({"matrix": MATRIX, "counts": True}, "Leave out counts=True", {"matrix": MATRIX}),
        ({"matrix": MATRIX.to_numpy()}, "must be a DataFrame", {"matrix": MATRIX}),
        ({"matrix": MATRIX.set_axis([1, 2])}, "each once: 0, 1", {"matrix": MATRIX}),
        (
            {"matrix": MATRIX.map(lambda p: qba.Uniform(p - 0.05, p + 0.05))},
            "give counts with counts=True",
            {"matrix": MATRIX * 50, "counts": True},
        ),
        (
            {**ERRORS, "terms": "y * c", "method": "strata"},
            "leave out method='strata'",
            {**ERRORS, "terms": "y * c"},
        ),
        ({**ERRORS, "terms": "y * c + a"}, "Leave it out", {**ERRORS, "terms": "y * c"}),
        (
            {"ppv": BY_RECORD, "npv": PREDICTIVE["npv"], "constant": "accuracy"},
            "Leave it out for a value for each record",
            {"ppv": BY_RECORD, "npv": PREDICTIVE["npv"]},
        ),
        (
            {"ppv": BY_RECORD, "npv": PREDICTIVE["npv"], "constant": "accuracy"},
            "a By on other columns",
            {**PREDICTIVE, "constant": "accuracy"},
        ),
    ],
)
def test_mended_arguments_recover_the_odds_ratio(mistake, words, cured):
    study = study_of(SEEN, "c")
    refused(lambda: study.misclassification("a", **mistake), words)
    assert study.misclassification("a", **cured).logistic().value == exactly(2)


def test_a_rounded_matrix_is_rescaled_by_the_code_that_is_quoted():
    study = study_of(confuse(doses().astype({"a": int}), "a", THREE), exposed=2, reference=0)
    matrix = THREE.mul([0.99, 1.01, 1], axis=0)
    code = "matrix.div(matrix.sum(axis=1), axis=0)"
    refused(lambda: study.misclassification("a", matrix=matrix), code)
    cured = study.misclassification("a", matrix=eval(code, {"matrix": matrix}))
    assert cured.logistic().value == exactly(4)


def test_more_levels_take_a_matrix():
    study = study_of(confuse(doses().astype({"a": int}), "a", THREE), exposed=2, reference=0)
    refused(lambda: study.misclassification("a", **ERRORS), "Use matrix= for more levels")
    assert study.misclassification("a", matrix=THREE).logistic().value == exactly(4)


def test_a_code_for_missing_becomes_nan():
    seen = mismeasure(TRUTH, "c", **ERRORS)
    coded = pd.concat([seen, seen.assign(c=2)])
    refused(lambda: study_of(coded, "c").misclassification("c", **ERRORS), "NaN for missing")
    study = study_of(coded.assign(c=coded.c.replace(2, np.nan)), "c", missing="drop")
    assert study.misclassification("c", **ERRORS).logistic().value == exactly(2)


def test_a_column_without_a_role_is_added_to_the_covariates():
    seen = mismeasure(TRUTH, "c", **ERRORS)
    refused(lambda: study_of(seen).misclassification("c", **ERRORS), "Add it to covariates")
    assert study_of(seen, "c").misclassification("c", **ERRORS).logistic().value == exactly(2)


def test_too_many_levels_are_grouped():
    seen = mismeasure(TRUTH, "c", **ERRORS).merge(grid(part=range(20)), how="cross")
    fine = seen.assign(c=20 * seen.c + seen.part)
    matrix = pd.DataFrame(np.kron(MATRIX, np.full((20, 20), 1 / 20)))
    refused(lambda: study_of(fine, "c").misclassification("c", matrix=matrix), "Group them")
    grouped = study_of(fine.assign(c=fine.c // 20), "c")
    assert grouped.misclassification("c", matrix=MATRIX).logistic().value == exactly(2)


@pytest.mark.parametrize("options", [{"per": 1}, {"exposed": 1.5, "reference": 0.5}])
def test_a_continuous_exposure_takes_measurement_error(options):
    f = grid(true=range(41), error=[-7.5, 7.5])
    frame = f.assign(a=f.true + f.error, y=3.0 * f.true, n=100)
    study = study_of(frame, **options)
    refused(lambda: study.misclassification("a", matrix=MATRIX), "measurement_error()")
    reliability = np.var(frame.true) / np.var(frame.a)
    cured = study_of(frame, per=1).measurement_error("a", reliability=reliability)
    assert cured.linear().value == exactly(3)


def test_a_continuous_outcome_is_recoded_or_left_as_it_is():
    study = study_of(scores(), "c")
    refused(
        lambda: study.misclassification("y", **ERRORS), "Recode it to two", "leave this step out"
    )
    assert study.linear().value == exactly(2)
    binary = scores().assign(y=lambda f: 1 * (f.y > 3))
    cured = study_of(mismeasure(binary, "y", **ERRORS), "c").misclassification("y", **ERRORS)
    assert cured.logistic().value == exactly(fitted(binary, "y ~ a + c"))


@pytest.mark.parametrize("column", ["a", "c"])
@pytest.mark.parametrize("positive", [0, 1])
def test_validation_data_and_the_step_take_the_same_positive(column, positive):
    seen = mismeasure(TRUTH, column, **ERRORS).round()

    def corrected(in_validation):
        found = seen.qba.accuracy(column, f"true_{column}", count="n", positive=in_validation)
        return study_of(seen, "c").misclassification(
            column, sensitivity=found.sensitivity, specificity=found.specificity, positive=positive
        )

    refused(lambda: corrected(1 - positive), "Pass the same positive=")
    assert corrected(positive).logistic().value == exactly(2)


# Several columns


def test_a_joint_correction_takes_dicts():
    study = study_of(BOTH, "c")
    refused(lambda: study.misclassification(["a", "y"], **ERRORS), "an entry for each of 'a', 'y'")
    assert study.misclassification(["a", "y"], **JOINT).logistic().value == exactly(2)


def predictive_by_true_a():
    return predictive(BOTH.assign(a=BOTH.true_a), "y", "a")


def predictive_by_measured(column, other):
    return predictive(
        BOTH.assign(**{f"{other}_measured": BOTH[other]}), column, f"{other}_measured"
    )


def test_predictive_values_take_a_step_for_each_column():
    study = study_of(BOTH)
    refused(lambda: study.misclassification(["a", "y"], ppv=0.8, npv=0.9), "one step for each")
    outcome = study.misclassification("y", **predictive_by_true_a())
    refused(lambda: outcome.misclassification("a", **predictive(BOTH, "a", "y")), "'y_measured'")
    cured = outcome.misclassification("a", **predictive_by_measured("a", "y"))
    assert cured.logistic().value == exactly(CRUDE)


def test_errors_that_depend_on_each_other_are_corrected_jointly():
    seen = mismeasure(TRUTH, "a", 0.7 + 0.2 * TRUTH.y, 0.9)
    study = study_of(mismeasure(seen, "y", 0.75 + 0.2 * seen.true_a, 0.9), "c")
    sensitivity = {"a": qba.By("y", {0: 0.7, 1: 0.9}), "y": qba.By("a", {0: 0.75, 1: 0.95})}
    first = study.misclassification("a", sensitivity=sensitivity["a"], specificity=0.9)
    in_two = first.misclassification("y", sensitivity=sensitivity["y"], specificity=0.9)
    joint = study.misclassification(["a", "y"], **JOINT | {"sensitivity": sensitivity})
    assert [joint.logistic().value, in_two.logistic().value] == exactly([2, 2])


def test_a_joint_correction_follows_the_loss():
    study = study_of(lose(BOTH, 0.1 + 0.4 * BOTH.c), "c")
    wrong = study.misclassification(["a", "y"], **JOINT).loss_to_follow_up(risk_ratio=1)
    refused(wrong.logistic, "By('a_measured', ...)")
    ratio = qba.By("a_measured", {0: 1, 1: 1})
    cured = study.loss_to_follow_up(risk_ratio=ratio).misclassification(["a", "y"], **JOINT)
    exposed, unexposed = standardized(TRUTH)
    assert cured.standardize("RD").value == exactly(exposed - unexposed)


def test_a_column_with_the_name_of_the_measured_one_is_renamed():
    def corrected(frame):
        study = study_of(frame, "c").misclassification("a", **ERRORS)
        return study.selection(probability=qba.By("a_measured", {0: 0.5, 1: 0.5}))

    frame = SEEN.assign(a_measured=SEEN.c)
    refused(lambda: corrected(frame), "Rename yours before making the study")
    assert corrected(frame.rename(columns={"a_measured": "mine"})).logistic().value == exactly(2)


# Predictive values by another mismeasured column


def test_two_sets_of_predictive_values_cannot_both_go_by_the_measured_value():
    outcome = study_of(BOTH).misclassification("y", **predictive_by_measured("y", "a"))
    refused(lambda: outcome.misclassification("a", **predictive_by_measured("a", "y")), "true")
    cured = outcome.misclassification("a", **predictive(BOTH.assign(y=BOTH.true_y), "a", "y"))
    assert cured.logistic().value == exactly(CRUDE)


def validated(study, data, column, by, names):
    found = data.round().qba.accuracy(column, f"true_{column}", by, count="n")
    return study.misclassification(column, **{name: getattr(found, name) for name in names})


@pytest.mark.parametrize("same_data", [True, False])
def test_parameters_estimated_by_the_measured_value_name_it_or_take_the_true_one(same_data):
    study = study_of(BOTH)
    if same_data:
        study = validated(study, BOTH, "a", None, ERRORS)
    else:
        study = study.misclassification("a", **ERRORS)

    def corrected(data, by):
        return validated(study, data, "y", by, ["ppv", "npv"])

    (refused if same_data else warned)(lambda: corrected(BOTH, "a"), "name it 'a_measured'")
    relabelled = BOTH.rename(columns={"a": "a_measured", "true_a": "a"})
    for by in ("a_measured", "a"):
        assert corrected(relabelled, by).logistic().value == exactly(CRUDE)


FOR_EACH_PERSON = {"ppv": 0.8, "npv": 0.9, "constant": "predictive_values"}


@pytest.mark.parametrize(("column", "by"), [("a", "y"), ("y", "a")])
def test_one_predictive_value_for_everyone_is_split(column, by):
    seen = mismeasure(TRUTH, column, **ERRORS)
    study = study_of(seen)
    warned(lambda: study.misclassification(column, **FOR_EACH_PERSON), f"By({by!r}, ...)")
    cured = study.misclassification(column, **predictive(seen, column, by))
    assert cured.logistic().value == exactly(CRUDE)


def test_predictive_values_by_a_corrected_column_are_by_its_true_value():
    first = study_of(BOTH).misclassification("a", **ERRORS)
    warned(lambda: first.misclassification("y", **FOR_EACH_PERSON), "By('a', ...)")
    for stated in (predictive_by_true_a(), predictive_by_measured("y", "a")):
        assert first.misclassification("y", **stated).logistic().value == exactly(CRUDE)


def test_predictive_values_that_no_one_accuracy_can_give_are_taken_as_they_stand():
    f = grid(c=[0, 1], a=[0, 1], y=[0, 1])
    seen = f.assign(n=1e6 * chance(f.y, 0.001 * 100**f.c * 2**f.a))
    truth = mismeasure(seen, "y", 0.7, 1)

    def corrected(**constant):
        return study_of(seen, "c").misclassification("y", ppv=0.7, sensitivity=1, **constant)

    message = refused(corrected().poisson, "By that group")
    (constant,) = offered(message, "constant")
    ppv = qba.By("a", {0: 0.7, 1: 0.7})
    cured = study_of(seen, "c").misclassification("y", ppv=ppv, sensitivity=1, constant=constant)
    assert cured.poisson().value == exactly(fitted(truth, "y ~ a + c", "Poisson"))


def test_predictive_values_no_better_than_chance_are_raised():
    def corrected(**stated):
        return study_of(SEEN, "c").misclassification("a", **stated, constant="accuracy")

    low = {"ppv": qba.By("y", {0: 0.3, 1: 0.4}), "npv": qba.By("y", {0: 0.5, 1: 0.4})}
    refused(corrected(**low).logistic, "raise them or the sensitivity")
    right = predictive(SEEN, "a", "y")
    assert corrected(**right).logistic().value == exactly(2)
    refused(corrected(ppv=right["ppv"], sensitivity=0.3).logistic, "Sensitivity must be at least")
    assert corrected(ppv=right["ppv"], sensitivity=0.8).logistic().value == exactly(2)


# Sampling and weights


@pytest.mark.parametrize("form", ["accuracy", "predictive values"])
def test_the_outcome_of_a_case_control_study_needs_the_sampling_fractions(form):
    seen = mismeasure(TRUTH, "y", 0.7 + 0.2 * TRUTH.a, 0.95)
    study = study_of(seen.assign(n=seen.n * np.where(seen.y, 1, 0.1)), design="case-control")
    provoke, stated = warned, predictive(seen, "y", "a")
    if form == "accuracy":
        provoke = refused
        stated = {"sensitivity": qba.By("a", {0: 0.7, 1: 0.9}), "specificity": 0.95}
    provoke(study.misclassification("y", **stated).logistic, "sampling_fractions(")
    cured = study.sampling_fractions(cases=1, controls=0.1)
    assert cured.misclassification("y", **stated).logistic().value == exactly(CRUDE)


def test_weights_for_treatment_give_way_to_propensity_weights():
    propensity = SEEN.c.map(mean(SEEN, "a", "c"))
    frame = SEEN.assign(w=1 / chance(SEEN.a, propensity))
    warned(
        study_of(frame, weight="w").misclassification("a", **ERRORS).poisson,
        "Leave out weight=, name the confounders as covariates, and use propensity_weights()",
    )
    cured = study_of(frame, "c").misclassification("a", **ERRORS).propensity_weights().poisson()
    assert cured.value == exactly(np.divide(*standardized(TRUTH)))


def test_a_cohort_matched_on_measured_exposure_takes_fractions_or_predictive_values():
    f = grid(c=[0, 1], a=[0, 1], y=[0, 1])
    risk = 0.1 * 2.0**f.a * (1 + 2 * f.c)
    source = f.assign(n=20_000 * chance(f.a, 0.5 - 0.45 * f.c) * chance(f.y, risk))
    seen = mismeasure(source, "a", **ERRORS)
    # Everyone measured exposed is paired with one who was not, and has the same c.
    exposed = seen.c.map(mean(seen, "a", "c"))
    seen["fraction"] = np.where(seen.a, 1, exposed / (1 - exposed))
    cells = seen.assign(n=seen.n * seen.fraction).groupby(["c", "a", "y"], as_index=False).n.sum()
    people = cells.loc[cells.index.repeat(cells.n.round().astype(int))].assign(n=1)
    people["pair"] = 100_000 * people.c + people.groupby(["c", "a"]).cumcount()
    study = study_of(people, "c", cluster="pair")
    warned(
        study.misclassification("a", **ERRORS).poisson,
        "selection(probability=By(['a', ...], ...), recorded=True), by the matching factors too",
        "ppv= and npv=",
    )
    fractions = qba.By(["a", "c"], mean(seen, "fraction", ["a", "c"]))
    by_exposure = study.selection(
        probability=qba.By("a", mean(seen, "fraction", "a")), recorded=True
    )
    assert abs(by_exposure.misclassification("a", **ERRORS).poisson().value - 2) > 0.1
    for cured in (
        study.selection(probability=fractions, recorded=True).misclassification("a", **ERRORS),
        study.misclassification("a", **predictive(seen, "a", ["y", "c"])),
    ):
        assert cured.poisson().value == pytest.approx(2, rel=0.005)  # People are rounded.


def test_matched_case_control_clusters_give_way_to_matched_sets():
    rng = np.random.default_rng(0)
    number = np.arange(20_000) // 2
    c, y = number % 2, np.tile([1, 0], 10_000)
    a = toss(rng, expit(-1 + c + np.log(3) * y))
    frame = pd.DataFrame({"set": number, "c": c, "y": y, "a": flip(rng, a, **ERRORS), "n": 1})

    def corrected(**sets):
        study = study_of(frame, design="case-control", **sets)
        return study.misclassification("a", **ERRORS)

    cure, clustered = "Write matched='set' in place of cluster=", corrected(cluster="set")
    warned(lambda: clustered.fit(lambda records, weights: weights @ records.a, measure="OR"), cure)
    warned(clustered.logistic, cure, "use logistic()")
    assert corrected(matched="set").logistic().value == pytest.approx(3, rel=0.1)


# Parameters that the data rule out


@pytest.mark.parametrize(("name", "value"), [("specificity", 0.5), ("sensitivity", 0.45)])
@pytest.mark.parametrize(
    ("covariates", "method"), [([], "auto"), (["c"], "auto"), (["c"], "strata")]
)
def test_the_quoted_limit_is_possible_and_no_lower_one(name, value, covariates, method):
    def corrected(value):
        stated = ERRORS | {name: value}
        return study_of(SEEN, covariates).misclassification("a", **stated, method=method)

    least = limit(refused(corrected(value).records, f"{name.capitalize()} must be at least"))
    refused(corrected(least - 0.001).records)
    stated = ERRORS | {name: least}
    records = corrected(least).records().assign(n=lambda f: f.qba_weight)
    for group, share in mean(SEEN, "a", ["y", *covariates]).items():
        by_hand = (share + stated["specificity"] - 1) / (sum(stated.values()) - 1)
        assert mean(records, "a", ["y", *covariates])[group] == exactly(by_hand)


def test_the_quoted_limit_of_a_sensitivity_with_a_ppv_is_possible():
    def corrected(value):
        ppv = qba.By("exposure", {1: 0.9, 0: 0.7})
        return table(310, 200, 690, 800).misclassification("outcome", ppv=ppv, sensitivity=value)

    least = limit(refused(corrected(0.1).poisson, "Sensitivity must be at least"))
    refused(corrected(least - 0.001).poisson)
    possible = least + 0.001
    assert corrected(possible).mantel_haenszel("RD").value == exactly((0.279 - 0.14) / possible)


def test_rates_without_one_limit_are_moved_as_told():
    study = study_of(SEEN, "c")
    wrong = study.misclassification("a", matrix=pd.DataFrame([[0.5, 0.5], [0.2, 0.8]]))
    refused(wrong.logistic, "truly have a=1", "lower the chance of that error")
    assert study.misclassification("a", matrix=MATRIX).logistic().value == exactly(2)


def test_impossible_medians_leave_the_possible_draws():
    specificity = qba.Draws([0.3, 0.4, 0.9])
    estimate = (
        study_of(SEEN, "c").misclassification("a", sensitivity=0.8, specificity=specificity)
    ).logistic
    refused(lambda: estimate().value, "simulate() can still use the draws that are possible")
    with pytest.warns(qba.QBAWarning, match="discarded"):
        result = estimate().simulate(300, seed=0, random_error=False)
    assert result.value == exactly(2)


def test_a_sparse_stratum_is_left_to_a_model():
    few = pd.DataFrame({"c": 2, "a": [0, 0, 1], "y": [0, 1, 1], "n": [3, 1, 1]})
    study = study_of(pd.concat([SEEN, few]).astype({"c": "category"}), "c")
    wrong = study.misclassification("a", **ERRORS, method="strata")
    (method,) = offered(refused(wrong.logistic, "merely sparse"), "method")
    assert study.misclassification("a", **ERRORS, method=method).logistic().value == exactly(2)


def test_selection_on_the_measured_value_is_said_to_be_recorded():
    frame = SEEN.assign(p=0.5 + SEEN.a / 4)
    study = study_of(frame.assign(n=frame.n * frame.p), "c")
    wrong = study.misclassification("a", **ERRORS).selection(probability="p")
    refused(wrong.logistic, "recorded=True", "By on 'a_measured'")
    corrected = study.misclassification("a", **ERRORS)
    for cured in (
        corrected.selection(probability="p", recorded=True),
        corrected.selection(probability=qba.By("a_measured", {0: 0.5, 1: 0.75})),
    ):
        assert cured.logistic().value == exactly(2)


RECORDED = mismeasure(TRUTH, "y", **ERRORS)
FRACTIONS = {1: 0.9, 0: 0.3}
SAMPLED = RECORDED.assign(p=RECORDED.y.map(FRACTIONS)).eval("n = n * p")
"""People who were selected by their recorded outcome. Half of them are validated below."""
VALIDATED = pd.concat([SAMPLED, SAMPLED.assign(true_y=np.nan)])
PREDICTIVE = predictive(RECORDED, "y", ["a", "c"])
FROM_TRUTH = {
    "accuracy": ERRORS,
    "matrix": {"matrix": MATRIX},
    "ppv": {"ppv": PREDICTIVE["ppv"], "sensitivity": ERRORS["sensitivity"]},
    "validated": {"validated": "true_y", "differential": False},
}


def assert_has_the_true_risks(study):
    expected = study_of(TRUTH, "c").standardize("RD").value
    assert study.standardize("RD").value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("form", FROM_TRUTH)
def test_error_rates_need_to_know_of_selection_on_the_recorded_outcome(form):
    corrected = study_of(VALIDATED, "c").misclassification("y", **FROM_TRUTH[form])
    if form == "validated":
        refused(lambda: corrected.selection(probability="p"), "recorded=True")
    else:
        unsaid = corrected.selection(probability="p")
        refused(lambda: unsaid.standardize("RD"), "recorded=True", "By on 'y_measured'")
    for probability in ("p", qba.By("y", FRACTIONS)):
        assert_has_the_true_risks(corrected.selection(probability=probability, recorded=True))
    assert_has_the_true_risks(corrected.selection(probability=qba.By("y_measured", FRACTIONS)))


@pytest.mark.parametrize(
    "errors", [PREDICTIVE | {"constant": "predictive_values"}, {"validated": "true_y"}]
)
@pytest.mark.parametrize("probability", [qba.By("y_measured", FRACTIONS), "p"])
def test_predictive_values_hold_after_selection_on_the_recorded_outcome(errors, probability):
    corrected = study_of(VALIDATED, "c").misclassification("y", **errors)
    assert_has_the_true_risks(corrected.selection(probability=probability))


# Strata and models


def test_a_continuous_covariate_is_grouped_or_modelled():
    truth = ages()
    seen = mismeasure(truth, "y", **ERRORS)
    wrong = study_of(seen, "x").misclassification("y", **ERRORS, method="strata")
    refused(wrong.logistic, "pd.cut", ".astype('category')", "method='model'")
    modelled = study_of(seen, "x").misclassification("y", **ERRORS, method="model")
    assert modelled.logistic().value == exactly(2)
    for group in (lambda f: pd.cut(f.x, 4), lambda f: f.x.astype("string").astype("category")):
        study = study_of(seen.assign(x=group), "x")
        cured = study.misclassification("y", **ERRORS, method="strata")
        assert cured.logistic().value == exactly(fitted(truth.assign(x=group), "y ~ a + x"))


def test_too_many_records_are_rounded(monkeypatch):
    monkeypatch.setattr("pandas_qba.corrections.operations.MOST_ROWS", 100)

    def corrected(frame):
        return study_of(mismeasure(frame, "a", **ERRORS), "x").misclassification("a", **ERRORS)

    refused(corrected(ages()).logistic, "Round or group continuous covariates")
    rounded = ages().round({"x": 0})
    assert corrected(rounded).logistic().value == exactly(fitted(rounded, "y ~ a + x"))


def test_a_model_that_fits_badly_takes_other_terms_or_strata():
    def corrected(**options):
        return study_of(SEEN, "c").misclassification("a", **ERRORS, **options)

    warned(corrected(terms="c").logistic, "other terms=, or use method='strata' without terms=")
    assert corrected(terms="y + c").logistic().value == exactly(2)
    assert corrected(method="strata").logistic().value == exactly(2)


@pytest.mark.parametrize(
    ("truth", "covariate", "estimator"), [(ages(), "x", "logistic"), (scores(), "c", "linear")]
)
def test_strata_are_not_offered_for_a_continuous_column(truth, covariate, estimator):
    def estimate(**options):
        study = study_of(mismeasure(truth, "a", **ERRORS), covariate)
        return getattr(study.misclassification("a", **ERRORS, **options), estimator)()

    refused(lambda: estimate(method="strata"), "is continuous")
    assert not offered(warned(lambda: estimate(terms=covariate), "other terms="), "method")
    assert estimate(terms=f"y + {covariate}").value == pytest.approx(2, rel=0.005)


def test_person_time_that_no_records_can_give_takes_a_model_or_higher_accuracy():
    frame = grid(t=[1, 2], a=[1, 0], y=[1, 0]).assign(n=[3, 4, 20, 73, 30, 30, 10, 30])

    def corrected(specificity, method):
        study = study_of(frame, time="t")
        return study.misclassification("a", sensitivity=1, specificity=specificity, method=method)

    def by_hand(specificity, may_be_exposed=True):
        exposed = (frame.a + specificity - 1) / specificity * may_be_exposed
        cases, time = frame.n * frame.y, frame.n * frame.t
        return np.divide(*[cases @ part / (time @ part) for part in (exposed, 1 - exposed)])

    refused(corrected(0.9, "strata").poisson, "use method='model' or higher accuracy")
    assert corrected(0.97, "strata").poisson().value == exactly(by_hand(0.97))
    # The totals ask for fewer than nobody exposed at t=1, so the model must stop short of them.
    assert by_hand(0.9, frame.t == 2) < corrected(0.9, "model").poisson().value < by_hand(0.9)


def test_a_specificity_that_differs_within_the_refuted_group_is_raised():
    def corrected(low, high):
        specificity = qba.By("c", {0: low, 1: high})
        return study_of(SEEN, "c").misclassification("a", sensitivity=0.8, specificity=specificity)

    refused(corrected(0.4, 0.5).logistic, "raise the specificity")
    assert corrected(0.9, 0.9).logistic().value == exactly(2)


def test_a_group_too_sparse_for_its_predictive_values_is_merged():
    few = pd.DataFrame({"c": 2, "a": [0, 1], "y": 1, "n": 1})
    frame = pd.concat([SEEN, few]).astype({"c": "category"})
    study = study_of(pd.concat([frame.assign(d=0), frame.assign(d=1)]), ["c", "d"])

    def corrected(study, by, **in_few):
        stated = {}
        for name, a in (("ppv", 1), ("npv", 0)):
            right = mean(SEEN[SEEN.a == a].eval("right = true_a == a"), "right", by)
            stated[name] = qba.By(by, right | in_few.get(name, {}))
        return study.misclassification("a", **stated, constant="accuracy")

    wrong = corrected(study, ["y", "c"], ppv={(1, 2): 0.5}, npv={(1, 2): 0.5})
    refused(wrong.logistic, "merge sparse groups")
    assert corrected(study, "y").logistic().value == exactly(2)


@pytest.mark.parametrize("estimator", ["mantel_haenszel", "poisson"])
def test_a_ppv_with_a_sensitivity_in_sets_takes_their_factors_or_constant_accuracy(estimator):
    truth = small_sets()
    frame = truth.assign(true_y=truth.y, y=flip(np.random.default_rng(1), truth.y, 0.9, 0.97))
    wanted = pytest.approx(fitted(truth, "y ~ a + c", "Poisson"), rel=0.05)

    def corrected(covariate, constant):
        ppv = predictive(frame, "y", ["a", "c"])["ppv"]
        study = study_of(frame, covariate)
        return study.misclassification("y", ppv=ppv, sensitivity=0.9, constant=constant)

    wrong = getattr(corrected("set", "predictive_values"), estimator)
    (constant,) = offered(refused(wrong, "naming the matching factors"), "constant")
    assert corrected("c", "predictive_values").poisson().value == wanted
    assert corrected("set", constant).mantel_haenszel("RR").value == wanted


def test_the_limit_of_a_sensitivity_with_a_ppv_suits_every_stratum():
    def corrected(value):
        ppv = qba.By("y", {0: 0.8, 1: 0.9})
        study = study_of(SEEN, "c")
        return study.misclassification(
            "a", ppv=ppv, sensitivity=value, constant="predictive_values"
        )

    least = limit(refused(corrected(0.2).records, "Sensitivity must be at least"))
    refused(corrected(least - 0.001).records)
    found = mean(corrected(least).records().assign(n=lambda f: f.qba_weight), "a", "y")
    assert found[1] == exactly(mean(SEEN, "a", "y")[1] * 0.9 / least)


def test_the_predictive_values_of_a_covariate_are_by_exposure_and_outcome():
    seen = mismeasure(TRUTH, "c", **ERRORS)
    study = study_of(seen, "c")
    warned(lambda: study.misclassification("c", **FOR_EACH_PERSON), "By(['a', 'y'], ...)")
    cured = study.misclassification("c", **predictive(seen, "c", ["a", "y"]))
    assert cured.logistic().value == exactly(2)


def test_a_loss_before_a_joint_correction_is_about_the_recorded_outcome():
    risk = expit(-1 + BOTH.a + np.log(3) * BOTH.true_y)
    study = study_of(lose(BOTH, risk), "c")
    wrong = study.misclassification(["a", "y"], **JOINT).loss_to_follow_up(odds_ratio=3)
    refused(wrong.logistic, "a ratio for the outcome as it would have been recorded")
    lost, kept = (mean(BOTH.assign(n=BOTH.n * p), "y", ["a", "c"]) for p in (risk, 1 - risk))
    ratio = qba.By(["a_measured", "c"], {group: lost[group] / kept[group] for group in lost})
    cured = study.loss_to_follow_up(risk_ratio=ratio).misclassification(["a", "y"], **JOINT)
    assert cured.logistic().value == exactly(2)


def test_a_continuous_exposure_is_modelled_and_not_grouped():
    study = study_of(mismeasure(doses(30), "y", **ERRORS), per=1)
    message = refused(study.misclassification("y", **ERRORS, method="strata").logistic)
    assert "pd.cut" not in message
    method = offered(message, "method")[-1]
    assert study.misclassification("y", **ERRORS, method=method).logistic().value == exactly(2)
