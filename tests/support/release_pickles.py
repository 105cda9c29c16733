"""Pickles what users keep, as fixtures of a release. With that release first on the path, run:

$ python tests/support/release_pickles.py tests/data/pickles/COMMIT
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import tensorly as tl

import tensorly_ttt as ttt

ROWS, COLUMNS, BANDS = np.indices((6, 8, 4))
CUBE = np.round(100 * np.sin(ROWS / 3 + COLUMNS / 4 + BANDS) + 20 * np.cos(ROWS * COLUMNS + BANDS))
KNOWN = (ROWS + 2 * COLUMNS + 3 * BANDS) % 5 > 0


def trains():
    x = tl.tensor(CUBE)
    rotation = np.linalg.qr(np.cos(np.arange(16.0) ** 2).reshape(4, 4))[0]
    read, edited = (ttt.tatcu(x, rel_error=0.2, transform="dct") for _ in range(2))
    assert read.factors
    edited.factors[0] *= 2
    return {
        "train": ttt.tubal_tensor_train(x, 2),
        "complex": ttt.tubal_tensor_train(x * (1 + 2j), 2),
        "dct": ttt.tubal_tensor_train(x, 2, transform="dct"),
        "dct_factors": ttt.tubal_tensor_train(x, 2, transform="dct").factors,
        "pca": ttt.tubal_tensor_train(x, 2, transform="pca"),
        "matrix": ttt.tubal_tensor_train(x, 2, transform=rotation),
        "ring": ttt.tubal_tensor_ring(x, 2),
        "tatcu": ttt.tatcu(x, rel_error=0.2),
        "tatcu_pca": ttt.tatcu(x, rel_error=0.3, transform="pca"),
        "tatcu_read": read,
        "tatcu_edited": edited,
        "estimator": ttt.TATCU(rel_error=0.2).fit(x),
        "compressed": ttt.compress(x, rel_error=0.2, verbose=False),
    }


def results():
    found = {
        "folding": ttt.Folding.quadtree(CUBE.shape),
        "completion": ttt.complete(CUBE, KNOWN, 2, random_state=0),
        "comparison": ttt.compare(CUBE, rel_error=0.2, methods=["tatcu", "tt"], verbose=False),
    }
    if not hasattr(ttt.io, "Dataset"):  # The first release had no results in bytes.
        return found
    dataset = ttt.io.Dataset(np.ma.array(CUBE, mask=~KNOWN), {"description": "a cube"})
    large = np.tile(CUBE, (4, 4, 2)).astype(np.int16)
    return found | {
        "dataset": dataset,
        "gaps": ttt.compress(dataset, rel_error=0.2, verbose=False),
        "bytes": ttt.compress(dataset, rel_error=0.2, minimize="bytes", verbose=False),
        "corrected": ttt.compress(large, max_error=2, verbose=False),
        "verbatim": ttt.compress(CUBE / 7, max_error=0, verbose=False),
        "codec": ttt.io.ZarrCodec(max_error=0.5),
    }


def numbers_in(kept):
    """An array that stands for what was kept."""
    if isinstance(kept, list):
        return ttt.ttt_to_tensor(kept)
    if isinstance(kept, ttt.TATCU):
        return kept.decomposition_.to_tensor()
    if isinstance(kept, ttt.Folding):
        return kept.fold(CUBE)
    if isinstance(kept, ttt.Completion):
        return kept.tensor
    if isinstance(kept, ttt.Comparison):
        return np.array([[row.rel_error, row.n_params] for row in kept.rows])
    if hasattr(kept, "metadata") and hasattr(kept, "array"):
        return kept.array.filled(np.nan)
    return kept.to_tensor() if hasattr(kept, "to_tensor") else np.array(kept.max_error)


if __name__ == "__main__":
    import torch

    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    objects = trains() | results()
    for name, kept in objects.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(kept))
    np.savez_compressed(folder / "expected.npz", **{k: numbers_in(v) for k, v in objects.items()})
    tl.set_backend("pytorch")
    objects = trains()
    torch.save(objects, folder / "trains.pt")
    np.savez_compressed(folder / "trains.npz", **{k: numbers_in(v) for k, v in objects.items()})
