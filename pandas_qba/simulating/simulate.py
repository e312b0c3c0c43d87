"""A whole simulation: parameters, random error, corrections of records, then formulas."""

from __future__ import annotations

import math
import secrets
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.combining import Contrast, Pool
from pandas_qba.analysis.formulas.published import se_words, warn_if_lopsided
from pandas_qba.analysis.formulas.steps import apply_all, carry_all
from pandas_qba.analysis.history import History
from pandas_qba.analysis.shared_people import sample_of
from pandas_qba.base.arrays import Mask, quantiles
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import check_level, critical_value, from_scale, moved_by, to_scale
from pandas_qba.base.memory import require_memory
from pandas_qba.base.progress import progress_bar
from pandas_qba.base.ranges import is_number
from pandas_qba.base.wording import flag
from pandas_qba.errors import EstimationError, ImpossibleCorrectionError, ParameterError, QBAError
from pandas_qba.parameters.assumptions import Assumptions
from pandas_qba.parameters.sampling import seed_apart
from pandas_qba.simulating.bootstrap import Drawn, Request, first_reason, generator_for
from pandas_qba.simulating.checked import Thinned, draw_study
from pandas_qba.simulating.data_sets import over_data_sets
from pandas_qba.simulating.refitting import UNDEFINED, Refit

_BYTES_PER_DRAW, _BYTES_PER_PARAMETER = 100, 32
"""What a draw takes for each estimate, and for each uncertain parameter."""


def read_seed(seed: Any) -> int:
    """Return a seed that can be reported and used again."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise ParameterError(f"seed={seed!r} must be a whole number of 0 or more.")
    return int(seed)


class Settings(NamedTuple):
    """The arguments of a simulation that decide its result."""

    draws: int
    seed: int
    level: float
    random_error: bool
    impute: bool
    exact: bool

    @classmethod
    def read(cls, draws: Any, seed: Any, level: Any, **flags: Any) -> Settings:
        """Check the user's arguments."""
        if not is_number(draws) or not draws >= 1 or draws % 1 != 0:
            raise ParameterError(f"draws={draws!r} must be a whole number of 1 or more.")
        flags = {name: flag(name, value) for name, value in flags.items()}
        return cls(int(draws), read_seed(seed), check_level(level), **flags)


def require_drawable(history: History, settings: Settings) -> None:
    """Refuse settings that an estimate, or any row that it rests on, cannot meet."""
    for source in history.sources:
        if settings.random_error and (why := history.without_limits or source.without_limits):
            raise ParameterError(f"{why} For systematic error alone, pass random_error=False.")
        if source.analysis is not None or source.failure is not None:
            continue
        if math.isnan(source.intervals[0].value):
            raise ParameterError("The observed data give no estimate, so none can be drawn.")
        if settings.impute:
            raise ParameterError(
                "impute=True needs records, and this estimate has none. Leave it out."
            )
        if settings.random_error and math.isnan(source.standard_error):
            raise ParameterError(
                "This estimate has no limits to draw random error from. Give lower and upper, or "
                f"{se_words(source.start.measure)}; or pass random_error=False for systematic "
                "error alone."
            )


class Run:
    """One simulation of some estimates, from which any result that rests on them can be drawn.

    A parameter is drawn once for all that use it, and each study has one resample a draw.
    """

    def __init__(
        self,
        histories: Sequence[History],
        settings: Settings,
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise ParameterError(
                f"n_jobs={n_jobs!r} must be a number of workers, or -1 for all cores."
            )
        assumptions = Assumptions(list(dict.fromkeys(s for each in histories for s in each.steps)))
        sources = [source for history in histories for source in history.sources]
        size = _BYTES_PER_DRAW * len(sources) + _BYTES_PER_PARAMETER * len(assumptions.names)
        cure = "Make fewer: 10,000 draws give a limit to about 0.03 standard errors."
        require_memory(settings.draws * size, f"A simulation of {settings.draws:,} draws", cure)
        self.settings, self._seed = settings, seed_apart(settings.seed, assumptions.unknowns)
        self.values = assumptions.sample(settings.draws, generator_for(self._seed, 0))
        self._starts: dict[object, Drawn] = {}
        """The draws of each analysis or figure, before any formula."""
        self.thinned: dict[object, list[Thinned]] = {}
        """How many records the draws of each large study used, in each of its data sets."""
        studies: dict[object, list[History]] = {}
        for source in sources:
            studies.setdefault(sample_of(source), []).append(source)
        self._numbers = {sample: number for number, sample in enumerate(studies)}
        resampled = sum(rows[0].analysis is not None for rows in studies.values())
        with progress_bar(
            settings.draws * resampled, "draws", resampled > 0 and progress
        ) as advance:
            for number, rows in enumerate(studies.values()):
                stream = (number,) if number else ()
                if rows[0].analysis is None:
                    self._starts[rows[0].origin] = self._around_figure(rows[0].start, stream)
                else:
                    self._resample(rows, stream, n_jobs, advance)

    def _around_figure(self, history: History, stream: tuple[int, ...]) -> Drawn:
        """Draw normal error around an estimate that has no records."""
        draws, measure = self.settings.draws, history.measure
        systematic = total = np.full(draws, history.intervals[0].value)
        if self.settings.random_error:
            warn_if_lopsided(history.intervals[0], measure)
            noise = generator_for(self._seed, 2, *stream).standard_normal(draws)
            total = moved_by(systematic, history.standard_error * noise, measure)
        return Drawn(systematic, total, np.full(draws, None))

    def _resample(
        self,
        rows: Sequence[History],
        stream: tuple[int, ...],
        n_jobs: int | None,
        advance: Callable[[int], object],
    ) -> None:
        wanted: dict[Analysis, Mask] = {}
        for row in rows:
            assert row.analysis is not None
            wanted[row.analysis] = wanted.get(row.analysis, False) | self._in_range(row).alive
        random_error, impute = self.settings.random_error, self.settings.impute
        analyses = [each.with_probabilities() if impute else each for each in wanted]
        alive = np.column_stack(list(wanted.values()))

        request = Request(self.values, alive, self._seed, stream, random_error, impute, n_jobs)

        def draw(parts: Sequence[Analysis], some: slice, branch: tuple[int, ...]) -> Drawn:
            own = request.of_draws(some)._replace(stream=branch)
            drawn, thinned = draw_study(parts, own, self.settings.exact, advance)
            if thinned is not None:
                self.thinned.setdefault(sample_of(rows[0]), []).append(thinned)
            return drawn

        if len(analyses[0].parts) == 1:
            drawn = draw(analyses, slice(None), stream)
        else:
            generator = generator_for(self._seed, 4, *stream) if random_error else None
            drawn = over_data_sets(analyses, draw, len(alive), stream, generator)
        for column, analysis in enumerate(wanted):
            self._starts[analysis] = Drawn(*(each[:, column] for each in drawn))

    def _in_range(self, history: History) -> Batch:
        batch = Batch(self.values, self.settings.draws)
        history.assumptions.reject_out_of_range(batch)
        return batch

    def _start(self, history: History) -> Drawn:
        """Return the draws of a history before its formulas."""
        combination = history.combination
        if combination is None:
            return self._starts[history.analysis or history.origin]
        rows = [self._drawn(row) for row in combination.rows.values()]
        if isinstance(combination, Pool):
            return self._pooled(combination, rows)
        assert isinstance(combination, Contrast)
        first, second = rows
        return Drawn(
            combination.compare(first.systematic, second.systematic),
            combination.compare(first.total, second.total),
            first_reason([row.reasons for row in rows]),
        )

    def _pooled(self, pool: Pool, rows: Sequence[Drawn]) -> Drawn:
        """Pool each draw's bias-adjusted estimates, and then add the pool's own error."""
        histories, draws = list(pool.rows.values()), self.settings.draws
        batch = Batch(self.values, draws, resampled=True)
        errors = [
            row.error_after_formulas(self._start(row).systematic, self._random_error(row), batch)
            for row in histories
        ]
        pooled = pool.fit(
            np.column_stack([row.systematic for row in rows]), np.column_stack(errors)
        )
        systematic = total = from_scale(pooled.mean, pool.measure)
        if self.settings.random_error:
            # Two pools of different people get different numbers, whichever is asked for first.
            first = histories[0].sources[0]
            subgroup = first.analysis and first.analysis.estimand.subgroup
            generator = generator_for(self._seed, 3, self._numbers[sample_of(first)], subgroup or 0)
            freedom = pool.degrees_of_freedom
            noise = (
                generator.standard_t(freedom, draws) if freedom else generator.normal(size=draws)
            )
            total = moved_by(systematic, pool.spread(pooled) * noise, pool.measure)
        # A row's own resample is not used, so it does not matter if that failed.
        reasons = [_only(np.isnan(row.systematic), row.reasons) for row in rows]
        return Drawn(systematic, total, first_reason(reasons))

    def weighed(self, pool: Pool) -> Pool:
        """Give a pool the standard errors of its rows, which only the draws may show."""
        errors = [row.central_error(self._random_error(row)) for row in pool.rows.values()]
        is_shown = self.settings.random_error
        cure = "Leave it out." if is_shown else "Simulate with random_error=True."
        # Where the central parameters are impossible, each draw still has its own.
        known = [
            self._random_error(row) if row.problem else e
            for row, e in zip(pool.rows.values(), errors, strict=True)
        ]
        pool.require_errors(known, cure)
        return replace(pool, simulated_errors=errors)

    def _random_error(self, history: History) -> float:
        """Return a standard error before any formulas: the usual one, or else that of the draws.

        The latter comes from the central 95% of their random errors, which far draws cannot widen.
        """
        if not math.isnan(history.standard_error) or not self.settings.random_error:
            return history.standard_error
        systematic, total, reasons = self._start(history)
        measure = history.start.measure
        with np.errstate(all="ignore"):
            errors = (to_scale(total, measure) - to_scale(systematic, measure))[pd.isna(reasons)]
        lower, upper = quantiles(errors[~np.isnan(errors)], [0.025, 0.975])
        # Resampling a few clusters shows too little variance, by one degree of freedom.
        shortfall = math.sqrt(1 + 1 / (history.degrees_of_freedom or math.inf))
        return (upper - lower) / (2 * critical_value(0.95)) * shortfall

    def _drawn(self, history: History) -> Drawn:
        """Return the draws of a history, with NaN for the estimates that were given up."""
        start, batch, formulas = self._start(history), self._in_range(history), history.formulas
        out_of_range = batch.reasons.copy()
        systematic = apply_all(formulas, start.systematic, batch)
        systematic = np.where(batch.alive, systematic, np.nan)
        resampled = Batch(self.values, batch.size, resampled=True)
        total = carry_all(formulas, start.total, start.systematic, resampled)
        undefined = _only(np.isnan(total), UNDEFINED)
        reasons = first_reason([out_of_range, start.reasons, batch.reasons, undefined])
        return Drawn(systematic, np.where(pd.isna(reasons), total, np.nan), reasons)

    def table(self, history: History) -> pd.DataFrame:
        """Return a row for each draw of a history."""
        systematic, total, reasons = self._drawn(history)
        results = {
            "systematic": np.where(pd.isna(reasons), systematic, np.nan),
            "total": total,
            "discarded": pd.array(reasons, dtype="string"),
        }
        return pd.DataFrame(history.assumptions.columns(self.values) | results).rename_axis("draw")

    def nothing_left(self, history: History) -> QBAError:
        """Explain why every draw of a history was discarded."""
        reasons = self._drawn(history).reasons
        reason, count = Counter(reasons).most_common(1)[0]
        message = f"All {len(reasons):,} draws were discarded, {count:,} of them because {reason}."
        example = Batch(self.values, len(reasons)).take(np.flatnonzero(reasons == reason)[:1])
        history.assumptions.reject_out_of_range(example)
        if history.analysis is not None and example.alive.all():
            refit = Refit([history.analysis])
            with np.errstate(all="ignore"):
                refit.estimates(refit.mass(None, example), example)
        if reason.startswith("the function"):
            return EstimationError(
                f"{message} Mend the function: each draw gives it other weights, and perhaps fewer "
                "records."
            )
        if reason == UNDEFINED or reason.startswith("a model"):
            return EstimationError(f"{message} Use fewer covariates, or milder bias parameters.")
        detail = f" In one draw, {example.explanation}" if example.explanation else ""
        return ImpossibleCorrectionError(f"{message}{detail} Change that parameter's distribution.")


def _only(draws: Mask, reasons: Any) -> NDArray[Any]:
    """Give some draws a reason, and the others none."""
    return np.where(draws, reasons, np.array(None))
