import subprocess
import sys
import threading
from pathlib import Path

import pytest

from pyomo_chance.threads import Pool


def test_a_pool_maps_in_order_and_passes_errors_on():
    with Pool(3) as pool:
        assert list(pool.map(pow, range(20), [2] * 20)) == [n * n for n in range(20)]
        with pytest.raises(ZeroDivisionError):
            pool.submit(divmod, 1, 0).result()
    with pytest.raises(RuntimeError, match="shut down"):
        pool.submit(int)


def test_a_pool_starts_threads_only_as_it_needs_them():
    with Pool(3) as pool:
        assert len({pool.submit(threading.current_thread).result() for _ in range(50)}) == 1
        together = threading.Barrier(3, timeout=30)
        assert sorted(pool.map(lambda _: together.wait(), range(3))) == [0, 1, 2]


def test_shutdown_cancels_only_work_that_waits():
    pool, started, release = Pool(1), threading.Event(), threading.Event()
    running = pool.submit(lambda: started.set() or release.wait(30))
    waiting = pool.submit(int)
    started.wait(30)
    pool.shutdown(wait=False, cancel_futures=True)
    release.set()
    assert running.result() and waiting.cancelled()


LATE = """
import threading

def solve_late():
    threading.main_thread().join()
    from models import mean_variance
    from oracle import Instance, solve
    from pyomo_chance import GaussianMixture

    print(solve(Instance.random(0, integer=True).model(), "ccp_benders", threads=2).objective)
    print(solve(mean_variance.build(*mean_variance.generate(3, 20)), "ccp_cvar").termination)
    print(round(GaussianMixture.fit([1.0, 2, 3, 4, 5], 1).means[0].item(), 3))

import pyomo_chance
threading.Thread(target=solve_late).start()
"""


def test_solves_in_a_thread_that_outlives_the_main_thread():
    command = [sys.executable, "-c", "import sys; sys.path.append('tests')" + LATE]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout.split() == ["4.0", "feasible", "3.0"], done.stderr
