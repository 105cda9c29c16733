"""Running the simulator: executors, the cache, and runs that fail."""

import multiprocessing
import shelve
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from reference import assert_close
from studies import dies_at_the_twelfth_run, wave

import tensorly_ttt as ttt

RANGES = {"key": (1, 2), "delay": (0, 1)}  # Dask's executor has a keyword "key" of its own.


class Counted:
    def __init__(self, fails=lambda calls, key: None):
        self.calls, self.fails = 0, fails

    def __call__(self, key, delay):
        self.calls += 1
        self.fails(self.calls, key)
        return wave(key, delay)


def test_batches_grow_until_the_target_or_the_budget():
    def hard(key, delay):
        return np.cos(9 * key * delay)

    s = ttt.tubal_surrogate(hard, RANGES, rel_error=0.01, cache=(cache := {}))
    assert s.converged_
    assert 32 < len(s.X_) == len(cache) < 1000  # more than the first batch, less than the budget
    assert s(key=1.5, delay=0.3) == pytest.approx(hard(1.5, 0.3), abs=0.02)
    with pytest.warns(ttt.ConvergenceWarning, match="max_runs=40"):
        few = ttt.tubal_surrogate(hard, RANGES, max_runs=40)
    assert not few.converged_
    assert np.array_equal(few.X_, s.X_[:40])


@pytest.mark.parametrize("threads", [0, 1])
def test_an_interrupt_loses_no_run(threads):
    def interrupt(calls, _):
        if calls > 20:
            raise KeyboardInterrupt

    with (
        ThreadPoolExecutor(1) as pool,
        shelve.open("runs") as cache,
        pytest.raises(KeyboardInterrupt),
    ):
        ttt.tubal_surrogate(Counted(interrupt), RANGES, cache=cache, executor=[None, pool][threads])
    with shelve.open("runs") as cache:
        s = ttt.tubal_surrogate(second := Counted(), RANGES, cache=cache)
    assert (second.calls, len(s.X_)) == (12, 32)


@pytest.mark.parametrize("vectorized", [False, True])
def test_runs_that_raise_or_give_nan_are_left_out(vectorized):
    def fragile(key, delay):
        if np.any(np.sin(1e3 * key) > 0.9):
            raise ArithmeticError("no mesh")
        return np.where(np.sin(1e3 * np.asarray(key))[..., None] < -0.9, np.nan, wave(key, delay))

    with pytest.warns(ttt.AccuracyWarning, match=r"\d+ of 32 runs failed.*no mesh"):
        s = ttt.tubal_surrogate(fragile, RANGES, vectorized=vectorized)
    assert (abs(np.sin(1e3 * s.failed_[:, 0])) > 0.9).all()
    assert len(s.X_) + len(s.failed_) == 32
    assert s.converged_


def test_a_simulator_that_never_works_raises_its_own_exception():
    with pytest.raises(ZeroDivisionError):
        ttt.tubal_surrogate(broken := Counted(lambda *_: 1 / 0), RANGES)
    assert broken.calls == 10
    with pytest.raises(ValueError, match="all gave NaN"):
        ttt.tubal_surrogate(lambda **_: np.nan, RANGES)
    with pytest.raises(ValueError, match="differ in shape"):
        ttt.tubal_surrogate(lambda key, delay: np.ones(int(3 * key)), RANGES)
    with pytest.raises(ValueError, match="one response for each"):
        ttt.tubal_surrogate(lambda **values: wave(**values).T, RANGES, vectorized=True)


def test_progress(capsys):
    ttt.tubal_surrogate(wave, RANGES, verbose=True)
    assert "32/32" in capsys.readouterr().err


def test_a_process_pool_and_a_worker_that_is_killed():
    cache, context = {}, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as pool, pytest.raises(BrokenExecutor):
        ttt.tubal_surrogate(dies_at_the_twelfth_run, RANGES, executor=pool, cache=cache)
    assert len(cache) == 11
    with ProcessPoolExecutor(1, context) as pool:
        s = ttt.tubal_surrogate(wave, RANGES, executor=pool, cache=cache)
    assert_close(s.Y_, wave(*s.X_.T))


def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        s = ttt.tubal_surrogate(wave, RANGES, executor=client.get_executor())
    assert_close(s.Y_, wave(*s.X_.T))
    assert s.converged_
