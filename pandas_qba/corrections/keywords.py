"""Steps that are about columns of the study, and the keywords that they share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

from pandas_qba.base.wording import listing
from pandas_qba.columns.labels import labels_among
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Correction
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Argument
from pandas_qba.records.roles import Roles, measured_name

_MOST_STATES = 32
"""The combinations of levels over which one step can split a record."""


class OfColumns(Correction):
    """A step that takes one column or several, and is named after them."""

    keyword_words: ClassVar[Mapping[str, str]]

    @property
    @abstractmethod
    def subject(self) -> str:
        """The words of its title that come before the columns."""

    @property
    @abstractmethod
    def columns(self) -> tuple[Hashable, ...]:
        """The columns that it is about."""

    @cached_property
    def title(self) -> str:
        return f"{self.subject} {' and '.join(map(str, self.columns))}"

    @cached_property
    def heading(self) -> str:
        return f"{self.subject} {self.labels.series(self.columns)}"

    @cached_property
    def words(self) -> Mapping[str, str]:
        return dict(self.keyword_words) | {
            f"{keyword} of {column}": f"{words}, for {self.labels(column)}"
            for keyword, words in self.keyword_words.items()
            for column in self.columns
        }


def named_for(keyword: str, column: Hashable, columns: Sequence[Hashable]) -> str:
    """Name one column's argument, as in "sensitivity of smoker", if the step has several."""
    return f"{keyword} of {column}" if len(columns) > 1 else keyword


def refuse_reading(arguments: Sequence[Argument], column: Hashable, why: str) -> None:
    """Refuse parameters that vary by a column, whether true or as recorded."""
    for argument in arguments:
        for name in (column, measured_name(column)):
            if name in argument.reads:
                raise ParameterError(f"{argument.name} cannot vary by {name!r}: {why}.")


def read_columns(verb: str, value: Any, roles: Roles) -> tuple[Hashable, ...]:
    """Read one label, or a list of distinct ones."""
    columns = labels_among(value, roles.variables)
    if not columns or len(set(columns)) < len(columns):
        raise ParameterError(f"{verb}() needs a column, or a list of distinct ones.")
    return columns


def has_few_states(variables: Sequence[Variable]) -> bool:
    """Tell whether one step can split a record over all combinations of these columns' levels."""
    return math.prod(variable.size for variable in variables) <= _MOST_STATES


def require_few_states(what: str, variables: Sequence[Variable], cure: str) -> None:
    """Refuse columns with more combinations of levels than one step can take."""
    if not has_few_states(variables):
        raise ParameterError(
            f"{what} handles up to {_MOST_STATES} combinations of levels, and "
            f"{listing(variable.name for variable in variables)} has more. {cure}."
        )


def for_each_column(name: str, value: Any, columns: Sequence[Hashable]) -> dict[Hashable, Any]:
    """Read a dict by column, a list in the columns' order, or one value for them all."""
    if isinstance(value, list) and len(value) == len(columns):
        return dict(zip(columns, value, strict=True))
    if isinstance(value, Mapping) and set(value) == set(columns):
        return {column: value[column] for column in columns}
    if isinstance(value, Mapping | list) and len(columns) > 1:
        raise ParameterError(f"{name}= needs an entry for each of {listing(columns)}: give a dict.")
    return dict.fromkeys(columns, value)


def _further_labels(column: Hashable, named: Any) -> tuple[Hashable, ...]:
    """Read one label or several. Under a MultiIndex, every label is a tuple like the column's."""
    is_one = isinstance(named, tuple) and not any(isinstance(each, tuple) for each in named)
    return labels_among([named] if is_one and isinstance(column, tuple) else named, ())


def columns_for_each(
    name: str, value: Any, columns: Sequence[Hashable], taken: Sequence[Hashable]
) -> dict[Hashable, tuple[Hashable, ...]]:
    """Read the further columns that belong to each column. None may be among those `taken`."""
    one_list = len(columns) == 1 and not isinstance(value, Mapping)
    found = {columns[0]: value} if one_list else for_each_column(name, value, columns)
    labels = {column: _further_labels(column, named) for column, named in found.items()}
    seen = list(taken)
    for column, others in labels.items():
        if not others:
            raise ParameterError(f"{name}= must name a column of the frame for {column!r}.")
        if name == "validated" and len(others) > 1:
            raise ParameterError("validated= names one column of true values for each column.")
        for other in others:
            if other in seen:
                raise ParameterError(
                    f"{name}= names {other!r}, which the study or this step already uses. Give "
                    f"each of {listing(columns)} a column of its own, and leave it out of the "
                    "covariates."
                )
            seen.append(other)
    return labels
