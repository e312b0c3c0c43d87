"""A program written against a release keeps working.

released_api.txt has a line for each released name. After a release, replace it by what
``python -m tests.test_released_api`` prints at that commit.
"""

import ast
import importlib
import inspect
from inspect import Parameter
from pathlib import Path

import pandas as pd
import pytest

import pandas_qba as qba

RELEASED = Path(__file__).with_name("released_api.txt")
OPERATORS = [
    "add",
    "radd",
    "sub",
    "rsub",
    "mul",
    "rmul",
    "truediv",
    "rtruediv",
    "pow",
    "rpow",
    "neg",
]
RETURNED = ["DataFrame.qba", "EValue", "Accuracy", "Simulation"]
"""Classes that users are handed and never construct."""


def public_objects():
    """Return everything that a program can reach, under its dotted name."""
    frame = pd.DataFrame({"measured": [0, 1], "true": [0, 1]})
    found = {name: getattr(qba, name) for name in qba.__all__}
    found["DataFrame.qba"] = type(frame.qba)
    found["Accuracy"] = type(frame.qba.accuracy("measured", "true"))
    found["EValue"] = type(qba.Estimate(2, measure="RR").evalue())
    for name, item in list(found.items()):
        members = []
        if inspect.ismodule(item):
            members = item.__all__
        elif inspect.isclass(item) and not issubclass(item, Exception):
            members = [member for member in dir(item) if not member.startswith("_")]
            members += [f"__{name}__" for name in OPERATORS if hasattr(item, f"__{name}__")]
        found |= {f"{name}.{member}": getattr(item, member) for member in members}
    return found


def is_error(item):
    return inspect.isclass(item) and issubclass(item, Exception)


def line_for(name, item):
    if is_error(item):
        return f"{name} < {item.__base__.__name__}"
    if not callable(item) or name in RETURNED:
        return name
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def breaks(released, function):
    """List the ways in which a call that fits the released signature could now go wrong."""
    written = compile(ast.parse(f"lambda {released[1:-1]}: None", mode="eval"), "", "eval")
    old, new = (inspect.signature(each).parameters for each in (eval(written), function))
    found = []
    for position, (name, before) in enumerate(old.items()):
        after = new.get(name)
        if after is None or after.kind != before.kind:
            found.append(f"{name} is gone, or is passed another way")
        elif before.kind < Parameter.KEYWORD_ONLY and list(new).index(name) != position:
            found.append(f"{name} has moved")
        elif before.default is not Parameter.empty and after.default != before.default:
            found.append(f"{name} has another default")
    variadic = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return found + [
        f"{name} is new and required"
        for name, added in new.items()
        if name not in old and added.default is Parameter.empty and added.kind not in variadic
    ]


def test_every_released_name_takes_its_released_arguments():
    objects, found = public_objects(), {}
    for line in RELEASED.read_text(encoding="utf-8").splitlines():
        head, _, base = line.partition(" < ")
        name, bracket, arguments = head.partition("(")
        if name not in objects:
            found[name] = ["is gone"]
        elif base:
            found[name] = [] if base in [c.__name__ for c in objects[name].__mro__] else [line]
        elif bracket:
            found[name] = breaks(bracket + arguments, objects[name])
        elif name not in RETURNED and inspect.isroutine(objects[name]):
            found[name] = ["has become a method"]
    assert len(found) > 100
    assert {name: faults for name, faults in found.items() if faults} == {}


@pytest.mark.parametrize("module", ["factors", "plot", "datasets", "errors"])
def test_public_modules_can_be_imported(module):
    assert importlib.import_module(f"pandas_qba.{module}") is getattr(qba, module)


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, *, c=2: None, False),
        (lambda a=None, b=1, d=0, *, e=0, c=2: None, False),
        (lambda a, b=1: None, True),
        (lambda a, d=0, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=1, *, c=3: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
    ],
)
def test_a_break_is_told_from_an_addition(function, broken):
    assert bool(breaks("(a, b=1, *, c=2)", function)) == broken


if __name__ == "__main__":
    print(*(line_for(*pair) for pair in sorted(public_objects().items())), sep="\n")
