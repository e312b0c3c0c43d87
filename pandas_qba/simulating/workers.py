"""Running chunks of work here or on joblib's workers, with the same results either way."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from pandas_qba.solvers.threads import one_thread

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")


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
        try:
            parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:
            # The multiprocessing backend gives its results only when all are done.
            parallel = Parallel(n_jobs=n_jobs)
        yield from parallel(delayed(_task)(work, chunk) for chunk in chunks)
