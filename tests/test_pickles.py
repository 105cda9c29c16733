"""What a release pickled keeps loading."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from reference import host
from release_pickles import numbers_in

DATA = Path(__file__).parent / "data"
PICKLES = sorted(DATA.glob("pickles/3f9cf9c/*.pickle"))


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_released_pickles_load(path):
    expected = np.load(path.with_name("expected.npz"))[path.stem]
    np.testing.assert_allclose(numbers_in(pickle.loads(path.read_bytes())), expected, atol=1e-9)


@pytest.mark.backends("pytorch")
@pytest.mark.parametrize("release", ["3f9cf9c"])
def test_what_torch_saved_loads(backend, release):
    folder = DATA / "pickles" / release
    saved = pytest.importorskip("torch").load(folder / "trains.pt", weights_only=False)
    for name, expected in np.load(folder / "trains.npz").items():
        np.testing.assert_allclose(host(numbers_in(saved[name])), expected, atol=1e-9)
