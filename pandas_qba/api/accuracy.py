"""The accuracy of a measurement in validation data."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import pandas as pd

from pandas_qba.base import citations
from pandas_qba.base.arrays import Mask
from pandas_qba.base.wording import capital, choose
from pandas_qba.columns.labels import labels_among
from pandas_qba.corrections.misclassification.base import WORDS
from pandas_qba.display.assumptions import central
from pandas_qba.display.document import Block, Heading, References, Report, Shown, Table
from pandas_qba.display.variables import at_level
from pandas_qba.errors import DataError, ParameterError, QBAError
from pandas_qba.parameters.base import VALIDATION_DATA, ValidationData, read_source
from pandas_qba.parameters.by import By
from pandas_qba.parameters.distributions import Beta
from pandas_qba.parameters.validation import ValidationRecords
from pandas_qba.records.roles import read_phrases


class Accuracy(Shown):
    """The accuracy of a measurement, from ``validation.qba.accuracy()``.

    Each attribute is one parameter: wherever it is used, it has the same value in a draw.
    """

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
        labels: Mapping[Any, str] | None,
    ) -> None:
        self._source = read_source(source) or VALIDATION_DATA
        if sampled_on is not None:
            sampled_on = choose("sampled_on", sampled_on, ["measured", "truth"])
        self._measured, self._truth, self._by = measured, truth, labels_among(by, frame.columns)
        self._sample = sample = ValidationRecords(frame, [measured, truth, *self._by], count)
        if measured == truth or measured in self._by or truth in self._by:
            raise ParameterError("measured, truth and by must be different columns.")
        seen, seen_label = sample.positive(measured, positive)
        true, true_label = sample.positive(truth, positive)
        self._positives = (seen_label, true_label)
        self._labels = read_phrases(labels, frame.columns)
        self._parameters: dict[str, Beta | By | QBAError] = {}
        """The four proportions, or for each the reason why the data do not give it."""
        occupied = sample.counts > 0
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
                self._parameters[name] = ParameterError(
                    f"A validation sample drawn with sampled_on={sampled_on!r} gives a biased "
                    f"{name}. Use its {valid}."
                )
            elif not varies[biased_by] and sampled_on is None:
                column = measured if biased_by == "measured" else truth
                self._parameters[name] = DataError(
                    f"{column!r} is the same in every validation record, as in a sample drawn on "
                    f"it, so the {name} is unknown. State that parameter yourself, or give "
                    "sampled_on= if the sample was drawn on the other column."
                )
            else:
                self._parameters[name] = self._proportion(name, seen == true, among, who)

    def _proportion(self, name: str, right: Mask, among: Mask, who: str) -> Beta | By | QBAError:
        sample, by = self._sample, self._by
        rows, counts, groups = sample.rows, sample.counts, sample.rows.group(by)
        successes, totals = groups.sum(counts * (right & among)), groups.sum(counts * among)
        entries = {}
        for member, correct, total in zip(groups.members, successes, totals, strict=True):
            if total == 0:
                return DataError(
                    f"No validation record{rows.whose(member, by)} is {who}, so the {name} "
                    "is unknown. Merge groups, or state that parameter yourself."
                )
            key = tuple(rows.variables[c].label(rows.codes[c][member]) for c in by)
            entries[key] = Beta.from_counts(correct, total, source=self._source)
            entries[key]._validated = self._positives
        parameter = By(list(by), entries) if by else entries[()]
        parameter._validation = ValidationData(sample.labels, by, (self._measured,), self._truth)
        return parameter

    @property
    def _subject(self) -> str:
        columns = f"{self._labels(self._measured)} against {self._labels(self._truth)}"
        subject = f"{columns}, in {self._sample.counts.sum():,.0f} people"
        details = [] if self._source == VALIDATION_DATA else [f"source: {self._source}"]
        if (positive := self._positives[0]) is not None:
            details.append(f"positive means {positive}")
        return f"{subject} ({'; '.join(details)})" if details else subject

    def _get(self, name: str) -> Beta | By:
        parameter = self._parameters[name]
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
        for name, parameter in self._parameters.items():
            if isinstance(parameter, Beta):
                yield WORDS[name], parameter
            elif isinstance(parameter, By):
                for key, entry in parameter._entries.items():
                    assert isinstance(entry, Beta)
                    groups = [
                        at_level(self._sample.rows.variables[column], self._labels(column), level)
                        for column, level in zip(parameter._columns, key, strict=True)
                    ]
                    yield f"{WORDS[name]} ({', '.join(groups)})", entry

    def _table(self) -> Table:
        rows = []
        for name, beta in self._proportions():
            right, wrong = (shape - 0.5 for shape in beta._shape)
            rows.append(
                [capital(name), f"{right / (right + wrong):.3f}", str(beta._given), central(beta)]
            )
        return Table(["", "Estimate", "People", "Median (central 95%)"], rows)

    def _blocks(self) -> list[Block]:
        missing = [
            f"{name}: not available. {parameter}"
            for name, parameter in self._parameters.items()
            if isinstance(parameter, QBAError)
        ]
        return [Heading(f"Accuracy of {self._subject}"), self._table(), *missing]
