"""What printouts show: who was analysed, what was assumed, and what came out."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.cox import Cox
from pandas_qba.analysis.estimators.prevalence import Prevalence
from pandas_qba.analysis.estimators.regression import Regression
from pandas_qba.analysis.estimators.standardize import Standardization
from pandas_qba.analysis.fit import WeightedFit
from pandas_qba.analysis.history import History
from pandas_qba.analysis.imputed import once_each
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import PREVALENCE, Interval
from pandas_qba.base.wording import amount, capital, phrases_of, quoted, series
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.display import assumptions, combined, terms, variables
from pandas_qba.display.document import Block, Heading, Table
from pandas_qba.errors import Caution, QBAError
from pandas_qba.parameters.assumptions import Step
from pandas_qba.propensity.weighted import Group, Weighted
from pandas_qba.propensity.weighting import TARGETS
from pandas_qba.records.imputations import averaged, in_each
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import cross_tabulated

_MOST_ENTRIES = 24


def _roles(chain: Chain, analyses: Sequence[Analysis] = ()) -> list[tuple[str, str]]:
    """List each role with what fills it, in a study or in some of its analyses."""
    data, roles, labels = chain.data, chain.roles, chain.roles.labels
    rows = []
    if roles.exposure is not None:
        contrast = variables.contrast(chain, variables.levels_of(analyses))
        rows.append(("exposure", f"{labels(roles.exposure)} ({contrast})"))
    rows.append(("outcome", f"{labels(roles.outcome)} ({variables.kind_of_outcome(chain)})"))
    if covariates := [c for c in roles.covariates if c != roles.subgroups or c in _in_terms(chain)]:
        rows.append(("covariates", ", ".join(terms.adjustment(chain, covariates))))
    if roles.subgroups is not None:
        sized = (variables.subgroup(each) + variables.size_of_subgroup(each) for each in analyses)
        named = list(dict.fromkeys(sized))
        rows.append(("subgroup" + "s" * (len(named) > 1), series(named)))
    columns = {
        "follow-up": chain.outcome_kind.follow_up,
        "entry": roles.entry,
        "people": roles.id,
        "person-time": roles.time if roles.case_counts else None,
        "weights": roles.weight,
        "clusters": roles.cluster,
        "matched sets": roles.matched,
        "sampling strata": roles.sampling_strata,
    }
    rows += [(role, labels(column)) for role, column in columns.items() if column is not None]
    if roles.data_sets:
        rows.append(("imputed", f"{len(roles.data_sets):,} data sets, by {roles.imputation}"))
    if changing := data.changing(roles.regressors):
        rows.append(("changing", labels.series(changing)))
    if data.left_out:
        details = data.left_out.details(labels)
        rows.append(("left out", f"{data.left_out.records} are incomplete ({details})"))
    if data.lost:
        rows.append(("no outcome", f"{amount(data.lost)} people, {variables.fate_of_lost(chain)}"))
    if data.notes:
        rows.append(("values", " ".join(data.notes)))
    return rows


def _in_terms(chain: Chain) -> list[Hashable]:
    return chain.roles.terms.columns() if chain.roles.terms else []


def _entry(entry: assumptions.Entry) -> tuple[str, str]:
    central = assumptions.central(entry.parameter, "median {}, central 95% {} to {}")
    source = entry.source and f"source: {entry.source}"
    rows = entry.rows and f"for {quoted(entry.rows)}"
    return entry.name, "; ".join(filter(None, [entry.stated, central, source, rows or None]))


def _steps(steps: Sequence[assumptions.Described]) -> list[Block]:
    """Show each step under its own heading."""
    blocks: list[Block] = []
    for number, step in enumerate(steps, 1):
        stated = [entry for entry in step.entries if not entry.fitted]
        rows = [_entry(entry) for entry in stated[:_MOST_ENTRIES]]
        if len(stated) > _MOST_ENTRIES:
            rows.append(("", f"and {len(stated) - _MOST_ENTRIES:,} more, which report() lists"))
        if step.way is not None:
            rows.append(("method", step.way.value + (f": {step.terms}" if step.terms else "")))
        title = f"{number}. {step.heading}{step.manner}"
        blocks += [Heading(title), Table([], rows + step.remarks, labels=2)]
    return blocks


def warnings(notes: Sequence[Caution]) -> list[Block]:
    """Repeat warnings, which a notebook's reader may never have seen."""
    return [f"Note: {note.warning}" for note in notes]


def crude_table(pipelines: Sequence[Pipeline], subgroup: int | None = None) -> list[Block]:
    """Tabulate the levels of exposure by outcome, before and after the corrections."""
    pipeline = pipelines[0]
    chain, roles = pipeline.chain, pipeline.chain.roles
    if not pipeline.stages[0].outcome_kind.has_cases or roles.per is not None:
        return []
    stages = {"observed": [each.stages[0].complete() for each in pipelines]}
    if chain.steps and not pipeline.impossible:
        stages["bias-adjusted"] = [each.stages[-1].retained() for each in pipelines]
    cells = [
        pd.DataFrame([_cells(stage.within(subgroup)) for stage in each]).mean().to_dict()
        for each in stages.values()
    ]
    body = [[str(name), *(amount(each[name]) for each in cells)] for name in cells[0]]
    remarks = ["The table is the average of the imputed data sets."] * (len(pipelines) > 1)
    if roles.weight is not None:
        remarks.append(f"The table is weighted by {roles.labels(roles.weight)}.")
    if chain.weighting is not None:
        remarks.append("The table is without the propensity weights.")
    if len(stages) > 1 and pipeline.assumptions.unknowns:
        remarks.append("Bias-adjusted counts take uncertain parameters at their central values.")
    table = Table(["", *stages], body)
    return [table, " ".join(remarks)] if remarks else [table]


def _cells(stage: Stage) -> dict[str, float]:
    """Count the cases at each level of exposure, and then the non-cases or the person-time."""
    table, exposure = cross_tabulated(stage), stage.roles.exposure
    if exposure is None:
        return {str(kind): count for kind, count in table.iloc[:, 0].items()}
    variable = stage.rows.variables[exposure]
    if variable.size > 2:
        names = {code: f"{variable.label(code)!s}:" for code in variable.in_order}
    else:
        names = {1: "exposed", 0: "unexposed"}
    return {
        f"{name} {str(kind).removeprefix('person-')}": row.iloc[variable.in_order.index(code)]
        for kind, row in table.iterrows()
        for code, name in names.items()
    }


def study(chains: Sequence[Chain]) -> list[Block]:
    """Describe a study, with its crude table before and after the corrections."""
    chain = chains[0]
    title = variables.population(chain)
    blocks: list[Block] = [Heading(f"Study: {title}"), Table([], _roles(chain), labels=2)]
    try:
        pipelines = in_each(chain.roles, chains, _corrected)
    except QBAError as error:
        problem = f"These corrections cannot be applied: {error}"
        steps: list[Step] = [step for step in chain.steps if chain.knows_columns_of(step)]
        return [*blocks, *_steps(assumptions.describe(steps, chain, None)), problem]
    chain = pipelines[0].chain
    blocks += _steps(assumptions.describe(chain.steps, chain, pipelines[0]))
    if impossible := next(filter(None, (each.impossible for each in pipelines)), None):
        return [*blocks, f"With each distribution at its median: {impossible}"]
    blocks += crude_table(pipelines)
    batch = Batch({}, 1)
    batch.notes = [note for each in pipelines for note in each.notes]
    if chain.weighting is not None:
        try:
            weighted = {
                variables.versus(chain, [code]): [
                    Weighted(each.stages[-1].comparing(code, 0), chain.weighting, batch)
                    for each in pipelines
                ]
                for code in chain.data.exposed_levels
            }
            blocks += _weights(chain, weighted)
        except QBAError as error:
            blocks += [Heading("Propensity weights"), str(error)]
    return blocks + warnings(once_each(batch.notes) if len(chains) > 1 else batch.notes)


def _corrected(chain: Chain) -> Pipeline:
    chain = chain.finished()
    # One group is corrected as its only estimator will do it.
    analysis = AnalysisTerms(by_person=chain.roles.exposure is None)
    return Pipeline(chain, chain.terms_of_records() if chain.weighting else analysis)


def propensity(rows: Mapping[str, History]) -> list[Block]:
    """Show any propensity weights of one result, or of the rows of a table."""
    by_plan: dict[Chain, dict[Hashable, tuple[str, list[Weighted]]]] = {}
    for name, row in rows.items():
        analysis = row.analysis
        if analysis and isinstance(analysis.fit, WeightedFit) and not analysis.pipeline.impossible:
            # Measures and horizons share their weights.
            people = (analysis.estimand.subgroup, analysis.estimand.compared)
            fits = (part.fit for part in analysis.parts)
            each = [fit.weighted for fit in fits if isinstance(fit, WeightedFit)]
            by_plan.setdefault(analysis.chain, {}).setdefault(people, (name, each))
    blocks: list[Block] = []
    for chain, weighted in by_plan.items():
        whose = f" for {quoted([name for name, _ in weighted.values()])}" * (len(by_plan) > 1)
        blocks += _weights(chain, dict(weighted.values()), whose)
    return blocks


def estimator(analyses: Sequence[Analysis]) -> str:
    """Name the estimator of some analyses of one plan, in the form that it took."""
    found = analyses[0].estimator
    if isinstance(found, Regression) and analyses[0].chain.roles.matched is not None:
        return f"conditional {found.title}"
    if isinstance(found, Standardization) and found.horizon is not None:
        times = list(dict.fromkeys(f"{each.estimator.horizon:.10g}" for each in analyses))
        at = f"time{'s' * (len(times) > 1)} {series(times)}"
        return f"standardization to {TARGETS[found.target]} at {at}"
    return found.title


def is_timed(analysis: Analysis) -> bool:
    """Tell whether the estimator follows the hazard over time."""
    return analysis.fit.stage.analysis.baselines is not None


def whose(analysis: Analysis) -> str:
    """Name the group of a prevalence, unless that is everyone."""
    found = analysis.estimator
    return f" among the {found.of}" if isinstance(found, Prevalence) and found.of != "all" else ""


def heading(rows: Mapping[str, History]) -> list[Block]:
    """Say what was estimated in whom, and under which assumptions, for one result or a table."""
    histories = list(rows.values())
    title = series(list(dict.fromkeys(history.name for history in histories)))
    blocks = [*_steps(assumptions.of_rows(rows)), *propensity(rows)]
    analyses = [history.analysis for history in histories if history.analysis]
    if len(analyses) < len(rows) or len({each.plan for each in analyses}) > 1:
        if len(rows) > 1:
            title = f"{title}, in {len(rows):,} rows"
        elif histories[0].combination is not None:
            title = combined.title(histories[0].combination, title)
        return [Heading(capital(title)), *blocks]
    analysis = next((each for each in analyses if not each.failure), analyses[0])
    chain, fitted = analysis.chain, [each.fit for each in analyses if not each.failure]
    roles = _roles(chain, analyses)
    models = (terms.outcome_model(chain, f.terms, is_timed(analysis)) for f in fitted if f.terms)
    roles += [("outcome model", model) for model in dict.fromkeys(models)]
    if isinstance(analysis.estimator, Cox):
        roles.append(("ties", analysis.estimator.ties.capitalize()))
        if strata := analysis.estimator.strata:
            roles.append(("strata", series([variables.name(chain, column) for column in strata])))
    roles += [("note", remark) for remark in dict.fromkeys(r for f in fitted for r in f.remarks)]
    if isinstance(analysis.estimator, Prevalence):
        how = whose(analysis)
    else:
        methods = " or ".join(dict.fromkeys(fit.method for fit in fitted if fit.method))
        how = f" by {estimator(analyses)}" + (f" ({methods})" if methods else "")
    if chain.weighting is not None:
        how += " with propensity weights"
    return [
        Heading(f"{capital(title)}{how}{',' if how else ''} in a {variables.population(chain)}"),
        Table([], roles, labels=2),
        *blocks,
    ]


def axis_name(history: History) -> str:
    """Name a result's measure, with what it is of if the user gave words for that."""
    name = history.name.capitalize()
    if history.analysis is not None and (horizon := history.analysis.estimator.horizon) is not None:
        name += f" at time {horizon:.10g}"
    if history.chain is None or not (of := variables.association(history.chain)):
        return name
    if history.measure == PREVALENCE:
        return f"{name} of {history.labels(history.chain.roles.outcome)}"
    return f"{name}\n({of})"


def subject(history: History) -> str:
    """Name what a result is."""
    if history.analysis is not None and (bound := history.analysis.estimand.bound):
        return f"{'highest' if bound.side > 0 else 'lowest'} possible {history.name}"
    measure = f"pooled {history.name}" if history.is_pool else history.name
    return f"bias-adjusted {measure}" if history.is_bias_adjusted else measure


def with_value(history: History, value: str) -> str:
    """Name a result with its value, and the unit of any continuous exposure."""
    chain = history.chain
    per = f" ({variables.contrast(chain)})" if chain and chain.roles.per else ""
    return f"{subject(history)} of {value}{per}"


def both(history: History) -> str:
    """Name the exposure and the outcome, by their phrases if they have any."""
    named = variables.association(history.chain) if history.chain else None
    return f"both {named or 'exposure and outcome'}"


def step_by_step(history: History) -> Mapping[str, Interval]:
    """Return the rows of an estimate's summary, under the user's words."""
    return history.rows(lambda step: step.heading)


def score_terms(chain: Chain, weighted: Weighted) -> str:
    """List the terms of the propensity score."""
    stage, stated = weighted.propensity.stage, weighted.propensity.weighting.terms
    if stated is None:
        named = terms.adjustment(chain, stage.covariates)
    else:
        named = terms.listed(chain, stated, stage.latent)
    return series(named) or "no covariates"


def trimming(weighted: Weighted) -> str | None:
    """Say where the weights are capped, if they are."""
    trim = weighted.propensity.weighting.trim
    return None if trim is None else f"capped at their {trim:g} quantile"


def _weights(
    chain: Chain, weights: Mapping[str, Sequence[Weighted]], whose: str = ""
) -> list[Block]:
    """Show the score, the balance that it leaves, and how uneven some sets of weights are."""
    first = next(iter(weights.values()))[0]
    target = TARGETS[first.propensity.weighting.to]
    rows = [("weighted to", target), ("score", score_terms(chain, first))]
    if strata := first.propensity.weighting.strata:
        rows.append(("strata", f"up to {strata:,}, within the common range of the score"))
    if capped := trimming(first):
        rows.append(("weights", capped))
    spread = []
    for name, weighted in weights.items():
        prefix, table = f"{name}: " * (len(weights) > 1), averaged([w.balance for w in weighted])
        if not table.empty:
            sizes = table.abs().set_axis(phrases_of(table))
            largest = ", and ".join(
                f"{sizes[when].max():.2f} {when} ({sizes[when].idxmax()})" for when in sizes
            )
            rows.append(("balance", f"{prefix}the largest standardized difference is {largest}"))
        groups = [Group(*each) for each in np.mean([w.groups for w in weighted], axis=0)]
        people = f"people ({name})" if prefix else "people"
        spread.append([people, *(amount(group.people) for group in groups)])
        if strata:
            spread.append(["outside the common range", *(amount(g.trimmed) for g in groups)])
        spread += [
            ["effective sample size", *(amount(group.effective_size) for group in groups)],
            ["largest weight / average", *(f"{group.largest_weight:.1f}" for group in groups)],
        ]
    if chain.roles.data_sets:
        rows.append(("note", "these figures are averages of the imputed data sets"))
    if first.stage.outcome_kind.ends_follow_up:
        rows.append(("note", "censoring and entry are taken not to depend on the covariates"))
    return [
        Heading(f"Propensity weights{whose}"),
        Table(["", "exposed", "unexposed"], spread),
        Table([], rows, labels=2),
    ]
