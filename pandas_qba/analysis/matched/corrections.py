"""The corrections that hold within matched sets, where no prevalence can be fitted.

A misclassified exposure takes the corrected score (Nakamura 1990, Biometrika 77:127): each person
counts toward each true level as their entry of the inverse matrix, which may be negative. Selection
and a confounder multiply the odds that a person is their set's case, and so are offsets.

Nakamura 1990: https://doi.org/10.1093/biomet/77.1.127
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.chain import Correction
from pandas_qba.corrections.confounding.statements import Confounding
from pandas_qba.corrections.misclassification.error_rates import ErrorRates
from pandas_qba.corrections.misclassification.statements import Invertible
from pandas_qba.parameters.confounder import mean_ratio
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage


class TrueExposures(NamedTuple):
    """What holds at each possible exposure of each cell, as (draws x possibilities x cells)."""

    parts: Floats
    """What one person counts toward it. A person's parts add up to 1."""
    offsets: Floats
    """What selection and confounders add to the log odds of being a case."""


class SetCorrections:
    """A chain's steps, for *cells*: the people whom they and the estimator treat alike."""

    def __init__(self, observed: Stage, steps: Sequence[Correction]) -> None:
        self.observed, self._steps, roles = observed, steps, observed.roles
        read = [column for step in steps for column in step.reads]
        self.rows, cells = observed.rows.distinct([*roles.leading, *roles.covariates, *read])
        sets = observed.patterns.sets
        assert sets is not None
        self.sets, self.cell = sets, cells.index[sets.pattern]
        """The matched sets, and the cell of each of their people."""
        self._measured, self._cases = (self.rows.codes[column] for column in roles.leading)
        self._levels = self.rows.variables[roles.exposure].size
        self.misclassified = any(step.corrects for step in steps)
        self.exposures: Integers = self._measured[None]
        """The (possibilities x cells) codes that the true exposure may have."""
        if self.misclassified:
            self.exposures = np.repeat(np.arange(self._levels)[:, None], len(self.rows), axis=1)

    def at(self, batch: Batch) -> TrueExposures:
        """Take the steps in order, for the parameters of some draws."""
        if not self._steps:
            return TrueExposures(np.ones((1, 1, len(self.rows))), np.zeros((1, 1, len(self.rows))))
        parts: Floats = 1.0 * (self._measured == np.arange(self._levels)[:, None])[None]
        # What multiplied the (draws x levels x cells) numbers of non-cases, and of cases.
        tilts: list[Floats] = [np.ones_like(parts), np.ones_like(parts)]
        for position, step in enumerate(self._steps):
            if isinstance(step, Invertible):
                is_tilted = not all(earlier.corrects for earlier in self._steps[:position])
                parts, tilts = self._invert(step.error_rates, parts, tilts, is_tilted, batch)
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
            names = ("odds_ratio", "prevalence_exposed" if level else "prevalence_unexposed")
            ratios, prevalences = (
                [each.evaluate(rows, batch.values) for each in step.confounder.levels[name]]
                for name in names
            )
            by_level.append(mean_ratio(ratios, prevalences) if case else np.ones((1, 1)))
        return stack_levels(by_level)

    def _invert(
        self, rates: ErrorRates, parts: Floats, tilts: list[Floats], is_tilted: bool, batch: Batch
    ) -> tuple[Floats, list[Floats]]:
        """Carry the parts and the tilts from the measured levels over to the true ones."""
        (states,) = rates.states.values()
        order = np.argsort(states)

        def by_code(matrices: Floats) -> Floats:
            return matrices[:, order][:, :, order]

        def times(matrices: Floats, by_measured: Floats) -> Floats:
            return np.asarray((by_code(matrices) * by_measured[:, None]).sum(axis=2))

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
