"""The wording of the limit that the data set to a parameter."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pandas_qba.base.arrays import Floats, Mask


def at_least(limit: float) -> str:
    """Round a lower limit up, so that the number quoted is itself possible."""
    scale = _scale(limit)
    return f"at least {math.ceil(limit * scale - 1e-9) / scale:.12g}"


def at_most(limit: float) -> str:
    """Round an upper limit down."""
    scale = _scale(limit)
    return f"at most {math.floor(limit * scale + 1e-9) / scale:.12g}"


def _scale(limit: float) -> float:
    """Keep three decimals, or two figures of the distance from 0 or 1 if that needs more."""
    distance = min(abs(limit), abs(1 - limit))
    return float(10 ** (3 if distance < 1e-9 else max(3, 1 - math.floor(math.log10(distance)))))


def tightest(first: int, refuted: Mask, room: Floats, value: Callable[[int], float | None]) -> int:
    """Find the group with the strictest limit, among those refuted at the same value as `first`.

    Its limit must be quoted too, or a user who follows that of `first` is refused again.
    """
    groups, stated = np.flatnonzero(refuted), value(first)
    in_order = groups[np.argsort(room[groups])].tolist()
    return next((int(group) for group in in_order if value(group) == stated), first)


def and_among(first: str, last: str, whose: str) -> str:
    """Add the limit of the `tightest` group, unless it reads the same as the first."""
    return "" if last == first else f", and {last} among those{whose}"


def common(values: Floats, rows: Mask) -> float | None:
    """Return the value that some rows share. Without one, no single limit can be quoted."""
    found = np.broadcast_to(values, rows.shape)[rows]
    return float(found[0]) if (found == found[0]).all() else None
