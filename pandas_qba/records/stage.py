"""A study part of the way through its corrections."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.records.outcomes import COMPETING, EVENT, NO_EVENT, OutcomeKind, without_competing
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.roles import Roles, measured_name
from pandas_qba.records.rows import Rows
from pandas_qba.records.spells import EVER_A_CASE, INSTANT, SPELL, Owners
from pandas_qba.records.terms import Terms
from pandas_qba.solvers.risk_sets import RiskSets

PREDICTED = ("predicted mean",)
"""The column that says which entry of a batch's `shifts` moves each row's outcome."""


class AnalysisTerms(NamedTuple):
    """What the estimator will fit, beyond the study's own terms. Working models contain it."""

    strata: bool = False
    """Whether it crosses all covariates."""
    products: bool = False
    """Whether the effect of exposure may differ by each covariate, or stratum."""
    terms: Terms | None = None
    within_strata: bool = False
    """Whether its strata are beyond a model, so that corrections must work within them."""
    signed: bool = False
    """Whether it can take negative cells, which cancel over many strata."""
    crossed: tuple[Hashable, ...] = ()
    """Columns by whose combinations it is made, if some are not covariates."""
    tabulated: tuple[Hashable, ...] = ()
    """The columns whose combinations each have their own two-by-two table."""
    baselines: tuple[Hashable, ...] | None = None
    """If it fits a hazard over time, the columns whose combinations each have their own."""
    proportional: bool = False
    """Whether it takes the hazards of the levels of exposure to be proportional."""
    horizons: tuple[float, ...] = ()
    """The times by which it compares risks."""
    imputed: bool = False
    """Whether each person's true values will be drawn, so that weights cannot stand for them."""
    by_person: bool = False
    """Whether it is right on average if each person counts as their row of the inverse matrix."""
    proportion_by: tuple[Hashable, ...] | None = None
    """If it is a proportion of cases, the columns whose groups each have their own."""


@dataclass(frozen=True, eq=False)
class Stage:
    """Rows and their *mass*, count x weight x probability / selection, at central parameters."""

    patterns: Patterns
    rows: Rows
    mass: Floats
    analysis: AnalysisTerms
    varying: tuple[Hashable, ...] = ()
    """The columns by which a parameter of any step varies, or that a later model holds."""
    varying_ahead: tuple[Hashable, ...] = ()
    """Those by which a parameter of the next step or a later one varies."""
    crossed: tuple[tuple[Hashable, ...], ...] = ()
    """The sets of columns by whose combinations a parameter varies."""
    values: tuple[Hashable, ...] = ()
    """The columns that hold the values of a parameter, of the next step or a later one."""
    later_selection: tuple[Hashable, ...] = ()
    """The columns that hold the probabilities of a later selection."""
    later_weights: Floats | None = None
    """For each pattern, what later steps multiply a case's mass by, if a total must be kept."""
    readings: tuple[Hashable, ...] = ()
    """The columns with further readings of a continuous variable, which some people may lack."""
    sampled_in: tuple[Hashable, ...] = ()
    """A survey's strata, for a step that learns from the people who have a value."""
    latent: tuple[Hashable, ...] = ()
    corrected: tuple[Hashable, ...] = ()
    validated: tuple[Hashable, ...] = ()
    """The corrected columns whose true values some of the people showed."""
    balanced: bool = False
    """Whether propensity weights have taken the place of the covariates."""
    compared: tuple[int, int] = (1, 0)
    """The study's codes for the levels that are the exposed and the reference here."""
    of_competing: bool = False
    """Whether the competing events take the place of the cases, for their own hazard."""
    shares_ties: bool = False
    """Whether both kinds of event are at risk of each other at a tied time."""
    of_causes: bool = False
    """Whether every row has an event, and its binary outcome says which."""

    @classmethod
    def of(cls, patterns: Patterns, analysis: AnalysisTerms | None = None) -> Stage:
        """Return the data as observed."""
        mass = patterns.weighted(patterns.counts)
        return cls(patterns, patterns.rows, mass, analysis or AnalysisTerms())

    @property
    def keeps_total(self) -> bool:
        """Whether the true cases must add up to those of the matrix method, as for a proportion."""
        return self.roles.exposure is None or self.analysis.proportion_by is not None

    @property
    def roles(self) -> Roles:
        return self.patterns.roles

    @property
    def layout(self) -> list[object]:
        """All that two stages of the same patterns must share to have the same designs."""
        weighing = ("patterns", "mass", "later_weights")
        return [getattr(self, each.name) for each in fields(self) if each.name not in weighing]

    @property
    def covariates(self) -> list[Hashable]:
        """What an estimator adjusts for."""
        return [] if self.balanced else [*self.roles.covariates, *self.latent]

    def measurements(self, without: Sequence[Hashable]) -> list[Hashable]:
        """List what else may have decided who has a value.

        That is what was recorded of the validated columns and, for a spell, its person's outcome.
        """
        recorded = [measured_name(column) for column in self.validated if column not in without]
        return recorded + [EVER_A_CASE] * (EVER_A_CASE in self.rows.variables)

    @property
    def makes_tables(self) -> bool:
        """Whether a Mantel-Haenszel summary is open to this study."""
        two_by_two = self.outcome_kind.has_cases and self.roles.per is None
        return two_by_two and not any(self.rows.variables[c].continuous for c in self.covariates)

    @property
    def split_covariates(self) -> list[Hashable]:
        """The covariates of which a person has a share in every level."""
        return [name for name in self.covariates if name in (*self.latent, *self.corrected)]

    @cached_property
    def weighted(self) -> bool:
        """Whether anyone stands for more or less than one person."""
        return bool(np.abs(self.mass_per_person - 1).max() > ROUNDING)

    @property
    def outcome_kind(self) -> OutcomeKind:
        return self.patterns.outcome_kind

    @property
    def signed(self) -> bool:
        """Whether a correction by person, or within sparse strata, has left some mass negative."""
        may_be = self.analysis.within_strata or self.analysis.by_person
        return may_be and bool((self.mass < 0).any())

    @property
    def cases(self) -> Mask:
        return self.competing if self.of_competing else self.outcome_kind.cases(self.rows)

    @property
    def competing(self) -> Mask:
        """The rows whose follow-up ends at a competing event."""
        return self.outcome_kind.competing(self.rows)

    @property
    def either_event(self) -> Mask:
        """The rows whose follow-up ends at the event or at a competing one."""
        return np.asarray(self.cases | self.competing)

    @property
    def causes(self) -> list[Stage]:
        """These rows for the hazard of the event, and again for that of any competing events."""
        return [self, replace(self, of_competing=True)] if self.competing.any() else [self]

    @property
    def lost(self) -> Mask:
        """The rows without an outcome."""
        return self.outcome_kind.lost(self.rows)

    @property
    def entry(self) -> Floats:
        """When each row's follow-up starts."""
        entry = self.roles.entry
        return np.zeros(len(self.rows)) if entry is None else self.rows.numbers(entry)

    @property
    def exit(self) -> Floats:
        """When each row's follow-up ends, in a study with time."""
        return self.rows.numbers(self.roles.time)

    @property
    def duration(self) -> Floats:
        """The length of each row's follow-up."""
        return np.maximum(self.exit - self.entry, 0)

    @property
    def time(self) -> Floats | None:
        """Each row's person-time, if the study has any."""
        return None if self.roles.time is None else self.duration

    def risk_sets(self, strata: Sequence[Hashable]) -> RiskSets:
        """Say who is at risk when. People without an outcome are censored at their time."""
        return self.risk_sets_in(self.rows.group(strata))

    def risk_sets_in(self, strata: Grouping) -> RiskSets:
        """Say who is at risk when, in strata that are given as groups of rows.

        At a tied time competing events come last, so the two survivals multiply to the overall one.
        """
        gone_first = (
            self.of_competing and not self.shares_ties and self.outcome_kind.cases(self.rows)
        )
        return RiskSets(self.entry, self.exit, self.cases, strata, gone_first, self.are_instants)

    @property
    def has_histories(self) -> bool:
        """Whether each row is a whole person, of whom some have several spells."""
        return self.patterns.histories is not None and SPELL not in self.rows.variables

    @property
    def changing(self) -> list[Hashable]:
        """The columns that change within people. A whole person holds their last values."""
        return [] if self.patterns.histories is None else self.patterns.histories.changing

    @property
    def spells(self) -> tuple[Stage, Owners]:
        """The same people with a row for each spell, and the row here that each comes from."""
        if self.has_histories:
            return self._laid_out
        return self, Owners(np.ones(len(self.rows), dtype=np.intp))

    @cached_property
    def _laid_out(self) -> tuple[Stage, Owners]:
        assert self.patterns.histories is not None
        rows, owners = self.patterns.histories.laid_out(self.rows, self.roles)
        return replace(self, rows=rows, mass=owners.spread_rows(self.mass)), owners

    def in_spells(self) -> Stage:
        """Give each spell of each person a row, as estimators need."""
        return self._laid_out[0] if self.has_histories else self

    @property
    def is_first_spell(self) -> Mask:
        """The rows that together count each person once."""
        return np.asarray((self._codes_or_zero(SPELL) == 0) & ~self.are_instants)

    @property
    def are_instants(self) -> Mask:
        """The rows that hold an event alone, whose time at risk is in another row."""
        return np.asarray(self._codes_or_zero(INSTANT) == 1)

    def _codes_or_zero(self, column: Hashable) -> Integers:
        codes = self.rows.codes
        return codes[column] if column in codes else np.zeros(len(self.rows), dtype=np.intp)

    @property
    def recorded(self) -> Rows:
        """The people as they were recorded; in spells, if these rows are."""
        return self.patterns.spells if SPELL in self.rows.variables else self.patterns.rows

    @cached_property
    def owners(self) -> Grouping:
        """The rows that come from each of those `recorded`."""
        index, histories = self.rows.pattern, self.patterns.histories
        if histories is not None and not self.has_histories:
            index = histories.owners.first[index] + self.rows.codes[SPELL]
        return Grouping(index, len(self.recorded))

    def weight_per_person(self, mass: Floats, batch: Batch) -> Floats:
        """Return, for (draws x rows) mass, the weight that one person of each row carries."""
        counts = self.patterns.counts if batch.counts is None else batch.counts
        if SPELL in self.rows.variables:
            counts = counts[..., self.recorded.pattern]
        return self.owners.spread(divide(self.owners.sum(mass), counts))

    def people_in(self, mass: Floats, batch: Batch) -> Floats:
        """Turn (draws x rows) mass into shares of the people sampled."""
        return divide(mass, self.weight_per_person(mass, batch)) if self.weighted else mass

    @cached_property
    def mass_per_person(self) -> Floats:
        """The weight that one person of each row's pattern carries."""
        owner, counts = self.owners.index, self.patterns.counts[self.recorded.pattern]
        return (np.bincount(owner, self.mass, len(counts)) / counts)[owner]

    @property
    def people(self) -> Floats:
        """Each row's share of the sample."""
        return divide(self.mass, self.mass_per_person)

    @property
    def people_as_measured(self) -> Floats:
        """Each pattern's people, all in the rows whose true values are those that were measured.

        Unlike `people`, these do not depend on any bias parameter.
        """
        owner, measured = self.owners.index, self.recorded
        people = self.patterns.counts[self.rows.pattern]
        for column in self.corrected:
            agrees = self.rows.codes[column] == measured.codes[column][owner]
            # No row agrees with a missing value, or with one that validation overturned.
            replaced = self.owners.sum(1.0 * agrees)[owner] == 0
            people = people * (agrees | (replaced & ~self.outcome_kind.lost(measured)[owner]))
        return people

    def outcome_shifts(self, batch: Batch) -> Floats | None:
        """Return how far (draws x rows) predicted outcomes are from those that the rows hold."""
        if batch.shifts is None or PREDICTED not in self.rows.codes:
            return None
        return np.take(batch.shifts, self.rows.codes[PREDICTED], axis=1)

    def inverse_retention(self) -> Floats:
        """Return how many people one with an outcome stands for, in each row's stratum."""
        if not self.lost.any():
            return np.ones(len(self.rows))
        variables = self.rows.variables
        columns = {*self.roles.variables, *self.varying} - {self.roles.outcome}
        strata = self.rows.group(
            name for name in variables if name in columns and not variables[name].continuous
        )
        return divide(strata.sum(self.mass), strata.sum(self.mass * ~self.lost))[strata.index]

    def take(self, index: Integers) -> Stage:
        """Keep some rows."""
        return replace(self, rows=self.rows.take(index), mass=self.mass[index])

    def omitting(self, covariates: Sequence[Hashable]) -> Stage:
        """Keep the same people, and have an estimator leave out some covariates."""
        if not covariates:
            return self
        patterns, roles = copy.copy(self.patterns), self.roles
        patterns.roles = replace(
            roles,
            covariates=tuple(name for name in roles.covariates if name not in covariates),
            terms=roles.terms and roles.terms.without(covariates),
        )
        return replace(self, patterns=patterns)

    def within(self, subgroup: int | None) -> Stage:
        """Keep any one subgroup, for an estimator that knows nothing of the others."""
        if subgroup is None:
            return self
        name, patterns = self.roles.subgroups, copy.copy(self.patterns)
        patterns.roles = roles = replace(self.roles, subgroups=None)
        stage = replace(self, patterns=patterns).take(self.rows_of(subgroup))
        # In the study's terms it may stand beside a covariate, which must stay.
        return stage if roles.terms and name in roles.terms.columns() else stage.omitting([name])

    def rows_of(self, subgroup: int) -> Integers:
        """Return the positions of one subgroup's rows."""
        return np.flatnonzero(self.rows.codes[self.roles.subgroups] == subgroup)

    def comparing(self, exposed: int, reference: int) -> Stage:
        """Give the codes 1 and 0 to any two of the study's levels of exposure."""
        if (exposed, reference) == self.compared:
            return self
        name, stage = self.roles.exposure, replace(self, compared=(exposed, reference))
        variable, codes = self.rows.variables[name], stage.exposure_codes
        rows = self.rows.assign(
            name, variable.take(np.argsort(codes)), codes[self.rows.codes[name]]
        )
        return stage.with_rows(rows)

    @property
    def exposure_codes(self) -> Integers:
        """The code that each of the study's levels of exposure has here."""
        first = self.compared[::-1]
        others = np.delete(np.arange(self.rows.variables[self.roles.exposure].size), first)
        return np.argsort([*first, *others])

    def with_analysis(self, analysis: AnalysisTerms) -> Stage:
        """Give the same rows to an estimator of another form."""
        return self if analysis == self.analysis else replace(self, analysis=analysis)

    def with_rows(self, rows: Rows) -> Stage:
        """Give the same people other columns."""
        return replace(self, rows=rows)

    def balanced_by(self, weights: Floats) -> Stage:
        """Weigh the rows in place of adjusting, which leaves a single stratum."""
        crude = self.analysis._replace(strata=True, terms=None)
        return replace(self, mass=self.mass * weights, analysis=crude, balanced=True)

    def censored(self) -> Stage:
        """Take the people without an outcome as event-free up to their time."""
        outcome = self.roles.outcome
        variable = self.rows.variables[outcome].without_missing()
        codes = np.where(self.lost, NO_EVENT, self.rows.codes[outcome])
        return self.with_rows(self.rows.assign(outcome, variable, codes))

    def without_competing(self) -> Stage:
        """Take any competing event as censoring, which leaves a binary outcome."""
        if not self.outcome_kind.has_competing:
            return self
        outcome = self.roles.outcome
        variable = without_competing(self.rows.variables[outcome])
        codes = np.select([self.cases, self.lost], [EVENT, variable.size - 1], NO_EVENT)
        return self.with_rows(self.rows.assign(outcome, variable, codes))

    def as_causes(self) -> Stage:
        """Of rows that all have an event, take the competing ones as the non-cases."""
        stage, outcome = self.without_competing(), self.roles.outcome
        labels = self.rows.variables[outcome].labels[[COMPETING, EVENT]]
        variable = replace(stage.rows.variables[outcome].without_missing(), labels=labels)
        rows = stage.rows.assign(outcome, variable, stage.rows.codes[outcome])
        return replace(stage, rows=rows, of_causes=True)

    def retained(self) -> Stage:
        """Censor the people without an outcome if they left early, or else leave them out."""
        if self.outcome_kind.censors_lost and self.lost.any():
            return self.censored()
        return self.knowing([self.roles.outcome])

    def complete(self) -> Stage:
        """Keep the rows that an estimator can use."""
        return self.retained().in_spells().knowing(self.roles.variables)

    def knowing(self, columns: Sequence[Hashable]) -> Stage:
        """Keep the rows that have a value in each of some columns."""
        variables = self.rows.variables
        if not (gapped := [name for name in columns if variables[name].complete is not None]):
            return self
        stage = self.take(np.flatnonzero(~self.rows.lacking(gapped)))
        rows = stage.rows
        for name in gapped:
            rows = rows.assign(name, variables[name].without_missing(), rows.codes[name])
        return stage.with_rows(rows)
