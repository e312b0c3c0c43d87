"""The sentences of a methods paragraph. Each asks the analysis what was really done."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.cox import Cox
from pandas_qba.analysis.estimators.custom import UNNAMED, Custom
from pandas_qba.analysis.estimators.mantel_haenszel import MantelHaenszel
from pandas_qba.analysis.estimators.prevalence import Prevalence
from pandas_qba.analysis.estimators.regression import Regression
from pandas_qba.analysis.formulas.steps import WorstCase
from pandas_qba.analysis.propensity.weighted import WeightedFit
from pandas_qba.base.measures import NAMES, PREVALENCE, RATES, RATIOS
from pandas_qba.corrections.base import Correction
from pandas_qba.corrections.misclassification.events import WeightedEvents
from pandas_qba.corrections.selection import Selection
from pandas_qba.corrections.weighting import TARGETS
from pandas_qba.display import describe, weights
from pandas_qba.parameters.assumptions import Step
from pandas_qba.records.data import StudyData
from pandas_qba.simulating.resampling import withheld_variance
from pandas_qba.simulating.simulate import Settings
from pandas_qba.working_models.method import Way

_ROLES = {
    "weights": "Records were weighted by {}.",
    "clusters": "Records were clustered by {}.",
    "matched sets": "People were matched in the sets of {}.",
    "sampling strata": "Sampling was stratified by {}.",
    "left out": "{}, and were left out.",
    "no outcome": "The outcome was missing for {}.",
    "labels": "{}",
}


def series(items: Sequence[str]) -> str:
    """Join words as a sentence does."""
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]


def _is_table(data: StudyData) -> bool:
    """Tell whether the data are bare counts, which have no names or labels to report."""
    roles = data.roles
    if roles.exposure not in ("exposure", None) or (roles.outcome, roles.count) != (
        "outcome",
        "count",
    ):
        return False
    variables = (data.column(name).variable for name in roles.leading)
    return all(v.size == 2 and (v.label(0), v.label(1)) == (0, 1) for v in variables)


def data(analysis: Analysis | None, measure: str) -> list[str]:
    """Say who was analysed, and how the effect was estimated."""
    if analysis is None:
        return [f"We started from an existing estimate of the {NAMES[measure]}."]
    roles, who = dict(describe.variables(analysis.chain)), describe.population(analysis.chain)
    if _is_table(analysis.chain.data):
        sentences = [f"We analysed a table of counts from a {who}."]
    else:
        named = f"The outcome was {roles['outcome']}."
        if "exposure" in roles:
            named = f"The exposure was {roles['exposure']} and the outcome was {roles['outcome']}."
        sentences = [f"We analysed a {who}.", named]
    sentences += [text.format(roles[role]) for role, text in _ROLES.items() if role in roles]
    sentences += [_estimator(analysis), *_propensity(analysis), *_terms(analysis)]
    return [*sentences, *_follow_up(analysis)]


def _propensity(analysis: Analysis) -> list[str]:
    if not isinstance(analysis.fit, WeightedFit):
        return []
    weighted, roles = analysis.fit.weighted, analysis.chain.roles
    model = (
        "multinomial logistic" if analysis.chain.variable(roles.exposure).size > 2 else "logistic"
    )
    fitted = "to the corrected data" if analysis.chain.steps else "by maximum likelihood"
    target, capped = TARGETS[weighted.propensity.weighting.to], weights.trimming(weighted)
    return [
        f"The weights made each level of exposure stand for {target}"
        f"{f', and were {capped}' if capped else ''}. Their score was a {model} model "
        f"({weights.score_terms(weighted)}), fitted {fitted}."
    ]


def _covariate(analysis: Analysis, name: Hashable) -> str:
    data = analysis.chain.data
    if name in analysis.chain.latent:
        return f"the unmeasured {name}"
    if name == "stratum" and _is_table(data) and data.column(name).variable.factor:
        size = data.column(name).variable.size
        return f"the table's {size:,} {'strata' if size > 1 else 'stratum'}"
    return describe.covariate(data, name)


def _timed(analysis: Analysis) -> bool:
    """Tell whether the estimator follows the hazard over time."""
    return analysis.fit.stage.analysis.baselines is not None


def _estimator(analysis: Analysis) -> str:
    estimator, data = analysis.estimator, analysis.chain.data
    start = f"We estimated the {NAMES[estimator.measure]} by"
    # The terms of a standardization replace the covariates.
    columns = estimator.reads or analysis.fit.stage.covariates
    names = [_covariate(analysis, name) for name in columns if name != data.roles.exposure]
    weighted = ", under propensity weights" * (analysis.chain.weighting is not None)
    if isinstance(estimator, Prevalence):
        whose = describe.whose(analysis)
        return f"We estimated the prevalence{whose} as the proportion of cases{weighted}."
    if isinstance(estimator, Custom):
        # What the function does with the covariates is known only to its author.
        named = f" ({estimator.title})" * (estimator.title != UNNAMED)
        given = f", from records that held {series(names)}" if names else ""
        return f"{start} our own estimator{named}{given}{weighted}."
    how = describe.estimator(analysis)
    if isinstance(estimator, MantelHaenszel):
        how = "the Mantel-Haenszel method"
    sets = ["matched set"] * (data.roles.matched is not None)
    if analysis.fit.method == "model":
        has_cases = analysis.chain.outcome_kind.has_cases
        model = f"a {'logistic' if has_cases else 'linear'} model of the outcome"
        if _timed(analysis):
            model = "a Cox model that had a baseline hazard for each level of exposure"
        how += f", with {model} ({analysis.fit.terms})"
    elif _timed(analysis) and not isinstance(estimator, Cox):
        how += ", with Kaplan-Meier estimates"
    if isinstance(estimator, Cox):
        how += f" with {estimator.ties.capitalize()}'s rule for ties"
        if strata := [*sets, *(_covariate(analysis, name) for name in estimator.strata)]:
            how += f", stratified by {series(strata)}"
            if not (names := [name for name in names if name not in strata]):
                return f"{start} {how}."
    if isinstance(estimator, MantelHaenszel):
        names = [*sets, *names]
    if not names:
        return f"{start} {how}{weighted or ', without covariates'}."
    stratified = analysis.fit.method == "strata" or isinstance(estimator, MantelHaenszel)
    return f"{start} {how}, {'stratified by' if stratified else 'adjusted for'} {series(names)}."


def _terms(analysis: Analysis) -> list[str]:
    """Give the study's terms, if some model was built from them."""
    roles, estimator = analysis.chain.roles, analysis.estimator
    if roles.terms is None:
        return []
    steps = zip(analysis.chain.steps, analysis.pipeline.operations, strict=True)
    used = {
        "the outcome model": (
            isinstance(estimator, Regression | Cox) and not analysis.chain.weighting
        )
        or (analysis.fit.method == "model" and not estimator.reads),
        "the models of the corrections that have no terms of their own": any(
            operation.way is Way.MODEL and step.terms_text is None for step, operation in steps
        ),
    }
    models = [name for name, applies in used.items() if applies]
    others = set(analysis.pipeline.stages[-1].covariates) - set(roles.terms.columns())
    terms = roles.terms.text + ", with main effects of the others" * bool(others)
    return [f"In {series(models)}, covariates entered as {terms}."] if models else []


def _follow_up(analysis: Analysis) -> list[str]:
    roles, estimator = analysis.chain.roles, analysis.estimator
    if analysis.chain.outcome_kind.follow_up is None:
        return []
    if estimator.measure in RATES or estimator.individual or _timed(analysis):
        if roles.entry is not None:
            return [f"People were at risk from {roles.entry} to {roles.time}."]
        return [f"Follow-up time was taken from {roles.time}."]
    if roles.time in (estimator.reads or roles.covariates):
        return []
    return [f"The estimator did not use follow-up time ({roles.time})."]


def _splits(analysis: Analysis | None) -> bool:
    """Tell whether some step left people with more than one possible true value."""
    return analysis is not None and any(o.splits for o in analysis.pipeline.operations)


def imputed(analysis: Analysis | None, settings: Settings) -> bool:
    """Tell whether anything was imputed: weights alone leave nothing to draw."""
    steps = analysis.chain.steps if analysis else ()
    return settings.impute and (_splits(analysis) or any(step.weighs_events for step in steps))


def corrections(analysis: Analysis | None, steps: Sequence[Step], settings: Settings) -> list[str]:
    """Name the corrections in their order, and say how they were applied."""
    if not steps:
        return ["No bias was corrected for."]
    of_records = analysis.chain.steps if analysis else ()
    titles = [f"({n}) {step.title}" if steps[1:] else step.title for n, step in enumerate(steps, 1)]
    first, then = titles[: len(of_records)], titles[len(of_records) :]
    sentences = []
    if first:
        sentences.append(f"We corrected the data for {_in_order(first)}.")
    if analysis is not None and first and analysis.chain.roles.matched is not None:
        return [*sentences, *_within_sets(of_records), *_by_formula(steps, first, then)]
    if any(isinstance(step, Selection) for step in of_records):
        sentences.append("Records were weighted by the inverse probability of selection.")
    operations = analysis.pipeline.operations if analysis else []
    if not settings.impute and any(isinstance(o, WeightedEvents) for o in operations):
        sentences.append(
            "Recorded events were weighted by their chance of being true over the sensitivity, and "
            "event-free records by their chance of being truly so."
        )
    if imputed(analysis, settings):
        sentences.append("True values were imputed at random from their predictive values.")
    elif any(operation.way is Way.BY_PERSON for operation in operations):
        sentences.append("Misclassification was corrected by the matrix method.")
    elif analysis is not None and analysis.fit.stage.signed:
        sentences.append("The strata were corrected by the matrix method, keeping negative cells.")
    elif _splits(analysis):
        sentences.append("Each possible true value was weighted by its probability, not imputed.")
    if any(step.leaves_means for step in of_records):
        sentences.append("People without an outcome were given their predicted mean.")
    if analysis is not None and any(step.calibrates for step in of_records):
        sentences += [
            "Measurement error was corrected by regression calibration.",
            *analysis.fit.remarks,
        ]
    return [*sentences, *_by_formula(steps, first, then)]


def _within_sets(steps: Sequence[Correction]) -> list[str]:
    sentences = []
    if any(step.corrects for step in steps):
        sentences.append(
            "Each set's contribution was summed over its members' possible true exposures, "
            "weighted by the inverse of the classification matrix (a corrected score)."
        )
    if offsets := [step.title for step in steps if not step.corrects]:
        sentences.append(
            f"The odds of being a case within a set were offset for {series(offsets)}."
        )
    return sentences


def _by_formula(steps: Sequence[Step], first: Sequence[str], then: Sequence[str]) -> list[str]:
    sentences = []
    if then:
        sentences.append(
            f"We{' then' * bool(first)} adjusted the estimate by formula: {_in_order(then)}."
        )
    if any(isinstance(step, WorstCase) for step in steps):
        sentences.append("A bound is the most that a bias could do, so the result is a worst case.")
    return sentences


def _in_order(titles: Sequence[str]) -> str:
    return series(titles) + ", in that order" * (len(titles) > 1)


def _sampling(analysis: Analysis) -> str:
    roles = analysis.chain.roles
    if not analysis.chain.outcome_kind.holds_people and roles.cluster is None:
        return "sampled the cases as Poisson counts"
    patterns, risks = analysis.pipeline.patterns, analysis.chain.gives_risks
    groups = len(patterns.arms(risks))
    if patterns.survey is not None:
        units = "people" if patterns.clusters is None else f"whole {roles.unit}s"
        return f"resampled {units} within the sampling strata (Rao and Wu's rescaled bootstrap)"
    if patterns.clusters is not None:
        units = f"whole {roles.unit}s" + " of cases and of controls separately" * (groups > 1)
    elif groups > 1:
        units = series(["cases", "controls", "people without an outcome"][:groups]) + " separately"
    else:
        units = "cases and controls together" if roles.design == "case-control" else "people"
    varied = risks and withheld_variance(patterns) > 0
    return (
        f"resampled {units} (bootstrap)" + " with a Poisson error in the number of cases" * varied
    )


def random_error(analysis: Analysis | None, measure: str, settings: Settings) -> str:
    """Say where the random error came from."""
    if not settings.random_error:
        return "Random error was not included, so the interval is not a confidence interval."
    if analysis is None:
        return (
            "Random error was drawn from a normal distribution with the estimate's standard error"
            f"{', on the log scale' * (measure in RATIOS)}."
        )
    redone = ", redid every correction" * bool(analysis.chain.steps)
    redone += ", fitted the propensity score" * (analysis.chain.weighting is not None)
    if analysis.pipeline.stages[0].analysis.proportion_by is not None:
        prior = "Jeffreys's prior" + ", weighted like those unseen" * analysis.fit.stage.weighted
        redone = f", added on average half a case and half a non-case ({prior}){redone}"
    if any(step.estimates_chances for step in analysis.chain.steps):
        redone = (
            f", allowed for unseen cells among those with known values (Jeffreys's prior){redone}"
        )
    what = "prevalence" if measure == PREVALENCE else "effect"
    return (
        f"For random error, each draw {_sampling(analysis)}{redone} and estimated the {what} again."
    )
