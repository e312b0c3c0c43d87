"""The cases of cases.py as tables: each subgroup and level, and a contrast of two.

python -m tests.true_table.tables 500   lists the worst of seeds 0 to 499
"""

import sys
import warnings
from dataclasses import replace

import numpy as np

import pandas_qba as qba
from pandas_qba.base.measures import to_scale
from tests.true_table.cases import LARGE, SIZES, Case, Result
from tests.true_table.designs import PersonTime
from tests.true_table.populations import pick


def _value(result, name="value"):
    """Return a number on the scale where a contrast is a difference."""
    return to_scale(getattr(result, name), result.measure)


class TableCase(Case):
    """A case by one of its columns, which may itself be misrecorded, at every level."""

    def __init__(self, seed):
        super().__init__(seed)
        self.design.every_level = True
        columns = [*self.population.covariates, *self.population.outside]
        # Counts of person-time come back under another name, and a function has no limits.
        self.is_suitable = bool(columns) and not isinstance(self.design, PersonTime)
        self.is_suitable &= self.analysis.limits_from is None
        if self.is_suitable:
            by = {"by": pick(np.random.default_rng(seed), columns)}
            self.analysis = replace(self.analysis, keywords=self.analysis.keywords | by)

    def _gaps(self, table, size):
        """Return each result's gap from the nearest truth, in its own standard errors."""
        truths = [self._large_truth]
        if size == "small" and self.analysis.other_forms:
            study = self.design.true_study(self.people)
            truths += [self.analysis.of(study, **form) for form in [{}, *self.analysis.other_forms]]
        first, *_, last = table
        found = {
            label: (row, self._large_truth[label], [_value(each[label]) for each in truths])
            for label, row in table.items()
        }
        # Each subgroup chooses its own form of the estimator.
        pairs = np.subtract.outer(found[first][2], found[last][2]).ravel()
        contrasts = (each.contrast(first, last) for each in (table, self._large_truth))
        found["contrast"] = (*contrasts, pairs)
        gaps = {}
        for label, (result, large, true_values) in found.items():
            width = _value(large, "upper") - _value(large, "lower")
            error = width / (2 * 1.96) * np.sqrt(LARGE / self.people)
            gaps[label] = min(abs(_value(result) - true) for true in true_values) / error
        return gaps

    def run(self, size):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qba.QBAWarning)
            try:
                gaps = self._gaps(self.estimate(size, self.calls), size)
            except Exception as error:
                return Result(self.allowed(size), error=error)
        worst = max(gaps, key=lambda label: np.nan_to_num(gaps[label], nan=np.inf))
        return Result(self.allowed(size), gap=gaps[worst], details=f"in the row {worst!r}")


if __name__ == "__main__":
    cases = [case for case in map(TableCase, range(int(sys.argv[1]))) if case.is_suitable]
    for size in SIZES:
        runs = [(case, case.run(size)) for case in cases]
        faults = [run for run in runs if run[1].is_wrong or run[1].is_refused]
        wrong = sum(result.is_wrong for _, result in runs)
        print(f"\n===== {size}: of {len(runs)}, {wrong} wrong and {len(faults) - wrong} refused")
        for case, result in faults:
            print(f"\n{case}\n  {result}")
