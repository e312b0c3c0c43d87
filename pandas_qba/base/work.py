"""The setting in which every long computation runs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pandas_qba.base.memory import LESS_MEMORY, TooLargeError
from pandas_qba.base.progress import showing
from pandas_qba.base.threads import one_thread


@contextmanager
def working(task: str) -> Iterator[None]:
    """Run a task, named like "Fitting the model". Tasks may be nested.

    The name is shown if the work is slow, and in the error if memory runs out. BLAS keeps to one
    thread. NumPy does not warn of overflow or 0 / 0, so the caller must check its results.
    """
    try:
        with showing(task), np.errstate(all="ignore"), one_thread():
            yield
    except MemoryError as error:
        detail = f" {error}." if str(error) else ""
        message = f"This work needs more memory than is free ({task}).{detail} {LESS_MEMORY}"
        raise TooLargeError(message) from None
