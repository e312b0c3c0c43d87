"""Which corrections have an answer when a person's follow-up may come in several rows."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.wording import listing
from pandas_qba.corrections.chain import Chain, Correction
from pandas_qba.corrections.confounding.statements import (
    ConfounderEffect,
    ConfounderOfHazards,
    ConfounderOfRates,
)
from pandas_qba.corrections.loss_to_follow_up.statements import Loss, LossByHazard, LossByRisk
from pandas_qba.corrections.measurement_error.statements import MeasurementError
from pandas_qba.corrections.misclassification.base import Misclassification
from pandas_qba.corrections.misclassification.statements import (
    ClassificationMatrix,
    SensitivityAndSpecificity,
    Stated,
)
from pandas_qba.corrections.selection import Selection
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.by import fixed_value
from pandas_qba.records.outcomes import EVENT

_BY_RATES = (
    "give risk_ratio=, with the prevalences as shares of person-time, and use poisson(), with the "
    "time since entry in bands as a covariate"
)
_LANDMARK = "start everyone at one landmark time, with the values that they had then"


def check_over_spells(chain: Chain) -> None:
    """Refuse the steps that would take a part of a person's follow-up for the whole."""
    steps = list(filter(chain.knows_columns_of, chain.steps))
    if chain.roles.id is None:
        for step in filter(_needs_whole_follow_up, steps):
            _require_id(chain, step)
    elif chain.has_spells:
        chain.roles.refuse_matched(
            "Follow-up with changing values, gaps or recurrent events",
            "Name the sets as cluster=, and the matching factors as covariates",
        )
        for step in steps:
            _check_form(chain, step)
            if step.is_by_spell(chain.data):
                _check_by_spell(chain, step)
            else:
                _check_by_person(chain, step)


def _needs_whole_follow_up(step: Correction) -> bool:
    if isinstance(step, Misclassification) and step.of_events:
        by_person = isinstance(step, SensitivityAndSpecificity) and step.has_false_cases
        return not isinstance(step, Stated) or step.has_missed_cases or by_person
    return isinstance(step, ConfounderOfHazards | LossByHazard)


def _require_id(chain: Chain, step: Correction) -> None:
    entry = chain.roles.entry
    if entry is not None and np.ptp(chain.data.column(entry).numbers) > 0:
        raise ParameterError(
            f"The {step.title} needs each person's whole follow-up, and with entry={entry!r} a "
            "person may have several rows. Name the people as id= in the study. If each row is a "
            "person, number the rows, as with .assign(person=range(len(frame)))."
        )


def _check_form(chain: Chain, step: Correction) -> None:
    """Refuse the forms that count each person's follow-up as one record."""
    data, outcome = chain.data, chain.roles.outcome
    if isinstance(step, LossByRisk):
        raise ParameterError(
            f"With several spells for a person, the {step.title} needs hazard_ratio= and until=."
        )
    if isinstance(step, MeasurementError):
        per_row = step.form == "reliability" and data.changing(step.columns) == list(step.columns)
        if step.form != "error_sd" and not per_row:
            raise ParameterError(
                f"With several spells for a person, {step.form}= would count some people's "
                f"{listing(step.columns)} many times. Work out the error from one row for each "
                "measurement, and give it as error_sd=."
            )
    if not (isinstance(step, Misclassification) and outcome in step.corrects):
        return
    if step.of_cause and data.outcome_kind.recurs:
        raise ParameterError(
            f"misclassified_cause() is about how follow-up ended, but {outcome!r} recurs. Drop "
            "each person's rows after their first event."
        )
    if not (step.of_cause or _describes_events(step)):
        raise ParameterError(
            "Some people's follow-up has changing values, gaps or recurrent events, so the errors "
            f"of {outcome!r} must be stated for events, and not for people. Give sensitivity= with "
            "ppv= or false_positive_rate=, or with specificity=1. accuracy() estimates them from "
            "validation data."
        )


def _describes_events(step: Misclassification) -> bool:
    if not (isinstance(step, Stated) and step.of_events and step.positives == (EVENT,)):
        return False
    of_people = [each for each in step.arguments if each.name in ("specificity", "npv")]
    is_matrix = isinstance(step, ClassificationMatrix)
    return not is_matrix and all(fixed_value(each) == 1 for each in of_people)


def _check_by_spell(chain: Chain, step: Correction) -> None:
    data, roles = chain.data, chain.roles
    own = [column for column in (*step.corrects, *step.fills) if column != roles.outcome]
    changing = data.changing(own)
    if fixed := [column for column in own if column not in changing]:
        raise ParameterError(
            f"The {step.title} joins {listing(fixed)}, which each person has one value of, with "
            f"{listing(changing)}, which changes. Give each a step of its own."
        )
    assert data.ids is not None
    for column in changing:
        data.ids.require_true_changes(
            column, data.column(column).codes, roles.outcome in step.reads
        )
    if not isinstance(step, Misclassification):
        return
    outcome = data.column(roles.outcome)
    if step.of_events:
        data.ids.require_usual_recurrence(outcome, f"The {step.title}")
    has_event = outcome.codes == EVENT
    for column in changing:
        others = [data.column(each).codes for each in roles.regressors if each != column]
        if data.ids.are_cut_at_changes(data.column(column).codes, others, has_event):
            raise ParameterError(
                f"{column!r} changes during follow-up, and so is misclassified once for each row. "
                "But these rows were cut where its recorded value changed, so a missed change "
                "would have no row. Cut everyone's follow-up at set times, such as each year, and "
                "give each row the value recorded at its start."
            )


def _check_by_person(chain: Chain, step: Correction) -> None:
    data, roles = chain.data, chain.roles
    of_events = isinstance(step, Misclassification) and step.of_events
    by_spell = [other for other in chain.steps if other.is_by_spell(data)]
    if isinstance(step, ConfounderEffect) and data.changing([roles.exposure]):
        raise ParameterError(
            f"The {step.title} is stated for the exposed and the unexposed at baseline, but "
            f"{roles.exposure!r} changes during follow-up. For a categorical confounder, "
            f"{_BY_RATES}. Or {_LANDMARK}."
        )
    for other in by_spell:
        # A hazard of true events rests on the whole history of true values.
        is_needed = of_events and not isinstance(other, ConfounderOfRates | MeasurementError)
        if is_needed or other in chain.before(step):
            cure = f"Make each correction alone, or {_LANDMARK}"
            if isinstance(step, ConfounderEffect):
                cure = f"For the confounder, {_BY_RATES}"
            elif isinstance(step, Selection):
                cure = "Pass recorded=True to selection(), if it went by what was recorded"
            raise ParameterError(
                f"The {step.title} needs each person's whole true history, but the {other.title} "
                f"corrects each row of it apart. {cure}."
            )
    if isinstance(step, Loss) or roles.outcome in step.corrects:
        return  # Their parameters are those at the time of leaving, or of the event.
    cells = step.cells if isinstance(step, Selection) else ()
    if changing := data.changing([*step.reads, *cells]):
        raise ParameterError(
            f"The {step.title} holds for whole people, but it reads {listing(changing)}, which "
            "differs between a person's rows. Give all their rows one value, such as the one at "
            "entry, or the one that was validated."
        )
    if (step.corrects or step.fills) and (step.method.name == "strata" or step.method.terms):
        raise ParameterError(
            f"The {step.title} must allow for all of a person's spells, which only the default "
            "model does. Leave out method= and terms=."
        )
