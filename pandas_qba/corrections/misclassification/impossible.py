"""Error rates that could not have produced the data: finding them, and saying why."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import amount
from pandas_qba.corrections.limits import at_least, common
from pandas_qba.corrections.misclassification.error_rates import Accuracies, Rates, RatesByRow
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.tally import Tally, lowest


class CorrectedCells:
    """The matrix method in some strata, where `per_person` may turn people into person-time."""

    def __init__(
        self,
        rates: RatesByRow,
        stage: Stage,
        columns: Sequence[Hashable],
        per_person: Floats | None = None,
        unit: str | None = None,
        advise_model: bool = True,
    ) -> None:
        self.tally = Tally(stage.rows, columns, rates.columns)
        self._rates, self._place = rates, rates.place[self.tally.members]
        self._per_person, self._unit, self._kind = per_person, unit, stage.outcome_kind
        self._advise_model = advise_model and self.tally.strata.size > 2 and self._kind.holds_people

    def _merged(self, mass: Floats) -> Floats:
        return self.tally.merge(mass if self._per_person is None else mass * self._per_person)

    def shares(self, mass: Floats, drawn: Rates) -> Floats:
        """Return each true level's share of each stratum, which may be negative."""
        return self.tally.shares(self._merged(mass), np.take(drawn.inverses, self._place, axis=-1))

    def judge(self, mass: Floats, drawn: Rates, batch: Batch) -> Floats:
        """Reject the draws with a negative cell, and return the shares."""
        shares = self.shares(mass, drawn)
        negative = shares < -ROUNDING
        names = " and ".join(map(str, self._rates.stated.columns))
        causes = {f"the errors of {names} imply a negative cell": negative}
        if self._by_accuracy:
            causes = {
                f"specificity of {names} is too low for the observed data": negative[:, 1],
                f"sensitivity of {names} is too low for the observed data": negative[:, 0],
            }
        for reason, where in causes.items():
            batch.reject(where, reason, partial(self._explain, mass, drawn, shares))
        return shares

    @property
    def _by_accuracy(self) -> bool:
        return isinstance(self._rates.stated, Accuracies) and self._rates.stated.size == 2

    def _explain(self, mass: Floats, drawn: Rates, shares: Floats) -> str:
        state, stratum = lowest(shares)
        tally, stated, groups = self.tally, self._rates.stated, len(self._rates.groups)
        people = self._merged(mass)[0, 0] * (tally.strata.index == stratum)
        total, observed = people.sum(), people[self._place // groups == state].sum()
        unit = self._unit or self._kind.unit(tally.rows, tally.strata.members[stratum])
        among = f"among the {amount(total)} {unit}{tally.whose(stratum)}"
        hint = " If that stratum is merely sparse, use method='model'." * self._advise_model
        name, kind = ("specificity", "positives") if state else ("sensitivity", "negatives")
        error = None
        if self._by_accuracy:
            errors = drawn.likelihoods[0, 1 - state, state * groups + self._place % groups]
            error = common(errors, people > 0)
        if error is None:
            truth = stated.in_state(self._rates.groups, state).describe(0, stated.columns)
            cure = f"raise the {name}" if self._by_accuracy else "lower the chance of that error"
            return (
                f"The error rates imply that {shares[0, state, stratum] * total:.3g} truly have "
                f"{truth} {among}. Only {amount(observed)} were measured so, fewer than would be "
                f"by mistake alone: {cure}.{hint}"
            )
        return (
            f"{name}={1 - error:.6g} implies {amount(error * total)} false {kind} {among}, but "
            f"only {amount(observed)} were observed. {name.capitalize()} must be "
            f"{at_least(1 - observed / total)} there. This is in the misclassification of "
            f"{stated.columns[0]!r}.{hint}"
        )
