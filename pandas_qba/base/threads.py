"""Spreading work over the machine's cores through joblib, with the same results as on one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from pandas_qba.base.memory import free_addresses, free_memory
from pandas_qba.base.progress import tick

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD = 2**30
"""The address space to allow for each thread. Its heap and BLAS reserve about a sixth of this."""


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: workers then do not compete, and sums keep their order."""
    # A worker that outlives Ctrl-C must not "restore" the limit after the caller has lifted it.
    is_limited = all(library["num_threads"] == 1 for library in _blas().info())
    return nullcontext() if is_limited else _blas().limit(limits=1)


def on_one_core(alone: bool = True) -> AbstractContextManager[Any]:
    """Keep `in_threads` to the calling thread within the block, if `alone` is true."""
    from joblib import parallel_config

    return parallel_config(n_jobs=1) if alone else nullcontext()


def _cores() -> int:
    """Count the cores to use: all, unless ``joblib.parallel_config`` gives a number."""
    from joblib import cpu_count, parallel_config

    with parallel_config() as settings:
        stated = int(settings["n_jobs"]) if isinstance(settings["n_jobs"], Integral) else -1
    return stated if stated > 0 else int(cpu_count()) + 1 + stated


def affordable(workers: int, bytes_each: float) -> int:
    """Return how many of some workers the free memory has room for; at least one."""
    if workers <= 1:
        return 1
    room = min(free_addresses() / (bytes_each + _THREAD), free_memory() / (2 * bytes_each + 1))
    return max(int(min(workers, room)), 1)


def in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], bytes_each: float = 0
) -> Iterator[Result]:
    """Yield the result for each item, in order. NumPy lets other threads run while it computes."""
    threads = affordable(min(len(items), _cores()), bytes_each) if len(items) > 1 else 1
    return in_parallel(work, items, threads, backend="threading")


def in_parallel(
    work: Callable[[Item], Result], items: Sequence[Item], workers: int, **options: Any
) -> Iterator[Result]:
    """Yield the result for each item, in order. The options are those of ``joblib.Parallel``."""
    from joblib import Parallel, delayed

    if workers == 1:
        results = map(work, items)
    else:
        parallel, errors = Parallel(workers, return_as="generator", **options), np.geterr()
        results = parallel(delayed(_in_worker)(work, item, errors) for item in items)
    for result in results:
        tick()
        yield result


def _in_worker(work: Callable[[Item], Result], item: Item, errors: Any) -> Result:
    with np.errstate(**errors), one_thread(), on_one_core():
        return work(item)
