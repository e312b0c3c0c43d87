"""The memory that this process may still take, and the refusal of work that needs more."""

from __future__ import annotations

import math
import sys

import numpy as np
import psutil

from pandas_qba.errors import DataError

_WORTH_ASKING = 2**24
"""Bytes. Smaller needs are met without asking the system, which takes time."""
_RESERVE = 2**27
"""Bytes for libraries and threads. BLAS ends the process if it cannot have its share."""
LESS_MEMORY = (
    "Round continuous covariates so that more people share a record, use fewer covariates, or "
    "free some memory."
)


class TooLargeError(DataError):
    """Work that does not fit in memory. It says nothing about whether there is an answer."""


def free_addresses() -> float:
    """Return the address space left under any ``ulimit``. Reserved memory counts as used."""
    room = math.inf
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room = min(room, limit - taken)
    return room


def free_memory() -> float:
    """Return the bytes that arrays may still take.

    Swap space is not counted, and a container's limit is not seen.
    """
    machine = psutil.virtual_memory()
    # Linux kills a process that takes too much. macOS and Windows make room by swapping.
    room = machine.available if sys.platform == "linux" else machine.total
    return max(min(room, free_addresses()) - _RESERVE, 0)


def keep_freed_memory() -> None:
    """Have the allocator reuse large arrays, and not ask the system for fresh pages each time.

    glibc does so for arrays up to the largest that was ever freed, as far as 32 MiB. Without
    this, half of a simulation's time can go to page faults. The array is never touched.
    """
    np.empty(2**25 - 2**16, np.uint8)


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 1e11 else f"{size / 1e9:,.0f} GB"


def require_memory(needed: float, what: str, cure: str = LESS_MEMORY) -> None:
    """Refuse work that needs more bytes than are free, before it starts."""
    if needed >= _WORTH_ASKING and needed > (free := free_memory()):
        raise TooLargeError(
            f"{what} needs about {_gigabytes(needed)} more memory, and {_gigabytes(free)} are "
            f"free. {cure}"
        )


def require_room_for_matrix(rows: int, columns: int, copies: float = 1) -> None:
    """Refuse a design as a plain matrix, which can take far more than the usual blocks."""
    what = f"A model of {columns:,} coefficients for {rows:,} distinct records"
    require_memory(8 * copies * rows * columns, what)
