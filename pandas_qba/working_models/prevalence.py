"""The prevalence of a true value that was measured with error, where strata will not do.

Likelihoods, P(measured | true), and their inverses come as (draws x true x places), and `place`
is each row's position in the last axis.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.records.design import as_matrix
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.families import Misclassified, Posterior, normalize, odds_of, posterior
from pandas_qba.solvers.model import Model
from pandas_qba.solvers.newton import newton
from pandas_qba.working_models.bends import bends, steadier
from pandas_qba.working_models.method import Method
from pandas_qba.working_models.regressors import (
    cure_for_misfit,
    model_columns,
    note_boundary,
    note_overfit,
    regressors,
)
from pandas_qba.working_models.tally import clip_shares


class ModelledPrevalence:
    """A multinomial logistic model, fitted by maximum likelihood through the errors."""

    def __init__(
        self,
        stage: Stage,
        columns: Sequence[Hashable],
        method: Method,
        needed: Sequence[Hashable],
        place: Integers,
        likelihoods: Floats,
        rarer: float,
        corrected: Sequence[Hashable],
        batch: Batch,
    ) -> None:
        subject = " and ".join(f"the true {column!r}" for column in corrected)
        cure = cure_for_misfit(stage, corrected)
        self._failure = f"The model for {subject} did not converge. {cure}"
        used = model_columns(columns, method)
        rows, self._cells = stage.rows.distinct([*used, *needed])
        self._place = place[self._cells.members]
        mass = self._cells.sum(stage.mass)
        design = regressors(stage, rows, mass, columns, method, rarer, batch)
        model = self._fit(design, stage, likelihoods)
        # A person's score is the gap between what they tell and what the model expected.
        person = self._family(model, stage.mass[None], likelihoods).per_unit()
        residuals = -person.expand(model.basis.predict(model.central))[1][0]
        variances = self._cells.sum(stage.mass * stage.mass_per_person) * residuals**2
        if added := bends(stage, rows, columns, method, model.basis, mass * residuals, variances):
            model = steadier(model, self._fit(np.hstack([design, *added]), stage, likelihoods))
        self._model = model
        note_overfit(stage, model.basis.size, subject, batch)
        if model.on_boundary:
            fitted, _ = normalize(odds_of(model.basis.predict(model.central)))
            note_boundary(stage, rows, used, fitted[0], subject, batch)

    def _fit(self, design: Floats, stage: Stage, likelihoods: Floats) -> Model:
        model = Model(Basis(design, self._cells.sum(stage.mass)))
        model.anchor(self._family(model, stage.mass[None], likelihoods))
        return model

    def _family(self, model: Model, mass: Floats, likelihoods: Floats) -> Misclassified:
        likelihood = np.take(likelihoods, self._place, axis=-1)
        return Misclassified(self._cells.sum(mass), likelihood, model.basis.size)

    def posterior(
        self, mass: Floats, likelihoods: Floats, inverses: Floats, batch: Batch
    ) -> Floats:
        """Return (draws x true x rows) predictive values."""
        family = self._family(self._model, mass, likelihoods)
        predictor = self._model.basis.predict(self._model.fit(family, batch, failure=self._failure))
        return self._cells.spread(posterior(predictor, family.likelihood))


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
