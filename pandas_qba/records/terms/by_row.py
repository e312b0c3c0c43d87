"""The code that terms may hold: only what is known to read a person's own record.

Terms are evaluated on distinct rows, on corrected copies and on other data, never on the people as
the frame lists them. Something like ``age.median()`` would silently give another number there.
"""

from __future__ import annotations

import ast

import numpy as np

from pandas_qba.records.terms.code import MODULES, columns_in

LEARNING = {"bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"}
"""These take knots or centres from the people once, and from then on work row by row."""

_COLUMNS_ANYWHERE = """
    np.where np.select np.clip .where .mask .clip .between
    .eq .ne .lt .le .gt .ge .add .sub .mul .div .pow
"""
_COLUMN_FIRST = """
    I C abs round log log2 log10 exp exp2 np.round np.isin np.digitize np.interp np.nan_to_num
"""
_NO_COLUMN_ARGUMENTS = """
    .abs .round .astype .isin .map .replace .fillna .values .to_numpy
    .str .startswith .endswith .contains .match .lower .upper .strip .slice .len
    Q range np.arange np.linspace np.array np.pi np.e np.inf np.nan np.int64 np.float64
    Treatment Sum Helmert Diff Poly contr.treatment contr.sum contr.helmert contr.diff contr.poly
    contr.SAS contr.custom
"""
_KNOWN: dict[str, int | None] = {
    **{
        f"np.{name}": function.nin
        for name, function in vars(np).items()
        if isinstance(function, np.ufunc) and function.signature is None
    },
    **dict.fromkeys(_COLUMNS_ANYWHERE.split()),
    **dict.fromkeys([*_COLUMN_FIRST.split(), *LEARNING], 1),
    **dict.fromkeys(_NO_COLUMN_ARGUMENTS.split(), 0),
}
"""How many leading arguments may hold columns. The others are read whole, as in ``a.isin(b)``."""
_PLAIN = (ast.Constant, ast.Name, ast.UnaryOp, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Slice)


def not_by_row(code: ast.expr) -> str | None:
    """Quote the first piece of some code that might read other records."""
    for node in ast.walk(code):
        if isinstance(node, ast.expr) and not _is_by_row(node):
            return ast.unparse(node)
    return None


def _is_by_row(node: ast.expr) -> bool:
    """Judge one node, whatever is within it."""
    match node:
        case ast.Call():
            return _name(node.func) in _KNOWN and _has_safe_arguments(node)
        case ast.Attribute():
            return _name(node) in _KNOWN
        case ast.Subscript():
            return _name(node.value) == ".str" and not columns_in(node.slice)
        case ast.BinOp():
            return not isinstance(node.op, ast.MatMult)
        case ast.Compare():
            return not any(isinstance(sign, ast.In | ast.NotIn) for sign in node.ops)
    return isinstance(node, _PLAIN)


def _has_safe_arguments(call: ast.Call) -> bool:
    match _name(call.func), call.args:
        # In other forms, these four find positions or fill in from the record before.
        case "np.where", arguments:
            return len(arguments) == 3
        case "np.select", arguments:
            return all(isinstance(each, ast.List | ast.Tuple) for each in arguments[:2])
        case ".replace", [ast.Dict()] | [_, _] if not call.keywords:
            return not columns_in(*call.args)
        case ".fillna", [_] if not call.keywords:
            return True
        case ".replace" | ".fillna", _:
            return False
    leading = _KNOWN[_name(call.func)]
    return leading is None or not columns_in(*call.args[leading:], *call.keywords)


def _name(node: ast.expr) -> str:
    """Spell a function as the lists above do."""
    if not isinstance(node, ast.Attribute):
        return getattr(node, "id", "")
    owner = getattr(node.value, "id", "")
    return f"{owner if owner in MODULES else ''}.{node.attr}"
