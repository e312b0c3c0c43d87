"""Reading the arguments of a study."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from pandas_qba.base.phrases import Phrases
from pandas_qba.base.ranges import POSITIVE, number
from pandas_qba.base.wording import choose, flag, no_such_column
from pandas_qba.columns.labels import labels_among
from pandas_qba.columns.reading import locate
from pandas_qba.errors import DataError, ParameterError
from pandas_qba.records.roles import Roles
from pandas_qba.records.terms import Terms

_OPTIONAL = ("count", "weight", "cluster", "matched", "sampling_strata", "time", "entry")


def _check_one_group(arguments: dict[str, Any]) -> None:
    for name in ("exposed", "reference", "per", "matched", "time", "entry"):
        if arguments[name] is not None:
            of_time = name in ("time", "entry")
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
    of_people = {"entry": roles.entry is not None, "case": roles.case is not None}
    for name, is_given in (of_people | {"design": roles.design != "cohort"}).items():
        if is_given:
            raise ParameterError(
                f"{name}= describes people, but with totals=True the rows are a cohort's numbers "
                "of cases with their person-time. Leave out one or the other."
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
    optional = [exposure, *(others[role] for role in _OPTIONAL)]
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
        design=choose("design", design, ["cohort", "case-control"]),
        missing=choose("missing", missing, ["warn", "drop", "raise", "keep"]),
        labels=read_phrases(labels, columns),
        totals=flag("totals", totals),
        case_counts=bool(totals),
        **others,
    )
    roles.check_distinct()
    if roles.totals:
        _check_totals(roles)
    return roles
