"""Many analyses at once: grids, tipping points and comparisons."""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pandas_qba.api.evalue import EValue
from pandas_qba.api.result import END_THE_CHAIN, Result, labelled_results
from pandas_qba.api.simulation import Simulation
from pandas_qba.base.measures import PREVALENCE, Interval, null_of
from pandas_qba.base.memory import require_memory
from pandas_qba.base.progress import progress_bar
from pandas_qba.base.ranges import is_number, number
from pandas_qba.base.reuse import Store
from pandas_qba.base.wording import choose
from pandas_qba.display.document import figure
from pandas_qba.errors import (
    EstimationError,
    ImpossibleCorrectionError,
    ParameterError,
    QBAError,
    QBAWarning,
    warn,
)

_IMPOSSIBLE = (ImpossibleCorrectionError, EstimationError, ParameterError)
_ALWAYS_NAN = "The analysis gives NaN over the whole range. Check it at one value."
_PAST_THE_BOUND = 1e-9
_MOST_WARNINGS = 3
_SCAN = 16
_REFINEMENTS = 40
_STEP = 0.05
"""The share of its range by which a result may miss the target: percentiles move in steps."""


def _interval(result: Any) -> Interval:
    if isinstance(result, Result):
        return result._interval
    if is_number(result):
        return Interval(float(result))
    cure = END_THE_CHAIN
    if isinstance(result, EValue):
        cure = "Return its .point or .limit."
    elif isinstance(result, Mapping):
        cure = "Return one row of the table, or a .contrast() or .pool() of it."
    elif result is None:
        cure = "End the function with a return statement."
    raise QBAError(
        f"Expected an Estimate, a Simulation or a number, but got a {type(result).__name__}. {cure}"
    )


class _Trials:
    """Calls an analysis many times, and passes on each of its warnings once."""

    def __init__(self, analysis: Callable[..., Any]) -> None:
        if not callable(analysis):
            raise ParameterError(
                f"analysis must be a function of the parameters, not a {type(analysis).__name__}, "
                "such as: lambda bias: estimate.bias_factor(bias)."
            )
        self._analysis, self._designs = analysis, Store()
        self._warnings: dict[str, None] = {}
        self.measures: set[str] = set()
        self.seeds: set[int] = set()

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Interval | QBAError:
        with warnings.catch_warnings(record=True) as caught, self._designs.in_use():
            warnings.simplefilter("always", QBAWarning)
            try:
                result = self._analysis(*arguments, **keywords)
                found: Interval | QBAError = _interval(result)
            except _IMPOSSIBLE as error:
                result, found = None, error
        for item in caught:
            if issubclass(item.category, QBAWarning):
                self._warnings[str(item.message)] = None
            else:
                warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
        if isinstance(result, Result):
            self.measures.add(result.measure)
        if isinstance(result, Simulation):
            self.seeds.add(result.seed)
        return found

    def warn(self) -> None:
        """Issue the first few warnings."""
        shown, hidden = list(self._warnings)[:_MOST_WARNINGS], len(self._warnings) - _MOST_WARNINGS
        if hidden > 0:
            shown[-1] += f" ({hidden} other warnings are not shown.)"
        for message in shown:
            warn(message)


def sweep(analysis: Callable[..., Any], /, **axes: Any) -> pd.DataFrame:
    """Run an analysis at every combination of some values.

    Make the study outside `analysis`. Its records are then collapsed and its designs built only
    once, and each fit of a large study starts from the one before.

    Parameters
    ----------
    analysis : callable
        Takes the axes by keyword, and returns an Estimate, a Simulation or a number.
    **axes : sequence
        The values of each argument.

    Returns
    -------
    pandas.DataFrame
        The axes, ``value``, ``lower``, ``upper``, and ``note``, which says why a combination is
        impossible and is otherwise NA.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> estimate = qba.Estimate(3, measure="RR")
    >>> qba.sweep(lambda bias: estimate.bias_factor(bias), bias=[1, 1.5, 2])["value"].tolist()
    [3.0, 2.0, 1.5]
    """
    grid = {n: list(v) if pd.api.types.is_list_like(v) else [v] for n, v in axes.items()}
    if not grid or not all(grid.values()):
        raise ParameterError("sweep() needs at least one axis, and values on each: rr=[1.5, 2, 3].")
    if taken := [name for name in grid if name in (*Interval._fields, "note")]:
        raise ParameterError(f"The axis {taken[0]!r} has the name of a result column. Rename it.")
    size = math.prod(map(len, grid.values()))
    require_memory(1000 * size, f"A sweep of {size:,} combinations", "Give each axis fewer values.")
    combinations = [dict(zip(grid, v, strict=True)) for v in itertools.product(*grid.values())]
    trials, found = _Trials(analysis), []
    with progress_bar(len(combinations), "analyses", None) as advance:
        for combination in combinations:
            found.append(trials(**combination))
            advance(1)
    trials.warn()
    if all(type(item) is ParameterError for item in found) and isinstance(found[0], QBAError):
        raise found[0]  # The analysis itself is mistaken, not some corner of the grid.
    table = pd.DataFrame(combinations)
    table[list(Interval._fields)] = np.array(
        [item if isinstance(item, Interval) else Interval(math.nan) for item in found]
    )
    notes = [None if isinstance(item, Interval) else str(item) for item in found]
    table["note"] = pd.array(notes, dtype="string")
    if len(trials.measures) == 1:
        # Only a hint for the plot's axis, which falls back to a plain one if pandas drops it.
        table.attrs["measure"] = trials.measures.pop()
    return table


def tipping_point(
    analysis: Callable[[float], Any],
    low: float,
    high: float,
    *,
    target: float | None = None,
    on: str = "value",
) -> float:
    """Find the value of a bias parameter at which the result reaches a target.

    Parameters
    ----------
    analysis : callable
        Takes the parameter, and returns an Estimate, or a Simulation with a fixed seed.
    low, high : float
        The range to search. Part of it may be impossible.
    target : float, optional
        By default the null. A prevalence has none.
    on : {"value", "lower", "upper"}
        What must reach it.

    Returns
    -------
    float
        A root of result(parameter) - target, by Brent's method. If there are several, it is one.

    References
    ----------
    D'Agostino McGowan (2022), Journal of Open Source Software 7:4495.
    https://doi.org/10.21105/joss.04495

    Examples
    --------
    >>> import pandas_qba as qba
    >>> def adjusted(risk_ratio):
    ...     return qba.Estimate(1.8, measure="RR").confounding(
    ...         risk_ratio=risk_ratio, prevalence_exposed=0.6, prevalence_unexposed=0.2
    ...     )
    >>> round(qba.tipping_point(adjusted, 1, 50), 2)
    4.33
    """
    on = choose("on", on, Interval._fields)
    low, high = number("low", low), number("high", high)
    if not low < high:
        cure = "Swap them." if low > high else "Widen the range."
        raise ParameterError(f"low={low:g} must be below high={high:g}. {cure}")
    goal = None if target is None else number("target", target)
    trials, seen = _Trials(analysis), dict[float, Interval | QBAError]()

    def gap(parameter: float) -> float:
        nonlocal goal
        if parameter not in seen:
            seen[parameter] = trials(parameter)
        found = seen[parameter]
        if isinstance(found, QBAError) or math.isnan(found.value):
            return math.nan
        if len(trials.seeds) > 1:
            raise ParameterError("Each call simulates with another seed. Pass seed= to simulate().")
        if math.isnan(getattr(found, on)):
            raise ParameterError(
                f"on={on!r} needs a result with limits. Give the estimate its limits, or end the "
                "analysis with .simulate(seed=...)."
            )
        if goal is None and not trials.measures:
            raise ParameterError("The analysis returns a bare number, so give target=.")
        goal = null_of(next(iter(trials.measures))) if goal is None else goal
        if goal is None:
            raise ParameterError("A prevalence has no null, so give target=.")
        if PREVALENCE in trials.measures and goal in (0, 1) and getattr(found, on) == goal:
            # A prevalence stays at its bound, and the tipping point is where it gets there.
            return -_PAST_THE_BOUND if goal == 0 else _PAST_THE_BOUND
        return math.atan(getattr(found, on) - goal)

    jumps: list[float] = []
    root = next(_roots(gap, low, high, jumps), None)
    if root is None:
        sides = {gap(parameter) > 0 for parameter in seen if not math.isnan(gap(parameter))}
        if not sides:
            # An analysis that never ran says nothing about whether the bias can tip it.
            error = seen[low]
            raise error if isinstance(error, QBAError) else ParameterError(_ALWAYS_NAN)
        ends = [
            f"at {end:g} it is {figure(getattr(found, on))}"
            if isinstance(found := seen[end], Interval)
            else f"at {end:g} it is impossible ({found})"
            for end in (low, high)
        ]
        cure = "Widen the range, or conclude that this bias alone cannot tip the result."
        if jumps:
            cure = f"It jumps across at {jumps[0]:g}: look there with sweep()."
        elif len(sides) > 1:
            cure = "It changes sides where the parameter is impossible: look with sweep()."
        raise ParameterError(
            f"There is no tipping point between {low:g} and {high:g}: the {on} never reaches "
            f"{goal:g}; {' and '.join(ends)}. {cure}"
        )
    trials.warn()
    return root


class _ImpossibleError(Exception):
    """The search stepped on a parameter that has no result."""


def _roots(
    gap: Callable[[float], float], low: float, high: float, jumps: list[float]
) -> Iterator[float]:
    """Yield places where the gap closes, and collect those where it jumps across zero."""
    # A generous range must not cost precision.
    precision = {"xtol": 1e-12 * min(high - low, 1), "rtol": 1e-12, "maxiter": 5000}

    def defined(parameter: float) -> float:
        if math.isnan(gap(parameter)):
            raise _ImpossibleError
        return gap(parameter)

    for left, right in _brackets(gap, low, high):
        with contextlib.suppress(_ImpossibleError):
            root = float(scipy.optimize.brentq(defined, left, right, **precision))
            if abs(gap(root)) <= _STEP * abs(gap(left) - gap(right)):
                yield root
            else:
                jumps.append(root)


def _brackets(
    gap: Callable[[float], float], low: float, high: float
) -> Iterator[tuple[float, float]]:
    """Scan for changes of sign, also right up to the edge of what is possible."""
    if gap(low) * gap(high) <= 0:
        yield low, high
    for left, right in itertools.pairwise(np.linspace(low, high, _SCAN + 1).tolist()):
        if gap(left) * gap(right) <= 0:
            yield left, right
        if math.isnan(gap(left)) == math.isnan(gap(right)):
            continue
        inside, outside = (left, right) if math.isnan(gap(right)) else (right, left)
        for _ in range(_REFINEMENTS):
            middle = (inside + outside) / 2
            if gap(middle) * gap(inside) <= 0:
                yield min(inside, middle), max(inside, middle)
                break
            inside, outside = (inside, middle) if math.isnan(gap(middle)) else (middle, outside)


def compare(results: Mapping[Any, Any]) -> pd.DataFrame:
    """List several results, simulated or not. To simulate them together, use `Estimates`.

    Parameters
    ----------
    results : dict
        An Estimate or a Simulation under each label.

    Returns
    -------
    pandas.DataFrame
        A row for each, with ``value``, ``lower``, ``upper``, ``measure`` and ``level``.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> observed = qba.Estimate(3, 2, 4.5, measure="RR")
    >>> qba.compare({"observed": observed, "worst case": observed.bound(2)})
                value  lower  upper measure  level
    observed      3.0    2.0   4.50      RR   0.95
    worst case    1.5    1.0   2.25      RR   0.95
    """
    found = labelled_results(results, "compare()")
    rows = {label: [*row._interval, row.measure, row.level] for label, row in found.items()}
    return pd.DataFrame(list(rows.values()), list(rows), [*Interval._fields, "measure", "level"])
