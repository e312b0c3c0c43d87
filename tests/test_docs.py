"""What building the site does not check: the README, plain python blocks, and links on GitHub.

The site's build runs the code cells. Here, each page's python blocks run in order in one namespace.
A text block straight after one is what it prints, where "..." matches anything.
"""

import doctest
import inspect
import json
import pkgutil
import re
from pathlib import Path

import pandas as pd
import pytest

import pandas_qba as qba

ROOT = Path(__file__).resolve().parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
FENCED = re.compile(r"^```.*?^```", re.DOTALL | re.MULTILINE)
PYTHON = re.compile(
    r"(?:```|~~~|:::) *(?:\{(?:code|code-block|sourcecode)\} *)?i?py", re.IGNORECASE
)


def name_of(file):
    return file.relative_to(ROOT).as_posix()


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    if page.suffix == ".ipynb":
        cells = json.loads(read(page))["cells"]
        return "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return FENCED.sub("", read(page))


@pytest.mark.parametrize("page", [page for page in PAGES if PYTHON.search(read(page))], ids=name_of)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = read(page), {"__name__": "__main__"}
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == len(PYTHON.findall(text)), "a block would not be run"
    for example in examples:
        source, shown = example.groups()
        # The blank lines make a traceback point at the page's own line.
        line = text.count("\n", 0, example.start(1))
        code = compile("\n" * line + source, str(page), "exec")
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert "NaN" not in printed
        flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
        assert shown is None or doctest.OutputChecker().check_output(shown, printed, flags), (
            f"{page.name}:{line} printed\n{printed}"
        )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=name_of)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page_and_notebook():
    files = {*DOCS.glob("*.md"), DOCS / "api" / "index.md", *NOTEBOOKS} - {DOCS / "index.md"}
    assert {name for name in map(name_of, files) if f"({name})" not in read(README)} == set()


def reference():
    return "\n".join(read(page) for page in sorted((DOCS / "api").glob("*.md")))


def documented():
    """Yield what the reference's directives name. Sphinx adds the members of each."""
    for name in re.findall(r"^\.\. auto(?!summary)\w+:: ([\w.:]+)", reference(), re.MULTILINE):
        is_full = name.startswith(("pandas_qba.", "pandas::"))
        yield pkgutil.resolve_name(name.replace("::", ":") if is_full else f"pandas_qba:{name}")


def methods(owner):
    members = inspect.getmembers(owner, inspect.isroutine)
    return {name: method for name, method in members if not name.startswith("_")}


def test_the_reference_has_every_public_name():
    public = [getattr(qba, name) for name in qba.__all__]
    public += methods(type(pd.DataFrame().qba)).values()
    assert set(public) - set(documented()) == set()


def test_the_reference_has_every_class_that_is_returned():
    items = list(documented())
    functions = [item for item in items if inspect.isroutine(item)]
    functions += [m for item in items if inspect.isclass(item) for m in methods(item).values()]
    missing = set()
    for function in functions:
        name = getattr(function, "__annotations__", {}).get("return")
        returned = getattr(function, "__globals__", {}).get(name)
        is_ours = inspect.isclass(returned) and returned.__module__.startswith("pandas_qba")
        if is_ours and returned not in items:
            missing.add(name)
    assert missing == set()


@pytest.mark.parametrize("owner", [qba.Study, qba.Estimate])
def test_the_tables_of_the_reference_list_every_method(owner):
    listed = re.findall(rf"^ +~{owner.__name__}\.(\w+)$", reference(), re.MULTILINE)
    assert set(listed) == set(methods(owner))
