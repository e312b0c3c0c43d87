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
from pandas_qba.parameters.base import Argument, Lookup, Parameter, Validation
from pandas_qba.parameters.joint import MultivariateNormal
from pandas_qba.parameters.scalars import Scalar, as_scalar
from pandas_qba.parameters.validation import require_people
from pandas_qba.records.design import as_matrix
from pandas_qba.records.rows import Rows
from pandas_qba.records.sample import Sample
from pandas_qba.records.terms import Terms
from pandas_qba.solvers.basis import Basis, independent_columns, standardize
from pandas_qba.solvers.families import Binomial
from pandas_qba.solvers.model import Model


class Logit(Parameter):
    """A probability that depends on a record's values: expit(intercept + sum(b * x)).

    Parameters
    ----------
    intercept : float or distribution
        The log odds where every column is zero.
    coefficients : dict
        A log odds ratio, or its distribution, for each numeric or binary column. A binary
        exposure or outcome that is not coded 0/1 or yes/no counts as 1 if exposed, or a case.

    References
    ----------
    Brendel, Torres and Arah (2023), International Journal of Epidemiology 52:1220.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.Logit(-0.2, {"treated": 0.9, "event": qba.Normal(0.9, 0.1)})
    Logit(-0.2, {'treated': 0.9, 'event': Normal(0.9, 0.1)})
    """

    def __init__(self, intercept: Any, coefficients: Mapping[Any, Any] | None = None) -> None:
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
    def fit(cls, formula: str, data: pd.DataFrame, *, count: Hashable | None = None) -> Logit:
        """Fit the equation to validation data by logistic regression.

        In a simulation the coefficients are drawn together, from a normal distribution with the
        fit's estimates and covariance.

        Parameters
        ----------
        formula : str
            Such as ``"event ~ recorded_event + treated"``. The columns on the right must have
            the same labels in the study.
        data : pandas.DataFrame
            The validation records.
        count : label, optional
            The column with the number of people that each row stands for.

        Returns
        -------
        Logit

        References
        ----------
        Lyles and others (2011), Epidemiology 22:589.

        Examples
        --------
        >>> import pandas_qba as qba
        >>> validation = qba.datasets.cohort(20_000, seed=1)
        >>> qba.Logit.fit("smoker ~ treated + event", data=validation)
        Logit.fit('smoker ~ treated + event') on 20,000 people
        """
        return FittedLogit(formula, data, count)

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
            if variable.doubt and not variable.factor:
                raise DataError(variable.doubt)

    def _design(self, rows: Rows) -> Floats:
        return as_matrix([("", rows.numbers(c, "Logit")) for c in self._columns], len(rows))

    def _evaluate(self, rows: Rows, values: Values) -> Floats:
        drawn = np.broadcast_arrays(*(scalar._draw(values) for scalar in self._coefficients))
        return expit(np.column_stack(drawn) @ self._design(rows).T)

    def __repr__(self) -> str:
        intercept, *slopes = self._coefficients
        return f"Logit({intercept!r}, {dict(zip(self._columns, slopes, strict=True))})"


class FittedLogit(Logit):
    """A logistic equation estimated from validation data."""

    def __init__(self, formula: str, data: pd.DataFrame, count: Hashable | None) -> None:
        from formulaic import Formula
        from statsmodels.genmod.families import Binomial as Family
        from statsmodels.genmod.generalized_linear_model import GLM

        left, tilde, right = str(formula).partition("~")
        if not tilde or not left.strip():
            raise ParameterError(f"{formula!r} must be a whole formula, such as 'y ~ m_y + a'.")
        response, terms = left.strip().strip("`"), Terms(right)
        if "1" not in map(str, Formula(right)):
            raise ParameterError(
                f"Logit.fit always has an intercept, but {formula!r} removes it. Leave out the "
                "'0 +' or '- 1'."
            )
        self._columns = tuple(terms.columns())
        if response in self._columns:
            raise ParameterError(f"{formula!r} has {response!r} on both sides. Keep the left one.")
        sample = Sample(data, [response, *self._columns], count)
        require_people(sample, count)
        self._validation = Validation(frozenset(data.columns), self._columns, self._columns)
        self._formula, self._people = formula, sample.counts.sum()
        self._variables = sample.rows.variables
        self._terms = terms.learn(sample.rows, sample.counts)
        events = sample.positive(response, None).astype(float)
        design = list(self._terms.evaluate(sample.rows).items())
        matrix = as_matrix(design, len(events))
        known = independent_columns(standardize(matrix[sample.counts > 0])[0])
        if lacking := [name for n, (name, _) in enumerate(design, 1) if n not in known]:
            raise EstimationError(
                f"The validation data say nothing about the term {lacking[0]!r}: it is constant "
                "there, or repeats other terms. Leave it out of the formula."
            )
        basis = Basis(matrix, sample.counts)
        model = Model(basis)
        statistic = (sample.counts * events)[None] @ basis.matrix
        start = model.anchor(Binomial(statistic, sample.counts[None]))
        if model.on_boundary:
            raise EstimationError(
                f"In the validation data, {right.strip()!r} predicts {response!r} perfectly for "
                "some people (separation), so a coefficient is infinite. Use fewer terms, or "
                "validation.qba.accuracy(), which allows empty cells."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            glm = GLM(events, basis.matrix, family=Family(), freq_weights=sample.counts)
            fit = glm.fit(start_params=start.ravel())
        root = basis.transform @ np.linalg.cholesky(fit.cov_params())
        self._names = ["intercept", *(name for name, _ in design)]
        joint = MultivariateNormal(basis.transform @ fit.params, root)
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
            elif not variable.yes_no and (variable.factor or variable.positive is not None):
                rows = rows.assign(column, _as_written(variable), rows.codes[column])
        return as_matrix(self._terms.evaluate(rows).items(), len(rows))

    def __repr__(self) -> str:
        return f"Logit.fit({self._formula!r}) on {self._people:,.0f} people"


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
