"""Splitting each record over the levels of an unmeasured confounder."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Mask, divide, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.confounding.levels import Confounder
from pandas_qba.corrections.limits import and_among, at_least, at_most, common, tightest
from pandas_qba.corrections.operations import Operation, Split, keep_in_bounds
from pandas_qba.corrections.selection import Selection
from pandas_qba.parameters.base import reads
from pandas_qba.parameters.confounder import with_reference
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import normalize
from pandas_qba.solvers.fixed_point import fixed_point
from pandas_qba.working_models.allocation import Allocation
from pandas_qba.working_models.method import Method, Way, given
from pandas_qba.working_models.risk import TOO_FEW, TOO_MANY, Event, Risk, working_risk

_BORROWED = 10
"""A sparse stratum's risk is shrunk toward the margin's, which counts as this many people."""
_OR_ODDS = ", or use odds_ratio=, with the prevalences among non-cases"


class Latent(Split):
    """Copies every row once for each level of the confounder."""

    def __init__(self, confounder: Confounder, stage: Stage) -> None:
        name = confounder.latent.name
        super().__init__(
            stage, {name: np.arange(confounder.latent.size)}, None, {name: confounder.latent}
        )


class ByProbability(Latent):
    """Each record's probability, as the user gave it."""

    def __init__(self, confounder: Confounder, stage: Stage) -> None:
        super().__init__(confounder, stage)
        self._probabilities = [argument.over(stage.rows) for argument in confounder.arguments]

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        return with_reference([each(batch) for each in self._probabilities], "probability", batch)


class Implied(Latent):
    """The confounder's distribution given the outcome, from its effect and its prevalences.

    Its effect holds given any confounders `beside` it, which later steps will add.
    """

    def __init__(
        self, confounder: Confounder, stage: Stage, beside: Sequence[Confounder] = ()
    ) -> None:
        super().__init__(confounder, stage)
        self._confounder, self._beside, self._form = confounder, beside, confounder.form
        self._name, self._cases = confounder.latent.name, stage.cases
        stated = [argument for each in (confounder, *beside) for argument in each.arguments]
        self._needed = [stage.roles.exposure, *reads(stated)]
        self._rows, self._groups = stage.rows.distinct(self._needed)

    def _terms(self, rows: Rows, batch: Batch) -> tuple[Floats, Floats]:
        """Return each level's prevalence, and its risk against the average: a ratio or a gap."""
        prevalence = self._confounder.prevalence(rows, batch)
        effects = self._confounder.effects(self._form, rows, batch)
        average = (prevalence * effects).sum(axis=1, keepdims=True)
        relative = effects - average if self._form == "risk_difference" else effects / average
        return prevalence, relative

    def _level_risks(self, risk: Floats, effect: Floats) -> Floats:
        return risk + effect if self._form == "risk_difference" else risk * effect

    def _jointly(self, keywords: Sequence[str], batch: Batch) -> tuple[Floats, Floats]:
        """Cross its levels with those beside it, which are independent of it given the exposure.

        Return their prevalences, and their ratios as (draws x keywords x levels x rows).
        """
        rows, confounders = self._rows, (self._confounder, *self._beside)
        prevalence = reduce(_crossed, [each.prevalence(rows, batch) for each in confounders])
        ratios = [
            reduce(_crossed, [each.effects(keyword, rows, batch) for each in confounders])
            for keyword in keywords
        ]
        return self._groups.spread(prevalence), self._groups.spread(stack_levels(ratios))

    def _own_levels(self, chances: Floats) -> Floats:
        """Sum such crossed chances over the confounders beside it."""
        return np.asarray(chances.reshape(len(chances), self.levels, -1, chances.shape[2]).sum(2))


def _crossed(first: Floats, second: Floats) -> Floats:
    products = first[:, :, None] * second[:, None]
    return products.reshape(len(products), -1, products.shape[3])


def risk_of_outcome(
    stage: Stage, method: Method, needed: Mask, room: tuple[Any, Any], batch: Batch
) -> Risk:
    """Prepare each row's risk, which the rows that are `needed` cannot do without."""
    outcome, informs = stage.roles.outcome, 1.0 * ~stage.lost
    event = Event(outcome, stage.cases, informs, needed, "the risk of the outcome")
    columns = given(stage, [outcome], method)
    return working_risk(stage, event, columns, method, room, batch, _BORROWED)


class ByRates(Implied):
    """With person-time, of which the prevalences are shares."""

    def __init__(self, confounder: Confounder, stage: Stage, batch: Batch) -> None:
        super().__init__(confounder, stage)
        self.way, self._allocation = Way.STRATA, None
        # Totals hold cases apart from time, so each is divided by its own shares.
        if stage.outcome_kind.holds_people:
            columns = given(stage, [stage.roles.outcome, *stage.roles.times], confounder.method)
            self._allocation = Allocation(
                stage, columns, confounder.method, self._shares(batch), batch
            )
            self.way = self._allocation.way

    def _shares(self, batch: Batch) -> tuple[Floats, Floats]:
        """Return each level's share of the cases, and of the person-time."""
        prevalence, effect = self._terms(self._rows, batch)
        return self._groups.spread(prevalence * effect), self._groups.spread(prevalence)

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        shares = self._shares(batch)
        if self._allocation is None:
            return np.where(self._cases, *shares)
        chances, unmet = self._allocation.chances(mass, shares, batch)
        for whose, draws in zip(self._allocation.places, unmet, strict=True):
            batch.reject(
                draws,
                "risk_ratio asks more of the cases than their follow-up times allow",
                partial(self._explain, whose),
            )
        return chances

    def _explain(self, whose: str) -> str:
        return (
            f"No split of the people{whose} over {self._name} gives it both the cases that "
            "risk_ratio implies and its prevalence in person-time: too many are cases, and their "
            "times too alike. Move risk_ratio toward 1, or give hazard_ratio= with the prevalences "
            "at baseline."
        )


class ByRisks(Implied):
    """Without person-time, by Bayes' rule."""

    def __init__(self, confounder: Confounder, stage: Stage, batch: Batch) -> None:
        super().__init__(confounder, stage)
        self._outcome, self._lost = stage.roles.outcome, stage.lost
        self._risk: Risk | None = None
        # Odds ratios and prevalences among non-cases need no risk, but for people who were lost.
        if confounder.form == "odds_ratio" and not self._lost.any():
            return
        self._informs, by_odds = 1.0 * ~self._lost, confounder.form == "odds_ratio"
        needed = (stage.mass > 0) & self._lost & by_odds
        room = (0.0, 1.0) if by_odds else self._room(batch)
        self._risk = risk_of_outcome(stage, confounder.method, needed, room, batch)
        self.way, self._tally = self._risk.way, self._risk.tally([*self._needed, self._outcome])

    def _limits(self, effect: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the average risks at which each level's is 0 and 1, and its slope between."""
        origin = self._level_risks(np.zeros(1), effect)
        slope = self._level_risks(np.ones(1), effect) - origin
        return np.clip(-origin / slope, 0, 1), np.clip((1 - origin) / slope, 0, 1), slope

    def _room(self, batch: Batch) -> tuple[Floats, Floats]:
        """Return each row's average risks at which that of some level reaches 0, and 1."""
        prevalence, effect = self._terms(self._rows, batch)
        low, high, _ = self._limits(effect)
        low = np.where(prevalence > 0, low, 0)[0].max(axis=0)
        high = np.where(prevalence > 0, high, 1)[0].min(axis=0)
        return self._groups.spread(low), self._groups.spread(high)

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        prevalence, effect = map(self._groups.spread, self._terms(self._rows, batch))
        if self._risk is None:
            return prevalence * np.where(self._cases, effect, 1)
        risk = self._risk.of_rows(mass, batch)[:, None]
        if self._form == "odds_ratio":
            as_case = np.where(self._lost, risk, self._cases)
            return np.asarray(prevalence * (as_case * effect + (1 - as_case)))
        self.judge(mass, batch)
        by_level = self._level_risks(risk, effect)
        in_cases = effect if self._form == "risk_ratio" else divide(by_level, risk, 1)
        relative = np.where(self._cases, in_cases, divide(1 - by_level, 1 - risk, 1))
        shares = prevalence * np.where(self._lost, 1, relative)
        return keep_in_bounds(shares, mass, f"the confounder {self._name!r}", batch, _OR_ODDS)

    def judge(self, mass: Floats, batch: Batch) -> None:
        """Reject parameters that put a level's risk outside 0 to 1."""
        if batch.resampled or self._form == "odds_ratio":
            return
        tally = self._tally
        prevalence, effect = self._terms(tally.rows, batch)
        merged = tally.merge(mass * self._informs)
        # The risk of each level is linear in the average risk, so outcomes can stand for it.
        risks = self._level_risks(self._cases[tally.members].astype(float), effect)
        cases, people = tally.shares(merged, prevalence * risks), tally.shares(merged, prevalence)
        cells = np.minimum(cases, people - cases)
        *limits, slope = self._limits(effect)
        allowances = [
            tally.allowance(
                mass * self._informs, (prevalence * slope) ** 2 * risk * (1 - risk), end
            )
            for risk, end in zip(limits, (TOO_FEW, TOO_MANY), strict=True)
        ]
        allowance = np.where(cases < 0, *allowances)
        refuted = cells < -allowance

        def explain() -> str:
            level, stratum = tally.lowest(cells, allowance)
            overall, whose = cases[0].sum(axis=0), tally.whose(stratum)
            cure = self._cure(stratum, refuted[0].any(axis=0), overall, prevalence, merged, batch)
            return (
                f"{self._form} and the prevalences imply a risk of "
                f"{cases[0, level, stratum] / people[0, level, stratum]:.4g} at "
                f"{self._name}={level} among the people{whose}, whose overall risk is "
                f"{overall[stratum]:.3g}. A risk must lie between 0 and 1. {cure}{_OR_ODDS}."
            )

        batch.reject(refuted, f"{self._form} implies a risk outside 0 to 1", explain)

    def _cure(
        self,
        stratum: int,
        refuted: Mask,
        risks: Floats,
        prevalence: Floats,
        merged: Floats,
        batch: Batch,
    ) -> str:
        """Quote the strongest possible effect, where the stratum has one effect and prevalence."""
        tally, null = self._tally, float(self._form == "risk_ratio")
        effects = self._confounder.levels[self._form][0].evaluate(tally.rows, batch.values)[0]

        def shared(values: Floats, group: int) -> float | None:
            return common(values, tally.holds(group) & (merged[0, 0] > 0))

        effect = shared(effects, stratum)
        if self.levels > 2 or effect is None or shared(prevalence[0, 1], stratum) is None:
            return f"Move {self._form} toward no effect"
        limits = self._strongest(effect > null, tally.shares(merged, prevalence)[0, 1], risks)
        worst = tightest(stratum, refuted, np.abs(limits - null), partial(shared, effects))
        first, last = map(at_most if effect > null else at_least, limits[[stratum, worst]])
        if last != first and shared(prevalence[0, 1], worst) is None:
            last = "milder still"
        also = and_among(first, last, tally.whose(worst))
        return f"With this prevalence {self._form} must be {first} there{also}"

    def _strongest(self, harmful: bool, p: Floats, risk: Floats) -> Floats:
        """Return the effect at which a level's risk is 0 or 1, given the prevalence p."""
        if self._form == "risk_ratio":
            return (1 - p) / (risk - p) if harmful else (risk + p - 1) / p
        if harmful:
            return np.minimum((1 - risk) / (1 - p), risk / p)
        return -np.minimum(risk / (1 - p), (1 - risk) / p)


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
        self.way, self.tolerance = self._in_source.way, self._in_source.tolerance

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
