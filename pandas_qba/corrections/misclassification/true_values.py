"""Internal validation at work: the validated keep their true values, and show the others'."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import amount, listing
from pandas_qba.corrections.misclassification.events import PlacedEvents
from pandas_qba.corrections.operations import Split, every_state, with_true_values, without_reasons
from pandas_qba.errors import EstimationError, ParameterError, QBAError
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import normalize
from pandas_qba.working_models.known import Chances, Gaps, chances_of_known
from pandas_qba.working_models.method import Method, given
from pandas_qba.working_models.shared_errors import SharedErrors


class Validation(NamedTuple):
    """What a step says of a stage's rows."""

    truth: Mapping[Hashable, Integers]
    """Each row's true code in each column, or -1."""
    differential: bool
    method: Method
    measurements: Sequence[Hashable]
    """Further columns to condition on."""
    nobody: Callable[[str, Mapping[Hashable, bool]], QBAError]
    """Builds the error for a group in which nobody was validated: see `Gaps`."""
    nobody_complete: Callable[[], QBAError]
    """Builds the error for when everyone validated lacks some other value."""


def proxy_name(column: Hashable) -> str:
    """Name the column that holds a measurement while the true value has the column's own name."""
    return f"measured {column}"


class _TrueValues:
    """The chances of each true state, for the `open` rows.

    Those are the rows of people who were not validated, and of validated people whom an earlier
    step split over another value that they lacked. The latter are left out of the fit. They keep
    their true value, and by Bayes' rule it moves their weight between their rows.
    """

    def __init__(self, stage: Stage, validation: Validation, batch: Batch) -> None:
        columns = list(validation.truth)
        self._measured = np.flatnonzero(~stage.rows.lacking(columns))
        measured = stage.knowing(columns)
        self.states = every_state([measured.rows.variables[column] for column in columns])
        truth = {column: codes[self._measured] for column, codes in validation.truth.items()}
        is_whole = measured.owners.sum(1.0 * (measured.mass != 0))[measured.rows.pattern] <= 1
        measured = without_reasons(measured, measured.varying, ~is_whole)
        informing = {column: np.where(is_whole, codes, -1) for column, codes in truth.items()}
        self._gaps = gaps = self._find_gaps(measured, informing, validation)
        self.open = self._measured[gaps.open]
        agrees = [(truth[c] < 0) | (truth[c] == codes[:, None]) for c, codes in self.states.items()]
        self._possible = np.logical_and.reduce(agrees)[:, gaps.open]
        self._is_reweighted = (self._possible != gaps.possible[:, gaps.open]).any()
        self._owners = measured.take(gaps.open).owners
        self._no_tilt = np.ones((1, *self._possible.shape))
        self._chances = self._fit(validation, batch) if len(gaps.open) else None
        self.way = None if self._chances is None else self._chances.way
        self.remarks = tuple(
            _tally(measured, column, codes, is_whole) for column, codes in truth.items()
        )

    def _find_gaps(
        self, measured: Stage, truth: Mapping[Hashable, Integers], validation: Validation
    ) -> Gaps:
        """Put the true values beside the measured ones, with missing as a level."""
        # A step's own terms know a measurement by its column's name, and the study's the truth.
        has_terms = validation.differential and validation.method.terms is not None
        rows, proxies, states = measured.rows, [], {}
        for column, codes in truth.items():
            variable = rows.variables[column]
            proxy = column if has_terms else proxy_name(column)
            true = f"true {column}" if has_terms else column
            rows = rows.assign(proxy, variable, rows.codes[column])
            rows = rows.assign(
                true, variable.with_missing(), np.where(codes < 0, variable.size, codes)
            )
            proxies.append(proxy)
            states[true] = self.states[column]
        return Gaps(measured.with_rows(rows), states, proxies, validation.nobody)

    def _fit(self, validation: Validation, batch: Batch) -> Chances:
        gaps, method = self._gaps, validation.method
        if not gaps.stage.people @ gaps.known > ROUNDING:
            raise validation.nobody_complete()
        columns = [*given(gaps.stage, list(validation.truth), method), *validation.measurements]
        columns = list(dict.fromkeys(columns))
        if validation.differential:
            return chances_of_known(gaps, [*columns, *gaps.proxies], method, self._no_tilt, batch)
        variables = gaps.stage.rows.variables
        regressors = gaps.stage.roles.regressors
        if lacking := [c for c in regressors if c in columns and variables[c].complete]:
            raise ParameterError(
                f"Who lacks {listing(lacking)} may depend on what was measured, and those people "
                "would then have other error rates. Leave out differential=False, or let the "
                "parameters of missing_values() go by recorded values."
            )
        return SharedErrors(gaps, columns, method, batch)

    def __call__(self, mass: Floats, batch: Batch) -> Floats:
        """Return what multiplies the mass of the open rows, as (draws x states x rows)."""
        if self._chances is None:
            return self._no_tilt
        gaps = self._gaps
        if len(self._measured) < mass.shape[1]:
            mass = np.take(mass, self._measured, axis=1)
        odds = self._chances.odds(mass, self._no_tilt, batch)
        chances = normalize(odds * gaps.possible[:, gaps.open])[0]
        if not self._is_reweighted:
            return chances
        # A true value that no validated person like them has still stands.
        chances, mass = (chances + 1e-100) * self._possible, np.take(mass, gaps.open, axis=1)
        owners = self._owners
        evidence = divide(owners.sum(mass * chances.sum(axis=1)), owners.sum(mass), 1)
        return np.asarray(chances / owners.spread(evidence)[:, None])


def _tally(measured: Stage, column: Hashable, truth: Integers, is_whole: Mask) -> str:
    is_known = (truth >= 0) & is_whole
    is_wrong = is_known & (truth != measured.rows.codes[column])
    known, wrong, others = (
        measured.people[each].sum() for each in (is_known, is_wrong, (truth >= 0) & ~is_whole)
    )
    unused = f"; {amount(others)} more lack another value, and so show nothing of the errors"
    return (
        f"{measured.roles.labels(column)} was validated in {amount(known)} of "
        f"{amount(measured.people.sum())} people, and was wrong in {amount(wrong)} of those"
        f"{unused if others else ''}"
    )


class ValidatedValues(Split):
    """Those validated take their true values, and the others are split over them."""

    def __init__(self, stage: Stage, validation: Validation, batch: Batch) -> None:
        self._truth, self._chances = validation.truth, _TrueValues(stage, validation, batch)
        super().__init__(stage, self._chances.states, self._chances.open)
        self.way, self.remarks = self._chances.way, self._chances.remarks

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        return self._chances(mass, batch)

    def advance(self, stage: Stage, factor: Floats) -> Stage:
        for column, true in self._truth.items():
            codes = np.where(true < 0, stage.rows.codes[column], true)
            stage = with_true_values(stage, column, stage.rows.variables[column], codes)
        return super().advance(stage, factor)


class ValidatedEvents(PlacedEvents):
    """Validation of an outcome that ends follow-up, whose missed events need a time.

    The people lost had no recorded event up to their time, and may have had a missed one.
    """

    def __init__(self, stage: Stage, validation: Validation, batch: Batch) -> None:
        super().__init__(stage, Method(), batch)
        outcome = stage.roles.outcome
        if stage.lost.any() and (validation.truth[outcome][stage.lost] < 0).all():
            raise EstimationError(
                "No one who was lost to follow-up was validated, so nothing shows how many of them "
                f"had a missed {outcome!r} before they left. State the errors instead, with "
                "sensitivity= and ppv= or false_positive_rate=."
            )
        self._chances = _TrueValues(stage.censored(), validation, batch)
        self.way, self.remarks = self._chances.way, self._chances.remarks
        self._shown = 1.0 * (validation.truth[outcome] == 1)

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        chances, rows = self._chances(mass, batch), self._chances.open
        true = np.tile(self._shown, (len(chances), 1))
        weight = np.ones_like(true)
        weight[:, rows] = chances.sum(axis=1)
        true[:, rows] = divide(chances[:, 1], weight[:, rows])
        return np.asarray(self.divided(true, self.hazards(mass, batch)) * weight[:, self.source])
