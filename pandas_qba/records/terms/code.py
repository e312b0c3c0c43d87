"""Reading the code of a factor: its columns and its functions."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Hashable
from typing import Any

import pandas as pd

MODULES = ("np", "contr")
_TYPES = ("int", "float", "bool", "str")
_STRING = "|".join(f"{quote}[^{quote}`]*{quote}" for quote in "'\"")
_LABEL = re.compile(rf"`([^`]*)`|\bQ\(\s*(-?\d+|{_STRING})\s*\)|\b(Intercept)\b|{_STRING}")


def unquoted(text: str) -> str:
    """Put labels in backticks, under their written names. Formulaic's own Q() fails inside bs()."""

    def backticks(match: re.Match[str]) -> str:
        label = ast.literal_eval(match[2]) if match[2] else match[1] or match[3]
        return match[0] if label is None else f"`{written_name(label)}`"

    return _LABEL.sub(backticks, text)


def written_name(label: Hashable) -> Hashable:
    """Name a column for formulaic, which needs text and would take "1" for the intercept."""
    if pd.api.types.is_integer(label):
        return f"<column {label}>"
    clashes = isinstance(label, str) and re.fullmatch(r"[\d.]+|Intercept", label)
    return f"<label {label}>" if clashes else label


def _as_python(written: str) -> str:
    """Turn a written name into code for the user's own label."""
    if match := re.fullmatch(r"<column (-?\d+)>|<label ([\d.]+|Intercept)>", written):
        return f"Q({match[1] or repr(match[2])})"
    is_plain = written.isascii() and written.isidentifier() and not keyword.iskeyword(written)
    return written if is_plain and written not in MODULES else f"Q({written!r})"


def code_of(factor: Any) -> ast.expr:
    """Parse one of formulaic's factors. An unusual label becomes Q(label)."""
    text = f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr
    code = ast.parse(re.sub(r"`([^`]*)`", lambda m: _as_python(m[1]), text), mode="eval").body
    for call in calls_in(code):
        # The int of astype(int) is not a column.
        if function_name(call) == "astype" and call.args and column_in(call.args[0]) in _TYPES:
            call.args[0] = ast.Constant(ast.unparse(call.args[0]))
    return code


def calls_in(code: ast.AST) -> list[ast.Call]:
    """Find the calls of functions."""
    return [node for node in ast.walk(code) if isinstance(node, ast.Call)]


def function_name(call: ast.Call) -> str:
    """Name a function, without any module or object before it."""
    return str(getattr(call.func, "id", getattr(call.func, "attr", "")))


def column_in(code: ast.AST) -> Hashable | None:
    """Return the column that some code would be, if it is just a name."""
    if isinstance(code, ast.Call) and function_name(code) == "Q":
        label: Hashable = ast.literal_eval(code.args[0])
        return label
    return code.id if isinstance(code, ast.Name) and code.id not in MODULES else None


def columns_in(*codes: ast.AST) -> list[Hashable]:
    """Find the columns in some code. Formulaic's own list misses those inside bs() and its kin."""
    functions = [call.func for code in codes for call in calls_in(code)]
    named = (column_in(node) for code in codes for node in ast.walk(code) if node not in functions)
    return list(dict.fromkeys(column for column in named if column is not None))


def declared_factor(code: ast.AST) -> Hashable | None:
    """Return the column that some code declares to be categories, if it is C(column)."""
    if isinstance(code, ast.Call) and function_name(code) == "C" and code.args:
        return column_in(code.args[0])
    return None


def is_caret_power(node: ast.AST) -> bool:
    """Say whether code has ^ beside a number. Between two conditions it is meant as written."""
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.BitXor):
        return False
    # ^ binds loosely, so the 2 of age^2 / 100 is the start of a longer operand.
    first = node.right
    while isinstance(first, ast.BinOp | ast.UnaryOp):
        first = first.left if isinstance(first, ast.BinOp) else first.operand
    return isinstance(first, ast.Constant) or isinstance(node.left, ast.Constant)
