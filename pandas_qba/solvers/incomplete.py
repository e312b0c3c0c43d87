"""Log-likelihoods of a level that is known for some people, and for others only in part."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.families import Curvature, Family, covariance_of, normalize, odds_of


class PartlyKnown(Family):
    """Multinomial regression in which some people are only known to be at one of several levels.

    `statistic` sums over the others. Of each row's `total`, `partly` are such people: the levels
    that they may have are `possible`, and `tilt` multiplies their odds of each.
    """

    concave = False

    def __init__(
        self, statistic: Floats, total: Floats, partly: Floats, possible: Floats, tilt: Floats
    ) -> None:
        super().__init__(statistic, total)
        self.partly, self.possible, self.tilt = partly[:, None], possible, tilt

    def fitted(self, predictor: Floats, rows: slice) -> Floats:
        odds = odds_of(predictor)
        odds *= self.tilt[..., rows]
        joint = odds * self.possible[..., rows]
        odds *= self.total[..., rows] / odds.sum(axis=1, keepdims=True)
        joint *= self.partly[..., rows] / joint.sum(axis=1, keepdims=True)
        return np.asarray(odds[:, 1:] - joint[:, 1:])

    def expand(self, predictor: Floats) -> tuple[Floats, Floats, Curvature]:
        odds = odds_of(predictor) * self.tilt
        prior, scale = normalize(odds)
        posterior, evidence = normalize(odds * self.possible)
        prior, posterior = prior[:, 1:], posterior[:, 1:]

        def curvature(first: int, second: int) -> Floats:
            unknown = self.partly[:, 0] * covariance_of(posterior, first, second)
            return self.total[:, 0] * covariance_of(prior, first, second) - unknown

        cumulant = np.log(scale) - divide(self.partly, self.total) * np.log(evidence)
        return cumulant, self.total * prior - self.partly * posterior, curvature


class WithErrorRates(Family):
    """Multinomial regression of a true level, fitted together with one matrix of error rates.

    The last rows of the basis are that matrix's, one for each true level, and predict the log odds
    of what is measured, after `offset`. `statistic` and `total` count what validation showed, in
    both kinds of row. The people who are `unchecked` in each of the first rows show only that
    row's `measured` level, and add log(sum over true levels of prevalence x error rate).
    """

    concave = separable = bears_rounding = False

    def __init__(
        self,
        statistic: Floats,
        total: Floats,
        unchecked: Floats,
        measured: Integers,
        offset: Floats,
    ) -> None:
        super().__init__(statistic, total)
        self.unchecked, self.offset = unchecked[:, None], offset[None]
        self._cells, levels = len(measured), self.equations + 1
        self.seen = 1.0 * (measured[:, None] == np.arange(levels))[None]
        """Marks each row's measured level, as (1 x rows x levels)."""
        # The solver takes the total for the scale of the likelihood.
        self.checked = self.total
        self.total = self.checked + np.pad(self.unchecked, [(0, 0), (0, 0), (0, levels)]) + 1e-300

    def chances(self, predictor: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return every row's probabilities and their scale, and the posterior and its evidence."""
        shifted = predictor.copy()
        shifted[..., self._cells :] += self.offset
        prior, scale = normalize(odds_of(shifted))
        likelihood = self.seen @ prior[..., self._cells :]
        return prior, scale, *normalize(prior[..., : self._cells] * likelihood.transpose(0, 2, 1))

    def _expected(self, posterior: Floats) -> tuple[Floats, Floats]:
        """Return each row's people, and those of the unchecked who are at each of its levels."""
        true = self.unchecked * posterior
        at_levels = np.concatenate([true, (true @ self.seen).transpose(0, 2, 1)], axis=2)
        return self.checked + at_levels.sum(axis=1, keepdims=True), at_levels

    def fitted(self, predictor: Floats, rows: slice) -> Floats:
        return self.expand(predictor)[1]

    def expand(self, predictor: Floats) -> tuple[Floats, Floats, Curvature]:
        prior, scale, posterior, evidence = self.chances(predictor)
        people, at_levels = self._expected(posterior)
        lost = self.checked * np.log(scale)
        lost[..., : self._cells] -= self.unchecked * np.log(evidence)

        def curvature(first: int, second: int) -> Floats:
            weights = people[:, 0] * covariance_of(prior[:, 1:], first, second)
            unknown = self.unchecked[:, 0] * covariance_of(posterior[:, 1:], first, second)
            weights[:, : self._cells] -= unknown
            return weights

        return lost / self.total, (people * prior - at_levels)[:, 1:], curvature

    def coupling(self, basis: Basis, predictor: Floats) -> Floats:
        # What the unknown true levels take from the information (Louis 1982, JRSS B 44:226).
        prior, _, posterior, _ = self.chances(predictor)
        columns = basis.transposed
        of_cells, of_errors = columns[:, : self._cells], columns[:, self._cells :]
        levels = posterior.shape[1]
        same = np.eye(levels)[None, :, :, None]
        spread = self.unchecked[:, None] * posterior[:, :, None] * (same - posterior[:, None])
        # d: draw; t, u: true levels; m: measured level; a, b: equations; p, q: coefficients.
        residual = np.eye(levels)[:, None, 1:] - prior[:, None, 1:, self._cells :].swapaxes(2, 3)
        score = np.einsum("dmtb,qt->dmtbq", residual, of_errors)
        by_measured = of_cells.T[:, :, None] * self.seen[0][:, None]
        mixed = np.tensordot(spread[:, 1:], by_measured, 1)
        mixed = np.einsum("datpm,dmtbq->dapbq", mixed, score)
        own = np.einsum(
            "dtum,dmtap,dmubq->dapbq", spread @ self.seen[0], score, score, optimize=True
        )
        size = self.equations * len(columns)
        unknown = mixed + mixed.transpose(0, 3, 4, 1, 2) + own
        return np.asarray(-unknown.reshape(-1, size, size))
