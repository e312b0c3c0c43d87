"""The subdistribution hazard ratio, for many draws at once."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.estimators.regression import Coefficient
from pandas_qba.analysis.fit import Fit, Point
from pandas_qba.base.arrays import Floats, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import differ_beyond_chance
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.confounding.statements import refuse_untimed_confounders
from pandas_qba.errors import ParameterError
from pandas_qba.records import design
from pandas_qba.records.data import StudyData
from pandas_qba.records.outcomes import is_earlier
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.solvers.model import Model
from pandas_qba.solvers.subdistribution import Endings, SubdistributionModel
from pandas_qba.working_models.method import margin

_SCORE_GROUPS = 6
"""The groups of predicted censoring that each have a curve, at each level of exposure."""
_OTHERWISE = "Use cox() for the cause-specific hazard ratio"


class FineGray(Estimator):
    """The exposure's coefficient in a model of proportional subdistribution hazards."""

    title, measure, has_coefficients = "Fine-Gray regression", "HR", True

    def qualifier(self, chain: Chain) -> str:
        return "subdistribution "

    def check(self, chain: Chain) -> None:
        what = "fine_gray()"
        chain.outcome_kind.require_competing(what)
        chain.require_risks(what, "Use logistic()")
        refuse_untimed_confounders(chain, what)
        chain.require_first_events(what)
        chain.require_fixed(what, (), _OTHERWISE)
        entry = chain.observed.entry
        if chain.has_spells or is_earlier(entry.min(), entry.max()):
            raise ParameterError(
                f"{what} needs everyone followed from the same start, in one spell, and "
                f"entry={chain.roles.entry!r} says otherwise. {_OTHERWISE}, or standardize(at=) "
                "for the cumulative incidence."
            )
        super().check(chain)

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        return AnalysisTerms(baselines=(), proportional=True)

    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        return _SubdistributionRatio(stage, batch)


class _SubdistributionRatio(Coefficient):
    def __init__(self, stage: Stage, batch: Batch) -> None:
        super().__init__(stage, "HR", stage.covariates, (), None, batch)
        # Only the order of the times matters, and none may be that at which everyone starts.
        time = stage.exit + (stage.exit.max() or 1)
        endings, mass = Endings(time, stage.cases, stage.competing), stage.mass[None]
        groups, whose = _censored_alike(stage, endings)
        self.remarks = (f"Censoring weights came from the Kaplan-Meier curve of {whose}.",)
        self._model = SubdistributionModel(
            endings,
            groups,
            self._basis,
            self._cells.index,
            (mass, stage.people_in(mass, Batch({}, 1))),
            self._contrast,
            self._scale,
        )

    @property
    def _regression(self) -> Model:
        return self._model.regression

    def _fitted(self, mass: Floats, batch: Batch) -> tuple[Floats, Floats]:
        coefficients = self._model.coefficients(mass, self.stage.people_in(mass, batch), batch)
        return coefficients, self._effects(coefficients, mass, batch)

    def _influence(self, value: float) -> Floats:
        return self._model.influence(self._contrast) * self._scale

    def _with_error(self, value: float) -> Point:
        # The curves of censoring are taken as known.
        return Point(value, self._sandwich_error(value))


def _censored_alike(stage: Stage, endings: Endings) -> tuple[Grouping, str]:
    """Group the people who share a curve of censoring, and say who they are.

    Fine and Gray give everyone one curve. That biases the ratio if censoring differs by a regressor
    (Donoghoe and Gebski 2017, BMC Medical Research Methodology 17:52).
    """
    roles, everyone = stage.roles, stage.rows.group([])
    levels = stage.rows.group(margin(stage, [roles.outcome]))
    covariates = [column for column in stage.covariates if column not in stage.latent]
    others = covariates if roles.per is None else [roles.exposure, *covariates]
    for columns in (others, [roles.exposure] if roles.per else []):
        if (score := _censoring_score(stage, endings, levels, columns)) is not None:
            points = np.arange(1, _SCORE_GROUPS) / _SCORE_GROUPS
            cuts = design.weighted_quantiles(score, stage.people, points)
            groups = levels.crossed(Grouping(np.searchsorted(cuts, score), _SCORE_GROUPS))
            return groups, "people alike in exposure and in their predicted chance of censoring"
    if (
        roles.per is None
        and _censoring_score(stage, endings, everyone, [roles.exposure]) is not None
    ):
        return levels, "each level of exposure, since their censoring differed"
    return everyone, "everyone"


def _censoring_score(
    stage: Stage, endings: Endings, strata: Grouping, columns: Sequence[Hashable]
) -> Floats | None:
    """Rank the rows by their hazard of censoring, if that follows some columns beyond chance."""
    sets, people = endings.censoring(strata), stage.people
    # Censoring from the last event on enters no weight.
    matters = sets.times < endings.time[endings.events].max(initial=0)
    steps = matters * divide(sets.of_events(people[None]), sets.at_risk(people[None]))
    residuals = people * (sets.at_event(1.0 * matters[None]) - sets.over_follow_up(steps))[0]
    variances = people * sets.over_follow_up(steps * (1 - steps))[0]
    if not columns or variances.sum() <= 0:
        return None
    matrix = design.matrix_of(design.adjustment(stage, stage.rows, columns), stage.rows)
    basis = matrix.basis(variances + 1e-9 * people, precise=True)
    scores = basis.project(residuals)
    if not differ_beyond_chance(float(scores @ scores / variances.sum()), basis.size - 1):
        return None
    # Rounding keeps the last digits from parting people who are alike.
    return np.asarray(basis.predict(scores) / variances.sum()).round(8)
