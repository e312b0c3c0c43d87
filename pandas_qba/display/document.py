"""One description, rendered as text, HTML or Markdown. What it holds is always plain text."""

from __future__ import annotations

import html
import math
import re
import sys
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias

from pandas_qba.base.citations import Work

_WIDTH, _WIDEST_LABEL = 88, 46
INDENT = "\N{NO-BREAK SPACE}" * 2
"""What sets a row off from its heading, in every rendering."""
_IN_ASCII = {INDENT[0]: " ", "\N{MULTIPLICATION SIGN}": "x", "²": "2", "“": '"', "”": '"'}


class Heading(NamedTuple):
    """A line that stands out."""

    text: str


class Table(NamedTuple):
    """Rows under a header, which may be empty. The first `labels` columns are aligned left."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


Block: TypeAlias = Heading | Table | str


class Report(str):
    """Markdown text, which a notebook shows with its headings and tables."""

    _html: str

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> Report:
        """Render a description in both ways."""
        report = cls(as_markdown(blocks))
        report._html = as_html(blocks)
        return report

    def _repr_html_(self) -> str:
        return self._html


class Shown(ABC):
    """An object that prints as text, and as HTML in a notebook."""

    @abstractmethod
    def _blocks(self) -> list[Block]:
        """Describe the object."""

    _elsewhere: ClassVar[dict[str, str]] = {}
    """Methods of a neighbouring link in the chain, each with how to get there."""

    if not TYPE_CHECKING:  # Type checkers would take any attribute for valid.

        def __getattr__(self, name):
            cure = f". {self._elsewhere[name]}" if name in self._elsewhere else ""
            message = f"{type(self).__name__!r} object has no attribute {name!r}{cure}"
            raise AttributeError(message, name=name, obj=self)

    def __repr__(self) -> str:
        return printable(as_text(self._blocks()))

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


def figure(value: float, decimals: int = 2) -> str:
    """Write an estimate with fixed decimals, or three significant digits if it is small."""
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else f"{value:g}"
    if value != 0 and not 0.1 <= abs(value) < 1e6:
        return f"{value:.3g}"
    # A limit of 1.004 excludes the null, which "1.00" would hide.
    texts = [f"{value:z.{decimals + more}f}" for more in range(3)]
    return next((text for text in texts if float(text) != 1), texts[0])


def width(text: str) -> int:
    """Count the columns that text fills: two for a Chinese character, none for an accent."""
    kinds = ((unicodedata.category(c), unicodedata.east_asian_width(c)) for c in text)
    return sum(0 if kind == "Mn" else 2 if size in ("W", "F") else 1 for kind, size in kinds)


def _text_table(table: Table) -> str:
    rows = [table.header, *table.rows] if table.header else list(table.rows)
    rows = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]
    prose = table.labels == len(widths)
    if prose:
        # One long label must not push every value off the line.
        widths = [min(room, _WIDEST_LABEL) for room in widths]
    indent, lines = " " * min(sum(widths[:-1]) + 2 * len(widths), _WIDEST_LABEL + 4), []
    for row in rows:
        gaps = [" " * (room - width(cell)) for cell, room in zip(row, widths, strict=True)]
        cells = [
            cell + gap if place < table.labels else gap + cell
            for place, (cell, gap) in enumerate(zip(row, gaps, strict=True))
        ]
        line = "  " + "  ".join(cells).rstrip()
        lines.append(_fill(line, indent) if prose else line)
    return "\n".join(lines)


def _fill(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def as_text(blocks: Sequence[Block]) -> str:
    """Render for a terminal."""
    parts = []
    for previous, block in zip([None, *blocks], blocks, strict=False):
        under_heading = isinstance(previous, Heading) and not isinstance(block, Heading)
        gap = "" if previous is None or under_heading else "\n"
        if isinstance(block, Table):
            parts.append(gap + _text_table(block))
        else:
            parts.append(gap + _fill(block.text if isinstance(block, Heading) else block))
    return "\n".join(parts)


def printable(text: str) -> str:
    """Replace the characters that the terminal lacks, which would make ``print`` fail."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lacking = {ord(c): plain for c, plain in _IN_ASCII.items() if not c.encode(encoding, "ignore")}
    return text.translate(lacking).encode(encoding, "backslashreplace").decode(encoding)


def _escaped(text: str) -> str:
    # MathJax reads text after entities are decoded, but not across elements.
    return html.escape(text).replace("$", "<span>$</span>")


def as_html(blocks: Sequence[Block]) -> str:
    """Render for a notebook. No colour is set, so the theme's own apply."""

    def row(cells: Sequence[str], tag: str, labels: int) -> str:
        style = "padding:0.2em 0.7em;border-bottom:1px solid rgba(128,128,128,0.35);text-align:"
        inner = "".join(
            f'<{tag} style="{style}{"left" if place < labels else "right"}">'
            f"{_escaped(cell)}</{tag}>"
            for place, cell in enumerate(cells)
        )
        return f"<tr>{inner}</tr>"

    parts = []
    for block in blocks:
        if isinstance(block, Table):
            head = f"<thead>{row(block.header, 'th', block.labels)}</thead>" if block.header else ""
            body = "".join(row(cells, "td", block.labels) for cells in block.rows)
            style = "border-collapse:collapse;margin:0.3em 0 0.8em;color:inherit;table-layout:auto"
            parts.append(f'<table style="{style}">{head}<tbody>{body}</tbody></table>')
        elif isinstance(block, Heading):
            parts.append(f'<p style="margin:0.6em 0 0.2em"><b>{_escaped(block.text)}</b></p>')
        else:
            parts.append(f'<p style="margin:0.3em 0">{_escaped(block)}</p>')
    classes = "tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}" style="max-width:52em">{"".join(parts)}</div>'


def _literal(text: str) -> str:
    # An underscore inside a word is already literal, and column names are full of them.
    marked = re.sub(r"[\\`*|$~#]|\](?=[(\[:])|(?<!\w)_+|_+(?!\w)", _backslashes, text)
    indent = INDENT * text.startswith(INDENT)
    escaped = indent + html.escape(" ".join(marked.split()), quote=False)
    # A notebook looks for mathematics after it has undone the escapes, but not across elements.
    opening = r"\\\\(?=[(\[]|begin|ref|eqref)" + r"|\\\$" * (text.count("$") > 1)
    return re.sub(opening, r"<span>\g<0></span>", escaped)


def _backslashes(match: re.Match[str]) -> str:
    return "".join("\\" + character for character in match[0])


def as_markdown(blocks: Sequence[Block]) -> str:
    """Render for a manuscript."""
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            header = block.header or [""] * len(block.rows[0])
            rule = ["---" if place < block.labels else "--:" for place in range(len(header))]
            head, *body = ([_literal(cell) for cell in row] for row in [header, *block.rows])
            parts.append("\n".join(f"| {' | '.join(row)} |" for row in [head, rule, *body]))
        elif isinstance(block, Heading):
            parts.append(f"### {_literal(block.text)}")
        else:
            parts.append(_literal(block))
    return "\n\n".join(parts) + "\n"


class References:
    """The works that one report has cited."""

    def __init__(self) -> None:
        self._cited: set[Work] = set()

    def __call__(self, *works: Work) -> str:
        """Cite some works, as text to follow a word."""
        self._cited.update(works)
        names = dict.fromkeys(f"{work.authors} {work.year}" for work in works)
        return f" ({'; '.join(names)})" if works else ""

    def blocks(self) -> list[Block]:
        """List them in full."""
        entries = []
        for work in sorted(self._cited, key=lambda work: (work.authors, work.year)):
            link = f" https://doi.org/{work.doi}" if work.doi else ""
            entries.append(f"{work.authors} ({work.year}). {work.title}. {work.published}.{link}")
        return [Heading("References"), *entries] if entries else []
