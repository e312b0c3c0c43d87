"""The draws of one study: on a thinned copy that agrees with it, or else on all of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.batch import Batch
from pandas_qba.base.memory import TooLargeError
from pandas_qba.base.work import working
from pandas_qba.errors import QBAError
from pandas_qba.records import sandwich
from pandas_qba.simulating.alignment import Alignment, Paired, additive, departures
from pandas_qba.simulating.bootstrap import (
    Bootstrap,
    Drawn,
    Request,
    first_reason,
    generator_for,
    in_turn,
    silently,
)
from pandas_qba.simulating.thinning import FEWEST_PATTERNS, WORTHWHILE, Thinning

_PILOT = 48
"""The draws that give a first idea of the total error. Fewer are not worth thinning for."""
_MOST_BAGS, _DRAWS_PER_BAG = 4, 100
"""The most thinned studies that take turns, and the draws that make one worth its point fit."""
_SPARE, _MOST_ALIGNING = 3, 16
"""The whole draws that align the others: how many beyond one a parameter, and how many at most."""
_HELD_OUT = 4
"""The further whole draws that only check them."""
_LARGEST_GAP, _PILOT_GAP = 0.05, 0.035
"""How far a checked draw may be off, in SDs of total error: at the end, and in the pilot."""
_LEAST_CONTRAST = 0.5
"""Two rows may be contrasted, whose error is taken to be at least this share of either one's."""
_LARGEST_STRETCH = 0.025
"""The share by which thinning may change a standard error, which is then put right."""


class Thinned(NamedTuple):
    """How many of a large study's distinct records its draws used."""

    kept: int
    records: int
    checked: int = 0
    """The draws that were made again with all of them."""
    gap: float = 0.0
    """The most that any of those was off, in standard deviations of total error."""


def draw_study(
    analyses: Sequence[Analysis], request: Request, exact: bool, advance: Callable[[int], object]
) -> tuple[Drawn, Thinned | None]:
    """Make the draws, and say how many records they used if the study is large."""
    records = _records(analyses)
    is_large = WORTHWHILE * records >= FEWEST_PATTERNS
    if is_large and not exact and _may_thin(analyses, request):
        with working("Thinning the study"):
            if found := _Checked(analyses, request).draw(advance):
                return found
    drawn = Bootstrap(analyses, request).draw(advance)
    return drawn, Thinned(records, records) if is_large else None


def _records(analyses: Sequence[Analysis]) -> int:
    return max(len(each.pipeline.patterns.counts) for each in analyses)


def _may_thin(analyses: Sequence[Analysis], request: Request) -> bool:
    fitted = [each for each in analyses if each.failure is None]
    is_uncertain = any(each.pipeline.assumptions.unknowns for each in fitted)
    # Imputing needs whole people, which only a resample of thinned records holds.
    varies = request.random_error or (is_uncertain and not request.impute)
    has_centre = all(each.problem is None and each.fit.bears_thinning for each in fitted)
    holds_people = analyses[0].chain.outcome_kind.holds_people
    return bool(fitted) and varies and has_centre and holds_people and len(request.alive) >= _PILOT


def _influence(analysis: Analysis) -> Floats:
    return analysis.fit.unit_totals(analysis.point.value)[:, 0]


def _standard_error(analysis: Analysis, influence: Floats) -> float:
    """Return the standard error that an estimate would have if its corrections were known."""
    return float(np.sqrt(sandwich.of_units(analysis.pipeline.patterns, influence[:, None])[0, 0]))


def _method(analysis: Analysis) -> list[object]:
    """List what the data may have decided about how an analysis is done."""
    ways = [operation.way for operation in analysis.pipeline.operations]
    return [*ways, type(analysis.fit), analysis.fit.method, analysis.fit.terms]


class _Systematic:
    """A study's draws without any random error, each of which is made only once."""

    def __init__(self, analyses: Sequence[Analysis], request: Request) -> None:
        self._analyses = analyses
        self._request = request._replace(random_error=False, impute=False)
        self._known: dict[int, Floats] = {}

    def of(self, draws: Integers) -> Floats:
        """Return the (draws x analyses) estimates."""
        if len(new := draws[~np.isin(draws, list(self._known))]):
            found = Bootstrap(self._analyses, self._request.of_draws(new)).draw().systematic
            self._known |= dict(zip(new, found, strict=True))
        return np.reshape([self._known[draw] for draw in draws], (len(draws), len(self._analyses)))


class _Bag(NamedTuple):
    """One thinned study. Several take turns, so that the luck of each choice averages out."""

    analyses: Sequence[Analysis]
    alignment: Alignment
    systematic: _Systematic


class _Checked:
    """Tries thinned studies of growing size, until the draws of one agree with the whole's."""

    def __init__(self, analyses: Sequence[Analysis], request: Request) -> None:
        self._whole, self._fitted = analyses, [each.failure is None for each in analyses]
        self._reasons, draws = _impossible(analyses, request), len(request.alive)
        self._request = request._replace(alive=request.alive & pd.isna(self._reasons))
        self._possible = np.flatnonzero((self._request.alive & self._fitted).any(axis=1))
        self._parameters = departures(analyses, request.values, draws)
        self._of_rows = [departures([each], request.values, draws) for each in analyses]
        self._aligning = min(self._parameters.shape[1] + _SPARE, _MOST_ALIGNING)
        corners = _far_apart(self._parameters[self._possible], self._aligning + _HELD_OUT)
        self._corners = self._possible[corners]
        self._of_whole = _Systematic(analyses, self._request)

    def draw(self, advance: Callable[[int], object]) -> tuple[Drawn, Thinned] | None:
        """Return the draws of the first try that passes, if one does."""
        request, draws = self._request, len(self._request.alive)
        if len(self._possible) < _PILOT:
            return None
        whole = list(compress(self._whole, self._fitted))
        influences = list(map(_influence, whole))
        errors = np.array(list(map(_standard_error, whole, influences)))
        tries = Thinning(whole, influences).tries(generator_for(request.seed, 5, *request.stream))
        for doublings, choices in enumerate(tries):
            wanted = max(min(_MOST_BAGS // 2**doublings, draws // _DRAWS_PER_BAG), 1)
            bags = [bag for each in islice(choices, wanted) if (bag := self._bag(each, errors))]
            if not bags:
                continue
            spreads = self._of_bags(bags[:1], self._possible[:_PILOT])
            bags = [bag for bag in bags if self._gap(bag, self._corners, spreads) <= _PILOT_GAP]
            if len(bags) < wanted / 2:
                continue
            drawn = self._of_bags(bags, np.arange(draws), advance)
            checked = np.union1d(self._corners, self._doubtful(drawn))
            if (gap := max(self._gap(bag, checked, drawn) for bag in bags)) <= _LARGEST_GAP:
                reasons = first_reason([self._reasons, drawn.reasons])
                kept = max(_records(bag.analyses) for bag in bags)
                account = Thinned(kept, _records(self._whole), len(checked), gap)
                return drawn._replace(reasons=reasons), account
            advance(-draws)
        return None

    def _bag(self, copies: Floats, errors: Floats) -> _Bag | None:
        """Analyse a thinned study, unless that takes other methods or has other standard errors."""
        try:
            plans = {plan: plan.thinned(copies) for plan in {each.plan for each in self._whole}}
            thinned = [each.redone_on(plans[each.plan]) for each in self._whole]
        except TooLargeError:
            raise
        except QBAError:
            return None
        own = [_standard_error(each, _influence(each)) for each in compress(thinned, self._fitted)]
        stretch = np.ones(len(thinned))
        if self._request.random_error:
            stretch[self._fitted] = np.where(errors == own, 1, errors / own)
        has_same_methods = list(map(_method, thinned)) == list(map(_method, self._whole))
        if not (has_same_methods and (np.abs(stretch - 1) <= _LARGEST_STRETCH).all()):
            return None
        self._of_whole.of(np.sort(self._corners))  # One batch is quicker than two.
        systematic, some = _Systematic(thinned, self._request), self._corners[: self._aligning]
        paired = Paired(some, systematic.of(some), self._of_whole.of(some))
        alignment = Alignment(self._whole, thinned, self._of_rows, stretch, paired)
        return _Bag(thinned, alignment, systematic)

    def _of_bags(
        self, bags: Sequence[_Bag], draws: Integers, advance: Callable[[int], object] = silently
    ) -> Drawn:
        """Deal some draws out to the bags."""

        def draw(number: int, turn: slice, stream: tuple[int, ...]) -> Drawn:
            (thinned, alignment, _), some = bags[number], draws[turn]
            request = self._request.of_draws(some)._replace(stream=stream)
            return alignment.applied(some, Bootstrap(thinned, request).draw(advance))

        return in_turn(draw, len(bags), (len(draws), len(self._whole)), self._request.stream)

    def _doubtful(self, drawn: Drawn) -> Integers:
        """Find the most extreme draws, and those at the edge of any that were discarded."""
        possible = self._possible
        if not (parameters := self._parameters[possible]).size:
            return possible[:0]
        estimates = additive(drawn.systematic[possible], self._whole)[:, self._fitted]
        apart = pd.DataFrame(estimates).apply(lambda row: (row - row.mean()) / row.std()).fillna(0)
        found = [apart.max(axis=1).argmax(), apart.min(axis=1).argmin()]
        wanted = self._request.alive[possible][:, self._fitted]
        is_lost = np.asarray((np.isnan(estimates) & wanted).any(axis=1))
        if is_lost.any():
            # A plane through the parameters ranks the draws by how near they are to being lost.
            slopes = np.linalg.lstsq(parameters, is_lost - is_lost.mean(), rcond=None)[0]
            order = np.argsort(parameters @ slopes)
            found += [*order[is_lost[order]][:2], *order[~is_lost[order]][-2:]]
        return possible.take(found)

    def _gap(self, bag: _Bag, draws: Integers, drawn: Drawn) -> float:
        """Return how far some draws are from the whole study's, against the spread of `drawn`.

        It is infinite if the two disagree on what is possible, or if a resample has failed.
        """
        total = additive(drawn.total, self._whole)
        own, whole = bag.systematic.of(draws), self._of_whole.of(draws)
        has_failed = ~np.isfinite(total) & ~np.isnan(drawn.systematic)
        if has_failed.any() or (np.isnan(own) != np.isnan(whole)).any():
            return np.inf
        own = bag.alignment.applied(draws, Drawn(own, own, own)).systematic
        gaps = np.nan_to_num(additive(own, self._whole) - additive(whole, self._whole))
        measures = np.array([each.estimator.measure for each in self._whole])
        return _in_spreads(gaps, total, measures)


def _in_spreads(gaps: Floats, total: Floats, measures: NDArray[Any]) -> float:
    """Return the largest gap in standard deviations. That of a contrast may be twice as large."""
    spreads = _spread(total)
    found = [gaps / spreads]
    for row, spread in enumerate(spreads):
        least = _LEAST_CONTRAST * np.maximum(spreads, spread)
        of_contrasts = np.fmax(_spread(total - total[:, [row]]), least)
        found.append((gaps - gaps[:, [row]]) * (measures == measures[row]) / (2 * of_contrasts))
    # No gap is none, even in an estimate that does not vary.
    return float(np.nanmax(np.abs(found), initial=0))


def _spread(estimates: Floats) -> Floats:
    """Return each column's standard deviation, to which long tails add nothing."""
    lower, upper = pd.DataFrame(estimates).quantile([0.16, 0.84]).to_numpy()
    return np.asarray((upper - lower) / 2)


def _impossible(analyses: Sequence[Analysis], request: Request) -> NDArray[Any]:
    """Give the (draws x analyses) reasons for which the whole study readily rules out a draw."""
    reasons, draws = np.full(request.alive.shape, None), np.flatnonzero(request.alive.any(axis=1))
    batch = Batch(request.values, len(reasons)).take(draws)
    by_plan = {plan: plan.pipeline.impossible_draws(batch) for plan in {a.plan for a in analyses}}
    reasons[draws] = np.column_stack([by_plan[each.plan] for each in analyses])
    return reasons


def _far_apart(parameters: Floats, most: int) -> list[int]:
    """Choose draws in turn, each as far as can be from the centre and from the earlier ones."""
    distances, chosen = np.square(parameters).sum(axis=1), list[int]()
    while len(chosen) < most and distances.max(initial=0) > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(
            distances, np.square(parameters - parameters[chosen[-1]]).sum(axis=1)
        )
    return chosen
