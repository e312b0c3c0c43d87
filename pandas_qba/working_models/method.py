"""The choice between strata and a model, for every correction and estimator that has one."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import choose
from pandas_qba.errors import ParameterError
from pandas_qba.records.outcomes import OutcomeKind
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import check_discrete
from pandas_qba.records.terms import Terms

_CLEAR = 3
"""The standard errors by which every cell must stand above zero for strata to be dense.

In a sparser stratum, chance could make a corrected cell negative and rule out true parameters.
"""
_MOST_VALUES = 100
"""A column with up to so many values of a parameter may hold those of groups."""
_FEW_STRATA = 20
"""So many strata are within any capacity, however small they are."""


class Way(Enum):
    """How a prevalence or a risk is found."""

    STRATA = "strata"
    MODEL = "model"
    SPARSE_STRATA = "sparse strata"
    """Within the analysis's strata, which are too many for a model, and may overshoot by chance."""
    BY_PERSON = "inverse matrix"
    """No prevalence is needed: each person counts as their row of the inverse matrix."""


@dataclass(frozen=True)
class Method:
    """A step's `method` and `terms`."""

    name: str = "auto"
    terms: Terms | None = None

    @classmethod
    def read(cls, name: str, terms: str | None) -> Method:
        """Read the two arguments."""
        name = choose("method", name, ["auto", "strata", "model"])
        if terms is not None and name == "strata":
            raise ParameterError("terms= describes a model, so leave out method='strata'.")
        return cls(name) if terms is None else cls("model", Terms(terms))

    @property
    def columns(self) -> list[Hashable]:
        """The columns of its terms."""
        return [] if self.terms is None else self.terms.columns()

    def columns_among(self, stage: Stage, given: Sequence[Hashable]) -> list[Hashable]:
        """List the columns of its terms, and that of any subgroups, which are crossed with them."""
        return list(dict.fromkeys([*self.columns, *stage.roles.subgroups_among(given)]))

    def without(self, columns: Collection[Hashable]) -> Method:
        """Drop the terms that hold any of the columns."""
        return self if self.terms is None else Method(self.name, self.terms.without(columns))

    def check(self, kind: OutcomeKind, modelled: Collection[Hashable]) -> None:
        """Refuse a model that a study cannot have, or whose terms hold what it predicts."""
        if self.name == "model":
            kind.require_people("fit a model to", "Use method='strata'")
        if held := [column for column in self.columns if column in modelled]:
            raise ParameterError(
                f"terms= holds {held[0]!r}, which is what this model predicts. Leave it out."
            )

    def choose(self, stage: Stage, columns: Sequence[Hashable], dense: Callable[[], bool]) -> Way:
        """Choose the way for these columns. `dense` tells if their strata can stand alone.

        The choice is made once, at the central parameters, and holds for all draws.
        """
        if not stage.outcome_kind.holds_people:
            return Way.STRATA  # Totals hold no individuals to model.
        if self.name == "strata":
            check_discrete(stage, columns, "method='strata'", "method='model'")
            return Way.STRATA
        if stage.has_histories and stage.roles.time in columns:
            return Way.MODEL  # Strata would see only each person's last spell.
        variables = [stage.rows.variables[column] for column in columns]
        measurements = [v for v in variables if v.continuous]
        by_group = all(v.name in stage.values and v.size <= _MOST_VALUES for v in measurements)
        if self.name == "auto" and by_group and not stage.readings:
            two_by_two = (stage.roles.exposure, stage.roles.outcome)
            if all(v.name in two_by_two and v.size == 2 for v in variables) or dense():
                return Way.STRATA
        return Way.MODEL

    def for_correction(
        self,
        stage: Stage,
        columns: Sequence[Hashable],
        dense: Callable[[], bool],
        prefers_model: bool = False,
    ) -> Way:
        """Choose the way, but stay within the analysis's strata if they are too many to model.

        A correction that `prefers_model` does so only if not even main effects can be held.
        """
        way = self.choose(stage, columns, dense)
        if way is not Way.MODEL or self.terms is not None or not stage.analysis.within_strata:
            return way
        is_held = prefers_model and LAST_RESORT.holds_main_effects(stage.patterns)
        return Way.MODEL if is_held else Way.SPARSE_STRATA


class Capacity(NamedTuple):
    """How many strata, and how small, a model can give a term each without overfitting."""

    most_strata: int
    fewest_people: float
    """In the average stratum."""

    def among(self, share: float) -> Capacity:
        """Return the capacity of a model that is fitted to only a share of the people."""
        return self._replace(fewest_people=self.fewest_people / share)

    def holds(self, patterns: Patterns, columns: Sequence[Hashable] | None = None) -> bool:
        """Tell whether the strata of some columns, by default all covariates, are within it."""
        strata = patterns.rows.group(patterns.roles.covariates if columns is None else columns).size
        filled = patterns.counts.sum() >= self.fewest_people * strata
        return bool(strata <= _FEW_STRATA or (filled and strata <= self.most_strata))

    def holds_main_effects(self, patterns: Patterns) -> bool:
        """Tell whether each factor's own levels are within it."""
        variables = patterns.rows.variables
        factors = [name for name in patterns.roles.covariates if variables[name].factor]
        return all(self.holds(patterns, [name]) for name in factors)


COMFORTABLE = Capacity(200, 30)
"""Beyond this, working within the strata is less biased than a model."""
LAST_RESORT = Capacity(450, 15)
"""For a correction that cannot work within them."""
OWN_RISK = Capacity(sys.maxsize, LAST_RESORT.fewest_people)
"""For each stratum to show a risk by itself."""
ANY_MODEL = Capacity(sys.maxsize, 5)
"""Beyond this, the levels of a factor are like matched sets, and no model will do."""
ROOM_IN_RISK_SETS = Capacity(sys.maxsize, COMFORTABLE.fewest_people)
"""In a smaller stratum of a Cox model, a case's own weight, or other rows, bias the comparison."""


def for_summary_of_strata(patterns: Patterns) -> AnalysisTerms:
    """Say how to correct for an estimator that sums over all strata, however small."""
    sparse = patterns.outcome_kind.holds_people and not COMFORTABLE.holds(patterns)
    tabulated = () if sparse else patterns.roles.covariates
    return AnalysisTerms(strata=True, tabulated=tabulated, within_strata=sparse, signed=True)


def for_risks_in_strata(observed: Stage) -> AnalysisTerms:
    """Say how to correct for an estimator that takes each stratum's own risks."""
    many = observed.rows.group(observed.roles.covariates).size > COMFORTABLE.most_strata
    return AnalysisTerms(strata=True, products=True, within_strata=many)


def for_tables(observed: Stage, by: Sequence[Hashable]) -> AnalysisTerms:
    """Say how to correct for tables by some columns.

    If the covariates' strata are few, one model serves them all, so that their tables add up.
    """
    patterns = observed.patterns
    others = [name for name in by if name not in observed.roles.covariates]
    if not patterns.outcome_kind.holds_people:
        return AnalysisTerms(signed=True)
    is_held = all(LAST_RESORT.holds(patterns, [name]) for name in others)
    if not (is_held and LAST_RESORT.holds_main_effects(patterns)):
        return AnalysisTerms(strata=True, within_strata=True, signed=True)
    covariates = discrete(observed, observed.roles.covariates)
    if COMFORTABLE.holds(patterns, [*covariates, *others]):
        return AnalysisTerms(strata=True, tabulated=(*covariates, *others))
    return AnalysisTerms(strata=COMFORTABLE.holds(patterns, covariates), tabulated=tuple(by))


def without_negative_mass(analysis: AnalysisTerms, patterns: Patterns) -> AnalysisTerms:
    """Say how to correct for a later step that fits probabilities, if that can be done."""
    if not patterns.outcome_kind.holds_people:
        return analysis._replace(signed=False)
    if LAST_RESORT.holds_main_effects(patterns):
        return analysis._replace(within_strata=False)
    return analysis


def given(stage: Stage, without: Collection[Hashable], method: Method) -> list[Hashable]:
    """List what a correction conditions on: the study's other variables and the parameters'.

    A covariate predicts the true value, and so does follow-up time. Correcting without them and
    adjusting afterwards can be worse than no correction.
    """
    # A column of the user's own may happen to have the name of a measured value.
    measured = set(map(measured_name, without)) - set(stage.patterns.rows.variables)
    left_out = {*without, *measured, *stage.outcome_kind.bookkeeping}
    if stage.roles.entry is not None and np.ptp(stage.entry) == 0:
        left_out.add(stage.roles.entry)
    variables = stage.rows.variables
    values = [
        column
        for column in stage.values
        if column in variables and not (method.name == "strata" and variables[column].continuous)
    ]
    columns = dict.fromkeys(
        [
            *stage.roles.variables,
            *stage.latent,
            *stage.varying,
            *values,
            *stage.readings,
            *stage.sampled_in,
        ]
    )
    return [name for name in columns if name in variables and name not in left_out]


def discrete(stage: Stage, columns: Sequence[Hashable]) -> list[Hashable]:
    """Keep the columns that can make strata."""
    return [column for column in columns if not stage.rows.variables[column].continuous]


def margin(stage: Stage, without: Collection[Hashable]) -> list[Hashable]:
    """List whichever of exposure and outcome make the margin in which a model is judged."""
    roles = stage.roles
    columns = []
    if roles.exposure is not None and roles.per is None:
        columns.append(roles.exposure)
    if stage.outcome_kind.has_cases:
        columns.append(roles.outcome)
    return [column for column in columns if column not in without]


def margin_in_subgroups(stage: Stage, without: Collection[Hashable]) -> list[Hashable]:
    """Add to the margin the column of any subgroups, each of which has its own effect."""
    others = stage.rows.variables.keys() - without
    return margin(stage, without) + stage.roles.subgroups_among(others)


def stands_clear(cells: Floats, variances: Floats) -> Mask:
    """Mark the cells that are far enough above zero for their stratum to stand alone."""
    return (cells > 0) & (cells >= _CLEAR * np.sqrt(np.maximum(variances, 0)))


def totals_stand_clear(stage: Stage, strata: Grouping, mass: Floats) -> Mask:
    """Apply `stands_clear` to each stratum's total of some mass, as a weighted Poisson count."""
    return stands_clear(strata.sum(mass), strata.sum(mass * stage.mass_per_person))
