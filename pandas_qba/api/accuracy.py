"""The accuracy of a measurement in validation data."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

from pandas_qba.base import citations
from pandas_qba.base.wording import Phrases, capital
from pandas_qba.corrections.misclassification.base import WORDS
from pandas_qba.display.assumptions import central
from pandas_qba.display.document import Block, Heading, References, Report, Shown, Table
from pandas_qba.display.variables import at_level
from pandas_qba.errors import QBAError
from pandas_qba.parameters.base import VALIDATION_DATA
from pandas_qba.parameters.by import By
from pandas_qba.parameters.distributions import Beta
from pandas_qba.parameters.validation import Proportions


class Accuracy(Shown):
    """The accuracy of a measurement, from ``validation.qba.accuracy()``.

    Each attribute is one parameter: wherever it is used, it has the same value in a draw.
    """

    def __init__(
        self, found: Proportions, measured: Hashable, truth: Hashable, labels: Phrases
    ) -> None:
        self._found, self._labels = found, labels
        self._subject = f"{labels(measured)} against {labels(truth)}, in {found.people:,.0f} people"
        details = [] if found.source == VALIDATION_DATA else [f"source: {found.source}"]
        if (positive := found.positives[0]) is not None:
            details.append(f"positive means {positive}")
        if details:
            self._subject += f" ({'; '.join(details)})"

    def _get(self, name: str) -> Beta | By:
        parameter = self._found.parameters[name]
        if isinstance(parameter, QBAError):
            raise parameter.with_traceback(None)
        return parameter

    @property
    def sensitivity(self) -> Beta | By:
        """P(measured positive | truly positive)."""
        return self._get("sensitivity")

    @property
    def specificity(self) -> Beta | By:
        """P(measured negative | truly negative)."""
        return self._get("specificity")

    @property
    def ppv(self) -> Beta | By:
        """P(truly positive | measured positive)."""
        return self._get("ppv")

    @property
    def npv(self) -> Beta | By:
        """P(truly negative | measured negative)."""
        return self._get("npv")

    def report(self) -> str:
        """Write a sentence and a table for a manuscript, in Markdown.

        Returns
        -------
        str
            A notebook shows it formatted.

        Examples
        --------
        >>> import pandas as pd
        >>> import pandas_qba as qba
        >>> data = pd.DataFrame({"code": [1, 0, 1, 0], "chart": [1, 1, 0, 0], "n": [45, 5, 2, 98]})
        >>> accuracy = data.qba.accuracy("code", "chart", count="n")
        >>> "| Sensitivity | 0.900 | 45 of 50 |" in accuracy.report()
        True
        """
        cite = References()
        paragraph = (
            f"We validated {self._subject}. Each proportion was given the beta distribution that "
            f"follows from Jeffreys's prior{cite(citations.JEFFREYS)}."
        )
        return Report.of([Heading("Validation"), paragraph, self._table(), *cite.blocks()])

    def _proportions(self) -> Iterator[tuple[str, Beta]]:
        for name, parameter in self._found.parameters.items():
            if isinstance(parameter, Beta):
                yield WORDS[name], parameter
            elif isinstance(parameter, By):
                for key, entry in parameter._entries.items():
                    assert isinstance(entry, Beta)
                    groups = [
                        at_level(self._found.variables[column], self._labels(column), level)
                        for column, level in zip(parameter._columns, key, strict=True)
                    ]
                    yield f"{WORDS[name]} ({', '.join(groups)})", entry

    def _table(self) -> Table:
        rows = []
        for name, beta in self._proportions():
            right, wrong = (shape - 0.5 for shape in beta._arguments.values())
            rows.append(
                [capital(name), f"{right / (right + wrong):.3f}", str(beta._given), central(beta)]
            )
        return Table(["", "Estimate", "People", "Median (central 95%)"], rows)

    def _blocks(self) -> list[Block]:
        missing = [
            f"{name}: not available. {parameter}"
            for name, parameter in self._found.parameters.items()
            if isinstance(parameter, QBAError)
        ]
        return [Heading(f"Accuracy of {self._subject}"), self._table(), *missing]
