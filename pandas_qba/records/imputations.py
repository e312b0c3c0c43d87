"""A long frame of imputed data sets: parting it, and doing one thing to each part."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Integers
from pandas_qba.base.wording import amount, listing
from pandas_qba.columns.reading import column_of, read_column
from pandas_qba.errors import DataError, ParameterError, QBAError, QBAWarning, warn
from pandas_qba.records.data import StudyData
from pandas_qba.records.roles import Roles

Item = TypeVar("Item")
Result = TypeVar("Result")

_USUAL_NAMES = (".imp", "_mi_m", "_mj", "_imputation_", "imputation_")
"""What mice, Stata, SAS and SPSS call the column."""


def refuse_unnamed(frame: Any, cure: str | None = None) -> None:
    """Refuse a pandas or Dask frame of imputed data sets, which would count people many times."""
    is_pandas = isinstance(frame, pd.DataFrame)
    for name in [*frame.columns, *(frame.index.names if is_pandas else ())]:
        if str(name).casefold() not in _USUAL_NAMES:
            continue
        values = frame[name] if name in frame.columns else frame.index.get_level_values(name)
        if len(values.drop_duplicates()) > 1:
            cure = cure or f"Name it as imputation={name!r}, or keep one data set"
            raise DataError(
                f"{name!r} has several values, so the frame seems to hold imputed data sets, and "
                f"each person would be counted once in each. {cure}. If the column means "
                "something else, rename it."
            )


def read_data_sets(frame: pd.DataFrame, roles: Roles) -> list[StudyData]:
    """Read each imputed data set, without any incomplete original."""
    name = roles.imputation
    variable, codes = read_column(column_of(frame, name))
    if (codes < 0).any():
        raise DataError(
            f"imputation={name!r} is missing in some records. Give each the number of its data set."
        )
    parts = {variable.label(code): frame[codes == code] for code in variable.in_order}
    _require_one_size(roles, {label: _size(part, roles) for label, part in parts.items()})
    first = None if (zero := variable.find(0)) is None else variable.label(zero)
    if first is not None and all(
        _has_more_gaps(parts[first], part, roles) for label, part in parts.items() if label != first
    ):
        del parts[first]
    if len(parts) < 2:
        raise DataError(
            f"imputation={name!r} needs two or more completed data sets, and there "
            f"{'is one' if parts else 'are none'}. Impute several times, and stack the results."
        )
    # Leaving out a record is no way to finish an imputation, unless the user asks for it.
    missing = "raise" if roles.missing == "warn" else roles.missing
    roles = replace(roles, data_sets=tuple(parts), missing=missing)

    def read(part: pd.DataFrame) -> StudyData:
        refuse_unnamed(part)
        return StudyData(part, roles)

    data_sets = in_each(roles, parts.values(), read)
    if not roles.totals:
        people = (data.people for data in data_sets)
        _require_one_size(roles, dict(zip(parts, people, strict=True)), " complete")
    factors = [name for name in roles.regressors if data_sets[0].variable(name).factor]
    leading = roles.leading if roles.per is None else [roles.outcome]
    require_same_levels(data_sets, [*leading, *factors])
    return data_sets


def _has_more_gaps(original: pd.DataFrame, completed: pd.DataFrame, roles: Roles) -> bool:
    def gaps(part: pd.DataFrame) -> Integers:
        # The study's own columns may also write a gap as text, such as "" or ".".
        as_read = [(read_column(column_of(part, name))[1] < 0).sum() for name in roles.variables]
        return np.append(part.isna().sum(), as_read)

    return bool((gaps(original) > gaps(completed)).any())


def _size(part: pd.DataFrame, roles: Roles) -> float:
    """Count the people of a data set, or the person-time of totals."""
    if roles.id is not None:
        return column_of(part, roles.id).nunique()
    if (name := roles.time if roles.totals else roles.count) is None:
        return len(part)
    variable, codes = read_column(column_of(part, name))
    return float(variable.require_numbers(repr(name))[codes[codes >= 0]].sum())


def _require_one_size(roles: Roles, sizes: dict[Any, float], kind: str = "") -> None:
    smallest, largest = (pick(sizes, key=sizes.__getitem__) for pick in (min, max))
    if not np.isclose(sizes[smallest], sizes[largest], rtol=1e-9, atol=0):
        raise DataError(
            f"The data sets of imputation={roles.imputation!r} must hold the same people, but "
            f"{largest!r} has {amount(sizes[largest])}{kind} and {smallest!r} has "
            f"{amount(sizes[smallest])}. Stack whole data sets, as Stata's flong style does, with "
            "any incomplete original as number 0. In place of a filter on an imputed column, give "
            "by= to the estimator."
        )


def require_same_levels(data_sets: Sequence[StudyData], columns: Iterable[Hashable]) -> None:
    """Refuse data sets in which the codes of a discrete column would mean different things."""
    roles = data_sets[0].roles
    for column in columns:
        if column == roles.outcome and not any(data.outcome_kind.has_cases for data in data_sets):
            continue
        first, *others = (data.variable(column) for data in data_sets)
        for label, other in zip(roles.data_sets[1:], others, strict=True):
            if first.labels.tolist() != other.labels.tolist():
                raise DataError(
                    f"{column!r} has the values {first.listing()} in imputed data set "
                    f"{roles.data_sets[0]!r}, but {other.listing()} in {label!r}. Impute it as a "
                    "category, and merge any level so rare that a data set lacks it."
                )


def in_each(roles: Roles, items: Iterable[Item], work: Callable[[Item], Result]) -> list[Result]:
    """Do some work for each data set. An error names its data set, and a warning comes once."""
    if not roles.data_sets:
        return [work(item) for item in items]
    results = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QBAWarning)
        for label, item in zip(roles.data_sets, items, strict=True):
            try:
                results.append(work(item))
            except QBAError as error:
                raise in_data_set(label, error) from None
    for each in {without_numbers(str(each.message)): each for each in reversed(caught)}.values():
        if issubclass(each.category, QBAWarning):
            warn(str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return results


def in_data_set(label: Any, error: QBAError) -> QBAError:
    """Say where an error arose, unless it lies in the arguments."""
    if type(error) is ParameterError:
        return error
    return type(error)(f"In imputed data set {listing([label])}: {error}")


def without_numbers(warning: str) -> str:
    """Return what the warnings of several data sets about one thing have in common."""
    return re.sub(r"(?<![\w'=])-?\d[\d.,]*", "", warning)


def averaged(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Average a table over the data sets. A row that one of them lacks counts as zero there."""
    if len(tables) == 1:
        return tables[0]
    levels = list(range(tables[0].index.nlevels))
    rows = pd.concat(tables).groupby(level=levels, sort=False, dropna=False, observed=True)
    table = rows.sum(min_count=1) / len(tables)
    table.attrs = tables[0].attrs
    return table


def stacked(records: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the records of the data sets into a long frame again."""
    return records[0] if len(records) == 1 else pd.concat(records)
