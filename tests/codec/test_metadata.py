"""Arrays in metadata are stored in binary, and come back as JSON would give them."""

import json
import zlib
from dataclasses import replace

import numpy as np
import pytest
import spec_decoder

import tensorly_ttt as ttt
from tensorly_ttt._data.dataset import as_json, plain

RNG = np.random.default_rng(0)
Y, X = np.ogrid[:60, :70]
LATITUDE = 40 + 0.05 * Y + np.sin(X / 50)
ODD = np.r_[RNG.normal(size=200), np.nan, np.inf, -np.inf, -0.0, 5e-324]
ARRAYS = {
    "float32": LATITUDE.astype("f4").tolist(),
    "float64": LATITUDE,
    "decimals": LATITUDE.round(4).tolist(),
    "whole floats": np.arange(300.0).tolist(),
    "signed zero": [-0.0, *np.arange(300.0).tolist()],
    "not finite": ODD.tolist(),
    "spelled": plain(ODD),
    "spelled float32": plain(ODD.astype("f4")),
    "spelled in part": ["nan", *ODD.tolist()],
    "times": (2**60 + 3600 * np.arange(500)).tolist(),
    "extremes": [-(2**63), 2**63 - 1, *RNG.integers(-(2**63), 2**63, 99).tolist()],
    "unsigned": RNG.integers(2**64, size=99, dtype="u8").tolist(),
    "too wide": [-1, 2**64, *range(99)],
    "flags": RNG.integers(4, size=(9, 20, 30)).tolist(),
    "bools": (RNG.random((40, 50)) < 0.5).tolist(),
    "mixed": [1, 1.0, True, None, "1.5"] * 20,
    "text": ["1.5", "nan"] * 20,
    "ragged": [list(range(100)), None, [0.5] * 300, [], {1: None, "1": tuple(range(200))}],
}


@pytest.fixture(scope="module")
def bare():
    return ttt.compress(np.arange(6.0), max_error=0.1, verbose=False)


@pytest.mark.parametrize("name", [*ARRAYS, "all"])
def test_every_bit_and_type_comes_back(bare, name):
    metadata = ARRAYS if name == "all" else {"a": None, "b": [None, ARRAYS[name]], "c": None}
    content = replace(bare, metadata=metadata).to_bytes()
    expected = repr(json.loads(as_json(metadata)))
    assert repr(ttt.load(content).metadata) == expected
    assert repr(spec_decoder.metadata_of(content)) == expected


@pytest.mark.parametrize(
    ("name", "share"), [("float32", 0.1), ("float64", 0.2), ("decimals", 0.1), ("times", 0.1)]
)
def test_coordinates_take_a_fraction_of_their_deflated_text(bare, name, share):
    metadata = {"values": ARRAYS[name]}
    added = replace(bare, metadata=metadata).nbytes - bare.nbytes
    assert added < share * len(zlib.compress(as_json(metadata).encode()))
