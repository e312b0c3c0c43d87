"""The risks or means that standardization averages: by strata, or by a model.

That model is the analysis itself, so unlike a working model it has no prior.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from pandas_qba.analysis.fit import ModelTerms
from pandas_qba.base.arrays import Floats, Mask, divide, expit
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.records import design
from pandas_qba.records.size import MOST_COEFFICIENTS
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.solvers.design_matrix import DesignMatrix
from pandas_qba.solvers.families import Binomial, Family, Gaussian
from pandas_qba.solvers.model import Model
from pandas_qba.working_models.method import Method, Way, for_risks_in_strata
from pandas_qba.working_models.risk import (
    Event,
    dense_means,
    dense_strata,
    unknown_in_stratum,
    unknown_to_model,
)

_PEOPLE_PER_COEFFICIENT = 50
"""What the rarer outcome must have for the model to hold the products of exposure.

For a continuous outcome, everyone counts.
"""
_SUBJECT = "the risk to standardize"
COMPARED = (1, 0)
"""The codes of the exposed and of the reference level."""


class Worlds:
    """Each row's cell at its actual exposure, and at each counterfactual level of exposure.

    The risks at `levels` must be known. Those at `also` are for other fits, which judge them.
    """

    def __init__(
        self,
        stage: Stage,
        columns: Sequence[Hashable],
        target: Floats,
        levels: tuple[int, ...] = COMPARED,
        also: tuple[int, ...] = (),
    ) -> None:
        exposure, size, needed = stage.roles.exposure, len(stage.rows), len(levels)
        self.levels = levels = levels + also
        worlds = np.concatenate([stage.rows.codes[exposure], np.repeat(levels, size)])
        rows = stage.rows.take(np.tile(np.arange(size), 1 + len(levels)))
        self.rows, cells = rows.assign(exposure, rows.variables[exposure], worlds).distinct(columns)
        self.actual = Grouping(cells.index[:size], cells.size)
        self.counterfactual = cells.index[size:].reshape(len(levels), size)
        """Each row's cell at each of the levels."""
        self.informed = self.actual.sum(stage.mass) > 0
        self.needed = np.isin(
            np.arange(cells.size), self.counterfactual[:needed, target * stage.mass > 0]
        )

    @property
    def unknown(self) -> Mask:
        """The cells that need a risk, and hold nobody."""
        return self.needed & ~self.informed


def choose_form(observed: Stage, target: Floats, method: Method) -> AnalysisTerms:
    """Choose strata, or a model with or without products, from the uncorrected data."""
    if method.terms is not None:
        return AnalysisTerms(terms=method.terms)
    roles, cases = observed.roles, observed.cases
    columns = [roles.exposure, *roles.covariates]
    worlds = Worlds(observed, columns, target)

    def dense() -> bool:
        if worlds.unknown.any():
            return False
        event = Event(roles.outcome, cases, np.ones(len(cases)), observed.mass > 0, _SUBJECT)
        if not observed.outcome_kind.has_cases:
            return dense_means(observed, worlds.actual, event.known, event.needed)
        return dense_strata(observed, worlds.actual, event, (0, 1))

    if method.choose(observed, columns, dense) is Way.STRATA:
        return for_risks_in_strata(observed)
    exposure = design.main_effect(worlds.rows, roles.exposure)
    covariates = _covariates(observed, worlds)
    size = (1 + len(exposure)) * (1 + len(covariates))
    if observed.outcome_kind.has_cases:
        people = min(observed.people[cases].sum(), observed.people[~cases].sum())
    else:
        people = observed.people.sum()
    if people < _PEOPLE_PER_COEFFICIENT * size or size > MOST_COEFFICIENTS:
        return AnalysisTerms()
    matrix = design.matrix_of(
        [*exposure, *covariates, *design.products(exposure, covariates)], worlds.rows
    )
    return AnalysisTerms(products=matrix.spans_all_rows(worlds.informed, worlds.needed))


def _covariates(stage: Stage, worlds: Worlds) -> design.Design:
    """Return the measured covariates' columns. Constant and collinear ones must not count."""
    columns = design.adjustment(stage, worlds.rows, stage.roles.covariates)
    kept = design.matrix_of(columns, worlds.rows).independent()
    return [columns[position - 1] for position in kept[1:]]


class RiskModel:
    """The cells that need a risk, and the form that the stage's analysis was given for it.

    An unmeasured confounder joins that form crossed with exposure, if it occurs at both levels.
    In strata it is crossed with everything.
    """

    def __init__(
        self,
        stage: Stage,
        target: Floats,
        method: Method,
        batch: Batch,
        levels: tuple[int, ...] = COMPARED,
        also: tuple[int, ...] = (),
    ) -> None:
        self._stage, self._terms, roles = stage, method.terms, stage.roles
        columns = [roles.exposure, *stage.covariates]
        if method.terms is not None:
            columns = list(dict.fromkeys([*method.terms.columns(), *stage.latent]))
        self.columns = columns
        self.worlds = worlds = Worlds(stage, columns, target, levels, also)
        self.terms: ModelTerms | None = None
        """The model's terms, or None for strata."""
        self.design: DesignMatrix | None = None
        unknown = np.flatnonzero(worlds.unknown & batch.alive.all())
        if stage.analysis.strata and len(unknown) and method.name == "strata":
            raise unknown_in_stratum(worlds.rows.whose(unknown[0], columns), _SUBJECT)
        if stage.analysis.strata and not len(unknown):
            return
        for terms, matrix in self._designs(batch):
            self.terms, self.design = terms, matrix
            if matrix.spans_all_rows(worlds.informed, worlds.needed):
                break
        else:
            if batch.alive.all():
                raise unknown_to_model(columns, _SUBJECT)

    def _designs(self, batch: Batch) -> Iterator[tuple[ModelTerms, DesignMatrix]]:
        """Yield the terms and their matrix: as chosen, and then with fewer products."""
        stage, rows, roles = self._stage, self.worlds.rows, self._stage.roles
        exposure = design.main_effect(rows, roles.exposure)
        forms: list[tuple[Sequence[Hashable], design.Design]]
        if self._terms is not None:
            latent = [name for name in stage.latent if name not in self._terms.columns()]
            forms = [((), design.stated(stage, rows, self._terms, roles.covariates, batch))]
        else:
            latent, covariates = list(stage.latent), _covariates(stage, self.worlds)
            forms = [((), exposure + covariates)]
            if stage.analysis.products and roles.covariates:
                products = design.products(exposure, covariates)
                forms.insert(0, (roles.covariates, exposure + covariates + products))
        hidden = [column for name in latent for column in design.main_effect(rows, name)]
        for crossed, columns in forms:
            yield (
                ModelTerms(self._terms, latent, [*crossed, *latent]),
                design.matrix_of(columns + hidden + design.products(exposure, hidden), rows),
            )
            yield ModelTerms(self._terms, latent, crossed), design.matrix_of(columns + hidden, rows)


class OutcomeModel(RiskModel):
    """The risk in each cell, without regard to time, or the mean of a continuous outcome.

    Means are centred on the overall mean, so that their differences lose no digits.
    """

    horizon: float | None = None

    def __init__(
        self, stage: Stage, target: Floats, method: Method, batch: Batch, also: tuple[int, ...]
    ) -> None:
        super().__init__(stage, target, method, batch, also=also)
        self._model: Model | None = None
        self._response = stage.outcome_kind.response(stage.rows)
        self._linear = not stage.outcome_kind.has_cases
        self._spread = 1.0
        if self._linear:
            self._response = self._response - self._response.mean()
            self._spread = float(self._response.std()) or 1.0
        if self.design is None:
            self.central = divide(*self._sums(stage.mass[None]))
            return
        basis = self.design.basis(self.worlds.actual.sum(stage.mass), precise=self._linear)
        self._model = model = Model(basis)
        model.anchor(self._family(model, stage.mass[None]))
        self.central = self._predicted(model, model.central)

    def _sums(self, mass: Floats, shifts: Floats | None = None) -> tuple[Floats, Floats]:
        response = self._response if shifts is None else self._response + shifts
        return self.worlds.actual.sum(mass * response), self.worlds.actual.sum(mass)

    def _family(self, model: Model, mass: Floats, shifts: Floats | None = None) -> Family:
        sums, totals = self._sums(mass, shifts)
        family = Gaussian if self._linear else Binomial
        return family(model.basis.project(sums) / self._spread, totals)

    def _predicted(self, model: Model, coefficients: Floats) -> Floats:
        predictor = model.basis.predict(coefficients)[:, 0]
        return predictor * self._spread if self._linear else expit(predictor)

    def risks(self, mass: Floats, batch: Batch, horizons: Sequence[Any]) -> list[Floats]:
        """Return (draws x cells) risks by each horizon, with NaN for a stratum that is lacking."""
        shifts, model = self._stage.outcome_shifts(batch), self._model
        if model is None:
            risks = divide(*self._sums(mass, shifts), np.nan)
        else:
            risks = self._predicted(model, model.fit(self._family(model, mass, shifts), batch))
        return [risks] * len(horizons)

    def influence(self, gradient: Floats) -> Floats:
        """Return how a sum of risks, weighted by `gradient`, moves with each row's mass."""
        risk, cell = self.central[0], self.worlds.actual.index
        if self._model is None:
            leverage = divide(gradient, self.worlds.actual.sum(self._stage.mass))
        else:
            basis = self._model.basis
            direction = basis.project(gradient if self._linear else gradient * risk * (1 - risk))
            leverage = basis.predict(self._model.inverse_information(direction))
        return np.asarray((self._response - risk[cell]) * leverage[cell])
