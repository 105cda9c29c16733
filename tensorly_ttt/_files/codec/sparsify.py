"""Fixed maps along the mode of a core, which gather its energy in few entries.

They are invertible and act on one mode, so the train stays a train. Each axis of a mode has its
own: none, the DCT for a smooth curve such as a spectrum, or a wavelet for a grid of pixels.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import TypeAlias

import numpy as np
import scipy.fft

from ..._numerics.threads import parallel_map, spans


class Map(IntEnum):
    NONE = 0
    COSINE = 1
    WAVELET = 2


Maps: TypeAlias = tuple[Map, ...]  # one for each axis of a slice

SHORTEST_WAVELET = 5  # A shorter line is all border, and is not split. This is part of the format.
# The lifting steps of the CDF 9/7 wavelet (Daubechies and Sweldens, 1998). With this scale it is
# nearly orthonormal, so an error in a coefficient costs about the same everywhere.
_LIFTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
_SCALE = 1.149604398860241
_CACHED = 2**17  # Slices are mapped in batches of about this many entries, to stay in the cache.


def forward(slices: np.ndarray, maps: Maps, *, overwrite: bool = False) -> np.ndarray:
    return _in_batches(slices, maps, is_forward=True, overwrite=overwrite)


def inverse(coefficients: np.ndarray, maps: Maps, *, overwrite: bool = False) -> np.ndarray:
    return _in_batches(coefficients, maps, is_forward=False, overwrite=overwrite)


def _in_batches(slices: np.ndarray, maps: Maps, *, is_forward: bool, overwrite: bool) -> np.ndarray:
    if not any(maps):
        return slices
    result = np.ascontiguousarray(slices) if overwrite else np.array(slices, order="C")
    cosines = [axis for axis, kind in enumerate(maps, 1) if kind == Map.COSINE]
    levels = _levels(slices.shape[1:], maps)

    def work(span: slice) -> None:
        batch = result[span]
        if cosines:  # The wavelet acts on other axes, so either may come first.
            transform = scipy.fft.dctn if is_forward else scipy.fft.idctn
            batch[...] = transform(batch, axes=cosines, norm="ortho", overwrite_x=True)
        for corner, axes in levels if is_forward else levels[::-1]:
            for axis in axes:
                (_split if is_forward else _join)(batch[:, *corner].swapaxes(0, axis))

    parallel_map(work, spans(len(result), _CACHED // result[0].size), result.size // 8)
    return result


def _levels(shape: Sequence[int], maps: Maps) -> list[tuple[list[slice], list[int]]]:
    """For each level, finest first: the corner that is still to be split, and along which axes."""
    sizes, levels = list(shape), []
    while axes := [
        axis
        for axis, kind in enumerate(maps, 1)
        if kind == Map.WAVELET and sizes[axis - 1] >= SHORTEST_WAVELET
    ]:
        levels.append((list(map(slice, sizes)), axes))
        for axis in axes:
            sizes[axis - 1] = (sizes[axis - 1] + 1) // 2
    return levels


def _lift(even: np.ndarray, odd: np.ndarray, number: int, factor: float) -> None:
    """Add to one half its two neighbours in the other. The line is mirrored at its ends."""
    if number % 2 == 0:
        odd[: len(even) - 1] += factor * (even[:-1] + even[1:])
        if len(even) == len(odd):
            odd[-1] += 2 * factor * even[-1]
    else:
        even[0] += 2 * factor * odd[0]
        even[1 : len(odd)] += factor * (odd[:-1] + odd[1:])
        if len(even) > len(odd):
            even[-1] += 2 * factor * odd[-1]


def _split(lines: np.ndarray) -> None:
    """In place along the first axis: the smooth half, then the details."""
    even, odd = lines[::2].copy(), lines[1::2].copy()
    for number, factor in enumerate(_LIFTS):
        _lift(even, odd, number, factor)
    lines[: len(even)], lines[len(even) :] = even * _SCALE, odd / _SCALE


def _join(lines: np.ndarray) -> None:
    half = (len(lines) + 1) // 2
    even = np.divide(lines[:half], _SCALE, order="C")
    odd = np.multiply(lines[half:], _SCALE, order="C")
    for number, factor in reversed(list(enumerate(_LIFTS))):
        _lift(even, odd, number, -factor)
    lines[::2], lines[1::2] = even, odd
