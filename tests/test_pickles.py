"""What a release pickled keeps loading, and new pickles name nothing private."""

import copy
import io
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, host
from release_pickles import CUBE, numbers_in

import tensorly_ttt as ttt

DATA = Path(__file__).parent / "data" / "pickles"
PICKLES = sorted(DATA.glob("*/*.pickle"))


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert "tensorly_ttt" not in module or (module == "tensorly_ttt" and name in ttt.__all__)
        return super().find_class(module, name)


def pickled_again(kept, protocol=None):
    return PublicOnly(io.BytesIO(pickle.dumps(kept, protocol))).load()


def assert_usable(kept, expected):
    assert "object at" not in repr(kept)
    assert_same(numbers_in(kept), expected)
    if isinstance(kept, (ttt.TTTensor, ttt.TubalTRTensor, ttt.CompressedArray)):
        ttt.save("kept", kept)
        assert_same(ttt.load("kept").to_tensor(), expected)
    if isinstance(kept, (ttt.TTTensor, ttt.CompressedArray)):
        assert_same(kept.at[1:, [0, 2]], expected[1:, [0, 2]])
    if isinstance(kept, ttt.TTTensor):
        assert_same((kept + 2 * kept).to_tensor(), 3 * expected)


def assert_same(found, expected):
    np.testing.assert_allclose(host(found), expected, atol=1e-9)


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_released_pickles_load_whole_and_pickle_again(path):
    if path.stem == "codec":
        pytest.importorskip("zarr.abc.codec")
    kept = pickle.loads(path.read_bytes())
    for each in (kept, pickled_again(kept), pickled_again(kept, 2), copy.deepcopy(kept)):
        assert_usable(each, np.load(path.with_name("expected.npz"))[path.stem])
        assert (type(each), repr(each)) == (type(kept), repr(kept))
        if path.stem in ("gaps", "bytes"):
            assert (each.metadata, each.mask.all()) == ({"description": "a cube"}, False)
        if path.stem == "tatcu_read":
            assert "own ranks" in repr(each)


def test_a_pickle_imports_the_package_itself():
    paths = [DATA / "ba2bd21" / "tatcu.pickle", Path("new.pickle")]
    paths[1].write_bytes(pickle.dumps(ttt.random_ttt((2, 3), 1)))
    environment = os.environ | {"PYTHONPATH": str(Path(ttt.__file__).parents[1])}
    for path in paths:
        code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb')).norm()"
        subprocess.run([sys.executable, "-c", code, path], check=True, env=environment)


@pytest.mark.backends("pytorch")
@pytest.mark.parametrize("release", ["ba2bd21", "3f9cf9c", "b0bd7ca"])
def test_what_torch_saved_loads(backend, release):
    saved = pytest.importorskip("torch").load(DATA / release / "trains.pt", weights_only=False)
    for name, expected in np.load(DATA / release / "trains.npz").items():
        assert_usable(saved[name], expected)
        assert_usable(pickled_again(saved[name]), expected)


@pytest.mark.backends("pytorch")
def test_torch_loads_a_train_as_weights_with_its_dtype_and_gradients(backend, pytestconfig):
    if pytestconfig.getoption("pretend_gpu"):
        pytest.skip("the stand-in's tensors are no weights to PyTorch")
    torch = pytest.importorskip("torch")
    train = ttt.tubal_tensor_train(CUBE.astype("f4"), 2, transform="pca")
    train[0].requires_grad_()
    torch.save(train, "train.pt")
    with torch.serialization.safe_globals([ttt.unpickle]):
        loaded = torch.load("train.pt", weights_only=True)
    assert [core.requires_grad for core in loaded] == [True, False]
    assert torch.equal(loaded.to_tensor(), train.to_tensor())


@pytest.mark.parametrize(
    ("module", "name", "expected"),
    [("_compression.compress", "compress", "compress"), ("io._saved", "load", "load")],
)
def test_a_function_that_a_release_pickled_by_its_module_loads(module, name, expected):
    assert pickle.loads(f"ctensorly_ttt.{module}\n{name}\n.".encode()) is getattr(ttt, expected)


class Labelled(ttt.TTTensor):
    pass


@pytest.mark.parametrize("kind", [ttt.TTTensor, Labelled])
def test_subclasses_and_attributes_of_the_user_survive(kind):
    train = kind(ttt.random_ttt((3, 4, 2), 2, transform="dct"))
    train.label = "mine"
    loaded = pickled_again(train)
    assert (type(loaded), loaded.label) == (kind, "mine")
    assert_close(loaded, train.to_tensor())


@pytest.mark.parametrize("name", ["Unknown", "io._saved.Path"])
def test_a_pickle_gets_only_the_public_classes(name):
    with pytest.raises(ValueError, match="newer"):
        ttt.unpickle(name, {"attributes": {}})
