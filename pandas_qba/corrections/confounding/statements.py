"""What the user says of an unmeasured confounder."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from pandas_qba.base import citations
from pandas_qba.base.batch import Batch
from pandas_qba.base.citations import Work
from pandas_qba.base.wording import one_form
from pandas_qba.columns.variable import Variable
from pandas_qba.corrections.chain import Chain, Correction
from pandas_qba.corrections.confounding.hazards import ByHazards
from pandas_qba.corrections.confounding.latent import AmongSelected, ByProbability, ByRates, ByRisks
from pandas_qba.corrections.confounding.levels import (
    FEWEST_POINTS,
    Confounder,
    NormalConfounder,
    Points,
)
from pandas_qba.corrections.confounding.normal import ByNormalRisks
from pandas_qba.corrections.keywords import refuse_reading
from pandas_qba.corrections.measurement_error.statements import MeasurementError
from pandas_qba.corrections.operations import Operation
from pandas_qba.corrections.selection import Selection
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.assumptions import Assumptions
from pandas_qba.parameters.base import Argument
from pandas_qba.parameters.by import By, read_argument
from pandas_qba.parameters.confounder import DIFFERENCE, PREVALENCES, WORDS, level_arguments
from pandas_qba.records.data import StudyData
from pandas_qba.records.outcomes import OutcomeKind
from pandas_qba.records.roles import measured_name
from pandas_qba.records.stage import Stage
from pandas_qba.working_models.method import Method

_EFFECTS = ["risk_ratio", "odds_ratio", "risk_difference", "hazard_ratio"]
_DISTRIBUTIONS = [PREVALENCES, [DIFFERENCE]]
_FORMS = [[effect, *each] for each in _DISTRIBUTIONS for effect in _EFFECTS] + [["probability"]]
_WITH_COMPETING = [["hazard_ratio", "competing_hazard_ratio", *each] for each in _DISTRIBUTIONS]
_SAMPLE = 400
"""The draws of its parameters that a normal confounder's points must serve."""
UNNAMED = "U"


def read_confounding(
    data: StudyData, keywords: dict[str, Any], name: Hashable, method: Method
) -> Confounding:
    """Read the arguments of ``confounding()``."""
    roles, has_competing = data.roles, data.outcome_kind.has_competing
    if keywords["competing_hazard_ratio"] is not None:
        data.outcome_kind.require_competing("competing_hazard_ratio=")
    form = one_form("confounding", keywords, _FORMS + _WITH_COMPETING * has_competing)
    if has_competing and form[0] == "hazard_ratio" and form not in _WITH_COMPETING:
        raise ParameterError(
            "A confounder that also causes the competing events thins out sooner, which changes "
            "the result. Give its effect on them as competing_hazard_ratio=: 1 if it has none."
        )
    roles.require_exposure("confounding()", "Leave this step out")
    if name is None or not isinstance(name, Hashable) or name in roles.columns:
        raise name_is_taken(name)
    levels = level_arguments(keywords, form, read_argument)
    arguments = [argument for each in levels.values() for argument in each]
    refuse_reading(arguments, name, "that is the confounder's name. Pass another name=")
    method.check(data.outcome_kind, [roles.outcome])
    kind: type[Confounding] = ConfounderProbability
    if form != ["probability"]:
        kind = _kind_of_effect(data, form, arguments)
    latent = Variable.latent(name, len(levels[form[0]]) + 1)
    if DIFFERENCE in form:
        if latent.size > 2:
            raise ParameterError(
                f"With {DIFFERENCE}=, the confounder is continuous, and has one {form[0]} per "
                "standard deviation. For a second confounder, call confounding() again."
            )
        latent = Points.around(name, 0, FEWEST_POINTS)
    return kind(
        arguments=arguments, method=method, labels=roles.labels, latent=latent, keywords=tuple(form)
    )


def name_is_taken(name: Hashable) -> ParameterError:
    """Build the error for a name that would mean two things."""
    return ParameterError(
        f"name={name!r} cannot label the confounder: the study already uses it, or it is "
        "not a label. Choose another with name=."
    )


def _kind_of_effect(
    data: StudyData, form: list[str], arguments: list[Argument]
) -> type[Confounding]:
    roles, kind, effect, is_normal = data.roles, data.outcome_kind, form[0], DIFFERENCE in form
    what = f"confounding({effect}=)"
    other = "confounding(probability=...), or the formula after the estimator"
    kind.require_cases(what, f"use {other}")
    if not is_normal:
        roles.require_exposure_levels(
            f"{what} with prevalences", f"Give {DIFFERENCE}= in their place, or use {other}"
        )
    refuse_reading(arguments, roles.outcome, "for that, use confounding(probability=)")
    of_exposed = DIFFERENCE if is_normal else "prevalence_exposed"
    exposed = [each for each in arguments if each.name.startswith(of_exposed)]
    by_level = all(roles.exposure in each.varies_by or each.per_record for each in exposed)
    if roles.per is None and data.variable(roles.exposure).size > 2 and not by_level:
        raise ParameterError(
            f"{roles.exposure!r} has more than two levels, and each needs its own value. Give "
            f"{of_exposed}=qba.By({roles.exposure!r}, ...) for all but the reference."
        )
    if is_normal and effect == "risk_ratio" and kind.has_rates and kind.holds_people:
        raise ParameterError(
            "With time=, a risk_ratio is about person-time, over which a continuous confounder "
            "does not stay normal. Give hazard_ratio=, with the difference at baseline."
        )
    if effect == "hazard_ratio":
        kind.require_follow_up(what, "use risk_ratio=")
        refuse_reading(arguments, roles.time, "it is stated at baseline")
        return ConfounderOfHazards
    if effect == "risk_difference":
        kind.require_risk_difference()
    return ConfounderOfRates if effect == "risk_ratio" and kind.has_rates else ConfounderOfRisks


@dataclass(frozen=True, eq=False, kw_only=True)
class Confounding(Correction):
    """A confounder over whose levels each record is split, and which is then a covariate."""

    latent: Variable = field()
    keywords: tuple[str, ...]
    """Those that were given, with the effect first. Each has an argument for each level but one."""

    @cached_property
    def title(self) -> str:
        return f"confounding by {self.latent.name}"

    @property
    def is_normal(self) -> bool:
        """Whether it is continuous."""
        return DIFFERENCE in self.keywords

    @cached_property
    def words(self) -> Mapping[str, str]:
        called = "confounder" if self.latent.name == UNNAMED else str(self.latent.name)
        words = {key: f"{each}, per SD" if self.is_normal else each for key, each in WORDS.items()}
        words[DIFFERENCE] = "confounder mean difference by exposure, in SD"
        return {key: each.replace("confounder", called) for key, each in words.items()}

    @property
    def topic(self) -> str:
        return f"unmeasured {self.title}"

    @property
    def levels(self) -> dict[str, list[Argument]]:
        """Its arguments, by keyword."""
        size = len(self.arguments) // len(self.keywords)
        return {
            keyword: list(self.arguments[position * size :][:size])
            for position, keyword in enumerate(self.keywords)
        }

    def over(self, stage: Stage) -> Confounder:
        """Return its levels, as some rows need them."""
        stated = (self.latent, self.keywords[0], self.levels, self.method, stage.roles)
        if not self.is_normal:
            return Confounder(*stated)
        sample = Assumptions([self]).sample(_SAMPLE, np.random.default_rng(0))
        return NormalConfounder(*stated).laid_out(stage, sample)

    def needs_every_level(self, argument: Argument) -> bool:
        return not argument.name.startswith(("prevalence", DIFFERENCE))


class ConfounderProbability(Confounding):
    """Each record's chance of the confounder, given its outcome too."""

    def sources(self) -> list[Work]:
        return [citations.MULTIPLE_BIASES]

    def assumes(self, chain: Chain) -> list[str]:
        outcomes = {chain.roles.outcome, measured_name(chain.roles.outcome)}
        if any(each.per_record or outcomes & set(each.varies_by) for each in self.arguments):
            return []
        return [f"the probability ignores the outcome, so {self.latent.name} confounds nothing"]

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        return ByProbability(self.over(stage), stage)


@dataclass(frozen=True, eq=False, kw_only=True)
class ConfounderEffect(Confounding):
    """Its effect on the outcome, and its prevalences in the source population."""

    selections: tuple[Selection, ...] = ()
    """Those that depend on it, and so can be undone only once it is found."""
    beside: tuple[ConfounderEffect, ...] = ()
    """If it is normal, the later confounders at each level of which its effect holds."""
    is_among_controls: bool = False
    """Whether the study has no risks, so that only its controls stand for a population."""

    def sources(self) -> list[Work]:
        return [citations.BIAS_ANALYSIS]

    def assumes(self, chain: Chain) -> list[str]:
        stated = (
            "the confounder is normal, with an SD of 1," if self.is_normal else "prevalences are"
        )
        remarks = [f"{stated} {self._among(chain)} the same exposure and covariates"]
        if per := chain.roles.per:
            remarks.append(f"its mean difference is per {per:g} of the exposure")
        if chain.roles.matched is not None:
            remarks[0] += "; the confounder enters the odds of being its case as an offset"
        return remarks

    def check(self, chain: Chain) -> None:
        if chain.after(self)[: len(self.selections)] != self.selections:
            raise ParameterError(
                f"Selection depends on {self.latent.name!r}, whose prevalences are those of the "
                "source population, and also on what another step finds only later. Let selection "
                "vary by one such confounder, or state this one with probability=."
            )
        exposure, errors = chain.roles.exposure, chain.having(MeasurementError)
        if any(exposure in step.columns for step in errors):
            raise ParameterError(
                f"The {self.title} follows the true {exposure!r}, which measurement_error() does "
                "not give. Apply confounding() to the estimate, after the estimator."
            )
        for step in chain.steps:
            for each in (part.parameter for a in step.arguments for part in a.walk()):
                if self.is_normal and isinstance(each, By) and self.latent.name in each._columns:
                    raise ParameterError(
                        f"A By needs levels, but {self.latent.name!r} is continuous. Use a Logit."
                    )

    def check_design(self, chain: Chain) -> None:
        if (effect := self.keywords[0]) != "odds_ratio":
            stated = "difference" if self.is_normal else "prevalences"
            cure = f"Use odds_ratio=, with the {stated} among controls"
            chain.require_risks(f"confounding({effect}=)", cure)

    def prepare(self, stage: Stage, batch: Batch) -> Operation:
        confounder = self.over(stage)
        in_source = partial(self._operation, confounder, batch=batch)
        if not self.selections:
            return in_source(stage)
        return AmongSelected(confounder, stage, in_source, self.selections, batch)

    @abstractmethod
    def _among(self, chain: Chain) -> str:
        """Say whose the prevalences are."""

    @abstractmethod
    def _operation(self, confounder: Confounder, stage: Stage, batch: Batch) -> Operation:
        """Prepare it for rows that stand for the source population."""


class ConfounderOfRisks(ConfounderEffect):
    """By a risk ratio, an odds ratio or a risk difference."""

    @property
    def is_among_noncases(self) -> bool:
        """Whether its distribution is stated for them, so that it needs no risks."""
        return self.keywords[0] == "odds_ratio" and (self.is_among_controls or not self.is_normal)

    def _among(self, chain: Chain) -> str:
        if chain.roles.matched is not None:
            return "among non-cases in the same set, at"
        return "among non-cases at" if self.is_among_noncases else "among all people at"

    def _operation(self, confounder: Confounder, stage: Stage, batch: Batch) -> Operation:
        if self.is_normal and not self.is_among_noncases:
            # Only odds ratios change when they are averaged over another confounder.
            beside = [each for each in self.beside if each.is_normal]
            others = [each.over(stage) for each in beside if self.keywords[0] == "odds_ratio"]
            return ByNormalRisks(confounder, stage, batch, others)
        return ByRisks(confounder, stage, batch)


class ConfounderOfRates(ConfounderEffect):
    """By a rate ratio, with prevalences that are shares of person-time.

    Those are below the prevalences at baseline if the confounder shortens follow-up.
    """

    def _among(self, chain: Chain) -> str:
        return "among person-time at"

    def is_by_spell(self, data: StudyData) -> bool:
        return data.ids is not None

    def needs_probabilities(self, kind: OutcomeKind) -> bool:
        return kind.holds_people

    def check(self, chain: Chain) -> None:
        super().check(chain)
        if chain.weighting is not None:
            raise ParameterError(
                "propensity_weights() balances people at baseline, but with time= the confounder's "
                "risk_ratio and prevalences are about person-time. Give hazard_ratio=, with the "
                "prevalences at baseline."
            )

    def _operation(self, confounder: Confounder, stage: Stage, batch: Batch) -> Operation:
        return ByRates(confounder, stage, batch)


class ConfounderOfHazards(ConfounderEffect):
    """By a hazard ratio, with prevalences at baseline."""

    def _among(self, chain: Chain) -> str:
        start = "baseline" if chain.roles.entry is None else "each person's entry"
        return f"at {start}, among people with"

    def assumes(self, chain: Chain) -> list[str]:
        frail = "people's rates of events may also differ for other reasons, which confound nothing"
        return super().assumes(chain) + [frail] * chain.outcome_kind.recurs

    def _operation(self, confounder: Confounder, stage: Stage, batch: Batch) -> Operation:
        return ByHazards(confounder, stage, batch, [each.over(stage) for each in self.beside])


def refuse_untimed_confounders(chain: Chain, what: str) -> None:
    """Refuse a confounder whose parameters do not say what happens over time."""
    for step in chain.having(ConfounderEffect):
        if not isinstance(step, ConfounderOfHazards):
            raise ParameterError(
                f"{what} cannot follow the {step.title}: its {step.keywords[0]} says nothing of "
                "how the confounder thins out over follow-up. Give hazard_ratio=, with the "
                "prevalences at baseline."
            )
