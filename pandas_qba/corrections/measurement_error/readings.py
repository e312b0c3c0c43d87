"""Further columns that cannot be what they are said to be: readings of the same quantity."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.base.chance import BEYOND_CHANCE
from pandas_qba.columns.missing import MISSING_CODES
from pandas_qba.errors import DataError
from pandas_qba.records.design import weighted_quantiles
from pandas_qba.records.patterns import Patterns

_OTHER_SPREAD = 1.5
"""Repeats' spreads differ by this factor only if one is mostly error."""
_OTHER_LEVEL = 1.2
"""A factor between their means that is no drift, if their spreads differ by it too."""
_FEWEST = 5


class Pairs(NamedTuple):
    """The first and a further reading of the patterns that have both."""

    column: Hashable
    label: Hashable
    first: Floats
    further: Floats
    people: Floats

    @classmethod
    def of(cls, patterns: Patterns, column: Hashable, label: Hashable) -> Pairs:
        """Pair two columns of the data as recorded."""
        both = ~patterns.rows.lacking([column, label]) & (patterns.counts > 0)
        first, further = (patterns.rows.numbers_or(name, 0)[both] for name in (column, label))
        return cls(column, label, first, further, patterns.counts[both])

    def _moments(self, among: Mask | slice = slice(None)) -> tuple[Floats, Floats]:
        both, people = np.array([self.first[among], self.further[among]]), self.people[among]
        return np.average(both, axis=1, weights=people), np.cov(both, aweights=people, ddof=0)

    def refuse_codes(self) -> None:
        """Refuse a 0, a -9 or the like whose holders' first readings are those of anybody.

        People who truly have that value have first readings to match, as non-drinkers do.
        """
        values, index = np.unique(self.further, return_inverse=True)
        is_code = np.isin(values, [0, *MISSING_CODES])
        if is_code.all():
            return
        held, ordinary = np.bincount(index, self.people), values[~is_code]
        stands_out = (values < ordinary[0]) | (values > ordinary[-1]) | (held == held.max())
        suspects = values[is_code & stands_out]
        others = ~np.isin(self.further, suspects)
        if self.people[others].sum() < _FEWEST:
            return
        for code in suspects:
            holders = self.people[self.further == code].sum()
            # The first readings may have it too, as with days without a food.
            is_shared = 2 * self.people[self.first == code].sum() >= holders
            if not is_shared and self._evidence_for_code(code, others) > BEYOND_CHANCE**2:
                raise DataError(
                    f"{self.label!r} is {code:g} for {holders:,.0f} people whose {self.column!r} "
                    "does not go with such a value. It must stand for 'not measured': replace it "
                    "by NaN."
                )

    def _evidence_for_code(self, code: float, others: Mask) -> float:
        """Return twice the log of a ratio of normal likelihoods, of its holders' first readings."""
        (mean, mean_further), ((variance, product), (_, variance_further)) = self._moments(others)
        if not product**2 > 0:
            return 0.0
        slope, distance = product / variance_further, code - mean_further
        # A line may overshoot where the measurement has a floor or a ceiling.
        line = np.clip(mean + slope * distance, self.first.min(), self.first.max())
        left = max(variance - slope * product, 1e-12 * variance)
        if np.abs(self.further[others] - code).min() > BEYOND_CHANCE * math.sqrt(variance_further):
            # Far from all values it may also mark the people whose first reading called for none.
            (mean, _), ((variance, _), _) = self._moments()
        first, people = (each[self.further == code] for each in (self.first, self.people))
        # The line's own error is shared by all who hold the value.
        leverage = (1 + distance**2 / variance_further) / self.people[others].sum()
        own, shared = np.average(first, weights=people), 1 + people.sum() * leverage
        as_value = ((first - own) ** 2 + (own - line) ** 2 / shared) / left + math.log(left)
        as_code = (first - mean) ** 2 / variance + math.log(variance)
        return float(people @ (as_value - as_code) + math.log(shared))

    def _deviations(self) -> Floats:
        """Return each reading's distance from its median, which long tails do not mislead."""
        return np.array(
            [
                np.abs(each - weighted_quantiles(each, self.people, np.array([0.5])))
                for each in (self.first, self.further)
            ]
        )

    def _differ(self, first: Floats, further: Floats) -> bool:
        """Tell whether paired values differ on average, beyond chance."""
        gaps = further - first
        mean = np.average(gaps, weights=self.people)
        variance = np.average((gaps - mean) ** 2, weights=self.people)
        return bool(mean**2 * (self.people.sum() - 1) > BEYOND_CHANCE**2 * variance)

    def are_unlike(self) -> bool:
        """Tell whether the two readings differ in mean or in spread, beyond chance."""
        if len(self.people) < _FEWEST:
            return False
        return self._differ(self.first, self.further) or self._differ(*self._deviations())

    def refuse_other_unit(self) -> None:
        """Refuse a repeat that is a multiple of the first reading, and does not just drift."""
        if len(self.people) < _FEWEST:
            return
        (means, covariance), distances = self._moments(), self._deviations()
        with np.errstate(all="ignore"):
            level, spread = (np.log(each[1] / each[0]) for each in (means, distances @ self.people))
        is_wider = abs(spread) > math.log(_OTHER_SPREAD) and self._differ(*distances)
        is_multiple = abs(level) > math.log(_OTHER_LEVEL) and self._differ(self.first, self.further)
        if is_wider or (is_multiple and abs(spread - level) < abs(level) / 2):
            deviations = np.sqrt(covariance.diagonal())
            raise DataError(
                f"{self.label!r} (mean {means[1]:.3g}, SD {deviations[1]:.3g}) cannot be a repeat "
                f"of {self.column!r} (mean {means[0]:.3g}, SD {deviations[0]:.3g} in the same "
                "people). If it is in another unit, convert it. If it is by a better method, name "
                "it as validated=."
            )
