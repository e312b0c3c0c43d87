"""The chances of an unmeasured confounder, given its hazard ratios and a person's follow-up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, divide, of_rows
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.confounding.latent import Implied
from pandas_qba.corrections.confounding.levels import Confounder
from pandas_qba.records.spells import Owners
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.cox import share_lived
from pandas_qba.solvers.families import normalize
from pandas_qba.solvers.fixed_point import fixed_point
from pandas_qba.working_models.hazard import WorkingHazard
from pandas_qba.working_models.method import Method, margin

_KEYWORDS = ("hazard_ratio", "competing_hazard_ratio")
_RAKINGS = 4
_LARGEST_VARIANCE = 100


class _Stated(NamedTuple):
    mass: Floats
    """By spell."""
    prevalence: Floats
    ratios: Floats
    """As (draws x causes x levels x rows)."""


class _Gathered(NamedTuple):
    """One cause's hazards, at each level of the confounder."""

    survived: Floats
    """What each row gathered at the times at which it had no event."""
    steps: Floats
    """The step at the time of each event, of either cause."""


class _Cause:
    """The hazard of one kind of event. `ended` are the spells with an event of any kind."""

    def __init__(
        self, spells: Stage, owners: Owners, ended: Integers, method: Method, batch: Batch
    ) -> None:
        self.hazard, self._owners, self._ended = WorkingHazard(spells, method, batch), owners, ended
        self.events = owners.sum(1.0 * spells.cases)
        """How many each row has."""
        sets, times = self.hazard.sets, spells.exit[ended]
        at, before = (slot(sets.stratum[ended], times) for slot in (sets.slot_at, sets.slot_before))
        self._slot = np.where(spells.cases[ended], sets.last[ended], at)
        self._is_tied = at != before
        self._was_at_risk = self._slot == sets.last[ended]
        self._is_own, self._tied = spells.cases[ended], Grouping(self._slot, sets.size)

    def fit(self, mass: Floats, expected: Floats, ratios: Floats, batch: Batch) -> _Gathered:
        """Fit the hazard, given each row's `expected` ratio, and apply it at each level."""
        hazard, owners, ended = self.hazard, self._owners, self._ended
        sample = hazard.sample(mass, batch)._replace(frailty=owners.spread_rows(expected))
        hazards = hazard.fit(sample, batch)
        steps = of_rows(hazards.relative, ended) * hazards.baseline[:, self._slot] * self._is_tied
        survived = hazard.gathered(hazards)
        survived[:, ended] -= steps * self._was_at_risk
        return _Gathered(
            ratios * owners.sum(survived)[:, None],
            of_rows(ratios, owners.index[ended]) * np.maximum(steps, 1e-12)[:, None],
        )

    def multipliers(
        self,
        expected: Floats,
        chances: Floats,
        fit: _Gathered,
        lived: Floats,
        last: Floats,
        mass: Floats,
    ) -> Floats:
        """Turn each row's `expected` ratio into the multiplier that follows the `last` one.

        The higher a level's hazards, the less of the step of their event a person `lived` through.
        Efron's rule gives all its tied cases one share of it, and anyone else the whole, so the
        multiplier makes up for that.
        """
        rows, tied = self._owners.index[self._ended], self._tied
        before, step, in_step = (
            (chances[..., rows] * each).sum(axis=1) / expected[:, rows]
            for each in (of_rows(fit.survived, rows), fit.steps, fit.steps * lived)
        )
        cases = mass[:, self._ended] * self._is_own
        usual = divide(tied.sum(cases * step * last[:, rows]), tied.sum(cases))
        granted = step * np.where(self._is_own, share_lived(usual)[:, tied.index], 1)
        multipliers = expected.copy()
        multipliers[:, rows] *= np.where(self._is_tied, (before + in_step) / (before + granted), 1)
        return multipliers


class ByHazards(Implied):
    """By Bayes' rule: a level of prevalence p and hazard ratio k gets p k^events exp(-k H).

    H is the cumulative hazard at the confounder's reference level, over all of a person's spells.
    It is fitted with each row's expected k as a known multiplier, in turn with those chances, until
    the two agree. Any competing events give a second such factor. An event may have come at any
    moment of its step, which gives the factor (1 - exp(-h)) / h, for the step h of both causes.

    People whose events recur differ in more than the confounder, which must not take the credit
    for that. A gamma frailty of variance v turns exp(-k H) into (1 + v k H)^-(events + 1 / v). The
    same iteration sets each exposure's v, so that its weighted rows give back the stated k.
    """

    def __init__(
        self, confounder: Confounder, stage: Stage, batch: Batch, beside: Sequence[Confounder]
    ) -> None:
        # Among recurrences, a frailty already stands for every other cause.
        super().__init__(confounder, stage, () if stage.outcome_kind.recurs else beside)
        spells, self._owners = stage.spells
        ended = np.flatnonzero(spells.either_event)
        self._causes = [
            _Cause(cause, self._owners, ended, confounder.method, batch)
            for cause in replace(spells, shares_ties=True).causes
        ]
        self.way, self._recurs = self._causes[0].hazard.way, stage.outcome_kind.recurs
        self._with_events, place = np.unique(self._owners.index[ended], return_inverse=True)
        self._of_events = Grouping(place, len(self._with_events))
        self._alike = stage.rows.group(margin(stage, [stage.roles.outcome]) if self._recurs else [])
        """The rows that share one v."""

    def _expected_ratios(self, chances: Floats, ratios: Floats) -> Floats:
        """Return each row's expected hazard ratio, for one cause after another."""
        return np.asarray((chances[:, None] * ratios).sum(axis=2).reshape(len(chances), -1))

    def _update(self, current: Floats, stated: _Stated, batch: Batch) -> tuple[Floats, Floats]:
        """Take the expected ratios, and last each 1 + v, one step further."""
        (mass, prevalence, ratios), alike = stated, self._alike
        expected = np.hsplit(current[:, : -alike.size], len(self._causes))
        fits, logs = [], np.zeros(1)
        for position, cause in enumerate(self._causes):
            fits.append(cause.fit(mass, expected[position], ratios[:, position], batch))
            logs = logs + cause.events * np.log(ratios[:, position]) - fits[-1].survived
        steps = np.sum([each.steps for each in fits], axis=0)
        logs[..., self._with_events] += self._of_events.sum(np.log(-np.expm1(-steps) / steps))
        variances = np.maximum(current[:, -alike.size :] - 1, ROUNDING)
        if self._recurs:
            means, variance = fits[0].survived, alike.spread(variances)[:, None]
            logs += means - (self._causes[0].events + 1 / variance) * np.log1p(variance * means)
        logs = np.maximum(logs - logs.max(axis=1, keepdims=True), -600)
        chances = normalize(prevalence * np.exp(logs))[0]
        if self._recurs:
            chances = self._with_stated_prevalence(chances, stated)
            variances = self._next_variances(variances, chances, fits[0], steps, stated)
        following = np.hsplit(self._expected_ratios(chances, ratios), len(self._causes))
        if not self._recurs:
            each = zip(self._causes, following, fits, expected, strict=True)
            lived = share_lived(steps)
            following = [
                c.multipliers(new, chances, fit, lived, old, mass) for c, new, fit, old in each
            ]
        return np.hstack([*following, 1 + variances]), chances

    def _with_stated_prevalence(self, chances: Floats, stated: _Stated) -> Floats:
        """Rake the chances to each exposure's prevalence, which a frailty of other shape moves."""
        alike, people = self._alike, self._owners.at_last(stated.mass)[:, None]
        wanted = alike.sum(people * stated.prevalence)
        for _ in range(_RAKINGS):
            shortfall = divide(wanted, alike.sum(people * chances), 1)
            chances = normalize(chances * alike.spread(shortfall))[0]
        return chances

    def _next_variances(
        self, variances: Floats, chances: Floats, fit: _Gathered, steps: Floats, stated: _Stated
    ) -> Floats:
        """Take a Newton step toward the v at which the score of the confounder's ratio is 0."""
        means = fit.survived.copy()
        means[..., self._with_events] += self._of_events.sum(fit.steps * share_lived(steps))
        people = chances * self._owners.at_last(stated.mass)[:, None]
        effects = np.log(stated.ratios[:, 0])
        before, after = (
            effects - (each * effects).sum(axis=1, keepdims=True)
            for each in (stated.prevalence, chances)
        )
        alike, events = self._alike, self._causes[0].events
        spread = 1 + alike.spread(variances)[:, None] * means
        score = alike.sum((people * before * (events - means)).sum(axis=1))
        slope = alike.sum((people * (after * means) ** 2 / spread).sum(axis=1))
        return np.clip(variances + divide(score, slope), 0, _LARGEST_VARIANCE)

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        prevalence, ratios = self._jointly(_KEYWORDS[: len(self._causes)], batch)
        at_baseline = prevalence * np.ones_like(mass[:, None]) * np.ones((len(ratios), 1, 1))
        start = self._expected_ratios(at_baseline, ratios)
        start = np.hstack([start, np.ones((len(start), self._alike.size))])
        matters = np.hstack(
            [np.tile(mass, len(self._causes)), self._recurs * self._alike.sum(mass)]
        )
        stated = _Stated(self._owners.spread_rows(mass), prevalence, ratios)
        return self._own_levels(fixed_point(self._update, start, stated, matters, batch)[1])
