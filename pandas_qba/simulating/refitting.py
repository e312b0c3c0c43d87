"""One plan's corrections and fits, redone for some draws of parameters and people."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.fit import Fit, WeightedFit, by_model
from pandas_qba.analysis.unseen import PriorPeople, prior_people
from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import PREVALENCE
from pandas_qba.simulating.resampling import allocate

UNDEFINED = "the estimate is undefined"
_FEW_PATTERNS = 1000
"""Below this, full precision costs little."""


class _Model(NamedTuple):
    """Fits that are made as one: to which corrected rows, and for which of the estimands."""

    rows: Integers | None
    fits: list[Fit]
    columns: list[int]


class Refit:
    """Some analyses of one plan. A draw corrects the records once, and fits each model once.

    Where a correction iterates, the corrections stop within thousandths of a standard error.
    The estimator never does: a draw may leave it a direction so flat that it would stop far short.
    """

    def __init__(self, analyses: Sequence[Analysis]) -> None:
        self.analyses, self.pipeline = analyses, analyses[0].pipeline
        counts, self._tolerance = self.pipeline.patterns.counts, 0.0
        shares = [each.tolerance for each in self.pipeline.operations if each.tolerance]
        if shares and len(counts) >= _FEW_PATTERNS:
            # No log ratio of risks or of hazards has a standard error much below 2 / sqrt(people).
            self._tolerance = min(shares) * 2 / math.sqrt(counts.sum())
        self.central = np.array([each.point.value for each in analyses])
        self._last = self.pipeline.stages[-1]
        self._models: list[_Model] = []
        for subgroup in dict.fromkeys(each.estimand.subgroup for each in analyses):
            rows = None if subgroup is None else self._last.rows_of(subgroup)
            columns = [at for at, each in enumerate(analyses) if each.estimand.subgroup == subgroup]
            for group in by_model([analyses[at].fit for at in columns]):
                own = [columns[at] for at in group]
                self._models.append(_Model(rows, [analyses[at].fit for at in own], own))

    def prior(self) -> PriorPeople | None:
        """Return the people that a resample of a proportion gains."""
        if (by := self.pipeline.stages[0].analysis.proportion_by) is None:
            return None
        propensity = np.ones(len(self._last.rows))
        for rows, (fit, *_), _ in self._models:
            if isinstance(fit, WeightedFit):
                propensity[slice(None) if rows is None else rows] = fit.weighted.propensity.central
        return prior_people(self.pipeline, propensity, by)

    def mass(
        self,
        counts: Floats | None,
        batch: Batch,
        imputer: np.random.Generator | None = None,
        factors: Floats | None = None,
    ) -> Floats:
        """Correct (draws x patterns) counts, or those observed. Any `factors` multiply weights."""
        is_observed, batch.tolerance = counts is None, self._tolerance
        batch.counts = counts = self.pipeline.patterns.counts[None] if counts is None else counts
        batch.keeps_overshoots = self.pipeline.keeps_overshoots
        scaled = counts if factors is None else counts * factors
        if imputer is None and is_observed:
            return self.pipeline.observed_mass(batch)
        if imputer is None:
            return self.pipeline.mass(scaled, batch)
        # Each person's true values are drawn once, after all steps. Resampling has already counted
        # that noise, so the interval is slightly too wide.
        chance, weight = self.pipeline.probabilities(scaled, batch)
        counts = np.broadcast_to(counts, (batch.size, counts.shape[1]))
        pattern, people = self.pipeline.whole_people("impute=True").rows.pattern, np.ceil(counts)
        mass = allocate(people, pattern, chance, imputer) * weight
        if not (people == counts).all():
            # A rescaled resample holds parts of people.
            mass = mass * divide(counts, people)[:, pattern]
        return self.pipeline.in_spells(mass if factors is None else mass * factors[:, pattern])

    def estimates(self, mass: Floats, batch: Batch) -> tuple[Floats, NDArray[Any]]:
        """Return (draws x analyses) estimates, and why any of them was given up."""
        shape = (batch.size, len(self.analyses))
        values, reasons = np.full(shape, np.nan), np.full(shape, None)
        batch.everyone, batch.tolerance = mass, 0.0
        for rows, fits, columns in self._models:
            own, part = batch.branch(), mass if rows is None else np.take(mass, rows, axis=1)
            values[:, columns] = fits[0].draws_of(fits, part, own)
            reasons[:, columns] = own.reasons[:, None]
            batch.explanation = own.explanation or batch.explanation
            if batch.clusters is not None:
                for fit, column in zip(fits, columns, strict=True):
                    values[_lacks_a_level(fit, part), column] = np.nan
        reasons[np.isnan(values) & pd.isna(reasons)] = UNDEFINED
        return np.where(pd.isna(reasons), values, np.nan), reasons


def _lacks_a_level(fit: Fit, mass: Floats) -> Integers:
    """Find the resamples without a compared level. Few clusters may hold its many people."""
    roles = fit.stage.roles
    if fit.measure == PREVALENCE or roles.per is not None:
        return np.zeros(0, np.intp)
    exposure = fit.stage.rows.codes[roles.exposure]
    return np.flatnonzero(np.any([~mass[:, exposure == code].any(axis=1) for code in (0, 1)], 0))
