"""An unmeasured confounder's levels, with the prevalence and the effect of each."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pandas_qba.base.arrays import Floats, stack_levels
from pandas_qba.base.batch import Batch, Values
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Argument
from pandas_qba.parameters.confounder import DIFFERENCE, PREVALENCES, with_reference
from pandas_qba.records.roles import Roles
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import normalize
from pandas_qba.working_models.method import Method

FEWEST_POINTS, _MOST_POINTS = 9, 121
"""A normal confounder takes the fewest points that will do, since each is a copy of every row."""
_CLOSE_ENOUGH = 0.002
"""The standard deviations by which the points may miss any mean that they must stand for."""


@dataclass(frozen=True, eq=False)
class Confounder:
    """What was stated about a categorical confounder."""

    latent: Variable
    form: str
    """The keyword that gives its effect, or "probability"."""
    levels: dict[str, list[Argument]]
    """For each keyword, an argument for each level but the reference."""
    method: Method
    roles: Roles

    @property
    def arguments(self) -> list[Argument]:
        return [argument for arguments in self.levels.values() for argument in arguments]

    def prevalence(self, rows: Rows, batch: Batch) -> Floats:
        """Return each level's prevalence, as (draws x levels x rows)."""
        pairs = zip(*(self.levels[name] for name in PREVALENCES), strict=True)
        others = [self._by_exposure(rows, batch.values, *pair) for pair in pairs]
        return with_reference(others, "the confounder's prevalence", batch)

    def effects(self, keyword: str, rows: Rows, batch: Batch) -> Floats:
        """Return each level's ratio, or difference, against the reference level."""
        stated = [argument.evaluate(rows, batch.values) for argument in self.levels[keyword]]
        return stack_levels([np.full((1, 1), float(keyword != "risk_difference")), *stated])

    def _by_exposure(
        self, rows: Rows, values: Values, exposed: Argument, unexposed: Argument | None = None
    ) -> Floats:
        """Evaluate one argument for the exposed, and another, or else 0, for the reference."""
        reference, parts = rows.codes[self.roles.exposure] == 0, []
        for argument, place in ((exposed, ~reference), (unexposed, reference)):
            if argument is not None and place.any():
                parts.append((place, argument.evaluate(rows.take(np.flatnonzero(place)), values)))
        found = np.zeros((max((len(part) for _, part in parts), default=1), len(rows)))
        for place, part in parts:
            found[:, place] = part
        return found


class Points(Variable):
    """The Gauss-Hermite points that stand for a normal variable. They take one slope."""

    continuous = False
    """However many they are, each holds a share of every person, and so can make a stratum."""

    @classmethod
    def around(cls, name: Hashable, centre: float, size: int) -> Self:
        """Lay out so many points."""
        numbers = centre + hermegauss(size)[0]
        return cls(name, numbers, numbers, factor=False)


@dataclass(frozen=True, eq=False)
class NormalConfounder(Confounder):
    """A normal confounder with an SD of 1, whose effect is per SD.

    Its points are the same in every draw. A mean m from their centre multiplies the weight of the
    point z by exp(m z), as it does the normal density. So the log odds of exposure are exactly
    linear in it, as a propensity score takes them to be.
    """

    origin: float = field(default=0.0, kw_only=True)
    """The value of a continuous exposure at which its mean is 0."""

    def _steps(self, rows: Rows) -> Floats:
        assert self.roles.per is not None
        return (rows.numbers(self.roles.exposure) - self.origin) / self.roles.per

    def means(self, rows: Rows, values: Values) -> Floats:
        """Return its (draws x rows) means."""
        (difference,) = self.levels[DIFFERENCE]
        if self.roles.per is None:
            return self._by_exposure(rows, values, difference)
        return difference.evaluate(rows, values) * self._steps(rows)

    def prevalence(self, rows: Rows, batch: Batch) -> Floats:
        centre = self.latent.require_numbers().mean()
        return _tilted(self.latent.size, self.means(rows, batch.values) - centre)

    def effects(self, keyword: str, rows: Rows, batch: Batch) -> Floats:
        per_sd = self.levels[keyword][0].evaluate(rows, batch.values)[:, None]
        points = hermegauss(self.latent.size)[0][:, None]
        return np.asarray(per_sd * points if keyword == "risk_difference" else per_sd**points)

    def laid_out(self, stage: Stage, sample: Values) -> NormalConfounder:
        """Take enough points for every mean, among cases too, under a `sample` of parameters."""
        roles, rows = self.roles, stage.rows
        (difference,), placed = self.levels[DIFFERENCE], self
        if roles.per is None:
            distinct, _ = rows.distinct([roles.exposure, *difference.reads])
            means = np.append(self.means(distinct, sample), 0)
        else:
            exposure = rows.numbers(roles.exposure)
            placed = replace(self, origin=float(np.average(exposure, weights=stage.mass)))
            steps = placed._steps(rows)
            means = np.outer(_range(difference, rows, sample), [steps.min(), steps.max()])
        ratios = [each for each in self.arguments if each.name.endswith("_ratio")]
        shift = max((np.abs(np.log(_range(r, rows, sample))).max() for r in ratios), default=0)
        farthest = np.array([[np.ptp(means) / 2 + shift]])
        # A time of event places it within about 1 / shift, and n points lie pi / sqrt(n) apart.
        fewest = max(int((np.pi * shift) ** 2) * (self.form == "hazard_ratio"), FEWEST_POINTS)
        for size in range(fewest, _MOST_POINTS + 1):
            reached = hermegauss(size)[0] @ _tilted(size, farthest)[0]
            if abs(reached - farthest).item() < _CLOSE_ENOUGH:
                centre = (means.min() + means.max()) / 2
                return replace(placed, latent=Points.around(self.latent.name, centre, size))
        raise ParameterError(
            f"{DIFFERENCE} puts the means of {self.latent.name!r} up to {np.ptp(means):.3g} "
            f"standard deviations apart over the values of {roles.exposure!r}, and its effect "
            f"moves the cases by {shift:.3g} more. That is too far to lay out. Both are in "
            "standard deviations of the confounder: check them, and any per=; or take the "
            "logarithm of a skewed exposure."
        )


def _range(argument: Argument, rows: Rows, sample: Values) -> Floats:
    """Return the least and the greatest value of an argument that are in its range."""
    values = argument.evaluate(rows.distinct(argument.reads)[0], sample)
    values = values[argument.allowed.holds(values)]
    return np.array([values.min(), values.max()])


def _tilted(size: int, means: Floats) -> Floats:
    """Return the (draws x points x rows) weights of standard normals with some other means."""
    points, weights = (each[:, None] for each in hermegauss(size))
    return chances_of(np.log(weights) + points * means[:, None])


def chances_of(log_odds: Floats) -> Floats:
    """Turn (draws x levels x rows) log odds into probabilities."""
    return normalize(np.exp(log_odds - log_odds.max(axis=1, keepdims=True)))[0]
