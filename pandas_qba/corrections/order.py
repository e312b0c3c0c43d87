"""Parameters that describe a measured column, given after that column was corrected."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

from pandas_qba.corrections.base import Correction
from pandas_qba.errors import ParameterError, warn
from pandas_qba.parameters.base import Validation
from pandas_qba.records.stage import measured_name


def check_order(earlier: Sequence[Correction], step: Correction) -> None:
    """Refuse, or warn of, a step that belongs before the correction of some column."""
    for before in earlier:
        for column in before.corrects:
            if column not in step.corrects:
                _check_chances(before, column, step)
                _check_validation(before, column, step)


def _cure(before: Correction, column: Hashable, step: Correction) -> str:
    cure = f"put this step before the {before.title}, where {column!r} is still as measured"
    found = [*step.corrects, *([step.latent.name] if step.latent else [])]
    if before.chances_given_records and found:
        cure += f", and give the predictive values of {column!r} by the true {found[0]!r}"
    return cure


def _check_chances(before: Correction, column: Hashable, step: Correction) -> None:
    """Refuse chances that ignore a true value which the records now hold."""
    for argument in step.chances_given_records:
        if measured_name(column) in argument.varies_by and column not in argument.varies_by:
            raise ParameterError(
                f"{argument.name} varies by {measured_name(column)!r} but not by the true "
                f"{column!r}, so it would treat people alike whatever their true value, and undo "
                f"part of that correction. Vary it by {column!r} instead, and "
                f"{_cure(before, column, step)}."
            )


def _validations(step: Correction) -> Iterator[Validation]:
    for argument in step.arguments:
        for part in argument.walk():
            if part.parameter._validation is not None:
                yield part.parameter._validation


def _check_validation(before: Correction, column: Hashable, step: Correction) -> None:
    """Catch a parameter that was estimated by the measured column, and would meet the true one."""
    for validation in _validations(step):
        if column not in validation.given or measured_name(column) in validation.columns:
            continue
        found = (
            f"The parameters of the {step.title} were estimated by {column!r} in validation data, "
            f"but in the study {column!r} has been corrected, and now means its true value."
        )
        cure = _cure(before, column, step)
        if any(
            other.columns == validation.columns and column in other.measured
            for other in _validations(before)
        ):
            raise ParameterError(
                f"{found} Those data hold the measured one, as the earlier step shows. Estimate "
                f"them by the true value under the label {column!r}, with the measured one as "
                f"{measured_name(column)!r}; or {cure}."
            )
        warn(
            f"{found} If those data hold the measured one, the result is wrong: {cure}. If they "
            f"hold the true one, show that with a column {measured_name(column)!r} beside it."
        )
