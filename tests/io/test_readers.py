from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tensorly_ttt.io import read_array

CUBE = np.arange(60, dtype=np.int16).reshape(3, 4, 5) * 100


def save_v73(path, **arrays):
    """As MATLAB does: a 512-byte preamble, reversed axes, and a class for each variable."""
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            kind = {"f": "double", "c": "double"}.get(array.dtype.kind, array.dtype.name)
            stored = (
                array.view([("real", "f8"), ("imag", "f8")]) if array.dtype.kind == "c" else array
            )
            file.create_dataset(name, data=stored.T).attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npz": np.savez,
    "v5.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "v73.mat": save_v73,
}


@pytest.mark.parametrize("name", WRITERS)
def test_containers_agree_and_list_their_variables(name):
    WRITERS[name](name, cube=CUBE, bands=np.array([[5.0]]))
    assert np.array_equal(read_array(name), CUBE)
    assert read_array(name).dtype == CUBE.dtype
    WRITERS[name](name, cube=CUBE, other=CUBE * 1j)
    assert np.array_equal(read_array(name, "other"), CUBE * 1j)
    for key in (None, "absent"):
        with pytest.raises(ValueError, match=r"--key.*cube \(3, 4, 5\), other"):
            read_array(name, key)


@pytest.mark.parametrize("transposed", [False, True])
def test_bands_by_pixels_matrix(transposed):
    matrix = np.array(
        [[CUBE[row, column, band] for column in range(4) for row in range(3)] for band in range(5)]
    )
    np.save("m.npy", matrix.T if transposed else matrix)
    assert np.array_equal(read_array("m.npy", image_size=(3, 4)), CUBE)
    with pytest.raises(ValueError, match="16 rows or columns"):
        read_array("m.npy", image_size=(4, 4))


def save_envi(**options):
    pytest.importorskip("spectral").envi.save_image("cube.hdr", CUBE, **options)
    return Path("cube.hdr")


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("byteorder", [0, 1])
def test_envi(interleave, byteorder):
    save_envi(interleave=interleave, byteorder=byteorder)
    for name in ("cube.hdr", "cube.img"):
        assert np.array_equal(read_array(name), CUBE)
        assert read_array(name).dtype == CUBE.dtype


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: ("\n" + text.upper().replace(" ", " \t")).encode(),
        lambda text: (text + "; 5 µm\ndescription = {a\n lines = 9}").encode("latin-1"),
    ],
)
def test_envi_header_after_an_editor(edit):
    header = save_envi()
    header.write_bytes(edit(header.read_text()))
    assert np.array_equal(read_array(header), CUBE)


def test_envi_offset_and_short_file():
    header, data = save_envi(), Path("cube.img")
    header.write_text(header.read_text().replace("header offset = 0", "header offset = 7"))
    with pytest.raises(ValueError, match=r"127 bytes.*has 120"):
        read_array(header)
    data.write_bytes(b"7 bytes" + data.read_bytes())
    assert np.array_equal(read_array(header), CUBE)
    header.write_text(header.read_text().replace("bands", "bends"))
    with pytest.raises(ValueError, match="bands = "):
        read_array(header)


def test_images():
    pillow = pytest.importorskip("PIL.Image")
    colours = np.array([[[255, 0, 0], [0, 255, 0]], [[0, 0, 255], [0, 0, 0]]], np.uint8)
    pillow.fromarray(colours).save("rgb.png")
    pillow.fromarray(colours).quantize().save("palette.png")
    pillow.fromarray(CUBE[0].astype("u2")).save("deep.png")
    pytest.importorskip("tifffile").imwrite("cube.tif", CUBE, photometric="minisblack")
    expected = {"rgb.png": colours, "palette.png": colours, "deep.png": CUBE[0], "cube.tif": CUBE}
    for name, array in expected.items():
        assert np.array_equal(read_array(name), array)
    assert read_array("rgb.png", gray=True).shape == (2, 2)


def test_video():
    av = pytest.importorskip("av")
    frames = np.random.default_rng(0).integers(0, 256, (4, 16, 32, 3), np.uint8)
    with av.open("clip.avi", "w") as clip:
        stream = clip.add_stream("ffv1", 10)
        stream.height, stream.width, stream.pix_fmt = 16, 32, "bgr0"
        for frame in [*(av.VideoFrame.from_ndarray(each, "rgb24") for each in frames), None]:
            clip.mux(stream.encode(frame))
    assert np.array_equal(read_array("clip.avi"), np.moveaxis(frames, 0, -1))
    assert read_array("clip.avi", gray=True).shape == (16, 32, 4)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "xyz"])
@pytest.mark.parametrize("content", [b"", b"not an array" * 20])
def test_damaged_file_is_named(suffix, content):
    Path(f"bad.{suffix}").write_bytes(content)
    with pytest.raises(ValueError, match=f"bad.{suffix}"):
        read_array(f"bad.{suffix}")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("data type = 2", "data type = 99", "ENVI data type 99 is unknown"),
        ("ENVI\n", "ENVI\nmajor frame offsets = {4, 4}\n", "'major frame offsets' is not"),
        ("ENVI\n", "", "Cube.hdr is no ENVI header"),
    ],
)
def test_a_known_cause_is_not_called_damage_however_it_is_spelt(old, new, cause):
    Path("Cube.hdr").write_text(save_envi().read_text().replace(old, new, 1))
    Path("cube.img").rename("Cube.img")
    with pytest.raises(ValueError, match=rf"^Cannot read Cube\.hdr: {cause}"):
        read_array("Cube.hdr")


def test_an_error_of_a_library_is_not_taken_for_ours_however_it_is_spelt(monkeypatch):
    def failing(*_, **__):
        raise ValueError("bad magic.")

    np.save("a.npy", CUBE)
    monkeypatch.setattr(np, "load", failing)
    with pytest.raises(ValueError, match=r"damaged or of another kind \(bad magic"):
        read_array("a.npy")
