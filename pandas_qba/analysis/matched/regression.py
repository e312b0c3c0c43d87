"""Conditional logistic regression, and Cox regression within matched sets."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from pandas_qba.analysis.fit import Fit, Point
from pandas_qba.analysis.matched.comparisons import Comparisons, Entries, resampled
from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.errors import EstimationError
from pandas_qba.records import design, sandwich
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.conditional import Conditional
from pandas_qba.solvers.model import Model


class ConditionalRegression(Fit):
    """The exposure's coefficient. It reads each draw's sets and parameters, and not its mass."""

    def __init__(
        self,
        stage: Stage,
        measure: str,
        sets: SetCorrections,
        entries: Entries,
        covariates: Sequence[Hashable],
        batch: Batch,
    ) -> None:
        super().__init__(stage, measure)
        self._sets, self._comparisons = sets, Comparisons(sets, entries)
        roles, place, kinds = stage.roles, self._comparisons.place, self._comparisons.kinds
        rows = sets.rows.take(np.tile(np.arange(len(sets.rows)), len(sets.exposures)))
        rows = rows.assign(roles.exposure, rows.variables[roles.exposure], sets.exposures.ravel())
        columns = design.exposure_last(sets.observed, rows, covariates)
        # The matching factors, and whatever else a set shares, drop out here.
        in_sets = [(name, column.take(place).within(kinds)) for name, column in columns]
        matrix = design.as_matrix(in_sets, len(place))
        times = resampled(self._comparisons.in_clusters, None)[0]
        basis = Basis(matrix, times[kinds.index])
        if len(columns) not in basis.kept:
            raise EstimationError(
                f"Given the covariates, nobody differs in {roles.exposure!r} from the others of "
                f"their set of matched={roles.matched!r}, so the sets tell nothing of its effect. "
                "Drop any covariate that repeats the exposure; a matching factor has no estimate."
            )
        # The likelihood ignores the intercept, so a penalty holds it at 0.
        basis.penalty, basis.among_equations = np.zeros(basis.size), np.eye(1)
        basis.penalty[0] = times.sum()
        unit = 1.0 if roles.per is None else float(matrix[:, -1].std())
        self._contrast, self._scale = basis.transform[-1] * unit, (roles.per or 1) / unit
        self._of_cases, self.width = basis.matrix * self._comparisons.is_case[:, None], len(place)
        self._model = Model(basis, self._contrast, self._scale)
        self._central = self._family(batch)
        self._model.anchor(self._central, float(sets.observed.mass_per_person.mean()))

    def _family(self, batch: Batch) -> Conditional:
        comparisons = self._comparisons
        parts, offsets = (
            np.take(each.reshape(len(each), -1), comparisons.place, axis=1)
            for each in self._sets.at(batch)
        )
        times = resampled(comparisons.in_clusters, batch.clusters)
        total = np.take(times, comparisons.kinds.index, axis=1)
        statistic, offsets = (total * parts) @ self._of_cases, offsets + comparisons.log_share
        return Conditional(comparisons.blocks, statistic, total, parts, offsets)

    def draws(self, mass: Floats, batch: Batch) -> Floats:
        coefficients = self._model.fit(self._family(batch), batch)[:, 0]
        target = coefficients @ self._contrast * self._scale
        if len(self._sets.exposures) > 2:
            # It may be the coefficient of another level that has no maximum.
            target = np.where(np.isfinite(target), target, np.nan)
        return np.asarray(np.exp(target))

    def point(self, value: float, wald: bool) -> Point:
        if not wald:
            return Point(value)
        direction = self._model.inverse_information(self._contrast)
        if not sandwich.is_complex(self.stage):
            return Point(value, math.sqrt(self._contrast @ direction) * self._scale)
        basis, comparisons = self._model.basis, self._comparisons
        expected = self._central.per_unit().fitted(basis.predict(self._model.central), slice(None))
        residuals = (comparisons.is_case - expected[0, 0]) * (basis.matrix @ direction)
        totals = comparisons.in_clusters @ comparisons.kinds.sum(residuals)
        variance = sandwich.of_clusters(self.stage.patterns, totals[:, None])[0, 0]
        return Point(value, math.sqrt(variance) * self._scale)

    def _cause(self) -> str:
        if self._sets.misclassified and len(self._sets.exposures) > 2:
            return (
                "once corrected, some level of the exposure is held by no discordant case, or by "
                "no discordant control, and the levels are fitted together. Merge a rare level "
                "with another, or use mantel_haenszel(), which compares only two."
            )
        return self._empty_cells() or no_pairs_of_one_kind(self._sets)


def no_pairs_of_one_kind(sets: SetCorrections) -> str:
    """Explain an estimate of 0 or infinity."""
    if sets.misclassified:
        return (
            "once corrected, the sets hold no exposed case with an unexposed control, or none the "
            "other way round. Use more data or milder bias parameters."
        )
    return (
        "given the covariates, a case is never less exposed than the others of its set, or never "
        "more. Use more data, or drop covariates."
    )
