"""The user's own estimator, as a function of records and weights."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.fit import Fit
from pandas_qba.analysis.matched.rules import refuse_records_of_sets
from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.batch import FUNCTION_RAISED, Batch
from pandas_qba.base.measures import NAMES, PREVALENCE, RATIOS
from pandas_qba.base.wording import choose, listing
from pandas_qba.columns.reading import locate
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.loss_to_follow_up.statements import LossByMean
from pandas_qba.errors import EstimationError, ParameterError, QBAError
from pandas_qba.records.data import StudyData
from pandas_qba.records.restore import WEIGHT, Expansion, JoinedTotals
from pandas_qba.records.stage import AnalysisTerms, Stage

Function = Callable[[pd.DataFrame, Floats], Any]
_PROPORTIONS = {"RD": ("an RD", -1), PREVALENCE: ("a prevalence", 0)}
"""The measures that are at most 1, with their lowest values."""
_IGNORED = (
    "fit()'s function returns the same value whatever its weights, which carry the counts, the "
    "corrections and the resampling. Analyse the records that it is given, weighted by its second "
    "argument or by their column qba_weight, as in "
    "np.average(..., weights=weights) or smf.glm(..., freq_weights=weights). statsmodels' logit, "
    "poisson, ols, PHReg and ConditionalLogit drop any weights that they are given."
)
_UNMOVED = 1e-7
"""A relative change that may be an optimiser's rounding."""
_TILT = 5


class Custom(Estimator):
    """Any function that returns the effect, or a dict that holds it under some `name`."""

    individual, in_sets = True, True

    def __init__(self, function: Function, measure: str, name: Hashable = None) -> None:
        if not callable(function):
            raise ParameterError("fit() needs a function(records, weights) that returns a number.")
        self.measure = choose("measure", measure, list(NAMES))
        called = getattr(function, "__name__", "")
        self.title = f"the function {called}" if called.isidentifier() else "a custom function"
        self.function, self.name = function, name

    @property
    def has_exposed_level(self) -> bool:
        return False  # It is given every level, under the caller's own labels.

    def read(self, result: Any) -> float:
        """Take its number from what the function returned."""
        if self.name is not None:
            if not isinstance(result, Mapping | pd.Series) or self.name not in result:
                found = listing(result.keys()) if hasattr(result, "keys") else "no dict"
                raise ParameterError(
                    f"measure= names {self.name!r}, so fit()'s function must return a dict with "
                    f"that key, but it returned {found}."
                )
            result = dict(result)[self.name]
        try:
            return float(np.asarray(result).item())
        except (TypeError, ValueError) as error:
            raise ParameterError(
                f"fit()'s function must return one number, the {self.measure}, but returned a "
                f"{type(result).__name__}. For several, return a dict, and give measure= as a dict "
                "with the same keys."
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        from joblib import wrap_non_picklable_objects

        # Plain pickle refuses a lambda, which is what most people pass.
        function = wrap_non_picklable_objects(self.function, keep_wrapper=False)
        return {**vars(self), "function": function}

    def check_design(self, chain: Chain) -> None:
        refuse_records_of_sets(chain, "fit()")
        chain.require_one_set_of_weights("fit()")
        super().check_design(chain)
        if self.measure in ("IRR", "IRD"):
            chain.outcome_kind.require_cases(f"An {self.measure}", "estimate an 'MD'")
        has_means = chain.data.lost and chain.having(LossByMean)
        if has_means and self.measure != "MD":
            raise ParameterError(
                f"The people lost are given only a mean of {chain.roles.outcome!r}, which is no "
                f"basis for an {self.measure}. Estimate a difference of means with measure='MD', "
                "or make the outcome binary before the study."
            )

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        return chain.terms_of_records()

    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        if stage.roles.case_counts:
            return _CallOnTotals(stage, self, data)
        return _Call(stage, self, Expansion(data, stage))


def _equal(weights: Floats) -> bool:
    return bool(np.allclose(weights, weights[:1], rtol=1e-9, atol=0))


def _whole(weights: Floats) -> bool:
    return bool(np.allclose(weights, weights.round(), rtol=1e-9, atol=0))


class _Call(Fit):
    bears_thinning = False

    def __init__(self, stage: Stage, estimator: Custom, expansion: Expansion) -> None:
        super().__init__(stage, estimator.measure)
        self._estimator, self._expansion = estimator, expansion
        self._ignores_weights: bool | None = None
        """None until the function has been probed."""
        # Where every weight is 1, a function that ignores them gets resamples as repeated records.
        # Repeats of a cluster would keep its label, and so merge in a model that conditions on it.
        self._can_repeat = stage.patterns.clusters is None and bool(
            np.allclose(self._weights(stage.mass)[1], 1)
        )

    def _weights(self, mass: Floats) -> tuple[Integers, Floats]:
        """Return the pairs of record and row that have any weight, and their weights."""
        weights = mass[self._expansion.row] * self._expansion.share
        pairs = np.flatnonzero(weights > 0)
        return pairs, weights[pairs]

    def _probe(self, pairs: Integers, weights: Floats, value: float) -> _Probe:
        roles, rows = self.stage.roles, self._expansion.row[pairs]
        codes = [self.stage.rows.codes[column][rows] for column in roles.leading]
        # Favouring exposed cases moves even a median.
        favoured = np.logical_and.reduce([each > each.mean() for each in codes])
        return _Probe(self._call, self._expansion.frame(pairs, weights), weights, value, favoured)

    def _result(self, pairs: Integers, weights: Floats, shifts: Floats | None = None) -> Any:
        function, records = self._estimator.function, self._expansion.frame(pairs, weights)
        if shifts is not None:
            records[self.stage.roles.outcome] += shifts[self._expansion.row[pairs]]
        if self._ignores_weights and self._can_repeat and _whole(weights):
            return function(*_repeated(records, np.ones(len(pairs)), weights.round()))
        # A copy, since the function may change what it is given.
        return function(records, weights.copy())

    def _call(self, records: pd.DataFrame, weights: Floats) -> float:
        return self._read(self._estimator.function(records, weights))

    def _read(self, result: Any) -> float:
        value = self._estimator.read(result)
        if value < 0 and self.measure in RATIOS:
            raise EstimationError(
                f"fit()'s function returned {value:g}, but an {self.measure} cannot be negative. "
                "Return the ratio itself, not its logarithm."
            )
        return value

    def central(self, batch: Batch) -> float:
        pairs, weights = self._weights(self.stage.mass)
        value = self._read(self._result(pairs, weights))
        if not math.isfinite(value) or (value == 0 and self.measure in RATIOS):
            raise EstimationError(
                f"fit()'s function returned {value:g}. Check it on study.records(), with the "
                "column qba_weight as weights."
            )
        if self.measure in _PROPORTIONS:
            name, lowest = _PROPORTIONS[self.measure]
            if not lowest <= value <= 1:
                raise EstimationError(
                    f"fit()'s function returned {value:g}, but {name} lies between {lowest} and 1. "
                    "Return a proportion, not a percentage."
                )
        self._check_use_of_weights(pairs, weights, value)
        return value

    def _check_use_of_weights(self, pairs: Integers, weights: Floats, value: float) -> None:
        probe, roles = self._probe(pairs, weights, value), self.stage.roles
        self._ignores_weights = probe.ignores_weights()
        self._can_repeat &= probe.accepts_repeats
        drops_them = self._ignores_weights and not _equal(weights)
        if drops_them and not probe.reads_instead([roles.count, roles.weight]):
            raise ParameterError(_IGNORED)

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        return self.draws_of([self], mass, batch)[:, 0]

    def shares_model_with(self, other: Self) -> bool:
        return self._ignores_weights is False and other._ignores_weights is False

    def draws_of(self, fits: Sequence[Self], mass: Floats, batch: Batch) -> Floats:
        if (shifts := self.stage.outcome_shifts(batch)) is not None:
            mass, shifts = np.broadcast_arrays(mass, shifts)
        values = np.full((len(mass), len(fits)), np.nan)
        # If nothing varies, one row of mass stands for the whole batch.
        for draw in np.flatnonzero(batch.alive) if len(mass) == batch.size else [0]:
            pairs, weights = self._weights(mass[draw])
            try:
                result = self._result(pairs, weights, None if shifts is None else shifts[draw])
                for column, fit in enumerate(fits):
                    # One number that is unusable leaves the others.
                    with contextlib.suppress(*([QBAError] if len(fits) > 1 else [])):
                        values[draw, column] = fit._read(result)
            except Exception as error:
                # It worked on the observed data, so this draw is undefined for it.
                failed = np.arange(len(mass)) == draw
                batch.fail(failed, f"{FUNCTION_RAISED} {type(error).__name__}")
                continue
            value = values[draw, 0]
            if self._ignores_weights is None and math.isfinite(value):
                # The central parameters were impossible, so this is the first call.
                self._can_repeat = False
                self._ignores_weights = self._probe(pairs, weights, value).ignores_weights()
            repeats = self._can_repeat and _whole(weights)
            if self._ignores_weights and not repeats and not _equal(weights):
                raise ParameterError(_IGNORED)
        return values


class _CallOnTotals(_Call):
    """The rows' cases and person-time carry the corrections, so the weights need no heeding."""

    def __init__(self, stage: Stage, estimator: Custom, data: StudyData) -> None:
        self._joined = JoinedTotals(data, stage)
        super().__init__(stage, estimator, self._joined.expansion)
        self._ignores_weights = False

    def _result(self, pairs: Integers, weights: Floats, shifts: Floats | None = None) -> Any:
        records = self._joined.frame(pairs, weights)
        return self._estimator.function(records, np.ones(len(records)))

    def _check_use_of_weights(self, pairs: Integers, weights: Floats, value: float) -> None:
        pass


def _with_column(records: pd.DataFrame, position: int, values: Floats) -> pd.DataFrame:
    records = records.copy()
    records.isetitem(position, values)
    return records


def _weighted(records: pd.DataFrame, weights: Floats) -> tuple[pd.DataFrame, Floats]:
    """Return the arguments of the function, with the weights in both of their places."""
    position = list(records.columns.get_level_values(0)).index(WEIGHT)
    return _with_column(records, position, weights.copy()), weights.copy()


def _repeated(records: pd.DataFrame, weights: Floats, times: Floats) -> tuple[pd.DataFrame, Floats]:
    """Return the arguments of the function with each record written out several times."""
    copies = np.repeat(np.arange(len(records)), times.astype(np.intp))
    return _weighted(records.take(copies), weights[copies])


class _Probe:
    """Calls of a function on records that count more than they did when it gave `value`.

    They miss a function that uses the weights for only part of its work, or that draws unseeded
    random numbers, since its result moves too.
    """

    def __init__(
        self, function: Function, records: pd.DataFrame, weights: Floats, value: float, most: Mask
    ) -> None:
        self._function, self._records = function, records
        self._weights, self._value = weights, value
        # The records in `most` gain most, and the noise moves a function that looks elsewhere.
        noise = np.random.default_rng(0).integers(1, 3, len(weights))
        self._factors: Floats = (noise * np.where(most, _TILT, 1)).astype(float)
        self.accepts_repeats = True
        """False once the function has failed on repeated records, or has not looked at them."""

    def ignores_weights(self) -> bool:
        """Say whether repeating records moves the result, while weighting them alike does not."""
        if self._moved(self._result(*_weighted(self._records, self._weights * self._factors))):
            return False
        # Some results rightly stay, such as a difference of 1 where all the exposed are cases.
        result = self._result(*_repeated(self._records, self._weights, self._factors))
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
        return _equal(rest)

    def _result(self, records: pd.DataFrame, weights: Floats) -> float:
        """Call the function. Its warnings and errors are about data that the user never gave."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return float(self._function(records, weights))
            except Exception:
                return math.nan

    def _moved(self, result: float, tolerance: float = _UNMOVED) -> bool:
        return not math.isclose(result, self._value, rel_tol=tolerance, abs_tol=tolerance * 1e-6)
