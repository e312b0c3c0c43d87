"""A paragraph for a manuscript, with its tables and references."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import NamedTuple

from pandas_qba.analysis.history import History
from pandas_qba.base import citations
from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import NAMES, Interval
from pandas_qba.base.wording import capital, percent, series
from pandas_qba.corrections.missing_values import MissingValues
from pandas_qba.display import assumptions, bias_methods, describe, methods, numbers
from pandas_qba.display import draws as about_draws
from pandas_qba.display.document import Block, Heading, References, Report, Table
from pandas_qba.errors import Caution
from pandas_qba.parameters.assumptions import Assumptions
from pandas_qba.simulating.simulate import Settings
from pandas_qba.working_models.method import Way

_NOTATION = {
    "Uniform": "minimum, maximum",
    "Triangular": "minimum, mode, maximum",
    "Trapezoidal": "minimum, lower mode, upper mode, maximum",
    "Beta": "alpha, beta",
    "Normal": "mean, standard deviation",
    "LogNormal": "median, standard deviation of the logarithm",
    "LogitNormal": "median, standard deviation of the logit",
}
_WAYS = {
    Way.STRATA: "within each stratum",
    Way.SPARSE_STRATA: "within each stratum, however sparse",
    Way.BY_PERSON: "by the inverse matrix, for each person",
    Way.MODEL: "by a regression model",
}
_DOUBTFUL_CODES = (
    "Some recorded values may be codes, such as for missing data, and were analysed as they stood."
)


class Simulated(NamedTuple):
    """What a report needs of a simulation."""

    settings: Settings
    rows: Mapping[str, Interval]
    """Those of its summary."""
    total: Floats
    """The draws that were kept."""
    discarded: Mapping[str, int]
    remarks: Sequence[str]
    """How the limits were taken from the draws."""
    cautions: Sequence[Caution]


def software() -> str:
    """Name the package, with its version."""
    try:
        return f"pandas-qba {version('pandas-qba')}"
    except PackageNotFoundError:
        return "pandas-qba"


def subject(history: History) -> str:
    """Name what a result is."""
    measure = NAMES[history.measure]
    return f"bias-adjusted {measure}" if bias_methods.is_bias_adjusted(history) else measure


def of_estimate(history: History) -> Report:
    """Describe an estimate, with its parameters at their central values."""
    cite, interval, level = References(), history.interval, history.level
    rows = describe.step_by_step(history)
    write = numbers.in_prose(rows.values(), history.measure)
    sentences = _analysis(history, False, cite)
    if Assumptions(history.steps).unknowns:
        sentences.append("Each uncertain bias parameter was held at its central value.")
    elif any(step.arguments for step in history.steps):
        sentences.append("The bias parameters were fixed at the values in the table below.")
    sentences.append(f"We used {software()}.")
    result = _with_interval(interval, write, f"{percent(level)} confidence")
    if bias_methods.is_bias_adjusted(history):
        sentences.append(_observed(history, rows["observed"], write, level))
    sentences.append(f"The {subject(history)} was {result}.")
    if math.isnan(interval.lower) and math.isnan(interval.upper):
        sentences.append("No interval was computed for it.")
    elif history.steps and any(step.arguments for step in history.steps):
        sentences.append("That interval takes the bias parameters as known.")
    named = {
        "Observed" if position == 0 else f"After step {position}: {name}": row
        for position, (name, row) in enumerate(rows.items())
    }
    results: list[Block] = [
        f"{capital(subject(history))} {result}.",
        numbers.results(named, history.measure, level, for_paper=True),
    ]
    return _assemble(history, sentences, [], results if history.steps else [], cite)


def of_simulation(history: History, simulated: Simulated) -> Report:
    """Describe a simulation well enough to repeat it."""
    cite, settings, rows = References(), simulated.settings, simulated.rows
    is_imputed = bias_methods.imputed(history.analysis, settings)
    is_uncertain = bool(Assumptions(history.steps).unknowns)
    write, total = numbers.in_prose(rows.values(), history.measure), rows["total error"]
    if not settings.random_error:
        total = numbers.without_empty_limits(total)
    sentences = _analysis(history, is_imputed, cite)
    draws = f"{settings.draws:,} draws with {software()} (seed {settings.seed})"
    if is_uncertain:
        sampled = "each of which sampled the parameters from the distributions in the table below"
        start = "We"
        if bias_methods.is_bias_adjusted(history):
            start = f"In a probabilistic bias analysis{cite(citations.PROBABILISTIC)}, we"
        sentences.append(f"{start} made {draws}, {sampled}.")
    else:
        if any(step.arguments for step in history.steps):
            sentences.append("The bias parameters were fixed at the values in the table below.")
        sentences.append(f"We made {draws}.")
    interval = f"{percent(settings.level)} simulation"
    result = _with_interval(total, write, interval)
    if not settings.random_error and not math.isnan(total.lower):
        result = f"{result[:-1]}, for systematic error only)"
    sentences += [
        bias_methods.random_error(history, settings, cite),
        about_draws.discards_for_readers(simulated.discarded, settings.draws),
    ]
    if not math.isnan(total.lower):
        sentences.append(
            f"We give the median of the {'other ' if simulated.discarded else ''}draws, and a "
            "simulation interval from their percentiles."
        )
    sentences += [
        *about_draws.at_the_ends(simulated.total, history.measure),
        *simulated.remarks,
        _observed(history, rows["observed"], write, settings.level),
        f"The {subject(history)} was {result}."
        if bias_methods.is_bias_adjusted(history)
        else f"By simulation, the {subject(history)} was {result}.",
    ]
    named = _simulated_rows(history, simulated, is_uncertain, is_imputed)
    results: list[Block] = [
        f"{capital(subject(history))} {result}.",
        numbers.results(named, history.measure, settings.level, for_paper=True),
    ]
    if history.problem is not None:
        results.append(about_draws.NO_CENTER)
    return _assemble(history, sentences, simulated.cautions, results, cite)


def _simulated_rows(
    history: History, simulated: Simulated, is_uncertain: bool, is_imputed: bool
) -> dict[str, Interval]:
    """Name the rows of a simulation by what varies in each, and leave out any that repeat."""
    rows, has_random_error = simulated.rows, simulated.settings.random_error
    is_corrected = bias_methods.is_bias_adjusted(history)
    kind = "Bias-adjusted" if is_corrected else "Simulated"
    named = {"Observed": rows["observed"]}
    if is_corrected and history.problem is None:
        at = "at the central values" if is_uncertain else "without simulation"
        named[f"{kind}, {at}"] = rows["adjusted"]
    # Without a resample there is one pass, so the imputation is in the systematic draws.
    varied = ["systematic error"] if is_uncertain else []
    imputation = ["imputation"] if is_imputed else []
    if not has_random_error:
        varied += imputation
    if varied:
        systematic = numbers.without_empty_limits(rows["systematic error"])
        named[f"{kind}, with {series(varied)}"] = systematic
    if has_random_error:
        varied += [*imputation, "random error"]
        named[f"{kind}, with {series(varied)}"] = rows["total error"]
    return named


def _analysis(history: History, is_imputed: bool, cite: References) -> list[str]:
    if history.analysis is None:
        start = [f"We started from an existing estimate of the {NAMES[history.start.measure]}."]
    else:
        start = methods.data(history.analysis, cite)
    return [*start, *bias_methods.corrections(history, is_imputed, cite)]


def _with_interval(interval: Interval, write: Callable[[float], str], kind: str) -> str:
    if math.isnan(interval.lower) and math.isnan(interval.upper):
        return write(interval.value)
    return f"{write(interval.value)} ({kind} interval {numbers.limits(interval, write)})"


def _observed(
    history: History, observed: Interval, write: Callable[[float], str], level: float
) -> str:
    """Give the result before any correction."""
    if math.isnan(observed.value):
        return "The observed data gave no estimate."
    analysis, among = history.analysis, ""
    if analysis is not None and analysis.chain.having(MissingValues):
        among = " among complete records"
    elif analysis is not None and analysis.pipeline.keeps_lost and analysis.chain.data.lost > 0:
        among = " among people with an outcome"
    result = _with_interval(observed, write, f"{percent(level)} confidence")
    if analysis is None and history.level != level and result.endswith(")"):
        result = f"{result[:-1]}, converted from {percent(history.level)})"
    return f"The observed {NAMES[history.measure]}{among} was {result}."


def _assumptions(history: History) -> list[Block]:
    """Tabulate the parameters, and then say what else each step assumed."""
    analysis = history.analysis
    chain, pipeline = (analysis.chain, analysis.pipeline) if analysis else (None, None)
    body, notes = [], list[Block]()
    for number, step in enumerate(assumptions.describe(history.steps, chain, pipeline), 1):
        title = f"{number}. {capital(step.heading)}"
        body += [
            [
                title if position == 0 else "",
                capital(e.name),
                e.stated,
                assumptions.central(e.parameter),
                e.source or "",
            ]
            for position, e in enumerate(step.entries)
        ]
        sentences = [f"{capital(remark)}." for _, remark in step.remarks]
        if step.way is not None:
            stated = f" with terms for {step.terms}" if step.terms else ""
            sentences.insert(0, f"The correction was made {_WAYS[step.way]}{stated}.")
        if sentences:
            notes.append(f"Step {number}, {step.heading}. {' '.join(sentences)}")
    used = {type(unknown).__name__ for unknown in Assumptions(history.steps).unknowns}
    if key := [f"{name}({arguments})" for name, arguments in _NOTATION.items() if name in used]:
        notes.insert(0, f"Distributions are written as {series(key)}.")
    if not body:
        return [Heading("Assumptions"), *notes] if notes else []
    header = ["Step", "Parameter", "Value", "Median (central 95%)", "Source"]
    filled = [column for column in range(len(header)) if any(row[column] for row in body)]
    header, *body = ([row[column] for column in filled] for row in [header, *body])
    return [Heading("Assumptions"), Table(header, body, labels=len(header)), *notes]


def _assemble(
    history: History,
    sentences: Sequence[str],
    cautions: Sequence[Caution],
    results: Sequence[Block],
    cite: References,
) -> Report:
    """Put the limitations into the paragraph, so that they go wherever it is pasted."""
    analysis = history.analysis
    limitations = [each.limitation for each in (*cautions, *(analysis.notes if analysis else ()))]
    if analysis is not None and analysis.chain.data.has_doubtful_codes:
        limitations.append(_DOUBTFUL_CODES)
    paragraph = " ".join([*sentences, *dict.fromkeys(filter(None, limitations))])
    blocks: list[Block] = [Heading("Methods"), paragraph]
    if analysis is not None and (table := describe.crude_table(analysis.chain, analysis.pipeline)):
        blocks += [Heading("Data"), *table]
    blocks += [*_assumptions(history), *describe.propensity(analysis)]
    if results:
        blocks += [Heading("Results"), *results]
    return Report.of([*blocks, *cite.blocks()])
