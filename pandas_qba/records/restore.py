"""From corrected rows back to the caller's frame."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.foreign import all_with_true_zeros, with_true_zeros
from pandas_qba.columns.labels import key_of, shown
from pandas_qba.columns.reading import distinct_values, is_duration, locate
from pandas_qba.errors import DataError
from pandas_qba.records.data import StudyData
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage

WEIGHT = "qba_weight"


class Expansion:
    """Every record paired with each row that its pattern was split into."""

    def __init__(self, data: StudyData, stage: Stage) -> None:
        self._frame, self._stage = all_with_true_zeros(data.frame.whole()), stage
        patterns, origin = stage.patterns, stage.rows.pattern
        per_pattern = np.bincount(origin, minlength=len(patterns.counts))
        copies = per_pattern[patterns.of_record]
        self.member = np.repeat(np.arange(len(copies)), copies)
        """Each pair's position among the records of the patterns."""
        pattern = patterns.of_record[self.member]
        self.rank = np.arange(len(pattern)) - np.repeat(np.cumsum(copies) - copies, copies)
        """Each pair's position among those of its record."""
        first = np.cumsum(per_pattern) - per_pattern
        self.row = np.argsort(origin, kind="stable")[first[pattern] + self.rank]
        """Each pair's row of the stage."""
        self.record = patterns.records[self.member]
        counts = 1.0 if patterns.record_counts is None else patterns.record_counts[self.member]
        self.share: Floats = counts / patterns.counts[pattern]
        """The part of its row's mass that each pair holds."""
        censored = [stage.roles.outcome] if stage.outcome_kind.censors_lost else []
        changed = dict.fromkeys([*stage.corrected, *censored])
        self._spellings = {column: _spelt(data, stage, column) for column in changed}

    def frame(self, pairs: Integers, weights: Floats) -> pd.DataFrame:
        """Return the caller's records for some pairs, with true values and weights."""
        stage = self._stage
        frame = self._frame.take(self.record[pairs])
        row = self.row[pairs]
        added: dict[Hashable, Any] = {}
        for column, spellings in self._spellings.items():
            position = locate(frame.columns, column)
            if column in stage.corrected:
                added[measured_name(column)] = frame.iloc[:, position]
            # As a Series, since pandas would infer a dtype anew from an array of objects.
            spelt = spellings.take(stage.rows.codes[column][row])
            true: Any = spelt.set_axis(frame.index)
            frame.isetitem(position, true)
        for column in stage.latent:
            added[column] = stage.rows.codes[column][row]
        if WEIGHT in (stage.roles.weight, stage.roles.count):
            frame = frame.drop(columns=WEIGHT)
        for label, values in (added | {WEIGHT: weights}).items():
            if label in frame.columns:
                raise DataError(
                    f"The corrected records get a column {label!r}, but the frame already has one. "
                    "If the frame came from records(), chain all the steps on the first study "
                    "instead. Otherwise rename yours before making the study."
                )
            depth = frame.columns.nlevels
            frame[label if depth == 1 else (label, *[""] * (depth - 1))] = values
        return frame


class JoinedTotals:
    """Each row's cases and person-time, which a study holds apart, on one row again."""

    def __init__(self, data: StudyData, stage: Stage) -> None:
        self.expansion = expansion = Expansion(data, stage)
        self._roles, self._cases = stage.roles, stage.cases[expansion.row]
        true = stage.rows.group([*stage.corrected, *stage.latent])
        keys = [(expansion.record // 2, len(data.frame)), (true.index[expansion.row], true.size)]
        self._joined = Grouping.of(keys, len(expansion.row))

    def frame(self, pairs: Integers, amounts: Floats) -> pd.DataFrame:
        """Return the caller's rows, with the amounts that some pairs give each true value."""
        kept, row = np.unique(self._joined.index[pairs], return_inverse=True)
        frame = self.expansion.frame(self._joined.members[kept], np.ones(len(kept)))
        cases = self._cases[pairs]
        for column, part in ((self._roles.outcome, cases), (self._roles.time, ~cases)):
            frame.isetitem(locate(frame.columns, column), np.bincount(row, amounts * part))
        return frame


def _spelt(data: StudyData, stage: Stage, column: Hashable) -> pd.Series[Any]:
    """Spell each code of a corrected column."""
    if column == stage.roles.time:
        return _times(data, stage)
    if column == stage.roles.outcome and not stage.outcome_kind.has_cases:
        variable = stage.rows.variables[column]
        return pd.Series(variable.require_numbers() + variable.origin)
    return _spellings(data, column)


def _times(data: StudyData, stage: Stage) -> pd.Series[Any]:
    """Spell each time, of which some may be new, in the caller's dtype if that can hold them."""
    column = stage.roles.time
    known = _spellings(data, column)
    numbers = pd.Series(stage.rows.variables[column].numbers)
    new = numbers.iloc[len(known) :]
    if not len(new):
        return known
    if is_duration(known):
        return pd.concat([pd.to_timedelta(known), pd.to_timedelta(new, unit="D")])
    whole = pd.api.types.is_integer_dtype(known.dtype) and not (new % 1).any()
    return numbers.astype("int64") if whole else numbers


def _spellings(data: StudyData, column: Hashable) -> pd.Series[Any]:
    """Spell each code as the caller's column does, in its dtype. Missing, if any, comes last."""
    coded, series = data.column(column), with_true_zeros(data.frame.column(column))
    variable, dtype = coded.variable, series.dtype
    held, distinct = distinct_values(series)
    example = np.full(len(distinct) + 1, -1)
    example[held] = np.arange(len(series))
    records = example[example >= 0]
    found: dict[int, list[Any]] = {}
    for code, value in zip(coded.codes[records].tolist(), series.iloc[records], strict=True):
        found.setdefault(code, []).append(value)
    categories = dtype.categories.tolist() if isinstance(dtype, pd.CategoricalDtype) else []
    values = []
    for code in range(variable.size):
        # A yes/no column may show only one of its two levels.
        label = variable.label(code)
        options = found.get(code) or [c for c in categories if variable.find(c) == code] or [label]
        values.append(min(options, key=lambda v: (shown(v) != label, v != label, repr(v))))
    if -1 in found:
        values.append(min(found[-1], key=lambda value: (key_of(value) is not None, repr(value))))
    if isinstance(dtype, pd.CategoricalDtype):
        new = [value for value in values[: variable.size] if value not in categories]
        dtype = pd.CategoricalDtype([*categories, *new], dtype.ordered) if new else dtype
    spelt: pd.Series[Any] = pd.Series(values, dtype=dtype)
    return spelt
