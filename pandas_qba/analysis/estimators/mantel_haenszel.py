"""Mantel-Haenszel summaries of stratified tables."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.estimators.small_strata import SmallStrata
from pandas_qba.analysis.fit import Fit, Point
from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.analysis.matched.pairs import PairsInSets
from pandas_qba.analysis.matched.regression import no_pairs_of_one_kind
from pandas_qba.base.arrays import Floats, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.measures import RATES, RATIOS
from pandas_qba.base.wording import choose
from pandas_qba.corrections.chain import Chain
from pandas_qba.errors import EstimationError
from pandas_qba.records import sandwich
from pandas_qba.records.data import StudyData
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import TwoByTwo, check_discrete
from pandas_qba.suspicions.tiny_levels import require_room_for_rates
from pandas_qba.working_models.method import for_summary_of_strata

_STEADYING_PEOPLE = 100
"""A stratum's total depends on who in a pair is the case by about one part in so many."""
_WITHOUT_STRATA = {
    "OR": "logistic()",
    "RD": "standardize('RD')",
    "IRD": "standardize('RD', at=...) for a difference of risks",
}


class MantelHaenszel(Estimator):
    """A weighted summary over the strata of all covariates."""

    title, in_sets = "Mantel-Haenszel", True

    def __init__(self, measure: str) -> None:
        self.measure = choose("measure", measure, ["OR", "RR", "RD", "IRR", "IRD"])

    def check(self, chain: Chain) -> None:
        chain.outcome_kind.require_cases("mantel_haenszel()", "use linear()")
        chain.roles.require_exposure_levels("mantel_haenszel()", "Use logistic() or poisson()")
        super().check(chain)

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        return for_summary_of_strata(chain.observed.patterns)

    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        other = _WITHOUT_STRATA.get(self.measure, "poisson()")
        check_discrete(stage, stage.covariates, "mantel_haenszel()", other)
        if stage.signed:
            _refuse_spells(stage)
            return _SignedSummary(stage, self.measure)
        summary = _Summary(stage, self.measure)
        if SmallStrata.possible(stage):
            strata = SmallStrata(stage, summary.tables, self.measure)
            if (small := strata.find(summary.information())).any():
                _refuse_spells(stage)
                strata.pair(small)
                return _PairedSummary(stage, self.measure, strata, ~small)
        # Unlike those two, the usual divisor holds the time of the people whom it compares.
        if self.measure in RATES and stage.covariates:
            require_room_for_rates(stage, summary.tables.strata, self.measure)
        return summary

    def within_sets(self, stage: Stage, sets: SetCorrections, batch: Batch) -> Fit:
        other = "cox()" if self.measure in RATES else "logistic()"
        check_discrete(stage, stage.roles.covariates, "mantel_haenszel()", other)
        if self.measure in RATES:
            people = sets.people.comparing(*stage.compared)
            require_room_for_rates(people, sets.strata(stage.roles.covariates), self.measure)
        return _MatchedSummary(stage, self.measure, sets)


def _refuse_spells(stage: Stage) -> None:
    if stage.patterns.histories is not None:
        raise EstimationError(
            "Strata this small are summed over pairs of people, which cannot be done if some have "
            "several spells of follow-up. Merge strata, or use poisson() or cox()."
        )


def _ratio(measure: str, numerator: Floats, denominator: Floats) -> Floats:
    """Divide the sums. Where negative cells take the result out of range, hold it at the limit."""
    if measure in RATIOS:
        numerator = np.maximum(numerator, 0)
    ratio = np.asarray(numerator / np.maximum(denominator, 0))
    return np.clip(ratio, -1, 1) if measure == "RD" else ratio


def _require_within_range(fit: Fit, value: float) -> float:
    """Refuse a corrected risk difference that only stays at -1 or 1."""
    if fit.measure == "RD" and abs(value) == 1:
        raise EstimationError(
            "The RD lies outside -1 to 1: once corrected, next to no exposed person shares a "
            "stratum with an unexposed one. Use more data or milder bias parameters."
        )
    return value


class _Summary(Fit):
    def __init__(self, stage: Stage, measure: str, strata: Grouping | None = None) -> None:
        super().__init__(stage, measure)
        self.tables = TwoByTwo(stage, stage.covariates, measure in RATES, strata)

    def _terms(self, cells: Any, total: Floats | None = None) -> tuple[Floats, Floats]:
        """Return each stratum's part of the numerator and of the denominator."""
        a, b, c, d = cells
        exposed, unexposed = (c, d) if self.measure in RATES else (a + c, b + d)
        total = exposed + unexposed if total is None else total
        if self.measure == "OR":
            return divide(a * d, total), divide(b * c, total)
        first, second = divide(a * unexposed, total), divide(b * exposed, total)
        if self.measure not in RATIOS:
            return first - second, divide(exposed * unexposed, total)
        return first, second

    def information(self) -> Floats:
        """Return about how much each stratum counts in the summary."""
        numerator, denominator = self._terms(self.tables.cells(self.stage.mass[None])[:, 0])
        return denominator if self.measure not in RATIOS else numerator + denominator

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        numerator, denominator = self._terms(self.tables.cells(mass))
        return _ratio(self.measure, numerator.sum(axis=1), denominator.sum(axis=1))

    def point(self, value: float, wald: bool) -> Point:
        from statsmodels.stats.contingency_tables import StratifiedTable

        cells = self.tables.cells(self.stage.mass[None])[:, 0]
        occupied = cells[:, cells.sum(axis=0) > 0]
        model = None
        if self.measure in ("OR", "RR"):
            model = StratifiedTable(occupied[[0, 2, 1, 3]].reshape(2, 2, -1), shift_zeros=False)
            value = float(
                model.oddsratio_pooled if self.measure == "OR" else model.riskratio_pooled
            )
        if not wald:
            return Point(value, model=model)
        if sandwich.is_complex(self.stage):
            error = self._sandwich_error(value)
        elif model is not None and self.measure == "OR":
            error = float(model.logodds_pooled_se)
        else:
            error = math.sqrt(max(self._variance(occupied, value), 0))
        return Point(value, error, model)

    def _influence(self, value: float) -> Floats:
        cells = self.tables.cells(self.stage.mass[None])[:, 0]
        numerator, denominator = self._terms(cells)
        scale = (numerator if self.measure in RATIOS else denominator).sum()
        return np.asarray(self._gradient(cells, value) / scale)

    def _variance(self, cells: Floats, value: float) -> float:
        """Greenland and Robins (1985) and, for the risk difference, Sato (1989).

        Greenland and Robins 1985: https://doi.org/10.2307/2530643
        """
        a, b, c, d = cells
        numerator, denominator = (part.sum() for part in self._terms(cells))
        if self.measure == "IRD":
            return float(divide(a * d**2 + b * c**2, (c + d) ** 2).sum() / denominator**2)
        if self.measure == "IRR":
            return float(divide((a + b) * c * d, (c + d) ** 2).sum() / (numerator * denominator))
        exposed, unexposed, total = a + c, b + d, a + b + c + d
        if self.measure == "RR":
            parts = ((a + b) * exposed * unexposed - a * b * total) / total**2
            return float(parts.sum() / (numerator * denominator))
        p = exposed**2 * b - unexposed**2 * a + exposed * unexposed * (unexposed - exposed) / 2
        q = (a * d + b * c) / (2 * total)
        return float((value * (p / total**2).sum() + q.sum()) / denominator**2)

    def _gradient(self, cells: Floats, value: float) -> Floats:
        """Return the derivative of numerator - value x denominator by each row's mass."""
        # A complex step gives each derivative exactly, without a formula for each measure.
        step = 1e-30 * cells.max()
        gradient = np.zeros((5, cells.shape[1]))
        for position, direction in enumerate(np.eye(4)):
            top, bottom = self._terms(cells + 1j * step * direction[:, None])
            gradient[position] = (top.imag - value * bottom.imag) / step
        cell, stratum, time = self.tables.cell, self.tables.strata.index, self.stage.time
        if self.measure not in RATES or time is None:
            return np.asarray(gradient[cell, stratum])
        as_time = np.where(cell < 2, cell + 2, cell)
        return np.asarray((cell < 2) * gradient[cell, stratum] + time * gradient[as_time, stratum])


class _PairedSummary(_Summary):
    """Sums over pairs in the small strata, and as usual in the `large`."""

    bears_thinning = False

    def __init__(self, stage: Stage, measure: str, small: SmallStrata, large: Mask) -> None:
        super().__init__(stage, measure)
        self._small, self._large = small, large

    def _sums(self, mass: Floats, counts: Floats | None = None) -> list[Floats]:
        sums = self._small.sums(mass, counts)
        if not self._large.any():
            return sums
        terms = self._terms(self.tables.cells(mass * self._large))
        return [small + large.sum(axis=1) for small, large in zip(sums, terms, strict=True)]

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        return np.asarray(np.divide(*self._sums(mass, batch.counts)))

    def point(self, value: float, wald: bool) -> Point:
        # There is no model: statsmodels would summarise these tables with the biased divisors.
        if not wald:
            return Point(value)
        mass = self.stage.mass[None]
        gradient = self._gradient(self.tables.cells(mass)[:, 0], value) * self._large
        numerator, denominator = self._sums(mass)
        scale = (numerator if self.measure in RATIOS else denominator).item()
        return Point(value, math.sqrt(max(self._small.variance(value, gradient), 0)) / scale)


class _MatchedSummary(Fit):
    """Sums over the pairs within matched sets. It reads each draw's sets, and not its mass."""

    bears_thinning = False

    def __init__(self, stage: Stage, measure: str, sets: SetCorrections) -> None:
        super().__init__(stage, measure)
        self._sets, self._pairs = sets, PairsInSets(sets, measure, stage.compared)
        self.width = self._pairs.size

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        return _ratio(self.measure, *self._pairs.sums(batch))

    def central(self, batch: Batch) -> float:
        value = super().central(batch)
        return _require_within_range(self, value) if self._sets.misclassified else value

    def _with_error(self, value: float) -> Point:
        if sandwich.is_complex(self.stage):
            variance = sandwich.of_clusters(self.stage.patterns, self.unit_totals(value))
            return Point(value, math.sqrt(variance.item()))
        return _Summary(self._pairs.people, self.measure, self._pairs.strata).point(value, True)

    def unit_totals(self, value: float) -> Floats:
        return self._pairs.cluster_totals(value)

    def _cause(self) -> str:
        return self._empty_cells() or no_pairs_of_one_kind(self._sets)


class _SignedSummary(_Summary):
    """For cells that are unbiased but may be negative, after a correction within sparse strata.

    A product of two cells is then unbiased too, once no person is paired with themselves.
    """

    bears_thinning = False

    def __init__(self, stage: Stage, measure: str) -> None:
        super().__init__(stage, measure)
        rows, strata = stage.rows, self.tables.strata
        owners = stage.owners.crossed(strata)
        self._own = TwoByTwo(stage, [], measure in RATES, owners)
        self._pattern, self._stratum = rows.pattern[owners.members], strata.index[owners.members]
        self._in_strata = Grouping(self._stratum, strata.size)
        self._levels = rows.take(strata.members).group(stage.split_covariates)

    def _divisors(self, cells: Floats, counts: Floats) -> Floats:
        """Return each stratum's total, drawn toward what its number of people would suggest."""
        totals = cells[2:].sum(axis=0) if self.measure in RATES else cells.sum(axis=0)
        people, levels = self._in_strata.sum(counts), self._levels
        usual = people * levels.spread(divide(levels.sum(totals), levels.sum(people)))
        own_share = people / (people + _STEADYING_PEOPLE)
        return np.asarray(own_share * np.maximum(totals, 0) + (1 - own_share) * usual)

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        patterns = self.stage.patterns
        observed = patterns.counts[None, self._pattern]
        counts = observed if batch.counts is None else batch.counts[:, self._pattern]
        # The share of a pattern's pairs that are one person twice, or two copies of one.
        same = 1 / observed
        if not patterns.sampled:
            same = np.zeros_like(same)  # Expected counts are no people to pair with themselves.
        elif batch.resampled and patterns.clusters is None:
            same = same + divide(1 - same, counts)
        cells = self.tables.cells(mass)
        divisors = self._divisors(cells, counts)
        pairs = self._terms(cells, divisors)
        own = self._terms(self._own.cells(mass), divisors[:, self._stratum])
        numerator, denominator = (
            every.sum(axis=1) - (same * twice).sum(axis=1)
            for every, twice in zip(pairs, own, strict=True)
        )
        return _ratio(self.measure, numerator, denominator)

    def central(self, batch: Batch) -> float:
        return _require_within_range(self, super().central(batch))

    def point(self, value: float, wald: bool) -> Point:
        return Point(value)

    def _cause(self) -> str:
        return (
            "once corrected, the strata hold no pairs of one kind, as may happen by chance when "
            "they are this sparse. Merge strata, or use more data or milder bias parameters."
        )
