"""Reading negative controls as the parameter of a formula."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.analysis.formulas import published
from pandas_qba.api.result import Result
from pandas_qba.api.simulation import Simulation
from pandas_qba.base.measures import RATIOS, standard_error
from pandas_qba.display.numbers import with_limits
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.control_bias import ControlBias, Empirical
from pandas_qba.parameters.distributions import LogNormal, Normal
from pandas_qba.parameters.sampling import with_partners
from pandas_qba.parameters.scalars import Unknown

_FEWEST = 5


def read_controls(controls: Any, measure: str) -> tuple[Any, list[str]]:
    """Return the bias that one control or several show, and their measures."""
    if pd.api.types.is_list_like(controls):
        several = list(controls.values() if isinstance(controls, Mapping) else controls)
        return _of_several(several, measure), list(dict.fromkeys(c.measure for c in several))
    if isinstance(controls, Simulation):
        draws = controls.draws["total"].dropna().to_numpy()
        return Empirical(draws, _inputs(controls)), [controls.measure]
    if isinstance(controls, Result):
        return _of_one(controls), [controls.measure]
    return controls, [measure]


def _inputs(control: Result) -> list[Unknown]:
    return with_partners(control._history.assumptions.unknowns)


def _error_of(control: Result, which: str, otherwise: str = "") -> float:
    """Return a control's standard error, which is NaN or 0 if it has no limits."""
    if why := control._history.without_limits:
        raise ParameterError(f"{which}'s error must count. {why}")
    if not isinstance(control, Simulation) and control._history.awaits_simulation:
        raise ParameterError(
            f"{which} has no limits until it is simulated, and its error must count. "
            "Pass control.simulate(...)"
            f"{', or control.value to treat it as exact' * bool(otherwise)}."
        )
    if math.isnan(control.lower) != math.isnan(control.upper):
        raise ParameterError(
            f"{which} has only one limit, and its error must count. Give it both, or "
            f"{published.se_words(control.measure)} in their place{otherwise}."
        )
    if math.isinf(control.upper - control.lower) or (
        control.measure in RATIOS and control.lower == 0
    ):
        raise ParameterError(
            f"{which} has an unbounded interval, and so shows no bias. Leave it out."
        )
    return standard_error(control._interval, control.measure, control.level)


def _of_one(control: Result) -> Any:
    error = _error_of(control, "The control", ", or pass control.value to treat it as exact")
    if not error > 0:
        return control.value
    published.warn_if_lopsided(control._interval, control.measure)
    distribution = (LogNormal if control.measure in RATIOS else Normal)(control.value, error)
    return distribution._given_as(with_limits(control._interval, control.measure))


def _of_several(controls: Any, measure: str) -> ControlBias:
    if others := [control for control in controls if not isinstance(control, Result)]:
        raise ParameterError(
            f"Each of several controls must be an Estimate or a Simulation, but one is a "
            f"{type(others[0]).__name__}. Use qba.Estimate(value, lower, upper, measure=...). For "
            "several scenarios, use qba.sweep, and for your own draws, qba.Draws."
        )
    if len(controls) < _FEWEST:
        raise ParameterError(
            f"Fewer than five controls cannot show how bias spreads between them, and there "
            f"{'is 1' if len(controls) == 1 else f'are {len(controls)}'}. Find more, or pass the "
            "most similar one by itself, which assumes that it has exactly the estimate's bias."
        )
    errors, inputs = [], []
    for position, control in enumerate(controls, 1):
        errors.append(_error_of(control, f"Control {position}"))
        lacks_error = isinstance(control, Simulation) and not control._settings.random_error
        if lacks_error or not errors[-1] > 0:
            raise ParameterError(
                f"Control {position} has no random error, without which chance would pass for "
                f"bias. Give it limits or {published.se_words(control.measure)}, or simulate it "
                "with random error."
            )
        inputs += _inputs(control)
        if not isinstance(control, Simulation):
            published.warn_if_lopsided(control._interval, control.measure)
    if len(set(inputs)) < len(inputs):
        raise ParameterError(
            "Some controls were simulated with the same, or correlated, parameters, so their "
            "errors are not independent. Take that correction out of the controls and the "
            "estimate, since negative_control() removes a bias that they share."
        )
    is_ratio, values = controls[0].measure in RATIOS, np.array([c.value for c in controls])
    if any((control.measure in RATIOS) != is_ratio for control in controls):
        raise ParameterError(
            f"The controls mix ratios and differences. Estimate each as the {measure}."
        )
    return ControlBias(np.log(values) if is_ratio else values, np.array(errors), is_ratio, inputs)
