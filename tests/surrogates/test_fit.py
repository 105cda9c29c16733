"""What a surrogate learns from a table, and what it says of its error."""

import numpy as np
import pytest
import scipy.stats
import tensorly as tl
from numpy.polynomial.legendre import legvander
from reference import assert_close, error, gaussian, host
from studies import RANGES, fitted_pulse, pulse, uniform

import tensorly_ttt as ttt

X, NEW = uniform(80), uniform(300, seed=1)


def true_error(s, simulate, points=NEW):
    truth = simulate(points)
    return np.linalg.norm(s.predict(points) - truth) / np.linalg.norm(truth - truth.mean(0))


def test_a_delayed_pulse_is_learned_and_its_error_is_known():
    s = fitted_pulse()
    assert true_error(s, pulse) < 1e-3
    assert 0.2 < true_error(s, pulse) / s.error_ < 2
    assert (s.converged_, s.X_.shape, s.Y_.shape, s.failed_.shape) == (
        True,
        (80, 3),
        (80, 24),
        (0, 3),
    )


def test_the_estimate_allows_for_corners_that_no_run_has_seen():
    def peak(x):
        return 1 / (1 + 7 * np.sum((x - 0.4) ** 2, axis=1))

    fits = [ttt.TubalSurrogate(RANGES).fit(x, peak(x)) for x in (uniform(60, n) for n in range(12))]
    assert max(true_error(s, peak) / s.error_ for s in fits) < 2


def test_a_large_table_is_used_whole():
    noise, x = np.random.default_rng(1).normal(0, 0.1, 3200), uniform(3200)
    s = ttt.TubalSurrogate(RANGES).fit(x, np.exp(x.sum(axis=1)) + noise)
    # With a dozen coefficients, 400 runs would leave 0.017 of that noise, and all of them 0.006.
    assert np.std(s.predict(NEW) - np.exp(NEW.sum(axis=1))) < 0.011


def test_a_pulse_without_low_frequencies():
    def burst(x):
        time = np.arange(64) - 20 - x @ [[9], [6], [5]]
        return np.exp(-((time / 7) ** 2)) * np.cos(1.8 * time)

    assert true_error(ttt.TubalSurrogate(RANGES).fit(X, burst(X)), burst) < 0.01


def test_offsets_and_units_of_channels_make_no_difference():
    def channels(x):
        return np.stack([1e5 + pulse(x), 1e200 * pulse(x), 0.01 * pulse(x), 0 * pulse(x) + 7], 1)

    s = ttt.TubalSurrogate(RANGES).fit(X, channels(X))
    guess, std = s.predict(NEW, return_std=True)
    for found in (guess[:, 0] - 1e5, guess[:, 1] / 1e200, guess[:, 2] / 0.01):
        assert error(pulse(NEW), found) < 1e-3
    assert (guess[:, 3] == 7).all()
    assert (std[:, 3] == 0).all()
    assert error(s.std()[2] / 0.01, s.std()[1] / 1e200) < 1e-3
    assert s.error_ < 3e-3


@pytest.mark.parametrize("tube", ["fft", "dct", "pca", np.eye(6)[::-1]], ids=str)
@pytest.mark.parametrize("phase", [1, 1j])
def test_the_train_holds_the_coefficients_of_legendre_polynomials(tube, phase):
    def simulate(x):
        waves = np.exp(x[:, :1] * np.arange(6) / 9) + phase * x[:, 1:2] * x[:, 2:] * np.arange(6)
        return np.stack([waves, 500 + waves[:, ::-1]], axis=1)

    s = ttt.TubalSurrogate(RANGES, tube_transform=tube).fit(X, simulate(X))
    assert true_error(s, simulate) < 1e-3
    coefficients = s.train_.to_tensor()
    polynomials = [
        legvander(2 * column - 1, size - 1) * np.sqrt(2 * np.arange(size) + 1)
        for column, size in zip(NEW.T, coefficients.shape, strict=False)
    ]
    assert_close(np.einsum("ni,nj,nk,ijkct->nct", *polynomials, coefficients), s.predict(NEW), 1e-6)


def test_noise_is_averaged_out_and_the_spread_covers_it():
    def noisy(x, seed):
        return pulse(x) + 0.01 * gaussian((len(x), 24), seed=seed)

    s = ttt.TubalSurrogate(RANGES).fit(X, noisy(X, 0))
    guess, std = s.predict(NEW, return_std=True)
    assert np.std(guess - pulse(NEW)) < 0.008
    assert 0.9 < np.mean(abs(guess - noisy(NEW, 1)) < 1.96 * std) < 0.995


def test_repeated_rows_do_not_flatter_the_error():
    x, y = np.repeat(X[:30], 4, axis=0), np.repeat(gaussian(30), 4)
    with pytest.warns(ttt.AccuracyWarning, match="explains little"):
        s = ttt.TubalSurrogate().fit(x, y)
    assert (s.error_ > 0.6, s.converged_) == (True, False)


def test_a_constant_column_is_ignored_unless_it_should_vary():
    x = np.c_[X[:, :2], np.full(80, 0.5)]
    s = ttt.TubalSurrogate().fit(x, x[:, 0] * np.exp(x[:, 1]))
    assert s(x0=0.5, x1=0.5, x2=0.5) == pytest.approx(0.5 * np.exp(0.5), rel=1e-3)
    assert s.sobol().total_order[2] == 0
    assert s.calibrate(0.7, noise=0.01).x["x2"] == pytest.approx(0.5)
    with pytest.warns(ttt.AccuracyWarning, match="do not vary 'gain'"):
        ttt.TubalSurrogate(RANGES).fit(x, x[:, 0])


def test_a_constant_response():
    s = ttt.TubalSurrogate(RANGES).fit(X, np.full((80, 4), 0.1))
    assert (s.error_, s.var().max(), s.sobol().total_order.max()) == (0, 0, 0)
    assert (s.predict(NEW) == 0.1).all()
    assert_close(s.train_.to_tensor().ravel(), np.full(4, 0.1))


def test_failed_runs_and_unexplored_ranges_are_named():
    y = np.where(np.arange(80) < 3, np.nan, X.sum(1))
    with pytest.warns(ttt.AccuracyWarning, match="3 of 80 runs failed"):
        assert np.array_equal(ttt.TubalSurrogate(RANGES).fit(X, y).failed_, X[:3])
    with pytest.warns(ttt.AccuracyWarning, match="skip a wide part of 'far'"):
        ttt.TubalSurrogate(RANGES).fit(X * [1, 0.5, 1], X.sum(1))
    with pytest.warns(ttt.AccuracyWarning, match="'far' is given from 1.2 to 1.2"):
        fitted_pulse()(near=0, far=1.2, gain=1)


@pytest.mark.parametrize(
    ("parameters", "x", "y", "message"),
    [
        (RANGES, X[:4], X[:4], "at least 5 different runs"),
        (RANGES, np.where(X > 0.9, np.nan, X), X, "NaN or inf, first in row"),
        (RANGES, 2 * X, X, "its range is 0 to 1"),
        (RANGES, X[:, :2], X, "expecting 3"),
        (RANGES, X, X[1:], "Y must have shape"),
        (None, X[:, 0], X, "one parameter"),
        ({"a": (1, 1)}, X, X, "low < high"),
        ({"a": scipy.stats.poisson(3)}, X, X, "must be continuous"),
        ({"a": scipy.stats.norm(0, -1)}, X, X, "valid arguments"),
    ],
)
def test_bad_input(parameters, x, y, message):
    with pytest.raises(ValueError, match=message):
        ttt.TubalSurrogate(parameters).fit(x, y)


def test_calls_by_name_broadcast():
    s = fitted_pulse()
    grid = s(far=[[0.2], [0.4]], near=np.array([0.1, 0.5, 0.9]), gain=1)
    assert_close(grid[1, 2], s.predict([[0.9, 0.4, 1]])[0])
    assert (grid.shape, s(near=0, far=0, gain=0).shape) == ((2, 3, 24), (24,))
    with pytest.raises(TypeError, match="'gain'"):
        s(near=0, far=0)


@pytest.mark.lends("jax")  # which would compile each core of each member; gradients do not lend
def test_predictions_on_each_backend(backend):
    s = fitted_pulse()
    guess, std = s.predict(tl.tensor(np.float32(NEW[:4])), return_std=True)
    assert all(map(tl.is_tensor, [guess, std, s.mean(), s.sobol().first_order, s.train_[0]]))
    assert host(guess).dtype == "f4"
    assert error(pulse(NEW[:4]), guess) < 1e-3


@pytest.mark.backends("pytorch", "jax")
def test_gradients_reach_the_parameters(backend):
    s, point = fitted_pulse(), tl.tensor(NEW[:1])
    if backend == "jax":
        jax = pytest.importorskip("jax")
        slope = jax.jit(jax.grad(lambda x: s.predict(x)[0, 10]))(point)[0]
    else:
        s.predict(point.requires_grad_())[0, 10].backward()
        slope = point.grad[0]
    steps = 1e-6 * np.eye(3)
    assert error((pulse(NEW[0] + steps) - pulse(NEW[0] - steps))[:, 10] / 2e-6, slope) < 0.01
