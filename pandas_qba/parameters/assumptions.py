"""All the parameters of an analysis, seen together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from pandas_qba.base.arrays import Floats
from pandas_qba.base.batch import Batch, Values
from pandas_qba.base.wording import unique
from pandas_qba.errors import ParameterError
from pandas_qba.parameters import sampling
from pandas_qba.parameters.base import Argument
from pandas_qba.parameters.by import By
from pandas_qba.parameters.scalars import Scalar, Unknown, refuse_scipy_arithmetic

_RESULT_COLUMNS = ("systematic", "total", "discarded")


class Step:
    """A step of an analysis, as far as its parameters and its description go."""

    arguments: Sequence[Argument]

    @cached_property
    def title(self) -> str:
        """Its name in ``summary()``, in the draws and in errors, which programs may rely on."""
        raise NotImplementedError

    @cached_property
    def words(self) -> Mapping[str, str]:
        """What a paper calls each of its keywords."""
        return {}

    @cached_property
    def manner(self) -> str:
        """What follows the title in a description."""
        return ""

    @cached_property
    def heading(self) -> str:
        """The title, in the user's words for any columns."""
        return self.title

    def words_for(self, argument: Argument) -> str:
        """Name one of its arguments. An entry of a list has its number in square brackets."""
        keyword, _, number = argument.name.partition("[")
        if number and keyword in self.words:
            return f"{self.words[keyword]}, level {number[:-1]}"
        return self.words.get(argument.name, argument.name)

    def remarks(self) -> list[str]:
        """Say what the parameters alone do not."""
        return []


class Assumptions:
    """The unknowns of a sequence of steps."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self._uncertain: list[tuple[str, Argument, Scalar]] = []
        """Each uncertain parameter, after the title of its step and its argument."""
        couplings = []
        for title, step in zip(unique(step.title for step in steps), steps, strict=True):
            for part in (part for argument in step.arguments for part in argument.walk()):
                parameter = part.parameter
                if isinstance(parameter, Scalar) and parameter._unknowns():
                    self._uncertain.append((title, part, parameter))
                elif isinstance(parameter, By) and parameter._coupling:
                    couplings.append(parameter._coupling)
        self.uses = Counter(u for *_, scalar in self._uncertain for u in scalar._unknowns())
        """In how many places each unknown stands."""
        self.unknowns = list(self.uses)
        self.couplings = list(dict.fromkeys([*couplings, *sampling.own_couplings(self.unknowns)]))
        refuse_scipy_arithmetic(self.unknowns)
        sampling.check_together(self.unknowns, self.couplings)
        self.names = self._name()
        """A readable name for each unknown, and for each parameter derived from them."""

    def _name(self) -> dict[Scalar, str]:
        names: dict[Scalar, str] = {u: u.name for u in self.unknowns if u.name}
        taken = Counter([*names.values(), *_RESULT_COLUMNS])
        if repeated := [name for name, times in taken.items() if times > 1]:
            raise ParameterError(
                f"name={repeated[0]!r} is taken, by another distribution or by a column of the "
                "draws. Reuse one object for one unknown, and name different unknowns differently."
            )
        taken.update(argument.name for _, argument, _ in self._uncertain)
        for title, argument, scalar in self._uncertain:
            names.setdefault(
                scalar, argument.name if taken[argument.name] == 1 else f"{title}: {argument.name}"
            )
        for *_, scalar in self._uncertain:
            for position, unknown in enumerate(scalar._unknowns(), 1):
                names.setdefault(unknown, f"{names[scalar]}, input {position}")
        return dict(zip(names, unique(names.values()), strict=True))

    def central_batch(self, resampled: bool = False) -> Batch:
        """Return a new batch of the one draw that point estimates use."""
        centers = {unknown: np.array([unknown._center()]) for unknown in self.unknowns}
        return Batch(centers, 1, resampled)

    def sample(self, size: int, generator: np.random.Generator) -> dict[Unknown, Floats]:
        """Draw every unknown."""
        return sampling.sample(self.unknowns, self.couplings, size, generator)

    def columns(self, values: Values) -> dict[str, Floats]:
        """Return each uncertain parameter's draws under its name."""
        return {name: scalar._draw(values) for scalar, name in self.names.items()}

    def reject_out_of_range(self, batch: Batch) -> None:
        """Discard the draws in which a parameter left its range."""
        for _, argument, scalar in self._uncertain:
            outside = ~argument.allowed.holds(scalar._draw(batch.values))
            batch.reject(outside, f"{self.names[scalar]} is not {argument.allowed.words}")
