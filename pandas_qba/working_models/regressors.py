"""The right-hand side of a model for a prevalence or a risk."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import amount
from pandas_qba.columns.variable import LOST
from pandas_qba.records import design
from pandas_qba.records.rows import Rows
from pandas_qba.records.size import MOST_COEFFICIENTS
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import Basis, independent_columns, standardize
from pandas_qba.solvers.families import Poisson
from pandas_qba.solvers.model import Model
from pandas_qba.working_models.method import Method

PEOPLE_PER_COEFFICIENT = 50
_FEWEST_PEOPLE = 10
_AT_BOUNDARY = 1e-5


def model_columns(columns: Sequence[Hashable], method: Method) -> list[Hashable]:
    """List the columns that a model will read."""
    return list(columns) if method.terms is None else method.terms.columns()


def regressors(
    stage: Stage,
    rows: Rows,
    mass: Floats,
    columns: Sequence[Hashable],
    method: Method,
    rarer: float,
    batch: Batch,
) -> Floats:
    """Build the design: main effects, and the products that `rarer` people can support."""
    if method.terms is not None:
        if omitted := [column for column in columns if column not in method.terms.columns()]:
            batch.note(
                f"terms={method.terms.text!r} replaces the whole right-hand side and leaves out "
                f"{omitted}. That biases the result unless they are unrelated to what is modelled: "
                "add them to the terms."
            )
        return design.as_matrix(design.from_terms(stage, rows, method.terms), len(rows))

    roles = stage.roles
    leading = [design.main_effect(rows, c) for c in (roles.exposure, roles.outcome) if c in columns]
    others = [c for c in columns if c not in (roles.exposure, roles.outcome, roles.time)]
    for column in others:
        variable = rows.variables[column]
        if column not in stage.covariates and not variable.continuous:
            # A column that only defines a parameter's groups has no order to rely on.
            rows = rows.as_factor(column)
    covariates = _independent(design.adjustment(stage, rows, others), len(rows))
    time = design.curve(stage, rows, roles.time) if roles.time in columns else []
    if time and covariates and roles.outcome in columns and stage.outcome_kind.has_cases:
        expected = expected_events(stage, rows, mass, design.as_matrix(covariates, len(rows)))
        time.insert(0, ("expected events", expected))

    principal = [column for effect in leading for column in effect]
    chosen = [*principal, *covariates, *time]
    if roles.outcome in columns and not stage.outcome_kind.has_cases:
        # Only a normal outcome with equal variances makes the log odds linear in it.
        bends = design.curve(stage, rows, roles.outcome)[1:]
        chosen += bends if rarer >= PEOPLE_PER_COEFFICIENT * len(bends) else []
    optional = [(leading[0], leading[1])] if len(leading) == 2 else []
    optional += [(principal, covariates), (time[:1], covariates + principal)]
    for left, right in optional:
        size = 1 + len(chosen) + len(left) * len(right)
        if rarer < PEOPLE_PER_COEFFICIENT * size or size > MOST_COEFFICIENTS:
            break
        chosen += design.products(left, right)
    return design.as_matrix(chosen, len(rows))


def expected_events(stage: Stage, rows: Rows, mass: Floats, covariates: Floats) -> Floats:
    """Return time x the rate that the covariates predict.

    Time without an event tells of the true value in proportion to the rate, so the log odds are
    linear in this cumulative hazard (White and Royston 2009, Statistics in Medicine 28:1982).
    """
    time, outcome = rows.numbers(stage.roles.time), rows.codes[stage.roles.outcome]
    cases, person_time = mass * (outcome == 1), mass * time * (outcome != LOST)
    basis = Basis(covariates, mass)
    expected = person_time * (cases.sum() or 1) / person_time.sum()
    fit = Model(basis).anchor(Poisson(cases[None] @ basis.matrix, expected[None]))
    # A level without cases has a rate of 0, and an outlier must not have one without limit.
    return np.asarray(time * np.exp(np.minimum(basis.predict(fit)[0, 0], 10)))


def _independent(columns: design.Design, rows: int) -> design.Design:
    """Drop constant and collinear columns, which must not count against the products."""
    kept = independent_columns(standardize(design.as_matrix(columns, rows))[0])
    return [columns[position - 1] for position in kept[1:]]


def cure_for_misfit(stage: Stage, modelled: Collection[Hashable]) -> str:
    """Say what to do about a model that cannot fit the data."""
    if stage.roles.time is not None and stage.roles.outcome in modelled:
        return (
            "If follow-up ends at the recorded event, correct the outcome in a step of its own, "
            "with errors that do not vary by time. Otherwise give the step other terms=."
        )
    return "Give the step other terms=, or use method='strata'."


def note_overfit(stage: Stage, coefficients: int, subject: str, batch: Batch) -> None:
    """Warn of a model with so few people to a coefficient that maximum likelihood is biased."""
    people = stage.people.sum()
    if coefficients > _FEWEST_PEOPLE and people < _FEWEST_PEOPLE * coefficients:
        batch.note(
            f"The model for {subject} has {coefficients:,} coefficients for {amount(people)} "
            "people, so this result is biased, perhaps grossly. Merge levels or drop covariates. "
            "For matched sets, name the factors that were matched on in place of the set."
        )


def note_boundary(
    stage: Stage,
    rows: Rows,
    columns: Sequence[Hashable],
    probabilities: Floats,
    subject: str,
    batch: Batch,
) -> None:
    """Warn that a model fits at 0 or 1, naming the levels where it does."""
    extreme = probabilities < _AT_BOUNDARY
    if not extreme.any():
        return
    places = []
    for column in columns:
        if not rows.variables[column].continuous:
            groups = rows.group([column])
            everyone = np.flatnonzero(groups.sum((~extreme).astype(float)).min(axis=0) == 0)
            places += [rows.describe(groups.members[level], [column]) for level in everyone]
    if not places and stage.roles.time in columns:
        return  # Where events end follow-up, time alone tells cases from others: nothing is amiss.
    where = "; ".join(places[:5]) + (f" and {len(places) - 5} more" if len(places) > 5 else "")
    batch.note(
        f"The model for {subject} fits at the boundary, 0 or 1, for {where or 'some people'}. "
        "They are kept at that value. Merge sparse levels if that is not plausible."
    )
