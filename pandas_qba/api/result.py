"""What an Estimate and a Simulation have in common."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any, Self

import pandas as pd

from pandas_qba.analysis.history import History
from pandas_qba.api.evalue import EValue
from pandas_qba.base.measures import Interval
from pandas_qba.base.ranges import is_number
from pandas_qba.base.wording import percent
from pandas_qba.display.document import Shown
from pandas_qba.errors import ParameterError
from pandas_qba.simulating.summary import Simulated

END_THE_CHAIN = "End a study's chain with an estimator, such as .logistic()."


class Result(Shown):
    """A value with its limits."""

    _history: History

    @property
    @abstractmethod
    def _interval(self) -> Interval: ...

    @property
    def _outcome(self) -> History | Simulated:
        """What its numbers come from."""
        return self._history

    def _with(self, history: History) -> Self:
        """Return an estimate like this one, with another history."""
        other = copy.copy(self)
        other._history = history
        return other

    @property
    def _interval_name(self) -> str:
        return f"{percent(self.level)} confidence interval"

    @abstractmethod
    def _rows(self) -> dict[str, Interval]:
        """Return the rows of the summary."""

    @property
    def value(self) -> float:
        """The estimate: with distributions at their medians, or the median of a simulation."""
        return self._interval.value

    @property
    def lower(self) -> float:
        """The lower limit, or NaN."""
        return self._interval.lower

    @property
    def upper(self) -> float:
        """The upper limit, or NaN."""
        return self._interval.upper

    @property
    def measure(self) -> str:
        """One of "OR", "RR", "PR", "HR", "IRR", "RD", "MD", "IRD" and "prevalence"."""
        return self._history.measure

    @property
    def level(self) -> float:
        """The level of the limits."""
        return self._history.level

    def summary(self) -> pd.DataFrame:
        """Tabulate ``value``, ``lower`` and ``upper``.

        Returns
        -------
        pandas.DataFrame
            For an estimate, the rows are "observed" and one for each step. For a simulation they
            are "observed", "adjusted", "systematic error" and "total error".

        Examples
        --------
        >>> import pandas_qba as qba
        >>> qba.Estimate(1.8, 1.2, 2.7, measure="RR").simulate(seed=1).summary().index.tolist()
        ['observed', 'adjusted', 'systematic error', 'total error']
        """
        rows = self._rows()
        return pd.DataFrame(list(rows.values()), list(rows), list(Interval._fields))

    def evalue(
        self,
        *,
        true: float | None = None,
        rare: bool | None = None,
        sd: float | None = None,
        biases: Any = ("confounding",),
    ) -> EValue:
        """Find how strong unmeasured bias must be to explain the result: RR + sqrt(RR (RR - 1)).

        With several biases it is the x that solves (x^2 / (2x - 1))^k x^j = RR, where confounding
        adds 1 to k, selection adds 2, and j is 1 for misclassification of the outcome and 2 for
        that of the exposure. If the effect is only to hold for the people selected, selection and
        confounding together make k 1.

        Parameters
        ----------
        true : float, optional
            The value to be reached, in the estimate's own measure; by default the null.
        rare : bool
            Needed for an OR, an HR, or an IRR from people's times to an event.
            If False, RR = sqrt(OR), or (1 - 0.5^sqrt(HR)) / (1 - 0.5^sqrt(1 / HR)).
        sd : float
            Needed for an MD: the outcome's standard deviation, for RR = exp(0.91 MD / sd).
        biases : list of str
            Any of "confounding"; one of "selection" and "selected_population"; and one of
            "outcome_misclassification" and "exposure_misclassification", which needs
            ``rare=True``.

        Returns
        -------
        EValue
            With ``point``, ``limit`` (for the limit nearer `true`) and ``plot()``. An RD needs its
            two risks, from ``standardize`` or a study's crude table.

        References
        ----------
        VanderWeele and Ding (2017), Annals of Internal Medicine 167:268.
        https://doi.org/10.7326/M16-2607

        Smith and VanderWeele (2019), Epidemiology 30:509.
        https://doi.org/10.1097/EDE.0000000000001032

        Smith, Mathur and VanderWeele (2021), Epidemiology 32:625.
        https://doi.org/10.1097/EDE.0000000000001380

        Examples
        --------
        >>> import pandas_qba as qba
        >>> evalue = qba.Estimate(3.9, 1.8, 8.7, measure="RR").evalue()
        >>> round(evalue.point, 2), round(evalue.limit, 2)
        (7.26, 3.0)
        """
        return EValue(self._history, self._interval, self._interval_name, true, rare, sd, biases)


def labelled_results(results: Any, what: str) -> dict[Hashable, Any]:
    """Read a dict of results. The rows of a table in it get both labels."""
    if not isinstance(results, Mapping | pd.Series) or not len(results):
        raise ParameterError(f"{what} needs a dict of results: {{label: estimate}}.")
    rows: dict[Hashable, Any] = {}
    for outer, entry in results.items():
        inner = {outer: entry}
        if isinstance(entry, Mapping):
            nested = labelled_results(entry, what)
            inner = {(*_as_tuple(outer), *_as_tuple(key)): row for key, row in nested.items()}
        for label, result in inner.items():
            if label in rows:
                raise ParameterError(f"Two results have the label {label!r}. Give each its own.")
            if not isinstance(result, Result):
                cure = (
                    "Use qba.Estimate(value, measure=...)." if is_number(result) else END_THE_CHAIN
                )
                raise ParameterError(
                    f"{label!r} is a {type(result).__name__}, not an Estimate or a Simulation. "
                    f"{cure}"
                )
            rows[label] = result
    return rows


def _as_tuple(label: Hashable) -> tuple[Hashable, ...]:
    return label if isinstance(label, tuple) else (label,)
