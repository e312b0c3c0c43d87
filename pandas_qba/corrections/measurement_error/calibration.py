"""From the coefficients of the measured columns to those of the true ones.

Each expected true value is linear in the regressors, so putting it in its measurement's place
changes no prediction. The regression is therefore fitted as measured, and its coefficients are
mapped: under classical error that is inverse(S - E) S b.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Mask
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import listing
from pandas_qba.corrections.measurement_error.known_errors import KnownErrors
from pandas_qba.corrections.measurement_error.moments import CalibrationDesign
from pandas_qba.corrections.measurement_error.sources import OfVariance, source_of
from pandas_qba.errors import EstimationError, ImpossibleCorrectionError
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis

_REASON = "the measurement error is larger than the variation that is left"


class MeasurementErrors(NamedTuple):
    """What a chain knows of its measurement errors."""

    known: Sequence[KnownErrors]
    by_outcome: bool
    """Whether the rows are cases and controls, sampled at unknown fractions."""


class Calibration:
    """The errors of all steps together, since each column is regressed on all the others."""

    def __init__(
        self,
        errors: MeasurementErrors,
        stage: Stage,
        basis: Basis,
        design: Floats,
        cells: Grouping,
        batch: Batch,
        strata: Sequence[Hashable] = (),
    ) -> None:
        self._regressors = regressors = CalibrationDesign(
            stage, basis, design, cells, strata, errors.by_outcome
        )
        self._sources = [source_of(regressors, each, batch) for each in errors.known]
        self._positions = np.concatenate([source.positions for source in self._sources])
        self._coefficient_of = regressors.coefficient_of(self._positions)
        self._owners = [
            (source, column) for source in self._sources for column in range(len(source.columns))
        ]
        self._columns = listing(column for source in self._sources for column in source.columns)
        self._is_classical = np.array([isinstance(s, OfVariance) for s, _ in self._owners])
        self.remarks = tuple(remark for source in self._sources for remark in source.remarks)
        self._central = self._changes(regressors.stage.mass[None], batch)
        # A true value may be on any scale, and even fall as its measurement rises.
        slopes = np.nan_to_num(self._slopes(self._central)[0])
        validated = ~self._is_classical
        self._sign = np.sign(np.linalg.det(slopes[np.ix_(validated, validated)]))

    def _changes(self, mass: Floats, batch: Batch) -> Floats:
        covariance = self._regressors.moments(mass)
        changes = [source.changes(mass, covariance, batch) for source in self._sources]
        draws = max(map(len, changes))
        return np.concatenate([np.broadcast_to(c, (draws, *c.shape[1:])) for c in changes], axis=2)

    def _slopes(self, changes: Floats) -> Floats:
        """Return the slopes of the expected true values on the measured ones."""
        return np.asarray(np.eye(len(self._positions)) + self._coefficient_of @ changes)

    def _least_reliability(self, slopes: Floats) -> Floats:
        """Return a share that is above 0 just where S - E is positive definite."""
        stated = slopes[:, self._is_classical][:, :, self._is_classical]
        return np.asarray(np.linalg.eigvals(stated).real.min(axis=1, initial=1))

    def _overshoots(self, slopes: Floats) -> Mask:
        reversed_ = np.linalg.det(slopes) * self._sign <= 0
        return np.asarray(reversed_ | (self._least_reliability(slopes) <= ROUNDING))

    def require_possible(self, batch: Batch) -> None:
        """Refuse central errors that leave the true values no variance."""
        if not batch.alive.all():
            return
        slopes = self._slopes(self._central)
        if np.isnan(slopes).any():
            raise EstimationError(
                f"Too few people have further readings of {self._columns} to show its error. Give "
                "error_sd= or reliability=."
            )
        if self._overshoots(slopes).any():
            raise ImpossibleCorrectionError(self._explain(slopes, batch))

    def _explain(self, slopes: Floats, batch: Batch) -> str:
        classical = np.flatnonzero(self._is_classical)
        if self._least_reliability(slopes)[0] > ROUNDING:
            return (
                "Given the other regressors, the measurements say nothing of the true "
                f"{self._columns}. Check the columns named as validated=, or drop a covariate."
            )
        worst = classical[slopes[0].diagonal()[classical].argmin()]
        source, column = self._owners[worst]
        assert isinstance(source, OfVariance)
        excess = 1 - float(self._least_reliability(slopes)[0])
        others = ", with the other errors smaller in proportion" if len(classical) > 1 else ""
        return (
            f"The error in {source.columns[column]!r} has {excess:.3g} times the variance that the "
            "other regressors leave to its measurement, so the true value would have none. "
            f"{source.cure(column, excess, batch)}{others}."
        )

    def corrected(
        self, coefficients: Floats, contrast: Floats, mass: Floats, batch: Batch
    ) -> Floats:
        """Return a contrast of (draws x size) coefficients, as it would be on the true values."""
        changes = self._changes(mass, batch)
        slopes, naive = self._slopes(changes), coefficients @ contrast
        undefined = np.isnan(slopes.sum(axis=(1, 2)))
        identity = np.eye(slopes.shape[1])
        slopes = np.where(undefined[:, None, None], identity, slopes)
        overshoots = self._overshoots(slopes)
        batch.reject(overshoots, _REASON, lambda: self._explain(slopes, batch))
        singular = np.linalg.det(slopes) == 0
        inverse = np.linalg.inv(np.where(singular[:, None, None], identity, slopes))
        true = inverse @ (coefficients[:, 1:] @ self._coefficient_of.T)[..., None]
        change = -((contrast[1:] @ changes)[:, None] @ true)[:, 0, 0]
        # Past the boundary the change has turned its sign, and at it the estimate is infinite.
        at_boundary = np.where(change == 0, naive, -np.sign(change) * np.inf)
        target = np.where(overshoots, at_boundary, naive + change)
        return np.where(np.isfinite(naive), target, naive)

    def design(self) -> Floats:
        """Return the design with the expected true values in place of the measured ones."""
        design = self._regressors.design.copy()
        design[:, self._positions] += self._regressors.basis.matrix[:, 1:] @ self._central[0]
        return design
