"""Validation data, and the calibration slope that they give."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import ROUNDING, Mask
from pandas_qba.columns.checks import check_quantity
from pandas_qba.columns.foreign import as_pandas
from pandas_qba.columns.labels import labels_among
from pandas_qba.columns.missing import code_in_quantity
from pandas_qba.columns.reading import column_of, read_column
from pandas_qba.columns.value_labels import labelled_quantities
from pandas_qba.columns.variable import Coded
from pandas_qba.errors import DataError, EstimationError, ParameterError, warn
from pandas_qba.parameters.base import VALIDATION_DATA, read_source
from pandas_qba.parameters.distributions import Normal
from pandas_qba.records.design import as_matrix, main_effect, named
from pandas_qba.records.imputations import refuse_unnamed
from pandas_qba.records.rows import Rows
from pandas_qba.solvers.basis import Basis


class ValidationRecords:
    """The complete records of some columns."""

    def __init__(
        self, data: Any, columns: Sequence[Hashable], count: Any, modelled: Sequence[Hashable] = ()
    ) -> None:
        frame = as_pandas(data, "Validation")
        refuse_unnamed(frame, "Keep one data set")
        self.labels = frozenset(frame.columns)
        needed = list(columns) if count is None else [*columns, count]
        series = [column_of(frame, name) for name in needed]
        coded = {n: Coded(*read_column(s)) for n, s in zip(needed, series, strict=True)}
        kept = np.logical_and.reduce([column.codes >= 0 for column in coded.values()])
        lacking = {n: int((c.codes < 0).sum()) for n, c in coded.items() if (c.codes < 0).any()}
        if not kept.any():
            raise DataError(f"No validation record has all of {needed}. Check the columns.")
        if lacking:
            warn(f"{(~kept).sum():,} incomplete validation records are left out: {lacking}.")
        coded = {name: column.take(kept) for name, column in coded.items()}
        for name in columns:
            if doubt := coded[name].variable.doubt:
                raise DataError(doubt)
        for suspicion in labelled_quantities(column_of(frame, name) for name in modelled):
            warn(suspicion)
        self.counts = np.ones(kept.sum())
        if count is not None:
            check_quantity(coded[count].variable, coded[count].codes, "count")
            self.counts = coded[count].numbers
        # The uncertainty of the parameters is taken from the counts.
        if (np.abs(self.counts - self.counts.round()) > ROUNDING).any():
            raise DataError(
                f"count={count!r} holds fractions, but must count the people who were validated: "
                "weights would misstate the precision. Leave them out, and condition on what the "
                "sample was drawn by."
            )
        for name in columns:
            if code := code_in_quantity(coded[name].variable, coded[name].codes, self.counts):
                warn(f"In the validation data, {code}")
        shifted = {name: column.near_zero() for name, column in coded.items()}
        self.rows = Rows.of(shifted, np.flatnonzero(kept))

    def positive(self, column: Hashable, label: Any) -> tuple[Mask, Any]:
        """Mark where a binary column is positive, and give that label unless it is a plain yes."""
        variable = self.rows.variables[column]
        if variable.size > 2:
            raise DataError(
                f"{column!r} holds {variable.listing()}, but must be binary. Recode it as 0 and "
                "1, with NaN for missing."
            )
        code = variable.positive if label is None else variable.code(label, "positive")
        if code is None and variable.size == 1:
            raise DataError(
                f"{column!r} is always {variable.listing()}. Recode it as 1 if that is positive, "
                "and otherwise as 0."
            )
        if code is None:
            raise DataError(
                f"{column!r} holds {variable.listing()}. Say which is positive: "
                f"{variable.choices('positive')}."
            )
        is_plain = label is None and variable.yes_no
        return self.rows.codes[column] == code, None if is_plain else variable.label(code)


def calibration_slope(
    frame: pd.DataFrame, measured: Hashable, truth: Hashable, covariates: Any, source: str | None
) -> Normal:
    """Regress the true value on the measured one and the covariates."""
    from statsmodels.regression.linear_model import OLS

    columns = labels_among(covariates, frame.columns)
    sample = ValidationRecords(frame, [measured, truth, *columns], None, columns)
    if measured == truth or measured in columns or truth in columns:
        raise ParameterError("measured, truth and covariates must be different columns.")
    rows = sample.rows
    design = [effect for column in columns for effect in main_effect(rows, column)]
    design += named({str(measured): rows.numbers(measured, "attenuation")})
    basis = Basis(as_matrix(design, len(rows)), sample.counts)
    if len(design) not in basis.kept or len(rows) <= len(basis.kept):
        raise EstimationError(
            f"The slope on {measured!r} cannot be estimated: given the covariates it does not "
            "vary, or there are too few records. Use fewer covariates or more records."
        )
    fit = OLS(rows.numbers(truth, "attenuation"), basis.matrix).fit()
    contrast = basis.transform[-1]
    error = float(np.sqrt(contrast @ fit.cov_params() @ contrast))
    slope = Normal(float(contrast @ fit.params), max(error, np.finfo(float).tiny))
    slope._source = read_source(source) or VALIDATION_DATA
    return slope
