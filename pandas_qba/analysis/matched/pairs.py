"""Mantel-Haenszel sums over matched sets, as sums over the pairs of people in each."""

from __future__ import annotations

import math

import numpy as np

from pandas_qba.analysis.matched.corrections import SetCorrections, resampled
from pandas_qba.base.arrays import Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.measures import RATES, RATIOS
from pandas_qba.records import sandwich


def pair_terms(
    measure: str, cases: Mask, time: Floats, exposed: Integers, unexposed: Integers
) -> tuple[Floats, Floats]:
    """Return each pair's part of the numerator and of the denominator, before its divisor.

    `time` is 1 for everyone unless the measure is one of rates.
    """
    one, other = cases[exposed].astype(float), cases[unexposed].astype(float)
    if measure == "OR":
        return one * (1 - other), other * (1 - one)
    first, second = one * time[unexposed], other * time[exposed]
    if measure in ("RD", "IRD"):
        return first - second, np.asarray(time[exposed] * time[unexposed])
    return first, second


class PairsInSets:
    """Each person who may be exposed, with each other of their stratum who may be unexposed.

    Two people's errors are independent, so the product of their parts is right on average. For
    matched pairs that is the inverted table of pairs (Greenland 1982, American Journal of
    Epidemiology 116:402).
    """

    def __init__(self, sets: SetCorrections, measure: str) -> None:
        self._sets, self._measure = sets, measure
        self.people = people = sets.people
        self.strata = strata = sets.strata(people.roles.covariates)
        measured = people.rows.codes[people.roles.exposure]
        exposed, unexposed = (np.flatnonzero((measured == n) | sets.misclassified) for n in (1, 0))
        unexposed = unexposed[np.argsort(strata.index[unexposed], kind="stable")]
        sizes = np.bincount(strata.index[unexposed], minlength=strata.size)
        own = strata.index[exposed]
        first, second = sets.ranges((np.cumsum(sizes) - sizes)[own], sizes[own])
        first, second = exposed[first], unexposed[second]
        first, second = first[first != second], second[first != second]
        time = people.duration if measure in RATES else np.ones(len(measured))
        # The others count as they were measured, so that no divisor depends on the pair's errors.
        compared = time * (measured < 2)
        divisor = strata.sum(compared)[strata.index[first]]
        divisor += (time - compared)[first] + (time - compared)[second]
        cells = len(sets.rows)
        kinds = Grouping.of([(sets.cell[first], cells), (sets.cell[second], cells)], len(first))
        self._exposed, self._unexposed = (
            sets.cell[each[kinds.members]] for each in (first, second)
        )
        self._terms = [
            sets.in_clusters(first, kinds.index, kinds.size, divide(part, divisor))
            for part in pair_terms(measure, people.cases, time, first, second)
        ]
        self.size = kinds.size

    def sums(self, batch: Batch) -> list[Floats]:
        """Return each draw's numerator and denominator."""
        level = int(self._sets.misclassified)
        parts, offsets = self._sets.at(batch)
        weights = parts[:, level, self._exposed] * parts[:, 0, self._unexposed]
        # Offsets make one of a pair so many times as likely to be the case. Each side undoes half.
        root = np.exp((offsets[:, level, self._exposed] - offsets[:, 0, self._unexposed]) / 2)
        return [
            (resampled(terms, batch.clusters) * weights * factor).sum(axis=1)
            for terms, factor in zip(self._terms, (1 / root, root), strict=True)
        ]

    def standard_error(self, value: float) -> float:
        """Return the sandwich standard error of an uncorrected summary."""
        numerator, denominator = (np.asarray(terms.sum(axis=1)) for terms in self._terms)
        scale = (numerator if self._measure in RATIOS else denominator).sum()
        totals = (numerator - value * denominator)[:, None] / scale
        return math.sqrt(sandwich.of_clusters(self.people.patterns, totals)[0, 0])
