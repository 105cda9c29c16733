"""A file that is written from a compressed array holds its bound, and says that it is lossy."""

import numpy as np
import pytest
from reference import smooth_image

import tensorly_ttt as ttt

NOISE = np.random.default_rng(0).normal(size=(24, 20, 3))
IMAGE = (120 + 30 * smooth_image(24, 20, 3) + NOISE / 2).round().clip(0, 255).astype("u1")
LIBRARIES = {"hdr": "spectral", "tif": "tifffile", "nc": "netCDF4", "h5": "h5py", "png": "PIL"}


def restored(array, name="a.mat", **target):
    compressed = ttt.compress(array, **target, folding=None, verbose=False)
    ttt.io.write(name, compressed)
    return ttt.io.read(name), {"target": target, "rel_error": compressed.rel_error}


@pytest.mark.parametrize("suffix", LIBRARIES)
def test_each_lossy_round_is_recorded(suffix):
    pytest.importorskip(LIBRARIES[suffix])
    once, first = restored(IMAGE, f"a.{suffix}", max_error=3)
    twice, second = restored(once, f"b.{suffix}", rmse=4)
    assert once.metadata["lossy"] == [first]
    assert twice.metadata["lossy"] == [first, second]
    assert restored(twice, f"c.{suffix}", max_error=0)[0].metadata["lossy"] == [first, second]


@pytest.mark.parametrize("target", [{"max_error": 0}, {"max_error": 0.4}, {"rel_error": 1e-6}])
def test_an_exact_file_is_not_called_lossy(target):
    data, _ = restored(IMAGE, **target)
    assert np.array_equal(data.array, IMAGE)
    assert "lossy" not in data.metadata


@pytest.mark.parametrize(("max_error", "is_exact"), [(0.04, True), (0.3, False)])
def test_packing_can_make_a_file_exact(max_error, is_exact):
    pytest.importorskip("h5py")
    source = ttt.io.Dataset(IMAGE * 0.1, {"dtype": "int16", "scale_factor": 0.1})
    data, _ = restored(source, "a.h5", max_error=max_error)
    assert np.array_equal(data.array, source.array) == is_exact == ("lossy" not in data.metadata)


def test_a_bound_for_each_band_is_recorded():
    data, record = restored(IMAGE, max_error=[2, 0, 1])
    assert data.metadata["lossy"] == [record]


@pytest.mark.parametrize("minimize", ["numbers", "bytes"])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f2"])
def test_the_bound_holds_for_the_file_of_a_plain_array(dtype, minimize):
    array = IMAGE.astype(dtype) + (1100 if dtype == "f2" else 0)  # There, float16 has steps of 1.
    data, _ = restored(array, "a.npy", rmse=0.45, minimize=minimize)
    assert data.array.dtype == array.dtype
    assert np.sqrt(np.mean((data.array - array.astype(float)) ** 2)) <= 0.45


def test_max_error_holds_for_a_plain_float16_file():
    array = (1 + NOISE / 9).astype("f2")
    assert np.abs(restored(array, "a.npy", max_error=8e-4)[0].array - array).max() <= 8e-4
