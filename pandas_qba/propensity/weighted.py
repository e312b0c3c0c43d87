"""The weighted people, and how well their covariates balance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pandas_qba.base.batch import Batch
from pandas_qba.base.threads import one_thread
from pandas_qba.base.wording import phrases_of
from pandas_qba.errors import Caution
from pandas_qba.propensity.balance import standardized_differences
from pandas_qba.propensity.scores import Propensity
from pandas_qba.propensity.weighting import TARGETS, Weighting
from pandas_qba.records.stage import Stage

_UNBALANCED = 0.25
"""The standardized difference after weighting beyond which we warn of confounding."""
_ANOTHER_TARGET = 0.1
"""The share of their target that fine strata may leave out without a warning."""


class Group(NamedTuple):
    """The exposed or the unexposed, with all their weights."""

    people: float
    trimmed: float
    """Those among them who are outside the common range of fine strata."""
    effective_size: float
    """(sum of weights)^2 / sum of squared weights."""
    largest_weight: float
    """Against the group's average."""


class Weighted:
    """The people with an outcome, weighted at the central parameters."""

    def __init__(self, stage: Stage, weighting: Weighting, batch: Batch) -> None:
        stage = stage.retained()
        with np.errstate(all="ignore"), one_thread():
            self.propensity = propensity = Propensity(stage, weighting, batch)
            self.balance = standardized_differences(
                propensity.stage, propensity.central, propensity.columns
            )
            self.groups = [self._group(level) for level in (1, 0)]
        self.mass, self.stage = stage.mass, stage.balanced_by(propensity.central)
        """The mass before the weights, and the rows after them."""
        if batch.alive.all():
            for caution in [*self._about_balance(), *self._about_trimming()]:
                batch.note(*caution)

    def _group(self, level: int) -> Group:
        stage = self.propensity.stage
        rows = np.flatnonzero(stage.rows.codes[stage.roles.exposure] == level)
        people, central = stage.people[rows], self.propensity.central[rows]
        weights, kept = stage.mass_per_person[rows] * central, people @ (central > 0)
        total = people @ weights
        # A true value that is all but ruled out has a row, and no person.
        largest = weights[people >= min(0.05, people.max())].max()
        return Group(
            float(people.sum()),
            float(people.sum() - kept),
            float(total**2 / (people @ weights**2)),
            float(largest * kept / total),
        )

    def _about_balance(self) -> Iterator[Caution]:
        """Warn if the weights have not done their work."""
        after = self.balance["after"].to_numpy()
        if len(after) and abs(after[worst := int(np.abs(after).argmax())]) > _UNBALANCED:
            otherwise = ", or use to='overlap'" * (not self.propensity.weighting.favours_overlap)
            size = f"with a standardized difference of {after[worst]:.2f}"
            yield Caution(
                f"The propensity weights leave {self.balance.index[worst]} unbalanced, {size}, so "
                "the result is still confounded. See .balance(). Add curves or products to their "
                f"terms={otherwise}.",
                f"The propensity weights left {phrases_of(self.balance)[worst]} unbalanced, "
                f"{size}, so some confounding remains.",
            )

    def _about_trimming(self) -> Iterator[Caution]:
        """Warn if fine strata leave out enough of their target to make it another one."""
        weighting = self.propensity.weighting
        groups = {"all": self.groups, "exposed": self.groups[:1], "unexposed": self.groups[1:]}
        if weighting.strata is None or weighting.favours_overlap:
            return
        people, trimmed = np.sum(groups[weighting.to], axis=0)[:2]
        if (share := trimmed / people) > _ANOTHER_TARGET:
            finding = (
                f"The scores of {share:.0%} of {TARGETS[weighting.to]} are outside the common "
                "range, so the estimate is about the others alone."
            )
            yield Caution(f"{finding} Report that, or use to='overlap'.", finding)
