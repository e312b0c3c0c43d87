"""How much each cluster weighs in an estimate, and so how little the clusters say of its variance.

A cluster draws the estimate toward itself, which shrinks its own residual. If few clusters are
exposed, or a few are large, the sandwich is then too small, and rests on those few. Both effects
are worked out for a linear model of the exposure and the clusters' own covariates, whose errors are
equally correlated within a cluster.

Bell and McCaffrey (2002), Survey Methodology 28:169.
Imbens and Kolesár (2016): https://doi.org/10.1162/REST_a_00552
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Mask, divide
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import EstimationError
from pandas_qba.records import design
from pandas_qba.records.size import MOST_COEFFICIENTS
from pandas_qba.records.stage import Stage
from pandas_qba.records.units import same_within
from pandas_qba.solvers.basis import Basis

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
    of_survey = Leverage(None, None if survey is None else survey.degrees_of_freedom)
    if patterns.clusters is None:
        return of_survey
    people = _People(stage, group)
    if survey is None:
        return people.leverage()
    # A survey has its own convention, which holds unless whole clusters are compared.
    if group is not None or not people.share(stage.roles.exposure):
        return of_survey
    factors, freedom = people.leverage()
    return Leverage(factors, min(freedom or math.inf, survey.degrees_of_freedom))


class _People:
    """The people of each row in each cluster."""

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

    def share(self, column: Hashable) -> bool:
        """Tell whether the people of every cluster have one value of a column."""
        return same_within(self._clusters.index, self._stage.rows.codes[column][self._rows])

    def _regressors(self, cells: Grouping, clusters: Grouping) -> Floats:
        """Return the (cells x columns) design, which ends with the column of the estimate."""
        stage, rows = self._stage, self._stage.rows.take(self._rows[cells.members])
        if self._is_mean:
            return np.ones((cells.size, 1))
        exposure = design.exposure_last(stage, rows, [])
        widths = {
            name: variable.size - 1 if (variable := rows.variables[name]).factor else 1
            for name in stage.covariates
        }
        shared = []
        if clusters.size < _CLUSTERS_TO_A_COLUMN * sum(widths.values()):
            shared = [name for name in widths if self.share(name)]
        occupied = np.count_nonzero(clusters.sum(np.ones(cells.size)))
        has_own_terms = any(widths[name] + 1 >= occupied for name in shared)
        if stage.roles.matched is not None or has_own_terms:
            values, mass = exposure[-1][1].values(), cells.sum(self._mass)
            means = divide(clusters.sum(mass * values), clusters.sum(mass))
            return np.asarray(values - clusters.spread(means))[:, None]
        if sum(widths[name] for name in shared) + len(exposure) >= MOST_COEFFICIENTS:
            shared = []
        effects = [each for name in shared for each in design.main_effect(rows, name)]
        return design.as_matrix(effects + exposure, cells.size)

    def _correlation(self, cells: Grouping, columns: Floats) -> float:
        """Return the correlation of two people's residuals in one cluster, if it is positive."""
        stage, mass, clusters = self._stage, self._mass, self._clusters
        if not stage.outcome_kind.holds_people:
            return 0.0
        outcome = stage.outcome_kind.response(stage.rows)[self._rows]
        outcome = outcome - np.average(outcome, weights=mass)
        residuals = outcome - cells.spread(columns @ (cells.sum(mass * outcome) @ columns))
        own = self._squares @ residuals**2
        products = (clusters.sum(mass * residuals) ** 2).sum() - own
        pairs = (clusters.sum(mass) ** 2).sum() - self._squares.sum()
        scale = pairs * own / self._squares.sum()
        return float(np.clip(products / scale, 0, 1)) if scale > ROUNDING * own else 0.0

    def leverage(self) -> Leverage:
        """Return the factors that make the sandwich unbiased, and Satterthwaite's freedom."""
        levels = self._stage.rows.group([] if self._is_mean else [self._stage.roles.exposure])
        cells = self._clusters.crossed(Grouping(levels.index[self._rows], levels.size))
        clusters = Grouping(self._clusters.index[cells.members], self._clusters.size)
        mass, squares = cells.sum(self._mass), cells.sum(self._squares)
        regressors = self._regressors(cells, clusters)
        if not np.abs(regressors[:, -1]).max() > ROUNDING:
            return Leverage()  # No estimate exists, as the estimator will say.
        basis = Basis(regressors, mass, intercept=regressors.shape[1] > 1)
        columns = basis.matrix / np.sqrt(mass.sum())
        # The columns are orthonormal and in order, so the estimate is a sum weighted by the last.
        weights, correlation = columns[:, -1], self._correlation(cells, columns)

        def by_cluster(values: Floats) -> Floats:
            return clusters.sum(columns.T * values).T

        # A cluster's residual total is that of its errors, less `pull` times everyone's scores.
        pull, totals = by_cluster(mass * weights), by_cluster(mass)
        with_scores = (1 - correlation) * by_cluster(squares * weights)
        with_scores += correlation * totals[:, -1:] * totals
        of_scores = (1 - correlation) * (columns.T * squares) @ columns
        of_scores += correlation * totals.T @ totals
        variances = with_scores[:, -1]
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
        if is_alone.any():
            roles = self._stage.roles
            what = "the people counted" if self._is_mean else f"one level of {roles.exposure!r}"
            raise EstimationError(
                f"Given the covariates, a single {roles.unit} holds all that is known of {what}, "
                f"so chance differences between {roles.unit}s cannot be measured. Use more "
                f"{roles.unit}s or fewer of their covariates, or leave out cluster= for a result "
                "about these alone."
            )
