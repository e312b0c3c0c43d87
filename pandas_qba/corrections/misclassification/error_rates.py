"""How true values become measured ones: P(measured | true)."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, divide, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.parameters.base import Argument, reads
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage

_SINGULAR = 1e-9
CHANCE_TOTAL = 1 + _SINGULAR
"""The sum of sensitivity and specificity up to which a measurement tells nothing."""
_HALVINGS, _MOST_ROUNDS = 55, 100


class ErrorRates(ABC):
    """The errors of one or more columns. A *state* is one combination of their levels."""

    def __init__(self, levels: dict[Hashable, list[int]], arguments: Sequence[Argument]) -> None:
        self.levels, self.columns, self.arguments = levels, list(levels), list(arguments)
        states = np.array(list(itertools.product(*levels.values())))
        self.states: dict[Hashable, Integers] = dict(zip(levels, states.T, strict=True))
        """Each column's code in each state."""
        self.size = len(states)

    def by_row(self, stage: Stage) -> RatesByRow:
        """Lay the rates over a stage's rows."""
        return RatesByRow(self, stage)

    def state_of(self, rows: Rows) -> Integers:
        """Return each row's measured state."""
        shape = [int(codes.max()) + 1 for codes in self.states.values()]
        order = np.argsort(np.ravel_multi_index(tuple(self.states.values()), shape))
        return order[np.ravel_multi_index(tuple(rows.codes[c] for c in self.columns), shape)]

    def in_state(self, rows: Rows, state: int) -> Rows:
        """Set every row to one state."""
        for column, codes in self.states.items():
            rows = rows.assign(column, rows.variables[column], int(codes[state]))
        return rows

    @abstractmethod
    def _entries(self, rows: Rows, batch: Batch) -> list[Floats]:
        """Return P(measured | true) as (draws x rows) arrays, one true state after another."""

    def matrices(self, rows: Rows, batch: Batch) -> Floats:
        """Return (draws x true x measured x rows) probabilities."""
        entries = np.broadcast_arrays(*self._entries(rows, batch), np.empty((1, len(rows))))[:-1]
        return np.stack(entries, axis=1).reshape(-1, self.size, self.size, len(rows))

    def inverses(self, matrices: Floats, batch: Batch) -> Floats:
        """Return, in the same layout, the true people that one measured person stands for."""
        if self.size == 2:
            determinant = matrices[:, 0, 0] - matrices[:, 1, 0]
            adjugate = matrices[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])[:, :, None]
            singular = np.abs(determinant) < _SINGULAR
            inverses = adjugate / np.where(singular, 1, determinant)[:, None, None]
        else:
            square = np.moveaxis(matrices, 3, 1)
            singular = np.linalg.slogdet(square)[1] < (self.size - 1) * math.log(1e-3)
            square = np.where(singular[..., None, None], np.eye(self.size), square)
            inverses = np.linalg.inv(square).transpose(0, 3, 2, 1)
        batch.reject(singular, "the classification matrix cannot tell the true levels apart")
        return np.asarray(inverses)


class BinaryErrors(ErrorRates):
    """A binary column's sensitivity and specificity. Its negative level is the first state."""

    def __init__(self, column: Hashable, positive: int, arguments: Sequence[Argument]) -> None:
        super().__init__({column: [1 - positive, positive]}, arguments)

    def _entries(self, rows: Rows, batch: Batch) -> list[Floats]:
        sensitivity, specificity = (each.evaluate(rows, batch.values) for each in self.arguments)
        total, (column,) = sensitivity + specificity, self.columns
        batch.reject(
            total <= CHANCE_TOTAL,
            f"sensitivity + specificity of {column} is 1 or less",
            lambda: no_better_than_chance(column, float(total.min())),
        )
        return [specificity, 1 - specificity, 1 - sensitivity, sensitivity]


class Independent(ErrorRates):
    """Several columns' errors, which are independent given the true values of them all."""

    def __init__(self, parts: Sequence[ErrorRates]) -> None:
        levels = {column: codes for part in parts for column, codes in part.levels.items()}
        super().__init__(levels, [argument for part in parts for argument in part.arguments])
        self._parts = parts

    def _entries(self, rows: Rows, batch: Batch) -> list[Floats]:
        entries: list[Floats] = []
        own_states = itertools.product(*(range(part.size) for part in self._parts))
        for true, own in enumerate(own_states):
            truth = self.in_state(rows, true)
            chances = [
                part._entries(truth, batch)[state * part.size :][: part.size]
                for part, state in zip(self._parts, own, strict=True)
            ]
            entries += [np.asarray(math.prod(each)) for each in itertools.product(*chances)]
        return entries


def no_better_than_chance(column: Hashable, total: float) -> str:
    """Explain why sensitivity and specificity must add up to more than 1."""
    return (
        f"The sensitivity and specificity of {column!r} add up to {total:.4g}. At 1 or less the "
        "measurement is no better than chance. Give the shares classified correctly, not wrongly."
    )


class Matrix(ErrorRates):
    """Any errors, with one parameter for each true and measured state."""

    def _entries(self, rows: Rows, batch: Batch) -> list[Floats]:
        return [argument.evaluate(rows, batch.values) for argument in self.arguments]


class Rates(NamedTuple):
    """The error rates in each draw, as (draws x true states x places)."""

    likelihoods: Floats
    """P(measured | true)."""
    inverses: Floats
    """The true people that one measured person stands for."""


class RatesByRow:
    """Error rates laid over rows. A *place* is a measured state in a group with its own rates."""

    def __init__(self, stated: ErrorRates, stage: Stage) -> None:
        self.stated, rows = stated, stage.rows
        self.columns = [*stated.columns, *reads(stated.arguments)]
        """The columns that decide a row's place."""
        grouping = rows.distinct([c for c in self.columns if c not in stated.columns])[1]
        self.groups = rows.take(grouping.members, self.columns)
        self.measured = stated.state_of(rows)
        self.place = self.measured * grouping.size + grouping.index

    def describe(self, state: int) -> str:
        """Name a state, as in "smoker=1"."""
        return self.stated.in_state(self.groups, state).describe(0, self.stated.columns)

    def accuracy(self, column: Hashable, batch: Batch) -> tuple[Floats, Floats]:
        """Return the (draws x rows) sensitivity and specificity stated for one binary column."""
        matrices, group = self.stated.matrices(self.groups, batch), self.place % len(self.groups)
        positive = int(self.stated.states[column].argmax())
        negative = 1 - positive
        return matrices[:, positive, positive, group], matrices[:, negative, negative, group]

    def _matrices(self, mass: Floats, batch: Batch) -> Floats:
        return self.stated.matrices(self.groups, batch)

    def at(self, mass: Floats, batch: Batch) -> Rates:
        """Evaluate the rates, and invert them."""
        matrices = self._matrices(mass, batch)
        shape = (len(matrices), self.stated.size, -1)
        return Rates(matrices.reshape(shape), self.stated.inverses(matrices, batch).reshape(shape))


class ImpliedAccuracy(BinaryErrors):
    """A binary column's `ppv` with its `npv` or `sensitivity`, taken as averages over groups."""

    def by_row(self, stage: Stage) -> RatesByRow:
        return _ImpliedByRow(self, stage)


class _ImpliedByRow(RatesByRow):
    """The rates depend on the share measured positive, so each resample has its own.

    People who share a ppv share a specificity, and those who share an npv share a sensitivity.
    """

    def __init__(self, stated: ImpliedAccuracy, stage: Stage) -> None:
        super().__init__(stated, stage)
        self._places = Grouping(self.place, 2 * len(self.groups))
        self._pools = [self.groups.group(argument.reads) for argument in stated.arguments]
        self._observed = self._places.sum(stage.mass[None]).reshape(1, 2, -1)

    def _matrices(self, mass: Floats, batch: Batch) -> Floats:
        people = self._places.sum(mass).reshape(len(mass), 2, -1)
        ppv, other = (each.evaluate(self.groups, batch.values) for each in self.stated.arguments)
        if self.stated.arguments[1].name == "npv":
            false_rate, missed_rate = self._both_rates(people, ppv, other)
        else:
            negatives, positives = people[:, 0], people[:, 1]
            false_rate = _error_rate(self._pools[0], positives, negatives, ppv, 1 - other)
            missed_rate = np.broadcast_to(1 - other, false_rate.shape)
        (column,) = self.stated.columns
        batch.reject(
            false_rate + missed_rate > 1 - 1e-6,
            f"the predictive values of {column} imply a measurement no better than chance in "
            "some group; raise them or the sensitivity, or merge sparse groups",
        )
        entries = stack_levels([1 - false_rate, false_rate, missed_rate, 1 - missed_rate])
        return entries.reshape(len(entries), 2, 2, -1)

    def _both_rates(self, people: Floats, ppv: Floats, npv: Floats) -> tuple[Floats, Floats]:
        """Return 1 - specificity and 1 - sensitivity."""
        of_ppv, of_npv = self._pools
        same_pools = of_ppv.size == of_npv.size == len(self.groups)
        if same_pools:
            # A resample that lacks a group's positives, or its negatives, cannot show its rates.
            people = np.where(people.all(axis=1, keepdims=True), people, self._observed)
        negatives, positives = people[:, 0], people[:, 1]
        false, missed = positives * (1 - ppv), negatives * (1 - npv)
        if same_pools:
            true = positives - false + missed
            return divide(false, negatives - missed + false), divide(missed, true)
        missed_rate: Floats = np.zeros(np.broadcast_shapes(false.shape, missed.shape))
        for _ in range(_MOST_ROUNDS):
            false_rate = _error_rate(of_ppv, positives, negatives, ppv, missed_rate)
            last = missed_rate
            missed_rate = _error_rate(of_npv, negatives, positives, npv, false_rate)
            if np.abs(missed_rate - last).max() < _SINGULAR:
                break
        return false_rate, missed_rate


def _error_rate(
    pools: Grouping, recorded: Floats, others: Floats, predictive: Floats, opposite: Floats
) -> Floats:
    """Find the rate of wrongly recording a level that gives each pool its predictive value.

    Each group has some people `recorded` at that level and some `others`, and misses the level at
    the `opposite` rate. That may differ within a pool, so there is no closed form.
    """
    found_rate, wrong = 1 - opposite, recorded * (1 - predictive)
    # The people who truly lack the level, times sensitivity + specificity - 1.
    spare = np.maximum(found_rate * (recorded + others) - recorded, 0)
    low: Floats = np.zeros(np.broadcast_shapes(spare.shape, wrong.shape))
    high = low + 1
    for _ in range(_HALVINGS):
        rate = (low + high) / 2
        implied = np.where(rate < found_rate, rate * spare / (found_rate - rate), np.inf)
        too_high = pools.spread(pools.sum(np.minimum(implied, 1e300) - wrong)) >= 0
        low, high = np.where(too_high, low, rate), np.where(too_high, rate, high)
    # With nobody to spare, the opposite rate is too high, and the negative cell will say so.
    return np.where(pools.spread(pools.sum(spare)) > 0, low, 0)
