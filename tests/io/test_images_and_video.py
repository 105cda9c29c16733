"""Images, folders and video, made and checked by the libraries of the field."""

from pathlib import Path

import numpy as np
import pytest

import tensorly_ttt as ttt

Image = pytest.importorskip("PIL.Image")
ImageOps = pytest.importorskip("PIL.ImageOps")
imagecodecs = pytest.importorskip("imagecodecs")
av = pytest.importorskip("av")
rasterio = pytest.importorskip("rasterio")
pytest.importorskip("tifffile")

equal = np.testing.assert_array_equal
CLIPS = ["mp4 libx264", "mov libx264", "mkv libx264", "webm libvpx", "avi mpeg4", "avi libx264"]


def noise(*shape, bits=8):
    return np.random.default_rng(0).integers(0, 2**bits, shape, "uint8" if bits == 8 else "uint16")


def clip(folder, kind, *, audio=0, rate=25, start=0, turn=None):
    suffix, codec = kind.split()
    path = folder / f"a.{suffix}"
    options = {"movflags": "faststart"} if suffix == "mp4" else {}
    with av.open(str(path), "w", options=options) as file:
        stream = file.add_stream(codec, rate, options={"bf": "2"}, width=48, height=32)
        if turn:
            stream.set_display_rotation(turn[0], hflip=turn[1])
        if audio:
            name = {"webm": "libopus", "avi": "mp2"}.get(suffix, "aac")
            sound = file.add_stream(name, 48000, layout="mono")
            silence = av.AudioFrame.from_ndarray(np.zeros((1, audio), "int16"), layout="mono")
            silence.sample_rate, silence.pts = 48000, 0
            file.mux([*sound.encode(silence), *sound.encode()])
        for n, image in enumerate(noise(20, 32, 48, 3), start):
            frame = av.VideoFrame.from_ndarray(image)
            frame.pts = n
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


def cut(path, fraction):
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * fraction)])


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientations(tmp_path, suffix, orientation):
    path, exif = tmp_path / f"a.{suffix}", Image.Exif()
    exif[274] = orientation
    Image.fromarray(noise(5, 7, 3)).save(path, exif=exif)
    with Image.open(path) as image:
        equal(ttt.io.read(path).array, ImageOps.exif_transpose(image))


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("suffix", ["png", "jp2"])
def test_depths_and_channels(tmp_path, suffix, channels, bits):
    image, path = noise(33, 35, *channels, bits=bits), tmp_path / f"a.{suffix}"
    encode = imagecodecs.png_encode if suffix == "png" else imagecodecs.jpeg2k_encode
    path.write_bytes(encode(image))
    ttt.io.write(tmp_path / "b.png", ttt.io.read(path))
    equal(imagecodecs.png_decode((tmp_path / "b.png").read_bytes()), image, strict=True)
    assert ttt.io.read(path, gray=True).array.shape == (33, 35)


@pytest.mark.parametrize("largest", [100, 255, 1023, 65535])
@pytest.mark.parametrize("magic", ["P2", "P3", "P5", "P6"])
def test_netpbm_keeps_its_values(tmp_path, magic, largest):
    image = noise(4, 5, *[3] * (magic in ("P3", "P6")), bits=16) % largest
    body = image.astype(">u2" if largest > 255 else "u1").tobytes()
    if magic in ("P2", "P3"):
        body = " ".join(map(str, image.flat)).encode() + b"\n"
    (tmp_path / "a.pnm").write_bytes(f"{magic}\n5 4\n{largest}\n".encode() + body)
    data = ttt.io.read(tmp_path / "a.pnm")
    equal(data.array, image)
    ttt.io.write(tmp_path / "b.pnm", data)
    header = f"{'P5' if image.ndim == 2 else 'P6'}\n5 4\n{largest}\n".encode()
    counts = image.astype(">u2" if largest > 255 else "u1").tobytes()
    assert (tmp_path / "b.pnm").read_bytes() == header + counts


@pytest.mark.parametrize("name", ["a.png", "a.mkv", "a.avi"])
def test_gaps_and_metadata_survive(tmp_path, name):
    image = np.ma.masked_less(noise(8, 8, 3, bits=16), 9000)
    ttt.io.write(tmp_path / name, image, {"description": "é = {a},\nb"})
    back = ttt.io.read(tmp_path / name)
    equal(np.ma.getmaskarray(back.array), image.mask)
    assert back.metadata["description"] == "é = {a},\nb"


@pytest.mark.parametrize("name", ["a.bmp", "a.npy"])
def test_gaps_that_a_format_cannot_declare(tmp_path, name):
    with pytest.warns(UserWarning, match="gaps"):
        ttt.io.write(tmp_path / name, np.ma.masked_less(noise(4, 4), 99))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("bits", [8, 16])
def test_gaps_in_a_grey_png(tmp_path, bits):
    image = np.ma.masked_less(noise(4, 4, bits=bits), 2**bits // 2)
    ttt.io.write(tmp_path / "a.png", image)
    equal(ttt.io.read(tmp_path / "a.png").array.mask, image.mask)
    with rasterio.open(tmp_path / "a.png") as raster:
        equal(raster.read_masks(1) == 0, image.mask)


@pytest.mark.parametrize("fraction", [0, 0.01, 0.3, 0.6, 0.95])
@pytest.mark.parametrize("suffix", ["png", "jpg", "ppm", "gif", "jp2", "j2k", "bmp", "webp"])
def test_truncated_images(tmp_path, suffix, fraction):
    path, (first, *rest) = tmp_path / f"a.{suffix}", map(Image.fromarray, noise(3, 40, 40, 3))
    first.save(path, **({"append_images": rest, "save_all": True} if suffix == "gif" else {}))
    cut(path, fraction)
    with pytest.raises(ValueError, match="is truncated"):
        ttt.io.read(path)


def test_animation_cut_between_frames(tmp_path):
    path, (first, *rest) = tmp_path / "a.gif", map(Image.fromarray, noise(3, 9, 9, 3))
    first.save(path, append_images=rest, save_all=True, duration=50)
    data = ttt.io.read(path)
    assert (data.array.shape, data.metadata["frame_rate"]) == ((9, 9, 3, 3), 20)
    path.write_bytes(path.read_bytes().rpartition(b"!\xf9\x04")[0])
    with pytest.warns(UserWarning, match="truncated"):
        ttt.io.read(path)


def test_folder(tmp_path):
    cube = noise(4, 5, 11, bits=16)
    for n in range(11):
        Image.fromarray(cube[..., n]).save(tmp_path / f"band_{n}.png")
    equal(ttt.io.read(tmp_path).array, cube)
    Image.new("RGB", (5, 4)).save(tmp_path / "preview.png")
    with pytest.raises(ValueError, match="differ"):
        ttt.io.read(tmp_path)
    equal(ttt.io.read(tmp_path, "band*").array, cube)


@pytest.mark.parametrize("suffix", ["mkv", "avi"])
@pytest.mark.parametrize("bits", [8, 10, 16])
@pytest.mark.parametrize("channels", [(), (3,), (4,)])
def test_lossless_video(tmp_path, suffix, channels, bits):
    frames, path = noise(9, 11, *channels, 4, bits=bits), tmp_path / f"a.{suffix}"
    ttt.io.write(path, frames, {"frame_rate": 30000 / 1001, "bits": bits})
    back = ttt.io.read(path)
    equal(back.array, frames, strict=True)
    assert back.metadata["frame_rate"] == pytest.approx(30000 / 1001)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_turned_video(tmp_path, degrees, mirrored):
    if not hasattr(av.VideoStream, "set_display_rotation"):
        pytest.skip("this PyAV cannot write a display matrix")
    expected = np.rot90(ttt.io.read_array(clip(tmp_path, "mp4 mpeg4")), degrees // 90)
    found = ttt.io.read_array(clip(tmp_path, "mp4 mpeg4", turn=(degrees, mirrored)))
    equal(found, expected[:, ::-1] if mirrored else expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{}, {"audio": 9000}, {"audio": 96000, "rate": 120}, {"start": 50}]
)
@pytest.mark.parametrize("kind", CLIPS)
def test_complete_video_is_quiet(tmp_path, kind, options):
    assert ttt.io.read(clip(tmp_path, kind, **options)).array.shape == (32, 48, 3, 20)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fraction", [0.01, 0.5, 0.8, 0.93])
@pytest.mark.parametrize("kind", [*CLIPS, "y4m rawvideo"])
def test_truncated_video(tmp_path, kind, fraction):
    cut(path := clip(tmp_path, kind), fraction)
    with pytest.raises((ValueError, UserWarning), match="is truncated"):
        ttt.io.read(path)


def test_raw_yuv(tmp_path):
    content, path = noise(3, 36), tmp_path / "a.yuv"
    content.tofile(path)
    assert ttt.io.read(path, image_size=(4, 6)).array.shape == (4, 6, 3, 3)
    equal(ttt.io.read_array(path, image_size=(4, 6), gray=True)[..., 1].flat, content[1, :24])
    cut(path, 0.9)
    with pytest.raises(ValueError, match="is truncated"):
        ttt.io.read(path, image_size=(4, 6))


@pytest.mark.filterwarnings("error")
def test_a_clip_trimmed_by_an_edit_list_is_quiet(tmp_path):
    assert ttt.io.read(clip(tmp_path, "mp4 mpeg4", start=-15)).array.shape[-1] == 5


def test_png_text_under_any_name(tmp_path):
    ttt.io.write(tmp_path / "a.png", noise(4, 4), {"text": {"光": "é"}})
    assert ttt.io.read(tmp_path / "a.png").metadata["text"] == {"光": "é"}


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("depth", [2, 4])
def test_a_grey_png_of_few_bits_keeps_its_counts_and_its_depth(depth):
    counts, layout = noise(5, 7) % 2**depth, {"width": 7, "height": 5, "count": 1, "dtype": "uint8"}
    with rasterio.open("a.png", "w", "PNG", nbits=depth, **layout) as file:
        file.write(counts, 1)
    data = ttt.io.read("a.png")
    equal(data.array, counts)
    ttt.io.write("b.png", ttt.compress(data, max_error=0, verbose=False))
    with rasterio.open("b.png") as file:
        equal(file.read(1), counts)
    equal(Image.open("b.png"), Image.open("a.png"))


def test_a_video_opens_although_a_tag_is_not_utf8():
    frames = np.arange(96, dtype="u1").reshape(4, 8, 3)
    ttt.io.write("a.avi", frames, {"title": "cafe"})
    content = Path("a.avi").read_bytes()
    assert b"Lavf" in content
    Path("a.avi").write_bytes(content.replace(b"Lavf", b"L\xe9vf").replace(b"cafe", b"caf\xe9"))
    back = ttt.io.read("a.avi")
    assert np.array_equal(back.array, frames)
    assert ttt.load(ttt.compress(back, max_error=0).to_bytes()).metadata["title"].startswith("caf")
