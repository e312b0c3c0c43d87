"""What can be done within matched sets."""

from __future__ import annotations

from pandas_qba.corrections.chain import Chain, Correction
from pandas_qba.corrections.confounding.statements import ConfounderOfRisks
from pandas_qba.corrections.misclassification.statements import (
    ClassificationMatrix,
    SensitivityAndSpecificity,
)
from pandas_qba.corrections.selection import SelectionOfCells
from pandas_qba.suspicions.matching import refuse_sets_chosen_by_exposure


def check_within_sets(chain: Chain) -> None:
    """Refuse the corrections that have no method within a study's matched sets."""
    if chain.roles.matched is None:
        return
    for step in filter(chain.knows_columns_of, chain.steps):
        _check_form(chain, step)
        _check_parameters(chain, step)
    if chain.corrected:
        refuse_sets_chosen_by_exposure(chain.observed)


def _check_form(chain: Chain, step: Correction) -> None:
    roles = chain.roles
    of_exposure = step.corrects == (roles.exposure,)
    if of_exposure and isinstance(step, SensitivityAndSpecificity | ClassificationMatrix):
        if step.method.name != "auto":
            roles.refuse_matched(
                "A model or strata for the true exposure",
                "The corrected score needs neither: leave out method= and terms=",
            )
    elif isinstance(step, ConfounderOfRisks) and step.keywords[0] == "odds_ratio":
        if step.is_normal and (chain.gives_risks or roles.per is not None):
            roles.refuse_matched(
                "In a cohort, or with a continuous exposure, a continuous confounder",
                "Apply confounding() to the estimate, or name the sets as cluster= and the "
                "matching factors as covariates",
            )
        if any(roles.exposure in each.reads for each in step.levels["odds_ratio"]):
            roles.refuse_matched(
                f"An odds_ratio that varies by {roles.exposure!r}",
                "The effect of exposure would then differ by the confounder: give one odds_ratio",
            )
    elif not isinstance(step, SelectionOfCells):
        roles.refuse_matched(
            f"The {step.title}, as it was given,",
            "Sets allow the exposure's sensitivity and specificity or matrix, selection by four "
            "probabilities and a confounder's odds_ratio. For any other correction, name the sets "
            "as cluster= and the matching factors as covariates",
        )


def _check_parameters(chain: Chain, step: Correction) -> None:
    """Refuse parameters that cannot say what would hold had another member been the case."""
    roles = chain.roles
    for argument in step.arguments:
        if added := [column for column in argument.reads if column in chain.added]:
            roles.refuse_matched(
                f"{argument.name} by {added[0]!r}", "Vary it only by columns of the data"
            )
        if step.corrects and not chain.before(step):
            continue  # A misclassification that comes first adds no offset.
        held = (*roles.leading, *roles.covariates)
        for column in argument.varies_by:
            if column not in held and not chain.data.is_shared_in_sets(column):
                roles.refuse_matched(
                    f"{argument.name} by {column!r}, which is not a covariate,",
                    f"Its offset holds only among people alike in {column!r}: name that as a "
                    "covariate if cases and controls both have it, or give the average over it",
                )
        if argument.per_record:
            roles.refuse_matched(
                f"A column of values for {argument.name}",
                "It does not say what would hold at a person's other exposure or outcome: "
                "give it with By",
            )


def refuse_records_of_sets(chain: Chain, what: str) -> None:
    """Refuse to hand out records of corrected sets, which no weights on people can carry."""
    if chain.steps:
        chain.roles.refuse_matched(
            f"After a correction, {what}",
            "The correction belongs to whole sets, and weighted or imputed people would bias "
            "an analysis within them. Use logistic(), mantel_haenszel() or cox()",
        )
