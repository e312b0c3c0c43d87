"""What one more case, or non-case, would weigh in a proportion.

The limits for a rare outcome rest on the cases that the sample might have held and does not. Under
unequal weights those are heavier than the few it holds, more often than not. Fay and Feuer (1997,
Statistics in Medicine 16:791) therefore add a case of the largest weight. Here it has the average
weight over the population that the sample stands for.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Mask, divide
from pandas_qba.base.chance import UNLIKELY
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.records.stage import Stage


def unseen_weight(people: Floats, weights: Floats, has_outcome: Mask) -> float:
    """Return the weight of one more person who has the outcome, among the rows of one group.

    Anyone might have had it, unless those who do are lighter than chance allows. The outcome then
    sets the weights, as in a case-control sample, and one more is like those seen.
    """
    seen = people * has_outcome
    if not seen.any():
        return 0.0
    is_heavier = weights > weights[seen > 0].max() * (1 + ROUNDING)
    chance_of_none = (1 - people @ is_heavier / people.sum()) ** seen.sum()
    # Where nobody has it, its empty rows are copies of everyone, weighted as they would then be.
    like_those_seen = chance_of_none < UNLIKELY or seen.sum() < ROUNDING
    mass = weights * (seen if like_those_seen else people)
    return float(mass @ weights / mass.sum()) if mass.any() else 0.0


class PriorPeople(NamedTuple):
    """How many people of each pattern make up one more case, or non-case, of a group."""

    cells: Grouping
    """The patterns by group and outcome."""
    people: Floats


def prior_people(pipeline: Pipeline, analysed: Stage, by: Sequence[Hashable]) -> PriorPeople:
    """Spread one person over each cell, or more if its people are lighter than one unseen."""
    observed = replace(pipeline.stages[0], varying=pipeline.stages[-1].varying)
    rows, outcome = observed.rows, observed.roles.outcome
    known = pipeline.patterns.counts * ~observed.lost
    weights = _weights(pipeline, analysed) * observed.inverse_retention()
    groups, added = rows.group(by), np.zeros(len(rows))
    for group in range(groups.size):
        people = known * (groups.index == group)
        for has_outcome in (rows.codes[outcome] == code for code in (0, 1)):
            seen = people * has_outcome
            if seen @ weights > 0:
                unseen = unseen_weight(people, weights, has_outcome)
                added += seen * max(unseen / (seen @ weights), 1 / seen.sum())
    return PriorPeople(rows.group([*by, outcome]), added)


def _weights(pipeline: Pipeline, analysed: Stage) -> Floats:
    """Return each pattern's weight by sampling, selection and propensity, if measured rightly."""
    _, weight = pipeline.central_probabilities()
    last = pipeline.stages[-1]
    kept = ~last.lost
    # Where the central parameters are impossible, the mass may be undefined.
    by_propensity = np.nan_to_num(divide(analysed.mass, last.mass[kept], 1), nan=1)
    by_row = weight[0][kept] * by_propensity
    people, owners = analysed.people_as_measured, analysed.owners
    return divide(owners.sum(people * by_row), owners.sum(people))
