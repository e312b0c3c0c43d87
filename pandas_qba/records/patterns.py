"""People who share all their values, held once with a count."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from pandas_qba.arrays import Floats, Integers, Mask
from pandas_qba.records.grouping import Grouping, compact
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
    ) -> None:
        self.roles = roles
        self.records = records.pattern
        """The positions in the source of the records used."""
        self.of_record = grouping.index
        self.rows = replace(records.take(grouping.members), pattern=np.arange(grouping.size))
        self.counts: Floats = np.bincount(grouping.index, counts, grouping.size).astype(float)
        self.weights = None if roles.weight is None else self.rows.numbers(roles.weight)
        self.record_counts = counts
        self.sampled = counts is None or bool((counts[self._random(records)] % 1 == 0).all())
        """Whether the counts are whole people, and so have a sampling distribution."""
        self.clusters: Any = None
        """People as a sparse (clusters x patterns) matrix, if there are clusters."""
        if clusters is not None:
            distinct, cluster = compact(clusters, int(clusters.max()) + 1)
            people = np.ones(len(cluster)) if counts is None else counts
            self.clusters = scipy.sparse.csr_array(
                (people, (cluster, grouping.index)), shape=(len(distinct), grouping.size)
            )

    def _random(self, rows: Rows) -> Mask:
        """Mark the rows that count people rather than person-time."""
        cases: Mask = rows.codes[self.roles.outcome] == 1
        return cases if self.roles.totals else np.ones(len(rows), dtype=bool)

    def weighted(self, counts: Floats) -> Floats:
        """Turn (draws x patterns) counts into mass."""
        return counts if self.weights is None else counts * self.weights
