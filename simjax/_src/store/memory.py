"""The store of this process: all compiled code, within one bound.

Code that belongs to a model, or to another owner, is dropped with all that the owner has. A
search's code takes megabytes, and hundreds of the memory maps that a process may have.
"""

import gc
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import cachetools

Kept = TypeVar("Kept")

_MOST_OWNERS, _MOST_ITEMS = 16, 256  # the second for each owner, and for none


def without_collecting(make: Callable[[], Kept]) -> Kept:
    """`make()`, during which Python does not look for garbage.

    Tracing and compiling make many small objects that live long. The collector would walk through
    them again and again, for a sixth of a first answer's time.
    """
    if not gc.isenabled():
        return make()
    try:
        gc.disable()
        return make()
    finally:
        gc.enable()


class Cache:
    """A mapping that forgets what was used longest ago. Threads may share it."""

    def __init__(self, most: int = _MOST_ITEMS) -> None:
        self._entries, self._lock = cachetools.LRUCache[Hashable, Any](most), threading.RLock()

    def find(self, name: Hashable) -> Any:
        """What is kept under a name, or None."""
        with self._lock:
            return self._entries.get(name)

    def keep(self, name: Hashable, item: Kept) -> Kept:
        """Keep an item, and return it."""
        with self._lock:
            self._entries[name] = item
        return item

    def get(self, name: Hashable, make: Callable[[], Kept]) -> Kept:
        """What is kept under a name, which is made first if need be."""
        found = self.find(name)
        return self.keep(name, without_collecting(make)) if found is None else found

    def drop(self, unwanted: Callable[[Any, Any], bool]) -> None:
        """Forget the entries for which `unwanted(name, item)` holds."""
        with self._lock:
            peek = cachetools.Cache.__getitem__  # which does not count as a use
            for name in [x for x in self._entries if unwanted(x, peek(self._entries, x))]:
                del self._entries[name]


_owned, _shared = Cache(_MOST_OWNERS), Cache()


def stored(name: Hashable, make: Callable[[], Kept], owner: Hashable = None) -> Kept:
    """The code of this name, which is made first if need be.

    An owner whose `is_orphan` is true can no longer be asked for, and so makes room.
    """

    def first() -> Cache:
        _owned.drop(lambda each, _: getattr(each, "is_orphan", False))
        return Cache()

    return (_shared if owner is None else _owned.get(owner, first)).get(name, make)
