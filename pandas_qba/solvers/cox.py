"""Cox's model, fitted once with care and then to many draws, with Efron's or Breslow's ties.

Each time of an event takes a term g(S, D) from the log-likelihood. S adds up mass x exp(predictor)
over those at risk, and D over the d people whose event it is, of mass W. By Efron's rule,
g = W / d x the sum of log(S - j D / d) over j < d. Gamma functions extend that sum to any d, so
that a person may be split over several rows. Breslow's rule is that of d = 1.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy

from pandas_qba.base.arrays import ROUNDING, Floats, Integers, Mask, divide
from pandas_qba.base.batch import Batch
from pandas_qba.base.grouping import Grouping
from pandas_qba.solvers.basis import Basis
from pandas_qba.solvers.families import Curvature, Family, bounded_exp
from pandas_qba.solvers.model import Model
from pandas_qba.solvers.risk_sets import RiskSets

_NEARLY_ALL = 1 - 1e-12
"""The largest share of a risk set that may fail, which keeps the cumulative hazard finite."""


def share_lived(steps: Floats) -> Floats:
    """Return how much of a step in the hazard passed, on average, before an event within it."""
    # 1 / h - 1 / (exp(h) - 1), by the quickest function. Rounding would swamp a smaller h.
    steps = np.maximum(steps, np.finfo(steps.dtype).eps ** (1 / 3))
    return np.asarray(0.5 + 1 / steps - 0.5 / np.tanh(steps / 2))


class Steps(NamedTuple):
    """The steps of a baseline cumulative hazard, and their derivatives by S and by D."""

    hazard: Floats
    by_at_risk: Floats
    by_tied: Floats


class EventTerms:
    """The terms g of each draw and slot, and their derivatives."""

    def __init__(self, at_risk: Floats, tied: Floats, events: Floats, people: Floats) -> None:
        occupied = (events > 0) & (tied > 0)
        self.events = events * occupied
        self.tied = np.where(occupied, tied, 1)
        self.at_risk = np.maximum(at_risk, self.tied)
        self._ties = np.flatnonzero(occupied & (people > 1 + ROUNDING))
        self._people = self._among_ties(people)
        self._each = self._among_ties(self.tied) / self._people
        """D / d."""
        self._size = self._among_ties(self.at_risk) / self._each
        """The risk set, in units of one tied person."""
        self._weight = self._among_ties(self.events) / self._people

        self.by_at_risk = self.events / self.at_risk
        self.by_tied = np.zeros(self.tied.shape)
        if len(self._ties):
            digamma, size = scipy.special.digamma, self._size
            reciprocals = digamma(size + 1) - digamma(size - self._people + 1)
            np.put(self.by_at_risk, self._ties, self._weight * reciprocals / self._each)
            # Scaling every hazard alike changes nothing, which settles the other derivatives.
            by_tied = self._weight * (1 - size * reciprocals / self._people) / self._each
            np.put(self.by_tied, self._ties, by_tied)

    def _among_ties(self, values: Floats) -> Floats:
        return np.take(np.broadcast_to(values, self.tied.shape), self._ties)

    def total(self) -> Floats:
        """Return each draw's sum of g."""
        terms, people = self.events * np.log(self.at_risk), self._people
        # The log of a falling factorial, by the beta function, which keeps its digits.
        falling = scipy.special.gammaln(people) - scipy.special.betaln(
            self._size - people + 1, people
        )
        np.put(terms, self._ties, self._weight * (people * np.log(self._each) + falling))
        return np.asarray(terms.sum(axis=1))

    def second_derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Return the derivatives of g by S twice, by S and D, and by D twice."""
        twice_at_risk = -self.by_at_risk / self.at_risk
        mixed, twice_tied = np.zeros(self.tied.shape), np.zeros(self.tied.shape)
        size, each, people, weight = self._size, self._each, self._people, self._weight
        squares = scipy.special.zeta(2, size - people + 1) - scipy.special.zeta(2, size + 1)
        np.put(twice_at_risk, self._ties, -weight * squares / each**2)

        # g's first derivatives are homogeneous of degree -1, so Euler's theorem gives the rest.
        def by_tied(derivative: Floats, its_slope_by_at_risk: Floats) -> Floats:
            return self._among_ties(-(derivative + self.at_risk * its_slope_by_at_risk) / self.tied)

        np.put(mixed, self._ties, by_tied(self.by_at_risk, twice_at_risk))
        np.put(twice_tied, self._ties, by_tied(self.by_tied, mixed))
        return twice_at_risk, mixed, twice_tied

    def steps(self) -> Steps:
        """Return the baseline hazard that goes with the rule for ties."""
        return Steps(self.by_at_risk, *self.second_derivatives()[:2])

    def product_limit(self) -> Steps:
        """Return the baseline hazard whose exp(-H) is Kaplan and Meier's estimate of survival."""
        failing = np.minimum(self.tied / self.at_risk, _NEARLY_ALL)
        scale = self.events / self.tied
        hazard = -scale * np.log1p(-failing)
        by_share = scale / (1 - failing) / self.at_risk
        return Steps(hazard, -by_share * failing, by_share - hazard / self.tied)


class PartialLikelihood(Family):
    """The data of a Cox model. `events` and `people` are W and d, as (draws x slots)."""

    separable = False

    def __init__(
        self, sets: RiskSets, statistic: Floats, total: Floats, events: Floats, people: Floats
    ) -> None:
        super().__init__(statistic, total)
        self.sets, self.events, self.people = sets, events, people

    def at_risk(self, values: Floats) -> Floats:
        """Add up (draws x rows) values over the rows at risk in each slot."""
        return self.sets.at_risk(values)

    def over_follow_up(self, steps: Floats, at_event: Floats | None, dtype: Any = float) -> Floats:
        """Add up (draws x slots) steps over the slots in which each row is at risk."""
        return self.sets.over_follow_up(steps, at_event, dtype)

    def terms(self, predictor: Floats) -> tuple[Floats, EventTerms]:
        """Return each row's mass x exp(predictor), and the terms that those make."""
        return self.terms_of(bounded_exp(predictor))

    def terms_of(self, relative: Floats) -> tuple[Floats, EventTerms]:
        """Do the same from exp(predictor), which may be overwritten."""
        in_place = relative if len(relative) >= len(self.total) else None
        risk, sets = np.multiply(relative, self.total, out=in_place)[:, 0], self.sets
        return risk, EventTerms(self.at_risk(risk), sets.of_events(risk), self.events, self.people)

    def _expected(self, risk: Floats, terms: EventTerms) -> Floats:
        hazard = self.over_follow_up(terms.by_at_risk, terms.by_tied, risk.dtype)
        hazard *= risk
        return hazard[:, None]

    def fitted(self, predictor: Floats, rows: slice) -> Floats:
        # A draw that overflows is left to Newton's method.
        return self._expected(*self.terms_of(np.exp(predictor, out=predictor)))

    def expand(self, predictor: Floats) -> tuple[Floats, Floats, Curvature]:
        risk, terms = self.terms(predictor)
        expected = self._expected(risk, terms)
        return self._shared_out(terms.total()), expected, lambda *_: expected[:, 0]

    def coupling(self, basis: Basis, predictor: Floats) -> Floats:
        risk, terms = self.terms(predictor)
        blocks = []
        by_draw = zip(risk, *terms.second_derivatives(), strict=True)
        for draw, (row, twice_at_risk, mixed, twice_tied) in enumerate(by_draw):
            weighted = (columns * row for columns in basis.few_columns())
            own = self.take(np.array([draw]))
            sums = [(own.at_risk(each), self.sets.of_events(each)) for each in weighted]
            at_risk, tied = map(np.vstack, zip(*sums, strict=True))
            blocks.append(
                (at_risk * twice_at_risk + tied * mixed) @ at_risk.T
                + (at_risk * mixed + tied * twice_tied) @ tied.T
            )
        return np.array(blocks)

    def influence(self, model: Model, contrast: Floats) -> Floats:
        """Return how a sum of the coefficients, fitted to these data, moves with each row."""
        predictor = model.basis.predict(model.central)
        column = model.basis.predict(model.inverse_information(contrast))
        sets, (risk, terms) = self.sets, self.terms(predictor)
        at_risk, tied = self.at_risk(risk * column), sets.of_events(risk * column)
        twice_at_risk, mixed, twice_tied = terms.second_derivatives()
        mean = divide(terms.by_at_risk * at_risk + terms.by_tied * tied, terms.events)
        expected = (
            column * self.over_follow_up(terms.by_at_risk, terms.by_tied)
            + self.over_follow_up(twice_at_risk * at_risk + mixed * tied, None)
            + sets.at_event(mixed * at_risk + twice_tied * tied)
        )
        observed = sets.events * column - sets.at_event(mean)
        return np.asarray((observed - np.exp(predictor[:, 0]) * expected)[0])


class Sample(NamedTuple):
    """What each row counts in each draw."""

    mass: Floats
    people: Floats | None = None
    """The people that it holds, for Efron's rule: weights add none. If None, it is Breslow's."""
    frailty: Floats | None = None
    """Any known multiplier of its hazard."""


class Hazards(NamedTuple):
    """A fitted model."""

    relative: Floats
    """The (draws x cells) hazards against the baseline."""
    baseline: Floats
    """Its (draws x slots) steps."""


def anchored(
    basis: Basis,
    family: PartialLikelihood,
    counted: tuple[Floats, Floats],
    events: Mask,
    contrast: Floats | None,
    scale: float,
) -> Model:
    """Make the point fit, in a basis of its own. `counted` is the rows' mass and their people."""
    mass, people = counted
    # The likelihood ignores the intercept, so a penalty holds it at 0.
    basis.penalty = np.zeros(basis.size) if basis.penalty is None else basis.penalty.copy()
    basis.penalty[0] = (mass @ events).item() or 1
    basis.among_equations = np.eye(1)
    model = Model(basis, contrast, scale)
    model.anchor(family, float(mass.sum() / (people.sum() or 1)))
    return model


class CoxModel:
    """The hazard of each row, which has the covariates of its `cell`, a row of the basis.

    `contrast` and `scale` are as for `Model`. A basis that holds only its intercept gives the
    product-limit estimate in each stratum. With `product_limit`, any other gives its counterpart
    for a model, which is Kalbfleisch and Prentice's, and does not overstate survival in small risk
    sets.
    """

    def __init__(
        self,
        sets: RiskSets,
        basis: Basis,
        cell: Integers,
        central: Sample,
        contrast: Floats | None = None,
        scale: float = 1.0,
        product_limit: bool = False,
    ) -> None:
        self.sets, self.basis = sets, basis
        self._product_limit = product_limit or basis.size == 1
        self._merged = sets.alike(cell, basis.rows)
        self._merged_sets, self._cell = sets, cell
        if self._merged.size == len(cell):
            self._merged = Grouping(np.arange(len(cell)), len(cell))
        else:
            if basis.blocked:
                self._merged = self._merged.in_order_of_rows()
            members = self._merged.members
            self._merged_sets, self._cell = sets.take(members), cell[members]
        self._cases = np.flatnonzero(sets.events)
        self._of_cases = basis.take(cell[self._cases])

        fitting, self._central = basis.take(self._cell), self._family(central)
        counted = central.mass, central.mass if central.people is None else central.people
        self.regression = anchored(fitting, self._central, counted, sets.events, contrast, scale)

    def _family(self, sample: Sample) -> PartialLikelihood:
        mass, people, frailty = sample
        of_cases = np.take(mass, self._cases, axis=1)
        events = tied = self.sets.by_slot.sum(of_cases)
        if people is not mass:
            tied = np.ones((1, 1)) if people is None else self.sets.of_events(people)
        total = self._merged.sum(mass if frailty is None else mass * frailty)
        return PartialLikelihood(
            self._merged_sets, self._of_cases.project(of_cases), total, events, tied
        )

    def coefficients(self, sample: Sample, batch: Batch) -> Floats:
        """Return (draws x size) coefficients. A target may come out infinite or NaN."""
        return self.regression.fit(self._family(sample), batch)[:, 0]

    def hazards(self, sample: Sample, batch: Batch) -> Hazards:
        """Fit the draws, with their baseline hazards."""
        family = self._family(sample)
        if self.basis.size == 1:
            return self._hazards(family, np.zeros((family.draws, 1, 1)))
        return self._hazards(family, self.regression.fit(family, batch).astype(batch.precision))

    @property
    def slopes(self) -> Floats:
        """The central coefficients of the design's columns, after its intercept."""
        return np.asarray(self.basis.transform[1:] @ self.regression.central[0, 0])

    @property
    def central(self) -> Hazards:
        """The fit at the central parameters."""
        return self._hazards(self._central, self.regression.central)

    def _hazards(self, family: PartialLikelihood, coefficients: Floats) -> Hazards:
        relative = bounded_exp(self.basis.predict(coefficients))
        _, terms = family.terms_of(np.take(relative, self._cell, axis=-1))
        baseline = terms.product_limit().hazard if self._product_limit else terms.by_at_risk
        return Hazards(relative[:, 0], baseline)

    def variance(self, contrast: Floats) -> float:
        """Return the model's own variance of a sum of the central coefficients."""
        return float(contrast @ self.regression.inverse_information(contrast))

    def influence(self, contrast: Floats) -> Floats:
        """Return how a sum of the central coefficients moves with each row's mass."""
        return self._central.influence(self.regression, contrast)[self._merged.index]

    def influence_on_hazards(self, by_predictor: Floats, by_baseline: Floats) -> Floats:
        """Return how a function of the fitted hazards moves with each row's mass.

        The arguments are its derivatives by each cell's predictor and by each slot's baseline.
        """
        sets, fitting = self._merged_sets, self.regression.basis
        predictor = fitting.predict(self.regression.central)
        risk, terms = self._central.terms(predictor)
        steps = terms.product_limit() if self._product_limit else terms.steps()
        by_risk = sets.over_follow_up(by_baseline * steps.by_at_risk)
        by_risk += sets.at_event(by_baseline * steps.by_tied)
        by_events = sets.at_event(by_baseline * divide(steps.hazard, terms.events))
        direct = (by_events + by_risk * np.exp(predictor[:, 0]))[0, self._merged.index]
        contrast = self.basis.project(by_predictor) + fitting.project((by_risk * risk)[0])
        contrast[0] = 0
        return np.asarray(direct + self.influence(contrast))
