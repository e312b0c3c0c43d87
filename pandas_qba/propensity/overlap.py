"""Whether the exposed and the unexposed can each stand for the whole target population."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import EstimationError
from pandas_qba.propensity.weighting import TARGETS, Weighting
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import discrete

_NO_CHANCE = 1e-3
"""A score below this share of the exposure level's prevalence counts as no chance of it."""
_NOTICED, _REFUSED = 0.001, 0.02
"""The shares of the target without a chance at which we warn, and refuse."""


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
    """A rule for when the few people truly at an exposure level are lost among false positives."""

    share: float
    """Of the target, counted from the lowest chance up."""
    rarity: float
    """The most that the exposure's prevalence there may be, against that in everyone."""
    standard_errors: float
    """Of the number of mistakes, within which the number truly so lies."""


_GRAVE = [_Swamped(share, 0.1, 3) for share in (1 / 2, 1 / 4, 1 / 8)]
"""These refuse in the levels of one covariate, and only warn along the whole score."""
_DOUBTFUL = [_Swamped(share, 0.2, 4) for share in (1 / 2, 1 / 4, 1 / 8, 1 / 16)]
"""These warn in the levels of one covariate."""
_SIGNIFICANCE = 0.05
"""Every rule needs the rarity to be this clear, which a few hundred people may not show."""


class Overlap:
    """Judges the score at the central parameters. `cells` groups the stage's rows."""

    def __init__(
        self,
        stage: Stage,
        cells: Grouping,
        columns: Sequence[Hashable],
        weighting: Weighting,
        scores: Scores,
        coefficients: int,
    ) -> None:
        self._stage, self._cells, self._columns = stage, cells, columns
        self._whom, self._needs_everyone = TARGETS[weighting.to], not weighting.favours_overlap
        self._scores, self._target = scores, scores.target[0, 0]
        # Scheffé's bound, since the people of lowest chance were picked by so many coefficients.
        self._critical = scipy.special.chdtri(max(coefficients - 1, 1), _SIGNIFICANCE)

    def check(self, batch: Batch) -> None:
        """Refuse a target that some level cannot stand for, or warn if little of it is so."""
        for level, lacking in enumerate(self._scores.lacking[0]):
            label = self._stage.rows.variables[self._stage.roles.exposure].label(level)
            has = f"{self._stage.roles.exposure}={label!r}"
            if (share := self._target @ lacking) > _NOTICED:
                message = self._explain(lacking, f"next to nobody alike has {has}")
                if share > _REFUSED:
                    raise EstimationError(message)
                batch.note(message, self._limitation(lacking))
            if self._stage.roles.exposure in self._stage.corrected and self._needs_everyone:
                self._check_mistakes(level, has, batch)

    def _check_mistakes(self, level: int, has: str, batch: Batch) -> None:
        """Look for people whose true level is made up by a correction's model.

        A level of a covariate has only its own people to go by. Along a slope, or a sum of terms,
        the others help, and the result is sound unless the exposure all but vanishes.
        """
        stage, cells, exposure = self._stage, self._cells, self._stage.roles.exposure
        true, measured = (stage.rows.codes[c] == level for c in (exposure, measured_name(exposure)))
        kinds = (1, true, true & measured, measured & ~true)
        people = np.stack([cells.sum(stage.people * kind) for kind in kinds])
        rows = stage.rows.take(cells.members, self._columns)
        by_column = [rows.group([column]) for column in discrete(stage, self._columns)]
        checks = [(groups, _GRAVE, True) for groups in by_column]
        checks += [(groups, _DOUBTFUL, False) for groups in by_column]
        checks.append((Grouping(np.arange(cells.size), cells.size), _GRAVE, False))
        why = f"those who truly have {has} are lost among those measured so by mistake"
        for groups, rules, refuses in checks:
            if (swamped := self._swamped(level, people, groups, rules)) is not None:
                if refuses:
                    raise EstimationError(self._explain(swamped, why))
                batch.note(self._explain(swamped, why), self._limitation(swamped))
                return

    def _swamped(
        self, level: int, people: Floats, groups: Grouping, rules: list[_Swamped]
    ) -> Mask | None:
        """Mark the cells in the `groups` of lowest chance, if they meet one of the rules."""
        everyone, truly, found, mistaken = (groups.sum(each) for each in people)
        chances = divide(groups.sum(people[0] * self._scores.chances[0, level]), everyone)
        order, target = np.argsort(chances, kind="stable"), groups.sum(self._target)
        # A group belongs to a share of the target if most of its people do.
        reached = np.empty(groups.size)
        reached[order] = np.cumsum(target[order]) - target[order] / 2
        for share, rarity, standard_errors in rules:
            low = reached < share
            if target @ low < share / 2:
                continue
            is_rare = truly @ low / (everyone @ low) < rarity * truly.sum() / everyone.sum()
            mistakes = mistaken @ low
            is_hidden = found @ low < min(mistakes, standard_errors * np.sqrt(mistakes))
            if is_rare and is_hidden and self._stands_out(found + mistaken, everyone, low):
                return low[groups.index]
        return None

    def _stands_out(self, measured: Floats, everyone: Floats, low: Mask) -> bool:
        """Tell whether fewer of the `low` were measured at a level than chance would give."""
        prevalence, people = measured.sum() / everyone.sum(), everyone @ low
        variance = prevalence * (1 - prevalence) * people * (1 - people / everyone.sum())
        return bool((measured @ low - people * prevalence) ** 2 > self._critical * variance)

    def _limitation(self, marked: Mask) -> str:
        return (
            f"For {self._target @ marked:.1%} of {self._whom}, the exposed and the "
            "unexposed did not overlap, so the weights could not balance the groups there."
        )

    def _explain(self, marked: Mask, why: str) -> str:
        found = (
            f"The exposed and the unexposed do not overlap: for {self._target @ marked:.1%} of "
            f"{self._whom}, {why}"
        )
        rows, outside = self._stage.rows, ~marked[self._cells.index]
        for column in discrete(self._stage, self._columns):
            groups = rows.group([column])
            sizes = groups.sum(self._stage.mass)
            within = sizes * (groups.sum(self._stage.mass * outside) < 0.1 * sizes)
            if within.any():
                whose = rows.whose(groups.members[within.argmax()], [column])
                found += f", as for the people{whose}"
                break
        cure = "Merge levels or drop the covariate that settles the exposure"
        if self._needs_everyone:
            cure += ", or leave those people out, as to='overlap' does"
        return f"{found}. No weight can stand in for them. {cure}."
