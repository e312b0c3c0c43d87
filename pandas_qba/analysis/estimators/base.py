"""What an estimator is: a checked description, from which a fit is made for particular rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

from pandas_qba.analysis.estimators.follow_up import require_equal_follow_up
from pandas_qba.analysis.fit import Fit
from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import NAMES, PREVALENCE, RATES
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.confounding.statements import ConfounderOfRates
from pandas_qba.corrections.measurement_error.calibration import MeasurementErrors
from pandas_qba.corrections.measurement_error.statements import refuse_calibration
from pandas_qba.errors import ParameterError
from pandas_qba.records.data import StudyData
from pandas_qba.records.stage import AnalysisTerms, Stage

CAUSE_SPECIFIC = "cause-specific "


class Estimator(ABC):
    """An estimator as the user asked for it."""

    title: str
    measure: str
    individual = False
    """Whether it is the user's function. That may read any column, so records are not merged."""
    horizon: float | None = None
    """The time by which it compares risks, allowing for censored follow-up."""
    in_sets = False
    """Whether it has a form `within_sets`."""
    calibrates = False
    """Whether it has a form that is `calibrated` for measurement error."""
    has_coefficients = False
    """Whether the choice of a reference level changes nothing but how its model is written."""
    reads: tuple[Hashable, ...] = ()

    @property
    def compares(self) -> bool:
        """Whether it needs an exposure."""
        return self.measure != PREVALENCE

    @property
    def has_exposed_level(self) -> bool:
        """Whether its result depends on which level of exposure is the exposed one."""
        return self.compares

    def qualifier(self, chain: Chain) -> str:
        """Return what comes before the name of its measure, where events compete."""
        is_specific = chain.outcome_kind.has_competing and self.measure in RATES
        return CAUSE_SPECIFIC if is_specific and not self.individual else ""

    def check(self, chain: Chain) -> None:
        """Refuse a study, or a part of its chain, that has no valid answer."""
        what = f"The {self.measure}"
        if self.measure in ("RR", "PR", "RD", "IRR", "IRD", "MD", PREVALENCE):
            chain.require_risks(what, "Estimate an odds ratio")
        if not (self.individual and chain.roles.case_counts):
            # What the user's function makes of rows of totals may be a difference of rates.
            chain.outcome_kind.require_measure(self.measure)
        if self.measure not in RATES and chain.having(ConfounderOfRates):
            raise ParameterError(
                f"{what} ignores time, but with time= the confounder's risk_ratio and prevalences "
                "are about person-time. Estimate an IRR, or make the study without time=. For "
                "risks by a horizon, give hazard_ratio=, with the prevalences at baseline."
            )
        if not (self.measure in RATES or self.horizon is not None or self.individual):
            require_equal_follow_up(chain, self.measure, self.reads)

    def check_design(self, chain: Chain) -> None:
        """Refuse a study of one group, or of matched sets, if it cannot take one."""
        if self.compares:
            chain.roles.require_exposure(f"The {NAMES[self.measure]}")
        if not self.calibrates:
            refuse_calibration(chain, f"The {NAMES[self.measure]} by {self.title}")
        if not self.in_sets:
            cure = "Use logistic()"
            if chain.gives_risks:
                cure = (
                    "Use mantel_haenszel(), logistic() or cox(). For a marginal analysis of a "
                    "matched cohort, name the sets as cluster= instead"
                )
            chain.roles.refuse_matched(f"The {NAMES[self.measure]} by {self.title}", cure)
        if self.measure != "OR" and any(not step.corrects for step in chain.steps):
            chain.roles.refuse_matched(
                f"The {self.measure} after selection or confounding",
                "Their offsets hold only for the odds: estimate an odds ratio",
            )

    def without(self, columns: Sequence[Hashable]) -> Estimator:
        """Return the same estimator, less any terms of its own that hold some columns."""
        return self

    def within_sets(self, stage: Stage, sets: SetCorrections, batch: Batch) -> Fit:
        """Prepare as `prepare` does, for comparisons within matched sets."""
        raise NotImplementedError

    def calibrated(self, stage: Stage, errors: MeasurementErrors, batch: Batch) -> Fit:
        """Prepare as `prepare` does, for regressors that were measured with error."""
        raise NotImplementedError

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        """Say what it will fit, for the corrections' working models to contain."""
        return AnalysisTerms()

    def form_within(self, observed: Stage, terms: AnalysisTerms) -> AnalysisTerms:
        """Choose anew whatever it chooses by the data, for one subgroup or level of a table."""
        return terms

    @abstractmethod
    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        """Do everything that is the same in all draws."""
