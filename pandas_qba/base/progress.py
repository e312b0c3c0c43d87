"""Signs of progress, which appear only once work has proved slow."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

PATIENCE = 2.0
"""Seconds of silence before a bar appears."""
_bar: ContextVar[_Bar | None] = ContextVar("bar", default=None)
_task: ContextVar[str] = ContextVar("task", default="")


class _Bar(tqdm):  # type: ignore[type-arg]
    monitor_interval = 0  # Or tqdm leaves a thread running, even for a bar that is never shown.


# tqdm's own lock would set up multiprocessing, even for a bar that is never shown.
_Bar.set_lock(threading.RLock())


@contextmanager
def progress_bar(
    total: int | None, unit: str, show: bool | None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that reports finished work. Without a total, only the time is shown."""
    # A notebook is no terminal, and paints stderr red as if it were a warning.
    kernel = sys.modules.get("ipykernel.iostream")
    in_notebook = kernel is not None and isinstance(sys.stdout, kernel.OutStream)
    stream = sys.stdout if in_notebook else sys.stderr
    settings: dict[str, Any] = {"disable": False if in_notebook else None, "delay": PATIENCE}
    if show is not None or stream is None:
        settings = {"disable": not show}
    if total is None:
        settings["bar_format"] = "{desc} ({elapsed})"
    with _Bar(
        total=total,
        unit=f" {unit}",
        file=stream,
        leave=bool(show),
        miniters=0,  # So that `tick` redraws a bar that has not advanced.
        smoothing=0,
        **settings,
    ) as bar:
        token = _bar.set(bar)
        try:
            yield bar.update
        finally:
            _bar.reset(token)


@contextmanager
def showing(task: str) -> Iterator[None]:
    """Name the present task on the bar that is open, or else on a line of its own."""
    with ExitStack() as stack:
        if _bar.get() is None:
            stack.enter_context(progress_bar(None, "", None))
        stack.callback(_task.reset, _task.set(task))
        tick()
        yield


def tick() -> None:
    """Redraw any bar that is due. No clock runs, so long work must call this now and then."""
    if (bar := _bar.get()) is not None:
        bar.set_description_str(_task.get(), refresh=False)
        bar.update(0)
