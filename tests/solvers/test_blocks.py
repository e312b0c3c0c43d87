"""A design in blocks is the plain matrix that it stands for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pandas_qba.base.arrays import narrow
from pandas_qba.base.grouping import Grouping
from pandas_qba.solvers.basis import independent_columns, standardize
from pandas_qba.solvers.blocks import BlockedDesign
from pandas_qba.solvers.columns import Column, Lookup
from pandas_qba.solvers.design_matrix import DesignMatrix

PEOPLE, SITES = 600, 40


def columns_of(rng, copies):
    """Return every kind of column: slopes, a factor, products, and what tells copies apart."""

    def each(values):
        return np.tile(values, copies)

    site = each(rng.permutation(np.arange(PEOPLE) % SITES)).view
    exposed = Column(each(np.arange(PEOPLE) < 250) * 1.0, origin=0.4)
    age = Column(each(rng.normal(size=PEOPLE)) + 1e4, origin=1e4, scale=0.5)
    smoker = Column(each(rng.integers(2, size=PEOPLE)) * 1.0)
    sites = [Column(Lookup(np.eye(SITES)[level], site)) for level in range(1, SITES)]
    copy = [Column(np.repeat(np.arange(copies) ** 2.0, PEOPLE))] * (copies > 1)
    products = [age.times(exposed), sites[0].times(exposed), age.times(smoker)]
    return [age, smoker, *sites, *products, *copy, exposed]


@given(st.integers(0, 1000), st.integers(1, 3), st.booleans())
def test_every_operation_is_that_of_the_plain_matrix(seed, copies, truly_copies):
    rng, rows = np.random.default_rng(seed), PEOPLE * copies
    columns = columns_of(rng, copies) + [Column(rng.normal(size=rows))] * (not truly_copies)
    plain, blocks = DesignMatrix(columns, rows).plain(), BlockedDesign(columns, rows, copies, float)
    coefficients, values = rng.normal(size=(3, blocks.size)), rng.normal(size=(3, rows))
    symmetric, some = coefficients.T @ coefficients, rng.integers(rows, size=50)
    pairs = [
        (blocks.predict(coefficients), coefficients @ plain.T),
        (blocks.project(values), values @ plain),
        (
            blocks.through(coefficients, lambda block, at: np.sin(block) * values[:, at]),
            (np.sin(coefficients @ plain.T) * values) @ plain,
        ),
        (blocks.gram(blocks.stored_grams(values[0])), (plain.T * values[0]) @ plain),
        (blocks.quadratic(symmetric), ((plain @ symmetric) * plain).sum(axis=1)),
        (blocks.take(some), plain[some]),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)


def test_copies_products_with_the_exposure_and_levels_are_not_stored():
    blocks = BlockedDesign(columns_of(np.random.default_rng(0), 3), 3 * PEOPLE, 3, np.float32)
    # The intercept, age, smoker, their product, and the codes of the sites.
    assert (blocks.size, blocks.bytes) == (47, 5 * 4 * PEOPLE)


@pytest.mark.parametrize(
    ("extra", "is_kept"),
    [
        (lambda x: x[:, 1] * 365.25 + 7, False),
        (lambda x: 1 - x[:, 2], False),
        (lambda x: x[:, 3:9].sum(axis=1), False),
        (lambda x: 0 * x[:, 1] + 0.1, False),
        (lambda x: x[:, 1] + 1e-3 * x[:, 1] ** 2, True),
        (lambda x: x[:, 1] + 1e-7 * x[:, 1] ** 2, True),
    ],
)
def test_a_column_is_dropped_just_if_it_follows_from_earlier_ones(as_large, extra, is_kept):
    rng = np.random.default_rng(1)
    columns, weights = columns_of(rng, 1), rng.exponential(size=PEOPLE)
    added = Column(extra(DesignMatrix(columns, PEOPLE).plain()))
    matrix = DesignMatrix([*columns[:-1], added, columns[-1]], PEOPLE)
    basis = matrix.basis(weights)
    assert (matrix.size - 2 in basis.kept) == is_kept
    assert basis.kept.tolist() == independent_columns(standardize(matrix.plain())[0]).tolist()
    gram = basis.gram(weights[None] / weights.sum())[0]
    np.testing.assert_allclose(gram, np.eye(basis.size), atol=1e-4)
    np.testing.assert_allclose(basis.matrix, matrix.plain() @ basis.transform, atol=1e-5)


@pytest.mark.parametrize("largest", [0, 127, 128, 32_767, 32_768, 2**31])
def test_narrow_codes_keep_their_values(largest):
    assert narrow(np.array([-1, largest])).tolist() == [-1, largest]


@pytest.mark.parametrize(
    "index",
    [
        np.tile(np.arange(20), 3),
        np.repeat([2, 0, 2, 5], 50),
        np.random.default_rng(0).integers(19, size=2**16),
    ],
    ids=["cycles", "runs", "long"],
)
def test_each_short_cut_of_a_grouping_gives_the_plain_sums(index):
    values, groups = np.random.default_rng(1).normal(size=(3, len(index))), Grouping(index, 20)
    sums = groups.sum(values)
    np.testing.assert_allclose(sums, values @ np.eye(20)[index], atol=1e-10)
    assert (groups.spread(sums) == sums[:, index]).all()
