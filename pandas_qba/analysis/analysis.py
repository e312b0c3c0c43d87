"""Records with their corrections, and the same with an estimator: what Study and Estimate hold."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
import scipy

from pandas_qba.analysis.estimators.base import Estimator, Fit, Point
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import Interval, around, critical_value
from pandas_qba.base.wording import listing
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.confounding.step import Confounding
from pandas_qba.errors import EstimationError, QBAError
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.threads import one_thread

_ENOUGH_CLUSTERS = 30
_NO_ERROR = 1e-12


class Analysis:
    """A chain with its estimator, fitted at the central parameters."""

    def __init__(self, chain: Chain, estimator: Estimator, level: float) -> None:
        self.chain, self.estimator, self.level = chain, estimator, level
        estimator.check(chain)
        self.pipeline = chain.pipeline(estimator.analysis_terms(chain), estimator.individual)
        batch = Batch({}, 1)
        batch.notes = self.notes = [*chain.missing_outcome(), *self.pipeline.notes]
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
        unitless = estimator.measure != "MD" and chain.roles.per is None
        if unitless and self.point.standard_error < _NO_ERROR:
            self.point = self.point._replace(standard_error=math.nan)
            self.notes.append(
                "The outcome does not vary among comparable people, so neither Wald limits nor "
                "resampling can show the random error. Use an exact interval."
            )
        self.notes += [*self._about_clusters(), *self._about_confounders()]

    def _about_confounders(self) -> Iterator[str]:
        """Warn of a latent confounder that is tied to a column which the estimator leaves out."""
        chain, rows, terms = self.chain, self.fit.stage.rows, self.estimator.reads
        roles = chain.roles
        adjusted = [column for column in (*terms, *roles.covariates) if column in rows.variables]
        known = [*adjusted, *chain.latent, roles.exposure, roles.outcome, roles.time]
        held = {name for column in known for name in chain.names_of(column)}
        factors = [column for column in adjusted if rows.variables[column].factor]

        def follows(column: Hashable, others: list[Hashable]) -> bool:
            return rows.group([*others, column]).size == rows.group(others).size

        for step in chain.steps:
            if not isinstance(step, Confounding):
                continue
            # Adjusting for sites or matched sets also adjusts for whatever they share.
            outside = [c for c in step.varies_by if not any(follows(c, [f]) for f in factors)]
            if step.form != "probability":
                bare = [column for column in step.reads if column not in step.varies_by]
                outside += [c for c in bare if not follows(c, [*adjusted, roles.exposure])]
            if outside := [column for column in dict.fromkeys(outside) if column not in held]:
                what = "it" if set(outside) <= set(step.varies_by) else "what it was made from"
                yield (
                    f"The parameters of {step.latent.name!r} vary by {listing(outside)}, which the "
                    "estimator does not adjust for. Even if weights or matching balance such a "
                    f"column, adjusting for {step.latent.name!r} unbalances it, and the result is "
                    f"biased. Name {what} as a covariate{', and in terms=' * bool(terms)}."
                )

    def _about_clusters(self) -> Iterator[str]:
        patterns, roles = self.pipeline.patterns, self.chain.roles
        if patterns.clusters is None:
            return
        if (clusters := patterns.clusters.shape[0]) < _ENOUGH_CLUSTERS:
            yield (
                f"There are only {clusters} clusters. With fewer than {_ENOUGH_CLUSTERS}, "
                "sandwich and bootstrap intervals may be too narrow: read them with caution."
            )
        matched = roles.design == "case-control" and len(patterns.arms()) == 1
        corrected = roles.exposure in self.pipeline.stages[-1].corrected
        if matched and corrected and self.estimator.individual:
            yield (
                f"The correction of {roles.exposure!r} does not condition on the matched sets. If "
                "the function does, as conditional logistic regression would, this result is too "
                "near the null. Name the matching factors as covariates and use logistic()."
            )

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
