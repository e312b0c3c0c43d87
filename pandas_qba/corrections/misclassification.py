"""Misclassification of the exposure, the outcome or a covariate: reading the step."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pandas_qba.arrays import Integers
from pandas_qba.conditional.method import Method
from pandas_qba.corrections.base import Correction, Operation, Split, one_form
from pandas_qba.corrections.cautions import note_matching, note_treatment_weights
from pandas_qba.corrections.confusion import Accuracies, Confusion, no_better_than_chance
from pandas_qba.corrections.inversion import Inversion
from pandas_qba.corrections.matrix import read_matrix
from pandas_qba.corrections.predictive import CaseTotals, Predictive, PredictiveWithSensitivity
from pandas_qba.corrections.scope import Scope
from pandas_qba.corrections.timing import Timed
from pandas_qba.engine.run import Run
from pandas_qba.errors import DataError, ParameterError, UninformativeError, listing, warn
from pandas_qba.parameters.base import Slot
from pandas_qba.parameters.distributions import Beta
from pandas_qba.parameters.logit import FittedLogit
from pandas_qba.parameters.ranges import POSITIVE_PROBABILITY, PROBABILITY
from pandas_qba.parameters.scalars import Fixed
from pandas_qba.records.labels import as_labels
from pandas_qba.records.roles import Roles
from pandas_qba.records.stage import Stage, measured_name
from pandas_qba.records.variable import Variable

_ACCURACY = ["sensitivity", "specificity"]
_FORMS = [_ACCURACY, ["ppv", "npv"], ["ppv", "sensitivity"], ["probability"], ["matrix"]]


def _fixed(slot: Slot) -> float | None:
    return slot.parameter.value if isinstance(slot.parameter, Fixed) else None


class Misclassification(Correction):
    """One column, or several together, measured with error."""

    def __init__(
        self,
        scope: Scope,
        column: Any,
        arguments: dict[str, Any],
        counts: bool,
        positive: Any,
        method: str,
        terms: str | None,
    ) -> None:
        form = one_form("misclassification", arguments, _FORMS)
        one_label = isinstance(column, tuple) and column in scope.roles.variables
        self.corrects = (column,) if one_label else as_labels(column)
        variables = self._variables(scope)
        self.title = f"misclassification of {' and '.join(map(str, self.corrects))}"
        self.method = scope.method(method, terms, self.corrects)
        self._remarks: list[str] = []
        self._confusion: Confusion | None = None
        if counts and form != ["matrix"]:
            raise ParameterError("counts=True describes matrix=. Use Beta.from_counts otherwise.")
        if form == ["matrix"]:
            self._confusion = read_matrix(scope, variables, arguments["matrix"], counts)
            self.slots = self._confusion.slots
            if counts:
                self._remarks.append("each true level's row is Dirichlet in its validation counts")
        else:
            self._check_positive(scope, positive)
            self._positives = {v.name: self._positive(scope, v, positive) for v in variables}
            if form == _ACCURACY:
                self._confusion = self._accuracies(scope, arguments)
                self.slots = self._confusion.slots
            else:
                self._read_predictive(scope, {name: arguments[name] for name in form})
            for position, variable in enumerate(variables):
                self._check_validation(variable, self.slots[2 * position : 2 * position + 2])
        self._from_truth = self._confusion is not None or "sensitivity" in form
        self._check_dependence(scope)
        weighted = scope.roles.weight is not None
        if self._from_truth and weighted and scope.roles.outcome not in self.corrects:
            self._remarks.append("the weights are taken not to be fitted to the measured values")
        if scope.roles.outcome in self.corrects:
            self._check_outcome(scope, form)

    def _variables(self, scope: Scope) -> list[Variable]:
        variables = [scope.variable(column) for column in self.corrects]
        roles = scope.roles
        allowed = [roles.exposure, roles.outcome, *roles.covariates]
        if not variables or len(set(self.corrects)) < len(variables):
            raise ParameterError("misclassification() needs a column, or a list of distinct ones.")
        for column in self.corrects:
            if column not in allowed:
                raise ParameterError(
                    f"{column!r} is not the exposure, the outcome or a covariate of this study "
                    f"({listing(allowed, 12)}). Add it to covariates, or name one of those."
                )
        if roles.exposure in self.corrects:
            scope.require_exposure_levels("Misclassification", "Use attenuation() on the estimate")
        if roles.outcome in self.corrects:
            scope.require_binary_outcome("Misclassification", "leave this step out")
        return variables

    def _check_positive(self, scope: Scope, positive: Any) -> None:
        """Refuse a `positive` that would have no effect."""
        if isinstance(positive, Mapping):
            unused = not set(positive) <= set(self.corrects)
        else:
            pair = {scope.roles.exposure, scope.roles.outcome}
            unused = positive is not None and set(self.corrects) == pair
        if unused:
            raise ParameterError(
                f"positive={positive!r} must be a covariate's label, or a dict whose keys are "
                f"among {listing(self.corrects)}."
            )

    def _positive(self, scope: Scope, variable: Variable, label: Any) -> int:
        name, roles = variable.name, scope.roles
        if variable.size != 2:
            raise DataError(
                f"{name!r} has the values {variable.listing()}, but these parameters describe a "
                "binary column. Use matrix= for more levels, and NaN for missing."
            )
        has_role = name in (roles.exposure, roles.outcome)
        if isinstance(label, Mapping):
            label = label.get(name)
        elif has_role and len(self.corrects) > 1:
            label = None
        code = variable.positive if label is None else variable.code(label, "positive")
        if code is None:
            raise DataError(
                f"{name!r} holds {variable.listing()}. Say which the sensitivity is about, "
                f"for example positive={variable.label(1)!r}."
            )
        if code != 1 or not variable.yes_no or variable.numbers is None or variable.numbers[0]:
            self._remarks.append(f"positive means {name}={variable.label(code)!r}")
        return code

    def _check_validation(self, variable: Variable, slots: Sequence[Slot]) -> None:
        """Refuse validation data that took the other level as positive."""
        for slot in slots:
            parts = [part.parameter for part in slot.walk()]
            labels = [label for p in parts if isinstance(p, Beta) for label in p._validated]
            if slot.name == "probability" and any(isinstance(p, FittedLogit) for p in parts):
                labels.append(None)
            ours = self._positives[variable.name]
            for label in labels:
                known = label is not None or variable.yes_no
                if known and variable.find(1 if label is None else label) == 1 - ours:
                    raise ParameterError(
                        f"{slot.name} comes from validation data in which "
                        f"{variable.label(1 - ours)!r} is positive, but in this step "
                        f"{variable.name}={variable.label(ours)!r} is. Pass the same positive= to "
                        "accuracy() and to misclassification()."
                    )

    def _accuracies(self, scope: Scope, arguments: dict[str, Any]) -> Accuracies:
        several, pairs = len(self.corrects) > 1, {}
        for column in self.corrects:
            slots = []
            for name in _ACCURACY:
                value = arguments[name]
                by_column = isinstance(value, Mapping) and set(value) == set(self.corrects)
                if several and not by_column:
                    raise ParameterError(
                        f"For a joint correction, {name}= is a dict with an entry for each of "
                        f"{listing(self.corrects)}."
                    )
                label = f"{name} of {column}" if several else name
                slots.append(scope.slot(label, value[column] if by_column else value, PROBABILITY))
            scope.refuse_reading(slots, column, "it is already conditional on the true value")
            sensitivity, specificity = map(_fixed, slots)
            if sensitivity is not None and specificity is not None:
                total = sensitivity + specificity
                if total <= 1 + 1e-9:
                    raise UninformativeError(no_better_than_chance(column, total))
            pairs[column] = (slots[0], slots[1])
        return Accuracies(self._positives, pairs)

    def _read_predictive(self, scope: Scope, arguments: dict[str, Any]) -> None:
        if len(self.corrects) > 1:
            raise ParameterError(
                "A joint correction takes sensitivity= and specificity=, or matrix=. Predictive "
                "values need no joint step: write one step for each column."
            )
        self.slots = [
            scope.slot(name, value, POSITIVE_PROBABILITY if name == "sensitivity" else PROBABILITY)
            for name, value in arguments.items()
        ]
        (column,), roles = self.corrects, scope.roles
        if "sensitivity" in arguments:
            scope.refuse_reading(self.slots, column, "it is already conditional on that column")
        others = [name for name in (roles.exposure, roles.outcome) if name != column]
        stated = [slot for slot in self.slots if slot.name != "sensitivity"]
        differ = any(slot.per_record or set(others) & set(slot.varies_by) for slot in stated)
        imperfect = any(_fixed(slot) != 1 for slot in stated)
        same = [c for c in roles.covariates if c != column and c not in self.varies_by]
        if same and imperfect and not any(slot.per_record for slot in stated):
            self._remarks.append(
                f"predictive values are taken not to differ by {', '.join(map(str, same))}; that "
                f"biases the result if they predict the true {column}"
            )
        if imperfect and not differ:
            warn(
                f"The predictive values of {column!r} do not differ by {listing(others)}. That is "
                "not non-differential error: with equal sensitivity and specificity, predictive "
                f"values differ wherever prevalence does. Give them with By({others[0]!r}, ...)."
            )

    @property
    def _errors_vary_by(self) -> set[Hashable]:
        # A ppv differs by the other column under non-differential errors too.
        return {column for slot in self.slots if slot.name != "ppv" for column in slot.varies_by}

    def _check_dependence(self, scope: Scope) -> None:
        if not isinstance(self._confusion, Accuracies):
            for column in self.corrects if self._confusion else ():
                scope.refuse_reading(self.slots, column, "its rows already are the true levels")
        for step in scope.steps:
            self._remarks += [
                f"the earlier {step.title} varies by {column} as measured; to vary it by the true "
                f"{column}, put this step first"
                for column in self.corrects
                if column in step.varies_by and column not in step.corrects
            ]
            if not (isinstance(step, Misclassification) and step._from_truth and self._from_truth):
                continue
            theirs = set(step.corrects) - set(self.corrects)
            ours = set(self.corrects) - set(step.corrects)
            allowed_for = ours & step._errors_vary_by
            if allowed_for and theirs & self._errors_vary_by:
                both = [*step.corrects, *self.corrects]
                raise ParameterError(
                    f"The errors of {listing(both)} depend on each other's true values, so two "
                    "separate steps are wrong in either order. Correct them jointly: "
                    f"misclassification({both}, sensitivity={{...}}, specificity={{...}})."
                )
            for column in theirs:
                if not allowed_for and measured_name(column) in self._errors_vary_by:
                    raise ParameterError(
                        f"The errors of {listing(self.corrects)} depend on the measured "
                        f"{column!r}, so the earlier step's error rates do not hold until they are "
                        f"undone. Put this step first, and vary it by {column!r}."
                    )

    def _check_outcome(self, scope: Scope, form: list[str]) -> None:
        if self._from_truth:
            scope.require_risks("The sensitivity of the outcome", "Leave this step out")
        elif not scope.gives_risks and any(_fixed(slot) != 1 for slot in self.slots):
            warn(
                f"Correcting {scope.roles.outcome!r} moves people between cases and controls, who "
                "were sampled at different fractions. That is right only if the errors do not "
                "differ by exposure. Otherwise first give the sampling fractions in selection()."
            )
        no_false_cases = form == _ACCURACY and len(self.slots) == 2 and _fixed(self.slots[1]) == 1
        if self._from_truth and scope.roles.time is not None and not scope.roles.totals:
            self._remarks.append(
                "the error rates hold at each length of follow-up, which is not changed"
                if self._given_time(scope.roles)
                else "the number of cases is corrected without regard to time, which is not changed"
            )
        if scope.roles.totals and not (no_false_cases or form == ["ppv", "sensitivity"]):
            raise ParameterError(
                "Totals of person-time have no non-cases, so the outcome has no specificity or "
                "npv. Use ppv= with sensitivity=, or specificity=1."
            )

    def remarks(self) -> list[str]:
        return self._remarks

    def prepare(self, stage: Stage, run: Run) -> Operation:
        roles, active = stage.roles, np.arange(len(stage.rows))
        if roles.outcome in self.corrects:
            if roles.totals:
                return CaseTotals(self.slots, stage)
            if len(self.corrects) > 1 and stage.lost.any():
                raise ParameterError(
                    "A joint correction that includes the outcome needs everyone's outcome. "
                    "Put loss_to_follow_up() before it."
                )
            active = active[~stage.lost]
        if not self._from_truth:
            (column,) = self.corrects
            return Predictive(column, self._positives[column], self.slots, stage, active)
        if roles.exposure in self.corrects:
            note_treatment_weights(stage, run)
            note_matching(stage, run)
        split = partial(self._split, stage, active)
        if roles.time is None or self._given_time(roles):
            return split(self.method, run, True)
        return Timed(split, self.method, stage, active, run)

    def _given_time(self, roles: Roles) -> bool:
        return self.corrects != (roles.outcome,) or roles.time in self.varies_by

    def _split(
        self, stage: Stage, active: Integers, method: Method, run: Run, timed: bool
    ) -> Split:
        if self._confusion is not None:
            return Inversion(self._confusion, stage, active, method, run, timed)
        (column,) = self.corrects
        return PredictiveWithSensitivity(
            column, self._positives[column], self.slots, stage, active, method, run, timed
        )
