"""Draws of the analyses of one study, in chunks of bounded memory."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.batch import Batch, Values
from pandas_qba.base.memory import keep_freed_memory, require_memory
from pandas_qba.base.threads import affordable, in_parallel, in_threads
from pandas_qba.base.work import working
from pandas_qba.simulating.refitting import Refit
from pandas_qba.simulating.resampling import Resample, SharedResampler, case_factors, require_people

_ENTRIES, _MOST_ENTRIES = 2**18, 2**22
"""The usual and the largest size of a chunk's widest array. n_jobs never changes a chunk."""
_FEWEST_DRAWS, _MOST_DRAWS = 16, 4096
_FEWEST_ARRAYS, _USUAL_ARRAYS = 3, 10
"""How many arrays of that size are in use at one time."""
_WORTH_THREADS = 0.05
"""The seconds of work left at which threads save more than they cost."""


def generator_for(seed: int, *branch: int) -> np.random.Generator:
    """Return an independent stream of random numbers for one part of a simulation.

    The branch begins with 0 for parameters, 1 for resamples, 2 for the error of a bare figure,
    3 for that of a pool, 4 for that between imputed data sets, and 5 for thinning.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=branch))


class Chunk(NamedTuple):
    """Some draws to be made. `alive` is (draws x analyses)."""

    number: int
    values: Values
    alive: Mask


class Drawn(NamedTuple):
    """Estimates without and with random error, and why any was given up.

    The draws are on the first axis, and any estimands on the second.
    """

    systematic: Floats
    total: Floats
    reasons: NDArray[Any]


def first_reason(reasons: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Give each draw the first reason that any of these has for it."""
    return reduce(lambda first, later: np.where(pd.isna(first), later, first), reasons)


def silently(draws: int) -> None:
    """Report no progress."""


def in_turn(
    draw: Callable[[int, slice, tuple[int, ...]], Drawn],
    parts: int,
    shape: tuple[int, int],
    stream: tuple[int, ...],
) -> Drawn:
    """Deal (draws x analyses) out to some parts, each with its own stream of random numbers."""
    drawn = Drawn(np.empty(shape), np.empty(shape), np.full(shape, None))
    for number in range(min(parts, shape[0])):
        turn = slice(number, None, parts)
        found = draw(number, turn, (*(stream or [0]), number))
        for whole, part in zip(drawn, found, strict=True):
            whole[turn] = part
    return drawn


class Request(NamedTuple):
    """The draws that are wanted of one study."""

    values: Values
    alive: Mask
    """As (draws x analyses)."""
    seed: int
    stream: tuple[int, ...]
    """What keeps the random error of one study apart from that of another."""
    random_error: bool
    impute: bool
    n_jobs: int | None

    def of_draws(self, draws: Integers | slice) -> Request:
        """Ask for only some of them."""
        values = {unknown: each[draws] for unknown, each in self.values.items()}
        return self._replace(values=values, alive=self.alive[draws])


class Bootstrap:
    """Resamples a study's people once a draw, and redoes the corrections and fits of each plan.

    The corrections are redone because their prevalences and risks come from the same data.
    Systematic error takes the same parameters to the observed people.
    """

    def __init__(self, analyses: Sequence[Analysis], request: Request) -> None:
        self._request, random_error, impute = request, request.random_error, request.impute
        self._is_users_function = any(each.estimator.individual for each in analyses)
        self._plans: list[tuple[Refit, list[int]]] = []
        for plan in dict.fromkeys(each.plan for each in analyses):
            columns = [at for at, each in enumerate(analyses) if each.plan is plan]
            self._plans.append((Refit([analyses[at] for at in columns]), columns))
        self._pipelines = [refit.pipeline for refit, _ in self._plans]
        patterns = [pipeline.patterns for pipeline in self._pipelines]
        for each in patterns if impute else ():
            each.outcome_kind.require_people("impute", "Omit impute=")
            cure = " and pass random_error=False" if random_error else ""
            require_people(each, "imputed", f"leave out impute=True{cure}")
        self._resampler: SharedResampler | None = None
        if random_error:
            self._priors = {refit: refit.prior() for refit, _ in self._plans}
            risks = any(each.chain.gives_risks for each in analyses)
            self._resampler = SharedResampler(analyses[0].chain.data, patterns, risks)

    def __call__(self, chunk: Chunk) -> Drawn:
        shape = chunk.alive.shape
        drawn = Drawn(np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape, None))
        generator = generator_for(self._request.seed, 1, chunk.number, *self._request.stream)
        # Discarded draws get a resample too, so that a seed pairs runs with other parameters.
        resample = None if self._resampler is None else self._resampler.draw(generator, shape[0])
        for refit, columns in self._plans:
            # Every plan goes on from the same numbers, so that what they share cancels.
            own = copy.deepcopy(generator) if len(self._plans) > 1 else generator
            draws = np.flatnonzero(chunk.alive[:, columns].any(axis=1))
            if len(draws):
                batch = Batch(chunk.values, shape[0]).take(draws)
                found = self._of_plan(refit, batch, draws, resample, own)
                for whole, part in zip(drawn, found, strict=True):
                    whole[draws[:, None], columns] = part
        return drawn

    def _of_plan(
        self,
        refit: Refit,
        batch: Batch,
        draws: Integers,
        resample: Resample | None,
        generator: np.random.Generator,
    ) -> Drawn:
        """Make some of a chunk's draws, for the analyses of one plan."""
        pipeline, imputer = refit.pipeline, generator if self._request.impute else None
        systematic = np.tile(refit.central, (batch.size, 1))
        reasons = np.full(systematic.shape, None)
        # Imputation is random, so it belongs to the resample unless there is none.
        first_imputer = imputer if resample is None else None
        if pipeline.assumptions.unknowns or first_imputer is not None:
            mass = refit.mass(None, batch, first_imputer)
            systematic, reasons = refit.estimates(mass, batch)
        if resample is None or self._resampler is None:
            return Drawn(systematic, systematic, reasons)
        counts, clusters = self._resampler.counted(resample, pipeline.patterns)
        if (prior := self._priors[refit]) is not None:
            counts = prior.added_to(counts, generator)
        factors = None
        if pipeline.chain.gives_risks:
            factors = case_factors(pipeline.patterns, generator, len(counts))
        total = np.full(systematic.shape, np.nan)
        kept = np.flatnonzero(pd.isna(reasons).any(axis=1))
        if len(kept):
            # A resample that overshoots is kept: all lie on one side, and dropping them would bias.
            batch, draws = batch.take(kept, resampled=True), draws[kept]
            counts = counts if len(draws) == len(counts) else counts[draws]
            batch.clusters = None if clusters is None else clusters[draws]
            batch.generator = generator
            mass = refit.mass(counts, batch, imputer, None if factors is None else factors[draws])
            total[kept], later = refit.estimates(mass, batch)
            reasons[kept] = first_reason([reasons[kept], later])
        return Drawn(systematic, total, reasons)

    def _chunk_shape(self) -> tuple[int, int]:
        """Return the draws of a chunk, and the entries that each has in its widest array."""
        fits = [each.fit for refit, _ in self._plans for each in refit.analyses]
        coefficients = max(
            [each.coefficients for each in self._pipelines] + [f.coefficients for f in fits]
        )
        units = self._resampler.units if self._resampler else 0
        width = max(self._rows, units, coefficients**2, *(fit.width for fit in fits))
        room = max(_MOST_ENTRIES // width, 1)
        return min(max(_ENTRIES // width, _FEWEST_DRAWS), _MOST_DRAWS, room), width

    @property
    def _rows(self) -> int:
        return max(len(each.stages[-1].rows) for each in self._pipelines)

    def draw(self, advance: Callable[[int], object] = silently) -> Drawn:
        """Make the draws, and tell `advance` how many are done."""
        values, alive, n_jobs = self._request.values, self._request.alive, self._request.n_jobs
        length, width = self._chunk_shape()
        if self._is_users_function:
            length = min(length, 4)
        array = 8 * width * min(length, len(alive))
        require_memory(_FEWEST_ARRAYS * array, f"Simulating {self._rows:,} rows")
        unknowns = {unknown for each in self._pipelines for unknown in each.assumptions.unknowns}
        parts = [slice(first, first + length) for first in range(0, len(alive), length)]
        chunks = [
            Chunk(number, {u: values[u][part] for u in unknowns}, alive[part])
            for number, part in enumerate(parts)
        ]
        results = []
        keep_freed_memory()
        with working("Simulating"):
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
