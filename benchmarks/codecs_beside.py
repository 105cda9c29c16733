"""Established codecs, each searched for its smallest stream within a bound."""

from __future__ import annotations

import functools
import itertools
import lzma
import math
from collections.abc import Callable
from typing import NamedTuple

import imagecodecs
import numpy as np
from common import error

Codec = Callable[[float], tuple[int, np.ndarray]]  # from a tolerance to bytes and the decoding

_BISECTIONS = 12


class Found(NamedTuple):
    size: float
    tolerance: float


def _coarsest(codec: Codec, x: np.ndarray, rel_error: float) -> Found:
    typical = rel_error * math.sqrt(np.mean(np.square(x, dtype=float)))
    low, high, best = math.log(typical / 8), math.log(64 * typical), Found(math.inf, typical)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        size, decoded = codec(math.exp(middle))
        if error(x, decoded) <= rel_error:
            low, best = middle, min(best, Found(size, math.exp(middle)))
        else:
            high = middle
    return best


def arrangements(x: np.ndarray) -> list[np.ndarray]:
    """Bands last and bands first, in single precision: both codecs care about the order."""
    return [np.ascontiguousarray(each, np.float32) for each in (x, np.moveaxis(x, -1, 0))]


def _sz3(x: np.ndarray, tolerance: float) -> tuple[int, np.ndarray]:
    stream = imagecodecs.sz3_encode(x, mode="abs", abs=tolerance)
    return len(stream), imagecodecs.sz3_decode(stream, x.shape, x.dtype)


def sperr_stream(x: np.ndarray, rmse: float) -> bytes:
    return imagecodecs.sperr_encode(x, 20 * math.log10(float(np.ptp(x)) / rmse), "psnr")


def _sperr(x: np.ndarray, tolerance: float) -> tuple[int, np.ndarray]:
    stream = sperr_stream(x, tolerance)
    return len(stream), imagecodecs.sperr_decode(stream)


def sz3(x: np.ndarray, rel_error: float) -> Found:
    return min(_coarsest(functools.partial(_sz3, z), z, rel_error) for z in arrangements(x))


def sperr(x: np.ndarray, rel_error: float) -> Found:
    return min(_coarsest(functools.partial(_sperr, z), z, rel_error) for z in arrangements(x))


def sz3_pointwise(x: np.ndarray, bound: float) -> int:
    return min(_sz3(z, bound)[0] for z in arrangements(x))


def sperr_pointwise(x: np.ndarray, bound: float) -> int:
    return min(len(imagecodecs.sperr_encode(z, bound, "pwe")) for z in arrangements(x))


def pca_jpeg2000(x: np.ndarray, rel_error: float) -> float:
    """The leading components of the bands as one JPEG 2000 image, and their basis by LZMA."""
    pixels = x.reshape(-1, x.shape[-1])
    _, singular, components = np.linalg.svd(pixels, full_matrices=False)
    rmse = rel_error * math.sqrt(np.mean(pixels**2))

    def size(count: int, basis_step: float) -> float:
        whole = np.rint(components[:count] * singular[:count, None] / (basis_step * rmse))
        changes = np.diff(whole, prepend=0).astype("<i4").view(np.uint8).reshape(-1, 4)
        overhead = len(lzma.compress(changes.T.tobytes(), lzma.FORMAT_ALONE))
        basis = np.linalg.qr(whole.T)[0]
        planes = (pixels @ basis).reshape(*x.shape[:2], count)
        unit = np.abs(planes).max() / 32000
        image = np.rint(planes / unit).astype(np.int16)

        def codec(tolerance: float) -> tuple[int, np.ndarray]:
            psnr = 20 * math.log10(2**16 * unit / tolerance)
            stream = imagecodecs.jpeg2k_encode(
                image, psnr, codecformat="j2k", mct=False, reversible=False
            )
            decoded = imagecodecs.jpeg2k_decode(stream).reshape(planes.shape)
            return overhead + len(stream), unit * decoded @ basis.T

        return _coarsest(codec, x, rel_error).size

    spreads = singular / math.sqrt(len(pixels)) / rmse
    counts = {min(max(int((spreads > least).sum()), 3), len(singular)) for least in (0.8, 1.4, 2.4)}
    return min(itertools.starmap(size, itertools.product(counts, (5, 10))))
