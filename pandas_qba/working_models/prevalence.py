"""The prevalence of a true value that was measured with error, where strata will not do.

Likelihoods, P(measured | true), and their inverses come as (draws x true x places), and `place`
is each row's position in the last axis.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.records.design import as_matrix
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.families import Misclassified, Posterior, posterior
from pandas_qba.solvers.newton import newton
from pandas_qba.working_models.method import Method, discrete, given
from pandas_qba.working_models.model import WorkingModel
from pandas_qba.working_models.tally import clip_shares


class ModelledPrevalence:
    """A multinomial logistic model of the true value, fitted through the errors."""

    def __init__(
        self,
        stage: Stage,
        model: WorkingModel,
        place: Integers,
        likelihoods: Floats,
        corrected: Sequence[Hashable],
        batch: Batch,
    ) -> None:
        subject = " and ".join(f"the true {column!r}" for column in corrected)
        self._failure = (
            f"The model for {subject} did not converge. {cure_for_misfit(stage, corrected)}"
        )
        self._model, self._place = model, place[model.cells.members]
        model.anchor(self._family(stage.mass[None], likelihoods, batch))

    def _family(self, mass: Floats, likelihoods: Floats, batch: Batch) -> Misclassified:
        model, likelihood = self._model, np.take(likelihoods, self._place, axis=-1)
        return Misclassified(
            model.cells.sum(model.weigh(mass, batch)), likelihood, model.basis.size
        )

    def posterior(self, mass: Floats, likelihoods: Floats, batch: Batch) -> Floats:
        """Return (draws x true x rows) predictive values."""
        model, family = self._model, self._family(mass, likelihoods, batch)
        predictor = model.basis.predict(model.fit(family, batch, failure=self._failure))
        return model.cells.spread(posterior(predictor, family.likelihood))


def cure_for_misfit(stage: Stage, modelled: Collection[Hashable]) -> str:
    """Say what to do about a model that cannot fit the data."""
    if stage.outcome_kind.has_rates and stage.roles.outcome in modelled:
        return (
            "If follow-up ends at the recorded event, correct the outcome in a step of its own, "
            "with errors that do not vary by time. Otherwise give the step other terms=."
        )
    columns = given(stage, [*modelled, stage.roles.time], Method("strata"))
    if discrete(stage, columns) != columns:
        return "Give the step other terms=."
    return "Give the step other terms=, or use method='strata' without terms=."


class TiltedPrevalence:
    """The matrix method for records with their own follow-up times.

    In each stratum the log odds of the true value are linear in outcome and time, with the
    coefficients at which cases, non-cases and person-time add up to their inverted totals.
    """

    def __init__(self, stage: Stage, columns: Sequence[Hashable], place: Integers) -> None:
        outcome, time = stage.roles.outcome, stage.time
        assert time is not None
        self._place, self._time = place, time
        strata = stage.rows.group([column for column in columns if column != outcome])
        self._parts = []
        for rows in strata.parts():
            arms = stage.rows.take(rows).group([outcome] if outcome in columns else [])
            design = [("", (arms.index == arm).astype(float)) for arm in range(1, arms.size)]
            basis = Basis(as_matrix([*design, ("", time[rows])], len(rows)), stage.mass[rows])
            self._parts.append((rows, arms, basis))

    def _targets(self, mass: Floats, parts: Floats, time: Floats, arms: Grouping) -> Floats:
        """Return the inverted totals of the design's columns, held at zero if they overshoot."""
        totals = []
        for groups, amount in ((arms, mass), (Grouping(arms.index * 0, 1), mass * time)):
            whole = groups.sum(amount[:, None])
            totals.append(whole * clip_shares(divide(groups.sum(amount[:, None] * parts), whole)))
        people, person_time = totals
        everyone = people.sum(axis=2, keepdims=True)
        return np.concatenate([everyone, people[..., 1:], person_time], axis=2)

    def posterior(
        self, mass: Floats, likelihoods: Floats, inverses: Floats, batch: Batch
    ) -> Floats:
        """Return (draws x true x rows) predictive values."""
        draws, levels = max(len(mass), len(likelihoods)), likelihoods.shape[1]
        chances = np.empty((draws, levels, mass.shape[1]))
        for rows, arms, basis in self._parts:
            likelihood = likelihoods[..., self._place[rows]]
            parts = inverses[..., self._place[rows]]
            targets = self._targets(mass[:, rows], parts, self._time[rows], arms)
            family = Posterior(targets[:, 1:] @ basis.transform, mass[:, rows], likelihood)
            fit = newton(basis, family, np.zeros((draws, levels - 1, basis.size)))
            batch.reject(
                ~fit.converged,
                "no allocation of the records gives both the corrected cases and the corrected "
                "person-time of a stratum: use method='model' or higher accuracy",
            )
            chances[..., rows] = posterior(basis.predict(fit.coefficients), likelihood)
        return chances
