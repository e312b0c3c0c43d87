"""A corrected study as DataFrames: its table, its weighted records, and an imputation."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import ROUNDING
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import listing
from pandas_qba.columns.labels import labels_among
from pandas_qba.corrections.base import MOST_ROWS
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.errors import DataError, ParameterError, QBAError, warn
from pandas_qba.records.restore import WEIGHT, Expansion, JoinedTotals
from pandas_qba.records.stage import AnalysisTerms
from pandas_qba.records.tables import Tables, check_discrete
from pandas_qba.simulating.resampling import allocate, require_people
from pandas_qba.simulating.simulate import read_seed
from pandas_qba.working_models.method import COMFORTABLE, LAST_RESORT, discrete


def _checked(chain: Chain, analysis: AnalysisTerms, warn_of_lost: bool = True) -> Pipeline:
    pipeline = chain.pipeline(analysis)
    pipeline.require_possible()
    for note in [*(chain.cautions() if warn_of_lost else []), *pipeline.notes]:
        warn(note)
    return pipeline


def table(chain: Chain, by: Any) -> pd.DataFrame:
    """Return the table in each stratum of some columns, by default the discrete covariates."""
    chain.outcome_kind.require_cases("A two-by-two table", "use records()")
    chain.require_exposure_levels("A two-by-two table", "Use records()")
    columns = _strata(chain, by)
    stage = _checked(chain, _tabulation(chain, columns)).stages[-1].retained()
    check_discrete(stage, columns, "A two-by-two table", "records()")
    frame = chain.data.frame
    dtypes = {name: frame[name].dtype for name in columns if name in frame.columns}
    cells = Tables(stage, columns, True).frame(stage.mass, dtypes)
    if (cells < -ROUNDING).to_numpy().any():
        warn(
            "These strata are so small that some corrected cells are negative by chance. Their "
            "sums are right: ask for fewer strata with by=."
        )
    return cells


def _strata(chain: Chain, by: Any) -> list[Hashable]:
    roles = chain.roles
    if by is None:
        columns = [*roles.covariates, *chain.latent]
        if summed := [name for name in columns if chain.variable(name).continuous]:
            columns = [name for name in columns if name not in summed]
            warn(
                f"The table sums over the continuous {listing(summed)}, and so is not adjusted for "
                f"{'it' if len(summed) == 1 else 'them'}. Pass by={columns} to do so quietly."
            )
        return columns
    columns = list(dict.fromkeys(labels_among(by, roles.covariates)))
    for name in columns:
        chain.variable(name)
        if name in (roles.exposure, roles.outcome, *chain.outcome_kind.bookkeeping):
            raise ParameterError(f"{name!r} makes the table's cells. Leave it out of by=.")
    return columns


def _tabulation(chain: Chain, columns: list[Hashable]) -> AnalysisTerms:
    """Say what the corrections must allow for. Tables by any covariates then add up alike."""
    observed, roles = chain.observed, chain.roles
    others = [c for c in columns if c in chain.data.frame.columns and c not in roles.covariates]
    crossed = tuple(c for c in columns if c in chain.data.frame.columns) if others else ()
    if not chain.outcome_kind.holds_people:
        return AnalysisTerms(signed=True, crossed=crossed)
    patterns = chain.data.patterns(others, lost=False, individual=False)
    modelled = all(LAST_RESORT.holds(patterns, [name]) for name in others)
    if not (modelled and LAST_RESORT.holds_main_effects(patterns)):
        return AnalysisTerms(strata=True, within_strata=True, signed=True, crossed=crossed)
    comfortable = COMFORTABLE.holds(observed.patterns, discrete(observed, roles.covariates))
    return AnalysisTerms(strata=comfortable, crossed=crossed)


def _parts(chain: Chain, analysis: AnalysisTerms) -> list[tuple[Pipeline, Expansion, Any]]:
    """Pair records with rows: those analysed, and those without an outcome if they can stay.

    The latter come from a pipeline of their own, so the former are just what estimators see.
    """
    waiting = None
    if chain.leaves_out_lost and chain.variable(chain.roles.outcome).size == 2:
        with contextlib.suppress(QBAError):
            waiting = Pipeline(chain.data, chain.steps, analysis, lost=True)
            waiting = None if waiting.impossible else waiting
    pipeline = _checked(chain, analysis, warn_of_lost=waiting is None)
    parts: list[tuple[Pipeline, Expansion, Any]] = [
        (pipeline, Expansion(chain.data, pipeline.stages[-1]), True)
    ]
    if waiting is not None:
        expansion = Expansion(chain.data, waiting.stages[-1])
        parts.append((waiting, expansion, waiting.stages[-1].lost[expansion.row]))
    return parts


def _in_order(pieces: list[tuple[Expansion, Any, Any]]) -> pd.DataFrame:
    frames = [expansion.frame(pairs, weights) for expansion, pairs, weights in pieces]
    if len(frames) == 1:
        return frames[0]
    positions = np.concatenate([expansion.record[pairs] for expansion, pairs, _ in pieces])
    return pd.concat(frames).take(np.argsort(positions, kind="stable"))


def records(chain: Chain) -> pd.DataFrame:
    """Return each record once for each possible true value."""
    pieces = []
    for pipeline, expansion, wanted in _parts(chain, chain.terms_of_records()):
        weights = pipeline.stages[-1].mass[expansion.row] * expansion.share
        pairs = np.flatnonzero((weights > 0) & wanted)
        if chain.roles.case_counts:
            return JoinedTotals(chain.data, pipeline.stages[-1]).frame(pairs, weights[pairs])
        pieces.append((expansion, pairs, weights[pairs]))
    return _in_order(pieces)


def impute(chain: Chain, seed: Any) -> pd.DataFrame:
    """Return each person once, at a drawn true value."""
    data, generator = chain.data, np.random.default_rng(read_seed(seed))
    chain.outcome_kind.require_people("impute", "Use table()")
    if data.people > MOST_ROWS:
        raise DataError(
            f"impute() gives a row to each of {data.people:,.0f} people, past the limit of "
            f"{MOST_ROWS:,}. Use records(), or simulate(impute=True)."
        )
    pieces, analysis = [], chain.terms_of_records()._replace(imputed=True)
    for pipeline, expansion, wanted in _parts(chain, analysis):
        patterns = pipeline.patterns
        require_people(patterns, "imputed", "use records()")
        with np.errstate(all="ignore"):
            batch = Batch(pipeline.assumptions.centers(), 1)
            chance, weight = pipeline.probabilities(patterns.counts[None], batch)
        counts = patterns.record_counts
        counts = np.ones(len(patterns.records)) if counts is None else counts
        people = allocate(counts[None], expansion.member, chance[:, expansion.row], generator)[0]
        pairs = np.repeat(np.arange(len(people)), (people * wanted).astype(np.intp))
        pieces.append((expansion, pairs, weight[0, expansion.row[pairs]]))
    frame = _in_order(pieces)
    if data.roles.count is not None and data.roles.count != WEIGHT:
        dtype = data.frame[data.roles.count].dtype
        ones = pd.Series(1, index=frame.index)
        frame[data.roles.count] = ones.astype(dtype) if dtype.kind in "iuf" else ones
    return frame
