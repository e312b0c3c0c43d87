"""So must every row of a table, a contrast of two, and a pool of studies."""

import numpy as np
import pytest

import pandas_qba as qba
from tests.true_table.biases import BIASES
from tests.true_table.cases import EXACT, SIZES, Case
from tests.true_table.tables import TableCase

CASES = [case for case in map(TableCase, range(4 * len(BIASES))) if case.is_suitable]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case.seed))
def test_subgroups_levels_and_their_contrast_recover_the_true_table(case, size):
    result = case.run(size)
    if result.is_wrong or result.is_refused:
        pytest.fail(f"{case}\n  {result}", pytrace=False)


@pytest.mark.filterwarnings("ignore::pandas_qba.QBAWarning")
def test_a_pool_of_corrected_studies_is_that_of_their_true_tables():
    cases = [case for case in map(Case, range(40)) if case.analysis.verb == "logistic"]
    cases = [case for case in cases if case.allowed("large") == EXACT]
    assert len(cases) > 4
    true = qba.Estimates({case.seed: case._large_truth for case in cases}).pool()
    table = qba.Estimates({case.seed: case.estimate("large", case.calls) for case in cases})
    rows = table.simulate(200, seed=1).pool().summary()
    assert rows.loc["adjusted", "value"] == pytest.approx(true.value, rel=1e-4)
    assert abs(np.log(rows.loc["observed", "value"] / true.value)) > 0.01
