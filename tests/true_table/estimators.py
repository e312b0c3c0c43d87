"""Analyses to run on both tables. To add one, write a function and list it in ESTIMATORS.

Each takes the random generator and the population, and returns an Analysis.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tests.true_table.populations import pick, require


@dataclass
class Analysis:
    """The call `study.verb(*arguments, **keywords)`."""

    verb: str
    arguments: list = field(default_factory=list)
    keywords: dict = field(default_factory=dict)
    # The forms that the package is free to choose in a small study, each as more keywords.
    other_forms: list = field(default_factory=list)
    # An analysis with the same standard error, if this one gives no limits.
    limits_from: "Analysis | None" = None
    weights: dict | None = None  # The keywords of any propensity weights.

    def of(self, study, **form):
        if self.weights is not None:
            study = study.propensity_weights(**self.weights)
        return getattr(study, self.verb)(*self.arguments, **self.keywords, **form)


def _require_risks(population):
    require(population.outcome_kind == "binary" and population.has_risks)


def logistic(random, population):
    require(population.outcome_kind == "binary")
    return Analysis("logistic")


def poisson(random, population):
    require(population.outcome_kind != "score" and population.has_risks)
    return Analysis("poisson")


def linear(random, population):
    require(population.outcome_kind != "rate" and population.has_risks)
    return Analysis("linear")


def mantel_haenszel(random, population):
    measures = {"binary": ["OR", "RR", "RD"], "rate": ["IRR"], "score": []}[population.outcome_kind]
    return Analysis("mantel_haenszel", [pick(random, measures if population.has_risks else ["OR"])])


def _standardize(random, population, other_forms=(), **keywords):
    _require_risks(population)
    keywords["to"] = pick(random, ["all", "exposed", "unexposed"])
    return Analysis("standardize", [pick(random, ["RR", "RD", "OR"])], keywords, list(other_forms))


def standardize_in_strata(random, population):
    return _standardize(random, population, method="strata")


def standardize_with_products(random, population):
    adjusted = population.covariates + population.confounders
    product = f"exposure * {pick(random, adjusted)}"
    if len(adjusted) > 1 and random.random() < 0.5:
        product += f" + {adjusted[0]} * {adjusted[1]}"
    return _standardize(random, population, terms=" + ".join([product, *adjusted]))


def standardize_by_default(random, population):
    # The form follows the counts, which the biases change. So the same call may rightly take
    # one form on the recorded table and another on the true one.
    latent = [f"exposure * {name}" for name in population.confounders]
    products = [f"exposure * {name}" for name in population.covariates]
    forms = [
        {"terms": " + ".join(["exposure", *terms, *latent])}
        for terms in (population.covariates, products)
    ]
    return _standardize(random, population, [{"method": "strata"}, *forms])


def standardize_means(random, population):
    require(population.outcome_kind == "score")
    form = {"method": "strata"}
    if adjusted := population.covariates + population.confounders:
        form = pick(random, [form, {"terms": " + ".join([f"exposure * {adjusted[0]}", *adjusted])}])
    return Analysis("standardize", ["MD"], {"to": pick(random, ["all", "exposed"]), **form})


def own_function(random, population):
    _require_risks(population)
    exposed, reference = population.contrast

    def least_squares(records, weights):
        # The uncorrected records have no confounder.
        adjusted = [c for c in population.covariates + population.confounders if c in records]
        levels = [level for level in population.levels["exposure"] if level != reference]
        columns = [records["exposure"] == level for level in levels] + [np.ones(len(records))]
        columns += [pd.get_dummies(records[[name]], drop_first=True) for name in adjusted]
        design = np.column_stack(columns).astype(float)
        weighted = design.T * weights
        slopes = np.linalg.solve(weighted @ design, weighted @ records["outcome"].to_numpy(float))
        return slopes[levels.index(exposed)]

    return Analysis("fit", [least_squares], {"measure": "RD"}, limits_from=Analysis("linear"))


def prevalence(random, population):
    _require_risks(population)
    groups = ["all", "exposed", "unexposed"] if population.compares else ["all"]
    return Analysis("prevalence", [], {"of": pick(random, groups)})


def under_propensity_weights(random, population):
    require(population.outcome_kind != "rate" and population.has_risks)
    weights = {
        "to": pick(random, ["all", "exposed", "unexposed", "overlap", "matched"]),
        "trim": pick(random, [None, None, 0.97]),
    }
    adjusted = population.covariates + population.confounders
    if len(adjusted) > 1 and random.random() < 0.5:
        weights["terms"] = " + ".join([f"{adjusted[0]} * {adjusted[-1]}", *adjusted])
    marginal = [Analysis("linear")]
    if population.outcome_kind == "binary":
        marginal += [
            Analysis("logistic"),
            Analysis("poisson"),
            Analysis("mantel_haenszel", ["RD"]),
            Analysis("standardize", ["RR"]),
            Analysis("prevalence", [], {"of": "unexposed"}),
        ]
    return replace(pick(random, marginal), weights=weights)


ESTIMATORS = [
    logistic,
    poisson,
    linear,
    mantel_haenszel,
    standardize_in_strata,
    standardize_with_products,
    standardize_by_default,
    standardize_means,
    own_function,
    prevalence,
    under_propensity_weights,
]
