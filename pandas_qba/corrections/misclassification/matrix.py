"""Reading the `matrix=` of a misclassification."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.ranges import NOT_NEGATIVE, PROBABILITY
from pandas_qba.base.wording import listing
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.keywords import require_few_states
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Argument, Parameter
from pandas_qba.parameters.by import By, MatrixEntry, read_argument
from pandas_qba.parameters.joint import Dirichlet
from pandas_qba.parameters.scalars import Fixed


def read_matrix(variables: Sequence[Variable], matrix: Any, counts: bool) -> list[Argument]:
    """Turn a DataFrame, or a By of DataFrames, into one parameter per entry."""
    levels = {variable.name: list(range(variable.size)) for variable in variables}
    cure = "Group them; for error in a continuous column, use measurement_error()"
    require_few_states("matrix=", variables, cure)
    states = list(itertools.product(*levels.values()))
    entries: list[Parameter]
    if isinstance(matrix, By) and not matrix._correlation:
        # One DataFrame used for two groups is one unknown, like any other object.
        read: dict[int, list[Parameter]] = {}
        tables = {}
        for key, table in matrix._entries.items():
            frame, origin = (
                (table.frame, table.origin) if isinstance(table, MatrixEntry) else (None, 0)
            )
            tables[key] = read.setdefault(origin, _entries(frame, variables, states, counts))
        entries = [
            By(
                list(matrix._columns),
                {key: table[place] for key, table in tables.items()},
                source=matrix._source,
            )
            for place in range(len(states) ** 2)
        ]
    else:
        entries = _entries(matrix, variables, states, counts)
    labels = [_label(variables, state) for state in states]
    names = [f"P(measured {seen} | true {true})" for true in labels for seen in labels]
    return [read_argument(n, entry, PROBABILITY) for n, entry in zip(names, entries, strict=True)]


def _label(variables: Sequence[Variable], state: Sequence[int]) -> Any:
    labels = tuple(variable.label(code) for variable, code in zip(variables, state, strict=True))
    return labels if len(labels) > 1 else labels[0]


def _order(
    axis: pd.Index[Any], variables: Sequence[Variable], states: list[tuple[int, ...]], side: str
) -> list[int]:
    names = [variable.name for variable in variables]
    if len(names) > 1 and set(axis.names) == set(names):
        axis = pd.MultiIndex.from_arrays(
            [axis.get_level_values(axis.names.index(n)) for n in names]
        )
    keys = [label if isinstance(label, tuple) else (label,) for label in axis]
    found = [tuple(v.find(part) for v, part in zip(variables, key, strict=False)) for key in keys]
    has_each_once = len(found) == len(states) and set(found) == set(states)
    if not has_each_once or any(len(key) != len(names) for key in keys):
        raise ParameterError(
            f"The {side} of matrix= must be the levels of {listing(names)} in the data, each once: "
            f"{listing((_label(variables, state) for state in states), 12)}. They are "
            f"{listing(axis.tolist(), 12)}."
        )
    return [found.index(state) for state in states]


def _entries(
    frame: Any, variables: Sequence[Variable], states: list[tuple[int, ...]], counts: bool
) -> list[Parameter]:
    if not isinstance(frame, pd.DataFrame):
        raise ParameterError(
            "matrix= must be a DataFrame with true levels as rows and measured levels as columns, "
            "or a By of such frames without correlation."
        )
    true = _order(frame.index, variables, states, "rows")
    measured = _order(frame.columns, variables, states, "columns")
    try:
        values = frame.to_numpy(dtype=float)[np.ix_(true, measured)]
    except (TypeError, ValueError) as error:
        raise ParameterError(
            "matrix= must hold numbers. For uncertain entries, give counts with counts=True."
        ) from error
    NOT_NEGATIVE.require("Each entry of matrix=", values)
    for state, total in zip(states, values.sum(axis=1), strict=True):
        row = f"The row {_label(variables, state)!r} of matrix= adds up to {total:g}"
        if counts and total <= 1 + 1e-6 and (values % 1).any():
            raise ParameterError(f"{row}, like probabilities. Leave out counts=True.")
        if total == 0 or (not counts and abs(total - 1) > 1e-6):
            raise ParameterError(
                f"{row}. Each row is P(measured | true) for one true level, and adds up to 1. "
                "Transpose the matrix if true levels are its columns; pass counts=True if it holds "
                "counts; or, if it is rounded, use matrix.div(matrix.sum(axis=1), axis=0)."
            )
    if counts:
        return [entry for row in values for entry in Dirichlet(row).components()]
    return [Fixed(entry) for row in values for entry in row / row.sum()]
