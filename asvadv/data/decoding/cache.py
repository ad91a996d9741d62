"""Keeping what was learnt of a long recording for its next segment."""

import os
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

_Value = TypeVar("_Value")


class Cache(Generic[_Value]):
    """The latest values up to a total size; the very latest whatever its size. No key is None."""

    def __init__(self, max_size: int) -> None:
        self._max_size = max_size
        self.clear()
        if hasattr(os, "register_at_fork"):  # a lock may be held by a thread that the child lacks
            os.register_at_fork(after_in_child=self.clear)

    def clear(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[_Value, int]] = OrderedDict()
        self._size = 0
        self._lock = threading.Lock()
        self._turns: WeakValueDictionary[Hashable, threading.Semaphore] = WeakValueDictionary()

    @contextmanager
    def turn(self, key: Hashable) -> Iterator[None]:
        """Threads that want one value take turns, so that only the first has to make it."""
        with self._lock:
            turn = self._turns.setdefault(key, threading.Semaphore())
        with turn:
            yield

    def get(self, key: Hashable) -> _Value | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: _Value, size: int) -> None:
        with self._lock:
            if key is None or key in self._entries:
                return
            self._entries[key] = value, size
            self._size += size
            while self._size > self._max_size and len(self._entries) > 1:
                self._size -= self._entries.popitem(last=False)[1][1]
