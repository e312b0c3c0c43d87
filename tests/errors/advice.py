"""Provoking a message, so that a test can follow its advice.

Each test in this folder makes a mistake, checks that the message names a cure, applies that cure as
it is worded, and compares the result with an answer that was found without making the mistake.
"""

import ast
import re

import pytest

import pandas_qba as qba


def refused(mistake, *cures):
    """Return the error that a call raises, which must name each cure."""
    with pytest.raises(qba.QBAError) as caught:
        mistake()
    return _naming(str(caught.value), cures)


def warned(mistake, *cures):
    """Return the warnings that a call gives, which must name each cure."""
    with pytest.warns(qba.QBAWarning) as caught:
        mistake()
    return _naming(" ".join(str(warning.message) for warning in caught), cures)


def offered(message, keyword):
    """List the values that a message offers for a keyword, as if they were pasted from it."""
    values = re.findall(rf"\b{keyword}=('[^']*'|-?\d+(?:\.\d+)?|True|False)", message)
    return [ast.literal_eval(value) for value in values]


def _naming(message, cures):
    for cure in cures:
        assert cure in message, message
    return message
