"""Discrete populations with exact cell probabilities, and what biases make of them.

A table has a column for each variable, and "share" for the part of the population in each cell.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

COVARIATES = {
    "smoker": [0, 1],
    "married": [0, 1],
    "region": ["east", "north", "south", "west"],
    "grade": [1, 2, 3, 4],  # Numeric codes, which a regression takes as a slope.
}
SCORES = [10.5, 12.0, 13.5, 15.0, 18.0]
LOST = -1  # An unknown value. Unlike NaN it equals itself, so it can be a key.


class UnsuitableError(Exception):
    """The combination that was drawn has no valid answer, so another must be drawn."""


def require(condition):
    if not condition:
        raise UnsuitableError


def pick(random, options):
    """Choose one option. NumPy's own choice would turn them all into one type."""
    require(len(options))
    return options[random.integers(len(options))]


def keys(table, columns):
    """Return each row's values of some columns, as tuples."""
    if not columns:
        return [()] * len(table)
    return list(zip(*(table[column].tolist() for column in columns), strict=True))


def total(table, columns, where=True):
    """Return for each row the share of everyone in its group who meets a condition."""
    groups = pd.factorize(pd.Series(keys(table, columns)))[0]
    return np.bincount(groups, table["share"] * where)[groups]


@dataclass
class Population:
    """The truth, the table that the biases so far have left of it, and how to undo them."""

    truth: pd.DataFrame
    table: pd.DataFrame
    levels: dict
    covariates: list
    outcome_kind: str  # "binary", "score", or "rate", where the non-cases' share is person-time.
    is_log_linear: bool
    has_risks: bool = True
    compares: bool = True  # If not, the study is of one group, and the exposure a covariate.
    is_final: bool = False  # Whether the table has gaps that no further bias could act on.
    confounders: list = field(default_factory=list)
    corrections: list = field(default_factory=list)  # In the order in which the biases arose.

    @property
    def variables(self):
        return [column for column in self.table if column != "share"]

    @property
    def outside(self):
        """The variables that predict exposure and outcome, but that the analysis leaves out."""
        return ["site"] if "site" in self.levels else []

    @property
    def has_lost(self):
        return bool((self.table["outcome"] == LOST).any())

    @property
    def contrast(self):
        """The exposed level and the reference level."""
        return self.levels["exposure"][-1], self.levels["exposure"][0]

    def others(self, *columns):
        return [variable for variable in self.variables if variable not in columns]

    def __str__(self):
        return (
            f"{'log-linear' if self.is_log_linear else 'arbitrary'}, {self.outcome_kind} outcome, "
            f"{len(self.levels['exposure'])} levels of exposure, covariates {self.covariates}"
            + (", and a site outside the analysis" if self.outside else "")
        )


def draw_population(random, outcome_kind="binary", covariates=None):
    """Draw the variables and the share of each cell. `covariates` maps names to levels."""
    outside = {}
    if covariates is None:
        names = random.permutation(list(COVARIATES))[: pick(random, [0, 1, 1, 2, 2, 2, 3])]
        covariates = {name: COVARIATES[name] for name in names.tolist()}
        if len(covariates) < 3 and random.random() < 0.25:
            outside = {"site": ["clinic", "hospital"]}
    levels = {
        **covariates,
        **outside,
        "exposure": pick(random, [[0, 1], [0, 1], [0, 1], ["none", "low", "high"]]),
        "outcome": SCORES if outcome_kind == "score" else [0, 1],
    }
    table = pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))
    is_log_linear = random.random() < 0.25
    draw_shares = _log_linear_shares if is_log_linear else _arbitrary_shares
    shares = draw_shares(random, table, levels, [*covariates, *outside])
    table["share"] = shares / shares.sum()
    return Population(table, table, levels, list(covariates), outcome_kind, is_log_linear)


def _effects(random, table, columns, spread):
    """Give each combination of the columns its own effect, between -spread and spread."""
    groups = pd.factorize(pd.Series(keys(table, columns)))[0]
    return random.uniform(-spread, spread, groups.max() + 1)[groups]


def _position(table, levels, column):
    """Place each row between 0 for the column's first level and 1 for its last."""
    return np.array([levels[column].index(level) for level in table[column]]) / (
        len(levels[column]) - 1
    )


def _arbitrary_shares(random, table, levels, strata):
    """Let size, exposure and risk differ freely between crossed strata, some of them sparse."""

    def irregular(spread):
        main_effects = sum(_effects(random, table, [column], spread) for column in strata)
        crossed = _effects(random, table, strata, spread)
        return (main_effects + crossed) / np.sqrt(len(strata) + 1)

    def given(columns, log_odds):
        odds = np.exp(log_odds)
        return odds / total(table.assign(share=odds), columns)

    exposure, outcome = (_position(table, levels, column) for column in ("exposure", "outcome"))
    is_sparse = _effects(random, table, strata, 1) > 0.7
    size = np.exp(irregular(1.2)) * np.where(is_sparse, 0.1, 1)
    # Unrelated effects on exposure and on risk would cancel over the strata, and confound little.
    shared = _effects(random, table, strata, pick(random, [0, 0.9]))
    prevalence = given([*strata, "outcome"], exposure * (irregular(1.4) + shared - 0.4))
    effect = random.uniform(-0.5, 1.1) + irregular(0.8)
    baseline = irregular(1.0) + shared - 1.7
    risk = given([*strata, "exposure"], outcome * (baseline + exposure * effect))
    return size * prevalence * risk


def _log_linear_shares(random, table, levels, strata):
    """Make the log odds of exposure or outcome additive in the covariates, given the other."""
    exposure, outcome = (_position(table, levels, column) for column in ("exposure", "outcome"))
    log_share = random.uniform(-0.5, 1.1) * exposure * outcome - 0.5 * exposure - 1.6 * outcome
    for column in strata:
        for factor, spread in [(1, 1), (exposure, 0.8), (outcome, 0.6)]:
            log_share += factor * _effects(random, table, [column], spread)
        # Modification is a slope, since a product with numeric codes need be no more than that.
        log_share += random.uniform(-1, 1) * exposure * outcome * _position(table, levels, column)
    return np.exp(log_share)
