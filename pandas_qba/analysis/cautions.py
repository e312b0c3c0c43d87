"""What only the estimator shows to be doubtful about a chain. Each finding becomes a warning."""

from __future__ import annotations

import math
from collections.abc import Iterator

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.base.measures import RATIOS
from pandas_qba.base.wording import listing
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.confounding.step import Confounding
from pandas_qba.records.stage import Stage

_ENOUGH_CLUSTERS = 30
_MATERIAL = 0.03


def about_confounders(chain: Chain, estimator: Estimator, stage: Stage) -> Iterator[str]:
    """Warn of a latent confounder that is tied to a column which the estimator leaves out."""
    rows, terms, roles = stage.rows, estimator.reads, chain.roles
    adjusted = [column for column in (*terms, *roles.covariates) if column in rows.variables]
    known = [*adjusted, *chain.latent, roles.exposure, roles.outcome, *roles.times]
    held = {name for column in known for name in chain.names_of(column)}
    factors = [column for column in adjusted if rows.variables[column].factor]

    for step in chain.steps:
        if not isinstance(step, Confounding):
            continue
        # Adjusting for sites or matched sets also adjusts for whatever they share.
        outside = [c for c in step.varies_by if not any(rows.follows(c, [f]) for f in factors)]
        if step.form != "probability":
            bare = [column for column in step.reads if column not in step.varies_by]
            outside += [c for c in bare if not rows.follows(c, [*adjusted, roles.exposure])]
        if outside := [column for column in dict.fromkeys(outside) if column not in held]:
            what = "it" if set(outside) <= set(step.varies_by) else "what it was made from"
            yield (
                f"The parameters of {step.latent.name!r} vary by {listing(outside)}, which the "
                "estimator does not adjust for. Even if weights or matching balance such a "
                f"column, adjusting for {step.latent.name!r} unbalances it, and the result is "
                f"biased. Name {what} as a covariate{', and in terms=' * bool(terms)}."
            )


def about_clusters(estimator: Estimator, stage: Stage) -> Iterator[str]:
    """Warn of too few clusters, and of matched sets that a correction cannot see."""
    patterns, roles = stage.patterns, stage.roles
    if patterns.clusters is None:
        return
    if (clusters := patterns.clusters.shape[0]) < _ENOUGH_CLUSTERS:
        yield (
            f"There are only {clusters} clusters. With fewer than {_ENOUGH_CLUSTERS}, "
            "sandwich and bootstrap intervals may be too narrow: read them with caution."
        )
    matched = roles.design == "case-control" and len(patterns.arms()) == 1
    corrected = roles.exposure in stage.corrected
    if matched and corrected and estimator.individual:
        yield (
            f"The correction of {roles.exposure!r} does not condition on the matched sets. If "
            "the function does, as conditional logistic regression would, this result is too "
            "near the null. Name the matching factors as covariates and use logistic()."
        )


def about_readings(
    measure: str, as_stated: float, by_accuracy: float, error: float
) -> Iterator[str]:
    """Warn if the two readings of predictive values differ. `error` is the observed estimate's."""
    if measure in RATIOS:
        differ = abs(math.log(as_stated / by_accuracy)) > _MATERIAL
    else:
        # A difference near zero has no size of its own to be compared with.
        differ = abs(as_stated - by_accuracy) > max(_MATERIAL * abs(as_stated), error / 5)
    if differ:
        yield (
            f"The {measure} is {as_stated:.3g} if the predictive values hold at all values of the "
            f"covariates, as is assumed here, but {by_accuracy:.3g} if sensitivity and specificity "
            "do. The second is the more usual, since predictive values follow prevalence. Choose "
            "with constant='accuracy' or constant='predictive_values' in misclassification()."
        )
