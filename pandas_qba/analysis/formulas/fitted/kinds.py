"""Telling statsmodels' models apart without importing them, which is slow."""

from __future__ import annotations

from typing import Any

BY_HAND = "qba.Estimate(value, lower, upper, measure=...), giving a ratio itself and not its log"
"""The cure for a kind of model that cannot be read."""


def kinds_of(thing: Any) -> set[str]:
    """Name the class of a model, family or result, and all its bases."""
    return {kind.__name__ for kind in type(thing).__mro__}
