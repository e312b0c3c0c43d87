"""A table of results as it is shown: the words for its rows, their headings, and its columns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

from pandas_qba.analysis import plan
from pandas_qba.analysis.history import History
from pandas_qba.analysis.propensity_bounds import SIDES
from pandas_qba.base.measures import Interval, null_of
from pandas_qba.base.wording import capital, percent, unique
from pandas_qba.display import numbers, variables
from pandas_qba.display.document import INDENT, Table
from pandas_qba.simulating.summary import Simulated


class Row(NamedTuple):
    """One result, beside the same without corrections."""

    history: History
    observed: Interval
    interval: Interval
    why_empty: str | None
    is_simulated: bool = False

    @classmethod
    def of(cls, result: History | Simulated, level: float) -> Row:
        """Read an estimate or a simulation, with limits at a table's level."""
        if isinstance(result, Simulated):
            observed = result.history.observed.at_level(level)
            return cls(result.history, observed, result.interval, result.why_empty, True)
        error = result.failure or result.problem
        interval = Interval(math.nan) if error else result.at_level(level)
        return cls(result, result.observed.at_level(level), interval, str(error) if error else None)


class Line(NamedTuple):
    """A heading, a reference level, or the row under a label."""

    text: str
    row: Row | None = None
    reference: float | None = None
    """For a reference level, its value."""
    is_indented: bool = False

    @property
    def is_heading(self) -> bool:
        return self.row is None and self.reference is None


def _parts(label: Hashable, history: History) -> list[tuple[str, str]]:
    """Put each part of a label into words, after the name of the axis that it is a key of."""
    given, analysis = label if isinstance(label, tuple) else (label,), history.analysis
    keys = analysis.estimand.keys if analysis else ()
    if analysis is None or not keys or given[-len(keys) :] != tuple(key for _, key in keys):
        # The rows of each_bias() go by the titles of their steps, which hold column names.
        headings = {step.title: step.heading for step in history.steps}
        return [("", headings.get(str(part), str(part))) for part in given]
    words = {
        plan.SUBGROUP: lambda: variables.subgroup(analysis),
        plan.LEVEL: lambda: variables.versus(analysis.chain, [analysis.estimand.compared[0]]),
        plan.MEASURE: lambda: history.start.name,
        plan.NAME: lambda: str(dict(keys)[plan.NAME]),
        plan.HORIZON: lambda: f"at time {analysis.estimator.horizon:.10g}",
    }
    own = [("", str(part)) for part in given[: -len(keys)]]
    return own + [(axis, words[axis]()) for axis, _ in keys]


def named(rows: Mapping[Hashable, History]) -> dict[str, History]:
    """Put the rows under words that can stand in a sentence."""
    names = (", ".join(words for _, words in _parts(*row)) for row in rows.items())
    return dict(zip(unique(names), rows.values(), strict=True))


def lay_out(rows: Mapping[Hashable, Row]) -> list[Line]:
    """Group rows under all but the last part of their labels, with any reference level."""
    has_one_measure = len({row.history.measure for row in rows.values()}) == 1
    entries = []
    for label, row in rows.items():
        parts = _parts(label, row.history)
        if has_one_measure and len(parts) > 1:
            parts = [part for part in parts if part[0] != plan.MEASURE]
        (axis, text), heading = parts[-1], [words for _, words in parts[:-1]]
        if (analysis := row.history.analysis) and axis in (plan.SUBGROUP, plan.LEVEL):
            roles = analysis.chain.roles
            column = roles.subgroups if axis == plan.SUBGROUP else roles.exposure
            text = variables.level_under(analysis.chain, column, dict(analysis.estimand.keys)[axis])
            heading += [roles.labels(column)] * (axis == plan.SUBGROUP or not heading)
        entries.append(((", ".join(heading), axis), Line(text, row, None, bool(heading))))
    lines = []
    for (title, axis), group in itertools.groupby(entries, key=lambda entry: entry[0]):
        members = [line for _, line in group]
        lines += [Line(title)] * bool(title)
        lines += _with_reference(members) if axis == plan.LEVEL else members
    return lines


def _with_reference(levels: list[Line]) -> list[Line]:
    """Put the reference level at its own place among the others."""
    analyses = [line.row.history.analysis for line in levels if line.row]
    codes = [each.estimand.compared[0] for each in analyses if each]
    first = levels[0].row
    assert first is not None
    chain, null = first.history.chain, null_of(first.history.measure)
    if chain is None or null is None:
        return levels
    exposure = chain.variable(chain.roles.exposure)
    earlier = exposure.in_order[: exposure.in_order.index(0)]
    place = sum(code in earlier for code in codes)
    return [*levels[:place], Line(str(exposure.label(0)), None, null, True), *levels[place:]]


def between_bounds(rows: Mapping[Hashable, Row], level: float) -> list[str]:
    """Give the range, and any interval, of a table that is the two bounds of one estimate."""
    analyses = [row.history.analysis for row in rows.values()]
    if list(rows) != list(SIDES) or not all(each and each.estimand.bound for each in analyses):
        return []
    lowest, highest = rows.values()
    history, low, high = lowest.history, lowest.interval, highest.interval
    write = numbers.in_prose([low, high], history.measure)
    found = f"The {history.name} lay between {write(low.value)} and {write(high.value)}"
    if low.lower < low.upper and high.lower < high.upper:
        limits = f"{write(low.lower)} to {write(high.upper)}"
        found += f" ({percent(level)} simulation interval {limits}, from the outer limits)"
    return [f"{found}."] * (not math.isnan(low.value + high.value))


def columns_and_lines(rows: Mapping[Hashable, Row]) -> tuple[list[str], list[Line]]:
    """Name the results that stand side by side, or the one "estimate", and lay out the rows."""
    lines, (first, *others) = lay_out(rows), rows.values()
    is_adjusted = any(row.history.is_bias_adjusted for row in rows.values())
    if not (is_adjusted or any(row.is_simulated for row in rows.values())):
        return ["estimate"], lines
    if others and all(row.observed == first.observed for row in others):
        # Scenarios of one estimate need its observed value once.
        return ["estimate"], [Line("observed", first._replace(interval=first.observed)), *lines]
    return ["observed", "bias-adjusted" if is_adjusted else "simulated"], lines


def written(interval: Interval, write: Callable[[float], str]) -> str:
    """Write a value, with any limits."""
    interval = numbers.without_empty_limits(interval)
    if math.isnan(interval.value):
        return "no estimate"
    return f"{write(interval.value)} ({numbers.limits(interval, write)})".removesuffix(" (-)")


def results(rows: Mapping[Hashable, Row], level: float, for_paper: bool = False) -> Table:
    """Tabulate the observed and the bias-adjusted results."""
    by_measure: dict[str, list[Interval]] = {}
    for history, observed, interval, *_ in rows.values():
        by_measure.setdefault(history.measure, []).extend([observed, interval])
    choose = numbers.in_prose if for_paper else numbers.writer
    writers = {measure: choose(shown, measure) for measure, shown in by_measure.items()}
    kinds = dict.fromkeys(row.history.name for row in rows.values())
    columns, lines = columns_and_lines(rows)
    of = next(iter(kinds)) if len(kinds) == 1 and (for_paper or len(columns) == 1) else ""
    names = [f"{column} {of}".strip() for column in columns]
    if len(columns) == 1 and of:
        names = [of]
    titles = [f"{name} ({percent(level)} interval)" for name in names]
    body = []
    for line in lines:
        measure, cells = "", [""] * len(columns)
        if (row := line.row) is not None:
            measure, write = row.history.name, writers[row.history.measure]
            cells = [written(each, write) for each in (row.observed, row.interval)[-len(columns) :]]
        elif line.reference is not None:
            cells = [f"{line.reference:g} (reference)"] * len(columns)
        text = capital(line.text) if for_paper and line.is_heading else line.text
        body.append([INDENT * line.is_indented + text, measure, *cells])
    header = ["", "measure", *titles]
    # A measure needs a column only where the rows' own names do not give it.
    is_named = all(
        any(axis == plan.MEASURE for axis, _ in _parts(label, row.history))
        for label, row in rows.items()
    )
    kept = [at for at in range(len(header)) if at != 1 or (len(kinds) > 1 and not is_named)]
    header, *body = ([row[at] for at in kept] for row in [header, *body])
    return Table(
        list(map(capital, header)) if for_paper else header, body, len(kept) - len(columns)
    )


def of_pool(result: History | Simulated) -> dict[Hashable, Row]:
    """Return the rows of a pool's studies, and last its own."""
    history = result.history if isinstance(result, Simulated) else result
    assert history.combination is not None
    level = result.level
    studies = history.combination.rows
    if isinstance(result, Simulated):
        members = [Row.of(Simulated(row, result.run), level) for row in studies.values()]
    else:
        members = [Row.of(row, level) for row in studies.values()]
    return dict(zip(unique([*studies, "pooled"]), [*members, Row.of(result, level)], strict=True))
