"""Unmeasured confounding: each record is split over the levels of a latent covariate."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pandas_qba.arrays import ROUNDING, Floats, Mask, divide, stack_levels
from pandas_qba.conditional.method import given, margin
from pandas_qba.conditional.risk import Risk
from pandas_qba.conditional.tally import Tally, lowest
from pandas_qba.corrections.base import (
    Bound,
    Correction,
    Operation,
    Split,
    keep_in_bounds,
    one_form,
    reads,
)
from pandas_qba.corrections.limits import at_least, at_most, common
from pandas_qba.corrections.scope import Scope
from pandas_qba.engine.run import Run
from pandas_qba.errors import ParameterError
from pandas_qba.parameters.base import Slot
from pandas_qba.parameters.confounder import (
    PREVALENCES,
    level_slots,
    mean_difference,
    mean_ratio,
    with_reference,
)
from pandas_qba.records.rows import Rows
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
        return (_Given if self.form == "probability" else _Implied)(self, stage, run)


class _Latent(Split):
    def __init__(self, step: Confounding, stage: Stage) -> None:
        name = step.latent.name
        super().__init__(stage, {name: np.arange(step.latent.size)}, None, {name: step.latent})


class _Given(_Latent):
    def __init__(self, step: Confounding, stage: Stage, run: Run) -> None:
        super().__init__(step, stage)
        self._probabilities = [Bound(slot, stage.rows) for slot in step.slots]

    def factor(self, mass: Floats, run: Run) -> Floats:
        return with_reference([bound(run) for bound in self._probabilities], "probability", run)


class _Implied(_Latent):
    """The confounder's distribution given the outcome, by Bayes' rule."""

    def __init__(self, step: Confounding, stage: Stage, run: Run) -> None:
        super().__init__(step, stage)
        roles = stage.roles
        self._form, self._slots, self._exposure = step.form, step.levels, roles.exposure
        self._name, self._over_time = step.latent.name, step.over_person_time
        self._cases, self._lost = stage.cases, stage.lost
        needed = [roles.exposure, *reads(step.slots)]
        self._rows, self._groups = stage.rows.distinct(needed)
        self._risk: Risk | None = None
        # Odds ratios and prevalences among non-cases need no risk, but for people who were lost.
        if step.form == "odds_ratio" and not self._lost.any():
            return
        time = stage.time if step.over_person_time else None
        columns = given(stage, [roles.outcome, *([] if time is None else [roles.time])])
        # Over person-time, the "risk" is the share of it that comes from cases.
        self._informs = ~self._lost * (1.0 if time is None else time / time.mean())
        self._risk = Risk(
            stage,
            self._cases,
            columns,
            step.method,
            "the risk of the outcome",
            run,
            informs=self._informs,
            needed=(stage.mass > 0) & (self._lost if step.form == "odds_ratio" else False),
            room=(0.0, 1.0) if step.form == "odds_ratio" else self._room(run),
        )
        self.method = self._risk.method
        strata = columns if self.method == "strata" else margin(stage, [roles.outcome])
        self._outcome = roles.outcome
        self._tally = Tally(stage.rows, strata, [*needed, roles.outcome])

    def _prevalence(self, rows: Rows, level: int, run: Run) -> Floats:
        reference = rows.codes[self._exposure] == 0
        parts = [
            (place, self._slots[name][level].evaluate(rows.take(np.flatnonzero(place)), run.values))
            for name, place in zip(PREVALENCES, (~reference, reference), strict=True)
            if place.any()
        ]
        prevalence = np.empty((max(len(part) for _, part in parts), len(rows)))
        for place, part in parts:
            prevalence[:, place] = part
        return prevalence

    def _terms(self, rows: Rows, run: Run) -> tuple[Floats, Floats]:
        """Return each level's prevalence, and its risk against the average: a ratio or a gap."""
        slots: Sequence[Slot] = self._slots[self._form]
        effects = [slot.evaluate(rows, run.values) for slot in slots]
        others = [self._prevalence(rows, level, run) for level in range(len(slots))]
        prevalence = with_reference(others, "the confounder's prevalence", run)
        if self._form == "risk_difference":
            average = mean_difference(effects, others)
            return prevalence, stack_levels([-average, *(gap - average for gap in effects)])
        average = mean_ratio(effects, others)
        return prevalence, stack_levels([1 / average, *(ratio / average for ratio in effects)])

    def _level_risks(self, risk: Floats, effect: Floats) -> Floats:
        return risk + effect if self._form == "risk_difference" else risk * effect

    def _room(self, run: Run) -> tuple[Floats, Floats]:
        """Return each row's average risks at which that of some level reaches 0, and 1."""
        prevalence, effect = self._terms(self._rows, run)
        origin = self._level_risks(np.zeros(1), effect)
        slope = self._level_risks(np.ones(1), effect) - origin
        low = np.where(prevalence > 0, -origin / slope, 0)[0].max(axis=0)
        high = np.where(prevalence > 0, (1 - origin) / slope, 1)[0].min(axis=0)
        return self._groups.spread(low), self._groups.spread(high)

    def factor(self, mass: Floats, run: Run) -> Floats:
        prevalence, effect = map(self._groups.spread, self._terms(self._rows, run))
        if self._risk is None:
            return prevalence * np.where(self._cases, effect, 1)
        risk = self._risk.of_rows(mass, run)[:, None]
        if self._form == "odds_ratio":
            as_case = np.where(self._lost, risk, self._cases)
            return np.asarray(prevalence * (as_case * effect + (1 - as_case)))
        if not run.resampled:
            self._judge(mass, run)
        by_level = self._level_risks(risk, effect)
        in_cases = effect if self._form == "risk_ratio" else divide(by_level, risk, 1)
        relative = np.where(self._cases, in_cases, divide(1 - by_level, 1 - risk, 1))
        shares = prevalence * np.where(self._lost, 1, relative)
        return keep_in_bounds(shares, mass, f"the confounder {self._name!r}", run)

    def _judge(self, mass: Floats, run: Run) -> None:
        """Reject parameters that put a level's risk outside 0 to 1."""
        tally = self._tally
        prevalence, effect = self._terms(tally.rows, run)
        merged = tally.merge(mass * self._informs)
        # The risk of each level is linear in the average risk, so outcomes can stand for it.
        risks = self._level_risks((tally.rows.codes[self._outcome] == 1).astype(float), effect)
        cases, people = tally.shares(merged, prevalence * risks), tally.shares(merged, prevalence)
        cells = np.minimum(cases, people - cases)

        def explain() -> str:
            level, stratum = lowest(cells)
            overall, whose = cases[0, :, stratum].sum(), tally.whose(stratum)
            here = (tally.strata.index == stratum) & (merged[0, 0] > 0)
            cure = self._cure(prevalence, overall, here, run)
            if self._over_time:
                return (
                    f"Cases hold {overall:.0%} of the person-time of the people{whose}, too much "
                    f"to split their records over {self._name} at this rate ratio. {cure}. Totals "
                    "have no such limit: correct qba.from_counts(**study.table()), or call "
                    "confounding() after the estimator."
                )
            return (
                f"{self._form} and the prevalences imply a risk of "
                f"{cases[0, level, stratum] / people[0, level, stratum]:.4g} at "
                f"{self._name}={level} among the people{whose}, whose overall risk is "
                f"{overall:.3g}. A risk must lie between 0 and 1. {cure}, or use odds_ratio=."
            )

        run.reject(cells < -ROUNDING, f"{self._form} implies a risk outside 0 to 1", explain)

    def _cure(self, prevalence: Floats, risk: float, here: Mask, run: Run) -> str:
        """Quote the strongest possible effect, where the stratum has one effect and prevalence."""
        effect = common(self._slots[self._form][0].evaluate(self._tally.rows, run.values)[0], here)
        p = common(prevalence[0, 1], here)
        if self.levels > 2 or effect is None or p is None:
            return f"Move {self._form} toward no effect"
        if self._form == "risk_ratio":
            limit = at_most((1 - p) / (risk - p)) if effect > 1 else at_least((risk + p - 1) / p)
        elif effect > 0:
            limit = at_most(min((1 - risk) / (1 - p), risk / p))
        else:
            limit = at_least(-min(risk / (1 - p), (1 - risk) / p))
        return f"With this prevalence {self._form} must be {limit} there"
