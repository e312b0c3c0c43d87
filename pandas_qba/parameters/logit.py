"""A probability for each record from a logistic equation."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pandas_qba.base.arrays import Floats, expit
from pandas_qba.base.batch import Values
from pandas_qba.base.ranges import FINITE, Range, is_number
from pandas_qba.columns.labels import key_of
from pandas_qba.columns.variable import Variable
from pandas_qba.errors import DataError, EstimationError, ParameterError
from pandas_qba.parameters.base import (
    VALIDATION_DATA,
    Argument,
    Lookup,
    Parameter,
    ValidationData,
    read_source,
)
from pandas_qba.parameters.joint import MultivariateNormal
from pandas_qba.parameters.scalars import Scalar, as_scalar
from pandas_qba.parameters.validation import ValidationRecords
from pandas_qba.records.design import as_matrix, named
from pandas_qba.records.rows import Rows
from pandas_qba.records.terms import Terms, learn
from pandas_qba.solvers.basis import Basis, independent_columns, standardize
from pandas_qba.solvers.columns import Column
from pandas_qba.solvers.families import Binomial
from pandas_qba.solvers.firth import firth
from pandas_qba.solvers.model import Model

_PERFECT = 1e-4
"""A record whose fitted probability is this near to its result counts as separated."""
_FEW_INVENTED = 1.25
"""The people whom a penalty may always add: a half for each of two empty cells."""
_COMMON = 0.1
"""The share of the validation data in a code that a study coded alike would surely hold too."""


class Logit(Parameter):
    """A probability that depends on a record's values: expit(intercept + sum(b * x)).

    A column means its true value, and ``<column>_measured`` what was recorded.

    Parameters
    ----------
    intercept : float or distribution
        The log odds where every column is zero.
    coefficients : dict
        A log odds ratio, or its distribution, for each numeric or binary column. A binary
        exposure or outcome that is not coded 0/1 or yes/no counts as 1 if exposed, or a case.
    source : str, optional
        Where the equation comes from, for the table of assumptions.

    References
    ----------
    Brendel, Torres and Arah (2023), International Journal of Epidemiology 52:1220.
    https://doi.org/10.1093/ije/dyad001

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.Logit(-0.2, {"treated": 0.9, "event": qba.Normal(0.9, 0.1)})
    Logit(-0.2, {'treated': 0.9, 'event': Normal(0.9, 0.1)})
    """

    def __init__(
        self,
        intercept: Any,
        coefficients: Mapping[Any, Any] | None = None,
        *,
        source: str | None = None,
    ) -> None:
        self._source = read_source(source)
        if not isinstance(coefficients, Mapping | pd.Series | None):
            raise ParameterError("Logit needs its coefficients as a dict: {column: coefficient}.")
        given = {} if coefficients is None else dict(coefficients.items())
        self._columns: tuple[Hashable, ...] = tuple(given)
        self._names = ["intercept", *map(str, given)]
        self._coefficients: list[Scalar] = []
        for name, value in zip(self._names, [intercept, *given.values()], strict=True):
            scalar = as_scalar(value)
            if scalar is None:
                raise ParameterError(
                    f"The coefficient {name!r} of Logit must be a number or a distribution, "
                    f"but is {value!r}."
                )
            self._coefficients.append(scalar)

    @classmethod
    def fit(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        count: Hashable | None = None,
        positive: Any = None,
        source: str | None = None,
    ) -> Logit:
        """Fit the equation to validation data by logistic regression.

        In a simulation the coefficients are drawn together, from a normal distribution with the
        fit's estimates and covariance. If a coefficient would be infinite, as it is when the data
        hold no false positives, the people concerned get Firth's penalty: half a positive and
        half a negative for each such coefficient. The fit is refused if that adds over about one
        person, and over a tenth, to either result, since the penalty would then set the answer.
        Past the range of the validation data, ``bs()`` goes on at its average slope, unless you
        give it bounds or ``extrapolation=``.

        The validation data must be independent of the study. For some of the study's own people,
        use ``misclassification(validated=)``, or they are counted twice.

        Parameters
        ----------
        formula : str
            A column, ``~`` and some terms, such as ``"event ~ recorded_event + treated"``. The
            columns on the right must have the same labels in the study. One that the study
            corrects means its true value, so name a recorded one ``<column>_measured``. The model
            always has an intercept.
        data : pandas.DataFrame
            The validation records.
        count : label, optional
            The column with the number of people that each row stands for. Sampling weights would
            misstate the precision.
        positive : optional
            The label on the left whose probability this is. Not needed for 0/1, yes/no or
            positive/negative.
        source : str, optional
            Where the data come from, for the table of assumptions.

        Returns
        -------
        Logit

        References
        ----------
        Lyles and others (2011), Epidemiology 22:589.

        Firth (1993), Biometrika 80:27.
        https://doi.org/10.1093/biomet/80.1.27

        Examples
        --------
        >>> import pandas_qba as qba
        >>> validation = qba.datasets.cohort(20_000, seed=1)
        >>> qba.Logit.fit("smoker ~ treated + event", data=validation)
        Logit.fit('smoker ~ treated + event') on 20,000 people
        """
        fitted = FittedLogit(formula, data, count, positive)
        fitted._source = read_source(source) or VALIDATION_DATA
        return fitted

    def _varies_by(self) -> tuple[Hashable, ...]:
        return self._columns

    def _parts(self, name: str, allowed: Range) -> list[Argument]:
        pairs = zip(self._names, self._coefficients, strict=True)
        return [Argument(f"{name}[{term}]", coefficient, FINITE) for term, coefficient in pairs]

    def _check(self, name: str, allowed: Range, lookup: Lookup) -> None:
        if allowed.high > 1 or allowed.low < 0:
            raise ParameterError(f"Logit gives a probability, which {name} is not. Use By.")
        self._check_columns(lookup)

    def _check_columns(self, lookup: Lookup) -> None:
        for column in self._columns:
            variable = lookup(column)
            variable.require_numbers("Logit")
            variable.require_true_origin("Logit")
            variable.refuse_doubtful_numbers()

    def _design(self, rows: Rows) -> Floats:
        return as_matrix([("", Column(rows.numbers(c, "Logit"))) for c in self._columns], len(rows))

    def _evaluate(self, rows: Rows, values: Values) -> Floats:
        drawn = np.broadcast_arrays(*(scalar._draw(values) for scalar in self._coefficients))
        return expit(np.column_stack(drawn) @ self._design(rows).T)

    def __repr__(self) -> str:
        intercept, *slopes = self._coefficients
        return f"Logit({intercept!r}, {dict(zip(self._columns, slopes, strict=True))})"


class FittedLogit(Logit):
    """A logistic equation estimated from validation data."""

    def __init__(
        self, equation: str, data: pd.DataFrame, count: Hashable | None, positive: Any
    ) -> None:
        left, tilde, right = str(equation).partition("~")
        if not tilde or not left.strip():
            raise ParameterError(f"{equation!r} must be a whole equation, such as 'y ~ m_y + a'.")
        response, terms = left.strip().strip("`"), Terms(right)
        if "1" not in map(str, terms.parsed):
            raise ParameterError(
                f"Logit.fit always has an intercept, but {equation!r} removes it. Leave out the "
                "'0 +' or '- 1'."
            )
        self._columns = tuple(terms.columns())
        if response in self._columns:
            raise ParameterError(f"{equation!r} has {response!r} on both sides. Keep the left one.")
        modelled = [column for column in self._columns if column not in terms.declared_factors()]
        sample = ValidationRecords(data, [response, *self._columns], count, modelled)
        self._validation = ValidationData(sample.labels, self._columns, self._columns)
        self._equation, self._people = equation, sample.counts.sum()
        self._variables, self._stated = sample.rows.variables, terms
        self._shares = {
            column: np.bincount(sample.rows.codes[column], sample.counts, variable.size)
            / self._people
            for column, variable in self._variables.items()
        }
        self._terms = learn(terms, sample.rows, sample.counts)
        is_event, self._positive = sample.positive(response, positive)
        events = is_event.astype(float)
        design = named(self._terms.evaluate(sample.rows))
        matrix = as_matrix(design, len(events))
        known = independent_columns(standardize(matrix[sample.counts > 0])[0])
        if lacking := [name for n, (name, _) in enumerate(design, 1) if n not in known]:
            raise EstimationError(
                f"The validation data say nothing about the term {lacking[0]!r}: it is constant "
                "there, or repeats other terms. Leave it out only if the "
                "probability does not depend on it. Otherwise validate people who differ in it."
            )
        basis = Basis(matrix, sample.counts)
        coefficients, covariance, self._separated = _regress(basis, events, sample.counts)
        root = basis.transform @ np.linalg.cholesky(covariance)
        self._names = ["intercept", *(name for name, _ in design)]
        joint = MultivariateNormal(basis.transform @ coefficients, root)
        self._coefficients = [*joint.components()]

    def _check_columns(self, lookup: Lookup) -> None:
        for column in self._columns:
            lookup(column)

    def _design(self, rows: Rows) -> Floats:
        for column in self._columns:
            known, variable = self._variables[column], rows.variables[column]
            if variable.complete is not None:
                variable.require_numbers("Logit")
            if known.factor or known.yes_no:
                used, codes = np.unique(rows.codes[column], return_inverse=True)
                argument = f"In the validation data, {column}"
                mapping = np.array([known.code(variable.label(code), argument) for code in used])
                rows = rows.assign(column, known, mapping[codes])
                continue
            if not variable.yes_no and (variable.factor or variable.positive is not None):
                rows = rows.assign(column, _as_written(variable), rows.codes[column])
            if not known.continuous:
                _refuse_other_codes(known, self._shares[column], rows.variables[column])
        return as_matrix(named(self._terms.evaluate(rows)), len(rows))

    def __repr__(self) -> str:
        positive = "" if self._positive is None else f", positive={self._positive!r}"
        penalty = ", with Firth's penalty" if self._separated else ""
        return f"Logit.fit({self._equation!r}{positive}) on {self._people:,.0f} people{penalty}"


def _regress(basis: Basis, events: Floats, people: Floats) -> tuple[Floats, Floats, bool]:
    """Return the coefficients, their covariance, and whether separation called for a penalty."""
    from statsmodels.genmod.families import Binomial as Family
    from statsmodels.genmod.generalized_linear_model import GLM

    model = Model(basis)
    start = model.anchor(Binomial((people * events)[None] @ basis.matrix, people[None]))
    if model.on_boundary:
        separated = np.abs(events - expit(basis.predict(start)[0, 0])) < _PERFECT
        penalised = firth(basis.matrix, people * events, people, separated)
        for lacking in (events == 1, events == 0):
            invented, seen = penalised.added[~lacking].sum(), people[lacking & ~separated].sum()
            if invented > max(_FEW_INVENTED, seen / 10):
                raise EstimationError(
                    "In the validation data, so many groups are all positive or all negative "
                    "(separation) that a penalty would set the result. Use fewer terms or merge "
                    "levels, or use validation.qba.accuracy()."
                )
        return penalised.coefficients, penalised.covariance, True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        glm = GLM(events, basis.matrix, family=Family(), freq_weights=people)
        fit = glm.fit(start_params=start.ravel())
    return fit.params, fit.cov_params(), False


def _refuse_other_codes(known: Variable, shares: Floats, variable: Variable) -> None:
    """Refuse to carry a slope from the codes of the validation data to others, as 1/2 to 0/1."""
    fitted, place = np.unique(known.require_numbers("Logit"), return_inverse=True)
    wanted = np.unique(variable.require_numbers("Logit"))
    same = np.isclose(fitted[:, None], wanted)
    is_absent, is_new = same.sum(axis=1) == 0, same.sum(axis=0) == 0
    if len(wanted) > 1 and 2 in (len(fitted), len(wanted)):
        is_other = is_absent.any() or is_new.any()
    else:
        # Two samples of a count may differ in their rare values, but not in common ones.
        is_common = np.bincount(place, shares) > _COMMON
        starts_lower = is_common[0] and wanted[0] < fitted[0] and is_new[0]
        is_shifted = len(fitted) == len(wanted) and np.allclose(np.diff(fitted), np.diff(wanted))
        is_other = is_new.any() and ((is_common & is_absent).any() or starts_lower or is_shifted)
    if is_other:
        raise DataError(
            f"{variable.name!r} holds {known.listing()} in the validation data, but "
            f"{variable.listing()} in the study. Code it alike in both. If it already is, leave "
            "out the people with a value that only one of the two holds."
        )


def _as_written(variable: Variable) -> Variable:
    """Return to the numbers in a column that the study reads as levels, such as its exposure."""
    numbers = [key_of(label) for label in variable.labels]
    if not all(map(is_number, numbers)):
        raise DataError(
            f"{variable.name!r} is numeric in the validation data but holds {variable.listing()} "
            "in the study. Code it alike in both."
        )
    values = np.array(numbers, dtype=float)
    return Variable(variable.name, values, values, factor=False)
