"""The one order in which a set of corrections applies, however it was written.

A column's name means its true value, and `<column>_measured` what was recorded. Steps take their
usual place, unless one of them needs what another finds, or needs a value as it was recorded.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, pairwise, permutations
from typing import Any, NamedTuple

from pandas_qba.base.wording import listing
from pandas_qba.corrections.chain import Correction
from pandas_qba.corrections.confounding.statements import (
    ConfounderEffect,
    ConfounderOfHazards,
    ConfounderProbability,
    Confounding,
    name_is_taken,
)
from pandas_qba.corrections.keywords import OfColumns
from pandas_qba.corrections.loss_to_follow_up.statements import Loss, LossByHazard, LossByMean
from pandas_qba.corrections.measurement_error.statements import MeasurementError, ValidatedError
from pandas_qba.corrections.misclassification.base import Misclassification
from pandas_qba.corrections.misclassification.statements import (
    ClassificationMatrix,
    JointErrors,
    SensitivityAndSpecificity,
    Stated,
)
from pandas_qba.corrections.misclassification.validated import InternalValidation
from pandas_qba.corrections.missing_values import MissingValues
from pandas_qba.corrections.selection import SamplingFractions, Selection
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import reads
from pandas_qba.records.data import StudyData
from pandas_qba.records.roles import measured_name

_JOINABLE = (SensitivityAndSpecificity, ClassificationMatrix, JointErrors)


def in_order(statements: Sequence[Correction], data: StudyData) -> list[Correction]:
    """Return the steps as they apply, each with its columns bound to true or recorded values."""
    steps = sorted(statements, key=lambda step: _usual_place(step, data))
    _refuse_repeats(steps)
    steps = _join_error_rates(_join_missing_values(steps, data), data)
    ordered: list[Correction] = []

    def place(step: Correction, waiting: list[Correction]) -> None:
        if step in waiting:
            raise _circular([*waiting[waiting.index(step) :], step], data)
        if step not in ordered:
            for other in steps:
                if other is not step and any(_needs(step, other, data)):
                    place(other, [*waiting, step])
            ordered.append(step)

    for step in steps:
        place(step, [])
    _check_before_validation(ordered)
    return _bound(ordered, data)


def _usual_place(step: Correction, data: StudyData) -> tuple[Any, ...]:
    """Rank a step by its kind, then by its columns, and last by whatever else it says.

    Steps on whole people come before any on their spells.
    """
    roles = data.roles
    kinds = [
        isinstance(step, SamplingFractions),
        isinstance(step, Selection) and step.recorded,
        isinstance(step, InternalValidation) and step.differential,
        isinstance(step, MissingValues),
        # One set of error rates holds only in records that are complete again.
        isinstance(step, InternalValidation),
        isinstance(step, Stated),
        isinstance(step, Loss),
        isinstance(step, Selection),
        # An effect holds given the confounders before it, and a probability ignores them.
        isinstance(step, ConfounderProbability),
        # Odds and hazard ratios change when averaged, so a normal one is found with those after it.
        isinstance(step, ConfounderEffect) and step.is_normal,
        isinstance(step, ConfounderEffect),
        isinstance(step, MeasurementError),
    ]
    columns = [roles.exposure, *roles.covariates, roles.outcome]
    own = sorted(map(columns.index, _own(step)), reverse=True)
    said = " ".join(f"{each.name}={each.parameter!r}" for each in step.arguments)
    return (
        step.is_by_spell(data),
        kinds.index(True),
        own,
        not _is_of_cause(step),
        f"{step.title} {said}",
    )


def _is_of_cause(step: Correction) -> bool:
    return isinstance(step, Misclassification) and step.of_cause


def _own(step: Correction) -> tuple[Hashable, ...]:
    return step.columns if isinstance(step, OfColumns) else ()


def _refuse_repeats(steps: Sequence[Correction]) -> None:
    """Refuse two steps that do one job, since their order would decide the result."""
    for first, second in combinations(steps, 2):
        if first.latent and second.latent and first.latent.name == second.latent.name:
            raise name_is_taken(first.latent.name)
        if twice := [column for column in first.fills if column in second.fills]:
            raise ParameterError(
                f"Two steps for {first.title} fill in {twice[0]!r}. For parameters that differ by "
                "group, use one step with By."
            )
        if _is_of_cause(first) != _is_of_cause(second) and _own(first) == _own(second):
            # Among the events that were recorded, some then got the wrong cause.
            if _is_of_cause(first) and isinstance(second, Stated) and second.of_events:
                continue
            raise ParameterError(
                "Beside misclassified_cause(), state any missed and false events with sensitivity= "
                "and their other parameters, and not with validated= or probability=."
            )
        both_correct = not (first.fills or second.fills)
        if both_correct and (twice := [c for c in _own(first) if c in _own(second)]):
            raise ParameterError(
                f"The {first.title} and the {second.title} both correct {twice[0]!r}. Keep one "
                "step. For two stages of error, give the product of their matrices."
            )


def _join_missing_values(steps: list[Correction], data: StudyData) -> list[Correction]:
    """Fill in columns together, since one after another can be biased under missing at random.

    A step that stays apart takes "missing" as one more level of a later step's column. That is
    wrong if the later gaps depend on its own column only where that is known.
    """
    joined: list[Correction] = []
    for step in steps:
        last = joined[-1] if joined else None
        if (
            isinstance(step, MissingValues)
            and isinstance(last, MissingValues)
            and last.joins(step)
            and last.is_by_spell(data) == step.is_by_spell(data)
        ):
            step = last.joined(step)
            joined.pop()
        joined.append(step)
    return joined


def _join_error_rates(steps: list[Correction], data: StudyData) -> list[Correction]:
    """Join the sets of error rates that read each other's true values, directly or in a ring."""
    rates = [step for step in steps if isinstance(step, _JOINABLE)]
    needs = {
        (step, other)
        for step, other in permutations(rates, 2)
        if set(_meaning(step, data).true) & set(other.corrects)
    }
    for between in rates:
        needs |= {(a, b) for a in rates for b in rates if {(a, between), (between, b)} <= needs}
    for step in rates:
        ring = [other for other in rates if {(step, other), (other, step)} <= needs]
        if ring and step is ring[0]:
            steps = [other for other in steps if other not in ring] + [JointErrors.of(ring)]
    return sorted(steps, key=lambda step: _usual_place(step, data))


class _Meaning(NamedTuple):
    """The columns that a step's parameters read."""

    true: list[Hashable]
    recorded: list[Hashable]


def _meaning(step: Correction, data: StudyData) -> _Meaning:
    named = [*reads(step.arguments), *(step.cells if isinstance(step, Selection) else ())]
    column_of = data.recorded_names
    recorded = [column_of[name] for name in named if name in column_of]
    plain = [name for name in dict.fromkeys(named) if name not in column_of]
    if isinstance(step, Selection) and step.recorded:
        return _Meaning([], list(dict.fromkeys([*plain, *recorded])))
    return _Meaning(plain, list(dict.fromkeys(recorded)))


def _needs(step: Correction, other: Correction, data: StudyData) -> Iterator[str]:
    """Yield each reason why a step must follow another, with what would remove it."""
    ours, theirs = _meaning(step, data), _meaning(other, data)
    confounders = [other.latent.name] if other.latent else []
    for column in other.corrects:
        if column in ours.true:
            cure = f"write {measured_name(column)!r} if it goes by what was recorded"
            yield f"it reads the true {column!r} ({cure})"
    # Terms take the columns as they stand, so only a column that another step adds moves them.
    for name in [*confounders, *map(measured_name, other.corrects)]:
        if name in step.method.columns or (name in confounders and name in ours.true):
            yield f"it reads {name!r}"
    for column in other.fills:
        is_read = column in (*ours.true, *ours.recorded) and column not in step.corrects
        if is_read and data.lacks(column) and not _does_without(step, column, other):
            yield (
                f"it reads {column!r}, which some people lack (give them an entry of its By, "
                "under the key None)"
            )
    for column in theirs.recorded:
        if _would_hide(step, column, other, column in theirs.true):
            cure = f"write {column!r} alone if it can be given by the true value"
            yield f"the {other.title} goes by the recorded {column!r} ({cure})"
    if not _only_thins_events(other, step, data) and (
        reason := _needs_by_its_kind(step, other, ours)
    ):
        yield reason


def _only_thins_events(step: Correction, confounder: Correction, data: StudyData) -> bool:
    """Tell whether a step finds missed recurrences, without which a hazard ratio is the same."""
    if not (isinstance(step, Stated) and isinstance(confounder, ConfounderOfHazards)):
        return False
    is_apart = confounder.latent.name not in step.reads
    return data.outcome_kind.recurs and step.of_events and not step.has_false_cases and is_apart


def _does_without(step: Correction, column: Hashable, filler: Correction) -> bool:
    """Tell whether a step says what holds for the people who lack a column."""
    if isinstance(step, Selection) and column in step.cells:
        # People who left without an event were sampled as controls.
        return isinstance(step, SamplingFractions) and isinstance(filler, LossByHazard)
    names = (column, measured_name(column))
    return all(each.allows_missing(name) for each in step.arguments for name in names)


def _would_hide(step: Correction, column: Hashable, reader: Correction, also_true: bool) -> bool:
    """Tell whether a step must wait for another, which goes by a column as it was recorded."""
    if isinstance(reader, ConfounderEffect):
        return False  # It is about true values whatever else it varies by.
    if column in step.fills:
        return (
            not also_true and column not in reader.corrects and _does_without(reader, column, step)
        )
    if column not in _own(step):
        return False
    if isinstance(step, InternalValidation) and step.differential:
        # True and recorded values then stand side by side, and only some steps can come before.
        return not also_true and _may_precede_validation(reader)
    if also_true:
        # Error rates do not hold among people who were picked, or measured, by the error.
        is_predictive = isinstance(reader, Stated) and not reader.has_error_rates
        is_about_records = is_predictive or isinstance(reader, Confounding)
        return isinstance(step, Misclassification) and step.has_error_rates and not is_about_records
    return True


def _needs_by_its_kind(step: Correction, other: Correction, ours: _Meaning) -> str | None:
    """Say why a step must follow another, although none of its parameters names a column."""
    if isinstance(step, Loss) and other.corrects:
        if not set(other.corrects) & set(ours.recorded):
            name = other.corrects[0]
            return (
                f"it compares people with the same true {name!r} (if it is about the recorded "
                f"one, vary it by {measured_name(name)!r})"
            )
    elif isinstance(step, ConfounderEffect) and isinstance(other, Misclassification):
        return "its effect and prevalences are about true values (or give probability=)"
    elif isinstance(step, ConfounderEffect) and isinstance(other, Loss | Selection):
        # Stated probabilities of selection say how the confounder thins out. Loss has none.
        if isinstance(other, Loss) or step.latent.name not in other.reads:
            return "its prevalences are those of the source population (or give probability=)"
    elif isinstance(other, MissingValues):
        is_joint = len(step.corrects) > 1 and set(step.corrects) & set(other.fills)
        if is_joint or isinstance(step, Confounding):
            return "it does not say what holds where a value is missing"
    return None


def _may_precede_validation(step: Correction) -> bool:
    """Tell whether a step leaves a validated person's true value to have its say."""
    if isinstance(step, InternalValidation):
        return not step.of_events
    return isinstance(step, Selection | MissingValues | Loss) and not isinstance(step, LossByHazard)


def _check_before_validation(ordered: Sequence[Correction]) -> None:
    for position, step in enumerate(ordered):
        later = [each for each in ordered[position + 1 :] if isinstance(each, InternalValidation)]
        # New weights for the parts of a split record would ignore its truth.
        is_split = not all(isinstance(each, Selection) for each in ordered[:position])
        if later and (
            not _may_precede_validation(step) or (is_split and isinstance(step, Selection))
        ):
            raise ParameterError(
                f"The {step.title} would have to come before the validation of "
                f"{listing(later[0].corrects)}, and so change the records of validated people "
                "without regard to their true values. State its parameters by true values, or "
                "leave out any differential=False."
            )


def _circular(ring: Sequence[Correction], data: StudyData) -> ParameterError:
    reasons = [
        f"The {step.title} must follow the {other.title}, since {next(_needs(step, other, data))}."
        for step, other in pairwise(ring)
    ]
    return ParameterError(f"No order suits these corrections. {' '.join(reasons)}")


def _bound(ordered: Sequence[Correction], data: StudyData) -> list[Correction]:
    """Tell each step which values it meets. Until its correction, a column holds the recorded."""
    corrected = [column for step in ordered for column in step.corrects]
    calibrated = [c for step in ordered if isinstance(step, MeasurementError) for c in step.columns]
    steps: list[Correction] = []
    for step in ordered:
        true, recorded = _meaning(step, data)
        if unknown := [column for column in true if column in calibrated]:
            raise ParameterError(
                f"The parameters of the {step.title} vary by the true {unknown[0]!r}, which "
                "measurement_error() does not give. State them for what was recorded, as "
                f"{measured_name(unknown[0])!r}."
            )
        done = [column for earlier in steps for column in earlier.corrects]
        as_they_stand = tuple(column for column in recorded if column not in done)
        if not isinstance(step, JointErrors):
            # A step's own column can only be the recorded one.
            recorded += [column for column in true if column in step.corrects]
            true = [column for column in true if column not in step.corrects]
        if step.fills:
            # Its ratio compares people who are alike in every column, whether it names it or not.
            true += [column for column in done if column not in true]
            recorded += [column for column in corrected if column not in (*done, *recorded)]
        steps.append(
            replace(
                step,
                arguments=[each._replace(uncorrected=as_they_stand) for each in step.arguments],
                reads_true=tuple(column for column in true if column in corrected),
                reads_recorded=tuple(c for c in recorded if c in (*corrected, *calibrated)),
            )
        )
    return [_with_loss(_with_others(step, steps, data), steps, corrected) for step in steps]


def _with_loss(
    step: Correction, steps: Sequence[Correction], corrected: Sequence[Hashable]
) -> Correction:
    """Tell a validated measurement of any difference in the means of the people lost."""
    if not isinstance(step, ValidatedError):
        return step
    # It comes last, when every corrected column has what was recorded beside it.
    differences = [
        each._replace(uncorrected=tuple(c for c in each.uncorrected if c not in corrected))
        for loss in steps
        if isinstance(loss, LossByMean)
        for each in loss.arguments
    ]
    return replace(step, of_the_lost=differences)


def _with_others(step: Correction, steps: Sequence[Correction], data: StudyData) -> Correction:
    """Tell a confounder of the selections that depend on it, and of the confounders after it."""
    if not isinstance(step, ConfounderEffect):
        return step
    selections = [each for each in steps if isinstance(each, Selection)]
    later = steps[steps.index(step) :]
    unknown = {each.latent.name for each in later if each.latent}
    beside = [
        each
        for each in later[1:]
        if isinstance(each, ConfounderEffect) and each.keywords[0] == step.keywords[0]
        if step.is_normal and not unknown & set(reads(each.arguments))
    ]
    has_fractions = any(isinstance(each, SamplingFractions) for each in steps)
    return replace(
        step,
        selections=tuple(each for each in selections if step.latent.name in each.reads),
        beside=tuple(beside),
        is_among_controls=data.roles.design == "case-control" and not has_fractions,
    )
