"""What the user says of the people lost: their risk, odds, hazard or mean against like people's."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base import citations
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.citations import Work
from pandas_qba.base.ranges import FINITE, NOT_NEGATIVE, POSITIVE
from pandas_qba.base.wording import amount, one_form
from pandas_qba.columns.checks import require_scale_of
from pandas_qba.columns.labels import require_label
from pandas_qba.corrections.chain import Chain, Correction
from pandas_qba.corrections.keywords import refuse_reading
from pandas_qba.corrections.loss_to_follow_up.carried_on import INTERVALS, CarriedOn
from pandas_qba.corrections.loss_to_follow_up.operations import LostMeans, LostOutcomes
from pandas_qba.corrections.misclassification.base import corrects_events
from pandas_qba.corrections.operations import (
    Operation,
    Unchanged,
    without_placeholders,
    without_reasons,
)
from pandas_qba.corrections.selection import Selection
from pandas_qba.errors import DataError, ParameterError
from pandas_qba.parameters.by import read_argument
from pandas_qba.records.data import StudyData
from pandas_qba.records.outcomes import is_earlier
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage
from pandas_qba.suspicions.follow_up import require_true_times
from pandas_qba.working_models.method import Method

_FORMS = [["risk_ratio"], ["odds_ratio"], ["hazard_ratio", "until"], ["mean_difference"]]
_WITH_COMPETING = ["hazard_ratio", "competing_hazard_ratio", "until"]
_RANGES = {"odds_ratio": POSITIVE, "mean_difference": FINITE}
_WORDS = {
    "risk_ratio": "risk ratio, lost versus retained",
    "odds_ratio": "odds ratio, lost versus retained",
    "hazard_ratio": "hazard ratio, lost versus retained",
    "competing_hazard_ratio": "hazard ratio for competing events, lost versus retained",
    "mean_difference": "mean difference, lost minus retained",
}


def read_loss(data: StudyData, keywords: dict[str, Any], method: Method) -> Loss:
    """Read the arguments of ``loss_to_follow_up()``."""
    outcome, kind = data.roles.outcome, data.outcome_kind
    if keywords["competing_hazard_ratio"] is not None:
        kind.require_competing("competing_hazard_ratio=")
    form = one_form("loss_to_follow_up", keywords, _FORMS + [_WITH_COMPETING] * kind.has_competing)
    name, what = form[0], f"loss_to_follow_up({form[0]}=)"
    if kind.has_competing and name != "hazard_ratio":
        raise ParameterError(
            f"{what} cannot say who went on to a competing event. Give hazard_ratio= and until=."
        )
    if name != "mean_difference":
        kind.require_cases(what, "give mean_difference=")
    elif kind.has_cases:
        raise ParameterError(
            f"mean_difference= shifts a continuous outcome, but {outcome!r} has cases and "
            "non-cases. Use risk_ratio= or odds_ratio=."
        )
    if name == "risk_ratio" and data.roles.design == "case-control":
        # Sampling fractions are no cure here: they need the outcome, which the lost lack.
        raise ParameterError(
            f"{what} needs risks, which a case-control study does not give. Use odds_ratio=."
        )
    arguments = [
        read_argument(each, keywords[each], _RANGES.get(each, NOT_NEGATIVE))
        for each in form
        if each != "until"
    ]
    refuse_reading(arguments, outcome, "the people lost have no outcome")
    method.check(kind, [outcome])
    stated: dict[str, Any] = {
        "arguments": arguments,
        "method": method,
        "fills": (outcome,),
        "labels": data.roles.labels,
    }
    if name != "hazard_ratio":
        return (LossByMean if name == "mean_difference" else LossByRisk)(**stated)
    kind.require_follow_up(what, "use risk_ratio=")
    until = keywords["until"]
    if pd.api.types.is_list_like(until):
        require_label(until)
    if isinstance(until, str | tuple):
        return LossByHazard(**stated, further_columns=(until,))
    return LossByHazard(**stated, until=data.read_time("until", until))


class Loss(Correction):
    """People without an outcome are like retained people, but for a ratio or a difference."""

    title, words = "loss to follow-up", _WORDS

    def sources(self) -> list[Work]:
        return [citations.PATTERN_MIXTURE]

    def assumes(self, chain: Chain) -> list[str]:
        if (time := chain.outcome_kind.follow_up) is None:
            return []
        return [f"the people lost are like retained people with the same {self.labels(time)}"]

    def value_columns(self, rows: Rows) -> list[Hashable]:
        return without_placeholders(rows, super().value_columns(rows), rows.lacking(self.fills))

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        if stage.lost.any():
            return self._operation(stage, batch)
        batch.note(
            f"No record lacks the outcome {stage.roles.outcome!r}, so loss_to_follow_up changes "
            "nothing. Keep the people who were lost in the frame, with NaN as their outcome.",
            "Nobody lacked the outcome, so the correction for loss to follow-up changed nothing.",
        )
        return Unchanged()

    @abstractmethod
    def _operation(self, stage: Stage, batch: Batch) -> Operation:
        """Prepare it for a stage at which some people lack the outcome."""


class LossByRisk(Loss):
    """By a ratio of risks or of odds."""

    def check(self, chain: Chain) -> None:
        if chain.data.lost and corrects_events(chain):
            raise ParameterError(
                f"The misclassification of {chain.roles.outcome!r} takes the people lost as "
                f"event-free up to their time, which loss_to_follow_up({self.arguments[0].name}=) "
                "does not. If they were, give hazard_ratio= and until=. Otherwise compare risks in "
                "a study without time=."
            )
        if chain.data.lost and chain.outcome_kind.ends_follow_up:
            everyone = chain.data.with_gaps_in(()).patterns([], lost=True, individual=False)
            require_true_times(Stage.of(everyone), self.arguments[0].name)

    def _operation(self, stage: Stage, batch: Batch) -> Operation:
        stage = without_reasons(stage, self.varies_by, stage.lost)
        return LostOutcomes(stage, self.arguments[0], self.method, batch)


class LossByMean(Loss):
    """By a difference of means. The people lost then have only a mean, with no spread."""

    def sentences(self, operation: Operation) -> list[str]:
        return ["People without an outcome were given their predicted mean."]

    def check(self, chain: Chain) -> None:
        outcome = chain.roles.outcome
        for step in chain.after(self) if chain.data.lost else ():
            if outcome in step.reads or step.corrects or step.fills:
                cure = f"Give it parameters that do not vary by {outcome!r}"
                if outcome not in step.reads and not isinstance(step, Selection):
                    cure = "Let mean_difference= vary only by true values"
                raise ParameterError(
                    f"The {step.title} needs each person's {outcome!r}, but the people lost to "
                    f"follow-up are given only a mean. {cure}."
                )

    def _operation(self, stage: Stage, batch: Batch) -> Operation:
        stage = without_reasons(stage, self.varies_by, stage.lost)
        return LostMeans(stage, self.arguments[0], self.method, batch)


@dataclass(frozen=True, eq=False, kw_only=True)
class LossByHazard(Loss):
    """By a ratio of hazards, from when they left."""

    until: float | None = None
    """The planned end of follow-up, unless its one further column holds that."""

    def planned_ends(self, rows: Rows) -> Floats:
        """Return when each row's follow-up would have ended. It may be NaN for those who stayed."""
        if self.until is None:
            return rows.numbers_or(self.further_columns[0], np.nan)
        return np.full(len(rows), self.until)

    def copies(self, patterns: Patterns) -> float:
        times = min(INTERVALS, patterns.rows.variables[patterns.roles.time].size)
        return float(1 + patterns.lost.mean() * times * (1 + patterns.outcome_kind.has_competing))

    def sources(self) -> list[Work]:
        return [citations.INFORMATIVE_CENSORING]

    def assumes(self, chain: Chain) -> list[str]:
        end = self.labels(*self.further_columns) if self.until is None else f"{self.until:.10g}"
        remarks = [
            "the people lost were event-free when they left, and their follow-up is extended "
            f"until {end}"
        ]
        if chain.outcome_kind.has_competing and len(self.arguments) == 1:
            remarks.append("their hazard of a competing event is that of like people who stayed")
        if changing := chain.data.changing(chain.roles.regressors):
            remarks.append(f"they keep their last values of {self.labels.series(changing)}")
        return remarks

    def check(self, chain: Chain) -> None:
        time, frame = chain.roles.time, chain.data.frame
        for column in self.further_columns:
            chain.variable(column).require_numbers("until=")
            require_scale_of(frame.column(time), frame.column(column), "until")
        if not chain.data.lost:
            return
        stage = Stage.of(chain.data.patterns(self.further_columns, lost=True, individual=False))
        lost = stage.take(np.flatnonzero(stage.lost))
        planned, people = self.planned_ends(lost.rows), lost.people
        until = f"until={self.further_columns[0]!r}" if self.until is None else "until="
        cure = f"the time at which their follow-up would have ended, on the scale of {time!r}"
        if (unknown := np.isnan(planned)).any():
            raise DataError(
                f"{until} is missing for {amount(people[unknown].sum())} of the people lost. Give "
                f"them {cure}."
            )
        if (early := is_earlier(planned, lost.exit)).any():
            raise ParameterError(
                f"{until} is before the time of leaving for {amount(people[early].sum())} of the "
                f"people lost, such as {planned[early][0]:g} for one who left at "
                f"{lost.exit[early][0]:g}. It must be {cure}, and not a code or the time that "
                "remained. Give anyone who stayed past their planned end an outcome of no event."
            )
        if not is_earlier(lost.exit, planned).any():
            raise ParameterError(
                f"{until} is no later than {time!r} for any of the people lost, so none could "
                "have had an event after leaving. Give them the time at which they left, and as "
                f"until= {cure}."
            )

    def check_design(self, chain: Chain) -> None:
        chain.require_risks("loss_to_follow_up(hazard_ratio=)", "Use odds_ratio= without time=")

    def _operation(self, stage: Stage, batch: Batch) -> Operation:
        planned = self.planned_ends(stage.rows)
        return CarriedOn(stage, self.arguments, planned, self.method, batch)
