"""An estimate from the observed data, through each correction, to its present value."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.formulas.steps import Formula, apply_all
from pandas_qba.base.measures import Interval, critical_value
from pandas_qba.base.wording import unique
from pandas_qba.errors import ImpossibleCorrectionError, QBAError
from pandas_qba.parameters.assumptions import Assumptions, Step


@dataclass(frozen=True, eq=False)
class History:
    """Where an estimate came from, and the formulas applied to it since."""

    intervals: tuple[Interval, ...]
    """Before any formula, and after each."""
    standard_error: float
    measure: str
    level: float
    model: Any = None
    analysis: Analysis | None = None
    """None for a published figure or a fitted model, which have no records."""
    formulas: tuple[Formula, ...] = ()
    problem: QBAError | None = None
    """Why uncertain parameters give no estimate at their medians; other draws may."""

    @classmethod
    def of(cls, analysis: Analysis) -> History:
        """Start from a study's estimator."""
        return cls(
            (analysis.interval(analysis.level),),
            analysis.point.standard_error,
            analysis.estimator.measure,
            analysis.level,
            analysis.point.model,
            analysis,
            problem=analysis.problem,
        )

    @property
    def interval(self) -> Interval:
        """The present value, with its limits."""
        if self.problem is not None:
            raise self.problem.with_traceback(None)
        return self.intervals[-1]

    @property
    def steps(self) -> list[Step]:
        """The corrections of records, and then the formulas."""
        return [*(self.analysis.chain.steps if self.analysis else ()), *self.formulas]

    @property
    def records(self) -> Analysis | None:
        """The analysis behind the present value, if no formula came after it."""
        return None if self.formulas else self.analysis

    @property
    def observed(self) -> History:
        """The estimate without any correction; NaN where the data alone give none."""
        if not self.steps:
            return self
        if self.analysis is None:
            return replace(self, intervals=self.intervals[:1], formulas=(), problem=None)
        if self.analysis.observed is None:
            return History((Interval(math.nan),), self.standard_error, self.measure, self.level)
        return History.of(self.analysis.observed)

    @property
    def awaits_simulation(self) -> bool:
        """Whether only a simulation can give limits."""
        analysis = self.analysis
        if analysis is not None and (analysis.chain.steps or analysis.estimator.individual):
            return True
        return bool(Assumptions(self.formulas).unknowns)

    def at_level(self, level: float) -> Interval:
        """Return the last value, with its limits restated at another level."""
        interval, analysis = self.intervals[-1], self.analysis
        if level == self.level:
            return interval
        if analysis is not None and not self.formulas:
            return analysis.interval(level)
        freedom = None if analysis is None else analysis.point.degrees_of_freedom
        stretch = critical_value(level, freedom) / critical_value(self.level, freedom)
        return interval.stretched(self.measure, stretch)

    def rows(self) -> dict[str, Interval]:
        """Return the observed estimate, and the estimate after each step."""
        path = [Interval(value) for value in self.analysis.path] if self.analysis else []
        names = unique(["observed", *(step.title for step in self.steps)])
        intervals = [self.observed.interval, *path, *self.intervals[1:]]
        return dict(zip(names, intervals, strict=True))

    def then(self, formula: Formula) -> History:
        """Apply a formula. Under fixed parameters the limits move with the value."""
        assumptions, problem = Assumptions([*self.steps, formula]), self.problem
        batch = assumptions.central_batch()
        value = apply_all([formula], np.array(self.intervals[-1][:1]), batch)[0]
        if batch.explanation:
            problem, value = ImpossibleCorrectionError(batch.explanation), math.nan
            if not assumptions.unknowns:
                raise problem
        with np.errstate(all="ignore"):
            moved = formula.apply(np.array(self.intervals[-1][1:]), batch)
        limits = [] if Assumptions([formula]).unknowns else moved.tolist()
        return replace(
            self,
            intervals=(*self.intervals, Interval(float(value), *limits)),
            formulas=(*self.formulas, formula),
            problem=problem,
        )
