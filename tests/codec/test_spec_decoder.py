"""doc/stream.rst is enough to write a decoder: spec_decoder.py agrees with the package."""

import numpy as np
import pytest
import spec_decoder
from stream_cases import DATA, SAVED

import tensorly_ttt as ttt
from tensorly_ttt._files.codec.integers import IntegerWriter
from tensorly_ttt._files.codec.wire import Writer

CODED = [name for name in SAVED if "numbers" not in name]  # whose payload is a file of version 1


@pytest.mark.parametrize("name", CODED)
def test_the_specification_decodes_saved_streams(name):
    path = DATA / f"{name}.ttt"
    expected = ttt.load(path).to_tensor()
    rounding = max(np.finfo(expected.dtype).eps, 1e-13) * abs(expected[np.isfinite(expected)]).max()
    decoded = spec_decoder.decode(path.read_bytes())
    np.testing.assert_allclose(decoded, expected, rtol=0, atol=rounding, strict=True)


@pytest.mark.parametrize(
    ("shape", "maps", "zero_slices"),
    [
        pytest.param((2048, 2, 2), (2, 2), 0, id="most small planes"),
        pytest.param((2049, 2, 2), (2, 2), 0, id="too many small planes"),
        pytest.param((1, 2, 2048), (0, 2), 0, id="longest narrow grid"),
        pytest.param((2, 2, 2049), (0, 2), 0, id="too long for a grid"),
        pytest.param((2, 6, 6, 7), (2, 0, 2), 0, id="tie of axes"),
        pytest.param((2, 9, 3, 7), (2, 2, 1), 0, id="axes apart"),
        pytest.param((2049, 64, 64), (2, 2), 2048, id="several runs"),
    ],
)
def test_the_specification_decodes_arrangements_beyond_the_saved_streams(shape, maps, zero_slices):
    rng = np.random.default_rng(0)
    values = np.zeros(shape, "i8")
    filled = values[zero_slices:]
    filled[...] = rng.standard_normal(filled.shape) * 2.0 ** rng.uniform(-10, 39, filled.shape)
    integers, stream = IntegerWriter(), Writer()
    integers.add_slices(values, [False, *(m == 2 for m in maps)])
    integers.write(stream)
    fields = spec_decoder.Fields(stream.content)
    coder = spec_decoder.Coder(fields.blob(), fields.blob(), fields.blob())
    assert np.array_equal(coder.slices(shape[0], shape[1:], maps), values)
