"""A study, or an estimator, under its propensity weights."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pandas_qba.analysis.fit import Fit, Point
from pandas_qba.analysis.propensity.balance import Balance
from pandas_qba.analysis.propensity.scores import Propensity
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import Interval
from pandas_qba.corrections.weighting import Weighting
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.threads import one_thread


class Weighted:
    """The people with an outcome, weighted at the central parameters."""

    def __init__(self, stage: Stage, weighting: Weighting, batch: Batch) -> None:
        with np.errstate(all="ignore"), one_thread():
            self.propensity = Propensity(stage.retained(), weighting, batch)
            self.balance = Balance(self.propensity)
        self.stage = self.propensity.stage.balanced_by(self.propensity.central)
        for caution in self.balance.cautions(weighting.to) if batch.alive.all() else ():
            batch.note(caution)


class WeightedFit(Fit):
    """Any fit without covariates, whose weights are fitted again in each draw."""

    def __init__(self, weighted: Weighted, prepare: Callable[[Stage], Fit]) -> None:
        self.weighted, self._fit = weighted, prepare(weighted.stage)
        super().__init__(weighted.stage, self._fit.measure)

    def central(self, batch: Batch) -> float:
        value = self._fit.central(batch)
        self.coefficients = max(self._fit.coefficients, self.weighted.propensity.coefficients)
        return value

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        return self._fit.draws(mass * self.weighted.propensity.weights(mass, batch), batch)

    def point(self, value: float, wald: bool) -> Point:
        return self._fit.point(value, wald)

    def interval(self, point: Point, critical: float) -> Interval:
        return self._fit.interval(point, critical)
