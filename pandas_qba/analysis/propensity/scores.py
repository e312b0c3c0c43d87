"""The propensity score, and the weights that it gives, for many draws at once."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pandas_qba.base.arrays import Floats, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.weighting import TARGETS, Weighting
from pandas_qba.errors import EstimationError
from pandas_qba.records import design
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.families import Binomial, Family, Posterior, normalize, odds_of
from pandas_qba.solvers.model import Model

_NO_CHANCE = 1e-3
"""A chance of some exposure, as a share of its prevalence, at which nobody like one has it."""
_NOTICED, _REFUSED = 0.001, 0.02
"""Shares of the target population that have no such chance."""
_FAILURE = "The model of the propensity score did not converge. Give it fewer terms."


class Propensity:
    """A logistic, or multinomial, model of the true exposure, without a penalty.

    A person at the level x gets the weight h / P(x), where h is 1 for everyone, P(exposed) or
    P(unexposed) for those, and 1 / sum(1 / P) for the overlap (Li, Morgan and Zaslavsky 2018,
    Journal of the American Statistical Association 113:390).
    """

    def __init__(self, stage: Stage, weighting: Weighting, batch: Batch) -> None:
        self.stage, self.weighting = stage, weighting
        terms, roles = weighting.terms, stage.roles
        self.columns: list[Hashable] = list(dict.fromkeys([*stage.covariates, *weighting.reads]))
        self._rows, self._cells = stage.rows.distinct(self.columns)
        if terms is None:
            columns = design.adjustment(stage, self._rows, stage.covariates)
        else:
            columns = design.stated(stage, self._rows, terms, roles.covariates, batch)
            for name in stage.latent:
                columns += design.main_effect(self._rows, name) * (name not in weighting.reads)
        self._levels, level = np.unique(stage.rows.codes[roles.exposure], return_inverse=True)
        design.require_both_levels(stage, stage.rows)
        size = self._cells.size
        self._places = Grouping(level * size + self._cells.index, len(self._levels) * size)
        matrix = design.as_matrix(columns, size)
        self._model = Model(Basis(matrix, self._cells.sum(stage.mass)))
        self._model.anchor(self._family(self._by_level(stage.mass[None])))
        self.coefficients = self._model.central.size
        self.central = self._central_weights(batch)
        """Each row's weight at the central parameters."""

    def _by_level(self, mass: Floats) -> Floats:
        return self._places.sum(mass).reshape(len(mass), len(self._levels), -1)

    def _family(self, people: Floats) -> Family:
        statistic, total = people[:, 1:] @ self._model.basis.matrix, people.sum(axis=1)
        if len(self._levels) == 2:
            return Binomial(statistic, total)
        return Posterior(statistic, total, np.ones_like(people[:1]))

    def _chances(self, coefficients: Floats) -> Floats:
        return normalize(odds_of(self._model.basis.predict(coefficients)))[0]

    def _tilt(self, chances: Floats) -> Floats:
        """Return how much each cell's people count in the target, as (draws x 1 x cells)."""
        if self.weighting.to == "overlap":
            return np.asarray(1 / (1 / chances).sum(axis=1, keepdims=True))
        if self.weighting.to == "all":
            return np.ones_like(chances[:, :1])
        return chances[:, 1:2] if self.weighting.to == "exposed" else chances[:, :1]

    def _weights(self, people: Floats, chances: Floats) -> Floats:
        weights = (self._tilt(chances) / chances).reshape(len(chances), -1)
        if self.weighting.trim is not None:
            sample = float(self.stage.people.sum())
            cap = _quantile(weights, people.reshape(len(people), -1), sample, self.weighting.trim)
            weights = np.minimum(weights, cap)
        return np.take(weights, self._places.index, axis=1)

    def weights(self, mass: Floats, batch: Batch) -> Floats:
        """Fit the score to (draws x rows) mass, and return each row's weight."""
        people = self._by_level(mass)
        chances = self._chances(self._model.fit(self._family(people), batch, failure=_FAILURE))
        if not batch.resampled:
            shares, _ = self._without_overlap(people, chances)
            batch.reject(shares > _REFUSED, "the exposed and the unexposed do not overlap")
        return self._weights(people, chances)

    def _without_overlap(self, people: Floats, chances: Floats) -> tuple[Floats, Mask]:
        """Return the share of the target that the unexposed, and the exposed, cannot stand for.

        Also mark its cells, as (draws x 2 x cells).
        """
        everyone = people.sum(axis=1, keepdims=True)
        prevalence = people.sum(axis=2, keepdims=True) / everyone.sum(axis=2, keepdims=True)
        lacking = (chances < _NO_CHANCE * prevalence)[:, :2]
        target = everyone * self._tilt(chances)
        return divide((target * lacking).sum(axis=2), target.sum(axis=2), 1), lacking

    def _central_weights(self, batch: Batch) -> Floats:
        people, chances = self._by_level(self.stage.mass[None]), self._chances(self._model.central)
        (shares,), (lacking,) = self._without_overlap(people, chances)
        if batch.alive.all() and shares.max() > _NOTICED:
            level = int(shares.argmax())
            message = self._explain(level, float(shares[level]), lacking[level], people[0])
            if shares[level] > _REFUSED:
                raise EstimationError(message)
            batch.note(message)
        return np.asarray(self._weights(people, chances)[0])

    def _explain(self, level: int, share: float, lacking: Mask, people: Floats) -> str:
        exposure, rows = self.stage.roles.exposure, self._rows
        label = self.stage.rows.variables[exposure].label(level)
        found = (
            f"The exposed and the unexposed do not overlap: for {share:.1%} of "
            f"{TARGETS[self.weighting.to]}, next to nobody alike has {exposure}={label!r}"
        )
        for column in self.columns:
            groups = rows.group([column])
            empty = groups.sum(1.0 * ~lacking) == 0
            if empty.any() and not rows.variables[column].continuous:
                largest = (groups.sum(people.sum(axis=0)) * empty).argmax()
                found += f", as for the people{rows.whose(groups.members[largest], [column])}"
                break
        cure = "Merge levels or drop the covariate that settles the exposure"
        if self.weighting.to != "overlap":
            cure += ", or leave those people out, as to='overlap' does"
        return f"{found}. No weight can stand in for them. {cure}."


def _quantile(values: Floats, mass: Floats, people: float, probability: float) -> Floats:
    """Return each draw's quantile among so many people, interpolated as NumPy's is for rows."""
    people, order = max(people, 2), np.argsort(values, axis=1)
    cumulative = np.take_along_axis(mass, order, axis=1).cumsum(axis=1)
    cumulative *= people / cumulative[:, -1:]
    # The average over one person's width, from this rank on, is the interpolation.
    rank = probability * (people - 1)
    shares = np.diff(np.clip(cumulative, rank, rank + 1), axis=1, prepend=rank)
    return np.asarray((np.take_along_axis(values, order, axis=1) * shares).sum(1, keepdims=True))
