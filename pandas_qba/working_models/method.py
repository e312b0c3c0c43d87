"""What a prevalence or risk is conditional on, and whether strata or a model will give it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.records.stage import Stage, measured_name
from pandas_qba.records.tables import check_discrete
from pandas_qba.records.terms import Terms

_CLEAR = 3
"""The standard errors by which every cell must stand above zero for strata to be dense."""
_MOST_STRATA = 200
_FEWEST_PER_STRATUM = 15


class Way(Enum):
    """How a prevalence or a risk is found."""

    STRATA = "strata"
    MODEL = "model"
    SPARSE_STRATA = "sparse strata"
    """Within the analysis's strata, which are too many for a model, and may overshoot by chance."""


@dataclass(frozen=True)
class Method:
    """A step's `method` and `terms`."""

    name: str = "auto"
    terms: Terms | None = None

    def choose(self, stage: Stage, columns: Sequence[Hashable], dense: Callable[[], bool]) -> Way:
        """Choose the way for these columns. `dense` tells if their strata can stand alone."""
        if self.name == "strata" or not stage.outcome_kind.holds_people:
            check_discrete(stage, columns, "method='strata'", "method='model'")
            return Way.STRATA
        variables = [stage.rows.variables[column] for column in columns]
        if self.name == "auto" and not any(variable.continuous for variable in variables):
            two_by_two = (stage.roles.exposure, stage.roles.outcome)
            if all(v.name in two_by_two and v.size == 2 for v in variables) or dense():
                return Way.STRATA
        return Way.MODEL

    def for_correction(
        self, stage: Stage, columns: Sequence[Hashable], dense: Callable[[], bool]
    ) -> Way:
        """Choose likewise for a working model, which must contain the analysis's strata."""
        way = self.choose(stage, columns, dense)
        if way is Way.MODEL and self.terms is None and _beyond_a_model(stage):
            return Way.SPARSE_STRATA
        return way


def _beyond_a_model(stage: Stage) -> bool:
    """Tell whether the analysis has too many strata, or too small ones, for a coefficient each."""
    if not stage.analysis.strata:
        return False
    strata = stage.patterns.rows.group(stage.roles.covariates).size
    return bool(
        strata > min(_MOST_STRATA, max(20, stage.patterns.counts.sum() / _FEWEST_PER_STRATUM))
    )


def given(stage: Stage, without: Collection[Hashable], method: Method) -> list[Hashable]:
    """List what a correction conditions on: the study's other variables and the parameters'."""
    # A column of the user's own may happen to have the name of a measured value.
    measured = set(map(measured_name, without)) - set(stage.patterns.rows.variables)
    left_out = {*without, *measured, *stage.outcome_kind.bookkeeping}
    variables = stage.rows.variables
    values = [
        column
        for column in stage.values
        if column in variables and not (method.name == "strata" and variables[column].continuous)
    ]
    columns = dict.fromkeys([*stage.roles.variables, *stage.latent, *stage.varying, *values])
    return [name for name in columns if name in variables and name not in left_out]


def discrete(stage: Stage, columns: Sequence[Hashable]) -> list[Hashable]:
    """Keep the columns that can make strata."""
    return [column for column in columns if not stage.rows.variables[column].continuous]


def margin(stage: Stage, without: Collection[Hashable]) -> list[Hashable]:
    """List whichever of exposure and outcome make the margin in which a model is judged."""
    roles = stage.roles
    columns = [roles.exposure] * (roles.per is None) + [
        roles.outcome
    ] * stage.outcome_kind.has_cases
    return [column for column in columns if column not in without]


def stands_clear(cells: Floats, variances: Floats) -> Mask:
    """Mark the cells that are far enough above zero for their stratum to stand alone."""
    return (cells > 0) & (cells >= _CLEAR * np.sqrt(np.maximum(variances, 0)))
