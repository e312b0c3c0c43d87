"""Draws of a record-level analysis, in chunks of bounded memory."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pandas_qba.arrays import Floats
from pandas_qba.engine.progress import progress_bar
from pandas_qba.engine.resampling import Resampler, require_people
from pandas_qba.engine.run import Run
from pandas_qba.engine.workers import run_chunks
from pandas_qba.errors import ParameterError

if TYPE_CHECKING:
    from pandas_qba.corrections.plan import Plan
    from pandas_qba.estimators.base import Fit
    from pandas_qba.parameters.base import Values

_ENTRIES = 2**18
"""The entries of a chunk's widest array. Chunks never depend on n_jobs, so neither do draws."""
_FEWEST, _MOST = 16, 4096
_LARGEST = 2**23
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

    def __init__(
        self, plan: Plan, fit: Fit, central: float, seed: int, random_error: bool, impute: bool
    ) -> None:
        self._plan, self._fit, self._central = plan, fit, central
        self._seed, self._impute = seed, impute
        self.observed = plan.patterns.counts[None]
        if impute and plan.patterns.roles.totals:
            raise ParameterError("Totals of person-time hold no people to impute. Omit impute=.")
        if impute:
            require_people(plan.patterns, "imputed", "leave out impute=True")
        self._resampler = Resampler(plan.patterns) if random_error else None

    def estimates(self, counts: Floats, run: Run, imputer: np.random.Generator | None) -> Floats:
        """Correct and fit (draws x patterns) counts."""
        plan = self._plan
        mass = (
            plan.mass(counts, run) if imputer is None else plan.imputed_mass(counts, run, imputer)
        )
        estimates = np.broadcast_to(self._fit.draws(mass, run), run.size)
        run.fail(np.isnan(estimates), UNDEFINED)
        return estimates

    def __call__(self, chunk: Chunk) -> Drawn:
        size = len(chunk.alive)
        drawn = Drawn(np.full(size, np.nan), np.full(size, np.nan), np.full(size, None))
        generator = generator_for(self._seed, 1, chunk.number)
        imputer = generator if self._impute else None
        draws = np.flatnonzero(chunk.alive)
        run = Run(chunk.values, size).take(draws)
        only_pass = imputer if self._resampler is None else None
        with np.errstate(all="ignore"):
            if len(draws) and (self._plan.assumptions.unknowns or only_pass):
                drawn.systematic[draws] = self.estimates(self.observed, run, only_pass)
                drawn.reasons[draws] = run.reasons
            else:
                drawn.systematic[draws] = self._central
            if self._resampler is None:
                return drawn._replace(total=drawn.systematic)
            # Discarded draws get a resample too, so that a seed pairs runs with other parameters.
            counts = self._resampler.draw(generator, size)
            draws, run = draws[run.alive], run.take(np.flatnonzero(run.alive), resampled=True)
            if len(draws):
                counts = counts if len(draws) == size else counts[draws]
                drawn.total[draws] = self.estimates(counts, run, imputer)
                drawn.reasons[draws] = run.reasons
        return drawn

    def run(self, run: Run, n_jobs: int, progress: bool | None, one_by_one: bool) -> Drawn:
        """Make the draws that are alive in `run`."""
        units = self._resampler.units if self._resampler else 0
        information = max(self._plan.coefficients, self._fit.coefficients) ** 2
        width = max(len(self._plan.stages[-1].rows), units, information)
        length = min(max(_ENTRIES // width, _FEWEST), _MOST, max(1, _LARGEST // width))
        length = min(length, 4) if one_by_one else length
        unknowns = self._plan.assumptions.unknowns
        chunks = [
            Chunk(number, {u: run.values[u][part] for u in unknowns}, run.alive[part])
            for number, first in enumerate(range(0, run.size, length))
            for part in [slice(first, first + length)]
        ]
        results = []
        with progress_bar(run.size, "draws", progress) as advance:
            for result in run_chunks(self, chunks, n_jobs):
                results.append(result)
                advance(len(result.total))
        return Drawn(*(np.concatenate(parts) for parts in zip(*results, strict=True)))
