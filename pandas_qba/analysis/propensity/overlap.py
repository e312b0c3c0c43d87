"""Whether the exposed and the unexposed can each stand for the whole target population."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.weighting import TARGETS
from pandas_qba.errors import EstimationError
from pandas_qba.records.stage import Stage, measured_name

_NO_CHANCE = 1e-3
"""A chance of some exposure, as a share of its prevalence, at which nobody like one has it."""
_NOTICED, _REFUSED = 0.001, 0.02
"""Shares of the target population that have no such chance."""


class Scores(NamedTuple):
    """A fitted propensity score, as (draws x levels x cells)."""

    people: Floats
    chances: Floats
    tilt: Floats
    """How much each cell's people count in the target, with one level for all."""

    @property
    def target(self) -> Floats:
        """Each cell's share of the target."""
        target = self.people.sum(axis=1, keepdims=True) * self.tilt
        return divide(target, target.sum(axis=2, keepdims=True), 1 / target.shape[2])

    @property
    def lacking(self) -> Mask:
        """Mark the cells with no chance of being unexposed, and of being exposed."""
        totals = self.people.sum(axis=2, keepdims=True)
        prevalence = totals / totals.sum(axis=1, keepdims=True)
        return np.asarray(self.chances < _NO_CHANCE * prevalence)[:, :2]

    def reject_without_overlap(self, batch: Batch) -> None:
        """Give up the draws whose parameters leave too much of the target without a chance."""
        shares = (self.target * self.lacking).sum(axis=2)
        batch.reject(shares > _REFUSED, "the exposed and the unexposed do not overlap")


class _Swamped(NamedTuple):
    """When the few who truly have some exposure are lost among those measured so by mistake."""

    share: float
    """Of the target, counted from the lowest chance up."""
    rarity: float
    """The most that the exposure's prevalence there may be, against that in everyone."""
    standard_errors: float
    """Of the number of mistakes, within which the number truly so lies."""


_GRAVE = [_Swamped(share, 0.1, 3) for share in (1 / 2, 1 / 4, 1 / 8)]
_DOUBTFUL = [_Swamped(share, 0.25, 5) for share in (1 / 2, 1 / 4, 1 / 8, 1 / 16)]


class Overlap:
    """Judges the score at the central parameters. `cells` groups the stage's rows."""

    def __init__(
        self, stage: Stage, cells: Grouping, columns: Sequence[Hashable], to: str, scores: Scores
    ) -> None:
        self._stage, self._cells, self._columns, self._to = stage, cells, columns, to
        self._scores, self._target = scores, scores.target[0, 0]

    def check(self, batch: Batch) -> None:
        """Refuse a target that some level cannot stand for, or warn if little of it is so."""
        for level, lacking in enumerate(self._scores.lacking[0]):
            label = self._stage.rows.variables[self._stage.roles.exposure].label(level)
            has = f"{self._stage.roles.exposure}={label!r}"
            if (share := self._target @ lacking) > _NOTICED:
                message = self._explain(lacking, f"next to nobody alike has {has}")
                if share > _REFUSED:
                    raise EstimationError(message)
                batch.note(message)
            why = f"those who truly have {has} are lost among those measured so by mistake"
            if (swamped := self._swamped(level, _GRAVE)) is not None:
                raise EstimationError(self._explain(swamped, why))
            if (swamped := self._swamped(level, _DOUBTFUL)) is not None:
                batch.note(self._explain(swamped, why))

    def _swamped(self, level: int, rules: list[_Swamped]) -> Mask | None:
        """Mark the cells whose people at a level are made up by a correction's model."""
        stage, cells, exposure = self._stage, self._cells, self._stage.roles.exposure
        if exposure not in stage.corrected:
            return None
        true, measured = (stage.rows.codes[c] == level for c in (exposure, measured_name(exposure)))
        everyone, truly, found, mistaken = (
            cells.sum(stage.people * each) for each in (1, true, true & measured, measured & ~true)
        )
        order = np.argsort(self._scores.chances[0, level], kind="stable")
        # A cell belongs to a share of the target if most of its people do.
        reached = np.empty(len(order))
        reached[order] = np.cumsum(self._target[order]) - self._target[order] / 2
        for share, rarity, standard_errors in rules:
            low = reached < share
            if self._target @ low < share / 2:
                continue
            is_rare = truly @ low / (everyone @ low) < rarity * truly.sum() / everyone.sum()
            mistakes = mistaken @ low
            if is_rare and found @ low < min(mistakes, standard_errors * np.sqrt(mistakes)):
                return low
        return None

    def _explain(self, marked: Mask, why: str) -> str:
        found = (
            f"The exposed and the unexposed do not overlap: for {self._target @ marked:.1%} of "
            f"{TARGETS[self._to]}, {why}"
        )
        rows, outside = self._stage.rows, ~marked[self._cells.index]
        for column in self._columns:
            groups = rows.group([column])
            sizes = groups.sum(self._stage.mass)
            within = sizes * (groups.sum(self._stage.mass * outside) < 0.1 * sizes)
            if within.any() and not rows.variables[column].continuous:
                whose = rows.whose(groups.members[within.argmax()], [column])
                found += f", as for the people{whose}"
                break
        cure = "Merge levels or drop the covariate that settles the exposure"
        if self._to != "overlap":
            cure += ", or leave those people out, as to='overlap' does"
        return f"{found}. No weight can stand in for them. {cure}."
