"""A working hazard whose ratio between levels of exposure may change with time."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import EstimationError
from pandas_qba.records import design
from pandas_qba.records.size import MOST_COEFFICIENTS
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import PenalisedBasis
from pandas_qba.solvers.cox import CoxModel, Hazards, Sample
from pandas_qba.solvers.risk_sets import RiskSets

_BANDS, _GROUPS, _SCORE_GROUPS = 12, 8, 4
"""Of time, of a continuous exposure, and of the exposure that the covariates predict."""
_MOST_LEVELS = 6
"""Each level of exposure but one has a score, and each score multiplies the groups."""
_CHANGE = 0.24
"""The prior SD of the log ratio's slope in log time, and of its random walk over a unit of that."""
_USUAL_STRAIN = 2 / 3
"""By chance alone, the squared coefficients add up to about this at most, in prior SDs."""
_WIDEST = 10
"""The most by which a greater strain multiplies the prior SD."""


class ChangingRatio:
    """A second Cox model, of how the exposure's effect in bands of time departs from a first's.

    The departure is shrunk. A large study follows a delayed effect, but one late event in a small
    risk set cannot set the risk of a whole group, as it would if each had its own baseline. Any
    subgroups each have their own departure.
    """

    def __init__(
        self, stage: Stage, sets: RiskSets, fit: Callable[[Sample], Hazards], central: Sample
    ) -> None:
        people = stage.people_as_measured + 1e-9
        group, own = _groups(stage, people)
        self.group, effects = _beside_confounders(stage, people, group, own)
        cuts, over_time = _bands(stage, sets, people)
        subgroups = stage.rows.group(stage.roles.subgroups_among(stage.rows.variables))
        self.group = self.group + len(effects) * subgroups.index
        shape = (subgroups.size, effects.shape[1], over_time.shape[1])
        effects = np.kron(np.eye(subgroups.size), effects)
        self._alike = sets.alike(self.group, len(effects))
        sets = sets.take(self._alike.members)

        # Follow-up is cut into an episode for each band. Timed in slots, they keep the same slots.
        ends = sets.slot_at(sets.stratum[:, None], cuts)
        edges = np.column_stack([sets.before, ends, sets.last])
        edges = edges.clip(sets.before[:, None], sets.last[:, None])
        self._owner, band = np.nonzero(np.diff(edges))
        opens, closes = edges[self._owner, band], edges[self._owner, band + 1]
        has_event = sets.events[self._owner] & (closes == sets.last[self._owner])
        strata = Grouping(sets.stratum[self._owner], len(sets.start))
        episodes = RiskSets(opens.astype(float), closes.astype(float), has_event, strata)

        self._cells = np.arange(len(effects) * len(over_time)).reshape(len(effects), -1)
        cell = self._cells[self.group[self._alike.members[self._owner]], band]
        self._band = np.zeros(sets.size, dtype=np.intp)
        self._band[closes[has_event]] = band[has_event]
        sizes = np.bincount(cell, self._alike.sum(people)[self._owner], self._cells.size) + 1e-9

        def model(priors: Floats, sample: Sample) -> CoxModel:
            matrix = np.kron(effects, over_time) * priors.ravel()
            basis = PenalisedBasis(matrix, sizes, [np.arange(2)])
            return CoxModel(episodes, basis, cell, self._of_episodes(sample, fit(sample)))

        # A change that strains the prior widens it, as heavy tails would.
        priors = np.ones(shape)
        slopes = model(priors, Sample(people[None], people[None])).slopes.reshape(shape)
        strain = (slopes[:, : own.shape[1], 1:] ** 2).sum(axis=(1, 2), keepdims=True)
        priors[..., 1:] = np.clip(strain / _USUAL_STRAIN, 1, _WIDEST)
        self._model = model(priors, central)

    def _of_episodes(self, sample: Sample, first: Hazards) -> Sample:
        def total(values: Floats) -> Floats:
            return np.take(self._alike.sum(values), self._owner, axis=1)

        mass = total(sample.mass)
        people: Floats | None = mass
        if sample.people is not sample.mass:
            people = None if sample.people is None else total(sample.people)
        return Sample(mass, people, divide(total(sample.mass * first.relative), mass))

    def steps(self, sample: Sample, first: Hazards, batch: Batch) -> Floats:
        """Return the (draws x groups x slots) steps that take the place of the first's baseline."""
        by_cell, baseline = self._model.hazards(self._of_episodes(sample, first), batch)
        return np.asarray(by_cell[:, self._cells[:, self._band]] * baseline[:, None])


def _bands(stage: Stage, sets: RiskSets, people: Floats) -> tuple[Floats, Floats]:
    """Return the times that end each band but the last, and a (bands x columns) design."""
    at_risk = sets.at_risk(people[None])[0, sets.last[stage.cases]]
    times, people = stage.exit[stage.cases], people[stage.cases]
    # Equal numbers of events alone would leave one band for the late times that the lost need.
    hazard = people / np.maximum(at_risk, people)
    shares = people / people.sum() + hazard / hazard.sum()
    cuts = np.unique(design.weighted_quantiles(times, shares, np.arange(1, _BANDS) / _BANDS))
    cuts = cuts[cuts < times.max()]
    band, since = np.searchsorted(cuts, times), times - stage.entry.min()
    middles = np.bincount(band, people * since) / np.bincount(band, people)
    # The first band may hold only events at the very start.
    clock = np.log(np.maximum(middles, middles[-1] / 100 or 1))
    walk = np.tri(len(clock), len(cuts), -1) * np.sqrt(np.diff(clock))
    changes = _CHANGE * np.column_stack([clock, walk])
    return cuts, np.column_stack([np.ones(len(clock)), changes - changes.mean(axis=0)])


def _groups(stage: Stage, people: Floats) -> tuple[Integers, Floats]:
    """Return each row's group by exposure, and the (groups x columns) design of their effects."""
    exposure = stage.roles.exposure
    if stage.roles.per is None:
        levels = stage.rows.group([exposure])
        # Any two levels differ as the two of a binary exposure do.
        return levels.index, np.eye(levels.size) / np.sqrt(2)
    return _quantile_groups(stage.rows.numbers(exposure), people, _GROUPS)


def _quantile_groups(values: Floats, people: Floats, groups: int) -> tuple[Integers, Floats]:
    """Return each row's group, and a column of the groups' means in units of two SDs."""
    cuts = np.unique(values)
    # Quantiles would merge a rare low value with a common high one.
    if len(cuts) > groups:
        cuts = design.weighted_quantiles(values, people, np.arange(1, groups) / groups)
    group = np.unique(np.searchsorted(cuts, values), return_inverse=True)[1]
    centred = values - np.average(values, weights=people)
    spread = np.sqrt(np.average(centred**2, weights=people))
    means = np.bincount(group, people * centred) / np.bincount(group, people)
    return group, means[:, None] / (2 * spread or 1)


def _beside_confounders(
    stage: Stage, people: Floats, group: Integers, effects: Floats
) -> tuple[Integers, Floats]:
    """Split the groups by the exposure that the covariates predict, whose effect may change too.

    Otherwise the exposure would take up the changing effect of any covariate that goes with it.
    """
    rows, covariates = stage.rows, [c for c in stage.covariates if stage.rows.variables[c].size > 1]
    columns = design.adjustment(stage, rows, [c for c in covariates if not _too_many(stage, c)])
    if not columns:
        return group, effects
    basis = design.matrix_of(columns, rows).basis(people)
    # Of several levels, the first is what the others leave.
    exposures = effects[group, min(1, effects.shape[1] - 1) :].T
    if len(exposures) >= _MOST_LEVELS:
        raise EstimationError(
            f"With covariates, the people lost can be carried on for up to {_MOST_LEVELS} levels "
            f"of {stage.roles.exposure!r}. Merge levels, or group any continuous covariates and "
            "give the loss method='strata'."
        )
    parts, scores = [], []
    size = _SCORE_GROUPS if len(exposures) < _MOST_LEVELS - 1 else _SCORE_GROUPS - 1
    for exposure in exposures:
        predicted = basis.predict(basis.project(people * exposure)) / people.sum()
        part, score = _quantile_groups(predicted.round(6), people, size)
        # A score that hardly predicts the exposure can pass on nothing, and needs no freedom.
        explained, variance = (np.cov(each, aweights=people) for each in (predicted, exposure))
        parts.append((part, len(score)))
        scores.append(score[part] * np.minimum(2 * np.sqrt(explained / (variance or 1)), 1))
    both = Grouping.of([(group, len(effects)), *parts], len(group))
    effects, scores = effects[group[both.members]], [each[both.members] for each in scores]
    # The first model's products may have taken up part of such a change, which this one undoes.
    products = [(effects - effects.mean(axis=0)) * each for each in scores]
    return both.index, np.hstack([effects, *scores, *products])


def _too_many(stage: Stage, column: Hashable) -> bool:
    variable = stage.rows.variables[column]
    return variable.factor and variable.size > MOST_COEFFICIENTS / 2
