"""Checks and conventions that all the metrics share."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._numerics import scaling


class _DefaultAxis(int):
    """An axis that the caller has not named. It equals -1, but `is` tells it from their -1."""


# The bands are last, except that a 2-D input is an image of one band. Whoever names an axis of a
# 2-D input has a matrix of spectra.
DEFAULT_AXIS: int = _DefaultAxis(-1)


def with_bands_last(tensor: Tensor, band_axis: int | None) -> Tensor:
    """With None, all the data is one band."""
    if band_axis is None or (band_axis is DEFAULT_AXIS and tensor.ndim == 2):
        return tensor[..., None]
    return _backend.moveaxis(tensor, checks.check_axis("band_axis", band_axis, tensor.ndim), -1)


class Pair(NamedTuple):
    """Reference and estimate in one dtype, both scaled by ``2**-exponent``."""

    reference: Tensor
    estimate: Tensor
    exponent: Any

    def bands_last(self, band_axis: int | None) -> tuple[Tensor, Tensor]:
        return with_bands_last(self.reference, band_axis), with_bands_last(self.estimate, band_axis)

    def spectra(self, band_axis: int | None) -> tuple[Tensor, Tensor]:
        """Both as pixels by bands."""
        reference, estimate = self.bands_last(band_axis)
        shape = (-1, reference.shape[-1])
        return tl.reshape(reference, shape), tl.reshape(estimate, shape)

    def peak(self, data_range: Any, original: Any) -> Any:
        """`data_range` in scaled units. The default is as documented under `psnr`."""
        if data_range is None:
            name = str(getattr(original, "dtype", "")).removeprefix("torch.")
            if name not in ("uint8", "int8"):
                peak = tl.max(tl.abs(self.reference))
                refuse_if(
                    peak == 0, "The reference is all zero, so it has no peak. Pass data_range."
                )
                return peak
            data_range = np.iinfo(name).max - np.iinfo(name).min
        data_range = checks.check_differentiable_number(
            "data_range", data_range, self.reference, positive=True
        )
        return scaling.rescale(data_range, -self.exponent)


def checked_pair(reference: Any, estimate: Any, real_for: str | None = None) -> Pair:
    """`real_for` is the name of a metric that refuses complex data."""
    tensors = _backend.promote(*(checks.check_tensor(each, 1) for each in (reference, estimate)))
    shapes = [tuple(tensor.shape) for tensor in tensors]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"Reference and estimate must have one shape; got {shapes[0]} and {shapes[1]}."
        )
    if real_for and _backend.is_complex(tensors[0]):
        raise ValueError(f"{real_for} is defined for real data. Pass the magnitudes, abs(array).")
    scaled, exponent = scaling.normalise(tensors[0])
    if not _backend.is_abstract(_backend.detach(tensors[1])):
        scaling.normalise(tensors[1])  # only for its check, which refuses NaN and inf
    return Pair(scaled, scaling.rescale(tensors[1], -exponent), exponent)


def refuse_if(condition: Tensor, message: str) -> None:
    """Under jit or vmap the condition has no value, so nothing is refused there."""
    if not _backend.is_abstract(condition) and tl.any(condition):
        raise ValueError(message)


@_backend.compiled()
def ratio_or(numerator: Tensor, denominator: Tensor, if_both_zero: float) -> Tensor:
    """Divide without warnings: ``x / 0`` is infinite, and ``0 / 0`` is as given."""
    is_zero = denominator == 0
    quotient = numerator / tl.where(is_zero, denominator + 1, denominator)
    blank = tl.zeros_like(quotient)
    over_zero = tl.where(numerator == 0, blank + if_both_zero, blank + np.inf)
    return tl.where(is_zero, over_zero, quotient)
