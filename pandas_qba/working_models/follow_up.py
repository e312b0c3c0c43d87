"""What a person's follow-up tells a working model of their true values.

Time without an event tells of a true value in proportion to the hazard, so the log odds are linear
in the events and in the cumulative hazard of each cause (White and Royston 2009, Statistics in
Medicine 28:1982).

White and Royston 2009: https://doi.org/10.1002/sim.3618
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats
from pandas_qba.base.grouping import Grouping
from pandas_qba.records import design
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.columns import Column
from pandas_qba.solvers.cox import CoxModel, Sample
from pandas_qba.solvers.design_matrix import DesignMatrix

_PRIOR = 2.5
"""The standard deviation for the effects of the modelled columns, and of those that change."""
_LARGEST_HAZARD = 8.0
"""The cap on a cumulative hazard that enters a model as a regressor."""


class FollowUpAsMeasured:
    """Sums over the spells of each cell, from a Cox model of the records as they were measured.

    `covariates` are the cells' columns that stay fixed, scaled by their prior.
    """

    def __init__(
        self,
        stage: Stage,
        cells: Grouping,
        covariates: Sequence[Column],
        changing: Sequence[Hashable],
        modelled: Sequence[Hashable],
    ) -> None:
        spells, owners = stage.spells
        self._cells, self._owners = cells, owners
        cell, people = cells.index[owners.index], spells.people_as_measured + 1e-9
        if not np.array_equal(cell, np.arange(len(cell))):
            covariates = [column.take(cell) for column in covariates]
        paths = [_in_two_deviations(each, people) for each in _effects(spells, changing)]
        covariates = [*covariates, *(Column(path).scaled(_PRIOR) for path in paths)]
        by_cause = [_hazard(cause, covariates, modelled, people) for cause in spells.causes]
        self.hazards = [self._total(hazard) for hazard in by_cause]
        """The cumulative hazard of each cause."""
        self.events: list[Floats] = []
        """The number of events of each cause, where the outcome alone does not give it."""
        self.others: list[Floats] = []
        """Curves in that number, and what a person's last values leave unsaid of earlier ones."""
        if stage.has_histories:
            if stage.outcome_kind.recurs:
                self.events = [self._total(1.0 * cause.cases) for cause in spells.causes]
                # Where people differ in frailty, each further event says less than the last.
                number, hazard = self.events[0], self.hazards[0]
                curves = [np.log1p(number), np.sqrt(number), 1.0 * (number == 1)]
                self.others = [*curves, *(each * hazard for each in (number, curves[0], hazard))]
            # A hazard ratio rests on a column's values at the events, and over the hazard.
            weights = [
                by_cause[0],
                1.0 * spells.cases,
                spells.duration,
                1.0 * spells.is_first_spell,
            ]
            self.others += [self._total(path * each) for path in paths for each in weights]

    def _total(self, values: Floats) -> Floats:
        totals = self._owners.sum(values)[self._cells.members]
        # With equal follow-up and no covariates, totals differ only by rounding.
        return np.asarray(totals * (np.ptp(totals) > ROUNDING * np.abs(totals).max()))


def _effects(stage: Stage, columns: Sequence[Hashable]) -> list[Column]:
    return [effect for column in columns for _, effect in design.main_effect(stage.rows, column)]


def _in_two_deviations(column: Column, people: Floats) -> Floats:
    values = column.centred(people).values()
    return np.asarray(values / (2 * np.sqrt(np.average(values**2, weights=people)) or 1))


def _hazard(
    stage: Stage, covariates: Sequence[Column], modelled: Sequence[Hashable], people: Floats
) -> Floats:
    """Return the hazard that each spell gathers, at the average of the modelled columns."""
    # Without those columns, the baseline would flatten as their risky levels thin out.
    measured, size = _effects(stage, modelled), len(stage.rows)
    matrix = DesignMatrix([*covariates, *(column.scaled(_PRIOR) for column in measured)], size)
    subgroups = stage.roles.subgroups_among(stage.rows.variables.keys() - modelled)
    sets, sample = stage.risk_sets(subgroups), Sample(people[None], people[None])
    model = CoxModel(sets, matrix.penalised_basis(people), np.arange(size), sample)
    relative, baseline = model.central
    # Built anew from the covariates: even rounding must carry no trace of what was measured.
    predictor = np.full(size, np.average(np.log(relative[0]), weights=people))
    for column, slope in zip(covariates, model.slopes, strict=False):
        predictor += slope * column.centred(people).values()
    hazard = np.exp(predictor) * sets.over_follow_up(baseline)[0]
    return np.asarray(np.minimum(hazard, _LARGEST_HAZARD))
