"""Whether a study's follow-up allows an estimator that ignores time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.base.measures import NAMES, RATIOS
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.loss_to_follow_up.statements import LossByHazard
from pandas_qba.corrections.misclassification.statements import Stated
from pandas_qba.errors import ParameterError
from pandas_qba.records.outcomes import is_earlier
from pandas_qba.records.stage import Stage

_AS_LONG = 0.99
"""Lengths of follow-up within this share are equal, as calendar years are."""


def require_equal_follow_up(chain: Chain, measure: str, reads: Sequence[Hashable]) -> None:
    """Refuse to count cases without regard to time, unless all had the same time to become one."""
    roles, kind = chain.roles, chain.outcome_kind
    if kind.follow_up is None or not kind.has_cases or roles.time in roles.covariates:
        return
    if chain.has_spells or chain.data.changing(reads):
        raise ParameterError(
            f"This {NAMES[measure]} counts each person once, but some people's follow-up has "
            "changing values, gaps or recurrent events. Use cox(), or poisson() for a rate."
        )
    if not (reason := _why_unequal(chain, measure)):
        return
    cure = "Use cox(), standardize(..., at=) for risks by a time, or poisson() for a rate"
    if roles.matched is not None:
        cure = "Use cox(), or name the sets as cluster= for standardize(..., at=) or a rate"
    if not chain.gives_risks:
        cure = (
            "Name each case and the controls who were at risk with it as matched=; or give "
            "sampling_fractions(), and use cox(), standardize(..., at=) or poisson() for a rate"
        )
    raise ParameterError(
        f"This {NAMES[measure]} ignores time, but {reason}, so people had unequal chances to "
        f"become cases. {cure}. If time does not matter, make the study without time=."
    )


def _why_unequal(chain: Chain, measure: str) -> str | None:
    """Say how follow-up is unequal once any people lost are carried on, if it is."""
    roles, losses = chain.roles, chain.having(LossByHazard)
    if any(step.of_events and step.at_a_rate for step in chain.having(Stated)):
        return "a false event cuts follow-up short"
    until = [column for step in losses for column in step.further_columns]
    stage = Stage.of(chain.data.patterns(until, lost=bool(losses), individual=False))
    # A difference depends on how long a set was followed, and a ratio next to not at all.
    if measure in RATIOS and _all_at_risk_in_sets(stage):
        return None
    entry, exit = stage.entry, stage.exit
    if roles.entry in roles.times and is_earlier(entry.min(), entry.max()):
        return f"{roles.entry!r} runs from {entry.min():g} to {entry.max():g}"
    for step in losses:
        exit = np.where(stage.lost, step.planned_ends(stage.rows), exit)
    lengths = exit - entry
    # After a competing event, nobody can become a case.
    shortest, longest = lengths[~stage.either_event].min(initial=np.inf), lengths.max()
    if shortest < _AS_LONG * longest:
        return (
            f"by {roles.time!r} some people without an event were followed for {shortest:.7g}, "
            f"and others for up to {longest:.7g}"
        )
    return None


def _all_at_risk_in_sets(stage: Stage) -> bool:
    """Tell whether each matched set's non-cases were followed at every event of their set."""
    if (matched := stage.patterns.sets) is None:
        return False
    people, sets = stage.take(matched.pattern), matched.sets
    cases, own = people.cases, sets.index
    first, last = np.full(sets.size, np.inf), np.zeros(sets.size)
    np.minimum.at(first, own[cases], people.exit[cases])
    np.maximum.at(last, own[cases], people.exit[cases])
    left_early = ~cases & is_earlier(people.exit, last[own])
    return not (left_early | is_earlier(first[own], people.entry)).any()
