"""The propensity score, and the weights that it gives, for many draws at once."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pandas_qba.base.arrays import Floats, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping, compact
from pandas_qba.errors import EstimationError
from pandas_qba.propensity.overlap import Overlap, Scores
from pandas_qba.propensity.strata import FineStrata
from pandas_qba.propensity.weighting import Weighting
from pandas_qba.records import design
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.design_matrix import DesignMatrix
from pandas_qba.solvers.families import Binomial, Family, Posterior, normalize, odds_of
from pandas_qba.solvers.model import Model

_FAILURE = "The model of the propensity score did not converge. Give it fewer terms."


class Propensity:
    """A logistic, or multinomial, model of the true exposure, without a penalty.

    A person at the level x gets the weight h / P(x), where h is 1 for everyone, P(exposed) or
    P(unexposed) for those, their product over their sum for the overlap, and the smaller of them
    for matching (Li, Morgan and Zaslavsky 2018, Journal of the American Statistical Association
    113:390). In fine strata, each level's share of the stratum takes the place of its P. The
    weights are not stabilized. Among more than two levels, h comes from the two that are compared.

    Li, Morgan and Zaslavsky 2018: https://doi.org/10.1080/01621459.2016.1260466
    """

    def __init__(self, stage: Stage, weighting: Weighting, batch: Batch) -> None:
        # The score is of people, each of whom counts once however many spells they have.
        self._counted = None if stage.patterns.histories is None else stage.is_first_spell
        if self._counted is not None:
            stage = replace(stage, mass=stage.mass * self._counted)
        self.stage, self.weighting = stage, weighting
        terms, roles = weighting.terms, stage.roles
        self.columns: list[Hashable] = list(dict.fromkeys([*stage.covariates, *weighting.reads]))

        def lay_out(batch: Batch) -> tuple[Grouping, DesignMatrix]:
            rows, cells = design.cells_of(stage, self.columns)
            if terms is None:
                columns = design.adjustment(stage, rows, stage.covariates)
            else:
                columns = design.stated(stage, rows, terms, roles.covariates, batch)
                for name in stage.latent:
                    if name not in weighting.reads:
                        columns += design.main_effect(rows, name)
            return cells, design.matrix_of(columns, rows)

        self._cells, matrix = design.once(stage, ("propensity", terms), lay_out, batch)
        self._levels, level = compact(
            stage.rows.codes[roles.exposure], stage.rows.variables[roles.exposure].size
        )
        design.require_both_levels(stage, stage.rows)
        size = self._cells.size
        self._places = Grouping(level * size + self._cells.index, len(self._levels) * size)
        self._model = Model(matrix.basis(self._cells.sum(stage.mass)))
        people = self._by_level(stage.mass[None])
        self.fine_strata = None
        if weighting.strata is not None:
            per_person = divide(people, self._by_level(stage.people[None]))
            self.fine_strata = FineStrata(stage, weighting.strata, weighting.to, per_person)
        self._model.anchor(self._family(people))
        self.coefficients = self._model.central.size
        scores = self._scores(people, self._model.central)
        if batch.alive.all():
            self._require_anyone(scores)
            fitted = self._model.basis.size
            Overlap(stage, self._cells, self.columns, weighting, scores, fitted).check(batch)
        target = scores.target[0, 0]
        self.exposed_share = float(
            target @ divide(scores.chances[0, 1], scores.chances[0, :2].sum(0))
        )
        """Of the people in the target who are at either level."""
        self.central: Floats = self._weights(scores)[0]
        """Each row's weight at the central parameters."""

    def _by_level(self, mass: Floats) -> Floats:
        return self._places.sum(mass).reshape(len(mass), len(self._levels), -1)

    def _family(self, people: Floats) -> Family:
        statistic, total = self._model.basis.project(people[:, 1:]), people.sum(axis=1)
        if len(self._levels) == 2:
            return Binomial(statistic, total)
        return Posterior(statistic, total, np.ones_like(people[:1]))

    def _scores(self, people: Floats, coefficients: Floats) -> Scores:
        chances = normalize(odds_of(self._model.basis.predict(coefficients)))[0]
        scores = Scores(people, chances, self._tilt(chances))
        if self.fine_strata is None:
            return scores
        shares, is_kept = self.fine_strata.shares(scores)
        return Scores(people, shares, self._tilt(shares) * is_kept)

    def _tilt(self, chances: Floats) -> Floats:
        unexposed, exposed, to = chances[:, :1], chances[:, 1:2], self.weighting.to
        if to == "overlap":
            return divide(exposed * unexposed, exposed + unexposed)
        if to == "matched":
            return np.minimum(exposed, unexposed)
        return {"all": np.ones_like(exposed), "exposed": exposed, "unexposed": unexposed}[to]

    def _require_anyone(self, scores: Scores) -> None:
        if not scores.tilt.any():
            raise EstimationError(
                "The exposed and the unexposed do not overlap: their scores have no common range. "
                "Merge levels or drop the covariate that settles the exposure."
            )

    def _weights(self, scores: Scores) -> Floats:
        people, chances, tilt = scores
        weights = divide(tilt, chances).reshape(len(chances), -1)
        if (trim := self.weighting.trim) is not None:
            mass, sample = people.reshape(len(people), -1), float(self.stage.people.sum())
            weights = np.minimum(weights, _quantile(weights, mass, sample, trim))
        return np.take(weights, self._places.index, axis=1)

    def weights(self, mass: Floats, batch: Batch) -> Floats:
        """Fit the score to (draws x rows) mass, and return each row's weight."""
        people = self._by_level(mass if self._counted is None else mass * self._counted)
        scores = self._scores(
            people, self._model.fit(self._family(people), batch, failure=_FAILURE)
        )
        if not batch.resampled:
            scores.reject_without_overlap(batch)
        return self._weights(scores)


def _quantile(values: Floats, mass: Floats, people: float, probability: float) -> Floats:
    """Return each draw's quantile among so many people, interpolated as NumPy's is for rows."""
    people, order = max(people, 2), np.argsort(values, axis=1)
    cumulative = np.take_along_axis(mass, order, axis=1).cumsum(axis=1)
    cumulative *= people / cumulative[:, -1:]
    # The average over one person's width, from this rank on, is the interpolation.
    rank = probability * (people - 1)
    shares = np.diff(np.clip(cumulative, rank, rank + 1), axis=1, prepend=rank)
    return np.asarray((np.take_along_axis(values, order, axis=1) * shares).sum(1, keepdims=True))
