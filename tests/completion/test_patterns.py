"""Lines of traces, regular gaps and blocks, and the error that is claimed for them."""

import numpy as np
import pytest
import scipy.ndimage
import tensorly as tl
from reference import error, gaussian, host

import tensorly_ttt as ttt


def pulse(delays, length=64, frequency=0.8):
    time = np.arange(length) - np.asarray(delays)[..., None]
    return np.exp(-((time / 4) ** 2)) * np.cos(frequency * time)


def true_error(x, out, known):
    gaps = ~np.broadcast_to(known, x.shape)
    return error(x[gaps], host(out.tensor)[gaps])


LINE = pulse(50 - 0.7 * np.arange(40))


@pytest.mark.parametrize("draw", range(3))
def test_a_line_with_half_of_its_traces(draw):
    known = np.random.default_rng(draw).random((40, 1)) < 0.5
    out = ttt.complete(LINE * known, known)
    assert true_error(LINE, out, known) < 0.02
    assert out.model == "slopes"


@pytest.mark.parametrize("step", [2, 3])
@pytest.mark.parametrize(
    "change",
    [lambda x: x, lambda x: np.float32(1e-9 * x), lambda x: x + 1j * np.roll(x, 2, -1) + 5],
    ids=["plain", "single", "complex"],
)
def test_two_aliased_arrivals_behind_regular_gaps(step, change):
    places = np.arange(49)
    x = change(pulse(15 + 2.5 * places, 160, 1.1) + pulse(25 + 2.4 * places, 160))
    known = places[:, None] % step == 0
    out = ttt.complete(x * known, known)
    assert out.tensor.dtype == x.dtype
    assert np.std(out.tensor - x) < 0.05 * np.std(x)
    assert true_error(x, out, known) < 2 * out.validation_error


def test_every_second_row_and_column_and_a_dead_trace():
    i, j = np.indices((13, 13))
    x, known = pulse(20 + 1.2 * i + 0.6 * j), ((i % 2 == 0) & (j % 2 == 0))[..., None]
    known[4, 6] = False
    assert true_error(x, ttt.complete(x * known, known), known) < 0.1


def test_the_echo_of_a_wall_has_few_wavenumbers():
    sender, receiver = np.indices((24, 24))
    x = pulse(2.5 * np.hypot(sender - receiver, 8), 72, 1.2)
    known = np.random.default_rng(1).random((24, 24, 1)) < 0.6
    out = ttt.complete(x * known, known)
    assert true_error(x, out, known) < 0.15
    assert out.model == "wavenumbers"


@pytest.mark.lends("jax")  # which would compile each width of a window
@pytest.mark.parametrize("grid", [(16,), (4, 8)])
def test_the_models_of_traces_on_each_backend(backend, grid):
    x = pulse(10 + 0.3 * np.indices(grid).sum(0), 24)
    known = np.arange(grid[-1])[:, None] % 2 == 0
    out = ttt.complete(tl.tensor(x * known), tl.tensor(known), transform="fft")
    assert true_error(x, out, known) < 0.1


@pytest.mark.parametrize("draw", range(3))
def test_it_keeps_up_with_linear_interpolation(draw):
    """In a random walk from trace to trace, nothing can do better than that."""
    x = np.cumsum(gaussian((120, 32), seed=draw), axis=0)
    seen = np.flatnonzero(np.random.default_rng(draw).random(120) < 0.5)
    known = np.isin(np.arange(120), seen)[:, None]
    linear = np.transpose([np.interp(np.arange(120), seen, column) for column in x[seen].T])
    assert error(x, ttt.complete(x, known).tensor) < 10 ** (1 / 20) * error(x, linear)


@pytest.mark.parametrize("axes", [(0,), (0, 1)])
def test_regular_gaps_that_no_rank_can_fill_are_warned_of(axes):
    x = ttt.random_ttt((18, 12, 6, 2), 2, full=True, random_state=0)
    known = np.indices(x.shape)[list(axes)].sum(0) % 2 == 0
    with pytest.warns(ttt.AccuracyWarning, match="hardly better than a constant"):
        assert ttt.complete(x * known, known, transform="fft").validation_error > 0.5


def test_runs_of_gaps_are_judged_by_runs():
    x = scipy.ndimage.gaussian_filter1d(gaussian((60, 96)), 2, axis=1)
    known = np.repeat(np.random.default_rng(0).random((60, 16)) > 0.15, 6, axis=1)
    out = ttt.complete(x, known)
    assert 0.5 < out.validation_error / true_error(x, out, known) < 2


def test_a_block_too_large_to_repeat_gets_no_estimate():
    known = np.arange(40)[:, None] < 22
    with pytest.warns(ttt.AccuracyWarning, match="no validation_error"):
        assert ttt.complete(LINE * known, known).validation_error is None


def test_a_spare_rank_puts_nothing_into_a_hole():
    """An offset raises the rank of one slice, so a common rank is too large for the others."""
    x = ttt.random_ttt((14, 14, 12, 4), 2, full=True, random_state=np.random.default_rng([8, 0, 2]))
    x, known = x + 3 * x.std(), np.ones((14, 14, 12, 1), bool)
    known[6:10, 6:10] = False
    assert true_error(x, ttt.complete(x * known, known), known) < 1e-6


def test_ice_cover_stays_below_a_ceiling_that_it_only_nears():
    field = scipy.ndimage.gaussian_filter(gaussian((32, 32, 3)), (2, 2, 1))
    ice = np.maximum(np.tanh(3 * field / field.std()), 0)
    filled = ttt.complete(ice, np.random.default_rng(0).random(ice.shape) < 0.5).tensor
    assert 0 <= filled.min() <= filled.max() <= 1
