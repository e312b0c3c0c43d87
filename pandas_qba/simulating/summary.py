"""The median and limits of a simulation, and what a reader must know of them."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np
import pandas as pd

from pandas_qba.analysis.combining import prediction
from pandas_qba.analysis.history import History
from pandas_qba.base.arrays import Floats, quantiles
from pandas_qba.base.measures import PREVALENCE, RATIOS, Interval, critical_value, on_the_scale
from pandas_qba.corrections.measurement_error.statements import MeasurementError
from pandas_qba.corrections.misclassification.base import corrects_events
from pandas_qba.corrections.pipeline import STILL_POSSIBLE
from pandas_qba.errors import Caution, ImpossibleCorrectionError
from pandas_qba.records.leverage import NEARLY_NORMAL
from pandas_qba.records.patterns import Patterns
from pandas_qba.simulating.simulate import Run

_SHORTEST_TAILS = 1.2
"""The most by which limits are stretched to make up for short tails."""
_NOTICEABLE = 1.03
"""A smaller stretch moves a limit less than another seed does, and goes unmentioned."""
_WORTH_SAYING = 5e-4
_NO_WIDTH = Caution(
    "The interval has no width, since mistakes alone would rarely give so few positives, or so few "
    "negatives. That casts doubt on the error rates, and does not show the prevalence exactly. "
    "Give them distributions that allow for a better test.",
    "The interval has no width, since errors of measurement alone would rarely give such data. "
    "That casts doubt on the error rates, and does not show the prevalence exactly.",
)


def percentiles(draws: Floats, tail: float) -> Interval:
    """Return the median, and the points that leave this much in each tail."""
    return Interval(*quantiles(draws, [0.5, tail, 1 - tail]))


def random_share(systematic: Floats, total: Floats, ratio: bool) -> float:
    """Return the share of the draws' variance that is random error, judged by their quartiles."""
    with np.errstate(all="ignore"):
        quartiles = np.array([quantiles(draws, [0.25, 0.75]) for draws in (systematic, total)])
        part, whole = np.diff(np.log(quartiles) if ratio else quartiles)[:, 0]
        share = 1 - (part / whole) ** 2
    return 1.0 if math.isnan(share) else max(0.0, float(share))


def stretch_to_t(
    systematic: Floats, total: Floats, ratio: bool, level: float, width: float
) -> float:
    """Return by how much percentiles must move out, to lie `width` standard errors from the median.

    Percentiles take the variance as known. And a few clusters give draws with shorter tails than a
    normal, so that no percentile may lie as far out as t does. Only the random share of the
    variance is stretched.
    """
    with np.errstate(all="ignore"):
        errors = np.log(total / systematic) if ratio else total - systematic
    shortfall, normal = 1.0, critical_value(level)
    if np.isfinite(errors).all():
        _, lower, upper = percentiles(errors, (1 - level) / 2)
        # A few far draws must not widen it: past the cap, tails are not short but skewed.
        found = 2 * normal * float(errors.std()) / (upper - lower or math.inf)
        shortfall = min(max(found, 1.0), _SHORTEST_TAILS)
    stretch = shortfall * width / normal
    return math.sqrt(1 + random_share(systematic, total, ratio) * (stretch**2 - 1))


def is_imputable(history: History) -> bool:
    """Tell whether there is anything to impute: weights alone leave nothing to draw."""
    if (analysis := history.analysis) is None:
        return False
    splits = any(operation.splits for operation in analysis.pipeline.operations)
    return splits or corrects_events(analysis.chain)


class Simulated:
    """The draws of a history, summed up."""

    def __init__(self, history: History, run: Run) -> None:
        self.history, self.run, self.settings = history, run, run.settings
        self.level = run.settings.level
        self.draws = draws = run.table(history)
        kept = self.kept()
        self.systematic: Floats = kept["systematic"].to_numpy(dtype=float)
        self.total: Floats = kept["total"].to_numpy(dtype=float)
        self.discarded = dict(Counter(draws["discarded"].dropna().tolist()).most_common())
        """How many draws were given up, for each reason."""
        self.remarks: list[str] = []
        """How the limits were taken from the draws."""
        self.interval = self._total_error()
        self.remarks += self._held()
        self.cautions = [*self._refuted(), *self._unbounded()]
        self.prediction: Interval | None = None
        """For a pool with random effects, the effect in a new study."""
        if (predicted := prediction(history)) is not None and self.settings.random_error:
            totals = run.table(predicted)["total"].dropna().to_numpy()
            self.prediction = percentiles(totals, (1 - self.level) / 2)

    @property
    def why_empty(self) -> str | None:
        """Why it has no draws, as the row of a table may not."""
        if len(self.total):
            return None
        return str(self.history.failure or self.run.nothing_left(self.history))

    def kept(self) -> pd.DataFrame:
        """Return the draws that were not discarded."""
        return self.draws.dropna(subset="total")

    def rows(self) -> dict[str, Interval]:
        """Return the rows of the summary."""
        # Limits at another level would be misread beside those of the draws.
        return {
            "observed": self.history.observed.at_level(self.level),
            "adjusted": self.history.at_level(self.level),
            "systematic error": percentiles(self.systematic, (1 - self.level) / 2),
            "total error": self.interval,
        }

    @property
    def is_imputed(self) -> bool:
        """Whether anything was imputed."""
        return self.settings.impute and any(map(is_imputable, self.history.sources))

    def _total_error(self) -> Interval:
        """Return the limits, which allow for a bootstrap having only so many clusters to draw."""
        history, measure = self.history, self.history.measure
        interval = percentiles(self.total, (1 - self.level) / 2)
        # A pool has its own error, and a contrast is taken to know as little as its rows.
        analyses = [each.analysis for each in history.sources if each.analysis]
        if not analyses or history.is_pooled or not self.settings.random_error:
            return interval
        freedoms = {
            each: each.fit.leverage.degrees_of_freedom or NEARLY_NORMAL for each in analyses
        }
        fewest = min(freedoms, key=freedoms.__getitem__)
        if freedoms[fewest] < NEARLY_NORMAL and on_the_scale(interval.value, measure):
            interval = self._stretched(interval, fewest.pipeline.patterns, freedoms[fewest])
        if history.is_contrast or math.isnan(interval.value):
            return interval
        value, lower, upper = interval
        if measure == PREVALENCE:
            # Jeffreys's limits, too, reach a bound at which the estimate lies.
            central = self.history.intervals[-1].value
            lower = 0.0 if central == 0 else max(lower, 0.0)
            upper = 1.0 if central == 1 else min(upper, 1.0)
        elif measure == "RD":
            lower, upper = max(lower, -1.0), min(upper, 1.0)
        return Interval(value, lower, upper)

    def _stretched(self, interval: Interval, patterns: Patterns, freedom: float) -> Interval:
        measure, level = self.history.measure, self.level
        width = critical_value(level, freedom)
        if patterns.survey is None:
            # A survey's bootstrap is rescaled by this already.
            width *= math.sqrt(patterns.clusters.shape[0] / (patterns.clusters.shape[0] - 1))
        stretch = stretch_to_t(self.systematic, self.total, measure in RATIOS, level, width)
        if stretch >= _NOTICEABLE:
            self.remarks.append(
                f"The interval was widened by {stretch - 1:.0%}, to allow for the design's "
                f"{round(freedom, 0 if freedom >= 10 else 1):g} degrees of freedom."
            )
        return interval.stretched(measure, stretch)

    def _unbounded(self) -> list[Caution]:
        """Caution against a limit at the end of its range, whose coverage is only approximate."""
        history, interval, measure = self.history, self.interval, self.history.measure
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
        if not (interval.lower <= ends[0] or interval.upper >= ends[1]):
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
        share = f"{np.isin(self.total, ends).mean():.1%} of the draws are {words}"
        finding = f"because {cause}. Its level is only approximate, and the median is unstable."
        warning = f"The interval is unbounded: {share}, {finding} {cure}."
        return [Caution(warning, f"The interval is unbounded {finding}")]

    def _refuted(self) -> list[Caution]:
        """Caution against a prevalence stuck at a bound, or whose parameters the data rule out.

        The draws of such parameters are kept. If hardly any leaves the bound, there is no result.
        """
        history, interval = self.history, self.interval
        if history.measure != PREVALENCE or not len(self.total):
            return []
        if not isinstance(history.problem, ImpossibleCorrectionError):
            stuck = interval.lower == interval.upper and interval.value in (0, 1)
            return [_NO_WIDTH] if stuck and self.settings.random_error else []
        reason = str(history.problem).removesuffix(STILL_POSSIBLE)
        if interval.lower == interval.upper:
            raise ImpossibleCorrectionError(f"{reason}Change that parameter's distribution.")
        finding = (
            "The data rule out many of these draws, which are kept, and pull the result toward "
            "a bound."
        )
        return [Caution(f"{finding} {reason}Narrow that parameter's distribution.", finding)]

    def _held(self) -> list[str]:
        """Say how many draws of a corrected prevalence overshot.

        They are held at the bound, since discarding those at 0 would push the lower limit up.
        """
        if self.history.measure != PREVALENCE or not (self.history.steps and len(self.total)):
            return []
        return [
            f"In {share:.1%} of the draws there are no more {results} than mistakes alone would "
            f"give. Those draws are kept, at a prevalence of {end}."
            for end, results in ((0, "positives"), (1, "negatives"))
            if (share := (self.total == end).mean()) >= _WORTH_SAYING
        ]
