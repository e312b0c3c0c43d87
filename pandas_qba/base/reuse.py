"""Keeping costly things from one analysis to the next, while a sweep or a search repeats it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

Thing = TypeVar("Thing")

_MOST = 8
"""The things kept for one owner, since each may be as large as a design."""
_Things: TypeAlias = "WeakKeyDictionary[Any, list[tuple[Any, Any]]]"
"""Each owner's recipes, with what they made."""
_kept: ContextVar[_Things | None] = ContextVar("kept", default=None)


class Store:
    """A cache that some analyses share. Each entry is freed with the data that own it.

    It serves only one sweep or search, so no other result depends on what ran before it.
    """

    def __init__(self) -> None:
        self._things: _Things = WeakKeyDictionary()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Have `reused` use this cache. Outside the block, nothing is cached."""
        token = _kept.set(self._things)
        try:
            yield
        finally:
            _kept.reset(token)


def reused(owner: Any, recipe: Any, make: Callable[[], Thing]) -> Thing:
    """Return what an equal recipe made for this owner, or else make it."""
    if (kept := _kept.get()) is None:
        return make()
    things = kept.setdefault(owner, [])
    for earlier, thing in things:
        if earlier == recipe:
            found: Thing = thing
            return found
    if len(things) >= _MOST:
        del things[0]  # Free the oldest before making another.
    made = make()
    things.append((recipe, made))
    return made
