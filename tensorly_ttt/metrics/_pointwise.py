"""Metrics that compare entry with entry, or spectrum with spectrum."""

from __future__ import annotations

import math
from typing import Any

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_differentiable_number
from .._numerics import scaling
from .._numerics.sums import mean_of_rows
from ._inputs import DEFAULT_AXIS, Pair, checked_pair, ratio_or, refuse_if


def _band_mse(pair: Pair, band_axis: int | None) -> Tensor:
    reference, estimate = pair.spectra(band_axis)
    return mean_of_rows(tl.abs(reference - estimate) ** 2)


def _decibels(peak: Any, squared_error: Tensor) -> Tensor:
    peaks = peak + tl.zeros_like(squared_error)
    return 20 / math.log(10) * tl.log(ratio_or(peaks, scaling.root(squared_error), math.inf))


@_backend.guarded
def mse(reference: Tensor, estimate: Tensor) -> Tensor:
    """Mean squared error, ``mean(|reference - estimate|^2)`` over all entries."""
    pair = checked_pair(reference, estimate)
    scaled = tl.mean(tl.abs(pair.reference - pair.estimate) ** 2)
    return scaling.rescale(scaling.rescale(scaled, pair.exponent), pair.exponent)


@_backend.guarded
def rmse(reference: Tensor, estimate: Tensor) -> Tensor:
    """Root mean squared error, ``sqrt(mse)``, in the units of the data.

    Examples
    --------
    >>> float(ttt.metrics.rmse(np.full(4, 1, np.uint8), np.full(4, 17, np.uint8)))
    16.0
    """
    x, y, exponent = checked_pair(reference, estimate)
    return scaling.rescale(scaling.norm(x - y) / math.sqrt(math.prod(x.shape)), exponent)


@_backend.guarded
def relative_error(reference: Tensor, estimate: Tensor) -> Tensor:
    """``||reference - estimate||_F / ||reference||_F``; for a zero reference, 0 or infinite."""
    reference, estimate, _ = checked_pair(reference, estimate)
    return ratio_or(scaling.norm(reference - estimate), scaling.norm(reference), 0.0)[()]


@_backend.guarded
def psnr(
    reference: Tensor,
    estimate: Tensor,
    data_range: float | None = None,
    *,
    per_band: bool = False,
    band_axis: int = DEFAULT_AXIS,
) -> Tensor:
    """Peak signal-to-noise ratio in dB, ``10 log10(data_range^2 / mse)``; infinite if equal.

    Parameters
    ----------
    reference, estimate : tensor
        Of one shape.
    data_range : float, optional
        The span of possible values, such as 255 or 1.0. State it when you publish a figure.
        The default is 255 for an 8-bit reference, and otherwise its largest magnitude.
    per_band : bool
        Return one value for each band or frame, all with the same `data_range`.
    band_axis : int
        The axis of the bands or frames. By default it is the last, and a 2-D input is one band.
    """
    pair = checked_pair(reference, estimate)
    peak = pair.peak(data_range, reference)
    values = _decibels(peak, _band_mse(pair, band_axis if per_band else None))
    return values if per_band else values[0]


@_backend.guarded
def mpsnr(reference: Tensor, estimate: Tensor, *, band_axis: int | None = DEFAULT_AXIS) -> Tensor:
    r"""The mean PSNR of the bands, in dB: the paper's PSNR.

    With the :math:`B` bands :math:`x_b` of the reference, it is

    .. math::

       \frac{1}{B} \sum_b 10 \log_{10} \frac{\max(x_b)^2}{\mathrm{mse}_b}.

    Each band's peak is its own maximum. A band whose maximum is 0 has no PSNR and is left out.
    One that is reproduced exactly makes the mean infinite.
    """
    pair = checked_pair(reference, estimate, real_for="mpsnr")
    peaks = tl.abs(tl.max(pair.spectra(band_axis)[0], axis=0))
    counted = peaks > 0
    refuse_if(
        ~tl.any(counted), "Every band of the reference has maximum 0. Use psnr with data_range."
    )
    values = _decibels(tl.where(counted, peaks, peaks + 1), _band_mse(pair, band_axis))
    blank = tl.zeros_like(values)
    return tl.sum(tl.where(counted, values, blank)) / tl.sum(tl.where(counted, blank + 1, blank))


@_backend.guarded
def ergas(
    reference: Tensor, estimate: Tensor, ratio: float = 1.0, *, band_axis: int | None = DEFAULT_AXIS
) -> Tensor:
    r"""ERGAS: the error of each band relative to its mean, averaged in squares, in percent.

    With the :math:`B` bands :math:`x_b` of the reference, it is

    .. math::

       100 \cdot \mathrm{ratio} \cdot
       \sqrt{\frac{1}{B} \sum_b \frac{\mathrm{mse}_b}{\mathrm{mean}(x_b)^2}}.

    `ratio` is the pixel size of the estimate over that of the coarse input: 1, as in the paper,
    for compression, and 1/4 for 4x sharpening. A band of mean 0 adds nothing if it is reproduced
    exactly, and otherwise makes the result infinite: remove such bands first.
    """
    pair = checked_pair(reference, estimate, real_for="ergas")
    means = mean_of_rows(pair.spectra(band_axis)[0])
    shares = ratio_or(_band_mse(pair, band_axis), means**2, 0.0)
    factor = check_differentiable_number("ratio", ratio, means, positive=True)
    return 100 * factor * scaling.root(tl.mean(shares))


def _directions(spectra: Tensor) -> Tensor:
    """Unit vectors along the last axis, and zero for a zero spectrum."""
    # Dividing by the largest entry first keeps the squares of a faint spectrum from underflowing.
    largest = tl.max(tl.abs(spectra), axis=spectra.ndim - 1)[..., None]
    spectra = ratio_or(spectra, largest, 0.0)
    return ratio_or(spectra, _lengths(spectra)[..., None], 0.0)


def _lengths(spectra: Tensor) -> Tensor:
    return scaling.root(tl.sum(spectra**2, axis=spectra.ndim - 1))


@_backend.guarded
def sam_map(reference: Tensor, estimate: Tensor, *, band_axis: int = -1) -> Tensor:
    r"""The angle between the two spectra of each pixel, in degrees.

    .. math::

       \theta = \arccos \frac{\langle x, y \rangle}{\|x\| \, \|y\|}

    A pixel that is zero in both has angle 0, and one that is zero in only one has 90. The angle
    is computed from ``|u - v|`` and ``|u + v|`` of the unit vectors, so small ones are accurate.

    A single band has no angle to speak of, so a 2-D input is a matrix of spectra.
    """
    pair = checked_pair(reference, estimate, real_for="sam")
    u, v = map(_directions, pair.bands_last(band_axis))
    return 360 / math.pi * tl.arctan(ratio_or(_lengths(u - v), _lengths(u + v), 0.0))


@_backend.guarded
def sam(reference: Tensor, estimate: Tensor, *, band_axis: int = -1) -> Tensor:
    """Spectral angle mapper in degrees: the mean of `sam_map` over all pixels.

    Pixels that are zero in both count, with angle 0; those zero in only one count with 90.
    """
    return tl.mean(sam_map(reference, estimate, band_axis=band_axis))
