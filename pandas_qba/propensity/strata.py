"""Fine strata of a propensity score, for many draws at once."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.records.stage import Stage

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
        self._common: Mask = np.all((up_to > fewest) & (total - below > fewest), axis=1)
        """The common range: the cells with both levels at or below them, and at or above."""
        self._people = people * self._common[:, None]

    def _sums(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Add up (draws x levels x cells) values below each score, up to it, and in all."""
        ranked = np.take_along_axis(values, self._order[:, None], axis=2)
        sums = np.concatenate([np.zeros_like(ranked[..., :1]), ranked.cumsum(axis=2)], axis=2)
        below, up_to = (np.take_along_axis(sums, at[:, None], axis=2) for at in self._ties)
        return below, up_to, sums[..., -1:]

    def strata(self, target: Floats, strata: int) -> Integers:
        """Cut the common range at quantiles of a target, and return each cell's stratum.

        A stratum that lacks a level joins the next one that has both, so the target stays whole.
        The cells outside that range come last, in a stratum of their own.
        """
        below, up_to, total = self._sums(target * self._common[:, None])
        place = divide((below + up_to) / 2, total)[:, 0] * strata + ROUNDING
        stratum = np.clip(place.astype(np.intp), 0, strata - 1)
        has_both = (_totals(stratum, self._people, strata) > self._fewest).all(axis=1)
        complete = has_both.cumsum(axis=1)
        joined = np.minimum(complete - has_both, np.maximum(complete[:, -1:] - 1, 0))
        return np.where(self._common, np.take_along_axis(joined, stratum, axis=1), strata)


def _totals(stratum: Integers, values: Floats, strata: int) -> Floats:
    """Add up (draws x levels x cells) values in each draw's own strata."""
    draws, levels, _ = values.shape
    keys = np.arange(draws * levels).reshape(draws, levels, 1) * strata + stratum[:, None]
    totals = np.bincount(keys.ravel(), values.ravel(), draws * levels * strata)
    return np.asarray(totals.reshape(draws, levels, strata))


def in_own_stratum(stratum: Integers, values: Floats) -> Floats:
    """Give each of some (draws x levels x cells) values the total of its stratum."""
    totals = _totals(stratum, values, int(stratum.max()) + 1)
    return np.take_along_axis(totals, stratum[:, None], axis=2)


def as_whole_people(stage: Stage, mass: Floats, stratum: Integers, batch: Batch) -> Floats:
    """Return the (draws x levels x rows) totals of each row's stratum, were its person all there.

    A correction splits a person by their outcome, among other things. Left in those parts, they
    would move their own weight by their outcome, and small strata would hide an effect.
    """
    pattern, observed = stage.rows.pattern, stage.patterns.counts
    counts = observed if batch.counts is None else batch.counts
    # In a resample, the copies of a person have that one outcome too.
    copies = 1 + np.maximum(counts - 1, 0) / np.maximum(observed, 1) * batch.resampled
    of_pattern = np.minimum(divide(copies, counts), 1)[..., pattern]
    at_level = stage.rows.codes[stage.roles.exposure] == np.arange(2)[:, None]
    by_level, people = mass[:, None] * at_level, Grouping(pattern, len(observed))
    places = pattern * (stratum.max() + 1) + stratum
    ranks = np.array([np.unique(each, return_inverse=True)[1] for each in places])
    whole = people.sum(mass)[:, None, pattern] * at_level
    moved = (whole - in_own_stratum(ranks, by_level)) * of_pattern[..., None, :]
    return np.asarray(np.maximum(in_own_stratum(stratum, by_level) + moved, 0))
