"""Keeping what is worked out once for a tile, and serves all its steps and variables."""

from __future__ import annotations

import threading
from collections import OrderedDict, deque
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class TileCache(Generic[T]):
    """Holds at most `room` bytes, and is empty when it arrives in another process.

    Once it is full, a tile displaces the stalest ones only if it came round soon enough to have been a hit. So a few
    tiles that are visited many times move in, and a cycle through more tiles than fit leaves the first ones in place.
    """

    def __init__(self, room: int) -> None:
        self.room = room
        self._kept: OrderedDict[Hashable, tuple[T, int]] = OrderedDict()
        self._lately: deque[Hashable] = deque()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (self.room,)

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            if key not in self._kept:
                return None
            self._kept.move_to_end(key)
            self._note(key)
            return self._kept[key][0]

    def offer(self, key: Hashable, value: T, size: int) -> None:
        """After a miss."""
        with self._lock:
            returning = key in self._lately
            while returning and key not in self._kept and self._free() < size <= self.room:
                self._kept.popitem(last=False)
            if key not in self._kept and size <= self._free():
                self._kept[key] = value, size
            self._note(key)

    def _free(self) -> int:
        return self.room - sum(size for _, size in self._kept.values())

    def _note(self, key: Hashable) -> None:
        self._lately.append(key)
        while len(self._lately) > len(self._kept):
            self._lately.popleft()
