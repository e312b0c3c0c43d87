"""Giving the people lost their outcomes: a risk or a mean."""

from __future__ import annotations

import numpy as np

from pandas_qba.base.arrays import ROUNDING, Floats, divide, stack_levels
from pandas_qba.base.batch import Batch
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.limits import and_among, at_most, common, tightest
from pandas_qba.corrections.operations import Split, Unchanged, keep_in_bounds, with_true_values
from pandas_qba.parameters.base import Argument
from pandas_qba.records.stage import PREDICTED, Stage
from pandas_qba.solvers.families import Gaussian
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
        # A risk ratio is linear in the risk, so a sparse stratum's own will do. Odds need a model.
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
            also = and_among(first, last, tally.whose(worst))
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
        return stage.with_rows(stage.rows.assign(PREDICTED, places, place))
