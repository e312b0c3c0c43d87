"""A working model holds what the estimator fits, and works within strata that it cannot hold."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import pandas_qba as qba
from tests.corrections.known_truth import (
    chance,
    flip,
    grid,
    lose,
    methods,
    mismeasure,
    study_of,
    toss,
)

ERRORS = {"sensitivity": 0.7, "specificity": 0.92}


def crossed(people):
    """Exposure and risk rise with age in one sex and fall in the other. The OR is 2."""
    f = grid(age=list("abcde"), sex=[0, 1], a=[0, 1], y=[0, 1])
    lean = (f.age.map("abcde".index) - 2) * (f.sex - 0.5)
    risk = expit(-2.5 + np.log(2) * f.a + lean)
    return f.assign(n=people / 10 * chance(f.a, expit(lean - 1)) * chance(f.y, risk))


@pytest.mark.parametrize("column", "ay")
def test_the_strata_of_mantel_haenszel(column):
    study = study_of(mismeasure(crossed(3000), column, 0.7, 0.92), ["age", "sex"])
    corrected = study.misclassification(column, **ERRORS)
    estimate = corrected.mantel_haenszel()
    assert methods(estimate) == ["model"]
    assert estimate.value == pytest.approx(2, rel=0.02)
    assert qba.from_counts(**corrected.table()).mantel_haenszel().value == pytest.approx(
        estimate.value
    )


@pytest.mark.parametrize("column", "ay")
def test_subgroups_keep_their_own_effects(column):
    f = grid(x=np.linspace(-2, 2, 25), m=[0, 1], a=[0, 1], y=[0, 1])
    risk = expit(-2 + np.log(4) * f.a * f.m + f.x / 2)
    truth = f.assign(n=80 * chance(f.a, expit(f.m + f.x / 2 - 1)) * chance(f.y, risk))
    study = study_of(mismeasure(truth, column, 0.7, 0.92), ["m", "x"])
    corrected = study.misclassification(column, **ERRORS)
    records = corrected.records()
    found = [
        rows.qba.study("a", "y", "x", count="qba_weight").logistic().value
        for _, rows in records.groupby("m")
    ]
    assert found == pytest.approx([1, 4], rel=0.1)
    wanted, found = (
        each.standardize("RR", to="unexposed", terms="a * m + x").value
        for each in (study_of(truth, ["m", "x"]), corrected)
    )
    assert found == pytest.approx(wanted, rel=0.01)


def test_a_strong_effect_on_a_continuous_outcome_is_not_shrunk():
    ratios = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(400, 5))
        a = toss(rng, expit(0.3 * z.sum(axis=1)))
        truth = pd.DataFrame(z).assign(a=a, y=2 * a + z.sum(axis=1) + rng.normal(size=400))
        study = truth.assign(a=flip(rng, a, 0.7, 0.92)).qba.study("a", "y", list(range(5)))
        found = study.misclassification("a", **ERRORS).linear().value
        ratios.append(found / truth.qba.study("a", "y", list(range(5))).linear().value)
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


def test_a_column_of_values_is_the_same_as_by_its_groups():
    f = grid(site=[0, 1], a=[0, 1], y=[0, 1])
    f = f.assign(n=1e4 * chance(f.y, expit(-2.5 + 0.7 * f.a + 1.5 * f.site)), se=0.9 - 0.4 * f.site)
    study = study_of(mismeasure(f, "y", f.se, 0.99))
    found = study.misclassification("y", sensitivity="se", specificity=0.99).logistic()
    assert found.value == pytest.approx(study_of(f).logistic().value)


def test_a_ratio_that_is_a_placeholder_for_the_retained_is_not_conditioned_on():
    frame = lose(crossed(1e6), 0.2)
    study = study_of(frame.assign(ratio=np.where(frame.y.isna(), 1.5, 1)))
    values = [study.loss_to_follow_up(risk_ratio=r).logistic().value for r in ("ratio", 1.5)]
    assert values[0] == pytest.approx(values[1])


def sets(size, people=120_000, seed=1):
    """Tiny strata, with a risk ratio of 2 for both the exposure and a confounder u."""
    rng = np.random.default_rng(seed)
    stratum = np.arange(people) // size
    lean = rng.normal(size=people)[stratum]
    a = toss(rng, expit(lean - 0.5))
    u = toss(rng, 0.2 + 0.4 * a)
    y = toss(rng, expit(lean) * 2.0 ** (a + u) / 4)
    return rng, pd.DataFrame({"set": pd.Categorical(stratum), "a": a, "u": u, "y": y})


def test_pairs_give_the_inverted_table_of_pairs():
    # Rows are the case's measured exposure, and columns the control's.
    pairs = np.array([[350, 170], [260, 220]])
    exposures = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], pairs.ravel(), axis=0)
    frame = pd.DataFrame({"a": exposures.ravel(), "y": np.tile([1, 0], 1000)})
    study = frame.assign(set=pd.Categorical(frame.index // 2)).qba.study("a", "y", "set")
    inverse = np.linalg.inv([[0.92, 0.08], [0.3, 0.7]])
    true = inverse.T @ pairs @ inverse
    found = study.misclassification("a", **ERRORS).mantel_haenszel()
    assert found.value == pytest.approx(true[1, 0] / true[0, 1])
    assert "sparse strata" in str(found)
    assert "keeping negative cells" in found.simulate(20, seed=1).report()


def test_a_misclassified_covariate_may_split_sparse_strata():
    rng, frame = sets(20)
    study = frame.assign(u=flip(rng, frame.u, 0.8, 0.9)).qba.study("a", "y", ["set", "u"])
    found = study.misclassification("u", sensitivity=0.8, specificity=0.9).mantel_haenszel("RR")
    assert found.value == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("column", "ay")
@pytest.mark.parametrize("measure", ["OR", "RR", "RD"])
def test_tiny_strata_recover_the_true_analysis(column, measure):
    rng, frame = sets(4)
    seen = frame.assign(**{column: flip(rng, frame[column], 0.85, 0.95)})
    study = seen.qba.study("a", "y", "set")
    found = study.misclassification(column, sensitivity=0.85, specificity=0.95).mantel_haenszel(
        measure
    )
    wanted = frame.qba.study("a", "y", "set").mantel_haenszel(measure).value
    assert found.value == pytest.approx(wanted, rel=0.06)
    assert found.simulate(16, seed=1).value == pytest.approx(found.value, rel=0.03)


def test_a_confounder_may_follow_in_more_strata_than_a_model_holds():
    rng, frame = sets(10)
    study = frame.assign(a=flip(rng, frame.a, 0.85, 0.95)).qba.study("a", "y", "set")
    corrected = study.misclassification("a", sensitivity=0.85, specificity=0.95)
    hidden = {"risk_ratio": 2, "prevalence_exposed": 0.6, "prevalence_unexposed": 0.2}
    for each in (corrected, frame.qba.study("a", "y", "set")):
        assert each.confounding(**hidden).mantel_haenszel("RR").value == pytest.approx(2, rel=0.05)


def test_what_needs_probabilities_is_refused_in_tiny_strata_and_modelled_in_small_ones():
    def corrected(size):
        frame = sets(size, 1000)[1]
        study = frame.assign(y=frame.y.mask(frame.index % 7 == 0)).qba.study(
            "a", "y", "set", missing="drop"
        )
        return study.misclassification("a", sensitivity=0.9, specificity=0.95)

    with pytest.raises(qba.ParameterError, match="Leave out impute"):
        corrected(4).mantel_haenszel().simulate(10, impute=True)
    with pytest.raises(qba.EstimationError, match="cannot follow"):
        corrected(4).loss_to_follow_up(risk_ratio=1).mantel_haenszel()
    lost = sets(4, 1000)[1].assign(y=lambda f: f.y.mask(f.index % 7 == 0))
    with pytest.raises(qba.EstimationError, match="too small to show the risk of the people lost"):
        lost.qba.study("a", "y", "set").loss_to_follow_up(risk_ratio=1).mantel_haenszel()
    estimate = corrected(25).mantel_haenszel()
    assert estimate.simulate(200, seed=1, impute=True).value == pytest.approx(
        estimate.value, rel=0.1
    )
    assert methods(corrected(25).loss_to_follow_up(risk_ratio=1).mantel_haenszel()) == ["model"]


@given(st.integers(2, 12), st.sampled_from(["OR", "RR", "RD"]))
def test_perfect_accuracy_changes_nothing_in_tiny_strata(size, measure):
    study = sets(size, 600)[1].qba.study("a", "y", "set")
    found = study.misclassification("a", sensitivity=1, specificity=1).mantel_haenszel(measure)
    assert found.value == pytest.approx(study.mantel_haenszel(measure).value)
