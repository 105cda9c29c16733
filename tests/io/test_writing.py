"""What `write` promises for every kind of file."""

import os
from pathlib import Path

import numpy as np
import pytest

import tensorly_ttt as ttt


def with_a_gap(values):
    return np.ma.concatenate([values, np.ma.masked_all(1, values.dtype)])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.uint8([0, 7]), 255),
        (np.uint8([255, 254, 252]), 253),
        (np.int16([-32768, 32767]), -32767),
        (np.arange(-128, 127).astype("i1"), 127),
        (np.float32([1]), np.nan),
    ],
)
def test_the_unused_value_is_nearest_to_the_usual_end(values, expected):
    ttt.io.write("a.nc", with_a_gap(values).reshape(1, -1))
    np.testing.assert_equal(float(ttt.io.read("a.nc").metadata["nodata"]), expected)


@pytest.mark.parametrize("values", [np.arange(256).astype("u1"), np.array([True])])
def test_gaps_are_refused_if_no_value_is_free(values):
    with pytest.raises(ValueError, match=f"No value of {values.dtype} is free"):
        ttt.io.write("a.mat", with_a_gap(values))
    assert not list(Path().iterdir())


@pytest.mark.parametrize("name", ["a.hdr", "a.tif"])
def test_wavelengths_that_do_not_fit_the_bands_are_refused(name):
    with pytest.raises(ValueError, match="3 wavelengths, and the array 2 bands"):
        ttt.io.write(name, np.ones((4, 3, 2)), {"wavelengths": [450, 550, 650]})


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
def test_a_replaced_file_keeps_its_permissions():
    path = Path("a.npy")
    path.touch()
    path.chmod(0o640)
    ttt.io.write(path, np.ones(3))
    assert path.stat().st_mode & 0o777 == 0o640
