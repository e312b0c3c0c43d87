"""Ways to spoil a table. To add one, write a function and list it in BIASES.

Each takes the random generator and the population. It runs the bias forwards on
`population.table`, and returns the Correction that should undo it. It acts on the values that
earlier biases left, and `write_out` names those as recorded.
"""

import itertools

import numpy as np
import pandas as pd

from tests.true_table.parameters import Correction, Grouped, some_of
from tests.true_table.populations import LOST, keys, pick, require, total

SENSITIVITY, SPECIFICITY = (0.7, 0.95), (0.88, 0.99)


def _chance(is_positive, probability):
    return np.where(is_positive, probability, 1 - probability)


def _add_up(table, variables):
    return table.groupby(variables, as_index=False, sort=False)["share"].sum()


def _with_outside(population, groups):
    """Let a column of values follow the site, so that nothing else tells the study of it."""
    return list(dict.fromkeys(groups + population.outside))


# Misclassification


def _still_true(population):
    """List the columns that can be misclassified, and have not been."""
    columns = ["exposure", *population.covariates]
    if population.outcome_kind == "binary" and population.has_risks:
        columns.append("outcome")
    done = [each.changes for each in population.corrections if each.verb == "misclassification"]
    return [column for column in columns if column not in itertools.chain(*done)]


def _binary_column(random, population):
    return pick(random, [c for c in _still_true(population) if population.levels[c] == [0, 1]])


def _pairs(population, columns):
    """Cross the table with all that could be recorded. The truth moves to "true <column>"."""
    recorded = pd.DataFrame(
        itertools.product(*(population.levels[column] for column in columns)), columns=columns
    )
    true_names = {column: f"true {column}" for column in columns}
    return population.table.rename(columns=true_names).merge(recorded, how="cross")


def _record_binary(random, population, column, groups, as_column=False):
    """Record a binary column with error. Return true and recorded values, and the error rates."""
    sensitivity, specificity = (
        Grouped.drawn(random, population.table, groups, *limits, as_column)
        for limits in (SENSITIVITY, SPECIFICITY)
    )
    pairs = _pairs(population, [column])
    true = pairs[f"true {column}"]
    positive = np.where(true == 1, sensitivity.of(pairs), 1 - specificity.of(pairs))
    pairs["share"] *= _chance(pairs[column] == 1, positive)
    pairs.loc[true == LOST, column] = LOST
    population.table = _add_up(pairs, population.variables)
    return pairs[true != LOST], sensitivity, specificity


def _error_rates(random, population, differential, as_column=False):
    column = _binary_column(random, population)
    groups = some_of(random, population.others(column)) if differential else []
    if as_column:
        groups = _with_outside(population, groups)
    _, sensitivity, specificity = _record_binary(random, population, column, groups, as_column)
    keywords = {"sensitivity": sensitivity, "specificity": specificity}
    return Correction("misclassification", [column], keywords, [column])


def errors_alike_for_everyone(random, population):
    return _error_rates(random, population, differential=False)


def errors_by_group(random, population):
    return _error_rates(random, population, differential=True)


def errors_in_a_column(random, population):
    require(population.outcome_kind != "rate")
    return _error_rates(random, population, differential=True, as_column=True)


def _predictive_value(pairs, column, groups, level):
    """Count how often a recorded level is right, as a perfect validation study would."""
    recorded = pairs[pairs[column] == level]
    right = total(recorded, groups, recorded[f"true {column}"] == level)
    return Grouped.read(recorded, groups, right / total(recorded, groups))


def _predictive_values(random, population, with_sensitivity, averaged):
    column = _binary_column(random, population)
    groups = population.others(column)
    if averaged:
        groups = [name for name in groups if name in ("exposure", "outcome")]
    pairs, sensitivity, _ = _record_binary(random, population, column, some_of(random, groups))
    keywords = {"ppv": _predictive_value(pairs, column, groups, 1)}
    if with_sensitivity:
        keywords["sensitivity"] = sensitivity
    else:
        keywords["npv"] = _predictive_value(pairs, column, groups, 0)
    if population.outcome_kind == "rate":
        # Those of the non-cases are shares of person-time.
        keywords["constant"] = "accuracy"
    elif averaged:
        keywords["constant"] = None  # The default, named so that _select() knows of the average.
    return Correction("misclassification", [column], keywords, [column], with_sensitivity)


def ppv_and_npv_of_each_stratum(random, population):
    return _predictive_values(random, population, with_sensitivity=False, averaged=False)


def ppv_of_each_stratum_and_sensitivity(random, population):
    return _predictive_values(random, population, with_sensitivity=True, averaged=False)


def predictive_values_averaged_over_covariates(random, population):
    return _predictive_values(random, population, pick(random, [True, False]), averaged=True)


def probability_of_being_positive(random, population):
    column = _binary_column(random, population)
    require(not (column == "outcome" and population.has_lost))
    groups = some_of(random, population.others(column))
    pairs, _, _ = _record_binary(random, population, column, groups)
    variables = population.variables
    positive = total(pairs, variables, pairs[f"true {column}"] == 1) / total(pairs, variables)
    probability = Grouped.read(pairs, variables, positive, population.outcome_kind != "rate")
    return Correction("misclassification", [column], {"probability": probability}, [column], False)


def _pairs_by_matrix(random, population, columns, groups):
    combinations = list(itertools.product(*(population.levels[column] for column in columns)))
    size, place = len(combinations), combinations.index
    matrices = {
        group: 0.75 * np.eye(size) + 0.25 * random.dirichlet(np.ones(size), size)
        for group in dict.fromkeys(keys(population.table, groups))
    }
    pairs = _pairs(population, columns)
    true_columns = [f"true {column}" for column in columns]
    pairs["share"] *= [
        matrices[group][place(true), place(recorded)]
        for group, true, recorded in zip(
            keys(pairs, groups), keys(pairs, true_columns), keys(pairs, columns), strict=True
        )
    ]
    return pairs, matrices


def _record_by_matrix(random, population, columns, groups):
    combinations = list(itertools.product(*(population.levels[column] for column in columns)))
    pairs, matrices = _pairs_by_matrix(random, population, columns, groups)
    population.table = _add_up(pairs, population.variables)
    labels = pd.Index(combinations) if len(columns) > 1 else population.levels[columns[0]]
    frames = {group: pd.DataFrame(each, labels, labels) for group, each in matrices.items()}
    return {"matrix": Grouped(groups, frames)}


def matrix_of_errors(random, population):
    column = pick(random, _still_true(population))
    require(not (column == "outcome" and population.has_lost))
    groups = pick(random, [[], [pick(random, population.others(column))]])
    keywords = _record_by_matrix(random, population, [column], groups)
    return Correction("misclassification", [column], keywords, [column])


def _two_columns(random, population):
    columns = random.permutation(_still_true(population))[:2].tolist()
    require(len(columns) == 2 and not ("outcome" in columns and population.has_lost))
    return columns


def dependent_errors_in_two_columns(random, population):
    columns = _two_columns(random, population)
    keywords = _record_by_matrix(random, population, columns, [])
    return Correction("misclassification", [columns], keywords, columns)


def errors_that_follow_each_others_truth(random, population):
    columns = _two_columns(random, population)
    require(all(population.levels[column] == [0, 1] for column in columns))
    pairs = _pairs(population, columns)
    true = pd.DataFrame({column: pairs[f"true {column}"] for column in columns})
    sensitivity, specificity = {}, {}
    for column, other in (columns, columns[::-1]):
        sensitivity[column] = Grouped.drawn(random, true, [other], *SENSITIVITY)
        specificity[column] = Grouped.drawn(random, true, [other], *SPECIFICITY)
        found, cleared = sensitivity[column].of(true), specificity[column].of(true)
        pairs["share"] *= _chance(pairs[column] == 1, np.where(true[column], found, 1 - cleared))
    population.table = _add_up(pairs, population.variables)
    keywords = {"sensitivity": sensitivity, "specificity": specificity}
    return Correction("misclassification", [columns], keywords, columns)


def missed_and_false_events(random, population):
    """Miscount the cases in totals of person-time, whose time stays as it is."""
    require(population.outcome_kind == "rate")
    require(not any("outcome" in each.changes for each in population.corrections))
    table, groups = population.table, population.others("outcome")
    is_case = table["outcome"] == 1
    sensitivity = Grouped.drawn(random, table, ["exposure"], *SENSITIVITY)
    false_rate = pick(random, [0, 0.03])
    found = total(table, groups, is_case) * sensitivity.of(table)
    recorded = found + false_rate * total(table, groups, ~is_case)
    population.table = table.assign(share=np.where(is_case, recorded, table["share"]))
    ppv = Grouped.read(table, groups, found / recorded)
    keywords = {"sensitivity": sensitivity, **({"ppv": ppv} if false_rate else {"specificity": 1})}
    return Correction("misclassification", ["outcome"], keywords, ["outcome"], False)


# Internal validation and missing values. They come last, when the records are all there.


def _validate(random, population, columns, groups):
    """Record columns with error, and keep their truth for people picked by what was recorded."""
    require(population.outcome_kind != "rate")
    require(not ("outcome" in columns and population.has_lost))
    pairs, _ = _pairs_by_matrix(random, population, columns, groups)
    picked_by = some_of(random, [c for c in population.variables if c not in population.outside])
    chance = Grouped.drawn(random, pairs, picked_by, 0.15, 0.6).of(pairs)
    truths = [f"true {column}" for column in columns]
    checked = pairs.assign(share=pairs["share"] * chance)
    others = pairs.assign(share=pairs["share"] * (1 - chance), **dict.fromkeys(truths, LOST))
    population.table = _add_up(pd.concat([checked, others]), population.variables + truths)
    population.is_final = True
    return truths


def validated_with_any_errors(random, population):
    column = pick(random, _still_true(population))
    groups = some_of(random, population.others(column, *population.outside))
    (truth,) = _validate(random, population, [column], groups)
    return Correction("misclassification", [column], {"validated": truth}, [column])


def validated_with_errors_alike_for_everyone(random, population):
    column = pick(random, _still_true(population))
    (truth,) = _validate(random, population, [column], [])
    keywords = {"validated": truth, "differential": False}
    return Correction("misclassification", [column], keywords, [column])


def validated_in_two_columns(random, population):
    columns = _two_columns(random, population)
    truths = _validate(random, population, columns, [])
    return Correction("misclassification", [columns], {"validated": truths}, columns)


def _leave_blank(random, population, how_many):
    require(population.outcome_kind != "rate")
    columns = random.permutation(["exposure", *population.covariates])[:how_many].tolist()
    require(len(columns) == how_many)
    table, known = population.table, population.others(*columns, *population.outside)
    ratios = {
        c: Grouped.drawn(random, table, pick(random, [[], ["outcome"]]), 0.4, 2.5) for c in columns
    }
    for column in columns:
        odds = Grouped.drawn(random, table, some_of(random, known), 0.1, 0.6).of(table)
        is_reference = table[column] == _first_level(population, column)
        odds = odds * np.where(is_reference, 1, ratios[column].of(table))
        kept = table.assign(share=table["share"] / (1 + odds))
        blank = table.assign(share=table["share"] * odds / (1 + odds), **{column: LOST})
        table = _add_up(pd.concat([kept, blank]), population.variables)
    population.table, population.is_final = table, True
    return Correction("missing_values", [columns], {"odds_ratio": ratios}, columns)


def _first_level(population, column):
    levels = population.levels[column]
    return levels[0] if column == "exposure" and population.compares else min(levels)


def missing_in_one_column(random, population):
    return _leave_blank(random, population, 1)


def missing_in_two_columns(random, population):
    return _leave_blank(random, population, 2)


# Selection


def _select(random, population, groups, as_column=False):
    # The outcome of those who were lost earlier cannot decide whether they are selected.
    require(not ("outcome" in groups and population.has_lost))
    require(population.outcome_kind != "rate")
    # A group's predictive values are those of the people selected.
    require(not any("constant" in each.keywords for each in population.corrections))
    table = population.table
    probability = Grouped.drawn(random, table, groups, 0.25, 0.95, as_column)
    population.table = table.assign(share=table["share"] * probability.of(table))
    return probability


def selection_of_four_cells(random, population):
    require(population.levels["exposure"] == population.levels["outcome"] == [0, 1])
    cells = _select(random, population, ["exposure", "outcome"]).values
    keywords = {
        "exposed_cases": cells[1, 1],
        "unexposed_cases": cells[0, 1],
        "exposed_noncases": cells[1, 0],
        "unexposed_noncases": cells[0, 0],
    }
    return Correction("selection", [], keywords, [], False)


def _selection_by_probability(random, population, as_column):
    groups = ["outcome", *some_of(random, population.others("outcome"))]
    if random.random() < 0.3:
        groups = some_of(random, population.others("outcome"))
    if as_column:
        groups = _with_outside(population, groups)
    probability = _select(random, population, groups, as_column)
    return Correction("selection", [], {"probability": probability}, [], False)


def selection_by_group(random, population):
    return _selection_by_probability(random, population, as_column=False)


def selection_in_a_column(random, population):
    return _selection_by_probability(random, population, as_column=True)


# Loss to follow-up


def _ratio_of_the_lost(random, population):
    require(population.outcome_kind == "binary" and not population.has_lost)
    # The ratio holds within each site, and only a parameter can tell the study about sites.
    groups = pick(random, [[], ["exposure"]]) + population.outside
    return Grouped.drawn(random, population.table, groups, 0.4, 2)


def _lose(population, chance):
    require((chance > 0).all() and (chance < 0.9).all())
    table = population.table
    retained = table.assign(share=table["share"] * (1 - chance))
    lost = table.assign(share=table["share"] * chance, outcome=LOST)
    population.table = _add_up(pd.concat([retained, lost]), population.variables)


def loss_by_risk_ratio(random, population):
    require(population.has_risks)
    ratio = _ratio_of_the_lost(random, population)
    table, strata = population.table, population.others("outcome")
    everyone, is_case = total(table, strata), table["outcome"] == 1
    lost = everyone * Grouped.drawn(random, table, strata, 0.1, 0.4).of(table)
    # The stratum's cases are dealt out so that a lost person gets `ratio` times as many.
    dealt = lost * ratio.of(table)
    lost_cases = total(table, strata, is_case) * dealt / (dealt + everyone - lost)
    _lose(population, np.where(is_case, lost_cases, lost - lost_cases) / table["share"])
    return Correction("loss_to_follow_up", [], {"risk_ratio": ratio}, ["outcome"])


def loss_by_odds_ratio(random, population):
    ratio, table = _ratio_of_the_lost(random, population), population.table
    odds = Grouped.drawn(random, table, population.others("outcome"), 0.1, 0.7).of(table)
    odds = odds * ratio.of(table) ** table["outcome"]
    _lose(population, odds / (1 + odds))
    return Correction("loss_to_follow_up", [], {"odds_ratio": ratio}, ["outcome"])


def loss_of_a_score(random, population):
    # A mean is all that the lost get back, which is too little for any other correction.
    require(population.outcome_kind == "score" and not population.corrections)
    table, strata = population.table, population.others("outcome")
    chance = Grouped.drawn(random, table, ["exposure", "outcome"], 0.05, 0.6).of(table)
    lost, retained = (
        total(table, strata, part * table["outcome"]) / total(table, strata, part)
        for part in (chance, 1 - chance)
    )
    difference = Grouped.read(table, strata, lost - retained)
    _lose(population, chance)
    return Correction("loss_to_follow_up", [], {"mean_difference": difference}, ["outcome"])


# Confounding. The confounder joins the truth and is then hidden, so these come before any other.


def _with_confounder(population):
    require(not population.corrections)
    return population.table.merge(pd.DataFrame({"U": [0, 1]}), how="cross")


def _hide_confounder(population, truth):
    require((truth["share"] > 0).all())
    population.truth, population.confounders = truth, ["U"]
    population.table = _add_up(truth, population.variables)


def _confounder(random, population, keyword, limits, shares_given_confounder):
    require(population.outcome_kind != "score")
    truth, (_, reference) = _with_confounder(population), population.contrast
    effect = Grouped.drawn(random, truth, pick(random, [[], ["exposure"]]), *limits)
    # As for the lost, what holds within each site has to name the site.
    groups = population.outside + pick(random, [[], [], population.covariates[:1]])
    more_levels = ["exposure"] * (len(population.levels["exposure"]) > 2)
    exposed = Grouped.drawn(random, truth, more_levels + groups, 0.45, 0.8)
    unexposed = Grouped.drawn(random, truth, groups, 0.1, 0.35)
    prevalence = np.where(truth["exposure"] == reference, unexposed.of(truth), exposed.of(truth))
    shares = shares_given_confounder(truth, [*population.others("outcome"), "U"], effect.of(truth))
    _hide_confounder(population, truth.assign(share=shares * _chance(truth["U"], prevalence)))
    keywords = {keyword: effect, "prevalence_exposed": exposed, "prevalence_unexposed": unexposed}
    return Correction("confounding", [], keywords, [])


def _changing_risk(change):
    def shares(truth, strata, effect):
        everyone = total(truth, strata)
        risk = total(truth, strata, truth["outcome"] == 1) / everyone
        return everyone * _chance(
            truth["outcome"], np.where(truth["U"], change(risk, effect), risk)
        )

    return shares


def _multiplying_cases(truth, strata, effect):
    """Leave the non-cases, or the person-time, as they are."""
    return truth["share"] * effect ** (truth["U"] * truth["outcome"])


def confounder_by_risk_ratio(random, population):
    require(population.has_risks)
    shares = (
        _multiplying_cases if population.outcome_kind == "rate" else _changing_risk(np.multiply)
    )
    limits = pick(random, [(0.3, 0.6), (1.5, 2.5)])
    return _confounder(random, population, "risk_ratio", limits, shares)


def confounder_by_risk_difference(random, population):
    require(population.has_risks and population.outcome_kind == "binary")
    return _confounder(random, population, "risk_difference", (0.05, 0.2), _changing_risk(np.add))


def confounder_by_odds_ratio(random, population):
    require(population.outcome_kind == "binary")
    return _confounder(random, population, "odds_ratio", (1.5, 3.5), _multiplying_cases)


def confounder_by_probability(random, population):
    truth = _with_confounder(population)
    groups = ["exposure", "outcome", *some_of(random, population.others("exposure", "outcome"))]
    as_column = population.outcome_kind != "rate" and pick(random, [True, False])
    probability = Grouped.drawn(random, truth, groups, 0.15, 0.85, as_column)
    shares = truth["share"] * _chance(truth["U"], probability.of(truth))
    _hide_confounder(population, truth.assign(share=shares))
    return Correction("confounding", [], {"probability": probability}, [], False)


BIASES = [
    errors_alike_for_everyone,
    errors_by_group,
    errors_in_a_column,
    ppv_and_npv_of_each_stratum,
    ppv_of_each_stratum_and_sensitivity,
    predictive_values_averaged_over_covariates,
    probability_of_being_positive,
    matrix_of_errors,
    dependent_errors_in_two_columns,
    errors_that_follow_each_others_truth,
    missed_and_false_events,
    validated_with_any_errors,
    validated_with_errors_alike_for_everyone,
    validated_in_two_columns,
    missing_in_one_column,
    missing_in_two_columns,
    selection_of_four_cells,
    selection_by_group,
    selection_in_a_column,
    loss_by_risk_ratio,
    loss_by_odds_ratio,
    loss_of_a_score,
    confounder_by_risk_ratio,
    confounder_by_risk_difference,
    confounder_by_odds_ratio,
    confounder_by_probability,
]
