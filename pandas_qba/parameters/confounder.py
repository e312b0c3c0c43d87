"""The parameters of an unmeasured confounder, for records and for formulas alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.base.ranges import FINITE, POSITIVE, PROBABILITY, RISK_DIFFERENCE, Range
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Argument
from pandas_qba.parameters.scalars import Fixed

PREVALENCES = ["prevalence_exposed", "prevalence_unexposed"]
DIFFERENCE = "confounder_difference"
RANGES = {
    "risk_ratio": POSITIVE,
    "odds_ratio": POSITIVE,
    "hazard_ratio": POSITIVE,
    "competing_hazard_ratio": POSITIVE,
    "risk_difference": RISK_DIFFERENCE,
    "mean_difference": FINITE,
    DIFFERENCE: FINITE,
}
WORDS = {
    "risk_ratio": "confounder-outcome risk ratio",
    "odds_ratio": "confounder-outcome odds ratio",
    "hazard_ratio": "confounder-outcome hazard ratio",
    "competing_hazard_ratio": "confounder hazard ratio for competing events",
    "risk_difference": "confounder-outcome risk difference",
    "mean_difference": "confounder-outcome mean difference",
    "prevalence_exposed": "confounder prevalence, exposed",
    "prevalence_unexposed": "confounder prevalence, unexposed",
    DIFFERENCE: "confounder mean, exposed minus unexposed",
    "probability": "confounder probability",
}


def level_arguments(
    keywords: Mapping[str, Any],
    names: Sequence[str],
    argument: Callable[[str, Any, Range], Argument],
) -> dict[str, list[Argument]]:
    """Read arguments that have one entry for each non-reference level of the confounder."""
    arguments: dict[str, list[Argument]] = {}
    for name in names:
        value, allowed = keywords[name], RANGES.get(name, PROBABILITY)
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            arguments[name] = [
                argument(f"{name}[{n}]", item, allowed) for n, item in enumerate(value, 1)
            ]
        else:
            arguments[name] = [argument(name, value, allowed)]
        total = sum(s.parameter.value for s in arguments[name] if isinstance(s.parameter, Fixed))
        if allowed is PROBABILITY and total > 1 + ROUNDING:
            raise ParameterError(
                f"{name} adds up to {total:g}, more than 1. List only the confounder's "
                "non-reference levels: the reference takes the rest. For a value per record, "
                "pass the label of a column."
            )
    lengths = {name: len(found) for name, found in arguments.items()}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        raise ParameterError(
            "Give each argument one entry for each non-reference level of the confounder. "
            f"Their lengths are {lengths}."
        )
    return arguments


def with_reference(prevalences: Sequence[Floats], name: str, batch: Batch) -> Floats:
    """Complete the prevalences of the other levels, as (draws x levels x rows)."""
    rest = 1 - stack_levels(prevalences).sum(axis=1)
    batch.reject(rest < -ROUNDING, f"{name} adds up to more than 1")
    return stack_levels([np.maximum(rest, 0), *prevalences])


def mean_ratio(ratios: Sequence[Floats], prevalences: Sequence[Floats]) -> Floats:
    """Return the risk relative to the confounder's reference level: 1 + sum(p (RR - 1))."""
    return 1 + mean_difference([ratio - 1 for ratio in ratios], prevalences)


def mean_difference(differences: Sequence[Floats], prevalences: Sequence[Floats]) -> Floats:
    """Return the risk or mean above the confounder's reference level: sum(p d)."""
    return np.asarray(sum(d * p for d, p in zip(differences, prevalences, strict=True)))
