"""Whether two estimates rest on the same people, and so share their random error."""

from __future__ import annotations

from collections import Counter
from itertools import permutations, starmap

import numpy as np
import scipy

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.history import History
from pandas_qba.corrections.misclassification.validated import InternalValidation
from pandas_qba.records.data import StudyData

_UNLIKELY = 0.01
"""The chance below which one study's values were not found in another by accident."""
IF_SEPARATE = "If two frames only happen to agree, give each an index of its own."


def sample_of(source: History) -> object:
    """Return what stands for the sample behind an estimate: its records, or its figure."""
    return source.origin if source.analysis is None else source.analysis.chain.data.frame


def share_resamples(first: History, second: History) -> bool:
    """Tell whether one simulation gives two estimates the same random error."""
    return sample_of(first) is sample_of(second)


def share_people(first: History, second: History) -> bool:
    """Tell whether the random errors of two estimates may be related."""
    a, b = first.analysis, second.analysis
    if a is None or b is None:
        is_one_fit = a is b and first.model is not None and first.model is second.model
        return is_one_fit or first.origin is second.origin
    if a.chain.data.origin is b.chain.data.origin:
        return not _are_separate_subgroups(a, b)
    pairs = permutations([a.chain.data, b.chain.data])
    return _hold_the_same_records(a.chain.data, b.chain.data) or any(starmap(_completes, pairs))


def _completes(imputed: StudyData, other: StudyData) -> bool:
    """Tell whether an imputed data set holds all the complete records of another study.

    A long frame has an index of its own, so the values must tell. Those of a few discrete columns
    could be found in any larger study, and tell only if the frames were of one size.
    """
    if imputed.roles.imputation is None:
        return False
    named = dict.fromkeys([*imputed.roles.variables, *other.roles.variables])
    shared = [name for name in named if all(name in d.frame.columns for d in (imputed, other))]
    whole, complete = (
        Counter(data.frame.whole()[shared].dropna().itertuples(index=False, name=None))
        for data in (imputed, other)
    )
    if not complete or not complete <= whole:
        return False
    counts = np.array(list(whole.values()))
    by_chance = scipy.special.pdtr(counts, counts * complete.total() / whole.total()).prod()
    return bool(by_chance < _UNLIKELY or imputed.given == other.given)


def _are_separate_subgroups(first: Analysis, second: Analysis) -> bool:
    by, pair = first.chain.roles.subgroups, (first, second)
    if by is None or by != second.chain.roles.subgroups:
        return False
    if first.estimand.subgroup == second.estimand.subgroup:
        return False
    # One model imputed both, and its errors are those of both.
    if len(first.parts) > 1:
        return False
    for chain in (each.chain for each in pair):
        if by in (*chain.corrected, *chain.filled) or chain.having(InternalValidation):
            return False
    patterns = first.pipeline.patterns
    # A person may pass from one subgroup to another during follow-up.
    mine, theirs = (patterns.ever(by, each.estimand.subgroup or 0) for each in pair)
    if patterns.clusters is None:
        return not np.any(mine & theirs)
    return not np.any(patterns.per_cluster(mine) * patterns.per_cluster(theirs))


def _hold_the_same_records(first: StudyData, second: StudyData) -> bool:
    """Tell whether two studies' frames agree wherever they have the same index and column.

    Two-by-two tables of counts may well agree by chance, and so may frames that share under a
    tenth of the larger one's index. Both count as separate.
    """
    if any(data.roles.count is not None and len(data.frame) <= 4 for data in (first, second)):
        return False
    mine, theirs = (data.frame.whole() for data in (first, second))
    if not mine.index.equals(theirs.index):
        mine, theirs = (frame[~frame.index.duplicated()] for frame in (mine, theirs))
    columns = [c for c in mine.columns.drop_duplicates(keep=False) if c in theirs.columns]
    if not columns or mine.index.nlevels != theirs.index.nlevels:
        return False
    if not mine.index.equals(theirs.index):
        shared = mine.index.intersection(theirs.index)
        if len(shared) < max(len(mine), len(theirs)) / 10:
            return False
        mine, theirs = mine.loc[shared], theirs.loc[shared]
    return all(mine[column].equals(theirs[column]) for column in columns)
