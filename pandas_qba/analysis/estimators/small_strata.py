"""Mantel-Haenszel sums for small strata whose people carry unequal weights.

Each sum runs over the pairs of an exposed and an unexposed person in a stratum, divided by the
stratum's total. That total holds the pair's own weights, which differ with who is the case, so it
favours one kind of pair. Here a pair's divisor is made from the stratum's *other* people.

Strata of two or three people have few others or none. If their effects differ, the summary leans
toward that of the strata with heavy weights.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from pandas_qba.analysis.matched.pairs import pair_terms
from pandas_qba.base.arrays import ROUNDING, Floats, Mask, divide
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.measures import RATES
from pandas_qba.errors import EstimationError
from pandas_qba.records import sandwich
from pandas_qba.records.stage import Stage
from pandas_qba.records.tables import TwoByTwo

_TOLERATED_BIAS = 0.02
"""In the log ratio. Below it the usual divisors stay, as in other software."""
_ALWAYS_SMALL, _NEVER_SMALL = 30, 500
"""The people in a stratum. Between these, the gap in the weights decides."""
_FEWEST_STRATA = 10
"""Among fewer small strata the bias is lost in the random error."""
_MOST_PAIRS = 50_000_000


class SmallStrata:
    """Finds the strata whose total is no fair divisor, and pairs their rows."""

    def __init__(self, stage: Stage, tables: TwoByTwo, measure: str) -> None:
        self._stage, self._tables, self._measure = stage, tables, measure
        self._compared = tables.cell < 4
        time = stage.time if measure in RATES else None
        self._time = np.ones(len(stage.rows)) if time is None else time
        self._size = stage.mass * self._time * self._compared
        # A person is in one stratum of the measured covariates, but in every level of a split.
        split = stage.split_covariates
        self._levels = stage.rows.group(split)
        self._measured = stage.rows.group(c for c in stage.covariates if c not in split)
        self._count = stage.patterns.counts[stage.rows.pattern]
        self._people = self.people(stage.patterns.counts[None])[0]

        owners = stage.owners.crossed(self._levels)
        self._own = owners.sum(self._size)[owners.index] / self._count
        """What one person of each row adds to the total of its stratum."""
        means = self._levels.sum(self._size) / (stage.people @ self._compared)
        self._mean = means[self._levels.index]

    @staticmethod
    def possible(stage: Stage) -> bool:
        """Tell whether these are sampled people, who may add unequally to their strata."""
        unequal = bool(stage.split_covariates) or stage.weighted
        people = stage.patterns.sampled and stage.outcome_kind.holds_people
        return people and bool(stage.roles.covariates) and unequal and not stage.balanced

    def people(self, counts: Floats) -> Floats:
        """Turn (draws x patterns) counts into the people sampled in each row's stratum."""
        shares = self._stage.people / self._count * self._compared
        people = self._measured.sum(counts[:, self._stage.rows.pattern] * shares)
        return np.take(people, self._measured.index, axis=1)

    def find(self, information: Floats) -> Mask:
        """Mark the rows of small strata, or none if they cannot matter given their information."""
        # The bias of a log ratio is about the gap between cells' weights over the stratum's total.
        cells = Grouping(self._levels.index * 5 + self._tables.cell, self._levels.size * 5)
        relative = cells.sum(self._size * divide(self._own, self._mean)) / cells.sum(self._size)
        by_level = relative.reshape(-1, 5)
        gap = np.fmax.reduce(np.fmax.reduce(by_level, axis=1) - np.fmin.reduce(by_level, axis=1))
        enough = np.clip(gap / _TOLERATED_BIAS, _ALWAYS_SMALL, _NEVER_SMALL)
        small = (self._people > 1 + ROUNDING) & (self._people < enough)
        people = np.maximum(self._people[self._tables.strata.members], 1)
        many = len(np.unique(self._measured.index[small])) >= _FEWEST_STRATA
        return np.asarray(small & many & (information @ (enough / people) > information.sum()))

    def pair(self, small: Mask) -> None:
        """Set what each pair of rows adds to the two sums, per unit of mass."""
        strata, size = self._tables.strata, len(small)
        sides = [
            np.flatnonzero(small & self._compared & (self._tables.cell % 2 == s)) for s in (0, 1)
        ]
        exposed, unexposed = (
            scipy.sparse.csr_array(
                (np.ones(len(rows)), (rows, strata.index[rows])), shape=(size, strata.size)
            )
            for rows in sides
        )
        if exposed.sum(axis=0) @ unexposed.sum(axis=0) > _MOST_PAIRS:
            raise EstimationError(
                "The strata are too small for the usual Mantel-Haenszel sums of weighted people, "
                f"and hold more than {_MOST_PAIRS:,} pairs of distinct records. Merge strata, or "
                "round the weights, so that more people share a record."
            )
        first, second = (exposed @ unexposed.T).nonzero()
        divisor = strata.sum(self._size)[strata.index[first]]
        # Where each stratum has one weight, its total does not depend on who is the case.
        if not np.allclose(self._own[first], self._own[second], rtol=ROUNDING, atol=0):
            others = np.maximum(divisor - self._own[first] - self._own[second], 0)
            people = self._people[first]
            # A few average people steady the divisor where the others are few, or none.
            added = 2 / (people - 1)
            divisor = (others + added * self._mean[first]) * people / (people - 2 + added)
        parts = pair_terms(self._measure, self._stage.cases, self._time, first, second)
        self._pairs = [
            scipy.sparse.csr_array((divide(part, divisor), (first, second)), shape=(size, size))
            for part in parts
        ]
        for pairs in self._pairs:
            pairs.eliminate_zeros()

    def sums(self, mass: Floats, counts: Floats | None) -> list[Floats]:
        """Return each draw's numerator and denominator. `counts` are those of a resample."""
        # A stratum that is drawn twice has four times the pairs, and must count twice.
        first = mass if counts is None else mass * divide(self._people, self.people(counts))
        return [((first @ pairs) * mass).sum(axis=1) for pairs in self._pairs]

    def variance(self, value: float, influence: Floats) -> float:
        """Return the variance of numerator - value x denominator, where each row is a pattern.

        `influence` is that of the other strata, per unit of mass. Every pair is in the totals of
        two people or clusters, so its square is taken out once.
        """
        patterns, counts, weight = self._stage.patterns, self._count, self._stage.mass_per_person
        clusters, survey = patterns.clusters, patterns.survey
        pairs: Any = (self._pairs[0] - value * self._pairs[1]) * weight[:, None] * weight
        if clusters is None:
            totals = pairs @ counts + counts @ pairs + influence * weight
            squares = sandwich.covariance(self._stage, (totals / weight)[:, None])[0, 0]
            return float(squares - counts @ (pairs.power(2) @ counts))
        between = clusters @ pairs @ clusters.T
        within, both = between.diagonal(), (between + between.T).tocoo()
        totals = both.sum(axis=1) - within + clusters @ (influence * weight)
        extra = np.full(both.nnz, len(totals) / (len(totals) - 1))
        if survey is not None:
            # In one stratum of n clusters, the mean that is taken out holds part of the pair.
            first, second = survey.strata.index[both.row], survey.strata.index[both.col]
            extra = np.where(first == second, 3 - 2 * survey.rescaling[first], 1)
        twice = (extra * both.data**2)[both.row < both.col].sum()
        return float(sandwich.of_clusters(patterns, totals[:, None])[0, 0] - twice)
