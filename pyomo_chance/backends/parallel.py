"""The one map over a concurrent.futures.Executor, which runs subproblems side by side.

The executor may be a process pool or a cluster's. So a task is a top-level function of picklable
data: its own scenarios, and no live solver, Clock or closure. How work is split never depends on
the executor, so neither do the results.
"""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Executor, wait
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from pyomo_chance.arrays import Ints
from pyomo_chance.backends.config import Config
from pyomo_chance.backends.registry import Backends
from pyomo_chance.clock import Clock, Stopped
from pyomo_chance.threads import Pool

Result = TypeVar("Result")

_MOST_CHUNKS = 64
_POLL_SECONDS = 0.05


def chunks(count: int, least: int = 16) -> list[Ints]:
    """range(count) in consecutive parts, of at least `least` where there are that many."""
    parts = max(1, min(_MOST_CHUNKS, count // least))
    return np.array_split(np.arange(count), parts) if count else []


@dataclass(frozen=True)
class Workers:
    """`executor` is the user's, and is left open. Without one, tasks run on `threads` threads."""

    backends: Backends = field(default_factory=Backends)
    threads: int = 1
    executor: Executor | None = None

    def map(
        self,
        task: Callable[..., Result],
        jobs: Iterable[tuple[Any, ...]],
        on_result: Callable[[int, Result], None] = lambda number, result: None,
    ) -> list[Result]:
        """task(backends, *job) for each job, in order. Raises Stopped if the clock runs out.

        `on_result` hears of each result as it arrives, in this thread.
        """
        self.backends.clock.check()
        jobs = list(jobs)
        if self.executor is not None:
            deadline = time.time() + self.backends.clock.remaining
            sent = (_Job(task, job, dict(self.backends.config), deadline) for job in jobs)
            return self._gather([self.executor.submit(_remotely, job) for job in sent], on_result)
        backends = replace(self.backends, threads=1)  # the tasks are what runs side by side
        if min(self.threads, len(jobs)) <= 1:
            results = []
            for number, job in enumerate(jobs):
                results.append(task(backends, *job))
                on_result(number, results[-1])
            return results
        with Pool(min(self.threads, len(jobs))) as pool:
            return self._gather([pool.submit(task, backends, *job) for job in jobs], on_result)

    def _gather(self, futures: list[Any], on_result: Callable[[int, Any], None]) -> list[Any]:
        """Waits in short steps, so that this thread sees Ctrl-C."""
        pending = {future: number for number, future in enumerate(futures)}
        try:
            while True:
                for future in wait(pending, _POLL_SECONDS, FIRST_EXCEPTION).done:
                    on_result(pending.pop(future), future.result())
                if not pending:
                    return [future.result() for future in futures]
                if self.backends.clock.expired:
                    raise Stopped
        finally:
            for future in futures:
                future.cancel()


@dataclass(frozen=True)
class _Job:
    """Keeps Dask from reading the arguments as a graph of its own tasks."""

    task: Callable[..., Any]
    arguments: tuple[Any, ...]
    config: Config
    deadline: float


def _remotely(job: _Job) -> Any:
    """A Clock cannot travel, so the task gets a new one that ends at the same time of day."""
    clock = Clock(max(0.0, job.deadline - time.time()))
    return job.task(Backends(job.config, clock, threads=1), *job.arguments)
