"""What printouts and reports say of propensity weights."""

from __future__ import annotations

from pandas_qba.base.wording import amount, series
from pandas_qba.corrections.chain import Chain
from pandas_qba.display import terms
from pandas_qba.display.document import Block, Heading, Table
from pandas_qba.propensity.weighted import Weighted
from pandas_qba.propensity.weighting import TARGETS


def score_terms(chain: Chain, weighted: Weighted) -> str:
    """List the terms of the propensity score."""
    stage, stated = weighted.propensity.stage, weighted.propensity.weighting.terms
    if stated is None:
        named = terms.adjustment(chain, stage.covariates)
    else:
        named = terms.listed(chain, stated, stage.latent)
    return series(named) or "no covariates"


def trimming(weighted: Weighted) -> str | None:
    """Say where the weights are capped, if they are."""
    trim = weighted.propensity.weighting.trim
    return None if trim is None else f"capped at their {trim:g} quantile"


def blocks(chain: Chain, weighted: Weighted) -> list[Block]:
    """Show the score, the balance that it leaves, and how uneven the weights are."""
    balance = weighted.balance
    target = TARGETS[weighted.propensity.weighting.to]
    rows = [("weighted to", target), ("score", score_terms(chain, weighted))]
    if capped := trimming(weighted):
        rows.append(("weights", capped))
    if balance.worst is not None:
        name, after = balance.worst
        before = balance.table["before"].abs()
        largest = (
            f"{before.max():.2f} before ({balance.words[str(before.idxmax())]}), and "
            f"{abs(after):.2f} after ({balance.words[name]})"
        )
        rows.append(("balance", f"the largest standardized difference is {largest}"))
    if weighted.stage.outcome_kind.ends_follow_up:
        rows.append(("note", "censoring and entry are taken not to depend on the covariates"))
    groups = (balance.exposed, balance.unexposed)
    spread = [
        ["people", *(amount(group.people) for group in groups)],
        ["effective sample size", *(amount(group.effective_size) for group in groups)],
        ["largest weight / average", *(f"{group.largest_weight:.1f}" for group in groups)],
    ]
    return [
        Heading("Propensity weights"),
        Table(["", "exposed", "unexposed"], spread),
        Table([], rows, labels=2),
    ]
