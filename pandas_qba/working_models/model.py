"""The logistic model behind a correction: its cells, its design, and what its penalty counts."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.wording import listing
from pandas_qba.errors import EstimationError
from pandas_qba.records import design
from pandas_qba.records.size import check_size
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import TYPICAL_VARIANCE, Basis, PenalisedBasis
from pandas_qba.solvers.model import Model
from pandas_qba.working_models.method import Capacity, Method, discrete, margin
from pandas_qba.working_models.regressors import Regressors

ANY_MODEL = Capacity(sys.maxsize, 5)


def makes_tables(stage: Stage) -> bool:
    """Tell whether mantel_haenszel() can take this study, and so may be offered as a cure."""
    two_by_two = stage.outcome_kind.has_cases and stage.roles.per is None
    return two_by_two and discrete(stage, stage.covariates) == list(stage.covariates)


def refuse_matched_sets(stage: Stage, offer_tables: bool = True) -> None:
    """Refuse a factor with too few people to a level for any model."""
    offer_tables = offer_tables and makes_tables(stage)
    if not ANY_MODEL.holds_main_effects(stage.patterns):
        raise EstimationError(
            f"One of {listing(stage.roles.covariates)} has a level for every few people, as "
            "matched sets do, and a correction's model would fit chance there. Name the matching "
            f"factors in place of the sets{', or use mantel_haenszel()' * offer_tables}. For a "
            "misclassified exposure, you can also name the sets as matched=."
        )


def informing_share(stage: Stage, informs: Floats) -> float:
    """Return the share of the people who tell a model anything."""
    people = np.abs(stage.people)
    return float(people @ informs / people.sum()) or 1.0


class WorkingModel(Model):
    """A model of some columns given `columns`: penalised, or as the step's terms say.

    `states` has each modelled column's level in each of the model's outcomes. The model's rows are
    `cells`, which also keep apart rows that differ in `needed`. `informs` is 0 for the rows that
    need a prediction but tell nothing, and otherwise 1. `proxies` are as for `Regressors`.
    `saturated` gives each combination of the columns a term of its own, without a penalty.
    """

    def __init__(
        self,
        stage: Stage,
        columns: Sequence[Hashable],
        states: Mapping[Hashable, Integers],
        method: Method,
        batch: Batch,
        needed: Sequence[Hashable] = (),
        informs: Floats | None = None,
        proxies: Sequence[Hashable] = (),
        saturated: bool = False,
    ) -> None:
        modelled = list(states)
        used = columns if method.terms is None else method.terms.columns()
        rows, self.cells = stage.rows.distinct([*used, *needed, *stage.readings])
        self._stage, self._informs = stage, informs
        self._weighted = method.terms is None and stage.weighted and not saturated
        if self._weighted:
            self._groups = stage.rows.group(margin(stage, modelled))
            self._classes = stage.rows.group([*margin(stage, modelled), *modelled])
        self._central_weights = self.weigh(stage.mass[None], batch)[0]
        weights = self.cells.sum(self._central_weights)
        if saturated:
            strata = rows.group(columns)
            check_size(len(rows), strata.size, f"The strata of {listing(columns)}")
            self.main_effects = 1.0 * (strata.index[:, None] == np.arange(strata.size))
            self.main_effects[:, 0] = 1
            super().__init__(Basis(self.main_effects, weights))
        elif method.terms is None:
            refuse_matched_sets(stage)
            informing = 1.0 if informs is None else informing_share(stage, informs)
            regressors = Regressors(stage, self.cells, columns, modelled, proxies, informing)
            self.main_effects = regressors.main_effects
            super().__init__(PenalisedBasis(regressors.scaled(), weights, list(states.values())))
        else:
            stated = design.stated(stage, rows, method.terms, columns, batch)
            self.main_effects = design.as_matrix(stated, len(rows))
            super().__init__(Basis(self.main_effects, weights))

    def weigh(self, mass: Floats, batch: Batch) -> Floats:
        """Return what each row counts in the likelihood, and so against the penalty.

        Weights are rescaled to the people that they are worth, sum(w r^2) / sum(w^2 r^2) with r a
        person's residual. Each group of exposure and outcome has its own scale, so that controls
        who stand for thousands neither escape the penalty nor put all of it on the cases.
        """
        informing = mass if self._informs is None else mass * self._informs
        if not self._weighted:
            return informing
        weight = self._stage.weight_per_person(mass, batch)
        groups, classes = self._groups, self._classes
        share = divide(classes.spread(classes.sum(informing)), groups.spread(groups.sum(informing)))
        squares = informing * ((1 - share) ** 2 + 1e-12)
        return informing * groups.spread(divide(groups.sum(squares), groups.sum(squares * weight)))

    def ranking(self, responses: Floats) -> Floats:
        """Predict (levels x rows) responses for each person from all the other people.

        A ranking that saw a person's own response would put those who happen to be negative first.
        Ridge regression has an exact formula for leaving one person out.
        """
        basis, cells, weights = self.basis, self.cells, self._central_weights
        ridge = np.full(basis.size, 1e-6) + (0 if basis.penalty is None else basis.penalty)
        gram = basis.gram(cells.sum(weights)[None])[0] + np.diag(ridge / TYPICAL_VARIANCE)
        solved = np.linalg.solve(gram, basis.transposed)
        fitted = cells.spread((cells.sum(weights * responses) @ basis.matrix) @ solved)
        one_person = weights / np.maximum(self._stage.people, 1)
        leverage = cells.spread((solved * basis.transposed).sum(axis=0)) * one_person
        # Rounding keeps the last digits from parting people who are alike.
        return np.asarray((fitted - leverage * responses) / (1 - leverage)).round(10)
