"""Error rates that could not have produced the data: finding them, and saying why."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from functools import partial

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import BEYOND_CHANCE, MATERIAL
from pandas_qba.base.wording import amount, listing
from pandas_qba.corrections.limits import and_among, at_least, common, tightest
from pandas_qba.corrections.misclassification.error_rates import (
    BinaryErrors,
    ErrorRates,
    Rates,
    RatesByRow,
)
from pandas_qba.parameters.base import Argument, reads
from pandas_qba.records import sandwich
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import margin
from pandas_qba.working_models.model import cure_for_misfit
from pandas_qba.working_models.tally import Tally

_MOST_OVERSHOOT = 0.01
"""The share of a level's person-time that holding small negative strata at zero may add to it."""
IF_ACCURACY_VARIES = (
    "If errors are rarer there, give the predictive values By that group; or, if they hold for "
    "each person as they are, pass constant='predictive_values'"
)


def hint_of_recorded_values(
    stage: Stage, columns: Sequence[Hashable], arguments: Sequence[Argument]
) -> str:
    """Name any later step's column of values, which may give the measured columns away."""
    later = [column for column in stage.values if column not in reads(arguments)]
    if not later:
        return ""
    recorded = measured_name(columns[0])
    return (
        f" If {listing(later)} was worked out from the recorded {listing(columns)}, say so: with "
        f"recorded=True for a selection, or else as the entries of a By on {recorded!r}."
    )


def _hint(stated: ErrorRates, stage: Stage, tally: Tally) -> str:
    """Name whatever other than the error rates may be behind a negative cell."""
    hint, kind = "", stage.outcome_kind
    if stated.arguments[0].name == "ppv":
        hint += f" These are the rates that the predictive values imply. {IF_ACCURACY_VARIES}."
    if not tally.by_chance and tally.strata.size > 2 and kind.holds_people:
        hint += " If that stratum is merely sparse, use method='model'."
    if tally.strata.size > 2 and not kind.holds_people:
        hint += " If that stratum is merely small, merge it with another."
    hint += hint_of_recorded_values(stage, stated.columns, stated.arguments)
    if kind.ends_follow_up and kind.column in stated.columns and not kind.has_competing:
        hint += " If false events accrue with time, give false_positive_rate= and no specificity."
    return hint


def judge_pairs(stage: Stage, mass: Floats, batch: Batch) -> None:
    """Reject the draws in which matched sets hold fewer than no discordant pairs, beyond chance.

    `mass` is (draws x true exposures x rows). Two people of a set are a pair.
    """
    patterns, sets = stage.patterns, stage.patterns.sets
    if not batch.judges_cells or sets is None:
        return
    parts = np.take(stage.owners.sum(mass) / patterns.counts, sets.pattern, axis=-1)
    is_case = patterns.cases[sets.pattern]
    of_cases, of_others = (sets.sets.sum(parts * each) for each in (is_case, ~is_case))
    everyone, own = of_cases + of_others, sets.sets.sum(parts[:, 0] * parts[:, 1])
    pairs = np.stack(
        [
            of_cases[:, 0] * of_others[:, 1],
            of_cases[:, 1] * of_others[:, 0],
            everyone[:, 0] * everyone[:, 1] - own,
        ],
        axis=1,
    )
    refuted = pairs.sum(axis=2) < -BEYOND_CHANCE * np.sqrt((pairs**2).sum(axis=2)) - ROUNDING
    exposure = stage.roles.exposure
    batch.reject(
        refuted,
        f"the errors of {exposure} imply a negative number of discordant pairs",
        lambda: (
            f"Mistakes alone would make more people differ in {exposure!r} from the others of "
            "their set than do, so these error rates imply a negative number of discordant pairs. "
            "Raise the sensitivity or the specificity. If the members of a set share their errors, "
            "no correction within sets holds."
        ),
    )


class CorrectedCells:
    """The matrix method in some strata, where `per_person` may turn people into person-time."""

    def __init__(
        self,
        rates: RatesByRow,
        stage: Stage,
        tally: Tally,
        per_person: Floats | None = None,
        unit: str | None = None,
    ) -> None:
        self.tally, self._rates, self._place = tally, rates, rates.place[tally.members]
        self._per_person, self._unit, self._kind = per_person, unit, stage.outcome_kind
        self._hint = _hint(rates.stated, stage, tally)

    def _merged(self, mass: Floats) -> Floats:
        return self.tally.merge(mass if self._per_person is None else mass * self._per_person)

    def shares(self, mass: Floats, drawn: Rates) -> Floats:
        """Return each true level's share of each stratum, which may be negative."""
        return self.tally.shares(self._merged(mass), np.take(drawn.inverses, self._place, axis=-1))

    def _allowance(self, drawn: Rates, shares: Floats, mass: Floats) -> Floats:
        """Return how far chance may take each share below zero, were its level truly absent."""
        levels, groups = self._rates.stated.size, len(self._rates.groups)
        likelihoods, inverses = (each.reshape(len(each), levels, levels, groups) for each in drawn)
        allowances = []
        for absent in range(levels):
            # One person's squared part in the absent level, at each true level.
            squares = (likelihoods * inverses[:, absent, None] ** 2).sum(axis=2)
            by_truth = self.tally.allowance(mass, squares[..., self._place % groups], absent)
            others = np.where(np.arange(levels)[:, None] == absent, 0, np.maximum(shares, 1e-9))
            allowances.append(np.sqrt((others * by_truth**2).sum(axis=1) / others.sum(axis=1)))
        return np.stack(allowances, axis=1)

    def judge(self, mass: Floats, drawn: Rates, batch: Batch) -> None:
        """Reject the draws with a negative cell."""
        if not batch.judges_cells:
            return
        shares = self.shares(mass, drawn)
        if not (shares < -ROUNDING).any():
            return
        allowance = np.array(ROUNDING)
        if self.tally.by_chance:
            allowance = self._allowance(drawn, shares, mass)
        negative = shares < -allowance
        names = " and ".join(map(str, self._rates.stated.columns))
        if self._by_accuracy:
            causes = {
                f"specificity of {names} is too low for the observed data": negative[:, 1],
                f"sensitivity of {names} is too low for the observed data": negative[:, 0],
            }
        else:
            causes = {f"the errors of {names} imply a negative cell": negative}
        for reason, where in causes.items():
            batch.reject(where, reason, partial(self._explain, mass, drawn, shares, allowance))

    def judge_sum(self, person_time: Floats, drawn: Rates, batch: Batch) -> None:
        """Reject the draws in which holding negative strata at zero would move a level's sum."""
        if batch.resampled:
            return
        cells = self.shares(person_time, drawn) * self.tally.sum(self._merged(person_time))
        overshoot = divide(np.maximum(-cells, 0).sum(axis=2), np.abs(cells.sum(axis=2)))
        found = f"errors of {listing(self._rates.stated.columns)} imply negative person-time"

        def explain() -> str:
            _, stratum = np.unravel_index(cells[0].argmin(), cells[0].shape)
            return (
                f"The {found}, as among the rows{self.tally.whose(int(stratum))}. If the "
                "strata hold few people each, merge them or group continuous covariates. "
                "Otherwise raise the sensitivity or the specificity."
            )

        batch.reject(overshoot > _MOST_OVERSHOOT, f"the {found}", explain)

    @property
    def _by_accuracy(self) -> bool:
        return isinstance(self._rates.stated, BinaryErrors)

    def _explain(self, mass: Floats, drawn: Rates, shares: Floats, allowance: Floats) -> str:
        state, stratum = self.tally.lowest(shares, allowance)
        tally, stated, groups = self.tally, self._rates.stated, len(self._rates.groups)
        merged, measured = self._merged(mass), self._place // groups == state
        people = merged[0, 0] * tally.holds(stratum)
        total, observed = people.sum(), people[measured].sum()
        unit = self._unit or self._kind.unit(tally.rows, int(people.argmax()))
        among = f"among the {amount(total)} {unit}{tally.whose(stratum)}"
        name, kind = ("specificity", "positives") if state else ("sensitivity", "negatives")

        def error_in(group: int) -> float | None:
            errors = drawn.likelihoods[0, 1 - state, state * groups + self._place % groups]
            return common(errors, tally.holds(group) & (merged[0, 0] > 0))

        if not self._by_accuracy or (error := error_in(stratum)) is None:
            truth = self._rates.describe(state)
            cure = f"raise the {name}" if self._by_accuracy else "lower the chance of that error"
            return (
                f"The error rates imply that {shares[0, state, stratum] * total:.3g} truly have "
                f"{truth} {among}. Only {amount(observed)} were measured so, fewer than would be "
                f"by mistake alone: {cure}.{self._hint}"
            )
        seen = tally.shares(merged, 1.0 * measured)[0, 0]
        worst = tightest(stratum, (shares < -allowance)[0, state], seen, error_in)
        first, last = map(at_least, 1 - seen[[stratum, worst]])
        also = and_among(first, last, tally.whose(worst))
        return (
            f"{name}={1 - error:.6g} implies {amount(error * total)} false {kind} {among}, but "
            f"only {amount(observed)} were observed. {name.capitalize()} must be "
            f"{first} there{also}. This is in the misclassification of "
            f"{stated.columns[0]!r}.{self._hint}"
        )


def note_misfit(
    stage: Stage, columns: Sequence[Hashable], chances: Floats, parts: Floats, batch: Batch
) -> None:
    """Warn if predictive values give other totals than the matrix method, which needs no model.

    `chances` and `parts`, the true people that each person stands for, are (levels x rows).
    """
    excess = chances - parts
    for measure, pooled, warning in _amounts(stage, columns):
        groups = stage.rows.group(margin(stage, [*columns, *pooled]))
        gap = np.abs(groups.sum(stage.mass * measure * excess))
        share = gap / groups.sum(stage.mass * np.abs(measure) * np.maximum(chances, 1e-6))
        for level, group in np.argwhere(share > MATERIAL):
            influence = measure * excess[level] * (groups.index == group)
            if gap[level, group] > BEYOND_CHANCE * sandwich.standard_error(stage, influence):
                batch.note(
                    warning,
                    f"The model for the true {stage.roles.labels.series(columns)} did not give the "
                    "totals that the error rates imply, so the result is biased.",
                )
                return


def _amounts(
    stage: Stage, columns: Sequence[Hashable]
) -> Iterator[tuple[Floats | float, list[Hashable], str]]:
    """Yield each amount that the result rests on, what it is pooled over, and what a gap means."""
    roles, true = stage.roles, f"the true {listing(columns)}"
    cure = cure_for_misfit(stage, columns)

    def misfit(amounts: str) -> str:
        return (
            f"The model for {true} fits badly: it gives each level other {amounts} than the error "
            f"rates imply, so this result is biased. {cure}"
        )

    yield 1.0, [], misfit("numbers")
    if stage.time is not None and roles.outcome not in columns:
        yield stage.time, [roles.outcome], misfit("person-time")
    if not stage.outcome_kind.has_cases:
        outcome, known = stage.rows.numbers_or(roles.outcome, 0), ~stage.lost
        centred = known * (outcome - np.average(outcome, weights=stage.mass * known))
        yield centred, [], misfit(f"means of {roles.outcome!r}")
    for column in stage.later_selection:
        warning = (
            f"The probabilities of selection in {column!r} tell of {true} in a way that this "
            "correction misses, so this result is biased. Pass recorded=True to selection()."
        )
        yield 1 / stage.rows.numbers(column), [], warning
