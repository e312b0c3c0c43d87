"""An estimate from the observed data, through each correction, to its present value."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import attrgetter
from typing import Any, ClassVar, Self

import numpy as np

from pandas_qba.analysis.analysis import Analysis
from pandas_qba.analysis.estimators.base import CAUSE_SPECIFIC
from pandas_qba.analysis.formulas.conversion import RiskRatio
from pandas_qba.analysis.formulas.steps import (
    BiasFactor,
    ConfoundingFormula,
    Formula,
    NegativeControl,
    apply_all,
    carry_all,
)
from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch
from pandas_qba.base.measures import NAMES, RATES, Interval, critical_value, moved_by, to_scale
from pandas_qba.base.wording import Phrases, for_rows, unique
from pandas_qba.corrections.chain import Chain
from pandas_qba.errors import Caution, ImpossibleCorrectionError, ParameterError, QBAError
from pandas_qba.parameters.assumptions import Assumptions, Step


@dataclass(frozen=True, eq=False)
class Combination(ABC):
    """One result from some rows of a table, each under the words for it."""

    rows: Mapping[str, History]
    level: float

    is_pool: ClassVar = False

    @property
    def first(self) -> History:
        """The first of the rows, which all have one measure."""
        return next(iter(self.rows.values()))

    @property
    @abstractmethod
    def measure(self) -> str: ...

    @property
    @abstractmethod
    def name(self) -> str:
        """The words for its measure."""

    @property
    @abstractmethod
    def standard_error(self) -> float:
        """That at the central parameters, or NaN."""

    @property
    @abstractmethod
    def degrees_of_freedom(self) -> float | None: ...

    @abstractmethod
    def interval(self, level: float) -> Interval:
        """Return the value at the central parameters, with limits unless it awaits simulation."""

    @property
    def awaits_simulation(self) -> bool:
        """Whether only a simulation can give limits."""
        return any(row.awaits_simulation for row in self.rows.values())

    def observed(self) -> Self:
        """Combine the rows as they are without corrections."""
        return replace(self, rows={name: row.observed for name, row in self.rows.items()})


@dataclass(frozen=True, eq=False)
class History:
    """Where an estimate came from, and the formulas applied to it since."""

    intervals: tuple[Interval, ...]
    """Before any formula, and after each."""
    standard_error: float
    measure: str
    """That of the present value."""
    level: float
    model: Any = None
    analysis: Analysis | None = None
    """None for a published figure, a fitted model or a combination."""
    formulas: tuple[Formula, ...] = ()
    problem: QBAError | None = None
    """Why uncertain parameters give no estimate at their medians; other draws may."""
    term: int | None = None
    """The position of a fitted model's coefficient."""
    combination: Combination | None = None
    origin: object = field(default_factory=object)
    """What all the histories that start from one figure have in common."""
    unplanned: QBAError | None = None
    """Why it is an empty row of a table, for which not even an analysis could be laid out."""

    @classmethod
    def of(cls, analysis: Analysis) -> History:
        """Start from a study's estimator."""
        measure = analysis.estimator.measure
        if measure == "RR" and analysis.chain.roles.design == "cross-sectional":
            measure = "PR"
        return cls(
            (analysis.interval(analysis.level),),
            analysis.point.standard_error,
            measure,
            analysis.level,
            analysis.point.model,
            analysis,
            problem=analysis.problem,
        )

    @classmethod
    def combining(cls, combination: Combination) -> History:
        """Start from a contrast or a pool."""
        level, problems = combination.level, (row.problem for row in combination.rows.values())
        return cls(
            (combination.interval(level),),
            combination.standard_error,
            combination.measure,
            level,
            problem=next(filter(None, problems), None),
            combination=combination,
        )

    @property
    def sources(self) -> list[History]:
        """The histories with records or a figure of their own that it rests on."""
        if self.combination is None:
            return [self]
        return [source for row in self.combination.rows.values() for source in row.sources]

    @property
    def is_pool(self) -> bool:
        """Whether it pools studies."""
        return self.combination is not None and self.combination.is_pool

    @property
    def is_pooled(self) -> bool:
        """Whether it is a pool, or rests on one."""
        rows = self.combination.rows.values() if self.combination else ()
        return self.is_pool or any(row.is_pooled for row in rows)

    @property
    def is_contrast(self) -> bool:
        """Whether it compares two effects, or pools such comparisons."""
        combination = self.combination
        return combination is not None and (
            not combination.is_pool or combination.first.is_contrast
        )

    @property
    def name(self) -> str:
        """The words for its measure."""
        if self.combination and self.is_contrast:
            return self.combination.name
        designs = {source.chain and source.chain.roles.design for source in self.sources}
        if self.measure == "RD" and designs == {"cross-sectional"}:
            return "prevalence difference"
        return self.qualifier + NAMES[self.measure]

    @property
    def qualifier(self) -> str:
        """What comes before those words, where events compete."""
        analyses = [source.analysis for source in self.sources]
        found = {each.estimator.qualifier(each.chain) if each else "" for each in analyses}
        return found.pop() if len(found) == 1 and self.measure in RATES else ""

    @property
    def failure(self) -> Exception | None:
        """Why it is an empty row of a table, if it is."""
        return self.unplanned if self.analysis is None else self.analysis.failure

    @property
    def degrees_of_freedom(self) -> float | None:
        """Those of its limits, unless these are normal."""
        if self.combination is not None:
            return self.combination.degrees_of_freedom
        return None if self.analysis is None else self.analysis.point.degrees_of_freedom

    def central_error(self, error: float) -> float:
        """Carry a standard error through the formulas, at the central parameters."""
        start, batch = (
            np.array(self.intervals[0][:1]),
            self.assumptions.central_batch(resampled=True),
        )
        return self.error_after_formulas(start, error, batch).item()

    def error_after_formulas(self, starts: Floats, error: float, batch: Batch) -> Floats:
        """Carry a standard error through the formulas, for each draw's value before them."""
        if self.without_limits:
            return np.full(len(starts), math.nan)
        measure = self.formulas[0].measure if self.formulas else self.measure
        ends = (moved_by(starts, side * error, measure) for side in (-1, 1))
        with np.errstate(all="ignore"):
            lower, upper = (
                to_scale(carry_all(self.formulas, end, starts, batch), self.measure) for end in ends
            )
            return np.asarray((upper - lower) / 2)

    @property
    def interval(self) -> Interval:
        """The present value, with its limits."""
        if self.problem is not None:
            raise self.problem.with_traceback(None)
        return self.intervals[-1]

    @property
    def steps(self) -> list[Step]:
        """The corrections of records or those of the rows combined, and then the formulas."""
        if self.combination is not None:
            of_rows = (step for row in self.combination.rows.values() for step in row.steps)
            return [*dict.fromkeys(of_rows), *self.formulas]
        return [*(self.analysis.steps if self.analysis else ()), *self.formulas]

    @cached_property
    def assumptions(self) -> Assumptions:
        """The unknowns of all the steps."""
        return Assumptions(self.steps)

    @property
    def is_bias_adjusted(self) -> bool:
        """Whether any step does more than restate the estimate in another measure."""
        return not all(map(_is_conversion, self.steps))

    @property
    def chain(self) -> Chain | None:
        """The records with their corrections, if it has records."""
        return None if self.analysis is None else self.analysis.chain

    @property
    def needs_rare_outcome(self) -> bool:
        """Whether formulas for a risk ratio serve this measure only if the outcome is rare.

        Where each event ends a person's follow-up, a rate ratio is like a hazard ratio.
        """
        if self.measure == "IRR":
            chains = (source.chain for source in self.sources)
            return any(chain and chain.outcome_kind.ends_follow_up for chain in chains)
        return self.measure in ("OR", "HR")

    def ask_if_rare(self, rare: bool | None) -> None:
        """Refuse an E-value that would guess how common the outcome is, or cannot allow for it."""
        if not self.needs_rare_outcome or rare:
            return
        if rare is None:
            raise ParameterError(
                f"The E-value of this {self.measure} depends on how common the outcome is. Pass "
                "rare=True if its risk is below about 15%, and rare=False otherwise."
            )
        self._require_convertible()

    @property
    def without_limits(self) -> str | None:
        """Why no limits can be had, even by simulation, if a formula has lost the random error."""
        return next((each.without_limits for each in self.formulas if each.without_limits), None)

    @property
    def labels(self) -> Phrases:
        """The user's words for the columns."""
        return Phrases() if self.chain is None else self.chain.roles.labels

    @property
    def notes(self) -> list[Caution]:
        """What is doubtful about any analysis of records."""
        if self.combination is not None:
            rows = self.combination.rows
            return about_rows({name: row.notes for name, row in rows.items()})
        return [] if self.analysis is None else self.analysis.notes

    @property
    def records(self) -> Analysis | None:
        """The analysis behind the present value, if no formula came after it."""
        return None if self.formulas else self.analysis

    @property
    def start(self) -> History:
        """The estimate before any formula, in the measure that it then had."""
        if not self.formulas:
            return self
        if self.combination is not None:
            return History.combining(self.combination)
        return replace(
            self,
            intervals=self.intervals[:1],
            measure=self.formulas[0].measure,
            formulas=(),
            problem=None if self.analysis is None else self.analysis.problem,
        )

    @property
    def conversions(self) -> list[Formula]:
        """The formulas that only restate it in another measure."""
        return list(filter(_is_conversion, self.formulas))

    @property
    def observed(self) -> History:
        """The estimate without any correction, in the present measure; NaN if there is none."""
        if not self.steps:
            return self
        start = self.start
        if self.combination is not None:
            start = History.combining(self.combination.observed())
        elif self.analysis is not None:
            if self.analysis.observed is None:
                return History((Interval(math.nan),), self.standard_error, self.measure, self.level)
            start = History.of(self.analysis.observed)
        for conversion in self.conversions:
            start = start._extended(conversion, conversion.moved(start.intervals[-1]), None)
        return start

    def omitting(self, covariates: Sequence[Hashable]) -> History:
        """Return the same history, had the estimator left out some covariates."""
        assert self.analysis is not None
        return reduce(History.then, self.formulas, History.of(self.analysis.omitting(covariates)))

    @property
    def awaits_simulation(self) -> bool:
        """Whether only a simulation can give limits."""
        analysis = self.analysis
        if analysis is not None and (analysis.steps or analysis.estimator.individual):
            return True
        if self.combination is not None and self.combination.awaits_simulation:
            return True
        return bool(Assumptions(self.formulas).unknowns)

    def restated(self, level: float) -> History:
        """Return the same history, with its limits at another level."""
        if level == self.level:
            return self
        if (source := self.analysis or self.combination) is not None:
            limits = [source.interval(level)]
        else:
            stretch = critical_value(level) / critical_value(self.level)
            limits = [self.intervals[0].stretched(self.start.measure, stretch)]
        for formula in self.formulas:
            limits.append(formula.moved(limits[-1]))
        pairs = zip(self.intervals, limits, strict=True)
        intervals = tuple(Interval(old.value, *new[1:]) for old, new in pairs)
        return replace(self, intervals=intervals, level=level)

    def at_level(self, level: float) -> Interval:
        """Return the last value, with its limits restated at another level."""
        return self.restated(level).intervals[-1]

    def rows(self, words: Callable[[Step], str] = attrgetter("title")) -> dict[str, Interval]:
        """Return the observed estimate, and the estimate after each step."""
        path = [Interval(value) for value in self.analysis.path] if self.analysis else []
        names = [words(step) for step in self.steps]
        if self.combination is not None:
            path = [self.intervals[0]] if self.start.is_bias_adjusted else []
            names = ["bias-adjusted"] * len(path) + [words(each) for each in self.formulas]
        names = unique(["observed", *names])
        intervals = [*path, *self.intervals[1:]]
        for conversion in self.conversions:
            earlier = len(path) + self.formulas.index(conversion)
            intervals[:earlier] = map(conversion.moved, intervals[:earlier])
        return dict(zip(names, [self.observed.interval, *intervals], strict=True))

    def then(self, formula: Formula) -> History:
        """Apply a formula. Under fixed parameters the limits move with the value."""
        if self.is_contrast and not isinstance(formula, BiasFactor | NegativeControl):
            raise ParameterError(
                f"The {formula.title} is for an effect, and this is a {self.name}. Apply it to "
                "each row, and contrast the results."
            )
        self._require_no_other_events(formula)
        assumptions, problem = Assumptions([*self.steps, formula]), self.problem
        batch = assumptions.central_batch()
        # Only the value can make the parameters impossible, so it is moved apart from the limits.
        value = apply_all([formula], np.array(self.intervals[-1][:1]), batch)[0]
        if batch.explanation:
            problem, value = ImpossibleCorrectionError(batch.explanation), math.nan
            if not assumptions.unknowns:
                raise problem
        limits = formula.moved(self.intervals[-1])[1:]
        return self._extended(formula, Interval(float(value), *limits), problem)

    def _require_convertible(self) -> None:
        """Refuse to turn a ratio of rates into one of risks, if events compete or recur."""
        recurs = any(source.chain and source.chain.outcome_kind.recurs for source in self.sources)
        if recurs or self.qualifier == CAUSE_SPECIFIC:
            of_what = "each person's rows up to their first event" if recurs else "the same study"
            raise ParameterError(
                f"Where events {'recur' if recurs else 'compete'}, the {self.name} does not set "
                f"the risks. Estimate their ratio with standardize('RR', at=), from {of_what}."
            )

    def _require_no_other_events(self, formula: Formula) -> None:
        """Refuse a formula that takes one event as the only way in which follow-up ends."""
        if isinstance(formula, RiskRatio):
            self._require_convertible()
        if isinstance(formula, ConfoundingFormula) and self.qualifier == CAUSE_SPECIFIC:
            raise ParameterError(
                f"The formula for a confounder does not hold for a {self.name}, however rare the "
                "event, if the confounder also causes the competing events. Call confounding("
                "hazard_ratio=, competing_hazard_ratio=, ...) on the study, before the estimator."
            )

    def _extended(self, formula: Formula, interval: Interval, problem: QBAError | None) -> History:
        return replace(
            self,
            intervals=(*self.intervals, interval),
            measure=formula.becomes,
            formulas=(*self.formulas, formula),
            problem=problem,
        )


def _is_conversion(step: Step) -> bool:
    return isinstance(step, Formula) and step.becomes != step.measure


def about_rows(notes: Mapping[str, Sequence[Caution]]) -> list[Caution]:
    """Give each caution once, with the names of its rows unless those are all."""
    rows: dict[Caution, list[str]] = {}
    for name, cautions in notes.items():
        for caution in dict.fromkeys(cautions):
            rows.setdefault(caution, []).append(name)
    return [
        Caution(
            for_rows(warning, names, len(notes)),
            limitation and for_rows(limitation, names, len(notes)),
        )
        for (warning, limitation), names in rows.items()
    ]
