"""From a study's chain and an estimator's arguments to one estimate, or a table of them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pandas_qba.analysis import plan
from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.estimators.custom import Custom, Function
from pandas_qba.analysis.estimators.standardize import Standardization
from pandas_qba.analysis.history import History
from pandas_qba.analysis.imputed import combined
from pandas_qba.analysis.risk_curves import Bands, RiskCurves
from pandas_qba.api.estimate import Estimate
from pandas_qba.api.tables import Estimates, warn_of
from pandas_qba.base.measures import check_level
from pandas_qba.base.wording import listing
from pandas_qba.columns.labels import as_labels, shown
from pandas_qba.corrections.chain import Chain
from pandas_qba.display.rows import named
from pandas_qba.errors import ParameterError
from pandas_qba.records.imputations import in_each, require_same_levels
from pandas_qba.working_models.method import Method

Estimated: TypeAlias = "Estimate | Estimates[Estimate]"
Estimators: TypeAlias = Mapping[plan.Keys, Estimator]


def estimate(
    chains: Sequence[Chain], estimators: Estimator | Estimators, by: Any, level: float
) -> Estimated:
    """Correct the records of each data set once, and fit every estimand."""
    level, roles = check_level(level), chains[0].roles
    if by is not None:
        chains = in_each(roles, chains, lambda chain: plan.in_subgroups(chain, by))
        require_same_levels([chain.data for chain in chains], [by])
    estimands = plan.estimands_of(
        chains[0], estimators if isinstance(estimators, Mapping) else {(): estimators}
    )
    is_table = bool(estimands[0].keys)

    def analyses(chain: Chain) -> list[Analysis]:
        corrected = plan.Plan(chain, estimands, level)
        return [Analysis(corrected, each, is_table) for each in estimands]

    by_row = zip(*in_each(roles, chains, analyses), strict=True)
    rows = {parts[0].estimand.label: History.of(combined(parts)) for parts in by_row}
    failures = [row.failure for row in rows.values() if row.failure is not None]
    if len(failures) == len(rows):
        raise failures[0]
    warn_of(named(rows))
    results = {label: Estimate._of(row) for label, row in rows.items()}
    return Estimates(results) if is_table else results[()]


def risk_bands(
    chains: Sequence[Chain], curves: RiskCurves, draws: int, seed: Any, level: float
) -> Bands:
    """Simulate points along some curves, as the rows of one table."""
    points = curves.points()
    table = estimate(chains, {((plan.NAME, n),): p for n, p in enumerate(points)}, None, level)
    assert isinstance(table, Estimates)
    rows: dict[int, list[list[float]]] = {}
    simulated = table.simulate(draws, seed=seed, level=level)
    for point, drawn in zip(points, simulated.values(), strict=True):
        rows.setdefault(point.level, []).append([point.time, max(drawn.lower, 0), drawn.upper])
    return Bands({code: np.array(each) for code, each in rows.items()}, level)


def _axis(name: str, value: Any) -> list[Any]:
    """Read an argument that may be a list."""
    if not (values := list(as_labels(value) if pd.api.types.is_list_like(value) else [value])):
        raise ParameterError(f"{name}= is an empty list. Give one value or more.")
    return values


def standardizations(chain: Chain, measure: Any, to: str, method: Method, at: Any) -> Estimators:
    """Return an estimator for each measure and horizon. A list makes an axis of the table."""
    is_list = [pd.api.types.is_list_like(each) for each in (measure, at)]
    horizons = _axis("at", at)
    if is_list[1] and any(each is None for each in horizons):
        raise ParameterError("A list for at= must hold only times. Leave out None.")
    found: dict[plan.Keys, Estimator] = {}
    for name, horizon in itertools.product(_axis("measure", measure), horizons):
        estimator = Standardization(chain, name, to, method, horizon)
        keys = [(plan.MEASURE, estimator.measure), (plan.HORIZON, shown(horizon))]
        found[tuple(itertools.compress(keys, is_list))] = estimator
    return found


def functions(function: Function, measure: Any) -> Estimator | Estimators:
    """Return an estimator for each number that the user's function gives."""
    if not isinstance(measure, Mapping):
        if pd.api.types.is_list_like(measure):
            raise ParameterError(
                f"measure= is {listing(measure)}. For several numbers, have the function return a "
                "dict, and give measure= as a dict with the same keys."
            )
        return Custom(function, measure)
    if not measure or None in measure:
        raise ParameterError("measure= needs a name for each number, as in {'ratio': 'RR'}.")
    return {((plan.NAME, name),): Custom(function, each, name) for name, each in measure.items()}
