"""The manual is run, not trusted.

Each page's python blocks run in order in one namespace. A text block straight after one is what
it prints, where "..." matches anything. A block with the comment "# warns" must give a QBAWarning.
"""

import contextlib
import doctest
import inspect
import re
from pathlib import Path

import pandas as pd
import pytest

import pandas_qba as qba

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
FENCED = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return FENCED.sub("", read(page))


@each_page
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = read(page), {"__name__": "__main__"}
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == len(re.findall(r"(?:```|~~~) *py", text)), "a block would not be run"
    for example in examples:
        source, shown = example.groups()
        # The blank lines make a traceback point at the page's own line.
        line = text.count("\n", 0, example.start(1))
        code = compile("\n" * line + source, str(page), "exec")
        with pytest.warns(qba.QBAWarning) if "# warns" in source else contextlib.nullcontext():
            exec(code, namespace)
        printed = capsys.readouterr().out
        flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
        assert shown is None or doctest.OutputChecker().check_output(shown, printed, flags), (
            f"{page.name}:{line} printed\n{printed}"
        )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page_and_notebook():
    files = [*PAGES[1:], *(ROOT / "notebooks").glob("*.ipynb")]
    links = [f"({file.relative_to(ROOT).as_posix()})" for file in files]
    assert [link for link in links if link not in read(PAGES[0])] == []


def public_names():
    """Yield every public name, and the arguments of everything that can be called."""
    pending = [(name, getattr(qba, name)) for name in qba.__all__]
    pending += [("qba", type(pd.DataFrame().qba))]
    pending += [("evalue", type(qba.Estimate(2, measure="RR").evalue()))]
    for name, item in pending:
        yield name
        if inspect.ismodule(item):
            pending += [(member, getattr(item, member)) for member in item.__all__]
        elif inspect.isclass(item) and not issubclass(item, Exception):
            pending += [pair for pair in inspect.getmembers(item) if not pair[0].startswith("_")]
            if item is not qba.Simulation and item.__name__ in qba.__all__:
                yield from inspect.signature(item).parameters
        elif inspect.isroutine(item):
            yield from inspect.signature(item).parameters


def test_the_api_page_has_every_public_name_and_argument():
    code = " ".join(re.findall(r"`([^`]+)`", prose(ROOT / "docs" / "api.md")))
    assert set(public_names()) - {"self"} - set(re.findall(r"\w+", code)) == set()
