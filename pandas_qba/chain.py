"""Records with their corrections, and the same with an estimator: what Study and Estimate hold."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy

from pandas_qba.corrections.base import Correction
from pandas_qba.corrections.plan import Plan
from pandas_qba.corrections.scope import Scope
from pandas_qba.engine.resampling import arms
from pandas_qba.engine.run import Run
from pandas_qba.engine.workers import one_thread
from pandas_qba.errors import DataError, EstimationError, QBAError, amount
from pandas_qba.estimators.base import Estimator, Fit, Point
from pandas_qba.measures import Interval, around, critical_value
from pandas_qba.records.source import Source
from pandas_qba.records.stage import Stage

_ENOUGH_CLUSTERS = 30
_NO_ERROR = 1e-12


class Chain:
    """A source and its corrections, in order."""

    def __init__(self, source: Source, steps: Sequence[Correction] = ()) -> None:
        self.source, self.steps = source, tuple(steps)
        self._plans: dict[tuple[tuple[Hashable, ...], bool], Plan] = {}

    def scope(self) -> Scope:
        """Start checking a further step."""
        return Scope(self.source, self.steps)

    def plan(self, extra: tuple[Hashable, ...] = (), individual: bool = False) -> Plan:
        """Lay the corrections over the patterns, once."""
        if (extra, individual) not in self._plans:
            self._plans[extra, individual] = Plan(self.source, self.steps, extra, individual)
        return self._plans[extra, individual]

    @property
    def leaves_out_lost(self) -> bool:
        """Whether some people lack the outcome, and no step fills it in."""
        return self.source.lost > 0 and not any(step.fills_outcome for step in self.steps)

    def missing_outcome(self) -> list[str]:
        """Apply the study's rule for missing values to the outcome, and return any warning."""
        source, roles = self.source, self.source.roles
        if not self.leaves_out_lost or roles.missing == "drop":
            return []
        found = f"{amount(source.lost)} of {amount(source.people)} people lack {roles.outcome!r}"
        cure = "Account for them with loss_to_follow_up(), or pass missing='drop'."
        if roles.missing == "raise":
            raise DataError(f"{found} (missing outcome). {cure}")
        return [f"{found} (missing outcome) and are left out. {cure}"]


class Analysis:
    """A chain with its estimator, fitted at the central parameters."""

    def __init__(self, chain: Chain, estimator: Estimator, level: float) -> None:
        self.chain, self.estimator, self.level = chain, estimator, level
        estimator.check(chain.scope())
        self.plan = chain.plan(estimator.reads, estimator.individual)
        run = Run({}, 1)
        run.notes = self.notes = [*chain.missing_outcome(), *self.plan.notes]
        if self.plan.impossible:
            run.alive[:] = False
        self.problem: QBAError | None = None
        """Why uncertain parameters give no estimate at their medians; other draws may."""
        with np.errstate(all="ignore"), one_thread():
            self.fit = self._prepare(self.plan.stages[-1], run)
            try:
                self.plan.require_possible()
                self.point = self.fit.point(self.fit.central(run), self._has_limits)
            except QBAError as error:
                uncertain = self.plan.assumptions.unknowns and not estimator.individual
                if not (self.plan.impossible or (uncertain and type(error) is EstimationError)):
                    raise
                self.problem, self.point = error, Point(math.nan)
        unitless = estimator.measure != "MD" and chain.source.roles.per is None
        if unitless and self.point.standard_error < _NO_ERROR:
            self.point = self.point._replace(standard_error=math.nan)
            self.notes.append(
                "The outcome does not vary among comparable people, so neither Wald limits nor "
                "resampling can show the random error. Use an exact interval."
            )
        self.notes += self._about_clusters()

    def _about_clusters(self) -> Iterator[str]:
        patterns, roles = self.plan.patterns, self.chain.source.roles
        if patterns.clusters is None:
            return
        if (clusters := patterns.clusters.shape[0]) < _ENOUGH_CLUSTERS:
            yield (
                f"There are only {clusters} clusters. With fewer than {_ENOUGH_CLUSTERS}, "
                "sandwich and bootstrap intervals may be too narrow: read them with caution."
            )
        matched = roles.design == "case-control" and len(arms(patterns)) == 1
        corrected = roles.exposure in self.plan.stages[-1].corrected
        if matched and corrected and self.estimator.individual:
            yield (
                f"The correction of {roles.exposure!r} does not condition on the matched sets. If "
                "the function does, as conditional logistic regression would, this result is too "
                "near the null. Name the matching factors as covariates and use logistic()."
            )

    @property
    def _has_limits(self) -> bool:
        return not self.chain.steps and self.plan.patterns.sampled

    def _prepare(self, stage: Stage, run: Run) -> Fit:
        return self.estimator.prepare(stage.retained(), self.chain.source, run)

    @property
    def interval(self) -> Interval:
        """The estimate, with Wald limits if nothing was corrected."""
        value, error, _, freedom = self.point
        critical = critical_value(self.level)
        if freedom is not None:
            critical = float(scipy.special.stdtrit(freedom, (1 + self.level) / 2))
        return around(value, critical * error, self.estimator.measure)

    @cached_property
    def observed(self) -> Analysis | None:
        """The same estimator without corrections, if that has an answer."""
        if not self.chain.steps:
            return self
        source = self.chain.source
        if source.roles.missing == "raise":
            source = source.tolerant()
        try:
            return Analysis(Chain(source), self.estimator, self.level)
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
        for done, stage in enumerate(self.plan.stages[1:-1], 1):
            try:
                self.estimator.check(Scope(self.chain.source, steps[:done]))
                self.plan.require_possible()
                with np.errstate(all="ignore"), one_thread():
                    values.append(self._prepare(stage, Run({}, 1)).central(Run({}, 1)))
            except self._refusals:
                values.append(math.nan)
        return [*values, self.point.value] if steps else []
