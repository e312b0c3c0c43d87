"""What a correction does to the rows of a stage: reweigh them, or split them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, of_rows
from pandas_qba.base.batch import Batch
from pandas_qba.base.memory import require_memory
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import DataError
from pandas_qba.records.outcomes import EVENT
from pandas_qba.records.roles import measured_name
from pandas_qba.records.rows import Rows
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import Way
from pandas_qba.working_models.tally import clip_shares

MOST_ROWS = 50_000_000
"""The rows that a split or an imputation may make: about 6 GB before anything is fitted."""
_NOTEWORTHY_SHARE = 0.01
"""The share of people who may be held at a limit without a warning. Their correction is partial."""
BYTES_PER_ROW = 120
"""About what the codes, groupings and mass of one row take."""


class Operation(ABC):
    """A correction laid over particular rows. By default it keeps them and changes their mass."""

    way: Way | None = None
    """Whether it took strata or a model, where it had to choose."""
    splits = False
    """Whether its factors are a person's chances of each true value, and not weights."""
    tolerance = 0.0
    """If it iterates, the share of a standard error at which a draw may stop."""
    remarks: tuple[str, ...] = ()
    """What a reader should know of the data that it met."""

    @abstractmethod
    def factor(self, mass: Floats, batch: Batch) -> Floats:
        """Return what multiplies each row's mass. Threads share an operation, so change nothing."""

    def judge(self, mass: Floats, batch: Batch) -> None:  # noqa: B027
        """Reject any draws that it can tell to be impossible without correcting anything."""

    def carry(self, array: Floats, factor: Floats) -> Floats:
        """Take a (draws x rows) array through this step."""
        return array * factor

    def advance(self, stage: Stage, factor: Floats) -> Stage:
        """Return the next stage, given the factor at the central parameters."""
        return replace(stage, mass=self.carry(stage.mass[None], factor)[0])


class Unchanged(Operation):
    """A step that has nothing to do to the mass."""

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        return np.ones((1, 1))


class Split(Operation):
    """Copies each `active` row once for each true value. Its factor is (draws x values x rows)."""

    splits = True

    def __init__(
        self,
        stage: Stage,
        values: Mapping[Hashable, Integers],
        active: Integers | None = None,
        variables: Mapping[Hashable, Variable] | None = None,
    ) -> None:
        self.values, self._variables = values, variables or {}
        self.levels = len(next(iter(values.values())))
        everyone = np.arange(len(stage.rows))
        self._all = active is None or len(active) == len(everyone)
        self.active = everyone if active is None else active
        self._passive = everyone[:0] if self._all else np.delete(everyone, self.active)
        rows = self.levels * len(self.active)
        if rows > MOST_ROWS:
            raise DataError(
                f"Splitting {len(self.active):,} distinct records over {self.levels} values of "
                f"{list(values)} passes the limit of {MOST_ROWS:,} rows. Round or group "
                "continuous covariates, so that more people share a record."
            )
        # The pipeline's estimate does not count every kind of split, such as missing values.
        require_memory(BYTES_PER_ROW * rows, f"Splitting the records into {rows:,} rows")

    def only_active(self, array: Floats) -> Floats:
        """Keep the rows that are split."""
        return array if self._all else of_rows(array, self.active)

    def carry(self, array: Floats, factor: Floats) -> Floats:
        draws = max(len(array), len(factor))
        split = np.empty((draws, self.levels, len(self.active)))
        np.multiply(self.only_active(array)[:, None], factor, out=split)
        if self._all:
            return split.reshape(draws, -1)
        passive = np.broadcast_to(array[:, self._passive], (draws, len(self._passive)))
        return np.hstack([split.reshape(draws, -1), passive])

    def advance(self, stage: Stage, factor: Floats) -> Stage:
        after = stage.take(np.concatenate([np.tile(self.active, self.levels), self._passive]))
        for column, values in self.values.items():
            codes = np.repeat(values, len(self.active))
            if column in after.rows.variables:
                codes = np.concatenate([codes, after.rows.codes[column][len(codes) :]])
            if column == stage.roles.outcome:
                # A competing event is one way to be no case.
                codes = np.where(
                    after.competing & (codes != EVENT), after.rows.codes[column], codes
                )
            variable = self._variables.get(column) or after.rows.variables[column]
            after = with_true_values(after, column, variable, codes)
        return replace(after, mass=self.carry(stage.mass[None], factor)[0])


def with_true_values(stage: Stage, column: Hashable, variable: Variable, codes: Integers) -> Stage:
    """Add a latent column, or replace a measured one and keep what was measured beside it."""
    rows, latent, corrected = stage.rows, stage.latent, stage.corrected
    if column not in rows.variables:
        latent += (column,)
    elif column not in corrected and column not in latent:
        corrected += (column,)
        if measured_name(column) not in rows.variables:
            rows = rows.assign(measured_name(column), rows.variables[column], rows.codes[column])
    rows = rows.assign(column, variable, codes)
    return replace(stage, rows=rows, latent=latent, corrected=corrected)


def every_state(variables: Sequence[Variable]) -> dict[Hashable, Integers]:
    """Return each column's code in each combination of the columns' levels."""
    codes = np.indices([variable.size for variable in variables]).reshape(len(variables), -1)
    return {variable.name: each for variable, each in zip(variables, codes, strict=True)}


def without_placeholders(rows: Rows, columns: Sequence[Hashable], applies: Mask) -> list[Hashable]:
    """Drop the columns that hold only filler in the rows to which a parameter does not apply."""
    return [column for column in columns if not _is_placeholder(rows, column, applies)]


def _is_placeholder(rows: Rows, column: Hashable, applies: Mask) -> bool:
    used, unused = (
        set(np.unique(rows.codes[column][each]).tolist()) for each in (applies, ~applies)
    )
    return len(unused) <= 1 or not (rows.variables[column].continuous or used <= unused)


def without_reasons(stage: Stage, columns: Sequence[Hashable], applies: Mask) -> Stage:
    """Stop conditioning on columns that tell apart only the people whom a step applies to.

    A reason for dropping out is one: everyone who stayed has the same.
    """
    codes = stage.rows.codes  # They lack any column that a later step adds.
    reasons = [c for c in columns if c in codes and len(np.unique(codes[c][~applies])) == 1]
    return replace(stage, varying=tuple(c for c in stage.varying if c not in reasons))


def keep_in_bounds(
    shares: Floats, mass: Floats, subject: str, batch: Batch, otherwise: str = ""
) -> Floats:
    """Clip each person's probabilities, and say so if that touches many people."""
    if batch.notes is not None and batch.alive.all() and mass.sum() > 0:
        touched = (mass * (shares < -ROUNDING).any(axis=1)).sum() / mass.sum()
        if touched > _NOTEWORTHY_SHARE:
            batch.note(
                f"The parameters of {subject} imply a probability outside 0 to 1 for {touched:.0%} "
                "of the people concerned, who are held at the limit. The correction is then "
                f"incomplete: use milder parameters{otherwise}.",
                f"For {touched:.0%} of the people concerned, the bias parameters implied a "
                "probability outside 0 to 1, so their correction is incomplete.",
            )
    return clip_shares(shares)
