"""An odds ratio, a hazard ratio or a risk difference, restated as a risk ratio."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.formulas.steps import Formula, scalar_argument
from pandas_qba.base.arrays import ROUNDING, Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import NAMES
from pandas_qba.base.ranges import Range
from pandas_qba.errors import ParameterError

_RISK = Range(0, math.nextafter(1, 0), "above 0 and below 1", open_below=True)
_RARE = 0.15
"""The share of cases, or of non-cases, below which an outcome is too far from common."""


def common_risk_ratio(values: Floats, measure: str) -> Floats:
    """Approximate the risk ratio of a common outcome (VanderWeele 2020, Biometrics 76:746).

    VanderWeele 2020: https://doi.org/10.1111/biom.13197
    """
    if measure == "OR":
        return np.sqrt(values)
    with np.errstate(all="ignore"):
        exposed, unexposed = (np.expm1(math.log(0.5) * values**power) for power in (0.5, -0.5))
        return np.abs(exposed / unexposed)


def _from_baseline(ratios: Floats, baseline: Floats, measure: str) -> Floats:
    """Return the risk ratio that an odds or hazard ratio gives, at one risk in the unexposed."""
    if measure == "OR":
        return np.asarray(1 / (baseline + (1 - baseline) / ratios))
    return np.asarray(-np.expm1(ratios * np.log1p(-baseline)) / baseline)


def _require_common(analysis: Analysis | None) -> None:
    """Refuse the approximation for a common outcome, if the records show that it is not one."""
    if analysis is None or analysis.pipeline.impossible or not analysis.chain.gives_risks:
        return
    stage = analysis.fit.stage
    if not (stage.outcome_kind.holds_people and stage.outcome_kind.has_cases):
        return
    share = stage.mass[stage.cases].sum() / stage.mass.sum()
    if min(share, 1 - share) < _RARE:
        raise ParameterError(
            f"Without baseline_risk=, as_risk_ratio() is for risks of about 20% to 80%, but "
            f"{share:.1%} of these people are cases. Give baseline_risk=, or estimate the RR "
            "itself with standardize('RR')."
        )


class RiskRatio(Formula):
    """The risk of the exposed that the estimate implies, over that of the unexposed."""

    title = "conversion to a risk ratio"

    def __init__(
        self, measure: str, baseline_risk: Any, before: str, analysis: Analysis | None
    ) -> None:
        super().__init__(measure)
        if measure not in ("OR", "HR", "IRR", "RD"):
            raise ParameterError(
                f"as_risk_ratio() converts an OR, HR, IRR or RD, but this estimate is the "
                f"{NAMES[measure]} ({measure}), which implies no risks. For the E-value of an MD, "
                "use evalue(sd=); in place of an IRD, estimate the IRR."
            )
        if baseline_risk is None and measure == "RD":
            raise ParameterError(
                "An RD gives a ratio only with baseline_risk=, the risk of the unexposed."
            )
        self.becomes, self.arguments = "RR", []
        self.words = {"baseline_risk": "risk among the unexposed"}
        self._remarks.append(f"the {NAMES[measure]} was {before}; every row is shown converted")
        if baseline_risk is None:
            _require_common(analysis)
            self._remarks.append("the conversion is approximate, for risks of about 20% to 80%")
            return
        self.arguments = [scalar_argument("baseline_risk", baseline_risk, _RISK)]
        self._remarks.append(
            "the ratio is for people who would have the baseline risk if unexposed"
        )
        if measure == "RD":
            source = "from the counts with qba.from_counts()"
            if analysis is not None:
                source = "as with standardize('RR') or mantel_haenszel('RR')"
            self.without_limits = (
                "A ratio converted from a risk difference has no limits: those of the difference "
                "do not show the error of the baseline risk. For limits, estimate the RR itself, "
                f"{source}."
            )
        else:
            self._remarks.append(
                "any random error is put in the lower of the two risks, where it moves the ratio "
                "most"
            )

    def apply(self, estimates: Floats, batch: Batch) -> Floats:
        if not self.arguments:
            return common_risk_ratio(estimates, self.measure)
        baseline = self.bias(batch)
        if self.measure != "RD":
            return _from_baseline(estimates, baseline, self.measure)
        risk = baseline + estimates
        batch.reject(
            (risk < ROUNDING) | (risk > 1 + ROUNDING),
            "baseline_risk and the risk difference give the exposed a risk outside 0 to 1; give "
            "the risk of the unexposed, over the same time",
        )
        return np.asarray(np.clip(risk, 0, 1) / baseline)

    def carry(self, errors: Floats, centers: Floats, batch: Batch) -> Floats:
        """Hold the higher risk fixed.

        The baseline risk is usually the study's own, and shares its error. Zhang and Yu (1998) hold
        it fixed, which is the same below 1 and too narrow above. At risks of 60% and 30% in 200
        people each, their 95% limits cover 82% of the time, and these 98%.
        """
        moving_exposed = self.apply(errors, batch)
        if not self.arguments or self.measure == "RD":
            return moving_exposed
        exposed = self.bias(batch) * self.apply(centers, batch)
        moving_unexposed = 1 / _from_baseline(1 / errors, exposed, self.measure)
        is_harmful = (centers > 1) & (exposed < 1) & (errors != centers)
        return np.where(is_harmful, moving_unexposed, moving_exposed)
