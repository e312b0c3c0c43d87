"""Fine strata of a propensity score."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.records.stage import Stage

SPLIT_PEOPLE = 50
"""In a smaller stratum, `as_whole_people` no longer makes up for their being split."""
_SAME_SCORE = 1e-6
"""The gap in log odds below which scores differ by rounding alone."""


class Strata(NamedTuple):
    """How to cut a score."""

    number: int
    present: float
    """A level is present where it has more people than this."""
    smallest: float
    """About the fewest people that a stratum may have."""

    def of(self, scores: Floats, people: Floats, target: Floats) -> Integers:
        """Return each cell's stratum in one draw, or `number` itself outside the common range.

        `people` is (levels x cells). The cuts are the quantiles of the score in the `target`.
        Cells whose scores are tied stay together.
        """
        order = np.argsort(scores)
        rises = np.diff(scores[order], prepend=-np.inf) > _SAME_SCORE
        scores, rank = scores[order][rises], np.empty_like(order)
        rank[order] = rises.cumsum() - 1
        people, target = np.split(Grouping(rank, len(scores)).sum(np.vstack([people, target])), [2])
        up_to = people.cumsum(axis=1)
        common = (np.minimum(up_to, up_to[:, -1:] - up_to + people) > self.present).all(axis=0)
        stratum = np.full(len(scores), self.number)
        if target[0] @ common > 0:
            stratum[common] = self._inside(scores[common], people[:, common], target[0, common])
        return stratum[rank]

    def _inside(self, scores: Floats, people: Floats, target: Floats) -> Integers:
        places, held = (target.cumsum() - target / 2) / target.sum(), target > 0
        # A split group is spread thin, and over too many strata would be present in none.
        most = people.sum(axis=1).min().round() if self.smallest else self.number
        number = np.clip(most, 1, self.number)
        quantiles = np.arange(1, number) / number + ROUNDING
        stratum: Integers = np.searchsorted(
            np.interp(quantiles, places[held], scores[held]), scores
        )
        if self.smallest:
            sizes = np.bincount(stratum, people.sum(axis=0))
            blocks = (sizes.cumsum() - sizes / 2) // self.smallest
            stratum = np.searchsorted(blocks, blocks)[stratum]
        for level in sorted(people, key=np.sum):
            stratum = self._joined(stratum, scores, level)
        return stratum

    def _joined(self, stratum: Integers, scores: Floats, level: Floats) -> Integers:
        """Move whoever's stratum lacks a level to the nearest person who has that level."""
        stays = np.bincount(stratum, level)[stratum] > self.present
        if not (hosts := stays & (level > 0)).any():
            return np.zeros_like(stratum)
        nearest = np.searchsorted((scores[hosts][1:] + scores[hosts][:-1]) / 2, scores)
        return np.where(stays, stratum, stratum[hosts][nearest])


def in_own_stratum(stratum: Integers, values: Floats) -> Floats:
    """Give each of some (draws x levels x cells) values the total of its stratum."""
    draws, levels, _ = values.shape
    firsts = np.arange(draws * levels).reshape(draws, levels, 1) * (stratum.max() + 1)
    keys = firsts + stratum[:, None]
    return np.asarray(np.bincount(keys.ravel(), values.ravel())[keys], dtype=float)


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
