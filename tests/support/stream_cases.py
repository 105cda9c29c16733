"""The arrays behind tests/data/v2 and v3. Between them, their streams use every field of a format.

To write the files of the newest version, while it is not released: python stream_cases.py
"""

from pathlib import Path

import numpy as np
from reference import decaying, gaussian, smooth_image

import tensorly_ttt as ttt

DATA = Path(__file__).parents[1] / "data"


def delayed(shape, dtype="f8", seed=0):
    """Two signals along the last axis, under circular delays that add up over the other axes."""
    rng, (*modes, length), x = np.random.default_rng(seed), shape, 0
    for signal in gaussian((2, length), dtype, seed):
        delays = sum(np.ix_(*(rng.integers(length, size=size) for size in modes)))
        x = x + signal[(np.arange(length) - np.expand_dims(delays, -1)) % length]
    return x


CUBE = 100 * smooth_image(26, 21, 14) + gaussian((26, 21, 14))
FOOTPRINT = np.hypot(*np.ogrid[-13:13, -10:11])[..., None] < 12
IN_BYTES = {"minimize": "bytes"}
FOURIER = {"transform": "fft", **IN_BYTES}
# Its spectrum is narrow, so that slices are dropped, and its modes are smooth, so they get maps.
PULSES = np.sinc((np.arange(16) - 5 - sum(np.ogrid[0:3:12j, 0:2:11j])[..., None]) / 3)

IN_VERSION_2 = {
    "cube": (CUBE, {"rel_error": 0.002, **IN_BYTES}),
    "image": (smooth_image(60, 45)[..., 0].round(1).astype("f4"), {"rmse": 0.03, **IN_BYTES}),
    "signal": (np.sin(np.arange(2501) ** 1.3 / 200), {"max_error": 0.01}),
    "whole": (np.rint(CUBE - 200).astype("i2"), {"max_error": 2, "nodata": 0}),
    "lossless": (np.rint(4 * CUBE).astype("u2"), {"max_error": 0}),
    "complex": (decaying((9, 8, 7), "c16") + gaussian((9, 8, 7), "c16") / 50, {"max_error": 0.03}),
    "deep": (decaying((6, 5, 7, 6, 5), terms=2), {"rel_error": 1e-9, **IN_BYTES}),
    "padded": (CUBE, {"max_bytes": 900, "folding": ttt.Folding.quadtree(CUBE.shape)}),
    "fortran": (
        CUBE,
        {"max_error": 9, "folding": ttt.Folding.reshape(CUBE.shape, (13, 6, 7, 14), "F")},
    ),
    "verbatim": (gaussian((5, 4), "c8"), {"max_error": 0}),
    "gaps": (
        ttt.io.Dataset(np.where(FOOTPRINT, CUBE, np.nan), {"wavelength_units": "µm"}),
        {"rmse": 1, **IN_BYTES},
    ),
    "numbers": (np.where(FOOTPRINT, CUBE, -9999), {"rel_error": 0.02, "nodata": -9999}),
}
CASES = IN_VERSION_2 | {
    "fourier_even": (delayed((6, 5, 7, 12)), {"rel_error": 0.01, **FOURIER}),
    "fourier_odd": (np.rint(50 * delayed((9, 1, 8, 11))).astype("i2"), {"max_error": 1, **FOURIER}),
    "fourier_complex": (delayed((8, 9, 10), "c8"), {"max_error": 0.02, **FOURIER}),
    "fourier_narrow": (
        np.where(np.tri(12, 11, 8)[..., None], PULSES, np.nan),
        {"rmse": 0.02, **FOURIER},
    ),
    "bands": (
        np.dstack([CUBE[..., :3] * [1, 1e-3, 1e3], CUBE[..., 3] // 40]),
        {"max_error": [2, 2e-3, 2e3, 0]},
    ),
    "dry": (np.where(PULSES > 0.99, np.inf, PULSES.clip(0)), {"max_error": 0.05, "exact": 0}),
    "table": (np.round(CUBE / 7) / 10, {"max_error": 0}),
    "marked": (np.where(gaussian(CUBE.shape) > 1, np.nan, CUBE // 9 / 10), {"max_error": 0}),
    "repeats": (np.tile(gaussian(300, "f4"), 2)[:-1], {"max_error": 0}),
    "fourier_one_mode": (
        PULSES.astype("f2"),
        {"max_bytes": 400, "folding": ttt.Folding(PULSES.shape, modes=[(0, 1), (2,)]), **FOURIER},
    ),
}
SAVED = [f"v2/{name}" for name in IN_VERSION_2] + [f"v3/{name}" for name in CASES]

if __name__ == "__main__":
    (DATA / "v3").mkdir(exist_ok=True)
    expected = {}
    for name, (array, options) in CASES.items():
        compressed = ttt.compress(array, verbose=False, **options)
        ttt.save(DATA / "v3" / f"{name}.ttt", compressed)
        expected[name] = compressed.to_tensor()
    np.savez_compressed(DATA / "v3" / "expected.npz", **expected)
