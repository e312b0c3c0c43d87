"""The proportion of cases in one group."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.fit import Fit, Point
from pandas_qba.analysis.unseen import unseen_weight
from pandas_qba.base.arrays import ROUNDING, Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import PREVALENCE, Interval
from pandas_qba.base.wording import choose
from pandas_qba.corrections.chain import Chain
from pandas_qba.errors import ParameterError
from pandas_qba.records import sandwich
from pandas_qba.records.data import StudyData
from pandas_qba.records.leverage import Leverage, leverage_in
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import AnalysisTerms, Stage


class Prevalence(Estimator):
    """The cases' share of everyone, of the exposed or of the unexposed."""

    title, measure = "the proportion of cases", PREVALENCE

    def __init__(self, of: str) -> None:
        self.of = choose("of", of, ["all", "exposed", "unexposed"])

    @property
    def has_exposed_level(self) -> bool:
        return self.of == "exposed"

    def check(self, chain: Chain) -> None:
        chain.outcome_kind.require_cases("prevalence()", "use fit()")
        if self.of != "all":
            chain.roles.require_exposure(f"prevalence(of={self.of!r})", "Leave out of=")
            chain.roles.require_exposure_levels(f"prevalence(of={self.of!r})", "Leave out of=")
        elif chain.weighting is not None:
            raise ParameterError(
                "Propensity weights make the exposed and the unexposed each stand for the target, "
                "so the two have no prevalence together. Give of='exposed' or of='unexposed', or "
                "leave the weights out."
            )
        super().check(chain)

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        # A sum over people needs no model, whose every stratum would be held above zero.
        by = () if self.of == "all" else (chain.roles.exposure,)
        return AnalysisTerms(by_person=True, proportion_by=by)

    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        return _Proportion(stage, self.of)


class _Proportion(Fit):
    def __init__(self, stage: Stage, of: str) -> None:
        super().__init__(stage, PREVALENCE)
        self._group: Floats = np.ones(len(stage.rows))
        if of != "all":
            self._group = 1.0 * (stage.rows.codes[stage.roles.exposure] == (of == "exposed"))
        self._effective_size = math.nan
        self._unseen_shares = [0.0, 0.0]
        """The share of the group that one more non-case, and one more case, would stand for."""

    @cached_property
    def leverage(self) -> Leverage:
        return leverage_in(self.stage, self._group)

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        cases, total = mass @ (self._group * self.stage.cases), mass @ self._group
        share = cases / np.where(total > 0, total, np.nan)
        # A draw past a bound stays there, since discarding it would pull that limit inward.
        return np.where(share < ROUNDING, 0, np.where(share > 1 - ROUNDING, 1, share))

    def central(self, batch: Batch) -> float:
        value, stage = super().central(batch), self.stage
        outcome = stage.roles.outcome
        if value in (0, 1) and outcome in stage.corrected:
            others = stage.rows.codes[measured_name(outcome)] == 1 - value
            if stage.patterns.counts[stage.rows.pattern] @ (others * self._group) > ROUNDING:
                errors = "false negatives" if value else "false positives"
                batch.note(
                    f"The prevalence is held at {value:g}: by chance, or since the error rates are "
                    f"too poor, the {errors} alone explain the data. The limits from simulate() "
                    "show what prevalence the data still allow.",
                    f"The prevalence was held at {value:g}, since {errors} alone could "
                    "explain the data.",
                )
        return value

    def _influence(self, value: float) -> Floats:
        stage = self.stage
        return np.asarray(self._group * (stage.cases - value) / (stage.mass @ self._group))

    def _with_error(self, value: float) -> Point:
        stage, spread = self.stage, value * (1 - value)
        mass = stage.mass * self._group
        self._effective_size = float(mass.sum() ** 2 / (mass @ stage.mass_per_person))
        self._unseen_shares = [
            unseen_weight(stage.people * self._group, stage.mass_per_person, each) / mass.sum()
            for each in (~stage.cases, stage.cases)
        ]
        if sandwich.is_complex(stage) and spread:
            error = self._sandwich_error(value)
            if error > ROUNDING:
                self._effective_size = spread / error**2
        return Point(value, math.sqrt(spread / self._effective_size))

    def interval(self, point: Point, critical: float) -> Interval:
        """Return the limits of Wilson (1927), for as many people as give the design's variance.

        Wilson 1927: https://doi.org/10.1080/01621459.1927.10502953
        """
        if math.isnan(point.standard_error):
            return Interval(point.value)
        value, spread = point.value, point.value * (1 - point.value)
        share = point.standard_error**2 / spread if spread else 1 / self._effective_size
        below, above = (
            _wilson_margin(start, critical, share, unseen)
            for start, unseen in zip([1 - value, value], self._unseen_shares, strict=True)
        )
        return Interval(value, max(value - below, 0.0), min(value + above, 1.0))

    def _cause(self) -> str:
        return "nobody with a known outcome is in that group. Use more data or milder parameters."


def _wilson_margin(value: float, critical: float, share: float, unseen_share: float) -> float:
    """Return the d at which value + d is `critical` of its own standard errors above the value.

    Its variance is (value + d) (1 - value - d) x `share`, which is 1 over the effective number of
    people. The further cases, d, count by `unseen_share` instead if that is more.
    """
    seen, unseen = critical**2 * share, critical**2 * max(share, unseen_share)
    slope = unseen * (1 - value) - seen * value
    root = math.sqrt(slope**2 + 4 * (1 + unseen) * seen * value * (1 - value))
    return (slope + root) / (2 * (1 + unseen))
