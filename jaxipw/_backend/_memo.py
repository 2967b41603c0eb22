"""A cache for things too costly to make twice."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakSet

T = TypeVar("T")

_of_programs: WeakSet["Memo"] = WeakSet()


class Memo:
    """Keeps the `size` values used last.

    Unlike with `functools.lru_cache`, threads that miss together wait for one of them to make it.
    """

    def __init__(self, size: int, of_programs: bool = False) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()
        if of_programs:
            _of_programs.add(self)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            lock, box = self._entries.setdefault(key, (threading.Lock(), []))
            self._entries.move_to_end(key)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        with lock:
            if not box:
                box.append(make())
            return box[0]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


def forget_programs() -> None:
    for memo in list(_of_programs):
        memo.clear()
