"""A corrected analysis must give what the same analysis gives on the true table, or be refused.

New verbs go in designs.py, biases.py and estimators.py. cases.py says how to run more seeds.
"""

from functools import cache

import numpy as np
import pytest

import pandas_qba as qba
from tests.true_table.biases import BIASES
from tests.true_table.cases import CLOSE, SIZES, Case
from tests.true_table.designs import DESIGNS, RARE_DESIGNS
from tests.true_table.estimators import ESTIMATORS

SEEDS = range(10 * len(BIASES))

RARE_SEEDS = range(30)
case_of = cache(Case)


@cache
def result_of(seed, size, design=None):
    return (case_of(seed, design) if design else case_of(seed)).run(size)


def describe(seed, size):
    return f"{case_of(seed)}\n  {size}: {result_of(seed, size)}"


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_correction_recovers_the_true_table(seed, size):
    if result_of(seed, size).is_wrong:
        pytest.fail(describe(seed, size), pytrace=False)


@pytest.mark.parametrize("seed", [264, 1791], ids=["By on a score", "a grade alone"])
def test_a_numeric_column_with_few_values_is_more_than_a_trend(seed):
    assert result_of(seed, "small").gap < 0.1, describe(seed, "small")


@pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_order_of_writing_changes_nothing(seed):
    case, shuffled = case_of(seed), result_of(seed, "small")
    # Whatever the shuffle was, one of these two differs from it.
    for calls in (case.calls, case.calls[::-1]) if len(case.calls) > 1 else ():
        if shuffled.is_refused:
            with pytest.raises(qba.QBAError):
                case.estimate("small", calls)
        else:
            assert case.estimate("small", calls).value == shuffled.value, case


@pytest.mark.parametrize("size", SIZES)
def test_refusals_are_few_and_never_blame_the_true_parameters(size):
    refused = {seed: result_of(seed, size) for seed in SEEDS if result_of(seed, size).is_refused}
    listing = "\n\n".join(describe(seed, size) for seed in refused)
    # A few sets of biases depend on each other in a circle. Expected counts contradict nothing.
    assert all(isinstance(result.error, qba.ParameterError) for result in refused.values()), listing
    assert len(refused) <= 0.05 * len(SEEDS), listing


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("seed", RARE_SEEDS)
@pytest.mark.parametrize("design", RARE_DESIGNS)
def test_so_it_does_in_the_designs_that_few_biases_suit(design, seed, size):
    case = case_of(seed, design)
    result = result_of(seed, size, design)
    if result.is_wrong or not isinstance(result.error, qba.ParameterError | None):
        pytest.fail(f"{case}\n  {result}", pytrace=False)


@pytest.mark.parametrize("design", RARE_DESIGNS)
def test_those_designs_are_seldom_refused_and_usually_biased(design):
    results = [result_of(seed, "large", design) for seed in RARE_SEEDS]
    assert sum(result.is_refused for result in results) <= len(results) / 5
    assert sum(result.uncorrected_gap > CLOSE for result in results) >= len(results) / 2


def test_doing_nothing_would_usually_fail():
    gaps = np.array([result_of(seed, "large").uncorrected_gap for seed in SEEDS])
    # Some have no uncorrected estimate, such as a risk before the sampling fractions are given.
    assert np.mean(gaps[~np.isnan(gaps)] > CLOSE) > 0.7


@pytest.mark.parametrize("size", SIZES)
def test_every_design_bias_and_estimator_gives_an_answer(size):
    unused = {*DESIGNS, *BIASES, *ESTIMATORS}
    for seed in SEEDS:
        if result_of(seed, size).error is None:
            case = case_of(seed)
            unused -= {type(case.design), *case.biases, case.estimator}
    assert not unused
