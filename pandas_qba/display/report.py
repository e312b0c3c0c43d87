"""A paragraph for a manuscript, with its tables and references."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version

from pandas_qba.analysis.history import History, about_rows
from pandas_qba.base import citations
from pandas_qba.base.measures import Interval
from pandas_qba.base.wording import capital, percent, quoted, series
from pandas_qba.corrections.missing_values import MissingValues
from pandas_qba.display import assumptions, combined, describe, draws, methods, numbers
from pandas_qba.display import rows as table
from pandas_qba.display.describe import subject
from pandas_qba.display.document import Block, Heading, References, Report, Table
from pandas_qba.errors import Caution, EstimationError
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
_AS_KNOWN = "{} the bias parameters as known."
_DOUBTFUL_CODES = (
    "Some recorded values may be codes, such as for missing data, and were analysed as they stood."
)


def _software() -> str:
    """Name the package, with its version."""
    try:
        return f"pandas-qba {version('pandas-qba')}"
    except PackageNotFoundError:
        return "pandas-qba"


def _as_estimated(rows: Mapping[str, History], cite: References) -> list[str]:
    """Give the methods of results whose parameters are at their central values."""
    sentences, histories = methods.paragraph(rows, None, cite), rows.values()
    if any(history.assumptions.unknowns for history in histories):
        sentences.append("Each uncertain bias parameter was held at its central value.")
    elif any(map(_has_parameters, histories)):
        sentences.append(_FIXED)
    return [*sentences, f"We used {_software()}."]


def _has_parameters(history: History) -> bool:
    return any(step.arguments for step in history.steps)


def _as_simulated(
    rows: Mapping[str, History], simulated: Mapping[str, Simulated], cite: References
) -> list[str]:
    """Describe a simulation well enough to repeat it."""
    settings, histories = next(iter(simulated.values())).settings, rows.values()
    sentences = methods.paragraph(rows, settings, cite)
    made = f"made {settings.draws:,} draws with {_software()} (seed {settings.seed})"
    sources = [source for each in simulated.values() for source in each.history.sources]
    if any(history.assumptions.unknowns for history in histories):
        sampled = "each of which sampled the parameters from the distributions in the table below"
        we = "We"
        if any(history.is_bias_adjusted for history in histories):
            we = f"In a probabilistic bias analysis{cite(citations.PROBABILISTIC)}, we"
        sentences.append(f"{we} {made}, {sampled}.")
        uses = Counter(unknown for each in sources for unknown in each.assumptions.unknowns)
        if max(uses.values(), default=0) > 1:
            sentences.append("A parameter had the same value in all the estimates that share it.")
    else:
        if any(map(_has_parameters, histories)):
            sentences.append(_FIXED)
        sentences.append(f"We {made}.")
    simulated = {name: each for name, each in simulated.items() if len(each.total)}
    sentences += draws.random_error(
        {n: each.history for n, each in simulated.items()}, settings, cite
    )
    sentences += draws.thinning_for_readers(list(simulated.values()), cite) if simulated else []
    discards = {
        n: [draws.discards_for_readers(s.discarded, settings.draws)] for n, s in simulated.items()
    }
    sentences += methods.merged(discards)
    if settings.random_error or any(
        s.interval.lower < s.interval.upper for s in simulated.values()
    ):
        other = "other " if any(each.discarded for each in simulated.values()) else ""
        sentences.append(
            f"We give the median of the {other}draws, and a simulation interval from their "
            "percentiles."
        )
    remarks = {
        name: [*draws.at_the_ends(each.total, each.history.measure), *each.remarks]
        for name, each in simulated.items()
    }
    return sentences + methods.merged(remarks)


def _require_result(why_empty: object) -> None:
    if why_empty:
        raise EstimationError(f"This row is empty, and has only its table's report. {why_empty}")


def of_estimate(history: History) -> Report:
    """Describe an estimate, with its parameters at their central values."""
    _require_result(history.failure)
    cite, interval, level = References(), history.interval, history.level
    rows = describe.step_by_step(history)
    write = numbers.in_prose(rows.values(), history.measure)
    sentences = _as_estimated({"": history}, cite)
    result = _with_interval(interval, write, f"{percent(level)} confidence")
    if history.is_bias_adjusted:
        sentences.append(_observed(history, rows["observed"], write, level))
    sentences.append(f"The {subject(history)} was {result}.")
    if math.isnan(interval.lower) and math.isnan(interval.upper):
        sentences.append("No interval was computed for it.")
    elif _has_parameters(history):
        sentences.append(_AS_KNOWN.format("That interval takes"))
    sentences += combined.findings(history)
    named = {
        capital(name)
        if position == 0 or history.combination
        else f"After step {position}: {name}": row
        for position, (name, row) in enumerate(rows.items())
    }
    results = _results(history, named, level) if history.steps else []
    return _assemble({"": history}, sentences, [], _or_studies(history, results), cite)


def of_simulation(simulated: Simulated) -> Report:
    """Describe a simulation."""
    _require_result(simulated.why_empty)
    history, settings, rows = simulated.history, simulated.settings, simulated.rows()
    cite, write = References(), numbers.in_prose(rows.values(), history.measure)
    total, only = simulated.interval, ""
    if not settings.random_error:
        total, only = numbers.without_empty_limits(total), ", for systematic error only"
    result = _with_interval(total, write, f"{percent(settings.level)} simulation", only)
    the = "The" if history.is_bias_adjusted else "By simulation, the"
    sentences = [
        *_as_simulated({"": history}, {"": simulated}, cite),
        _observed(history, rows["observed"], write, settings.level),
        f"{the} {subject(history)} was {result}.",
        *combined.findings(simulated),
    ]
    results = _results(history, _simulated_rows(simulated, rows), settings.level)
    results = _or_studies(simulated, results)
    if history.problem is not None:
        results.append(draws.NO_CENTER)
    return _assemble({"": history}, sentences, simulated.cautions, results, cite)


def _or_studies(result: History | Simulated, results: list[Block]) -> list[Block]:
    """Give a pool the table of its studies in place of the usual one."""
    history = result.history if isinstance(result, Simulated) else result
    if not history.is_pool:
        return results
    return [Heading("Results"), table.results(table.of_pool(result), result.level, for_paper=True)]


def of_table(
    rows: Mapping[Hashable, table.Row],
    level: float,
    described: Mapping[str, History],
    simulated: Mapping[str, Simulated],
) -> Report:
    """Describe a table. The rows `described` may be only that of all corrections together."""
    cite, histories = References(), table.named({n: row.history for n, row in rows.items()})
    if simulated:
        sentences = _as_simulated(described, simulated, cite)
        if not next(iter(simulated.values())).settings.random_error:
            sentences.append("The simulation intervals are for systematic error only.")
    else:
        sentences = _as_estimated(described, cite)
        limited = [row for row in rows.values() if not math.isnan(row.interval.lower)]
        if any(_has_parameters(row.history) for row in limited):
            sentences.append(_AS_KNOWN.format("The confidence intervals take"))
    sentences += table.between_bounds(rows, level)
    if len(described) < len(rows):
        sentences.append("We also made each correction alone.")
    if empty := [name for name, row in zip(histories, rows.values(), strict=True) if row.why_empty]:
        sentences.append(f"There was no estimate for {quoted(empty)}.")
    cautions = about_rows({name: each.cautions for name, each in simulated.items()})
    cautions += about_rows({name: row.notes for name, row in histories.items()})
    results: list[Block] = [Heading("Results"), table.results(rows, level, for_paper=True)]
    return _assemble(described, sentences, cautions, results, cite, is_table=True)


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


def _results(history: History, rows: Mapping[str, Interval], level: float) -> list[Block]:
    return [Heading("Results"), numbers.results(rows, history.measure, level, history.name)]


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
    is_converted = analysis is None and history.combination is None and history.level != level
    note = f", converted from {percent(history.level)}" if is_converted else ""
    result = _with_interval(observed, write, f"{percent(level)} confidence", note)
    return f"The observed {describe.subject(history.observed)}{among} was {result}."


def _assumptions(rows: Mapping[str, History], paragraph: str) -> list[Block]:
    """Tabulate the parameters, and add what else each step assumed, unless the paragraph has it."""
    body, notes, made = [], list[Block](), dict[str, list[str]]()
    for number, step in enumerate(assumptions.of_rows(rows), 1):
        title = f"{number}. {capital(step.heading)}"
        for position, entry in enumerate(step.entries):
            values = [entry.stated, assumptions.central(entry.parameter), entry.source or ""]
            name, only = capital(entry.name), "; ".join(entry.rows)
            body.append([title if position == 0 else "", name, only, *values])
        sentences = [f"{capital(remark)}." for _, remark in step.remarks if remark not in paragraph]
        if step.way is not None:
            stated = f" with terms for {step.terms}" if step.terms else ""
            made.setdefault(f"{_WAYS[step.way]}{stated}", []).append(str(number))
        if sentences:
            notes.append(f"Step {number}, {step.heading}. {' '.join(sentences)}")
    for way, steps in reversed(made.items()):
        which = f"Steps {series(steps)} were" if len(steps) > 1 else f"Step {steps[0]} was"
        notes.insert(0, f"{which} made {way}.")
    used = {type(unknown).__name__ for row in rows.values() for unknown in row.assumptions.unknowns}
    if key := [f"{name}({arguments})" for name, arguments in _NOTATION.items() if name in used]:
        notes.insert(0, f"Distributions are written as {series(key)}.")
    if not body:
        return [Heading("Assumptions"), *notes] if notes else []
    header = ["Step", "Parameter", "Only for", "Value", "Median (central 95%)", "Source"]
    filled = [column for column in range(len(header)) if any(row[column] for row in body)]
    header, *body = ([row[column] for column in filled] for row in [header, *body])
    return [Heading("Assumptions"), Table(header, body, labels=len(header)), *notes]


def _assemble(
    rows: Mapping[str, History],
    sentences: Sequence[str],
    cautions: Sequence[Caution],
    results: Sequence[Block],
    cite: References,
    is_table: bool = False,
) -> Report:
    """Put the limitations into the paragraph, so that they go wherever it is pasted."""
    history, sources = next(iter(rows.values())), (s for row in rows.values() for s in row.sources)
    limitations = [each.limitation for each in (*cautions, *(() if is_table else history.notes))]
    if any(source.chain and source.chain.data.has_doubtful_codes for source in sources):
        limitations.append(_DOUBTFUL_CODES)
    paragraph = " ".join([*sentences, *dict.fromkeys(filter(None, limitations))])
    blocks: list[Block] = [Heading("Methods"), paragraph]
    if (analysis := history.analysis) is not None and not is_table:
        data = describe.crude_table(
            [p.pipeline for p in analysis.parts], analysis.estimand.subgroup
        )
        blocks += [Heading("Data"), *data] if data else []
    blocks += [*_assumptions(rows, paragraph), *describe.propensity(rows), *results]
    return Report.of([*blocks, *cite.blocks()])
