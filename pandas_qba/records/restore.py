"""From corrected rows back to the caller's frame."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.base.grouping import Grouping
from pandas_qba.columns.foreign import all_with_true_zeros, with_true_zeros
from pandas_qba.columns.labels import key_of, shown
from pandas_qba.columns.reading import distinct_values, is_duration, locate
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import DataError
from pandas_qba.records.data import StudyData
from pandas_qba.records.outcomes import NO_EVENT
from pandas_qba.records.roles import measured_name
from pandas_qba.records.spells import FollowUp
from pandas_qba.records.stage import Stage

WEIGHT = "qba_weight"


def paired(keys: Integers, origins: Grouping) -> tuple[Integers, Integers]:
    """Pair the position of each key with every row that has that key as its origin."""
    per_key = np.bincount(origins.index, minlength=origins.size)
    copies = per_key[keys]
    member = np.repeat(np.arange(len(copies)), copies)
    rank = np.arange(len(member)) - np.repeat(np.cumsum(copies) - copies, copies)
    first = np.cumsum(per_key) - per_key
    return member, np.argsort(origins.index, kind="stable")[first[keys[member]] + rank]


class Expansion:
    """Every record paired with each row that its pattern, or its spell, was split into."""

    def __init__(self, data: StudyData, stage: Stage) -> None:
        self._frame, self._stage = all_with_true_zeros(data.frame.whole()), stage
        patterns = stage.patterns
        self.member: Integers
        """Each pair's position among the records of the patterns; with id=, among their people."""
        self.row: Integers
        """Each pair's row of the stage."""
        self._ends: Mask | bool = True
        """Whether each pair's record is the one in which its row ends."""
        if patterns.follow_up is None:
            self.member, self.row = paired(patterns.of_record, stage.owners)
            self.record = patterns.records[self.member]
        else:
            self._pair_by_spell(data, patterns.follow_up)
        counts = 1.0 if patterns.record_counts is None else patterns.record_counts[self.member]
        self.share: Floats = counts / patterns.counts[patterns.of_record[self.member]]
        """The part of its row's mass that each pair holds."""
        censored = [stage.roles.outcome] if stage.outcome_kind.censors_lost else []
        changed = dict.fromkeys([*stage.corrected, *censored])
        self._true = {column: self._true_values(data, column) for column in changed}

    def _pair_by_spell(self, data: StudyData, follow_up: FollowUp) -> None:
        """Cut each row where the caller's records are cut."""
        stage, roles = self._stage, self._stage.roles
        first = np.searchsorted(stage.recorded.pattern, stage.patterns.of_record[follow_up.person])
        own, row = paired(first + follow_up.spell, stage.owners)
        order = np.argsort(follow_up.records[own], kind="stable")
        own, row = own[order], row[order]
        record, ends = follow_up.records[own], follow_up.ends_spell[own]
        kept = ends | ~stage.are_instants[row]
        if roles.time in stage.corrected and roles.entry is not None:
            entry, exit = (data.column(name).numbers[record] for name in (roles.entry, roles.time))
            kept &= (entry < stage.exit[row]) | (entry <= stage.entry[row])
            ends = ends | (exit >= stage.exit[row])
        self.member, self.row = follow_up.person[own][kept], row[kept]
        self.record, self._ends = record[kept], ends[kept]

    def _true_values(self, data: StudyData, column: Hashable) -> tuple[pd.Series[Any], Integers]:
        """Return how a corrected column's values are spelt, and which of them each pair has."""
        stage, roles = self._stage, self._stage.roles
        variable, codes = stage.rows.variables[column], stage.rows.codes[column][self.row]
        if column in (roles.time, roles.entry):
            recorded = data.column(column)
            extended, places = recorded.variable.extended(variable.require_numbers())
            is_new = self._ends if column == roles.time else stage.are_instants[self.row]
            codes = np.where(is_new, places[codes], recorded.codes[self.record])
            return _times(data, extended), codes
        if column != roles.outcome:
            return _spellings(data, column), codes
        if not stage.outcome_kind.has_cases:
            return pd.Series(variable.require_numbers() + variable.origin), codes
        return _spellings(data, column), np.where(self._ends, codes, NO_EVENT)

    def frame(self, pairs: Integers, weights: Floats) -> pd.DataFrame:
        """Return the caller's records for some pairs, with true values and weights."""
        stage = self._stage
        frame = self._frame.take(self.record[pairs])
        row = self.row[pairs]
        added: dict[Hashable, Any] = {}
        for column, (spellings, codes) in self._true.items():
            position = locate(frame.columns, column)
            if column in stage.corrected:
                added[measured_name(column)] = frame.iloc[:, position]
            # As a Series, since pandas would infer a dtype anew from an array of objects.
            true: Any = spellings.take(codes[pairs]).set_axis(frame.index)
            frame.isetitem(position, true)
        for column in stage.latent:
            added[column] = stage.rows.variables[column].labels[stage.rows.codes[column][row]]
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


def _times(data: StudyData, variable: Variable) -> pd.Series[Any]:
    """Spell each time, of which some may be new, in the caller's dtype if that can hold them."""
    known, numbers = _spellings(data, variable.name), pd.Series(variable.numbers)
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
    keys = [(held + 1, len(distinct) + 1), (coded.codes + 1, variable.size + 1)]
    records = Grouping.of(keys, len(series)).members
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
    has_no_room = pd.api.types.is_bool_dtype(dtype) and variable.size > 2
    spelt: pd.Series[Any] = pd.Series(values, dtype=object if has_no_room else dtype)
    return spelt
