"""Draws of an estimate that combines imputed data sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.base.measures import PREVALENCE, from_scale, to_scale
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
        mean, *values = _scaled([each.point.value for each in (analysis, *analysis.parts)], measure)
        centring = (mean - np.array(values))[np.arange(draws) % m]
        errors = (centring, centring + mixture @ (values - np.mean(values)))
        for estimates, error in zip((drawn.systematic, drawn.total), errors, strict=True):
            estimates[:, column] = _unscaled(
                _scaled(estimates[:, column], measure) + error, measure
            )
    return drawn


def _scaled(values: Any, measure: str) -> Any:
    """Put estimates where their errors add up. For a proportion that is its angle."""
    return np.arcsin(np.sqrt(values)) if measure == PREVALENCE else to_scale(values, measure)


def _unscaled(values: Any, measure: str) -> Any:
    if measure == PREVALENCE:
        return np.sin(np.clip(values, 0, np.pi / 2)) ** 2
    with np.errstate(over="ignore"):
        return from_scale(values, measure)
