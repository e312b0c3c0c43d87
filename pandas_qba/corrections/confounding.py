"""Unmeasured confounding: reading the step."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from pandas_qba.corrections.base import Correction, Operation, one_form
from pandas_qba.corrections.latent import ByProbability, ByRates, ByRisks
from pandas_qba.corrections.scope import Scope
from pandas_qba.engine.run import Run
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.confounder import PREVALENCES, level_slots
from pandas_qba.records.stage import Stage
from pandas_qba.records.variable import Variable

_EFFECTS = ["risk_ratio", "odds_ratio", "risk_difference"]


class Confounding(Correction):
    """An unmeasured confounder, by its effect and prevalences or by each record's probability."""

    latent: Variable

    def __init__(
        self,
        scope: Scope,
        arguments: dict[str, Any],
        name: Hashable,
        method: str,
        terms: str | None,
    ) -> None:
        forms = [[effect, *PREVALENCES] for effect in _EFFECTS] + [["probability"]]
        form = one_form("confounding", arguments, forms)
        roles = scope.roles
        used = [*roles.columns, *scope.latent, *(c for step in scope.steps for c in step.reads)]
        if name is None or not isinstance(name, Hashable) or name in used:
            raise ParameterError(
                f"name={name!r} cannot label the confounder: the study already uses it, or it is "
                "not a label. Choose another with name=."
            )
        self.title, self.form = f"confounding by {name}", form[0]
        self.levels = level_slots(
            arguments,
            form,
            lambda label, value, allowed: scope.slot(
                label, value, allowed, every_level=not label.startswith("prevalence")
            ),
        )
        self.slots = [slot for slots in self.levels.values() for slot in slots]
        self.latent = Variable.latent(name, len(self.levels[self.form]) + 1)
        self.method = scope.method(method, terms, [roles.outcome])
        scope.refuse_reading(self.slots, name, "that is the confounder's name. Pass another name=")
        if self.form != "probability":
            self._check_design(scope)
        related = any(slot.per_record or roles.outcome in slot.varies_by for slot in self.slots)
        unrelated = f"the probability ignores {roles.outcome}, so {name} confounds nothing"
        self._remarks = [] if related else [unrelated]

    def _check_design(self, scope: Scope) -> None:
        roles, what = scope.roles, f"confounding({self.form}=)"
        other = "confounding(probability=...), or the formula after the estimator"
        scope.require_binary_outcome(what, f"use {other}")
        scope.require_exposure_levels(what, f"Use {other}")
        scope.refuse_reading(self.slots, roles.outcome, "for that, use confounding(probability=)")
        if self.form != "odds_ratio":
            scope.require_risks(what, "Use odds_ratio=")
        if self.form == "risk_difference" and roles.time is not None:
            raise ParameterError(
                "A study with person-time has rates, not risks. Give the confounder's rate ratio "
                "as risk_ratio=."
            )
        self.over_person_time = self.form == "risk_ratio" and roles.time is not None
        exposed = self.levels["prevalence_exposed"]
        if scope.variable(roles.exposure).size > 2 and not all(
            roles.exposure in slot.varies_by or slot.per_record for slot in exposed
        ):
            raise ParameterError(
                f"{roles.exposure!r} has more than two levels, and each needs a prevalence. Give "
                f"prevalence_exposed=qba.By({roles.exposure!r}, ...) for all but the reference."
            )

    def remarks(self) -> list[str]:
        if self.form == "probability":
            return self._remarks
        among = "person-time" if self.over_person_time else "all people"
        among = "non-cases" if self.form == "odds_ratio" else among
        return [f"prevalences are among {among} at the same exposure and covariates"]

    def prepare(self, stage: Stage, run: Run) -> Operation:
        if self.form == "probability":
            return ByProbability(self, stage)
        return (ByRates if self.over_person_time else ByRisks)(self, stage, run)
