"""A study's corrections: the statement of each, and the chain of them over the data."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from pandas_qba.base.batch import Batch
from pandas_qba.base.citations import Work
from pandas_qba.base.wording import Phrases, amount, listing
from pandas_qba.columns.checks import check_factor
from pandas_qba.columns.reading import locate
from pandas_qba.columns.value_labels import labelled_quantities
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.operations import Operation
from pandas_qba.errors import Caution, DataError, ParameterError, warn
from pandas_qba.parameters.assumptions import Step
from pandas_qba.parameters.base import Argument, reads
from pandas_qba.parameters.by import By
from pandas_qba.propensity.weighting import Weighting
from pandas_qba.records.data import StudyData
from pandas_qba.records.outcomes import OutcomeKind
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.roles import measured_name
from pandas_qba.records.rows import Rows
from pandas_qba.records.spells import Joining
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.terms import Terms
from pandas_qba.working_models.method import Method

Kind = TypeVar("Kind", bound="Correction")


@dataclass(frozen=True, eq=False, kw_only=True)
class Correction(Step, ABC):
    """What the user said about one bias. It knows nothing of the other corrections."""

    arguments: Sequence[Argument] = ()
    method: Method = field(default_factory=Method)
    labels: Phrases = field(default_factory=Phrases)
    """The study's words for its columns."""
    corrects: tuple[Hashable, ...] = ()
    """The columns whose true values it finds."""
    fills: tuple[Hashable, ...] = ()
    """The columns whose missing values it fills in."""
    latent: Variable | None = None
    """The unmeasured confounder that it adds."""
    further_columns: tuple[Hashable, ...] = ()
    """The other columns that it takes, such as true values or replicates, which some may lack."""
    reads_true: tuple[Hashable, ...] = ()
    reads_recorded: tuple[Hashable, ...] = ()
    """Of the columns that some step corrects, those that it reads in each way. See `order`."""

    def check(self, chain: Chain) -> None:
        """Refuse what has no answer in these data, or beside the other corrections."""

    def check_design(self, chain: Chain) -> None:
        """Refuse what needs risks. This waits for the estimator, as a step may yet give them."""

    def doubts(self, chain: Chain) -> Iterator[str]:
        """Yield the warnings to give as soon as it is written."""
        yield from ()

    def cautions(self, chain: Chain) -> Iterator[Caution]:
        """Yield the warnings that wait for the estimator."""
        yield from ()

    @abstractmethod
    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        """Do everything that is the same in all draws. `batch` holds the central parameters."""

    def copies(self, patterns: Patterns) -> float:
        """Return about how many rows it makes of each, before any is made."""
        split = [*map(patterns.rows.variables.get, self.corrects), self.latent]
        return math.prod(variable.size for variable in split if variable is not None)

    # What it reads.

    @property
    def reads(self) -> list[Hashable]:
        """Every column that it needs."""
        return [*reads(self.arguments), *self.method.columns, *self.further_columns]

    @property
    def varies_by(self) -> list[Hashable]:
        """The columns of its By and Logit parameters, which working models must hold."""
        return [column for argument in self.arguments for column in argument.varies_by]

    def value_columns(self, rows: Rows) -> list[Hashable]:
        """List the columns that hold a parameter's values, which working models must hold too."""
        return [column for column in reads(self.arguments) if column not in self.varies_by]

    def is_by_spell(self, data: StudyData) -> bool:
        """Tell whether it treats each spell of follow-up apart, and not each person as a whole."""
        return bool(data.changing([*self.corrects, *self.fills]))

    def needs_every_level(self, argument: Argument) -> bool:
        """Tell whether a parameter applies to everyone, so that a By must have all levels."""
        return False

    # What it asks of the steps before it.

    def needs_probabilities(self, kind: OutcomeKind) -> bool:
        """Tell whether it estimates a risk or rate in each stratum, and so needs mass >= 0."""
        return bool(self.fills)

    @property
    def takes_negative_mass(self) -> bool:
        """Whether it fits nothing to the mass that it is given."""
        return False

    # Its words for a paper.

    @property
    def topic(self) -> str:
        """What "We corrected the data for" ends with."""
        return self.heading

    @abstractmethod
    def sources(self) -> list[Work]:
        """List the works to cite for it."""

    def assumes(self, chain: Chain) -> list[str]:
        """Say what the parameters alone do not."""
        return []

    def sentences(self, operation: Operation) -> list[str]:
        """Say how it was applied."""
        return []


class Chain:
    """A study's data, and its corrections in the order in which they apply."""

    def __init__(
        self, data: StudyData, steps: Sequence[Correction] = (), weighting: Weighting | None = None
    ) -> None:
        self.steps, self.roles, self.outcome_kind = tuple(steps), data.roles, data.outcome_kind
        self.weighting = weighting
        """Any propensity weights, which come after all steps."""
        self.latent = {step.latent.name: step.latent for step in steps if step.latent}
        self.corrected = [column for step in steps for column in step.corrects]
        self.filled = [column for step in steps for column in step.fills]
        gapped = [column for step in steps for column in (*step.fills, *step.further_columns)]
        data = data.with_gaps_in([column for column in gapped if column != self.roles.outcome])
        self.data = data.including([column for step in steps for column in step.reads])

    def having(self, kind: type[Kind]) -> list[Kind]:
        """List the steps of one kind."""
        return [step for step in self.steps if isinstance(step, kind)]

    def before(self, step: Correction) -> tuple[Correction, ...]:
        """List the steps that apply before one."""
        return self.steps[: self.steps.index(step)]

    def after(self, step: Correction) -> tuple[Correction, ...]:
        """List the steps that apply after one."""
        return self.steps[self.steps.index(step) + 1 :]

    def including(self, columns: Sequence[Hashable]) -> Chain:
        """Return the same chain, with data that hold some further columns."""
        chain = copy.copy(self)
        chain.data = self.data.including(columns)
        return chain

    def first(self, steps: int) -> Chain:
        """Keep only the first steps. Propensity terms in a column that none adds are dropped."""
        chain = Chain(self.data, self.steps[:steps])
        if self.weighting is not None:
            chain.weighting = self.weighting.without(set(self.added) - set(chain.added))
        return chain

    @property
    def added(self) -> list[Hashable]:
        """The columns that the steps add: unmeasured confounders and `<column>_measured`."""
        return [*self.latent, *map(measured_name, self.corrected)]

    def variable(self, column: Hashable) -> Variable:
        """Look up a column of the data, a confounder, or what was recorded of a column."""
        if isinstance(column, Hashable) and column in self.added and column in self.data.labels:
            raise DataError(
                f"{column!r} is both a column of the data and one that a step adds. Rename yours "
                "before making the study."
            )
        if column in self.latent:
            return self.latent[column]
        return self.data.variable(self.data.recorded_names.get(column, column))

    def knows_columns_of(self, step: Correction) -> bool:
        """Tell whether all that a step names exists. A step that adds it may yet be written."""
        held = {*self.data.labels, *self.added}
        has_terms = set(step.method.columns) <= held
        return has_terms and set(reads(step.arguments)) <= held | set(self.data.recorded_names)

    def check(self) -> list[str]:
        """Refuse what no further step could mend, and return the steps' doubts."""
        doubts: list[str] = []
        for step in filter(self.knows_columns_of, self.steps):
            doubts += self._check_step(step)
        return list(dict.fromkeys(doubts))

    def _check_step(self, step: Correction) -> list[str]:
        for argument in step.arguments:
            self._check_argument(argument, step.needs_every_level(argument))
        of_terms = self.check_terms(step.method.terms)
        step.check(self)
        return [*of_terms, *step.doubts(self), *self._about_validation_data(step)]

    def _check_argument(self, argument: Argument, every_level: bool) -> None:
        argument.check(self.variable)
        by, roles = argument.parameter, self.roles
        if roles.case_counts and roles.time in argument.reads:
            raise ParameterError(
                f"{argument.name} cannot depend on {roles.time!r}, which is a row's total of "
                "person-time. Add a column that describes the row's people, and use that."
            )
        for part in (each.parameter for each in argument.walk()) if roles.case_counts else ():
            is_of_cells = isinstance(part, By) and part._levels_of(roles.outcome) <= {0, 1}
            if roles.outcome in part._reads() and not is_of_cells:
                raise ParameterError(
                    f"With totals=True, {argument.name} can depend on {roles.outcome!r} only as a "
                    "By, with the key 1 for cases and 0 for person-time. To follow a row's number "
                    "of cases, use a copy of the column."
                )
        if every_level and isinstance(by, By) and len(by._columns) == 1:
            variable = self.variable(by._columns[0])
            codes = list(range(variable.size))
            if variable.yes_no and variable.name not in self.latent:
                # Such a variable always has both levels, but the data may show one.
                codes = [code for code in codes if code in self.data.column(variable.name).codes]
            by._require_levels(variable, codes)

    def _about_validation_data(self, step: Correction) -> Iterator[str]:
        """Catch a parameter that was estimated by a recorded value, and will meet the true one."""
        for data in (each for argument in step.arguments for each in argument.validation_data):
            for column in (c for c in step.reads_true if c in data.given):
                if measured_name(column) in data.columns:
                    continue
                found = (
                    f"The parameters of the {step.title} were estimated by {column!r} in "
                    f"validation data, and since the study corrects {column!r}, that means its "
                    "true value."
                )
                cure = f"name it {measured_name(column)!r} there, and estimate them again"
                theirs = [
                    a for each in self.steps if column in each.corrects for a in each.arguments
                ]
                if any(
                    other.columns == data.columns and column in other.measured
                    for argument in theirs
                    for other in argument.validation_data
                ):
                    raise ParameterError(
                        f"{found} Those data hold the recorded one, as its own correction shows. "
                        f"Estimate them by the true value under the label {column!r}; or, for the "
                        f"recorded one, {cure}."
                    )
                yield (
                    f"{found} If those data hold the recorded one, the result is wrong: {cure}. If "
                    f"they hold the true one, show that with {measured_name(column)!r} beside it."
                )

    def require_columns(self, columns: Iterable[Hashable]) -> None:
        """Refuse a column that the corrected records will not have."""
        for column in columns:
            if column not in self.added:
                locate(self.data.labels, column)

    def check_terms(self, terms: Terms | None) -> list[str]:
        """Refuse the terms of a model if their columns do not suit one, and return any doubts."""
        if terms is None:
            return []
        self.require_columns(terms.columns())
        for column in terms.columns():
            check_factor(self.variable(column), self.data.people)
        known = [*self.roles.variables, *terms.declared_factors(), *self.added]
        further = [column for column in terms.columns() if column not in known]
        return list(labelled_quantities(map(self.data.frame.column, further)))

    def finished(self) -> Chain:
        """Refuse what only a further step could have mended, now that none will come."""
        for step in self.steps:
            if not self.knows_columns_of(step):
                self._check_step(step)
            step.check_design(self)
        if self.weighting is None:
            return self
        self.require_risks("propensity_weights()", "Leave it out and adjust with logistic()")
        chain = self.including(self.weighting.reads)
        cure = "Adjust for the covariates in cox() or poisson()"
        chain.require_fixed("propensity_weights()", self.weighting.reads, cure)
        for doubt in chain.check_terms(self.weighting.terms):
            warn(doubt)
        return chain

    @property
    def gives_risks(self) -> bool:
        """Whether this is a cohort, or its sampling by outcome has been undone."""
        return self.roles.design != "case-control" or bool(self.having(UndoesSampling))

    def require_risks(self, what: str, cure: str) -> None:
        """Refuse what needs risks in a case-control study without its sampling fractions."""
        if not self.gives_risks:
            otherwise = ", or give the shares of the source population that were sampled, in "
            otherwise += "sampling_fractions(cases=, controls=)"
            raise ParameterError(
                f"{what} needs risks, which a case-control study does not give. "
                f"{cure}{otherwise if self.roles.matched is None else ''}."
            )

    def require_one_set_of_weights(self, what: str) -> None:
        """Refuse propensity weights whose target would differ for each level of exposure."""
        if self.weighting is not None and not self.weighting.suits_every_level:
            what = f"Under propensity_weights(to={self.weighting.to!r}), {what}"
            self.data.require_one_exposed_level(what, ", or weight to='all'")

    def terms_of_records(self) -> AnalysisTerms:
        """Return the terms to assume for the user's own analysis: with time, a Cox model's."""
        return self.with_propensity(AnalysisTerms(proportional=self.outcome_kind.ends_follow_up))

    def with_propensity(self, analysis: AnalysisTerms) -> AnalysisTerms:
        """Make working models contain any propensity model, which cannot take negative mass."""
        if self.weighting is None:
            return analysis
        return analysis._replace(
            terms=self.weighting.terms,
            strata=False,
            within_strata=False,
            signed=False,
            by_person=False,
        )

    @cached_property
    def joining(self) -> Joining:
        """How the records of one person make spells."""
        of_outcome = [s for s in self.steps if self.roles.outcome in (*s.corrects, *s.fills)]
        return Joining(
            keeps_cuts=bool(self.data.changing([*self.corrected, *self.filled])),
            at_end=tuple(column for step in of_outcome for column in step.further_columns),
        )

    @property
    def has_spells(self) -> bool:
        """Whether anybody has several spells, given the columns that the steps read."""
        read = [column for step in self.steps for column in step.reads]
        return self.data.has_spells(c for c in read if c not in self.joining.at_end)

    def require_fixed(self, what: str, further: Sequence[Hashable], cure: str) -> None:
        """Refuse what compares people by their exposure and covariates, if those change."""
        roles = self.roles
        if changing := self.data.changing([roles.exposure, *roles.covariates, *further]):
            raise ParameterError(
                f"{what} compares people by their values at entry, but {listing(changing)} changes "
                f"during follow-up. {cure}. Or start everyone at one landmark time, with the "
                "values that they had then."
            )

    def require_first_events(self, what: str) -> None:
        """Refuse a risk, if people may have the event again."""
        if self.outcome_kind.recurs:
            raise ParameterError(
                f"{what} is about the risk of a first event, but some people are followed after "
                f"{self.roles.outcome!r}. Drop their rows after the first event, or use cox() or "
                "poisson() for the rate of all events."
            )

    @cached_property
    def observed(self) -> Stage:
        """The complete records, before any correction."""
        return Stage.of(self.data.with_gaps_in(()).patterns([], lost=False, individual=False))

    @property
    def censors_lost(self) -> bool:
        """Whether some people without an outcome left early, and no step carries them on."""
        return self._has_lost and self.outcome_kind.censors_lost

    @property
    def leaves_out_lost(self) -> bool:
        """Whether some people lack the outcome, and are neither censored nor filled in."""
        return self._has_lost and not self.outcome_kind.censors_lost

    @property
    def _has_lost(self) -> bool:
        return self.data.lost > 0 and self.roles.outcome not in self.filled

    def cautions(self, of_lost: bool = True) -> list[Caution]:
        """Apply the study's rule to the values that are still missing, and return any warnings."""
        data, roles = self.data, self.data.roles
        cautions = [*data.cautions, *(each for step in self.steps for each in step.cautions(self))]
        if data.left_out and roles.missing == "keep":
            cure = "Fill in discrete columns with missing_values(), and others by imputation=."
            cautions.append(Caution(f"{data.left_out} and are left out. {cure}", None))
        is_quiet = roles.missing == "drop" and self.leaves_out_lost
        if is_quiet or not (of_lost and self._has_lost):
            return cautions
        found = f"{amount(data.lost)} of {amount(data.people)} people lack {roles.outcome!r}"
        fate = "left out"
        cure = "Account for them with loss_to_follow_up(), or pass missing='drop'."
        if roles.matched is not None:
            cure = "Pass missing='drop' to do so quietly."
        if self.censors_lost:
            # Even missing='drop' says so, since it asked for something else.
            fate = f"censored at their {roles.time!r}"
            cure = (
                "If that is when they left, give them an outcome of no event, or account for them "
                "with loss_to_follow_up(hazard_ratio=). If not, drop their rows before the study."
            )
        if roles.missing == "raise":
            raise DataError(f"{found} (missing outcome). {cure}")
        return [*cautions, Caution(f"{found} (missing outcome) and are {fate}. {cure}", None)]


class UndoesSampling(Correction):
    """A step after which the cases and controls of a study stand for its source population."""
