"""The parts that printouts share: who was analysed, what was assumed, and what came out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.cox import Cox
from pandas_qba.analysis.estimators.prevalence import Prevalence
from pandas_qba.analysis.estimators.regression import Regression
from pandas_qba.analysis.history import History
from pandas_qba.analysis.propensity.weighted import Weighted, WeightedFit
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import NAMES, RATIOS, Interval
from pandas_qba.base.wording import amount
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.display import weights
from pandas_qba.display.document import Block, Heading, Table, figure
from pandas_qba.errors import QBAError
from pandas_qba.parameters.assumptions import Assumptions, Step
from pandas_qba.parameters.base import Argument, Parameter
from pandas_qba.parameters.by import By
from pandas_qba.parameters.joint import Component, Dirichlet, MultivariateNormal
from pandas_qba.parameters.logit import FittedLogit
from pandas_qba.parameters.sampling import own_couplings
from pandas_qba.parameters.scalars import Scalar
from pandas_qba.records.data import StudyData
from pandas_qba.records.stage import AnalysisTerms
from pandas_qba.records.tables import Tables

_MOST_GROUPS = 12
_NARROW = 0.03
"""Intervals of a ratio that are all narrower than this get more decimals."""


def percent(level: float) -> str:
    """Write a confidence level."""
    return f"{100 * level:g}%"


def writer(intervals: Iterable[Interval], measure: str) -> Callable[[float], str]:
    """Choose how to write results that are read together. Differences share their decimals."""
    rows = list(intervals)
    if measure in RATIOS:
        # A ratio per small unit, such as 1.012 (1.009 to 1.014), is lost in two decimals.
        widest = max((row.upper - row.lower for row in rows if row.upper > row.lower), default=1)
        narrow = 1e-9 < widest < _NARROW
        return (
            partial(figure, decimals=math.ceil(math.log10(_NARROW / widest)) + 2)
            if narrow
            else figure
        )
    sizes = [abs(number) for row in rows for number in row if 0 < abs(number) < math.inf]
    if not sizes or not 1e-6 < max(sizes) < 1e6:
        return figure
    decimals = max(2, 2 - math.floor(math.log10(max(sizes))))

    def write(number: float) -> str:
        if not math.isfinite(number):
            return figure(number)
        text = f"{number:z.{decimals}f}"
        # Rounding must not hide on which side of the null a number lies.
        return f"{number:.1g}" if float(text) == 0 and abs(number) > 1e-9 * max(sizes) else text

    return write


def limits(interval: Interval, write: Callable[[float], str] = figure) -> str:
    """Write limits, or a dash."""
    _, lower, upper = interval
    if math.isnan(lower):
        return "-" if math.isnan(upper) else f"up to {write(upper)}"
    return f"from {write(lower)}" if math.isnan(upper) else f"{write(lower)} to {write(upper)}"


def with_limits(interval: Interval, measure: str) -> str:
    """Write a value, and any limits in brackets."""
    write = writer([interval], measure)
    return f"{write(interval.value)} ({limits(interval, write)})".removesuffix(" (-)")


def results(rows: Mapping[str, Interval], measure: str, level: float) -> Table:
    """Tabulate estimates."""
    write = writer(rows.values(), measure)
    body = [[name, write(row.value), limits(row, write)] for name, row in rows.items()]
    return Table(["", measure, f"{percent(level)} interval"], body)


def population(chain: Chain) -> str:
    """Say who is analysed."""
    data, roles = chain.data, chain.roles
    if not chain.outcome_kind.holds_people:
        return "cohort with totals of person-time"
    people = data.people - data.lost * chain.leaves_out_lost
    if roles.design != "cohort":
        kind = f"{roles.design} study"
    elif roles.sampling_strata is not None:
        kind = "survey"
    else:
        kind = "sample" if roles.exposure is None else "cohort"
    return f"{'matched ' * (roles.matched is not None)}{kind} of {amount(people)} people"


def covariate(data: StudyData, name: object) -> str:
    """Name a covariate, with how it enters a model."""
    variable = data.column(name).variable
    if variable.size <= 2:
        return str(name)
    if variable.factor:
        return f"{name} ({variable.size:,} levels)"
    in_terms = data.roles.terms is not None and name in data.roles.terms.columns()
    return str(name) if in_terms else f"{name} (numeric)"


def _exposure(data: StudyData) -> str:
    exposure, per = data.column(data.roles.exposure).variable, data.roles.per
    contrast = f"{exposure.label(1)!r} against {exposure.label(0)!r}"
    contrast += f", of {exposure.size:,} levels" * (exposure.size > 2)
    return f"{exposure.name} ({f'per {per:g}' if per else contrast})"


def variables(chain: Chain) -> list[tuple[str, str]]:
    """List each role with what fills it, and who is left out."""
    data, roles = chain.data, chain.roles
    outcome = data.column(roles.outcome).variable
    cases = f"cases are {outcome.label(1)!r}" if chain.outcome_kind.has_cases else "continuous"
    cases = "numbers of cases" if roles.case_counts else cases
    lost = "left out" if chain.leaves_out_lost else "kept as lost to follow-up"
    rows = {
        "exposure": None if roles.exposure is None else _exposure(data),
        "outcome": f"{outcome.name} ({cases})",
        "covariates": ", ".join(covariate(data, name) for name in roles.covariates) or None,
        "terms": roles.terms and roles.terms.text,
        "follow-up": chain.outcome_kind.follow_up,
        "entry": roles.entry,
        "person-time": roles.time if roles.case_counts else None,
        "weights": roles.weight,
        "clusters": roles.cluster,
        "matched sets": roles.matched,
        "sampling strata": roles.sampling_strata,
        "left out": data.left_out,
        "no outcome": f"{amount(data.lost)} people, {lost}" if data.lost else None,
        "labels": " ".join(data.notes) or None,
    }
    return [(role, str(text)) for role, text in rows.items() if text is not None]


def _value(parameter: Parameter) -> str:
    """Write a parameter. Part of a joint distribution must not look like a fixed number."""
    if isinstance(parameter, Component):
        joint, position = parameter.joint, parameter.position
        if isinstance(joint, Dirichlet):
            counts = joint._counts
            return f"{parameter!r} ({amount(counts[position])} of {amount(counts.sum())})"
        if isinstance(joint, MultivariateNormal):
            return f"{parameter!r} (standard error {math.hypot(*joint._root[position]):.3g})"
    return repr(parameter)


def _parameter_rows(argument: Argument, everything: bool) -> list[tuple[str, str]]:
    parameter = argument.parameter
    if not isinstance(parameter, By):
        parts = parameter._parts(argument.name, argument.allowed)
        fitted = parts if everything and isinstance(parameter, FittedLogit) else []
        return [
            (argument.name, _value(parameter)),
            *((p.name, _value(p.parameter)) for p in fitted),
        ]
    parts = parameter._parts(argument.name, argument.allowed)
    shown = parts if everything else parts[:_MOST_GROUPS]
    rows = [row for part in shown for row in _parameter_rows(part, everything)]
    if len(shown) < len(parts):
        rows.append((argument.name, f"and {len(parts) - len(shown):,} more groups"))
    if parameter._correlation:
        rows.append((f"correlation of {argument.name}", f"{parameter._correlation:g}"))
    return rows


def assumptions(
    steps: Sequence[Step], pipeline: Pipeline | None, everything: bool = False
) -> list[tuple[str, list[tuple[str, str]]]]:
    """List each step's title with its parameters. Steps beyond the pipeline's are formulas."""
    together = Assumptions(steps)
    methods = (
        [operation.way and operation.way.value for operation in pipeline.operations]
        if pipeline
        else []
    )
    described = []
    for position, (title, step) in enumerate(zip(together.titles, steps, strict=True)):
        rows = [row for argument in step.arguments for row in _parameter_rows(argument, everything)]
        used = [part.parameter for argument in step.arguments for part in argument.walk()]
        unknowns = [u for scalar in used if isinstance(scalar, Scalar) for u in scalar._unknowns()]
        if any(isinstance(parameter, FittedLogit) for parameter in used):
            rows.append(("note", "fitted coefficients are drawn jointly, as multivariate normal"))
        for unknown in dict.fromkeys(unknowns):
            if together.uses[unknown] > 1:
                places = f"is one unknown, shared by {together.uses[unknown]} parameters"
                rows.append(("shared", f"{_value(unknown)} {places}"))
        for members, correlation in own_couplings(unknowns):
            if len(names := [together.names[m] for m in members if m in together.names]) > 1:
                rows.append((f"correlation of {' and '.join(names)}", f"{correlation:g}"))
        if position < len(methods) and methods[position]:
            terms = step.terms_text
            rows.append(("method", f"{methods[position]}" + (f": {terms}" if terms else "")))
        if pipeline is not None and position < len(methods):
            rows += [("data", remark) for remark in pipeline.operations[position].remarks]
        rows += [("note", remark) for remark in step.remarks()]
        described.append((f"{position + 1}. {title}{step.manner}", rows))
    return described


def assumption_blocks(steps: Sequence[Step], pipeline: Pipeline | None) -> list[Block]:
    """Show each step under its own heading."""
    return [
        block
        for title, rows in assumptions(steps, pipeline)
        for block in (Heading(title), Table([], rows, labels=2))
    ]


def warnings(notes: Sequence[str]) -> list[Block]:
    """Repeat warnings, which a notebook's reader may never have seen."""
    return [f"Note: {note}" for note in notes]


def crude_table(chain: Chain, pipeline: Pipeline) -> list[Block]:
    """Tabulate exposure by outcome before and after the corrections, where both are binary."""
    roles = chain.roles
    if not pipeline.stages[0].outcome_kind.has_cases or roles.per is not None:
        return []
    stages = {"observed": pipeline.stages[0].complete()}
    stages |= (
        {"adjusted": pipeline.stages[-1].retained()}
        if chain.steps and not pipeline.impossible
        else {}
    )
    tables = [Tables(stage, [], True).frame(stage.mass).iloc[0] for stage in stages.values()]
    names = [str(name).replace("_", " ") for name in tables[0].index]
    body = [[name, *map(amount, row)] for name, *row in zip(names, *tables, strict=True)]
    remarks = {
        f"The table is weighted by {roles.weight}.": roles.weight is not None,
        f"Other levels of {roles.exposure} are not shown.": (
            roles.exposure is not None and chain.data.column(roles.exposure).variable.size > 2
        ),
        "The table is without the propensity weights.": chain.weighting is not None,
        "Adjusted counts take uncertain parameters at their central values.": (
            "adjusted" in stages and pipeline.assumptions.unknowns
        ),
    }
    remark = " ".join(text for text, applies in remarks.items() if applies)
    return [Table(["", *stages], body), *[remark] * bool(remark)]


def study(chain: Chain) -> list[Block]:
    """Describe a study, with its crude table before and after the corrections."""
    title = population(chain)
    blocks: list[Block] = [Heading(f"Study: {title}"), Table([], variables(chain), labels=2)]
    try:
        chain = chain.finished()
        # One group is corrected as its only estimator will do it.
        analysis = AnalysisTerms(by_person=chain.roles.exposure is None)
        pipeline = chain.pipeline(chain.terms_of_records() if chain.weighting else analysis)
    except QBAError as error:
        problem = f"These corrections cannot be applied: {error}"
        return [*blocks, *assumption_blocks(chain.steps, None), problem]
    blocks += assumption_blocks(chain.steps, pipeline)
    if pipeline.impossible:
        return [*blocks, f"With each distribution at its median: {pipeline.impossible}"]
    blocks += crude_table(chain, pipeline)
    batch = Batch({}, 1)
    batch.notes = list(pipeline.notes)
    if chain.weighting is not None:
        try:
            blocks += weights.blocks(Weighted(pipeline.stages[-1], chain.weighting, batch))
        except QBAError as error:
            blocks += [Heading("Propensity weights"), str(error)]
    return blocks + warnings(batch.notes)


def propensity(analysis: Analysis | None) -> list[Block]:
    """Show any propensity weights of an analysis."""
    if (
        analysis is None
        or analysis.pipeline.impossible
        or not isinstance(analysis.fit, WeightedFit)
    ):
        return []
    return weights.blocks(analysis.fit.weighted)


def estimator(analysis: Analysis) -> str:
    """Name the estimator in the form that it took."""
    title, is_matched = analysis.estimator.title, analysis.chain.roles.matched is not None
    if is_matched and isinstance(analysis.estimator, Regression):
        return f"conditional {title}"
    return title


def whose(analysis: Analysis) -> str:
    """Name the group of a prevalence, unless that is everyone."""
    found = analysis.estimator
    return f" among the {found.of}" if isinstance(found, Prevalence) and found.of != "all" else ""


def heading(history: History) -> list[Block]:
    """Say what was estimated in whom, and under which assumptions."""
    analysis, title = history.analysis, NAMES[history.measure].capitalize()
    if analysis is None:
        return [Heading(title), *assumption_blocks(history.steps, None)]
    method = f" ({analysis.fit.method})" if analysis.fit.method else ""
    who = population(analysis.chain)
    terms = [("outcome model", analysis.fit.terms)] if analysis.fit.terms else []
    if isinstance(analysis.estimator, Cox):
        terms.append(("ties", analysis.estimator.ties.capitalize()))
        strata = ", ".join(map(str, analysis.estimator.strata))
        terms += [("strata", strata)] * bool(strata)
    terms += [("note", remark) for remark in analysis.fit.remarks]
    how = f" by {estimator(analysis)}{method}"
    if isinstance(analysis.estimator, Prevalence):
        how = whose(analysis)
    how += " with propensity weights" * (analysis.chain.weighting is not None)
    return [
        Heading(f"{title}{how}{',' * bool(how)} in a {who}"),
        Table([], variables(analysis.chain) + terms, labels=2),
        *assumption_blocks(history.steps, analysis.pipeline),
        *propensity(analysis),
    ]
