"""Propensity weights as the user asked for them. A chain carries them to its analysis."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

from pandas_qba.base.ranges import Range, is_number, number
from pandas_qba.base.wording import choose
from pandas_qba.errors import ParameterError
from pandas_qba.records.data import StudyData
from pandas_qba.records.roles import measured_name
from pandas_qba.records.terms import Terms

TARGETS = {
    "all": "everyone",
    "exposed": "the exposed",
    "unexposed": "the unexposed",
    "overlap": "the overlap population",
    "matched": "the population that could be matched",
}
"""The words for each population that an effect may be averaged over."""
_MOST_STRATA = 1000
_UPPER_QUANTILE = Range(
    0.5,
    1,
    "a quantile above 0.5 and at most 1",
    open_below=True,
    cure=" To cap the largest 1% of the weights, write 0.99.",
)


class Weighting(NamedTuple):
    """The arguments of ``propensity_weights``."""

    to: str
    terms: Terms | None
    trim: float | None
    strata: int | None

    @classmethod
    def read(cls, to: Any, terms: str | None, trim: Any, strata: Any) -> Weighting:
        """Check each argument by itself."""
        if strata is not None and not (is_number(strata) and strata in range(2, _MOST_STRATA + 1)):
            raise ParameterError(
                f"strata={strata!r} must be how many strata of the score there are, such as 50: a "
                f"whole number from 2 to {_MOST_STRATA:,}."
            )
        return cls(
            choose("to", to, list(TARGETS)),
            None if terms is None else Terms(terms),
            None if trim is None else number("trim", trim, _UPPER_QUANTILE),
            None if strata is None else int(strata),
        )

    @property
    def reads(self) -> list[Hashable]:
        """The columns of its terms."""
        return [] if self.terms is None else self.terms.columns()

    @property
    def suits_every_level(self) -> bool:
        """Whether its target is the same whichever level of exposure is the exposed one."""
        return self.to in ("all", "unexposed")

    @property
    def favours_overlap(self) -> bool:
        """Whether its target leaves out the people whose exposure is all but certain."""
        return self.to in ("overlap", "matched")

    def without(self, columns: Collection[Hashable]) -> Weighting:
        """Drop the terms that hold any of the columns."""
        if self.terms is None or not set(columns) & set(self.reads):
            return self
        return self._replace(terms=self.terms.without(columns))

    def check(self, data: StudyData) -> None:
        """Refuse a study that has no score, and terms that are not known before exposure."""
        what, roles = "propensity_weights()", data.roles
        roles.require_exposure(what)
        roles.require_exposure_levels(what, "Group it with pd.cut, or use a regression")
        data.outcome_kind.require_people("weigh", "Use poisson() or mantel_haenszel('IRR')")
        roles.refuse_matched(what, "Use mantel_haenszel(), or name the sets as cluster= instead")
        if self.strata and data.variable(roles.exposure).size > 2:
            raise ParameterError(
                f"strata= cuts one score, but {roles.exposure!r} has more than two levels, each "
                "with its own. Keep the rows of two levels, or leave out strata=."
            )
        time = [] if roles.time in (None, *roles.covariates) else [roles.time]
        for column in (*roles.leading, *time):
            for name in (column, measured_name(column)):
                if name in self.reads:
                    raise ParameterError(
                        f"The terms of propensity_weights() hold {name!r}, but the score is the "
                        f"chance of {roles.exposure!r} given what came before it. Leave {name!r} "
                        "out."
                    )
