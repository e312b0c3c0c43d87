"""One estimand in several imputed data sets, combined by Rubin's rules."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.fit import Deferred, Point, TwoRisks
from pandas_qba.base.arrays import Floats
from pandas_qba.base.measures import from_scale, to_scale
from pandas_qba.corrections.pipeline import STILL_POSSIBLE
from pandas_qba.errors import Caution, QBAError
from pandas_qba.records.imputations import in_data_set, in_each, without_numbers


def _between(values: Floats) -> Floats:
    """Return (1 + 1/m) B: the covariance that imputation adds to a mean over m data sets."""
    return np.asarray((1 + 1 / len(values)) * np.cov(values, rowvar=False))


def rubin(points: Sequence[Point], measure: str, first: Analysis) -> Point:
    """Combine the fits of m data sets, on the log scale for a ratio.

    The variance is T = W + (1 + 1/m) B, for the mean variance W within the data sets and the
    variance B between them (Rubin 1987). With s = 1 - W / T, and v degrees of freedom in complete
    data, 1 / freedom = s^2 / (m - 1) + (v + 3) / (v (v + 1) (1 - s)) (Barnard and Rubin 1999).
    Where the fits have normal limits, v is the people less the coefficients, as in mice.

    Barnard and Rubin 1999: https://doi.org/10.1093/biomet/86.4.948
    """
    values = to_scale(np.array([point.value for point in points]), measure)
    added = float(_between(values))
    total = float(np.mean([point.standard_error**2 for point in points])) + added
    freedom = float(np.mean([point.degrees_of_freedom or math.inf for point in points]))
    if added > 1e-20 * total:
        if math.isinf(freedom) and first.chain.outcome_kind.holds_people:
            freedom = max(first.fit.stage.people.sum() - first.fit.coefficients, 1)
        share = min(added / total, 1 - 1e-9)
        of_observed = (1 + 2 / (freedom + 1)) / (freedom * (1 - share))
        freedom = 1 / (share**2 / (len(points) - 1) + of_observed)
    return Point(
        float(from_scale(values.mean(), measure)),
        math.sqrt(total),
        degrees_of_freedom=freedom if math.isfinite(freedom) else None,
    )


def pooled_risks(each: Sequence[TwoRisks]) -> TwoRisks:
    """Combine the two risks of any number of data sets."""
    risks, covariances, shares, people = map(np.array, zip(*each, strict=True))
    covariance = covariances.mean(axis=0) + (_between(risks) if len(each) > 1 else 0)
    return TwoRisks(risks.mean(axis=0), covariance, shares.mean(), people.mean())


def once_each(notes: Sequence[Caution]) -> list[Caution]:
    """Keep the first of the cautions that differ only in their figures."""
    kept: dict[str, Caution] = {}
    for note in notes:
        kept.setdefault(without_numbers(note.warning), note)
    return list(kept.values())


def combined(parts: Sequence[Analysis]) -> Analysis:
    """Return the analysis of a study, given that of each of its data sets."""
    return parts[0] if len(parts) == 1 else Imputed(parts)


class Imputed(Analysis):
    """Its numbers come from all its `parts`. Its plan and fit, the first's, say how they came."""

    def __init__(self, parts: Sequence[Analysis]) -> None:
        self._parts, first = tuple(parts), parts[0]
        self.plan, self.estimand, self.estimator = first.plan, first.estimand, first.estimator
        self.chain, self.pipeline, self.level = first.chain, first.pipeline, first.level
        self.fit = first.fit
        self.notes = once_each([note for part in parts for note in part.notes])
        self.problem = self.failure = None
        # Draws are centred by every data set's central value, so none can do without it.
        for label, part in zip(self.chain.roles.data_sets, parts, strict=True):
            if (why := part.failure or part.problem) is not None:
                if isinstance(why, QBAError):
                    why = in_data_set(label, type(why)(str(why).removesuffix(STILL_POSSIBLE)))
                self.failure, self.point = why, Point(math.nan)
                return
        point = rubin([part.point for part in parts], self.estimator.measure, first)
        self.point = point._replace(model=Deferred(self._models))

    @property
    def parts(self) -> Sequence[Analysis]:
        return self._parts

    def _models(self) -> tuple[object, ...] | None:
        models = [part.point.model for part in self.parts]
        fitted = tuple(each.results if isinstance(each, Deferred) else each for each in models)
        return None if fitted[0] is None else fitted

    def redone(self, change: Callable[[Analysis], Analysis]) -> Analysis:
        return Imputed(in_each(self.chain.roles, self.parts, change))

    def omitting(self, covariates: Sequence[Hashable]) -> Analysis:
        return self.redone(lambda part: part.omitting(covariates))

    def with_probabilities(self) -> Analysis:
        return self.redone(Analysis.with_probabilities)

    @cached_property
    def observed(self) -> Analysis | None:
        if not self.steps:
            return self
        found = [part.observed for part in self.parts if part.observed is not None]
        return Imputed(found) if len(found) == len(self.parts) else None

    @cached_property
    def path(self) -> list[float]:
        measure = self.estimator.measure
        paths = to_scale(np.array([part.path for part in self.parts]), measure)
        return list(from_scale(paths.mean(axis=0), measure).tolist())
