"""Events that were given the wrong cause."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.operations import Operation
from pandas_qba.corrections.retiming import Copies, Retiming, side_by_side
from pandas_qba.records.outcomes import COMPETING, EVENT
from pandas_qba.records.stage import Stage


class TrueCauses(Retiming):
    """Among the people with either event, the cause is a binary column like any other.

    `correct` prepares its correction for those people, in whom the time is one more covariate.
    """

    def __init__(self, stage: Stage, correct: Callable[[Stage], Operation]) -> None:
        has_event = stage.either_event
        self._ended, self._others = np.flatnonzero(has_event), np.flatnonzero(~has_event)
        ended = stage.take(self._ended).as_causes()
        self._split = split = correct(ended)
        self.way, self.remarks = split.way, split.remarks

        every_copy, recorded = np.ones((1, 1, 1)), stage.rows.codes[stage.roles.outcome]
        source = split.carry(self._ended[None].astype(float), every_copy)[0].astype(np.intp)
        # A case that was truly something else gets the first of the competing labels.
        other_cause = np.maximum(recorded[source], COMPETING)
        true = np.where(split.advance(ended, every_copy).cases, EVENT, other_cause)
        super().__init__(
            stage, [Copies(source, true), Copies(self._others, recorded[self._others])]
        )

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        chances = self._split.factor(np.take(mass, self._ended, axis=1), batch)
        shares = self._split.carry(np.ones((1, len(self._ended))), chances)
        return side_by_side(shares, np.ones((1, len(self._others))))
