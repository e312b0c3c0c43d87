"""Standardization: marginal risks with everyone exposed, and with nobody."""

from __future__ import annotations

from numbers import Integral

import numpy as np

from pandas_qba.arrays import Floats
from pandas_qba.conditional.method import Method
from pandas_qba.conditional.risk import Risk
from pandas_qba.corrections.scope import Scope
from pandas_qba.engine import sandwich
from pandas_qba.engine.run import Run
from pandas_qba.errors import ParameterError, choose
from pandas_qba.estimators.base import Estimator, Fit, Point
from pandas_qba.records.labels import shown
from pandas_qba.records.source import Source
from pandas_qba.records.stage import Stage
from pandas_qba.records.tables import Tables
from pandas_qba.records.terms import Terms

_VANISHED = 1e-8
"""The share of the overall risk below which a model's risk is on its way to zero."""


class Standardization(Estimator):
    """The g-formula for one point of exposure."""

    def __init__(self, scope: Scope, measure: str, to: str, method: str, terms: str | None) -> None:
        self.measure = choose("measure", measure, ["RR", "RD", "OR"])
        self._to = choose("to", to, ["all", "exposed", "unexposed"])
        self.title = f"standardization to {'everyone' if self._to == 'all' else 'the ' + self._to}"
        exposure = scope.roles.exposure
        self._method = scope.method(method, terms, [scope.roles.outcome])
        if self._method.terms is not None:
            self.reads = tuple(self._method.terms.columns())
            self.title += f" with the terms {terms!r}"
            if not isinstance(exposure, str | Integral):
                raise ParameterError(
                    f"The model of standardize() holds the exposure, but terms= cannot name the "
                    f"column {exposure!r}. Rename it with text."
                )
            if exposure not in self.reads:
                self._method = Method("model", Terms(f"Q({shown(exposure)!r}) + {terms}"))

    def check(self, scope: Scope) -> None:
        scope.require_binary_outcome("standardize()", "use linear()")
        scope.require_exposure_levels("standardize()", "Use a regression")
        scope.require_risks("standardize()", "Use logistic()")
        super().check(scope)

    def prepare(self, stage: Stage, source: Source, run: Run) -> Fit:
        method = self._method
        if method.terms is not None and not all(c in stage.rows.variables for c in self.reads):
            # Before the step that adds a confounder, its terms have nothing to stand on.
            absent = [column for column in self.reads if column not in stage.rows.variables]
            method = Method("model", method.terms.without(absent))
        return _Contrast(stage, self.measure, self._to, method, run)


class _Contrast(Fit):
    def __init__(self, stage: Stage, measure: str, to: str, method: Method, run: Run) -> None:
        super().__init__(stage, measure)
        exposure, size = stage.roles.exposure, len(stage.rows)
        codes = stage.rows.codes[exposure]
        self._target = np.ones(size) if to == "all" else 1.0 * (codes == int(to == "exposed"))
        rows = stage.rows.take(np.tile(np.arange(size), 3))
        worlds = np.concatenate([codes, np.ones_like(codes), np.zeros_like(codes)])
        needed = self._target * stage.mass > 0
        self._risk = Risk(
            stage,
            stage.cases,
            [exposure, *stage.covariates],
            method,
            "the risk to standardize",
            run,
            rows=rows.assign(exposure, rows.variables[exposure], worlds),
            needed=np.concatenate([np.zeros_like(needed), needed, needed]),
            bend=False,  # This is the model of the analysis, so its form is for the user to say.
        )
        self.method = self._risk.method
        self._worlds = self._risk.cells.index[size:].reshape(2, size)
        self._margin = Tables(stage, [], False)
        self._overall = float(stage.mass @ stage.cases / stage.mass.sum())

    def _means(self, mass: Floats, risks: Floats) -> list[Floats]:
        people = mass * self._target
        return [
            np.where(people > 0, people * risks[:, cells], 0).sum(axis=1) / people.sum(axis=1)
            for cells in self._worlds
        ]

    def draws(self, mass: Floats, run: Run) -> Floats:
        exposed, unexposed = self._means(mass, self._risk.of_cells(mass, run, borrow=False))
        # A model only approaches the risk of 0 or 1 that an empty cell or separation implies.
        empty = self._margin.cells(mass)[..., 0] == 0
        for mean, (none, everyone) in ((exposed, empty[0::2]), (unexposed, empty[1::2])):
            mean[mean < _VANISHED * self._overall] = 0
            mean[1 - mean < _VANISHED * (1 - self._overall)] = 1
            mean[none], mean[everyone], mean[none & everyone] = 0, 1, np.nan
        if self.measure == "RD":
            return exposed - unexposed
        ratio = exposed / unexposed
        return ratio if self.measure == "RR" else ratio * (1 - unexposed) / (1 - exposed)

    def point(self, value: float, wald: bool) -> Point:
        if not wald:
            return Point(value)
        mass, risks = self.stage.mass, self._risk.central
        share = self._target / (mass @ self._target)
        influence = np.zeros(len(mass))
        for sign, cells, (mean,) in zip(
            (1, -1), self._worlds, self._means(mass[None], risks), strict=True
        ):
            slope = 1 / {"RD": 1, "RR": mean, "OR": mean * (1 - mean)}[self.measure]
            gradient = np.bincount(cells, mass * share, risks.shape[1]).astype(float)
            through_people = share * (risks[0, cells] - mean)
            influence += sign * slope * (through_people + self._risk.influence(mass, gradient))
        return Point(value, sandwich.standard_error(self.stage, influence))
