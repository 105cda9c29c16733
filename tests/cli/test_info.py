"""`info` agrees with `load`, and decodes nothing."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest
from reference import decaying, smooth_image
from stream_cases import DATA, SAVED

import tensorly_ttt as ttt
from tensorly_ttt.__main__ import main
from tensorly_ttt._data.fills import Fill
from tensorly_ttt._files.codec.stream import Field, read_header, read_stream, write_stream
from tensorly_ttt._files.codec.wire import Writer

X = smooth_image(12, 10, 6)


@pytest.fixture
def info(capsys, tmp_path):
    def run(content, *flags):
        (tmp_path / "a.ttt").write_bytes(content)
        capsys.readouterr()
        status = main(["info", str(tmp_path / "a.ttt"), *flags])
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if flags else out

    return run


def check(info, content):
    loaded = ttt.load(content)
    train = getattr(loaded, "decomposition", loaded)
    expected = {"shape": loaded.shape, "nbytes": len(content)}
    expected |= {"n_params": loaded.n_params, "rank": train.rank}
    if loaded is not train:
        expected |= {
            "dtype": loaded.source_dtype,
            "target": loaded.target,
            "rel_error": loaded.rel_error,
            "compression_ratio": pytest.approx(loaded.compression_ratio, rel=0.2),
            "entries_without_data": 0 if loaded.mask is None else int((~loaded.mask).sum()),
            "folded_shape": train.shape,
            "metadata": loaded.metadata,
        }
    found = info(content, "--json")
    assert found.pop("compression_ratio", None) == expected.pop("compression_ratio", None)
    assert found == json.loads(json.dumps(expected, default=np.ndarray.tolist))
    words = repr(train).split("(")[0] if loaded is train else f"modes {train.shape[:-1]}"
    assert words in info(content)
    if loaded is not train:
        first, second, _ = str(loaded).splitlines()
        assert second.split(", ")[0] in info(content)
        assert first.split("x), ")[1] + "\n" in info(content)


@pytest.mark.parametrize("name", SAVED)
def test_streams(info, name):
    check(info, (DATA / f"{name}.ttt").read_bytes())


@pytest.mark.parametrize("dtype", ["f8", "c8"])
@pytest.mark.parametrize("transform", ["fft", "dct", "pca", np.eye(6)[::-1]])
def test_archives(info, transform, dtype):
    x = decaying((5, 4, 3, 6), dtype, terms=2)
    sliced = ttt.tatcu(x, rel_error=0.3, transform=transform)
    folding = ttt.Folding(x.shape)
    for each in (
        sliced,
        ttt.tubal_tensor_train(x, 2, transform=transform),
        ttt.tubal_tensor_ring(x, 2, transform=transform),
        ttt.CompressedArray(sliced, folding, 0.3, x.dtype.name, target={"rel_error": 0.3}),
    ):
        ttt.save("saved", each)
        check(info, Path("saved").read_bytes())


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({"rel_error": 0.1}, "target: rel_error=0.1"),
        ({"max_error": 0.25}, "target: max_error=0.25"),
        ({"max_error": [1, 1, 0, 0.5, 1, 1]}, "target: max_error=[1.0, 1.0, 0.0, 0.5, 1.0, 1.0]"),
        ({"max_error": np.arange(1, 61).reshape(10, 6) / 100}, "max_error from 0.01 to 0.6"),
    ],
)
def test_the_target_is_shown(info, options, line):
    content = ttt.compress(X, verbose=False, **options).to_bytes()
    assert line in info(content)
    check(info, content)


def test_the_payload_is_not_decoded(info):
    content = (DATA / "v3" / "cube.ttt").read_bytes()
    payload = read_header(content).places[Field.PAYLOAD]
    broken = content[: payload.start + 30].ljust(len(content), b"\xff")
    assert info(broken, "--json") == info(content, "--json")


@pytest.mark.parametrize("name", ["v2/gaps", "v3/gaps", "v3/numbers"])
def test_a_truncated_file_is_refused(info, name):
    content = (DATA / f"{name}.ttt").read_bytes()
    for size in (0, 4, 5, 30, len(content) - 1):
        assert "Copy or save it again" in info(content[:size])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("varies", [(True, False, False), (True, True, True)])
def test_a_masked_stream_of_a_huge_shape(info, version, varies, monkeypatch):
    shape, mask = (8, 2**24, 2**24), np.arange(8).reshape(8, 1, 1) < 2
    fill, stream = Writer(), Writer()
    fill.real(np.nan), fill.count(0), fill.flags(varies), fill.count(0)
    fill.deflated(np.packbits(mask).tobytes())
    contents = read_stream((DATA / "v3" / "cube.ttt").read_bytes())
    if version == 3:
        monkeypatch.setattr(
            "tensorly_ttt._files.codec.stream._write_fill",
            lambda _, to: to.content.extend(fill.content),
        )
        huge = contents._replace(folding=ttt.Folding(shape), fills=[Fill(mask, np.nan)])
        content = write_stream(huge)
    else:
        stream.count(2, 2), stream.blob(b"float64"), stream.real(0.1), stream.counts(shape)
        stream.count(0, 0, 0, 3, 1, 0, 1, 1, 1, 2, 1), stream.content.extend(fill.content)
        stream.deflated(b""), stream.blob(contents.payload)
        content = b"\x89TTT" + stream.content
        content += zlib.crc32(content).to_bytes(4, "little")
    is_unknown = version == 2 and all(varies)
    assert ("with a mask" if is_unknown else "25.0% without data") in info(content)
    assert info(content, "--json")["entries_without_data"] == (None if is_unknown else 2**49)


@pytest.mark.parametrize("name", ["gaps", "dry", "bands", "numbers"])
def test_masks_and_kept_entries_are_not_read(info, name):
    content = (DATA / "v3" / f"{name}.ttt").read_bytes()
    broken = bytearray(content)
    for tag, place in read_header(content).places.items():
        if tag in (Field.FILLS, Field.KEPT):
            broken[place] = b"\xff" * (place.stop - place.start)
    assert broken != content
    assert (info(broken), info(broken, "--json")) == (info(content), info(content, "--json"))


def test_long_metadata_is_left_to_json(info):
    note = {"note": np.random.default_rng(0).bytes(2**17).hex()}
    content = write_stream(read_stream((DATA / "v3/cube.ttt").read_bytes())._replace(metadata=note))
    assert "metadata: see --json" in info(content) and info(content, "--json")["metadata"] == note
