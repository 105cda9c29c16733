import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, error, host, smooth_image, transform_argument

import tensorly_ttt as ttt

DATA = Path(__file__).parents[1] / "data"
X = decaying((4, 5, 6, 4))
MAKERS = {
    "train": lambda: ttt.tubal_tensor_train(X.astype("f4"), 2),
    "slices": lambda: ttt.tatcu(X, rel_error=0.1),
    "complex": lambda: ttt.tatcu(decaying(X.shape, "c8"), rel_error=0.1, transform="dct"),
    "pca": lambda: ttt.tatcu(X, rel_error=0.5, transform="pca"),
    "common_pca": lambda: ttt.tubal_tensor_train(X, 2, transform="pca"),
    "matrix": lambda: ttt.tatcu(X, 2, transform=transform_argument("unitary", 4)),
    "ring": lambda: ttt.tubal_tensor_ring(X, 2),
    "compressed": lambda: ttt.compress((50 * smooth_image(13, 11)).astype("u1"), ratio=4),
}


@pytest.mark.parametrize("name", MAKERS)
def test_round_trip_onto_each_backend(backend, name):
    tl.set_backend("numpy")
    original = MAKERS[name]()
    dense = original.to_tensor()
    ttt.save("first", original)
    tl.set_backend(backend)
    ttt.save("second.npz", ttt.load("first"))
    loaded = ttt.load("second.npz")
    assert (type(loaded), str(loaded)) == (type(original), str(original))
    assert host(loaded.to_tensor()).dtype == dense.dtype
    assert_close(loaded, dense, 100 * np.finfo(dense.dtype).eps)


@pytest.mark.parametrize("name", MAKERS)
def test_files_of_version_1_keep_opening(name):
    with np.load(DATA / "v1" / "expected.npz") as expected:
        assert error(expected[name], ttt.load(DATA / "v1" / f"{name}.npz")) < 1e-6


def test_size_does_not_grow_with_the_number_of_slices():
    train = ttt.tatcu(np.random.default_rng(0).standard_normal((4, 4, 400)), rel_error=0.3)
    ttt.save("many.npz", train)
    assert os.path.getsize("many.npz") < 8 * train.n_params + 1000 + 4 * 201


def test_failed_save_leaves_the_old_file(monkeypatch):
    Path("out.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", lambda file, **_: (file.write(b"half"), 1 / 0))
    with pytest.raises(ZeroDivisionError):
        ttt.save("out.npz", MAKERS["train"]())
    assert [(p.name, p.read_bytes()) for p in Path().iterdir()] == [("out.npz", b"old")]
    with pytest.raises(TypeError, match="TTTensor"):
        ttt.save("out.npz", X)


def test_truncated_or_flipped_bytes_never_give_wrong_data():
    content = (DATA / "v1" / "slices.npz").read_bytes()
    expected = ttt.load(DATA / "v1" / "slices.npz").to_tensor()
    for cut in range(0, len(content), 97):
        Path("bad.npz").write_bytes(content[:cut])
        with pytest.raises(ValueError, match="truncated"):
            ttt.load("bad.npz")
    for n in range(0, len(content), 5):
        Path("bad.npz").write_bytes(content[:n] + bytes([content[n] ^ 0x55]) + content[n + 1 :])
        try:
            assert np.array_equal(ttt.load("bad.npz").to_tensor(), expected)
        except ValueError as refusal:
            assert "bad.npz" in str(refusal)


@pytest.mark.parametrize(
    ("fields", "members", "message"),
    [
        ({"version": 5}, {}, "newer"),
        ({"version": 2}, {}, "damaged"),
        ({"format": "other"}, {}, "not a tensorly_ttt file"),
        ({"shape": [10**9, 10**9, 6, 4]}, {}, "declare"),
        ({"kind": "tree"}, {}, "damaged"),
        ({}, {"ranks": np.array([[9, 1, 1, 1, 1]], "u1")}, "inconsistent"),
        ({}, {"values": np.array([None])}, "dtype"),
        ({}, {"header": np.arange(3.0)}, "not a tensorly_ttt file"),
    ],
)
def test_inconsistent_files(fields, members, message):
    with np.load(DATA / "v1" / "slices.npz") as archive:
        header = json.loads(archive["header"].tobytes()) | fields
        changed = {**archive, "header": np.frombuffer(json.dumps(header).encode(), "u1"), **members}
    np.savez("bad.npz", **changed)
    with pytest.raises(ValueError, match=message):
        ttt.load("bad.npz")


def test_declared_size_is_checked_before_allocation():
    huge = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        huge, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with (
        zipfile.ZipFile(DATA / "v1" / "slices.npz") as good,
        zipfile.ZipFile("bad.npz", "w") as bad,
    ):
        for name in good.namelist():
            bad.writestr(name, huge.getvalue() if name == "values.npy" else good.read(name))
    with pytest.raises(ValueError, match="declares 8000000000000 bytes"):
        ttt.load("bad.npz")
