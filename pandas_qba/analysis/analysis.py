"""Records with their corrections, and the same with an estimator: what Study and Estimate hold."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial

from pandas_qba.analysis import cautions
from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.fit import Fit, Point, WeightedFit
from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.analysis.matched.rules import refuse_records_of_sets
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import PREVALENCE, Interval, critical_value
from pandas_qba.base.memory import TooLargeError
from pandas_qba.base.wording import did_you_mean, listing
from pandas_qba.base.work import working
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.measurement_error.calibration import MeasurementErrors
from pandas_qba.corrections.measurement_error.known_errors import KnownErrors
from pandas_qba.corrections.misclassification.base import corrects_events
from pandas_qba.corrections.pipeline import Pipeline, at_the_medians
from pandas_qba.errors import (
    Caution,
    EstimationError,
    ImpossibleCorrectionError,
    ParameterError,
    QBAError,
)
from pandas_qba.propensity.weighted import Weighted
from pandas_qba.records.sandwich import is_complex
from pandas_qba.records.stage import AnalysisTerms
from pandas_qba.working_models.method import without_negative_mass

_NO_ERROR = 1e-12


class Analysis:
    """A chain with its estimator, fitted at the central parameters."""

    def __init__(
        self, chain: Chain, estimator: Estimator, level: float, terms: AnalysisTerms | None = None
    ) -> None:
        with working(f"Fitting {estimator.title}"):
            self._estimate(chain, estimator, level, terms)

    def _estimate(
        self, chain: Chain, estimator: Estimator, level: float, terms: AnalysisTerms | None
    ) -> None:
        estimator.check_design(chain)
        chain = chain.finished()
        self.chain, self.estimator, self.level = chain, estimator, level
        estimator.check(chain)
        terms = chain.with_propensity(terms or estimator.analysis_terms(chain))
        self.pipeline = Pipeline(chain, terms, estimator.individual)
        batch = self.pipeline.assumptions.central_batch()
        batch.notes = self.notes = [*chain.cautions(), *self.pipeline.notes]
        if self.pipeline.impossible:
            batch.alive[:] = False
        self._omitted: tuple[Hashable, ...] = ()
        self._reduced: Analysis | None = None
        """The last result of `omitting`. Each holds a design, so no more are kept."""
        self.problem: QBAError | None = None
        """Why uncertain parameters give no estimate at their medians; other draws may."""
        self.fit = self._prepare(chain, batch)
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
        others = (roles.exposure, *chain.latent)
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
                reduced.fit = reduced._prepare(self.chain, batch)
                reduced.point = reduced._fit_point(batch)
            self._reduced = reduced
        return self._reduced

    @property
    def _has_limits(self) -> bool:
        return not self.chain.steps and self.pipeline.patterns.sampled

    def _prepare(self, chain: Chain, batch: Batch) -> Fit:
        """Lay the estimator over the stage at which the chain, or a first part of it, ends."""
        stages, omitted = self.pipeline.stages, self._omitted
        stage = stages[len(chain.steps)].complete().omitting(omitted)
        estimator = self.estimator.without(omitted)
        prepare = partial(estimator.prepare, data=chain.data, batch=batch)
        if chain.weighting is not None:
            return WeightedFit(Weighted(stage, chain.weighting.without(omitted), batch), prepare)
        if chain.roles.matched is not None and not estimator.individual:
            sets = SetCorrections(stages[0].omitting(omitted), chain.steps)
            return estimator.within_sets(stage, sets, batch)
        operations = self.pipeline.operations[: len(chain.steps)]
        errors = [each.without(omitted) for each in operations if isinstance(each, KnownErrors)]
        if known := [each for each in errors if each.columns]:
            return estimator.calibrated(
                stage, MeasurementErrors(known, not chain.gives_risks), batch
            )
        return prepare(stage)

    def interval(self, level: float) -> Interval:
        """Return the estimate, with limits if nothing was corrected."""
        return self.fit.interval(self.point, critical_value(level, self.point.degrees_of_freedom))

    def with_probabilities(self) -> Analysis:
        """Return the analysis in a form that gives each person chances to be imputed from."""
        refuse_records_of_sets(self.chain, "impute=True")
        terms = self.pipeline.stages[0].analysis
        if self.fit.stage.signed and not terms.by_person:
            if without_negative_mass(terms, self.pipeline.patterns).within_strata:
                raise ParameterError(
                    "In strata this sparse, the correction gives no person a probability to impute "
                    "from. Leave out impute=True."
                )
            terms = AnalysisTerms(strata=True, imputed=True)
        elif terms.by_person or corrects_events(self.chain):
            terms = terms._replace(imputed=True, by_person=False)
        else:
            return self
        return Analysis(self.chain, self.estimator, self.level, terms)

    @cached_property
    def observed(self) -> Analysis | None:
        """The same estimator without corrections, if that has an answer."""
        if not self.chain.steps:
            return self
        data = self.chain.data
        if data.roles.missing == "raise":
            data = data.tolerant()
        chain = Chain(data, (), self.chain.first(0).weighting)
        with self._skipping_refusals():
            return Analysis(chain, self.estimator, self.level)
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
        steps, assumptions = self.chain.steps, self.pipeline.assumptions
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
