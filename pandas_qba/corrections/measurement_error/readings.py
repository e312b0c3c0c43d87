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
from pandas_qba.records.patterns import Patterns

_OTHER_SPREAD = 1.5
"""Repeats' standard deviations differ by this factor only if one is mostly error."""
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

        People who truly have that value have first readings to match, as non-drinkers do. The
        two explanations are compared by their normal likelihoods.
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
        (mean, mean_further), ((variance, product), (_, variance_further)) = self._moments(others)
        if not product**2 > 0:
            return
        slope = product / variance_further
        left = max(variance - slope * product, 1e-12 * variance)
        for code in suspects:
            holders = self.further == code
            first, people = self.first[holders], self.people[holders]
            if 2 * self.people[self.first == code].sum() >= people.sum():
                continue  # The first readings have it too, as with days without a food.
            # A line may overshoot where the measurement has a floor or a ceiling.
            line = np.clip(mean + slope * (code - mean_further), self.first.min(), self.first.max())
            as_value = (first - line) ** 2 / left + math.log(left)
            as_code = (first - mean) ** 2 / variance + math.log(variance)
            if people @ (as_value - as_code) > BEYOND_CHANCE**2:
                raise DataError(
                    f"{self.label!r} is {code:g} for {people.sum():,.0f} people, whose "
                    f"{self.column!r} is like that of the others and does not go with such a "
                    "value. It must stand for 'not measured': replace it by NaN."
                )

    def _differences(self) -> tuple[float, float]:
        """Return the z scores by which the means differ, and the variances (Pitman's test)."""
        (mean, mean_further), ((variance, product), (_, variance_further)) = self._moments()
        freedom = max(self.people.sum() - 2, 0)
        tiny = 1e-12 * (variance + variance_further) + 1e-300
        of_difference = max(variance + variance_further - 2 * product, tiny)
        determinant = max(variance * variance_further - product**2, tiny**2, 1e-300)
        return (
            abs(mean - mean_further) * math.sqrt(freedom / of_difference),
            abs(variance - variance_further) * math.sqrt(freedom / determinant) / 2,
        )

    def are_unlike(self) -> bool:
        """Tell whether the two readings differ in mean or in variance, beyond chance."""
        return len(self.people) > 1 and max(self._differences()) > BEYOND_CHANCE

    def refuse_other_unit(self) -> None:
        """Refuse a repeat that is a multiple of the first reading, and does not just drift."""
        if len(self.people) < 2:
            return
        means, covariance = self._moments()
        deviations = np.sqrt(covariance.diagonal())
        by_means, by_variances = self._differences()
        with np.errstate(all="ignore"):
            level, spread = (np.log(each[1] / each[0]) for each in (means, deviations))
        is_wider = by_variances > BEYOND_CHANCE and abs(spread) > math.log(_OTHER_SPREAD)
        is_multiple = by_means > BEYOND_CHANCE and abs(level) > math.log(_OTHER_LEVEL)
        if is_wider or (is_multiple and abs(spread - level) < abs(level) / 2):
            raise DataError(
                f"{self.label!r} (mean {means[1]:.3g}, SD {deviations[1]:.3g}) cannot be a repeat "
                f"of {self.column!r} (mean {means[0]:.3g}, SD {deviations[0]:.3g} in the same "
                "people). If it is in another unit, convert it. If it is by a better method, name "
                "it as validated=."
            )
