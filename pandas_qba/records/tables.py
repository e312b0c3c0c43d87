"""Stratified two-by-two tables."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.value_labels import AS_CATEGORIES
from pandas_qba.errors import DataError
from pandas_qba.records.stage import Stage

CASES = ["exposed_cases", "unexposed_cases"]
NONCASES = ["exposed_noncases", "unexposed_noncases"]
TIME = ["exposed_time", "unexposed_time"]
ONE_GROUP = ["cases", "noncases"]


def check_discrete(stage: Stage, columns: Sequence[Hashable], purpose: str, cure: str) -> None:
    """Refuse to stratify by a measurement."""
    for column in columns:
        variable = stage.rows.variables[column]
        if variable.continuous:
            advice = (
                f"Group it with pd.cut, or use {cure}. If its numbers are codes, say so with "
                f"{AS_CATEGORIES}."
            )
            if column in (stage.roles.exposure, stage.roles.outcome, *stage.roles.times):
                advice = f"Use {cure}."  # These must stay numbers.
            raise DataError(
                f"{purpose} needs strata, but {column!r} is continuous ({variable.size:,} values). "
                f"{advice}"
            )


def cross_tabulated(stage: Stage) -> pd.DataFrame:
    """Lay out the cases, any competing events, and the non-cases or person-time, by exposure."""
    exposure, time = stage.roles.exposure, stage.time
    others = {"non-cases": 1.0 * ~stage.cases} if time is None else {"person-time": time}
    competing = {"competing events": 1.0 * stage.competing} if stage.roles.competing else {}
    parts: dict[str, Floats] = {"cases": 1.0 * stage.cases, **competing, **others}
    if exposure is None:
        return pd.DataFrame([stage.mass @ each for each in parts.values()], list(parts), ["all"])
    variable = stage.rows.variables[exposure]
    levels = Grouping(stage.rows.codes[exposure], variable.size)
    counts = [levels.sum(stage.mass * each)[variable.in_order] for each in parts.values()]
    labels = pd.Index([variable.label(code) for code in variable.in_order], tupleize_cols=False)
    return pd.DataFrame(counts, list(parts), labels)


def in_strata(stage: Stage, columns: Sequence[Hashable]) -> pd.DataFrame:
    """Stack such a table for each combination of some columns, each in its own order."""
    if not columns:
        return cross_tabulated(stage)
    rows, strata = stage.rows, stage.rows.group(columns)
    codes = [rows.codes[column][strata.members] for column in columns]
    variables = [rows.variables[column] for column in columns]
    ranks = [np.argsort(v.in_order)[each] for v, each in zip(variables, codes, strict=True)]
    parts, tables = strata.parts(), {}
    for stratum in np.lexsort(ranks[::-1]):
        labels = tuple(v.label(each[stratum]) for v, each in zip(variables, codes, strict=True))
        tables[labels] = cross_tabulated(stage.take(parts[stratum]))
    return pd.concat(tables)


class TwoByTwo:
    """Exposed and reference people by outcome in each stratum. Other levels are left out."""

    def __init__(
        self,
        stage: Stage,
        columns: Sequence[Hashable],
        person_time: bool,
        strata: Grouping | None = None,
    ) -> None:
        self._rows, self._columns = stage.rows, list(columns)
        self.strata = strata or stage.rows.group(columns)
        self._time = stage.time if person_time else None
        self.names = CASES + (NONCASES if self._time is None else TIME)
        self._one_group = stage.roles.exposure is None
        self.cell = self.cell_of(stage)
        size = self.strata.size
        # A fifth cell collects the other levels of exposure, and is then dropped.
        self._grouping = Grouping(self.cell * size + self.strata.index, 5 * size)

    @staticmethod
    def cell_of(stage: Stage) -> Integers:
        """Return each row's position in `names`, or 4 for another level of exposure."""
        if stage.roles.exposure is None:
            return np.asarray(2 * ~stage.cases)  # One group takes the cells of the exposed.
        exposure = stage.rows.codes[stage.roles.exposure]
        return np.where(exposure > 1, 4, (1 - exposure) + 2 * ~stage.cases)

    def cells(self, mass: Floats) -> Floats:
        """Return a (4 x draws x strata) array in the order of `names`."""
        cells = self._sum(mass)
        if self._time is not None:
            time = self._sum(mass * self._time)
            cells[2:] = time[:2] + time[2:]
        return cells

    def _sum(self, mass: Floats) -> Floats:
        sums = self._grouping.sum(mass).reshape(len(mass), 5, self.strata.size)
        return np.moveaxis(sums, 1, 0)[:4]

    def frame(self, mass: Floats, dtypes: dict[Hashable, Any]) -> pd.DataFrame:
        """Lay out one draw, with categories in their declared order."""
        table = pd.DataFrame(self.cells(mass[None])[:, 0].T, columns=self.names)
        if self._one_group:
            table = table[[CASES[0], NONCASES[0]]].set_axis(ONE_GROUP, axis="columns")
        if not self._columns:
            return table
        labels: list[Any] = []
        ranks = []
        for column in self._columns:
            variable = self._rows.variables[column]
            codes = self._rows.codes[column][self.strata.members].tolist()
            dtype = dtypes.get(column)
            declared = getattr(dtype, "categories", [])
            place = {variable.find(label): at for at, label in enumerate(declared)}
            ranks.append([place.get(code, code) for code in codes])
            if isinstance(dtype, pd.CategoricalDtype) and place.keys() >= set(codes):
                labels.append(pd.Categorical.from_codes(ranks[-1], dtype=dtype))
            else:
                labels.append([variable.label(code) for code in codes])
        index = pd.MultiIndex.from_arrays(labels, names=self._columns)
        table.index = index if len(labels) > 1 else index.get_level_values(0)
        return table.take(np.lexsort(ranks[::-1]))
