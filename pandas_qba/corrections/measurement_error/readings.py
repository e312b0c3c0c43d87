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
_SPIKE = 5
"""How many times commoner than the next value a filler is, or finer than the errors a scale."""
_FILLED = 0.25
"""A share of exact matches that honest readings do not reach."""


class Pairs(NamedTuple):
    """The first and a further reading of the patterns that have both."""

    column: Hashable
    label: Hashable
    first: Floats
    further: Floats
    people: Floats
    are_everyones: bool
    """Whether nobody lacks the further reading, as after its gaps were filled."""

    @classmethod
    def of(cls, patterns: Patterns, column: Hashable, label: Hashable) -> Pairs:
        """Pair two columns of the data as recorded."""
        both = ~patterns.rows.lacking([column, label]) & (patterns.counts > 0)
        first, further = (patterns.rows.numbers_or(name, 0)[both] for name in (column, label))
        return cls(
            column,
            label,
            first,
            further,
            patterns.counts[both],
            not patterns.rows.lacking([label]).any(),
        )

    def _moments(self, among: Mask | slice = slice(None)) -> tuple[Floats, Floats]:
        both, people = np.array([self.first[among], self.further[among]]), self.people[among]
        return np.average(both, axis=1, weights=people), np.cov(both, aweights=people, ddof=0)

    def refuse_fillers(self) -> None:
        """Refuse what stands in the place of NaN for the people who were not measured again."""
        self._refuse_codes()
        self._refuse_copies()

    def _refuse_codes(self) -> None:
        """Refuse a 0, a -9 or another filler whose holders' first readings are those of anybody.

        People who truly have that value have first readings to match, as non-drinkers do.
        """
        values, index = np.unique(self.further, return_inverse=True)
        is_code = np.isin(values, [0, *MISSING_CODES])
        if is_code.all():
            return
        held, ordinary = np.bincount(index, self.people), values[~is_code]
        stands_out = (values < ordinary[0]) | (values > ordinary[-1]) | (held == held.max())
        is_spike = held > _SPIKE * np.sort(held)[-2:][0]
        suspects = values[(is_code & stands_out) | (is_spike & self.are_everyones)]
        others = ~np.isin(self.further, suspects)
        if self.people[others].sum() < _FEWEST:
            return
        for code in suspects:
            holders = self.further == code
            # The first readings may have it too, as with days without a food.
            is_shared = 2 * self.people[self.first == code].sum() >= self.people[holders].sum()
            if is_shared and not self._fills_high_readings(code):
                continue
            unexplained = holders & (self.first != code)
            if self._evidence_for_code(code, unexplained, others) > BEYOND_CHANCE**2:
                raise DataError(
                    f"{self.label!r} is {code:g} for {self.people[holders].sum():,.0f} people, and "
                    f"their {self.column!r} does not go with such a value. It must stand for 'not "
                    "measured': replace it by NaN."
                )

    def _fills_high_readings(self, code: float) -> bool:
        """Tell whether a complete column has a code for many whose first reading is high."""
        is_high = self.first > np.median(self.first[self.first != code])
        filled = self.people @ (is_high & (self.further == code))
        return self.are_everyones and bool(filled > _FILLED * (self.people @ is_high))

    def _refuse_copies(self) -> None:
        """Refuse a complete column that often holds the first reading, on too fine a scale to."""
        gaps, people = np.abs(self.further - self.first), self.people * (self.first != 0)
        errors = gaps[gaps > 0]
        is_fine = len(errors) >= _FEWEST and np.median(errors) > _SPIKE * errors.min()
        if self.are_everyones and is_fine and people @ (gaps == 0) > _FILLED * people.sum():
            raise DataError(
                f"{self.label!r} equals {self.column!r} far more often than random error allows. "
                "Give NaN, and not the first reading, to the people who were not measured again. "
                "If it holds everyone's true value, analyse it in place of the measurement."
            )

    def _evidence_for_code(self, code: float, holders: Mask, others: Mask) -> float:
        """Return twice the log of a ratio of normal likelihoods, of its holders' first readings."""
        (mean, mean_further), ((variance, product), (_, variance_further)) = self._moments(others)
        if not (product**2 > 0 and holders.any()):
            return 0.0
        slope, distance = product / variance_further, code - mean_further
        # A line may overshoot where the measurement has a floor or a ceiling.
        line = np.clip(mean + slope * distance, self.first.min(), self.first.max())
        left = max(variance - slope * product, 1e-12 * variance)
        if np.abs(self.further[others] - code).min() > BEYOND_CHANCE * math.sqrt(variance_further):
            # Far from all values it may also mark the people whose first reading called for none.
            (mean, _), ((variance, _), _) = self._moments()
        first, people = (each[holders] for each in (self.first, self.people))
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
