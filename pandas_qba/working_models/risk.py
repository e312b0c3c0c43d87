"""The probability of an observed event given other variables."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats, Mask, divide, expit
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import EstimationError
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis, independent_columns, standardize
from pandas_qba.solvers.families import Binomial
from pandas_qba.solvers.model import Model
from pandas_qba.solvers.newton import solve
from pandas_qba.working_models.bends import bends, steadier
from pandas_qba.working_models.method import Method, stands_clear
from pandas_qba.working_models.regressors import model_columns, note_boundary, regressors


class Risk:
    """A risk for each *cell*, a combination of the columns, by strata or by logistic regression.

    `informs` is 1 for the rows whose event is known, and otherwise 0. `rows` may
    extend the stage's rows by others that need a risk but hold nobody. `room` is each row's lowest
    and highest risk that leaves no corrected cell negative, from which strata must stand clear.
    With `bend`, a default model gives up a slope that does not fit.
    """

    def __init__(
        self,
        stage: Stage,
        event: Mask,
        columns: Sequence[Hashable],
        method: Method,
        subject: str,
        batch: Batch,
        informs: Floats | None = None,
        rows: Rows | None = None,
        needed: Mask | None = None,
        room: tuple[Floats | float, Floats | float] = (0.0, 1.0),
        bend: bool = True,
    ) -> None:
        rows = stage.rows if rows is None else rows
        self._rows, self.cells = rows.distinct(model_columns(columns, method))
        self._own = Grouping(self.cells.index[: len(stage.rows)], self.cells.size)
        self._event, self._informs = event.astype(float), informs
        self._model: Model | None = None
        wanted = np.ones(len(rows)) if needed is None else needed.astype(float)
        self._needed: Mask = self.cells.sum(wanted) > 0

        events, totals = self._sums(stage.mass[None])
        self._informed: Mask = totals[0] > 0
        self.method = method.settle(stage, columns)
        if self.method == "auto":
            self.method = "strata" if self._dense(stage, events[0], totals[0], room) else "model"
        if self.method == "strata":
            self.central = divide(events, totals)
            unknown = np.flatnonzero(self._needed & ~self._informed)
            if len(unknown) and batch.alive.all():
                raise EstimationError(
                    f"No one{self._rows.whose(unknown[0], columns)} has a known outcome, so "
                    f"{subject} is unknown there. Merge strata, or use method='model'."
                )
            return

        people = stage.people if informs is None else stage.people * (informs > 0)
        rarer = min(people[event].sum(), people[~event].sum())
        design = regressors(stage, self._rows, totals[0], columns, method, rarer, batch)
        if not self._estimable(design):
            design = regressors(stage, self._rows, totals[0], columns, method, 0, batch)
            if not self._estimable(design) and batch.alive.all():
                raise EstimationError(
                    f"The model cannot give {subject} for everyone: at some level of {columns} "
                    "nobody comparable has a known outcome. Merge levels or drop a covariate."
                )
        model = self._fit(design, stage)
        if bend and batch.alive.all():
            risk = expit(model.basis.predict(model.central)[:, 0])
            scores, variances = events - totals * risk, self._variances(stage, risk[0])[None]
            added = bends(stage, self._rows, columns, method, model.basis, scores, variances)
            if added and self._estimable(bent := np.hstack([design, *added])):
                model = steadier(model, self._fit(bent, stage))
        self._model, self.central = model, expit(model.basis.predict(model.central)[:, 0])
        if model.on_boundary:
            both = np.vstack([self.central, 1 - self.central])
            note_boundary(stage, self._rows, list(self._rows.variables), both, subject, batch)

    def _fit(self, design: Floats, stage: Stage) -> Model:
        model = Model(Basis(design, self._sums(stage.mass[None])[1][0]))
        model.anchor(self._family(model, stage.mass[None]))
        return model

    def _sums(self, mass: Floats) -> tuple[Floats, Floats]:
        mass = mass if self._informs is None else mass * self._informs
        return self._own.sum(mass * self._event), self._own.sum(mass)

    def _variances(self, stage: Stage, risk: Floats) -> Floats:
        """Return the variance of each cell's events around its risk."""
        squares = stage.mass_per_person * (self._event - risk[self._own.index]) ** 2
        return self._sums(stage.mass * squares)[1]

    def _dense(
        self,
        stage: Stage,
        events: Floats,
        totals: Floats,
        room: tuple[Floats | float, Floats | float],
    ) -> bool:
        low, high = np.zeros(self.cells.size), np.ones(self.cells.size)
        np.maximum.at(low, self._own.index, room[0])
        np.minimum.at(high, self._own.index, room[1])
        variances = self._variances(stage, divide(events, totals))
        clear = stands_clear(np.minimum(events - low * totals, high * totals - events), variances)
        return bool(clear[self._needed | self._informed].all())

    def _estimable(self, design: Floats) -> bool:
        if not (self._needed & ~self._informed).any():
            return True
        standardized = standardize(design)[0]
        known, everyone = standardized[self._informed], standardized[self._needed | self._informed]
        return len(independent_columns(known)) == len(independent_columns(everyone))

    def _family(self, model: Model, mass: Floats) -> Binomial:
        events, totals = self._sums(mass)
        return Binomial(events @ model.basis.matrix, totals)

    def of_cells(self, mass: Floats, batch: Batch, borrow: bool = True) -> Floats:
        """Return (draws x cells) risks.

        A stratum that a resample lacks keeps its observed risk, or without `borrow` has NaN.
        """
        if self._model is None:
            return divide(*self._sums(mass), self.central if borrow else np.nan)
        coefficients = self._model.fit(self._family(self._model, mass), batch)
        return expit(self._model.basis.predict(coefficients)[:, 0])

    def of_rows(self, mass: Floats, batch: Batch) -> Floats:
        """Return (draws x rows) risks."""
        return self.cells.spread(self.of_cells(mass, batch))

    def influence(self, mass: Floats, gradient: Floats) -> Floats:
        """Return how a sum of risks, weighted by `gradient`, moves with each row's mass."""
        risk = self.central[0]
        if self._model is None:
            leverage = divide(gradient, self._sums(mass[None])[1][0])
        else:
            matrix, information = self._model.basis.matrix, self._model.information
            scale = information.diagonal().max()
            direction = (gradient * risk * (1 - risk)) @ matrix / scale
            leverage = matrix @ solve(information[None] / scale, direction[None])[0]
        return np.asarray((self._event - risk[self._own.index]) * leverage[self._own.index])
