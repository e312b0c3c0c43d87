"""Fine strata of a propensity score, for many draws at once."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide

_SAME_SCORE = 1e-6
"""The relative gap below which scores differ by rounding alone."""


class Ranking:
    """The (draws x cells) scores in order. Cells whose scores are tied stay together.

    `people` is (draws x levels x cells). A level is present where it has more than the `fewest`.
    """

    def __init__(self, scores: Floats, people: Floats, fewest: float) -> None:
        self._order, self._fewest = np.argsort(scores, axis=1), fewest
        ranked, size = np.take_along_axis(scores, self._order, axis=1), scores.shape[1]
        rises = np.diff(ranked, axis=1) > _SAME_SCORE * np.minimum(ranked, 1 - ranked)[:, 1:]
        after = np.arange(1, size)
        first, stop = np.zeros_like(self._order), np.full_like(self._order, size)
        first[:, 1:] = np.maximum.accumulate(np.where(rises, after, 0), axis=1)
        stop[:, -2::-1] = np.minimum.accumulate(np.where(rises, after, size)[:, ::-1], axis=1)
        self._ties = [np.empty_like(first), np.empty_like(stop)]
        """Where in that order each cell's run of ties starts, and stops."""
        for by_cell, in_order in zip(self._ties, (first, stop), strict=True):
            np.put_along_axis(by_cell, self._order, in_order, axis=1)
        below, up_to, total = self._sums(people)
        self.common: Mask = np.all((up_to > fewest) & (total - below > fewest), axis=1)
        """The common range: the cells with both levels at or below them, and at or above."""
        self._people = people * self.common[:, None]

    def _sums(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Add up (draws x levels x cells) values below each score, up to it, and in all."""
        ranked = np.take_along_axis(values, self._order[:, None], axis=2)
        sums = np.concatenate([np.zeros_like(ranked[..., :1]), ranked.cumsum(axis=2)], axis=2)
        below, up_to = (np.take_along_axis(sums, at[:, None], axis=2) for at in self._ties)
        return below, up_to, sums[..., -1:]

    def shares_in_strata(self, mass: Floats, target: Floats, strata: int) -> Floats:
        """Cut the common range at quantiles of a target, and give each level's share of the mass.

        A stratum that lacks a level joins the next one that has both, so the target stays whole.
        """
        common = self.common[:, None]
        below, up_to, total = self._sums(target * common)
        place = divide((below + up_to) / 2, total)[:, 0] * strata + ROUNDING
        stratum = np.clip(place.astype(np.intp), 0, strata - 1)
        has_both = (_totals(stratum, self._people, strata) > self._fewest).all(axis=1)
        complete = has_both.cumsum(axis=1)
        joined = np.minimum(complete - has_both, np.maximum(complete[:, -1:] - 1, 0))
        stratum = np.take_along_axis(joined, stratum, axis=1)
        totals = _totals(stratum, mass * common, strata)
        shares = divide(totals, totals.sum(axis=1, keepdims=True))
        return np.take_along_axis(shares, stratum[:, None], axis=2)


def _totals(stratum: Integers, values: Floats, strata: int) -> Floats:
    """Add up (draws x levels x cells) values in each draw's own strata."""
    draws, levels, _ = values.shape
    keys = np.arange(draws * levels).reshape(draws, levels, 1) * strata + stratum[:, None]
    totals = np.bincount(keys.ravel(), values.ravel(), draws * levels * strata)
    return np.asarray(totals.reshape(draws, levels, strata))
