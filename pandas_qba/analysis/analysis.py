"""One estimand of a plan, fitted at the central parameters: what an Estimate of records holds."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial

from pandas_qba.analysis import cautions, support
from pandas_qba.analysis.fit import Fit, NoFit, Point, WeightedFit
from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.analysis.plan import Estimand, Plan
from pandas_qba.analysis.propensity_bounds import BoundedFit, PropensityBound
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import PREVALENCE, Interval, critical_value
from pandas_qba.base.memory import TooLargeError
from pandas_qba.base.wording import did_you_mean, listing
from pandas_qba.base.work import working
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.measurement_error.calibration import MeasurementErrors
from pandas_qba.corrections.measurement_error.known_errors import KnownErrors
from pandas_qba.corrections.pipeline import at_the_medians
from pandas_qba.errors import (
    Caution,
    DataError,
    EstimationError,
    ImpossibleCorrectionError,
    ParameterError,
    QBAError,
)
from pandas_qba.parameters.assumptions import Step
from pandas_qba.propensity.weighted import Weighted
from pandas_qba.records.sandwich import is_complex

_NO_ERROR = 1e-12
"""A standard error without units that is only rounding."""


class Analysis:
    """One estimand of a plan, fitted at the central parameters.

    If it `may_be_empty`, as the row of a table may, data without an answer leave it so.
    """

    def __init__(self, plan: Plan, estimand: Estimand, may_be_empty: bool = False) -> None:
        self.plan, self.estimand, self.estimator = plan, estimand, estimand.estimator
        self.chain, self.pipeline, self.level = plan.chain, plan.pipeline, plan.level
        self.notes = list(plan.notes)
        self._omitted: tuple[Hashable, ...] = ()
        self._reduced: Analysis | None = None
        """The last result of `omitting`. Each holds a design, so no more are kept."""
        self.problem: QBAError | None = None
        """Why uncertain parameters give no estimate at their medians; other draws may."""
        self.failure: Exception | None = None
        """Why it is empty, under any parameters."""
        try:
            with working(f"Fitting {self.estimator.title}"):
                self._estimate()
        except Exception as error:
            if not (may_be_empty and self._lies_in_its_data(error)):
                raise
            self.failure, self.notes = error.with_traceback(None), list(plan.notes)
            self.fit: Fit = self._no_fit()
            self.point = Point(math.nan)

    def _no_fit(self) -> Fit:
        return NoFit(self.estimand.part_of(self.pipeline.stages[-1]), self.estimator.measure)

    def redone_on(self, plan: Plan) -> Analysis:
        """Return as much of this analysis as draws need, for a thinned copy of its plan."""
        other, batch = copy.copy(self), self.pipeline.assumptions.central_batch()
        other.plan, other.chain, other.pipeline = plan, plan.chain, plan.pipeline
        if self.failure is None:
            other.fit = other._prepare(plan.chain, batch, self.estimand.bound)
            other.point = Point(other.fit.central(batch))
        else:
            other.fit = other._no_fit()
        return other

    @property
    def parts(self) -> Sequence[Analysis]:
        """The analysis of each imputed data set, or else itself."""
        return (self,)

    def redone(self, change: Callable[[Analysis], Analysis]) -> Analysis:
        """Return another analysis of the same data, by changing each of its parts."""
        return change(self)

    @property
    def steps(self) -> list[Step]:
        """Its corrections, and last any bound on the propensity score."""
        bound = self.estimand.bound
        return [*self.chain.steps, *([] if bound is None else [bound])]

    def _lies_in_its_data(self, error: Exception) -> bool:
        """Tell whether an error need not arise for the other rows of a table."""
        if isinstance(error, QBAError):
            return isinstance(error, EstimationError | ImpossibleCorrectionError | DataError) and (
                not isinstance(error, TooLargeError)
            )
        return self.estimator.individual

    def _estimate(self) -> None:
        chain, estimator = self.chain, self.estimator
        batch = self.pipeline.assumptions.central_batch()
        batch.notes = self.notes
        if self.pipeline.impossible:
            batch.alive[:] = False
        support.require_both_sides_in_subgroup(self.pipeline, self.estimand)
        self.fit = self._prepare(chain, batch, self.estimand.bound)
        try:
            self.pipeline.require_possible()
            self.point = self._fit_point(batch)
        except QBAError as error:
            if not self.pipeline.impossible:
                if not self._other_draws_may_escape(error):
                    raise
                if isinstance(error, ImpossibleCorrectionError):
                    error = at_the_medians(str(error))
            self.problem, self.point = error, Point(math.nan)
        self._require_more_than_a_prior()
        unitless = estimator.measure not in ("MD", "IRD", PREVALENCE) and chain.roles.per is None
        if unitless and self.point.standard_error < _NO_ERROR:
            self.point = self.point._replace(standard_error=math.nan)
            finding = (
                "The outcome does not vary among comparable people, so neither Wald limits nor "
                "resampling can show the random error."
            )
            self.notes.append(Caution(f"{finding} Use an exact interval.", finding))
        self.notes += cautions.about_clusters(self.fit.stage, self.point.degrees_of_freedom)
        self.notes += cautions.about_design(chain, estimator, self.fit.stage)
        self.notes += cautions.about_confounders(chain, estimator, self.fit.stage)

    def _require_more_than_a_prior(self) -> None:
        """Refuse a ratio that is 0 or infinite as recorded, and finite only by a model's prior."""
        stage, value = self.fit.stage, self.point.value
        is_doubtful = support.may_rest_on_a_prior(self.pipeline, self.estimand, stage, value)
        if is_doubtful and self.observed is None:
            raise EstimationError(
                f"As recorded, the {self.estimator.measure} is 0 or infinite: there is an empty "
                "cell, or separation by the covariates. A correction's model would fill that gap "
                "from its prior alone. Use more data or fewer covariates, or estimate a difference."
            )

    def _other_draws_may_escape(self, error: QBAError) -> bool:
        """Tell whether an error at the parameters' medians need not arise at other values."""
        if not self.pipeline.assumptions.unknowns or self.estimator.individual:
            return False
        return type(error) in (EstimationError, ImpossibleCorrectionError)

    def _fit_point(self, batch: Batch) -> Point:
        point = self.fit.point(self.fit.central(batch), self._has_limits)
        freedom = self.fit.leverage.degrees_of_freedom if is_complex(self.fit.stage) else None
        return point if freedom is None else point._replace(degrees_of_freedom=freedom)

    @property
    def adjusted_for(self) -> list[Hashable]:
        """The measured covariates: the study's, unless the estimator or the weights have terms."""
        chain, roles = self.chain, self.chain.roles
        stated: Sequence[Hashable] = self.estimator.reads
        if chain.weighting is not None and chain.weighting.terms is not None:
            stated = chain.weighting.reads
        others = (roles.exposure, roles.subgroups, *chain.latent)
        return [column for column in stated or roles.covariates if column not in others]

    def omitting(self, covariates: Sequence[Hashable]) -> Analysis:
        """Return the analysis of the same corrected people, not adjusted for some covariates."""
        for name in covariates:
            if name not in self.adjusted_for:
                hint = did_you_mean(name, self.adjusted_for)
                raise ParameterError(
                    f"{name!r} is not a covariate that this estimate adjusts for. "
                    + (hint or f"Name one of {listing(self.adjusted_for, 12)}.")
                )
        if not covariates:
            return self
        if self._reduced is None or set(self._reduced._omitted) != set(covariates):
            reduced, batch = copy.copy(self), self.pipeline.assumptions.central_batch()
            reduced._omitted, reduced._reduced = tuple(covariates), None
            with working(f"Fitting without {listing(covariates)}"):
                reduced.fit = reduced._prepare(self.chain, batch, self.estimand.bound)
                reduced.point = reduced._fit_point(batch)
            self._reduced = reduced
        return self._reduced

    @property
    def _has_limits(self) -> bool:
        return not self.steps and self.pipeline.patterns.sampled

    def _prepare(self, chain: Chain, batch: Batch, bound: PropensityBound | None = None) -> Fit:
        """Lay the estimator over the stage at which the chain, or a first part of it, ends."""
        stages, omitted = self.pipeline.stages, self._omitted
        stage = self.plan.stage_for(self.estimand, len(chain.steps)).omitting(omitted)
        estimator = self.estimator.without(omitted)
        prepare = partial(estimator.prepare, data=chain.data, batch=batch)
        if chain.weighting is not None:
            weighted = Weighted(stage, chain.weighting.without(omitted), batch)
            return BoundedFit(weighted, prepare, bound) if bound else WeightedFit(weighted, prepare)
        if chain.roles.matched is not None and not estimator.individual:
            sets = SetCorrections(stages[0].omitting(omitted), chain.steps, self.estimand.subgroup)
            return estimator.within_sets(stage, sets, batch)
        operations = self.pipeline.operations[: len(chain.steps)]
        errors = [each.without(omitted) for each in operations if isinstance(each, KnownErrors)]
        if known := [each for each in errors if each.columns]:
            everyone = stages[len(chain.steps)].complete()
            return estimator.calibrated(
                stage, MeasurementErrors(known, not chain.gives_risks, everyone), batch
            )
        return prepare(stage)

    def interval(self, level: float) -> Interval:
        """Return the estimate, with limits if nothing was corrected."""
        return self.fit.interval(self.point, critical_value(level, self.point.degrees_of_freedom))

    def with_probabilities(self) -> Analysis:
        """Return the analysis in a form that gives each person chances to be imputed from."""
        plan = self.plan.with_probabilities
        return self if plan is self.plan or self.failure else Analysis(plan, self.estimand)

    @cached_property
    def observed(self) -> Analysis | None:
        """The same estimator without corrections, if that has an answer."""
        if not self.steps:
            return self
        with self._skipping_refusals():
            return Analysis(self.plan.uncorrected, self.estimand._replace(bound=None))
        return None

    @contextmanager
    def _skipping_refusals(self) -> Iterator[None]:
        """Leave a block that has no answer. A lack of memory is still raised."""
        # The user's own function may need a column that only a later step adds.
        refusals = Exception if self.estimator.individual else QBAError
        try:
            yield
        except TooLargeError:
            raise
        except refusals:
            pass

    @cached_property
    def path(self) -> list[float]:
        """The estimate after each correction; NaN where it has none."""
        steps, assumptions = self.steps, self.pipeline.assumptions
        values = [math.nan] * (len(steps) - 1)
        for done in range(1, len(steps)):
            chain = self.chain.first(done)
            with self._skipping_refusals():
                self.estimator.check(chain)
                self.pipeline.require_possible()
                with working(f"Fitting after the {steps[done - 1].title}"):
                    fit = self._prepare(chain, assumptions.central_batch())
                    values[done - 1] = fit.central(assumptions.central_batch())
        return [*values, self.point.value] if steps else []
