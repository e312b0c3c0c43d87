"""Missing values of a discrete exposure or covariates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base import citations
from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.base.batch import Batch
from pandas_qba.base.citations import Work
from pandas_qba.base.ranges import POSITIVE
from pandas_qba.base.wording import amount, listing
from pandas_qba.columns.reading import locate
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.keywords import (
    OfColumns,
    for_each_column,
    has_few_states,
    named_for,
    read_columns,
    require_few_states,
)
from pandas_qba.corrections.operations import (
    Operation,
    Split,
    Unchanged,
    every_state,
    without_placeholders,
    without_reasons,
)
from pandas_qba.errors import DataError, EstimationError, ParameterError, QBAError
from pandas_qba.parameters.base import Argument
from pandas_qba.parameters.by import fixed_value, read_argument
from pandas_qba.records.data import StudyData
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import normalize
from pandas_qba.working_models.known import Gaps, chances_of_known
from pandas_qba.working_models.method import Method, given


def read_missing_values(
    data: StudyData, value: Any, odds_ratio: Any, method: Method
) -> MissingValues:
    """Read the arguments of ``missing_values()``."""
    columns = read_columns("missing_values", value, data.roles)
    data.outcome_kind.require_people("fill in", "Give the rows that lack it a level of their own")
    variables = tuple(_discrete_variable(data, column) for column in columns)
    require_few_states("missing_values()", variables, "Merge levels, or give each its own step")
    method.check(data.outcome_kind, columns)
    return MissingValues(
        fills=columns,
        arguments=[
            read_argument(named_for("odds_ratio", column, columns), ratio, POSITIVE)
            for column, ratio in for_each_column("odds_ratio", odds_ratio, columns).items()
        ],
        method=method,
        labels=data.roles.labels,
        variables=variables,
        references={variable.name: _reference(data, variable) for variable in variables},
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class MissingValues(OfColumns):
    """People who lack a value get the odds of people like them who have it, scaled.

    This is a pattern-mixture model, in which a ratio of 1 means missing at random.
    """

    variables: tuple[Variable, ...]
    references: Mapping[Hashable, int]
    """The code of each column's level that its odds ratio leaves alone."""

    subject = "missing values of"
    keyword_words = MappingProxyType({"odds_ratio": "odds ratio, missing versus observed"})

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.fills

    def joins(self, other: MissingValues) -> bool:
        """Tell whether one model can serve its columns and those of another step."""
        alike = self.method.terms is None and self.method == other.method
        return alike and has_few_states([*self.variables, *other.variables])

    def joined(self, other: MissingValues) -> MissingValues:
        """Return one step for the columns of both."""
        columns = self.fills + other.fills
        arguments = [
            argument._replace(name=named_for("odds_ratio", column, columns))
            for column, argument in zip(columns, [*self.arguments, *other.arguments], strict=True)
        ]
        return replace(
            self,
            fills=columns,
            arguments=arguments,
            variables=self.variables + other.variables,
            references={**self.references, **other.references},
        )

    def sources(self) -> list[Work]:
        at_random = all(fixed_value(argument) == 1 for argument in self.arguments)
        return [citations.INCOMPLETE_DATA] + [citations.PATTERN_MIXTURE] * (not at_random)

    def assumes(self, chain: Chain) -> list[str]:
        remarks = []
        for variable, argument in zip(self.variables, self.arguments, strict=True):
            name = variable.name
            if fixed_value(argument) == 1:
                remarks.append(
                    f"{self.labels(name)} is missing at random, given the other variables"
                )
            elif name not in argument.varies_by:
                reference = self.references[name]
                scaled = variable.label(1 - reference) if variable.size == 2 else "each level"
                remarks.append(
                    f"the ratio multiplies the odds of {scaled} against "
                    f"{variable.label(reference)} where {self.labels(name)} is missing"
                )
        return remarks

    def value_columns(self, rows: Rows) -> list[Hashable]:
        return without_placeholders(rows, super().value_columns(rows), rows.lacking(self.fills))

    def _nobody(self, outcome: Hashable, whose: str, lacks: Mapping[Hashable, bool]) -> QBAError:
        what = listing(self.fills) if len(self.fills) == 1 else f"all of {listing(self.fills)}"
        cure = "Merge groups, or say with terms= how it follows from the others."
        if lacks.get(outcome):
            cure = "Leave out the people who lack both, or give terms= without the outcome."
        elif any(lacks.values()):
            cure = (
                "Fill in that column in the same step, with a list; or leave out the people who "
                "lack both."
            )
        return EstimationError(
            f"No one{whose} has {what}, so nothing shows what the missing values are there. {cure}"
        )

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        if not stage.rows.lacking(self.fills).any():
            batch.note(
                f"No record that is analysed lacks {listing(self.fills)}, so missing_values() "
                "changes nothing. Missing values must be NaN, and not a code.",
                f"Nobody lacked {self.labels.series(self.fills)}, so no value was filled in.",
            )
            return Unchanged()
        stage = without_reasons(stage, self.varies_by, stage.rows.lacking(self.fills))
        whole = [stage.rows.variables[column].without_missing() for column in self.fills]
        gaps = Gaps(stage, every_state(whole), (), partial(self._nobody, stage.roles.outcome))
        columns = [*given(stage, self.fills, self.method), *stage.measurements(self.fills)]
        return _Filled(self, gaps, whole, list(dict.fromkeys(columns)), batch)


def _discrete_variable(data: StudyData, column: Hashable) -> Variable:
    roles = data.roles
    locate(data.labels, column)
    if column == roles.outcome:
        raise ParameterError(f"{column!r} is the outcome. Fill it in with loss_to_follow_up().")
    if column not in roles.regressors:
        raise ParameterError(
            f"missing_values() fills in the exposure or a covariate, and {column!r} is neither, "
            f"or also has another role. Name one of {listing(roles.regressors, 12)}."
        )
    variable = data.variable(column)
    if variable.continuous or (column == roles.exposure and roles.per is not None):
        raise DataError(
            f"missing_values() fills in discrete columns, but {column!r} is continuous. Group it "
            "with pd.cut; or leave its incomplete records out; or impute it several times "
            "beforehand, as statsmodels' MICEData does, stack the data sets, and name "
            "their numbers as imputation=."
        )
    if data.has_dropped(column):
        raise ParameterError(
            f"The study has left out the records that lack {column!r}. Make it with missing='keep'."
        )
    return variable


def _reference(data: StudyData, variable: Variable) -> int:
    """Return the code of the level that an odds ratio leaves alone."""
    if variable.size == 2 and variable.positive is not None:
        return 1 - variable.positive
    dtype = data.frame.column(variable.name).dtype
    if variable.name == data.roles.exposure or not isinstance(dtype, pd.CategoricalDtype):
        return 0
    codes = (variable.find(category) for category in dtype.categories)
    return next((code for code in codes if code is not None), 0)


class _Filled(Split):
    def __init__(
        self,
        step: MissingValues,
        gaps: Gaps,
        whole: Sequence[Variable],
        columns: Sequence[Hashable],
        batch: Batch,
    ) -> None:
        super().__init__(gaps.stage, gaps.states, gaps.open, {v.name: v for v in whole})
        self._possible = gaps.possible[:, gaps.open]
        lacking = gaps.stage.rows.take(np.tile(gaps.open, self.levels))
        filled = lacking
        for variable in whole:
            codes = np.repeat(gaps.states[variable.name], len(gaps.open))
            filled = filled.assign(variable.name, variable, codes)
        self._ratios = []
        for variable, argument in zip(whole, step.arguments, strict=True):
            applies = np.flatnonzero(
                _applies(argument, variable.name, step.references[variable.name], lacking, filled)
            )
            if len(applies):
                self._ratios.append((applies, argument.over(filled.take(applies))))
        self._chances = chances_of_known(gaps, columns, step.method, self._tilt(batch), batch)
        self.way = self._chances.way
        stage, rows = gaps.stage, gaps.stage.rows
        self.remarks = tuple(
            f"{amount(stage.people[rows.lacking([column])].sum())} of {amount(stage.people.sum())} "
            f"people lack a value of {step.labels(column)}"
            for column in step.fills
        )
        if others := [str(c) for c in columns if rows.variables[c].complete is not None]:
            self.remarks += (
                f"its chances are those of people who are also alike in whether they lack "
                f"{' and '.join(others)}",
            )

    def _tilt(self, batch: Batch) -> Floats:
        """Return what multiplies the odds of each (draws x states x rows)."""
        ratios = [(applies, ratio(batch)) for applies, ratio in self._ratios]
        tilt = np.ones((max((len(ratio) for _, ratio in ratios), default=1), self._possible.size))
        for applies, ratio in ratios:
            tilt[:, applies] *= ratio
        return tilt.reshape(-1, *self._possible.shape)

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        tilt = self._tilt(batch)
        return normalize(self._chances.odds(mass, tilt, batch) * tilt * self._possible)[0]


def _applies(
    argument: Argument, name: Hashable, reference: int, lacking: Rows, filled: Rows
) -> Mask:
    """Mark the copies whose odds a column's ratio multiplies. By that column, it is all levels."""
    is_scaled: Mask = (filled.codes[name] != reference) | (name in argument.varies_by)
    return lacking.lacking([name]) & is_scaled
