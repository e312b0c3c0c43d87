"""Giving the people lost their outcomes: a risk, a mean, or a later time of the event."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, divide, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.base.chance import MATERIAL
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import listing
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.limits import at_most, common, tightest
from pandas_qba.corrections.operations import (
    Split,
    Unchanged,
    keep_in_bounds,
    with_true_values,
)
from pandas_qba.corrections.retiming import Copies, EventGrid, Retiming, side_by_side
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Argument
from pandas_qba.records.outcomes import COMPETING, EVENT, NO_EVENT
from pandas_qba.records.stage import PREDICTED, Stage
from pandas_qba.solvers.families import Gaussian
from pandas_qba.working_models.hazard import WorkingHazard
from pandas_qba.working_models.method import Method, Way, given
from pandas_qba.working_models.model import WorkingModel
from pandas_qba.working_models.risk import (
    TOO_MANY,
    Event,
    dense_means,
    unknown_in_stratum,
    unknown_to_model,
    working_risk,
)

_SUBJECT = "the mean of the people lost"
_INTERVALS = 12


class LostOutcomes(Split):
    """Splits each lost record by the risk of retained people like them, scaled."""

    def __init__(self, stage: Stage, ratio: Argument, method: Method, batch: Batch) -> None:
        outcome, lost = stage.roles.outcome, stage.lost
        complete = stage.rows.variables[outcome].without_missing()
        super().__init__(stage, {outcome: np.arange(2)}, np.flatnonzero(lost), {outcome: complete})
        rows = stage.rows.take(self.active)
        self._ratio, self._odds = ratio.over(rows), ratio.name == "odds_ratio"
        highest = np.ones(len(lost))
        if not self._odds:
            highest[lost] = 1 / np.maximum(self._ratio(batch)[0], 1)
        event = Event(
            outcome,
            stage.cases,
            1.0 * ~lost,
            lost & (stage.mass > 0),
            "the risk of the people lost",
            otherwise=", or leave this step out if loss is at random within them",
        )
        columns = given(stage, [outcome], method)
        self._risk = working_risk(
            stage, event, columns, method, (0.0, highest), batch, None if self._odds else 0
        )
        self.way, self._event, self._lost = self._risk.way, event, lost
        self._tally = self._risk.tally([])

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        retained, ratio = self.only_active(self._risk.of_rows(mass, batch)), self._ratio(batch)
        risk = retained * ratio
        if self._odds:
            risk = risk / (1 - retained + risk)
        elif not batch.resampled and (risk > 1 + ROUNDING).any():
            self._judge(mass, risk, ratio, batch)
        shares = stack_levels([1 - risk, risk])
        return keep_in_bounds(
            shares, self.only_active(mass), "loss_to_follow_up", batch, ", or use odds_ratio="
        )

    def _among_lost(self, mass: Floats, values: Floats) -> Floats:
        """Average what the lost rows have, in each stratum."""
        tally = self._tally
        weighted = np.zeros((max(len(mass), len(values)), mass.shape[1]))
        weighted[:, self.active] = self.only_active(mass) * values
        return divide(tally.sum(tally.merge(weighted)), tally.sum(tally.merge(mass * self._lost)))

    def _judge(self, mass: Floats, risk: Floats, ratio: Floats, batch: Batch) -> None:
        tally, retained = self._tally, mass * self._event.known
        implied, mean_ratio = self._among_lost(mass, risk), self._among_lost(mass, ratio)
        # A model's highest risks are so partly by chance, so the retained must bear them out.
        cases = tally.sum(tally.merge(retained * self._event.happened))
        implied = np.minimum(implied, mean_ratio * divide(cases, tally.sum(tally.merge(retained))))
        # At the limit the retained have the risk 1 / ratio, so ratio x outcome has this SD.
        spread = np.sqrt(np.maximum(mean_ratio - 1, 0))
        allowance = ROUNDING + (spread + ROUNDING) * tally.allowance(retained, np.ones(1), TOO_MANY)

        refuted = implied > 1 + allowance

        def ratio_in(group: int) -> float | None:
            return common(ratio[0], tally.holds(group)[tally.merged_row[self.active]])

        def explain() -> str:
            _, stratum = tally.lowest(1 - implied, allowance)
            here, excess = ratio_in(stratum), implied[0, 0]
            worst = tightest(stratum, refuted[0, 0], -excess, ratio_in)
            first, last = (
                f"{at_most(1 / each)} times as large" if here is None else at_most(here / each)
                for each in excess[[stratum, worst]]
            )
            also = "" if last == first else f", and {last} among those{tally.whose(worst)}"
            return (
                f"risk_ratio{'' if here is None else f'={here:.4g}'} implies a risk of "
                f"{excess[stratum]:.4g} among the people lost{tally.whose(stratum)}. It must be "
                f"{first} there{also}; or use odds_ratio=."
            )

        batch.reject(refuted, "risk_ratio implies a risk above 1", explain)


class LostMeans(Unchanged):
    """The mean of retained people like them, plus a difference.

    The rows hold the means at the central parameters. Those of a draw travel in its batch, as
    shifts from these, since no change of mass could move a value.
    """

    def __init__(self, stage: Stage, difference: Argument, method: Method, batch: Batch) -> None:
        outcome, self._lost = stage.roles.outcome, np.flatnonzero(stage.lost)
        self._known, needed = 1.0 * ~stage.lost, stage.lost & (stage.mass > 0)
        self._difference = difference.over(stage.rows.take(self._lost))
        # The penalty is stated in standard deviations of the outcome.
        values, retained = stage.rows.numbers_or(outcome, 0), stage.mass * self._known
        self._centre = float(np.average(values, weights=retained))
        variance = float(np.average((values - self._centre) ** 2, weights=retained))
        self._spread = variance**0.5 or 1
        self._response = self._known * (values - self._centre) / self._spread

        columns = given(stage, [outcome], method)
        self._cells = stage.rows.group(columns)
        self.way = method.choose(
            stage, columns, lambda: dense_means(stage, self._cells, self._known, needed)
        )
        self._model: WorkingModel | None = None
        if self.way is Way.MODEL:
            self._model = model = WorkingModel(
                stage, columns, {outcome: np.arange(2)}, method, batch, informs=self._known
            )
            self._cells = model.cells
            informed, wanted = (model.cells.sum(each) > 0 for each in (retained, 1.0 * needed))
            if batch.alive.all() and not model.spans_all_cells(informed, wanted):
                raise unknown_to_model(columns, _SUBJECT)
            model.anchor(self._family(model, stage.mass[None], batch))
        else:
            unknown = needed & (self._cells.sum(retained) == 0)[self._cells.index]
            if batch.alive.all() and unknown.any():
                raise unknown_in_stratum(stage.rows.whose(int(unknown.argmax()), columns), _SUBJECT)
            self._observed = self._in_strata(stage.mass[None], 0.0)
        self._central = self._means(stage.mass[None], batch)[0]

    def _in_strata(self, mass: Floats, otherwise: Floats | float) -> Floats:
        cells = self._cells
        return divide(cells.sum(mass * self._response), cells.sum(mass * self._known), otherwise)

    def _family(self, model: WorkingModel, mass: Floats, batch: Batch) -> Gaussian:
        weights = model.weigh(mass, batch)
        sums = self._cells.sum(weights * self._response)
        return Gaussian(model.basis.project(sums), self._cells.sum(weights))

    def _means(self, mass: Floats, batch: Batch) -> Floats:
        """Return the (draws x lost rows) outcomes."""
        if self._model is None:
            # A stratum that a resample lacks keeps its observed mean.
            means = self._in_strata(mass, self._observed)
        else:
            coefficients = self._model.fit(self._family(self._model, mass, batch), batch)
            means = self._model.basis.predict(coefficients)[:, 0]
        retained = self._centre + self._spread * means[:, self._cells.index[self._lost]]
        return np.asarray(retained + self._difference(batch))

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        # The first shift is 0, and serves everyone who was retained.
        batch.shifts = np.pad(self._means(mass, batch) - self._central, [(0, 0), (1, 0)])
        return super().factor(mass, batch)

    def advance(self, stage: Stage, factor: Floats) -> Stage:
        outcome = stage.roles.outcome
        whole = stage.rows.variables[outcome].without_missing()
        codes = stage.rows.codes[outcome].astype(np.intp)
        # Where the central parameters are impossible, the means may be undefined.
        variable, codes[self._lost] = whole.extended(np.nan_to_num(self._central))
        place = np.zeros(len(stage.rows), np.intp)
        place[self._lost] = 1 + np.arange(len(self._lost))
        stage = with_true_values(stage, outcome, variable, codes)
        places = Variable.latent(PREDICTED, 1 + len(self._lost))
        return replace(stage, rows=stage.rows.assign(PREDICTED, places, place))


class CarriedOn(Retiming):
    """Splits each lost record over later times of an event, and censoring at its planned end.

    The hazard is that of people like them who were still followed, times a ratio (Jackson, White,
    Seaman and others 2014, Statistics in Medicine 33:4681). `ratios` has one for the event, and
    may have one for competing events.

    Jackson and others 2014: https://doi.org/10.1002/sim.6274
    """

    def __init__(
        self,
        stage: Stage,
        ratios: Sequence[Argument],
        planned: Floats,
        method: Method,
        batch: Batch,
    ) -> None:
        lost, self._kept = np.flatnonzero(stage.lost), np.flatnonzero(~stage.lost)
        spells, self._owners = stage.spells
        causes, last = spells.causes, self._owners.last[lost]
        self._hazards = [WorkingHazard(each, method, batch, extrapolated=True) for each in causes]
        self._ratios = [ratio.over(stage.rows.take(lost)) for ratio in ratios]
        self.way = self._hazards[0].way

        left, planned = stage.exit[lost], planned[lost]
        end = np.maximum(planned, left)
        for hazard in self._hazards:
            if batch.alive.all():
                needed = spells.lost & (spells.mass > 0)
                hazard.require_known(needed, "the hazard of the people lost")
            # Past the last person who was followed, no hazard is known.
            known = np.zeros(len(hazard.sets.start))
            np.maximum.at(known, hazard.sets.stratum, spells.exit)
            end = np.minimum(end, known[hazard.sets.stratum[last]])
        self._grids = []
        blocks = [Copies(self._kept, stage.rows.codes[stage.roles.outcome][self._kept])]
        for cause, hazard, code in zip(causes, self._hazards, (EVENT, COMPETING), strict=False):
            first = hazard.sets.last[last]
            final = np.where(end > left, hazard.sets.slot_at(hazard.sets.stratum[last], end), first)
            self._grids.append(grid := EventGrid(cause, hazard, last, first, final, _INTERVALS))
            blocks.append(Copies(lost[grid.owner], code, grid.times))
        self._of_lost = Grouping(np.concatenate([grid.owner for grid in self._grids]), len(lost))
        super().__init__(stage, [*blocks, Copies(lost, NO_EVENT, end)], fills_outcome=True)
        analysis = stage.analysis
        # A curve of risks just stops where follow-up does.
        is_curve = analysis.baselines and not analysis.proportional and not analysis.horizons
        unknown = np.minimum(planned, max(analysis.horizons, default=0) or np.inf) - end
        if batch.alive.all() and not is_curve and (unknown > 0).any():
            self._require_followed(stage, end, np.maximum(unknown, 0), batch)

    def _require_followed(self, stage: Stage, end: Floats, unknown: Floats, batch: Batch) -> None:
        """Refuse if the time for which no hazard is known is a material part of a group's."""
        lost, roles = np.flatnonzero(stage.lost), stage.roles
        # The last copies are the people lost who reach their end without an event.
        mass = self.carry(stage.mass[None], self.factor(stage.mass[None], batch))[0]
        omitted = mass[-len(lost) :] * unknown
        columns = [roles.exposure] if roles.per is None else []
        groups = stage.rows.group(columns)
        followed = Grouping(groups.index[self.source], groups.size).sum(mass * self._after.duration)
        shares = divide(Grouping(groups.index[lost], groups.size).sum(omitted), followed)
        if shares.max() > MATERIAL:
            worst = int((omitted * (groups.index[lost] == shares.argmax())).argmax())
            kept = f" They keep their last {listing(stage.changing)}, so leave out any period."
            raise ParameterError(
                f"until= carries the people lost{stage.rows.whose(lost[worst], columns)} past "
                f"{roles.time}={end[worst]:g}, but nobody like them was followed for longer, so "
                "their hazard from then on is unknown. Give an earlier until=, and censor everyone "
                f"there.{kept if stage.changing else ''}"
            )

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        fits = [each.extrapolate(self._owners.spread_rows(mass), batch) for each in self._hazards]
        ratios = [*(ratio(batch) for ratio in self._ratios), np.ones((1, 1))]
        events, none = self._grids[0].chances(fits[0], ratios[0])
        if len(fits) > 1:
            own, other = self._grids
            competing, neither = other.chances(fits[1], ratios[1])
            events = side_by_side(
                events * other.survival_to(own, fits[1], ratios[1]),
                competing * own.survival_to(other, fits[0], ratios[0]),
            )
            # One time stands for each interval, which leaves their sum a little off.
            none, lost = none * neither, self._of_lost
            events = events * lost.spread(divide(1 - none, lost.sum(events)))
        return side_by_side(np.ones((1, len(self._kept))), events, none)
