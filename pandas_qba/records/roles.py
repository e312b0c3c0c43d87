"""What each column of a study is for: reading the arguments, and whether the values suit them."""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Integers
from pandas_qba.base.ranges import POSITIVE, number
from pandas_qba.base.wording import Phrases, choose, flag, listing, no_such_column
from pandas_qba.columns.labels import as_labels, labels_among
from pandas_qba.columns.reading import locate
from pandas_qba.columns.text import MOST_CODES
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import DataError, ParameterError
from pandas_qba.records.terms import Terms

DESIGNS = ("cohort", "case-control", "cross-sectional")
_OPTIONAL = ("count", "weight", "cluster", "matched", "sampling_strata", "time", "entry", "id")


def measured_name(column: Hashable) -> str:
    """Name the column that keeps what was measured once `column` is corrected."""
    return f"{column}_measured"


@dataclass(frozen=True, eq=False)
class Roles:
    """The arguments of a study."""

    exposure: Hashable
    """None in a study of one group."""
    outcome: Hashable
    covariates: tuple[Hashable, ...] = ()
    terms: Terms | None = None
    exposed: Any = None
    reference: Any = None
    per: float | None = None
    case: Any = None
    competing: tuple[Any, ...] = ()
    """The labels of the outcome that are competing events."""
    count: Hashable | None = None
    weight: Hashable | None = None
    cluster: Hashable | None = None
    matched: Hashable | None = None
    sampling_strata: Hashable | None = None
    time: Hashable | None = None
    entry: Hashable | None = None
    id: Hashable | None = None
    imputation: Hashable | None = None
    data_sets: tuple[Any, ...] = ()
    """The labels of any imputed data sets, of which each `StudyData` holds one."""
    design: str = "cohort"
    missing: str = "warn"
    labels: Phrases = field(default_factory=Phrases)
    totals: bool = False
    """Whether the rows are cases and fixed totals of person-time, rather than people."""
    case_counts: bool = False
    """Whether those totals came as one row with both, whose outcome is its number of cases."""
    subgroups: Hashable | None = None
    """The column of an estimator's `by`. Corrections take it for one more covariate."""

    @property
    def variables(self) -> list[Hashable]:
        """The columns that corrections condition on."""
        return list(dict.fromkeys([*self.leading, *self.covariates, *self.times]))

    @property
    def leading(self) -> list[Hashable]:
        """Any exposure, and the outcome."""
        return [self.outcome] if self.exposure is None else [self.exposure, self.outcome]

    @property
    def regressors(self) -> list[Hashable]:
        """Any exposure, and the covariates that say nothing of sampling or of follow-up."""
        others = (self.outcome, self.time, self.entry, self.weight, *self.identifiers.values())
        return [name for name in (*self.leading, *self.covariates) if name not in others]

    @property
    def identifiers(self) -> dict[str, Hashable | None]:
        """The columns that say how people were sampled, under their arguments."""
        return {role: getattr(self, role) for role in ("cluster", "matched", "sampling_strata")}

    @property
    def unit(self) -> str:
        """The name of what is resampled whole."""
        return "matched set" if self.cluster is None and self.matched is not None else "cluster"

    @property
    def times(self) -> list[Hashable]:
        """The columns that only say when people were followed. An entry may be a covariate."""
        entry = None if self.entry in self.covariates else self.entry
        return [name for name in (self.time, entry) if name is not None]

    @property
    def columns(self) -> list[Hashable]:
        """Every column that has a role."""
        others = (self.weight, self.count, self.id, *self.identifiers.values())
        return list(dict.fromkeys([*self.variables, *(n for n in others if n is not None)]))

    def subgroups_among(self, columns: Container[Hashable]) -> list[Hashable]:
        """List the column of any subgroups, if it is one of these."""
        return [self.subgroups] if self.subgroups in columns else []

    def require_exposure(self, what: str, cure: str = "Use prevalence()") -> None:
        """Refuse a study of one group."""
        if self.exposure is None:
            raise ParameterError(
                f"{what} compares levels of an exposure, and this study has none. {cure}, or name "
                "the exposure in the study."
            )

    def require_exposure_levels(self, what: str, cure: str) -> None:
        """Refuse a continuous exposure."""
        if self.per is not None:
            raise ParameterError(
                f"{what} needs exposed and unexposed people, but {self.exposure!r} is "
                f"continuous (per={self.per:g}). {cure}."
            )

    def refuse_matched(self, what: str, cure: str) -> None:
        """Refuse what cannot be done within matched sets."""
        if self.matched is not None:
            raise ParameterError(
                f"{what} has no method within the sets of matched={self.matched!r}. {cure}."
            )

    def check_distinct(self) -> None:
        """Refuse a column in two roles that exclude each other."""
        if self.entry is not None and self.time is None:
            raise ParameterError("entry= says when follow-up starts. Name its end with time=.")
        if self.cluster is not None and self.cluster == self.sampling_strata:
            raise ParameterError(
                f"{self.cluster!r} is given as both cluster and sampling_strata. Strata were all "
                "sampled from, and clusters were drawn at random: give it the role that it had."
            )
        if self.imputation is not None and self.imputation in self.columns:
            raise ParameterError(
                f"{self.imputation!r} is given as imputation and in another role. Give it one."
            )
        exclusive = ("exposure", "outcome", "count", "weight", "time", "entry", "matched", "id")
        taken = [(role, getattr(self, role)) for role in exclusive]
        for position, (role, column) in enumerate(taken):
            twice = [other for other, name in taken[:position] if name == column]
            if role not in ("weight", "time", "entry") and column in self.covariates:
                twice.append("a covariate (in covariates or terms)")
            if column is not None and twice:
                raise ParameterError(
                    f"{column!r} is given as both {role} and {twice[0]}. Give it one role."
                )


def arrange_exposure(variable: Variable, roles: Roles) -> tuple[Variable, Integers]:
    """Put the reference level first and the exposed second; also return the order taken."""
    name, order = variable.name, np.arange(variable.size)
    if roles.per is not None:
        variable.require_numbers("A continuous exposure (per=)")
        variable.refuse_doubtful_numbers()
        return replace(variable, factor=False), order
    is_unsettled = roles.reference is None or (roles.exposed is None and variable.continuous)
    if variable.size > 2 and is_unsettled:
        slope = "" if variable.numbers is None else " Or declare the exposure continuous with per=."
        grouped = "group it with pd.cut, and " if variable.continuous else ""
        raise DataError(
            f"The exposure {name!r} has {variable.size:,} values: {variable.listing()}. Replace "
            f"any code for missing by NaN. Otherwise {grouped}name a reference= for all the other "
            f"levels, or just two with exposed= and reference=.{slope}"
        )
    if variable.doubt and (roles.exposed is None or roles.reference is None):
        raise DataError(variable.doubt)
    exposed = None if roles.exposed is None else variable.code(roles.exposed, "exposed")
    reference = None if roles.reference is None else variable.code(roles.reference, "reference")
    if exposed is None and reference is None:
        exposed = _positive(variable, "exposed")
    elif exposed is None:
        exposed = 1 if reference == 0 else 0
    if reference is None:
        reference = 1 - exposed
    if exposed == reference:
        raise ParameterError("exposed= and reference= name the same level. Name two levels.")
    order = np.array([reference, exposed, *np.delete(order, [reference, exposed])])
    if variable.size > 2:
        return replace(variable.take(order), factor=True), order
    return _indicator(variable.take(order)), order


def require_case_counts(outcome: Variable) -> None:
    """Refuse an outcome of totals that is not whole numbers."""
    numbers = outcome.require_numbers("With totals=True, the outcome")
    if not len(numbers):
        raise DataError(f"The outcome {outcome.name!r} is missing in every record.")
    if len(wrong := numbers[(numbers < 0) | (numbers % 1 != 0)]):
        raise DataError(
            f"With totals=True, {outcome.name!r} is each row's number of cases, but it holds "
            f"{listing(wrong.tolist())}. Give whole numbers of zero or more, and not rates."
        )


def other_outcomes(variable: Variable, roles: Roles) -> str:
    """Say what to do if a column is not a person's own yes or no, but a status or a count."""
    with_time = " and time=" if roles.time is None else ""
    return (
        f"If one value of {variable.name!r} is a competing event, name it as competing={with_time}"
        f". If the rows are numbers of cases with their person-time, pass totals=True{with_time}."
    )


def arrange_outcome(variable: Variable, roles: Roles) -> tuple[Variable, Integers]:
    """Put non-cases first and cases second, unless the outcome is continuous."""
    name = variable.name
    if variable.size < 2:
        hint = " For a group without cases, give it the value 0." if roles.exposure is None else ""
        raise DataError(
            f"The outcome {name!r} is always {variable.listing()}. It needs cases and "
            f"non-cases.{hint}"
        )
    variable.refuse_doubtful_numbers()
    if variable.size == 2:
        if variable.doubt:
            raise DataError(variable.doubt)
        if roles.case is None:
            may_count = roles.time is not None and variable.numbers is not None
            of_totals = " If the rows are numbers of cases with person-time, pass totals=True."
            case = _positive(variable, "case", of_totals if may_count else "")
        else:
            case = variable.code(roles.case, "case")
        order = np.array([1 - case, case])
        return _indicator(variable.take(order)), order
    few_labels = variable.factor and variable.size <= MOST_CODES
    if variable.numbers is None or roles.case is not None or few_labels:
        raise DataError(
            f"The outcome {name!r} has {variable.size:,} values: {variable.listing()}. Recode it "
            "to two, with NaN for missing, or to a numeric dtype if it is continuous. "
            f"{other_outcomes(variable, roles)}"
        )
    return replace(variable, factor=False), np.arange(variable.size)


def _positive(variable: Variable, argument: str, otherwise: str = "") -> int:
    if variable.positive is None:
        raise DataError(
            f"{variable.name!r} holds {variable.listing()}. Say which is the "
            f"{'case' if argument == 'case' else 'exposed level'}: {variable.choices(argument)}."
            f"{otherwise}"
        )
    return variable.positive


def _indicator(variable: Variable) -> Variable:
    """Mark the second level as positive. A 0/1 column keeps its own numbers for use in Logit."""
    numbers = variable.numbers if variable.yes_no else np.array([0.0, 1.0])
    return replace(variable, numbers=numbers, positive=1)


def _check_one_group(arguments: dict[str, Any]) -> None:
    for name in ("exposed", "reference", "per", "matched", "time", "entry", "id"):
        if arguments[name] is not None:
            of_time = name in ("time", "entry", "id")
            why = "gives a proportion, without regard to time" if of_time else "compares nobody"
            raise ParameterError(
                f"A study without an exposure {why}. Leave out {name}=, or name the exposure in "
                "place of None."
            )


def _check_totals(roles: Roles) -> None:
    if roles.time is None or roles.time in roles.covariates:
        raise ParameterError(
            "totals=True needs each row's person-time as time=, which cannot also be a covariate. "
            "For rows that stand for several people, leave it out and give count=."
        )
    of_people = {name: getattr(roles, name) is not None for name in ("entry", "case", "id")}
    of_people |= {"competing": bool(roles.competing), "design": roles.design != "cohort"}
    for name, is_given in of_people.items():
        if is_given:
            raise ParameterError(
                f"{name}= describes people, but with totals=True the rows are a cohort's numbers "
                "of cases with their person-time. Leave out one or the other."
            )


def _check_follow_up(roles: Roles) -> None:
    """Refuse competing events, or several rows for a person, without a time to the event."""
    if roles.time not in (None, *roles.covariates):
        return
    if roles.competing:
        raise ParameterError(
            f"competing= says that {listing(roles.competing)} in {roles.outcome!r} ends a person's "
            "follow-up. Name the time at which it ended as time=, and not as a covariate. Without "
            "times, recode the competing events as non-cases."
        )
    if roles.id is not None:
        raise ParameterError(
            f"id={roles.id!r} joins rows of follow-up, which need time= as their end, and not as a "
            f"covariate. For repeated measurements of one person, give cluster={roles.id!r}."
        )


def read_phrases(labels: Any, columns: Iterable[Hashable]) -> Phrases:
    """Check ``labels=``: a phrase for each of some columns."""
    if labels is None:
        return Phrases()
    if not isinstance(labels, Mapping | pd.Series):
        raise ParameterError(
            "labels= needs a dict with a phrase for each column, such as {'rel': 'relapse'}."
        )
    available, phrases = list(columns), {}
    for column, phrase in labels.items():
        if column not in available:
            raise DataError(
                f"{no_such_column(column, available)} Each key of labels= must be a column. An "
                "unmeasured confounder takes its words from confounding(name=)."
            )
        if phrase is None:
            continue  # As pyreadstat gives for a variable without a label.
        if not isinstance(phrase, str) or not phrase.strip():
            raise ParameterError(
                f"labels= needs a phrase for {column!r}, but has {phrase!r}. To name a column's "
                "values, recode the column with .map()."
            )
        phrases[column] = " ".join(phrase.split())
    return Phrases(phrases)


def read_roles(
    columns: pd.Index[Any],
    index_names: Sequence[Hashable],
    exposure: Hashable,
    outcome: Hashable,
    covariates: Any,
    *,
    terms: str | None,
    per: float | None,
    design: str,
    missing: str,
    labels: Any,
    totals: Any,
    competing: Any,
    **others: Any,
) -> Roles:
    """Check the arguments against each other and against the frame's columns."""
    named = list(labels_among(covariates, columns))
    parsed = None if terms is None else Terms(terms, named)
    if parsed:
        parsed.refuse_bare(
            [label for label in columns if str(label) not in map(str, (exposure, outcome))]
        )
        named += parsed.columns()
    optional = [exposure, *(others[role] for role in (*_OPTIONAL, "imputation"))]
    if exposure is None:
        _check_one_group({**others, "per": per})
    for label in [*(name for name in optional if name is not None), outcome, *named]:
        if isinstance(label, str) and label in index_names and label not in columns:
            raise DataError(f"{label!r} is in the index, not a column. Call .reset_index() first.")
        locate(columns, label)
    if per is not None:
        per = number("per", per, POSITIVE)
        if others["exposed"] is not None or others["reference"] is not None:
            raise ParameterError(
                "per= makes the exposure continuous, so it has no exposed= or reference= level. "
                "Leave out one or the other."
            )
    roles = Roles(
        exposure,
        outcome,
        tuple(dict.fromkeys(named)),
        parsed,
        per=per,
        competing=as_labels(competing),
        design=choose("design", design, DESIGNS),
        missing=choose("missing", missing, ["warn", "drop", "raise", "keep"]),
        labels=read_phrases(labels, columns),
        totals=flag("totals", totals),
        case_counts=bool(totals),
        **others,
    )
    roles.check_distinct()
    if roles.totals:
        _check_totals(roles)
    if roles.design == "cross-sectional" and roles.time is not None:
        raise ParameterError(
            "A cross-sectional study has no follow-up. Leave out time= or design=."
        )
    _check_follow_up(roles)
    return roles
