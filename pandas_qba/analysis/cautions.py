"""Warnings about a chain that can be given only once its estimator is known."""

from __future__ import annotations

from collections.abc import Iterator

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.base.wording import listing
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.confounding.statements import ConfounderEffect, Confounding
from pandas_qba.corrections.misclassification.base import Misclassification
from pandas_qba.corrections.misclassification.validated import InternalValidation
from pandas_qba.corrections.selection import Selection
from pandas_qba.errors import Caution
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage
from pandas_qba.suspicions import matching

ENOUGH_FREEDOM = 3
"""The degrees of freedom below which limits get a warning, and a pool refuses the row."""


def about_confounders(chain: Chain, estimator: Estimator, stage: Stage) -> Iterator[Caution]:
    """Warn of a latent confounder that is tied to a column which the estimator leaves out."""
    rows, roles = stage.rows, chain.roles
    terms = estimator.reads if chain.weighting is None else chain.weighting.reads
    adjusted = [column for column in (*terms, *roles.covariates) if column in rows.variables]
    known = [*adjusted, *chain.latent, roles.exposure, roles.outcome, *roles.times]
    held = {name for column in known for name in (column, measured_name(column))}
    factors = [column for column in adjusted if rows.variables[column].factor]

    for step in chain.having(Confounding) if roles.matched is None else ():
        # Adjusting for sites or matched sets also adjusts for whatever they share.
        outside = [c for c in step.varies_by if not any(rows.follows(c, [f]) for f in factors)]
        if isinstance(step, ConfounderEffect):
            bare = [column for column in step.reads if column not in step.varies_by]
            outside += [c for c in bare if not rows.follows(c, [*adjusted, roles.exposure])]
        if outside := [column for column in dict.fromkeys(outside) if column not in held]:
            what = "it" if set(outside) <= set(step.varies_by) else "what it was made from"
            cure = f"Name {what} as a covariate{', and in terms=' if terms else ''}."
            if roles.weight is not None and chain.weighting is None:
                cure += " In place of weights for treatment in weight=, use propensity_weights()."
            yield Caution(
                f"The parameters of {step.latent.name!r} vary by {listing(outside)}, which the "
                "estimator does not adjust for. Even if weights or matching balance such a "
                f"column, adjusting for {step.latent.name!r} unbalances it, and the result is "
                f"biased. {cure}",
                f"The unmeasured confounder was assumed to vary by {roles.labels.series(outside)}, "
                "for which the estimate was not adjusted, so the result is biased.",
            )


def about_design(chain: Chain, estimator: Estimator, stage: Stage) -> Iterator[Caution]:
    """Look for matching or weights in the data that this analysis would be wrong to ignore."""
    roles = chain.roles
    # Sampling fractions give risks, which only a marginal analysis has.
    is_marginal = roles.design == "case-control" and estimator.measure != "OR"
    # The user's function may condition on the sets, but no correction does.
    if not is_marginal and (chain.steps or not estimator.individual):
        yield from matching.about_matching_on_outcome(stage.patterns, not estimator.individual)
    for step in chain.having(Misclassification):
        is_validated = isinstance(step, InternalValidation)
        if roles.exposure not in step.corrects or not (step.has_error_rates or is_validated):
            continue
        is_undone = any(isinstance(earlier, Selection) for earlier in chain.before(step))
        if roles.matched is None and not (is_validated or is_undone):
            yield from matching.about_matching_on_exposure(Stage.of(stage.patterns))
        if chain.weighting is None:
            yield from matching.about_weights_for_treatment(Stage.of(stage.patterns))


def about_clusters(stage: Stage, freedom: float | None) -> Iterator[Caution]:
    """Warn where the variance rests on so few clusters that even t is a rough guide."""
    is_of_design = stage.patterns.clusters is not None or stage.patterns.survey is not None
    if is_of_design and stage.patterns.sampled and freedom and round(freedom, 1) < ENOUGH_FREEDOM:
        finding = f"The design gives this estimate only {freedom:.2g} degrees of freedom"
        yield Caution(
            f"{finding}. Its interval is wide, and holds only if the totals of the "
            f"{stage.roles.unit}s are about normal.",
            f"{finding}, so the level of its interval is only approximate.",
        )
