"""What is to be estimated, and the one set of corrections that all of it rests on."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pandas_qba.analysis.estimators.base import Estimator
from pandas_qba.analysis.matched.rules import refuse_records_of_sets
from pandas_qba.analysis.propensity_bounds import PropensityBound
from pandas_qba.base.arrays import Floats
from pandas_qba.base.work import working
from pandas_qba.columns.checks import check_factor
from pandas_qba.columns.reading import locate
from pandas_qba.corrections.chain import Chain, Correction
from pandas_qba.corrections.misclassification.base import corrects_events
from pandas_qba.corrections.pipeline import Pipeline
from pandas_qba.errors import Caution, DataError, ParameterError
from pandas_qba.records.stage import AnalysisTerms, Stage
from pandas_qba.working_models.method import without_negative_mass

Keys = tuple[tuple[str, Hashable], ...]
"""A row's place in a table: its key on each of the axes that the table has."""
SUBGROUP, LEVEL, MEASURE, NAME, HORIZON = "subgroup", "level", "measure", "name", "horizon"


class Estimand(NamedTuple):
    """One number to be estimated. The estimator holds its measure and any horizon."""

    estimator: Estimator
    keys: Keys = ()
    subgroup: int | None = None
    compared: tuple[int, int] = (1, 0)
    """The codes of the exposed level and of the reference."""
    bound: PropensityBound | None = None

    @property
    def label(self) -> Hashable:
        """Its key in a table with one axis, and otherwise the tuple of them."""
        keys = tuple(key for _, key in self.keys)
        return keys[0] if len(keys) == 1 else keys

    def part_of(self, stage: Stage) -> Stage:
        """Return the rows that it is about, with its two levels as exposed and reference."""
        return stage.within(self.subgroup).comparing(*self.compared)


def in_subgroups(chain: Chain, by: Any) -> Chain:
    """Check an estimator's `by`, and have the corrections allow for it."""
    if isinstance(by, list | set):
        raise ParameterError(
            "by= takes one column. For combinations of several, make a column that holds them."
        )
    if isinstance(by, Hashable) and by in chain.added:
        raise ParameterError(f"by= takes a column of the data, and a step adds {by!r}. Name one.")
    roles = chain.roles
    locate(chain.data.labels, by)
    if by in (*roles.leading, *roles.times, roles.count, roles.weight, roles.matched, roles.id):
        raise ParameterError(
            f"by={by!r} already has a role in this study that cannot make subgroups. Name a "
            "covariate, or a column without a role."
        )
    # A Dask frame must be read for the last time while the column has no role.
    data = chain.data.including([by, *(chain.weighting.reads if chain.weighting else ())])
    if (variable := data.variable(by)).continuous:
        raise DataError(
            f"by= needs subgroups, but {by!r} is continuous ({variable.size:,} values). Group it "
            "with pd.cut or pd.qcut. If its numbers are codes, say so with .astype('category')."
        )
    check_factor(variable, np.inf if roles.totals else data.people)
    return Chain(data.in_subgroups(by), chain.steps, chain.weighting)


def estimands_of(chain: Chain, estimators: Mapping[Keys, Estimator]) -> list[Estimand]:
    """Cross any subgroups, any levels of exposure and some estimators, each in its own order."""
    data, roles = chain.data, chain.roles
    subgroups: dict[int | None, Keys] = {None: ()}
    if roles.subgroups is not None:
        column = data.column(roles.subgroups)
        people = np.bincount(column.codes + 1, data.counts, column.variable.size + 1)[1:]
        labels = {code: column.variable.label(code) for code in column.variable.in_order}
        subgroups = {
            code: ((SUBGROUP, label),)
            for code, label in labels.items()
            if label is not None and people[code] > 0
        }
        if not subgroups:
            raise DataError(f"by={roles.subgroups!r} is missing for everyone. Name another column.")
    levels: dict[int, Keys] = {1: ()}
    if data.compares_every_level and next(iter(estimators.values())).has_exposed_level:
        exposure = data.variable(roles.exposure)
        levels = {code: ((LEVEL, exposure.label(code)),) for code in data.exposed_levels}
    return [
        Estimand(estimators[keys], subgroups[subgroup] + levels[level] + keys, subgroup, (level, 0))
        for subgroup, level, keys in itertools.product(subgroups, levels, estimators)
    ]


class Plan:
    """A chain's corrections, made once, with working models that contain every estimand."""

    def __init__(
        self,
        chain: Chain,
        estimands: Sequence[Estimand],
        level: float,
        terms: AnalysisTerms | None = None,
    ) -> None:
        self.estimands, self.level = estimands, level
        estimators = list(dict.fromkeys(each.estimator for each in estimands))
        with working(f"Fitting {estimators[0].title}"):
            for estimator in estimators:
                estimator.check_design(chain)
            self.chain = chain = chain.finished()
            for estimator in estimators:
                estimator.check(chain)
            self._analysis_terms = chain.with_propensity(terms or self._terms(estimators))
            self.pipeline = Pipeline(chain, self._analysis_terms, estimators[0].individual)
            self.notes = [*chain.cautions(), *self.pipeline.notes, *self._about_no_subgroup()]

    def _terms(self, estimators: Sequence[Estimator]) -> AnalysisTerms:
        """Say what any of the fits will hold."""
        horizons = (each.horizon for each in estimators if each.horizon is not None)
        terms = estimators[0].analysis_terms(self.chain)
        terms = terms._replace(horizons=tuple(dict.fromkeys(horizons)))
        forms = [terms, *(self._form(estimand, terms) for estimand in self.estimands)]
        terms = terms._replace(
            strata=any(form.strata for form in forms), products=any(form.products for form in forms)
        )
        if (by := self.chain.roles.subgroups) is None:
            return terms

        def in_each(columns: tuple[Hashable, ...] | None) -> Any:
            return columns if columns is None else tuple(dict.fromkeys([*columns, by]))

        return terms._replace(
            crossed=terms.crossed and in_each(terms.crossed),
            baselines=in_each(terms.baselines),
            proportion_by=in_each(terms.proportion_by),
        )

    def _form(self, estimand: Estimand, terms: AnalysisTerms) -> AnalysisTerms:
        """Return the terms of one fit, as it would choose them for its people alone."""
        is_part = estimand.subgroup is not None or self.chain.data.compares_every_level
        if not is_part or self.chain.weighting is not None:
            return terms
        observed = estimand.part_of(self.chain.observed)
        return estimand.estimator.form_within(observed, terms) if len(observed.rows) else terms

    def stage_for(self, estimand: Estimand, steps: int) -> Stage:
        """Return the rows that one estimand is fitted to, after so many of the steps."""
        stage = estimand.part_of(self.pipeline.stages[steps].complete())
        return stage.with_analysis(self._form(estimand, stage.analysis))

    def _about_no_subgroup(self) -> list[Caution]:
        roles, stage = self.chain.roles, self.pipeline.stages[0]
        if roles.subgroups is None or roles.subgroups in self.chain.filled:
            return []
        variable = stage.rows.variables[roles.subgroups]
        if variable.label(variable.size - 1) is not None:
            return []
        people = stage.patterns.counts @ stage.patterns.ever(roles.subgroups, variable.size - 1)
        if not people:
            return []
        who = f"{people:,.0f} people" if stage.outcome_kind.holds_people else "Some rows"
        warning = f"{who} lack {roles.subgroups!r}, and are in no subgroup. Give them a label "
        limitation = f"{who} without {roles.labels(roles.subgroups)} were in no subgroup."
        return [Caution(f"{warning}with .fillna() to make them one.", limitation)]

    def with_steps(self, steps: Sequence[Correction]) -> Plan:
        """Plan the same estimands after other corrections."""
        data = self.chain.data
        chain = Chain(data.tolerant() if data.roles.missing == "raise" else data, steps)
        if self.chain.weighting is not None:
            chain.weighting = self.chain.weighting.without(set(self.chain.added) - set(chain.added))
        return Plan(chain, self.estimands, self.level)

    def thinned(self, copies: Floats) -> Plan:
        """Lay the same steps and terms over records that each stand for so many."""
        plan, chain = copy.copy(self), self.chain
        plan.chain = Chain(chain.data.thinned(copies), chain.steps, chain.weighting)
        plan.pipeline = Pipeline(plan.chain, self._analysis_terms)
        plan.pipeline.require_possible()
        return plan

    @cached_property
    def uncorrected(self) -> Plan:
        """The plan without any correction."""
        return self.with_steps(())

    @cached_property
    def with_probabilities(self) -> Plan:
        """The plan in a form that gives each person chances to be imputed from."""
        refuse_records_of_sets(self.chain, "impute=True")
        self.pipeline.whole_people("impute=True")
        terms = self.pipeline.stages[0].analysis
        if self.pipeline.stages[-1].signed and not terms.by_person:
            if without_negative_mass(terms, self.pipeline.patterns).within_strata:
                raise ParameterError(
                    "In strata this sparse, the correction gives no person a probability to impute "
                    "from. Leave out impute=True."
                )
            terms = AnalysisTerms(strata=True, imputed=True)
        elif terms.by_person or corrects_events(self.chain):
            terms = terms._replace(imputed=True, by_person=False)
        else:
            return self
        return Plan(self.chain, self.estimands, self.level, terms)
