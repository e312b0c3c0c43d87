"""Draws of a record-level analysis, in chunks of bounded memory."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pandas_qba.analysis.fit import Fit
from pandas_qba.analysis.unseen import prior_people
from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch, Values
from pandas_qba.base.memory import require_memory, within_memory
from pandas_qba.base.progress import progress_bar
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.simulating.resampling import Resampler, allocate, require_people
from pandas_qba.simulating.workers import run_chunks

_ENTRIES = 2**18
"""The entries of a chunk's widest array. Chunks never depend on n_jobs, so neither do draws."""
_FEWEST, _MOST = 16, 4096
_LARGEST = 2**23
_AT_ONCE = 2**22
"""The most entries for which a chunk's draws are fitted together."""
_FEWEST_ARRAYS, _USUAL_ARRAYS = 3, 10
"""How many such arrays are in use at one time."""
UNDEFINED = "the estimate is undefined"


def generator_for(seed: int, *branch: int) -> np.random.Generator:
    """Return an independent stream of random numbers for one part of a simulation."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=branch))


class Chunk(NamedTuple):
    """Some draws to be made."""

    number: int
    values: Values
    alive: NDArray[np.bool_]


class Drawn(NamedTuple):
    """Estimates without and with random error, and why any draw was given up."""

    systematic: Floats
    total: Floats
    reasons: NDArray[Any]


class _Resamples(NamedTuple):
    """A chunk's people, clusters, and weights that vary the number of cases."""

    counts: Floats
    clusters: Floats | None
    factors: Floats | None

    def take(self, draws: Integers) -> _Resamples:
        # Neighbours need no copy.
        in_a_row = draws[-1] - draws[0] + 1 == len(draws)
        some = slice(draws[0], draws[-1] + 1) if in_a_row else draws
        clusters, factors = (None if each is None else each[some] for each in self[1:])
        return _Resamples(self.counts[some], clusters, factors)


class Bootstrap:
    """Resamples the people, redoes every correction and refits."""

    def __init__(
        self,
        pipeline: Pipeline,
        fit: Fit,
        central: float,
        seed: int,
        random_error: bool,
        impute: bool,
    ) -> None:
        self._pipeline, self._fit, self._central = pipeline, fit, central
        self._seed, self._impute = seed, impute
        self.observed = pipeline.patterns.counts[None]
        if impute:
            pipeline.patterns.outcome_kind.require_people("impute", "Omit impute=")
            cure = "leave out impute=True" + " and pass random_error=False" * random_error
            require_people(pipeline.patterns, "imputed", cure)
        risks = any(step.gives_risks for step in pipeline.steps)
        self._proportion_by = by = pipeline.stages[0].analysis.proportion_by
        prior = prior_people(pipeline, fit.stage, by) if random_error and by is not None else None
        self._resampler = Resampler(pipeline.patterns, risks, prior) if random_error else None

    def estimates(
        self,
        counts: Floats,
        batch: Batch,
        imputer: np.random.Generator | None,
        factors: Floats | None = None,
    ) -> Floats:
        """Correct and fit (draws x patterns) counts, whose weights any `factors` multiply."""
        batch.counts = counts
        # A proportion that overshoots lies on one side: without those draws, a limit would move.
        batch.keeps_overshoots = self._proportion_by is not None
        scaled = counts if factors is None else counts * factors
        if imputer is None:
            mass = self._pipeline.mass(scaled, batch)
        else:
            mass = self._imputed_mass(counts, scaled, batch, imputer)
            if factors is not None:
                mass = mass * factors[:, self._pipeline.stages[-1].rows.pattern]
        estimates = np.broadcast_to(self._fit.draws(mass, batch), batch.size)
        batch.fail(np.isnan(estimates), UNDEFINED)
        return estimates

    def _imputed_mass(
        self, counts: Floats, scaled: Floats, batch: Batch, generator: np.random.Generator
    ) -> Floats:
        """Correct counts by drawing each person's true values, once after all steps."""
        chance, weight = self._pipeline.probabilities(scaled, batch)
        counts = np.broadcast_to(counts, (batch.size, counts.shape[1]))
        pattern, people = self._pipeline.stages[-1].rows.pattern, np.ceil(counts)
        mass = allocate(people, pattern, chance, generator) * weight
        # A rescaled resample holds parts of people.
        return mass if (people == counts).all() else mass * divide(counts, people)[:, pattern]

    def __call__(self, chunk: Chunk) -> Drawn:
        size = len(chunk.alive)
        drawn = Drawn(np.full(size, np.nan), np.full(size, np.nan), np.full(size, None))
        generator, resamples = generator_for(self._seed, 1, chunk.number), None
        if self._resampler is not None:
            # Discarded draws get a resample too, so that a seed pairs runs with other parameters.
            resample = self._resampler.draw(generator, size)
            resamples = _Resamples(*resample, self._resampler.case_factors(generator, size))
        alive, whole = np.flatnonzero(chunk.alive), Batch(chunk.values, size)
        with np.errstate(all="ignore"):
            for first in range(0, len(alive), self._at_once):
                draws = alive[first : first + self._at_once]
                self._fill(drawn, draws, whole.take(draws), resamples, generator)
        return drawn._replace(total=drawn.systematic) if resamples is None else drawn

    def _fill(
        self,
        drawn: Drawn,
        draws: Integers,
        batch: Batch,
        resamples: _Resamples | None,
        generator: np.random.Generator,
    ) -> None:
        """Make some of a chunk's draws: on the observed data, and then on their resamples."""
        imputer = generator if self._impute else None
        only_pass = imputer if resamples is None else None
        if self._pipeline.assumptions.unknowns or only_pass:
            drawn.systematic[draws] = self.estimates(self.observed, batch, only_pass)
            drawn.reasons[draws] = batch.reasons
        else:
            drawn.systematic[draws] = self._central
        draws = draws[batch.alive]
        if resamples is None or not len(draws):
            return
        batch = batch.take(np.flatnonzero(batch.alive), resampled=True)
        counts, clusters, factors = resamples.take(draws)
        batch.clusters, batch.generator = clusters, generator
        drawn.total[draws] = self.estimates(counts, batch, imputer, factors)
        drawn.reasons[draws] = batch.reasons

    @property
    def _width(self) -> int:
        """The entries that one draw has in its widest array."""
        units = self._resampler.units if self._resampler else 0
        information = max(self._pipeline.coefficients, self._fit.coefficients) ** 2
        return max(len(self._pipeline.stages[-1].rows), units, information, self._fit.width)

    @property
    def _at_once(self) -> int:
        return max(_AT_ONCE // self._width, 1)

    def draw(
        self, batch: Batch, n_jobs: int | None, progress: bool | None, one_by_one: bool
    ) -> Drawn:
        """Make the draws that are alive in `batch`. The user's own function takes `one_by_one`."""
        width = self._width
        length = min(max(_ENTRIES // width, _FEWEST), _MOST, max(1, _LARGEST // width))
        length = min(length, 4) if one_by_one else length
        array = 8 * width * min(length, self._at_once, batch.size)
        require_memory(
            _FEWEST_ARRAYS * array, f"Simulating {len(self._pipeline.stages[-1].rows):,} rows"
        )
        unknowns = self._pipeline.assumptions.unknowns
        chunks = [
            Chunk(number, {u: batch.values[u][part] for u in unknowns}, batch.alive[part])
            for number, first in enumerate(range(0, batch.size, length))
            for part in [slice(first, first + length)]
        ]
        results = []
        with progress_bar(batch.size, "draws", progress) as advance, within_memory("Simulating"):
            for result in run_chunks(self, chunks, n_jobs, _USUAL_ARRAYS * array, not one_by_one):
                results.append(result)
                advance(len(result.total))
        return Drawn(*(np.concatenate(parts) for parts in zip(*results, strict=True)))
