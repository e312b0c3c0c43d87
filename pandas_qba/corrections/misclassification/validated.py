"""Misclassification whose true value is known for some of the study's people."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pandas_qba.base import citations
from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.citations import Work
from pandas_qba.base.wording import amount, listing
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.keywords import columns_for_each, require_few_states
from pandas_qba.corrections.misclassification.base import Misclassification, misclassified_columns
from pandas_qba.corrections.misclassification.placed_events import PlacedEvents
from pandas_qba.corrections.operations import (
    Operation,
    Split,
    every_state,
    with_true_values,
    without_reasons,
)
from pandas_qba.corrections.selection import Selection
from pandas_qba.errors import DataError, EstimationError, ParameterError, QBAError
from pandas_qba.records.data import StudyData
from pandas_qba.records.outcomes import COMPETING, EVENT, NO_EVENT, OutcomeKind
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import normalize
from pandas_qba.working_models.known import Chances, Gaps, SharedErrors, chances_of_known
from pandas_qba.working_models.method import Method, given


def read_validation(
    data: StudyData,
    column: Any,
    validated: Any,
    differential: bool,
    method: Method,
    of_cause: bool = False,
) -> InternalValidation:
    """Read the arguments of ``misclassification(validated=)``, or those of a cause."""
    roles, kind = data.roles, data.outcome_kind
    variables = misclassified_columns(data, column)
    columns = tuple(variable.name for variable in variables)
    kind.require_people("validate", "Give a row for each person, whose outcome is yes or no")
    _require_few_levels(variables)
    truths = columns_for_each("validated", validated, columns, roles.columns)
    labels = tuple(label for (label,) in truths.values())
    method.check(kind, labels if differential else labels + columns)
    of_events = roles.outcome in columns and kind.ends_follow_up and not of_cause
    if not differential and len(columns) > 1:
        raise ParameterError(
            "differential=False fits the error rates of one column. Leave it out for a list."
        )
    if not differential and of_events:
        raise ParameterError(
            "With time=, a recorded event ends follow-up, so people with the same time "
            "cannot share one set of error rates. Leave out differential=False."
        )
    return InternalValidation(
        corrects=columns,
        method=method,
        labels=roles.labels,
        further_columns=labels,
        of_events=of_events,
        of_cause=of_cause,
        differential=differential,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class InternalValidation(Misclassification):
    """Columns measured with error, beside others that hold their true values where checked."""

    differential: bool
    """Whether to fit P(true | recorded) among the validated, or one set of error rates to all."""

    @property
    def has_error_rates(self) -> bool:
        return not self.differential

    def check(self, chain: Chain) -> None:
        super().check(chain)
        for column, label in zip(self.corrects, self.further_columns, strict=True):
            codes = _true_codes(chain.variable(column), chain.variable(label))
            if column == chain.roles.outcome:
                self._check_outcomes(chain.data, label, codes[chain.data.column(label).codes])
        # Stated error rates are checked against such a column, but fitted ones would bend to it.
        for step in chain.having(Selection) if not self.differential else ():
            if step.weighs_by and step not in chain.before(self):
                raise ParameterError(
                    f"The probabilities of selection in {step.weighs_by[0]!r} may depend on the "
                    f"recorded {self.corrects[0]!r}, and one set of error rates would then not "
                    "hold for the people selected. Pass recorded=True to selection()."
                )

    def _check_outcomes(self, data: StudyData, label: Hashable, true: Integers) -> None:
        """Refuse true outcomes that are in the wrong row, or show errors of another kind."""
        outcome = data.roles.outcome
        recorded = data.column(outcome).codes
        if data.ids is not None and not data.outcome_kind.recurs:
            cure = "Put each validated person's true outcome in their last row"
            data.ids.require_in_last(true >= NO_EVENT, f"{label!r} has a value", cure)
            data.ids.require_in_last(true >= EVENT, f"{label!r} shows an event", cure)
            true = np.where(data.ids.last == np.arange(len(true)), true, -1)
        if self.of_cause and ((true >= NO_EVENT) & ((true >= EVENT) != (recorded >= EVENT))).any():
            raise DataError(
                f"{label!r} and {outcome!r} disagree on whether some people had any event, but "
                "misclassified_cause() is only about which one it was. Give the true cause its "
                f"label in {outcome!r}. For missed and false events, use misclassification()."
            )
        if not self.of_cause and ((true >= COMPETING) & (recorded < COMPETING)).any():
            raise DataError(
                f"{label!r} shows competing events that {outcome!r} does not, but "
                "misclassification() is about missed and false cases. For events that were given "
                f"the wrong cause, use misclassified_cause(validated={label!r}). For a false case "
                "whose competing event came later, give it the label of no event."
            )

    def sources(self) -> list[Work]:
        return [citations.INCOMPLETE_DATA]

    def assumes(self, chain: Chain) -> list[str]:
        errors = (
            "errors may differ by all of the study's variables"
            if self.differential
            else "one set of error rates holds for everyone"
        )
        remarks = [
            f"the true value ({self.labels.series(self.further_columns)}) is known for people who "
            "were validated at random, given the study's variables",
            f"{errors}, and they are estimated again in every resample",
        ]
        return remarks + self._about_follow_up(chain)

    def sentences(self, operation: Operation) -> list[str]:
        return [f"In an internal validation study, {each}." for each in operation.remarks]

    def needs_probabilities(self, kind: OutcomeKind) -> bool:
        return True

    def _nobody(self, stage: Stage, whose: str, lacks: Mapping[Hashable, bool]) -> QBAError:
        """Build the error for a group in which nobody was validated."""
        measured = [*self.corrects, *map(_proxy_name, self.corrects)]
        cure = "Merge groups" if lacks else "Validate some of them, or state the model with terms="
        if stage.outcome_kind.ends_follow_up and lacks.get(stage.roles.outcome):
            cure = "Take the people lost as censored, with an outcome of no event"
        elif any(lacks.values()):
            cure = (
                "If lacking it follows what was recorded, and not the truth, vary the parameter of "
                f"missing_values() or loss_to_follow_up() By({measured_name(self.corrects[0])!r}, "
                "...). If the errors there are like everyone else's, pass differential=False"
            )
        elif len(lacks) == 1 and any(column in lacks for column in measured):
            cure = (
                "If only the measured positives were reviewed, give their ppv= from accuracy(), "
                "with a sensitivity= from elsewhere"
            )
        elif len(self.corrects) == 1 and not self.of_events:
            cure += ", or pass differential=False if the errors there are like everyone else's"
        return self._unknown(whose, cure)

    def _nobody_complete(self) -> QBAError:
        return self._unknown(
            " with a complete record",
            "If other people were validated for another column, give one column's errors from "
            "accuracy() instead",
        )

    def _unknown(self, whose: str, cure: str) -> QBAError:
        return EstimationError(
            f"No one{whose} was validated in {listing(self.further_columns)}, so the true "
            f"{listing(self.corrects)} is unknown there. {cure}."
        )

    def _operation(self, stage: Stage, batch: Batch) -> Operation:
        variables = stage.patterns.rows.variables
        truth = {
            column: _true_codes(*(variables[c].without_missing() for c in (column, label)))[
                stage.rows.codes[label]
            ]
            for column, label in zip(self.corrects, self.further_columns, strict=True)
        }
        if (true := truth.get(stage.roles.outcome)) is not None:
            truth[stage.roles.outcome] = np.where(true >= COMPETING, NO_EVENT, true)
        self.require_outcomes_if_joint(stage)
        if len(self.corrects) > 1 and stage.rows.lacking(self.corrects).any():
            raise ParameterError(
                f"A joint correction needs everyone's measured {listing(self.corrects)}. Fill "
                "it in with missing_values()."
            )
        for label in self.further_columns:
            if not stage.rows.lacking([label]).any():
                batch.note(
                    f"Nobody lacks {label!r}, so it replaces the measurement for everyone. It must "
                    "hold the true values, with NaN, and not 0, for those not validated.",
                    "Everyone had a true value, which replaced the measurement.",
                )
        validation = Validation(
            truth,
            self.differential,
            self.method,
            stage.measurements(self.corrects),
            partial(self._nobody, stage),
            self._nobody_complete,
        )
        if self.of_events:
            return ValidatedEvents(stage, validation, batch)
        return ValidatedValues(stage, validation, batch)


def _require_few_levels(variables: list[Variable]) -> None:
    for variable in variables:
        if variable.continuous:
            raise DataError(
                f"{variable.name!r} is continuous. For its error, use measurement_error()."
            )
    require_few_states("validated=", variables, "Merge levels")


def _true_codes(measured: Variable, truth: Variable) -> Integers:
    """Translate the levels of the true values into those of the measurement, and missing to -1."""
    if not truth.size:
        raise DataError(
            f"{truth.name!r} is missing in every record that the study uses, so nobody was "
            "validated. For validation data from elsewhere, use accuracy()."
        )
    codes = [measured.find(truth.label(code)) for code in range(truth.size)]
    if truth.yes_no and measured.yes_no and truth.numbers is not None:
        codes = [measured.find(number) for number in truth.numbers]
    if None in codes:
        raise DataError(
            f"{truth.name!r} holds {truth.listing()}, but {measured.name!r} holds "
            f"{measured.listing()}. Give the true values the same labels, with NaN for the people "
            "who were not validated."
        )
    return np.array([*codes, -1], dtype=np.intp)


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


def _proxy_name(column: Hashable) -> str:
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
        as_true = measured.without_competing()
        self._variables = {column: as_true.rows.variables[column] for column in columns}
        self.states = every_state(list(self._variables.values()))
        truth = {column: codes[self._measured] for column, codes in validation.truth.items()}
        is_whole = measured.owners.sum(1.0 * (measured.mass != 0))[measured.owners.index] <= 1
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
            _numbers_validated(as_true, column, codes, is_whole) for column, codes in truth.items()
        )

    def _find_gaps(
        self, measured: Stage, truth: Mapping[Hashable, Integers], validation: Validation
    ) -> Gaps:
        """Put the true values beside the measured ones, with missing as a level."""
        # A step's own terms know a measurement by its column's name, and the study's the truth.
        has_terms = validation.differential and validation.method.terms is not None
        rows, proxies, states = measured.rows, [], {}
        for column, codes in truth.items():
            variable = self._variables[column]
            proxy = column if has_terms else _proxy_name(column)
            true = f"true {column}" if has_terms else column
            rows = rows.assign(proxy, rows.variables[column], rows.codes[column])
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


def _numbers_validated(measured: Stage, column: Hashable, truth: Integers, is_whole: Mask) -> str:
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
        self._shown = 1.0 * (validation.truth[outcome] == EVENT)

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        chances, rows = self._chances(mass, batch), self._chances.open
        true = np.tile(self._shown, (len(chances), 1))
        weight = np.ones_like(true)
        weight[:, rows] = chances.sum(axis=1)
        true[:, rows] = divide(chances[:, 1], weight[:, rows])
        return np.asarray(self.divided(true, mass * weight, batch) * weight[:, self.source])
