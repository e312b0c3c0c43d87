"""Times of follow-up that do not suit what was said of a column, or of the people lost."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.chance import BEYOND_CHANCE, MATERIAL, UNLIKELY
from pandas_qba.errors import ParameterError
from pandas_qba.records import design
from pandas_qba.records.stage import Stage

_FEWEST_PEOPLE = 5
_DECILES = np.arange(1, 10) / 10


def shows_the_future(stage: Stage, column: Hashable) -> bool:
    """Tell whether some level determines the outcome, or two levels' times do not overlap."""
    rows, people, roles = stage.patterns.rows, stage.patterns.counts, stage.roles
    level: Integers = rows.codes[column]
    if rows.variables[column].continuous:
        values = rows.numbers(column)
        level = np.searchsorted(design.weighted_quantiles(values, people, _DECILES), values)
    sizes, outcome = np.bincount(level, people), rows.codes[roles.outcome]
    for code in np.unique(outcome):
        alone = np.bincount(level, people * (outcome != code), len(sizes)) == 0
        share = people[outcome == code].sum() / people.sum()
        if (sizes[alone] * np.log(share) < np.log(UNLIKELY)).any():
            return True
    ends = rows.numbers(roles.time)
    lengths = ends if roles.entry is None else ends - rows.numbers(roles.entry)
    return any(_apart(times, level, sizes >= _FEWEST_PEOPLE) for times in (ends, lengths))


def _apart(times: Floats, level: Integers, judged: Mask) -> bool:
    earliest, latest = np.full(len(judged), np.inf), np.zeros(len(judged))
    np.minimum.at(earliest, level, times)
    np.maximum.at(latest, level, times)
    return bool(latest[judged].min(initial=np.inf) < earliest[judged].max(initial=0))


def require_true_times(stage: Stage, ratio: str) -> None:
    """Refuse a ratio of risks or odds unless the times show that the lost were not censored.

    Such a ratio compares people with the same time. That is right only if their time is true and
    just the outcome is unknown, as when the record of how follow-up ended is gone.
    """
    roles, people, lost = stage.roles, stage.people, stage.lost
    columns = design.adjustment(stage, stage.rows, [roles.exposure, *roles.covariates])
    basis = design.matrix_of(columns, stage.rows).basis(people, precise=True)
    time = stage.duration / np.average(stage.duration, weights=people)
    time -= basis.predict(basis.project(people * time)) / people.sum()
    gap, error = _difference(time, people, lost, ~lost)
    shortened, _ = _difference(time, people, ~stage.cases & ~lost, stage.cases)
    differ = abs(gap) > max(BEYOND_CHANCE * error, MATERIAL)
    # People who were censored as the non-cases were would show only this gap.
    if_censored = shortened * (people @ stage.cases) / (people @ ~lost)
    if differ or if_censored - gap <= BEYOND_CHANCE * error:
        raise ParameterError(
            f"loss_to_follow_up({ratio}=) compares the people lost with retained people who have "
            f"the same {roles.time!r}. That is wrong if their time ends when they left, or runs to "
            f"the end of the study, {'as it seems to' if differ else 'as it may here'}. Give "
            "hazard_ratio= and until=, with their time ending when they left. To compare risks "
            "without regard to time, leave out time=."
        )


def _difference(values: Floats, people: Floats, first: Mask, second: Mask) -> tuple[float, float]:
    """Return the difference of two groups' means, and its standard error."""
    sizes = [people[group].sum() for group in (first, second)]
    if not all(sizes):
        return 0.0, np.inf
    means = [people[g] @ values[g] / size for g, size in zip((first, second), sizes, strict=True)]
    deviations = (values - np.where(first, *means))[first | second]
    spread = np.average(deviations**2, weights=people[first | second])
    error = np.sqrt(spread * (1 / sizes[0] + 1 / sizes[1]))
    return float(means[0] - means[1]), float(error)
