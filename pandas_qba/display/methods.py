"""The sentences on who was analysed, by which estimator, and with which corrections."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.cox import Cox, adjusted_within
from pandas_qba.analysis.estimators.custom import Custom
from pandas_qba.analysis.estimators.fine_gray import FineGray
from pandas_qba.analysis.estimators.mantel_haenszel import MantelHaenszel
from pandas_qba.analysis.estimators.prevalence import Prevalence
from pandas_qba.analysis.estimators.standardize import Standardization
from pandas_qba.analysis.fit import WeightedFit
from pandas_qba.analysis.formulas import steps as formulas
from pandas_qba.analysis.formulas.conversion import RiskRatio
from pandas_qba.analysis.history import History
from pandas_qba.analysis.partial_r2.confounder import PartialR2
from pandas_qba.base import citations
from pandas_qba.base.citations import Work
from pandas_qba.base.measures import NAMES, PREVALENCE, RATES, RATIOS
from pandas_qba.base.wording import amount, as_stated, for_rows, series
from pandas_qba.corrections.chain import Chain, Correction
from pandas_qba.corrections.confounding.statements import ConfounderOfRates
from pandas_qba.corrections.measurement_error.statements import MeasurementError
from pandas_qba.corrections.misclassification.events import WeightedEvents
from pandas_qba.corrections.misclassification.recurrent import RecurrentEvents
from pandas_qba.corrections.misclassification.statements import Invertible
from pandas_qba.display import combined, describe, terms, variables
from pandas_qba.display.document import References
from pandas_qba.parameters.assumptions import Step
from pandas_qba.propensity.strata import ENOUGH_PEOPLE
from pandas_qba.propensity.weighting import TARGETS
from pandas_qba.simulating.simulate import Settings
from pandas_qba.simulating.summary import is_imputable
from pandas_qba.working_models.method import Way

_MOST_SIZES = 3
"""A table with more different numbers of people gives only their range."""
_FORMULAS: dict[type[Step], tuple[str, Work]] = {
    formulas.SelectionFormula: ("for selection", citations.BASIC_METHODS),
    formulas.ConfoundingFormula: ("for unmeasured confounding", citations.CONFOUNDING_FORMULA),
    PartialR2: ("for unmeasured confounding of a given partial R²", citations.PARTIAL_R2),
    formulas.NegativeControl: ("for the bias in a negative control", citations.NEGATIVE_CONTROL),
    formulas.BiasFactor: ("for a bias factor", citations.BIAS_ANALYSIS),
    formulas.WorstCase: ("for the largest bias that a bound allows", citations.BOUND),
    formulas.Attenuation: ("for regression dilution", citations.ATTENUATION),
}


def paragraph(
    rows: Mapping[str, History], settings: Settings | None, cite: References, whole: bool = True
) -> list[str]:
    """Say who was analysed and how, for one result or a table. Each sentence asks what was done.

    Rows that are not the `whole` result are combined, and may be corrected after that.
    """
    rows = {name: row for name, row in rows.items() if not row.failure}
    return merged(
        {name: _of(row, list(rows.values()), settings, cite, whole) for name, row in rows.items()}
    )


def merged(sentences: Mapping[str, Sequence[str]]) -> list[str]:
    """Give each of the rows' sentences once, with the names of its rows unless those are all."""
    order: list[str] = []
    rows: dict[str, list[str]] = {}
    for name, own in sentences.items():
        for position, sentence in enumerate(own):
            if sentence not in rows:
                # It follows other rows' sentences on the same thing.
                later = next((each for each in own[position:] if each in rows), None)
                order.insert(len(order) if later is None else order.index(later), sentence)
            rows.setdefault(sentence, []).append(name)
    return [for_rows(each, list(dict.fromkeys(rows[each])), len(sentences)) for each in order]


def _of(
    history: History,
    table: Sequence[History],
    settings: Settings | None,
    cite: References,
    whole: bool,
) -> list[str]:
    is_imputed = settings is not None and settings.impute and is_imputable(history)
    uncorrected = ["We made no correction for bias."] * (whole and not history.is_bias_adjusted)
    if (combination := history.combination) is not None:
        start = [
            *paragraph(combination.rows, settings, cite, whole=False),
            *combined.method(combination, settings is not None, cite),
        ]
    elif (analysis := history.analysis) is None:
        is_one = len({row.origin for row in table if row.analysis is None}) == 1
        figures = "an existing estimate" if is_one else "existing estimates"
        start = [f"We started from {figures} of the {NAMES[history.start.measure]}."]
    else:
        analyses = [row.analysis for row in table if row.analysis]
        peers = [each for each in analyses if each.plan is analysis.plan]
        start = [
            *_people(analysis.chain, peers, {variables.people(each.chain) for each in analyses}),
            *_sampling(analysis.chain),
            *_left_out(analysis.chain),
            _estimator(analysis, peers, cite),
            *_subgroups(analysis, peers),
            *_propensity(analysis, cite),
            *_follow_up(analysis),
            *_imputation(analysis, cite),
        ]
    return [*start, *uncorrected, *_corrections(history, is_imputed, " ".join(start), cite)]


def _imputation(analysis: Analysis, cite: References) -> list[str]:
    if len(analysis.parts) == 1:
        return []
    also = "corrected and " * bool(analysis.chain.steps)
    return [
        f"We {also}analysed each of {len(analysis.parts):,} imputed data sets, and combined the "
        f"estimates by Rubin's rules{cite(citations.RUBINS_RULES, citations.BARNARD_RUBIN)}."
    ]


def _subgroups(analysis: Analysis, peers: Sequence[Analysis]) -> list[str]:
    chain = analysis.chain
    if chain.roles.subgroups is None:
        return []
    where = f"each subgroup of {chain.roles.labels(chain.roles.subgroups)}"
    if len({each.estimand.subgroup for each in peers}) == 1:
        where = (
            f"the subgroup “{variables.subgroup(analysis)}”{variables.size_of_subgroup(analysis)}"
        )
    once = ", after corrections of the whole study that allowed for each subgroup's own effects"
    return [f"The estimate was made within {where}{once if chain.steps else ''}."]


def _is_table(chain: Chain) -> bool:
    """Tell whether the data are bare counts, as from ``from_counts``."""
    roles = chain.roles
    names = (roles.exposure, roles.outcome, roles.count)
    if names not in (("exposure", "outcome", "count"), (None, "outcome", "count")):
        return False
    leading = (chain.variable(column) for column in roles.leading)
    return all(v.size == 2 and (v.label(0), v.label(1)) == (0, 1) for v in leading)


def _people(chain: Chain, peers: Sequence[Analysis], sizes: set[float]) -> list[str]:
    roles, is_table, clauses = chain.roles, _is_table(chain), []
    details = {"outcome": (roles.outcome, variables.kind_of_outcome(chain))}
    if roles.exposure is not None:
        contrast = variables.contrast(chain, variables.levels_of(peers))
        details = {"exposure": (roles.exposure, contrast), **details}
    for role, (column, detail) in details.items():
        if is_table and column not in roles.labels:
            continue
        is_counted = role == "outcome" and roles.case_counts
        is_slope = role == "exposure" and roles.per is not None
        is_plain = variables.is_indicator(chain, column) and not (is_counted or is_slope)
        clauses.append(f"{role} was {roles.labels(column)}" + ("" if is_plain else f" ({detail})"))
    table = "a table of counts from " if is_table else ""
    sentences = [f"We analysed {table}a {variables.population(chain)}."]
    if len(sizes) > _MOST_SIZES:
        size = f"{amount(min(sizes))} to {amount(max(sizes))}"
        sentences = [f"Each analysis was of {table}a {variables.population(chain, size)}."]
    return [*sentences, f"The {', and the '.join(clauses)}."] if clauses else sentences


def _sampling(chain: Chain) -> list[str]:
    roles, matched = chain.roles, chain.observed.patterns.sets
    sets = 0 if matched is None else len(set(matched.sets.index))
    sentences = {
        "Records were weighted by {}.": roles.weight,
        "Rows of follow-up were joined into people by {}.": roles.id,
        "Records were clustered by {}.": roles.cluster,
        f"People were matched in {sets:,} sets.": roles.matched,
        "Sampling was stratified by {}.": roles.sampling_strata,
    }
    return [text.format(roles.labels(c)) for text, c in sentences.items() if c is not None]


def _left_out(chain: Chain) -> list[str]:
    data, sentences = chain.data, []
    if data.left_out:
        details = data.left_out.details(chain.roles.labels)
        sentences.append(f"We left out {data.left_out.records} as incomplete ({details}).")
    if data.lost:
        fate = variables.fate_of_lost(chain)
        sentences.append(
            f"The outcome was missing for {amount(data.lost)} people, who were {fate}."
        )
    return sentences


def _strata(chain: Chain, columns: Sequence[Hashable]) -> list[str]:
    named = ["matched set"] if chain.roles.matched is not None else []
    for column in columns:
        if column == "stratum" and _is_table(chain) and column not in chain.roles.labels:
            size = chain.variable(column).size
            named.append(f"the table's {size:,} {'strata' if size > 1 else 'stratum'}")
        else:
            named.append(variables.covariate(chain, column, as_strata=True))
    return named


def _estimator(analysis: Analysis, peers: Sequence[Analysis], cite: References) -> str:
    estimator, chain, fit = analysis.estimator, analysis.chain, analysis.fit
    covariates = [column for column in fit.stage.covariates if column != chain.roles.exposure]
    weighted = ", under propensity weights" if chain.weighting is not None else ""
    if isinstance(estimator, Prevalence):
        whose = describe.whose(analysis)
        return f"We estimated the prevalence{whose} as the proportion of cases{weighted}."
    measures = dict.fromkeys(History.of(each).name for each in peers)
    start = f"We estimated the {series(list(measures))} by"
    if isinstance(estimator, Custom):
        # What the function does with the covariates is known only to its author.
        names = series([variables.name(chain, column) for column in covariates])
        given = f", from records that held {names}" if names else ""
        return f"{start} our own estimator{given}{weighted}."

    how, strata, absorbed = describe.estimator(peers), list[str](), list[str]()
    if isinstance(estimator, MantelHaenszel):
        works = [citations.MANTEL_HAENSZEL]
        if estimator.measure != "OR":
            works.append(citations.POOLED_FOLLOW_UP)
        how = f"the Mantel-Haenszel method{cite(*works)}"
        strata, covariates = _strata(chain, covariates), []
    elif isinstance(estimator, Standardization):
        how += cite(citations.STANDARDIZATION)
        if fit.terms is not None:
            named = terms.outcome_model(chain, fit.terms, describe.is_timed(analysis))
            return f"{start} {how}, from {_outcome_model(analysis, cite)} terms for {named}."
        if describe.is_timed(analysis) and chain.roles.competing:
            how += f", with Aalen-Johansen estimates{cite(citations.AALEN_JOHANSEN)}"
        elif describe.is_timed(analysis):
            how += f", with Kaplan-Meier estimates{cite(citations.KAPLAN_MEIER)}"
        strata, covariates = _strata(chain, covariates), []
    elif isinstance(estimator, Cox):
        how += f"{cite(citations.COX)} with {estimator.ties.capitalize()}'s rule for ties"
        how += cite(citations.EFRON_TIES) if estimator.ties == "efron" else ""
        strata = _strata(chain, estimator.strata)
        absorbed = [variables.covariate(chain, column) for column in estimator.strata]
        covariates = adjusted_within(fit.stage, estimator.strata)
    elif isinstance(estimator, FineGray):
        how += cite(citations.FINE_GRAY)
    elif chain.roles.matched is not None:
        how += cite(citations.CONDITIONAL_LOGISTIC)
    elif estimator.measure == "RR":
        how = f"modified {how}{cite(citations.MODIFIED_POISSON)}"
    if strata:
        how += f", stratified by {series(strata)}"
    if adjusted := [term for term in terms.adjustment(chain, covariates) if term not in absorbed]:
        how += f", adjusted for {series(adjusted)}"
    if not (strata or adjusted or weighted):
        how += ", without covariates"
    return f"{start} {how}{weighted}."


def _outcome_model(analysis: Analysis, cite: References) -> str:
    if describe.is_timed(analysis):
        of_causes = " of each cause" * analysis.chain.outcome_kind.has_competing
        model = f"a Cox model{cite(citations.COX)}{of_causes}"
        return f"{model} with a baseline for each level of exposure, and"
    kind = "logistic" if analysis.chain.outcome_kind.has_cases else "linear"
    return f"a {kind} model of the outcome with"


def _propensity(analysis: Analysis, cite: References) -> list[str]:
    if not isinstance(analysis.fit, WeightedFit):
        return []
    chain, weighted = analysis.chain, analysis.fit.weighted
    weighting, capped = weighted.propensity.weighting, describe.trimming(weighted)
    work = citations.MATCHING_WEIGHTS if weighting.to == "matched" else citations.PROPENSITY_WEIGHTS
    has_levels = chain.variable(chain.roles.exposure).size > 2
    model = "multinomial logistic" if has_levels else "logistic"
    fitted = "to the bias-adjusted data" if chain.steps else "by maximum likelihood"
    sentences = [
        f"The weights made each level of exposure represent {TARGETS[weighting.to]}"
        f"{cite(work)}{f', and were {capped}' if capped else ''}.",
        f"The propensity score came from a {model} model, fitted {fitted}, with terms for "
        f"{describe.score_terms(chain, weighted)}.",
    ]
    if (strata := weighted.propensity.fine_strata) is not None:
        sentences.append(
            "We kept the range of the score that the exposed and the unexposed had in common, and "
            f"took the weights from {weighting.strata:,} strata at its quantiles in "
            f"{TARGETS[weighting.to]}{cite(citations.FINE_STRATA)}."
        )
        sentences.append(
            "As people were weighted or split, each stratum took its mean score, scaled to the "
            f"observed shares in bands of strata with at least {ENOUGH_PEOPLE} effective people of "
            "each group, or else in all of them together."
            if strata.is_uneven
            else "Any stratum without both groups joined its neighbours."
        )
    return sentences


def _follow_up(analysis: Analysis) -> list[str]:
    roles, estimator = analysis.chain.roles, analysis.estimator
    if analysis.chain.outcome_kind.follow_up is None:
        return []
    time = roles.labels(roles.time)
    if estimator.measure in RATES or estimator.individual or describe.is_timed(analysis):
        entry = "delayed entry" if roles.id is None else "each row starting"
        entry = "" if roles.entry is None else f", with {entry} at {roles.labels(roles.entry)}"
        return [f"The time variable was {time}{entry}.", *_events(analysis)]
    if roles.time in (estimator.reads or roles.covariates):
        return []
    return [f"The estimator did not use follow-up time ({time})."]


def _events(analysis: Analysis) -> list[str]:
    """Say what was done about values that change, recurrences and competing events."""
    chain, estimator, sentences = analysis.chain, analysis.estimator, []
    if changing := chain.data.changing(chain.roles.regressors):
        sentences.append(f"We let {chain.roles.labels.series(changing)} change during follow-up.")
    if chain.outcome_kind.recurs:
        sentences.append("People stayed at risk after an event, and all their events counted.")
    if isinstance(estimator, FineGray):
        sentences += analysis.fit.remarks
    elif chain.roles.competing and estimator.horizon is not None:
        sentences.append("Risks were cumulative incidences, which allow for the competing events.")
    return sentences


def _corrections(history: History, is_imputed: bool, said: str, cite: References) -> list[str]:
    """Name the corrections in their order, and add how they were applied to what was `said`."""
    analysis, sentences = history.analysis, []
    if analysis is not None and (steps := analysis.chain.steps):
        named, order = [step.topic for step in steps], ""
        if len(steps) > 1:
            named = [f"({number}) {name}" for number, name in enumerate(named, 1)]
            order = ", in that order"
        works = [work for step in steps for work in _sources(step, analysis)]
        sentences.append(f"We corrected the data for {series(named)}{order}{cite(*works)}.")
        if analysis.chain.roles.matched is not None:
            sentences += _within_sets(steps, cite)
        else:
            sentences += [*_of_records(analysis, is_imputed, cite), *_models(analysis, said, cite)]
    if analysis is not None and (bound := analysis.estimand.bound):
        sentences.append(
            f"We found the extremes of the estimate{cite(citations.MARGINAL_SENSITIVITY)} if each "
            f"person's true odds of exposure could be up to {as_stated(bound.odds_ratio)} times "
            "higher or lower than the propensity score says."
        )
    first = len(history.steps) - len(history.formulas) + 1
    for number, formula in enumerate(history.formulas, first):
        we = "We then" if number > 1 else "We"
        sentences.append(f"{we} {_by_formula(formula, cite)}.")
    if any(isinstance(step, formulas.WorstCase) for step in history.formulas):
        sentences.append("The result is therefore a worst case, and not an estimate.")
    return sentences


def _sources(step: Correction, analysis: Analysis) -> list[Work]:
    of_outcome = isinstance(step, Invertible) and step.corrects == (analysis.chain.roles.outcome,)
    if of_outcome and analysis.estimator.measure == PREVALENCE:
        return [citations.CORRECTED_PREVALENCE]
    return step.sources()


def _of_records(analysis: Analysis, is_imputed: bool, cite: References) -> list[str]:
    steps, operations = analysis.chain.steps, analysis.pipeline.operations
    own = (step.sentences(operation) for step, operation in zip(steps, operations, strict=True))
    sentences = list(dict.fromkeys(sentence for each in own for sentence in each))
    if not is_imputed and any(isinstance(each, WeightedEvents) for each in operations):
        sentences.append(
            "Recorded events were weighted by their probability of being true, divided by the "
            "sensitivity, and event-free records by their probability of being truly event-free."
        )
    if any(isinstance(each, RecurrentEvents) for each in operations):
        sentences.append(
            "Recorded events were weighted by their probability of being true, divided by the "
            "sensitivity, and the time at risk was left as it was."
        )
    if is_imputed:
        how = cite(citations.RECORD_LEVEL)
        sentences.append(f"True values were imputed at random from their predictive values{how}.")
    elif any(operation.way is Way.BY_PERSON for operation in operations):
        how = cite(citations.BASIC_METHODS)
        sentences.append(f"Misclassification was corrected by the matrix method{how}.")
    elif analysis.fit.stage.signed:
        how = f"the matrix method{cite(citations.BASIC_METHODS)}"
        sentences.append(f"The strata were corrected by {how}, keeping negative cells.")
    elif any(operation.splits for operation in operations):
        how = cite(citations.PREDICTIVE_VALUE_WEIGHTS) if any(s.corrects for s in steps) else ""
        sentences.append(f"Each possible true value was weighted by its probability{how}.")
    if analysis.chain.having(MeasurementError):
        sentences += analysis.fit.remarks
    return sentences


def _models(analysis: Analysis, said: str, cite: References) -> list[str]:
    """Describe the models that corrections built for themselves, if any did."""
    chain = analysis.chain
    steps = zip(chain.steps, analysis.pipeline.operations, strict=True)
    modelled = [step for step, each in steps if each.way is Way.MODEL and step.method.terms is None]
    sentences = []
    # Sharing out person-time takes a model without a penalty.
    if not all(isinstance(step, ConfounderOfRates) for step in modelled):
        sentences.append(
            "Where a correction needed a regression model, it held the study's variables, with "
            "interactions and curvature shrunk toward zero by weakly informative priors"
            f"{cite(citations.SHRINKAGE)}."
        )
    stated = terms.listed(chain, chain.roles.terms)
    if modelled and not all(term in said for term in stated):
        sentences.append(f"The models of the corrections included {series(stated)}.")
    return sentences


def _within_sets(steps: Sequence[Correction], cite: References) -> list[str]:
    sentences = []
    if any(step.corrects for step in steps):
        sentences.append(
            "Each set's contribution was summed over its members' possible true exposures, "
            "weighted by the inverse of the classification matrix, which gives a corrected score"
            f"{cite(citations.CORRECTED_SCORE)}."
        )
    if offsets := [step.heading for step in steps if not step.corrects]:
        sentences.append(
            f"The odds of being a case within a set were offset for {series(offsets)}."
        )
    return sentences


def _by_formula(formula: formulas.Formula, cite: References) -> str:
    if isinstance(formula, RiskRatio):
        converted = f"converted the {NAMES[formula.measure]} to a risk ratio"
        if not formula.arguments:
            return f"{converted} by an approximation{cite(citations.APPROXIMATE_CONVERSION)}"
        source = cite(citations.FROM_BASELINE_RISK) if formula.measure == "OR" else ""
        return f"{converted}, given the risk among the unexposed{source}"
    if isinstance(formula, formulas.NegativeControl) and formula.several is not None:
        controls = f"{len(formula.several.effects):,} negative controls"
        return f"calibrated the estimate against {controls}{cite(citations.EMPIRICAL_CALIBRATION)}"
    purpose, work = _FORMULAS[type(formula)]
    if work is citations.CONFOUNDING_FORMULA and formula.measure not in RATIOS:
        work = citations.BIAS_FORMULAS
    return f"corrected the estimate by formula {purpose}{cite(work)}"
