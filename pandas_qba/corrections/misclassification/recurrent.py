"""Missed and false events, where follow-up goes on after an event."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import Floats, of_rows
from pandas_qba.base.batch import Batch
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.misclassification.event_errors import EventErrors
from pandas_qba.corrections.misclassification.predictive import NO_SENSITIVITY
from pandas_qba.corrections.operations import with_true_values
from pandas_qba.corrections.retiming import Copies, Retiming, side_by_side
from pandas_qba.records.outcomes import EVENT, NO_EVENT
from pandas_qba.records.spells import INSTANT
from pandas_qba.records.stage import Stage

_MOMENT = 1e-7
"""The share of its time for which a missed event's row lasts. Survival software needs a length."""


class RecurrentEvents(Retiming):
    """A true recorded event stands for 1 / Se events, and everyone's time at risk stays as it is.

    The 1 / Se - 1 that were missed get a row of their own, which lasts an instant.
    """

    splits = False

    def __init__(self, stage: Stage, errors: EventErrors) -> None:
        self._errors, self._cases = errors, np.flatnonzero(stage.cases)
        others, cases, roles = np.flatnonzero(~stage.cases), self._cases, stage.roles
        self._unchanged = np.ones((1, len(others)))
        blocks = [Copies(cases, code) for code in (EVENT, NO_EVENT, EVENT)]
        super().__init__(stage, [Copies(others, stage.rows.codes[roles.outcome][others]), *blocks])
        after = self._after
        is_missed = np.arange(len(self.source)) >= len(self.source) - len(cases)
        entry = np.maximum(after.entry, is_missed * after.exit * (1 - _MOMENT))
        after = with_true_values(
            after, roles.entry, *stage.rows.variables[roles.entry].extended(entry)
        )
        rows = after.rows.assign(INSTANT, Variable.latent(INSTANT, 2), 1 * is_missed)
        self._after = after.with_rows(rows)

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        errors = self._errors.at(mass, batch)
        batch.fail(errors.sensitivity == 0, NO_SENSITIVITY)
        true = (1 - errors.false) * np.ones(len(self._cases))
        missed = true * (1 / of_rows(errors.sensitivity, self._cases) - 1)
        return side_by_side(self._unchanged, true, 1 - true, missed)
