"""A paragraph for a manuscript, with its tables and references."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version

from pandas_qba.analysis.history import History
from pandas_qba.base import citations
from pandas_qba.base.measures import NAMES, Interval
from pandas_qba.base.wording import capital, percent, series
from pandas_qba.corrections.missing_values import MissingValues
from pandas_qba.display import assumptions, describe, draws, methods, numbers
from pandas_qba.display.describe import subject
from pandas_qba.display.document import Block, Heading, References, Report, Table
from pandas_qba.errors import Caution
from pandas_qba.simulating.summary import Simulated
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
_FIXED = "The bias parameters were fixed at the values in the table below."
_DOUBTFUL_CODES = (
    "Some recorded values may be codes, such as for missing data, and were analysed as they stood."
)


def _software() -> str:
    """Name the package, with its version."""
    try:
        return f"pandas-qba {version('pandas-qba')}"
    except PackageNotFoundError:
        return "pandas-qba"


def of_estimate(history: History) -> Report:
    """Describe an estimate, with its parameters at their central values."""
    cite, interval, level = References(), history.interval, history.level
    rows = describe.step_by_step(history)
    write = numbers.in_prose(rows.values(), history.measure)
    has_parameters = any(step.arguments for step in history.steps)
    sentences = methods.paragraph(history, False, cite)
    if history.assumptions.unknowns:
        sentences.append("Each uncertain bias parameter was held at its central value.")
    elif has_parameters:
        sentences.append(_FIXED)
    sentences.append(f"We used {_software()}.")
    result = _with_interval(interval, write, f"{percent(level)} confidence")
    if history.is_bias_adjusted:
        sentences.append(_observed(history, rows["observed"], write, level))
    sentences.append(f"The {subject(history)} was {result}.")
    if math.isnan(interval.lower) and math.isnan(interval.upper):
        sentences.append("No interval was computed for it.")
    elif has_parameters:
        sentences.append("That interval takes the bias parameters as known.")
    named = {
        "Observed" if position == 0 else f"After step {position}: {name}": row
        for position, (name, row) in enumerate(rows.items())
    }
    results = _results(history, result, named, level) if history.steps else []
    return _assemble(history, sentences, [], results, cite)


def of_simulation(simulated: Simulated) -> Report:
    """Describe a simulation well enough to repeat it."""
    history, settings, rows = simulated.history, simulated.settings, simulated.rows()
    cite, write = References(), numbers.in_prose(rows.values(), history.measure)
    sentences = methods.paragraph(history, simulated.is_imputed, cite)
    made = f"made {settings.draws:,} draws with {_software()} (seed {settings.seed})"
    if history.assumptions.unknowns:
        sampled = "each of which sampled the parameters from the distributions in the table below"
        we = "We"
        if history.is_bias_adjusted:
            we = f"In a probabilistic bias analysis{cite(citations.PROBABILISTIC)}, we"
        sentences.append(f"{we} {made}, {sampled}.")
    else:
        if any(step.arguments for step in history.steps):
            sentences.append(_FIXED)
        sentences.append(f"We {made}.")
    total, only = simulated.interval, ""
    if not settings.random_error:
        total, only = numbers.without_empty_limits(total), ", for systematic error only"
    result = _with_interval(total, write, f"{percent(settings.level)} simulation", only)
    sentences += [
        draws.random_error(history, settings, cite),
        draws.discards_for_readers(simulated.discarded, settings.draws),
    ]
    if not math.isnan(total.lower):
        sentences.append(
            f"We give the median of the {'other ' if simulated.discarded else ''}draws, and a "
            "simulation interval from their percentiles."
        )
    the = "The" if history.is_bias_adjusted else "By simulation, the"
    sentences += [
        *draws.at_the_ends(simulated.total, history.measure),
        *simulated.remarks,
        _observed(history, rows["observed"], write, settings.level),
        f"{the} {subject(history)} was {result}.",
    ]
    results = _results(history, result, _simulated_rows(simulated, rows), settings.level)
    if history.problem is not None:
        results.append(draws.NO_CENTER)
    return _assemble(history, sentences, simulated.cautions, results, cite)


def _simulated_rows(simulated: Simulated, rows: Mapping[str, Interval]) -> dict[str, Interval]:
    """Name the rows of a simulation by what varies in each, and leave out any that repeat."""
    history, has_random_error = simulated.history, simulated.settings.random_error
    is_uncertain = bool(history.assumptions.unknowns)
    kind = "Bias-adjusted" if history.is_bias_adjusted else "Simulated"
    named = {"Observed": rows["observed"]}
    if history.is_bias_adjusted and history.problem is None:
        at = "at the central values" if is_uncertain else "without simulation"
        named[f"{kind}, {at}"] = rows["adjusted"]
    # Without a resample there is one pass, so the imputation is in the systematic draws.
    varied = ["systematic error"] if is_uncertain else []
    imputation = ["imputation"] if simulated.is_imputed else []
    if not has_random_error:
        varied += imputation
    if varied:
        systematic = numbers.without_empty_limits(rows["systematic error"])
        named[f"{kind}, with {series(varied)}"] = systematic
    if has_random_error:
        varied += [*imputation, "random error"]
        named[f"{kind}, with {series(varied)}"] = rows["total error"]
    return named


def _with_interval(
    interval: Interval, write: Callable[[float], str], kind: str, note: str = ""
) -> str:
    if math.isnan(interval.lower) and math.isnan(interval.upper):
        return write(interval.value)
    return f"{write(interval.value)} ({kind} interval {numbers.limits(interval, write)}{note})"


def _results(
    history: History, result: str, rows: Mapping[str, Interval], level: float
) -> list[Block]:
    table = numbers.results(rows, history.measure, level, for_paper=True)
    return [Heading("Results"), f"{capital(subject(history))} {result}.", table]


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
        if analysis.chain.outcome_kind.censors_lost:
            among = ", with the people lost censored,"
    is_converted = analysis is None and history.level != level
    note = f", converted from {percent(history.level)}" if is_converted else ""
    result = _with_interval(observed, write, f"{percent(level)} confidence", note)
    return f"The observed {NAMES[history.measure]}{among} was {result}."


def _assumptions(history: History) -> list[Block]:
    """Tabulate the parameters, and then say what else each step assumed."""
    analysis = history.analysis
    chain, pipeline = (analysis.chain, analysis.pipeline) if analysis else (None, None)
    body, notes = [], list[Block]()
    for number, step in enumerate(assumptions.describe(history.steps, chain, pipeline), 1):
        title = f"{number}. {capital(step.heading)}"
        for position, entry in enumerate(step.entries):
            values = [entry.stated, assumptions.central(entry.parameter), entry.source or ""]
            body.append([title if position == 0 else "", capital(entry.name), *values])
        sentences = [f"{capital(remark)}." for _, remark in step.remarks]
        if step.way is not None:
            stated = f" with terms for {step.terms}" if step.terms else ""
            sentences.insert(0, f"The correction was made {_WAYS[step.way]}{stated}.")
        if sentences:
            notes.append(f"Step {number}, {step.heading}. {' '.join(sentences)}")
    used = {type(unknown).__name__ for unknown in history.assumptions.unknowns}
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
    limitations = [each.limitation for each in (*cautions, *history.notes)]
    if analysis is not None and analysis.chain.data.has_doubtful_codes:
        limitations.append(_DOUBTFUL_CODES)
    paragraph = " ".join([*sentences, *dict.fromkeys(filter(None, limitations))])
    blocks: list[Block] = [Heading("Methods"), paragraph]
    if analysis is not None and (table := describe.crude_table(analysis.chain, analysis.pipeline)):
        blocks += [Heading("Data"), *table]
    blocks += [*_assumptions(history), *describe.propensity(analysis), *results]
    return Report.of([*blocks, *cite.blocks()])
