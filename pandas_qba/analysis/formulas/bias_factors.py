"""The arithmetic behind ``qba.factors``, where each function is documented."""

from __future__ import annotations

from functools import reduce

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.parameters.confounder import mean_ratio


def confounding_bound(exposure_risk_ratio: Floats, outcome_risk_ratio: Floats) -> Floats:
    """Ding and VanderWeele's bounding factor."""
    first, second = exposure_risk_ratio - 1, outcome_risk_ratio - 1
    # xy / (x + y - 1), in the form that rounding cannot take below 1, where bound() would refuse.
    return 1 + first * (second / (1 + first + second))


def selection_bound(
    outcome_risk_ratio_exposed: Floats,
    selection_risk_ratio_exposed: Floats,
    outcome_risk_ratio_unexposed: Floats,
    selection_risk_ratio_unexposed: Floats,
) -> Floats:
    """One bounding factor for each exposure group."""
    exposed = confounding_bound(selection_risk_ratio_exposed, outcome_risk_ratio_exposed)
    return exposed * confounding_bound(selection_risk_ratio_unexposed, outcome_risk_ratio_unexposed)


def selected_population_bound(exposure_risk_ratio: Floats, outcome_risk_ratio: Floats) -> Floats:
    """The same factor among the selected. Printouts show the name of the function."""
    return confounding_bound(exposure_risk_ratio, outcome_risk_ratio)


def confounding_limit(prevalence_unexposed: Floats | None = None, **ratios: Floats) -> Floats:
    """The least of the limits that the known parameters give."""
    limits = list(ratios.values())
    if prevalence_unexposed is not None:
        limits += [ratio / mean_ratio([ratio], [prevalence_unexposed]) for ratio in ratios.values()]
        limits.append(1 / prevalence_unexposed)
    return reduce(np.minimum, limits)


def external_confounder(
    outcome_risk_ratio: Floats,
    exposure_odds_ratio: Floats,
    prevalence: Floats,
    exposure_prevalence: Floats,
) -> Floats:
    """The confounding factor at the prevalences that fit both margins."""
    excess = exposure_odds_ratio - 1
    # The root of a quadratic in p0, in the form that stays exact at an odds ratio of 1.
    linear = 1 + excess * (exposure_prevalence - prevalence)
    root = np.sqrt(linear**2 + 4 * (1 - exposure_prevalence) * excess * prevalence)
    unexposed = 2 * prevalence / (linear + root)
    exposed = exposure_odds_ratio * unexposed / (1 + excess * unexposed)
    return mean_ratio([outcome_risk_ratio], [exposed]) / mean_ratio(
        [outcome_risk_ratio], [unexposed]
    )


def _path(first: Floats, second: Floats) -> Floats:
    x, y = np.sqrt(first), np.sqrt(second)
    return np.asarray((1 + (x - 1) * (y - 1) / (x + y)) ** 2)


def m_bias(
    a_exposure_odds_ratio: Floats,
    a_collider_odds_ratio: Floats,
    b_collider_odds_ratio: Floats,
    b_outcome_odds_ratio: Floats,
) -> Floats:
    """Greenland's bound, applied along the M."""
    return _path(
        _path(a_exposure_odds_ratio, a_collider_odds_ratio),
        _path(b_collider_odds_ratio, b_outcome_odds_ratio),
    )
