"""The exact bootstrap, and exact imputation, as draws of counts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, divide
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import DataError
from pandas_qba.records.data import StudyData
from pandas_qba.records.patterns import Patterns

_FEW_PER_PATTERN = 12
"""Up to this many people a pattern, picking people is quicker than a multinomial draw."""
_FEW_CLUSTERS = 20
"""A resample all but never lacks a level that so many clusters hold."""


def require_people(patterns: Patterns, action: str, cure: str) -> None:
    """Refuse to treat fractional counts as people."""
    if not patterns.sampled:
        raise DataError(
            f"count={patterns.roles.count!r} holds fractional counts, which are not a sample and "
            f"cannot be {action}. Use the observed counts, pass weights as weight= with a row for "
            f"each person, or {cure}."
        )


class _Urn:
    """Units from which as many are drawn again, or `one_fewer`, with replacement."""

    def __init__(self, counts: Floats, one_fewer: bool) -> None:
        self._size, self._total, self._one_fewer = len(counts), round(counts.sum()), one_fewer
        self._shares = counts / counts.sum()
        are_few = self._size > 256 and self._total <= _FEW_PER_PATTERN * self._size
        self._by_person = are_few and not (counts % 1 > ROUNDING).any()
        self._owner = None
        if self._by_person and (counts != 1).any():
            self._owner = np.repeat(np.arange(self._size), counts.astype(np.intp))

    def draw(self, generator: np.random.Generator, draws: int) -> Floats:
        if not self._by_person:
            drawn = self._total - 1 if self._one_fewer else self._total
            return generator.multinomial(drawn, self._shares, draws).astype(float)
        counts = np.empty((draws, self._size))
        for row in counts:
            people = generator.integers(self._total, size=self._total)
            if self._one_fewer:
                people = np.delete(people, generator.integers(self._total))
            units = people if self._owner is None else self._owner[people]
            row[:] = np.bincount(units, minlength=self._size)
        return counts


def _rare_levels(patterns: Patterns) -> list[Floats]:
    """Count each cluster's people, at each of the compared levels that few clusters hold."""
    roles = patterns.roles
    if patterns.clusters is None or roles.exposure is None or roles.per is not None:
        return []
    people = (patterns.per_cluster(patterns.ever(roles.exposure, code)) for code in (0, 1))
    return [each for each in people if 1 < np.count_nonzero(each) < _FEW_CLUSTERS]


def withheld_variance(patterns: Patterns) -> float:
    """Return the part of the cases' relative Poisson variance that resampling clusters misses.

    A matched set brings its controls along, so the ratio of cases to controls hardly varies.
    """
    if patterns.roles.design != "case-control" or len(patterns.arms()) > 1:
        return 0.0
    if patterns.clusters is None or not patterns.outcome_kind.has_cases or patterns.sets:
        return 0.0
    cases, controls = patterns.cases_and_controls()
    copies = patterns.cluster_copies
    shown = copies @ (cases / (copies @ cases) - controls / (copies @ controls)) ** 2
    return max(0.0, float(1 / (copies @ cases) - shown))


class Resample(NamedTuple):
    """The (draws x patterns) people of some draws, and how often each cluster is among them."""

    counts: Floats
    clusters: Floats | None = None


def case_factors(patterns: Patterns, generator: np.random.Generator, draws: int) -> Floats | None:
    """Return (draws x patterns) weights that vary the number of cases, if matching fixes it."""
    if not (withheld := withheld_variance(patterns)):
        return None
    return np.where(patterns.cases, generator.gamma(1 / withheld, withheld, (draws, 1)), 1)


class Resampler:
    """Draws the people in each pattern as the design would sample them again.

    Clusters and matched sets are drawn whole, and cases apart from controls unless the study gives
    `risks`. In totals without clusters, the cases are Poisson and the person-time is fixed.

    Within sampling strata it draws n - 1 of n units, and counts each n / (n - 1) times (Rao and Wu
    1988, Journal of the American Statistical Association 83:231).

    Rao and Wu 1988: https://doi.org/10.1080/01621459.1988.10478591
    """

    def __init__(self, patterns: Patterns, risks: bool = False) -> None:
        require_people(patterns, "resampled", "pass random_error=False")
        self._patterns, self._people = patterns, patterns.clusters
        clusters, survey = patterns.clusters, patterns.survey
        self._fixed_total = patterns.outcome_kind.holds_people or clusters is not None
        if survey is not None:
            counts, arms, self._people = survey.copies, survey.strata.parts(), survey.people
        else:
            counts = patterns.counts if clusters is None else patterns.cluster_copies
            arms = patterns.arms(risks) if self._fixed_total else []
        self.units = len(counts)
        self._urns = [(units, _Urn(counts[units], survey is not None)) for units in arms]
        self._rare_levels = _rare_levels(patterns)

    def draw(self, generator: np.random.Generator, draws: int) -> Resample:
        """Draw so many resamples."""
        patterns = self._patterns
        if not self._fixed_total:
            cases = patterns.outcome_kind.counts_people(patterns.rows)
            counts = np.tile(patterns.counts, (draws, 1))
            counts[:, cases] = generator.poisson(counts[:, cases])
            return Resample(counts)
        units = self._draw_units(generator, draws)
        # Lacking all of a few exposed clusters says nothing of the effect, so those are redrawn.
        while (again := self._lacking_a_level(units)).size:
            units[again] = self._draw_units(generator, len(again))
        counts = units if self._people is None else np.ascontiguousarray(units @ self._people)
        return Resample(counts, None if patterns.clusters is None else units)

    def _lacking_a_level(self, units: Floats) -> Integers:
        return np.flatnonzero(np.any([units @ people == 0 for people in self._rare_levels], axis=0))

    def _draw_units(self, generator: np.random.Generator, draws: int) -> Floats:
        if len(self._urns) == 1:
            units = self._urns[0][1].draw(generator, draws)
        else:
            units = np.empty((draws, self.units))
            for members, urn in self._urns:
                units[:, members] = urn.draw(generator, draws)
        if (survey := self._patterns.survey) is None:
            return units
        rescaled = units * survey.rescaling[survey.strata.index]
        return np.asarray(rescaled[:, : survey.people.shape[0]])


class SharedResampler(Resampler):
    """One resample of a study's people, counted in the patterns of each of several analyses."""

    def __init__(self, data: StudyData, analysed: Sequence[Patterns], risks: bool) -> None:
        is_one = all(each is analysed[0] for each in analysed)
        finest = analysed[0] if is_one else data.patterns_within(analysed)
        super().__init__(finest, risks)
        self._coarser: dict[Patterns, Grouping] = {}
        for patterns in () if is_one else analysed:
            own = np.empty(len(finest.counts), np.intp)
            own[finest.of_record] = patterns.by_record(len(data.frame))[finest.records]
            # The first group holds the people who take no part.
            self._coarser[patterns] = Grouping(own + 1, len(patterns.counts) + 1)

    def counted(self, resample: Resample, patterns: Patterns) -> Resample:
        """Count the people of a resample as one analysis does."""
        if patterns is self._patterns:
            return resample
        counts, clusters = resample
        if clusters is not None:
            clusters = clusters[:, np.isin(self._patterns.cluster_codes, patterns.cluster_codes)]
        return Resample(np.ascontiguousarray(self._coarser[patterns].sum(counts)[:, 1:]), clusters)


def allocate(
    counts: Floats, owner: Integers, probabilities: Floats, generator: np.random.Generator
) -> Floats:
    """Send each unit's people to its rows at random: a multinomial draw as binomials in turn.

    `counts` is (draws x units), `probabilities` (draws x rows), and `owner` each row's unit.
    """
    order = np.argsort(owner, kind="stable")
    rank = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    turns = [order[rank == turn] for turn in range(rank.max() + 1)]
    # Summing from the end makes the last possible row's chance exactly 1.
    chances, later = np.empty(probabilities.shape), np.zeros((len(probabilities), counts.shape[1]))
    for rows in reversed(turns):
        later[:, owner[rows]] += probabilities[:, rows]
        chances[:, rows] = divide(probabilities[:, rows], later[:, owner[rows]])
    chances = np.clip(np.nan_to_num(chances), 0, 1)
    left = counts.astype(np.int64)
    people = np.empty((len(counts), len(owner)))
    for rows in turns:
        drawn = generator.binomial(left[:, owner[rows]], chances[:, rows])
        people[:, rows] = drawn
        left[:, owner[rows]] -= drawn
    return people
