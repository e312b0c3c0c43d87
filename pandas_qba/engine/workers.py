"""Running chunks of work here or on joblib's workers, with the same results either way."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: workers then do not compete, and sums keep their order."""
    limit: AbstractContextManager[Any] = _thread_pools().limit(limits=1, user_api="blas")
    return limit


def _task(work: Callable[[Chunk], Result], chunk: Chunk) -> Result:
    with one_thread():
        return work(chunk)


def run_chunks(
    work: Callable[[Chunk], Result], chunks: Sequence[Chunk], n_jobs: int
) -> Iterator[Result]:
    """Yield each chunk's result, in order."""
    with one_thread():
        if n_jobs == 1:
            yield from map(work, chunks)
            return
        from joblib import Parallel, delayed

        # joblib batches quick chunks itself, and a batch carries the study only once.
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        yield from parallel(delayed(_task)(work, chunk) for chunk in chunks)
