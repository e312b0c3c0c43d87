"""The user's own estimator, as a function of records and weights."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.analysis.estimators.base import Estimator, Fit, Point
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import MEASURES, RATIOS
from pandas_qba.base.wording import choose
from pandas_qba.errors import EstimationError, ParameterError
from pandas_qba.records.data import StudyData
from pandas_qba.records.restore import Expansion
from pandas_qba.records.stage import Stage

Function = Callable[[pd.DataFrame, Floats], Any]
UNNAMED = "a custom function"


class Custom(Estimator):
    """Any function that returns the effect."""

    individual = True

    def __init__(self, function: Function, measure: str) -> None:
        if not callable(function):
            raise ParameterError("fit() needs a function(records, weights) that returns a number.")
        self.measure = choose("measure", measure, MEASURES)
        name = getattr(function, "__name__", "")
        self.title = f"the function {name}" if name.isidentifier() else UNNAMED
        self.function = function

    def __getstate__(self) -> dict[str, Any]:
        from joblib import wrap_non_picklable_objects

        # Plain pickle refuses a lambda, which is what most people pass.
        function = wrap_non_picklable_objects(self.function, keep_wrapper=False)
        return {**vars(self), "function": function}

    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        return _Call(stage, self, Expansion(data, stage))


class _Call(Fit):
    def __init__(self, stage: Stage, estimator: Custom, expansion: Expansion) -> None:
        super().__init__(stage, estimator.measure)
        self._estimator, self._expansion = estimator, expansion

    def _value(self, mass: Floats) -> float:
        weights = mass[self._expansion.row] * self._expansion.share
        pairs = np.flatnonzero(weights > 0)
        records = self._expansion.frame(pairs, weights[pairs])
        result = self._estimator.function(records, weights[pairs])
        try:
            value = float(np.asarray(result).item())
        except (TypeError, ValueError) as error:
            raise ParameterError(
                f"fit()'s function must return one number, the {self.measure}, "
                f"but returned a {type(result).__name__}."
            ) from error
        if value < 0 and self.measure in RATIOS:
            raise EstimationError(
                f"fit()'s function returned {value:g}, but an {self.measure} cannot be negative. "
                "Return the ratio itself, not its logarithm."
            )
        return value

    def central(self, batch: Batch) -> float:
        value = self._value(self.stage.mass)
        if not math.isfinite(value) or (value == 0 and self.measure in RATIOS):
            raise EstimationError(
                f"fit()'s function returned {value:g}. Check it on study.records(), with the "
                "column qba_weight as weights."
            )
        if self.measure == "RD" and abs(value) > 1:
            raise EstimationError(
                f"fit()'s function returned {value:g}, but an RD lies between -1 and 1. "
                "Return a proportion, not a percentage."
            )
        return value

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        values = np.full(len(mass), np.nan)
        for draw in np.flatnonzero(batch.alive) if len(mass) == batch.size else [0]:
            try:
                values[draw] = self._value(mass[draw])
            except Exception as error:
                # It worked on the observed data, so this draw is undefined for it.
                failed = np.arange(len(mass)) == draw
                batch.fail(failed, f"the function raised {type(error).__name__}")
        return values

    def point(self, value: float, wald: bool) -> Point:
        return Point(value)
