"""Established codecs, each searched for its smallest stream within a bound."""

from __future__ import annotations

import functools
import itertools
import lzma
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import av
import imagecodecs
import numpy as np
from common import error

Codec = Callable[[float], tuple[int, np.ndarray]]  # from a tolerance to bytes and the decoding

_BISECTIONS = 12
# x265 at its most thorough, with all that serves the eye turned off, and no text in the stream.
_X265 = {"preset": "veryslow", "tune": "psnr"}
_X265_SETTINGS = "rd-refine=1:info=0:vui-timing-info=0:log-level=none:pools=none:frame-threads=1"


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


def _hevc(frames: np.ndarray, settings: str) -> tuple[int, np.ndarray]:
    """The bytes of a raw HEVC stream of grey frames, of 8 or 12 bits, and its decoding."""
    pixels = "gray" if frames.dtype == np.uint8 else "gray12le"
    encoder, decoder = av.CodecContext.create("libx265", "w"), av.CodecContext.create("hevc", "r")
    encoder.height, encoder.width = frames.shape[1:]
    encoder.pix_fmt, encoder.framerate = pixels, 30
    encoder.options = {**_X265, "x265-params": f"{_X265_SETTINGS}:{settings}"}
    pictures = [av.VideoFrame.from_ndarray(np.ascontiguousarray(f), pixels) for f in frames]
    stream = b"".join(
        bytes(packet) for each in [*pictures, None] for packet in encoder.encode(each)
    )
    packets = [*decoder.parse(stream), *decoder.parse(), None]
    return len(stream), np.array([f.to_ndarray() for each in packets for f in decoder.decode(each)])


def x265(clip: np.ndarray, rel_error: float) -> float:
    """A clip of 8-bit grey frames, time last, with motion and a single key frame."""
    frames, low, high, best = np.moveaxis(clip, -1, 0).astype(np.uint8), 19.0, 51.0, math.inf
    for _ in range(8):  # to an eighth of a step of quality
        quality = (low + high) / 2
        size, decoded = _hevc(frames, f"crf={quality}:keyint=-1")
        if error(clip, np.moveaxis(decoded, 0, -1)) <= rel_error:
            low, best = quality, min(best, size)
        else:
            high = quality
    return best


def _jpeg2000(planes: np.ndarray, tolerance: float) -> tuple[int, np.ndarray]:
    unit = np.abs(planes).max() / 32000
    stream = imagecodecs.jpeg2k_encode(
        np.rint(planes / unit).astype(np.int16),
        20 * math.log10(2**16 * unit / tolerance),
        codecformat="j2k",
        mct=False,
        reversible=False,
    )
    return len(stream), unit * imagecodecs.jpeg2k_decode(stream).reshape(planes.shape)


def _hevc_intra(planes: np.ndarray, step: float) -> tuple[int, np.ndarray]:
    """The planes one below the other in a 12-bit picture, each centred at a cost of 2 bytes."""
    height, width, count = planes.shape
    centres = (planes.max(axis=(0, 1)) + planes.min(axis=(0, 1))) / 2
    finest = np.abs(planes - centres).max() / 2046
    # HEVC's step is 16 * 2**((qp - 4) / 6) levels of 12 bits. The unit fills in between whole qp.
    qp = min(max(math.floor(4 + 6 * math.log2(step / finest / 16)), 0), 51)
    unit = max(step / (16 * 2 ** ((qp - 4) / 6)), finest)
    offsets = np.rint(centres / unit) - 2048
    levels = np.moveaxis(np.rint(planes / unit) - offsets, -1, 0).astype(np.uint16)
    blocks = np.pad(levels, [(0, 0), (0, -height % 8), (0, -width % 8)], "edge")
    size, decoded = _hevc(blocks.reshape(1, -1, blocks.shape[2]), f"qp={qp}:ipratio=1")
    restored = np.moveaxis(decoded.reshape(blocks.shape)[:, :height, :width], 0, -1)
    return size + 2 * count, unit * (restored + offsets)


def _after_pca(picture_codec: Callable[..., Any], x: np.ndarray, rel_error: float) -> float:
    """The leading components of the bands as one picture, and their basis by LZMA."""
    pixels = x.reshape(-1, x.shape[-1])
    _, singular, components = np.linalg.svd(pixels, full_matrices=False)
    rmse = rel_error * math.sqrt(np.mean(pixels**2))

    def size(count: int, basis_step: float) -> float:
        whole = np.rint(components[:count] * singular[:count, None] / (basis_step * rmse))
        changes = np.diff(whole, prepend=0).astype("<i4").view(np.uint8).reshape(-1, 4)
        overhead = len(lzma.compress(changes.T.tobytes(), lzma.FORMAT_ALONE))
        basis = np.linalg.qr(whole.T)[0]
        planes = (pixels @ basis).reshape(*x.shape[:2], count)

        def codec(tolerance: float) -> tuple[int, np.ndarray]:
            n_bytes, decoded = picture_codec(planes, tolerance)
            return overhead + n_bytes, decoded @ basis.T

        return _coarsest(codec, x, rel_error).size

    spreads = singular / math.sqrt(len(pixels)) / rmse
    counts = {min(max(int((spreads > least).sum()), 3), len(singular)) for least in (0.8, 1.4, 2.4)}
    return min(itertools.starmap(size, itertools.product(counts, (5, 10))))


pca_jpeg2000 = functools.partial(_after_pca, _jpeg2000)
pca_hevc = functools.partial(_after_pca, _hevc_intra)
