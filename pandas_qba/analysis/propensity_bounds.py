"""The lowest and highest weighted estimates, if the propensity score may be off by some factor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.fit import Fit, Point, WeightedFit
from pandas_qba.base.arrays import Floats, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import NAMES, PREVALENCE, RATES
from pandas_qba.base.ranges import ONE_OR_MORE, number
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.loss_to_follow_up.statements import LossByMean
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.assumptions import Step
from pandas_qba.parameters.base import Argument
from pandas_qba.parameters.scalars import Fixed
from pandas_qba.propensity.weighted import Weighted
from pandas_qba.records.stage import Stage

SIDES = {"lowest": -1, "highest": 1}
_MOST_ROUNDS = 100


class PropensityBound(Step):
    """The marginal sensitivity model: anyone's odds of exposure may be off by a factor."""

    title = "bound on the propensity score"

    def __init__(self, odds_ratio: Any, side: int) -> None:
        self.side = side
        self.odds_ratio = number("odds_ratio", odds_ratio, ONE_OR_MORE)
        self.arguments = [Argument("odds_ratio", Fixed(self.odds_ratio), ONE_OR_MORE)]
        self.words = {"odds_ratio": "largest error in the odds of exposure, as a factor"}

    def remarks(self) -> list[str]:
        return ["the lowest and the highest result are worst cases, and not estimates"]


def require_weighted_means(chain: Chain, estimator: Estimator) -> None:
    """Refuse an estimate that does not compare means under inverse-probability weights."""
    weighting, what = chain.weighting, "propensity_bounds()"
    if weighting is None:
        raise ParameterError(
            f"{what} bounds the error of a propensity score, and this estimate has none. Call "
            "propensity_weights() on the study, or use evalue()."
        )
    if weighting.favours_overlap or weighting.strata or weighting.trim:
        raise ParameterError(
            f"{what} holds for plain inverse-probability weights. Under a cap, in strata or in a "
            "target that the score itself defines, a true score would give other weights than it "
            "allows for. Weight to='all', 'exposed' or 'unexposed', without strata= or trim=."
        )
    if estimator.individual or estimator.measure in RATES or estimator.horizon is not None:
        raise ParameterError(
            f"{what} holds for risks and means over a follow-up that is the same for all, and not "
            f"for the {NAMES[estimator.measure]} by {estimator.title}. Use standardize() without "
            "at=, or else evalue() or confounding()."
        )
    if chain.having(LossByMean):
        raise ParameterError(
            f"{what} rests on the spread of the outcome, but the people lost are given only a "
            "mean. Leave out loss_to_follow_up(), or impute their outcomes and use imputation=."
        )


class BoundedFit(WeightedFit):
    """One side of the bounds of Zhao, Small and Bhattacharya (2019).

    A weight is the person, if their level is in the target, plus the others for whom they stand.
    That second part is an odds of exposure, and so may be off by the factor either way. A mean is
    highest if that part is raised for the outcomes above the mean, and lowered for the rest.
    The bounds are not sharp, since the altered weights need not balance the covariates.

    Zhao, Small and Bhattacharya 2019: https://doi.org/10.1111/rssb.12327
    """

    def __init__(
        self, weighted: Weighted, prepare: Callable[[Stage], Fit], bound: PropensityBound
    ) -> None:
        super().__init__(weighted, prepare)
        stage, to = self.stage, weighted.propensity.weighting.to
        self._arms = stage.rows.group([stage.roles.exposure])
        exposure = stage.rows.codes[stage.roles.exposure]
        self._in_target = (to == "all") | (exposure == (to == "exposed"))
        self._factor = bound.odds_ratio
        # An effect is highest where the reference has its lowest mean.
        directions = np.where((exposure == 0) & (self.measure != PREVALENCE), -1, 1) * bound.side
        self._outcomes = directions * stage.outcome_kind.response(stage.rows)

    def _extreme(self, mass: Floats, weights: Floats) -> Floats:
        """Weigh the mass so that each arm has its highest mean, by raising that until it stays."""
        arms, outcomes = self._arms, self._outcomes
        own = mass * self._in_target
        others, is_raised = mass * weights - own, np.zeros(1, dtype=bool)
        for _ in range(_MOST_ROUNDS):
            extreme = own + others * np.where(is_raised, self._factor, 1 / self._factor)
            means = divide(arms.sum(extreme * outcomes), arms.sum(extreme))
            is_raised, was_raised = outcomes > arms.spread(means), is_raised
            if (is_raised == was_raised).all():
                break
        return np.asarray(extreme)

    def central(self, batch: Batch) -> float:
        super().central(batch)
        mass = self._extreme(self.weighted.mass[None], self.weighted.propensity.central)
        return float(self._fit.draws(mass, batch)[0])

    def draws_of(self, fits: Sequence[Self], mass: Floats, batch: Batch) -> Floats:
        weights = self.weighted.propensity.weights(mass, batch)
        found = [fit._fit.draws(fit._extreme(mass, weights), batch) for fit in fits]
        return np.column_stack(found)

    def point(self, value: float, wald: bool) -> Point:
        return Point(value)

    def two_risks(self) -> None:
        return None
