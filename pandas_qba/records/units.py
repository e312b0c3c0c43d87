"""The units in which people were sampled: clusters, matched sets, and the strata of a survey."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.grouping import Grouping, compact
from pandas_qba.base.wording import listing
from pandas_qba.columns.identifiers import read_identifiers
from pandas_qba.columns.labels import shown
from pandas_qba.columns.variable import Coded
from pandas_qba.errors import DataError
from pandas_qba.records.frame import PrivateFrame
from pandas_qba.records.roles import Roles

_MOST_PEOPLE = 20_000_000
"""`MatchedSets` lists each person, so counts could otherwise exhaust the memory."""


@dataclass(frozen=True, eq=False)
class Units:
    """Each record's code, or -1, in whichever of these the study has."""

    clusters: Integers | None
    """What is resampled whole: the clusters, or else the matched sets."""
    sets: Integers | None
    strata: Integers | None
    drawn: Floats | None = None
    """How many clusters, or people, were drawn in each stratum."""
    copies: Floats | None = None
    """In a thinned study, how many like itself each record's person or cluster stands for."""

    @classmethod
    def read(cls, roles: Roles, series: Mapping[Hashable, pd.Series[Any]]) -> Units:
        """Read the columns. A cluster's label need only be unique within its stratum."""
        clusters, sets, strata = (
            None if name is None else read_identifiers(series[name], role)
            for role, name in roles.identifiers.items()
        )
        if clusters is not None and strata is not None:
            keys = [(codes + 1, int(codes.max()) + 2) for codes in (strata, clusters)]
            clusters = np.where(clusters < 0, -1, Grouping.of(keys, len(clusters)).index)
        return cls(sets if clusters is None else clusters, sets, strata)

    def by_column(self, roles: Roles) -> list[tuple[Hashable, Integers]]:
        """Pair the columns with their codes."""
        codes = (self.clusters, self.sets, self.strata)
        pairs = zip(roles.identifiers.values(), codes, strict=True)
        return [(name, each) for name, each in pairs if name is not None and each is not None]

    def counted(self, people: Floats) -> Units:
        """Count what each stratum drew, before any record is left out.

        A cluster in which nobody is analysed is still part of the variance, as a total of zero.
        """
        if self.strata is None:
            return self
        known, size = (self.strata >= 0) & (people > 0), int(self.strata.max()) + 1
        if self.clusters is None:
            drawn = np.bincount(self.strata[known], people[known], size)
        else:
            known &= self.clusters >= 0
            _, first = np.unique(self.clusters[known], return_index=True)
            drawn = np.bincount(self.strata[known][first], minlength=size)
        return replace(self, drawn=drawn.astype(float))

    def take(self, records: Integers) -> Units:
        """Keep some records."""
        codes = (self.clusters, self.sets, self.strata)
        clusters, sets, strata = (None if each is None else each[records] for each in codes)
        copies = None if self.copies is None else self.copies[records]
        return Units(clusters, sets, strata, self.drawn, copies)

    def people(self, counts: Floats | None) -> Floats | None:
        """Return the people for whom each record stands, or None for one each."""
        if self.copies is None:
            return counts
        return self.copies if counts is None else self.copies * counts

    def check(self, roles: Roles, frame: PrivateFrame) -> None:
        """Refuse units that give no variance, or that do not lie within each other."""
        if self.sets is not None:
            for role, outer in (("cluster", self.clusters), ("sampling_strata", self.strata)):
                if outer is not None and not same_within(self.sets, outer):
                    raise DataError(
                        f"Some sets of matched={roles.matched!r} span more than one value of "
                        f"{role}={roles.identifiers[role]!r}, but a set is resampled whole. If the "
                        "labels of the sets start again in each, number them with "
                        f".groupby([...]).ngroup(). Otherwise leave out {role}=."
                    )
        if self.clusters is not None and (self.clusters == self.clusters[0]).all():
            role = "matched" if roles.cluster is None else "cluster"
            raise DataError(
                f"{role}={roles.identifiers[role]!r} has one value. Resampling needs many."
            )
        if self.strata is not None and self.drawn is not None:
            present, first = np.unique(self.strata, return_index=True)
            if len(lonely := first[self.drawn[present] == 1]):
                labels = frame.column(roles.sampling_strata).iloc[lonely]
                raise DataError(_lonely(roles, [shown(label) for label in labels]))


def same_within(groups: Integers, values: Any) -> bool:
    """Tell whether the records of each group share one value."""
    grouping = Grouping(groups, int(groups.max()) + 1)
    return bool((values == values[grouping.members][groups]).all())


def _lonely(roles: Roles, strata: list[Any]) -> str:
    unit = "person" if roles.cluster is None and roles.matched is None else roles.unit
    of_clusters = (
        ", keeping the labels of their clusters apart; or, if the cluster was taken with "
        "certainty, name the units drawn within it as its clusters"
    )
    return (
        f"In sampling_strata={roles.sampling_strata!r}, {listing(strata)} "
        f"{'has' if len(strata) == 1 else 'have'} only one {unit}, and one shows no variance. If "
        "you filtered the frame for a subgroup, keep the other rows instead: use by=, or a "
        "weight of 0 and missing='drop'. Otherwise merge each such stratum with a similar one"
        f"{'' if roles.cluster is None else of_clusters}."
    )


def people_by_pattern(codes: Integers, patterns: Grouping, people: Floats | None) -> Any:
    """Return the people of each cluster, or set, as a sparse matrix with a column a pattern."""
    distinct, unit = compact(codes, int(codes.max()) + 1)
    entries = np.ones(len(unit)) if people is None else people
    return scipy.sparse.csr_array(
        (entries, (unit, patterns.index)), shape=(len(distinct), patterns.size)
    )


def _of_each(codes: Integers, values: Integers) -> Integers:
    """Return the value that each cluster's, or set's, records share, in the order of the codes."""
    return values[np.unique(codes, return_index=True)[1]]


class SamplingStrata:
    """The clusters, or else the people, that were drawn in each stratum of a survey.

    A *unit* is a cluster, or the people of one pattern in one stratum, and stands for `copies`
    draws. The units that hold anybody come first. Each stratum then has one for all that do not.
    """

    def __init__(
        self, units: Units, patterns: Grouping, people: Floats | None, cluster_copies: Floats
    ) -> None:
        assert units.strata is not None
        assert units.drawn is not None
        present, strata = compact(units.strata, len(units.drawn))
        if units.clusters is None:
            keys = [(strata, len(present)), (patterns.index, patterns.size)]
            alike = Grouping.of(keys, len(strata))
            stratum = strata[alike.members]
            copies = np.bincount(alike.index, units.people(people)).astype(float)
            entries = (np.ones(alike.size), (np.arange(alike.size), patterns.index[alike.members]))
            self.people = scipy.sparse.csr_array(entries, shape=(alike.size, patterns.size))
        else:
            stratum = _of_each(units.clusters, strata)
            copies = cluster_copies
            self.people = people_by_pattern(units.clusters, patterns, people)
        self.drawn, held = units.drawn[present], np.bincount(stratum, copies)
        if units.copies is not None:
            # Thinning keeps no stratum's size, and one that has grown must be drawn as it now is.
            self.drawn = np.maximum(self.drawn, np.ceil(held))
        self.strata = Grouping(np.append(stratum, np.arange(len(present))), len(present))
        empty = np.maximum(self.drawn - held, 0)
        self.copies: Floats = np.append(copies, empty)
        self.rescaling = self.drawn / np.maximum(self.drawn - 1, 1)
        """Each stratum's n / (n - 1)."""

    def degrees_of_freedom(self, patterns: Mask) -> float:
        """Return the units less the strata that hold anybody of some patterns, as of a subgroup.

        This is ``degf()`` of R's survey package. Empty units count only in the variance.
        """
        holding = np.flatnonzero(self.people @ (1.0 * patterns))
        strata = np.unique(self.strata.index[holding])
        return max(float(self.copies[holding].sum()) - len(strata), 1.0)

    def covariance(self, totals: Floats) -> Floats:
        """Return the covariance of the sum of (units x estimates) totals, drawn with replacement.

        Each stratum adds n / (n - 1) times its sum of squares about its own mean.
        """
        strata = self.strata
        totals = np.vstack([totals, np.zeros((strata.size, totals.shape[1]))]).T
        deviations = totals - strata.spread(strata.sum(totals * self.copies) / self.drawn)
        weights = self.copies * self.rescaling[strata.index]
        return np.asarray((deviations * weights) @ deviations.T)


def check_sets(roles: Roles, sets: Integers, columns: Mapping[Hashable, Coded]) -> None:
    """Refuse counts and weights that an analysis within sets would misread."""
    if roles.weight is not None and not same_within(sets, columns[roles.weight].codes):
        raise DataError(
            f"weight={roles.weight!r} differs within the sets of matched={roles.matched!r}, and an "
            "analysis within sets can only weigh whole sets. It allows for their sizes by itself, "
            "so leave out weights that come from the matching. For a weighted, marginal analysis "
            "of a matched cohort, name the sets as cluster= instead."
        )
    if roles.count is None:
        return
    counts = columns[roles.count].numbers
    if (counts % 1).any() or (counts.max() > 1 and same_within(sets, counts)):
        raise DataError(
            f"count={roles.count!r} must hold whole people within each set of "
            f"matched={roles.matched!r}, but seems to count or weigh the sets themselves. Write "
            "each set out that many times, under a label of its own, and leave out count=."
        )


class MatchedSets:
    """Every person of every set, one set after another."""

    def __init__(self, units: Units, patterns: Grouping, counts: Floats | None) -> None:
        assert units.sets is not None
        assert units.clusters is not None
        distinct, sets = compact(units.sets, int(units.sets.max()) + 1)
        # Sorting each set by pattern lets equal sets be recognised member by member.
        order = np.lexsort((patterns.index, sets))
        if counts is not None:
            if counts.sum() > _MOST_PEOPLE:
                raise DataError(
                    f"Matched sets can hold up to {_MOST_PEOPLE:,} people in all. Sets this large "
                    "need no conditioning: name them as a covariate in place of matched=."
                )
            order = np.repeat(order, counts[order].astype(np.intp))
        self.pattern = patterns.index[order]
        """Each person's pattern."""
        self.sets = Grouping(sets[order], len(distinct))
        clusters = compact(units.clusters, int(units.clusters.max()) + 1)[1]
        self.cluster = _of_each(sets, clusters)
        """Each set's cluster, which is the set itself if the study names none."""

    def among(self, patterns: Mask) -> MatchedSets:
        """Keep the people of some patterns. A set may be left empty."""
        kept, matched = patterns[self.pattern], copy.copy(self)
        matched.pattern = self.pattern[kept]
        matched.sets = Grouping(self.sets.index[kept], self.sets.size)
        return matched
