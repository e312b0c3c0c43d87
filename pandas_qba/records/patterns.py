"""People who share all their values, held once with a count."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.grouping import Grouping, compact
from pandas_qba.records.outcomes import OutcomeKind
from pandas_qba.records.roles import Roles
from pandas_qba.records.rows import Rows


class Patterns:
    """The distinct rows of a study. Counts are people; weights never are."""

    def __init__(
        self,
        records: Rows,
        grouping: Grouping,
        counts: Floats | None,
        clusters: Integers | None,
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
        random = outcome_kind.counts_people(records)
        self.sampled = counts is None or bool((counts[random] % 1 == 0).all())
        """Whether the counts are whole people, and so have a sampling distribution."""
        self.clusters: Any = None
        """People as a sparse (clusters x patterns) matrix, if there are clusters."""
        if clusters is not None:
            distinct, cluster = compact(clusters, int(clusters.max()) + 1)
            people = np.ones(len(cluster)) if counts is None else counts
            self.clusters = scipy.sparse.csr_array(
                (people, (cluster, grouping.index)), shape=(len(distinct), grouping.size)
            )

    def weighted(self, counts: Floats) -> Floats:
        """Turn (draws x patterns) counts into mass."""
        return counts if self.weights is None else counts * self.weights

    def arms(self, risks: bool = False) -> list[Integers]:
        """List the patterns, or clusters, of each group that is resampled apart.

        Once sampling fractions give `risks`, the number of cases is data, and must vary too.
        """
        apart = self.roles.design == "case-control" and not risks
        clusters, outcome = self.clusters, self.rows.codes[self.roles.outcome]
        arm = np.zeros(len(outcome) if clusters is None else clusters.shape[0], dtype=np.intp)
        if apart and clusters is None:
            arm = outcome.astype(np.intp)
        elif apart:
            cases = clusters @ (outcome == 1).astype(float)
            # Matched sets hold cases and controls, and are drawn as they come.
            if ((cases == 0) | (cases == clusters.sum(axis=1))).all():
                arm = (cases > 0).astype(np.intp)
        return [np.flatnonzero(arm == each) for each in np.unique(arm)]
