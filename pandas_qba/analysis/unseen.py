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

    def added_to(self, counts: Floats, generator: np.random.Generator) -> Floats:
        """Give each group of some resamples a Gamma(1/2) case and non-case: Jeffreys's prior.

        Percentiles of a plain resample lie too low when the cases are few.
        """
        amounts = generator.gamma(0.5, size=(len(counts), self.cells.size))
        return counts + self.people * self.cells.spread(amounts)


def prior_people(pipeline: Pipeline, propensity: Floats, by: Sequence[Hashable]) -> PriorPeople:
    """Spread one person over each cell, or more if its people are lighter than one unseen.

    `propensity` holds the propensity weight of each corrected row.
    """
    observed = replace(pipeline.stages[0], varying=pipeline.stages[-1].varying)
    rows, outcome = observed.rows, observed.roles.outcome
    known = pipeline.patterns.counts * ~observed.lost
    weights = _weights(pipeline, propensity) * observed.inverse_retention()
    groups, added = rows.group(by), np.zeros(len(rows))
    for group in range(groups.size):
        people = known * (groups.index == group)
        for has_outcome in (~observed.cases, observed.cases):
            seen = people * has_outcome
            if seen @ weights > 0:
                unseen = unseen_weight(people, weights, has_outcome)
                added += seen * max(unseen / (seen @ weights), 1 / seen.sum())
    return PriorPeople(observed.without_competing().rows.group([*by, outcome]), added)


def _weights(pipeline: Pipeline, propensity: Floats) -> Floats:
    """Return each pattern's weight by sampling, selection and propensity, if measured rightly."""
    last = pipeline.stages[-1]
    # Where the central parameters are impossible, a propensity weight may be undefined.
    by_row = pipeline.central_probabilities()[1][0] * np.nan_to_num(propensity, nan=1)
    people = last.people_as_measured
    return divide(last.owners.sum(people * by_row), last.owners.sum(people))
