"""Finding the numeric covariates in which a default model is not linear.

An analysis may be right to take age as a slope, or may stratify by site codes, while the prevalence
of exposure rises and falls along them. A correction that missed that would be biased.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats
from pandas_qba.records import design
from pandas_qba.records.rows import Rows
from pandas_qba.records.size import MOST_COEFFICIENTS
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis, standardize
from pandas_qba.solvers.model import Model
from pandas_qba.working_models.method import Method

_SIGNIFICANCE = 0.01
"""Lenient, because a needless bend costs only a few coefficients."""
_FARTHEST = 100
"""Log odds well beyond those at which the solver leaves a level without cases."""


def bends(
    stage: Stage,
    rows: Rows,
    columns: Sequence[Hashable],
    method: Method,
    basis: Basis,
    scores: Floats,
    variances: Floats,
) -> list[Floats]:
    """Return the columns to add: a curve or a factor for each slope that a score test rejects.

    `scores` are the fitted model's residuals summed in each of `rows`, as (equations x rows), and
    `variances` their squares summed likewise.
    """
    if method.terms is not None:
        return []
    roles, found, room = stage.roles, [], MOST_COEFFICIENTS - basis.size
    stated = [] if roles.terms is None else roles.terms.columns()
    for column in columns:
        variable = rows.variables[column]
        if variable.factor or variable.size < 3 or column in (roles.outcome, roles.time, *stated):
            continue
        if variable.continuous:
            added = design.curve(stage, rows, column)[1:]
        else:
            added = design.main_effect(rows.as_factor(column), column)[1:]
        if not 0 < len(added) <= room:
            continue
        extra = standardize(design.as_matrix(added, len(rows)))[0][:, 1:]
        tests = (_chance(basis, extra, *each) for each in zip(scores, variances, strict=True))
        if min(tests) < _SIGNIFICANCE / len(scores):
            found.append(extra)
            room -= len(added)
    return found


def steadier(straight: Model, bent: Model) -> Model:
    """Take the bent model, unless its bends let it separate people, so that fits fail."""
    before, after = (np.abs(model.basis.predict(model.central)).max() for model in (straight, bent))
    return bent if bent.converged and after < max(2 * before, _FARTHEST) else straight


def _chance(basis: Basis, extra: Floats, scores: Floats, variances: Floats) -> float:
    """Return the p-value of the robust score test for adding columns."""
    weighted = basis.transposed * variances
    known = np.linalg.lstsq(weighted @ basis.matrix, weighted @ extra, rcond=1e-10)[0]
    new = extra - basis.matrix @ known
    spreads, axes = np.linalg.eigh((new.T * variances) @ new)
    free = spreads > 1e-10 * variances.sum()
    statistic = ((scores @ new @ axes[:, free]) ** 2 / spreads[free]).sum()
    return float(scipy.special.chdtrc(free.sum(), statistic)) if free.any() else 1.0
