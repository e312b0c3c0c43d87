"""The risks by a horizon that standardization averages: Kaplan-Meier, or a Cox model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pandas_qba.analysis.estimators.incidence import Incidence
from pandas_qba.analysis.estimators.outcome_model import COMPARED, RiskModel
from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.threads import one_thread
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.confounding.statements import refuse_untimed_confounders
from pandas_qba.corrections.limits import at_most
from pandas_qba.errors import EstimationError, NotFollowedError
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import check_discrete
from pandas_qba.solvers.cox import CoxModel, Hazards, Sample, share_lived
from pandas_qba.solvers.design_matrix import DesignMatrix
from pandas_qba.solvers.risk_sets import SAME_TIME
from pandas_qba.working_models.method import Method, for_risks_in_strata

_NOBODY = 1e-7
"""The share of the average row's mass below which a row holds nobody."""
_COARSE = 0.005
"""The most by which tied times may move a difference of risks."""


def require_risks_over_time(chain: Chain, what: str, reads: Sequence[Hashable] = ()) -> None:
    """Refuse a study in which a person has no one risk by a given time."""
    refuse_untimed_confounders(chain, what)
    chain.require_first_events(what)
    chain.require_fixed(what, reads, "Use cox() or poisson()")


def horizon_form(observed: Stage, method: Method) -> AnalysisTerms:
    """Choose Kaplan-Meier curves in strata, or a model with a baseline for each exposure."""
    roles = observed.roles
    if method.name == "strata" or (method.name == "auto" and not roles.covariates):
        check_discrete(observed, roles.covariates, "method='strata'", "method='model'")
        baselines = (roles.exposure, *roles.covariates)
        return for_risks_in_strata(observed)._replace(baselines=baselines)
    return AnalysisTerms(terms=method.terms, baselines=(roles.exposure,))


class HorizonModel(RiskModel):
    """The risk in each cell by some time: 1 - exp(-H), or else the cumulative incidence."""

    def __init__(
        self,
        stage: Stage,
        target: Floats,
        method: Method,
        batch: Batch,
        levels: tuple[int, ...],
        also: tuple[int, ...] = (),
    ) -> None:
        super().__init__(stage, target, method, batch, levels, also)
        worlds, roles = self.worlds, stage.roles
        self._standard = target * stage.mass * stage.is_first_spell
        self._judged = worlds.counterfactual[: len(levels)]
        self._baselines: list[Hashable] = [roles.exposure]
        if self.design is None:
            self._baselines, matrix = self.columns, DesignMatrix([], len(worlds.rows))
        else:
            matrix = self.design.within(worlds.rows.group(self._baselines))
        by_cause = [cause.risk_sets(self._baselines) for cause in stage.causes]
        self._sets = by_cause[0]
        self._measured = [column for column in self._baselines if column not in stage.latent]
        self._strata = Grouping(self._sets.stratum, len(self._sets.start))
        # A cell's stratum is that of any row with the same baseline. Others need no risk.
        baselines = worlds.rows.group(self._baselines)
        strata = np.zeros(baselines.size, dtype=np.intp)
        strata[baselines.index[worlds.actual.index]] = self._sets.stratum
        self._stratum = strata[baselines.index]
        basis = matrix.basis(worlds.actual.sum(stage.mass))
        sample = self._sample(stage.mass[None], Batch({}, 1))
        self._models = [CoxModel(sets, basis, worlds.actual.index, sample) for sets in by_cause]
        self._central = [model.central for model in self._models]
        self._incidence = None
        if len(by_cause) > 1:
            self._incidence = Incidence(by_cause, self._stratum, self._central, self.design is None)
        self._compared = np.isin(stage.rows.codes[roles.exposure], levels) & np.isin(
            self._sets.stratum, self._stratum[worlds.needed]
        )

    def _sample(self, mass: Floats, batch: Batch) -> Sample:
        return Sample(mass, None if self.design is None else self._stage.people_in(mass, batch))

    def _groups(self) -> list[Integers]:
        """List the rows of each group that must be followed. A confounder's levels share times."""
        stage = self._stage
        groups = stage.rows.group(self._measured)
        parts = [
            rows[stage.mass[rows] > _NOBODY * stage.mass[rows].mean()] for rows in groups.parts()
        ]
        return [rows for rows in parts if self._compared[rows].any()]

    @cached_property
    def _seen_until(self) -> Floats:
        """Until when each row's people were seen in its group; 0 if a correction put them there."""
        stage = self._stage
        recorded, owners = stage.recorded, stage.owners
        until = np.minimum(stage.exit, recorded.numbers(stage.roles.time)[owners.index])
        for column in set(self._measured) & set(stage.corrected):
            codes = stage.rows.codes[column]
            # Validation can place a person for certain in a group other than the recorded one.
            is_certain = owners.sum(1.0 * (codes != codes[owners.members][owners.index])) == 0
            seen = (codes == recorded.codes[column][owners.index]) | is_certain[owners.index]
            until = np.where(seen, until, 0)
        return until

    def _followed_to(self, rows: Integers) -> float:
        """Return a group's last time, which no correction extends unless it made the group."""
        return float(self._seen_until[rows].max() or self._stage.exit[rows].max())

    def last_times(self) -> Floats:
        """Return, for each level of exposure, the last time at which its risk is known."""
        stage = self._stage
        exposure = stage.rows.codes[stage.roles.exposure]
        last = np.full(stage.rows.variables[stage.roles.exposure].size, np.inf)
        for rows in self._groups():
            last[exposure[rows[0]]] = min(last[exposure[rows[0]]], self._followed_to(rows))
        return last

    def _cumulative(self, hazards: Hazards, horizon: float) -> Floats:
        slots = self._sets.slot_at(self._stratum, np.array(horizon))
        return np.asarray(self._sets.cumulative(hazards.baseline)[:, slots] * hazards.relative)

    def _risks(self, fits: Sequence[Hazards], horizons: Sequence[float]) -> list[Floats]:
        if self._incidence is not None:
            return self._incidence.risks(fits, horizons)
        return [-np.expm1(-self._cumulative(fits[0], horizon)) for horizon in horizons]

    def require_fine_times(self, horizons: Sequence[float]) -> None:
        """Refuse a model whose rule for ties leaves confounding in the risks by some horizon."""
        if self.design is None:
            return
        with np.errstate(all="ignore"), one_thread():
            refits = list(map(self._within_steps, self._models, self._central))
            moved = np.subtract(self._risks(refits, horizons), self.central_risks(horizons))[:, 0]
        people = np.flatnonzero(self._standard)
        by_level = [
            np.average(moved[:, cells[people]], axis=1, weights=self._standard[people])
            for cells in self._judged
        ]
        if (bias := np.ptp(by_level, axis=0).max()) > _COARSE:
            raise EstimationError(
                f"So many events share each value of {self._stage.roles.time!r} that a Cox model "
                f"adjusts too little, and would move a risk difference by {bias:.3f} or more. Give "
                "finer times, or use propensity_weights() or method='strata', which need no model "
                "of the hazard."
            )

    def _within_steps(self, model: CoxModel, hazards: Hazards) -> Hazards:
        """Refit with each case at risk for as much of its step as its own hazard would leave it.

        Efron's rule gives all tied cases one share, which understates how their hazards differ.
        """
        sets, batch, mass = model.sets, Batch({}, 1), self._stage.mass[None]
        relative = self.worlds.actual.spread(hazards.relative)
        step = relative * sets.at_event(hazards.baseline)
        before = relative * sets.over_follow_up(hazards.baseline) - step
        usual = divide(sets.of_events(mass * step), sets.of_events(mass))
        own, granted = (before + step * share_lived(each) for each in (step, sets.at_event(usual)))
        return model.hazards(
            self._sample(mass, batch)._replace(frailty=divide(own, granted, 1)), batch
        )

    def central_risks(self, horizons: Sequence[float]) -> list[Floats]:
        """Return (1 x cells) risks by each horizon, at the central parameters."""
        return self._risks(self._central, horizons)

    def risks(self, mass: Floats, batch: Batch, horizons: Sequence[Any]) -> list[Floats]:
        """Return (draws x cells) risks by each horizon, with NaN for a stratum that is lacking."""
        sample = self._sample(mass, batch)
        fits = [model.hazards(sample, batch) for model in self._models]
        empty = self._strata.sum(mass)[:, self._stratum] == 0
        return [np.where(empty, np.nan, risks) for risks in self._risks(fits, horizons)]

    def influence_by(self, horizon: float, gradient: Floats) -> Floats:
        """Return how a weighted sum of risks by some time moves with each row's mass."""
        if self._incidence is not None:
            by_cause = zip(self._models, self._incidence.gradients(gradient, horizon), strict=True)
            return np.asarray(sum(model.influence_on_hazards(*each) for model, each in by_cause))
        sets, cumulative = self._sets, self._cumulative(self._central[0], horizon)[0]
        by_cumulative = gradient * np.exp(-cumulative)
        at_horizon = np.bincount(
            sets.slot_at(self._stratum, np.array(horizon)),
            by_cumulative * self._central[0].relative[0],
            sets.size,
        )
        return self._models[0].influence_on_hazards(
            by_cumulative * cumulative, sets.from_then_on(at_horizon[None].astype(float))
        )


class RisksAtHorizon(HorizonModel):
    """The risks by one time, at the two levels of exposure that are compared."""

    def __init__(
        self,
        stage: Stage,
        target: Floats,
        method: Method,
        batch: Batch,
        also: tuple[int, ...],
        horizon: float,
    ) -> None:
        super().__init__(stage, target, method, batch, COMPARED, also)
        if batch.alive.all():
            self._require_followed(horizon)
            self.require_fine_times([horizon])
        self.horizon, self.central = horizon, self.central_risks([horizon])[0]

    def _require_followed(self, horizon: float) -> None:
        """Refuse a horizon up to which some group was not followed throughout."""
        stage, groups = self._stage, self._groups()
        entry, exit = stage.entry, stage.exit
        shortest = min(groups, key=self._followed_to)
        if horizon > (last := self._followed_to(shortest)) * (1 + SAME_TIME):
            whose = stage.rows.whose(shortest[0], self._measured)
            raise NotFollowedError(
                f"at={horizon:g} is past the follow-up of the people{whose}, "
                f"so their risk by then is unknown. It must be {at_most(last)}, in the units of "
                f"{stage.roles.time!r}."
            )
        if horizon <= entry.min() and entry.min() > 0:
            raise NotFollowedError(
                f"at={horizon:g} is before anyone entered, at {entry.min():g}. Give a time on the "
                f"scale of {stage.roles.time!r}, and not a length of follow-up."
            )
        if stage.roles.entry is None:
            return
        events = np.unique(exit[stage.either_event & self._compared & (stage.mass > 0)])
        events = events[events <= horizon]
        for rows in groups:
            entered = np.searchsorted(np.sort(entry[rows]), events, side="right")
            if len(gaps := events[entered == np.searchsorted(np.sort(exit[rows]), events)]):
                whose = stage.rows.whose(rows[0], self._measured)
                raise EstimationError(
                    f"Others have an event at {stage.roles.time}={gaps[-1]:g}, when no one"
                    f"{whose} is at risk, so the risks would cover different "
                    "times. Start later: raise every earlier entry to a time at which all groups "
                    "are followed, and leave out those who have left by then."
                )

    def influence(self, gradient: Floats) -> Floats:
        """Return how a sum of risks, weighted by `gradient`, moves with each row's mass."""
        return self.influence_by(self.horizon, gradient)
