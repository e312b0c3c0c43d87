"""What each step assumes, in words: its parameters, their sources, and its method."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import scipy

from pandas_qba.analysis.history import History
from pandas_qba.base.arrays import quantiles
from pandas_qba.base.measures import Interval
from pandas_qba.base.wording import as_stated, quoted, series, unique
from pandas_qba.corrections.chain import Chain, Correction
from pandas_qba.corrections.operations import Operation
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.display import numbers, terms, variables
from pandas_qba.parameters.assumptions import Assumptions, Step
from pandas_qba.parameters.base import VALIDATION_DATA, Parameter
from pandas_qba.parameters.by import By, ColumnOfValues
from pandas_qba.parameters.logit import FittedLogit, Logit
from pandas_qba.parameters.sampling import own_couplings, sample_of
from pandas_qba.parameters.scalars import Coupling, Distribution, Scalar, Unknown
from pandas_qba.working_models.method import Way

_CENTRAL = np.array([0.5, 0.025, 0.975])
_SAMPLE = 2**16
"""The draws from which the range of a function of distributions is taken."""


class Entry(NamedTuple):
    """One row of a table of assumptions."""

    name: str
    stated: str
    """As the user gave it."""
    source: str | None = None
    parameter: Parameter | None = None
    fitted: Entry | None = None
    """For a coefficient of a fitted equation, that equation."""
    rows: tuple[str, ...] = ()
    """The rows of a table that have it, unless all do."""

    @property
    def unknowns(self) -> list[Unknown]:
        """The uncertain quantities in it."""
        return self.parameter._unknowns() if isinstance(self.parameter, Scalar) else []


def central(parameter: Parameter | None, form: str = "{} ({} to {})") -> str:
    """Write the median and the central 95% of an uncertain parameter, or else nothing."""
    if not isinstance(parameter, Scalar) or not parameter._unknowns():
        return ""
    interval = numbers.without_empty_limits(Interval(*_quantiles(parameter)))
    return "" if np.isnan(interval.lower) else numbers.median_and_range(interval, form)


def _quantiles(parameter: Scalar) -> list[float]:
    if isinstance(parameter, Unknown):
        return list(parameter._quantile(_CENTRAL))
    unknowns = parameter._unknowns()
    if own_couplings(unknowns) or not all(isinstance(each, Distribution) for each in unknowns):
        drawn = sample_of(parameter, _SAMPLE)
    else:
        # Evenly spread points give the last printed digit, which random ones would not.
        points = scipy.stats.qmc.Sobol(len(unknowns), rng=0).random(_SAMPLE // 4)
        values = {each: each._quantile(p) for each, p in zip(unknowns, points.T, strict=True)}
        drawn = parameter._draw(values)
    return list(quantiles(drawn[~np.isnan(drawn)], list(_CENTRAL)))


def _source(parameter: Parameter, inherited: str | None) -> str | None:
    """Return a parameter's own sources, or else that which the user gave for all its groups."""
    parts = parameter._unknowns() if isinstance(parameter, Scalar) else [parameter]
    own = "; ".join(dict.fromkeys(part._source for part in parts if part._source))
    return own if own not in ("", VALIDATION_DATA) else inherited or own or None


def _without_brackets(parameter: Scalar) -> str:
    """Write a parameter, without the brackets around a whole sum or product."""
    words = parameter._in_words()
    return words[1:-1] if words.startswith("(") else words


def _entries(
    chain: Chain | None,
    name: str,
    parameter: Parameter,
    source: str | None = None,
    groups: Sequence[str] = (),
) -> Iterator[Entry]:
    """Yield a parameter, or each one within it."""
    source = _source(parameter, source)
    if groups and not isinstance(parameter, By):
        name = f"{name} ({', '.join(groups)})"
    if isinstance(parameter, Scalar):
        yield Entry(name, _without_brackets(parameter), source, parameter)
        return
    assert chain is not None  # Only a correction of records takes anything else.
    if isinstance(parameter, By):
        for key, entry in parameter._entries.items():
            levels = zip(parameter._columns, key, strict=True)
            within = [*groups, *(variables.group(chain, *level) for level in levels)]
            yield from _entries(chain, name, entry, source, within)
        if parameter._correlation:
            where = f" ({', '.join(groups)})" if groups else ""
            yield Entry(
                f"correlation of {name}{where}", f"{parameter._correlation:g} between the groups"
            )
    elif isinstance(parameter, Logit):
        yield from _equation(chain, name, parameter, source)
    elif isinstance(parameter, ColumnOfValues):
        yield Entry(name, f"each record's {variables.name(chain, parameter._label)}")


def _equation(chain: Chain, name: str, logit: Logit, source: str | None) -> Iterator[Entry]:
    """Yield a logistic equation, and then its coefficients."""
    if isinstance(logit, FittedLogit):
        stated = f"a logistic model fitted to {logit._people:,.0f} people"
        if logit._positive is not None:
            stated += f", for the level {logit._positive}"
        if logit._separated:
            stated += ", with Firth's penalty"
        slopes = [terms.coefficient(chain, logit._stated, each) for each in logit._names[1:]]
    else:
        stated, slopes = "a logistic equation", [variables.slope(chain, c) for c in logit._columns]
    equation = Entry(name, stated, source, logit)
    yield equation
    parts = ["log odds at zero", *(f"log odds ratio for {slope}" for slope in slopes)]
    for part, coefficient in zip(parts, logit._coefficients, strict=True):
        if isinstance(logit, FittedLogit):
            yield Entry(part, coefficient._in_words(), None, coefficient, equation)
        else:
            yield from _entries(chain, part, coefficient)


class Described(NamedTuple):
    """A step in words."""

    heading: str
    entries: list[Entry]
    way: Way | None
    """How it found the prevalences or risks that it needs."""
    terms: str | None
    """Those that the user gave for its model."""
    remarks: list[tuple[str, str]]
    """Clauses, each under a word that says what it is about."""
    manner: str


def _described(
    step: Step, heading: str, chain: Chain | None, operation: Operation | None
) -> Described:
    entries = [
        entry
        for argument in step.arguments
        for entry in _entries(chain, step.words_for(argument), argument.parameter)
    ]
    way, stated = operation.way if operation else None, None
    if chain is not None and isinstance(step, Correction) and step.method.terms is not None:
        stated = series(terms.listed(chain, step.method.terms)) or "the intercept alone"
    remarks = [("data", remark) for remark in (operation.remarks if operation else ())]
    if any(entry.fitted for entry in entries):
        remarks.append(("note", "fitted coefficients are drawn jointly, as multivariate normal"))
    if chain is not None and isinstance(step, Correction):
        remarks += [("note", remark) for remark in [*_values_read(step), *step.assumes(chain)]]
    remarks += [("note", remark) for remark in step.remarks()]
    return Described(heading, entries, way, stated, remarks, step.manner)


def _values_read(step: Correction) -> list[str]:
    """Say whether its parameters go by the true or the recorded value of each corrected column."""
    kinds = {"true": step.reads_true, "recorded": step.reads_recorded}
    values = [f"the {kind} value of {step.labels(c)}" for kind in kinds for c in kinds[kind]]
    return [f"its parameters go by {series(values)}"] if values else []


def _each(steps: Sequence[Step], chain: Chain | None, pipeline: Pipeline | None) -> list[Described]:
    """Describe each step. Those beyond the chain's are formulas."""
    headings = unique(step.heading for step in steps)
    operations = pipeline.operations if pipeline else []
    return [
        _described(step, heading, chain, operation)
        for step, heading, operation in zip_longest(steps, headings, operations)
    ]


def describe(steps: Sequence[Step], chain: Chain, pipeline: Pipeline | None) -> list[Described]:
    """Describe the steps of a study."""
    found = _each(steps, chain, pipeline)
    _note_dependence(found, Assumptions(steps).uses)
    return found


def of_rows(rows: Mapping[str, History]) -> list[Described]:
    """Describe the steps of one result or of several, with whatever they share given once."""
    steps = _merged(rows)
    if len(rows) == 1 and not (history := next(iter(rows.values()))).combination:
        uses = history.assumptions.uses
    else:
        uses = Counter(u for step in steps for entry in step.entries for u in entry.unknowns)
    _note_dependence(steps, uses)
    return steps


def _of_history(history: History) -> list[Described]:
    if history.combination is not None:
        of_formulas = _each(history.formulas, None, None)
        after = [step._replace(heading=f"{step.heading}, of the whole") for step in of_formulas]
        return _merged(history.combination.rows) + after
    analysis = history.analysis
    return _each(history.steps, history.chain, analysis.pipeline if analysis else None)


def _merged(rows: Mapping[str, History]) -> list[Described]:
    """Join the steps that have one heading, and say of which rows each of their parts is."""
    by_heading: dict[str, dict[str, Described]] = {}
    for name, history in rows.items():
        for step in _of_history(history):
            by_heading.setdefault(step.heading, {})[name] = step
    if len(rows) == 1:
        return [step for each in by_heading.values() for step in each.values()]
    merged = []
    for heading, steps in by_heading.items():
        entries: dict[Hashable, Entry] = {}
        remarks: dict[tuple[str, str], list[str]] = {}
        ways = {(step.way, step.terms) for step in steps.values()}
        for name, step in steps.items():
            for entry in step.entries:
                # Two distributions that are written alike are still two unknowns.
                key = (entry.name, entry.stated, entry.source, entry.rows, *entry.unknowns)
                earlier = entries.get(key, entry._replace(rows=()))
                within = [f"{name}, {row}" for row in entry.rows] or [name]
                entries[key] = earlier._replace(rows=(*earlier.rows, *within))
            own = (
                [("method", f"the method was {step.way.value}")]
                if step.way and len(ways) > 1
                else []
            )
            for remark in [*own, *step.remarks]:
                remarks.setdefault(remark, []).append(name)
        listed = [e._replace(rows=()) if e.rows == tuple(rows) else e for e in entries.values()]
        notes = [
            (about, text if len(names) == len(steps) else f"{text} (for {quoted(names)})")
            for (about, text), names in remarks.items()
        ]
        way, stated = ways.pop() if len(ways) == 1 else (None, None)
        merged.append(Described(heading, listed, way, stated, notes, step.manner))
    return merged


def _note_dependence(steps: list[Described], uses: Mapping[Unknown, int]) -> None:
    """Say which parameters are one or are correlated, at the first step that has any of them."""
    names, said = names_of_unknowns(steps), set[Unknown | Coupling]()
    for step in steps:
        unknowns = list(dict.fromkeys(u for entry in step.entries for u in entry.unknowns))
        for unknown in unknowns:
            if uses[unknown] > 1 and unknown not in said:
                shared = f"{unknown._in_words()} is one quantity, shared by {uses[unknown]}"
                step.remarks.append(("shared", f"{shared} parameters"))
        for coupling in own_couplings(unknowns):
            members = [names[member] for member in coupling.members if member in names]
            if len(members) > 1 and coupling not in said:
                between = quoted(members)
                correlation = as_stated(coupling.correlation)
                step.remarks.append(("note", f"the correlation of {between} is {correlation}"))
        said |= {*unknowns, *own_couplings(unknowns)}


def _name_of(unknown: Unknown, entry: Entry) -> str:
    if entry.fitted:
        return f"{entry.fitted.name} (fitted model)"
    # A name such as "se_cases" is meant for code.
    if unknown.name and not ("_" in unknown.name and unknown.name.isidentifier()):
        return unknown.name
    name = entry.name + (f" ({entry.rows[0]})" if len(entry.rows) == 1 else "")
    return name if unknown == entry.parameter else f"{unknown._in_words()} in {name}"


def names_of_unknowns(steps: list[Described]) -> dict[Unknown, str]:
    """Name each unknown so that it can stand alone. The coefficients of a fit share one name."""
    owners: dict[Unknown, Parameter | None] = {}
    places: dict[Parameter | None, tuple[str, str]] = {}
    for step in steps:
        for entry in step.entries:
            for unknown in entry.unknowns:
                owner = owners.setdefault(
                    unknown, entry.fitted.parameter if entry.fitted else unknown
                )
                places.setdefault(owner, (step.heading, _name_of(unknown, entry)))
    # A bare "sensitivity" does not say which column it is of, if several steps have one.
    steps_with = Counter(word for step in steps for word in {_kind(e.name) for e in step.entries})
    names = unique(
        f"{heading}: {name}" if steps_with[_kind(name)] > 1 else name
        for heading, name in places.values()
    )
    by_owner = dict(zip(places, names, strict=True))
    return {unknown: by_owner[owner] for unknown, owner in owners.items()}


def _kind(name: str) -> str:
    """Leave any group out of a parameter's name."""
    return name.partition(" (")[0]
