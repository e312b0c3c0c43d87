"""The one definition of "beyond chance", for any sign that is looked for in the data."""

import math

import scipy

BEYOND_CHANCE = 3.3
"""Standard errors. A sign is looked for in many cells of many analyses, so the usual 2 won't do."""
UNLIKELY = math.erfc(BEYOND_CHANCE / math.sqrt(2))
"""The same as a probability: about 1 in 1,000."""
MATERIAL = 0.03
"""The relative change in a result that is worth a warning, however certain it is."""


def differ_beyond_chance(statistic: float, freedom: int) -> bool:
    """Judge a chi-square statistic."""
    return bool(scipy.special.chdtrc(max(freedom, 1), statistic) < UNLIKELY)
