"""Whether the records support an estimate, or only the prior of a correction's model would."""

from __future__ import annotations

import numpy as np

from pandas_qba.analysis.plan import Estimand
from pandas_qba.base.measures import RATIOS
from pandas_qba.base.wording import series
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.errors import EstimationError
from pandas_qba.records.stage import Stage
from pandas_qba.records.tables import TwoByTwo
from pandas_qba.working_models.method import Way

_EXTREME = 100
"""A corrected ratio beyond this may be one that a prior has only just made finite."""


def require_both_sides_in_subgroup(pipeline: Pipeline, estimand: Estimand) -> None:
    """Refuse a subgroup that has nobody recorded on one side of its comparison.

    Any estimate for it would come from the prior of a correction's model.
    """
    if estimand.subgroup is None:
        return
    last = pipeline.stages[-1]
    recorded = pipeline.stages[0].in_spells()
    recorded = recorded.take(last.owners.index[last.rows_of(estimand.subgroup)])
    recorded = recorded.take(np.flatnonzero(~recorded.lost))
    if not len(recorded.rows):
        raise EstimationError("Nobody in this subgroup has a known outcome.")
    if estimand.estimator.individual or not estimand.estimator.compares:
        return
    lacking, kind, name = [], last.outcome_kind, last.roles.exposure
    if kind.has_cases and not recorded.cases.any():
        lacking.append("no cases")
    if kind.has_cases and not kind.has_rates and recorded.cases.all():
        lacking.append("no non-cases")
    exposure, held = recorded.rows.variables[name], recorded.rows.codes[name]
    if last.roles.per is None:
        absent = (code for code in estimand.compared if code not in held)
        lacking += [f"nobody with {name}={exposure.label(code)!r}" for code in absent]
    elif np.ptp(held) == 0:
        lacking.append(f"only one value of {name!r}")
    if lacking:
        raise EstimationError(
            f"As recorded, this subgroup has {series(lacking)}. Merge it with another."
        )


def may_rest_on_a_prior(pipeline: Pipeline, estimand: Estimand, stage: Stage, value: float) -> bool:
    """Tell whether a model has left a ratio extreme, or a cell of its table all but empty."""
    estimator = estimand.estimator
    is_modelled = any(each.way is Way.MODEL for each in pipeline.operations)
    if not is_modelled or estimator.measure not in RATIOS or estimator.individual:
        return False
    if value > _EXTREME or value < 1 / _EXTREME:
        return True
    if stage.roles.per is not None or pipeline.impossible:
        return False
    return bool(TwoByTwo(stage, [], False).cells(stage.people[None]).min() < 0.5)
