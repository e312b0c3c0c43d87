"""Mantel-Haenszel summaries of stratified tables."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pandas_qba.analysis.estimators.base import Estimator, Fit, Point
from pandas_qba.base.arrays import Floats, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import choose
from pandas_qba.corrections.chain import Chain
from pandas_qba.records import sandwich
from pandas_qba.records.data import StudyData
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import Tables, check_discrete


class MantelHaenszel(Estimator):
    """A weighted summary over the strata of all covariates."""

    title = "Mantel-Haenszel"

    def __init__(self, measure: str) -> None:
        self.measure = choose("measure", measure, ["OR", "RR", "RD", "IRR"])

    def check(self, chain: Chain) -> None:
        chain.outcome_kind.require_cases("mantel_haenszel()", "use linear()")
        chain.require_exposure_levels("mantel_haenszel()", "Use logistic() or poisson()")
        super().check(chain)

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        return AnalysisTerms(strata=True, signed=True)

    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        check_discrete(stage, stage.covariates, "mantel_haenszel()", "logistic() or poisson()")
        return _Summary(stage, self.measure)


class _Summary(Fit):
    def __init__(self, stage: Stage, measure: str) -> None:
        super().__init__(stage, measure)
        self._tables = Tables(stage, stage.covariates, measure == "IRR")

    def _terms(self, cells: Any) -> tuple[Floats, Floats]:
        """Return each stratum's part of the numerator and of the denominator."""
        a, b, c, d = cells
        if self.measure == "OR":
            return divide(a * d, a + b + c + d), divide(b * c, a + b + c + d)
        exposed, unexposed = (c, d) if self.measure == "IRR" else (a + c, b + d)
        total = exposed + unexposed
        first, second = divide(a * unexposed, total), divide(b * exposed, total)
        if self.measure == "RD":
            return first - second, divide(exposed * unexposed, total)
        return first, second

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        numerator, denominator = self._terms(self._tables.cells(mass))
        return np.asarray(numerator.sum(axis=1) / denominator.sum(axis=1))

    def point(self, value: float, wald: bool) -> Point:
        from statsmodels.stats.contingency_tables import StratifiedTable

        cells = self._tables.cells(self.stage.mass[None])[:, 0]
        occupied = cells[:, cells.sum(axis=0) > 0]
        model = None
        if self.measure in ("OR", "RR"):
            model = StratifiedTable(occupied[[0, 2, 1, 3]].reshape(2, 2, -1), shift_zeros=False)
            value = float(
                model.oddsratio_pooled if self.measure == "OR" else model.riskratio_pooled
            )
        if not wald:
            return Point(value, model=model)
        if sandwich.is_complex(self.stage):
            error = sandwich.standard_error(self.stage, self._influence(cells, value))
        elif model is not None and self.measure == "OR":
            error = float(model.logodds_pooled_se)
        else:
            error = math.sqrt(max(self._variance(occupied, value), 0))
        return Point(value, error, model)

    def _variance(self, cells: Floats, value: float) -> float:
        """Greenland and Robins (1985) for the log ratios, and Sato (1989) for the difference."""
        a, b, c, d = cells
        numerator, denominator = (part.sum() for part in self._terms(cells))
        if self.measure == "IRR":
            return float(divide((a + b) * c * d, (c + d) ** 2).sum() / (numerator * denominator))
        exposed, unexposed, total = a + c, b + d, a + b + c + d
        if self.measure == "RR":
            parts = ((a + b) * exposed * unexposed - a * b * total) / total**2
            return float(parts.sum() / (numerator * denominator))
        p = exposed**2 * b - unexposed**2 * a + exposed * unexposed * (unexposed - exposed) / 2
        q = (a * d + b * c) / (2 * total)
        return float((value * (p / total**2).sum() + q.sum()) / denominator**2)

    def _influence(self, cells: Floats, value: float) -> Floats:
        # A complex step gives each derivative exactly, without a formula for each measure.
        step = 1e-30 * cells.max()
        numerator, denominator = (part.sum() for part in self._terms(cells))
        gradient = np.zeros((5, cells.shape[1]))
        for position, direction in enumerate(np.eye(4)):
            top, bottom = self._terms(cells + 1j * step * direction[:, None])
            gradient[position] = (top.imag - value * bottom.imag) / step
        gradient /= denominator if self.measure == "RD" else numerator
        cell, stratum, time = self._tables.cell, self._tables.strata.index, self.stage.time
        if self.measure != "IRR" or time is None:
            return np.asarray(gradient[cell, stratum])
        as_time = np.where(cell < 2, cell + 2, cell)
        return np.asarray((cell < 2) * gradient[cell, stratum] + time * gradient[as_time, stratum])
