"""An estimate with each of its corrections alone."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial, reduce

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.history import History
from pandas_qba.base.measures import Interval
from pandas_qba.base.memory import TooLargeError
from pandas_qba.base.wording import unique
from pandas_qba.corrections.chain import Correction, UndoesSampling
from pandas_qba.corrections.order import in_order
from pandas_qba.errors import ParameterError, QBAError
from pandas_qba.parameters.assumptions import Step


def each_bias(history: History) -> dict[str, History]:
    """Return a history under the title of each correction, and last the whole one."""
    if history.combination is not None:
        raise ParameterError("each_bias() takes one analysis apart. Call it on a row of the table.")
    if not history.is_bias_adjusted:
        raise ParameterError("each_bias() needs a correction. Add one before calling it.")
    biases = [step for step in history.steps if step not in history.conversions]
    titles = unique(step.title for step in biases)
    rows = {title: _alone(history, step) for title, step in zip(titles, biases, strict=True)}
    return rows | {"all together": history}


def _alone(history: History, step: Step) -> History:
    formulas = [each for each in history.formulas if each is step or each in history.conversions]
    try:
        start = history.start
        if history.analysis is not None:
            start = History.of(history.analysis.redone(partial(_corrected_by, step=step)))
        return reduce(History.then, formulas, start)
    except TooLargeError:
        raise
    except QBAError as error:
        why = ParameterError(f"It has no result without the other corrections. {error}")
        empty = History((Interval(math.nan),), math.nan, history.measure, history.level)
        return replace(empty, unplanned=why)


def _corrected_by(analysis: Analysis, step: Step) -> Analysis:
    chain = analysis.chain
    # Sampling fractions are the design, without which a case-control study has no risks.
    kept = [each for each in chain.steps if each is step or isinstance(each, UndoesSampling)]
    plan = analysis.plan
    if len(kept) < len(chain.steps):
        plan = plan.with_steps(in_order(list(map(_as_written, kept)), chain.data))
        plan.chain.check()
    estimand = analysis.estimand
    return Analysis(
        plan,
        estimand if step is estimand.bound else estimand._replace(bound=None),
        may_be_empty=True,
    )


def _as_written(step: Correction) -> Correction:
    """Forget which values it met among the other steps."""
    return replace(step, arguments=[each._replace(uncorrected=()) for each in step.arguments])
