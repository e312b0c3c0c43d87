"""The people and the variables of a study, in the user's words."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from pandas_qba.base.wording import amount
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Chain


def population(chain: Chain) -> str:
    """Say who is analysed."""
    data, roles = chain.data, chain.roles
    if not chain.outcome_kind.holds_people:
        return "cohort with totals of person-time"
    people = data.people - data.lost if chain.leaves_out_lost else data.people
    if roles.design != "cohort":
        kind = f"{roles.design} study"
    elif roles.sampling_strata is not None:
        kind = "survey"
    else:
        kind = "sample" if roles.exposure is None else "cohort"
    if roles.matched is not None:
        kind = f"matched {kind}"
    return f"{kind} of {amount(people)} people"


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
    if variable.size <= 2:
        return words
    form = f"{variable.size:,} levels" if variable.factor or as_strata else "linear"
    return f"{words[:-1]}; {form})" if words.endswith(")") else f"{words} ({form})"


def contrast(chain: Chain) -> str:
    """Say which levels of the exposure are compared."""
    exposure = chain.variable(chain.roles.exposure).without_missing()
    if chain.roles.per:
        return f"per {chain.roles.per:g} {'unit' if chain.roles.per == 1 else 'units'}"
    others = f", of {exposure.size:,} levels" if exposure.size > 2 else ""
    return f"{exposure.label(1)!s} versus {exposure.label(0)!s}{others}"


def kind_of_outcome(chain: Chain) -> str:
    """Say what a case is, or that there are none."""
    if chain.roles.case_counts:
        return "numbers of cases"
    if not chain.outcome_kind.has_cases:
        return "continuous"
    case = chain.variable(chain.roles.outcome).label(1)
    return f"cases are “{case}”" if isinstance(case, str) else f"cases are {case}"
