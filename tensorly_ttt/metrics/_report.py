"""The figures of a hyperspectral results table, in one call."""

from __future__ import annotations

from .._backend import Tensor
from ._pointwise import ergas, mpsnr, rmse, sam
from ._windowed import uiqi


def hsi_report(
    reference: Tensor, estimate: Tensor, *, window: int = 8, band_axis: int = -1
) -> dict[str, float]:
    """Return the paper's five metrics under the keys "psnr", "rmse", "ergas", "sam" and "uiqi".

    "psnr" is `mpsnr`, SAM is in degrees, and ERGAS has ratio 1. `window` is that of `uiqi`:
    pass 32 to match the paper's tables.
    """
    return {
        "psnr": float(mpsnr(reference, estimate, band_axis=band_axis)),
        "rmse": float(rmse(reference, estimate)),
        "ergas": float(ergas(reference, estimate, band_axis=band_axis)),
        "sam": float(sam(reference, estimate, band_axis=band_axis)),
        "uiqi": float(uiqi(reference, estimate, window, band_axis=band_axis)),
    }
