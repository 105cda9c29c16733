import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from reference import assert_close, gaussian
from threadpoolctl import threadpool_info, threadpool_limits

import tensorly_ttt as ttt
from tensorly_ttt import _threads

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

    return set(_threads.parallel_map(meet, range(2 * count), PLENTY))


def test_work_is_shared_with_one_blas_thread_each():
    assert len(threads_that_meet(3)) == 3
    results = _threads.parallel_map(lambda n: (n, set(blas_threads())), range(7), PLENTY)
    assert results == [(n, {1}) for n in range(7)]


def test_concurrent_calls_agree_and_restore_the_thread_limits():
    x, before = gaussian((4,) * 8 + (5,)), blas_threads()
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
        assert set(_threads.parallel_map(slow_identity, range(8), PLENTY)) == {
            threading.get_ident()
        }
        assert set(blas_threads()) == {1}
    with pytest.raises(ZeroDivisionError):
        _threads.parallel_map(lambda n: 1 / n, range(-3, 9), PLENTY)
    assert set(blas_threads()) == {3}
