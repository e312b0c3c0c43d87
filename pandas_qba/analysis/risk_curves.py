"""The cumulative risk at each level of exposure, over the whole of follow-up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.estimators.horizon_model import (
    HorizonModel,
    horizon_form,
    require_risks_over_time,
)
from pandas_qba.analysis.fit import Fit
from pandas_qba.analysis.imputed import once_each
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.threads import one_thread
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.measurement_error.statements import refuse_calibration
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.errors import ParameterError
from pandas_qba.propensity.weighted import Weighted
from pandas_qba.records.data import StudyData
from pandas_qba.records.imputations import in_each
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.working_models.method import Method

_MOST_LEVELS = 6
_MOST_ENTRIES, _FEWEST_STEPS = 20_000_000, 200
"""A curve steps at every event, unless so many times for every cell would be too many entries."""
_AT_ONCE, _POINTS_OF_BAND = 32, 41


class Curve(NamedTuple):
    """A risk that holds from each time to the next."""

    times: Floats
    risks: Floats


class Bands(NamedTuple):
    """For each level of exposure, rows of a time and its two simulated limits."""

    limits: dict[int, Floats]
    level: float


class RiskCurves:
    """Each level's curve before and after a chain's corrections, as `standardize(at=)` gives it."""

    def __init__(self, chain: Chain) -> None:
        what = "plot_risk()"
        chain.roles.require_exposure(what)
        chain.roles.refuse_matched(
            what, "For the curves of a matched cohort, name the sets as cluster="
        )
        refuse_calibration(chain, what)
        chain = chain.finished()
        chain.require_one_set_of_weights(what)
        chain.outcome_kind.require_follow_up(what, "use table()")
        chain.outcome_kind.require_cases(what, "plot its means yourself")
        chain.roles.require_exposure_levels(what, "Group it with pd.cut")
        chain.require_risks(what, "Use table()")
        require_risks_over_time(chain, what)
        self.exposure = exposure = chain.variable(chain.roles.exposure)
        if exposure.size > _MOST_LEVELS:
            raise ParameterError(
                f"{what} draws up to {_MOST_LEVELS} levels, but {exposure.name!r} has "
                f"{exposure.size:,}. Merge levels."
            )
        # With no horizon to end an interval, any later events of the lost fall where they may.
        form = chain.with_propensity(horizon_form(chain.observed, Method()))
        batch = Batch({}, 1)
        pipeline, uncorrected = Pipeline(chain, form), chain.first(0)
        batch.notes = self.notes = [*chain.cautions(), *pipeline.notes]
        self.corrected = _curves(pipeline, batch) if chain.steps else None
        observed = Pipeline(uncorrected, uncorrected.with_propensity(form))
        self.observed = _curves(observed, Batch({}, 1) if chain.steps else batch)
        self.standardized = bool(chain.roles.covariates or chain.latent or chain.weighting)

    @classmethod
    def averaged(cls, chains: Sequence[Chain]) -> RiskCurves:
        """Return the mean curves of a study's data sets."""
        first, *others = each = in_each(chains[0].roles, chains, cls)
        if others:
            first.notes = once_each([note for curves in each for note in curves.notes])
            first.observed = _mean([curves.observed for curves in each])
            first.corrected = first.corrected and _mean([c.corrected or {} for c in each])
        return first

    def points(self) -> list[PointOnCurve]:
        """List some evenly spaced points on each corrected curve, or else on each observed one."""
        models: dict[Patterns, HorizonModel] = {}
        return [
            PointOnCurve(level, time, models)
            for level, curve in (self.corrected or self.observed).items()
            for time in np.linspace(curve.times[0], curve.times[-1], _POINTS_OF_BAND)
        ]


def _mean(data_sets: Sequence[dict[int, Curve]]) -> dict[int, Curve]:
    """Average each level's curves, for as long as they all go on."""
    means = {}
    for level in set(data_sets[0]).intersection(*data_sets):
        curves = [each[level] for each in data_sets]
        times = np.unique(np.concatenate([curve.times for curve in curves]))
        times = times[times <= min(curve.times[-1] for curve in curves)]
        risks = [np.append(0, c.risks)[np.searchsorted(c.times, times, "right")] for c in curves]
        means[level] = Curve(np.append(times[0], times), np.append(0, np.mean(risks, axis=0)))
    return means


def _curves(pipeline: Pipeline, batch: Batch) -> dict[int, Curve]:
    """Return a curve for each level of exposure that has anyone with an outcome."""
    chain, stage = pipeline.chain, pipeline.require_possible().retained()
    if chain.weighting is not None:
        stage = Weighted(stage, chain.weighting, batch).stage
    exposure, model = stage.rows.codes[stage.roles.exposure], _model(stage)
    model.require_fine_times(np.quantile(stage.exit[stage.cases], [0.25, 0.5, 0.75]).tolist())
    size, ends, curves = len(model.worlds.rows), model.last_times(), {}
    for level in model.worlds.levels:
        own = (exposure == level) & (stage.mass > 0)
        times = np.unique(stage.exit[own & stage.cases & (stage.exit < ends[level])])
        if len(times) > (most := max(_MOST_ENTRIES // size, _FEWEST_STEPS)):
            times = times[np.linspace(0, len(times) - 1, most).astype(int)]
        times = np.append(times, ends[level])
        shares = _shares(stage, model, level, stage.mass[None])[0]
        parts = np.array_split(times, 1 + len(times) // _AT_ONCE)
        risks = [each[0] @ shares for part in parts for each in model.central_risks(list(part))]
        curves[level] = Curve(np.append(stage.entry[own].min(), times), np.append(0, risks))
    return curves


def _model(stage: Stage) -> HorizonModel:
    exposure = stage.rows.codes[stage.roles.exposure]
    levels = tuple(np.unique(exposure[stage.mass > 0]).tolist())
    with np.errstate(all="ignore"), one_thread():
        return HorizonModel(stage, np.ones(len(exposure)), Method(), Batch({}, 1), levels)


def _shares(stage: Stage, model: HorizonModel, level: int, mass: Floats) -> Floats:
    """Return each cell's (draws x cells) share of the people, had they all been at one level."""
    worlds = model.worlds
    cells = Grouping(worlds.counterfactual[worlds.levels.index(level)], len(worlds.rows))
    people = cells.sum(mass * stage.is_first_spell)
    return np.asarray(people / people.sum(axis=1, keepdims=True))


class PointOnCurve(Estimator):
    """One level's risk by one time, from which a simulation gives a curve its band.

    All the points of a plot share their `models`.
    """

    title, measure = "the curves of risk", "RD"

    def __init__(self, level: int, time: float, models: dict[Patterns, HorizonModel]) -> None:
        self.level, self.time, self._models = level, time, models

    @property
    def has_exposed_level(self) -> bool:
        return False

    def check(self, chain: Chain) -> None:
        """Do nothing: `RiskCurves` has checked the study."""

    def analysis_terms(self, chain: Chain) -> AnalysisTerms:
        return horizon_form(chain.observed, Method())

    def prepare(self, stage: Stage, data: StudyData, batch: Batch) -> Fit:
        if stage.patterns not in self._models:
            self._models[stage.patterns] = _model(stage)
        return _RiskOfLevel(stage, self, self._models[stage.patterns])


class _RiskOfLevel(Fit):
    def __init__(self, stage: Stage, point: PointOnCurve, model: HorizonModel) -> None:
        super().__init__(stage, point.measure)
        self._point, self._model = point, model
        self.width = len(model.worlds.rows) * _POINTS_OF_BAND

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        return self.draws_of([self], mass, batch)[:, 0]

    def shares_model_with(self, other: Self) -> bool:
        return True

    def draws_of(self, fits: Sequence[Self], mass: Floats, batch: Batch) -> Floats:
        points = [fit._point for fit in fits]
        risks = self._model.risks(mass, batch, [point.time for point in points])
        levels = {point.level for point in points}
        shares = {level: _shares(self.stage, self._model, level, mass) for level in levels}
        means = [
            np.where(shares[point.level] > 0, each * shares[point.level], 0).sum(axis=1)
            for point, each in zip(points, risks, strict=True)
        ]
        return np.column_stack(means)

    def _influence(self, value: float) -> Floats:
        stage, model, point = self.stage, self._model, self._point
        shares = _shares(stage, model, point.level, stage.mass[None])[0]
        cells = model.worlds.counterfactual[model.worlds.levels.index(point.level)]
        own = (model.central_risks([point.time])[0][0, cells] - value) * stage.is_first_spell
        people = float(stage.mass @ stage.is_first_spell)
        return np.asarray(own / people + model.influence_by(point.time, shares))
