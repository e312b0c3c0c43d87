"""Matching, or weights for treatment, that the arguments of a study do not allow for."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats
from pandas_qba.base.chance import UNLIKELY
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import Caution, ParameterError
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.stage import Stage
from pandas_qba.records.units import same_within

_FEWEST_SETS = 15
"""Fewer clusters could look like matched sets by chance."""
_MOST, _NEARLY_ALL = 2 / 3, 0.9
"""The shares of the clusters that must look so."""


def refuse_sets_chosen_by_exposure(observed: Stage) -> None:
    """Refuse matched sets whose people are far less alike in exposure than strangers would be."""
    patterns, roles = observed.patterns, observed.roles
    assert patterns.sets is not None
    sets = patterns.sets.sets
    exposure, outcome = (patterns.rows.codes[name][patterns.sets.pattern] for name in roles.leading)
    has_level = 1.0 * (exposure == np.unique(exposure)[:, None])
    # Each person's chances of the levels, from those of everyone with the same outcome.
    arms = Grouping.of([(outcome, int(outcome.max()) + 1)], len(outcome))
    chances = (arms.sum(has_level) / np.bincount(arms.index))[:, arms.index]
    several = np.bincount(sets.index) > 1

    def alike(shares: Floats) -> Floats:
        """Count the pairs within sets at each level, and then the sets that are all at one."""
        pairs = (sets.sum(shares) ** 2 - sets.sum(shares**2)).sum(axis=1) / 2
        whole = np.exp(sets.sum(np.log(np.maximum(shares, 1e-300))))[:, several].sum()
        return np.append(pairs, whole)

    found, by_chance = alike(has_level).round(), alike(chances)
    # Several pairs may share their people, and so vary more than a Poisson count.
    crowding = np.append(np.full(len(has_level), np.bincount(sets.index).mean() / 2), 1)
    unlikely = scipy.stats.poisson.cdf(found / crowding, by_chance / crowding) < UNLIKELY
    if (unlikely & (found < by_chance / 4)).any():
        raise ParameterError(
            f"Within the sets of matched={roles.matched!r}, people share their {roles.exposure!r} "
            "far less often than chance alone would have it. If the sets in which all agree were "
            "dropped, put them back: once corrected they do tell of the effect. If people were "
            f"matched on the measured {roles.exposure!r}, its error rates do not hold in the "
            "sets. Name those as cluster= instead, and use ppv= and npv=."
        )


def about_matching_on_exposure(observed: Stage) -> Iterator[Caution]:
    """Warn if the clusters are sets that were matched on an exposure which has error rates."""
    clusters, exposure = observed.patterns.clusters, observed.roles.exposure
    if clusters is None or clusters.shape[0] < _FEWEST_SETS or observed.weighted:
        return
    exposed = observed.patterns.per_cluster(observed.patterns.ever(exposure, 1))
    # Missing values may have taken the exposed person from some sets.
    with_one = np.count_nonzero((exposed == 1) & (clusters.sum(axis=1) > 1))
    if exposed.max() == 1 and with_one >= _MOST * len(exposed):
        yield Caution(
            f"The clusters have one exposed person, as when people are matched on the measured "
            f"{exposure!r}. Sampling on it changes its error rates, so those of the population "
            "give a wrong result. Give the sampling fractions in selection(probability="
            f"By([{exposure!r}, ...], ...), recorded=True), by the matching factors too, and name "
            "those as covariates. Or use ppv= and npv=.",
            "People appear to have been matched on the measured exposure, which changes its error "
            "rates. The correction did not allow for that.",
        )


def about_matching_on_outcome(patterns: Patterns, adjusts: bool) -> Iterator[Caution]:
    """Point to matched=, if the clusters are sets of cases and controls that go unheeded.

    An estimator that `adjusts` for the covariates heeds them if one is a factor of the clusters.
    """
    roles = patterns.roles
    if roles.matched is not None or roles.exposure is None or not _are_matched_sets(patterns):
        return
    if not (adjusts and any(_is_factor_of_clusters(patterns, c) for c in roles.covariates)):
        yield Caution(
            f"The clusters of {roles.cluster!r} each hold a fixed number of cases with their "
            "controls, as matched sets do. With cluster=, neither the estimator nor a correction "
            "conditions on the sets, and the result is too near the null unless the covariates "
            f"hold all that was matched on. Write matched={roles.cluster!r} in place of cluster=, "
            "and use logistic().",
            "The clusters appear to be matched sets, on which the analysis did not condition, so "
            "the result may be too near the null.",
        )


def _are_matched_sets(patterns: Patterns) -> bool:
    """Tell whether most clusters have controls and the same number of cases.

    By chance alone, up to half of them would.
    """
    kind = patterns.outcome_kind
    if patterns.clusters is None or not (kind.has_cases and kind.holds_people):
        return False
    cases, controls = patterns.cases_and_controls()
    numbers, alike = np.unique(cases[(cases > 0) & (controls > 0)], return_counts=True)
    several = np.count_nonzero(cases + controls > 1)
    if several < _FEWEST_SETS or not len(numbers):
        return False
    # Missing values take cases from some sets, and add none.
    none_has_more = cases.max() == numbers[alike.argmax()]
    return bool(alike.max() >= (_MOST if none_has_more else _NEARLY_ALL) * several)


def _is_factor_of_clusters(patterns: Patterns, column: Hashable) -> bool:
    variable = patterns.rows.variables[column]
    cluster, pattern = patterns.clusters.nonzero()
    return variable.factor and same_within(patterns.rows.codes[column][pattern], cluster)


def about_weights_for_treatment(observed: Stage) -> Iterator[Caution]:
    """Point to propensity_weights(), if weight= may hold weights for a misclassified treatment."""
    roles, rows = observed.roles, observed.rows
    if roles.weight is None or roles.sampling_strata is not None or roles.matched is not None:
        return
    # A weight for treatment depends on the exposure and on something else.
    others = [c for c in (roles.outcome, *roles.covariates) if not rows.variables[c].continuous]
    table = roles.leading if observed.outcome_kind.has_cases else [roles.exposure]
    if not (rows.follows(roles.weight, others) or rows.follows(roles.weight, table)):
        yield Caution(
            f"If weight={roles.weight!r} holds a weight for treatment, it was fitted to the "
            f"measured {roles.exposure!r}, whose error rates then do not hold, and this result is "
            "wrong. Leave out weight=, name the confounders as covariates, and use "
            "propensity_weights(). A sampling weight is right as it is: to say that it is one, "
            "name sampling_strata=, which may be a column with one value.",
            "The correction holds for sampling weights, but not for weights that were fitted to "
            "the measured exposure.",
        )
