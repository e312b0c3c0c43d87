"""The chances of a normal confounder given a binary outcome, from its distribution in everyone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from pandas_qba.base.arrays import Floats, expit
from pandas_qba.base.batch import Batch
from pandas_qba.corrections.confounding.latent import Implied, risk_of_outcome
from pandas_qba.corrections.confounding.levels import Confounder
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.families import normalize
from pandas_qba.working_models.method import margin

_TAIL = 0.01
"""The share of a group's cases, or non-cases, that risks beyond 0 or 1 may stand for."""
_EDGE, _SOLVED, _MOST_STEPS = 1e-12, 1e-7, 50


class ByNormalRisks(Implied):
    """By Bayes' rule, from the risk at each point, whose average is the person's working risk."""

    def __init__(
        self, confounder: Confounder, stage: Stage, batch: Batch, beside: Sequence[Confounder]
    ) -> None:
        super().__init__(confounder, stage, beside)
        self._lost = stage.lost
        self._risk = risk_of_outcome(
            stage, confounder.method, (stage.mass > 0) & stage.lost, (0.0, 1.0), batch
        )
        self.way = self._risk.way
        self._arms = stage.rows.group(margin(stage, [stage.roles.outcome]))

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        risk = np.clip(self._risk.of_rows(mass, batch)[:, None], _EDGE, 1 - _EDGE)
        if self._form == "odds_ratio":
            prevalence, ratios = self._jointly(["odds_ratio"], batch)
            risks = _with_odds_ratios(risk, prevalence, np.log(ratios[:, 0]))
        else:
            prevalence, effect = map(self._groups.spread, self._terms(self._rows, batch))
            risks = self._level_risks(risk, effect)
            self._judge(mass, prevalence, risks, batch)
        likelihood = np.where(self._lost, 1, np.where(self._cases, risks, 1 - risks))
        return self._own_levels(normalize(prevalence * np.maximum(likelihood, 0))[0])

    def _judge(self, mass: Floats, prevalence: Floats, risks: Floats, batch: Batch) -> None:
        """Reject a ratio or difference whose tail outside 0 to 1 is more than a sliver.

        A normal confounder has no end, so some such tail there always is.
        """
        cases, above, below = (
            self._arms.sum(mass * (prevalence * each).sum(axis=1))
            for each in (risks, np.maximum(risks - 1, 0), np.maximum(-risks, 0))
        )
        fewer = np.minimum(cases, self._arms.sum(mass) - cases)
        batch.reject(
            above + below > _TAIL * fewer,
            f"{self._form} implies a risk outside 0 to 1",
            lambda: (
                f"{self._form} is per standard deviation of {self._name!r}, and so takes the risk "
                "outside 0 to 1 for the people in its tails, who are too many to ignore. Move it "
                "toward no effect, or use odds_ratio=, which suits any risk."
            ),
        )


def _with_odds_ratios(risk: Floats, prevalence: Floats, effects: Floats) -> Floats:
    """Return the risks expit(a + effects) of the levels, for the a that gives their average."""
    wanted = scipy.special.logit(risk)
    intercept = wanted - (prevalence * effects).sum(axis=1, keepdims=True)
    for _ in range(_MOST_STEPS):
        risks = expit(intercept + effects)
        cases = prevalence * risks
        average = cases.sum(axis=1, keepdims=True).clip(_EDGE / 2, 1 - _EDGE / 2)
        gap = wanted - np.log(average / (1 - average))
        if not (np.abs(gap) * (1 - average) > _SOLVED).any():
            break
        slope = (cases * (1 - risks)).sum(axis=1, keepdims=True) / (average * (1 - average))
        intercept = intercept + gap / slope.clip(0.05, 1)
    return risks
