"""Statistics, calibration and scikit-learn."""

import numpy as np
import pytest
import scipy.stats
from reference import assert_close, error, gaussian
from studies import RANGES, fitted_pulse, pulse, uniform

import tensorly_ttt as ttt


def test_ishigami_has_its_closed_form():
    def ishigami(x, y, z):
        return np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)

    s = ttt.tubal_surrogate(ishigami, dict.fromkeys("xyz", (-np.pi, np.pi)), rel_error=1e-3)
    first, second, mixed = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variance, indices = first + second + mixed, s.sobol()
    assert (s.mean(), s.var()) == pytest.approx((3.5, variance), rel=1e-3)
    assert indices.first_order * variance == pytest.approx([first, second, 0], abs=0.01)
    assert indices.total_order * variance == pytest.approx([first + mixed, second, mixed], abs=0.01)


def test_indices_over_time_agree_with_scipy():
    s, ranges = fitted_pulse(), [scipy.stats.uniform()] * 3
    np.random.seed(0)  # noqa: NPY002  (SciPy has renamed this function's argument for a seed)
    theirs = scipy.stats.sobol_indices(func=lambda x: pulse(x.T).T, n=2**14, dists=ranges)
    ours, loud = s.sobol(), slice(7, 17)
    assert abs(ours.first_order.T - theirs.first_order)[loud].max() < 0.01
    assert abs(ours.total_order.T - theirs.total_order)[loud].max() < 0.01
    assert ours.names == tuple(RANGES)


@pytest.mark.parametrize("phase", [1, 1j])
def test_moments_are_those_of_a_quadrature(phase):
    def simulate(x):
        return pulse(x) + phase * np.roll(pulse(x[:, ::-1]), 3, axis=1)

    s = ttt.TubalSurrogate(RANGES, tube_transform="fft").fit(uniform(60), simulate(uniform(60)))
    nodes, weights = np.polynomial.legendre.leggauss(24)
    points = np.stack(np.meshgrid(*[(nodes + 1) / 2] * 3, indexing="ij"), -1).reshape(-1, 3)
    values, weights = s.predict(points).reshape(24, 24, 24, 24), weights / 2
    mean = np.einsum("i,j,k,ijkt", weights, weights, weights, values)
    over_last = np.einsum("k,ijkt", weights, values)
    variance = np.einsum("i,j,k,ijkt", weights, weights, weights, abs(values - mean) ** 2)
    explained = np.einsum("i,j,ijt", weights, weights, abs(over_last - mean) ** 2)
    assert_close(s.mean(), mean, 1e-6)
    assert_close(s.var(), variance, 1e-6)
    assert_close(s.sobol().total_order[2] * variance, variance - explained, 1e-6)


@pytest.mark.parametrize(
    "law",
    [
        scipy.stats.norm(50, 2),
        scipy.stats.lognorm(0.5),
        scipy.stats.loguniform(1e-3, 1e3),
        scipy.stats.beta(0.5, 3),
        scipy.stats.triang(0.3, 2),
        scipy.stats.gamma(4),
    ],
    ids=lambda law: law.dist.name,
)
def test_distributions(law):
    def simulate(a, b):
        return np.log(1 + a) * b

    s = ttt.tubal_surrogate(simulate, {"a": law, "b": (1, 2)}, rel_error=2e-3)
    values = np.log(1 + law.ppf((np.arange(10**5) + 0.5) / 10**5))
    assert s.mean() == pytest.approx(1.5 * values.mean(), rel=2e-3)
    assert s.var() == pytest.approx(
        7 / 3 * np.mean(values**2) - 2.25 * values.mean() ** 2, rel=0.01
    )


def test_quantiles():
    expected = np.quantile(pulse(uniform(10**5)), [0.05, 0.5], axis=0)
    assert error(expected, fitted_pulse().quantile([0.05, 0.5])) < 0.01
    with pytest.raises(ValueError, match=r"5% is 0\.05"):
        fitted_pulse().quantile(5)


@pytest.mark.parametrize("noise", [None, 0.01])
def test_calibration_finds_what_the_trace_determines(noise):
    scores = []
    for n, truth in enumerate(0.2 + 0.6 * uniform(12, seed=3)):
        trace = pulse(truth[None])[0] + 0.01 * gaussian(24, seed=n)
        trace[3] = np.nan
        found = fitted_pulse().calibrate(trace, noise)
        scores.append((found.x["gain"] - truth[2]) / found.std["gain"])
        assert 3 * found.x["near"] + 2 * found.x["far"] == pytest.approx(
            truth[:2] @ [3, 2], abs=0.06
        )
        assert found.std["gain"] < 0.02 < 0.1 < found.std["near"] < 0.3
        assert found.misfit < 0.04
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.8


def test_the_surrogates_own_error_determines_no_parameter():
    def echo(x):  # Only the product of the first two parameters counts.
        time = np.arange(48) - 6 * (1 + x[:, :1]) * (1 + x[:, 1:2]) - 8
        return (1 + x[:, 2:]) * np.exp(-((time / 1.5) ** 2))

    s = ttt.TubalSurrogate(RANGES).fit(uniform(40), echo(uniform(40)))
    found = [s.calibrate(trace, noise=0.01) for trace in echo(0.3 + 0.4 * uniform(5, seed=1))]
    # With the product known, a standard deviation of 0.29 falls by the root of 2, and no further.
    assert np.median([each.std["near"] for each in found]) == pytest.approx(0.204, abs=0.025)
    assert max(each.std["gain"] for each in found) < 0.05


def test_a_trace_that_no_parameters_give():
    with pytest.warns(ttt.AccuracyWarning, match="far more than noise explains"):
        fitted_pulse().calibrate(-pulse(uniform(1))[0], noise=0.01)
    with pytest.raises(ValueError, match=r"shape \(24,\)"):
        fitted_pulse().calibrate(np.ones(23))


def test_the_plot_shows_the_mean_and_takes_names_as_text():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    band, indices, held_out = fitted_pulse().plot()
    assert_close(band.lines[0].get_ydata(), fitted_pulse().mean())
    assert error(*held_out.lines[1].get_data()) < 0.01
    assert len(indices.lines) == 3
    scalar = ttt.TubalSurrogate({"$^$": (0, 1)}).fit(uniform(40)[:, :1], uniform(40)[:, 0])
    axes = scalar.plot()
    axes[0].figure.canvas.draw()
    assert axes[1].patches[0].get_width() == pytest.approx(1)
    pyplot.close("all")


def test_dataframes_are_matched_by_name():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(uniform(30), columns=["a", "b", "c"])
    y = frame.a + 2 * frame.b
    for parameters in (None, {"b": (0, 1), "a": (0, 1)}):
        s = ttt.TubalSurrogate(parameters).fit(frame, y)
        assert error(y.to_numpy(), s.predict(frame[["c", "b", "a"]])) < 1e-3
        assert list(s.feature_names_in_) == list(parameters or frame)
        with pytest.raises(ValueError, match=r"lacks the columns \['b'\]"):
            s.predict(frame[["a", "c"]])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_is_a_regressor_to_scikit_learn():
    pytest.importorskip("sklearn", "1.6")
    from sklearn.model_selection import cross_val_score
    from sklearn.utils.estimator_checks import check_estimator

    check_estimator(ttt.TubalSurrogate())
    assert (
        cross_val_score(ttt.TubalSurrogate(RANGES), uniform(60), pulse(uniform(60)), cv=2).min()
        > 0.99
    )
