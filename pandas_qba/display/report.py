"""A methods paragraph and its tables, for a manuscript."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.history import History
from pandas_qba.base.measures import NAMES, Interval
from pandas_qba.display import describe, methods
from pandas_qba.display.document import Block, Heading, Table
from pandas_qba.parameters.assumptions import Assumptions, Step
from pandas_qba.simulating.simulate import Settings

_METHODS = {
    "strata": "within each stratum",
    "sparse strata": "within each stratum, however sparse",
    "model": "by a regression model",
    "inverse matrix": "by the inverse matrix, for each person",
}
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


def _method(value: str) -> str:
    name, _, terms = value.partition(": ")
    return _METHODS[name] + f" with the terms {terms}" * bool(terms)


def _assumptions(analysis: Analysis | None, steps: Sequence[Step]) -> list[Block]:
    described = describe.assumptions(
        steps, analysis.pipeline if analysis else None, everything=True
    )
    body = [
        [title * (position == 0), name, _method(value) if name == "method" else value]
        for title, rows in described
        for position, (name, value) in enumerate(rows)
    ]
    used = {type(unknown).__name__ for unknown in Assumptions(steps).unknowns}
    key = [f"{name}({arguments})" for name, arguments in _NOTATION.items() if name in used]
    return [
        Heading("Assumptions"),
        Table(["Step", "Parameter", "Value"], body, labels=3),
        *([f"Distributions are written as {methods.series(key)}."] if key else []),
    ]


def _key(uncertain: bool, imputed: bool, settings: Settings) -> str:
    """Say what the rows of the results mean."""
    varied = ["the bias parameters"] * uncertain
    # Without a resample there is one pass, so the imputation is in both rows.
    varied += ["the imputed values"] * (imputed and not settings.random_error)
    systematic = (
        f"varies only {methods.series(varied)}"
        if varied
        else "has no width, as no parameter is uncertain"
    )
    total = "is the same, as it has no random error"
    if settings.random_error:
        total = "adds random error" + " and the imputation" * imputed
    central = '"Adjusted" takes uncertain parameters at their central values. ' * uncertain
    return f'{central}"Systematic error" {systematic}, and "total error" {total}.'


def _observed(
    analysis: Analysis | None, measure: str, rows: Mapping[str, Interval], level: float, was: float
) -> list[str]:
    """Give the uncorrected result. `was` is the level at which its limits came."""
    observed, write = rows["observed"], describe.writer(rows.values(), measure)
    if math.isnan(observed.value):
        return ["The uncorrected data gave no estimate."]
    kept = analysis is not None and analysis.pipeline.keeps_lost and analysis.chain.data.lost > 0
    among = " among people with an outcome" * kept
    if analysis is not None and any(step.fills for step in analysis.chain.steps):
        among = " among complete records"
    text = f"The observed {NAMES[measure]}{among} was "
    text += write(observed.value)
    if not math.isnan(observed.lower):
        converted = analysis is None and was != level
        text += (
            f" ({describe.percent(level)} confidence interval {describe.limits(observed, write)}"
        )
        text += f", converted from {describe.percent(was)}" * converted + ")"
    return [f"{text}."]


def discards(reasons: Mapping[str, int], draws: int) -> str:
    """Say how many draws were discarded, and why."""
    if not reasons:
        return "No draw was discarded."
    total = sum(reasons.values())
    listed = "; ".join(f"{reason} ({count:,})" for reason, count in reasons.items())
    share = f"{total / draws:.1%}" if 1000 * total >= draws else "under 0.1%"
    verb = "was" if total == 1 else "were"
    return f"{total:,} of {draws:,} draws ({share}) {verb} discarded: {listed}."


def report(
    history: History,
    settings: Settings,
    rows: Mapping[str, Interval],
    reasons: Mapping[str, int],
    closing: Sequence[str],
) -> list[Block]:
    """Describe a simulation well enough to repeat it. `closing` ends the paragraph."""
    analysis, steps, measure = history.analysis, history.steps, history.measure
    uncertain = bool(Assumptions(steps).unknowns)
    level, write = describe.percent(settings.level), describe.writer(rows.values(), measure)
    total = rows["total error"]
    sentences = [
        *methods.data(analysis, history.start.measure),
        *methods.corrections(analysis, steps, settings),
        f"We made {settings.draws:,} draws with {_software()} (seed {settings.seed}).",
    ]
    if uncertain:
        sentences.append("Each draw sampled the uncertain bias parameters listed below.")
    elif steps:
        sentences.append("The bias parameters were fixed at the values listed below.")
    sentences += [
        methods.random_error(analysis, history.start.measure, settings),
        discards(reasons, settings.draws),
        *_observed(analysis, measure, rows, settings.level, history.level),
    ]
    sentences.append(
        f"The median of the {'other ' * bool(reasons)}draws was {write(total.value)}, with a "
        f"{level} simulation interval (their percentiles) of {describe.limits(total, write)}."
    )
    blocks: list[Block] = [Heading("Methods"), " ".join([*sentences, *closing])]
    if analysis is not None and (table := describe.crude_table(analysis.chain, analysis.pipeline)):
        blocks += [Heading("Data"), *table]
    if steps:
        blocks += _assumptions(analysis, steps)
    blocks += describe.propensity(analysis)
    blocks += [Heading("Results"), describe.results(rows, measure, settings.level)]
    return [
        *blocks,
        _key(uncertain, methods.imputed(analysis, settings), settings),
        *describe.warnings(analysis.notes if analysis else []),
    ]
