"""The cumulative risk at each level of exposure, over the whole of follow-up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pandas_qba.analysis.estimators.horizon_model import HorizonModel, horizon_form
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.threads import one_thread
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.confounding.statements import refuse_untimed_confounders
from pandas_qba.corrections.measurement_error.statements import refuse_calibration
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.errors import ParameterError
from pandas_qba.propensity.weighted import Weighted
from pandas_qba.working_models.method import Method

_MOST_LEVELS = 6
_MOST_ENTRIES, _FEWEST_STEPS = 20_000_000, 200
"""A curve steps at every event, unless so many times for every cell would be too many entries."""


class Curve(NamedTuple):
    """A risk that holds from each time to the next."""

    times: Floats
    risks: Floats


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
        refuse_untimed_confounders(chain, what)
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


def _curves(pipeline: Pipeline, batch: Batch) -> dict[int, Curve]:
    """Return a curve for each level of exposure that has anyone with an outcome."""
    chain, stage = pipeline.chain, pipeline.require_possible().retained()
    if chain.weighting is not None:
        stage = Weighted(stage, chain.weighting, batch).stage
    exposure = stage.rows.codes[stage.roles.exposure]
    levels = tuple(np.unique(exposure[stage.mass > 0]).tolist())
    with np.errstate(all="ignore"), one_thread():
        model = HorizonModel(stage, np.ones(len(exposure)), Method(), Batch({}, 1), levels)
    size, ends, curves = len(model.worlds.rows), model.last_times(), {}
    for level, cells in zip(levels, model.worlds.counterfactual, strict=True):
        own = (exposure == level) & (stage.mass > 0)
        times = np.unique(stage.exit[own & stage.cases & (stage.exit < ends[level])])
        if len(times) > (most := max(_MOST_ENTRIES // size, _FEWEST_STEPS)):
            times = times[np.linspace(0, len(times) - 1, most).astype(int)]
        times = np.append(times, ends[level])
        shares = np.bincount(cells, stage.mass, size) / stage.mass.sum()
        risks = [model.central_risks(time)[0] @ shares for time in times]
        curves[level] = Curve(np.append(stage.entry[own].min(), times), np.append(0, risks))
    return curves
