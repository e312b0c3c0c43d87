import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pandas_qba as qba
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.simulating.resampling import Resampler, allocate

TABLE = {
    "exposed_cases": 215,
    "unexposed_cases": 1449,
    "exposed_noncases": 668,
    "unexposed_noncases": 4296,
}


def resample(study, draws=4000):
    patterns = Pipeline(study._chain, study._chain.terms_of_records()).patterns
    return patterns, Resampler(patterns).draw(np.random.default_rng(0), draws).counts


@pytest.mark.parametrize("values", [2, 150, 10_000])
def test_counts_are_multinomial_however_people_share_patterns(values):
    rng = np.random.default_rng(1)
    frame = qba.datasets.cohort(600).assign(x=rng.integers(values, size=600) / 7)
    patterns, counts = resample(frame.qba.study("treated", "smoker", "x"))
    assert (counts.sum(axis=1) == 600).all()
    variance = patterns.counts * (1 - patterns.counts / 600)
    assert np.abs((counts.mean(axis=0) - patterns.counts) / np.sqrt(variance / 4000)).max() < 4.5
    assert (counts.var(axis=0) / variance).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("people", [2**14, 2**15, 2**15 + 1, 40_000])
def test_large_samples_are_multinomial_within_and_between_blocks(people):
    frame = qba.datasets.cohort(people).assign(x=np.arange(people) / 7)
    _, counts = resample(frame.qba.study("treated", "event", "x"), 300)
    assert (counts.sum(axis=1) == people).all()
    assert np.abs(counts.mean(axis=0) - 1).max() < 5.5 / np.sqrt(300)
    assert (counts == 0).mean() == pytest.approx(np.exp(-1), abs=0.001)
    share = 12_000 / people
    for part in (counts[:, :12_000], counts[:, -12_000:]):
        assert part.sum(axis=1).var() == pytest.approx(12_000 * (1 - share), rel=0.25)


def test_a_case_control_study_keeps_its_numbers_of_cases_and_controls():
    patterns, counts = resample(qba.from_counts(**TABLE, design="case-control"))
    cases = patterns.rows.codes["outcome"] == 1
    assert set(counts[:, cases].sum(axis=1)) == {1664}
    assert set(counts[:, ~cases].sum(axis=1)) == {4964}
    assert counts.std(axis=0).min() > 5


def test_person_time_is_fixed_and_its_cases_are_poisson():
    study = qba.from_counts(
        exposed_cases=40, unexposed_cases=60, exposed_time=2000.5, unexposed_time=8000
    )
    patterns, counts = resample(study)
    cases = patterns.rows.codes["outcome"] == 1
    assert (counts[:, ~cases] == patterns.counts[~cases]).all()
    assert counts[:, cases].sum(axis=1).var() == pytest.approx(100, rel=0.08)


def test_copying_people_within_clusters_adds_no_information():
    people = qba.datasets.cohort(1500).reset_index()
    copied = pd.concat([people] * 5).qba.study("treated", "event", cluster="index").logistic()
    once = people.qba.study("treated", "event", cluster="index").logistic()
    np.testing.assert_allclose(
        copied.simulate(300, seed=1).draws["total"], once.simulate(300, seed=1).draws["total"], 1e-6
    )
    result, wald = copied.simulate(4000, seed=1), people.qba.study("treated", "event").logistic()
    assert [result.lower, result.upper] == pytest.approx([wald.lower, wald.upper], rel=0.04)


def test_weights_are_not_people():
    frame = qba.datasets.cohort(2000).assign(w=100.0)
    plain, weighted = (
        frame.qba.study("treated", "event", weight=weight).logistic().simulate(200, seed=1)
        for weight in (None, "w")
    )
    np.testing.assert_allclose(weighted.draws["total"], plain.draws["total"], rtol=1e-6)


def test_fractional_counts_are_not_resampled():
    estimate = qba.from_counts(**TABLE | {"exposed_cases": 215.5}).logistic()
    with pytest.raises(qba.DataError, match="fractional"):
        estimate.simulate()
    assert estimate.simulate(5, random_error=False).value == estimate.value


@given(st.lists(st.integers(0, 10**9), min_size=2, max_size=2), st.floats(0, 1))
def test_imputation_places_everyone_once_and_nobody_where_impossible(people, chance):
    probabilities = np.array([[chance, 1, 1 - chance, 0, 0]])
    owner = np.array([0, 1, 0, 1, 0])
    drawn = allocate(np.array([people], float), owner, probabilities, np.random.default_rng(0))[0]
    assert np.bincount(owner, drawn).tolist() == people
    assert drawn[3] == drawn[4] == 0


def test_imputation_is_multinomial():
    probabilities = np.array([[0.2, 0.5, 0.3]])
    counts = np.full((20_000, 1), 50.0)
    drawn = allocate(counts, np.zeros(3, int), probabilities, np.random.default_rng(0))
    expected = 50 * (np.diag(probabilities[0]) - probabilities.T @ probabilities)
    np.testing.assert_allclose(np.cov(drawn.T), expected, rtol=0.06)


def test_imputing_centres_on_weighting_and_is_a_little_wider():
    estimate = (
        qba.from_counts(**TABLE)
        .misclassification("exposure", sensitivity=0.78, specificity=0.99)
        .selection(exposed_cases=0.5, unexposed_cases=1, exposed_noncases=0.9, unexposed_noncases=1)
        .logistic()
    )
    weighted, imputed = (estimate.simulate(20_000, seed=1, impute=flag) for flag in (False, True))
    assert imputed.value == pytest.approx(weighted.value, rel=0.005)
    assert (
        1.02 < np.log(imputed.upper / imputed.lower) / np.log(weighted.upper / weighted.lower) < 1.3
    )
