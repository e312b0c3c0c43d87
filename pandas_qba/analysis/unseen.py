"""What one more case, or non-case, would weigh in a proportion.

The limits for a rare outcome rest on the cases that the sample might have held and does not. Under
unequal weights those are heavier than the few it holds, more often than not. Fay and Feuer (1997,
Statistics in Medicine 16:791) therefore add a case of the largest weight. Here it has the average
weight over the population that the sample stands for, which one outlier cannot set.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage


def unseen_weight(
    people: Floats, weights: Floats, has_outcome: Mask, groups: Grouping, alike: Grouping
) -> Floats:
    """Return, for each of `groups`, the weight of one more person who has the outcome.

    Anyone might have had it. But the outcome can itself set the weight, as in a case-control
    sample. That shows in the lightest people with it being lighter than any without it, among
    those whom the weights treat `alike`, and the others' weights are then lowered as much.
    """
    counted = (people > 0) & (weights > 0)

    def lightest(among: Mask, within: Grouping) -> Floats:
        found = np.full(within.size, np.inf)
        np.minimum.at(found, within.index[among & counted], weights[among & counted])
        return found[within.index]

    with np.errstate(invalid="ignore"):
        nearby, overall = (
            lightest(has_outcome, within) / lightest(~has_outcome, within)
            for within in (alike, groups)
        )
    ratio = np.fmin(np.where(np.isfinite(nearby), nearby, overall), 1)
    with_outcome = np.where(has_outcome, weights, weights * ratio)
    return divide(groups.sum(people * with_outcome**2), groups.sum(people * with_outcome))


class PriorPeople(NamedTuple):
    """How many people of each pattern make up one more case, or non-case, of a group."""

    cells: Grouping
    """The patterns by group and outcome."""
    people: Floats


def prior_people(pipeline: Pipeline, analysed: Stage, by: Sequence[Hashable]) -> PriorPeople:
    """Spread one person over each cell, or more if its people are lighter than one unseen."""
    patterns, observed = pipeline.patterns, pipeline.stages[0]
    rows, outcome = patterns.rows, patterns.roles.outcome
    varying = _discrete(rows, pipeline.stages[-1].varying, outcome)
    people = patterns.counts * ~observed.lost
    weights = _weights(pipeline, analysed)
    if observed.lost.any():
        # Those with an outcome also stand for the people like them who lack one.
        strata = rows.group([*_discrete(rows, patterns.roles.variables, outcome), *varying])
        known = strata.sum(observed.mass * ~observed.lost)
        weights = weights * divide(strata.sum(observed.mass), known)[strata.index]
    groups, alike = rows.group(by), rows.group([*by, *varying])
    added = np.zeros(len(rows))
    for code in (0, 1):
        has_outcome = rows.codes[outcome] == code
        seen = people * has_outcome
        unseen = unseen_weight(people, weights, has_outcome, groups, alike)
        average = divide(groups.sum(seen * weights), groups.sum(seen))
        persons = np.maximum(divide(unseen, average), 1)
        added += seen * divide(persons, groups.sum(seen))[groups.index]
    return PriorPeople(rows.group([*by, outcome]), added)


def _discrete(rows: Rows, columns: Sequence[Hashable], without: Hashable) -> list[Hashable]:
    held = [column for column in columns if column in rows.variables and column != without]
    return [column for column in held if not rows.variables[column].continuous]


def _weights(pipeline: Pipeline, analysed: Stage) -> Floats:
    """Return each pattern's weight by sampling, selection and propensity, if measured rightly."""
    counts, last = pipeline.patterns.counts[None], pipeline.stages[-1]
    with np.errstate(all="ignore"):
        _, weight = pipeline.probabilities(counts, Batch(pipeline.assumptions.centers(), 1))
    kept = ~last.lost
    # Where the central parameters are impossible, the mass may be undefined.
    by_propensity = np.nan_to_num(divide(analysed.mass, last.mass[kept], 1), nan=1)
    by_row = weight[0][kept] * by_propensity
    people, owners = analysed.people_as_measured, analysed.owners
    return divide(owners.sum(people * by_row), owners.sum(people))
