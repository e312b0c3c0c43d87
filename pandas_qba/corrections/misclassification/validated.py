"""Misclassification whose true value is known for some of the study's people."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pandas_qba.base import citations
from pandas_qba.base.arrays import Integers
from pandas_qba.base.batch import Batch
from pandas_qba.base.citations import Work
from pandas_qba.base.wording import flag, listing
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.keywords import columns_for_each, require_few_states
from pandas_qba.corrections.misclassification.base import (
    MISSED_EVENTS,
    Misclassification,
    misclassified_columns,
)
from pandas_qba.corrections.misclassification.true_values import (
    ValidatedEvents,
    ValidatedValues,
    Validation,
    proxy_name,
)
from pandas_qba.corrections.operations import Operation
from pandas_qba.corrections.selection import Selection
from pandas_qba.errors import DataError, EstimationError, ParameterError, QBAError
from pandas_qba.records.data import StudyData
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import Method


def read_validation(
    data: StudyData, column: Any, validated: Any, differential: Any, method: Method
) -> InternalValidation:
    """Read the arguments of ``misclassification(validated=)``."""
    roles, kind = data.roles, data.outcome_kind
    variables = misclassified_columns(data, column)
    columns = tuple(variable.name for variable in variables)
    kind.require_people("validate", "Give a row for each person, whose outcome is yes or no")
    differential = flag("differential", differential)
    _require_few_levels(variables)
    truths = columns_for_each("validated", validated, columns, roles.columns)
    labels = tuple(label for (label,) in truths.values())
    method.check(kind, labels if differential else labels + columns)
    of_events = roles.outcome in columns and kind.ends_follow_up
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
        differential=differential,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class InternalValidation(Misclassification):
    """Columns measured with error, beside others that hold their true values where checked."""

    differential: bool

    @property
    def has_error_rates(self) -> bool:
        return not self.differential

    def check(self, chain: Chain) -> None:
        super().check(chain)
        for column, label in zip(self.corrects, self.further_columns, strict=True):
            _true_codes(chain.variable(column), chain.variable(label))
        # Stated error rates are checked against such a column, but fitted ones would bend to it.
        for step in chain.having(Selection) if not self.differential else ():
            if step.weighs_by and step not in chain.before(self):
                raise ParameterError(
                    f"The probabilities of selection in {step.weighs_by[0]!r} may depend on the "
                    f"recorded {self.corrects[0]!r}, and one set of error rates would then not "
                    "hold for the people selected. Pass recorded=True to selection()."
                )

    def sources(self, chain: Chain) -> list[Work]:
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
        return remarks + [MISSED_EVENTS] * self.of_events

    def sentences(self, operation: Operation) -> list[str]:
        return [f"In an internal validation study, {each}." for each in operation.remarks]

    def needs_probabilities(self, kind: object) -> bool:
        return True

    def _nobody(self, stage: Stage, whose: str, lacks: Mapping[Hashable, bool]) -> QBAError:
        """Build the error for a group in which nobody was validated."""
        measured = [*self.corrects, *map(proxy_name, self.corrects)]
        cure = "Merge groups"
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

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        variables = stage.rows.variables
        truth = {
            column: _true_codes(*(variables[c].without_missing() for c in (column, label)))[
                stage.rows.codes[label]
            ]
            for column, label in zip(self.corrects, self.further_columns, strict=True)
        }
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
