"""What all statements of a misclassification share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import listing
from pandas_qba.columns.reading import locate
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Chain
from pandas_qba.corrections.keywords import OfColumns, read_columns
from pandas_qba.corrections.misclassification.causes import TrueCauses
from pandas_qba.corrections.operations import Operation
from pandas_qba.errors import Caution, ParameterError
from pandas_qba.parameters.by import fixed_value
from pandas_qba.records.data import StudyData
from pandas_qba.records.outcomes import without_competing
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage

WORDS = MappingProxyType(
    {
        "sensitivity": "sensitivity",
        "specificity": "specificity",
        "false_positive_rate": "rate of false events",
        "ppv": "positive predictive value",
        "npv": "negative predictive value",
        "probability": "probability of being truly positive",
    }
)


def misclassified_columns(data: StudyData, column: Any, by_matrix: bool = False) -> list[Variable]:
    """Read one label or several, which must be discrete variables of the study."""
    roles, columns = data.roles, read_columns("misclassification", column, data.roles)
    allowed = [*roles.leading, *roles.covariates]
    for name in columns:
        locate(data.labels, name)
        if name not in allowed:
            raise ParameterError(
                f"{name!r} is not the exposure, the outcome or a covariate of this study "
                f"({listing(allowed, 12)}). Add it to covariates, or name one of those."
            )
    if roles.exposure in columns and not by_matrix:
        cure = "Use measurement_error(), or for a trend over a few levels give matrix="
        roles.require_exposure_levels("Misclassification", cure)
    if roles.outcome in columns:
        data.outcome_kind.require_cases("Misclassification", "leave this step out")
    variables = {name: data.variable(name) for name in columns}
    if roles.outcome in columns and roles.competing:
        variables[roles.outcome] = without_competing(variables[roles.outcome])
    return list(variables.values())


@dataclass(frozen=True, eq=False, kw_only=True)
class Misclassification(OfColumns):
    """One column, or several together, measured with error."""

    of_events: bool = False
    """Whether it corrects an outcome over time, whose errors are errors in time too."""
    of_cause: bool = False
    """Whether it is about which event ended follow-up, among the people who had one."""

    keyword_words = WORDS

    @property
    def subject(self) -> str:
        return "misclassification of the cause in" if self.of_cause else "misclassification of"

    def is_by_spell(self, data: StudyData) -> bool:
        of_outcome = data.roles.outcome in self.corrects
        return super().is_by_spell(data) or (of_outcome and data.outcome_kind.recurs)

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        if self.of_cause:
            return TrueCauses(stage, partial(self._operation, batch=batch))
        return self._operation(stage, batch)

    @abstractmethod
    def _operation(self, stage: Stage, batch: Batch) -> Operation:
        """Prepare it for the rows that its errors apply to."""

    def _about_follow_up(self, chain: Chain) -> list[str]:
        """Say what it assumes of the times, and of people with several rows."""
        kind, remarks = chain.outcome_kind, []
        if self.of_cause:
            remarks.append("only the kind of event is in doubt, and not its occurrence or time")
        elif self.of_events and kind.recurs:
            remarks.append("each event is recorded, or missed, independently of the others")
        elif self.of_events:
            remarks.append("a missed event does not end follow-up, and no later true one counts")
            if kind.has_competing:
                remarks.append("nor does it change the hazard of a competing event")
        elif chain.roles.id is not None and kind.column not in self.corrects:
            each = "row of follow-up" if self.is_by_spell(chain.data) else "person"
            remarks.append(f"the errors were made once for each {each}")
        return remarks

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return self.corrects

    @property
    def has_error_rates(self) -> bool:
        """Whether it rests on rates that hold given the true value, and not given the record."""
        return True

    def check(self, chain: Chain) -> None:
        outcome = chain.roles.outcome
        if self.of_events and len(self.corrects) > 1:
            raise ParameterError(
                f"Follow-up ends at the recorded {outcome!r}, which a joint correction of "
                f"{listing(self.corrects)} cannot allow for. Errors that vary by each other's true "
                "values are always joint: for those, leave out time= and compare risks. For any "
                "others, give the outcome a step of its own."
            )

    def require_outcomes_if_joint(self, stage: Stage) -> None:
        """Refuse to correct the outcome together with a column of people who lack the outcome."""
        others = [column for column in self.corrects if column != stage.roles.outcome]
        if others and stage.roles.outcome in self.corrects and stage.lost.any():
            raise ParameterError(
                f"A joint correction of {listing(self.corrects)} needs everyone's outcome. Give "
                "loss_to_follow_up() a ratio for the outcome as it would have been recorded, and "
                f"say so by varying it By({measured_name(others[0])!r}, ...)."
            )

    def check_design(self, chain: Chain) -> None:
        if chain.roles.outcome in self.corrects and self.has_error_rates:
            chain.require_risks("The sensitivity of the outcome", "Leave this step out")

    def cautions(self, chain: Chain) -> Iterator[Caution]:
        outcome = chain.roles.outcome
        is_perfect = self.arguments and all(fixed_value(each) == 1 for each in self.arguments)
        if outcome in self.corrects and not (chain.gives_risks or is_perfect):
            yield Caution(
                f"Correcting {outcome!r} moves people between cases and controls, who were sampled "
                "at different fractions. That is right only if the errors do not differ by "
                "exposure. Otherwise give sampling_fractions().",
                "People were moved between cases and controls without the sampling fractions, "
                "which is right only if the errors did not differ by exposure.",
            )


def corrects_events(chain: Chain) -> bool:
    """Tell whether weights stand for missed events, unless the analysis imputes them."""
    return any(step.of_events for step in chain.having(Misclassification))
