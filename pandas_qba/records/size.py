"""How large a model may be."""

from pandas_qba.errors import DataError

MOST_COEFFICIENTS = 500
MOST_ENTRIES = 500_000_000


def check_size(rows: int, coefficients: int, cause: str) -> None:
    """Refuse a model too large to fit many times, before building it."""
    if coefficients > MOST_COEFFICIENTS or rows * coefficients > MOST_ENTRIES:
        raise DataError(
            f"{cause} would give a model {coefficients:,} coefficients for {rows:,} distinct "
            f"records. The limit is {MOST_COEFFICIENTS} coefficients and {MOST_ENTRIES:,} entries. "
            "Group its levels, or round continuous covariates. mantel_haenszel() takes any number "
            "of strata, if the model is not one that a step's terms= asks for."
        )
