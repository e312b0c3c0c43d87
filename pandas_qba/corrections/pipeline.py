"""A study's corrections laid over its patterns, ready to run for any draws."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pandas_qba.base.arrays import Floats, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.memory import require_memory
from pandas_qba.base.threads import one_thread
from pandas_qba.base.work import working
from pandas_qba.corrections.chain import Chain, Correction
from pandas_qba.corrections.confounding.statements import ConfounderProbability
from pandas_qba.corrections.measurement_error.statements import (
    MeasurementError,
    ReplicatedError,
    ValidatedError,
)
from pandas_qba.corrections.misclassification.statements import FromRecorded
from pandas_qba.corrections.misclassification.validated import InternalValidation
from pandas_qba.corrections.missing_values import MissingValues
from pandas_qba.corrections.operations import BYTES_PER_ROW, Operation
from pandas_qba.corrections.selection import Selection
from pandas_qba.corrections.spell_rules import check_over_spells
from pandas_qba.errors import Caution, EstimationError, ImpossibleCorrectionError, ParameterError
from pandas_qba.parameters.assumptions import Assumptions
from pandas_qba.parameters.base import reads
from pandas_qba.parameters.by import crossed
from pandas_qba.records.patterns import Patterns
from pandas_qba.records.roles import Roles
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.solvers.blocks import MANY_LEVELS
from pandas_qba.working_models.method import Way, without_negative_mass

_BYTES_PER_ENTRY = 4
"""A large study's design is stored in single precision."""
_BYTES_PER_ROW_AT_RISK = 370
"""What each model of a hazard holds for each of its rows, in risk sets and while it is fitted."""
_CURVE_COLUMNS = 4
"""A working model has two spline columns for a continuous covariate, briefly held twice."""
_JUDGED_AT_ONCE = 256
"""So many draws, of parameters with up to so many groups."""
STILL_POSSIBLE = "simulate() can still use the draws that are possible."


def at_the_medians(explanation: str) -> ImpossibleCorrectionError:
    """Build the error for uncertain parameters whose central values are impossible."""
    return ImpossibleCorrectionError(
        f"With each distribution at its median: {explanation} {STILL_POSSIBLE}"
    )


def _crossed(step: Correction) -> list[tuple[Hashable, ...]]:
    return [columns for argument in step.arguments for columns in crossed(argument)]


def _sampled_in(step: Correction, roles: Roles) -> tuple[Hashable, ...]:
    """Return a survey's strata, if they may have decided who has the values that a step uses."""
    learns = isinstance(step, InternalValidation | MissingValues | ReplicatedError | ValidatedError)
    is_other = roles.sampling_strata not in (None, *roles.variables)
    return (roles.sampling_strata,) if learns and is_other and step.method.terms is None else ()


def _keys_as_factors(
    patterns: Patterns, steps: Sequence[Correction], extra: Sequence[Hashable]
) -> Rows:
    """Make a column that only keys a By a factor, however many numbers label its groups."""
    rows = patterns.rows
    modelled = {*patterns.roles.variables, *extra, *(c for s in steps for c in s.method.columns)}
    keys = {column for step in steps for columns in _crossed(step) for column in columns}
    keys |= {column for step in steps for column in _sampled_in(step, patterns.roles)}
    for column in (keys & rows.variables.keys()) - modelled:
        rows = rows.as_factor(column)
    return rows


def _terms_before(
    later: Sequence[Correction], analysis: AnalysisTerms, patterns: Patterns
) -> AnalysisTerms:
    """Return the terms for one step. It may leave negative mass only if later steps allow it."""
    # Within matched sets, later steps are only offsets.
    if patterns.sets is None and not all(step.takes_negative_mass for step in later):
        analysis = analysis._replace(by_person=False)
    if analysis.signed and any(step.needs_probabilities(patterns.outcome_kind) for step in later):
        return without_negative_mass(analysis, patterns)
    return analysis


class Pipeline:
    """The stages of a study, from the observed data to the last correction.

    It is made for the whole chain at once, because each step conditions on the columns by which
    any step varies, and on those of later terms, such as those of the `analysis`. People without
    a value take part only if a step fills it in, or it is the outcome and `lost` asks for them.
    """

    def __init__(
        self,
        chain: Chain,
        analysis: AnalysisTerms,
        individual: bool = False,
        lost: bool = False,
    ) -> None:
        data, steps = chain.data, chain.steps
        check_over_spells(chain)
        self.chain, self.steps, self.assumptions = chain, steps, Assumptions(steps)
        if data.roles.matched is not None:
            analysis = analysis._replace(by_person=True)
        extra = [*(analysis.terms.columns() if analysis.terms else []), *analysis.crossed]
        named = [c for step in steps for c in (*step.reads, *_sampled_in(step, data.roles))] + extra
        held = [name for name in named if name in data.frame.columns and name not in chain.latent]
        self.keeps_lost = lost or data.roles.outcome in chain.filled
        self.patterns = data.patterns(
            held, self.keeps_lost, individual, analysis.proportion_by, chain.joining
        )
        _require_room(self.patterns, steps, analysis)
        self._lay(analysis, extra, {})
        # The weights that later steps give a case are known only after a first pass.
        if self.stages[0].keeps_total and (later_weights := self._later_weights()):
            self._lay(analysis, extra, later_weights)

    def _lay(
        self, analysis: AnalysisTerms, extra: Sequence[Hashable], later_weights: dict[int, Floats]
    ) -> None:
        """Prepare each step in turn, at the central parameters."""
        steps = self.steps
        observed = Stage.of(self.patterns, analysis)
        self.stages = [observed.with_rows(_keys_as_factors(self.patterns, steps, extra))]
        self.operations: list[Operation] = []
        self.notes: list[Caution] = []
        self._parted: tuple[int, Stage] | None = None
        """The position from which people are laid out in spells, and the stage just before."""

        batch = self.assumptions.central_batch()
        batch.notes = self.notes
        with np.errstate(all="ignore"), one_thread():
            for position, step in enumerate(steps):
                if step.needs_probabilities(self.patterns.outcome_kind) and self.stages[-1].signed:
                    raise EstimationError(
                        f"In strata this sparse, the {step.title} cannot follow a correction by "
                        "sensitivity and specificity. Merge strata, or name the matching factors "
                        "in place of the sets."
                    )
                if step.is_by_spell(self.chain.data):
                    self._part(position)
                stage = self._stage_for(position, analysis, extra, later_weights.get(position))
                with working(f"Correcting: {step.title}"):
                    operation = step.prepare(stage, batch)
                    factor = operation.factor(stage.mass[None], batch)
                if batch.explanation and not Assumptions(steps[: position + 1]).unknowns:
                    raise ImpossibleCorrectionError(batch.explanation)
                self.operations.append(operation)
                self.stages.append(operation.advance(stage, factor))
        self._part(len(steps))
        self.coefficients = batch.coefficients
        self.impossible = batch.explanation
        """Why the medians of uncertain parameters are impossible; other draws may not be."""

    def _part(self, position: int) -> None:
        if (people := self.stages[-1]).has_histories:
            self._parted, self.stages[-1] = (position, people), people.in_spells()

    def _at(self, position: int, mass: Floats) -> Floats:
        """Lay the mass out in spells, if this is the position at which that happens."""
        if self._parted is None or self._parted[0] != position:
            return mass
        return self._parted[1].spells[1].spread_rows(mass)

    def in_spells(self, mass: Floats) -> Floats:
        """Turn the mass of `whole_people` into that of the last stage."""
        return self._at(len(self.steps), mass)

    def whole_people(self, what: str) -> Stage:
        """Return the last stage with a row for each person, to draw their true values from."""
        if self._parted is None:
            return self.stages[-1]
        position, people = self._parted
        if position < len(self.steps):
            raise ParameterError(
                f"{what} draws whole people, but the {self.steps[position].title} holds for each "
                "row of follow-up apart. Use records(), or simulate() without impute=True."
            )
        return people

    def _stage_for(
        self,
        position: int,
        analysis: AnalysisTerms,
        extra: Sequence[Hashable],
        later_weights: Floats | None,
    ) -> Stage:
        """Return the last stage, with what the next step must know of the other steps."""
        steps, rows = self.steps, self.patterns.rows
        step, ahead, later = steps[position], steps[position:], steps[position + 1 :]
        modelled_later = [column for each in later for column in each.method.columns]
        varying = (*(c for each in steps for c in each.varies_by), *modelled_later, *extra)
        selections = [each for each in later if isinstance(each, Selection)]
        validations = [each for each in steps[:position] if isinstance(each, InternalValidation)]
        errors = self.chain.having(MeasurementError)
        return replace(
            self.stages[-1],
            analysis=_terms_before(later, analysis, self.patterns),
            varying=varying,
            varying_ahead=tuple(column for each in ahead for column in each.varies_by),
            crossed=(*(columns for each in steps for columns in _crossed(each)), analysis.crossed),
            # Not those of earlier steps, which are no longer needed and may reveal the measurement.
            values=tuple(column for each in ahead for column in each.value_columns(rows)),
            later_selection=tuple(column for each in selections for column in each.weighs_by),
            later_weights=later_weights,
            readings=tuple(c for each in errors for c in each.readings(self.chain, step, rows)),
            sampled_in=tuple(c for c in _sampled_in(step, self.patterns.roles) if c not in varying),
            validated=tuple(column for each in validations for column in each.corrects),
        )

    def _later_weights(self) -> dict[int, Floats]:
        """Return, for each step that gives the outcome's chances, how later ones weigh a case."""
        found, last = {}, self.stages[-1]
        for position, (step, operation) in enumerate(zip(self.steps, self.operations, strict=True)):
            of_outcome = step.corrects == (last.roles.outcome,)
            gives_chances = operation.splits and operation.way is not Way.BY_PERSON
            is_reweighted = not all(later.splits for later in self.operations[position:])
            if of_outcome and gives_chances and is_reweighted:
                _, weight = self.central_probabilities(since=position)
                totals = (last.owners.sum(each * last.cases) for each in (weight[0], 1.0))
                found[position] = divide(*totals)
        return found

    def require_possible(self) -> Stage:
        """Return the last stage, unless the central parameters are impossible."""
        if self.impossible:
            raise at_the_medians(self.impossible)
        return self.stages[-1]

    @property
    def keeps_overshoots(self) -> bool:
        """Proportions that overshoot all lie in one tail, so discarding them would move a limit."""
        return self.stages[0].analysis.proportion_by is not None

    @cached_property
    def _settled(self) -> int:
        """How many of the first steps no uncertain parameter touches."""
        if not self.assumptions.unknowns:
            return len(self.steps)
        # A confounder also reads the parameters of later steps.
        return [bool(s.latent or Assumptions([s]).unknowns) for s in self.steps].index(True)

    def mass(self, counts: Floats, batch: Batch) -> Floats:
        """Correct (draws x patterns) counts, weighting each true value by its probability."""
        return self._from(0, self._at(0, self.patterns.weighted(counts)), batch)

    def observed_mass(self, batch: Batch) -> Floats:
        """Correct the people observed, going on from the steps that are the same in all draws."""
        return self._from(self._settled, self.stages[self._settled].mass[None], batch)

    def _from(self, first: int, mass: Floats, batch: Batch) -> Floats:
        for following, operation in enumerate(self.operations[first:], first + 1):
            mass = self._at(following, operation.carry(mass, operation.factor(mass, batch)))
        return mass

    def impossible_draws(self, batch: Batch) -> NDArray[Any]:
        """Return why the first uncertain step rules out each draw, where that is quick to tell."""
        reasons, first = batch.reasons.copy(), self._settled
        if first == len(self.steps):
            return reasons
        stage = self.stages[first]
        varying = [c for c in reads(self.steps[first].arguments) if c in stage.rows.variables]
        if stage.rows.group(varying).size <= _JUDGED_AT_ONCE:
            for draws in np.array_split(np.arange(batch.size), 1 + batch.size // _JUDGED_AT_ONCE):
                some = batch.take(draws)
                some.keeps_overshoots = self.keeps_overshoots
                self.operations[first].judge(stage.mass[None], some)
                reasons[draws] = some.reasons
        return reasons

    def probabilities(
        self, counts: Floats, batch: Batch, since: int | None = None
    ) -> tuple[Floats, Floats]:
        """Return a person's chance of being in each row of `whole_people`, and their weight there.

        With `since`, the weight is only that from the steps after that position.
        """
        mass = self.patterns.weighted(counts)
        chance: Floats = np.ones((1, counts.shape[1]))
        weight, one = self.patterns.weighted(chance), np.ones((1, 1))
        for position, operation in enumerate(self.operations):
            if position == since:
                weight = np.ones_like(weight)
            factor = operation.factor(mass, batch)
            splits = operation.splits
            mass = operation.carry(mass, factor)
            chance = operation.carry(chance, factor if splits else one)
            weight = operation.carry(weight, one if splits else factor)
        return chance, weight

    def central_probabilities(self, since: int | None = None) -> tuple[Floats, Floats]:
        """Return `probabilities` for the people observed, at the central parameters."""
        counts, batch = self.patterns.counts[None], self.assumptions.central_batch()
        with np.errstate(all="ignore"), one_thread():
            return self.probabilities(counts, batch, since)


def _require_room(patterns: Patterns, steps: Sequence[Correction], analysis: AnalysisTerms) -> None:
    """Refuse a study whose rows and designs will not fit.

    The estimate is for the leanest methods. Those that need more ask for it when they start.
    """
    variables = patterns.rows.variables
    covariates = [variables[name] for name in patterns.roles.covariates]
    columns = sum(v.size - 1 if v.factor and v.size <= MANY_LEVELS else 1 for v in covariates)
    working_columns = columns + _CURVE_COLUMNS * sum(variable.continuous for variable in covariates)
    entries, copies, modelled = columns, 1.0, 0.0
    for step in steps:
        if not isinstance(
            step, Selection | MeasurementError | FromRecorded | ConfounderProbability
        ):
            entries, modelled = entries + working_columns, modelled + copies
        copies *= step.copies(patterns)
    of_rows = BYTES_PER_ROW * copies
    if analysis.baselines is not None:
        of_rows = _BYTES_PER_ROW_AT_RISK * (modelled + copies)
    records = len(patterns.spells)
    require_memory(
        records * (_BYTES_PER_ENTRY * entries + of_rows),
        f"This analysis of {records:,} distinct records with {len(covariates)} covariates",
    )
