"""The sentences on who was analysed, and by which estimator. Each asks what was really done."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.cox import Cox, adjusted_within
from pandas_qba.analysis.estimators.custom import Custom
from pandas_qba.analysis.estimators.mantel_haenszel import MantelHaenszel
from pandas_qba.analysis.estimators.prevalence import Prevalence
from pandas_qba.analysis.estimators.standardize import Standardization
from pandas_qba.analysis.fit import WeightedFit
from pandas_qba.base import citations
from pandas_qba.base.measures import NAMES, RATES
from pandas_qba.base.wording import amount, series
from pandas_qba.corrections.chain import Chain
from pandas_qba.display import describe, terms, variables, weights
from pandas_qba.display.document import References
from pandas_qba.propensity.weighting import TARGETS


def data(analysis: Analysis, cite: References) -> list[str]:
    """Say who was analysed, and how the effect was estimated."""
    chain = analysis.chain
    return [
        *_people(chain),
        *_sampling(chain),
        *_left_out(chain),
        _estimator(analysis, cite),
        *_propensity(analysis, cite),
        *_follow_up(analysis),
    ]


def _is_table(chain: Chain) -> bool:
    """Tell whether the data are bare counts, as from ``from_counts``."""
    roles = chain.roles
    names = (roles.exposure, roles.outcome, roles.count)
    if names not in (("exposure", "outcome", "count"), (None, "outcome", "count")):
        return False
    leading = (chain.variable(column) for column in roles.leading)
    return all(v.size == 2 and (v.label(0), v.label(1)) == (0, 1) for v in leading)


def _people(chain: Chain) -> list[str]:
    roles, is_table, clauses = chain.roles, _is_table(chain), []
    details = {"outcome": (roles.outcome, variables.kind_of_outcome(chain))}
    if roles.exposure is not None:
        details = {"exposure": (roles.exposure, variables.contrast(chain)), **details}
    for role, (column, detail) in details.items():
        if is_table and column not in roles.labels:
            continue
        is_counted = role == "outcome" and roles.case_counts
        is_slope = role == "exposure" and roles.per is not None
        is_plain = variables.is_indicator(chain, column) and not (is_counted or is_slope)
        clauses.append(f"{role} was {roles.labels(column)}" + ("" if is_plain else f" ({detail})"))
    table = "a table of counts from " if is_table else ""
    sentences = [f"We analysed {table}a {variables.population(chain)}."]
    return [*sentences, f"The {', and the '.join(clauses)}."] if clauses else sentences


def _sampling(chain: Chain) -> list[str]:
    roles = chain.roles
    sentences = {
        "Records were weighted by {}.": roles.weight,
        "Records were clustered by {}.": roles.cluster,
        "People were matched in sets, identified by {}.": roles.matched,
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


def _estimator(analysis: Analysis, cite: References) -> str:
    estimator, chain, fit = analysis.estimator, analysis.chain, analysis.fit
    covariates = [column for column in fit.stage.covariates if column != chain.roles.exposure]
    weighted = ", under propensity weights" if chain.weighting is not None else ""
    if isinstance(estimator, Prevalence):
        whose = describe.whose(analysis)
        return f"We estimated the prevalence{whose} as the proportion of cases{weighted}."
    start = f"We estimated the {NAMES[estimator.measure]} by"
    if isinstance(estimator, Custom):
        # What the function does with the covariates is known only to its author.
        names = series([variables.name(chain, column) for column in covariates])
        given = f", from records that held {names}" if names else ""
        return f"{start} our own estimator{given}{weighted}."

    how, strata, absorbed = describe.estimator(analysis), list[str](), list[str]()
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
        if describe.is_timed(analysis):
            how += f", with Kaplan-Meier estimates{cite(citations.KAPLAN_MEIER)}"
        strata, covariates = _strata(chain, covariates), []
    elif isinstance(estimator, Cox):
        how += f"{cite(citations.COX)} with {estimator.ties.capitalize()}'s rule for ties"
        how += cite(citations.EFRON_TIES) if estimator.ties == "efron" else ""
        strata = _strata(chain, estimator.strata)
        absorbed = [variables.covariate(chain, column) for column in estimator.strata]
        covariates = adjusted_within(fit.stage, estimator.strata)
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
        return f"a Cox model{cite(citations.COX)} with a baseline for each level of exposure, and"
    kind = "logistic" if analysis.chain.outcome_kind.has_cases else "linear"
    return f"a {kind} model of the outcome with"


def _propensity(analysis: Analysis, cite: References) -> list[str]:
    if not isinstance(analysis.fit, WeightedFit):
        return []
    chain, weighted = analysis.chain, analysis.fit.weighted
    target, capped = TARGETS[weighted.propensity.weighting.to], weights.trimming(weighted)
    has_levels = chain.variable(chain.roles.exposure).size > 2
    model = "multinomial logistic" if has_levels else "logistic"
    fitted = "to the bias-adjusted data" if chain.steps else "by maximum likelihood"
    return [
        f"The weights made each level of exposure represent {target}"
        f"{cite(citations.PROPENSITY_WEIGHTS)}{f', and were {capped}' if capped else ''}.",
        f"The propensity score came from a {model} model, fitted {fitted}, with terms for "
        f"{weights.score_terms(chain, weighted)}.",
    ]


def _follow_up(analysis: Analysis) -> list[str]:
    roles, estimator = analysis.chain.roles, analysis.estimator
    if analysis.chain.outcome_kind.follow_up is None:
        return []
    time = roles.labels(roles.time)
    if estimator.measure in RATES or estimator.individual or describe.is_timed(analysis):
        if roles.entry is not None:
            return [
                f"The time variable was {time}, with delayed entry at {roles.labels(roles.entry)}."
            ]
        return [f"The time variable was {time}."]
    if roles.time in (estimator.reads or roles.covariates):
        return []
    return [f"The estimator did not use follow-up time ({time})."]
