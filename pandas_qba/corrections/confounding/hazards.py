"""The chances of an unmeasured confounder, given its hazard ratios and a person's follow-up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, divide, of_rows, stack_levels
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
_LARGEST_VARIANCE = 100


class _Stated(NamedTuple):
    mass: Floats
    """By spell."""
    prevalence: Floats
    ratios: Floats
    """As (draws x causes x levels x rows)."""


class _Gathered(NamedTuple):
    """The hazards of a follow-up, at each level of the confounder."""

    survived: Floats
    """What each row gathered without an event."""
    steps: Floats
    """Those in which each event fell."""


class _Cause:
    """The hazard of one kind of event, at the confounder's reference level."""

    def __init__(self, spells: Stage, owners: Owners, method: Method, batch: Batch) -> None:
        self.hazard, self._owners = WorkingHazard(spells, method, batch), owners
        self._events = np.flatnonzero(spells.cases)
        self._cases, place = np.unique(owners.index[self._events], return_inverse=True)
        self._of_cases = Grouping(place, len(self._cases))

    def fit(self, mass: Floats, expected: Floats, ratios: Floats, batch: Batch) -> _Gathered:
        """Fit the hazard, given each row's `expected` ratio, and apply it at each level."""
        hazard, owners = self.hazard, self._owners
        sample = hazard.sample(mass, batch)._replace(frailty=owners.spread_rows(expected))
        hazards = hazard.fit(sample, batch)
        last_step = hazards.relative * hazard.sets.at_event(hazards.baseline)
        survived = ratios * owners.sum(hazard.gathered(hazards) - last_step)[:, None]
        # The chance of failing in one step is k times its size, unless many events are tied in it.
        steps = np.maximum(last_step[:, None, self._events], 1e-12)
        steps = of_rows(ratios, owners.index[self._events]) * steps
        return _Gathered(survived, steps)

    def over_events(self, values: Floats) -> Floats:
        """Add up (draws x levels x events) values for each row."""
        sums = np.zeros((*values.shape[:2], self._owners.size))
        sums[..., self._cases] = self._of_cases.sum(values)
        return sums


class ByHazards(Implied):
    """By Bayes' rule: a level of prevalence p and hazard ratio k gets p k^events exp(-k H).

    H is the cumulative hazard at the confounder's reference level, over all of a person's spells.
    It is fitted with each row's expected k as a known multiplier, in turn with those chances, until
    the two agree. Any competing events give a second such factor.

    People whose events recur differ in more than the confounder, which must not take the credit
    for that. A gamma frailty of variance v turns exp(-k H) into (1 + v k H)^-(events + 1 / v), and
    v is set in the same iteration so that the weighted rows give back the stated k.
    """

    def __init__(self, confounder: Confounder, stage: Stage, batch: Batch) -> None:
        super().__init__(confounder, stage)
        spells, self._owners = stage.spells
        self._causes = [
            _Cause(cause, self._owners, confounder.method, batch) for cause in spells.causes
        ]
        self.way = self._causes[0].hazard.way
        self._recurs, self._events = stage.outcome_kind.recurs, self._owners.sum(1.0 * spells.cases)

    def _expected_ratios(self, chances: Floats, ratios: Floats) -> Floats:
        """Return each row's expected hazard ratio, for one cause after another."""
        return np.asarray((chances[:, None] * ratios).sum(axis=2).reshape(len(chances), -1))

    def _update(self, current: Floats, stated: _Stated, batch: Batch) -> tuple[Floats, Floats]:
        """Take the expected ratios, and last 1 + v, one step further."""
        mass, prevalence, ratios = stated
        expected = np.hsplit(current[:, :-1], len(self._causes))
        fits = [
            cause.fit(mass, expected[position], ratios[:, position], batch)
            for position, cause in enumerate(self._causes)
        ]
        logs = sum(
            cause.over_events(np.log(-np.expm1(-steps))) - survived
            for cause, (survived, steps) in zip(self._causes, fits, strict=True)
        )
        means, dispersion = fits[0].survived, current[:, -1:]
        if self._recurs:
            variance = np.maximum(dispersion - 1, ROUNDING)[..., None]
            logs += means - (self._events + 1 / variance) * np.log1p(variance * means)
        logs = np.maximum(logs - np.max(logs, axis=1, keepdims=True), -600)
        chances = normalize(prevalence * np.exp(logs))[0]
        if self._recurs:
            dispersion = 1 + self._variance(variance, chances, fits[0], stated)
        return np.column_stack([self._expected_ratios(chances, ratios), dispersion]), chances

    def _variance(self, last: Floats, chances: Floats, fit: _Gathered, stated: _Stated) -> Floats:
        """Take a Newton step toward the v at which the chances give back the stated ratios."""
        people, effects = self._owners.at_last(stated.mass)[:, None], np.log(stated.ratios[:, 0])
        events = self._causes[0].over_events(fit.steps / np.expm1(np.minimum(fit.steps, 50)))
        centred = effects - (stated.prevalence * effects).sum(axis=1, keepdims=True)
        score = people * chances * centred * (events - fit.survived)
        left = effects - (chances * effects).sum(axis=1, keepdims=True)
        slope = people * chances * left**2 * fit.survived**2 / (1 + last * fit.survived)
        step = divide(score.sum(axis=(1, 2)), slope.sum(axis=(1, 2)))
        return np.asarray(np.clip(last[:, 0, 0] + step, 0, _LARGEST_VARIANCE))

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
        start = np.column_stack([start, np.ones(len(start))])
        matters = np.column_stack([np.tile(mass, len(by_cause)), self._recurs * mass.sum(axis=1)])
        return fixed_point(self._update, start, stated, matters, batch)[1]
