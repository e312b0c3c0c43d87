"""Finding out by experiment whether the user's own estimator uses its weights."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.columns.reading import locate
from pandas_qba.records.restore import WEIGHT

_UNMOVED = 1e-7
"""A relative change that may be an optimiser's rounding."""
_TILT = 5


def _with_column(records: pd.DataFrame, position: int, values: Floats) -> pd.DataFrame:
    records = records.copy()
    records.isetitem(position, values)
    return records


def _weighted(records: pd.DataFrame, weights: Floats) -> tuple[pd.DataFrame, Floats]:
    """Return the arguments of the function, with the weights in both of their places."""
    position = list(records.columns.get_level_values(0)).index(WEIGHT)
    return _with_column(records, position, weights.copy()), weights.copy()


def repeated(records: pd.DataFrame, weights: Floats, times: Floats) -> tuple[pd.DataFrame, Floats]:
    """Return the arguments of the function with each record written out several times."""
    copies = np.repeat(np.arange(len(records)), times.astype(np.intp))
    return _weighted(records.take(copies), weights[copies])


class Probe:
    """Calls of a function on records that count more than they did when it gave `value`."""

    def __init__(
        self,
        function: Callable[[pd.DataFrame, Floats], float],
        records: pd.DataFrame,
        weights: Floats,
        value: float,
        exposure: Integers,
        outcome: Integers,
    ) -> None:
        self._function, self._records = function, records
        self._weights, self._value = weights, value
        # Favouring exposed cases moves even a median, and the noise moves what looks elsewhere.
        favoured = (exposure > exposure.mean()) & (outcome > outcome.mean())
        noise = np.random.default_rng(0).integers(1, 3, len(weights))
        self._factors: Floats = (noise * np.where(favoured, _TILT, 1)).astype(float)
        self.accepts_repeats = True
        """False once the function has failed on repeated records, or has not looked at them."""

    def ignores_weights(self) -> bool:
        """Say whether repeating records moves the result, while weighting them alike does not."""
        if self._moved(self._result(*_weighted(self._records, self._weights * self._factors))):
            return False
        # Some results rightly stay, such as a difference of 1 where all the exposed are cases.
        result = self._result(*repeated(self._records, self._weights, self._factors))
        self.accepts_repeats = not math.isnan(result)
        if self._moved(result, 100 * _UNMOVED):
            return True
        # A function that analyses some other frame needs no records at all. A whole number is let
        # pass, as the placeholder of a function that only looks at what it is given.
        none = self._records.iloc[:0], self._weights[:0]
        blind = self._value % 1 != 0 and not self._moved(self._result(*none))
        self.accepts_repeats = not blind
        return blind

    def reads_instead(self, labels: list[Hashable | None]) -> bool:
        """Say whether the weights are just these columns multiplied, and the function reads all."""
        records, rest = self._records, self._weights
        for label in labels:
            if label is None or label == WEIGHT:
                continue
            position = locate(records.columns, label)
            values = pd.to_numeric(records.iloc[:, position], errors="coerce").to_numpy(float)
            changed = _with_column(records, position, values * self._factors)
            if self._moved(self._result(changed, self._weights.copy())):
                rest = rest / values
        return bool(np.allclose(rest, rest[0], rtol=1e-9, atol=0))

    def _result(self, records: pd.DataFrame, weights: Floats) -> float:
        """Call the function. Its warnings and errors are about data that the user never gave."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return self._function(records, weights)
            except Exception:
                return math.nan

    def _moved(self, result: float, tolerance: float = _UNMOVED) -> bool:
        return not math.isclose(result, self._value, rel_tol=tolerance, abs_tol=tolerance * 1e-6)
