"""How large a model may be."""

from collections.abc import Hashable

from pandas_qba.errors import DataError

MOST_COEFFICIENTS = 500
"""Every draw refits a model, at a cost that grows with the square of its coefficients."""


def check_levels(column: Hashable, levels: int) -> None:
    """Refuse a factor with too many levels for a model."""
    check_size(levels, f"{column!r}, with {levels:,} levels,")


def check_size(coefficients: int, cause: str) -> None:
    """Refuse a model too wide to fit many times, before building it."""
    if coefficients > MOST_COEFFICIENTS:
        raise DataError(
            f"{cause} would give a model {coefficients:,} coefficients. The limit is "
            f"{MOST_COEFFICIENTS} coefficients. Group its levels, or use fewer terms. "
            "mantel_haenszel() takes any number of strata, if the model is not one that a step's "
            "terms= asks for."
        )
