"""The errors and the warning of pandas-qba."""

from __future__ import annotations

import inspect
import os
import warnings
from typing import NamedTuple


class Caution(NamedTuple):
    """Something doubtful about an analysis, for the analyst and for the reader of a paper."""

    warning: str
    """The cause and the cure."""
    limitation: str | None
    """The same finding without code or advice; None if a report says it in any case."""


class QBAError(ValueError):
    """Base of every error that pandas-qba raises on purpose.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> issubclass(qba.DataError, qba.QBAError)
    True
    """


class DataError(QBAError):
    """The data cannot be read as the study describes them.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.datasets.cohort(100).qba.study("treatd", "event")
    Traceback (most recent call last):
    pandas_qba.errors.DataError: There is no column 'treatd'. Did you mean 'treated'?
    """


class ParameterError(QBAError):
    """An argument is out of range, or does not go with the others.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.Uniform(0.9, 0.8)
    Traceback (most recent call last):
    pandas_qba.errors.ParameterError: Uniform needs low <= high...
    """


class ImpossibleCorrectionError(QBAError):
    """The bias parameters could not have produced the observed data.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> study = qba.from_counts(
    ...     exposed_cases=31, unexposed_cases=469, exposed_noncases=200, unexposed_noncases=800
    ... )
    >>> study.misclassification("exposure", sensitivity=0.8, specificity=0.9).table()
    Traceback (most recent call last):
    pandas_qba.errors.ImpossibleCorrectionError: ... Specificity must be at least 0.938 there...
    """


class EstimationError(QBAError):
    """The data hold no finite estimate of the effect that was asked for.

    Examples
    --------
    >>> import pandas_qba as qba
    >>> qba.from_counts(
    ...     exposed_cases=0, unexposed_cases=9, exposed_noncases=50, unexposed_noncases=41
    ... ).logistic()
    Traceback (most recent call last):
    pandas_qba.errors.EstimationError: The OR is 0: there are no exposed cases...
    """


class UninformativeError(ParameterError, ImpossibleCorrectionError):
    """A measurement no better than chance: both a bad argument and beyond correction."""


class NotFollowedError(ParameterError, EstimationError):
    """A horizon outside follow-up: a bad argument, which may yet suit other rows of a table."""


class QBAWarning(UserWarning):
    """Something that a reader of the result should know, such as records left out.

    Examples
    --------
    >>> import warnings
    >>> import pandas_qba as qba
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", qba.QBAWarning)
    """


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, QBAWarning, stacklevel=depth)
