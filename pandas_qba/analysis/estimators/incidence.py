"""The cumulative incidence of an event, from its own hazard and that of the competing events.

It is the sum over times t of [S1(t-) - S1(t)] S2(t-), where S = exp(-H) for each cause. Competing
events come last at a tied time, so without a model this is exactly Aalen and Johansen's estimate.
With one it stays below 1.

A model gives each cell its own curves. If cells and times are both many, neighbouring times are
summed as one *band*, with S2 taken at the band's average H2. That is within about 0.1%.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, divide, of_rows
from pandas_qba.solvers.cox import Hazards
from pandas_qba.solvers.risk_sets import RiskSets

_BANDS = 32
_ENTRIES = 2**18
"""The (cells x times) up to which no times are merged, and the size of one block of work."""


class _Bands(NamedTuple):
    """Baseline hazards, as (draws x strata or cells x bands)."""

    earlier: Floats
    """That of the event, before the band."""
    within: Floats
    competing: Floats
    """That of competing events, averaged over the band's events."""


class Gradient(NamedTuple):
    """Derivatives for one cause: by each cell's linear predictor, and by each slot's baseline."""

    by_predictor: Floats
    by_baseline: Floats


class Incidence:
    """The risk in each cell. Both causes have the same strata, and each cell lies in one."""

    def __init__(
        self, sets: Sequence[RiskSets], stratum: Integers, central: Sequence[Hazards], exact: bool
    ) -> None:
        (self._sets, self._competing), self._stratum, self._central = sets, stratum, central
        own, self._strata = self._sets, np.arange(len(self._sets.start))[:, None]
        of_slot = np.zeros(own.size, dtype=np.intp)
        of_slot[own.last] = own.stratum
        self._competing_slot = self._competing.slot_before(of_slot, own.times)
        """For each slot of the event, the last slot of a competing event before it."""
        self._ends = np.unique(own.times[own.last[own.events]])
        if not exact and len(self._ends) > max(_BANDS, _ENTRIES // len(stratum)):
            self._ends = self._ends[self._last_in_bands()]
        self._edges = np.hstack([own.start[:, None], own.slot_at(self._strata, self._ends)])

    def _last_in_bands(self) -> Integers:
        """Cut by the hazard of any event, more finely at the start, where high risks play out."""
        total = 0
        for sets, hazards in zip((self._sets, self._competing), self._central, strict=True):
            # A step among the last few people at risk must not take all the bands.
            steps = np.minimum(hazards.baseline, 1 / _BANDS)
            total += sets.cumulative(steps)[0, sets.slot_at(self._strata, self._ends)].sum(axis=0)
        shares = np.linspace(0, 1, _BANDS + 1)[1:] ** 1.5
        return np.unique(np.searchsorted(total, shares * np.max(total)))

    def _slots(self, horizons: Sequence[float]) -> tuple[Integers, Integers, Integers]:
        """Return where bands open and close, with a part of one added for each horizon.

        The third result is the number of whole bands before each horizon.
        """
        whole, edges = np.searchsorted(self._ends, horizons, side="right"), self._edges
        at_horizons = self._sets.slot_at(self._strata, np.array(horizons))
        opens = np.hstack([edges[:, : whole.max()], edges[:, whole]])
        return opens, np.hstack([edges[:, 1 : whole.max() + 1], at_horizons]), whole

    def _before(self, competing: Hazards) -> Floats:
        return np.asarray(self._competing.cumulative(competing.baseline)[:, self._competing_slot])

    def _bands(self, fits: Sequence[Hazards], opens: Integers, closes: Integers) -> _Bands:
        steps = fits[0].baseline
        own, crossed = map(self._sets.cumulative, (steps, steps * self._before(fits[1])))
        within = own[:, closes] - own[:, opens]
        return _Bands(own[:, opens], within, divide(crossed[:, closes] - crossed[:, opens], within))

    def _blocks(
        self, fits: Sequence[Hazards], bands: _Bands
    ) -> Iterator[tuple[Integers, _Bands, Floats, Floats]]:
        """Yield some cells, their own hazards, their survival to each band, and its risk."""
        cells = np.arange(len(self._stratum))
        entries = len(cells) * bands.within[:, 0].size
        for block in np.array_split(cells, min(1 + entries // _ENTRIES, len(cells))):
            event, competing = (of_rows(each.relative, block)[..., None] for each in fits)
            ratios = zip(bands, (event, event, competing), strict=True)
            own = _Bands(*(each[:, self._stratum[block]] * ratio for each, ratio in ratios))
            survival = np.exp(-own.earlier - own.competing)
            yield block, own, survival, survival * -np.expm1(-own.within)

    def risks(self, fits: Sequence[Hazards], horizons: Sequence[float]) -> list[Floats]:
        """Return (draws x cells) risks by each horizon."""
        opens, closes, whole = self._slots(horizons)
        found = []
        for *_, risks in self._blocks(fits, self._bands(fits, opens, closes)):
            so_far = np.cumsum(risks[..., : whole.max()], axis=-1)
            so_far = np.pad(so_far, [(0, 0), (0, 0), (1, 0)])
            found.append(so_far[..., whole] + risks[..., whole.max() :])
        return list(np.moveaxis(np.concatenate(found, axis=1), -1, 0))

    def gradients(self, weights: Floats, horizon: float) -> list[Gradient]:
        """Return, for each cause, the derivatives of a weighted sum of the central risks."""
        fits, (opens, closes, _) = self._central, self._slots([horizon])
        bands = self._bands(fits, opens, closes)
        by_predictors = np.zeros((2, len(weights)))
        by_bands = _Bands(*np.zeros((3, *opens.shape)))
        for block, own, survival, risks in self._blocks(fits, bands):
            slopes = [weights[block, None] * each[0] for each in (-risks, survival - risks, -risks)]
            for cause, slope, hazard, total in zip((0, 0, 1), slopes, own, by_bands, strict=True):
                by_predictors[cause, block] += (slope * hazard[0]).sum(axis=1)
                relative = of_rows(fits[cause].relative, block).T
                np.add.at(total, self._stratum[block], slope * relative)

        def from_then_on(at_opens: Floats, at_closes: Floats) -> Floats:
            """Turn derivatives by a running sum at the bands' edges into those by its steps."""
            edges, slopes = np.append(opens, closes), np.append(at_opens, at_closes)
            return self._sets.from_then_on(np.bincount(edges, slopes, self._sets.size)[None] * 1.0)

        by_crossed = divide(by_bands.competing, bands.within[0])
        by_within = by_bands.within - by_crossed * bands.competing[0]
        by_products = from_then_on(-by_crossed, by_crossed)
        by_steps = from_then_on(by_bands.earlier - by_within, by_within)
        by_steps += by_products * self._before(fits[1])
        by_before = (by_products * fits[0].baseline)[0]
        by_cumulative = np.bincount(self._competing_slot, by_before, self._competing.size)
        by_competing = self._competing.from_then_on(by_cumulative[None] * 1.0)
        return [Gradient(by_predictors[0], by_steps), Gradient(by_predictors[1], by_competing)]
