"""What a reader must know of draws that lie at the end of their range."""

from __future__ import annotations

import numpy as np

from pandas_qba.analysis.history import History
from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import PREVALENCE, RATIOS, Interval
from pandas_qba.corrections.measurement_error.statements import MeasurementError
from pandas_qba.corrections.pipeline import STILL_POSSIBLE
from pandas_qba.errors import Caution, ImpossibleCorrectionError

_WORTH_SAYING = 5e-4
_NO_WIDTH = Caution(
    "The interval has no width, since mistakes alone would rarely give so few positives, or so few "
    "negatives. That casts doubt on the error rates, and does not show the prevalence exactly. "
    "Give them distributions that allow for a better test.",
    "The interval has no width, since errors of measurement alone would rarely give such data. "
    "That casts doubt on the error rates, and does not show the prevalence exactly.",
)


def unbounded(history: History, interval: Interval, total: Floats) -> list[Caution]:
    """Caution against a limit at the end of its range, whose coverage is only approximate."""
    measure = history.measure
    # Only negative cells can take a difference there.
    signed = history.analysis is not None and history.analysis.fit.stage.signed
    if measure in RATIOS:
        ends, words = (0.0, np.inf), "0 or infinite"
    elif signed and measure == "RD":
        ends, words = (-1.0, 1.0), "-1 or 1"
    elif (signed and measure == "IRD") or measure == "MD":
        ends, words = (-np.inf, np.inf), "infinite"
    else:
        return []
    if interval.lower > ends[0] and interval.upper < ends[1]:
        return []
    chain = history.records.chain if history.records else None
    # Rates, case-control samples and formulas for a ratio allow no risk difference.
    risks = chain is not None and chain.gives_risks and not chain.outcome_kind.has_rates
    cure = "Use more data"
    if risks and measure in RATIOS:
        cure += ", or estimate a risk difference"
    cause = "a cell is within chance of being empty once corrected"
    if chain is not None and chain.having(MeasurementError):
        cause, cure = "the measurement is within chance of being all error", "Use more data"
    if any((formula.measure, formula.becomes) == ("RD", "RR") for formula in history.formulas):
        cause = "the risk difference is within chance of leaving the exposed no risk"
        cure = "Estimate the RR itself"
    share = f"{np.isin(total, ends).mean():.1%} of the draws are {words}"
    finding = f"because {cause}. Its level is only approximate, and the median is unstable."
    warning = f"The interval is unbounded: {share}, {finding} {cure}."
    return [Caution(warning, f"The interval is unbounded {finding}")]


def refuted(history: History, interval: Interval, resampled: bool) -> list[Caution]:
    """Caution against a prevalence that stays at a bound, or whose parameters the data rule out.

    The draws of such parameters are kept. If next to none leaves the bound, there is no result.
    """
    if history.measure != PREVALENCE:
        return []
    if not isinstance(history.problem, ImpossibleCorrectionError):
        stuck = interval.lower == interval.upper and interval.value in (0, 1)
        return [_NO_WIDTH] if stuck and resampled else []
    reason = str(history.problem).removesuffix(STILL_POSSIBLE)
    if interval.lower == interval.upper:
        raise ImpossibleCorrectionError(f"{reason}Change that parameter's distribution.")
    finding = (
        "The data rule out many of these draws, which are kept, and pull the result toward a bound."
    )
    return [Caution(f"{finding} {reason}Narrow that parameter's distribution.", finding)]


def held(history: History, total: Floats) -> list[str]:
    """Say how many draws of a corrected prevalence overshot."""
    if history.measure != PREVALENCE or not history.steps:
        return []
    return [
        f"In {share:.1%} of the draws there are no more {results} than mistakes alone would give. "
        f"Those draws are kept, at a prevalence of {end}."
        for end, results in ((0, "positives"), (1, "negatives"))
        if (share := (total == end).mean()) >= _WORTH_SAYING
    ]
