"""A methods paragraph and its tables, for a manuscript."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version

from pandas_qba.chain import Analysis
from pandas_qba.display import describe
from pandas_qba.display.document import Block, Heading, Table, figure
from pandas_qba.engine.simulate import Settings
from pandas_qba.measures import NAMES, Interval
from pandas_qba.parameters.assumptions import Assumption


def _software() -> str:
    try:
        return f"pandas-qba {version('pandas-qba')}"
    except PackageNotFoundError:
        return "pandas-qba"


def _data(analysis: Analysis | None, measure: str) -> str:
    if analysis is None:
        return f"We started from a reported {NAMES[measure]}."
    roles = "; ".join(f"{role}: {text}" for role, text in describe.variables(analysis.chain))
    method = f" ({analysis.fit.method})" if analysis.fit.method else ""
    return (
        f"We analysed a {describe.population(analysis.chain)} ({roles}), and estimated the "
        f"{NAMES[measure]} by {analysis.estimator.title}{method}."
    )


def _each_draw(analysis: Analysis | None, settings: Settings) -> str:
    if not settings.random_error:
        return "random error was not included"
    if analysis is None:
        return "random error was drawn from a normal distribution with the reported precision"
    roles = analysis.chain.source.roles
    units = "people" if roles.cluster is None else "whole clusters"
    if roles.design == "case-control" and roles.cluster is None:
        units = "cases and controls separately"
    sampling = "drew Poisson counts of cases" if roles.totals else f"resampled {units}"
    return f"we {sampling} (bootstrap), redid every correction and estimated the effect again"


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
    described = describe.assumptions(steps, analysis.plan if analysis else None, everything=True)
    order = "; ".join(title for title, _ in described)
    level, total = describe.percent(settings.level), rows["total error"]
    sentences = [
        _data(analysis, measure),
        f"We corrected, in this order, for: {order}." if steps else "No bias was corrected for.",
        f"We made {settings.draws:,} draws with {_software()} (seed {settings.seed}).",
        "In each, any uncertain bias parameter was sampled from its distribution, and "
        f"{_each_draw(analysis, settings)}.",
    ]
    if analysis is not None and analysis.chain.steps:
        sentences.append(
            "True values were imputed at random from their predictive values."
            if settings.impute
            else "Records were weighted for each correction rather than imputed."
        )
    sentences += [
        discards(reasons, settings.draws),
        f"The median {NAMES[measure]} was {figure(total.value)}, with a {level} simulation "
        f"interval (percentiles of the draws) of {describe.limits(total)}.",
    ]
    blocks: list[Block] = [Heading("Methods"), " ".join(sentences)]
    if steps:
        body = [[title, *row] for title, parameters in described for row in parameters]
        blocks += [Heading("Assumptions"), Table(["Step", "Parameter", "Value"], body, labels=3)]
    blocks += [Heading("Results"), describe.results(rows, measure, settings.level)]
    return blocks + describe.warnings(analysis.notes if analysis else [])
