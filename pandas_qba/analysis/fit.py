"""An estimator prepared for particular rows: its point fit, and its fits of many draws."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import RATES, RATIOS, Interval, around
from pandas_qba.errors import EstimationError
from pandas_qba.propensity.weighted import Weighted
from pandas_qba.records import sandwich
from pandas_qba.records.leverage import Leverage, leverage_in
from pandas_qba.records.stage import Stage
from pandas_qba.records.tables import TwoByTwo
from pandas_qba.records.terms import Terms


class Deferred:
    """A model that is fitted only if somebody asks for it."""

    def __init__(self, fit: Callable[[], Any]) -> None:
        self._fit = fit

    @cached_property
    def results(self) -> Any:
        return self._fit()


class Point(NamedTuple):
    """A point fit. Its standard error is on the log scale for a ratio."""

    value: float
    standard_error: float = math.nan
    model: Any = None
    degrees_of_freedom: float | None = None
    residual_variance: float = math.nan
    """That of least squares."""


class TwoRisks(NamedTuple):
    """The risks behind a difference: of the exposed, and of the unexposed."""

    risks: Floats
    covariance: Floats
    exposed_share: float
    """Of the people whom the risks are about."""
    people: float


class ModelTerms(NamedTuple):
    """The terms of a model of the outcome, as they were fitted."""

    stated: Terms | None
    """The user's own, or None for the exposure and the study's covariates."""
    latent: Sequence[Hashable]
    """The unmeasured confounders that were added."""
    crossed: Sequence[Hashable]
    """The columns whose terms were also multiplied by the exposure."""


class Fit(ABC):
    """An estimator laid over particular rows, for one estimand.

    Fits that share a model make their draws together, in `draws_of`.
    """

    method: str | None = None
    terms: ModelTerms | None = None
    """Those of a model whose form the estimator chose."""
    remarks: tuple[str, ...] = ()
    """Sentences on what the data decided about its method."""
    coefficients = 0
    width = 0
    """The entries that it holds for each draw, if those are more than its rows."""
    bears_thinning = True
    """Whether one person may stand for many others in it."""

    def __init__(self, stage: Stage, measure: str) -> None:
        self.stage, self.measure = stage, measure

    @abstractmethod
    def draws(self, mass: Floats, batch: Batch) -> Floats:
        """Return each draw's estimate: possibly 0 or infinite, and NaN where undefined."""

    def shares_model_with(self, other: Self) -> bool:
        """Tell whether its model also gives the estimand of another fit to the same rows."""
        return False

    def draws_of(self, fits: Sequence[Self], mass: Floats, batch: Batch) -> Floats:
        """Return the (draws x fits) estimates of itself, and of those that share its model."""
        return self.draws(mass, batch)[:, None]

    def point(self, value: float, wald: bool) -> Point:
        """Complete the finite central `value` with its model and, if `wald`, its standard error."""
        return self._with_error(value) if wald else Point(value)

    def _with_error(self, value: float) -> Point:
        """Add the standard error, if the estimator has one."""
        return Point(value)

    @cached_property
    def leverage(self) -> Leverage:
        """What any clusters, or a survey's design, allow for its limits.

        Matched sets and the paired sums of small strata take only its degrees of freedom.
        """
        return leverage_in(self.stage)

    def _influence(self, value: float) -> Floats:
        """Return how the estimate, or its log if a ratio, moves with each row's corrected mass."""
        raise NotImplementedError

    def unit_totals(self, value: float) -> Floats:
        """Return that influence as `sandwich.unit_totals`, which correlate as estimates do."""
        return sandwich.unit_totals(self.stage, self._influence(value)[:, None])

    def _sandwich_error(self, value: float) -> float:
        """Return the standard error that this influence gives."""
        return sandwich.standard_error(self.stage, self._influence(value), self.leverage.factors)

    def two_risks(self) -> TwoRisks | None:
        """Return the risks that it compares, if it is a standardization."""
        return None

    def interval(self, point: Point, critical: float) -> Interval:
        """Put limits so many standard errors either side of the point fit."""
        return around(point.value, critical * point.standard_error, self.measure)

    def central(self, batch: Batch) -> float:
        """Return the estimate at the central parameters, which must be finite."""
        value = float(self.draws(self.stage.mass[None], batch)[0])
        self.coefficients = batch.coefficients
        if math.isfinite(value) and (value > 0 or self.measure not in RATIOS) and batch.alive.all():
            return value
        state = f"{value:g}".replace("inf", "infinite")
        if math.isnan(value) or not batch.alive.all():
            state = "undefined"
        cause = batch.explanation or self._cause()
        raise EstimationError(f"The {self.measure} is {state}: {cause}")

    def _empty_cells(self) -> str | None:
        """Name any empty cells of the crude table, with the cure."""
        stage = self.stage
        if not stage.outcome_kind.has_cases or stage.roles.per is not None:
            return None
        tables = TwoByTwo(stage, [], self.measure in RATES)
        cells = tables.cells(stage.mass[None]).ravel()
        empty = [name.replace("_", " ") for name in np.array(tables.names)[cells <= 0]]
        if not empty:
            return None
        # Without risks there is no difference to estimate.
        risks = stage.roles.design != "case-control" and self.measure not in RATES
        return (
            f"there are no {' and no '.join(empty)}. Nothing is added to an empty cell. "
            f"{'Estimate a risk difference, or use' if risks else 'Use'} more data or "
            "milder bias parameters."
        )

    def _cause(self) -> str:
        return self._empty_cells() or (
            "given the covariates, the exposure separates cases from non-cases (separation), or "
            "exposed and unexposed people never share a stratum. Merge or drop covariates."
        )


def by_model(fits: Sequence[Fit]) -> list[list[int]]:
    """Group the positions of fits to the same rows by the model that they share."""
    groups: list[list[int]] = []
    for position, fit in enumerate(fits):
        for group in groups:
            if type(fits[group[0]]) is type(fit) and fits[group[0]].shares_model_with(fit):
                group.append(position)
                break
        else:
            groups.append([position])
    return groups


def _draws_together(fits: Sequence[Fit], mass: Floats, batch: Batch) -> Floats:
    """Return (draws x fits) estimates, with each model fitted once.

    Of several models, one that fails in a draw leaves NaN, and the others their results.
    """
    groups = by_model(fits)
    if len(groups) == 1:
        return fits[0].draws_of(fits, mass, batch)
    found = np.empty((batch.size, len(fits)))
    for group in groups:
        own = batch.branch()
        values = fits[group[0]].draws_of([fits[at] for at in group], mass, own)
        found[:, group] = np.where(own.alive[:, None], values, np.nan)
    return found


class NoFit(Fit):
    """What an empty row of a table has."""

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        return np.full(len(mass), np.nan)

    @cached_property
    def leverage(self) -> Leverage:
        return Leverage()


class WeightedFit(Fit):
    """Any fit without covariates, whose weights are fitted again in each draw.

    Its sandwich limits take the weights as known, which is conservative if the target is everyone.
    """

    def __init__(self, weighted: Weighted, prepare: Callable[[Stage], Fit]) -> None:
        self.weighted, self._fit = weighted, prepare(weighted.stage)
        super().__init__(weighted.stage, self._fit.measure)
        self.remarks, self.width = self._fit.remarks, self._fit.width
        # One record that stands for many would take them all across a quantile of the scores.
        weighting = weighted.propensity.weighting
        self.bears_thinning = weighting.strata is None and weighting.trim is None

    @cached_property
    def leverage(self) -> Leverage:
        return self._fit.leverage

    def central(self, batch: Batch) -> float:
        value = self._fit.central(batch)
        self.coefficients = max(self._fit.coefficients, self.weighted.propensity.coefficients)
        return value

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        return self.draws_of([self], mass, batch)[:, 0]

    def shares_model_with(self, other: Self) -> bool:
        of_any_level = self.weighted.propensity.weighting.suits_every_level
        return of_any_level or self.stage.compared == other.stage.compared

    def draws_of(self, fits: Sequence[Self], mass: Floats, batch: Batch) -> Floats:
        weighted = mass * self.weighted.propensity.weights(mass, batch)
        return _draws_together([fit._fit for fit in fits], weighted, batch)

    def unit_totals(self, value: float) -> Floats:
        return self._fit.unit_totals(value)

    def point(self, value: float, wald: bool) -> Point:
        return self._fit.point(value, wald)

    def two_risks(self) -> TwoRisks | None:
        if (risks := self._fit.two_risks()) is None:
            return None
        # The weights make the two groups alike in size, so the share comes from the people.
        propensity = self.weighted.propensity
        share = {"exposed": 1.0, "unexposed": 0.0}.get(propensity.weighting.to)
        return risks._replace(exposed_share=propensity.exposed_share if share is None else share)

    def interval(self, point: Point, critical: float) -> Interval:
        return self._fit.interval(point, critical)
