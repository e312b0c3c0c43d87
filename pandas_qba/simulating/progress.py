"""A progress bar that appears only once work has proved slow."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

PATIENCE = 2.0
"""Seconds of silence before the bar appears."""


def _watched() -> bool:
    """Tell whether a person can see the bar: logs are better without one."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def _stream() -> TextIO:
    """Choose where the bar goes. A notebook paints stderr red, as if it were a warning."""
    kernel = sys.modules.get("ipykernel.iostream")
    return sys.stdout if kernel and isinstance(sys.stdout, kernel.OutStream) else sys.stderr


@contextmanager
def progress_bar(total: int, unit: str, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that reports finished work."""
    began, done = time.monotonic(), 0
    bar: Any = None

    def advance(finished: int) -> None:
        nonlocal bar, done
        done += finished
        if bar is not None:
            bar.update(finished)
        elif show or (
            show is None and done < total and time.monotonic() - began > PATIENCE and _watched()
        ):
            with warnings.catch_warnings():
                # Without ipywidgets tqdm warns, and then draws a text bar that serves as well.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm

            bar = tqdm(total=total, initial=done, unit=f" {unit}", leave=bool(show), file=_stream())

    try:
        advance(0)
        yield advance
    finally:
        if bar is not None:
            bar.close()
