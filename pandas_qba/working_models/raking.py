"""Moving each record's chances as little as possible, so that they add up to given totals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask, of_rows
from pandas_qba.base.batch import Batch
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.families import Posterior, posterior
from pandas_qba.solvers.model import Model

_FAINT = 1e-9
"""The least chance that the solver sees: a level that holds nobody would give it no curvature."""


class Goal(NamedTuple):
    """Chances to start from, and each level's share of each block of amounts.

    All are (draws x levels x rows).
    """

    start: Floats
    shares: Sequence[Floats]


class Raking:
    """In each part of the rows, shifts the log odds along some amounts until their totals are met.

    `amounts` are blocks of (rows x columns), and `mass` and `goal` those at the central parameters.
    """

    def __init__(
        self,
        parts: Sequence[Integers],
        amounts: Sequence[Floats],
        mass: Floats,
        goal: Goal,
    ) -> None:
        self.parts = parts
        self._amounts = [[block[rows] for block in amounts] for rows in parts]
        self._models = [
            Model(Basis(np.hstack(blocks), mass[rows], intercept=False))
            for rows, blocks in zip(parts, self._amounts, strict=True)
        ]
        for part, model in enumerate(self._models):
            model.anchor(self._family(part, mass[None], goal))

    def _family(self, part: int, mass: Floats, goal: Goal) -> Posterior:
        rows = self.parts[part]
        mass = np.take(mass, rows, axis=-1)
        totals = [
            (mass[:, None] * _never_zero(share, rows)[:, 1:]) @ block
            for share, block in zip(goal.shares, self._amounts[part], strict=True)
        ]
        draws = max(map(len, totals))
        joined = np.concatenate([np.repeat(t, draws // len(t), axis=0) for t in totals], axis=-1)
        statistic = joined @ self._models[part].basis.transform
        return Posterior(statistic, mass, _never_zero(goal.start, rows))

    def chances(self, mass: Floats, goal: Goal, batch: Batch) -> tuple[Floats, list[Mask]]:
        """Return the chances and, for each part, the draws in which no chances meet the totals."""
        chances = np.repeat(goal.start, max(len(mass) // len(goal.start), 1), axis=0)
        unmet = []
        for part, (rows, model) in enumerate(zip(self.parts, self._models, strict=True)):
            coefficients, failed = model.attempt(self._family(part, mass, goal), batch)
            chances[..., rows] = posterior(model.basis.predict(coefficients), goal.start[..., rows])
            unmet.append(failed)
        return chances, unmet


def _never_zero(chances: Floats, rows: Integers) -> Floats:
    chances = of_rows(chances, rows)
    return np.asarray(chances + _FAINT * (1 - chances.shape[1] * chances))
