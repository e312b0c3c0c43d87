"""The first root that falling equations reach, or none."""

import numpy as np
import pytest

from pandas_qba.solvers.roots import first_roots


def test_the_nearer_of_two_roots_or_none():
    heights = np.array([0.5, 0.99, 1.01, 3])

    def equations(at, draws):
        return np.column_stack([(at[:, 0] - 1) ** 2 - 1 + heights[draws], at[:, 0] - at[:, 1]])

    found, has_root = first_roots(equations, np.zeros((4, 2)), np.eye(2), np.ones(4, dtype=bool))
    assert has_root.tolist() == [True, True, False, False]
    assert found[:2, 1] == pytest.approx(1 - np.sqrt(1 - heights[:2]), rel=1e-6)
