"""Carrying the people lost on to a later event, or to their planned end."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, divide, of_rows
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import MATERIAL
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import listing
from pandas_qba.corrections.retiming import Copies, EventGrid, Retiming, side_by_side
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Argument
from pandas_qba.records.outcomes import COMPETING, EVENT, NO_EVENT
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.risk_sets import RiskSets
from pandas_qba.working_models.hazard import WorkingHazard
from pandas_qba.working_models.method import Method, margin

INTERVALS = 12
"""The later times at which a person who was lost may have each kind of event."""


class CarriedOn(Retiming):
    """Splits each lost record over later times of an event, and censoring at its planned end.

    The hazard is that of people like them who were still followed, times a ratio (Jackson, White,
    Seaman and others 2014, Statistics in Medicine 33:4681). `ratios` has one for the event, and
    may have one for competing events.

    Jackson and others 2014: https://doi.org/10.1002/sim.6274
    """

    def __init__(
        self,
        stage: Stage,
        ratios: Sequence[Argument],
        planned: Floats,
        method: Method,
        batch: Batch,
    ) -> None:
        lost, self._kept = np.flatnonzero(stage.lost), np.flatnonzero(~stage.lost)
        spells, self._owners = stage.spells
        causes, last = spells.causes, self._owners.last[lost]
        self._hazards = [WorkingHazard(each, method, batch, extrapolated=True) for each in causes]
        self._ratios = [ratio.over(stage.rows.take(lost)) for ratio in ratios]
        self.way = self._hazards[0].way

        left, planned = stage.exit[lost], planned[lost]
        end = np.maximum(planned, left)
        for hazard in self._hazards:
            if batch.alive.all():
                needed = spells.lost & (spells.mass > 0)
                hazard.require_known(needed, "the hazard of the people lost")
            # Past the last person who was followed, no hazard is known.
            known = np.zeros(len(hazard.sets.start))
            np.maximum.at(known, hazard.sets.stratum, spells.exit)
            end = np.minimum(end, known[hazard.sets.stratum[last]])
        self._grids = []
        blocks = [Copies(self._kept, stage.rows.codes[stage.roles.outcome][self._kept])]
        for cause, hazard, code in zip(causes, self._hazards, (EVENT, COMPETING), strict=False):
            first = hazard.sets.last[last]
            final = np.where(end > left, hazard.sets.slot_at(hazard.sets.stratum[last], end), first)
            self._grids.append(grid := EventGrid(cause, hazard, last, first, final, INTERVALS))
            blocks.append(Copies(lost[grid.owner], code, grid.times))
        self._of_lost = Grouping(np.concatenate([grid.owner for grid in self._grids]), len(lost))
        super().__init__(stage, [*blocks, Copies(lost, NO_EVENT, end)], fills_outcome=True)
        if batch.alive.all():
            self._check_ends(stage, planned, end, batch)

    def _check_ends(self, stage: Stage, planned: Floats, end: Floats, batch: Batch) -> None:
        """Judge the planned ends of the lost, who could be carried on as far as `end`."""
        analysis, mass = stage.analysis, stage.mass[None]
        # A curve of risks just stops where follow-up does.
        is_curve = analysis.baselines and not analysis.proportional and not analysis.horizons
        unknown = np.minimum(planned, max(analysis.horizons, default=0) or np.inf) - end
        goes_past, is_common = not is_curve and (unknown > 0).any(), len(np.unique(planned)) == 1
        if not (goes_past or is_common):
            return
        ratios = [np.maximum(ratio(batch), ROUNDING) for ratio in self._ratios]
        copies = self.carry(mass, self._chances(mass, ratios, batch))[0]
        if goes_past:
            self._require_followed(stage, copies, end, np.maximum(unknown, 0))
        if is_common:
            self._require_common_end(stage, copies, ratios)

    def _require_common_end(self, stage: Stage, copies: Floats, ratios: list[Floats]) -> None:
        """Refuse one planned end for all the lost, where that of the others came much sooner.

        The lost would then make up too much of the later risk sets. The bias is in proportion to
        the events that their ratio adds after the others were censored.
        """
        roles, mass = stage.roles, stage.mass[None]
        columns = margin(stage, [roles.outcome])
        groups = stage.rows.group(columns)
        is_censored = ~(stage.either_event | stage.lost)
        sets = RiskSets(stage.entry, stage.exit, is_censored, groups)
        censoring = sets.cumulative(divide(sets.of_events(mass), sets.at_risk(mass)))[0]
        of_copies = Grouping(groups.index[self.source], groups.size)
        in_time = self._after.exit <= max(stage.analysis.horizons, default=np.inf)
        slots = sets.slot_before(of_copies.index, self._after.exit)
        too_late = -np.expm1(np.minimum(censoring[sets.last[self.source]] - censoring[slots], 0))
        causes = (self._after.cases, self._after.competing)
        for grid, ratio, is_event in zip(self._grids, ratios, causes, strict=False):
            added = np.zeros(len(copies))
            added[is_event & stage.lost[self.source]] = 1 - 1 / of_rows(ratio, grid.owner)[0]
            events = copies * is_event * in_time
            shares = np.abs(divide(of_copies.sum(events * added * too_late), of_copies.sum(events)))
            if shares.max() > MATERIAL:
                whose = stage.rows.whose(int(groups.members[shares.argmax()]), columns)
                raise ParameterError(
                    "until= gives everyone who was lost one planned end, but many of the others"
                    f"{whose} were censored sooner, so the lost would count for too much later on. "
                    "Give until= a column with each person's own planned end. Or, if those others "
                    f"were lost too, give them a missing {roles.outcome!r}."
                )

    def _require_followed(self, stage: Stage, copies: Floats, end: Floats, unknown: Floats) -> None:
        """Refuse if the time for which no hazard is known is a material part of a group's."""
        lost, roles = np.flatnonzero(stage.lost), stage.roles
        # The last copies are the people lost who reach their end without an event.
        omitted = copies[-len(lost) :] * unknown
        columns = margin(stage, [roles.outcome])
        groups = stage.rows.group(columns)
        of_copies = Grouping(groups.index[self.source], groups.size)
        followed = of_copies.sum(copies * self._after.duration)
        shares = divide(Grouping(groups.index[lost], groups.size).sum(omitted), followed)
        if shares.max() > MATERIAL:
            worst = int((omitted * (groups.index[lost] == shares.argmax())).argmax())
            kept = f" They keep their last {listing(stage.changing)}, so leave out any period."
            raise ParameterError(
                f"until= carries the people lost{stage.rows.whose(lost[worst], columns)} past "
                f"{roles.time}={end[worst]:g}, but nobody like them was followed for longer, so "
                "their hazard from then on is unknown. Give an earlier until=, and censor everyone "
                f"there.{kept if stage.changing else ''}"
            )

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        return self._chances(mass, [ratio(batch) for ratio in self._ratios], batch)

    def _chances(self, mass: Floats, ratios: list[Floats], batch: Batch) -> Floats:
        fits = [each.extrapolate(self._owners.spread_rows(mass), batch) for each in self._hazards]
        ratios = [*ratios, np.ones((1, 1))]
        events, none = self._grids[0].chances(fits[0], ratios[0])
        if len(fits) > 1:
            own, other = self._grids
            competing, neither = other.chances(fits[1], ratios[1])
            events = side_by_side(
                events * other.survival_to(own, fits[1], ratios[1]),
                competing * own.survival_to(other, fits[0], ratios[0]),
            )
            # One time stands for each interval, which leaves their sum a little off.
            none, lost = none * neither, self._of_lost
            events = events * lost.spread(divide(1 - none, lost.sum(events)))
        return side_by_side(np.ones((1, len(self._kept))), events, none)
