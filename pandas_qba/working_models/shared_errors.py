"""The chances of a true value, by one matrix of error rates that is fitted with its prevalence."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.solvers.incomplete import WithErrorRates
from pandas_qba.solvers.model import Model
from pandas_qba.working_models.known import Chances, Gaps, UnseenPeople
from pandas_qba.working_models.method import Method, Way
from pandas_qba.working_models.model import WorkingModel

_FAILURE = (
    "The model of the error rates did not converge. Validate more people, or leave out "
    "differential=False."
)


class SharedErrors(Chances):
    """Maximum likelihood over those who were validated and those who were not."""

    def __init__(
        self, gaps: Gaps, columns: Sequence[Hashable], method: Method, batch: Batch
    ) -> None:
        (column,), (proxy,) = gaps.states, gaps.proxies
        stage, levels = gaps.stage, len(gaps.possible)
        gaps.require_known_in([proxy])
        self.way = gaps.way(columns, method, by_shares=False)
        # The model's scales and its hazard come from everyone's measurement.
        rows = stage.rows.assign(column, stage.rows.variables[proxy], stage.rows.codes[proxy])
        self._working = working = WorkingModel(
            stage.with_rows(rows),
            columns,
            gaps.states,
            method,
            batch,
            [proxy],
            saturated=self.way is Way.STRATA,
        )
        cells, self._known, self._open = working.cells, np.flatnonzero(gaps.known), gaps.open
        self._measured = rows.codes[proxy][cells.members]
        self._seen = 1.0 * (self._measured[:, None] == np.arange(levels))
        true = stage.rows.codes[column][self._known]
        self._checked = Grouping(true * cells.size + cells.index[self._known], levels * cells.size)
        self._unchecked = Grouping(cells.index[self._open], cells.size)

        weights = working.weigh(stage.mass[None], batch)
        self._unseen = UnseenPeople(
            stage, stage.rows.group([proxy]), weights[0] * gaps.known, levels
        )
        self._one_person = self._unseen.spread_over(cells)
        # The search starts from the error rates of those validated.
        table = self._true_in_cells(weights)[0] @ self._seen + self._one_person.sum() / levels**2
        self._offset = np.log(table[:, 1:] / table[:, :1]).T
        self._model = Model(working.basis.beside(levels))
        self._model.anchor(self._family(stage.mass[None], batch))

    def _true_in_cells(self, weights: Floats) -> Floats:
        sums = self._checked.sum(np.take(weights, self._known, axis=1))
        return sums.reshape(len(weights), -1, self._unchecked.size)

    def _family(self, mass: Floats, batch: Batch) -> WithErrorRates:
        weights = self._working.weigh(mass, batch)
        true = self._true_in_cells(weights)
        if (unseen := self._unseen.draw(batch)) is not None:
            true = true + unseen @ self._one_person
        at_levels = np.concatenate([true, (true @ self._seen).transpose(0, 2, 1)], axis=2)
        return WithErrorRates(
            self._model.basis.project(at_levels[:, 1:]),
            at_levels.sum(axis=1),
            self._unchecked.sum(np.take(weights, self._open, axis=1)),
            self._measured,
            self._offset,
        )

    def odds(self, mass: Floats, tilt: Floats, batch: Batch) -> Floats:
        family = self._family(mass, batch)
        predictor = self._model.basis.predict(self._model.fit(family, batch, failure=_FAILURE))
        _, _, posterior, _ = family.chances(predictor)
        return np.take(posterior, self._unchecked.index, axis=-1)
