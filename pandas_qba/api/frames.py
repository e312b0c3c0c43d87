"""A corrected study as DataFrames: its table, its balance, its records, and an imputation."""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pandas_qba.analysis.matched.rules import refuse_records_of_sets
from pandas_qba.base.arrays import ROUNDING, divide, evenly_spaced
from pandas_qba.base.batch import Batch
from pandas_qba.base.memory import require_memory
from pandas_qba.base.wording import attach_phrases, listing, phrases_of
from pandas_qba.base.work import working
from pandas_qba.columns.labels import labels_among
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.measurement_error.statements import refuse_calibration
from pandas_qba.corrections.operations import MOST_ROWS
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.errors import DataError, ParameterError, QBAError, warn
from pandas_qba.propensity.balance import standardized_differences, within_sets
from pandas_qba.propensity.weighted import Weighted
from pandas_qba.propensity.weighting import Weighting
from pandas_qba.records.restore import WEIGHT, Expansion, JoinedTotals, paired
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.records.tables import TwoByTwo, check_discrete, in_strata
from pandas_qba.simulating.bootstrap import generator_for
from pandas_qba.simulating.resampling import allocate, require_people
from pandas_qba.simulating.simulate import read_seed
from pandas_qba.working_models.method import for_tables

_FEW = 10
"""The levels up to which a model can afford each stratum of a table its own terms."""
_BYTES_ADDED = 64
"""For each row that is handed out: its new columns, its index, and the positions that find it."""


def _checked(chain: Chain, analysis: AnalysisTerms, warn_of_lost: bool = True) -> Pipeline:
    pipeline = Pipeline(chain, analysis)
    pipeline.require_possible()
    for note in [*chain.cautions(warn_of_lost), *pipeline.notes]:
        warn(note.warning)
    return pipeline


def _weighted(stage: Stage, weighting: Weighting) -> Weighted:
    batch = Batch({}, 1)
    batch.notes = []
    weighted = Weighted(stage, weighting, batch)
    for note in batch.notes:
        warn(note.warning)
    return weighted


def _final(chain: Chain, pipeline: Pipeline) -> Stage:
    """Return the corrected rows, under any propensity weights."""
    stage = pipeline.stages[-1]
    return stage if chain.weighting is None else _weighted(stage, chain.weighting).stage


def balance(chain: Chain) -> pd.DataFrame:
    """Return the standardized differences before and after any propensity weights or matching."""
    chain.roles.require_exposure("balance()", "Describe the frame with pandas")
    refuse_calibration(chain, "balance()")
    chain = chain.finished()
    stage = _checked(chain, chain.terms_of_records()).stages[-1]
    if not chain.data.compares_every_level:
        return _balance(chain, stage)
    exposure = chain.variable(chain.roles.exposure)
    codes = {exposure.label(code): code for code in chain.data.exposed_levels}
    tables = {label: _balance(chain, stage.comparing(code, 0)) for label, code in codes.items()}
    table: pd.DataFrame = pd.concat(tables, names=[chain.roles.exposure])
    phrases = (f"{each} ({label})" for label in tables for each in phrases_of(tables[label]))
    attach_phrases(table, phrases)
    return table


def _balance(chain: Chain, stage: Stage) -> pd.DataFrame:
    if chain.weighting is not None:
        # The table is the place that a warning of poor balance would point to.
        return Weighted(stage, chain.weighting, Batch({}, 1)).balance
    stage, roles = stage.complete(), chain.roles
    counted = stage.duration if roles.exposure in stage.changing else stage.is_first_spell
    if chain.outcome_kind.has_cases and not (chain.gives_risks and chain.outcome_kind.holds_people):
        # Controls, or person-time, stand for the source population.
        counted = counted * ~stage.cases
    stage = replace(stage, mass=stage.mass * counted)
    is_matched = roles.matched is not None and roles.per is None and chain.gives_risks
    with np.errstate(all="ignore"):
        weights = within_sets(stage) if is_matched else 1.0
        return standardized_differences(stage, weights, stage.covariates)


def _require_cells(chain: Chain, what: str) -> None:
    chain.outcome_kind.require_cases("A two-by-two table", "use records()")
    if not (what == "crosstab()" and chain.roles.exposure in chain.corrected):
        chain.roles.require_exposure_levels("A two-by-two table", "Use records()")
    refuse_calibration(chain, what)


def _tabulated(chain: Chain, columns: list[Hashable]) -> Pipeline:
    """Make the corrections as tables in the strata of some columns need them."""
    chain = chain.including(columns)
    pipeline = _checked(chain, chain.with_propensity(_tabulation(chain, columns)))
    check_discrete(pipeline.stages[-1], columns, "A two-by-two table", "records()")
    return pipeline


def _makes_subgroups(chain: Chain, column: Hashable) -> bool:
    has_role = column in chain.roles.columns and column not in chain.roles.covariates
    return column in chain.data.labels and not has_role and chain.variable(column).size <= _FEW


def _warn_if_negative(cells: pd.DataFrame) -> None:
    if (cells < -ROUNDING).to_numpy().any():
        warn(
            "These strata are so small that some corrected cells are negative by chance. Their "
            "sums are right: ask for fewer strata with by=."
        )


def table(chain: Chain, by: Any) -> pd.DataFrame:
    """Return the table in each stratum of some columns, by default the discrete covariates."""
    _require_cells(chain, "table()")
    chain.data.require_one_exposed_level("table()", ", or use crosstab()")
    chain = chain.finished()
    columns = _strata(chain, [] if by is None and chain.weighting else by)
    pipeline = _tabulated(chain, columns)
    stage, frame = _final(pipeline.chain, pipeline).retained(), pipeline.chain.data.frame
    dtypes = {name: frame.column(name).dtype for name in columns if name in frame.columns}
    cells = TwoByTwo(stage, columns, True).frame(stage.mass, dtypes)
    _warn_if_negative(cells)
    return cells


def crosstab(chain: Chain, by: Any) -> pd.DataFrame:
    """Return outcome by exposure before and after the corrections, in any strata."""
    _require_cells(chain, "crosstab()")
    chain = Chain(chain.data, chain.steps).finished()
    columns = _strata(chain, [] if by is None else by)
    if len(columns) == 1 and _makes_subgroups(chain.including(columns), columns[0]):
        # These are then the tables behind an estimator's subgroups.
        chain = Chain(chain.data.in_subgroups(columns[0]), chain.steps)
    pipeline = _tabulated(chain, columns)
    stages = {"observed": pipeline.stages[0].complete()}
    if chain.steps:
        stages["bias-adjusted"] = pipeline.stages[-1].retained()
    # Nobody was observed at any level of an unmeasured confounder.
    shown = {name: s for name, s in stages.items() if set(columns) <= s.rows.variables.keys()}
    tables = {name: in_strata(stage.knowing(columns), columns) for name, stage in shown.items()}
    strata = dict.fromkeys(stratum for each in reversed(tables.values()) for stratum in each.index)
    index = pd.Index(list(strata)).set_names([*columns, chain.roles.outcome])
    cells = pd.concat(
        {name: each.reindex(index, fill_value=0) for name, each in tables.items()}, axis=1
    )
    _warn_if_negative(cells)
    cells.columns.names = [None, chain.roles.exposure]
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
    columns = list(dict.fromkeys(labels_among(by, [*chain.data.labels, *chain.latent])))
    chain.require_columns(columns)
    for name in columns:
        if name in (*roles.leading, *chain.outcome_kind.bookkeeping):
            raise ParameterError(f"{name!r} makes the table's cells. Leave it out of by=.")
    return columns


def _tabulation(chain: Chain, columns: list[Hashable]) -> AnalysisTerms:
    """Say what the corrections must allow for."""
    held = tuple(column for column in columns if column in chain.data.frame.columns)
    others = [column for column in held if column not in chain.roles.covariates]
    patterns = chain.data.with_gaps_in(()).patterns(others, lost=False, individual=False)
    return for_tables(Stage.of(patterns), held)._replace(crossed=held if others else ())


class _Part(NamedTuple):
    """Records paired with the rows of a `stage`, and the pairs that are `wanted`."""

    pipeline: Pipeline
    stage: Stage
    expansion: Expansion
    wanted: Any = True


def _parts(chain: Chain, analysis: AnalysisTerms) -> list[_Part]:
    """Pair records with rows: those analysed, and those without an outcome if they can stay.

    The latter come from a pipeline of their own, so the former are just what estimators see.
    Propensity weights are for the former alone.
    """
    waiting = None
    if chain.leaves_out_lost and chain.outcome_kind.has_cases and chain.weighting is None:
        with contextlib.suppress(QBAError):
            waiting = Pipeline(chain, analysis, lost=True)
            waiting = None if waiting.impossible else waiting
    pipeline = _checked(chain, analysis, warn_of_lost=waiting is None)
    stage = _final(chain, pipeline)
    parts = [_Part(pipeline, stage, Expansion(chain.data, stage))]
    if waiting is not None:
        stage = waiting.stages[-1]
        expansion = Expansion(chain.data, stage)
        is_lost = stage.patterns.lost[stage.rows.pattern[expansion.row]]
        parts.append(_Part(waiting, stage, expansion, is_lost))
    return parts


def _in_order(pieces: list[tuple[Expansion, Any, Any]]) -> pd.DataFrame:
    frames = [expansion.frame(pairs, weights) for expansion, pairs, weights in pieces]
    if len(frames) == 1:
        return frames[0]
    positions = np.concatenate([expansion.record[pairs] for expansion, pairs, _ in pieces])
    return pd.concat(frames).take(np.argsort(positions, kind="stable"))


def _require_room(chain: Chain, rows: float, what: str, cure: str) -> None:
    """Refuse so many copies of the caller's rows if they will not fit."""
    frame = chain.data.frame
    some = frame.take(evenly_spaced(len(frame), 1000)).whole()
    each = some.memory_usage(index=False).sum() / len(some) + _BYTES_ADDED
    require_memory(rows * each, f"{what} of {rows:,.0f} rows", cure)


@working("Making the records")
def records(chain: Chain) -> pd.DataFrame:
    """Return each record once for each possible true value."""
    refuse_records_of_sets(chain, "records()")
    refuse_calibration(chain, "records()")
    chain.require_one_set_of_weights("records()")
    chain, pieces = chain.finished(), []
    for _, stage, expansion, wanted in _parts(chain, chain.terms_of_records()):
        weights = stage.mass[expansion.row] * expansion.share
        pairs = np.flatnonzero((weights > 0) & wanted)
        _require_room(chain, len(pairs), "records()", "Select the columns that you need first.")
        if chain.roles.case_counts:
            return JoinedTotals(chain.data, stage).frame(pairs, weights[pairs])
        pieces.append((expansion, pairs, weights[pairs]))
    return _in_order(pieces)


@working("Imputing")
def impute(chain: Chain, seed: Any) -> pd.DataFrame:
    """Return each person once, at a drawn true value."""
    refuse_records_of_sets(chain, "impute()")
    refuse_calibration(chain, "impute()")
    chain.require_one_set_of_weights("impute()")
    chain = chain.finished()
    # The data may have been made with this very seed, by NumPy or by imputing other columns.
    data, said = chain.data, f"impute {[step.title for step in chain.steps]}"
    if data.roles.imputation is not None:
        said += f" in {data.frame.column(data.roles.imputation).iloc[0]}"
    generator = generator_for(read_seed(seed), zlib.crc32(said.encode()))
    chain.outcome_kind.require_people("impute", "Use table()")
    cure = "Use records(), or simulate(impute=True)."
    if data.people > MOST_ROWS:
        raise DataError(
            f"impute() gives a row to each of {data.people:,.0f} people, past the limit of "
            f"{MOST_ROWS:,}. {cure}"
        )
    _require_room(chain, data.people, "impute()", cure)
    pieces, analysis = [], chain.terms_of_records()._replace(imputed=True)
    for pipeline, stage, expansion, wanted in _parts(chain, analysis):
        patterns = pipeline.patterns
        require_people(patterns, "imputed", "use records()")
        whole = pipeline.whole_people("impute()")
        chance, weight = pipeline.central_probabilities()
        weight = pipeline.in_spells(weight)
        if stage.balanced:
            weight = weight * divide(stage.mass, pipeline.stages[-1].mass)
        counts = patterns.record_counts
        counts = np.ones(len(patterns.records)) if counts is None else counts
        member, row = paired(patterns.of_record, whole.owners)
        drawn = allocate(counts[None], member, chance[:, row], generator)[0]
        # All the records of a person follow one draw.
        by_person = scipy.sparse.csr_array((drawn, (member, row)), (len(counts), len(whole.rows)))
        people = by_person[expansion.member, whole.spells[1].index[expansion.row]]
        pairs = np.repeat(np.arange(len(people)), (people * wanted).astype(np.intp))
        pieces.append((expansion, pairs, weight[0, expansion.row[pairs]]))
    frame = _in_order(pieces)
    if data.roles.count is not None and data.roles.count != WEIGHT:
        dtype = data.frame.column(data.roles.count).dtype
        ones = pd.Series(1, index=frame.index)
        frame[data.roles.count] = ones.astype(dtype) if dtype.kind in "iuf" else ones
    return frame
