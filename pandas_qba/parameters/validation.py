"""Bias parameters estimated from validation data."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import ROUNDING, Mask
from pandas_qba.base.wording import choose
from pandas_qba.columns.checks import check_quantity
from pandas_qba.columns.foreign import as_pandas
from pandas_qba.columns.labels import as_labels
from pandas_qba.columns.reading import column_of, read_column
from pandas_qba.columns.value_labels import labelled_quantities
from pandas_qba.columns.variable import Coded
from pandas_qba.errors import DataError, EstimationError, ParameterError, QBAError, warn
from pandas_qba.parameters.base import VALIDATION_DATA, ValidationData, read_source
from pandas_qba.parameters.by import By
from pandas_qba.parameters.distributions import Beta, Normal
from pandas_qba.records.design import as_matrix, main_effect, named
from pandas_qba.records.rows import Rows
from pandas_qba.solvers.basis import Basis


class ValidationRecords:
    """The complete records of some columns."""

    def __init__(
        self, data: Any, columns: Sequence[Hashable], count: Any, modelled: Sequence[Hashable] = ()
    ) -> None:
        frame = as_pandas(data, "Validation")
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
            self.counts = coded[count].numbers.astype(float)
        shifted = {name: column.near_zero() for name, column in coded.items()}
        self.rows = Rows.of(shifted, np.flatnonzero(kept))

    def positive(self, column: Hashable, label: Any) -> Mask:
        """Mark the records in which a binary column is positive."""
        mask: Mask = self.rows.codes[column] == self._positive_code(column, label)
        return mask

    def positive_label(self, column: Hashable, label: Any) -> Any:
        """Return the label that was taken as positive, or None if the column says yes and no."""
        variable = self.rows.variables[column]
        if label is None and variable.yes_no:
            return None
        return variable.label(self._positive_code(column, label))

    def _positive_code(self, column: Hashable, label: Any) -> int:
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
        return code


def require_people(sample: ValidationRecords, count: Hashable | None) -> None:
    """Refuse weights as counts, from which the uncertainty of the parameters is taken."""
    if (np.abs(sample.counts - sample.counts.round()) > ROUNDING).any():
        raise DataError(
            f"count={count!r} holds fractions, but must count the people who were validated: "
            "weights would misstate the precision. Leave them out, and condition on what the "
            "sample was drawn by."
        )


class Proportions:
    """The four proportions that validation data give, or for each the reason why they do not."""

    def __init__(
        self,
        frame: pd.DataFrame,
        measured: Hashable,
        truth: Hashable,
        by: Any,
        sampled_on: str | None,
        positive: Any,
        count: Hashable | None,
        source: str | None,
    ) -> None:
        self.source = read_source(source) or VALIDATION_DATA
        if sampled_on is not None:
            sampled_on = choose("sampled_on", sampled_on, ["measured", "truth"])
        self._by = as_labels(by)
        self._sample = ValidationRecords(frame, [measured, truth, *self._by], count)
        require_people(self._sample, count)
        if measured == truth or measured in self._by or truth in self._by:
            raise ParameterError("measured, truth and by must be different columns.")
        seen, true = (self._sample.positive(column, positive) for column in (measured, truth))
        self.positives = tuple(self._sample.positive_label(c, positive) for c in (measured, truth))
        self._validation = ValidationData(self._sample.labels, self._by, (measured,), truth)
        self.variables = self._sample.rows.variables
        self.parameters: dict[str, Beta | By | QBAError] = {}
        occupied = self._sample.counts > 0
        # A review of positives alone would otherwise show a sensitivity of 1.
        varies = {"measured": len(set(seen[occupied])) > 1, "truth": len(set(true[occupied])) > 1}
        for name, among, who, biased_by in (
            ("sensitivity", true, "truly positive", "measured"),
            ("specificity", ~true, "truly negative", "measured"),
            ("ppv", seen, "measured positive", "truth"),
            ("npv", ~seen, "measured negative", "truth"),
        ):
            if sampled_on == biased_by:
                valid = "ppv and npv" if sampled_on == "measured" else "sensitivity and specificity"
                self.parameters[name] = ParameterError(
                    f"A validation sample drawn with sampled_on={sampled_on!r} gives a biased "
                    f"{name}. Use its {valid}."
                )
            elif not varies[biased_by] and sampled_on is None:
                column = measured if biased_by == "measured" else truth
                self.parameters[name] = DataError(
                    f"{column!r} is the same in every validation record, as in a sample drawn on "
                    f"it, so the {name} is unknown. State that parameter yourself, or give "
                    "sampled_on= if the sample was drawn on the other column."
                )
            else:
                self.parameters[name] = self._proportion(name, seen == true, among, who)

    def _proportion(self, name: str, right: Mask, among: Mask, who: str) -> Beta | By | QBAError:
        rows, counts = self._sample.rows, self._sample.counts
        groups = rows.group(self._by)
        successes, totals = groups.sum(counts * (right & among)), groups.sum(counts * among)
        entries = {}
        for member, correct, total in zip(groups.members, successes, totals, strict=True):
            if total == 0:
                return DataError(
                    f"No validation record{rows.whose(member, self._by)} is {who}, so the {name} "
                    "is unknown. Merge groups, or state that parameter yourself."
                )
            key = tuple(rows.variables[c].label(rows.codes[c][member]) for c in self._by)
            entries[key] = Beta.from_counts(correct, total)
            entries[key]._validated, entries[key]._source = self.positives, self.source
        parameter = By(list(self._by), entries) if self._by else entries[()]
        parameter._validation = self._validation
        return parameter

    @property
    def people(self) -> float:
        """How many were validated."""
        return float(self._sample.counts.sum())


def calibration_slope(
    frame: pd.DataFrame, measured: Hashable, truth: Hashable, covariates: Any, source: str | None
) -> Normal:
    """Regress the true value on the measured one and the covariates."""
    from statsmodels.regression.linear_model import OLS

    columns = as_labels(covariates)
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
