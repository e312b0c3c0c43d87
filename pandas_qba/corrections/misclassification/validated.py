"""Misclassification with internal validation: the true value is known for some of the people."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import listing
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.base import (
    MOST_STATES,
    Correction,
    Operation,
    Split,
    every_state,
    with_true_values,
)
from pandas_qba.corrections.cautions import warn_of_moved_cases
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.keywords import columns_for_each
from pandas_qba.corrections.misclassification.columns import misclassified_columns
from pandas_qba.corrections.misclassification.events import PlacedEvents
from pandas_qba.corrections.misclassification.timing import MISSED_EVENTS, check_events
from pandas_qba.corrections.order import validated_measurements
from pandas_qba.errors import DataError, EstimationError, ParameterError, QBAError
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import normalize
from pandas_qba.working_models.known import Chances, Gaps, chances_of_known
from pandas_qba.working_models.method import Method, given
from pandas_qba.working_models.shared_errors import SharedErrors


class InternalValidation(Correction):
    """Columns measured with error, beside others that hold their true values where checked."""

    def __init__(
        self,
        chain: Chain,
        column: Any,
        validated: Any,
        differential: Any,
        method: str,
        terms: str | None,
    ) -> None:
        variables = misclassified_columns(chain, column)
        self.corrects = tuple(variable.name for variable in variables)
        self.title = f"misclassification of {' and '.join(map(str, self.corrects))}"
        chain.refuse_step_in_sets("misclassification(validated=)")
        chain.outcome_kind.require_people("validate", "Give a row for each person")
        if not isinstance(differential, bool | np.bool_):
            raise ParameterError(f"differential={differential!r} must be True or False.")
        self.differential = bool(differential)
        _require_few_levels(variables)
        truths = columns_for_each("validated", validated, self.corrects, chain.roles.columns)
        if any(len(labels) > 1 for labels in truths.values()):
            raise ParameterError("validated= names one column of true values for each column.")
        self.checks = tuple(label for (label,) in truths.values())
        self.true_codes = {
            variable.name: _true_codes(variable, chain.variable(truth))
            for variable, truth in zip(variables, self.checks, strict=True)
        }
        """For each column, the code of each level of its true values."""
        self.arguments = []
        self.method = chain.method(method, terms, [] if self.differential else self.corrects)
        self._check_terms()
        self.measurements = validated_measurements(chain.steps, self.corrects)
        self._earlier = [step for step in chain.steps if not step.only_weighs]
        self._check_earlier_steps()
        self._check_design(chain)

    def _check_terms(self) -> None:
        if named := [truth for truth in self.checks if truth in self.modelled_on]:
            raise ParameterError(
                f"terms= holds {named[0]!r}, which is what this model predicts. Leave it out."
            )

    def _check_earlier_steps(self) -> None:
        for step in self._earlier:
            if again := [column for column in self.corrects if column in step.corrects]:
                raise ParameterError(
                    f"The earlier {step.title} has corrected {again[0]!r}, and validated= shows "
                    "the errors of the column as it was recorded. Keep one of the two steps."
                )
            if not (step.fills or step.fills_outcome or step.checks):
                raise self._belongs_first(step)

    def _belongs_first(self, step: Correction) -> QBAError:
        cure = "Put this step first"
        if isinstance(step, InternalValidation):
            both = [*step.corrects, *self.corrects]
            cure += f", or correct them together: misclassification({both}, validated=[...])"
        return ParameterError(
            f"The {step.title} changes the records of people who were validated, without regard "
            f"to their true {listing(self.corrects)}. {cure}."
        )

    def _check_design(self, chain: Chain) -> None:
        if not self.differential and len(self.corrects) > 1:
            raise ParameterError(
                "differential=False fits the error rates of one column. Leave it out for a list."
            )
        if chain.roles.outcome not in self.corrects:
            return
        if not self.differential:
            chain.require_risks("One sensitivity of the outcome", "Leave out differential=False")
        elif not chain.gives_risks:
            warn_of_moved_cases(chain.roles.outcome)
        if chain.outcome_kind.ends_follow_up:
            check_events(chain, self.corrects)
            self.weighs_events = True
            if not self.differential:
                raise ParameterError(
                    "With time=, a recorded event ends follow-up, so people with the same time "
                    "cannot share one set of error rates. Leave out differential=False."
                )

    def remarks(self) -> list[str]:
        errors = (
            "errors may differ by all of the study's variables"
            if self.differential
            else "one set of error rates holds for everyone"
        )
        remarks = [
            f"{' and '.join(map(str, self.checks))} held the true value of people who were "
            "validated at random, given the study's variables",
            f"{errors}, and they are estimated again in every resample",
        ]
        return remarks + [MISSED_EVENTS] * self.weighs_events

    def needs_probabilities(self, kind: object) -> bool:
        return True

    def value_columns(self, rows: object) -> list[Hashable]:
        return []

    def nobody(self, whose: str) -> QBAError:
        """Build the error for a group in which nobody was validated."""
        cure = "Merge groups"
        if " missing" in whose:
            cure = "Put missing_values() or loss_to_follow_up() first"
        elif whose.startswith(" with measured") and "," not in whose:
            cure = (
                "If only the measured positives were reviewed, give their ppv= from accuracy(), "
                "with a sensitivity= from elsewhere"
            )
        elif len(self.corrects) == 1 and not self.weighs_events:
            cure += ", or pass differential=False if the errors there are like everyone else's"
        return EstimationError(
            f"No one{whose} was validated in {listing(self.checks)}, so the true "
            f"{listing(self.corrects)} is unknown there. {cure}."
        )

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        truth = {
            column: np.append(self.true_codes[column], -1)[stage.rows.codes[label]]
            for column, label in zip(self.corrects, self.checks, strict=True)
        }
        self._require_whole(stage, np.logical_or.reduce([each >= 0 for each in truth.values()]))
        if len(self.corrects) > 1 and stage.rows.lacking(self.corrects).any():
            raise ParameterError(
                f"A joint correction needs everyone's measured {listing(self.corrects)}. Give the "
                "columns a step each, or leave out the records that lack one."
            )
        chances = _TrueValues(self, stage, truth, batch)
        if self.weighs_events:
            return _Events(stage, chances, Method(), batch)
        return _Validated(stage, truth, chances)

    def _require_whole(self, stage: Stage, validated: Mask) -> None:
        """Refuse earlier steps that have split a validated person over other values."""
        copies = stage.owners.sum(1.0 * (stage.mass != 0))[stage.rows.pattern]
        if (copies[validated] > 1).any():
            raise self._belongs_first(self._earlier[-1])


def _require_few_levels(variables: list[Variable]) -> None:
    for variable in variables:
        if variable.continuous:
            raise DataError(
                f"{variable.name!r} is continuous. For its error, use measurement_error()."
            )
    if math.prod(variable.size for variable in variables) > MOST_STATES:
        raise ParameterError(
            f"validated= handles up to {MOST_STATES} combinations of levels, and "
            f"{listing(variable.name for variable in variables)} has more. Merge levels."
        )


def _true_codes(measured: Variable, truth: Variable) -> Integers:
    """Translate the levels of the true values into those of the measurement."""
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
    return np.array(codes, dtype=np.intp)


class _TrueValues:
    """The chances of the people who were measured and not validated."""

    def __init__(
        self,
        step: InternalValidation,
        stage: Stage,
        truth: Mapping[Hashable, Integers],
        batch: Batch,
    ) -> None:
        self._measured = np.flatnonzero(~stage.rows.lacking(step.corrects))
        measured = stage.knowing(step.corrects)
        self.states = every_state([measured.rows.variables[column] for column in step.corrects])
        # A step's own terms know a measurement by its column's name, and the study's the truth.
        has_terms = step.differential and step.method.terms is not None
        rows, proxies, states = measured.rows, [], {}
        for column, levels in self.states.items():
            variable, codes = rows.variables[column], truth[column][self._measured]
            proxy, true = (
                (column, f"true {column}") if has_terms else (f"measured {column}", column)
            )
            rows = rows.assign(proxy, variable, rows.codes[column])
            rows = rows.assign(
                true, variable.with_missing(), np.where(codes < 0, variable.size, codes)
            )
            proxies.append(proxy)
            states[true] = levels
        self.gaps = gaps = Gaps(measured.with_rows(rows), states, proxies, step.nobody)
        self.open = self._measured[gaps.open]
        self.truth = truth
        self._chances: Chances | None = None
        if len(gaps.open):
            self._chances = self._fit(step, batch)
        self.way = None if self._chances is None else self._chances.way

    def _fit(self, step: InternalValidation, batch: Batch) -> Chances:
        gaps = self.gaps
        if not (gaps.stage.people * gaps.known).sum() > ROUNDING:
            raise step.nobody("")
        columns = [*given(gaps.stage, step.corrects, step.method), *step.measurements]
        columns = list(dict.fromkeys(columns))
        if not step.differential:
            return SharedErrors(gaps, columns, step.method, batch)
        return chances_of_known(gaps, [*columns, *gaps.proxies], step.method, self._no_tilt, batch)

    @property
    def _no_tilt(self) -> Floats:
        return np.ones((1, len(self.gaps.possible), len(self.open)))

    def __call__(self, mass: Floats, batch: Batch) -> Floats:
        """Return (draws x states x open rows) chances."""
        if self._chances is None:
            return self._no_tilt
        if len(self._measured) < mass.shape[1]:
            mass = np.take(mass, self._measured, axis=1)
        odds = self._chances.odds(mass, self._no_tilt, batch)
        return normalize(odds * self.gaps.possible[:, self.gaps.open])[0]


class _Validated(Split):
    """Those validated take their true values, and the others are split over them."""

    def __init__(
        self, stage: Stage, truth: Mapping[Hashable, Integers], chances: _TrueValues
    ) -> None:
        super().__init__(stage, chances.states, chances.open)
        self._truth, self._chances, self.way = truth, chances, chances.way

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        return self._chances(mass, batch)

    def advance(self, stage: Stage, factor: Floats) -> Stage:
        for column, true in self._truth.items():
            codes = np.where(true < 0, stage.rows.codes[column], true)
            stage = with_true_values(stage, column, stage.rows.variables[column], codes)
        return super().advance(stage, factor)


class _Events(PlacedEvents):
    """The same for an outcome that ends follow-up, whose missed events need a time."""

    def __init__(self, stage: Stage, chances: _TrueValues, method: Method, batch: Batch) -> None:
        super().__init__(stage, method, batch)
        self._chances, self.way = chances, chances.way
        self._shown = 1.0 * ((chances.truth[stage.roles.outcome] == 1) & ~stage.lost)

    def true_events(self, mass: Floats, hazards: object, batch: Batch) -> Floats:
        unknown = self._chances(mass, batch)[:, 1]
        true = np.tile(self._shown, (len(unknown), 1))
        true[:, self._chances.open] = unknown
        return true
