"""Who is at risk at each time of an event, for many draws at once."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.grouping import Grouping

SAME_TIME = 1e-12
"""The relative distance within which two times differ only by rounding, and so are tied."""


class RiskSets:
    """Rows that are followed over (entry, time], in strata that each have their own events.

    Arrays over time have a *slot* for the start of each stratum, and then one for each of its times
    with an event. A row is at risk in the slots after `before`, up to and including `last`.
    Follow-up of no length lasts an instant, which comes after any other event at that time.
    The rows that are `gone_first` leave just before any event at their time. Those that hold
    an `event_only` add to the events, for someone whom another row has put at risk.
    """

    def __init__(
        self,
        entry: Floats,
        time: Floats,
        events: Mask,
        strata: Grouping,
        gone_first: Mask | bool = False,
        event_only: Mask | bool = False,
    ) -> None:
        distinct = np.unique(np.concatenate([entry, time]))
        self._clock = distinct[np.diff(distinct, prepend=-np.inf) > SAME_TIME * distinct]
        starts, ends = self._tick(entry), self._tick(time)
        ends += ends == starts
        ends -= gone_first
        self._ticks = 2 * len(self._clock) + 2
        self._moments = np.unique((strata.index * self._ticks + ends)[events])
        self._earlier = np.searchsorted(self._moments, np.arange(strata.size + 1) * self._ticks)
        self._lay_out(np.diff(self._earlier) + 1)

        stratum = strata.index
        before, last = self._slot(stratum, starts), self._slot(stratum, ends)
        self._place(events, stratum, np.where(event_only, last, before), last)
        self._enter_late = bool((self.before != self.start[stratum]).any())
        self.times = np.zeros(self.size)
        """Each slot's time; 0 for those that hold no event."""
        self.times[self.last[events]] = time[events]

    def _tick(self, times: Floats) -> Integers:
        """Number the distinct times 2, 4, ..., which leaves room for the instant after each."""
        return 2 * np.searchsorted(self._clock, times * (1 + SAME_TIME), side="right")

    def _lay_out(self, lengths: Integers) -> None:
        """Pad strata of like length to one width, so that no running sum passes between them."""
        self.start = np.zeros(len(lengths), dtype=np.intp)
        """Each stratum's first slot."""
        self._blocks: list[tuple[slice, int]] = []
        self.size = 0
        magnitudes = np.ceil(np.log2(lengths))
        for magnitude in np.unique(magnitudes):
            strata = np.flatnonzero(magnitudes == magnitude)
            width = int(lengths[strata].max())
            self.start[strata] = self.size + width * np.arange(len(strata))
            self._blocks.append((slice(self.size, self.size + width * len(strata)), width))
            self.size += width * len(strata)

    def _place(self, events: Mask, stratum: Integers, before: Integers, last: Integers) -> None:
        """Hold the rows, grouped by slot in each of the ways that sums over time need."""
        self.events, self.stratum, self.before, self.last = events, stratum, before, last
        self._entering, self._leaving = Grouping(before, self.size), Grouping(last, self.size)
        self._ending = Grouping(2 * last + events, 2 * self.size)
        """By twice the last slot, plus 1 for an event."""
        self._cases = np.flatnonzero(events)
        self.by_slot = Grouping(last[self._cases], self.size)
        """The rows with an event, by its slot."""

    def _slot(self, stratum: Integers, tick: Integers) -> Integers:
        passed = np.searchsorted(self._moments, stratum * self._ticks + tick, side="right")
        return np.asarray(self.start[stratum] + passed - self._earlier[stratum])

    def slot_at(self, stratum: Integers, times: Floats) -> Integers:
        """Return each stratum's last slot up to and including a time."""
        return self._slot(stratum, self._tick(times) + 1)

    def slot_before(self, stratum: Integers, times: Floats) -> Integers:
        """Return each stratum's last slot before a time."""
        earlier = 2 * np.searchsorted(self._clock, times * (1 - SAME_TIME))
        return self._slot(stratum, earlier + 1)

    def take(self, rows: Integers) -> RiskSets:
        """Keep some rows, and all the slots."""
        sets = copy.copy(self)
        sets._place(self.events[rows], self.stratum[rows], self.before[rows], self.last[rows])
        return sets

    def alike(self, cell: Integers, cells: int) -> Grouping:
        """Group the rows with the same risk sets, event and cell, which can be fitted as one."""
        keys = [(self.last, self.size), (self.before, self.size), (1 * self.events, 2)]
        return Grouping.of([*keys, (cell, cells)], len(cell))

    def at_risk(self, values: Floats) -> Floats:
        """Add up (draws x rows) values over the rows at risk in each slot."""
        change = self._leaving.sum(values)
        if self._enter_late:
            change = change - self._entering.sum(values)
        return self.from_then_on(change)

    def of_events(self, values: Floats) -> Floats:
        """Add up (draws x rows) values over the rows whose event falls in each slot."""
        return self.by_slot.sum(np.take(values, self._cases, axis=-1))

    def cumulative(self, steps: Floats) -> Floats:
        """Add up (draws x slots) steps from the start of each stratum."""
        return self._running_sum(steps, direction=1)

    def from_then_on(self, steps: Floats) -> Floats:
        """Add up (draws x slots) steps from each slot to the end of its stratum."""
        return self._running_sum(steps, direction=-1)

    def over_follow_up(
        self, steps: Floats, at_event: Floats | None = None, dtype: Any = float
    ) -> Floats:
        """Add up (draws x slots) steps over the slots in which each row is at risk.

        A row with an event also gets any value `at_event` in that slot.
        """
        cumulative = self.cumulative(steps)
        ends = cumulative if at_event is None else cumulative + at_event
        table = np.stack([cumulative, ends], axis=-1).reshape(len(steps), -1)
        if not self._enter_late:
            return self._ending.spread(table.astype(dtype, copy=False))
        total = self._ending.spread(table) - np.take(cumulative, self.before, axis=-1)
        return np.asarray(total, dtype)

    def at_event(self, values: Floats) -> Floats:
        """Give each row the (draws x slots) value at its event, or 0 if it has none."""
        return np.asarray(np.take(values, self.last, axis=-1) * self.events)

    def _running_sum(self, values: Floats, direction: int) -> Floats:
        sums = np.empty(values.shape)
        for slots, width in self._blocks:
            strata = values[:, slots].reshape(len(values), -1, width)[..., ::direction]
            sums[:, slots] = strata.cumsum(axis=-1)[..., ::direction].reshape(len(values), -1)
        return sums
