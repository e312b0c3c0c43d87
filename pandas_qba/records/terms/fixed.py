"""Evaluating terms, once their knots, centres and levels have been fixed from some people."""

from __future__ import annotations

import ast
import math
import textwrap
from collections.abc import Hashable, Iterator, Sized
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats, Integers, evenly_spaced
from pandas_qba.base.memory import require_room_for_matrix
from pandas_qba.columns.labels import shown
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import ParameterError
from pandas_qba.records.rows import Rows
from pandas_qba.records.size import check_size
from pandas_qba.records.terms.code import (
    calls_in,
    code_of,
    column_in,
    columns_in,
    declared_factor,
    function_name,
    written_name,
)
from pandas_qba.records.terms.operators import ratio_mistake
from pandas_qba.records.terms.written import Terms, learns, reading

_MOST_PEOPLE = 2_000_000
_SAMPLE_SIZE = 200_000
"""Past the most, or with fractional counts, knots come from an even sample of this size."""
_FEW_ROWS = 2000
_COPIES = 3
"""How often formulaic holds the columns at one time."""
_OWN_RANGE = {"lower_bound", "upper_bound", "extrapolation"}
_POSITIONS_BEFORE_BOUNDS = 4
_SIZED_BY = {"C": [], "poly": ["degree"], "bs": ["df", "knots", "degree"]}
_SIZED_BY |= {name: ["df", "knots"] for name in ("cr", "cs", "cc")}
"""The functions whose arguments set their width, with those that may follow the column."""


class FixedTerms:
    """Terms whose knots and levels are fixed, so that any rows give the same columns."""

    def __init__(self, text: str, specification: Any, columns: list[Hashable]) -> None:
        self._text = text
        self._specification = specification
        self.columns = columns

    def by_term(self) -> Iterator[FixedTerms]:
        """Yield each term alone, with the columns that it has among the others."""
        for term in self._specification.formula:
            if str(term) != "1":
                columns = columns_in(*map(code_of, term.factors))
                yield FixedTerms(self._text, self._specification.subset([term]), columns)

    def evaluate(self, rows: Rows) -> dict[str, Floats]:
        """Return the named columns of the design, without an intercept."""
        require_room_for_matrix(len(rows), len(self._specification.column_names), _COPIES)
        frame = _frame(rows.take(np.arange(len(rows)), self.columns))
        with reading(self._text):
            matrix = self._specification.get_model_matrix(frame, context=_continued_splines())
        columns = np.asarray(matrix, dtype=float).T
        design = dict(zip(self._specification.column_names, columns, strict=True))
        design.pop("Intercept", None)
        for name, values in design.items():
            if not np.isfinite(values).all():
                raise ParameterError(
                    f"The term {name} of {self._text!r} is infinite or undefined for some records, "
                    "as the log of zero is. Change the term, or leave those records out."
                )
        return design


def learn(terms: Terms, rows: Rows, people: Floats) -> FixedTerms:
    """Fix knots, centres and levels from rows that stand for so many people each."""
    from formulaic.parser.types import Term

    columns = terms.columns()
    codes = {factor: code_of(factor) for term in terms.parsed for factor in term.factors}
    terms.refuse(ratio_mistake(terms.text, lambda code: _is_quantity(code, rows)))
    for code in codes.values():
        terms.refuse(_wrong_label(code, rows))
        for call in calls_in(code):
            check_size(_stated_width(call), textwrap.shorten(ast.unparse(call), 60))
    glances = {factor: _glance(factor, rows) for factor in codes}
    width = sum(math.prod(glances[f].width for f in term.factors) for term in terms.parsed)
    check_size(width, f"The terms {textwrap.shorten(terms.text, 60)!r}")
    with reading(terms.text):
        state = {}
        if learning := {Term([factor]): code for factor, code in codes.items() if learns(code)}:
            sample = rows.take(_sample(rows, people, columns), columns_in(*learning.values()))
            state = _specification(list(learning), sample, {}).transform_state
        # Only the levels are still to be found, and a few rows show them all.
        showing = [evenly_spaced(len(rows), _FEW_ROWS), *(g.showing for g in glances.values())]
        few = _with_both_levels(rows.take(np.unique(np.concatenate(showing)), columns))
        require_room_for_matrix(len(few), width, _COPIES)
        return FixedTerms(terms.text, _specification(list(terms.parsed), few, state), columns)


def _stated_width(call: ast.Call) -> int:
    """Return about how many columns a spline or its kin asks for, without building it."""
    name = function_name(call)
    if name not in _SIZED_BY:
        return 0
    given = dict(zip(_SIZED_BY[name], call.args[1:], strict=False))
    given |= {keyword.arg: keyword.value for keyword in call.keywords if keyword.arg}
    widths = [0]
    for argument in ("df", "degree", "knots", "levels"):
        # Only constants and arithmetic can stand here. Formulaic explains whatever is wrong.
        with suppress(Exception):
            value = eval(ast.unparse(given[argument]), {"np": np})
            widths.append(len(value) if isinstance(value, Sized) else int(value))
    return max(widths)


def _specification(terms: list[Any], rows: Rows, state: dict[str, Any]) -> Any:
    """Have formulaic learn from the rows whatever `state` does not yet hold."""
    from formulaic import Formula, ModelSpec

    blank = ModelSpec(Formula(terms), na_action="ignore", output="numpy", transform_state=state)
    return blank.get_model_matrix(_frame(rows)).model_spec


def _is_quantity(code: ast.expr, rows: Rows) -> bool:
    """Say whether a factor is an amount, as opposed to groups."""
    compares = any(isinstance(node, ast.Compare) for node in ast.walk(code))
    if compares or "C" in map(function_name, calls_in(code)):
        return False
    variables = map(rows.variables.get, columns_in(code))
    return all(v is not None and not v.factor and not v.yes_no for v in variables)


def _wrong_label(code: ast.expr, rows: Rows) -> str | None:
    """Explain any comparison of a column with a label that it lacks, which is never true."""
    for compared in _comparisons(code):
        values = [node.value for node in compared if isinstance(node, ast.Constant)]
        variables = [rows.variables[c] for c in map(column_in, compared) if c is not None]
        for variable, value in ((variable, value) for variable in variables for value in values):
            if variable.factor and value not in _levels(variable):
                cure = f"which is not one of its labels. Use one of {variable.listing()}."
                return f"you compare {variable.name!r} with {value!r}, {cure}"
            if not variable.factor and isinstance(value, str):
                cure = "but terms see it as numbers. Add the comparison to the frame as a column."
                return f"you compare {variable.name!r} with the text {value!r}, {cure}"
    return None


def _comparisons(code: ast.expr) -> Iterator[list[ast.expr]]:
    """Yield each set of things that are compared with each other."""
    for node in ast.walk(code):
        match node:
            case ast.Compare():
                yield [node.left, *node.comparators]
            case ast.Call(func=ast.Attribute(owner, "isin" | "eq" | "ne"), args=[*first, last]):
                yield [owner, *first, *getattr(last, "elts", [last])]


class _Glance(NamedTuple):
    """What can be told of one factor before the whole design is built."""

    width: int
    """Its columns, less any reference level."""
    showing: Integers
    """Rows that show all its levels, if only the data can tell those."""


def _glance(factor: Any, rows: Rows) -> _Glance:
    from formulaic import Formula
    from formulaic.parser.types import Term

    code, none = code_of(factor), np.zeros(0, np.intp)
    columns = columns_in(code)
    if factor.eval_method.value != "python":
        variables = [rows.variables[column] for column in columns]
        return _Glance(max([v.size - 1 for v in variables if v.factor], default=1), none)
    if (column := declared_factor(code)) is not None:
        return _Glance(rows.variables[column].size - 1, rows.group([column]).members)
    width, is_numeric = 1, False
    # All the rows may do where these do not, and otherwise will explain why not.
    with suppress(ParameterError), reading(factor.expr):
        few = rows.take(evenly_spaced(len(rows), _FEW_ROWS), columns)
        found = _specification([*Formula("1"), Term([factor])], few, {})
        kinds = [kind for kind, _ in found.encoder_state.values()]
        width, is_numeric = len(found.column_names) - 1, factor.Kind.CATEGORICAL not in kinds
    return _Glance(width, none if is_numeric else rows.group(columns).members)


def _sample(rows: Rows, people: Floats, columns: list[Hashable]) -> Integers:
    """Repeat each row once for each of its people, or in proportion to them."""
    if people.sum() <= _MOST_PEOPLE and not (people % 1).any():
        return np.repeat(np.arange(len(rows)), people.astype(np.intp))
    targets = (np.arange(_SAMPLE_SIZE) + 0.5) / _SAMPLE_SIZE * people.sum()
    # The extremes bound a spline, however few people they hold.
    extremes = [end(rows.codes[column]) for column in columns for end in (np.argmin, np.argmax)]
    return np.concatenate([np.searchsorted(np.cumsum(people), targets), extremes])


def _with_both_levels(rows: Rows) -> Rows:
    """Add rows in which each yes/no column shows both levels, as it may once it is corrected."""
    rows = rows.take(np.append(np.arange(len(rows)), [0, 0]))
    for column, variable in rows.variables.items():
        if variable.yes_no:
            rows = rows.assign(column, variable, np.append(rows.codes[column][:-2], [0, 1]))
    return rows


def _levels(variable: Variable) -> list[Any]:
    return ["missing" if label is None else shown(label) for label in variable.labels]


def _frame(rows: Rows) -> pd.DataFrame:
    """Show rows to formulaic under the user's own labels."""
    columns: dict[Hashable, Any] = {}
    for name, variable in rows.variables.items():
        variable.require_true_origin("A term")
        if not variable.without_missing().factor and not variable.yes_no:
            variable.require_numbers("A term")
        if variable.factor:
            columns[name] = pd.Categorical.from_codes(rows.codes[name], pd.Index(_levels(variable)))
        elif variable.labels.dtype == object:
            columns[name] = rows.numbers(name)
        else:
            columns[name] = variable.labels[rows.codes[name]]
    named = {written_name(name): values for name, values in columns.items()}
    return pd.DataFrame(named, index=pd.RangeIndex(len(rows)))


def _continued_splines() -> dict[str, Any]:
    """Return a context for formulaic in which ``bs`` goes on at its average slope past either end.

    The slope at the very end rests on a few people, and a cubic would magnify its noise.
    """
    from formulaic.materializers.types import FactorValues
    from formulaic.transforms import basis_spline, stateful_transform

    def bs(values: Any, *arguments: Any, _state: dict[str, Any], **keywords: Any) -> Any:
        def basis(at: Any) -> Any:
            return basis_spline(at, *arguments, _state=_state, **keywords)

        if _OWN_RANGE & set(keywords) or len(arguments) > _POSITIONS_BEFORE_BOUNDS:
            return basis(values)
        low, high = _state["lower_bound"], _state["upper_bound"]
        values = np.asarray(values, dtype=float)
        inside = np.clip(values, low, high)
        within, ends = basis(inside), basis(np.array([low, high]))
        if np.array_equal(inside, values) or low == high:
            return within
        beyond = (values - inside) / (high - low)
        columns = {
            key: within[key] + beyond * (last - first) for key, (first, last) in ends.items()
        }
        return FactorValues(columns, metadata=within.__formulaic_metadata__)

    return {"bs": stateful_transform(bs)}
