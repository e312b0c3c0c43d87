"""A study part of the way through its corrections."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide
from pandas_qba.records.outcomes import OutcomeKind
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.roles import Roles
from pandas_qba.records.rows import Rows
from pandas_qba.records.terms import Terms


def measured_name(column: Hashable) -> str:
    """Name the column that keeps what was measured once `column` is corrected."""
    return f"{column}_measured"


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


@dataclass(frozen=True, eq=False)
class Stage:
    """Rows and their *mass*, count x weight x probability / selection, at central parameters."""

    patterns: Patterns
    rows: Rows
    mass: Floats
    analysis: AnalysisTerms
    varying: tuple[Hashable, ...] = ()
    """The columns by which a parameter of any step varies, or that a later model holds."""
    crossed: tuple[tuple[Hashable, ...], ...] = ()
    """The sets of columns by whose combinations a parameter varies."""
    values: tuple[Hashable, ...] = ()
    """The columns that hold the values of a parameter, of the next step or a later one."""
    later_selection: tuple[Hashable, ...] = ()
    """The columns that hold the probabilities of a later selection."""
    latent: tuple[Hashable, ...] = ()
    corrected: tuple[Hashable, ...] = ()

    @property
    def roles(self) -> Roles:
        return self.patterns.roles

    @property
    def covariates(self) -> list[Hashable]:
        """What an estimator adjusts for."""
        return [*self.roles.covariates, *self.latent]

    @property
    def split_covariates(self) -> list[Hashable]:
        """The covariates of which a person has a share in every level."""
        return [name for name in self.covariates if name in (*self.latent, *self.corrected)]

    @property
    def weighted(self) -> bool:
        """Whether anyone stands for more or less than one person."""
        return bool(np.abs(self.mass_per_person - 1).max() > ROUNDING)

    @property
    def outcome_kind(self) -> OutcomeKind:
        return self.patterns.outcome_kind

    @property
    def signed(self) -> bool:
        """Whether a correction within sparse strata has left some mass negative."""
        return self.analysis.within_strata and bool((self.mass < 0).any())

    @property
    def cases(self) -> Mask:
        mask: Mask = self.rows.codes[self.roles.outcome] == 1
        return mask

    @property
    def lost(self) -> Mask:
        """The rows without an outcome."""
        return self.outcome_kind.lost(self.rows)

    @property
    def time(self) -> Floats | None:
        return None if self.roles.time is None else self.rows.numbers(self.roles.time)

    @cached_property
    def mass_per_person(self) -> Floats:
        """The weight that one person of each row's pattern carries."""
        pattern, counts = self.rows.pattern, self.patterns.counts
        return (np.bincount(pattern, self.mass, len(counts)) / counts)[pattern]

    @property
    def people(self) -> Floats:
        """Each row's share of the sample."""
        return divide(self.mass, self.mass_per_person)

    @property
    def people_as_measured(self) -> Floats:
        """Each pattern's people, in the rows that agree with it: no bias parameter moves them."""
        pattern, measured = self.rows.pattern, self.patterns.rows
        agrees = [self.rows.codes[c] == measured.codes[c][pattern] for c in self.corrected]
        return np.asarray(self.patterns.counts[pattern] * np.logical_and.reduce(agrees))

    def take(self, index: Integers) -> Stage:
        """Keep some rows."""
        return replace(self, rows=self.rows.take(index), mass=self.mass[index])

    def retained(self) -> Stage:
        """Keep the rows that have an outcome."""
        outcome = self.roles.outcome
        variable = self.rows.variables[outcome]
        if not self.outcome_kind.has_cases or variable.size == 2:
            return self
        stage = self.take(np.flatnonzero(~self.lost))
        rows = stage.rows.assign(outcome, variable.without_lost(), stage.rows.codes[outcome])
        return replace(stage, rows=rows)
