"""Regressions that spend a coefficient on every few people, as on each matched set."""

from __future__ import annotations

import math

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.measures import NAMES
from pandas_qba.base.wording import listing
from pandas_qba.errors import EstimationError
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis

_FEWEST_COEFFICIENTS, _MANY_COEFFICIENTS = 5, 100
_TOLERATED, _GROSS = 0.08, 0.15
"""A bias between these, as with many small sites, draws a warning. A larger one is refused."""
_HALF_AN_ERROR = 1.5
"""Divided by the root of the number of coefficients, a bias of about half a standard error."""


def inflation(stage: Stage, cells: Grouping, basis: Basis) -> float:
    """Return 1 / (n - 1) for n informative people to a coefficient, or 0 if that is immaterial.

    A log odds ratio is too large by about this share. 1 / n is the mean leverage of the covariates
    among the people who tell of the exposure, the last column; so it does not matter how the
    levels were written, nor how many hold no case.
    """
    if not (stage.patterns.sampled and stage.outcome_kind.holds_people):
        return 0.0
    if basis.size <= _FEWEST_COEFFICIENTS:
        return 0.0
    people = cells.sum(stage.people)
    if np.ptp(stage.mass_per_person) > ROUNDING:
        basis = basis.among(people)
    is_covariate = np.append(np.ones(basis.size - 1), 0)
    leverage = basis.quadratic(np.diag(is_covariate)) / people.sum()
    information = people * basis.predict(1 - is_covariate) ** 2
    if stage.outcome_kind.has_cases:
        slopes = is_covariate * basis.project(cells.sum(stage.people * stage.cases))
        risk = basis.predict(slopes) / people.sum()
        information *= np.maximum(risk * (1 - risk), 0)
    if not information.any():
        return 0.0
    share = float(np.average(leverage, weights=information))
    excess = share / max(1 - share, ROUNDING)
    many = basis.size >= _MANY_COEFFICIENTS
    material = _TOLERATED if many else _HALF_AN_ERROR / math.sqrt(basis.size)
    return excess if excess > material else 0.0


def require_unbiased(stage: Stage, measure: str, excess: float, batch: Batch) -> None:
    """Refuse or warn of what such a model biases: an OR, an HR, or weights set by the outcome."""
    found = (
        f"The covariates {listing(stage.roles.covariates)} take a coefficient for every "
        f"{1 + 1 / excess:.2g} informative people, as matched sets do"
    )
    cure = (
        "Name the matching factors as covariates in place of the sets, or merge or drop covariates"
    )
    if measure == "HR":
        cure += ". Or keep the sets and name them in cox(strata=)"
    elif measure != "MD" and stage.makes_tables:
        cure += f". Or keep the sets and use mantel_haenszel({measure!r})"
    if measure in ("OR", "HR"):
        cure += ". To condition on the sets, name them as matched= and not as a covariate"
        model = "Logistic" if measure == "OR" else "Cox"
        message = (
            f"{found}. {model} regression then overstates the log {NAMES[measure]} by about "
            f"{excess:.0%}, however large the study. {cure}."
        )
        if excess > _GROSS:
            raise EstimationError(message)
        batch.note(
            message,
            "With so few people for each coefficient, the model overstates the log "
            f"{NAMES[measure]} by about {excess:.0%}.",
        )
        return
    given = stage.patterns.weighted(np.ones(len(stage.patterns.counts)))[stage.rows.pattern]
    if stage.latent or not np.allclose(stage.mass_per_person, given):
        raise EstimationError(
            f"{found}. Each coefficient then absorbs part of the correction for selection or "
            f"confounding, and the {measure} is biased. {cure}."
        )
    if _vary_within_levels(stage, given):
        batch.note(
            f"{found}. If weight={stage.roles.weight!r} depends on the outcome, this result is "
            f"biased. {cure}.",
            "With so few people for each coefficient, the result is biased if the sampling "
            "weights depend on the outcome.",
        )


def _vary_within_levels(stage: Stage, weights: Floats) -> bool:
    """Tell whether the weights follow neither from the covariates nor from the exposure."""
    return all(
        not np.allclose(weights, weights[groups.members][groups.index])
        for groups in map(stage.rows.group, (stage.covariates, [stage.roles.exposure]))
    )
