"""Each row of each_bias() is the chain with that one correction."""

import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.api.people_in_subgroups import figures, people
from tests.errors.advice import refused

PEOPLE = people(1500)
STUDY = PEOPLE.assign(y=PEOPLE.y.mask(PEOPLE.index % 9 == 0)).qba.study(
    "x", "y", "old", missing="drop"
)
SENSITIVITY = qba.Uniform(0.8, 0.9)
STEPS = {
    "misclassification of x": lambda s: s.misclassification(
        "x", sensitivity=SENSITIVITY, specificity=0.95
    ),
    "loss to follow-up": lambda s: s.loss_to_follow_up(
        odds_ratio=qba.By("x_measured", {1: 2, 0: 1})
    ),
    "selection": lambda s: s.selection(
        probability=qba.By(["x", "old"], {(1, 1): 0.5, (1, 0): 1, (0, 1): 1, (0, 0): 1})
    ),
    "confounding by U": lambda s: s.confounding(
        odds_ratio=2, prevalence_exposed=0.5, prevalence_unexposed=0.2
    ),
}


def all_of(study):
    for step in STEPS.values():
        study = step(study)
    return study


def test_each_correction_alone_in_the_order_applied():
    whole = all_of(STUDY).logistic().bias_factor(1.1)
    table = whole.each_bias()
    assert list(table) == [*whole.summary().index[1:], "all together"]
    for title, step in STEPS.items():
        assert table[title].value == pytest.approx(step(STUDY).logistic().value, 1e-9)
    assert figures(table["bias factor"]) == pytest.approx(
        figures(STUDY.logistic().bias_factor(1.1))
    )
    assert table["all together"].value == whole.value


def test_the_rows_share_their_parameters_and_their_resamples():
    table = all_of(STUDY).logistic().each_bias().simulate(200, seed=1)
    alone, together = (table[n].draws for n in ("misclassification of x", "all together"))
    assert alone["sensitivity"].equals(together["sensitivity"])
    assert alone["total"].corr(together["total"]) > 0.9
    assert table.report().count("| Sensitivity |") == 1


def test_a_row_of_a_table_is_taken_apart_in_its_own_subgroup():
    table = all_of(STUDY).logistic(by="sex")["men"].each_bias()
    assert table["selection"].value == pytest.approx(
        STEPS["selection"](STUDY).logistic(by="sex")["men"].value
    )


def test_sampling_fractions_and_conversions_stay_in_every_row():
    study = PEOPLE.qba.study("x", "y", design="case-control").sampling_fractions(
        cases=1, controls=0.1
    )
    corrected = STEPS["confounding by U"](study)
    table = STEPS["misclassification of x"](corrected).poisson().each_bias()
    assert table["confounding by U"].value == pytest.approx(corrected.poisson().value)
    figure = qba.Estimate(3, measure="OR")
    table = figure.selection(odds_ratio=1.2).as_risk_ratio(0.3).bias_factor(1.1).each_bias()
    assert table["bias factor"].value == pytest.approx(figure.as_risk_ratio(0.3).value / 1.1)
    assert set(table.summary()["measure"]) == {"RR"}


def test_a_step_that_needs_another_leaves_its_row_empty():
    study = STEPS["confounding by U"](PEOPLE.qba.study("x", "y"))
    estimate = study.selection(probability=qba.By("U", {1: 0.5, 0: 1})).logistic()
    with pytest.warns(qba.QBAWarning, match="'selection'.*'U'"):
        table = estimate.each_bias()
    for each in (table, table.simulate(50, seed=1)):
        assert np.isnan(each["selection"].value)
        assert each.summary()["value"].notna().sum() == 2
        assert "no estimate for “selection”" in each.report()
        assert "'U'" in repr(each)


def test_it_needs_a_correction():
    refused(STUDY.logistic().each_bias, "correction")


@pytest.mark.parametrize("estimator", ["logistic", "poisson", "linear", "cox", "fine_gray"])
def test_rows_that_share_a_model_keep_the_unit_of_a_continuous_exposure(estimator):
    rng = np.random.default_rng(1)
    x = rng.normal(0, 10, 400)
    time, ending = rng.exponential(np.exp(-0.05 * x)), rng.choice([1, 1, 2], 400)
    frame = pd.DataFrame({"x": x, "t": time.clip(max=1), "y": ending * (time < 1)})
    if estimator in ("cox", "fine_gray"):
        study = frame.qba.study("x", "y", per=5, time="t", case=1, competing=2)
    else:
        study = frame.assign(y=frame.y == 1).qba.study("x", "y", per=5)
    taking_part = qba.Logit(0, {"x": qba.Uniform(0, 0.05)})
    estimate = getattr(study.selection(probability=taking_part), estimator)()
    alone = estimate.simulate(40, seed=1)
    for row in estimate.each_bias().simulate(40, seed=1).values():
        assert figures(row) == pytest.approx(figures(alone), 1e-6)
