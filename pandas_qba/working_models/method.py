"""What a prevalence or risk is conditional on, and whether strata or a model will give it."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.records.stage import Stage, measured_name
from pandas_qba.records.tables import check_discrete
from pandas_qba.records.terms import Terms

STANDARD_ERRORS = 3


@dataclass(frozen=True)
class Method:
    """A step's `method` and `terms`."""

    name: str = "auto"
    terms: Terms | None = None

    def settle(self, stage: Stage, columns: Sequence[Hashable]) -> str:
        """Return "strata" or "model" if the kinds of variable decide it, and else "auto"."""
        if self.name == "strata" or not stage.outcome_kind.holds_people:
            check_discrete(stage, columns, "method='strata'", "method='model'")
            return "strata"
        variables = [stage.rows.variables[column] for column in columns]
        if self.name == "model" or any(variable.continuous for variable in variables):
            return "model"
        two_by_two = (stage.roles.exposure, stage.roles.outcome)
        plain = all(v.name in two_by_two and v.size == 2 for v in variables)
        return "strata" if plain else "auto"


def given(stage: Stage, without: Collection[Hashable]) -> list[Hashable]:
    """List the study's other variables: never a weight, a cluster or a column of values."""
    roles = stage.roles
    # A column of the user's own may happen to have the name of a measured value.
    measured = set(map(measured_name, without)) - set(stage.patterns.rows.variables)
    left_out = {*without, *measured, *stage.outcome_kind.bookkeeping}
    columns = dict.fromkeys([*roles.variables, *stage.latent, *stage.varying])
    return [name for name in columns if name in stage.rows.variables and name not in left_out]


def margin(stage: Stage, without: Collection[Hashable]) -> list[Hashable]:
    """List whichever of exposure and outcome make the margin in which a model is judged."""
    roles = stage.roles
    columns = [roles.exposure] * (roles.per is None) + [
        roles.outcome
    ] * stage.outcome_kind.has_cases
    return [column for column in columns if column not in without]


def stands_clear(cells: Floats, variances: Floats) -> Mask:
    """Mark the cells that are far enough above zero for their stratum to stand alone."""
    return (cells > 0) & (cells >= STANDARD_ERRORS * np.sqrt(np.maximum(variances, 0)))
