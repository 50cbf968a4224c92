"""A clock that stands still while a kernel compiles or loads. It does not import numba."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Clock:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting, self._since, self._lost = 0, 0.0, 0.0

    def now(self) -> float:
        return (self._since if self._waiting else time.perf_counter()) - self._lost

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Several threads may wait for one kernel, and that time is lost only once."""
        with self._lock:
            self._since = self._since if self._waiting else time.perf_counter()
            self._waiting += 1
        try:
            yield
        finally:
            with self._lock:
                self._waiting -= 1
                self._lost += 0.0 if self._waiting else time.perf_counter() - self._since


clock = _Clock()
