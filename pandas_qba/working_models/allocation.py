"""Dividing records with follow-up time so that each level gets its share of cases and of time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.records.design import weighted_quantiles
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import Method, Way, stands_clear
from pandas_qba.working_models.raking import Goal, Raking
from pandas_qba.working_models.regressors import expected_events, plain_design

_MOST_BANDS = 5
_CASES_PER_BAND = 100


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
        time, self._cases = stage.time, stage.cases
        assert time is not None
        groups = stage.rows.group(columns)

        def dense() -> bool:
            cases = stage.mass * stage.cases
            variances = groups.sum(cases * stage.mass_per_person)
            return bool(stands_clear(groups.sum(cases), variances).all())

        self.way = method.choose(stage, columns, dense)
        if self.way is Way.MODEL:
            design = plain_design(stage, columns, method, batch)
            expected = expected_events(stage, stage.rows, stage.mass, design)
            groups, time = _bands(stage, np.log(expected / time)), expected
            columns = [stage.roles.exposure]

        # People without an outcome tell nothing, and keep the shares of person-time.
        parts = [rows[~stage.lost[rows]] for rows in groups.parts() if not stage.lost[rows].all()]
        amounts = [stage.cases[:, None] * 1.0, time[:, None]]
        self._raking = Raking(parts, amounts, stage.mass, self._goal(shares), intercept=False)
        self.places = [stage.rows.whose(rows[0], columns) for rows in parts]
        """Each group's name, to follow "the people"."""

    def _goal(self, shares: tuple[Floats, Floats]) -> Goal:
        return Goal(np.where(self._cases, *shares), shares)

    def chances(
        self, mass: Floats, shares: tuple[Floats, Floats], batch: Batch
    ) -> tuple[Floats, list[Mask]]:
        """Return (draws x levels x rows) chances, and the draws that each group cannot meet."""
        return self._raking.chances(mass, self._goal(shares), batch)


def _bands(stage: Stage, log_rate: Floats) -> Grouping:
    """Cut each level of exposure by the rate, into bands with like numbers of cases."""
    arms, band = stage.rows.group([stage.roles.exposure]), np.zeros(len(log_rate), dtype=np.intp)
    # Rounding keeps the last digits of a fit from parting people who have the same rate.
    log_rate, cases = log_rate.round(7), stage.people * stage.cases
    for arm in range(arms.size):
        here = arms.index == arm
        bands = min(int(cases[here].sum() // _CASES_PER_BAND), _MOST_BANDS)
        if bands > 1:
            cuts = weighted_quantiles(log_rate[here], cases[here], np.arange(1, bands) / bands)
            band[here] = np.searchsorted(cuts, log_rate[here])
    return Grouping.of([(arms.index, arms.size), (band, _MOST_BANDS)], len(band))
