"""An estimate from the observed data, through each correction, to its present value."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.formulas.steps import Formula, apply_all
from pandas_qba.base.measures import Interval, critical_value
from pandas_qba.base.wording import Phrases, unique
from pandas_qba.corrections.chain import Chain
from pandas_qba.errors import Caution, ImpossibleCorrectionError, QBAError
from pandas_qba.parameters.assumptions import Assumptions, Step


@dataclass(frozen=True, eq=False)
class History:
    """Where an estimate came from, and the formulas applied to it since."""

    intervals: tuple[Interval, ...]
    """Before any formula, and after each."""
    standard_error: float
    measure: str
    """That of the present value."""
    level: float
    model: Any = None
    analysis: Analysis | None = None
    """None for a published figure or a fitted model, which have no records."""
    formulas: tuple[Formula, ...] = ()
    problem: QBAError | None = None
    """Why uncertain parameters give no estimate at their medians; other draws may."""
    term: int | None = None
    """The position of a fitted model's coefficient."""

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
    def assumptions(self) -> Assumptions:
        """The unknowns of all the steps."""
        return Assumptions(self.steps)

    @property
    def is_bias_adjusted(self) -> bool:
        """Whether any step does more than restate the estimate in another measure."""
        return len(self.steps) > len(self._conversions)

    @property
    def chain(self) -> Chain | None:
        """The records with their corrections, if it has records."""
        return None if self.analysis is None else self.analysis.chain

    @property
    def needs_rare_outcome(self) -> bool:
        """Whether formulas for a risk ratio serve this measure only if the outcome is rare.

        Where each event ends a person's follow-up, a rate ratio is like a hazard ratio.
        """
        if self.measure == "IRR":
            return self.chain is not None and self.chain.outcome_kind.ends_follow_up
        return self.measure in ("OR", "HR")

    @property
    def without_limits(self) -> str | None:
        """Why no limits can be had, even by simulation, if a formula has lost the random error."""
        return next((each.without_limits for each in self.formulas if each.without_limits), None)

    @property
    def labels(self) -> Phrases:
        """The user's words for the columns."""
        return Phrases() if self.chain is None else self.chain.roles.labels

    @property
    def notes(self) -> list[Caution]:
        """What is doubtful about any analysis of records."""
        return [] if self.analysis is None else self.analysis.notes

    @property
    def records(self) -> Analysis | None:
        """The analysis behind the present value, if no formula came after it."""
        return None if self.formulas else self.analysis

    @property
    def start(self) -> History:
        """The estimate before any formula, in the measure that it then had."""
        if not self.formulas:
            return self
        return replace(
            self,
            intervals=self.intervals[:1],
            measure=self.formulas[0].measure,
            formulas=(),
            problem=None if self.analysis is None else self.analysis.problem,
        )

    @property
    def _conversions(self) -> list[Formula]:
        return [formula for formula in self.formulas if formula.becomes != formula.measure]

    @property
    def observed(self) -> History:
        """The estimate without any correction, in the present measure; NaN if there is none."""
        if not self.steps:
            return self
        start = self.start
        if self.analysis is not None:
            if self.analysis.observed is None:
                return History((Interval(math.nan),), self.standard_error, self.measure, self.level)
            start = History.of(self.analysis.observed)
        for conversion in self._conversions:
            start = start._extended(conversion, conversion.moved(start.intervals[-1]), None)
        return start

    def omitting(self, covariates: Sequence[Hashable]) -> History:
        """Return the same history, had the estimator left out some covariates."""
        assert self.analysis is not None
        return reduce(History.then, self.formulas, History.of(self.analysis.omitting(covariates)))

    @property
    def awaits_simulation(self) -> bool:
        """Whether only a simulation can give limits."""
        analysis = self.analysis
        if analysis is not None and (analysis.chain.steps or analysis.estimator.individual):
            return True
        return bool(Assumptions(self.formulas).unknowns)

    def at_level(self, level: float) -> Interval:
        """Return the last value, with its limits restated at another level."""
        if level == self.level:
            return self.intervals[-1]
        if self.analysis is not None:
            interval = self.analysis.interval(level)
        else:
            stretch = critical_value(level) / critical_value(self.level)
            interval = self.intervals[0].stretched(self.start.measure, stretch)
        for formula in self.formulas:
            interval = formula.moved(interval)
        return Interval(self.intervals[-1].value, *interval[1:])

    def rows(self) -> dict[str, Interval]:
        """Return the observed estimate, and the estimate after each step."""
        path = [Interval(value) for value in self.analysis.path] if self.analysis else []
        names = unique(["observed", *(step.title for step in self.steps)])
        intervals = [*path, *self.intervals[1:]]
        for conversion in self._conversions:
            earlier = len(path) + self.formulas.index(conversion)
            intervals[:earlier] = map(conversion.moved, intervals[:earlier])
        return dict(zip(names, [self.observed.interval, *intervals], strict=True))

    def then(self, formula: Formula) -> History:
        """Apply a formula. Under fixed parameters the limits move with the value."""
        assumptions, problem = Assumptions([*self.steps, formula]), self.problem
        batch = assumptions.central_batch()
        # Only the value can make the parameters impossible, so it is moved apart from the limits.
        value = apply_all([formula], np.array(self.intervals[-1][:1]), batch)[0]
        if batch.explanation:
            problem, value = ImpossibleCorrectionError(batch.explanation), math.nan
            if not assumptions.unknowns:
                raise problem
        limits = formula.moved(self.intervals[-1])[1:]
        return self._extended(formula, Interval(float(value), *limits), problem)

    def _extended(self, formula: Formula, interval: Interval, problem: QBAError | None) -> History:
        return replace(
            self,
            intervals=(*self.intervals, interval),
            measure=formula.becomes,
            formulas=(*self.formulas, formula),
            problem=problem,
        )
