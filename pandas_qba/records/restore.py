"""From corrected rows back to the caller's frame."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.arrays import Floats, Integers
from pandas_qba.errors import DataError
from pandas_qba.records.reading import locate
from pandas_qba.records.source import Source
from pandas_qba.records.stage import Stage, measured_name
from pandas_qba.records.variable import LOST

WEIGHT = "qba_weight"


class Expansion:
    """Every record paired with each row that its pattern was split into."""

    def __init__(self, source: Source, stage: Stage) -> None:
        self._source, self._stage = source, stage
        patterns, origin = stage.patterns, stage.rows.pattern
        per_pattern = np.bincount(origin, minlength=len(patterns.counts))
        copies = per_pattern[patterns.of_record]
        self.member = np.repeat(np.arange(len(copies)), copies)
        """Each pair's position among the records of the patterns."""
        pattern = patterns.of_record[self.member]
        self.rank = np.arange(len(pattern)) - np.repeat(np.cumsum(copies) - copies, copies)
        first = np.cumsum(per_pattern) - per_pattern
        self.row = np.argsort(origin, kind="stable")[first[pattern] + self.rank]
        self.record = patterns.records[self.member]
        counts = 1.0 if patterns.record_counts is None else patterns.record_counts[self.member]
        self.share: Floats = counts / patterns.counts[pattern]
        """The part of its row's mass that each pair holds."""

    def frame(self, pairs: Integers, weights: Floats) -> pd.DataFrame:
        """Return the caller's records for some pairs, with true values and weights."""
        source, stage = self._source, self._stage
        frame = source.frame.take(self.record[pairs])
        row = self.row[pairs]
        added: dict[Hashable, Any] = {}
        for column in stage.corrected:
            position = locate(frame.columns, column)
            added[measured_name(column)] = frame.iloc[:, position].array
            frame.isetitem(position, _values(source, column, stage.rows.codes[column][row]))
        for column in stage.latent:
            added[column] = stage.rows.codes[column][row]
        if WEIGHT in (stage.roles.weight, stage.roles.count):
            frame = frame.drop(columns=WEIGHT)
        for label, values in (added | {WEIGHT: weights}).items():
            if label in frame.columns:
                raise DataError(
                    f"The corrected records get a column {label!r}, but the frame already has one. "
                    "Rename or drop yours before making the study."
                )
            frame[label] = values
        return frame


def _values(source: Source, column: Hashable, codes: Integers) -> Any:
    """Spell codes as the caller's column does, in its dtype."""
    coded, series = source.column(column), source.frame[column]
    size = coded.variable.size
    example = np.full(size + 1, -1)
    example[coded.codes] = np.arange(len(series))
    if column == source.roles.outcome:
        codes = np.where(codes == LOST, -1, codes)
    values = series.array.take(np.maximum(example, 0))
    for code in np.flatnonzero(example[:size] < 0).tolist():
        # A yes/no column in which only one of the two was measured.
        label = coded.variable.label(code)
        if isinstance(values, pd.Categorical) and label not in values.categories:
            values = values.add_categories([label])
        values[code] = label
    return (
        pd.Series(values.take(codes % (size + 1)), dtype=None)
        .astype(values.dtype if isinstance(values, pd.Categorical) else series.dtype)
        .array
    )
