"""Cox regression for many draws at once."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.estimators.regression import Coefficient
from pandas_qba.analysis.fit import Fit, Point
from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.analysis.matched.regression import ConditionalRegression, by_event
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import choose, listing
from pandas_qba.columns.labels import labels_among
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.confounding.statements import refuse_untimed_confounders
from pandas_qba.corrections.measurement_error.calibration import MeasurementErrors
from pandas_qba.corrections.measurement_error.scores import CoxScore
from pandas_qba.errors import EstimationError, ParameterError
from pandas_qba.records import sandwich
from pandas_qba.records.data import StudyData
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import check_discrete
from pandas_qba.solvers.cox import CoxModel, Sample
from pandas_qba.solvers.model import Model
from pandas_qba.working_models.method import ROOM_IN_RISK_SETS


class Cox(Estimator):
    """The exposure's coefficient in a proportional hazards model with the covariates."""

    title, measure = "Cox regression", "HR"
    in_sets = calibrates = has_coefficients = True

    def __init__(self, chain: Chain, ties: str, strata: Any) -> None:
        self.ties = choose("ties", ties, ["efron", "breslow"])
        allowed = [*chain.roles.covariates, *chain.latent]
        self.strata = tuple(dict.fromkeys(labels_among(strata, allowed)))
        for column in self.strata:
            if column not in allowed:
                chain.require_columns([column])
                raise ParameterError(
                    f"strata= names {column!r}, which is not a covariate of this study. Name only "
                    "covariates, and add to them any column that should have its own baseline."
                )

    def check(self, chain: Chain) -> None:
        chain.outcome_kind.require_follow_up("cox()", "use poisson()")
        chain.outcome_kind.require_cases("cox()", "use linear()")
        chain.require_risks("cox()", "Use logistic()")
        refuse_untimed_confounders(chain, "cox()")
        super().check(chain)
        if self.strata and chain.weighting is not None:
            raise ParameterError(
                "Under propensity_weights() the estimator leaves the covariates out, and so has "
                "no strata of them. Leave out strata=, or the weights."
            )
        modelled = bool(chain.steps) and chain.roles.matched is None
        measured = self._measured_strata(chain)
        if modelled and not ROOM_IN_RISK_SETS.holds(chain.observed.patterns, measured):
            raise EstimationError(
                f"The strata of {listing(self.strata)} hold fewer than "
                f"{ROOM_IN_RISK_SETS.fewest_people} people on average, as matched sets do, and a "
                "corrected Cox model is biased in risk sets that small. Merge strata, or name the "
                "matching factors as covariates in place of the sets. For a misclassified "
                "exposure, name the sets as matched= instead."
            )

    def _measured_strata(self, chain: Chain) -> tuple[Hashable, ...]:
        return tuple(column for column in self.strata if column in chain.roles.covariates)

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        measured = self._measured_strata(chain)
        check_discrete(chain.observed, measured, "cox(strata=)", "it only as a covariate")
        return AnalysisTerms(crossed=measured, baselines=self.strata, proportional=True)

    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        return self.calibrated(stage, None, batch)

    def calibrated(self, stage: Stage, errors: MeasurementErrors | None, batch: Batch) -> Fit:
        # Before the step that adds a confounder, there are no strata of it.
        strata = [column for column in self.strata if column in stage.covariates]
        return _HazardRatio(stage, strata, self.ties == "efron", errors, batch)

    def within_sets(self, stage: Stage, sets: SetCorrections, batch: Batch) -> Fit:
        entries = by_event(sets, self.strata, self.ties == "efron")
        return ConditionalRegression(
            stage, "HR", sets, entries, adjusted_within(stage, self.strata), batch
        )


def adjusted_within(stage: Stage, strata: Sequence[Hashable]) -> list[Hashable]:
    """List the covariates with coefficients. The study's terms may cross a stratum with one."""
    in_terms = stage.roles.terms.columns() if stage.roles.terms else []
    return [column for column in stage.covariates if column not in strata or column in in_terms]


class _HazardRatio(Coefficient):
    def __init__(
        self,
        stage: Stage,
        strata: list[Hashable],
        efron: bool,
        errors: MeasurementErrors | None,
        batch: Batch,
    ) -> None:
        super().__init__(stage, "HR", adjusted_within(stage, strata), strata, errors, batch)
        self._efron = efron
        self._model = CoxModel(
            stage.risk_sets(strata),
            self._basis,
            self._cells.index,
            self._sample(stage.mass[None], Batch({}, 1)),
            self._contrast,
            self._scale,
        )
        if errors is not None:
            information, sets = self._regression.information, self._model.sets
            score = CoxScore(stage, self._predictor(), information, sets, efron)
            self._calibrate(errors, score, batch)

    def _sample(self, mass: Floats, batch: Batch) -> Sample:
        return Sample(mass, self.stage.people_in(mass, batch) if self._efron else None)

    @property
    def _regression(self) -> Model:
        return self._model.regression

    def _fitted(self, mass: Floats, batch: Batch) -> tuple[Floats, Floats]:
        coefficients = self._model.coefficients(self._sample(mass, batch), batch)
        return coefficients, self._effects(coefficients, mass, batch)

    def _influence(self, value: float) -> Floats:
        return self._model.influence(self._contrast) * self._scale

    def _with_error(self, value: float) -> Point:
        if sandwich.is_complex(self.stage):
            return Point(value, self._sandwich_error(value))
        return Point(value, math.sqrt(self._model.variance(self._contrast)) * self._scale)

    def _cause(self) -> str:
        if empty := self._empty_cells():
            return f"the likelihood is monotone, since {empty}"
        return (
            "the likelihood is monotone or flat. Given the covariates, whoever has an event always "
            "has the highest exposure of those at risk, or always the lowest; or people who differ "
            "in exposure are never at risk together. Merge or drop covariates and strata, or "
            "compare risks with standardize('RD', at=...)."
        )
