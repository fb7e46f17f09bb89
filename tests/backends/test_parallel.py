import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from pyomo_chance.backends.parallel import Workers, chunks
from pyomo_chance.backends.registry import Backends
from pyomo_chance.clock import Clock, Stopped
from pyomo_chance.problem.program import Program


def least(backends, cost):
    return backends.open(Program.box([cost], -1.0, 2.0)).solve().value


def until_stopped(backends):
    while True:
        backends.clock.check()
        time.sleep(0.005)


def test_results_keep_their_order_whatever_runs_them():
    jobs, expected = [(3.0,), (-1.0,), (5.0,)], [-3, -2, -5]
    assert Workers().map(least, jobs) == expected
    assert Workers(threads=3).map(least, jobs) == expected
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert Workers(executor=pool).map(least, jobs) == expected


def test_an_error_in_a_task_reaches_the_caller():
    with pytest.raises(ValueError, match="could not convert"):
        Workers(threads=2).map(least, [(1.0,), ("one",)])


@pytest.mark.parametrize("own_executor", [False, True])
def test_tasks_end_with_the_clock(own_executor):
    with ThreadPoolExecutor(2) as pool, pytest.raises(Stopped):
        workers = Workers(Backends(clock=Clock(0.05)), 2, pool if own_executor else None)
        workers.map(until_stopped, [()] * 5)


@pytest.mark.parametrize("count", [1, 15, 33, 5000])
def test_chunks_cover_the_range_once(count):
    parts = chunks(count)
    assert np.array_equal(np.concatenate(parts), np.arange(count))
    assert min(map(len, parts)) >= min(count, 16)
