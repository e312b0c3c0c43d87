import doctest
import importlib
import inspect
import pkgutil

import pandas as pd
import pytest

import pandas_qba as qba

MODULES = [module.name for module in pkgutil.walk_packages(qba.__path__, "pandas_qba.")]
WITH_EXAMPLES = [
    name for name in MODULES if ">>>" in inspect.getsource(importlib.import_module(name))
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run(name):
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    failed, attempted = doctest.testmod(importlib.import_module(name), optionflags=flags)
    assert attempted
    assert not failed


def public_callables():
    pending = [getattr(qba, name) for name in qba.__all__] + [type(pd.DataFrame().qba)]
    for item in pending:
        if inspect.ismodule(item):
            pending += [getattr(item, name) for name in item.__all__]
        elif inspect.isclass(item) and not issubclass(item, Exception):
            members = inspect.getmembers(item, inspect.isroutine)
            own = [m for name, m in members if name[0] != "_" and "pandas_qba" in m.__module__]
            pending += own
    return [item for item in pending if callable(item) and item.__name__ != "Accessor"]


def test_every_public_name_has_an_example():
    assert [i.__qualname__ for i in public_callables() if ">>>" not in inspect.getdoc(i)] == []
