"""Dividing records with follow-up time so that each level gets its share of cases and of time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.records import design
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import Poisson
from pandas_qba.solvers.model import Model
from pandas_qba.working_models.method import Method, Way, totals_stand_clear
from pandas_qba.working_models.raking import Goal, Raking
from pandas_qba.working_models.regressors import Regressors

_MOST_BANDS, _CASES_PER_BAND = 5, 100
"""Each band of the rate meets its totals by itself, and so needs cases enough."""


class Allocation:
    """Each record's chance of each level, given the levels' shares of cases and of person-time.

    In each group, the log odds move from those shares along outcome and time until both totals are
    met. That is their form under constant rates: the longer someone went without the event, the
    less likely is a level with a high rate. A group is a stratum or, under the model, a level of
    exposure and a band of the predicted rate, which is all that covariates tell of this.
    """

    def __init__(
        self,
        stage: Stage,
        columns: Sequence[Hashable],
        method: Method,
        shares: tuple[Floats, Floats],
        batch: Batch,
    ) -> None:
        time, self._cases = stage.duration, stage.cases
        groups = stage.rows.group(columns)

        def dense() -> bool:
            return bool(totals_stand_clear(stage, groups, stage.mass * stage.cases).all())

        self.way = method.for_correction(stage, columns, dense, prefers_model=True)
        if self.way is not Way.STRATA:
            if self.way is Way.SPARSE_STRATA:
                rates = _shrunk_rates(stage, time)
            else:
                rates = _relative_rates(stage, columns, method, batch)
            groups, time = _bands(stage, np.log(np.maximum(rates, 1e-300))), time * rates
            columns = [stage.roles.exposure]

        # People without an outcome tell nothing, and keep the shares of person-time.
        parts = [rows[~stage.lost[rows]] for rows in groups.parts() if not stage.lost[rows].all()]
        amounts = [stage.cases[:, None] * 1.0, time[:, None]]
        self._raking = Raking(parts, amounts, stage.mass, self._goal(shares))
        self.places = [stage.rows.whose(rows[0], columns) for rows in parts]
        """Each group's name, to follow "the people"."""

    def _goal(self, shares: tuple[Floats, Floats]) -> Goal:
        return Goal(np.where(self._cases, *shares), shares)

    def chances(
        self, mass: Floats, shares: tuple[Floats, Floats], batch: Batch
    ) -> tuple[Floats, list[Mask]]:
        """Return (draws x levels x rows) chances, and the draws that each group cannot meet."""
        return self._raking.chances(mass, self._goal(shares), batch)


def _relative_rates(
    stage: Stage, columns: Sequence[Hashable], method: Method, batch: Batch
) -> Floats:
    """Return the rate that the covariates predict, against the overall one."""
    if method.terms is None:
        cells = stage.rows.group(columns)
        matrix = Regressors(stage, cells, columns, [stage.roles.outcome]).analysed()
        basis = matrix.basis(cells.sum(stage.mass)).take(cells.index)
    else:
        stated = design.stated(stage, stage.rows, method.terms, columns, batch)
        basis = design.matrix_of(stated, stage.rows).basis(stage.mass)
    cases, person_time = stage.mass * stage.cases, stage.mass * stage.duration * ~stage.lost
    expected = person_time * (cases.sum() or 1) / person_time.sum()
    fit = Model(basis).anchor(Poisson(basis.project(cases[None]), expected[None]))
    # A level without cases has a rate of 0, and an outlier must not have one without limit.
    return np.asarray(np.exp(np.minimum(basis.predict(fit)[0, 0], 10)))


def _shrunk_rates(stage: Stage, time: Floats) -> Floats:
    """Return each row's rate where strata are too many for a model.

    It is that of its exposure, times its stratum's observed over expected cases, drawn toward 1 as
    far as the strata differ only by chance (Marshall 1991, Applied Statistics 40:283).

    Marshall 1991: https://doi.org/10.2307/2347593
    """
    arms, strata = stage.rows.group([stage.roles.exposure]), stage.rows.group(stage.covariates)
    cases, person_time = stage.people * stage.cases, stage.people * time * ~stage.lost
    rates = arms.spread(divide(arms.sum(cases), arms.sum(person_time)))
    observed, expected = strata.sum(cases), strata.sum(person_time * rates)
    excess = ((observed - expected) ** 2 - observed).sum()
    variance = max(excess / ((expected**2).sum() or 1), 0)
    return np.asarray(rates * strata.spread((1 + variance * observed) / (1 + variance * expected)))


def _bands(stage: Stage, log_rate: Floats) -> Grouping:
    """Cut each level of exposure by the rate, into bands with like numbers of cases."""
    arms, band = stage.rows.group([stage.roles.exposure]), np.zeros(len(log_rate), dtype=np.intp)
    # Rounding keeps the last digits of a fit from parting people who have the same rate.
    log_rate, cases = log_rate.round(7), stage.people * stage.cases
    for arm in range(arms.size):
        here = arms.index == arm
        bands = min(int(cases[here].sum() // _CASES_PER_BAND), _MOST_BANDS)
        if bands > 1:
            shares = np.arange(1, bands) / bands
            cuts = design.weighted_quantiles(log_rate[here], cases[here], shares)
            band[here] = np.searchsorted(cuts, log_rate[here])
    return arms.crossed(Grouping(band, _MOST_BANDS))
