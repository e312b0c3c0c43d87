"""The terms of a model, in words."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Sequence
from functools import partial

from pandas_qba.analysis.fit import ModelTerms
from pandas_qba.base.ranges import is_number
from pandas_qba.base.wording import as_stated, series
from pandas_qba.columns.labels import key_of
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Chain
from pandas_qba.display import variables
from pandas_qba.records.terms import Terms, main_effects_beside
from pandas_qba.records.terms.code import column_in, columns_in, function_name

_TIMES = " \N{MULTIPLICATION SIGN} "
_FUNCTIONS = {
    "I": "{}",
    "C": "{} (categorical)",
    "center": "centred {}",
    "scale": "standardized {}",
    "standardize": "standardized {}",
    "log": "the logarithm of {}",
    "log2": "the base-2 logarithm of {}",
    "log10": "the base-10 logarithm of {}",
    "log1p": "the logarithm of 1 + {}",
    "exp": "the exponential of {}",
    "sqrt": "the square root of {}",
    "square": "{} squared",
    "abs": "the absolute value of {}",
}
_SPLINES = {
    "bs": "B-spline",
    "cr": "natural cubic spline",
    "cs": "natural cubic spline",
    "cc": "cyclic cubic spline",
}
_SIGNS = {
    ast.Add: " + ",
    ast.Sub: " - ",
    ast.Mult: _TIMES,
    ast.Div: " / ",
    ast.Pow: " to the power ",
    ast.BitAnd: " and ",
    ast.BitOr: " or ",
    ast.Eq: " = ",
    ast.NotEq: " other than ",
    ast.Lt: " < ",
    ast.LtE: " at most ",
    ast.Gt: " > ",
    ast.GtE: " at least ",
}
_POWERS = {2: "squared", 3: "cubed"}


def listed(chain: Chain, terms: Terms | None, columns: Sequence[Hashable] = ()) -> list[str]:
    """Name each of the user's terms, and then the main effect of any column that they lack."""
    named = []
    for factors in terms.expressions() if terms else []:
        column = column_in(factors[0])
        if len(factors) == 1 and column is not None:
            named.append(variables.covariate(chain, column))
        else:
            named.append(_TIMES.join(_operand(chain, factor, len(factors)) for factor in factors))
    covered = terms.columns() if terms else []
    return named + [variables.covariate(chain, c) for c in columns if c not in covered]


def adjustment(chain: Chain, columns: Sequence[Hashable]) -> list[str]:
    """Name the terms of some covariates, as ``design.adjustment`` builds them."""
    if (terms := chain.roles.terms) is None:
        return listed(chain, None, columns)
    plain = main_effects_beside(terms, columns, lambda column: chain.data.column(column).variable)
    return listed(chain, terms.within(columns)) + listed(chain, None, plain)


def outcome_model(chain: Chain, form: ModelTerms, is_timed: bool) -> str:
    """List the terms of the model that a standardization averages over."""
    exposure = variables.name(chain, chain.roles.exposure)
    if form.stated is None:
        covariates = adjustment(chain, chain.roles.covariates)
        named = [variables.covariate(chain, chain.roles.exposure), *covariates]
    else:
        named = listed(chain, form.stated)
    if is_timed:  # Each level's own baseline hazard takes the place of the exposure's term.
        named = [term for term in named if term != variables.covariate(chain, chain.roles.exposure)]
    named += listed(chain, None, form.latent)
    if not form.crossed:
        return series(named) or "no covariates"
    others = series([variables.name(chain, column) for column in form.crossed])
    if len(form.crossed) > 1:
        is_everything = set(form.crossed) >= {*chain.roles.covariates, *form.latent}
        others = "each of the others" if is_everything else f"each of {others}"
    return series([*named, f"the interaction of {exposure} with {others}"])


def coefficient(chain: Chain, terms: Terms, name: str) -> str:
    """Put formulaic's name of a coefficient, such as ``stage[T.2]:age``, into words."""
    factors = terms.factors()
    written = "|".join(map(re.escape, sorted(factors, key=len, reverse=True)))
    parts = []
    for text, level in re.findall(rf"({written})(?:\[(?:T\.)?(.*?)\])?(?::|$)", name):
        node = factors[text]
        if isinstance(node, ast.Call) and function_name(node) == "C" and node.args:
            node = node.args[0]
        words = _expression(chain, node)
        if isinstance(node, ast.Call) and function_name(node) in (*_SPLINES, "poly"):
            words += f", term {level}"
        elif level:
            words += f": {level}"
        elif (column := column_in(node)) is not None:
            words += _codes(chain.variable(column))
        parts.append(words)
    return _TIMES.join(parts)


def _codes(variable: Variable) -> str:
    """Say which way a fitted slope runs along two codes, whichever of them a phrase names."""
    if variable.size != 2 or variable.yes_no:
        return ""
    codes = [variable.label(code) for code in (0, 1)]
    if not all(is_number(key_of(code)) for code in codes):
        return ""  # The study has text where the fit had numbers, and says so itself.
    lower, higher = sorted(codes, key=float)
    return f" (per unit, from code {lower} to {higher})"


def _operand(chain: Chain, node: ast.expr, among: int = 2) -> str:
    """Write an expression, in brackets if it is compound and stands among others."""
    while isinstance(node, ast.Call) and function_name(node) == "I" and node.args:
        node = node.args[0]
    is_compound = isinstance(node, ast.BinOp | ast.Compare) and _power(node) is None
    words = _expression(chain, node)
    return f"({words})" if is_compound and among > 1 else words


def _power(node: ast.expr) -> str | None:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        return _POWERS.get(getattr(node.right, "value", 0))
    return None


def _expression(chain: Chain, node: ast.expr) -> str:
    operand = partial(_operand, chain)
    if (column := column_in(node)) is not None:
        return variables.name(chain, column)
    match node:
        case ast.Constant(value=int() | float() as number):
            return as_stated(number)
        case ast.Constant(value=value):
            return str(value)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return series([operand(item) for item in items])
        case ast.UnaryOp(op=ast.USub()):
            return f"-{operand(node.operand)}"
        case ast.BinOp() if _power(node):
            return f"{operand(node.left)} {_power(node)}"
        case ast.BinOp() if type(node.op) in _SIGNS:
            return operand(node.left) + _SIGNS[type(node.op)] + operand(node.right)
        case ast.Compare(ops=[sign], comparators=[right]) if type(sign) in _SIGNS:
            return operand(node.left) + _SIGNS[type(sign)] + operand(right)
        case ast.Call(args=[_, *_]) if function_name(node) in (*_SPLINES, "poly"):
            return _curve(chain, node)
        case ast.Call(args=[first, *_]) if function_name(node) in _FUNCTIONS:
            is_bare = function_name(node) == "I"
            return _FUNCTIONS[function_name(node)].format(
                _operand(chain, first, 1 if is_bare else 2)
            )
    named = [variables.name(chain, column) for column in columns_in(node)]
    return f"a function of {series(named)}" if named else "computed values"


def _curve(chain: Chain, call: ast.Call) -> str:
    """Describe a spline or a polynomial, with the arguments that set its shape."""
    function, of = function_name(call), _operand(chain, call.args[0])
    order = ["degree"] if function == "poly" else ["df", "knots", "degree"]
    nodes = dict(zip(order, call.args[1:], strict=False))
    nodes |= {keyword.arg: keyword.value for keyword in call.keywords if keyword.arg}
    given = {name: _expression(chain, node) for name, node in nodes.items()}
    given = {name: text for name, text in given.items() if text != "None"}
    if function == "poly":
        return f"a polynomial of degree {given.get('degree', 1)} in {of}"
    shapes = {"df": "{} degrees of freedom", "knots": "knots at {}", "degree": "degree {}"}
    shape = ", ".join(words.format(given[name]) for name, words in shapes.items() if name in given)
    kind = "cubic B-spline" if function == "bs" and "degree" not in given else _SPLINES[function]
    return f"a {kind} of {of}" + (f" ({shape})" if shape else "")
