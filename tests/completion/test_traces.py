"""Whole missing tubes of delayed signals."""

import numpy as np
import pytest
import tensorly as tl
from reference import error, gaussian, host, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt import _backend
from tensorly_ttt._completion.gaps import kinds_of
from tensorly_ttt._completion.models import common_rank, traces
from tensorly_ttt._completion.problem import Problem, Progress


def arrivals(grid, length=48, slowness=1):
    """Two pulses that cross the grid in different directions."""
    places = np.moveaxis(np.indices(grid), 0, -1) / grid - 0.5
    x = 0
    for start, slopes in ((0.4, [14, -9, 6]), (0.6, [-11, 13, 8])):
        delay = slowness * places @ slopes[: len(grid)]
        time = np.arange(length) - start * length - delay[..., None]
        x = x + np.exp(-((time / 3) ** 2)) * np.cos(1.5 * time)
    return x


def recorded(x, share=0.5):
    return np.random.default_rng(0).random((*x.shape[:-1], 1)) < share


def error_in_gaps(x, out, known):
    gaps = ~np.broadcast_to(known, x.shape)
    return error(x[gaps], host(out.tensor)[gaps])


def test_noisy_arrivals_are_filled_and_the_error_is_known():
    clean = arrivals((24, 24), 120)
    x, known = clean + 0.1 * clean.std() * gaussian(clean.shape), recorded(clean)
    out = ttt.complete(x * known, known, transform="fft")
    assert "Fourier trains" in out.model
    assert error_in_gaps(clean, out, known) < 0.06
    assert out.validation_error == pytest.approx(error_in_gaps(x, out, known), rel=0.3)
    assert np.array_equal(out.tensor * known, x * known)
    assert error(clean, out.folding.unfold(out.decomposition.to_tensor())) < 0.1


def test_a_single_gather_is_folded_into_digits():
    x = arrivals((100,), 200, slowness=6)
    assert error_in_gaps(x, ttt.complete(x, known := recorded(x, 0.7)), known) < 0.25


def test_plane_waves_are_recovered_exactly():
    pulses = np.fft.rfft(arrivals((1,), 73)[0])
    turns = np.tensordot([[0.7, -1.1, 0.4], [-0.5, 0.3, 1.2]], np.indices((10, 10, 10)), 1)
    delays = np.exp(-2j * np.pi * turns[..., None] * np.arange(37) / 73)
    x = np.fft.irfft(delays.sum(0) * pulses, 73)
    assert error_in_gaps(x, ttt.complete(x, known := recorded(x, 0.3)), known) < 1e-6


def test_a_large_smooth_train_with_a_short_tube_is_recovered():
    waves = np.cos(np.arange(28)[:, None] / 9 * [1, 2] + gaussian((3, 1, 2)))
    x = np.einsum("ir,jr,kr,rt->ijkt", *waves, gaussian((2, 4)))
    assert error_in_gaps(x, ttt.complete(x, known := recorded(x)), known) < 1e-6


@pytest.fixture
def alone(monkeypatch):
    """Nothing after the model of traces."""
    monkeypatch.setattr(common_rank, "from_leader", lambda *_: ())
    monkeypatch.setattr("tensorly_ttt._completion.contest._SMALL", 0)


@pytest.mark.parametrize(
    "change",
    [lambda x: np.float32(x + 300), lambda x: 1e-25 * (x + 1j * np.roll(x, 1, -1))],
)
def test_offsets_scales_and_dtypes(alone, change):
    x = change(arrivals((16, 16), 47))
    out = ttt.complete(x, recorded(x, 0.6))
    assert out.tensor.dtype == x.dtype
    assert np.std(out.tensor - x) < 0.05 * np.std(x)


def test_gaps_within_recorded_traces_are_filled_too(alone):
    x = arrivals((16, 16))
    known = recorded(x, 0.6) & (np.random.default_rng(1).random(x.shape) < 0.99)
    assert error_in_gaps(x, ttt.complete(x, known), known) < 0.1


@pytest.mark.parametrize("window", [None, 8])
def test_a_round_is_the_same_on_every_backend(backend, monkeypatch, window):
    monkeypatch.setattr(traces, "_STEPS", 2)
    x = arrivals((5, 5), 16)
    known = np.broadcast_to(recorded(x, 0.8), x.shape).copy()

    def one_round():
        values, mask = tl.tensor(x * known), tl.tensor(known) > 0
        generator, progress = np.random.default_rng(0), Progress(lambda *_: False)
        problem = Problem(values, mask, {}, 1, 0.0, generator, progress)
        setting = traces.Setting(in_digits=False, window=window, regularisation=0.3)
        return host(traces.State(setting, 0.0, 1.0, 0 * values).advanced(problem, 0.01).estimate)

    monkeypatch.setattr(traces, "_BATCHES", 1)
    result = one_round()
    with _backend.using("numpy"):
        assert error(one_round(), result) < 1e-3
    assert error(x * known, result * known) < 0.5


def test_a_callback_stops_the_search():
    x = arrivals((8, 8))
    out = ttt.complete(x, recorded(x), callback=lambda *_: True)
    assert (out.n_iter, out.converged) == (1, False)


def test_an_image_cube_is_not_taken_for_traces():
    cube = smooth_image(24, 24) @ (1 + 0.2 * gaussian((3, 16)))
    out = ttt.complete(cube, known := recorded(cube, 0.8))
    assert not any(name in out.model for name in ("Fourier trains", "slopes", "wavenumbers"))
    assert error_in_gaps(cube, out, known) < 0.02


def test_traces_that_line_up_by_chance_are_one_kind_of_gap():
    gaps = np.broadcast_to(~recorded(np.empty((10, 10, 10, 50)), 0.2), (10, 10, 10, 50))
    (kind,) = kinds_of(gaps)
    assert (kind.axes, kind.entries) == ((0, 1, 2), gaps.sum())
