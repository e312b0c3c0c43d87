"""What a statsmodels fit says of itself: its kind, the names of its terms, and their coding."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.errors import ParameterError

BY_HAND = "qba.Estimate(value, lower, upper, measure=...), giving a ratio itself and not its log"
"""The cure for a kind of model that cannot be read."""
_MOST_LEVELS = 50
_DIGITS = 9


def kinds_of(thing: Any) -> set[str]:
    """Name the class of a model, family or result, and all its bases."""
    return {kind.__name__ for kind in type(thing).__mro__}


def columns_behind(model: Any) -> list[list[str]]:
    """List each coefficient's columns. Without a formula, its name is its only one."""
    names = [str(name) for name in model.exog_names]
    if not hasattr(model, "formula"):
        return [[name] for name in names]
    known = {str(label) for label in getattr(model.data.frame, "keys", list)()}
    return [
        [name] if name in known else [c for f in _factors(name) for c in _columns(f, known)]
        for name in names
    ]


def _factors(name: str) -> list[str]:
    """Split a name such as ``C(site)[T.a:b]:age`` at its colons, and drop its levels."""
    factors, parentheses, in_level = [""], 0, False
    for character in name:
        if in_level or (character == "[" and not parentheses):
            # A level may be an interval, such as (0, 5], whose own bracket closes it early.
            in_level = character != "]"
        elif character == ":" and not parentheses:
            factors.append("")
        elif character != "]" or parentheses:
            parentheses += {"(": 1, ")": -1}.get(character, 0)
            factors[-1] += character
    return factors


def _columns(factor: str, known: Collection[str]) -> list[str]:
    if factor in known:
        return [factor]
    try:
        nodes = list(ast.walk(ast.parse(factor, mode="eval")))
    except SyntaxError:
        return [factor]
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    found = [node.id for node in nodes if isinstance(node, ast.Name) and node not in functions]
    found += [
        str(call.args[0].value)
        for call in calls
        if getattr(call.func, "id", "") == "Q" and isinstance(call.args[0], ast.Constant)
    ]
    return [name for name in found if name in known] or [factor]


def require_plain_coding(design: Floats, position: int, term: Any) -> None:
    """Refuse sum, Helmert and polynomial codes, whether a formula made them or the user did."""
    column = design[:, position]
    values = np.unique(column.round(_DIGITS))
    # All such codes are centred on zero.
    if not values[0] < 0 < values[-1] or len(values) > _MOST_LEVELS:
        return
    cure = (
        "Code the reference group 0 and each other group 1 in a column of its own, and fit again. "
        "A plain C(column) does so, taking the first level in sort order as the reference."
    )
    gap = 1.0
    if len(values) == 2:
        gap = values[1] - values[0]
        # Other pairs, such as -5 and 5, may be centred doses with an effect for each unit.
        standardized = abs(np.mean(column**2) - 1) <= 1.01 / len(column)
        if standardized or np.allclose(np.abs(values), np.sqrt(0.5)):
            raise ParameterError(
                f"{term!r} is coded {values[0]:.3g} and {values[1]:.3g}, so its coefficient is "
                f"only {1 / gap:.0%} of the contrast between the two groups, and may have the "
                f"opposite sign. {cure}"
            )
    for codes in _factor_codes(design, position):
        # Two levels must differ in this column alone.
        differences = codes[:, None] - codes
        alone = ~differences[:, :, 1:].any(axis=2)
        if not np.isclose(differences[alone, 0], gap).any():
            raise ParameterError(
                f"{term!r} is one column of a sum, Helmert, polynomial or similar coding, so its "
                f"coefficient is no contrast between two groups. {cure}"
            )


def _factor_codes(design: Floats, position: int) -> Iterator[Floats]:
    """Yield the (levels x columns) codes of each factor that has this column as its first.

    A factor's columns take one more distinct row than their number. Each adds few rows to those
    before it, whereas an unrelated column at least doubles them.
    """
    rounded = design.round(_DIGITS)
    candidates: dict[int, Integers] = {}
    for other, column in enumerate(rounded.T):
        values, codes = np.unique(column, return_inverse=True)
        if 1 < len(values) <= _MOST_LEVELS:
            candidates[other] = codes
    members, level = [position], candidates.pop(position)
    while candidates:
        crossed = {other: level * _MOST_LEVELS + codes for other, codes in candidates.items()}
        sizes = {other: np.count_nonzero(np.bincount(cells)) for other, cells in crossed.items()}
        closest = min(sizes, key=sizes.__getitem__)
        if sizes[closest] > min(2 * (level.max() + 1), _MOST_LEVELS):
            return
        del candidates[closest]
        members.append(closest)
        _, examples, level = np.unique(crossed[closest], return_index=True, return_inverse=True)
        if len(examples) == len(members) + 1:
            yield rounded[examples][:, members]
