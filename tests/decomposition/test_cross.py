"""Cross approximation, against dense tensors and fresh runs."""

import shelve
import warnings

import numpy as np
import pytest
import tensorly as tl

import tensorly_ttt as ttt
from tensorly_ttt import tubal_tensor_train_cross as cross
from tensorly_ttt._backend import BACKENDS

SHAPE = (9, 8, 7, 8, 6)


def wave(indices):
    phase = 0.1 * indices.sum(axis=1)[:, None]
    return np.cos(np.arange(6) - phase) / (1 + phase)


def dense(function, shape=SHAPE):
    return function(np.array(list(np.ndindex(shape[:-1])))).reshape(shape)


def error(expected, train):
    return np.linalg.norm(np.asarray(train) - expected) / np.linalg.norm(expected)


class Logged:
    def __init__(self, function=wave, fails_at=None, failure=RuntimeError):
        self.function, self.fails_at, self.failure = function, fails_at, failure
        self.rows, self.batches = [], 0

    def __call__(self, indices):
        self.batches += 1
        if self.batches == self.fails_at:
            raise self.failure
        self.rows += map(tuple, indices.tolist())
        return self.function(indices)


ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]


@pytest.mark.lends("jax")
@pytest.mark.parametrize("transform", ["fft", "dct", "pca", ROTATION], ids=lambda t: str(t)[:3])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_every_backend_transform_and_dtype(backend, transform, dtype):
    def values(indices):
        twist = np.exp(0.3j * indices[:, :1]) if "complex" in dtype else 1
        return (wave(indices) * twist).astype(dtype)

    def source(indices):
        assert tl.get_backend() == backend
        return tl.tensor(values(indices), dtype=getattr(tl.backend, dtype))

    train = cross(source, SHAPE, rel_error=1e-3, transform=transform, random_state=0)
    assert str(train.dtype).endswith(dtype)
    assert tl.is_tensor(train.to_tensor())
    assert error(dense(values), train) < 1.5e-3


@pytest.mark.lends("jax")
def test_tensors_and_trains_of_the_backend_are_sources(backend):
    train = ttt.random_ttt((7, 8, 6, 4), 2, random_state=0)
    for source in (train, train.to_tensor()):
        result = cross(source, rel_error=1e-9, random_state=0)
        assert result.rank == train.rank
        assert error(np.asarray(train), result) < 1e-9


@pytest.mark.parametrize("kind", ["memmap", "zarr", "dask", "h5py", "list"])
def test_stored_arrays_are_sources(kind):
    x = dense(wave, (5, 4, 4, 6))
    if kind == "memmap":
        np.save("x.npy", x)
        source = np.load("x.npy", mmap_mode="r")
    elif kind == "zarr":
        source = pytest.importorskip("zarr").array(x, chunks=(3, 4, 4, 6))
    elif kind == "dask":
        source = pytest.importorskip("dask.array").from_array(x, chunks=3)
    elif kind == "h5py":
        source = pytest.importorskip("h5py").File("x.h5", "w").create_dataset("x", data=x)
    else:
        source = x.tolist()
    assert error(x, cross(source, rel_error=1e-6, random_state=0)) < 1.5e-6


@pytest.mark.parametrize("seed", range(12))
def test_random_trains_of_any_shape_are_recovered(seed):
    rng = np.random.default_rng(seed)
    shape = (*rng.choice([1, 2, 5, 9], rng.integers(1, 7)).tolist(), int(rng.integers(1, 6)))
    x = ttt.random_ttt(shape, int(rng.integers(1, 5)), full=True, random_state=seed)
    scale = 10.0 ** rng.choice([-200, 0, 200])
    train = cross(x * scale, rel_error=1e-8, random_state=seed)
    assert error(x, np.asarray(train) / scale) < 1.5e-8


def test_one_long_mode_and_a_high_rank():
    x = np.random.default_rng(0).standard_normal((500, 3))
    assert error(x, cross(x, max_evaluations=500)) < 1.5e-4
    x = ttt.random_ttt((40, 40, 40, 1), 20, full=True, random_state=0)
    assert error(x, cross(x, random_state=0)) < 1.5e-4


def test_a_grid_too_large_for_int64_and_a_scalar_function():
    def function(indices):
        return 1 / (1 + indices.sum(axis=1) / 9)

    train, info = cross(function, (10,) * 30 + (1,), random_state=0, return_info=True)
    fresh = np.random.default_rng(1).integers(10, size=(500, 30))
    measured = error(function(fresh), train.at[tuple(fresh.T)][:, 0])
    assert measured < 1.5e-4
    assert info["converged"]
    assert info["validation_error"] == pytest.approx(measured, rel=0.5)


def test_runs_come_in_batches_and_none_twice():
    source = Logged()
    _, info = cross(source, SHAPE, random_state=0, return_info=True)
    assert len(set(source.rows)) == len(source.rows) == info["n_evaluations"]
    assert len(source.rows) < np.prod(SHAPE[:-1]) / 2
    assert source.batches < len(source.rows) / 20


def test_a_source_may_reuse_its_buffer_and_spoil_the_indices():
    buffer = np.empty((5000, 6))

    def source(indices):
        buffer[: len(indices)] = wave(indices)
        indices[:] = 0
        return buffer[: len(indices)]

    assert error(dense(wave), cross(source, SHAPE, random_state=0)) < 1.5e-4


def test_a_source_that_turns_complex_loses_no_imaginary_part():
    def source(indices):
        source.calls += 1
        twisted = wave(indices) * (1 + 1j * (source.calls > 1))
        return twisted if source.calls > 1 else twisted.real

    source.calls = 0
    with pytest.warns(UserWarning, match="estimated relative error"):
        assert cross(source, SHAPE, random_state=0, max_evaluations=900).dtype == complex


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_second_call_resumes_from_a_shelf(failure):
    whole, first, second = Logged(), Logged(fails_at=4, failure=failure), Logged()
    cross(whole, SHAPE, rel_error=1e-2, cache={})
    with shelve.open("runs") as cache, pytest.raises(failure):
        cross(first, SHAPE, rel_error=1e-2, cache=cache)
    with shelve.open("runs") as cache:
        assert len(cache) == len(first.rows) > 0
        train = cross(second, SHAPE, rel_error=1e-2, cache=cache)
    assert first.rows + second.rows == whole.rows
    assert error(dense(wave), train) < 1.5e-2


def test_an_interrupt_while_a_batch_is_written_loses_none_of_it():
    class Interrupted(dict):
        def update(self, batch):
            if not self:
                self.setdefault(*next(iter(batch.items())))
                raise KeyboardInterrupt
            super().update(batch)

    source, cache = Logged(), Interrupted()
    with pytest.raises(KeyboardInterrupt):
        cross(source, SHAPE, cache=cache)
    assert len(cache) == len(source.rows)


def test_a_cache_of_another_shape_is_not_misread():
    cache, other = {}, (5, *SHAPE[1:])
    cross(wave, SHAPE, cache=cache)
    assert error(-dense(wave, other), cross(lambda i: -wave(i), other, cache=cache)) < 1.5e-4


@pytest.mark.parametrize("budget", [45, 46, 60, 150, 300, 700])
def test_the_budget_is_never_exceeded_and_the_warning_is_true(budget):
    source = Logged()
    with pytest.warns(ttt.ConvergenceWarning, match=f"error .* max_evaluations={budget}"):
        train, info = cross(
            source, SHAPE, rel_error=1e-12, max_evaluations=budget, random_state=0, return_info=True
        )
    assert len(source.rows) <= budget
    assert not info["converged"]
    assert error(dense(wave), train) < min(3 * info["validation_error"], 0.5)


def test_noise_and_a_cap_on_the_rank_give_the_best_train_and_a_warning():
    rng, fresh = np.random.default_rng(0), np.random.default_rng(1).integers(8, size=(200, 7))

    def noisy(indices):
        return wave(indices) + 1e-4 * rng.standard_normal((len(indices), 6))

    with pytest.warns(ttt.AccuracyWarning, match="stopped falling"):
        train = cross(noisy, (8,) * 7 + (6,), rel_error=1e-6, random_state=0)
    assert error(wave(fresh), train.at[tuple(fresh.T)]) < 1e-2
    x = dense(wave)
    with pytest.warns(ttt.AccuracyWarning, match="max_rank="):
        train = cross(x, rel_error=1e-9, max_rank=[1, 2, 3, 3, 1], random_state=0)
    assert train.rank == (1, 2, 3, 3, 1)
    assert error(x, train) < 0.05


def quietly(source, shape=None, **options):
    """The train and its info. A search warns exactly if it has not converged."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train, info = cross(source, shape, return_info=True, **options)
    assert len(caught) == (not info["converged"])
    return train, info


FAULTS = {
    "jump": lambda i: 1 + (i.sum(axis=1) > 22),
    "far jump": lambda i: 1 + (i.sum(axis=1) > 38),
    "corner": lambda i: 1 + (abs(i - [0, 11, 11, 0]) < 2).all(axis=1),
    "failed runs": lambda i: np.random.default_rng(0).random((12,) * 4)[tuple(i.T)] > 0.005,
}


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
@pytest.mark.parametrize("start", range(2))
def test_jumps_and_failed_runs_are_fitted_or_admitted(fault, start):
    x = dense(lambda i: wave(i) * fault(i)[:, None], (12, 12, 12, 12, 6))
    train, info = quietly(x, rel_error=1e-3, max_evaluations=5000, random_state=start)
    assert not info["converged"] or error(x, train) < 2 * info["validation_error"]


@pytest.mark.parametrize("start", [2, 3, 4])
def test_failed_runs_end_the_search_with_a_warning(start):
    x = dense(wave, (12, 12, 12, 12, 6))
    x[np.random.default_rng(start).random(x.shape[:-1]) < 0.005] = 0
    with pytest.warns(ttt.AccuracyWarning, match="failed runs"):
        _, info = cross(x, rel_error=1e-3, random_state=start, return_info=True)
    assert not info["converged"]
    assert info["n_evaluations"] < 12**4


def test_one_paid_run_that_contradicts_the_train_is_not_ignored():
    def spoilt(indices):  # a single run of the first sweep fails
        tubes = wave(indices)
        if source.batches == 3:
            tubes[-1] = 0
        paid.append(tubes)
        return tubes

    source, paid = Logged(spoilt), []
    train, info = quietly(source, (8,) * 7 + (6,), rel_error=1e-5, random_state=0)
    on_paid = error(np.concatenate(paid), train.at[tuple(np.transpose(source.rows))])
    assert not info["converged"] or on_paid < 1e-4


def test_a_train_that_no_fresh_tube_has_tested_has_not_converged():
    with pytest.warns(ttt.ConvergenceWarning, match="untested"):
        _, info = cross(np.ones(SHAPE), max_evaluations=45, random_state=0, return_info=True)
    assert not info["converged"]


def delayed(indices):
    p = indices / 15
    time = np.arange(64) / 64 - 0.3 * p.mean(axis=1, keepdims=True)
    return np.cos(2 * np.pi * time) / (1 + p.sum(axis=1, keepdims=True))


def fresh_error(function, train):
    fresh = np.random.default_rng(1).integers(train.shape[:-1], size=(500, len(train.shape) - 1))
    return error(function(fresh), train.at[tuple(fresh.T)])


def test_a_finer_target_gives_no_less_for_a_budget():
    shape, options = (16,) * 5 + (64,), {"max_evaluations": 1500, "random_state": 0}
    loose, *finer = (
        fresh_error(delayed, quietly(delayed, shape, rel_error=target, **options)[0])
        for target in (1e-2, 1e-3, 1e-8)
    )
    assert max(finer) <= loose < 1e-2


def test_calls_with_a_cache_get_on_even_if_a_batch_exceeds_the_budget():
    options = {"rel_error": 1e-4, "max_evaluations": 300, "cache": {}}
    assert any(quietly(delayed, (16,) * 5 + (64,), **options)[1]["converged"] for _ in range(20))


@pytest.mark.parametrize("level", [1e-2, 1e-4, 1e-7])
def test_on_noise_it_stops_soon_after_the_estimate_has_settled(level):
    rng, history = np.random.default_rng(0), []
    source = Logged(lambda i: wave(i) + level * rng.standard_normal((len(i), 6)))

    def record(train, estimate):
        history.append((len(source.rows), estimate))

    _, info = quietly(source, (8,) * 7 + (6,), rel_error=1e-10, callback=record, random_state=0)
    settled = next(runs for runs, seen in history if seen < 1.5 * info["validation_error"])
    assert info["n_evaluations"] < 4 * settled


@pytest.mark.parametrize("scale", [1e-30, 1])
def test_float32_holds_a_grid_whose_norm_it_cannot(scale):
    def function(indices):
        return np.float32(scale) * np.cos(0.02 * indices.sum(axis=1, keepdims=True), dtype="f4")

    train = cross(function, (10,) * 80 + (1,), rel_error=1e-3, random_state=0)
    assert train.dtype == np.float32
    assert fresh_error(lambda i: function(i).astype(float), train) < 1.5e-3


@pytest.mark.backends("jax")
def test_the_estimate_covers_a_result_that_is_narrower_than_the_runs(backend):
    x = dense(lambda i: np.cos(np.arange(6) - 0.1 * i.sum(axis=1)[:, None]))
    with pytest.importorskip("jax").enable_x64(new_val=False):
        with pytest.warns(ttt.AccuracyWarning, match="precision"):
            train, info = cross(x, rel_error=1e-12, random_state=0, return_info=True)
        assert 1e-9 < error(x, train) < 2 * info["validation_error"] < 1e-6


def test_zero_and_almost_zero_sources_are_named_or_found():
    shape = (10,) * 6 + (2,)
    with pytest.warns(ttt.AccuracyWarning, match="is zero, or nearly so"):
        assert cross(lambda i: np.zeros((len(i), 2)), shape, random_state=0).norm() == 0
    with pytest.warns(ttt.AccuracyWarning, match="is zero, or nearly so"):
        cross(lambda i: np.outer((i == 3).all(axis=1), [1, 2]), shape, random_state=0)
    x = np.zeros((10, 10, 10, 10, 2))
    x[:3, :3, :3, :4], x[7:, 7:, 7:, 6:] = [1, 2], [-2, 1]
    assert error(x, cross(x, random_state=0)) < 1.5e-4
    assert cross(np.zeros((3, 4, 2)), transform="pca").norm() == 0  # read whole, so no doubt


def test_bad_answers_name_their_indices():
    def spoilt(indices):
        return np.where((indices[:, :1] == 2), np.inf, wave(indices))

    cache = {}
    with pytest.raises(ValueError, match=r"NaN, inf .* indices \(2, \d, \d, \d\)"):
        cross(spoilt, SHAPE, cache=cache)
    assert cache
    assert np.isfinite(list(cache.values())).all()
    with pytest.raises(ValueError, match="masked values at the indices"):
        cross(np.ma.masked_less(dense(wave), 0))
    for answer in (lambda i: wave(i).T, lambda i: None, lambda i: [[0] * n for n in range(len(i))]):
        with pytest.raises(ValueError, match=r"indices \(\d, \d, \d, \d\).* shape \(\d+, 6\)"):
            cross(answer, SHAPE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": None}, "needs shape"),
        ({"rel_error": 2}, "rel_error"),
        ({"max_evaluations": 44}, "takes 45 runs"),
        ({"transform": np.eye(5)}, "transform"),
        ({"cache": "runs.db"}, "shelve.open"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(options, message):
    source = Logged()
    with pytest.raises((ValueError, TypeError), match=message):
        cross(source, **{"shape": SHAPE} | options)
    assert not source.rows


def test_callback_and_progress(backend, capsys):
    seen = []

    def callback(train, estimate):
        seen.append((tl.get_backend(), train.shape, estimate))
        return len(seen) == 2

    cross(wave, SHAPE, rel_error=1e-12, callback=callback, verbose=True, random_state=0)
    assert [each[:2] for each in seen] == [(backend, SHAPE)] * 2
    assert seen[1][2] < seen[0][2]
    assert capsys.readouterr().out.count("runs, estimated error") == 2


def test_the_estimator_gives_the_train_of_the_function():
    fitted = tl.decomposition.TubalTensorTrainCross(SHAPE, random_state=0).fit(wave)
    train, info = cross(wave, SHAPE, random_state=0, return_info=True)
    assert error(np.asarray(train), fitted.decomposition_) == 0
    for name in ("n_evaluations", "validation_error", "converged"):
        assert getattr(fitted, f"{name}_") == info[name]


@pytest.mark.backends("pytorch", "cupy")
@pytest.mark.parametrize("join", [lambda tubes: tubes, list], ids=["tensor", "list"])
def test_tubes_on_a_device_stay_there_and_cost_as_few_runs(backend, join, monkeypatch):
    on_host, on_device, fetched = Logged(), Logged(), []
    cross(on_host, SHAPE, random_state=0)
    to_host = BACKENDS[backend].to_host
    monkeypatch.setattr(BACKENDS[backend], "to_host", lambda x: fetched.append(x) or to_host(x))
    train = cross(lambda i: join(tl.tensor(on_device(i))), SHAPE, random_state=0)
    # Spectra, gains and misfits are real and have at most two axes, and none is ever negative.
    assert fetched
    assert all(x.ndim <= 2 and (to_host(x) >= 0).all() for x in fetched)
    assert len(on_device.rows) == pytest.approx(len(on_host.rows), rel=0.25)
    assert error(dense(wave), train) < 1.5e-4


@pytest.mark.lends("jax")
def test_a_source_of_tensors_resumes_from_a_cache_on_the_host(backend):
    def tilted(indices):  # it has no symmetry, so rounding errors decide no ties
        return wave(indices * [1, 0.9, 0.73, 0.61])

    whole, first, second, cache = Logged(tilted), Logged(tilted, fails_at=3), Logged(tilted), {}
    options = {"rel_error": 1e-2, "max_evaluations": 700}
    cross(lambda i: tl.tensor(whole(i)), SHAPE, cache={}, **options)
    with pytest.raises(RuntimeError):
        cross(lambda i: tl.tensor(first(i)), SHAPE, cache=cache, **options)
    train = cross(lambda i: tl.tensor(second(i)), SHAPE, cache=cache, **options)
    assert {type(tube) for tube in cache.values()} == {np.ndarray}
    assert first.rows + second.rows == whole.rows
    assert error(dense(tilted), train) < 1.5e-2
