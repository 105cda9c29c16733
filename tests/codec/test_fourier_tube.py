"""Bytes with a Fourier tube. Every bound is checked on what `load` makes of the stream."""

import math

import numpy as np
import pytest
import spec_decoder
import tensorly as tl
from reference import assert_close, error, gaussian, host, smooth_image
from stream_cases import delayed

import tensorly_ttt as ttt
from tensorly_ttt._files.codec import slice_trains
from tensorly_ttt._transforms import Fourier

WAVES = delayed((10, 9, 11, 24))
SHAPES = [(1,), (40,), (1, 9), (30, 2), (7, 6, 3), (9, 8, 15), (5, 1, 6, 16), (4, 3, 5, 4, 9)]


def round_trip(x, **options):
    return ttt.load(ttt.compress(x, minimize="bytes", verbose=False, **options).to_bytes())


def has_fourier_tube(compressed):
    return compressed.transform == "fft" and compressed.folding.folded_shape[-1] > 1


def check_random_case(seed):
    rng, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    dtype = str(rng.choice(["f4", "f8", "c8", "c16"]))
    x = delayed(shape, dtype, seed) + float(rng.choice([0, 0, 100]))
    x += float(rng.choice([0, 0.01, 1])) * gaussian(shape, dtype, seed)
    x *= float(rng.choice([1, 1e-25, 1e25]))
    valid = rng.random([n if rng.random() < 0.7 else 1 for n in shape]) > rng.choice([0, 0, 0.2])
    valid = np.broadcast_to(valid | ~valid.any(), shape)
    name = str(rng.choice(["rel_error", "rmse", "max_error", "max_bytes"]))
    share, peak = rng.choice([0.9, 0.1, 1e-2, 1e-4, 1e-10, 0]), float(np.abs(x).max())
    bound = {"rel_error": share, "max_bytes": 300 + x.size}.get(name, share * peak)
    c = round_trip(np.where(valid, x, np.nan), transform="fft", **{name: bound})
    y = c.to_tensor()
    errors = np.abs(x.astype(complex) - y)[valid]
    reached = {
        "rel_error": np.linalg.norm(errors) / np.linalg.norm(x.astype(complex)[valid]),
        "rmse": np.sqrt(np.mean(errors**2)),
        "max_error": errors.max(),
        "max_bytes": c.nbytes,
    }
    assert reached[name] <= bound
    assert (y.dtype, c.transform) == (x.dtype, "fft")
    rounding = 10 * max(np.finfo(dtype).eps, 1e-13) * peak
    np.testing.assert_allclose(spec_decoder.decode(c.to_bytes()), y, rtol=0, atol=rounding)
    np.testing.assert_allclose(c.at[..., -1], y[..., -1], rtol=0, atol=rounding)
    return c


@pytest.mark.parametrize("seed", range(15))
def test_every_target_holds(seed):
    check_random_case(seed)


@pytest.mark.parametrize(
    "target", [{"rel_error": 0.01}, {"rmse": 0.02}, {"max_error": 0.05}], ids=str
)
def test_delayed_signals_get_a_fourier_tube_unasked(target):
    found = round_trip(WAVES, **target)
    assert has_fourier_tube(found)
    assert found.nbytes < round_trip(WAVES, transform="pca", **target).nbytes / 3


def test_a_budget_buys_a_fourier_tube_along_the_first_axis():
    x = np.moveaxis(WAVES, -1, 0)
    found = round_trip(x, max_bytes=2000)
    assert found.folding.modes[-1] == (0,) and found.nbytes <= 2000
    assert error(x, found.to_tensor()) < 0.02


def test_whole_numbers_are_exact_with_a_fourier_tube():
    gains = math.prod(np.ogrid[1:2:10j, 1:3:9j, 2:3:11j])[..., None]  # Mere repeats go to LZMA.
    x = np.rint(100 * gains * WAVES).astype("i2")
    found = round_trip(x, max_error=0)
    assert has_fourier_tube(found) and np.array_equal(found.to_tensor(), x)


def test_a_fourier_tube_is_tried_where_a_learned_one_loses_to_the_entries_themselves():
    x = ttt.random_ttt((9, 8, 10, 16), 2, random_state=0).to_tensor().astype("f4")
    assert round_trip(x, rel_error=5e-7).nbytes < x.nbytes / 4


def test_missing_traces_cost_little():
    x = delayed((24, 20, 32))
    gaps = np.where(np.random.default_rng(0).random((24, 20, 1)) < 0.3, np.nan, x)
    whole, holed = (round_trip(each, rel_error=0.01) for each in (x, gaps))
    assert has_fourier_tube(holed) and holed.nbytes < 1.3 * whole.nbytes


def test_scattered_gaps_do_not_hide_the_axis_of_the_tube():
    x = delayed((24, 20, 32))
    gaps = np.where(np.random.default_rng(0).random(x.shape) < 0.2, np.nan, x)
    found = round_trip(gaps, rel_error=0.01, transform="fft")
    assert found.folding.modes[-1] == (2,)
    assert found.nbytes < 1.3 * round_trip(x, rel_error=0.01).nbytes + x.size / 8


def test_a_cube_gets_no_fourier_tube():
    cube = 100 * smooth_image(45, 38, 20) + gaussian((45, 38, 20))
    assert not has_fourier_tube(round_trip(cube, rel_error=0.02))


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_constant_has_one_slice(value):
    found = round_trip(np.full((20, 20, 16), value), rel_error=0.01, transform="fft")
    assert has_fourier_tube(found) and np.abs(found.to_tensor() - value).max() <= 0.03 * value
    assert sum(ranks[0] for ranks in found.decomposition.slice_ranks) == 1


@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_the_result_is_a_train_on_the_backend(backend, dtype):
    x = 1e3 * delayed((9, 8, 5), dtype)
    tensor = tl.tensor(x)
    c = ttt.compress(tensor, rel_error=0.02, minimize="bytes", transform="fft", verbose=False)
    assert has_fourier_tube(c) and c.to_tensor().dtype == tensor.dtype
    assert error(x, host(c.to_tensor())) <= 0.02
    train = host(c.folding.unfold(c.decomposition.to_tensor()))
    assert_close(train.clip(*c._extremes) if c._extremes else train, host(c.to_tensor()), 1e-5)


@pytest.mark.parametrize(
    "table", [[[0, 0], [0, 0]], [[4, 1], [1, 1]], [[1, 1], [1, 0]], [[0, 1], [1, 1]]]
)
def test_an_inconsistent_table_of_ranks_is_refused(table):
    class Integers:
        def slices(self, shape, halved):
            return np.array([table])

    with pytest.raises(ValueError, match="inconsistent"):
        slice_trains.SliceRanks.read(Integers(), Fourier(2, is_complex=False), [(5,), (3,)])
