"""Giving a missed event a time, within the follow-up of the record that hides it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, divide, of_rows, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.operations import keep_in_bounds
from pandas_qba.corrections.retiming import Copies, EventGrid, Retiming, side_by_side
from pandas_qba.parameters.base import Argument
from pandas_qba.records.outcomes import EVENT, NO_EVENT
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.cox import Hazards
from pandas_qba.working_models.hazard import WorkingHazard
from pandas_qba.working_models.method import Method, margin

_FEWEST_TO_WEIGH, _MOST_INTERVALS = 4, 32
"""The times over which a missed event is split. Each is a further row."""
_PER_UNIT_OF_HAZARD = 16
"""Further intervals, since a high hazard crowds a missed event into the first few."""


class HiddenTimes:
    """The times at which event-free rows may hide an event, given that they do."""

    def __init__(self, stage: Stage, hazard: WorkingHazard, fewest: int) -> None:
        spells, self._owners = stage.spells
        self.rows, self._hazard, sets = np.flatnonzero(~stage.cases), hazard, hazard.sets
        free = np.flatnonzero(~stage.cases[self._owners.index])
        once = Batch({}, 1)
        measured = hazard.fit(hazard.sample(spells.people_as_measured[None] + 1e-9, once), once)
        further = np.nan_to_num(_PER_UNIT_OF_HAZARD * hazard.gathered(measured)[0, free])
        intervals = np.minimum(fewest + further, _MOST_INTERVALS).astype(np.intp)
        self._grid = EventGrid(spells, hazard, free, sets.before[free], sets.last[free], intervals)
        timed = self._owners.index[self._grid.source]
        # A follow-up that saw nobody's event has only its own end to offer.
        bare = np.setdiff1d(self.rows, timed)
        self._bare, self.source = np.ones((1, len(bare))), np.append(timed, bare)
        self._of_rows = Grouping(self.source, len(stage.rows))
        self.times = np.append(self._grid.times, stage.exit[bare])

    def shares(self, hazards: Hazards, missed: Floats) -> Floats:
        """Return each time's share of its row's hidden event. `missed` is 1 - Se in each spell."""
        reached = np.exp(-self._owners.earlier(self._hazard.gathered(hazards)))
        chances = self._grid.chances(hazards, np.ones((1, 1)))[0]
        chances = chances * of_rows(reached * missed, self._grid.source)
        chances = side_by_side(chances + 1e-100, self._bare)
        return np.asarray(chances / self._of_rows.spread(self._of_rows.sum(chances)))


class PlacedEvents(Retiming):
    """From each record's chance of a true event. A missed one is timed as like people's are."""

    def __init__(self, stage: Stage, method: Method, batch: Batch) -> None:
        self._hazard = WorkingHazard(stage, method, batch, rough=True)
        self._placed = placed = HiddenTimes(stage, self._hazard, _FEWEST_TO_WEIGH)
        self._cases = cases = np.flatnonzero(stage.cases)
        outcomes = stage.rows.codes[stage.roles.outcome]
        recorded = [Copies(cases, EVENT), Copies(cases, NO_EVENT)]
        others = Copies(placed.rows, outcomes[placed.rows])
        super().__init__(stage, [*recorded, others, Copies(placed.source, EVENT, placed.times)])

    def _true_hazards(self, true: Floats, mass: Floats, batch: Batch) -> Hazards:
        """Fit the hazard of a true event, with the recorded ones standing for those missed.

        The recorded hazard would not do: where events are common, it is not proportional.
        """
        sets, with_event = self._hazard.sets, mass * true
        strata = Grouping(sets.stratum, int(sets.stratum.max()) + 1)
        found = with_event * sets.events
        events = found * strata.spread(divide(strata.sum(with_event), strata.sum(found)))
        followed = events + mass - with_event
        # A false case counts among those at risk alone.
        counted = np.where(sets.events, events + ROUNDING * mass, followed)
        sample = self._hazard.sample(counted, batch)
        return self._hazard.fit(sample._replace(frailty=divide(followed, counted, 1)), batch)

    def divided(self, true: Floats, mass: Floats, batch: Batch) -> Floats:
        """Return each copy's share of its record, given (draws x rows) chances of a true event."""
        placed, hazards = self._placed, self._true_hazards(true, mass, batch)
        missed = true[:, placed.source] * placed.shares(hazards, np.ones((1, 1)))
        recorded = true[:, self._cases]
        return side_by_side(recorded, 1 - recorded, 1 - true[:, placed.rows], missed)


class PredictedEvents(PlacedEvents):
    """Given `ppv` and `npv`.

    An npv is an average over lengths of follow-up. Among the people who share one, the chance of a
    missed event grows with the odds of a recorded one over the same time.
    """

    def __init__(
        self, stage: Stage, arguments: Sequence[Argument], method: Method, batch: Batch
    ) -> None:
        super().__init__(stage, method, batch)
        self._ppv = arguments[0].over(stage.rows.take(self._cases))
        self._npv = arguments[1].over(stage.rows)
        self._free = ~(stage.cases | stage.lost)
        self._pools = stage.rows.group([*margin(stage, [stage.roles.outcome]), *arguments[1].reads])

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        recorded = self._hazard.fit(self._hazard.sample(mass, batch), batch)
        ppv, hidden = self._ppv(batch), self._hidden(mass, recorded, batch)
        true = hidden * np.ones((len(ppv), 1))
        true[:, self._cases] = ppv
        return self.divided(true, mass, batch)

    def _hidden(self, mass: Floats, hazards: Hazards, batch: Batch) -> Floats:
        """Return each row's chance of hiding an event. An npv says nothing of the people lost."""
        pools, free = self._pools, mass * self._free

        def mean(values: Floats) -> Floats:
            return pools.spread(divide(pools.sum(free * values), pools.sum(free)))

        # The covariates are averaged out, since predictive values are taken not to differ by them.
        gathered = self._hazard.gathered(Hazards(mean(hazards.relative), hazards.baseline))
        odds = 1 / np.maximum(np.exp(-gathered), ROUNDING) - 1
        hidden = (1 - self._npv(batch)) * divide(odds, mean(odds), 1) * self._free
        shares = stack_levels([1 - hidden, hidden])
        return keep_in_bounds(shares, free, "misclassification", batch)[:, 1]
