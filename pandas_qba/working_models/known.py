"""The chances of discrete values that some people lack, from the people who have them."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import differ_beyond_chance
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import listing
from pandas_qba.errors import EstimationError, QBAError
from pandas_qba.records.size import MOST_COEFFICIENTS
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import Binomial, Family, odds_of
from pandas_qba.solvers.incomplete import PartlyKnown, WithErrorRates
from pandas_qba.solvers.model import Model
from pandas_qba.working_models.method import LAST_RESORT, Method, Way, discrete, margin
from pandas_qba.working_models.model import WorkingModel, informing_share
from pandas_qba.working_models.risk import dense_means

_MOST_BEYOND, _SURELY_SOME = 0.25, 10
"""The share of people beyond a column's known range, and how many known ones it would have held."""
_MOST_FOLLOWED_BEYOND = 0.1
"""The share of non-cases followed past the known ones. They are in the most risk sets."""
_SURELY_MORE_THAN = (_SURELY_SOME, 13, 16, 19)
"""Expected counts at which chance gives at most 0, 1, 2 or 3 people under once in 20,000 times."""
_FAILURE = (
    "The model of the error rates did not converge. Validate more people, or leave out "
    "differential=False."
)


class Gaps:
    """What each row shows of some columns, in which missing is a level.

    `states` has each column's code in each combination of their levels, and `proxies` are the
    columns that measure them. `nobody` builds the error for a group, as named to follow "the
    people", in which nobody has the values. It is also told whether the group lacks each of the
    columns that define it.
    """

    def __init__(
        self,
        stage: Stage,
        states: Mapping[Hashable, Integers],
        proxies: Sequence[Hashable],
        nobody: Callable[[str, Mapping[Hashable, bool]], QBAError],
    ) -> None:
        self.stage, self.states, self.proxies, self.nobody = stage, states, proxies, nobody
        rows = stage.rows
        lacking = [rows.lacking([column]) for column in states]
        agrees = [
            lacks | (rows.codes[column] == codes[:, None])
            for lacks, (column, codes) in zip(lacking, states.items(), strict=True)
        ]
        self.possible: Mask = np.logical_and.reduce(agrees)
        """Whether each state agrees with what each row shows."""
        self.known: Mask = ~np.logical_or.reduce(lacking)
        self.partly: Mask = ~self.known & ~np.logical_and.reduce(lacking)
        self.open = np.flatnonzero(~self.known)
        """The rows that lack a value."""
        self.needed: Mask = ~self.known & (stage.people > ROUNDING)
        self.margin = list(dict.fromkeys([*margin(stage, states), *proxies]))

    def require_known_in(self, columns: Sequence[Hashable]) -> None:
        """Refuse a combination of some columns in which values are needed, and nobody has them."""
        if (row := self.first_unknown_in(columns)) is not None:
            rows = self.stage.rows
            lacks = {column: bool(rows.lacking([column])[row]) for column in columns}
            raise self.nobody(rows.whose(row, columns), lacks)

    def first_unknown_in(self, columns: Sequence[Hashable]) -> int | None:
        """Find a row that needs values which nobody in its combination of the columns has."""
        groups = self.stage.rows.group(columns)
        nobody_known = groups.sum(self.stage.people * self.known) < ROUNDING
        unknown = self.needed & nobody_known[groups.index]
        return int(unknown.argmax()) if unknown.any() else None

    def heeded(self, columns: Sequence[Hashable]) -> list[Hashable]:
        """Leave out a survey's strata, unless who has the values differs by them beyond chance."""
        stage = self.stage
        if not stage.sampled_in:
            return list(columns)
        groups, cells = (stage.rows.group([*self.margin, *by]) for by in ((), stage.sampled_in))
        people, known = np.abs(stage.people), np.abs(stage.people) * self.known
        share = divide(groups.sum(known), groups.sum(people))[groups.index[cells.members]]
        expected = cells.sum(people) * share
        statistic = divide((cells.sum(known) - expected) ** 2, expected * (1 - share)).sum()
        differs = differ_beyond_chance(statistic, cells.size - groups.size)
        return [column for column in columns if differs or column not in stage.sampled_in]

    def way(self, columns: Sequence[Hashable], method: Method, by_shares: bool) -> Way:
        """Choose strata or a model. Unless `by_shares`, the strata too need coefficients."""
        stage, strata = self.stage, self.stage.rows.group(columns)

        def dense() -> bool:
            if set(columns) <= set(self.margin):
                return not by_shares or self.first_unknown_in(columns) is None
            if by_shares and self.proxies:
                # Nothing tilts a share here, so it is unbiased even if some level is rare.
                return dense_means(stage, strata, 1.0 * self.known, self.needed)
            if not by_shares and strata.size * (len(self.possible) - 1) > MOST_COEFFICIENTS:
                return False
            return dense_means(stage, strata, 1.0 * self.known * self.possible, self.needed)

        return method.choose(stage, columns, dense)


class _Known:
    """Counts the people who lack nothing, by state and by cell. `cells` groups just their rows.

    A cell with nobody in it is empty in every resample too, which would claim that it is empty in
    the population. So in a resample each group of the columns `by` gets one more person, shared
    among the states by Gamma(1 / states) draws. For two states that is Jeffreys's prior.
    """

    def __init__(
        self, gaps: Gaps, cells: Grouping, by: Sequence[Hashable], weights: Floats
    ) -> None:
        self._rows, self._states = np.flatnonzero(gaps.known), len(gaps.possible)
        state = gaps.possible[:, self._rows].argmax(axis=0)
        self._places = Grouping(state * cells.size + cells.index, self._states * cells.size)
        groups, weights = gaps.stage.rows.group(by), weights * gaps.known
        each = divide(weights, groups.spread(groups.sum(gaps.stage.people * (weights > 0))))
        in_groups = each * (groups.index == np.arange(groups.size)[:, None])
        self.one_person = cells.sum(in_groups[:, self._rows])
        """The (groups x cells) weight of one person, who is like all of the group."""

    def sums(self, weights: Floats) -> Floats:
        """Turn (draws x rows) weights into (draws x states x cells)."""
        sums = self._places.sum(np.take(weights, self._rows, axis=1))
        return sums.reshape(len(weights), self._states, -1)

    def with_unseen(self, sums: Floats, batch: Batch) -> Floats:
        """Add to a resample the people whom the sample might have held in its rarest cells."""
        if batch.generator is None:
            return sums
        shape = (batch.size, self._states, len(self.one_person))
        return sums + batch.generator.gamma(1 / self._states, size=shape) @ self.one_person


class Chances(ABC):
    """Numbers in proportion to the chance of each state, for the rows that lack a value."""

    way: Way

    @abstractmethod
    def odds(self, mass: Floats, tilt: Floats, batch: Batch) -> Floats:
        """Return (draws x states x open rows) odds, as they are among people who lack nothing.

        `tilt` is what multiplies them for those who do.
        """


def chances_of_known(
    gaps: Gaps, columns: Sequence[Hashable], method: Method, tilt: Floats, batch: Batch
) -> Chances:
    """Choose strata or a model for the states given the columns."""
    if batch.alive.all():
        for proxy in gaps.proxies:
            gaps.require_known_in([proxy])
    by_shares, columns = not gaps.partly.any(), gaps.heeded(columns)
    way = gaps.way(columns, method, by_shares)
    if way is Way.STRATA and batch.alive.all():
        gaps.require_known_in(columns)
    if way is Way.STRATA and by_shares:
        return _Shares(gaps, columns)
    return _Modelled(gaps, columns, method, way, tilt, batch)


class _Shares(Chances):
    way = Way.STRATA

    def __init__(self, gaps: Gaps, columns: Sequence[Hashable]) -> None:
        mass, strata = gaps.stage.mass, gaps.stage.rows.group(columns)
        of_known = Grouping(strata.index[gaps.known], strata.size)
        self._known = _Known(gaps, of_known, gaps.margin, mass)
        self._observed = self._known.sums(mass[None]) + 1e-300
        self._of_open = strata.index[gaps.open]

    def odds(self, mass: Floats, tilt: Floats, batch: Batch) -> Floats:
        sums = self._known.sums(mass)
        # A stratum that a resample lacks keeps its observed shares.
        sums = np.where(sums.sum(axis=1, keepdims=True) > 0, sums, self._observed)
        return np.take(self._known.with_unseen(sums, batch), self._of_open, axis=-1)


class _Modelled(Chances):
    def __init__(
        self,
        gaps: Gaps,
        columns: Sequence[Hashable],
        method: Method,
        way: Way,
        tilt: Floats,
        batch: Batch,
    ) -> None:
        self.way, stage = way, gaps.stage
        informs = 1.0 * (gaps.known | gaps.partly)
        self._working = working = WorkingModel(
            stage,
            columns,
            gaps.states,
            method,
            batch,
            informs=informs,
            proxies=gaps.proxies,
            saturated=way is Way.STRATA,
        )
        cells = working.cells
        if batch.alive.all() and way is Way.MODEL:
            _require_enough(gaps, working, columns, method, informs)
        self._predicting = working.basis.take(cells.index[gaps.open])

        # Those who lack nothing merge into their cells. The others each keep their own row.
        used, place = np.unique(cells.index[gaps.known], return_inverse=True)
        weights = working.weigh(stage.mass[None], batch)[0]
        self._known = _Known(gaps, Grouping(place, len(used)), gaps.margin, weights)
        self._of_known, self._partly = working.basis.take(used), np.flatnonzero(gaps.partly)
        self._possible = self._after_ones(1.0 * gaps.possible[None][..., self._partly])
        self._among_open = np.flatnonzero(gaps.partly[gaps.open])
        self._model = Model(working.basis.take(np.append(used, cells.index[self._partly])))
        self._model.anchor(self._family(stage.mass[None], tilt, batch))

    def _after_ones(self, of_partly: Floats) -> Floats:
        """Extend values for the partly known rows to all the model's rows, with 1 for the cells."""
        ones = np.ones((*of_partly.shape[:2], self._of_known.rows))
        return np.concatenate([ones, of_partly], axis=2)

    def _family(self, mass: Floats, tilt: Floats, batch: Batch) -> Family:
        weights = self._working.weigh(mass, batch)
        sums = self._known.with_unseen(self._known.sums(weights), batch)
        statistic, total = self._of_known.project(sums[:, 1:]), sums.sum(axis=1)
        if sums.shape[1] == 2:
            return Binomial(statistic, total)
        partly = np.take(weights, self._partly, axis=1)
        partly = np.broadcast_to(partly, (len(total), len(self._partly)))
        return PartlyKnown(
            statistic,
            np.hstack([total, partly]),
            np.hstack([0 * total, partly]),
            self._possible,
            self._after_ones(np.take(tilt, self._among_open, axis=-1)),
        )

    def odds(self, mass: Floats, tilt: Floats, batch: Batch) -> Floats:
        coefficients = self._model.fit(self._family(mass, tilt, batch), batch)
        return odds_of(self._predicting.predict(coefficients))


def _require_enough(
    gaps: Gaps, model: WorkingModel, columns: Sequence[Hashable], method: Method, informs: Floats
) -> None:
    """Refuse values that the penalty, and not the data, would decide."""
    stage, cells = gaps.stage, model.cells
    variables = stage.rows.variables
    if method.terms is None:
        for pair in itertools.combinations(gaps.margin, min(2, len(gaps.margin))):
            gaps.require_known_in(pair)
    informed = cells.sum(stage.people * gaps.known) > ROUNDING
    if not model.spans_all_cells(informed, cells.sum(1.0 * gaps.needed) > 0):
        modelled_on = columns if method.terms is None else method.terms.columns()
        for column in discrete(stage, modelled_on):
            gaps.require_known_in([column])
        raise gaps.nobody(f" at some values of {listing(modelled_on)}", {})
    if method.terms is not None:
        return
    for column in columns:
        if not variables[column].factor and variables[column].complete is None:
            _require_range(gaps, column)
            if column == stage.roles.time:
                _require_late_noncases(gaps)
    capacity = LAST_RESORT.among(informing_share(stage, informs))
    otherwise = ", or pass differential=False" if gaps.proxies else ""
    for column in stage.roles.covariates:
        is_factor = column in columns and variables[column].factor
        if is_factor and not capacity.holds(stage.patterns, [column]):
            raise EstimationError(
                f"The true {listing(gaps.states)} is known for too few people at each level of "
                f"{column!r}, and a model would fit chance there. Merge its levels{otherwise}."
            )


def _require_range(gaps: Gaps, column: Hashable) -> None:
    """Refuse to carry the model's curve far beyond the people whose values are known."""
    people, values = gaps.stage.people, gaps.stage.rows.numbers(column)
    known = values[gaps.known & (people > ROUNDING)]
    low, high = known.min(), known.max()
    share = people[(values < low) | (values > high)].sum() / people.sum()
    if share > _MOST_BEYOND and share * people[gaps.known].sum() > _SURELY_SOME:
        raise gaps.nobody(f" with {column} outside {low:g} to {high:g}", {})


def _require_late_noncases(gaps: Gaps) -> None:
    """Refuse known values that stop, but for a few strays, while many non-cases are followed."""
    stage = gaps.stage
    noncases, times = stage.people * ~stage.cases, stage.exit
    known = np.flatnonzero(gaps.known & (noncases > ROUNDING))
    latest_first = known[np.argsort(-times[known])]
    counted = np.cumsum(noncases[latest_first])
    for strays, surely_more in enumerate(_SURELY_MORE_THAN):
        if not len(others := latest_first[counted > strays + ROUNDING]):
            return
        last = times[others[0]]
        share = noncases[times > last].sum() / noncases.sum()
        if share > _MOST_FOLLOWED_BEYOND and share * counted[-1] > surely_more:
            whose = f" without the event and with {stage.roles.time} over {last:g}"
            raise gaps.nobody(whose + ", or hardly anyone," * (strays > 0), {})


class SharedErrors(Chances):
    """Maximum likelihood over those who were validated and those who were not."""

    def __init__(
        self, gaps: Gaps, columns: Sequence[Hashable], method: Method, batch: Batch
    ) -> None:
        (column,), (proxy,) = gaps.states, gaps.proxies
        stage, levels = gaps.stage, len(gaps.possible)
        gaps.require_known_in([proxy])
        columns = gaps.heeded(columns)
        self.way = gaps.way(columns, method, by_shares=False)
        # The model's scales and its hazard come from everyone's measurement.
        rows = stage.rows.assign(column, stage.rows.variables[proxy], stage.rows.codes[proxy])
        self._working = working = WorkingModel(
            stage.with_rows(rows),
            columns,
            gaps.states,
            method,
            batch,
            [proxy],
            saturated=self.way is Way.STRATA,
        )
        cells, self._open = working.cells, gaps.open
        self._measured = rows.codes[proxy][cells.members]
        self._seen = 1.0 * (self._measured[:, None] == np.arange(levels))
        weights = working.weigh(stage.mass[None], batch)
        checked = Grouping(cells.index[gaps.known], cells.size)
        self._known = known = _Known(gaps, checked, [proxy], weights[0])
        self._unchecked = Grouping(cells.index[gaps.open], cells.size)
        # The search starts from the error rates of those validated.
        table = known.sums(weights)[0] @ self._seen + known.one_person.sum() / levels**2
        self._offset = np.log(table[:, 1:] / table[:, :1]).T
        self._model = Model(working.basis.beside(levels))
        self._model.anchor(self._family(stage.mass[None], batch))

    def _family(self, mass: Floats, batch: Batch) -> WithErrorRates:
        weights = self._working.weigh(mass, batch)
        true = self._known.with_unseen(self._known.sums(weights), batch)
        at_levels = np.concatenate([true, (true @ self._seen).transpose(0, 2, 1)], axis=2)
        return WithErrorRates(
            self._model.basis.project(at_levels[:, 1:]),
            at_levels.sum(axis=1),
            self._unchecked.sum(np.take(weights, self._open, axis=1)),
            self._measured,
            self._offset,
        )

    def odds(self, mass: Floats, tilt: Floats, batch: Batch) -> Floats:
        family = self._family(mass, batch)
        predictor = self._model.basis.predict(self._model.fit(family, batch, failure=_FAILURE))
        _, _, posterior, _ = family.chances(predictor)
        return np.take(posterior, self._unchecked.index, axis=-1)
