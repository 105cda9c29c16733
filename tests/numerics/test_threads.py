import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import tensorly as tl
from reference import assert_close, decaying, gaussian
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import tensorly_ttt as ttt
from tensorly_ttt import _backend
from tensorly_ttt._compare.methods import METHODS
from tensorly_ttt._numerics import threads

PLENTY = 10**9  # entries, so that threads are worth starting


@pytest.fixture(autouse=True)
def _three_threads():
    """Whatever OMP_NUM_THREADS says."""
    with threadpool_limits(3, "blas"):
        yield


def blas_threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def threads_that_meet(count):
    """Only `count` threads that run at the same time get past the barrier."""
    barrier = threading.Barrier(count, timeout=30)

    def meet(_):
        barrier.wait()
        return threading.get_ident()

    return set(threads.parallel_map(meet, range(2 * count), PLENTY))


def test_work_is_shared_with_one_blas_thread_each():
    assert len(threads_that_meet(3)) == 3
    results = threads.parallel_map(lambda n: (n, set(blas_threads())), range(7), PLENTY)
    assert results == [(n, {1}) for n in range(7)]


def test_a_library_gets_our_threads_only_while_they_are_idle():
    with threads.own_threads(PLENTY):
        assert threads.team_size() == 3
        assert set(threads.parallel_map(lambda _: threads.team_size(), range(6), PLENTY)) == {1}
    assert threads.team_size() == 1
    assert set(blas_threads()) == {3}


def test_concurrent_calls_agree_and_restore_the_thread_limits():
    x, before = gaussian((4,) * 7 + (5,)), blas_threads()
    with threadpool_limits(1):
        expected = ttt.tubal_tensor_train(x, 6).to_tensor()
    with ThreadPoolExecutor(4) as pool:
        for train in pool.map(lambda _: ttt.tubal_tensor_train(x, 6), range(12)):
            assert_close(train, expected)
    assert blas_threads() == before


def test_the_users_thread_limit_is_respected_and_survives_an_error():
    def slow_identity(_):
        threading.Event().wait(0.005)
        return threading.get_ident()

    with threadpool_limits(1):
        assert set(threads.parallel_map(slow_identity, range(8), PLENTY)) == {threading.get_ident()}
        assert set(blas_threads()) == {1}
    with pytest.raises(ZeroDivisionError):
        threads.parallel_map(lambda n: 1 / n, range(-3, 9), PLENTY)
    assert set(blas_threads()) == {3}


def test_a_thread_without_a_backend_of_its_own_is_left_without_one(backend):
    def visit():
        with _backend.using("numpy"), _backend.using(backend):
            assert tl.get_backend() == backend

    with ThreadPoolExecutor(1) as pool:
        pool.submit(visit).result()
        tl.set_backend("numpy")
        assert pool.submit(tl.get_backend).result() == "numpy"
        pool.submit(tl.set_backend, backend, local_threadsafe=True).result()
        pool.submit(visit).result()
        assert pool.submit(tl.get_backend).result() == backend


@pytest.mark.parametrize(
    ("variables", "cores", "expected"),
    [
        ({}, 3, 3),
        ({}, 64, 8),
        ({"OMP_NUM_THREADS": "2,1"}, 64, 2),
        ({"VECLIB_MAXIMUM_THREADS": "1", "OMP_NUM_THREADS": "4"}, 64, 1),
        ({"VECLIB_MAXIMUM_THREADS": "0", "OMP_NUM_THREADS": "many"}, 3, 3),
    ],
)
def test_thread_count_where_no_blas_is_seen(monkeypatch, variables, cores, expected):
    monkeypatch.setattr(threads, "_blas", lambda: ThreadpoolController().select(user_api=[]))
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(cores), raising=False)
    for name in ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.setenv(name, variables.get(name, ""))
    with threads.own_threads(PLENTY) as size:
        assert size == len(threads_that_meet(expected)) == expected


LATE_CALL = """
import threading, numpy as np, threadpoolctl, tensorly_ttt as ttt
x = np.random.default_rng(0).random((8,) * 6)
{prepare}
threadpoolctl.threadpool_limits(3)

def late():
    threading.main_thread().join()
    print(ttt.tatcu(x, 2).rank)

threading.Thread(target=late).start()
"""


@pytest.mark.parametrize("prepare", ["", "import dask.array as da; x = da.from_array(x)"])
def test_a_call_from_a_thread_that_outlives_the_main_one(prepare):
    if prepare:
        pytest.importorskip("dask.array")
    command = [sys.executable, "-c", LATE_CALL.format(prepare=prepare)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "(1, 2, 2, 2, 2, 1)", done.stderr


def test_compare_runs_methods_side_by_side_and_keeps_their_order(monkeypatch):
    def figures():
        rows = ttt.compare(x, rel_error=0.1, methods=["tatcu", "tt", "tucker"], folding=None).rows
        return [(row.method, row.n_params, round(row.rel_error, 9)) for row in rows]

    def after_tucker(lineup):
        assert tucker_is_done.wait(30)
        return tatcu.run(lineup)

    x, tucker_is_done = decaying((16, 16, 16, 4)), threading.Event()
    with threadpool_limits(1, "blas"):
        in_turn = figures()
    tatcu, tucker = METHODS["tatcu"], METHODS["tucker"]
    signalling = tucker._replace(run=lambda c: (tucker.run(c), tucker_is_done.set())[0])
    monkeypatch.setitem(METHODS, "tatcu", tatcu._replace(run=after_tucker))
    monkeypatch.setitem(METHODS, "tucker", signalling)
    assert figures() == in_turn
