"""Moving a thinned study's draws to where those of the whole study would lie."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Values
from pandas_qba.base.measures import PREVALENCE, from_additive, to_additive
from pandas_qba.simulating.bootstrap import Drawn

_COLLINEAR = 1e-4


def additive(estimates: Floats, analyses: Sequence[Analysis]) -> Floats:
    """Put (draws x analyses) estimates on the scale where their errors add up."""
    columns = zip(estimates.T, analyses, strict=True)
    return np.array([to_additive(values, each.estimator.measure) for values, each in columns]).T


def departures(analyses: Sequence[Analysis], values: Values, draws: int) -> Floats:
    """Return how far each draw's parameters are from their central values, in their own SDs."""
    central = {
        unknown: value
        for each in analyses
        for unknown, value in each.pipeline.assumptions.central_batch().values.items()
    }
    columns = [(values[unknown] - value).reshape(draws, -1) for unknown, value in central.items()]
    found = np.hstack([np.zeros((draws, 0)), *columns])
    return divide(found, found.std(axis=0))


def _slopes(regressors: Floats, gaps: Floats) -> Floats:
    """Regress those gaps that are known."""
    known = np.isfinite(gaps)
    scales = divide(np.ones(1), np.linalg.norm(regressors[known], axis=0))
    slopes = np.linalg.lstsq(regressors[known] * scales, gaps[known], rcond=_COLLINEAR)[0]
    return np.asarray(slopes * scales)


class Paired(NamedTuple):
    """Some draws, and the systematic estimates that each of the two studies gives in them."""

    draws: Integers
    thinned: Floats
    whole: Floats


class Alignment:
    """Takes out of a thinned study's draws what the thinning has added.

    The draws start from the whole study's point estimate. What gap is left is nearly linear in the
    parameters and in how far the estimate has moved, so a few `paired` draws give its slopes.

    `parameters` has each analysis's `departures`, and `stretch` multiplies its random errors.
    """

    def __init__(
        self,
        whole: Sequence[Analysis],
        thinned: Sequence[Analysis],
        parameters: Sequence[Floats],
        stretch: Floats,
        paired: Paired,
    ) -> None:
        self._whole, self._parameters, self._stretch = whole, parameters, stretch
        self._central, self._own_central = (
            np.array([each.point.value for each in analyses]) for analyses in (whole, thinned)
        )
        moves = self._moves(paired.thinned, self._own_central)
        gaps = self._moves(paired.whole, self._central) - moves
        self._slopes = list(map(_slopes, self._regressors(paired.draws, moves), gaps.T))

    def _moves(self, systematic: Floats, central: Floats) -> Floats:
        return additive(systematic, self._whole) - additive(central, self._whole)

    def _regressors(self, draws: Integers, moves: Floats) -> list[Floats]:
        pairs = zip(self._parameters, moves.T, strict=True)
        return [np.column_stack([parameters[draws], move]) for parameters, move in pairs]

    def applied(self, draws: Integers, drawn: Drawn) -> Drawn:
        """Return some thinned draws as the whole study would give them."""
        moves = self._moves(drawn.systematic, self._own_central)
        regressors = self._regressors(draws, np.nan_to_num(moves, posinf=0, neginf=0))
        gaps = np.column_stack(list(map(np.dot, regressors, self._slopes)))
        systematic = additive(self._central, self._whole) + moves + gaps
        total = systematic + self._stretch * self._moves(drawn.total, drawn.systematic)
        return Drawn(
            self._as_measures(systematic, drawn.systematic),
            self._as_measures(total, drawn.total),
            drawn.reasons,
        )

    def _as_measures(self, aligned: Floats, before: Floats) -> Floats:
        """Undo `additive`. The point estimate keeps its digits, and a prevalence any bound."""
        measures = [each.estimator.measure for each in self._whole]
        found = np.column_stack(list(map(from_additive, aligned.T, measures)))
        is_held = np.isin(before, (0, 1)) & (np.array(measures) == PREVALENCE)
        return np.select([is_held, before == self._own_central], [before, self._central], found)
