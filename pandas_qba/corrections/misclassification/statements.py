"""The forms in which the errors of a discrete column may be stated."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pandas_qba.base import citations
from pandas_qba.base.arrays import Integers
from pandas_qba.base.batch import Batch
from pandas_qba.base.citations import Work
from pandas_qba.base.wording import listing
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.misclassification.base import Misclassification
from pandas_qba.corrections.misclassification.error_rates import (
    BinaryErrors,
    ErrorRates,
    ImpliedAccuracy,
    Independent,
    Matrix,
)
from pandas_qba.corrections.misclassification.events import (
    events_as_stated,
    events_at_a_rate,
    events_by_count,
    has_a_hazard,
)
from pandas_qba.corrections.misclassification.inversion import Inversion, invert
from pandas_qba.corrections.misclassification.placed_events import PredictedEvents
from pandas_qba.corrections.misclassification.predictive import (
    CaseTotals,
    Predictive,
    PredictiveWithSensitivity,
)
from pandas_qba.corrections.operations import Operation, without_placeholders
from pandas_qba.corrections.selection import Selection
from pandas_qba.errors import Caution, ParameterError
from pandas_qba.parameters.base import Argument, reads
from pandas_qba.parameters.by import fixed_value
from pandas_qba.records.outcomes import OutcomeKind
from pandas_qba.records.roles import measured_name
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.hazard import without_time
from pandas_qba.working_models.method import Method, given


@dataclass(frozen=True, eq=False, kw_only=True)
class Stated(Misclassification):
    """Errors that parameters describe, as opposed to those that the study's own people show."""

    positives: tuple[int, ...] = ()
    """The code of each binary column's positive level."""

    @property
    def has_false_cases(self) -> bool:
        """Whether some recorded positives may be false."""
        return True

    @property
    def has_missed_cases(self) -> bool:
        """Whether some recorded negatives may be false."""
        of_missed = [each for each in self.arguments if each.name in ("sensitivity", "npv")]
        return not of_missed or any(fixed_value(each) != 1 for each in of_missed)

    @property
    def at_a_rate(self) -> bool:
        """Whether false cases over time come at a rate: as stated, or as a ppv implies."""
        return False

    def needs_every_level(self, argument: Argument) -> bool:
        return True

    def sources(self) -> list[Work]:
        return [citations.WRONG_CAUSE if self.of_cause else citations.BIAS_ANALYSIS]

    def assumes(self, chain: Chain) -> list[str]:
        roles, remarks = chain.roles, []
        for name, code in zip(self.corrects, self.positives, strict=False):
            variable = chain.variable(name)
            if variable.size > 2:
                continue  # Beside competing events, only the case can be positive.
            is_said = name in roles.leading or variable.is_indicator(name in self.labels)
            if code != variable.positive or not is_said:
                remarks.append(
                    f"the positive level of {self.labels(name)} is {variable.label(code)}"
                )
        remarks += self._assumes(chain)
        if any(isinstance(step, Selection) for step in chain.before(self)):
            remarks.append("its parameters hold in the source population, before selection")
        if self.has_error_rates and roles.weight is not None and roles.outcome not in self.corrects:
            remarks.append("the weights are assumed not to have been fitted to the measured values")
        if any(
            isinstance(step, Misclassification) and step.of_events for step in chain.before(self)
        ):
            remarks.append(
                f"the correction of {self.labels(roles.outcome)} assumes that censoring does not "
                f"differ by the true value of {self.labels.series(self.corrects)}"
            )
        return remarks + self._about_follow_up(chain)

    def _assumes(self, chain: Chain) -> list[str]:
        """Say what this form in particular assumes."""
        return []

    def doubts(self, chain: Chain) -> Iterator[str]:
        """Point to validated=, if the true values behind a parameter are in the study itself."""
        if [argument.name for argument in self.arguments] == ["ppv", "sensitivity"]:
            return  # That is the way for a review of positives alone.
        frame = chain.data.frame
        found = {data.truth for argument in self.arguments for data in argument.validation_data}
        for truth in found - {None}:
            if truth in frame.columns and 0 < frame.column(truth).count() < len(frame):
                yield (
                    f"The study itself holds {truth!r} for some people. If they are the validation "
                    "data of accuracy(), this counts them twice and throws their true values away. "
                    f"Use misclassification({self.corrects[0]!r}, validated={truth!r})."
                )


class _Splitting(Stated):
    """The forms that split each record over its true values."""

    def _operation(self, stage: Stage, batch: Batch) -> Operation:
        if stage.roles.outcome in self.corrects:
            if not stage.outcome_kind.holds_people:
                return CaseTotals(self.arguments, stage, self.at_a_rate)
            self.require_outcomes_if_joint(stage)
        if self.of_events and stage.patterns.histories is not None and not self.at_a_rate:
            return events_as_stated(stage, self.arguments, self.method, batch)
        if self.of_events and (operation := self._over_time(stage, batch)):
            return operation
        active = np.flatnonzero(~stage.rows.lacking(self.corrects))
        return self._split(stage, active, self.method, batch, timed=True)

    def _over_time(self, stage: Stage, batch: Batch) -> Operation | None:
        """Correct missed and false events, unless each record can simply be split."""
        if self.at_a_rate:
            return events_at_a_rate(stage, self.arguments, self.method, batch)
        untimed = partial(self._split, timed=False)
        return events_by_count(
            stage, self.arguments, self.method, untimed, self.has_false_cases, batch
        )

    @abstractmethod
    def _split(
        self, stage: Stage, active: Integers, method: Method, batch: Batch, timed: bool
    ) -> Inversion | Predictive:
        """Split some rows over their true values. Without `timed`, no model sees follow-up time."""


class Invertible(_Splitting):
    """P(measured | true), from which Bayes' rule gives each record's chances."""

    @property
    @abstractmethod
    def error_rates(self) -> ErrorRates:
        """Its matrix in any draw."""

    @property
    def takes_negative_mass(self) -> bool:
        return self.method.name == "auto" and not self.of_events

    def _assumes(self, chain: Chain) -> list[str]:
        by_person = "a person's chance of a false event does not grow with follow-up"
        return [by_person] * (self.of_events and self.has_false_cases)

    def _split(
        self, stage: Stage, active: Integers, method: Method, batch: Batch, timed: bool
    ) -> Inversion | Predictive:
        return invert(self.error_rates, stage, active, method, batch, timed)


class SensitivityAndSpecificity(Invertible):
    """The error rates of a binary column."""

    @property
    def error_rates(self) -> ErrorRates:
        return BinaryErrors(self.corrects[0], self.positives[0], self.arguments)

    @property
    def has_false_cases(self) -> bool:
        return fixed_value(self.arguments[1]) != 1


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassificationMatrix(Invertible):
    """An argument for each true and measured combination of the columns' levels."""

    sizes: tuple[int, ...]
    from_counts: bool

    @property
    def error_rates(self) -> ErrorRates:
        levels = zip(self.corrects, self.sizes, strict=True)
        return Matrix({column: list(range(size)) for column, size in levels}, self.arguments)

    def _assumes(self, chain: Chain) -> list[str]:
        drawn = "the validation counts of each true level give a Dirichlet distribution"
        return [drawn] * self.from_counts + super()._assumes(chain)


@dataclass(frozen=True, eq=False, kw_only=True)
class JointErrors(Invertible):
    """Columns whose errors are independent, given the true values of them all."""

    parts: tuple[Invertible, ...]
    """Its arguments are theirs, one part after another."""

    @classmethod
    def of(cls, parts: Sequence[Invertible]) -> JointErrors:
        """Join some statements, which share one model of the true values."""
        columns = tuple(column for part in parts for column in part.corrects)
        methods = {part.method for part in parts} - {Method()}
        if len(methods) > 1 or any(set(each.columns) & set(columns) for each in methods):
            raise ParameterError(
                f"The errors of {listing(columns)} depend on each other's true values, so one "
                "model predicts them together. Give their steps the same method= and terms=, "
                "without those columns."
            )
        arguments: list[Argument] = []
        for part in parts:
            whose = f" of {part.corrects[0]}" if len(part.corrects) == 1 else ""
            arguments += [each._replace(name=each.name + whose) for each in part.arguments]
        binary = all(part.positives for part in parts)
        return cls(
            parts=tuple(parts),
            corrects=columns,
            arguments=arguments,
            method=methods.pop() if methods else Method(),
            labels=parts[0].labels,
            positives=tuple(code for part in parts for code in part.positives) if binary else (),
            of_events=any(part.of_events for part in parts),
        )

    def check(self, chain: Chain) -> None:
        super().check(chain)
        if recorded := [column for column in self.reads_recorded if column in self.corrects]:
            raise ParameterError(
                f"The errors of {listing(self.corrects)} are corrected together, as independent "
                f"given the true values, so they cannot vary by {measured_name(recorded[0])!r}. "
                "For errors that depend on each other, give one matrix= for all these columns."
            )

    @property
    def error_rates(self) -> ErrorRates:
        arguments = iter(self.arguments)
        own = [[next(arguments) for _ in part.arguments] for part in self.parts]
        pairs = zip(self.parts, own, strict=True)
        return Independent([replace(part, arguments=each).error_rates for part, each in pairs])


class ConstantAccuracy(Invertible):
    """A group's `ppv` with its `npv` or `sensitivity`, which set its error rates."""

    @property
    def error_rates(self) -> ErrorRates:
        return ImpliedAccuracy(self.corrects[0], self.positives[0], self.arguments)

    @property
    def has_error_rates(self) -> bool:
        return self.arguments[1].name == "sensitivity"

    @property
    def at_a_rate(self) -> bool:
        return True

    @property
    def takes_negative_mass(self) -> bool:
        return False

    def needs_probabilities(self, kind: OutcomeKind) -> bool:
        return kind.column in self.corrects and (self.of_events or not kind.holds_people)

    def cautions(self, chain: Chain) -> Iterator[Caution]:
        # Errors that are the same for everyone need no sampling fractions.
        return super().cautions(chain) if reads(self.arguments) else iter(())

    def _assumes(self, chain: Chain) -> list[str]:
        return ["the people who share a predictive value share the error rate that it implies"]

    def _split(
        self, stage: Stage, active: Integers, method: Method, batch: Batch, timed: bool
    ) -> Inversion | Predictive:
        ppv, other = self.arguments
        alike = set(ppv.reads) & set(other.reads)
        if other.name == "npv" and alike.issuperset(given(stage, self.corrects, method)):
            # The members of such a group differ in nothing, so its values are each person's own.
            return Predictive(self.corrects[0], self.positives[0], self.arguments, stage, active)
        return super()._split(stage, active, method, batch, timed)


class FalseEventRate(Stated):
    """The sensitivity of an outcome over time, and its false events per unit of time."""

    @property
    def at_a_rate(self) -> bool:
        return True

    def needs_probabilities(self, kind: OutcomeKind) -> bool:
        return True

    def _operation(self, stage: Stage, batch: Batch) -> Operation:
        if not stage.outcome_kind.holds_people:
            return CaseTotals(self.arguments, stage, constant_rate=True)
        return events_at_a_rate(stage, self.arguments, self.method, batch)


class FromRecorded(_Splitting):
    """Chances of the true value, given the recorded one, which hold for each record as they are."""

    @property
    def chances(self) -> list[Argument]:
        """Its arguments but any sensitivity."""
        return [argument for argument in self.arguments if argument.name != "sensitivity"]

    def _ignored(self, columns: Sequence[Hashable]) -> list[Hashable]:
        """List those of some columns by which the chances of a group could differ, and do not."""
        chances = self.chances
        if all(fixed_value(each) == 1 for each in chances) or any(c.per_record for c in chances):
            return []
        heeded = {*self.corrects, *(column for each in chances for column in each.varies_by)}
        return [column for column in columns if not {column, measured_name(column)} & heeded]

    def _assumes(self, chain: Chain) -> list[str]:
        if not (same := self._ignored(chain.roles.covariates)):
            return []
        return [f"predictive values are taken not to differ by {self.labels.series(same)}"]

    def check(self, chain: Chain) -> None:
        super().check(chain)
        found = [step.latent.name for step in chain.before(self) if step.latent]
        if ignored := self._ignored(found):
            raise ParameterError(
                f"The confounder {ignored[0]!r} is found from the recorded {self.corrects[0]!r}, "
                "and these predictive values would leave it unrelated to the true one. Vary them "
                f"by {ignored[0]!r}, or state the confounder by the true {self.corrects[0]!r}."
            )

    def doubts(self, chain: Chain) -> Iterator[str]:
        yield from super().doubts(chain)
        others = [name for name in chain.roles.leading if name not in self.corrects]
        if others and self._ignored(others) == others:
            yield (
                f"The predictive values of {self.corrects[0]!r} do not differ by "
                f"{listing(others)}. That is not non-differential error: with equal sensitivity "
                "and specificity, predictive values differ wherever prevalence does. Give them "
                f"with By({others if len(others) > 1 else others[0]!r}, ...)."
            )

    def _split(
        self, stage: Stage, active: Integers, method: Method, batch: Batch, timed: bool
    ) -> Predictive:
        return Predictive(self.corrects[0], self.positives[0], self.arguments, stage, active)


class PredictiveValues(FromRecorded):
    """A `ppv` and an `npv`."""

    @property
    def has_error_rates(self) -> bool:
        return False

    @property
    def takes_negative_mass(self) -> bool:
        return not self.of_events

    def _over_time(self, stage: Stage, batch: Batch) -> Operation | None:
        # With an npv of 1, no event needs a time.
        if fixed_value(self.arguments[1]) == 1 or not has_a_hazard(stage):
            return None
        return PredictedEvents(stage, self.arguments, without_time(stage, self.method), batch)


class Probability(PredictiveValues):
    """Each record's chance of being truly positive."""

    def _assumes(self, chain: Chain) -> list[str]:
        remarks, roles = super()._assumes(chain), chain.roles
        if roles.outcome in self.corrects and chain.outcome_kind.ends_follow_up:
            remarks.append(f"a true event is taken to have happened at the recorded {roles.time}")
        return remarks


class PpvAndSensitivity(FromRecorded):
    """The true positives are the recorded ones, times ppv / sensitivity."""

    def needs_probabilities(self, kind: OutcomeKind) -> bool:
        return kind.holds_people or kind.column not in self.corrects

    def value_columns(self, rows: Rows) -> list[Hashable]:
        # A ppv applies only to those who were measured positive.
        seen = rows.codes[self.corrects[0]] == self.positives[0]
        return without_placeholders(rows, super().value_columns(rows), seen)

    def _split(
        self, stage: Stage, active: Integers, method: Method, batch: Batch, timed: bool
    ) -> PredictiveWithSensitivity:
        return PredictiveWithSensitivity(
            self.corrects[0], self.positives[0], self.arguments, stage, active, method, batch, timed
        )
