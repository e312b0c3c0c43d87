"""A confounder that also decided who was selected."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.confounding.latent import Confounder, Latent
from pandas_qba.corrections.operations import Operation
from pandas_qba.corrections.selection import Selection
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import normalize
from pandas_qba.solvers.fixed_point import fixed_point


class _Selected(NamedTuple):
    mass: Floats
    probability: Floats
    """Of being selected, as (draws x levels x rows)."""


class AmongSelected(Latent):
    """The confounder's chances among the people selected, from its prevalences in the source.

    A record with chances c in the source, and probabilities s of selection at each level, stands
    for 1 / sum(c s) people there. Those people give c in turn, until the two agree. Among the
    selected the chances are then in proportion to c s, and the selection that follows divides by s.
    """

    def __init__(
        self,
        confounder: Confounder,
        stage: Stage,
        in_source: Callable[[Stage], Operation],
        selections: Sequence[Selection],
        batch: Batch,
    ) -> None:
        super().__init__(confounder, stage)
        split = self.advance(stage, np.ones((1, 1, 1)))
        self._selections = [selection.prepare(split, batch) for selection in selections]
        roughly = self._probability(stage.mass[None], batch)[0].mean(axis=0)
        self._in_source = in_source(replace(stage, mass=stage.mass / roughly))
        self.way = self._in_source.way

    def _probability(self, mass: Floats, batch: Batch) -> Floats:
        weights = np.asarray(math.prod(each.factor(mass, batch) for each in self._selections))
        weights = weights * np.ones(self.levels * mass.shape[1])
        return np.asarray(1 / weights.reshape(len(weights), self.levels, -1))

    def _update(self, average: Floats, selected: _Selected, batch: Batch) -> tuple[Floats, Floats]:
        # Parameters are judged once, against the source population as it is found at the end.
        unjudged = batch.take(np.arange(batch.size), resampled=True)
        unjudged.counts = batch.counts
        chances = self._in_source.factor(selected.mass / average, unjudged)
        average = (chances * selected.probability).sum(axis=1) * np.ones_like(average)
        return average, average

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        probability = self._probability(mass, batch)
        start = probability.mean(axis=1) * np.ones((batch.size, 1))
        average, _ = fixed_point(self._update, start, _Selected(mass, probability), mass, batch)
        return normalize(self._in_source.factor(mass / average, batch) * probability)[0]
