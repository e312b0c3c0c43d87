"""Misclassification stated from the measured side: predictive values and probabilities."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, divide, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import amount
from pandas_qba.corrections.limits import and_among, at_least, common, tightest
from pandas_qba.corrections.misclassification.impossible import (
    IF_ACCURACY_VARIES,
    hint_of_recorded_values,
)
from pandas_qba.corrections.operations import Operation, Split, keep_in_bounds
from pandas_qba.parameters.base import Argument, reads
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import Method, given
from pandas_qba.working_models.risk import TOO_MANY, Event, working_risk

NO_SENSITIVITY = "a sensitivity of the outcome is 0, so no case could be found"


class Predictive(Split):
    """A binary column, given `probability`, or `ppv` and `npv`."""

    def __init__(
        self,
        column: Hashable,
        positive: int,
        arguments: Sequence[Argument],
        stage: Stage,
        active: Integers,
    ) -> None:
        super().__init__(stage, {column: np.array([1 - positive, positive])}, active)
        self._stage = stage.knowing([column])
        self._seen = self._stage.rows.codes[column] == positive
        self._parameters = [argument.over(self._stage.rows) for argument in arguments]

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        chance, *npv = (parameter(batch) for parameter in self._parameters)
        if npv:
            chance = np.where(self._seen, chance, 1 - npv[0])
        return stack_levels([1 - chance, chance])


def _missed_per_observed(ppv: Floats, sensitivity: Floats) -> Floats:
    return ppv * (1 - sensitivity) / sensitivity


class PredictiveWithSensitivity(Predictive):
    """Given `ppv` and `sensitivity`: the missed positives are shared among measured negatives."""

    def __init__(
        self,
        column: Hashable,
        positive: int,
        arguments: Sequence[Argument],
        stage: Stage,
        active: Integers,
        method: Method,
        batch: Batch,
        timed: bool,
    ) -> None:
        super().__init__(column, positive, arguments, stage, active)
        stage = self._stage
        columns = given(stage, [column, *([] if timed else stage.roles.times)], method)
        missed = _missed_per_observed(*(parameter(batch)[0] for parameter in self._parameters))
        event = Event(
            column,
            self._seen,
            np.ones(len(stage.rows)),
            stage.mass > 0,
            f"the measured {column!r}",
            otherwise=", or pass constant='accuracy'",
        )
        self._risk = working_risk(stage, event, columns, method, (0.0, 1 / (1 + missed)), batch)
        self.way, self._column, self._arguments = self._risk.way, column, arguments
        self._tally = self._risk.tally([column, *reads(arguments)])

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        mass = self.only_active(mass)
        self.judge(mass, batch)
        ppv, sensitivity = (parameter(batch) for parameter in self._parameters)
        seen = self._risk.of_rows(mass, batch)
        odds, each = divide(seen, 1 - seen), _missed_per_observed(ppv, sensitivity)
        missed = self._balanced(mass, odds, each)
        chance = np.where(self._seen, ppv, missed)
        return keep_in_bounds(stack_levels([1 - chance, chance]), mass, "misclassification", batch)

    def _balanced(self, mass: Floats, odds: Floats, each: Floats) -> Floats:
        """Return each measured negative's chance of being a missed positive.

        The parameters of a stratum's measured positives set how many were missed. The negatives
        share those out by their fitted odds and their own parameters, which may be placeholders.
        """
        strata, negatives = self._tally.of_rows, mass * ~self._seen
        shares = odds * np.where(strata.spread(strata.sum(negatives * each)) > 0, each, 1)
        missed = strata.sum(mass * self._seen * each)
        return shares * strata.spread(divide(missed, strata.sum(negatives * shares)))

    def judge(self, mass: Floats, batch: Batch) -> None:
        """Reject the draws that imply more missed positives than there are measured negatives."""
        if not batch.judges_cells:
            return
        tally = self._tally
        ppv, sensitivity = (
            argument.evaluate(tally.rows, batch.values) for argument in self._arguments
        )
        seen, merged = self._seen[tally.members], tally.merge(mass)
        each = _missed_per_observed(ppv, sensitivity)
        missed = seen * each
        left = tally.shares(merged, (~seen - missed)[:, None])
        # At the limit, a share 1 / (1 + each) is seen, and a person's part has the variance `each`.
        allowance = tally.allowance(mass, each[:, None], TOO_MANY)

        def explain() -> str:
            _, stratum = tally.lowest(left, allowance)
            people = merged[0, 0] * tally.holds(stratum)
            found, lost, negative = people @ (seen * ppv)[0], people @ missed[0], people @ ~seen
            true = tally.sum(merged * (seen * ppv)[:, None])[0, 0]
            limits = divide(true, true + tally.sum(merged * ~seen)[0, 0])
            worst = tightest(
                stratum,
                (left < -allowance)[0, 0],
                -limits,
                lambda group: common(sensitivity[0], tally.holds(group)),
            )
            first, last = map(at_least, limits[[stratum, worst]])
            also = and_among(first, last, tally.whose(worst))
            hint = hint_of_recorded_values(self._stage, [self._column], self._arguments)
            return (
                f"sensitivity={found / (found + lost):.4g} with this ppv implies {amount(lost)} "
                f"false negatives among the people{tally.whose(stratum)}, but only "
                f"{amount(negative)} were measured negative for {self._column!r}. Sensitivity must "
                f"be {first} there{also}.{hint}"
            )

        batch.reject(
            left < -allowance, f"sensitivity of {self._column} is too low for ppv", explain
        )


class CaseTotals(Operation):
    """Cases over fixed person-time: true cases = observed x ppv / sensitivity.

    With `constant_rate`, the false cases of all who share a ppv are spread over their person-time.
    A `false_positive_rate` gives their number in place of a ppv.
    """

    def __init__(self, arguments: Sequence[Argument], stage: Stage, constant_rate: bool) -> None:
        self._cases, self._constant_rate = stage.cases, constant_rate
        self._parameters = {argument.name: argument.over(stage.rows) for argument in arguments}
        self._pools = stage.rows.group(arguments[0].reads)
        self._strata = stage.rows.group([stage.roles.exposure, *stage.covariates])

    def _true_share(self, mass: Floats, ppv: Floats, batch: Batch) -> Floats:
        """Return the share of each stratum's cases that a constant rate of false ones leaves."""
        pools, strata = self._pools, self._strata
        cases, time = mass * self._cases, mass * ~self._cases
        if "false_positive_rate" in self._parameters:
            name, cure = "false_positive_rate", "Lower it"
            rate = self._parameters[name](batch)
        else:
            name, cure = "ppv", f"Raise it. {IF_ACCURACY_VARIES}"
            rate = pools.spread(divide(pools.sum(cases * (1 - ppv)), pools.sum(time)))
        false, seen = strata.sum(rate * time), strata.sum(cases)
        reason = f"{name} implies more false cases than a stratum has cases"
        batch.reject(
            false - seen > ROUNDING * np.abs(seen),
            reason,
            lambda: f"{reason}. {cure}. If the stratum is merely small, merge it with another.",
        )
        return np.maximum(1 - strata.spread(divide(false, seen)), 0)

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        ppv = self._parameters["ppv"](batch) if "ppv" in self._parameters else np.ones(1)
        if self._constant_rate:
            ppv = self._true_share(mass, ppv, batch)
        sensitivity = self._parameters["sensitivity"](batch)
        batch.fail(sensitivity == 0, NO_SENSITIVITY)
        return np.where(self._cases, ppv / sensitivity, 1)
