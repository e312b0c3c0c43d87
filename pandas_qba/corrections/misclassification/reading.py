"""Reading the keywords of ``misclassification()`` as one of its forms."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.ranges import NOT_NEGATIVE, POSITIVE_PROBABILITY, PROBABILITY
from pandas_qba.base.wording import choose, listing, one_form
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.keywords import refuse_reading, require_few_states
from pandas_qba.corrections.misclassification.base import Misclassification, misclassified_columns
from pandas_qba.corrections.misclassification.error_rates import CHANCE_TOTAL, no_better_than_chance
from pandas_qba.corrections.misclassification.statements import (
    ClassificationMatrix,
    ConstantAccuracy,
    FalseEventRate,
    JointErrors,
    PpvAndSensitivity,
    PredictiveValues,
    Probability,
    SensitivityAndSpecificity,
    Stated,
)
from pandas_qba.corrections.misclassification.validated import read_validation
from pandas_qba.errors import DataError, ParameterError, UninformativeError
from pandas_qba.parameters.base import Argument, Parameter
from pandas_qba.parameters.by import By, MatrixEntry, crossed, fixed_value, read_argument
from pandas_qba.parameters.distributions import Beta
from pandas_qba.parameters.joint import Dirichlet
from pandas_qba.parameters.logit import FittedLogit
from pandas_qba.parameters.scalars import Fixed
from pandas_qba.records.data import StudyData
from pandas_qba.records.roles import measured_name
from pandas_qba.working_models.method import Method

_ACCURACY = ["sensitivity", "specificity"]
_WITH_SENSITIVITY = ["ppv", "sensitivity"]
_RATE = ["sensitivity", "false_positive_rate"]
_FORMS = [
    _ACCURACY,
    ["ppv", "npv"],
    _WITH_SENSITIVITY,
    ["probability"],
    ["matrix"],
    _RATE,
    ["validated"],
]
_OF_CAUSES = [_ACCURACY, ["ppv", "npv"], _WITH_SENSITIVITY, ["validated"]]


def read_misclassification(
    data: StudyData,
    column: Any,
    keywords: dict[str, Any],
    counts: bool,
    positive: Any,
    constant: str | None,
    method: Method,
) -> Stated:
    """Read any form but ``validated=``."""
    form = one_form("misclassification", keywords, _FORMS)
    variables = misclassified_columns(data, column, by_matrix=form == ["matrix"])
    columns = tuple(variable.name for variable in variables)
    method.check(data.outcome_kind, columns)
    if counts and form != ["matrix"]:
        raise ParameterError("counts=True describes matrix=. Use Beta.from_counts otherwise.")
    if constant is not None:
        constant = choose("constant", constant, ["predictive_values", "accuracy"])
        if "ppv" not in form:
            raise ParameterError("constant= says how to read ppv=. Leave it out without one.")
    given = {name: keywords[name] for name in form}
    step: Stated
    if data.roles.outcome in columns and data.roles.competing:
        _check_beside_competing(data, form, positive)
    if form == ["matrix"]:
        step = _matrix(data, variables, given["matrix"], counts, method)
    else:
        _check_positive(data, columns, positive)
        if len(variables) == 1:
            step = _binary(data, variables[0], given, positive, constant, method)
        else:
            step = _joint(data, variables, given, positive, method)
    if data.roles.outcome in columns:
        may_be_totals = not step.has_false_cases or form in (_WITH_SENSITIVITY, _RATE)
        if not may_be_totals:
            data.outcome_kind.require_noncases()
    return step


def _check_beside_competing(data: StudyData, form: Sequence[str], positive: Any) -> None:
    if form == ["matrix"] or positive is not None:
        raise ParameterError(
            f"Beside competing events, misclassification() of {data.roles.outcome!r} is about "
            "missed and false cases. State those without matrix= or positive=. For events that "
            "were given the wrong cause, use misclassified_cause()."
        )


def require_differential(differential: bool) -> None:
    """Refuse ``differential=False`` beside stated errors."""
    if not differential:
        raise ParameterError(
            "differential= describes validated=. Stated error rates hold for everyone, unless "
            "they are given with By: leave it out."
        )


def read_cause(
    data: StudyData,
    keywords: dict[str, Any],
    differential: bool,
    constant: str | None,
    method: Method,
) -> Misclassification:
    """Read the arguments of ``misclassified_cause()``."""
    outcome = data.roles.outcome
    data.outcome_kind.require_competing("misclassified_cause()")
    form = one_form("misclassified_cause", keywords, _OF_CAUSES)
    if form == ["validated"]:
        one_form("With validated=, misclassified_cause", keywords | {"constant": constant}, [form])
        return read_validation(data, outcome, keywords["validated"], differential, method, True)
    require_differential(differential)
    step = read_misclassification(data, outcome, keywords, False, None, constant, method)
    refuse_reading(step.arguments, outcome, "they already say what holds for each cause")
    return replace(step, of_events=False, of_cause=True)


def _of_events(data: StudyData, variables: Sequence[Variable]) -> bool:
    is_outcome = any(variable.name == data.roles.outcome for variable in variables)
    return is_outcome and data.outcome_kind.ends_follow_up


def _matrix(
    data: StudyData, variables: Sequence[Variable], matrix: Any, counts: bool, method: Method
) -> ClassificationMatrix:
    arguments = _matrix_arguments(variables, matrix, counts)
    for variable in variables:
        refuse_reading(arguments, variable.name, "its rows already are the true levels")
    return ClassificationMatrix(
        corrects=tuple(variable.name for variable in variables),
        arguments=arguments,
        method=method,
        labels=data.roles.labels,
        of_events=_of_events(data, variables),
        sizes=tuple(variable.size for variable in variables),
        from_counts=counts,
    )


def _joint(
    data: StudyData,
    variables: Sequence[Variable],
    given: dict[str, Any],
    positive: Any,
    method: Method,
) -> JointErrors:
    columns = [variable.name for variable in variables]
    if list(given) != _ACCURACY:
        raise ParameterError(
            "A joint correction takes sensitivity= and specificity=, or matrix=. For "
            f"{' and '.join(f'{name}=' for name in given)}, write one step for each column, "
            "and give those of one by the true value of the other."
        )
    for name, value in given.items():
        if not isinstance(value, Mapping) or set(value) != set(columns):
            raise ParameterError(
                f"For a joint correction, {name}= is a dict with an entry for each of "
                f"{listing(columns)}."
            )
    parts = []
    for variable in variables:
        # One label is that of a covariate, since the study has said which is exposed, or a case.
        has_role = variable.name in data.roles.leading and not isinstance(positive, Mapping)
        part = _binary(data, variable, given, None if has_role else positive, None, method)
        assert isinstance(part, SensitivityAndSpecificity)
        parts.append(part)
    return JointErrors.of(parts)


def _binary(
    data: StudyData,
    variable: Variable,
    given: dict[str, Any],
    positive: Any,
    constant: str | None,
    method: Method,
) -> Stated:
    form, column, code = list(given), variable.name, _positive(variable, positive)
    ranges = {"false_positive_rate": NOT_NEGATIVE}
    if form != _ACCURACY:
        ranges["sensitivity"] = POSITIVE_PROBABILITY
    arguments = []
    for name, value in given.items():
        by_column = form == _ACCURACY and isinstance(value, Mapping) and column in value
        allowed = ranges.get(name, PROBABILITY)
        arguments.append(read_argument(name, value[column] if by_column else value, allowed))
    _check_validation(variable, code, arguments)
    if "sensitivity" in form:
        refuse_reading(arguments, column, "it is already conditional on the true value")
    of_events = _of_events(data, [variable]) and form != ["probability"]
    if form == _RATE:
        _check_rate(data, variable, arguments)
        of_events = data.outcome_kind.holds_people
    if code != 1 and column == data.roles.outcome and data.roles.time is not None:
        raise ParameterError(
            f"With time=, the parameters must take the event of {column!r} as positive. State "
            "them so, and leave out positive=."
        )
    stated: dict[str, Any] = {
        "corrects": (column,),
        "arguments": arguments,
        "method": method,
        "labels": data.roles.labels,
        "of_events": of_events,
        "positives": (code,),
    }
    if form == _ACCURACY:
        sensitivity, specificity = map(fixed_value, arguments)
        if sensitivity is not None and specificity is not None:
            total = sensitivity + specificity
            if total <= CHANCE_TOTAL:
                raise UninformativeError(no_better_than_chance(column, total))
        return SensitivityAndSpecificity(**stated)
    if form == _RATE:
        return FalseEventRate(**stated)
    if form == ["probability"]:
        return Probability(**stated)
    if _constant(data, column, arguments, constant) == "accuracy":
        return ConstantAccuracy(**stated)
    return (PpvAndSensitivity if form == _WITH_SENSITIVITY else PredictiveValues)(**stated)


def _constant(
    data: StudyData, column: Hashable, arguments: Sequence[Argument], stated: str | None
) -> str:
    """Say what holds for each person. A group's predictive value is only its members' average."""
    for argument in (each for each in arguments if each.name != "sensitivity"):
        if not _is_of_groups(data, column, argument):
            if stated == "accuracy":
                raise ParameterError(
                    f"constant='accuracy' needs the {argument.name} of whole groups, as a number "
                    "or a By on other columns. Leave it out for a value for each record."
                )
            return "predictive_values"
    if stated is None and not data.outcome_kind.holds_people and column != data.roles.outcome:
        raise ParameterError(
            f"Predictive values of people do not hold for person-time, if the levels of {column!r} "
            "are followed for different times. Give sensitivity= and specificity=. If those for "
            "the non-cases are shares of person-time, say so with constant='accuracy'."
        )
    return stated or "accuracy"


def _is_of_groups(data: StudyData, column: Hashable, argument: Argument) -> bool:
    if argument.per_record or {column, measured_name(column)} & set(argument.reads):
        return False
    keys = {key for columns in crossed(argument) for key in columns}
    regressors = [data.recorded_names.get(name, name) for name in set(argument.reads) - keys]
    # A name that the data lack can only be a confounder's, which is discrete.
    return not any(name in data.labels and data.variable(name).continuous for name in regressors)


def _check_rate(data: StudyData, variable: Variable, arguments: Sequence[Argument]) -> None:
    outcome, kind = data.roles.outcome, data.outcome_kind
    if variable.name != outcome:
        raise ParameterError(
            f"false_positive_rate= counts false events of the outcome, {outcome!r}, in a step "
            "of its own. For any other column, give specificity=."
        )
    if kind.holds_people:
        kind.require_follow_up("false_positive_rate=", "give specificity=")
    refuse_reading(arguments[1:], kind.follow_up, "it holds throughout follow-up")


def _check_positive(data: StudyData, columns: Sequence[Any], positive: Any) -> None:
    """Refuse a `positive` that would have no effect."""
    if isinstance(positive, Mapping):
        unused = not set(positive) <= set(columns)
    else:
        unused = positive is not None and set(columns) == {data.roles.exposure, data.roles.outcome}
    if unused:
        raise ParameterError(
            f"positive={positive!r} must be a covariate's label, or a dict whose keys are "
            f"among {listing(columns)}."
        )


def _positive(variable: Variable, label: Any) -> int:
    if variable.size != 2:
        raise DataError(
            f"{variable.name!r} has the values {variable.listing()}, but these parameters describe "
            "a binary column. Use matrix= for more levels, and NaN for missing."
        )
    if isinstance(label, Mapping):
        label = label.get(variable.name)
    code = variable.positive if label is None else variable.code(label, "positive")
    if code is None:
        raise DataError(
            f"{variable.name!r} holds {variable.listing()}. Say which these parameters call "
            f"positive: {variable.choices('positive')}."
        )
    return code


def _check_validation(variable: Variable, ours: int, arguments: Sequence[Argument]) -> None:
    """Refuse validation data that took the other level as positive."""
    for argument in arguments:
        parts = [part.parameter for part in argument.walk()]
        labels = [label for p in parts if isinstance(p, Beta) for label in p._validated]
        source = "accuracy()" if labels else "Logit.fit()"
        if argument.name == "probability":
            labels += [p._positive for p in parts if isinstance(p, FittedLogit)]
        for label in labels:
            known = label is not None or variable.yes_no
            if known and variable.find(1 if label is None else label) == 1 - ours:
                raise ParameterError(
                    f"{argument.name} comes from validation data in which "
                    f"{variable.label(1 - ours)!r} is positive, but in this step "
                    f"{variable.name}={variable.label(ours)!r} is. Pass the same positive= to "
                    f"{source} and to misclassification()."
                )


def _matrix_arguments(variables: Sequence[Variable], matrix: Any, counts: bool) -> list[Argument]:
    """Turn a DataFrame, or a By of DataFrames, into one parameter per entry."""
    levels = {variable.name: list(range(variable.size)) for variable in variables}
    cure = "Group them; for error in a continuous column, use measurement_error()"
    require_few_states("matrix=", variables, cure)
    states = list(itertools.product(*levels.values()))
    entries: list[Parameter]
    if isinstance(matrix, By) and not matrix._correlation:
        # One DataFrame used for two groups is one unknown, like any other object.
        read: dict[int, list[Parameter]] = {}
        tables = {}
        for key, table in matrix._entries.items():
            frame, origin = (
                (table.frame, table.origin) if isinstance(table, MatrixEntry) else (None, 0)
            )
            tables[key] = read.setdefault(origin, _entries(frame, variables, states, counts))
        entries = [
            By(
                list(matrix._columns),
                {key: table[place] for key, table in tables.items()},
                source=matrix._source,
            )
            for place in range(len(states) ** 2)
        ]
    else:
        entries = _entries(matrix, variables, states, counts)
    labels = [_label(variables, state) for state in states]
    names = [f"P(measured {seen} | true {true})" for true in labels for seen in labels]
    return [read_argument(n, entry, PROBABILITY) for n, entry in zip(names, entries, strict=True)]


def _label(variables: Sequence[Variable], state: Sequence[int]) -> Any:
    labels = tuple(variable.label(code) for variable, code in zip(variables, state, strict=True))
    return labels if len(labels) > 1 else labels[0]


def _order(
    axis: pd.Index[Any], variables: Sequence[Variable], states: list[tuple[int, ...]], side: str
) -> list[int]:
    names = [variable.name for variable in variables]
    if len(names) > 1 and set(axis.names) == set(names):
        axis = pd.MultiIndex.from_arrays(
            [axis.get_level_values(axis.names.index(n)) for n in names]
        )
    keys = [label if isinstance(label, tuple) else (label,) for label in axis]
    found = [tuple(v.find(part) for v, part in zip(variables, key, strict=False)) for key in keys]
    has_each_once = len(found) == len(states) and set(found) == set(states)
    if not has_each_once or any(len(key) != len(names) for key in keys):
        raise ParameterError(
            f"The {side} of matrix= must be the levels of {listing(names)} in the data, each once: "
            f"{listing((_label(variables, state) for state in states), 12)}. They are "
            f"{listing(axis.tolist(), 12)}."
        )
    return [found.index(state) for state in states]


def _entries(
    frame: Any, variables: Sequence[Variable], states: list[tuple[int, ...]], counts: bool
) -> list[Parameter]:
    if not isinstance(frame, pd.DataFrame):
        raise ParameterError(
            "matrix= must be a DataFrame with true levels as rows and measured levels as columns, "
            "or a By of such frames without correlation."
        )
    true = _order(frame.index, variables, states, "rows")
    measured = _order(frame.columns, variables, states, "columns")
    try:
        values = frame.to_numpy(dtype=float)[np.ix_(true, measured)]
    except (TypeError, ValueError) as error:
        raise ParameterError(
            "matrix= must hold numbers. For uncertain entries, give counts with counts=True."
        ) from error
    NOT_NEGATIVE.require("Each entry of matrix=", values)
    for state, total in zip(states, values.sum(axis=1), strict=True):
        row = f"The row {_label(variables, state)!r} of matrix= adds up to {total:g}"
        if counts and total <= 1 + 1e-6 and (values % 1).any():
            raise ParameterError(f"{row}, like probabilities. Leave out counts=True.")
        if total == 0 or (not counts and abs(total - 1) > 1e-6):
            raise ParameterError(
                f"{row}. Each row is P(measured | true) for one true level, and adds up to 1. "
                "Transpose the matrix if true levels are its columns; pass counts=True if it holds "
                "counts; or, if it is rounded, use matrix.div(matrix.sum(axis=1), axis=0)."
            )
    if counts:
        return [entry for row in values for entry in Dirichlet(row).components()]
    return [Fixed(entry) for row in values for entry in row / row.sum()]
