"""Mantel-Haenszel sums over matched sets, as sums over the pairs of people in each."""

from __future__ import annotations

import numpy as np

from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.base.arrays import Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.measures import RATES, RATIOS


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

    def __init__(self, sets: SetCorrections, measure: str, compared: tuple[int, int]) -> None:
        self._sets, self._measure = sets, measure
        self._levels = compared if sets.misclassified else (0, 0)
        """The positions of the two levels among each person's possibilities."""
        self.people = people = sets.people.comparing(*compared)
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
        counted = time * (measured < 2)
        divisor = strata.sum(counted)[strata.index[first]]
        divisor += (time - counted)[first] + (time - counted)[second]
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
        parts, offsets = self._sets.at(batch)
        exposed, unexposed = (
            (slice(None), level, cells)
            for level, cells in zip(self._levels, (self._exposed, self._unexposed), strict=True)
        )
        weights = parts[exposed] * parts[unexposed]
        # Offsets make one of a pair so many times as likely to be the case. Each side undoes half.
        root = np.exp((offsets[exposed] - offsets[unexposed]) / 2)
        return [
            (self._sets.resampled(terms, batch.clusters) * weights * factor).sum(axis=1)
            for terms, factor in zip(self._terms, (1 / root, root), strict=True)
        ]

    def cluster_totals(self, value: float) -> Floats:
        """Return each cluster's influence on an uncorrected summary, as a column."""
        numerator, denominator = (np.asarray(terms.sum(axis=1)) for terms in self._terms)
        scale = (numerator if self._measure in RATIOS else denominator).sum()
        return np.asarray((numerator - value * denominator)[:, None] / scale)
