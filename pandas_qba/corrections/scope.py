"""What a new step can see: the study's columns, and the steps before it."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pandas_qba.conditional.method import Method
from pandas_qba.errors import DataError, ParameterError, choose
from pandas_qba.parameters.base import Slot
from pandas_qba.parameters.by import By, as_parameter
from pandas_qba.parameters.ranges import Range
from pandas_qba.records.reading import locate
from pandas_qba.records.roles import check_factor
from pandas_qba.records.source import Source
from pandas_qba.records.stage import measured_name
from pandas_qba.records.terms import Terms
from pandas_qba.records.variable import Variable

if TYPE_CHECKING:
    from pandas_qba.corrections.base import Correction


class Scope:
    """Checks a step's arguments as it is written. `source` then holds every column it named."""

    def __init__(self, source: Source, steps: Sequence[Correction]) -> None:
        self.source, self.steps, self.roles = source, steps, source.roles
        self.latent = {step.latent.name: step.latent for step in steps if step.latent}
        self._measured = {measured_name(c): c for step in steps for c in step.corrects}

    def variable(self, column: Hashable) -> Variable:
        """Look up a column of the data, or one that an earlier step added."""
        added = isinstance(column, Hashable) and (column in self.latent or column in self._measured)
        if added and column in self.source.labels:
            raise DataError(
                f"{column!r} is both a column of the data and one that an earlier step adds. "
                "Rename yours before making the study."
            )
        if added:
            return self.latent.get(column) or self.variable(self._measured[str(column)])
        locate(self.source.labels, column)
        self.source = self.source.including(column)
        return self.source.column(column).variable

    def slot(self, name: str, value: Any, allowed: Range, every_level: bool = True) -> Slot:
        """Read and check one parameter."""
        slot = Slot(name, as_parameter(name, value), allowed)
        slot.check(self.variable)
        by = slot.parameter
        if every_level and isinstance(by, By) and len(by._columns) == 1:
            variable = self.variable(by._columns[0])
            levels = np.arange(variable.size)
            if variable.yes_no and variable.name in self.source.labels:
                # Such a variable always has both levels, but the data may show one.
                codes = self.source.column(variable.name).codes
                levels = levels[[(codes == level).any() for level in levels]]
            by._require_levels(variable, levels)
        return slot

    def method(self, name: str, terms: str | None, modelled: Sequence[Hashable]) -> Method:
        """Read a step's `method` and `terms`."""
        name = choose("method", name, ["auto", "strata", "model"])
        if self.roles.totals and (name == "model" or terms is not None):
            raise ParameterError(
                "Totals of person-time hold no people to fit a model to. Use method='strata'."
            )
        if terms is None:
            return Method(name)
        if name == "strata":
            raise ParameterError("terms= describes a model, so leave out method='strata'.")
        parsed = Terms(terms)
        for column in parsed.columns():
            if column in modelled:
                raise ParameterError(
                    f"terms={terms!r} holds {column!r}, which is what this model predicts. "
                    "Leave it out."
                )
            check_factor(self.variable(column), self.source.people)
        return Method("model", parsed)

    @property
    def gives_risks(self) -> bool:
        """Whether this is a cohort, or its sampling by outcome has been undone."""
        return self.roles.design != "case-control" or any(s.gives_risks for s in self.steps)

    def require_risks(self, what: str, cure: str) -> None:
        """Refuse what needs risks in a case-control study whose sampling has not been undone."""
        if not self.gives_risks:
            raise ParameterError(
                f"{what} needs risks, which a case-control study does not give. {cure}, or first "
                "give the sampling fractions of cases and controls in selection()."
            )

    def require_binary_outcome(self, what: str, cure: str) -> None:
        """Refuse a continuous outcome."""
        outcome = self.variable(self.roles.outcome)
        if outcome.positive is None:
            raise DataError(
                f"{what} needs a binary outcome, but {outcome.name!r} has {outcome.size:,} values: "
                f"{outcome.listing()}. Recode it to two, with NaN for missing, or {cure}."
            )

    def require_exposure_levels(self, what: str, cure: str) -> None:
        """Refuse a continuous exposure."""
        if self.roles.per is not None:
            raise ParameterError(
                f"{what} needs exposed and unexposed people, but {self.roles.exposure!r} is "
                f"continuous (per={self.roles.per:g}). {cure}."
            )

    def names_of(self, column: Hashable) -> list[Hashable]:
        """List a column's names: its own, and that of what was measured once it is corrected."""
        return [column, *(name for name, true in self._measured.items() if true == column)]

    def refuse_reading(self, slots: Sequence[Slot], column: Hashable, why: str) -> None:
        """Refuse parameters that vary by a column, as corrected or as measured."""
        for slot, name in itertools.product(slots, self.names_of(column)):
            if name in slot.reads:
                raise ParameterError(f"{slot.name} cannot vary by {name!r}: {why}.")
