"""People who share all their values, held once with a count."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.variable import LOST
from pandas_qba.records.outcomes import OutcomeKind
from pandas_qba.records.roles import Roles
from pandas_qba.records.rows import Rows
from pandas_qba.records.units import MatchedSets, SamplingStrata, Units, people_by_pattern

_NOBODY = 1e-20
"""The count of an empty pattern, which can still be divided by."""
_WHOLE = 1e-10
"""A fractional part below this, such as that of an empty pattern, leaves a count whole."""


def with_both_outcomes(
    records: Rows, counts: Floats | None, outcome: Hashable, by: Sequence[Hashable]
) -> tuple[Rows, Floats | None]:
    """Where a group lacks cases or non-cases, copy its records as those, counting nobody."""
    groups, codes = records.group(by), records.codes[outcome]
    held = [groups.sum(1.0 * (codes == code))[groups.index] > 0 for code in (0, 1)]
    copied = np.flatnonzero((codes != LOST) & (held[0] != held[1]))
    if not len(copied):
        return records, counts
    counts = np.ones(len(records)) if counts is None else counts
    rows = records.take(np.append(np.arange(len(records)), copied))
    rows = rows.assign(outcome, rows.variables[outcome], np.append(codes, 1 - codes[copied]))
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
    ) -> None:
        self.roles, self.outcome_kind = roles, outcome_kind
        self.records = records.pattern
        """The positions in the study's data of the records used."""
        self.of_record = grouping.index
        self.rows = replace(records.take(grouping.members), pattern=np.arange(grouping.size))
        self.counts: Floats = np.bincount(grouping.index, counts, grouping.size).astype(float)
        self.weights = None if roles.weight is None else self.rows.numbers(roles.weight)
        self.record_counts = counts
        of_people = outcome_kind.counts_people(records)
        self.sampled = counts is None or bool((counts[of_people] % 1 < _WHOLE).all())
        """Whether the counts are whole people, and so have a sampling distribution."""
        self.clusters: Any = None
        """People as a sparse (clusters x patterns) matrix, if there are clusters or sets."""
        self.cluster_codes: Integers = np.zeros(0, np.intp)
        """Which of the study's clusters those are."""
        if units.clusters is not None:
            self.clusters = people_by_pattern(units.clusters, grouping, counts)
            self.cluster_codes = np.unique(units.clusters)
        self.sets = None if units.sets is None else MatchedSets(units, grouping, counts)
        self.survey = None if units.strata is None else SamplingStrata(units, grouping, counts)

    def by_record(self, records: int) -> Integers:
        """Return the pattern of each of the study's records, or -1 if it takes no part."""
        patterns = np.full(records, -1)
        # The first mention is the record itself, and any later one a copy that counts nobody.
        positions, first = np.unique(self.records, return_index=True)
        patterns[positions] = self.of_record[first]
        return patterns

    def weighted(self, counts: Floats) -> Floats:
        """Turn (draws x patterns) counts into mass."""
        return counts if self.weights is None else counts * self.weights

    def per_cluster(self, column: Hashable, code: int) -> Floats:
        """Count each cluster's people at one level of a column."""
        return np.asarray(self.clusters @ (self.rows.codes[column] == code).astype(float))

    def arms(self, risks: bool = False) -> list[Integers]:
        """List the patterns, or clusters, of each group that is resampled apart.

        Once sampling fractions give `risks`, the number of cases is data, and must vary too.
        """
        apart = self.roles.design == "case-control" and not risks and self.survey is None
        clusters, outcome = self.clusters, self.rows.codes[self.roles.outcome]
        arm = np.zeros(len(outcome) if clusters is None else clusters.shape[0], dtype=np.intp)
        if apart and clusters is None:
            arm = outcome.astype(np.intp)
        elif apart:
            cases = self.per_cluster(self.roles.outcome, 1)
            # Matched sets hold cases and controls, and are drawn as they come.
            if ((cases == 0) | (cases == clusters.sum(axis=1))).all():
                arm = (cases > 0).astype(np.intp)
        return [np.flatnonzero(arm == each) for each in np.unique(arm)]
