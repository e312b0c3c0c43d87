"""The corrections that hold within matched sets, where no prevalence can be fitted.

A misclassified exposure takes the corrected score (Nakamura 1990, Biometrika 77:127): each person
counts toward each true level as their entry of the inverse matrix, which may be negative. Selection
and a confounder multiply the odds that a person is their set's case, and so are offsets.

Nakamura 1990: https://doi.org/10.1093/biomet/77.1.127
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats, Integers, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.chain import Correction
from pandas_qba.corrections.confounding.statements import Confounding
from pandas_qba.corrections.misclassification.error_rates import ErrorRates
from pandas_qba.corrections.misclassification.statements import Invertible
from pandas_qba.errors import EstimationError
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage

_MOST_ENTRIES = 20_000_000


class TrueExposures(NamedTuple):
    """What holds at each possible exposure of each cell, as (draws x possibilities x cells)."""

    parts: Floats
    """What one person counts toward it. A person's parts add up to 1."""
    offsets: Floats
    """What selection and confounders add to the log odds of being a case."""


class SetCorrections:
    """Matched sets, with a chain's steps for *cells*: the people whom the analysis treats alike."""

    def __init__(self, observed: Stage, steps: Sequence[Correction], subgroup: int | None) -> None:
        self.observed, self._steps, roles = observed, steps, observed.roles
        read = [column for step in steps for column in step.reads]
        self.rows, cells = observed.rows.distinct([*roles.leading, *roles.covariates, *read])
        self._confounders = {s: s.over(observed) for s in steps if isinstance(s, Confounding)}
        sets = observed.patterns.sets
        assert sets is not None
        if subgroup is not None:
            sets = sets.among(observed.rows.codes[roles.subgroups] == subgroup)
        self.sets, self.cell = sets, cells.index[sets.pattern]
        """The matched sets, and the cell of each of their people."""
        self._measured, self._cases = (self.rows.codes[column] for column in roles.leading)
        self._levels = self.rows.variables[roles.exposure].size
        self.misclassified = any(step.corrects for step in steps)
        self.exposures: Integers = self._measured[None]
        """The (possibilities x cells) codes that the true exposure may have."""
        if self.misclassified:
            self.exposures = np.repeat(np.arange(self._levels)[:, None], len(self.rows), axis=1)

    @property
    def people(self) -> Stage:
        """A stage with a row for each person of each set."""
        return replace(self.observed, mass=self.observed.mass_per_person).take(self.sets.pattern)

    def strata(self, columns: Sequence[Hashable]) -> Grouping:
        """Group the people by their set, and within it by some columns."""
        inner = self.rows.group(columns)
        return self.sets.sets.crossed(Grouping(inner.index[self.cell], inner.size))

    def ranges(self, starts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
        """Write out ranges of numbers one after another, each number with its range's position."""
        if lengths.sum() > _MOST_ENTRIES:
            raise self.too_large(f"would make {int(lengths.sum()):,} comparisons of two people")
        owner = np.repeat(np.arange(len(lengths)), lengths)
        return owner, np.arange(len(owner)) + (starts - np.cumsum(lengths) + lengths)[owner]

    def too_large(self, why: str) -> EstimationError:
        """Build the error for sets that are too large to condition on."""
        return EstimationError(
            f"The sets of matched={self.observed.roles.matched!r} are too large: they {why}. Name "
            "the sets as a covariate in place of matched=, and use mantel_haenszel(), or "
            "cox(strata=) for a time to an event. Or name the matching factors as covariates in "
            "place of the sets."
        )

    def in_clusters(
        self, person: Integers, kind: Integers, kinds: int, amounts: Floats | float = 1.0
    ) -> Any:
        """Add up amounts in a sparse (clusters x kinds) matrix, weighted as each one's set is."""
        patterns, matched = self.observed.patterns, self.sets
        weights = patterns.weighted(np.ones(len(patterns.counts)))[matched.pattern[person]]
        cluster = matched.cluster[matched.sets.index[person]]
        shape = (patterns.clusters.shape[0], kinds)
        return scipy.sparse.csr_array((weights * amounts, (cluster, kind)), shape=shape)

    def resampled(self, by_cluster: Any, clusters: Floats | None) -> Floats:
        """Add up a matrix from `in_clusters` as (draws x kinds), in some resamples or as it is."""
        times = self.observed.patterns.cluster_copies[None] if clusters is None else clusters
        return np.ascontiguousarray(times @ by_cluster)

    def at(self, batch: Batch) -> TrueExposures:
        """Take the steps in order, for the parameters of some draws."""
        if not self._steps:
            return TrueExposures(np.ones((1, 1, len(self.rows))), np.zeros((1, 1, len(self.rows))))
        parts: Floats = 1.0 * (self._measured == np.arange(self._levels)[:, None])[None]
        # What multiplied the (draws x levels x cells) numbers of non-cases, and of cases.
        tilts: list[Floats] = [np.ones_like(parts), np.ones_like(parts)]
        for position, step in enumerate(self._steps):
            if isinstance(step, Invertible):
                parts, tilts = self._invert(step.error_rates, parts, tilts, position > 0, batch)
            else:
                tilts = [tilt * self._tilt(step, case, batch) for case, tilt in enumerate(tilts)]
        offsets = np.log(tilts[1] / tilts[0])
        if self.misclassified:
            return TrueExposures(parts, offsets)
        own = np.take_along_axis(offsets, self.exposures[None], axis=1)
        return TrueExposures(np.ones_like(own[:1]), own)

    def _with(self, exposure: int | None, case: int) -> Rows:
        """Return the cells as they would be at another outcome, and exposure."""
        rows, roles = self.rows, self.observed.roles
        rows = rows.assign(roles.outcome, rows.variables[roles.outcome], case)
        if exposure is None:
            return rows
        return rows.assign(roles.exposure, rows.variables[roles.exposure], exposure)

    def _tilt(self, step: Correction, case: int, batch: Batch) -> Floats:
        """Return what a selection or a confounder multiplies the cases, or the non-cases, by."""
        by_level = []
        for level in range(self._levels):
            rows = self._with(level, case)
            if not isinstance(step, Confounding):
                cell = (1 - level) + 2 * (1 - case)  # In the order of selection.CELLS.
                by_level.append(step.arguments[cell].evaluate(rows, batch.values))
                continue
            confounder = self._confounders[step]
            ratios = confounder.effects("odds_ratio", rows, batch) if case else 1
            by_level.append((confounder.prevalence(rows, batch) * ratios).sum(axis=1))
        return stack_levels(by_level)

    def _invert(
        self, rates: ErrorRates, parts: Floats, tilts: list[Floats], is_tilted: bool, batch: Batch
    ) -> tuple[Floats, list[Floats]]:
        """Carry the parts and the tilts from the measured levels over to the true ones."""
        (states,) = rates.states.values()
        order = np.argsort(states)

        def times(matrices: Floats, by_measured: Floats) -> Floats:
            by_code = matrices[:, order][:, :, order]
            return np.asarray((by_code * by_measured[:, None]).sum(axis=2))

        inverses = rates.inverses(rates.matrices(self.rows, batch), batch)
        if not is_tilted:
            return times(inverses, parts), tilts
        # Selection by the measured level changes the error rates among those selected.
        by_truth = [
            times(rates.matrices(self._with(None, case), batch), tilt)
            for case, tilt in enumerate(tilts)
        ]
        before, after = (np.where(self._cases == 1, each[1], each[0]) for each in (tilts, by_truth))
        return after * times(inverses, parts / before), by_truth
