"""The sensitivity and specificity that a group's predictive values imply."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import Floats, divide, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.misclassification.error_rates import Accuracy, RatesByRow
from pandas_qba.records.stage import Stage

_HALVINGS = 55


class ImpliedAccuracy(Accuracy):
    """A binary column's `ppv` with its `npv` or `sensitivity`, taken as averages over groups."""

    def by_row(self, stage: Stage) -> RatesByRow:
        return _ImpliedByRow(self, stage)


class _ImpliedByRow(RatesByRow):
    """The rates depend on the share measured positive, so each resample has its own."""

    def __init__(self, stated: ImpliedAccuracy, stage: Stage) -> None:
        super().__init__(stated, stage)
        self._places = Grouping(self.place, 2 * len(self.groups))
        self._pools = self.groups.group(stated.arguments[0].reads)
        self._observed = self._places.sum(stage.mass[None]).reshape(1, 2, -1)

    def _matrices(self, mass: Floats, batch: Batch) -> Floats:
        people = self._places.sum(mass).reshape(len(mass), 2, -1)
        by_npv = self.stated.arguments[1].name == "npv"
        if by_npv:
            # A resample that lacks a group's positives, or its negatives, cannot show its rates.
            people = np.where(people.all(axis=1, keepdims=True), people, self._observed)
        negatives, positives = people[:, 0], people[:, 1]
        ppv, other = (each.evaluate(self.groups, batch.values) for each in self.stated.arguments)
        found, false = positives * ppv, positives * (1 - ppv)
        if by_npv:
            sensitivity = divide(found, found + negatives * (1 - other), 1)
            false_rate = divide(false, false + negatives * other)
        else:
            sensitivity = np.broadcast_to(other, np.broadcast_shapes(other.shape, found.shape))
            false_rate = self._false_rate(negatives, positives, sensitivity, false)
        (column,) = self.stated.columns
        batch.reject(
            sensitivity - false_rate < 1e-6,
            f"the predictive values of {column} imply a measurement no better than chance in "
            "some group; raise them or the sensitivity, or merge sparse groups",
        )
        entries = stack_levels([1 - false_rate, false_rate, 1 - sensitivity, sensitivity])
        return entries.reshape(len(entries), 2, 2, -1)

    def _false_rate(
        self, negatives: Floats, positives: Floats, sensitivity: Floats, false: Floats
    ) -> Floats:
        """Find the 1 - specificity that gives the false positives of all who share a ppv.

        They may differ in sensitivity, so there is no closed form.
        """
        pools = self._pools
        # The people who are truly negative, times sensitivity + specificity - 1.
        spare = sensitivity * (negatives + positives) - positives
        low, high = np.zeros_like(spare), np.ones_like(spare)
        for _ in range(_HALVINGS):
            rate = (low + high) / 2
            implied = np.where(rate < sensitivity, rate * spare / (sensitivity - rate), np.inf)
            too_high = pools.spread(pools.sum(np.minimum(implied, 1e300) - false)) >= 0
            low, high = np.where(too_high, low, rate), np.where(too_high, rate, high)
        return low
