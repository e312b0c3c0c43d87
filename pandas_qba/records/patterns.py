"""People who share all their values, held once with a count."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.grouping import Grouping
from pandas_qba.records.outcomes import EVENT, NO_EVENT, OutcomeKind
from pandas_qba.records.roles import Roles
from pandas_qba.records.rows import Rows
from pandas_qba.records.spells import FollowUp
from pandas_qba.records.units import MatchedSets, SamplingStrata, Units, people_by_pattern

_NOBODY = 1e-20
"""The count of an empty pattern, which can still be divided by."""
_WHOLE = 1e-10
"""A fractional part below this, such as that of an empty pattern, leaves a count whole."""


def with_both_outcomes(
    records: Rows, counts: Floats | None, kind: OutcomeKind, by: Sequence[Hashable]
) -> tuple[Rows, Floats | None]:
    """Where a group lacks cases or non-cases, copy its records as those, counting nobody."""
    groups, cases, known = records.group(by), kind.cases(records), ~kind.lost(records)
    held = [groups.sum(1.0 * each)[groups.index] > 0 for each in (cases, known & ~cases)]
    copied = np.flatnonzero(known & (held[0] != held[1]))
    if not len(copied):
        return records, counts
    counts = np.ones(len(records)) if counts is None else counts
    rows = records.take(np.append(np.arange(len(records)), copied))
    codes = np.append(records.codes[kind.column], np.where(cases[copied], NO_EVENT, EVENT))
    rows = rows.assign(kind.column, rows.variables[kind.column], codes)
    return rows, np.append(counts, _NOBODY * counts[copied])


class Patterns:
    """The distinct rows of a study. Counts are people; weights never are."""

    def __init__(
        self,
        records: Rows,
        grouping: Grouping,
        counts: Floats | None,
        units: Units,
        roles: Roles,
        outcome_kind: OutcomeKind,
        follow_up: FollowUp | None = None,
    ) -> None:
        self.roles, self.outcome_kind = roles, outcome_kind
        self.records = records.pattern
        """The positions in the study's data of the records used; with id=, each person's last."""
        self.follow_up = follow_up
        """With id=, the person and the spell of each of the caller's rows."""
        self.histories = None if follow_up is None else follow_up.histories_of(grouping.members)
        """Each pattern's spells, if anybody has several."""
        self.of_record = grouping.index
        self.rows = replace(records.take(grouping.members), pattern=np.arange(grouping.size))
        self.counts: Floats = np.bincount(
            grouping.index, units.people(counts), grouping.size
        ).astype(float)
        self.is_thinned = units.copies is not None
        self.weights = None if roles.weight is None else self.rows.numbers(roles.weight)
        self.record_counts = counts
        of_people = outcome_kind.counts_people(records)
        self.sampled = counts is None or bool((counts[of_people] % 1 < _WHOLE).all())
        """Whether the counts are whole people, and so have a sampling distribution."""
        self.clusters: Any = None
        """People as a sparse (clusters x patterns) matrix, if there are clusters or sets."""
        self.cluster_codes: Integers = np.zeros(0, np.intp)
        """Which of the study's clusters those are."""
        self.cluster_copies: Floats = np.zeros(0)
        """How many each stands for: 1, unless the study is thinned."""
        if units.clusters is not None:
            self.clusters = people_by_pattern(units.clusters, grouping, counts)
            self.cluster_codes, first = np.unique(units.clusters, return_index=True)
            copies = units.copies
            self.cluster_copies = np.ones(len(first)) if copies is None else copies[first]
        self.sets = None if units.sets is None else MatchedSets(units, grouping, counts)
        self.survey = None
        if units.strata is not None:
            self.survey = SamplingStrata(units, grouping, counts, self.cluster_copies)

    def by_record(self, records: int) -> Integers:
        """Return the pattern of each of the study's records, or -1 if it takes no part."""
        patterns = np.full(records, -1)
        # The first mention is the record itself, and any later one a copy that counts nobody.
        patterns[self.records[::-1]] = self.of_record[::-1]
        return patterns

    def weighted(self, counts: Floats) -> Floats:
        """Turn (draws x patterns) counts into mass."""
        return counts if self.weights is None else counts * self.weights

    @property
    def cases(self) -> Mask:
        return self.outcome_kind.cases(self.rows)

    @property
    def lost(self) -> Mask:
        """The patterns without an outcome."""
        return self.outcome_kind.lost(self.rows)

    @property
    def spells(self) -> Rows:
        """Every spell of every pattern. Most studies have one for each."""
        return self.rows if self.histories is None else self.histories.spells

    def ever(self, column: Hashable, code: int) -> Mask:
        """Mark the patterns that have a value at any time."""
        spells = self.spells
        return np.bincount(spells.pattern, spells.codes[column] == code, len(self.rows)) > 0

    def per_cluster(self, marked: Mask) -> Floats:
        """Count each cluster's people in some patterns."""
        return np.asarray(self.clusters @ marked.astype(float))

    def cases_and_controls(self) -> tuple[Floats, Floats]:
        """Count those of each cluster."""
        return self.per_cluster(self.cases), self.per_cluster(~(self.cases | self.lost))

    def arms(self, risks: bool = False) -> list[Integers]:
        """List the patterns, or clusters, of each group that is resampled apart.

        Once sampling fractions give `risks`, the number of cases is data, and must vary too.
        """
        apart = self.roles.design == "case-control" and not risks and self.survey is None
        clusters = self.clusters
        arm = np.zeros(len(self.rows) if clusters is None else clusters.shape[0], dtype=np.intp)
        if apart and clusters is None:
            outcome = self.rows.codes[self.roles.outcome]
            arm = np.where(self.outcome_kind.competing(self.rows), NO_EVENT, outcome)
        elif apart:
            cases = self.per_cluster(self.cases)
            # Matched sets hold cases and controls, and are drawn as they come.
            if ((cases == 0) | (cases == clusters.sum(axis=1))).all():
                arm = (cases > 0).astype(np.intp)
        return [np.flatnonzero(arm == each) for each in np.unique(arm)]
