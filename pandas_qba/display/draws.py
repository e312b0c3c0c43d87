"""How a simulation's draws were made, and what became of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.history import History
from pandas_qba.analysis.shared_people import sample_of
from pandas_qba.base import citations
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import FUNCTION_RAISED, NOT_CONVERGED
from pandas_qba.base.measures import RATIOS, on_the_scale
from pandas_qba.base.wording import series
from pandas_qba.corrections.misclassification.validated import InternalValidation
from pandas_qba.corrections.missing_values import MissingValues
from pandas_qba.display.document import References
from pandas_qba.display.methods import merged
from pandas_qba.simulating.checked import Thinned
from pandas_qba.simulating.refitting import UNDEFINED
from pandas_qba.simulating.resampling import withheld_variance
from pandas_qba.simulating.simulate import Settings
from pandas_qba.simulating.summary import Simulated

NO_CENTER = "The central values of the bias parameters gave no estimate."
_NO_ESTIMATE = (UNDEFINED, NOT_CONVERGED, FUNCTION_RAISED)
"""How the reasons start that do not lie in the parameters."""
_HARMLESS = 0.1
"""The draws that may be lost quietly, as a share of those outside the interval: 0.5% of all at 95%.

Even if all lay in one tail, a limit would move by 0.08 SD, about as much as with another seed.
"""


def _count(part: int, draws: int) -> str:
    share = f"{part / draws:.1%}" if 1000 * part >= draws else "under 0.1%"
    return f"{part:,} of {draws:,} draws ({share})"


def discards(reasons: Mapping[str, int], draws: int) -> str:
    """Say how many draws were discarded, and why."""
    if not reasons:
        return "No draw was discarded."
    listed = "; ".join(f"{reason} ({count:,})" for reason, count in reasons.items())
    total = sum(reasons.values())
    return f"{_count(total, draws)} {'was' if total == 1 else 'were'} discarded: {listed}."


def warnings(simulated: Simulated) -> list[str]:
    """List what the analyst must be told of some draws."""
    found, settings = [caution.warning for caution in simulated.cautions], simulated.settings
    reasons = simulated.discarded
    if sum(reasons.values()) <= _HARMLESS * (1 - settings.level) * settings.draws:
        return found
    # Undefined draws come from sparse data, which no distribution will cure.
    cure = "" if set(reasons) == {UNDEFINED} else ", and narrow the distributions if they are many"
    advice = f"The result describes the other draws: see .draws['discarded']{cure}."
    return [discards(reasons, settings.draws), advice, *found]


def made(simulated: Sequence[Simulated]) -> str:
    """Say how many draws there were, and of which kind."""
    settings = simulated[0].settings
    manner = "" if settings.random_error else ", without random error"
    if any(each.is_imputed for each in simulated):
        manner += ", with imputation (a little conservative)"
    sentences = [f"{settings.draws:,} draws{manner}, seed {settings.seed}."]
    if (thinned := _thinned(simulated)) is not None:
        sentences.append(_records_used(thinned))
        if thinned.kept < thinned.records:
            sentences.append("Pass exact=True to use them all.")
    return " ".join(sentences)


def _thinned(simulated: Sequence[Simulated]) -> Thinned | None:
    """Add up the records of the large studies, or data sets, that the draws rest on."""
    run, sources = simulated[0].run, [s for each in simulated for s in each.history.sources]
    found = [each for sample in {*map(sample_of, sources)} for each in run.thinned.get(sample, [])]
    if not found:
        return None
    kept, records, checked, gaps = zip(*found, strict=True)
    return Thinned(sum(kept), sum(records), sum(checked), max(gaps))


def _records_used(thinned: Thinned, method: str = "") -> str:
    kept, records, checked, gap = thinned
    if kept == records:
        return f"The draws were exact: each used all {records:,} distinct records."
    sentence = (
        f"The draws were thinned: {kept:,} of the {records:,} distinct records stood for all"
        f"{method}."
    )
    if checked:
        sentence += (
            f" We made {checked:,} extreme draws again with the whole study, and they agreed to "
            f"within {math.ceil(100 * gap) / 100:.2f} standard deviations."
        )
    return sentence


def thinning_for_readers(simulated: Sequence[Simulated], cite: References) -> list[str]:
    """Say so, if the draws did not use every record."""
    if (thinned := _thinned(simulated)) is None or thinned.kept == thinned.records:
        return []
    method = (
        f", after raking to the study's totals{cite(citations.LITTLE_BOOTSTRAPS)}, and the draws "
        "were centred on the estimate from everyone"
    )
    return [_records_used(thinned, method)]


def outcome(simulated: Simulated) -> list[str]:
    """Say what became of the draws."""
    history = simulated.history
    return [
        discards(simulated.discarded, simulated.settings.draws),
        *at_the_ends(simulated.total, history.measure),
        *[NO_CENTER] * (history.problem is not None),
    ]


def remarks(simulated: Simulated) -> list[str]:
    """Say how the limits were taken from the draws, and what is doubtful about them."""
    return [*simulated.remarks, *(caution.warning for caution in simulated.cautions)]


def discards_for_readers(reasons: Mapping[str, int], draws: int) -> str:
    """Say so for a paper. The reasons name arguments and give advice, so they merge into two."""
    if not reasons:
        return discards(reasons, draws)
    total = sum(reasons.values())
    failed = sum(count for reason, count in reasons.items() if reason.startswith(_NO_ESTIMATE))
    counts = {
        "the bias parameters were out of range or incompatible with the data": total - failed,
        "no estimate could be computed": failed,
    }
    if failed in (0, total):
        why = f" because {max(counts, key=counts.__getitem__)}"
    else:
        why = ": " + ", and ".join(f"{n:,} because {reason}" for reason, n in counts.items())
    return f"In all, {_count(total, draws)} {'was' if total == 1 else 'were'} discarded{why}."


def ends(measure: str) -> str:
    """Name the values that have no place on a measure's scale."""
    return "0 or infinite" if measure in RATIOS else "infinite"


def at_the_ends(kept: Floats, measure: str) -> list[str]:
    """Count the draws that were kept although their estimate is 0 or infinite."""
    if not (beyond := int((~on_the_scale(kept, measure)).sum())):
        return []
    return [
        f"The estimate was {ends(measure)} in {_count(beyond, len(kept))}, which were kept and "
        "count toward the percentiles."
    ]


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


def random_error(rows: Mapping[str, History], settings: Settings, cite: References) -> list[str]:
    """Say where the random error came from, for one result or the rows of a table."""
    if not settings.random_error:
        return ["Random error was not included."]
    sources = {name: each for row in rows.items() for name, each in _resampled(*row).items()}
    measures = {each.start.name for each in sources.values()}
    what = f"the {measures.pop()}" if len(measures) == 1 else "each measure"
    sentences = merged({n: [_of_source(each, what, cite)] for n, each in sources.items()})
    samples = len({sample_of(each) for each in sources.values()})
    if len(sources) > samples:
        sentences.append("The estimates of one study shared the random error of each draw.")
    if samples > 1:
        sentences.append("Analyses that were set up apart had independent random errors.")
    return sentences


def _resampled(name: str, history: History) -> dict[str, History]:
    """Find what a result takes its random error from. A pool has its own."""
    combination = history.combination
    if combination is None or history.failure:
        return {} if history.failure else {name: history}
    if combination.is_pool:
        # The draws of a row serve only if it has no standard error to be weighted by.
        rows = {n: row for n, row in combination.rows.items() if math.isnan(row.standard_error)}
    else:
        rows = dict(combination.rows)
    return {n: each for row in rows.items() for n, each in _resampled(*row).items()}


def _of_source(history: History, what: str, cite: References) -> str:
    analysis, measure = history.analysis, history.start.measure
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
    actions.append(f"estimated {what} again")
    sentence = f"For random error, each draw {series(actions)}."
    if len(analysis.parts) > 1:
        sentence += (
            " The draws took the imputed data sets in turn, and were centred on their mean "
            "estimate. The variance between data sets was then added from a t distribution on "
            f"{len(analysis.parts) - 1:,} degrees of freedom."
        )
    return sentence
