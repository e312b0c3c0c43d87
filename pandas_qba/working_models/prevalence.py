"""The prevalence of a true value that was measured with error, where strata will not do.

Likelihoods, P(measured | true), come as (draws x true x places), and `place` is each row's
position in the last axis.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.batch import Batch
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import Misclassified, posterior
from pandas_qba.working_models.method import Method, discrete, given
from pandas_qba.working_models.model import WorkingModel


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
    columns = given(stage, [*modelled, *stage.roles.times], Method("strata"))
    if discrete(stage, columns) != columns:
        return "Give the step other terms=."
    return "Give the step other terms=, or use method='strata' without terms=."
