"""A misclassified outcome in records with follow-up time.

Follow-up ends at the event that was recorded, so time is no ordinary variable: among people with
the same time, the stated error rates do not hold. Conditioning on it would find no missed case
among those followed to the end, and leave the bias in. But ignoring it would put missed and false
cases at the wrong times, which biases a hazard ratio and any later step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.base import Split
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import normalize
from pandas_qba.working_models.method import Method, Way, given
from pandas_qba.working_models.raking import Goal, Raking
from pandas_qba.working_models.regressors import plain_design

_STRONGEST = 6.0
"""The most that time may move the log odds: a model at its boundary moves them without limit."""


Splitter: TypeAlias = Callable[[Method, Batch, bool], Split]
"""Makes the correction, with or without conditioning on time."""


def over_time(
    split: Splitter, method: Method, stage: Stage, active: Integers, batch: Batch
) -> Split:
    """Correct the outcome without regard to time, and then place the true cases in it."""
    if method.terms is not None:
        method = Method(method.name, method.terms.without([stage.roles.time]))
    untimed = split(method, batch, False)
    if untimed.way is Way.SPARSE_STRATA:
        return untimed  # Stratified tables see only each stratum's totals.
    return Timed(untimed, split, method, stage, active, batch)


class Timed(Split):
    """How many are truly cases is settled without time. Time only says which people they are."""

    def __init__(
        self,
        untimed: Split,
        split: Splitter,
        method: Method,
        stage: Stage,
        active: Integers,
        batch: Batch,
    ) -> None:
        outcome, time, mass = stage.roles.outcome, stage.roles.time, stage.mass[None]
        self._untimed = untimed
        super().__init__(stage, self._untimed.values, active)
        self.way = untimed.way

        # A batch that reports nothing: time may well contradict the error rates.
        quiet = Batch(batch.values, 1, resampled=True)
        without = self._untimed.factor(mass, quiet)
        with_time = split(Method(), quiet, True).factor(mass, quiet)
        shift = np.log(with_time[:, 1] / with_time[:, 0] * without[:, 0] / without[:, 1])
        shift = np.clip(np.nan_to_num(shift), -_STRONGEST, _STRONGEST)
        self._evidence = np.stack([np.ones_like(shift), np.exp(shift)], axis=1)

        stage = stage.retained()
        columns = given(stage, [outcome, time], method)
        design: Floats = np.ones((len(stage.rows), 1))
        if self.way is Way.MODEL:
            design = plain_design(stage, columns, method, quiet)
        groups = stage.rows.group([outcome, *(columns if self.way is Way.STRATA else [])])
        self._raking = Raking(groups.parts(), [design], stage.mass, self._goal(without))

    def _goal(self, chances: Floats) -> Goal:
        return Goal(normalize(chances * self._evidence)[0], [chances])

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        untimed = self._untimed.factor(mass, batch)
        chances, unmet = self._raking.chances(self.only_active(mass), self._goal(untimed), batch)
        # The untimed chances meet the totals, should the solver ever fail to.
        return np.where(np.any(unmet, axis=0)[:, None, None], untimed, chances)
