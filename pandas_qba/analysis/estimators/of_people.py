"""Results of statsmodels that count people, although the fit was to merged rows.

Importing this imports statsmodels, so it waits until a model is fitted.
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import RegressionResults

from pandas_qba.records.stage import Stage


class LeastSquaresResults(RegressionResults):  # type: ignore[misc]
    """Least squares with frequency weights, which statsmodels lacks."""

    nobs = llf = math.nan

    def summary(self, *arguments: Any, **keywords: Any) -> Any:
        """Summarize the fit, without the tests of residuals: those need each person's, in order."""
        with warnings.catch_warnings(action="ignore"):
            summary = super().summary(*arguments, **keywords)
        del summary.tables[2:]
        return summary

    def summary2(self, *arguments: Any, **keywords: Any) -> Any:
        """Summarize the fit in the other layout, also without the tests of residuals."""
        with warnings.catch_warnings(action="ignore"):
            summary = super().summary2(*arguments, **keywords)
        del summary.tables[2:], summary.settings[2:]
        return summary


def of_people(results: Any, stage: Stage) -> Any:
    """Give a fit the number of people, and the statistics that follow from it."""
    fit, people = results._results, float(stage.people.sum())
    if isinstance(fit, RegressionResults):
        fit.__class__ = LeastSquaresResults
        counted = stage.mass_per_person > 0
        log_weights = stage.people[counted] @ np.log(stage.mass_per_person[counted])
        with np.errstate(divide="ignore"):
            fit.llf = (log_weights - people * (1 + np.log(2 * np.pi * fit.ssr / people))) / 2
    fit.nobs = round(people) if math.isclose(people, round(people)) else people
    fit.df_resid = fit.nobs - len(fit.params)
    return results
