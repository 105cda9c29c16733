"""Video, by PyAV, as height x width (x colours) x frames."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.checks import import_extra, warn
from ..._common.errors import BadFileError
from .base import NOTE, Metadata, Raw, Request, from_note, leaving_out, note

_DEPTHS = (8, 9, 10, 12, 14, 16)  # the bits per sample for which FFmpeg has pixel formats
_DEFAULT_RATE = 25  # frames a second, as FFmpeg assumes
_RATE_DENOMINATOR = 1001  # the largest in use: NTSC has 30000/1001 frames a second
_NOTE_IN_COMMENT = f"{NOTE}="  # AVI has only fields of fixed names
_TECHNICAL_TAGS = (NOTE, "encoder", "software", "major_brand", "minor_version", "compatible_brands")
_HDR_CURVES = (16, 18)  # PQ and HLG, as ITU-T H.273 numbers them
_EARLY_END = "ended prematurely"  # all that FFmpeg does about a cut in Matroska is to log this


@dataclass
class _Frames:
    """The frames of a stream, and how far its packets reach."""

    frames: list[np.ndarray] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    packets: int = 0
    seconds: float = 0.0
    last_byte: int = 0
    is_damaged: bool = False


def _pixel_format(channels: int, depth: int) -> str:
    if depth == 8:
        return {1: "gray", 3: "rgb24", 4: "rgba"}[channels]
    name = {1: "gray", 3: "gbrp", 4: "gbrap"}[channels]
    return f"{name}{max(depth, 10) if channels == 4 else depth}le"  # there is no gbrap9


def _channels(pixels: Any, request: Request) -> int:
    if request.gray:
        return 1
    if request.is_bare or pixels.has_palette:
        return 3
    if any(component.is_alpha for component in pixels.components):
        return 4
    return 1 if len(pixels.components) == 1 else 3


def _depth(bits: int) -> int:
    """The least depth that holds this many bits, or else the greatest."""
    return next((depth for depth in _DEPTHS if depth >= bits), _DEPTHS[-1])


def _as_displayed(image: np.ndarray, frame: Any) -> np.ndarray:
    """Phones store frames as the sensor lay, with a matrix that turns or mirrors them."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return image
    (a, b), (c, d) = np.frombuffer(bytes(matrix), np.int32).reshape(3, 3)[:2, :2].tolist()
    if abs(b) > abs(a):
        image, a, d = image.swapaxes(0, 1), c, b
    return image[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]


@contextmanager
def _logged_errors() -> Iterator[list[tuple[int, str, str]]]:
    """The level, the source and the text of what FFmpeg logs in this thread."""
    log = import_extra("av.logging", "io")
    level, skips = log.get_level(), log.get_skip_repeated()
    log.set_level(log.ERROR)
    log.set_skip_repeated(False)
    try:
        with log.Capture() as entries:
            yield entries
    finally:
        log.set_level(level)
        log.set_skip_repeated(skips)


def _end_in_seconds(packet: Any, rate: float) -> float:
    stamp = packet.dts  # a frame's own time may lie beyond B-frames that are missing
    if stamp is None:
        return 0.0
    length = packet.duration * packet.time_base if packet.duration else 1 / rate
    return float(stamp * packet.time_base + length)


def _decoded(clip: Any, stream: Any, pixel_format: str) -> _Frames:
    found, rate = _Frames(), float(stream.average_rate or _DEFAULT_RATE)
    stream.codec_context.thread_count = 1  # other threads would log past `_logged_errors`
    try:
        for packet in clip.demux():
            found.is_damaged |= packet.is_corrupt
            if packet.stream.index != stream.index:
                continue
            found.packets += bool(packet.size)
            found.seconds = max(found.seconds, _end_in_seconds(packet, rate))
            found.last_byte = max(found.last_byte, (packet.pos or 0) + packet.size)
            for frame in packet.decode():
                found.is_damaged |= frame.is_corrupt
                found.times += [] if frame.time is None else [frame.time]
                found.frames.append(_as_displayed(frame.to_ndarray(format=pixel_format), frame))
    except import_extra("av", "io").FFmpegError:
        found.is_damaged = True
    return found


def _ends_early(clip: Any, stream: Any, found: _Frames, size: int) -> bool:
    """Whether the packets end before the header says that they should."""
    if "yuv4mpeg" in clip.format.name:  # it has no count, but nothing follows the last frame
        return found.last_byte < size
    if "mp4" in clip.format.name and hasattr(stream, "index_entries"):
        # A trimmed clip counts frames that its edit list leaves out; the index does not.
        return any(entry.pos + entry.size > size for entry in stream.index_entries)
    # AVI counts dropped frames too. They have no packet, but they take time. Half a frame
    # allows for the rounding of the time stamps.
    frames_in_time = found.seconds * float(stream.average_rate or _DEFAULT_RATE)
    return bool(max(found.packets, frames_in_time + 0.5) < stream.frames)


def _noted(clip: Any) -> Metadata:
    tags = {name.lower(): text for name, text in clip.metadata.items()}
    if tags.get("comment", "").startswith(_NOTE_IN_COMMENT):
        return from_note(tags["comment"].removeprefix(_NOTE_IN_COMMENT))
    return from_note(tags.get(NOTE))


def _other_parts(clip: Any, stream: Any, found: _Frames) -> list[str]:
    """What the file holds besides evenly timed frames of square pixels."""
    parts = [f"the {s.type} stream {s.index}" for s in clip.streams if s.index != stream.index]
    tags = [n.lower() for n, text in clip.metadata.items() if not text.startswith(_NOTE_IN_COMMENT)]
    parts += [f"the tag {name}" for name in tags if name not in _TECHNICAL_TAGS]
    steps = np.diff(found.times)
    has = {
        "the uneven timing of the frames": len(steps) and np.ptp(steps) > np.median(steps) / 2,
        "the aspect ratio of the pixels": stream.sample_aspect_ratio not in (None, 0, 1),
        "the HDR curve": stream.codec_context.color_trc in _HDR_CURVES,
    }
    return parts + [name for name, is_there in has.items() if is_there]


def read(path: Path, request: Request) -> Raw:
    av = import_extra("av", "io")
    # PyAV 19 has dropped this option. Before it, a tag that is not UTF-8 raises without it.
    options = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    with _logged_errors() as log, open(path, "rb") as file, av.open(file, **options) as clip:
        if clip.streams.video and clip.streams.video[0].codec_context is None:
            raise BadFileError("its codec is not supported. Convert it to H.264 or FFV1.")
        if not clip.streams.video or clip.streams.video[0].codec_context.format is None:
            raise BadFileError("it holds no video, or it is truncated before the first frame.")
        stream = clip.streams.video[0]
        pixels = stream.codec_context.format
        channels = _channels(pixels, request)
        depth = _depth(max(component.bits for component in pixels.components))
        found = _decoded(clip, stream, _pixel_format(channels, depth))
        is_short = _ends_early(clip, stream, found, path.stat().st_size)
        rate, declared = stream.average_rate or stream.guessed_rate, stream.frames
        noted = leaving_out(_other_parts(clip, stream, found), _noted(clip))
    if not found.frames:
        raise BadFileError("it is truncated or damaged: no frame can be decoded. Copy it again.")
    if found.is_damaged or is_short or any(_EARLY_END in text for _, _, text in log):
        count = len(found.frames)
        share = f"{count} of {declared}" if declared > count else count
        warn(f"{path} is truncated or damaged: {share} frames were read. Copy it again.")
    metadata = {
        "frame_rate": float(rate) if rate else None,
        "bits": None if depth in (8, 16) else depth,
        "alpha": channels == 4 or None,
    }
    return Raw(np.stack(found.frames, axis=-1), noted | metadata)


def read_yuv(path: Path, request: Request) -> Raw:
    """8-bit planar 4:2:0, as the standard test clips are. Grey is the plane Y, unchanged."""
    if request.image_size is None:
        raise BadFileError(
            "raw video does not say how large its frames are. Give --image-size HEIGHT WIDTH "
            "(image_size= in Python): 144 176 for QCIF, or 288 352 for CIF."
        )
    height, width = request.image_size
    length = height * width + 2 * math.ceil(height / 2) * math.ceil(width / 2)
    content = np.fromfile(path, np.uint8)
    if len(content) % length or not len(content):
        raise BadFileError(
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
    """Write FFV1, the lossless codec of archives."""
    if stored.ndim != 3 and (stored.ndim != 4 or stored.shape[2] not in (3, 4)):
        raise ValueError(
            f"Video is height x width (x 3) x frames, not shape {stored.shape}. Write .nc or .npy."
        )
    av, channels = import_extra("av", "io"), stored.shape[2] if stored.ndim == 4 else 1
    # uint16 needs more than 8 bits whatever its values are, or it would come back as uint8.
    bits = max(metadata.pop("bits", 16), int(stored.max()).bit_length(), 9)
    pixels = _pixel_format(channels, 8 if stored.dtype == np.uint8 else _depth(bits))
    rate = Fraction(metadata.pop("frame_rate", _DEFAULT_RATE)).limit_denominator(_RATE_DENOMINATOR)
    metadata.pop("alpha", None)
    with av.open(str(path.resolve()), "w") as clip:
        if metadata and clip.format.name == "avi":
            clip.metadata["comment"] = _NOTE_IN_COMMENT + note(metadata)
        elif metadata:
            clip.metadata[NOTE] = note(metadata)
        stream = clip.add_stream("ffv1", rate)
        stream.codec_context.height, stream.codec_context.width = stored.shape[:2]
        # FFV1 takes 8-bit colours only in this order.
        stream.codec_context.pix_fmt = {"rgb24": "bgr0", "rgba": "bgra"}.get(pixels, pixels)
        for image in np.moveaxis(stored, -1, 0):
            clip.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(image), pixels)))
        clip.mux(stream.encode())
