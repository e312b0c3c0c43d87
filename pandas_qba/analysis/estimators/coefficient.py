"""What the regressions share, Cox's included: the exposure's coefficient in a design."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.analysis.fit import Fit
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.measurement_error.calibration import Calibration, MeasurementErrors
from pandas_qba.errors import EstimationError
from pandas_qba.records import design
from pandas_qba.records.stage import Stage
from pandas_qba.suspicions import tiny_levels


class Coefficient(Fit):
    """The coefficient of the exposure, which is the last column of the design.

    Solvers work in `_basis`. Their coefficients times `_contrast`, times `_scale`, are the effect.
    `spread` is the unit in which a continuous outcome is given to them.
    """

    def __init__(
        self,
        stage: Stage,
        measure: str,
        covariates: Sequence[Hashable],
        strata: Sequence[Hashable],
        errors: MeasurementErrors | None,
        batch: Batch,
        spread: float = 1.0,
    ) -> None:
        super().__init__(stage, measure)
        roles = stage.roles
        rows, self._cells, self._names, whole, matrix = design.for_regression(
            stage, covariates, strata
        )
        self._columns = whole.columns
        precise = measure == "MD" or errors is not None
        self._basis = basis = matrix.basis(self._cells.sum(np.abs(stage.mass)), precise)
        if matrix.size - 1 not in basis.kept:
            design.require_both_levels(stage, rows)
            raise EstimationError(
                f"The exposure {roles.exposure!r} is determined by the covariates "
                f"{stage.covariates} (collinear), so its effect cannot be told from theirs. "
                "Drop the covariate that repeats it."
            )
        inflation = tiny_levels.inflation(stage, self._cells, basis)
        if inflation:
            tiny_levels.require_unbiased(stage, measure, inflation, batch)
        self._has_tiny_levels = inflation > 0
        unit = 1.0 if roles.per is None else float(matrix.columns[-1].values().std())
        self._contrast = basis.transform[-1] * unit
        self._scale = spread * (roles.per or 1) / unit
        self._calibration = None
        if errors is not None:
            self._calibration = Calibration(
                errors, stage, basis, whole.plain(), self._cells, batch, strata
            )
            self.remarks = self._calibration.remarks

    def central(self, batch: Batch) -> float:
        if self._calibration is not None:
            self._calibration.require_possible(batch)
        return super().central(batch)

    def _effects(self, coefficients: Floats, mass: Floats, batch: Batch) -> Floats:
        """Return each draw's difference or log ratio, corrected for any measurement error."""
        if self._calibration is None:
            return np.asarray(coefficients @ self._contrast * self._scale)
        return self._calibration.corrected(coefficients, self._contrast, mass, batch) * self._scale
