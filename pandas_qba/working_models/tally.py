"""Corrected cells, summed in strata, to see whether any is negative."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, divide
from pandas_qba.base.grouping import Grouping
from pandas_qba.records.rows import Rows


class Tally:
    """Strata of some rows. `rows` merges those that agree in the strata and in `needed`."""

    def __init__(
        self, rows: Rows, columns: Sequence[Hashable], needed: Sequence[Hashable] = ()
    ) -> None:
        self.columns = list(columns)
        self.rows, self._merged = rows.distinct([*columns, *needed])
        self.members = self._merged.members
        """One original row for each merged row."""
        self.strata = self.rows.group(columns)
        self.of_rows = Grouping(self.strata.index[self._merged.index], self.strata.size)
        """The strata of the rows before merging."""

    def merge(self, mass: Floats) -> Floats:
        """Turn (draws x original rows) into (draws x 1 x merged rows)."""
        return self._merged.sum(mass)[:, None]

    def shares(self, merged: Floats, parts: Floats) -> Floats:
        """Return each level's share of each stratum, given its part in each merged row."""
        return divide(self.strata.sum(merged * parts), self.strata.sum(merged))

    def whose(self, stratum: int) -> str:
        """Name a stratum to follow "the people"."""
        return self.rows.whose(self.strata.members[stratum], self.columns)


def lowest(shares: Floats) -> tuple[int, int]:
    """Find the level and the stratum of the first draw's most negative share."""
    level, stratum = np.unravel_index(np.argmin(shares[0]), shares[0].shape)
    return int(level), int(stratum)


def clip_shares(shares: Floats) -> Floats:
    """Move shares that overshoot to the boundary, so that levels are 0 or more and add to 1."""
    kept = np.where(shares > ROUNDING, shares, 0)
    return divide(kept, kept.sum(axis=1, keepdims=True), 1 / shares.shape[1])
