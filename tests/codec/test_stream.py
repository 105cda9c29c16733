"""Format versions 2 and 3: old files keep opening, and damaged ones are refused."""

import dataclasses
import os
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, gaussian, host
from stream_cases import CASES, CUBE, DATA, SAVED

import tensorly_ttt as ttt
from tensorly_ttt._files.codec import integers, sparsify
from tensorly_ttt._files.codec.stream import Field, read_header, read_stream, write_stream
from tensorly_ttt._files.codec.wire import Reader, Writer

# Version 3 has the payloads of version 2, so only what it adds is put through the slow tests.
DISTINCT = [name for name in SAVED if "v2" in name] + ["v3/gaps", "v3/fourier_odd"]


def sealed(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


def check_opens(saved):
    loaded, (version, name) = ttt.load(DATA / f"{saved}.ttt"), saved.split("/")
    with np.load(DATA / version / "expected.npz") as expected:
        np.testing.assert_allclose(
            host(loaded.to_tensor()), expected[name], 1e-6, 1e-9, strict=True
        )
    assert loaded.metadata == getattr(CASES[name][0], "metadata", {})


@pytest.mark.parametrize("name", [name for name in SAVED if "v2" in name])
def test_files_of_version_2_keep_opening(backend, name):
    check_opens(name)


@pytest.mark.parametrize("name", [name for name in SAVED if "v3" in name])
def test_files_of_version_3_keep_opening(name):
    check_opens(name)


@pytest.mark.parametrize("name", ["gaps", "numbers", "fourier_odd", "fourier_one_mode"])
def test_the_header_alone_describes_a_stream(name):
    content, source = (DATA / "v3" / f"{name}.ttt").read_bytes(), np.asarray(CASES[name][0])
    loaded, body = ttt.load(content), read_header(content).places[Field.PAYLOAD].start
    header = read_header(content[:body])
    assert body < 96
    assert (header.folding.shape, header.source_dtype) == (source.shape, source.dtype.name)
    assert (header.rel_error, header.nbytes) == (loaded.rel_error, len(content))
    for place in range(5, body):
        with pytest.raises(ValueError, match=r"checksum|declares"):
            read_header(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 : body])


def test_a_field_of_a_later_release_is_named():
    content = (DATA / "v3" / "cube.ttt").read_bytes()
    size, added = content[5], bytes([101, 1, 0])  # an odd tag, its length, and its byte
    header = sealed(content[:5] + bytes([size + len(added)]) + content[6 : 6 + size] + added)
    with pytest.raises(ValueError, match=r"number 101.*Upgrade"):
        ttt.load(sealed(header + content[6 + size + 4 : -4]))


def test_a_file_is_known_by_its_content_and_version_1_is_used_where_it_can_be():
    plain = ttt.compress(CUBE, rel_error=0.05)
    for name, compressed, start in [
        ("a.npz", ttt.compress(CUBE, max_error=5), b"\x89TTT"),
        ("b.ttt", plain, b"PK"),
        ("c", dataclasses.replace(plain, metadata={"bands": np.arange(2)}), b"\x89TTT"),
    ]:
        ttt.save(name, compressed)
        assert Path(name).read_bytes() == compressed.to_bytes()
        assert (compressed.to_bytes().startswith(start), compressed.nbytes) == (
            True,
            os.path.getsize(name),
        )
        for source in (
            name,
            name.encode(),
            compressed.to_bytes(),
            memoryview(compressed.to_bytes()),
        ):
            assert_close(ttt.load(source), compressed.to_tensor())
    assert ttt.load("c").metadata == {"bands": [0, 1]}


def test_what_would_not_load_is_not_saved():
    plain = ttt.compress(CUBE, rel_error=0.05)
    edited = ttt.random_ttt((3, 4, 5), 2)
    edited.factors[0] = edited[0][:, :, :1]
    for broken in (
        dataclasses.replace(plain, rel_error=np.inf),
        dataclasses.replace(plain, folding=ttt.Folding((2, 2))),
        dataclasses.replace(plain, metadata={"when": object()}),
        edited,
    ):
        with pytest.raises((TypeError, ValueError)):
            ttt.save("out.ttt", broken)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("name", DISTINCT)
def test_every_damaged_stream_is_refused(name):
    content, rng = (DATA / f"{name}.ttt").read_bytes(), np.random.default_rng(0)
    damaged = [content[:cut] for cut in rng.integers(len(content), size=20)] + [content + b"\0"]
    for bit in [*range(64), *rng.integers(8 * len(content), size=100)]:
        flipped = bytearray(content)
        flipped[bit // 8] ^= 1 << bit % 8
        damaged.append(flipped)
    for each in damaged:
        with pytest.raises(ValueError, match="damaged"):
            ttt.load(each)


@pytest.mark.parametrize("name", DISTINCT)
def test_damage_behind_a_right_checksum_is_refused_or_harmless(name):
    body, rng, refused = (DATA / f"{name}.ttt").read_bytes()[:-4], np.random.default_rng(1), 0
    for _ in range(60):
        changed = bytearray(body)
        changed[rng.integers(4, rng.choice([min(120, len(body)), len(body)]))] = rng.integers(256)
        try:
            loaded = ttt.load(sealed(changed))
        except ValueError:
            refused += 1
        else:
            with np.errstate(all="ignore"):
                assert loaded.to_tensor().shape == loaded.shape
    assert refused


@pytest.mark.parametrize("name", ["cube", "signal", "verbatim", "gaps", "numbers", "fourier_even"])
def test_a_short_stream_that_declares_a_huge_size_allocates_nothing(name):
    contents = read_stream((DATA / "v3" / f"{name}.ttt").read_bytes())
    old = contents.folding
    huge = ttt.Folding(
        [1_000_000_000, *old.shape[1:]], modes=old.modes if old.split == old.shape else None
    )
    stream = write_stream(contents._replace(folding=huge))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"declares|does not match"):
            ttt.load(stream)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_a_huge_array_of_almost_nothing_is_padded_so_that_it_loads():
    x = np.zeros(3_000_000, "f4")
    x[5] = 1
    assert np.abs(ttt.load(ttt.compress(x, max_error=0.1).to_bytes()).to_tensor() - x).max() <= 0.1


def test_a_newer_version_is_named():
    with pytest.raises(ValueError, match="version 4, newer"):
        ttt.load(sealed(b"\x89TTT\x04 and whatever follows"))


@pytest.mark.parametrize(
    "shape", [(1, 1), (3, 2500), (2, 9, 11), (2, 3, 4, 9, 5), (2100, 3), (1, 2, 2100), (40, 20, 20)]
)
@pytest.mark.parametrize("scale", [0.01, 3, 1e11])
def test_integers_come_back_exactly(monkeypatch, shape, scale):
    monkeypatch.setattr(integers, "_RUN", 3000)
    values = np.rint(scale * gaussian(shape) ** 3 / 30).astype(np.int64)
    halved, planes = [False] + [True] * (len(shape) - 1), values.reshape(len(values), -1)
    stream, header, writer = Writer(), Writer(), integers.IntegerWriter()
    writer.add_slices(values, halved)
    writer.add_planes(planes, header)
    writer.write(stream)
    reader = integers.IntegerReader(Reader(bytes(stream.content)))
    assert np.array_equal(reader.slices(shape, halved), values)
    assert np.array_equal(reader.planes(planes.shape, Reader(bytes(header.content))), planes)
    reader.expect_end()


@pytest.mark.parametrize("length", [8, 7])
def test_wavelet_is_the_filter_pair_of_jpeg_2000(length):
    low = [0.026748757411, -0.016864118443, -0.078223266529, 0.266864118443, 0.602949018236]
    high = [0.091271763114, -0.057543526229, -0.591271763114, 1.115087052457]
    line = gaussian(length)
    smooth, details = (
        np.convolve(np.pad(line, len(half) - 1, "reflect"), half + half[-2::-1], "valid")
        for half in (low, high)
    )
    expected = np.concatenate([smooth[::2] * 2**0.5, details[1::2] / 2**0.5])
    assert_close(sparsify.forward(line[None], (sparsify.Map.WAVELET,))[0], expected, 1e-8)


@pytest.mark.parametrize("step", [np.nan, np.inf, 1e308])
def test_a_stream_whose_cores_are_not_finite_is_refused(step):
    contents = read_stream(ttt.compress(CUBE, rel_error=0.01, minimize="bytes").to_bytes())
    # The payload starts with a byte for its kind, one for its exponent, and then its step.
    payload = contents.payload[:2] + np.array(step, "<f8").tobytes() + contents.payload[10:]
    with pytest.raises(ValueError, match="cores are not finite"):
        ttt.load(write_stream(contents._replace(payload=payload)))
