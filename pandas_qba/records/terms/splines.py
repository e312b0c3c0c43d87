"""B-splines for records that lie beyond those from which the knots were taken."""

from __future__ import annotations

from typing import Any

import numpy as np

_OWN_RANGE = {"lower_bound", "upper_bound", "extrapolation"}
_POSITIONS_BEFORE_BOUNDS = 4


def continued_splines() -> dict[str, Any]:
    """Return a context for formulaic in which ``bs`` goes on at its average slope past either end.

    The slope at the very end rests on a few people, and a cubic would magnify its noise.
    """
    from formulaic.materializers.types import FactorValues
    from formulaic.transforms import basis_spline, stateful_transform

    def bs(values: Any, *arguments: Any, _state: dict[str, Any], **keywords: Any) -> Any:
        def basis(at: Any) -> Any:
            return basis_spline(at, *arguments, _state=_state, **keywords)

        if _OWN_RANGE & set(keywords) or len(arguments) > _POSITIONS_BEFORE_BOUNDS:
            return basis(values)
        low, high = _state["lower_bound"], _state["upper_bound"]
        values = np.asarray(values, dtype=float)
        inside = np.clip(values, low, high)
        within, ends = basis(inside), basis(np.array([low, high]))
        if np.array_equal(inside, values) or low == high:
            return within
        beyond = (values - inside) / (high - low)
        columns = {
            key: within[key] + beyond * (last - first) for key, (first, last) in ends.items()
        }
        return FactorValues(columns, metadata=within.__formulaic_metadata__)

    return {"bs": stateful_transform(bs)}
