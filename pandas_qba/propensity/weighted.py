"""The weighted people, and how well their covariates balance."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.threads import one_thread
from pandas_qba.base.wording import attach_phrases, unique
from pandas_qba.errors import Caution
from pandas_qba.propensity.scores import Propensity
from pandas_qba.propensity.weighting import Weighting
from pandas_qba.records.stage import Stage

_UNBALANCED = 0.25


class Group(NamedTuple):
    """The exposed or the unexposed, with all their weights."""

    people: float
    effective_size: float
    """(sum of weights)^2 / sum of squared weights."""
    largest_weight: float
    """Against the group's average."""


class Balance:
    """Standardized differences, (mean1 - mean0) / sqrt((variance1 + variance0) / 2).

    The variances are those before weighting, so that only the means move the difference (Stuart
    2010, Statistical Science 25:1).

    Stuart 2010: https://doi.org/10.1214/09-STS313
    """

    def __init__(self, propensity: Propensity) -> None:
        self._stage = stage = propensity.stage
        self._masses = np.array([stage.mass, stage.mass * propensity.central])
        exposure = stage.rows.codes[stage.roles.exposure]
        self._arms = [np.flatnonzero(exposure == level) for level in (1, 0)]
        self.exposed, self.unexposed = (self._group(arm, propensity) for arm in self._arms)
        found = [(c, *row) for c in propensity.columns for row in self._differences(c)]
        names = unique(f"{column}{level}" for column, level, _ in found)
        phrases = (f"{stage.roles.labels(column)}{level}" for column, level, _ in found)
        self.words = dict(zip(names, phrases, strict=True))
        """The user's words for each row of the table."""
        self.table = pd.DataFrame(
            [differences for *_, differences in found],
            pd.Index(names, name="covariate"),
            ["before", "after"],
            float,
        )
        attach_phrases(self.table, self.words.values())

    def _group(self, rows: Integers, propensity: Propensity) -> Group:
        people = self._stage.people[rows]
        weights = (self._stage.mass_per_person * propensity.central)[rows]
        total = people @ weights
        # A true value that is all but ruled out has a row, and no person.
        largest = weights[people >= min(0.05, people.max())].max()
        return Group(
            float(people.sum()),
            float(total**2 / (people @ weights**2)),
            float(largest * people.sum() / total),
        )

    def _differences(self, column: Hashable) -> Iterator[tuple[str, Floats]]:
        """Yield what follows the column's name in each of its rows, and that row's differences."""
        variable, codes = self._stage.rows.variables[column], self._stage.rows.codes[column]
        # Each level's share of each group, as (exposed or not x before or after x levels).
        totals = [Grouping(codes[a], variable.size).sum(self._masses[:, a]) for a in self._arms]
        shares = np.array([each / each.sum(axis=1, keepdims=True) for each in totals])
        if variable.factor or variable.size == 2:
            means, variances = shares, (shares * (1 - shares))[:, 0]
            levels = [1] if variable.size == 2 else variable.in_order
            names = {n: f": {variable.label(n)}" for n in levels}
            if variable.size == 2 and not variable.factor:
                names = {1: ""}
        else:
            numbers = variable.require_numbers("This")
            means = (shares @ numbers)[..., None]
            sizes = np.maximum([self.exposed.people, self.unexposed.people], 2)[:, None]
            squares = (shares[:, 0] * (numbers - means[:, 0]) ** 2).sum(axis=1, keepdims=True)
            variances, names = squares * sizes / (sizes - 1), {0: ""}
        differences = divide(means[0] - means[1], np.sqrt(variances.mean(axis=0)))
        for position, name in names.items():
            yield name, differences[:, position]

    @property
    def worst(self) -> tuple[str, float] | None:
        """The covariate that the weights leave least balanced, with its difference."""
        if self.table.empty:
            return None
        position = int(self.table["after"].abs().argmax())
        return str(self.table.index[position]), float(self.table["after"].iloc[position])

    def cautions(self, to: str) -> Iterator[Caution]:
        """Warn if the weights have not done their work."""
        if self.worst is not None and abs(self.worst[1]) > _UNBALANCED:
            name, difference = self.worst
            otherwise = "" if to == "overlap" else ", or use to='overlap'"
            size = f"with a standardized difference of {difference:.2f}"
            yield Caution(
                f"The propensity weights leave {name} unbalanced, {size}, so the result is still "
                f"confounded. See .balance(). Add curves or products to their terms={otherwise}.",
                f"The propensity weights left {self.words[name]} unbalanced, {size}, so some "
                "confounding remains.",
            )


class Weighted:
    """The people with an outcome, weighted at the central parameters."""

    def __init__(self, stage: Stage, weighting: Weighting, batch: Batch) -> None:
        stage = stage.retained()
        with np.errstate(all="ignore"), one_thread():
            self.propensity = Propensity(stage, weighting, batch)
            self.balance = Balance(self.propensity)
        self.stage = stage.balanced_by(self.propensity.central)
        if batch.alive.all():
            for caution in self.balance.cautions(weighting.to):
                batch.note(*caution)
