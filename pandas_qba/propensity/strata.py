"""Fine strata of a propensity score."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide
from pandas_qba.base.grouping import Grouping
from pandas_qba.propensity.overlap import Scores
from pandas_qba.records.stage import Stage

ENOUGH_PEOPLE = 100
"""The effective people of each level at which their own outcomes move a share by under 1%."""
_FAINTEST = 1e-300
_SAME_SCORE = 1e-6
"""The gap in log odds below which scores differ by rounding alone."""


class FineStrata:
    """Cuts a score, and gives each level's share of a stratum in place of its chance.

    The strata lie within the range of scores that both levels have (Desai and others 2017).
    `per_person` is the mass of one person at each level of each cell.
    """

    def __init__(self, stage: Stage, number: int, to: str, per_person: Floats) -> None:
        self._number, self._to, self._per_person = number, to, per_person
        # After a correction everyone has a sliver at each level, which must not count as a person.
        self._present = 0.5 * stage.patterns.sampled
        each = stage.mass_per_person[stage.mass > 0]
        self._effective_person = float(np.average(each, weights=stage.mass[stage.mass > 0]))
        is_split = bool(stage.split_covariates) or stage.roles.exposure in stage.corrected
        is_weighted = np.ptp(each) > ROUNDING * each.max()
        self.is_uneven = stage.patterns.sampled and (is_split or is_weighted)
        """Whether people count unequally toward a level and a score."""

    def shares(self, scores: Scores) -> tuple[Floats, Mask]:
        """Return the (draws x levels x cells) shares, and which cells are in the common range."""
        mass, chances, target = scores.people, scores.chances, scores.target[:, 0]
        # Uneven shares of a level may follow the outcome, which must not move the cuts.
        if self._to in ("exposed", "unexposed") and not self.is_uneven:
            target = mass[:, int(self._to == "exposed")]
        logs, people = np.log(np.maximum(chances, _FAINTEST)), divide(mass, self._per_person)
        stratum = np.array(list(map(self._cut, logs[:, 1] - logs[:, 0], people, target)))
        is_kept = (stratum < self._number)[:, None]
        if self.is_uneven:
            return _steadied(stratum, mass * is_kept, chances, self._effective_person), is_kept
        return _shares_of(_in_own_stratum(stratum, mass)), is_kept

    def _cut(self, scores: Floats, people: Floats, target: Floats) -> Integers:
        """Return each cell's stratum in one draw, or their number if outside the common range.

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
        common = (reached > self._present).all(axis=0)
        stratum = np.full(len(scores), self._number)
        if target[0] @ common > 0:
            stratum[common] = self._inside(scores[common], people[:, common], target[0, common])
        return stratum[rank]

    def _inside(self, scores: Floats, people: Floats, target: Floats) -> Integers:
        places, held = (target.cumsum() - target / 2) / target.sum(), target > 0
        quantiles = np.arange(1, self._number) / self._number + ROUNDING
        stratum: Integers = np.searchsorted(
            np.interp(quantiles, places[held], scores[held]), scores
        )
        for level in () if self.is_uneven else sorted(people, key=np.sum):
            stratum = self._joined(stratum, scores, level)
        return stratum

    def _joined(self, stratum: Integers, scores: Floats, level: Floats) -> Integers:
        """Move whoever's stratum lacks a level to the nearest person who has that level."""
        stays = np.bincount(stratum, level)[stratum] > self._present
        if not (hosts := stays & (level > 0)).any():
            return np.zeros_like(stratum)
        nearest = np.searchsorted((scores[hosts][1:] + scores[hosts][:-1]) / 2, scores)
        return np.where(stays, stratum, stratum[hosts][nearest])


def _in_own_stratum(stratum: Integers, values: Floats) -> Floats:
    """Give each of some (draws x levels x cells) values the total of its stratum."""
    draws, levels, _ = values.shape
    firsts = np.arange(draws * levels).reshape(draws, levels, 1) * (stratum.max() + 1)
    keys = firsts + stratum[:, None]
    return np.asarray(np.bincount(keys.ravel(), values.ravel())[keys], dtype=float)


def _shares_of(totals: Floats) -> Floats:
    """Divide (draws x levels x cells) totals by their sum over the levels."""
    return divide(totals, totals.sum(axis=1, keepdims=True))


def _steadied(stratum: Integers, mass: Floats, chances: Floats, person: float) -> Floats:
    """Return each level's share of each cell's stratum, where people are weighted or split.

    How much a person counts may then follow their outcome, and in a small stratum they would move
    their own weight by it, which can turn a ratio of 1 into 3. So a stratum takes the shares that
    the score expects. Only in bands of strata, each with enough people of the mass `person`, are
    those scaled to what was observed. A small study therefore leans on the score's model.
    """
    expected = mass.sum(axis=1, keepdims=True) * chances
    bands = np.array([_bands(*draw) for draw in zip(stratum, expected / person, strict=True)])
    scale = divide(_in_own_stratum(bands, mass), _in_own_stratum(bands, expected))
    return _shares_of(_in_own_stratum(stratum, expected) * scale)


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
