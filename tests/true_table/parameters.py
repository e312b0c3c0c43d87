"""Bias parameters that differ between groups, and the corrections that hand them to a study."""

from dataclasses import dataclass

import numpy as np

import pandas_qba as qba
from tests.true_table.populations import LOST, keys, pick, require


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

    def as_parameter(self, recorded=()):
        if not self.columns:
            return self.values[()]
        entries = {
            tuple(None if level == LOST else level for level in group): value
            for group, value in self.values.items()
        }
        return qba.By([f"{c}_measured" if c in recorded else c for c in self.columns], entries)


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

    def written(name, value, recorded):
        if isinstance(value, dict):
            return {key: written(f"{name}_{key}", each, recorded) for key, each in value.items()}
        if not isinstance(value, Grouped):
            return value
        # Nobody could hold a column that follows a value which was then recorded wrongly.
        if value.as_column and changed_since.isdisjoint(value.columns):
            label = f"{name} {len(calls) + 1} from {' and '.join(value.columns) or 'nothing'}"
            columns[label] = value.of(table)
            if not (follows := [column for column in value.columns if column in recorded]):
                return label
            # Only a By can say that a column of values follows what was recorded.
            return Grouped.read(table, follows, [label] * len(table)).as_parameter(recorded)
        return value.as_parameter(recorded)

    for position, correction in reversed(list(enumerate(corrections))):
        # A bias acts on the values that those before it left.
        earlier = [each for each in corrections[:position] if each.verb == "misclassification"]
        recorded = [column for each in earlier for column in each.changes]
        keywords = _on_recorded_values(correction, recorded, changed_since, table)
        keywords = {name: written(name, value, recorded) for name, value in keywords.items()}
        if correction.takes_method:
            keywords["method"] = method
        calls.append((correction.verb, correction.arguments, keywords))
        changed_since.update(correction.changes)
    return calls, table.assign(**columns)


def _on_recorded_values(correction, recorded, changed_since, table):
    """Say in the keywords that a bias followed recorded values, where no parameter names them."""
    keywords = correction.keywords
    if "exposed_cases" in keywords and {"exposure", "outcome"} & set(recorded):
        require(changed_since.isdisjoint({"exposure", "outcome"}))
        return {**keywords, "recorded": True}
    if correction.verb == "loss_to_follow_up" and recorded:
        require("outcome" not in recorded)  # A ratio is always about the true outcome.
        ((name, ratio),) = keywords.items()
        by = list(dict.fromkeys([*ratio.columns, *recorded]))
        known = table[(table[by] != LOST).all(axis="columns")]
        return {name: Grouped.read(known, by, ratio.of(known))}
    return keywords
