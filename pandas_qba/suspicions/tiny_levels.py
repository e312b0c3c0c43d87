"""Regressions that spend a coefficient on every few people, as on each matched set."""

from __future__ import annotations

import math

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.measures import NAMES
from pandas_qba.base.wording import listing
from pandas_qba.errors import EstimationError
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis

_FEWEST_COEFFICIENTS, _MANY_COEFFICIENTS = 5, 100
_TOLERATED = 0.08
"""The share by which a log ratio may be overstated, in a model with many coefficients."""
_TOLERATED_IN_RATES = 0.05
"""The 1 / (n - 1) that rates always bear. A rate ratio is off by up to that share."""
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
    if stage.outcome_kind.ends_follow_up and not stage.analysis.proportional:
        material = _material_in_rates(basis.size)
    return excess if excess > material else 0.0


def _material_in_rates(strata: int) -> float:
    """Return the 1 / (n - 1) past which a rate is off materially, and by a quarter of its error."""
    return max(_TOLERATED_IN_RATES, _HALF_AN_ERROR / 2 / math.sqrt(strata))


def require_room_for_rates(stage: Stage, strata: Grouping, measure: str) -> None:
    """Refuse to compare rates within strata whose person-time one event cuts noticeably short.

    Among n people it does so by about 1 / n, even if events are rare. No event shortens totals of
    person-time, and a Cox model does not rest on person-time.
    """
    if not (stage.outcome_kind.ends_follow_up and stage.patterns.sampled):
        return
    exposure = stage.rows.codes[stage.roles.exposure]
    exposed, unexposed, cases = (
        strata.sum(stage.people * each)
        for each in (exposure == 1, exposure == 0, stage.cases & (exposure < 2))
    )
    used = exposed * unexposed * cases > 0
    if not used.any():
        return
    # A person who is split over strata has only a share in each.
    people = np.maximum(exposed + unexposed, 2)[used]
    information = (cases * exposed * unexposed)[used] / people**2
    excess = float(np.average(1 / (people - 1), weights=information))
    if excess > _material_in_rates(used.sum()):
        found = f"The strata hold about {1 + 1 / excess:.2g} people each"
        raise _biased_rates(stage, found, measure)


def _biased_rates(stage: Stage, found: str, measure: str) -> EstimationError:
    cure = "Use cox(), with the sets named as matched=. Or merge strata, or drop covariates"
    if stage.roles.matched is not None:
        cure = "Use cox(), or name the sets as cluster= and the matching factors as covariates"
    return EstimationError(
        f"{found}. An event ends follow-up, and among so few it cuts their person-time short, "
        f"which biases the {NAMES[measure]} however large the study. {cure}."
    )


def require_unbiased(stage: Stage, measure: str, excess: float) -> None:
    """Refuse what such a model biases: an OR, an HR, people's rates, or unequal weights."""
    found = (
        f"The covariates {listing(stage.roles.covariates)} take a coefficient for every "
        f"{1 + 1 / excess:.2g} informative people, as matched sets do"
    )
    if measure == "IRR" and stage.outcome_kind.ends_follow_up:
        raise _biased_rates(stage, found, measure)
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
        raise EstimationError(
            f"{found}. {model} regression then overstates the log {NAMES[measure]} by about "
            f"{excess:.0%}, however large the study. {cure}."
        )
    given = stage.patterns.weighted(np.ones(len(stage.patterns.counts)))[stage.rows.pattern]
    if stage.latent or not np.allclose(stage.mass_per_person, given):
        raise EstimationError(
            f"{found}. Each coefficient then absorbs part of the correction for selection or "
            f"confounding, and the {measure} is biased. {cure}."
        )
    if _vary_within_levels(stage, given):
        raise EstimationError(
            f"{found}. Each coefficient then absorbs part of any dependence of "
            f"weight={stage.roles.weight!r} on the outcome, which biases the {measure}. {cure}."
        )


def _vary_within_levels(stage: Stage, weights: Floats) -> bool:
    """Tell whether the weights follow neither from the covariates nor from the exposure."""
    return all(
        not np.allclose(weights, weights[groups.members][groups.index])
        for groups in map(stage.rows.group, (stage.covariates, [stage.roles.exposure]))
    )
