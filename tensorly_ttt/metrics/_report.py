"""The figures of a hyperspectral results table, in one call."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common import checks
from ._inputs import DEFAULT_AXIS, checked_pair, with_bands_last
from ._pointwise import ergas, mpsnr, rmse, sam, sam_map
from ._windowed import uiqi, uiqi_between_gaps


@_backend.lending
def hsi_report(
    reference: Tensor,
    estimate: Tensor,
    *,
    window: int = 8,
    band_axis: int = DEFAULT_AXIS,
    mask: Tensor | None = None,
) -> dict[str, Any]:
    """Return the paper's five metrics under the keys "psnr", "rmse", "ergas", "sam" and "uiqi".

    "psnr" is `mpsnr`, SAM is in degrees, and ERGAS has ratio 1. `window` is that of `uiqi`:
    pass 32 to match the paper's tables. A 2-D input is one band, unless `band_axis` is given.

    With a `mask`, only the entries where it is True count: a band's figures are over its valid
    pixels, an angle over its valid bands, and UIQI over the windows without a gap (NaN if none).

    The values are floats. Under ``jax.jit`` or ``vmap`` they are tensors, and a mask is refused.
    """
    if mask is not None:
        reference, estimate = (checks.check_tensor(each, 1) for each in (reference, estimate))
        if any(_backend.is_abstract(_backend.detach(each)) for each in (reference, estimate)):
            raise ValueError(
                "A mask picks entries by its values, which are unknown under jax.jit and vmap. "
                "Call hsi_report outside of them."
            )
        valid = checks.check_mask(mask, reference)
        if not tl.all(valid) and reference.shape == estimate.shape:
            return _masked_report(reference, estimate, valid, window, band_axis)
    figures = {
        "psnr": mpsnr(reference, estimate, band_axis=band_axis),
        "rmse": rmse(reference, estimate),
        "ergas": ergas(reference, estimate, band_axis=band_axis),
        "sam": sam(reference, estimate, band_axis=band_axis),
        "uiqi": uiqi(reference, estimate, window, band_axis=band_axis),
    }
    return {name: x if _backend.is_abstract(x) else float(x) for name, x in figures.items()}


def _masked_report(
    reference: Tensor, estimate: Tensor, valid: Tensor, window: int, band_axis: int
) -> dict[str, float]:
    if not tl.any(valid):
        raise ValueError("The mask is empty: no entry is valid. In a mask, 1 means valid.")
    window = checks.check_count("window", window, 2)
    valid = valid & (tl.zeros_like(reference) == 0)  # this broadcasts it to the full shape
    x, y = (tl.where(valid, each, _backend.zeros((), each)) for each in (reference, estimate))
    total = float(rmse(x[valid], y[valid]))
    x, y = checked_pair(x, y, real_for="hsi_report").bands_last(band_axis)
    valid = with_bands_last(valid, band_axis)
    bands = [(x[..., n], y[..., n], valid[..., n]) for n in range(x.shape[-1])]
    pairs = [(ours[kept], theirs[kept]) for ours, theirs, kept in bands if tl.any(kept)]
    # A matrix of spectra has no image for each band, so `uiqi` takes it as one image.
    images = [(x, y, valid)] if x.ndim == 2 else bands
    return {
        "psnr": _mean([float(mpsnr(*each, band_axis=None)) for each in pairs if tl.max(each[0])]),
        "rmse": total,
        "ergas": math.sqrt(_mean([float(ergas(*each, band_axis=None)) ** 2 for each in pairs])),
        "sam": float(tl.mean(sam_map(x, y, band_axis=-1)[tl.any(valid, axis=valid.ndim - 1)])),
        "uiqi": _mean([uiqi_between_gaps(*each, window) for each in images]),
    }


def _mean(figures: list[float]) -> float:
    defined = [figure for figure in figures if not math.isnan(figure)]
    return float(np.mean(defined)) if defined else math.nan
