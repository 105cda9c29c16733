"""The arrays behind tests/data/v2. Between them, their streams use every field of the format."""

import numpy as np
from reference import decaying, gaussian, smooth_image

import tensorly_ttt as ttt

CUBE = 100 * smooth_image(26, 21, 14) + gaussian((26, 21, 14))
FOOTPRINT = np.hypot(*np.ogrid[-13:13, -10:11])[..., None] < 12
IN_BYTES = {"minimize": "bytes"}

CASES = {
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
