"""Estimating equations that average 0 at the true coefficients, although regressors have errors.

A row's errors are normal with the covariance E, and b holds the slopes of their columns. The
*noise* b' E b is the variance that they add to the row's predictor, and E b is its *shift*. No
equation assumes anything of the true values. With E = 0 each is the model's own score.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from pandas_qba.base.arrays import Floats, divide, expit
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.corrections.measurement_error.moments import Moments
from pandas_qba.records.design import weighted_quantiles
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.cox import EventTerms
from pandas_qba.solvers.families import bounded_exp
from pandas_qba.solvers.risk_sets import RiskSets

_CAPPED_FROM = 0.95
"""The quantile of the predictor past which people weigh no more in a calibration."""
_DAMPING = 0.25
"""In Cox's model, k r is this x (exp(noise) - 1) x the events that r would get of its stratum's.

Any value is consistent. For a hazard ratio of 3 and a reliability of 0.5, those from 0.2 to 0.9
about halve the standard error.
"""


class Multipliers(NamedTuple):
    """What multiplies each row's regressors, its own shift and the average shift, in the sum."""

    regressors: Floats
    own_shift: Floats
    average_shift: Floats | None = None


class Compared(NamedTuple):
    """People among whom a validated column is calibrated, and their part in the result."""

    covariance: Floats
    share: float = 1.0
    sign: int = 1
    """That with which the variance left among them enters the predictor."""


def _average(noise: Floats, mass: Floats) -> Floats:
    if noise.shape[1] == 1:
        return noise
    return np.asarray((mass * noise).sum(axis=1, keepdims=True) / mass.sum(axis=1, keepdims=True))


def _evening(share: Floats, extra_noise: Floats) -> Floats | float:
    """Return what makes up for a row's extra noise, which lowers the mean of a logistic share."""
    return bounded_exp(extra_noise * share * (1 - share)) if extra_noise.any() else 1.0


class Score(ABC):
    """One model's equations. `predictor` and `information` are those of the uncorrected fit."""

    name: ClassVar[str] = "conditional score"
    holds_intercept = 0.0
    """The pull toward 0 on an intercept that the equations ignore."""

    def __init__(self, stage: Stage, predictor: Floats, information: Floats) -> None:
        self.stage, self.information = stage, information
        # These weights only average over the outcome, and a long tail must not take that over.
        cap = weighted_quantiles(predictor, np.abs(stage.people), np.array([_CAPPED_FROM]))
        self._relative = bounded_exp(np.minimum(predictor, cap))
        self._cases = stage.outcome_kind.response(stage.rows)

    @property
    def most_noise(self) -> float:
        """The average noise past which a root is an accident of the few largest errors.

        The equations rest on exp(b error) averaging out. A mean of n such terms stops being nearly
        normal where their log has a variance of log(n) / 2.
        """
        counts = self.stage.patterns.counts
        return math.log(max(counts.sum(), len(counts))) / 2

    def sample(self, mass: Floats, batch: Batch) -> list[Floats]:
        """Return what `multipliers` needs of some draws' mass, with the draws on the first axis."""
        return [mass]

    @abstractmethod
    def multipliers(self, predictor: Floats, noise: Floats, sample: list[Floats]) -> Multipliers:
        """Return the terms of the equations at a (draws x rows) predictor."""

    @abstractmethod
    def compared(self, moments: Moments, mass: Floats) -> list[Compared]:
        """Return the covariance of some columns among the people whom cases are compared with."""

    def expected(self) -> Floats | None:
        """Return each person's expected events over their follow-up, if the model has time."""
        return None


class LogisticScore(Score):
    """The conditional score (Stefanski and Carroll 1987, Biometrika 74:703).

    With p = expit(predictor + (y - 1/2) noise), it adds up (y - p) (x + (y - p) shift). Where
    errors differ, only the average shift multiplies (1 - 2 p) in that, and the terms are evened.
    Cases may then have smaller errors than non-cases, as when they were measured more often.
    """

    @property
    def most_noise(self) -> float:
        return math.inf  # Its terms are bounded.

    def multipliers(self, predictor: Floats, noise: Floats, sample: list[Floats]) -> Multipliers:
        risk = expit(predictor + (self._cases - 0.5) * noise)
        residuals = sample[0] * (self._cases - risk)
        residuals *= _evening(risk, noise - _average(noise, sample[0]))
        return Multipliers(
            residuals, residuals * (self._cases - 1 + risk), residuals * (1 - 2 * risk)
        )

    def compared(self, moments: Moments, mass: Floats) -> list[Compared]:
        # Either side gives the odds if the model is right. Together they bear a wrong link.
        risk = self._relative / (1 + self._relative)
        share = float(np.average(self._cases, weights=np.abs(self.stage.mass)))
        return [
            Compared(moments(mass * ((1 - self._cases) * risk)), 1 - share),
            Compared(moments(mass * (self._cases * (1 - risk))), share, -1),
        ]


class PoissonScore(Score):
    """The corrected score (Nakamura 1990, Biometrika 77:127).

    It adds up y x - time exp(predictor - noise / 2) (x - shift).
    """

    name = "corrected score"

    def __init__(
        self, stage: Stage, predictor: Floats, information: Floats, time: Floats | None
    ) -> None:
        super().__init__(stage, predictor, information)
        self._is_timed, self._time = time is not None, 1.0 if time is None else time

    def multipliers(self, predictor: Floats, noise: Floats, sample: list[Floats]) -> Multipliers:
        expected = sample[0] * self._time * bounded_exp(predictor - noise / 2)
        return Multipliers(sample[0] * self._cases - expected, expected)

    def compared(self, moments: Moments, mass: Floats) -> list[Compared]:
        return [Compared(moments(mass * (self._time * self._relative)))]

    def expected(self) -> Floats | None:
        return self._time * self._relative if self._is_timed else None


class CoxScore(Score):
    """The conditional score (Tsiatis and Davidian 2001, Biometrika 88:447).

    Everyone at risk counts exp(predictor - noise / 2), with the regressors x - shift. Whoever has
    the event counts exp(predictor + noise / 2), with x. Tied events come one at a time, so an
    average one of the tied people is that person.

    A few large errors would dominate those sums. So a person who counts r is also weighted by
    1 / (1 + k r), where k grows with the noise from 0. The equations hold for any such weights,
    and unequal errors are allowed for as in `LogisticScore`.
    """

    def __init__(
        self, stage: Stage, predictor: Floats, information: Floats, sets: RiskSets, efron: bool
    ) -> None:
        super().__init__(stage, predictor, information)
        self._sets, self._efron, self.holds_intercept = sets, efron, information[0, 0]
        self._events = np.flatnonzero(sets.events)
        self._of_events = sets.take(self._events)
        self._strata = Grouping(sets.stratum, len(sets.start))

    def sample(self, mass: Floats, batch: Batch) -> list[Floats]:
        people = self._sets.of_events(self.stage.people_in(mass, batch))
        # The copies of a person in a resample have the same error, and so take the shift together.
        distinct = self._sets.of_events(self.stage.people[None]) if batch.resampled else people
        return [mass, self._strata.sum(mass * self._cases), people, 1 / np.maximum(distinct, 1)]

    def multipliers(self, predictor: Floats, noise: Floats, sample: list[Floats]) -> Multipliers:
        sets, rows, (mass, cases, people, each) = self._sets, self._events, sample
        strata, average = self._strata, _average(noise, mass)
        relative = bounded_exp(predictor - noise / 2)
        hazards = relative * strata.spread(divide(cases, strata.sum(mass * relative)))
        odds = hazards * (_DAMPING * np.expm1(average))
        damped = odds / (1 + odds)
        risk = mass * relative / (1 + odds) * _evening(damped, noise - average)

        own_noise = np.broadcast_to(noise, risk.shape)[:, rows]
        raised = bounded_exp(own_noise)
        own_kept = 1 / (1 + odds[:, rows] * raised)
        events = mass[:, rows] * own_kept * _evening(own_kept, own_noise - average)
        own = events * relative[:, rows] * raised

        tied, of_events = sets.of_events(risk), self._of_events.of_events
        at_risk = sets.at_risk(risk) + each * (of_events(own) - tied)
        ties = people if self._efron else np.ones((1, 1))
        terms = EventTerms(at_risk, tied, of_events(events), ties)
        as_own = each * terms.by_at_risk
        expected = risk * sets.over_follow_up(terms.by_at_risk, terms.by_tied - as_own)
        at_event = events - own * self._of_events.at_event(as_own)
        residuals, toward_own = -expected, -expected * damped
        residuals[:, rows] += at_event
        toward_own[:, rows] += at_event * (1 - own_kept)
        return Multipliers(residuals, expected + toward_own, -toward_own)

    def _hazard(self, mass: Floats) -> tuple[Floats, Floats]:
        """Return the steps of the uncorrected baseline hazard, and the sizes of the risk sets."""
        at_risk = self._sets.at_risk(mass * self._relative)
        return divide(self._sets.of_events(mass), at_risk), at_risk

    def compared(self, moments: Moments, mass: Floats) -> list[Compared]:
        sets, risk, (steps, at_risk) = self._sets, mass * self._relative, self._hazard(mass)
        sums = np.stack([sets.at_risk(risk * each) for each in moments.basis.transposed], axis=1)
        between = (sums * divide(steps, at_risk)[:, None]) @ sums.swapaxes(1, 2)
        within = moments.basis.gram(risk * sets.over_follow_up(steps)) - between
        return [Compared(divide(within, (mass @ self._cases)[:, None, None], np.nan))]

    def expected(self) -> Floats | None:
        steps, _ = self._hazard(self.stage.mass[None])
        return np.asarray(self._relative * self._sets.over_follow_up(steps)[0])
