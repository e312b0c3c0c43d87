"""The outcomes of the people lost, from a ratio of risks or of odds."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, divide, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.limits import at_most, common, tightest
from pandas_qba.corrections.operations import (
    Split,
    keep_in_bounds,
)
from pandas_qba.parameters.base import Argument
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import Method, given
from pandas_qba.working_models.risk import TOO_MANY, Event, working_risk


class LostOutcomes(Split):
    """Splits each lost record by the risk of retained people like them, scaled."""

    def __init__(self, stage: Stage, ratio: Argument, method: Method, batch: Batch) -> None:
        outcome, lost = stage.roles.outcome, stage.lost
        complete = stage.rows.variables[outcome].without_missing()
        super().__init__(stage, {outcome: np.arange(2)}, np.flatnonzero(lost), {outcome: complete})
        rows = stage.rows.take(self.active)
        self._ratio, self._odds = ratio.over(rows), ratio.name == "odds_ratio"
        highest = np.ones(len(lost))
        if not self._odds:
            highest[lost] = 1 / np.maximum(self._ratio(batch)[0], 1)
        event = Event(
            outcome,
            stage.cases,
            1.0 * ~lost,
            lost & (stage.mass > 0),
            "the risk of the people lost",
            otherwise=", or leave this step out if loss is at random within them",
        )
        columns = given(stage, [outcome], method)
        self._risk = working_risk(
            stage, event, columns, method, (0.0, highest), batch, None if self._odds else 0
        )
        self.way, self._event, self._lost = self._risk.way, event, lost
        self._tally = self._risk.tally([])

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        retained, ratio = self.only_active(self._risk.of_rows(mass, batch)), self._ratio(batch)
        risk = retained * ratio
        if self._odds:
            risk = risk / (1 - retained + risk)
        elif not batch.resampled and (risk > 1 + ROUNDING).any():
            self._judge(mass, risk, ratio, batch)
        shares = stack_levels([1 - risk, risk])
        return keep_in_bounds(
            shares, self.only_active(mass), "loss_to_follow_up", batch, ", or use odds_ratio="
        )

    def _among_lost(self, mass: Floats, values: Floats) -> Floats:
        """Average what the lost rows have, in each stratum."""
        tally = self._tally
        weighted = np.zeros((max(len(mass), len(values)), mass.shape[1]))
        weighted[:, self.active] = self.only_active(mass) * values
        return divide(tally.sum(tally.merge(weighted)), tally.sum(tally.merge(mass * self._lost)))

    def _judge(self, mass: Floats, risk: Floats, ratio: Floats, batch: Batch) -> None:
        tally, retained = self._tally, mass * self._event.known
        implied, mean_ratio = self._among_lost(mass, risk), self._among_lost(mass, ratio)
        # A model's highest risks are so partly by chance, so the retained must bear them out.
        cases = tally.sum(tally.merge(retained * self._event.happened))
        implied = np.minimum(implied, mean_ratio * divide(cases, tally.sum(tally.merge(retained))))
        # At the limit the retained have the risk 1 / ratio, so ratio x outcome has this SD.
        spread = np.sqrt(np.maximum(mean_ratio - 1, 0))
        allowance = ROUNDING + (spread + ROUNDING) * tally.allowance(retained, np.ones(1), TOO_MANY)

        refuted = implied > 1 + allowance

        def ratio_in(group: int) -> float | None:
            return common(ratio[0], tally.holds(group)[tally.merged_row[self.active]])

        def explain() -> str:
            _, stratum = tally.lowest(1 - implied, allowance)
            here, excess = ratio_in(stratum), implied[0, 0]
            worst = tightest(stratum, refuted[0, 0], -excess, ratio_in)
            first, last = (
                f"{at_most(1 / each)} times as large" if here is None else at_most(here / each)
                for each in excess[[stratum, worst]]
            )
            also = "" if last == first else f", and {last} among those{tally.whose(worst)}"
            return (
                f"risk_ratio{'' if here is None else f'={here:.4g}'} implies a risk of "
                f"{excess[stratum]:.4g} among the people lost{tally.whose(stratum)}. It must be "
                f"{first} there{also}; or use odds_ratio=."
            )

        batch.reject(refuted, "risk_ratio implies a risk above 1", explain)
