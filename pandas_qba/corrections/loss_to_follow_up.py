"""Loss to follow-up: the outcomes of people who left the study."""

from __future__ import annotations

from typing import Any

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, divide, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.base.ranges import NOT_NEGATIVE, POSITIVE
from pandas_qba.base.wording import one_form
from pandas_qba.corrections.base import Correction, Operation, Split, keep_in_bounds
from pandas_qba.corrections.cautions import note_censoring
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.limits import at_most, common
from pandas_qba.corrections.selection import Selection
from pandas_qba.errors import ParameterError
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import given, margin
from pandas_qba.working_models.risk import Risk
from pandas_qba.working_models.tally import Tally


class LossToFollowUp(Correction):
    """People without an outcome get the risk, or odds, of retained people like them, scaled."""

    title = "loss to follow-up"
    fills_outcome = True

    def __init__(
        self, chain: Chain, keywords: dict[str, Any], method: str, terms: str | None
    ) -> None:
        (name,) = one_form("loss_to_follow_up", keywords, [["risk_ratio"], ["odds_ratio"]])
        outcome = chain.roles.outcome
        chain.outcome_kind.require_cases(
            "loss_to_follow_up", "impute a continuous outcome beforehand"
        )
        if name == "risk_ratio":
            chain.require_risks("loss_to_follow_up(risk_ratio=)", "Use odds_ratio=")
        if any(step.fills_outcome for step in chain.steps):
            raise ParameterError(
                "An earlier loss_to_follow_up has filled in every outcome. For ratios that differ "
                "by group, use one step with By."
            )
        earlier = [step for step in chain.steps if isinstance(step, Selection)]
        if chain.data.lost and any(step.by_outcome for step in earlier):
            raise ParameterError(
                f"An earlier selection depends on {outcome!r}, which the people lost to follow-up "
                "lack. Put loss_to_follow_up() before selection()."
            )
        allowed = NOT_NEGATIVE if name == "risk_ratio" else POSITIVE
        self.arguments = [chain.argument(name, keywords[name], allowed, every_level=False)]
        chain.refuse_reading(self.arguments, outcome, "the people lost have no outcome")
        self.method = chain.method(method, terms, [outcome])
        self._time = chain.outcome_kind.follow_up

    def remarks(self) -> list[str]:
        if self._time is None:
            return []
        return [f"the people lost keep their {self._time}, and are like retained people with it"]

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        if stage.lost.any():
            note_censoring(stage, batch)
            return _Outcomes(self, stage, batch)
        batch.note(
            f"No record lacks the outcome {stage.roles.outcome!r}, so loss_to_follow_up changes "
            "nothing. Keep the people who were lost in the frame, with NaN as their outcome."
        )
        return _Nobody()


class _Nobody(Operation):
    def factor(self, mass: Floats, batch: Batch) -> Floats:
        return np.ones((1, 1))


class _Outcomes(Split):
    def __init__(self, step: LossToFollowUp, stage: Stage, batch: Batch) -> None:
        outcome, lost = stage.roles.outcome, stage.lost
        complete = stage.rows.variables[outcome].without_lost()
        super().__init__(stage, {outcome: np.arange(2)}, np.flatnonzero(lost), {outcome: complete})
        rows = stage.rows.take(self.active)
        self._ratio, self._odds = (
            step.arguments[0].over(rows),
            step.arguments[0].name == "odds_ratio",
        )
        highest = np.ones(len(lost))
        if not self._odds:
            highest[lost] = 1 / np.maximum(self._ratio(batch)[0], 1)
        columns = given(stage, [outcome])
        self._risk = Risk(
            stage,
            stage.cases,
            columns,
            step.method,
            "the risk of the people lost",
            batch,
            informs=(~lost).astype(float),
            needed=lost & (stage.mass > 0),
            room=(0.0, highest),
        )
        self.method = self._risk.method
        self._cell = self._risk.cells.index[self.active]
        self._tally = Tally(rows, columns if self.method == "strata" else margin(stage, [outcome]))

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        retained, ratio = self._risk.of_cells(mass, batch)[:, self._cell], self._ratio(batch)
        risk, lost = retained * ratio, self.only_active(mass)
        if self._odds:
            risk = risk / (1 - retained + risk)
        elif not batch.resampled:
            self._judge(lost, risk, ratio, batch)
        return keep_in_bounds(stack_levels([1 - risk, risk]), lost, "loss_to_follow_up", batch)

    def _judge(self, lost: Floats, risk: Floats, ratio: Floats, batch: Batch) -> None:
        strata = self._tally.of_rows
        implied = divide(strata.sum(lost * risk), strata.sum(lost))

        def explain() -> str:
            stratum = int(implied[0].argmax())
            here, excess = common(ratio[0], strata.index == stratum), implied[0, stratum]
            limit = (
                f"{at_most(1 / excess)} times as large" if here is None else at_most(here / excess)
            )
            return (
                f"risk_ratio{'' if here is None else f'={here:.4g}'} implies a risk of "
                f"{excess:.4g} among the people lost{self._tally.whose(stratum)}. It must be "
                f"{limit} there; or use odds_ratio=."
            )

        batch.reject(implied > 1 + ROUNDING, "risk_ratio implies a risk above 1", explain)
