"""From P(measured | true) to each record's predictive values, by Bayes' rule.

The rule needs the prevalence of the true values given the study's other variables. Each class here
is one way to get it, and `invert` chooses between them.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.misclassification.error_rates import ErrorRates, Rates, RatesByRow
from pandas_qba.corrections.misclassification.impossible import (
    CorrectedCells,
    judge_pairs,
    note_misfit,
)
from pandas_qba.corrections.operations import Split
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import (
    Method,
    Way,
    discrete,
    given,
    margin,
    margin_in_subgroups,
    stands_clear,
)
from pandas_qba.working_models.model import ModelledPrevalence, WorkingModel
from pandas_qba.working_models.raking import Goal, Raking
from pandas_qba.working_models.tally import (
    CaseTally,
    ChanceTally,
    EndOfFollowUp,
    Tally,
    clip_shares,
)


def invert(
    stated: ErrorRates, stage: Stage, active: Integers, method: Method, batch: Batch, timed: bool
) -> Inversion:
    """Choose strata or a model for the prevalence. Without `timed`, neither sees follow-up time."""
    measured, times = stage.knowing(stated.columns), stage.roles.times
    rates = stated.by_row(measured)
    if stage.analysis.by_person and method.name == "auto" and timed:
        return ByPerson(rates, stage, active)
    columns = given(measured, [*stated.columns, *([] if timed else times)], method)
    untimed = [column for column in columns if column not in times]

    @cache
    def in_strata() -> InStrata:
        return InStrata(rates, stage, active, columns)

    @cache
    def dense() -> bool:
        return in_strata().dense(batch)

    # Strata can invert totals of person-time, however finely it was measured.
    stratified = untimed if method.name == "strata" else columns
    way = method.for_correction(measured, [*stratified, *stated.columns], dense)
    if way is Way.MODEL:
        return ByModel(rates, stage, active, columns, method, batch)
    if not stage.outcome_kind.holds_people:
        several = measured.rows.group(columns).size > 2
        if several and method.name == "auto" and stage.analysis.signed and not dense():
            return SignedTotals(rates, stage, active, columns)
        return in_strata()
    if way is Way.SPARSE_STRATA and stage.analysis.signed:
        return Signed(rates, stage, active)
    if way is Way.SPARSE_STRATA:
        return InSparseStrata(rates, stage, active, discrete(measured, untimed))
    if untimed != columns and not dense():
        return InStrataOfTime(rates, stage, active, untimed, batch)
    if stage.keeps_total and method.name == "auto":
        in_strata().judge_beyond_chance()
    return in_strata()


class Inversion(Split):
    """Splits each record over its true values."""

    _may_misfit = True
    """Whether to warn if its totals differ from those of the matrix method."""
    _gives_chances = True
    """Whether its parts lie between 0 and 1."""
    _judged: CorrectedCells

    def __init__(self, rates: RatesByRow, stage: Stage, active: Integers) -> None:
        super().__init__(stage, rates.stated.states, active)
        self.rates, self._stage = rates, stage.knowing(rates.stated.columns)
        self._totals: Grouping | None = None
        if stage.keeps_total and rates.stated.columns == [stage.roles.outcome]:
            self._totals = self._stage.rows.group(stage.analysis.proportion_by or ())
            # The total that matters is the one after any loss and selection are undone.
            self._weights = stage.inverse_retention()[active]
            if stage.later_weights is not None:
                self._weights *= stage.later_weights[self._stage.rows.pattern]

    @abstractmethod
    def _chances(self, mass: Floats, drawn: Rates, batch: Batch) -> Floats:
        """Return (draws x true x rows) predictive values, and reject impossible draws."""

    def judge(self, mass: Floats, batch: Batch) -> None:
        self._judged.judge(mass, self.rates.at(mass, batch), batch)

    def _beyond_chance(self, rankings: Mapping[str, Floats]) -> CorrectedCells:
        """Return the cells of the margin, and of the ends of any rankings."""
        stage, rates = self._stage, self.rates
        tally = ChanceTally(
            stage, margin(stage, rates.stated.columns), rates.columns, rankings, rates.measured == 0
        )
        return CorrectedCells(rates, stage, tally)

    def _scaled_to_totals(
        self, groups: Grouping, chances: Floats, mass: Floats, drawn: Rates
    ) -> Floats:
        """Scale down the chances of whichever outcome has more people than the matrix method gives.

        Holding each stratum above zero, or shrinking it, adds cases where there are next to none.
        """
        parts = np.take(drawn.inverses, self.rates.place, axis=-1)
        weighted = (mass * self._weights)[:, None]
        wanted, fitted = (groups.sum(weighted * each) for each in (parts, chances))
        excess = chances * groups.spread(1 - np.clip(divide(wanted, fitted, 1), 0, 1))
        return np.asarray(chances - excess + excess[:, ::-1])

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        mass = self.only_active(mass)
        drawn = self.rates.at(mass, batch)
        chances = self._chances(mass, drawn, batch)
        if self._totals is not None and self._gives_chances:
            chances = self._scaled_to_totals(self._totals, chances, mass, drawn)
        if self._may_misfit and batch.notes is not None and batch.alive.all():
            parts = drawn.inverses[0][:, self.rates.place]
            note_misfit(self._stage, self.rates.stated.columns, chances[0], parts, batch)
        return chances


class InStrata(Inversion):
    """The matrix method in each combination of the columns."""

    way = Way.STRATA

    def __init__(
        self, rates: RatesByRow, stage: Stage, active: Integers, columns: Sequence[Hashable]
    ) -> None:
        super().__init__(rates, stage, active)
        self._cells = self._judged = CorrectedCells(
            rates, self._stage, Tally(self._stage.rows, columns, rates.columns)
        )

    def judge_beyond_chance(self) -> None:
        """Let a stratum that overshoots stay at its boundary, and judge only the margin."""
        self._judged = self._beyond_chance({})

    def dense(self, batch: Batch) -> bool:
        """Tell whether every corrected cell stands clear of zero, or is zero by construction.

        Otherwise chance alone could make a cell negative, and true parameters would be refused.
        """
        stage, drawn = self._stage, self.rates.at(self._stage.mass[None], batch)
        groups, parts = self._cells.tally.of_rows, drawn.inverses[0][:, self.rates.place]
        shares = self._cells.shares(stage.mass[None], drawn)[0]
        deviations = parts - shares[:, groups.index]
        variances = groups.sum(stage.mass * stage.mass_per_person * deviations**2)
        empty = groups.sum(stage.mass * np.abs(parts)) == 0
        exact = ~stage.outcome_kind.counts_people(stage.rows)[groups.members] & (shares >= 0)
        clear = stands_clear(shares * groups.sum(stage.mass), variances)
        return bool((clear | empty | exact).all())

    def _chances(self, mass: Floats, drawn: Rates, batch: Batch) -> Floats:
        self._judged.judge(mass, drawn, batch)
        prevalence = clip_shares(self._cells.shares(mass, drawn))
        likelihood = np.take(drawn.likelihoods, self.rates.place, axis=-1)
        joint = self._cells.tally.of_rows.spread(prevalence) * likelihood
        evidence = joint.sum(axis=1, keepdims=True)
        if evidence.all():
            return np.asarray(joint / evidence)
        # A resample's boundary prevalence may rule out what was measured, which then decides.
        return divide(joint, evidence, divide(likelihood, likelihood.sum(axis=1, keepdims=True)))


class InSparseStrata(InStrata):
    """Strata in which a negative cell is held at zero, so that only the margin is judged."""

    way = Way.SPARSE_STRATA
    _may_misfit = False

    def __init__(
        self, rates: RatesByRow, stage: Stage, active: Integers, columns: Sequence[Hashable]
    ) -> None:
        super().__init__(rates, stage, active, columns)
        self.judge_beyond_chance()


class Signed(Inversion):
    """The matrix method for each person, who then has a negative weight at some true level.

    Every cell of every stratum is unbiased, however few people it holds, so sums over strata are.
    """

    way = Way.SPARSE_STRATA
    _gives_chances = False

    def __init__(self, rates: RatesByRow, stage: Stage, active: Integers) -> None:
        super().__init__(rates, stage, active)
        self._judged = self._beyond_chance({})

    def _chances(self, mass: Floats, drawn: Rates, batch: Batch) -> Floats:
        self._judged.judge(mass, drawn, batch)
        return np.take(drawn.inverses, self.rates.place, axis=-1)


class ByPerson(Signed):
    """Signed weights, for an analysis that needs no strata at all."""

    way = Way.BY_PERSON

    def _chances(self, mass: Floats, drawn: Rates, batch: Batch) -> Floats:
        parts = super()._chances(mass, drawn, batch)
        if self._stage.patterns.sets is not None:
            judge_pairs(self._stage, mass[:, None] * parts, batch)
        return parts


class SignedTotals(InStrata):
    """Signed weights for the cases of totals, of which a stratum may hold one or two.

    Person-time cannot be negative, so a small stratum's stays at zero if it overshoots.
    """

    way = Way.SPARSE_STRATA
    _may_misfit = False

    def __init__(
        self, rates: RatesByRow, stage: Stage, active: Integers, columns: Sequence[Hashable]
    ) -> None:
        super().__init__(rates, stage, active, columns)
        table = Tally(stage.rows, margin(stage, rates.stated.columns), rates.columns)
        self._table = CorrectedCells(rates, stage, table)
        self._judged = CorrectedCells(rates, stage, CaseTally(stage, columns, rates.columns))

    def _chances(self, mass: Floats, drawn: Rates, batch: Batch) -> Floats:
        cases = self._stage.cases
        self._table.judge(mass, drawn, batch)
        clipped = super()._chances(mass, drawn, batch)
        self._cells.judge_sum(mass * ~cases, drawn, batch)
        return np.where(cases, np.take(drawn.inverses, self.rates.place, axis=-1), clipped)


class InStrataOfTime(Inversion):
    """The matrix method for each stratum's people and for its person-time.

    The working model says which records are which, and its chances are raked to those totals.
    """

    way = Way.STRATA

    def __init__(
        self,
        rates: RatesByRow,
        stage: Stage,
        active: Integers,
        columns: Sequence[Hashable],
        batch: Batch,
    ) -> None:
        super().__init__(rates, stage, active)
        stage, outcome = self._stage, stage.roles.outcome
        strata = [column for column in columns if column != outcome]
        self._judged = CorrectedCells(rates, stage, Tally(stage.rows, columns, rates.columns))
        pooled = Tally(stage.rows, strata, rates.columns)
        self._time = CorrectedCells(rates, stage, pooled, stage.duration, "units of person-time")

        crossed = replace(stage, analysis=stage.analysis._replace(strata=True))
        timed, states = [*columns, *stage.roles.times], rates.stated.states
        model = WorkingModel(crossed, timed, states, Method(), batch, rates.columns)
        drawn = rates.at(stage.mass[None], batch)
        self._prevalence = ModelledPrevalence(
            stage, model, rates.place, drawn.likelihoods, rates.stated.columns, batch
        )
        arms = stage.rows.group([outcome] if outcome in columns else [])
        amounts = [1.0 * (arms.index[:, None] == np.arange(arms.size)), stage.duration[:, None]]
        goal = self._goal(stage.mass[None], drawn, batch)
        self._raking = Raking(pooled.of_rows.parts(), amounts, stage.mass, goal)

    def _goal(self, mass: Floats, drawn: Rates, batch: Batch) -> Goal:
        shares = [
            cells.tally.of_rows.spread(clip_shares(cells.shares(mass, drawn)))
            for cells in (self._judged, self._time)
        ]
        return Goal(self._prevalence.posterior(mass, drawn.likelihoods, batch), shares)

    def _chances(self, mass: Floats, drawn: Rates, batch: Batch) -> Floats:
        for cells in (self._judged, self._time):
            cells.judge(mass, drawn, batch)
        chances, unmet = self._raking.chances(mass, self._goal(mass, drawn, batch), batch)
        batch.reject(
            np.any(unmet, axis=0),
            "no allocation of the records gives both the corrected cases and the corrected "
            "person-time of a stratum: use method='model' or higher accuracy",
        )
        return chances


class ByModel(Inversion):
    """A logistic model of the true value, fitted through the errors."""

    way = Way.MODEL

    def __init__(
        self,
        rates: RatesByRow,
        stage: Stage,
        active: Integers,
        columns: Sequence[Hashable],
        method: Method,
        batch: Batch,
    ) -> None:
        super().__init__(rates, stage, active)
        stage, corrected = self._stage, rates.stated.columns
        # The default model holds those totals but for its shrinkage.
        self._may_misfit = method.terms is not None
        model = WorkingModel(stage, columns, rates.stated.states, method, batch, rates.columns)
        likelihoods, inverses = rates.at(stage.mass[None], batch)
        self._prevalence = ModelledPrevalence(
            stage, model, rates.place, likelihoods, corrected, batch
        )
        self._table = None
        if set(corrected) <= {stage.roles.exposure, stage.roles.outcome}:
            table = Tally(stage.rows, margin_in_subgroups(stage, corrected), rates.columns)
            self._table = CorrectedCells(rates, stage, table)
        clocks = []
        if stage.outcome_kind.ends_follow_up and stage.roles.time in columns:
            clocks = [stage.exit] if stage.roles.entry is None else [stage.exit, stage.duration]
        self._ends = [EndOfFollowUp(stage, rates.place, clock) for clock in clocks]
        predicted = model.ranking(inverses[0][:, rates.place])
        self._judged = self._beyond_chance(
            {
                f"least likely to have {rates.describe(state)}": predicted[state]
                for state in range(self.levels)
            }
        )

    def _chances(self, mass: Floats, drawn: Rates, batch: Batch) -> Floats:
        self._judged.judge(mass, drawn, batch)
        chances = self._prevalence.posterior(mass, drawn.likelihoods, batch)
        # A cell that the matrix method leaves empty stays so: the model alone would fill it.
        if self._table is not None and (empty := self._table.shares(mass, drawn) < ROUNDING).any():
            chances = _without(chances, empty[..., self._table.tally.of_rows.index])
        for end in self._ends:
            if (empty := end.empty(mass, drawn.inverses)).any():
                chances = _without(chances, empty)
        return chances


def _without(chances: Floats, empty: Mask) -> Floats:
    kept = chances * ~empty
    return divide(kept, kept.sum(axis=1, keepdims=True), chances)
