"""Video, by PyAV, as height x width (x colours) x frames."""

from __future__ import annotations

import math
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import import_extra, warn
from .base import NOTE, Metadata, Raw, Request, from_note, note

_DEPTHS = (8, 9, 10, 12, 14, 16)
_DEFAULT_RATE = 25


def _pixel_format(channels: int, depth: int) -> str:
    if depth == 8:
        return {1: "gray", 3: "rgb24", 4: "rgba"}[channels]
    depth = max(depth, 10) if channels == 4 else depth
    return f"{({1: 'gray', 3: 'gbrp', 4: 'gbrap'})[channels]}{depth}le"


def _layout(pixels: Any, request: Request) -> tuple[int, int]:
    """The channels and the bits that hold all of a frame in this format."""
    bits = max(component.bits for component in pixels.components)
    has_alpha = any(component.is_alpha for component in pixels.components)
    is_grey = len(pixels.components) == 1 and not pixels.has_palette
    channels = (
        3 if request.is_bare else 1 if is_grey else 3 + (has_alpha and not pixels.has_palette)
    )
    return 1 if request.gray else channels, next((d for d in _DEPTHS if d >= bits), 16)


def _as_displayed(image: np.ndarray, frame: Any) -> np.ndarray:
    """Phones store frames as the sensor lay, with a matrix that turns or mirrors them."""
    for data in frame.side_data:
        if data.type.name == "DISPLAYMATRIX":
            (a, b), (c, d) = np.frombuffer(bytes(data), np.int32).reshape(3, 3)[:2, :2].tolist()
            if abs(b) > abs(a):
                image, a, d = image.swapaxes(0, 1), c, b
            return image[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]
    return image


def _shortfall(clip: Any, stream: Any, packets: int, seconds: float, size: int, end: int) -> bool:
    """Whether the packets end before the header says that they should."""
    rate = float(stream.average_rate or _DEFAULT_RATE)
    if stream.frames:
        return packets < stream.frames and seconds * rate < stream.frames - 0.5
    if "yuv4mpeg" in clip.format.name:  # it has no count, but nothing follows the last frame
        return end < size
    declared = (clip.duration or 0) / 1e6 if "matroska" in clip.format.name else 0
    return seconds < declared - 0.9 / rate


def read(path: Path, request: Request) -> Raw:
    av = import_extra("av", "io")
    with open(path, "rb") as file, av.open(file, metadata_errors="replace") as clip:
        if not clip.streams.video:
            raise ValueError("it holds no video.")
        stream, frames = clip.streams.video[0], []
        channels, depth = _layout(stream.format, request)
        packets, seconds, end, is_damaged = 0, 0.0, 0, False
        try:
            for packet in clip.demux():
                is_ours = packet.stream.index == stream.index
                stamp = packet.dts if packet.pts is None else packet.pts
                if stamp is not None and (is_ours or not stream.frames):
                    length = packet.duration * packet.time_base if packet.duration else None
                    length = length or 1 / (stream.average_rate or _DEFAULT_RATE)
                    seconds = max(seconds, float(stamp * packet.time_base + length))
                if is_ours:
                    packets, end = (
                        packets + bool(packet.size),
                        max(end, (packet.pos or 0) + packet.size),
                    )
                    is_damaged |= packet.is_corrupt
                    for frame in packet.decode():
                        image = frame.to_ndarray(format=_pixel_format(channels, depth))
                        frames.append(_as_displayed(image, frame))
        except av.FFmpegError:
            is_damaged = True
        if not frames:
            raise ValueError("it is truncated or damaged: no frame can be decoded. Copy it again.")
        if is_damaged or _shortfall(clip, stream, packets, seconds, path.stat().st_size, end):
            declared = f" of {stream.frames}" * (stream.frames > len(frames))
            found = f"{len(frames)}{declared} frames were read"
            warn(f"{path} is truncated or damaged: {found}. Copy it again.")
        tags = {name.lower(): text for name, text in clip.metadata.items()}
        rate = stream.average_rate or stream.guessed_rate
    metadata = from_note(tags.get(NOTE)) | {"frame_rate": float(rate) if rate else None}
    metadata |= {"bits": None if depth in (8, 16) else depth, "alpha": channels == 4 or None}
    return Raw(np.stack(frames, axis=-1), metadata)


def read_yuv(path: Path, request: Request) -> Raw:
    """8-bit planar 4:2:0, as the standard test clips are. Grey is the plane Y, unchanged."""
    if request.image_size is None:
        raise ValueError(
            "raw video does not say how large its frames are. Give --image-size HEIGHT WIDTH "
            "(image_size= in Python): 144 176 for QCIF, or 288 352 for CIF."
        )
    height, width = request.image_size
    length = height * width + 2 * math.ceil(height / 2) * math.ceil(width / 2)
    content = np.fromfile(path, np.uint8)
    if len(content) % length or not len(content):
        raise ValueError(
            f"its {len(content)} bytes are no whole number of 4:2:0 frames of {length} bytes. "
            "It is truncated, or the image size is wrong."
        )
    if request.gray:
        return Raw(content.reshape(-1, length)[:, : height * width].T.reshape(height, width, -1))
    options = {"video_size": f"{width}x{height}", "pixel_format": "yuv420p"}
    av = import_extra("av", "io")
    with open(path, "rb") as file, av.open(file, format="rawvideo", options=options) as clip:
        return Raw(np.stack([f.to_ndarray(format="rgb24") for f in clip.decode(video=0)], axis=-1))


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    """In FFV1, the lossless codec of archives."""
    if stored.ndim != 3 and (stored.ndim != 4 or stored.shape[2] not in (3, 4)):
        raise ValueError(
            f"Video is height x width (x 3) x frames, not shape {stored.shape}. Write .nc or .npy."
        )
    av, channels = import_extra("av", "io"), stored.shape[2] if stored.ndim == 4 else 1
    depth = metadata.pop("bits", 16) if stored.dtype == np.uint16 else 8
    pixels = _pixel_format(channels, depth if int(stored.max()) < 2**depth else 16)
    rate = Fraction(metadata.pop("frame_rate", _DEFAULT_RATE)).limit_denominator(1001)
    metadata.pop("alpha", None)
    with av.open(str(path.resolve()), "w") as clip:
        if metadata:
            clip.metadata[NOTE] = note(metadata)
        stream = clip.add_stream("ffv1", rate)
        stream.height, stream.width = stored.shape[:2]
        stream.pix_fmt = {"rgb24": "bgr0", "rgba": "bgra"}.get(pixels, pixels)
        for image in np.moveaxis(stored, -1, 0):
            clip.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(image), pixels)))
        clip.mux(stream.encode())
