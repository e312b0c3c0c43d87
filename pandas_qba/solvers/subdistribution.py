"""Fine and Gray's model: Cox's, with risk sets that keep the people who had a competing event.

Someone whose competing event came at T still counts at a later time t, with the weight
G(t-) / G(T-), where G is the chance of not yet being censored. Each such person gets a second row
that *lingers* from T on with the mass 1 / G(T-), and each slot multiplies those rows by G(t-).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.cox import PartialLikelihood, anchored
from pandas_qba.solvers.risk_sets import RiskSets


class Endings(NamedTuple):
    """When each row's follow-up ended, and how. All began together."""

    time: Floats
    events: Mask
    competing: Mask

    def censoring(self, groups: Grouping) -> RiskSets:
        """Say who could be censored when. At a tied time, events come first."""
        ended = self.events | self.competing
        return RiskSets(0 * self.time, self.time, ~ended, groups, gone_first=ended)


class _Likelihood(PartialLikelihood):
    """`parts` has the rows that each of the (draws x parts x slots) `uncensored` multiplies."""

    def __init__(
        self,
        plain: PartialLikelihood,
        parts: list[tuple[slice, RiskSets]],
        uncensored: Floats,
    ) -> None:
        vars(self).update(vars(plain))
        self._parts, self.uncensored = parts, uncensored

    def at_risk(self, values: Floats) -> Floats:
        return np.asarray(
            sum(
                self.uncensored[:, part] * sets.at_risk(values[:, rows])
                for part, (rows, sets) in enumerate(self._parts)
            )
        )

    def over_follow_up(self, steps: Floats, at_event: Floats | None, dtype: Any = float) -> Floats:
        return np.hstack(
            [
                sets.over_follow_up(steps * self.uncensored[:, part], at_event, dtype)
                for part, (_, sets) in enumerate(self._parts)
            ]
        )


class SubdistributionModel:
    """The model of some rows, each with a `cell` of the basis. Each group has its own G."""

    def __init__(
        self,
        endings: Endings,
        groups: Grouping,
        basis: Basis,
        cell: Integers,
        central: tuple[Floats, Floats],
        contrast: Floats,
        scale: float,
    ) -> None:
        time, events, competing = endings
        size, lingering = len(time), np.flatnonzero(competing)
        self._lingering = lingering = lingering[np.argsort(groups.index[lingering], kind="stable")]
        self._source = np.append(np.arange(size), lingering)
        entry = np.append(0 * time, time[lingering])
        exit = np.append(time, np.full(len(lingering), 2 * time.max() + 1))
        one = Grouping(np.zeros(len(entry), dtype=np.intp), 1)
        self._sets = sets = RiskSets(entry, exit, events[self._source], one)
        ends = size + np.cumsum(np.bincount(groups.index[lingering], minlength=groups.size))
        self._parts = [
            (slice(first, end), sets.take(np.arange(first, end)))
            for first, end in zip([0, size, *ends[:-1]], [size, *ends], strict=True)
        ]

        self._censoring = censoring = endings.censoring(groups)
        self._at_own_time = censoring.slot_before(groups.index[lingering], time[lingering])
        self._at_slots = censoring.slot_before(np.arange(groups.size)[:, None], sets.times)
        self._cases = np.flatnonzero(events)
        self._of_cases = basis.take(cell[self._cases])
        self._central = self._family(*central)
        self.regression = anchored(
            basis.take(cell[self._source]), self._central, central, events, contrast, scale
        )
        self._lingering_share = self._extended(np.ones((1, size)), self._uncensored(central[0]))[0]

    def _uncensored(self, mass: Floats) -> Floats:
        """Return Kaplan and Meier's G in each slot of the censoring."""
        sets = self._censoring
        share = np.clip(divide(sets.of_events(mass), sets.at_risk(mass)), 0, 1 - 1e-12)
        return np.exp(sets.cumulative(np.log1p(-share)))

    def _extended(self, mass: Floats, uncensored: Floats) -> Floats:
        return np.hstack([mass, divide(mass[:, self._lingering], uncensored[:, self._at_own_time])])

    def _family(self, mass: Floats, people: Floats) -> _Likelihood:
        uncensored, recorded = self._uncensored(mass), self._parts[0][1]
        plain = PartialLikelihood(
            self._sets,
            self._of_cases.project(np.take(mass, self._cases, axis=1)),
            self._extended(mass, uncensored),
            recorded.of_events(mass),
            recorded.of_events(people),
        )
        weights = np.pad(uncensored[:, self._at_slots], [(0, 0), (1, 0), (0, 0)], constant_values=1)
        return _Likelihood(plain, self._parts, weights)

    def coefficients(self, mass: Floats, people: Floats, batch: Batch) -> Floats:
        """Return (draws x size) coefficients. A target may come out infinite or NaN."""
        return self.regression.fit(self._family(mass, people), batch)[:, 0]

    def influence(self, contrast: Floats) -> Floats:
        """Return how a sum of the central coefficients moves with each row's mass, given G."""
        residuals = self._central.influence(self.regression, contrast)
        return np.bincount(self._source, residuals * self._lingering_share).astype(float)
