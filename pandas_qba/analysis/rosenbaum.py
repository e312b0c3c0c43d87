"""The largest p-value of a matched study, if odds of exposure may differ within its sets."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy

from pandas_qba.analysis.estimators.follow_up import require_equal_follow_up
from pandas_qba.base.arrays import Floats, Mask
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import listing
from pandas_qba.corrections.chain import Chain
from pandas_qba.errors import EstimationError, ParameterError
from pandas_qba.records.stage import Stage

_WHAT = "rosenbaum_bounds()"
_LARGEST_LOG = 50
_DIGITS = 10
"""Differences that agree to so many digits of the largest are tied."""


def require_plain_sets(chain: Chain) -> None:
    """Refuse a study in which, but for hidden bias, exposure would not be random within sets."""
    roles = chain.roles
    if roles.matched is None:
        raise ParameterError(
            f"{_WHAT} compares people within matched sets. Name them as matched=, or use "
            "propensity_bounds() or evalue() on an estimate."
        )
    roles.require_exposure_levels(_WHAT, "Use evalue()")
    chain.data.require_one_exposed_level(_WHAT)
    if chain.steps:
        raise ParameterError(
            f"{_WHAT} tests the data as recorded, and does not hold after the "
            f"{chain.steps[0].title}. Call it on the uncorrected study, or use confounding()."
        )
    for name in ("weight", "cluster", "sampling_strata", "imputation"):
        if getattr(roles, name) not in (None, roles.matched):
            raise ParameterError(
                f"{_WHAT} is for independent sets that each count once, and does not hold with "
                f"{name}=. Use evalue() on an estimate, or leave out {name}= if it does not apply."
            )
    if unmatched := [name for name in roles.covariates if not chain.data.is_shared_in_sets(name)]:
        raise ParameterError(
            f"{_WHAT} cannot adjust for {listing(unmatched)}, which people of one set do not "
            "share. If the matching dealt with that, make the study without those covariates; if "
            "not, use evalue() on the adjusted estimate."
        )
    require_equal_follow_up(chain, "OR", ())


class BoundedTest(ABC):
    """A one-sided test, in the direction that the data take, under the most misleading bias.

    Since the data chose the direction, a two-sided p-value is twice its own.
    """

    name: str
    is_harmful: bool
    """Whether the exposed have more cases, or higher outcomes."""
    sets: int
    """Those that tell anything."""

    @abstractmethod
    def p_value(self, gamma: float) -> float:
        """Return the upper bound, if the odds within a set differ by up to a factor."""

    def gamma_at(self, p_value: float) -> float:
        """Return the factor at which the bound reaches a p-value, or 1 if it starts above it."""
        if self.p_value(1) >= p_value:
            return 1.0
        log = scipy.optimize.brentq(lambda x: self.p_value(math.exp(x)) - p_value, 0, _LARGEST_LOG)
        return math.exp(log)


def bounded_test(stage: Stage) -> BoundedTest:
    """Choose the test for the outcome of some matched sets, among the two levels compared."""
    sets = stage.patterns.sets
    assert sets is not None
    sets = sets.among(stage.rows.codes[stage.roles.exposure] < 2)
    people = stage.rows.take(sets.pattern)
    exposed, kind = people.codes[stage.roles.exposure] == 1, stage.outcome_kind
    test = (_ExposedCases if kind.has_cases else _SignedRanks)(
        sets.sets, exposed, kind.response(people)
    )
    if not test.sets:
        raise EstimationError(
            f"No set of matched={stage.roles.matched!r} has people who differ in both exposure "
            "and outcome, so there is nothing to test. Check the column that names the sets."
        )
    return test


class _ExposedCases(BoundedTest):
    """The exact test of the number of exposed cases, given each set's margins.

    At worst that number is noncentral hypergeometric in each set, with the odds ratio gamma. With
    one case, and m exposed among n, the case is exposed with chance gamma m / (gamma m + n - m).
    """

    name = "the exact Mantel-Haenszel test"

    def __init__(self, sets: Grouping, exposed: Mask, outcomes: Floats) -> None:
        parts = (np.ones(len(exposed)), 1.0 * exposed, outcomes, exposed * outcomes)
        n, m, cases, both = (sets.sum(each).round().astype(int) for each in parts)
        self.is_harmful = bool(both.sum() >= (m * cases / np.maximum(n, 1)).sum())
        if not self.is_harmful:
            m, both = n - m, cases - both
        fewest, most = np.maximum(m + cases - n, 0), np.minimum(m, cases)
        tells = most > fewest
        self.sets, self._seen = int(tells.sum()), int((both - fewest).sum())
        self._outcomes = int((most - fewest).sum()) + 1
        margins = np.column_stack([n, cases, m, fewest, most])[tells]
        kinds, self._repeats = np.unique(margins, axis=0, return_counts=True)
        self._by_chance = [
            scipy.stats.hypergeom.logpmf(np.arange(low, high + 1), *margin)
            for *margin, low, high in kinds
        ]
        """For each kind of set, the log chance of each number of exposed cases above its fewest."""

    def _tilted(self, log_gamma: float) -> tuple[list[Floats], float]:
        """Return each kind's chances under a bias, and the log of what they all were divided by."""
        logs = [each + log_gamma * np.arange(len(each)) for each in self._by_chance]
        totals = np.array([np.logaddexp.reduce(each) for each in logs])
        chances = [np.exp(each - total) for each, total in zip(logs, totals, strict=True)]
        return chances, float(totals @ self._repeats)

    def _shortfall(self, log_gamma: float) -> float:
        means = [each @ np.arange(len(each)) for each in self._tilted(log_gamma)[0]]
        return float(self._seen - 0.5 - self._repeats @ means)

    def p_value(self, gamma: float) -> float:
        # A Fourier transform would lose a far tail in rounding. So the sets are added up under a
        # bias at which the number seen is typical, and the sum is then tilted back.
        log_gamma = typical = math.log(gamma)
        if self._shortfall(log_gamma) > 0:
            typical = scipy.optimize.brentq(self._shortfall, log_gamma, _LARGEST_LOG)
        chances, log_total = self._tilted(typical)
        length = scipy.fft.next_fast_len(self._outcomes)
        transform = math.prod(
            np.fft.rfft(each, length) ** repeats
            for each, repeats in zip(chances, self._repeats, strict=True)
        )
        tail = np.arange(self._seen, self._outcomes)
        back = (log_gamma - typical) * tail + log_total - self._tilted(log_gamma)[1]
        return float(np.clip(np.fft.irfft(transform, length)[tail] @ np.exp(back), 0, 1))


class _SignedRanks(BoundedTest):
    """Wilcoxon's test, by the normal approximation. Pairs without a difference are ranked too.

    At worst each pair's rank counts with the chance gamma / (1 + gamma).
    """

    name = "Wilcoxon's signed-rank test, by its normal approximation,"

    def __init__(self, sets: Grouping, exposed: Mask, outcomes: Floats) -> None:
        signs = np.where(exposed, 1.0, -1.0)
        sizes = sets.sum(np.abs(signs))
        if sizes.max() > 2:
            raise ParameterError(
                f"With a continuous outcome, {_WHAT} is for pairs, but some sets have up to "
                f"{sizes.max():.0f} people. Keep one control for each exposed person."
            )
        differences = sets.sum(signs * outcomes)[(sizes == 2) & (sets.sum(signs) == 0)]
        differences = np.round(differences / (np.abs(differences).max(initial=0) or 1), _DIGITS)
        ranks = scipy.stats.rankdata(np.abs(differences))
        above, below = ranks[differences > 0].sum(), ranks[differences < 0].sum()
        self.is_harmful, self._seen = bool(above >= below), max(above, below)
        self._ranks = ranks[differences != 0]
        self.sets = len(self._ranks)

    def p_value(self, gamma: float) -> float:
        shortfall = self._ranks.sum() - self._seen
        spread = math.sqrt(gamma * (self._ranks**2).sum())
        normal = scipy.special.ndtr((shortfall * (1 + gamma) - self._ranks.sum()) / spread)
        # In a few pairs that may fall below the chance that all of them agree.
        return float(max(normal, (gamma / (1 + gamma)) ** self.sets))
