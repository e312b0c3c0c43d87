"""Whether other columns move with a term, so that its coefficient is not its whole effect.

The numbers of the design matrix show most such columns, whatever they are called. A formula's
names add the products whose other factor is not in the model. Without those names, such a
product of two continuous columns is missed.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.errors import warn
from pandas_qba.solvers.basis import independent_columns, standardize

_EXACT = 1e-4
"""The relative error up to which a stored column, perhaps rounded, is a product."""
_BY_CHANCE = 1e-6
_ENOUGH_VALUES = 10
_MOST_TURNS = 2
_LEVELS_AND_TEXT = re.compile(r"\[[^\]]*\]|'[^']*'|\"[^\"]*\"")
_BASIS = re.compile(r"(bs|cc|cr|cs|te|poly)\(.*\)\[\d+\]")


def warn_of_products(design: Floats, names: list[Any], position: int, formula: bool) -> None:
    """Warn of a term that is a product, or that the model also holds in a product or a curve."""
    findings = chain(
        _by_name(names, position, formula),
        _by_span(design, names, position),
        _by_shape(design, names, position),
    )
    if message := next(findings, None):
        warn(message)


def _is_product(term: Any) -> str:
    return (
        f"{term!r} is an interaction, a power or a nested term: it compares two effects, or holds "
        "for one subgroup only. For the overall effect, fit the exposure as a term on its own."
    )


def _in_product(term: Any, other: str) -> str:
    return (
        f"The model also holds {other}, so this is the effect of {term!r} only where the rest of "
        "that product is zero, or at its reference level. For one overall effect, leave the "
        "product out or, for a yes/no outcome and an exposure in groups, average over it with a "
        "study's standardize(), keeping the product in terms=."
    )


def _in_curve(term: Any, other: str) -> str:
    return (
        f"The model also holds {other}, and {term!r} cannot change alone, so its coefficient "
        "is only a part of the effect. Fit the exposure as one term, or in categories."
    )


def _by_name(names: list[Any], position: int, formula: bool) -> Iterator[str]:
    term = str(names[position])
    if formula and ":" in _LEVELS_AND_TEXT.sub("", term):
        yield _is_product(term)
    if _BASIS.fullmatch(term):
        yield _in_curve(term, "the other columns of this curve")
    for name in map(str, names[:position] + names[position + 1 :]):
        if f":{term}:" in f":{name}:":
            yield _in_product(term, repr(name))
        code = _LEVELS_AND_TEXT.sub("", name)
        inside = re.search(rf"(?<![\w.]){re.escape(term)}(?![\w.(])", code)
        if formula and inside and "(" in code and re.search(r"[*/]", code):
            yield (_in_curve if "**" in code else _in_product)(term, repr(name))


def _by_span(design: Floats, names: list[Any], position: int) -> Iterator[str]:
    """Find pairs of columns whose product the model can express, however it was centred."""
    term, ones = names[position], np.ones(len(design))
    columns = standardize(np.column_stack([ones, design]))[0]
    others = np.delete(columns, position + 1, axis=1)
    basis = np.linalg.qr(others[:, independent_columns(others)])[0]
    columns, column = columns[:, 1:], columns[:, position + 1]
    own = column - basis @ (basis.T @ column)
    own /= np.linalg.norm(own)
    basis = np.column_stack([basis, own])
    # A product is in the model if it is orthogonal to noise from which the model was removed.
    noise = np.random.default_rng(0).standard_normal((len(design), 4))
    noise -= basis @ (basis.T @ noise)
    lengths = np.sqrt((columns**2).T @ columns**2)
    outside = np.max([np.abs((columns.T * vector) @ columns) for vector in noise.T], axis=0)
    held = outside < _EXACT * lengths
    for other in np.flatnonzero(held[position]):
        # Dummies of one factor, or a 0/1 column with itself, multiply to nothing new.
        pair = np.column_stack([ones, column, columns[:, other]])
        product = column * columns[:, other]
        rest = product - pair @ np.linalg.lstsq(pair, product, rcond=None)[0]
        if np.linalg.norm(rest) > 10 * _EXACT * lengths[position, other]:
            if other == position:
                yield _in_curve(term, "its square")
            yield _in_product(term, f"the product of {term!r} and {names[other]!r}")
    held[position] = held[:, position] = False
    if (np.abs((columns.T * own) @ columns) > 10 * _EXACT * lengths)[held].any():
        yield _is_product(term)


def _by_shape(design: Floats, names: list[Any], position: int) -> Iterator[str]:
    """Find curves of the term, and its products with columns that are not in the model."""
    term, column = names[position], design[:, position]
    binary, order = len(np.unique(column)) == 2, np.argsort(column)
    for other, values in enumerate(design.T):
        if other == position or np.ptp(values) == 0:
            continue
        if binary:
            product = _only_among(column == column.max(), values, design)
        else:
            kept = values != 0
            product = np.array_equal(values[kept], column[kept]) and np.ptp(values[kept]) > 0
            product = product and kept.sum() >= _ENOUGH_VALUES
        if product:
            yield _in_product(term, f"{names[other]!r}, which is {term!r} times something else")
        if not binary and _is_curve(column[order], values[order]):
            yield _in_curve(term, repr(names[other]))


def _only_among(exposed: Mask, values: Floats, design: Floats) -> bool:
    """Say whether a column is zero for all of the unexposed, beyond chance."""
    present = values != 0
    if present[~exposed].any() or exposed.mean() ** present.sum() > _BY_CHANCE:
        return False
    # A site where everyone is exposed is no product. The dummies of other sites give it away.
    siblings = ~design[present].any(axis=0) & design[~exposed].any(axis=0)
    return bool(np.ptp(values[present]) > 0 or not siblings.any())


def _is_curve(ordered: Floats, values: Floats) -> bool:
    """Say whether values are a smooth function of an ordered column, as its log or a spline is."""
    changes = np.diff(values)
    moves = np.abs(changes) > 1e-9 * np.ptp(values)
    if moves[np.diff(ordered) == 0].any() or moves.sum() < _ENOUGH_VALUES:
        return False
    turns = np.count_nonzero(np.diff(np.sign(changes[moves])))
    # Among few values, an unrelated column may turn as seldom as a curve.
    return bool(turns <= (_MOST_TURNS if moves.sum() > 2 * _ENOUGH_VALUES else 0))
