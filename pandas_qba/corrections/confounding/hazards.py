"""The chances of an unmeasured confounder, given its hazard ratios and a person's follow-up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, of_rows, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.confounding.latent import Confounder, Implied
from pandas_qba.records.spells import Owners
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import normalize
from pandas_qba.solvers.fixed_point import fixed_point
from pandas_qba.working_models.hazard import WorkingHazard
from pandas_qba.working_models.method import Method

_KEYWORDS = ("hazard_ratio", "competing_hazard_ratio")


class _Stated(NamedTuple):
    mass: Floats
    """By spell."""
    prevalence: Floats
    ratios: Floats
    """As (draws x causes x levels x rows)."""


class _Cause:
    """The hazard of one kind of event, at the confounder's reference level."""

    def __init__(self, spells: Stage, owners: Owners, method: Method, batch: Batch) -> None:
        self.hazard, self._owners = WorkingHazard(spells, method, batch), owners
        self._events = np.flatnonzero(spells.cases)
        self._cases, place = np.unique(owners.index[self._events], return_inverse=True)
        self._of_cases = Grouping(place, len(self._cases))

    def log_likelihood(self, mass: Floats, frailty: Floats, ratios: Floats, batch: Batch) -> Floats:
        """Fit the hazard, and return (draws x levels x rows) log chances of each follow-up."""
        hazard, owners = self.hazard, self._owners
        sample = hazard.sample(mass, batch)._replace(frailty=owners.spread_rows(frailty))
        hazards = hazard.fit(sample, batch)
        last_step = hazards.relative * hazard.sets.at_event(hazards.baseline)
        logs = -ratios * owners.sum(hazard.gathered(hazards) - last_step)[:, None]
        # The chance of failing in one step is k times its size, unless many events are tied in it.
        steps = np.maximum(last_step[:, None, self._events], 1e-12)
        failing = -np.expm1(-of_rows(ratios, owners.index[self._events]) * steps)
        logs[..., self._cases] += self._of_cases.sum(np.log(failing))
        return np.asarray(logs)


class ByHazards(Implied):
    """By Bayes' rule: a level of prevalence p and hazard ratio k gets p k^events exp(-k H).

    H is the cumulative hazard at the confounder's reference level, over all of a person's spells.
    It is fitted with each row's expected k as a known multiplier, in turn with those chances, until
    the two agree. Any competing events give a second such factor.
    """

    def __init__(self, confounder: Confounder, stage: Stage, batch: Batch) -> None:
        super().__init__(confounder, stage)
        spells, self._owners = stage.spells
        self._causes = [
            _Cause(cause, self._owners, confounder.method, batch) for cause in spells.causes
        ]
        self.way = self._causes[0].hazard.way

    def _expected_ratios(self, chances: Floats, ratios: Floats) -> Floats:
        """Return each row's expected hazard ratio, for one cause after another."""
        return np.asarray((chances[:, None] * ratios).sum(axis=2).reshape(len(chances), -1))

    def _update(self, frailties: Floats, stated: _Stated, batch: Batch) -> tuple[Floats, Floats]:
        mass, prevalence, ratios = stated
        by_cause = zip(self._causes, np.hsplit(frailties, len(self._causes)), strict=True)
        logs = sum(
            cause.log_likelihood(mass, frailty, ratios[:, position], batch)
            for position, (cause, frailty) in enumerate(by_cause)
        )
        logs = np.maximum(logs - np.max(logs, axis=1, keepdims=True), -600)
        chances = normalize(prevalence * np.exp(logs))[0]
        return self._expected_ratios(chances, ratios), chances

    def _ratios(self, keyword: str, batch: Batch) -> Floats:
        stated = [each.evaluate(self._rows, batch.values) for each in self._arguments[keyword]]
        return self._groups.spread(stack_levels([np.ones((1, 1)), *stated]))

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        prevalence = self._groups.spread(self._terms(self._rows, batch)[0])
        by_cause = [self._ratios(keyword, batch) for keyword in _KEYWORDS[: len(self._causes)]]
        ratios = np.stack(np.broadcast_arrays(*by_cause), axis=1)
        at_baseline = prevalence * np.ones_like(mass[:, None]) * np.ones((len(ratios), 1, 1))
        start = self._expected_ratios(at_baseline, ratios)
        stated = _Stated(self._owners.spread_rows(mass), prevalence, ratios)
        return fixed_point(self._update, start, stated, np.tile(mass, len(by_cause)), batch)[1]
