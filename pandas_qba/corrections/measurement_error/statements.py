"""What the user says of the random error in a continuous exposure, covariate or outcome."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from pandas_qba.base import citations
from pandas_qba.base.batch import Batch
from pandas_qba.base.citations import Work
from pandas_qba.base.ranges import NOT_NEGATIVE, POSITIVE_PROBABILITY
from pandas_qba.base.wording import listing, one_form
from pandas_qba.columns.reading import locate
from pandas_qba.corrections.chain import Chain, Correction
from pandas_qba.corrections.keywords import (
    OfColumns,
    columns_for_each,
    for_each_column,
    named_for,
    read_columns,
    refuse_reading,
)
from pandas_qba.corrections.measurement_error.known_errors import (
    Replicates,
    StatedErrors,
    TrueValues,
)
from pandas_qba.corrections.operations import Operation
from pandas_qba.errors import DataError, ParameterError
from pandas_qba.parameters.base import Argument
from pandas_qba.parameters.by import read_argument
from pandas_qba.records.data import StudyData
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage

_STATED = {"error_sd": NOT_NEGATIVE, "reliability": POSITIVE_PROBABILITY}
_CLASSICAL = "random (normal, except for least squares), and unrelated to the true value"
_FORMS = [["error_sd"], ["reliability"], ["replicates"], ["validated"]]


def read_measurement_error(
    data: StudyData, value: Any, keywords: dict[str, Any]
) -> MeasurementError:
    """Read the arguments of ``measurement_error()``."""
    (form,) = one_form("measurement_error", keywords, _FORMS)
    roles, columns = data.roles, read_columns("measurement_error", value, data.roles)
    data.outcome_kind.require_people("calibrate", "Use attenuation() on the estimate")
    for column in columns:
        _check_column(data, column, form)
    if form not in _STATED:
        further = columns_for_each(form, keywords[form], columns, roles.columns)
        return (ReplicatedError if form == "replicates" else ValidatedError)(
            calibrates=columns,
            form=form,
            labels=roles.labels,
            beside=further,
            further_columns=tuple(label for labels in further.values() for label in labels),
        )
    arguments = [
        read_argument(named_for(form, column, columns), each, _STATED[form])
        for column, each in for_each_column(form, keywords[form], columns).items()
    ]
    for column in columns:
        refuse_reading(arguments, column, "errors must not depend on the reading")
    return StatedError(calibrates=columns, form=form, labels=roles.labels, arguments=arguments)


def _check_column(data: StudyData, column: Hashable, form: str) -> None:
    roles = data.roles
    locate(data.labels, column)
    if column == roles.outcome:
        if data.outcome_kind.has_cases:
            raise DataError(f"The outcome {column!r} is not continuous. Use misclassification().")
        if form != "validated":
            raise ParameterError(
                f"{column!r} is the outcome, and {form}= describes purely random error. In an "
                "outcome that only widens the interval, and needs no step. Error that follows the "
                "true value or the exposure does bias the estimate: correct it with validated=."
            )
        return
    if column not in roles.regressors:
        raise ParameterError(
            f"measurement_error() corrects the outcome, the exposure or a covariate "
            f"({listing(roles.regressors, 12)}), and {column!r} is neither, or also has another "
            "role. Name one of those."
        )
    variable = data.variable(column)
    if variable.factor or variable.size <= 2 or (column == roles.exposure and roles.per is None):
        raise DataError(
            f"measurement_error() needs a continuous column, but {column!r} is taken as the levels "
            f"{variable.listing()}. Use misclassification()."
        )
    if roles.terms is not None and (term := roles.terms.bending(column)):
        raise ParameterError(
            f"measurement_error() needs {column!r} as a plain slope, but terms= holds {term}. "
            "Leave that term out. If the error adds up on another scale, such as the log, make "
            "that a column of the frame."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasurementError(OfColumns):
    """Error in continuous columns. It changes no mass: the regression corrects itself."""

    calibrates: tuple[Hashable, ...]
    form: str
    """The keyword that was given."""

    subject = "measurement error in"
    keyword_words = MappingProxyType(
        {"error_sd": "standard deviation of the error", "reliability": "reliability"}
    )

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.calibrates

    def sources(self) -> list[Work]:
        return [citations.CALIBRATION if self.form == "validated" else citations.MEASUREMENT_ERROR]

    def assumes(self, chain: Chain) -> list[str]:
        if self.calibrates == (chain.roles.outcome,):
            return []
        return ["the error in a regressor is unrelated to the outcome, given the true value"]

    def check(self, chain: Chain) -> None:
        if chain.weighting is not None:
            refuse_calibration(chain, "propensity_weights()")

    def is_by_spell(self, data: StudyData) -> bool:
        return data.ids is not None

    @property
    def varies_by(self) -> list[Hashable]:
        return []  # Only the errors' average variance matters, so no model need hold these.

    def value_columns(self, rows: Rows) -> list[Hashable]:
        return []

    def readings(self, chain: Chain, step: Correction, rows: Rows) -> tuple[Hashable, ...]:
        """List its further readings that the working model of a step must hold."""
        return ()


class StatedError(MeasurementError):
    """By a standard deviation of the error, or a reliability."""

    def needs_every_level(self, argument: Argument) -> bool:
        return True

    def assumes(self, chain: Chain) -> list[str]:
        remark = f"the error is {_CLASSICAL} and to other errors"
        if self.form == "reliability":
            remark += "; the reliability is a share of the variance "
            remark += "in the corrected data" if chain.gives_risks else "among the controls"
        return [remark, *super().assumes(chain)]

    def check(self, chain: Chain) -> None:
        super().check(chain)
        for argument in self.arguments if self.form == "reliability" else ():
            if any(chain.variable(name).continuous for name in argument.reads):
                raise ParameterError(
                    f"A reliability is a share of a group's variance, so {argument.name} can vary "
                    "only by discrete columns. For each person's own error, give error_sd=."
                )

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        return StatedErrors(stage, self.calibrates, self.arguments, self.form)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ShownError(MeasurementError):
    """An error that further columns of the study show."""

    beside: Mapping[Hashable, tuple[Hashable, ...]]
    """Each column's replicates, or its one column of true values."""

    def check(self, chain: Chain) -> None:
        super().check(chain)
        for variable in map(chain.variable, self.further_columns):
            if not variable.size:
                raise DataError(
                    f"{variable.name!r} is missing in every record that the study uses. For an "
                    "error known from elsewhere, give error_sd= or reliability=."
                )
            variable.require_numbers(f"{self.form}=")
            if variable.yes_no or (variable.size == 1 and self.form == "validated"):
                raise DataError(
                    f"{variable.name!r} says only yes or no, or never varies, but {self.form}= "
                    "needs the values themselves, with NaN for the people who lack them."
                )
            variable.refuse_doubtful_numbers()
        for suspicion in chain.data.codes_for_missing(self.further_columns):
            raise DataError(suspicion)


class ReplicatedError(_ShownError):
    """By further readings, which are averaged with the first."""

    def assumes(self, chain: Chain) -> list[str]:
        return [
            f"the repeated measurements ({self.labels.series(self.further_columns)}) have "
            "independent errors, whose variance is estimated again in every resample",
            f"the error is {_CLASSICAL}",
            *super().assumes(chain),
        ]

    def readings(self, chain: Chain, step: Correction, rows: Rows) -> tuple[Hashable, ...]:
        # Who was measured again may follow a recorded value, and its error rates would not hold
        # given that. Such readings then only show the size of the error.
        return tuple(
            c for c in self.further_columns if not (chain.corrected and rows.lacking([c]).any())
        )

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        return Replicates(stage, self.beside)


@dataclass(frozen=True, eq=False, kw_only=True)
class ValidatedError(_ShownError):
    """By the true values of some people."""

    of_the_lost: Sequence[Argument] = ()
    """By how much the true outcomes of any people lost differ. See `order`."""

    def check(self, chain: Chain) -> None:
        super().check(chain)
        if chain.latent and chain.roles.outcome in self.calibrates:
            raise ParameterError(
                "An unmeasured confounder's part in the true outcome cannot be worked out from "
                f"the recorded {chain.roles.outcome!r}. Call confounding(mean_difference=, ...) "
                "on the estimate instead, after linear()."
            )

    def sentences(self, operation: Operation) -> list[str]:
        return ["Validated measurements were corrected by regression calibration."]

    def assumes(self, chain: Chain) -> list[str]:
        return [
            f"the true value ({self.labels.series(self.further_columns)}) is regressed on the "
            "measurement and the regressors, again in every resample",
            *super().assumes(chain),
        ]

    def readings(self, chain: Chain, step: Correction, rows: Rows) -> tuple[Hashable, ...]:
        # True values are regressed only on the regressors, so no model of the outcome needs them.
        of_regressors = {*step.corrects, *step.fills} - {chain.roles.outcome}
        return self.further_columns if of_regressors else ()

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        truths = {column: label for column, (label,) in self.beside.items()}
        return TrueValues(stage, truths, self.of_the_lost)


def refuse_calibration(chain: Chain, what: str) -> None:
    """Refuse what has no correction for measurement error."""
    for step in chain.having(MeasurementError):
        raise ParameterError(
            f"{what} cannot follow the {step.title}, which corrects the coefficients of a "
            "regression and gives nobody's true value. Adjust for the covariates with "
            "linear(), logistic(), poisson() or cox()."
        )
