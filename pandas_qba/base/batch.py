"""Some draws on their way through an analysis together."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pandas_qba.base.arrays import Floats, Integers, Mask
from pandas_qba.errors import Caution

Values: TypeAlias = Mapping[Any, Floats]
"""Each uncertain parameter's value in each draw."""

NOT_CONVERGED, FUNCTION_RAISED = "a model did not converge", "the function raised"
"""Reasons for giving up a draw that do not lie in its parameters."""
_SINGLE_ROUNDING = 1e-6


class Batch:
    """The parameter values of some draws, and why any of those draws were given up.

    Parameters are judged against the observed data only. A `resampled` batch that overshoots is
    unlucky, not impossible, and stays at the boundary.
    """

    def __init__(self, values: Values, size: int, resampled: bool = False) -> None:
        self.values = values
        self.size = size
        self.resampled = resampled
        self.alive: Mask = np.ones(size, dtype=bool)
        self.reasons: NDArray[Any] = np.full(size, None, dtype=object)
        self.explanation: str | None = None
        """The full reason, kept for a batch of one draw."""
        self.starts: dict[Hashable, Floats] = {}
        """Where each model ended for each draw, as a start for the same draw's resample."""
        self.notes: list[Caution] | None = None
        """Warnings for the user, collected only at the central parameters."""
        self.counts: Floats | None = None
        """The people of each pattern in each draw; None stands for those observed."""
        self.clusters: Floats | None = None
        """How often each cluster or matched set is in each draw; None stands for once."""
        self.generator: np.random.Generator | None = None
        """For a resample, the source of any further random error."""
        self.shifts: Floats | None = None
        """How far each draw moves the predicted outcomes of the people lost."""
        self.everyone: Floats | None = None
        """The corrected mass of all rows, of which a fit may get some; None for the central one."""
        self.keeps_overshoots = False
        """Whether error rates that imply a negative cell are let pass, to stay at the boundary."""
        self.tolerance = 0.0
        """How far from its solution a log ratio may stop, if less than full precision will do."""
        self.coefficients = 0
        """The size of the largest model fitted, which bounds how many draws fit in memory."""

    @property
    def judges_cells(self) -> bool:
        """Whether a negative corrected cell rules a draw out."""
        return not (self.resampled or self.keeps_overshoots)

    def note(self, warning: str, limitation: str | None) -> None:
        """Keep a `Caution`, if this batch collects them."""
        if self.notes is not None and (warning, limitation) not in self.notes:
            self.notes.append(Caution(warning, limitation))

    def reject(self, draws: Mask, reason: str, explain: Callable[[], str] | None = None) -> None:
        """Give up draws whose parameters are impossible, unless the data are a resample."""
        if not self.resampled:
            self.fail(draws, reason, explain)

    def fail(self, draws: Mask, reason: str, explain: Callable[[], str] | None = None) -> None:
        """Give up draws. Any axis after the first is a place where a draw may fail."""
        failed = self.alive & draws.reshape(len(draws), -1).any(axis=1)
        if failed.any():
            self.reasons[failed] = reason
            self.alive = self.alive & ~failed
            if self.size == 1:
                self.explanation = explain() if explain else f"{reason}."

    def branch(self) -> Batch:
        """Return the same draws, for a fit whose failures are its own."""
        batch = copy.copy(self)
        batch.reasons = self.reasons.copy()
        return batch

    @property
    def precision(self) -> type[np.floating[Any]]:
        """The shortest floats whose rounding is lost within its tolerance."""
        return np.float32 if self.tolerance > _SINGLE_ROUNDING else np.float64

    def take(self, draws: Integers, resampled: bool = False) -> Batch:
        """Start a new batch with some of the draws."""
        batch = Batch(
            {key: array[draws] for key, array in self.values.items()}, len(draws), resampled
        )
        batch.tolerance = self.tolerance
        batch.starts = {key: a[draws] for key, a in self.starts.items() if len(a) == self.size}
        return batch
