"""What an estimator is: a checked description, and the fit made from it for particular rows."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import RATES, RATIOS
from pandas_qba.corrections.chain import Chain
from pandas_qba.errors import EstimationError, ParameterError
from pandas_qba.records.data import StudyData
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import Tables


class Point(NamedTuple):
    """A point fit. Its standard error is on the log scale for a ratio."""

    value: float
    standard_error: float = math.nan
    model: Any = None
    degrees_of_freedom: float | None = None


class Estimator(ABC):
    """An estimator as the user asked for it."""

    title: str
    measure: str
    individual = False
    """Whether it may read any column, so that records cannot be merged into patterns."""
    allows_for_censoring = False
    """Whether it does, although its measure is not one of rates."""
    reads: tuple[Hashable, ...] = ()

    def check(self, chain: Chain) -> None:
        """Refuse a study, or a part of its chain, that has no valid answer."""
        what = f"The {self.measure}"
        if self.measure in ("RR", "RD", "IRR", "IRD", "MD"):
            chain.require_risks(what, "Estimate an odds ratio")
        if not (self.individual and chain.roles.case_counts):
            # What the user's function makes of rows of totals may be a difference of rates.
            chain.outcome_kind.require_measure(self.measure)
        if self.measure not in RATES and any(step.over_person_time for step in chain.steps):
            raise ParameterError(
                f"{what} ignores time, but with time= the confounder's risk_ratio and prevalences "
                "are about person-time. Estimate an IRR, or make the study without time=. For "
                "risks by a horizon, give hazard_ratio=, with the prevalences at baseline."
            )
        timed = self.measure in RATES or self.allows_for_censoring or self.individual
        if not timed and any(step.censors for step in chain.steps):
            raise ParameterError(
                f"{what} ignores time, but a false event cuts follow-up short, and a true one "
                "could have come after it. Compare risks with standardize(..., at=), or use cox()."
            )

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        """Say what it will fit, for the corrections' working models to contain."""
        return AnalysisTerms()

    @abstractmethod
    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        """Do everything that is the same in all draws."""


class Fit(ABC):
    """An estimator laid over particular rows."""

    method: str | None = None
    terms: str | None = None
    """The right-hand side of a model whose form the estimator chose."""
    coefficients = 0

    def __init__(self, stage: Stage, measure: str) -> None:
        self.stage, self.measure = stage, measure

    @abstractmethod
    def draws(self, mass: Floats, batch: Batch) -> Floats:
        """Return each draw's estimate: possibly 0 or infinite, and NaN where undefined."""

    @abstractmethod
    def point(self, value: float, wald: bool) -> Point:
        """Complete the finite central `value` with its model and, if `wald`, its standard error."""

    def central(self, batch: Batch) -> float:
        """Return the estimate at the central parameters, which must be finite."""
        value = float(self.draws(self.stage.mass[None], batch)[0])
        self.coefficients = batch.coefficients
        if math.isfinite(value) and (value > 0 or self.measure not in RATIOS) and batch.alive.all():
            return value
        state = "undefined" if math.isnan(value) or not batch.alive.all() else f"{value:g}"
        raise EstimationError(
            f"The {self.measure} is {state.replace('inf', 'infinite')}: "
            f"{batch.explanation or self._cause()}"
        )

    def _empty_cells(self) -> str | None:
        """Name any empty cells of the crude table, with the cure."""
        stage = self.stage
        if not stage.outcome_kind.has_cases or stage.roles.per is not None:
            return None
        tables = Tables(stage, [], self.measure in RATES)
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
