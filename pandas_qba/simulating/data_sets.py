"""Draws of an estimate that combines imputed data sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.base.measures import from_additive, to_additive
from pandas_qba.simulating.bootstrap import Drawn, in_turn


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
    m - 1 degrees of freedom, which is multivariate over the rows of a table. B is taken at the
    central parameters. With few data sets, the interval is a little wider than Rubin's.
    """
    m = len(analyses[0].parts)

    def of_data_set(number: int, turn: slice, branch: tuple[int, ...]) -> Drawn:
        return draw([each.parts[number] for each in analyses], turn, branch)

    drawn = in_turn(of_data_set, m, (draws, len(analyses)), stream)
    mixture = np.zeros((draws, m))
    if generator is not None:
        spread = np.sqrt((1 + 1 / m) / generator.chisquare(m - 1, (draws, 1)))
        mixture = spread * generator.standard_normal((draws, m))
    for column, analysis in enumerate(analyses):
        measure = analysis.estimator.measure
        mean, *values = to_additive(
            [each.point.value for each in (analysis, *analysis.parts)], measure
        )
        centring = (mean - np.array(values))[np.arange(draws) % m]
        errors = (centring, centring + mixture @ (values - np.mean(values)))
        for estimates, error in zip((drawn.systematic, drawn.total), errors, strict=True):
            estimates[:, column] = from_additive(
                to_additive(estimates[:, column], measure) + error, measure
            )
    return drawn
