"""How much each cluster weighs in an estimate, and so how little the clusters say of its variance.

A cluster draws the estimate toward itself, which shrinks its own residual. If few clusters are
exposed, or a few are large, the sandwich is then too small, and rests on those few. Both effects
are worked out for a linear model of the exposure and the covariates, whose errors are
equally correlated within a cluster. Five exposed clusters of 40 give about five degrees of freedom,
and not 38.

Bell and McCaffrey (2002), Survey Methodology 28:169.
Imbens and Kolesár (2016): https://doi.org/10.1162/REST_a_00552
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy

from pandas_qba.base.arrays import ROUNDING, Floats, Mask, divide
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import EstimationError
from pandas_qba.records import design
from pandas_qba.records.size import MOST_COEFFICIENTS
from pandas_qba.records.stage import Stage
from pandas_qba.records.units import same_within
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.columns import Column
from pandas_qba.solvers.design_matrix import DesignMatrix

NEARLY_NORMAL = 200
"""The degrees of freedom from which the usual sandwich, with normal limits, is within 1%."""
_CLUSTERS_TO_A_COLUMN = 200
"""With more clusters than this to a column, covariates have no leverage to speak of."""
_ALL_OF_IT = 1 - 1e-6


class Leverage(NamedTuple):
    """What a design's clusters allow."""

    factors: Floats | None = None
    """What multiplies each cluster's squared total, in place of G / (G - 1)."""
    degrees_of_freedom: float | None = None


def leverage_in(stage: Stage, group: Floats | None = None) -> Leverage:
    """Find the leverage on the effect of exposure, or on the mean of the rows in `group`."""
    patterns, survey = stage.patterns, stage.patterns.survey
    if survey is None:
        return Leverage() if patterns.clusters is None else _People(stage, group).leverage()
    of_survey = survey.degrees_of_freedom(np.isin(patterns.rows.pattern, stage.rows.pattern))
    if patterns.clusters is None or group is not None:
        return Leverage(None, of_survey)
    people = _People(stage, group)
    factors, freedom = people.leverage()
    # A survey's own convention, clusters less strata, holds unless the exposure goes largely by
    # cluster.
    if freedom and (people.share(stage.roles.exposure) or freedom < of_survey / 2):
        return Leverage(factors, min(freedom, of_survey))
    return Leverage(None, of_survey)


class _People:
    """An *entry* for the people of each row in each cluster. Their mass adds up to 1."""

    def __init__(self, stage: Stage, group: Floats | None) -> None:
        self._stage, self._is_mean = stage, group is not None
        patterns, pattern = stage.patterns, stage.rows.pattern
        # Among totals, it is the person-time that says how large a cluster is.
        counted = 1 if stage.outcome_kind.holds_people else ~stage.cases
        each = np.abs(stage.mass) / patterns.counts[pattern] * counted
        each = each if group is None else each * group
        rows = np.flatnonzero(each)
        found = patterns.clusters[:, pattern[rows]].tocoo()
        self._rows, self._clusters = rows[found.col], Grouping(found.row, found.shape[0])
        self._mass = found.data * each[self._rows]
        self._squares = self._mass * np.abs(stage.mass_per_person)[self._rows]
        """The sum of their squared weights."""
        total = self._mass.sum() or 1
        self._mass, self._squares = self._mass / total, self._squares / total**2

    def share(self, column: Hashable) -> bool:
        """Tell whether the people of every cluster have one value of a column."""
        return same_within(self._clusters.index, self._stage.rows.codes[column][self._rows])

    def _design(self) -> tuple[DesignMatrix, Grouping]:
        """Return a design that ends with the estimate's column, and each entry's row of it."""
        stage, clusters, entries = self._stage, self._clusters, len(self._rows)
        if self._is_mean:
            return DesignMatrix([], 1), Grouping(np.zeros(entries, dtype=np.intp), 1)
        exposure, variables = stage.roles.exposure, stage.rows.variables
        widths = {c: variables[c].size if variables[c].factor else 1 for c in stage.covariates}
        occupied = np.count_nonzero(clusters.sum(self._mass))
        has_own_terms = any(widths[c] >= occupied and self.share(c) for c in widths)
        if stage.roles.matched is not None or has_own_terms:
            values = design.exposure_last(stage, stage.rows, [])[-1][1].values()[self._rows]
            means = divide(clusters.sum(self._mass * values), clusters.sum(self._mass))
            within = Column((values - clusters.spread(means)) * (not self.share(exposure)))
            return DesignMatrix([within], entries), Grouping(np.arange(entries), entries)
        levels = variables[exposure].size if stage.roles.per is None else 1
        columns = levels + sum(widths.values())
        are_needed = clusters.size / _CLUSTERS_TO_A_COLUMN < columns < MOST_COEFFICIENTS
        covariates = stage.covariates if are_needed else []
        rows, cells = design.cells_of(stage, [exposure, *covariates])
        matrix = design.matrix_of(design.exposure_last(stage, rows, covariates), rows)
        return matrix, Grouping(cells.index[self._rows], cells.size)

    def _correlation(self, cells: Grouping, basis: Basis) -> float:
        """Return the correlation of two people's residuals in one cluster, if it is positive."""
        stage, mass, clusters = self._stage, self._mass, self._clusters
        if not stage.outcome_kind.holds_people:
            return 0.0
        outcome = stage.outcome_kind.response(stage.rows)[self._rows]
        outcome = outcome - np.average(outcome, weights=mass)
        residuals = outcome - basis.predict(basis.project(cells.sum(mass * outcome)))[cells.index]
        own = self._squares @ residuals**2
        products = (clusters.sum(mass * residuals) ** 2).sum() - own
        pairs = (clusters.sum(mass) ** 2).sum() - self._squares.sum()
        if not (own and pairs > ROUNDING * self._squares.sum()):
            return 0.0
        return float(np.clip(products / pairs / (own / self._squares.sum()), 0, 1))

    def leverage(self) -> Leverage:
        """Return the factors that make the sandwich unbiased, and Satterthwaite's freedom."""
        mass, squares, clusters = self._mass, self._squares, self._clusters
        if not len(mass):
            return Leverage()
        matrix, cells = self._design()
        basis = matrix.basis(cells.sum(mass), precise=True)
        if matrix.size - 1 not in basis.kept:
            return Leverage()  # No estimate exists, as the estimator will say.
        # The basis is orthonormal, so the estimate is a sum of the outcomes with these weights.
        direction = basis.transform[-1] / np.linalg.norm(basis.transform[-1])
        weights = basis.predict(direction)[cells.index]
        correlation = self._correlation(cells, basis)

        def by_cluster(values: Floats) -> Floats:
            entries = (values, (clusters.index, cells.index))
            summing = scipy.sparse.csr_array(entries, shape=(clusters.size, cells.size))
            return np.hstack([summing @ columns.T for columns in basis.few_columns()])

        # A cluster's residual total is that of its errors, less `pull` times everyone's scores.
        pull, totals = by_cluster(mass * weights), by_cluster(mass)
        with_scores = (1 - correlation) * by_cluster(squares * weights)
        with_scores += correlation * (totals @ direction)[:, None] * totals
        of_scores = (1 - correlation) * basis.gram(cells.sum(squares)[None])[0]
        of_scores += correlation * totals.T @ totals
        variances = with_scores @ direction
        # The covariance of two clusters' residual totals is the product of their rows of these.
        half = pull @ of_scores / 2 - with_scores
        left, right = np.hstack([pull, half]), np.hstack([half, pull])
        lost = -(left * right).sum(axis=1)
        matters = variances > ROUNDING * variances.sum()
        self._require_replication(matters & (lost > _ALL_OF_IT * variances))
        factors = np.where(matters, divide(variances, variances - lost), 1)
        across = (left.T * factors) @ right
        squared = (across * across.T).sum() + (variances**2 - (factors * lost) ** 2).sum()
        freedom = max(float(variances.sum() ** 2 / squared), 1.0)
        return Leverage(factors, freedom) if freedom < NEARLY_NORMAL else Leverage()

    def _require_replication(self, is_alone: Mask) -> None:
        """Refuse a comparison that rests on a single cluster, which shows no variance."""
        if is_alone.any():
            roles = self._stage.roles
            what = "the people counted" if self._is_mean else f"one level of {roles.exposure!r}"
            raise EstimationError(
                f"Given the covariates, a single {roles.unit} holds all that is known of {what}, "
                f"so chance differences between {roles.unit}s cannot be measured. Use more "
                f"{roles.unit}s or fewer of their covariates, or leave out cluster= for a result "
                "about these alone."
            )
