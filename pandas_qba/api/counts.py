"""A study from the cells of a table."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.api.study import Study
from pandas_qba.base.arrays import Floats
from pandas_qba.base.wording import choose, listing, one_form
from pandas_qba.columns.foreign import is_sas_zero
from pandas_qba.corrections.chain import Chain
from pandas_qba.errors import DataError, ParameterError
from pandas_qba.records.data import StudyData
from pandas_qba.records.roles import DESIGNS, Roles, read_phrases
from pandas_qba.records.tables import CASES, NONCASES, ONE_GROUP, TIME

_LINE_UP = "pd.concat(..., axis=1).fillna(0)"


def _cell(name: str, value: Any) -> Floats:
    if getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M"):
        raise DataError(f"{name} must be plain numbers. Divide durations by pd.Timedelta(days=1).")
    try:
        cell: Floats = np.ma.filled(np.ma.array(value, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a number, or a sequence with one a stratum.") from error
    if cell.ndim > 1 or not cell.size or not (np.isfinite(cell) & (cell >= 0)).all():
        raise DataError(
            f"{name} must be zero or more (not negative, missing or infinite), as one number or "
            f"one for each stratum, but is {value!r}."
        )
    return np.where(is_sas_zero(cell), 0.0, cell)


def from_counts(
    *,
    exposed_cases: Any = None,
    unexposed_cases: Any = None,
    exposed_noncases: Any = None,
    unexposed_noncases: Any = None,
    exposed_time: Any = None,
    unexposed_time: Any = None,
    cases: Any = None,
    noncases: Any = None,
    design: str = "cohort",
    labels: Mapping[str, str] | None = None,
) -> Study:
    """Make a study from a two-by-two table, from cases and person-time, or from one group.

    The study has the 0/1 columns ``"exposure"`` and ``"outcome"``. Given sequences, it has one
    stratum for each position, numbered from 0 in the factor ``"stratum"``.

    Parameters
    ----------
    exposed_cases, unexposed_cases, exposed_noncases, unexposed_noncases : float or sequence
        People. Fractional counts are not a sample: they have no limits and cannot be resampled.
    exposed_time, unexposed_time : float or sequence
        Person-time, in place of the non-cases. It is fixed, and its cases are Poisson.
    cases, noncases : float or sequence
        The people of one group, for ``prevalence()``. Such a study has no exposure.
    design : {"cohort", "case-control", "cross-sectional"}
        How people were sampled.
    labels : dict, optional
        The words for ``"exposure"``, ``"outcome"`` and ``"stratum"`` in printouts and reports.

    Returns
    -------
    Study

    Examples
    --------
    >>> import pandas_qba as qba
    >>> study = qba.from_counts(
    ...     exposed_cases=30, unexposed_cases=10, exposed_noncases=70, unexposed_noncases=90
    ... )
    >>> round(study.mantel_haenszel("RR").value, 2)
    3.0
    """
    keywords = {name: value for name, value in locals().items() if name not in ("design", "labels")}
    form = one_form("from_counts", keywords, [CASES + NONCASES, CASES + TIME, ONE_GROUP])
    totals, design = form == CASES + TIME, choose("design", design, DESIGNS)
    if totals and design != "cohort":
        raise ParameterError("Person-time comes from a cohort. Leave out design=.")
    cells = [_cell(name, keywords[name]) for name in form]
    if len({cell.shape for cell in cells}) > 1:
        many = "two" if form == ONE_GROUP else "four"
        sizes = {name: cell.size for name, cell in zip(form, cells, strict=True)}
        raise DataError(
            f"Give {many} numbers, or {many} sequences of one length, not {sizes}. Series that "
            f"lack some strata can be lined up with {_LINE_UP}."
        )
    indexes = [keywords[name].index for name in form if isinstance(keywords[name], pd.Series)]
    for index, other in itertools.combinations(indexes, 2):
        # Rows picked from one long frame have no label in common, and need none.
        if not index.equals(other) and set(index) & set(other):
            raise DataError(
                f"The Series are read by position, but one has the strata {listing(index)} and "
                f"another {listing(other)}. Line them up with {_LINE_UP}, "
                "or with .sort_index() if they hold the same in different orders."
            )
    if totals and ((np.array(cells[:2]) > 0) & (np.array(cells[2:]) == 0)).any():
        raise DataError("A group has cases but zero person-time. Check the table.")
    strata = cells[0].size
    layout = {"exposure": [1, 0, 1, 0], "outcome": [1, 1, 0, 0]}
    layout = {"outcome": [1, 0]} if form == ONE_GROUP else layout
    frame = pd.DataFrame({name: np.tile(codes, strata) for name, codes in layout.items()})
    if cells[0].ndim:
        frame["stratum"] = pd.Categorical(np.repeat(np.arange(strata), len(cells)))
    frame["count"] = np.array(cells).T.ravel()
    if totals:
        # Person-time is held as so many units of time 1, and cases as people with no time.
        frame["time"] = 1.0 - frame["outcome"]
    roles = Roles(
        None if form == ONE_GROUP else "exposure",
        "outcome",
        ("stratum",) if cells[0].ndim else (),
        count="count",
        time="time" if totals else None,
        design=design,
        labels=read_phrases(labels, frame.columns),
        totals=totals,
    )
    return Study._of([Chain(StudyData(frame, roles))])
