"""The logistic model behind a correction: its cells, its design, and what its penalty counts."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from pandas_qba.base.arrays import Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.base.wording import listing
from pandas_qba.errors import EstimationError
from pandas_qba.records import design
from pandas_qba.records.size import check_size
from pandas_qba.records.spells import HISTORY
from pandas_qba.records.stage import Stage
from pandas_qba.solvers.basis import TYPICAL_VARIANCE
from pandas_qba.solvers.columns import Column, fetcher
from pandas_qba.solvers.design_matrix import DesignMatrix
from pandas_qba.solvers.families import Misclassified, posterior
from pandas_qba.solvers.model import Model
from pandas_qba.working_models.method import ANY_MODEL, Method, discrete, given, margin_in_subgroups
from pandas_qba.working_models.regressors import Regressors


def refuse_matched_sets(stage: Stage, offer_tables: bool = True) -> None:
    """Refuse a factor with too few people to a level for any model."""
    if not ANY_MODEL.holds_main_effects(stage.patterns):
        otherwise = ", or use mantel_haenszel()" if offer_tables and stage.makes_tables else ""
        raise EstimationError(
            f"One of {listing(stage.roles.covariates)} has a level for every few people, as "
            "matched sets do, and a correction's model would fit chance there. Name the matching "
            f"factors in place of the sets{otherwise}. For a misclassified exposure, you can also "
            "name the sets as matched=."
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
        used = columns if method.terms is None else method.columns_among(stage, columns)
        informing = 1.0 if informs is None else round(informing_share(stage, informs), 12)
        penalised = method.terms is None and not saturated
        if stage.has_histories:
            needed = [*needed, HISTORY]

        def lay_out(batch: Batch) -> tuple[Grouping, list[Column], DesignMatrix]:
            rows, cells = design.cells_of(stage, [*used, *needed, *stage.readings])
            if saturated:
                strata = rows.group(columns)
                check_size(strata.size, f"The strata of {listing(columns)}")
                codes = fetcher(strata.index)
                levels = design.indicators(codes, strata.size, range(1, strata.size))
                return cells, levels, DesignMatrix(levels, len(rows))
            if method.terms is None:
                refuse_matched_sets(stage)
                regressors = Regressors(stage, cells, columns, modelled, proxies, informing)
                return cells, regressors.main_effects, regressors.scaled()
            stated = design.stated(stage, rows, method.terms, columns, batch)
            matrix = design.matrix_of(stated, rows)
            return cells, matrix.columns, matrix

        recipe = (columns, modelled, method, needed, informing, proxies, saturated)
        self.cells, self._main_effects, matrix = design.once(stage, recipe, lay_out, batch)
        self._stage, self._informs = stage, informs
        self._weighted = penalised and stage.weighted
        if self._weighted:
            margin = margin_in_subgroups(stage, modelled)
            self._groups = stage.rows.group(margin)
            self._classes = stage.rows.group([*margin, *modelled])
        self._central_weights = self.weigh(stage.mass[None], batch)[0]
        weights = self.cells.sum(self._central_weights)
        if penalised:
            super().__init__(matrix.penalised_basis(weights, list(states.values())))
        else:
            super().__init__(matrix.basis(weights, precise=not stage.outcome_kind.has_cases))

    def spans_all_cells(self, informed: Mask, needed: Mask) -> bool:
        """Tell whether the informed cells, and not the penalty, settle those that are needed."""
        return DesignMatrix(self._main_effects, self.cells.size).spans_all_rows(informed, needed)

    def weigh(self, mass: Floats, batch: Batch) -> Floats:
        """Return what each row counts in the likelihood, and so against the penalty.

        Weights are rescaled to an effective sample size, by sum(w r^2) / sum(w^2 r^2) with r a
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
        inverse = np.linalg.inv(gram)
        fitted = cells.spread(
            basis.predict(basis.project(cells.sum(weights * responses)) @ inverse)
        )
        one_person = weights / np.maximum(self._stage.people, 1)
        leverage = cells.spread(basis.quadratic(inverse)) * one_person
        # Rounding keeps the last digits from parting people who are alike.
        return np.asarray((fitted - leverage * responses) / (1 - leverage)).round(10)


class ModelledPrevalence:
    """A multinomial logistic model of the true value, fitted through the errors.

    Likelihoods, P(measured | true), come as (draws x true x places), and `place` is each row's
    position in the last axis.
    """

    def __init__(
        self,
        stage: Stage,
        model: WorkingModel,
        place: Integers,
        likelihoods: Floats,
        corrected: Sequence[Hashable],
        batch: Batch,
    ) -> None:
        subject = " and ".join(f"the true {column!r}" for column in corrected)
        self._failure = (
            f"The model for {subject} did not converge. {cure_for_misfit(stage, corrected)}"
        )
        self._model, self._place = model, place[model.cells.members]
        model.anchor(self._family(stage.mass[None], likelihoods, batch))

    def _family(self, mass: Floats, likelihoods: Floats, batch: Batch) -> Misclassified:
        model, likelihood = self._model, np.take(likelihoods, self._place, axis=-1)
        return Misclassified(
            model.cells.sum(model.weigh(mass, batch)), likelihood, model.basis.size
        )

    def posterior(self, mass: Floats, likelihoods: Floats, batch: Batch) -> Floats:
        """Return (draws x true x rows) predictive values."""
        model, family = self._model, self._family(mass, likelihoods, batch)
        predictor = model.basis.predict(model.fit(family, batch, failure=self._failure))
        return model.cells.spread(posterior(predictor, family.likelihood))


def cure_for_misfit(stage: Stage, modelled: Collection[Hashable]) -> str:
    """Say what to do about a model that cannot fit the data."""
    columns = given(stage, [*modelled, *stage.roles.times], Method("strata"))
    if discrete(stage, columns) != columns:
        return "Give the step other terms=."
    return "Give the step other terms=, or use method='strata' without terms=."
