"""A methods paragraph and its tables, for a manuscript."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version

from pandas_qba.chain import Analysis
from pandas_qba.corrections.selection import Selection
from pandas_qba.display import describe
from pandas_qba.display.document import Block, Heading, Table
from pandas_qba.engine.simulate import Settings
from pandas_qba.measures import NAMES, RATIOS, Interval
from pandas_qba.parameters.assumptions import Assumption, Assumptions

_ROLES = {
    "covariates": "We adjusted for {}.",
    "terms": "Models had the terms {}.",
    "follow-up": "Follow-up time was taken from {}.",
    "weights": "Records were weighted by {}.",
    "clusters": "Records were clustered by {}.",
    "left out": "{}, and were left out.",
    "no outcome": "The outcome was missing for {}.",
    "labels": "{}",
}
_METHODS = {"strata": "within each stratum", "model": "by a regression model"}
_NOTATION = {
    "Uniform": "minimum, maximum",
    "Triangular": "minimum, mode, maximum",
    "Trapezoidal": "minimum, lower mode, upper mode, maximum",
    "Beta": "alpha, beta",
    "Normal": "mean, standard deviation",
    "LogNormal": "median, standard deviation of the logarithm",
    "LogitNormal": "median, standard deviation of the logit",
}


def _software() -> str:
    try:
        return f"pandas-qba {version('pandas-qba')}"
    except PackageNotFoundError:
        return "pandas-qba"


def _series(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]


def _data(analysis: Analysis | None, measure: str) -> str:
    if analysis is None:
        return f"We started from an existing estimate of the {NAMES[measure]}."
    roles = dict(describe.variables(analysis.chain))
    exposure, outcome = roles.pop("exposure"), roles.pop("outcome")
    sentences = [f"We analysed a {describe.population(analysis.chain)}."]
    # A table of counts has no names of its own to report.
    if (exposure, outcome) != ("exposure (1 against 0)", "outcome (cases are 1)"):
        sentences.append(f"The exposure was {exposure} and the outcome was {outcome}.")
    sentences += [_ROLES[role].format(text) for role, text in roles.items()]
    how = {"strata": ", within strata", "model": ", with a logistic model of the outcome"}
    return (
        f"{' '.join(sentences)} We estimated the {NAMES[measure]} by {analysis.estimator.title}"
        f"{how.get(analysis.fit.method or '', '')}."
    )


def _corrections(
    analysis: Analysis | None, steps: Sequence[Assumption], settings: Settings
) -> list[str]:
    if not steps:
        return ["No bias was corrected for."]
    of_records = analysis.chain.steps if analysis else ()
    titles = [f"({n}) {step.title}" if steps[1:] else step.title for n, step in enumerate(steps, 1)]
    first, then = titles[: len(of_records)], titles[len(of_records) :]
    sentences = []
    if first:
        sentences.append(f"We corrected the data for {_series(first)}{_in_order(first)}.")
        if any(isinstance(step, Selection) for step in of_records):
            sentences.append("Records were weighted by the inverse probability of selection.")
        if not all(isinstance(step, Selection) for step in of_records):
            sentences.append(
                "True values were imputed at random from their predictive values."
                if settings.impute
                else "Each possible true value was weighted by its probability, not imputed."
            )
    if then:
        sentences.append(
            f"We{' then' * bool(first)} adjusted the estimate by formula: "
            f"{_series(then)}{_in_order(then)}."
        )
    return sentences


def _in_order(titles: Sequence[str]) -> str:
    return ", in that order" * (len(titles) > 1)


def _random_error(analysis: Analysis | None, measure: str, settings: Settings) -> str:
    if not settings.random_error:
        return "Random error was not included, so the interval is not a confidence interval."
    if analysis is None:
        return (
            "Random error was drawn from a normal distribution with the estimate's standard error"
            f"{', on the log scale' * (measure in RATIOS)}."
        )
    roles = analysis.chain.source.roles
    units = "people" if roles.cluster is None else "whole clusters"
    if roles.design == "case-control" and roles.cluster is None:
        units = "cases and controls separately"
    sampling = (
        "sampled the cases as Poisson counts" if roles.totals else f"resampled {units} (bootstrap)"
    )
    redone = ", redid every correction" * bool(analysis.chain.steps)
    return f"For random error, each draw {sampling}{redone} and estimated the effect again."


def _assumptions(analysis: Analysis | None, steps: Sequence[Assumption]) -> list[Block]:
    described = describe.assumptions(steps, analysis.plan if analysis else None, everything=True)
    body = [
        [title * (position == 0), name, _METHODS.get(value, value) if name == "method" else value]
        for title, rows in described
        for position, (name, value) in enumerate(rows)
    ]
    used = {type(unknown).__name__ for unknown in Assumptions(steps).unknowns}
    key = [f"{name}({arguments})" for name, arguments in _NOTATION.items() if name in used]
    return [
        Heading("Assumptions"),
        Table(["Step", "Parameter", "Value"], body, labels=3),
        *([f"Distributions are written as {_series(key)}."] if key else []),
    ]


def _key(uncertain: bool, settings: Settings) -> str:
    """Say what the rows of the results mean."""
    total = (
        "adds random error" if settings.random_error else "is the same, as it has no random error"
    )
    if not uncertain:
        return (
            f'With no uncertain parameter, "systematic error" has no width. "Total error" {total}.'
        )
    return (
        '"Adjusted" takes uncertain parameters at their central values. "Systematic error" varies '
        f'only the bias parameters, and "total error" {total}.'
    )


def discards(reasons: Mapping[str, int], draws: int) -> str:
    """Say how many draws were discarded, and why."""
    if not reasons:
        return "No draw was discarded."
    total = sum(reasons.values())
    listed = "; ".join(f"{reason} ({count:,})" for reason, count in reasons.items())
    return f"{total:,} of {draws:,} draws ({total / draws:.1%}) were discarded: {listed}."


def report(
    analysis: Analysis | None,
    steps: Sequence[Assumption],
    measure: str,
    settings: Settings,
    rows: Mapping[str, Interval],
    reasons: Mapping[str, int],
) -> list[Block]:
    """Describe a simulation well enough to repeat it."""
    uncertain = bool(Assumptions(steps).unknowns)
    level, write = describe.percent(settings.level), describe.writer(rows.values(), measure)
    observed, total = rows["observed"], rows["total error"]
    sentences = [
        _data(analysis, measure),
        *_corrections(analysis, steps, settings),
        f"We made {settings.draws:,} draws with {_software()} (seed {settings.seed}).",
    ]
    if uncertain:
        sentences.append("Each draw sampled the uncertain bias parameters listed below.")
    elif steps:
        sentences.append("The bias parameters were fixed at the values listed below.")
    sentences += [_random_error(analysis, measure, settings), discards(reasons, settings.draws)]
    if not math.isnan(observed.value):
        spread = f" ({level} confidence interval {describe.limits(observed, write)})"
        sentences.append(
            f"The observed {NAMES[measure]} was {write(observed.value)}"
            f"{spread * (not math.isnan(observed.lower))}."
        )
    sentences.append(
        f"The median of the {'other ' * bool(reasons)}draws was {write(total.value)}, with a "
        f"{level} simulation interval (their percentiles) of {describe.limits(total, write)}."
    )
    blocks: list[Block] = [Heading("Methods"), " ".join(sentences)]
    if analysis is not None and (table := describe.crude_table(analysis.chain, analysis.plan)):
        blocks += [Heading("Data"), *table]
    if steps:
        blocks += _assumptions(analysis, steps)
    blocks += [Heading("Results"), describe.results(rows, measure, settings.level)]
    return [
        *blocks,
        _key(uncertain, settings),
        *describe.warnings(analysis.notes if analysis else []),
    ]
