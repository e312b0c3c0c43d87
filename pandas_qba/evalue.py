"""The E-value of a result."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from pandas_qba.chain import Analysis
from pandas_qba.display.document import Block, Heading, Shown, figure
from pandas_qba.errors import ParameterError, choose
from pandas_qba.formulas import evalue
from pandas_qba.measures import RATIOS, Interval, check_rare, critical_value, null_of
from pandas_qba.parameters.ranges import FINITE, POSITIVE, RISK_DIFFERENCE, number
from pandas_qba.records.labels import as_labels
from pandas_qba.records.tables import Tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EValue(Shown):
    """How strong unmeasured bias would have to be to explain a result. See ``Estimate.evalue``."""

    def __init__(
        self,
        interval: Interval,
        measure: str,
        level: float,
        crude: Analysis | None,
        true: float | None,
        rare: bool | None,
        sd: float | None,
        biases: Any,
    ) -> None:
        self._biases = [choose("biases", name, list(evalue.BIASES)) for name in as_labels(biases)]
        if not self._biases or len(set(self._biases)) < len(self._biases):
            raise ParameterError(f"biases= needs one or more of {list(evalue.BIASES)}, each once.")
        check_rare(rare)
        allowed = POSITIVE if measure in RATIOS else RISK_DIFFERENCE if measure == "RD" else FINITE
        self._true = true = null_of(measure) if true is None else number("true", true, allowed)
        self._interval, self._measure, self._rare = interval, measure, rare
        value, lower, upper = interval
        self._side, self._nearer = ("lower", lower) if value >= true else ("upper", upper)
        if measure == "RD":
            self._factors = self._from_table(crude, level)
        else:
            sd = None if sd is None else number("sd", sd, POSITIVE)
            target, *ratios = (
                evalue.as_risk_ratio(x, measure, rare, sd) for x in (true, value, self._nearer)
            )
            above = value >= true
            self._factors = [r / target if above else target / r if r else math.inf for r in ratios]
        self._point, self._limit = (evalue.strength(bias, self._biases) for bias in self._factors)

    def _from_table(self, crude: Analysis | None, level: float) -> list[float]:
        roles = None if crude is None else crude.chain.source.roles
        if (
            crude is None
            or roles is None
            or crude.chain.steps
            or crude.estimator.individual
            or roles.covariates
            or set(crude.estimator.reads) - {roles.exposure}
            or (roles.weight, roles.cluster) != (None, None)
            or self._biases != ["confounding"]
        ):
            raise ParameterError(
                "The E-value of an RD is for confounding of a study's crude table, without "
                "covariates, weights, clusters or corrections. Use "
                "qba.from_counts(...).mantel_haenszel('RD').evalue(), or the E-value of the RR."
            )
        stage = crude.fit.stage
        cells = Tables(stage, [], False).cells(stage.mass[None]).ravel()
        point, limit = evalue.bias_of_difference(cells, self._true, critical_value(level))
        return [point, math.nan if math.isnan(self._nearer) else limit]

    @property
    def point(self) -> float:
        """The E-value of the estimate."""
        return self._point

    @property
    def limit(self) -> float:
        """The E-value of the limit nearer the true value: 1 if covered, NaN without limits."""
        return self._limit

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the pairs of risk ratios that would explain the estimate, and its limit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Estimate(3.9, 1.8, 8.7, measure="RR").evalue().plot().get_xscale()
        'log'
        """
        from pandas_qba.display.plots import evalue_curves

        sizes = {"Estimate": self._point, f"{self._side.capitalize()} limit": self._limit}
        return evalue_curves(sizes, self._biases, ax)

    def _blocks(self) -> list[Block]:
        true, value = f"{self._true:g}", f"{self._measure} of {figure(self._interval.value)}"
        if self._biases == ["confounding"]:
            cause = (
                "an unmeasured confounder would have to be associated with both exposure and "
                "outcome, beyond the measured covariates, by risk ratios of {} each"
            )
        else:
            names = " and ".join(name.replace("_", " ") for name in self._biases)
            cause = f"the risk ratios that describe {names} would have to be {{}} each"
        blocks: list[Block] = [
            Heading(f"E-value {figure(self._point)} (for the limit: {figure(self._limit)})"),
            f"To move the {value} to {true}, {cause.format(figure(self._point))}. "
            "Bias that is weaker in every respect could not.",
        ]
        if math.isnan(self._limit):
            blocks.append(
                "The estimate has no confidence limits, so no limit has an E-value. Give lower "
                "and upper, or call simulate() after a correction."
            )
        elif self._limit == 1:
            blocks.append(f"The interval already includes {true}, so its E-value is 1.")
        else:
            blocks.append(
                f"To make the interval include {true}, {figure(self._limit)} would do. Only one "
                f"limit has an E-value: the {self._side} limit ({figure(self._nearer)}) is nearer "
                f"to {true}, and once it gets there the other no longer matters."
            )
        if self._measure == "MD" or (self._rare is False and self._measure not in ("RR", "RD")):
            blocks.append(f"The {self._measure} was converted to an approximate risk ratio.")
        return blocks
