"""Corrections are a set: what they mean never depends on where they are written."""

import itertools
from operator import methodcaller as call

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pandas_qba as qba
from tests.corrections import chains
from tests.corrections.chains import CHAINS

pytestmark = pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")


def split(people, column, chance):
    """Give each row's expected people the value 1 with some chance."""
    parts = [
        people.assign(**{column: v, "n": people["n"] * p})
        for v, p in ((1, chance), (0, 1 - chance))
    ]
    return pd.concat(parts, ignore_index=True)


def recorded(people, column, sensitivity, specificity):
    return split(people, column, np.where(people[column], sensitivity, 1 - specificity))


def population():
    """The risk ratio of x is 2, given z and the confounder u."""
    people = split(pd.DataFrame({"n": [1e7]}), "z", 0.4)
    people = split(people, "x", 0.3 + 0.2 * people["z"])
    people = split(people, "u", np.where(people["x"], 0.5, 0.2))
    return split(people, "y", 0.05 * 2.0 ** people["x"] * 2.5 ** people["u"] * 1.3 ** people["z"])


CONFOUNDER = call("confounding", risk_ratio=2.5, prevalence_exposed=0.5, prevalence_unexposed=0.2)


def errors(column, sensitivity=0.8, specificity=0.95):
    return call("misclassification", column, sensitivity=sensitivity, specificity=specificity)


def by(column, yes, no):
    return qba.By(column, {1: yes, 0: no})


def corrected(study, steps):
    for step in steps:
        study = step(study)
    return study


def assert_truth_in_any_order(people, steps, **options):
    study = people.drop(columns="u").qba.study("x", "y", "z", count="n", **options)
    for order in itertools.permutations([*steps, CONFOUNDER]):
        assert corrected(study, order).mantel_haenszel("RR").value == pytest.approx(2, rel=1e-5)


def applied(estimate):
    return estimate.summary().index.tolist()[1:]


@pytest.mark.parametrize("name", CHAINS)
def test_any_order_of_writing_gives_the_same_draws_and_words(name):
    chain = CHAINS[name]
    usual, backward = (chain.estimate(steps) for steps in (chain.steps, chain.steps[::-1]))
    assert backward.report() == usual.report()
    first, second = (each.simulate(12, seed=3).draws for each in (usual, backward))
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    assert first["total"].nunique() > 6


def test_the_usual_order():
    steps = [
        chains.RELIABILITY,
        chains.confounder("odds_ratio"),
        chains.BY_SITE,
        chains.LOSS,
        chains.errors("y_lost"),
        chains.errors("z_gaps"),
        chains.GAPS,
        chains.X_VALIDATED,
        call("selection", probability=by("x", 0.9, 0.8), recorded=True),
    ]
    study = chains.study("y_lost", ["z_gaps", "age"], missing="keep")
    assert applied(corrected(study, steps).logistic()) == [
        "selection",
        "misclassification of x",
        "missing values of z_gaps",
        "misclassification of z_gaps",
        "misclassification of y_lost",
        "loss to follow-up",
        "selection (2)",
        "confounding by U",
        "measurement error in age",
    ]


def test_a_name_means_the_true_value():
    people = population()
    people = recorded(people, "x", np.where(people["y"], 0.9, 0.7), 0.95)
    people = recorded(people, "y", 0.8, 0.95)
    assert_truth_in_any_order(people, [errors("x", by("y", 0.9, 0.7)), errors("y")])


def test_errors_may_follow_a_recorded_value():
    people = recorded(population(), "x", 0.8, 0.95)
    people = recorded(people, "y", np.where(people["x"], 0.9, 0.7), 0.95)
    assert_truth_in_any_order(people, [errors("x"), errors("y", by("x_measured", 0.9, 0.7))])


def test_the_recorded_value_of_a_column_without_errors_is_the_column():
    values = [errors("x", by(name, 0.9, 0.8))(chains.study()) for name in ("y", "y_measured")]
    assert values[0].logistic().value == values[1].logistic().value


def test_errors_that_read_each_other_in_a_ring_are_joined():
    people = population()
    true = people.copy()
    people = people.assign(**{f"true_{name}": true[name] for name in "xyz"})
    for column, other in ("xy", "yz", "zx"):
        people = recorded(people, column, np.where(people[f"true_{other}"], 0.9, 0.75), 0.95)
    matrices = [pd.DataFrame([[0.95, 0.05], [1 - found, found]]) for found in (0.9, 0.75)]
    steps = [
        errors("x", by("y", 0.9, 0.75)),
        errors("y", by("z", 0.9, 0.75)),
        call("misclassification", "z", matrix=by("x", *matrices)),
    ]
    assert_truth_in_any_order(people, steps)


def test_joined_errors_are_those_written_as_one_step():
    sensitivity = {"x": by("y", qba.Beta(90, 10), 0.8), "y": by("x", 0.9, qba.Beta(80, 20))}
    joint = call(
        "misclassification", ["x", "y"], sensitivity=sensitivity, specificity={"x": 0.97, "y": 0.97}
    )
    apart = [errors(column, sensitivity[column], 0.97) for column in "yx"]
    first, second = (
        corrected(chains.study(), steps).logistic().simulate(20, seed=1).draws
        for steps in ([joint], apart)
    )
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(
    "selection",
    [
        call("selection", probability=qba.Logit(-1, {"x": 1, "y": 1.5}), recorded=True),
        call("selection", probability=qba.Logit(-1, {"x_measured": 1, "y": 1.5})),
        call("selection", probability="chance", recorded=True),
    ],
)
def test_selection_on_what_was_recorded(selection):
    people = recorded(population(), "x", 0.8, 0.95)
    people["chance"] = expit(-1 + people["x"] + 1.5 * people["y"])
    people["n"] *= people["chance"]
    assert_truth_in_any_order(people, [errors("x"), selection])


def test_loss_that_follows_a_recorded_value():
    people = recorded(population(), "x", 0.8, 0.95)
    people = split(people, "lost", expit(-1 + people["x"] + np.log(3) * people["x"] * people["y"]))
    loss = call("loss_to_follow_up", odds_ratio=by("x_measured", 3, 1))
    assert_truth_in_any_order(
        people.assign(y=people["y"].mask(people["lost"] == 1)), [errors("x"), loss]
    )


@pytest.mark.parametrize(("follows", "ratio"), [("recorded", 3), ("true", by("x", 3, 1))])
def test_a_missing_value_is_the_recorded_one_unless_the_ratio_names_the_true(follows, ratio):
    people = population()
    people = recorded(people.assign(true=people["x"]), "x", 0.8, 0.95)
    people["recorded"] = people["x"]
    people = split(people, "gap", expit(-2 + np.log(3) * people[follows] + people["y"]))
    people["x"] = people["x"].mask(people["gap"] == 1)
    steps = [errors("x"), call("missing_values", "x", odds_ratio=ratio)]
    assert_truth_in_any_order(people, steps, missing="keep")
    study = people.qba.study("x", "y", "z", count="n", missing="keep")
    assert f"{follows} value of x" in corrected(study, steps).poisson().report()


def test_errors_that_follow_each_others_records_take_one_matrix():
    def chance(x, y, seen_x, seen_y):
        of_x = np.where(x, 0.75, np.where(y, 0.1, 0.05))
        of_y = np.where(y, np.where(seen_x, 0.95, 0.75), np.where(x, 0.02, 0.04))
        return np.where(seen_x, of_x, 1 - of_x) * np.where(seen_y, of_y, 1 - of_y)

    states, true = pd.MultiIndex.from_product([[0, 1], [0, 1]]), population()
    people = pd.concat(
        true.assign(x=x, y=y, n=true["n"] * chance(true["x"], true["y"], x, y)) for x, y in states
    )
    matrix = pd.DataFrame([[chance(*a, *b) for b in states] for a in states], states, states)
    assert_truth_in_any_order(people, [call("misclassification", ["x", "y"], matrix=matrix)])


def test_loss_may_follow_a_confounder_that_is_stated_for_the_lost_too():
    people = split(pd.DataFrame({"n": [1e7]}), "x", 0.4)
    people = split(people, "u", np.where(people["x"], 0.5, 0.2))
    people = split(people, "lost", 0.1 + 0.4 * people["u"] * people["x"])
    doublings = people["x"] + people["u"] + people["lost"] * people["u"]
    people = split(people, "y", 0.05 * 2.0**doublings)
    truth = people.qba.study("x", "y", "u", count="n").mantel_haenszel("RR").value
    people["y"] = people["y"].mask(people["lost"] == 1)
    shares = people.assign(with_u=people["n"] * people["u"]).groupby(["x", "y"], dropna=False)
    people["chance"] = shares["with_u"].transform("sum") / shares["n"].transform("sum")
    steps = [
        call("confounding", probability="chance"),
        call("loss_to_follow_up", risk_ratio=by("U", 2, 1)),
    ]
    study = people.drop(columns="u").qba.study("x", "y", count="n")
    for order in itertools.permutations(steps):
        assert corrected(study, order).mantel_haenszel("RR").value == pytest.approx(truth)


def test_shared_error_rates_hold_among_the_lost():
    people = population()
    people = split(people, "lost", expit(-1 + people["x"] + np.log(3) * people["x"] * people["y"]))
    people = recorded(people.assign(chart=people["x"]), "x", 0.8, 0.95)
    people = split(people, "checked", 0.3 * (1 - people["lost"]))
    people["y"], people["chart"] = (
        people["y"].mask(people["lost"] == 1),
        people["chart"].where(people["checked"] == 1),
    )
    validation = call("misclassification", "x", validated="chart", differential=False)
    loss = call("loss_to_follow_up", odds_ratio=by("x", 3, 1))
    assert_truth_in_any_order(people, [validation, loss])


def test_sampling_fractions_and_participation_together():
    people = population()
    people["n"] *= expit(people["x"] - people["x"] * people["y"])
    people = recorded(people, "y", 0.8, 0.95)
    people["n"] *= np.where(people["y"], 0.9, np.where(people["z"], 0.02, 0.05))
    cells = dict.fromkeys(["exposed_cases", "unexposed_cases", "unexposed_noncases"], 0.5)
    steps = [
        call("sampling_fractions", cases=0.9, controls=by("z", 0.02, 0.05)),
        call("selection", exposed_noncases=expit(1), **cells),
        errors("y"),
    ]
    assert_truth_in_any_order(people, steps, design="case-control")


def test_prevalences_are_the_sources_when_selection_follows_the_confounder():
    people = population()
    people["n"] *= expit(-1 + 1.5 * people["u"] - people["x"] + people["y"])
    selection = call("selection", probability=qba.Logit(-1, {"U": 1.5, "x": -1, "y": 1}))
    assert_truth_in_any_order(recorded(people, "x", 0.8, 0.95), [selection, errors("x")])


@pytest.mark.parametrize(
    ("options", "effect", "estimator"),
    [(chains.ADJUSTED, "risk_ratio", "poisson"), (chains.TIMED, "hazard_ratio", "cox")],
)
def test_its_draws_are_the_point_estimates_at_their_parameters(options, effect, estimator):
    def estimate(slope):
        study = chains.study(**options).selection(probability=qba.Logit(0, {"U": slope, "y": 1}))
        study = study.confounding(**{effect: 1.5}, prevalence_exposed=0.5, prevalence_unexposed=0.2)
        return getattr(study, estimator)()

    draws = estimate(qba.Uniform(-2, 2, name="slope")).simulate(5, seed=1).draws
    expected = [estimate(slope).value for slope in draws["slope"]]
    assert draws["systematic"].tolist() == pytest.approx(expected, rel=1e-5)
    assert np.ptp(expected) > 0.01


def test_a_confounder_may_be_named_before_it_is_written():
    waiting = chains.study().selection(probability=by("diet", 0.5, 0.9))
    assert "'diet'" in str(waiting)
    with pytest.raises(qba.DataError, match="diet"):
        waiting.logistic()
    estimate = waiting.confounding(probability=by("y", 0.6, 0.3), name="diet").logistic()
    assert applied(estimate) == ["confounding by diet", "selection"]


def test_terms_may_name_a_recorded_value_before_its_correction_is_written():
    step = call("misclassification", "x", sensitivity=0.9, specificity=0.95, terms="y_measured * z")
    for order in itertools.permutations([step, errors("y")]):
        estimate = corrected(chains.study(), order).logistic()
        assert applied(estimate) == ["misclassification of y", "misclassification of x"]


def test_an_effect_holds_given_a_confounder_by_probability_whatever_their_names():
    def value(first, second):
        study = chains.study().confounding(probability=by("y", 0.6, 0.3), name=first)
        return chains.confounder(name=second)(study).poisson().value

    assert value("a", "b") == pytest.approx(value("b", "a"), rel=1e-12)


PPV = {"ppv": by("y", 0.9, 0.85), "npv": 0.9}
AMBIGUOUS = {
    "predictive values by each other": (
        [
            call("misclassification", "x", **PPV),
            call("misclassification", "y", ppv=by("x", 0.9, 0.8), npv=0.95),
        ],
        "x_measured",
    ),
    "errors by both values": (
        [errors("y"), errors("x", by("y", by("y_measured", 0.9, 0.8), 0.8))],
        "recorded 'y'",
    ),
    "one column twice": ([errors("x"), errors("x", 0.9)], "product"),
    "errors by a confounder of true values": (
        [errors("x", by("U", 0.9, 0.8)), CONFOUNDER],
        "probability=",
    ),
    "a true value that is never found": (
        [chains.RELIABILITY, call("selection", probability=qba.Logit(0, {"age": 1}))],
        "age_measured",
    ),
    "a confounder as a recorded value": (
        [chains.PER_RECORD, call("selection", probability=by("U", 0.5, 0.9), recorded=True)],
        "recorded=True",
    ),
    "selection by two confounders": (
        [
            CONFOUNDER,
            chains.confounder(name="diet"),
            call("selection", probability=qba.Logit(0, {"U": 1, "diet": 1})),
        ],
        "probability=",
    ),
    "loss by a confounder of the source population": (
        [CONFOUNDER, call("loss_to_follow_up", odds_ratio=by("U", 2, 1))],
        "probability=",
    ),
    "joined errors by a recorded value of theirs": (
        [
            errors("x", by("y", 0.9, 0.8)),
            errors("y", by("x_measured", 0.9, 0.8), by("x", 0.97, 0.95)),
        ],
        "x_measured",
    ),
    "joint errors by a recorded value of theirs": (
        [errors(["x", "y"], {"x": 0.9, "y": by("x_measured", 0.9, 0.8)}, {"x": 0.95, "y": 0.95})],
        "matrix=",
    ),
    "joined errors with two models": (
        [
            chains.errors("x", "y", method="strata"),
            chains.errors("y", "x", method="model"),
        ],
        "method=",
    ),
    "predictive values that ignore a confounder of the records": (
        [
            call("misclassification", "x", **PPV, constant="predictive_values"),
            call("confounding", probability=by("x_measured", 0.6, 0.3)),
        ],
        "Vary them by 'U'",
    ),
    "two confounders of one name": ([CONFOUNDER, chains.PER_RECORD], "name="),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_what_is_ambiguous_is_refused_in_any_order(name):
    steps, cure = AMBIGUOUS[name]
    for order in itertools.permutations(steps):
        with pytest.raises(qba.ParameterError, match=cure):
            corrected(chains.study(**chains.ADJUSTED), order).logistic()


def test_sampling_fractions_are_given_once():
    fractions = call("sampling_fractions", cases=1, controls=0.1)
    with pytest.raises(qba.ParameterError, match="By"):
        fractions(fractions(chains.study(design="case-control")))


def test_missed_events_take_the_lost_by_their_hazard():
    steps = [errors("y_left"), call("loss_to_follow_up", risk_ratio=2)]
    for order in itertools.permutations(steps):
        with pytest.raises(qba.ParameterError, match="hazard_ratio="):
            corrected(chains.study("y_left", time="until_left"), order)


def test_errors_by_an_outcome_that_the_lost_lack_need_an_entry_for_them():
    study = chains.LOSS(chains.study("y_lost"))
    with pytest.raises(qba.ParameterError, match="None"):
        errors("x", by("y_lost", 0.9, 0.8))(study)
    estimate = errors("x", qba.By("y_lost", {1: 0.9, 0: 0.8, None: 0.8}))(study).logistic()
    assert applied(estimate) == ["misclassification of x", "loss to follow-up"]


def test_words_give_the_order_and_say_true_or_recorded():
    steps = [chains.CELLS, errors("y"), errors("x", by("y_measured", 0.9, 0.8))]
    estimate = corrected(chains.study(labels={"x": "smoking", "y": "asthma"}), steps).logistic()
    for text in (" ".join(str(estimate).split()), estimate.report()):
        topics = ["misclassification of smoking", "misclassification of asthma", "selection"]
        assert sorted(topics, key=text.index) == topics
        assert "recorded value of asthma" in text
        assert "true value of smoking" in text


@pytest.mark.parametrize(
    ("options", "step", "named"),
    [
        ({}, call("sampling_fractions", cases=1, controls=0.1), "design="),
        ({"design": "case-control"}, call("sampling_fractions", cases=1, controls=2), "controls"),
        ({}, call("selection", probability=0.5, recorded="no"), "recorded="),
    ],
)
def test_bad_arguments_are_named(options, step, named):
    with pytest.raises(qba.ParameterError, match=named):
        step(chains.study(**options))
