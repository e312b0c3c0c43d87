"""Whether the weights of missed events keep each group's people, as a right hazard's do."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.chance import BEYOND_CHANCE, MATERIAL
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import EstimationError
from pandas_qba.records.design import weighted_quantiles
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import margin

_THIRDS = np.array([1 / 3, 2 / 3])
_LARGEST_GAP = 2 * MATERIAL
"""The share of a group that may be gained or lost. A ratio then moves by about half as much."""


def require_kept_people(
    stage: Stage, columns: Sequence[Hashable], mass: Floats, weights: Floats
) -> None:
    """Refuse weights that add or lose people at some level, or third, of any of the columns."""
    exposure = margin(stage, [stage.roles.outcome, *stage.changing])
    arms, excess = stage.rows.group(exposure), mass * (weights - 1)
    squares = excess * (weights - 1) * stage.mass_per_person
    for column in (each for each in columns if each not in (*exposure, *stage.changing)):
        groups = arms.crossed(_levels(stage, column, mass))
        chance = BEYOND_CHANCE * np.sqrt(groups.sum(squares))
        if (np.abs(groups.sum(excess)) > np.maximum(_LARGEST_GAP * groups.sum(mass), chance)).any():
            raise EstimationError(
                f"Restoring the missed {stage.roles.outcome!r} adds or loses people at some values "
                f"of {column!r}. Either the sensitivity is too low for their risk: raise it. Or "
                "the hazard changes shape with that column: put the continuous covariates in a "
                "few groups, as with pd.qcut, or end follow-up earlier."
            )


def _levels(stage: Stage, column: Hashable, mass: Floats) -> Grouping:
    if not stage.rows.variables[column].continuous:
        return stage.rows.group([column])
    values = stage.rows.numbers_or(column, 0)
    return Grouping(np.searchsorted(weighted_quantiles(values, mass, _THIRDS), values), 3)
