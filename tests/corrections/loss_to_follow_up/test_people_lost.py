"""Loss to follow-up, and a missing outcome on its way through other steps."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from scipy.special import expit, logit

import pandas_qba as qba
from tests.corrections.known_truth import (
    CELLS,
    assert_recovers,
    four_cells,
    grid,
    lose,
    mismeasure,
    population,
    share,
    study_of,
    toss,
    two_by_two,
)

BY_HAND = grid(a=[1, 0], y=[1, 0, np.nan]).assign(n=[96, 704, 200, 72, 828, 100])
# Cases are lost with 0.4 and non-cases with 0.2, whatever else is true of them.
ODDS_RATIO = (0.4 / 0.6) / (0.2 / 0.8)


def with_losses(frame):
    return lose(frame, np.where(frame.y == 1, 0.4, 0.2))


@pytest.mark.parametrize(
    ("arguments", "cases"),
    [
        ({"risk_ratio": qba.By("a", {1: 1.5, 0: 0.75})}, [96 + 36, 72 + 6]),
        ({"risk_ratio": 0}, [96, 72]),
        ({"odds_ratio": 2}, [96 + 200 * 192 / 896, 72 + 100 * 144 / 972]),
    ],
)
def test_by_hand(arguments, cases):
    found = study_of(BY_HAND).loss_to_follow_up(**arguments).table()[CELLS].iloc[0]
    assert found.tolist() == pytest.approx([*cases, 1000 - cases[0], 1000 - cases[1]])


@pytest.mark.parametrize("method", ["strata", "model"])
@pytest.mark.parametrize("form", ["risk_ratio", "odds_ratio"])
def test_recovers_the_truth(form, method):
    truth = population()
    observed = with_losses(truth)
    parts = observed.assign(cases=observed.n * observed.true_y, lost=observed.y.isna())
    sums = parts.groupby(["lost", "a", "c"])[["cases", "n"]].sum()
    risks = sums.cases / sums.n
    ratio = ODDS_RATIO if form == "odds_ratio" else risks.loc[True] / risks.loc[False]
    study = study_of(observed, "c").loss_to_follow_up(**{form: ratio}, method=method)
    assert_recovers(study, truth, "cay", rtol=1e-6)


def test_the_model_is_a_logistic_regression_among_the_retained():
    generator = np.random.default_rng(1)
    f = pd.DataFrame({"x": generator.normal(size=300), "a": generator.integers(0, 2, 300)})
    f["y"] = pd.Series(toss(generator, expit(f.a + f.x - 1))).mask(f.index < 60)
    records = f.qba.study("a", "y", "x").loss_to_follow_up(odds_ratio=3, terms="a + x").records()
    risk = smf.logit("y ~ a + x", f).fit(disp=0).predict(f[:60])
    found = records.qba_weight[records.y == 1].loc[:59]
    np.testing.assert_allclose(found, expit(logit(risk) + np.log(3)), rtol=1e-6)


@given(four_cells, share, share)
def test_undoes_any_loss(cells, of_cases, of_others):
    truth = two_by_two(cells)
    study = study_of(lose(truth, np.where(truth.y == 1, of_cases, of_others)))
    ratio = np.exp(logit(of_cases) - logit(of_others))
    assert_recovers(study.loss_to_follow_up(odds_ratio=ratio), truth, "ay")


def test_the_bootstrap_gains_no_precision_from_the_people_lost():
    result = study_of(BY_HAND).loss_to_follow_up(risk_ratio=1).logistic().simulate(4000, seed=1)
    woolf = np.sqrt(1 / 96 + 1 / 704 + 1 / 72 + 1 / 828)
    assert np.log(result.draws.total).std() == pytest.approx(woolf, rel=0.04)


@pytest.mark.parametrize("method", ["strata", "model"])
@pytest.mark.parametrize("column", "ac")
def test_a_missing_outcome_is_a_third_level_for_other_columns(column, method):
    truth = population()
    study = (
        study_of(mismeasure(with_losses(truth), column, 0.8, 0.9), "c")
        .misclassification(column, sensitivity=0.8, specificity=0.9, method=method)
        .loss_to_follow_up(odds_ratio=ODDS_RATIO)
    )
    assert_recovers(study, truth, "cay", rtol=1e-6)


def test_differential_error_needs_an_entry_for_the_people_lost():
    truth = population()
    observed = with_losses(truth)
    observed = mismeasure(observed, "a", observed.y.map({1: 0.9, 0: 0.8}).fillna(0.6), 0.9)

    def corrected(entries):
        return (
            study_of(observed, "c")
            .misclassification("a", sensitivity=qba.By("y", entries), specificity=0.9)
            .loss_to_follow_up(odds_ratio=ODDS_RATIO)
        )

    assert_recovers(corrected({1: 0.9, 0: 0.8, None: 0.6}), truth, "cay")
    with pytest.raises(qba.ParameterError, match="key None"):
        corrected({1: 0.9, 0: 0.8}).table()


@pytest.mark.parametrize("method", ["strata", "model"])
@pytest.mark.parametrize("other", [{"specificity": 1}, {"ppv": 1}])
def test_a_correction_of_the_outcome_passes_the_people_lost_through(other, method):
    truth = population()
    observed = with_losses(truth)
    lost = observed.y.isna()
    observed = pd.concat([observed[lost], mismeasure(observed[~lost], "y", 0.8, 1)])
    study = (
        study_of(observed, "c")
        .misclassification("y", sensitivity=0.8, **other, method=method)
        .loss_to_follow_up(odds_ratio=ODDS_RATIO)
    )
    assert_recovers(study, truth, "cay", rtol=1e-6)


@pytest.mark.parametrize("recorded", [False, True])
def test_selection_by_other_columns_weighs_the_people_lost_too(recorded):
    truth = population()
    study = study_of(with_losses(truth.assign(n=truth.n * (0.5 + 0.4 * truth.a))), "c")
    study = study.selection(probability=qba.By("a", {1: 0.9, 0: 0.5}), recorded=recorded)
    assert_recovers(study.loss_to_follow_up(odds_ratio=ODDS_RATIO), truth, "cay")


def test_the_people_lost_are_not_weighted_as_noncases():
    study = study_of(BY_HAND).selection(**dict(zip(CELLS, [1, 1, 0.1, 0.1], strict=True)))
    with pytest.warns(qba.QBAWarning, match="left out"):
        assert study.records().y.notna().all()


def test_warns_if_nobody_was_lost():
    with pytest.warns(qba.QBAWarning, match="changes nothing"):
        estimate = study_of(population(), "c").loss_to_follow_up(risk_ratio=3).logistic()
    assert estimate.value == pytest.approx(2)


@pytest.mark.parametrize("method", ["auto", "strata", "model"])
def test_refuses_a_level_in_which_everyone_was_lost(method):
    frame = pd.concat([BY_HAND.assign(site="a"), BY_HAND[BY_HAND.y.isna()].assign(site="b")])
    with pytest.raises(qba.EstimationError, match="known outcome"):
        study_of(frame, "site").loss_to_follow_up(risk_ratio=1, method=method).table()


def test_other_refusals():
    study = study_of(BY_HAND)
    with pytest.raises(qba.ParameterError, match="one step with By"):
        study.loss_to_follow_up(risk_ratio=1).loss_to_follow_up(risk_ratio=2)
    with pytest.raises(qba.ParameterError, match="cannot vary by 'y'"):
        study.loss_to_follow_up(risk_ratio=qba.By("y", {1: 1, 0: 2}))
    with pytest.raises(qba.ParameterError, match="needs risks"):
        study_of(BY_HAND, design="case-control").loss_to_follow_up(risk_ratio=2).logistic()
    joint = study.misclassification(
        ["a", "y"], sensitivity={"a": 0.9, "y": 0.9}, specificity={"a": 1, "y": 1}
    )
    with pytest.raises(qba.ParameterError, match="needs everyone's outcome"):
        joint.loss_to_follow_up(risk_ratio=1).table()
