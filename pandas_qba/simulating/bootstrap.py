"""Draws of a record-level analysis, in chunks of bounded memory."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.unseen import prior_people
from pandas_qba.base.arrays import Floats, divide
from pandas_qba.base.batch import Batch, Values
from pandas_qba.base.memory import keep_freed_memory, require_memory
from pandas_qba.base.progress import progress_bar
from pandas_qba.base.threads import affordable, in_parallel, in_threads
from pandas_qba.base.work import working
from pandas_qba.simulating.resampling import Resampler, allocate, require_people

_ENTRIES, _MOST_ENTRIES = 2**18, 2**22
"""The usual and the largest size of a chunk's widest array. n_jobs never changes a chunk."""
_FEWEST_DRAWS, _MOST_DRAWS = 16, 4096
_SHARING_DRAWS, _DESIGN_RATIO = 8, 6
"""Up to so many draws may exceed the largest size, if the design is so many times larger still."""
_FEWEST_ARRAYS, _USUAL_ARRAYS = 3, 10
"""How many arrays of that size are in use at one time."""
_WORTH_THREADS = 0.05
"""The seconds of work left at which threads save more than they cost."""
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


class Bootstrap:
    """Resamples the people, redoes every correction and refits."""

    def __init__(self, analysis: Analysis, seed: int, random_error: bool, impute: bool) -> None:
        pipeline, fit = analysis.pipeline, analysis.fit
        self._pipeline, self._fit, self._central = pipeline, fit, analysis.point.value
        self._is_users_function = analysis.estimator.individual
        self._seed, self._impute = seed, impute
        self.observed = pipeline.patterns.counts[None]
        if impute:
            pipeline.patterns.outcome_kind.require_people("impute", "Omit impute=")
            cure = "leave out impute=True"
            if random_error:
                cure += " and pass random_error=False"
            require_people(pipeline.patterns, "imputed", cure)
        by = pipeline.stages[0].analysis.proportion_by
        self._is_proportion = by is not None
        self._resampler: Resampler | None = None
        if random_error:
            prior = None if by is None else prior_people(pipeline, fit.stage, by)
            self._resampler = Resampler(pipeline.patterns, pipeline.chain.gives_risks, prior)

    def estimates(
        self,
        counts: Floats,
        batch: Batch,
        imputer: np.random.Generator | None,
        factors: Floats | None = None,
    ) -> Floats:
        """Correct and fit (draws x patterns) counts, whose weights any `factors` multiply."""
        batch.counts = counts
        # Proportions that overshoot all lie in one tail, so discarding them would move a limit.
        batch.keeps_overshoots = self._is_proportion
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
        generator = generator_for(self._seed, 1, chunk.number)
        imputer = generator if self._impute else None
        draws = np.flatnonzero(chunk.alive)
        batch = Batch(chunk.values, size).take(draws)
        # Imputation is random, so it belongs to the resample unless there is none.
        first_imputer = imputer if self._resampler is None else None
        if len(draws) and (self._pipeline.assumptions.unknowns or first_imputer is not None):
            drawn.systematic[draws] = self.estimates(self.observed, batch, first_imputer)
            drawn.reasons[draws] = batch.reasons
        else:
            drawn.systematic[draws] = self._central
        if self._resampler is None:
            return drawn._replace(total=drawn.systematic)
        # Discarded draws get a resample too, so that a seed pairs runs with other parameters.
        counts, clusters = self._resampler.draw(generator, size)
        factors = self._resampler.case_factors(generator, size)
        draws = draws[batch.alive]
        batch = batch.take(np.flatnonzero(batch.alive), resampled=True)
        if len(draws):
            counts = counts if len(draws) == size else counts[draws]
            factors = None if factors is None else factors[draws]
            batch.clusters = None if clusters is None else clusters[draws]
            batch.generator = generator
            drawn.total[draws] = self.estimates(counts, batch, imputer, factors)
            drawn.reasons[draws] = batch.reasons
        return drawn

    def _chunk_shape(self) -> tuple[int, int]:
        """Return the draws of a chunk, and the entries that each has in its widest array."""
        units = self._resampler.units if self._resampler else 0
        coefficients = max(self._pipeline.coefficients, self._fit.coefficients)
        width = max(len(self._pipeline.stages[-1].rows), units, coefficients**2, self._fit.width)
        # Reading a large design is most of the work, so several draws must share each reading.
        design = self.observed.size * coefficients
        sharing = min(design // (_DESIGN_RATIO * width), _SHARING_DRAWS)
        room = max(_MOST_ENTRIES // width, sharing, 1)
        return min(max(_ENTRIES // width, _FEWEST_DRAWS), _MOST_DRAWS, room), width

    def draw(self, batch: Batch, n_jobs: int | None, progress: bool | None) -> Drawn:
        """Make the draws that are alive in `batch`."""
        length, width = self._chunk_shape()
        if self._is_users_function:
            length = min(length, 4)
        array = 8 * width * min(length, batch.size)
        require_memory(
            _FEWEST_ARRAYS * array, f"Simulating {len(self._pipeline.stages[-1].rows):,} rows"
        )
        unknowns = self._pipeline.assumptions.unknowns
        parts = [slice(first, first + length) for first in range(0, batch.size, length)]
        chunks = [
            Chunk(number, {u: batch.values[u][part] for u in unknowns}, batch.alive[part])
            for number, part in enumerate(parts)
        ]
        results = []
        keep_freed_memory()
        with progress_bar(batch.size, "draws", progress) as advance, working("Simulating"):
            for result in self._run(chunks, n_jobs, _USUAL_ARRAYS * array):
                results.append(result)
                advance(len(result.total))
        return Drawn(*map(np.concatenate, zip(*results, strict=True)))

    def _run(self, chunks: list[Chunk], n_jobs: int | None, bytes_each: float) -> Iterator[Drawn]:
        """Yield the draws of each chunk, in order. The user's function may not be thread-safe."""
        from joblib import effective_n_jobs

        one_by_one = self._is_users_function
        if n_jobs is not None:
            workers = 1 if n_jobs == 1 else affordable(effective_n_jobs(n_jobs), bytes_each)
            # Threads share the study, which each process would need a copy of.
            yield from in_parallel(self, chunks, workers, prefer=None if one_by_one else "threads")
            return
        began, rest = time.perf_counter(), chunks[1:]
        yield self(chunks[0])
        is_quick = (time.perf_counter() - began) * len(rest) <= _WORTH_THREADS
        yield from map(self, rest) if one_by_one or is_quick else in_threads(self, rest, bytes_each)
