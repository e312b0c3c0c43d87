"""Who is compared in a matched set: its cases with its controls, or an event with its risk set."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from pandas_qba.analysis.matched.corrections import SetCorrections
from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import EstimationError
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.conditional import Block

_MOST_COMBINATIONS = 200_000
"""Of the true exposures in one set: those of 17 people, or of 11 at three levels."""
_MOST_STEPS = 250_000
"""A set's people times its cases."""
_MOST_ENTRIES = 20_000_000


class Entries(NamedTuple):
    """An entry for each person in each comparison."""

    comparison: Integers
    person: Integers
    is_case: Mask
    share: Floats
    """How much of the person is still at risk, by Efron's rule for ties."""


def people_of(sets: SetCorrections) -> Stage:
    """Return a stage with a row for each person of each set."""
    observed, pattern = sets.observed, sets.sets.pattern
    return replace(observed, mass=observed.mass_per_person).take(pattern)


def strata_within(sets: SetCorrections, columns: Sequence[Hashable]) -> Grouping:
    """Group the people by their set, and within it by some columns."""
    whole, inner = sets.sets.sets, sets.rows.group(columns)
    keys = [(whole.index, whole.size), (inner.index[sets.cell], inner.size)]
    return Grouping.of(keys, len(sets.cell))


def ranges(starts: Integers, lengths: Integers, sets: SetCorrections) -> tuple[Integers, Integers]:
    """Write out ranges of numbers one after another, each number with its range's position."""
    if lengths.sum() > _MOST_ENTRIES:
        raise too_large(sets, f"would make {int(lengths.sum()):,} comparisons of two people")
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(lengths) + lengths)[owner]


def too_large(sets: SetCorrections, why: str) -> EstimationError:
    """Build the error for sets that are too large to condition on."""
    return EstimationError(
        f"The sets of matched={sets.observed.roles.matched!r} are too large: they {why}. Name the "
        "sets as a covariate in place of matched=, and use mantel_haenszel(), or cox(strata=) for "
        "a time to an event. Or name the matching factors as covariates in place of the sets."
    )


def by_set(sets: SetCorrections) -> Entries:
    """Compare each set's cases with its controls."""
    cases = people_of(sets).cases
    return Entries(sets.sets.sets.index, np.arange(len(cases)), cases, np.ones(len(cases)))


def by_event(sets: SetCorrections, strata: Sequence[Hashable], efron: bool) -> Entries:
    """Compare each event with those of its set who are at risk then, itself among them."""
    risk_sets = people_of(sets).risk_sets_in(strata_within(sets, strata))
    person, slot = ranges(risk_sets.before + 1, risk_sets.last - risk_sets.before, sets)
    events = np.flatnonzero(risk_sets.events)
    events = events[np.argsort(risk_sets.last[events], kind="stable")]
    tied = np.bincount(risk_sets.last[events], minlength=risk_sets.size)
    first = np.cumsum(tied) - tied
    entry, comparison = ranges(first[slot], tied[slot], sets)
    person, slot = person[entry], slot[entry]
    is_tied = risk_sets.events[person] & (risk_sets.last[person] == slot)
    share = 1 - efron * is_tied * (comparison - first[slot]) / tied[slot]
    return Entries(comparison, person, events[comparison] == person, share)


class Comparisons:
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
        self.in_clusters = in_clusters(sets, person, kind_of[informative], kinds, 1.0)
        """How much of each kind each cluster holds."""

    def _check_size(self, sizes: Integers, cases: Integers) -> None:
        largest = int(sizes.max())
        if (np.log(self._possibilities) * sizes + np.log(cases)).max() > np.log(_MOST_COMBINATIONS):
            raise too_large(
                self._sets,
                f"hold up to {largest:,} people, and the correction sums over all their possible "
                f"exposures, which times the cases must be at most {_MOST_COMBINATIONS:,}",
            )
        if (sizes * cases).max() > _MOST_STEPS:
            raise too_large(self._sets, f"hold up to {largest:,} people, many of them cases")


def in_clusters(
    sets: SetCorrections, person: Integers, kind: Integers, kinds: int, amounts: Floats | float
) -> Any:
    """Add up amounts in a sparse (clusters x kinds) matrix, weighted as each person's set is."""
    patterns, matched = sets.observed.patterns, sets.sets
    weights = patterns.weighted(np.ones(len(patterns.counts)))[matched.pattern[person]]
    cluster = matched.cluster[matched.sets.index[person]]
    shape = (patterns.clusters.shape[0], kinds)
    return scipy.sparse.csr_array((weights * amounts, (cluster, kind)), shape=shape)


def resampled(by_cluster: Any, clusters: Floats | None) -> Floats:
    """Add up such a matrix as (draws x kinds), over the clusters of some resamples or as it is."""
    times = np.ones((1, by_cluster.shape[0])) if clusters is None else clusters
    return np.ascontiguousarray(times @ by_cluster)
