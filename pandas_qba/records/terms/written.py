"""Terms as the user wrote them, with every check that needs no data."""

from __future__ import annotations

import ast
import copy
import re
import threading
import warnings
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.errors import ParameterError, QBAError
from pandas_qba.records.terms.by_row import LEARNING, not_by_row
from pandas_qba.records.terms.code import (
    calls_in,
    code_of,
    column_in,
    columns_in,
    declared_factor,
    function_name,
    is_caret_power,
    unquoted,
    written_name,
)
from pandas_qba.records.terms.operators import arithmetic_mistake

_FILTERS = threading.RLock()
"""All threads share the filters of warnings, so only one at a time may change them."""


@contextmanager
def reading(text: str) -> Iterator[None]:
    """Turn whatever goes wrong in formulaic into an error about the terms."""
    from formulaic.errors import DataMismatchWarning

    try:
        with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            # Values that C(x, levels=...) leaves out would join the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except QBAError:
        raise
    except Exception as error:
        # Terms are the user's own code, so anything can come out of them.
        reason = (str(error) or repr(error)).splitlines()[0]
        raise ParameterError(
            f"The terms {text!r} cannot be evaluated: {reason} "
            "Write them like 'sex + bs(age, df=4)', with I(...) around arithmetic, `backticks` "
            "around unusual labels, and Q(3) for the integer label 3."
        ) from error


class Terms:
    """A right-hand side such as ``"sex + bs(age, df=4)"``, and any covariates that it adds to."""

    def __init__(self, text: str, covariates: Collection[Hashable] = ()) -> None:
        from formulaic import Formula

        if not isinstance(text, str) or "~" in re.sub(r"`[^`]*`", "", text).lstrip("~ "):
            raise ParameterError(
                f"terms={text!r} must be the right-hand side of a model, as text without '~', "
                "such as 'sex + bs(age, df=4)'."
            )
        self.text = text
        with reading(text):
            self.refuse(arithmetic_mistake(text))
            self.parsed: dict[Any, list[Hashable]] = {
                term: columns_in(*map(code_of, term.factors)) for term in Formula(unquoted(text))
            }
            """Each of formulaic's terms, with its columns."""
            self._refuse_traps()
        self.unlisted = [column for column in self.columns() if column not in covariates]
        """The columns that are named only here, and so enter only as written."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Terms) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.text)

    def refuse(self, mistake: str | None) -> None:
        """Raise a mistake, if there is one."""
        if mistake is not None:
            raise ParameterError(f"In the terms {self.text!r}, {mistake}")

    def refuse_bare(self, labels: Collection[Hashable]) -> None:
        """Refuse a bare number that is one of these labels: it would not mean the column."""
        from formulaic.parser.algos.tokenize import tokenize

        numbers = {str(label) for label in labels if pd.api.types.is_integer(label)}
        tokens = ["" if t.kind is t.Kind.NAME else t.token for t in tokenize(unquoted(self.text))]
        for before, token in pairwise(["", *tokens]):
            if token in numbers and before not in ("**", "^"):
                self.refuse(
                    f"{token} is a number and not the column with that label. Write Q({token}) "
                    "for the column, or leave the number out."
                )

    def _refuse_traps(self) -> None:
        """Refuse code that evaluates, but not to what its author means."""
        codes = self.factors().values()
        for code in codes:
            if any(map(is_caret_power, ast.walk(code))):
                self.refuse(
                    "^ within a function is Python's exclusive or. For a power, write ** there, "
                    "as in I(age ** 2)."
                )
            if (piece := not_by_row(code)) is not None:
                self.refuse(
                    f"{piece} is unknown or may depend on other records than a person's own. Add "
                    "it to the frame as a column, and name that. Terms can use bs(), cr(), poly(), "
                    "center(), scale(), C(), .isin([...]), np.where(), np.log() and the like."
                )
        if any(map(learns, codes)):
            seen: dict[str, Hashable] = {}
            for column in self.columns():
                # Formulaic files knots and centres under the label with its punctuation blanked.
                twin = seen.setdefault(re.sub(r"\W", "_", str(written_name(column))), column)
                if twin != column:
                    self.refuse(f"{twin!r} and {column!r} differ only in punctuation. Rename one.")

    def columns(self) -> list[Hashable]:
        """List the columns used."""
        return list(dict.fromkeys(column for used in self.parsed.values() for column in used))

    def expressions(self) -> list[list[ast.expr]]:
        """List the factors of each term but the intercept, as code."""
        return [list(map(code_of, term.factors)) for term in self.parsed if str(term) != "1"]

    def factors(self) -> dict[str, ast.expr]:
        """Return the code of each factor, under the text that names its coefficients."""
        return {factor.expr: code_of(factor) for term in self.parsed for factor in term.factors}

    def declared_factors(self) -> list[Hashable]:
        """List the columns that ``C(...)`` says are categories."""
        return [c for c in map(declared_factor, self.factors().values()) if c is not None]

    def bending(self, column: Hashable) -> str | None:
        """Name any term that holds a column in a function or a product."""
        for term, used in self.parsed.items():
            if column in used and [column_in(code_of(f)) for f in term.factors] != [column]:
                return str(term)
        return None

    def without(self, columns: Collection[Hashable]) -> Terms:
        """Drop the terms that hold any of the columns."""
        terms = copy.copy(self)
        terms.parsed = {t: used for t, used in self.parsed.items() if not set(used) & set(columns)}
        return terms

    def within(self, columns: Collection[Hashable]) -> Terms:
        """Drop the terms that hold any other column."""
        return self.without([column for column in self.columns() if column not in columns])


def learns(code: ast.expr) -> bool:
    """Tell whether some code takes knots or a centre from the data."""
    return any(function_name(call) in LEARNING for call in calls_in(code))
