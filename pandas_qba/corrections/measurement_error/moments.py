"""The regressors of a fit, and their moments in any draw."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide, expit
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import differ_beyond_chance
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.memory import require_room_for_matrix
from pandas_qba.errors import EstimationError
from pandas_qba.records import sandwich
from pandas_qba.records.design import indicators, main_effect
from pandas_qba.records.size import MOST_COEFFICIENTS
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.columns import Column, fetcher
from pandas_qba.solvers.design_matrix import DesignMatrix
from pandas_qba.solvers.families import Binomial, Poisson
from pandas_qba.solvers.model import Model

_COPIES = 4
_HEAVIEST = 20
"""The most average people that one with a further reading may stand for."""
_CONSTANT = 1e-10
"""A variance that is only rounding, since the basis gives every direction one of about 1."""


class Moments:
    """Sums of squares and products of some columns about their means in groups."""

    def __init__(self, basis: Basis, matrix: Floats, groups: Grouping) -> None:
        self.basis, self._groups = basis.with_matrix(np.ascontiguousarray(matrix)), groups

    def __call__(self, weights: Floats) -> Floats:
        """Return the (draws x columns x columns) covariance under some weights."""
        groups, columns = self._groups, self.basis.transposed
        if groups.size == 1:
            sums = self.basis.project(weights)[..., None]
        else:
            sums = np.stack([groups.sum(weights * column) for column in columns], axis=1)
        between = divide(sums, groups.sum(weights)[:, None]) @ sums.swapaxes(1, 2)
        within = self.basis.gram(weights) - between
        return divide(within, weights.sum(axis=1)[:, None, None], np.nan)

    def centred(self, weights: Floats, values: Floats) -> Floats:
        """Take their groups' means from (draws x rows) values."""
        groups = self._groups
        return values - groups.spread(divide(groups.sum(weights * values), groups.sum(weights)))

    def against(self, weights: Floats, values: Floats) -> Floats:
        """Return the (draws x columns) covariance with (draws x rows) values."""
        products = self.basis.project(weights * self.centred(weights, values))
        return divide(products, weights.sum(axis=1, keepdims=True))


def slopes(covariance: Floats, with_response: Floats) -> Floats:
    """Solve (draws x size x size) normal equations. A direction that never varies gets 0."""
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance))
    variances = np.where(variances > _CONSTANT, variances, np.inf)
    along = (with_response[:, None] @ axes)[:, 0] / variances
    found = (axes @ along[..., None])[..., 0]
    return np.where(np.isnan(covariance.sum(axis=(1, 2)))[:, None], np.nan, found)


def _has_slopes(sums: Floats, variance: float) -> bool:
    """Make the score test, given sums over an orthonormal basis and the variance of each."""
    slopes = sums.ravel()[1:]
    return differ_beyond_chance(float(slopes @ slopes) / (variance or np.inf), len(slopes))


class CalibrationDesign:
    """A regression's design in its basis, without the intercept, with a row for each of a stage's.

    `design` has a row for each of `cells`. `strata` are the columns whose combinations have their
    own baseline. In a case-control sample, moments are also taken within cases and within
    controls, since the sample's mix of the two is not the population's (Armstrong, Whittemore and
    Howe 1989, Statistics in Medicine 8:1151).
    """

    def __init__(
        self,
        stage: Stage,
        basis: Basis,
        design: Floats,
        cells: Grouping,
        strata: Sequence[Hashable],
        by_outcome: bool,
    ) -> None:
        require_room_for_matrix(len(stage.rows), basis.size, _COPIES)
        basis = basis.with_matrix(basis.matrix)
        self.stage, self.basis, self.design, self._cells = stage, basis, design, cells
        baselines = stage.rows.take(cells.members).group(strata)
        self._first_in_strata = baselines.members[baselines.index]
        self.arms: list[Hashable] = [stage.roles.outcome] if by_outcome else []
        self.groups = stage.rows.group([*strata, *self.arms])
        self.matrix = basis.matrix[cells.index, 1:]
        self.is_recorded = ~stage.outcome_kind.lost(stage.patterns.rows)[stage.rows.pattern]
        """Marks the rows of people whose outcome was recorded."""
        self.moments = Moments(basis, self.matrix, self.groups)
        self.with_intercept = basis.take(cells.index)
        self.exposure = design[cells.index, -1]

    def recorded_outcome(self) -> Floats:
        """Return the outcome that people could be picked by: as recorded, or else as filled in."""
        stage = self.stage
        outcome = stage.outcome_kind.response(stage.rows)
        if not stage.outcome_kind.has_cases:
            return outcome
        recorded = stage.outcome_kind.response(stage.patterns.rows)[stage.rows.pattern]
        return np.where(self.is_recorded, recorded, outcome)

    def as_known(self, columns: Floats) -> Floats:
        """Average (rows x columns) values over each person's possible outcomes and times.

        Those were filled in without the true values, so a regression of these on them would be
        flattened. One on their expectation is not.
        """
        people, mass = self.stage.owners.crossed(self._cells), np.abs(self.stage.mass)
        means = divide(people.sum(mass * columns.T), people.sum(mass))
        return np.where((people.sum(mass) > 0)[people.index], people.spread(means), columns.T).T

    def position(self, column: Hashable) -> int:
        """Find the design's column that is a plain slope in a variable."""
        values = self.stage.rows.numbers(column)[self._cells.members]
        found = [
            position
            for position in self.basis.kept[1:]
            if np.allclose(self.design[:, position], values, rtol=1e-12, atol=0)
        ]
        if not found or self._is_repeated(found[0]):
            raise EstimationError(
                f"{column!r} has no slope of its own in this regression, so its error cannot be "
                "corrected. Drop any covariate that was computed from it, and leave it out of "
                "strata=."
            )
        return int(found[0])

    def _is_repeated(self, position: int) -> bool:
        """Tell whether a column that was dropped as collinear is made in part of this one."""
        dropped = np.delete(self.design, self.basis.kept, axis=1)
        dropped = dropped - dropped[self._first_in_strata]
        if not dropped.any():
            return False
        in_basis = np.linalg.lstsq(self.basis.matrix, dropped, rcond=None)[0]
        part = self.basis.transform[position] @ in_basis
        share = divide(np.abs(part) * self.design[:, position].std(), dropped.std(axis=0))
        return bool((share > 1e-6).any())

    def coefficient_of(self, positions: Integers) -> Floats:
        """Return what turns coefficients here into those of some of the design's columns."""
        return self.basis.transform[positions, 1:]

    def combination_for(self, positions: Integers) -> Floats:
        """Return the (size x positions) coefficients here that give those columns themselves."""
        kept = self.basis.kept[1:]
        return np.linalg.inv(self.coefficient_of(kept))[:, np.searchsorted(kept, positions)]

    def others(self, measured: Sequence[int]) -> Floats:
        """Return the (rows x columns) regressors, without those at some positions."""
        return self.matrix @ self.combination_for(np.setdiff1d(self.basis.kept[1:], measured))

    def beside_filled_outcome(self) -> list[Column]:
        """Return the further columns of the records by which outcomes were corrected or filled."""
        stage, recorded = self.stage, self.stage.patterns.rows.variables
        if self.is_recorded.all() and stage.roles.outcome not in stage.corrected:
            return []
        further = recorded.keys() - stage.roles.variables
        names = [n for n in stage.varying if n in further and recorded[n].complete is None]
        return [each for n in dict.fromkeys(names) for _, each in main_effect(stage.rows, n)]

    def _background(self, measured: Sequence[int], weights: Floats) -> Basis:
        """Return the strata and the regressors but those `measured`, orthonormal under weights."""
        stage = self.stage
        columns = [*map(Column, self.others(measured).T), *self.beside_filled_outcome()]
        strata = {stage.roles.sampling_strata} & stage.rows.variables.keys()
        for groups in (self.groups, stage.rows.group(strata)):
            if len(columns) + groups.size < MOST_COEFFICIENTS:
                columns += indicators(fetcher(groups.index), groups.size, range(1, groups.size))
        return DesignMatrix(columns, len(weights)).basis(weights)

    def representing(self, has: Mask, measured: Sequence[int] = ()) -> Floats:
        """Return weights that make the rows with a further reading stand for all of them.

        Errors may be larger at one site, say, at which fewer people were measured again. The
        `measured` columns are left out, since nobody may have a reading at some of their values.
        The weights are 1 unless having a reading follows the other columns beyond chance.
        """
        people, ones = np.abs(self.stage.people), np.ones(len(has))
        if not 0 < (share := people @ has / people.sum()) < 1 - ROUNDING:
            return ones
        basis = self._background(measured, people)
        sums = basis.project((people * has)[None])
        if not _has_slopes(sums, people.sum() * share * (1 - share)):
            return ones
        predictor = basis.predict(Model(basis).anchor(Binomial(sums, people[None])))[0, 0]
        return np.where(has, share / np.maximum(expit(predictor), share / _HEAVIEST), 1)

    def relative_variance(
        self, squares: Floats, freedom: Floats, measured: Sequence[int]
    ) -> Floats:
        """Return how each row's error variance compares, from sums of squares within people.

        It is 1 unless those follow the other regressors, or the strata, beyond chance.
        """
        people, ones = np.abs(self.stage.people), np.ones(len(squares))
        if not (people @ squares > 0):
            return ones
        squares, weights = squares * (people @ freedom) / (people @ squares), people * freedom
        basis = self._background(measured, weights)
        sums = basis.project((people * squares)[None])
        if not _has_slopes(sums, float(people @ (squares - freedom) ** 2)):
            return ones
        predictor = basis.predict(Model(basis).anchor(Poisson(sums, weights[None])))[0, 0]
        shown = predictor[weights > 0]
        return np.asarray(np.exp(np.clip(predictor, shown.min(), shown.max())))

    def free_share(self, groups: Grouping, batch: Batch) -> Floats:
        """Return (n - groups) / n, by which a draw's moments fall short of the population's."""
        counts = self.stage.patterns.counts[None] if batch.counts is None else batch.counts
        people = counts.sum(axis=1)
        return np.asarray(np.maximum(people - groups.size, 1) / people)

    def residual(self, values: Floats, given: Floats) -> Floats:
        """Return what some columns leave unexplained, within the groups."""
        mass = np.abs(self.stage.mass) * self.is_recorded
        columns = self.moments.centred(mass[None], np.vstack([values, given.T]))
        weighted = (columns * np.sqrt(mass)).T
        coefficients = np.linalg.lstsq(weighted[:, 1:], weighted[:, 0], rcond=None)[0]
        return np.asarray(columns[0] - coefficients @ columns[1:])

    def beyond(self, columns: Sequence[Floats], given: Floats) -> list[Floats]:
        """Make columns unrelated to those given and to each other, with a variance of 1."""
        found: list[Floats] = []
        for column in columns:
            left = self.residual(column, np.column_stack([given, *found]))
            variance = np.average(left**2, weights=np.abs(self.stage.mass))
            if variance > _CONSTANT * column.var():
                found.append(left / np.sqrt(variance))
        return found

    def relation_to_tails(self, first: Floats, second: Floats, given: Floats) -> float:
        """Return the larger `relation`: with the second, or with its distance from the middle."""
        distance = np.abs(self.residual(second, given))
        along = self.relation(first, second, given)
        return max(along, self.relation(first, distance, np.column_stack([given, second])))

    def relation(self, first: Floats, second: Floats, given: Floats) -> float:
        """Return the absolute z score of the covariance of two things, given some columns.

        The people lost to follow-up are left out, as nobody could pick them by their outcome.
        """
        stage, recorded = self.stage, self.is_recorded
        products = recorded * self.residual(first, given) * self.residual(second, given)
        if np.abs(products).max() <= 1e-9 * np.abs(first).max() * np.ptp(second):
            return 0.0
        total = stage.mass @ products
        error = sandwich.standard_error(
            stage, products - recorded * total / (stage.mass @ recorded)
        )
        return abs(float(total)) / (error or 1e-300)
