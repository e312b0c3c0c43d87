"""The probability of an observed event given other variables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pandas_qba.base.arrays import Floats, Mask, divide, expit
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.errors import EstimationError
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import Binomial
from pandas_qba.working_models.method import (
    ANY_MODEL,
    LAST_RESORT,
    OWN_RISK,
    Method,
    Way,
    discrete,
    margin,
    stands_clear,
    totals_stand_clear,
)
from pandas_qba.working_models.model import WorkingModel
from pandas_qba.working_models.tally import ChanceTally, Tally

Room: TypeAlias = tuple[Floats | float, Floats | float]
"""Each row's lowest and highest risk that leaves no corrected cell negative."""


TOO_FEW, TOO_MANY = 0, 1
"""The rankings of a risk's tally, by how the events would refute a parameter."""


class Event(NamedTuple):
    """What a risk is of."""

    column: Hashable
    happened: Mask
    known: Floats
    """1 for the rows in which it is known whether it happened, and otherwise 0."""
    needed: Mask
    """The rows that must have a risk."""
    subject: str
    otherwise: str = ""
    """A further cure for strata too sparse to show the risk."""


class Risk(ABC):
    """A risk for each of a stage's rows."""

    way: Way

    def __init__(self, stage: Stage, event: Event, cells: Grouping) -> None:
        self._stage, self._event, self._cells = stage, event, cells

    @abstractmethod
    def of_rows(self, mass: Floats, batch: Batch) -> Floats:
        """Return (draws x rows) risks."""

    @abstractmethod
    def tally(self, needed: Sequence[Hashable]) -> Tally:
        """Return the groups in which parameters are judged against this risk."""


def working_risk(
    stage: Stage,
    event: Event,
    columns: Sequence[Hashable],
    method: Method,
    room: Room,
    batch: Batch,
    borrowed: float | None = 0.0,
) -> Risk:
    """Choose strata or a model for a risk given the columns.

    A sparse stratum's risk is shrunk toward that of its margin, as if by `borrowed` more people.
    Use 0 if the correction is linear in the risk, since the stratum's own is then unbiased, and
    None if sparse strata must be modelled instead.
    """

    def dense() -> bool:
        return dense_strata(stage, stage.rows.group(columns), event, room)

    way = method.for_correction(stage, columns, dense)
    if way is Way.STRATA:
        return _InStrata(stage, event, columns, batch)
    sparse = way is Way.SPARSE_STRATA
    if sparse and (borrowed or (borrowed == 0 and OWN_RISK.holds(stage.patterns))):
        return _InSparseStrata(stage, event, discrete(stage, columns), borrowed)
    # The model's own refusal offers mantel_haenszel(), which serves only if strata may borrow.
    capacity = LAST_RESORT if sparse else ANY_MODEL
    if method.terms is None and not borrowed and not capacity.holds_main_effects(stage.patterns):
        raise EstimationError(
            f"The strata of {stage.roles.covariates} are too many or too small to show "
            f"{event.subject}. Merge strata, as by naming the matching factors in place of "
            f"matched sets{event.otherwise}."
        )
    return _Modelled(stage, event, columns, method, batch)


def dense_strata(stage: Stage, strata: Grouping, event: Event, room: Room) -> bool:
    """Tell whether the risk in each stratum that matters stands clear of its limits."""
    mass = stage.mass * event.known
    events, totals = strata.sum(mass * event.happened), strata.sum(mass)
    residuals = event.happened - strata.spread(divide(events, totals))
    variances = strata.sum(mass * stage.mass_per_person * residuals**2)
    low, high = np.zeros(strata.size), np.ones(strata.size)
    np.maximum.at(low, strata.index, room[0])
    np.minimum.at(high, strata.index, room[1])
    clear = stands_clear(np.minimum(events - low * totals, high * totals - events), variances)
    return bool(clear[(strata.sum(1.0 * event.needed) > 0) | (totals > 0)].all())


def dense_means(stage: Stage, strata: Grouping, known: Floats, needed: Mask) -> bool:
    """Tell whether each stratum that needs a mean has enough people whose value is `known`.

    Without weights that is nine people. If `known` is (levels x rows), each level needs as many.
    """
    clear = totals_stand_clear(stage, strata, stage.mass * known)
    return bool(clear[..., strata.sum(1.0 * needed) > 0].all())


def unknown_in_stratum(whose: str, subject: str) -> EstimationError:
    """Build the error for a stratum that needs a risk and has nobody to give it."""
    return EstimationError(
        f"No one{whose} has a known outcome, so {subject} is unknown there. "
        "Merge strata, or use method='model', with terms= to say how it follows from the others."
    )


def unknown_to_model(columns: Sequence[Hashable], subject: str) -> EstimationError:
    """Build the error for a level of a model's variable at which nobody has an outcome."""
    return EstimationError(
        f"The model cannot give {subject} for everyone: at some level of {columns} "
        "nobody comparable has a known outcome. Merge levels or drop a covariate."
    )


def _share(event: Event, groups: Grouping, mass: Floats, otherwise: Floats | float) -> Floats:
    """Return the risk in each row's group, or `otherwise` if nobody there can give it."""
    mass = mass * event.known
    events, totals = groups.sum(mass * event.happened), groups.sum(mass)
    return divide(groups.spread(events), groups.spread(totals), otherwise)


class _InStrata(Risk):
    way = Way.STRATA

    def __init__(
        self, stage: Stage, event: Event, columns: Sequence[Hashable], batch: Batch
    ) -> None:
        super().__init__(stage, event, stage.rows.group(columns))
        self._columns = columns
        observed = _share(event, self._cells, stage.mass[None], np.nan)
        unknown = np.flatnonzero(event.needed & np.isnan(observed[0]))
        if len(unknown) and batch.alive.all():
            raise unknown_in_stratum(stage.rows.whose(unknown[0], columns), event.subject)
        self._observed = np.nan_to_num(observed)

    def of_rows(self, mass: Floats, batch: Batch) -> Floats:
        # A stratum that a resample lacks keeps its observed risk.
        return _share(self._event, self._cells, mass, self._observed)

    def tally(self, needed: Sequence[Hashable]) -> Tally:
        return Tally(self._stage.rows, self._columns, needed)


class _InSparseStrata(Risk):
    way = Way.SPARSE_STRATA

    def __init__(
        self, stage: Stage, event: Event, columns: Sequence[Hashable], borrowed: float
    ) -> None:
        super().__init__(stage, event, stage.rows.group(columns))
        people = self._cells.spread(self._cells.sum(stage.people * event.known))
        self._own_share = 0.0 if stage.signed else divide(people, people + borrowed, 1)
        self._margin = margin(stage, [event.column])
        self._arms = stage.rows.group(self._margin)

    def of_rows(self, mass: Floats, batch: Batch) -> Floats:
        overall = _share(self._event, self._arms, mass, 0)
        own = _share(self._event, self._cells, mass, overall)
        return overall + self._own_share * (own - overall)

    def tally(self, needed: Sequence[Hashable]) -> Tally:
        return ChanceTally(self._stage, self._margin, needed, {}, self._event.happened)


class _Modelled(Risk):
    way = Way.MODEL

    def __init__(
        self, stage: Stage, event: Event, columns: Sequence[Hashable], method: Method, batch: Batch
    ) -> None:
        model = WorkingModel(
            stage, columns, {event.column: np.arange(2)}, method, batch, informs=event.known
        )
        super().__init__(stage, event, model.cells)
        self._model = model
        informed = model.cells.sum(stage.mass * event.known) > 0
        needed = model.cells.sum(1.0 * event.needed) > 0
        # The penalty would give any level a risk, though the data say nothing of it.
        if batch.alive.all() and not model.spans_all_cells(informed, needed):
            raise unknown_to_model(columns, event.subject)
        model.anchor(self._family(stage.mass[None], batch))

    def _family(self, mass: Floats, batch: Batch) -> Binomial:
        weights = self._model.weigh(mass, batch)
        events = self._cells.sum(weights * self._event.happened)
        return Binomial(self._model.basis.project(events), self._cells.sum(weights))

    def of_rows(self, mass: Floats, batch: Batch) -> Floats:
        coefficients = self._model.fit(self._family(mass, batch), batch)
        return self._cells.spread(expit(self._model.basis.predict(coefficients)[:, 0]))

    def tally(self, needed: Sequence[Hashable]) -> Tally:
        column = self._event.column
        (risk,) = self._model.ranking(1.0 * self._event.happened[None])
        rankings = {
            f"least likely to have {column!r}": risk,
            f"most likely to have {column!r}": -risk,
        }
        return ChanceTally(
            self._stage, margin(self._stage, [column]), needed, rankings, self._event.happened
        )
