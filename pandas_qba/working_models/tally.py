"""Corrected cells, summed in strata, to see whether any is negative."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide
from pandas_qba.base.chance import BEYOND_CHANCE
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.variable import Variable
from pandas_qba.records.design import weighted_quantiles
from pandas_qba.records.rows import Rows
from pandas_qba.records.sandwich import design_effect
from pandas_qba.records.stage import Stage

_UNJUDGED = 1e100
"""An allowance that no cell can exceed."""
_BANDS = 64
_ENDS = 1 / np.array([64, 32, 16, 8, 4, 2])
"""The shares of people that are judged at each end of a ranking."""


class Tally:
    """Strata of some rows, in which a corrected cell may not be negative.

    `rows` merges those that agree in the strata and in `needed`.
    """

    by_chance = False
    """Whether a cell may be negative within chance."""

    def __init__(
        self, rows: Rows, columns: Sequence[Hashable], needed: Sequence[Hashable] = ()
    ) -> None:
        self.rows, self._merged = rows.distinct([*columns, *needed])
        self.members = self._merged.members
        """One original row for each merged row."""
        self.merged_row = self._merged.index
        self._columns, self.strata = columns, self.rows.group(columns)
        self.of_rows = Grouping(self.strata.index[self._merged.index], self.strata.size)
        """The strata of the rows before merging."""

    def merge(self, mass: Floats) -> Floats:
        """Turn (draws x original rows) into (draws x 1 x merged rows)."""
        return self._merged.sum(mass)[:, None]

    def sum(self, merged: Floats) -> Floats:
        """Add up merged rows in each stratum."""
        return self.strata.sum(merged)

    def shares(self, merged: Floats, parts: Floats) -> Floats:
        """Return each level's share of each stratum, given its part in each merged row."""
        return divide(self.sum(merged * parts), self.sum(merged))

    def allowance(self, mass: Floats, variances: Floats, ranking: int) -> Floats:
        """Return how far below zero each share may be, if one person's part has these variances.

        `ranking` is the position of the ranking whose first people are short of that level.
        """
        return np.array(ROUNDING)

    def lowest(self, shares: Floats, allowance: Floats) -> tuple[int, int]:
        """Find the level and the stratum that the first draw takes furthest too low."""
        depths = (shares / allowance)[0]
        if (depths[:, : self.strata.size] < -1).any():
            depths = depths[:, : self.strata.size]  # A reader can check these against a table.
        level, stratum = np.unravel_index(np.argmin(depths), depths.shape)
        return int(level), int(stratum)

    def holds(self, stratum: int) -> Mask:
        """Mark the merged rows of a stratum."""
        return np.asarray(self.strata.index == stratum)

    def whose(self, stratum: int) -> str:
        """Name a stratum to follow "the people"."""
        return self.rows.whose(self.strata.members[stratum], self._columns)


class CaseTally(Tally):
    """Strata of totals. A few cases may fall short by chance, and person-time is not judged."""

    by_chance = True

    def __init__(
        self, stage: Stage, columns: Sequence[Hashable], needed: Sequence[Hashable]
    ) -> None:
        super().__init__(stage.rows, columns, needed)
        self._weights = _absolute_weights(stage)
        self._of_cases = stage.cases[self.of_rows.members]

    def allowance(self, mass: Floats, variances: Floats, ranking: int) -> Floats:
        allowance = _beyond_chance(self, mass, self._weights, variances)
        return np.where(self._of_cases, allowance, _UNJUDGED)


class EndOfFollowUp:
    """The people who were followed longest, among whom a level may have died out.

    If one group is censored much sooner, false positives are all that is recorded of it later on.
    A model can only overstate a prevalence of 0, and would dilute the effect with those records.
    """

    def __init__(self, stage: Stage, place: Integers, ends: Floats) -> None:
        shares = np.arange(1, _BANDS) / _BANDS
        edges = np.unique(weighted_quantiles(ends, stage.people_as_measured, shares))
        self._band = len(edges) - np.searchsorted(edges, ends)
        """Each row's band of follow-up, counted from the longest."""
        bands = Grouping(self._band, len(edges) + 1)
        self._merged = bands.crossed(Grouping(place, int(place.max()) + 1))
        self._bands = Grouping(self._band[self._merged.members], bands.size)
        self._place = place[self._merged.members]
        self._squared_weights = np.cumsum(bands.sum(np.abs(stage.mass) * _absolute_weights(stage)))

    def empty(self, mass: Floats, inverses: Floats) -> Mask:
        """Mark, as (draws x levels x rows), where the matrix method leaves nobody at a level.

        The level must also be rarer there than among everyone, beyond chance.
        """
        merged, parts = self._merged.sum(mass)[:, None], np.take(inverses, self._place, axis=-1)
        people, cells = (np.cumsum(self._bands.sum(merged * each), axis=-1) for each in (1, parts))
        everyone = people[..., -1:]
        share = divide(cells[..., -1:], everyone)
        variance = divide((merged * parts**2).sum(axis=-1, keepdims=True), everyone) - share**2
        chance = BEYOND_CHANCE * np.sqrt(np.maximum(variance, 0) * self._squared_weights)
        died_out = (cells <= ROUNDING * people) & (share * people > chance)
        from_then_on = np.logical_or.accumulate(died_out[..., ::-1], axis=-1)[..., ::-1]
        return np.take(from_then_on, self._band, axis=-1)


def _absolute_weights(stage: Stage) -> Floats:
    # Negative mass, from an earlier step in sparse strata, adds noise like any other.
    return replace(stage, mass=np.abs(stage.mass)).mass_per_person


def _beyond_chance(tally: Tally, mass: Floats, weights: Floats, variances: Floats) -> Floats:
    squares = tally.merge(np.abs(mass) * weights)
    error = np.sqrt(np.maximum(tally.sum(squares * variances), 0))
    return ROUNDING + BEYOND_CHANCE * divide(error, np.abs(tally.sum(tally.merge(mass))))


class ChanceTally(Tally):
    """The groups in which a model's corrected cells may not be negative beyond chance.

    They are the strata of `columns`, and then those who come first in each of `rankings`, which is
    a predicted value for each row under the words that name its low end. `measured` is what
    was seen, which shows how alike the people of a cluster are.
    """

    by_chance = True

    def __init__(
        self,
        stage: Stage,
        columns: Sequence[Hashable],
        needed: Sequence[Hashable],
        rankings: Mapping[str, Floats],
        measured: Mask,
    ) -> None:
        # Chance picks the few thinned records at an end, so only the whole study can judge there.
        rows, rankings = stage.rows, {} if stage.patterns.is_thinned else rankings
        for words, predicted in rankings.items():
            cuts = weighted_quantiles(predicted, stage.people, _ENDS)
            band = Variable.latent(words, len(_ENDS) + 1)
            rows = rows.assign(words, band, np.searchsorted(cuts, predicted))
        super().__init__(rows, columns, [*needed, *rankings])
        self._ends = [(words, band) for words in rankings for band in range(len(_ENDS))]
        of_ends = np.repeat(np.arange(len(rankings)), len(_ENDS))
        self._ranking = np.append(np.full(self.strata.size, -1), of_ends)
        """The ranking that each group comes from, or -1 for a stratum."""
        self._bands = self.rows.group([*columns, *rankings])
        groups = range(self.strata.size + len(self._ends))
        self._membership = 1.0 * np.array([self.holds(g)[self._bands.members] for g in groups]).T
        self._weights = _absolute_weights(stage)
        means = divide(self.of_rows.sum(stage.mass * measured), self.of_rows.sum(stage.mass))
        self._weights *= design_effect(stage, measured - self.of_rows.spread(means))

    def sum(self, merged: Floats) -> Floats:
        return np.asarray(self._bands.sum(merged) @ self._membership)

    def allowance(self, mass: Floats, variances: Floats, ranking: int) -> Floats:
        allowance = _beyond_chance(self, mass, self._weights, variances)
        # Among people who are alike, a ranking puts first those who lack the other levels.
        return np.where(np.isin(self._ranking, [-1, ranking]), allowance, _UNJUDGED)

    def holds(self, stratum: int) -> Mask:
        if stratum < self.strata.size:
            return super().holds(stratum)
        words, band = self._ends[stratum - self.strata.size]
        return np.asarray(self.rows.codes[words] <= band)

    def whose(self, stratum: int) -> str:
        if stratum < self.strata.size:
            return super().whose(stratum)
        words, band = self._ends[stratum - self.strata.size]
        return f" {words} (the first {_ENDS[band]:.0%})"


def clip_shares(shares: Floats) -> Floats:
    """Move shares that overshoot to the boundary, so that levels are 0 or more and add to 1."""
    kept = np.where(shares > ROUNDING, shares, 0)
    return divide(kept, kept.sum(axis=1, keepdims=True), 1 / shares.shape[1])
