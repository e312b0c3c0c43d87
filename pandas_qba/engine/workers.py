"""Running chunks of work here or on joblib's workers, with the same results either way."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

_TASKS_PER_WORKER = 16


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: workers then do not compete, and sums keep their order."""
    limit: AbstractContextManager[Any] = _thread_pools().limit(limits=1, user_api="blas")
    return limit


def _task(work: Callable[[Chunk], Result], chunks: Sequence[Chunk]) -> list[Result]:
    with one_thread():
        return [work(chunk) for chunk in chunks]


def run_chunks(
    work: Callable[[Chunk], Result], chunks: Sequence[Chunk], n_jobs: int
) -> Iterator[Result]:
    """Yield each chunk's result, in order."""
    with one_thread():
        if n_jobs == 1:
            yield from map(work, chunks)
            return
        from joblib import Parallel, delayed, effective_n_jobs

        # Each task carries the study with it, so tasks are few.
        length = math.ceil(len(chunks) / (_TASKS_PER_WORKER * max(1, effective_n_jobs(n_jobs))))
        tasks = (
            delayed(_task)(work, chunks[first : first + length])
            for first in range(0, len(chunks), length)
        )
        for results in Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)(tasks):
            yield from results
