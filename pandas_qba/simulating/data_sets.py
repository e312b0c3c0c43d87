"""Draws of an estimate that combines imputed data sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.base.measures import PREVALENCE, moved_by, to_scale
from pandas_qba.simulating.bootstrap import Drawn


def over_data_sets(
    analyses: Sequence[Analysis],
    draw: Callable[[Sequence[Analysis], slice, tuple[int, ...]], Drawn],
    draws: int,
    stream: tuple[int, ...],
    generator: np.random.Generator | None,
) -> Drawn:
    """Deal the draws out to the m data sets, and centre those of each on the mean estimate.

    Left where they are, the draws would take the m estimates for all that imputation can give.
    With a `generator` they get the error between data sets instead: sqrt((1 + 1/m) B) times t on
    m - 1 degrees of freedom, which is multivariate over the rows of a table.
    """
    m, shape = len(analyses[0].parts), (draws, len(analyses))
    drawn = Drawn(np.empty(shape), np.empty(shape), np.full(shape, None))
    for number in range(min(m, draws)):
        some = slice(number, None, m)
        found = draw([each.parts[number] for each in analyses], some, (*(stream or [0]), number))
        for whole, part in zip(drawn, found, strict=True):
            whole[some] = part
    mixture = np.zeros((draws, m))
    if generator is not None:
        spread = np.sqrt((1 + 1 / m) / generator.chisquare(m - 1, (draws, 1)))
        mixture = spread * generator.standard_normal((draws, m))
    for column, analysis in enumerate(analyses):
        measure = analysis.estimator.measure
        values = to_scale(np.array([part.point.value for part in analysis.parts]), measure)
        deviations = values - values.mean()
        centring = -deviations[np.arange(draws) % m]
        errors = (centring, centring + mixture @ deviations)
        for estimates, error in zip((drawn.systematic, drawn.total), errors, strict=True):
            with np.errstate(all="ignore"):
                moved = moved_by(estimates[:, column], error, measure)
            estimates[:, column] = np.clip(moved, 0, 1) if measure == PREVALENCE else moved
    return drawn
