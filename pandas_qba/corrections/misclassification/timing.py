"""A misclassified outcome that ends follow-up: which correction serves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from pandas_qba.base.arrays import Integers
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.misclassification.event_errors import (
    ByPredictiveValue,
    ByRate,
    BySpecificity,
    EventErrors,
)
from pandas_qba.corrections.misclassification.events import (
    ImputedEvents,
    WeightedEvents,
)
from pandas_qba.corrections.misclassification.inversion import Inversion, Signed
from pandas_qba.corrections.misclassification.predictive import (
    Predictive,
    PredictiveWithSensitivity,
)
from pandas_qba.corrections.operations import Operation
from pandas_qba.errors import EstimationError, ParameterError
from pandas_qba.parameters.base import Argument, reads
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.hazard import at_baseline, hazard_columns, without_time
from pandas_qba.working_models.method import Method, discrete

_OF_FALSE_EVENTS = ("ppv", "specificity", "false_positive_rate")

Untimed: TypeAlias = Callable[[Stage, Integers, Method, Batch], Inversion | Predictive]
"""Makes the correction of the number of cases alone, for some rows."""


def _refuse_later_selection_by_event(stage: Stage, method: Method) -> None:
    """Refuse a later selection whose column of probabilities shows how follow-up ended.

    The hazard leaves such a column out. It warns of a continuous one, which cannot be judged.
    """
    strata = discrete(stage, hazard_columns(stage, method))
    for column in discrete(stage, stage.later_selection):
        if not stage.rows.follows(column, strata):
            raise ParameterError(
                f"The probabilities of selection in {column!r} depend on the recorded "
                f"{stage.roles.outcome!r} or {stage.roles.time!r}, so the error rates do not hold "
                "for the people selected. Pass recorded=True to selection()."
            )


def has_a_hazard(stage: Stage) -> bool:
    """Tell whether one can be fitted. Sparse strata are right only with negative cells."""
    return not stage.signed and bool(stage.cases.any())


def events_at_a_rate(
    stage: Stage, arguments: Sequence[Argument], method: Method, batch: Batch
) -> Operation:
    """Correct events whose false ones come at a rate, which is stated or implied."""
    if not stage.cases.any():
        raise EstimationError(
            f"Nobody has a recorded {stage.roles.outcome!r}, so there is no event to correct."
        )
    method = without_time(stage, method)
    errors = ByRate(at_baseline(stage.censored()), arguments, method, batch)
    return _weighted(stage, errors, arguments, method, batch)


def events_by_count(
    stage: Stage,
    arguments: Sequence[Argument],
    method: Method,
    untimed: Untimed,
    has_false: bool,
    batch: Batch,
) -> Operation:
    """Correct events whose false ones are a share of the people, or of the recorded events."""
    method = without_time(stage, method)
    if has_a_hazard(stage):
        followed = at_baseline(stage.censored())
        counts = untimed(followed, np.arange(len(stage.rows)), method, batch)
        errors: EventErrors | None = None
        if isinstance(counts, PredictiveWithSensitivity):
            errors = ByPredictiveValue(counts, followed, arguments)
        elif isinstance(counts, Inversion) and not (isinstance(counts, Signed) and has_false):
            errors = BySpecificity(counts, followed, has_false, method, batch)
        if errors is not None:
            return _weighted(stage, errors, arguments, method, batch)
    return untimed(stage, np.flatnonzero(~stage.lost), method, batch)


def _weighted(
    stage: Stage, errors: EventErrors, arguments: Sequence[Argument], method: Method, batch: Batch
) -> Operation:
    _refuse_later_selection_by_event(stage, method)
    of_missed = [each for each in arguments if each.name not in _OF_FALSE_EVENTS]
    weighted = WeightedEvents(stage, errors, reads(of_missed), method, batch)
    # Weights leave no row whose event is true but was not recorded.
    needs_rows = stage.analysis.imputed or measured_name(stage.roles.outcome) in stage.varying
    return ImputedEvents(stage, weighted) if needs_rows else weighted
