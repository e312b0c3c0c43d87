"""Which covariates keep their main effect beside a study's terms."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from pandas_qba.columns.variable import Coded, Variable
from pandas_qba.errors import QBAError
from pandas_qba.records.rows import Rows
from pandas_qba.records.terms.code import column_in
from pandas_qba.records.terms.fixed import learn
from pandas_qba.records.terms.written import Terms
from pandas_qba.solvers.basis import standardize

_TRIAL_ROWS = 4000
"""Several times the most coefficients that a model may have, so that nothing fits by chance."""
_ROUNDING = 1e-6


def main_effects_beside(
    terms: Terms, columns: Sequence[Hashable], measured: Callable[[Hashable], Variable]
) -> list[Hashable]:
    """List the columns of a model that need a main effect beside ``terms.within(columns)``.

    ``age`` needs one beside ``I(age**2)``, but not beside ``bs(age, df=4)``, which spans it.
    """
    kept = terms.within(columns)
    wanted = [column for column in columns if column not in terms.unlisted]
    # A model that leaves out site still holds the age that age:site spanned, and nothing new.
    if (whole := Terms(terms.text)).parsed != kept.parsed:
        wanted += _spanned(whole, columns, measured)
    spanned = _spanned(kept, wanted, measured)
    return [column for column in columns if column in wanted and column not in spanned]


def _spanned(
    terms: Terms, columns: Sequence[Hashable], measured: Callable[[Hashable], Variable]
) -> list[Hashable]:
    """List the columns whose main effect is a sum of multiples of the terms.

    The trial rows combine the columns' values freely. So the answer does not depend on which
    combinations the study happens to hold, which a resample or a correction would change.
    """
    bare = [column_in(factors[0]) for factors in terms.expressions() if len(factors) == 1]
    spanned = [column for column in columns if column in bare]
    if not (doubtful := [c for c in terms.columns() if c in columns and c not in bare]):
        return spanned
    generator, trial = np.random.default_rng(0), {}
    for column in terms.columns():
        variable = measured(column).without_missing()
        codes = np.linspace(0, variable.size - 0.5, _TRIAL_ROWS).astype(np.intp)
        trial[column] = Coded(variable, generator.permutation(codes))
    rows, ones = Rows.of(trial, np.arange(_TRIAL_ROWS)), np.ones(_TRIAL_ROWS)
    try:
        design = learn(terms, rows, ones).evaluate(rows)
    except QBAError:
        # The fit explains any real fault, and drops a main effect that proves to be redundant.
        return spanned
    # Terms span all the levels of a factor if they span a random number for each.
    values = np.column_stack(
        [
            generator.random(coded.variable.size)[coded.codes]
            if coded.variable.factor
            else coded.numbers
            for coded in map(trial.__getitem__, doubtful)
        ]
    )
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    matrix, values = standardize(np.column_stack([ones, *design.values()]))[0], values - middle
    left = np.abs(values - matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0]).max(axis=0)
    # Against the quartiles, since beside one outlier everything else would look like rounding.
    fits = left <= _ROUNDING * (high - low)
    return spanned + [column for column, fit in zip(doubtful, fits, strict=True) if fit]
