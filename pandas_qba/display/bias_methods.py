"""The sentences on how biases were corrected, and on how a simulation was drawn."""

from __future__ import annotations

from collections.abc import Sequence

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.formulas import steps as formulas
from pandas_qba.analysis.formulas.conversion import RiskRatio
from pandas_qba.analysis.history import History
from pandas_qba.analysis.partial_r2.confounder import PartialR2
from pandas_qba.base import citations
from pandas_qba.base.citations import Work
from pandas_qba.base.measures import NAMES, PREVALENCE, RATIOS
from pandas_qba.base.wording import series
from pandas_qba.corrections.chain import Correction
from pandas_qba.corrections.confounding.statements import ConfounderOfRates
from pandas_qba.corrections.measurement_error.statements import MeasurementError
from pandas_qba.corrections.misclassification.base import corrects_events
from pandas_qba.corrections.misclassification.events import WeightedEvents
from pandas_qba.corrections.misclassification.statements import Invertible
from pandas_qba.corrections.misclassification.validated import InternalValidation
from pandas_qba.corrections.missing_values import MissingValues
from pandas_qba.display import terms
from pandas_qba.display.document import References
from pandas_qba.parameters.assumptions import Step
from pandas_qba.simulating.resampling import withheld_variance
from pandas_qba.simulating.simulate import Settings
from pandas_qba.working_models.method import Way

_FORMULAS: dict[type[Step], tuple[str, Work]] = {
    formulas.SelectionFormula: ("for selection", citations.BASIC_METHODS),
    formulas.ConfoundingFormula: ("for unmeasured confounding", citations.CONFOUNDING_FORMULA),
    PartialR2: ("for unmeasured confounding of a given partial R²", citations.PARTIAL_R2),
    formulas.NegativeControl: ("for the bias in a negative control", citations.NEGATIVE_CONTROL),
    formulas.BiasFactor: ("for a bias factor", citations.BIAS_ANALYSIS),
    formulas.WorstCase: ("for the largest bias that a bound allows", citations.BOUND),
    formulas.Attenuation: ("for regression dilution", citations.ATTENUATION),
}


def is_bias_adjusted(history: History) -> bool:
    """Tell whether any step does more than restate the estimate in another measure."""
    return any(not isinstance(step, RiskRatio) for step in history.steps)


def _splits(analysis: Analysis) -> bool:
    """Tell whether some step left people with more than one possible true value."""
    return any(operation.splits for operation in analysis.pipeline.operations)


def imputed(analysis: Analysis | None, settings: Settings) -> bool:
    """Tell whether anything was imputed: weights alone leave nothing to draw."""
    if analysis is None or not settings.impute:
        return False
    return _splits(analysis) or corrects_events(analysis.chain)


def corrections(history: History, is_imputed: bool, cite: References) -> list[str]:
    """Name the corrections in their order, and say how they were applied."""
    analysis = history.analysis
    sentences = [] if is_bias_adjusted(history) else ["We made no correction for bias."]
    if analysis is not None and (steps := analysis.chain.steps):
        named = [step.topic + cite(*_sources(step, analysis)) for step in steps]
        if len(steps) > 1:
            named = [f"({number}) {name}" for number, name in enumerate(named, 1)]
        order = ", in that order" if len(steps) > 1 else ""
        sentences.append(f"We corrected the data for {series(named)}{order}.")
        if analysis.chain.roles.matched is not None:
            sentences += _within_sets(steps, cite)
        else:
            sentences += [*_of_records(analysis, is_imputed, cite), *_models(analysis, cite)]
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
    return step.sources(analysis.chain)


def _of_records(analysis: Analysis, is_imputed: bool, cite: References) -> list[str]:
    steps, operations = analysis.chain.steps, analysis.pipeline.operations
    own = (step.sentences(operation) for step, operation in zip(steps, operations, strict=True))
    sentences = list(dict.fromkeys(sentence for each in own for sentence in each))
    if not is_imputed and any(isinstance(each, WeightedEvents) for each in operations):
        sentences.append(
            "Recorded events were weighted by their probability of being true, divided by the "
            "sensitivity, and event-free records by their probability of being truly event-free."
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
    elif _splits(analysis):
        how = cite(citations.PREDICTIVE_VALUE_WEIGHTS) if any(s.corrects for s in steps) else ""
        sentences.append(f"Each possible true value was weighted by its probability{how}.")
    if analysis.chain.having(MeasurementError):
        sentences += analysis.fit.remarks
    return sentences


def _models(analysis: Analysis, cite: References) -> list[str]:
    """Describe the models that corrections built for themselves, if any did."""
    chain = analysis.chain
    steps = zip(chain.steps, analysis.pipeline.operations, strict=True)
    modelled = [step for step, each in steps if each.way is Way.MODEL and step.method.terms is None]
    sentences = []
    # Sharing out person-time takes a model without a penalty.
    if not all(isinstance(step, ConfounderOfRates) for step in modelled):
        sentences.append(
            "Where a correction needed a regression model, we used the study's variables with "
            "any interactions and curvature, shrunk toward zero by weakly informative normal "
            f"priors on scaled coefficients{cite(citations.SHRINKAGE)}."
        )
    if modelled and chain.roles.terms is not None:
        stated = series(terms.listed(chain, chain.roles.terms))
        sentences.append(f"The models of the corrections included {stated}.")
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


def _resampling(analysis: Analysis, cite: References) -> str:
    roles = analysis.chain.roles
    if not analysis.chain.outcome_kind.holds_people and roles.cluster is None:
        return "sampled the cases as Poisson counts"
    patterns, risks = analysis.pipeline.patterns, analysis.chain.gives_risks
    groups = len(patterns.arms(risks))
    if patterns.survey is not None:
        units = "people" if patterns.clusters is None else f"whole {roles.unit}s"
        how = f"the rescaled bootstrap{cite(citations.SURVEY_BOOTSTRAP)}"
        return f"resampled {units} within the sampling strata by {how}"
    if patterns.clusters is not None:
        units = f"whole {roles.unit}s"
        if groups > 1:
            units += " of cases and of controls separately"
    elif groups > 1:
        units = series(["cases", "controls", "people without an outcome"][:groups]) + " separately"
    else:
        units = "cases and controls together" if roles.design == "case-control" else "people"
    how = f"resampled {units} by the bootstrap{cite(citations.BOOTSTRAP)}"
    if risks and withheld_variance(patterns) > 0:
        how += " with a Poisson error in the number of cases"
    return how


def random_error(history: History, settings: Settings, cite: References) -> str:
    """Say where the random error came from."""
    analysis, measure = history.analysis, history.start.measure
    if not settings.random_error:
        return "Random error was not included."
    if analysis is None:
        scale = ", on the log scale" if measure in RATIOS else ""
        return (
            "Random error was drawn from a normal distribution with the estimate's standard "
            f"error{scale}."
        )
    chain, actions = analysis.chain, [_resampling(analysis, cite)]
    if any(isinstance(step, MissingValues | InternalValidation) for step in chain.steps):
        actions.append("allowed for unseen cells among those with known values (Jeffreys's prior)")
    if analysis.pipeline.stages[0].analysis.proportion_by is not None:
        prior = ", weighted like those unseen" if analysis.fit.stage.weighted else ""
        actions.append(
            f"added on average half a case and half a non-case (Jeffreys's prior{prior})"
        )
    if chain.steps:
        actions.append("repeated every correction")
    if chain.weighting is not None:
        actions.append("fitted the propensity score")
    actions.append(f"estimated the {NAMES[measure]} again")
    return f"For random error, each draw {series(actions)}."
