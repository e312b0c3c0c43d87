"""Bias factors and bounds, for ``Estimate.bias_factor`` and ``Estimate.bound``.

Every function takes numbers or arrays by keyword. Given a distribution instead, it returns an
uncertain parameter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.analysis.formulas import bias_factors
from pandas_qba.base.arrays import Floats
from pandas_qba.base.ranges import ONE_OR_MORE, POSITIVE, PROBABILITY, Range
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.sampling import check_range
from pandas_qba.parameters.scalars import Derived, as_scalar

__all__ = [
    "confounding_bound",
    "confounding_limit",
    "external_confounder",
    "m_bias",
    "selected_population_bound",
    "selection_bound",
]


_PREVALENCE_RATIO = replace(
    ONE_OR_MORE,
    cure=" Give the largest ratio over all levels, absence included. That is not the inverse: "
    "prevalences of 0.4 and 0.8 give 0.6 / 0.2 = 3.",
)
_RECODED = replace(
    ONE_OR_MORE,
    cure=" For a ratio below 1, take the confounder's absence as the confounder: give its inverse, "
    "the inverse of any other ratio, and 1 minus the prevalence. If the two ratios lie either side "
    "of 1, the bias is downward, and this limit does not apply.",
)
_LARGEST_RATIOS = (
    "exposure_risk_ratio",
    "selection_risk_ratio_exposed",
    "selection_risk_ratio_unexposed",
)


def _by_name(function: Callable[..., Floats], names: list[str], *values: Floats) -> Floats:
    return function(**dict(zip(names, values, strict=True)))


def _compute(function: Callable[..., Floats], ratios: Range, **arguments: Any) -> Any:
    """Check the arguments, and return a number, an array, a Series or an uncertain parameter."""
    ranges = {name: PROBABILITY if "prevalence" in name else ratios for name in arguments}
    ranges |= dict.fromkeys(_LARGEST_RATIOS, _PREVALENCE_RATIO)
    scalars = {name: scalar for name, v in arguments.items() if (scalar := as_scalar(v))}
    if len(scalars) == len(arguments) and any(scalar._unknowns() for scalar in scalars.values()):
        for name, scalar in scalars.items():
            check_range(scalar, name, ranges[name])
        code = f"{function.__name__}({', '.join(name + '={}' for name in scalars)})"
        words = code.replace("(", " (").replace("_", " ").replace("=", " ")
        compute = partial(_by_name, function, list(scalars))
        return Derived(compute, list(scalars.values()), code, words)
    for name, value in arguments.items():
        if value is None or isinstance(value, str | bool):
            raise ParameterError(f"{name} must be a number, but is {value!r}.")
    try:
        arrays = np.broadcast_arrays(*(np.asarray(v, dtype=float) for v in arguments.values()))
    except (TypeError, ValueError) as error:
        raise ParameterError(
            f"{function.__name__} needs numbers, distributions, or arrays of matching shapes."
        ) from error
    for name, array in zip(arguments, arrays, strict=True):
        ranges[name].require(name, array)
    indexes = [value.index for value in arguments.values() if isinstance(value, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ParameterError("The Series have different indexes. Align them first.")
    with np.errstate(all="ignore"):
        result = np.asarray(_by_name(function, list(arguments), *arrays))
    if indexes and result.shape == indexes[0].shape:
        return pd.Series(result, indexes[0])
    return result if result.ndim else float(result)


def confounding_bound(*, exposure_risk_ratio: Any, outcome_risk_ratio: Any) -> Any:
    """Return the most by which a confounder can move a risk ratio: g(x, y) = xy / (x + y - 1).

    Parameters
    ----------
    exposure_risk_ratio : float or array
        The largest ratio, exposed to unexposed, of the prevalence of any level; 1 or more.
    outcome_risk_ratio : float or array
        The largest risk ratio between any two levels of the confounder; 1 or more.

    References
    ----------
    Ding and VanderWeele (2016), Epidemiology 27:368.
    https://doi.org/10.1097/EDE.0000000000000457

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.factors.confounding_bound(exposure_risk_ratio=3, outcome_risk_ratio=2)
    1.5
    """
    return _compute(bias_factors.confounding_bound, ONE_OR_MORE, **locals())


def selection_bound(
    *,
    outcome_risk_ratio_exposed: Any,
    selection_risk_ratio_exposed: Any,
    outcome_risk_ratio_unexposed: Any,
    selection_risk_ratio_unexposed: Any,
) -> Any:
    """Return the most by which selection can move a risk ratio: g(exposed) x g(unexposed).

    Parameters
    ----------
    outcome_risk_ratio_exposed, outcome_risk_ratio_unexposed : float or array
        The largest risk ratio between levels of the factor behind selection; 1 or more.
    selection_risk_ratio_exposed, selection_risk_ratio_unexposed : float or array
        The largest ratio of that factor's prevalence between selected and unselected; 1 or more.

    References
    ----------
    Smith and VanderWeele (2019), Epidemiology 30:509.
    https://doi.org/10.1097/EDE.0000000000001032

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.factors.selection_bound(
    ...     outcome_risk_ratio_exposed=3,
    ...     selection_risk_ratio_exposed=2,
    ...     outcome_risk_ratio_unexposed=3,
    ...     selection_risk_ratio_unexposed=2,
    ... )
    2.25
    """
    return _compute(bias_factors.selection_bound, ONE_OR_MORE, **locals())


def selected_population_bound(*, exposure_risk_ratio: Any, outcome_risk_ratio: Any) -> Any:
    """Bound selection bias where the target is the people selected: x y / (x + y - 1).

    Selection ties the exposure to a hidden cause of the outcome, which then acts as a confounder.

    Parameters
    ----------
    exposure_risk_ratio : float, array or distribution
        Among the selected, the largest ratio of the hidden factor's prevalences between exposed
        and unexposed.
    outcome_risk_ratio : float, array or distribution
        Among the selected, its largest risk ratio for the outcome, in either exposure group.

    Returns
    -------
    float, array or parameter
        For ``Estimate.bound``.

    References
    ----------
    Smith and VanderWeele (2019), Epidemiology 30:509.
    https://doi.org/10.1097/EDE.0000000000001032

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.factors.selected_population_bound(exposure_risk_ratio=3, outcome_risk_ratio=2)
    1.5
    """
    return _compute(bias_factors.selected_population_bound, ONE_OR_MORE, **locals())


def confounding_limit(
    *,
    prevalence_unexposed: Any = None,
    outcome_risk_ratio: Any = None,
    exposure_odds_ratio: Any = None,
) -> Any:
    """Return the limit on confounding when only some parameters are known.

    It is min(RR, OR, 1/p, RR / (q + RR p), OR / (q + OR p)) over those given, with q = 1 - p.

    Parameters
    ----------
    prevalence_unexposed : float or array, optional
        The confounder's prevalence among the unexposed, p.
    outcome_risk_ratio, exposure_odds_ratio : float or array, optional
        Its associations with the outcome and the exposure; 1 or more.

    References
    ----------
    Flanders and Khoury (1990), Epidemiology 1:239.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.factors.confounding_limit(prevalence_unexposed=0.5, outcome_risk_ratio=3)
    1.5
    """
    given = {name: value for name, value in locals().items() if value is not None}
    if not given:
        raise ParameterError("confounding_limit needs at least one of its three parameters.")
    return _compute(bias_factors.confounding_limit, _RECODED, **given)


def external_confounder(
    *, outcome_risk_ratio: Any, exposure_odds_ratio: Any, prevalence: Any, exposure_prevalence: Any
) -> Any:
    """Return the bias from a confounder known from outside the study.

    It is (1 + p1 (RR - 1)) / (1 + p0 (RR - 1)), where the confounder's prevalences among the
    exposed and unexposed, p1 and p0, are solved from the two margins and the odds ratio.

    Parameters
    ----------
    outcome_risk_ratio, exposure_odds_ratio : float or array
        The confounder's associations with the outcome and the exposure.
    prevalence, exposure_prevalence : float or array
        The overall prevalences of the confounder and of the exposure.

    References
    ----------
    Schneeweiss and others (2005), Epidemiology 16:17.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> factor = qba.factors.external_confounder(
    ...     outcome_risk_ratio=2.5, exposure_odds_ratio=1.8, prevalence=0.1, exposure_prevalence=0.4
    ... )
    >>> round(factor, 3)
    1.073
    """
    return _compute(bias_factors.external_confounder, POSITIVE, **locals())


def m_bias(
    *,
    a_exposure_odds_ratio: Any,
    a_collider_odds_ratio: Any,
    b_collider_odds_ratio: Any,
    b_outcome_odds_ratio: Any,
) -> Any:
    """Return the largest bias from adjusting for a collider of A and B.

    It is h(h(a, a), h(b, b)) of A's two and B's two odds ratios, with
    h(x, y) = ((sqrt(xy) + 1) / (sqrt(x) + sqrt(y)))^2. An odds ratio below 1 can take it below
    1; its size, for ``Estimate.bound``, is then its inverse.

    Parameters
    ----------
    a_exposure_odds_ratio, a_collider_odds_ratio : float or array
        The associations of A, a cause of the exposure and of the collider.
    b_collider_odds_ratio, b_outcome_odds_ratio : float or array
        The associations of B, a cause of the collider and of the outcome.

    References
    ----------
    Greenland (2003), Epidemiology 14:300.
    https://doi.org/10.1097/01.ede.0000042804.12056.6c

    Examples
    --------
    >>> import pandas_qba as qba
    >>> factor = qba.factors.m_bias(
    ...     a_exposure_odds_ratio=2,
    ...     a_collider_odds_ratio=5.4,
    ...     b_collider_odds_ratio=2.5,
    ...     b_outcome_odds_ratio=1.5,
    ... )
    >>> round(factor, 4)
    1.0062
    """
    return _compute(bias_factors.m_bias, POSITIVE, **locals())
