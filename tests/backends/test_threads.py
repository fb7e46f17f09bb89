import threading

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
