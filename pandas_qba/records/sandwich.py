"""The sandwich variance of sums over rows, such as an uncorrected estimate."""

from __future__ import annotations

import math

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.grouping import Grouping
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.stage import Stage


def is_complex(stage: Stage) -> bool:
    """Tell whether weights, clusters, strata or spells rule out a model's own variance."""
    roles = stage.roles
    named = (roles.weight, roles.cluster, roles.sampling_strata)
    has_spells = stage.patterns.histories is not None
    return stage.balanced or has_spells or any(name is not None for name in named)


def unit_totals(stage: Stage, influence: Floats) -> Floats:
    """Add up (rows x estimates) influence for each cluster, or else for one person of each pattern.

    It is given per unit of mass, so sampling weights enter a variance squared.
    """
    patterns = stage.patterns
    people = Grouping(stage.rows.pattern, len(patterns.counts))
    per_person = (people.sum(influence.T * stage.mass) / patterns.counts).T
    return np.asarray(per_person if patterns.clusters is None else patterns.clusters @ per_person)


def of_units(patterns: Patterns, totals: Floats, factors: Floats | None = None) -> Floats:
    """Sum the squares of `unit_totals`, within any sampling strata.

    `factors` are those of the clusters' `Leverage`.
    """
    if patterns.clusters is not None:
        return of_clusters(patterns, totals, factors)
    if patterns.survey is not None:
        return patterns.survey.covariance(patterns.survey.people @ totals)
    people = patterns.counts * patterns.outcome_kind.counts_people(patterns.rows)
    return np.asarray((totals.T * people) @ totals)


def covariance(stage: Stage, influence: Floats, factors: Floats | None = None) -> Floats:
    """Return the covariance of some estimates, from their (rows x estimates) influence."""
    return of_units(stage.patterns, unit_totals(stage, influence), factors)


def of_clusters(patterns: Patterns, totals: Floats, factors: Floats | None = None) -> Floats:
    """Sum the squares of (clusters x estimates) totals, each times its factor or G / (G - 1)."""
    copies = patterns.cluster_copies
    usual = copies.sum() / max(copies.sum() - 1, 1)
    if factors is not None:
        totals = totals * np.sqrt(factors / usual)[:, None]
    if patterns.survey is not None:
        return patterns.survey.covariance(totals)
    return np.asarray((totals.T * copies) @ totals * usual)


def standard_error(stage: Stage, influence: Floats, factors: Floats | None = None) -> float:
    """Return the sandwich standard error of one estimate."""
    return math.sqrt(covariance(stage, influence[:, None], factors)[0, 0])


def design_effect(stage: Stage, residuals: Floats) -> float:
    """Return by how much clusters, or spells, raise the variance of a sum; at least 1."""
    if stage.patterns.clusters is None and stage.patterns.histories is None:
        return 1.0
    independent = float((stage.mass * stage.mass_per_person) @ residuals**2)
    return max(1.0, standard_error(stage, residuals) ** 2 / independent) if independent > 0 else 1.0
