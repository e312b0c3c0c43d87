"""Conditional logistic regression, and Cox regression within matched sets.

Both rest on comparisons: of a set's cases with its controls, or of an event with its risk set.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.analysis.fit import Fit, Point
from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import EstimationError
from pandas_qba.records import design, sandwich
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.conditional import Block, Conditional
from pandas_qba.solvers.model import Model

_MOST_COMBINATIONS = 200_000
"""Of the true exposures in one set, times its cases, since the time taken grows with that.

With one case it allows 17 people, or 11 at three levels.
"""
_MOST_STEPS = 250_000
"""A set's people times its cases."""


class Entries(NamedTuple):
    """An entry for each person in each comparison."""

    comparison: Integers
    person: Integers
    is_case: Mask
    share: Floats
    """How much of the person is still at risk, by Efron's rule for ties."""


def by_set(sets: SetCorrections) -> Entries:
    """Compare each set's cases with its controls."""
    cases = sets.people.cases
    return Entries(sets.sets.sets.index, np.arange(len(cases)), cases, np.ones(len(cases)))


def by_event(sets: SetCorrections, strata: Sequence[Hashable], efron: bool) -> Entries:
    """Compare each event with those of its set who are at risk then, itself among them."""
    risk_sets = sets.people.risk_sets_in(sets.strata(strata))
    person, slot = sets.ranges(risk_sets.before + 1, risk_sets.last - risk_sets.before)
    events = np.flatnonzero(risk_sets.events)
    events = events[np.argsort(risk_sets.last[events], kind="stable")]
    tied = np.bincount(risk_sets.last[events], minlength=risk_sets.size)
    first = np.cumsum(tied) - tied
    entry, comparison = sets.ranges(first[slot], tied[slot])
    person, slot = person[entry], slot[entry]
    is_tied = risk_sets.events[person] & (risk_sets.last[person] == slot)
    share = 1 - efron * is_tied * (comparison - first[slot]) / tied[slot]
    return Entries(comparison, person, events[comparison] == person, share)


class _Comparisons:
    """The comparisons that hold cases and others, with those that are alike held once.

    They are laid out as a `Conditional` family's rows: one for each possible exposure of each
    member of each *kind* of comparison.
    """

    def __init__(self, sets: SetCorrections, entries: Entries) -> None:
        self._sets, self._possibilities = sets, len(sets.exposures)
        cell = sets.cell[entries.person]
        order = np.lexsort((entries.share, cell, entries.is_case, entries.comparison))
        sizes = np.bincount(entries.comparison)
        cases = np.bincount(entries.comparison, entries.is_case).astype(np.intp)
        starts = np.cumsum(sizes) - sizes
        informative = np.flatnonzero((cases > 0) & (cases < sizes))
        if not len(informative):
            raise EstimationError(
                f"No set of matched={sets.observed.roles.matched!r} holds both a case and someone "
                "to compare it with. Check that the column is the set, and not the person."
            )
        self._check_size(sizes[informative], cases[informative])
        shapes = Grouping.of(
            [(n[informative], len(cell) + 1) for n in (sizes, cases)], len(informative)
        )
        shares, share_codes = np.unique(entries.share, return_inverse=True)
        traits = (cell * 2 + entries.is_case) * len(shares) + share_codes
        self.blocks: list[Block] = []
        kind_of, layout = np.zeros(len(sizes), dtype=np.intp), []
        kinds = rows = 0
        for part in shapes.parts():
            alike = informative[part]
            size = int(sizes[alike[0]])
            members = order[starts[alike] + np.arange(size)[:, None]]
            merged = Grouping.of(
                [(each, int(traits.max()) + 1) for each in traits[members]], len(alike)
            )
            kind_of[alike] = kinds + merged.index
            possibility, kind = np.arange(self._possibilities), kinds + np.arange(merged.size)
            grid = np.broadcast_arrays(members[:, None, merged.members], possibility[:, None], kind)
            layout.append(np.reshape(grid, (3, -1)))
            place = slice(rows, rows + grid[0].size)
            self.blocks.append(Block(place, size, self._possibilities, int(cases[alike[0]])))
            kinds, rows = kinds + merged.size, place.stop
        entry, possibility, kind = np.hstack(layout)
        self.kinds = Grouping(kind, kinds)
        self.place: Integers = possibility * len(sets.rows) + cell[entry]
        """Each row's position among the (possibilities x cells)."""
        self.is_case, self.log_share = entries.is_case[entry], np.log(entries.share[entry])
        person = entries.person[order[starts[informative]]]
        self.in_clusters = sets.in_clusters(person, kind_of[informative], kinds)
        """How much of each kind each cluster holds."""

    def _check_size(self, sizes: Integers, cases: Integers) -> None:
        largest = int(sizes.max())
        if (np.log(self._possibilities) * sizes + np.log(cases)).max() > np.log(_MOST_COMBINATIONS):
            raise self._sets.too_large(
                f"hold up to {largest:,} people, and the correction sums over all their possible "
                f"exposures, which times the cases must be at most {_MOST_COMBINATIONS:,}",
            )
        if (sizes * cases).max() > _MOST_STEPS:
            raise self._sets.too_large(f"hold up to {largest:,} people, many of them cases")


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
        self._sets, self._comparisons = sets, _Comparisons(sets, entries)
        roles, place, kinds = stage.roles, self._comparisons.place, self._comparisons.kinds
        rows = sets.rows.take(np.tile(np.arange(len(sets.rows)), len(sets.exposures)))
        codes = stage.exposure_codes[sets.exposures.ravel()]
        rows = rows.assign(roles.exposure, stage.rows.variables[roles.exposure], codes)
        columns = design.exposure_last(sets.observed, rows, covariates)
        # The matching factors, and whatever else a set shares, drop out here.
        in_sets = [(name, column.take(place).within(kinds)) for name, column in columns]
        matrix = design.as_matrix(in_sets, len(place))
        times = self._sets.resampled(self._comparisons.in_clusters, None)[0]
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
        times = self._sets.resampled(comparisons.in_clusters, batch.clusters)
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

    def _with_error(self, value: float) -> Point:
        if sandwich.is_complex(self.stage):
            variance = sandwich.of_clusters(self.stage.patterns, self.unit_totals(value)).item()
        else:
            variance = self._contrast @ self._model.inverse_information(self._contrast)
            variance *= self._scale**2
        return Point(value, math.sqrt(variance))

    def unit_totals(self, value: float) -> Floats:
        basis, comparisons = self._model.basis, self._comparisons
        direction = self._model.inverse_information(self._contrast) * self._scale
        expected = self._central.per_unit().fitted(basis.predict(self._model.central), slice(None))
        residuals = (comparisons.is_case * self._central.parts[0] - expected[0, 0]) * (
            basis.matrix @ direction
        )
        return np.asarray(comparisons.in_clusters @ comparisons.kinds.sum(residuals))[:, None]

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
