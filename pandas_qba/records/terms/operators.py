"""Operators between terms, which look like arithmetic but add, remove and cross them."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from typing import Any

from pandas_qba.records.terms.code import code_of, unquoted

_POWERS = ("**", "^")
_SIGNS = ("+", "-")
_MEANINGS = {
    "+": "adds a term",
    "-": "removes a term",
    "*": "crosses terms",
    ":": "crosses terms",
    "/": "nests one term in another",
    "**": "crosses terms with each other",
    "^": "crosses terms with each other",
}


def arithmetic_mistake(text: str) -> str | None:
    """Explain the first operator that makes sense only as arithmetic."""
    found = _mistaken(_tree(text), nested=False)
    return None if found is None else _explain(found)


def ratio_mistake(text: str, is_quantity: Callable[[ast.expr], bool]) -> str | None:
    """Explain the first ``a / b`` of two quantities, which have no groups to nest in."""
    for node in _walk(_tree(text)):
        if _symbol(node) == "/" and all(is_quantity(code_of(f)) for f in _factors(node)):
            return _explain(node) + " For groups within groups, use C()."
    return None


def _tree(text: str) -> Any:
    from formulaic.parser import DefaultFormulaParser

    return DefaultFormulaParser(include_intercept=False).get_ast(unquoted(text).lstrip("~ "))


def _explain(node: Any) -> str:
    symbol, operands = _symbol(node), list(node.args)
    if symbol in _SIGNS and len(operands) == 2:
        operands[0] = _last_summand(operands[0])
    # Parsing and writing back leaves only the parentheses that are needed.
    cure = ast.unparse(ast.parse(_as_arithmetic(symbol, operands)))
    return f"{symbol} {_MEANINGS[symbol]} and does no arithmetic. To calculate, write I({cure})."


def _as_arithmetic(symbol: str, operands: list[Any]) -> str:
    """Write an operation as Python, with every operand in parentheses."""
    *left, right = (
        f"({_as_arithmetic(_symbol(each), each.args)})"
        if _symbol(each)
        else f"({ast.unparse(code_of(each.to_factor()))})"
        for each in operands
    )
    return "".join([*left, {"^": "**", ":": "*"}.get(symbol, symbol), right])


def _symbol(node: Any) -> str:
    """Return a node's operator, or nothing for a name, a number or a piece of code."""
    return str(node.operator.symbol) if hasattr(node, "operator") else ""


def _walk(node: Any) -> Iterator[Any]:
    # Without recursion, since a sum of many columns is a deep tree.
    pending = [] if node is None else [node]
    while pending:
        yield (node := pending.pop())
        pending += getattr(node, "args", [])


def _number(node: Any) -> str | None:
    return None if _symbol(node) or node.kind is not node.Kind.VALUE else str(node.token)


def _factors(node: Any) -> list[Any]:
    leaves = [leaf for leaf in _walk(node) if not _symbol(leaf) and _number(leaf) is None]
    return [leaf.to_factor() for leaf in leaves]


def _last_summand(node: Any) -> Any:
    return node.args[-1] if _symbol(node) == "+" else node


def _terms(node: Any) -> set[frozenset[str]]:
    """Return what a part of the tree expands to, or nothing if formulaic will refuse it."""
    from formulaic.errors import FormulaicError

    try:
        return {frozenset(factor.expr for factor in term.factors) for term in node.to_terms()}
    except FormulaicError:
        return set()


def _mistaken(node: Any, nested: bool) -> Any:
    """Find the piece of arithmetic that needs I(). `nested` means within a product or a power."""
    pending = [node]
    while pending:
        node = pending.pop()
        symbol = _symbol(node)
        if symbol in _MEANINGS and _is_arithmetic(node, nested):
            return node
        if symbol in _SIGNS:
            pending += node.args
            continue
        for operand in getattr(node, "args", []):
            if (found := _mistaken(operand, nested=True)) is not None:
                # The whole of (age - 50) ** 2 is arithmetic, but not of sex * (age - 50).
                return node if symbol in _POWERS else found
    return None


def _is_arithmetic(node: Any, nested: bool) -> bool:
    symbol, left, right = _symbol(node), node.args[0], node.args[-1]
    numbers = {_number(_last_summand(left)), _number(right)} - {None}
    if symbol == "+":
        return bool(numbers - {"1"})
    if symbol == "-":
        if _number(right) == "1":
            # Outside products this removes the intercept, and so does a 0.
            return nested
        return len(node.args) == 1 or not _terms(left) & _terms(right)
    if symbol in _POWERS:
        base = _terms(left)
        if any(_number(part) and _symbol(left) in _SIGNS for part in getattr(left, "args", [])):
            return True
        return _terms(node) <= base and (len(base) < 2 or _number(right) != "1")
    if symbol != ":" and (_number(left) or _number(right)):
        return True
    # A column crossed with itself is only that column. Sums may overlap, as in a * (a + b).
    sums = any(_symbol(part) == "+" for part in _walk(node))
    shared = {f.expr for f in _factors(left)} & {f.expr for f in _factors(right)}
    return bool(shared) and not sums
