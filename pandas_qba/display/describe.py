"""What printouts show: who was analysed, what was assumed, and what came out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.cox import Cox
from pandas_qba.analysis.estimators.prevalence import Prevalence
from pandas_qba.analysis.estimators.regression import Regression
from pandas_qba.analysis.estimators.standardize import Standardization
from pandas_qba.analysis.fit import WeightedFit
from pandas_qba.analysis.history import History
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import NAMES, PREVALENCE, Interval
from pandas_qba.base.wording import amount, series, unique
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.display import assumptions, terms, variables
from pandas_qba.display.document import Block, Heading, Table
from pandas_qba.errors import Caution, QBAError
from pandas_qba.parameters.assumptions import Step
from pandas_qba.propensity.weighted import Weighted
from pandas_qba.propensity.weighting import TARGETS
from pandas_qba.records.stage import AnalysisTerms
from pandas_qba.records.tables import TwoByTwo

_MOST_ENTRIES = 24


def _roles(chain: Chain) -> list[tuple[str, str]]:
    """List each role with what fills it, and who is left out."""
    data, roles, labels = chain.data, chain.roles, chain.roles.labels
    rows = []
    if roles.exposure is not None:
        rows.append(("exposure", f"{labels(roles.exposure)} ({variables.contrast(chain)})"))
    rows.append(("outcome", f"{labels(roles.outcome)} ({variables.kind_of_outcome(chain)})"))
    if roles.covariates:
        rows.append(("covariates", ", ".join(terms.adjustment(chain, roles.covariates))))
    columns = {
        "follow-up": chain.outcome_kind.follow_up,
        "entry": roles.entry,
        "person-time": roles.time if roles.case_counts else None,
        "weights": roles.weight,
        "clusters": roles.cluster,
        "matched sets": roles.matched,
        "sampling strata": roles.sampling_strata,
    }
    rows += [(role, labels(column)) for role, column in columns.items() if column is not None]
    if data.left_out:
        details = data.left_out.details(labels)
        rows.append(("left out", f"{data.left_out.records} are incomplete ({details})"))
    if data.lost:
        rows.append(("no outcome", f"{amount(data.lost)} people, {variables.fate_of_lost(chain)}"))
    if data.notes:
        rows.append(("values", " ".join(data.notes)))
    return rows


def _entry(entry: assumptions.Entry) -> tuple[str, str]:
    central = assumptions.central(entry.parameter, "median {}, central 95% {} to {}")
    source = entry.source and f"source: {entry.source}"
    return entry.name, "; ".join(filter(None, [entry.stated, central, source]))


def _steps(steps: list[Step], chain: Chain | None, pipeline: Pipeline | None) -> list[Block]:
    """Show each step under its own heading."""
    blocks: list[Block] = []
    for number, step in enumerate(assumptions.describe(steps, chain, pipeline), 1):
        stated = [entry for entry in step.entries if not entry.fitted]
        rows = [_entry(entry) for entry in stated[:_MOST_ENTRIES]]
        if len(stated) > _MOST_ENTRIES:
            rows.append(("", f"and {len(stated) - _MOST_ENTRIES:,} more, which report() lists"))
        if step.way is not None:
            rows.append(("method", step.way.value + (f": {step.terms}" if step.terms else "")))
        title = f"{number}. {step.heading}{steps[number - 1].manner}"
        blocks += [Heading(title), Table([], rows + step.remarks, labels=2)]
    return blocks


def warnings(notes: Sequence[Caution]) -> list[Block]:
    """Repeat warnings, which a notebook's reader may never have seen."""
    return [f"Note: {note.warning}" for note in notes]


def crude_table(chain: Chain, pipeline: Pipeline) -> list[Block]:
    """Tabulate exposure by outcome before and after the corrections, where both are binary."""
    roles = chain.roles
    if not pipeline.stages[0].outcome_kind.has_cases or roles.per is not None:
        return []
    stages = {"observed": pipeline.stages[0].complete()}
    if chain.steps and not pipeline.impossible:
        stages["bias-adjusted"] = pipeline.stages[-1].retained()
    tables = [TwoByTwo(stage, [], True).frame(stage.mass).iloc[0] for stage in stages.values()]
    names = [str(n).replace("_", " ").replace("noncases", "non-cases") for n in tables[0].index]
    body = [[name, *map(amount, row)] for name, *row in zip(names, *tables, strict=True)]
    remarks = []
    if roles.weight is not None:
        remarks.append(f"The table is weighted by {roles.labels(roles.weight)}.")
    if roles.exposure is not None and chain.variable(roles.exposure).size > 2:
        remarks.append(f"Other levels of {roles.labels(roles.exposure)} are not shown.")
    if chain.weighting is not None:
        remarks.append("The table is without the propensity weights.")
    if len(stages) > 1 and pipeline.assumptions.unknowns:
        remarks.append("Bias-adjusted counts take uncertain parameters at their central values.")
    table = Table(["", *stages], body)
    return [table, " ".join(remarks)] if remarks else [table]


def study(chain: Chain) -> list[Block]:
    """Describe a study, with its crude table before and after the corrections."""
    title = variables.population(chain)
    blocks: list[Block] = [Heading(f"Study: {title}"), Table([], _roles(chain), labels=2)]
    try:
        chain = chain.finished()
        # One group is corrected as its only estimator will do it.
        analysis = AnalysisTerms(by_person=chain.roles.exposure is None)
        pipeline = Pipeline(chain, chain.terms_of_records() if chain.weighting else analysis)
    except QBAError as error:
        problem = f"These corrections cannot be applied: {error}"
        steps: list[Step] = [step for step in chain.steps if chain.knows_columns_of(step)]
        return [*blocks, *_steps(steps, chain, None), problem]
    blocks += _steps(list(chain.steps), chain, pipeline)
    if pipeline.impossible:
        return [*blocks, f"With each distribution at its median: {pipeline.impossible}"]
    blocks += crude_table(chain, pipeline)
    batch = Batch({}, 1)
    batch.notes = list(pipeline.notes)
    if chain.weighting is not None:
        try:
            blocks += _weights(chain, Weighted(pipeline.stages[-1], chain.weighting, batch))
        except QBAError as error:
            blocks += [Heading("Propensity weights"), str(error)]
    return blocks + warnings(batch.notes)


def propensity(analysis: Analysis | None) -> list[Block]:
    """Show any propensity weights of an analysis."""
    if analysis is None or analysis.pipeline.impossible:
        return []
    if not isinstance(analysis.fit, WeightedFit):
        return []
    return _weights(analysis.chain, analysis.fit.weighted)


def estimator(analysis: Analysis) -> str:
    """Name the estimator in the form that it took."""
    found = analysis.estimator
    if isinstance(found, Regression) and analysis.chain.roles.matched is not None:
        return f"conditional {found.title}"
    if isinstance(found, Standardization) and found.horizon is not None:
        return f"standardization to {TARGETS[found.target]} at time {found.horizon:.10g}"
    return found.title


def is_timed(analysis: Analysis) -> bool:
    """Tell whether the estimator follows the hazard over time."""
    return analysis.fit.stage.analysis.baselines is not None


def whose(analysis: Analysis) -> str:
    """Name the group of a prevalence, unless that is everyone."""
    found = analysis.estimator
    return f" among the {found.of}" if isinstance(found, Prevalence) and found.of != "all" else ""


def heading(history: History) -> list[Block]:
    """Say what was estimated in whom, and under which assumptions."""
    analysis, title = history.analysis, NAMES[history.measure].capitalize()
    if analysis is None:
        return [Heading(title), *_steps(history.steps, None, None)]
    chain, fit = analysis.chain, analysis.fit
    rows = _roles(chain)
    if fit.terms is not None:
        rows.append(("outcome model", terms.outcome_model(chain, fit.terms, is_timed(analysis))))
    if isinstance(analysis.estimator, Cox):
        rows.append(("ties", analysis.estimator.ties.capitalize()))
        if strata := analysis.estimator.strata:
            rows.append(("strata", series([variables.name(chain, column) for column in strata])))
    rows += [("note", remark) for remark in fit.remarks]
    if isinstance(analysis.estimator, Prevalence):
        how = whose(analysis)
    else:
        how = f" by {estimator(analysis)}" + (f" ({fit.method})" if fit.method else "")
    if chain.weighting is not None:
        how += " with propensity weights"
    return [
        Heading(f"{title}{how}{',' if how else ''} in a {variables.population(chain)}"),
        Table([], rows, labels=2),
        *_steps(history.steps, chain, analysis.pipeline),
        *propensity(analysis),
    ]


def axis_name(history: History) -> str:
    """Name a result's measure, with what it is of if the user gave words for that."""
    name = NAMES[history.measure].capitalize()
    if history.chain is None or not (of := variables.association(history.chain)):
        return name
    if history.measure == PREVALENCE:
        return f"{name} of {history.labels(history.chain.roles.outcome)}"
    return f"{name}\n({of})"


def subject(history: History) -> str:
    """Name what a result is."""
    measure = NAMES[history.measure]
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
    names = unique(["observed", *(step.heading for step in history.steps)])
    return dict(zip(names, history.rows().values(), strict=True))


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


def _weights(chain: Chain, weighted: Weighted) -> list[Block]:
    """Show the score, the balance that it leaves, and how uneven the weights are."""
    balance = weighted.balance
    target = TARGETS[weighted.propensity.weighting.to]
    rows = [("weighted to", target), ("score", score_terms(chain, weighted))]
    if capped := trimming(weighted):
        rows.append(("weights", capped))
    if balance.worst is not None:
        name, after = balance.worst
        before = balance.table["before"].abs()
        largest = (
            f"{before.max():.2f} before ({balance.words[str(before.idxmax())]}), and "
            f"{abs(after):.2f} after ({balance.words[name]})"
        )
        rows.append(("balance", f"the largest standardized difference is {largest}"))
    if weighted.stage.outcome_kind.ends_follow_up:
        rows.append(("note", "censoring and entry are taken not to depend on the covariates"))
    groups = (balance.exposed, balance.unexposed)
    spread = [
        ["people", *(amount(group.people) for group in groups)],
        ["effective sample size", *(amount(group.effective_size) for group in groups)],
        ["largest weight / average", *(f"{group.largest_weight:.1f}" for group in groups)],
    ]
    return [
        Heading("Propensity weights"),
        Table(["", "exposed", "unexposed"], spread),
        Table([], rows, labels=2),
    ]
