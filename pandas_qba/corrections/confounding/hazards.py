"""An unmeasured confounder of a time to an event, by its prevalence at baseline."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.confounding.latent import Confounder, Implied
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.cox import Hazards, Sample
from pandas_qba.solvers.families import normalize
from pandas_qba.solvers.fixed_point import fixed_point
from pandas_qba.working_models.hazard import WorkingHazard


class _Stated(NamedTuple):
    mass: Floats
    people: Floats | None
    prevalence: Floats
    ratios: Floats


class ByHazards(Implied):
    """By Bayes' rule: a level of prevalence p and hazard ratio k gets p k^event exp(-k H).

    H is the cumulative hazard at the confounder's reference level. It is fitted with each row's
    expected k as a known multiplier, in turn with those chances, until the two agree.
    """

    def __init__(self, confounder: Confounder, stage: Stage, batch: Batch) -> None:
        super().__init__(confounder, stage)
        self._hazard = WorkingHazard(stage, confounder.method, batch)
        self.way, self._events = self._hazard.way, np.flatnonzero(stage.cases)

    def _chances(self, hazards: Hazards, prevalence: Floats, ratios: Floats) -> Floats:
        sets, events = self._hazard.sets, self._events
        last_step = hazards.relative * sets.at_event(hazards.baseline)
        survived = hazards.relative * sets.over_follow_up(hazards.baseline) - last_step
        excess = ratios - ratios.min(axis=1, keepdims=True)
        odds = prevalence * np.exp(-np.minimum(excess * survived[:, None], 600))
        # The chance of failing in one step is k times its size, unless many events are tied in it.
        of_events = ratios if ratios.shape[-1] == 1 else ratios[..., events]
        odds[..., events] *= -np.expm1(-of_events * np.maximum(last_step[:, None, events], 1e-12))
        return normalize(odds)[0]

    def _update(self, frailty: Floats, stated: _Stated, batch: Batch) -> tuple[Floats, Floats]:
        mass, people, prevalence, ratios = stated
        hazards = self._hazard.fit(Sample(mass, people, frailty), batch)
        chances = self._chances(hazards, prevalence, ratios)
        return (chances * ratios).sum(axis=1), chances

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        prevalence, effect = self._terms(self._rows, batch)
        prevalence, ratios = map(self._groups.spread, (prevalence, effect / effect[:, :1]))
        sample = self._hazard.sample(mass, batch)
        stated = _Stated(sample.mass, sample.people, prevalence, ratios)
        average = (prevalence * ratios).sum(axis=1) * np.ones_like(mass)
        return fixed_point(self._update, average, stated, mass, batch)[1]
