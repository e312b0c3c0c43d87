"""What is said of a contrast or a pool, beyond its value and limits."""

from __future__ import annotations

import math

import scipy

from pandas_qba.analysis.combining import Contrast, Pool, prediction
from pandas_qba.analysis.history import Combination, History
from pandas_qba.base import citations
from pandas_qba.base.measures import RATIOS, Interval, null_of, to_scale
from pandas_qba.base.wording import percent
from pandas_qba.display import numbers
from pandas_qba.display.document import References
from pandas_qba.simulating.summary import Simulated


def title(combination: Combination, name: str) -> str:
    """Say what was combined, in a result whose measure has this name."""
    if isinstance(combination, Pool):
        how = "random effects" if combination.random else "a common effect"
        return f"pooled {name} of {len(combination.rows):,} estimates, with {how}"
    first, second = combination.rows
    return f"{name}: “{first}” against “{second}”"


def method(combination: Combination, is_simulated: bool, cite: References) -> list[str]:
    """Say how, for a paper."""
    if isinstance(combination, Contrast):
        first, second = combination.rows
        how = "taking their random errors as independent"
        if combination.is_of_one_study:
            how = "allowing for any random error that they share"
        compared = f"We compared “{first}” with “{second}” by the {combination.name}"
        return [f"{compared}, {how}{cite(citations.INTERACTION)}."]
    assert isinstance(combination, Pool)
    how = "by their inverse variances, under a common effect"
    if combination.random:
        how = (
            "with random effects, whose variance was estimated by restricted maximum likelihood"
            f"{cite(citations.REML)}, and with Knapp-Hartung limits{cite(citations.KNAPP_HARTUNG)}"
        )
    sentences = [f"We pooled the {len(combination.rows):,} estimates {how}."]
    if is_simulated:
        sentences.append(
            "Each draw pooled the estimates under its own bias parameters, weighted by their "
            "random errors, and then added the random error of the pool."
        )
    return sentences


def predicted(result: History | Simulated) -> Interval | None:
    """Return the range of the effect in a new study, if the result is a pool that has one."""
    if isinstance(result, Simulated):
        return result.prediction
    history = prediction(result)
    interval = None if history is None else history.at_level(result.level)
    return None if interval is None or math.isnan(interval.lower) else interval


def findings(result: History | Simulated) -> list[str]:
    """Give a pool's heterogeneity and prediction interval, or the test of a contrast."""
    history = result.history if isinstance(result, Simulated) else result
    combination = history.combination
    if isinstance(combination, Contrast):
        return _test(result)
    if not isinstance(combination, Pool):
        return []
    sentences, freedom = [], len(combination.rows) - 1
    _, _, between, q, share, _ = (float(each[0]) for each in combination.central)
    if not math.isnan(q):
        scale = " on the log scale" if combination.measure in RATIOS else ""
        spread = f"tau² = {between:.3g}{scale}, " if combination.random else ""
        at = ", at the central parameters" if history.start.assumptions.unknowns else ""
        test = numbers.p_value(scipy.special.chdtrc(freedom, q))
        sentences.append(
            f"The heterogeneity was {spread}I² = {share:.0%} and Q = {q:.1f} on {freedom:,} "
            f"degree{'s' * (freedom > 1)} of freedom ({test}){at}."
        )
    if (interval := predicted(result)) is not None:
        limits = numbers.limits(interval, numbers.in_prose([interval], history.measure))
        sentences.append(
            f"The {percent(result.level)} prediction interval, for the effect in a new study, was "
            f"{limits}."
        )
    return sentences


def _test(result: History | Simulated) -> list[str]:
    if isinstance(result, Simulated):
        null = null_of(result.history.measure) or 0
        if not (len(result.total) and result.settings.random_error):
            return []
        return [f"Of the draws, {(result.total > null).mean():.1%} were above {null:g}."]
    value, lower, upper = to_scale(result.intervals[-1], result.measure)
    # Newcombe's limits of two prevalences go with no standard error.
    if not lower < upper or not math.isclose(value - lower, upper - value, rel_tol=1e-6):
        return []
    freedom = result.degrees_of_freedom or math.inf
    statistic = (
        abs(value) / (upper - value) * scipy.special.stdtrit(freedom, (1 + result.level) / 2)
    )
    test = numbers.p_value(2 * scipy.special.stdtr(freedom, -statistic))
    return [f"The test of no difference gave {test}."]
