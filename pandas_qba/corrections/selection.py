"""Selection bias and the sampling of cases and controls, undone by inverse-probability weights."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pandas_qba.base import citations
from pandas_qba.base.arrays import Floats, Integers
from pandas_qba.base.batch import Batch
from pandas_qba.base.citations import Work
from pandas_qba.base.ranges import POSITIVE_PROBABILITY
from pandas_qba.base.wording import flag, one_form
from pandas_qba.corrections.chain import Chain, Correction, UndoesSampling
from pandas_qba.corrections.operations import Operation
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Argument, reads
from pandas_qba.parameters.by import read_argument
from pandas_qba.records.data import StudyData
from pandas_qba.records.stage import Stage
from pandas_qba.records.tables import CASES, NONCASES, TwoByTwo

CELLS = CASES + NONCASES
WORDS = {
    "exposed_cases": "selection probability, exposed cases",
    "unexposed_cases": "selection probability, unexposed cases",
    "exposed_noncases": "selection probability, exposed non-cases",
    "unexposed_noncases": "selection probability, unexposed non-cases",
    "probability": "selection probability",
    "odds_ratio": "selection odds ratio",
    "cases": "sampling fraction, cases",
    "controls": "sampling fraction, controls",
}


def read_selection(data: StudyData, keywords: dict[str, Any], recorded: Any) -> Selection:
    """Read the arguments of ``selection()``."""
    form = one_form("selection", keywords, [CELLS, ["probability"]])
    roles, recorded = data.roles, flag("recorded", recorded)
    arguments = [read_argument(name, keywords[name], POSITIVE_PROBABILITY) for name in form]
    if form != CELLS:
        return Selection(arguments=arguments, recorded=recorded, labels=roles.labels)
    what, cure = "Selection by four probabilities", "selection(probability=...)"
    roles.require_exposure(what, f"Use selection(probability=By({roles.outcome!r}, ...))")
    roles.require_exposure_levels(what, f"Use {cure}")
    data.outcome_kind.require_cases(what, f"use {cure}")
    if data.variable(roles.exposure).size > 2:
        raise ParameterError(
            f"{what} needs a binary exposure, but {roles.exposure!r} has more levels. "
            f"Use {cure} with By([exposure, outcome], ...)."
        )
    return SelectionOfCells(
        arguments=arguments, recorded=recorded, labels=roles.labels, cells=tuple(roles.leading)
    )


def read_fractions(data: StudyData, cases: Any, controls: Any) -> SamplingFractions:
    """Read the arguments of ``sampling_fractions()``."""
    if data.roles.design != "case-control":
        raise ParameterError(
            "sampling_fractions() describes a case-control study. Make the study with "
            "design='case-control', or use selection()."
        )
    data.outcome_kind.require_cases("sampling_fractions()", "use selection(recorded=True)")
    arguments = [
        read_argument(name, value, POSITIVE_PROBABILITY)
        for name, value in (("cases", cases), ("controls", controls))
    ]
    return SamplingFractions(
        arguments=arguments, recorded=True, labels=data.roles.labels, cells=(data.roles.outcome,)
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection(Correction):
    """Each record stands for 1 / P(selected) people."""

    recorded: bool
    """Whether people were selected on recorded values."""
    cells: tuple[Hashable, ...] = ()
    """The columns that decide which of several arguments is a record's."""

    title, words = "selection", WORDS

    @cached_property
    def manner(self) -> str:
        return " on recorded values" if self.recorded else ""

    @property
    def topic(self) -> str:
        return f"selection bias{self.manner}"

    def sources(self) -> list[Work]:
        return [citations.BASIC_METHODS if self.cells else citations.SELECTION_WEIGHTS]

    def sentences(self, operation: Operation) -> list[str]:
        return ["Records were weighted by the inverse probability of selection."]

    def needs_every_level(self, argument: Argument) -> bool:
        return not self.cells

    @property
    def takes_negative_mass(self) -> bool:
        return True

    @property
    def weighs_by(self) -> list[Hashable]:
        """Any column that holds each record's probability."""
        return [] if self.cells or self.varies_by else self.reads

    def check(self, chain: Chain) -> None:
        if self.recorded and (hidden := [c for c in self.reads if c in chain.latent]):
            raise ParameterError(
                f"The {self.title} goes by recorded values, but {hidden[0]!r} was never measured. "
                "Give the part that depends on it in a selection() without recorded=True."
            )

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        return _Weights(self, stage, self._argument_of(stage))

    def _argument_of(self, stage: Stage) -> Integers:
        """Return, for each row, the position of the argument that applies to it."""
        return np.zeros(len(stage.rows), dtype=np.intp)


class SelectionOfCells(Selection):
    """A probability for each cell of the two-by-two table."""

    def assumes(self, chain: Chain) -> list[str]:
        in_sets = chain.roles.matched is not None
        return ["selection enters the odds of being a set's case as an offset"] * in_sets

    def _argument_of(self, stage: Stage) -> Integers:
        if stage.lost.any():
            raise ParameterError(
                f"Selection by four probabilities needs {stage.roles.outcome!r}, which some people "
                "lack. Give probability= as a By, with the key None for them."
            )
        return TwoByTwo.cell_of(stage)


class SamplingFractions(Selection, UndoesSampling):
    """The shares of a source population that are the cases and the controls of a study."""

    title, manner = "sampling fractions", ""

    @property
    def topic(self) -> str:
        return "the sampling of cases and controls"

    def sources(self) -> list[Work]:
        return [citations.SELECTION_WEIGHTS]

    def sentences(self, operation: Operation) -> list[str]:
        return ["Cases and controls were weighted by the inverse of their sampling fractions."]

    def check(self, chain: Chain) -> None:
        super().check(chain)
        if len(chain.having(SamplingFractions)) > 1:
            raise ParameterError(
                "This study already has sampling_fractions(). For fractions that differ by group, "
                "use one step with By; for who then took part, use selection()."
            )

    def _argument_of(self, stage: Stage) -> Integers:
        if stage.lost.any() and not stage.outcome_kind.ends_follow_up:
            raise ParameterError(
                f"sampling_fractions() needs {stage.roles.outcome!r}, which some people lack. Fill "
                "it in with loss_to_follow_up(odds_ratio=), or leave them out."
            )
        # People who left before any event was recorded could only be sampled as controls.
        return 1 * ~stage.cases


class _Weights(Operation):
    def __init__(self, step: Selection, stage: Stage, argument_of: Integers) -> None:
        rows, self._groups = stage.rows.distinct([*step.cells, *reads(step.arguments)])
        applies = argument_of[self._groups.members]
        places = [np.flatnonzero(applies == position) for position in range(len(step.arguments))]
        self._parts = [
            (argument, place, rows.take(place))
            for argument, place in zip(step.arguments, places, strict=True)
            if len(place)
        ]

    def factor(self, mass: Floats, batch: Batch) -> Floats:
        parts = [
            (place, argument.evaluate(rows, batch.values)) for argument, place, rows in self._parts
        ]
        weights = np.empty((max(len(part) for _, part in parts), self._groups.size))
        for place, probability in parts:
            weights[:, place] = 1 / probability
        batch.fail(
            np.isinf(weights), "a probability of selection is 0, so nobody could be selected"
        )
        return self._groups.spread(weights)
