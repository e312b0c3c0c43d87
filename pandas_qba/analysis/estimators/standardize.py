"""Standardization: marginal risks, or means, with everyone exposed, and with nobody."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.estimators.horizon_model import (
    RisksAtHorizon,
    horizon_form,
    require_risks_over_time,
)
from pandas_qba.analysis.estimators.outcome_model import OutcomeModel, choose_form
from pandas_qba.analysis.fit import Fit, Point, TwoRisks
from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import choose
from pandas_qba.columns.labels import shown
from pandas_qba.corrections.chain import Chain
from pandas_qba.errors import ParameterError, warn
from pandas_qba.propensity.weighting import TARGETS
from pandas_qba.records import sandwich
from pandas_qba.records.data import StudyData
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import TwoByTwo
from pandas_qba.records.terms import Terms
from pandas_qba.working_models.method import Method

_VANISHED = 1e-8
"""The share of the overall risk below which a model's risk is on its way to zero."""


class Standardization(Estimator):
    """The g-formula for one point of exposure."""

    def __init__(self, chain: Chain, measure: str, to: str, method: Method, at: Any) -> None:
        self.measure = choose("measure", measure, ["RR", "RD", "OR", "MD"])
        self._to = choose("to", to, ["all", "exposed", "unexposed"])
        chain.roles.require_exposure("standardize()")
        self.target = self._to if chain.weighting is None else chain.weighting.to
        if chain.weighting is not None:
            self._check_weighted(method)
        self.title = f"standardization to {TARGETS[self.target]}"
        self.horizon = None if at is None else chain.data.read_time("at", at)
        exposure, modelled = chain.roles.exposure, [chain.roles.outcome]
        if self.horizon is not None:
            if self.measure == "MD":
                raise ParameterError("at= compares risks by a time. Use 'RD' in place of 'MD'.")
            self.title += f" at {chain.roles.time} {self.horizon:.10g}"
            modelled.append(chain.roles.time)
        method.check(chain.outcome_kind, modelled)
        for doubt in chain.check_terms(method.terms):
            warn(doubt)
        self._method, self.reads = method, tuple(method.columns)
        if method.terms is not None:
            if not isinstance(exposure, str | Integral):
                raise ParameterError(
                    f"The model of standardize() holds the exposure, but terms= cannot name the "
                    f"column {exposure!r}. Rename it with text."
                )
            if exposure not in self.reads:
                self._method = Method(
                    "model", Terms(f"Q({shown(exposure)!r}) + {method.terms.text}")
                )

    def _check_weighted(self, method: Method) -> None:
        if self._to not in ("all", self.target):
            raise ParameterError(
                f"The propensity weights already standardize to {TARGETS[self.target]}. Give "
                f"to={self._to!r} to propensity_weights(), and leave it out here."
            )
        if method.name == "model":
            raise ParameterError(
                "Under propensity_weights() the risks are those of the weighted people, without a "
                "model. Leave out method= here, and give any terms= to propensity_weights()."
            )

    def without(self, columns: Sequence[Hashable]) -> Standardization:
        other = copy.copy(self)
        other._method = self._method.without(columns)
        other.reads = tuple(column for column in self.reads if column not in columns)
        return other

    def check(self, chain: Chain) -> None:
        if self.horizon is not None:
            chain.outcome_kind.require_follow_up("standardize(at=)", "leave out at=")
            require_risks_over_time(chain, "standardize(at=)", self.reads)
        if self.measure != "MD":
            chain.outcome_kind.require_cases(
                f"standardize({self.measure!r})", "use linear() or standardize('MD')"
            )
        chain.roles.require_exposure_levels("standardize()", "Use a regression")
        chain.require_risks("standardize()", "Use logistic()")
        super().check(chain)

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        if chain.weighting is None:
            return self._form(chain.observed)
        return AnalysisTerms(baselines=None if self.horizon is None else (chain.roles.exposure,))

    def _form(self, observed: Stage) -> AnalysisTerms:
        if self.horizon is not None:
            return horizon_form(observed, self._method)
        return choose_form(observed, _target(observed, self._to), self._method)

    def form_within(self, observed: Stage, terms: AnalysisTerms) -> AnalysisTerms:
        own = self._form(observed)
        return terms._replace(strata=own.strata, products=own.products)

    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        # Before the step that adds a confounder, the terms that hold it are left out.
        absent = [column for column in self.reads if column not in stage.rows.variables]
        method, target = self._method.without(absent), _target(stage, self._to)
        # The model of the first level serves the draws of all.
        is_first = data.compares_every_level and stage.compared == (1, 0)
        also = tuple(range(2, len(stage.exposure_codes))) if is_first else ()
        if self.horizon is not None:
            risks = RisksAtHorizon(stage, target, method, batch, also, self.horizon)
            return _ContrastAtHorizon(stage, self.measure, target, risks)
        outcome = OutcomeModel(stage, target, method, batch, also)
        if stage.outcome_kind.has_cases:
            return _Contrast(stage, self.measure, target, outcome)
        return _MeanDifference(stage, "MD", target, outcome)


def _target(stage: Stage, to: str) -> Floats:
    """Mark with 1 the rows whose risks are averaged."""
    codes = stage.rows.codes[stage.roles.exposure]
    is_target = (to == "all") | (codes == int(to == "exposed"))
    return np.asarray(is_target & stage.is_first_spell, dtype=float)


class _Contrast(Fit):
    def __init__(
        self, stage: Stage, measure: str, target: Floats, outcome: OutcomeModel | RisksAtHorizon
    ) -> None:
        super().__init__(stage, measure)
        self._target, self._outcome = target, outcome
        self.terms, self._worlds = self._outcome.terms, self._outcome.worlds.counterfactual[:2]
        self.method = "strata" if self.terms is None else "model"
        self._margin = TwoByTwo(stage, [], False)
        self._overall = float(stage.mass @ stage.cases / stage.mass.sum())

    def _means(self, mass: Floats, risks: Floats, worlds: Integers) -> list[Floats]:
        people = mass * self._target
        by_row = risks.take(worlds, axis=1)
        if np.isnan(risks).any():
            # A stratum that a resample lacks needs no risk.
            by_row = np.where(people[:, None] > 0, by_row, 0)
        return list(np.einsum("dr,dwr->wd", people, by_row) / people.sum(axis=1))

    def _empty(self, mass: Floats) -> Mask:
        """Mark, as (4 x draws), the empty cells of the crude table."""
        return np.asarray(self._margin.cells(mass)[..., 0] == 0)

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        return self.draws_of([self], mass, batch)[:, 0]

    def _codes_of(self, other: Self) -> list[int]:
        """Return the codes here of the two levels that another fit compares."""
        return [int(self.stage.exposure_codes[level]) for level in other.stage.compared]

    def shares_model_with(self, other: Self) -> bool:
        has_levels = set(self._codes_of(other)) <= set(self._outcome.worlds.levels)
        return has_levels and self.terms == other.terms

    def draws_of(self, fits: Sequence[Self], mass: Floats, batch: Batch) -> Floats:
        horizons = list(dict.fromkeys(fit._outcome.horizon for fit in fits))
        risks = dict(zip(horizons, self._outcome.risks(mass, batch, horizons), strict=True))
        worlds, columns = self._outcome.worlds, []
        for fit in fits:
            cells = worlds.counterfactual[[worlds.levels.index(c) for c in self._codes_of(fit)]]
            exposed, unexposed = fit._means(mass, risks[fit._outcome.horizon], cells)
            columns.append(fit._compare(exposed, unexposed, mass))
        return np.column_stack(columns)

    def _compare(self, exposed: Floats, unexposed: Floats, mass: Floats) -> Floats:
        # A model only approaches the risk of 0 or 1 that an empty cell or separation implies.
        empty = self._empty(mass)
        for mean, (none, everyone) in ((exposed, empty[0::2]), (unexposed, empty[1::2])):
            mean[mean < _VANISHED * self._overall] = 0
            mean[1 - mean < _VANISHED * (1 - self._overall)] = 1
            mean[none], mean[everyone], mean[none & everyone] = 0, 1, np.nan
        if self.measure in ("RD", "MD"):
            return exposed - unexposed
        ratio = exposed / unexposed
        return ratio if self.measure == "RR" else ratio * (1 - unexposed) / (1 - exposed)

    def _central_means(self) -> tuple[Floats, Floats]:
        """Return the two means, and how they move with each row's mass, as (rows x 2)."""
        mass, risks = self.stage.mass, self._outcome.central
        share = self._target / (mass @ self._target)
        means, influences = np.concatenate(self._means(mass[None], risks, self._worlds)), []
        for cells, mean in zip(self._worlds, means, strict=True):
            gradient = np.bincount(cells, mass * share, risks.shape[1]).astype(float)
            influences.append(share * (risks[0, cells] - mean) + self._outcome.influence(gradient))
        return means, np.column_stack(influences)

    def _influence(self, value: float) -> Floats:
        means, influence = self._central_means()
        scales = {"RR": means, "OR": means * (1 - means)}.get(self.measure, 1)
        return np.asarray(influence / scales @ [1, -1])

    def _with_error(self, value: float) -> Point:
        return Point(value, self._sandwich_error(value))

    def two_risks(self) -> TwoRisks:
        means, influence = self._central_means()
        stage = self.stage
        exposed, unexposed = (
            float(stage.mass @ (self._target * _target(stage, to)))
            for to in ("exposed", "unexposed")
        )
        covariance = sandwich.covariance(stage, influence, self.leverage.factors)
        people = float(stage.people @ stage.is_first_spell)
        return TwoRisks(means, covariance, exposed / (exposed + unexposed), people)


class _MeanDifference(_Contrast):
    def _compare(self, exposed: Floats, unexposed: Floats, mass: Floats) -> Floats:
        empty = self._empty(mass)
        lacks_a_level = (empty[0] & empty[2]) | (empty[1] & empty[3])
        return np.where(lacks_a_level, np.nan, exposed - unexposed)

    def _cause(self) -> str:
        return "exposed and unexposed people never share a stratum. Merge or drop covariates."


class _ContrastAtHorizon(_Contrast):
    def _empty(self, mass: Floats) -> Mask:
        # The table counts events after the horizon too, and so settles nothing.
        return np.zeros((4, len(mass)), dtype=bool)

    def _cause(self) -> str:
        return (
            "by the horizon, the risk of the exposed or of the unexposed is 0 or 1. Estimate a "
            "risk difference, or choose another time with at=."
        )
