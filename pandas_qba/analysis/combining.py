"""One result from the rows of a table: a contrast of two, or a pool of separate studies."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from pandas_qba.analysis import meta_analysis, shared_people
from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.cautions import ENOUGH_FREEDOM
from pandas_qba.analysis.fit import Point
from pandas_qba.analysis.history import Combination, History
from pandas_qba.analysis.imputed import rubin
from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import (
    NAMES,
    PREVALENCE,
    RATIOS,
    Interval,
    around,
    critical_value,
    from_scale,
    to_scale,
)
from pandas_qba.base.wording import listing
from pandas_qba.errors import ParameterError
from pandas_qba.records import sandwich
from pandas_qba.records.patterns import Patterns

_UNRELATED = 1e-9
_LEAST_AMONG_STUDIES = 2 / 3
"""The reduced degrees of freedom below which the limits of a common effect are too narrow."""


def _freedoms(rows: Mapping[str, History]) -> Floats:
    return np.array([row.degrees_of_freedom or math.inf for row in rows.values()])


def _errors(rows: Mapping[str, History]) -> list[float]:
    return [row.central_error(row.standard_error) for row in rows.values()]


def _require_one_measure(rows: Mapping[str, History], what: str) -> None:
    measures = dict.fromkeys(row.name for row in rows.values())
    # A published hazard ratio may be of either kind.
    plain = {row.name.replace(row.qualifier, "") for row in rows.values()}
    if len(plain) > 1 or len({row.qualifier for row in rows.values()} - {""}) > 1:
        raise ParameterError(
            f"{what} needs rows of one measure, but these hold {listing(measures)}. Pick those of "
            "one, or convert the others first, as with as_risk_ratio(). To take a prevalence "
            "ratio as a risk ratio, make it without design=, or with measure='RR'."
        )
    for name, row in rows.items():
        if row.failure is not None:
            raise ParameterError(f"{what} cannot use the empty row {name!r}. {row.failure}")


@dataclass(frozen=True, eq=False)
class Contrast(Combination):
    """One row against another: a ratio of ratios, or a difference."""

    @classmethod
    def of(cls, rows: Mapping[str, History], level: float) -> Contrast:
        """Check that the covariance of two rows can be had."""
        _require_one_measure(rows, "contrast()")
        (a, first), (b, second) = rows.items()
        for mine, theirs in itertools.product(first.sources, second.sources):
            is_joint = shared_people.share_resamples(mine, theirs) and not (
                first.is_pooled or second.is_pooled
            )
            if not is_joint and shared_people.share_people(mine, theirs):
                raise ParameterError(
                    f"{a!r} and {b!r} rest on the same people, but not on one study, so their "
                    "covariance is unknown. Make both from one study: with by=, or with fit() and "
                    f"a dict of measures. {shared_people.IF_SEPARATE}"
                )
        return cls(rows, level)

    @property
    def measure(self) -> str:
        return "RD" if self.first.measure == PREVALENCE else self.first.measure

    @property
    def name(self) -> str:
        kind = "ratio of" if self.measure in RATIOS else "difference in"
        return f"{kind} {self.first.name}s"

    @property
    def is_of_one_study(self) -> bool:
        """Whether its rows share their random error."""
        return shared_people.share_resamples(*(row.sources[0] for row in self.rows.values()))

    def compare(self, first: Floats, second: Floats) -> Floats:
        """Contrast the two rows' values."""
        with np.errstate(all="ignore"):
            return first / second if self.measure in RATIOS else first - second

    @cached_property
    def _direct(self) -> Point | None:
        """The contrast before any formulas, where its error can be had without a correlation."""
        a, b = (row.analysis for row in self.rows.values())
        if a is None or b is None or a.steps or b.steps or a is b or not self.is_of_one_study:
            return None
        if len(a.parts) > 1:
            pairs = zip(a.parts, b.parts, strict=True)
            histories = (dict(zip(self.rows, map(History.of, p), strict=True)) for p in pairs)
            return rubin([replace(self, rows=each)._point for each in histories], self.measure, a)
        first, second, weighting = a.estimand, b.estimand, a.chain.weighting
        is_one_model = first.subgroup == second.subgroup and a.estimator.has_coefficients
        # Any other target of weights would move with the reference.
        is_one_target = weighting is None or weighting.to == "all"
        if a.plan is not b.plan or first == second or not (is_one_model and is_one_target):
            return None
        # The regression is fitted again, with the second level as its reference.
        compared = (first.compared[0], second.compared[0])
        return Analysis(a.plan, first._replace(compared=compared), may_be_empty=True).point

    @property
    def _point(self) -> Point:
        value = self.interval(self.level).value
        return Point(value, self.standard_error, degrees_of_freedom=self.degrees_of_freedom)

    @cached_property
    def _correlation(self) -> float:
        """That of the rows' random errors. It is NaN if only a simulation can show it."""
        first, second = self.rows.values()
        if not self.is_of_one_study:
            return 0.0
        if first.combination or second.combination:
            return math.nan
        a, b = first.analysis, second.analysis
        if a is None or b is None or a is b:
            return 1.0
        if self._direct is not None:
            one, other, both = (each.standard_error for each in (a.point, b.point, self._direct))
            return (one**2 + other**2 - both**2) / (2 * one * other) if one * other else 0.0
        mine, theirs = (each.pipeline.patterns for each in (a, b))
        has_errors = np.isfinite(first.standard_error + second.standard_error)
        if not (has_errors and _alike(mine, theirs)):
            return math.nan
        with np.errstate(all="ignore"):
            totals = np.hstack([each.fit.unit_totals(each.point.value) for each in (a, b)])
        (one, both), (_, other) = sandwich.of_units(mine, totals)
        return float(both / math.sqrt(one * other)) if both else 0.0

    def _joined(self, one: float, other: float) -> float:
        """Return the error of a difference, from those of the two rows."""
        variance = one**2 + other**2 - 2 * self._correlation * one * other
        return math.sqrt(max(variance, 0)) if math.isfinite(variance) else math.nan

    @cached_property
    def standard_error(self) -> float:
        return self._joined(*_errors(self.rows))

    @cached_property
    def degrees_of_freedom(self) -> float | None:
        if self._direct is not None:
            return self._direct.degrees_of_freedom
        freedoms = _freedoms(self.rows)
        freedom = float(freedoms.min())
        if abs(self._correlation) < _UNRELATED and math.isfinite(freedom):
            # Satterthwaite's, as in Welch's test.
            variances = np.array(_errors(self.rows)) ** 2
            if variances.all():
                freedom = float(variances.sum() ** 2 / (variances**2 / freedoms).sum())
        return freedom if math.isfinite(freedom) else None

    def interval(self, level: float) -> Interval:
        first, second = (row.at_level(level) for row in self.rows.values())
        value = self.compare(np.array(first.value), np.array(second.value)).item()
        if self.awaits_simulation:
            return Interval(value)
        if self.first.measure != PREVALENCE:
            margin = critical_value(level, self.degrees_of_freedom) * self.standard_error
            return around(value, margin, self.measure)
        # Newcombe's limits, which keep the asymmetry of Wilson's.
        below = self._joined(first.value - first.lower, second.upper - second.value)
        above = self._joined(first.upper - first.value, second.value - second.lower)
        return Interval(value, value - below, value + above)

    @property
    def awaits_simulation(self) -> bool:
        return super().awaits_simulation or math.isnan(self._correlation)


def _alike(first: Patterns, second: Patterns) -> bool:
    """Tell whether two analyses hold the same people in the same patterns."""
    return first is second or (
        np.array_equal(first.records, second.records)
        and np.array_equal(first.of_record, second.of_record)
    )


@dataclass(frozen=True, eq=False)
class Pool(Combination):
    """A meta-analysis, with `random` effects or a common one."""

    random: bool = True
    simulated_errors: Sequence[float] | None = None
    """The rows' standard errors at the central parameters, if a simulation has shown them."""
    predicts: bool = False
    """Whether its limits are those of the effect in a new study, and not of the mean."""

    is_pool = True

    @classmethod
    def of(cls, rows: Mapping[str, History], level: float, random: bool) -> Pool:
        """Check that the rows are separate studies of one measure."""
        if len(rows) < 2:
            raise ParameterError("pool() needs two or more rows. Use the one row as it is.")
        _require_one_measure(rows, "pool()")
        if next(iter(rows.values())).measure == PREVALENCE:
            raise ParameterError(
                f"pool() is for effects, and a {NAMES[PREVALENCE]} is none. Join the studies' "
                "records, and name the study as cluster=."
            )
        freedoms = _freedoms(rows)
        weakest, fewest = list(rows)[freedoms.argmin()], freedoms.min()
        finding = (
            f"pool() weighs each row by its variance, and that of {weakest!r} rests on only "
            f"{fewest:.2g} degrees of freedom."
        )
        if round(fewest, 1) < ENOUGH_FREEDOM:
            raise ParameterError(
                f"{finding} Leave it out, or join the studies' records and estimate the effect in "
                "all at once."
            )
        if not random and meta_analysis.among_studies(freedoms).min() < _LEAST_AMONG_STUDIES:
            raise ParameterError(
                f"{finding} That is too few for a common effect of {len(rows)} rows. Use "
                "method='random'."
            )
        for (a, first), (b, second) in itertools.combinations(rows.items(), 2):
            pairs = itertools.product(first.sources, second.sources)
            if any(shared_people.share_people(*pair) for pair in pairs):
                raise ParameterError(
                    f"pool() is for separate studies, but {a!r} and {b!r} rest on the same people, "
                    "or on the same clusters or validation sample. Keep one row of each study, or "
                    f"estimate the effect in all its people at once. {shared_people.IF_SEPARATE}"
                )
        return cls(rows, level, random)

    @property
    def measure(self) -> str:
        return self.first.measure

    @property
    def name(self) -> str:
        return self.first.name

    @property
    def errors(self) -> Sequence[float]:
        """The rows' standard errors at the central parameters."""
        return self.simulated_errors or _errors(self.rows)

    def require_errors(self, errors: Sequence[float], cure: str) -> None:
        """Refuse rows that have no weight."""
        for (name, row), error in zip(self.rows.items(), errors, strict=True):
            if not 0 < error < math.inf:
                is_figure = row.analysis is None and row.combination is None
                raise ParameterError(
                    f"pool() weighs each row by its random error, and {name!r} has none that is "
                    "finite. "
                    + (row.without_limits or ("Give it limits or se=." if is_figure else cure))
                )

    def fit(self, values: Floats, errors: Floats) -> meta_analysis.Pooled:
        """Pool (draws x rows) estimates."""
        effects = to_scale(values, self.measure)
        return meta_analysis.pool(effects, errors**2, _freedoms(self.rows), self.random)

    @cached_property
    def central(self) -> meta_analysis.Pooled:
        """The meta-analysis at the central parameters."""
        values = [row.intervals[-1].value for row in self.rows.values()]
        return self.fit(np.array([values]), np.array([self.errors]))

    def spread(self, pooled: meta_analysis.Pooled) -> Floats:
        """Return the scale of the distribution that its limits come from."""
        return np.sqrt(pooled.variance + self.predicts * pooled.between)

    @property
    def standard_error(self) -> float:
        return self.spread(self.central).item()

    @property
    def degrees_of_freedom(self) -> float | None:
        freedom = len(self.rows) - 1 if self.random else self.central.freedom.item()
        return freedom if math.isfinite(freedom) else None

    def interval(self, level: float) -> Interval:
        value = from_scale(self.central.mean, self.measure).item()
        if self.awaits_simulation:
            return Interval(value)
        margin = critical_value(level, self.degrees_of_freedom) * self.standard_error
        return around(value, margin, self.measure)

    def observed(self) -> Pool:
        return replace(super().observed(), simulated_errors=None)


def prediction(history: History) -> History | None:
    """Return the history of the effect in a new study, if this is one of a random-effects pool."""
    pool = history.combination
    if not (isinstance(pool, Pool) and pool.random):
        return None
    return reduce(History.then, history.formulas, History.combining(replace(pool, predicts=True)))
