"""Formula right-hand sides, through formulaic."""

from __future__ import annotations

import ast
import copy
import re
import warnings
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.arrays import Floats
from pandas_qba.errors import ParameterError, QBAError
from pandas_qba.records.labels import shown
from pandas_qba.records.rows import Rows

_MOST_PEOPLE = 2_000_000
"""Beyond this many people, spline knots come from an evenly thinned sample."""


@contextmanager
def _reading(text: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except QBAError:
        raise
    except Exception as error:
        # A formula is the user's own code, so anything can come out of it.
        raise ParameterError(
            f"The formula {text!r} cannot be evaluated: {str(error).splitlines()[0]} "
            "Write it like 'sex + bs(age, df=4)', with `backticks` around unusual labels."
        ) from error


class Terms:
    """A right-hand side such as ``"sex + bs(age, df=4)"``."""

    def __init__(self, text: str) -> None:
        from formulaic import Formula

        if not isinstance(text, str) or "~" in re.sub(r"`[^`]*`", "", text).lstrip("~ "):
            raise ParameterError(
                f"terms={text!r} must be the right-hand side of a formula, as text without '~', "
                "such as 'sex + bs(age, df=4)'."
            )
        self.text = text
        with _reading(text):
            self._terms = {term: _columns_of(term) for term in Formula(text)}

    def columns(self, without: Collection[Hashable] = ()) -> list[Hashable]:
        """List the columns used, ignoring terms that hold any column of `without`."""
        used = [column for columns in self._kept(without).values() for column in columns]
        return list(dict.fromkeys(used))

    def without(self, columns: Collection[Hashable]) -> Terms:
        """Drop the terms that hold any of the columns."""
        terms = copy.copy(self)
        terms._terms = self._kept(columns)
        return terms

    def _kept(self, without: Collection[Hashable]) -> dict[Any, list[str]]:
        return {term: used for term, used in self._terms.items() if not set(used) & set(without)}

    def learn(self, rows: Rows, people: Floats, without: Collection[Hashable] = ()) -> FixedTerms:
        """Fix knots, centres and levels from rows that stand for so many people each."""
        from formulaic import Formula

        repeats = people * min(1.0, _MOST_PEOPLE / people.sum())
        sample = np.repeat(np.arange(len(rows)), np.ceil(repeats).astype(np.intp))
        columns = self.columns(without)
        with _reading(self.text):
            matrix = Formula(list(self._kept(without))).get_model_matrix(
                _frame(rows.take(sample, columns)), na_action="ignore", output="numpy"
            )
        return FixedTerms(self.text, matrix.model_spec, columns)


class FixedTerms:
    """Terms whose knots and levels are fixed, so that any rows give the same columns."""

    def __init__(self, text: str, specification: Any, columns: list[Hashable]) -> None:
        self._text = text
        self._specification = specification
        self.columns = columns

    def evaluate(self, rows: Rows) -> dict[str, Floats]:
        """Return the named columns of the design, without an intercept."""
        frame = _frame(rows.take(np.arange(len(rows)), self.columns))
        with _reading(self._text):
            matrix = np.asarray(self._specification.get_model_matrix(frame), dtype=float)
        design = dict(zip(self._specification.column_names, matrix.T, strict=True))
        design.pop("Intercept", None)
        for name, values in design.items():
            if not np.isfinite(values).all():
                raise ParameterError(
                    f"The term {name} of {self._text!r} is infinite or undefined for some records, "
                    "as the log of zero is. Change the term, or leave those records out."
                )
        return design


def _columns_of(term: Any) -> list[str]:
    """Find the columns in a term. Formulaic's own list misses those inside bs() and its kin."""
    columns = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            columns.append(factor.expr)
        elif factor.eval_method.value == "python":
            code = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
            calls = [node for node in nodes if isinstance(node, ast.Call)]
            for node in nodes:
                if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
                    columns.append(ast.literal_eval(node.args[0]))
                elif isinstance(node, ast.Name) and node.id not in ("np", "contr"):
                    columns += [] if any(call.func is node for call in calls) else [node.id]
    return columns


def _frame(rows: Rows) -> pd.DataFrame:
    """Show rows to a formula under the user's own labels."""
    columns: dict[Hashable, Any] = {}
    for name, variable in rows.variables.items():
        if variable.factor:
            levels = ["missing" if label is None else shown(label) for label in variable.labels]
            columns[name] = pd.Categorical.from_codes(rows.codes[name], pd.Index(levels))
        elif variable.labels.dtype == object:
            columns[name] = rows.numbers(name)
        else:
            columns[name] = variable.labels[rows.codes[name]]
    return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))
