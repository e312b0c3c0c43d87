"""Whether the weights of missed events keep each group's people, as a right hazard's do."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import BEYOND_CHANCE, MATERIAL
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import EstimationError
from pandas_qba.records.design import weighted_quantiles
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import margin

_THIRDS = np.array([1 / 3, 2 / 3])
_LARGEST_GAP = 2 * MATERIAL
"""The share of a group that may be gained or lost. A ratio then moves by about half as much."""


class KeptPeople:
    """Each level of exposure, at each level or third of each of some columns, with some `mass`."""

    def __init__(self, stage: Stage, columns: Sequence[Hashable], mass: Floats) -> None:
        exposure = margin(stage, [stage.roles.outcome, *stage.changing])
        self._stage, arms = stage, stage.rows.group(exposure)
        self._groups = {
            column: arms.crossed(_levels(stage, column, mass))
            for column in columns
            if column not in (*exposure, *stage.changing)
        }

    def judge(self, mass: Floats, weights: Floats, batch: Batch) -> None:
        """Reject the draws whose weights add or lose people. At the central values, refuse."""
        excess, outcome = mass * (weights - 1), self._stage.roles.outcome
        for column, groups in self._groups.items():
            gaps = np.abs(groups.sum(excess))
            if (is_off := gaps > _LARGEST_GAP * groups.sum(mass)).any():
                squares = groups.sum(excess * (weights - 1) * self._stage.mass_per_person)
                is_off &= gaps > BEYOND_CHANCE * np.sqrt(squares)
            if batch.notes is not None and batch.alive.all() and is_off.any():
                raise EstimationError(
                    f"Restoring the missed {outcome!r} adds or loses people at some values of "
                    f"{column!r}. Either the sensitivity is too low for their risk: raise it. Or "
                    "the hazard changes shape with that column: put the continuous covariates in "
                    "a few groups, as with pd.qcut, or end follow-up earlier."
                )
            batch.reject(is_off, f"restoring the missed {outcome} adds or loses people")


def _levels(stage: Stage, column: Hashable, mass: Floats) -> Grouping:
    if not stage.rows.variables[column].continuous:
        return stage.rows.group([column])
    values = stage.rows.numbers_or(column, 0)
    return Grouping(np.searchsorted(weighted_quantiles(values, mass, _THIRDS), values), 3)
