"""From P(measured | true) to each record's predictive values."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.arrays import ROUNDING, Floats, Integers, divide
from pandas_qba.conditional.method import Method, given, margin, stands_clear
from pandas_qba.conditional.prevalence import ModelledPrevalence, TiltedPrevalence
from pandas_qba.conditional.tally import Tally, clip_shares, lowest
from pandas_qba.corrections.base import Split, reads
from pandas_qba.corrections.cautions import note_misfit
from pandas_qba.corrections.confusion import Accuracies, Confusion
from pandas_qba.corrections.limits import at_least, common
from pandas_qba.engine.run import Run
from pandas_qba.errors import amount
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage


class _Strata:
    """The matrix method in some strata, optionally of person-time."""

    def __init__(
        self,
        owner: Inversion,
        stage: Stage,
        columns: Sequence[Hashable],
        per_person: Floats | None = None,
    ) -> None:
        self.tally = Tally(stage.rows, columns, owner.needed)
        self.place = owner.place[self.tally.members]
        self.per_person = per_person

    def merged(self, mass: Floats) -> Floats:
        return self.tally.merge(mass if self.per_person is None else mass * self.per_person)

    def shares(self, mass: Floats, inverses: Floats) -> Floats:
        return self.tally.shares(self.merged(mass), np.take(inverses, self.place, axis=-1))


class Inversion(Split):
    """Bayes' rule, with the prevalence of the true values given the study's other variables."""

    def __init__(
        self,
        confusion: Confusion,
        stage: Stage,
        active: Integers,
        method: Method,
        run: Run,
        timed: bool,
    ) -> None:
        super().__init__(stage, confusion.states, active)
        stage = stage.retained() if stage.roles.outcome in confusion.columns else stage
        self._confusion, self._stage = confusion, stage
        self._roles = roles = stage.roles
        self.needed = [*confusion.columns, *reads(confusion.slots)]
        others = [column for column in self.needed if column not in confusion.columns]
        groups = stage.rows.distinct(others)[1]
        self._groups: Rows = stage.rows.take(groups.members, self.needed)
        self.place = confusion.state_of(stage.rows) * groups.size + groups.index
        """Each row's position in the last axis of likelihoods and inverses."""

        columns = given(stage, [*confusion.columns, *([] if timed else [roles.time])])
        likelihoods, inverses = self._tables(run)
        timed, untimed = roles.time in columns, [c for c in columns if c != roles.time]
        # Strata can invert totals of person-time, however finely it was measured.
        stratified = untimed if method.name == "strata" else columns
        self.method = method.settle(stage, [*stratified, *confusion.columns])
        if self.method != "model":
            self._strata = [_Strata(self, stage, columns)]
            if (self.method == "auto" or timed) and not self._dense(stage, inverses):
                self.method = "model" if self.method == "auto" else "totals"
        self._prevalence: ModelledPrevalence | TiltedPrevalence | None = None
        if self.method == "model":
            known = (~stage.lost).astype(float) if stage.lost.any() else None
            self._strata = [_Strata(self, stage, margin(stage, confusion.columns), known)]
            rarer = np.bincount(self.place // groups.size, stage.people, self.levels).min()
            self._prevalence = ModelledPrevalence(
                stage,
                columns,
                method,
                self.needed,
                self.place,
                likelihoods,
                rarer,
                confusion.columns,
                run,
            )
            return
        if self.method == "totals":
            pooled = [column for column in untimed if column != roles.outcome]
            self._strata = [_Strata(self, stage, untimed)]
            if roles.outcome in columns:
                self._strata.append(_Strata(self, stage, pooled, stage.time))
            self._prevalence = TiltedPrevalence(stage, untimed, self.place)
        self.method = "strata"

    def _tables(self, run: Run) -> tuple[Floats, Floats]:
        """Return P(measured | true) and its inverse, as (draws x true x places)."""
        matrices = self._confusion.matrices(self._groups, run)
        shape = (len(matrices), self.levels, -1)
        return matrices.reshape(shape), self._confusion.inverses(matrices, run).reshape(shape)

    def _dense(self, stage: Stage, inverses: Floats) -> bool:
        """Tell whether every corrected cell stands clear of zero, or is zero by construction."""
        strata = self._strata[0]
        groups, parts = strata.tally.of_rows, inverses[0][:, self.place]
        shares = strata.shares(stage.mass[None], inverses)[0]
        deviations = parts - shares[:, groups.index]
        variances = groups.sum(stage.mass * stage.mass_per_person * deviations**2)
        empty = groups.sum(stage.mass * np.abs(parts)) == 0
        return bool((stands_clear(shares * groups.sum(stage.mass), variances) | empty).all())

    def factor(self, mass: Floats, run: Run) -> Floats:
        mass = self.only_active(mass)
        likelihoods, inverses = self._tables(run)
        if self._prevalence is None or not run.resampled:
            shares = [self._judge(s, mass, likelihoods, inverses, run) for s in self._strata]
        if self._prevalence is None:
            chances = self._bayes(shares[0], likelihoods)
        else:
            chances = self._prevalence.posterior(mass, likelihoods, inverses, run)
        if run.notes is not None and run.alive.all():
            parts = inverses[0][:, self.place]
            note_misfit(self._stage, self._confusion.columns, chances[0], parts, run)
        return chances

    def _bayes(self, shares: Floats, likelihoods: Floats) -> Floats:
        likelihood = np.take(likelihoods, self.place, axis=-1)
        joint = self._strata[0].tally.of_rows.spread(clip_shares(shares)) * likelihood
        evidence = joint.sum(axis=1, keepdims=True)
        if evidence.all():
            return np.asarray(joint / evidence)
        # A resample's boundary prevalence may rule out what was measured, which then decides.
        return divide(joint, evidence, divide(likelihood, likelihood.sum(axis=1, keepdims=True)))

    def _judge(
        self, strata: _Strata, mass: Floats, likelihoods: Floats, inverses: Floats, run: Run
    ) -> Floats:
        shares = strata.shares(mass, inverses)
        negative = shares < -ROUNDING
        names = " and ".join(map(str, self._confusion.columns))
        causes = {f"the errors of {names} imply a negative cell": negative}
        if self._by_accuracy:
            causes = {
                f"specificity of {names} is too low for the observed data": negative[:, 1],
                f"sensitivity of {names} is too low for the observed data": negative[:, 0],
            }
        for reason, where in causes.items():
            run.reject(where, reason, lambda: self._explain(strata, mass, likelihoods, shares))
        return shares

    @property
    def _by_accuracy(self) -> bool:
        return isinstance(self._confusion, Accuracies) and self.levels == 2

    def _explain(self, strata: _Strata, mass: Floats, likelihoods: Floats, shares: Floats) -> str:
        state, stratum = lowest(shares)
        tally = strata.tally
        people = strata.merged(mass)[0, 0] * (tally.strata.index == stratum)
        total, whose = people.sum(), tally.whose(stratum)
        time = strata.per_person is not None and self.method == "strata"
        if self._roles.totals:
            time = tally.rows.codes[self._roles.outcome][tally.strata.members[stratum]] == 0
        among = f"among the {amount(total)} {'units of person-time' if time else 'people'}{whose}"
        sparse = self.method == "strata" and tally.strata.size > 2 and not self._roles.totals
        hint = " If that stratum is merely sparse, use method='model'." * sparse
        groups = len(self._groups)
        name, kind = ("specificity", "positives") if state else ("sensitivity", "negatives")
        error = None
        if self._by_accuracy:
            error = common(
                likelihoods[0, 1 - state, state * groups + strata.place % groups], people > 0
            )
        observed = people[strata.place // groups == state].sum()
        if error is None:
            columns = self._confusion.columns
            truth = self._confusion.in_state(self._groups, state).describe(0, columns)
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
            f"{self._confusion.columns[0]!r}.{hint}"
        )
