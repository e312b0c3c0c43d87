"""Keywords of a step that takes several columns at once."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from pandas_qba.base.wording import listing
from pandas_qba.errors import ParameterError


def for_each_column(name: str, value: Any, columns: Sequence[Hashable]) -> dict[Hashable, Any]:
    """Read a dict by column, a list in the columns' order, or one value for them all."""
    if isinstance(value, list) and len(value) == len(columns):
        return dict(zip(columns, value, strict=True))
    if isinstance(value, Mapping) and set(value) == set(columns):
        return {column: value[column] for column in columns}
    if isinstance(value, Mapping | list) and len(columns) > 1:
        raise ParameterError(f"{name}= needs an entry for each of {listing(columns)}: give a dict.")
    return dict.fromkeys(columns, value)


def columns_for_each(
    name: str, value: Any, columns: Sequence[Hashable], taken: Sequence[Hashable]
) -> dict[Hashable, tuple[Hashable, ...]]:
    """Read the further columns that belong to each column. None may be among those `taken`."""
    one_list = len(columns) == 1 and not isinstance(value, Mapping)
    found = {columns[0]: value} if one_list else for_each_column(name, value, columns)
    labels = {c: tuple(v) if isinstance(v, list | tuple) else (v,) for c, v in found.items()}
    seen = list(taken)
    for column, others in labels.items():
        if not others or not all(isinstance(other, Hashable) for other in others):
            raise ParameterError(f"{name}= must name a column of the frame for {column!r}.")
        for other in others:
            if other in seen:
                raise ParameterError(
                    f"{name}= names {other!r}, which the study or this step already uses. Give "
                    f"each of {listing(columns)} a column of its own, and leave it out of the "
                    "covariates."
                )
            seen.append(other)
    return labels
