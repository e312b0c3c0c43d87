"""Informative censoring: what became of the people who left before their follow-up was over."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.retiming import Copies, EventGrid, Retiming, side_by_side
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Argument
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.hazard import WorkingHazard
from pandas_qba.working_models.method import Method

_INTERVALS = 12
_MOST_OF_IT = 0.9


class CarriedOn(Retiming):
    """Splits each lost record over later times of an event, and censoring at its planned end.

    The hazard is that of people like them who were still followed, times a ratio (Jackson, White,
    Seaman and others 2014, Statistics in Medicine 33:4681).

    Jackson and others 2014: https://doi.org/10.1002/sim.6274
    """

    def __init__(
        self,
        stage: Stage,
        ratio: Argument,
        until: float | tuple[Hashable],
        method: Method,
        batch: Batch,
    ) -> None:
        lost, self._kept = np.flatnonzero(stage.lost), np.flatnonzero(~stage.lost)
        self._hazard = hazard = WorkingHazard(stage, method, batch, extrapolated=True)
        if batch.alive.all():
            hazard.require_known(stage.lost & (stage.mass > 0), "the hazard of the people lost")
        self.way, self._ratio, sets = hazard.way, ratio.over(stage.rows.take(lost)), hazard.sets

        left = stage.exit[lost]
        planned = stage.rows.numbers(*until)[lost] if isinstance(until, tuple) else until
        if (planned <= left).all():
            raise ParameterError(
                f"until= is no later than {stage.roles.time!r} for any of the people lost, so none "
                "could have had an event after leaving. Give them the time at which they left, and "
                "as until= the time at which their follow-up would have ended, on the same scale."
            )
        # Past the last person who was followed, no hazard is known.
        known = np.zeros(len(sets.start))
        np.maximum.at(known, sets.stratum, stage.exit)
        end = np.clip(planned, left, known[sets.stratum[lost]])
        wanted = stage.mass[lost] @ np.maximum(planned - left, 0)
        given = stage.mass[lost] @ np.maximum(end - left, 0)
        if given < _MOST_OF_IT * wanted and stage.analysis.horizon is None:
            batch.note(
                f"The people lost are carried on for only {given / wanted:.0%} of the time to "
                "until=, since nobody like them was followed for longer. Give an earlier until=, "
                "and censor everyone there.",
                f"The follow-up of the people lost could be extended for only {given / wanted:.0%} "
                "of the intended time, since nobody like them was followed for longer.",
            )
        last = np.where(end > left, sets.slot_at(sets.stratum[lost], end), sets.last[lost])
        self._grid = EventGrid(stage, hazard, lost, sets.last[lost], last, _INTERVALS)
        outcomes = stage.rows.codes[stage.roles.outcome][self._kept]
        blocks = [Copies(self._kept, outcomes), self._grid.copies, Copies(lost, 0, end)]
        super().__init__(stage, blocks, fills_outcome=True)

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        hazards = self._hazard.fit(self._hazard.sample(mass, batch), batch)
        unchanged = np.ones((1, len(self._kept)))
        return side_by_side(unchanged, *self._grid.chances(hazards, self._ratio(batch)))
