"""Bias parameters estimated from validation data."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import ROUNDING, Mask
from pandas_qba.base.wording import choose
from pandas_qba.columns.labels import as_labels
from pandas_qba.errors import DataError, EstimationError, ParameterError, QBAError
from pandas_qba.parameters.base import VALIDATION_DATA, ValidationData, read_source
from pandas_qba.parameters.by import By
from pandas_qba.parameters.distributions import Beta, Normal
from pandas_qba.records.design import as_matrix, main_effect, named
from pandas_qba.records.sample import Sample
from pandas_qba.solvers.basis import Basis


def require_people(sample: Sample, count: Hashable | None) -> None:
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
        self._sample = Sample(frame, [measured, truth, *self._by], count)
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
    sample = Sample(frame, [measured, truth, *columns], None, columns)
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
