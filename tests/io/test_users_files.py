"""Files as other programs write them, each beside its right array. CI also runs this file in an
environment that has the "io" extra alone."""

from pathlib import Path

import numpy as np
import pytest

import tensorly_ttt as ttt
from tensorly_ttt.__main__ import main

pytest.importorskip("rasterio")

FILES = Path(__file__).parents[1] / "data" / "files"
NAMES = sorted(path.name.removesuffix(".expected.npy") for path in FILES.glob("*.expected.npy"))
WRITTEN_AS = {".jpg": ".png", ".gz": ".nii.gz"}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_nan(array):
    return np.ma.filled(np.ma.asarray(array).astype(float), np.nan)


@pytest.mark.parametrize("name", NAMES)
def test_read(name):
    expected, data = np.load(FILES / f"{name}.expected.npy"), ttt.io.read(FILES / name)
    np.testing.assert_allclose(with_nan(data.array), expected, rtol=1e-7)
    assert data.array.dtype == expected.dtype or data.mask is not None


@pytest.mark.parametrize("name", sorted({*NAMES} - {"palette.tif"}))  # that one comes back exactly
@pytest.mark.parametrize("target", ["--max-error", "--rmse"])
def test_the_same_kind_of_file_comes_back_within_the_bound(name, target):
    before, suffix = ttt.io.read(FILES / name), Path(name).suffix
    x, out = with_nan(before.array), "out" + WRITTEN_AS.get(suffix, suffix)
    bound = 0.1 * np.nanstd(x)
    assert main(["compress", str(FILES / name), "a.ttt", target, str(bound)]) == 0
    assert main(["decompress", "a.ttt", out]) == 0
    after = ttt.io.read(out)
    errors = abs(with_nan(after.array) - x)
    assert np.array_equal(np.isnan(errors), np.isnan(x))
    assert (
        0
        < (np.nanmax(errors) if target == "--max-error" else np.nanmean(errors**2) ** 0.5)
        <= bound
    )
    assert after.array.dtype == before.array.dtype
    for key in set(before.metadata) - {"tiff", "left_out", "matlab"}:
        assert after.metadata[key] == before.metadata[key], key


def test_read_array_keeps_its_axes_and_warns_of_gaps():
    assert ttt.io.read_array(FILES / "planar.tif").shape == (6, 24, 32)
    assert ttt.io.read_array(FILES / "grey16.mkv").shape == (24, 32, 3, 6)
    with pytest.warns(UserWarning, match="no data"):
        array = ttt.io.read_array(FILES / "nodata.hdr")
    assert type(array) is np.ndarray
    assert array.min() == -9999


@pytest.mark.parametrize(
    ("name", "message"), [("wrong_type.hdr", "9216 bytes.*18432"), ("cut.avi", "truncated")]
)
def test_doubtful_files_are_named(name, message):
    with pytest.warns(UserWarning, match=message):
        ttt.io.read(FILES / name)


def test_a_flipped_bit_in_a_saved_file():
    with pytest.raises(ValueError, match="damaged"):
        ttt.load(FILES / "flipped_bit.npz")
