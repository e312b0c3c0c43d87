"""A whole simulation: parameters, random error, corrections of records, then formulas."""

from __future__ import annotations

import math
import secrets
from collections import Counter
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pandas_qba.analysis.formulas.published import se_words, warn_if_lopsided
from pandas_qba.analysis.formulas.steps import apply_all, carry_all
from pandas_qba.analysis.history import History
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import RATIOS, check_level
from pandas_qba.base.ranges import is_number
from pandas_qba.base.wording import flag
from pandas_qba.errors import EstimationError, ImpossibleCorrectionError, ParameterError, QBAError
from pandas_qba.parameters.assumptions import Assumptions
from pandas_qba.parameters.sampling import seed_apart
from pandas_qba.simulating.bootstrap import UNDEFINED, Bootstrap, Drawn, generator_for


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

    @classmethod
    def read(cls, draws: Any, seed: Any, level: Any, random_error: bool, impute: bool) -> Settings:
        """Check the user's arguments."""
        if not is_number(draws) or not draws >= 1 or draws % 1 != 0:
            raise ParameterError(f"draws={draws!r} must be a whole number of 1 or more.")
        random_error, impute = flag("random_error", random_error), flag("impute", impute)
        return cls(int(draws), read_seed(seed), check_level(level), random_error, impute)


def _around_figure(history: History, settings: Settings) -> Drawn:
    """Draw normal error around an estimate that has no records."""
    value, error, measure = history.intervals[0].value, history.standard_error, history.measure
    if math.isnan(value):
        raise ParameterError("The observed data give no estimate, so none can be drawn.")
    if settings.impute:
        raise ParameterError("impute=True needs records, and this estimate has none. Leave it out.")
    systematic = total = np.full(settings.draws, value)
    if settings.random_error:
        if math.isnan(error):
            raise ParameterError(
                "This estimate has no limits to draw random error from. Give lower and upper, or "
                f"{se_words(measure)}; or pass random_error=False for systematic error alone."
            )
        warn_if_lopsided(history.intervals[0], measure)
        noise = error * generator_for(settings.seed, 2).standard_normal(settings.draws)
        total = value * np.exp(noise) if measure in RATIOS else value + noise
    return Drawn(systematic, total, np.full(settings.draws, None))


def simulate(
    history: History, settings: Settings, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    """Return a row for each draw."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ParameterError(f"n_jobs={n_jobs!r} must be a number of workers, or -1 for all cores.")
    analysis, formulas, assumptions = history.analysis, history.formulas, history.assumptions
    settings = settings._replace(seed=seed_apart(settings.seed, assumptions.unknowns))
    values = assumptions.sample(settings.draws, generator_for(settings.seed, 0))
    batch = Batch(values, settings.draws)
    assumptions.reject_out_of_range(batch)
    if analysis is None:
        drawn, bootstrap = _around_figure(history.start, settings), None
    else:
        if settings.impute:
            analysis = analysis.with_probabilities()
        bootstrap = Bootstrap(analysis, settings.seed, settings.random_error, settings.impute)
        drawn = bootstrap.draw(batch, n_jobs, progress)
        failed = pd.notna(drawn.reasons)
        batch.reasons[failed], batch.alive = drawn.reasons[failed], batch.alive & ~failed
    systematic = apply_all(formulas, drawn.systematic, batch)
    resampled = Batch(batch.values, batch.size, resampled=True)
    total = carry_all(formulas, drawn.total, drawn.systematic, resampled)
    batch.fail(np.isnan(total), UNDEFINED)
    if not batch.alive.any():
        raise _nothing_left(batch, assumptions, bootstrap)
    results = {
        "systematic": np.where(batch.alive, systematic, np.nan),
        "total": np.where(batch.alive, total, np.nan),
        "discarded": pd.array(batch.reasons, dtype="string"),
    }
    return pd.DataFrame(assumptions.columns(batch.values) | results).rename_axis("draw")


def _nothing_left(batch: Batch, assumptions: Assumptions, bootstrap: Bootstrap | None) -> QBAError:
    reason, count = Counter(batch.reasons).most_common(1)[0]
    message = f"All {batch.size:,} draws were discarded, {count:,} of them because {reason}."
    example = batch.take(np.flatnonzero(batch.reasons == reason)[:1])
    assumptions.reject_out_of_range(example)
    if bootstrap is not None and example.alive.all():
        with np.errstate(all="ignore"):
            bootstrap.estimates(bootstrap.observed, example, None)
    if reason.startswith("the function"):
        return EstimationError(
            f"{message} Mend the function: each draw gives it other weights, and perhaps fewer "
            "records."
        )
    if reason == UNDEFINED or reason.startswith("a model"):
        return EstimationError(f"{message} Use fewer covariates, or milder bias parameters.")
    detail = f" In one draw, {example.explanation}" if example.explanation else ""
    return ImpossibleCorrectionError(f"{message}{detail} Change that parameter's distribution.")
