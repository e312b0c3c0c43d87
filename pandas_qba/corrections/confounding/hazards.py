"""The chances of an unmeasured confounder, given its hazard ratios and a person's follow-up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, divide, of_rows
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.confounding.latent import Implied
from pandas_qba.corrections.confounding.levels import Confounder, chances_of
from pandas_qba.corrections.retiming import side_by_side
from pandas_qba.records.spells import Owners
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.cox import share_lived
from pandas_qba.solvers.families import normalize
from pandas_qba.solvers.fixed_point import fixed_point
from pandas_qba.working_models.hazard import WorkingHazard
from pandas_qba.working_models.method import Method, margin

_KEYWORDS = ("hazard_ratio", "competing_hazard_ratio")
_STRONG = 20
"""Past this ratio, the iteration is too slow to bear the rounding of single precision."""
_RAKINGS = 4
_LARGEST_VARIANCE = 100


class _Stated(NamedTuple):
    mass: Floats
    """By spell."""
    prevalence: Floats
    ratios: Floats
    """As (draws x causes x levels x rows)."""
    log_odds: Floats
    """Of each level, given a row's events alone: the log of p k^events."""


class _Gathered(NamedTuple):
    """One cause's hazards, at the confounder's reference level."""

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
        self.ignoring_confounder = owners.sum(self.hazard.gathered(self.hazard.central))
        """Each row's cumulative hazard in the point fit, which has no confounder."""
        sets, times = self.hazard.sets, spells.exit[ended]
        at, before = (slot(sets.stratum[ended], times) for slot in (sets.slot_at, sets.slot_before))
        self._slot = np.where(spells.cases[ended], sets.last[ended], at)
        self._is_tied = at != before
        self._was_at_risk = self._slot == sets.last[ended]
        self._is_own, self._tied = spells.cases[ended], Grouping(self._slot, sets.size)

    def fit(self, mass: Floats, multipliers: Floats, batch: Batch) -> _Gathered:
        """Fit the hazard, given what the confounder multiplies that of each row by."""
        hazard, owners, ended = self.hazard, self._owners, self._ended
        sample = hazard.sample(mass, batch)._replace(frailty=owners.spread_rows(multipliers))
        hazards = hazard.fit(sample, batch)
        baseline = of_rows(hazards.baseline.astype(multipliers.dtype), self._slot)
        steps = of_rows(hazards.relative, ended) * baseline * self._is_tied
        survived = hazard.gathered(hazards)
        survived[:, ended] -= steps * self._was_at_risk
        found = owners.sum(survived), np.maximum(steps, 1e-12)
        return _Gathered(*(each.astype(multipliers.dtype, copy=False) for each in found))

    def multipliers(
        self, expected: Floats, fit: _Gathered, lived: Floats, last: Floats, mass: Floats
    ) -> Floats:
        """Turn each row's `expected` ratio into the multiplier that follows the `last` one.

        The higher a level's hazards, the less of the step of their event a person lived through.
        `lived` is the expected ratio times that share. Efron's rule gives all its tied cases one
        share of it, and anyone else the whole, so the multiplier makes up for that.
        """
        rows, tied, (survived, steps) = self._owners.index[self._ended], self._tied, fit
        before, ratio = of_rows(survived, rows), of_rows(expected, rows)
        cases = of_rows(mass, self._ended) * self._is_own
        usual = divide(tied.sum(cases * (steps * of_rows(last, rows))), tied.sum(cases))
        shares = np.where(self._is_own, tied.spread(share_lived(usual).astype(steps.dtype)), 1)
        made_up = (before + steps * lived / ratio) / (before + steps * shares)
        multipliers = expected.copy()
        multipliers[:, rows] = ratio * np.where(self._is_tied, made_up, 1)
        return multipliers


class ByHazards(Implied):
    """By Bayes' rule: a level of prevalence p and hazard ratio k gets p k^events exp(-k H).

    H is the cumulative hazard at the confounder's reference level, over all of a person's spells.
    It is fitted with each row's expected k as a known multiplier, in turn with those chances, until
    the two agree. Any competing events give a second such factor. An event may have come at any
    moment of its step, which gives the factor (1 - exp(-h)) / h, for the step h of both causes.
    Two causes that share coarse steps can still leave a bias of about 1%.

    People whose events recur differ in more than the confounder, which must not take the credit
    for that. A gamma frailty of variance v turns exp(-k H) into (1 + v k H)^-(events + 1 / v). The
    same iteration sets each exposure's v, so that its weighted rows give back the stated k. So
    k is what Cox regression would show of a measured confounder, and not a ratio at equal frailty.
    """

    tolerance = 2e-3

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
        self._ended_rows = self._owners.index[ended]
        self._with_events, place = np.unique(self._ended_rows, return_inverse=True)
        self._of_events = Grouping(place, len(self._with_events))
        self._alike = stage.rows.group(margin(stage, [stage.roles.outcome]) if self._recurs else [])
        """The rows that share one v."""

    def _update(self, current: Floats, stated: _Stated, batch: Batch) -> tuple[Floats, Floats]:
        """Take the multipliers of each cause, and last each 1 + v, one step further."""
        (mass, _, ratios, log_odds), alike, causes = stated, self._alike, self._causes
        last = np.hsplit(current[:, : -alike.size], len(causes))
        fits = [cause.fit(mass, each, batch) for cause, each in zip(causes, last, strict=True)]
        at_events = of_rows(ratios, self._ended_rows)
        survived = _at_each_level(ratios, [each.survived for each in fits])
        steps = _at_each_level(at_events, [each.steps for each in fits])
        lived = share_lived(steps)
        variances = np.maximum(current[:, -alike.size :] - 1, ROUNDING)
        logs = log_odds - survived
        if self._recurs:
            means = ratios[:, 0] * fits[0].survived[:, None]
            variance = alike.spread(variances)[:, None]
            logs += means - (causes[0].events + 1 / variance) * np.log1p(variance * means)
        # The factor (1 - exp(-h)) / h, without a further exponential.
        logs[..., self._with_events] -= self._of_events.sum(np.log(1 + steps * (1 - lived)))
        chances = chances_of(logs)
        if self._recurs:
            chances = self._with_stated_prevalence(chances, stated)
            in_steps = at_events[:, 0] * fits[0].steps[:, None] * lived
            means[..., self._with_events] += self._of_events.sum(in_steps)
            variances = self._next_variances(variances, chances, means, stated)
        following = _expected(ratios, chances)
        if not self._recurs:
            shares = _expected(at_events, of_rows(chances, self._ended_rows) * lived)
            following = [
                cause.multipliers(following[at], fits[at], shares[at], last[at], mass)
                for at, cause in enumerate(causes)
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
        self, variances: Floats, chances: Floats, means: Floats, stated: _Stated
    ) -> Floats:
        """Take a Newton step toward the v at which the score of the confounder's ratio is 0."""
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
        stated = self._jointly(_KEYWORDS[: len(self._causes)], batch)
        is_delicate = self._recurs or stated[1].max() > _STRONG
        precision = np.float64 if is_delicate else batch.precision
        mass, prevalence, ratios = (each.astype(precision, copy=False) for each in (mass, *stated))
        events = [each.events.astype(precision)[None] for each in self._causes]
        log_odds = np.log(prevalence) + _at_each_level(np.log(ratios), events)
        # The start takes the point fit's hazard for that at the average ratio.
        at_reference = [
            cause.ignoring_confounder.astype(precision) / average
            for cause, average in zip(self._causes, _expected(ratios, prevalence), strict=True)
        ]
        expected = _expected(ratios, chances_of(log_odds - _at_each_level(ratios, at_reference)))
        start = side_by_side(*expected, np.ones((len(mass), self._alike.size), precision))
        matters = np.hstack([*[mass] * len(self._causes), self._recurs * self._alike.sum(mass)])
        known = _Stated(self._owners.spread_rows(mass), prevalence, ratios, log_odds)
        return self._own_levels(fixed_point(self._update, start, known, matters, batch)[1])


def _at_each_level(ratios: Floats, by_cause: Sequence[Floats]) -> Floats:
    """Multiply each cause's (draws x rows) by its ratio at each level, and add up the causes."""
    return reduce(np.add, (ratios[:, at] * each[:, None] for at, each in enumerate(by_cause)))


def _expected(ratios: Floats, chances: Floats) -> list[Floats]:
    """Return each cause's expected ratio, as (draws x rows)."""
    return [(chances * ratios[:, at]).sum(axis=1) for at in range(ratios.shape[1])]
