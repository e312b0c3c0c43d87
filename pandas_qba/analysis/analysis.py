"""Records with their corrections, and the same with an estimator: what Study and Estimate hold."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy

from pandas_qba.analysis import cautions
from pandas_qba.analysis.estimators.base import Estimator, Fit, Point
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import RATIOS, Interval, around, critical_value
from pandas_qba.corrections.chain import Chain
from pandas_qba.errors import EstimationError, ParameterError, QBAError
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.solvers.threads import one_thread
from pandas_qba.working_models.method import LAST_RESORT

_NO_ERROR = 1e-12


class Analysis:
    """A chain with its estimator, fitted at the central parameters."""

    def __init__(
        self, chain: Chain, estimator: Estimator, level: float, terms: AnalysisTerms | None = None
    ) -> None:
        self.chain, self.estimator, self.level = chain, estimator, level
        estimator.check(chain)
        self.pipeline = chain.pipeline(
            terms or estimator.analysis_terms(chain), estimator.individual
        )
        batch = Batch({}, 1)
        batch.notes = self.notes = [*chain.cautions(), *self.pipeline.notes]
        if self.pipeline.impossible:
            batch.alive[:] = False
        self.problem: QBAError | None = None
        """Why uncertain parameters give no estimate at their medians; other draws may."""
        with np.errstate(all="ignore"), one_thread():
            self.fit = self._prepare(self.pipeline.stages[-1], batch)
            try:
                self.pipeline.require_possible()
                self.point = self.fit.point(self.fit.central(batch), self._has_limits)
            except QBAError as error:
                uncertain = self.pipeline.assumptions.unknowns and not estimator.individual
                if not (self.pipeline.impossible or (uncertain and type(error) is EstimationError)):
                    raise
                self.problem, self.point = error, Point(math.nan)
        unitless = estimator.measure not in ("MD", "IRD") and chain.roles.per is None
        if unitless and self.point.standard_error < _NO_ERROR:
            self.point = self.point._replace(standard_error=math.nan)
            self.notes.append(
                "The outcome does not vary among comparable people, so neither Wald limits nor "
                "resampling can show the random error. Use an exact interval."
            )
        self.notes += cautions.about_clusters(estimator, self.fit.stage)
        self.notes += cautions.about_confounders(chain, estimator, self.fit.stage)
        self.notes += self._about_readings()

    def _about_readings(self) -> Iterator[str]:
        """Compare with the other reading of any predictive values whose reading was left open."""
        steps = tuple(step.with_constant_accuracy or step for step in self.chain.steps)
        if steps == self.chain.steps or self.problem is not None:
            return
        try:
            other = Analysis(Chain(self.chain.data, steps), self.estimator, self.level)
        except self._refusals:
            return  # The data rule that reading out.
        measure, error = self.estimator.measure, 0.0
        if measure not in RATIOS and self.observed is not None:
            error = float(np.nan_to_num(self.observed.point.standard_error))
        yield from cautions.about_readings(measure, self.point.value, other.point.value, error)

    @property
    def _has_limits(self) -> bool:
        return not self.chain.steps and self.pipeline.patterns.sampled

    def _prepare(self, stage: Stage, batch: Batch) -> Fit:
        return self.estimator.prepare(stage.retained(), self.chain.data, batch)

    @property
    def interval(self) -> Interval:
        """The estimate, with Wald limits if nothing was corrected."""
        value, error, _, freedom = self.point
        critical = critical_value(self.level)
        if freedom is not None:
            critical = float(scipy.special.stdtrit(freedom, (1 + self.level) / 2))
        return around(value, critical * error, self.estimator.measure)

    def with_probabilities(self) -> Analysis:
        """Return the analysis in a form that gives each person chances to be imputed from."""
        if not self.fit.stage.signed:
            if not any(step.weighs_events for step in self.chain.steps):
                return self
            terms = self.pipeline.stages[0].analysis._replace(imputed=True)
            return Analysis(self.chain, self.estimator, self.level, terms)
        if not LAST_RESORT.holds_main_effects(self.pipeline.patterns):
            raise ParameterError(
                "In strata this sparse, the correction gives no person a probability to impute "
                "from. Leave out impute=True."
            )
        return Analysis(
            self.chain, self.estimator, self.level, AnalysisTerms(strata=True, imputed=True)
        )

    @cached_property
    def observed(self) -> Analysis | None:
        """The same estimator without corrections, if that has an answer."""
        if not self.chain.steps:
            return self
        data = self.chain.data
        if data.roles.missing == "raise":
            data = data.tolerant()
        try:
            return Analysis(Chain(data), self.estimator, self.level)
        except self._refusals:
            return None

    @property
    def _refusals(self) -> type[Exception]:
        # The user's own function may need a column that only a later step adds.
        return Exception if self.estimator.individual else QBAError

    @cached_property
    def path(self) -> list[float]:
        """The estimate after each correction; NaN where it has none."""
        values, steps = [], self.chain.steps
        for done, stage in enumerate(self.pipeline.stages[1:-1], 1):
            try:
                self.estimator.check(Chain(self.chain.data, steps[:done]))
                self.pipeline.require_possible()
                with np.errstate(all="ignore"), one_thread():
                    values.append(self._prepare(stage, Batch({}, 1)).central(Batch({}, 1)))
            except self._refusals:
                values.append(math.nan)
        return [*values, self.point.value] if steps else []
