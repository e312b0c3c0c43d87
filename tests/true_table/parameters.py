"""Bias parameters that differ between groups, and the corrections that hand them to a study."""

from dataclasses import dataclass

import numpy as np

import pandas_qba as qba
from tests.true_table.populations import LOST, keys, pick


@dataclass
class Grouped:
    """A value for each combination of some columns. With no columns, one for everyone."""

    columns: list
    values: dict
    as_column: bool = False

    @classmethod
    def drawn(cls, random, table, columns, low, high, as_column=False):
        groups = dict.fromkeys(keys(table, columns))
        return cls(columns, {group: random.uniform(low, high) for group in groups}, as_column)

    @classmethod
    def read(cls, table, columns, values, as_column=False):
        """Collect a value for each row, which must be the same throughout each group."""
        return cls(columns, dict(zip(keys(table, columns), values, strict=True)), as_column)

    def of(self, table):
        return np.array([self.values[group] for group in keys(table, self.columns)])

    def as_parameter(self):
        if not self.columns:
            return self.values[()]
        entries = {
            tuple(None if level == LOST else level for level in group): value
            for group, value in self.values.items()
        }
        return qba.By(self.columns, entries)


def some_of(random, columns):
    """Choose one or two of the columns, if there are any."""
    return random.permutation(columns)[: pick(random, [1, 2])].tolist()


@dataclass
class Correction:
    """The call `study.verb(*arguments, **keywords)` that undoes a bias."""

    verb: str
    arguments: list
    keywords: dict
    changes: list  # The variables whose values the bias changed.
    takes_method: bool = True


def write_out(corrections, table, method):
    """Return the calls that undo the biases, last bias first, and the table with their columns."""
    calls, columns, changed_since = [], {}, set()

    def written(name, value):
        if isinstance(value, dict):
            return {key: written(f"{name}_{key}", each) for key, each in value.items()}
        if not isinstance(value, Grouped):
            return value
        # Nobody could hold a column that follows a value which was then recorded wrongly.
        if value.as_column and changed_since.isdisjoint(value.columns):
            label = f"{name} {len(calls) + 1} from {' and '.join(value.columns) or 'nothing'}"
            columns[label] = value.of(table)
            return label
        return value.as_parameter()

    for correction in reversed(corrections):
        keywords = {name: written(name, value) for name, value in correction.keywords.items()}
        if correction.takes_method:
            keywords["method"] = method
        calls.append((correction.verb, correction.arguments, keywords))
        changed_since.update(correction.changes)
    return calls, table.assign(**columns)
