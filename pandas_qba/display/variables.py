"""The people and the variables of a study, in the user's words."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable
from typing import Any

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.plan import SUBGROUP
from pandas_qba.base.wording import amount, series
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Chain
from pandas_qba.records.outcomes import EVENT


def people(chain: Chain) -> float:
    """Count the people who are analysed."""
    return chain.data.people - chain.data.lost if chain.leaves_out_lost else chain.data.people


def population(chain: Chain, size: str | None = None) -> str:
    """Say who is analysed."""
    roles = chain.roles
    if not chain.outcome_kind.holds_people:
        return "cohort with totals of person-time"
    if roles.design != "cohort":
        kind = f"{roles.design} study"
    elif roles.sampling_strata is not None:
        kind = "survey"
    else:
        kind = "sample" if roles.exposure is None else "cohort"
    if roles.matched is not None:
        kind = f"matched {kind}"
    return f"{kind} of {size or amount(people(chain))} people"


def fate_of_lost(chain: Chain) -> str:
    """Say what becomes of the people without an outcome."""
    if chain.censors_lost:
        return "censored when last seen"
    return "left out" if chain.leaves_out_lost else "kept as lost to follow-up"


def name(chain: Chain, column: Hashable) -> str:
    """Name a column of the data, or one that a step added."""
    labels, recorded = chain.roles.labels, chain.data.recorded_names
    return f"recorded {labels(recorded[column])}" if column in recorded else labels(column)


def is_indicator(chain: Chain, column: Hashable) -> bool:
    """Tell whether a column's words already say which of two levels is meant."""
    return chain.variable(column).without_missing().is_indicator(column in chain.roles.labels)


def at_level(variable: Variable, words: str, key: Any) -> str:
    """Name the people at one level of a variable that goes by some words."""
    if key is None:
        return f"{words} missing"
    code, variable = variable.find(key), variable.without_missing()
    if code is None:
        return f"{words}: {key}"
    if words != str(variable.name) and variable.is_indicator(has_phrase=True):
        return f"{'with' if code == variable.positive else 'without'} {words}"
    return f"{words}: {variable.label(code)!s}"


def level_under(chain: Chain, column: Hashable, key: Any) -> str:
    """Name a level that stands under its column's words, which may say what a 1 means."""
    if column in chain.roles.labels and not isinstance(key, str) and is_indicator(chain, column):
        variable = chain.variable(column)
        return "yes" if variable.find(key) == variable.positive else "no"
    return str(key)


def group(chain: Chain, column: Hashable, key: Any) -> str:
    """Name the people at one level of a study's column, as a key of ``By`` gives it."""
    roles, variable = chain.roles, chain.variable(column)
    code = None if key is None else variable.find(key)
    if code is not None and column not in roles.labels and is_indicator(chain, column):
        if column == roles.exposure:
            return "exposed" if code else "unexposed"
        if column == roles.outcome:
            return "cases" if code else "non-cases"
    return at_level(variable, name(chain, column), key)


def slope(chain: Chain, column: Hashable) -> str:
    """Say what a coefficient of a ``Logit`` compares."""
    variable, words = chain.variable(column).without_missing(), name(chain, column)
    numbers = variable.require_numbers("Logit")
    if variable.size != 2 or abs(numbers[1] - numbers[0]) != 1:
        return f"{words} (per unit)"
    higher = int(numbers.argmax())
    if is_indicator(chain, column) and higher == variable.positive:
        return words
    return f"{words} ({variable.label(higher)!s} versus {variable.label(1 - higher)!s})"


def association(chain: Chain) -> str | None:
    """Name the exposure and the outcome together, if the user gave words for both."""
    roles = chain.roles
    is_labelled = all(column in roles.labels for column in roles.leading)
    return roles.labels.series(roles.leading) if is_labelled else None


def covariate(chain: Chain, column: Hashable, as_strata: bool = False) -> str:
    """Name a covariate, with how it enters a model or makes strata."""
    variable, words = chain.variable(column).without_missing(), name(chain, column)
    if column in chain.latent:
        words = f"the unmeasured confounder {words}"
    if variable.size <= 2 or (as_strata and column in chain.latent and not variable.factor):
        return words
    form = f"{variable.size:,} levels" if variable.factor or as_strata else "linear"
    return f"{words[:-1]}; {form})" if words.endswith(")") else f"{words} ({form})"


def versus(chain: Chain, levels: Collection[int]) -> str:
    """Name some levels of the exposure, in its own order, against the reference."""
    exposure = chain.variable(chain.roles.exposure).without_missing()
    named = [str(exposure.label(code)) for code in exposure.in_order if code in levels]
    return f"{series(named)}{' each' * (len(named) > 1)} versus {exposure.label(0)!s}"


def contrast(chain: Chain, levels: Collection[int] = ()) -> str:
    """Say which levels of the exposure are compared: by default all that the study names."""
    size = chain.variable(chain.roles.exposure).without_missing().size
    if chain.roles.per:
        return f"per {chain.roles.per:g} {'unit' if chain.roles.per == 1 else 'units'}"
    levels = levels or chain.data.exposed_levels
    return versus(chain, levels) + (f", of {size:,} levels" if size > len(levels) + 1 else "")


def levels_of(analyses: Iterable[Analysis]) -> set[int]:
    """Return the levels of exposure that some analyses compare with the reference."""
    return {each.estimand.compared[0] for each in analyses if each.estimator.has_exposed_level}


def subgroup(analysis: Analysis) -> str:
    """Name the subgroup of an analysis."""
    chain, by = analysis.chain, analysis.chain.roles.subgroups
    return at_level(chain.variable(by), name(chain, by), dict(analysis.estimand.keys)[SUBGROUP])


def size_of_subgroup(analysis: Analysis) -> str:
    """Give the people who were recorded in the subgroup of an analysis, to follow its name."""
    observed, subgroup = analysis.pipeline.stages[0], analysis.estimand.subgroup
    if subgroup is None or not observed.outcome_kind.holds_people:
        return ""
    data_sets = [part.pipeline.patterns for part in analysis.parts]
    people = [each.counts @ each.ever(each.roles.subgroups, subgroup) for each in data_sets]
    return f" ({amount(float(sum(people) / len(people)))} people)"


def kind_of_outcome(chain: Chain) -> str:
    """Say what a case is, or that there are none."""
    if chain.roles.case_counts:
        return "numbers of cases"
    if not chain.outcome_kind.has_cases:
        return "continuous"
    status = chain.variable(chain.roles.outcome)
    labels = (status.label(code) for code in range(EVENT, status.size))
    case, *competing = (f"“{each}”" if isinstance(each, str) else str(each) for each in labels)
    kinds = [f"cases are {case}" + ", and may recur" * chain.outcome_kind.recurs]
    return "; ".join(kinds + [f"competing events are {series(competing)}"] * bool(competing))
