"""The time limit and Ctrl-C, shared by a method and the solvers that it calls."""

import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

Item = TypeVar("Item")


class Stopped(Exception):
    """Time is up, or the user pressed Ctrl-C."""


class Clock:
    def __init__(self, limit: float | None = None, parent: "Clock | None" = None) -> None:
        self._start = time.perf_counter()
        self._limit = math.inf if limit is None else limit
        self._parent = parent
        self._interrupted = False

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        inherited = self._parent.remaining if self._parent else math.inf
        return max(0.0, min(self._limit - self.elapsed, inherited))

    @property
    def interrupted(self) -> bool:
        return self._interrupted or (self._parent is not None and self._parent.interrupted)

    @property
    def expired(self) -> bool:
        return self.interrupted or self.remaining <= 0

    def check(self) -> None:
        if self.expired:
            raise Stopped

    def checking(self, items: Iterable[Item]) -> Iterator[Item]:
        """The items, with a check now and again."""
        for count, item in enumerate(items, 1):
            if not count % 64:
                self.check()
            yield item

    def interrupt(self) -> None:
        self._interrupted = True

    def limited(self, seconds: float) -> "Clock":
        """A clock that also runs out after `seconds`."""
        return Clock(seconds, self)

    @contextmanager
    def catching_ctrl_c(self) -> Iterator[None]:
        """The first Ctrl-C asks solvers to stop and keep what they have; a second one insists."""
        # A host that embeds Python may have a handler of its own, which could not be put back.
        is_foreign = signal.getsignal(signal.SIGINT) is None
        if is_foreign or threading.current_thread() is not threading.main_thread():
            yield
            return

        def handle(signum: int, frame: FrameType | None) -> None:
            if self._interrupted:
                raise KeyboardInterrupt
            self.interrupt()

        previous = signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
