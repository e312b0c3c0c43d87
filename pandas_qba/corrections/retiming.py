"""Corrections that give a record another outcome and another time."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, divide, of_rows
from pandas_qba.corrections.operations import Operation, with_true_values
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.cox import Hazards
from pandas_qba.working_models.hazard import WorkingHazard


class Copies(NamedTuple):
    """New rows: the row that each comes from, its outcome's code, and any other time."""

    source: Integers
    outcome: Integers | int
    time: Floats | None = None


class Retiming(Operation):
    """Replaces the rows by blocks of copies. Its factor is (draws x copies), block after block."""

    splits = True

    def __init__(self, stage: Stage, blocks: list[Copies], fills_outcome: bool = False) -> None:
        self.source = np.concatenate([block.source for block in blocks])
        outcome, time = stage.roles.outcome, stage.roles.time
        variable = stage.rows.variables[outcome]
        codes = np.concatenate([np.broadcast_to(b.outcome, len(b.source)) for b in blocks])
        after = with_true_values(
            stage.take(self.source),
            outcome,
            variable.without_missing() if fills_outcome else variable,
            codes,
        )
        if any(block.time is not None for block in blocks):
            times = [stage.exit[b.source] if b.time is None else b.time for b in blocks]
            after = with_true_values(
                after, time, *stage.rows.variables[time].extended(np.concatenate(times))
            )
        self._after = after

    def carry(self, array: Floats, factor: Floats) -> Floats:
        return np.asarray(np.take(array, self.source, axis=-1) * factor)

    def advance(self, stage: Stage, factor: Floats) -> Stage:
        return replace(self._after, mass=self.carry(stage.mass[None], factor)[0])


def side_by_side(*blocks: Floats) -> Floats:
    """Join (draws x rows) blocks, of which some may be the same in every draw."""
    draws = max(map(len, blocks))
    return np.hstack([np.broadcast_to(block, (draws, block.shape[1])) for block in blocks])


class EventGrid:
    """Intervals in which some rows may have an event, each with one time that stands for it.

    A row's window, from after the slot `first` up to `last`, is cut by the observed hazard, more
    finely at its start, where a raised hazard puts most events. No bias parameter moves a cut. With
    few enough times of events, each is an interval, and a horizon of the analysis always ends one.
    """

    def __init__(
        self,
        stage: Stage,
        hazard: WorkingHazard,
        rows: Integers,
        first: Integers,
        last: Integers,
        intervals: Integers | int,
    ) -> None:
        sets, people = hazard.sets, stage.people_as_measured[None] + 1e-9
        steps = divide(sets.of_events(people), sets.at_risk(people))[0]
        clock = np.cumsum(steps + 1e-9)

        def slot_reaching(level: Floats) -> Integers:
            # The nudge keeps rounding from deciding between two slots.
            return np.searchsorted(clock, level - 1e-10)

        start, stop, number = first[:, None], last[:, None], np.reshape(intervals, (-1, 1))
        edges = np.arange(number.max(initial=0) + 1)
        shares = np.minimum(edges / number, 1) ** 1.5
        by_hazard = slot_reaching(clock[start] + shares * (clock[stop] - clock[start]))
        cuts = np.where(stop - start <= number, start + edges, by_hazard)
        for horizon in stage.analysis.horizons:
            cuts = np.column_stack([cuts, sets.slot_at(sets.stratum[rows], np.array(horizon))])
        cuts = np.sort(np.clip(cuts, start, stop), axis=1)
        self.owner, interval = np.nonzero(np.diff(cuts, axis=1))
        """Each interval's position among the rows."""
        self._opens, self._closes = cuts[self.owner, interval], cuts[self.owner, interval + 1]
        middle = slot_reaching((clock[self._opens] + clock[self._closes]) / 2)
        self.times = sets.times[np.clip(middle, self._opens + 1, self._closes)]
        self.source = rows[self.owner]
        """Each interval's row of the stage."""
        self._hazard, self._rows, self._first, self._last = hazard, rows, first, last
        self._comes_last = stage.of_competing

    def chances(self, hazards: Hazards, ratio: Floats) -> tuple[Floats, Floats]:
        """Return the chances of an event in each interval, and of none in each row's window.

        `ratio` multiplies the hazard of each of the rows.
        """
        between, source, own = self._hazard.between, self.source, of_rows(ratio, self.owner)
        before = own * between(hazards, source, self._first[self.owner], self._opens)
        within = own * between(hazards, source, self._opens, self._closes)
        none = np.exp(-ratio * between(hazards, self._rows, self._first, self._last))
        return -np.exp(-before) * np.expm1(-within), none

    def survival_to(self, other: EventGrid, hazards: Hazards, ratio: Floats) -> Floats:
        """Return the chance of no event before each time of another cause, in the same rows.

        The fitted hazards put competing events last at a tied time. What `ratio` adds to a hazard
        is spread over that time, and so half of it comes first.
        """
        sets, first, rows = self._hazard.sets, self._first[other.owner], other.source
        before, through = (
            self._hazard.between(
                hazards, rows, first, np.maximum(slot(sets.stratum[rows], other.times), first)
            )
            for slot in (sets.slot_before, sets.slot_at)
        )
        added = (of_rows(ratio, other.owner) - 1) * (before + through) / 2
        return np.exp(-(before if self._comes_last else through) - added)
