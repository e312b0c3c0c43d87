"""A regression that is fitted once with care, and then to many draws from there."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.base.batch import NOT_CONVERGED, Batch
from pandas_qba.errors import EstimationError
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.families import Family
from pandas_qba.solvers.newton import Solution, newton, solve
from pandas_qba.solvers.quasi_newton import quasi_newton

FLAT = 1e-9
"""The share of the largest information below which a direction has none."""

_TOLERANCE = 1e-7
"""The distance left to the solution, over all coefficients, at which a draw is finished."""
_FINEST_TOLERANCE = 1e-12
_NEAR = 1e-8
"""The distance left at which a large point fit passes from quasi-Newton steps to Newton's."""
_SAME_INFORMATION = 1e-7
"""A move of the coefficients too small to change the information."""
_RUNAWAY, _LEAST_CURVATURE = 10.0, 1e-7
"""Larger coefficients, or less information per unit of mass, suggest separation."""
_TOO_REMOTE = 5e6
"""The remoteness of a column past which its ordinary values differ only by rounding."""
_PART_OF_FLAT = 0.1
"""The loading on a flat direction from which a column's slope counts as undetermined."""
_MANY_ROWS = 1000
_WELL_CONDITIONED = 1e-3
"""The least ratio of the smallest curvature to the largest for steps in single precision."""
_WELL_DETERMINED = 0.1
"""The largest variance of the target for which draws may take quasi-Newton steps."""
_FAILURE = "A model did not converge. Use fewer covariates, or milder bias parameters."


class Model:
    """A design, and the point fit that all draws start from.

    With a `contrast`, the last coefficient of the design is the target, and is watched for being
    infinite or undetermined. `scale` is what the target is multiplied by before it is reported.
    """

    def __init__(self, basis: Basis, contrast: Floats | None = None, scale: float = 1.0) -> None:
        self.basis = basis
        self._contrast = contrast
        magnified = 1.0 if contrast is None else float(np.linalg.norm(contrast)) * max(1.0, scale)
        self._tolerance = max(_TOLERANCE / max(1.0, magnified), _FINEST_TOLERANCE)
        self._largest_variance = np.inf if contrast is None else float(contrast @ contrast) / FLAT
        """The scaled variance past which the data give no information about the target."""
        self._inverse: Floats | None = None
        """The inverse information at the point fit, if draws may take quasi-Newton steps."""
        self._rough = False

    def anchor(self, family: Family, mass_per_person: float = 1.0) -> Floats:
        """Fit the observed data at the central parameters, and return the coefficients."""
        zeros = np.zeros((1, family.equations, self.basis.size))
        with np.errstate(all="ignore"):
            if self.basis.blocked:
                fit = self._large_fit(family, zeros)
            else:
                fit = newton(self.basis, family, zeros)
            self.central, self.converged = fit.coefficients, bool(fit.converged[0])
            self.information = fit.information[0] * fit.scale[0]
            curvatures, axes = np.linalg.eigh(fit.information[0])
            flat = curvatures < FLAT
            self.on_boundary = bool(flat.any())
            self._refuse_remote_values(axes[:, flat])
            self._start, fast, unbounded = fit.coefficients, self.converged, False
            if self._contrast is not None:
                variance = self._variance(fit.information)[0]
                # With few informative people a resample may lose the target, and only Newton
                # would notice.
                fast &= variance / fit.scale[0] * mass_per_person < _WELL_DETERMINED
                unbounded = variance > self._largest_variance
            if unbounded:
                self._start = zeros
            elif not self.converged or flat.all() or (self.on_boundary and not family.concave):
                # A draw that started on the plateau would stay there.
                self._start = newton(self.basis, family, zeros, 1e-4 * fit.scale[0]).coefficients
            elif fast:
                curvatures = np.where(flat, 1e-2, curvatures) * fit.scale[0]
                self._inverse = (axes / curvatures) @ axes.T
                self._choose_precision(family, curvatures)
        return fit.coefficients

    @property
    def is_well_determined(self) -> bool:
        """Whether so many people tell of the target that no resample will lose them all."""
        return self._inverse is not None

    def _choose_precision(self, family: Family, curvatures: Floats) -> None:
        """Decide whether the draws' early steps use single precision."""
        many_rows = self.basis.rows * family.equations >= _MANY_ROWS
        well_conditioned = curvatures.min() > _WELL_CONDITIONED * curvatures.max()
        bears_rounding = family.bears_rounding and self.basis.bears_rounding
        self._rough = many_rows and well_conditioned and bears_rounding

    def _large_fit(self, family: Family, zeros: Floats) -> Solution:
        """Come near the maximum by cheap quasi-Newton steps, and finish by Newton's method."""
        basis = self.basis
        recalled = basis.recalled(family.equations)
        rough = family.bears_rounding and basis.bears_rounding
        start = zeros if recalled is None else recalled
        scale = 1 / float(family.total.sum())
        near, arrived = quasi_newton(basis, family, start, scale, _NEAR, rough)
        # Those steps have no guard against a plateau, where Newton's method would find no scale.
        if not arrived[0] and not np.linalg.norm(near) < _RUNAWAY:
            return newton(basis, family, zeros)
        fit = newton(basis, family, near)
        is_finite = fit.converged[0] and np.linalg.norm(fit.coefficients) < _RUNAWAY
        if is_finite and np.abs(fit.coefficients - near).max() > _SAME_INFORMATION:
            # The information is from before the last step, and standard errors will rest on it.
            fit = newton(basis, family, fit.coefficients)
        is_sound = fit.converged[0] and fit.scale[0] * scale > _LEAST_CURVATURE
        if is_sound and np.linalg.eigvalsh(fit.information[0])[0] >= FLAT:
            basis.remember(fit.coefficients)
            return fit
        return fit if is_sound and family.concave else newton(basis, family, zeros)

    def _refuse_remote_values(self, flat: Floats) -> None:
        """Refuse a slope that only separates a few outliers, and so adjusts nobody else."""
        directions = flat.T.reshape(flat.shape[1], len(flat) // self.basis.size, self.basis.size)
        for extreme, remoteness, slope in self.basis.remote:
            is_lost = (np.abs(directions[..., : len(slope)] @ slope) > _PART_OF_FLAT).any()
            if is_lost and remoteness > _TOO_REMOTE:
                raise EstimationError(
                    f"A column of the model reaches {extreme:.6g}, so far from its other values "
                    "that their differences are lost in rounding. If that is a code for missing, "
                    "replace it by NaN. Otherwise take the column's logarithm, or cap it."
                )

    def inverse_information(self, vector: Floats) -> Floats:
        """Apply the inverse of the information at the central fit."""
        # With outliers a true curvature may be as small as solve()'s ridge, so weaken the ridge.
        scale = self.information.diagonal().max() / (100 if self.basis.remote else 1)
        return np.asarray(solve(self.information[None] / scale, vector[None] / scale)[0])

    def _variance(self, information: Floats) -> Floats:
        assert self._contrast is not None
        contrasts = np.broadcast_to(self._contrast, information.shape[:2])
        return solve(information, contrasts) @ self._contrast

    def _limits(self, family: Family, fit: Solution, draws: Mask) -> Floats:
        """Return +-inf for a target without information, or NaN if 0 fits the data as well."""
        basis = self.basis.without_last()
        family.statistic = family.statistic[..., :-1]
        null = newton(basis, family, np.zeros((draws.sum(), 1, basis.size))).log_likelihood
        matters = fit.log_likelihood[draws] - null > FLAT * (fit.scale[draws] + 1e-3 * np.abs(null))
        return np.where(matters, np.copysign(np.inf, fit.coefficients[draws, 0, -1]), np.nan)

    def fit(
        self, family: Family, batch: Batch, wanted: Mask | None = None, failure: str = _FAILURE
    ) -> Floats:
        """Fit the draws that are alive and wanted. A target may come out infinite or NaN."""
        coefficients, failed = self.attempt(family, batch, wanted)
        batch.fail(failed, NOT_CONVERGED, lambda: failure)
        return coefficients

    def attempt(
        self, family: Family, batch: Batch, wanted: Mask | None = None
    ) -> tuple[Floats, Mask]:
        """Return the coefficients, and the draws in which they are short of a maximum."""
        draws = family.draws
        batch.coefficients = max(batch.coefficients, self._start.size)
        todo = batch.alive.copy() if draws == batch.size else np.ones(draws, dtype=bool)
        if wanted is not None:
            todo &= wanted
        coefficients = np.repeat(self._start, draws, axis=0)
        unbounded = np.zeros(draws, dtype=bool)
        if self._inverse is not None and todo.any():
            start = batch.starts.get(self, coefficients)
            if len(start) != draws:
                start = coefficients
            some = family if todo.all() else family.take(todo)
            # Every coefficient may be off by the batch's tolerance, unless the model is delicate.
            tolerance = max(self._tolerance, self._rough * batch.tolerance * start[0].size ** 0.5)
            found, converged = quasi_newton(
                self.basis, some, start[todo], self._inverse, tolerance, self._rough
            )
            solved = np.flatnonzero(todo)[converged]
            coefficients[solved], todo[solved] = found[converged], False
            batch.starts[self] = coefficients.copy()
        if todo.any():
            some = family if todo.all() else family.take(todo)
            fit = newton(self.basis, some, coefficients[todo])
            coefficients[todo] = fit.coefficients
            if self._contrast is not None:
                flat = self._variance(fit.information) > self._largest_variance
                unbounded[todo] = flat
                if flat.any():
                    coefficients[unbounded, 0, -1] = self._limits(some.take(flat), fit, flat)
            todo[todo] = ~fit.converged
        return coefficients, todo & ~unbounded
