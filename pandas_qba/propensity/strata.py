"""Fine strata of a propensity score."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, divide
from pandas_qba.base.grouping import Grouping

ENOUGH_PEOPLE = 100
"""The effective people of each level at which their own outcomes move a share by under 1%."""
_SAME_SCORE = 1e-6
"""The gap in log odds below which scores differ by rounding alone."""


class Strata(NamedTuple):
    """How to cut a score."""

    number: int
    present: float
    """A level is present where it has more people than this."""
    is_uneven: bool
    """Whether people are weighted or split, so that the strata will take `steadied_shares`."""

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
        reached = np.minimum(up_to, up_to[:, -1:] - up_to + people)
        if self.is_uneven:
            # The lone person who ends the range is more often of an oversampled kind, as cases are.
            reached -= people / 2 * (1 + ROUNDING)
        common = (reached > self.present).all(axis=0)
        stratum = np.full(len(scores), self.number)
        if target[0] @ common > 0:
            stratum[common] = self._inside(scores[common], people[:, common], target[0, common])
        return stratum[rank]

    def _inside(self, scores: Floats, people: Floats, target: Floats) -> Integers:
        places, held = (target.cumsum() - target / 2) / target.sum(), target > 0
        quantiles = np.arange(1, self.number) / self.number + ROUNDING
        stratum: Integers = np.searchsorted(
            np.interp(quantiles, places[held], scores[held]), scores
        )
        for level in () if self.is_uneven else sorted(people, key=np.sum):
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


def shares_of(totals: Floats) -> Floats:
    """Divide (draws x levels x cells) totals by their sum over the levels."""
    return divide(totals, totals.sum(axis=1, keepdims=True))


def steadied_shares(stratum: Integers, mass: Floats, chances: Floats, person: float) -> Floats:
    """Return each level's share of each cell's stratum, where people are weighted or split.

    How much a person counts may then follow their outcome, and in a small stratum they would move
    their own weight by it. So a stratum takes the shares that the score expects. Only in bands of
    strata, each with enough people of the mass `person`, are those scaled to what was observed.
    """
    expected = mass.sum(axis=1, keepdims=True) * chances
    bands = np.array([_bands(*draw) for draw in zip(stratum, expected / person, strict=True)])
    scale = divide(in_own_stratum(bands, mass), in_own_stratum(bands, expected))
    return shares_of(in_own_stratum(stratum, expected) * scale)


def _bands(stratum: Integers, people: Floats) -> Integers:
    """Join neighbouring strata until each band has enough of both levels."""
    bands, band, gathered = [], 0, [0.0, 0.0]
    for unexposed, exposed in zip(
        *(np.bincount(stratum, each).tolist() for each in people), strict=True
    ):
        bands.append(band)
        gathered = [gathered[0] + unexposed, gathered[1] + exposed]
        if min(gathered) >= ENOUGH_PEOPLE:
            band, gathered = band + 1, [0.0, 0.0]
    return np.asarray(np.minimum(bands, max(band - 1, 0))[stratum])
